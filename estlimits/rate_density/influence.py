"""How much each injection moves a limit, and from that the error of a finite campaign."""

import math
from dataclasses import dataclass

import numpy as np

from estlimits._tools.arrays import Floats
from estlimits.limits.exact import BinMeans
from estlimits.limits.pools import Signals
from estlimits.measurements import Injections
from estlimits.rate_density.geometry import grid_points
from estlimits.significance.stacking.region import DetectionRegion


@dataclass(frozen=True, eq=False)
class Influence:
    """Each injection's exposure, weighted by what a signal like it does for a detection.

    The weight is 1 for the most useful signals, so the sum is a sensitive volume-time in Gpc³ yr.
    A limit goes inversely with that sum, to first order.
    """

    exposure: Floats

    @classmethod
    def from_bins(cls, signals: Signals, cuts: Floats, worth: Floats) -> "Influence":
        """Signals that first reach `cuts[j]`, which falls, have `worth[j]`."""
        bin_index = np.searchsorted(-cuts, -signals.statistic)  # NaN sorts past the last bin
        return cls(signals.exposure * np.append(worth / worth.max(), 0.0)[bin_index])

    @classmethod
    def exact(
        cls, signals: Signals, region: DetectionRegion, bins: BinMeans, rate: float
    ) -> "Influence":
        return cls.from_bins(signals, region.cuts, bins.signal_worth(rate))

    @property
    def total(self) -> float:
        return float(self.exposure.sum())

    @property
    def effective_count(self) -> float:
        return float(1 / np.sum((self.exposure / self.total) ** 2))

    def relative_error(self, injections: Injections) -> float:
        """The scatter between campaigns of this size; a grid's size is fixed at each amplitude."""
        share = self.exposure / self.total
        if injections.distribution == "grid":
            point = grid_points(injections.amplitude)[1]
            fixed = float(np.sum(np.bincount(point, share) ** 2 / np.bincount(point)))
        else:
            fixed = 1 / injections.injected
        return math.sqrt(max(float(np.sum(share**2) - fixed), 0.0))
