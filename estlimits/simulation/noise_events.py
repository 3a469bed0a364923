"""Laws for the statistics of noise events. They are choices, not fits to any pipeline."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from astropy.units import Quantity

from estlimits._tools.arrays import Floats
from estlimits._tools.errors import InputError
from estlimits._tools.seeds import Seed, stream
from estlimits._tools.units import QuantityLike, as_event_rate, as_livetime
from estlimits.limits.toys import Events
from estlimits.measurements import Background, ZeroLag

MAX_SIMULATED_EVENTS = 1e8


@dataclass(frozen=True, kw_only=True)
class NoiseLaw:
    """A recipe for simulated noise events: how often they come, and how loud they are.

    Parameters
    ----------
    rate : Quantity or str, default "100 / yr"
        The mean rate of events.
    threshold : float, default 8
        The least statistic that an event can have.
    scale : float, default 0.35
        Most events exceed the threshold by an exponentially distributed amount with this mean.
    tail_fraction, tail_index : float, default 0.02 and 10
        This fraction of events instead exceeds x with the chance (threshold / x)^tail_index.

    Examples
    --------
    >>> noise = el.simulation.NoiseLaw(rate="10 / yr", threshold=6.0)
    >>> noise.background("100 yr", rng=1).quietest >= 6
    True
    """

    rate: QuantityLike = "100 / yr"
    threshold: float = 8.0
    scale: float = 0.35
    tail_fraction: float = 0.02
    tail_index: float = 10.0

    def __post_init__(self) -> None:
        as_event_rate(self.rate)
        for name in ("threshold", "scale", "tail_index"):
            value = getattr(self, name)
            if not 0 < value < math.inf:
                raise InputError(f"the noise's {name} must be positive, but is {value}")
        if not 0 <= self.tail_fraction <= 1:
            raise InputError(f"tail_fraction must lie from 0 to 1, but is {self.tail_fraction}")

    @classmethod
    def heavy_tail(cls, **changes: Any) -> "NoiseLaw":
        """Give noise with a tail of loud events, like a burst search's. This is the default law.

        Parameters
        ----------
        **changes
            Any parameters of `NoiseLaw` that you want to set.

        Returns
        -------
        NoiseLaw

        Examples
        --------
        >>> el.simulation.NoiseLaw.heavy_tail(rate="10 / yr").tail_fraction
        0.02
        """
        return cls(**changes)

    @classmethod
    def steep(cls, **changes: Any) -> "NoiseLaw":
        """Give noise with no tail of loud events, like a compact-binary search's.

        Parameters
        ----------
        **changes
            Any parameters of `NoiseLaw` that you want to set.

        Returns
        -------
        NoiseLaw

        Examples
        --------
        >>> noise = el.simulation.NoiseLaw.steep()
        >>> noise.scale, noise.tail_fraction
        (0.17, 0.0)
        """
        return dataclasses.replace(cls(scale=0.17, tail_fraction=0.0), **changes)

    def background(self, livetime: QuantityLike, rng: Seed = None) -> Background:
        """Draw a simulated background.

        Parameters
        ----------
        livetime : Quantity or str
            How much time to simulate.
        rng : int or numpy.random.Generator, optional
            A seed makes the result repeatable.

        Returns
        -------
        Background

        Examples
        --------
        >>> background = el.simulation.NoiseLaw(rate="100 / yr").background("100 yr", rng=1)
        >>> round(background.count, -3)
        10000
        """
        return Background(self._statistics(as_livetime(livetime), rng), livetime)

    def zerolag(self, livetime: QuantityLike, rng: Seed = None) -> ZeroLag:
        """Draw a simulated zero-lag that holds only noise.

        Parameters
        ----------
        livetime, rng
            These are as for `background`.

        Returns
        -------
        ZeroLag

        Examples
        --------
        >>> 50 < len(el.simulation.NoiseLaw(rate="100 / yr").zerolag("1 yr", rng=1)) < 150
        True
        """
        return ZeroLag(self._statistics(as_livetime(livetime), rng), livetime)

    def _statistics(self, livetime: Quantity, rng: Seed) -> Floats:
        """Draw the statistics of all the noise events in this livetime."""
        source = NoiseAbove(self, livetime, self.threshold)
        if source.mean > MAX_SIMULATED_EVENTS:
            raise InputError(
                f"{source.mean:.3g} events are past the limit of {MAX_SIMULATED_EVENTS:g} that "
                "are simulated"
            )
        statistic, _ = source.events(stream(rng), trials=1)
        return statistic


class NoiseAbove:
    """The law's events above a floor, for simulated zero-lags."""

    def __init__(self, law: NoiseLaw, livetime: Quantity, floor: float) -> None:
        self._law = law
        self._floor = max(floor, law.threshold)
        total = float((as_event_rate(law.rate) * livetime).to_value(u.dimensionless_unscaled))
        self._bulk = (
            total * (1 - law.tail_fraction) * math.exp((law.threshold - self._floor) / law.scale)
        )
        self._tail = total * law.tail_fraction * (law.threshold / self._floor) ** law.tail_index
        self.mean = self._bulk + self._tail

    def events(self, rng: np.random.Generator, trials: int) -> Events:
        """Draw the events of this many zero-lags: each one's statistic, and its trial."""
        # Both parts keep their shape above any floor.
        in_bulk = rng.poisson(self._bulk * trials)
        bulk = self._floor + rng.exponential(self._law.scale, in_bulk)
        in_tail = rng.poisson(self._tail * trials)
        tail = self._floor * np.exp(rng.exponential(1 / self._law.tail_index, in_tail))
        statistic = np.concatenate([bulk, tail])
        return statistic, rng.integers(trials, size=len(statistic))
