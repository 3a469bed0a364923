"""The distribution of a zero-lag's noise count within a rank or a level, given the background.

For one background it is a negative binomial, whose shape depends on the prior. In a search of
several parts it is a sum: a negative binomial for each part with a background, and a Poisson count
for each one that gives false-alarm rates.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from astropy.units import Quantity
from numpy.typing import ArrayLike
from scipy import special

from estlimits._tools.arrays import Bools, Floats, Ints
from estlimits._tools.errors import require_choice
from estlimits.doubts import Doubt
from estlimits.measurements import Background
from estlimits.measurements.background import Bounds
from estlimits.measurements.parts import LEVEL_SLACK, MergedBackground

# Lets FAP(n, i) ≤ level hold at an exact tie, whatever rounding did to either side.
TIE_SLACK = 1e-12
# The same for a sum of parts, which rounds worse; and how much smaller is strictly smaller there.
_SUM_TIE_SLACK = 1e-11
_STRICT_MARGIN = 1e-6
# Where levels are continuous, they are resolved to this fraction.
_FINEST_STEP = 2 * LEVEL_SLACK
_LEAST_LEVEL = 1e-300
# Below this, one minus the chance of fewer events has lost too many digits.
SMALL_TAIL = 1e-2
_MOST_TAIL_TERMS = 3000
_POINTS_AT_ONCE = 200
_HALVINGS = 55


@dataclass(frozen=True)
class Prior:
    """The distribution of the noise count m in a range where the background has n events.

    Its shape s is n plus an offset. It is Poisson with mean sρ, or else negative binomial, with
    P(m) ∝ Γ(s + m) / m! · (ρ / (1 + ρ))^m. `ratio` is ρ = T_0 / T_b.
    """

    loudest_bin_offset: float
    later_bin_offset: float
    poisson: bool = False

    def at_least(self, events: ArrayLike, shape: ArrayLike, ratio: float) -> Floats:
        """Return P(m ≥ events), for events ≥ 1."""
        if self.poisson:
            return special.gammainc(events, np.multiply(shape, ratio))
        positive = np.greater(shape, 0)
        tail = special.betainc(events, np.where(positive, shape, 1.0), ratio / (1 + ratio))
        return np.where(positive, tail, 0.0)

    def probabilities(self, below: int, shape: Floats, ratio: float) -> Floats:
        """Return P(m) for m = 0 … below − 1, in a row for each shape.

        Built from the ratios of neighbouring terms: a difference of two log-gammas would lose
        nine digits at a shape of 1e9.
        """
        shape = shape[:, None]
        m = np.arange(1, below)
        if self.poisson:
            log_zero = -shape * ratio
            step = shape * ratio / m
        else:
            log_zero = -shape * math.log1p(ratio)
            step = (shape + m - 1) / m * (ratio / (1 + ratio))
        with np.errstate(divide="ignore"):
            return np.exp(np.cumsum(np.hstack([log_zero, np.log(step)]), axis=1))

    def fap(self, rank: ArrayLike, events: ArrayLike, ratio: float) -> Floats:
        """Return FAP(n, i), the chance that noise puts i `events` or more within the `rank` n."""
        return self.at_least(events, np.add(rank, self.loudest_bin_offset), ratio)

    def critical_counts(self, level: float, k: int, ratio: float, cap: int) -> Ints:
        """Find, for i = 1…k, the largest n ≤ cap with FAP(n, i) ≤ level; −1 if there is none."""
        events = np.arange(1, k + 1)
        level *= 1 + TIE_SLACK
        if level >= 1:
            return np.full(k, cap)

        def passes(rank: Ints) -> Bools:
            within = self.fap(np.clip(rank, 0, cap), events, ratio) <= level
            return (rank < 0) | (within & (rank <= cap))

        # The Poisson inverse is within a few counts whatever ρ is, so the search is short.
        guess = np.minimum(special.gammaincinv(events, level) / ratio, cap).astype(np.int64)
        passing = guess - 1
        failing = guess + 1
        # Widen each bracket, first downwards and then upwards, and then bisect it.
        stride = 2
        too_high = ~passes(passing)
        while too_high.any():
            failing = np.where(too_high, passing, failing)
            passing = np.where(too_high, np.maximum(passing - stride, -1), passing)
            stride *= 4
            too_high = ~passes(passing)
        too_low = passes(failing)
        while too_low.any():
            passing = np.where(too_low, failing, passing)
            failing = np.where(too_low, np.minimum(failing + stride, cap + 1), failing)
            stride *= 4
            too_low = passes(failing)
        while np.any(failing - passing > 1):
            middle = (passing + failing) // 2
            middle_passes = passes(middle)
            passing = np.where(middle_passes, middle, passing)
            failing = np.where(middle_passes, failing, middle)
        return passing


PRIORS = {
    "ml": Prior(loudest_bin_offset=0.0, later_bin_offset=0.0, poisson=True),
    "jeffreys": Prior(loudest_bin_offset=0.5, later_bin_offset=0.5),
    "uniform": Prior(loudest_bin_offset=1.0, later_bin_offset=1.0),
    "rank": Prior(loudest_bin_offset=1.0, later_bin_offset=0.0),
}


def prior_named(name: str) -> Prior:
    """Look up a prior, and refuse a name that is not known."""
    require_choice("prior", name, PRIORS)
    return PRIORS[name]


def rank_zero_doubt(name: str) -> Doubt:
    """Warn that a FAP, under the prior of this name, rests on events above the background."""
    message = "the FAP rests on events louder than the whole background, so it is limited by the "
    message += "background's livetime"
    if prior_named(name).loudest_bin_offset < 1:
        message += f'; there the {name} prior gives too small a FAP, and prior = "rank" is exact'
    return Doubt("rank-zero", message)


class BinnedNoise(NamedTuple):
    """The parameters of the noise count's distribution, with a row for each bin.

    Each bin's count is a sum: a negative binomial for each part with a background, which has a
    column of `shapes` and one of `ratios`; and a Poisson count with one of `means`.
    """

    shapes: Floats
    ratios: Floats
    means: Floats


class CountDistribution(Hashable, Protocol):
    """How many noise events a zero-lag holds within each bound, which is a rank or a level."""

    @property
    def deepest(self) -> float:
        """Return the bound that takes in every ranked event."""

    def fap(self, bounds: ArrayLike, events: ArrayLike) -> Floats:
        """Return the chance that noise puts `events` or more within each bound."""

    def critical(self, faps: ArrayLike, k: int, strictly: bool = False) -> Bounds:
        """Find the largest bound at which i events have at most each FAP, or `strictly` less.

        The answers for i = 1…k lie along a new last axis.
        """

    def after(self, bounds: Bounds) -> Bounds:
        """Find the next larger bound at which the distribution is different."""

    def in_bins(self, bounds: Bounds, k: int) -> tuple[Floats, Floats]:
        """Give the chances of the count m in the bin up to each rising bound.

        They are P(m) for m = 0…k − 1, and P(≥ m) for m = 1…k.
        """

    def binned(self, bounds: Bounds) -> BinnedNoise:
        """Give the parameters of the count's distribution in the bin up to each rising bound."""

    def largest_with(self, noise: Floats) -> Bounds:
        """Find the largest bound within which the `rank` prior expects at most each mean."""


