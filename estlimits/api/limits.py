"""Upper limits from arrays or from a config, and the significance of a config's zero-lag."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from estlimits._tools.errors import InputError, located
from estlimits._tools.printing import progress_bar
from estlimits._tools.records import from_plain, to_plain
from estlimits._tools.seeds import Seed, as_sequence, branch
from estlimits._tools.units import QuantityLike
from estlimits.checks import check_campaign
from estlimits.config import Config, ConfigLike
from estlimits.config.loading import load_any_config
from estlimits.config.periods import is_closed, stand_in_of
from estlimits.config.schema import solver_of
from estlimits.config.targets import TargetedConfig
from estlimits.cosmology import EUCLIDEAN, CosmologyLike
from estlimits.doubts import Doubt, raising_warnings
from estlimits.limits.calculator import LimitCalculator, LimitTask
from estlimits.limits.compute import compute_limit
from estlimits.limits.criteria import Execution, Method, RobbinsMonro, fap_threshold_of
from estlimits.limits.result import Limit
from estlimits.loading.inputs import Inputs, job_folder, load_inputs, options_of, population_of
from estlimits.measurements import Background, Search, ZeroLag
from estlimits.measurements.campaign import Campaigns, bind
from estlimits.measurements.search import as_search
from estlimits.parallel import Checkpoints, ExecutorLike, Workers, as_workers
from estlimits.population.sources import UniformSources, each_period_alone
from estlimits.population.weighted_injections import WeightedInjections
from estlimits.results.analysis import Analysis
from estlimits.results.assembly import assemble, assemble_tests
from estlimits.results.records import Results, ZeroLagResults
from estlimits.results.targeted import TargetedResults
from estlimits.significance.interface import is_batched
from estlimits.significance.protocols import ConsistencyTest
from estlimits.significance.registry import as_test, by_priority
from estlimits.targeted.loading import load_targeted


@raising_warnings
def upper_limit(
    background: Background | Search,
    injections: Campaigns,
    *,
    waveform: str | None = None,
    livetime: QuantityLike | None = None,
    zerolag: ZeroLag | None = None,
    test: ConsistencyTest | str | None = None,
    fap_threshold: float | None = None,
    ifar_threshold: QuantityLike | None = None,
    confidence: float = 0.9,
    energy: QuantityLike = "1 Msun",
    emission: str | None = None,
    cosmology: CosmologyLike = EUCLIDEAN,
    kind: str = "null",
    cautious_ties: bool = True,
    calibration_error: float = 0.0,
    fap_from: str = "auto",
    closed_box: bool = False,
    systematics: str = "shift",
    solver: str | RobbinsMonro = "robbins-monro",
    rng: Seed = None,
    executor: ExecutorLike = None,
    progress: bool = False,
) -> Limit:
    """Find an upper limit on the rate density of one kind of burst.

    A rate density is a number of sources per volume and time. The null limit is the one at which
    `test` would detect something with the probability `confidence`.

    Parameters
    ----------
    background : Background or Search
        The events of noise alone. A `Search` brings its own livetime and zero-lag.
    injections : Injections or dict
        The simulated signals. For several periods, give a dictionary by the periods' names.
    waveform : str, optional
        The name of the limit's row in a table, such as "SG153Q9".
    livetime : Quantity or str, optional
        How much time was observed. Leave it out if you give `zerolag` or a `Search`.
    zerolag : ZeroLag, optional
        The observed events. An observed limit needs them. A null limit only checks them.
    test : callable or str, default "est"
        Any function of a background and a zero-lag that returns a false-alarm probability (FAP),
        or the name of a test as a config gives it.
    fap_threshold : float, default 0.003
        A FAP at or below this is a detection.
    ifar_threshold : Quantity or str, optional
        In place of `fap_threshold`, an inverse false-alarm rate such as "100 yr".
    confidence : float, default 0.9
        The confidence level of the limit.
    energy : Quantity or str, default "1 Msun"
        The energy E_GW that each source radiates. A mass stands for that mass times c².
    emission : {"isotropic", "linear", "circular"}, optional
        What the injections' h_rss means. By default, their own `emission` is used.
    cosmology : str or astropy cosmology, default "euclidean"
        A cosmology such as "Planck15" allows for the expansion of the universe.
    kind : {"null", "observed", "interval"}, default "null"
        A null limit presumes that nothing was detected. An observed limit uses the zero-lag's own
        significance (the CLs method), and comes with the limit that noise alone would lead you to
        expect. An interval has a `lower` end too.
    cautious_ties : bool, default True
        In an observed limit, a simulated zero-lag that is exactly as significant as the real one
        counts as less significant. With False, the limit may be too tight.
    calibration_error : float, default 0
        The fractional uncertainty ε of amplitudes. It loosens the limit by (1 + ε)³.
    systematics : {"shift", "marginalize"}, default "shift"
        With "marginalize", the limit is averaged over the calibration and injection errors instead.
    fap_from : {"auto", "formula", "slides"}, default "auto"
        What decides on a detection, if the background has its `slide`. By default the formula does,
        unless the slides contradict it.
    closed_box : bool, default False
        With True, the zero-lag's events are not looked at. The limit is a null one, and comes with
        the observed limits that noise alone would give.
    solver : {"robbins-monro", "exact"} or RobbinsMonro, default "robbins-monro"
        The default simulates zero-lags, and serves any test. "exact" serves only the loudest-event,
        event-stacking and weighted tests.
    rng : int or numpy.random.Generator, optional
        A seed makes the result repeatable.
    executor : concurrent.futures.Executor or Dask client, optional
        It shares out the simulations, which pays for slow tests. It does not change the result.
    progress : bool, default False
        Whether to show a progress bar.

    Returns
    -------
    Limit
        If there is no limit, nothing is raised: the result's `status` and `reason` say why.

    Warns
    -----
    LimitWarning
        One is issued for each of the result's `doubts`.

    Examples
    --------
    >>> import numpy as np
    >>> background = el.Background(np.linspace(8, 10, 10_000), "1000 yr")
    >>> hrss = np.geomspace(1e-23, 1e-20, 5000)
    >>> injections = el.Injections.from_hrss(hrss, np.where(hrss > 8e-23, hrss / 1e-23, np.nan),
    ...                                      frequency="2 kHz", distribution="log-uniform")
    >>> el.upper_limit(background, injections, livetime="1 yr", solver="exact")
    <Limit (est): 13600 Gpc-3 yr-1>
    """
    search = as_search(background, livetime, zerolag)
    method = Method(
        test=as_test("est" if test is None else test),
        fap_threshold=fap_threshold_of(fap_threshold, ifar_threshold, search.livetime),
        ifar_threshold=ifar_threshold,
        confidence=confidence,
        kind=kind,
        cautious_ties=cautious_ties,
        calibration_error=calibration_error,
        solver=solver,
        fap_from=fap_from,
        closed_box=closed_box,
        systematics=systematics,
    )
    if closed_box:
        search = search._without_events()
        method = replace(method, kind="null")
    campaign = bind(search, injections, emission)
    analysis = Analysis.of_one(method, campaign, UniformSources.of(energy, cosmology))
    job = _Job.of(analysis)
    with as_workers(executor) as workers:
        execution = Execution(as_sequence(rng), workers, progress)
        task = job.task(campaign.name, analysis.primary, execution)
        limit = compute_limit(task, check_campaign(campaign))
    [limit] = assemble(analysis, [limit]).limits
    return replace(limit, waveform=None if waveform is None else str(waveform))


@raising_warnings
def run(
    config: ConfigLike,
    *,
    overrides: Mapping[str, Any] | None = None,
    executor: ExecutorLike = None,
    progress: bool = False,
) -> Results | TargetedResults:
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
        Pass them to `save` to write the output folder. A config with [targets] gives the same kind
        of result as `targeted_search`.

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
        loaded = load_any_config(config, overrides)
        return run_config(loaded, workers, resume_in=None, progress=progress)


def run_config(
    config: Config | TargetedConfig, workers: Workers, resume_in: Path | None, progress: bool
) -> Results | TargetedResults:
    """Do the whole of a run: read and check, reweight, solve, and assemble the results.

    With `resume_in`, work is kept in that folder as it is done, and taken from there if it was.
    """
    if isinstance(config, TargetedConfig):
        return load_targeted(config, workers, with_limits=True, progress=progress).results()
    _require_inputs(config)
    folder = None if resume_in is None else job_folder(resume_in, config, "run")
    inputs = load_inputs(config, folder, workers=workers, progress=progress)
    analysis = _analysis_of(inputs, with_limits=True)
    # They take no time, so a slip in one is named before the long wait.
    _ = analysis.population_limits
    job = _Job.of(analysis)
    limits = _limits(job, inputs.seed, workers, inputs.checkpoints(folder), progress)
    return assemble(analysis, limits)


@raising_warnings
def run_tests(
    config: ConfigLike,
    *,
    overrides: Mapping[str, Any] | None = None,
    executor: ExecutorLike = None,
    progress: bool = False,
) -> ZeroLagResults | TargetedResults:
    """Run a config's tests on its zero-lag, as `estlimits test` does. No injections are read.

    Parameters
    ----------
    config, overrides, executor, progress
        These are as for `run`. The config must give the zero-lag's events.

    Returns
    -------
    ZeroLagResults
        Its `tests` hold a `Significance` for each test, with the test's name in `test`.

    Examples
    --------
    >>> config = {"background": {"simulated": True, "livetime": "100 yr"},
    ...           "zerolag": {"simulated": True, "livetime": "30 d"}, "limit": {"seed": 1}}
    >>> [(result.test, result.fap > 0.003) for result in el.run_tests(config).tests]
    [('let', True), ('est', True)]
    """
    with as_workers(executor) as workers:
        return zerolag_results(load_any_config(config, overrides), workers, progress)


def zerolag_results(
    config: Config | TargetedConfig, workers: Workers, progress: bool
) -> ZeroLagResults | TargetedResults:
    """Read a config's background and zero-lag, and run its tests on them."""
    if isinstance(config, TargetedConfig):
        if config.is_closed:
            raise InputError("zerolag: the box is closed, so there is nothing to test")
        return load_targeted(config, workers, with_limits=False, progress=progress).significance()
    periods = config.periods
    if is_closed(periods) and not stand_in_of(periods):
        raise InputError("zerolag: the box is closed, so a test needs a slide as its `stand_in`")
    if not is_closed(periods) and not all(period.has_events for period in periods):
        raise InputError("zerolag: a test needs the zero-lag's events; give its `file`")
    inputs = load_inputs(config, with_injections=False, workers=workers, progress=progress)
    return assemble_tests(_analysis_of(inputs, with_limits=False))


