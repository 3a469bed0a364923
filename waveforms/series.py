"""A sampled waveform, in time and in frequency."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]

_SPEED_OF_LIGHT = 299_792_458.0
_GRAVITATIONAL_CONSTANT = 6.6743e-11


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The Fourier transforms ∫ h(t) exp(−2πi f t) dt, at evenly spaced f ≥ 0."""

    frequencies: Floats
    plus: Complexes
    cross: Complexes

    @property
    def power(self) -> Floats:
        """Each frequency's part of h_rss², with its negative twin."""
        power = 2 * (abs(self.plus) ** 2 + abs(self.cross) ** 2) * self.frequencies[1]
        power[[0, -1]] /= 2
        return power

    @property
    def hrss(self) -> float:
        return math.sqrt(self.power.sum())

    @property
    def rms_frequency(self) -> float:
        return math.sqrt(np.average(self.frequencies**2, weights=self.power))


@dataclass(frozen=True, eq=False)
class TimeSeries:
    """Both polarisations at evenly spaced times."""

    times: Floats
    plus: Floats
    cross: Floats

    @property
    def hrss(self) -> float:
        """The square root of ∫ (h₊² + h×²) dt."""
        return math.sqrt(np.sum(self.plus**2 + self.cross**2) * self._step)

    def energy(self, distance: float) -> float:
        """The energy in J of an isotropic source that looks like this from `distance` in m."""
        spectrum = self.spectrum()
        squared_slope = (2 * math.pi * spectrum.rms_frequency * spectrum.hrss) ** 2
        return _SPEED_OF_LIGHT**3 / (4 * _GRAVITATIONAL_CONSTANT) * distance**2 * squared_slope

    def spectrum(self, duration: float = 0.0) -> Spectrum:
        """Padded with zeros to `duration`, if that is longer."""
        length = max(len(self.times), round(duration / self._step))
        length += length % 2
        frequencies = np.arange(length // 2 + 1.0) / (length * self._step)
        to_continuous = self._step * np.exp(-2j * math.pi * frequencies * self.times[0])
        plus, cross = (np.fft.rfft(h, length) * to_continuous for h in (self.plus, self.cross))
        return Spectrum(frequencies, plus, cross)

    @property
    def _step(self) -> float:
        return float(self.times[-1] - self.times[0]) / (len(self.times) - 1)
