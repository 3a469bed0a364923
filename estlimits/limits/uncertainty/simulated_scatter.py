"""The background's scatter for a test with no exact root, whose thresholds are not known."""

import math

import numpy as np
from scipy import special

from estlimits._tools.arrays import Floats
from estlimits.limits.criteria import observed_criterion
from estlimits.limits.pools import batch_of, noise_pool, signal_pool
from estlimits.limits.problem import Problem
from estlimits.limits.robbins_monro.walk import Root
from estlimits.limits.uncertainty.scatter import Scatter
from estlimits.measurements import Background
from estlimits.significance.interface import Decider

_BACKGROUNDS = 16
_TRIALS = 2000
_EVENTS_ON_THE_TOP_LINE = 10


def simulated_scatter(problem: Problem, root: Root, rng: np.random.Generator) -> Scatter:
    """Judges the same trials against each drawn background."""
    experiment, observed = problem.experiment, problem.question.observed
    cautious_ties = problem.question.method.cautious_ties
    background, criterion = experiment.background, experiment.criterion
    deciders = []
    for _ in range(_BACKGROUNDS):
        other, threshold = _another_background(background, rng), criterion.fap_threshold
        if observed is not None:
            threshold = observed_criterion(
                criterion.test, other, observed, cautious_ties
            ).fap_threshold
        deciders.append(Decider(criterion.test, other, criterion.livetime, [threshold]))

    floor = min(decider.floor for decider in deciders)
    signals = signal_pool(problem.signals, floor)
    noise = noise_pool(background, criterion.livetime, floor)

    def undetected(rate: float) -> Floats:
        totals = np.zeros(len(deciders))
        for size in experiment.chunks(rate, _TRIALS):
            parts = [signals.events(rng, size, rate), noise.events(rng, size)]
            zerolags = batch_of(parts, size, criterion.livetime)
            totals += [np.sum(~d.detects(zerolags.from_floor(d.floor))) for d in deciders]
        return (totals + 0.5) / (_TRIALS + 1)

    chance = undetected(root.rate) / (undetected(0.0) if criterion.relative else 1.0)
    # −ln P goes nearly as a power of R, and the solver measured that power.
    power = root.slope / root.target.gentlest_slope
    error = float(np.std(np.log(-np.log(np.minimum(chance, 0.999))), ddof=1)) / power
    return Scatter(error, math.exp(-1.96 * error), math.exp(1.96 * error))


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
