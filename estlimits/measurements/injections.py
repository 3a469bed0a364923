"""One waveform's injection campaign: how each signal was drawn, and how it was recovered."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import astropy.units as u
import numpy as np
from astropy.units import Quantity
from numpy.typing import ArrayLike, NDArray

from estlimits._tools.arrays import Floats, frozen_floats, refuse_where
from estlimits._tools.errors import InputError, require_choice
from estlimits._tools.units import QuantityLike, from_text
from estlimits.cosmology import CosmologyLike, luminosity_expansion
from estlimits.measurements.draw_laws import ComovingLaw, DrawLaw, Mixture, PowerLaw
from estlimits.measurements.validation import (
    RANGE_SLACK,
    check_injected,
    checked_chirp_distance,
    checked_density,
    checked_frequencies,
    checked_range,
    checked_weights,
    in_unit,
    refuse_implausible_hrss,
    unlisted_on_grid,
    unrounded,
)

_POWERS = {"uniform-volume": 3.0, "uniform-distance": 1.0, "log-uniform": 0.0}
_COMOVING = ("uniform-comoving-volume", "uniform-source-frame")
DISTRIBUTIONS = (*_POWERS, *_COMOVING, "power-law", "grid", "given")
HRSS_UNIT = u.Hz**-0.5
# The factor a in E_GW = a π² c³ f₀² d² h_rss² / G. The last two take h_rss to be that of an
# optimally oriented source (Sutton, arXiv:1304.0210).
EMISSION_FACTORS = {"isotropic": 1.0, "linear": 8 / 15, "circular": 2 / 5}
_CHIRP_HINT = '. If they were drawn in chirp distance, set drawn_in = "chirp-distance"'


@dataclass(frozen=True, eq=False)
class Injections:
    """The simulated signals of one waveform, and how the search recovered each.

    Make one with `from_hrss` or `from_distance`, which check their input.

    Attributes
    ----------
    amplitude : ndarray
        Each signal's h_rss in Hz^-1/2. In a campaign in distance, it is the distance in Mpc.
    range : tuple of float
        The ends of the distribution, in the unit of `amplitude`.
    injected : int
        How many signals were injected, including missed ones that are not listed.
    frequency : Quantity or None
        The frequency that turns h_rss into distance. A campaign in distance has none.
    frequencies : ndarray or None
        Each signal's own frequency in Hz, if they differ. `frequency` is then their median.
    density : ndarray or None
        The density that each signal was drawn from, per Hz^-1/2 or per Mpc.
    chirp_distance : ndarray or None
        Each signal's chirp distance in Mpc, if that is what was drawn.
    statistic, distribution, index, emission, classes, weights
        These are as for `from_hrss`.

    Examples
    --------
    >>> injections = el.Injections.from_hrss(
    ...     [1e-22, 1e-21], [float("nan"), 40.0], frequency="153 Hz", distribution="log-uniform")
    >>> injections.injected, injections.range
    (2, (1e-22, 1e-21))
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
    weights: Floats | None = None
    frequencies: Floats | None = None
    density: Floats | None = None
    chirp_distance: Floats | None = None
    _law: DrawLaw | None = None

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
        density: ArrayLike | None = None,
        weights: ArrayLike | None = None,
    ) -> "Injections":
        """Make a campaign from signals that were drawn in amplitude, h_rss.

        Parameters
        ----------
        hrss : array_like
            Each signal's root-sum-square strain, in Hz^-1/2.
        statistic : array_like
            The statistic that each signal was recovered with, or NaN if it was missed.
        frequency : Quantity or str
            The frequency that turns h_rss into distance. An array gives each signal its own.
        distribution : str
            How the signals were drawn: "uniform-volume", "uniform-distance", "log-uniform",
            "power-law", "grid" (a few fixed values) or "given".
        range : tuple of float, optional
            The ends of the distribution. By default they are the least and greatest h_rss listed.
        index : float, optional
            A "power-law" needs this. Its density is proportional to h_rss^index.
        injected : int or dict, optional
            How many signals were injected, if only the found ones are listed. For a grid, give a
            dictionary from each amplitude to its number.
        emission : {"isotropic", "linear", "circular"}, default "isotropic"
            With "isotropic", h_rss is the amplitude that arrives. With the others, it is that of a
            source of this polarisation when it is best oriented.
        classes : array_like of str, optional
            The class that each signal was found in, if the search has several.
        density : array_like, optional
            A "given" distribution needs the density in h_rss that each signal was drawn from.
        weights : array_like, optional
            The wanted population's density over the campaign's, in every parameter but the
            amplitude. They are used as they are, so their mean over all signals should be near 1.

        Returns
        -------
        Injections

        Examples
        --------
        >>> hrss, statistic = [1e-22, 3e-22, 1e-21], [float("nan"), 12.0, 40.0]
        >>> el.Injections.from_hrss(hrss, statistic, frequency="153 Hz", distribution="log-uniform")
        <Injections: 2 of 3 found, log-uniform>
        """
        require_choice("emission pattern", emission, EMISSION_FACTORS)
        amplitude = frozen_floats(in_unit(hrss, HRSS_UNIT, "h_rss"), "h_rss")
        refuse_implausible_hrss(amplitude)
        ends = None if range is None else [in_unit(end, HRSS_UNIT, "range") for end in range]
        count = _counted(amplitude)
        weights = checked_weights(weights, count)
        median, frequencies = checked_frequencies(frequency, weights, count)
        columns = {
            "weights": weights,
            "frequencies": frequencies,
            "density": checked_density(density, HRSS_UNIT, HRSS_UNIT, count),
        }
        injections = cls._checked(
            amplitude,
            statistic,
            frequency=median,
            distribution=distribution,
            ends=ends,
            index=index,
            injected=injected,
            columns=columns,
        )
        return replace(injections, emission=emission)._in_classes(classes, count)

    @classmethod
    def from_distance(
        cls,
        distance: Quantity,
        statistic: ArrayLike,
        *,
        distribution: str,
        range: tuple[QuantityLike, QuantityLike] | None = None,
        index: float | None = None,
        injected: int | Mapping[float, int] | None = None,
        classes: ArrayLike | None = None,
        density: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        drawn_in: str = "distance",
        chirp_distance: Quantity | None = None,
        chirp_mass: ArrayLike | None = None,
        cosmology: CosmologyLike = "Planck15",
    ) -> "Injections":
        """Make a campaign from signals that were drawn in distance.

        Parameters
        ----------
        distance : Quantity
            Each signal's luminosity distance.
        statistic, classes, weights
            These are as for `from_hrss`.
        distribution : str
            One of those for `from_hrss`, or "uniform-comoving-volume", or "uniform-source-frame",
            which is uniform in comoving volume and in the source's own time.
        range : tuple of Quantity or str, optional
            The ends of the distribution. By default they are the nearest and farthest listed.
        index, injected, density : optional
            These are as for `from_hrss`, with distance in place of h_rss. Plain numbers use the
            unit of `distance`.
        drawn_in : {"distance", "chirp-distance"}, default "distance"
            The quantity that `distribution`, `range` and `density` describe.
        chirp_distance, chirp_mass : Quantity, optional
            With "chirp-distance", give one of these for every signal. A plain chirp mass is in
            solar masses.
        cosmology : str or astropy cosmology, default "Planck15"
            The cosmology in which a comoving distribution was drawn.

        Returns
        -------
        Injections

        Examples
        --------
        >>> import astropy.units as u
        >>> distance, statistic = [20, 60, 90] * u.Mpc, [40.0, 12.0, float("nan")]
        >>> el.Injections.from_distance(distance, statistic, distribution="uniform-volume")
        <Injections: 2 of 3 found, uniform-volume>
        """
        distance = from_text(distance)
        chirp_distance = from_text(chirp_distance)
        lengths = [distance]
        if range is not None:
            lengths.extend(map(from_text, range))
        if chirp_distance is not None:
            lengths.append(chirp_distance)
        if not all(isinstance(length, Quantity) for length in lengths):
            raise InputError("distances and their range need a unit, such as Mpc")
        amplitude = frozen_floats(in_unit(distance, u.Mpc, "distance"), "distances")
        usable = np.isfinite(amplitude) & (amplitude > 0)
        refuse_where(~usable, amplitude, "distances must be positive and finite")
        ends = None if range is None else [in_unit(end, u.Mpc, "range") for end in range]
        if isinstance(injected, Mapping):
            injected = {distance.unit.to(u.Mpc, at): count for at, count in injected.items()}
        count = _counted(amplitude)
        columns = {
            "weights": checked_weights(weights, count),
            "density": checked_density(density, distance.unit, u.Mpc, count),
            "chirp_distance": checked_chirp_distance(
                drawn_in, amplitude, chirp_distance, chirp_mass
            ),
        }
        injections = cls._checked(
            amplitude,
            statistic,
            frequency=None,
            distribution=distribution,
            ends=ends,
            index=index,
            injected=injected,
            columns=columns,
        )
        if distribution in _COMOVING:
            in_source_time = distribution == "uniform-source-frame"
            law = ComovingLaw(injections.range, luminosity_expansion(cosmology), in_source_time)
            injections = replace(injections, _law=law)
        return injections._in_classes(classes, count)

    def _in_classes(self, classes: ArrayLike | None, listed: int) -> "Injections":
        """Add the classes of the `listed` injections. The missed ones that follow have none."""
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
        *,
        frequency: Quantity | None,
        distribution: str,
        ends: list[ArrayLike] | None,
        index: float | None,
        injected: int | Mapping[float, int] | None,
        columns: dict[str, Any],
    ) -> "Injections":
        """Check what both kinds of campaign share, and make the campaign.

        `columns` holds the optional fields that have a value for each injection. A grid's missed
        injections are filled in, if `injected` counts them.
        """
        recovered = frozen_floats(statistic, "the injections' statistics")
        if len(recovered) != len(amplitude):
            raise InputError(
                f"there are {len(amplitude)} injections but {len(recovered)} statistics"
            )
        require_choice("distribution", distribution, DISTRIBUTIONS)
        if (distribution == "power-law") != (index is not None):
            raise InputError('`index` goes with distribution = "power-law", which needs it')
        if index is not None and not abs(index) <= 20:
            raise InputError(f"`index` must lie between -20 and 20, but is {index}")
        if (distribution == "given") != (columns["density"] is not None):
            raise InputError('`density` goes with distribution = "given", which needs it')
        chirp_distance = columns.get("chirp_distance")
        if distribution == "grid" and chirp_distance is not None:
            raise InputError("a grid must be of distances, not of chirp distances")
        if distribution in _COMOVING and (frequency is not None or chirp_distance is not None):
            raise InputError(f'distribution = "{distribution}" is of distances or redshifts')
        if distribution == "grid":
            amplitude = frozen_floats(unrounded(amplitude), "amplitudes")
        if isinstance(injected, Mapping):
            if distribution != "grid":
                raise InputError('a count for each amplitude goes with distribution = "grid"')
            missed = unlisted_on_grid(amplitude, injected)
            if len(missed) and any(values is not None for values in columns.values()):
                raise InputError(
                    "a grid whose injections have their own weights or frequencies must list the "
                    "missed ones too"
                )
            amplitude = frozen_floats(np.append(amplitude, missed), "amplitudes")
            recovered = frozen_floats(np.append(recovered, missed * np.nan), "statistics")
            injected = None
        check_injected(injected, len(amplitude), distribution, has_range=ends is not None)
        if injected is None:
            injected = len(amplitude)
        drawn = amplitude if chirp_distance is None else chirp_distance
        may_be_chirp_distances = frequency is None and chirp_distance is None
        hint = _CHIRP_HINT if may_be_chirp_distances else ""
        injections = cls(
            amplitude=amplitude,
            statistic=recovered,
            frequency=frequency,
            distribution=distribution,
            range=checked_range(ends, drawn, hint),
            index=index,
            injected=int(injected),
            **columns,
        )
        injections._check_normalisable()
        return injections

    def __len__(self) -> int:
        return len(self.amplitude)

    def __repr__(self) -> str:
        found = np.count_nonzero(~np.isnan(self.statistic))
        return f"<Injections: {found} of {self.injected} found, {self.distribution}>"

    @property
    def in_distance(self) -> bool:
        return self.frequency is None

    @property
    def _log_loudness(self) -> Floats:
        """ln h_rss, or −ln distance: larger is louder in either kind of campaign."""
        return -np.log(self.amplitude) if self.in_distance else np.log(self.amplitude)

    @property
    def _chirp_hint(self) -> str:
        """The end of a message about distances that do not follow their distribution."""
        return _CHIRP_HINT if self.in_distance and self.chirp_distance is None else ""

    @property
    def _drawn(self) -> Floats:
        """The values that the distribution and its range are of."""
        return self.amplitude if self.chirp_distance is None else self.chirp_distance

    @property
    def _as_drawn(self) -> "Injections":
        """The campaign with the chirp distance, if that was drawn, in the place of the distance."""
        return replace(self, amplitude=self._drawn, chirp_distance=None)

    @property
    def _log_widths(self) -> Floats:
        """The width in ln amplitude that each stands for, 1 / (N p(ln h)). Not for grids."""
        if self.density is not None:
            return 1 / (self.injected * self.density * self._drawn)
        return self._drawn_from.log_widths(self._drawn) / self.injected

    @property
    def distance_power(self) -> float:
        """γ, where the share of injections nearer than a small d grows as d^γ."""
        if self.index is not None:
            return self.index + 1 if self.in_distance else -(self.index + 1)
        return _POWERS.get(self.distribution, 3.0)

    @property
    def _drawn_from(self) -> DrawLaw:
        """The law of the draws. A "grid" and a "given" distribution have none."""
        if self._law is not None:
            return self._law
        return PowerLaw(self.range, self.distance_power, self.in_distance)

    def share_nearer_than(self, amplitude: Floats) -> Floats:
        """Find the share of injections that are louder than each drawn value.

        A "grid" and a "given" distribution have no formula for this.
        """
        return self._drawn_from.share_nearer_than(amplitude)

    def _check_normalisable(self) -> None:
        """Refuse a range that spans no volume, or over which the density has no finite integral."""
        low, high = self.range
        has_no_formula = self.distribution in ("grid", "given")
        all_equal = self._drawn.max() <= self._drawn.min() * (1 + RANGE_SLACK)
        range_is_a_point = high <= low * (1 + RANGE_SLACK)
        if all_equal and (has_no_formula or range_is_a_point):
            raise InputError("every injection has the same amplitude, so they span no volume")
        if has_no_formula:
            return
        if self.in_distance:
            reaches_zero_distance = low == 0
            reaches_infinite_distance = high == math.inf
        else:
            reaches_zero_distance = high == math.inf
            reaches_infinite_distance = low == 0
        if reaches_infinite_distance or (reaches_zero_distance and self.distance_power <= 0):
            raise InputError(f"a {self.distribution} distribution cannot span [{low:g}, {high:g}]")


