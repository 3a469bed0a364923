"""The one efficiency curve: the share of sources that pass a threshold, against their amplitude.

Ranges, the efficiency figure, the rate against amplitude and every limit on sources at given
distances are read from it. "Loudness" is ln h_rss or, in a campaign in distance, −ln distance.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from estlimits._tools.arrays import Bools, Floats, Ints
from estlimits.measurements import Injections
from estlimits.measurements.amplitudes import (
    amplitude_range,
    each_has_its_density,
    share_injected_at,
)
from estlimits.measurements.validation import grid_points
from estlimits.population.grids import QUANTILES, Grid
from estlimits.sensitivities.local_fit import CELLS, Counts, fit_locally

# Above this relative error, the injections cannot tell a figure. Above the next, it is in doubt.
LARGEST_ERROR = 0.5
DOUBTFUL_ERROR = 0.2
# Within this share of an amplitude, a limit is that amplitude's own.
SAME_AMPLITUDE = 1e-3
# A level needs so many louder injections that this many of them would be missed at that level.
_FEWEST_EXPECTED_MISSES = 3
_SIGMAS_OF_A_FALL = 4
# However steep a curve is, a level is not known better than this share of its `widths`.
_RESOLUTION = 0.025
_ERROR_OF_QUANTILES = 0.1
_IN_A_GROUP = 30
_MOST_POINTS = 1000
_MOST_POINTS_SHOWN = 130
# Where only the found injections are listed, the curve goes this far past them in loudness.
_PAST_THE_FOUND = 1.0
# Above this share, two thresholds miss mostly the same sources, as in dead time.
_NEARLY_ALL = 0.9


@dataclass(frozen=True)
class EfficiencyCurve:
    """The share of sources above the threshold, with one standard deviation to either side.

    `amplitude` is h_rss in Hz^-1/2 or, for a campaign in distance, distance in Mpc.
    """

    amplitude: tuple[float, ...]
    efficiency: tuple[float, ...]
    low: tuple[float, ...]
    high: tuple[float, ...]


class Level(NamedTuple):
    """The loudness at which a share of the sources is found, and its standard deviation."""

    loudness: float
    error: float


@dataclass(frozen=True, eq=False)
class Efficiency:
    """The share of sources that pass each of some falling thresholds, at each rising `loudness`.

    Attributes
    ----------
    shares, errors : a row for each threshold. A share is NaN where the injections cannot tell.
    widths : the distance in loudness over which estimates rest on the same injections.
    louder : how many injections are louder than each point.
    """

    loudness: Floats
    shares: Floats
    errors: Floats
    widths: Floats
    louder: Floats

    @classmethod
    def fitted(cls, injections: Injections, scores: Floats, cuts: Floats) -> "Efficiency":
        """Fit a campaign that is no grid. An injection passes a cut if its score reaches it."""
        counts = _counted(injections, scores, cuts)
        fit = fit_locally(counts)
        louder = np.append(np.cumsum(counts.made[::-1])[::-1], 0)
        # Each threshold is fitted alone, but a looser one cannot be passed less often.
        order = np.argsort(fit.shares, axis=0, kind="stable")
        shares = np.take_along_axis(fit.shares, order, axis=0)
        shares[:, np.isnan(shares).any(axis=0)] = np.nan
        return cls(
            loudness=fit.loudness,
            shares=shares,
            errors=np.take_along_axis(fit.errors, order, axis=0),
            widths=fit.widths,
            louder=np.interp(fit.loudness, counts.edges, louder),
        )

    @classmethod
    def of_grid(
        cls, grid: Grid, score: Callable[[Floats, int], Floats], cuts: Floats
    ) -> "Efficiency":
        """Fill in a grid. `score` is given some statistics, and the number of their class."""
        loudness, shares = grid.shares_reaching(score, cuts)
        shares = np.clip(np.maximum.accumulate(shares, axis=0), 0, 1)
        sizes = np.interp(loudness, grid.levels, grid.effective_sizes)
        # Half an injection is added to either outcome, so that a share of 1 has an error too.
        hedged = (sizes * shares + 0.5) / (sizes + 1)
        variances = hedged * (1 - hedged) / (sizes + 1)
        shell = np.clip(grid.levels.searchsorted(loudness, "right") - 1, 0, len(grid.levels) - 2)
        steps = np.diff(grid.levels)[shell]
        # Where the points are only joined up straight, the change may lie anywhere between them.
        # The quantile method narrows that down.
        changes = np.diff(shares[:, loudness.searchsorted(grid.levels - 1e-9)])
        if grid.method == QUANTILES:
            changes = np.where(changes > 0, _ERROR_OF_QUANTILES * changes, changes)
        way = (loudness - grid.levels[shell]) / steps
        variances += changes[:, shell] ** 2 * way * (1 - way)
        louder = np.cumsum(grid.effective_sizes[::-1])[::-1][shell + 1]
        efficiency = cls(loudness, shares, np.sqrt(variances), steps, louder)
        return efficiency._thinned(_MOST_POINTS)

    @classmethod
    def mean(cls, periods: Sequence["Efficiency"], livetimes: Sequence[float]) -> "Efficiency":
        """Average several periods by their livetimes, where each has an estimate."""
        loudness = np.unique(np.concatenate([period.loudness for period in periods]))
        if len(loudness) > _MOST_POINTS:
            loudness = np.linspace(loudness[0], loudness[-1], _MOST_POINTS)
        periods = [period.at(loudness) for period in periods]
        weights = np.array(livetimes) / sum(livetimes)
        variances = np.tensordot(weights**2, [period.errors**2 for period in periods], axes=1)
        return cls(
            loudness=loudness,
            shares=np.tensordot(weights, [period.shares for period in periods], axes=1),
            errors=np.sqrt(variances),
            widths=weights @ [period.widths for period in periods],
            louder=np.sum([period.louder for period in periods], axis=0),
        )

    @property
    def is_told(self) -> Bools:
        """Which points have an estimate."""
        return ~np.isnan(self.shares.sum(axis=0))

    @property
    def loud_end(self) -> float:
        """The greatest loudness that has an estimate."""
        return float(self.loudness[self.is_told].max(initial=-np.inf))

    def at(self, loudness: Floats) -> "Efficiency":
        """Read the curve at other points."""
        errors = self._read(self.errors, loudness)
        widths, louder = self._read(np.array([self.widths, self.louder]), loudness)
        return Efficiency(loudness, self.shares_at(loudness), errors, widths, louder)

    def shares_at(self, loudness: Floats) -> Floats:
        """Read only the shares at other points. Past the curve's ends, there is no estimate."""
        shares = self._read(self.shares, loudness)
        # A point that was rounded on its way here is still the curve's own.
        is_outside = (loudness < self.loudness[0] - 1e-6) | (loudness > self.loudness[-1] + 1e-6)
        shares[:, is_outside] = np.nan
        return shares

    def on_points(self, loudness: Floats, sources: Floats) -> Floats:
        """Share sources out between the curve's points, where those have an estimate."""
        return shared_between(self.loudness, self.is_told, loudness, sources)

    def _read(self, rows: Floats, loudness: Floats) -> Floats:
        values = [np.interp(loudness, self.loudness, row) for row in rows]
        return np.reshape(values, (len(rows), len(loudness)))

    def of_rows(self, rows: Ints) -> "Efficiency":
        """Keep only some of the thresholds."""
        return replace(self, shares=self.shares[rows], errors=self.errors[rows])

    def shifted(self, loudness: float) -> "Efficiency":
        return replace(self, loudness=self.loudness + loudness)

    def for_limits(self, visible_share: float = 1.0) -> "Efficiency":
        """Give the curve of a population of which only this share can be seen at all.

        Where no source is found, a limit counts none, and so takes no error from there.
        """
        errors = np.where(self.shares > 0, self.errors, 0)
        return replace(self, shares=visible_share * self.shares, errors=visible_share * errors)

    def level(self, share: float, row: int = 0) -> Level | None:
        """Find where one threshold's curve first reaches a share, on its way up.

        There is no level unless the louder injections show that the share is really reached.
        """
        points = np.flatnonzero(~np.isnan(self.shares[row]))
        if not len(points):
            return None
        points = points[: _end_of_rise(self.shares[row, points], self.errors[row, points])]
        shares = self.shares[row, points]
        errors = self.errors[row, points]
        best = self._crossing(points, shares, share)
        loudest = self._crossing(points, shares - errors, share)
        if best is None or loudest is None:
            return None
        if np.interp(best, self.loudness, self.louder) * (1 - share) < _FEWEST_EXPECTED_MISSES:
            return None
        faintest = self._crossing(points, shares + errors, share)
        error = loudest - best if faintest is None else (loudest - faintest) / 2
        error = math.hypot(error, _RESOLUTION * np.interp(best, self.loudness, self.widths))
        return Level(best, error) if error <= LARGEST_ERROR else None

    def curve(self, in_distance: bool) -> EfficiencyCurve:
        """Give the first threshold's curve as results keep it, against a rising amplitude."""
        shown = self._thinned(_MOST_POINTS_SHOWN)
        points = np.flatnonzero(~np.isnan(shown.shares[0]))
        if in_distance:
            points = points[::-1]
            amplitude = np.exp(-shown.loudness[points])
        else:
            amplitude = np.exp(shown.loudness[points])
        shares = shown.shares[0, points]
        errors = shown.errors[0, points]
        return EfficiencyCurve(
            amplitude=tuple(amplitude.tolist()),
            efficiency=tuple(shares.round(5).tolist()),
            low=tuple(np.maximum(shares - errors, 0).round(5).tolist()),
            high=tuple(np.minimum(shares + errors, 1).round(5).tolist()),
        )

    def _crossing(self, points: Ints, shares: Floats, share: float) -> float | None:
        """Find where the closest rising curve to these `shares` reaches a share."""
        from scipy.optimize import isotonic_regression  # slow to import

        rising = isotonic_regression(shares).x
        after = int(rising.searchsorted(share))
        if after in (0, len(points)) or points[after] - points[after - 1] > 1:
            return None
        pair = slice(after - 1, after + 1)
        return float(np.interp(share, rising[pair], self.loudness[points[pair]]))

    def _thinned(self, most: int) -> "Efficiency":
        """Keep every second point, or fourth and so on, until there are few enough."""
        count = len(self.loudness)
        stride = 2 ** max(0, math.ceil(math.log2(count / most)))
        kept = np.unique(np.append(np.arange(0, count, stride), count - 1))
        return Efficiency(
            loudness=self.loudness[kept],
            shares=self.shares[:, kept],
            errors=self.errors[:, kept],
            widths=self.widths[kept],
            louder=self.louder[kept],
        )


