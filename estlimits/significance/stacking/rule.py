"""The stacking rule: a detection is i events within threshold i, for any i."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special

from estlimits._tools.arrays import Bools, Floats, Ints

_BINS_BETWEEN_RESCALING, _SMALL_MEAN = 16, 20


@dataclass(frozen=True, eq=False)
class StackingRule:
    """There is a detection if, for any j, bins 0…j together hold `needed[j]` events."""

    needed: Ints

    @classmethod
    @cache
    def up_to(cls, k: int) -> "StackingRule":
        return cls(np.arange(1, k + 1))

    @property
    def enough(self) -> Ints:
        return self.needed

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
        """The sums are rescaled as they go, as P can be e^-1000 in an observed limit."""
        if not len(self.needed):
            return np.zeros(means.shape[:-1])
        terms, widths, log_total = self._poisson_terms(means.reshape(-1, means.shape[-1]).T)
        needed, (_, widest, problems) = self.needed.tolist(), terms.shape
        # Small means cannot move the sums out of a float's range in a few bins.
        stride = _BINS_BETWEEN_RESCALING if means.max() < _SMALL_MEAN else 1
        padded = np.zeros((widest - 1 + needed[-1], problems))
        staying, windows = padded[widest - 1 :], sliding_window_view(padded, widest, axis=0)
        staying[:widest] = terms[0]
        for j in range(1, len(needed)):
            size, likely = needed[j], terms[j, : widths[j]]
            if problems == 1:
                staying[:size, 0] = np.convolve(staying[:size, 0], likely[:, 0])[:size]
            else:
                earlier = windows[:size, :, widest - widths[j] :]
                staying[:size] = np.einsum("npw,wp->np", earlier, likely[::-1])
            if j % stride == 0:
                peak = staying[:size].max(axis=0)
                staying[:size] /= peak
                log_total += np.log(peak)
        return (log_total + np.log(staying.sum(axis=0))).reshape(means.shape[:-1])

    def worth(self, means: Floats) -> Floats:
        return np.apply_along_axis(self._worth, -1, means)

    def _worth(self, means: Floats) -> Floats:
        """At each bin, join the counts that got there with their chances of staying undetected."""
        terms, widths, _ = self._poisson_terms(means[:, None])
        likely = [own[:width, 0] for own, width in zip(terms, widths, strict=True)]
        arriving = [np.ones(1)]
        for own, size in zip(likely, self.needed, strict=True):
            carried = np.convolve(arriving[-1], own)[:size]
            arriving.append(carried / carried.max())
        worth, onward = np.empty(len(means)), np.ones(self.needed[-1])
        for j in reversed(range(len(means))):
            counts, onward = arriving[j + 1], np.append(onward[: self.needed[j]], 0)
            loss = onward[:-1] - onward[1:]
            worth[j] = counts @ loss[: len(counts)] / (counts @ onward[: len(counts)])
            onward = np.convolve(onward[::-1], likely[j])[: len(onward)][::-1]
            onward /= onward[0]
        return worth

    def _poisson_terms(self, means: Floats) -> tuple[Floats, list[int], Floats]:
        """For means by bin and problem: P(m) by bin, m and problem, each over its largest; how
        many of each bin's terms matter; and for each problem, the log of all that was divided."""
        means = np.maximum(means, np.finfo(float).tiny)
        # Larger counts have under 1e-17 of the chance, and only help a detection.
        largest = means.max(axis=1)
        widths = np.minimum(largest + 8 * np.sqrt(largest) + 12, self.needed).astype(np.int64)
        m, log_means = np.arange(widths.max()), np.log(means)
        log_factorials = special.gammaln(m + 1)
        mode = np.minimum(means, widths[:, None] - 1).astype(np.int64)
        log_largest = mode * log_means - log_factorials[mode]
        log_terms = m[:, None] * log_means[:, None] - log_factorials[:, None] - log_largest[:, None]
        log_terms[m >= widths[:, None]] = -np.inf
        return np.exp(log_terms), widths.tolist(), (log_largest - means).sum(axis=0)
