"""The detectors: where they are, how they respond to each direction, and their noise curves."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from estlimits._tools.arrays import Floats, frozen_floats
from estlimits._tools.errors import InputError, require_choice

# A smooth reading of LIGO's open data around GW150914: Hz, and 1e-24 Hz^-1/2.
_O1_FREQUENCIES = (20, 25, 30, 40, 50, 70, 100, 150, 200, 300, 400, 550, 700, 850, 1200, 1600)
_O1_ASD = (240, 100, 47, 22, 15, 13, 8.7, 8.0, 8.0, 9.0, 9.5, 11, 13, 15.5, 20, 25)
_PLAUSIBLE_BEST_ASD = (1e-28, 1e-15)


class Site(NamedTuple):
    """A detector's place on Earth, and the directions of its arms, in radians.

    Azimuths run from north through east, and altitudes up from the horizon.
    """

    longitude: float
    latitude: float
    x_azimuth: float
    x_altitude: float
    y_azimuth: float
    y_altitude: float


# The surveyed values that LALSuite publishes.
SITES = {
    "H1": Site(-2.08405676917, 0.81079526383, 5.65487719, -6.195e-4, 4.0840807, 1.25e-5),
    "L1": Site(-1.58430937078, 0.53342313506, 4.40317774, -3.121e-4, 2.83238149, -6.107e-4),
    "V1": Site(0.18333805213, 0.76151183984, 0.339162856, 0.0, 5.05155182, 0.0),
    "K1": Site(2.396441015, 0.6355068497, 1.05411303, 3.1414e-3, -0.516679823, -3.627e-3),
}


def antenna_patterns(
    detector: str, longitude: ArrayLike, latitude: ArrayLike, polarisation_angle: ArrayLike
) -> tuple[Floats, Floats]:
    """Find how strongly a detector responds to each polarisation from a direction.

    Parameters
    ----------
    detector : {"H1", "L1", "V1", "K1"}
        LIGO Hanford, LIGO Livingston, Virgo or KAGRA.
    longitude, latitude : array_like
        The place on Earth where the source is overhead, in radians. The longitude is the right
        ascension minus Greenwich mean sidereal time, and the latitude is the declination.
    polarisation_angle : array_like
        The rotation of the wave's axes about the line of sight, in radians.

    Returns
    -------
    plus, cross : ndarray
        The responses F₊ and F×, each from −1 to 1.

    Examples
    --------
    A source straight above Hanford gets the full response there.

    >>> plus, cross = el.simulation.antenna_patterns("H1", -2.084, 0.811, 0.0)
    >>> print(f"{plus**2 + cross**2:.2f}")
    1.00
    """
    require_choice("detector", detector, SITES)
    return response_of(SITES[detector], *wave_axes(longitude, latitude, polarisation_angle))


def wave_axes(
    longitude: ArrayLike, latitude: ArrayLike, polarisation_angle: ArrayLike
) -> tuple[Floats, Floats]:
    """Return the two unit vectors across each wave's path. Every detector shares them."""
    longitude, latitude, angle = np.broadcast_arrays(longitude, latitude, polarisation_angle)
    east, north, _ = _east_north_up(longitude, latitude)
    cosine = np.cos(angle)[..., None]
    sine = np.sin(angle)[..., None]
    return sine * north - cosine * east, cosine * north + sine * east


def response_of(site: Site, first: Floats, second: Floats) -> tuple[Floats, Floats]:
    """Find a detector's responses F₊ and F× to waves with these two axes."""
    x_arm = _arm(site, site.x_azimuth, site.x_altitude)
    y_arm = _arm(site, site.y_azimuth, site.y_altitude)
    x1 = first @ x_arm
    x2 = second @ x_arm
    y1 = first @ y_arm
    y2 = second @ y_arm
    plus = (x1**2 - x2**2 - y1**2 + y2**2) / 2
    cross = x1 * x2 - y1 * y2
    return plus, cross


