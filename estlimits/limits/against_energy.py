"""How each figure of a limit changes with E_GW in an expanding universe."""

import numpy as np

from estlimits._tools.arrays import Floats
from estlimits.limits.criteria import Criterion
from estlimits.limits.exact import BinMeans
from estlimits.limits.problem import Problem, Question
from estlimits.rate_density.energy_curves import EnergyCurves, EnergyScan
from estlimits.rate_density.signals import Influence, Signals


def energy_curves(problem: Problem, influence: Influence | None) -> EnergyCurves | None:
    """A solvable test is solved again at each energy. Any other follows its sensitive volume."""
    question, signals = problem.question, problem.signals
    if (scan := EnergyScan.of(signals)) is None:
        return None
    alone = [problem.alone.get(period) for period in question.search.periods]
    with np.errstate(divide="ignore", invalid="ignore"):
        fields = {
            "classical_limit": 1 / scan.in_bins(signals, np.array([question.single_event_cut])),
            "period_limits": np.transpose(
                [
                    _limits(scan, own, own.criterion, its_signals)
                    for own, its_signals in zip(question.of_period.values(), alone, strict=True)
                ]
            ),
        }
        if influence is not None:
            fields |= _of_the_limit(scan, problem, influence)
    return scan.curves(fields)


def _of_the_limit(scan: EnergyScan, problem: Problem, influence: Influence) -> dict[str, Floats]:
    question, signals = problem.question, problem.signals
    if question.solvable is None or question.criterion.region is None:
        volume, squares = (scan.total(signals, influence.exposure, power) for power in (1, 2))
        rate = expected = 1 / volume
    else:
        bins = _bins(scan, question, question.criterion, signals)
        rate = expected = bins.solve(question.method.confidence, question.criterion.relative)
        worth = bins.signal_worth(rate)
        worth /= worth.max(axis=1, keepdims=True)
        volume = np.sum(worth * bins.exposure, axis=1)
        squares = np.sum(
            worth**2 * scan.in_bins(signals, question.criterion.region.cuts, 2), axis=1
        )
        if question.observed is not None and question.expected_criteria:
            bands = np.array(
                [_limits(scan, question, c, signals) for c in question.expected_criteria]
            )
            known = np.isfinite(bands[:, 0])
            bands[known] = np.sort(bands[known], axis=0)
            expected = bands.T
    errors, effective = scan.errors(influence, volume, squares)
    return {
        "rate_density": rate,
        "expected": expected,
        "injection_error": rate * errors,
        "effective_injections": effective,
        "sensitive_distance": np.cbrt(volume),
    }


def _limits(
    scan: EnergyScan, question: Question, criterion: Criterion, signals: Signals | None
) -> Floats:
    if signals is None or criterion.region is None or not len(criterion.region.cuts):
        return np.full(len(scan.stretches), np.nan)
    bins = _bins(scan, question, criterion, signals)
    return bins.solve(question.method.confidence, criterion.relative)


def _bins(scan: EnergyScan, question: Question, criterion: Criterion, signals: Signals) -> BinMeans:
    region = criterion.region
    assert region is not None
    noise = region.noise_in_bins(question.search.background, criterion.livetime)
    return BinMeans(region.rule, noise, scan.in_bins(signals, region.cuts))
