"""The Event Stacking Test across targets: the binomial test, with its exact trials factor.

A target's *level* is its p-value over its weight. The test asks, for each j up to k, how unlikely
it is that j targets lie within the j-th smallest level, and takes the least of those chances.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from estlimits._tools.arrays import Bools, Floats, Ints
from estlimits.significance.protocols import Significance

MAX_K = 16
# Two chances that differ by less than this share are the same, but for rounding.
_TIE = 1e-9
_MOST_NUMBERS_AT_ONCE = 2**22


class Region(NamedTuple):
    """The outcomes that count as a detection: for some j, j targets are within `levels[j − 1]`.

    `chances` has a row for each target, with its chance of being within each level in noise.
    `ranks` has the worst rank that is so, or −1 if there is none.
    """

    levels: Floats
    chances: Floats
    ranks: Ints
    weights: Floats

    def detects(self, p_values: Floats) -> Bools:
        """Say whether each row of the targets' p-values is a detection."""
        smallest = _smallest_levels(p_values, self.weights, len(self.levels))
        return np.any(smallest <= self.levels, axis=-1)


class Stack:
    """The test for some targets, each with its rising `steps`: the p-values that noise can give."""

    def __init__(self, steps: Sequence[Floats], weights: Floats) -> None:
        self.weights = weights
        sizes = [len(of_target) for of_target in steps]
        self._steps = np.concatenate(steps)
        self._starts = np.cumsum([0, *sizes[:-1]])[:, None]
        self._levels, places = np.unique(
            self._steps / np.repeat(weights, sizes), return_inverse=True
        )
        # Keys rise through each target's steps in turn, so that one search serves all targets.
        self._offsets = len(self._levels) * np.arange(len(steps))[:, None]
        self._keys = np.repeat(self._offsets, sizes) + places

    def significance(self, p_values: Floats, k: int) -> Significance:
        """Find the FAP of the targets' p-values, and the least chance before the trials factor."""
        least = self._least_tail(p_values, k)
        if least == 1:
            return Significance(fap=1.0, fap_min=1.0)
        region = self._region(self._critical(least * (1 + _TIE), k))
        return Significance(fap=min(chance_of_detection(region.chances), 1.0), fap_min=least)

    def more_significant_than(self, p_values: Floats, k: int) -> Region:
        """Give the outcomes that are strictly more significant than these p-values."""
        return self._region(self._critical(self._least_tail(p_values, k) * (1 - _TIE), k))

    def at_threshold(self, fap_threshold: float, k: int) -> Region:
        """Give the widest region whose FAP is within a threshold."""
        low = fap_threshold / k  # k tails of this size cannot add up to more
        high = 1 - _TIE
        inner = self._critical(low, k)
        outer = self._critical(high, k)
        if chance_of_detection(self._region(outer).chances) <= fap_threshold:
            return self._region(outer)
        while high > low * (1 + _TIE) and np.sum(outer - inner) > 1:
            middle = math.sqrt(low * high)
            places = self._critical(middle, k, between=(inner, outer))
            if chance_of_detection(self._region(places).chances) <= fap_threshold:
                low = middle
                inner = places
            else:
                high = middle
                outer = places
        return self._region(inner)

    def _least_tail(self, p_values: Floats, k: int) -> float:
        """Give the least chance, over j, that noise puts j targets within the j-th level."""
        smallest = _smallest_levels(p_values, self.weights, k)
        smallest = smallest[np.isfinite(smallest)]
        if not len(smallest):
            return 1.0
        places = self._levels.searchsorted(smallest, "right") - 1
        return min(float(_tails(self._region(places).chances).min()), 1.0)

    def _critical(self, tail: float, k: int, between: tuple[Ints, Ints] | None = None) -> Ints:
        """Find, for each j, the place of the largest level whose tail is at most this."""
        count = min(k, len(self.weights))
        low, high = between or (np.zeros(count, int), np.full(count, len(self._levels) - 1))
        while np.any(low < high):
            middle = (low + high + 1) // 2
            is_within = _tails(self._region(middle).chances) <= tail
            low = np.where(is_within, middle, low)
            high = np.where(is_within, high, middle - 1)
        # Rounding must not let a level fall from one j to the next.
        return np.maximum.accumulate(low)

    def _region(self, places: Ints) -> Region:
        """Find each target's largest step within each of the levels at these places."""
        last = self._keys.searchsorted(self._offsets + places, "right") - 1
        ranks = last - self._starts - 1
        return Region(self._levels[places], self._steps[last], ranks, self.weights)


def chance_of_detection(chances: Floats) -> float:
    """Give the chance that, for some j, at least j targets are within the j-th level."""
    return float(_outcomes(chances[..., None])[-1, 0])


def chance_of_none(chances: Floats) -> Floats:
    """Give the chance of no detection, for each of many sets of chances along a last axis."""
    _, k, count = chances.shape
    at_once = max(_MOST_NUMBERS_AT_ONCE // (k * 2**k), 1)
    batches = np.split(chances, range(at_once, count, at_once), axis=2)
    return np.concatenate([_outcomes(batch)[:-1].sum(axis=0) for batch in batches])


def _outcomes(chances: Floats) -> Floats:
    """Go through the targets, and give the chance of each last state. A detection comes last.

    A state is a subset of the slots 1 to k − 1. A target that is first within level j takes the
    highest free slot below j. If there is none, there is a detection.
    """
    _, k, count = chances.shape
    moves = _moves(k)
    states = np.zeros((moves.shape[0], count))
    states[0] = 1
    for in_bands in np.diff(chances, axis=1, prepend=0, append=1):
        states = moves @ (in_bands[:, None] * states).reshape(-1, count)
    return states


@cache
def _moves(k: int) -> sparse.csr_array:
    """Make the matrix that takes each pair of a target's band and a state to the next state."""
    detection = 2 ** (k - 1)
    states = np.arange(detection)
    after = np.full(detection, detection)
    by_band = [np.append(after, detection)]
    for slot in 2 ** np.arange(k - 1):
        after = np.where(states & slot, after, states | slot)
        by_band.append(np.append(after, detection))
    by_band.append(np.arange(detection + 1))  # a target within no level changes nothing
    rows = np.concatenate(by_band)
    entries = (np.ones(len(rows)), (rows, np.arange(len(rows))))
    return sparse.csr_array(entries, shape=(detection + 1, len(rows)))


def _tails(chances: Floats) -> Floats:
    """Give, for each column j, the chance of j or more successes among its independent trials."""
    k = chances.shape[1]
    at_least = np.zeros((k + 1, k))
    at_least[0] = 1
    for of_target in chances:
        at_least[1:] += of_target * (at_least[:-1] - at_least[1:])
    return np.diagonal(at_least[1:])


def _smallest_levels(p_values: Floats, weights: Floats, k: int) -> Floats:
    """Sort the k smallest levels of each row. An empty window's is infinite."""
    levels = np.where(p_values < 1, p_values / weights, np.inf)
    k = min(k, len(weights))
    return np.sort(np.partition(levels, k - 1, axis=-1)[..., :k], axis=-1)
