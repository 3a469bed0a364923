"""The limits that readers set beside ours: the classical one, and each period's alone."""

import math

import numpy as np

from estlimits._tools.arrays import Floats
from estlimits.doubts import Doubt
from estlimits.limits.exact import exact_limit
from estlimits.limits.problem import Problem

# Less than this is the play of the thresholds' steps.
_NOTABLE_LOOSENING = 1.02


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


def check_weak_period(problem: Problem, limit: float | None, alone: Floats | None) -> list[Doubt]:
    """An observed limit may be looser than a period's by chance, so only null limits are asked."""
    if limit is None or alone is None or problem.question.observed is not None:
        return []
    best = int(np.argmin(np.where(np.isnan(alone), np.inf, alone)))
    if not limit > _NOTABLE_LOOSENING * alone[best]:
        return []
    message = (
        f"period {list(problem.question.search.periods)[best]!r} alone gives a tighter limit than "
        "the whole search, as weaker periods spend false alarms and add little volume. With "
        'weights = "volume" in [limit], they spend fewer'
    )
    return [Doubt("weak-period", message, "looser")]
