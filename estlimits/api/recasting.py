"""Limits on any population, from a search's response alone."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from estlimits._tools.units import as_energy, in_solar_masses
from estlimits.config.loading import load_recast_config
from estlimits.doubt_codes import CODES
from estlimits.doubts import Doubt, raising_warnings
from estlimits.loading.populations import load_populations
from estlimits.loading.side_files import SideFiles
from estlimits.response.populations import Population
from estlimits.response.recasting import doubts_of_populations, recast_population
from estlimits.response.record import CodedDoubt, Response, check_marginalizing
from estlimits.results.combining import Run, as_results
from estlimits.results.records import Recast, verdict_in
from estlimits.results.storage import load_response, response_of


@raising_warnings
def recast(
    source: Run | Response,
    populations: str | os.PathLike[str] | Mapping[str, Any] | Sequence[Mapping[str, Any]],
    *,
    overrides: Mapping[str, Any] | None = None,
) -> Recast:
    """Find what a search says of your own sources, as `estlimits recast` does.

    Parameters
    ----------
    source : path, Response, Results or Limit
        A `response.json` or its folder, what `load_response` gives, or the results of a run.
    populations : path, dict or list of dict
        A file of `[[population]]` blocks, or such blocks as dictionaries. docs/populations.md
        describes their keys. A dictionary may instead have `amplitudes`: a function of an array of
        h_rss, which gives the sources that arrive in a year for each unit of ln h_rss.
    overrides : dict, optional
        Values that replace the file's or the run's, such as {"limit.confidence": 0.95}.

    Returns
    -------
    Recast
        Its `populations` hold a limit for each population, waveform and test. Each has its `rate`,
        `unit`, `error` and `coverage`, and `no_detection(rate)` gives its likelihood. Quote
        those of its `primary` test. `to_table()` gives them all as an astropy table.

    Examples
    --------
    >>> near = {"name": "near", "waveform": "SGC153Q9", "energy": "1e-8 Msun", "distance": "10 kpc"}
    >>> limit = el.recast("outputs/demo", near).populations[0]  # saved by `estlimits demo`
    >>> print(f"{limit.rate:.1g} {limit.unit}, {limit.no_detection(limit.rate):.2f}")
    2 yr-1, 0.10
    """
    return recast_of(source, populations, overrides)


def recast_of(
    source: Run | Response, populations: Any, overrides: Mapping[str, Any] | None
) -> Recast:
    """Do the work of `recast`, but issue no warnings."""
    response = _response_from(source)
    config = load_recast_config(populations, overrides)
    changes = config.limit.model_dump(exclude_none=True)
    if "energy" in changes:
        changes["energy_msun"] = in_solar_masses(as_energy(changes.pop("energy")))
    choices = response.defaults.model_copy(update=changes)
    side_files = SideFiles()
    loaded = load_populations(config.population, choices.cosmology, side_files)
    if choices.systematics == "marginalize":
        # A population that names its waveforms has one limit by each test, however many they are.
        all_are_named = all(population.waveforms for population in loaded)
        check_marginalizing(response, waveforms=1 if all_are_named else len(response.waveforms))
    limits = []
    for population in loaded:
        limits += recast_population(response, population, choices)
    doubts = _doubts_of_run(response, loaded)
    for cut_flow in side_files.cut_flows:
        doubts += cut_flow.doubts
    doubts += doubts_of_populations(limits)
    return Recast(
        title=config.title,
        simulated=response.simulated,
        doubts=tuple(doubts),
        kind=response.kind,
        populations=limits,
        primary=response.primary,
        verdict=verdict_in(response),
        side_files=side_files.cut_flows,
        confidence=choices.confidence,
        systematics=choices.systematics,
        calibration_error=choices.calibration_error,
    )


def _response_from(source: Run | Response) -> Response:
    """Take a response as it is, load it from a path, or find it in results or limits."""
    if isinstance(source, Response):
        return source
    if isinstance(source, str | os.PathLike):
        return load_response(source)
    return response_of(as_results(source))


def _doubts_of_run(response: Response, populations: Sequence[Population]) -> list[Doubt]:
    """List once each of the run's doubts that is on the whole search or on a waveform in use."""
    in_use: set[str] = set()
    for population in populations:
        if population.waveforms:
            in_use.update(population.waveforms)
        else:
            in_use.update(waveform.name for waveform in response.waveforms)
    doubts = [
        _in_words(coded)
        for coded in response.doubts
        if coded.waveform is None or coded.waveform in in_use
    ]
    return list(dict.fromkeys(doubts))


def _in_words(doubt: CodedDoubt) -> Doubt:
    """Give a response's doubt the usual cause of its code for a message."""
    cause = CODES[doubt.code].cause if doubt.code in CODES else "A later release explains it."
    return Doubt(message=cause.rstrip("."), **doubt.model_dump(exclude={"waveform"}))
