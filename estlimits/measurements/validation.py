"""The checks on a campaign: its amplitudes, range and counts, and each injection's own values."""

import math
from collections.abc import Mapping
from numbers import Integral

import astropy.units as u
import numpy as np
from astropy.units import Quantity
from numpy.typing import ArrayLike

from estlimits._tools.arrays import Bools, Floats, Ints, frozen_floats, refuse_where
from estlimits._tools.errors import InputError, require_choice
from estlimits._tools.printing import shortest
from estlimits._tools.units import QuantityLike, as_frequency, from_text

MAX_UNLISTED_ON_A_GRID = 10_000_000
RANGE_SLACK = 1e-3
# Amplitudes closer than this, in ln, are one point of a grid: files round them.
GRID_RESOLUTION = 1e-3
# Rounding to two figures moves a value by less than this, in ln.
_MOST_ROUNDING = 0.05
# Real campaigns reach 1e-15; anything outside these is in another unit, or is not an h_rss.
_PLAUSIBLE_HRSS = (1e-32, 1e-10)
DRAWN_IN = ("distance", "chirp-distance")
# PyCBC's and LAL's reference: two stars of 1.4 solar masses.
_REFERENCE_CHIRP_MASS = 1.4 * 2**-0.2
_FEWEST_EFFECTIVE_WEIGHTS = 2


def check_injected(injected: int | None, rows: int, distribution: str, has_range: bool) -> None:
    """Refuse a number injected that does not say how many were missed at each amplitude."""
    if injected is None or injected == rows:
        return
    if not isinstance(injected, Integral) or injected < rows:
        raise InputError(f"`injected` must be a whole number of at least the {rows} listed")
    if distribution == "grid":
        raise InputError(
            "one `injected` does not say how many were made at each amplitude of a grid. List the "
            "missed injections, or give `amplitudes` and `injected_each`"
        )
    if not has_range and distribution != "given":
        raise InputError("`injected` needs `range`: the found injections do not show its faint end")


def unlisted_on_grid(listed: Floats, injected: Mapping[float, int]) -> Floats:
    """Return the amplitude of each missed injection that a list of the found ones leaves out."""
    points = frozen_floats(list(injected), "a grid's amplitudes")
    made = list(injected.values())
    if not len(points) or not np.all(np.isfinite(points) & (points > 0)):
        raise InputError("a grid's amplitudes must be positive and finite")
    if not all(isinstance(count, Integral) and count > 0 for count in made):
        raise InputError("the number injected at each amplitude must be a whole number above 0")
    if sum(made) > MAX_UNLISTED_ON_A_GRID:
        raise InputError(
            f"{sum(made):,} injections are past the limit of {MAX_UNLISTED_ON_A_GRID:,}"
        )
    distinct, rows = np.unique(listed, return_counts=True)
    gaps = np.abs(np.log(distinct[:, None] / points))
    # People type a grid's amplitudes with two or three digits.
    off_grid = gaps.min(axis=1) > 0.02
    if off_grid.any():
        raise InputError(f"the injections at {distinct[off_grid][0]:g} have no injected count")
    point = gaps.argmin(axis=1)
    unlisted = made - np.bincount(point, rows, len(points)).astype(np.int64)
    if unlisted.min() < 0:
        worst = int(unlisted.argmin())
        found = made[worst] - unlisted[worst]
        raise InputError(
            f"more injections are found than were made: {found} are listed at "
            f"{points[worst]:g}, where {made[worst]} were injected"
        )
    as_saved = points.copy()
    as_saved[point] = distinct
    return np.repeat(as_saved, unlisted)


def checked_range(
    ends: list[ArrayLike] | None, amplitude: Floats, hint: str
) -> tuple[float, float]:
    """Return the range that the amplitudes were drawn over: the given `ends`, or else their own."""
    smallest, largest = float(amplitude.min()), float(amplitude.max())
    if ends is None:
        return smallest, largest
    checked = frozen_floats(np.array(ends), "`range`")
    if len(checked) != 2 or not 0 <= checked[0] < checked[1]:
        raise InputError(f"`range` must be [low, high] with 0 ≤ low < high, not {checked.tolist()}")
    low, high = map(float, checked)
    outside = (amplitude < low * (1 - RANGE_SLACK)) | (amplitude > high * (1 + RANGE_SLACK))
    # Files round amplitudes, so one that was drawn at an end may be saved just outside it.
    finite_ends = [end for end in (low, high) if 0 < end < np.inf]
    for value in (smallest, largest):
        if any(is_rounding_of(value, end) for end in finite_ends):
            outside &= amplitude != value
    if outside.any():
        raise InputError(
            f"{outside.sum()} injections lie outside `range` [{low:g}, {high:g}]: "
            f"they run from {smallest:g} to {largest:g}{hint}"
        )
    return low, high


def grid_points(amplitude: Floats) -> tuple[Floats, Ints]:
    """Return the distinct amplitudes, rising, and which of them each injection has."""
    distinct, group = np.unique(amplitude, return_inverse=True)
    starts_point = np.diff(np.log(distinct), prepend=-np.inf) > GRID_RESOLUTION
    return distinct[starts_point], (np.cumsum(starts_point) - 1)[group]


def is_rounding_of(short: float, value: float) -> bool:
    """Say whether `short` is `value`, written to two figures or more."""
    figures = max(len(shortest(short, 12).as_tuple().digits), 2)
    return math.isclose(float(f"{value:.{figures - 1}e}"), short, rel_tol=1e-11)


