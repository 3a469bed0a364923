"""Injections weighed as sources in space, and how much each one moves a limit."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from astropy.units import Quantity

from estlimits._tools.arrays import Bools, Floats, Ints, first_reached
from estlimits.cosmology import EUCLIDEAN, Expansion
from estlimits.measurements import Search
from estlimits.population.grids import Grid, Shifts, method_of


@dataclass(frozen=True, eq=False)
class GridInterpolation:
    """How a grid was filled in. `source` numbers the injection that each signal comes from.

    `grid` is the fit itself. Only one period's signals have it, in the search that it was made for.
    """

    method: str | None
    source: Ints
    shifts: Shifts
    grid: Grid | None = None

    @classmethod
    def joined(cls, periods: Sequence["WeightedInjections"]) -> "GridInterpolation | None":
        if not any(one.interpolation for one in periods):
            return None
        every = [
            one.interpolation or cls(None, np.arange(len(one.part)), Shifts.none(len(one.part)))
            for one in periods
        ]
        firsts = np.cumsum([0, *(len(one.stratum) for one in periods[:-1])])
        return cls(
            method_of(one.method for one in every),
            np.concatenate([one.source + n for one, n in zip(every, firsts, strict=True)]),
            Shifts.joined([one.shifts for one in every]),
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class WeightedInjections:
    """Sources uniform in volume, as a campaign shows them. `UniformSources.reweight` makes these.

    Each signal is an injection or, on a grid, a piece of the volume between two amplitudes.

    Attributes
    ----------
    statistic : what each was recovered with, on the search's scale; NaN if it was missed.
    own_statistic : the same in the statistic of its own part.
    exposure : the volume that each stands for, times T_0, in Gpc³ yr. This is the mean number of
        events like it at a rate density of 1 Gpc⁻³ yr⁻¹, the unit of rates inside this package.
    distance : the Euclidean distance that each implies, in Gpc.
    stratum, stratum_sizes : the group that each injection was drawn in, and how many were drawn in
        each group. Each amplitude of a grid is a group; any other campaign is one.
    part : the number of the search's part that each was found in; −1 if it was missed.
    found : how many of the injections were found.
    interpolation : None unless some period is on a grid.
    at_faint_end : which are about as faint as the campaign goes.
    unseen_exposure : that of the volume nearer than the loudest injection.
    frequency, energy : what turned h_rss into distance; None for a campaign in distance.
    expansion : the cosmology that the exposures allow for; None in Euclidean space.
    volume_factors : that cosmology's `volume_factor` at each distance.
    """

    statistic: Floats
    own_statistic: Floats
    exposure: Floats
    distance: Floats
    stratum: Ints
    stratum_sizes: Ints
    part: Ints
    at_faint_end: Bools
    unseen_exposure: float
    found: int
    interpolation: GridInterpolation | None = None
    frequency: Quantity | None = None
    energy: Quantity | None = None
    expansion: Expansion | None = None
    volume_factors: Floats | None = None

    @classmethod
    def joined(cls, periods: Sequence["WeightedInjections"]) -> "WeightedInjections":
        """Those of a whole search, from each period's."""
        if len(periods) == 1:
            return periods[0]
        firsts = np.cumsum([0, *(len(one.stratum_sizes) for one in periods[:-1])])
        arrays = [
            "statistic",
            "own_statistic",
            "exposure",
            "distance",
            "stratum_sizes",
            "part",
            "at_faint_end",
        ]
        if periods[0].expansion is not None:
            arrays.append("volume_factors")
        joined: dict[str, Any] = {
            name: np.concatenate([getattr(one, name) for one in periods]) for name in arrays
        }
        return replace(
            periods[0],
            stratum=np.concatenate([s.stratum + n for s, n in zip(periods, firsts, strict=True)]),
            unseen_exposure=sum(one.unseen_exposure for one in periods),
            found=sum(one.found for one in periods),
            interpolation=GridInterpolation.joined(periods),
            **joined,
        )

    def on_scale_of(self, search: Search) -> "WeightedInjections":
        """Rank these signals in a search that has the same parts, with other weights."""
        return replace(self, statistic=search._on_its_scale(self.own_statistic, self.part))

    def in_period_alone(self, search: Search, period: str) -> "WeightedInjections":
        """Move one period's signals from the whole `search` to a search of that period alone."""
        is_in_period = np.array([part.period == period for part in search.parts])
        number_alone = np.cumsum(is_in_period) - 1
        part = np.where(self.part < 0, -1, number_alone[self.part])
        interpolation = self.interpolation
        if interpolation is not None:
            interpolation = replace(interpolation, grid=None)
        renumbered = replace(self, part=part, interpolation=interpolation)
        return renumbered.on_scale_of(search._alone[period])

    @property
    def cosmology(self) -> str:
        return EUCLIDEAN if self.expansion is None else self.expansion.name

    @property
    def in_distance(self) -> bool:
        return self.energy is None

    @property
    def grid_method(self) -> str | None:
        return None if self.interpolation is None else self.interpolation.method

    def exposure_from(self, cuts: Floats) -> Floats:
        """The exposure of the signals that reach each cut."""
        return _looked_up(self.rising[0], self._exposure_from, cuts)

    def exposures_by_part(self, parts: int) -> list[Callable[[Floats], Floats]]:
        """`exposure_from` for the signals of each part."""
        if parts == 1:
            return [self.exposure_from]
        order = np.argsort(self.part.astype(np.int16), kind="stable")
        _missed, *groups = np.split(order, self.part[order].searchsorted(np.arange(parts)))
        rising = [rows[np.argsort(self.statistic[rows])] for rows in groups]
        return [
            partial(_looked_up, self.statistic[rows], _summed_from_the_end(self.exposure[rows]))
            for rows in rising
        ]

    @cached_property
    def rising(self) -> tuple[Floats, Floats]:
        """The found ones' statistics and exposures, in an order that no file's order changes."""
        found = np.flatnonzero(~np.isnan(self.statistic))
        order = found[np.argsort(self.statistic[found])]
        statistic, exposure = self.statistic[order], self.exposure[order]
        # Sorting on two keys is far slower, and only ties need the second.
        is_tied = statistic[1:] == statistic[:-1]
        tied = np.flatnonzero(np.append(is_tied, False) | np.append(False, is_tied))
        exposure[tied] = exposure[tied[np.lexsort((exposure[tied], statistic[tied]))]]
        return statistic, exposure

    @cached_property
    def _exposure_from(self) -> Floats:
        return _summed_from_the_end(self.rising[1])


