"""Fits the share of injections that pass a threshold, near each amplitude.

At each point, a logistic function of a quadratic in ln amplitude is fitted to the injections on
both sides, with tricube weights and Firth's penalty. Nothing forces the curve to rise.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from estlimits._tools.arrays import Floats, Ints

# Injections are counted in this many equal cells of ln amplitude, and each window in a few slices.
CELLS = 2048
_SLICES = 16
_CELLS_IN_A_FIRST_BIN = 8
# The rise runs between these shares of the plateau, which rests on so many injections.
_RISE = (0.15, 0.85)
_FEWEST_ON_PLATEAU = 20
# A window's half-width is this share of the rise, if the rise holds so many injections.
_SHARE_OF_RISE = 0.5
_USUAL_ON_RISE = 300
_NARROWEST_CELLS = 16
_FEWEST_IN_A_WINDOW = 100
_GAPS_IN_A_HALF_WIDTH = 2.5
_FEWEST_ON_A_SIDE = 5
_FEWEST_FOUND = 10
_POINTS_IN_A_HALF_WIDTH = 4
# Estimates share their injections over about this part of a half-width.
_CORRELATED_SHARE = 0.68
# Where the missed are not listed, more may be found than were expected. So the logistic function
# is given room up to this share.
_HEADROOM = 2
_WINDOWS_AT_ONCE = 50_000
_MOST_STEPS = 30
_LAST_STEP = 0.01
_LARGEST_STEP = 4.0
_LARGEST_LOGIT = 12.0


@dataclass(frozen=True, eq=False)
class Counts:
    """A campaign's injections, counted in equal cells of loudness.

    Unequal injections are weighted so that their sums scatter about as counts do.

    Attributes
    ----------
    edges : those of the cells, in ln h_rss or −ln distance.
    made : the weight of the injections in each cell, found or not.
    centres : the mean loudness of each cell's injections.
    passed, passed_squares : the sums of the weights, and of their squares, of those that pass each
        threshold. There is a row for each threshold.
    made_squares : the same for all of them. It is None if the missed ones are not listed, so that
        `made` is only the weight to be expected.
    """

    edges: Floats
    made: Floats
    centres: Floats
    passed: Floats
    passed_squares: Floats
    made_squares: Floats | None


class Fit(NamedTuple):
    """The share that passes each threshold (rows) at each of some rising loudnesses (columns).

    A share is NaN where there are too few injections on either side, and 0 where too few pass.
    Estimates that lie within a point's entry in `widths` share most of their injections.
    """

    loudness: Floats
    shares: Floats
    errors: Floats
    widths: Floats


class _Windows(NamedTuple):
    """The sums in each slice (columns) of many windows (rows). `places` run from −1 to 1."""

    places: Floats
    made: Floats
    passed: Floats
    passed_squares: Floats
    missed_squares: Floats | None


def fit_locally(counts: Counts) -> Fit:
    """Fit every threshold's curve at once."""
    made = _running(counts.made)
    usual = np.array([_usual_half_width(counts.made, passed) for passed in counts.passed])
    points = np.arange(0, CELLS + 1, _NARROWEST_CELLS // _POINTS_IN_A_HALF_WIDTH)
    least = np.maximum(
        _half_width_holding_enough(made, points), _across_clumps(counts.made, points)
    )
    half_widths = np.maximum(usual[:, None], least)
    # The points need be no closer than the narrowest window asks. A power of two keeps both ends.
    stride = 2 ** int(math.log2(half_widths.min(initial=CELLS) / _NARROWEST_CELLS))
    points = points[::stride]
    half_widths = half_widths[:, ::stride]
    thresholds, centres = np.broadcast_arrays(np.arange(len(usual))[:, None], points)

    first = np.clip(np.rint(centres - half_widths).astype(np.int64), 0, CELLS)
    last = np.clip(np.rint(centres + half_widths).astype(np.int64), 0, CELLS)
    on_thinner_side = np.minimum(made[centres] - made[first], made[last] - made[centres])
    is_covered = on_thinner_side >= _FEWEST_ON_A_SIDE
    passed = _running(counts.passed)
    in_window = passed[thresholds, last] - passed[thresholds, first]
    is_fitted = is_covered & (in_window >= _FEWEST_FOUND)

    shares = np.where(is_covered, 0.0, np.nan)
    errors = (in_window + 1) / (made[last] - made[first] + 1)
    to_fit = np.argwhere(is_fitted)
    for start in range(0, len(to_fit), _WINDOWS_AT_ONCE):
        batch = tuple(to_fit[start : start + _WINDOWS_AT_ONCE].T)
        windows = _windows(counts, thresholds[batch], centres[batch], half_widths[batch])
        shares[batch], errors[batch] = _fitted_centres(windows)
    typical = np.median(half_widths, axis=0) if len(usual) else np.ones(len(points))
    widths = _CORRELATED_SHARE * (counts.edges[1] - counts.edges[0]) * typical
    return Fit(counts.edges[points], shares, errors, widths)


def _running(sums: Floats) -> Floats:
    """Give the sum over all the cells before each edge."""
    running = np.zeros((*sums.shape[:-1], sums.shape[-1] + 1))
    np.cumsum(sums, axis=-1, out=running[..., 1:])
    return running


def _usual_half_width(made: Floats, passed: Floats) -> float:
    """Choose a half-width, in cells, from the width of the rise in a first monotone fit."""
    from scipy.optimize import isotonic_regression  # slow to import

    made = made.reshape(-1, _CELLS_IN_A_FIRST_BIN).sum(axis=1)
    passed = passed.reshape(-1, _CELLS_IN_A_FIRST_BIN).sum(axis=1)
    filled = np.flatnonzero(made > 0)
    made = made[filled]
    rising = isotonic_regression(passed[filled] / made, weights=made).x
    before = _running(made)
    on_plateau = max(before.searchsorted(before[-1] - _FEWEST_ON_PLATEAU, "right") - 1, 0)
    plateau = min(rising[on_plateau], 1.0)
    if not plateau:
        return CELLS / 8
    start, end = rising.searchsorted(np.multiply(_RISE, plateau))
    rise = _CELLS_IN_A_FIRST_BIN * (filled[end] - filled[start])
    on_rise = max(before[end] - before[start], 1)
    half_width = _SHARE_OF_RISE * rise * (on_rise / _USUAL_ON_RISE) ** (-1 / 7)
    return max(half_width, _NARROWEST_CELLS)


def _half_width_holding_enough(made: Floats, points: Ints) -> Floats:
    """Find, for each point, the least half-width in cells that holds enough injections."""
    tried = np.geomspace(_NARROWEST_CELLS, CELLS, 29)
    reach = np.rint(tried).astype(np.int64)[:, None]
    held = made[np.minimum(points + reach, CELLS)] - made[np.maximum(points - reach, 0)]
    too_narrow = np.sum(held < _FEWEST_IN_A_WINDOW, axis=0)
    return tried[np.minimum(too_narrow, len(tried) - 1)]


def _across_clumps(made: Floats, points: Ints) -> Floats:
    """Find a half-width that reaches past the next clump, where amplitudes come in clumps.

    Two clumps alone cannot fix a quadratic. Elsewhere, gaps are too small to matter.
    """
    filled = np.flatnonzero(made > 0)
    gaps = np.diff(filled, prepend=filled[0], append=filled[-1])
    nearby = points + np.array([-_NARROWEST_CELLS, 0, _NARROWEST_CELLS])[:, None]
    return _GAPS_IN_A_HALF_WIDTH * gaps[filled.searchsorted(nearby)].max(axis=0)


def _windows(counts: Counts, thresholds: Ints, centres: Ints, half_widths: Floats) -> _Windows:
    """Add up the cells in each slice of each window."""
    exact_bounds = centres[:, None] + half_widths[:, None] * np.linspace(-1, 1, _SLICES + 1)
    bounds = np.clip(np.rint(exact_bounds).astype(np.int64), 0, CELLS)

    def of_all(sums: Floats) -> Floats:
        return np.diff(_running(sums)[bounds])

    def of_threshold(sums: Floats) -> Floats:
        return np.diff(_running(sums)[thresholds[:, None], bounds])

    cell_width = counts.edges[1] - counts.edges[0]
    made = of_all(counts.made)
    in_cells = (counts.centres - counts.edges[0]) / cell_width
    mean_cells = of_all(counts.made * in_cells) / np.where(made > 0, made, 1)
    places = np.clip((mean_cells - centres[:, None]) / half_widths[:, None], -1, 1)
    passed_squares = of_threshold(counts.passed_squares)
    missed_squares = None
    if counts.made_squares is not None:
        missed_squares = np.maximum(of_all(counts.made_squares) - passed_squares, 0)
    return _Windows(places, made, of_threshold(counts.passed), passed_squares, missed_squares)


def _fitted_centres(windows: _Windows) -> tuple[Floats, Floats]:
    """Fit each window, and give the share at its centre with that share's standard deviation."""
    places = windows.places
    kernel = (1 - np.abs(places) ** 3) ** 3
    headroom = _HEADROOM if windows.missed_squares is None else 1
    made = kernel * windows.made * headroom
    passed = kernel * windows.passed
    powers = np.stack([np.ones(places.shape), places, places**2], axis=1)
    coefficients = _maximum_likelihood(powers, made, passed)

    shares = _shares(coefficients, powers)
    inverse, leverage = _curvature(powers, made * shares * (1 - shares))
    # To first order, the fit is linear in the number that pass in each slice.
    centre = expit(np.clip(coefficients[:, 0], -_LARGEST_LOGIT, _LARGEST_LOGIT))
    influence = (centre * (1 - centre))[:, None] * np.einsum("wi,wis->ws", inverse[:, 0], powers)
    if windows.missed_squares is None:
        variance = windows.passed_squares
    else:
        variance = windows.passed_squares * (1 - shares) ** 2 + windows.missed_squares * shares**2
    # The penalty adds made-up injections, half of which pass. So even a share of 1 has an error.
    variance = kernel**2 * variance + kernel * leverage * (shares**2 + (1 - shares) ** 2) / 2
    error = np.sqrt(np.sum(influence**2 * variance, axis=1))
    # If none pass on one side, the fit may have smoothed over an edge, and the truth may be 0.
    on_each_side = windows.passed.reshape(len(centre), 2, _SLICES // 2).sum(axis=2)
    error = np.where(on_each_side.all(axis=1), error, np.maximum(error, centre))
    return np.minimum(headroom * centre, 1), headroom * error


def _maximum_likelihood(powers: Floats, made: Floats, passed: Floats) -> Floats:
    """Find each window's three coefficients by Newton's method, with Firth's penalty."""
    shares = (np.minimum(passed, made) + 0.25) / (made + 0.5)
    information = made * shares * (1 - shares)
    inverse, _ = _curvature(powers, information)
    coefficients = _newton_step(inverse, powers, information * np.log(shares / (1 - shares)))
    unsettled = np.arange(len(made))
    for _ in range(_MOST_STEPS):
        shares = _shares(coefficients[unsettled], powers)
        inverse, leverage = _curvature(powers, made * shares * (1 - shares))
        residuals = passed - made * shares + leverage * (0.5 - shares)
        step = _newton_step(inverse, powers, residuals)
        size = np.abs(step).max(axis=1, initial=0)
        coefficients[unsettled] += step / np.maximum(size / _LARGEST_STEP, 1)[:, None]
        goes_on = size > _LAST_STEP
        if not goes_on.any():
            break
        unsettled = unsettled[goes_on]
        powers = powers[goes_on]
        made = made[goes_on]
        passed = passed[goes_on]
    return coefficients


def _newton_step(inverse: Floats, powers: Floats, residuals: Floats) -> Floats:
    """Find the change in each window's coefficients that takes up its slices' residuals."""
    return np.einsum("wij,wj->wi", inverse, np.einsum("wis,ws->wi", powers, residuals))


def _shares(coefficients: Floats, powers: Floats) -> Floats:
    logits = np.einsum("wi,wis->ws", coefficients, powers)
    return expit(np.clip(logits, -_LARGEST_LOGIT, _LARGEST_LOGIT))


def _curvature(powers: Floats, information: Floats) -> tuple[Floats, Floats]:
    """Give the inverse of each window's information matrix, and each slice's leverage."""
    weighted = powers * information[:, None]
    matrix = weighted @ powers.transpose(0, 2, 1)
    # A window whose injections lie at two amplitudes cannot fix a quadratic.
    inverse = np.linalg.inv(matrix + 1e-6 * np.eye(3)).astype(np.float64)
    return inverse, np.einsum("wis,wis->ws", weighted, inverse @ powers)
