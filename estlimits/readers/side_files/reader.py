"""The one reader of side files.

A `FileKind` declares its columns. The reader gives it every format, the keys of any file, units,
checks on its values, and a line in the run's account with its doubts.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from estlimits._tools.arrays import Bools, Floats
from estlimits._tools.errors import InputError, KeyNeeded, RowError
from estlimits.cut_flow import CutFlow
from estlimits.readers.columns import (
    Column,
    Kind,
    bare_name,
    distinct_names,
    without_group,
    without_place,
)
from estlimits.readers.registry import open_tables
from estlimits.readers.source import Files, cut_flow_of
from estlimits.readers.tables.array_table import ArrayTable, LazyColumn
from estlimits.readers.tables.table import Chunk, Request, Table
from estlimits.readers.tables.units import Measure, factor_of
from estlimits.readers.text.cells import is_numeric

# The file's column for each of a kind's keys.
Chosen: TypeAlias = dict[str, str]
_CELLS_SAMPLED = 100


class Sensible(NamedTuple):
    """The values that make sense in a column: a test of them, and the same in words."""

    test: Callable[[Floats], Bools]
    words: str
    advice: str = ""


ANY_NUMBER = Sensible(lambda values: ~np.isnan(values), "a number")
FINITE = Sensible(np.isfinite, "a finite number")
POSITIVE = Sensible(
    lambda values: np.isfinite(values) & (values > 0),
    "a positive number",
    'to leave such rows out, set where = "{column} > 0"',
)
NOT_NEGATIVE = Sensible(
    lambda values: np.isfinite(values) & (values >= 0),
    "a number that is not negative",
    'to leave such rows out, set where = "{column} >= 0"',
)


@dataclass(frozen=True, kw_only=True)
class ColumnKind:
    """One column that a kind of file has, or may have.

    Attributes
    ----------
    names : patterns for the names that it goes by, the likeliest first. They are matched in lower
        case, without the unit, spaces or underscores.
    measure : what its numbers are converted to. Without one, they stay as they are.
    is_typical : tells it by its values, where several columns have such a name.
    """

    names: tuple[str, ...] = ()
    kind: Kind = "number"
    measure: Measure | None = None
    sensible: Sensible = FINITE
    is_typical: Callable[[Floats], bool] | None = None
    is_required: bool = False
    may_be_blank: bool = False


class Sample:
    """The first rows of a table, from which its columns are told."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self._read: dict[tuple[str, Kind], Column] = {}

    @property
    def numeric_columns(self) -> list[str]:
        """The columns that hold mostly numbers. Any that the user calls "unused" are left out."""
        columns = self.table.related_columns
        return [name for name in columns if spelling(name) != "unused" and self.is_numeric(name)]

    @property
    def text_columns(self) -> list[str]:
        """The columns that hold mostly words."""
        return [name for name in self.table.related_columns if self.is_text(name)]

    def is_numeric(self, column: str) -> bool:
        """Say whether a column holds mostly numbers, even if a few cells are spoilt."""
        try:
            return not np.isnan(self.numbers(column)).all()
        except RowError:
            raise
        except InputError:
            return is_numeric(self.words(column)[:_CELLS_SAMPLED])

    def is_text(self, column: str) -> bool:
        return any(self.words(column)) and not self.is_numeric(column)

    def numbers(self, column: str) -> Floats:
        """Give a column's first cells as numbers."""
        return self._first_cells(column, "number").astype(np.float64)

    def words(self, column: str) -> list[str]:
        """Give a column's first cells as text. There are none if it is stored as a pickle."""
        try:
            return self._first_cells(column, "text").tolist()
        except RowError:
            raise
        except InputError:
            return []

    def _first_cells(self, column: str, kind: Kind) -> Column:
        if (column, kind) not in self._read:
            chunk = next(self.table.chunks({column: kind}), None)
            self._read[column, kind] = np.empty(0) if chunk is None else chunk.columns[column]
        return self._read[column, kind]


