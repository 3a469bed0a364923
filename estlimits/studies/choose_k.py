"""The choose-k study: which k gives the tightest limits? The zero-lag plays no part."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from estlimits._tools.errors import require_type
from estlimits._tools.units import RATE_DENSITY_NAME, QuantityLike
from estlimits.cosmology import EUCLIDEAN, CosmologyLike
from estlimits.doubts import raising_warnings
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
from estlimits.studies import comparing
from estlimits.studies.result import Study, run_parts


@raising_warnings
def choose_k(
    background: Background | Search,
    injections: Mapping[str, Campaigns],
    *,
    livetime: QuantityLike | None = None,
    max_k: int = 10,
    prior: str = "jeffreys",
    fap_threshold: float = 3e-3,
    confidence: float = 0.9,
    energy: QuantityLike = "1 Msun",
    emission: str | None = None,
    cosmology: CosmologyLike = EUCLIDEAN,
    executor: ExecutorLike = None,
    progress: bool = False,
) -> Study:
    """Find the k at which the Event Stacking Test gives the tightest limits.

    It recommends the smallest k whose limits are within 1% of the best, in their geometric mean
    over the waveforms. The zero-lag's events play no part.

    Parameters
    ----------
    injections : dict
        Each waveform's injections, by the waveform's name.
    max_k : int, default 10
        Every k from 1 to this is tried.
    prior : str, default "jeffreys"
        This is as for `estlimits.EventStackingTest`.
    background, livetime, fap_threshold, confidence, energy, emission, cosmology, executor, progress
        These are as for `estlimits.upper_limit`.

    Returns
    -------
    Study
        The answer is `summary["recommended_k"]`. The rows hold each waveform's limit at each k.

    Examples
    --------
    >>> import numpy as np
    >>> background = el.Background(np.linspace(8, 10, 10_000), "1000 yr")
    >>> hrss = np.geomspace(1e-23, 1e-20, 5000)
    >>> injections = el.Injections.from_hrss(hrss, np.where(hrss > 8e-23, hrss / 1e-23, np.nan),
    ...                                      frequency="2 kHz", distribution="log-uniform")
    >>> study = el.studies.choose_k(background, {"mine": injections}, livetime="1 yr", max_k=3)
    >>> study.summary["recommended_k"]
    1
    """
    check_k(max_k)
    require_type("a dictionary of injections by waveform", injections, Mapping)
    search = as_search(background, livetime)._without_events()
    sources = UniformSources.of(energy, cosmology)
    signals = comparing.reweight_each(search, injections, sources, emission)
    calculators = {}
    for k in range(1, max_k + 1):
        method = Method(EventStackingTest(k, prior), fap_threshold, confidence, solver="exact")
        calculators[k] = LimitCalculator(search, method)
    items = list(itertools.product(injections, calculators))
    rows = run_parts("choose-k", _limit_row, (calculators, signals), items, executor, progress)
    rates = [row["rate_density"] or math.inf for row in rows]
    limits = np.reshape(rates, (len(injections), max_k))
    doubts = comparing.left_out(injections, limits, "at any k")
    typical = comparing.typical_limits(limits)

    recommended = _smallest_near_best(typical)
    by_waveform = {
        name: _smallest_near_best(row) for name, row in zip(injections, limits, strict=True)
    }
    findings = [_finding(recommended, typical)]
    if max_k > 1 and recommended == max_k:
        findings.append("that is the largest k tried; a larger max_k may do better")
    findings += [
        f"{name} alone would take k = {k}"
        for name, k in by_waveform.items()
        if k not in (None, recommended)
    ]
    summary = {"recommended_k": recommended, "by_waveform": by_waveform, "unit": RATE_DENSITY_NAME}
    return Study(
        name="choose-k", findings=findings, summary=summary, rows=rows, doubts=tuple(doubts)
    )


def _limit_row(
    calculators: Mapping[int, LimitCalculator],
    signals: Mapping[str, WeightedInjections],
    item: tuple[str, int],
) -> dict[str, Any]:
    """Compute one waveform's limit at one k, as a row of the study."""
    name, k = item
    limit = compute_limit(LimitTask(calculators[k], signals[name], Execution()))
    return {"waveform": name, "k": k} | comparing.limit_columns(limit)


def _smallest_near_best(limits: np.ndarray) -> int | None:
    """Find the smallest k whose limit is near the best, given the limits from k = 1 up."""
    index = comparing.first_near_best(limits)
    if index is None:
        return None
    return index + 1


def _finding(recommended: int | None, typical: np.ndarray) -> str:
    """Write the sentence that recommends a k, from the typical limit at each."""
    if recommended is None:
        return "no k gives a limit for every waveform, so none is recommended"
    if recommended == 1:
        return (
            "the Loudest Event Test (k = 1) is best here: stacking gains no more than its trials "
            "factor costs"
        )
    if math.isinf(typical[0]):
        return f"use k = {recommended}; the Loudest Event Test gives no limit here"
    how_much = comparing.how_much_tighter(typical[0] / typical[recommended - 1])
    return f"use k = {recommended}: its limits are {how_much} tighter than the Loudest Event Test's"
