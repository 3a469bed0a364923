"""Read injections: what was injected, and the statistic that each was recovered with.

A cut on how they were injected leaves some out. A cut on how they were recovered makes some missed,
and those must stay: leaving them out would overstate the efficiency, and so tighten the limit.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal, TypeAlias

import astropy.units as u
import numpy as np

from estlimits._tools.arrays import Bools, Floats, Ints
from estlimits._tools.errors import ColumnError, InputError
from estlimits._tools.segments import Segments
from estlimits.cut_flow import OUTSIDE_PERIOD, CutFlow
from estlimits.doubts import Doubt
from estlimits.readers.columns import Column, Kind, plain
from estlimits.readers.cuts import Cut
from estlimits.readers.events.times import (
    holds_numbers,
    is_on_clock_of,
    is_outside,
    seconds_in,
    time_columns,
)
from estlimits.readers.injections.columns import (
    AmplitudeKeys,
    ExtraColumns,
    grouping_columns,
    guess_waveform_column,
    names_in_paths,
    one_spelling,
)
from estlimits.readers.injections.triggers import (
    TriggerSource,
    checked_times,
    recovered_by_pipeline,
    recovered_by_time,
    recovered_in,
)
from estlimits.readers.source import NO_CLASS, Source, column_for, cut_flow_of
from estlimits.readers.tables.table import Chunk, Table

_NAMES_MISSED = re.compile(r"miss|reject|not.?found|undetected", re.IGNORECASE)
Subject: TypeAlias = Literal["injection", "recovery", "unknown"]


@dataclass(frozen=True, kw_only=True)
class CampaignSource(Source):
    """The files of an [[injections]] block, and how to read them.

    `waveforms` are the names that the config asks for.

    Only injections in the block's own `segments`, and in the `period_time`, count.
    """

    amplitude: AmplitudeKeys
    waveforms: Sequence[str] = ()
    waveform_column: str | None = None
    time: str | None = None
    triggers: TriggerSource | None = None
    segments: Segments | None = None
    period_time: Segments | None = None
    keep_cuts: Sequence[Cut] = ()
    found_cuts: Sequence[Cut] = ()
    extra: ExtraColumns

    @property
    def compared_columns(self) -> list[str]:
        cuts = [cut.column for cut in (*self.keep_cuts, *self.found_cuts)]
        split = [self.extra.named["split_by"]] if "split_by" in self.extra.named else []
        return [*super().compared_columns, *cuts, *split]


@dataclass(frozen=True)
class Campaign:
    """A block's injections, a row for each.

    Attributes
    ----------
    amplitude : h_rss or, if there is a `distance_unit`, distance.
    was_comoving : whether those were converted from comoving distances.
    classes : the name of the class that each was found in.
    names : each one's waveform. A name may be empty.
    shapes : the usual name of each one's shape, where the file's parameters give it.
    times, frequencies : in seconds and Hz; NaN where they were not read.
    files : the number of each one's file.
    groupings : other columns that may show one waveform to be several, as text.
    extra : the columns of densities, weights and the like, by their config keys.
    left_out : the names of the injections that cuts and segments removed.
    """

    amplitude: Floats
    distance_unit: u.UnitBase | None
    was_comoving: bool
    statistic: Floats
    classes: Column
    names: Column
    shapes: Column
    times: Floats
    frequencies: Floats
    files: Ints
    groupings: dict[str, Column]
    extra: dict[str, Floats]
    face_on_hrss: bool | None
    refusal: str | None
    left_out: Column


@dataclass(frozen=True)
class _CutColumn:
    """A cut, its column in one file, and whether that describes the injection or its recovery."""

    cut: Cut
    values: Column
    subject: Subject


@dataclass
class _Rows:
    """One table's injections, before any are left out."""

    table: Table
    chunk: Chunk
    names: Column
    shapes: Column
    times: Floats
    frequencies: Floats
    statistic: Floats
    classes: Ints
    cuts: list[_CutColumn]


