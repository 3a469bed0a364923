"""What counts as a detection, for each kind of limit."""

from astropy.units import Quantity

from estlimits.limits.robbins_monro.trials import Criterion
from estlimits.measurements import Background, ZeroLag
from estlimits.significance.interface import ConsistencyTest, significance_of
from estlimits.significance.stacking.event_stacking import EventStackingTest

# An observed limit carries a warning if cautious ties would loosen it by more than this.
NOTABLE_TIE_EFFECT = 1.02
# A batched FAP may differ from the one-at-a-time FAP by rounding.
_TIE_WIDTH = 1e-9


def null_criterion(
    test: ConsistencyTest, background: Background, livetime: Quantity, fap_threshold: float
) -> Criterion:
    region = None
    if hasattr(test, "detection_region"):
        region = test.detection_region(background, livetime, fap_threshold)
    return Criterion(test, livetime, fap_threshold, region, relative=False)


def observed_criterion(
    test: ConsistencyTest, background: Background, zerolag: ZeroLag, cautious_ties: bool
) -> Criterion:
    """A trial exactly as significant as the zero-lag is a detection, unless `cautious_ties`."""
    stacking = stacking_test(test)
    if stacking is not None:
        region = stacking.observed_region(background, zerolag, with_ties=not cautious_ties)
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
    cautious = cautious_ties or getattr(test, "counts_events", False)
    if cautious and fap == 0:
        return -1.0
    return min(fap * (1 - _TIE_WIDTH if cautious else 1 + _TIE_WIDTH), 1 - _TIE_WIDTH)


def stacking_test(test: ConsistencyTest) -> EventStackingTest | None:
    """The test, if it has an exact solution. A plug-in is looked at through its wrapper."""
    inner = getattr(test, "__wrapped__", test)
    return inner if isinstance(inner, EventStackingTest) else None
