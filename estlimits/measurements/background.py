"""The events of time-shifted data, and the rank of any other event among them."""

import copy
from dataclasses import dataclass
from typing import Any, TypeAlias

import astropy.units as u
import numpy as np
from astropy.units import Quantity
from numpy.typing import ArrayLike, NDArray

from estlimits._tools.arrays import Floats, Ints, frozen_floats, is_single_precision, refuse_where
from estlimits._tools.errors import InputError
from estlimits._tools.units import QuantityLike, as_livetime
from estlimits.measurements.slides import Origins, as_columns, as_identifiers

# Counts stay exact in float64 well past this.
MAX_COUNT = 1e15
# How far down a threshold reaches, or −1 if nothing passes it. A bound is a rank in one background,
# and a level in a search of several parts. Either way, a larger bound takes in quieter events.
Bounds: TypeAlias = NDArray[Any]
_POINTS = 400


@dataclass(frozen=True)
class SortedBackground:
    """The background's distinct statistics from `floor` upwards, with their cumulative counts.

    `values` rises. `weight_from[j]` is the weight at or above `values[j]`, and `rank_from[j]` the
    same rounded up; both have one more entry, a zero, for events above the whole background.
    """

    floor: float
    values: Floats
    weight_from: Floats
    rank_from: Ints

    @classmethod
    def build(cls, statistic: Floats, weights: Floats | None, floor: float) -> "SortedBackground":
        """Sort and count the events at or above `floor`."""
        loud = statistic >= floor
        if weights is None:
            values, weight_at = np.unique(statistic[loud], return_counts=True)
        else:
            values, group = np.unique(statistic[loud], return_inverse=True)
            weight_at = np.bincount(group, weights[loud], len(values))
        running = np.cumsum(weight_at[::-1], dtype=np.longdouble)[::-1].astype(np.float64)
        weight_from = np.append(running, 0.0)
        return cls(floor, values, weight_from, whole_count(weight_from))

    @property
    def weight_at(self) -> Floats:
        """The weight at each of `values`."""
        return self.weight_from[:-1] - self.weight_from[1:]


