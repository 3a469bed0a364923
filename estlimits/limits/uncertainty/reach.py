"""Signs that an injection campaign cannot support the limit drawn from it."""

import astropy.units as u
import numpy as np
from astropy.units import Quantity

from estlimits.measurements import Background, Injections
from estlimits.rate_density.geometry import grid_points, injection_distances, sphere_volume
from estlimits.rate_density.influence import Influence

_NEGLIGIBLE_SHARE = 0.01
_FEWEST_EFFECTIVE_INJECTIONS = 100


def unranked_injections(injections: Injections, background: Background) -> int:
    return int(np.sum(injections.statistic < background.quietest))


def range_warnings(
    injections: Injections,
    influence: Influence,
    livetime: Quantity,
    energy: Quantity,
    emission: str,
) -> list[str]:
    """Volume outside the injected range counts as unseen; say so where that matters."""
    distance, nearest, farthest = injection_distances(injections, energy, emission)
    if injections.distribution == "grid":
        nearest = float(distance.min())
    if injections.injected == len(injections):
        farthest = float(distance.max())
    warnings = []
    if influence.exposure[distance > 0.9 * farthest].sum() > _NEGLIGIBLE_SHARE * influence.total:
        warnings.append(
            "the faintest injections are still being found, so the limit is looser than it need "
            "be: inject fainter ones (or, if only found ones are listed, give `injected`)"
        )
    inside = sphere_volume(nearest) * livetime.to_value(u.yr)
    if inside > _NEGLIGIBLE_SHARE * influence.total:
        warnings.append(
            "the volume nearer than the loudest injection is over 1% of the sensitive volume and "
            "counts as unseen, so the limit is looser than it need be: inject louder ones"
        )
    if injections.distribution == "grid":
        at_each_point = np.bincount(grid_points(injections.amplitude)[1], influence.exposure)
        if at_each_point.max() > influence.total / 2:
            warnings.append(
                "one amplitude of the grid holds over half the sensitive volume, so the grid is "
                "too coarse: the limit may be off either way by more than its errors say"
            )
    if influence.effective_count < _FEWEST_EFFECTIVE_INJECTIONS:
        warnings.append(
            f"the limit rests on fewer than {_FEWEST_EFFECTIVE_INJECTIONS} effective injections, "
            "so it and its injection error are rough"
        )
    return warnings
