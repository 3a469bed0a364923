"""Checks across periods: that no data count twice, and that known signals were taken out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from estlimits._tools.arrays import Floats
from estlimits._tools.errors import InputError
from estlimits._tools.segments import FIRST_GPS, Segments, time_held_twice
from estlimits.checks.events import some_of
from estlimits.config.file_sections import FileKeys, InjectionsSection
from estlimits.cut_flow import LIVETIME_ONLY, OUTSIDE_PERIOD, CutFlow
from estlimits.doubts import Doubt
from estlimits.loading.periods import LoadedPeriod
from estlimits.readers.cuts import Cut

# Times are in seconds.
_SAME_EVENT = 0.05
_YEAR = 3.2e7
# A listed time this near to an event may be that event's, on another clock or rounded.
_NEAR_MISS = 64.0
# So many events leave a stretch of observed time empty about once in a million times.
_EVENTS_THAT_MUST_SHOW = 14


@dataclass(frozen=True)
class _RepeatedEvent:
    """Two events at one GPS time, and the zero-lags that list them, which may be the same one."""

    time: float
    first: CutFlow
    second: CutFlow


def check_overlaps(periods: Sequence[LoadedPeriod], digests: Mapping[str, str]) -> list[Doubt]:
    """Doubt, or refuse, periods and classes that share rows, time or events."""
    doubts = _check_shared_files(periods, digests)
    zerolags_by_period = [_zerolags_of([loaded]) for loaded in periods]
    _refuse_shared_time([zerolags[0] for zerolags in zerolags_by_period])
    doubts += _check_spans(zerolags_by_period)
    by_rate = {loaded.period.name or None for loaded in periods if loaded.period.is_by_rate}
    return doubts + _check_repeated_events(_zerolags_of(periods), by_rate)


def check_known(periods: Sequence[LoadedPeriod]) -> list[Doubt]:
    """Doubt known signals that matched no event, though the search may have found them."""
    zerolags = _zerolags_of(periods)
    doubts = _check_known_are_near(periods, zerolags)
    if doubts:
        return doubts
    if all(zerolag.format == LIVETIME_ONLY for zerolag in zerolags):
        return []
    unmatched = _unmatched_known(periods, zerolags)
    if not unmatched:
        return []
    times = [f"{time:.15g}" for time in sorted(unmatched)]
    message = (
        "no zero-lag event lies within the `window` of the known signal at "
        f"{some_of(times)}. If the search did find it, it "
        "is still there, and makes the FAP too small and an observed limit too loose"
    )
    return [Doubt("known-unmatched", message, "looser")]


def _unmatched_known(periods: Sequence[LoadedPeriod], zerolags: list[CutFlow]) -> set[float]:
    """Find the times of the known signals that took out no event, though one may be theirs."""
    taken: set[float] = set()
    for zerolag in zerolags:
        taken |= zerolag.state.known_taken
    events = np.concatenate([_event_times(zerolag) for zerolag in zerolags])
    near_events = Segments.of(events - _NEAR_MISS, events + _NEAR_MISS)
    analysed = _union_if_all_known([zerolag.state.segments for zerolag in zerolags])

    unmatched: set[float] = set()
    checked = set()
    for loaded in periods:
        known = loaded.known
        if known is None:
            continue
        in_config = loaded.period.zerolag.known
        # Periods that share a list and a window are checked once.
        identity = (str(in_config), known.window)
        if identity in checked:
            continue
        checked.add(identity)

        # A catalog lists many signals that this search never saw. Times that were typed are meant.
        may_be_there = near_events.holds(known.times)
        if isinstance(in_config, list):
            if analysed is None:
                may_be_there[:] = True
            else:
                may_be_there |= analysed.holds(known.times)
        # A signal that is listed twice has its event taken by one entry only.
        near_taken = replace(known, window=2 * known.window).windows(taken)
        is_unmatched = may_be_there & ~near_taken.holds(known.times)
        unmatched.update(known.times[is_unmatched].tolist())
    return unmatched


def _union_if_all_known(spans: Sequence[Segments | None]) -> Segments | None:
    """Join several stretches of time, or give None if any of them is unknown."""
    known_spans = [span for span in spans if span is not None]
    if len(known_spans) < len(spans):
        return None
    return Segments.union(known_spans)


def _check_known_are_near(periods: Sequence[LoadedPeriod], zerolags: list[CutFlow]) -> list[Doubt]:
    """Doubt known signals that all lie outside the time of the search, as far as that is known."""
    lists = [loaded.known for loaded in periods if loaded.known is not None]
    if not lists:
        return []
    searched = _union_if_all_known([_span_of(zerolag) for zerolag in zerolags])
    if searched is None:
        return []
    if any((known.windows() & searched).duration for known in lists):
        return []
    message = (
        "every known signal lies outside the analysed time, so none is taken out. If the search "
        "did find one, it is still there, and makes the FAP too small; check that they are GPS "
        "times of this search"
    )
    return [Doubt("known-unmatched", message, "looser")]


def _span_of(zerolag: CutFlow) -> Segments | None:
    """Give the time in which a zero-lag's events could lie; None if nothing shows it."""
    state = zerolag.state
    if state.known_taken:
        return None
    if state.segments is not None:
        return state.segments if state.unvetoed is None else state.unvetoed
    times = _event_times(zerolag)
    if not np.isfinite(times).any():
        return None
    margin = _YEAR + 2 * (zerolag.livetime or 0)
    return Segments.of([np.nanmin(times) - margin], [np.nanmax(times) + margin])


