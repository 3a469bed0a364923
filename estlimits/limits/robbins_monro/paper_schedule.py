"""The paper's schedule, R_{n+1} = R_n + (R_1 / n) (F − target), one trial to a step.

Its step is too small to forget its start, so its error is measured by trials at its last value.
"""

import math

import numpy as np

from estlimits._tools.arrays import Floats
from estlimits.doubts import Doubt
from estlimits.limits.result import NoLimit
from estlimits.limits.robbins_monro.averaged_schedule import averaged_schedule
from estlimits.limits.robbins_monro.trials import Experiment
from estlimits.limits.robbins_monro.walk import Root, Target, Walk
from estlimits.measurements import ZeroLagBatch

_START_TOLERANCE = 0.03
_CHECKING_SHARE = 0.2
_LARGEST_OFFSET = 0.1
_SMALLEST_FRACTION_OF_START = 1e-6


def paper_schedule(walk: Walk, target: Target, tolerance: float, start: float | None) -> Root:
    runner, experiment = walk.runner, walk.runner.experiment
    if start is None:
        start = averaged_schedule(walk, target, _START_TOLERANCE, None).rate
    first = rate = start
    if first > walk.highest_rate:
        raise NoLimit("not-converged", "the start is far too high for the paper's schedule")
    wanted = max(int(target.variance(1) / (target.gentlest_slope * tolerance) ** 2), 5000)
    steps = min(wanted, int(runner.remaining * (1 - _CHECKING_SHARE)))
    step = 1
    while step <= steps:
        size = experiment.chunks(rate + first, min(max(1, step // 8), steps + 1 - step))[0]
        rng = np.random.default_rng(runner.next_seed(size))
        gains = first / np.arange(step, step + size)
        floor = first * _SMALLEST_FRACTION_OF_START
        rate = run_steps(experiment, rng, rate, gains, target.probability, floor)
        step += size
        walk.record(rate, rate)
        runner.bar.update(size)

    checks = max(int(steps * _CHECKING_SHARE), 20 * target.smallest_batch)
    if min(checks, runner.remaining) < 4 * target.smallest_batch:
        raise walk.out_of_trials("too few were left to check the last value")
    tally = runner.run(rate, checks, target.probability)
    slope = max(-tally.score / tally.trials, target.gentlest_slope / 2)
    offset = (tally.fraction - target.probability) / slope
    error = math.sqrt(offset**2 + target.variance(tally.trials) / slope**2)
    side = "below" if offset > 0 else "above"
    if abs(offset) > max(_LARGEST_OFFSET, 3 * math.sqrt(error**2 - offset**2)):
        raise NoLimit(
            "not-converged",
            f"the paper's schedule ended well {side} the limit, at {rate:.4g} Gpc-3 yr-1, where "
            f"{tally.fraction:.1%} of trials go undetected and not {target.probability:.1%}; "
            'use schedule = "averaged"',
        )
    message = "the paper's schedule remembers its start, and its error is above the tolerance"
    doubts = (Doubt("paper-schedule", message, "either"),) if error > tolerance else ()
    return Root(rate, error, slope, target, doubts)


def run_steps(
    experiment: Experiment,
    rng: np.random.Generator,
    rate: float,
    gains: Floats,
    target: float,
    floor: float,
) -> float:
    """The rate after one step for each gain: just what one trial at a time would give.

    Signals are drawn at the highest rate that these steps could reach, each with the rate above
    which it exists. The path is guessed, and the trials that it changes are judged again, until
    it stands still. A trial depends only on those before it, so that must happen.
    """
    ceiling = rate + gains.sum() * (1 - target)
    zerolags, signal_count = experiment.draw(rng, ceiling, len(gains))
    exists_above = np.zeros(len(zerolags.trial))
    exists_above[:signal_count] = rng.uniform(0, ceiling, signal_count)

    path = np.full(len(gains) + 1, rate)
    undetected = np.zeros(len(gains))
    judged_with = np.full(len(gains), -1)
    while True:
        present = exists_above < path[zerolags.trial]
        counts = np.bincount(zerolags.trial[present], minlength=len(gains))
        changed = counts != judged_with
        if not changed.any():
            return float(path[-1])
        chosen = present & changed[zerolags.trial]
        renumbered = (np.cumsum(changed) - 1)[zerolags.trial[chosen]]
        again = ZeroLagBatch(
            zerolags.statistic[chosen], renumbered, int(changed.sum()), zerolags.livetime
        )
        undetected[changed], judged_with = ~experiment.detects(again), counts
        free = rate + np.cumsum(gains * (undetected - target))
        path[1:] = free + np.maximum.accumulate(np.maximum(floor - free, 0))
