"""From amplitude to distance, volume and rate density, in Euclidean space."""

import math
from functools import lru_cache

import astropy.units as u
import numpy as np
from astropy.constants import G, c
from astropy.units import Quantity
from numpy.typing import ArrayLike

from estlimits._tools.arrays import Floats, Ints
from estlimits._tools.errors import InputError, require_choice, require_type
from estlimits._tools.units import (
    QuantityLike,
    as_energy,
    as_frequency,
    as_livetime,
    as_rate_density,
    from_text,
)
from estlimits.measurements import Injections
from estlimits.measurements.injections import EMISSION_FACTORS, HRSS_UNIT
from estlimits.population.grids import Grid


def hrss_to_distance(
    hrss: ArrayLike,
    frequency: QuantityLike,
    *,
    energy: QuantityLike = "1 Msun",
    emission: str = "isotropic",
) -> Quantity:
    """Find the distance at which a source has a given amplitude, in Euclidean space.

    Parameters
    ----------
    hrss : array_like
        The root-sum-square strain, in Hz^-1/2.
    frequency : Quantity or str
        The frequency near which the source radiates.
    energy : Quantity or str, default "1 Msun"
        The energy that the source radiates. A mass stands for that mass times c².
    emission : {"isotropic", "linear", "circular"}, default "isotropic"
        What h_rss means, as for `Injections.from_hrss`.

    Returns
    -------
    Quantity
        The distance, in Mpc.

    Examples
    --------
    >>> print(f"{el.hrss_to_distance(1e-22, '153 Hz'):.0f}")
    449 Mpc
    """
    amplitude = Quantity(from_text(hrss), HRSS_UNIT, dtype=np.float64).value
    if not np.all(amplitude > 0):
        raise InputError("h_rss must be positive")
    return _distance_times_hrss(frequency, energy, emission) / amplitude * u.Mpc


def distance_to_hrss(
    distance: QuantityLike,
    frequency: QuantityLike,
    *,
    energy: QuantityLike = "1 Msun",
    emission: str = "isotropic",
) -> Floats:
    """Find the amplitude of a source at a given distance, in Euclidean space.

    Parameters
    ----------
    distance : Quantity or str
        One distance, or an array of them.
    frequency, energy, emission
        These are as for `hrss_to_distance`.

    Returns
    -------
    ndarray or float
        The root-sum-square strain h_rss, in Hz^-1/2.

    Examples
    --------
    >>> print(f"{el.distance_to_hrss('10 kpc', '153 Hz', energy='1e-8 Msun'):.2g}")
    4.5e-22
    """
    distance = from_text(distance)
    if not isinstance(distance, Quantity) or not distance.unit.is_equivalent(u.m):
        raise InputError("a distance needs a unit of length")
    if not np.all(distance.value > 0):
        raise InputError("a distance must be positive")
    megaparsecs = distance.astype(np.float64).to_value(u.Mpc)
    return _distance_times_hrss(frequency, energy, emission) / megaparsecs


def expected_count(
    rate_density: QuantityLike,
    hrss: ArrayLike,
    frequency: QuantityLike,
    *,
    livetime: QuantityLike,
    energy: QuantityLike = "1 Msun",
    emission: str = "isotropic",
) -> Floats:
    """Find the mean number of bursts that arrive above an amplitude, in Euclidean space.

    Parameters
    ----------
    rate_density : Quantity or str
        The number of sources per volume and time, such as "5 Gpc-3 yr-1".
    hrss : array_like
        The amplitude that a burst must exceed, in Hz^-1/2.
    livetime : Quantity or str
        How much time is observed.
    frequency, energy, emission
        These are as for `hrss_to_distance`.

    Returns
    -------
    ndarray or float
        The mean number above each amplitude, whether a search finds them or not.

    Examples
    --------
    >>> print(f"{el.expected_count('5 Gpc-3 yr-1', 1e-22, '153 Hz', livetime='1 yr'):.2f}")
    1.89
    """
    distance = hrss_to_distance(hrss, frequency, energy=energy, emission=emission)
    count = as_rate_density(rate_density) * sphere_volume(distance) * as_livetime(livetime)
    return count.to_value(u.dimensionless_unscaled)


def energy_scaling(old: QuantityLike, new: QuantityLike) -> float:
    """Find the factor on a rate-density limit when E_GW goes from `old` to `new`."""
    return float(as_energy(old) / as_energy(new)) ** 1.5


def sphere_volume(radius: Quantity) -> Quantity:
    return 4 / 3 * math.pi * radius**3


def sphere_radius(volume: Quantity) -> Quantity:
    return np.cbrt(volume * 3 / (4 * math.pi)).to(u.Mpc)


