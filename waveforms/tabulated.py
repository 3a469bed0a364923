"""A waveform given as a table, such as a supernova model."""

import math
import re
from collections.abc import Mapping
from functools import cached_property
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from waveforms.base import (
    DEFAULT_SAMPLE_RATE,
    Floats,
    Parameter,
    Seed,
    Spectrum,
    TimeSeries,
    Waveform,
    WaveformError,
)

_FADE_TIME = 0.5
_MOST_TEST_SAMPLES = 2**21
# A row is a repeat of the next if their step is this much shorter than the steps around it.
_SHORTEST_STEP, _STEPS_COMPARED = 0.2, 9
_MOST_REPEATED_SHARE = 0.5
_TIME = re.compile(r"(t|times?|seconds|gps)_?(pb|b|post_?bounce|after_bounce|bounce|gps|ret)?")
_STRAIN = r"(strain_?)?([rd]_?)?[ha]?_?"
_PLUS = re.compile(rf"{_STRAIN}(\+|p|plus)(_?[rd])?|[rd]?h(\(t\)|_?t)?|strain")
_CROSS = re.compile(rf"{_STRAIN}(×|x|c|cross|times)(_?[rd])?")
_POLARISATION = re.compile(r"(?P<plus>plus|\+|^r?h_?p(?!ol))|(?P<cross>cross|times|×|^r?h_?[xc])")
_DIRECTION = re.compile(r"(?P<equator>(_|^h)eq|equator)|(?P<pole>(_|^h)pol(e|ar)?(_|$))")
# Steps that differ by this share of their mean, in so many places, may come of rounding.
_UNEVEN = 1e-3
_FEWEST_UNEVEN_STEPS = 3
_SECONDS_IN = {"s": 1.0, "ms": 1e-3, "us": 1e-6}
# No source's h× is this much larger than an h₊ that is not zero.
_UNLIKE_STRAINS = 1e4


class Tabulated(Waveform):
    """A waveform that is given as a table, such as a supernova model.

    Parameters
    ----------
    times : array_like
        At least four times, in seconds, which rise or fall. They need not be evenly spaced. Where
        a simulation was restarted and wrote a time again, the later rows are used. Even times that
        were rounded to a few digits are made even again.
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
        if _rises(-columns[0]):
            columns = [column[::-1] for column in columns]
        even_times = without_rounding(columns[0])
        # Uneven steps can look like rounding, but then the strain is smoother as it was given.
        if _roughness(even_times, columns[1:]) <= _roughness(columns[0], columns[1:]):
            columns[0] = even_times
        rows = _rows_after_restarts(columns[0])
        if len(rows) < max(4, _MOST_REPEATED_SHARE * len(columns[0])):
            row = np.argmax(np.diff(columns[0]) <= 0) + 2
            raise WaveformError(f"{name}: time does not rise at row {row}")
        columns = [column[rows] for column in columns]
        strain = np.zeros((len(columns[0]), 2))
        strain[:, : len(columns) - 1] = np.transpose(columns[1:])
        if not np.ptp(strain, axis=0).any():
            raise WaveformError(f"{name} does not change with time")
        from scipy.interpolate import CubicSpline  # slow to import, and few runs need it

        self._start = float(columns[0][0])
        self._peak = float(abs(strain).max())
        self._spline = CubicSpline(columns[0] - self._start, strain / self._peak)

    @classmethod
    def from_file(cls, path: str | PathLike[str], *, name: str | None = None) -> "Tabulated":
        """Read a waveform from a text file.

        Parameters
        ----------
        path : path
            The file. Its columns are the time, h₊ and optionally h×, in that order unless a header
            names them. Commas or spaces separate them. Times are in seconds, unless their name
            says otherwise, as in "t[ms]".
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
        header = ""
        for number, line in enumerate(lines, start=1):
            text = line.partition("#")[0].strip()
            if not rows and not re.match(r"[-+.\d]", text):
                header = re.sub(r"\s+(?=[\[(])", "", line.strip("#% \t")) or header
                continue
            if not text:
                continue
            try:
                rows.append(
                    [float(cell) for cell in re.split(r"\s*,\s*" if "," in text else r"\s+", text)]
                )
            except ValueError as error:
                raise WaveformError(f"{path}, line {number}: {error}") from error
            if len(rows[-1]) < 2 or len(rows[-1]) != len(rows[0]):
                raise WaveformError(f"{path}, line {number}: expected the columns time, h+ and hx")
        if not rows:
            raise WaveformError(f"{path} holds no numbers")
        names = [cell.strip() for cell in header.split("," if "," in header else None)]
        if len(set(names)) != len(rows[0]):
            names = [f"col{number + 1}" for number in range(len(rows[0]))]
        columns = dict(zip(names, np.transpose(rows), strict=True))
        parts = {
            column: re.fullmatch(r"(.*?)(?:[\[(_]([mu]?s)[\])]?)?", column) for column in names
        }
        try:
            time, strains = choose_columns(columns, {n: m[1] for n, m in parts.items() if m})
        except WaveformError as error:
            raise WaveformError(f"{path}: {error}") from error
        if time is None:
            raise WaveformError(f"{path}: no column holds rising times")
        seconds = columns[time] * _SECONDS_IN[((match := parts[time]) and match[2]) or "s"]
        return cls(seconds, *(columns[column] for column in strains), name=name or Path(path).stem)

    def __repr__(self) -> str:
        return f"<Tabulated {self._name}: {self._spline.x[-1]:g} s>"

    @property
    def name(self) -> str:
        return self._name

    @cached_property
    def rms_frequency(self) -> float:
        return math.sqrt(self._integral_of_square(1) / self._integral_of_square(0)) / math.tau

    def _integral_of_square(self, derivative: int) -> float:
        # Four Gauss points in each interval integrate the square of a cubic exactly.
        nodes, weights = np.polynomial.legendre.leggauss(4)
        starts, widths = self._spline.x[:-1, None], np.diff(self._spline.x)[:, None]
        times, weight = starts + widths * (nodes + 1) / 2, (widths * weights / 2)[..., None]
        return float(np.sum(weight * self._spline(times, derivative) ** 2))

    @cached_property
    def highest_frequency(self) -> float:
        spectrum = _faded(self._finely_sampled()).spectrum()
        share = np.cumsum(spectrum.power) / spectrum.power.sum()
        return float(spectrum.frequencies[np.searchsorted(share, 0.999)])

    def _finely_sampled(self) -> TimeSeries:
        """Sample at the table's own usual step, or as near to it as memory allows."""
        rate = min(
            1 / np.median(np.diff(self._spline.x)), _MOST_TEST_SAMPLES / (self._spline.x[-1] + 1)
        )
        return self._sample(rate, np.random.default_rng(0))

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


