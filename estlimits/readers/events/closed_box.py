"""The closed box. A background's rows pass through here, so that none of a zero-lag is ever seen.

Nothing that is said here may depend on a zero-lag's rows, not even on whether there are any. So
its doubts and refusals come from the config and the columns' names alone.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from estlimits._tools.arrays import Bools
from estlimits._tools.errors import InputError, RowError
from estlimits.doubts import Doubt
from estlimits.readers.columns import Column, Kind, bare_name, without_group
from estlimits.readers.cuts import Cut
from estlimits.readers.registry import FORMATS, Pipeline
from estlimits.readers.source import Source
from estlimits.readers.tables.array_table import ArrayTable
from estlimits.readers.tables.table import Chunk, Table, facts_of
from estlimits.readers.text.cells import is_number, parse_numbers

_SLIDE_NAME = re.compile(
    r"(time_?|super_?)?(s?lag|slide|shift)(_?(id|idx|index|number))?(\[\d\])?|time_?offset"
)
_WORDS_FOR_ZERO = ("zero", "zerolag", "zero_lag", "zero-lag")
# A zero-lag's other doubts are on its events.
_ABOUT_LIVETIME = ("livetime-conflict",)


class ClosedZeroLag(NamedTuple):
    """Where a closed zero-lag's rows lie: its resolved paths, and the keys that pick them."""

    paths: frozenset[Path]
    cuts: Sequence[Cut] = ()
    table: str | None = None
    statistic: str | None = None


class ClosedBox(NamedTuple):
    """Every zero-lag of a search. Any of them may lie in any background's file."""

    zerolags: Sequence[ClosedZeroLag]

    def sealed(self, table: Table, source: Source, slide: Sequence[str] = ()) -> Table:
        """Give a table as it may be seen: a background's own rows, and nothing of a zero-lag's.

        `slide` holds the columns that the user named as the slide's.
        """
        facts = facts_of(table)
        facts["removed"] = {}
        if isinstance(FORMATS[table.format], Pipeline) or source.request.role == "zerolag":
            facts["notes"] = []
        if source.request.role == "zerolag":
            facts["doubts"] = [doubt for doubt in table.doubts if doubt.code in _ABOUT_LIVETIME]
            return _SealedTable(**facts, inner=table, source=source, zerolags=[[]])
        if any(doubt.code == "zerolag-in-background" for doubt in table.doubts):
            raise InputError(
                f"{table.path}: the box is closed, but this file holds only a zero-lag"
            )
        sealed = _SealedTable(**facts, inner=table, source=source, zerolags=[])
        if not _holds_every_role(table):
            return sealed
        is_shared = False
        for zerolag in self.zerolags:
            if cuts := _cuts_that_pick(zerolag, table, source):
                is_shared = True
                sealed.hide(cuts, is_likely=True)
        if cuts := _cuts_of_slide_zero(table, source, slide):
            has_own_files = all(zerolag.paths for zerolag in self.zerolags)
            sealed.hide(cuts, is_likely=not has_own_files and not is_shared)
        return sealed


def _holds_every_role(table: Table) -> bool:
    """Say whether a table's reader gives all its rows, and does not pick those of a background."""
    format = FORMATS[table.format]
    if not isinstance(format, Pipeline):
        return True
    return format.same_rows and isinstance(table, ArrayTable) and table.keep is None


def _cuts_that_pick(zerolag: ClosedZeroLag, table: Table, source: Source) -> list[Cut]:
    """Give the cuts that tell a zero-lag's rows from the background's, if they share this table."""
    if table.path.resolve() not in zerolag.paths:
        return []
    if None not in (zerolag.table, source.request.table) and zerolag.table != source.request.table:
        return []
    of_background = {cut.meaning for cut in source.cuts}
    own = [cut for cut in zerolag.cuts if cut.meaning not in of_background]
    if not all(table.find(cut.column) for cut in own):
        return []
    if own:
        # An event that fails a cut on its quality is still the zero-lag's.
        return [cut for cut in own if not cut.is_on_quality] or own
    is_elsewhere = zerolag.table != source.request.table or (
        not FORMATS[table.format].same_rows and zerolag.statistic not in (None, source.statistic)
    )
    if is_elsewhere:
        return []
    raise InputError(
        f"{table.path}: the box is closed, but every row of this background is the zero-lag's "
        'too; give [zerolag] a cut such as "lag == 0", or leave its file out of [background]'
    )


def _cuts_of_slide_zero(table: Table, source: Source, slide: Sequence[str]) -> list[Cut]:
    """Give the cuts that pick slide 0, unless the user's own cuts say that it is a true slide."""
    columns = [table.resolve(name) for name in slide]
    columns = columns or [
        column
        for column in table.related_columns
        if _SLIDE_NAME.fullmatch(without_group(bare_name(column)))
    ]
    for cut in source.cuts:
        # A cut such as "lag < 500" only keeps the first slides.
        is_upper_bound = cut.comparison in ("<", "<=", "≤")
        if table.find(cut.column) in columns and not is_upper_bound and _passes_value(cut, 0.0):
            others = [c for c in source.cuts if table.find(c.column) == table.find(cut.column)]
            if all(_passes_value(other, 0.0) for other in others):
                return []
    return [Cut(f"{column} == 0", column, "==", 0.0) for column in columns]


