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
from estlimits.limits.pools import Events
from estlimits.measurements import Background, ZeroLag

MAX_SIMULATED_EVENTS = 1e8


@dataclass(frozen=True, kw_only=True)
class NoiseLaw:
    """Events at `rate` above `threshold`.

    A share `tail_fraction` has P(Λ > x) = (threshold / x)^tail_index; the rest are the threshold
    plus an exponential of mean `scale`.
    """

    rate: QuantityLike = "100 / yr"
    threshold: float = 8.0
    scale: float = 0.35
    tail_fraction: float = 0.02
    tail_index: float = 10.0

    def __post_init__(self) -> None:
        as_event_rate(self.rate)
        for name in ("threshold", "scale", "tail_index"):
            if not 0 < getattr(self, name) < math.inf:
                raise InputError(
                    f"the noise's {name} must be positive, but is {getattr(self, name)}"
                )
        if not 0 <= self.tail_fraction <= 1:
            raise InputError(f"tail_fraction must lie from 0 to 1, but is {self.tail_fraction}")

    @classmethod
    def heavy_tail(cls, **changes: Any) -> "NoiseLaw":
        """Like a burst search's."""
        return cls(**changes)

    @classmethod
    def steep(cls, **changes: Any) -> "NoiseLaw":
        """Like a compact-binary search's."""
        return dataclasses.replace(cls(scale=0.17, tail_fraction=0.0), **changes)

    def background(self, livetime: QuantityLike, rng: Seed = None) -> Background:
        return Background(self._statistics(as_livetime(livetime), rng), livetime)

    def zerolag(self, livetime: QuantityLike, rng: Seed = None) -> ZeroLag:
        return ZeroLag(self._statistics(as_livetime(livetime), rng), livetime)

    def _statistics(self, livetime: Quantity, rng: Seed) -> Floats:
        source = NoiseAbove(self, livetime, self.threshold)
        if source.mean > MAX_SIMULATED_EVENTS:
            raise InputError(
                f"{source.mean:.3g} events are past the limit of {MAX_SIMULATED_EVENTS:g} that "
                "are simulated"
            )
        return source.events(stream(rng), 1)[0]


class NoiseAbove:
    """The law's events above a floor, for simulated zero-lags."""

    def __init__(self, law: NoiseLaw, livetime: Quantity, floor: float) -> None:
        self._law, self._floor = law, max(floor, law.threshold)
        total = float((as_event_rate(law.rate) * livetime).to_value(u.dimensionless_unscaled))
        self._bulk = (
            total * (1 - law.tail_fraction) * math.exp((law.threshold - self._floor) / law.scale)
        )
        self._tail = total * law.tail_fraction * (law.threshold / self._floor) ** law.tail_index
        self.mean = self._bulk + self._tail

    def events(self, rng: np.random.Generator, trials: int) -> Events:
        # Both parts keep their shape above any floor.
        bulk = self._floor + rng.exponential(self._law.scale, rng.poisson(self._bulk * trials))
        tail = self._floor * np.exp(
            rng.exponential(1 / self._law.tail_index, rng.poisson(self._tail * trials))
        )
        return np.concatenate([bulk, tail]), rng.integers(trials, size=len(bulk) + len(tail))