class Background:
    """The events that a search finds in noise alone, usually in time-shifted data.

    Parameters
    ----------
    statistic : array_like
        Each event's ranking statistic, in any order. Larger is louder. Infinite values are allowed,
        but NaN is not.
    livetime : Quantity or str
        How much time was searched, such as "1000 yr".
    weights : array_like, optional
        How many events each row stands for. By default each stands for one.
    slide : array_like, optional
        The number or name of each event's time slide, or a row of several. The slides then check
        each test's false-alarm probability.
    times : array_like, optional
        Each event's GPS time, with a column for each detector. They show if one glitch recurs.

    Examples
    --------
    >>> el.Background([8.1, 9.4, 8.6], "10 yr")
    <Background: 3 events in 10 yr>
    """

    def __init__(
        self,
        statistic: ArrayLike,
        livetime: QuantityLike,
        weights: ArrayLike | None = None,
        *,
        slide: ArrayLike | None = None,
        times: ArrayLike | None = None,
    ) -> None:
        self._statistic = frozen_floats(statistic, "a background's statistics")
        if not len(self._statistic):
            raise InputError("the background has no events, so nothing can be ranked against it")
        self._quietest = float(self._statistic.min())
        if np.isnan(self._quietest):
            refuse_where(np.isnan(self._statistic), self._statistic, "a background cannot hold NaN")
        self._weights = None if weights is None else _checked_weights(weights, self.rows)
        self._weight = float(self.rows if self._weights is None else self._weights.sum())
        if self._weight > MAX_COUNT:
            raise InputError(f"the weights add up to over {MAX_COUNT:g} events, which is the limit")
        self._count = int(whole_count(np.array(self._weight)))
        self._livetime = as_livetime(livetime)
        self._seconds = float(self._livetime.to_value(u.s))
        self._single_precision = is_single_precision(statistic)
        # Sorting is the main cost, and most tests need only the top: sort as deep as is asked.
        self._sorted: SortedBackground | None = None
        time_columns = as_columns(times, self.rows, "times")
        seconds = [frozen_floats(column, "times") for column in time_columns]
        identifiers = as_identifiers(slide, self.rows)
        self._origins = Origins.of(self._statistic, self._weights, identifiers, seconds)

    @property
    def statistic(self) -> Floats:
        return self._statistic

    @property
    def weights(self) -> Floats | None:
        return self._weights

    @property
    def livetime(self) -> Quantity:
        return self._livetime

    @property
    def count(self) -> int:
        """N_b: the number of events, weights included, rounded up."""
        return self._count

    @property
    def quietest(self) -> float:
        """Events below this statistic have no measured rank."""
        return self._quietest

    def rank(self, statistic: ArrayLike) -> Ints:
        """Count the background events that are at least as loud as a statistic.

        Parameters
        ----------
        statistic : array_like
            One statistic, or an array of them.

        Returns
        -------
        ndarray of int
            The count for each statistic. With weights, it is their sum, rounded up.

        Examples
        --------
        >>> el.Background([8.1, 9.4, 8.6], "10 yr").rank([8.6, 12.0]).tolist()
        [2, 0]
        """
        ordered, position = self._locate(statistic)
        return ordered.rank_from[position]

    def false_alarm_rate(self, statistic: ArrayLike) -> Quantity:
        """Find how often noise gives an event that is at least as loud as a statistic.

        Parameters
        ----------
        statistic : array_like
            One statistic, or an array of them.

        Returns
        -------
        Quantity
            (rank + 1) / livetime, per year: the inverse of the IFAR in a run's list of events.
            It is NaN for a statistic that is quieter than the whole background.

        Examples
        --------
        >>> print(el.Background([8.1, 9.4, 8.6], "10 yr").false_alarm_rate([8.6, 12.0]))
        [0.3 0.1] 1 / yr
        """
        statistic = np.asarray(statistic, dtype=np.float64)
        ifars = self._ifars_at(self._bounds_of(statistic))
        return np.where(statistic >= self.quietest, 1 / ifars, np.nan) / u.yr

    def __repr__(self) -> str:
        return f"<Background: {self.count} events in {self._livetime:g}>"

    @property
    def single_precision(self) -> bool:
        return self._single_precision

    @property
    def rows(self) -> int:
        return len(self._statistic)

    @property
    def total_weight(self) -> float:
        return self._weight

    def ratio(self, livetime: Quantity) -> float:
        """Return ρ = T_0 / T_b for a zero-lag of this livetime."""
        return float(livetime.to_value(u.s)) / self._seconds

    def _shortened(self, share: float) -> "Background":
        """Copy the background, with all its events in this share of the livetime."""
        shorter = copy.copy(self)
        shorter._livetime = self._livetime * share
        shorter._seconds = self._seconds * share
        return shorter

    def weight_from(self, statistic: ArrayLike) -> Floats:
        """Add up the weight at or above each statistic. This is its rank, not rounded up."""
        ordered, position = self._locate(statistic)
        return ordered.weight_from[position]

    def _noise_from(self, cuts: Floats, livetime: Quantity) -> Floats:
        """Find the mean number of noise events that reach each cut. None reaches a cut of NaN."""
        unreachable = np.isnan(cuts)
        weight = self.weight_from(np.where(unreachable, np.inf, cuts))
        return self.ratio(livetime) * np.where(unreachable, 0, weight)

    def _noise_events(self, floor: float, livetime: Quantity) -> tuple[Floats, Floats]:
        """List the statistics from `floor` upwards, and the mean number of each in a zero-lag."""
        ordered = self.ladder_from(floor)
        loud = ordered.values >= floor
        return ordered.values[loud], ordered.weight_at[loud] * self.ratio(livetime)

    def _bounds_of(self, statistic: ArrayLike) -> Bounds:
        """Return the least bound that takes in each event."""
        return self.rank(statistic)

    def _cuts_at(self, bounds: Bounds) -> Floats:
        """Return the least statistic within each bound; NaN where there is none."""
        past = self.statistic_past(np.maximum(bounds, 0))
        just_above = np.where((bounds >= 0) & (past < np.inf), np.nextafter(past, np.inf), np.nan)
        return np.where(bounds >= self.count, past, just_above)

    def _thresholds_at(self, bounds: Bounds) -> Floats:
        """Return the statistic that an event must exceed for each bound, as users see a cut."""
        return np.where(bounds >= 0, self.statistic_past(np.maximum(bounds, 0)), np.nan)

    def _ifars_at(self, bounds: Bounds) -> Floats:
        """Return the whole search's inverse false-alarm rate at each bound, in years."""
        return float(self._livetime.to_value(u.yr)) / np.where(bounds >= 0, bounds + 1, np.nan)

    def _louder_than(self, statistic: ArrayLike) -> Floats:
        """Return the least statistic that is louder than each of these."""
        return np.nextafter(statistic, np.inf)

    def _has_rank(self, statistic: float) -> bool:
        """Say whether it is known how many events are louder than this statistic."""
        return statistic >= self._quietest

    def _is_above_all(self, statistic: float) -> bool:
        """Say whether this statistic is louder than every background event."""
        return bool(self.rank(statistic) == 0)

    def statistic_past(self, rank: ArrayLike) -> Floats:
        """Return the (rank + 1)-th loudest statistic, or the quietest if there are too few."""
        rank = np.asarray(rank)
        if np.all(rank >= self.count):
            return np.full(rank.shape, self._quietest)
        ordered = self._sorted_past(int(rank[rank < self.count].max()))
        louder_values = np.searchsorted(ordered.rank_from[::-1], rank, side="right") - 1
        position = len(ordered.values) - 1 - louder_values
        return np.where(rank < self.count, ordered.values[np.maximum(position, 0)], self._quietest)

    def ladder_from(self, floor: float = -np.inf) -> SortedBackground:
        """Sort the background down to `floor` at least, and return what is sorted."""
        ordered = self._sorted
        floor = max(floor, self._quietest)
        if ordered is None or ordered.floor > floor:
            ordered = SortedBackground.build(self._statistic, self._weights, floor)
            self._sorted = ordered
        return ordered

    def _locate(self, statistic: ArrayLike) -> tuple[SortedBackground, Ints]:
        """Sort deep enough for these statistics, and find their positions."""
        statistic = np.asarray(statistic, dtype=np.float64)
        floor = float(statistic.min(initial=np.inf))
        if np.isnan(floor):
            raise InputError("NaN has no rank")
        ordered = self._sorted
        if ordered is None or ordered.floor > max(floor, self._quietest):
            # Go well past what is asked, or a run of ever quieter events would each cost a pass.
            depth = 0 if ordered is None else 2 * int(ordered.rank_from[0])
            ordered = self.ladder_from(floor)
            if ordered.rank_from[0] < depth:
                ordered = self._sorted_past(depth)
        return ordered, ordered.values.searchsorted(statistic)

    def _sorted_past(self, rank: int) -> SortedBackground:
        """Sort the background down past this rank, and return what is sorted."""
        rows = 2 * rank + 1024
        ordered = self._sorted
        while ordered is None or (
            ordered.rank_from[0] <= rank and ordered.floor > self._lowest_row
        ):
            ordered = self.ladder_from(self._about_nth_loudest_row(rows))
            rows *= 4
        return ordered

    @property
    def _lowest_row(self) -> float:
        """The least statistic that is stored, which a subclass may hold above `quietest`."""
        return self._quietest

    def _about_nth_loudest_row(self, rows: int) -> float:
        """Estimate the statistic this many rows down from a sample, which is faster than a sort."""
        if rows >= len(self._statistic):
            return self._lowest_row
        stride = max(1, rows // 256)
        sample = self._statistic[::stride]
        position = max(0, len(sample) - 1 - rows // stride)
        return float(np.partition(sample, position)[position])


def _checked_weights(weights: ArrayLike, rows: int) -> Floats:
    checked = frozen_floats(weights, "weights")
    if len(checked) != rows:
        raise InputError(f"there are {rows} statistics but {len(checked)} weights")
    refuse_where(~(np.isfinite(checked) & (checked > 0)), checked, "weights must be positive")
    return checked


class LoudestOfBackground(Background):
    """The top of a background that is too large to hold, with the count of the rest.

    The rest stands as one row just below the top, so an event among it has rank N_b.
    """

    def __init__(
        self,
        loudest: Floats,
        weights: Floats | None,
        livetime: QuantityLike,
        *,
        rest_weight: float,
        quietest: float,
        single_precision: bool,
    ) -> None:
        self._rest_at = float(np.nextafter(loudest.min(), -np.inf))
        if weights is None:
            weights = np.ones(len(loudest))
        statistic = np.append(loudest, self._rest_at)
        super().__init__(statistic, livetime, np.append(weights, rest_weight))
        self._quietest = quietest
        self._single_precision = single_precision

    @property
    def statistic(self) -> Floats:
        raise InputError("this test needs the whole background, but only its top was kept")

    def _has_rank(self, statistic: float) -> bool:
        return statistic > self._rest_at

    @property
    def _lowest_row(self) -> float:
        return self._rest_at


def whole_count(weight: Floats) -> Ints:
    """Round up, except for rounding error: ten weights of 0.1 are one event, not two."""
    nearest = np.rint(weight)
    is_whole = np.abs(weight - nearest) <= 1e-12 * weight
    return np.where(is_whole, nearest, np.ceil(weight)).astype(np.int64)


def cumulative_counts(background: Background, deepest_rank: int) -> tuple[Floats, Floats]:
    """Sample finite statistics, rising, and count the events at or above each."""
    deepest = max(1, min(deepest_rank, background.count))
    ranks = np.unique(np.geomspace(1, deepest, _POINTS).round().astype(np.int64)) - 1
    statistic = np.unique(background.statistic_past(ranks))
    statistic = statistic[np.isfinite(statistic)]
    return statistic, background.weight_from(statistic)
