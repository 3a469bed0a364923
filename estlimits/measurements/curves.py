"""A background's cumulative curve, thinned for a figure."""

import numpy as np

from estlimits._tools.arrays import Floats
from estlimits.measurements.background import Background

_POINTS = 400


def cumulative_counts(background: Background, deepest_rank: int) -> tuple[Floats, Floats]:
    """Finite statistics, rising, and the number of events at or above each."""
    deepest = max(1, min(deepest_rank, background.count))
    ranks = np.unique(np.geomspace(1, deepest, _POINTS).round().astype(np.int64)) - 1
    statistic = np.unique(background.statistic_past(ranks))
    statistic = statistic[np.isfinite(statistic)]
    return statistic, background.weight_from(statistic)