def _zerolags_of(periods: Sequence[LoadedPeriod]) -> list[CutFlow]:
    """List the cut flows of these periods' zero-lags."""
    zerolags = []
    for loaded in periods:
        zerolags += [cut_flow for cut_flow in loaded.cut_flows if cut_flow.role == "zerolag"]
    return zerolags


def _event_times(zerolag: CutFlow) -> Floats:
    """Give the times of a zero-lag's events. There are none if they were not read."""
    return np.empty(0) if zerolag.state.times is None else zerolag.state.times


def _gps_times(zerolag: CutFlow) -> Floats:
    """Give those times of a zero-lag's events that can be GPS times."""
    times = _event_times(zerolag)
    return times[np.isfinite(times) & (times > FIRST_GPS)]


def _check_shared_files(periods: Sequence[LoadedPeriod], digests: Mapping[str, str]) -> list[Doubt]:
    """Refuse two zero-lags that read the same rows, and doubt other sections that do."""
    first_reader: dict[object, CutFlow] = {}
    doubt_by_role: dict[str, Doubt] = {}
    for loaded in periods:
        classes_have_cuts = any(keys.where for keys in loaded.period.classes)
        # There are none of these if the injections were not loaded.
        campaigns = [cut_flow for cut_flow in loaded.cut_flows if cut_flow.role == "injections"]
        blocks = zip(campaigns, loaded.period.injections, strict=False)
        for cut_flow, keys in [*loaded.sections, *blocks]:
            role = cut_flow.role
            selection = _selection(keys, cut_flow)
            # Within a period, blocks pick their own waveforms, and classes their own events.
            may_share_in_period = role == "injections" or classes_have_cuts
            for path in cut_flow.state.filled:
                first = first_reader.setdefault((role, digests[path], selection), cut_flow)
                if first is cut_flow:
                    continue
                if may_share_in_period and first.period == cut_flow.period:
                    continue
                problem = f"{path}: {first.place} and {cut_flow.place} read the same {role} rows"
                if role == "zerolag":
                    raise InputError(
                        f"{problem}, so they would count twice; give each its own file, or a "
                        "`where` that picks its rows"
                    )
                message = (
                    f"{problem}. That holds only if the detectors were alike in both; if not, "
                    "the limit may be too tight or too loose. Either way its errors are too small"
                )
                doubt_by_role.setdefault(role, Doubt("shared-file", message, "either"))
    return list(doubt_by_role.values())


def _selection(keys: FileKeys, cut_flow: CutFlow) -> tuple[object, ...]:
    """Give a value that is equal for two sections that take the same rows of a file."""
    cuts = list(keys.where)
    if isinstance(keys, InjectionsSection):
        cuts += keys.keep_where
    meanings = frozenset(Cut.parse(text).meaning for text in cuts)
    segments = str(getattr(keys, "segments", None))
    cut_to_period = cut_flow.period if cut_flow.rows_removed(OUTSIDE_PERIOD) else None
    return meanings, keys.table, keys.combination, segments, cut_to_period


def _refuse_shared_time(zerolags: list[CutFlow]) -> None:
    """Refuse periods whose segments overlap. `zerolags` has one cut flow for each."""
    names = []
    lists = []
    for zerolag in zerolags:
        if zerolag.state.segments is not None:
            names.append(zerolag.period)
            lists.append(zerolag.state.segments)
    if not time_held_twice(lists):
        return
    for first, second in _overlapping_pairs(lists):
        shared = (lists[first] & lists[second]).duration
        shorter = min(lists[first].duration, lists[second].duration)
        if shared > 1e-3 * shorter:
            raise InputError(
                f"periods {names[first]!r} and {names[second]!r} share {shared:.6g} "
                "s of data, which would count twice and make the limit too tight; give each "
                "stretch of time to one period"
            )


