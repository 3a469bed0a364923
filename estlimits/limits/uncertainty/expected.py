"""The observed limit that noise alone would give: its median, and its 1σ and 2σ bands."""

import math
from collections.abc import Callable

import numpy as np
from astropy.units import Quantity
from scipy import special

from estlimits._tools.arrays import Floats
from estlimits.limits.criteria import criterion_at_fap, stacking_test
from estlimits.limits.exact import log_no_detection
from estlimits.limits.pools import batch_of, chunk_sizes, noise_pool
from estlimits.limits.robbins_monro.trials import Criterion
from estlimits.measurements import Background
from estlimits.significance.interface import ConsistencyTest, faps_of
from estlimits.significance.stacking.event_stacking import EventStackingTest
from estlimits.significance.stacking.region import DetectionRegion

# How often noise is at least as significant as at −2σ, −1σ, the median, +1σ and +2σ.
_CHANCES = special.ndtr([2.0, 1.0, 0.0, -1.0, -2.0])
_NOISE_TRIALS = 4000


def expected_criteria(
    test: ConsistencyTest,
    background: Background,
    livetime: Quantity,
    cautious_ties: bool,
    rng: np.random.Generator,
) -> list[Criterion]:
    """The criterion of an observed limit, at each of the five quantiles of noise."""
    stacking = stacking_test(test)
    if stacking is None:
        noise = noise_pool(background, livetime, background.quietest)
        faps = np.concatenate(
            [
                faps_of(test, background, batch_of([noise.events(rng, size)], size, livetime))
                for size in chunk_sizes(_NOISE_TRIALS, noise.mean)
            ]
        )
        quantiles = np.quantile(faps, _CHANCES, method="inverted_cdf")
        return [criterion_at_fap(test, livetime, fap, cautious_ties) for fap in quantiles]
    regions = [_region_at(stacking, background, livetime, c, cautious_ties) for c in _CHANCES]
    return [Criterion(test, livetime, region.fap, region, relative=True) for region in regions]


def _region_at(
    test: EventStackingTest,
    background: Background,
    livetime: Quantity,
    chance: float,
    cautious_ties: bool,
) -> DetectionRegion:
    ratio = background.ratio(livetime)

    def holds_enough_noise(region: DetectionRegion) -> bool:
        means = np.diff(ratio * background.weight_from(region.cuts), prepend=0.0)
        return bool(log_no_detection(means, region.needed) <= math.log1p(-chance))

    short, enough = test.regions_around(background, livetime, holds_enough_noise)
    # A zero-lag at the quantile lies in `enough` and not in `short`, so `short` is what beats it.
    return short if cautious_ties else enough


def bands(criteria: list[Criterion], solve: Callable[[Criterion], float]) -> Floats:
    """The five limits, rising; NaN where there is none."""
    limits = np.array([solve(criterion) for criterion in criteria])
    known = np.isfinite(limits)
    # A threshold that drops out can make neighbouring limits change places by a little.
    limits[known] = np.sort(limits[known])
    return np.where(known, limits, np.nan)
