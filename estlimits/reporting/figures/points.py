"""Draws a point for each waveform: its limit or interval, or the energy that is detectable."""

import math
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import astropy.units as u
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.path import Path
from matplotlib.transforms import Affine2D

from estlimits._tools.errors import InputError
from estlimits._tools.units import QuantityLike, in_solar_masses
from estlimits.limits.result import Limit
from estlimits.reporting.clauses import heading_of_test
from estlimits.reporting.figures.layout import Entry, GivenAxes, Panels, label, log_scale
from estlimits.reporting.figures.overlays import Overlays, all_shapes, read_overlays, run_labels
from estlimits.reporting.figures.plot_data import (
    Labels,
    Names,
    NothingToDraw,
    PlotData,
    Runs,
    Shape,
    common_energy,
    comparable_waveforms,
    in_rate_unit,
    limits_of,
    typeset_names,
    with_energy,
)
from estlimits.reporting.figures.style import (
    ENERGY,
    RATE_DENSITY_LABEL,
    SOLAR_ENERGY,
    Math,
    handle,
    journal_style,
    literal,
)
from estlimits.reporting.tables.caption import energy_50_distance
from estlimits.reporting.text import distance_text
from estlimits.results.records import Results, only_waveforms

# Lengths are in points.
_DOWN = Path(
    [(0, -1), (0, -5.4), (1, -5.4), (0, -7.6), (-1, -5.4), (0, -5.4), (0, -1)], closed=True
)
_LEFT = _DOWN.transformed(Affine2D().rotate_deg(-90))
_UP = _DOWN.transformed(Affine2D().rotate_deg(180))
_RIGHT = _DOWN.transformed(Affine2D().rotate_deg(90))
_ARROW: dict[str, Any] = {
    "markersize": 15.2,
    "markeredgewidth": 0.55,
    "linestyle": "",
    "zorder": 1,
    "gid": "arrow",
}
_BAR: dict[str, Any] = {
    "linewidth": 0.7,
    "markersize": 4,
    "markeredgewidth": 0.7,
    "zorder": 1,
    "gid": "interval",
}
_LANE = 5.2
# Each family's marker, at a size that makes them look alike. The circle is kept for the series.
_MARKERS = {
    "s": 4.2,
    "^": 5.4,
    "D": 3.9,
    "*": 7.4,
    "v": 5.4,
    "P": 5.6,
    "X": 5.6,
    "<": 5.4,
    ">": 5.4,
}
# In grey, each of these is much lighter or darker than the one before.
_COLOURS = ("#000000", "#DD7000", "#0060A0", "#5CC8A0", "#882266")
_FILLS = ("full", "none", "left", "bottom", "right", "top")
_MARKER_STYLE: dict[str, Any] = {
    "marker": "o",
    "markersize": 4.4,
    "markeredgewidth": 0.7,
    "linestyle": "",
}
# Solid markers lie under open ones, and a white rim keeps them apart where they overlap.
_SOLID: dict[str, Any] = {"markeredgecolor": "white", "markeredgewidth": 0.35, "zorder": 1.5}
_LETTERS_IN_A_ROW_NAME = 24


@dataclass(frozen=True)
class Point:
    """One waveform's marker, at `value`. `source` is the label of its run or publication.

    Rates are in Gpc⁻³ yr⁻¹, energies in M☉c² and frequencies in Hz. `lower` and `upper` are the
    ends of what is allowed, and None where that is open. So a limit is its own `upper`.
    """

    source: str
    test: str
    waveform: str
    value: float
    frequency: float | None
    lower: float | None = None
    upper: float | None = None

    @classmethod
    def of(cls, source: str, limit: Limit) -> "Point":
        """Place a limit, or an interval. Its marker is at its estimate, or else at an end."""
        lower = in_rate_unit(limit.lower)
        upper = in_rate_unit(limit.rate_density)
        value = in_rate_unit(limit.estimate) or upper or lower
        assert value is not None
        hertz = None if limit.frequency is None else limit.frequency.to_value(u.Hz)
        return cls(source, limit.test, str(limit.waveform), value, hertz, lower, upper)

    @property
    def extent(self) -> list[float]:
        """The places of the marker and of the ends that are not open, rising."""
        return sorted({self.value, *filter(None, (self.lower, self.upper))})

    @property
    def series(self) -> tuple[str, str]:
        """The source and the test, whose points share a style."""
        return self.source, self.test

    @property
    def hertz(self) -> float:
        """The frequency, in a figure whose limits all have one."""
        assert self.frequency is not None
        return self.frequency


