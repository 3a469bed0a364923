"""The fixed-threshold tail test."""

import math
from dataclasses import dataclass

import numpy as np
from astropy.units import Quantity

from estlimits._tools.arrays import Floats
from estlimits._tools.errors import InputError
from estlimits.doubts import Doubt
from estlimits.measurements import Background, ZeroLag, ZeroLagBatch
from estlimits.significance.count_distributions import (
    count_distribution,
    prior_named,
    rank_zero_doubt,
)
from estlimits.significance.simple import SimpleTest


@dataclass(frozen=True)
class TailTest(SimpleTest):
    """Test whether too many events reach a threshold that was chosen beforehand.

    Call it with a `Background` and a `ZeroLag` to get a `Significance`.

    Parameters
    ----------
    threshold : float, optional
        The least statistic that counts. By default, it is where the background predicts one noise
        event in the zero-lag.
    prior : str, default "jeffreys"
        This is as for `EventStackingTest`.

    Examples
    --------
    >>> background = el.Background(range(1000), "100 yr")
    >>> print(f"{el.TailTest(990)(background, el.ZeroLag([997, 995, 400], '1 yr')).fap:.2g}")
    0.0056
    """

    threshold: float | None = None
    prior: str = "jeffreys"
    name = "tail"
    counts_events = True

    def __post_init__(self) -> None:
        prior_named(self.prior)
        if self.threshold is not None and math.isnan(self.threshold):
            raise InputError("the tail test's threshold cannot be NaN")

    def batch(self, background: Background, zerolags: ZeroLagBatch) -> Floats:
        """Find each zero-lag's FAP from how many of its events reach the threshold."""
        threshold = self._threshold(background, zerolags.livetime)
        is_loud = zerolags.statistic >= threshold
        loud_counts = np.bincount(zerolags.trial[is_loud], minlength=zerolags.size)
        possible = np.arange(1, loud_counts.max(initial=0) + 1)
        noise = count_distribution(background, zerolags.livetime, self.prior)
        fap_of_count = np.append(1.0, noise.fap(background._bounds_of(threshold), possible))
        return fap_of_count[loud_counts]

    def floor(self, background: Background, livetime: Quantity, fap_threshold: float) -> float:
        """Return the threshold, as quieter events do not count."""
        return self._threshold(background, livetime)

    def _fap(self, background: Background, zerolag: ZeroLag) -> float:
        return float(self.batch(background, ZeroLagBatch.of(zerolag))[0])

    def _doubts(self, background: Background, zerolag: ZeroLag) -> list[Doubt]:
        threshold = self._threshold(background, zerolag.livetime)
        if background._is_above_all(threshold) and np.any(zerolag.statistic >= threshold):
            return [rank_zero_doubt(self.prior)]
        return []

    def _threshold(self, background: Background, livetime: Quantity) -> float:
        """Return the chosen threshold, or else the one above which noise expects one event."""
        if self.threshold is not None:
            return max(self.threshold, background.quietest)
        rank = max(round(1 / background.ratio(livetime)) - 1, 0)
        return float(background.statistic_past(rank))
