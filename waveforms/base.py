"""What every waveform offers."""

import math
from abc import ABC, abstractmethod
from numbers import Real
from typing import NamedTuple, TypeAlias

import numpy as np

from waveforms.series import Floats, Spectrum, TimeSeries

Seed: TypeAlias = int | np.random.Generator | None

DEFAULT_SAMPLE_RATE = 16384.0
MAX_SAMPLES = 2**24
CONVENTIONS = ("cwb", "lal")
POLARISATION_LETTERS = {"linear": "", "circular": "C", "elliptical": "E"}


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
    @abstractmethod
    def central_frequency(self) -> float | None:
        """f₀; None for a waveform that has no carrier."""

    @property
    @abstractmethod
    def rms_frequency(self) -> float:
        """The f for which the narrow-band energy formula is exact; of the ensemble, if random."""

    @property
    @abstractmethod
    def highest_frequency(self) -> float:
        """Where the power has all but ended."""

    @property
    def awaits_inclination(self) -> bool:
        """Whether this is the face-on form of a source whose inclination is drawn later."""
        return False

    @property
    def label(self) -> str:
        """The parameters, in plain text, for a table whose rows are grouped by `family`."""
        return ", ".join(
            f"{p.symbol} = {p.value:g} {p.unit}".strip() if p.symbol else str(p.value)
            for p in self._parameters()
        )

    @property
    def latex_label(self) -> str:
        return ", ".join(
            f"${p.latex_symbol} = {p.value:g}$" + (f"~{p.unit}" if p.unit else "")
            if p.symbol
            else escape_latex(str(p.value))
            for p in self._parameters()
        )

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
    def _parameters(self) -> list[Parameter]: ...

    @abstractmethod
    def _sample(self, sample_rate: float, rng: np.random.Generator) -> TimeSeries:
        """At any amplitude."""

    def _times(self, before: float, after: float, sample_rate: float) -> Floats:
        """Sample times that include 0."""
        if (before + after) * sample_rate > MAX_SAMPLES:
            raise WaveformError(f"{self.name} would take over {MAX_SAMPLES} samples")
        first, last = math.floor(before * sample_rate), max(1, math.floor(after * sample_rate))
        return np.arange(-first, last + 1) / sample_rate


def require_positive(**values: float) -> None:
    for name, value in values.items():
        if not isinstance(value, Real) or not 0 < value < math.inf:
            raise WaveformError(f"{name} must be a positive number, but is {value!r}")


def require_one_of(name: str, value: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise WaveformError(f"{name} must be one of {', '.join(choices)}, but is {value!r}")


def spelt(number: float, decimals: int = 0) -> str:
    """A number as names spell it, with `d` for the point."""
    text = np.format_float_positional(float(f"{number:.12g}"), min_digits=decimals)
    return text.rstrip(".").replace(".", "d")


_LATEX_ESCAPES = {c: "\\" + c for c in "&%$#_{}"} | {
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
    return "".join(_LATEX_ESCAPES.get(character, character) for character in text)
