"""Keeps the loudest of a stream of events, and counts the rest."""

import numpy as np

from estlimits.arrays import Floats
from estlimits.readers.table import Column


class Collector:
    """Holds at least the loudest `depth` events, by weight. With an infinite depth, all."""

    def __init__(self, depth: float) -> None:
        self._depth = depth
        self._statistics: list[Column] = []
        self._weights: list[Floats | None] = []
        self._floor = -np.inf
        self._prune_above = 1.5 * depth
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
            loud = statistic >= np.float64(self._floor)
            quiet = len(loud) - np.count_nonzero(loud) if weights is None else weights[~loud].sum()
            self.rest_weight += float(quiet)
            statistic, weights = statistic[loud], None if weights is None else weights[loud]
        self._statistics.append(statistic)
        self._weights.append(weights)
        self.rows += len(statistic)

    def _prune(self) -> None:
        statistic, weights = self.arrays()
        self._statistics, self._weights, self.rows = [], [], 0
        if weights is None:
            position = len(statistic) - int(self._depth) - 1
            statistic.partition(position)
            self._floor = float(statistic[position])
        else:
            order = np.argsort(statistic)[::-1]
            enough = int(np.searchsorted(np.cumsum(weights[order]), self._depth, side="right"))
            self._floor = float(statistic[order[min(enough, len(order) - 1)]])
        self._keep(statistic, weights)
        self._prune_above = 1.5 * max(self._depth, self.rows)
