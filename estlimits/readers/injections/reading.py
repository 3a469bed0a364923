"""Read injections: what was injected, and the statistic that each was recovered with.

A cut on how they were injected leaves some out. A cut on how they were recovered makes some missed,
and those must stay: leaving them out would overstate the efficiency, and so tighten the limit.
"""

import re
from collections.abc import Sequence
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
        """List the columns whose numbers are used as they stand, whatever their unit."""
        columns = super().compared_columns
        columns += [cut.column for cut in (*self.keep_cuts, *self.found_cuts)]
        if "split_by" in self.extra.named:
            columns.append(self.extra.named["split_by"])
        return columns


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
    is_kept : for each row of the files, whether it is among these injections.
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
    is_kept: Bools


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
    times = np.concatenate([rows.times for rows in parts])
    statistic = np.concatenate([rows.statistic for rows in parts])
    classes = np.concatenate([rows.classes for rows in parts])
    if source.triggers is not None:
        keys = [_as_text(tables, column) for column in source.triggers.match_on]
        statistic, classes = recovered_by_time(times, keys, files, source.triggers, cut_flow)

    cut_flow.rows = len(files)
    # Only files with recoveries are checked for copies, as jobs may share one list of injections.
    cut_flow.state.filled = [
        str(rows.table.path)
        for rows in parts
        if np.isfinite(rows.statistic).sum() > 1 and rows.table.triggers is None
    ]
    keep = _in_analysed_time(times, np.isnan(statistic), source, cut_flow)
    keep, statistic = _apply_cuts(parts, keep, statistic, source, cut_flow)
    stray = keep & ~np.isnan(statistic) & (classes == NO_CLASS)
    if stray.any():
        cut_flow.count_as_missed("in no class", stray.sum())
        statistic = np.where(stray, np.nan, statistic)
    if not keep.any():
        cause = "the cuts removed every row" if cut_flow.rows else "it has no rows"
        raise InputError(f"{source.label}: there are no injections: {cause}")
    cut_flow.events = int(keep.sum())

    if refusal is None:
        amplitude, extra_columns = _read_injected(parts, keep, unit, source, cut_flow)
    else:
        amplitude = np.full(cut_flow.events, np.nan)
        extra_columns = {}
    trigger_tables = [table.triggers for table in tables if table.triggers is not None]
    for table in (*tables, *trigger_tables):
        cut_flow.note_units(table.units_used.items())
    names = _names(parts, source, cut_flow)
    groupings = _groupings(tables, keep) if name_column is None else {}
    # NO_CLASS is −1, and so picks the blank at the end.
    class_names = np.array([*source.classes.names, ""])
    shapes = np.concatenate([rows.shapes for rows in parts])
    frequencies = np.concatenate([rows.frequencies for rows in parts])
    campaign = Campaign(
        amplitude=amplitude,
        distance_unit=unit,
        was_comoving=source.amplitude.is_comoving(tables[0]),
        statistic=statistic[keep],
        classes=class_names[classes[keep]],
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
        is_kept=keep,
    )
    return campaign, cut_flow


def _read_injected(
    parts: list[_Rows],
    keep: Bools,
    unit: u.UnitBase | None,
    source: CampaignSource,
    cut_flow: CutFlow,
) -> tuple[Floats, dict[str, Floats]]:
    """Read the amplitudes and the extra columns of the injections that are kept."""
    file_ends = np.cumsum([len(rows.chunk) for rows in parts])
    keep_by_file = np.split(keep, file_ends[:-1])
    amplitudes = [
        source.amplitude.read(rows.table, rows.chunk.select(is_kept), unit)
        for rows, is_kept in zip(parts, keep_by_file, strict=True)
    ]
    per_unit = [file.per_unit for file in amplitudes]
    extra_columns = source.extra.read(source.tables, keep_by_file, per_unit, unit, cut_flow)
    return np.concatenate([file.values for file in amplitudes]), extra_columns


def _groupings(tables: Sequence[Table], keep: Bools) -> dict[str, Column]:
    """Read the columns that may show one waveform to be several, where every file has them."""
    groupings = {}
    for column in grouping_columns(tables[0]):
        try:
            cells = _as_text(tables, column)
        except InputError:
            continue
        if len(cells) == len(keep):
            groupings[column] = cells[keep]
    return groupings


