"""`Table`, which every file format gives, and `Request`, which says what is wanted of a file."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from estlimits._tools.arrays import Ints, row_keys
from estlimits._tools.errors import ColumnError, in_column, nearest_hint
from estlimits._tools.segments import Segments
from estlimits.doubts import Doubt
from estlimits.readers.columns import Column, Kind, bare_name, plain, text_of, without_place
from estlimits.readers.cuts import Cut
from estlimits.readers.text.cells import parse_numbers

Role: TypeAlias = Literal["background", "zerolag", "injections", "other"]

# The column through which a pipeline's triggers name their injection's row; −1 for none.
INJECTION_ROW = "injection_row"
_PLACE = re.compile(r"col\d+")


@dataclass(frozen=True, kw_only=True)
class Request:
    """What the file is wanted for, and what the user has said about reading it.

    `anchor` is a column known to be wanted. It helps to find a header, or an HDF5 group.
    `by_rate` says that events are ranked by the pipeline's own false-alarm rates.
    `cuts` will be applied to the rows. Some of them may leave out livetime too.
    `analysed` holds the zero-lag's segments, where its file gives them.
    `segments` holds those that the user gave for the injections.
    `frequency_per_row` says that each injection's distance will come from its own frequency.
    `states_injected` says that the config gives the number of injections that were made.
    """

    role: Role
    anchor: str | None = None
    format: str | None = None
    table: str | None = None
    columns: Sequence[str] | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    combination: str | None = None
    exclusive: bool = False
    by_rate: bool = False
    cuts: Sequence[Cut] = ()
    window: float | None = None
    livetime: float | None = None
    rate: str | None = None
    rate_unit: str | None = None
    analysed: Segments | None = None
    segments: Segments | None = None
    frequency_per_row: bool = False
    states_injected: bool = False


@dataclass(frozen=True)
class Chunk:
    """Some rows of some columns.

    `rows` holds the rows' numbers in the file, or the first one's if they follow each other.
    """

    columns: dict[str, Column]
    rows: Ints | int

    @classmethod
    def joined(cls, chunks: Sequence["Chunk"], wanted: Mapping[str, Kind]) -> "Chunk":
        """Put chunks of the wanted columns end to end."""
        columns: dict[str, Column] = {}
        if not chunks:
            for name, kind in wanted.items():
                columns[name] = np.empty(0, str if kind == "text" else float)
            return cls(columns, np.empty(0, np.int64))
        for name in wanted:
            columns[name] = np.concatenate([chunk.columns[name] for chunk in chunks])
        return cls(columns, np.concatenate([chunk.row_numbers for chunk in chunks]))

    @property
    def row_numbers(self) -> Ints:
        """Give each row's number in the file."""
        if isinstance(self.rows, int):
            return self.rows + np.arange(len(self))
        return self.rows

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def row_number(self, index: int) -> int:
        """Give the number in the file of the row at this index."""
        if isinstance(self.rows, int):
            return self.rows + index
        return int(self.rows[index])

    def select(self, keep: NDArray[np.bool_]) -> "Chunk":
        """Give the rows that `keep` marks, with their numbers in the file."""
        if keep.all():
            return self
        # Indices are followed several times faster than a mask of scattered rows.
        kept = np.flatnonzero(keep)
        rows = self.rows + kept if isinstance(self.rows, int) else self.rows[kept]
        return Chunk({name: values[kept] for name, values in self.columns.items()}, rows)


