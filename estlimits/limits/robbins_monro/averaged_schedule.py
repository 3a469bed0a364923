"""The default schedule: batched steps in ln R, with Polyak-Ruppert averaging."""

import math

from estlimits.limits.robbins_monro.trials import NO_TRIALS, Tally
from estlimits.limits.robbins_monro.walk import Root, Target, Walk

_BURN_IN_STEPS = 4
_FEWEST_AVERAGED_STEPS = 4
_LARGEST_STEP = 0.5
# The error is divided by the slope, so it is only as good as the slope is.
_SLOPE_TOLERANCE = 0.1


def averaged_schedule(walk: Walk, target: Target, tolerance: float, start: float | None) -> Root:
    runner = walk.runner
    log_rate = math.log(walk.find_start(target, start))
    log_highest = math.log(walk.highest_rate)
    averaged = everything = NO_TRIALS
    log_rate_sum, step, batch = 0.0, 0, target.smallest_batch
    state = "the steps had not yet settled"

    while runner.remaining > 0:
        step += 1
        rate = math.exp(log_rate)
        tally = runner.run(rate, batch, target.probability)
        everything = everything.plus(tally)
        estimate = rate
        if step > _BURN_IN_STEPS:
            averaged = averaged.plus(tally)
            log_rate_sum += log_rate * tally.trials
            slope, slope_error = _slope(averaged)
            usable_slope = slope if slope > 3 * slope_error else target.gentlest_slope
            # The mean of the iterates, moved by what their own trials say is left to go.
            correction = (averaged.fraction - target.probability) / usable_slope
            estimate = math.exp(log_rate_sum / averaged.trials + _clipped(correction))
            error = math.sqrt(target.variance(averaged.trials)) / usable_slope
            slope_is_known = slope_error < _SLOPE_TOLERANCE * slope
            has_settled = (
                step >= _BURN_IN_STEPS + _FEWEST_AVERAGED_STEPS and abs(correction) < 3 * error
            )
            if error <= tolerance and slope_is_known and has_settled:
                walk.record(rate, estimate)
                return Root(estimate, error, slope, target)
            if error > tolerance:
                state = (
                    f"the standard error was {error:.2%}, above the tolerance of {tolerance:.2%}"
                )
            else:
                state = "the steps had not settled, or the test hardly responds to the rate"
            to_go = averaged.trials * (1.02 * (error / tolerance) ** 2 - 1)
            batch = int(min(averaged.trials / 3, max(to_go, averaged.trials / 20)))
            batch = max(batch, target.smallest_batch)
        walk.record(rate, estimate)

        gain = 1 / (math.sqrt(step) * max(_slope(everything)[0], target.gentlest_slope))
        log_rate = min(
            log_rate + _clipped(gain * (tally.fraction - target.probability)), log_highest
        )
    raise walk.out_of_trials(state)


def _slope(tally: Tally) -> tuple[float, float]:
    """−dP/d ln R and its standard error."""
    mean = tally.score / tally.trials
    return -mean, math.sqrt(max(tally.score_squared / tally.trials - mean**2, 0) / tally.trials)


def _clipped(step: float) -> float:
    return min(max(step, -_LARGEST_STEP), _LARGEST_STEP)
