"""The choose-test study: which test gives the tightest limits, and how near the best are they?

The zero-lag plays no part. Every test takes the `rank` prior, as the weighted test and the bound
do: under a bolder prior a test would gain only by passing more noise.
"""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from estlimits._tools.arrays import Floats
from estlimits._tools.units import RATE_DENSITY_NAME, QuantityLike
from estlimits.cosmology import EUCLIDEAN, CosmologyLike
from estlimits.doubts import Doubt, raising_warnings
from estlimits.limits.bound import MOST_NOISE, find_bound
from estlimits.limits.calculator import LimitCalculator, LimitTask
from estlimits.limits.compute import compute_limit
from estlimits.limits.criteria import Execution, Method
from estlimits.measurements import Background, Search
from estlimits.measurements.campaign import Campaigns
from estlimits.measurements.search import as_search
from estlimits.parallel import ExecutorLike
from estlimits.population.sources import UniformSources
from estlimits.population.weighted_injections import WeightedInjections
from estlimits.significance.event_stacking import EventStackingTest, check_k
from estlimits.significance.region import Region
from estlimits.significance.weighted_stacking import WeightedStackingTest
from estlimits.studies import comparing
from estlimits.studies.comparing import Tuning
from estlimits.studies.result import Study, run_parts

BOUND = "bound"
Row = dict[str, Any]
_NOTABLE_LOSS = 1.03
_NOTABLE_LUCK = 1.02
_PRIOR = WeightedStackingTest.prior
_TUNED = "weighted, best"
_SETTING_COLUMNS = ("k", "pivot", "slope", "ceiling")
# No setting here scores an event deeper than the bound looks.
_PIVOTS_BY_SLOPE = {
    0.7: (0.01, 0.03, 0.1, 0.3, 0.7, 1.4),
    1.0: (0.03, 0.1, 0.3, 0.5, 1.0, 2.0, 5.0),
    1.5: (0.1, 0.3, 0.5, 1.0, 2.0, 5.0),
    2.0: (0.3, 1.0, 3.0),
}
_CEILINGS = (None, 45, 30, 20, 15, 10)


@raising_warnings
def choose_test(
    background: Background | Search,
    injections: Mapping[str, Campaigns],
    *,
    livetime: QuantityLike | None = None,
    max_k: int = 10,
    fap_threshold: float = 3e-3,
    confidence: float = 0.9,
    energy: QuantityLike = "1 Msun",
    emission: str | None = None,
    cosmology: CosmologyLike = EUCLIDEAN,
    executor: ExecutorLike = None,
    progress: bool = False,
) -> Study:
    """Find the test that gives the tightest limits, and compare it with the best possible.

    It tries the Loudest Event Test, the Event Stacking Test at each k, and the weighted test at its
    default and its best settings. The bound estimates the best possible limit (Neyman-Pearson).

    Tests are compared by their limits' geometric mean over the waveforms, with the background's
    chance gaps evened out. The first that is within 1% of the best is recommended.

    Parameters
    ----------
    injections, max_k
        These are as for `choose_k`.
    background, livetime, fap_threshold, confidence, energy, emission, cosmology, executor, progress
        These are as for `estlimits.upper_limit`.

    Returns
    -------
    Study
        `summary["config"]` holds the lines of a config that select the recommended test.

    Examples
    --------
    >>> import numpy as np
    >>> background = el.Background(np.linspace(8, 10, 10_000), "1000 yr")
    >>> hrss = np.geomspace(1e-23, 1e-20, 5000)
    >>> injections = el.Injections.from_hrss(hrss, np.where(hrss > 8e-23, hrss / 1e-23, np.nan),
    ...                                      frequency="2 kHz", distribution="log-uniform")
    >>> study = el.studies.choose_test(background, {"mine": injections}, livetime="1 d", max_k=2)
    >>> study.summary["config"][:2]
    ['[limit]', 'tests = ["est"]']
    """
    tried = candidates(max_k)
    method = Method(tried[0].test, fap_threshold, confidence, solver="exact")
    search = as_search(background, livetime)._without_events()
    sources = UniformSources.of(energy, cosmology)
    signals = comparing.reweight_each(search, injections, sources, emission)
    waveforms = list(signals)

    calculators = {
        candidate: LimitCalculator(search, replace(method, test=candidate.test))
        for candidate in tried
    }
    regions = [
        cast(Region, calculator.null_criterion.region) for calculator in calculators.values()
    ]
    tuning = Tuning.of(search, regions, confidence)
    tuned = run_parts("tuning", _tuned_limits, (tuning, signals), waveforms, executor, progress)
    rates = np.array(tuned)
    # `_tuned_limits` gives 0 for no limit, which must not pass for the tightest.
    rates[rates == 0] = math.inf
    listed, best_index = shortlist(tried, comparing.typical_limits(rates))
    shown = [tried[index] for index in listed]

    shown_calculators = {candidate: calculators[candidate] for candidate in shown}
    shared = (shown_calculators, signals)
    parts = run_parts("choose-test", _rows, shared, waveforms, executor, progress)
    rows = []
    for part in parts:
        rows += part["rows"]
    doubts = comparing.left_out(waveforms, rates, "with any test")

    summary: dict[str, Any] = {
        "recommended": None,
        "settings": None,
        "config": [],
        "unit": RATE_DENSITY_NAME,
        **_beside_the_bound(rows, shown),
    }
    if best_index is None:
        findings = ["no test gives a limit for every waveform, so none is recommended"]
    else:
        best = shown[best_index]
        summary["recommended"] = best.label
        summary["settings"] = best.settings
        summary["config"] = best.config_lines
        shown_rates = dict(zip(waveforms, rates[:, listed], strict=True))
        findings = _findings(shown, best_index, rows, summary)
        findings += _dissenters(shown, best_index, shown_rates)
        for name, weighted in signals.items():
            limit = compute_limit(LimitTask(calculators[best], weighted, Execution()))
            # Euclidean space moves every test's limit alike, so it hardly bears on the choice.
            bearing = [doubt for doubt in limit.doubts if doubt.code != "euclidean"]
            doubts += [replace(doubt._at(name), waveform=name) for doubt in bearing]

    cut_short = [name for name, part in zip(waveforms, parts, strict=True) if part["short"]]
    if cut_short:
        message = (
            f"for {', '.join(cut_short)}, events below the loudest {MOST_NOISE:g} that noise is "
            "expected to give still matter, so a test that used them could beat the bound"
        )
        doubts.append(Doubt("shallow-bound", message))
    return Study(
        name="choose-test", findings=findings, summary=summary, rows=rows, doubts=tuple(doubts)
    )


