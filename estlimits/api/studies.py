"""`estlimits study`: a study of a config's measurements. No study reads the zero-lag's events."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from estlimits._tools.errors import InputError, nearest_hint, require_choice
from estlimits._tools.seeds import branch
from estlimits.config import Config, ConfigLike, load_config
from estlimits.config.periods import is_closed
from estlimits.config.schema import solver_of
from estlimits.doubts import LimitWarning, raising_warnings
from estlimits.limits.bound import MOST_NOISE
from estlimits.loading import sources
from estlimits.loading.inputs import Inputs, job_folder, load_inputs, options_of
from estlimits.loading.periods import TestsByName
from estlimits.measurements import Injections
from estlimits.parallel import ExecutorLike, Workers, as_workers
from estlimits.results.assembly import closed_box_doubt
from estlimits.significance.event_stacking import EventStackingTest
from estlimits.significance.protocols import ConsistencyTest
from estlimits.significance.registry import has_option, load_test
from estlimits.significance.weighted_stacking import WeightedStackingTest
from estlimits.studies import (
    Study,
    calibration,
    choose_k,
    choose_test,
    coverage,
    efficiency,
    trials_factor,
)
from estlimits.studies.result import Resumable


@raising_warnings
def run_study(
    name: str,
    config: ConfigLike,
    *,
    overrides: Mapping[str, Any] | None = None,
    executor: ExecutorLike = None,
    progress: bool = False,
) -> Study:
    """Run a study on a config's search, as `estlimits study` does, but write nothing.

    Parameters
    ----------
    name : str
        The study, such as "calibration" or "choose-k". docs/studies.md describes them all.
    config, overrides, executor, progress
        These are as for `run`.

    Returns
    -------
    estlimits.studies.Study

    Examples
    --------
    >>> config = {"background": {"simulated": True, "livetime": "100 yr"},
    ...           "zerolag": {"livetime": "30 d"}, "study": {"ks": [2]}}
    >>> el.run_study("trials-factor", config).summary["largest_etf"]["2"] < 2
    True
    """
    with as_workers(executor) as workers:
        loaded = load_config(config, overrides)
        return study_config(name, loaded, workers, resume_in=None, progress=progress)


def study_config(
    name: str, config: Config, workers: Workers, resume_in: Path | None, progress: bool
) -> Study:
    """Read what a study needs of a config, run it, and add the doubts on those inputs.

    With `resume_in`, work is kept in that folder as it is done, and taken from there if it was.
    """
    require_choice("study", name, STUDIES)
    plan = STUDIES[name]
    if plan.needs_injections and not any(period.injections for period in config.periods):
        raise InputError(f"the {name} study needs an [[injections]] block")
    with_injections = plan.needs_injections
    if name == "efficiency":
        with_injections = _efficiency_needs_injections(config)
    folder = None if resume_in is None else job_folder(resume_in, config, name)
    inputs = load_inputs(
        config,
        folder,
        with_zerolag=False,
        with_injections=with_injections,
        whole_background=plan.needs_whole_background,
        study_tests=_deepest_tests(name, config),
        workers=workers,
        progress=progress,
    )
    work = {"executor": Resumable(workers, inputs.checkpoints(folder)), "progress": progress}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", LimitWarning)  # they are raised once, with all the rest
        study = plan.run(inputs, work)
    doubts = []
    if is_closed(inputs.periods):
        doubts.append(closed_box_doubt(stand_in=None))
    doubts += inputs.doubts
    for campaign in inputs.campaigns:
        doubts += [doubt._at(campaign.name) for doubt in campaign.doubts]
    return dataclasses.replace(
        study,
        doubts=(*doubts, *study.doubts),
        simulated=inputs.simulated,
        inputs=inputs.cut_flows,
        side_files=inputs.side_files,
        provenance=inputs.provenance,
    )


def _deepest_tests(name: str, config: Config) -> TestsByName:
    """Give tests that reach as deep into a background as the study does, to say what to keep."""
    tests: TestsByName = {"est": EventStackingTest(config.study.max_k)}
    if name == "choose-test":
        # With a slope of 1, scores end at 19.5 times the pivot.
        tests["bound"] = WeightedStackingTest(pivot=MOST_NOISE / 19)
    return tests


def _efficiency_needs_injections(config: Config) -> bool:
    """Say whether the efficiency study must draw its signals from injections.

    The common scale of parts and false-alarm rates says nothing of how signals spread on it.
    """
    first, *others = config.periods
    is_merged = bool(others) or len(first.classes) > 1 or first.is_by_rate
    return is_merged or config.study.waveform is not None


def _calibration(inputs: Inputs, work: dict[str, Any]) -> Study:
    """Run the calibration study, with each test that takes a prior under each of the priors."""
    section = inputs.config.study
    tests: dict[str, ConsistencyTest] = {}
    for name, test in inputs.tests.items():
        if has_option(name, "prior"):
            for prior in section.priors:
                tests[f"{name} ({prior})"] = load_test(name, options_of(inputs.config, prior))
        else:
            tests[name] = test
    return calibration(tests=tests, held_out=section.held_out, **_noise_arguments(inputs), **work)


def _efficiency(inputs: Inputs, work: dict[str, Any]) -> Study:
    section = inputs.config.study
    injections = None
    if inputs.campaigns or section.waveform:
        _, injections = _one_campaign(inputs)
    point_statistic = None
    if section.point_statistic is not None:
        point_statistic = inputs.sign * section.point_statistic
    return efficiency(
        tests=inputs.tests,
        injections=injections,
        energy=inputs.config.limit.energy,
        cosmology=inputs.config.limit.cosmology,
        signals=section.signals,
        point_signals=section.point_signals,
        point_statistic=point_statistic,
        **_noise_arguments(inputs),
        **work,
    )


def _trials_factor(inputs: Inputs, work: dict[str, Any]) -> Study:
    config = inputs.config
    return trials_factor(inputs.search, ks=config.study.ks, prior=config.limit.prior)


def _choose_k(inputs: Inputs, work: dict[str, Any]) -> Study:
    return choose_k(
        inputs.search,
        {campaign.name: campaign.by_period for campaign in inputs.campaigns},
        max_k=inputs.config.study.max_k,
        prior=inputs.config.limit.prior,
        **_limit_arguments(inputs),
        **work,
    )


def _choose_test(inputs: Inputs, work: dict[str, Any]) -> Study:
    return choose_test(
        inputs.search,
        {campaign.name: campaign.by_period for campaign in inputs.campaigns},
        max_k=inputs.config.study.max_k,
        **_limit_arguments(inputs),
        **work,
    )


def _coverage(inputs: Inputs, work: dict[str, Any]) -> Study:
    config = inputs.config
    name, injections = _one_campaign(inputs)
    study = coverage(
        inputs.search,
        injections,
        inputs.tests,
        experiments=config.study.experiments,
        solver=solver_of(config.limit, config.robbins_monro),
        rng=branch(inputs.seed, "study"),
        kind=config.limit.kind,
        rates=config.study.rates,
        **_limit_arguments(inputs),
        **work,
    )
    return dataclasses.replace(study, summary=study.summary | {"waveform": name})


def _noise_arguments(inputs: Inputs) -> dict[str, Any]:
    """Give the arguments of a study that draws noise: from a simulation's law, or the search."""
    section = inputs.config.study
    search = inputs.search
    period = inputs.periods[0]
    arguments: dict[str, Any] = {
        "noise": search,
        "backgrounds": section.backgrounds,
        "zerolags": section.zerolags,
        "faps": section.faps,
        "rng": branch(inputs.seed, "study"),
    }
    if not search._is_merged and period.background.file is None:
        arguments["noise"] = sources.noise_law(period.simulation)
        arguments["background_livetime"] = search.background.livetime
        arguments["livetime"] = search.livetime
    return arguments


