"""At known true rates, how often is the stated limit below the truth?"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.units import Quantity

from estlimits._tools.arrays import Bools, Floats
from estlimits._tools.errors import InputError
from estlimits._tools.seeds import Seed, as_sequence, branch, stream
from estlimits._tools.units import RATE_DENSITY, RATE_DENSITY_NAME, QuantityLike, as_livetime
from estlimits.limits.criteria import NOTABLE_TIE_EFFECT, stacking_test, threshold_at_fap
from estlimits.limits.exact import BinMeans
from estlimits.limits.pools import Signals, batch_of, chunk_sizes, noise_pool
from estlimits.limits.robbins_monro.driver import RobbinsMonro
from estlimits.limits.upper_limit import upper_limit
from estlimits.measurements import Background, Injections, ZeroLagBatch
from estlimits.parallel import ExecutorLike
from estlimits.rate_density.geometry import injection_volumes
from estlimits.significance.interface import ConsistencyTest, Decider, faps_of
from estlimits.significance.stacking.event_stacking import EventStackingTest
from estlimits.significance.stacking.region import cuts_at
from estlimits.studies.result import Study
from estlimits.studies.work import Tests, check_count, named, run_parts

KINDS = ("null", "observed", "observed, cautious ties")
# The keys above are stored. These say which rule each stands for.
KIND_LABELS = dict(zip(KINDS, ("null", "observed, cautious_ties = false", "observed"), strict=True))
RATES = (0.25, 0.5, 0.75, 1.01, 1.25, 1.5, 2.0, 4.0, 8.0, 16.0)
_SIGMAS = 3.5


@dataclass(frozen=True, eq=False)
class _Setting:
    injections: Injections
    tests: dict[str, ConsistencyTest]
    livetime: Quantity
    fap_threshold: float
    confidence: float
    energy: QuantityLike
    emission: str | None
    solver: str | RobbinsMonro
    experiments: int
    seed: np.random.SeedSequence


def coverage(
    background: Background,
    injections: Injections,
    tests: Tests,
    *,
    livetime: QuantityLike,
    rates: Sequence[float] = RATES,
    experiments: int = 4000,
    fap_threshold: float = 3e-3,
    confidence: float = 0.9,
    energy: QuantityLike = "1 Msun",
    emission: str | None = None,
    solver: str | RobbinsMonro = "robbins-monro",
    rng: Seed = None,
    executor: ExecutorLike = None,
    progress: bool = False,
) -> Study:
    """Simulated experiments at true rates of `rates` × each test's null limit.

    A null limit is stated when nothing is detected, and an observed limit always. The background
    and the injections stand for the truth, so their own errors are not tested.
    """
    check_count("experiments", experiments, 100, 1_000_000)
    if not 0 < len(rates) <= 100 or not all(0 < rate <= 100 for rate in rates):
        raise InputError(
            "`rates` are up to 100 multiples of the limit, each above 0 and within 100"
        )
    setting = _Setting(
        injections,
        named(tests),
        as_livetime(livetime),
        fap_threshold,
        confidence,
        energy,
        emission,
        solver,
        experiments,
        as_sequence(rng),
    )
    shared = (background, setting)
    limits = run_parts("limits", _null_limit, shared, list(setting.tests), executor, progress)
    items = [
        (limit["test"], limit["rate"], multiple)
        for limit in limits
        if limit["rate"]
        for multiple in rates
    ]
    rows = [
        row
        for part in run_parts("coverage", _rows, shared, items, executor, progress)
        for row in part
    ]

    verdicts, findings = {}, []
    allowed = 1 - confidence
    for name, kind in dict.fromkeys((row["test"], row["kind"]) for row in rows):
        own = [row for row in rows if (row["test"], row["kind"]) == (name, kind)]
        worst = max(own, key=lambda row: row["wrong"])
        holds = worst["wrong"] <= allowed + _SIGMAS * worst["error_if_exact"]
        verdicts[f"{name}, {kind}"] = "covers" if holds else "undercovers"
        findings.append(
            f"{name}, {KIND_LABELS[kind]}: {'covers' if holds else 'UNDERCOVERS'}; wrong in at "
            f"most {worst['wrong']:.1%} of experiments (at {worst['multiple']:g} times the null "
            f"limit), where {allowed:.1%} is allowed"
        )
        if not holds and worst["wrong_without_warning"] is not None:
            silently = max(row["wrong_without_warning"] for row in own)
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
        warnings=[
            f"{limit['test']} has no limit: {limit['reason']}"
            for limit in limits
            if not limit["rate"]
        ],
    )


def _null_limit(background: Background, setting: _Setting, name: str) -> dict[str, Any]:
    limit = upper_limit(
        background,
        setting.injections,
        livetime=setting.livetime,
        test=setting.tests[name],
        fap_threshold=setting.fap_threshold,
        confidence=setting.confidence,
        energy=setting.energy,
        emission=setting.emission,
        solver=setting.solver,
        rng=branch(setting.seed, "limit", name),
    )
    rate = None if limit.rate_density is None else float(limit.rate_density.to_value(RATE_DENSITY))
    return {"test": name, "rate": rate, "status": limit.status, "reason": limit.reason}


def _rows(
    background: Background, setting: _Setting, item: tuple[str, float, float]
) -> list[dict[str, Any]]:
    name, null_limit, multiple = item
    test, rate = setting.tests[name], null_limit * multiple
    volumes = injection_volumes(
        setting.injections, energy=setting.energy, emission=setting.emission
    )
    signals = Signals.of(setting.injections, volumes, setting.livetime)
    stacking = stacking_test(test)
    floor = background.quietest
    if stacking is not None:
        floor = float(
            background.statistic_past(int(stacking.depth(background.ratio(setting.livetime))))
        )
    signal_pool, noise = signals.pool(floor), noise_pool(background, setting.livetime, floor)
    rng = stream(setting.seed, "experiments", name, repr(multiple))

    def experiments(true_rate: float) -> list[ZeroLagBatch]:
        return [
            batch_of(
                [signal_pool.events(rng, size, true_rate), noise.events(rng, size)],
                size,
                setting.livetime,
            )
            for size in chunk_sizes(setting.experiments, true_rate * signal_pool.mean + noise.mean)
        ]

    batches = experiments(rate)
    decider = Decider(test, background, setting.livetime, [setting.fap_threshold])
    undetected = np.concatenate(
        [~decider.detects(batch.from_floor(decider.floor))[0] for batch in batches]
    )
    wrong = [undetected & (null_limit < rate)]
    unflagged = None
    if stacking is not None:
        plain, cautious = (
            _exact_limits(stacking, background, signals, batches, setting, ties)
            for ties in (False, True)
        )
        wrong += [plain < rate, cautious < rate]
        unflagged = float(np.mean((plain < rate) & (cautious <= plain * NOTABLE_TIE_EFFECT)))
    else:
        samples = (batches, experiments(rate), experiments(0.0))
        faps = [np.concatenate([faps_of(test, background, b) for b in some]) for some in samples]
        wrong += [_is_excluded(test, faps, setting.confidence, ties) for ties in (False, True)]

    # Where CLs is itself simulated, its error adds as much again.
    variance = setting.confidence * (1 - setting.confidence) / setting.experiments
    return [
        {
            "test": name,
            "kind": kind,
            "multiple": multiple,
            "true_rate_density": rate,
            "wrong": float(outcomes.mean()),
            "wrong_without_warning": unflagged if kind == "observed" else None,
            "error_if_exact": math.sqrt(
                variance * (2 if stacking is None and kind != "null" else 1)
            ),
        }
        for kind, outcomes in zip(KINDS, wrong, strict=True)
    ]


def _exact_limits(
    test: EventStackingTest,
    background: Background,
    signals: Signals,
    batches: list[ZeroLagBatch],
    setting: _Setting,
    cautious_ties: bool,
) -> Floats:
    ratio = background.ratio(setting.livetime)
    loudest = [zerolag.statistic[: test.k] for batch in batches for zerolag in batch]
    if test.uses_own_statistic(with_ties=not cautious_ties):
        cuts = np.array(
            [np.nextafter(top, np.inf) if len(top) else [background.quietest] for top in loudest]
        )
    else:
        ranks = [tuple(background.rank(top).tolist()) for top in loudest]
        counts = {
            key: test.observed_counts(np.array(key), ratio, background.count, not cautious_ties)
            for key in set(ranks)
        }
        cuts = cuts_at(np.array([counts[key] for key in ranks]), background)
    return BinMeans.between(cuts, np.arange(1, test.k + 1), background, ratio, signals).solve(
        setting.confidence, relative=True
    )


def _is_excluded(
    test: ConsistencyTest, faps: list[Floats], confidence: float, cautious_ties: bool
) -> Bools:
    """A limit lies below the true rate just when CLs there is below 1 − confidence.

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
