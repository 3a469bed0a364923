"""What each injection may have of its own: a density, a weight, a frequency, a chirp distance."""

import astropy.units as u
import numpy as np
from astropy.units import Quantity
from numpy.typing import ArrayLike

from estlimits._tools.arrays import Bools, Floats, frozen_floats, refuse_where
from estlimits._tools.errors import InputError, require_choice
from estlimits._tools.units import QuantityLike, as_frequency

DRAWN_IN = ("distance", "chirp-distance")
# PyCBC's and LAL's reference: two stars of 1.4 solar masses.
_REFERENCE_CHIRP_MASS = 1.4 * 2**-0.2
_FEWEST_EFFECTIVE_WEIGHTS = 2


def in_unit(values: ArrayLike, unit: u.UnitBase, what: str) -> ArrayLike:
    if not isinstance(values, Quantity):
        return values
    if not values.unit.is_equivalent(unit):
        raise InputError(f"{what} needs a unit like {unit}, not {values.unit}")
    return values.astype(np.float64).to_value(unit)


def faulty(values: Floats, kind: str) -> tuple[Bools, str]:
    """Which values are unusable, and the rule. A weight of 0 is outside the wanted population."""
    if kind == "weight":
        return ~(np.isfinite(values) & (values >= 0)), "a weight must be finite and not negative"
    return ~(np.isfinite(values) & (values > 0)), f"a {kind} must be positive and finite"


def one_each(values: ArrayLike, kind: str, count: int) -> Floats:
    array = frozen_floats(values, f"the values of the {kind}")
    if len(array) != count:
        raise InputError(f"there are {count} injections but {len(array)} values of the {kind}")
    unusable, rule = faulty(array, kind)
    refuse_where(unusable, array, rule)
    return array


def effective_number(weights: Floats) -> float:
    """How many equal weights would give a mean that is as certain."""
    scaled = weights / weights.max()
    return float(scaled.sum() ** 2 / (scaled @ scaled))


def checked_weights(given: ArrayLike | None, count: int) -> Floats | None:
    if given is None:
        return None
    weights = one_each(in_unit(given, u.dimensionless_unscaled, "a weight"), "weight", count)
    if not weights.any():
        raise InputError("every weight is 0, so no injection is of the wanted population")
    if effective_number(weights) < _FEWEST_EFFECTIVE_WEIGHTS:
        raise InputError(
            f"the weights rest on one injection: the largest, {weights.max():g}, is "
            f"{1 / np.sum(weights / weights.max()):.0%} of their sum. The campaign does not cover "
            "the wanted population, or that weight is wrong"
        )
    return weights


def checked_density(
    given: ArrayLike | None, unit: u.UnitBase, kept_in: u.UnitBase, count: int
) -> Floats | None:
    """Per `kept_in`. Plain numbers are per `unit`."""
    if given is None:
        return None
    density = one_each(in_unit(given, unit**-1, "a density"), "density", count)
    return frozen_floats(density * kept_in.to(unit), "densities")


def checked_frequencies(
    given: QuantityLike, weights: Floats | None, count: int
) -> tuple[Quantity, Floats | None]:
    """The population's median frequency and, if they differ, each injection's own in Hz."""
    if not isinstance(given, Quantity) or given.isscalar:
        if isinstance(given, np.ndarray | list | tuple) and np.ndim(given):
            raise InputError("the injections' frequencies need a unit, such as Hz")
        return as_frequency(given), None
    each = one_each(in_unit(given, u.Hz, "a frequency"), "frequency", count)
    median = np.quantile(each, 0.5, weights=weights, method="inverted_cdf")
    return as_frequency(median * u.Hz), each if np.ptp(each) else None


def checked_chirp_distance(
    drawn_in: str, distance: Floats, given: Quantity | None, chirp_mass: ArrayLike | None
) -> Floats | None:
    """In Mpc; None for a campaign that was drawn in plain distance."""
    require_choice("`drawn_in`", drawn_in, DRAWN_IN)
    if (given is not None) + (chirp_mass is not None) != (drawn_in == "chirp-distance"):
        raise InputError(
            'drawn_in = "chirp-distance" goes with either `chirp_distance` or `chirp_mass`'
        )
    if chirp_mass is not None:
        mass = one_each(in_unit(chirp_mass, u.Msun, "a chirp mass"), "chirp mass", len(distance))
        return frozen_floats(distance * (_REFERENCE_CHIRP_MASS / mass) ** (5 / 6), "distances")
    if given is None:
        return None
    return one_each(in_unit(given, u.Mpc, "a chirp distance"), "chirp distance", len(distance))
