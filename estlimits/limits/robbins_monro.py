"""The solver for any test: it steps the rate until the test misses with the wanted probability.

The paper's schedule is R_{n+1} = R_n + (R_1 / n) (F − target), one trial to a step. That step is
too small to forget its start, so its error is measured by trials at its last value. The default
schedule takes batched steps in ln R, with Polyak-Ruppert averaging.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from estlimits._tools.arrays import Floats
from estlimits._tools.units import RATE_DENSITY, as_rate_density
from estlimits.doubts import Doubt
from estlimits.limits.criteria import RobbinsMonro
from estlimits.limits.result import NoLimit, Trace
from estlimits.limits.trials import NO_TRIALS, Experiment, TrialCounts, TrialRunner
from estlimits.measurements import ZeroLagBatch

_BURN_IN_STEPS = 4
_FEWEST_AVERAGED_STEPS = 4
_LARGEST_STEP = 0.5
# The error is divided by the slope, so it is only as good as the slope is.
_SLOPE_TOLERANCE = 0.1
_START_TOLERANCE = 0.03
_CHECKING_SHARE = 0.2
_LARGEST_OFFSET = 0.1
_SMALLEST_FRACTION_OF_START = 1e-6


class Target(NamedTuple):
    """The chance of no detection at the limit, and its error if it had to be measured."""

    probability: float
    error: float
    confidence: float

    @property
    def gentlest_slope(self) -> float:
        """Return −dP/d ln R if one signal is a detection. Needing several makes it steeper."""
        return -self.probability * math.log(1 - self.confidence)

    @property
    def smallest_batch(self) -> int:
        """Count the trials that should hold about 25 of the rarer outcome."""
        return math.ceil(25 / min(self.probability, self.confidence))

    def variance(self, trials: float) -> float:
        """Return the variance of the gap between the target and a fraction of these trials."""
        return self.probability * (1 - self.probability) / trials + self.error**2


class Root(NamedTuple):
    """The rate at which the chance of no detection meets its target."""

    rate: float
    relative_error: float
    slope: float  # −dP/d ln R
    target: Target
    doubts: tuple[Doubt, ...] = ()


class _Step(NamedTuple):
    """One step of a schedule: the trials so far, the rate tried, and the best estimate."""

    trials: int
    rate: float
    estimate: float


@dataclass
class Iterates:
    """The rates that a schedule has stepped through, and the runner of its trials."""

    runner: TrialRunner
    steps: list[_Step] = field(default_factory=list)
    noise_only_trials: int = 0

    @property
    def trace(self) -> Trace | None:
        if not self.steps:
            return None
        trials, rates, estimates = zip(*self.steps, strict=True)
        return Trace(trials, np.array(rates) * RATE_DENSITY, np.array(estimates) * RATE_DENSITY)

    def record(self, rate: float, estimate: float) -> None:
        """Add a step to the trace."""
        trials = self.runner.used - self.noise_only_trials
        self.steps.append(_Step(trials, rate, estimate))

    def expect(self, target: Target, tolerance: float) -> None:
        """Mark the end of the noise-only trials, and set the progress bar's end."""
        self.noise_only_trials = self.runner.used
        needed = target.variance(1) / (target.gentlest_slope * tolerance) ** 2
        self.runner.bar.total = min(self.runner.used + int(1.05 * needed), self.runner.max_trials)

    def out_of_trials(self, detail: str) -> NoLimit:
        """Make the error for a spent budget. `detail` says how far the solver had come."""
        return NoLimit(
            "not-converged",
            f"after {self.runner.used} trials {detail}; raise max_trials or the tolerance",
        )

    def find_start(self, target: Target, guess: float | None) -> float:
        """Find a rate near the root: stride until the target is straddled, and then bisect."""
        lowest, first_guess, highest = self.runner.experiment.span
        if guess is None:
            guess = first_guess
        rate = min(max(guess, lowest), highest)
        below = None
        above = None
        while below is None or above is None or above > 1.05 * below:
            counts = self._measure(rate, target)
            is_too_low = counts.fraction > target.probability
            if is_too_low:
                below = rate
            else:
                above = rate

            if below is not None and above is not None:
                spread = math.sqrt(target.variance(counts.trials))
                if abs(counts.fraction - target.probability) < 1.5 * spread:
                    return rate
                rate = math.sqrt(below * above)
            elif is_too_low:
                if rate >= highest:
                    raise NoLimit("threshold-unreachable", self.runner.experiment.too_weak(rate))
                rate = min(rate * 3, highest)
            else:
                if rate <= lowest:
                    raise noise_dominated()
                rate = max(rate / 3, lowest)
        return rate

    def _measure(self, rate: float, target: Target) -> TrialCounts:
        """Run the smallest useful batch of trials at one rate, and record the step."""
        if self.runner.remaining <= 0:
            raise self.out_of_trials("the limit was not yet bracketed")
        counts = self.runner.run(rate, target.smallest_batch, target.probability)
        self.record(rate, rate)
        return counts