def read_campaign(source: CampaignSource, section: str) -> tuple[Campaign, CutFlow]:
    """Read a block's injections, find what recovered each, and apply the cuts."""
    tables = source.tables
    cut_flow = cut_flow_of(section, source, tables)
    unit = source.amplitude.unit(tables[0])
    name_column = _waveform_column(source, cut_flow)
    parts = [_rows_of(table, source, name_column, cut_flow) for table in tables]
    for rows in parts:
        if len(parts) > 1 and not len(rows.chunk):
            cut_flow.note(f"{rows.table.path.name} has no rows")
    refusal = next((table.refusal for table in tables if table.refusal), None)
    files = np.repeat(np.arange(len(parts)), [len(rows.chunk) for rows in parts])
    shapes, times, frequencies, statistic, classes = (
        np.concatenate([getattr(rows, name) for rows in parts])
        for name in ("shapes", "times", "frequencies", "statistic", "classes")
    )
    if source.triggers is not None:
        keys = [_as_text(tables, column) for column in source.triggers.match_on]
        statistic, classes = recovered_by_time(times, keys, files, source.triggers, cut_flow)

    cut_flow.rows = len(files)
    # Jobs may share one list of injections, but they cannot share what they recovered.
    cut_flow.state.filled = [
        str(rows.table.path)
        for rows in parts
        if np.isfinite(rows.statistic).sum() > 1 and rows.table.triggers is None
    ]
    keep = _in_analysed_time(times, np.isnan(statistic), source, cut_flow)
    keep, statistic = _apply_cuts(parts, keep, statistic, source, cut_flow)
    if (stray := keep & ~np.isnan(statistic) & (classes == NO_CLASS)).any():
        cut_flow.remove("in no class (now missed)", stray.sum())
        statistic = np.where(stray, np.nan, statistic)
    if not keep.any():
        cause = "the cuts removed every row" if cut_flow.rows else "it has no rows"
        raise InputError(f"{source.label}: there are no injections: {cause}")
    cut_flow.events = int(keep.sum())
    kept = np.split(keep, np.cumsum([len(rows.chunk) for rows in parts])[:-1])
    amplitude, extra_columns = np.full(cut_flow.events, np.nan), {}
    if refusal is None:
        each = [
            source.amplitude.read(rows.table, rows.chunk.select(counts), unit)
            for rows, counts in zip(parts, kept, strict=True)
        ]
        amplitude = np.concatenate([file.values for file in each])
        extra_columns = source.extra.read(
            tables, kept, [file.per_unit for file in each], unit, cut_flow
        )
    for table in (*tables, *filter(None, (table.triggers for table in tables))):
        cut_flow.note_units(table.units_used.items())
    names = _names(parts, source, cut_flow)
    groupings = {}
    for column in grouping_columns(tables[0]) if name_column is None else ():
        with suppress(InputError):
            if len(cells := _as_text(tables, column)) == len(keep):
                groupings[column] = cells[keep]
    return Campaign(
        amplitude=amplitude,
        distance_unit=unit,
        was_comoving=source.amplitude.is_comoving(tables[0]),
        statistic=statistic[keep],
        classes=np.array([*source.classes.names, ""])[classes[keep]],
        names=names[keep],
        shapes=shapes[keep],
        times=times[keep],
        frequencies=frequencies[keep],
        files=files[keep],
        groupings=groupings,
        extra=extra_columns,
        face_on_hrss=tables[0].face_on_hrss,
        refusal=refusal,
        left_out=names[~keep],
    ), cut_flow


def _waveform_column(source: CampaignSource, cut_flow: CutFlow) -> str | None:
    """The column that names each injection's waveform, if there is one."""
    first = source.tables[0]
    if name := source.waveform_column or first.defaults.get("waveform"):
        first.resolve(name)
        return name
    if any(table.find("waveform") for table in source.tables):
        return "waveform"
    if name := guess_waveform_column(first, source.waveforms):
        cut_flow.notes.append(f"waveforms are named by the column {name!r}")
    return name


def _names(parts: list[_Rows], source: CampaignSource, cut_flow: CutFlow) -> Column:
    """Each injection's waveform, from its column or else from its file's name."""
    unnamed = [rows for rows in parts if len(rows.chunk) and np.all(rows.names == "")]
    named = {name for rows in parts for name in np.unique(rows.names).tolist()} - {""}
    in_paths = names_in_paths([rows.table.path for rows in unnamed])
    if len((named | set(in_paths)) - {""}) > 1 and all(in_paths):
        for rows, name in zip(unnamed, in_paths, strict=True):
            rows.names = np.full(len(rows.chunk), name)
        if unnamed:
            cut_flow.notes.append("waveforms are named by their files")
    elif len(named) > 1 and unnamed:
        raise InputError(
            f"{unnamed[0].table.path}: it does not name its injections' waveforms, but other files "
            f"of this block hold {len(named)} waveforms"
        )
    elif only := named or {name for name in in_paths if name and source.waveforms}:
        # A file's name alone matters only if it contradicts the config, which gives a warning.
        for rows in unnamed:
            rows.names = np.full(len(rows.chunk), next(iter(only)))
    return one_spelling(np.concatenate([rows.names for rows in parts]))


def _as_text(tables: Sequence[Table], column: str) -> Column:
    """One column of all the tables, as text."""
    return np.concatenate([table.column(table.resolve(column), "text") for table in tables])


