"""The law of a zero-lag's noise count, given the background's count in the same region."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from estlimits._tools.arrays import Bools, Floats, Ints
from estlimits._tools.errors import require_choice
from estlimits.doubts import Doubt

# Lets FAP(n, i) ≤ level hold at an exact tie, whatever rounding did to either side.
TIE_SLACK = 1e-12


@dataclass(frozen=True)
class Prior:
    """A count law whose shape is the background's count plus an offset.

    The law is Poisson with mean shape × ρ, or else negative binomial. `ratio` is ρ = T_0 / T_b.
    """

    loudest_bin_offset: float
    later_bin_offset: float
    poisson: bool = False

    def at_least(self, events: ArrayLike, shape: ArrayLike, ratio: float) -> Floats:
        """P(m ≥ events), for events ≥ 1."""
        if self.poisson:
            return special.gammainc(events, np.multiply(shape, ratio))
        positive = np.greater(shape, 0)
        tail = special.betainc(events, np.where(positive, shape, 1.0), ratio / (1 + ratio))
        return np.where(positive, tail, 0.0)

    def probabilities(self, below: int, shape: Floats, ratio: float) -> Floats:
        """P(m) for m = 0 … below − 1, in a row for each shape.

        Built from the ratios of neighbouring terms: a difference of two log-gammas would lose
        nine digits at a shape of 1e9.
        """
        shape = shape[:, None]
        m = np.arange(1, below)
        if self.poisson:
            log_zero, step = -shape * ratio, shape * ratio / m
        else:
            log_zero, step = -shape * math.log1p(ratio), (shape + m - 1) / m * (ratio / (1 + ratio))
        with np.errstate(divide="ignore"):
            return np.exp(np.cumsum(np.hstack([log_zero, np.log(step)]), axis=1))

    def fap(self, rank: ArrayLike, events: ArrayLike, ratio: float) -> Floats:
        """FAP(n, i): the chance that noise puts `events` or more at this rank or louder."""
        return self.at_least(events, np.add(rank, self.loudest_bin_offset), ratio)

    def critical_counts(self, level: float, k: int, ratio: float, cap: int) -> Ints:
        """For i = 1…k the largest n ≤ cap with FAP(n, i) ≤ level; −1 where there is none."""
        events = np.arange(1, k + 1)
        level *= 1 + TIE_SLACK
        if level >= 1:
            return np.full(k, cap)

        def passes(rank: Ints) -> Bools:
            within = self.fap(np.clip(rank, 0, cap), events, ratio) <= level
            return (rank < 0) | (within & (rank <= cap))

        # The Poisson inverse is within a few counts whatever ρ is, so the search is short.
        guess = np.minimum(special.gammaincinv(events, level) / ratio, cap).astype(np.int64)
        passing, failing, stride = guess - 1, guess + 1, 2
        while (too_high := ~passes(passing)).any():
            failing = np.where(too_high, passing, failing)
            passing = np.where(too_high, np.maximum(passing - stride, -1), passing)
            stride *= 4
        while (too_low := passes(failing)).any():
            passing = np.where(too_low, failing, passing)
            failing = np.where(too_low, np.minimum(failing + stride, cap + 1), failing)
            stride *= 4
        while np.any(failing - passing > 1):
            middle = (passing + failing) // 2
            good = passes(middle)
            passing, failing = np.where(good, middle, passing), np.where(good, failing, middle)
        return passing


PRIORS = {
    "ml": Prior(0.0, 0.0, poisson=True),
    "jeffreys": Prior(0.5, 0.5),
    "uniform": Prior(1.0, 1.0),
    "rank": Prior(1.0, 0.0),
}


def prior_named(name: str) -> Prior:
    require_choice("prior", name, PRIORS)
    return PRIORS[name]


def rank_zero_doubt(name: str) -> Doubt:
    """What to tell a user whose FAP rests on events above the whole background."""
    message = "the FAP rests on events louder than the whole background, so it is limited by the "
    message += "background's livetime"
    if prior_named(name).loudest_bin_offset < 1:
        message += f'; there the {name} prior gives too small a FAP, and prior = "rank" is exact'
    return Doubt("rank-zero", message)
