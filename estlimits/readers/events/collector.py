"""Keeps the loudest of a stream of events, in bounded memory."""

from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from estlimits._tools.arrays import Floats
from estlimits.readers.columns import Column

_GROWTH = 1.6
_SAMPLE_STRIDE = 101
# Sums of weights are rounded, so a floor that is set on the way stays this far below the last one.
_ROUNDING_MARGIN = 1 + 1e-6
# The rest has a weight of at least this, however it was rounded.
_LEAST_WEIGHT = 1e-300


class _Piece(NamedTuple):
    """Some events that came together. `details` are further columns, which are kept with them."""

    statistic: Column
    weights: Floats | None
    details: Sequence[Floats]

    @property
    def weight(self) -> Fraction:
        """Add up the events' weights."""
        if self.weights is None:
            return Fraction(len(self.statistic))
        # A sum that overflows is refused later, as any that is too large.
        return Fraction(min(float(self.weights.sum()), 1e300))

    def reaching(self, floor: float) -> "_Piece":
        """Pick the events whose statistic reaches `floor`."""
        loud = np.flatnonzero(_reaches(self.statistic, floor))
        weights = None if self.weights is None else self.weights[loud]
        return _Piece(self.statistic[loud], weights, [column[loud] for column in self.details])


class Collector:
    """Keeps the loudest of a stream of events, and counts the rest.

    Holds at least the loudest `depth` events, by weight. With an infinite depth, all.

    `floor` is a statistic that over `depth` events are known to reach, here or in the collector
    that will absorb this one. After `settle`, nothing depends on the floors that were set on the
    way, or on how the stream was shared out.
    """

    def __init__(self, depth: float, floor: float = -np.inf) -> None:
        self._depth = depth
        self._pieces: list[_Piece] = []
        self._prune_above = _GROWTH * depth
        # Exact, so that the order of the sum does not matter.
        self._weight_seen = Fraction(0)
        self.floor = floor
        self.rows = 0
        self.rows_seen = 0
        self.quietest = np.inf
        self.single_precision = False

    def add(
        self, statistic: Column, weights: Floats | None, details: Sequence[Floats] = ()
    ) -> None:
        """Take in some events. `details` are further columns, which are kept with them."""
        self.quietest = min(self.quietest, float(statistic.min(initial=np.inf)))
        self.single_precision |= statistic.dtype == np.float32
        self.rows_seen += len(statistic)
        piece = _Piece(statistic, weights, details)
        self._weight_seen += piece.weight
        self._take(piece)

    def absorb(self, later: "Collector") -> None:
        """Take in the rows that follow these, and leave `later` without them."""
        self.quietest = min(self.quietest, later.quietest)
        self.single_precision |= later.single_precision
        self.rows_seen += later.rows_seen
        self._weight_seen += later._weight_seen
        self.floor = max(self.floor, later.floor)
        for piece in later._emptied():
            self._take(piece)

    def settle(self) -> None:
        """Keep no more than the events down to the first one past `depth`, and its ties."""
        if self.rows_seen > _GROWTH * self._depth:
            self._raise_floor(self._statistic_past(self._depth))

    @property
    def rest_weight(self) -> float:
        """Give the weight of the events that were counted, and not kept."""
        if self.rows == self.rows_seen:
            return 0.0
        kept = sum(piece.weight for piece in self._pieces)
        return max(float(self._weight_seen - kept), _LEAST_WEIGHT)

    def arrays(self) -> tuple[Floats, Floats | None]:
        """Give the statistics and the weights of the events that are kept."""
        statistic = np.concatenate([np.empty(0), *self._statistics])
        if not self._is_weighted:
            return statistic, None
        weights = []
        for piece in self._pieces:
            if piece.weights is None:
                weights.append(np.ones(len(piece.statistic)))
            else:
                weights.append(piece.weights)
        return statistic, np.concatenate(weights)

    def details(self) -> list[Floats]:
        """Give the further columns of the events that are kept."""
        by_piece = [piece.details for piece in self._pieces]
        return [np.concatenate(parts) for parts in zip(*by_piece, strict=True)]

    @property
    def _statistics(self) -> list[Column]:
        return [piece.statistic for piece in self._pieces]

    @property
    def _is_weighted(self) -> bool:
        return any(piece.weights is not None for piece in self._pieces)

    def _take(self, piece: _Piece) -> None:
        """Keep the events that reach the floor, and raise it if too many are held."""
        self._keep(piece)
        if self.rows > self._prune_above:
            self._raise_floor(self._safe_floor())
            self._prune_above = _GROWTH * max(self._depth, self.rows)

    def _keep(self, piece: _Piece) -> None:
        """Keep the events that reach the floor."""
        if self.floor > -np.inf:
            piece = piece.reaching(self.floor)
        self._pieces.append(piece)
        self.rows += len(piece.statistic)

    def _raise_floor(self, floor: float) -> None:
        """Raise the floor to at least this, and drop the events below it."""
        self.floor = max(self.floor, floor)
        for piece in self._emptied():
            self._keep(piece)

    def _emptied(self) -> Iterator[_Piece]:
        """Hand over the pieces in order. Each is freed as soon as its taker is done with it."""
        last_first = self._pieces[::-1]
        self._pieces = []
        self.rows = 0
        return (last_first.pop() for _ in range(len(last_first)))

    def _safe_floor(self) -> float:
        """Find a statistic that over `depth` events reach, if there are as many."""
        if self._is_weighted:
            return self._statistic_past(self._depth * _ROUNDING_MARGIN)
        # A sample gives a guess, which is then checked.
        sample = np.concatenate([statistic[::_SAMPLE_STRIDE] for statistic in self._statistics])
        position = max(0, len(sample) - int(1.02 * self._depth / _SAMPLE_STRIDE) - 1)
        guess = float(np.partition(sample, position)[position])
        reaching = sum(np.count_nonzero(_reaches(held, guess)) for held in self._statistics)
        if reaching > self._depth:
            return guess
        return self._statistic_past(self._depth)

    def _statistic_past(self, depth: float) -> float:
        """Find the largest statistic that over `depth` events reach; −∞ if they are too few."""
        if self._is_weighted:
            statistic, weights = self.arrays()
            loudest_first = np.argsort(-statistic, kind="stable")
            weight_so_far = np.cumsum(np.asarray(weights)[loudest_first])
            first_past = np.searchsorted(weight_so_far, depth, side="right")
            if first_past == len(statistic):
                return -np.inf
            return float(statistic[loudest_first[first_past]])
        position = self.rows - int(depth) - 1
        if position < 0:
            return -np.inf
        held = np.concatenate(self._statistics)
        held.partition(position)
        return float(held[position])


def _reaches(statistic: Column, floor: float) -> Column:
    """Say which events reach `floor`, compared in their own precision where that is exact.

    That is faster than widening them.
    """
    with np.errstate(over="ignore"):
        narrow = statistic.dtype.type(floor)
    if float(narrow) == floor:
        return statistic >= narrow
    return statistic >= np.float64(floor)
