"""A limit on the sample: exactly from a test's region, or by Robbins-Monro from drawn p-values."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import TypeAlias

import numpy as np

from estlimits._tools.arrays import Bools, Floats
from estlimits.limits.result import NoLimit
from estlimits.limits.trials import Span, TrialCounts
from estlimits.targeted.emitters import Emitters
from estlimits.targeted.stacking import chance_of_none

Detector: TypeAlias = Callable[[Floats], Bools]
# These are steps in the logarithm of the energy or the fraction.
_SCAN_STEP = 0.25
_SLOPE_STEP = 0.1
_MOST_P_VALUES_AT_ONCE = 500_000
_MOST_TRIALS_AT_ONCE = 20_000


def exact_limit(emitters: Emitters, noise: Floats, confidence: float, is_relative: bool) -> float:
    """Find the least energy or fraction at which a detection has the chance `confidence`.

    `noise` holds each target's chance of being within each level with no signal. With
    `is_relative`, the chance of no detection is divided by noise's own.
    """
    from scipy.optimize import brentq  # slow to import

    of_noise = chance_of_none(noise[..., None])[0]
    wanted = (1 - confidence) * (of_noise if is_relative else 1)
    if of_noise <= wanted:
        raise NoLimit("noise-dominated", "noise alone is too often a detection")

    def excess(logs: Floats) -> Floats:
        signals = emitters.chances(np.exp(logs))
        return chance_of_none(1 - (1 - noise[..., None]) * (1 - signals)) - wanted

    # The loudest sources count as unseen again, so the first crossing is the one.
    least, greatest = np.log(emitters.span)
    logs = np.linspace(least - _SCAN_STEP, greatest, 2 + math.ceil((greatest - least) / _SCAN_STEP))
    excluded = np.flatnonzero(excess(logs) <= 0)
    if not len(excluded):
        raise NoLimit("threshold-unreachable", emitters.too_weak)
    before, after = logs[excluded[0] - 1], logs[excluded[0]]
    return math.exp(brentq(lambda log: excess(np.array([log]))[0], before, after, xtol=1e-10))


def injection_error(emitters: Emitters, limit: float) -> float:
    """Estimate a limit's relative error from the finite number of injections.

    It is that of the chance that no target's signal passes its cut, averaged over the cuts. For
    the loudest-event test, that is exact to first order.
    """
    below, here = emitters.chances(limit * np.exp([-_SLOPE_STEP, 0])).mean(axis=1).T
    worth = 1 / np.maximum(1 - here, 0.01)
    slope = worth @ (here - below) / _SLOPE_STEP
    error = float(np.linalg.norm(worth * emitters.errors(limit).mean(axis=1)))
    return float(error / slope) if slope > 0 else math.inf


@dataclass(frozen=True, eq=False)
class DrawnPValues:
    """The experiment for Robbins-Monro: it draws each target's p-value, and lets the test decide.

    Noise gives one of a target's `steps`, or 1. A signal gives the first of its row of `rungs`
    whose cut it reaches. The solver's "rate" is the energy or the fraction.
    """

    emitters: Emitters
    steps: Sequence[Floats]
    rungs: Floats
    detects: Detector
    measures_noise: bool
    first_guess: float

    @property
    def arguments(self) -> tuple[object, ...]:
        return tuple(getattr(self, field.name) for field in fields(self))

    @property
    def span(self) -> Span:
        """Where the solver may step. That is past the last possible limit, as its steps scatter."""
        least, greatest = self.emitters.span
        return Span(lowest=least, first_guess=self.first_guess, highest=2 * greatest)

    def too_weak(self, rate: float) -> str:
        return self.emitters.too_weak

    def chunks(self, rate: float, trials: int) -> list[int]:
        """Split trials into tasks, and give their sizes."""
        size = min(_MOST_P_VALUES_AT_ONCE // len(self.steps), _MOST_TRIALS_AT_ONCE)
        return [min(size, trials - start) for start in range(0, trials, size)]

    def counts(self, task: tuple[np.random.SeedSequence, float, int, float]) -> TrialCounts:
        """Run one task of trials. The same draws, a little weaker, give the slope."""
        seed, rate, trials, _ = task
        rng = np.random.default_rng(seed)
        noise = np.ones((len(self.steps), trials))
        for row, steps in zip(noise, self.steps, strict=True):
            _lower_to_first_reached(row, rng.random(trials), steps[1:], steps[1:])
        if not rate:
            return TrialCounts(trials, int(np.sum(~self.detects(noise.T))), 0, 0)

        luck = rng.random(noise.shape)
        chances = self.emitters.chances(rate * np.exp([0, -_SLOPE_STEP]))
        p_values = self._with_signals(noise, luck, chances[..., 0])
        weaker = self._with_signals(noise, luck, chances[..., 1])
        detected = self.detects(p_values)
        differs = np.any(p_values != weaker, axis=1)
        score = (self.detects(weaker[differs]).astype(float) - detected[differs]) / _SLOPE_STEP
        return TrialCounts(trials, int(np.sum(~detected)), score.sum(), score @ score)

    def _with_signals(self, noise: Floats, luck: Floats, chances: Floats) -> Floats:
        """Give the p-values of noise and signals together, with a row for each trial."""
        p_values = noise.copy()
        for index, row in enumerate(p_values):
            _lower_to_first_reached(row, luck[index], chances[index], self.rungs[index])
        return p_values.T


def _lower_to_first_reached(p_values: Floats, luck: Floats, chances: Floats, rungs: Floats) -> None:
    """Lower each p-value to the first rung whose rising chance is above its draw, if any is."""
    if not len(chances):
        return
    reached = np.flatnonzero(luck < chances[-1])
    drawn = rungs[chances.searchsorted(luck[reached], "right")]
    p_values[reached] = np.minimum(p_values[reached], drawn)
