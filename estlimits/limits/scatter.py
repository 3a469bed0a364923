"""How far a limit would move with other backgrounds of the same size."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

from estlimits._tools.arrays import Floats, Ints
from estlimits.doubts import Doubt
from estlimits.limits.bootstrap import DrawnPart, evenly_spaced
from estlimits.limits.calculator import LimitCalculator, LimitTask
from estlimits.limits.criteria import observed_criterion
from estlimits.limits.exact import BinMeans
from estlimits.limits.robbins_monro import Root
from estlimits.limits.toys import Sampler, batch_of, noise_sampler, signal_sampler
from estlimits.measurements import Background, Search
from estlimits.measurements.background import Bounds
from estlimits.measurements.parts import LEVEL_SLACK
from estlimits.population.weighted_injections import WeightedInjections
from estlimits.significance.interface import Decider

# A local line spans this many standard deviations of its rank each way, up to a factor 10.
_LINE_SIGMAS, _WIDEST_LINE = 4, math.log(10)
_POINTS_ON_A_LINE = 17
# A few hundred draws give the scatter to several per cent, so each needs few digits.
_LAST_STEP = 3e-3
_LARGE_SPANS = (1.5, 10)
_LARGEST_SHARE_RESAMPLED = 0.15
_BACKGROUNDS = 16
_TRIALS = 2000
_EVENTS_ON_THE_TOP_LINE = 10


@dataclass(frozen=True)
class Scatter:
    """A limit's scatter between backgrounds, as factors: a standard deviation, and the central 95%.

    Where `high` is infinite there is no standard deviation. Without `low`, nothing is known, and
    `withheld` may say why.
    """

    deviation: float | None
    low: float | None
    high: float
    withheld: Doubt | None = None

    @classmethod
    def of(cls, factors: Floats) -> "Scatter":
        low, high = np.quantile(factors, [0.025, 0.975], method="inverted_cdf")
        deviation = float(np.std(factors[np.isfinite(factors)])) if math.isfinite(high) else None
        # The background in hand is one of those that can occur, so the range reaches its limit.
        return cls(deviation, min(low, 1.0), max(high, 1.0))

    @property
    def doubts(self) -> list[Doubt]:
        if self.low is None:
            return [self.withheld] if self.withheld else []
        span = self.high / max(self.low, 1e-300)
        exceeded = [factor for factor in _LARGE_SPANS if span > factor]
        if not exceeded:
            return []
        message = (
            "the limit rests on the background's few loudest events: the limits that "
            f"backgrounds of this size give span a factor over {max(exceeded):g}"
        )
        return [Doubt("background-scatter", message, "either")]


NO_SCATTER = Scatter(0.0, 1.0, 1.0)
UNKNOWN_SCATTER = Scatter(None, None, math.inf)


def check_recurrence(calculator: LimitCalculator) -> Doubt | None:
    """Is the scatter unknown, because a few glitches make most of the loudest events?

    Resampling cannot show how much louder the loudest glitch of another background would be.
    """
    worst = max(calculator.recurring.values(), key=lambda one: one.largest_share, default=None)
    if worst is None or (calculator.solvable and worst.largest_share < _LARGEST_SHARE_RESAMPLED):
        return None
    message = (
        f"one glitch recurs in {worst.largest_share:.0%} of the loudest background events, so "
        "another background could give a very different limit, and no scatter is stated"
    )
    return Doubt("background-scatter", message, "either")


def exact_scatter(
    calculator: LimitCalculator, signals: WeightedInjections, limit: float
) -> Scatter:
    """The scatter of a solvable test's exact `limit`, by solving again in each bootstrap draw."""
    search, redrawn = calculator.search, calculator.redrawn
    exposure = _exposure_within(search, signals, redrawn.bounds, redrawn.parts)
    bins = BinMeans(
        redrawn.rule, np.diff(redrawn.noise, prepend=0.0), np.diff(exposure, prepend=0.0)
    )
    limits = bins.solve(
        calculator.method.upper_confidence, calculator.criterion.relative, _LAST_STEP
    )
    return Scatter.of(limits / limit)


def typical_exposure(search: Search, signals: WeightedInjections, bounds: Bounds) -> Floats:
    """The exposure within each rising bound, with the background's chance gaps evened out."""
    return _exposure_within(search, signals, bounds[None], evenly_spaced(search, bounds))[0]


def _exposure_within(
    search: Search, signals: WeightedInjections, bounds: Bounds, drawn: dict[int, DrawnPart]
) -> Floats:
    """The exposure of all the parts within each bound, with a row for each draw."""
    exposure = np.zeros(bounds.shape)
    for number, exposure_from in enumerate(signals.exposures_by_part(len(search.parts))):
        if number in drawn:
            exposure += _drawn_exposure(search, number, drawn[number], exposure_from)
        else:
            exposure += exposure_from(search.background._cuts_at(bounds))
    return exposure


def _drawn_exposure(
    search: Search, number: int, drawn: DrawnPart, exposure_from: Callable[[Floats], Floats]
) -> Floats:
    """One part's exposure within each threshold, in each draw."""
    part, background = search.parts[number], search.parts[number].background
    assert background is not None

    def within(ranks: Ints) -> Floats:
        if search._is_merged:
            return exposure_from(part._top / (1 + LEVEL_SLACK) / (ranks + 1))
        return exposure_from(background._cuts_at(ranks))

    exposure = _exposure_at(drawn.true_counts, drawn.places, background.count, within)
    # A threshold that takes in the whole background lies at the search's cut, which does not move.
    exposure[drawn.counts >= background.count] = within(np.array(background.count))
    exposure[drawn.counts < 0] = 0.0
    return np.maximum.accumulate(exposure, axis=1)


