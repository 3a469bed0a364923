"""Checks that the injections were drawn as the config says, and that they are of one waveform."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy import special

from estlimits._tools.arrays import Bools, Floats, Ints
from estlimits._tools.errors import InputError
from estlimits._tools.segments import Segments
from estlimits.checks.recovery import marker_for_missed, rank_correlation
from estlimits.doubts import Direction, Doubt
from estlimits.measurements import Background, Injections
from estlimits.measurements.validation import effective_number, grid_points

_AMPLITUDE_BINS = 16
_CANNOT_BE_CHANCE = 1e-9
_HARDLY_CHANCE = 1e-5
# Where no injection is missed, a lack of faint ones needs less proof.
_SUSPICIOUS = 1e-3
_NOTABLE_EXCESS = 1.1
_EFFECTS: dict[Direction, str] = {
    "tighter": "too tight",
    "looser": "too loose",
    "either": "too tight or too loose",
}
_DENSITY_BINS = 8
_FEWEST_IN_A_BIN = 10
_SIGMAS = 4.5
_NOTABLE_FACTOR = 1.05
_ABSURD_FACTOR = 1000
_NOTABLE_LOCAL = 1.5
# A sound campaign may leave part of the population out at any one distance, and a list of the
# found injections leaves out more.
_LEAST_COVERED = 0.8
_LEAST_FOUND = 0.5
_MEANING_OF_DENSITY = (
    "It must be the probability density of the amplitude or distance alone, per unit of its "
    "column: not of its logarithm, of the redshift or of all the parameters together"
)
_NEIGHBOURS = 20
_FEWEST_IN_A_GROUP = 10
# The standard deviation of ln amplitude. Two groups this far apart differ twofold in volume.
_NOTABLE_SPREAD = 0.12
_SIGMAS_BETWEEN_GROUPS = 6
_NOTABLE_GAP = 1.02


def check_counts(injections: Injections, background: Background, hint: str) -> list[Doubt]:
    """Check that the injections follow their distribution, and that the missed ones are counted.

    `hint` ends a message about amplitudes that do not follow their distribution.
    """
    marker = marker_for_missed(injections)
    lists_missed = np.isnan(injections.statistic).any() or not math.isnan(marker)
    if injections.distribution == "grid":
        return [] if lists_missed else _check_grid_without_missed(injections)
    is_given = injections.distribution == "given"
    if is_given and (lists_missed or injections.injected > len(injections)):
        return check_density(injections)
    if injections.injected > len(injections):
        _refuse_more_than_injected(injections, hint)
        return []
    if not lists_missed and (is_given or _lacks_faint_ones(injections)):
        return [
            Doubt(
                "missed-not-listed",
                "no injection is listed as missed. If the file holds only the found ones, the "
                "limit is too tight: list the missed ones too, or give `injected` and `range`. If "
                "it holds them all, check `distribution` and give the `range` as drawn",
                "tighter",
            )
        ]
    return _check_distribution(injections, background, hint)


def check_repeated_injections(injections: Injections) -> list[Doubt]:
    """Look for injections that are listed more than once.

    Amplitudes drawn at random do not repeat, except as often as rounding explains.
    """
    if injections.distribution == "grid":
        return []
    values, group, rows = np.unique(injections.amplitude, return_inverse=True, return_counts=True)
    if len(values) < 2:
        return []
    gaps = np.diff(np.log(values))
    by_rounding = 3 * np.sum(gaps <= 12 * gaps.min()) + 10
    is_whole_list = injections.injected == len(injections)
    # If every injection stands equally often, the share that is found is still right.
    if is_whole_list and rows.min() == rows.max():
        return []
    is_repeated = rows > 1
    if is_repeated.sum() <= by_rounding:
        return []
    missed = np.bincount(group, np.isnan(injections.statistic))[is_repeated]
    found = rows[is_repeated] - missed
    direction: Direction
    if np.mean(missed == 0) > 0.9:
        cause = "found injections stand more than once, perhaps once for each trigger"
        direction = "tighter"
    elif np.mean((missed > 0) & (found > 0)) > 0.9:
        cause = "injections are listed both as found and as missed"
        direction = "looser"
    else:
        cause = "some injections are listed twice"
        direction = "either"
    return [
        Doubt(
            "repeated-injections",
            f"{is_repeated.sum()} amplitudes are repeated exactly. If {cause}, the limit is "
            f"{_EFFECTS[direction]}: list each injection once",
            direction,
        )
    ]


def _check_grid_without_missed(injections: Injections) -> list[Doubt]:
    """Check that a grid with none listed as missed has its full count at the faint end."""
    _, point = grid_points(injections.amplitude)
    counts = np.bincount(point)
    faintest = counts[-1] if injections.in_distance else counts[0]
    fullest = counts.max()
    is_within_chance = fullest - faintest <= 3 * math.sqrt(fullest + faintest)
    if is_within_chance and faintest >= fullest / 2:
        return []
    return [
        Doubt(
            "missed-not-listed",
            f"no injection is listed as missed, and the grid has {faintest} at its faintest "
            f"amplitude but {fullest} at another. If the file holds only the found ones, the "
            "limit is too tight: list the missed ones too, or give `amplitudes` and "
            "`injected_each`",
            "tighter",
        )
    ]


def _refuse_more_than_injected(injections: Injections, hint: str) -> None:
    """Refuse a list that has far more at some amplitude than `injected` draws would give."""
    listed, expected = _counts_in_bins(injections)
    # Each bin alone, and then all the bins from the loudest down to it.
    listed = np.append(listed, np.cumsum(listed))
    expected = np.append(expected, np.cumsum(expected))
    chance = special.gammainc(np.maximum(listed, 1), _NOTABLE_EXCESS * expected)
    worst = int(np.argmin(np.where(listed > 0, chance, 1)))
    if listed[worst] and chance[worst] < _CANNOT_BE_CHANCE:
        raise InputError(
            f"more injections are found than could have been made: {listed[worst]:.0f} lie where "
            f"{injections.injected} drawn {injections.distribution} over this range would put "
            f"{expected[worst]:.3g}. Check `distribution`, `range` and `injected`{hint}"
        )


def _lacks_faint_ones(injections: Injections) -> bool:
    """Say whether the faint end is too thinly filled for the list to hold every injection."""
    amplitude = injections.amplitude
    if injections.range == (amplitude.min(), amplitude.max()):
        return True  # With no stated range, nothing shows where the faint end was.
    share = np.sort(injections.share_nearer_than(amplitude))
    count = len(share)
    too_loud = float(np.max(np.arange(1, count + 1) / count - share))
    chance_so_loud = math.exp(-2 * count * too_loud**2)
    chance_none_fainter = min(share[-1], 1) ** count
    chance = min(chance_so_loud, chance_none_fainter)
    return too_loud > 0.01 and chance < _SUSPICIOUS


def follows_distribution(injections: Injections, chance: float = _HARDLY_CHANCE) -> bool:
    """Test the amplitudes against the claimed distribution, by Kolmogorov-Smirnov."""
    share = np.sort(injections.share_nearer_than(injections.amplitude))
    count = len(share)
    gap = float(np.abs(share - (np.arange(count) + 0.5) / count).max()) + 0.5 / count
    return bool(gap < 0.01 or special.kolmogorov(gap * math.sqrt(count)) > chance)


def _check_distribution(injections: Injections, background: Background, hint: str) -> list[Doubt]:
    """Say if the amplitudes do not follow the claimed distribution, and what that does."""
    if follows_distribution(injections):
        return []
    quantity = "distances" if injections.in_distance else "amplitudes"
    direction = _effect_of_wrong_distribution(injections, background)
    if hint and injections.distribution == "uniform-volume":
        hint += '; if in an expanding universe, see "uniform-source-frame" and its like'
    effect = _EFFECTS[direction]
    if direction != "either":
        effect = f"far {effect}"
    return [
        Doubt(
            "wrong-distribution",
            f"the injected {quantity} do not look {injections.distribution} over their range, so "
            f"the limit may be {effect}: check `distribution` and `range`, and that every missed "
            f"injection is listed{hint}",
            direction,
        )
    ]


def _effect_of_wrong_distribution(injections: Injections, background: Background) -> Direction:
    """Compare the volume that the claimed distribution gives with that of the listed one."""
    listed, expected = _counts_in_bins(injections)
    found, _ = _counts_in_bins(injections, injections.statistic >= background.quietest)
    edges = _bin_edges(injections)
    volume = found * np.exp(-3 * edges[:0:-1] + 3 * edges[0])
    claimed = np.sum(volume / np.maximum(expected, 1e-300))
    real = np.sum(volume / np.maximum(listed, 1))
    if claimed > 1.5 * real:
        return "tighter"
    if real > 1.5 * claimed:
        return "looser"
    return "either"


def _bin_edges(injections: Injections) -> Floats:
    """Divide the injections' log-loudness into equal bins, and return the rising edges."""
    loudness = injections._log_loudness
    return np.linspace(loudness.min(), loudness.max() + 1e-9, _AMPLITUDE_BINS + 1)