def _overlapping_pairs(lists: list[Segments]) -> list[tuple[int, int]]:
    """Find pairs of lists that overlap, as their numbers in rising order."""
    starts = np.concatenate([segments.starts for segments in lists])
    ends = np.concatenate([segments.ends for segments in lists])
    sizes = [len(segments.starts) for segments in lists]
    order = np.argsort(starts)
    owners = np.repeat(np.arange(len(lists)), sizes)[order]
    # Where any two segments overlap, so do two that follow each other.
    overlaps_next = starts[order][1:] < ends[order][:-1]
    earlier = owners[:-1][overlaps_next]
    later = owners[1:][overlaps_next]
    lower = np.minimum(earlier, later).tolist()
    higher = np.maximum(earlier, later).tolist()
    return sorted(set(zip(lower, higher, strict=True)))


def _check_spans(zerolags_by_period: list[list[CutFlow]]) -> list[Doubt]:
    """Doubt two periods whose livetimes do not fit in the time that their events span.

    To overlap in span is no fault in itself: periods may alternate, as networks do.
    """
    names = []
    rows = []
    for zerolags in zerolags_by_period:
        times = np.concatenate([_gps_times(zerolag) for zerolag in zerolags])
        livetime = zerolags[0].livetime
        if len(times) >= _EVENTS_THAT_MUST_SHOW and livetime:
            names.append(zerolags[0].period)
            rows.append((times.min(), times.max(), livetime, livetime / len(times)))
    starts, ends, livetimes, spacings = np.reshape(rows, (-1, 4)).T

    # Each of these has an entry for every pair of periods.
    span = np.maximum.outer(ends, ends) - np.minimum.outer(starts, starts)
    total_livetime = np.add.outer(livetimes, livetimes)
    spans_meet = np.minimum.outer(ends, ends) > np.maximum.outer(starts, starts)
    time_without_events = _EVENTS_THAT_MUST_SHOW * np.maximum.outer(spacings, spacings)
    is_too_long = total_livetime > span + time_without_events
    pairs = np.argwhere(np.triu(spans_meet & is_too_long, 1))
    if not len(pairs):
        return []
    first, second = pairs[0]
    message = (
        f"periods {names[first]!r} and {names[second]!r} have "
        f"{total_livetime[first, second]:.4g} s of livetime, but their events span only "
        f"{span[first, second]:.4g} s. If they overlap, that time counts twice and the limit is "
        "too tight"
    )
    return [Doubt("overlapping-periods", message, "tighter")]


def _check_repeated_events(zerolags: list[CutFlow], by_rate: set[str | None]) -> list[Doubt]:
    """Refuse an event that is in two periods, and doubt one that is listed twice in a period.

    `by_rate` names the periods that are ranked by false-alarm rate. Only in those is an event
    doubted for being twice in one section.
    """
    times_by_zerolag = [_gps_times(zerolag) for zerolag in zerolags]
    sizes = [len(times) for times in times_by_zerolag]
    times = np.concatenate(times_by_zerolag)
    order = np.argsort(times)
    times = times[order]
    owners = np.repeat(np.arange(len(zerolags)), sizes)[order]
    repeats = [
        _RepeatedEvent(times[index], zerolags[owners[index]], zerolags[owners[index + 1]])
        for index in np.flatnonzero(np.diff(times) < _SAME_EVENT)
    ]
    total_livetime = sum(zerolag.livetime or 0 for zerolag in zerolags)
    by_chance = len(times) ** 2 * _SAME_EVENT / total_livetime
    tolerated = 0 if by_chance < 0.01 else 5 + 3 * by_chance

    across_periods = [repeat for repeat in repeats if repeat.first.period != repeat.second.period]
    if len(across_periods) > tolerated:
        repeat = across_periods[0]
        raise InputError(
            f"{repeat.second.files[0]}: periods {repeat.first.period!r} and "
            f"{repeat.second.period!r} both have an event at {repeat.time:.13g}, so they overlap "
            "in time, and the limit would be too tight; give each stretch of time to one period"
        )

    listed_twice = [
        repeat
        for repeat in repeats
        if repeat.first is not repeat.second or repeat.first.period in by_rate
    ]
    if len(listed_twice) <= tolerated:
        return []
    message = (
        f"{len(listed_twice)} zero-lag events are listed twice, the first at "
        f"{listed_twice[0].time:.13g}. Then FAPs are too small and an observed limit too loose: "
        "list each event once, in one class, with a column for each pipeline"
    )
    return [Doubt("repeated-events", message, "looser")]
