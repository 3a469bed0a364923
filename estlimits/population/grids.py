"""A campaign at a few fixed amplitudes: its volume and efficiency between them, shell by shell."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from estlimits._tools.arrays import Floats, Ints
from estlimits._tools.errors import InputError
from estlimits.measurements import Injections
from estlimits.measurements.validation import grid_points
from estlimits.population.amplitude_fit import MISSED, VARIANTS, AmplitudeFit, Pairs, values_of

QUANTILES = "quantiles"
CAUTIOUS = "cautious"
MIXED = "mixed"
# The cautious rule also fills the inner sphere, to this ln distance within the loudest amplitude.
# Without it, a campaign that is found only there would have no volume at all.
_INNER_DEPTH = 3.0
# The method of a class with less than this share of the found injections is not reported.
_NEGLIGIBLE_CLASS = 0.01
_STEPS_IN_A_CURVE = 32
# So that a sum of shares that is whole is exactly 1.
_DECIMALS = 10
# For one standard deviation from each source of error: the map's variants, which share one, and
# then the free map, the bend and the floor.
_ERROR_WEIGHTS = np.append(np.full(VARIANTS, VARIANTS**-0.5), np.ones(3))
# A slice is about this thick in ln distance. But a shell of few pairs is cut finer, and a campaign
# of very many is cut coarser.
_THICKNESS = 0.2
_FEWEST_PER_LN_DISTANCE = 2000
_MOST_CUTS = 32
_MOST_IN_A_CLASS = 300_000
# Errors are kept for bands of the statistic, over each of which ln volume falls by this much.
_BAND = 0.25
_BANDS = 60
# Points are close if they are within these, in ln amplitude and in the share that is found.
_CLOSE_STEP = 0.45
_CLOSE_RISE = 0.5
_GOLDEN = (math.sqrt(5) - 1) / 2


def check_grid(injections: Injections) -> None:
    """Refuse a campaign that is called a grid, but is none."""
    if injections.distribution != "grid":
        return
    amplitude = injections.amplitude
    distinct = len(np.unique(amplitude))
    points, _ = grid_points(amplitude)
    if len(points) < 2 or distinct > max(50, len(amplitude) / 2):
        raise InputError(
            f'distribution = "grid" needs a few fixed amplitudes, but these {len(amplitude)} '
            f"injections have {distinct} different ones"
        )


def method_of(methods: Iterable[str | None]) -> str | None:
    """Name the grid method of several classes or periods. None is a campaign that is no grid."""
    used = {method for method in methods if method is not None}
    if not used:
        return None
    if len(used) > 1:
        return MIXED
    return used.pop()


@dataclass(frozen=True, eq=False)
class _FoundInClass:
    """One class's found injections and their pairs. It has no `fits` if they cannot be made."""

    number: int
    rows: Ints
    pairs: Pairs
    fits: list[AmplitudeFit]


@dataclass(frozen=True, eq=False)
class Shifts:
    """The error of interpolating a grid. Each slice lies in a `band` of the statistic.

    `changes` holds the relative change in each band's volume; a row for each source of error.
    """

    band: Ints
    changes: Floats

    @classmethod
    def none(cls, slices: int) -> "Shifts":
        """Make the shifts of this many slices that have no error."""
        return cls(np.zeros(slices, np.int64), np.zeros((len(_ERROR_WEIGHTS), 1)))

    @classmethod
    def between(cls, statistic: Floats, variants: Sequence[Floats], volume: Floats) -> "Shifts":
        """Find how the found slices' volumes shift if their statistics are each variant's."""
        found = np.flatnonzero(~np.isnan(statistic))
        if not variants or not len(found):
            return cls.none(len(found))
        falling = found[np.argsort(-statistic[found])]
        volume_above = np.cumsum(volume[falling])
        volumes_at_edges = volume_above[-1] * np.exp(-_BAND * np.arange(_BANDS))
        at_edges = falling[volume_above.searchsorted(volumes_at_edges)]
        edges = np.unique(statistic[at_edges])[1:]

        def volume_in_bands(statistics: Floats) -> Floats:
            band = edges.searchsorted(statistics, "right")
            found_volume = volume * ~np.isnan(statistics)
            return np.bincount(band, found_volume, len(edges) + 1).astype(np.float64)

        best = volume_in_bands(statistic)
        varied = np.array([volume_in_bands(variant) for variant in variants])
        return cls(
            band=edges.searchsorted(statistic[found], "right"),
            changes=_ERROR_WEIGHTS[:, None] * (varied / best - 1),
        )

    @classmethod
    def joined(cls, groups: Sequence["Shifts"]) -> "Shifts":
        """Join the errors of several periods or classes.

        One pipeline errs alike in all its periods and classes, so their errors add up.
        """
        bands = []
        first_band = 0
        for shifts in groups:
            bands.append(shifts.band + first_band)
            first_band += shifts.changes.shape[1]
        return cls(np.concatenate(bands), np.hstack([shifts.changes for shifts in groups]))

    def error(self, volume: Floats) -> float:
        """Find the error of the sum of these volumes, of which each slice has one."""
        in_bands = np.bincount(self.band, volume, self.changes.shape[1])
        by_source_of_error = self.changes @ in_bands
        return math.hypot(*by_source_of_error)


