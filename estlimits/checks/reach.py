"""Signs that a campaign cannot support the limit that was drawn from it."""

import astropy.units as u
from astropy.units import Quantity

from estlimits.doubts import Doubt
from estlimits.rate_density.signals import Influence

_NEGLIGIBLE_SHARE = 0.01
_FEWEST_EFFECTIVE_INJECTIONS = 100


def check_range(influence: Influence) -> list[Doubt]:
    """Volume outside the injected range counts as unseen. Say so where that matters."""
    signals, negligible = influence.signals, _NEGLIGIBLE_SHARE * influence.total
    doubts = []
    if influence.exposure[signals.at_faint_end].sum() > negligible:
        message = (
            "the faintest injections are still being found, so the limit is looser than it need "
            "be: inject fainter ones (or, if only found ones are listed, give `injected`)"
        )
        doubts.append(Doubt("faint-end", message, "looser"))
    if signals.unseen_exposure > negligible:
        message = (
            "the volume nearer than the loudest injection is over 1% of the sensitive volume and "
            "counts as unseen, so the limit is looser than it need be: inject louder ones"
        )
        doubts.append(Doubt("loud-end", message, "looser"))
    return doubts


def check_sampling(influence: Influence) -> list[Doubt]:
    doubts = []
    if influence.signals.on_grid and influence.stratum_shares.max() > 1 / 2:
        message = (
            "one amplitude of the grid holds over half the sensitive volume, so the grid is "
            "too coarse: the limit may be off either way by more than its errors say"
        )
        doubts.append(Doubt("coarse-grid", message, "either"))
    if influence.effective_count < _FEWEST_EFFECTIVE_INJECTIONS:
        message = (
            f"the limit rests on fewer than {_FEWEST_EFFECTIVE_INJECTIONS} effective injections, "
            "so it and its injection error are rough"
        )
        doubts.append(Doubt("few-injections", message, "either"))
    return doubts


def check_distance(sensitive_distance: Quantity | None) -> list[Doubt]:
    if sensitive_distance is None or sensitive_distance <= 1 * u.Gpc:
        return []
    message = (
        "the sensitive distance is past 1 Gpc, where the Euclidean volume used here overstates the "
        "real one"
    )
    return [Doubt("euclidean", message, "tighter")]
