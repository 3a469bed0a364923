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
_LINE_SIGMAS = 4
_WIDEST_LINE = math.log(10)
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
        """Summarise the factors by which drawn backgrounds move a limit."""
        low, high = np.quantile(factors, [0.025, 0.975], method="inverted_cdf")
        deviation = None
        if math.isfinite(high):
            deviation = float(np.std(factors[np.isfinite(factors)]))
        # The background in hand is one of those that can occur, so the range reaches its limit.
        return cls(deviation, min(low, 1.0), max(high, 1.0))

    @property
    def doubts(self) -> list[Doubt]:
        """Warn if the scatter is wide, or say why it is not known."""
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


NO_SCATTER = Scatter(deviation=0.0, low=1.0, high=1.0)
UNKNOWN_SCATTER = Scatter(deviation=None, low=None, high=math.inf)


def check_recurrence(calculator: LimitCalculator) -> Doubt | None:
    """Warn if the scatter is unknown, because a few glitches make most of the loudest events.

    Resampling cannot show how much louder the loudest glitch of another background would be.
    """
    if not calculator.recurring:
        return None
    share = max(recurrence.largest_share for recurrence in calculator.recurring.values())
    if calculator.solvable is not None and share < _LARGEST_SHARE_RESAMPLED:
        return None
    message = (
        f"one glitch recurs in {share:.0%} of the loudest background events, so "
        "another background could give a very different limit, and no scatter is stated"
    )
    return Doubt("background-scatter", message, "either")


def exact_scatter(
    calculator: LimitCalculator, signals: WeightedInjections, limit: float
) -> Scatter:
    """Find the scatter of an exact `limit`, by solving again in each bootstrap draw."""
    redrawn = calculator.redrawn
    exposure = _exposure_within(calculator.search, signals, redrawn.bounds, redrawn.parts)
    bins = BinMeans(
        redrawn.rule,
        noise=np.diff(redrawn.noise, prepend=0.0),
        exposure=np.diff(exposure, prepend=0.0),
    )
    limits = bins.solve(
        calculator.method.upper_confidence, calculator.criterion.relative, _LAST_STEP
    )
    return Scatter.of(limits / limit)


def typical_exposure(search: Search, signals: WeightedInjections, bounds: Bounds) -> Floats:
    """Find the exposure within each rising bound, with the background's chance gaps evened out."""
    return _exposure_within(search, signals, bounds[None], evenly_spaced(search, bounds))[0]


def _exposure_within(
    search: Search, signals: WeightedInjections, bounds: Bounds, drawn: dict[int, DrawnPart]
) -> Floats:
    """Add up the exposure of all the parts within each bound, in a row for each draw."""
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
    """Find one part's exposure within each threshold, in each draw."""
    part = search.parts[number]
    background = part.background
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
    """Find the exposure above the statistics at which noise has these expected counts.

    `within` gives the exposure within ranks of the real background, which has `total` events.
    """
    exposed = places[within(places - 1) > 0]
    if not len(exposed):
        return np.zeros(true_counts.shape)
    # At each place, a line through ln exposure against ln rank.
    points, to_height, to_slope = _local_lines(tuple(exposed.tolist()), total)
    log_exposure = np.log(within(points - 1))
    heights = np.sum(to_height * log_exposure, axis=0)
    top_slope = to_slope @ log_exposure[:, 0]
    centres = special.digamma(exposed)
    log_counts = np.log(true_counts)
    above_the_top = top_slope * np.minimum(log_counts - centres[0], 0)
    exposure = np.exp(np.interp(log_counts, centres, heights) + above_the_top)
    # No injection is louder than the events before the first place that has exposure.
    return np.where(true_counts > exposed[0] - 1, exposure, 0.0)


@lru_cache(maxsize=512)
def _local_lines(centres: tuple[int, ...], total: int) -> tuple[Ints, Floats, Floats]:
    """Prepare least-squares lines around each place. Most waveforms can share them.

    It returns the points of each line, in a column; their weights for each line's height; and their
    weights for the first line's slope.
    """
    places = np.array(centres)
    reach = np.minimum(_LINE_SIGMAS / np.sqrt(places), _WIDEST_LINE)
    first = np.maximum(places * np.exp(-reach), places[0])
    last = np.minimum(places * np.exp(reach), total)
    points = np.rint(np.geomspace(first, last, _POINTS_ON_A_LINE)).astype(np.int64)
    # The mean of ln(true count) at the j-th loudest event is digamma(j).
    offsets = special.digamma(points) - special.digamma(places)
    mean = offsets.mean(axis=0)
    variance = np.maximum(offsets.var(axis=0), 1e-30)
    to_slope = (offsets - mean) / _POINTS_ON_A_LINE / variance
    to_height = 1 / _POINTS_ON_A_LINE - to_slope * mean
    return points, to_height, to_slope[:, 0]


