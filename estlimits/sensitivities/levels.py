"""The sensitivity figures that papers print beside their limits."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from astropy.units import Quantity

from estlimits._tools.errors import InputError
from estlimits._tools.units import (
    Distance,
    Energy,
    QuantityLike,
    VolumeTime,
    as_distance,
)
from estlimits.measurements import Background, Injections, Search
from estlimits.measurements.merged import LEVEL_SLACK
from estlimits.measurements.search import Campaigns, as_search
from estlimits.rate_density.geometry import (
    energy_scaling,
    hrss_to_distance,
    sphere_radius,
)
from estlimits.rate_density.population import Population
from estlimits.rate_density.signals import Influence, Signals
from estlimits.sensitivities.efficiency import Efficiency, EfficiencyCurve, MeanEfficiency
from estlimits.significance.interface import check_probability
from estlimits.significance.stacking.event_stacking import LoudestEventTest


@dataclass(frozen=True, kw_only=True, eq=False)
class Sensitivity:
    """How well single events above `threshold` are found. A level that the injections do not
    straddle is None: nothing is extrapolated. A search of several periods has each one's figures
    in `periods`, at the threshold of the whole."""

    threshold: float | None
    curve: EfficiencyCurve
    hrss_10: float | None = None
    hrss_50: float | None = None
    hrss_90: float | None = None
    distance_50: Distance | None = None
    volume_time: VolumeTime
    volume_time_error: VolumeTime
    sensitive_distance: Distance
    energy_50: Energy | None = None
    energy_50_distance: Distance | None = None
    periods: "dict[str, Sensitivity] | None" = None

    def _at_energy(self, old: Quantity, new: Quantity) -> "Sensitivity":
        factor = 1 / energy_scaling(old, new)
        return dataclasses.replace(
            self,
            distance_50=None if self.distance_50 is None else self.distance_50 * factor ** (1 / 3),
            volume_time=self.volume_time * factor,
            volume_time_error=self.volume_time_error * factor,
            sensitive_distance=self.sensitive_distance * factor ** (1 / 3),
            periods=self.periods
            and {p: own._at_energy(old, new) for p, own in self.periods.items()},
        )


def sensitivity(
    background: Background | Search,
    injections: Campaigns,
    *,
    livetime: QuantityLike | None = None,
    fap_threshold: float = 3e-3,
    prior: str = "jeffreys",
    threshold: float | None = None,
    energy: QuantityLike = "1 Msun",
    emission: str | None = None,
    distance: QuantityLike = "10 kpc",
) -> Sensitivity:
    """Efficiency, h_rss at 10%, 50% and 90%, sensitive volume, and the energy seen at `distance`.

    An injection counts if its statistic exceeds `threshold`. By default that is where one event
    alone has a FAP of `fap_threshold` or, if none can, the loudest background event.
    """
    check_probability("fap_threshold", fap_threshold)
    search, population = as_search(background, livetime), Population.of(energy, emission)
    if threshold is not None and math.isnan(threshold):
        raise InputError("the sensitivity's threshold cannot be NaN")
    if threshold is None:
        threshold = single_event_threshold(search, fap_threshold, prior)
    by_period = search.by_period(injections)
    signals = population.weigh_each(search, by_period)
    return sensitivity_of(search, population, by_period, signals, threshold, as_distance(distance))


def single_event_threshold(search: Search, fap_threshold: float, prior: str) -> float:
    """Where one event alone is a detection or, if none can be, the top of the background."""
    test, background = LoudestEventTest(prior=prior), search.background
    threshold = test.detection_region(background, search.livetime, fap_threshold).thresholds[0]
    if threshold is not None:
        return threshold
    if search.is_merged:
        return max(part.top for part in search.parts)
    return float(background.statistic_past(0))


def least_within(search: Search, threshold: float) -> float:
    """The least statistic that counts as found at this threshold."""
    # On the common scale a threshold is a level, and the events at that level are within it.
    least = threshold / (1 + LEVEL_SLACK) if search.is_merged else np.nextafter(threshold, np.inf)
    return max(float(least), search.background.quietest)


def sensitivity_of(
    search: Search,
    population: Population,
    by_period: Mapping[str, Injections],
    signals: Mapping[str, Signals],
    threshold: float,
    distance: Quantity,
) -> Sensitivity:
    """From each period's injections, and the signals that they were weighed into."""
    least = least_within(search, threshold)
    periods, efficiencies = {}, []
    for name, injections in by_period.items():
        own, livetime = signals[name], search.periods[name][0].livetime
        found = own.statistic >= least
        influence = Influence(own, found * own.exposure)
        volume_time = influence.total * u.Gpc**3 * u.yr
        efficiencies.append(Efficiency(injections, found))
        periods[name] = Sensitivity(
            threshold=threshold,
            volume_time=volume_time,
            volume_time_error=volume_time * (influence.relative_error if found.any() else 0),
            sensitive_distance=sphere_radius(volume_time / livetime),
            **_levels(efficiencies[-1], injections, population, distance),
        )
    if len(search.periods) == 1:
        return periods.popitem()[1]
    mean = MeanEfficiency(efficiencies, [search.periods[name][0].years for name in by_period])
    volume_time = Quantity([own.volume_time for own in periods.values()]).sum()
    errors = Quantity([own.volume_time_error for own in periods.values()])
    return Sensitivity(
        threshold=threshold,
        volume_time=volume_time,
        volume_time_error=np.sqrt(np.sum(errors**2)),
        sensitive_distance=sphere_radius(volume_time / search.livetime),
        periods=periods,
        **_levels(mean, efficiencies[0].injections, population, distance),
    )


def _levels(
    efficiency: Efficiency | MeanEfficiency,
    like: Injections,
    population: Population,
    distance: Quantity,
) -> dict[str, Any]:
    """The fields of a Sensitivity that come from the efficiency."""
    half = efficiency.crossing(0.5)
    fields: dict[str, Any] = {"curve": efficiency.curve}
    if like.frequency is None:
        return fields | {"distance_50": None if half is None else half * u.Mpc}
    fields |= {f"hrss_{level}": efficiency.crossing(level / 100) for level in (10, 50, 90)}
    if half is None:
        return fields
    energy, emission = population.energy, population.emission or like.emission
    reach = hrss_to_distance(half, like.frequency, energy=energy, emission=emission)
    return fields | {
        "distance_50": reach,
        "energy_50": energy * float(distance / reach) ** 2,
        "energy_50_distance": distance,
    }
