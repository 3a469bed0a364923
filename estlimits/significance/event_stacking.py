"""The Event Stacking Test of Lynch, Vitale and Katsavounidis (arXiv:1811.01297).

A detection is i events within threshold i, for any i up to k. The thresholds are `bounds`: an array
of k ranks or levels, with −1 for one that is dropped. The test comes first here, then its rule,
and then its FAP and the search for its thresholds.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache
from numbers import Integral

import numpy as np
from astropy.units import Quantity
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special

from estlimits._tools.arrays import Bools, Floats, Ints
from estlimits._tools.errors import InputError
from estlimits.checks.events import check_thinning, check_zerolag, ranked_part
from estlimits.doubts import Doubt
from estlimits.measurements import Background, Search, ZeroLag
from estlimits.measurements.background import Bounds
from estlimits.measurements.search import events_to_test
from estlimits.significance.count_distributions import (
    CountDistribution,
    RankDistribution,
    count_distribution,
    prior_named,
    rank_zero_doubt,
)
from estlimits.significance.protocols import Significance, underflow_doubt
from estlimits.significance.region import Region

MAX_K = 200
_LARGE_FAP_EXCESS = 1.5
_BINS_BETWEEN_RESCALING = 16
_SMALL_MEAN = 20
_UNCAPPED = 2**61


def check_k(k: int) -> None:
    """Refuse a number of stacked events that is not a whole number within range."""
    if isinstance(k, bool) or not isinstance(k, Integral) or not 1 <= k <= MAX_K:
        raise InputError(f"k must be a whole number from 1 to {MAX_K}, but is {k!r}")


@dataclass(frozen=True)
class EventStackingTest:
    """Test whether the loudest few events are too loud, taken together, to be noise.

    It tries the loudest event, the loudest two, and so on up to `k`, and corrects for having tried
    them all. Call it with a `Background` and a `ZeroLag` to get a `Significance`.

    Parameters
    ----------
    k : int, default 5
        The most events that are stacked, from 1 to 200.
    prior : {"jeffreys", "ml", "uniform", "rank"}, default "jeffreys"
        How the background's count predicts the number of noise events. The choice matters only near
        the top of the background, where "rank" is exact. See docs/method.md.

    Examples
    --------
    >>> background = el.Background(range(1000), "100 yr")
    >>> result = el.EventStackingTest(k=3)(background, el.ZeroLag([997, 995, 400], "1 yr"))
    >>> print(f"{result.fap:.2g}", result.events)
    0.0031 (997.0, 995.0)
    """

    k: int = 5
    prior: str = "jeffreys"
    name = "est"

    def __post_init__(self) -> None:
        check_k(self.k)
        prior_named(self.prior)

    def __call__(
        self, background: Background | Search, zerolag: ZeroLag | None = None
    ) -> Significance:
        background, zerolag = events_to_test(background, zerolag)
        ranked = ranked_part(background, zerolag)
        loudest = np.sort(ranked.statistic)[::-1][: self.k]
        result = self._of_loudest(background, zerolag.livetime, loudest)
        doubts = (*check_zerolag(background, zerolag), *result.doubts)
        return replace(result, unranked=len(zerolag) - len(ranked), doubts=doubts)

    def _single_faps(
        self, background: Background, livetime: Quantity, statistic: Floats, events: Ints
    ) -> Floats:
        """Return the chance that noise has this many `events` as loud as each `statistic`."""
        noise = count_distribution(background, livetime, self.prior)
        return noise.fap(background._bounds_of(statistic), events)

    def _of_loudest(
        self, background: Background, livetime: Quantity, loudest: Floats
    ) -> Significance:
        """Test a zero-lag's k loudest events, of which the i-th has the rank n_i.

        FAP_min is the least of FAP(n_i, i). The FAP is the chance that noise does as well at any i.
        """
        noise = count_distribution(background, livetime, self.prior)
        if not len(loudest):
            all_dropped = np.full_like(noise.critical(1.0, self.k), -1)
            nothing = self._region(all_dropped, background, noise)
            return Significance(fap=1.0, fap_min=1.0, etf=1.0, **nothing.shown)

        single_faps = noise.fap(background._bounds_of(loudest), np.arange(1, len(loudest) + 1))
        fap_min = float(single_faps.min())
        stacked = int(np.flatnonzero(single_faps == fap_min)[-1]) + 1
        region = self._region(noise.critical(fap_min, self.k), background, noise)
        doubts = check_thinning(background, region.cuts)
        is_above_all = background._is_above_all(loudest[stacked - 1])
        if is_above_all:
            doubts.append(rank_zero_doubt(self.prior))
        is_truly_zero = prior_named(self.prior).poisson and is_above_all
        if fap_min < 1e-300 and not is_truly_zero:
            doubts.append(underflow_doubt())
        return Significance(
            fap=region.fap,
            fap_min=fap_min,
            etf=region.fap / fap_min if fap_min else None,
            events=tuple(loudest[:stacked].tolist()),
            doubts=tuple(doubts),
            **region.shown,
        )

    def detection_region(
        self, background: Background, livetime: Quantity, fap_threshold: float
    ) -> Region:
        """Build the region of the zero-lags whose FAP is at most `fap_threshold`."""
        noise = count_distribution(background, livetime, self.prior)
        if fap_threshold >= 1:
            return self._region(np.full(self.k, noise.deepest), background, noise)
        bounds = bounds_within(fap_threshold, self.k, noise)
        return self._region(bounds, background, noise)

    def observed_region(self, background: Background, zerolag: ZeroLag, with_ties: bool) -> Region:
        """Build the region of the zero-lags that are more significant than this one."""
        noise = count_distribution(background, zerolag.livetime, self.prior)
        ranks = self._bounds_that_matter(background, zerolag.statistic)
        if len(ranks) and self._uses_own_statistic(with_ties):
            loudest = float(zerolag.statistic.max())
            # Nothing can be louder than an infinite statistic.
            to_beat = loudest if loudest < np.inf else np.nan
            return Region(
                whole_rule=StackingRule.up_to(1),
                bounds=ranks,
                whole_cuts=background._louder_than([to_beat]),
                thresholds=(loudest,),
                fap=stacked_fap(ranks, noise),
            )
        _, bounds = self._observed_bounds(background, zerolag.livetime, [ranks], with_ties)
        return self._region(bounds[0], background, noise)

    def _bounds_that_matter(self, background: Background, statistic: Floats) -> Bounds:
        """Give the rising ranks or levels of the k loudest ranked events."""
        loudest = np.sort(statistic)[::-1][: self.k]
        return background._bounds_of(loudest[loudest >= background.quietest])

    def _observed_bounds(
        self, background: Background, livetime: Quantity, events: Sequence[Bounds], with_ties: bool
    ) -> tuple["StackingRule", Bounds]:
        """Give the rule, and a row of the bounds at each zero-lag's own FAP_min."""
        noise = count_distribution(background, livetime, self.prior)
        lengths = np.array([len(ranks) for ranks in events])
        present = np.arange(self.k) < lengths[:, None]
        faps = np.ones(present.shape)
        stacked = np.nonzero(present)[1] + 1
        faps[present] = noise.fap(np.concatenate(events), stacked)
        fap_mins, row_of_zerolag = np.unique(faps.min(axis=1), return_inverse=True)
        bounds = noise.critical(fap_mins, self.k, strictly=not with_ties)[row_of_zerolag]
        # Any event at all beats an empty zero-lag.
        bounds[lengths == 0] = noise.deepest
        return StackingRule.up_to(self.k), bounds

    def _uses_own_statistic(self, with_ties: bool) -> bool:
        """Say whether the observed region is any event louder than the loudest one seen."""
        return self.k == 1 and not with_ties

    def regions_around(
        self,
        background: Background,
        livetime: Quantity,
        suffices: Callable[[Region], bool],
    ) -> tuple[Region, Region]:
        """Find the largest region that falls short of `suffices`, and the next larger one."""
        noise = count_distribution(background, livetime, self.prior)
        rule = StackingRule.up_to(self.k)

        def falls_short(bounds: Bounds) -> bool:
            return not suffices(Region.of(rule, bounds, math.nan, background))

        short = largest_bounds(falls_short, self.k, noise, guess=0.1)
        following = next_fap_min(short, noise)
        enough = short if following is None else noise.critical(following, self.k)
        return self._region(short, background, noise), self._region(enough, background, noise)

    def livetime_ratio_needed(self, fap_threshold: float) -> float:
        """Find the least T_b / T_0 at which any zero-lag can reach `fap_threshold`."""
        # The most significant zero-lag has k events above the whole background.
        offset = prior_named(self.prior).loudest_bin_offset
        if not offset:
            return 0.0
        return float(1 / special.betaincinv(self.k, offset, fap_threshold) - 1)

    def depth(self, ratio: float, tail: float = 1e-17) -> float:
        """Count the background events that decide all FAPs up to 1 − `tail`, at this T_0 / T_b."""
        # Past this rank, even k events have a FAP that is within `tail` of 1.
        return float(special.gammainccinv(self.k, tail)) / math.log1p(ratio) + 10 * self.k

    def _region_doubts(
        self,
        background: Background,
        livetime: Quantity,
        region: Region,
        fap_threshold: float | None,
    ) -> list[Doubt]:
        """Warn if the prior makes the region's FAP look smaller than it is."""
        real_fap = stacked_fap(region.bounds, count_distribution(background, livetime, "rank"))
        # Where the loosest threshold is the loudest background event, so is every other.
        is_at_top = len(region.cuts) and background._is_above_all(region.floor)
        if is_at_top and self.prior in ("ml", "jeffreys"):
            message = (
                "every detection would rest on events louder than the whole background, where the "
                f'{self.prior} prior gives too small a FAP; prior = "rank" is exact'
            )
        elif fap_threshold is not None and real_fap > _LARGE_FAP_EXCESS * fap_threshold:
            message = (
                f"noise alone would be a detection with a chance of {real_fap:.2g}, well above the "
                f"threshold, as the {self.prior} prior gives too small a FAP near the top of the "
                'background; prior = "rank" is exact'
            )
        else:
            return []
        return [Doubt("prior-too-bold", message, "tighter")]

    def _region(self, bounds: Bounds, background: Background, noise: CountDistribution) -> Region:
        return Region.of(StackingRule.up_to(self.k), bounds, stacked_fap(bounds, noise), background)


