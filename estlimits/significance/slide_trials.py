"""A test's FAP, measured by letting each time slide take its turn as the zero-lag.

The formula takes noise events to be independent. The slides show whether they are.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import special

from estlimits._tools.arrays import Floats
from estlimits.measurements import Search, ZeroLagBatch
from estlimits.measurements.parts import LEVEL_SLACK
from estlimits.measurements.search import NoSlides, PeriodSlides, Slides
from estlimits.significance.interface import TIE_WIDTH, Decider, faps_of
from estlimits.significance.protocols import (
    ConsistencyTest,
    Deciding,
    Repeatable,
    Solvable,
    supporting,
)
from estlimits.significance.region import Region

# The slides contradict the formula if, at one of these multiples of the threshold, a binomial count
# would be as large with less than this chance.
_MULTIPLES = (1, 3, 10)
_UNLIKELY = 0.01
# They also do if a period's loud events would share slides so often with less than this chance,
# divided by the number of periods.
_UNLIKELY_PAIRS = 0.005
_LEAST_FAP = 1e-300


def levels_checked(fap_threshold: float) -> list[float]:
    """List the FAPs at which the slides are compared with the formula."""
    return [fap_threshold * times for times in _MULTIPLES if fap_threshold * times < 0.5]


@dataclass(frozen=True, eq=False)
class SlideTrials:
    """One test, applied to each of a search's slides."""

    test: ConsistencyTest
    search: Search
    slides: Slides
    # A region of several parts is slow to find, so copies with other slides share these.
    _deciders: dict[float, Decider] = field(default_factory=dict, repr=False)

    @classmethod
    def of(
        cls, test: ConsistencyTest, search: Search, largest_fap: float
    ) -> "SlideTrials | NoSlides":
        """Set up trials that hold for FAPs up to `largest_fap`, or say why there are none."""
        slides = search._slides
        if isinstance(slides, NoSlides):
            return slides
        trials = cls(test, search, slides)
        if not trials.is_complete(largest_fap):
            return NoSlides(
                "the background is thinned where the test looks, so its slides are not whole"
            )
        return trials

    def is_complete(self, fap: float) -> bool:
        """Say whether the slides have every event that bears on reaching this FAP."""
        thinned = self.slides.thinned
        return thinned == -np.inf or self._decider(fap).floor > thinned

    def reaching(self, fap: float) -> int:
        """Count the slides whose FAP, by the formula, is at most this."""
        fap = fap * (1 + TIE_WIDTH)
        if fap >= 1:
            return self.slides.size
        if supporting(self.test, Solvable) is not None:
            return self.within(self._decider(fap).regions[0])
        if supporting(self.test, Deciding) is not None:
            return int(self._decider(fap).detects(self._zerolags).sum())
        return int(np.sum(self._faps <= fap))

    def within(self, region: Region) -> int:
        """Count the slides that a region calls detections."""
        reached = region.bounds >= 0
        if not reached.any():
            return 0
        slides = self.slides
        ends = region.bounds[reached] * (1 + LEVEL_SLACK)
        bounds, zerolag = slides.events_within(ends[-1])
        bin_index = ends.searchsorted(bounds)
        rule = region.whole_rule.on(reached)
        return int(rule.detects_listed(bin_index, zerolag, slides.size).sum())

    def fap(self, formula: float, fap_threshold: float) -> float:
        """Measure a FAP with the N slides, as (1 + the slides as significant) / (1 + N).

        Where slides repeat, the zero-lag may count for more than 1.
        """
        weight = self._zerolag_weight(fap_threshold)
        measured = (weight + self.reaching(formula)) / (weight + self.slides.size)
        if self.is_complete(formula) and not self.slides.repeats:
            return measured
        # Too few slides may count without their quiet events, or if a short period's few slides
        # happen to be quiet.
        return max(measured, formula)

    def excess(self, fap_threshold: float) -> str | None:
        """Say how the slides contradict the formula, if they do."""
        return self._too_many_passing(fap_threshold) or self._too_many_pairs()

    def _too_many_passing(self, fap_threshold: float) -> str | None:
        """Describe the first level that too many slides reach, if there is one."""
        # A slide that repeats would pass many times over, so each counts once here. The first
        # zero-lags have a slide of every period, and the later ones only of the longer periods.
        sizes = sorted({self.slides.fewest, self.slides.size})
        for size in sizes:
            trials = replace(self, slides=self.slides.independent(size)) if len(sizes) > 1 else self
            for level in levels_checked(fap_threshold):
                count = trials.reaching(level)
                if count and special.bdtrc(count - 1, size, level) < _UNLIKELY / len(sizes):
                    return (
                        f"{count:,} of {size:,} slides reach a FAP of {level:.2g}, where the "
                        f"formula expects {level * size:.2g}"
                    )
        return None

    def _too_many_pairs(self) -> str | None:
        """Describe the period whose loud events share slides too often, if there is one."""
        period = self.shortest_clustered
        if period is None:
            return None
        pairs = period.pairs
        whose = f" of period {period.name!r}" if period.name else ""
        return (
            f"among the {pairs.events:,} loudest background events{whose}, {pairs.found:,} pairs "
            f"share a slide, where the formula expects {pairs.expected:,.1f}"
        )

    @cached_property
    def shortest_clustered(self) -> PeriodSlides | None:
        """Of the periods whose loud events share slides too often, find the one with the fewest."""
        stacking = supporting(self.test, Repeatable)
        if stacking is not None and stacking.k == 1:
            # Events that share a slide only make a test of the loudest event cautious.
            return None
        periods = self.slides.periods
        unlikely = _UNLIKELY_PAIRS / len(periods)
        clustered = [period for period in periods if period.pairs.chance < unlikely]
        return min(clustered, key=lambda period: period.size, default=None)

    def _zerolag_weight(self, fap_threshold: float) -> float:
        """Count the zero-lag as often as each slide of a clustered period is counted.

        The FAP then stays above 1 / (1 + that period's slides), however often they repeat.
        """
        period = self.shortest_clustered
        if period is None:
            return 1
        repeats = self.slides.size / period.size
        # Any more would rule out every detection. With this, one must beat all the slides.
        most = math.floor(fap_threshold * (1 + self.slides.size))
        return max(1, min(repeats, most))

    def allowed(self, fap_threshold: float) -> int:
        """Count the slides that may be as significant as a detection; −1 with too few slides."""
        weight = self._zerolag_weight(fap_threshold)
        return math.floor(fap_threshold * (weight + self.slides.size) * (1 + TIE_WIDTH) - weight)

    def detections(self, fap_threshold: float) -> tuple[float, Region | None]:
        """Find the largest FAP by the formula that the slides put within the threshold.

        It is −1 if nothing is a detection. A solvable test's region comes with it.
        """
        allowed = self.allowed(fap_threshold)
        solvable = supporting(self.test, Solvable)
        if self.slides.repeats and self.reaching(fap_threshold) <= allowed:
            # Slides that repeat never put a FAP below the formula's.
            regions = self._decider(fap_threshold).regions
            return fap_threshold, regions[0] if regions else None
        if solvable is not None:

            def holds_too_many(region: Region) -> bool:
                return self.within(region) > allowed

            region, _ = solvable.regions_around(
                self.search.background, self.search.livetime, holds_too_many
            )
            if np.any(region.bounds >= 0):
                return region.fap, region
            # Too many slides reach even the smallest region.
            return -1.0, region

        if self.reaching(0.0) > allowed:
            return -1.0, None
        low = _LEAST_FAP
        high = 1.0
        while high > low * (1 + TIE_WIDTH):
            middle = math.sqrt(low) * math.sqrt(high)
            if self.reaching(middle) > allowed:
                high = middle
            else:
                low = middle
        return low, None

    def _decider(self, fap: float) -> Decider:
        if fap not in self._deciders:
            search = self.search
            self._deciders[fap] = Decider(self.test, search.background, search.livetime, [fap])
        return self._deciders[fap]

    @cached_property
    def _zerolags(self) -> ZeroLagBatch:
        """Make zero-lags of the slides. Each event moves up to where it ranks among the rest."""
        search = self.search
        bounds, zerolag = self.slides.events_within(np.inf)
        if search._is_merged:
            statistic = 1 / bounds
        else:
            statistic = search.background._cuts_at(bounds)
        statistic[np.isnan(statistic)] = np.inf
        return ZeroLagBatch(statistic, zerolag, self.slides.size, search.livetime)

    @cached_property
    def _faps(self) -> Floats:
        return faps_of(self.test, self.search.background, self._zerolags)
