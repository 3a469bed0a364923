"""Is one waveform really several, or are campaigns of unlike data pooled as one?"""

import math

import numpy as np

from estlimits._tools.arrays import Floats, Ints
from estlimits.doubts import Doubt
from estlimits.measurements import Injections

_NEIGHBOURS = 20
_FEWEST_IN_A_GROUP = 10
# The standard deviation of ln amplitude. Two groups this far apart differ twofold in volume.
_NOTABLE_SPREAD = 0.12
_SIGMAS = 6


def check_groups(injections: Injections, group: Ints, groups_are: str, advice: str) -> list[Doubt]:
    """`group` numbers each injection's file, or its value in a column, as `groups_are` says."""
    found = np.isfinite(injections.statistic)
    found &= injections.statistic > injections.statistic[found].min(initial=np.inf)
    found &= np.bincount(group, found)[group] >= _FEWEST_IN_A_GROUP
    group = np.unique(group[found], return_inverse=True)[1]
    statistic, loudness = injections.statistic[found], injections.log_loudness[found]
    if group.max(initial=0) == 0:
        return []
    # A mixture of frequencies is meant, if each injection was given its own.
    if injections.frequencies is not None:
        log_frequency = np.log(injections.frequencies[found])
        if _group_effect(log_frequency, np.zeros(len(group)), group)[1] > _SIGMAS:
            return []
    # Groups that merely hold different amplitudes agree on the statistic at any one amplitude.
    order_of_statistic = np.searchsorted(np.sort(statistic), statistic).astype(np.float64)
    if _group_effect(order_of_statistic, loudness, group)[1] < _SIGMAS:
        return []
    spread = _group_effect(loudness, statistic, group)[0]
    if spread < _NOTABLE_SPREAD:
        return []
    return [
        Doubt(
            "pooled-injections",
            f"the {groups_are} are pooled as one waveform, but the search is far more sensitive "
            f"to some than to others (they scatter by a factor {math.exp(spread):.2f} in "
            f"amplitude), so the limit is too tight for some and too loose for others. {advice}",
            "either",
        )
    ]


def _group_effect(values: Floats, held_fixed: Floats, group: Ints) -> tuple[float, float]:
    """The scatter of `values` between groups, among neighbours in `held_fixed`; and its sigmas."""
    # Equal values share a block, or a grid's blocks would follow the order of its files.
    block = np.searchsorted(np.sort(held_fixed), held_fixed) // _NEIGHBOURS
    sizes = np.bincount(block)
    residual = values - (np.bincount(block, values) / np.maximum(sizes, 1))[block]
    members = np.bincount(group)
    between = float(np.sum(np.bincount(group, residual) ** 2 / members))
    freedom = len(members) - 1
    within = (float(residual @ residual) - between) / max(len(values) - len(members), 1)
    spread = math.sqrt(max(between - freedom * within, 0) / len(values))
    return spread, math.sqrt(between / max(within, 1e-300)) - math.sqrt(freedom)
