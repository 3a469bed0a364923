"""Averaging over the calibration and injection errors, after Cousins and Highland.

A gain g, log-normal and shared by all periods, makes a source look g times as loud. The injection
error is a log-normal factor on all signals. The limit is where ⟨P(no detection | R)⟩ is
1 − confidence: it is the probabilities that are averaged, and not the exposures.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from estlimits._tools.arrays import Bools, Floats, Ints, first_reached
from estlimits.limits.criteria import Criterion
from estlimits.limits.exact import BinMeans, find_zero
from estlimits.limits.toys import Sampler, batch_of
from estlimits.limits.trials import Experiment
from estlimits.measurements import Background, ZeroLagBatch
from estlimits.population.energy_curves import sums_at_stretches
from estlimits.population.weighted_injections import WeightedInjections
from estlimits.significance.region import Rule

# In standard deviations. An even grid is as good as Gauss's for so smooth a function.
GAIN_SIGMAS = np.linspace(-5, 5, 41)
_INJECTION_NODES = 9
# So many signals are a detection for certain. More would only overflow, or fill the memory.
_MOST_SIGNALS = 1e6
_LARGEST_FACTOR = 1e3
_MOST_STEPS_OUT = 60


class Spread(NamedTuple):
    """The standard deviations of ln gain, and of the logarithm of the injections' factor."""

    calibration: float
    injections: float


@dataclass(frozen=True, eq=False)
class AveragedMeans:
    """The mean counts in a region's bins, with several rows of exposure that each have a chance."""

    rule: Rule
    noise: Floats
    exposures: Floats
    chances: Floats

    @classmethod
    def of(
        cls, rule: Rule, noise: Floats, at_gains: Floats, sigmas: Floats, injection_error: float
    ) -> "AveragedMeans":
        """Combine the injection error with a row of exposures for each gain.

        `sigmas` are the gains' logarithms in standard deviations, and are evenly spaced.
        """
        node_count = _INJECTION_NODES if injection_error else 1
        nodes, weights = np.polynomial.hermite_e.hermegauss(node_count)
        exposures = np.exp(injection_error * nodes)[:, None, None] * at_gains
        chances = np.outer(weights, np.exp(-(sigmas**2) / 2)).ravel()
        return cls(rule, noise, exposures.reshape(len(chances), -1), chances / chances.sum())

    def log_no_detection(self, rate: ArrayLike) -> Floats:
        """Return the logarithm of P(no detection | rate), averaged over the rows."""
        signals = np.minimum(np.asarray(rate)[..., None, None] * self.exposures, _MOST_SIGNALS)
        with np.errstate(divide="ignore", invalid="ignore"):
            by_row = self.rule.log_no_detection(self.noise + signals)
        by_row = np.where(np.isnan(by_row), -np.inf, by_row)
        return special.logsumexp(by_row, axis=-1, b=self.chances)

    def solve(self, confidence: float, relative: bool) -> float:
        """Find the limit: infinite if too few gains give a signal, 0 if noise excludes all."""
        mean = BinMeans(self.rule, self.noise, self.chances @ self.exposures)
        start = float(mean.solve(confidence, relative))
        if start in (0, math.inf) or len(self.chances) == 1:
            return start
        log_noise_only = float(mean.log_no_detection(0.0))
        to_lose = -math.log1p(-confidence)
        if not relative:
            to_lose += log_noise_only

        def excess(log_rate: ArrayLike) -> Floats:
            """Compare what signals take from ln P with what they take at the limit."""
            lost = log_noise_only - self.log_no_detection(np.exp(log_rate))
            return np.log(np.clip(lost, np.finfo(float).tiny, np.finfo(float).max) / to_lose)

        # Step away from the limit of the mean exposure, until the true one is passed.
        log_start = math.log(start)
        step = 0.5 if excess(log_start) < 0 else -0.5
        for far in log_start + step * np.arange(1, _MOST_STEPS_OUT):
            if excess(far) * step >= 0:
                low, high = np.sort([far - step, far])
                return math.exp(find_zero(excess, low, high))
        return math.inf