def noise_dominated() -> NoLimit:
    """Make the error for a criterion that noise alone meets too often to leave a limit."""
    return NoLimit(
        "noise-dominated",
        "noise alone is a detection so often that even a rate of zero would be excluded",
    )


def averaged_schedule(
    iterates: Iterates, target: Target, tolerance: float, start: float | None
) -> Root:
    """Step ln R by (F − target) / (slope √n) after each batch of trials, and average the steps.

    F is the share of the batch with no detection. It stops once the average has settled, and its
    standard error is within `tolerance`.
    """
    runner = iterates.runner
    log_rate = math.log(iterates.find_start(target, start))
    log_highest = math.log(runner.experiment.span.highest)
    all_counts = NO_TRIALS
    averaged = NO_TRIALS  # the trials after the burn-in
    log_rate_sum = 0.0
    step = 0
    batch = target.smallest_batch
    shortfall = "the steps had not yet settled"

    while runner.remaining > 0:
        step += 1
        rate = math.exp(log_rate)
        counts = runner.run(rate, batch, target.probability)
        all_counts = all_counts.plus(counts)
        if step <= _BURN_IN_STEPS:
            iterates.record(rate, rate)
        else:
            averaged = averaged.plus(counts)
            log_rate_sum += log_rate * counts.trials
            slope, slope_error = _slope(averaged)
            usable_slope = slope if slope > 3 * slope_error else target.gentlest_slope
            # The mean of the iterates, moved by what their own trials say is left to go.
            correction = (averaged.fraction - target.probability) / usable_slope
            estimate = math.exp(log_rate_sum / averaged.trials + _clipped(correction))
            error = math.sqrt(target.variance(averaged.trials)) / usable_slope
            iterates.record(rate, estimate)

            slope_is_known = slope_error < _SLOPE_TOLERANCE * slope
            has_enough_steps = step >= _BURN_IN_STEPS + _FEWEST_AVERAGED_STEPS
            has_settled = has_enough_steps and abs(correction) < 3 * error
            if error <= tolerance and slope_is_known and has_settled:
                return Root(estimate, error, slope, target)
            if error > tolerance:
                shortfall = (
                    f"the standard error was {error:.2%}, above the tolerance of {tolerance:.2%}"
                )
            else:
                shortfall = "the steps had not settled, or the test hardly responds to the rate"

            trials_to_go = averaged.trials * (1.02 * (error / tolerance) ** 2 - 1)
            batch = int(min(averaged.trials / 3, max(trials_to_go, averaged.trials / 20)))
            batch = max(batch, target.smallest_batch)

        overall_slope, _ = _slope(all_counts)
        gain = 1 / (math.sqrt(step) * max(overall_slope, target.gentlest_slope))
        log_step = _clipped(gain * (counts.fraction - target.probability))
        log_rate = min(log_rate + log_step, log_highest)
    raise iterates.out_of_trials(shortfall)


def _slope(counts: TrialCounts) -> tuple[float, float]:
    """Estimate −dP/d ln R and its standard error."""
    mean = counts.score / counts.trials
    variance = max(counts.score_squared / counts.trials - mean**2, 0)
    return -mean, math.sqrt(variance / counts.trials)


def _clipped(step: float) -> float:
    """Keep a step in ln R within the largest that is allowed, either way."""
    return min(max(step, -_LARGEST_STEP), _LARGEST_STEP)


