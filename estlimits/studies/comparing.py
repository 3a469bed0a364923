"""What the studies that choose a test share: exact limits without a zero-lag, and the choice.

A wide gap between two of the loudest background events holds more signals than its one rank
should, but more noise too. A test that was picked for using such a gap would pass more noise than
its FAP says. So tests are tuned with the gaps evened out.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from estlimits._tools.arrays import Floats
from estlimits._tools.errors import InputError
from estlimits._tools.units import RATE_DENSITY
from estlimits.checks import check_campaign
from estlimits.doubts import Doubt
from estlimits.limits.exact import BinMeans
from estlimits.limits.result import Limit
from estlimits.limits.scatter import typical_exposure
from estlimits.measurements import Search
from estlimits.measurements.background import Bounds
from estlimits.measurements.campaign import Campaigns, bind
from estlimits.population.sources import UniformSources
from estlimits.population.weighted_injections import WeightedInjections
from estlimits.significance.region import Region

# A less simple test must gain more than this to be worth recommending.
_WORTHWHILE_GAIN = 0.01


def reweight_each(
    search: Search,
    injections: Mapping[str, Campaigns],
    sources: UniformSources,
    emission: str | None,
) -> dict[str, WeightedInjections]:
    """Check each waveform's injections, and weight them to stand for the sources."""
    if not isinstance(injections, Mapping) or not injections:
        raise InputError("give the injections as a dictionary, with each waveform's by its name")
    campaigns = {name: bind(search, unbound, emission) for name, unbound in injections.items()}
    signals = {name: sources.reweight(campaign) for name, campaign in campaigns.items()}
    for campaign in campaigns.values():
        check_campaign(campaign)
    return signals


def limit_columns(limit: Limit) -> dict[str, Any]:
    """Give a limit's status, value and errors, as entries of a study's row."""
    row: dict[str, Any] = {"status": limit.status}
    for field in ("rate_density", "injection_error", "background_error"):
        value = getattr(limit, field)
        row[field] = None if value is None else float(value.to_value(RATE_DENSITY))
    return row


def typical_limits(limits: Floats) -> Floats:
    """Take each column's geometric mean, over the rows (waveforms) that have any limit."""
    kept = limits[np.isfinite(limits).any(axis=1)]
    if not len(kept):
        return np.full(limits.shape[1], math.inf)
    return np.exp(np.log(kept).mean(axis=0))


def left_out(names: Iterable[str], limits: Floats, tried: str) -> list[Doubt]:
    """Make a doubt for each waveform whose row of `limits` has none that is finite."""
    return [
        Doubt("no-limit", f"{name} has no limit {tried}, and is left out", waveform=name)
        for name, row in zip(names, limits, strict=True)
        if not np.isfinite(row).any()
    ]


def first_near_best(limits: Floats) -> int | None:
    """Find the index of the first limit within 1% of the tightest, or None if none is finite."""
    if not np.isfinite(limits).any():
        return None
    return int(np.argmax(limits <= limits.min() * (1 + _WORTHWHILE_GAIN)))


def how_much_tighter(gain: float) -> str:
    """Word a ratio of two limits: as a percentage below 2, and otherwise as a factor."""
    if gain < 2:
        return f"{1 - 1 / gain:.1%}"
    return f"{gain:.1f} times"


@dataclass(frozen=True, eq=False)
class Tuning:
    """Solves for the limits of many tests at once, with the background's gaps evened out.

    `bounds` rises, and holds those of all the `regions`.
    """

    search: Search
    regions: Sequence[Region]
    bounds: Bounds
    confidence: float

    @classmethod
    def of(cls, search: Search, regions: Sequence[Region], confidence: float) -> "Tuning":
        """Prepare to solve for these regions, on the bounds of them all."""
        bounds = np.unique(np.concatenate([region.bounds for region in regions]))
        return cls(search, regions, bounds, confidence)

    def exposure(self, signals: WeightedInjections) -> Floats:
        """Find the signals' exposure at each of `bounds`, with the gaps evened out."""
        return typical_exposure(self.search, signals, self.bounds)

    def limits(self, exposure: Floats) -> Floats:
        """Solve for each region's limit, along the last axis. Other axes hold separate problems."""
        return np.stack([self._limit(region, exposure) for region in self.regions], axis=-1)

    def _limit(self, region: Region, exposure: Floats) -> Floats:
        """Solve for one region's limit, which is infinite where there is none."""
        if not len(region.cuts):
            return np.full(exposure.shape[:-1], np.inf)
        reachable = region.bounds[~np.isnan(region.whole_cuts)]
        columns = self.bounds.searchsorted(reachable)
        exposure_in_bins = np.diff(exposure[..., columns], prepend=0.0)
        noise = region.noise_in_bins(self.search.background, self.search.livetime)
        bins = BinMeans(region.rule, noise, exposure_in_bins)
        rates = bins.solve(self.confidence, relative=False)
        return np.where(rates > 0, rates, np.inf)