def _tuned_limits(
    tuning: Tuning, signals: Mapping[str, WeightedInjections], name: str
) -> list[float]:
    """Find each candidate's limit for one waveform, or 0 where it has none.

    The background's chance gaps are evened out, so these are not the limits in the study's rows.
    """
    limits = tuning.limits(tuning.exposure(signals[name]))
    return np.nan_to_num(limits, posinf=0.0).tolist()


@dataclass(frozen=True)
class Candidate:
    """A test with its settings, and its label in the study's rows."""

    label: str
    test: EventStackingTest | WeightedStackingTest

    @property
    def settings(self) -> dict[str, Any]:
        """The keys of `[limit]` that select the test."""
        test = self.test
        if isinstance(test, WeightedStackingTest):
            keys = {"tests": ["weighted"], "pivot": test.pivot, "slope": test.slope}
            if test.ceiling:
                keys["ceiling"] = test.ceiling
            return keys
        name = "est" if test.k > 1 else "let"
        return {"tests": [name], "k": test.k, "prior": test.prior}

    @property
    def config_lines(self) -> list[str]:
        """The lines of a config that select the test."""
        lines = [f"{key} = {json.dumps(value)}" for key, value in self.settings.items()]
        if isinstance(self.test, WeightedStackingTest) and not self.test.ceiling:
            lines.append("# and no ceiling")
        return ["[limit]", *lines]

    @property
    def description(self) -> str:
        """The test and its settings in words, as a finding names them."""
        test = self.test
        if isinstance(test, WeightedStackingTest):
            ceiling = f"a ceiling of {test.ceiling}" if test.ceiling else "no ceiling"
            return (
                f"the weighted test with a pivot of {test.pivot:g}, a slope of {test.slope:g} "
                f"and {ceiling}"
            )
        if test.k > 1:
            return f"the EST with k = {test.k}"
        return "the Loudest Event Test"


def _rows(
    calculators: Mapping[Candidate, LimitCalculator],
    signals: Mapping[str, WeightedInjections],
    name: str,
) -> dict[str, Any]:
    """Compute one waveform's rows: the limit of each candidate, and then the bound.

    It also says whether the bound was cut `short`.
    """
    weighted = signals[name]
    # The calculators differ only in their tests.
    any_calculator = next(iter(calculators.values()))
    method = any_calculator.method
    bound = find_bound(any_calculator.search, weighted, method.fap_threshold, method.confidence)

    rows: list[Row] = []
    for candidate, calculator in calculators.items():
        limit = compute_limit(LimitTask(calculator, weighted, Execution()))
        settings = {key: candidate.settings.get(key) for key in _SETTING_COLUMNS}
        columns = comparing.limit_columns(limit)
        rows.append({"waveform": name, "test": candidate.label, **settings, **columns})

    bound_row: Row = {
        "waveform": name,
        "test": BOUND,
        **dict.fromkeys(_SETTING_COLUMNS),
        "status": "no-bound",
        "rate_density": None,
        "injection_error": None,
        "background_error": None,
    }
    if bound is not None:
        bound_row.update(status="ok", rate_density=bound.rate, injection_error=bound.error)
    rows.append(bound_row)

    for row in rows:
        row["over_bound"] = None
        if bound is not None and row["rate_density"]:
            row["over_bound"] = row["rate_density"] / bound.rate
    is_cut_short = bound is not None and bool(bound.is_cut_short)
    return {"rows": rows, "short": is_cut_short}


