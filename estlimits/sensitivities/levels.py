"""The sensitivity figures that papers print beside their limits."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Annotated, Any

import astropy.units as u
import numpy as np
from astropy.units import Quantity
from pydantic import Field

from estlimits._tools.arrays import Bools, Floats, Ints
from estlimits._tools.printing import Summarised
from estlimits._tools.units import (
    Distance,
    Energy,
    VolumeTime,
    in_suitable_unit,
)
from estlimits.cosmology import Expansion
from estlimits.measurements import Injections, Search
from estlimits.measurements.campaign import BoundCampaign, BoundInjections
from estlimits.measurements.parts import LEVEL_SLACK
from estlimits.population.energy_curves import EnergyCurves, EnergyScan, at_new_energy, rescaled
from estlimits.population.geometry import (
    hrss_to_distance,
    sphere_radius,
)
from estlimits.population.weighted_injections import Contribution, WeightedInjections
from estlimits.sensitivities.efficiency import Efficiency, EfficiencyCurve, Level
from estlimits.sensitivities.periods import efficiency_of
from estlimits.significance.count_distributions import count_distribution
from estlimits.significance.event_stacking import LoudestEventTest

_LEVELS = (10, 50, 90)
# The volume is also found where the search expects so many noise events.
_NOISE_COUNTS = np.geomspace(1e-5, 10, 25)
_DISTANCE = rescaled(energy_power=0.5)
_VOLUME = rescaled(energy_power=1.5)


@dataclass(frozen=True, kw_only=True, eq=False)
class Sensitivity(Summarised):
    """How well single events above `threshold` are found.

    A level that the injections do not straddle is None: nothing is extrapolated. Each
    has an `_error`, which is one standard deviation from the number of injections. A search of
    several periods has each one's figures in `periods`, at the threshold of the whole. With
    `threshold_is_given`, it is the user's, in each part's own statistic. Otherwise it is where one
    event is a detection, on the search's scale. `volume_times` are those at other thresholds,
    whose inverse false-alarm rates are `ifars`.
    """

    threshold: float | None
    threshold_is_given: bool = False
    curve: EfficiencyCurve = field(repr=False)
    hrss_10: float | None = None
    hrss_50: float | None = None
    hrss_90: float | None = None
    distance_10: Distance | None = field(default=None, metadata=_DISTANCE)
    distance_50: Distance | None = field(default=None, metadata=_DISTANCE)
    distance_90: Distance | None = field(default=None, metadata=_DISTANCE)
    volume_time: VolumeTime = field(metadata=_VOLUME)
    volume_time_error: VolumeTime = field(metadata=_VOLUME)
    sensitive_distance: Distance = field(metadata=_DISTANCE)
    ifars: tuple[float, ...] | None = field(default=None, repr=False)
    volume_times: VolumeTime | None = field(default=None, repr=False, metadata=_VOLUME)
    hrss_10_error: float | None = None
    hrss_50_error: float | None = None
    hrss_90_error: float | None = None
    distance_10_error: Distance | None = field(default=None, metadata=_DISTANCE)
    distance_50_error: Distance | None = field(default=None, metadata=_DISTANCE)
    distance_90_error: Distance | None = field(default=None, metadata=_DISTANCE)
    energy_50: Energy | None = None
    energy_50_distance: Distance | None = None
    periods: "dict[str, Sensitivity] | None" = None
    energy_curves: EnergyCurves | None = field(default=None, repr=False)
    # From `sensitivity`, the Results that a figure of it needs.
    context: Annotated[Any, Field(exclude=True)] = field(default=None, repr=False)

    def _summary(self) -> tuple[str, list[tuple[str, object]]]:
        facts: list[tuple[str, object]] = []
        for level in _LEVELS:
            facts.append((f"h_rss at {level}% efficiency", self._in_words(f"hrss_{level}")))
        for level in _LEVELS:
            facts.append((f"range at {level}% efficiency", self._in_words(f"distance_{level}")))
        facts.append(("volume times livetime", f"{self.volume_time:.3g}"))
        facts.append(("sensitive distance", f"{in_suitable_unit(self.sensitive_distance):.3g}"))
        return "Sensitivity to single events", facts

    def _in_words(self, name: str) -> str | None:
        """Write one level or range, with its error if it has one."""
        value = getattr(self, name)
        if value is None:
            return None
        shown = in_suitable_unit(value) if isinstance(value, Quantity) else value
        error = getattr(self, f"{name}_error")
        if error is None:
            return f"{shown:.3g}"
        return f"{shown:.3g} ± {float(error / value):.1%}"

    def _at_energy(self, old: Quantity, new: Quantity) -> "Sensitivity":
        """Rescale these figures, and each period's, from one radiated energy to another."""
        changes = at_new_energy(self, old, new)
        if self.periods:
            changes["periods"] = {
                name: period._at_energy(old, new) for name, period in self.periods.items()
            }
        return replace(self, **changes)


