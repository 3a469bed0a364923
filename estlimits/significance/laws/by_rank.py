"""The noise of one background, whose bounds are ranks."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from estlimits._tools.arrays import Floats, Ints
from estlimits.significance.laws.protocol import BinnedNoise
from estlimits.significance.priors import TIE_SLACK, Prior


@dataclass(frozen=True)
class RankLaw:
    """`ratio` is T_0 / T_b, and `deepest` the background's count."""

    prior: Prior
    ratio: float
    deepest: int

    def fap(self, bounds: ArrayLike, events: ArrayLike) -> Floats:
        return self.prior.fap(bounds, events, self.ratio)

    def critical(self, faps: ArrayLike, k: int, strictly: bool = False) -> Ints:
        faps = np.asarray(faps, dtype=np.float64)
        levels = faps * (1 - 10 * TIE_SLACK) if strictly else faps
        rows = [self.prior.critical_counts(x, k, self.ratio, self.deepest) for x in levels.flat]
        counts = np.reshape(rows, (*faps.shape, k))
        return np.where(strictly & (faps[..., None] == 0), -1, counts)

    def after(self, bounds: Ints) -> Ints:
        return bounds + 1

    def in_bins(self, bounds: Ints, k: int) -> tuple[Floats, Floats]:
        prior, shapes = self.prior, self._shapes(bounds)
        exactly = prior.probabilities(k, shapes, self.ratio)
        # Summed from the far end, so that a small tail keeps its digits.
        terms = np.column_stack([exactly[:, 1:], prior.at_least(k, shapes, self.ratio)])
        return exactly, np.cumsum(terms[:, ::-1], axis=1)[:, ::-1]

    def binned(self, bounds: Ints) -> BinnedNoise:
        shapes = self._shapes(bounds)[:, None]
        return BinnedNoise(shapes, np.array([self.ratio]), np.zeros(len(bounds)))

    def largest_with(self, noise: Floats) -> Ints:
        return np.minimum(noise / self.ratio, self.deepest + 1).astype(np.int64) - 1

    def _shapes(self, bounds: Ints) -> Floats:
        shapes = np.diff(bounds, prepend=0) + self.prior.later_bin_offset
        shapes[0] += self.prior.loudest_bin_offset - self.prior.later_bin_offset
        return shapes
