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
_SHORTEST_STEP = 0.2
_STEPS_COMPARED = 9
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
_NAME_AND_TIME_UNIT = re.compile(r"(?P<name>.*?)(?:[\[(_](?P<unit>[mu]?s)[\])]?)?")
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
        columns = [np.asarray(times, float), np.asarray(plus, float)]
        if cross is not None:
            columns.append(np.asarray(cross, float))
        shape = columns[0].shape
        is_table = len(shape) == 1 and all(column.shape == shape for column in columns)
        if not is_table or shape[0] < 4:
            raise WaveformError(f"{name} needs columns of one length, with at least 4 rows")
        if not all(np.isfinite(column).all() for column in columns):
            raise WaveformError(f"{name} has a missing or infinite value")
        if _rises(-columns[0]):
            columns = [column[::-1] for column in columns]

        seconds, *strains = columns
        even_seconds = without_rounding(seconds)
        # Uneven steps can look like rounding, but then the strain is smoother as it was given.
        if _roughness(even_seconds, strains) <= _roughness(seconds, strains):
            seconds = even_seconds
        rows = _rows_after_restarts(seconds)
        if len(rows) < max(4, _MOST_REPEATED_SHARE * len(seconds)):
            row = np.argmax(np.diff(seconds) <= 0) + 2
            raise WaveformError(f"{name}: time does not rise at row {row}")
        seconds = seconds[rows]
        strain = np.zeros((len(rows), 2))
        for polarisation, values in enumerate(strains):
            strain[:, polarisation] = values[rows]
        if not np.ptp(strain, axis=0).any():
            raise WaveformError(f"{name} does not change with time")
        from scipy.interpolate import CubicSpline  # slow to import, and few runs need it

        self._start = float(seconds[0])
        self._peak = float(abs(strain).max())
        self._spline = CubicSpline(seconds - self._start, strain / self._peak)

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
        columns = _read_columns(path)
        bare_names = {}
        time_units = {}
        for column in columns:
            if match := _NAME_AND_TIME_UNIT.fullmatch(column):
                bare_names[column] = match["name"]
                time_units[column] = match["unit"] or "s"
        try:
            time, strain_names = choose_columns(columns, bare_names)
        except WaveformError as error:
            raise WaveformError(f"{path}: {error}") from error
        if time is None:
            raise WaveformError(f"{path}: no column holds rising times")
        seconds = columns[time] * _SECONDS_IN[time_units[time]]
        strains = [columns[column] for column in strain_names]
        return cls(seconds, *strains, name=name or Path(path).stem)

    def __repr__(self) -> str:
        return f"<Tabulated {self._name}: {self._spline.x[-1]:g} s>"

    @property
    def name(self) -> str:
        return self._name

    @cached_property
    def rms_frequency(self) -> float:
        return math.sqrt(self._integral_of_square(1) / self._integral_of_square(0)) / math.tau

    def _integral_of_square(self, derivative: int) -> float:
        """Integrate the square of a derivative of the spline, over both polarisations."""
        # Four Gauss points in each interval integrate the square of a cubic exactly.
        nodes, weights = np.polynomial.legendre.leggauss(4)
        starts = self._spline.x[:-1, None]
        widths = np.diff(self._spline.x)[:, None]
        times = starts + widths * (nodes + 1) / 2
        time_weights = widths * weights / 2
        squares = self._spline(times, derivative) ** 2
        return float(np.sum(time_weights[..., None] * squares))

    @cached_property
    def highest_frequency(self) -> float:
        spectrum = _faded(self._finely_sampled()).spectrum()
        share = np.cumsum(spectrum.power) / spectrum.power.sum()
        return float(spectrum.frequencies[np.searchsorted(share, 0.999)])

    def _finely_sampled(self) -> TimeSeries:
        """Sample at the table's own usual step, or as near to it as memory allows."""
        usual_step = np.median(np.diff(self._spline.x))
        highest_rate = _MOST_TEST_SAMPLES / (self._spline.x[-1] + 1)
        rate = min(1 / usual_step, highest_rate)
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
        plus, cross = self._spline(times).T
        return TimeSeries(self._start + times, plus, cross)


