"""Keeps the loudest of a stream of events, and counts the rest."""

import numpy as np

from estlimits._tools.arrays import Floats
from estlimits.readers.tables.table import Column

_GROWTH = 1.6
_SAMPLE_STRIDE = 101


class Collector:
    """Holds at least the loudest `depth` events, by weight. With an infinite depth, all."""

    def __init__(self, depth: float) -> None:
        self._depth = depth
        self._statistics: list[Column] = []
        self._weights: list[Floats | None] = []
        self._floor = -np.inf
        self._prune_above = _GROWTH * depth
        self.rows = 0
        self.rest_weight = 0.0
        self.quietest = np.inf
        self.single_precision = False

    def add(self, statistic: Column, weights: Floats | None) -> None:
        self.quietest = min(self.quietest, float(statistic.min(initial=np.inf)))
        self.single_precision |= statistic.dtype == np.float32
        self._keep(statistic, weights)
        if self.rows > self._prune_above:
            self._prune()

    def arrays(self) -> tuple[Floats, Floats | None]:
        statistic = np.concatenate([np.empty(0), *self._statistics])
        if all(weights is None for weights in self._weights):
            return statistic, None
        pairs = zip(self._statistics, self._weights, strict=True)
        return statistic, np.concatenate([np.ones(len(s)) if w is None else w for s, w in pairs])

    def _keep(self, statistic: Column, weights: Floats | None) -> None:
        if self._floor > -np.inf:
            is_loud = statistic >= np.float64(self._floor)
            loud = np.flatnonzero(is_loud)
            quiet = len(statistic) - len(loud) if weights is None else weights[~is_loud].sum()
            self.rest_weight += float(quiet)
            statistic, weights = statistic[loud], None if weights is None else weights[loud]
        self._statistics.append(statistic)
        self._weights.append(weights)
        self.rows += len(statistic)

    def _prune(self) -> None:
        self._floor = self._safe_floor()
        parts = list(zip(self._statistics, self._weights, strict=True))[::-1]
        self._statistics, self._weights, self.rows = [], [], 0
        while parts:
            self._keep(*parts.pop())
        self._prune_above = _GROWTH * max(self._depth, self.rows)

    def _safe_floor(self) -> float:
        """A statistic that over `depth` events reach, if there are as many."""
        if any(weights is not None for weights in self._weights):
            statistic, weights = self.arrays()
            order = np.argsort(statistic)[::-1]
            running = np.cumsum(np.asarray(weights)[order])
            enough = int(np.searchsorted(running, self._depth, side="right"))
            return float(statistic[order[min(enough, len(order) - 1)]])
        # A sample gives a guess, which is then checked. The last try samples every row.
        for stride, margin in ((_SAMPLE_STRIDE, 1.02), (1, 1.0)):
            sample = np.concatenate([statistic[::stride] for statistic in self._statistics])
            position = max(0, len(sample) - int(margin * self._depth / stride) - 1)
            floor = np.float64(np.partition(sample, position)[position])
            if sum(np.count_nonzero(part >= floor) for part in self._statistics) > self._depth:
                break
        return float(floor)
