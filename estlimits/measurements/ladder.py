"""The loudest part of a background, sorted, so that ranks can be looked up in it."""

from dataclasses import dataclass

import numpy as np

from estlimits._tools.arrays import Floats, Ints


@dataclass(frozen=True)
class Ladder:
    """Every distinct statistic from `floor` upwards.

    `values` rises. `weight_from[j]` is the weight at or above `values[j]`, and `rank_from[j]` the
    same rounded up; both have one more entry, a zero, for events above the whole background.
    """

    floor: float
    values: Floats
    weight_from: Floats
    rank_from: Ints

    @classmethod
    def build(cls, statistic: Floats, weights: Floats | None, floor: float) -> "Ladder":
        loud = statistic >= floor
        if weights is None:
            values, weight_at = np.unique(statistic[loud], return_counts=True)
        else:
            values, group = np.unique(statistic[loud], return_inverse=True)
            weight_at = np.bincount(group, weights[loud], len(values))
        running = np.cumsum(weight_at[::-1], dtype=np.longdouble)[::-1].astype(np.float64)
        weight_from = np.append(running, 0.0)
        return cls(floor, values, weight_from, whole_count(weight_from))

    @property
    def weight_at(self) -> Floats:
        return self.weight_from[:-1] - self.weight_from[1:]


def whole_count(weight: Floats) -> Ints:
    """Round up, except for rounding error: ten weights of 0.1 are one event, not two."""
    nearest = np.rint(weight)
    is_whole = np.abs(weight - nearest) <= 1e-12 * weight
    return np.where(is_whole, nearest, np.ceil(weight)).astype(np.int64)