@dataclass(frozen=True, eq=False)
class ShellSlices:
    """Thin slices of the shells between a grid's amplitudes, each acting as one found injection.

    Attributes
    ----------
    source : the injection that each comes from.
    level : its ln amplitude, or −ln distance.
    volume : in the unit in which a source at level 0 is at distance 1.
    """

    statistic: Floats
    source: Ints
    level: Floats
    volume: Floats
    shifts: Shifts

    @classmethod
    def cut(
        cls, pairs: Pairs, fits: Sequence[AmplitudeFit], statistic: Floats, levels: Floats
    ) -> "ShellSlices":
        """Slice one class's shells, and interpolate the statistic in each slice.

        Without `fits`, each shell has the statistics of its fainter amplitude.
        """
        places = _place_slices(pairs, levels)
        fainter = pairs.fainter[places.pair]
        louder = pairs.louder[places.pair]
        if fits:
            best, *variants = [fit.statistic_at(places.pair, places.way) for fit in fits]
            is_nearer_louder = (places.way > 0.5) & (louder != MISSED)
            source = np.where(is_nearer_louder | (fainter == MISSED), louder, fainter)
        else:
            best = values_of(fainter, statistic)
            variants = []
            source = fainter
        found = ~np.isnan(best)
        return cls(
            statistic=best[found],
            source=source[found],
            level=places.level[found],
            volume=places.volume[found],
            shifts=Shifts.between(best, variants, places.volume),
        )

    @classmethod
    def joined(cls, classes: Sequence["ShellSlices"]) -> "ShellSlices":
        """Join the slices of several classes, or of none."""
        empty = cls(np.empty(0), np.empty(0, np.int64), np.empty(0), np.empty(0), Shifts.none(0))
        classes = [empty, *classes]
        return cls(
            statistic=np.concatenate([slices.statistic for slices in classes]),
            source=np.concatenate([slices.source for slices in classes]),
            level=np.concatenate([slices.level for slices in classes]),
            volume=np.concatenate([slices.volume for slices in classes]),
            shifts=Shifts.joined([slices.shifts for slices in classes]),
        )


