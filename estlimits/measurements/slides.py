"""Time slides: which made-up zero-lag each background event is of, and which triggers made it.

A background is not a list of independent events. A storm of glitches puts several into one slide,
and one glitch recurs in many slides.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from estlimits._tools.arrays import Floats, Ints, Keys, row_keys
from estlimits._tools.errors import InputError

# A slide counts as a zero-lag if its livetime is within this share of the zero-lag's.
LIVETIME_SLACK = 0.1
# In seconds. Times in one detector that are this close are one trigger's.
_SAME_TRIGGER = 0.1
# If every slide that is seen has this many events, then hardly any slide is empty.
_EVENTS_IN_A_FULL_SLIDE = 5
# Pairs are counted among the loudest events, of which there are this many for each slide.
_EVENTS_PER_SLIDE = (0.25, 1)


class SlidesError(Exception):
    """Says why a background's slides cannot stand in for zero-lags."""


class Recurrence(NamedTuple):
    """How many distinct single-detector triggers lie behind some events.

    `triggers` is the least of the detectors' counts. `inflation` is the variance of the events'
    number over the Poisson variance, and `largest_share` the most that one trigger is in.
    """

    triggers: int
    inflation: float
    largest_share: float


class Pairs(NamedTuple):
    """How many pairs of a period's loudest `events` lie in one slide, and how many should."""

    events: int
    found: int
    expected: float

    @property
    def chance(self) -> float:
        """The chance that independent events make at least as many pairs."""
        return float(special.pdtrc(self.found - 1, self.expected)) if self.found else 1.0


class Tally(NamedTuple):
    """The rising values in one column of identifiers, and the number of rows that have each."""

    values: Floats
    rows: Ints

    @property
    def spacing(self) -> float:
        """The step of the grid that the values lie on."""
        steps = np.diff(self.values)
        if not len(steps):
            return 1.0
        is_whole = np.all(steps == np.rint(steps)) and steps.max() < 2**53
        return float(np.gcd.reduce(steps.astype(np.int64)) if is_whole else steps.min())

    @property
    def span(self) -> float:
        """How many values the column could take, at the spacing that it shows."""
        return float(np.diff(self.values).sum()) / self.spacing + 1

    def rows_on_grid(self) -> Ints:
        """Count the rows at every step from the least value to the greatest, seen or not."""
        steps = np.rint((self.values - self.values[0]) / self.spacing).astype(np.int64)
        return np.bincount(steps, self.rows).astype(np.int64)


@dataclass(frozen=True, eq=False)
class Origins:
    """Where a background's loudest rows come from, loudest first.

    Attributes
    ----------
    slide : a key for each row's slide. If it is None, `why_no_slides` says why.
    times : each row's time, in a column for each detector.
    tallies : a tally of each column of identifiers.
    livetimes : each slide's in seconds, by its key, where the files give them.
    thinned : the statistic of the loudest row that has a weight. It and quieter ones are left out.
    """

    statistic: Floats
    slide: Keys | None = None
    times: Floats | None = None
    tallies: Sequence[Tally] = ()
    livetimes: Mapping[int, float] = field(default_factory=dict)
    thinned: float = -np.inf
    why_no_slides: str = "the background does not say which slide each event is of"

    @classmethod
    def of(
        cls,
        statistic: Floats,
        weights: Floats | None,
        identifiers: Sequence[Floats],
        times: Sequence[Floats],
        **facts: Any,
    ) -> "Origins":
        """Build the record from rows in any order. `identifiers` together name a slide."""
        if not identifiers and not times:
            return cls(np.empty(0), **facts)
        thinned = -np.inf
        if weights is not None:
            thinned = statistic[weights != 1].max(initial=-np.inf)
        order = np.argsort(-statistic)
        if thinned != -np.inf:
            order = order[statistic[order] > thinned]
        return cls(
            statistic[order],
            slide=row_keys(identifiers)[order] if identifiers else None,
            times=np.column_stack([column[order] for column in times]) if times else None,
            tallies=[Tally(*np.unique(column, return_counts=True)) for column in identifiers],
            thinned=float(thinned),
            **facts,
        )

    @property
    def most_slides(self) -> float:
        """How many slides the identifiers could number."""
        return float(np.prod([tally.span for tally in self.tallies]))

    def recurrence(self, events: int) -> Recurrence | None:
        """Count the triggers behind this many of the loudest events; None without their times."""
        if self.times is None:
            return None
        times = self.times[:events]
        if not len(times):
            return None
        uses = [_uses_of_triggers(column) for column in times.T]
        # Each pair of events that share a trigger adds to the variance.
        pairs = sum(float(counts @ (counts - 1)) for counts in uses)
        largest = max(int(counts.max()) for counts in uses)
        return Recurrence(
            triggers=min(map(len, uses)),
            inflation=1 + pairs / len(times),
            largest_share=largest / len(times),
        )