def _waveform_column(source: CampaignSource, cut_flow: CutFlow) -> str | None:
    """Find the column that names each injection's waveform, if there is one."""
    first = source.tables[0]
    name = source.waveform_column or first.defaults.get("waveform")
    if name:
        first.resolve(name)
        return name
    if any(table.find("waveform") for table in source.tables):
        return "waveform"
    if name := guess_waveform_column(first, source.waveforms):
        cut_flow.notes.append(f"waveforms are named by the column {name!r}")
    return name


def _names(parts: list[_Rows], source: CampaignSource, cut_flow: CutFlow) -> Column:
    """Name each injection's waveform, and fill in the `names` of the parts that have none.

    Such a part is named by its file if that tells several waveforms apart. Otherwise it takes the
    block's only name, if there is one.
    """
    unnamed = [rows for rows in parts if len(rows.chunk) and np.all(rows.names == "")]
    named: set[str] = set()
    for rows in parts:
        named.update(np.unique(rows.names).tolist())
    named.discard("")
    in_paths = names_in_paths([rows.table.path for rows in unnamed])
    if all(in_paths) and len(named.union(in_paths)) > 1:
        for rows, name in zip(unnamed, in_paths, strict=True):
            rows.names = np.full(len(rows.chunk), name)
        if unnamed:
            cut_flow.notes.append("waveforms are named by their files")
    elif len(named) > 1 and unnamed:
        raise InputError(
            f"{unnamed[0].table.path}: it does not name its injections' waveforms, but other files "
            f"of this block hold {len(named)} waveforms"
        )
    else:
        if not named and source.waveforms:
            # A file's name alone matters only if it contradicts the config, which gives a warning.
            named = set(in_paths) - {""}
        if named:
            only_name = next(iter(named))
            for rows in unnamed:
                rows.names = np.full(len(rows.chunk), only_name)
    return one_spelling(np.concatenate([rows.names for rows in parts]))


def _as_text(tables: Sequence[Table], column: str) -> Column:
    """Read one column of all the tables, as text."""
    return np.concatenate([table.column(table.resolve(column), "text") for table in tables])


def _holds_only_missed(table: Table, source: CampaignSource) -> bool:
    """Say whether a table lists the missed injections, beside a file of found ones.

    It must lack the statistic, and either have only some of that file's columns or have a name
    such as "missed.txt".
    """
    if source.has_statistic(table):
        return False
    found = next(filter(source.has_statistic, source.tables), None)
    if found is None:
        return False
    has_fewer_columns = set(map(plain, table.columns)) < set(map(plain, found.columns))
    return has_fewer_columns or _NAMES_MISSED.search(table.path.name) is not None


