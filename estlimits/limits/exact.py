"""The exact solver. In the bins of a region, a trial's counts are independent Poisson variables.

Arrays here have the bins along their last axis; any axes before it hold separate problems.
"""

import math
from dataclasses import dataclass

import numpy as np
from astropy.units import Quantity
from numpy.typing import ArrayLike
from scipy import special

from estlimits._tools.arrays import Floats
from estlimits.limits.criteria import Criterion
from estlimits.measurements import Background
from estlimits.rate_density.signals import Signals
from estlimits.significance.region import Rule

_RELATIVE_PRECISION = 1e-12


@dataclass(frozen=True, eq=False)
class BinMeans:
    """At a rate density R, the mean count in bin j is `noise[j]` + R × `exposure[j]`."""

    rule: Rule
    noise: Floats
    exposure: Floats

    @classmethod
    def between(
        cls, cuts: Floats, rule: Rule, background: Background, livetime: Quantity, signals: Signals
    ) -> "BinMeans":
        """`cuts` falls. Its first entries may be NaN, for cuts that nothing reaches."""
        noise = np.diff(background.noise_from(cuts, livetime), prepend=0.0)
        return cls(rule, noise, np.diff(signals.exposure_from(cuts), prepend=0.0))

    def log_no_detection(self, rate: ArrayLike) -> Floats:
        return self.rule.log_no_detection(self.noise + np.asarray(rate)[..., None] * self.exposure)

    def solve(self, confidence: float, relative: bool) -> Floats:
        """The limit: infinite if no signal falls in a bin, and 0 if noise alone excludes all."""
        log_noise_only = self.log_no_detection(0.0)
        log_target = math.log1p(-confidence) + (log_noise_only if relative else 0.0)
        to_lose = log_noise_only - log_target
        total = self.exposure.sum(axis=-1)
        solvable = (total > 0) & (to_lose > 0)
        to_lose, exposure = np.where(solvable, to_lose, 1.0), np.where(solvable, total, 1.0)

        # The limit lies between two simple ones. In the first, every signal is a detection. In
        # the second, a detection takes as many signals as it ever can.
        low = to_lose / exposure * (1 - 1e-9)
        high = special.gammainccinv(self.rule.most_events, np.exp(-to_lose)) / exposure * (1 + 1e-9)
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

    def signal_worth(self, rate: ArrayLike) -> Floats:
        """For each bin, how much one more signal there helps a detection."""
        return self.rule.worth(self.noise + np.asarray(rate)[..., None] * self.exposure)


def exact_limit(
    background: Background, signals: Signals, criterion: Criterion, confidence: float
) -> float:
    region = criterion.region
    if region is None or not len(region.cuts):
        return math.inf
    bins = BinMeans.between(region.cuts, region.rule, background, criterion.livetime, signals)
    return float(bins.solve(confidence, criterion.relative))
