"""A parametric bootstrap of the background: where a test's thresholds would lie in others.

The true expected count above a background's j-th loudest event is a sum of j unit exponentials,
whatever the noise's distribution. So another background is a draw of such Gamma sums. Each part of
a search is drawn on its own. None of this depends on the injections.

That takes the events to be independent. Where glitches recur, stretches of time get the exponential
weights in place of events, which is Rubin's Bayesian bootstrap of those stretches.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from estlimits._tools.arrays import Floats, Ints
from estlimits.measurements import Search
from estlimits.measurements.background import Background, Bounds
from estlimits.measurements.parts import MergedBackground
from estlimits.measurements.slides import Origins, Recurrence
from estlimits.significance.protocols import Solvable
from estlimits.significance.region import Region, Rule

_MOST_DRAWS = 400
_FEWEST_DRAWS = 100
# A draw's cost grows with the number of thresholds, so many thresholds take fewer draws.
_THRESHOLDS_DRAWN = 10_000
# Glitches recur if they make the variance of a count this many times Poisson's.
_NOTABLE_INFLATION = 1.5
# Fewer events than this say too little of how their triggers recur.
_FEWEST_COUNTED = 30
_MOST_COUNTS = 8
# Each detector's time is cut into stretches, so that there are about this many combinations.
_CELLS = 4096
_QUIET_EVENTS = 10_000


@dataclass(frozen=True, eq=False)
class DrawnPart:
    """One part's bootstrap draws.

    `places` are the events that were drawn, with 1 the loudest. `counts` are the critical counts,
    and `true_counts` what noise really puts within them in the background's livetime.
    """

    places: Ints
    counts: Ints
    true_counts: Floats


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """A solvable test's thresholds in each of many drawn backgrounds.

    Here and in `parts`, arrays have a row for each draw and a column for each threshold.

    `noise` is the mean count within `bounds`. `parts` has those with a background, by number.
    """

    rule: Rule
    bounds: Bounds
    noise: Floats
    parts: dict[int, DrawnPart]


def draw_backgrounds(
    search: Search,
    test: Solvable,
    region: Region,
    with_ties: bool | None,
    in_trials: Background,
    recurring: Collection[int],
) -> Bootstrap:
    """Draw backgrounds of the search's size, and place the region's thresholds in each.

    `with_ties` is None for a null limit, whose bounds are the same in every background.
    `in_trials` gives the noise of the parts that have none, and `recurring` numbers the parts whose
    stretches of time are drawn.
    """
    size = int(np.clip(_THRESHOLDS_DRAWN // len(region.bounds), _FEWEST_DRAWS, _MOST_DRAWS))
    # A fixed seed, so that an exact limit's every digit is the same in every run.
    rng = np.random.default_rng(0)
    backgrounds = _backgrounds_by_part(search)
    counts = _counts_by_part(search, region.bounds)
    places = {}
    draws = {}
    for number in sorted(backgrounds, key=lambda number: search.parts[number]._label):
        background = backgrounds[number]
        places[number] = _places(counts[number], background.count)
        events_in_gaps = np.diff(places[number], prepend=0)
        gaps = rng.gamma(events_in_gaps, size=(size, len(events_in_gaps)))
        if number in recurring:
            draws[number] = _with_stretches_drawn(gaps, places[number], background._origins, rng)
        else:
            draws[number] = np.cumsum(gaps, axis=1)

    if with_ties is None:
        rule = region.whole_rule
        bounds = np.tile(region.bounds, (size, 1))
    else:
        events = _moved_events(search, test, places, draws, size)
        rule, bounds = test._observed_bounds(search.background, search.livetime, events, with_ties)

    drawn_counts = _counts_by_part(search, bounds)
    noise = np.zeros(bounds.shape)
    if isinstance(in_trials, MergedBackground):
        noise += in_trials.noise_by_rate(bounds)
    parts = {}
    for number, part_draws in draws.items():
        part_counts = drawn_counts[number]
        ratio = backgrounds[number].ratio(search.parts[number].livetime)
        noise += ratio * np.maximum(part_counts, 0)
        true_counts = _interpolated(part_counts + 1, places[number], part_draws)
        parts[number] = DrawnPart(places[number], part_counts, true_counts)
    return Bootstrap(rule, bounds, noise, parts)


def _with_stretches_drawn(
    gaps: Floats, all_places: Ints, origins: Origins, rng: np.random.Generator
) -> Floats:
    """Sum the weights of the events down to each place, in each resampled background.

    An event has the product of the weights of the stretches that its triggers lie in. Past the
    events whose times are known, the `gaps` between the places stay as they were drawn.
    """
    assert origins.times is not None
    places = all_places[all_places <= len(origins.times)]
    times = origins.times[: places.max(initial=0)]
    detectors = times.shape[1]
    stretch_count = min(round(_CELLS ** (1 / detectors)), math.isqrt(_CELLS))
    # The quietest events show best when the detectors were observing.
    quiet_times = origins.times[-_QUIET_EVENTS:]
    edges = np.quantile(quiet_times[quiet_times >= 0], np.arange(1, stretch_count) / stretch_count)
    # A detector that took no part is in one more stretch, whose weight is 1.
    no_stretch = stretch_count
    stretches = np.where(times >= 0, edges.searchsorted(times), no_stretch)

    # A cell is a combination of stretches, one for each detector.
    shape = (stretch_count + 1,) * detectors
    combinations = np.ravel_multi_index(tuple(stretches.T), shape)
    cells, cell_of_event = np.unique(combinations, return_inverse=True)
    members = np.sort(np.unravel_index(cells, shape), axis=0)
    # A stretch that two detectors share gives its weight only once.
    is_repeat = members[1:] == members[:-1]
    members[1:][is_repeat] = no_stretch

    weights = stretch_count * rng.dirichlet(np.ones(stretch_count), len(gaps))
    weights = np.pad(weights, [(0, 0), (0, 1)], constant_values=1)
    cell_weights = weights[:, members].prod(axis=1)
    gap_of_event = places.searchsorted(np.arange(len(times)), "right")
    cell_and_gap = cell_of_event * len(places) + gap_of_event
    event_counts = np.bincount(cell_and_gap, minlength=len(cells) * len(places))
    gaps[:, : len(places)] = cell_weights @ event_counts.reshape(len(cells), -1)
    return np.cumsum(gaps, axis=1)


def recurring_parts(search: Search, bounds: Bounds) -> dict[int, Recurrence]:
    """Find the parts whose events within some bound share triggers, and each one's worst case."""
    backgrounds = _backgrounds_by_part(search)
    recurring = {}
    for number, counts in _counts_by_part(search, bounds).items():
        depths = np.unique(np.maximum(counts[counts >= 0] + 1, _FEWEST_COUNTED))
        spaced = np.linspace(0, len(depths) - 1, min(len(depths), _MOST_COUNTS))
        depths = depths[np.unique(spaced.astype(int))]
        notable = []
        for depth in depths.tolist():
            recurrence = backgrounds[number]._origins.recurrence(depth)
            if recurrence is not None and recurrence.inflation > _NOTABLE_INFLATION:
                notable.append(recurrence)
        if notable:
            recurring[number] = max(notable, key=lambda recurrence: recurrence.largest_share)
    return recurring


