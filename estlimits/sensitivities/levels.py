"""The sensitivity figures that papers print beside their limits."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from astropy.units import Quantity

from estlimits._tools.arrays import Floats
from estlimits._tools.errors import InputError
from estlimits._tools.units import (
    Distance,
    Energy,
    QuantityLike,
    VolumeTime,
    as_distance,
)
from estlimits.measurements import Background, Injections, Search
from estlimits.measurements.amplitudes import counts_by_amplitude
from estlimits.measurements.search import as_search
from estlimits.rate_density.geometry import (
    energy_scaling,
    hrss_to_distance,
    sphere_radius,
)
from estlimits.rate_density.population import Population
from estlimits.rate_density.signals import Influence
from estlimits.significance.interface import check_probability
from estlimits.significance.stacking.event_stacking import LoudestEventTest

_BINS_FOR_LEVELS = 120
# A level is not interpolated between amplitudes further apart than this factor.
_WIDEST_GAP = 3
# Nor is it given if it cannot be told from full efficiency by this many standard deviations.
_LEVEL_SIGMAS = 3


@dataclass(frozen=True)
class EfficiencyCurve:
    """The share of injections above the threshold, in bins, with 68% Wilson intervals.

    `amplitude` is h_rss in Hz^-1/2 or, for a campaign in distance, distance in Mpc.
    """

    amplitude: tuple[float, ...]
    efficiency: tuple[float, ...]
    low: tuple[float, ...]
    high: tuple[float, ...]


@dataclass(frozen=True, kw_only=True, eq=False)
class Sensitivity:
    """How well single events above `threshold` are found. A level that the injections do not
    straddle is None: nothing is extrapolated."""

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

    def _at_energy(self, old: Quantity, new: Quantity) -> "Sensitivity":
        factor = 1 / energy_scaling(old, new)
        return dataclasses.replace(
            self,
            distance_50=None if self.distance_50 is None else self.distance_50 * factor ** (1 / 3),
            volume_time=self.volume_time * factor,
            volume_time_error=self.volume_time_error * factor,
            sensitive_distance=self.sensitive_distance * factor ** (1 / 3),
        )


def sensitivity(
    background: Background | Search,
    injections: Injections,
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
    background, livetime = search.background, search.livetime
    energy, distance = population.energy, as_distance(distance)
    if threshold is None:
        region = LoudestEventTest(prior=prior).detection_region(background, livetime, fap_threshold)
        threshold = float(background.statistic_past(region.critical_counts[0] or 0))
    elif math.isnan(threshold):
        raise InputError("the sensitivity's threshold cannot be NaN")
    emission = emission or injections.emission
    found = (injections.statistic > threshold) & (injections.statistic >= background.quietest)
    signals = population.weigh(search, injections)
    influence = Influence(signals, found * signals.exposure)
    volume_time = influence.total * u.Gpc**3 * u.yr

    fine = counts_by_amplitude(injections, found, _BINS_FOR_LEVELS)
    levels = [_crossing(injections, *fine, level) for level in (0.1, 0.5, 0.9)]
    by_amplitude: dict[str, Any] = {}
    if injections.frequency is not None:
        by_amplitude = dict(zip(("hrss_10", "hrss_50", "hrss_90"), levels, strict=True))
        if levels[1] is not None:
            reach = hrss_to_distance(
                levels[1], injections.frequency, energy=energy, emission=emission
            )
            seen = energy * float(distance / reach) ** 2
            by_amplitude |= {
                "distance_50": reach,
                "energy_50": seen,
                "energy_50_distance": distance,
            }
    elif levels[1] is not None:
        by_amplitude = {"distance_50": levels[1] * u.Mpc}
    amplitude, successes, trials = counts_by_amplitude(
        injections, found, int(np.clip(math.sqrt(len(injections)) / 3, 6, 50))
    )
    trials = np.maximum(trials, successes)
    columns = (amplitude, successes / trials, *wilson_interval(successes, trials))
    return Sensitivity(
        threshold=threshold,
        curve=EfficiencyCurve(*(tuple(column.tolist()) for column in columns)),
        volume_time=volume_time,
        volume_time_error=volume_time * (influence.relative_error if found.any() else 0),
        sensitive_distance=sphere_radius(volume_time / livetime),
        **by_amplitude,
    )


def wilson_interval(successes: Floats, trials: Floats) -> tuple[Floats, Floats]:
    centre = (successes + 0.5) / (trials + 1)
    half_width = np.sqrt(successes * (1 - successes / trials) + 0.25) / (trials + 1)
    return np.maximum(centre - half_width, 0), np.minimum(centre + half_width, 1)


def _crossing(
    injections: Injections, amplitude: Floats, successes: Floats, trials: Floats, level: float
) -> float | None:
    """Interpolated in the logarithm, on the closest curve that rises with loudness."""
    from scipy.optimize import isotonic_regression  # slow to import

    louder = slice(None, None, -1 if injections.in_distance else 1)
    log_amplitude, trials = np.log(amplitude[louder]), trials[louder]
    fit = isotonic_regression(successes[louder] / trials, weights=trials)
    efficiency = fit.x[fit.blocks[:-1]]
    # Each flat stretch stands at its centre; but those at 0 and at 1 end where the rise begins.
    places = np.add.reduceat(log_amplitude * trials, fit.blocks[:-1]) / fit.weights
    places = np.where(efficiency == 0, log_amplitude[fit.blocks[1:] - 1], places)
    places = np.where(efficiency >= 1, log_amplitude[fit.blocks[:-1]], places)
    after = int(np.searchsorted(efficiency, level))
    if after == len(efficiency) or efficiency[0] > level:
        return None
    pair = slice(max(after - 1, 0), after + 1)
    if injections.distribution != "grid" and np.ptp(places[pair]) > math.log(_WIDEST_GAP):
        return None
    crossing = float(np.interp(level, efficiency[pair], places[pair]))
    if injections.injected > len(injections):
        # Found over expected scatters as a Poisson count, however sure each detection is.
        expected_louder = injections.injected * injections.share_nearer_than(np.exp([crossing]))[0]
        if (1 - level) * math.sqrt(max(expected_louder, 0)) < _LEVEL_SIGMAS:
            return None
    return math.exp(crossing)
