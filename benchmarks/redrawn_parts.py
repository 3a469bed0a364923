"""What a search of unequal parts claims, against what happens when every background is redrawn."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

import estlimits as el
from benchmarks import unequal_parts
from benchmarks.measuring import result
from benchmarks.redrawn import MULTIPLES, scatter_of
from estlimits._tools.arrays import Floats
from estlimits.limits.criteria import null_criterion, observed_criterion
from estlimits.limits.exact import exact_limit
from estlimits.measurements.campaign import bind
from estlimits.population.sources import UniformSources

TESTS = {"LET": el.LoudestEventTest(prior="rank"), "EST": el.EventStackingTest(5, "rank")}
FAP_THRESHOLD, CONFIDENCE = 0.01, 0.9
_FAPS = (0.1, 0.01, 0.003, 0.001)


def calibration() -> Iterator[str]:
    """the FAP under two priors, against how often noise reaches it on 5000 sets of backgrounds"""
    tests = {f"{label}, rank": test for label, test in TESTS.items()}
    tests["EST, jeffreys"] = el.EventStackingTest(5, "jeffreys")
    claimed, found, error = false_alarms(list(tests.values()), _FAPS, 5000, 1000)
    for label, *rows in zip(tests, claimed, found, error, strict=True):
        for fap, frequency, sigma in zip(*rows, strict=True):
            if fap:
                yield f"{label}: {fap:.5f} claimed, {frequency:.5f} ± {sigma:.5f} found"


def false_alarms(
    tests: Sequence[el.EventStackingTest], faps: Sequence[float], backgrounds: int, zerolags: int
) -> tuple[Floats, Floats, Floats]:
    """The FAP of each test's region at each threshold, its frequency, and that one's error."""
    nature, rng = unequal_parts.Nature(unequal_parts.injections(100)), np.random.default_rng(0)
    # A region is a set of levels, which no background of ample depth changes.
    first = unequal_parts.search(0)
    regions = [t.detection_region(first.background, first.livetime, p) for t in tests for p in faps]
    batches = (nature.zerolags(unequal_parts.search(s), rng, zerolags) for s in range(backgrounds))
    found = np.array([[region.detects(batch).mean() for region in regions] for batch in batches])
    columns = [r.fap for r in regions], found.mean(0), found.std(0, ddof=1) / math.sqrt(backgrounds)
    return tuple(np.reshape(column, (len(tests), len(faps))) for column in columns)


def coverage() -> Iterator[str]:
    """% of limits below the true rate, in 2000 experiments that each draw new backgrounds"""
    injections = unequal_parts.injections(20_000)
    for label, test in TESTS.items():
        shares = wrong_shares(test, injections, 2000)
        for kind, row in zip(("null", "observed"), shares, strict=True):
            figures = ", ".join(f"{s:.1%} at {m:g}" for s, m in zip(row, MULTIPLES, strict=True))
            yield f"{label}, {kind}: {figures} times the median null limit (10% is allowed)"


def wrong_shares(
    test: el.EventStackingTest,
    injections: dict[str, el.Injections],
    experiments: int,
    multiples: Sequence[float] = MULTIPLES,
) -> Floats:
    """A row for null limits, which are stated only if nothing is detected, and one for observed."""
    nature, rng = unequal_parts.Nature(injections), np.random.default_rng(0)
    first = unequal_parts.search(0)
    null = null_criterion(test, first.background, first.livetime, FAP_THRESHOLD)

    def null_limit(search: el.Search) -> float:
        signals = UniformSources.of().reweight(bind(search, injections))
        return exact_limit(search.background, signals, null, CONFIDENCE)

    typical = np.median([null_limit(unequal_parts.search(s)) for s in range(min(experiments, 200))])
    wrong = np.zeros((2, len(multiples)))
    for search in map(unequal_parts.search, range(experiments)):
        background, signals = (
            search.background,
            UniformSources.of().reweight(bind(search, injections)),
        )
        limit = exact_limit(background, signals, null, CONFIDENCE)
        for column, rate in enumerate(typical * np.array(multiples)):
            zerolags = nature.zerolags(search, rng, 1, rate)
            observed = observed_criterion(test, background, zerolags[0], cautious_ties=True)
            wrong[0, column] += limit < rate and not null.region.detects(zerolags)[0]
            wrong[1, column] += exact_limit(background, signals, observed, CONFIDENCE) < rate
    return wrong / experiments


def scatter() -> Iterator[str]:
    """the backgrounds' scatter as reported, against 300 redrawn sets of them"""
    injections = unequal_parts.injections(20_000)
    for label, test in TESTS.items():
        held, reported, real = scatter_of([limit_of(s, injections, test) for s in range(300)])
        low, middle, high = np.quantile(reported, [0.16, 0.5, 0.84])
        detail = f"scatter {middle:.1%}, mostly {low:.1%} to {high:.1%}, for a true {real:.1%}"
        yield result(f"{label}: % that hold the median", 100 * held, detail, least=90)


def limit_of(
    seed: int, injections: dict[str, el.Injections], test: el.EventStackingTest
) -> el.Limit:
    search = unequal_parts.search(seed)
    return el.upper_limit(search, injections, test=test, fap_threshold=0.05, solver="exact")
