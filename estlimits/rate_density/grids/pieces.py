"""The shells between a grid's amplitudes, cut into pieces that each have one statistic."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from estlimits._tools.arrays import Floats, Ints
from estlimits.rate_density.grids.loudness import VARIANTS
from estlimits.rate_density.grids.pairs import MISSED, Pairs, values_of
from estlimits.rate_density.grids.tracks import Tracks

# For one standard deviation from each source of error: the map's variants, which share one, and
# then the free map, the bend and the floor.
_ERROR_WEIGHTS = np.append(np.full(VARIANTS, VARIANTS**-0.5), np.ones(3))
# A piece is about this thick in ln distance. But a shell of few pairs is cut finer, and a campaign
# of very many is cut coarser.
_THICKNESS = 0.2
_FEWEST_PER_LN_DISTANCE, _MOST_CUTS, _MOST_IN_A_CLASS = 2000, 32, 300_000
# Errors are kept for bands of the statistic, over each of which ln volume falls by this much.
_BAND, _BANDS = 0.25, 60
_GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True, eq=False)
class Shifts:
    """The error of filling in a grid. Each piece lies in a `band` of the statistic.

    `changes` holds the relative change in each band's volume; a row for each source of error.
    """

    band: Ints
    changes: Floats

    @classmethod
    def none(cls, pieces: int) -> "Shifts":
        return cls(np.zeros(pieces, np.int64), np.zeros((len(_ERROR_WEIGHTS), 1)))

    @classmethod
    def between(cls, statistic: Floats, variants: Sequence[Floats], volume: Floats) -> "Shifts":
        """For the pieces that are found, if their statistics were each of the `variants`."""
        found = np.flatnonzero(~np.isnan(statistic))
        if not variants or not len(found):
            return cls.none(len(found))
        falling = found[np.argsort(-statistic[found])]
        above = np.cumsum(volume[falling])
        marks = above.searchsorted(above[-1] * np.exp(-_BAND * np.arange(_BANDS)))
        edges = np.unique(statistic[falling[marks]])[1:]
        best, *others = (
            np.bincount(edges.searchsorted(own, "right"), volume * ~np.isnan(own), len(edges) + 1)
            for own in (statistic, *variants)
        )
        changes = _ERROR_WEIGHTS[:, None] * (np.array(others) / best - 1)
        return cls(edges.searchsorted(statistic[found], "right"), changes)

    @classmethod
    def joined(cls, every: Sequence["Shifts"]) -> "Shifts":
        """One pipeline errs alike in all its periods and classes, so their errors add up."""
        firsts = np.cumsum([0, *(own.changes.shape[1] for own in every[:-1])])
        bands = [own.band + first for own, first in zip(every, firsts, strict=True)]
        return cls(np.concatenate(bands), np.hstack([own.changes for own in every]))

    def error(self, volume: Floats) -> float:
        """That of the sum of these volumes, one for each piece."""
        return math.hypot(*self.changes @ np.bincount(self.band, volume, self.changes.shape[1]))


@dataclass(frozen=True, eq=False)
class Pieces:
    """Those that would be found.

    Attributes
    ----------
    source : the injection that each comes from.
    level : its ln amplitude, or −ln distance.
    volume : in the unit in which a source at level 0 is at distance 1.
    """

    statistic: Floats
    source: Ints
    level: Floats
    volume: Floats
    shifts: Shifts

    @classmethod
    def cut(
        cls, pairs: Pairs, tracks: Sequence[Tracks], statistic: Floats, levels: Floats
    ) -> "Pieces":
        """Without `tracks`, each shell has the statistics of its fainter amplitude."""
        pair, way, level, volume = _places(pairs, levels)
        fainter, louder = pairs.fainter[pair], pairs.louder[pair]
        if tracks:
            best, *variants = (own.statistic_at(pair, way) for own in tracks)
            is_louder = (fainter == MISSED) | ((way > 0.5) & (louder != MISSED))
            source = np.where(is_louder, louder, fainter)
        else:
            best, variants, source = values_of(fainter, statistic), [], fainter
        found, shifts = ~np.isnan(best), Shifts.between(best, variants, volume)
        return cls(best[found], source[found], level[found], volume[found], shifts)

    @classmethod
    def joined(cls, classes: Sequence["Pieces"]) -> "Pieces":
        empty = cls(np.empty(0), np.empty(0, np.int64), np.empty(0), np.empty(0), Shifts.none(0))
        every = [empty, *classes]
        arrays = {
            field.name: np.concatenate([getattr(own, field.name) for own in every])
            for field in fields(cls)[:-1]
        }
        return replace(empty, shifts=Shifts.joined([own.shifts for own in every]), **arrays)


def _places(pairs: Pairs, levels: Floats) -> tuple[Ints, Floats, Floats, Floats]:
    """Each piece's pair, its share of the way through the shell, its level and its volume."""
    steps = np.diff(levels)
    wanted = np.ceil(steps / _THICKNESS)
    wanted = np.ceil(wanted * min(1, _MOST_IN_A_CLASS / wanted[pairs.shell].sum()))
    in_shell = np.maximum(np.bincount(pairs.shell, minlength=len(steps)), 1)
    finer = np.minimum(np.ceil(_FEWEST_PER_LN_DISTANCE * steps / in_shell), _MOST_CUTS)
    cuts = np.maximum(np.maximum(wanted, finer), 2).astype(np.int64)[pairs.shell]
    pair = np.repeat(np.arange(len(cuts)), cuts)
    number = np.arange(len(pair)) - (np.cumsum(cuts) - cuts)[pair]
    start, step = levels[pairs.shell][pair], steps[pairs.shell][pair]
    far, near = (np.exp(-3 * (start + step * n / cuts[pair])) for n in (number, number + 1))
    # Each pair is read at another depth in its pieces, so that no threshold sees their edges.
    level = -np.log(far + (0.5 + pair * _GOLDEN) % 1 * (near - far)) / 3
    return pair, (level - start) / step, level, 4 / 3 * math.pi * pairs.share[pair] * (far - near)
