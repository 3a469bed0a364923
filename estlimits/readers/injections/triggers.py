"""Which trigger recovered each injection, and the account of the triggers that recovered none."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from estlimits._tools.arrays import Bools, Floats, Ints
from estlimits._tools.errors import InputError
from estlimits.doubts import Doubt
from estlimits.measurements.amplitudes import grid_points
from estlimits.readers.cuts import Cut
from estlimits.readers.injections.matching import match_times
from estlimits.readers.source import Account, Source, column_for
from estlimits.readers.tables.table import INJECTION_ROW, Chunk, Column, Kind, Table

_WIDER_WINDOWS = (3, 10, 30, 100)


@dataclass(frozen=True, kw_only=True)
class TriggerSource(Source):
    """`window` is in seconds, or is the name of a column that holds each trigger's own.

    A trigger can only match an injection that has its values in the columns `match_on` and, with
    `match_files`, whose file has the same place in its list.
    """

    time: str | None = None
    window: float | str
    match_on: Sequence[str] = ()
    match_files: bool = False


class _Triggers(NamedTuple):
    statistic: Floats
    times: Floats
    window: Floats
    keys: list[Column]


def recovered_by_pipeline(
    table: Table, source: Source, cuts: Sequence[Cut], account: Account
) -> Floats:
    """The statistic for each row of a table whose own triggers name their injection."""
    assert table.triggers is not None
    statistic, chunk = _passing(table.triggers, source, cuts, {INJECTION_ROW: "number"}, account)
    injection = chunk.columns[INJECTION_ROW].astype(np.int64)
    return _loudest_for_each(table.rows or 0, injection, statistic, account)


def recovered_by_time(
    times: Floats, keys: list[Column], files: Ints, source: TriggerSource, account: Account
) -> Floats:
    """The statistic of each injection. `keys` are its `match_on` columns, as text."""
    tables = source.tables
    account.absorb(Account.of("", source, tables))
    if source.match_files and len(tables) != files.max(initial=0) + 1:
        raise InputError(
            f"{source.label}: `match_files` needs one file of triggers for each of the "
            f"{files.max(initial=0) + 1} files of injections, but there are {len(tables)}"
        )
    triggers = _read_triggers(source, account)
    group, trigger_group = _groups([*keys, files] if source.match_files else keys, triggers, times)
    injection = np.full(len(triggers.times), -1)
    contested = confused = 0
    for number in np.intersect1d(group, trigger_group):
        rows, mine = np.flatnonzero(group == number), trigger_group == number
        matches = match_times(times[rows], triggers.times[mine], triggers.window[mine])
        injection[mine] = np.append(rows, -1)[matches.injection]
        contested += len(np.unique(triggers.times[mine][matches.contested]))
        credited = times[rows][matches.injection[matches.contested]]
        confused += match_times(
            times[rows], credited, triggers.window[mine][matches.contested] / 2
        ).contested.sum()
    if confused >= max(5, 0.1 * np.sum(injection >= 0)):
        raise InputError(
            f"{source.label}: {confused} triggers fit several injections at about the same time, "
            "as when each amplitude or waveform is injected at the same times. In "
            "[injections.triggers], name the columns that tell them apart, as in match_on = "
            '["hrss"]'
            ", or set match_files = true if each file of injections has its own file of triggers"
        )
    if contested:
        account.warn(
            Doubt(
                "contested-triggers",
                f"{contested} triggers have more than one injection within the window. Each is "
                "credited once, to the nearest; where that is wrong, the limit may be too tight "
                "or too loose",
                "either",
            )
        )
    if unmatched := np.sum(injection < 0):
        account.remove("triggers with no injection within the window", unmatched)
    statistic = _loudest_for_each(len(times), injection, triggers.statistic, account)
    _warn_of_near_misses(times, np.isnan(statistic), triggers, injection < 0, account)
    return statistic


def checked_times(chunk: Chunk, column: str, table: Table) -> Floats:
    times = chunk.columns[column]
    if not np.isfinite(times).all():
        place = table.place(chunk, int(np.argmin(np.isfinite(times))), column)
        raise InputError(f"{place}: the value is missing")
    if times.dtype == np.float32 and np.any(times > 1e6):
        raise InputError(f"{table.path}: column {column!r} is float32, too coarse for a GPS time")
    return times.astype(np.float64)


def _read_triggers(source: TriggerSource, account: Account) -> _Triggers:
    parts = []
    for number, table in enumerate(source.tables):
        time = column_for(table, "time", source.time, "time")
        window = table.resolve(source.window) if isinstance(source.window, str) else None
        keys = [table.resolve(name) for name in source.match_on]
        wanted: dict[str, Kind] = dict.fromkeys(keys, "text")
        wanted |= dict.fromkeys(filter(None, (time, window)), "number")
        statistic, chunk = _passing(table, source, source.cuts, wanted, account)
        parts.append(
            [
                statistic,
                checked_times(chunk, time, table),
                checked_times(chunk, window, table)
                if window
                else np.full(len(chunk), source.window),
                *(chunk.columns[key].astype(str) for key in keys),
                *([np.full(len(chunk), number)] if source.match_files else []),
            ]
        )
    statistic, times, windows, *key_columns = map(np.concatenate, zip(*parts, strict=True))
    return _Triggers(statistic, times, windows, key_columns)


def _passing(
    table: Table, source: Source, cuts: Sequence[Cut], also: dict[str, Kind], account: Account
) -> tuple[Floats, Chunk]:
    """The statistics of the triggers that pass `cuts`, and their columns named in `also`."""
    statistic = source.note_statistic(table, cuts, account)
    wanted = also | {table.resolve(cut.column): cut.kind for cut in cuts}
    chunk = table.read(wanted | {statistic: "number"})
    for cut in cuts:
        passes = cut.passes(chunk.columns[table.resolve(cut.column)])
        account.remove(f"{cut.text} (triggers)", np.sum(~passes))
        chunk = chunk.select(passes)
    if (blank := np.isnan(chunk.columns[statistic])).any():
        account.remove("triggers with no statistic", blank.sum())
        chunk = chunk.select(~blank)
    return source.sign * chunk.columns[statistic].astype(np.float64), chunk


def _groups(keys: list[Column], triggers: _Triggers, times: Floats) -> tuple[Ints, Ints]:
    """A number for each injection and each trigger, equal where all their keys are equal."""
    codes = [np.zeros(len(times) + len(triggers.times), np.int64)]
    for own, of_triggers in zip(keys, triggers.keys, strict=True):
        texts, code = np.unique(np.concatenate([own, of_triggers]), return_inverse=True)
        codes.append(_same_numbers(texts)[code])
    group = np.unique(np.column_stack(codes), axis=0, return_inverse=True)[1].ravel()
    return group[: len(times)], group[len(times) :]


def _same_numbers(texts: Column) -> Ints:
    """Two files may write one number in two ways, such as 3e-23 and 3.0000001E-23."""
    try:
        numbers = texts.astype(np.float64)
    except ValueError:
        return np.arange(len(texts))
    if np.all(numbers > 0) and np.any(numbers % 1):
        return grid_points(numbers)[1]
    return np.unique(numbers, return_inverse=True)[1]


def _loudest_for_each(count: int, injection: Ints, statistic: Floats, account: Account) -> Floats:
    loudest = np.full(count, np.nan)
    matched = injection >= 0
    np.fmax.at(loudest, injection[matched], statistic[matched])
    if spare := matched.sum() - np.sum(~np.isnan(loudest)):
        account.remove("triggers beside a louder one of the same injection", spare)
    return loudest


def _warn_of_near_misses(
    times: Floats, missed: Bools, triggers: _Triggers, unmatched: Bools, account: Account
) -> None:
    """Are there more spare triggers just outside the missed injections' windows than by chance?"""
    spare, window = triggers.times[unmatched], triggers.window[unmatched]

    def missed_with_trigger(width: Floats, offset: float) -> int:
        nearest = match_times(times[missed], spare + offset * width, width).injection
        return len(np.unique(nearest[nearest >= 0]))

    for factor in _WIDER_WINDOWS if len(spare) else ():
        near = missed_with_trigger(factor * window, 0)
        by_chance = max(missed_with_trigger(factor * window, side) for side in (-2.5, 2.5))
        if near - by_chance > max(5 * np.sqrt(by_chance + 1), 0.02 * np.sum(~missed)):
            account.warn(
                Doubt(
                    "narrow-window",
                    f"{near} missed injections have a trigger within {factor} times the `window`, "
                    f"where chance explains about {by_chance}. If those are their triggers, the "
                    "limit is too loose: widen the window, and check that both files mean the "
                    "same by `time`",
                    "looser",
                )
            )
            return
    if len(times) and missed.all():
        account.warn(
            Doubt(
                "no-matches",
                "no trigger is within the window of any injection, whose times run from "
                f"{times.min():.10g} to {times.max():.10g}; check both `time` columns",
                "looser",
            )
        )