@dataclass(frozen=True)
class Comparison:
    """The points of some runs and publications, with what the figure says of them."""

    points: list[Point]
    shapes: list[Shape]
    heading: str
    mark: str

    @classmethod
    def of(
        cls, data: PlotData, overlay: Overlays, test: Names, need_frequency: bool
    ) -> "Comparison":
        """Gather the limits of the runs and the overlays, and bring them to one energy."""
        named = data.named_tests(test)
        by_run = data.each(
            lambda run: limits_of(
                _comparable(run), named, need_frequency=need_frequency, need_upper_end=False
            )
        )
        tests = {limit.test for limits in by_run for limit in limits}
        published = read_overlays(overlay, data, tests, need_frequency)
        energy = common_energy(data)
        labels = run_labels(data, published)
        points = []
        for source, limits in zip(labels, by_run, strict=True):
            points += [Point.of(source, limit) for limit in limits]
        for published_limit in published:
            rescaled = published_limit.at_energy(energy)
            source = rescaled.label(data)
            if source in labels:
                source += ", published"
            point = Point(
                source=source,
                test=rescaled.test,
                waveform=rescaled.shape.name,
                value=rescaled.rate_density,
                frequency=rescaled.frequency,
                upper=rescaled.rate_density,
            )
            points.append(point)
        heading = data.heading(tests, both_ends=True, has_published=bool(published))
        if len({point.series for point in points}) == 1 and not points[0].source:
            # A lone series needs no entry in the legend.
            heading += f", {heading_of_test(points[0].test)}"
            points = [replace(point, test="") for point in points]
        return cls(
            points=points,
            shapes=all_shapes(data, published),
            heading=with_energy(heading, data),
            mark=data.mark(has_published=bool(published)),
        )

    @property
    def names(self) -> dict[str, str]:
        """What the figure calls each waveform that has a limit."""
        drawn = {point.waveform for point in self.points}
        return {name: text for name, text in typeset_names(self.shapes).items() if name in drawn}

    def styles(self) -> dict[tuple[str, str], dict[str, Any]]:
        """Choose each series' style. The colour tells the source, and the filling the test.

        With only one source or only one test, both tell the same.
        """
        sources = list(dict.fromkeys(point.source for point in self.points))
        tests = list(dict.fromkeys(point.test for point in self.points))
        styles = {}
        for source, test in dict.fromkeys(point.series for point in self.points):
            colour = sources.index(source) if len(sources) > 1 else tests.index(test)
            fill = tests.index(test) if len(tests) > 1 else sources.index(source)
            styles[source, test] = _MARKER_STYLE | {
                "color": _COLOURS[colour % len(_COLOURS)],
                "fillstyle": _FILLS[fill % len(_FILLS)],
            }
            if fill == 0:
                styles[source, test] |= _SOLID
        return styles

    def legend(self) -> list[Entry]:
        """Make an entry for each series, which names its source and its test."""
        entries: list[Entry] = []
        for (source, test), style in self.styles().items():
            words = [word for word in (source, heading_of_test(test)) if word]
            if words:
                entries.append((", ".join(words), handle(**style)))
        return entries