def averaged_means(
    cuts: Floats, rule: Rule, noise: Floats, signals: WeightedInjections, spread: Spread
) -> AveragedMeans:
    """Find the means between falling cuts at each gain, which makes farther sources count."""
    gains = np.exp(spread.calibration * GAIN_SIGMAS)
    in_bins = np.diff(signals.exposure_from(cuts), prepend=0.0)
    if signals.expansion is not None:
        bin_index = first_reached(cuts, signals.statistic).astype(np.int64)
        in_bins = sums_at_stretches(gains, signals, signals.exposure, bin_index, len(cuts), 1)
    at_gains = gains[:, None] ** 3 * in_bins
    return AveragedMeans.of(rule, noise, at_gains, GAIN_SIGMAS, spread.injections)


class AveragedExperiment(Experiment):
    """An experiment that draws a gain, and a factor for the injections, for each trial."""

    def __init__(
        self,
        background: Background,
        signals: WeightedInjections,
        criterion: Criterion,
        noise: Background,
        spread: Spread,
    ) -> None:
        super().__init__(background, signals, criterion, noise)
        self.arguments += (spread,)
        self._spread = spread

    def draw(self, rng: np.random.Generator, rate: float, trials: int) -> tuple[ZeroLagBatch, int]:
        zerolags, signal_count, _ = self._drawn(rng, rate, trials)
        return zerolags, signal_count

    def outcomes(self, rng: np.random.Generator, rate: float, trials: int) -> tuple[Bools, Floats]:
        zerolags, _, surplus = self._drawn(rng, rate, trials)
        return self.detects(zerolags), surplus

    def chunks(self, rate: float, trials: int) -> list[int]:
        variance = (3 * self._spread.calibration) ** 2 + self._spread.injections**2
        return super().chunks(rate * min(math.exp(variance), _LARGEST_FACTOR), trials)

    def _drawn(
        self, rng: np.random.Generator, rate: float, trials: int
    ) -> tuple[ZeroLagBatch, int, Floats]:
        """Draw zero-lags; give their number of signals, and each one's draws less their mean."""
        signals = self.signals
        expansion = signals.expansion
        gain = np.exp(self._spread.calibration * rng.standard_normal(trials))
        factor = gain**3 * np.exp(self._spread.injections * rng.standard_normal(trials))
        # With a cosmology, too many are drawn, and each is kept by its own volume at that gain.
        oversampling = np.ones(trials)
        if expansion is not None:
            oversampling = np.minimum(gain, 1) ** -expansion.steepest
        means = rate * self._rows.mean * np.minimum(factor, _LARGEST_FACTOR) * oversampling
        counts = rng.poisson(means)
        trial = np.repeat(np.arange(trials), counts)
        rows = self._rows.drawn(rng, len(trial))
        if expansion is not None:
            needed = rng.random(len(rows)) * oversampling[trial]
            kept = self._are_kept(rows, trial, gain, needed)
            rows = rows[kept]
            trial = trial[kept]
        events = [(signals.statistic[rows], trial), self.noise_sampler.events(rng, trials)]
        zerolags = batch_of(events, trials, self.criterion.livetime)
        return zerolags, len(rows), counts - means

    def _are_kept(self, rows: Ints, trial: Ints, gain: Floats, needed: Floats) -> Bools:
        """Tell whether its trial's gain multiplies each signal's volume factor by over `needed`."""
        signals = self.signals
        assert signals.expansion is not None
        assert signals.volume_factors is not None
        # Most signals need less than the gain gives at any distance.
        least_change = np.maximum(gain, 1) ** -signals.expansion.steepest
        kept = needed < least_change[trial]
        unsure = np.flatnonzero(~kept)
        moved = signals.distance[rows[unsure]] * gain[trial[unsure]]
        change = signals.expansion.volume_factor(moved) / signals.volume_factors[rows[unsure]]
        kept[unsure] = needed[unsure] < change
        return kept

    @cached_property
    def _rows(self) -> Sampler:
        """Make a sampler of the signals' row numbers, which ignores the order of a file."""
        signals = self.signals
        rows = np.flatnonzero(signals.statistic >= self.floor)
        rows = rows[np.lexsort((signals.exposure[rows], signals.statistic[rows]))]
        return Sampler(rows, signals.exposure[rows])
