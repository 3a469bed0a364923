"""The background's scatter for a test with no exact root, whose thresholds are not known."""

import math

import numpy as np
from scipy import special

from estlimits._tools.arrays import Floats
from estlimits.limits.criteria import observed_criterion
from estlimits.limits.pools import Pool, batch_of, noise_pool, signal_pool
from estlimits.limits.problem import Problem, Question
from estlimits.limits.robbins_monro.walk import Root
from estlimits.limits.uncertainty.scatter import Scatter
from estlimits.measurements import Background, Search
from estlimits.rate_density.signals import Signals
from estlimits.significance.interface import Decider

_BACKGROUNDS = 16
_TRIALS = 2000
_EVENTS_ON_THE_TOP_LINE = 10


def simulated_scatter(problem: Problem, root: Root, rng: np.random.Generator) -> Scatter:
    """Judges the same trials against each drawn background."""
    experiment, signals = problem.experiment, problem.signals
    criterion, search = experiment.criterion, problem.question.search
    others = [_another_search(search, rng) for _ in range(_BACKGROUNDS)]
    deciders = [_decider(problem.question, other) for other in others]
    floor = min(decider.floor for decider in deciders)
    noise = noise_pool(search.background, criterion.livetime, floor)
    if search.is_merged:
        # Each draw has its own common scale, so a signal is drawn by its row, and looked up there.
        scaled = np.array([_on_scale_of(other, signals) for other in others])
        rows = np.flatnonzero(np.any(scaled >= floor, axis=0))
        pool = Pool(rows.astype(np.float64), signals.exposure[rows])
    else:
        pool = signal_pool(signals, floor)

    def undetected(rate: float) -> Floats:
        totals = np.zeros(len(deciders))
        for size in experiment.chunks(rate, _TRIALS):
            (drawn, trial), noise_events = pool.events(rng, size, rate), noise.events(rng, size)
            zerolags = batch_of([(drawn, trial), noise_events], size, criterion.livetime)
            for index, decider in enumerate(deciders):
                if search.is_merged:
                    own = scaled[index, drawn.astype(np.int64)], trial
                    zerolags = batch_of([own, noise_events], size, criterion.livetime)
                totals[index] += np.sum(~decider.detects(zerolags.from_floor(decider.floor)))
        return (totals + 0.5) / (_TRIALS + 1)

    chance = undetected(root.rate) / (undetected(0.0) if criterion.relative else 1.0)
    # −ln P goes nearly as a power of R, and the solver measured that power.
    power = root.slope / root.target.gentlest_slope
    error = float(np.std(np.log(-np.log(np.minimum(chance, 0.999))), ddof=1)) / power
    return Scatter(error, math.exp(-1.96 * error), math.exp(1.96 * error))


def _another_search(search: Search, rng: np.random.Generator) -> Search:
    return Search.of_parts(
        part.changed(background=part.background and _another_background(part.background, rng))
        for part in search.parts
    )


def _decider(question: Question, other: Search) -> Decider:
    test, threshold = question.method.test, question.criterion.fap_threshold
    if question.observed is not None and other.zerolag is not None:
        cautious = question.method.cautious_ties
        threshold = observed_criterion(
            test, other.background, other.zerolag, cautious
        ).fap_threshold
    return Decider(test, other.background, other.livetime, [threshold])


def _on_scale_of(search: Search, signals: Signals) -> Floats:
    scaled = np.full(len(signals.part), np.nan)
    for number, part in enumerate(search.parts):
        rows = signals.part == number
        scaled[rows] = part.on_common_scale(signals.own_statistic[rows])
    return scaled


def _another_background(background: Background, rng: np.random.Generator) -> Background:
    """Single events move to their Gamma draws. A bin of several stays, and its count is drawn."""
    ladder = background.ladder_from()
    values, weights = ladder.values[::-1].copy(), ladder.weight_at[::-1]
    gaps = rng.gamma(np.maximum(weights, 0))
    single = (weights == 1) & np.isfinite(values)
    if single.sum() > 1:
        values[single] = _statistic_at(
            np.log(np.cumsum(gaps)[single]),
            special.digamma(np.cumsum(weights)[single]),
            values[single],
        )
    drawn = np.where(single, 1.0, gaps)
    # A plug-in written for an unweighted background may never look at weights.
    if background.weights is None:
        repeats = np.maximum(np.rint(drawn), 1).astype(np.int64)
        return Background(np.repeat(values, repeats), background.livetime)
    return Background(values, background.livetime, np.maximum(drawn, np.finfo(float).tiny))


def _statistic_at(log_counts: Floats, log_ranks: Floats, values: Floats) -> Floats:
    """Between the events, and along a straight line above the loudest."""
    last = min(_EVENTS_ON_THE_TOP_LINE, len(values)) - 1
    slope = (values[last] - values[0]) / (log_ranks[last] - log_ranks[0])
    above_the_top = slope * np.minimum(log_counts - log_ranks[0], 0)
    return np.interp(log_counts, log_ranks, values) + above_the_top