def _summed_from_the_end(exposure: Floats) -> Floats:
    return np.append(np.cumsum(exposure[::-1])[::-1], 0.0)


def _looked_up(rising: Floats, exposure_from: Floats, cuts: Floats) -> Floats:
    return exposure_from[rising.searchsorted(cuts)]


@dataclass(frozen=True, eq=False)
class Contribution:
    """Each signal's exposure, weighted by what a signal like it does for a detection.

    The weight is 1 for the most useful signals, so the sum is a sensitive volume-time in Gpc³ yr.
    To first order, a limit goes inversely with that sum.
    """

    signals: WeightedInjections
    exposure: Floats

    @classmethod
    def from_bins(
        cls, signals: WeightedInjections, cuts: Floats, gradient: Floats
    ) -> "Contribution":
        """`cuts` falls. A signal has the `gradient` of the first cut that it reaches."""
        gradient = np.append(gradient / gradient.max(), 0.0)
        return cls(
            signals, signals.exposure * gradient.take(first_reached(cuts, signals.statistic))
        )

    @cached_property
    def total(self) -> float:
        return float(self.exposure.sum())

    @property
    def reach(self) -> float:
        """The radius of the sphere whose sources have the same mean distance, in Gpc."""
        return 4 / 3 * float(self.exposure @ self.signals.distance) / self.total

    @cached_property
    def _injection_shares(self) -> Floats:
        """The pieces of one injection rise and fall together, so they count as one."""
        signals, shares = self.signals, self.exposure / self.total
        if signals.interpolation is None:
            return shares
        return np.bincount(signals.interpolation.source, shares, len(signals.stratum)).astype(
            np.float64
        )

    @cached_property
    def effective_count(self) -> float:
        return float(1 / np.sum(self._injection_shares**2))

    def part_shares(self, parts: int) -> Floats:
        if parts == 1:
            return np.ones(1)
        return np.bincount(self.signals.part + 1, self.exposure, parts + 1)[1:] / self.total

    @property
    def sampling_error(self) -> float:
        """The relative scatter of the total between campaigns that draw as many in each group."""
        shares, sizes = self._injection_shares, self.signals.stratum_sizes
        by_group = np.bincount(self.signals.stratum, shares, len(sizes)) if len(sizes) > 1 else 1
        return math.sqrt(max(1 / self.effective_count - float(np.sum(by_group**2 / sizes)), 0.0))

    @property
    def interpolation_error(self) -> float:
        interpolation = self.signals.interpolation
        return (
            0.0 if interpolation is None else interpolation.shifts.error(self.exposure) / self.total
        )

    @property
    def relative_error(self) -> float:
        return math.hypot(self.sampling_error, self.interpolation_error)
