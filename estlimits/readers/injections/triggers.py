"""Finding which trigger recovered each injection, and counting the triggers that recovered none."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from estlimits._tools.arrays import Bools, Floats, Ints
from estlimits._tools.errors import ColumnError, InputError
from estlimits._tools.segments import FIRST_GPS
from estlimits.cut_flow import CutFlow
from estlimits.doubts import Doubt
from estlimits.measurements.validation import grid_points, unrounded
from estlimits.readers.columns import Column, Kind
from estlimits.readers.cuts import Cut
from estlimits.readers.events.times import seconds_in, went_through_float32
from estlimits.readers.matching import match_in_groups, match_times
from estlimits.readers.source import NO_CLASS, Source, column_for, cut_flow_of, unsure_class
from estlimits.readers.tables.table import INJECTION_ROW, Chunk, Table

_WIDER_WINDOWS = (3, 10, 30, 100)
_FEW_MATCHES = 0.05


@dataclass(frozen=True, kw_only=True)
class TriggerSource(Source):
    """The files of [injections.triggers], and how their rows are matched to injections.

    `window` is in seconds, or is the name of a column that holds each trigger's own.

    A trigger can only match an injection that has its values in the columns `match_on` and, with
    `match_files`, whose file has the same place in its list.
    """

    times: Sequence[str] = ()
    window: float | str
    match_on: Sequence[str] = ()
    match_files: bool = False


class Recovered(NamedTuple):
    """A statistic, NaN if missed, and the number of the class that it was found in."""

    statistic: Floats
    classes: Ints


class _Triggers(NamedTuple):
    """Triggers to match to injections. `keys` are the columns that an injection must share."""

    found: Recovered
    times: Floats
    window: Floats
    keys: list[Column]

    @classmethod
    def joined(cls, files: Sequence["_Triggers"]) -> "_Triggers":
        """Put the triggers of several files end to end."""
        statistic = np.concatenate([file.found.statistic for file in files])
        classes = np.concatenate([file.found.classes for file in files])
        keys_by_file = [file.keys for file in files]
        return cls(
            found=Recovered(statistic, classes),
            times=np.concatenate([file.times for file in files]),
            window=np.concatenate([file.window for file in files]),
            keys=[np.concatenate(parts) for parts in zip(*keys_by_file, strict=True)],
        )


def recovered_by_pipeline(
    table: Table, source: Source, cuts: Sequence[Cut], cut_flow: CutFlow
) -> Recovered:
    """Find each injection's loudest trigger, where the pipeline has already linked them."""
    assert table.triggers is not None
    found, chunk = _passing(table.triggers, source, cuts, {INJECTION_ROW: "number"}, cut_flow)
    injection = chunk.columns[INJECTION_ROW].astype(np.int64)
    return _loudest_for_each(table.rows or 0, injection, found, cut_flow)


def recovered_by_time(
    times: Floats, keys: list[Column], files: Ints, source: TriggerSource, cut_flow: CutFlow
) -> Recovered:
    """Find each injection's loudest trigger, by matching their times.

    `keys` are the injections' `match_on` columns, as text.
    """
    tables = source.tables
    cut_flow.absorb(cut_flow_of("", source, tables))
    injection_files = files.max(initial=0) + 1
    if source.match_files and len(tables) != injection_files:
        raise InputError(
            f"{source.label}: `match_files` needs one file of triggers for each of the "
            f"{injection_files} files of injections, but there are {len(tables)}"
        )
    triggers = _read_triggers(source, cut_flow)
    if source.match_files:
        keys = [*keys, files]
    group, trigger_group = _groups(keys, triggers, times)
    injection, is_contested = match_in_groups(
        times, group, triggers.times, trigger_group, triggers.window
    )
    contested_groups = trigger_group[is_contested]
    # Triggers of one group at one time count once.
    contested = np.unique([contested_groups, triggers.times[is_contested]], axis=1).shape[1]
    # Injections that lie much closer to each other than the window cannot be told apart by time.
    credited_times = times[injection[is_contested]]
    half_windows = triggers.window[is_contested] / 2
    neighbours = match_in_groups(times, group, credited_times, contested_groups, half_windows)
    confused = neighbours.contested.sum()
    _refuse_rounded_times(times, triggers, injection, source)
    if confused >= max(5, 0.1 * np.sum(injection >= 0)):
        raise InputError(
            f"{source.label}: {confused} triggers fit several injections at about the same time, "
            "as when each amplitude or waveform is injected at the same times. In "
            "[injections.triggers], name the columns that tell them apart, as in match_on = "
            '["hrss"], or set match_files = true if each file of injections has its own file of '
            "triggers"
        )
    if contested:
        message = (
            f"{contested} triggers have more than one injection within the window. Each is "
            "credited once, to the nearest; where that is wrong, the limit may be too tight or too "
            "loose"
        )
        cut_flow.warn(Doubt("contested-triggers", message, "either"))
    unmatched = injection < 0
    if unmatched.any():
        cut_flow.remove("triggers with no injection within the window", unmatched.sum())
    found = _loudest_for_each(len(times), injection, triggers.found, cut_flow)
    missed = np.isnan(found.statistic)
    _warn_of_near_misses(times, missed, triggers, unmatched, cut_flow)
    return found


