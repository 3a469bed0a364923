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
_KNEE, _FARTHEST = 0.3, 300.0
_NODE_STEP = 0.25
# Injections are gathered at this spacing in ln distance.
_DISTANCE_STEP = 0.01


@dataclass(frozen=True)
class EnergyCurves:
    """For each entry of each field, ln(value / its Euclidean power law), up to a constant.

    `energies` are in solar masses, and start at 0. A curve is None where its value is.
    """

    energies: tuple[float, ...]
    curves: dict[str, tuple[tuple[float, ...] | None, ...]]

    def factor(self, name: str, old: Quantity, new: Quantity) -> Floats:
        """Find the factor on each entry of a field, beyond its power law, for a new energy."""
        factors = self.factors(name, in_solar_masses(old), np.array([in_solar_masses(new)]))[:, 0]
        return factors[0] if len(factors) == 1 else factors

    def factors(self, name: str, old: float, new: Floats) -> Floats:
        """Find a field's factors for many new energies, in solar masses: a row for each entry."""
        from scipy.interpolate import CubicSpline  # slow to import

        if new.max() > self.energies[-1]:
            raise InputError(
                f"with a cosmology, these results reach up to E_GW = {self.energies[-1]:.2g} Msun; "
                "run again for a larger energy"
            )
        nodes = self._smooth(self.energies)
        wanted = self._smooth(np.append(old, new))
        log_factors = np.zeros((len(self.curves[name]), len(new)))
        for row, curve in enumerate(self.curves[name]):
            if curve is not None:
                values = CubicSpline(nodes, curve)(wanted)
                log_factors[row] = values[1:] - values[0]
        return np.exp(log_factors)

    def _smooth(self, energies: ArrayLike) -> Floats:
        return np.log1p(np.sqrt(np.divide(energies, self.energies[1])) * math.expm1(_NODE_STEP))


def rescaled(*, is_rate: bool = False, energy_power: float | None = None) -> dict[str, Any]:
    """The metadata of a result's field, which states how it rescales.

    A field that `is_rate` is multiplied as the limit is. One with an `energy_power` goes as that
    power of E_GW in Euclidean space, and has a curve of its own with a cosmology.
    """
    return {"is_rate": is_rate, "energy_power": energy_power}


def at_new_energy(record: Any, old: Quantity, new: Quantity) -> dict[str, Any]:
    """The new values of the record's fields that have an `energy_power`."""
    ratio, curves = float(new / old), record.energy_curves
    powers = {field.name: field.metadata.get("energy_power") for field in fields(record)}
    return {
        name: value * ratio**power * (1.0 if curves is None else curves.factor(name, old, new))
        for name, power in powers.items()
        if power is not None and (value := getattr(record, name)) is not None
    }


class EnergyScan:
    """Sums over signals at a row of energies. Each is divided by its Euclidean power law.

    `stretches` are the factors on every distance.
    """

    def __init__(self, signals: WeightedInjections) -> None:
        assert signals.energy is not None
        exposure = np.where(np.isnan(signals.statistic), 0, signals.exposure)
        typical = np.average(signals.distance, weights=exposure) if exposure.any() else _KNEE
        last = math.log1p(max(_FARTHEST, 10 * typical) / _KNEE)
        self.stretches = np.expm1(np.arange(0, last + _NODE_STEP, _NODE_STEP)) * _KNEE / typical
        self._energies = in_solar_masses(signals.energy) * self.stretches**2

    @classmethod
    def of(cls, signals: WeightedInjections) -> "EnergyScan | None":
        """None where the power laws hold."""
        return None if signals.expansion is None or signals.in_distance else cls(signals)

    def in_bins(self, signals: WeightedInjections, cuts: Floats, power: int = 1) -> Floats:
        """The sum of exposure^power between falling cuts: a row for each energy."""
        bin_index = first_reached(cuts, signals.statistic).astype(np.int64)
        return sums_at_stretches(
            self.stretches, signals, signals.exposure, bin_index, len(cuts), power
        )

    def total(self, signals: WeightedInjections, exposure: Floats, power: int = 1) -> Floats:
        return sums_at_stretches(
            self.stretches, signals, exposure, (exposure == 0).astype(np.int64), 1, power
        )[:, 0]

    def errors(
        self, contribution: Contribution, totals: Floats, squares: Floats
    ) -> tuple[Floats, Floats]:
        """The contribution's `relative_error` and `effective_count` at each energy.

        They come from the sums of its exposures and of their squares, except on a grid.
        """
        if contribution.signals.interpolation is not None:
            moved = [(one.relative_error, one.effective_count) for one in self._moved(contribution)]
            return np.array(moved)[:, 0], np.array(moved)[:, 1]
        fixed = 1 / contribution.effective_count - contribution.relative_error**2
        return np.sqrt(np.maximum(squares / totals**2 - fixed, 0)), totals**2 / squares

    def _moved(self, contribution: Contribution) -> Iterator[Contribution]:
        signals = contribution.signals
        assert signals.expansion is not None
        factor, nearest = signals.expansion.volume_factor, signals.distance.min()
        point = np.rint(np.log(signals.distance / nearest) / _DISTANCE_STEP).astype(np.int64)
        distances = nearest * np.exp(_DISTANCE_STEP * np.arange(point.max() + 1))
        for change in factor(self.stretches[:, None] * distances) / factor(distances):
            yield Contribution(signals, contribution.exposure * change[point])

    def curves(self, by_field: Mapping[str, Floats]) -> EnergyCurves:
        """Each field has a row for each energy, and may have a column for each of its entries."""

        def curve(values: Floats) -> tuple[float, ...] | None:
            is_known = np.all(np.isfinite(values) & (values > 0))
            return tuple(np.log(values / values[0]).round(9).tolist()) if is_known else None

        columns = {name: np.atleast_2d(values.T) for name, values in by_field.items()}
        curves = {name: tuple(map(curve, entries)) for name, entries in columns.items()}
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
    factor, counts = signals.expansion.volume_factor, bin_index < bins
    if not counts.any():
        return np.zeros((len(stretches), bins))
    distance, nearest = signals.distance[counts], signals.distance[counts].min()
    euclidean = (exposure[counts] / signals.volume_factors[counts]) ** power
    # Each signal is shared between the two gathering points on either side of it.
    share, point = np.modf(np.log(distance / nearest) / _DISTANCE_STEP)
    points = int(point.max()) + 2
    cell = point.astype(np.int64) * bins + bin_index[counts]
    gathered = np.bincount(cell, euclidean * (1 - share), points * bins)
    gathered += np.bincount(cell + bins, euclidean * share, points * bins)
    distances = nearest * np.exp(_DISTANCE_STEP * np.arange(points))
    return factor(stretches[:, None] * distances) ** power @ gathered.reshape(points, bins)
