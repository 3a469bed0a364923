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
    """A waveform's Fourier transforms, ∫ h(t) exp(−2πi f t) dt.

    Parameters
    ----------
    frequencies : ndarray
        Evenly spaced frequencies from 0, in Hz.
    plus, cross : ndarray of complex
        The transform of each polarisation at those frequencies.

    Attributes
    ----------
    power : ndarray
        Each frequency's part of h_rss².
    hrss, rms_frequency : float
        The root-sum-square strain in Hz^-1/2, and the root-mean-square frequency in Hz.

    Examples
    --------
    >>> import waveforms
    >>> print(f"{waveforms.parse('SG153Q9').spectrum().rms_frequency:.1f} Hz")
    153.5 Hz
    """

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
    """Both polarisations of a waveform, at evenly spaced times.

    Parameters
    ----------
    times : ndarray
        The times, in seconds.
    plus, cross : ndarray
        The strains h₊ and h× at those times.

    Examples
    --------
    >>> import numpy as np, waveforms
    >>> waveforms.TimeSeries(np.arange(3.0), np.array([0, 3, 0]), np.array([0, 4, 0])).hrss
    5.0
    """

    times: Floats
    plus: Floats
    cross: Floats

    @property
    def hrss(self) -> float:
        """The square root of ∫ (h₊² + h×²) dt."""
        return math.sqrt(np.sum(self.plus**2 + self.cross**2) * self._step)

    def energy(self, distance: float) -> float:
        """Find the energy that the source radiates, if it looks the same from every direction.

        Parameters
        ----------
        distance : float
            The source's distance, in metres.

        Returns
        -------
        float
            The energy, in joules.

        Examples
        --------
        >>> import waveforms
        >>> print(f"{waveforms.parse('SG153Q9').time_series(1e-22).energy(3.086e20):.1e} J")
        8.9e+37 J
        """
        spectrum = self.spectrum()
        squared_slope = (2 * math.pi * spectrum.rms_frequency * spectrum.hrss) ** 2
        return _SPEED_OF_LIGHT**3 / (4 * _GRAVITATIONAL_CONSTANT) * distance**2 * squared_slope

    def spectrum(self, duration: float = 0.0) -> Spectrum:
        """Take the Fourier transform of both polarisations.

        Parameters
        ----------
        duration : float, default 0
            The series is first padded with zeros to this many seconds, if it is shorter.

        Returns
        -------
        Spectrum

        Examples
        --------
        >>> import waveforms
        >>> print(f"{waveforms.parse('SG153Q9').time_series().spectrum(4).frequencies[1]:.2f} Hz")
        0.25 Hz
        """
        length = max(len(self.times), round(duration / self._step))
        length += length % 2
        frequencies = np.arange(length // 2 + 1.0) / (length * self._step)
        to_continuous = self._step * np.exp(-2j * math.pi * frequencies * self.times[0])
        plus, cross = (np.fft.rfft(h, length) * to_continuous for h in (self.plus, self.cross))
        return Spectrum(frequencies, plus, cross)

    @property
    def _step(self) -> float:
        return float(self.times[-1] - self.times[0]) / (len(self.times) - 1)