class Grid:
    """Interpolates a campaign between its amplitudes.

    Each class is interpolated alone, since each may have a statistic of its own.

    `classes` numbers each found injection's class, and `weights` says how much each counts. Every
    array here is in the order of `rows`, which the order of the files does not change. `levels`
    holds the rising ln amplitude, or −ln distance, of the grid's points, and `sizes` how many
    injections each has. `point` numbers the one that each injection is at.
    """

    def __init__(self, injections: Injections, classes: Ints, weights: Floats) -> None:
        check_grid(injections)
        amplitudes, point = grid_points(injections.amplitude)
        self.levels = np.log(amplitudes)
        if injections.in_distance:
            self.levels = -self.levels[::-1]
            point = len(amplitudes) - 1 - point
        self.rows = np.lexsort((classes, weights, -injections.statistic, point))
        self.point = point[self.rows]
        self.classes = classes[self.rows]
        self.sizes = np.bincount(point)
        self._statistic = injections.statistic[self.rows]
        self._share = weights[self.rows] / self.sizes[self.point]
        found = ~np.isnan(self._statistic) & (self._share > 0)
        self._each_class = []
        for number in np.unique(self.classes[found]).tolist():
            rows = np.flatnonzero(found & (self.classes == number))
            pairs = Pairs.of(rows, self.point, self._share, len(self.levels))
            fits = AmplitudeFit.fit(pairs, self._statistic, self.point, self.levels)
            self._each_class.append(_FoundInClass(number, rows, pairs, fits))

    @property
    def effective_sizes(self) -> Floats:
        """How many equal injections each amplitude's are worth, at least 1."""
        squares = np.bincount(self.point, self._share**2)
        sizes = np.bincount(self.point, self._share) ** 2 / np.where(squares > 0, squares, 1)
        return np.maximum(sizes, 1)

    @cached_property
    def method(self) -> str:
        """The method of interpolation: QUANTILES, CAUTIOUS, or MIXED if the classes differ."""
        least = _NEGLIGIBLE_CLASS * sum(len(group.rows) for group in self._each_class)
        notable = [group for group in self._each_class if len(group.rows) >= least]
        method = method_of(QUANTILES if group.fits else CAUTIOUS for group in notable)
        return CAUTIOUS if method is None else method

    @property
    def inner_depth(self) -> float:
        """How far the slices reach within the loudest amplitude, in ln distance."""
        return _INNER_DEPTH if self.method == CAUTIOUS else 0.0

    def slices(self) -> ShellSlices:
        """Slice every class's shells, and keep the slices that would be found."""
        return ShellSlices.joined([self._slices_of(group) for group in self._each_class])

    def _slices_of(self, group: _FoundInClass) -> ShellSlices:
        """Slice one class's shells. The cautious rule adds a shell within the loudest amplitude."""
        levels = self.levels
        pairs = group.pairs
        if self.inner_depth and not group.fits:
            levels = np.append(levels, levels[-1] + self.inner_depth)
            pairs = Pairs.of(group.rows, self.point, self._share, len(levels))
        return ShellSlices.cut(pairs, group.fits, self._statistic, levels)

    def volumes(self) -> Floats:
        """Find each injection's volume, in the campaign's order and the unit of `ShellSlices`.

        A slice goes to the injections whose statistic is nearest its own, so that sums above a
        threshold are those of the slices. The missed ones share what is left of the shells.
        """
        volumes = np.zeros(len(self.rows))
        for group in self._each_class:
            slices = self._slices_of(group)
            share = self._share[group.rows]
            values, value_index = np.unique(self._statistic[group.rows], return_inverse=True)
            midpoints = values[1:] / 2 + values[:-1] / 2
            nearest_value = midpoints.searchsorted(slices.statistic)
            volume_of_value = np.bincount(nearest_value, slices.volume, len(values))
            volume_per_share = volume_of_value / np.bincount(value_index, share)
            volumes[group.rows] = share * volume_per_share[value_index]

        spheres = 4 / 3 * math.pi * np.exp(-3 * self.levels)
        all_shells = (spheres[0] - spheres[-1]) * self._share.sum() / len(spheres)
        left_over = max(all_shells - volumes.sum(), 0)
        missed_weight = np.isnan(self._statistic) * self._share * spheres[self.point]
        if missed_weight.any():
            volumes += missed_weight / missed_weight.sum() * left_over
        return volumes[np.argsort(self.rows)]

    def shares_reaching(
        self, score: Callable[[Floats, int], Floats], cuts: Floats
    ) -> tuple[Floats, Floats]:
        """Find the share of sources whose score reaches each cut, against amplitude.

        `score` is given some statistics and the number of their class. The result is closely spaced
        rising levels, and for each cut a row of the shares at those levels.
        """
        ways = np.linspace(0, 1, _STEPS_IN_A_CURVE + 1)
        levels = np.linspace(self.levels[:-1], self.levels[1:], len(ways), axis=1)
        shares = np.zeros((len(cuts), *levels.shape))
        for group in self._each_class:
            shares += self._shares_in_class(group, score, cuts, ways)
        # Each shell ends where the next begins.
        levels = np.append(levels[:, :-1], levels[-1, -1])
        before_last = shares[:, :, :-1].reshape(len(cuts), len(levels) - 1)
        shares = np.column_stack([before_last, shares[:, -1, -1]])
        return levels, shares.round(_DECIMALS)

    def _shares_in_class(
        self,
        group: _FoundInClass,
        score: Callable[[Floats, int], Floats],
        cuts: Floats,
        ways: Floats,
    ) -> Floats:
        """Find one class's shares, by cut, by shell and by the way through the shell.

        Two points are joined up straight if there are no fits, or if the share falls between them,
        as past a veto. The fits are weakest for sources that were missed at the fainter point.
        Where those count, and the points are close, a logistic curve errs less.
        """
        shells = len(self.levels) - 1
        point = self.point[group.rows]
        share = self._share[group.rows]
        scores = score(self._statistic[group.rows], group.number)
        shares = np.empty((len(cuts), shells, len(ways)))
        for row, cut in enumerate(cuts):
            measured = np.bincount(point, share * (scores >= cut), shells + 1)
            shares[row] = np.linspace(measured[:-1], measured[1:], len(ways), axis=1)
        if not group.fits:
            return shares

        rise = shares[:, :, -1] - shares[:, :, 0]
        found_at_fainter = np.bincount(point, share, shells + 1)[:-1]
        is_close = (np.diff(self.levels) <= _CLOSE_STEP) & (rise > 0) & (rise <= _CLOSE_RISE)
        is_logistic = is_close & (shares[:, :, -1] > found_at_fainter)
        is_fitted = (rise >= 0) & ~is_logistic
        ends = shares[is_logistic]
        shares[is_logistic] = _logistic_between(ends[:, 0], ends[:, -1], len(ways))
        best = group.fits[0]
        curve_loudness, curve_statistic = best.curve()
        curve_scores = score(curve_statistic, group.number)
        least_loudness = [curve_loudness[curve_scores >= cut].min(initial=np.inf) for cut in cuts]
        for column, loudness in enumerate(best.loudnesses_along(ways[1:-1]), start=1):
            for row, least in enumerate(least_loudness):
                reaching = group.pairs.share * (loudness >= least)
                in_shells = np.bincount(group.pairs.shell, reaching, shells)
                shares[row, is_fitted[row], column] = in_shells[is_fitted[row]]
        return shares


