"""Noise limited in time and in frequency."""

import math
from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.typing import ArrayLike

from waveforms.base import (
    CONVENTIONS,
    Parameter,
    Waveform,
    WaveformError,
    require_one_of,
    require_positive,
    spelt,
)
from waveforms.series import Floats, TimeSeries


@dataclass(frozen=True)
class WhiteNoiseBurst(Waveform):
    """A burst of noise that is limited in time and frequency, independent in each polarisation.

    Each σ below is a standard deviation of the amplitude, not of the power.

    Parameters
    ----------
    frequency : float
        In Hz, the band's lower edge under "cwb", or its centre under "lal".
    bandwidth : float
        In Hz, the width of a flat band under "cwb", or 2σ of a Gaussian band under "lal".
    duration : float
        In seconds, σ of the envelope in time under "cwb", or 2σ under "lal".
    convention : {"cwb", "lal"}
        Whose meaning the three numbers have: coherent WaveBurst's or LALSuite's.

    Examples
    --------
    >>> import waveforms
    >>> waveforms.WhiteNoiseBurst(100, 100, 0.1, convention="cwb").central_frequency
    150.0
    """

    frequency: float
    bandwidth: float
    duration: float
    _: KW_ONLY
    convention: str
    family = "White-noise burst"
    is_random = True

    def __post_init__(self) -> None:
        require_positive(frequency=self.frequency, bandwidth=self.bandwidth, duration=self.duration)
        require_one_of("convention", self.convention, CONVENTIONS)
        least = (2 if self.convention == "lal" else 1) / math.pi
        if self.duration * self.bandwidth < least:
            raise WaveformError(
                f"{self.name} has a time-bandwidth product of "
                f"{self.duration * self.bandwidth:.3g}, below the least possible, {least:.3g}"
            )

    @property
    def name(self) -> str:
        name = f"WNB{spelt(self.frequency)}_{spelt(self.bandwidth)}_{spelt(self.duration, 3)}"
        return name + ("_LAL" if self.convention == "lal" else "")

    @property
    def central_frequency(self) -> float:
        return self.frequency + (self.bandwidth / 2 if self.convention == "cwb" else 0)

    @property
    def rms_frequency(self) -> float:
        centre = self.central_frequency
        if self.convention == "cwb":
            return math.sqrt(
                centre**2 + self.bandwidth**2 / 12 + 0.5 / (math.tau * self.duration) ** 2
            )
        # The second moment of a Gaussian cut off at f = 0.
        sigma = self.bandwidth / math.sqrt(8)
        z = centre / sigma
        cut_off = math.exp(-(z**2) / 2) / (math.sqrt(math.pi / 2) * math.erfc(-z / math.sqrt(2)))
        return math.sqrt(centre**2 + sigma**2 + centre * sigma * cut_off)

    @property
    def highest_frequency(self) -> float:
        return self.frequency + self.bandwidth * (1.5 if self.convention == "lal" else 1)

    def _parameters(self) -> list[Parameter]:
        # The symbol tells the two conventions apart.
        symbols = ("f0", "f_0") if self.convention == "lal" else ("f_low", r"f_\mathrm{low}")
        return [
            Parameter(self.frequency, *symbols, "Hz"),
            Parameter(self.bandwidth, "df", r"\Delta f", "Hz"),
            Parameter(self.duration, "tau", r"\tau", "s"),
        ]

    def _sample(self, sample_rate: float, rng: np.random.Generator) -> TimeSeries:
        # Long enough for the envelope, and for many frequencies to fall inside the band.
        reach = max((4 if self.convention == "lal" else 6) * self.duration, 16 / self.bandwidth)
        times = self._times(reach, reach, sample_rate)
        noise = rng.standard_normal((2, len(times)))
        frequencies = np.fft.rfftfreq(len(times), 1 / sample_rate)
        if self.convention == "lal":
            # The band's filter widens the envelope, so start with a narrower one.
            variance = self.duration**2 / 4 - 1 / (math.pi * self.bandwidth) ** 2
            noise *= np.exp(-0.5 * times**2 / max(variance, 1e-3 / sample_rate**2))
            band = np.exp(-2 * ((frequencies - self.frequency) / self.bandwidth) ** 2)
            return TimeSeries(times, *_filtered(noise, band))
        in_band = abs(frequencies - self.central_frequency) <= self.bandwidth / 2
        shaped = _filtered(noise, in_band * 1.0) * np.exp(-0.5 * (times / self.duration) ** 2)
        return TimeSeries(times, *(shaped / np.linalg.norm(shaped, axis=1, keepdims=True)))


def _filtered(noise: Floats, response: ArrayLike) -> Floats:
    return np.fft.irfft(np.fft.rfft(noise) * np.asarray(response), noise.shape[1])
