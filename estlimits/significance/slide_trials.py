"""A test's FAP, measured by letting each time slide take its turn as the zero-lag.

The formula takes noise events to be independent. The slides show whether they are.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from estlimits._tools.arrays import Floats
from estlimits.measurements import Search, ZeroLagBatch
from estlimits.measurements.parts import LEVEL_SLACK
from estlimits.measurements.search import NoSlides, Slides
from estlimits.significance.interface import TIE_WIDTH, Decider, faps_of
from estlimits.significance.protocols import ConsistencyTest, Deciding, Solvable, supporting
from estlimits.significance.region import Region

# The slides contradict the formula if, at one of these multiples of the threshold, a binomial count
# would be as large with less than this chance.
_MULTIPLES = (1, 3, 10)
_UNLIKELY = 0.01
_LEAST_FAP = 1e-300


class Excess(NamedTuple):
    """Says that so many slides reach this FAP, where the formula expects far fewer."""

    fap: float
    slides: int


def levels_checked(fap_threshold: float) -> list[float]:
    """List the FAPs at which the slides are compared with the formula."""
    return [fap_threshold * times for times in _MULTIPLES if fap_threshold * times < 0.5]


@dataclass(frozen=True, eq=False)
class SlideTrials:
    """One test, applied to each of a search's slides."""

    test: ConsistencyTest
    search: Search
    slides: Slides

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
        rows = np.flatnonzero(slides.bounds <= ends[-1])
        bin_index = ends.searchsorted(slides.bounds[rows])
        rule = region.whole_rule.on(reached)
        return int(rule.detects_listed(bin_index, slides.slide[rows], slides.size).sum())

    def fap(self, formula: float) -> float:
        """Measure a FAP with the N slides, as (1 + the slides as significant) / (1 + N)."""
        measured = (1 + self.reaching(formula)) / (1 + self.slides.size)
        if self.is_complete(formula):
            return measured
        # Without their quiet events, too few slides may count.
        return max(measured, formula)

    def excess(self, fap_threshold: float) -> Excess | None:
        """Find the first level at which the slides contradict the formula, if there is one."""
        for level in levels_checked(fap_threshold):
            count = self.reaching(level)
            if count and special.bdtrc(count - 1, self.slides.size, level) < _UNLIKELY:
                return Excess(level, count)
        return None

    def allowed(self, fap_threshold: float) -> int:
        """Count the slides that may be as significant as a detection; −1 with too few slides."""
        return math.floor(fap_threshold * (1 + self.slides.size) * (1 + TIE_WIDTH)) - 1

    def detections(self, fap_threshold: float) -> tuple[float, Region | None]:
        """Find the largest FAP by the formula that the slides put within the threshold.

        It is −1 if nothing is a detection. A solvable test's region comes with it.
        """
        allowed = self.allowed(fap_threshold)
        solvable = supporting(self.test, Solvable)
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
        return Decider(self.test, self.search.background, self.search.livetime, [fap])

    @cached_property
    def _zerolags(self) -> ZeroLagBatch:
        """Make zero-lags of the slides. Each event moves up to where it ranks among the rest."""
        search = self.search
        slides = self.slides
        if search._is_merged:
            statistic = 1 / slides.bounds
        else:
            statistic = search.background._cuts_at(slides.bounds)
        statistic[np.isnan(statistic)] = np.inf
        return ZeroLagBatch(statistic, slides.slide, slides.size, search.livetime)

    @cached_property
    def _faps(self) -> Floats:
        return faps_of(self.test, self.search.background, self._zerolags)