def distinct_triggers(search: Search, bounds: Bounds) -> dict[int, tuple[int | None, ...]]:
    """Count the single-detector triggers behind each bound, for each part that has times."""
    backgrounds = _backgrounds_by_part(search)
    triggers = {}
    for number, counts in _counts_by_part(search, bounds).items():
        origins = backgrounds[number]._origins
        if origins.times is not None:
            triggers[number] = tuple(_triggers_down_to(rank, origins) for rank in counts.tolist())
    return triggers


def _triggers_down_to(rank: int, origins: Origins) -> int | None:
    """Count the distinct triggers in the events down to this rank; None if that is not known."""
    if rank >= len(origins.statistic):
        return None
    recurrence = origins.recurrence(rank + 1)
    return None if recurrence is None else recurrence.triggers


def evenly_spaced(search: Search, bounds: Bounds) -> dict[int, DrawnPart]:
    """Make one "draw" with no luck in it: noise puts just what is expected within each bound."""
    backgrounds = _backgrounds_by_part(search)
    parts = {}
    for number, counts in _counts_by_part(search, bounds[None]).items():
        total = backgrounds[number].count
        deepest = np.minimum(counts.max(axis=1), total - 1)
        true_counts = np.maximum(counts + 1.0, 1.0)
        parts[number] = DrawnPart(_places(deepest, total), counts, true_counts)
    return parts


def _backgrounds_by_part(search: Search) -> dict[int, Background]:
    """Collect the backgrounds of the parts that have one, by the part's number."""
    numbered = enumerate(search.parts)
    return {number: part.background for number, part in numbered if part.background is not None}


def _counts_by_part(search: Search, bounds: Bounds) -> dict[int, Ints]:
    """Find the critical counts at these bounds, by the number of each part with a background."""
    if not isinstance(search.background, MergedBackground):
        return {0: bounds}
    counts = np.moveaxis(search.background.counts_at(bounds), -1, 0)
    return dict(zip(_backgrounds_by_part(search), counts, strict=True))


def _places(counts: Ints, total: int) -> Ints:
    """Choose which events to draw: some at every depth, and more at the thresholds."""
    at_thresholds = counts[(counts >= 0) & (counts < total)] + 1
    deepest = 2 * int(at_thresholds.max(initial=0)) + 100
    spread = np.geomspace(1, deepest, int(20 * math.log(deepest)))
    near = at_thresholds + np.sqrt(at_thresholds) * np.array([[-2], [0], [2]])
    places = np.clip(np.rint(np.append(spread, near)), 1, total)
    return np.unique(places).astype(np.int64)


def _interpolated(wanted: Ints, places: Ints, draws: Floats) -> Floats:
    """Interpolate each row of `draws` at the places in that row of `wanted`."""
    position = np.interp(wanted, places, np.arange(len(places)))
    below = np.take_along_axis(draws, np.floor(position).astype(np.int64), axis=1)
    above = np.take_along_axis(draws, np.ceil(position).astype(np.int64), axis=1)
    return below + (above - below) * (position % 1)


def _moved_events(
    search: Search, test: Solvable, places: dict[int, Ints], draws: dict[int, Floats], size: int
) -> list[Bounds]:
    """Find, in each draw, the bounds of those events of the zero-lag that matter."""
    moved = []
    for number, part in enumerate(search.parts):
        assert part.zerolag is not None
        statistic = part.zerolag.statistic
        if part.background is None:
            moved.append(np.tile(part._on_common_scale(statistic), (size, 1)))
            continue
        real_ranks = test._bounds_that_matter(part.background, statistic)
        ranks = np.array([_ranks_in(draw, places[number], real_ranks) for draw in draws[number]])
        if not search._is_merged:
            return list(ranks)
        moved.append(part._top / (np.minimum(ranks, part.background.count) + 1))
    return [test._bounds_that_matter(search.background, row) for row in np.hstack(moved)]


def _ranks_in(draw: Floats, places: Ints, ranks: Ints) -> Ints:
    """Find the ranks that the zero-lag's events would have in a drawn background."""
    shift = np.interp(ranks + 0.5, np.append(0, draw), np.append(0, places - draw))
    return np.floor(ranks + 0.5 + shift).astype(np.int64)
