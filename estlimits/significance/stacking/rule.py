"""The stacking rule: a detection is i events within threshold i, for any i."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special

from estlimits._tools.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class StackingRule:
    """There is a detection if, for any j, bins 0…j together hold `needed[j]` events."""

    needed: Ints

    @classmethod
    @cache
    def up_to(cls, k: int) -> "StackingRule":
        return cls(np.arange(1, k + 1))

    @property
    def most_events(self) -> Ints:
        return self.needed[-1]

    @property
    def stacks(self) -> Ints:
        return np.arange(len(self.needed))

    def on(self, kept: Bools) -> "StackingRule":
        return StackingRule(self.needed[kept])

    def detects(self, in_bin: Ints) -> Bools:
        # Row by row, as cumsum is slow along this axis.
        for row in range(1, len(in_bin)):
            in_bin[row] += in_bin[row - 1]
        return np.logical_or.reduce(in_bin >= self.needed[:, None])

    def detects_sorted(self, loudest_first: Floats, cuts: Floats) -> Bools:
        present = self.needed <= loudest_first.shape[1]
        return np.any(loudest_first[:, self.needed[present] - 1] >= cuts[present], axis=1)

    def log_no_detection(self, means: Floats) -> Floats:
        """The sums are rescaled at each bin, as P can be e^-1000 in an observed limit."""
        needed = self.needed
        if not len(needed):
            return np.zeros(means.shape[:-1])
        m = np.arange(min(needed[-1], _most_that_matter(means)))
        log_terms = special.xlogy(m, means[..., None]) - special.gammaln(m + 1)
        log_terms = np.where(m < needed[:, None], log_terms, -np.inf)
        log_scale = log_terms.max(axis=-1)
        terms = np.exp(log_terms - log_scale[..., None])
        log_total = (log_scale - means).sum(axis=-1)
        staying = terms[..., 0, : needed[0]]
        for bin_index in range(1, len(needed)):
            likely = terms[..., bin_index, : _most_that_matter(means[..., bin_index])]
            carried = _convolved(staying, likely, needed[bin_index])
            peak = carried.max(axis=-1, keepdims=True)
            staying, log_total = carried / peak, log_total + np.log(peak[..., 0])
        return log_total + np.log(staying.sum(axis=-1))

    def worth(self, means: Floats) -> Floats:
        step = 1e-6
        nudged = self.log_no_detection(means[..., None, :] + step * np.eye(means.shape[-1]))
        return (self.log_no_detection(means)[..., None] - nudged) / step


def _convolved(first: Floats, second: Floats, size: int) -> Floats:
    """The first `size` terms, along the last axis. `first` has no more than that."""
    width = second.shape[-1]
    padded = np.zeros((*first.shape[:-1], size + width - 1))
    padded[..., width - 1 : width - 1 + first.shape[-1]] = first
    windows = sliding_window_view(padded, width, axis=-1)
    return np.einsum("...nw,...w->...n", windows, second[..., ::-1].copy())


def _most_that_matter(means: Floats) -> int:
    """Poisson counts from here on have under 1e-17 of the chance, and only help a detection."""
    mean = max(float(means.max()), 0.0)
    return int(mean + 9 * math.sqrt(mean) + 13)
