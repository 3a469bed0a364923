"""Gravitational-wave burst waveforms: names, time series, spectra, h_rss and energy.

Plain floats throughout: frequencies in Hz, times in s, h_rss in Hz^-1/2.
"""

from waveforms.base import Waveform, WaveformError
from waveforms.gaussian import Gaussian
from waveforms.names import parse
from waveforms.ringdown import Ringdown
from waveforms.series import Spectrum, TimeSeries
from waveforms.sine_gaussian import SineGaussian
from waveforms.tabulated import Tabulated
from waveforms.white_noise import WhiteNoiseBurst

__all__ = [
    "Gaussian",
    "Ringdown",
    "SineGaussian",
    "Spectrum",
    "Tabulated",
    "TimeSeries",
    "Waveform",
    "WaveformError",
    "WhiteNoiseBurst",
    "parse",
]
