"""The signals that one period sees of a population's sources, in each bin of a detection."""

import math
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.special import exprel

from estlimits._tools.arrays import Floats
from estlimits._tools.errors import InputError
from estlimits.response.populations import Arrivals
from estlimits.response.record import STEP, Cells, Curve, PeriodResponse
from estlimits.sensitivities.efficiency import (
    SAME_AMPLITUDE,
    error_of_sum,
    shared_between,
    variance_of_mean,
)

# Sources that are louder than every injection are counted this far, in steps of the axis.
_INNER_POINTS = 1000
# Between distances that are further apart than this in ln d, the efficiency may be a step.
_WIDEST_GAP = 0.3


class SeenInTable(NamedTuple):
    """What one period sees of one waveform's sources, at unit rate.

    `counts` holds the sources at each column of the `cells` of a table. `samples` is the number of
    injections that were drawn, for a table as a whole or for each column; infinite if not fixed.
    """

    cells: Cells
    counts: Floats
    samples: Floats | float

    @property
    def signals(self) -> Floats:
        """The signals in each bin, for the counts or for each row of them."""
        return np.apply_along_axis(self.cells.by_bin, -1, self.counts)

    def useful(self, gradient: Floats) -> Floats:
        """Count the signals from each column, weighted by the `gradient` of their bins."""
        return self.counts * self.cells.by_column(self.cells.values, gradient)

    def errors(self, gradient: Floats) -> tuple[float, float]:
        """Give the variance and the sum of squares of the signals, weighted by `gradient`."""
        values = self.cells.by_column(self.cells.values, gradient)
        squares = self.cells.by_column(self.cells.squares, gradient**2)
        if np.ndim(self.samples) == 0:
            sum_of_squares = float(self.counts**2 @ squares)
            variance = sum_of_squares - float(self.counts @ values) ** 2 / float(self.samples)
            return max(variance, 0), sum_of_squares
        # Neighbouring distances share their injections, so their errors add up.
        errors = np.sqrt(np.maximum(squares - values**2 / self.samples, 0))
        variance = float(self.counts @ errors) ** 2
        sum_of_squares = float(self.counts @ np.sqrt(squares)) ** 2
        return variance, sum_of_squares


class SeenOnCurve(NamedTuple):
    """What one period sees of sources at given distances, at unit rate.

    `counts` holds the sources at each point of the efficiency `curve`.
    """

    curve: Curve
    counts: Floats

    @property
    def signals(self) -> Floats:
        """The signals in each bin, for the counts or for each row of them."""
        return self.counts @ self._shares_in_bins.T

    def useful(self, gradient: Floats) -> Floats:
        """Count the signals from each point, weighted by the `gradient` of their bins."""
        return self.counts * (gradient @ self._shares_in_bins)

    def errors(self, gradient: Floats) -> tuple[float, float]:
        """Give the variance of the signals, weighted by `gradient`, and their sum of squares.

        A fit has no squares of its own, so its variance stands for them.
        """
        errors = self.counts * error_of_sum(*self.curve.arrays, gradient)
        widths = np.maximum(self.curve.widths, 1e-6)
        variance = variance_of_mean(np.log(self.curve.distances), widths, errors)
        return variance, variance

    @property
    def _shares_in_bins(self) -> Floats:
        shares, _ = self.curve.arrays
        return np.diff(shares, axis=0, prepend=0)


Seen: TypeAlias = SeenInTable | SeenOnCurve


class Unseen(NamedTuple):
    """The sources that no injections speak for, at unit rate: as too loud, too faint or between.

    `cut_short` counts the fainter ones that would be found, if the efficiency stayed as it ends.
    """

    louder: float
    fainter: float
    between: float = 0.0
    cut_short: float = 0.0