def single_event_threshold(search: Search, fap_threshold: float, prior: str) -> float:
    """Find where one event alone is a detection or, if none can be, the top of the background."""
    test = LoudestEventTest(prior=prior)
    background = search.background
    threshold = test.detection_region(background, search.livetime, fap_threshold).thresholds[0]
    if threshold is not None:
        return threshold
    if search._is_merged:
        return max(part._top for part in search.parts)
    return float(background.statistic_past(0))


def least_within(search: Search, threshold: float) -> float:
    """Find the least statistic that counts as found at this threshold."""
    if search._is_merged:
        # On the common scale a threshold is a level, and the events at that level are within it.
        least = threshold / (1 + LEVEL_SLACK)
    else:
        least = np.nextafter(threshold, np.inf)
    return max(float(least), search.background.quietest)


@dataclass(frozen=True)
class Threshold:
    """What an injection must exceed to count as found, in a search's sensitivities."""

    search: Search
    value: float
    is_given: bool

    @classmethod
    def of(
        cls, search: Search, users_value: float | None, fap_threshold: float, prior: str
    ) -> "Threshold":
        """Take the user's threshold, or else that at which one event alone is a detection."""
        if users_value is not None:
            return cls(search, users_value, is_given=True)
        return cls(search, single_event_threshold(search, fap_threshold, prior), is_given=False)

    def passes(self, statistic: Floats, own_statistic: Floats) -> Bools:
        """Tell which events count as found, from their statistics in the search and their parts."""
        if not (self.is_given and self.search._is_merged):
            return statistic >= least_within(self.search, self.value)
        if self.search._is_by_rate:
            # As on the common scale, an event at exactly an inverse false-alarm rate is within it.
            is_loud = own_statistic >= self.value
        else:
            is_loud = own_statistic > self.value
        return is_loud & (statistic >= self.search.background.quietest)


def sensitivity_of(
    campaign: BoundCampaign,
    signals: Sequence[WeightedInjections],
    threshold: Threshold,
    distance: Quantity,
) -> Sensitivity:
    """Measure one waveform's sensitivity. `signals` are each period's, reweighted."""
    search = campaign.search
    background = search.background
    noise = count_distribution(background, search.livetime, "rank")
    bounds = np.unique(noise.largest_with(_NOISE_COUNTS))
    bounds = bounds[~np.isnan(background._cuts_at(bounds))]
    cuts = background._cuts_at(bounds)
    ifars = tuple(background._ifars_at(bounds).tolist())

    def measure(
        weighted: WeightedInjections, efficiency: Efficiency, like: Injections, years: float
    ) -> Sensitivity:
        """Measure the sensitivity of one period, or of all. Its amplitudes are `like` those."""
        found = threshold.passes(weighted.statistic, weighted.own_statistic)
        contribution = Contribution(weighted, found * weighted.exposure)
        volume_time = contribution.total * u.Gpc**3 * u.yr
        relative_error = contribution.relative_error if contribution.total else 0
        levels = {percent: efficiency.level(percent / 100) for percent in _LEVELS}
        reaches = {percent: _reach(levels[percent], like, weighted.energy) for percent in _LEVELS}
        return Sensitivity(
            threshold=threshold.value,
            threshold_is_given=threshold.is_given,
            volume_time=volume_time,
            volume_time_error=volume_time * relative_error,
            sensitive_distance=sphere_radius(volume_time / (years * u.yr)),
            energy_curves=_energy_curves(contribution, reaches, cuts),
            ifars=ifars,
            volume_times=weighted.exposure_from(cuts) * u.Gpc**3 * u.yr,
            curve=efficiency.curve(like.in_distance),
            **_level_fields(levels, reaches, weighted, distance),
        )

    efficiencies = []
    by_period = {}
    for bound, weighted in zip(campaign.periods, signals, strict=True):
        efficiency = _efficiency(bound, weighted, threshold)
        efficiencies.append(efficiency)
        by_period[bound.period] = measure(weighted, efficiency, bound.injections, bound.years)
    if len(search._periods) == 1:
        [only] = by_period.values()
        return only
    years = [bound.years for bound in campaign.periods]
    # Where the periods differ in emission, the whole is in the h_rss of isotropic emission.
    shifts = campaign.log_shifts
    like = replace(campaign.first, emission="isotropic") if any(shifts) else campaign.first
    mean = Efficiency.mean(list(map(Efficiency.shifted, efficiencies, shifts)), years)
    whole = measure(WeightedInjections.joined(signals), mean, like, search.livetime.to_value(u.yr))
    return replace(whole, periods=by_period)


