"""The chance that each target's signal is within a test's levels, against the quantity to limit.

That quantity is either the energy that all targets emit, or the fraction of them that emit.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from estlimits._tools.arrays import Floats
from estlimits.response.populations import Arrivals, Distances, Population
from estlimits.sensitivities.efficiency import DOUBTFUL_ERROR, Efficiency, variance_of_mean
from estlimits.targeted.reach import Reach

# Each target's reach for one waveform; None where it has no injections of it.
Reaches: TypeAlias = Sequence[Reach | None]
_LEAST_FRACTION = 1e-9


@dataclass(frozen=True, eq=False)
class CommonEnergy:
    """Every target emits one energy, in M☉c², at its own distance.

    `curves` holds the efficiencies of the targets that count, by their numbers, against ½ ln E.
    `shape` is the number of all the targets, and of each one's cuts.
    """

    curves: Mapping[int, Efficiency]
    shape: tuple[int, int]
    too_weak = "at no energy that the injections reach is a detection likely enough"
    # An energy goes as the square of an amplitude, and so has twice its error.
    doubtful_error = 2 * DOUBTFUL_ERROR

    @classmethod
    def of(cls, reaches: Reaches, cuts: Floats) -> "CommonEnergy":
        """Place each target that has a distance. `cuts` has a row for each target."""
        curves = {}
        for index, reach in enumerate(reaches):
            if reach is not None and reach.target.distance is not None:
                place = reach.waveform.on_axis(np.array(reach.target.distance.value))
                curves[index] = reach.at_cuts(cuts[index]).shifted(-float(place))
        return cls(curves, cuts.shape)

    @cached_property
    def span(self) -> tuple[float, float]:
        """The least and the greatest energy that any target's injections speak for."""
        least = min(curve.loudness[0] for curve in self.curves.values())
        greatest = max(curve.loudness[-1] for curve in self.curves.values())
        return math.exp(2 * least), math.exp(2 * greatest)

    def chances(self, energies: Floats) -> Floats:
        """Give the chance of a signal past each cut, by target, cut and energy."""
        loudness = np.log(energies) / 2
        chances = np.zeros((*self.shape, len(energies)))
        for index, curve in self.curves.items():
            chances[index] = np.nan_to_num(curve.shares_at(loudness))
        return chances

    def errors(self, energy: float) -> Floats:
        """Give the standard deviation of each of the `chances` at one energy."""
        errors = np.zeros(self.shape)
        for index, curve in self.curves.items():
            here = curve.at(np.log([energy]) / 2)
            errors[index] = np.where(here.shares > 0, here.errors, 0)[:, 0]
        return errors

    def too_loud(self, energy: float) -> float:
        """Count the targets whose signals are louder than their injections can tell of."""
        loudness = math.log(energy) / 2
        return sum(loudness > curve.loud_end for curve in self.curves.values())


@dataclass(frozen=True, eq=False)
class EmittingFraction:
    """Each target emits, independently of the others, with a chance that is to be limited.

    The arrays are for a fraction of 1, and have a row for each target and a column for each cut.
    """

    efficiencies: Floats
    variances: Floats
    louder_than_injected: float
    span = (_LEAST_FRACTION, 1.0)
    too_weak = "even if every target emits, a detection is not likely enough"
    doubtful_error = DOUBTFUL_ERROR

    @classmethod
    def of(
        cls, members: Sequence[tuple[float, Reaches]], population: Population, cuts: Floats
    ) -> "EmittingFraction":
        """Average the efficiencies over a population. Each member is a waveform with its share."""
        efficiencies = np.zeros(cuts.shape)
        variances = np.zeros(cuts.shape)
        too_loud = 0.0
        for share, reaches in members:
            for index, reach in enumerate(reaches):
                if reach is None:
                    continue
                loudness, sources = _sources(population, reach)
                curve = reach.at_cuts(cuts[index])
                counts = share * curve.on_points(loudness, sources)
                efficiencies[index] += np.nan_to_num(curve.shares) @ counts
                for column, errors in enumerate(curve.errors * counts):
                    variances[index, column] += variance_of_mean(
                        curve.loudness, curve.widths, errors
                    )
                too_loud += share * sources[loudness > curve.loud_end].sum()
        return cls(efficiencies, variances, too_loud)

    def chances(self, fractions: Floats) -> Floats:
        """Give the chance of a signal past each cut, by target, cut and fraction."""
        return np.minimum(self.efficiencies[..., None] * fractions, 1)

    def errors(self, fraction: float) -> Floats:
        """Give the standard deviation of each of the `chances` at one fraction."""
        return fraction * np.sqrt(self.variances)

    def too_loud(self, fraction: float) -> float:
        """Count the targets whose signals are louder than their injections can tell of."""
        return self.louder_than_injected


Emitters: TypeAlias = CommonEnergy | EmittingFraction


def _sources(population: Population, reach: Reach) -> tuple[Floats, Floats]:
    """Give the loudnesses of a population's sources at one target, and their shares."""
    if population.distances is None:
        if reach.target.distance is None:
            return np.empty(0), np.empty(0)
        population = replace(population, distances=Distances.one(reach.target.distance.value))
    if reach.waveform.in_distance:
        # These injections lie at luminosity distances already.
        population = replace(population, expansions=None)
    energy = reach.waveform.energy or 1
    arrivals = Arrivals(population, in_distance=False, hrss_at_1_mpc=None, usual_energy=energy)
    log_distances, shares = arrivals.points
    return -log_distances, shares
