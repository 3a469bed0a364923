"""Draws toys: simulated zero-lags, whose events are sampled from the background and injections."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from astropy.units import Quantity
from numpy.typing import NDArray

from estlimits._tools.arrays import Floats, Ints, first_reached
from estlimits._tools.errors import InputError
from estlimits.measurements import Background, ZeroLagBatch
from estlimits.population.weighted_injections import WeightedInjections

MAX_NOISE_EVENTS_PER_TRIAL = 1e6
# Arrays of this size stay in the processor's cache.
_EVENTS_PER_CHUNK = 2**17
_TRIALS_PER_CHUNK = 2**14
_CELLS_PER_VALUE = 16
# Marks a cell whose events differ. An event with this very value is still drawn rightly.
_MIXED = -1
# The statistics of some events, and the trial that each belongs to.
Events = tuple[NDArray[Any], Ints]


class Drawable(Protocol):
    """Anything that can fill simulated zero-lags with events."""

    @property
    def mean(self) -> float:
        """Return the mean number of events in a trial."""

    def events(self, rng: np.random.Generator, trials: int) -> Events:
        """Draw the events of this many trials."""


class Sampler:
    """Events to draw from with replacement; `means[j]` of event j occur in an average trial.

    `values` holds what a draw of each event gives: its statistic, or the index of its bin.
    """

    def __init__(self, values: NDArray[Any], means: Floats) -> None:
        self._values = values
        self._means = means
        self._cumulative = np.cumsum(means)
        self.mean = float(self._cumulative[-1]) if len(means) else 0.0

    def binned(self, cuts: Floats) -> "Sampler":
        """Make a sampler of the same events that gives the first cut that each reaches."""
        return Sampler(first_reached(cuts, self._values).astype(np.int32), self._means)

    def events(self, rng: np.random.Generator, trials: int, scale: float = 1.0) -> Events:
        """Draw the events of this many trials, with every mean multiplied by `scale`."""
        # A Poisson total, scattered evenly, gives each trial an independent Poisson count.
        count = rng.poisson(scale * self.mean * trials)
        return self.drawn(rng, count), rng.integers(trials, size=count)

    def drawn(self, rng: np.random.Generator, count: int) -> NDArray[Any]:
        """Draw this many events, and give their values."""
        in_cell, event_ends = self._cells
        spot = rng.random(count)
        spot *= len(in_cell)
        drawn = in_cell.take(spot.astype(np.int64), mode="clip")
        mixed = np.flatnonzero(drawn == _MIXED)
        drawn[mixed] = self._values[event_ends.searchsorted(spot[mixed], "right")]
        return drawn

    @cached_property
    def _cells(self) -> tuple[NDArray[Any], Floats]:
        """Cut the cumulative share into equal cells; give their values, and the events' ends.

        A binary search for each draw would be most of a trial's cost. Only a mixed cell needs one.
        """
        values = self._values
        changes = np.flatnonzero(values[1:] != values[:-1])
        cells = int(np.clip(_CELLS_PER_VALUE * len(changes), 2**12, 2**22))
        total = self.mean if self.mean else 1.0
        event_ends = self._cumulative / total * cells
        last_cell = event_ends.astype(np.int64)
        in_cell = np.repeat(values, np.diff(last_cell, prepend=0))
        mixed = last_cell[changes]
        in_cell[mixed[mixed < len(in_cell)]] = _MIXED
        return in_cell, event_ends


def noise_sampler(background: Background, livetime: Quantity, floor: float) -> Sampler:
    """Make a sampler of the background's events from `floor` upwards, for this livetime."""
    sampler = Sampler(*background._noise_events(floor, livetime))
    if sampler.mean > MAX_NOISE_EVENTS_PER_TRIAL:
        raise InputError(
            f"each simulated zero-lag would hold {sampler.mean:.3g} noise events, past the limit "
            f"of {MAX_NOISE_EVENTS_PER_TRIAL:g}: check the livetimes, or cut the quiet background"
        )
    return sampler


def signal_sampler(signals: WeightedInjections, floor: float) -> Sampler:
    """Make a sampler of the found injections from `floor` upwards, at a rate density of 1."""
    statistic, exposure = signals.rising
    start = statistic.searchsorted(floor)
    return Sampler(statistic[start:], exposure[start:])


def batch_of(parts: Sequence[Events], trials: int, livetime: Quantity) -> ZeroLagBatch:
    """Join events from several samplers into one batch of zero-lags."""
    statistic = np.concatenate([statistic for statistic, _ in parts])
    trial = np.concatenate([trial for _, trial in parts])
    return ZeroLagBatch(statistic, trial, trials, livetime)


def chunk_sizes(
    trials: int, events_per_trial: float, most: int = _TRIALS_PER_CHUNK
) -> Iterator[int]:
    """Split trials into chunks that fit the processor's cache."""
    size = int(np.clip(_EVENTS_PER_CHUNK / max(events_per_trial, 1.0), 1, most))
    return (min(size, trials - start) for start in range(0, trials, size))
