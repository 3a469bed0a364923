"""A damped sinusoid."""

import math
from dataclasses import KW_ONLY, dataclass

import numpy as np

from waveforms.base import (
    POLARISATION_LETTERS,
    Parameter,
    Waveform,
    require_one_of,
    require_positive,
    spelt,
)
from waveforms.series import TimeSeries


@dataclass(frozen=True)
class Ringdown(Waveform):
    """An oscillation that starts at t = 0 and dies away: h₊ ∝ sin(2π f₀ t) exp(−t / τ).

    Parameters
    ----------
    frequency : float
        The frequency f₀, in Hz.
    decay_time : float
        The time τ in which the amplitude falls by a factor e, in seconds.
    polarisation : {"linear", "circular", "elliptical"}, default "linear"
        A linear one has no h×. Otherwise h× has the cosine. An elliptical one is circular until its
        source is given an inclination.

    Examples
    --------
    >>> import waveforms
    >>> waveforms.Ringdown(1590, 0.2).name
    'RD_1590_0d2'
    """

    frequency: float
    decay_time: float
    _: KW_ONLY
    polarisation: str = "linear"
    family = "Ringdown"

    def __post_init__(self) -> None:
        require_positive(frequency=self.frequency, decay_time=self.decay_time)
        require_one_of("polarisation", self.polarisation, tuple(POLARISATION_LETTERS))

    @property
    def name(self) -> str:
        letter = POLARISATION_LETTERS[self.polarisation]
        return f"RD{letter}_{spelt(self.frequency)}_{spelt(self.decay_time, 1)}"

    @property
    def central_frequency(self) -> float:
        return self.frequency

    @property
    def rms_frequency(self) -> float:
        """Without the cosine's jump at t = 0, whose energy would be infinite."""
        return math.hypot(self.frequency, 1 / (math.tau * self.decay_time))

    @property
    def highest_frequency(self) -> float:
        return self.frequency + 10 / (math.tau * self.decay_time)

    @property
    def awaits_inclination(self) -> bool:
        return self.polarisation == "elliptical"

    def _parameters(self) -> list[Parameter]:
        parameters = [
            Parameter(self.frequency, "f0", "f_0", "Hz"),
            Parameter(self.decay_time, "tau", r"\tau", "s"),
        ]
        return parameters + (
            [] if self.polarisation == "linear" else [Parameter(self.polarisation)]
        )

    def _sample(self, sample_rate: float, rng: np.random.Generator) -> TimeSeries:
        times = self._times(0, 16 * self.decay_time, sample_rate)
        ringing = np.exp((1j * math.tau * self.frequency - 1 / self.decay_time) * times)
        return TimeSeries(times, ringing.imag, ringing.real * (self.polarisation != "linear"))
