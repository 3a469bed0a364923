"""Trials: zero-lags simulated at a given rate density, each judged by the test."""

from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from tqdm import tqdm

from estlimits._tools.arrays import Bools, Floats
from estlimits._tools.seeds import branch
from estlimits.limits.criteria import Criterion
from estlimits.limits.toys import Sampler, batch_of, chunk_sizes, noise_sampler, signal_sampler
from estlimits.measurements import Background, ZeroLagBatch
from estlimits.parallel import Workers
from estlimits.population.weighted_injections import WeightedInjections
from estlimits.significance.interface import Decider, is_batched

# Small enough to share a batch of an unbatched test among several workers.
_SLOW_TRIALS_PER_CHUNK = 500
_FEWEST_SIGNALS = 1e-6
_MOST_SIGNALS = 2e4


class TrialCounts(NamedTuple):
    """Sums over trials of F, which is 1 for no detection, and of the score for dP(F)/d ln R."""

    trials: float
    undetected: float
    score: float
    score_squared: float

    @property
    def fraction(self) -> float:
        """Return the share of the trials that were no detection."""
        return self.undetected / self.trials

    def plus(self, other: "TrialCounts") -> "TrialCounts":
        """Pool these trials with others."""
        return TrialCounts(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))


NO_TRIALS = TrialCounts(trials=0, undetected=0, score=0, score_squared=0)


class Span(NamedTuple):
    """The rates between which a solver looks for a limit, and the one that it tries first."""

    lowest: float
    first_guess: float
    highest: float


class Trials(Protocol):
    """What Robbins-Monro needs of an experiment. Its "rate" may be any measure of the signals."""

    @property
    def arguments(self) -> tuple[object, ...]:
        """The arguments from which a worker makes the same experiment."""

    @property
    def span(self) -> Span: ...

    @property
    def measures_noise(self) -> bool:
        """Whether the chance of no detection is to be divided by that of noise alone."""

    def too_weak(self, rate: float) -> str:
        """Say that even this rate is not detected often enough."""

    def chunks(self, rate: float, trials: int) -> list[int]: ...

    def counts(self, task: tuple[np.random.SeedSequence, float, int, float]) -> TrialCounts: ...


