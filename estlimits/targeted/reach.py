"""How far a target's search sees one waveform: efficiencies, exclusion distances and weights."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import astropy.units as u
import numpy as np

from estlimits._tools.arrays import Floats
from estlimits._tools.errors import InputError
from estlimits.cosmology import Expansion
from estlimits.measurements import Injections
from estlimits.population.geometry import distance_to_hrss
from estlimits.results.targeted import ExclusionDistances
from estlimits.sensitivities.efficiency import Efficiency, EfficiencyCurve, grid_of_shares
from estlimits.sensitivities.levels import stretch_of_errors
from estlimits.sensitivities.periods import share_of_population
from estlimits.targeted.target import Target


@dataclass(frozen=True, kw_only=True, eq=False)
class Waveform:
    """What a waveform's campaigns share.

    `energy` is that of the sources whose exclusion distances are given, in M☉c². It is None for
    injections in distance whose energy is not known. `expansions` is None in Euclidean space.
    """

    name: str
    in_distance: bool
    energy: float | None
    expansions: tuple[Expansion, Expansion] | None
    calibration_error: float

    @property
    def stretching(self) -> Expansion | None:
        """The expansion, if it sets luminosity distances apart from those that give an h_rss."""
        if self.expansions is None or self.in_distance:
            return None
        for_hrss, _ = self.expansions
        return for_hrss

    def on_axis(self, megaparsecs: Floats) -> Floats:
        """Give the place on a `Reach`'s axis of sources of 1 M☉c² at these luminosity distances."""
        if self.stretching is not None:
            megaparsecs = 1e3 * self.stretching.euclidean_distances(megaparsecs / 1e3)
        return -np.log(megaparsecs)

    def distance_at(self, loudness: Floats) -> tuple[Floats, Floats]:
        """Give the luminosity distance at each loudness, and how fast it falls with that."""
        megaparsecs = math.sqrt(self.energy or 1) * np.exp(-loudness)
        if self.stretching is None:
            return megaparsecs, megaparsecs
        gigaparsecs = megaparsecs / 1e3
        slope = megaparsecs * stretch_of_errors(self.stretching, gigaparsecs)
        return 1e3 * self.stretching.luminosity_distance(gigaparsecs), slope


@dataclass(frozen=True, eq=False)
class Reach:
    """One target's efficiency for one waveform, at each of some falling `cuts` on the statistic.

    Its loudness is ln(√(E / M☉c²) / (d / Mpc)), with the calibration error at its worst.
    """

    target: Target
    waveform: Waveform
    cuts: Floats
    of_analysed_time: Efficiency

    @classmethod
    def fitted(cls, target: Target, waveform: Waveform, cuts: Floats) -> "Reach":
        """Fit the target's injections, at all the cuts together."""
        injections = target.injections[waveform.name]
        falling = np.unique(cuts[cuts < np.inf])[::-1]
        if injections.distribution == "grid":
            grid = grid_of_shares(injections, np.zeros(len(injections), int))
            efficiency = Efficiency.of_grid(grid, lambda statistic, _: statistic, falling)
        else:
            efficiency = Efficiency.fitted(injections, injections.statistic, falling)
        shift = math.log1p(waveform.calibration_error) - _loudness_of_unit(injections, waveform)
        return cls(target, waveform, falling, efficiency.shifted(shift))

    @cached_property
    def _efficiency(self) -> Efficiency:
        """The efficiency for any source, also one that came when no data were taken."""
        injections = self.target.injections[self.waveform.name]
        share = self.target.duty_cycle * share_of_population(injections)
        return self.of_analysed_time.for_limits(share)

    def at_cuts(self, cuts: Floats) -> Efficiency:
        """Give the efficiency at some of the cuts. Nothing reaches an infinite one."""
        efficiency = self._efficiency.of_rows(np.searchsorted(-self.cuts, -cuts))
        can_be_reached = (cuts < np.inf)[:, None]
        return replace(
            efficiency,
            shares=efficiency.shares * can_be_reached,
            errors=efficiency.errors * can_be_reached,
        )

    def exclusion(self) -> ExclusionDistances:
        """Find the distances within which a source would have outdone the on-source event."""
        efficiency = self.at_cuts(np.array([exclusion_cut(self.target)]))
        fields: dict[str, float] = {}
        for percent in (50, 90):
            level = efficiency.level(percent / 100)
            if level is None:
                continue
            distance, slope = self.waveform.distance_at(np.array(level.loudness))
            fields[f"distance_{percent}"] = float(distance)
            fields[f"distance_{percent}_error"] = float(slope) * level.error
            if percent == 90 and self.waveform.energy and self.target.distance is not None:
                of_unit_energy = self.waveform.on_axis(np.array(self.target.distance.value))
                fields["energy_90"] = math.exp(2 * (level.loudness - of_unit_energy))
        return ExclusionDistances(
            target=self.target.name,
            waveform=self.waveform.name,
            reason=None if "distance_90" in fields else self._why_no_distance(efficiency),
            curve=self._against_distance(efficiency),
            **fields,
        )

    def _why_no_distance(self, efficiency: Efficiency) -> str:
        """Say why the efficiency has no 90% level."""
        shares = efficiency.shares[0][~np.isnan(efficiency.shares[0])]
        if self.target.duty_cycle <= 0.9:
            return "the duty cycle is not above 90%"
        if len(shares) and shares.min() >= 0.9:
            return "even the farthest injections are found 90% of the time"
        if len(shares) and shares.max() < 0.9:
            return "the efficiency never reaches 90%"
        return "too few near injections show that the efficiency reaches 90%"

    def _against_distance(self, efficiency: Efficiency) -> EfficiencyCurve:
        curve = efficiency.curve(in_distance=True)
        distances, _ = self.waveform.distance_at(-np.log(curve.amplitude))
        return replace(curve, amplitude=tuple(distances.tolist()))


