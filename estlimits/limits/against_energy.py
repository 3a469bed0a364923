"""How each figure of a limit changes with E_GW in an expanding universe."""

import numpy as np

from estlimits._tools.arrays import Floats
from estlimits.limits.calculator import LimitCalculator, LimitTask
from estlimits.limits.criteria import Criterion
from estlimits.limits.exact import BinMeans, median_rate
from estlimits.population.energy_curves import EnergyCurves, EnergyScan
from estlimits.population.weighted_injections import Contribution, WeightedInjections


def energy_curves(task: LimitTask, contribution: Contribution | None) -> EnergyCurves | None:
    """Find how a limit's figures change with energy. Return None if the power laws hold.

    A solvable test is solved again at each energy. Any other follows its sensitive volume.
    """
    scan = EnergyScan.of(task.signals)
    if scan is None:
        return None
    calculator = task.calculator
    with np.errstate(divide="ignore", invalid="ignore"):
        single_event_exposure = scan.in_bins(task.signals, np.array([calculator.single_event_cut]))
        period_limits = [
            _upper_limits(scan, alone, alone.criterion, task.alone.get(period))
            for period, alone in calculator.of_period.items()
        ]
        fields = {
            "classical_limit": 1 / single_event_exposure,
            "period_limits": np.transpose(period_limits),
        }
        if contribution is not None:
            fields |= _fields_of_upper_limit(scan, task, contribution)
        if calculator.method.kind == "interval":
            criterion = calculator.lower_criterion
            if criterion is not None and _has_bins(criterion):
                bins = _bins(scan, calculator, criterion, task.signals)
                fields["lower"] = bins.solve(calculator.method.lower_chance, relative=False)
            else:
                fields["lower"] = fields.get("rate_density", fields["classical_limit"])
            fields["estimate"] = _estimates(scan, task, otherwise=fields["lower"])
    return scan.curves(fields)


def _estimates(scan: EnergyScan, task: LimitTask, otherwise: Floats) -> Floats:
    """Solve for an interval's estimate at each energy. Without bins, it follows `otherwise`."""
    calculator = task.calculator
    criteria = calculator.median_criteria
    if criteria is None or not all(_has_bins(criterion) for criterion in criteria):
        return otherwise
    return median_rate(*(_bins(scan, calculator, each, task.signals) for each in criteria))


def _fields_of_upper_limit(
    scan: EnergyScan, task: LimitTask, contribution: Contribution
) -> dict[str, Floats]:
    """Find the upper limit, its bands, its injection error and its reach, at each energy."""
    calculator = task.calculator
    criterion = calculator.criterion
    signals = task.signals
    if calculator.solvable is None or criterion.region is None:
        volume = scan.total(signals, contribution.exposure)
        squares = scan.total(signals, contribution.exposure, power=2)
        rate = 1 / volume
        expected = rate
    else:
        bins = _bins(scan, calculator, criterion, signals)
        rate = bins.solve(calculator.method.upper_confidence, criterion.relative)
        gradient = bins.signal_gradient(rate)
        gradient /= gradient.max(axis=1, keepdims=True)
        volume = np.sum(gradient * bins.exposure, axis=1)
        squares_in_bins = scan.in_bins(signals, criterion.region.cuts, power=2)
        squares = np.sum(gradient**2 * squares_in_bins, axis=1)
        expected = rate
        if calculator.method.has_bands and calculator.expected_criteria:
            criteria = calculator.expected_criteria
            bands = np.array([_upper_limits(scan, calculator, band, signals) for band in criteria])
            known = np.isfinite(bands[:, 0])
            bands[known] = np.sort(bands[known], axis=0)
            expected = bands.T
    relative_error, effective_count = scan.errors(contribution, volume, squares)
    return {
        "rate_density": rate,
        "expected": expected,
        "injection_error": rate * relative_error,
        "effective_injections": effective_count,
        "sensitive_distance": np.cbrt(volume),
    }


def _upper_limits(
    scan: EnergyScan,
    calculator: LimitCalculator,
    criterion: Criterion,
    signals: WeightedInjections | None,
) -> Floats:
    """Solve for the upper limit at each energy. It is NaN if there are no signals or no bins."""
    if signals is None or not _has_bins(criterion):
        return np.full(len(scan.stretches), np.nan)
    bins = _bins(scan, calculator, criterion, signals)
    return bins.solve(calculator.method.upper_confidence, criterion.relative)


def _has_bins(criterion: Criterion) -> bool:
    return criterion.region is not None and len(criterion.region.cuts) > 0


def _bins(
    scan: EnergyScan, calculator: LimitCalculator, criterion: Criterion, signals: WeightedInjections
) -> BinMeans:
    """Add up the noise and the exposure in a criterion's bins, with a row for each energy."""
    region = criterion.region
    assert region is not None
    noise = region.noise_in_bins(calculator.noise_for(criterion), criterion.livetime)
    return BinMeans(region.rule, noise, scan.in_bins(signals, region.cuts))
