"""The Robbins-Monro driver: the rate at which a test misses with a given probability."""

import math
from dataclasses import dataclass
from numbers import Integral, Real

from estlimits._tools.errors import InputError, require_choice
from estlimits._tools.units import RATE_DENSITY, QuantityLike, as_rate_density
from estlimits.limits.result import NoLimit
from estlimits.limits.robbins_monro.averaged_schedule import averaged_schedule
from estlimits.limits.robbins_monro.paper_schedule import paper_schedule
from estlimits.limits.robbins_monro.trials import NO_TRIALS, TrialRunner
from estlimits.limits.robbins_monro.walk import Search, Solution, Target

SCHEDULES = {"averaged": averaged_schedule, "paper": paper_schedule}
MAX_TRIALS = 10**11
TOLERANCE_RANGE = (1e-5, 0.5)


@dataclass(frozen=True, kw_only=True)
class RobbinsMonro:
    """Settings of the default solver.

    Attributes
    ----------
    tolerance : the relative standard error at which it stops.
    schedule : "averaged", or "paper" for the step R₁/n of arXiv:1811.01297.
    start : a first guess. None is needed.
    max_trials : where it gives up, with the status "not-converged".
    """

    tolerance: float = 0.003
    schedule: str = "averaged"
    start: QuantityLike | None = None
    max_trials: int = 10_000_000

    def __post_init__(self) -> None:
        require_choice("schedule", self.schedule, SCHEDULES)
        low, high = TOLERANCE_RANGE
        if not isinstance(self.tolerance, Real) or not low <= self.tolerance <= high:
            raise InputError(
                f"tolerance must lie between {low:g} and {high:g}, but is {self.tolerance!r}"
            )
        if not isinstance(self.max_trials, Integral) or not 1 <= self.max_trials <= MAX_TRIALS:
            raise InputError(
                f"max_trials must be a whole number from 1 to {MAX_TRIALS:.0e}, "
                f"but is {self.max_trials!r}"
            )
        if self.start is not None:
            as_rate_density(self.start)


def solve(search: Search, settings: RobbinsMonro, confidence: float) -> Solution:
    """Raises NoLimit where there is none; `search` keeps the trace either way."""
    target = _target(search.runner, settings.tolerance, confidence)
    start = (
        None if settings.start is None else as_rate_density(settings.start).to_value(RATE_DENSITY)
    )
    search.expect(target, settings.tolerance)
    return SCHEDULES[settings.schedule](search, target, settings.tolerance, start)


def _target(runner: TrialRunner, tolerance: float, confidence: float) -> Target:
    miss = 1 - confidence
    experiment = runner.experiment
    if not experiment.criterion.relative or experiment.noise_pool.mean == 0:
        return Target(miss, 0.0, confidence)
    # ln P falls by at least ln(1/miss) for each unit of ln R, so this costs half the tolerance.
    wanted = tolerance * -math.log(miss) / 2
    noise_only = NO_TRIALS
    while True:
        noise_only = noise_only.plus(runner.run(0.0, max(1000, int(noise_only.trials / 2)), 0.0))
        quiet = noise_only.fraction
        if quiet and (error := math.sqrt((1 - quiet) / noise_only.undetected)) <= wanted:
            return Target(miss * quiet, miss * quiet * error, confidence)
        if runner.remaining <= 0:
            raise NoLimit(
                "not-converged",
                f"only {noise_only.undetected:.0f} of {noise_only.trials:.0f} noise-only trials "
                "were less significant than the zero-lag, too few for an observed limit; raise "
                'max_trials or the tolerance, or use solver = "exact"',
            )