def _analysis_of(inputs: Inputs, with_limits: bool) -> Analysis:
    """Build the analysis that a loaded config asks for."""
    config = inputs.config
    section = config.limit
    rankings = {(period.sign, period.is_by_rate) for period in inputs.periods}
    if with_limits and config.sensitivity.threshold is not None and len(rankings) > 1:
        raise InputError("sensitivity.threshold: the periods are not ranked by one statistic")
    methods = {name: _method_of(inputs, test, with_limits) for name, test in inputs.tests.items()}
    return Analysis(
        search=inputs.search,
        campaigns=inputs.campaigns,
        sources=population_of(config),
        reweighted=inputs.reweighted,
        methods=methods,
        test_options=options_of(config),
        populations=inputs.populations,
        primary=section.primary or by_priority(section.tests)[0],
        stand_in=stand_in_of(inputs.periods),
        weights=section.weights or "given",
        sensitivity_threshold=config.sensitivity.threshold,
        sensitivity_distance=config.sensitivity.distance,
        sign=inputs.sign,
        signs={period.name: period.sign for period in inputs.periods},
        title=config.title,
        simulated=inputs.simulated,
        doubts=inputs.doubts,
        cut_flows=inputs.cut_flows,
        side_files=inputs.side_files,
        provenance=inputs.provenance,
    )


