"""One waveform's injection campaign: how each signal was drawn, and how it was recovered."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Integral

import astropy.units as u
import numpy as np
from astropy.units import Quantity
from numpy.typing import ArrayLike, NDArray

from estlimits._tools.arrays import Bools, Floats, frozen_floats, refuse_where
from estlimits._tools.errors import InputError, require_choice
from estlimits._tools.units import QuantityLike, as_frequency

DISTRIBUTIONS = ("uniform-volume", "uniform-distance", "log-uniform", "power-law", "grid")
HRSS_UNIT = u.Hz**-0.5
# The factor a in E_GW = a π² c³ f₀² d² h_rss² / G. The last two take h_rss to be that of an
# optimally oriented source (Sutton, arXiv:1304.0210).
EMISSION_FACTORS = {"isotropic": 1.0, "linear": 8 / 15, "circular": 2 / 5}
MAX_UNLISTED_ON_A_GRID = 10_000_000
# Real campaigns reach 1e-15; anything outside these is in another unit, or is not an h_rss.
_PLAUSIBLE_HRSS = (1e-32, 1e-10)
# Files round amplitudes, so one drawn at the range's edge may be saved a little outside it.
_RANGE_SLACK = 1e-3


@dataclass(frozen=True, eq=False)
class Injections:
    """Simulated signals, missed ones included. Build with `from_hrss` or `from_distance`.

    Attributes
    ----------
    amplitude : each signal's h_rss in Hz^-1/2 or, in a campaign in distance, its distance in Mpc.
    statistic : the statistic it was recovered with; NaN if it was missed.
    frequency : the frequency that turns h_rss into distance; None in a campaign in distance.
    range : the ends of the distribution, in the unit of `amplitude`.
    injected : how many were injected, which is more than the rows if missed ones are not listed.
    emission : what the h_rss means. It is "isotropic" for the amplitude that arrives, and "linear"
        or "circular" for that of a source of this polarisation when it is optimally oriented.
    classes : in a search with several classes, the name of the one that each was found in.
    """

    amplitude: Floats
    statistic: Floats
    frequency: Quantity | None
    distribution: str
    range: tuple[float, float]
    index: float | None
    injected: int
    emission: str = "isotropic"
    classes: NDArray[np.str_] | None = None

    @classmethod
    def from_hrss(
        cls,
        hrss: ArrayLike,
        statistic: ArrayLike,
        *,
        frequency: QuantityLike,
        distribution: str,
        range: tuple[float, float] | None = None,
        index: float | None = None,
        injected: int | Mapping[float, int] | None = None,
        emission: str = "isotropic",
        classes: ArrayLike | None = None,
    ) -> "Injections":
        """A campaign drawn in h_rss. A `power-law` has density ∝ h_rss^index.

        If only found injections are given, `injected` is how many were made. For a grid it maps
        each amplitude to its number.
        """
        require_choice("emission pattern", emission, EMISSION_FACTORS)
        amplitude = frozen_floats(_in_unit(hrss, HRSS_UNIT, "h_rss"), "h_rss")
        _refuse_implausible_hrss(amplitude)
        ends = None if range is None else [_in_unit(end, HRSS_UNIT, "range") for end in range]
        injections = cls._checked(
            amplitude, statistic, as_frequency(frequency), distribution, ends, index, injected
        )
        return replace(injections, emission=emission)._in_classes(classes, len(amplitude))

    @classmethod
    def from_distance(
        cls,
        distance: Quantity,
        statistic: ArrayLike,
        *,
        distribution: str,
        range: tuple[Quantity, Quantity] | None = None,
        index: float | None = None,
        injected: int | Mapping[float, int] | None = None,
        classes: ArrayLike | None = None,
    ) -> "Injections":
        """A campaign drawn in distance. A `power-law` has density ∝ distance^index.

        `injected` is as for `from_hrss`; a grid's distances are in the unit of `distance`.
        """
        given = [distance, *(() if range is None else range)]
        if not all(isinstance(value, Quantity) for value in given):
            raise InputError("distances and their range need a unit, such as Mpc")
        amplitude = frozen_floats(_in_unit(distance, u.Mpc, "distance"), "distances")
        usable = np.isfinite(amplitude) & (amplitude > 0)
        refuse_where(~usable, amplitude, "distances must be positive and finite")
        ends = None if range is None else [_in_unit(end, u.Mpc, "range") for end in range]
        if isinstance(injected, Mapping):
            injected = {distance.unit.to(u.Mpc, at): count for at, count in injected.items()}
        injections = cls._checked(amplitude, statistic, None, distribution, ends, index, injected)
        return injections._in_classes(classes, len(amplitude))

    def _in_classes(self, classes: ArrayLike | None, listed: int) -> "Injections":
        if classes is None:
            return self
        names = np.asarray(classes).astype(str)
        if names.shape != (listed,):
            raise InputError(f"there are {listed} injections but {names.size} entries in `classes`")
        return replace(self, classes=np.append(names, np.full(len(self) - listed, "")))

    @classmethod
    def _checked(
        cls,
        amplitude: Floats,
        statistic: ArrayLike,
        frequency: Quantity | None,
        distribution: str,
        ends: list[ArrayLike] | None,
        index: float | None,
        injected: int | Mapping[float, int] | None,
    ) -> "Injections":
        recovered = frozen_floats(statistic, "the injections' statistics")
        if len(recovered) != len(amplitude):
            raise InputError(
                f"there are {len(amplitude)} injections but {len(recovered)} statistics"
            )
        if not len(amplitude):
            raise InputError("there are no injections")
        require_choice("distribution", distribution, DISTRIBUTIONS)
        if (distribution == "power-law") != (index is not None):
            raise InputError('`index` goes with distribution = "power-law", which needs it')
        if index is not None and not abs(index) <= 20:
            raise InputError(f"`index` must lie between -20 and 20, but is {index}")
        if isinstance(injected, Mapping):
            if distribution != "grid":
                raise InputError('a count for each amplitude goes with distribution = "grid"')
            missed = _unlisted_on_grid(amplitude, injected)
            amplitude = frozen_floats(np.append(amplitude, missed), "amplitudes")
            recovered = frozen_floats(np.append(recovered, missed * np.nan), "statistics")
            injected = None
        _check_injected(injected, len(amplitude), distribution, has_range=ends is not None)
        injections = cls(
            amplitude,
            recovered,
            frequency,
            distribution,
            _checked_range(ends, amplitude),
            index,
            int(injected or len(amplitude)),
        )
        injections._check_normalisable()
        return injections

    def __len__(self) -> int:
        return len(self.amplitude)

    def __repr__(self) -> str:
        found = np.count_nonzero(~np.isnan(self.statistic))
        return f"<Injections: {found} of {self.injected} found, {self.distribution}>"

    # What follows serves the rest of the package, and is not public.

    @property
    def in_distance(self) -> bool:
        return self.frequency is None

    @property
    def log_loudness(self) -> Floats:
        """ln h_rss, or −ln distance: larger is louder in either kind of campaign."""
        return -np.log(self.amplitude) if self.in_distance else np.log(self.amplitude)

    @property
    def distance_power(self) -> float:
        """γ, where the share of injections nearer than d grows as d^γ. Not for grids."""
        if self.index is not None:
            return self.index + 1 if self.in_distance else -(self.index + 1)
        return {"uniform-volume": 3.0, "uniform-distance": 1.0, "log-uniform": 0.0}[
            self.distribution
        ]

    def share_nearer_than(self, amplitude: Floats) -> Floats:
        """The distribution's share of injections louder than each amplitude. Not for grids."""
        low, high = self.range
        scaled, nearest = (
            (amplitude / high, low / high) if self.in_distance else (low / amplitude, low / high)
        )
        power = self.distance_power
        if power == 0:
            return 1 - np.log(scaled) / math.log(nearest)
        return (scaled**power - nearest**power) / (1 - nearest**power)

    def _check_normalisable(self) -> None:
        low, high = self.range
        if self.amplitude.max() <= self.amplitude.min() * (1 + _RANGE_SLACK) and (
            self.distribution == "grid" or high <= low * (1 + _RANGE_SLACK)
        ):
            raise InputError("every injection has the same amplitude, so they span no volume")
        if self.distribution == "grid":
            return
        reaches_zero_distance = low == 0 if self.in_distance else high == math.inf
        reaches_infinite_distance = high == math.inf if self.in_distance else low == 0
        if reaches_infinite_distance or (reaches_zero_distance and self.distance_power <= 0):
            raise InputError(f"a {self.distribution} distribution cannot span [{low:g}, {high:g}]")