def _exposure_at(
    true_counts: Floats, places: Ints, total: int, within: Callable[[Ints], Floats]
) -> Floats:
    """The exposure above the statistics at which noise has these expected counts."""
    seen = places[within(places - 1) > 0]
    if not len(seen):
        return np.zeros(true_counts.shape)
    # At each place, a line through ln exposure against ln rank.
    points, to_height, to_slope = _local_lines(tuple(seen.tolist()), total)
    log_exposure = np.log(within(points - 1))
    heights, top_slope = np.sum(to_height * log_exposure, axis=0), to_slope @ log_exposure[:, 0]
    centres, log_counts = special.digamma(seen), np.log(true_counts)
    above_the_top = top_slope * np.minimum(log_counts - centres[0], 0)
    exposure = np.exp(np.interp(log_counts, centres, heights) + above_the_top)
    # No injection is louder than the events before the first of `seen`.
    return np.where(true_counts > seen[0] - 1, exposure, 0.0)


@lru_cache(maxsize=512)
def _local_lines(at: tuple[int, ...], total: int) -> tuple[Ints, Floats, Floats]:
    """Prepare least-squares lines around each place. Most waveforms can share them.

    It returns the points of each line, in a column; their weights for each line's height; and their
    weights for the first line's slope.
    """
    places = np.array(at)
    reach = np.minimum(_LINE_SIGMAS / np.sqrt(places), _WIDEST_LINE)
    first = np.maximum(places * np.exp(-reach), places[0])
    last = np.minimum(places * np.exp(reach), total)
    points = np.rint(np.geomspace(first, last, _POINTS_ON_A_LINE)).astype(np.int64)
    # The mean of ln(true count) at the j-th loudest event is digamma(j).
    x = special.digamma(points) - special.digamma(places)
    to_slope = (x - x.mean(axis=0)) / len(x) / np.maximum(x.var(axis=0), 1e-30)
    return points, 1 / len(x) - to_slope * x.mean(axis=0), to_slope[:, 0]


def simulated_scatter(task: LimitTask, root: Root, rng: np.random.Generator) -> Scatter:
    """The scatter for any test, by judging the same trials against several drawn backgrounds."""
    experiment, signals = task.experiment, task.signals
    criterion, search = experiment.criterion, task.calculator.search
    others = [_another_search(search, rng) for _ in range(_BACKGROUNDS)]
    deciders = [_decider(task.calculator, other) for other in others]
    floor = min(decider.floor for decider in deciders)
    noise = noise_sampler(task.calculator.noise_for(criterion), criterion.livetime, floor)
    if search._is_merged:
        # Each draw has its own common scale, so a signal is drawn by its row, and looked up there.
        scaled = np.array(
            [other._on_its_scale(signals.own_statistic, signals.part) for other in others]
        )
        rows = np.flatnonzero(np.any(scaled >= floor, axis=0))
        sampler = Sampler(rows.astype(np.float64), signals.exposure[rows])
    else:
        sampler = signal_sampler(signals, floor)

    def undetected(rate: float) -> Floats:
        totals = np.zeros(len(deciders))
        for size in experiment.chunks(rate, _TRIALS):
            (drawn, trial), noise_events = sampler.events(rng, size, rate), noise.events(rng, size)
            zerolags = batch_of([(drawn, trial), noise_events], size, criterion.livetime)
            for index, decider in enumerate(deciders):
                if search._is_merged:
                    rescaled = scaled[index, drawn.astype(np.int64)], trial
                    zerolags = batch_of([rescaled, noise_events], size, criterion.livetime)
                totals[index] += np.sum(~decider.detects(zerolags.from_floor(decider.floor)))
        return (totals + 0.5) / (_TRIALS + 1)

    chance = undetected(root.rate) / (undetected(0.0) if criterion.relative else 1.0)
    # −ln P goes nearly as a power of R, and the solver measured that power.
    power = root.slope / root.target.gentlest_slope
    error = float(np.std(np.log(-np.log(np.minimum(chance, 0.999))), ddof=1)) / power
    return Scatter(error, math.exp(-1.96 * error), math.exp(1.96 * error))


def _another_search(search: Search, rng: np.random.Generator) -> Search:
    return Search.of_parts(
        part._changed(background=part.background and _another_background(part.background, rng))
        for part in search.parts
    )


def _decider(calculator: LimitCalculator, other: Search) -> Decider:
    """Bind the test to a drawn search. An observed limit has a new threshold there."""
    test, threshold = calculator.method.test, calculator.criterion.fap_threshold
    if calculator.observed is not None and other.zerolag is not None:
        cautious = calculator.method.cautious_ties
        threshold = observed_criterion(
            test, other.background, other.zerolag, cautious
        ).fap_threshold
    return Decider(test, other.background, other.livetime, [threshold])


def _another_background(background: Background, rng: np.random.Generator) -> Background:
    """Draw another background of the same size.

    Single events move to their Gamma draws. A bin of several stays, and its count is drawn.
    """
    ordered = background.ladder_from()
    values, weights = ordered.values[::-1].copy(), ordered.weight_at[::-1]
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
    """Interpolate the statistic at which noise has each expected count.

    Between the events, and along a straight line above the loudest.
    """
    last = min(_EVENTS_ON_THE_TOP_LINE, len(values)) - 1
    slope = (values[last] - values[0]) / (log_ranks[last] - log_ranks[0])
    above_the_top = slope * np.minimum(log_counts - log_ranks[0], 0)
    return np.interp(log_counts, log_ranks, values) + above_the_top
