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
        # A binary search for each draw would be most of a trial's cost. Cut the cumulative
        # share into cells, and search only for draws whose cell holds the end of an event's share.
        cells = min(8 * len(means), 2**21)
        self._cell_ends = cumulative / (self.mean or 1.0) * cells
        ending_in_cell = np.bincount(np.ceil(self._cell_ends).astype(np.int64), minlength=cells)
        self._first_in_cell = np.cumsum(ending_in_cell[:cells], dtype=np.int32)

    def events(self, rng: np.random.Generator, trials: int, scale: float = 1.0) -> Events:
        # A Poisson total, scattered evenly, gives each trial an independent Poisson count.
        count = rng.poisson(scale * self.mean * trials)
        spot = rng.random(count) * len(self._first_in_cell)
        chosen = self._first_in_cell.take(spot.astype(np.int64))
        beyond = np.flatnonzero(self._cell_ends.take(chosen) <= spot)
        chosen[beyond] = self._cell_ends.searchsorted(spot[beyond], side="right")
        return self._statistic.take(chosen), rng.integers(trials, size=count)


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
