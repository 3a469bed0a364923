"""The limit a year on sources at one distance: recast, or read from the rate against amplitude."""

from dataclasses import dataclass, replace

import astropy.units as u
import numpy as np
from astropy.units import Quantity

from estlimits._tools.arrays import Floats
from estlimits._tools.errors import InputError
from estlimits._tools.units import in_solar_masses
from estlimits.cosmology import expansions_of
from estlimits.doubts import Doubt
from estlimits.population.geometry import distance_to_hrss
from estlimits.population.grids import QUANTILES
from estlimits.response.populations import Distances, Energies, Population
from estlimits.response.recasting import BEFORE_THE_CURVE, recast_population
from estlimits.results.records import Results, WaveformSummary, energy_of
from estlimits.sensitivities.efficiency import DOUBTFUL_ERROR, SAME_AMPLITUDE

# Why a waveform has no limit at a distance.
REASONS = {
    "louder-than-injected": "the sources would be louder than all or nearly all injections",
    "fainter-than-injected": "the sources would be fainter than all or nearly all injections",
    "too-few-found": "too few injections of about that amplitude are found to tell",
    "several-frequencies": "the sources differ in frequency, and so in amplitude",
    "injected-in-distance": "the injections have no amplitude",
}
_REASON_OF_DOUBT = {"loud-end": "louder-than-injected", "faint-end": "fainter-than-injected"}
_RELEASES_BEFORE_THE_CURVE = ("0.1.", "0.2.", "0.3.")


@dataclass(frozen=True)
class Reading:
    """A limit on sources at one distance.

    `rate` is in events a year. `status` is "ok", or a key of `REASONS`.
    """

    status: str
    rate: float | None = None
    doubts: tuple[Doubt, ...] = ()


def tests_with_curves(results: Results) -> list[str]:
    """List the tests that have a rate against amplitude for some waveform, or a response."""
    tests = set(results.response.tests) if results.response else set()
    for summary in results.waveforms:
        tests.update(summary.exclusion or ())
    return [test for test in results.settings.tests if test in tests]


def firm_curve(summary: WaveformSummary, test: str) -> tuple[Floats, Floats]:
    """Give the amplitudes and their limits, with NaN for each that rests on too few injections."""
    curves = summary.exclusion or {}
    hrss = np.array(curves.get("hrss", ()), float)
    rate = np.array(curves.get(test, ()), float)
    found = np.array((summary.exclusion_injections or {}).get(test, ()))
    if not len(hrss) == len(rate) == len(found):
        raise InputError(f"the `exclusion` of {summary.name!r} has lists of unequal lengths")
    return hrss, np.where(found >= DOUBTFUL_ERROR**-2, rate, np.nan)


def hrss_at(results: Results, summary: WaveformSummary, distance: Quantity) -> float | None:
    """Give the amplitude of a source of the waveform's energy, at this distance.

    In a cosmology, `distance` is the luminosity distance.
    """
    settings = results.settings
    if summary.frequency is None or summary.frequency_varies or settings.energy is None:
        return None
    expansions = expansions_of(settings.cosmology)
    if expansions:
        distance = expansions[False].euclidean_distance(distance.to_value(u.Gpc)) * u.Gpc
    # Where a waveform's periods differ in emission, its curves are against the isotropic h_rss.
    emission = "isotropic" if summary.emission in (None, "mixed") else str(summary.emission)
    energy = energy_of(results, summary)
    return float(distance_to_hrss(distance, summary.frequency, energy=energy, emission=emission))


def systematics_at_distance(results: Results) -> str:
    """Name the way in which a run's limits at a distance allow for errors."""
    if results.response is None or _is_before_the_curve(results):
        return "shift"
    return results.settings.systematics


def limit_at(results: Results, summary: WaveformSummary, test: str, distance: Quantity) -> Reading:
    """Find a waveform's limit for sources at this distance."""
    is_old = _is_before_the_curve(results)
    can_recast = results.response is not None and test in results.response.tests
    if is_old:
        # These keep the answers that they had.
        can_recast &= summary.in_distance or summary.grid_method == QUANTILES
    if summary.frequency_varies:
        return Reading("several-frequencies")
    if can_recast:
        reading = _recast(results, summary, test, distance)
    else:
        reading = reading_at(summary, test, hrss_at(results, summary, distance))
    if not is_old or reading.rate is None:
        return reading
    if any(doubt.code == "few-injections" for doubt in reading.doubts):
        return Reading("too-few-found")
    return replace(reading, doubts=(BEFORE_THE_CURVE,))


def reading_at(summary: WaveformSummary, test: str, hrss: float | None) -> Reading:
    """Read a waveform's limit at this amplitude, where there is no response to recast.

    Between two amplitudes this is the looser of their limits, as the curve may be a step.
    """
    if hrss is None:
        return Reading("injected-in-distance")
    amplitudes, rates = firm_curve(summary, test)
    if not len(amplitudes):
        return Reading("too-few-found")
    below = amplitudes.searchsorted(hrss * (1 + SAME_AMPLITUDE)) - 1
    above = amplitudes.searchsorted(hrss / (1 + SAME_AMPLITUDE))
    if below < 0:
        return Reading("fainter-than-injected")
    if above == len(amplitudes):
        return Reading("louder-than-injected")
    rate = float(rates[[below, above]].max())
    if np.isnan(rate):
        return Reading("too-few-found")
    return Reading("ok", rate)


def _is_before_the_curve(results: Results) -> bool:
    """Tell whether a run was made by a release that had no fitted efficiency curve."""
    return str(results.provenance.get("version")).startswith(_RELEASES_BEFORE_THE_CURVE)


def _recast(results: Results, summary: WaveformSummary, test: str, distance: Quantity) -> Reading:
    """Find the limit from the run's response, just as `recast` does."""
    energy = energy_of(results, summary)
    population = Population(
        name="",
        waveforms={summary.name: 1.0},
        energies=None if energy is None else Energies.one(in_solar_masses(energy)),
        expansions=expansions_of(results.settings.cosmology),
        distances=Distances.one(distance.to_value(u.Mpc)),
    )
    response = results.response.model_copy(update={"tests": [test]})
    systematics = systematics_at_distance(results)
    choices = response.defaults.model_copy(update={"systematics": systematics})
    [limit] = recast_population(response, population, choices)
    if limit.rate is not None:
        return Reading("ok", limit.rate, limit.doubts)
    for doubt in limit.doubts:
        if doubt.code in _REASON_OF_DOUBT and doubt.key is None:
            return Reading(_REASON_OF_DOUBT[doubt.code])
    return Reading("too-few-found")