def _in_unit(values: ArrayLike, unit: u.UnitBase, what: str) -> ArrayLike:
    if not isinstance(values, Quantity):
        return values
    if not values.unit.is_equivalent(unit):
        raise InputError(f"{what} needs a unit like {unit}, not {values.unit}")
    return values.astype(np.float64).to_value(unit)


def plausible_hrss(hrss: Floats) -> Bools:
    return (hrss > _PLAUSIBLE_HRSS[0]) & (hrss < _PLAUSIBLE_HRSS[1])


def hrss_fault(value: float) -> str:
    """What is wrong with an implausible h_rss, and the likely cause."""
    if math.isnan(value):
        return "is missing; every injection needs its injected h_rss, missed ones too"
    if value < 0:
        return "is negative; is it a logarithm, or a marker for missed injections?"
    if value == 0:
        return "is zero; was it rounded when saved, or is it the recovered h_rss of a missed one?"
    if value <= _PLAUSIBLE_HRSS[0]:
        return "is far too small for an h_rss in Hz^-1/2; is it squared?"
    return "is far too large for an h_rss in Hz^-1/2; is it in units of 1e-22, or an SNR?"


def _refuse_implausible_hrss(hrss: Floats) -> None:
    implausible = ~plausible_hrss(hrss)
    if implausible.any():
        index = int(implausible.argmax())
        raise InputError(f"h_rss {hrss[index]:g} at index {index} {hrss_fault(hrss[index])}")


