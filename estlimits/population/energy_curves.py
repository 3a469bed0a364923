"""With a cosmology, results do not scale with E_GW as a power law. These curves say how they do.

A run works them out while it has the injections, so that saved results can change their energy.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from astropy.units import Quantity
from numpy.typing import ArrayLike

from estlimits._tools.arrays import Floats, Ints, first_reached
from estlimits._tools.errors import InputError
from estlimits._tools.units import in_solar_masses
from estlimits.population.weighted_injections import Contribution, WeightedInjections

# The curves are smooth in ln(1 + distance / _KNEE), and reach at least this far. Both are in Gpc.
_KNEE = 0.3
_FARTHEST = 300.0
_NODE_STEP = 0.25
# Injections are gathered at this spacing in ln distance.
_DISTANCE_STEP = 0.01


@dataclass(frozen=True)
class EnergyCurves:
    """Curves of ln(value / its Euclidean power law), up to a constant, for each field's entries.

    `energies` are in solar masses, and start at 0. A curve is None where its value is.
    """

    energies: tuple[float, ...]
    curves: dict[str, tuple[tuple[float, ...] | None, ...]]

    def factor(self, name: str, old: Quantity, new: Quantity) -> Floats:
        """Find the factor on each entry of a field, beyond its power law, for a new energy."""
        factors = self.factors(name, in_solar_masses(old), np.array([in_solar_masses(new)]))[:, 0]
        if len(factors) == 1:
            return factors[0]
        return factors

    def factors(self, name: str, old: float, new: Floats) -> Floats:
        """Find a field's factors for many new energies, in solar masses: a row for each entry."""
        from scipy.interpolate import CubicSpline  # slow to import

        if new.max() > self.energies[-1]:
            raise InputError(
                f"with a cosmology, these results reach up to E_GW = {self.energies[-1]:.2g} Msun; "
                "run again for a larger energy"
            )
        nodes = self._coordinate(self.energies)
        wanted = self._coordinate(np.append(old, new))
        log_factors = np.zeros((len(self.curves[name]), len(new)))
        for row, curve in enumerate(self.curves[name]):
            if curve is not None:
                values = CubicSpline(nodes, curve)(wanted)
                log_factors[row] = values[1:] - values[0]
        return np.exp(log_factors)

    def _coordinate(self, energies: ArrayLike) -> Floats:
        """Turn energies into ln(1 + distance / _KNEE), in which the curves are smooth."""
        distance_over_first_node = np.sqrt(np.divide(energies, self.energies[1]))
        return np.log1p(distance_over_first_node * math.expm1(_NODE_STEP))


def rescaled(*, is_rate: bool = False, energy_power: float | None = None) -> dict[str, Any]:
    """Make the metadata of a result's field, which states how it rescales.

    A field that `is_rate` is multiplied as the limit is. One with an `energy_power` goes as that
    power of E_GW in Euclidean space, and has a curve of its own with a cosmology.
    """
    return {"is_rate": is_rate, "energy_power": energy_power}


def at_new_energy(record: Any, old: Quantity, new: Quantity) -> dict[str, Any]:
    """Work out the new values of a record's fields that have an `energy_power`."""
    ratio = float(new / old)
    values = {}
    for field in fields(record):
        power = field.metadata.get("energy_power")
        value = getattr(record, field.name)
        if power is None or value is None:
            continue
        value = value * ratio**power
        if record.energy_curves is not None:
            value = value * record.energy_curves.factor(field.name, old, new)
        values[field.name] = value
    return values