def shared_between(points: Floats, is_told: Bools, places: Floats, sources: Floats) -> Floats:
    """Share each source between the rising points on either side, if both have an estimate."""
    position = np.interp(places, points, np.arange(len(points)))
    before = np.minimum(position.astype(np.int64), len(points) - 2)
    to_next = position - before
    is_inside = (places > points[0] - SAME_AMPLITUDE) & (places < points[-1] + SAME_AMPLITUDE)
    sources = sources * (is_inside & is_told[before] & is_told[before + 1])
    weights = np.append(sources * (1 - to_next), sources * to_next)
    return np.bincount(np.append(before, before + 1), weights, len(points)).astype(float)


def error_of_sum(shares: Floats, errors: Floats, worth: Floats) -> Floats:
    """Give the error at each point of the shares in a test's bins, summed by each bin's `worth`.

    `shares` and `errors` are an `Efficiency`'s, with 0 where it has no estimate. `worth` has an
    entry for each bin, or a column of them for each point.
    """
    worth = worth if worth.ndim == 2 else worth[:, None]
    # A threshold counts by how much more its own bin is worth than the next.
    terms = -np.diff(worth, axis=0, append=0) * errors
    # Who passes one threshold passes each looser one. So two correlate as the root of their odds.
    bounded = np.clip(shares, 1e-12, _NEARLY_ALL)
    root_odds = np.sqrt(bounded / (1 - bounded))
    of_stricter = np.cumsum(terms * root_odds, axis=0) - terms * root_odds
    variances = np.sum(terms**2 + 2 * terms * of_stricter / root_odds, axis=0)
    return np.sqrt(np.maximum(variances, 0))


