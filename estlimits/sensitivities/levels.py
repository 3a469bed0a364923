"""The sensitivity figures that papers print beside their limits."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Annotated, Any

import astropy.units as u
import numpy as np
from astropy.units import Quantity
from pydantic import Field

from estlimits._tools.arrays import Bools, Floats
from estlimits._tools.printing import Summarised
from estlimits._tools.units import (
    Distance,
    Energy,
    VolumeTime,
    in_suitable_unit,
)
from estlimits.measurements import Search
from estlimits.measurements.campaign import BoundCampaign, BoundInjections
from estlimits.measurements.parts import LEVEL_SLACK
from estlimits.measurements.validation import grid_points
from estlimits.population.energy_curves import EnergyCurves, EnergyScan, at_new_energy, rescaled
from estlimits.population.geometry import (
    hrss_to_distance,
    sphere_radius,
)
from estlimits.population.grids import Grid
from estlimits.population.weighted_injections import Contribution, WeightedInjections
from estlimits.sensitivities.efficiency import Efficiency, EfficiencyCurve, MeanEfficiency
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

    A level that the injections do not straddle is None: nothing is extrapolated. A search of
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
    energy_50: Energy | None = None
    energy_50_distance: Distance | None = None
    periods: "dict[str, Sensitivity] | None" = None
    energy_curves: EnergyCurves | None = field(default=None, repr=False)
    # From `sensitivity`, the Results that a figure of it needs.
    context: Annotated[Any, Field(exclude=True)] = field(default=None, repr=False)

    def _summary(self) -> tuple[str, list[tuple[str, object]]]:
        figures = {}
        for level in _LEVELS:
            figures[f"h_rss at {level}% efficiency"] = getattr(self, f"hrss_{level}")
        for level in _LEVELS:
            distance = getattr(self, f"distance_{level}")
            if distance is not None:
                figures[f"range at {level}% efficiency"] = in_suitable_unit(distance)
        figures["volume times livetime"] = self.volume_time
        figures["sensitive distance"] = in_suitable_unit(self.sensitive_distance)
        facts = [(name, f"{value:.3g}") for name, value in figures.items() if value is not None]
        return "Sensitivity to single events", list(facts)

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
        weighted: WeightedInjections, efficiency: Efficiency | MeanEfficiency, years: float
    ) -> Sensitivity:
        """Measure the sensitivity of one period, or of all the periods together."""
        found = threshold.passes(weighted.statistic, weighted.own_statistic)
        contribution = Contribution(weighted, found * weighted.exposure)
        volume_time = contribution.total * u.Gpc**3 * u.yr
        relative_error = contribution.relative_error if contribution.total else 0
        reaches = {level: _reach(efficiency, weighted.energy, level) for level in _LEVELS}
        return Sensitivity(
            threshold=threshold.value,
            threshold_is_given=threshold.is_given,
            volume_time=volume_time,
            volume_time_error=volume_time * relative_error,
            sensitive_distance=sphere_radius(volume_time / (years * u.yr)),
            energy_curves=_energy_curves(contribution, reaches, cuts),
            ifars=ifars,
            volume_times=weighted.exposure_from(cuts) * u.Gpc**3 * u.yr,
            **_efficiency_fields(efficiency, reaches, weighted, distance),
        )

    efficiencies = []
    by_period = {}
    for bound, weighted in zip(campaign.periods, signals, strict=True):
        efficiency = _efficiency(bound, weighted, threshold)
        efficiencies.append(efficiency)
        by_period[bound.period] = measure(weighted, efficiency, bound.years)
    if len(search._periods) == 1:
        [only] = by_period.values()
        return only
    years = [bound.years for bound in campaign.periods]
    mean = MeanEfficiency(efficiencies, years, campaign.log_shifts)
    whole = measure(WeightedInjections.joined(signals), mean, search.livetime.to_value(u.yr))
    return replace(whole, periods=by_period)


def _efficiency(
    bound: BoundInjections, signals: WeightedInjections, threshold: Threshold
) -> Efficiency:
    """Find one period's efficiency against amplitude. On a grid, it is filled in between points."""
    search = bound.search
    injections = bound.injections
    found = threshold.passes(bound.statistic, injections.statistic)
    if injections.distribution != "grid":
        return Efficiency(injections, found)

    def one_if_found(own_statistic: Floats, part: int) -> Floats:
        statistic = search._on_its_scale(own_statistic, np.full(len(own_statistic), part))
        return np.where(threshold.passes(statistic, own_statistic), 1.0, 0.0)

    levels, [shares] = grid_of_shares(bound, signals).shares_reaching(one_if_found, np.ones(1))
    return Efficiency(injections, found, (levels, shares))


def grid_of_shares(bound: BoundInjections, signals: WeightedInjections) -> Grid:
    """Give a period's grid for efficiencies, in which the weights average 1 at each amplitude.

    If every injection counts equally, that is the grid from which its `signals` were made.
    """
    injections = bound.injections
    if injections.weights is None and injections.frequencies is None:
        assert signals.interpolation is not None
        assert signals.interpolation.grid is not None
        return signals.interpolation.grid
    weights = np.ones(len(injections)) if injections.weights is None else injections.weights
    _, point = grid_points(injections.amplitude)
    means = np.bincount(point, weights) / np.bincount(point)
    means = np.where(means > 0, means, 1)
    return Grid(injections, bound.part, weights / means[point])


def _reach(
    efficiency: Efficiency | MeanEfficiency, energy: Quantity | None, percent: int
) -> float | None:
    """Find the Euclidean distance at which this percentage of the sources is found, in Gpc."""
    amplitude = efficiency.crossing(percent / 100)
    if amplitude is None:
        return None
    if energy is None:  # the campaign is in distance, so its amplitudes are in Mpc
        return amplitude / 1e3
    frequency = efficiency.injections.frequency
    reach = hrss_to_distance(amplitude, frequency, energy=energy, emission=efficiency.emission)
    return float(reach.to_value(u.Gpc))


def _efficiency_fields(
    efficiency: Efficiency | MeanEfficiency,
    reaches: dict[int, float | None],
    signals: WeightedInjections,
    distance: Quantity,
) -> dict[str, Any]:
    """Work out the fields of a Sensitivity that come from the efficiency."""
    fields: dict[str, Any] = {"curve": efficiency.curve}
    expansion = signals.expansion
    for level, reach in reaches.items():
        if not signals.in_distance:
            fields[f"hrss_{level}"] = efficiency.crossing(level / 100)
        if reach is not None:
            gigaparsecs = reach
            if expansion is not None:
                gigaparsecs = float(expansion.luminosity_distance(reach))
            fields[f"distance_{level}"] = gigaparsecs * 1e3 * u.Mpc

    reach_50 = reaches[50]
    if signals.energy is not None and reach_50 is not None:
        quoted_at = float(distance.to_value(u.Gpc))
        if expansion is not None:
            quoted_at = expansion.euclidean_distance(quoted_at)
        fields["energy_50"] = signals.energy * (quoted_at / reach_50) ** 2
        fields["energy_50_distance"] = distance
    return fields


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