def paper_schedule(
    iterates: Iterates, target: Target, tolerance: float, start: float | None
) -> Root:
    """Step R by (R_1 / n) (F − target) after each trial, then measure the last value's error.

    F is 1 if the trial is no detection, and 0 if it is one.
    """
    runner = iterates.runner
    experiment = runner.experiment
    assert isinstance(experiment, Experiment)
    if start is None:
        start = averaged_schedule(iterates, target, _START_TOLERANCE, start=None).rate
    if start > experiment.span.highest:
        raise NoLimit("not-converged", "the start is far too high for the paper's schedule")
    wanted = max(int(target.variance(1) / (target.gentlest_slope * tolerance) ** 2), 5000)
    steps = min(wanted, int(runner.remaining * (1 - _CHECKING_SHARE)))
    floor = start * _SMALLEST_FRACTION_OF_START

    rate = start
    step = 1
    while step <= steps:
        steps_left = steps + 1 - step
        most_at_once = min(max(1, step // 8), steps_left)
        size = experiment.chunks(rate + start, most_at_once)[0]
        rng = np.random.default_rng(runner.next_seed(size))
        gains = start / np.arange(step, step + size)
        rate = run_steps(experiment, rng, rate, gains, target=target.probability, floor=floor)
        step += size
        iterates.record(rate, rate)
        runner.bar.update(size)

    checking_trials = max(int(steps * _CHECKING_SHARE), 20 * target.smallest_batch)
    if min(checking_trials, runner.remaining) < 4 * target.smallest_batch:
        raise iterates.out_of_trials("too few were left to check the last value")
    counts = runner.run(rate, checking_trials, target.probability)
    slope = max(-counts.score / counts.trials, target.gentlest_slope / 2)
    offset = (counts.fraction - target.probability) / slope
    error = math.sqrt(offset**2 + target.variance(counts.trials) / slope**2)
    offset_error = math.sqrt(error**2 - offset**2)
    if abs(offset) > max(_LARGEST_OFFSET, 3 * offset_error):
        side = "below" if offset > 0 else "above"
        raise NoLimit(
            "not-converged",
            f"the paper's schedule ended well {side} the limit, at {rate:.4g} Gpc-3 yr-1, where "
            f"{counts.fraction:.1%} of trials go undetected and not {target.probability:.1%}; "
            'use schedule = "averaged"',
        )
    if error > tolerance:
        message = "the paper's schedule remembers its start, and its error is above the tolerance"
        return Root(
            rate, error, slope, target, doubts=(Doubt("paper-schedule", message, "either"),)
        )
    return Root(rate, error, slope, target)


def run_steps(
    experiment: Experiment,
    rng: np.random.Generator,
    rate: float,
    gains: Floats,
    target: float,
    floor: float,
) -> float:
    """Take one of the paper's steps for each gain, all at once, and return the last rate.

    The result is just what one trial at a time would give.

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
    counts_when_judged = np.full(len(gains), -1)
    while True:
        present = exists_above < path[zerolags.trial]
        counts = np.bincount(zerolags.trial[present], minlength=len(gains))
        changed = counts != counts_when_judged
        if not changed.any():
            return float(path[-1])
        chosen = present & changed[zerolags.trial]
        renumbered = (np.cumsum(changed) - 1)[zerolags.trial[chosen]]
        changed_zerolags = ZeroLagBatch(
            zerolags.statistic[chosen], renumbered, int(changed.sum()), zerolags.livetime
        )
        undetected[changed] = ~experiment.detects(changed_zerolags)
        counts_when_judged = counts
        without_floor = rate + np.cumsum(gains * (undetected - target))
        lift = np.maximum.accumulate(np.maximum(floor - without_floor, 0))
        path[1:] = without_floor + lift


def find_root(iterates: Iterates, settings: RobbinsMonro, confidence: float) -> Root:
    """Find the limit by the schedule that the settings name.

    Raises NoLimit where there is none; `iterates` keeps the trace either way.
    """
    start = None
    if settings.start is not None:
        start = as_rate_density(settings.start).to_value(RATE_DENSITY)
    schedule = paper_schedule if settings.schedule == "paper" else averaged_schedule
    with iterates.runner.bar:
        target = _target(iterates.runner, settings.tolerance, confidence)
        iterates.expect(target, settings.tolerance)
        return schedule(iterates, target, settings.tolerance, start)


def _target(runner: TrialRunner, tolerance: float, confidence: float) -> Target:
    """Find the chance of no detection at the limit: 1 − confidence, times noise's for CLs."""
    miss = 1 - confidence
    if not runner.experiment.measures_noise:
        return Target(miss, 0.0, confidence)
    # ln P falls by at least ln(1/miss) for each unit of ln R, so this costs half the tolerance.
    wanted_error = tolerance * -math.log(miss) / 2
    noise_only = NO_TRIALS
    while True:
        batch = max(1000, int(noise_only.trials / 2))
        noise_only = noise_only.plus(runner.run(rate=0.0, trials=batch, target=0.0))
        if noise_only.undetected:
            probability = miss * noise_only.fraction
            relative_error = math.sqrt((1 - noise_only.fraction) / noise_only.undetected)
            if relative_error <= wanted_error:
                return Target(probability, probability * relative_error, confidence)
        if runner.remaining <= 0:
            raise NoLimit(
                "not-converged",
                f"only {noise_only.undetected:.0f} of {noise_only.trials:.0f} noise-only trials "
                "were less significant than the zero-lag, too few for an observed limit; raise "
                'max_trials or the tolerance, or use solver = "exact"',
            )
