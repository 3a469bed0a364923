"""The stacking recursion, and the largest set of bounds within a FAP threshold.

Bounds are arrays of length k here, with −1 for a threshold that is dropped.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import numpy as np

from estlimits.measurements.background import Bounds
from estlimits.significance.laws import CountLaw, RankLaw

UNCAPPED = 2**61


def stacked_fap(bounds: Bounds, law: CountLaw) -> float:
    """The chance that noise puts at least i events within bounds[i − 1], for some i."""
    needed = np.flatnonzero(bounds >= 0) + 1
    if not len(needed):
        return 0.0
    exactly, at_least = law.in_bins(bounds[needed - 1], len(bounds))

    # Sum what leaves at each bin: one minus what stays would lose everything below 1e-16.
    fap, staying = 0.0, np.ones(1)
    for bin_index, events in enumerate(needed):
        fap += staying @ at_least[bin_index, events - 1 - np.arange(len(staying))]
        staying = np.convolve(staying, exactly[bin_index, :events])[:events]
    return min(float(fap), 1.0)


def next_fap_min(bounds: Bounds, law: CountLaw) -> float | None:
    """The least FAP_min that widens any of the bounds. None if they take in everything."""
    can_widen = bounds < law.deepest
    if not can_widen.any():
        return None
    return float(law.fap(law.after(bounds), np.arange(1, len(bounds) + 1))[can_widen].min())


def largest_bounds(
    accepts: Callable[[Bounds], bool], k: int, law: CountLaw, guess: float
) -> Bounds:
    """The bounds of the largest FAP_min that `accepts`, which must be monotonic.

    `guess` is a FAP_min near the answer.
    """
    low, high = guess, 1.0
    while not accepts(bounds := law.critical(low, k)):
        if low == 0:
            return np.full_like(bounds, -1)
        low, high = low * min(0.25, low / high) ** 2, low
    while (following := next_fap_min(bounds, law)) is not None:
        wider = law.critical(following, k)
        # Where levels are continuous, the next one may be too close to tell apart.
        if not accepts(wider) or (high <= low * (1 + 1e-10) and wider.dtype.kind == "f"):
            break
        bounds, low = wider, max(following, low)
        middle = math.sqrt(max(low, 1e-300)) * math.sqrt(high)
        if middle > low:
            wider = law.critical(middle, k)
            if accepts(wider):
                bounds, low = wider, middle
            else:
                high = middle
    return bounds


def bounds_within(threshold: float, k: int, law: CountLaw) -> Bounds:
    """The bounds of the detection region "stacked FAP ≤ threshold"."""
    if not isinstance(law, RankLaw):
        return _search_within(threshold, k, law)
    # A deep background's region does not depend on its size, so backgrounds can share it.
    counts = _remembered(threshold, k, replace(law, deepest=UNCAPPED))
    return (counts if counts[-1] < law.deepest else _remembered(threshold, k, law)).copy()


def _search_within(threshold: float, k: int, law: CountLaw) -> Bounds:
    return largest_bounds(lambda b: stacked_fap(b, law) <= threshold, k, law, threshold / k)


_remembered = lru_cache(maxsize=4096)(_search_within)
