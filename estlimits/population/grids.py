"""A campaign at a few fixed amplitudes: its volume and efficiency between them, shell by shell."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from estlimits._tools.arrays import Floats, Ints
from estlimits._tools.errors import InputError
from estlimits.measurements import Injections
from estlimits.measurements.validation import grid_points
from estlimits.population.amplitude_fit import MISSED, VARIANTS, AmplitudeFit, Pairs, values_of

QUANTILES, CAUTIOUS, MIXED = "quantiles", "cautious", "mixed"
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
_FEWEST_PER_LN_DISTANCE, _MOST_CUTS, _MOST_IN_A_CLASS = 2000, 32, 300_000
# Errors are kept for bands of the statistic, over each of which ln volume falls by this much.
_BAND, _BANDS = 0.25, 60
_GOLDEN = (math.sqrt(5) - 1) / 2


def check_grid(injections: Injections) -> None:
    """Refuse a campaign that is called a grid, but is none."""
    if injections.distribution != "grid":
        return
    amplitude = injections.amplitude
    distinct = len(np.unique(amplitude))
    if len(grid_points(amplitude)[0]) < 2 or distinct > max(50, len(amplitude) / 2):
        raise InputError(
            f'distribution = "grid" needs a few fixed amplitudes, but these {len(amplitude)} '
            f"injections have {distinct} different ones"
        )


def method_of(methods: Iterable[str | None]) -> str | None:
    """The grid method of several classes or periods. None is a campaign that is no grid."""
    used = set(filter(None, methods))
    return MIXED if len(used) > 1 else next(iter(used), None)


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
        return cls(np.zeros(slices, np.int64), np.zeros((len(_ERROR_WEIGHTS), 1)))

    @classmethod
    def between(cls, statistic: Floats, variants: Sequence[Floats], volume: Floats) -> "Shifts":
        """How the found slices' volumes shift if their statistics are each of the `variants`."""
        found = np.flatnonzero(~np.isnan(statistic))
        if not variants or not len(found):
            return cls.none(len(found))
        falling = found[np.argsort(-statistic[found])]
        above = np.cumsum(volume[falling])
        marks = above.searchsorted(above[-1] * np.exp(-_BAND * np.arange(_BANDS)))
        edges = np.unique(statistic[falling[marks]])[1:]
        best, *others = (
            np.bincount(
                edges.searchsorted(version, "right"), volume * ~np.isnan(version), len(edges) + 1
            )
            for version in (statistic, *variants)
        )
        changes = _ERROR_WEIGHTS[:, None] * (np.array(others) / best - 1)
        return cls(edges.searchsorted(statistic[found], "right"), changes)

    @classmethod
    def joined(cls, every: Sequence["Shifts"]) -> "Shifts":
        """Join the errors of several periods or classes.

        One pipeline errs alike in all its periods and classes, so their errors add up.
        """
        firsts = np.cumsum([0, *(shifts.changes.shape[1] for shifts in every[:-1])])
        bands = [shifts.band + first for shifts, first in zip(every, firsts, strict=True)]
        return cls(np.concatenate(bands), np.hstack([shifts.changes for shifts in every]))

    def error(self, volume: Floats) -> float:
        """The error of the sum of these volumes, one for each slice."""
        return math.hypot(*self.changes @ np.bincount(self.band, volume, self.changes.shape[1]))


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
        pair, way, level, volume = _places(pairs, levels)
        fainter, louder = pairs.fainter[pair], pairs.louder[pair]
        if fits:
            best, *variants = (fit.statistic_at(pair, way) for fit in fits)
            is_louder = (fainter == MISSED) | ((way > 0.5) & (louder != MISSED))
            source = np.where(is_louder, louder, fainter)
        else:
            best, variants, source = values_of(fainter, statistic), [], fainter
        found, shifts = ~np.isnan(best), Shifts.between(best, variants, volume)
        return cls(best[found], source[found], level[found], volume[found], shifts)

    @classmethod
    def joined(cls, classes: Sequence["ShellSlices"]) -> "ShellSlices":
        empty = cls(np.empty(0), np.empty(0, np.int64), np.empty(0), np.empty(0), Shifts.none(0))
        every = [empty, *classes]
        arrays = {
            field.name: np.concatenate([getattr(one, field.name) for one in every])
            for field in fields(cls)[:-1]
        }
        return replace(empty, shifts=Shifts.joined([one.shifts for one in every]), **arrays)