def recovered_in(table: Table, chunk: Chunk, source: Source, cut_flow: CutFlow) -> Recovered:
    """Read the statistic and the class of rows that hold their own recovery."""
    statistic = source.statistic_of(table, chunk).astype(np.float64)
    classes, is_unsure = source.classes.sort(table, chunk)
    if table.bins:
        for number, name in enumerate(source.classes.names):
            source.note_bins(table, chunk.select(classes == number), name, cut_flow)
    # A file without NaN may mark its missed injections with a low statistic, such as 0.
    lowest = np.fmin.reduce(statistic, initial=np.inf)
    if np.any(is_unsure & (statistic > lowest)):
        cut_flow.warn(unsure_class(cut_flow.section))
    return Recovered(statistic, classes)


def checked_times(table: Table, chunk: Chunk, columns: Sequence[str]) -> Floats:
    """Give each row's time in seconds, in the first of these detectors that took part."""
    by_detector = np.array([seconds_in(table, chunk, column) for column in columns])
    took_part = np.isfinite(by_detector)
    if np.any(by_detector > FIRST_GPS):
        # Among GPS times, a time of 0 or −1 marks a detector that took no part.
        took_part &= by_detector > 0
    has_time = took_part.any(axis=0)
    if not has_time.all():
        index = int(has_time.argmin())
        time = by_detector[0, index]
        cause = "the value is missing"
        if np.isfinite(time):
            cause = (
                f"the time is {time:g}, as for a detector that took no part. For "
                'triggers, list a column for each detector, as in time = ["time_h1", "time_l1"]'
            )
        raise ColumnError(f"{table.place(chunk, index, columns[0])}: {cause}", columns[0])
    first_detector = took_part.argmax(axis=0)
    return by_detector[first_detector, np.arange(len(chunk))]


def _refuse_rounded_times(
    injected: Floats, triggers: _Triggers, injection: Ints, source: TriggerSource
) -> None:
    """Refuse times that went through float32, which are a minute off and match hardly anything."""
    if len(np.unique(injection)) > _FEW_MATCHES * min(len(injected), len(injection)) + 1:
        return
    for whose, times in (("injections'", injected), ("triggers'", triggers.times)):
        if went_through_float32(times):
            raise InputError(
                f"{source.label}: {np.sum(injection < 0)} of its {len(injection)} triggers match "
                f"no injection, and the {whose} times are all multiples of 64 s, as GPS times are "
                "once they are rounded to float32; save them again in full"
            )


def _read_triggers(source: TriggerSource, cut_flow: CutFlow) -> _Triggers:
    """Read the triggers that pass the cuts, from all the files."""
    files = []
    for number, table in enumerate(source.tables):
        if source.times:
            times = [table.resolve(name) for name in source.times]
        elif table.times:
            times = table.times
        else:
            times = [column_for(table, "time", named=None, usual="time")]
        window = table.resolve(source.window) if isinstance(source.window, str) else None
        key_columns = [table.resolve(name) for name in source.match_on]
        wanted: dict[str, Kind] = dict.fromkeys(key_columns, "text")
        wanted |= {column: "number" for column in (*times, window) if column}
        found, chunk = _passing(table, source, source.cuts, wanted, cut_flow)

        seconds = checked_times(table, chunk, times)
        if window:
            windows = checked_times(table, chunk, [window])
        else:
            windows = np.full(len(chunk), source.window)
        keys = [chunk.columns[column].astype(str) for column in key_columns]
        if source.match_files:
            keys.append(np.full(len(chunk), number))
        files.append(_Triggers(found=found, times=seconds, window=windows, keys=keys))
        cut_flow.note_units(table.units_used.items())
    return _Triggers.joined(files)