def _holds_only_missed(table: Table, source: CampaignSource) -> bool:
    """Whether a table has no statistic, and lies beside a file of found injections."""
    if source.has_statistic(table):
        return False
    found = next(filter(source.has_statistic, source.tables), None)
    return found is not None and (
        set(map(plain, table.columns)) < set(map(plain, found.columns))
        or _NAMES_MISSED.search(table.path.name) is not None
    )


def _rows_of(
    table: Table, source: CampaignSource, name_column: str | None, cut_flow: CutFlow
) -> _Rows:
    """Read one table's injections, with the columns that the cuts will need."""
    amplitude = source.amplitude.column(table)
    name = name_column and table.find(name_column)
    needs_time = source.triggers is not None or source.segments is not None
    time = column_for(table, "time", source.time, "time") if needs_time else None
    has_triggers = source.triggers is not None or table.triggers is not None
    all_missed = not has_triggers and _holds_only_missed(table, source)
    applied = [*source.cuts, *source.keep_cuts, *source.found_cuts]
    statistic: list[str] = []
    if all_missed:
        cut_flow.notes.append(f"{table.path.name} has no statistic, so its injections are missed")
    elif not has_triggers:
        statistic = source.note_statistic(table, applied, cut_flow)

    def subject_of(cut: Cut) -> Subject:
        column = table.find(cut.column)
        if has_triggers:
            # With a pipeline's own triggers, a cut on one of their columns is a cut on them.
            return "injection" if column or table.triggers is None else "recovery"
        if column in statistic:
            return "recovery"
        return "injection" if column and column in (amplitude, name, time) else "unknown"

    cuts: list[tuple[Cut, Subject]] = [(cut, "injection") for cut in source.keep_cuts]
    cuts += [(cut, subject_of(cut)) for cut in source.cuts]
    cuts += [(cut, "recovery") for cut in source.found_cuts]
    on_triggers = [cut for cut, subject in cuts if table.triggers and subject == "recovery"]
    on_rows = [(cut, subject) for cut, subject in cuts if cut not in on_triggers]
    # A file of missed injections has nothing to say of their recovery.
    column_of = {
        cut: table.find(cut.column)
        if all_missed and subject == "recovery"
        else table.resolve(cut.column)
        for cut, subject in on_rows
    }
    seen_time = time or table.defaults.get("time") or _time_for_period(table, source, amplitude)
    frequency, shape = table.defaults.get("frequency"), table.defaults.get("shape")
    wanted: dict[str, Kind] = source.columns_to_sort(table) if statistic else {}
    wanted |= {column: cut.kind for cut, column in column_of.items() if column}
    wanted |= dict.fromkeys(filter(None, (name, shape)), "text")
    wanted |= dict.fromkeys((amplitude, *statistic), "number")
    wanted |= {c: "number" for c in (seen_time, frequency) if c and c in table.columns}
    wanted |= {time: "number"} if time else {}
    chunk = table.read(wanted)

    def cells(column: str | None, kind: Kind = "number") -> Column:
        blank = np.full(len(chunk), np.nan if kind == "number" else "")
        return chunk.columns.get(column or "", blank)

    rows = _Rows(
        table,
        chunk,
        cells(name, "text"),
        cells(shape, "text"),
        checked_times(table, chunk, [time]) if time else _times_seen(table, chunk, seen_time),
        cells(frequency).astype(np.float64),
        np.full(len(chunk), np.nan),
        np.full(len(chunk), NO_CLASS),
        [_CutColumn(cut, cells(column_of[cut], cut.kind), subject) for cut, subject in on_rows],
    )
    if name and (rows.names == "").any() and (rows.names != "").any():
        place = table.place(chunk, int(np.argmax(rows.names == "")), name)
        raise ColumnError(
            f"{place}: the waveform's name is missing; missed injections need it too", name
        )
    if statistic:
        # An injection that `found_where` makes missed may have any marker for its FAR, even 0.
        found = np.ones(len(chunk), bool)
        for column in (c for c in rows.cuts if source.rates and c.cut in source.found_cuts):
            fails = found & ~column.cut.passes(column.values)
            has_rate = ~np.isnan(cells(statistic[0]))
            cut_flow.remove(f"{column.cut.text} (now missed)", np.sum(fails & has_rate))
            found &= ~fails
        recovered = recovered_in(table, chunk.select(found), source, cut_flow)
        rows.statistic[found], rows.classes[found] = recovered
    elif table.triggers is not None and source.triggers is None:
        every_row = recovered_by_pipeline(table, source, on_triggers, cut_flow)
        rows.statistic, rows.classes = (values[np.asarray(chunk.rows) - 1] for values in every_row)
    return rows


