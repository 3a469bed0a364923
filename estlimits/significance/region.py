"""The fixed set of zero-lags that an exactly solvable test calls detections.

Falling cuts on the statistic divide events into bins. A rule then looks only at how many events
each bin holds.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from astropy.units import Quantity
from numpy.typing import NDArray

from estlimits._tools.arrays import Bools, Floats, Ints, first_reached
from estlimits.measurements import Background, ZeroLagBatch
from estlimits.measurements.background import Bounds


class Rule(Protocol):
    """How the counts in bins, loudest bin first, make a detection.

    One more event, or a louder one, must never undo a detection.
    """

    @property
    def enough(self) -> Ints:
        """Give for each bin the count, in it or louder bins, that is always a detection."""

    @property
    def stacks(self) -> Ints:
        """Give for i = 1, 2… the last bin within which i events are a detection, or else −1."""

    def on(self, kept: Bools) -> "Rule":
        """Make the rule for the `kept` bins alone. No event can reach the others."""

    def detects(self, in_bin: Ints) -> Bools:
        """Say which zero-lags are detections, from their counts.

        `in_bin` has a row for each bin, and a column for each zero-lag. It may be changed.
        """

    def detects_listed(self, bin_index: Ints, trial: Ints, trials: int) -> Bools:
        """Say which zero-lags are detections, from each event's bin and zero-lag."""

    def detects_sorted(self, loudest_first: Floats, cuts: Floats) -> Bools:
        """Say which rows of falling statistics, padded with NaN, are detections."""

    def log_no_detection(self, means: Floats) -> Floats:
        """Return ln P(no detection) for Poisson counts, with the bins along the last axis."""

    def gradient(self, means: Floats) -> Floats:
        """Return −∂ ln P / ∂ mean for each bin: how much one more event there helps."""


@dataclass(frozen=True, eq=False)
class Region:
    """The zero-lags that a test calls detections: cuts that make bins, and a rule on their counts.

    `whole_rule` and `whole_cuts` have a bin for each of `bounds`, which is its largest rank or
    level, or −1 if it has none. `rule` and `cuts` leave out the bins that no event can reach. `fap`
    is the chance that noise is inside, and `facts` are further fields for a result.
    """

    whole_rule: Rule
    bounds: Bounds
    whole_cuts: Floats
    thresholds: tuple[float | None, ...]
    fap: float
    facts: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, rule: Rule, bounds: Bounds, fap: float, background: Background) -> "Region":
        """Make the region by looking up each bound's statistic in the background."""
        statistics = background._thresholds_at(bounds).tolist()
        thresholds = tuple(None if math.isnan(statistic) else statistic for statistic in statistics)
        return cls(rule, bounds, background._cuts_at(bounds), thresholds, fap)

    @cached_property
    def rule(self) -> Rule:
        return self.whole_rule.on(~np.isnan(self.whole_cuts))

    @cached_property
    def cuts(self) -> Floats:
        return self.whole_cuts[~np.isnan(self.whole_cuts)]

    @property
    def stack_bounds(self) -> Bounds:
        """Give for i = 1, 2… the bound within which i events are a detection."""
        return np.append(self.bounds, -1)[self.whole_rule.stacks]

    @property
    def shown(self) -> dict[str, Any]:
        """Give the fields of a result that describe the region."""
        bounds = tuple(bound if bound >= 0 else None for bound in self.stack_bounds.tolist())
        are_ranks = self.bounds.dtype.kind == "i"
        name = "critical_counts" if are_ranks else "critical_levels"
        # A stack that no bin serves has the index −1, and so no threshold.
        padded = (*self.thresholds, None)
        thresholds = tuple(padded[bin_index] for bin_index in self.whole_rule.stacks)
        return {name: bounds, "thresholds": thresholds, **self.facts}

    @property
    def floor(self) -> float:
        """Return the lowest cut, below which events cannot matter."""
        return float(self.cuts[-1]) if len(self.cuts) else np.inf

    @property
    def takes_any_event(self) -> bool:
        """Say whether one event at the floor is a detection."""
        if not len(self.cuts):
            return False
        return bool(self.detects_sorted(np.array([[self.floor]]))[0])

    def noise_in_bins(self, background: Background, livetime: Quantity) -> Floats:
        """Give the mean number of noise events in each bin."""
        return np.diff(background._noise_from(self.cuts, livetime), prepend=0.0)

    def detects(self, zerolags: ZeroLagBatch) -> Bools:
        """Say whether each zero-lag is inside the region."""
        bin_index = first_reached(self.cuts, zerolags.statistic)
        in_bin = self.counts(bin_index, zerolags.trial, zerolags.size)
        return self.rule.detects(in_bin[:-1])

    def counts(self, bin_index: NDArray[np.integer], trial: Ints, trials: int) -> Ints:
        """Count each trial's events: a row for each bin, and a last one for those below all."""
        cells = np.multiply(bin_index, trials, dtype=np.int64)
        cells += trial
        return np.bincount(cells, minlength=(len(self.cuts) + 1) * trials).reshape(-1, trials)

    def detects_sorted(self, loudest_first: Floats) -> Bools:
        """Say which rows of falling statistics, padded with NaN, are inside the region."""
        return self.rule.detects_sorted(loudest_first, self.cuts)
