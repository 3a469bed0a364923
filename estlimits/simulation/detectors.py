"""Where the detectors are, and how they respond to each direction and polarisation."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from estlimits._tools.arrays import Floats
from estlimits._tools.errors import require_choice


class Site(NamedTuple):
    """In radians. Azimuths run from north through east, and altitudes up from the horizon."""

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
    """The two unit vectors across each wave's path. Every detector shares them."""
    longitude, latitude, angle = np.broadcast_arrays(longitude, latitude, polarisation_angle)
    east, north, _ = _east_north_up(longitude, latitude)
    cosine, sine = np.cos(angle)[..., None], np.sin(angle)[..., None]
    return sine * north - cosine * east, cosine * north + sine * east


def response_of(site: Site, first: Floats, second: Floats) -> tuple[Floats, Floats]:
    """F₊ and F× for waves with these axes."""
    local = np.array(_east_north_up(site.longitude, site.latitude))
    x_arm, y_arm = (
        np.array([np.cos(tilt) * np.sin(bearing), np.cos(tilt) * np.cos(bearing), np.sin(tilt)])
        @ local
        for bearing, tilt in ((site.x_azimuth, site.x_altitude), (site.y_azimuth, site.y_altitude))
    )
    (x1, x2), (y1, y2) = ((first @ arm, second @ arm) for arm in (x_arm, y_arm))
    return (x1**2 - x2**2 - y1**2 + y2**2) / 2, x1 * x2 - y1 * y2


def _east_north_up(longitude: ArrayLike, latitude: ArrayLike) -> tuple[Floats, Floats, Floats]:
    cos_lon, sin_lon = np.cos(longitude), np.sin(longitude)
    cos_lat, sin_lat = np.cos(latitude), np.sin(latitude)
    return (
        np.stack([-sin_lon, cos_lon, np.zeros_like(cos_lon)], axis=-1),
        np.stack([-sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat], axis=-1),
        np.stack([cos_lat * cos_lon, cos_lat * sin_lon, sin_lat], axis=-1),
    )