def simulated_scatter(task: LimitTask, root: Root, rng: np.random.Generator) -> Scatter:
    """Find any test's scatter, by judging the same trials against several drawn backgrounds."""
    experiment = task.experiment
    criterion = experiment.criterion
    signals = task.signals
    search = task.calculator.search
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
        """Measure the chance of no detection at this rate, in each drawn background."""
        totals = np.zeros(len(deciders))
        for size in experiment.chunks(rate, _TRIALS):
            drawn, trial = sampler.events(rng, size, rate)
            noise_events = noise.events(rng, size)
            zerolags = batch_of([(drawn, trial), noise_events], size, criterion.livetime)
            for index, decider in enumerate(deciders):
                if search._is_merged:
                    statistic = scaled[index, drawn.astype(np.int64)]
                    zerolags = batch_of(
                        [(statistic, trial), noise_events], size, criterion.livetime
                    )
                detected = decider.detects(zerolags.from_floor(decider.floor))
                totals[index] += np.sum(~detected)
        return (totals + 0.5) / (_TRIALS + 1)

    chance = undetected(root.rate)
    if criterion.relative:
        chance = chance / undetected(0.0)
    # −ln P goes nearly as a power of R, and the solver measured that power.
    power = root.slope / root.target.gentlest_slope
    minus_log_chance = -np.log(np.minimum(chance, 0.999))
    error = float(np.std(np.log(minus_log_chance), ddof=1)) / power
    return Scatter(deviation=error, low=math.exp(-1.96 * error), high=math.exp(1.96 * error))


def _another_search(search: Search, rng: np.random.Generator) -> Search:
    """Make a copy of the search in which each part's background is drawn anew."""
    parts = []
    for part in search.parts:
        background = part.background
        if background is not None:
            background = _another_background(background, rng)
        parts.append(part._changed(background=background))
    return Search.of_parts(parts)


def _decider(calculator: LimitCalculator, other: Search) -> Decider:
    """Bind the test to a drawn search. An observed limit has a new threshold there."""
    method = calculator.method
    criterion = calculator.criterion
    if calculator.observed is not None and other.zerolag is not None:
        criterion = observed_criterion(
            method.test, other.background, other.zerolag, method.cautious_ties
        )
    return Decider(method.test, other.background, other.livetime, [criterion.fap_threshold])


def _another_background(background: Background, rng: np.random.Generator) -> Background:
    """Draw another background of the same size.

    Single events move to their Gamma draws. A bin of several stays, and its count is drawn.
    """
    ordered = background.ladder_from()
    values = ordered.values[::-1].copy()
    weights = ordered.weight_at[::-1]
    gaps = rng.gamma(np.maximum(weights, 0))
    is_single = (weights == 1) & np.isfinite(values)
    if is_single.sum() > 1:
        values[is_single] = _statistic_at(
            np.log(np.cumsum(gaps)[is_single]),
            special.digamma(np.cumsum(weights)[is_single]),
            values[is_single],
        )
    drawn_weights = np.where(is_single, 1.0, gaps)
    # A plug-in written for an unweighted background may never look at weights.
    if background.weights is None:
        repeats = np.maximum(np.rint(drawn_weights), 1).astype(np.int64)
        return Background(np.repeat(values, repeats), background.livetime)
    return Background(values, background.livetime, np.maximum(drawn_weights, np.finfo(float).tiny))


def _statistic_at(log_counts: Floats, log_ranks: Floats, values: Floats) -> Floats:
    """Interpolate the statistic at which noise has each expected count.

    Between the events, and along a straight line above the loudest.
    """
    last = min(_EVENTS_ON_THE_TOP_LINE, len(values)) - 1
    slope = (values[last] - values[0]) / (log_ranks[last] - log_ranks[0])
    above_the_top = slope * np.minimum(log_counts - log_ranks[0], 0)
    return np.interp(log_counts, log_ranks, values) + above_the_top