def _logistic_between(first: Floats, last: Floats, count: int) -> Floats:
    """Join pairs of rising shares by logistic curves, each with a row of so many values."""
    # A share of 0 or 1 has no logit, so the curve's shape comes from shares a little way inside.
    start, end = special.logit(0.01 + 0.98 * np.clip([first, last], 0, 1))
    curve = special.expit(np.linspace(start, end, count, axis=1))
    climbed = curve - curve[:, :1]
    return first[:, None] + (last - first)[:, None] * climbed / np.maximum(climbed[:, -1:], 1e-300)


class _Places(NamedTuple):
    """Each slice's pair, its share of the way through the shell, its level and its volume."""

    pair: Ints
    way: Floats
    level: Floats
    volume: Floats


def _slices_per_pair(pairs: Pairs, steps: Floats) -> Ints:
    """Choose how many slices each pair is cut into. `steps` are the shells' thicknesses."""
    by_thickness = np.ceil(steps / _THICKNESS)
    coarsening = min(1, _MOST_IN_A_CLASS / by_thickness[pairs.shell].sum())
    by_thickness = np.ceil(by_thickness * coarsening)
    pairs_in_shell = np.maximum(np.bincount(pairs.shell, minlength=len(steps)), 1)
    by_density = np.minimum(np.ceil(_FEWEST_PER_LN_DISTANCE * steps / pairs_in_shell), _MOST_CUTS)
    by_shell = np.maximum(np.maximum(by_thickness, by_density), 2)
    return by_shell.astype(np.int64)[pairs.shell]


def _place_slices(pairs: Pairs, levels: Floats) -> _Places:
    """Cut each pair's shell into slices, and choose the level at which each is read."""
    steps = np.diff(levels)
    counts = _slices_per_pair(pairs, steps)
    pair = np.repeat(np.arange(len(counts)), counts)
    first_slice = np.cumsum(counts) - counts
    number_in_pair = np.arange(len(pair)) - first_slice[pair]
    start = levels[pairs.shell][pair]
    step = steps[pairs.shell][pair]
    far_cubed = np.exp(-3 * (start + step * number_in_pair / counts[pair]))
    near_cubed = np.exp(-3 * (start + step * (number_in_pair + 1) / counts[pair]))
    # Each pair is read at another depth in its slices, so that no threshold sees their edges.
    depth = (0.5 + pair * _GOLDEN) % 1
    level = -np.log(far_cubed + depth * (near_cubed - far_cubed)) / 3
    return _Places(
        pair=pair,
        way=(level - start) / step,
        level=level,
        volume=4 / 3 * math.pi * pairs.share[pair] * (far_cubed - near_cubed),
    )
