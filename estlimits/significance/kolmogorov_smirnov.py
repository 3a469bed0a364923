"""The two-sample Kolmogorov-Smirnov test."""

import math
import warnings
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
from scipy import special

from estlimits._tools.arrays import Bools, Floats
from estlimits.measurements import Background, ZeroLag, ZeroLagBatch
from estlimits.significance.simple import ScoreCuts, SimpleTest

# Up to this size SciPy counts paths exactly, and so must we to agree with it.
_LARGEST_EXACT_SAMPLE = 10_000
# Well above the error of SciPy's approximations to the two-sided distribution.
_SLACK = 1e-3
# Up to this size SciPy finds the two-sided distribution exactly, but slowly.
_LARGEST_EXACT_TWO_SIDED = 140
_ROUNDING = 1e-9
# The power of Durbin's matrix grows as e^size, and must not overflow.
_LARGEST_DURBIN = 500


@dataclass(eq=False)
class KolmogorovSmirnovTest(SimpleTest):
    """Test the largest gap between the zero-lag's and the background's cumulative distributions.

    It compares their shapes, and not their rates of events. Call it with a `Background` and a
    `ZeroLag` to get a `Significance`.

    Examples
    --------
    >>> background = el.Background(range(1000), "100 yr")
    >>> zerolag = el.ZeroLag([990, 950, 900, 700, 400], "1 yr")
    >>> print(f"{el.KolmogorovSmirnovTest()(background, zerolag).fap:.2f}")
    0.11
    """

    _cuts: ScoreCuts = field(default_factory=ScoreCuts, init=False, repr=False)
    name = "ks"

    def decide(self, background: Background, zerolags: ZeroLagBatch, thresholds: Floats) -> Bools:
        """Decide by bisecting on the gap, with cheap bounds in place of most FAPs."""
        gaps = _largest_gaps(background, zerolags)

        def kind(events: int) -> Hashable:
            """Give one key to the zero-lags whose gaps have the same distribution."""
            if _is_exact(background, events):
                return background.count, events
            return _effective_size(background, events)

        def is_within(trial: int, threshold: float) -> bool:
            events = int(zerolags.counts[trial])
            if not _is_exact(background, events):
                size = _effective_size(background, events)
                for low, high in _fap_bounds(gaps[trial], size):
                    if not low <= threshold <= high:
                        return high < threshold
            return _fap_of_gap(background, zerolags[trial], gaps[trial]) <= threshold

        return self._cuts.decide(gaps, zerolags.counts, kind, is_within, thresholds)

    def _fap(self, background: Background, zerolag: ZeroLag) -> float:
        [gap] = _largest_gaps(background, ZeroLagBatch.of(zerolag))
        return _fap_of_gap(background, zerolag, gap)


def _largest_gaps(background: Background, zerolags: ZeroLagBatch) -> Floats:
    """Find each zero-lag's D, the largest gap between the two cumulative distributions."""
    ordered = background.ladder_from()
    events = zerolags.loudest_first
    at_or_above = ordered.values.searchsorted(events)
    is_tied = ordered.values.take(at_or_above, mode="clip") == events
    total = ordered.weight_from[0]
    share_from = ordered.weight_from[at_or_above] / total
    share_above = ordered.weight_from[at_or_above + is_tied] / total
    louder = np.arange(events.shape[1])
    size = np.maximum(zerolags.counts, 1)[:, None]
    gaps = np.maximum((louder + 1) / size - share_from, share_above - louder / size)
    return np.where(np.isnan(events), 0, gaps).max(axis=1)


def _fap_of_gap(background: Background, zerolag: ZeroLag, gap: float) -> float:
    """Find the two-sided FAP of a gap, as `scipy.stats.ks_2samp` gives it."""
    from scipy import stats  # slow to import, and most runs never need it

    if not _is_exact(background, len(zerolag)):
        size = _effective_size(background, len(zerolag))
        return float(np.clip(stats.kstwo.sf(gap, size), 0, 1))
    ordered = background.ladder_from()
    rows = np.repeat(ordered.values, -np.diff(ordered.rank_from))
    with warnings.catch_warnings():
        # SciPy warns when it falls back on the asymptotic distribution.
        warnings.simplefilter("ignore", RuntimeWarning)
        return float(stats.ks_2samp(zerolag.statistic, rows).pvalue)


def _fap_bounds(gap: float, size: int) -> Iterator[tuple[float, float]]:
    """Yield bounds on SciPy's FAP that cost far less than it does, the cheapest first."""
    # Gaps of both signs are rarer together than if they were independent.
    one_sided = _one_sided_fap(gap, size)
    yield (2 - one_sided) * one_sided * (1 - _SLACK), 2 * one_sided * (1 + _SLACK)
    if size <= _LARGEST_DURBIN and size * gap > 1:
        fap = 1 - _chance_of_smaller_gap(gap, size)
        slack = _ROUNDING
        if size > _LARGEST_EXACT_TWO_SIDED:
            slack += _SLACK * fap
        yield fap - slack, fap + slack


# The search for each threshold's cut tries many of the same gaps.
@lru_cache(maxsize=256)
def _one_sided_fap(gap: float, size: int) -> float:
    return float(special.smirnov(size, gap))


def _chance_of_smaller_gap(gap: float, size: int) -> float:
    """Find P(D < gap) by Durbin's formula, from a power of a matrix that adds one event."""
    k = math.ceil(size * gap)
    excess = k - size * gap
    order = np.arange(1, 2 * k)
    steps = order[:, None] - order + 1
    matrix = (steps >= 0).astype(float)
    matrix[:, 0] -= excess**order
    matrix[-1] -= excess ** order[::-1]
    matrix[-1, 0] += max(0.0, 2 * excess - 1) ** order[-1]
    matrix *= special.rgamma(steps + 1)
    entry = np.linalg.matrix_power(matrix, size)[k - 1, k - 1]
    return float(entry) * (math.factorial(size) / size**size)


def _is_exact(background: Background, events: int) -> bool:
    """Say whether SciPy would count paths exactly, as for small samples with whole weights."""
    if max(background.count, events) > _LARGEST_EXACT_SAMPLE:
        return False
    ordered = background.ladder_from()
    return bool(np.array_equal(ordered.weight_from, ordered.rank_from))


def _effective_size(background: Background, events: int) -> int:
    """Return the size m n / (m + n) of the one-sample test that approximates this one."""
    return max(1, round(events * background.total_weight / (events + background.total_weight)))
