"""The fixed set of zero-lags that a stacking test calls detections."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from estlimits._tools.arrays import Bools, Floats, Ints
from estlimits.measurements import Background, ZeroLagBatch


@dataclass(frozen=True, eq=False)
class DetectionRegion:
    """A zero-lag is inside if, for some j, `needed[j]` of its events reach `cuts[j]`.

    `cuts` falls. It leaves out thresholds that no event can pass.
    """

    critical_counts: tuple[int | None, ...]
    thresholds: tuple[float | None, ...]
    fap: float
    needed: Ints
    cuts: Floats

    @classmethod
    def from_counts(cls, counts: Ints, fap: float, background: Background) -> "DetectionRegion":
        defined = counts >= 0
        thresholds = background.statistic_past(np.maximum(counts, 0))
        cuts = cuts_at(counts, background)
        passable = ~np.isnan(cuts)
        return cls(
            tuple(int(count) if count >= 0 else None for count in counts),
            tuple(
                float(at) if kept else None for at, kept in zip(thresholds, defined, strict=True)
            ),
            fap,
            np.flatnonzero(passable) + 1,
            cuts[passable],
        )

    @classmethod
    def above(cls, statistic: float, rank: int, fap: float) -> "DetectionRegion":
        """The zero-lags with an event louder than `statistic`, whose rank and FAP are given."""
        cuts = np.array([np.nextafter(statistic, np.inf)] if statistic < np.inf else [])
        return cls((rank,), (statistic,), fap, np.ones(len(cuts), np.int64), cuts)

    @property
    def counts(self) -> Ints:
        """The critical counts, with −1 for a threshold that is dropped."""
        return np.array([-1 if count is None else count for count in self.critical_counts])

    @property
    def floor(self) -> float:
        """Quieter events cannot matter."""
        return float(self.cuts[-1]) if len(self.cuts) else np.inf

    @property
    def size(self) -> int:
        """Grows with the region, among those of one test."""
        return sum(count + 1 for count in self.critical_counts if count is not None)

    def bin_of(self, statistic: Floats) -> Ints:
        """The index of the first cut that each event reaches; `len(cuts)` if it reaches none."""
        if len(self.cuts) > 16:
            return np.searchsorted(-self.cuts, -statistic)
        # For a few cuts, comparing beats a binary search, whose branches cannot be predicted.
        missed = np.zeros(len(statistic), np.uint8)
        for cut in self.cuts:
            missed += statistic < cut
        return missed.astype(np.int64)

    def passed(self, zerolags: ZeroLagBatch) -> Bools:
        """Which cuts have the events they need: a row for each cut, a column for each zero-lag."""
        cells = self.bin_of(zerolags.statistic) * zerolags.size + zerolags.trial
        in_bin = np.bincount(cells, minlength=(len(self.cuts) + 1) * zerolags.size)
        running = in_bin.reshape(-1, zerolags.size)[:-1]
        for row in range(1, len(running)):
            running[row] += running[row - 1]
        return running >= self.needed[:, None]

    def detects(self, zerolags: ZeroLagBatch) -> Bools:
        return np.logical_or.reduce(self.passed(zerolags))


def detections_in_nested(regions: Sequence[DetectionRegion], zerolags: ZeroLagBatch) -> Bools:
    """A row for each of one test's regions. Only zero-lags inside one can be inside a smaller."""
    if len(regions) == 1:
        return regions[0].detects(zerolags)[None]
    detected = np.zeros((len(regions), zerolags.size), bool)
    loudest, inside = zerolags.loudest_first, np.arange(zerolags.size)
    for row in sorted(range(len(regions)), key=lambda row: -regions[row].size):
        present = regions[row].needed <= loudest.shape[1]
        reaches = (
            loudest[inside[:, None], regions[row].needed[present] - 1] >= regions[row].cuts[present]
        )
        inside = inside[reaches.any(axis=1)]
        detected[row, inside] = True
    return detected


def cuts_at(counts: Ints, background: Background) -> Floats:
    """The least statistic with a rank within each count; NaN where there is none."""
    past = background.statistic_past(np.maximum(counts, 0))
    just_above = np.where((counts >= 0) & (past < np.inf), np.nextafter(past, np.inf), np.nan)
    return np.where(counts >= background.count, past, just_above)