class Grid:
    """Interpolates a campaign between its amplitudes.

    Each class is interpolated alone, since each may have a statistic of its own.

    `classes` numbers each found injection's class, and `weights` says how much each counts. Every
    array here is in the order of `rows`, which the order of the files does not change.
    """

    def __init__(self, injections: Injections, classes: Ints, weights: Floats) -> None:
        check_grid(injections)
        amplitudes, point = grid_points(injections.amplitude)
        self.levels = np.log(amplitudes)
        if injections.in_distance:
            self.levels, point = -self.levels[::-1], len(amplitudes) - 1 - point
        self.rows = np.lexsort((classes, weights, -injections.statistic, point))
        self.point, self.classes = point[self.rows], classes[self.rows]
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

    @cached_property
    def method(self) -> str:
        """QUANTILES, CAUTIOUS, or MIXED if the classes differ."""
        least = _NEGLIGIBLE_CLASS * sum(len(group.rows) for group in self._each_class)
        notable = [group for group in self._each_class if len(group.rows) >= least]
        return method_of(QUANTILES if group.fits else CAUTIOUS for group in notable) or CAUTIOUS

    @property
    def inner_depth(self) -> float:
        """How far the slices reach within the loudest amplitude, in ln distance."""
        return _INNER_DEPTH if self.method == CAUTIOUS else 0.0

    def slices(self) -> ShellSlices:
        """The slices of every class that would be found."""
        return ShellSlices.joined([self._slices_of(group) for group in self._each_class])

    def _slices_of(self, group: _FoundInClass) -> ShellSlices:
        levels, pairs = self.levels, group.pairs
        if self.inner_depth and not group.fits:
            levels = np.append(levels, levels[-1] + self.inner_depth)
            pairs = Pairs.of(group.rows, self.point, self._share, len(levels))
        return ShellSlices.cut(pairs, group.fits, self._statistic, levels)

    def volumes(self) -> Floats:
        """The volume of each injection, in the campaign's order and the unit of `ShellSlices`.

        A slice goes to the injections whose statistic is nearest its own, so that sums above a
        threshold are those of the slices. The missed ones share what is left of the shells.
        """
        volumes = np.zeros(len(self.rows))
        for group in self._each_class:
            slices, share = self._slices_of(group), self._share[group.rows]
            values, which = np.unique(self._statistic[group.rows], return_inverse=True)
            nearest = (values[1:] / 2 + values[:-1] / 2).searchsorted(slices.statistic)
            held = np.bincount(nearest, slices.volume, len(values))
            volumes[group.rows] = share * (held / np.bincount(which, share))[which]
        spheres = 4 / 3 * math.pi * np.exp(-3 * self.levels)
        whole = (spheres[0] - spheres[-1]) * self._share.sum() / len(spheres)
        missed = np.isnan(self._statistic) * self._share * spheres[self.point]
        volumes += missed / (missed.sum() or 1) * max(whole - volumes.sum(), 0)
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

        A class without fits is joined up by straight lines.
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

        best = group.fits[0]
        curve_loudness, curve_statistic = best.curve()
        curve_scores = score(curve_statistic, group.number)
        least_loudness = [curve_loudness[curve_scores >= cut].min(initial=np.inf) for cut in cuts]
        for column in range(1, len(ways) - 1):
            loudness = best.loudness_at(slice(None), ways[column])
            for row, least in enumerate(least_loudness):
                reaching = group.pairs.share * (loudness >= least)
                shares[row, :, column] = np.bincount(group.pairs.shell, reaching, shells)
        return shares


def _places(pairs: Pairs, levels: Floats) -> tuple[Ints, Floats, Floats, Floats]:
    """Each slice's pair, its share of the way through the shell, its level and its volume."""
    steps = np.diff(levels)
    wanted = np.ceil(steps / _THICKNESS)
    wanted = np.ceil(wanted * min(1, _MOST_IN_A_CLASS / wanted[pairs.shell].sum()))
    in_shell = np.maximum(np.bincount(pairs.shell, minlength=len(steps)), 1)
    finer = np.minimum(np.ceil(_FEWEST_PER_LN_DISTANCE * steps / in_shell), _MOST_CUTS)
    cuts = np.maximum(np.maximum(wanted, finer), 2).astype(np.int64)[pairs.shell]
    pair = np.repeat(np.arange(len(cuts)), cuts)
    number = np.arange(len(pair)) - (np.cumsum(cuts) - cuts)[pair]
    start, step = levels[pairs.shell][pair], steps[pairs.shell][pair]
    far, near = (np.exp(-3 * (start + step * n / cuts[pair])) for n in (number, number + 1))
    # Each pair is read at another depth in its slices, so that no threshold sees their edges.
    level = -np.log(far + (0.5 + pair * _GOLDEN) % 1 * (near - far)) / 3
    return pair, (level - start) / step, level, 4 / 3 * math.pi * pairs.share[pair] * (far - near)
