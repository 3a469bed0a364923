"""Signs that a background cannot be trusted to rank a zero-lag."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from estlimits._tools.arrays import Floats
from estlimits._tools.errors import require_type
from estlimits.doubts import Doubt
from estlimits.measurements.background import Background
from estlimits.measurements.merged import MergedBackground
from estlimits.measurements.zerolag import ZeroLag

_COUNT_TAIL_PROBABILITY = 1e-6
# With fewer rows behind it, a threshold's rate of noise is uncertain by over 20%.
_FEWEST_ROWS = 25
_LEAST_THINNING = 1.5
_ROWS_COMPARED = 12
_FLOAT32_STEP = 2.0**-23


def ranked_part(background: Background, zerolag: ZeroLag) -> ZeroLag:
    """Without the events below the whole background: giving them rank N_b invents detections."""
    require_type("a Background", background, Background)
    require_type("a ZeroLag", zerolag, ZeroLag)
    ranked = zerolag.statistic >= background.quietest
    return zerolag if ranked.all() else zerolag.select(ranked)


def check_zerolag(background: Background, zerolag: ZeroLag) -> list[Doubt]:
    """The doubts on a zero-lag that hold whatever the test."""
    ranked = ranked_part(background, zerolag)
    doubts = []
    if len(ranked) < len(zerolag):
        message = (
            f"{len(zerolag) - len(ranked)} of {len(zerolag)} zero-lag events are quieter than the "
            "quietest background event, have no rank, and are left out"
        )
        doubts.append(Doubt("unranked-events", message))
    if isinstance(background, MergedBackground):
        return doubts
    return doubts + check_against_own(background, ranked)


def check_against_own(background: Background, ranked: ZeroLag) -> list[Doubt]:
    """Of one part's ranked events, against that part's background."""
    ratio, doubts = background.ratio(ranked.livetime), []
    if _count_is_implausible(len(ranked), background.count, ratio):
        message = (
            f"the zero-lag has {len(ranked)} events, far from the {background.count * ratio:.3g} "
            "that the background predicts: check both livetimes and their units, and that both "
            "had the same cuts"
        )
        doubts.append(Doubt("zerolag-count", message, "either"))
    if background.single_precision != ranked.single_precision and _nearly_tied(background, ranked):
        message = (
            "mixed precision: one of the background and the zero-lag is float32 and the other is "
            "not, and a loud event is within rounding of a background event, so a tie may be missed"
        )
        doubts.append(Doubt("mixed-precision", message, "either"))
    return doubts


def check_thinning(background: Background, cuts: ArrayLike) -> list[Doubt]:
    """Is the background thinned near any of these cuts?

    A weight of w counts as w events. That is right for a histogram. But a thinned background has
    far fewer independent events than that, and its thresholds lie too low on average.
    """
    if isinstance(background, MergedBackground):
        return _check_thinning_of_parts(background, np.asarray(cuts))
    if background.weights is None:
        return []
    for cut in np.unique(cuts)[::-1]:
        behind = _weights_down_to(background, _next_below(background, cut))
        typical = float(np.sum(behind**2) / behind.sum())
        is_sparse = typical >= _LEAST_THINNING and behind.sum() < _FEWEST_ROWS * typical
        if is_sparse and _is_thinned(_weights_below(background, cut)):
            rows = np.count_nonzero(background.ladder_from(cut).values >= cut)
            message = (
                "the background is thinned where this result is decided, with a threshold that "
                f"has {rows} of its rows above it: FAPs may be too small, limits too tight, and "
                "the background's scatter understated; keep its loudest events unthinned"
            )
            return [Doubt("thinned-background", message, "tighter")]
    return []


def _check_thinning_of_parts(merged: MergedBackground, cuts: Floats) -> list[Doubt]:
    ranked = [(part, part.background) for part in merged.parts if part.background is not None]
    for (part, own), counts in zip(ranked, merged.counts_at(merged.bounds_of(cuts)).T, strict=True):
        own_cuts = own.cuts_at(counts) if own.weights is not None else np.empty(0)
        if doubts := check_thinning(own, own_cuts[~np.isnan(own_cuts)]):
            return [doubts[0]._at(part.label)]
    return []


def _next_below(background: Background, cut: float) -> float:
    return float(background.statistic_past(background.rank(cut)))


def _weights_down_to(background: Background, cut: float) -> Floats:
    ladder = background.ladder_from(cut)
    return -np.diff(ladder.weight_from[ladder.values.searchsorted(cut) :])


def _weights_below(background: Background, cut: float) -> Floats:
    for _ in range(_ROWS_COMPARED):
        cut = _next_below(background, cut)
    return _weights_down_to(background, cut)[:_ROWS_COMPARED]


def _is_thinned(weights: Floats) -> bool:
    """A histogram's counts vary. Thinning gives equal weights, or multiples where rows tie."""
    usual, least = np.median(weights), weights.min()
    mostly_equal = usual >= _LEAST_THINNING and np.mean(np.isclose(weights, usual)) >= 0.75
    steps = weights / max(least, _LEAST_THINNING)
    multiples = least >= _LEAST_THINNING and np.allclose(steps, np.rint(steps), rtol=0, atol=1e-6)
    return len(weights) >= 3 and bool(mostly_equal or multiples)


def _count_is_implausible(observed: int, background_count: int, ratio: float) -> bool:
    share = ratio / (1 + ratio)
    at_least = special.betainc(observed, background_count + 1, share) if observed else 1.0
    at_most = special.betaincc(observed + 1, background_count, share)
    return bool(min(at_least, at_most) < _COUNT_TAIL_PROBABILITY)


def _nearly_tied(background: Background, zerolag: ZeroLag) -> bool:
    loudest = np.sort(zerolag.statistic[np.isfinite(zerolag.statistic)])[-10:]
    step = np.abs(loudest) * _FLOAT32_STEP
    return bool(np.any(background.rank(loudest - step) != background.rank(loudest)))
