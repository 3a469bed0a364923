"""The files that a config section names, and how their rows are ranked and sorted into classes."""

import glob
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from estlimits._tools.arrays import Bools, Floats, Ints
from estlimits._tools.errors import ColumnError, ColumnNeedsKey, InputError, nearest_hint
from estlimits._tools.segments import Segments
from estlimits.cut_flow import CutFlow
from estlimits.doubts import Direction, Doubt
from estlimits.readers.columns import Column, Kind, plain, without_group
from estlimits.readers.cuts import Cut
from estlimits.readers.registry import open_tables
from estlimits.readers.tables.table import Chunk, Request, Table
from estlimits.readers.tables.units import FAR, IFAR, require_one_unit, unit_as_it_stands, unit_of

# Catalogs give this to an event that has no false-alarm rate, such as one in a single detector.
_NO_RATE = -1
NO_CLASS = -1


@dataclass(frozen=True)
class FarColumns:
    """The columns of false-alarm rates that rank a section's events.

    `key` is "far" or "ifar", and there is a column for each pipeline.

    `longest` is the background's livetime in years, which is the IFAR of a FAR of 0.
    `inherited_from` names the section that stated the unit, if that is another one.
    """

    key: str
    columns: Sequence[str]
    unit: str | None = None
    longest: float | None = None
    inherited_from: str | None = None

    def ifars(self, table: Table, chunk: Chunk, may_be_missed: bool) -> Floats:
        """Give each row's inverse false-alarm rate, in years.

        With N pipelines, an event's FAR is N times its smallest. NaN if no pipeline has it.
        """
        by_pipeline = [
            self._of_pipeline(table, chunk, table.resolve(name), may_be_missed)
            for name in self.columns
        ]
        return np.fmax.reduce(by_pipeline) / len(by_pipeline)

    def _of_pipeline(self, table: Table, chunk: Chunk, column: str, may_be_missed: bool) -> Floats:
        """Give one pipeline's inverse false-alarm rates, in years; NaN for a missed injection."""
        values = chunk.columns[column].astype(np.float64)
        values = np.where(values == _NO_RATE, np.nan, values) * self._scale(table, column)
        with np.errstate(divide="ignore", over="ignore"):
            ifars = 1 / np.abs(values) if self.key == "far" else values
        if may_be_missed:
            # Missed injections are marked by a FAR of infinity, an IFAR of 0, or a negative one.
            ifars = np.where((values < 0) | (ifars == 0), np.nan, ifars)
        elif (values < 0).any():
            place = table.place(chunk, int(np.argmax(values < 0)), column)
            raise ColumnError(f"{place}: a false-alarm rate cannot be negative", column)
        unmeasured = ifars == np.inf
        if not unmeasured.any():
            return ifars
        if self.longest is None:
            place = table.place(chunk, int(unmeasured.argmax()), column)
            message = (
                f"{place}: a false-alarm rate of 0 counts as one in the background's livetime; "
                'give that in [background], as in livetime = "1000 yr".'
            )
            if may_be_missed:
                message += " If it marks missed injections, cut those with `found_where`."
            raise ColumnError(message, column)
        return np.where(unmeasured, self.longest, ifars)

    def _scale(self, table: Table, column: str) -> float:
        """Find the factor from the column's unit to years, or to events a year."""
        measure = FAR if self.key == "far" else IFAR
        unit = unit_of(table, column, measure, self.unit, self.inherited_from)
        return float(unit.to(measure.unit))


class EventClass(NamedTuple):
    """A class's name, and the cuts that its events pass."""

    name: str
    cuts: Sequence[Cut] = ()


@dataclass(frozen=True)
class Classes:
    """A period's classes. A row belongs to the first whose cuts it passes.

    `owner` names the class whose own file is being read, which may lack the cuts' columns.
    """

    listed: Sequence[EventClass] = (EventClass(""),)
    owner: str | None = None

    @property
    def names(self) -> list[str]:
        return [event_class.name for event_class in self.listed]

    def columns_in(self, table: Table) -> dict[str, Kind]:
        """Find the columns that the classes cut on."""
        wanted: dict[str, Kind] = {}
        for _, event_class in self._that_apply(table):
            for cut in event_class.cuts:
                column = table.find(cut.column)
                if column is None:
                    raise InputError(
                        f"{table.path}: there is no column {cut.column!r}, which class "
                        f"{event_class.name!r} needs; {nearest_hint(cut.column, table.columns)}"
                    )
                wanted[column] = cut.kind
        return wanted

    def sort(self, table: Table, chunk: Chunk) -> tuple[Ints, Bools]:
        """Give the number of each row's class, and whether a missing value had a say in that."""
        number = np.full(len(chunk), NO_CLASS)
        is_unsure = np.zeros(len(chunk), bool)
        for index, event_class in self._that_apply(table):
            passes = number == NO_CLASS
            for cut in event_class.cuts:
                column = table.resolve(cut.column)
                values = chunk.columns[column]
                if column != table.bins:
                    is_missing = values == "" if cut.kind == "text" else np.isnan(values)
                    is_unsure |= passes & is_missing
                passes &= cut.passes(values)
            number[passes] = index
        return number, is_unsure

    @property
    def take_everything(self) -> bool:
        """Say whether there is one class with no cuts, so that nothing needs sorting."""
        return len(self.listed) == 1 and not self.listed[0].cuts

    def _that_apply(self, table: Table) -> list[tuple[int, EventClass]]:
        """List the classes that a table's rows can fall in, with their numbers."""
        if self.owner is None:
            return list(enumerate(self.listed))
        owner_number = self.names.index(self.owner)
        applying = []
        for number, event_class in enumerate(self.listed[: owner_number + 1]):
            if event_class.cuts and all(table.find(cut.column) for cut in event_class.cuts):
                applying.append((number, event_class))
            elif number == owner_number:
                applying.append((number, EventClass(event_class.name)))
        return applying


