"""The closed box. A background's rows pass through here, so that none of a zero-lag is ever seen.

Nothing that is said here may depend on a zero-lag's rows, not even on whether there are any. So
its doubts and refusals come from the config and the columns' names alone.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from estlimits._tools.arrays import Bools
from estlimits._tools.errors import InputError, RowError, in_column
from estlimits.doubts import Doubt
from estlimits.readers.columns import Column, Kind, bare_name, without_group
from estlimits.readers.cuts import Cut
from estlimits.readers.probe import Probe
from estlimits.readers.registry import FORMATS, Pipeline, format_of
from estlimits.readers.source import Source
from estlimits.readers.tables.array_table import ArrayTable
from estlimits.readers.tables.table import Chunk, Table, facts_of
from estlimits.readers.text.cells import parse_numbers

_SLIDE_NAME = re.compile(
    r"(time_?|super_?)?(s?lag|slide|shift)(_?(id|idx|index|number))?(\[\d\])?|time_?offset"
)
_WORDS_FOR_ZERO = ("zero", "zerolag", "zero_lag", "zero-lag")
# A zero-lag's other doubts are on its events.
_ABOUT_LIVETIME = ("livetime-conflict",)
# These write a zero-lag to a file of its own, and their readers judge a file by its rows.
_WITH_A_FILE_FOR_EACH_ROLE = ("aframe",)


class ClosedZeroLag(NamedTuple):
    """Where a closed zero-lag's rows lie: its resolved paths, and the keys that pick them."""

    paths: frozenset[Path]
    cuts: Sequence[Cut] = ()
    table: str | None = None
    statistic: str | None = None


class ClosedBox(NamedTuple):
    """Every zero-lag of a search. Any of them may lie in any background's file."""

    zerolags: Sequence[ClosedZeroLag]

    def require_no_zerolag_file(self, source: Source) -> None:
        """Refuse a background that lists a pipeline's file of a zero-lag, before that is opened."""
        if source.request.role == "zerolag":
            return
        closed = {path for zerolag in self.zerolags for path in zerolag.paths}
        for path in (path for path in source.paths if path.resolve() in closed):
            if format_of(Probe.of(path), source.request) in _WITH_A_FILE_FOR_EACH_ROLE:
                raise InputError(
                    f"{path}: the box is closed, but this is the zero-lag's file; leave it out of "
                    "[background]"
                )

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
    is_elsewhere = zerolag.table != source.request.table or (
        not FORMATS[table.format].same_rows and zerolag.statistic not in (None, source.statistic)
    )
    if is_elsewhere and not all(table.find(cut.column) for cut in own):
        return []
    for cut in own:
        # A misspelt cut would hide nothing.
        table.resolve(cut.column)
    # An event that fails a cut on its quality is still the zero-lag's.
    if picking := [cut for cut in own if not cut.is_on_quality]:
        return picking
    if is_elsewhere or any(_are_apart(cut, other, table) for cut in own for other in source.cuts):
        return own
    raise InputError(
        f"{table.path}: the box is closed, but every row of this background is the zero-lag's "
        'too; give [zerolag] a cut such as "lag == 0", or leave its file out of [background]'
    )


def _are_apart(bound: Cut, other: Cut, table: Table) -> bool:
    """Say whether another cut keeps only values on the far side of a bound."""
    if table.find(bound.column) != table.find(other.column) or isinstance(other.value, str):
        return False
    far_end = np.inf if _passes_value(bound, np.inf) else -np.inf
    if _passes_value(other, far_end):
        return False
    return other.value == bound.value or not _passes_value(bound, other.value)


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

    For the cuts in `blank_is_zero`, a row that names no slide is of slide 0.
    """

    inner: Table
    source: Source
    zerolags: list[list[Cut]]
    blank_is_zero: set[Cut] = field(default_factory=set)
    row_word = "background row"

    def __post_init__(self) -> None:
        self.may_lack_columns = self.inner.may_lack_columns and self.inner.rows == 0
        self.rows = 0 if self.may_lack_columns else None

    def hide(self, cuts: list[Cut], is_likely: bool) -> None:
        """Leave out the rows that pass these cuts, and say so unless the user's own cuts do it.

        `is_likely` says that such rows are to be expected.
        """
        self.zerolags.append(cuts)
        if is_likely:
            self.blank_is_zero |= {c for c in cuts if c.comparison in ("==", "=") and c.value == 0}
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
            with in_column(name):
                columns[name] = parse_numbers(
                    columns[name].tolist(), self.source.request.decimal, place
                )
        return replace(chunk, columns=columns)

    def _may_be_seen(self, chunk: Chunk) -> Bools:
        is_hidden = np.zeros(len(chunk), bool)
        for cuts in self.zerolags:
            is_hidden |= np.all([self._may_pass(cut, chunk) for cut in cuts], axis=0)
        for cut in self.source.cuts:
            values = self._values_for(cut, chunk)
            # A missing value is left for the reader to drop or refuse.
            is_missing = np.isnan(values) if cut.kind == "number" else False
            is_hidden |= ~(cut.passes(values) | is_missing)
        return ~is_hidden

    def _may_pass(self, cut: Cut, chunk: Chunk) -> Bools:
        """Say which rows pass a zero-lag's cut, or might if their cell could be read."""
        values = self._values_for(cut, chunk, 0.0 if cut in self.blank_is_zero else np.nan)
        passes = cut.passes(values)
        of_background = {self.find(own.column) for own in self.source.cuts if own.kind == "number"}
        if cut.kind == "number" and self.find(cut.column) in of_background:
            # Such a row is no background either, and to refuse or count it would tell of it.
            passes |= np.isnan(values)
        return passes

    def _values_for(self, cut: Cut, chunk: Chunk, blank: float = np.nan) -> Column:
        """Give a cut's column in the kind that it compares.

        A missing number becomes `blank`, and what is no number becomes NaN.
        """
        values = chunk.columns[self.resolve(cut.column)]
        if cut.kind == "text":
            return values
        if values.dtype.kind != "U":
            return values if np.isnan(blank) else np.where(np.isnan(values), blank, values)
        cells, row = np.unique(values, return_inverse=True)
        return np.array([_as_number(cell, blank) for cell in cells.tolist()])[row]


def _as_number(cell: str, blank: float) -> float:
    if cell.lower() in _WORDS_FOR_ZERO:
        return 0.0
    try:
        number = float(parse_numbers([cell], None, str)[0])
    except InputError:
        return np.nan
    return blank if np.isnan(number) else number
