"""How a limit would scatter with another background of the same size: a Poisson bootstrap.

A resampled background never has an event above the real one's loudest, so where a limit rests on
the top few events this understates the upward swing.
"""

import math
from dataclasses import dataclass

import numpy as np

from estlimits.arrays import Floats, Ints
from estlimits.limits.criteria import observed_criterion
from estlimits.limits.exact import BinMeans
from estlimits.limits.pools import Signals, batch_of, noise_pool
from estlimits.limits.search import Solution
from estlimits.limits.trials import Criterion, Experiment
from estlimits.measurements import Background, ZeroLag
from estlimits.significance.event_stacking import EventStackingTest
from estlimits.significance.interface import Decider
from estlimits.significance.region import DetectionRegion, cuts_at

_EXACT_RESAMPLES = 400
_SIMULATED_RESAMPLES = 16
_TRIALS_PER_RESAMPLE = 2000


@dataclass(frozen=True)
class Swing:
    """As factors on the limit: a standard deviation, and the central 95%.

    Where `high` is infinite there is no standard deviation.
    """

    relative_error: float | None
    low: float
    high: float


def exact_swing(
    test: EventStackingTest,
    background: Background,
    signals: Signals,
    criterion: Criterion,
    region: DetectionRegion,
    confidence: float,
    limit: float,
    observed: tuple[ZeroLag, bool] | None,
) -> Swing:
    """`limit` is the exact one. An observed limit has the zero-lag and `cautious_ties` too."""
    ratio = background.ratio(criterion.livetime)
    counts = region.counts
    ranks = (
        np.zeros(0, np.int64) if observed is None else test.loudest_ranks(background, observed[0])
    )
    below_cap = np.append(counts[counts < background.count], 0)
    edges = _rank_edges(min(2 * int(below_cap.max()) + 100, background.count))
    # A fixed seed, so that an exact limit's every digit is the same in every run.
    draws = np.random.default_rng(0).poisson(np.diff(edges), (_EXACT_RESAMPLES, len(edges) - 1))

    past = np.empty((_EXACT_RESAMPLES, len(counts)), np.int64)
    for row, drawn in enumerate(draws):
        resampled = np.append(0, np.cumsum(drawn))
        if observed is not None:
            moved = np.rint(np.interp(ranks, edges, resampled - edges)).astype(np.int64)
            counts = test.observed_counts(ranks + moved, ratio, background.count, not observed[1])
        past[row] = _true_ranks(counts, edges, resampled, background.count)

    cuts = cuts_at(past, background)
    bins = BinMeans.between(cuts, np.arange(1, len(counts) + 1), background, ratio, signals)
    limits = bins.solve(confidence, criterion.relative)
    factors = limits / limit
    low, high = np.quantile(factors, [0.025, 0.975], method="inverted_cdf")
    error = float(np.std(factors[np.isfinite(factors)])) if math.isfinite(high) else None
    return Swing(error, low, high)


def _rank_edges(deepest: int) -> Ints:
    """Every rank near the top, then steps of 2%."""
    steps = max(2, int(50 * math.log(max(deepest, 200) / 100)))
    far = np.geomspace(100, max(deepest, 100), steps)
    return np.unique(np.minimum(np.append(np.arange(100), np.rint(far)), deepest)).astype(np.int64)


def _true_ranks(counts: Ints, edges: Ints, resampled: Ints, total: int) -> Ints:
    """How many real events lie above the resample's (count + 1)-th loudest."""
    step = np.minimum(np.searchsorted(resampled, counts + 1), len(edges) - 1)
    before = np.maximum(step - 1, 0)
    share = (counts + 0.5 - resampled[before]) / np.maximum(resampled[step] - resampled[before], 1)
    within = edges[before] + np.floor(share * (edges[step] - edges[before])).astype(np.int64)
    past_the_edges = counts + edges[-1] - resampled[-1]
    ranks = np.where(counts >= resampled[-1], past_the_edges, within)
    return np.where(counts < 0, -1, np.where(counts >= total, total, np.minimum(ranks, total)))


def simulated_swing(
    experiment: Experiment,
    solution: Solution,
    observed: tuple[ZeroLag, bool] | None,
    rng: np.random.Generator,
) -> Swing | None:
    """For any test: judge the same trials against each resampled background."""
    background, criterion = experiment.background, experiment.criterion
    ladder = background.ladder_from()
    deciders = []
    for _ in range(_SIMULATED_RESAMPLES):
        weights = rng.poisson(ladder.weight_at)
        if weights.any():
            other = _background_of(ladder.values[weights > 0], weights[weights > 0], background)
            threshold = criterion.fap_threshold
            if observed is not None:
                threshold = observed_criterion(criterion.test, other, *observed).fap_threshold
            deciders.append(Decider(criterion.test, other, criterion.livetime, [threshold]))
    if len(deciders) < 2:
        return None

    floor = min(decider.floor for decider in deciders)
    signal_pool = experiment.signals.pool(floor)
    noise = noise_pool(background, criterion.livetime, floor)

    def undetected(rate: float) -> Floats:
        totals = np.zeros(len(deciders))
        for size in experiment.chunks(rate, _TRIALS_PER_RESAMPLE):
            parts = [signal_pool.events(rng, size, rate), noise.events(rng, size)]
            zerolags = batch_of(parts, size, criterion.livetime)
            totals += [np.sum(~d.detects(zerolags.from_floor(d.floor))) for d in deciders]
        return (totals + 0.5) / (_TRIALS_PER_RESAMPLE + 1)

    chance = undetected(solution.rate) / (undetected(0.0) if criterion.relative else 1.0)
    # −ln P goes nearly as a power of R, and the solver measured that power.
    power = solution.slope / solution.target.gentlest_slope
    error = float(np.std(np.log(-np.log(np.minimum(chance, 0.999))), ddof=1)) / power
    return Swing(error, math.exp(-1.96 * error), math.exp(1.96 * error))


def _background_of(values: Floats, weights: Ints, like: Background) -> Background:
    # A plug-in written for an unweighted background may never look at weights.
    if like.weights is None:
        return Background(np.repeat(values, weights), like.livetime)
    return Background(values, like.livetime, weights)