def _passes_value(cut: Cut, value: float | str) -> bool:
    if isinstance(value, str) != (cut.kind == "text"):
        return False
    return bool(cut.passes(np.array([value]))[0])


@dataclass(kw_only=True, eq=False)
class _SealedTable(Table):
    """A table without the rows that pass all the cuts of any of the `zerolags`.

    Nor has it the rows that fail the background's own cuts, as their count could tell of a
    zero-lag. The rest are numbered afresh, for the same reason.
    """

    inner: Table
    source: Source
    zerolags: list[list[Cut]]
    row_word = "background row"

    def __post_init__(self) -> None:
        self.may_lack_columns = self.inner.may_lack_columns and self.inner.rows == 0
        self.rows = 0 if self.may_lack_columns else None

    def hide(self, cuts: list[Cut], is_likely: bool) -> None:
        """Leave out the rows that pass these cuts, and say so unless the user's own cuts do it.

        `is_likely` says that such rows are to be expected.
        """
        self.zerolags.append(cuts)
        if any(self._keeps_out(own, cut) for own in self.source.cuts for cut in cuts):
            return
        picked = " and ".join(cut.text for cut in cuts)
        remark = f"any rows with {picked} are left out, as the box is closed"
        if not is_likely:
            self.notes = [*self.notes, remark]
            return
        column = cuts[0].column
        message = (
            f"in the background, {remark}. Once it is open they will count as background: give "
            f'[background] a cut that leaves them out, such as "{column} != 0". If slide 0 is a '
            f'true slide, give "{column} >= 0"'
        )
        self.doubts = [*self.doubts, Doubt("zerolag-in-background", message, "either")]

    def _keeps_out(self, own: Cut, of_zerolag: Cut) -> bool:
        if self.find(own.column) != self.find(of_zerolag.column):
            return False
        return of_zerolag.comparison not in ("==", "=") or not _passes_value(own, of_zerolag.value)

    @property
    def related_columns(self) -> list[str]:
        return self.inner.related_columns

    def find(self, name: str) -> str | None:
        return self.inner.find(name)

    def resolve(self, name: str) -> str:
        return self.inner.resolve(name)

    def chunks(self, wanted: Mapping[str, Kind]) -> Iterator[Chunk]:
        cuts = [*self.source.cuts, *(cut for cuts in self.zerolags for cut in cuts)]
        needed = {self.resolve(cut.column): cut.kind for cut in cuts} | dict(wanted)
        given = 0
        last_row = 0
        try:
            for chunk in self.inner.chunks(needed):
                last_row = int(chunk.row_numbers.max(initial=last_row))
                chunk = chunk.select(self._may_be_seen(chunk))
                yield Chunk(chunk.columns, given + 1)
                given += len(chunk)
        except InputError:
            pass
        else:
            return
        # The cell at fault may be a zero-lag's, so the rest is read as text and parsed here.
        for chunk in self._as_text(needed):
            chunk = chunk.select((chunk.row_numbers > last_row) & self._may_be_seen(chunk))
            yield self._parsed(Chunk(chunk.columns, given + 1), needed)
            given += len(chunk)

    def _as_text(self, needed: Mapping[str, Kind]) -> Iterator[Chunk]:
        try:
            yield from self.inner.chunks(dict.fromkeys(needed, "text"))
        except RowError as error:
            place = f"{self.path}, in a row that is not named as the box is closed"
            raise InputError(f"{place}: {error.cause}") from None

    def _parsed(self, chunk: Chunk, needed: Mapping[str, Kind]) -> Chunk:
        columns = dict(chunk.columns)
        for name in (name for name, kind in needed.items() if kind == "number"):
            place = partial(self.place, chunk, column=name)
            columns[name] = parse_numbers(
                columns[name].tolist(), self.source.request.decimal, place
            )
        return replace(chunk, columns=columns)

    def _may_be_seen(self, chunk: Chunk) -> Bools:
        is_hidden = np.zeros(len(chunk), bool)
        for cuts in self.zerolags:
            passes = [cut.passes(self._values_for(cut, chunk)) for cut in cuts]
            is_hidden |= np.all(passes, axis=0)
        for cut in self.source.cuts:
            values = self._values_for(cut, chunk)
            # A missing value is left for the reader to drop or refuse.
            is_missing = np.isnan(values) if cut.kind == "number" else False
            is_hidden |= ~(cut.passes(values) | is_missing)
        return ~is_hidden

    def _values_for(self, cut: Cut, chunk: Chunk) -> Column:
        """Give a cut's column in the kind that it compares. What is no number becomes NaN."""
        values = chunk.columns[self.resolve(cut.column)]
        if cut.kind == "text" or values.dtype.kind != "U":
            return values
        cells, row = np.unique(values, return_inverse=True)
        return np.array([_as_number(cell) for cell in cells.tolist()])[row]


def _as_number(cell: str) -> float:
    if cell.lower() in _WORDS_FOR_ZERO:
        return 0.0
    if not is_number(cell):
        return np.nan
    try:
        return float(parse_numbers([cell], None, str)[0])
    except InputError:
        return np.nan
