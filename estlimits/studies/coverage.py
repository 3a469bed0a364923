"""The coverage study: at known true rates, how often is the stated limit below the truth?"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from estlimits._tools.arrays import Bools, Floats, Ints
from estlimits._tools.errors import InputError, require_choice
from estlimits._tools.seeds import Seed, as_sequence, branch, stream
from estlimits._tools.units import RATE_DENSITY_NAME, QuantityLike
from estlimits.checks import check_campaign
from estlimits.cosmology import EUCLIDEAN, CosmologyLike
from estlimits.doubts import Doubt, raising_warnings
from estlimits.limits.calculator import LimitCalculator, LimitTask
from estlimits.limits.criteria import KINDS as KINDS_OF_LIMIT
from estlimits.limits.criteria import (
    NOTABLE_TIE_EFFECT,
    Execution,
    Method,
    RobbinsMonro,
    threshold_at_fap,
)
from estlimits.limits.exact import BinMeans
from estlimits.limits.solution import solve
from estlimits.limits.toys import batch_of, chunk_sizes, noise_sampler, signal_sampler
from estlimits.measurements import Background, Search, ZeroLagBatch
from estlimits.measurements.campaign import Campaigns, bind
from estlimits.measurements.search import as_search
from estlimits.measurements.zerolag import ZeroLag
from estlimits.parallel import ExecutorLike
from estlimits.population.sources import UniformSources
from estlimits.population.weighted_injections import WeightedInjections
from estlimits.significance.interface import TIE_WIDTH, Decider, faps_of
from estlimits.significance.protocols import ConsistencyTest, Solvable, supporting
from estlimits.studies.result import Study, Tests, check_count, named, run_parts

# The keys are stored, as a row's `kind`. Each label says which rule its key stands for.
KIND_LABELS = {
    "null": "null",
    "observed": "observed, cautious_ties = false",
    "observed, cautious ties": "observed",
    "interval": "interval",
}
RATES = (0.25, 0.5, 0.75, 1.01, 1.25, 1.5, 2.0, 4.0, 8.0, 16.0)
# For intervals, the true rates are those that give so many signals which are each a detection.
SIGNALS = (0.0, 0.1, 0.5, 1.0, 2.0, 3.0, 5.0, 8.0, 12.0, 20.0)
_SIGMAS = 3.5


@dataclass(frozen=True, eq=False)
class _Setting:
    """What all the study's tasks share."""

    search: Search
    signals: WeightedInjections
    methods: dict[str, Method]
    experiments: int
    seed: np.random.SeedSequence


class _Point(NamedTuple):
    """One test, and the true rate density at which it is checked."""

    test_name: str
    null_limit: float
    multiple: float

    @property
    def true_rate(self) -> float:
        return self.null_limit * self.multiple


class _SimulatedFaps(NamedTuple):
    """The FAPs of the experiments, and of the two samples that they are compared with."""

    observed: Floats
    with_signals: Floats
    noise_only: Floats


