"""Signs that a campaign cannot support the limit that was drawn from it."""

import astropy.units as u
from astropy.units import Quantity

from estlimits.cosmology import rough_sphere_factor
from estlimits.doubts import Doubt
from estlimits.population.grids import CAUTIOUS, MIXED
from estlimits.population.weighted_injections import Contribution

NEGLIGIBLE_SHARE = 0.01
FEWEST_EFFECTIVE_INJECTIONS = 100
_COARSE_GRID_ERROR = 0.1
_NOTABLE_EXCESS = 1.05


def check_range(contribution: Contribution) -> list[Doubt]:
    """Check that the campaign reaches both the faintest and the loudest sources that matter.

    Volume outside the injected range counts as unseen. Say so where that matters.
    """
    signals = contribution.signals
    negligible = NEGLIGIBLE_SHARE * contribution.total
    doubts = []
    if contribution.exposure[signals.at_faint_end].sum() > negligible:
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


def check_sampling(contribution: Contribution) -> list[Doubt]:
    """Check that the limit rests on enough injections, and on a grid that is fine enough."""
    doubts = []
    if contribution.signals.grid_method in (CAUTIOUS, MIXED):
        message = (
            "the grid cannot be interpolated, as too few sources have a measured statistic at "
            "neighbouring amplitudes. Each shell was given the statistics of its fainter "
            "amplitude, so the limit may be many times looser than it need be: add amplitudes, "
            "or use a statistic that is not capped"
        )
        doubts.append(Doubt("cautious-grid", message, "looser"))
    if contribution.interpolation_error > _COARSE_GRID_ERROR:
        message = (
            f"the grid is too coarse: interpolating it adds over {_COARSE_GRID_ERROR:.0%} to the "
            "injection error, which is then itself rough"
        )
        doubts.append(Doubt("coarse-grid", message, "either"))
    if contribution.effective_count < FEWEST_EFFECTIVE_INJECTIONS:
        message = (
            f"the limit rests on fewer than {FEWEST_EFFECTIVE_INJECTIONS} effective injections, "
            "so it and its injection error are rough"
        )
        doubts.append(Doubt("few-injections", message, "either"))
    return doubts


def euclidean_excess(reach: Quantity | None, in_distance: bool) -> float:
    """Return the factor by which Euclidean space overstates the volume within a reach."""
    if reach is None:
        return 1.0
    return 1 / rough_sphere_factor(float(reach.to_value(u.Gpc)), in_distance)


def check_euclidean(
    excess: float, whose: str = "this limit", key: str = "limit.cosmology"
) -> list[Doubt]:
    """Warn if Euclidean space overstates the volume by a notable factor, `excess`."""
    if excess <= _NOTABLE_EXCESS:
        return []
    message = (
        f"space is taken to be Euclidean, which makes {whose} too tight by a factor of about "
        f'{excess:.3g}; to allow for its expansion, set {key} = "Planck15"'
    )
    return [Doubt("euclidean", message, "tighter")]
