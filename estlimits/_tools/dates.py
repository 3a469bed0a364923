"""The calendar date of a GPS time."""

import time

import erfa

from estlimits._tools.segments import FIRST_GPS, UNIX_TIME_OF_GPS_ZERO

_JULIAN_DATE_OF_GPS_ZERO = 2_444_244.5
_TAI_MINUS_GPS = 19
_DAY = 86_400


def utc_of(gps: float) -> str | None:
    """Write a GPS time as UTC, in ISO 8601 to the millisecond.

    Give None for a number that is no detector's GPS time: one before 1999, or in the future.
    """
    if not FIRST_GPS < gps <= time.time() - UNIX_TIME_OF_GPS_ZERO:
        return None
    days, seconds = divmod(gps + _TAI_MINUS_GPS, _DAY)
    # ERFA carries its own leap seconds, where astropy's Time may try to download them.
    *utc, _ = erfa.ufunc.taiutc(_JULIAN_DATE_OF_GPS_ZERO + days, seconds / _DAY)
    year, month, day, clock, _ = erfa.ufunc.d2dtf(b"UTC", 3, *utc)
    hour, minute, second, millisecond = clock.item()
    return f"{year}-{month:02}-{day:02}T{hour:02}:{minute:02}:{second:02}.{millisecond:03}"