def _method_of(inputs: Inputs, test: ConsistencyTest, with_limits: bool) -> Method:
    """Give a test the config's options. Without limits, only those of a detection play a part."""
    config = inputs.config
    section = config.limit
    method = Method(
        test=test,
        fap_threshold=inputs.fap_threshold,
        ifar_threshold=section.ifar_threshold,
        fap_from=section.fap_from,
        closed_box=is_closed(inputs.periods),
    )
    if not with_limits:
        return method
    solver = solver_of(section, config.robbins_monro)
    with located("limit.solver"):
        return replace(
            method,
            confidence=section.confidence,
            kind="null" if inputs.search.zerolag is None else section.kind,
            cautious_ties=section.cautious_ties,
            calibration_error=section.calibration_error,
            systematics=section.systematics,
            solver=solver,
        )


def _require_inputs(config: Config) -> None:
    """Refuse a config that lacks the injections or the events which its limits need."""
    periods = config.periods
    if not any(period.injections for period in periods):
        raise InputError("limits need an [[injections]] block; `estlimits test` runs without one")
    has_events = is_closed(periods) or all(period.has_events for period in periods)
    if config.limit.kind != "null" and not has_events:
        raise InputError(
            f'limit.kind: "{config.limit.kind}" needs the zero-lag\'s events; give [zerolag] a '
            "`file`"
        )


