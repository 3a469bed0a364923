"""How far a limit would move with another background of the same size.

The true expected count above a background's j-th loudest event is a sum of j unit exponentials,
whatever the noise's law. So another background is a draw of such Gamma sums.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from estlimits._tools.arrays import Floats, Ints
from estlimits.doubts import Doubt
from estlimits.limits.exact import BinMeans, exact_limit
from estlimits.limits.problem import Question
from estlimits.measurements import Background
from estlimits.rate_density.signals import Signals

_MOST_DRAWS, _FEWEST_DRAWS = 400, 100
# A draw's cost grows with the number of thresholds, so many thresholds take fewer draws.
_THRESHOLDS_DRAWN = 10_000
# A local line spans this many standard deviations of its rank each way, up to a factor 10.
_LINE_SIGMAS, _WIDEST_LINE = 4, math.log(10)
_POINTS_ON_A_LINE = 17
_LARGE_SPANS = (1.5, 10)


@dataclass(frozen=True)
class Scatter:
    """As factors on the limit: a standard deviation, and the central 95%.

    Where `high` is infinite there is no standard deviation.
    """

    deviation: float | None
    low: float
    high: float

    @classmethod
    def of(cls, factors: Floats) -> "Scatter":
        low, high = np.quantile(factors, [0.025, 0.975], method="inverted_cdf")
        deviation = float(np.std(factors[np.isfinite(factors)])) if math.isfinite(high) else None
        # The background in hand is one of those that can occur, so the range reaches its limit.
        return cls(deviation, min(low, 1.0), max(high, 1.0))

    @property
    def doubts(self) -> list[Doubt]:
        span = self.high / max(self.low, 1e-300)
        exceeded = [factor for factor in _LARGE_SPANS if span > factor]
        if not exceeded:
            return []
        message = (
            "the limit rests on the background's few loudest events: with another background "
            f"of this size it could differ by a factor over {max(exceeded):g}"
        )
        return [Doubt("background-scatter", message, "either")]


NO_SCATTER = Scatter(0.0, 1.0, 1.0)
# For false-alarm rates, which do not say how well they were measured.
UNKNOWN_SCATTER = Scatter(None, 1.0, 1.0)


def exact_scatter(question: Question, signals: Signals, limit: float) -> Scatter:
    """For a solvable test, whose exact limit is `limit`."""
    if question.search.is_merged:
        question = question.as_one_search
        confidence = question.method.confidence
        limit = exact_limit(question.search.background, signals, question.criterion, confidence)
        if not 0 < limit < math.inf:
            return Scatter(None, 1.0, math.inf)
    background, criterion = question.search.background, question.criterion
    test, region = question.solvable, criterion.region
    assert test is not None
    assert region is not None
    ratio = background.ratio(criterion.livetime)
    places = _places(region.bounds, background.count)
    size = int(np.clip(_THRESHOLDS_DRAWN // len(region.bounds), _FEWEST_DRAWS, _MOST_DRAWS))
    # A fixed seed, so that an exact limit's every digit is the same in every run.
    gaps = np.random.default_rng(0).gamma(np.diff(places, prepend=0), size=(size, len(places)))
    draws = np.cumsum(gaps, axis=1)

    rule, counts = region.whole_rule, np.tile(region.bounds, (size, 1))
    if question.observed is not None:
        ranks = test.bounds_that_matter(background, question.observed.statistic)
        moved = [_ranks_in(draw, places, ranks) for draw in draws]
        with_ties = not question.method.cautious_ties
        rule, counts = test.observed_bounds(background, criterion.livetime, moved, with_ties)

    true_counts = np.array(
        [np.interp(own + 1, places, draw) for own, draw in zip(counts, draws, strict=True)]
    )
    exposure = _exposure_within(true_counts, places, background, signals)
    # A threshold that takes in the whole background lies at the search's cut, which does not move.
    exposure[counts >= background.count] = signals.exposure_from(np.array(background.quietest))
    exposure[counts < 0] = 0.0
    bins = BinMeans(
        rule,
        np.diff(ratio * np.maximum(counts, 0), prepend=0.0),
        np.diff(np.maximum.accumulate(exposure, axis=1), prepend=0.0),
    )
    return Scatter.of(bins.solve(question.method.confidence, criterion.relative) / limit)


def _places(counts: Ints, total: int) -> Ints:
    """Which events to draw, with 1 the loudest: some at every depth, and more at the thresholds."""
    own = counts[(counts >= 0) & (counts < total)] + 1
    deepest = 2 * int(own.max(initial=0)) + 100
    spread = np.geomspace(1, deepest, int(20 * math.log(deepest)))
    near = own + np.sqrt(own) * np.array([[-2], [0], [2]])
    return np.unique(np.clip(np.rint(np.append(spread, near)), 1, total)).astype(np.int64)


def _ranks_in(draw: Floats, places: Ints, ranks: Ints) -> Ints:
    """The ranks that the zero-lag's events would have in a drawn background."""
    shift = np.interp(ranks + 0.5, np.append(0, draw), np.append(0, places - draw))
    return np.floor(ranks + 0.5 + shift).astype(np.int64)


def _exposure_within(
    true_counts: Floats, places: Ints, background: Background, signals: Signals
) -> Floats:
    """The exposure above the statistics at which noise has these expected counts."""
    seen = places[signals.exposure_from(background.cuts_at(places - 1)) > 0]
    if not len(seen):
        return np.zeros(true_counts.shape)
    heights, slopes = _local_lines(seen, background, signals)
    centres, log_counts = special.digamma(seen), np.log(true_counts)
    above_the_top = slopes[0] * np.minimum(log_counts - centres[0], 0)
    exposure = np.exp(np.interp(log_counts, centres, heights) + above_the_top)
    # No injection is louder than the events before the first of `seen`.
    return np.where(true_counts > seen[0] - 1, exposure, 0.0)


def _local_lines(places: Ints, background: Background, signals: Signals) -> tuple[Floats, Floats]:
    """At each place, the height and slope of a line through ln exposure against ln rank."""
    reach = np.minimum(_LINE_SIGMAS / np.sqrt(places), _WIDEST_LINE)
    first = np.maximum(places * np.exp(-reach), places[0])
    last = np.minimum(places * np.exp(reach), background.count)
    points = np.rint(np.geomspace(first, last, _POINTS_ON_A_LINE)).astype(np.int64)
    # The mean of ln(true count) at the j-th loudest event is digamma(j).
    x = special.digamma(points) - special.digamma(places)
    y = np.log(signals.exposure_from(background.cuts_at(points - 1)))
    covariance = np.mean((x - x.mean(axis=0)) * (y - y.mean(axis=0)), axis=0)
    slopes = covariance / np.maximum(x.var(axis=0), 1e-30)
    return y.mean(axis=0) - slopes * x.mean(axis=0), slopes
