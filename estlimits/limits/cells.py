"""Each part of a search, cut into narrow cells of rank, in which to compare signals with noise."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from estlimits._tools.arrays import Bools, Floats, Ints
from estlimits.measurements import Part, Search
from estlimits.measurements.merged import LEVEL_SLACK
from estlimits.rate_density.signals import Signals

# A part's cells end where this many noise events are expected to be louder.
MOST_NOISE = 100.0
# The parts' loudest cells together hold this share of the false alarms that are allowed.
_SHARE_IN_LOUDEST = 0.003
# Both are in ln μ, where μ is the number of noise events that are expected to be louder.
_CELL_WIDTH, _SMOOTHING = 0.1, 0.3


class _PartCells(NamedTuple):
    """`cuts` falls, on the search's scale. `expected` and `noise` count all that reaches a cut."""

    cuts: Floats
    expected: Floats
    noise: Floats
    ratio: float


@dataclass(frozen=True, eq=False)
class Cells:
    """Arrays over cells run through the parts in turn, and in each from its loudest cell."""

    of_parts: list[_PartCells]

    @classmethod
    def of(cls, search: Search, fap_threshold: float) -> "Cells":
        least = _SHARE_IN_LOUDEST * fap_threshold / len(search.parts)
        edges = np.geomspace(least, MOST_NOISE, int(math.log(MOST_NOISE / least) / _CELL_WIDTH))
        return cls([_cells_of(part, edges, search.is_merged) for part in search.parts])

    @property
    def part(self) -> Ints:
        return np.repeat(np.arange(len(self.of_parts)), [len(own.cuts) for own in self.of_parts])

    @property
    def ratios(self) -> Floats:
        """Each part's T_0 / T_b, or 0 if it has no background."""
        return np.array([own.ratio for own in self.of_parts])

    @property
    def expected(self) -> Floats:
        """The mean noise in each cell under the `rank` law, which sets a FAP."""
        return np.concatenate([np.diff(own.expected, prepend=0.0) for own in self.of_parts])

    @property
    def noise(self) -> Floats:
        """The mean noise in each cell of a trial, which draws from the background."""
        return np.concatenate([np.diff(own.noise, prepend=0.0) for own in self.of_parts])

    @property
    def at_the_end(self) -> Bools:
        """The cells within a factor e of `MOST_NOISE`, in the parts that may go on past it."""
        return np.concatenate(
            [
                (own.expected > MOST_NOISE / math.e) & np.any(own.expected > 0.9 * MOST_NOISE)
                for own in self.of_parts
            ]
        )

    def holding(self, signals: Signals) -> Ints:
        """Each signal's cell, or −1."""
        cell, first = np.full(len(signals.statistic), -1), 0
        for number, own in enumerate(self.of_parts):
            rows = np.flatnonzero(signals.part == number)
            place = np.searchsorted(-own.cuts, -signals.statistic[rows])
            cell[rows] = np.where(place < len(own.cuts), first + place, -1)
            first += len(own.cuts)
        return cell

    def summed(self, cell: Ints, exposure: Floats) -> Floats:
        return np.bincount(cell + 1, exposure, len(self.part) + 1)[1:].astype(np.float64)

    def smoothed(self, exposure: Floats) -> Floats:
        """Averages the exposure per ln μ, which changes slowly, over neighbouring cells.

        A part's loudest cell is left alone, as it holds all that is louder still.
        """
        smooth, first = exposure.copy(), 0
        for own in self.of_parts:
            edges, rest = np.log(own.expected), slice(first + 1, first + len(own.cuts))
            centres, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
            # Near the top a cell is one rank, and is wide. Its neighbours must still count.
            reach = np.maximum(widths, _SMOOTHING)[:, None]
            kernel = np.exp(-(((centres[:, None] - centres) / reach) ** 2) / 2)
            smooth[rest] = widths * (kernel @ exposure[rest]) / (kernel @ widths)
            first += len(own.cuts)
        return smooth


def _cells_of(part: Part, edges: Floats, is_merged: bool) -> _PartCells:
    background = part.background
    if background is None:
        ifars = np.unique(np.maximum(part.years / edges, part.quietest))[::-1]
        noise = part.years / ifars
        return _PartCells(ifars * part.weight / (1 + LEVEL_SLACK), noise, noise, 0.0)
    ratio = background.ratio(part.livetime)
    cuts = background.cuts_at(np.clip(edges / ratio - 1, 0, background.count).astype(np.int64))
    # Ties and weights make ranks jump. A cell must end at a rank that an event can have, or the
    # best test would gain by shunning the ranks that none can.
    cuts = np.unique(cuts[~np.isnan(cuts)])
    ranks, lowest = np.unique(background.rank(cuts), return_index=True)
    cuts = cuts[lowest]
    noise = background.noise_from(cuts, part.livetime)
    if is_merged:
        cuts = part.top / (1 + LEVEL_SLACK) / (ranks + 1)
    return _PartCells(cuts, (ranks + 1).astype(np.float64) * ratio, noise, ratio)