@raising_warnings
def coverage(
    background: Background | Search,
    injections: Campaigns,
    tests: Tests,
    *,
    livetime: QuantityLike | None = None,
    kind: str = "null",
    rates: Sequence[float] = RATES,
    experiments: int = 4000,
    fap_threshold: float = 3e-3,
    confidence: float = 0.9,
    energy: QuantityLike = "1 Msun",
    emission: str | None = None,
    cosmology: CosmologyLike = EUCLIDEAN,
    solver: str | RobbinsMonro = "robbins-monro",
    rng: Seed = None,
    executor: ExecutorLike = None,
    progress: bool = False,
) -> Study:
    """Check how often a limit falls below the true rate density, in simulated experiments.

    A null limit is stated when nothing is detected, and an observed limit always. The background
    and the injections stand for the truth, so their own errors are not tested.

    Parameters
    ----------
    tests : list or dict
        The tests to check. A dictionary gives them your own names.
    kind : str, default "null"
        With "interval", intervals are checked in place of limits, from no signals to twenty.
    rates : sequence of float, optional
        The true rate densities, as multiples of each test's null limit. The default has ten, from
        0.25 to 16.
    experiments : int, default 4000
        How many experiments are simulated at each rate density.
    background, injections, livetime, fap_threshold, confidence, energy, emission, cosmology
        These are as for `estlimits.upper_limit`.
    solver, rng, executor, progress
        These are also as for `estlimits.upper_limit`.

    Returns
    -------
    Study
        `summary["verdicts"]` says "covers" or "undercovers" for each test and kind of limit.

    Examples
    --------
    >>> import numpy as np
    >>> background = el.Background(np.linspace(8, 10, 10_000), "1000 yr")
    >>> hrss = np.geomspace(1e-23, 1e-20, 5000)
    >>> injections = el.Injections.from_hrss(hrss, np.where(hrss > 8e-23, hrss / 1e-23, np.nan),
    ...                                      frequency="2 kHz", distribution="log-uniform")
    >>> study = el.studies.coverage(background, injections, [el.LoudestEventTest()],
    ...                             livetime="1 yr", rates=[1.5], experiments=200, rng=1)
    >>> study.summary["verdicts"]["let, null"]
    'covers'
    """
    check_count("experiments", experiments, 100, 1_000_000)
    if not 0 < len(rates) <= 100 or not all(0 < rate <= 100 for rate in rates):
        raise InputError(
            "`rates` are up to 100 multiples of the limit, each above 0 and within 100"
        )
    search = as_search(background, livetime)
    campaign = bind(search, injections, emission)
    signals = UniformSources.of(energy, cosmology).reweight(campaign)
    check_campaign(campaign)
    methods = {
        name: Method(test, fap_threshold, confidence, solver=solver, fap_from="formula")
        for name, test in named(tests).items()
    }
    shared = [_Setting(search, signals, methods, experiments, seed=as_sequence(rng))]
    limits = run_parts("limits", _null_limit, shared, list(methods), executor, progress)
    require_choice("kind", kind, KINDS_OF_LIMIT)
    if kind == "interval":
        signals_at_limit = -math.log1p(-confidence)
        multiples = [count / signals_at_limit for count in SIGNALS]
        rows_at = _interval_rows
    else:
        multiples = list(rates)
        rows_at = _limit_rows

    points = []
    doubts = []
    for limit in limits:
        name = limit["test"]
        if limit["rate"]:
            points += [_Point(name, limit["rate"], multiple) for multiple in multiples]
        else:
            doubts.append(Doubt("no-limit", f"{name} has no limit: {limit['reason']}", test=name))
    rows = []
    for part in run_parts("coverage", rows_at, shared, points, executor, progress):
        rows += part

    verdicts, findings = _judge(rows, confidence)
    not_converged = [limit["test"] for limit in limits if limit["status"] == "not-converged"]
    summary = {
        "verdicts": verdicts,
        "confidence": confidence,
        "experiments": experiments,
        "not_converged": not_converged,
        "unit": RATE_DENSITY_NAME,
    }
    return Study(
        name="coverage", findings=findings, summary=summary, rows=rows, doubts=tuple(doubts)
    )


def _judge(rows: list[dict[str, Any]], confidence: float) -> tuple[dict[str, str], list[str]]:
    """Give a verdict and a sentence for each test and kind of limit, from its worst true rate."""
    groups: dict[tuple[str, str], list[dict[str, Any]]] = {}
    for row in rows:
        groups.setdefault((row["test"], row["kind"]), []).append(row)

    allowed = 1 - confidence
    verdicts = {}
    findings = []
    for (name, kind), group in groups.items():
        worst = max(group, key=lambda row: row["wrong"])
        holds = worst["wrong"] <= allowed + _SIGMAS * worst["error_if_exact"]
        verdicts[f"{name}, {kind}"] = "covers" if holds else "undercovers"
        outcome = "covers" if holds else "UNDERCOVERS"
        finding = (
            f"{name}, {KIND_LABELS[kind]}: {outcome}; wrong in at "
            f"most {worst['wrong']:.1%} of experiments (at {worst['multiple']:.3g} times the null "
            f"limit), where {allowed:.1%} is allowed"
        )
        if not holds and worst["wrong_without_warning"] is not None:
            silently = max(row["wrong_without_warning"] for row in group)
            finding += f"; wrong with no warning of ties in at most {silently:.1%}"
        findings.append(finding)
    return verdicts, findings


def _null_limit(setting: _Setting, name: str) -> dict[str, Any]:
    """Solve for one test's null limit, of which the true rates are multiples."""
    calculator = LimitCalculator(setting.search, setting.methods[name])
    execution = Execution(branch(setting.seed, "limit", name))
    solution = solve(LimitTask(calculator, setting.signals, execution))
    limit = {"test": name, "rate": solution.rate, "status": "ok", "reason": None}
    if solution.failure:
        limit["status"] = solution.failure.status
        limit["reason"] = solution.failure.reason
    return limit


