"""Do these inputs belong together, and can they carry a limit? Asked once, before any solving.

What cannot be right is refused with an InputError. What may be wrong gives a Doubt, which says
whether the limit may be too tight or too loose.
"""

from dataclasses import replace

import numpy as np

from estlimits._tools.errors import located
from estlimits.checks.draws import check_counts, check_repeated_injections, check_weights
from estlimits.checks.events import some_of
from estlimits.checks.recovery import (
    check_both_ends,
    check_rate_unit,
    check_rise,
    check_scale,
    marker_for_missed,
    refuse_marker_for_missed,
)
from estlimits.doubts import Doubt
from estlimits.measurements.campaign import BoundCampaign, BoundInjections


def check_campaign(campaign: BoundCampaign) -> list[Doubt]:
    """Check one waveform's injections in every period."""
    if len(campaign.search._periods) == 1:
        return check_injections(campaign.periods[0])
    doubts = check_periods_lacking(campaign)
    for bound in campaign.periods:
        place = f"period {bound.period!r}"
        with located(place):
            doubts += [doubt._at(place) for doubt in check_injections(bound)]
    return doubts


def check_periods_lacking(campaign: BoundCampaign) -> list[Doubt]:
    """Look for periods that have no injections of this waveform."""
    lacking = [name for name in campaign.search._periods if name not in campaign.by_period]
    if not lacking:
        return []
    message = (
        f"there are no injections of this waveform in period {some_of(list(map(repr, lacking)))}, "
        "which then adds noise and no volume, so the limit holds but is looser than it need be"
    )
    return [Doubt("period-lacks-waveform", message, "looser")]


def check_injections(bound: BoundInjections) -> list[Doubt]:
    """Check one waveform's injections in one period."""
    search = bound.search
    injections = bound.injections._as_drawn
    refuse_marker_for_missed(injections)
    # Each later check would misread a statistic that does not follow the amplitude.
    if doubts := check_rise(injections):
        return doubts

    statistic = bound.statistic
    if search._is_merged:
        is_marked_missed = injections.statistic == marker_for_missed(injections)
        statistic = np.where(is_marked_missed, np.nan, statistic)
    scaled = replace(injections, statistic=statistic)
    doubts = check_repeated_injections(injections)
    doubts += check_counts(scaled, search.background, bound.injections._chirp_hint)
    doubts += check_weights(injections)
    # An efficiency means nothing while the number injected is in doubt.
    if not doubts:
        doubts = check_both_ends(scaled, search.background, search.livetime)

    for number in np.unique(bound.part[bound.part >= 0]):
        part = search.parts[number]
        is_in_part = bound.part == number
        if part.background is not None:
            in_class = np.where(is_in_part, injections.statistic, np.nan)
            on_part = check_scale(injections, in_class, part.background, part.livetime)
        else:
            on_part = check_rate_unit(injections.statistic[is_in_part], part, "found injection")
        if part.name:
            on_part = [doubt._at(f"class {part.name!r}") for doubt in on_part]
        doubts += on_part
    return doubts
