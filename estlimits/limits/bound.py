"""The Neyman-Pearson bound: the tightest null limit that any test of the events' ranks can give.

At a rate density R, the best test adds up ln(1 + R × signal density / noise density) over the
events. The bound is the R at which that test detects something as often as the confidence asks.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from estlimits._tools.arrays import Bools, Floats, Ints
from estlimits.limits.exact import BinMeans
from estlimits.measurements import Part, Search
from estlimits.measurements.parts import LEVEL_SLACK
from estlimits.population.weighted_injections import Contribution, WeightedInjections
from estlimits.significance.count_distributions import BinnedNoise
from estlimits.significance.weighted_stacking import NoiseSum, ScoreRule

# A part's cells end where this many noise events are expected to be louder.
MOST_NOISE = 100.0
# The parts' loudest cells together hold this share of the false alarms that are allowed.
_SHARE_IN_LOUDEST = 0.003
# Both are in ln μ, where μ is the number of noise events that are expected to be louder.
_CELL_WIDTH = 0.1
_SMOOTHING = 0.3
# Scores are whole numbers. With this many to a factor e, rounding them costs next to nothing.
_SCORE_UNIT = 30
# A test that is made for a rate this near to its own limit is as good as the best.
_NEAR_ENOUGH = 0.05
_MOST_ROUNDS = 12
_NOTABLE_SHARE = 0.05


class _PartCells(NamedTuple):
    """One part's cells.

    `cuts` falls, on the search's scale. `expected` and `noise` count all that reaches a cut.
    """

    cuts: Floats
    expected: Floats
    noise: Floats
    ratio: float


@dataclass(frozen=True, eq=False)
class Cells:
    """Narrow ranges of rank in every part, in each of which the likelihood ratio is one number.

    Arrays over cells run through the parts in turn, and in each from its loudest cell.
    """

    of_parts: list[_PartCells]

    @classmethod
    def of(cls, search: Search, fap_threshold: float) -> "Cells":
        """Cut each part of a search into cells, evenly in the logarithm of the expected noise."""
        least = _SHARE_IN_LOUDEST * fap_threshold / len(search.parts)
        edge_count = int(math.log(MOST_NOISE / least) / _CELL_WIDTH)
        edges = np.geomspace(least, MOST_NOISE, edge_count)
        return cls([_cells_of(part, edges, search._is_merged) for part in search.parts])

    @property
    def part(self) -> Ints:
        """Give the number of each cell's part."""
        sizes = [len(cells.cuts) for cells in self.of_parts]
        return np.repeat(np.arange(len(sizes)), sizes)

    @property
    def ratios(self) -> Floats:
        """Give each part's T_0 / T_b, or 0 if it has no background."""
        return np.array([cells.ratio for cells in self.of_parts])

    @property
    def expected(self) -> Floats:
        """Give the mean noise in each cell under the `rank` prior, which sets a FAP."""
        return np.concatenate([np.diff(cells.expected, prepend=0.0) for cells in self.of_parts])

    @property
    def noise(self) -> Floats:
        """Give the mean noise in each cell of a trial, which draws from the background."""
        return np.concatenate([np.diff(cells.noise, prepend=0.0) for cells in self.of_parts])

    @property
    def at_the_end(self) -> Bools:
        """Mark the cells within a factor e of `MOST_NOISE`, in parts that may go on past it."""
        marks = []
        for cells in self.of_parts:
            may_go_on = np.any(cells.expected > 0.9 * MOST_NOISE)
            marks.append((cells.expected > MOST_NOISE / math.e) & may_go_on)
        return np.concatenate(marks)

    def holding(self, signals: WeightedInjections) -> Ints:
        """Find the cell that holds each signal, or −1 if none does."""
        cell = np.full(len(signals.statistic), -1)
        first = 0
        for number, cells in enumerate(self.of_parts):
            rows = np.flatnonzero(signals.part == number)
            place = np.searchsorted(-cells.cuts, -signals.statistic[rows])
            cell[rows] = np.where(place < len(cells.cuts), first + place, -1)
            first += len(cells.cuts)
        return cell

    def summed(self, cell: Ints, exposure: Floats) -> Floats:
        """Add up the signals' exposure in each cell."""
        # The first sum is that of the signals in no cell.
        sums = np.bincount(cell + 1, weights=exposure, minlength=len(self.part) + 1)
        return sums[1:].astype(np.float64)

    def smoothed(self, exposure: Floats) -> Floats:
        """Average the exposure per ln μ, which changes slowly, over neighbouring cells.

        A part's loudest cell is left alone, as it holds all that is louder still.
        """
        smooth = exposure.copy()
        first = 0
        for cells in self.of_parts:
            quieter = slice(first + 1, first + len(cells.cuts))
            edges = np.log(cells.expected)
            centres = (edges[1:] + edges[:-1]) / 2
            widths = np.diff(edges)
            # Near the top a cell is one rank, and is wide. Its neighbours must still count.
            reach = np.maximum(widths, _SMOOTHING)[:, None]
            separation = (centres[:, None] - centres) / reach
            kernel = np.exp(-(separation**2) / 2)
            smooth[quieter] = widths * (kernel @ exposure[quieter]) / (kernel @ widths)
            first += len(cells.cuts)
        return smooth


