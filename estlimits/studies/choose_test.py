"""The choose-test study: which test gives the tightest limits, and how near the best are they?

The zero-lag plays no part. Every test takes the `rank` prior, as the weighted test and the bound
do: under a bolder prior a test would gain only by passing more noise.
"""

import itertools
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
_NOTABLE_LOSS, _NOTABLE_LUCK = 1.03, 1.02
_PRIOR = WeightedStackingTest.prior
_TUNED = "weighted, best"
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
    signals = comparing.reweight_each(
        search, injections, UniformSources.of(energy, cosmology), emission
    )

    calculators = {one: LimitCalculator(search, replace(method, test=one.test)) for one in tried}
    regions = [cast(Region, one.null_criterion.region) for one in calculators.values()]
    tuning = Tuning.of(search, regions, confidence)
    parts = run_parts("tuning", _tuned, (tuning, signals), list(signals), executor, progress)
    rates = np.array([[rate or math.inf for rate in part] for part in parts])
    listed, place = shortlist(tried, comparing.typical_limits(rates))
    shown = [tried[j] for j in listed]

    shared = ({one: calculators[one] for one in shown}, signals)
    by_waveform = run_parts("choose-test", _rows, shared, list(signals), executor, progress)
    rows = [row for part in by_waveform for row in part["rows"]]
    doubts = comparing.left_out(signals, rates, "with any test")

    best = None if place is None else shown[place]
    summary = {
        "recommended": best and best.label,
        "settings": best and best.settings,
        "config": best.config_lines if best else [],
        "unit": RATE_DENSITY_NAME,
        **_beside_the_bound(rows, shown),
    }
    findings = ["no test gives a limit for every waveform, so none is recommended"]
    if best is not None:
        findings = _findings(shown, shown.index(best), rows, summary)
        findings += _dissenters(
            shown, shown.index(best), dict(zip(signals, rates[:, listed], strict=True))
        )
        for name, weighted in signals.items():
            limit = compute_limit(LimitTask(calculators[best], weighted, Execution()))
            # Euclidean space moves every test's limit alike, so it hardly bears on the choice.
            bearing = [doubt for doubt in limit.doubts if doubt.code != "euclidean"]
            doubts += [replace(doubt._at(name), waveform=name) for doubt in bearing]
    if cut_short := [name for name, one in zip(signals, by_waveform, strict=True) if one["short"]]:
        message = (
            f"for {', '.join(cut_short)}, events below the loudest {MOST_NOISE:g} that noise is "
            "expected to give still matter, so a test that used them could beat the bound"
        )
        doubts.append(Doubt("shallow-bound", message))
    return Study(
        name="choose-test", findings=findings, summary=summary, rows=rows, doubts=tuple(doubts)
    )


def _tuned(tuning: Tuning, signals: Mapping[str, WeightedInjections], name: str) -> list[float]:
    """Each candidate's typical limit, or 0 if it has none."""
    return np.nan_to_num(tuning.limits(tuning.exposure(signals[name])), posinf=0.0).tolist()


@dataclass(frozen=True)
class Candidate:
    """A test with its settings, and its label in the study's rows."""

    label: str
    test: EventStackingTest | WeightedStackingTest

    @property
    def settings(self) -> dict[str, Any]:
        """The keys of `[limit]` that select it."""
        test = self.test
        if isinstance(test, WeightedStackingTest):
            keys = {"tests": ["weighted"], "pivot": test.pivot, "slope": test.slope}
            return keys | ({"ceiling": test.ceiling} if test.ceiling else {})
        return {"tests": ["est" if test.k > 1 else "let"], "k": test.k, "prior": test.prior}

    @property
    def config_lines(self) -> list[str]:
        lines = [f"{key} = {json.dumps(value)}" for key, value in self.settings.items()]
        if isinstance(self.test, WeightedStackingTest) and not self.test.ceiling:
            lines.append("# and no ceiling")
        return ["[limit]", *lines]

    @property
    def description(self) -> str:
        test = self.test
        if isinstance(test, WeightedStackingTest):
            ceiling = f"a ceiling of {test.ceiling}" if test.ceiling else "no ceiling"
            return (
                f"the weighted test with a pivot of {test.pivot:g}, a slope of {test.slope:g} "
                f"and {ceiling}"
            )
        return f"the EST with k = {test.k}" if test.k > 1 else "the Loudest Event Test"