def _beside_the_bound(rows: list[Row], shown: list[Candidate]) -> dict[str, Any]:
    """Summarise each test's limits over the bound, by their geometric mean and the worst.

    Only waveforms that have a bound count. A test that lacks a limit for one of them has None.
    """
    bounds = [row for row in rows if row["test"] == BOUND and row["rate_density"]]
    bounded_waveforms = {row["waveform"] for row in bounds}
    bounded_rows = [row for row in rows if row["waveform"] in bounded_waveforms]
    labels = [candidate.label for candidate in shown]
    typical: dict[str, float | None] = dict.fromkeys(labels)
    worst: dict[str, float | None] = dict.fromkeys(labels)
    for label in labels:
        ratios = [row["over_bound"] for row in bounded_rows if row["test"] == label]
        if ratios and None not in ratios:
            typical[label] = float(np.exp(np.log(ratios).mean()))
            worst[label] = max(ratios)
    errors = [row["injection_error"] / row["rate_density"] for row in bounds]
    return {
        "over_bound": typical,
        "worst_over_bound": worst,
        "bound_error": float(np.mean(errors)) if errors else None,
    }


def _findings(shown: list[Candidate], best_index: int, rows: list[Row], summary: Row) -> list[str]:
    """Write the sentences that recommend a test, and compare it with the LET and the bound."""
    best = shown[best_index]
    rates = [row["rate_density"] or math.inf for row in rows if row["test"] != BOUND]
    by_waveform = np.reshape(rates, (-1, len(shown)))
    typical = comparing.typical_limits(by_waveform)
    findings = [f"use {best.description}"]
    # `candidates` lists the Loudest Event Test first.
    let_limit = typical[0]
    if math.isinf(let_limit):
        findings.append("the Loudest Event Test gives no limit here")
    elif typical[best_index] < let_limit:
        gain = comparing.how_much_tighter(let_limit / typical[best_index])
        findings.append(f"its limits are {gain} tighter than the Loudest Event Test's")
    ratio = summary["over_bound"][best.label]
    if ratio is None:
        findings.append("the injections are too few to estimate the bound")
    else:
        findings.append(
            f"its limits are {ratio:.3f} times the bound, an estimate of the best that a test can "
            f"do; a waveform's bound has an error of {summary['bound_error']:.1%}"
        )
    if typical[best_index] > typical.min() * _NOTABLE_LUCK:
        luckiest = shown[int(typical.argmin())]
        findings.append(
            f"{luckiest.description} looks tighter, but owes that to chance "
            "gaps in this background, which let more noise pass too"
        )
    return findings


def _dissenters(shown: list[Candidate], best_index: int, rates: Mapping[str, Floats]) -> list[str]:
    """Write a sentence for each waveform that would do notably better with another test."""
    findings = []
    for name, limits in rates.items():
        alone = comparing.first_near_best(limits)
        if alone is not None and limits[best_index] > limits[alone] * _NOTABLE_LOSS:
            gain = comparing.how_much_tighter(limits[best_index] / limits[alone])
            findings.append(f"{name} alone would be {gain} tighter with {shown[alone].description}")
    return findings


def candidates(max_k: int) -> list[Candidate]:
    """List every test that is tried, with the simplest first."""
    check_k(max_k)
    tried = [Candidate("LET", EventStackingTest(1, _PRIOR))]
    for k in range(2, max_k + 1):
        tried.append(Candidate(f"EST, k = {k}", EventStackingTest(k, _PRIOR)))
    tried.append(Candidate("weighted, default", WeightedStackingTest()))
    for ceiling in _CEILINGS:
        for slope, pivots in _PIVOTS_BY_SLOPE.items():
            for pivot in pivots:
                tried.append(Candidate(_TUNED, WeightedStackingTest(pivot, slope, ceiling)))
    return tried


def shortlist(tried: Sequence[Candidate], limits: Floats) -> tuple[list[int], int | None]:
    """Pick the fixed tests and the best tuned one, and choose which of those to recommend.

    It gives their indices in `tried`, and the recommended test's index in that list.
    """
    fixed_count = sum(candidate.label != _TUNED for candidate in tried)
    tuned = limits[fixed_count:]
    # A ceiling that changes nothing must not win by rounding error.
    is_best = tuned <= tuned.min() * (1 + 1e-9)
    best_tuned = fixed_count + int(np.argmax(is_best))
    listed = [*range(fixed_count), best_tuned]
    return listed, comparing.first_near_best(limits[listed])