class Experiment:
    """Draws signal and noise events, and lets the test decide."""

    def __init__(
        self,
        background: Background,
        signals: WeightedInjections,
        criterion: Criterion,
        noise: Background | None = None,
    ) -> None:
        """Set up the samplers. Noise comes from `noise`, or else from the ranking background."""
        self.background = background
        self.signals = signals
        self.criterion = criterion
        region = criterion.region
        livetime = criterion.livetime
        if region is None:
            self._decider = Decider(criterion.test, background, livetime, [criterion.fap_threshold])
            self.floor = self._decider.floor
        else:
            self.floor = region.floor
        self.signal_sampler = signal_sampler(signals, self.floor)
        if noise is None:
            noise = background
        # A worker makes the same experiment from these.
        self.arguments: tuple[object, ...] = (background, signals, criterion, noise)
        # Where any one event is a detection, noise cancels exactly from the CLs ratio; and a
        # trial with no noise event at all may be too rare to simulate.
        if criterion.relative and region is not None and region.takes_any_event:
            self.noise_sampler = Sampler(np.empty(0), np.empty(0))
        else:
            self.noise_sampler = noise_sampler(noise, livetime, self.floor)

    @property
    def span(self) -> Span:
        """The rates to try. Past the highest, a trial would hold too many signals to simulate."""
        exposure = self.signal_sampler.mean
        most_signals = max(_MOST_SIGNALS, 10 * self.noise_sampler.mean)
        return Span(_FEWEST_SIGNALS / exposure, 3 / exposure, most_signals / exposure)

    @property
    def measures_noise(self) -> bool:
        return self.criterion.relative and self.noise_sampler.mean != 0

    def too_weak(self, rate: float) -> str:
        signals = rate * self.signal_sampler.mean
        return f"the test misses too often even with {signals:.0f} signals in a zero-lag"

    def draw(self, rng: np.random.Generator, rate: float, trials: int) -> tuple[ZeroLagBatch, int]:
        """Draw zero-lags at a rate density, and say how many of the first events are signals."""
        signals = self.signal_sampler.events(rng, trials, rate)
        noise = self.noise_sampler.events(rng, trials)
        zerolags = batch_of([signals, noise], trials, self.criterion.livetime)
        signal_statistic, _ = signals
        return zerolags, len(signal_statistic)

    def detects(self, zerolags: ZeroLagBatch) -> Bools:
        """Say whether each zero-lag meets the criterion."""
        region = self.criterion.region
        if region is None:
            return self._decider.detects(zerolags)[0]
        return region.detects(zerolags)

    def outcomes(self, rng: np.random.Generator, rate: float, trials: int) -> tuple[Bools, Floats]:
        """Run trials, and give each one's verdict and its number of signals less their mean."""
        region = self.criterion.region
        mean_signals = rate * self.signal_sampler.mean
        if region is None:
            zerolags, signal_count = self.draw(rng, rate, trials)
            signals = np.bincount(zerolags.trial[:signal_count], minlength=trials)
            return self.detects(zerolags), signals.astype(float) - mean_signals

        binned_signals, binned_noise = self._binned_samplers
        in_bin = region.counts(*binned_signals.events(rng, trials, rate), trials)
        signals = in_bin.sum(axis=0)
        noise_bin, noise_trial = binned_noise.events(rng, trials)
        np.add.at(in_bin.ravel(), noise_bin * trials + noise_trial, 1)
        return region.rule.detects(in_bin[:-1]), signals - mean_signals

    @cached_property
    def _binned_samplers(self) -> tuple[Sampler, Sampler]:
        """Bin the signals and the noise once, and not each time that an event is drawn."""
        assert self.criterion.region is not None
        cuts = self.criterion.region.cuts
        return self.signal_sampler.binned(cuts), self.noise_sampler.binned(cuts)

    def chunks(self, rate: float, trials: int) -> list[int]:
        """Split trials into tasks, and give their sizes."""
        events = rate * self.signal_sampler.mean + self.noise_sampler.mean
        if is_batched(self.criterion.test):
            return list(chunk_sizes(trials, events))
        return list(chunk_sizes(trials, events, _SLOW_TRIALS_PER_CHUNK))

    def counts(self, task: tuple[np.random.SeedSequence, float, int, float]) -> TrialCounts:
        """Run one task of trials, and sum their outcomes."""
        seed, rate, trials, target = task
        detected, surplus = self.outcomes(np.random.default_rng(seed), rate, trials)
        undetected = ~detected
        # The number of signals N is Poisson with a mean μ ∝ R, so dP/d ln R = E[F (N − μ)].
        # Subtracting the target from F leaves that mean alone, and shrinks the variance.
        score = (undetected - target) * surplus
        return TrialCounts(
            trials=trials,
            undetected=int(np.count_nonzero(undetected)),
            score=float(score.sum()),
            score_squared=float((score**2).sum()),
        )


class TrialRunner:
    """Runs trials against a budget. The numbers do not depend on `workers`."""

    def __init__(
        self,
        experiment: Trials,
        seed: np.random.SeedSequence,
        max_trials: int,
        workers: Workers,
        bar: tqdm,
    ) -> None:
        self.experiment = experiment
        self.max_trials = max_trials
        self.bar = bar
        self.used = 0
        self._seed = seed
        self._workers = workers

    @property
    def remaining(self) -> int:
        return self.max_trials - self.used

    def next_seed(self, trials: int) -> np.random.SeedSequence:
        """Spend this many trials of the budget, and give the seed for them."""
        seed = branch(self._seed, self.used)
        self.used += trials
        return seed

    def run(self, rate: float, trials: int, target: float) -> TrialCounts:
        """Run trials at one rate density, as many as the budget still allows."""
        experiment = self.experiment
        sizes = experiment.chunks(rate, min(trials, self.remaining))
        tasks = [(self.next_seed(size), rate, size, target) for size in sizes]
        kind = type(experiment)
        if self._workers.is_parallel and len(tasks) > 1:
            finished = self._workers.map(kind.counts, experiment.arguments, tasks, prepare=kind)
        else:
            finished = Workers().map(kind.counts, [experiment], tasks)
        by_task = [NO_TRIALS] * len(tasks)
        for index, counts in finished:
            by_task[index] = counts
            self.bar.update(counts.trials)
        totals = np.sum([NO_TRIALS, *by_task], axis=0)
        return TrialCounts(*totals.tolist())
