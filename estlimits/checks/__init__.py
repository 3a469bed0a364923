"""Do these inputs belong together, and can they carry a limit? Asked once, before any solving.

What cannot be right is refused with an InputError. What may be wrong gives a Doubt, which says
whether the limit may be too tight or too loose.
"""

from astropy.units import Quantity

from estlimits.checks import amplitudes, efficiency, statistic
from estlimits.doubts import Doubt
from estlimits.measurements import Background, Injections


def check_campaign(
    injections: Injections, background: Background, livetime: Quantity
) -> list[Doubt]:
    """The doubts on one waveform's injections."""
    statistic.refuse_marker_for_missed(injections)
    # Each later check would misread a statistic that does not follow the amplitude.
    if doubts := statistic.check_rise(injections):
        return doubts
    doubts = amplitudes.check_repeats(injections) + amplitudes.check_counts(injections, background)
    # An efficiency means nothing while the number injected is in doubt.
    doubts = doubts or efficiency.check_both_ends(injections, background, livetime)
    return doubts + statistic.check_scale(injections, background, livetime)
