"""The Event Stacking Test of Lynch, Vitale and Katsavounidis (arXiv:1811.01297)."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral

import numpy as np
from astropy.units import Quantity
from scipy import special

from estlimits._tools.arrays import Floats, Ints
from estlimits._tools.errors import InputError
from estlimits.checks.background import check_thinning, check_zerolag, ranked_part
from estlimits.doubts import Doubt, with_doubts
from estlimits.measurements import Background, ZeroLag
from estlimits.significance.priors import PRIORS, TIE_SLACK, prior_named, rank_zero_doubt
from estlimits.significance.region import Region
from estlimits.significance.result import Significance
from estlimits.significance.stacking.recursion import counts_within, largest_counts, stacked_fap
from estlimits.significance.stacking.rule import StackingRule

MAX_K = 200
_LARGE_FAP_EXCESS = 1.5


def check_k(k: int) -> None:
    if isinstance(k, bool) or not isinstance(k, Integral) or not 1 <= k <= MAX_K:
        raise InputError(f"k must be a whole number from 1 to {MAX_K}, but is {k!r}")


@dataclass(frozen=True)
class EventStackingTest:
    """Are the i loudest events too loud together, for any i up to `k`?

    `prior` is "jeffreys", "ml", "uniform" or "rank". Call it with a background and a zero-lag.
    """

    k: int = 5
    prior: str = "jeffreys"
    name = "est"

    def __post_init__(self) -> None:
        check_k(self.k)
        prior_named(self.prior)

    def __call__(self, background: Background, zerolag: ZeroLag) -> Significance:
        ranked = ranked_part(background, zerolag)
        loudest = np.sort(ranked.statistic)[::-1][: self.k]
        result = self.of_loudest(background, zerolag.livetime, loudest)
        result = replace(result, unranked=len(zerolag) - len(ranked))
        return with_doubts(result, [*check_zerolag(background, zerolag), *result.doubts])

    # What follows is the `Repeatable` and `Solvable` protocols, and is not public.

    def single_faps(
        self, background: Background, livetime: Quantity, statistic: Floats, events: Ints
    ) -> Floats:
        ratio = background.ratio(livetime)
        return prior_named(self.prior).fap(background.rank(statistic), events, ratio)

    def of_loudest(
        self, background: Background, livetime: Quantity, loudest: Floats
    ) -> Significance:
        if not len(loudest):
            nothing = (None,) * self.k
            return Significance(
                fap=1.0, fap_min=1.0, etf=1.0, critical_counts=nothing, thresholds=nothing
            )

        prior, ranks = prior_named(self.prior), background.rank(loudest)
        ratio = background.ratio(livetime)
        single_faps = prior.fap(ranks, np.arange(1, len(ranks) + 1), ratio)
        fap_min = float(single_faps.min())
        stacked = int(np.flatnonzero(single_faps == fap_min)[-1]) + 1
        counts = prior.critical_counts(fap_min, self.k, ratio, background.count)
        region = self._region(counts, background, ratio)
        doubts = check_thinning(background, region.cuts)
        if ranks[stacked - 1] == 0:
            doubts.append(rank_zero_doubt(self.prior))
        if fap_min < 1e-300 and not (prior.poisson and ranks[stacked - 1] == 0):
            doubts.append(
                Doubt("fap-underflow", "the FAP is below 1e-300, too small to be computed")
            )
        return Significance(
            fap=region.fap,
            fap_min=fap_min,
            etf=region.fap / fap_min if fap_min else None,
            critical_counts=region.critical_counts,
            thresholds=region.thresholds,
            events=tuple(loudest[:stacked].tolist()),
            doubts=tuple(doubts),
        )

    def detection_region(
        self, background: Background, livetime: Quantity, fap_threshold: float
    ) -> Region:
        ratio = background.ratio(livetime)
        if fap_threshold >= 1:
            counts = np.full(self.k, background.count)
        else:
            prior = prior_named(self.prior)
            counts = counts_within(fap_threshold, self.k, prior, ratio, background.count)
        return self._region(counts, background, ratio)

    def observed_region(self, background: Background, zerolag: ZeroLag, with_ties: bool) -> Region:
        ratio = background.ratio(zerolag.livetime)
        ranks = self.ranks_that_matter(background, zerolag.statistic)
        if len(ranks) and self.uses_own_statistic(with_ties):
            loudest = float(zerolag.statistic.max())
            cut = np.nextafter(loudest, np.inf) if loudest < np.inf else np.nan
            fap = stacked_fap(ranks, prior_named(self.prior), ratio)
            return Region(StackingRule.up_to(1), ranks, np.array([cut]), (loudest,), fap)
        counts = self._observed_counts(ranks, ratio, background.count, with_ties)
        return self._region(counts, background, ratio)

    def ranks_that_matter(self, background: Background, statistic: Floats) -> Ints:
        loudest = np.sort(statistic)[::-1][: self.k]
        return background.rank(loudest[loudest >= background.quietest])

    def observed_counts(
        self, background: Background, livetime: Quantity, ranks: Sequence[Ints], with_ties: bool
    ) -> tuple[StackingRule, Ints]:
        ratio, keys = background.ratio(livetime), [tuple(own.tolist()) for own in ranks]
        counts = {
            key: self._observed_counts(np.array(key), ratio, background.count, with_ties)
            for key in set(keys)
        }
        return StackingRule.up_to(self.k), np.array([counts[key] for key in keys])

    def uses_own_statistic(self, with_ties: bool) -> bool:
        return self.k == 1 and not with_ties

    def regions_around(
        self,
        background: Background,
        livetime: Quantity,
        suffices: Callable[[Region], bool],
    ) -> tuple[Region, Region]:
        prior, ratio, cap = prior_named(self.prior), background.ratio(livetime), background.count

        def falls_short(counts: Ints) -> bool:
            return not suffices(Region.of(StackingRule.up_to(self.k), counts, math.nan, background))

        counts = short = largest_counts(falls_short, self.k, prior, ratio, cap, guess=0.1)
        if (counts < cap).any():
            levels = prior.fap(counts + 1, np.arange(1, self.k + 1), ratio)
            counts = prior.critical_counts(levels[counts < cap].min(), self.k, ratio, cap)
        return self._region(short, background, ratio), self._region(counts, background, ratio)

    def livetime_ratio_needed(self, fap_threshold: float) -> float:
        # The most significant zero-lag has k events above the whole background.
        offset = prior_named(self.prior).loudest_bin_offset
        return float(1 / special.betaincinv(self.k, offset, fap_threshold) - 1) if offset else 0.0

    def depth(self, ratio: float) -> float:
        # Past this rank, even k events have a FAP that is 1 to the precision of a float.
        return float(special.gammainccinv(self.k, 1e-17)) / math.log1p(ratio) + 10 * self.k

    def region_doubts(
        self,
        background: Background,
        livetime: Quantity,
        region: Region,
        fap_threshold: float | None,
    ) -> list[Doubt]:
        real_fap = stacked_fap(region.counts, PRIORS["rank"], background.ratio(livetime))
        # Where the loosest threshold is the loudest background event, so is every other.
        if region.counts[-1] == 0 and self.prior in ("ml", "jeffreys"):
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

    def _observed_counts(self, ranks: Ints, ratio: float, cap: int, with_ties: bool) -> Ints:
        if not len(ranks):
            return np.full(self.k, cap)
        prior = prior_named(self.prior)
        fap_min = float(prior.fap(ranks, np.arange(1, len(ranks) + 1), ratio).min())
        if fap_min == 0 and not with_ties:
            return np.full(self.k, -1)
        level = fap_min if with_ties else fap_min * (1 - 10 * TIE_SLACK)
        return prior.critical_counts(level, self.k, ratio, cap)

    def _region(self, counts: Ints, background: Background, ratio: float) -> Region:
        fap = stacked_fap(counts, prior_named(self.prior), ratio)
        return Region.of(StackingRule.up_to(self.k), counts, fap, background)


@dataclass(frozen=True)
class LoudestEventTest(EventStackingTest):
    """Is the loudest event too loud? The Event Stacking Test with k = 1."""

    k: int = field(default=1, init=False, repr=False)
    name = "let"