def injection_distances(
    injections: Injections, energy: QuantityLike, emission: str | None
) -> tuple[Floats, float, float]:
    """Find each injection's distance, then the nearest and farthest of the range; all in Gpc.

    Where the range's distances differ with a source's frequency or mass, each is the radius of
    the population's mean sphere.
    """
    require_type("Injections", injections, Injections)
    low, high = injections.range
    # Where sources differ in mass or frequency, this is each one's distance over the campaign's.
    stretch = None
    if injections.frequency is None:
        distance = injections.amplitude / 1e3
        nearest = low / 1e3
        farthest = high / 1e3
        if injections.chirp_distance is not None:
            stretch = injections.amplitude / injections._drawn
    else:
        distance_times_hrss = level_distance(injections, energy, emission)
        nearest = distance_times_hrss / high
        farthest = distance_times_hrss / low if low else math.inf
        if injections.frequencies is None:
            distance = distance_times_hrss / injections.amplitude
        else:
            stretch = frequency_stretches(injections)
            distance = stretch * distance_times_hrss / injections.amplitude
    mean_stretch = 1.0
    if stretch is not None:
        mean_stretch = float(np.cbrt(np.average(stretch**3, weights=injections.weights)))
    return distance, mean_stretch * nearest, mean_stretch * farthest


def injection_volumes(
    injections: Injections, *, energy: QuantityLike = "1 Msun", emission: str | None = None
) -> Quantity:
    """Find the volume of Euclidean space that each injection stands for.

    Drawing injections with chances proportional to these volumes gives sources that are uniform in
    volume, however the campaign was drawn. On a grid, a found injection stands for all the volume,
    at any amplitude, that has about its statistic.

    Parameters
    ----------
    injections : Injections
        The campaign. Its weights are included in the volumes.
    energy, emission : optional
        These are as for `upper_limit`. A campaign in distance ignores them.

    Returns
    -------
    Quantity
        One volume for each injection, in Gpc³.

    Examples
    --------
    Two injections share a sphere of radius 1 Gpc.

    >>> import astropy.units as u
    >>> injections = el.Injections.from_distance(
    ...     [0.5, 0.9] * u.Gpc, [20, 9], distribution="uniform-volume", range=[0, 1] * u.Gpc)
    >>> print(el.injection_volumes(injections).round(2))
    [2.09 2.09] Gpc3
    """
    require_type("Injections", injections, Injections)
    if injections.distribution == "grid":
        names = np.zeros(len(injections)) if injections.classes is None else injections.classes
        _, class_numbers = np.unique(names, return_inverse=True)
        grid = grid_of(injections, class_numbers)
        return grid.volumes() * level_distance(injections, energy, emission) ** 3 * u.Gpc**3
    distance, _, _ = injection_distances(injections, energy, emission)
    weights = 1.0 if injections.weights is None else injections.weights
    return 4 * math.pi * distance**3 * injections._log_widths * weights * u.Gpc**3


def grid_of(injections: Injections, classes: Ints) -> Grid:
    """Make the campaign's `Grid`.

    Each injection counts as its weight, times the volume that its frequency gives it.
    """
    weights = 1.0 if injections.weights is None else injections.weights
    return Grid(injections, classes, weights * frequency_stretches(injections) ** 3)


def frequency_stretches(injections: Injections) -> Floats:
    """Find the factor by which each injection's own frequency changes its distance."""
    if injections.frequency is None or injections.frequencies is None:
        return np.ones(len(injections))
    return injections.frequency.to_value(u.Hz) / injections.frequencies


def level_distance(injections: Injections, energy: QuantityLike, emission: str | None) -> float:
    """Find the distance in Gpc of a source whose `amplitude` is 1."""
    if injections.frequency is None:
        return 1e-3
    if not emission:
        emission = injections.emission
    return _distance_times_hrss(injections.frequency, energy, emission) / 1e3


def _distance_times_hrss(frequency: QuantityLike, energy: QuantityLike, emission: str) -> float:
    """Find d × h_rss = √(G E_GW / (a π² c³ f₀²)), in Mpc Hz^-1/2. The emission sets a."""
    require_choice("emission pattern", emission, EMISSION_FACTORS)
    hertz = as_frequency(frequency).to_value(u.Hz)
    joules = as_energy(energy).to_value(u.J)
    return _distance_times_hrss_in_si(float(hertz), float(joules), emission)


# Every period of a waveform asks the same, and arithmetic on units is slow.
@lru_cache(maxsize=1024)
def _distance_times_hrss_in_si(hertz: float, joules: float, emission: str) -> float:
    flux_factor = EMISSION_FACTORS[emission] * math.pi**2 * c**3 * (hertz * u.Hz) ** 2
    return float(np.sqrt(G * (joules * u.J) / flux_factor).to_value(u.Mpc * HRSS_UNIT))
