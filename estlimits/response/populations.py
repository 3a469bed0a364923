"""Populations of sources, and how many of each arrive from each point of a response's axis."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from estlimits._tools.arrays import Floats
from estlimits._tools.errors import InputError
from estlimits.cosmology import Expansion
from estlimits.response.record import STEP

MADAU_DICKINSON = "madau-dickinson"
# Its words in a description. The methods paragraph puts a citation after them.
STAR_FORMATION = "the star formation of Madau and Dickinson"
_FINE_NODES = 4000
# A log-normal is followed this many widths past the energies that dominate its volume.
_WIDTHS = 6
# In solar masses. Far past these, the volume that sources fill is out of a float's range.
_LEAST_ENERGY = 1e-60
_MOST_ENERGY = 1e60
# The ends of a cosmology's table.
_LEAST_REDSHIFT = 1e-7
_MOST_REDSHIFT = 1e5


class Energies(NamedTuple):
    """A distribution of energies, as the factors √(E / M☉c²) that they put on distances.

    The logarithms of those are STEP apart from `first`, and each has its share of the sources.
    """

    first: float
    shares: Floats

    @classmethod
    def one(cls, masses: float) -> "Energies":
        """Give every source one energy, in solar masses."""
        return cls(_log_of(masses) / 2, np.ones(1))

    @classmethod
    def log_normal(cls, median: float, width: float) -> "Energies":
        """Make a log-normal distribution. `width` is the standard deviation of ln E."""
        sigmas = np.linspace(-_WIDTHS, _WIDTHS + 1.5 * width, _FINE_NODES)
        return cls._from_nodes(_log_of(median) + width * sigmas, -(sigmas**2) / 2)

    @classmethod
    def power_law(cls, index: float, low: float, high: float) -> "Energies":
        """Make a distribution whose density in E goes as E^index, from `low` to `high`."""
        start = _log_of(low)
        end = _log_of(high)
        log_energy = start + (end - start) * (np.arange(_FINE_NODES) + 0.5) / _FINE_NODES
        return cls._from_nodes(log_energy, (index + 1) * log_energy)

    @classmethod
    def _from_nodes(cls, log_energy: Floats, log_weight: Floats) -> "Energies":
        """Make a distribution from finely spaced values of ln E, and their relative weights."""
        weight = np.exp(log_weight - log_weight.max())
        first, shares = _on_axis(log_energy / 2, weight / weight.sum())
        return cls(first, shares)

    @property
    def logs(self) -> Floats:
        """The logarithm of the factor for each share."""
        return self.first + STEP * np.arange(len(self.shares))


def _log_of(masses: float) -> float:
    """Take the logarithm of an energy in solar masses, and refuse one that is out of range."""
    if not _LEAST_ENERGY <= masses <= _MOST_ENERGY:
        raise InputError(
            f"an energy must lie from {_LEAST_ENERGY:g} to {_MOST_ENERGY:g} Msun c^2, but is "
            f"{masses:.3g}"
        )
    return math.log(masses)


def _on_axis(logs: Floats, shares: Floats) -> tuple[float, Floats]:
    """Share each weight between the two nearest of points that are STEP apart.

    Return the first point, which is the least of the `logs`, and the weight at each point.
    """
    first = float(logs.min())
    upper_share, lower_point = np.modf((logs - first) / STEP)
    points = np.append(lower_point, lower_point + 1).astype(np.int64)
    weights = np.append(shares * (1 - upper_share), shares * upper_share)
    return first, np.bincount(points, weights).astype(float)


class Distances(NamedTuple):
    """Rising luminosity distances in Mpc, each with its share of the sources.

    If they `are_continuous`, the shares are those within each distance.
    """

    megaparsecs: Floats
    shares: Floats
    are_continuous: bool

    @classmethod
    def one(cls, megaparsecs: float) -> "Distances":
        """Put every source at one distance."""
        return cls(np.array([megaparsecs]), np.ones(1), are_continuous=False)


@dataclass(frozen=True)
class SourceWords:
    """The clauses that describe a population's sources. Those that do not apply are empty.

    With `follows_star_formation`, the `evolution` ends in `STAR_FORMATION`.
    """

    place: str = ""
    evolution: str = ""
    horizon: str = ""
    energy: str = ""
    follows_star_formation: bool = False

    def __str__(self) -> str:
        clauses = (self.place, self.evolution, self.horizon, self.energy)
        return ", ".join(clause for clause in clauses if clause)


@dataclass(frozen=True, kw_only=True, eq=False)
class Population:
    """Sources that are uniform in volume, at given `distances`, or arrive by a law of `amplitudes`.

    `waveforms` gives each waveform's share; without any, each of a response's is taken in turn.
    Without `energies`, each waveform has the one that the run gave it. `words` describe it all.
    Sources that are uniform in comoving volume end at `max_redshift`.
    """

    name: str
    waveforms: Mapping[str, float]
    energies: Energies | None = None
    expansions: tuple[Expansion, Expansion] | None = None
    evolution: float | str | None = None
    max_redshift: float = 20.0
    distances: Distances | None = None
    amplitudes: Callable[[Floats], Floats] | None = None
    words: SourceWords = field(default_factory=SourceWords)

    def mixtures(self, names: Iterable[str]) -> list[Mapping[str, float]]:
        """List the shares of waveforms to find limits for: its own, or each of these alone."""
        if self.waveforms:
            return [self.waveforms]
        return [{name: 1.0} for name in names]

    @property
    def is_uniform(self) -> bool:
        """Whether the sources fill space, so that their limit is a rate density."""
        return self.distances is None and self.amplitudes is None


@dataclass(frozen=True, eq=False)
class Arrivals:
    """How one population looks on one campaign's axis."""

    population: Population
    in_distance: bool
    hrss_at_1_mpc: float | None
    usual_energy: float

    @cached_property
    def energies(self) -> Energies:
        """The sources' energies. Where energy plays no part, it is the axis's one solar mass."""
        if self.in_distance or self.population.amplitudes is not None:
            return Energies.one(1.0)
        if self.population.energies is None:
            return Energies.one(self.usual_energy)
        return self.population.energies

    @property
    def expansion(self) -> Expansion | None:
        """How the universe expands, for this kind of campaign; None in Euclidean space."""
        if self.population.expansions is None:
            return None
        for_hrss, for_distance = self.population.expansions
        return for_distance if self.in_distance else for_hrss

    def density(self, start: float, count: int) -> Floats:
        """Count the sources a year for each unit of ln distance, at unit rate.

        It is given at `count` points that are STEP apart, from ln(distance / Mpc) = `start`.
        """
        first, shares = self.energies
        logs = start + first + STEP * np.arange(count + len(shares) - 1)
        return np.correlate(self._per_log_distance(np.exp(logs)), shares)

    @cached_property
    def points(self) -> tuple[Floats, Floats]:
        """Where the sources lie on the axis, as ln(distance / Mpc), and their shares."""
        assert self.population.distances is not None
        megaparsecs, shares, are_continuous = self.population.distances
        if are_continuous:
            start = math.log(megaparsecs[megaparsecs > 0][0]) - 10
            edges = np.arange(start, math.log(megaparsecs[-1]) + STEP, STEP)
            shares = np.diff(np.interp(np.exp(edges), megaparsecs, shares), prepend=0.0)
            megaparsecs = np.exp(edges - STEP / 2)
        logs = np.log(self._euclidean(megaparsecs))
        energies = self.energies
        if len(energies.shares) == 1:
            return logs - energies.first, shares
        start, shares = _on_axis(logs, shares)
        shares = np.convolve(shares, energies.shares[::-1])
        logs = start - energies.logs[-1] + STEP * np.arange(len(shares))
        return logs, shares

    @cached_property
    def endless(self) -> "Arrivals":
        """The arrivals if the sources went on as far as the cosmology is known."""
        return replace(self, population=replace(self.population, max_redshift=_MOST_REDSHIFT))

    @cached_property
    def _horizon(self) -> float:
        """The Euclidean distance of `max_redshift`, in Gpc."""
        assert self.expansion is not None
        redshift = np.clip([self.population.max_redshift], _LEAST_REDSHIFT, _MOST_REDSHIFT)
        distances = self.expansion.distance_at(redshift)[0]
        return float(distances[0])

    def _euclidean(self, megaparsecs: Floats) -> Floats:
        """Turn luminosity distances into those at which Euclidean sources would be as loud."""
        if self.expansion is None:
            return megaparsecs
        return 1e3 * self.expansion.euclidean_distances(megaparsecs / 1e3)

    def _per_log_distance(self, megaparsecs: Floats) -> Floats:
        """Count the sources a year for each unit of ln distance, at these Euclidean distances."""
        population = self.population
        expansion = self.expansion
        if population.amplitudes is not None:
            assert self.hrss_at_1_mpc is not None
            return _sources_by_law(population.amplitudes, self.hrss_at_1_mpc / megaparsecs)
        if population.distances is not None:
            edges = np.append(megaparsecs, megaparsecs[-1] * math.exp(STEP)) * math.exp(-STEP / 2)
            if expansion is not None:
                edges = 1e3 * expansion.luminosity_distance(edges / 1e3)
            within = np.interp(edges, population.distances.megaparsecs, population.distances.shares)
            return np.diff(within) / STEP
        gigaparsecs = megaparsecs / 1e3
        if expansion is None:
            return 4 * math.pi * gigaparsecs**3
        # Each point stands for a shell that is STEP wide, and the last shell is only partly filled.
        filled = np.clip(np.log(self._horizon / gigaparsecs) / STEP + 0.5, 0, 1)
        gigaparsecs = np.minimum(gigaparsecs, self._horizon)
        shells = filled * 4 * math.pi * gigaparsecs**3 * expansion.volume_factor(gigaparsecs)
        if population.evolution is None:
            return shells
        return shells * _evolved(population.evolution, expansion.redshift(gigaparsecs))


def _evolved(evolution: float | str, redshift: Floats) -> Floats:
    """Give the rate at each redshift, as a multiple of today's."""
    if not isinstance(evolution, str):
        return (1 + redshift) ** evolution
    # Madau and Dickinson (2014), equation 15.
    return (1 + redshift) ** 2.7 * (1 + 2.9**-5.6) / (1 + ((1 + redshift) / 2.9) ** 5.6)


def _sources_by_law(law: Callable[[Floats], Floats], hrss: Floats) -> Floats:
    """Evaluate a user's law of amplitudes, and check what it gives."""
    sources = np.asarray(law(hrss), dtype=np.float64)
    if sources.shape != hrss.shape or not np.all(np.isfinite(sources) & (sources >= 0)):
        raise InputError(
            "`amplitudes` must give a finite number, not below 0, for each h_rss of an array"
        )
    return sources