def _rows_of(
    table: Table, source: CampaignSource, name_column: str | None, cut_flow: CutFlow
) -> _Rows:
    """Read one table's injections, with the columns that the cuts will need.

    Their statistics and classes are filled in too, unless those must come from `source.triggers`.
    """
    amplitude = source.amplitude.column(table)
    name = table.find(name_column) if name_column else None
    needs_time = source.triggers is not None or source.segments is not None
    time = column_for(table, "time", source.time, "time") if needs_time else None
    has_triggers = source.triggers is not None or table.triggers is not None
    all_missed = not has_triggers and _holds_only_missed(table, source)
    applied = [*source.cuts, *source.keep_cuts, *source.found_cuts]
    statistic_columns: list[str] = []
    if all_missed:
        cut_flow.notes.append(f"{table.path.name} has no statistic, so its injections are missed")
    elif not has_triggers:
        statistic_columns = source.note_statistic(table, applied, cut_flow)

    def subject_of(cut: Cut) -> Subject:
        """Say what a cut of `where` is on, as far as the name of its column shows."""
        column = table.find(cut.column)
        if has_triggers:
            # With a pipeline's own triggers, a cut on one of their columns is a cut on them.
            if not column and table.triggers is not None:
                return "recovery"
            return "injection"
        if column in statistic_columns:
            return "recovery"
        if column and column in (amplitude, name, time):
            return "injection"
        return "unknown"

    cuts: list[tuple[Cut, Subject]] = [(cut, "injection") for cut in source.keep_cuts]
    cuts += [(cut, subject_of(cut)) for cut in source.cuts]
    cuts += [(cut, "recovery") for cut in source.found_cuts]
    on_triggers = []
    if table.triggers is not None:
        on_triggers = [cut for cut, subject in cuts if subject == "recovery"]
    on_rows = [(cut, subject) for cut, subject in cuts if cut not in on_triggers]
    column_of: dict[Cut, str | None] = {}
    for cut, subject in on_rows:
        if all_missed and subject == "recovery":
            # A file of missed injections has nothing to say of their recovery.
            column_of[cut] = table.find(cut.column)
        else:
            column_of[cut] = table.resolve(cut.column)

    # Triggers and segments need `time`, so it is checked. Other times may be missing.
    known_time = time or table.defaults.get("time")
    if not known_time:
        known_time = _time_for_period(table, source, amplitude)
    frequency = table.defaults.get("frequency")
    shape = table.defaults.get("shape")
    wanted: dict[str, Kind] = source.columns_to_sort(table) if statistic_columns else {}
    wanted |= {column: cut.kind for cut, column in column_of.items() if column}
    wanted |= {column: "text" for column in (name, shape) if column}
    wanted |= dict.fromkeys((amplitude, *statistic_columns), "number")
    for optional in (known_time, frequency):
        if optional and optional in table.columns:
            wanted[optional] = "number"
    if time:
        wanted[time] = "number"
    chunk = table.read(wanted)

    if time:
        times = checked_times(table, chunk, [time])
    else:
        times = _optional_times(table, chunk, known_time)
    rows = _Rows(
        table=table,
        chunk=chunk,
        names=_cells(chunk, name, "text"),
        shapes=_cells(chunk, shape, "text"),
        times=times,
        frequencies=_cells(chunk, frequency, "number").astype(np.float64),
        statistic=np.full(len(chunk), np.nan),
        classes=np.full(len(chunk), NO_CLASS),
        cuts=[
            _CutColumn(cut, _cells(chunk, column_of[cut], cut.kind), subject)
            for cut, subject in on_rows
        ],
    )
    if name and (rows.names == "").any() and (rows.names != "").any():
        place = table.place(chunk, int(np.argmax(rows.names == "")), name)
        raise ColumnError(
            f"{place}: the waveform's name is missing; missed injections need it too", name
        )
    if statistic_columns:
        _recover_from_rows(rows, statistic_columns[0], source, cut_flow)
    elif table.triggers is not None and source.triggers is None:
        recovered = recovered_by_pipeline(table, source, on_triggers, cut_flow)
        indices = chunk.row_numbers - 1
        rows.statistic = recovered.statistic[indices]
        rows.classes = recovered.classes[indices]
    return rows


def _cells(chunk: Chunk, column: str | None, kind: Kind) -> Column:
    """Give a column's cells, or missing values of this kind if it was not read."""
    if column and column in chunk.columns:
        return chunk.columns[column]
    return np.full(len(chunk), np.nan if kind == "number" else "")


def _recover_from_rows(
    rows: _Rows, statistic_column: str, source: CampaignSource, cut_flow: CutFlow
) -> None:
    """Fill in the statistics and the classes of injections whose own rows hold their recovery."""
    found = np.ones(len(rows.chunk), bool)
    if source.rates:
        # An injection that `found_where` makes missed may have any marker for its FAR, even 0.
        has_rate = ~np.isnan(rows.chunk.columns[statistic_column])
        for column in rows.cuts:
            if column.cut in source.found_cuts:
                fails = found & ~column.cut.passes(column.values)
                cut_flow.count_as_missed(column.cut.text, np.sum(fails & has_rate))
                found &= ~fails
    recovered = recovered_in(rows.table, rows.chunk.select(found), source, cut_flow)
    rows.statistic[found] = recovered.statistic
    rows.classes[found] = recovered.classes