@journal_style()
def limits_against_frequency(
    results: Runs,
    *,
    test: Names = None,
    waveforms: Names = None,
    labels: Labels = None,
    energy: QuantityLike | None = None,
    overlay: Overlays = None,
    ax: GivenAxes = None,
) -> Figure:
    """Draw each limit against the frequency that turned its h_rss into distance.

    Each family of waveforms has its marker: sine-Gaussians of one Q, white-noise bursts, and so on.
    Its colour and filling tell the run and the test. An interval is a bar through its estimate.

    Parameters
    ----------
    results : Results, path, Limit, or a list of these
        A run, its output folder, or limits from arrays. A list of Limits is one run.
    test : str or list of str, optional
        The tests to show. By default it is the primary test.
    waveforms : str or list of str, optional
        Show only these waveforms, by their names or by patterns such as ``"SG*"``.
    labels : list of str, optional
        A name for each run. By default it is the run's title, or its folder's name.
    energy : Quantity or str, optional
        Rescale the limits to this radiated energy, such as ``"1e-8 Msun"``.
    overlay : path, str or dict, or a list of these, optional
        A table of published limits, or ``"lynch2018"`` for those of arXiv:1811.01297.
    ax : matplotlib.axes.Axes, optional
        Draw here, and not in a new figure.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import estlimits as el
    >>> results = el.load("outputs/demo")  # saved by `estlimits demo`
    >>> figure = el.figures.limits_against_frequency(results, overlay="lynch2018")
    >>> figure.savefig("limits.pdf")
    """
    data = PlotData.of(results, labels, energy, waveforms)
    comparison = Comparison.of(data, overlay, test, need_frequency=True)
    panels = Panels(ax, comparison.mark, height=_height(comparison))
    [axes] = panels.axes
    styles = comparison.styles()
    # Only the tightest limit at a frequency has an arrow: any other would strike the markers below.
    loosest_first = sorted(comparison.points, key=lambda point: -point.value)
    tightest = {point.hertz: point for point in loosest_first}
    for point in comparison.points:
        is_upper_limit = point.extent == [point.upper]
        if not is_upper_limit or point is tightest[point.hertz]:
            _draw_ends(axes, point, point.hertz, styles[point.series]["color"], is_upright=True)
    return panels.with_legends(_draw_by_frequency(axes, comparison, RATE_DENSITY_LABEL))


@journal_style()
def energy_against_frequency(
    results: Runs,
    *,
    waveforms: Names = None,
    labels: Labels = None,
    energy: QuantityLike | None = None,
    ax: GivenAxes = None,
) -> Figure:
    """Draw the radiated energy at which half of the sources at one distance are found.

    That is the config's `sensitivity.distance`. Each period of a search has its own points.

    Parameters
    ----------
    results : Results, path, or a list of these
        A run, its output folder, or limits from arrays.
    waveforms : str or list of str, optional
        Show only these waveforms, by their names or by patterns such as ``"SG*"``.
    labels : list of str, optional
        A name for each run. By default it is the run's title, or its folder's name.
    energy : Quantity or str, optional
        Taken as in the other figures, but this one does not depend on it.
    ax : matplotlib.axes.Axes, optional
        Draw here, and not in a new figure.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import estlimits as el
    >>> results = el.load("outputs/demo")  # saved by `estlimits demo`
    >>> el.figures.energy_against_frequency(results, waveforms="SG*").savefig("energies.pdf")
    """
    data = PlotData.of(results, labels, energy, waveforms)
    points = []
    for source, energies in zip(data.labels, data.each(_detectable_energies), strict=True):
        for point in energies:
            name = ", ".join(filter(None, (source, point.source)))
            points.append(replace(point, source=name))
    distances = sorted({distance_text(energy_50_distance(run)).plain for run in data.runs})
    if len(distances) > 1:
        raise InputError(
            f"these runs give their energies at different distances ({' and '.join(distances)}), "
            "so they cannot be compared; give them one `distance` in [sensitivity]"
        )
    comparison = Comparison(points, data.shapes, f"50% efficiency at {distances[0]}", data.mark())
    panels = Panels(ax, comparison.mark, height=_height(comparison))
    y_label = Math(f"Radiated energy ${ENERGY}$ (${SOLAR_ENERGY}$)")
    return panels.with_legends(_draw_by_frequency(panels.axes[0], comparison, y_label))