@dataclass(kw_only=True, eq=False)
class Table(ABC):
    """The rows that a file holds for one role.

    Attributes
    ----------
    defaults : the column for each config key, such as "statistic", where the format fixes it.
    units, units_used : those that the file records, and those that its columns were read in.
    times : the columns of an event's time in each detector, where the format fixes them.
    slide : likewise, the columns that together name an event's slide. `slide_livetimes` has each
        slide's seconds by its `row_keys`, and `why_no_slides` may say why none can be used.
    bins : the column that names the bin in which an event's false-alarm rate was measured. It is
        blank for an event in no bin.
    livetime : in seconds, where the file gives it. If not, `why_no_livetime` may say why.
    triggers : for a pipeline's injections, the triggers, with a column INJECTION_ROW.
    refusal : why no limit can come from these injections.
    sources : every file that was read for this table.
    removed : how many rows the format's own rules left out, by the reason.
    detectors : those whose data it is of, where the file says.
    segments : the real time that it covers, where the file says.
    face_on_hrss : whether an elliptical waveform's h_rss is that of the source seen face-on.
    row_word : what a message calls a row.
    may_lack_columns : whether a file with no rows may have only some of its columns.
    """

    path: Path
    columns: list[str]
    rows: int | None = None
    format: str = ""
    defaults: dict[str, str] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    units_used: dict[str, str] = field(default_factory=dict)
    times: list[str] = field(default_factory=list)
    slide: list[str] = field(default_factory=list)
    slide_livetimes: dict[int, float] = field(default_factory=dict)
    why_no_slides: str = ""
    bins: str | None = None
    attributes: Mapping[str, Any] = field(default_factory=dict)
    livetime: float | None = None
    why_no_livetime: str = "the file gives no livetime"
    triggers: "Table | None" = None
    refusal: str | None = None
    notes: list[str] = field(default_factory=list)
    doubts: list[Doubt] = field(default_factory=list)
    sources: list[Path] = field(default_factory=list)
    removed: dict[str, int] = field(default_factory=dict)
    detectors: frozenset[str] | None = None
    segments: Segments | None = None
    face_on_hrss: bool | None = None
    row_word = "row"
    may_lack_columns = False

    @abstractmethod
    def chunks(self, wanted: Mapping[str, Kind]) -> Iterator[Chunk]:
        """Read the wanted columns in chunks, by their resolved names. Missing numbers are NaN."""

    def read(self, wanted: Mapping[str, Kind]) -> Chunk:
        """Read all the rows of the wanted columns at once."""
        return Chunk.joined(list(self.chunks(wanted)), wanted)

    def column(self, name: str, kind: Kind = "number") -> Column:
        """Read the whole of one column, by its resolved name."""
        return self.read({name: kind}).columns[name]

    @property
    def related_columns(self) -> list[str]:
        """List the columns to guess from, the likeliest first. A file may hold other tables too."""
        return self.columns

    def find(self, name: str) -> str | None:
        """Find the column that a user means, whatever its letter case, stray spaces or unit."""
        for matches in self._matches(name):
            if len(matches) > 1:
                raise ColumnError(
                    f"{self.path}: column {name!r} is ambiguous: it could be "
                    + " or ".join(map(repr, matches[:6])),
                    name,
                )
            if matches:
                return matches[0]
        return None

    def resolve(self, name: str) -> str:
        """Find the column that a user means, and refuse a name that means none."""
        found = self.find(name)
        if found is None:
            raise ColumnError(f"{self.path}: there is no column {name!r}; {self._hint(name)}", name)
        return found

    def place(self, chunk: Chunk, index: int, column: str) -> str:
        """Give a cell's file, column and row, for a message."""
        return f"{self.path}, column {column!r}, {self.row_word} {chunk.row_number(index)}"

    def _matches(self, name: str) -> Iterator[list[str]]:
        """Yield the columns that a name may mean: a list for each rule, the strictest first."""
        yield [column for column in self.columns if column == name]
        yield [column for column in self.columns if plain(column) == plain(name)]
        yield [column for column in self.columns if bare_name(column) == plain(name)]
        yield [column for column in self.columns if bare_name(without_place(column)) == plain(name)]
        if _PLACE.fullmatch(name):
            yield [column for column in self.columns if column.startswith(f"{name}/")]

    def _hint(self, name: str) -> str:
        """Word the advice for a name that means no column."""
        return nearest_hint(name, self.columns)


def facts_of(table: Table) -> dict[str, Any]:
    """Give all that any table knows but its rows, as arguments for making another."""
    return {fact.name: getattr(table, fact.name) for fact in fields(Table)}


def as_kind(values: Any, kind: Kind, table: Table, column: str, first_row: int) -> Column:
    """Turn a binary file's column into text, or into numbers of the stored precision."""
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        mask = np.ma.getmaskarray(values)
        values = np.ma.getdata(values)
        if values.dtype.kind in "fiub":
            values = np.where(mask, np.nan, values)
        else:
            values = np.where(mask, "", _as_text(values))
    values = np.asarray(values)
    if kind == "text":
        return _as_text(values)
    if values.dtype.kind == "f":
        precision = np.float32 if values.dtype.itemsize <= 4 else np.float64
        return values.astype(precision, copy=False)
    if values.dtype.kind in "iub":
        return values.astype(np.float64)
    with in_column(column):
        return parse_numbers(
            _as_text(values).tolist(),
            None,
            lambda index: f"{table.path}, column {column!r}, row {first_row + index}",
        )


def _as_text(values: Column) -> Column:
    """Turn cells of any type into stripped text. None becomes a blank."""
    if values.dtype.kind in "SO":
        values = np.array(
            ["" if cell is None else text_of(cell) for cell in values.tolist()], dtype=str
        )
    return np.strings.strip(values.astype(str))


def summed_by_slide(identifiers: Sequence[Any], seconds: Any) -> dict[int, float]:
    """Add up the livetimes of the jobs in each slide, as a table's `slide_livetimes`."""
    keys, slide_of_job = np.unique(row_keys(identifiers), return_inverse=True)
    return dict(zip(keys.tolist(), np.bincount(slide_of_job, seconds).tolist(), strict=True))
