"""The efficiency curve of one period of a search: at one threshold, or at its tests' cuts."""

from collections.abc import Callable, Mapping

import numpy as np

from estlimits._tools.arrays import Floats, Ints
from estlimits.measurements import Injections
from estlimits.measurements.campaign import BoundInjections
from estlimits.population.weighted_injections import WeightedInjections
from estlimits.sensitivities.efficiency import Efficiency, grid_of_shares

_SIGMAS_OF_A_SHORTFALL = 3


def efficiency_of(
    bound: BoundInjections,
    signals: WeightedInjections,
    score: Callable[[Floats, Ints], Floats],
    cuts: Floats,
) -> Efficiency:
    """Find the share of a period's sources whose score reaches each of some falling cuts.

    `score` is given statistics, and the number of the part that each was found in.
    """
    injections = bound.injections
    if injections.distribution != "grid":
        return Efficiency.fitted(injections, score(injections.statistic, bound.part), cuts)
    if injections.weights is None and injections.frequencies is None:
        # Every injection counts equally, so the grid that gave the volumes serves here too.
        assert signals.interpolation is not None
        assert signals.interpolation.grid is not None
        grid = signals.interpolation.grid
    else:
        grid = grid_of_shares(injections, bound.part)

    def score_in_part(statistic: Floats, part: int) -> Floats:
        return score(statistic, np.full(len(statistic), part))

    return Efficiency.of_grid(grid, score_in_part, cuts)


def efficiencies_for_limits(
    bound: BoundInjections, signals: WeightedInjections, cuts: Mapping[str, Floats]
) -> dict[str, Efficiency]:
    """Find a period's efficiency at each set of cuts, which are on the search's scale."""
    on_scale = bound.search._on_its_scale
    if cuts and bound.injections.distribution == "grid":
        # Filling in a grid costs the same for any number of cuts.
        falling = np.unique(np.concatenate(list(cuts.values())))[::-1]
        at_all_cuts = efficiency_of(bound, signals, on_scale, falling)
        curves = {key: at_all_cuts.of_rows(np.searchsorted(-falling, -cuts[key])) for key in cuts}
    else:
        curves = {key: efficiency_of(bound, signals, on_scale, cuts[key]) for key in cuts}
    share = share_of_population(bound.injections)
    return {key: curve.for_limits(share) for key, curve in curves.items()}


def share_of_population(injections: Injections) -> float:
    """Give the share of the population that the injections stand for. The rest is not seen.

    It is below 1 if the weights of a whole list have a mean that is surely so.
    """
    weights = injections.weights
    if weights is None or injections.injected > len(injections):
        return 1.0
    mean = float(weights.mean())
    relative_error = float((weights / mean).std()) / len(weights) ** 0.5
    if mean * (1 + _SIGMAS_OF_A_SHORTFALL * relative_error) < 1:
        return mean
    return 1.0
