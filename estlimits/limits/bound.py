"""The Neyman-Pearson bound: the tightest null limit that any test of the events' ranks can give.

At a rate density R, the best test adds up ln(1 + R × signal density / noise density) over the
events. The bound is the R at which that test detects something as often as the confidence asks.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from estlimits._tools.arrays import Floats, Ints
from estlimits.limits.cells import Cells
from estlimits.limits.exact import BinMeans
from estlimits.measurements import Search
from estlimits.rate_density.signals import Influence, Signals
from estlimits.significance.laws.protocol import BinnedNoise
from estlimits.significance.weighted.rule import ScoreRule
from estlimits.significance.weighted.sums import NoiseSum

# Scores are whole numbers. With this many to a factor e, rounding them costs next to nothing.
_SCORE_UNIT = 30
# A test that is made for a rate this near to its own limit is as good as the best.
_NEAR_ENOUGH, _MOST_ROUNDS = 0.05, 12
_NOTABLE_SHARE = 0.05


class Bound(NamedTuple):
    """In Gpc⁻³ yr⁻¹. `error` is one standard deviation, from having only so many injections.

    `is_cut_short` says that events too quiet for any cell would tighten it.
    """

    rate: float
    error: float
    is_cut_short: bool


def find_bound(
    search: Search, signals: Signals, fap_threshold: float, confidence: float
) -> Bound | None:
    """None if hardly any injection has a rank, or if noise alone would do for a detection."""
    cells = Cells.of(search, fap_threshold)
    cell = cells.holding(signals)
    exposure = cells.summed(cell, signals.exposure)
    if not exposure.any() or fap_threshold >= confidence:
        return None
    rate = -math.log1p(-confidence) / float(exposure.sum())
    for _ in range(_MOST_ROUNDS):
        test = _BestTest.of(cells, rate * cells.smoothed(exposure), fap_threshold)
        made_for, rate = rate, test.limit(exposure, confidence)
        if not 0 < rate < math.inf:
            return None
        if abs(math.log(rate / made_for)) < _NEAR_ENOUGH:
            break

    # A test that is judged on the injections that shaped it looks better than the true best, by
    # some factor. One that is shaped by half of them gains twice as much on that half, and loses
    # twice as much on the other. So the gap between the halves is four times the flattery.
    first = cells.summed(cell, signals.exposure * _in_first_half(signals))
    halves = 2 * first, 2 * np.maximum(exposure - first, 0)
    tests = [_BestTest.of(cells, rate * cells.smoothed(own), fap_threshold) for own in halves]
    fitted, held_out = (
        sum(1 / own.limit(half, confidence) for own, half in zip(tests, order, strict=True))
        for order in (halves, halves[::-1])
    )
    if not held_out:
        return None
    flattery = math.log(fitted / held_out) / 4

    worth = test.worth(exposure, rate)
    influence = Influence(signals, signals.exposure * np.append(worth, 0.0)[cell])
    at_the_end = float((exposure * worth)[cells.at_the_end].sum()) / influence.total
    rate *= math.exp(flattery)
    error = rate * math.hypot(influence.relative_error, flattery)
    return Bound(rate, error, at_the_end > _NOTABLE_SHARE)


def _in_first_half(signals: Signals) -> Ints:
    """A fixed random split into 0 and 1, which keeps the pieces of one injection together."""
    rng = np.random.default_rng(0)
    if signals.filling is not None:
        return rng.integers(2, size=len(signals.stratum))[signals.filling.source]
    # Sorted, so that the order of a file's rows changes nothing.
    order = np.lexsort((signals.exposure, signals.statistic))
    return rng.integers(2, size=len(order))[np.argsort(order)]


@dataclass(frozen=True, eq=False)
class _RuleWithCoin(ScoreRule):
    """A sum that is one short is a detection with the chance `coin`, so that no FAP is unspent."""

    coin: float

    def _chances_below(self, means: Floats) -> tuple[Floats, Floats]:
        below, log_scale = super()._chances_below(means)
        return below - self.coin * np.diff(below, prepend=0.0), log_scale


@dataclass(frozen=True, eq=False)
class _BestTest:
    """Cells of one score share a bin. Those of no score have the bin past the last.

    `bin_of_cell` and `noise` have an entry for each cell.
    """

    rule: _RuleWithCoin
    bin_of_cell: Ints
    noise: Floats

    @classmethod
    def of(cls, cells: Cells, signal_means: Floats, fap_threshold: float) -> "_BestTest":
        of_cell = np.rint(_SCORE_UNIT * np.log1p(signal_means / cells.expected)).astype(np.int64)
        scores = np.union1d(of_cell[of_cell > 0], [1])[::-1]
        bin_of_cell = np.searchsorted(-scores, -of_cell)
        shapes = np.zeros((len(scores) + 1, len(cells.ratios)))
        np.add.at(shapes, (bin_of_cell, cells.part), cells.expected)
        is_ranked = cells.ratios > 0
        ratios, shapes = cells.ratios[is_ranked], shapes[:-1]
        law = BinnedNoise(shapes[:, is_ranked] / ratios, ratios, shapes[:, ~is_ranked].sum(axis=1))
        noise_sum = NoiseSum(scores, law)
        needed = noise_sum.least_within(fap_threshold)
        within, past = noise_sum.at_least(needed), noise_sum.at_least(needed - 1)
        rule = _RuleWithCoin(scores, np.array(needed), (fap_threshold - within) / (past - within))
        return cls(rule, bin_of_cell, cells.noise)

    def limit(self, exposure: Floats, confidence: float) -> float:
        return float(self._means(exposure).solve(confidence, relative=False))

    def worth(self, exposure: Floats, rate: float) -> Floats:
        """For each cell, how much one more signal there helps a detection."""
        return np.append(self._means(exposure).signal_worth(rate), 0.0)[self.bin_of_cell]

    def _means(self, exposure: Floats) -> BinMeans:
        noise, exposure = (
            np.bincount(self.bin_of_cell, own, len(self.rule.scores) + 1)[:-1].astype(np.float64)
            for own in (self.noise, exposure)
        )
        return BinMeans(self.rule, noise, exposure)