def variance_of_mean(loudness: Floats, widths: Floats, errors: Floats) -> float:
    """Give the variance of a sum over a curve's points, each of which adds one of `errors`."""
    places = np.cumsum(np.abs(np.diff(loudness, prepend=loudness[0])) / widths)
    places = places[errors > 0]
    errors = errors[errors > 0]
    apart = np.minimum(np.abs(places[:, None] - places), 5)
    return float(errors @ np.exp(-np.pi * apart**2) @ errors)


def _end_of_rise(shares: Floats, errors: Floats) -> int:
    """Count the points before the curve surely falls, as where a search vetoes loud signals."""
    highest = np.maximum.accumulate(shares)
    peak = np.maximum.accumulate(np.where(shares == highest, np.arange(len(shares)), 0))
    has_fallen = highest - shares > _SIGMAS_OF_A_FALL * np.hypot(errors, errors[peak])
    if not has_fallen.any():
        return len(shares)
    return int(peak[has_fallen.argmax()]) + 1


def _counted(injections: Injections, scores: Floats, cuts: Floats) -> Counts:
    """Count a campaign's injections in cells of loudness, and those that reach each cut."""
    loudness = injections._log_loudness
    edges = np.linspace(*_span(injections), CELLS + 1)
    middles = (edges[1:] + edges[:-1]) / 2
    cell = np.clip((loudness - edges[0]) / (edges[1] - edges[0]), 0, CELLS - 1).astype(np.int64)
    weights, expected = _weights(injections, edges)
    # A missed injection's NaN sorts past the last cut.
    place = np.searchsorted(-cuts, -scores) * CELLS + cell

    def reaching(values: Floats) -> Floats:
        """Sum by cell, for each cut and lastly for all the injections."""
        sums = np.bincount(place, values, (len(cuts) + 1) * CELLS)
        return sums.reshape(-1, CELLS).cumsum(axis=0)

    sums = reaching(weights)
    squares = reaching(weights**2)
    if injections.injected > len(injections):
        return Counts(edges, expected, middles, sums[:-1], squares[:-1], made_squares=None)
    made = sums[-1]
    centres = np.bincount(cell, weights * loudness, CELLS) / np.where(made > 0, made, 1)
    # Sources that the campaign left out at some loudness count as missed there.
    injected_share = share_injected_at(injections, middles)
    return Counts(
        edges, made / injected_share, centres, sums[:-1], squares[:-1], squares[-1] / injected_share
    )


