"""Which values can be an h_rss, and what may have gone wrong with the others."""

import math

from estlimits._tools.arrays import Bools, Floats
from estlimits._tools.errors import InputError

# Real campaigns reach 1e-15; anything outside these is in another unit, or is not an h_rss.
_PLAUSIBLE_HRSS = (1e-32, 1e-10)


def plausible_hrss(hrss: Floats) -> Bools:
    return (hrss > _PLAUSIBLE_HRSS[0]) & (hrss < _PLAUSIBLE_HRSS[1])


def hrss_fault(value: float) -> str:
    """What is wrong with an implausible h_rss, and the likely cause."""
    if math.isnan(value):
        return "is missing; every injection needs its injected h_rss, missed ones too"
    if value < 0:
        return "is negative; is it a logarithm, or a marker for missed injections?"
    if value == 0:
        return "is zero; was it rounded when saved, or is it the recovered h_rss of a missed one?"
    if value <= _PLAUSIBLE_HRSS[0]:
        return "is far too small for an h_rss in Hz^-1/2; is it squared?"
    return "is far too large for an h_rss in Hz^-1/2; is it in units of 1e-22, or an SNR?"


def refuse_implausible_hrss(hrss: Floats) -> None:
    implausible = ~plausible_hrss(hrss)
    if implausible.any():
        index = int(implausible.argmax())
        raise InputError(f"h_rss {hrss[index]:g} at index {index} {hrss_fault(hrss[index])}")
