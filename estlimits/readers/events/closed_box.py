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
        for path in source.paths:
            real_path = path.resolve()
            if not any(real_path in zerolag.paths for zerolag in self.zerolags):
                continue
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
            # Every row passes an empty list of cuts, and so is hidden.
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
    tables_differ = zerolag.table != source.request.table
    if tables_differ and zerolag.table is not None and source.request.table is not None:
        return []
    of_background = {cut.meaning for cut in source.cuts}
    zerolag_cuts = [cut for cut in zerolag.cuts if cut.meaning not in of_background]
    statistics_differ = zerolag.statistic not in (None, source.statistic)
    is_elsewhere = tables_differ or (statistics_differ and not FORMATS[table.format].same_rows)
    if is_elsewhere and not all(table.find(cut.column) for cut in zerolag_cuts):
        return []
    for cut in zerolag_cuts:
        # A misspelt cut would hide nothing.
        table.resolve(cut.column)
    # An event that fails a cut on its quality is still the zero-lag's.
    picking = [cut for cut in zerolag_cuts if not cut.is_on_quality]
    if picking:
        return picking
    if is_elsewhere:
        return zerolag_cuts
    for cut in zerolag_cuts:
        if any(_are_apart(cut, other, table) for other in source.cuts):
            return zerolag_cuts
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
    if not columns:
        for column in table.related_columns:
            if _SLIDE_NAME.fullmatch(without_group(bare_name(column))):
                columns.append(column)
    for cut in source.cuts:
        cut_column = table.find(cut.column)
        # A cut such as "lag < 500" only keeps the first slides.
        is_upper_bound = cut.comparison in ("<", "<=", "≤")
        if cut_column in columns and not is_upper_bound and _passes_value(cut, 0.0):
            on_column = [other for other in source.cuts if table.find(other.column) == cut_column]
            if all(_passes_value(other, 0.0) for other in on_column):
                return []
    return [Cut(f"{column} == 0", column, "==", 0.0) for column in columns]


def _passes_value(cut: Cut, value: float | str) -> bool:
    """Say whether one value passes a cut. Text never passes a cut on numbers, nor the reverse."""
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
            for cut in cuts:
                if cut.comparison in ("==", "=") and cut.value == 0:
                    self.blank_is_zero.add(cut)
        for background_cut in self.source.cuts:
            if any(self._keeps_out(background_cut, cut) for cut in cuts):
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

    def _keeps_out(self, of_background: Cut, of_zerolag: Cut) -> bool:
        """Say whether a background's cut is taken to leave out the rows that a zero-lag's picks."""
        if self.find(of_background.column) != self.find(of_zerolag.column):
            return False
        if of_zerolag.comparison not in ("==", "="):
            return True
        return not _passes_value(of_background, of_zerolag.value)

    @property
    def related_columns(self) -> list[str]:
        return self.inner.related_columns

    def find(self, name: str) -> str | None:
        return self.inner.find(name)

    def resolve(self, name: str) -> str:
        return self.inner.resolve(name)

    def chunks(self, wanted: Mapping[str, Kind]) -> Iterator[Chunk]:
        cuts = list(self.source.cuts)
        for zerolag_cuts in self.zerolags:
            cuts += zerolag_cuts
        needed = {self.resolve(cut.column): cut.kind for cut in cuts} | dict(wanted)
        rows_shown = 0
        last_row = 0
        try:
            for chunk in self.inner.chunks(needed):
                last_row = int(chunk.row_numbers.max(initial=last_row))
                chunk = chunk.select(self._may_be_seen(chunk))
                yield Chunk(chunk.columns, rows_shown + 1)
                rows_shown += len(chunk)
        except InputError:
            pass
        else:
            return
        # The cell at fault may be a zero-lag's, so the rest is read as text and parsed here.
        for chunk in self._as_text(needed):
            chunk = chunk.select((chunk.row_numbers > last_row) & self._may_be_seen(chunk))
            yield self._parsed(Chunk(chunk.columns, rows_shown + 1), needed)
            rows_shown += len(chunk)

    def _as_text(self, needed: Mapping[str, Kind]) -> Iterator[Chunk]:
        """Read columns as text, and withhold the number of any row that cannot be split."""
        try:
            yield from self.inner.chunks(dict.fromkeys(needed, "text"))
        except RowError as error:
            place = f"{self.path}, in a row that is not named as the box is closed"
            raise InputError(f"{place}: {error.cause}") from None

    def _parsed(self, chunk: Chunk, needed: Mapping[str, Kind]) -> Chunk:
        """Parse the columns of numbers in rows that were read as text, and may be seen."""
        columns = dict(chunk.columns)
        for name, kind in needed.items():
            if kind != "number":
                continue
            place = partial(self.place, chunk, column=name)
            with in_column(name):
                columns[name] = parse_numbers(
                    columns[name].tolist(), self.source.request.decimal, place
                )
        return replace(chunk, columns=columns)

    def _may_be_seen(self, chunk: Chunk) -> Bools:
        """Say which rows pass the background's cuts, and cannot be any zero-lag's."""
        is_hidden = np.zeros(len(chunk), bool)
        for cuts in self.zerolags:
            is_hidden |= np.all([self._may_pass(cut, chunk) for cut in cuts], axis=0)
        for cut in self.source.cuts:
            values = self._values_for(cut, chunk)
            passes = cut.passes(values)
            if cut.kind == "number":
                # A missing value is left for the reader to drop or refuse.
                passes |= np.isnan(values)
            is_hidden |= ~passes
        return ~is_hidden

    def _may_pass(self, cut: Cut, chunk: Chunk) -> Bools:
        """Say which rows pass a zero-lag's cut, or might if their cell could be read."""
        blank = 0.0 if cut in self.blank_is_zero else np.nan
        values = self._values_for(cut, chunk, blank)
        passes = cut.passes(values)
        of_background = {
            self.find(other.column) for other in self.source.cuts if other.kind == "number"
        }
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
        if values.dtype.kind == "U":
            cells, row = np.unique(values, return_inverse=True)
            return np.array([_as_number(cell, blank) for cell in cells.tolist()])[row]
        if np.isnan(blank):
            return values
        return np.where(np.isnan(values), blank, values)


def _as_number(cell: str, blank: float) -> float:
    """Parse one cell, and never refuse it: `blank` if it is missing, and NaN if it is no number."""
    if cell.lower() in _WORDS_FOR_ZERO:
        return 0.0
    try:
        number = float(parse_numbers([cell], None, str)[0])
    except InputError:
        return np.nan
    return blank if np.isnan(number) else number
