"""`estlimits run`: a limit for every waveform and test."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from estlimits._tools.errors import InputError, located
from estlimits._tools.progress import progress_bar
from estlimits._tools.records import from_plain, to_plain
from estlimits._tools.seeds import branch
from estlimits._tools.units import as_energy
from estlimits.analysis.campaigns import NamedCampaign
from estlimits.analysis.inputs import Inputs, job_folder, load_inputs
from estlimits.analysis.negation import negated
from estlimits.analysis.results import Curves, Results, Settings, WaveformSummary, merged_warnings
from estlimits.analysis.zerolag_tests import significances
from estlimits.config import Config, ConfigLike, load_config
from estlimits.doubts import messages
from estlimits.limits.result import Limit
from estlimits.limits.uncertainty.reach import unranked_injections
from estlimits.limits.upper_limit import check_solver_fits, upper_limit
from estlimits.measurements import Background, Injections
from estlimits.measurements.background import LoudestOfBackground
from estlimits.measurements.curves import cumulative_counts
from estlimits.parallel import ExecutorLike, Workers, as_workers
from estlimits.sensitivities.levels import sensitivity
from estlimits.significance.interface import ConsistencyTest, is_batched

_ZEROLAG_EVENTS_KEPT = 1000
_LARGEST_BACKGROUND_DRAWN_WHOLE = 2_000_000


def run(
    config: ConfigLike,
    *,
    overrides: Mapping[str, Any] | None = None,
    executor: ExecutorLike = None,
    progress: bool = False,
) -> Results:
    """The limits that a config asks for. Nothing is written: see `save`.

    Parameters
    ----------
    config : a TOML file's path, or the same as a dictionary.
    overrides : such as {"limit.k": 3, "limit.seed": 1}.
    executor : a `concurrent.futures` executor or a Dask client. It does not change the numbers.
    """
    with as_workers(executor) as workers:
        return run_config(load_config(config, overrides), workers, None, progress)


def run_config(config: Config, workers: Workers, resume_in: Path | None, progress: bool) -> Results:
    if not config.injections:
        raise InputError("limits need an [[injections]] block; `estlimits test` runs without one")
    if (
        config.limit.kind == "observed"
        and config.zerolag.file is None
        and not config.zerolag.simulated
    ):
        raise InputError(
            'limit.kind: "observed" needs the zero-lag\'s events; give [zerolag] a `file`'
        )
    folder = resume_in and job_folder(resume_in, config, "run")
    inputs = load_inputs(config, folder, progress=progress)
    with located("limit.solver"):
        for test in inputs.tests.values():
            check_solver_fits(config.limit.solver, test)
    tests, warnings = significances(inputs)
    limits = _limits(inputs, workers, folder, progress)
    warnings = [warning for warning in warnings if warning not in limits[0].warnings]
    summaries = [_summary(campaign, inputs) for campaign in inputs.campaigns]
    results = Results(
        title=config.title,
        simulated=inputs.simulated,
        warnings=list(messages(inputs.doubts)) + warnings + merged_warnings(limits),
        settings=_settings(inputs),
        limits=limits,
        waveforms=summaries,
        tests=tests,
        inputs=inputs.accounts,
        provenance=inputs.provenance,
        curves=_curves(inputs),
    )
    return results if config.sign > 0 else negated(results)


@dataclass(frozen=True, eq=False)
class _Job:
    """All that a worker needs beside the background."""

    campaigns: dict[str, Injections]
    tests: dict[str, ConsistencyTest]
    seed: int
    arguments: dict[str, Any]


def _limits(inputs: Inputs, workers: Workers, folder: Path | None, progress: bool) -> list[Limit]:
    section = inputs.config.limit
    keys = (
        "fap_threshold",
        "confidence",
        "energy",
        "kind",
        "cautious_ties",
        "calibration_error",
    )
    arguments = {key: getattr(section, key) for key in keys}
    arguments["solver"] = (
        "exact" if section.solver == "exact" else inputs.config.robbins_monro.settings()
    )
    arguments |= {"livetime": inputs.livetime, "zerolag": inputs.zerolag}
    campaigns = {campaign.name: campaign.injections for campaign in inputs.campaigns}
    pairs = [(waveform, test) for waveform in campaigns for test in inputs.tests]

    # A fast test's limits go to the workers whole; a slow test's share out their trials.
    fast = [pair for pair in pairs if is_batched(inputs.tests[pair[1]])]
    slow = [pair for pair in pairs if pair not in fast]
    checkpoints = inputs.checkpoints(folder)
    found: dict[tuple[str, str], Any] = {}
    with progress_bar("limits", len(pairs), "limits", progress) as bar:
        for label, some, place, extra in (
            ("fast", fast, workers, {"progress": progress and not workers.is_parallel}),
            ("slow", slow, Workers(), {"progress": progress, "executor": workers}),
        ):
            job = _Job(campaigns, inputs.tests, inputs.seed, arguments | extra)
            found |= zip(
                some,
                checkpoints.map(place, label, _limit, (inputs.background, job), some, bar),
                strict=True,
            )
    faults = {campaign.name: list(messages(campaign.doubts)) for campaign in inputs.campaigns}
    return [_with_faults(from_plain(Limit, found[pair]), faults[pair[0]]) for pair in pairs]


def _with_faults(limit: Limit, faults: list[str]) -> Limit:
    return dataclasses.replace(limit, warnings=tuple(dict.fromkeys([*faults, *limit.warnings])))


def _limit(background: Background, job: _Job, pair: tuple[str, str]) -> Any:
    waveform, test = pair
    rng = branch(job.seed, "limit", waveform, test)
    limit = upper_limit(
        background, job.campaigns[waveform], test=job.tests[test], rng=rng, **job.arguments
    )
    return to_plain(dataclasses.replace(limit, waveform=waveform, test=test))


def _summary(campaign: NamedCampaign, inputs: Inputs) -> WaveformSummary:
    config, injections, shape = inputs.config, campaign.injections, campaign.shape
    threshold = config.sensitivity.threshold
    return WaveformSummary(
        name=campaign.name,
        family="Other" if shape is None else shape.family,
        label=campaign.name if shape is None else shape.label,
        latex_label=None if shape is None else shape.latex_label,
        frequency=injections.frequency,
        frequency_from=campaign.frequency_from,
        emission=None if injections.in_distance else injections.emission,
        injected=injections.injected,
        found=int(np.sum(injections.statistic >= inputs.background.quietest)),
        unranked=unranked_injections(injections, inputs.background),
        sensitivity=sensitivity(
            inputs.background,
            injections,
            livetime=inputs.livetime,
            fap_threshold=config.limit.fap_threshold,
            prior=config.limit.prior,
            threshold=None if threshold is None else config.sign * threshold,
            energy=config.limit.energy,
            distance=config.sensitivity.distance,
        ),
    )


def _settings(inputs: Inputs) -> Settings:
    section = inputs.config.limit
    uses_energy = not all(campaign.injections.in_distance for campaign in inputs.campaigns)
    keys = (
        "tests",
        "confidence",
        "fap_threshold",
        "k",
        "prior",
        "kind",
        "cautious_ties",
        "calibration_error",
    )
    emissions = {c.injections.emission for c in inputs.campaigns if not c.injections.in_distance}
    return Settings(
        emission="mixed" if len(emissions) > 1 else next(iter(emissions), "isotropic"),
        louder=inputs.config.background.louder or "higher",
        energy=as_energy(section.energy) if uses_energy else None,
        background_livetime=inputs.background.livetime,
        zerolag_livetime=inputs.livetime,
        **{key: getattr(section, key) for key in keys},
    )


def _curves(inputs: Inputs) -> Curves:
    background, zerolag = inputs.background, inputs.zerolag
    deepest = background.count
    if (
        isinstance(background, LoudestOfBackground)
        or background.rows > _LARGEST_BACKGROUND_DRAWN_WHOLE
    ):
        deepest = int((inputs.config.limit.k + 5) / background.ratio(inputs.livetime))
    statistic, counts = cumulative_counts(background, deepest)
    loudest = None if zerolag is None else np.sort(zerolag.statistic)[::-1][:_ZEROLAG_EVENTS_KEPT]
    return Curves(
        tuple(statistic.tolist()),
        tuple(counts.tolist()),
        None if loudest is None else tuple(loudest.tolist()),
    )
