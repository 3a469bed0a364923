"""Checks that the targets' inputs belong together."""

from collections.abc import Sequence

import numpy as np

from estlimits.doubts import Doubt
from estlimits.targeted.reach import Reach
from estlimits.targeted.target import Target

# The quietest trials show how near to their cut the events of noise lie.
_QUIETEST_TRIALS = 10
_MANY_INJECTIONS = 0.02
_MOST_NAMED = 5


def check_targets(targets: Sequence[Target]) -> list[Doubt]:
    """Check for a missing off-source, for uneven cuts, and for windows that overlap."""
    doubts = []
    is_usual = np.median([len(target.offsource) for target in targets]) >= _QUIETEST_TRIALS
    lacking = [
        target.name
        for target in targets
        if not len(target.offsource) and (is_usual or target._statistic is not None)
    ]
    if lacking:
        message = (
            f"the off-source of {named(lacking)} has no events, so any on-source event has the "
            "smallest p-value there is. If its rows are missing, the FAP is too small and the "
            "limits too tight"
        )
        doubts.append(Doubt("zerolag-count", message, "tighter"))
    too_quiet = [target.name for target in targets if _has_quieter_events(target)]
    if too_quiet:
        message = (
            f"for {named(too_quiet)}, the on-source event or many injections lie well below every "
            "off-source event. If the off-source was saved above a higher cut, p-values are too "
            "small and limits too tight; give that cut as `threshold`"
        )
        doubts.append(Doubt("uneven-cuts", message, "tighter"))
    overlapping = _overlapping(targets)
    if overlapping:
        message = (
            f"the windows of {named(overlapping)} overlap. The FAP and the limits presume that "
            "targets are independent, so they may claim too much; keep one target of each group"
        )
        doubts.append(Doubt("overlapping-periods", message, "tighter"))
    return doubts


def check_reaches(reaches: Sequence[Reach]) -> list[Doubt]:
    """Check that one waveform's injections include some that are missed."""
    all_found = []
    for reach in reaches:
        shares = reach.of_analysed_time.shares[-1]
        if np.any(shares > 0) and np.nanmin(shares) > 0.5:
            all_found.append(reach.target.name)
    if not all_found:
        return []
    name = reaches[0].waveform.name
    message = (
        f"for {named(all_found)}, most injections are found even at the farthest "
        "distances. If the missed ones are not listed, or have a statistic such as 0 and there is "
        "no `threshold`, the limits are too tight"
    )
    return [Doubt("missed-not-listed", message, "tighter")._at(name)]


def named(names: Sequence[str]) -> str:
    """Name a few targets, and count any others."""
    listed = ", ".join(map(repr, names[:_MOST_NAMED]))
    if len(names) > _MOST_NAMED:
        listed += f" and {len(names) - _MOST_NAMED:,} more"
    return f"target {listed}" if len(names) == 1 else f"targets {listed}"


def _has_quieter_events(target: Target) -> bool:
    """Tell whether the on-source or the injections seem to go below the off-source's cut."""
    if target.threshold is not None or len(target.offsource) == target.trials:
        return False
    quietest = target.offsource[-_QUIETEST_TRIALS:]
    if not len(quietest):
        return False
    well_below = quietest[-1] - np.ptp(quietest)
    if len(quietest) == _QUIETEST_TRIALS:
        # Where statistics are rounded, the quietest trials may all be equal.
        well_below = min(well_below, quietest[-1] - np.ptp(target.offsource) / 100)
        for injections in target.injections.values():
            found = injections.statistic[~np.isnan(injections.statistic)]
            if np.count_nonzero(found < well_below) > _MANY_INJECTIONS * len(found):
                return True
    return target._statistic is not None and target._statistic < well_below


def _overlapping(targets: Sequence[Target]) -> list[str]:
    """Name the targets whose windows share some time with another's."""
    windows = []
    for target in targets:
        if target.time is not None:
            half = 0 if target.window is None else target.window.value / 2
            windows.append((target.time - half, target.time + half, target.name))
    names = []
    latest_end = -np.inf
    latest_name = ""
    for start, end, name in sorted(windows):
        if start < latest_end or end == latest_end:
            names += [latest_name, name]
        if end > latest_end:
            latest_end = end
            latest_name = name
    return list(dict.fromkeys(names))