def _apply_cuts(
    parts: list[_Rows], keep: Bools, statistic: Floats, source: CampaignSource, cut_flow: CutFlow
) -> tuple[Bools, Floats]:
    """Find which injections still count, and their statistics, with NaN for those now missed.

    All files are cut together, as the found and the missed injections may lie in different ones.
    """
    first_cuts = [column.cut for column in parts[0].cuts]
    for rows in parts[1:]:
        if [column.cut for column in rows.cuts] != first_cuts:
            raise InputError(f"{source.label}: the files differ in the columns that the cuts name")
    # A file without NaN may mark its missed injections with a low statistic, such as 0.
    missed = np.isnan(statistic)
    if not missed.any():
        missed = statistic == statistic.min(initial=np.inf)
    for in_files in zip(*(rows.cuts for rows in parts), strict=True):
        cut = in_files[0].cut
        subject = in_files[0].subject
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
            cut_flow.count_as_missed(cut.text, np.sum(fails & ~np.isnan(statistic)))
            statistic = np.where(fails, np.nan, statistic)
    return keep, statistic


def _inferred_subject(missed_values: Column) -> tuple[Subject, bool]:
    """Guess whether a column describes the injection or its recovery, and say if that is sure.

    A missed injection has nothing to say of its recovery, so its values decide.
    """
    if missed_values.dtype.kind == "U":
        blank = missed_values == ""
    else:
        blank = np.isnan(missed_values)
    if blank.all():
        return "recovery", True
    is_described = blank.mean() < 0.5 and len(np.unique(missed_values[~blank])) > 1
    if is_described:
        return "injection", False
    return "recovery", False


def _ambiguous_cut(cut: Cut, subject: Subject) -> Doubt:
    """Make the doubt for a cut whose subject had to be guessed."""
    if subject == "injection":
        taken = "are left out, which tightens the limit if the cut is on how they were recovered"
    else:
        taken = "count as missed, which loosens the limit if they were never analysed"
    message = (
        f"injections that fail the cut {cut.text!r} {taken}; say which is meant by moving it to "
        "`keep_where` (leave them out) or `found_where` (count them as missed)"
    )
    return Doubt("ambiguous-cut", message, "tighter" if subject == "injection" else "looser")


def _time_for_period(table: Table, source: CampaignSource, amplitude: str) -> str | None:
    """Find the column to compare with the period's time. A guessed one must not stop the run."""
    if source.period_time is None:
        return None
    if source.time is not None:
        return table.resolve(source.time)
    guessed = time_columns(table, ())
    if guessed and holds_numbers(table, [guessed[0], amplitude]):
        return guessed[0]
    return None


def _optional_times(table: Table, chunk: Chunk, column: str | None) -> Floats:
    """Give times in seconds; NaN unless the column is there, and fine enough for GPS times."""
    if column not in chunk.columns or chunk.columns[column].dtype == np.float32:
        return np.full(len(chunk), np.nan)
    return seconds_in(table, chunk, column)


def _in_analysed_time(
    times: Floats, missed: Bools, source: CampaignSource, cut_flow: CutFlow
) -> Bools:
    """Say which injections lie in the period's time, and in the block's or its triggers' segments.

    The rest are counted in `cut_flow`. If none is in the period's time, that removes none, and
    gives a doubt.
    """
    keep = np.ones(len(times), bool)
    if source.period_time is not None and len(times):
        outside = is_outside(times, source.period_time)
        are_comparable = is_on_clock_of(times, source.period_time).all()
        cut_flow.state.time_columns = 1 if are_comparable else 0
        # To leave out only those that have a time would change the share that is found.
        if not np.isfinite(times).all():
            cut_flow.note("not all have a time, so they are not compared with the period's")
        elif outside.all():
            cut_flow.warn(made_in_other_time(cut_flow.section))
        elif outside.any():
            cut_flow.remove(OUTSIDE_PERIOD, outside.sum())
            keep = ~outside
    segments = source.segments
    if segments is None and source.triggers is not None:
        # A file of triggers may record the time that was searched.
        segments = cut_flow.state.segments
    if segments is not None and len(times):
        outside = keep & ~segments.holds(times)
        cut_flow.remove("outside the analysed segments", outside.sum())
        cut_flow.state.segments = segments
        cut_flow.state.unanalysed_share = float(np.sum(outside & missed) / keep.sum())
        keep &= ~outside
    return keep


def made_in_other_time(section: str) -> Doubt:
    """Make the doubt for injections that were not made in the zero-lag's time."""
    message = (
        f"{section} was made mostly in other time than the zero-lag's. The limit is too tight if "
        "the detectors were more sensitive then, and too loose if they were less"
    )
    return Doubt("injection-time", message, "either")