def _cells_of(part: Part, edges: Floats, is_merged: bool) -> _PartCells:
    """Cut a part into cells that end near `edges`, which are expected numbers of noise events."""
    background = part.background
    if background is None:
        ifars = np.unique(np.maximum(part._years / edges, part._quietest))[::-1]
        noise = part._years / ifars
        cuts = ifars * part.weight / (1 + LEVEL_SLACK)
        return _PartCells(cuts, expected=noise, noise=noise, ratio=0.0)
    ratio = background.ratio(part.livetime)
    edge_ranks = np.clip(edges / ratio - 1, 0, background.count).astype(np.int64)
    cuts = background._cuts_at(edge_ranks)
    # Ties and weights make ranks jump. A cell must end at a rank that an event can have, or the
    # best test would gain by shunning the ranks that none can.
    cuts = np.unique(cuts[~np.isnan(cuts)])
    ranks, lowest = np.unique(background.rank(cuts), return_index=True)
    cuts = cuts[lowest]
    noise = background._noise_from(cuts, part.livetime)
    if is_merged:
        cuts = part._top / (1 + LEVEL_SLACK) / (ranks + 1)
    expected = (ranks + 1).astype(np.float64) * ratio
    return _PartCells(cuts, expected=expected, noise=noise, ratio=ratio)


class Bound(NamedTuple):
    """The Neyman-Pearson bound on a null limit, in Gpc⁻³ yr⁻¹.

    `error` is one standard deviation, from having only so many injections.

    `is_cut_short` says that events too quiet for any cell would tighten it.
    """

    rate: float
    error: float
    is_cut_short: bool


def find_bound(
    search: Search, signals: WeightedInjections, fap_threshold: float, confidence: float
) -> Bound | None:
    """Find the bound, by making the best test for a rate and solving for its limit, in turn.

    None if hardly any injection has a rank, or if noise alone would do for a detection.
    """
    cells = Cells.of(search, fap_threshold)
    cell = cells.holding(signals)
    exposure = cells.summed(cell, signals.exposure)
    if not exposure.any() or fap_threshold >= confidence:
        return None
    rate = -math.log1p(-confidence) / float(exposure.sum())
    for _ in range(_MOST_ROUNDS):
        made_for = rate
        test = _BestTest.of(cells, made_for * cells.smoothed(exposure), fap_threshold)
        rate = test.limit(exposure, confidence)
        if not 0 < rate < math.inf:
            return None
        if abs(math.log(rate / made_for)) < _NEAR_ENOUGH:
            break

    # A test that is judged on the injections that shaped it looks better than the true best, by
    # some factor. One that is shaped by half of them gains twice as much on that half, and loses
    # twice as much on the other. So the gap between the halves is four times the overfitting.
    in_first_half = cells.summed(cell, signals.exposure * _in_first_half(signals))
    first = 2 * in_first_half
    second = 2 * np.maximum(exposure - in_first_half, 0)
    fitted = 0.0
    held_out = 0.0
    for half, other_half in ((first, second), (second, first)):
        shaped = _BestTest.of(cells, rate * cells.smoothed(half), fap_threshold)
        fitted += 1 / shaped.limit(half, confidence)
        held_out += 1 / shaped.limit(other_half, confidence)
    if not held_out:
        return None
    overfit = math.log(fitted / held_out) / 4

    gradient = test.gradient(exposure, rate)
    gradient_of_signal = np.append(gradient, 0.0)[cell]
    contribution = Contribution(signals, signals.exposure * gradient_of_signal)
    share_at_the_end = float((exposure * gradient)[cells.at_the_end].sum()) / contribution.total
    rate *= math.exp(overfit)
    error = rate * math.hypot(contribution.relative_error, overfit)
    return Bound(rate, error, is_cut_short=share_at_the_end > _NOTABLE_SHARE)


