"""Repeated testing: take out each detection and test what is left."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from astropy.units import Quantity

from estlimits._tools.arrays import Bools, Floats
from estlimits._tools.errors import InputError
from estlimits.measurements import Background, Search, ZeroLag, ZeroLagBatch
from estlimits.measurements.search import events_to_test
from estlimits.significance.interface import check_probability
from estlimits.significance.protocols import ConsistencyTest, Repeatable, Significance, supporting
from estlimits.significance.region import Region


def repeated_test(
    test: ConsistencyTest,
    background: Background | Search,
    zerolag: ZeroLag | None = None,
    *,
    fap_threshold: float = 3e-3,
) -> list[Significance]:
    """Test a zero-lag, take out the events of a detection, and repeat until there is none.

    Parameters
    ----------
    test : EventStackingTest or LoudestEventTest
        The test must say which events made a detection, as these two do.
    background : Background or Search
        The events of noise alone, or a whole search with its zero-lag.
    zerolag : ZeroLag, optional
        The events to test. Leave it out if you give a search.
    fap_threshold : float, default 0.003
        A false-alarm probability at or below this is a detection.

    Returns
    -------
    list of Significance
        One result for each round. All but the last are detections, whose `events` were taken out.

    Examples
    --------
    >>> background = el.Background(range(1000), "1000 yr")
    >>> rounds = el.repeated_test(el.LoudestEventTest(), background, el.ZeroLag([999, 400], "1 yr"))
    >>> [(result.events, result.fap <= 0.003) for result in rounds]
    [((999.0,), True), ((400.0,), False)]
    """
    repeatable = supporting(test, Repeatable)
    if repeatable is None:
        raise InputError("only the EST and the LET say which events made a detection")
    check_probability("fap_threshold", fap_threshold)
    background, zerolag = events_to_test(background, zerolag)
    first = test(background, zerolag)
    if first.fap > fap_threshold:
        return [first]
    falling = np.sort(zerolag.statistic)[::-1]
    ranked = falling[len(first.events) : len(falling) - first.unranked]
    rounds = [first]
    further = _detections(repeatable, background, zerolag.livetime, ranked, fap_threshold)
    for result, events in further:
        rounds.append(replace(result, events=events, unranked=first.unranked))
    removed = sum(len(detection.events) for detection in rounds)
    rest = ZeroLag(falling[removed:], zerolag.livetime)
    return [*rounds, test(background, rest)]


def _detections(
    test: Repeatable,
    background: Background,
    livetime: Quantity,
    falling: Floats,
    fap_threshold: float,
) -> Iterator[tuple[Significance, tuple[float, ...]]]:
    """Yield each further detection among the falling statistics, with its events.

    A huge zero-lag has long runs of rounds at the same ranks, which share one result.
    """
    start = 0
    last_ranks = None
    while True:
        loudest = falling[start : start + test.k]
        ranks = background._bounds_of(loudest).tolist()
        if ranks != last_ranks:
            result = test._of_loudest(background, livetime, loudest)
            last_ranks = ranks
        if result.fap > fap_threshold:
            return
        stacked = len(result.events)
        yield result, tuple(loudest[:stacked].tolist())
        start += stacked


def removed_by_repeating(
    test: Repeatable, background: Background, region: Region, zerolags: ZeroLagBatch
) -> Bools:
    """Mark the events that repeated testing takes out, with `region` as a detection."""
    loudest = np.pad(zerolags.loudest_first, [(0, 0), (0, test.k)], constant_values=np.nan)
    removed = np.zeros(zerolags.size, np.int64)
    active = np.arange(zerolags.size)
    while len(active):
        next_k = removed[active, None] + np.arange(test.k)
        top = loudest[active[:, None], next_k]
        detected = region.detects_sorted(top)
        active = active[detected]
        top = top[detected]
        present = ~np.isnan(top)
        stacked = np.nonzero(present)[1] + 1
        faps = np.full(top.shape, np.inf)
        faps[present] = test._single_faps(background, zerolags.livetime, top[present], stacked)
        # Of the stacks with the least FAP, the largest is taken out.
        removed[active] += test.k - faps[:, ::-1].argmin(axis=1)

    # An event's place in its zero-lag is 0 for the loudest.
    order = np.lexsort((-zerolags.statistic, zerolags.trial))
    starts = np.cumsum(zerolags.counts) - zerolags.counts
    place = np.empty(len(order), np.int64)
    place[order] = np.arange(len(order)) - np.repeat(starts, zerolags.counts)
    return place < removed[zerolags.trial]
