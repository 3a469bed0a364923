"""The weighted stacking test, for which a detection is a large enough sum of the events' scores.

It is ours, and not in the paper of the Event Stacking Test. The test comes first here, then its
rule, and then the distribution of the sum under noise.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from numbers import Integral, Real
from typing import NamedTuple

import numpy as np
from astropy.units import Quantity

from estlimits._tools.arrays import Bools, Floats, Ints, first_reached
from estlimits._tools.errors import InputError
from estlimits.checks.events import check_thinning, check_zerolag, ranked_part
from estlimits.doubts import Doubt
from estlimits.measurements import Background, Search, ZeroLag
from estlimits.measurements.background import Bounds
from estlimits.measurements.parts import LEVEL_SLACK
from estlimits.measurements.search import events_to_test
from estlimits.significance.count_distributions import (
    SMALL_TAIL,
    TIE_SLACK,
    BinnedNoise,
    CountDistribution,
    count_distribution,
    rank_zero_doubt,
)
from estlimits.significance.protocols import Significance, underflow_doubt
from estlimits.significance.region import Region

MAX_SCORING_NOISE = 5000
MAX_OBSERVED_SCORE = 20_000
_PIVOTS = (1e-6, 100.0)
_SLOPES = (0.2, 4.0)
_SCORE_UNIT = 10
# A false-alarm rate can be as small as a pipeline likes. Below this much noise the score is level.
_LEAST_NOISE = 1e-30
_STACKS_SHOWN = 5
_STEPS_BETWEEN_RESCALING = 8
_LARGE = 1e100
_NEGLIGIBLE = 1e-17


class _Bins(NamedTuple):
    """A bin for each score that an event can have, loudest first; and the sum under noise."""

    scores: Ints
    bounds: Bounds
    noise: "NoiseSum"

    def up_to(self, needed: Ints) -> tuple["ScoreRule", Bounds]:
        """Make the rule that a sum of `needed` is a detection, and give the bounds of its bins.

        Scores that are a detection by themselves need only one bin.
        """
        enough_alone = int(np.count_nonzero(self.scores >= needed.max()))
        first = max(enough_alone - 1, 0)
        return ScoreRule(self.scores[first:], needed), self.bounds[first:]


@dataclass(frozen=True)
class WeightedStackingTest:
    """Give each event a score, and test whether their sum is too high to be noise.

    Let μ be the expected number of noise events that are at least as loud as an event. Its score is
    the whole number nearest to 10 ln(1 + (pivot / μ)^slope). The prior is always "rank". Call the
    test with a `Background` and a `ZeroLag` to get a `Significance`.

    Parameters
    ----------
    pivot : float, default 0.3
        The μ above which scores fade towards 0. It lies from 1e-6 to 100.
    slope : float, default 1
        How fast the score grows as events get rarer. It lies from 0.2 to 4.
    ceiling : int, optional
        The highest score that one event can have.

    Examples
    --------
    >>> background = el.Background(range(1000), "100 yr")
    >>> result = el.WeightedStackingTest()(background, el.ZeroLag([997, 995], "1 yr"))
    >>> print(result.score, f"{result.fap:.2g}")
    39 0.023
    """

    pivot: float = 0.3
    slope: float = 1.0
    ceiling: int | None = None
    name = "weighted"
    prior = "rank"

    def __post_init__(self) -> None:
        for key, (least, most) in (("pivot", _PIVOTS), ("slope", _SLOPES)):
            value = getattr(self, key)
            if not (isinstance(value, Real) and least <= float(value) <= most):
                raise InputError(f"`{key}` must lie from {least:g} to {most:g}, but is {value!r}")
        ceiling = self.ceiling
        if ceiling is not None and not (isinstance(ceiling, Integral) and ceiling >= 1):
            raise InputError(f"`ceiling` must be a whole number above 0, but is {ceiling!r}")
        if self._scoring_noise > MAX_SCORING_NOISE:
            raise InputError(
                f"with this `pivot` and `slope`, {self._scoring_noise:.3g} noise events would have "
                f"a score, past the limit of {MAX_SCORING_NOISE}; raise the slope"
            )

    def __call__(
        self, background: Background | Search, zerolag: ZeroLag | None = None
    ) -> Significance:
        background, zerolag = events_to_test(background, zerolag)
        ranked = np.sort(ranked_part(background, zerolag).statistic)[::-1]
        bins = self._bins(background, zerolag.livetime)
        scores = self._scores(background, bins, ranked)
        score = int(scores.sum())
        fap = bins.noise.at_least(score)
        doubts = check_zerolag(background, zerolag)
        if score:
            doubts += check_thinning(background, ranked[scores > 0][:10])
            if background._is_above_all(ranked[0]):
                doubts.append(rank_zero_doubt(self.prior))
            if fap < 1e-300:
                doubts.append(underflow_doubt())
        return Significance(
            fap=fap,
            score=score,
            prior=self.prior,
            events=tuple(ranked[scores > 0].tolist()),
            unranked=len(zerolag) - len(ranked),
            doubts=tuple(doubts),
        )

    def detection_region(
        self, background: Background, livetime: Quantity, fap_threshold: float
    ) -> Region:
        """Build the region of the zero-lags whose FAP is at most `fap_threshold`."""
        bins = self._bins(background, livetime)
        needed = bins.noise.least_within(fap_threshold * (1 + TIE_SLACK))
        return _region(background, bins, needed)

    def observed_region(self, background: Background, zerolag: ZeroLag, with_ties: bool) -> Region:
        """Build the region of the zero-lags that score more than this one."""
        bins = self._bins(background, zerolag.livetime)
        score = int(self._scores(background, bins, zerolag.statistic).sum())
        if score > MAX_OBSERVED_SCORE:
            raise InputError(
                f"the zero-lag's score is {score}, past the limit of {MAX_OBSERVED_SCORE:,} for an "
                "observed limit; take out its known signals, or estimate their rate instead"
            )
        needed = score if with_ties else score + 1
        return _region(background, bins, max(needed, 1))

    def _bounds_that_matter(self, background: Background, statistic: Floats) -> Bounds:
        """Give the rising ranks or levels of all the ranked events."""
        ranked = statistic[statistic >= background.quietest]
        return background._bounds_of(np.sort(ranked)[::-1])

    def _observed_bounds(
        self, background: Background, livetime: Quantity, events: Sequence[Bounds], with_ties: bool
    ) -> tuple["ScoreRule", Bounds]:
        """Give a rule with the score that beats each zero-lag, and the same bounds for each."""
        bins = self._bins(background, livetime)
        scores = np.append(bins.scores, 0)
        ends = bins.bounds * (1 + LEVEL_SLACK)
        sums = np.array([scores[ends.searchsorted(ranks)].sum() for ranks in events])
        needed = sums if with_ties else sums + 1
        rule, bounds = bins.up_to(np.maximum(needed, 1))
        return rule, np.tile(bounds, (len(events), 1))

    def _uses_own_statistic(self, with_ties: bool) -> bool:
        return False

    def regions_around(
        self, background: Background, livetime: Quantity, suffices: Callable[[Region], bool]
    ) -> tuple[Region, Region]:
        """Find the largest region that falls short of `suffices`, and the next larger one."""
        bins = self._bins(background, livetime)

        def falls_short(needed: int) -> bool:
            return not suffices(_region(background, bins, needed))

        beyond = 2
        while not falls_short(beyond):
            beyond *= 2
        short = bisect_left(range(beyond), True, lo=1, key=falls_short)
        return _region(background, bins, short), _region(background, bins, max(short - 1, 1))

    def depth(self, ratio: float, tail: float = 1e-17) -> float:
        """Count the background events that can have a score, at this T_0 / T_b."""
        return self._scoring_noise / ratio + 2

    def _region_doubts(
        self,
        background: Background,
        livetime: Quantity,
        region: Region,
        fap_threshold: float | None,
    ) -> list[Doubt]:
        return []

    def livetime_ratio_needed(self, fap_threshold: float) -> float:
        """Find the least T_b / T_0 at which any zero-lag can reach `fap_threshold`."""
        # Enough events reach any FAP, once the loudest rank has a score at all.
        return 1 / self._scoring_noise

    @property
    def _scoring_noise(self) -> float:
        """Return the expected number of noise events that have any score."""
        return float(self._most_noise(np.array(1)))

    def _most_noise(self, scores: Ints) -> Floats:
        """Return the largest μ at which an event has each score."""
        return self.pivot * np.expm1((scores - 0.5) / _SCORE_UNIT) ** (-1 / self.slope)

    def _bins(self, background: Background, livetime: Quantity) -> _Bins:
        return _bins_of(self, count_distribution(background, livetime, self.prior))

    def _scores(self, background: Background, bins: _Bins, statistic: Floats) -> Ints:
        """Give each event its score."""
        cuts = background._cuts_at(bins.bounds)
        reachable = ~np.isnan(cuts)
        return scores_of(statistic, cuts[reachable], bins.scores[reachable])


@lru_cache(maxsize=8)
def _bins_of(test: WeightedStackingTest, distribution: CountDistribution) -> _Bins:
    """Find the bound at which each score ends, and keep the scores that some event can have."""
    top = round(_SCORE_UNIT * test.slope * math.log(test.pivot / _LEAST_NOISE))
    if test.ceiling is not None:
        top = min(top, test.ceiling)
    scores = np.arange(top, 0, -1)
    bounds = distribution.largest_with(test._most_noise(scores))
    is_new = np.diff(bounds, prepend=-1) > 0
    if not is_new.any():
        # Where no event can score, one bin is kept, and is out of reach.
        is_new[-1] = True
    scores = scores[is_new]
    bounds = bounds[is_new]
    return _Bins(scores, bounds, NoiseSum(scores, distribution.binned(bounds)))


def _region(background: Background, bins: _Bins, needed: int) -> Region:
    """Build the region of the zero-lags whose scores add up to `needed` or more."""
    rule, bounds = bins.up_to(np.array(needed))
    region = Region.of(rule, bounds, bins.noise.at_least(needed), background)
    return replace(region, facts={"score": needed, "prior": WeightedStackingTest.prior})


@dataclass(frozen=True, eq=False)
class ScoreRule:
    """There is a detection if the events' scores add up to `needed`.

    `scores` fall, with one for each bin. `needed` is one number, or one for each problem.
    """

    scores: Ints
    needed: Ints

    @property
    def enough(self) -> Ints:
        # Division that rounds up.
        return -(-self.needed[..., None] // self.scores)

    @property
    def stacks(self) -> Ints:
        events = np.arange(1, _STACKS_SHOWN + 1)[:, None]
        return np.count_nonzero(events * self.scores >= self.needed, axis=1) - 1

    def on(self, kept: Bools) -> "ScoreRule":
        return ScoreRule(self.scores[kept], self.needed)

    def detects(self, in_bin: Ints) -> Bools:
        return np.einsum("b,bz->z", self.scores, in_bin) >= self.needed

    def detects_listed(self, bin_index: Ints, trial: Ints, trials: int) -> Bools:
        return np.bincount(trial, self.scores[bin_index], trials) >= self.needed

    def detects_sorted(self, loudest_first: Floats, cuts: Floats) -> Bools:
        return scores_of(loudest_first, cuts, self.scores).sum(axis=1) >= self.needed

    def log_no_detection(self, means: Floats) -> Floats:
        if not len(self.scores):
            return np.zeros(means.shape[:-1])
        needed = np.broadcast_to(self.needed, means.shape[:-1])
        # Problems that differ only in the sum that they need can share one recursion.
        are_alike = means.ndim == 2 and np.all(means == means[:1])
        below, log_scale = self._chances_below(means[:1] if are_alike else means)
        staying = np.take_along_axis(below, needed[..., None], axis=-1)[..., 0]
        with np.errstate(divide="ignore"):
            return np.log(staying) + log_scale - means.sum(axis=-1)

    def gradient(self, means: Floats) -> Floats:
        below, _ = self._chances_below(means)
        needed = int(self.needed)
        still_needed = np.maximum(needed - self.scores, 0)
        return 1 - below[..., still_needed] / below[..., needed, None]

    def _chances_below(self, means: Floats) -> tuple[Floats, Floats]:
        """Give P(sum < n) / P(sum = 0) for n = 0…needed along the last axis, and its log scale."""
        by_score = np.zeros((self.scores[0], *means.shape[:-1]))
        by_score[self.scores - 1] = np.moveaxis(np.maximum(means, 0), -1, 0)
        terms, log_scale = chances_of_sums(by_score, int(self.needed.max()))
        below = np.cumsum(np.concatenate([np.zeros_like(terms[:1]), terms]), axis=0)
        return np.moveaxis(below, 0, -1), log_scale


def scores_of(statistic: Floats, cuts: Floats, scores: Ints) -> Ints:
    """Give each event the score of the first cut that it reaches, or else 0."""
    return np.append(scores, 0)[first_reached(cuts, statistic)]


def chances_of_sums(means: Floats, size: int) -> tuple[Floats, Floats]:
    """Find P(sum = n) / P(sum = 0) for n < size, by Panjer's recursion, which loses no digit.

    `means[j − 1]` is the mean count of the score j; further axes hold separate problems. The terms
    are divided by a scale, whose logarithm is returned with them.
    """
    means = means[: size - 1]
    scores = np.arange(1, len(means) + 1)
    # Each mean times its score, with the highest score first.
    weights = (means.T * scores).T[::-1]
    terms = np.zeros((size, *means.shape[1:]))
    log_scale = np.zeros(means.shape[1:])
    terms[0] = 1
    for n in range(1, size):
        width = min(n, len(weights))
        earlier = terms[n - width : n]
        terms[n] = np.einsum("j...,j...->...", weights[len(weights) - width :], earlier) / n
        if n % _STEPS_BETWEEN_RESCALING != 0:
            continue
        latest = terms[n + 1 - _STEPS_BETWEEN_RESCALING : n + 1]
        if latest.max() > _LARGE:
            peak = terms[: n + 1].max(axis=0)
            terms[: n + 1] /= peak
            log_scale += np.log(peak)
    return terms, log_scale


@dataclass(eq=False)
class NoiseSum:
    """The distribution of the summed score under noise, worked out as far as it is asked for.

    The bins of `noise` have these `scores`.
    """

    scores: Ints
    noise: BinnedNoise
    _tails: Floats = field(default_factory=lambda: np.ones(1))
    # A tail above this is not changed by the sums that have not been worked out yet.
    _least_sure: float = math.inf

    def at_least(self, score: int) -> float:
        """Return the chance that noise reaches this score."""
        while self._least_sure > 0:
            if score < len(self._tails) and self._tails[score] >= self._least_sure:
                break
            self._extend()
        return float(self._tails[score]) if score < len(self._tails) else 0.0

    def least_within(self, fap: float) -> int:
        """Find the least score above 0 that noise reaches with at most this chance."""
        while self._least_sure > 0:
            small_enough = self._tails[self._tails <= fap]
            if np.any(small_enough >= self._least_sure):
                break
            self._extend()
        return max(1, int(np.count_nonzero(self._tails > fap)))

    def _extend(self) -> None:
        """Work out the tails again, for twice as many sums."""
        top = int(self.scores.max())
        size = max(2 * len(self._tails), 2 * top, 512)
        terms, log_scale = chances_of_sums(self._cluster_means(size), size)
        shapes, ratios, means = self.noise
        log_none = -means.sum() - np.sum(shapes @ np.log1p(ratios))
        with np.errstate(divide="ignore"):
            chances = np.exp(np.log(terms) + log_scale + log_none)
        by_subtraction = 1 - np.append(0, np.cumsum(chances[:-1]))
        from_far_end = np.cumsum(chances[::-1])[::-1]
        self._tails = np.where(by_subtraction < SMALL_TAIL, from_far_end, by_subtraction)
        if by_subtraction[-1] < SMALL_TAIL:
            last_chances = chances[-max(top, size // 8) :]
            self._least_sure = float(last_chances.sum()) / _NEGLIGIBLE

    def _cluster_means(self, size: int) -> Floats:
        """Find the Poisson mean of each score from 1 upwards, as Panjer's recursion needs it.

        A negative binomial count is a Poisson number of clusters of m events, for each m.
        """
        shapes, ratios, means = self.noise
        by_score = np.zeros(size)
        by_score[self.scores] = means
        for score, by_part in zip(self.scores.tolist(), shapes, strict=True):
            m = np.arange(1, (size - 1) // score + 1)
            by_score[m * score] += (ratios / (1 + ratios)) ** m[:, None] @ by_part / m
        highest = np.flatnonzero(by_score).max(initial=1)
        return by_score[1 : highest + 1]