def _read_columns(path: str | PathLike[str]) -> dict[str, Floats]:
    """Read a text file's columns of numbers, named by the last line above them if it fits."""
    try:
        lines = Path(path).read_text(encoding="utf-8-sig", errors="replace").splitlines()
    except OSError as error:
        raise WaveformError(f"{path}: {error.strerror}") from error
    rows: list[list[float]] = []
    header = ""
    for number, line in enumerate(lines, start=1):
        text = line.partition("#")[0].strip()
        if not rows and not re.match(r"[-+.\d]", text):
            words = line.strip("#% \t")
            if words:
                # A unit in brackets is joined to its name, as in "t[ms]".
                header = re.sub(r"\s+(?=[\[(])", "", words)
            continue
        if not text:
            continue
        separator = r"\s*,\s*" if "," in text else r"\s+"
        try:
            row = [float(cell) for cell in re.split(separator, text)]
        except ValueError as error:
            raise WaveformError(f"{path}, line {number}: {error}") from error
        rows.append(row)
        if len(row) < 2 or len(row) != len(rows[0]):
            raise WaveformError(f"{path}, line {number}: expected the columns time, h+ and hx")
    if not rows:
        raise WaveformError(f"{path} holds no numbers")

    if "," in header:
        names = [cell.strip() for cell in header.split(",")]
    else:
        names = header.split()
    width = len(rows[0])
    if len(set(names)) != width:
        names = [f"col{number}" for number in range(1, width + 1)]
    return dict(zip(names, np.transpose(rows), strict=True))


def duration_of(waveform: Tabulated) -> float:
    """Give the time from the table's first row to its last, in seconds."""
    return float(waveform._spline.x[-1])


def hrss_of(waveform: Tabulated) -> float:
    """Find the h_rss of the table as it was given."""
    return waveform._peak * math.sqrt(waveform._integral_of_square(0))


def part_above(waveform: Tabulated, frequency: float) -> tuple[float, float]:
    """Find the share of h_rss² above a frequency, and that part's root-mean-square frequency."""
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

    def named(pattern: re.Pattern[str], candidates: list[str]) -> str | None:
        found = [name for name in candidates if pattern.fullmatch(bare_names[name].lower())]
        if len(found) > 1:
            raise WaveformError(
                f"it has both {found[0]!r} and {found[1]!r}, and only one can serve"
            )
        return found[0] if found else None

    names = list(columns)
    if len(names) > 2:
        # A first column that numbers the rows is dropped, if another column holds the times.
        counts_rows = np.all(np.diff(columns[names[0]]) == 1)
        if counts_rows and not named(_TIME, names[:1]):
            if named(_TIME, names) or _is_even(columns[names[1]]):
                names = names[1:]

    time = named(_TIME, names)
    others = [name for name in names if name != time]
    plus = named(_PLUS, others)
    cross = named(_CROSS, others)
    named_strains = [name for name in (plus, cross) if name is not None]
    unnamed = [name for name in others if name not in named_strains]
    if time is None and len(others) > 1:
        for name in unnamed:
            if _could_be_times(columns[name]):
                time = name
                break
        unnamed = [name for name in unnamed if name != time]

    if len(named_strains) == 2 or (named_strains and not unnamed):
        return time, named_strains
    if named_strains or len(unnamed) not in (1, 2):
        raise WaveformError(
            "cannot tell which columns hold h+ and h×, as they are not named time, hplus and hcross"
        )
    if len(unnamed) == 2:
        first, second = unnamed
        if _are_two_views(bare_names[first], bare_names[second]):
            raise WaveformError(
                f"columns {first!r} and {second!r} are named like one polarisation from two "
                "directions, so they are not h+ and h×, and only one can serve"
            )
        first_size = np.abs(columns[first]).max(initial=0)
        second_size = np.abs(columns[second]).max(initial=0)
        if first_size > 0 and second_size > _UNLIKE_STRAINS * first_size:
            raise WaveformError(
                f"column {second!r} is {second_size / first_size:.0e} times as large as "
                f"{first!r}, so they are not h+ and h×"
            )
    return time, unnamed


