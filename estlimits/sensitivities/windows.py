"""Which of a period's injections stand for bursts of one amplitude, and what share of them each is.

Nothing is extrapolated: outside its injections, a period sees nothing.
"""

import math
from dataclasses import dataclass

import numpy as np

from estlimits._tools.arrays import Floats, Ints
from estlimits.measurements import Injections
from estlimits.measurements.amplitudes import GRID_RESOLUTION, grid_points

_STEPS_IN_A_DECADE = 20
_STEP = math.log(10) / _STEPS_IN_A_DECADE
# A window is wider than this only if it must be, to hold its fewest injections.
_WIDEST = 2 * _STEP
_FEWEST_IN_ALL_PERIODS, _FEWEST_IN_A_PERIOD = 50, 10


def amplitudes_of(injections: Injections, shift: float) -> Floats:
    """The h_rss at which a campaign can give a limit, once `shift` is added to its ln h_rss."""
    if injections.distribution == "grid":
        return grid_points(injections.amplitude)[0] * math.exp(shift)
    faintest, loudest = math.log(injections.amplitude.min()), _loud_end(injections)
    first, last = math.ceil((faintest + shift) / _STEP), math.floor((loudest + shift) / _STEP)
    return 10 ** (np.arange(first, last + 1) / _STEPS_IN_A_DECADE)


@dataclass(frozen=True, eq=False)
class Windows:
    """Stretches of a campaign's injections, once `order` has sorted them by amplitude.

    Window i runs from `starts[i]` to before `ends[i]`. An injection in it stands for its `weight`
    over `totals[i]` of the bursts. An amplitude lies between the windows `below` and `above`, which
    may be one and the same. Window 0 is empty.
    """

    order: Ints
    weight: Floats
    starts: Ints
    ends: Ints
    totals: Floats
    below: Ints
    above: Ints

    @classmethod
    def of(cls, injections: Injections, at: Floats, share: float, listed: int) -> "Windows":
        """For the values of ln h_rss in `at`.

        The period has this `share` of the livetime, and all the periods have `listed` injections.
        """
        order = np.argsort(injections.amplitude, kind="stable")
        rising = np.log(injections.amplitude[order])
        weight = np.ones(len(order)) if injections.weights is None else injections.weights[order]
        if injections.distribution == "grid":
            starts, ends, below, above = _on_grid(injections.amplitude[order], at)
        else:
            unevenness = len(weight) * np.sum((weight / weight.sum()) ** 2)
            fewest = round(unevenness * max(_FEWEST_IN_ALL_PERIODS * share, _FEWEST_IN_A_PERIOD))
            most = max(fewest, round(unevenness * 2 * math.sqrt(listed) * share))
            starts, ends = _just_fainter(rising, at, fewest, most)
            below = above = np.where(at <= _loud_end(injections), np.arange(1, len(at) + 1), 0)
        if injections.injected == len(injections):
            summed = np.append(0, np.cumsum(weight))
            # Weights with a mean below 1 leave some of the population out, and that is not seen.
            totals = (summed[ends] - summed[starts]) / min(float(weight.mean()), 1.0)
        else:
            # The missed ones are not listed, so the found ones are set against the window's width.
            # That ends at the next injection, which is itself left out, or it would be too narrow.
            starts = np.minimum(np.maximum(starts, 1), ends)
            weight = weight * np.broadcast_to(injections.log_widths, len(order))[order]
            summed = np.append(0, np.cumsum(weight))
            totals = np.maximum(at - rising[starts - 1], summed[ends] - summed[starts])
        totals = np.append(np.inf, np.where(totals > 0, totals, np.inf))
        return cls(order, weight, np.append(0, starts), np.append(0, ends), totals, below, above)

    def shares(self, bin_index: Ints, bins: int) -> tuple[Floats, Floats]:
        """At each amplitude and in each bin: the sum of the injections' shares, and of squares.

        An injection with the index `bins` is in none.
        """
        edges = np.unique(np.concatenate([self.starts, self.ends, [len(self.order)]]))
        stretch = np.repeat(np.arange(1, len(edges)), np.diff(edges))
        cells = stretch * (bins + 1) + bin_index[self.order]
        first, last = edges.searchsorted(self.starts), edges.searchsorted(self.ends)

        def summed(power: int) -> Floats:
            sums = np.bincount(cells, self.weight**power, len(edges) * (bins + 1))
            sums = sums.reshape(len(edges), -1)[:, :-1].cumsum(axis=0)
            return (sums[last] - sums[first]) / self.totals[:, None] ** power

        shares, squares = summed(1), summed(2)
        # Between two points of a grid, each cut is reached as seldom as at the worse of them.
        reaching = shares.cumsum(axis=1)
        least = np.minimum(reaching[self.below], reaching[self.above])
        is_below_worse = reaching[self.below, -1] <= reaching[self.above, -1]
        worse = np.where(is_below_worse, self.below, self.above)
        return np.diff(least, axis=1, prepend=0.0), squares[worse]


def _on_grid(rising: Floats, at: Floats) -> tuple[Ints, Ints, Ints, Ints]:
    points, point = grid_points(rising)
    edges = point.searchsorted(np.arange(len(points) + 1))
    below = np.log(points).searchsorted(at + GRID_RESOLUTION, side="right")
    above = np.log(points).searchsorted(at - GRID_RESOLUTION) + 1
    return edges[:-1], edges[1:], below, np.where(above > len(points), 0, above)


def _just_fainter(rising: Floats, at: Floats, fewest: int, most: int) -> tuple[Ints, Ints]:
    """A window ends at its amplitude. So widening it, for want of injections, loosens the limit."""
    ends = rising.searchsorted(at, side="right")
    held = np.clip(ends - rising.searchsorted(at - _WIDEST), fewest, most)
    # Rounded amplitudes tie. A window takes all of a tie, or the file's order would matter.
    return rising.searchsorted(rising[np.maximum(ends - held, 0)]), ends


def _loud_end(injections: Injections) -> float:
    loudest = math.log(injections.amplitude.max())
    return min(math.log(injections.range[1]) + GRID_RESOLUTION, loudest + _STEP)
