"""The distributions that a campaign's amplitudes or distances may be drawn from."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from estlimits._tools.arrays import Floats
from estlimits.cosmology import Expansion

_COMOVING_STEPS = 4000
# Nearer than this share of its range, a draw in comoving volume holds nothing to speak of.
_NEAREST_SHARE = 1e-5


class DrawLaw(Protocol):
    """A distribution of h_rss in Hz^-1/2, or of distance in Mpc, over a `range`."""

    @property
    def range(self) -> tuple[float, float]: ...

    def share_nearer_than(self, drawn: Floats) -> Floats:
        """Return the share of the draws that are louder than each value."""

    def log_widths(self, drawn: Floats) -> Floats:
        """Return the inverse of the density per unit of the logarithm, at each value."""


@dataclass(frozen=True)
class PowerLaw:
    """A distribution in which the share of draws nearer than d grows as d to this `power`."""

    range: tuple[float, float]
    power: float
    in_distance: bool

    def share_nearer_than(self, drawn: Floats) -> Floats:
        low, high = self.range
        power = self.power
        scaled = drawn / high if self.in_distance else low / drawn
        nearest = low / high
        if power == 0:
            return 1 - np.log(scaled) / math.log(nearest)
        return (scaled**power - nearest**power) / (1 - nearest**power)

    def log_widths(self, drawn: Floats) -> Floats:
        low, high = self.range
        power = self.power
        if power == 0:
            return np.full(len(drawn), math.log(high / low))
        if self.in_distance:
            far = high / drawn
            near = low / drawn
        else:
            far = drawn / low
            near = drawn / high
        return (far**power - near**power) / power


@dataclass(frozen=True)
class ComovingLaw:
    """Luminosity distances that are uniform in comoving volume, and perhaps in source time too."""

    range: tuple[float, float]
    expansion: Expansion
    in_source_time: bool

    def share_nearer_than(self, drawn: Floats) -> Floats:
        distances, within = self._cumulative
        return np.interp(drawn**3, distances**3, within / within[-1])

    def log_widths(self, drawn: Floats) -> Floats:
        _, within = self._cumulative
        return within[-1] / (3 * drawn**3 * self._over_euclidean(drawn))

    def _over_euclidean(self, distance: Floats) -> Floats:
        """Find the density of draws at each distance, over that in a uniform Euclidean volume."""
        factor = self.expansion.volume_factor(distance / 1e3)
        if self.in_source_time:
            return factor
        return factor * (1 + self.expansion.redshift(distance / 1e3))

    @cached_property
    def _cumulative(self) -> tuple[Floats, Floats]:
        """A grid of distances, and the unnormalised number of draws within each."""
        low, high = self.range
        edges = np.geomspace(max(low, _NEAREST_SHARE * high), high, _COMOVING_STEPS)
        shells = np.diff(edges**3) * self._over_euclidean((edges[1:] + edges[:-1]) / 2)
        return edges, np.append(0, np.cumsum(shells))


@dataclass(frozen=True)
class Mixture:
    """Several sets taken as one campaign. `shares` are those of the draws in each."""

    laws: Sequence[DrawLaw]
    shares: Sequence[float]

    @property
    def range(self) -> tuple[float, float]:
        lows, highs = zip(*(law.range for law in self.laws), strict=True)
        return min(lows), max(highs)

    def share_nearer_than(self, drawn: Floats) -> Floats:
        by_law = [law.share_nearer_than(np.clip(drawn, *law.range)) for law in self.laws]
        return np.asarray(self.shares) @ np.array(by_law)

    def log_widths(self, drawn: Floats) -> Floats:
        # A rounded value may lie just outside every range. It belongs to the nearest.
        clipped = [np.clip(drawn, *law.range) for law in self.laws]
        gaps = np.abs(np.array(clipped) - drawn)
        densities = np.array([1 / law.log_widths(drawn) for law in self.laws])
        belongs = gaps == gaps.min(axis=0)
        return 1 / (np.asarray(self.shares) @ (densities * belongs))