def _are_two_views(first: str, second: str) -> bool:
    """Say whether two strains' names give one polarisation, or two directions of view."""
    polarisations = []
    directions = set()
    for name in (first.lower(), second.lower()):
        if mark := _POLARISATION.search(name):
            polarisations.append(mark.lastgroup)
        if mark := _DIRECTION.search(name):
            directions.add(mark.lastgroup)
    share_a_polarisation = len(polarisations) == 2 and polarisations[0] == polarisations[1]
    return share_a_polarisation or len(directions) > 1


def _rises(values: Floats) -> bool:
    """Say whether values rise, but for a few restarts."""
    if len(values) < 2:
        return False
    share_rising = np.mean(np.diff(values) >= 0)
    return bool(share_rising > 0.98 and values[-1] > values[0])


def _could_be_times(values: Floats) -> bool:
    """Say whether values rise, or fall evenly. A supernova's memory may fall too, but unevenly."""
    if _rises(values):
        return True
    return _rises(-values) and _is_even(-without_rounding(values))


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
    line = np.polyfit(rows, times - times[0], 1)
    even = times[0] + np.polyval(line, rows)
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
    magnitudes = np.abs(np.where(values == 0, 1e-30, values))
    first_digit = 10 ** np.floor(np.log10(magnitudes))
    # Fixed decimals count from one place for all values, and fixed figures from each one's own.
    common_first_digit = np.full(len(values), first_digit.max())
    sizes = np.zeros(len(values))
    for scale in (common_first_digit, first_digit):
        for digits in range(12):
            size = scale / 10**digits
            if np.allclose(values / size, np.rint(values / size), rtol=1e-14, atol=1e-6):
                sizes = np.maximum(sizes, size)
                break
    return sizes


def _is_even(values: Floats) -> bool:
    """Say whether values rise in steps that are mostly equal, as times do and a strain does not."""
    steps = np.diff(values)
    usual = np.median(steps)
    if not usual > 0:
        return False
    is_usual = np.abs(steps - usual) < 0.1 * usual
    return bool(is_usual.mean() > 0.9)


def _rows_after_restarts(times: Floats) -> NDArray[np.intp]:
    """Find the rows that no later one writes again, at the same time or all but the same.

    A spline through two rows that are far closer than their neighbours would swing wildly.
    """
    earliest_from_here = np.minimum.accumulate(times[::-1])[::-1]
    earliest_later = np.append(earliest_from_here[1:], np.inf)
    rows = np.flatnonzero(times < earliest_later)
    if len(rows) < 2:
        return rows
    steps = np.diff(times[rows])
    padded = np.pad(steps, _STEPS_COMPARED // 2, mode="reflect")
    steps_around = np.lib.stride_tricks.sliding_window_view(padded, _STEPS_COMPARED)
    usual = np.median(steps_around, axis=1)
    is_apart_from_next = np.append(steps >= _SHORTEST_STEP * usual, True)
    return rows[is_apart_from_next]


def _faded(series: TimeSeries) -> TimeSeries:
    """Extend both ends with a slow fade to zero."""
    step = series._step
    samples = math.ceil(_FADE_TIME / step)
    rise = np.sin(np.linspace(0, math.pi / 2, samples, endpoint=False)) ** 2

    def extended(strain: Floats) -> Floats:
        return np.concatenate([strain[0] * rise, strain, strain[-1] * rise[::-1]])

    plus = extended(series.plus)
    cross = extended(series.cross)
    times = series.times[0] + step * (np.arange(len(plus)) - samples)
    return TimeSeries(times, plus, cross)
