"""The limits that readers set beside ours: the classical one, and each period's alone."""

import math

import numpy as np

from estlimits._tools.arrays import Floats
from estlimits.limits.exact import exact_limit
from estlimits.limits.problem import Problem


def classical_limit(problem: Problem) -> float | None:
    """−ln(1 − confidence) / VT, with the volume in which one event alone is a detection."""
    question = problem.question
    volume_time = float(problem.signals.exposure_from(np.array(question.single_event_cut)))
    return -math.log1p(-question.method.confidence) / volume_time if volume_time else None


def period_limits(problem: Problem) -> Floats | None:
    """The exact limit of each period as a search of its own; NaN where there is none."""
    if not problem.alone or problem.question.solvable is None:
        return None
    limits = np.full(len(problem.question.search.periods), np.nan)
    for index, period in enumerate(problem.question.search.periods):
        if period in problem.alone:
            question = problem.question.of_period[period]
            limits[index] = exact_limit(
                question.search.background,
                problem.alone[period],
                question.criterion,
                question.method.confidence,
            )
    return np.where((limits > 0) & np.isfinite(limits), limits, np.nan)
