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

_MOST_DRAWS, _FEWEST_DRAWS = 400, 100
# A draw's cost grows with the number of thresholds, so many thresholds take fewer draws.
_THRESHOLDS_DRAWN = 10_000
# Glitches recur if they make the variance of a count this many times Poisson's.
_NOTABLE_INFLATION = 1.5
# Fewer events than this say too little of how their triggers recur.
_FEWEST_COUNTED, _MOST_COUNTS = 30, 8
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
    ranked = {j: p.background for j, p in enumerate(search.parts) if p.background is not None}
    # A fixed seed, so that an exact limit's every digit is the same in every run.
    rng, places, draws = np.random.default_rng(0), {}, {}
    counts = _counts_by_part(search, region.bounds)
    for j in sorted(ranked, key=lambda j: search.parts[j]._label):
        places[j] = _places(counts[j], ranked[j].count)
        gaps = rng.gamma(np.diff(places[j], prepend=0), size=(size, len(places[j])))
        draws[j] = np.cumsum(gaps, axis=1)
        if j in recurring:
            draws[j] = _with_stretches_drawn(gaps, places[j], ranked[j]._origins, rng)

    rule, bounds = region.whole_rule, np.tile(region.bounds, (size, 1))
    if with_ties is not None:
        events = _moved_events(search, test, places, draws, size)
        rule, bounds = test._observed_bounds(search.background, search.livetime, events, with_ties)

    counts, noise = _counts_by_part(search, bounds), np.zeros(bounds.shape)
    if isinstance(in_trials, MergedBackground):
        noise += in_trials.noise_by_rate(bounds)
    parts = {}
    for j in draws:
        noise += ranked[j].ratio(search.parts[j].livetime) * np.maximum(counts[j], 0)
        parts[j] = DrawnPart(places[j], counts[j], _at(counts[j] + 1, places[j], draws[j]))
    return Bootstrap(rule, bounds, noise, parts)


def _with_stretches_drawn(
    gaps: Floats, every: Ints, origins: Origins, rng: np.random.Generator
) -> Floats:
    """The summed weight of the events down to `every` place, in each resampled background.

    An event has the product of the weights of the stretches that its triggers lie in. Past the
    events whose times are known, the `gaps` between the places stay as they were drawn.
    """
    assert origins.times is not None
    places = every[every <= len(origins.times)]
    times = origins.times[: places.max(initial=0)]
    count = min(round(_CELLS ** (1 / times.shape[1])), math.isqrt(_CELLS))
    # The quietest events show best when the detectors were observing.
    quiet = origins.times[-_QUIET_EVENTS:]
    edges = np.quantile(quiet[quiet >= 0], np.arange(1, count) / count)
    # A detector that took no part is in one more stretch, whose weight is 1.
    stretches = np.where(times >= 0, edges.searchsorted(times), count)
    shape = (count + 1,) * times.shape[1]
    cells, cell = np.unique(np.ravel_multi_index(tuple(stretches.T), shape), return_inverse=True)
    members = np.sort(np.unravel_index(cells, shape), axis=0)
    members[1:][members[1:] == members[:-1]] = count
    weights = np.pad(
        count * rng.dirichlet(np.ones(count), len(gaps)), [(0, 0), (0, 1)], constant_values=1
    )
    gap = places.searchsorted(np.arange(len(times)), "right")
    in_gaps = np.bincount(cell * len(places) + gap, minlength=len(cells) * len(places))
    gaps[:, : len(places)] = weights[:, members].prod(axis=1) @ in_gaps.reshape(len(cells), -1)
    return np.cumsum(gaps, axis=1)


def recurring_parts(search: Search, bounds: Bounds) -> dict[int, Recurrence]:
    """The parts, by number, whose events within some bound share triggers; each at its worst."""
    recurring = {}
    for j, counts in _counts_by_part(search, bounds).items():
        background = search.parts[j].background
        assert background is not None
        depths = np.unique(np.maximum(counts[counts >= 0] + 1, _FEWEST_COUNTED))
        depths = depths[
            np.unique(np.linspace(0, len(depths) - 1, min(len(depths), _MOST_COUNTS)).astype(int))
        ]
        found = filter(None, map(background._origins.recurrence, depths.tolist()))
        if notable := [one for one in found if one.inflation > _NOTABLE_INFLATION]:
            recurring[j] = max(notable, key=lambda one: one.largest_share)
    return recurring