@dataclass(frozen=True, eq=False)
class _Job:
    """All that a worker needs to find limits, by the name of the test or the waveform.

    `alone` has each period's signals in a search of that period alone.
    """

    calculators: dict[str, LimitCalculator]
    signals: dict[str, WeightedInjections]
    alone: dict[str, dict[str, WeightedInjections]]
    campaign_doubts: dict[str, list[Doubt]]

    @classmethod
    def of(cls, analysis: Analysis) -> "_Job":
        """Take from an analysis what its limits need, and no more: workers are sent it."""
        signals = {}
        alone = {}
        campaign_doubts = {}
        for campaign in analysis.campaigns:
            by_period = analysis.signals[campaign.name]
            signals[campaign.name] = WeightedInjections.joined(by_period)
            alone[campaign.name] = each_period_alone(campaign, by_period)
            campaign_doubts[campaign.name] = campaign.doubts
        return cls(analysis.calculators, signals, alone, campaign_doubts)

    def task(self, waveform: str, test: str, execution: Execution) -> LimitTask:
        """Set out the work for the limit of one waveform and one test."""
        calculator = self.calculators[test]
        return LimitTask(calculator, self.signals[waveform], execution, self.alone[waveform])


def _limits(
    job: _Job, seed: int, workers: Workers, checkpoints: Checkpoints, progress: bool
) -> list[Limit]:
    """Find the limit of each waveform and test, or take it from its checkpoint."""
    pairs = list(itertools.product(job.signals, job.calculators))
    # A fast test's limits go to the workers whole; a slow test's share out their trials.
    fast = []
    slow = []
    for waveform, test in pairs:
        if is_batched(job.calculators[test].method.test):
            fast.append((waveform, test))
        else:
            slow.append((waveform, test))
    whole = partial(_limit, seed, Workers(), progress and not workers.is_parallel)
    shared_out = partial(_limit, seed, workers, progress)
    with progress_bar("limits", len(pairs), "limits", progress) as bar:
        found = checkpoints.map(workers, "fast", whole, [job], fast, bar)
        found += checkpoints.map(Workers(), "slow", shared_out, [job], slow, bar)
    by_pair = dict(zip(fast + slow, found, strict=True))
    return [from_plain(Limit, by_pair[pair]) for pair in pairs]


def _limit(seed: int, workers: Workers, progress: bool, job: _Job, pair: tuple[str, str]) -> Any:
    """Find the limit of one waveform and test, as plain values that a checkpoint can hold."""
    waveform, test = pair
    execution = Execution(branch(seed, "limit", waveform, test), workers, progress)
    limit = compute_limit(job.task(waveform, test, execution), job.campaign_doubts[waveform])
    return to_plain(replace(limit, waveform=waveform, test=test))
