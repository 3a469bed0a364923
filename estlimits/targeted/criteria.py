"""What each test makes of the targets' p-values, and what would have been a detection."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from estlimits._tools.arrays import Bools, Floats
from estlimits.results.targeted import TargetedSettings
from estlimits.significance.interface import fap_from
from estlimits.significance.protocols import Significance
from estlimits.targeted.solving import Detector
from estlimits.targeted.stacking import Region, Stack
from estlimits.targeted.target import Target

# A plug-in takes every target's p-value, and gives a FAP.
PValueTest: TypeAlias = Callable[[Floats], Any]
BUILT_IN_TESTS = ("let", "est")
_RUNGS = 24


@dataclass(frozen=True, kw_only=True, eq=False)
class Criterion:
    """What a limit counts as a detection by one test.

    A signal that reaches one of its target's row of falling `cuts` has the p-value in `rungs`, or
    a smaller one. Only a built-in test has a `region`.
    """

    cuts: Floats
    rungs: Floats
    steps: Sequence[Floats]
    detects: Detector
    region: Region | None = None


@dataclass(frozen=True)
class _PlugInDetector:
    """Says which rows of p-values have a FAP of at most `largest_fap`, by a user's test."""

    test: PValueTest
    largest_fap: float

    def __call__(self, p_values: Floats) -> Bools:
        faps = [fap_from(self.test, row) for row in p_values]
        return np.array(faps) <= self.largest_fap


@dataclass(frozen=True, eq=False)
class Sample:
    """All the targets of a search, with the weight of each."""

    targets: Sequence[Target]
    weights: Floats
    settings: TargetedSettings

    def significance(self, test: str | PValueTest) -> Significance:
        """Test the targets' p-values. The box must be open."""
        if isinstance(test, str):
            return self._as_observed.significance(self._p_values, self._k(test))
        return Significance(fap=fap_from(test, self._p_values.copy()))

    def criterion(self, test: str | PValueTest) -> Criterion:
        """Find what would be a detection or, for an observed limit, would outdo the search."""
        is_null = self.settings.kind == "null"
        steps = [target._steps(as_empty=is_null) for target in self.targets]
        if not isinstance(test, str):
            return self._of_plug_in(test, steps)
        if is_null:
            region = self._as_empty.at_threshold(self.settings.fap_threshold, self._k(test))
        else:
            region = self._as_observed.more_significant_than(self._p_values, self._k(test))
        cuts = [
            target._cuts(ranks) for target, ranks in zip(self.targets, region.ranks, strict=True)
        ]
        # The test cannot tell a p-value that is outside every level from 1.
        steps = [row[: ranks[-1] + 2] for row, ranks in zip(steps, region.ranks, strict=True)]
        return Criterion(
            cuts=np.array(cuts),
            rungs=region.chances,
            steps=steps,
            detects=region.detects,
            region=region,
        )

    def _of_plug_in(self, test: PValueTest, steps: Sequence[Floats]) -> Criterion:
        """Round signals' p-values up to a ladder of ranks, as the test may look at any."""
        if self.settings.kind == "null":
            largest_fap = self.settings.fap_threshold
        else:
            largest_fap = float(np.nextafter(self.significance(test).fap, 0))
        cuts = []
        rungs = []
        for target, of_target in zip(self.targets, steps, strict=True):
            ranks = np.rint(np.geomspace(1, len(of_target) - 1, _RUNGS)).astype(np.int64) - 1
            cuts.append(target._cuts(ranks))
            rungs.append(of_target[ranks + 1])
        detects = _PlugInDetector(test, largest_fap)
        return Criterion(cuts=np.array(cuts), rungs=np.array(rungs), steps=steps, detects=detects)

    def _k(self, test: str) -> int:
        return 1 if test == "let" else self.settings.k

    @cached_property
    def _p_values(self) -> Floats:
        return np.array([target.p_value for target in self.targets], dtype=np.float64)

    @cached_property
    def _as_observed(self) -> Stack:
        return Stack([target._steps(as_empty=False) for target in self.targets], self.weights)

    @cached_property
    def _as_empty(self) -> Stack:
        return Stack([target._steps(as_empty=True) for target in self.targets], self.weights)