def pooled(sets: Sequence[Injections]) -> Injections:
    """Join several sets of one waveform into one campaign, drawn from their mixture."""
    kinds = {injections.distribution for injections in sets}
    if "given" in kinds or ("grid" in kinds and len(kinds) > 1):
        raise InputError(
            'a "given" density or a grid cannot be mixed with another law; list the sets in one '
            'block, with distribution = "given" and the density of their mixture'
        )
    for first, second in combinations(sets, 2):
        same_amplitudes = np.array_equal(first.amplitude, second.amplitude)
        if same_amplitudes and np.array_equal(first.statistic, second.statistic, equal_nan=True):
            raise InputError("they are the same injections, which would count twice")

    joined: dict[str, Any] = {}
    for name in ("in_distance", "emission", "weights", "frequencies", "chirp_distance", "classes"):
        values = [getattr(injections, name) for injections in sets]
        is_array = [isinstance(value, np.ndarray) for value in values]
        if all(is_array):
            joined[name] = np.concatenate(values)
        elif any(is_array) or len(set(values)) > 1:
            in_words = name.removeprefix("in_").replace("_", " ")
            raise InputError(f"they differ in {in_words}")

    amplitude = np.concatenate([injections.amplitude for injections in sets])
    statistic = np.concatenate([injections.statistic for injections in sets])
    injected = sum(injections.injected for injections in sets)
    low = min(injections.range[0] for injections in sets)
    high = max(injections.range[1] for injections in sets)
    if "grid" in kinds:
        amplitude = unrounded(amplitude)
    else:
        laws = [injections._drawn_from for injections in sets]
        shares = [injections.injected / injected for injections in sets]
        joined |= {"distribution": "mixture", "index": None, "_law": Mixture(laws, shares)}
    return replace(
        sets[0],
        amplitude=amplitude,
        statistic=statistic,
        range=(low, high),
        injected=injected,
        **joined,
    )


def _counted(amplitude: Floats) -> int:
    """Count the injections, and refuse a campaign that has none."""
    if not len(amplitude):
        raise InputError("there are no injections")
    return len(amplitude)