def _efficiency(
    bound: BoundInjections, signals: WeightedInjections, threshold: Threshold
) -> Efficiency:
    """Find one period's efficiency at the threshold."""

    def one_if_found(own_statistic: Floats, parts: Ints) -> Floats:
        statistic = bound.search._on_its_scale(own_statistic, parts)
        return np.where(threshold.passes(statistic, own_statistic), 1.0, 0.0)

    return efficiency_of(bound, signals, one_if_found, np.ones(1))


def _reach(level: Level | None, like: Injections, energy: Quantity | None) -> float | None:
    """Give the Euclidean distance of a source that is as loud as a level, in Gpc."""
    if level is None:
        return None
    if energy is None:  # the campaign is in distance, so its amplitudes are in Mpc
        return math.exp(-level.loudness) / 1e3
    hrss = math.exp(level.loudness)
    reach = hrss_to_distance(hrss, like.frequency, energy=energy, emission=like.emission)
    return float(reach.to_value(u.Gpc))


def _level_fields(
    levels: dict[int, Level | None],
    reaches: dict[int, float | None],
    signals: WeightedInjections,
    distance: Quantity,
) -> dict[str, Any]:
    """Work out the fields of a Sensitivity that come from the efficiency's levels."""
    fields: dict[str, Any] = {}
    expansion = signals.expansion
    for percent, level in levels.items():
        reach = reaches[percent]
        if level is None or reach is None:
            continue
        if not signals.in_distance:
            fields[f"hrss_{percent}"] = math.exp(level.loudness)
            fields[f"hrss_{percent}_error"] = math.exp(level.loudness) * level.error
        gigaparsecs = reach
        error = reach * level.error
        if expansion is not None:
            gigaparsecs = float(expansion.luminosity_distance(reach))
            error *= float(stretch_of_errors(expansion, np.array(reach)))
        fields[f"distance_{percent}"] = gigaparsecs * 1e3 * u.Mpc
        fields[f"distance_{percent}_error"] = error * 1e3 * u.Mpc

    reach_50 = reaches[50]
    if signals.energy is not None and reach_50 is not None:
        quoted_at = float(distance.to_value(u.Gpc))
        if expansion is not None:
            quoted_at = expansion.euclidean_distance(quoted_at)
        fields["energy_50"] = signals.energy * (quoted_at / reach_50) ** 2
        fields["energy_50_distance"] = distance
    return fields


def stretch_of_errors(expansion: Expansion, euclidean: Floats) -> Floats:
    """Give the slope of the luminosity distance against the Euclidean one."""
    step = 1e-4
    nearer = expansion.luminosity_distance(euclidean)
    farther = expansion.luminosity_distance(euclidean * (1 + step))
    return (farther - nearer) / (euclidean * step)


def _energy_curves(
    contribution: Contribution, reaches: dict[int, float | None], cuts: Floats
) -> EnergyCurves | None:
    """Find how a sensitivity's figures change with energy. Return None if the power laws hold."""
    signals = contribution.signals
    scan = EnergyScan.of(signals)
    if scan is None:
        return None
    assert signals.expansion is not None
    fields = {}
    for level, reach in reaches.items():
        if reach is None:
            reach = 0.0
        euclidean = np.maximum(reach * scan.stretches, np.finfo(float).tiny)
        fields[f"distance_{level}"] = signals.expansion.luminosity_distance(euclidean) / euclidean
        fields[f"distance_{level}_error"] = stretch_of_errors(signals.expansion, euclidean)

    volume = scan.total(signals, contribution.exposure)
    relative_error = np.zeros(len(volume))
    if contribution.total:
        squares = scan.total(signals, contribution.exposure, power=2)
        relative_error, _ = scan.errors(contribution, volume, squares)
    fields["volume_times"] = np.cumsum(scan.in_bins(signals, cuts), axis=1)
    fields["volume_time"] = volume
    fields["volume_time_error"] = volume * relative_error
    fields["sensitive_distance"] = np.cbrt(volume)
    return scan.curves(fields)
