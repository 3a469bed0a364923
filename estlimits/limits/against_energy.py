"""How each figure of a limit changes with E_GW in an expanding universe."""

import numpy as np

from estlimits._tools.arrays import Floats
from estlimits.limits.calculator import LimitCalculator, LimitTask
from estlimits.limits.criteria import Criterion
from estlimits.limits.exact import BinMeans
from estlimits.population.energy_curves import EnergyCurves, EnergyScan
from estlimits.population.weighted_injections import Contribution, WeightedInjections


def energy_curves(task: LimitTask, contribution: Contribution | None) -> EnergyCurves | None:
    """A solvable test is solved again at each energy. Any other follows its sensitive volume."""
    calculator, signals = task.calculator, task.signals
    if (scan := EnergyScan.of(signals)) is None:
        return None
    alone = [task.alone.get(period) for period in calculator.search._periods]
    with np.errstate(divide="ignore", invalid="ignore"):
        fields = {
            "classical_limit": 1 / scan.in_bins(signals, np.array([calculator.single_event_cut])),
            "period_limits": np.transpose(
                [
                    _limits(scan, one, one.criterion, its_signals)
                    for one, its_signals in zip(calculator.of_period.values(), alone, strict=True)
                ]
            ),
        }
        if contribution is not None:
            fields |= _of_the_limit(scan, task, contribution)
        if calculator.method.kind == "interval":
            fields["lower"] = fields.get("rate_density", fields["classical_limit"])
            if (lower := calculator.lower_criterion) and lower.region and len(lower.region.cuts):
                chance = calculator.method.lower_chance
                fields["lower"] = _bins(scan, calculator, lower, signals).solve(chance, False)
    return scan.curves(fields)


def _of_the_limit(
    scan: EnergyScan, task: LimitTask, contribution: Contribution
) -> dict[str, Floats]:
    calculator, signals = task.calculator, task.signals
    if calculator.solvable is None or calculator.criterion.region is None:
        volume, squares = (scan.total(signals, contribution.exposure, power) for power in (1, 2))
        rate = expected = 1 / volume
    else:
        bins = _bins(scan, calculator, calculator.criterion, signals)
        rate = expected = bins.solve(
            calculator.method.upper_confidence, calculator.criterion.relative
        )
        gradient = bins.signal_gradient(rate)
        gradient /= gradient.max(axis=1, keepdims=True)
        volume = np.sum(gradient * bins.exposure, axis=1)
        squares = np.sum(
            gradient**2 * scan.in_bins(signals, calculator.criterion.region.cuts, 2), axis=1
        )
        if calculator.method.has_bands and calculator.expected_criteria:
            bands = np.array(
                [_limits(scan, calculator, c, signals) for c in calculator.expected_criteria]
            )
            known = np.isfinite(bands[:, 0])
            bands[known] = np.sort(bands[known], axis=0)
            expected = bands.T
    errors, effective = scan.errors(contribution, volume, squares)
    return {
        "rate_density": rate,
        "expected": expected,
        "injection_error": rate * errors,
        "effective_injections": effective,
        "sensitive_distance": np.cbrt(volume),
    }


def _limits(
    scan: EnergyScan,
    calculator: LimitCalculator,
    criterion: Criterion,
    signals: WeightedInjections | None,
) -> Floats:
    if signals is None or criterion.region is None or not len(criterion.region.cuts):
        return np.full(len(scan.stretches), np.nan)
    bins = _bins(scan, calculator, criterion, signals)
    return bins.solve(calculator.method.upper_confidence, criterion.relative)


def _bins(
    scan: EnergyScan, calculator: LimitCalculator, criterion: Criterion, signals: WeightedInjections
) -> BinMeans:
    region = criterion.region
    assert region is not None
    noise = region.noise_in_bins(calculator.noise_for(criterion), criterion.livetime)
    return BinMeans(region.rule, noise, scan.in_bins(signals, region.cuts))
