"""The law of a sum of whole scores, when each score comes a Poisson number of times."""

import math
from dataclasses import dataclass, field

import numpy as np

from estlimits._tools.arrays import Floats, Ints
from estlimits.significance.laws.protocol import BinnedNoise

_STEPS_BETWEEN_RESCALING, _LARGE = 8, 1e100
_NEGLIGIBLE = 1e-17
# Below this, one minus the chance of a smaller sum has lost too many digits.
_SMALL_TAIL = 1e-2


def chances_of_sums(means: Floats, size: int) -> tuple[Floats, Floats]:
    """P(sum = n) / P(sum = 0) for n < size, by Panjer's recursion, which loses no digit.

    `means[j − 1]` is the mean count of the score j; further axes hold separate problems. The terms
    are divided by a scale, whose logarithm is returned with them.
    """
    means = means[: size - 1]
    weights = (means.T * np.arange(1, len(means) + 1)).T[::-1]
    terms, log_scale = np.zeros((size, *means.shape[1:])), np.zeros(means.shape[1:])
    terms[0] = 1
    for n in range(1, size):
        width = min(n, len(weights))
        earlier = terms[n - width : n]
        terms[n] = np.einsum("j...,j...->...", weights[len(weights) - width :], earlier) / n
        if n % _STEPS_BETWEEN_RESCALING == 0 and terms[n - 7 : n + 1].max() > _LARGE:
            peak = terms[: n + 1].max(axis=0)
            terms[: n + 1] /= peak
            log_scale += np.log(peak)
    return terms, log_scale


@dataclass(eq=False)
class NoiseSum:
    """The summed score of noise, whose bins have these `scores`."""

    scores: Ints
    noise: BinnedNoise
    _tails: Floats = field(default_factory=lambda: np.ones(1))
    # A tail above this is not changed by the sums that have not been worked out yet.
    _least_sure: float = math.inf

    def at_least(self, score: int) -> float:
        while self._least_sure > 0 and (
            score >= len(self._tails) or self._tails[score] < self._least_sure
        ):
            self._extend()
        return float(self._tails[score]) if score < len(self._tails) else 0.0

    def least_within(self, fap: float) -> int:
        """The least score above 0 that noise reaches with at most this chance."""
        while self._least_sure > 0 and not np.any(
            self._tails[self._tails <= fap] >= self._least_sure
        ):
            self._extend()
        return max(1, int(np.count_nonzero(self._tails > fap)))

    def _extend(self) -> None:
        top = int(self.scores.max())
        size = max(2 * len(self._tails), 2 * top, 512)
        terms, log_scale = chances_of_sums(self._cluster_means(size), size)
        shapes, ratios, means = self.noise
        log_none = -means.sum() - np.sum(shapes @ np.log1p(ratios))
        with np.errstate(divide="ignore"):
            chances = np.exp(np.log(terms) + log_scale + log_none)
        rest = 1 - np.append(0, np.cumsum(chances[:-1]))
        self._tails = np.where(rest < _SMALL_TAIL, np.cumsum(chances[::-1])[::-1], rest)
        if rest[-1] < _SMALL_TAIL:
            self._least_sure = float(chances[-max(top, size // 8) :].sum()) / _NEGLIGIBLE

    def _cluster_means(self, size: int) -> Floats:
        """A negative binomial count is a Poisson number of clusters of m events, for each m."""
        shapes, ratios, means = self.noise
        by_score = np.zeros(size)
        by_score[self.scores] = means
        for score, own in zip(self.scores.tolist(), shapes, strict=True):
            m = np.arange(1, (size - 1) // score + 1)
            by_score[m * score] += (ratios / (1 + ratios)) ** m[:, None] @ own / m
        return by_score[1 : np.flatnonzero(by_score).max(initial=1) + 1]
