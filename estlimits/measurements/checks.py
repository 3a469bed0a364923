"""Signs that a background cannot be trusted to rank a zero-lag."""

import numpy as np
from scipy import special

from estlimits.measurements.background import Background
from estlimits.measurements.zerolag import ZeroLag

_COUNT_TAIL_PROBABILITY = 1e-6
_FEWEST_EFFECTIVE_ROWS = 400
_FLOAT32_STEP = 2.0**-23


def ranked_part(background: Background, zerolag: ZeroLag) -> ZeroLag:
    """Without the events below the whole background: giving them rank N_b invents detections."""
    ranked = zerolag.statistic >= background.quietest
    return zerolag if ranked.all() else zerolag.select(ranked)


def mismatch_warnings(background: Background, zerolag: ZeroLag) -> list[str]:
    ranked = ranked_part(background, zerolag)
    warnings = []
    if len(ranked) < len(zerolag):
        warnings.append(
            f"{len(zerolag) - len(ranked)} of {len(zerolag)} zero-lag events are quieter than the "
            "quietest background event, have no rank, and are left out"
        )
    ratio = background.ratio(zerolag.livetime)
    if _count_is_implausible(len(ranked), background.count, ratio):
        warnings.append(
            f"the zero-lag has {len(ranked)} events, far from the {background.count * ratio:.3g} "
            "that the background predicts: check both livetimes and their units, and that both "
            "had the same cuts"
        )
    if background.single_precision != zerolag.single_precision and _nearly_tied(background, ranked):
        warnings.append(
            "mixed precision: one of the background and the zero-lag is float32 and the other is "
            "not, and a loud event is within rounding of a background event, so a tie may be missed"
        )
    return warnings


def thinning_warnings(background: Background, cut: float) -> list[str]:
    """A weight of w counts as w events. That is right for a histogram, but a thinned background
    has far fewer independent events than that. It shows as a run of equal weights."""
    if background.weights is None:
        return []
    ladder = background.ladder_from(cut)
    weights = ladder.weight_at[ladder.values >= cut]
    nearest = np.sort(weights[:5])
    is_thinned = len(nearest) >= 3 and nearest[0] >= 5 and np.isclose(nearest[0], nearest[2])
    if not is_thinned or weights.sum() ** 2 > _FEWEST_EFFECTIVE_ROWS * np.sum(weights**2):
        return []
    return [
        "the background is thinned where this result is decided, so it is less certain than its "
        "weights suggest: FAPs may be too small, and the background error is understated"
    ]


def _count_is_implausible(observed: int, background_count: int, ratio: float) -> bool:
    share = ratio / (1 + ratio)
    at_least = special.betainc(observed, background_count + 1, share) if observed else 1.0
    at_most = special.betaincc(observed + 1, background_count, share)
    return bool(min(at_least, at_most) < _COUNT_TAIL_PROBABILITY)


def _nearly_tied(background: Background, zerolag: ZeroLag) -> bool:
    loudest = np.sort(zerolag.statistic[np.isfinite(zerolag.statistic)])[-10:]
    step = np.abs(loudest) * _FLOAT32_STEP
    return bool(np.any(background.rank(loudest - step) != background.rank(loudest)))
