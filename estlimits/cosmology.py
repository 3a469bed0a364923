"""An expanding universe: how much less volume and time it holds than Euclidean space.

Everywhere else, a distance is the Euclidean one that an injection implies. For a campaign in
distance that is the luminosity distance D_L. For one in h_rss it is D_L / √(1 + z), if the
frequency is the observed one and the energy is that in the source's frame.
"""

import re
from dataclasses import dataclass
from functools import cache, cached_property
from typing import TYPE_CHECKING, Any, TypeAlias

import astropy.units as u
import numpy as np
from astropy.constants import c
from numpy.typing import ArrayLike

from estlimits._tools.arrays import Floats
from estlimits._tools.errors import InputError, nearest_hint
from estlimits._tools.units import split_number

if TYPE_CHECKING:
    from scipy.interpolate import CubicSpline

EUCLIDEAN = "euclidean"
# A name, or one of astropy's FLRW cosmologies.
CosmologyLike: TypeAlias = Any
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
_REDSHIFTS = np.geomspace(1e-7, 1e5, 241)
# H_0 in km/s/Mpc, and Ω_m with the neutrinos.
_PLANCK15 = (67.74, 0.3089)
# The cosmology of LALSuite and of LVK's catalogs, which has no radiation.
_LVK_NAME = "Planck15_LAL"
_LVK = (67.9, 0.3065)
_FLAT_NAME = re.compile(r"flat\(h0=([\d.]+),om0=([\d.]+)\)")


@dataclass(frozen=True, eq=False)
class Expansion:
    """A cosmology's corrections to Euclidean distances and volumes, for one kind of campaign.

    Distances are in Gpc.
    """

    name: str
    _log_factor: "CubicSpline"
    _log_stretch: "CubicSpline"
    _log_redshift: "CubicSpline"

    @classmethod
    def tabulated(
        cls, name: str, in_distance: bool, transverse: Floats, slope: Floats, depth: Floats
    ) -> "Expansion":
        """Make the splines from a table of the cosmology.

        The arrays hold, at each redshift, the transverse comoving distance, its slope and c / H.
        """
        stretch = 1 + _REDSHIFTS
        power = 1.0 if in_distance else 0.5
        growth = slope + power * transverse / stretch
        if not np.all((growth > 0) & (transverse > 0)):
            raise InputError(f"in the cosmology {name!r}, distance does not grow with redshift")
        log_distance = np.log(transverse * stretch**power)
        factor = depth / (growth * stretch ** (1 + 3 * power))
        return cls(
            name,
            _log_factor=_spline(log_distance, np.log(factor)),
            _log_stretch=_spline(log_distance, (1 - power) * np.log(stretch)),
            _log_redshift=_spline(log_distance, np.log(_REDSHIFTS)),
        )

    def volume_factor(self, distance: ArrayLike) -> Floats:
        """Return a shell's comoving volume and source-frame time, over the Euclidean ones."""
        return _exp_of(self._log_factor, distance)

    @cached_property
    def steepest(self) -> float:
        """The largest power of distance by which `volume_factor` falls."""
        return float(-self._log_factor(self._log_factor.x, 1).min())

    def sphere_factor(self, radius: float) -> float:
        """Average `volume_factor` over all the Euclidean volume within a radius."""
        shells = (_NODES + 1) / 2
        return float(1.5 * np.sum(_WEIGHTS * shells**2 * self.volume_factor(radius * shells)))

    def luminosity_distance(self, distance: ArrayLike) -> Floats:
        """Turn Euclidean distances into luminosity distances."""
        return np.asarray(distance) * _exp_of(self._log_stretch, distance)

    def redshift(self, distance: ArrayLike) -> Floats:
        """Find the redshift at each Euclidean distance."""
        return _exp_of(self._log_redshift, distance)

    def distance_at(self, redshift: Floats) -> tuple[Floats, Floats]:
        """Return the distance at each redshift, and its derivative by the redshift."""
        inverse = _spline(np.log(_REDSHIFTS), self._log_redshift.x)
        distance = np.exp(inverse(np.log(redshift)))
        return distance, distance / redshift * inverse(np.log(redshift), 1)

    def distance_at_comoving(self, comoving: Floats) -> tuple[Floats, Floats]:
        """Give the luminosity distance at each comoving distance, and its derivative by that.

        The comoving distance is the transverse one, which in a flat universe is the only one.
        """
        log_distance = self._log_redshift.x + self._log_stretch(self._log_redshift.x)
        log_comoving = log_distance - np.log1p(_REDSHIFTS)
        if np.any(np.log(comoving) > log_comoving[-1]):
            raise InputError(f"a comoving distance of {comoving.max():g} Gpc is past the horizon")
        inverse = _spline(log_comoving, log_distance)
        distance = np.exp(inverse(np.log(comoving)))
        return distance, distance / comoving * inverse(np.log(comoving), 1)

    def euclidean_distance(self, luminosity_distance: float) -> float:
        return float(self.euclidean_distances(luminosity_distance))

    def euclidean_distances(self, luminosity_distance: ArrayLike) -> Floats:
        """Turn luminosity distances into Euclidean distances."""
        log_distance = self._log_stretch.x
        stretch = self._log_stretch(log_distance)
        inverse = _spline(log_distance + stretch, -stretch)
        return np.asarray(luminosity_distance) * _exp_of(inverse, luminosity_distance)