def open_table(path: Path, request: Request) -> Table:
    """Open a side file in any format, under the names that `columns` gives."""
    table = open_tables([path], request)[0]
    if request.columns is None or table.columns in ([], distinct_names(request.columns)):
        return table
    if len(request.columns) != len(table.columns):
        counts = f"{len(request.columns)} names for {len(table.columns)} columns"
        raise InputError(f"{path}: `columns` has {counts}")
    old_names = dict(zip(distinct_names(request.columns), table.columns, strict=True))
    rows = len(table.column(table.columns[0], "text"))

    def read(column: str, part: slice) -> Column:
        return table.column(column, "text")[part]

    return ArrayTable(
        path=path,
        format=table.format,
        data={new: LazyColumn(rows, partial(read, old)) for new, old in old_names.items()},
        units={new: table.units[old] for new, old in old_names.items() if old in table.units},
    )


@dataclass(frozen=True, kw_only=True)
class FileKind:
    """A kind of side file.

    Attributes
    ----------
    name : its name in the run's account.
    columns : the columns that it has, by keys of its own.
    choose : completes, by their values, the columns that were found by their names.
    open : opens a file, for a kind that has formats of its own.
    """

    name: str
    columns: Mapping[str, ColumnKind]
    choose: Callable[[Sample, Chosen], Chosen] = lambda sample, chosen: chosen
    open: Callable[[Path, Request], Table] = open_table
    fewest_rows: int = 1
    most_rows: int = 10_000_000


@dataclass(frozen=True, kw_only=True)
class SideSource(Files):
    """The side files that one key of a config names.

    `named` holds the columns that the user named, and `units` the units, by the kind's keys.
    """

    named: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str | None] = field(default_factory=dict)


@dataclass(frozen=True)
class Rows:
    """The rows of one side file that are left by the user's cuts.

    `values` holds the kind's columns in their measures' units, by the kind's keys.
    """

    table: Table
    chunk: Chunk
    columns: Chosen
    values: dict[str, Column]

    def __len__(self) -> int:
        return len(self.chunk) if self.columns else 0

    def place(self, index: int, key: str) -> str:
        """Give a cell's file, column and row, for a message."""
        return self.table.place(self.chunk, index, self.columns[key])

    def other(self, column: str, kind: Kind) -> Column:
        """Read these rows of a column that the kind does not declare."""
        whole = self.table.read({column: kind})
        return whole.columns[column][np.isin(whole.rows, self.chunk.rows)]


def read_rows(kind: FileKind, source: SideSource) -> tuple[list[Rows], CutFlow]:
    """Read each of a source's files, and give the account of them all."""
    tables = [kind.open(path, source.request) for path in source.paths]
    cut_flow = cut_flow_of(kind.name, source, tables)
    rows = [_rows_of(table, kind, source, cut_flow) for table in tables]
    return rows, cut_flow


def spelling(column: str) -> str:
    """Give a column's name as the patterns of a `ColumnKind` see it."""
    return re.sub(r"[\s_.]", "", without_group(bare_name(without_place(column))))


def columns_of_kind(kind: FileKind, sample: Sample, named: Mapping[str, str]) -> Chosen:
    """Find a kind's columns: by the user's word, else by their names, else by their values."""
    table = sample.table
    chosen = {key: table.resolve(name) for key, name in named.items()}
    for key, column_kind in kind.columns.items():
        if key in chosen:
            continue
        if column := _by_name(column_kind, key, sample, chosen):
            chosen[key] = column
    chosen = kind.choose(sample, chosen)
    for key, column_kind in kind.columns.items():
        if column_kind.is_required and key not in chosen:
            raise cannot_tell(table, f"there is no column {key!r}", [key])
    return chosen


def cannot_tell(table: Table, problem: str, names: list[str]) -> KeyNeeded:
    """Make the error for columns that cannot be told. It advises giving them these `names`."""
    wanted = " and ".join(f'"{name}"' for name in names)
    return KeyNeeded(
        f"{table.path}: {problem}. Its columns are {', '.join(table.columns[:60])}: list a name "
        f'for each in `columns`, with {wanted} among them, and "unused" for any to leave out'
    )


