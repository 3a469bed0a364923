"""The Robbins-Monro driver: the rate at which a test misses with a given probability."""

import math

from estlimits._tools.units import RATE_DENSITY, as_rate_density
from estlimits.limits.result import NoLimit
from estlimits.limits.robbins_monro.averaged_schedule import averaged_schedule
from estlimits.limits.robbins_monro.paper_schedule import paper_schedule
from estlimits.limits.robbins_monro.settings import RobbinsMonro
from estlimits.limits.robbins_monro.trials import NO_TRIALS, TrialRunner
from estlimits.limits.robbins_monro.walk import Root, Target, Walk


def find_root(walk: Walk, settings: RobbinsMonro, confidence: float) -> Root:
    """Raises NoLimit where there is none; `walk` keeps the trace either way."""
    start = (
        None if settings.start is None else as_rate_density(settings.start).to_value(RATE_DENSITY)
    )
    schedule = paper_schedule if settings.schedule == "paper" else averaged_schedule
    with walk.runner.bar:
        target = _target(walk.runner, settings.tolerance, confidence)
        walk.expect(target, settings.tolerance)
        return schedule(walk, target, settings.tolerance, start)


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