def _apply_cuts(
    parts: list[_Rows], keep: Bools, statistic: Floats, source: CampaignSource, cut_flow: CutFlow
) -> tuple[Bools, Floats]:
    """Find which injections still count, and their statistics, with NaN for those now missed.

    All files are cut together, as the found and the missed injections may lie in different ones.
    """
    if len({tuple(column.cut for column in rows.cuts) for rows in parts}) > 1:
        raise InputError(f"{source.label}: the files differ in the columns that the cuts name")
    # A file without NaN may mark its missed injections with a low statistic, such as 0.
    missed = np.isnan(statistic)
    if not missed.any():
        missed = statistic == statistic.min(initial=np.inf)
    for in_files in zip(*(rows.cuts for rows in parts), strict=True):
        cut, subject = in_files[0].cut, in_files[0].subject
        values = np.concatenate([column.values for column in in_files])
        fails = keep & ~cut.passes(values)
        # A column that any file shows to be of the recovery is so in all of them.
        if any(column.subject == "recovery" for column in in_files):
            subject = "recovery"
        elif subject == "unknown":
            subject, is_sure = _inferred_subject(values[missed])
            if not is_sure and fails.any():
                cut_flow.warn(_ambiguous_cut(cut, subject))
        if subject == "injection":
            cut_flow.remove(cut.text, fails.sum())
            keep = keep & ~fails
        else:
            cut_flow.remove(f"{cut.text} (now missed)", np.sum(fails & ~np.isnan(statistic)))
            statistic = np.where(fails, np.nan, statistic)
    return keep, statistic


def _inferred_subject(of_missed: Column) -> tuple[Subject, bool]:
    """Guess whether a column describes the injection or its recovery, and say if that is sure.

    A missed injection has nothing to say of its recovery, so its values decide.
    """
    blank = of_missed == "" if of_missed.dtype.kind == "U" else np.isnan(of_missed)
    if blank.all():
        return "recovery", True
    is_described = blank.mean() < 0.5 and len(np.unique(of_missed[~blank])) > 1
    return "injection" if is_described else "recovery", False


def _ambiguous_cut(cut: Cut, subject: Subject) -> Doubt:
    taken = "count as missed, which loosens the limit if they were never analysed"
    if subject == "injection":
        taken = "are left out, which tightens the limit if the cut is on how they were recovered"
    message = (
        f"injections that fail the cut {cut.text!r} {taken}; say which is meant by moving it to "
        "`keep_where` (leave them out) or `found_where` (count them as missed)"
    )
    return Doubt("ambiguous-cut", message, "tighter" if subject == "injection" else "looser")


def _time_for_period(table: Table, source: CampaignSource, amplitude: str) -> str | None:
    """The column to compare with the period's time. A guessed one must not stop the run."""
    if source.period_time is None:
        return None
    if source.time is not None:
        return table.resolve(source.time)
    columns = time_columns(table, ())[:1]
    return columns[0] if columns and holds_numbers(table, [*columns, amplitude]) else None


def _times_seen(table: Table, chunk: Chunk, column: str | None) -> Floats:
    """Times in seconds; NaN unless the column is there, and is fine enough for GPS times."""
    if column not in chunk.columns or chunk.columns[column].dtype == np.float32:
        return np.full(len(chunk), np.nan)
    return seconds_in(table, chunk, column)


def _in_analysed_time(
    times: Floats, missed: Bools, source: CampaignSource, cut_flow: CutFlow
) -> Bools:
    """Which injections lie in the period's time, and in the block's own segments."""
    keep = np.ones(len(times), bool)
    if source.period_time is not None and len(times):
        outside = is_outside(times, source.period_time)
        cut_flow.state.time_columns = int(is_on_clock_of(times, source.period_time).all())
        # To leave out only those that have a time would change the share that is found.
        if not np.isfinite(times).all():
            cut_flow.note("not all have a time, so they are not compared with the period's")
        elif outside.all():
            cut_flow.warn(made_in_other_time(cut_flow.section))
        elif outside.any():
            cut_flow.remove(OUTSIDE_PERIOD, outside.sum())
            keep = ~outside
    # A file of triggers may record the time that was searched.
    segments = source.segments or (cut_flow.state.segments if source.triggers else None)
    if segments is not None and len(times):
        outside = keep & ~segments.holds(times)
        cut_flow.remove("outside the analysed segments", outside.sum())
        cut_flow.state.segments = segments
        cut_flow.state.unanalysed_share = float(np.sum(outside & missed) / keep.sum())
        keep &= ~outside
    return keep


def made_in_other_time(section: str) -> Doubt:
    """The doubt for injections that were not made in the zero-lag's time."""
    message = (
        f"{section} was made mostly in other time than the zero-lag's. The limit is too tight if "
        "the detectors were more sensitive then, and too loose if they were less"
    )
    return Doubt("injection-time", message, "either")