@journal_style()
def limits_by_waveform(
    results: Runs,
    *,
    test: Names = None,
    waveforms: Names = None,
    labels: Labels = None,
    energy: QuantityLike | None = None,
    overlay: Overlays = None,
    ax: GivenAxes = None,
) -> Figure:
    """Draw the limits in a row for each waveform. This figure also shows campaigns in distance.

    Parameters
    ----------
    results : Results, path, Limit, or a list of these
        A run, its output folder, or limits from arrays. A list of Limits is one run.
    test : str or list of str, optional
        The tests to show. By default it is the primary test.
    waveforms : str or list of str, optional
        Show only these waveforms, by their names or by patterns such as ``"SG*"``.
    labels : list of str, optional
        A name for each run. By default it is the run's title, or its folder's name.
    energy : Quantity or str, optional
        Rescale the limits to this radiated energy, such as ``"1e-8 Msun"``.
    overlay : path, str or dict, or a list of these, optional
        A table of published limits, or ``"lynch2018"`` for those of arXiv:1811.01297.
    ax : matplotlib.axes.Axes, optional
        Draw here, and not in a new figure.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import estlimits as el
    >>> results = el.load("outputs/demo")  # saved by `estlimits demo`
    >>> el.figures.limits_by_waveform(results, energy="1e-8 Msun").savefig("limits.pdf")
    """
    data = PlotData.of(results, labels, energy, waveforms)
    comparison = Comparison.of(data, overlay, test, need_frequency=False)
    points = comparison.points
    names = comparison.names
    styles = comparison.styles()
    legend = comparison.legend()
    in_distance = {point.waveform for point in points if point.frequency is None}
    daggered = set() if in_distance == set(names) else in_distance
    if daggered:
        legend.append(("† Injected in distance, and not for this energy", handle(linestyle="")))
    texts = []
    for name, text in names.items():
        dagger = "†" if name in daggered else ""
        texts.append(_wrapped(text) + dagger)
    height_of_lanes = _LANE * len(styles) + 5
    heights_of_texts = [10 * text.count("\n") + 15 for text in texts]
    heights = np.maximum(height_of_lanes, heights_of_texts)
    bottoms = heights.cumsum()
    middles = dict(zip(names, bottoms - heights / 2, strict=True))

    panels = Panels(ax, comparison.mark, height=max(50, bottoms[-1]))
    [axes] = panels.axes
    # Each series has a lane of its own within the rows.
    for lane, (series, style) in enumerate(styles.items()):
        offset = (lane - (len(styles) - 1) / 2) * _LANE
        drawn = [point for point in points if point.series == series]
        rows = [middles[point.waveform] + offset for point in drawn]
        for point, row in zip(drawn, rows, strict=True):
            _draw_ends(axes, point, row, style["color"], is_upright=False)
        axes.plot([point.value for point in drawn], rows, gid="limit", **style)
    for bottom in bottoms[:-1]:
        axes.axhline(bottom, color="0.85", linewidth=0.4, zorder=0)
    log_scale(axes, "x")
    rates = [rate for point in points for rate in point.extent]
    has_open_top = any(point.upper is None for point in points)
    axes.set_xlim(_span(rates, under=0.13, over=0.13 if has_open_top else 0.08, least=1.2))
    axes.set_ylim(bottoms[-1] + 2, -2)
    axes.set_yticks(list(middles.values()), texts, linespacing=1.05)
    axes.tick_params(axis="y", left=False, right=False)
    label(axes, RATE_DENSITY_LABEL, title=comparison.heading)
    return panels.with_shared_legend(legend)


def _detectable_energies(run: Results) -> list[Point]:
    """List each waveform's energy at 50% efficiency, with its period as the source."""
    points = []
    for summary in comparable_waveforms(run):
        whole = summary.sensitivity
        if whole is None or summary.frequency is None:
            continue
        hertz = summary.frequency.to_value(u.Hz)
        for period, sensitivity in (whole.periods or {"": whole}).items():
            if sensitivity.energy_50 is not None:
                masses = in_solar_masses(sensitivity.energy_50)
                points.append(Point(period, "", summary.name, masses, hertz))
    if not points or energy_50_distance(run) is None:
        raise NothingToDraw("no campaign in h_rss reaches an efficiency of 50%")
    return points


def _height(comparison: Comparison) -> float:
    """Choose the height of a panel against frequency, in points."""
    return 185 if len(comparison.points) <= 30 else 260


