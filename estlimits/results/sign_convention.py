"""With louder = "lower", the work is done on minus the statistic. Results show the user's own."""

from dataclasses import replace
from typing import Any, TypeVar

from estlimits.results.records import Results, TestResult, WaveformSummary
from estlimits.significance.protocols import Significance

_Round = TypeVar("_Round", bound=Significance)


def with_users_sign(results: Results) -> Results:
    """Negate the statistics in a run's limits, sensitivities, tests and curves."""
    curves = results.curves
    if curves is not None:
        curves = replace(curves, statistic=_minus(curves.statistic), zerolag=_minus(curves.zerolag))
    return replace(
        results,
        limits=[replace(limit, thresholds=_minus(limit.thresholds)) for limit in results.limits],
        waveforms=[_negated_summary(summary) for summary in results.waveforms],
        tests=[with_users_sign_in_test(test) for test in results.tests],
        curves=curves,
    )


def with_users_sign_in_test(test: TestResult) -> TestResult:
    """Negate the statistics in a test's result and in its later rounds."""
    rounds = tuple(_negated_round(later) for later in test.rounds)
    return replace(_negated_round(test), rounds=rounds)


def _negated_round(result: _Round) -> _Round:
    return replace(result, thresholds=_minus(result.thresholds), events=_minus(result.events))


def _negated_summary(summary: WaveformSummary) -> WaveformSummary:
    sensitivity = summary.sensitivity
    if sensitivity is None or sensitivity.threshold is None:
        return summary
    return replace(summary, sensitivity=replace(sensitivity, threshold=-sensitivity.threshold))


def _minus(values: tuple[float | None, ...] | None) -> Any:
    """Negate each value. None stays None, for the whole or for one of them."""
    if values is None:
        return None
    return tuple(None if value is None else -value for value in values)