@dataclass(frozen=True)
class RankDistribution:
    """The count distribution for a single background, whose bounds are ranks.

    `ratio` is T_0 / T_b, and `deepest` the background's count.
    """

    prior: Prior
    ratio: float
    deepest: int

    def fap(self, bounds: ArrayLike, events: ArrayLike) -> Floats:
        return self.prior.fap(bounds, events, self.ratio)

    def critical(self, faps: ArrayLike, k: int, strictly: bool = False) -> Ints:
        faps = np.asarray(faps, dtype=np.float64)
        levels = faps * (1 - 10 * TIE_SLACK) if strictly else faps
        rows = [
            self.prior.critical_counts(level, k, self.ratio, self.deepest) for level in levels.flat
        ]
        counts = np.reshape(rows, (*faps.shape, k))
        return np.where(strictly & (faps[..., None] == 0), -1, counts)

    def after(self, bounds: Ints) -> Ints:
        return bounds + 1

    def in_bins(self, bounds: Ints, k: int) -> tuple[Floats, Floats]:
        shapes = self._shapes(bounds)
        exactly = self.prior.probabilities(k, shapes, self.ratio)
        # Summed from the far end, so that a small tail keeps its digits.
        terms = np.column_stack([exactly[:, 1:], self.prior.at_least(k, shapes, self.ratio)])
        at_least = np.cumsum(terms[:, ::-1], axis=1)[:, ::-1]
        return exactly, at_least

    def binned(self, bounds: Ints) -> BinnedNoise:
        shapes = self._shapes(bounds)[:, None]
        return BinnedNoise(shapes, ratios=np.array([self.ratio]), means=np.zeros(len(bounds)))

    def largest_with(self, noise: Floats) -> Ints:
        return np.minimum(noise / self.ratio, self.deepest + 1).astype(np.int64) - 1

    def _shapes(self, bounds: Ints) -> Floats:
        """Give each bin's shape, which is its background count plus the prior's offset."""
        shapes = np.diff(bounds, prepend=0) + self.prior.later_bin_offset
        shapes[0] += self.prior.loudest_bin_offset - self.prior.later_bin_offset
        return shapes


