"""Injections weighed as sources in space, and how much each one moves a limit."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from astropy.units import Quantity

from estlimits._tools.arrays import Bools, Floats, Ints


@dataclass(frozen=True, kw_only=True, eq=False)
class Signals:
    """Sources uniform in volume, as a campaign shows them. `Population.weigh` makes these.

    Attributes
    ----------
    statistic : what each injection was recovered with; NaN if it was missed.
    exposure : the volume that each stands for, times T_0, in Gpc³ yr. This is the mean number of
        events like it at a rate density of 1 Gpc⁻³ yr⁻¹, the unit of rates inside this package.
    stratum, stratum_sizes : the group that each was drawn in, and how many were drawn in each
        group. Each amplitude of a grid is a group; any other campaign is one.
    at_faint_end : which are about as faint as the campaign goes.
    unseen_exposure : that of the volume nearer than the loudest injection.
    frequency, energy : what turned h_rss into distance; None for a campaign in distance.
    """

    statistic: Floats
    exposure: Floats
    stratum: Ints
    stratum_sizes: Ints
    at_faint_end: Bools
    unseen_exposure: float
    on_grid: bool
    frequency: Quantity | None
    energy: Quantity | None

    def exposure_from(self, cuts: Floats) -> Floats:
        """The exposure of the signals that reach each cut."""
        return self._exposure_from[self.rising[0].searchsorted(cuts)]

    @cached_property
    def rising(self) -> tuple[Floats, Floats]:
        """The found ones' statistics and exposures, in an order that no file's order changes."""
        found = ~np.isnan(self.statistic)
        statistic, exposure = self.statistic[found], self.exposure[found]
        order = np.lexsort((exposure, statistic))
        return statistic[order], exposure[order]

    @cached_property
    def _exposure_from(self) -> Floats:
        return np.append(np.cumsum(self.rising[1][::-1])[::-1], 0.0)


@dataclass(frozen=True, eq=False)
class Influence:
    """Each injection's exposure, weighted by what a signal like it does for a detection.

    The weight is 1 for the most useful signals, so the sum is a sensitive volume-time in Gpc³ yr.
    To first order, a limit goes inversely with that sum.
    """

    signals: Signals
    exposure: Floats

    @classmethod
    def from_bins(cls, signals: Signals, cuts: Floats, worth: Floats) -> "Influence":
        """`cuts` falls. A signal has the `worth` of the first cut that it reaches."""
        bin_index = np.searchsorted(-cuts, -signals.statistic)  # NaN sorts past the last bin
        return cls(signals, signals.exposure * np.append(worth / worth.max(), 0.0)[bin_index])

    @property
    def total(self) -> float:
        return float(self.exposure.sum())

    @property
    def effective_count(self) -> float:
        return float(1 / np.sum((self.exposure / self.total) ** 2))

    @property
    def stratum_shares(self) -> Floats:
        signals = self.signals
        exposure = np.bincount(signals.stratum, self.exposure, len(signals.stratum_sizes))
        return exposure / exposure.sum()

    @property
    def relative_error(self) -> float:
        """The scatter of the total between campaigns that draw as many in each group."""
        squares = np.sum((self.exposure / self.total) ** 2)
        fixed = np.sum(self.stratum_shares**2 / self.signals.stratum_sizes)
        return math.sqrt(max(float(squares - fixed), 0.0))