def duration_of(waveform: Tabulated) -> float:
    return float(waveform._spline.x[-1])


def hrss_of(waveform: Tabulated) -> float:
    """The h_rss of the table as it was given."""
    return waveform._peak * math.sqrt(waveform._integral_of_square(0))


def part_above(waveform: Tabulated, frequency: float) -> tuple[float, float]:
    """The share of h_rss² above a frequency, and the root-mean-square frequency of that part."""
    series = waveform._finely_sampled()
    spectrum = _faded(series).spectrum()
    power = spectrum.power * (spectrum.frequencies >= frequency)
    if not power.any():
        return 0.0, frequency
    mean_square = np.average(spectrum.frequencies**2, weights=power)
    return float(power.sum()) / series.hrss**2, math.sqrt(mean_square)


def choose_columns(
    columns: Mapping[str, Floats], bare_names: Mapping[str, str]
) -> tuple[str | None, list[str]]:
    """Pick out a table's column of times, if it has one, and those of h₊ and h×.

    Names decide first; `bare_names` has them without their units. Failing a name, the times are the
    first column that rises, and the strains are what is left.
    """

    def named(pattern: re.Pattern[str]) -> list[str]:
        found = [name for name in left if pattern.fullmatch(bare_names[name].lower())]
        if len(found) > 1:
            raise WaveformError(
                f"it has both {found[0]!r} and {found[1]!r}, and only one can serve"
            )
        return found

    left = list(columns)
    if (
        len(left) > 2
        and np.all(np.diff(columns[left[0]]) == 1)
        and not _TIME.fullmatch(bare_names[left[0]].lower())
    ):
        left = left[1:] if named(_TIME) or _is_even(columns[left[1]]) else left
    time = named(_TIME)
    left = [name for name in left if name not in time]
    plus, cross = named(_PLUS), named(_CROSS)
    left = [name for name in left if name not in plus + cross]
    if not time and len(left + plus + cross) > 1:
        time = [name for name in left if _could_be_times(columns[name])][:1]
        left = [name for name in left if name not in time]
    if plus and cross:
        left = []
    if (left and plus + cross) or not 0 < len(left + plus + cross) <= 2:
        raise WaveformError(
            "cannot tell which columns hold h+ and h×, as they are not named time, hplus and hcross"
        )
    if len(left) == 2 and _are_two_views(bare_names[left[0]], bare_names[left[1]]):
        raise WaveformError(
            f"columns {left[0]!r} and {left[1]!r} are named like one polarisation from two "
            "directions, so they are not h+ and h×, and only one can serve"
        )
    sizes = [np.abs(columns[name]).max(initial=0) for name in left]
    if len(left) == 2 and sizes[1] > _UNLIKE_STRAINS * sizes[0] > 0:
        raise WaveformError(
            f"column {left[1]!r} is {sizes[1] / sizes[0]:.0e} times as large as {left[0]!r}, so "
            "they are not h+ and h×"
        )
    return next(iter(time), None), left + plus + cross


