"""The stacking recursion, and the largest set of critical counts within a FAP threshold.

Critical counts are arrays of length k here, with −1 for a threshold that is dropped.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from estlimits._tools.arrays import Ints
from estlimits.significance.priors import Prior

UNCAPPED = 2**61


def stacked_fap(counts: Ints, prior: Prior, ratio: float) -> float:
    """The chance that noise puts at least i events at rank ≤ counts[i − 1], for some i."""
    needed = np.flatnonzero(counts >= 0) + 1
    if not len(needed):
        return 0.0
    shapes = np.diff(counts[needed - 1], prepend=0) + prior.later_bin_offset
    shapes[0] += prior.loudest_bin_offset - prior.later_bin_offset
    k = len(counts)
    exactly = prior.probabilities(k, shapes, ratio)
    at_least = prior.at_least(np.arange(1, k + 1), shapes[:, None], ratio)

    # Sum what leaves at each bin: one minus what stays would lose everything below 1e-16.
    fap, staying = 0.0, np.ones(1)
    for bin_index, events in enumerate(needed):
        fap += staying @ at_least[bin_index, events - 1 - np.arange(len(staying))]
        staying = np.convolve(staying, exactly[bin_index, :events])[:events]
    return min(float(fap), 1.0)


def largest_counts(
    accepts: Callable[[Ints], bool], k: int, prior: Prior, ratio: float, cap: int, guess: float
) -> Ints:
    """The critical counts of the largest FAP_min that `accepts`, which must be monotonic.

    `guess` is a FAP_min near the answer.
    """
    events = np.arange(1, k + 1)
    low, high = guess, 1.0
    while not accepts(counts := prior.critical_counts(low, k, ratio, cap)):
        if low == 0:
            return np.full(k, -1)
        low, high = low * min(0.25, low / high) ** 2, low
    while (counts < cap).any():
        next_level = float(prior.fap(counts + 1, events, ratio)[counts < cap].min())
        wider = prior.critical_counts(next_level, k, ratio, cap)
        if not accepts(wider):
            break
        counts, low = wider, next_level
        middle = math.sqrt(low) * math.sqrt(high)
        if middle > low:
            wider = prior.critical_counts(middle, k, ratio, cap)
            counts, high = (wider, high) if accepts(wider) else (counts, middle)
    return counts


def counts_within(threshold: float, k: int, prior: Prior, ratio: float, cap: int) -> Ints:
    """The critical counts of the detection region "stacked FAP ≤ threshold"."""
    # A deep background's region does not depend on its size, so backgrounds can share it.
    counts = np.array(_counts_within(threshold, k, prior, ratio, UNCAPPED))
    if counts[-1] >= cap:
        counts = np.array(_counts_within(threshold, k, prior, ratio, cap))
    return counts


@lru_cache(maxsize=4096)
def _counts_within(threshold: float, k: int, prior: Prior, ratio: float, cap: int) -> list[int]:
    def accepts(counts: Ints) -> bool:
        return stacked_fap(counts, prior, ratio) <= threshold

    return largest_counts(accepts, k, prior, ratio, cap, threshold / k).tolist()