@dataclass(frozen=True)
class LoudestEventTest(EventStackingTest):
    """Test whether the loudest event is too loud to be noise.

    This is the `EventStackingTest` with k = 1, and it is called in the same way.

    Parameters
    ----------
    prior : str, default "jeffreys"
        This is as for `EventStackingTest`.

    Examples
    --------
    >>> background = el.Background(range(1000), "100 yr")
    >>> print(f"{el.LoudestEventTest()(background, el.ZeroLag([997, 995], '1 yr')).fap:.2g}")
    0.034
    """

    k: int = field(default=1, init=False, repr=False)
    name = "let"


@dataclass(frozen=True, eq=False)
class StackingRule:
    """The EST's rule: a detection if, for any j, bins 0…j together hold `needed[j]` events."""

    needed: Ints

    @classmethod
    @cache
    def up_to(cls, k: int) -> "StackingRule":
        """Return the rule that i events within the i-th threshold suffice, for i = 1…k."""
        return cls(np.arange(1, k + 1))

    @property
    def enough(self) -> Ints:
        return self.needed

    @property
    def stacks(self) -> Ints:
        return np.arange(len(self.needed))

    def on(self, kept: Bools) -> "StackingRule":
        return StackingRule(self.needed[kept])

    def detects(self, in_bin: Ints) -> Bools:
        # Row by row, as cumsum is slow along this axis.
        for row in range(1, len(in_bin)):
            in_bin[row] += in_bin[row - 1]
        return np.logical_or.reduce(in_bin >= self.needed[:, None])

    def detects_listed(self, bin_index: Ints, trial: Ints, trials: int) -> Bools:
        counts = np.bincount(bin_index * trials + trial, minlength=len(self.needed) * trials)
        return self.detects(counts.reshape(-1, trials))

    def detects_sorted(self, loudest_first: Floats, cuts: Floats) -> Bools:
        present = self.needed <= loudest_first.shape[1]
        return np.any(loudest_first[:, self.needed[present] - 1] >= cuts[present], axis=1)

    def log_no_detection(self, means: Floats) -> Floats:
        """Find ln P(no detection), by carrying each undetected total's chance from bin to bin.

        The sums are rescaled as they go, as P can be e^-1000 in an observed limit.
        """
        if not len(self.needed):
            return np.zeros(means.shape[:-1])
        by_bin_and_problem = means.reshape(-1, means.shape[-1]).T
        terms, widths, log_scale = self._poisson_terms(by_bin_and_problem)
        _, widest, problems = terms.shape
        needed = self.needed.tolist()
        # Small means cannot move the sums out of a float's range in a few bins.
        stride = _BINS_BETWEEN_RESCALING if means.max() < _SMALL_MEAN else 1

        # `staying[n]` is the chance of n events so far, with no detection. `windows[n]` is a view
        # of the `widest` entries that end there, which makes a convolution one product.
        padded = np.zeros((widest - 1 + needed[-1], problems))
        staying = padded[widest - 1 :]
        windows = sliding_window_view(padded, widest, axis=0)
        staying[:widest] = terms[0]
        for bin_index in range(1, len(needed)):
            size = needed[bin_index]
            width = widths[bin_index]
            chances = terms[bin_index, :width]
            if problems == 1:
                staying[:size, 0] = np.convolve(staying[:size, 0], chances[:, 0])[:size]
            else:
                earlier = windows[:size, :, widest - width :]
                staying[:size] = np.einsum("npw,wp->np", earlier, chances[::-1])
            if bin_index % stride == 0:
                peak = staying[:size].max(axis=0)
                staying[:size] /= peak
                log_scale += np.log(peak)
        return (log_scale + np.log(staying.sum(axis=0))).reshape(means.shape[:-1])

    def gradient(self, means: Floats) -> Floats:
        return np.apply_along_axis(self._gradient_of_one, -1, means)

    def _gradient_of_one(self, means: Floats) -> Floats:
        """Find the gradient for one set of means, by a forward and a backward pass.

        At each bin, join the counts that got there with their chances of staying undetected.
        """
        terms, widths, _ = self._poisson_terms(means[:, None])
        chances_by_bin = [chances[:width, 0] for chances, width in zip(terms, widths, strict=True)]
        arriving = [np.ones(1)]
        for chances, size in zip(chances_by_bin, self.needed, strict=True):
            carried = np.convolve(arriving[-1], chances)[:size]
            arriving.append(carried / carried.max())

        gradient = np.empty(len(means))
        # `onward[n]` is in proportion to the chance that n events so far never become a detection.
        onward = np.ones(self.needed[-1])
        for bin_index in reversed(range(len(means))):
            arrived = arriving[bin_index + 1]
            onward = np.append(onward[: self.needed[bin_index]], 0)
            loss = onward[:-1] - onward[1:]
            size = len(arrived)
            gradient[bin_index] = arrived @ loss[:size] / (arrived @ onward[:size])
            backwards = np.convolve(onward[::-1], chances_by_bin[bin_index])
            onward = backwards[: len(onward)][::-1]
            onward /= onward[0]
        return gradient

    def _poisson_terms(self, means: Floats) -> tuple[Floats, list[int], Floats]:
        """Find the Poisson chances of each bin's counts, scaled so that they cannot underflow.

        `means` is indexed by bin and problem. It returns P(m) by bin, m and problem, each over its
        largest; how many of each bin's terms matter; and for each problem, the log of all that was
        divided out.
        """
        means = np.maximum(means, np.finfo(float).tiny)
        # Larger counts have under 1e-17 of the chance, and only help a detection.
        largest = means.max(axis=1)
        widths = np.minimum(largest + 8 * np.sqrt(largest) + 12, self.needed).astype(np.int64)
        m = np.arange(widths.max())
        log_means = np.log(means)
        log_factorials = special.gammaln(m + 1)
        mode = np.minimum(means, widths[:, None] - 1).astype(np.int64)
        log_largest = mode * log_means - log_factorials[mode]
        log_terms = m[:, None] * log_means[:, None] - log_factorials[:, None] - log_largest[:, None]
        log_terms[m >= widths[:, None]] = -np.inf
        return np.exp(log_terms), widths.tolist(), (log_largest - means).sum(axis=0)