def _arm(site: Site, azimuth: float, altitude: float) -> Floats:
    """Return the unit vector along an arm, in coordinates that are fixed to the Earth."""
    east = np.cos(altitude) * np.sin(azimuth)
    north = np.cos(altitude) * np.cos(azimuth)
    up = np.sin(altitude)
    return np.array([east, north, up]) @ np.array(_east_north_up(site.longitude, site.latitude))


def _east_north_up(longitude: ArrayLike, latitude: ArrayLike) -> tuple[Floats, Floats, Floats]:
    """Find the three local unit vectors at a place, in coordinates that are fixed to the Earth."""
    cos_lon, sin_lon = np.cos(longitude), np.sin(longitude)
    cos_lat, sin_lat = np.cos(latitude), np.sin(latitude)
    return (
        np.stack([-sin_lon, cos_lon, np.zeros_like(cos_lon)], axis=-1),
        np.stack([-sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat], axis=-1),
        np.stack([cos_lat * cos_lon, cos_lat * sin_lon, sin_lat], axis=-1),
    )


class NoiseCurve:
    """A detector's noise at each frequency, as an amplitude spectral density (ASD).

    Call it with frequencies in Hz to get the ASD there, interpolated on logarithmic axes. Outside
    the given frequencies the ASD is infinite, so the detector sees nothing.

    Parameters
    ----------
    frequencies : array_like
        Rising frequencies, in Hz.
    asd : array_like
        The ASD at each, in Hz^-1/2. Values of 0 or infinity are left out.

    Examples
    --------
    >>> curve = el.simulation.NoiseCurve([10, 1000], [1e-22, 1e-24])
    >>> print(f"{curve(100):.0e}", curve(2000))
    1e-23 inf
    """

    def __init__(self, frequencies: ArrayLike, asd: ArrayLike) -> None:
        frequencies = frozen_floats(frequencies, "frequencies")
        asd = frozen_floats(asd, "an ASD")
        if len(frequencies) != len(asd):
            raise InputError(f"there are {len(frequencies)} frequencies but {len(asd)} ASD values")
        # Estimated curves often start at 0 Hz, and mark unusable bands with 0 or infinity.
        usable = (frequencies != 0) & (asd != 0) & (asd != np.inf)
        frequencies = frequencies[usable]
        asd = asd[usable]
        is_positive = np.all(asd > 0) and np.all(frequencies > 0)
        if len(asd) < 2 or not is_positive or not np.all(np.diff(frequencies) > 0):
            raise InputError(
                "a noise curve needs positive values at two or more rising frequencies"
            )
        best = asd.min()
        if best < _PLAUSIBLE_BEST_ASD[0]:
            raise InputError(
                f"the curve falls to {best:.2g}, so it is a PSD and not an ASD: take "
                "its square root"
            )
        if best > _PLAUSIBLE_BEST_ASD[1]:
            raise InputError(
                f"the curve's best value, {best:.2g}, is far too large for an ASD in Hz^-1/2"
            )
        self._log_frequencies = np.log(frequencies)
        self._log_asd = np.log(asd)
        self.band = float(frequencies[0]), float(frequencies[-1])

    @classmethod
    def o1(cls) -> "NoiseCurve":
        """Give a smooth curve like Advanced LIGO's in its first observing run.

        Returns
        -------
        NoiseCurve

        Examples
        --------
        >>> el.simulation.NoiseCurve.o1().band
        (20.0, 1600.0)
        """
        return cls(_O1_FREQUENCIES, np.array(_O1_ASD) * 1e-24)

    def __call__(self, frequencies: ArrayLike) -> Floats:
        """Return the ASD, interpolated in log-log; infinite outside the band."""
        log_frequencies = np.log(np.maximum(frequencies, 1e-300))
        log_asd = np.interp(
            log_frequencies, self._log_frequencies, self._log_asd, left=np.inf, right=np.inf
        )
        return np.exp(log_asd)
