"""The Event Stacking Test of Lynch, Vitale and Katsavounidis (arXiv:1811.01297)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from numbers import Integral

import numpy as np
from astropy.units import Quantity
from scipy import special

from estlimits._tools.arrays import Floats, Ints
from estlimits._tools.errors import InputError
from estlimits.checks.background import mismatch_warnings, ranked_part, thinning_warnings
from estlimits.measurements import Background, ZeroLag
from estlimits.significance.priors import TIE_SLACK, prior_named, rank_zero_warning
from estlimits.significance.result import Significance
from estlimits.significance.stacking.recursion import counts_within, largest_counts, stacked_fap
from estlimits.significance.stacking.region import DetectionRegion

MAX_K = 200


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
        result = self.of_loudest(background, loudest, background.ratio(zerolag.livetime))
        return replace(
            result,
            unranked=len(zerolag) - len(ranked),
            warnings=(*mismatch_warnings(background, zerolag), *result.warnings),
        )

    # What follows serves the rest of the package, and is not public.

    def of_loudest(self, background: Background, loudest: Floats, ratio: float) -> Significance:
        """The result for a zero-lag's k loudest ranked events, loudest first."""
        if not len(loudest):
            nothing = (None,) * self.k
            return Significance(
                fap=1.0, fap_min=1.0, etf=1.0, critical_counts=nothing, thresholds=nothing
            )

        prior, ranks = prior_named(self.prior), background.rank(loudest)
        single_faps = prior.fap(ranks, np.arange(1, len(ranks) + 1), ratio)
        fap_min = float(single_faps.min())
        stacked = int(np.flatnonzero(single_faps == fap_min)[-1]) + 1
        counts = prior.critical_counts(fap_min, self.k, ratio, background.count)
        region = self._region(counts, background, ratio)
        warnings = thinning_warnings(background, region.cuts)
        if ranks[stacked - 1] == 0:
            warnings.append(rank_zero_warning(self.prior))
        if fap_min < 1e-300 and not (prior.poisson and ranks[stacked - 1] == 0):
            warnings.append("the FAP is below 1e-300, too small to be computed")
        return Significance(
            fap=region.fap,
            fap_min=fap_min,
            etf=region.fap / fap_min if fap_min else None,
            critical_counts=region.critical_counts,
            thresholds=region.thresholds,
            events=tuple(loudest[:stacked].tolist()),
            warnings=tuple(warnings),
        )

    def detection_region(
        self, background: Background, livetime: Quantity, fap_threshold: float
    ) -> DetectionRegion:
        """The zero-lags whose FAP is at most `fap_threshold`. At 1, those with any event."""
        ratio = background.ratio(livetime)
        if fap_threshold >= 1:
            counts = np.full(self.k, background.count)
        else:
            prior = prior_named(self.prior)
            counts = counts_within(fap_threshold, self.k, prior, ratio, background.count)
        return self._region(counts, background, ratio)

    def observed_counts(self, ranks: Ints, ratio: float, cap: int, with_ties: bool) -> Ints:
        """The critical counts of zero-lags more significant than one with these rising ranks.

        `with_ties` takes in those that are exactly as significant.
        """
        if not len(ranks):
            return np.full(self.k, cap)
        prior = prior_named(self.prior)
        fap_min = float(prior.fap(ranks, np.arange(1, len(ranks) + 1), ratio).min())
        if fap_min == 0 and not with_ties:
            return np.full(self.k, -1)
        level = fap_min if with_ties else fap_min * (1 - 10 * TIE_SLACK)
        return prior.critical_counts(level, self.k, ratio, cap)

    def loudest_ranks(self, background: Background, zerolag: ZeroLag) -> Ints:
        return background.rank(np.sort(ranked_part(background, zerolag).statistic)[::-1][: self.k])

    def observed_region(
        self, background: Background, zerolag: ZeroLag, with_ties: bool
    ) -> DetectionRegion:
        ratio = background.ratio(zerolag.livetime)
        ranks = self.loudest_ranks(background, zerolag)
        if len(ranks) and self.uses_own_statistic(with_ties):
            fap = stacked_fap(ranks, prior_named(self.prior), ratio)
            return DetectionRegion.above(float(zerolag.statistic.max()), int(ranks[0]), fap)
        counts = self.observed_counts(ranks, ratio, background.count, with_ties)
        return self._region(counts, background, ratio)

    def uses_own_statistic(self, with_ties: bool) -> bool:
        """Whether an observed limit needs no ranks: one event is beaten by any louder one."""
        return self.k == 1 and not with_ties

    def regions_around(
        self,
        background: Background,
        livetime: Quantity,
        suffices: Callable[[DetectionRegion], bool],
    ) -> tuple[DetectionRegion, DetectionRegion]:
        """The largest region that is short of `suffices`, and the next larger, if there is one."""
        prior, ratio, cap = prior_named(self.prior), background.ratio(livetime), background.count

        def falls_short(counts: Ints) -> bool:
            return not suffices(DetectionRegion.from_counts(counts, math.nan, background))

        counts = short = largest_counts(falls_short, self.k, prior, ratio, cap, guess=0.1)
        if (counts < cap).any():
            levels = prior.fap(counts + 1, np.arange(1, self.k + 1), ratio)
            counts = prior.critical_counts(levels[counts < cap].min(), self.k, ratio, cap)
        return self._region(short, background, ratio), self._region(counts, background, ratio)

    def livetime_ratio_needed(self, fap_threshold: float) -> float:
        """The T_b / T_0 at which k events above the whole background reach `fap_threshold`."""
        offset = prior_named(self.prior).loudest_bin_offset
        return float(1 / special.betaincinv(self.k, offset, fap_threshold) - 1) if offset else 0.0

    def depth(self, ratio: float) -> float:
        """How many of the loudest background events can matter.

        Past this rank, even k events have a FAP that is 1 to the precision of a float.
        """
        return float(special.gammainccinv(self.k, 1e-17)) / math.log1p(ratio) + 10 * self.k

    def _region(self, counts: Ints, background: Background, ratio: float) -> DetectionRegion:
        fap = stacked_fap(counts, prior_named(self.prior), ratio)
        return DetectionRegion.from_counts(counts, fap, background)


@dataclass(frozen=True)
class LoudestEventTest(EventStackingTest):
    """Is the loudest event too loud? The Event Stacking Test with k = 1."""

    k: int = field(default=1, init=False, repr=False)
    name = "let"
