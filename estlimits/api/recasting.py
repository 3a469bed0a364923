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
        `unit`, `error` and `coverage`, and `no_detection(rate)` gives its likelihood.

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
    if isinstance(source, str | os.PathLike):
        source = load_response(source)
    response = source if isinstance(source, Response) else response_of(as_results(source))
    config = load_recast_config(populations, overrides)
    changes = config.limit.model_dump(exclude_none=True)
    if "energy" in changes:
        changes["energy_msun"] = in_solar_masses(as_energy(changes.pop("energy")))
    choices = response.defaults.model_copy(update=changes)
    side_files = SideFiles()
    loaded = load_populations(config.population, choices.cosmology, side_files)
    of_files = [doubt for cut_flow in side_files.cut_flows for doubt in cut_flow.doubts]
    if choices.systematics == "marginalize":
        waveforms = len(response.waveforms)
        if all(population.waveforms for population in loaded):
            waveforms = 1
        check_marginalizing(response, waveforms)
    limits = [limit for one in loaded for limit in recast_population(response, one, choices)]
    used = {
        None,
        *(name for one in loaded for name in one.waveforms or [w.name for w in response.waveforms]),
    }
    of_run = dict.fromkeys(_in_words(doubt) for doubt in response.doubts if doubt.waveform in used)
    return Recast(
        title=config.title,
        simulated=response.simulated,
        doubts=(*of_run, *of_files, *doubts_of_populations(limits)),
        kind=response.kind,
        populations=limits,
        verdict=verdict_in(response),
        side_files=side_files.cut_flows,
        **choices.model_dump(include={"confidence", "systematics", "calibration_error"}),
    )


def _in_words(doubt: CodedDoubt) -> Doubt:
    """A doubt of the search, with its code's usual cause for a message."""
    cause = CODES[doubt.code].cause if doubt.code in CODES else "A later release explains it."
    return Doubt(message=cause.rstrip("."), **doubt.model_dump(exclude={"waveform"}))