def _counts_in_bins(injections: Injections, rows: Bools | None = None) -> tuple[Floats, Floats]:
    """Count the injections that are listed and that are expected in each bin, loudest first."""
    edges = _bin_edges(injections)
    loudness = injections._log_loudness
    if rows is not None:
        loudness = loudness[rows]
    listed, _ = np.histogram(loudness, edges)
    share = injections.share_nearer_than(np.exp(-edges if injections.in_distance else edges))
    share[-1] = 0  # The loudest bin runs to the end of the range.
    expected = injections.injected * np.abs(np.diff(share))
    return listed[::-1].astype(float), expected[::-1]


def check_weights(injections: Injections) -> list[Doubt]:
    """Check the scale of the injections' weights.

    A ratio of two densities has a mean of 1 over all that were injected.
    """
    weights = injections.weights
    if weights is None:
        return []
    count = injections.injected
    lists_all = count == len(injections)
    mean = float(np.sum(weights / count))
    error = _relative_error(weights, count)
    if _surely_above(weights, count, count):
        direction: Direction = "tighter"
    elif lists_all and math.log(mean * _NOTABLE_FACTOR) < -_SIGMAS * error:
        direction = "looser"
    else:
        return []
    if lists_all and abs(rank_correlation(weights, injections._log_loudness).sigmas) > _SIGMAS:
        return _check_evolving(injections, weights)
    at_least = "" if lists_all else "at least "
    if mean > 1:
        factor = f"{mean:.3g} times too tight"
        other_cause = ""
    else:
        factor = f"{1 / mean:.3g} times too loose"
        other_cause = "Or the campaign covers only part of that population. "
    message = (
        f"the weights have a mean of {at_least}{mean:.3g}, but the wanted population's density "
        "over the campaign's has a mean of 1. If only their scale is wrong, the limit is "
        f"{factor}: divide them by their mean. {other_cause}But leave them as they are if they say "
        "how the rate changes with distance"
    )
    return [Doubt("weights-mean", message, direction)]


