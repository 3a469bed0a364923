"""A waveform given as a table, such as a supernova model."""

import math
import re
from functools import cached_property
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from waveforms.base import DEFAULT_SAMPLE_RATE, Parameter, Seed, Waveform, WaveformError
from waveforms.series import Spectrum, TimeSeries

_FADE_TIME = 0.5
_MOST_TEST_SAMPLES = 2**21


class Tabulated(Waveform):
    """A waveform that is given as a table, such as a supernova model.

    Parameters
    ----------
    times : array_like
        At least four rising times, in seconds. They need not be evenly spaced.
    plus, cross : array_like
        The strains h₊ and h× at those times, at any amplitude. Without `cross`, h× is zero.
    name : str, default "tabulated"
        What to call the waveform in tables and messages.

    Examples
    --------
    >>> import waveforms
    >>> waveforms.Tabulated([0, 0.01, 0.02, 0.03], [0, 1, -1, 0], name="bounce")
    <Tabulated bounce: 0.03 s>
    """

    family = "Tabulated"

    def __init__(
        self,
        times: ArrayLike,
        plus: ArrayLike,
        cross: ArrayLike | None = None,
        *,
        name: str = "tabulated",
    ) -> None:
        self._name = name
        columns = [np.asarray(c, float) for c in (times, plus, cross) if c is not None]
        if any(c.ndim != 1 or len(c) != len(columns[0]) for c in columns) or len(columns[0]) < 4:
            raise WaveformError(f"{name} needs columns of one length, with at least 4 rows")
        if not all(np.isfinite(column).all() for column in columns):
            raise WaveformError(f"{name} has a missing or infinite value")
        steps = np.diff(columns[0])
        if np.any(steps <= 0):
            raise WaveformError(f"{name}: time does not rise at row {np.argmax(steps <= 0) + 2}")
        strain = np.zeros((len(columns[0]), 2))
        strain[:, : len(columns) - 1] = np.transpose(columns[1:])
        if not np.ptp(strain, axis=0).any():
            raise WaveformError(f"{name} does not change with time")
        from scipy.interpolate import CubicSpline  # slow to import, and few runs need it

        self._start = float(columns[0][0])
        self._spline = CubicSpline(columns[0] - self._start, strain / abs(strain).max())

    @classmethod
    def from_file(cls, path: str | PathLike[str], *, name: str | None = None) -> "Tabulated":
        """Read a waveform from a text file.

        Parameters
        ----------
        path : path
            The file. Its columns are the time in seconds, h₊ and optionally h×. Commas or spaces
            separate them.
        name : str, optional
            What to call the waveform. The default is the file's name without its ending.

        Returns
        -------
        Tabulated

        Examples
        --------
        >>> import numpy as np, waveforms
        >>> np.savetxt("bounce.txt", [[0, 0], [0.01, 1], [0.02, -1], [0.03, 0]])
        >>> waveforms.Tabulated.from_file("bounce.txt")
        <Tabulated bounce: 0.03 s>
        """
        try:
            lines = Path(path).read_text(encoding="utf-8-sig", errors="replace").splitlines()
        except OSError as error:
            raise WaveformError(f"{path}: {error.strerror}") from error
        rows: list[list[float]] = []
        for number, line in enumerate(lines, start=1):
            text = line.partition("#")[0].strip()
            if not text or (not rows and not re.match(r"[-+.\d]", text)):
                continue
            try:
                rows.append(
                    [float(cell) for cell in re.split(r"\s*,\s*" if "," in text else r"\s+", text)]
                )
            except ValueError as error:
                raise WaveformError(f"{path}, line {number}: {error}") from error
            if len(rows[-1]) not in (2, 3) or len(rows[-1]) != len(rows[0]):
                raise WaveformError(f"{path}, line {number}: expected the columns time, h+ and hx")
        if not rows:
            raise WaveformError(f"{path} holds no numbers")
        return cls(*np.transpose(rows), name=name or Path(path).stem)

    def __repr__(self) -> str:
        return f"<Tabulated {self._name}: {self._spline.x[-1]:g} s>"

    @property
    def name(self) -> str:
        return self._name

    @property
    def central_frequency(self) -> None:
        return None

    @cached_property
    def rms_frequency(self) -> float:
        # Four Gauss points in each interval integrate the square of a cubic exactly.
        nodes, weights = np.polynomial.legendre.leggauss(4)
        starts, widths = self._spline.x[:-1, None], np.diff(self._spline.x)[:, None]
        times, weight = starts + widths * (nodes + 1) / 2, (widths * weights)[..., None]
        slope, size = (np.sum(weight * self._spline(times, order) ** 2) for order in (1, 0))
        return math.sqrt(slope / size) / math.tau

    @cached_property
    def highest_frequency(self) -> float:
        rate = min(
            1 / np.median(np.diff(self._spline.x)), _MOST_TEST_SAMPLES / (self._spline.x[-1] + 1)
        )
        spectrum = _faded(self._sample(rate, np.random.default_rng(0))).spectrum()
        share = np.cumsum(spectrum.power) / spectrum.power.sum()
        return float(spectrum.frequencies[np.searchsorted(share, 0.999)])

    def spectrum(
        self,
        hrss: float = 1.0,
        *,
        sample_rate: float = DEFAULT_SAMPLE_RATE,
        duration: float = 1.0,
        rng: Seed = None,
    ) -> Spectrum:
        """Sample the waveform in frequency.

        A table that starts or ends away from zero is faded slowly, as a jump would add false power.

        Parameters
        ----------
        hrss, sample_rate, duration, rng
            These are as for `Waveform.spectrum`.

        Returns
        -------
        Spectrum

        Examples
        --------
        >>> import numpy as np, waveforms
        >>> times = np.linspace(0, 0.1, 1001)
        >>> spectrum = waveforms.Tabulated(times, np.sin(2 * np.pi * 100 * times)).spectrum()
        >>> print(f"{spectrum.rms_frequency:.0f} Hz")
        100 Hz
        """
        return _faded(self.time_series(hrss, sample_rate=sample_rate)).spectrum(duration)

    def _parameters(self) -> list[Parameter]:
        return [Parameter(self._name)]

    def _sample(self, sample_rate: float, rng: np.random.Generator) -> TimeSeries:
        times = self._times(0, self._spline.x[-1], sample_rate)
        return TimeSeries(self._start + times, *self._spline(times).T)


def _faded(series: TimeSeries) -> TimeSeries:
    step = series._step
    samples = math.ceil(_FADE_TIME / step)
    rise = np.sin(np.linspace(0, math.pi / 2, samples, endpoint=False)) ** 2
    plus, cross = (
        np.concatenate([h[0] * rise, h, h[-1] * rise[::-1]]) for h in (series.plus, series.cross)
    )
    return TimeSeries(series.times[0] + step * (np.arange(len(plus)) - samples), plus, cross)
