"""The weighted rule: a detection is a summed score of at least so much."""

from dataclasses import dataclass

import numpy as np

from estlimits._tools.arrays import Bools, Floats, Ints, first_reached
from estlimits.significance.weighted.sums import chances_of_sums

_STACKS_SHOWN = 5


@dataclass(frozen=True, eq=False)
class ScoreRule:
    """`scores` fall, with one for each bin. `needed` is one number, or one for each problem."""

    scores: Ints
    needed: Ints

    @property
    def enough(self) -> Ints:
        return -(-self.needed[..., None] // self.scores)

    @property
    def stacks(self) -> Ints:
        events = np.arange(1, _STACKS_SHOWN + 1)[:, None]
        return np.count_nonzero(events * self.scores >= self.needed, axis=1) - 1

    def on(self, kept: Bools) -> "ScoreRule":
        return ScoreRule(self.scores[kept], self.needed)

    def detects(self, in_bin: Ints) -> Bools:
        return np.einsum("b,bz->z", self.scores, in_bin) >= self.needed

    def detects_sorted(self, loudest_first: Floats, cuts: Floats) -> Bools:
        return scores_of(loudest_first, cuts, self.scores).sum(axis=1) >= self.needed

    def log_no_detection(self, means: Floats) -> Floats:
        if not len(self.scores):
            return np.zeros(means.shape[:-1])
        needed = np.broadcast_to(self.needed, means.shape[:-1])
        # Problems that differ only in the sum that they need can share one recursion.
        are_alike = means.ndim == 2 and np.all(means == means[:1])
        below, log_scale = self._chances_below(means[:1] if are_alike else means)
        staying = np.take_along_axis(below, needed[..., None], axis=-1)[..., 0]
        with np.errstate(divide="ignore"):
            return np.log(staying) + log_scale - means.sum(axis=-1)

    def worth(self, means: Floats) -> Floats:
        below, needed = self._chances_below(means)[0], int(self.needed)
        return 1 - below[..., np.maximum(needed - self.scores, 0)] / below[..., needed, None]

    def _chances_below(self, means: Floats) -> tuple[Floats, Floats]:
        """P(sum < n) / P(sum = 0) for n = 0…needed along the last axis, and its log scale."""
        by_score = np.zeros((self.scores[0], *means.shape[:-1]))
        by_score[self.scores - 1] = np.moveaxis(np.maximum(means, 0), -1, 0)
        terms, log_scale = chances_of_sums(by_score, int(self.needed.max()))
        below = np.cumsum(np.concatenate([np.zeros_like(terms[:1]), terms]), axis=0)
        return np.moveaxis(below, 0, -1), log_scale


def scores_of(statistic: Floats, cuts: Floats, scores: Ints) -> Ints:
    """Each event has the score of the first cut that it reaches, or else 0."""
    return np.append(scores, 0)[first_reached(cuts, statistic)]