@dataclass(frozen=True)
class LevelDistribution:
    """The count distribution for a search of several parts, whose bounds are levels.

    `share` is the factor on each part's livetime.
    """

    prior: Prior
    background: MergedBackground
    share: float

    @property
    def deepest(self) -> float:
        return self.background.deepest_level

    def fap(self, bounds: ArrayLike, events: ArrayLike) -> Floats:
        levels, events = np.broadcast_arrays(np.asarray(bounds, dtype=np.float64), events)
        # Simulated events share few levels.
        distinct, row = np.unique(levels.ravel(), return_inverse=True)
        counts, means = self._within(distinct)
        shapes = np.where(counts >= 0, counts + self.prior.loudest_bin_offset, 0.0)
        _, at_least = self._sum_of_parts(shapes, means, k=int(events.max(initial=1)))
        return at_least[row, events.ravel() - 1].reshape(levels.shape)

    def critical(self, faps: ArrayLike, k: int, strictly: bool = False) -> Floats:
        faps = np.asarray(faps, dtype=np.float64)[..., None]
        if strictly:
            allowed = faps * (1 - _STRICT_MARGIN)
        else:
            allowed = faps * (1 + _SUM_TIE_SLACK)
        allowed, events = np.broadcast_arrays(allowed, np.arange(1, k + 1))
        has_ranked_parts = len(self.background.tops) > 0
        find = self._search if has_ranked_parts else self._invert_poisson
        levels = find(allowed.ravel(), events.ravel()).reshape(events.shape)
        return np.where(strictly & (faps == 0), -1.0, levels)

    def after(self, bounds: Floats) -> Floats:
        smooth = np.maximum(bounds * (1 + _FINEST_STEP), _LEAST_LEVEL)
        following = np.where(self._is_smooth(bounds), smooth, self._next_step(bounds))
        return np.minimum(following, self.deepest)

    def in_bins(self, bounds: Floats, k: int) -> tuple[Floats, Floats]:
        return self._sum_of_parts(*self._shapes_and_means(bounds), k)

    def binned(self, bounds: Floats) -> BinnedNoise:
        shapes, means = self._shapes_and_means(bounds)
        return BinnedNoise(shapes, self.background.ratios * self.share, means * self.share)

    def largest_with(self, noise: Floats) -> Floats:
        def is_within(levels: Floats) -> Bools:
            counts, means = self._within(levels)
            return ((counts + 1) @ self.background.ratios + means) * self.share <= noise

        log_low = np.full(len(noise), math.log(_LEAST_LEVEL))
        log_high = np.full(len(noise), math.log(self.deepest))
        for _ in range(_HALVINGS):
            log_middle = (log_low + log_high) / 2
            passes = is_within(np.exp(log_middle))
            log_low = np.where(passes, log_middle, log_low)
            log_high = np.where(passes, log_high, log_middle)
        # Step back from the edge, so that no rounding takes in the events at the next level.
        levels = self._last_step(np.exp(log_low) / (1 + 2 * LEVEL_SLACK))
        levels = np.where(is_within(np.full(len(noise), self.deepest)), self.deepest, levels)
        return np.where(levels > 0, levels, -1.0)

    def _shapes_and_means(self, bounds: Floats) -> tuple[Floats, Floats]:
        """Give each bin's shapes for the parts with a background, and the others' mean count."""
        prior = self.prior
        counts, means = self._within(bounds)
        reached = counts >= 0
        is_first = np.diff(reached, axis=0, prepend=False)
        offsets = np.where(is_first, prior.loudest_bin_offset, prior.later_bin_offset)
        shapes = np.diff(np.maximum(counts, 0), axis=0, prepend=0) + reached * offsets
        return shapes, np.maximum(np.diff(means, prepend=0.0), 0)

    def _within(self, levels: Floats) -> tuple[Ints, Floats]:
        """Give the ranked parts' critical counts at each level, and the others' mean noise."""
        background = self.background
        counts = background.counts_at(levels)
        # A level that only rounding keeps below a step is at that step.
        steps = ((counts + 1) / background.tops).max(axis=-1, initial=0)
        return counts, background.noise_by_rate(np.maximum(levels, steps))

    def _next_step(self, levels: Floats) -> Floats:
        """Find the next level at which any part's critical count grows."""
        background = self.background
        counts = background.counts_at(levels)
        steps = np.where(counts < background.caps, (counts + 2) / background.tops, self.deepest)
        return steps.min(axis=-1, initial=self.deepest)

    def _is_smooth(self, levels: Floats) -> Bools:
        """Say whether some part that is ranked by FAR still gains noise at each level."""
        return levels < self.background.ends.max(initial=-np.inf)

    def _last_step(self, levels: Floats) -> Floats:
        """Find the least level at which the distribution is the same as at each of these."""
        background = self.background
        steps = ((background.counts_at(levels) + 1) / background.tops).max(axis=-1, initial=0)
        steps = np.maximum(steps, background.ends.max(initial=0))
        return np.where(self._is_smooth(levels), levels, steps)

    def _search(self, allowed: Floats, events: Ints) -> Floats:
        """Find the largest level at which each number of `events` has at most its `allowed` FAP.

        Narrows each bracket at several points in a step, as a step's cost is mostly fixed.
        """
        low = self.after(np.full(len(allowed), -1.0))
        high = np.full(len(allowed), self.deepest)
        lowest_passes, deepest_passes = self.fap([low, high], events) <= allowed
        low = np.where(lowest_passes, low, -1.0)
        low = np.where(deepest_passes, high, low)
        rows = np.flatnonzero(lowest_passes & ~deepest_passes)
        while True:
            is_open = self.after(low[rows]) < high[rows] / (1 + 3 * LEVEL_SLACK)
            rows = rows[is_open]
            if not len(rows):
                break
            count = max(1, min(31, _POINTS_AT_ONCE // len(rows)))
            with_ends = np.geomspace(self.after(low[rows]), high[rows], count + 2)
            points = self._last_step(with_ends)[1:-1]
            passes = self.fap(points, events[rows]) <= allowed[rows]
            low[rows] = np.where(passes, points, low[rows]).max(axis=0)
            high[rows] = np.where(passes, high[rows], points).min(axis=0)
        # Between continuous levels, the bracket may have closed just short of a step that passes.
        step = self._next_step(low)
        step_passes = lowest_passes & (self.fap(step, events) <= allowed)
        return np.where(step_passes, np.maximum(step, low), low)

    def _invert_poisson(self, allowed: Floats, events: Ints) -> Floats:
        """Find the critical levels in closed form, where no part has a background."""
        corners = np.append(0, np.unique(self.background.ends))
        means = special.gammaincinv(events, np.minimum(allowed, 1)) / self.share
        levels = np.interp(means, self.background.noise_by_rate(corners), corners)
        return np.where(levels > 0, levels, -1.0)

    def _sum_of_parts(self, shapes: Floats, means: Floats, k: int) -> tuple[Floats, Floats]:
        """Give P(m) for m = 0…k − 1 and P(≥ m) for m = 1…k, for each row of `shapes`."""
        ratios = self.background.ratios * self.share
        means = means * self.share
        if self.prior.poisson or not len(ratios):
            totals = (means + shapes @ ratios)[:, None]
            m = np.arange(k)
            exactly = np.exp(special.xlogy(m, totals) - totals - special.gammaln(m + 1))
            return exactly, special.gammainc(m + 1, totals)
        terms = _negative_binomial_sum(shapes, ratios, means, size=k + _tail_terms(k, ratios))
        exactly = terms[:, :k]
        by_subtraction = 1 - np.cumsum(exactly, axis=1)
        from_far_end = np.cumsum(terms[:, ::-1], axis=1)[:, ::-1]
        at_least = np.where(by_subtraction < SMALL_TAIL, from_far_end[:, 1 : k + 1], by_subtraction)
        return exactly, at_least


def _tail_terms(k: int, ratios: Floats) -> int:
    """Count the terms past k that are needed to sum a small tail to a float's precision."""
    widest = float(ratios.max())
    terms = 8 + 9 * math.sqrt(k * (1 + widest)) + 37 / math.log1p(1 / widest)
    return min(int(terms), _MOST_TAIL_TERMS)


def _negative_binomial_sum(shapes: Floats, ratios: Floats, means: Floats, size: int) -> Floats:
    """Find P(m) for m < size by Panjer's recursion, whose positive terms lose no digit."""
    powers = (ratios / (1 + ratios)) ** np.arange(1, size)[:, None]
    # Row j − 1 holds j times the rate at which the parts give j events at once.
    clusters = powers @ shapes.T
    clusters[0] += means
    terms = np.empty((size, len(means)))
    terms[0] = np.exp(-means - shapes @ np.log1p(ratios))
    for m in range(1, size):
        terms[m] = np.einsum("jn,jn->n", clusters[:m], terms[m - 1 :: -1]) / m
    return terms.T


def count_distribution(background: Background, livetime: Quantity, prior: str) -> CountDistribution:
    """Build the distribution of noise counts in this livetime, under the named prior."""
    if isinstance(background, MergedBackground):
        return LevelDistribution(prior_named(prior), background, background.share_of(livetime))
    return RankDistribution(prior_named(prior), background.ratio(livetime), background.count)
