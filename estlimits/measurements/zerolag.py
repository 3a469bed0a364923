"""The events of unshifted data: one experiment, or many simulated ones."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from astropy.units import Quantity
from numpy.typing import ArrayLike

from estlimits._tools.arrays import (
    Bools,
    Floats,
    Ints,
    frozen_floats,
    is_single_precision,
    refuse_where,
)
from estlimits._tools.units import QuantityLike, as_livetime


class ZeroLag:
    """The events found in `livetime` of real data. There may be none."""

    def __init__(self, statistic: ArrayLike, livetime: QuantityLike) -> None:
        self._statistic = frozen_floats(statistic, "a zero-lag's statistics")
        refuse_where(np.isnan(self._statistic), self._statistic, "a zero-lag cannot hold NaN")
        self._livetime = as_livetime(livetime)
        self._single_precision = is_single_precision(statistic)

    @classmethod
    def _unchecked(cls, statistic: Floats, livetime: Quantity) -> "ZeroLag":
        """For inner loops, where checking units would cost more than the test."""
        zerolag = cls.__new__(cls)
        statistic.flags.writeable = False
        zerolag._statistic, zerolag._livetime = statistic, livetime
        zerolag._single_precision = False
        return zerolag

    @property
    def statistic(self) -> Floats:
        return self._statistic

    @property
    def livetime(self) -> Quantity:
        return self._livetime

    def __len__(self) -> int:
        return len(self._statistic)

    def __repr__(self) -> str:
        return f"<ZeroLag: {len(self)} events in {self._livetime:g}>"

    # What follows serves the rest of the package, and is not public.

    @property
    def single_precision(self) -> bool:
        return self._single_precision

    def select(self, keep: Bools) -> "ZeroLag":
        some = ZeroLag._unchecked(self._statistic[keep], self._livetime)
        some._single_precision = self._single_precision
        return some


@dataclass(frozen=True, eq=False)
class ZeroLagBatch:
    """`size` zero-lags of one livetime, as two flat arrays in no particular order.

    Event j has statistic `statistic[j]` and belongs to zero-lag `trial[j]`.
    """

    statistic: Floats
    trial: Ints
    size: int
    livetime: Quantity

    @cached_property
    def counts(self) -> Ints:
        """The number of events in each zero-lag."""
        return np.bincount(self.trial, minlength=self.size)

    @cached_property
    def loudest_first(self) -> Floats:
        """A row for each zero-lag, falling, and padded on the right with NaN."""
        order = np.argsort(self.trial.astype(np.min_scalar_type(self.size)), kind="stable")
        rows = np.full((self.size, max(1, self.counts.max(initial=0))), np.nan)
        rows[np.arange(rows.shape[1]) < self.counts[:, None]] = -self.statistic[order]
        rows.sort(axis=1)
        return -rows

    def from_floor(self, floor: float) -> "ZeroLagBatch":
        """Without the events below `floor`."""
        kept = self.statistic >= floor
        if kept.all():
            return self
        return ZeroLagBatch(self.statistic[kept], self.trial[kept], self.size, self.livetime)

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, index: int) -> ZeroLag:
        return ZeroLag._unchecked(self.loudest_first[index, : self.counts[index]], self.livetime)

    def __iter__(self) -> Iterator[ZeroLag]:
        return (self[index] for index in range(self.size))

    @classmethod
    def of(cls, zerolag: ZeroLag) -> "ZeroLagBatch":
        return cls(zerolag.statistic, np.zeros(len(zerolag), np.int64), 1, zerolag.livetime)
