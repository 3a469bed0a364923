"""The sources that a limit is about. They turn injections into exposures."""

from dataclasses import dataclass

import astropy.units as u
import numpy as np
from astropy.units import Quantity

from estlimits._tools.units import QuantityLike, as_energy
from estlimits.measurements import Injections, Search
from estlimits.measurements.amplitudes import at_faint_end, grid_points
from estlimits.measurements.search import Campaigns
from estlimits.rate_density.cosmology import EUCLIDEAN, CosmologyLike, Expansion, expansions_of
from estlimits.rate_density.geometry import injection_distances, injection_volumes, sphere_volume
from estlimits.rate_density.signals import Signals


@dataclass(frozen=True)
class Population:
    """Sources uniform in volume, which each radiate `energy`.

    `emission` says what an injection's h_rss means. If it is None, each campaign says so itself.
    """

    energy: Quantity
    emission: str | None = None
    expansions: tuple[Expansion, Expansion] | None = None

    @classmethod
    def of(
        cls,
        energy: QuantityLike = "1 Msun",
        emission: str | None = None,
        cosmology: CosmologyLike = EUCLIDEAN,
    ) -> "Population":
        return cls(as_energy(energy), emission, expansions_of(cosmology))

    def expansion_for(self, injections: Injections) -> Expansion | None:
        return None if self.expansions is None else self.expansions[injections.in_distance]

    def weigh(self, search: Search, campaigns: Campaigns) -> Signals:
        return Signals.joined(list(self.weigh_each(search, campaigns).values()))

    def weigh_each(self, search: Search, campaigns: Campaigns) -> dict[str, Signals]:
        by_period = search.by_period(campaigns)
        return {name: self.weigh_period(search, name, own) for name, own in by_period.items()}

    def weigh_alone(self, search: Search, campaigns: Campaigns) -> dict[str, Signals]:
        """Each period's signals in a search of that period alone. Empty for a single period."""
        by_period = search.by_period(campaigns) if len(search.periods) > 1 else {}
        return {name: self.weigh(search.alone[name], own) for name, own in by_period.items()}

    def weigh_period(self, search: Search, period: str, injections: Injections) -> Signals:
        years = search.periods[period][0].years
        statistic, part = search.sorted_into_parts(period, injections)
        volumes = injection_volumes(injections, energy=self.energy, emission=self.emission)
        distance, nearest, _ = injection_distances(injections, self.energy, self.emission)
        on_grid = injections.distribution == "grid"
        stratum, sizes = np.zeros(len(injections), np.int64), np.array([injections.injected])
        if on_grid:
            nearest, stratum = float(distance.min()), grid_points(injections.amplitude)[1]
            sizes = np.bincount(stratum)
        exposure, unseen = volumes.to_value(u.Gpc**3) * years, sphere_volume(nearest) * years
        if expansion := self.expansion_for(injections):
            exposure *= expansion.volume_factor(distance)
            unseen *= expansion.sphere_factor(nearest)
        return Signals(
            statistic=statistic,
            own_statistic=injections.statistic,
            part=part,
            exposure=exposure,
            distance=distance,
            expansion=expansion,
            stratum=stratum,
            stratum_sizes=sizes,
            at_faint_end=at_faint_end(injections),
            unseen_exposure=unseen,
            on_grid=on_grid,
            frequency=injections.frequency,
            energy=None if injections.in_distance else self.energy,
        )