@dataclass(frozen=True, kw_only=True)
class Files:
    """Files that a config names together, and the keys that any file has."""

    paths: Sequence[Path]
    request: Request
    cuts: Sequence[Cut] = ()
    drop_missing: bool = False

    @property
    def label(self) -> str:
        """Name the files for a message."""
        more = f" (and {len(self.paths) - 1} more)" if len(self.paths) > 1 else ""
        return f"{self.paths[0]}{more}"

    @property
    def compared_columns(self) -> list[str]:
        """List the columns whose numbers are used as they stand, whatever their unit."""
        return [cut.column for cut in self.cuts]

    def passing(self, chunk: Chunk, table: Table, cut_flow: CutFlow) -> Chunk:
        """Give the rows that pass the cuts of `where`, and count the others."""
        for cut in self.cuts:
            column = table.resolve(cut.column)
            if cut.kind == "number":
                chunk = self.without_missing(chunk, [column], table, cut_flow)
            passes = cut.passes(chunk.columns[column])
            cut_flow.remove(cut.text, len(passes) - np.count_nonzero(passes))
            chunk = chunk.select(passes)
        return chunk

    def without_missing(
        self, chunk: Chunk, columns: list[str], table: Table, cut_flow: CutFlow
    ) -> Chunk:
        """Drop, or refuse, the rows that have a value in none of these columns."""
        if any(chunk.columns[column].dtype.kind == "U" for column in columns):
            return chunk
        missing = np.isnan(chunk.columns[columns[0]])
        for other in columns[1:]:
            missing &= np.isnan(chunk.columns[other])
        if not missing.any():
            return chunk
        if not self.drop_missing:
            raise ColumnNeedsKey(
                f"{table.place(chunk, int(missing.argmax()), columns[0])}: the value is NaN or "
                "missing; set drop_missing = true to leave such rows out",
                columns[0],
            )
        cut_flow.remove(f"{columns[0]} is missing", missing.sum())
        return chunk.select(~missing)


@dataclass(frozen=True, kw_only=True)
class Source(Files):
    """The files of events or injections, and how to rank and sort their rows.

    `usual_statistics` are the background's names for it. `sign` makes larger values louder.

    With `rates`, the statistic is the inverse false-alarm rate.
    """

    statistic: str | None = None
    usual_statistics: Sequence[str] = ()
    sign: int = 1
    rates: FarColumns | None = None
    classes: Classes = field(default_factory=Classes)
    background_cuts: Sequence[Cut] = ()

    @cached_property
    def tables(self) -> list[Table]:
        """Open the files. No rows are read yet."""
        return open_tables(self.paths, self.request)

    @property
    def _statistic_names(self) -> list[str]:
        """List the names that the statistic's column may have, the likeliest first."""
        if self.statistic:
            return [self.statistic]
        return [*self.usual_statistics, "stat"]

    def statistic_in(self, table: Table) -> list[str]:
        """Find the statistic's column; or, for false-alarm rates, each pipeline's."""
        if self.rates is not None:
            return [table.resolve(name) for name in self.rates.columns]
        # One search has one statistic, so the background's comes before the format's own.
        usual = next(filter(table.find, self.usual_statistics), None)
        fallback = "stat" if table.find("stat") else self._statistic_names[0]
        return [column_for(table, "statistic", self.statistic or usual, fallback)]

    def statistic_of(self, table: Table, chunk: Chunk) -> Column:
        """Give the statistic of rows that hold the columns of `statistic_in`. Larger is louder."""
        if self.rates is not None:
            return self.rates.ifars(table, chunk, may_be_missed=self.request.role != "zerolag")
        values = chunk.columns[self.statistic_in(table)[0]]
        return values if self.sign > 0 else -values

    @property
    def compared_columns(self) -> list[str]:
        """List the columns whose numbers are used as they stand, whatever their unit."""
        columns = [] if self.rates else [self._statistic_names[0]]
        columns += [cut.column for cut in self.cuts]
        for event_class in self.classes.listed:
            columns += [cut.column for cut in event_class.cuts]
        return columns

    def columns_to_sort(self, table: Table) -> dict[str, Kind]:
        """Find the columns that the classes cut on, and the one that `note_bins` reads."""
        wanted = self.classes.columns_in(table)
        if self.rates and table.bins:
            wanted[table.bins] = "text"
        return wanted

    def note_bins(self, table: Table, chunk: Chunk, of_class: str, cut_flow: CutFlow) -> None:
        """Record which of the pipeline's bins a class has events of."""
        if self.rates and table.bins:
            names = np.unique(chunk.columns[table.bins]).tolist()
            cut_flow.state.bins |= {(of_class, name) for name in names if name}

    def has_statistic(self, table: Table) -> bool:
        """Say whether a table has a column that ranks its rows."""
        names = self.rates.columns if self.rates else self._statistic_names
        return any(table.find(name) for name in names)

    def note_statistic(self, table: Table, applied: Sequence[Cut], cut_flow: CutFlow) -> list[str]:
        """Find the statistic's columns, and record them in the cut flow.

        A cut that the background had, and that is not among those `applied` here, raises a doubt.
        """
        columns = self.statistic_in(table)
        related = table.related_columns
        cut_flow.statistic = ", ".join(columns)
        cut_flow.state.columns = related
        if self.rates is None:
            cut_flow.state.statistic_unit = unit_as_it_stands(table, columns[0])
        meanings = {cut.meaning for cut in applied}
        advice = ", so add it to `found_where`" if self.request.role == "injections" else ""
        direction: Direction = "either" if cut_flow.role == "zerolag" else "tighter"
        for cut in self.background_cuts:
            if not cut.is_on_quality or cut.meaning in meanings:
                continue
            name = without_group(plain(cut.column))
            alike = [column for column in related if without_group(plain(column)) == name]
            if alike and alike[0] != cut_flow.statistic:
                message = (
                    f"the background's cut {cut.text!r} is not applied to {cut_flow.section}, "
                    "though its file has that column; ranks hold only under the same cuts, and "
                    f"without it FAPs are too small and the limit too tight{advice}"
                )
                cut_flow.warn(Doubt("uneven-cuts", message, direction))
        return columns