def _check_evolving(injections: Injections, weights: Floats) -> list[Doubt]:
    """Check weights that follow the distance, as those of an evolving rate do.

    They should be 1 near by.
    """
    # Near by, the weights' logarithm is about linear in the distance.
    distance = np.exp(injections._log_loudness.min() - injections._log_loudness)
    near = (distance <= np.quantile(distance, 0.2)) & (weights > 0)
    if near.sum() < _FEWEST_IN_A_BIN or not np.ptp(distance[near]):
        return []
    slope = np.polyfit(distance[near], np.log(weights[near]), 1)[0]
    local = float(np.mean(weights[near] * np.exp(-slope * distance[near])))
    if 1 / _NOTABLE_LOCAL < local < _NOTABLE_LOCAL:
        return []
    message = (
        f"the weights change with distance, as for a rate that evolves, and are about {local:.2g} "
        "near by. The limit is on the rate density where they are 1; for the local one, scale them "
        "to be 1 at zero distance"
    )
    return [Doubt("weights-mean", message, "tighter" if local > 1 else "looser")]


def check_density(injections: Injections) -> list[Doubt]:
    """Check that a given density is normalised, and is of the right quantity.

    The widths 1 / (N p) of the injections in any interval add up to that interval's width.
    """
    bins = min(_DENSITY_BINS, len(injections) // _FEWEST_IN_A_BIN)
    if not bins:
        return []
    order = np.argsort(injections._drawn)
    place = np.log(injections._drawn[order])
    widths = injections._log_widths[order]
    edges = np.linspace(0, len(place) - 1, bins + 1).astype(int)
    whole_range = (edges[0], edges[-1])
    intervals = []
    for start, end in [*pairwise(edges), whole_range]:
        if place[end] > place[start]:
            intervals.append((widths[start:end], float(place[end] - place[start])))
    covered = np.array([inside.sum() / width for inside, width in intervals])
    errors = np.array([_relative_error(inside) for inside, _ in intervals])
    least = _LEAST_COVERED if injections.injected == len(injections) else _LEAST_FOUND
    if any(_surely_above(inside, width) for inside, width in intervals):
        direction: Direction = "tighter"
    elif np.all(covered * np.exp(_SIGMAS * errors) < least):
        direction = "looser"
    else:
        return []
    most = float(covered.max())
    if most > 1:
        size = f"{most:.3g} times too small"
        effect = "too tight"
    else:
        size = f"{1 / most:.3g} times too large"
        effect = "too loose"
    finding = f"`density` is about {size} for the number of injections that are listed"
    if not 1 / _ABSURD_FACTOR < most < _ABSURD_FACTOR:
        raise InputError(f"{finding}. {_MEANING_OF_DENSITY}")
    return [
        Doubt(
            "wrong-density",
            f"{finding}, so the limit may be {effect}. "
            f"{_MEANING_OF_DENSITY}. Every missed injection must be listed, or counted in "
            "`injected`",
            direction,
        )
    ]


def _relative_error(terms: Floats, draws: float = math.inf) -> float:
    """Find the relative error of a sum, whose terms are those above zero in this many draws."""
    return math.sqrt(max(1 / effective_number(terms) - 1 / draws, 0))


def _surely_above(terms: Floats, expected: float, draws: float = math.inf) -> bool:
    """Say whether the terms' sum is significantly above `expected`.

    A few huge terms make a sum uncertain, so it is also tried with the largest cut down.
    """
    capped = np.minimum(terms, np.quantile(terms[terms > 0], 0.9))
    for version in (terms, capped):
        margin = math.exp(_SIGMAS * _relative_error(version, draws))
        if version.sum() > expected * _NOTABLE_FACTOR * margin:
            return True
    return False


def check_groups(injections: Injections, group: Ints, groups_are: str, advice: str) -> list[Doubt]:
    """Look for groups of injections to which the search is not equally sensitive.

    `group` numbers each injection's file, or its value in a column, as `groups_are` says.
    """
    found = np.isfinite(injections.statistic)
    found &= injections.statistic > injections.statistic[found].min(initial=np.inf)
    found &= np.bincount(group, found)[group] >= _FEWEST_IN_A_GROUP
    _, group = np.unique(group[found], return_inverse=True)
    statistic = injections.statistic[found]
    loudness = injections._log_loudness[found]
    if group.max(initial=0) == 0:
        return []
    # A mixture of frequencies is meant, if each injection was given its own.
    if injections.frequencies is not None:
        log_frequency = np.log(injections.frequencies[found])
        _, sigmas = _group_effect(log_frequency, np.zeros(len(group)), group)
        if sigmas > _SIGMAS_BETWEEN_GROUPS:
            return []
    # Groups that merely hold different amplitudes agree on the statistic at any one amplitude.
    order_of_statistic = np.searchsorted(np.sort(statistic), statistic).astype(np.float64)
    _, sigmas = _group_effect(order_of_statistic, loudness, group)
    if sigmas < _SIGMAS_BETWEEN_GROUPS:
        return []
    spread, _ = _group_effect(loudness, statistic, group)
    if spread < _NOTABLE_SPREAD:
        return []
    return [
        Doubt(
            "pooled-injections",
            f"the {groups_are} are pooled as one waveform, but the search is far more sensitive "
            f"to some than to others (they scatter by a factor {math.exp(spread):.2f} in "
            f"amplitude), so the limit is too tight for some and too loose for others. {advice}",
            "either",
        )
    ]


def _group_effect(values: Floats, held_fixed: Floats, group: Ints) -> tuple[float, float]:
    """Measure how `values` scatter between groups, among neighbours in `held_fixed`.

    Return that scatter, and how many standard deviations it lies above none.
    """
    # Equal values share a block, or a grid's blocks would follow the order of its files.
    block = np.searchsorted(np.sort(held_fixed), held_fixed) // _NEIGHBOURS
    sizes = np.bincount(block)
    block_means = np.bincount(block, values) / np.maximum(sizes, 1)
    residual = values - block_means[block]
    members = np.bincount(group)
    between = float(np.sum(np.bincount(group, residual) ** 2 / members))
    freedom = len(members) - 1
    within = (float(residual @ residual) - between) / max(len(values) - len(members), 1)
    spread = math.sqrt(max(between - freedom * within, 0) / len(values))
    sigmas = math.sqrt(between / max(within, 1e-300)) - math.sqrt(freedom)
    return spread, sigmas


def check_gaps(sets: Sequence[Injections]) -> list[Doubt]:
    """Look for a gap with no injections between the ranges of one waveform's sets."""
    lows, highs = np.transpose([injections.range for injections in sets])
    covered = Segments.of(lows, highs)
    gaps = covered.starts[1:] / covered.ends[:-1]
    if sets[0].distribution == "grid" or gaps.max(initial=1) < _NOTABLE_GAP:
        return []
    widest = int(gaps.argmax())
    low, high = covered.ends[widest], covered.starts[widest + 1]
    message = (
        f"no set was drawn between {low:g} and {high:g}. Sources "
        "there count as unseen, so the limit is looser than it need be: check each `range`"
    )
    return [Doubt("loud-end", message, "looser")]


def check_sets(injections: Injections, file: Ints) -> list[Doubt]:
    """Look for files of one block that were drawn over different ranges, near and far."""
    if injections.injected > len(injections) or injections.distribution in ("grid", "given"):
        return []
    if np.ptp(file) == 0:
        return []
    has_missed = np.bincount(file, np.isnan(injections.statistic)) > 0
    has_found = np.bincount(file, ~np.isnan(injections.statistic)) > 0
    # A file of the found injections and one of the missed differ by their nature.
    if np.any(has_missed & ~has_found):
        return []
    if follows_distribution(injections, chance=0.01):
        return []
    share = injections.share_nearer_than(injections.amplitude)
    _, group = np.unique(file, return_inverse=True)
    _, sigmas = _group_effect(share, np.zeros(len(file)), group)
    if sigmas < _SIGMAS_BETWEEN_GROUPS:
        return []
    message = (
        "the files were drawn over different ranges, so together they are not "
        f"{injections.distribution}, and the limit may be far too tight or too loose. Give each "
        "set an [[injections]] block of its own, with the same `waveform` and its own `range`"
    )
    return [Doubt("wrong-distribution", message, "either")]
