"""The coverage study: at known true rates, how often is the stated limit below the truth?"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from estlimits._tools.arrays import Bools, Floats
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

KINDS = ("null", "observed", "observed, cautious ties")
# The keys above are stored. These say which rule each stands for.
KIND_LABELS = dict(zip(KINDS, ("null", "observed, cautious_ties = false", "observed"), strict=True))
RATES = (0.25, 0.5, 0.75, 1.01, 1.25, 1.5, 2.0, 4.0, 8.0, 16.0)
KIND_LABELS["interval"] = "interval"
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
    shared = [_Setting(search, signals, methods, experiments, as_sequence(rng))]
    limits = run_parts("limits", _null_limit, shared, list(methods), executor, progress)
    require_choice("kind", kind, KINDS_OF_LIMIT)
    rows_at = _rows
    if kind == "interval":
        rates, rows_at = [n / -math.log1p(-confidence) for n in SIGNALS], _interval_rows
    items = [
        (limit["test"], limit["rate"], multiple)
        for limit in limits
        if limit["rate"]
        for multiple in rates
    ]
    rows = [
        row
        for part in run_parts("coverage", rows_at, shared, items, executor, progress)
        for row in part
    ]

    verdicts, findings = {}, []
    allowed = 1 - confidence
    for name, kind in dict.fromkeys((row["test"], row["kind"]) for row in rows):
        of_kind = [row for row in rows if (row["test"], row["kind"]) == (name, kind)]
        worst = max(of_kind, key=lambda row: row["wrong"])
        holds = worst["wrong"] <= allowed + _SIGMAS * worst["error_if_exact"]
        verdicts[f"{name}, {kind}"] = "covers" if holds else "undercovers"
        findings.append(
            f"{name}, {KIND_LABELS[kind]}: {'covers' if holds else 'UNDERCOVERS'}; wrong in at "
            f"most {worst['wrong']:.1%} of experiments (at {worst['multiple']:.3g} times the null "
            f"limit), where {allowed:.1%} is allowed"
        )
        if not holds and worst["wrong_without_warning"] is not None:
            silently = max(row["wrong_without_warning"] for row in of_kind)
            findings[-1] += f"; wrong with no warning of ties in at most {silently:.1%}"
    return Study(
        name="coverage",
        findings=findings,
        summary={
            "verdicts": verdicts,
            "confidence": confidence,
            "experiments": experiments,
            "not_converged": [
                limit["test"] for limit in limits if limit["status"] == "not-converged"
            ],
            "unit": RATE_DENSITY_NAME,
        },
        rows=rows,
        doubts=tuple(
            Doubt(
                "no-limit", f"{limit['test']} has no limit: {limit['reason']}", test=limit["test"]
            )
            for limit in limits
            if not limit["rate"]
        ),
    )


def _null_limit(setting: _Setting, name: str) -> dict[str, Any]:
    """Solve for one test's null limit, of which the true rates are multiples."""
    calculator = LimitCalculator(setting.search, setting.methods[name])
    solution = solve(
        LimitTask(calculator, setting.signals, Execution(branch(setting.seed, "limit", name)))
    )
    failure = solution.failure
    status, reason = (failure.status, failure.reason) if failure else ("ok", None)
    return {"test": name, "rate": solution.rate, "status": status, "reason": reason}


def _experiments(
    setting: _Setting, name: str, multiple: float
) -> tuple[Search, Callable[[float], list[ZeroLagBatch]]]:
    """The search as the test sees it, and a function that simulates it at a true rate."""
    calculator = LimitCalculator(setting.search, setting.methods[name])
    search, solvable = calculator.search, calculator.solvable
    background, livetime = search.background, search.livetime
    floor = background.quietest
    if solvable is not None:
        floor = float(background.statistic_past(int(solvable.depth(background.ratio(livetime)))))
    signals, noise = (
        signal_sampler(setting.signals, floor),
        noise_sampler(background, livetime, floor),
    )
    rng = stream(setting.seed, "experiments", name, repr(multiple))

    def experiments(true_rate: float) -> list[ZeroLagBatch]:
        return [
            batch_of(
                [signals.events(rng, size, true_rate), noise.events(rng, size)], size, livetime
            )
            for size in chunk_sizes(setting.experiments, true_rate * signals.mean + noise.mean)
        ]

    return search, experiments


