"""What both Robbins-Monro schedules share: the target, the trace, and finding a start."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from estlimits._tools.units import RATE_DENSITY
from estlimits.doubts import Doubt
from estlimits.limits.result import NoLimit, Trace
from estlimits.limits.robbins_monro.trials import Tally, TrialRunner

_FEWEST_SIGNALS = 1e-6
_MOST_SIGNALS = 2e4


class Target(NamedTuple):
    """The chance of no detection at the limit, and its error if it had to be measured."""

    probability: float
    error: float
    confidence: float

    @property
    def gentlest_slope(self) -> float:
        """−dP/d ln R where one signal is a detection; tests that need several are steeper."""
        return -self.probability * math.log(1 - self.confidence)

    @property
    def smallest_batch(self) -> int:
        return math.ceil(25 / min(self.probability, self.confidence))

    def variance(self, trials: float) -> float:
        """Of the measured fraction less the target."""
        return self.probability * (1 - self.probability) / trials + self.error**2


class Root(NamedTuple):
    """The rate at which the chance of no detection meets its target."""

    rate: float
    relative_error: float
    slope: float  # −dP/d ln R
    target: Target
    doubts: tuple[Doubt, ...] = ()


@dataclass
class Walk:
    """The steps that a schedule has taken."""

    runner: TrialRunner
    steps: list[tuple[int, float, float]] = field(default_factory=list)
    noise_only_trials: int = 0

    @property
    def trace(self) -> Trace | None:
        if not self.steps:
            return None
        trials, rates, estimates = zip(*self.steps, strict=True)
        return Trace(trials, np.array(rates) * RATE_DENSITY, np.array(estimates) * RATE_DENSITY)

    @property
    def highest_rate(self) -> float:
        experiment = self.runner.experiment
        return max(_MOST_SIGNALS, 10 * experiment.noise_pool.mean) / experiment.signal_pool.mean

    def record(self, rate: float, estimate: float) -> None:
        self.steps.append((self.runner.used - self.noise_only_trials, rate, estimate))

    def expect(self, target: Target, tolerance: float) -> None:
        """Begin the walk proper, and set the progress bar's end."""
        self.noise_only_trials = self.runner.used
        needed = target.variance(1) / (target.gentlest_slope * tolerance) ** 2
        self.runner.bar.total = min(self.runner.used + int(1.05 * needed), self.runner.max_trials)

    def out_of_trials(self, detail: str) -> NoLimit:
        return NoLimit(
            "not-converged",
            f"after {self.runner.used} trials {detail}; raise max_trials or the tolerance",
        )

    def find_start(self, target: Target, guess: float | None) -> float:
        """A rate near the root: stride until the target is straddled, then halve."""
        exposure = self.runner.experiment.signal_pool.mean
        lowest, highest = _FEWEST_SIGNALS / exposure, self.highest_rate
        rate = min(max(3 / exposure if guess is None else guess, lowest), highest)
        below = above = None
        while below is None or above is None or above > 1.05 * below:
            tally = self._measure(rate, target)
            too_low = tally.fraction > target.probability
            spread = math.sqrt(target.variance(tally.trials))
            is_close = abs(tally.fraction - target.probability) < 1.5 * spread
            below, above = (rate, above) if too_low else (below, rate)
            if below is not None and above is not None:
                if is_close:
                    return rate
                rate = math.sqrt(below * above)
            elif too_low and rate >= highest:
                raise NoLimit(
                    "threshold-unreachable",
                    f"the test misses too often even with {rate * exposure:.0f} signals "
                    "in a zero-lag",
                )
            elif not too_low and rate <= lowest:
                raise noise_dominated()
            else:
                rate = min(rate * 3, highest) if too_low else max(rate / 3, lowest)
        return rate

    def _measure(self, rate: float, target: Target) -> Tally:
        if self.runner.remaining <= 0:
            raise self.out_of_trials("the limit was not yet bracketed")
        tally = self.runner.run(rate, target.smallest_batch, target.probability)
        self.record(rate, rate)
        return tally


def noise_dominated() -> NoLimit:
    return NoLimit(
        "noise-dominated",
        "noise alone is a detection so often that even a rate of zero would be excluded",
    )
