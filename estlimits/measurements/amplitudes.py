"""A campaign's injections, sorted into bins of amplitude or into the points of its grid."""

from typing import TYPE_CHECKING

import numpy as np

from estlimits._tools.arrays import Bools, Floats, Ints

if TYPE_CHECKING:
    from estlimits.measurements.injections import Injections

# Amplitudes closer than this, in ln, are one point of a grid: files round them.
GRID_RESOLUTION = 1e-3
# An injection beyond this share of the largest distance is at the campaign's faint end.
_FAINT_END = 0.9


def grid_points(amplitude: Floats) -> tuple[Floats, Ints]:
    """The distinct amplitudes, rising, and which of them each injection has."""
    distinct, group = np.unique(amplitude, return_inverse=True)
    starts_point = np.diff(np.log(distinct), prepend=-np.inf) > GRID_RESOLUTION
    return distinct[starts_point], (np.cumsum(starts_point) - 1)[group]


def at_faint_end(injections: "Injections") -> Bools:
    """Which are about as faint as the campaign goes, whatever their mass or frequency."""
    drawn, lists_all = injections.drawn, injections.injected == len(injections)
    low, high = (drawn.min(), drawn.max()) if lists_all else injections.range
    return drawn > _FAINT_END * high if injections.in_distance else _FAINT_END * drawn < low


def counts_by_amplitude(
    injections: "Injections", found: Bools, bins: int
) -> tuple[Floats, Floats, Floats]:
    """Each bin's amplitude, rising, and how many were found and injected in it."""
    if injections.distribution == "grid":
        points, point = grid_points(injections.amplitude)
        return points, np.bincount(point, found).astype(float), np.bincount(point).astype(float)
    log_amplitude = np.log(injections.amplitude)
    edges = np.histogram_bin_edges(log_amplitude, bins)
    listed, successes, log_sum = (
        np.histogram(log_amplitude, bins, weights=w)[0] * 1.0
        for w in (None, found * 1.0, log_amplitude)
    )
    if injections.injected == len(injections):
        filled = listed > 0
        return np.exp(log_sum[filled] / listed[filled]), successes[filled], listed[filled]
    # The missed ones are not listed, so take the number that the distribution puts in each bin.
    expected = injections.injected * np.abs(np.diff(injections.share_nearer_than(np.exp(edges))))
    filled = expected > 0
    return (
        np.exp((edges[1:] + edges[:-1]) / 2)[filled],
        successes[filled],
        expected[filled],
    )
