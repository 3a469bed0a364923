"""What the tests that return only a FAP have in common, and how they decide many zero-lags."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable

import numpy as np

from estlimits._tools.arrays import Bools, Floats, Ints
from estlimits.checks.events import check_zerolag, ranked_part
from estlimits.doubts import Doubt
from estlimits.measurements import Background, Search, ZeroLag
from estlimits.measurements.search import events_to_test
from estlimits.significance.protocols import Significance, doubts_on_background

_MOST_REMEMBERED = 100_000


class SimpleTest(ABC):
    """The base of a test that returns only a FAP. A subclass gives `name` and `_fap`."""

    def __call__(
        self, background: Background | Search, zerolag: ZeroLag | None = None
    ) -> Significance:
        if isinstance(background, Search):
            # These tests may look at every event, so they must know where the lists end.
            background = background._ending_with_its_lists()
        background, zerolag = events_to_test(background, zerolag)
        ranked = ranked_part(background, zerolag)
        return Significance(
            fap=self._fap(background, ranked) if len(ranked) else 1.0,
            unranked=len(zerolag) - len(ranked),
            doubts=(
                *check_zerolag(background, zerolag),
                *doubts_on_background(self, background),
                *self._doubts(background, ranked),
            ),
        )

    def background_doubts(self, background: Background) -> list[Doubt]:
        """List the doubts that hold for any zero-lag, and so for a limit too."""
        return []

    def background_warnings(self, background: Background) -> list[str]:
        """List the messages of the doubts that hold for any zero-lag."""
        return [doubt.message for doubt in self.background_doubts(background)]

    @abstractmethod
    def _fap(self, background: Background, zerolag: ZeroLag) -> float:
        """Find the FAP of a zero-lag that has events, all of them ranked."""

    def _doubts(self, background: Background, zerolag: ZeroLag) -> list[Doubt]:
        """List the doubts that are particular to this test and this zero-lag."""
        return []


class ScoreCuts:
    """Decides many zero-lags from few FAPs, by bisecting on a score that orders them.

    For each kind of zero-lag and each threshold, it remembers the scores known to fail and to pass.
    """

    def __init__(self) -> None:
        self._known: dict[tuple[Hashable, float], tuple[float, float]] = {}

    def decide(
        self,
        scores: Floats,
        counts: Ints,
        kind_of_count: Callable[[int], Hashable],
        is_within: Callable[[int, float], bool],
        thresholds: Floats,
    ) -> Bools:
        """Say whether FAP ≤ threshold: a row for each threshold, a column for each zero-lag.

        `is_within(trial, threshold)` says whether that zero-lag's FAP is within the threshold.

        Among zero-lags of one kind, a higher score must never mean a higher FAP.
        """
        if len(self._known) > _MOST_REMEMBERED:
            self._known = {}
        detected = np.zeros((len(thresholds), len(scores)), bool)
        for count in np.unique(counts[counts > 0]).tolist():
            trials = np.flatnonzero(counts == count)
            trials = trials[np.argsort(scores[trials])]
            rising = scores[trials]
            for row, threshold in enumerate(thresholds.tolist()):
                key = (kind_of_count(count), threshold)
                failing_score, passing_score = self._known.get(key, (-math.inf, math.inf))
                while True:
                    # The zero-lags from `low` up to `high` are not yet decided.
                    low = rising.searchsorted(failing_score, "right")
                    high = rising.searchsorted(passing_score)
                    if low >= high:
                        break
                    middle = (low + high) // 2
                    if is_within(int(trials[middle]), threshold):
                        passing_score = rising[middle]
                    else:
                        failing_score = rising[middle]
                self._known[key] = (failing_score, passing_score)
                detected[row, trials[high:]] = True
        return detected
