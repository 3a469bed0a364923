"""The observed limit that noise alone would give: its median, and its 1σ and 2σ bands."""

import math
from dataclasses import replace

import numpy as np

from estlimits._tools.arrays import Floats
from estlimits._tools.seeds import stream
from estlimits.limits.criteria import Criterion
from estlimits.limits.expected_criteria import simulated_quantiles
from estlimits.limits.problem import Problem
from estlimits.limits.result import NoLimit
from estlimits.limits.robbins_monro.driver import find_root

_BAND_TOLERANCE = 0.02


def expected_limits(problem: Problem) -> Floats:
    """The five limits, rising; NaN where there is none."""
    question = problem.question
    criteria = question.expected_criteria or simulated_quantiles(
        question.search, question.method, stream(problem.work.seed, "expected")
    )
    limits = np.array([_limit(problem, criterion) for criterion in criteria])
    known = np.isfinite(limits)
    # A threshold that drops out can make neighbouring limits change places by a little.
    limits[known] = np.sort(limits[known])
    return np.where(known, limits, np.nan)


def _limit(problem: Problem, criterion: Criterion) -> float:
    if criterion.region is not None:
        return problem.exact_limit(criterion)
    experiment, method = problem.experiment_for(criterion), problem.question.method
    if experiment.signal_pool.mean == 0:
        return math.inf
    tolerance = max(method.robbins_monro.tolerance, _BAND_TOLERANCE)
    settings = replace(method.robbins_monro, tolerance=tolerance, schedule="averaged")
    walk = problem.start_walk(experiment, f"band at {criterion.fap_threshold!r}")
    try:
        return find_root(walk, settings, method.confidence).rate
    except NoLimit:
        return math.inf