def _in_first_half(signals: WeightedInjections) -> Ints:
    """Give each signal a fixed random 0 or 1, the same for all pieces of one injection."""
    rng = np.random.default_rng(0)
    if signals.interpolation is not None:
        return rng.integers(2, size=len(signals.stratum))[signals.interpolation.source]
    # Sorted, so that the order of a file's rows changes nothing.
    order = np.lexsort((signals.exposure, signals.statistic))
    return rng.integers(2, size=len(order))[np.argsort(order)]


@dataclass(frozen=True, eq=False)
class _RuleWithCoin(ScoreRule):
    """The randomised rule of the Neyman-Pearson lemma.

    A sum that is one short is a detection with the chance `coin`, so that no FAP is unspent.
    """

    coin: float

    def _chances_below(self, means: Floats) -> tuple[Floats, Floats]:
        below, log_scale = super()._chances_below(means)
        return below - self.coin * np.diff(below, prepend=0.0), log_scale


@dataclass(frozen=True, eq=False)
class _BestTest:
    """The likelihood-ratio test for one rate density, with its scores rounded to whole numbers.

    Cells of one score share a bin. Those of no score have the bin past the last.

    `bin_of_cell` and `noise` have an entry for each cell.
    """

    rule: _RuleWithCoin
    bin_of_cell: Ints
    noise: Floats

    @classmethod
    def of(cls, cells: Cells, signal_means: Floats, fap_threshold: float) -> "_BestTest":
        """Score each cell by ln(1 + signal / noise), and find the sum that just spends the FAP."""
        cell_scores = np.rint(_SCORE_UNIT * np.log1p(signal_means / cells.expected)).astype(
            np.int64
        )
        scores = np.union1d(cell_scores[cell_scores > 0], [1])[::-1]
        bin_of_cell = np.searchsorted(-scores, -cell_scores)

        # The expected noise has a row for each bin and a column for each part.
        expected = np.zeros((len(scores) + 1, len(cells.ratios)))
        np.add.at(expected, (bin_of_cell, cells.part), cells.expected)
        expected = expected[:-1]
        is_ranked = cells.ratios > 0
        ratios = cells.ratios[is_ranked]
        binned = BinnedNoise(
            shapes=expected[:, is_ranked] / ratios,
            ratios=ratios,
            means=expected[:, ~is_ranked].sum(axis=1),
        )

        noise_sum = NoiseSum(scores, binned)
        needed = noise_sum.least_within(fap_threshold)
        fap = noise_sum.at_least(needed)
        fap_one_short = noise_sum.at_least(needed - 1)
        coin = (fap_threshold - fap) / (fap_one_short - fap)
        return cls(_RuleWithCoin(scores, np.array(needed), coin), bin_of_cell, cells.noise)

    def limit(self, exposure: Floats, confidence: float) -> float:
        """Solve for this test's null limit, given the exposure in each cell."""
        return float(self._means(exposure).solve(confidence, relative=False))

    def gradient(self, exposure: Floats, rate: float) -> Floats:
        """Say for each cell how much one more signal there helps a detection."""
        return np.append(self._means(exposure).signal_gradient(rate), 0.0)[self.bin_of_cell]

    def _means(self, exposure: Floats) -> BinMeans:
        return BinMeans(self.rule, self._in_bins(self.noise), self._in_bins(exposure))

    def _in_bins(self, by_cell: Floats) -> Floats:
        """Add up the cells of each score, and leave out those that have none."""
        sums = np.bincount(self.bin_of_cell, weights=by_cell, minlength=len(self.rule.scores) + 1)
        return sums[:-1].astype(np.float64)