@dataclass(frozen=True, eq=False)
class Member:
    """One waveform of a population in one period, with its share of the sources."""

    share: float
    period: PeriodResponse
    arrivals: Arrivals

    @property
    def is_on_curve(self) -> bool:
        """Whether the sources lie at given distances, and the period has curves for them."""
        return self.arrivals.population.distances is not None and bool(self.period.curves)

    @property
    def is_at_points(self) -> bool:
        """Whether the sources lie at separate distances, which no table of exposures serves."""
        distances = self.arrivals.population.distances
        return distances is not None and not distances.are_continuous

    @property
    def years(self) -> float:
        """The number of its sources at unit rate, if they lie at given distances."""
        return self.share * self.period.years

    def seen(self, key: str, log_gains: Floats) -> Seen:
        """Count the sources for the detection `key`, with a row for each ln gain.

        Several gains must be whole steps of the axis apart.
        """
        if self.is_on_curve:
            curve = self._curve(key)
            counts = np.array([self._on_points(curve, log_gain) for log_gain in log_gains])
            return SeenOnCurve(curve, self.years * counts)
        period = self.period
        tables = period.efficiency if self.is_at_points else period.exposure
        if key not in tables:
            raise _no_table(key)
        span = tables[key].span
        cells = tables[key].cells
        if self.is_at_points:
            logs, _ = self.arrivals.points
            counts = np.array([self._at_distances(key, logs - log_gain) for log_gain in log_gains])
            samples = np.array([number or math.inf for number in period.samples])
            return SeenInTable(cells, self.years * counts[:, span], samples[span])
        # With a gain g, an injection stands for the sources that are g times as far.
        offsets = np.rint((log_gains - log_gains[0]) / STEP).astype(np.int64)
        start = STEP * span.start + log_gains[0]
        density = self.arrivals.density(start, len(span) + offsets[-1] + 1)
        counts = self.share * density[offsets[:, None] + np.arange(len(span))]
        return SeenInTable(cells, counts, period.injected or math.inf)

    def unseen(self, key: str, log_gain: float) -> Unseen:
        """Count the sources that no injections speak for.

        Fainter ones are counted only for sources at given distances, as others have no end. Those
        count as louder if a gain of up to `log_gain` makes them so.
        """
        period = self.period
        if self.arrivals.population.distances is None:
            if not period.nearest:
                return Unseen(0.0, 0.0)
            start = math.log(period.nearest) - STEP * (_INNER_POINTS - 0.5)
            density = self.arrivals.density(start, _INNER_POINTS)
            return Unseen(self.years * STEP * float(density.sum()), 0.0)
        nearest, farthest = self._injected_range(key)
        logs, shares = self.arrivals.points
        is_louder = np.exp(logs) < nearest * math.exp(log_gain - SAME_AMPLITUDE)
        is_fainter = np.exp(logs) > farthest * math.exp(SAME_AMPLITUDE)
        between = 0.0
        found_at_end = 0.0
        if self.is_on_curve:
            curve = self._curve(key)
            if curve.shares and farthest:
                found_at_end = curve.shares[-1][curve.distances.index(farthest)]
            is_gap = np.interp(logs, np.log(curve.distances), np.equal(curve.widths, 0)) > 0.5
            between = shares[is_gap & ~is_louder & ~is_fainter].sum()
        louder = shares[is_louder].sum()
        fainter = shares[is_fainter & ~is_louder].sum()
        return Unseen(*self.years * np.array([louder, fainter, between, fainter * found_at_end]))

    def _curve(self, key: str) -> Curve:
        if key not in self.period.curves:
            raise _no_table(key)
        return self.period.curves[key]

    def _on_points(self, curve: Curve, log_gain: float) -> Floats:
        """Share the sources out between the curve's points."""
        logs, shares = self.arrivals.points
        is_told = np.greater(curve.widths, 0)
        return shared_between(np.log(curve.distances), is_told, logs - log_gain, shares)

    def _at_distances(self, key: str, logs: Floats) -> Floats:
        """Share the sources out between the distances of a table of version 1.

        The efficiency between two is their geometric mean. Across a wide gap it is the farther
        one's. A lower end always takes the nearer one's, as the table errs on the low side.
        """
        distances = np.log(self.period.distances)
        table = self.period.efficiency[key]
        is_inside = (logs > distances[0] - SAME_AMPLITUDE) & (logs < distances[-1] + SAME_AMPLITUDE)
        logs = logs[is_inside]
        shares = self.arrivals.points[1][is_inside]
        far = distances.searchsorted(logs - SAME_AMPLITUDE)
        near = distances.searchsorted(logs + SAME_AMPLITUDE) - 1
        gap = distances[far] - distances[near]
        to_near = np.ones(len(logs))
        if not key.endswith("/lower"):
            efficiency = np.full(len(distances), 1e-30)
            efficiency[table.span] += table.cells.by_column(
                table.cells.values, np.ones(len(table.rows))
            )
            rise = np.log(efficiency[near] / efficiency[far])
            way = (distances[far] - logs) / np.where((gap > 0) & (gap < _WIDEST_GAP), gap, np.inf)
            to_near = way * exprel(way * rise) / exprel(rise)
        weights = np.append(shares * to_near, shares * (1 - to_near))
        return np.bincount(np.append(near, far), weights, len(distances)).astype(float)

    def _injected_range(self, key: str) -> tuple[float, float]:
        """Give the nearest and the farthest distance that the injections speak for, in Mpc."""
        period = self.period
        if self.is_on_curve:
            curve = self._curve(key)
            told = np.flatnonzero(curve.widths)
            if not len(told):
                return 0.0, 0.0
            return curve.distances[told[0]], curve.distances[told[-1]]
        if self.is_at_points:
            return period.distances[0], period.distances[-1]
        nearest = period.nearest
        # A range that starts at a distance of 0 has no injection there.
        if not nearest and period.distances:
            nearest = period.distances[0]
        return nearest, period.farthest or math.inf


def _no_table(key: str) -> InputError:
    return InputError(f"the response has no table of {key!r} for this waveform")
