"""The sources that a limit is about. They turn injections into exposures."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import astropy.units as u
import numpy as np
from astropy.units import Quantity

from estlimits._tools.units import QuantityLike, as_energy
from estlimits.cosmology import EUCLIDEAN, CosmologyLike, Expansion, expansions_of
from estlimits.measurements.amplitudes import FAINT_END, at_faint_end
from estlimits.measurements.campaign import BoundCampaign, BoundInjections
from estlimits.population.geometry import (
    frequency_stretches,
    grid_of,
    injection_distances,
    injection_volumes,
    level_distance,
    sphere_volume,
)
from estlimits.population.weighted_injections import GridInterpolation, WeightedInjections


@dataclass(frozen=True)
class UniformSources:
    """Sources uniform in volume, which each radiate `energy`."""

    energy: Quantity
    expansions: tuple[Expansion, Expansion] | None = None

    @classmethod
    def of(
        cls, energy: QuantityLike = "1 Msun", cosmology: CosmologyLike = EUCLIDEAN
    ) -> "UniformSources":
        """Make the sources from the energy and the cosmology that a user gave."""
        return cls(as_energy(energy), expansions_of(cosmology))

    @property
    def cosmology(self) -> str:
        return EUCLIDEAN if self.expansions is None else self.expansions[0].name

    def radiating(self, energy: Quantity | None) -> "UniformSources":
        """Give the sources a waveform's own energy, or leave them as they are if it has none."""
        return self if energy is None else replace(self, energy=energy)

    def reweight_each(self, campaign: BoundCampaign) -> list[WeightedInjections]:
        """Reweight a campaign period by period, at its waveform's own energy if it has one."""
        sources = self.radiating(campaign.energy)
        return [sources.reweight_period(bound) for bound in campaign.periods]

    def reweight(self, campaign: BoundCampaign) -> WeightedInjections:
        """Give each injection the volume and time of the sources that it stands for."""
        return WeightedInjections.joined(self.reweight_each(campaign))

    def reweight_period(self, bound: BoundInjections) -> WeightedInjections:
        """Give one period's injections their exposures, over its livetime and in this cosmology."""
        injections = bound.injections
        if injections.distribution == "grid":
            one_year = self._of_grid(bound)
        else:
            one_year = self._of_draws(bound)
        euclidean = replace(
            one_year,
            exposure=one_year.exposure * bound.years,
            unseen_exposure=one_year.unseen_exposure * bound.years,
            frequency=injections.frequency,
            energy=None if injections.in_distance else self.energy,
        )
        if self.expansions is None:
            return euclidean

        for_hrss, for_distance = self.expansions
        expansion = for_distance if injections.in_distance else for_hrss
        volume_factors = expansion.volume_factor(euclidean.distance)
        unseen_radius = math.cbrt(one_year.unseen_exposure / sphere_volume(1))
        return replace(
            euclidean,
            exposure=euclidean.exposure * volume_factors,
            unseen_exposure=euclidean.unseen_exposure * expansion.sphere_factor(unseen_radius),
            expansion=expansion,
            volume_factors=volume_factors,
        )

    def _of_draws(self, bound: BoundInjections) -> WeightedInjections:
        """Make a signal of each injection, with its exposure for one year in Euclidean space."""
        injections = bound.injections
        volumes = injection_volumes(injections, energy=self.energy)
        distance, nearest, _ = injection_distances(injections, self.energy, None)
        return WeightedInjections(
            statistic=bound.statistic,
            own_statistic=injections.statistic,
            part=bound.part,
            exposure=volumes.to_value(u.Gpc**3),
            distance=distance,
            found=int(np.sum(bound.part >= 0)),
            stratum=np.zeros(len(injections), np.int64),
            stratum_sizes=np.array([injections.injected]),
            at_faint_end=at_faint_end(injections),
            unseen_exposure=sphere_volume(nearest),
        )

    def _of_grid(self, bound: BoundInjections) -> WeightedInjections:
        """Make a signal of each slice of a grid's shells, for one year in Euclidean space."""
        injections = bound.injections
        grid = grid_of(injections, bound.part)
        slices = grid.slices()
        unit = level_distance(injections, self.energy, None)
        part = grid.classes[slices.source]
        stretch = frequency_stretches(injections)[grid.rows[slices.source]]
        distance, _, _ = injection_distances(injections, self.energy, None)
        loudest_rows = grid.rows[grid.point == grid.point[-1]]
        unseen_radii = distance[loudest_rows] * math.exp(-grid.inner_depth)
        return WeightedInjections(
            statistic=bound.search._on_its_scale(slices.statistic, part),
            own_statistic=slices.statistic,
            part=part,
            exposure=slices.volume * unit**3,
            distance=unit * stretch * np.exp(-slices.level),
            found=int(np.sum(grid.classes >= 0)),
            stratum=grid.point,
            stratum_sizes=grid.sizes,
            at_faint_end=slices.level < grid.levels[0] - math.log(FAINT_END),
            unseen_exposure=float(sphere_volume(unseen_radii).mean()),
            interpolation=GridInterpolation(grid.method, slices.source, slices.shifts, grid),
        )


def each_period_alone(
    campaign: BoundCampaign, signals: Sequence[WeightedInjections]
) -> dict[str, WeightedInjections]:
    """Put each period's signals in a search of that period alone. Empty for a single period."""
    search = campaign.search
    if len(search._periods) == 1:
        return {}
    return {
        period: weighted.in_period_alone(search, period)
        for period, weighted in zip(campaign.by_period, signals, strict=True)
    }
