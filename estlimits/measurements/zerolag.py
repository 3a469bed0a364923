"""The events of unshifted data: one experiment, or many simulated ones."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from astropy.units import Quantity
from numpy.typing import ArrayLike, NDArray

from estlimits._tools.arrays import (
    Bools,
    Floats,
    Ints,
    frozen_floats,
    is_single_precision,
    refuse_where,
)
from estlimits._tools.errors import InputError
from estlimits._tools.units import QuantityLike, as_livetime


class Event(NamedTuple):
    """One event of a zero-lag. It has a `name` if it is a known signal.

    `shown` has its cells in the columns that the user asked to see; None for an empty one.
    """

    statistic: float
    time: float
    name: str
    shown: dict[str, float | str | None]


def cells_at(columns: Mapping[str, NDArray[Any]], row: int) -> dict[str, float | str | None]:
    """Pick one row of some columns, as numbers and text. An empty cell is None."""
    cells: dict[str, float | str | None] = {}
    for name, values in columns.items():
        # Through text, a float32 gains no digits that it never had.
        text = str(values[row])
        if text in ("", "nan"):
            cells[name] = None
        elif values.dtype.kind == "f" and np.isfinite(values[row]):
            cells[name] = float(text)
        else:
            cells[name] = text
    return cells


class ZeroLag:
    """The events that a search finds in the real, unshifted data, where signals may be.

    Parameters
    ----------
    statistic : array_like
        Each event's ranking statistic, on the same scale as the background's. It may be empty.
    livetime : Quantity or str
        How much time was observed, such as "30 d".
    times : array_like, optional
        Each event's GPS time, for the list of the loudest events.

    Examples
    --------
    >>> el.ZeroLag([8.3, 11.2], "30 d")
    <ZeroLag: 2 events in 30 d>
    """

    # Set by the readers: the events of known signals, which were taken out.
    _known: Sequence[Event] = ()
    _times: Floats | None = None
    # Also by the readers: the columns to show beside the events, and the units of some of them.
    _shown: Mapping[str, NDArray[Any]] = {}
    _shown_units: Mapping[str, str] = {}
    _times_may_be_gps = True

    def __init__(
        self, statistic: ArrayLike, livetime: QuantityLike, *, times: ArrayLike | None = None
    ) -> None:
        self._statistic = frozen_floats(statistic, "a zero-lag's statistics")
        refuse_where(np.isnan(self._statistic), self._statistic, "a zero-lag cannot hold NaN")
        self._livetime = as_livetime(livetime)
        self._single_precision = is_single_precision(statistic)
        if times is not None:
            self._times = frozen_floats(times, "a zero-lag's times")
            if len(self._times) != len(self):
                raise InputError(f"there are {len(self)} statistics but {len(self._times)} times")

    @classmethod
    def _unchecked(cls, statistic: Floats, livetime: Quantity) -> "ZeroLag":
        """Make a zero-lag without checks, which in an inner loop cost more than the test."""
        zerolag = cls.__new__(cls)
        statistic.flags.writeable = False
        zerolag._statistic = statistic
        zerolag._livetime = livetime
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

    @property
    def single_precision(self) -> bool:
        return self._single_precision

    def _loudest(self, count: int) -> list[Event]:
        """List up to this many events, loudest first."""
        events = []
        for row in np.argsort(-self._statistic, kind="stable")[:count].tolist():
            time = np.nan if self._times is None else float(self._times[row])
            events.append(Event(float(self._statistic[row]), time, "", cells_at(self._shown, row)))
        return events

    def _shortened(self, share: float) -> "ZeroLag":
        """Copy the zero-lag, with all its events in this share of the livetime."""
        shorter = copy.copy(self)
        shorter._livetime = self._livetime * share
        return shorter

    def select(self, keep: Bools) -> "ZeroLag":
        """Make a zero-lag of only the events that `keep` marks."""
        selected = ZeroLag._unchecked(self._statistic[keep], self._livetime)
        selected._single_precision = self._single_precision
        return selected


@dataclass(frozen=True, eq=False)
class ZeroLagBatch:
    """Many simulated zero-lags of one livetime, for a test that handles them all at once.

    Parameters
    ----------
    statistic : ndarray of float
        The statistics of all the events, in any order.
    trial : ndarray of int
        The zero-lag that each event belongs to, counted from 0.
    size : int
        The number of zero-lags, including the empty ones.
    livetime : Quantity
        The livetime of each zero-lag.

    Examples
    --------
    >>> import astropy.units as u, numpy as np
    >>> batch = el.ZeroLagBatch(np.array([8.0, 9.0, 10.0]), np.array([0, 2, 0]), 3, 1 * u.yr)
    >>> batch.counts.tolist()
    [2, 0, 1]
    >>> batch.loudest_first.tolist()
    [[10.0, 8.0], [nan, nan], [9.0, nan]]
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
        width = max(1, self.counts.max(initial=0))
        rows = np.full((self.size, width), np.nan)
        is_filled = np.arange(width) < self.counts[:, None]
        # Negated, because a sort rises and puts NaN last.
        rows[is_filled] = -self.statistic[order]
        rows.sort(axis=1)
        return -rows

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, index: int) -> ZeroLag:
        return ZeroLag._unchecked(self.loudest_first[index, : self.counts[index]], self.livetime)

    def __iter__(self) -> Iterator[ZeroLag]:
        return (self[index] for index in range(self.size))

    def from_floor(self, floor: float) -> "ZeroLagBatch":
        """Leave out the events below `floor` from every zero-lag."""
        kept = self.statistic >= floor
        if kept.all():
            return self
        return ZeroLagBatch(self.statistic[kept], self.trial[kept], self.size, self.livetime)

    @classmethod
    def of(cls, zerolag: ZeroLag) -> "ZeroLagBatch":
        """Make a batch that holds just this zero-lag."""
        return cls(zerolag.statistic, np.zeros(len(zerolag), np.int64), 1, zerolag.livetime)