def exclusion_cut(target: Target) -> float:
    """Give the least statistic that outdoes the on-source event, or its stand-in if unseen."""
    if target.onsource is None:
        p_values = target._p_values(np.arange(len(target.offsource) + 1))
        rank = np.abs(p_values - 0.5).argmin()
        return float(target._cuts(np.array([rank]))[0])
    if target._statistic is None:
        return target._least
    return float(np.nextafter(target._statistic, np.inf))


def volume_weights(targets: Sequence[Target], waveforms: Sequence[Waveform]) -> Floats:
    """Weight each target by its 50% range over its distance, cubed, with a mean of 1.

    The range is for p ≤ ½, as a weight must never depend on the on-source event. The others'
    median stands in for a range or a distance that is not known.
    """
    log_ranges = []
    for waveform in waveforms:
        ranges = [_log_range(target, waveform) for target in targets]
        if not np.isnan(ranges).all():
            log_ranges.append(_with_median_for_missing(ranges))
    if not log_ranges:
        raise InputError('weights = "volume" needs injections that show a 50% range')
    log_distances = [
        math.nan if target.distance is None else math.log(target.distance.value)
        for target in targets
    ]
    log_ratios = np.mean(log_ranges, axis=0) - _with_median_for_missing(log_distances)
    weights = np.exp(3 * (log_ratios - log_ratios.max()))
    return weights / weights.mean()


def _log_range(target: Target, waveform: Waveform) -> float:
    """Give ln of a target's 50% range for p ≤ ½, in Mpc; NaN if it has none."""
    if waveform.name not in target.injections:
        return math.nan
    rank = np.count_nonzero(target._steps(as_empty=True)[1:] <= 0.5) - 1
    reach = Reach.fitted(target, waveform, target._cuts(np.array([rank])))
    level = reach.of_analysed_time.level(0.5)
    if level is None:
        return math.nan
    distance, _ = waveform.distance_at(np.array(level.loudness))
    return math.log(distance)


def _with_median_for_missing(values: Sequence[float]) -> Floats:
    if np.isnan(values).all():
        return np.zeros(len(values))
    return np.where(np.isnan(values), np.nanmedian(values), values)


def _loudness_of_unit(injections: Injections, waveform: Waveform) -> float:
    """Give the loudness, on a campaign's own axis, of a source of 1 M☉c² at 1 Mpc."""
    if injections.frequency is None:
        return -math.log(waveform.energy or 1) / 2
    hertz = float(injections.frequency.to_value(u.Hz))
    return math.log(_hrss_of_unit(injections.emission) / hertz)


@cache
def _hrss_of_unit(emission: str) -> float:
    return float(distance_to_hrss(1 * u.Mpc, 1 * u.Hz, energy=1 * u.Msun, emission=emission))
