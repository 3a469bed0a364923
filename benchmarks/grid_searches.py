"""Made-up searches, whose true volume above a threshold is known without any grid.

Amplitudes are in units of 1e-22. A search draws each source's strength, which is its SNR over its
amplitude, and turns the SNR into a statistic.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import estlimits as el

UNIT, FREQUENCY = 1e-22, "153 Hz"
Rng = np.random.Generator


def antenna(rng: Rng, size: int) -> np.ndarray:
    """One detector's response to a linearly polarised wave from anywhere in the sky."""
    cosine, (phi, psi) = rng.uniform(-1, 1, size), rng.uniform(0, 2 * np.pi, (2, size))
    plus, cross = (1 + cosine**2) / 2 * np.cos(2 * phi), cosine * np.sin(2 * phi)
    return 10 * np.abs(plus * np.cos(2 * psi) - cross * np.sin(2 * psi))


def inclined(rng: Rng, size: int) -> np.ndarray:
    cosine = rng.uniform(-1, 1, size)
    return np.hypot(antenna(rng, size) * (1 + cosine**2) / 2, antenna(rng, size) * cosine)


def lognormal(width: float) -> Callable[[Rng, int], np.ndarray]:
    return lambda rng, size: 6 * np.exp(rng.normal(0, width, size))


def two_networks(rng: Rng, size: int) -> np.ndarray:
    return inclined(rng, size) * np.where(rng.random(size) < 0.3, 1, 0.4)


@dataclass(frozen=True)
class MadeUpSearch:
    """Events are kept from an SNR of `floor`, and a share `lost` is vetoed however loud."""

    strength: Callable[[Rng, int], np.ndarray]
    statistic_of: Callable[[np.ndarray], np.ndarray] = lambda snr: snr
    threshold_snr: float = 11.0
    floor: float = 7.0
    noise: float = 1.0
    scatter: float = 0.0
    lost: float = 0.0
    soft_floor: float = 0.0

    @property
    def threshold(self) -> float:
        return float(self.statistic_of(np.array(self.threshold_snr)))

    def recover(self, amplitude: np.ndarray, rng: Rng) -> np.ndarray:
        size = len(amplitude)
        snr = amplitude * self.strength(rng, size) * np.exp(rng.normal(0, self.scatter, size))
        snr += rng.normal(0, self.noise, size)
        kept = snr >= self.floor * (1 + self.soft_floor * rng.exponential(size=size))
        kept &= rng.random(size) >= self.lost
        return np.where(kept, self.statistic_of(np.maximum(snr, self.floor)), np.nan)

    def grid(self, step: float, placing: float, each: int, rng: Rng) -> el.Injections:
        """`placing` slides the grid by that share of a step. Counts differ by up to a fifth."""
        points = 0.15 * step ** (np.arange(np.log(1000) / np.log(step)) - placing)
        amplitude = np.repeat(points, (each * rng.uniform(0.9, 1.1, len(points))).astype(int))
        statistic = self.recover(amplitude, rng)
        return el.Injections.from_hrss(
            amplitude * UNIT, statistic, frequency=FREQUENCY, distribution="grid"
        )

    def true_volume(self, draws: int = 4_000_000) -> float:
        """In Gpc³, from amplitudes drawn continuously, with a density that goes as h⁻²."""
        rng, least = np.random.default_rng(0), 0.15
        amplitude = least / (1 - (np.arange(draws) + 0.5) / draws)
        found = self.recover(amplitude, rng) > self.threshold
        sphere = 4 / 3 * np.pi * el.hrss_to_distance(least * UNIT, FREQUENCY).to_value("Gpc") ** 3
        return float(sphere * np.mean(3 * (least / amplitude) ** 2 * found))


def _ifar(snr: np.ndarray) -> np.ndarray:
    """Against a background with a heavy tail, which ends at an SNR of 40."""
    return 1e4 / (1 + np.floor((40 / snr) ** 6))


# The method's constants were chosen on these.
DEVELOPMENT = {
    "linear": MadeUpSearch(antenna),
    "plateau": MadeUpSearch(inclined, lost=0.15),
    "saturating": MadeUpSearch(antenna, lambda snr: snr / np.sqrt(1 + (snr / 40) ** 2)),
    "quadratic": MadeUpSearch(inclined, lambda snr: snr**2, threshold_snr=9),
    "narrow": MadeUpSearch(lognormal(0.15), scatter=0.1, threshold_snr=14),
    "negated FAR": MadeUpSearch(antenna, lambda snr: -np.exp(-3 * np.sqrt(snr))),
    "whole numbers": MadeUpSearch(inclined, np.round, threshold_snr=12),
    "capped IFAR": MadeUpSearch(antenna, _ifar, threshold_snr=13),
    "logarithmic": MadeUpSearch(two_networks, lambda snr: np.log(snr) - 5, threshold_snr=10),
    "tanh": MadeUpSearch(lognormal(0.3), lambda snr: np.tanh(snr / 30), lost=0.05),
    "soft floor": MadeUpSearch(inclined, soft_floor=0.2, threshold_snr=12),
    "high threshold": MadeUpSearch(antenna, lambda snr: snr**1.5 + 20, threshold_snr=30),
    "kinked": MadeUpSearch(inclined, lambda snr: np.minimum(snr, 8 + snr / 2), threshold_snr=10),
    "noisy": MadeUpSearch(two_networks, noise=1.5, scatter=0.2, floor=8, threshold_snr=12),
}
# These had no part in that choice.
HELD_OUT = {
    "tenths": MadeUpSearch(antenna, lambda snr: np.round(snr / 1.4, 1), threshold_snr=10),
    "likelihood": MadeUpSearch(inclined, lambda snr: snr**2 / 2 - 60, threshold_snr=13, lost=0.1),
    "reweighted": MadeUpSearch(antenna, lambda snr: snr / (1 + (snr / 25) ** 3) ** (1 / 6)),
    "steep IFAR": MadeUpSearch(inclined, lambda snr: np.exp(np.minimum(snr, 35)), floor=6),
    "arctangent": MadeUpSearch(lognormal(0.4), lambda snr: np.arctan(snr / 20), threshold_snr=15),
    "root": MadeUpSearch(antenna, np.sqrt, threshold_snr=9, soft_floor=0.1, scatter=0.1),
    "two slopes": MadeUpSearch(lognormal(0.25), lambda snr: snr + (snr / 12) ** 3, lost=0.3),
    "glitchy": MadeUpSearch(inclined, threshold_snr=50, scatter=0.15, floor=5),
}