def _interval_rows(setting: _Setting, item: tuple[str, float, float]) -> list[dict[str, Any]]:
    """Simulate experiments at one true rate, and count the intervals that miss it."""
    name, null_limit, multiple = item
    method, rate = setting.methods[name], null_limit * multiple
    search, experiments = _experiments(setting, name, multiple)
    batches, tail = experiments(rate), method.lower_chance
    if (solvable := supporting(method.test, Solvable)) is not None:
        events = [zerolag.statistic for batch in batches for zerolag in batch]
        too_low = _is_below(_observed_bins(solvable, setting, events, False), rate, 1 - tail)
        as_significant = -np.expm1(
            _observed_bins(solvable, setting, events, True).log_no_detection(rate)
        )
        too_high = as_significant < tail
        # Whatever happens is as significant as a zero-lag with no event that counts.
        for j in np.flatnonzero(too_high):
            too_high[j] = (
                method.test(search.background, ZeroLag(events[j], search.livetime)).fap < 1
            )
    else:
        samples = (batches, experiments(rate), experiments(0.0))
        every = [
            np.concatenate([faps_of(method.test, search.background, b) for b in some])
            for some in samples
        ]
        too_low = _is_excluded(method.test, every, 1 - tail, cautious_ties=True)
        too_high = np.sort(every[1]).searchsorted(every[0] * (1 + TIE_WIDTH), "right") < tail * len(
            every[1]
        )
    variance = method.confidence * (1 - method.confidence) / setting.experiments
    row = {
        "test": name,
        "kind": "interval",
        "multiple": multiple,
        "true_rate_density": rate,
        "wrong": float(np.mean(too_low | too_high)),
        "wrong_without_warning": None,
        "error_if_exact": math.sqrt(variance * (2 if solvable is None else 1)),
    }
    return [row]


def _rows(setting: _Setting, item: tuple[str, float, float]) -> list[dict[str, Any]]:
    """Simulate experiments at one true rate, and give a row for each kind of limit."""
    name, null_limit, multiple = item
    method, rate = setting.methods[name], null_limit * multiple
    search, experiments = _experiments(setting, name, multiple)
    background, livetime = search.background, search.livetime
    test, solvable = method.test, supporting(method.test, Solvable)
    batches = experiments(rate)
    decider = Decider(test, background, livetime, [method.fap_threshold])
    undetected = np.concatenate(
        [~decider.detects(batch.from_floor(decider.floor))[0] for batch in batches]
    )
    wrong = [undetected & (null_limit < rate)]
    unflagged = None
    if solvable is not None:
        events = [zerolag.statistic for batch in batches for zerolag in batch]
        plain, cautious = (
            _is_below(_observed_bins(solvable, setting, events, with_ties), rate, method.confidence)
            for with_ties in (True, False)
        )
        wrong += [plain, cautious]
        failed = [events[j] for j in np.flatnonzero(plain)]
        unflagged = _without_a_warning(solvable, setting, failed, method.confidence) / len(events)
    else:
        samples = (batches, experiments(rate), experiments(0.0))
        faps = [np.concatenate([faps_of(test, background, b) for b in some]) for some in samples]
        wrong += [_is_excluded(test, faps, method.confidence, ties) for ties in (False, True)]

    # Where CLs is itself simulated, its error adds as much again.
    variance = method.confidence * (1 - method.confidence) / setting.experiments
    return [
        {
            "test": name,
            "kind": kind,
            "multiple": multiple,
            "true_rate_density": rate,
            "wrong": float(outcomes.mean()),
            "wrong_without_warning": unflagged if kind == "observed" else None,
            "error_if_exact": math.sqrt(
                variance * (2 if solvable is None and kind != "null" else 1)
            ),
        }
        for kind, outcomes in zip(KINDS, wrong, strict=True)
    ]


def _is_below(bins: BinMeans, rate: float | Floats, confidence: float) -> Bools:
    """Whether each observed limit is below `rate`. CLs there tells, with no need to solve."""
    return bins.log_no_detection(rate) - bins.log_no_detection(0.0) < math.log1p(-confidence)


def _without_a_warning(
    test: Solvable, setting: _Setting, events: list[Floats], confidence: float
) -> int:
    """How many of these zero-lags' limits hardly depend on the rule for ties."""
    if not events:
        return 0
    plain = _observed_bins(test, setting, events, True).solve(confidence, relative=True)
    cautious = _observed_bins(test, setting, events, False)
    return int(_is_below(cautious, plain * NOTABLE_TIE_EFFECT, confidence).sum())


def _observed_bins(
    test: Solvable, setting: _Setting, events: list[Floats], with_ties: bool
) -> BinMeans:
    """The bins of each experiment's observed limit, given its events from the loudest down."""
    background, livetime = setting.search.background, setting.search.livetime
    ranks = [test._bounds_that_matter(background, statistic) for statistic in events]
    rule, bounds = test._observed_bounds(background, livetime, ranks, with_ties)
    cuts = background._cuts_at(bounds)
    if test._uses_own_statistic(with_ties):
        nothing = [background.quietest]
        cuts = np.array([background._louder_than(e[:1]) if len(e) else nothing for e in events])
    return BinMeans.between(cuts, rule, background, livetime, setting.signals)


def _is_excluded(
    test: ConsistencyTest, faps: list[Floats], confidence: float, cautious_ties: bool
) -> Bools:
    """For any test, whether each observed limit is below the true rate.

    That is so just when CLs there is below 1 − confidence.

    A Robbins-Monro limit for each experiment would take hours, so CLs comes from two more samples:
    one at the true rate, and one of noise alone.
    """
    observed, with_signals, noise_only = faps
    thresholds = [threshold_at_fap(test, fap, cautious_ties) for fap in observed]
    quieter, quieter_in_noise = (
        len(sample) - np.searchsorted(np.sort(sample), thresholds, "right")
        for sample in (with_signals, noise_only)
    )
    return quieter < (1 - confidence) * quieter_in_noise