def _limit_arguments(inputs: Inputs) -> dict[str, Any]:
    """Give the arguments of a study that finds limits."""
    limit = inputs.config.limit
    return {
        "fap_threshold": inputs.fap_threshold,
        "confidence": limit.confidence,
        "energy": limit.energy,
        "cosmology": limit.cosmology,
    }


def _one_campaign(inputs: Inputs) -> tuple[str, dict[str, Injections]]:
    """Give the name and each period's injections of `study.waveform`, or of the first waveform."""
    by_name = {campaign.name: campaign.by_period for campaign in inputs.campaigns}
    name = inputs.config.study.waveform or next(iter(by_name))
    if name not in by_name:
        hint = nearest_hint(name, by_name) if by_name else "the config has no injections"
        raise InputError(f"study.waveform: there is no waveform {name!r}; {hint}")
    return name, by_name[name]


class _Plan(NamedTuple):
    """How a study is run on a config's inputs, and what it needs of them."""

    run: Callable[[Inputs, dict[str, Any]], Study]
    needs_injections: bool
    needs_whole_background: bool


STUDIES = {
    "calibration": _Plan(_calibration, needs_injections=False, needs_whole_background=True),
    "trials-factor": _Plan(_trials_factor, needs_injections=False, needs_whole_background=False),
    "efficiency": _Plan(_efficiency, needs_injections=False, needs_whole_background=True),
    "choose-k": _Plan(_choose_k, needs_injections=True, needs_whole_background=False),
    "choose-test": _Plan(_choose_test, needs_injections=True, needs_whole_background=False),
    "coverage": _Plan(_coverage, needs_injections=True, needs_whole_background=True),
}