def _rows(
    calculators: Mapping[Candidate, LimitCalculator],
    signals: Mapping[str, WeightedInjections],
    name: str,
) -> dict[str, Any]:
    """One waveform's rows: the limit of each candidate, and then the bound."""
    first = next(iter(calculators.values()))
    method, weighted = first.method, signals[name]
    bound = find_bound(first.search, weighted, method.fap_threshold, method.confidence)
    blank = {"waveform": name} | dict.fromkeys(("test", "k", "pivot", "slope", "ceiling"))
    rows: list[Row] = [
        blank
        | {key: value for key, value in candidate.settings.items() if key in blank}
        | {"test": candidate.label}
        | comparing.limit_columns(compute_limit(LimitTask(calculator, weighted, Execution())))
        for candidate, calculator in calculators.items()
    ]
    rows.append(
        blank
        | {
            "test": BOUND,
            "status": "ok" if bound else "no-bound",
            "rate_density": bound and bound.rate,
            "injection_error": bound and bound.error,
            "background_error": None,
        }
    )
    for row in rows:
        rate = row["rate_density"]
        row["over_bound"] = rate / bound.rate if rate and bound else None
    return {"rows": rows, "short": bool(bound and bound.is_cut_short)}


def _beside_the_bound(rows: list[Row], shown: list[Candidate]) -> dict[str, Any]:
    """Each test's limits over the bound: their geometric mean, and the worst.

    Over the waveforms that have a bound. A test that lacks a limit for one of them has None.
    """
    bounds = [row for row in rows if row["test"] == BOUND and row["rate_density"]]
    names = {row["waveform"] for row in bounds}
    typical, worst = {}, {}
    for label in (candidate.label for candidate in shown):
        ratios = [r["over_bound"] for r in rows if r["test"] == label and r["waveform"] in names]
        is_whole = bool(ratios) and None not in ratios
        typical[label] = float(np.exp(np.log(ratios).mean())) if is_whole else None
        worst[label] = max(ratios) if is_whole else None
    errors = [row["injection_error"] / row["rate_density"] for row in bounds]
    return {
        "over_bound": typical,
        "worst_over_bound": worst,
        "bound_error": float(np.mean(errors)) if errors else None,
    }


def _findings(shown: list[Candidate], place: int, rows: list[Row], summary: Row) -> list[str]:
    """The sentences that recommend `shown[place]`, and compare it with the LET and the bound."""
    rates = [row["rate_density"] or math.inf for row in rows if row["test"] != BOUND]
    typical, best = comparing.typical_limits(np.reshape(rates, (-1, len(shown)))), shown[place]
    findings = [f"use {best.description}"]
    if math.isinf(typical[0]):
        findings.append("the Loudest Event Test gives no limit here")
    elif typical[place] < typical[0]:
        gain = comparing.how_much_tighter(typical[0] / typical[place])
        findings.append(f"its limits are {gain} tighter than the Loudest Event Test's")
    if (ratio := summary["over_bound"][best.label]) is None:
        findings.append("the injections are too few to estimate the bound")
    else:
        findings.append(
            f"its limits are {ratio:.3f} times the bound, an estimate of the best that a test can "
            f"do; a waveform's bound has an error of {summary['bound_error']:.1%}"
        )
    if typical[place] > typical.min() * _NOTABLE_LUCK:
        findings.append(
            f"{shown[int(typical.argmin())].description} looks tighter, but owes that to chance "
            "gaps in this background, which let more noise pass too"
        )
    return findings


def _dissenters(shown: list[Candidate], place: int, rates: Mapping[str, Floats]) -> list[str]:
    """A sentence for each waveform that would do notably better with another test."""
    findings = []
    for name, limits in rates.items():
        alone = comparing.first_near_best(limits)
        if alone is not None and limits[place] > limits[alone] * _NOTABLE_LOSS:
            gain = comparing.how_much_tighter(limits[place] / limits[alone])
            findings.append(f"{name} alone would be {gain} tighter with {shown[alone].description}")
    return findings


def candidates(max_k: int) -> list[Candidate]:
    """Every test that is tried, with the simplest first."""
    check_k(max_k)
    pairs = [(pivot, slope) for slope, pivots in _PIVOTS_BY_SLOPE.items() for pivot in pivots]
    return [
        Candidate("LET", EventStackingTest(1, _PRIOR)),
        *(Candidate(f"EST, k = {k}", EventStackingTest(k, _PRIOR)) for k in range(2, max_k + 1)),
        Candidate("weighted, default", WeightedStackingTest()),
        *(
            Candidate(_TUNED, WeightedStackingTest(*pair, ceiling))
            for ceiling, pair in itertools.product(_CEILINGS, pairs)
        ),
    ]


def shortlist(tried: Sequence[Candidate], limits: Floats) -> tuple[list[int], int | None]:
    """The indices of the fixed tests and of the best tuned one; and which of those to recommend."""
    fixed = sum(candidate.label != _TUNED for candidate in tried)
    # A ceiling that changes nothing must not win by rounding error.
    tuned = limits[fixed:]
    listed = [*range(fixed), fixed + int(np.argmax(tuned <= tuned.min() * (1 + 1e-9)))]
    return listed, comparing.first_near_best(limits[listed])