class _Experiments:
    """Simulates the experiments of one point, all from one random stream.

    Its `search` is the search as the point's test sees it.
    """

    def __init__(self, setting: _Setting, point: _Point) -> None:
        method = setting.methods[point.test_name]
        calculator = LimitCalculator(setting.search, method)
        self.search = calculator.search
        background = self.search.background
        livetime = self.search.livetime
        floor = background.quietest
        if calculator.solvable is not None:
            depth = calculator.solvable.depth(background.ratio(livetime))
            floor = float(background.statistic_past(int(depth)))
        self._test = method.test
        self._count = setting.experiments
        self._signals = signal_sampler(setting.signals, floor)
        self._noise = noise_sampler(background, livetime, floor)
        self._rng = stream(setting.seed, "experiments", point.test_name, repr(point.multiple))

    def draw(self, true_rate: float) -> list[ZeroLagBatch]:
        """Draw the zero-lags of all the experiments, at one true rate density."""
        mean_events = true_rate * self._signals.mean + self._noise.mean
        batches = []
        for size in chunk_sizes(self._count, mean_events):
            signal_events = self._signals.events(self._rng, size, true_rate)
            noise_events = self._noise.events(self._rng, size)
            batches.append(batch_of([signal_events, noise_events], size, self.search.livetime))
        return batches

    def simulate_faps(self, observed: list[ZeroLagBatch], true_rate: float) -> _SimulatedFaps:
        """Test the observed zero-lags, a fresh sample at the true rate, and one of noise alone."""
        with_signals = self.draw(true_rate)
        noise_only = self.draw(0.0)
        return _SimulatedFaps(
            self._faps(observed), self._faps(with_signals), self._faps(noise_only)
        )

    def _faps(self, batches: list[ZeroLagBatch]) -> Floats:
        background = self.search.background
        return np.concatenate([faps_of(self._test, background, batch) for batch in batches])


def _interval_rows(setting: _Setting, point: _Point) -> list[dict[str, Any]]:
    """Simulate experiments at one true rate, and count the intervals that miss it."""
    method = setting.methods[point.test_name]
    solvable = supporting(method.test, Solvable)
    rate = point.true_rate
    tail = method.lower_chance
    experiments = _Experiments(setting, point)
    search = experiments.search
    batches = experiments.draw(rate)
    if solvable is not None:
        events = _events_by_zerolag(batches)
        cautious_bins = _observed_bins(solvable, setting, events, with_ties=False)
        too_low = _is_below(cautious_bins, rate, 1 - tail)
        plain_bins = _observed_bins(solvable, setting, events, with_ties=True)
        chance_as_significant = -np.expm1(plain_bins.log_no_detection(rate))
        too_high = chance_as_significant < tail
        # Whatever happens is as significant as a zero-lag with no event that counts.
        for index in np.flatnonzero(too_high):
            zerolag = ZeroLag(events[index], search.livetime)
            too_high[index] = method.test(search.background, zerolag).fap < 1
    else:
        faps = experiments.simulate_faps(batches, rate)
        too_low = _is_excluded(method.test, faps, 1 - tail, cautious_ties=True)
        thresholds = faps.observed * (1 + TIE_WIDTH)
        count_as_significant = np.sort(faps.with_signals).searchsorted(thresholds, "right")
        too_high = count_as_significant < tail * len(faps.with_signals)
    return [_row(setting, point, "interval", too_low | too_high, simulates_cls=solvable is None)]


