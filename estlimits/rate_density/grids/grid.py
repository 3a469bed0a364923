"""A campaign on a grid: its volume, and its efficiency, between the amplitudes."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from estlimits._tools.arrays import Bools, Floats, Ints
from estlimits._tools.errors import InputError
from estlimits.measurements import Injections
from estlimits.measurements.amplitudes import grid_points
from estlimits.rate_density.grids.pairs import Pairs
from estlimits.rate_density.grids.pieces import Pieces
from estlimits.rate_density.grids.tracks import Tracks

QUANTILES, CAUTIOUS, MIXED = "quantiles", "cautious", "mixed"
# The cautious rule also fills the inner sphere, to this ln distance within the loudest amplitude.
# Without it, a campaign that is found only there would have no volume at all.
_INNER_DEPTH = 3.0
# The method of a class with less than this share of the found injections is not reported.
_NEGLIGIBLE_CLASS = 0.01
_STEPS_IN_A_CURVE = 32
# So that a sum of shares that is whole is exactly 1.
_DECIMALS = 10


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
    """That of several classes or periods. None stands for a campaign that is no grid."""
    used = set(filter(None, methods))
    return MIXED if len(used) > 1 else next(iter(used), None)


@dataclass(frozen=True, eq=False)
class _Class:
    """Its found injections, and their pairs. It has no `tracks` where the method cannot work."""

    number: int
    rows: Ints
    pairs: Pairs
    tracks: list[Tracks]


class Grid:
    """Each class is filled in alone, since each may have a statistic of its own.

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
        self.point, self.sizes, self.classes = (
            point[self.rows],
            np.bincount(point),
            classes[self.rows],
        )
        self._statistic = injections.statistic[self.rows]
        self._share = weights[self.rows] / self.sizes[self.point]
        found = ~np.isnan(self._statistic) & (self._share > 0)
        self._each_class = []
        for number in np.unique(self.classes[found]).tolist():
            rows = np.flatnonzero(found & (self.classes == number))
            pairs = Pairs.of(rows, self.point, self._share, len(self.levels))
            tracks = Tracks.fit(pairs, self._statistic, self.point, self.levels)
            self._each_class.append(_Class(number, rows, pairs, tracks))

    @cached_property
    def method(self) -> str:
        least = _NEGLIGIBLE_CLASS * sum(len(own.rows) for own in self._each_class)
        notable = [own for own in self._each_class if len(own.rows) >= least]
        return method_of(QUANTILES if own.tracks else CAUTIOUS for own in notable) or CAUTIOUS

    @property
    def inner_depth(self) -> float:
        """How far the pieces reach within the loudest amplitude, in ln distance."""
        return _INNER_DEPTH if self.method == CAUTIOUS else 0.0

    def pieces(self) -> Pieces:
        return Pieces.joined([self._pieces_of(own) for own in self._each_class])

    def _pieces_of(self, own: _Class) -> Pieces:
        levels, pairs = self.levels, own.pairs
        if self.inner_depth and not own.tracks:
            levels = np.append(levels, levels[-1] + self.inner_depth)
            pairs = Pairs.of(own.rows, self.point, self._share, len(levels))
        return Pieces.cut(pairs, own.tracks, self._statistic, levels)

    def volumes(self) -> Floats:
        """Each injection's, in the campaign's order and in the unit of `Pieces.volume`.

        A piece goes to the injections whose statistic is nearest its own, so that sums above a
        threshold are those of the pieces. The missed ones share what is left of the shells.
        """
        volumes = np.zeros(len(self.rows))
        for own in self._each_class:
            pieces, share = self._pieces_of(own), self._share[own.rows]
            values, which = np.unique(self._statistic[own.rows], return_inverse=True)
            nearest = (values[1:] / 2 + values[:-1] / 2).searchsorted(pieces.statistic)
            held = np.bincount(nearest, pieces.volume, len(values))
            volumes[own.rows] = share * (held / np.bincount(which, share))[which]
        spheres = 4 / 3 * math.pi * np.exp(-3 * self.levels)
        whole = (spheres[0] - spheres[-1]) * self._share.sum() / len(spheres)
        missed = np.isnan(self._statistic) * self._share * spheres[self.point]
        volumes += missed / (missed.sum() or 1) * max(whole - volumes.sum(), 0)
        return volumes[np.argsort(self.rows)]

    def efficiency(self, passes: Callable[[Floats, int], Bools]) -> tuple[Floats, Floats]:
        """Closely spaced rising levels, and the share of sources that pass at each.

        `passes` says which statistics of a class do. A class without tracks is joined up straight.
        """
        shells, ways = len(self.levels) - 1, np.linspace(0, 1, _STEPS_IN_A_CURVE + 1)
        passing = np.zeros((shells, len(ways)))
        for own in self._each_class:
            shares = self._share[own.rows] * passes(self._statistic[own.rows], own.number)
            measured = np.bincount(self.point[own.rows], shares, shells + 1)
            filled = np.linspace(measured[:-1], measured[1:], len(ways), axis=1)
            if own.tracks:
                loudness, statistic = own.tracks[0].ladder()
                least = loudness[passes(statistic, own.number)].min(initial=np.inf)
                for column in range(1, _STEPS_IN_A_CURVE):
                    above = own.tracks[0].loudness_at(slice(None), ways[column]) >= least
                    filled[:, column] = np.bincount(
                        own.pairs.shell, own.pairs.share * above, shells
                    )
            passing += filled
        levels = np.linspace(self.levels[:-1], self.levels[1:], len(ways), axis=1)
        return np.append(levels[:, :-1], levels[-1, -1]), np.append(
            passing[:, :-1], passing[-1, -1]
        ).round(_DECIMALS)