def most_unlikely_pairs(levels: Floats, slide: Ints, slides: int) -> Pairs:
    """Count the pairs of loud events that share a slide, at the depth of the greatest excess.

    Each of a period's events comes with its slide's number, and a level that falls with loudness.
    """
    candidates = []
    for share in _EVENTS_PER_SLIDE:
        depth = int(share * slides)
        loud = slide
        if depth < len(levels):
            # A tie at the edge is left out whole, as files often list tied events slide by slide.
            loud = slide[levels < np.partition(levels, depth)[depth]]
        in_slide = np.bincount(loud)
        found = int(in_slide @ (in_slide - 1)) // 2
        expected = len(loud) * (len(loud) - 1) / (2 * slides)
        candidates.append(Pairs(len(loud), found, expected))
    return min(candidates, key=lambda pairs: pairs.chance)


def _uses_of_triggers(times: Floats) -> Ints:
    """Count the events that each of one detector's triggers is in. NaN or −1 is no trigger."""
    known = np.sort(times[times >= 0])
    starts = np.flatnonzero(np.diff(known, prepend=-np.inf) > _SAME_TRIGGER)
    uses = np.diff(starts, append=len(known))
    unknown = len(times) - len(known)
    return np.append(uses, np.ones(unknown, int))


def as_columns(values: ArrayLike | None, rows: int, name: str) -> list[Any]:
    """Split into columns an argument that has one value for each event, or a row of several."""
    if values is None:
        return []
    array = np.asarray(values)
    if array.ndim not in (1, 2) or len(array) != rows:
        raise InputError(f"there are {rows} statistics, but `{name}` has the shape {array.shape}")
    return [array] if array.ndim == 1 else list(array.T)


def as_identifiers(values: ArrayLike | None, rows: int) -> list[Floats]:
    """Turn the user's `slide` into columns of numbers. Names are numbered."""
    columns = []
    for column in as_columns(values, rows, "slide"):
        if column.dtype.kind not in "fiub":
            _, column = np.unique(column, return_inverse=True)
        columns.append(column)
    if not all(np.isfinite(column).all() for column in columns):
        raise InputError("every event needs its `slide`, but some are NaN or infinite")
    return [column.astype(np.float64) for column in columns]


def numbered_slides(
    classes: Sequence[tuple[Origins, float]], seconds: float
) -> tuple[int, list[Ints]]:
    """Count one period's slides, and give each class's rows the numbers of theirs.

    Each class comes with its background's livetime, and `seconds` is the zero-lag's. Slides are
    numbered in the order of their loudest events. Rows that serve only for ranking get −1.
    """
    for origins, _ in classes:
        if origins.slide is None:
            raise SlidesError(origins.why_no_slides)
    key_of_row = np.concatenate([origins.slide for origins, _ in classes])
    keys, first_row, slide_of_row, sizes = np.unique(
        key_of_row, return_index=True, return_inverse=True, return_counts=True
    )
    if all(origins.livetimes for origins, _ in classes):
        whole = set.intersection(*(_as_long_as(origins, seconds) for origins, _ in classes))
        count = len(whole)
        is_whole = np.isin(keys, np.array(list(whole), np.uint64))
        if not count:
            raise SlidesError(
                f"no slide lasts within {LIVETIME_SLACK:.0%} of the zero-lag's livetime"
            )
    else:
        count = _count_by_livetime(classes, seconds, sizes)
        is_whole = np.ones(len(keys), bool)
    numbers = np.full(len(keys), -1)
    numbers[is_whole] = first_row[is_whole].argsort().argsort()
    ends = np.cumsum([len(origins.statistic) for origins, _ in classes])
    return count, np.split(numbers[slide_of_row], ends[:-1])


def _as_long_as(origins: Origins, seconds: float) -> set[int]:
    """Find the keys of the slides that last about this many seconds."""
    return {
        key
        for key, livetime in origins.livetimes.items()
        if abs(livetime - seconds) <= LIVETIME_SLACK * seconds
    }


def _count_by_livetime(
    classes: Sequence[tuple[Origins, float]], seconds: float, sizes: Ints
) -> int:
    """Count the slides as N = T_b / T_0, if the identifiers fit that.

    `sizes` counts the rows of each slide that is seen.
    """
    counts = [round(livetime / seconds) for _, livetime in classes]
    count = max(counts)
    seen = len(sizes)
    least = 1 - LIVETIME_SLACK
    if min(counts) < least * count:
        raise SlidesError("the classes' backgrounds have different numbers of slides")
    holds = f"the background lasts as long as {count:,} zero-lags, but names {seen:,} slides"
    if count < least * seen:
        raise SlidesError(f"{holds}, so they are shorter than the zero-lag")
    # The slides that are not seen may be empty, or their events may be under others' names.
    has_room = max(origins.most_slides for origins, _ in classes) >= least * count
    all_are_full = np.all(sizes >= _EVENTS_IN_A_FULL_SLIDE)
    if seen < least * count and (all_are_full or not has_room):
        raise SlidesError(f"{holds}; name every column that tells them apart as `slide`")
    return max(count, seen)