def _check_injected(injected: int | None, rows: int, distribution: str, has_range: bool) -> None:
    if injected is None or injected == rows:
        return
    if not isinstance(injected, Integral) or injected < rows:
        raise InputError(f"`injected` must be a whole number of at least the {rows} listed")
    if distribution == "grid":
        raise InputError(
            "one `injected` does not say how many were made at each amplitude of a grid. List the "
            "missed injections, or give `amplitudes` and `injected_each`"
        )
    if not has_range:
        raise InputError("`injected` needs `range`: the found injections do not show its faint end")


def _unlisted_on_grid(listed: Floats, injected: Mapping[float, int]) -> Floats:
    """The amplitude of each missed injection that a list of the found ones leaves out."""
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
        at = int(unlisted.argmin())
        raise InputError(
            f"more injections are found than were made: {made[at] - unlisted[at]} are listed at "
            f"{points[at]:g}, where {made[at]} were injected"
        )
    as_saved = points.copy()
    as_saved[point] = distinct
    return np.repeat(as_saved, unlisted)


def _checked_range(ends: list[ArrayLike] | None, amplitude: Floats) -> tuple[float, float]:
    smallest, largest = float(amplitude.min()), float(amplitude.max())
    if ends is None:
        return smallest, largest
    checked = frozen_floats(np.array(ends), "`range`")
    if len(checked) != 2 or not 0 <= checked[0] < checked[1]:
        raise InputError(f"`range` must be [low, high] with 0 ≤ low < high, not {checked.tolist()}")
    low, high = map(float, checked)
    outside = (amplitude < low * (1 - _RANGE_SLACK)) | (amplitude > high * (1 + _RANGE_SLACK))
    if outside.any():
        raise InputError(
            f"{outside.sum()} injections lie outside `range` [{low:g}, {high:g}]: "
            f"they run from {smallest:g} to {largest:g}"
        )
    return low, high
