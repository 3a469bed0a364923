"""Counts a campaign's injections in bins of amplitude, or at the points of its grid."""

import numpy as np

from estlimits._tools.arrays import Bools, Floats
from estlimits.measurements.injections import Injections
from estlimits.measurements.validation import grid_points

# An injection beyond this share of the largest distance is at the campaign's faint end.
FAINT_END = 0.9
_SIGMAS_OF_A_GAP = 3
_BINS_OF_A_GAP = 60


def at_faint_end(injections: Injections) -> Bools:
    """Mark the injections that are about as faint as the campaign goes, for their mass or f."""
    drawn = injections._drawn
    if injections.injected == len(injections):
        low, high = drawn.min(), drawn.max()
    else:
        low, high = injections.range
    if injections.in_distance:
        return drawn > FAINT_END * high
    return FAINT_END * drawn < low


def amplitude_range(injections: Injections) -> tuple[float, float]:
    """Return the campaign's `range` or, if that is of chirp distances, its amplitudes' own."""
    if injections.chirp_distance is None:
        return injections.range
    return float(injections.amplitude.min()), float(injections.amplitude.max())


def counts_by_amplitude(
    injections: Injections, found: Bools, bins: int
) -> tuple[Floats, Floats, Floats]:
    """Return each bin's amplitude, rising, and how many were found and injected in it.

    Where injections count unequally, these are the effective numbers: their ratio is the wanted
    population's efficiency, and they scatter as that many equal injections would.
    """
    if injections.weights is not None or each_has_its_density(injections):
        return _effective_counts(injections, found, bins)
    if injections.distribution == "grid":
        points, point = grid_points(injections.amplitude)
        return points, np.bincount(point, found).astype(float), np.bincount(point).astype(float)
    log_amplitude = np.log(injections.amplitude)
    edges = np.histogram_bin_edges(log_amplitude, bins)
    place = (log_amplitude - edges[0]) * (bins / (edges[-1] - edges[0]))
    in_bin = np.minimum(place.astype(np.int64), bins - 1)
    listed = np.bincount(in_bin, minlength=bins).astype(float)
    successes = np.bincount(in_bin, found, bins).astype(float)
    log_sum = np.bincount(in_bin, log_amplitude, bins).astype(float)
    if injections.injected == len(injections):
        filled = listed > 0
        return np.exp(log_sum[filled] / listed[filled]), successes[filled], listed[filled]
    # The missed ones are not listed, so take the number that the distribution puts in each bin.
    expected = injections.injected * np.abs(np.diff(injections.share_nearer_than(np.exp(edges))))
    filled = expected > 0
    centres = np.exp((edges[1:] + edges[:-1]) / 2)
    return centres[filled], successes[filled], expected[filled]


def share_injected_at(injections: Injections, loudness: Floats) -> Floats:
    """Find the share of the population that a whole list of injections holds at each loudness."""
    if not each_has_its_density(injections):
        return np.ones(len(loudness))
    if injections.chirp_distance is not None:
        return _share_heavy_enough(injections, np.exp(-loudness))
    widths = injections._log_widths
    if injections.weights is not None:
        widths = widths * injections.weights
    log_amplitude = np.log(injections.amplitude)
    total, edges = np.histogram(log_amplitude, _BINS_OF_A_GAP, weights=widths)
    squares, _ = np.histogram(log_amplitude, edges, weights=(widths / widths.max()) ** 2)
    filled = squares > 0
    place = ((edges[1:] + edges[:-1]) / 2)[filled]
    covered = total[filled] / np.diff(edges)[filled]
    trials = (total[filled] / widths.max()) ** 2 / squares[filled]
    shares = _share_within_range(injections, place, covered, trials)
    return np.interp(-loudness if injections.in_distance else loudness, place, shares)


def _share_heavy_enough(injections: Injections, distance: Floats) -> Floats:
    """Find the share of sources whose chirp distance, at each distance, is within the draw."""
    assert injections.chirp_distance is not None
    farthest = injections.range[1] * injections.amplitude / injections.chirp_distance
    order = np.argsort(farthest)
    weights = np.ones(len(order)) if injections.weights is None else injections.weights[order]
    reaching = np.cumsum(weights[::-1])[::-1] / weights.sum()
    return np.maximum(np.interp(distance, farthest[order], reaching), 1e-9)


def each_has_its_density(injections: Injections) -> bool:
    """Say whether the density of the amplitude differs between sources.

    If so, the injections at one amplitude are no fair sample of the sources.
    """
    return injections.density is not None or injections.chirp_distance is not None


def _effective_counts(
    injections: Injections, found: Bools, bins: int
) -> tuple[Floats, Floats, Floats]:
    """Count by amplitude when the weights w are unequal: a bin has (Σw)² / Σw² trials."""
    ones = np.ones(len(injections))
    wanted = ones if injections.weights is None else injections.weights
    widths = injections._log_widths if each_has_its_density(injections) else ones
    # Scaled, so that their squares stay finite.
    unit = wanted.max() * widths.max()
    wanted = wanted / wanted.max()
    widths = widths / widths.max()
    weight = wanted * widths

    log_amplitude = np.log(injections.amplitude)
    edges = np.histogram_bin_edges(log_amplitude[weight > 0], bins)
    if injections.distribution == "grid":
        _, in_bin = grid_points(injections.amplitude)
    else:
        in_bin = np.clip(np.searchsorted(edges, log_amplitude, "right") - 1, 0, bins - 1)
    total = np.bincount(in_bin, weight, bins)
    squares = np.bincount(in_bin, weight * weight, bins)
    hits = np.bincount(in_bin, weight * found, bins)
    log_sum = np.bincount(in_bin, weight * log_amplitude, bins)
    filled = squares > 0
    if injections.injected == len(injections):
        place = log_sum[filled] / total[filled]
        trials = total[filled] ** 2 / squares[filled]
        efficiency = np.minimum(hits[filled] / total[filled], 1)
        if each_has_its_density(injections):
            covered = unit * total[filled] / np.diff(edges)[filled]
            efficiency *= _share_within_range(injections, place, covered, trials)
        return np.exp(place), efficiency * trials, trials

    # A bin's own few weights would tie its number of trials to its luck.
    place = (edges[1:] + edges[:-1]) / 2
    per_weight = np.full(bins, wanted.sum() / (wanted @ wanted))
    if each_has_its_density(injections):
        expected = np.diff(edges)
        width_sum = np.bincount(in_bin, widths, bins)
        width_squares = np.bincount(in_bin, widths**2, bins)
        per_weight *= np.interp(place, place[filled], width_sum[filled] / width_squares[filled])
    else:
        shares = injections.share_nearer_than(np.exp(edges))
        expected = injections.injected * np.abs(np.diff(shares))
    made = expected > 0
    return np.exp(place[made]), (hits * per_weight)[made], (expected / unit * per_weight)[made]


def _share_within_range(
    injections: Injections, place: Floats, covered: Floats, trials: Floats
) -> Floats:
    """Find the share of the population that the campaign injected at each bin's amplitude.

    Only heavy sources may be injected far away. The light ones count as missed there.
    """
    if injections.weights is not None:
        covered = covered / injections.weights.mean()
    fullest = np.average(place, weights=trials * np.minimum(covered, 1))
    is_far = place > fullest if injections.in_distance else place < fullest
    is_short = np.log(covered) < -_SIGMAS_OF_A_GAP / np.sqrt(trials)
    return np.where(is_far & is_short, covered, 1.0)
