"""What counts as a detection, for each kind of limit."""

from dataclasses import dataclass

from astropy.units import Quantity

from estlimits.measurements import Background, Search, ZeroLag
from estlimits.significance.interface import significance_of
from estlimits.significance.priors import PRIORS
from estlimits.significance.protocols import ConsistencyTest, CountsEvents, Solvable, offered
from estlimits.significance.region import Region
from estlimits.significance.stacking.event_stacking import LoudestEventTest

# An observed limit is in doubt if cautious ties would loosen it by more than this.
NOTABLE_TIE_EFFECT = 1.02
# A batched FAP may differ from the one-at-a-time FAP by rounding.
_TIE_WIDTH = 1e-9


@dataclass(frozen=True, eq=False)
class Criterion:
    """A detection is a FAP within `fap_threshold`. For a solvable test, `region` says the same.

    With `relative`, the chance of no detection is divided by its value under noise alone (CLs).
    """

    test: ConsistencyTest
    livetime: Quantity
    fap_threshold: float
    region: Region | None
    relative: bool


def null_criterion(
    test: ConsistencyTest, background: Background, livetime: Quantity, fap_threshold: float
) -> Criterion:
    region = None
    if (solvable := offered(test, Solvable)) is not None:
        region = solvable.detection_region(background, livetime, fap_threshold)
    return Criterion(test, livetime, fap_threshold, region, relative=False)


def observed_criterion(
    test: ConsistencyTest, background: Background, zerolag: ZeroLag, cautious_ties: bool
) -> Criterion:
    """A trial exactly as significant as the zero-lag is a detection, unless `cautious_ties`."""
    if (solvable := offered(test, Solvable)) is not None:
        region = solvable.observed_region(background, zerolag, with_ties=not cautious_ties)
        return Criterion(test, zerolag.livetime, region.fap, region, relative=True)
    fap = significance_of(test, background, zerolag).fap
    return criterion_at_fap(test, zerolag.livetime, fap, cautious_ties)


def criterion_at_fap(
    test: ConsistencyTest, livetime: Quantity, fap: float, cautious_ties: bool
) -> Criterion:
    threshold = float(threshold_at_fap(test, fap, cautious_ties))
    return Criterion(test, livetime, threshold, None, relative=True)


def threshold_at_fap(test: ConsistencyTest, fap: float, cautious_ties: bool) -> float:
    # A test that only counts events ties so often that the other rule would claim far too much.
    counting = offered(test, CountsEvents)
    cautious = cautious_ties or (counting is not None and counting.counts_events)
    if cautious and fap == 0:
        return -1.0
    return min(fap * (1 - _TIE_WIDTH if cautious else 1 + _TIE_WIDTH), 1 - _TIE_WIDTH)


def single_event_cut(search: Search, fap_threshold: float, prior: object) -> float:
    """The least statistic at which one event alone is a detection; NaN if there is none."""
    test = LoudestEventTest(prior=prior if isinstance(prior, str) and prior in PRIORS else "rank")
    region = test.detection_region(search.background, search.livetime, fap_threshold)
    return float(region.whole_cuts[0])
