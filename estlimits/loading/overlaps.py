"""Checks across periods: that no data count twice, and that known signals were taken out."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from estlimits._tools.arrays import Floats
from estlimits._tools.errors import InputError
from estlimits._tools.segments import FIRST_GPS, Segments, time_held_twice
from estlimits.checks.events import some_of
from estlimits.config.file_sections import FileKeys
from estlimits.cut_flow import OUTSIDE_PERIOD, CutFlow
from estlimits.doubts import Doubt
from estlimits.loading.periods import LoadedPeriod
from estlimits.readers.cuts import Cut

_SAME_EVENT = 0.05
_YEAR = 3.2e7
# A listed time this near to an event may be that event's, on another clock or rounded.
_NEAR_MISS = 64.0
# So many events leave a stretch of observed time empty about once in a million times.
_EVENTS_THAT_MUST_SHOW = 14


def check_overlaps(loaded: Sequence[LoadedPeriod], digests: Mapping[str, str]) -> list[Doubt]:
    """Doubt, or refuse, periods and classes that share rows, time or events."""
    doubts = _check_shared_files(loaded, digests)
    zerolags = _zerolags_of(loaded)
    periods: dict[str | None, list[CutFlow]] = {}
    for cut_flow in zerolags:
        periods.setdefault(cut_flow.period, []).append(cut_flow)
    _refuse_shared_time([cut_flows[0] for cut_flows in periods.values()])
    doubts += _check_spans(list(periods.values()))
    by_rate = {each.period.name or None for each in loaded if each.period.is_by_rate}
    return doubts + _check_repeated_events(zerolags, by_rate)


def check_known(loaded: Sequence[LoadedPeriod]) -> list[Doubt]:
    """Doubt known signals that matched no event, though the search may have found them."""
    zerolags = _zerolags_of(loaded)
    if doubts := _check_known_are_near(loaded, zerolags):
        return doubts
    if all(cut_flow.format == "livetime only" for cut_flow in zerolags):
        return []
    taken = set().union(*(cut_flow.state.known_taken for cut_flow in zerolags))
    events = np.concatenate(
        [np.empty(0), *(z.state.times for z in zerolags if z.state.times is not None)]
    )
    near_events = Segments.of(events - _NEAR_MISS, events + _NEAR_MISS)
    spans = [cut_flow.state.segments for cut_flow in zerolags]
    analysed = None if None in spans else Segments.union(spans)
    unmatched: set[float] = set()
    # Periods that share a list and a window are checked once.
    lists = {(str(p.period.zerolag.known), p.known.window): p for p in loaded if p.known}
    for each in lists.values():
        assert each.known is not None
        times = each.known.times
        # A catalog lists many signals that this search never saw. Times that were typed are meant.
        may_be_there = near_events.holds(times)
        if isinstance(each.period.zerolag.known, list):
            may_be_there |= True if analysed is None else analysed.holds(times)
        is_listed_twice = (
            replace(each.known, window=2 * each.known.window).windows(taken).holds(times)
        )
        unmatched.update(times[may_be_there & ~is_listed_twice].tolist())
    if not unmatched:
        return []
    message = (
        f"no zero-lag event lies within the `window` of the known signal at "
        f"{some_of([f'{time:.15g}' for time in sorted(unmatched)])}. If the search did find it, it "
        "is still there, and makes the FAP too small and an observed limit too loose"
    )
    return [Doubt("known-unmatched", message, "looser")]


def _check_known_are_near(loaded: Sequence[LoadedPeriod], zerolags: list[CutFlow]) -> list[Doubt]:
    """Doubt known signals that all lie outside the time of the search, as far as that is known."""
    lists = [period.known for period in loaded if period.known is not None]
    spans = list(map(_span_of, zerolags))
    if not lists or any(span is None for span in spans):
        return []
    searched = Segments.union(span for span in spans if span is not None)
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
    if zerolag.state.known_taken:
        return None
    if zerolag.state.segments is not None:
        return zerolag.state.unvetoed or zerolag.state.segments
    if zerolag.state.times is None or not np.isfinite(zerolag.state.times).any():
        return None
    margin = _YEAR + 2 * (zerolag.livetime or 0)
    return Segments.of(
        [np.nanmin(zerolag.state.times) - margin], [np.nanmax(zerolag.state.times) + margin]
    )


def _zerolags_of(loaded: Sequence[LoadedPeriod]) -> list[CutFlow]:
    return [flow for each in loaded for flow in each.cut_flows if flow.role == "zerolag"]


def _check_shared_files(loaded: Sequence[LoadedPeriod], digests: Mapping[str, str]) -> list[Doubt]:
    """Refuse two zero-lags that read the same rows, and doubt other sections that do."""
    first_with: dict[object, CutFlow] = {}
    doubts: dict[str, Doubt] = {}
    for each in loaded:
        of_campaigns = [flow for flow in each.cut_flows if flow.role == "injections"]
        blocks = zip(of_campaigns, each.period.injections, strict=False)
        for cut_flow, keys in [*each.sections, *blocks]:
            kind, rows = cut_flow.role, _selection(keys, cut_flow)
            for path in cut_flow.state.filled:
                first = first_with.setdefault((kind, digests[path], rows), cut_flow)
                is_sorted = first.period == cut_flow.period and (
                    kind == "injections" or any(c.where for c in each.period.classes)
                )
                if first is cut_flow or is_sorted:
                    continue
                both = f"{first.place} and {cut_flow.place} read the same {kind} rows"
                if kind == "zerolag":
                    raise InputError(
                        f"{path}: {both}, so they would count twice; give each its own file, or a "
                        "`where` that picks its rows"
                    )
                message = (
                    f"{path}: {both}. That holds only if the detectors were alike in both; if not, "
                    "the limit may be too tight or too loose. Either way its errors are too small"
                )
                doubts.setdefault(kind, Doubt("shared-file", message, "either"))
    return list(doubts.values())


def _selection(keys: FileKeys, cut_flow: CutFlow) -> tuple[object, ...]:
    """A value that is equal for two sections that take the same rows of a file."""
    cuts = [*keys.where, *getattr(keys, "keep_where", ())]
    period = cut_flow.period if cut_flow.rows_removed(OUTSIDE_PERIOD) else None
    picks = (keys.table, keys.combination, str(getattr(keys, "segments", None)), period)
    return frozenset(Cut.parse(text).meaning for text in cuts), *picks


def _refuse_shared_time(zerolags: list[CutFlow]) -> None:
    """Refuse periods whose segments overlap. `zerolags` has one cut flow for each."""
    timed = [cut_flow for cut_flow in zerolags if cut_flow.state.segments is not None]
    if not time_held_twice(cut_flow.state.segments for cut_flow in timed):
        return
    starts, ends = np.hstack(
        [(flow.state.segments.starts, flow.state.segments.ends) for flow in timed]
    )
    whose = np.repeat(np.arange(len(timed)), [len(flow.state.segments.starts) for flow in timed])
    order = np.argsort(starts)
    # Where any two segments overlap, so do two that follow each other.
    meeting = np.flatnonzero(starts[order][1:] < ends[order][:-1])
    for pair in np.unique(np.sort([whose[order][meeting], whose[order][meeting + 1]], 0), axis=1).T:
        one, other = timed[pair[0]], timed[pair[1]]
        shared = (one.state.segments & other.state.segments).duration
        if shared > 1e-3 * min(one.state.segments.duration, other.state.segments.duration):
            raise InputError(
                f"periods {one.period!r} and {other.period!r} share {shared:.6g} "
                "s of data, which would count twice and make the limit too tight; give each "
                "stretch of time to one period"
            )


def _gps_times(cut_flow: CutFlow) -> Floats:
    times = np.empty(0) if cut_flow.state.times is None else cut_flow.state.times
    return times[np.isfinite(times) & (times > FIRST_GPS)]


def _check_spans(periods: list[list[CutFlow]]) -> list[Doubt]:
    """Doubt two periods whose livetimes do not fit in the time that their events span.

    To overlap in span is no fault in itself: periods may alternate, as networks do.
    """
    rows, names = [], []
    for cut_flows in periods:
        times, livetime = np.concatenate(list(map(_gps_times, cut_flows))), cut_flows[0].livetime
        if len(times) >= _EVENTS_THAT_MUST_SHOW and livetime:
            rows.append((times.min(), times.max(), livetime, livetime / len(times)))
            names.append(cut_flows[0].period)
    first, last, livetimes, spacing = np.reshape(rows, (-1, 4)).T
    span = np.maximum.outer(last, last) - np.minimum.outer(first, first)
    together = np.add.outer(livetimes, livetimes)
    meet = np.minimum.outer(last, last) > np.maximum.outer(first, first)
    unseen = _EVENTS_THAT_MUST_SHOW * np.maximum.outer(spacing, spacing)
    for one, other in np.argwhere(np.triu(meet & (together > span + unseen), 1))[:1]:
        message = (
            f"periods {names[one]!r} and {names[other]!r} have {together[one, other]:.4g} s of "
            f"livetime, but their events span only {span[one, other]:.4g} s. If they overlap, that "
            "time counts twice and the limit is too tight"
        )
        return [Doubt("overlapping-periods", message, "tighter")]
    return []


def _check_repeated_events(zerolags: list[CutFlow], by_rate: set[str | None]) -> list[Doubt]:
    """Refuse an event that is in two periods, and doubt one that is listed twice in a period."""
    each = [_gps_times(cut_flow) for cut_flow in zerolags]
    times = np.concatenate(each)
    order = np.argsort(times)
    whose = np.repeat(np.arange(len(each)), list(map(len, each)))[order]
    pairs = np.flatnonzero(np.diff(times[order]) < _SAME_EVENT)
    by_chance = len(times) ** 2 * _SAME_EVENT / sum(cut_flow.livetime or 0 for cut_flow in zerolags)
    twins = [(zerolags[whose[at]], zerolags[whose[at + 1]], times[order][at]) for at in pairs]
    tolerated = 0 if by_chance < 0.01 else 5 + 3 * by_chance
    across = [twin for twin in twins if twin[0].period != twin[1].period]
    if len(across) > tolerated:
        one, other, time = across[0]
        raise InputError(
            f"{other.files[0]}: periods {one.period!r} and {other.period!r} both have an event at "
            f"{time:.13g}, so they overlap in time, and the limit would be too tight; give each "
            "stretch of time to one period"
        )
    within = [twin for twin in twins if twin[0] is not twin[1] or twin[0].period in by_rate]
    if len(within) <= tolerated:
        return []
    message = (
        f"{len(within)} zero-lag events are listed twice, the first at {within[0][2]:.13g}. Then "
        "FAPs are too small and an observed limit too loose: list each event once, in one class, "
        "with a column for each pipeline"
    )
    return [Doubt("repeated-events", message, "looser")]
