"""The exact solver. In the bins of a region, a trial's counts are independent Poisson variables.

Arrays here have the bins along their last axis; any axes before it hold separate problems.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from astropy.units import Quantity
from numpy.typing import ArrayLike
from scipy import special

from estlimits._tools.arrays import Floats
from estlimits.limits.criteria import Criterion
from estlimits.measurements import Background
from estlimits.population.weighted_injections import WeightedInjections
from estlimits.significance.region import Rule

_LAST_STEP = 1e-9
_MARGIN = 1e-8
_LEAST_FRACTION = 1e-12


class Means(Protocol):
    """The mean counts in a region's bins at any rate, with or without systematic errors."""

    def log_no_detection(self, rate: ArrayLike) -> Floats:
        """Return ln P(no detection) at each rate density."""

    def solve(self, confidence: float, relative: bool) -> Any:
        """Solve P(no detection | R) = 1 − confidence for R."""


@dataclass(frozen=True, eq=False)
class BinMeans:
    """The mean counts in a region's bins, from which the limit follows without simulation.

    At a rate density R, the mean count in bin j is `noise[j]` + R × `exposure[j]`.
    """

    rule: Rule
    noise: Floats
    exposure: Floats

    @classmethod
    def between(
        cls,
        cuts: Floats,
        rule: Rule,
        background: Background,
        livetime: Quantity,
        signals: WeightedInjections,
    ) -> "BinMeans":
        """Add up the noise and the exposure between neighbouring cuts.

        `cuts` falls. Its first entries may be NaN, for cuts that nothing reaches.
        """
        noise = np.diff(background._noise_from(cuts, livetime), prepend=0.0)
        return cls(rule, noise, np.diff(signals.exposure_from(cuts), prepend=0.0))

    def log_no_detection(self, rate: ArrayLike) -> Floats:
        """Return ln P(no detection) at each rate density."""
        return self.rule.log_no_detection(self.noise + np.asarray(rate)[..., None] * self.exposure)

    def solve(self, confidence: float, relative: bool, last_step: float = _LAST_STEP) -> Floats:
        """Solve P(no detection | R) = 1 − confidence for R.

        With `relative`, P is first divided by its value at R = 0 (CLs). The limit is infinite if no
        signal falls in a bin, and 0 if noise alone excludes all.

        The search ends with a relative step below `last_step`. The error is far smaller still.
        """
        log_noise_only = self.rule.log_no_detection(self.noise)
        log_target = math.log1p(-confidence) + (log_noise_only if relative else 0.0)
        to_lose = log_noise_only - log_target
        total = self.exposure.sum(axis=-1)
        solvable = (total > 0) & (to_lose > 0)
        to_lose = np.where(solvable, to_lose, 1.0)

        def excess(log_rate: Floats) -> Floats:
            """What signals take from ln P goes nearly as a power of R, so this is near a line."""
            lost = log_noise_only - self.log_no_detection(np.exp(log_rate))
            return np.log(np.maximum(lost, np.finfo(float).tiny) / to_lose)

        # At the least limit that there can be, every signal is a detection.
        low = np.log(to_lose / np.where(solvable, total, 1.0)) - _MARGIN
        high = np.log(np.where(solvable, self._upper_bracket(log_target, to_lose), 1.0)) + _MARGIN
        log_rate = find_zero(excess, low, np.where(solvable, high, low), last_step)
        return np.where(solvable, np.exp(log_rate), np.where(total > 0, 0.0, np.inf))

    def _upper_bracket(self, log_target: ArrayLike, to_lose: Floats) -> Floats:
        """Find a rate at which the count within some one bin's cut is enough by itself."""
        enough = self.rule.enough
        events = np.arange(1, enough.max() + 1)
        with_noise = special.gammainccinv(events, math.exp(np.min(log_target)))[enough - 1]
        alone = special.gammainccinv(events, math.exp(-to_lose.max()))[enough - 1]
        signals = np.minimum(with_noise - np.cumsum(self.noise, axis=-1), alone)
        exposure = np.cumsum(self.exposure, axis=-1)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(exposure > 0, signals / exposure, np.inf).min(axis=-1)

    def signal_gradient(self, rate: ArrayLike) -> Floats:
        """Say for each bin how much one more signal there helps a detection."""
        return self.rule.gradient(self.noise + np.asarray(rate)[..., None] * self.exposure)


def median_rate(with_ties: Means, without_ties: Means) -> Floats:
    """Find the rate at which the observed outcome is the median one, with a tie counted half.

    The two regions hold the zero-lags that are as significant or more, and those that are more so.
    The rate is 0 if noise alone is past the median, and infinite if no signal beats the outcome.
    """

    def excess(rate: Floats) -> Floats:
        """Say how far the chance of beating the outcome lies above one half."""
        below = np.exp(with_ties.log_no_detection(rate))
        below_or_tied = np.exp(without_ties.log_no_detection(rate))
        return 0.5 - (below + below_or_tied) / 2

    # The answer lies between the rates at which ties count in full, and not at all.
    low = np.asarray(with_ties.solve(0.5, relative=False))
    high = np.asarray(without_ties.solve(0.5, relative=False))
    is_zero = excess(np.zeros_like(high)) >= 0
    is_solvable = ~is_zero & np.isfinite(high)
    high = np.where(is_solvable, high, 1.0)
    low = np.where(is_solvable, np.clip(low, _LEAST_FRACTION * high, high), 1.0)
    log_rate = find_zero(lambda x: excess(np.exp(x)), np.log(low), np.log(high))
    return np.select([is_zero, is_solvable], [0.0, np.exp(log_rate)], np.inf)


def find_zero(
    rising: Callable[[Floats], Floats], low: Floats, high: Floats, last_step: float = _LAST_STEP
) -> Floats:
    """Find the zeros of many rising functions at once, each between its `low` and `high`.

    Secant steps from `high`, and halving where one would leave the bracket.
    """
    before = high
    at_before = rising(high)
    now = np.maximum(high - np.abs(at_before) / 2 - _MARGIN, (low + high) / 2)
    is_open = np.ones(np.shape(now), bool)
    for _ in range(200):
        at_now = rising(now)
        is_below = at_now < 0
        low = np.where(is_below, now, low)
        high = np.where(is_below, high, now)
        with np.errstate(divide="ignore", invalid="ignore"):
            following = now - at_now * (now - before) / (at_now - at_before)
        is_inside = (following >= low) & (following <= high)
        following = np.where(is_inside, following, (low + high) / 2)
        following = np.where(is_open, following, now)
        is_open &= np.abs(following - now) > last_step
        if not is_open.any():
            return following
        before = now
        at_before = at_now
        now = following
    raise RuntimeError("the exact solver did not converge")


def exact_limit(
    background: Background, signals: WeightedInjections, criterion: Criterion, confidence: float
) -> float:
    """Find the limit in Gpc⁻³ yr⁻¹; infinite if the criterion has no region within reach."""
    region = criterion.region
    if region is None or not len(region.cuts):
        return math.inf
    bins = BinMeans.between(region.cuts, region.rule, background, criterion.livetime, signals)
    return float(bins.solve(confidence, criterion.relative))