def _limit_rows(setting: _Setting, point: _Point) -> list[dict[str, Any]]:
    """Simulate experiments at one true rate, and give a row for each kind of limit."""
    method = setting.methods[point.test_name]
    test = method.test
    confidence = method.confidence
    solvable = supporting(test, Solvable)
    rate = point.true_rate
    experiments = _Experiments(setting, point)
    search = experiments.search
    batches = experiments.draw(rate)

    decider = Decider(test, search.background, search.livetime, [method.fap_threshold])
    detected = [decider.detects(batch.from_floor(decider.floor))[0] for batch in batches]
    null_wrong = ~np.concatenate(detected) & (point.null_limit < rate)

    if solvable is not None:
        events = _events_by_zerolag(batches)
        plain_bins = _observed_bins(solvable, setting, events, with_ties=True)
        plain_wrong = _is_below(plain_bins, rate, confidence)
        cautious_bins = _observed_bins(solvable, setting, events, with_ties=False)
        cautious_wrong = _is_below(cautious_bins, rate, confidence)
        failed = [events[index] for index in np.flatnonzero(plain_wrong)]
        unwarned = _count_without_a_warning(solvable, setting, failed, confidence) / len(events)
    else:
        faps = experiments.simulate_faps(batches, rate)
        plain_wrong = _is_excluded(test, faps, confidence, cautious_ties=False)
        cautious_wrong = _is_excluded(test, faps, confidence, cautious_ties=True)
        unwarned = None

    simulates_cls = solvable is None
    null_row = _row(setting, point, "null", null_wrong, simulates_cls=False)
    plain_row = _row(setting, point, "observed", plain_wrong, simulates_cls=simulates_cls)
    plain_row["wrong_without_warning"] = unwarned
    cautious_row = _row(
        setting, point, "observed, cautious ties", cautious_wrong, simulates_cls=simulates_cls
    )
    return [null_row, plain_row, cautious_row]


def _row(
    setting: _Setting, point: _Point, kind: str, wrong: Bools, *, simulates_cls: bool
) -> dict[str, Any]:
    """Make the study's row for one point and kind of limit, from which experiments were wrong."""
    confidence = setting.methods[point.test_name].confidence
    variance = confidence * (1 - confidence) / setting.experiments
    # Where CLs is itself simulated, its error adds as much again.
    if simulates_cls:
        variance *= 2
    return {
        "test": point.test_name,
        "kind": kind,
        "multiple": point.multiple,
        "true_rate_density": point.true_rate,
        "wrong": float(wrong.mean()),
        "wrong_without_warning": None,
        "error_if_exact": math.sqrt(variance),
    }


def _events_by_zerolag(batches: list[ZeroLagBatch]) -> list[Floats]:
    """List the statistics of each zero-lag in the batches."""
    return [zerolag.statistic for zerolag in chain.from_iterable(batches)]


def _is_below(bins: BinMeans, rate: float | Floats, confidence: float) -> Bools:
    """Say whether each observed limit is below `rate`. CLs there tells, with no need to solve."""
    log_cls = bins.log_no_detection(rate) - bins.log_no_detection(0.0)
    return log_cls < math.log1p(-confidence)


def _count_without_a_warning(
    test: Solvable, setting: _Setting, events: list[Floats], confidence: float
) -> int:
    """Count the zero-lags whose limits hardly depend on the rule for ties."""
    if not events:
        return 0
    plain_bins = _observed_bins(test, setting, events, with_ties=True)
    plain_limits = plain_bins.solve(confidence, relative=True)
    cautious_bins = _observed_bins(test, setting, events, with_ties=False)
    return int(_is_below(cautious_bins, plain_limits * NOTABLE_TIE_EFFECT, confidence).sum())


def _observed_bins(
    test: Solvable, setting: _Setting, events: list[Floats], *, with_ties: bool
) -> BinMeans:
    """Build the bins of each experiment's observed limit, from its events, the loudest first."""
    background = setting.search.background
    livetime = setting.search.livetime
    ranks = [test._bounds_that_matter(background, statistic) for statistic in events]
    rule, bounds = test._observed_bounds(background, livetime, ranks, with_ties)
    if test._uses_own_statistic(with_ties):
        cuts = np.full((len(events), 1), background.quietest)
        for index, statistic in enumerate(events):
            if len(statistic):
                cuts[index] = background._louder_than(statistic[:1])
    else:
        cuts = background._cuts_at(bounds)
    return BinMeans.between(cuts, rule, background, livetime, setting.signals)


def _is_excluded(
    test: ConsistencyTest, faps: _SimulatedFaps, confidence: float, *, cautious_ties: bool
) -> Bools:
    """Say whether each observed limit is below the true rate, for any test.

    That is so just when CLs there is below 1 − confidence.

    A Robbins-Monro limit for each experiment would take hours, so CLs comes from two more samples:
    one at the true rate, and one of noise alone.
    """
    thresholds = [threshold_at_fap(test, fap, cautious_ties) for fap in faps.observed]

    def count_quieter(sample: Floats) -> Ints:
        return len(sample) - np.searchsorted(np.sort(sample), thresholds, "right")

    return count_quieter(faps.with_signals) < (1 - confidence) * count_quieter(faps.noise_only)