def unrounded(amplitude: Floats) -> Floats:
    """Put each rounded copy of a grid's amplitude back on its point."""
    distinct, group = np.unique(amplitude, return_inverse=True)
    gaps = np.diff(np.log(distinct))
    if not 1 < len(gaps) < 1000:
        return amplitude
    narrow = min(_MOST_ROUNDING, np.quantile(gaps, 0.75) / 4)
    for index in np.flatnonzero(gaps < narrow):
        low, high = distinct[index : index + 2]
        if is_rounding_of(low, high):
            distinct[distinct == low] = high
        elif is_rounding_of(high, low):
            distinct[index + 1] = low
    return distinct[group]


def plausible_hrss(hrss: Floats) -> Bools:
    """Mark the values that could be an h_rss in Hz^-1/2."""
    least, most = _PLAUSIBLE_HRSS
    return (hrss > least) & (hrss < most)


def hrss_fault(value: float) -> str:
    """Say what is wrong with an implausible h_rss, and the likely cause."""
    if math.isnan(value):
        return "is missing; every injection needs its injected h_rss, missed ones too"
    if value < 0:
        return "is negative; is it a logarithm, or a marker for missed injections?"
    if value == 0:
        return "is zero; was it rounded when saved, or is it the recovered h_rss of a missed one?"
    if value <= _PLAUSIBLE_HRSS[0]:
        return "is far too small for an h_rss in Hz^-1/2; is it squared?"
    return "is far too large for an h_rss in Hz^-1/2; is it in units of 1e-22, or an SNR?"


def refuse_implausible_hrss(hrss: Floats) -> None:
    implausible = ~plausible_hrss(hrss)
    if implausible.any():
        index = int(implausible.argmax())
        raise InputError(f"h_rss {hrss[index]:g} at index {index} {hrss_fault(hrss[index])}")


def in_unit(values: ArrayLike, unit: u.UnitBase, what: str) -> ArrayLike:
    """Return a quantity's values in this unit. Plain numbers are taken to be in it already."""
    values = from_text(values)
    if not isinstance(values, Quantity):
        return values
    if not values.unit.is_equivalent(unit):
        raise InputError(f"{what} needs a unit like {unit}, not {values.unit}")
    return values.astype(np.float64).to_value(unit)


def faulty(values: Floats, kind: str) -> tuple[Bools, str]:
    """Mark the unusable values, and word the rule that they break.

    A weight of 0 is usable: it is outside the wanted population.
    """
    if kind == "weight":
        return ~(np.isfinite(values) & (values >= 0)), "a weight must be finite and not negative"
    return ~(np.isfinite(values) & (values > 0)), f"a {kind} must be positive and finite"


def one_each(values: ArrayLike, kind: str, count: int) -> Floats:
    """Check that there is one usable value of this `kind` for each injection."""
    array = frozen_floats(values, f"the values of the {kind}")
    if len(array) != count:
        raise InputError(f"there are {count} injections but {len(array)} values of the {kind}")
    unusable, rule = faulty(array, kind)
    refuse_where(unusable, array, rule)
    return array


def effective_number(weights: Floats) -> float:
    """Find how many equal weights would give as certain a mean: (Σw)² / Σw²."""
    scaled = weights / weights.max()
    return float(scaled.sum() ** 2 / (scaled @ scaled))


def checked_weights(values: ArrayLike | None, count: int) -> Floats | None:
    """Check the injections' weights, and refuse those that one injection dominates."""
    if values is None:
        return None
    weights = one_each(in_unit(values, u.dimensionless_unscaled, "a weight"), "weight", count)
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
    values: ArrayLike | None, unit: u.UnitBase, kept_in: u.UnitBase, count: int
) -> Floats | None:
    """Check the densities, and convert them to per `kept_in`. Plain numbers are per `unit`."""
    if values is None:
        return None
    density = one_each(in_unit(values, unit**-1, "a density"), "density", count)
    return frozen_floats(density * kept_in.to(unit), "densities")


def checked_frequencies(
    frequency: QuantityLike, weights: Floats | None, count: int
) -> tuple[Quantity, Floats | None]:
    """Return the population's median frequency and, if they differ, each injection's in Hz."""
    frequency = from_text(frequency)
    if not isinstance(frequency, Quantity) or frequency.isscalar:
        if isinstance(frequency, np.ndarray | list | tuple) and np.ndim(frequency):
            raise InputError("the injections' frequencies need a unit, such as Hz")
        return as_frequency(frequency), None
    hertz = one_each(in_unit(frequency, u.Hz, "a frequency"), "frequency", count)
    median = as_frequency(np.quantile(hertz, 0.5, weights=weights, method="inverted_cdf") * u.Hz)
    if np.ptp(hertz) == 0:
        return median, None
    return median, hertz


def checked_chirp_distance(
    drawn_in: str, distance: Floats, chirp_distance: Quantity | None, chirp_mass: ArrayLike | None
) -> Floats | None:
    """Return each injection's chirp distance in Mpc; None if plain distances were drawn."""
    require_choice("`drawn_in`", drawn_in, DRAWN_IN)
    columns_needed = 1 if drawn_in == "chirp-distance" else 0
    columns_given = sum(column is not None for column in (chirp_distance, chirp_mass))
    if columns_given != columns_needed:
        raise InputError(
            'drawn_in = "chirp-distance" goes with either `chirp_distance` or `chirp_mass`'
        )
    if chirp_mass is not None:
        mass = one_each(in_unit(chirp_mass, u.Msun, "a chirp mass"), "chirp mass", len(distance))
        return frozen_floats(distance * (_REFERENCE_CHIRP_MASS / mass) ** (5 / 6), "distances")
    if chirp_distance is None:
        return None
    in_mpc = in_unit(chirp_distance, u.Mpc, "a chirp distance")
    return one_each(in_mpc, "chirp distance", len(distance))