def stacked_fap(bounds: Bounds, noise: CountDistribution) -> float:
    """Find the chance that noise puts at least i events within bounds[i − 1], for some i."""
    needed = np.flatnonzero(bounds >= 0) + 1
    if not len(needed):
        return 0.0
    exactly, at_least = noise.in_bins(bounds[needed - 1], len(bounds))

    # Sum what leaves at each bin: one minus what stays would lose everything below 1e-16.
    fap = 0.0
    staying = np.ones(1)
    for bin_index, events in enumerate(needed):
        fap += staying @ at_least[bin_index, events - 1 - np.arange(len(staying))]
        staying = np.convolve(staying, exactly[bin_index, :events])[:events]
    return min(float(fap), 1.0)


def next_fap_min(bounds: Bounds, noise: CountDistribution) -> float | None:
    """Find the least FAP_min that widens any of the bounds; None if they take in everything."""
    can_widen = bounds < noise.deepest
    if not can_widen.any():
        return None
    faps_if_wider = noise.fap(noise.after(bounds), np.arange(1, len(bounds) + 1))
    return float(faps_if_wider[can_widen].min())


def largest_bounds(
    accepts: Callable[[Bounds], bool], k: int, noise: CountDistribution, guess: float
) -> Bounds:
    """Find the bounds of the largest FAP_min that `accepts`, which must be monotonic.

    `guess` is a FAP_min near the answer.
    """
    # Go down in ever longer strides, until a FAP_min is accepted.
    low = guess
    high = 1.0
    bounds = noise.critical(low, k)
    while not accepts(bounds):
        if low == 0:
            return np.full_like(bounds, -1)
        shrinking = min(0.25, low / high) ** 2
        high = low
        low = low * shrinking
        bounds = noise.critical(low, k)

    # Go up by the least step, which shows when to stop, and then bisect, which is fast.
    while True:
        following = next_fap_min(bounds, noise)
        if following is None:
            return bounds
        wider = noise.critical(following, k)
        if not accepts(wider):
            return bounds
        # Where levels are continuous, the next one may be too close to tell apart.
        are_levels = wider.dtype.kind == "f"
        if are_levels and high <= low * (1 + 1e-10):
            return bounds
        bounds = wider
        low = max(following, low)

        middle = math.sqrt(max(low, 1e-300)) * math.sqrt(high)
        if middle > low:
            wider = noise.critical(middle, k)
            if accepts(wider):
                bounds = wider
                low = middle
            else:
                high = middle


def bounds_within(threshold: float, k: int, noise: CountDistribution) -> Bounds:
    """Find the bounds of the largest region whose stacked FAP is within the threshold."""
    if not isinstance(noise, RankDistribution):
        return _search_within(threshold, k, noise)
    # A deep background's region does not depend on its size, so backgrounds can share it.
    counts = _remembered(threshold, k, replace(noise, deepest=_UNCAPPED))
    if counts[-1] >= noise.deepest:
        counts = _remembered(threshold, k, noise)
    return counts.copy()


def _search_within(threshold: float, k: int, noise: CountDistribution) -> Bounds:
    def is_within(bounds: Bounds) -> bool:
        return stacked_fap(bounds, noise) <= threshold

    return largest_bounds(is_within, k, noise, guess=threshold / k)


_remembered = lru_cache(maxsize=4096)(_search_within)
