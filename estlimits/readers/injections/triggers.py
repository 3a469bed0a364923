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
    """The triggers of all the files. `keys` are the columns that an injection must share."""

    found: Recovered
    times: Floats
    window: Floats
    keys: list[Column]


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
    if source.match_files and len(tables) != files.max(initial=0) + 1:
        raise InputError(
            f"{source.label}: `match_files` needs one file of triggers for each of the "
            f"{files.max(initial=0) + 1} files of injections, but there are {len(tables)}"
        )
    triggers = _read_triggers(source, cut_flow)
    group, trigger_group = _groups([*keys, files] if source.match_files else keys, triggers, times)
    injection, shared = match_in_groups(
        times, group, triggers.times, trigger_group, triggers.window
    )
    contested = len(np.unique([trigger_group[shared], triggers.times[shared]], axis=1).T)
    # Injections that lie much closer to each other than the window cannot be told apart by time.
    confused = match_in_groups(
        times, group, times[injection[shared]], trigger_group[shared], triggers.window[shared] / 2
    ).contested.sum()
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
    if unmatched := np.sum(injection < 0):
        cut_flow.remove("triggers with no injection within the window", unmatched)
    found = _loudest_for_each(len(times), injection, triggers.found, cut_flow)
    _warn_of_near_misses(times, np.isnan(found.statistic), triggers, injection < 0, cut_flow)
    return found


def recovered_in(table: Table, chunk: Chunk, source: Source, cut_flow: CutFlow) -> Recovered:
    """Read the statistic and the class of rows that hold their own recovery."""
    statistic = source.statistic_of(table, chunk).astype(np.float64)
    classes, is_unsure = source.classes.sort(table, chunk)
    for number, name in enumerate(source.classes.names if table.bins else ()):
        source.note_bins(table, chunk.select(classes == number), name, cut_flow)
    # A file without NaN may mark its missed injections with a low statistic, such as 0.
    if np.any(is_unsure & (statistic > np.fmin.reduce(statistic, initial=np.inf))):
        cut_flow.warn(unsure_class(cut_flow.section))
    return Recovered(statistic, classes)


def checked_times(table: Table, chunk: Chunk, columns: Sequence[str]) -> Floats:
    """Each row's time in seconds: that in the first of these detectors that took part."""
    each = np.array([seconds_in(table, chunk, column) for column in columns])
    # Among GPS times, a time of 0 or −1 marks a detector that took no part.
    is_given = np.isfinite(each) & ((each > 0) | ~np.any(each > FIRST_GPS))
    if not is_given.any(axis=0).all():
        index = int(is_given.any(axis=0).argmin())
        cause = "the value is missing"
        if np.isfinite(each[0, index]):
            cause = (
                f"the time is {each[0, index]:g}, as for a detector that took no part. For "
                'triggers, list a column for each detector, as in time = ["time_h1", "time_l1"]'
            )
        raise ColumnError(f"{table.place(chunk, index, columns[0])}: {cause}", columns[0])
    return each[is_given.argmax(axis=0), np.arange(len(chunk))]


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
    parts = []
    for number, table in enumerate(source.tables):
        times = [table.resolve(name) for name in source.times] or table.times
        times = times or [column_for(table, "time", None, "time")]
        window = table.resolve(source.window) if isinstance(source.window, str) else None
        keys = [table.resolve(name) for name in source.match_on]
        wanted: dict[str, Kind] = dict.fromkeys(keys, "text")
        wanted |= dict.fromkeys(filter(None, (*times, window)), "number")
        found, chunk = _passing(table, source, source.cuts, wanted, cut_flow)
        seconds = checked_times(table, chunk, times)
        windows = np.full(len(chunk), source.window)
        if window:
            windows = checked_times(table, chunk, [window])
        cells = [chunk.columns[key].astype(str) for key in keys]
        if source.match_files:
            cells.append(np.full(len(chunk), number))
        parts.append([*found, seconds, windows, *cells])
        cut_flow.note_units(table.units_used.items())
    statistic, classes, seconds, windows, *cells = map(np.concatenate, zip(*parts, strict=True))
    return _Triggers(Recovered(statistic, classes), seconds, windows, cells)


def _passing(
    table: Table, source: Source, cuts: Sequence[Cut], also: dict[str, Kind], cut_flow: CutFlow
) -> tuple[Recovered, Chunk]:
    """The triggers that pass `cuts` and are in a class, and their columns named in `also`."""
    statistic = source.note_statistic(table, cuts, cut_flow)
    wanted = source.columns_to_sort(table) | also
    wanted |= {table.resolve(cut.column): cut.kind for cut in cuts}
    chunk = table.read(wanted | dict.fromkeys(statistic, "number"))
    for cut in cuts:
        passes = cut.passes(chunk.columns[table.resolve(cut.column)])
        cut_flow.remove(f"{cut.text} (triggers)", np.sum(~passes))
        chunk = chunk.select(passes)
    found = recovered_in(table, chunk, source, cut_flow)
    if (blank := np.isnan(found.statistic)).any():
        cut_flow.remove("triggers with no statistic", blank.sum())
    if (stray := ~blank & (found.classes == NO_CLASS)).any():
        cut_flow.remove("triggers in no class", stray.sum())
    kept = ~(blank | stray)
    return Recovered(found.statistic[kept], found.classes[kept]), chunk.select(kept)


def _groups(keys: list[Column], triggers: _Triggers, times: Floats) -> tuple[Ints, Ints]:
    """A number for each injection and each trigger, equal where all their keys are equal."""
    codes = [np.zeros(len(times) + len(triggers.times), np.int64)]
    for of_injections, of_triggers in zip(keys, triggers.keys, strict=True):
        texts, code = np.unique(np.concatenate([of_injections, of_triggers]), return_inverse=True)
        codes.append(_same_numbers(texts)[code])
    group = np.unique(np.column_stack(codes), axis=0, return_inverse=True)[1].ravel()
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
        return grid_points(unrounded(numbers))[1]
    return np.unique(numbers, return_inverse=True)[1]


def _loudest_for_each(
    count: int, injection: Ints, triggers: Recovered, cut_flow: CutFlow
) -> Recovered:
    """Give each of `count` injections the loudest of the triggers that are credited to it."""
    matched = injection >= 0
    injection = injection[matched]
    statistic, classes = triggers.statistic[matched], triggers.classes[matched]
    loudest, its_class = np.full(count, np.nan), np.full(count, NO_CLASS)
    np.fmax.at(loudest, injection, statistic)
    is_loudest = statistic == loudest[injection]
    its_class[injection[is_loudest]] = classes[is_loudest]
    if spare := len(injection) - np.sum(~np.isnan(loudest)):
        cut_flow.remove("triggers beside a louder one of the same injection", spare)
    if twice := len(np.unique(injection[classes != its_class[injection]])):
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
    spare, window = triggers.times[unmatched], triggers.window[unmatched]

    def missed_with_trigger(width: Floats, offset: float) -> int:
        nearest = match_times(times[missed], spare + offset * width, width).injection
        return len(np.unique(nearest[nearest >= 0]))

    for factor in _WIDER_WINDOWS if len(spare) else ():
        near = missed_with_trigger(factor * window, 0)
        by_chance = max(missed_with_trigger(factor * window, side) for side in (-2.5, 2.5))
        if near - by_chance > max(5 * np.sqrt(by_chance + 1), 0.02 * np.sum(~missed)):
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
