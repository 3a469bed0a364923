"""The base class of every waveform, and its samples in time and in frequency."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]

_SPEED_OF_LIGHT = 299_792_458.0
_GRAVITATIONAL_CONSTANT = 6.6743e-11
Seed: TypeAlias = int | np.random.Generator | None

DEFAULT_SAMPLE_RATE = 16384.0
MAX_SAMPLES = 2**24
CONVENTIONS = ("cwb", "lal")
POLARISATION_LETTERS = {"linear": "", "circular": "C", "elliptical": "E"}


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
        step = self.frequencies[1]
        power = 2 * (abs(self.plus) ** 2 + abs(self.cross) ** 2) * step
        # Zero and the Nyquist frequency have no twin.
        power[[0, -1]] /= 2
        return power

    @property
    def hrss(self) -> float:
        """The root-sum-square strain, in Hz^-1/2."""
        return math.sqrt(self.power.sum())

    @property
    def rms_frequency(self) -> float:
        """The root-mean-square frequency, weighted by the power, in Hz."""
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
        plus = np.fft.rfft(self.plus, length) * to_continuous
        cross = np.fft.rfft(self.cross, length) * to_continuous
        return Spectrum(frequencies, plus, cross)

    @property
    def _step(self) -> float:
        return float(self.times[-1] - self.times[0]) / (len(self.times) - 1)


class WaveformError(ValueError):
    """The error for a waveform that cannot exist, be sampled as asked, or be read.

    Examples
    --------
    >>> import waveforms
    >>> try:
    ...     waveforms.SineGaussian(153, q=-1)
    ... except waveforms.WaveformError as error:
    ...     print(error)
    Q must be a positive number, but is -1
    """


class Parameter(NamedTuple):
    """One entry of a label. Without a symbol, `value` is a word."""

    value: float | str
    symbol: str = ""
    latex_symbol: str = ""
    unit: str = ""

    @property
    def text(self) -> str:
        """The entry in plain text, such as "f0 = 153 Hz"."""
        if not self.symbol:
            return str(self.value)
        return f"{self.symbol} = {self.value:g} {self.unit}".strip()

    @property
    def latex(self) -> str:
        """The entry in LaTeX, such as "$f_0 = 153$~Hz"."""
        if not self.symbol:
            return escape_latex(str(self.value))
        equation = f"${self.latex_symbol} = {self.value:g}$"
        if self.unit:
            return f"{equation}~{self.unit}"
        return equation


class Waveform(ABC):
    """The base class of every burst's shape. The amplitude is chosen when the shape is sampled.

    Attributes
    ----------
    name, family, label, latex_label : str
        The name that `parse` reads, the kind of waveform, and its parameters as text and as LaTeX.
    central_frequency : float or None
        The frequency f₀ that it oscillates at, in Hz, if it has one.
    rms_frequency, highest_frequency : float
        The root-mean-square frequency, and the one where the power has all but ended, in Hz.

    Examples
    --------
    >>> import waveforms
    >>> waveform = waveforms.parse("SG153Q9")
    >>> waveform.family, waveform.label
    ('Sine-Gaussian', 'f0 = 153 Hz, Q = 9')
    """

    family: str
    is_random = False

    @property
    @abstractmethod
    def name(self) -> str:
        """The name that `parse` turns back into this waveform."""

    @property
    def central_frequency(self) -> float | None:
        """The frequency f₀ in Hz, or None for a waveform that has no carrier."""
        return None

    @property
    @abstractmethod
    def rms_frequency(self) -> float:
        """The frequency for which the narrow-band energy formula is exact, in Hz.

        For a random waveform, it is that of the whole ensemble.
        """

    @property
    @abstractmethod
    def highest_frequency(self) -> float:
        """The frequency at which the power has all but ended, in Hz."""

    @property
    def awaits_inclination(self) -> bool:
        """Whether this is the face-on form of a source whose inclination is drawn later."""
        return False

    @property
    def label(self) -> str:
        """The parameters, in plain text, for a table whose rows are grouped by `family`."""
        return ", ".join(parameter.text for parameter in self._parameters())

    @property
    def latex_label(self) -> str:
        """The parameters in LaTeX, for a table whose rows are grouped by `family`."""
        return ", ".join(parameter.latex for parameter in self._parameters())

    def time_series(
        self, hrss: float = 1.0, *, sample_rate: float = DEFAULT_SAMPLE_RATE, rng: Seed = None
    ) -> TimeSeries:
        """Sample the waveform in time.

        Parameters
        ----------
        hrss : float, default 1
            The root-sum-square strain to scale it to, in Hz^-1/2.
        sample_rate : float, default 16384
            The number of samples a second. It must be at least twice `highest_frequency`.
        rng : int or numpy.random.Generator, optional
            The seed of a random waveform, such as a white-noise burst.

        Returns
        -------
        TimeSeries

        Examples
        --------
        >>> import waveforms
        >>> print(f"{waveforms.parse('SG153Q9').time_series(1e-22).hrss:.1e}")
        1.0e-22
        """
        require_positive(hrss=hrss, sample_rate=sample_rate)
        if self.highest_frequency > sample_rate / 2:
            raise WaveformError(
                f"{self.name} reaches {self.highest_frequency:.0f} Hz, past the Nyquist frequency "
                f"of {sample_rate / 2:g} Hz"
            )
        shape = self._sample(sample_rate, np.random.default_rng(rng))
        scale = hrss / shape.hrss
        return TimeSeries(shape.times, shape.plus * scale, shape.cross * scale)

    def spectrum(
        self,
        hrss: float = 1.0,
        *,
        sample_rate: float = DEFAULT_SAMPLE_RATE,
        duration: float = 1.0,
        rng: Seed = None,
    ) -> Spectrum:
        """Sample the waveform in frequency.

        Parameters
        ----------
        hrss, sample_rate, rng
            These are as for `time_series`.
        duration : float, default 1
            The waveform is padded to this many seconds, so frequencies are about 1 / duration
            apart, or closer for a longer waveform.

        Returns
        -------
        Spectrum

        Examples
        --------
        >>> import waveforms
        >>> spectrum = waveforms.parse("SG153Q9").spectrum()
        >>> print(f"{spectrum.frequencies[spectrum.power.argmax()]:.0f} Hz")
        153 Hz
        """
        return self.time_series(hrss, sample_rate=sample_rate, rng=rng).spectrum(duration)

    @abstractmethod
    def _parameters(self) -> list[Parameter]:
        """List the entries of the label."""

    @abstractmethod
    def _sample(self, sample_rate: float, rng: np.random.Generator) -> TimeSeries:
        """Sample the shape in time, at any amplitude."""

    def _times(self, before: float, after: float, sample_rate: float) -> Floats:
        """Make sample times from `before` seconds before 0 to `after` seconds after it."""
        if (before + after) * sample_rate > MAX_SAMPLES:
            raise WaveformError(f"{self.name} would take over {MAX_SAMPLES} samples")
        samples_before = math.floor(before * sample_rate)
        samples_after = max(1, math.floor(after * sample_rate))
        return np.arange(-samples_before, samples_after + 1) / sample_rate


def require_positive(**values: float) -> None:
    """Refuse any of the named values that is not a finite number above 0."""
    for name, value in values.items():
        if not isinstance(value, Real) or not 0 < value < math.inf:
            raise WaveformError(f"{name} must be a positive number, but is {value!r}")


def require_one_of(name: str, value: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise WaveformError(f"{name} must be one of {', '.join(choices)}, but is {value!r}")


def spelt(number: float, decimals: int = 0) -> str:
    """Spell a number as names do, with `d` for the point."""
    rounded = float(f"{number:.12g}")
    text = np.format_float_positional(rounded, min_digits=decimals)
    return text.rstrip(".").replace(".", "d")


_LATEX_ESCAPES = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # At the start of a row, these two would be read as options of the last row's \\.
    "[": "{[}",
    "*": "{*}",
}


def escape_latex(text: str) -> str:
    """Escape the characters that LaTeX would not print as they are."""
    return "".join(_LATEX_ESCAPES.get(character, character) for character in text)
