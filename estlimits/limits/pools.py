"""Pools of events, and simulated zero-lags drawn from them."""

from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np
from astropy.units import Quantity

from estlimits._tools.arrays import Floats, Ints
from estlimits._tools.errors import InputError
from estlimits.measurements import Background, ZeroLagBatch
from estlimits.rate_density.signals import Signals

MAX_NOISE_EVENTS_PER_TRIAL = 1e6
# Arrays of this size stay in the processor's cache.
_EVENTS_PER_CHUNK = 2**17
_TRIALS_PER_CHUNK = 2**14
_CELLS_PER_EVENT = 16
# The statistics of some events, and the trial that each belongs to.
Events = tuple[Floats, Ints]


class Drawable(Protocol):
    """Anything that can fill simulated zero-lags with events."""

    @property
    def mean(self) -> float:
        """Events per trial."""

    def events(self, rng: np.random.Generator, trials: int) -> Events: ...


class Pool:
    """Events to draw from with replacement; `means[j]` of event j occur in an average trial."""

    def __init__(self, statistic: Floats, means: Floats) -> None:
        self._statistic = statistic
        cumulative = np.cumsum(means)
        self.mean = float(cumulative[-1]) if len(means) else 0.0
        # A binary search for each draw would be most of a trial's cost. Cut the cumulative share
        # into cells. A cell within one event's share holds its statistic, and any other holds NaN.
        cells = min(_CELLS_PER_EVENT * len(means), 2**22)
        self._cell_ends = cumulative / (self.mean or 1.0) * cells
        last_cell = self._cell_ends.astype(np.int64)
        self._in_cell = np.repeat(statistic.astype(np.float64), np.diff(last_cell, prepend=0))
        self._in_cell[last_cell[last_cell < cells]] = np.nan

    def events(self, rng: np.random.Generator, trials: int, scale: float = 1.0) -> Events:
        # A Poisson total, scattered evenly, gives each trial an independent Poisson count.
        count = rng.poisson(scale * self.mean * trials)
        spot = rng.random(count)
        spot *= len(self._in_cell)
        statistic = self._in_cell.take(spot.astype(np.int64), mode="clip")
        shared = np.flatnonzero(np.isnan(statistic))
        statistic[shared] = self._statistic[self._cell_ends.searchsorted(spot[shared], "right")]
        return statistic, rng.integers(trials, size=count)


def noise_pool(background: Background, livetime: Quantity, floor: float) -> Pool:
    pool = Pool(*background.noise_events(floor, livetime))
    if pool.mean > MAX_NOISE_EVENTS_PER_TRIAL:
        raise InputError(
            f"each simulated zero-lag would hold {pool.mean:.3g} noise events, past the limit of "
            f"{MAX_NOISE_EVENTS_PER_TRIAL:g}: check the livetimes, or cut the quiet background"
        )
    return pool


def signal_pool(signals: Signals, floor: float) -> Pool:
    """At a rate density of 1."""
    statistic, exposure = signals.rising
    start = statistic.searchsorted(floor)
    return Pool(statistic[start:], exposure[start:])


def batch_of(parts: Sequence[Events], trials: int, livetime: Quantity) -> ZeroLagBatch:
    statistic, trial = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    return ZeroLagBatch(statistic, trial, trials, livetime)


def chunk_sizes(
    trials: int, events_per_trial: float, most: int = _TRIALS_PER_CHUNK
) -> Iterator[int]:
    size = int(np.clip(_EVENTS_PER_CHUNK / max(events_per_trial, 1.0), 1, most))
    return (min(size, trials - start) for start in range(0, trials, size))
