"""Repeated testing: take out each detection and test what is left."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from astropy.units import Quantity

from estlimits._tools.arrays import Bools, Floats
from estlimits._tools.errors import InputError
from estlimits.measurements import Background, ZeroLag, ZeroLagBatch
from estlimits.significance.interface import check_probability
from estlimits.significance.protocols import ConsistencyTest, Repeatable, offered
from estlimits.significance.region import Region
from estlimits.significance.result import Significance


def repeated_test(
    test: ConsistencyTest,
    background: Background,
    zerolag: ZeroLag,
    *,
    fap_threshold: float = 3e-3,
) -> list[Significance]:
    """Each round's result. All but the last are detections, whose `events` were then removed."""
    repeatable = offered(test, Repeatable)
    if repeatable is None:
        raise InputError("only the EST and the LET say which events made a detection")
    check_probability("fap_threshold", fap_threshold)
    first = test(background, zerolag)
    if first.fap > fap_threshold:
        return [first]
    falling = np.sort(zerolag.statistic)[::-1]
    ranked = falling[len(first.events) : len(falling) - first.unranked]
    rounds = [first]
    for result, events in _detections(
        repeatable, background, zerolag.livetime, ranked, fap_threshold
    ):
        rounds.append(replace(result, events=events, unranked=first.unranked))
    removed = sum(len(one.events) for one in rounds)
    return [*rounds, test(background, ZeroLag(falling[removed:], zerolag.livetime))]


def _detections(
    test: Repeatable,
    background: Background,
    livetime: Quantity,
    falling: Floats,
    fap_threshold: float,
) -> Iterator[tuple[Significance, tuple[float, ...]]]:
    """Each detection, and its events. A huge zero-lag has long runs of rounds at the same ranks,
    which share one result."""
    start, last_ranks = 0, None
    while True:
        loudest = falling[start : start + test.k]
        if (ranks := background.bounds_of(loudest).tolist()) != last_ranks:
            result, last_ranks = test.of_loudest(background, livetime, loudest), ranks
        if result.fap > fap_threshold:
            return
        yield result, tuple(loudest[: len(result.events)].tolist())
        start += len(result.events)


def removed_by_repeating(
    test: Repeatable, background: Background, region: Region, zerolags: ZeroLagBatch
) -> Bools:
    """Which events repeated testing takes out of each zero-lag, with `region` as a detection."""
    loudest = np.pad(zerolags.loudest_first, [(0, 0), (0, test.k)], constant_values=np.nan)
    removed, active = np.zeros(zerolags.size, np.int64), np.arange(zerolags.size)
    while len(active):
        top = loudest[active[:, None], removed[active, None] + np.arange(test.k)]
        detected = region.detects_sorted(top)
        active, top = active[detected], top[detected]
        present, faps = ~np.isnan(top), np.full(top.shape, np.inf)
        events = np.nonzero(present)[1] + 1
        faps[present] = test.single_faps(background, zerolags.livetime, top[present], events)
        removed[active] += test.k - faps[:, ::-1].argmin(axis=1)

    order = np.lexsort((-zerolags.statistic, zerolags.trial))
    place = np.empty(len(order), np.int64)
    place[order] = np.arange(len(order)) - np.repeat(
        np.cumsum(zerolags.counts) - zerolags.counts, zerolags.counts
    )
    return place < removed[zerolags.trial]
