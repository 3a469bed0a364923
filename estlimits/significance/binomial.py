"""The binomial test: the Event Stacking Test with the event rate normalised away."""

from dataclasses import dataclass, field

import numpy as np
from scipy import special

from estlimits._tools.arrays import Bools, Floats
from estlimits.measurements import Background, ZeroLag, ZeroLagBatch
from estlimits.significance.event_stacking import check_k
from estlimits.significance.simple import ScoreCuts, SimpleTest


@dataclass(frozen=True)
class BinomialTest(SimpleTest):
    """Test whether the loudest few events rank too high, given how many events there are.

    An event of rank n among N background events has the share p = (n + 1) / (N + 1). The test tries
    the loudest event, the loudest two, and so on, and corrects exactly for having tried them all.
    Call it with a `Background` and a `ZeroLag` to get a `Significance`.

    Parameters
    ----------
    k : int, default 5
        The most events that are tried together, from 1 to 200.

    Examples
    --------
    >>> background = el.Background(range(1000), "100 yr")
    >>> print(f"{el.BinomialTest(k=2)(background, el.ZeroLag([997, 995, 400], '1 yr')).fap:.2g}")
    0.00021
    """

    k: int = 5
    _cuts: ScoreCuts = field(default_factory=ScoreCuts, init=False, repr=False, compare=False)
    name = "binomial"

    def __post_init__(self) -> None:
        check_k(self.k)

    def decide(self, background: Background, zerolags: ZeroLagBatch, thresholds: Floats) -> Bools:
        """Decide many zero-lags from few FAPs, by bisecting on their smallest tails."""
        smallest = self._smallest_tails(background, zerolags)
        counts = zerolags.counts

        def is_within(trial: int, threshold: float) -> bool:
            return self._corrected(smallest[trial], int(counts[trial])) <= threshold

        return self._cuts.decide(
            scores=-smallest,
            counts=counts,
            kind_of_count=int,
            is_within=is_within,
            thresholds=thresholds,
        )

    def _fap(self, background: Background, zerolag: ZeroLag) -> float:
        smallest = self._smallest_tails(background, ZeroLagBatch.of(zerolag))[0]
        return self._corrected(smallest, len(zerolag))

    def _smallest_tails(self, background: Background, zerolags: ZeroLagBatch) -> Floats:
        """Find each zero-lag's least P(i events as loud as its i-th), over i ≤ k."""
        loudest = zerolags.loudest_first[:, : self.k]
        present = ~np.isnan(loudest)
        trial, position = np.nonzero(present)
        share = (background.rank(loudest[present]) + 1) / (background.count + 1)
        tails = np.ones(loudest.shape)
        tails[present] = special.betainc(position + 1, zerolags.counts[trial] - position, share)
        return tails.min(axis=1)

    def _corrected(self, level: float, events: int) -> float:
        """Find the chance that, for some i, the i-th of `events` has a tail within `level`."""
        if not 0 < level < 1:
            return float(level)
        needed = np.arange(1, min(self.k, events) + 1)
        shares = special.betaincinv(needed, events - needed + 1, level)
        fap = 0.0
        staying = np.ones(1)  # the chance of each count so far, with no detection yet
        previous_share = 0.0
        for i, share in zip(needed, shares, strict=True):
            # Each event that is not yet counted falls in this bin with the same chance.
            chance = 0.0
            if previous_share < 1:
                chance = max(share - previous_share, 0.0) / (1 - previous_share)
            counted = np.arange(len(staying))
            fap += staying @ special.betainc(i - counted, events - i + 1, chance)

            # The binomial chance of going from each count to each that is still below i.
            gained = np.maximum(np.arange(i) - counted[:, None], 0)
            left = events - counted[:, None]
            log_step = special.xlogy(gained, chance) + special.xlog1py(left - gained, -chance)
            log_step -= special.betaln(gained + 1, left - gained + 1) + np.log1p(left)
            staying = staying @ np.triu(np.exp(log_step))
            previous_share = share
        return min(float(fap), 1.0)
