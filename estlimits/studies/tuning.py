"""The limits by which tests are tuned.

A wide gap between two of the loudest background events holds more signals than its one rank
should, but more noise too. A test that was picked for using such a gap would pass more noise than
its FAP says. So tests are compared with the gaps evened out.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from estlimits._tools.arrays import Floats
from estlimits.limits.exact import BinMeans
from estlimits.limits.uncertainty.scatter import typical_exposure
from estlimits.measurements import Search
from estlimits.measurements.background import Bounds
from estlimits.rate_density.signals import Signals
from estlimits.significance.region import Region


@dataclass(frozen=True, eq=False)
class Tuning:
    """`bounds` rises, and holds those of all the `regions`."""

    search: Search
    regions: Sequence[Region]
    bounds: Bounds
    confidence: float

    @classmethod
    def of(cls, search: Search, regions: Sequence[Region], confidence: float) -> "Tuning":
        bounds = np.unique(np.concatenate([region.bounds for region in regions]))
        return cls(search, regions, bounds, confidence)

    def exposure(self, signals: Signals) -> Floats:
        return typical_exposure(self.search, signals, self.bounds)

    def limits(self, exposure: Floats) -> Floats:
        """Each region's, along the last axis. Other axes of `exposure` hold separate problems."""
        return np.stack([self._limit(region, exposure) for region in self.regions], axis=-1)

    def _limit(self, region: Region, exposure: Floats) -> Floats:
        if not len(region.cuts):
            return np.full(exposure.shape[:-1], np.inf)
        columns = self.bounds.searchsorted(region.bounds[~np.isnan(region.whole_cuts)])
        noise = region.noise_in_bins(self.search.background, self.search.livetime)
        bins = BinMeans(region.rule, noise, np.diff(exposure[..., columns], prepend=0.0))
        rates = bins.solve(self.confidence, relative=False)
        return np.where(rates > 0, rates, np.inf)
