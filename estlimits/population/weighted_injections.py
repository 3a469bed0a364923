"""Injections weighed as sources in space, and how much each one moves a limit."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from astropy.units import Quantity
from numpy.typing import NDArray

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
        """Join the periods' interpolations. Return None if no period is on a grid."""
        if all(signals.interpolation is None for signals in periods):
            return None
        methods = []
        sources = []
        shifts = []
        first_injection = 0
        for signals in periods:
            interpolation = signals.interpolation
            if interpolation is None:
                count = len(signals.part)
                interpolation = cls(None, np.arange(count), Shifts.none(count))
            methods.append(interpolation.method)
            sources.append(interpolation.source + first_injection)
            shifts.append(interpolation.shifts)
            first_injection += len(signals.stratum)
        return cls(method_of(methods), np.concatenate(sources), Shifts.joined(shifts))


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
        """Join each period's signals into those of the whole search."""
        if len(periods) == 1:
            return periods[0]

        def concatenated(name: str) -> NDArray[Any]:
            return np.concatenate([getattr(signals, name) for signals in periods])

        strata = []
        first_stratum = 0
        for signals in periods:
            strata.append(signals.stratum + first_stratum)
            first_stratum += len(signals.stratum_sizes)
        has_cosmology = periods[0].expansion is not None
        return replace(
            periods[0],
            statistic=concatenated("statistic"),
            own_statistic=concatenated("own_statistic"),
            exposure=concatenated("exposure"),
            distance=concatenated("distance"),
            stratum=np.concatenate(strata),
            stratum_sizes=concatenated("stratum_sizes"),
            part=concatenated("part"),
            at_faint_end=concatenated("at_faint_end"),
            unseen_exposure=sum(signals.unseen_exposure for signals in periods),
            found=sum(signals.found for signals in periods),
            interpolation=GridInterpolation.joined(periods),
            volume_factors=concatenated("volume_factors") if has_cosmology else None,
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
        """Add up the exposure of the signals that reach each cut."""
        statistic, _ = self.rising
        return _exposure_reaching(statistic, self._exposure_from, cuts)

    def exposures_by_part(self, parts: int) -> list[Callable[[Floats], Floats]]:
        """Make a function like `exposure_from` for each part, which counts only its signals."""
        if parts == 1:
            return [self.exposure_from]
        by_part = np.argsort(self.part.astype(np.int16), kind="stable")
        starts = self.part[by_part].searchsorted(np.arange(parts))
        _missed, *rows_of_parts = np.split(by_part, starts)
        functions: list[Callable[[Floats], Floats]] = []
        for rows in rows_of_parts:
            rising = rows[np.argsort(self.statistic[rows])]
            exposure_from = _summed_from_the_end(self.exposure[rising])
            functions.append(partial(_exposure_reaching, self.statistic[rising], exposure_from))
        return functions

    @cached_property
    def rising(self) -> tuple[Floats, Floats]:
        """The found signals' rising statistics and their exposures, whatever the files' order."""
        found = np.flatnonzero(~np.isnan(self.statistic))
        order = found[np.argsort(self.statistic[found])]
        statistic = self.statistic[order]
        exposure = self.exposure[order]
        # Sorting on two keys is far slower, and only ties need the second.
        is_tied = statistic[1:] == statistic[:-1]
        tied = np.flatnonzero(np.append(is_tied, False) | np.append(False, is_tied))
        order_of_tied = np.lexsort((exposure[tied], statistic[tied]))
        exposure[tied] = exposure[tied[order_of_tied]]
        return statistic, exposure

    @cached_property
    def _exposure_from(self) -> Floats:
        _, exposure = self.rising
        return _summed_from_the_end(exposure)


def _summed_from_the_end(exposure: Floats) -> Floats:
    """Sum each entry and all that follow it, and append 0 for the sum of none."""
    return np.append(np.cumsum(exposure[::-1])[::-1], 0.0)


def _exposure_reaching(rising: Floats, exposure_from: Floats, cuts: Floats) -> Floats:
    """Look up each cut among rising statistics, which have these summed exposures."""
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
        """Weight each signal by the `gradient` of the first falling cut that it reaches."""
        weight_of_bin = np.append(gradient / gradient.max(), 0.0)
        weight = weight_of_bin.take(first_reached(cuts, signals.statistic))
        return cls(signals, signals.exposure * weight)

    @cached_property
    def total(self) -> float:
        return float(self.exposure.sum())

    @property
    def reach(self) -> float:
        """The radius of the sphere whose sources have the same mean distance, in Gpc."""
        return 4 / 3 * float(self.exposure @ self.signals.distance) / self.total

    @cached_property
    def _injection_shares(self) -> Floats:
        """Each injection's share of the total. Its slices move together, so count as one."""
        shares = self.exposure / self.total
        interpolation = self.signals.interpolation
        if interpolation is None:
            return shares
        injections = len(self.signals.stratum)
        return np.bincount(interpolation.source, shares, injections).astype(np.float64, copy=False)

    @cached_property
    def effective_count(self) -> float:
        """The number of equal injections that would give the total as precisely."""
        return float(1 / np.sum(self._injection_shares**2))

    def part_shares(self, parts: int) -> Floats:
        """Find the share of the total that each of the search's parts gives."""
        if parts == 1:
            return np.ones(1)
        return np.bincount(self.signals.part + 1, self.exposure, parts + 1)[1:] / self.total

    @property
    def sampling_error(self) -> float:
        """The relative scatter of the total between campaigns that draw as many in each group."""
        sizes = self.signals.stratum_sizes
        share_of_group: NDArray[Any] = np.ones(1)
        if len(sizes) > 1:
            share_of_group = np.bincount(self.signals.stratum, self._injection_shares, len(sizes))
        variance = 1 / self.effective_count - float(np.sum(share_of_group**2 / sizes))
        return math.sqrt(max(variance, 0.0))

    @property
    def interpolation_error(self) -> float:
        """The relative error of the total that comes of filling in a grid."""
        interpolation = self.signals.interpolation
        if interpolation is None:
            return 0.0
        return interpolation.shifts.error(self.exposure) / self.total

    @property
    def relative_error(self) -> float:
        return math.hypot(self.sampling_error, self.interpolation_error)
