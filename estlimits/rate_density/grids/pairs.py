"""Equal quantiles at neighbouring amplitudes, taken as one source that was seen twice."""

from dataclasses import dataclass

import numpy as np

from estlimits._tools.arrays import Floats, Ints

MISSED = -1
# Quantiles that agree to this many decimals differ only by rounding.
_DECIMALS = 11


@dataclass(frozen=True, eq=False)
class Pairs:
    """Shell n lies between the grid's points n and n + 1, of which n is the fainter.

    `fainter` and `louder` number the pair's injections; one of them may be MISSED. `share` is the
    share of all sources that the pair stands for, which is 1/N if both points have N injections.
    """

    shell: Ints
    fainter: Ints
    louder: Ints
    share: Floats

    @classmethod
    def of(cls, rows: Ints, point: Ints, share: Floats, points: int) -> "Pairs":
        """`rows` are the found injections, sorted by point and then from the loudest down."""
        at_point = np.split(rows, point[rows].searchsorted(np.arange(1, points)))
        ends = [np.cumsum(share[own]).round(_DECIMALS) for own in at_point]
        shells = []
        for shell in range(points - 1):
            edges = np.union1d(ends[shell], ends[shell + 1])
            fainter, louder = (
                np.append(at_point[n], MISSED)[ends[n].searchsorted(edges)]
                for n in (shell, shell + 1)
            )
            shells.append((np.full(len(edges), shell), fainter, louder, np.diff(edges, prepend=0)))
        return cls(*map(np.concatenate, zip(*shells, strict=True)))


def values_of(rows: Ints, values: Floats) -> Floats:
    """NaN for a missed one."""
    return np.where(rows == MISSED, np.nan, values[rows])