def _by_name(column_kind: ColumnKind, key: str, sample: Sample, chosen: Chosen) -> str | None:
    """Find the column that has the likeliest of these names, and values to match."""
    table = sample.table
    # Beside "end_time", "end_time_ns" holds only its nanoseconds.
    taken = {*chosen.values(), *(f"{column}_ns" for column in table.columns)}
    free = [column for column in table.related_columns if column not in taken]
    by_pattern = []
    for pattern in column_kind.names:
        by_pattern.append([column for column in free if re.fullmatch(pattern, spelling(column))])
    candidates = list(chain.from_iterable(by_pattern))
    if column_kind.kind == "text":
        return next(filter(sample.words, candidates), None)
    if len(candidates) > 1:
        numeric = [column for column in candidates if sample.is_numeric(column)]
        if numeric:
            candidates = numeric
    is_typical = column_kind.is_typical
    if len(candidates) > 1 and is_typical is not None:
        typical = [column for column in candidates if is_typical(sample.numbers(column))]
        if typical:
            candidates = typical
    for columns in by_pattern:
        fitting = [column for column in columns if column in candidates]
        if len(fitting) > 1:
            raise cannot_tell(
                table, f"both {fitting[0]!r} and {fitting[1]!r} could be `{key}`", [key]
            )
        if fitting:
            return fitting[0]
    return None


def _rows_of(table: Table, kind: FileKind, source: SideSource, cut_flow: CutFlow) -> Rows:
    """Read, cut, check and convert one table's rows."""
    sample = Sample(table)
    if not any(map(sample.words, table.related_columns)) and not table.rows:
        _require_rows(table, kind, 0, "it has no rows")
        return Rows(table, Chunk({}, 1), columns={}, values={})
    columns = columns_of_kind(kind, sample, source.named)
    rows_before = cut_flow.rows
    chunk = _kept_rows(table, kind, columns, source, cut_flow)
    count = cut_flow.rows - rows_before
    _require_rows(table, kind, len(chunk), f"{len(chunk)} of its {count} rows are left")
    values = {}
    for key, column in columns.items():
        values[key] = _converted(table, chunk, column, kind.columns[key], source.units.get(key))
    cut_flow.events += len(chunk)
    cut_flow.note_units(table.units_used.items())
    return Rows(table, chunk, columns, values)


def _kept_rows(
    table: Table, kind: FileKind, columns: Chosen, source: SideSource, cut_flow: CutFlow
) -> Chunk:
    """Read the rows that pass the user's cuts and have every value that they need."""
    wanted: dict[str, Kind] = {column: kind.columns[key].kind for key, column in columns.items()}
    needed = [
        column
        for key, column in columns.items()
        if wanted[column] == "number" and not kind.columns[key].may_be_blank
    ]
    wanted |= {table.resolve(cut.column): cut.kind for cut in source.cuts}
    kept = []
    for chunk in table.chunks(wanted):
        cut_flow.rows += len(chunk)
        chunk = source.passing(chunk, table, cut_flow)
        for column in needed:
            chunk = source.without_missing(chunk, [column], table, cut_flow)
        kept.append(chunk)
        if sum(map(len, kept)) > kind.most_rows:
            raise KeyNeeded(
                f"{table.path}: it may have up to {kind.most_rows:,} rows; keep fewer with `where`"
            )
    return Chunk.joined(kept, wanted)


def _require_rows(table: Table, kind: FileKind, rows: int, cause: str) -> None:
    if rows < kind.fewest_rows:
        raise InputError(f"{table.path}: {cause}, but it needs at least {kind.fewest_rows}")


def _converted(
    table: Table, chunk: Chunk, column: str, column_kind: ColumnKind, unit: str | None
) -> Column:
    """Give a column's values in its measure's unit, and refuse any that make no sense."""
    values = chunk.columns[column]
    if column_kind.kind == "text":
        return values.astype(str)
    if values.dtype.kind == "U":
        raise InputError(f"{table.path}: a cut compares column {column!r} with text, not a number")
    factor = 1.0
    if column_kind.measure is not None:
        factor = factor_of(table, column, column_kind.measure, unit)
    sensible = column_kind.sensible
    is_faulty = ~sensible.test(values) & ~np.isnan(values)
    if is_faulty.any():
        index = int(is_faulty.argmax())
        place = table.place(chunk, index, column)
        problem = f"{place}: expected {sensible.words}, but it is {values[index]:g}"
        if sensible.advice:
            raise KeyNeeded(f"{problem}; {sensible.advice.format(column=column)}")
        raise InputError(problem)
    return values.astype(np.float64) * factor