def _are_two_views(first: str, second: str) -> bool:
    """Say whether two strains' names give one polarisation, or two directions of view."""
    names = (first.lower(), second.lower())
    polarisations = [mark.lastgroup for name in names if (mark := _POLARISATION.search(name))]
    directions = {mark.lastgroup for name in names if (mark := _DIRECTION.search(name))}
    return len(set(polarisations)) < len(polarisations) or len(directions) > 1


def _rises(values: Floats) -> bool:
    """Say whether values rise, but for a few restarts."""
    return len(values) > 1 and bool(np.mean(np.diff(values) >= 0) > 0.98 and values[-1] > values[0])


def _could_be_times(values: Floats) -> bool:
    """Say whether values rise, or fall evenly. A supernova's memory may fall too, but unevenly."""
    return _rises(values) or (_rises(-values) and _is_even(-without_rounding(values)))


def without_rounding(times: Floats) -> Floats:
    """Give evenly spaced times as they were before they were rounded. Others stay as they are.

    Rounding makes the steps uneven, and so puts false power at high frequencies.
    """
    if len(times) < 4:
        return times
    steps = np.diff(times)
    is_uneven = np.abs(steps - np.median(steps)) > _UNEVEN * abs(steps.mean())
    # A restart or two also leave the times near a straight line.
    if is_uneven.sum() < _FEWEST_UNEVEN_STEPS:
        return times
    rows = np.arange(len(times))
    even = times[0] + np.polyval(np.polyfit(rows, times - times[0], 1), rows)
    last_digit = _last_digit(times)
    # The line itself is a little off, by a share of the largest rounding.
    is_near = np.abs(times - even) <= 0.5 * last_digit + 0.1 * last_digit.max()
    return even if is_near.all() else times


def _roughness(times: Floats, strains: list[Floats]) -> float:
    """Sum the changes in the strains' slopes. It is infinite if the times do not always rise."""
    steps = np.diff(times)
    if np.any(steps <= 0):
        return math.inf
    slopes = np.diff(strains) / steps
    return float(np.abs(np.diff(slopes)).sum())


def _last_digit(values: Floats) -> Floats:
    """Give the size of each value's last digit, if all have fixed decimals or fixed figures."""
    first_digit = 10 ** np.floor(np.log10(np.abs(np.where(values == 0, 1e-30, values))))
    sizes = np.zeros(len(values))
    for scale in (np.full(len(values), first_digit.max()), first_digit):
        for digits in range(12):
            size = scale / 10**digits
            if np.allclose(values / size, np.rint(values / size), rtol=1e-14, atol=1e-6):
                sizes = np.maximum(sizes, size)
                break
    return sizes


def _is_even(values: Floats) -> bool:
    """Whether they rise in steps that are mostly equal, as times do and a strain does not."""
    steps = np.diff(values)
    usual = np.median(steps)
    return bool(usual > 0 and np.mean(np.abs(steps - usual) < 0.1 * usual) > 0.9)


def _rows_after_restarts(times: Floats) -> NDArray[np.intp]:
    """The rows that no later one writes again, at the same time or all but the same.

    A spline through two rows that are far closer than their neighbours would swing wildly.
    """
    earliest_later = np.append(np.minimum.accumulate(times[::-1])[::-1][1:], np.inf)
    rows = np.flatnonzero(times < earliest_later)
    if len(rows) < 2:
        return rows
    steps = np.diff(times[rows])
    around = np.pad(steps, _STEPS_COMPARED // 2, mode="reflect")
    usual = np.median(np.lib.stride_tricks.sliding_window_view(around, _STEPS_COMPARED), axis=1)
    return rows[np.append(steps >= _SHORTEST_STEP * usual, True)]


def _faded(series: TimeSeries) -> TimeSeries:
    """Extend both ends with a slow fade to zero."""
    step = series._step
    samples = math.ceil(_FADE_TIME / step)
    rise = np.sin(np.linspace(0, math.pi / 2, samples, endpoint=False)) ** 2
    plus, cross = (
        np.concatenate([h[0] * rise, h, h[-1] * rise[::-1]]) for h in (series.plus, series.cross)
    )
    return TimeSeries(series.times[0] + step * (np.arange(len(plus)) - samples), plus, cross)