class EnergyScan:
    """Sums over signals at a row of energies. Each is divided by its Euclidean power law.

    `stretches` are the factors on every distance.
    """

    def __init__(self, signals: WeightedInjections) -> None:
        assert signals.energy is not None
        exposure = np.where(np.isnan(signals.statistic), 0, signals.exposure)
        typical = _KNEE
        if exposure.any():
            typical = np.average(signals.distance, weights=exposure)
        last = math.log1p(max(_FARTHEST, 10 * typical) / _KNEE)
        nodes = np.arange(0, last + _NODE_STEP, _NODE_STEP)
        self.stretches = np.expm1(nodes) * _KNEE / typical
        self._energies = in_solar_masses(signals.energy) * self.stretches**2

    @classmethod
    def of(cls, signals: WeightedInjections) -> "EnergyScan | None":
        """Make the scan of these signals. Return None if the power laws hold for them."""
        if signals.expansion is None or signals.in_distance:
            return None
        return cls(signals)

    def in_bins(self, signals: WeightedInjections, cuts: Floats, power: int = 1) -> Floats:
        """Sum exposure^power between falling cuts, in a row for each energy."""
        bin_index = first_reached(cuts, signals.statistic).astype(np.int64)
        return sums_at_stretches(
            self.stretches, signals, signals.exposure, bin_index, len(cuts), power
        )

    def total(self, signals: WeightedInjections, exposure: Floats, power: int = 1) -> Floats:
        """Sum this `exposure`^power over all the signals, at each energy."""
        # All are in bin 0, but for those that would add nothing.
        bin_index = (exposure == 0).astype(np.int64)
        sums = sums_at_stretches(self.stretches, signals, exposure, bin_index, bins=1, power=power)
        return sums[:, 0]

    def errors(
        self, contribution: Contribution, totals: Floats, squares: Floats
    ) -> tuple[Floats, Floats]:
        """Find the contribution's `relative_error` and `effective_count` at each energy.

        They come from the sums of its exposures and of their squares, except on a grid.
        """
        if contribution.signals.interpolation is None:
            # The part of the variance that a fixed number of injections takes away.
            fixed = 1 / contribution.effective_count - contribution.relative_error**2
            variance = np.maximum(squares / totals**2 - fixed, 0)
            return np.sqrt(variance), totals**2 / squares
        errors = []
        counts = []
        for moved in self._at_each_energy(contribution):
            errors.append(moved.relative_error)
            counts.append(moved.effective_count)
        return np.array(errors), np.array(counts)

    def _at_each_energy(self, contribution: Contribution) -> Iterator[Contribution]:
        """Yield the contribution at each energy, with only the cosmology's part of the change."""
        signals = contribution.signals
        assert signals.expansion is not None
        volume_factor = signals.expansion.volume_factor
        nearest = signals.distance.min()
        point = np.rint(np.log(signals.distance / nearest) / _DISTANCE_STEP).astype(np.int64)
        distances = nearest * np.exp(_DISTANCE_STEP * np.arange(point.max() + 1))
        changes = volume_factor(self.stretches[:, None] * distances) / volume_factor(distances)
        for change in changes:
            yield Contribution(signals, contribution.exposure * change[point])

    def curves(self, by_field: Mapping[str, Floats]) -> EnergyCurves:
        """Turn the fields' values into the curves that are stored.

        Each field has a row for each energy, and may have a column for each of its entries.
        """

        def curve(values: Floats) -> tuple[float, ...] | None:
            if not np.all(np.isfinite(values) & (values > 0)):
                return None
            return tuple(np.log(values / values[0]).round(9).tolist())

        curves = {}
        for name, values in by_field.items():
            entries = np.atleast_2d(values.T)
            curves[name] = tuple(curve(entry) for entry in entries)
        return EnergyCurves(tuple(self._energies.tolist()), curves)


def sums_at_stretches(
    stretches: Floats,
    signals: WeightedInjections,
    exposure: Floats,
    bin_index: Ints,
    bins: int,
    power: int,
) -> Floats:
    """Sum exposure^power in each bin, with every distance multiplied by each of the `stretches`.

    Only the cosmology's part of that change is made, and not the Euclidean power law.
    """
    assert signals.expansion is not None
    assert signals.volume_factors is not None
    in_a_bin = bin_index < bins
    if not in_a_bin.any():
        return np.zeros((len(stretches), bins))
    distance = signals.distance[in_a_bin]
    nearest = distance.min()
    euclidean = (exposure[in_a_bin] / signals.volume_factors[in_a_bin]) ** power

    # Each signal is shared between the two gathering points on either side of it.
    share, point = np.modf(np.log(distance / nearest) / _DISTANCE_STEP)
    points = int(point.max()) + 2
    cell = point.astype(np.int64) * bins + bin_index[in_a_bin]
    gathered = np.bincount(cell, euclidean * (1 - share), points * bins)
    gathered += np.bincount(cell + bins, euclidean * share, points * bins)

    distances = nearest * np.exp(_DISTANCE_STEP * np.arange(points))
    volume_factors = signals.expansion.volume_factor(stretches[:, None] * distances)
    return volume_factors**power @ gathered.reshape(points, bins)