def cosmology_named(name: str) -> str:
    """Return a cosmology's name in its usual spelling. Refuse an unknown one."""
    tidy = "".join(name.split()).casefold()
    if tidy == EUCLIDEAN:
        return EUCLIDEAN
    if flat := _FLAT_NAME.fullmatch(tidy):
        hubble_constant, _ = split_number(flat[1])
        matter, _ = split_number(flat[2])
        return flat_cosmology(hubble_constant, matter)
    from astropy.cosmology import realizations  # slow to import

    names = [EUCLIDEAN, _LVK_NAME, *realizations.available]
    for known in names:
        if known.casefold() == tidy.replace("-", "_"):
            return str(known)
    raise InputError(f"unknown cosmology {name!r}; {nearest_hint(name, names)}")


def flat_cosmology(hubble_constant: float, matter: float) -> str:
    """Return the name of a flat universe of matter and a cosmological constant."""
    if not 10 <= hubble_constant <= 200:
        raise InputError(f"H0 is in km/s/Mpc, from 10 to 200, but is {hubble_constant:g}")
    if not 0.001 <= matter <= 1:
        raise InputError(f"Om0 is the share of matter, from 0.001 to 1, but is {matter:g}")
    return f"flat (H0 = {hubble_constant:.10g}, Om0 = {matter:.10g})"


def luminosity_expansion(cosmology: CosmologyLike) -> Expansion:
    """Return the expansion that ties redshift to luminosity distance; Planck15's if Euclidean."""
    expansions = expansions_of(cosmology)
    if expansions is None:
        return luminosity_expansion("Planck15")
    _, in_distance = expansions
    return in_distance


def expansions_of(cosmology: CosmologyLike) -> tuple[Expansion, Expansion] | None:
    """Return a cosmology's expansions for campaigns in h_rss and in distance; None if Euclidean."""
    if isinstance(cosmology, str):
        name = cosmology_named(cosmology)
        return None if name == EUCLIDEAN else _of_name(name)
    from astropy.cosmology import FLRW

    if not isinstance(cosmology, FLRW):
        raise InputError(
            f"a cosmology is a name or one of astropy's FLRW classes, not {cosmology!r:.60}"
        )
    transverse = cosmology.comoving_transverse_distance(_REDSHIFTS).to_value(u.Gpc)
    hubble = cosmology.hubble_distance.to_value(u.Gpc)
    depth = hubble * cosmology.inv_efunc(_REDSHIFTS)
    slope = depth * np.sqrt(np.maximum(1 + cosmology.Ok0 * (transverse / hubble) ** 2, 0))
    table = {"transverse": transverse, "slope": slope, "depth": depth}
    name = cosmology.name if cosmology.name else type(cosmology).__name__
    return (
        Expansion.tabulated(name, in_distance=False, **table),
        Expansion.tabulated(name, in_distance=True, **table),
    )


def rough_sphere_factor(radius: float, in_distance: bool) -> float:
    """Estimate Planck15's `sphere_factor` to 0.1% out to 10 Gpc, with no slow import."""
    log_distance, log_factor = _rough_spheres(in_distance)
    return float(np.exp(np.interp(np.log(max(radius, 1e-300)), log_distance, log_factor)))


@cache
def _rough_spheres(in_distance: bool) -> tuple[Floats, Floats]:
    """Tabulate the logs of the Euclidean distance and of the factor within it, by redshift."""
    hubble_constant, matter = _PLANCK15
    hubble = (c / (hubble_constant * u.km / u.s / u.Mpc)).to_value(u.Gpc)
    edges = np.append(0, np.geomspace(_REDSHIFTS[0], _REDSHIFTS[-1], 2000))
    middles = 1 + (edges[1:] + edges[:-1]) / 2
    comoving = np.cumsum(np.diff(edges) * hubble / np.sqrt(matter * middles**3 + 1 - matter))
    volume_time = np.cumsum(np.diff(comoving**3, prepend=0) / middles)
    power = 1.0 if in_distance else 0.5
    distance = comoving * (1 + edges[1:]) ** power
    return np.log(distance), np.log(volume_time / distance**3)


@cache
def _of_name(name: str) -> tuple[Expansion, Expansion] | None:
    """Build the expansions of a cosmology whose name is in its usual spelling."""
    from astropy.cosmology import FlatLambdaCDM, realizations

    if name in realizations.available:
        return expansions_of(getattr(realizations, name))
    flat = _FLAT_NAME.fullmatch("".join(name.split()).casefold())
    if flat:
        hubble_constant, matter = map(float, flat.groups())
    else:
        hubble_constant, matter = _LVK
    return expansions_of(FlatLambdaCDM(hubble_constant, matter, name=name))


def _spline(x: Floats, y: Floats) -> "CubicSpline":
    from scipy.interpolate import CubicSpline  # slow to import

    return CubicSpline(x, y)


def _exp_of(spline: "CubicSpline", distance: ArrayLike) -> Floats:
    """Evaluate a log-log spline at these distances.

    Nearer than the table, space is Euclidean. Beyond it, the last power law goes on.
    """
    first, last = spline.x[[0, -1]]
    log_distance = np.log(np.maximum(distance, np.exp(first)))
    beyond = np.maximum(log_distance - last, 0)
    return np.exp(spline(log_distance - beyond) + beyond * spline(last, 1))
