"""An interval's estimate: the rate at which the observed outcome is the median one."""

import math
from dataclasses import replace

import numpy as np

from estlimits._tools.arrays import Bools, Floats
from estlimits.limits.calculator import LimitTask
from estlimits.limits.criteria import Criterion
from estlimits.limits.exact import median_rate
from estlimits.limits.result import NoLimit
from estlimits.limits.robbins_monro import find_root
from estlimits.limits.trials import Experiment

_TOLERANCE = 0.01
# These fix the chance to 0.0016. Only an estimate that is nearly 0 would take more, to no use.
_MOST_TRIALS = 100_000


class _HalfTies(Experiment):
    """An experiment in which a coin decides, for each trial, whether a tie is a detection."""

    def __init__(self, with_ties: Experiment, without_ties: Experiment) -> None:
        super().__init__(with_ties.background, with_ties.signals, with_ties.criterion)
        self.arguments = (with_ties, without_ties)
        self._with_ties = with_ties
        self._without_ties = without_ties

    def outcomes(self, rng: np.random.Generator, rate: float, trials: int) -> tuple[Bools, Floats]:
        heads = int(rng.binomial(trials, 0.5))
        shares = ((self._with_ties, heads), (self._without_ties, trials - heads))
        outcomes = [experiment.outcomes(rng, rate, size) for experiment, size in shares if size]
        detected, surplus = zip(*outcomes, strict=True)
        return np.concatenate(detected), np.concatenate(surplus)

    def chunks(self, rate: float, trials: int) -> list[int]:
        return self._with_ties.chunks(rate, trials)


def solve_estimate(task: LimitTask, has_upper_end: bool) -> float | None:
    """Find an interval's estimate, in Gpc⁻³ yr⁻¹. It is 0 if noise alone is past the median.

    There is none without an upper end, nor where only the slides show that noise may be the cause.
    """
    calculator = task.calculator
    criteria = calculator.median_criteria
    significance = calculator.by_formula
    if significance is None or not has_upper_end:
        return None
    if criteria is None:
        return 0.0 if calculator.deciding_fap(significance.fap) >= 0.5 else None

    exact = _exactly(task, *criteria)
    if exact == math.inf:
        return None
    if exact == 0 or calculator.method.solver == "exact":
        return exact
    return _by_robbins_monro(task, *criteria, exact=exact)


def _exactly(task: LimitTask, with_ties: Criterion, without_ties: Criterion) -> float | None:
    """Solve without simulation. Give None if the test has no regions."""
    means_with = task.means_for(with_ties)
    means_without = task.means_for(without_ties)
    if means_with is None or means_without is None:
        return None
    return float(median_rate(means_with, means_without))


def _by_robbins_monro(
    task: LimitTask, with_ties: Criterion, without_ties: Criterion, exact: float | None
) -> float | None:
    """Solve by simulation. Where that fails, the `exact` value stands, if there is one."""
    usual = task.calculator.method.robbins_monro
    tolerance = max(usual.tolerance, _TOLERANCE)
    settings = replace(usual, tolerance=tolerance, schedule="averaged", start=None)
    experiment = _HalfTies(task.experiment_for(with_ties), task.experiment_for(without_ties))
    iterates = task.start_iterates(experiment, "estimate")
    iterates.runner.max_trials = min(usual.max_trials, _MOST_TRIALS)
    try:
        return find_root(iterates, settings, confidence=0.5).rate
    except NoLimit as failure:
        if exact is not None:
            return exact
        if failure.status == "noise-dominated":
            return 0.0
        if iterates.runner.used >= _MOST_TRIALS:
            return iterates.steps[-1].estimate
        return None
