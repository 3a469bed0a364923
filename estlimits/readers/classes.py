"""Sorts events into classes. Each is in the first class whose cuts it passes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from estlimits._tools.arrays import Bools, Ints
from estlimits._tools.errors import InputError, nearest_hint
from estlimits.doubts import Doubt
from estlimits.readers.cuts import Cut
from estlimits.readers.tables.table import Chunk, Kind, Table

NO_CLASS = -1


class EventClass(NamedTuple):
    name: str
    cuts: Sequence[Cut] = ()


@dataclass(frozen=True)
class Classes:
    """`owner` names the class whose own file is being read, which may lack the cuts' columns."""

    listed: Sequence[EventClass] = (EventClass(""),)
    owner: str | None = None

    @property
    def names(self) -> list[str]:
        return [own.name for own in self.listed]

    def columns_in(self, table: Table) -> dict[str, Kind]:
        wanted: dict[str, Kind] = {}
        for _, own in self._that_apply(table):
            for cut in own.cuts:
                if (column := table.find(cut.column)) is None:
                    raise InputError(
                        f"{table.path}: there is no column {cut.column!r}, which class "
                        f"{own.name!r} needs; {nearest_hint(cut.column, table.columns)}"
                    )
                wanted[column] = cut.kind
        return wanted

    def sort(self, table: Table, chunk: Chunk) -> tuple[Ints, Bools]:
        """Each row's class, by its number; and whether a missing value had a say in that."""
        number = np.full(len(chunk), NO_CLASS)
        is_unsure = np.zeros(len(chunk), bool)
        for index, own in self._that_apply(table):
            passes = number == NO_CLASS
            for cut in own.cuts:
                column = table.resolve(cut.column)
                values = chunk.columns[column]
                if column != table.bins:
                    is_unsure |= passes & (values == "" if cut.kind == "text" else np.isnan(values))
                passes &= cut.passes(values)
            number[passes] = index
        return number, is_unsure

    @property
    def take_everything(self) -> bool:
        return len(self.listed) == 1 and not self.listed[0].cuts

    def _that_apply(self, table: Table) -> list[tuple[int, EventClass]]:
        if self.owner is None:
            return list(enumerate(self.listed))

        def can_cut(own: EventClass) -> bool:
            return bool(own.cuts) and all(table.find(cut.column) for cut in own.cuts)

        last = self.names.index(self.owner)
        earlier = [(j, own) for j, own in enumerate(self.listed[:last]) if can_cut(own)]
        owner = self.listed[last]
        return [*earlier, (last, owner if can_cut(owner) else EventClass(owner.name))]


def unsure_class(section: str) -> Doubt:
    return Doubt(
        "unsure-class",
        f"some events of {section} lack a value that a class cuts on. They fail that cut, so they "
        "may be ranked in the wrong class, and the limit may be too tight or too loose",
        "either",
    )
