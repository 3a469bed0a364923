"""How far a limit would move with other backgrounds of the same size."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

from estlimits._tools.arrays import Floats, Ints
from estlimits.doubts import Doubt
from estlimits.limits.exact import BinMeans
from estlimits.limits.problem import Question
from estlimits.limits.uncertainty.redrawing import DrawnPart, evenly_spaced
from estlimits.measurements import Search
from estlimits.measurements.background import Bounds
from estlimits.measurements.merged import LEVEL_SLACK
from estlimits.rate_density.signals import Signals

# A local line spans this many standard deviations of its rank each way, up to a factor 10.
_LINE_SIGMAS, _WIDEST_LINE = 4, math.log(10)
_POINTS_ON_A_LINE = 17
# A few hundred draws give the scatter to several per cent, so each needs few digits.
_LAST_STEP = 3e-3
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
            "the limit rests on the background's few loudest events: the limits that "
            f"backgrounds of this size give span a factor over {max(exceeded):g}"
        )
        return [Doubt("background-scatter", message, "either")]


NO_SCATTER = Scatter(0.0, 1.0, 1.0)
UNKNOWN_SCATTER = Scatter(None, 1.0, 1.0)


def exact_scatter(question: Question, signals: Signals, limit: float) -> Scatter:
    """For a solvable test, whose exact limit is `limit`."""
    search, redrawn = question.search, question.redrawn
    exposure = _exposure_within(search, signals, redrawn.bounds, redrawn.parts)
    bins = BinMeans(
        redrawn.rule, np.diff(redrawn.noise, prepend=0.0), np.diff(exposure, prepend=0.0)
    )
    limits = bins.solve(question.method.confidence, question.criterion.relative, _LAST_STEP)
    return Scatter.of(limits / limit)


def typical_exposure(search: Search, signals: Signals, bounds: Bounds) -> Floats:
    """The exposure within each rising bound, with the background's chance gaps evened out."""
    return _exposure_within(search, signals, bounds[None], evenly_spaced(search, bounds))[0]


def _exposure_within(
    search: Search, signals: Signals, bounds: Bounds, drawn: dict[int, DrawnPart]
) -> Floats:
    exposure = np.zeros(bounds.shape)
    for number, exposure_from in enumerate(signals.exposures_by_part(len(search.parts))):
        if number in drawn:
            exposure += _drawn_exposure(search, number, drawn[number], exposure_from)
        else:
            exposure += exposure_from(search.background.cuts_at(bounds))
    return exposure


def _drawn_exposure(
    search: Search, number: int, drawn: DrawnPart, exposure_from: Callable[[Floats], Floats]
) -> Floats:
    """One part's exposure within each threshold, in each draw."""
    part, background = search.parts[number], search.parts[number].background
    assert background is not None

    def within(ranks: Ints) -> Floats:
        if search.is_merged:
            return exposure_from(part.top / (1 + LEVEL_SLACK) / (ranks + 1))
        return exposure_from(background.cuts_at(ranks))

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
    """The points of each place's line, in a column; and their least-squares weights for each
    line's height and for the first one's slope. Most waveforms share them."""
    places = np.array(at)
    reach = np.minimum(_LINE_SIGMAS / np.sqrt(places), _WIDEST_LINE)
    first = np.maximum(places * np.exp(-reach), places[0])
    last = np.minimum(places * np.exp(reach), total)
    points = np.rint(np.geomspace(first, last, _POINTS_ON_A_LINE)).astype(np.int64)
    # The mean of ln(true count) at the j-th loudest event is digamma(j).
    x = special.digamma(points) - special.digamma(places)
    to_slope = (x - x.mean(axis=0)) / len(x) / np.maximum(x.var(axis=0), 1e-30)
    return points, 1 / len(x) - to_slope * x.mean(axis=0), to_slope[:, 0]
