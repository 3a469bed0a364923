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
        return cls(as_energy(energy), expansions_of(cosmology))

    @property
    def cosmology(self) -> str:
        return EUCLIDEAN if self.expansions is None else self.expansions[0].name

    def radiating(self, energy: Quantity | None) -> "UniformSources":
        """The same with a waveform's own energy, if it has one."""
        return self if energy is None else replace(self, energy=energy)

    def reweight_each(self, campaign: BoundCampaign) -> list[WeightedInjections]:
        return list(map(self.radiating(campaign.energy).reweight_period, campaign.periods))

    def reweight(self, campaign: BoundCampaign) -> WeightedInjections:
        """Give each injection the volume and time of the sources that it stands for."""
        return WeightedInjections.joined(self.reweight_each(campaign))

    def reweight_period(self, bound: BoundInjections) -> WeightedInjections:
        injections, years = bound.injections, bound.years
        signals = (self._of_grid if injections.distribution == "grid" else self._of_draws)(bound)
        exposure, unseen = signals.exposure * years, signals.unseen_exposure * years
        expansion = None if self.expansions is None else self.expansions[injections.in_distance]
        volume_factors = None
        if expansion:
            volume_factors = expansion.volume_factor(signals.distance)
            exposure *= volume_factors
            unseen *= expansion.sphere_factor(math.cbrt(signals.unseen_exposure / sphere_volume(1)))
        return replace(
            signals,
            exposure=exposure,
            unseen_exposure=unseen,
            expansion=expansion,
            volume_factors=volume_factors,
            frequency=injections.frequency,
            energy=None if injections.in_distance else self.energy,
        )

    def _of_draws(self, bound: BoundInjections) -> WeightedInjections:
        """A signal for each injection, for one year in Euclidean space."""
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
        """A signal for each piece of the shells between the amplitudes, likewise."""
        injections = bound.injections
        grid = grid_of(injections, bound.part)
        pieces, unit = grid.slices(), level_distance(injections, self.energy, None)
        part = grid.classes[pieces.source]
        stretch = frequency_stretches(injections)[grid.rows[pieces.source]]
        distance, *_ = injection_distances(injections, self.energy, None)
        loudest = distance[grid.rows[grid.point == grid.point[-1]]]
        return WeightedInjections(
            statistic=bound.search._on_its_scale(pieces.statistic, part),
            own_statistic=pieces.statistic,
            part=part,
            exposure=pieces.volume * unit**3,
            distance=unit * stretch * np.exp(-pieces.level),
            found=int(np.sum(grid.classes >= 0)),
            stratum=grid.point,
            stratum_sizes=grid.sizes,
            at_faint_end=pieces.level < grid.levels[0] - math.log(FAINT_END),
            unseen_exposure=float(sphere_volume(loudest * math.exp(-grid.inner_depth)).mean()),
            interpolation=GridInterpolation(grid.method, pieces.source, pieces.shifts, grid),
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