def _draw_by_frequency(axes: Axes, comparison: Comparison, y_label: str) -> list[Entry]:
    """Draw the points against frequency with a marker for each family, and return the legend."""
    points = comparison.points
    families = _families(comparison)
    markers: dict[str, dict[str, Any]] = {
        family: {"marker": marker, "markersize": _MARKERS[marker]}
        for family, marker in zip(dict.fromkeys(families.values()), _MARKERS, strict=False)
    }
    for series, style in comparison.styles().items():
        in_series = [point for point in points if point.series == series]
        for family, marker in markers.items():
            drawn = [point for point in in_series if families[point.waveform] == family]
            frequencies = [point.hertz for point in drawn]
            values = [point.value for point in drawn]
            axes.plot(frequencies, values, gid="limit", **(style | marker))

    log_scale(axes, "xy")
    frequencies = [point.hertz for point in points]
    values = [value for point in points for value in point.extent]
    axes.set_xlim(_span(frequencies, under=0.07, over=0.07, least=1.15))
    axes.set_ylim(_span(values, under=0.08, over=0.06, least=1.2))
    label(axes, "Frequency (Hz)", y_label, comparison.heading)
    grey = _MARKER_STYLE | {"color": "0.3", "markerfacecolor": "0.8"}
    legend: list[Entry] = [(name, handle(**(grey | marker))) for name, marker in markers.items()]
    return legend + comparison.legend()


def _draw_ends(axes: Axes, point: Point, place: float, colour: str, *, is_upright: bool) -> None:
    """Draw a bar with a cap at each end of an interval, and an arrow where an end is open.

    `place` is the point's position on the other axis.
    """

    def plot(rates: list[float], **style: Any) -> None:
        places = [place] * len(rates)
        coordinates = (places, rates) if is_upright else (rates, places)
        axes.plot(*coordinates, color=colour, **style)

    extent = point.extent
    if len(extent) > 1:
        capped = [index for index, rate in enumerate(extent) if rate in (point.lower, point.upper)]
        plot(extent, marker="_" if is_upright else "|", markevery=capped, **_BAR)
    if point.lower is None:
        plot(extent[:1], marker=_DOWN if is_upright else _LEFT, **_ARROW)
    if point.upper is None:
        plot(extent[-1:], marker=_UP if is_upright else _RIGHT, **_ARROW)


def _families(comparison: Comparison) -> dict[str, str]:
    """Name each waveform's family, in the legend's order: its kind, with Q for a sine-Gaussian.

    A family that has two waveforms at one frequency is split by the parameters that differ. If the
    markers are too few, there is one family for each kind. A name of no known kind is its own.
    """
    frequencies = {point.waveform: point.frequency for point in comparison.points}
    shapes = [shape for shape in comparison.shapes if shape.name in frequencies]
    # Sine-Gaussians come first, by their Q, and names of no known kind come last.
    shapes.sort(key=lambda shape: (shape.q if shape.q else math.inf, not shape.family))
    by_q = {}
    for shape in shapes:
        parameters = [f"Q = {shape.q:g}"] if shape.q else []
        by_q[shape.name] = shape.typeset(parameters)
    places = Counter((family, frequencies[name]) for name, family in by_q.items())
    crowded = {family for (family, _), count in places.items() if count > 1}
    split = {
        shape.name: shape.typeset(shape.differences(shapes))
        for shape in shapes
        if by_q[shape.name] in crowded
    }
    others = {shape.name: "Other" for shape in shapes if not shape.family}
    for families in (by_q | split, by_q, by_q | others):
        if len(set(families.values())) <= len(_MARKERS):
            return families
    return {shape.name: shape.family for shape in shapes} | others


def _wrapped(name: str) -> str:
    """Escape a row's name for matplotlib, and put it on two lines if it is long."""
    if len(name) <= _LETTERS_IN_A_ROW_NAME:
        return literal(name)
    if isinstance(name, Math):
        return name.replace(", ", ",\n", 1)
    middle = len(name) // 2
    halves = (name[:middle], name[middle:])
    return "\n".join(literal(half, _LETTERS_IN_A_ROW_NAME + 4) for half in halves)


def _comparable(run: Results) -> Results:
    """Keep those of a run's waveforms whose limits can be compared."""
    return only_waveforms(run, [summary.name for summary in comparable_waveforms(run)])


def _span(values: list[float], under: float, over: float, least: float) -> tuple[float, float]:
    """Choose a logarithmic range that holds the values, and spans at least `least` decades.

    `under` and `over` are the shares of it that are left free at its two ends.
    """
    low = math.log10(min(values))
    high = math.log10(max(values))
    decades = max(least, (high - low) / (1 - under - over))
    spare = (decades - (high - low)) / (under + over)
    return 10 ** (low - spare * under), 10 ** (high + spare * over)