def _span(injections: Injections) -> tuple[float, float]:
    """Give the least and the greatest loudness that a campaign speaks for."""
    loudness = injections._log_loudness
    if injections.injected == len(injections):
        return loudness.min() - 1e-9, loudness.max() + 1e-9
    faintest = loudness.min() - _PAST_THE_FOUND
    loudest = loudness.max() + _PAST_THE_FOUND
    with np.errstate(divide="ignore"):
        ends = np.log(amplitude_range(injections))
    if injections.in_distance:
        ends = -ends[::-1]
    # A draw in chirp distance has no farthest distance of its own.
    if injections.chirp_distance is None:
        faintest = max(faintest, ends[0])
    return faintest, min(loudest, ends[1])


def _weights(injections: Injections, edges: Floats) -> tuple[Floats, Floats]:
    """Weight the injections so that those of one loudness are a fair sample of the sources.

    Where only the found ones are listed, the second array has the weight to expect in each cell.
    """
    weights = np.ones(len(injections)) if injections.weights is None else injections.weights
    expected = np.zeros(CELLS)
    loudness = injections._log_loudness
    is_typical = np.ones(len(injections), bool)
    if each_has_its_density(injections):
        # How the density changes with the loudness itself does not matter, and is divided out.
        log_widths = np.log(injections._log_widths)
        places, trend = _local_means(loudness, log_widths)
        weights = weights * np.exp(log_widths - np.interp(loudness, places, trend))
        middles = (edges[1:] + edges[:-1]) / 2
        expected = np.diff(edges) * np.exp(-np.interp(middles, places, trend))
        # At the ends, where injections are sparse, the trend is not followed closely.
        is_typical = (loudness >= places[0]) & (loudness <= places[-1])
    elif injections.injected > len(injections):
        amplitudes = np.exp(-edges if injections.in_distance else edges)
        expected = injections.injected * np.abs(np.diff(injections.share_nearer_than(amplitudes)))
    # On this scale, a sum of weights scatters as a count of that size does.
    typical = weights[is_typical] if weights[is_typical].any() else weights
    relative = typical / typical.max()
    scale = relative.sum() / (relative @ relative) / typical.max()
    return scale * weights, scale * expected


def _local_means(loudness: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Average the loudnesses and some values, in groups of neighbouring injections."""
    groups = np.array_split(np.argsort(loudness), np.clip(len(values) // _IN_A_GROUP, 1, CELLS))
    places = np.array([loudness[group].mean() for group in groups])
    return places, np.array([values[group].mean() for group in groups])


def grid_of_shares(injections: Injections, classes: Ints) -> Grid:
    """Make a grid for efficiencies, in which the weights average 1 at each amplitude."""
    weights = np.ones(len(injections)) if injections.weights is None else injections.weights
    _, point = grid_points(injections.amplitude)
    means = np.bincount(point, weights) / np.bincount(point)
    means = np.where(means > 0, means, 1)
    return Grid(injections, classes, weights / means[point])
