"""A Gaussian pulse."""

import math
from dataclasses import KW_ONLY, dataclass

import numpy as np

from waveforms.base import CONVENTIONS, Parameter, Waveform, require_one_of, require_positive, spelt
from waveforms.series import TimeSeries


@dataclass(frozen=True)
class Gaussian(Waveform):
    """A single pulse in h₊ with the shape of a Gaussian. Its h× is zero.

    Parameters
    ----------
    duration : float
        The pulse's width τ, in seconds.
    convention : {"cwb", "lal"}
        The shape is exp(−t² / τ²) under "cwb", and exp(−t² / 2τ²) under "lal".

    Examples
    --------
    >>> import waveforms
    >>> waveforms.Gaussian(0.0025, convention="cwb").name
    'GA2d5'
    """

    duration: float
    _: KW_ONLY
    convention: str
    family = "Gaussian"

    def __post_init__(self) -> None:
        require_positive(duration=self.duration)
        require_one_of("convention", self.convention, CONVENTIONS)

    @property
    def name(self) -> str:
        return f"GA{spelt(1e3 * self.duration, 1)}" + ("_LAL" if self.convention == "lal" else "")

    @property
    def central_frequency(self) -> None:
        return None

    @property
    def rms_frequency(self) -> float:
        return 1 / (math.tau * math.sqrt(2) * self._sigma)

    @property
    def highest_frequency(self) -> float:
        return 3 / (math.tau * self._sigma)

    @property
    def _sigma(self) -> float:
        return self.duration if self.convention == "lal" else self.duration / math.sqrt(2)

    def _parameters(self) -> list[Parameter]:
        # The symbol tells the two conventions apart.
        symbol = "sigma" if self.convention == "lal" else "tau"
        return [Parameter(1e3 * self.duration, symbol, f"\\{symbol}", "ms")]

    def _sample(self, sample_rate: float, rng: np.random.Generator) -> TimeSeries:
        times = self._times(10.5 * self._sigma, 10.5 * self._sigma, sample_rate)
        return TimeSeries(times, np.exp(-0.5 * (times / self._sigma) ** 2), np.zeros_like(times))