def expand(patterns: Sequence[str]) -> list[Path]:
    """List the files that these paths and globs name. One that is named twice is refused."""
    paths: dict[Path, Path] = {}
    # Resolving asks the disk about every folder on the way, and many files share theirs.
    real_folder = cache(Path.resolve)
    for pattern in patterns:
        matches = [Path(pattern)]
        if glob.has_magic(pattern) and not matches[0].exists():
            matches = sorted(map(Path, glob.glob(pattern, recursive=True)))  # noqa: PTH207
            if not matches:
                raise InputError(f"{pattern}: no file matches this pattern")
        for path in matches:
            is_link = os.path.islink(path)  # noqa: PTH114
            real = path.resolve() if is_link else real_folder(path.parent) / path.name
            if real in paths:
                raise InputError(f"{path}: the file is listed twice")
            paths[real] = path
    return list(paths.values())


def column_for(table: Table, key: str, named: str | None, usual: str) -> str:
    """Find the column that the user named for a config key, else the format's, else the usual."""
    if named is None and key not in table.defaults and table.find(usual) is None:
        raise InputError(
            f"{table.path}: there is no column {usual!r}; set `{key}` to one of "
            + ", ".join(table.columns[:60])
        )
    return table.resolve(named or table.defaults.get(key, usual))


def cut_flow_of(section: str, source: Files, tables: Sequence[Table]) -> CutFlow:
    """Begin a section's cut flow with what its files say of themselves."""
    files = list(source.paths)
    notes = []
    for table in tables:
        files += table.sources
        notes += table.notes
    cut_flow = CutFlow(
        section=section,
        role="side file" if source.request.role == "other" else source.request.role,
        files=list(dict.fromkeys(map(str, files))),
        format=", ".join(dict.fromkeys(table.format for table in tables)),
        notes=list(dict.fromkeys(notes)),
    )
    for table in tables:
        cut_flow.warn(*table.doubts)
        for reason, rows in table.removed.items():
            cut_flow.remove(reason, rows)
    networks = list(dict.fromkeys(table.detectors for table in tables if table.detectors))
    if len(networks) > 1:
        names = " and ".join("".join(sorted(network)) for network in networks)
        raise InputError(
            f"{source.label}: the files are of different detectors, {names}, whose events "
            "cannot be ranked together; list those of one combination"
        )
    if networks:
        cut_flow.detectors = sorted(networks[0])
    spans = [table.segments for table in tables if table.segments is not None]
    if spans and len(spans) == len(tables):
        cut_flow.state.segments = Segments.union(spans)
    require_one_unit(tables, source.compared_columns, "a cut or a rank")
    return cut_flow


def unsure_class(section: str) -> Doubt:
    """Make the doubt for events that lack a value that a class cuts on."""
    return Doubt(
        "unsure-class",
        f"some events of {section} lack a value that a class cuts on. They fail that cut, so they "
        "may be ranked in the wrong class, and the limit may be too tight or too loose",
        "either",
    )
