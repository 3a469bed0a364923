"""`estlimits run`: a limit for every waveform and test."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from estlimits._tools.errors import InputError, located
from estlimits._tools.progress import progress_bar
from estlimits._tools.records import from_plain, to_plain
from estlimits._tools.seeds import branch
from estlimits.analysis.inputs import Inputs, job_folder, load_inputs, population_of
from estlimits.analysis.negation import negated
from estlimits.analysis.results import Results, doubts_of
from estlimits.analysis.summaries import (
    curves_of,
    parts_of,
    settings_of,
    summaries_of,
    threshold_ifars,
)
from estlimits.analysis.zerolag_tests import own_doubts, significances
from estlimits.config import Config, ConfigLike, load_config
from estlimits.config.periods import periods_of
from estlimits.doubts import Doubt, raising_warnings
from estlimits.limits.finding import find_limit
from estlimits.limits.method import Method, Work
from estlimits.limits.problem import Problem, Question
from estlimits.limits.result import Limit
from estlimits.parallel import Checkpoints, ExecutorLike, Workers, as_workers
from estlimits.rate_density.signals import Signals
from estlimits.significance.interface import is_batched


@raising_warnings
def run(
    config: ConfigLike,
    *,
    overrides: Mapping[str, Any] | None = None,
    executor: ExecutorLike = None,
    progress: bool = False,
) -> Results:
    """Find the limits that a config asks for, as `estlimits run` does, but write nothing.

    Parameters
    ----------
    config : path or dict
        A TOML file, or the same keys as a dictionary. docs/config.md describes them.
    overrides : dict, optional
        Values that replace the config's, such as {"limit.k": 3}.
    executor, progress : optional
        These are as for `upper_limit`.

    Returns
    -------
    Results
        Pass them to `save` to write the output folder.

    Examples
    --------
    >>> config = {"background": {"simulated": True, "livetime": "1000 yr"},
    ...           "zerolag": {"livetime": "1 yr"}, "limit": {"solver": "exact", "seed": 1},
    ...           "injections": [{"simulated": True, "waveform": "SG849Q9"}],
    ...           "simulation": {"injections": 5000}}
    >>> el.run(config, overrides={"limit.k": 3}).limit("SG849Q9", "est").status
    'ok'
    """
    with as_workers(executor) as workers:
        return run_config(load_config(config, overrides), workers, None, progress)


def run_config(config: Config, workers: Workers, resume_in: Path | None, progress: bool) -> Results:
    """The whole of a run: read and check, weigh, solve, and gather the results."""
    _require_inputs(config)
    folder = resume_in and job_folder(resume_in, config, "run")
    inputs = load_inputs(config, folder, workers=workers, progress=progress)

    population = population_of(config)
    signals = {c.name: population.weigh_each(inputs.search, c.by_period) for c in inputs.campaigns}
    alone = {c.name: population.weigh_alone(inputs.search, c.by_period) for c in inputs.campaigns}

    questions = _questions(inputs)
    tests = significances(questions)
    joined = {name: Signals.joined(list(own.values())) for name, own in signals.items()}
    job = _Job(questions, joined, alone, {c.name: c.doubts for c in inputs.campaigns}, inputs.seed)
    limits = _limits(job, workers, inputs.checkpoints(folder), progress)

    results = Results(
        title=config.title,
        simulated=inputs.simulated,
        doubts=(*inputs.doubts, *own_doubts(tests, _shared(questions)), *doubts_of(limits)),
        parts=parts_of(inputs.search, questions, inputs.periods),
        threshold_ifars=threshold_ifars(questions),
        settings=settings_of(inputs),
        limits=limits,
        waveforms=summaries_of(inputs, population, signals, questions),
        tests=tests,
        inputs=inputs.accounts,
        provenance=inputs.provenance,
        curves=curves_of(inputs),
    )
    return results if inputs.sign > 0 else negated(results)


def _require_inputs(config: Config) -> None:
    periods = periods_of(config)
    if not any(period.injections for period in periods):
        raise InputError("limits need an [[injections]] block; `estlimits test` runs without one")
    if config.limit.kind == "observed" and not all(period.has_events for period in periods):
        raise InputError(
            'limit.kind: "observed" needs the zero-lag\'s events; give [zerolag] a `file`'
        )


def _questions(inputs: Inputs) -> dict[str, Question]:
    section = inputs.config.limit
    solver = "exact" if section.solver == "exact" else inputs.config.robbins_monro.settings()
    keys = ("confidence", "kind", "cautious_ties", "calibration_error")
    choices = {key: getattr(section, key) for key in keys}
    with located("limit.solver"):
        return {
            name: Question(
                inputs.search, Method(test, inputs.fap_threshold, solver=solver, **choices)
            )
            for name, test in inputs.tests.items()
        }


def _shared(questions: dict[str, Question]) -> list[Doubt]:
    """The doubts on the zero-lag, which every limit carries."""
    return next(iter(questions.values())).zerolag_doubts


@dataclass(frozen=True, eq=False)
class _Job:
    """All that a worker needs, by the name of the test or the waveform."""

    questions: dict[str, Question]
    signals: dict[str, Signals]
    alone: dict[str, dict[str, Signals]]
    campaign_doubts: dict[str, list[Doubt]]
    seed: int
    trial_workers: Workers | None = None
    progress: bool = False


def _limits(job: _Job, workers: Workers, checkpoints: Checkpoints, progress: bool) -> list[Limit]:
    pairs = [(waveform, test) for waveform in job.signals for test in job.questions]
    # A fast test's limits go to the workers whole; a slow test's share out their trials.
    fast = [pair for pair in pairs if is_batched(job.questions[pair[1]].method.test)]
    slow = [pair for pair in pairs if pair not in fast]
    fast_job = replace(job, progress=progress and not workers.is_parallel)
    slow_job = replace(job, progress=progress, trial_workers=workers)
    with progress_bar("limits", len(pairs), "limits", progress) as bar:
        found = checkpoints.map(workers, "fast", _limit, [fast_job], fast, bar)
        found += checkpoints.map(Workers(), "slow", _limit, [slow_job], slow, bar)
    by_pair = dict(zip(fast + slow, found, strict=True))
    return [from_plain(Limit, by_pair[pair]) for pair in pairs]


def _limit(job: _Job, pair: tuple[str, str]) -> Any:
    waveform, test = pair
    seed = branch(job.seed, "limit", waveform, test)
    work = Work(seed, job.trial_workers or Workers(), job.progress)
    problem = Problem(job.questions[test], job.signals[waveform], work, job.alone[waveform])
    limit = find_limit(problem, job.campaign_doubts[waveform])
    return to_plain(replace(limit, waveform=waveform, test=test))
