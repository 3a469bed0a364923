"""The criteria that an observed limit would have if the zero-lag were noise alone."""

import math

import numpy as np
from scipy import special

from estlimits.limits.criteria import Criterion, criterion_at_fap
from estlimits.limits.method import Method
from estlimits.limits.pools import batch_of, chunk_sizes, noise_pool
from estlimits.measurements import Search
from estlimits.significance.interface import faps_of
from estlimits.significance.protocols import Solvable
from estlimits.significance.region import Region

# How often noise is at least as significant as at −2σ, −1σ, the median, +1σ and +2σ.
_CHANCES = special.ndtr([2.0, 1.0, 0.0, -1.0, -2.0])
_NOISE_TRIALS = 4000


def exact_quantiles(test: Solvable, search: Search, method: Method) -> list[Criterion]:
    regions = [_region_at(test, search, chance, method.cautious_ties) for chance in _CHANCES]
    return [Criterion(method.test, search.livetime, r.fap, r, relative=True) for r in regions]


def simulated_quantiles(
    search: Search, method: Method, rng: np.random.Generator
) -> list[Criterion]:
    test, background, livetime = method.test, search.background, search.livetime
    noise = noise_pool(background, livetime, background.quietest)
    faps = [
        faps_of(test, background, batch_of([noise.events(rng, size)], size, livetime))
        for size in chunk_sizes(_NOISE_TRIALS, noise.mean)
    ]
    quantiles = np.quantile(np.concatenate(faps), _CHANCES, method="inverted_cdf")
    return [criterion_at_fap(test, livetime, fap, method.cautious_ties) for fap in quantiles]


def _region_at(test: Solvable, search: Search, chance: float, cautious_ties: bool) -> Region:
    def holds_enough_noise(region: Region) -> bool:
        means = region.noise_in_bins(search.background, search.livetime)
        return bool(region.rule.log_no_detection(means) <= math.log1p(-chance))

    short, enough = test.regions_around(search.background, search.livetime, holds_enough_noise)
    # A zero-lag at the quantile lies in `enough` and not in `short`, so `short` is what beats it.
    return short if cautious_ties else enough