def _passing(
    table: Table, source: Source, cuts: Sequence[Cut], also: dict[str, Kind], cut_flow: CutFlow
) -> tuple[Recovered, Chunk]:
    """Read the triggers that pass `cuts` and are in a class, and their columns named in `also`."""
    statistic = source.note_statistic(table, cuts, cut_flow)
    wanted = source.columns_to_sort(table) | also
    wanted |= {table.resolve(cut.column): cut.kind for cut in cuts}
    chunk = table.read(wanted | dict.fromkeys(statistic, "number"))
    for cut in cuts:
        passes = cut.passes(chunk.columns[table.resolve(cut.column)])
        cut_flow.remove(f"{cut.text} (triggers)", np.sum(~passes))
        chunk = chunk.select(passes)
    found = recovered_in(table, chunk, source, cut_flow)
    blank = np.isnan(found.statistic)
    if blank.any():
        cut_flow.remove("triggers with no statistic", blank.sum())
    stray = ~blank & (found.classes == NO_CLASS)
    if stray.any():
        cut_flow.remove("triggers in no class", stray.sum())
    kept = ~(blank | stray)
    return Recovered(found.statistic[kept], found.classes[kept]), chunk.select(kept)


def _groups(keys: list[Column], triggers: _Triggers, times: Floats) -> tuple[Ints, Ints]:
    """Number the injections and the triggers, with one number for those whose keys are equal."""
    codes = [np.zeros(len(times) + len(triggers.times), np.int64)]
    for of_injections, of_triggers in zip(keys, triggers.keys, strict=True):
        texts, code = np.unique(np.concatenate([of_injections, of_triggers]), return_inverse=True)
        codes.append(_same_numbers(texts)[code])
    _, group = np.unique(np.column_stack(codes), axis=0, return_inverse=True)
    group = group.ravel()
    return group[: len(times)], group[len(times) :]


def _same_numbers(texts: Column) -> Ints:
    """Number some texts, with one code for those that are the same number.

    Two files may write one number in two ways, such as 3e-23 and 3.0000001E-23.
    """
    try:
        numbers = texts.astype(np.float64)
    except ValueError:
        return np.arange(len(texts))
    if np.all(numbers > 0) and np.any(numbers % 1):
        _, point_indices = grid_points(unrounded(numbers))
        return point_indices
    return np.unique(numbers, return_inverse=True)[1]


def _loudest_for_each(
    count: int, injection: Ints, triggers: Recovered, cut_flow: CutFlow
) -> Recovered:
    """Give each of `count` injections the loudest of the triggers that are credited to it."""
    matched = injection >= 0
    injection = injection[matched]
    statistic = triggers.statistic[matched]
    classes = triggers.classes[matched]
    loudest = np.full(count, np.nan)
    its_class = np.full(count, NO_CLASS)
    np.fmax.at(loudest, injection, statistic)
    is_loudest = statistic == loudest[injection]
    its_class[injection[is_loudest]] = classes[is_loudest]
    spare = len(injection) - np.sum(~np.isnan(loudest))
    if spare:
        cut_flow.remove("triggers beside a louder one of the same injection", spare)
    is_in_other_class = classes != its_class[injection]
    twice = len(np.unique(injection[is_in_other_class]))
    if twice:
        message = (
            f"{twice} injections of {cut_flow.section} have triggers in two classes. Each counts "
            "once, in the class of its loudest trigger. The other may have been more significant, "
            "so the limit may be too loose"
        )
        cut_flow.warn(Doubt("found-in-two-classes", message, "looser"))
    return Recovered(loudest, its_class)


def _warn_of_near_misses(
    times: Floats, missed: Bools, triggers: _Triggers, unmatched: Bools, cut_flow: CutFlow
) -> None:
    """Doubt a window if more triggers lie just outside it, near missed injections, than chance."""
    spare = triggers.times[unmatched]
    window = triggers.window[unmatched]

    def missed_with_trigger(width: Floats, offset: float) -> int:
        """Count the missed injections near a spare trigger that is moved by `offset` widths."""
        nearest = match_times(times[missed], spare + offset * width, width).injection
        return len(np.unique(nearest[nearest >= 0]))

    for factor in _WIDER_WINDOWS:
        near = missed_with_trigger(factor * window, 0)
        by_chance = max(missed_with_trigger(factor * window, side) for side in (-2.5, 2.5))
        least_excess = max(5 * np.sqrt(by_chance + 1), 0.02 * np.sum(~missed))
        if near - by_chance > least_excess:
            message = (
                f"{near} missed injections have a trigger within {factor} times the `window`, "
                f"where chance explains about {by_chance}. If those are their triggers, the limit "
                "is too loose: widen the window, and check that both files mean the same by `time`"
            )
            cut_flow.warn(Doubt("narrow-window", message, "looser"))
            return
    if len(times) and missed.all():
        message = (
            "no trigger is within the window of any injection, whose times run from "
            f"{times.min():.10g} to {times.max():.10g}; check both `time` columns"
        )
        cut_flow.warn(Doubt("no-matches", message, "looser"))
