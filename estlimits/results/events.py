"""What results keep of a search's events: the loudest of the zero-lag, and cumulative curves."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import astropy.units as u
import numpy as np

from estlimits._tools.arrays import Floats
from estlimits._tools.dates import utc_of
from estlimits.measurements import Part, Search
from estlimits.measurements.background import Background, LoudestOfBackground, cumulative_counts
from estlimits.measurements.zerolag import Event
from estlimits.results.records import Curves, LoudEvent

_ZEROLAG_EVENTS_KEPT = 1000
FEWEST_EVENTS = 10
MOST_EVENTS = 100
NOTABLE_P_VALUE = 0.01
_LARGEST_BACKGROUND_DRAWN_WHOLE = 2_000_000


def curves_of(search: Search, k: int, signs: Mapping[str, int]) -> Curves:
    """Gather what the figures of cumulative counts need, for a test that stacks `k` events."""
    if search._is_merged:
        curves = _curves_of_parts(search, k, signs)
    else:
        curves = Curves(*_background_curve(search.background, search.livetime, k), zerolag=None)
    if search.zerolag is None:
        return curves
    loudest = np.sort(search.zerolag.statistic)[::-1][:_ZEROLAG_EVENTS_KEPT]
    unbounded = np.concatenate([_above_background(search, part) for part in search.parts])
    is_kept = unbounded >= loudest.min(initial=np.inf)
    unbounded = np.sort(unbounded[is_kept])[::-1]
    return replace(
        curves,
        zerolag=tuple(loudest.tolist()),
        zerolag_ifars=_ifars(search, loudest),
        lower_bounds=_ifars(search, unbounded),
    )


def _curves_of_parts(search: Search, k: int, signs: Mapping[str, int]) -> Curves:
    """Gather the cumulative counts of each part that has a background."""
    indices: tuple[float, ...] = ()
    statistics: tuple[float, ...] = ()
    counts: tuple[float, ...] = ()
    for index, part in enumerate(search.parts):
        if part.background is None:
            continue
        statistic, count = _background_curve(part.background, part.livetime, k)
        indices += (index,) * len(count)
        statistics += tuple(signs.get(part.period, 1) * value for value in statistic)
        counts += count
    return Curves((), (), None, part_index=indices, part_statistic=statistics, part_count=counts)


def _background_curve(
    background: Background, livetime: u.Quantity, k: int
) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Give the background's statistics and cumulative counts; of a large one, only the top."""
    depth = background.count
    is_partial = isinstance(background, LoudestOfBackground)
    if is_partial or background.rows > _LARGEST_BACKGROUND_DRAWN_WHOLE:
        depth = int((k + 5) / background.ratio(livetime))
    statistic, counts = cumulative_counts(background, depth)
    return tuple(statistic.tolist()), tuple(counts.tolist())


def _above_background(search: Search, part: Part) -> Floats:
    """Find the part's events that are louder than its whole background, on the search's scale."""
    if part.background is None or part.zerolag is None:
        return np.empty(0)
    statistic = part.zerolag.statistic
    events = statistic[statistic > part.background.statistic_past(0)]
    return part._on_common_scale(events) if search._is_merged else events


def _ifars(search: Search, events: Floats) -> tuple[float, ...]:
    """Find the inverse false-alarm rates, in years, of those events that have a rank."""
    background = search.background
    ranked = events[events >= background.quietest]
    return tuple(background._ifars_at(background._bounds_of(ranked)).tolist())


class _Candidate(NamedTuple):
    """A zero-lag event that may be listed. `scaled` is its statistic on the search's scale."""

    event: Event
    part: Part
    scaled: float


def loudest_events(search: Search, signs: Mapping[str, int]) -> list[LoudEvent]:
    """List the zero-lag's loudest events and all its known signals, loudest first.

    They are the ten loudest or, if those are more, all that are notable, up to a limit. `signs`
    turn each period's statistic into the user's own.
    """
    candidates = []
    for part in search.parts:
        candidates += _candidates(search, part)
    candidates.sort(key=lambda candidate: (-candidate.scaled, -candidate.event.statistic))
    listed = []
    unknown_count = 0
    is_full = False
    for candidate in candidates:
        if candidate.event.name:
            listed.append(_loud_event(search, candidate, signs))
        elif not is_full:
            event = _loud_event(search, candidate, signs)
            unknown_count += 1
            is_full = unknown_count > (MOST_EVENTS if is_notable(event) else FEWEST_EVENTS)
            if not is_full:
                listed.append(event)
    return listed


def is_notable(event: LoudEvent) -> bool:
    """Say whether an event is so significant that it is listed even beyond the loudest few."""
    return event.p_value is not None and event.p_value < NOTABLE_P_VALUE


def _candidates(search: Search, part: Part) -> list[_Candidate]:
    """Gather one part's loudest events and its known signals."""
    if part.zerolag is None:
        return []
    events = [*part.zerolag._loudest(MOST_EVENTS), *part.zerolag._known]
    scaled = np.array([event.statistic for event in events])
    if search._is_merged:
        scaled = part._on_common_scale(scaled)
    return [_Candidate(event, part, value) for event, value in zip(events, scaled, strict=True)]


def _loud_event(search: Search, candidate: _Candidate, signs: Mapping[str, int]) -> LoudEvent:
    """Describe an event that is listed, with its significance in the whole search."""
    event, part, scaled = candidate
    background = part.background
    zerolag = part.zerolag
    assert zerolag is not None
    ifar = None
    if background is None or background._has_rank(event.statistic):
        ifars = _ifars(search, np.array([scaled]))
        ifar = ifars[0] if ifars else None
    p_value = None
    if ifar == 0:
        p_value = 1.0
    elif ifar is not None:
        p_value = -math.expm1(-search.livetime.to_value(u.yr) / ifar)
    return LoudEvent(
        time=None if np.isnan(event.time) else float(event.time),
        period=part.period or None,
        name=part.name or None,
        statistic=signs.get(part.period, 1) * float(event.statistic),
        ifar=ifar,
        p_value=p_value,
        is_lower_bound=background is not None and background._is_above_all(event.statistic),
        known=event.name or None,
        utc=utc_of(event.time) if zerolag._times_may_be_gps else None,
        columns=event.shown,
        units=dict(zerolag._shown_units),
    )
