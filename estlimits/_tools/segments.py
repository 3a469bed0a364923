"""Sets of stretches of time, and their unions, intersections and differences."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from estlimits._tools.arrays import Bools, Floats

# Times below this are not GPS times of any detector.
FIRST_GPS = 6e8
# With the 18 leap seconds since then.
UNIX_TIME_OF_GPS_ZERO = 315_964_782


@dataclass(frozen=True, eq=False)
class Segments:
    """Stretches of time in seconds, sorted, which neither overlap nor touch. Make them by `of`."""

    starts: Floats
    ends: Floats

    @classmethod
    def of(cls, starts: ArrayLike, ends: ArrayLike) -> "Segments":
        """Make the set of times that lie in at least one of these stretches."""
        starts = np.asarray(starts, float)
        ends = np.asarray(ends, float)
        order = np.flatnonzero(ends > starts)
        order = order[np.argsort(starts[order])]
        starts = starts[order]
        reach = np.maximum.accumulate(ends[order])
        if not len(starts):
            return cls(starts, reach)
        gap = starts[1:] > reach[:-1]
        return cls(starts[np.r_[True, gap]], reach[np.r_[gap, True]])

    @classmethod
    def union(cls, lists: Iterable["Segments"]) -> "Segments":
        """Make the set of times that lie in at least one of these sets."""
        starts = [np.empty(0)]
        ends = [np.empty(0)]
        for segments in lists:
            starts.append(segments.starts)
            ends.append(segments.ends)
        return cls.of(np.concatenate(starts), np.concatenate(ends))

    @property
    def duration(self) -> float:
        return float(np.sum(self.ends - self.starts))

    def holds(self, times: Floats) -> Bools:
        """Mark the times for which start ≤ time < end in some segment."""
        return self.starts.searchsorted(times, "right") > self.ends.searchsorted(times, "right")

    def covers(self, starts: Floats, ends: Floats) -> Bools:
        """Mark the stretches that lie wholly within one segment."""
        return self.starts.searchsorted(starts, "right") > self.ends.searchsorted(ends)

    def __and__(self, other: "Segments") -> "Segments":
        # Only the shorter list is gone through, so a run's long list can serve many periods.
        few, many = sorted((self, other), key=lambda segments: len(segments.starts))
        first = many.ends.searchsorted(few.starts, "right")
        counts = many.starts.searchsorted(few.ends) - first
        # Each pair of segments that overlap gives one segment, and has an index in each list.
        of_few = np.repeat(np.arange(len(counts)), counts)
        pairs_before = np.cumsum(counts) - counts
        of_many = first[of_few] + np.arange(len(of_few)) - pairs_before[of_few]
        return Segments(
            np.maximum(few.starts[of_few], many.starts[of_many]),
            np.minimum(few.ends[of_few], many.ends[of_many]),
        )

    def __sub__(self, other: "Segments") -> "Segments":
        return self & other._gaps

    @cached_property
    def _gaps(self) -> "Segments":
        return Segments(np.append(-np.inf, self.ends), np.append(self.starts, np.inf))


def time_held_twice(lists: Iterable[Segments | None]) -> float:
    """Return the summed duration of these lists, less that of their union."""
    known = [segments for segments in lists if segments is not None]
    twice = sum(segments.duration for segments in known) - Segments.union(known).duration
    # Sums of GPS times differ in their last digits.
    return twice if twice > 1e-3 else 0.0