def distinct_triggers(search: Search, bounds: Bounds) -> dict[int, tuple[int | None, ...]]:
    """For each part with times: the single-detector triggers in the events down to each bound."""
    triggers = {}
    for j, counts in _counts_by_part(search, bounds).items():
        background = search.parts[j].background
        if background is not None and background._origins.times is not None:
            origins = background._origins
            found = [
                origins.recurrence(n + 1) if n < len(origins.statistic) else None
                for n in counts.tolist()
            ]
            triggers[j] = tuple(None if one is None else one.triggers for one in found)
    return triggers


def evenly_spaced(search: Search, bounds: Bounds) -> dict[int, DrawnPart]:
    """One "draw" with no luck in it: noise puts just what is expected within each bound."""
    parts = {}
    for j, counts in _counts_by_part(search, bounds[None]).items():
        background = search.parts[j].background
        assert background is not None
        places = _places(np.minimum(counts.max(axis=1), background.count - 1), background.count)
        parts[j] = DrawnPart(places, counts, np.maximum(counts + 1.0, 1.0))
    return parts


def _counts_by_part(search: Search, bounds: Bounds) -> dict[int, Ints]:
    """The critical counts at these bounds, by the number of each part that has a background."""
    if not isinstance(search.background, MergedBackground):
        return {0: bounds}
    ranked = [j for j, part in enumerate(search.parts) if part.background is not None]
    return dict(zip(ranked, np.moveaxis(search.background.counts_at(bounds), -1, 0), strict=True))


def _places(counts: Ints, total: int) -> Ints:
    """Which events to draw: some at every depth, and more at the thresholds."""
    at_thresholds = counts[(counts >= 0) & (counts < total)] + 1
    deepest = 2 * int(at_thresholds.max(initial=0)) + 100
    spread = np.geomspace(1, deepest, int(20 * math.log(deepest)))
    near = at_thresholds + np.sqrt(at_thresholds) * np.array([[-2], [0], [2]])
    return np.unique(np.clip(np.rint(np.append(spread, near)), 1, total)).astype(np.int64)


def _at(wanted: Ints, places: Ints, draws: Floats) -> Floats:
    """Each row of `draws`, interpolated at the places in that row of `wanted`."""
    position = np.interp(wanted, places, np.arange(len(places)))
    below, above = (
        np.take_along_axis(draws, end(position).astype(np.int64), axis=1)
        for end in (np.floor, np.ceil)
    )
    return below + (above - below) * (position % 1)


def _moved_events(
    search: Search, test: Solvable, places: dict[int, Ints], draws: dict[int, Floats], size: int
) -> list[Bounds]:
    """For each draw, the bounds of the zero-lag's events that matter."""
    moved = []
    for j, part in enumerate(search.parts):
        assert part.zerolag is not None
        statistic = part.zerolag.statistic
        if part.background is None:
            moved.append(np.tile(part._on_common_scale(statistic), (size, 1)))
            continue
        seen = test._bounds_that_matter(part.background, statistic)
        ranks = np.array([_ranks_in(draw, places[j], seen) for draw in draws[j]])
        if not search._is_merged:
            return list(ranks)
        moved.append(part._top / (np.minimum(ranks, part.background.count) + 1))
    return [test._bounds_that_matter(search.background, row) for row in np.hstack(moved)]


def _ranks_in(draw: Floats, places: Ints, ranks: Ints) -> Ints:
    """The ranks that the zero-lag's events would have in a drawn background."""
    shift = np.interp(ranks + 0.5, np.append(0, draw), np.append(0, places - draw))
    return np.floor(ranks + 0.5 + shift).astype(np.int64)
