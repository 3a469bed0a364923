"""The exact solver. In a stacking test's bins, a trial's counts are independent Poisson variables.

Arrays here have the bins along their last axis; any axes before it hold separate problems.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike
from scipy import special

from estlimits._tools.arrays import Floats, Ints
from estlimits.limits.pools import Signals
from estlimits.limits.robbins_monro.trials import Criterion
from estlimits.measurements import Background

_RELATIVE_PRECISION = 1e-12


@dataclass(frozen=True, eq=False)
class BinMeans:
    """Bin j's mean count is `noise[j]` + R × `exposure[j]`.

    There is a detection if, for any j, bins 0…j together hold `needed[j]` events.
    """

    needed: Ints
    noise: Floats
    exposure: Floats

    @classmethod
    def between(
        cls, cuts: Floats, needed: Ints, background: Background, ratio: float, signals: Signals
    ) -> "BinMeans":
        """`cuts` falls. Its first entries may be NaN, for cuts that nothing reaches."""
        unreachable = np.isnan(cuts)
        weight = np.where(
            unreachable, 0, background.weight_from(np.where(unreachable, np.inf, cuts))
        )
        noise = np.diff(ratio * weight, prepend=0.0)
        return cls(needed, noise, np.diff(signals.exposure_from(cuts), prepend=0.0))

    def log_no_detection(self, rate: ArrayLike) -> Floats:
        means = self.noise + np.asarray(rate)[..., None] * self.exposure
        return log_no_detection(means, self.needed)

    def solve(self, confidence: float, relative: bool) -> Floats:
        """The limit: infinite if no signal falls in a bin, and 0 if noise alone excludes all."""
        log_noise_only = self.log_no_detection(0.0)
        log_target = math.log1p(-confidence) + (log_noise_only if relative else 0.0)
        to_lose = log_noise_only - log_target
        total = self.exposure.sum(axis=-1)
        solvable = (total > 0) & (to_lose > 0)
        to_lose, exposure = np.where(solvable, to_lose, 1.0), np.where(solvable, total, 1.0)

        # No limit is tighter than if every signal were a detection, or looser than if only
        # the last bin's count of signals were.
        low = to_lose / exposure * (1 - 1e-9)
        high = special.gammainccinv(self.needed[-1], np.exp(-to_lose)) / exposure * (1 + 1e-9)
        at_low, at_high = (self.log_no_detection(end) - log_target for end in (low, high))
        # Regula falsi, Illinois variant. ln P is nearly straight in R, so a few steps do.
        for _ in range(200):
            gap = np.where(solvable & (at_low != at_high), at_low - at_high, np.inf)
            rate = high + at_high * (high - low) / gap
            at_rate = self.log_no_detection(rate) - log_target
            if np.all(np.abs(rate - high) <= _RELATIVE_PRECISION * rate):
                break
            crossed = at_rate * at_high < 0
            low, at_low = np.where(crossed, high, low), np.where(crossed, at_high, at_low / 2)
            high, at_high = rate, at_rate
        else:
            raise RuntimeError("the exact solver did not converge")
        return np.where(solvable, rate, np.where(total > 0, 0.0, np.inf))

    def signal_worth(self, rate: float) -> Floats:
        """−∂ ln P / ∂ mean for each bin: how much one more signal there helps a detection."""
        means = self.noise + rate * self.exposure
        step = 1e-6
        nudged = log_no_detection(means + step * np.eye(len(means)), self.needed)
        return (log_no_detection(means, self.needed) - nudged) / step


def exact_limit(
    background: Background, signals: Signals, criterion: Criterion, confidence: float
) -> float:
    region = criterion.region
    if region is None or not len(region.cuts):
        return math.inf
    ratio = background.ratio(criterion.livetime)
    bins = BinMeans.between(region.cuts, region.needed, background, ratio, signals)
    return float(bins.solve(confidence, criterion.relative))


def log_no_detection(means: Floats, needed: Ints) -> Floats:
    """ln P(no detection). Rescaled at each bin, as P itself can be e^-1000 under CLs."""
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
