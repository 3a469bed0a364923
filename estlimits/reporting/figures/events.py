"""Draws the zero-lag's events against noise, by inverse false-alarm rate or by statistic."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any, TypeAlias

import astropy.units as u
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from scipy import special

from estlimits._tools.arrays import Floats
from estlimits._tools.units import QuantityLike
from estlimits.reporting.clauses import heading_of_test
from estlimits.reporting.figures.layout import Entry, GivenAxes, Panels, label, log_scale
from estlimits.reporting.figures.plot_data import Labels, Names, NothingToDraw, PlotData, Runs
from estlimits.reporting.figures.style import Math, handle, journal_style, line_style
from estlimits.results.records import Curves, Results, is_by_rate

# For each test, its thresholds, each with the number of events that must reach it.
Corners: TypeAlias = dict[str, list[tuple[float, int]]]
STATISTIC_LABEL = "Ranking statistic"
RATE_LABEL = Math("Cumulative rate (yr$^{-1}$)")
# The standard deviations and the grey of each band of noise.
BANDS = ((3, "0.92"), (2, "0.83"), (1, "0.72"))
_BACKGROUND_LINE: dict[str, Any] = {"color": "black", "linewidth": 1.0}
_ZEROLAG_LINE = line_style(
    1, linestyle="-", markevery=slice(0, 10), markersize=2.5, marker="o", zorder=4
)
_ZEROLAG_LINE["markerfacecolor"] = _ZEROLAG_LINE["color"]
_WITH_KNOWN_LINE = _ZEROLAG_LINE | {
    "linestyle": (0, (2, 1)),
    "marker": "^",
    "markersize": 3.5,
    "markerfacecolor": "white",
    "zorder": 3.5,
}
# The caret's base is on the event, so that it points on from there.
_LOWER_BOUND = line_style(
    1, linestyle="", marker=9, markersize=5, markerfacecolor=line_style(1)["color"], zorder=6
)
# All are open and differ in size, so that thresholds and events at one place all show.
# Each has its marker, its size, and the number of the series whose colour it takes.
_THRESHOLD_MARKERS = (("D", 6.0, 2), ("s", 4.2, 0), ("+", 7.0, 3), ("x", 6.0, 4), ("h", 10.0, 5))
_MARGIN = 2.0
_FEWEST_EVENTS = 0.1


@journal_style()
def cumulative_ifar(
    results: Runs,
    *,
    test: Names = None,
    labels: Labels = None,
    energy: QuantityLike | None = None,
    ax: GivenAxes = None,
) -> Figure:
    """Draw the number of events at or above each inverse false-alarm rate of the whole search.

    The bands are those of noise alone. A detection reaches any one of a test's thresholds. With a
    closed box, only those are drawn.

    Parameters
    ----------
    results : Results, path, or a list of these
        A run, its output folder, or limits from arrays.
    test : str or list of str, optional
        The tests whose thresholds to mark. By default it is the primary test.
    labels : list of str, optional
        A name for each run. By default it is the run's title, or its folder's name.
    energy : Quantity or str, optional
        Taken as in the other figures, but this one does not depend on it.
    ax : matplotlib.axes.Axes, or a list of them, optional
        Draw here, and not in a new figure. Each run needs its own.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import estlimits as el
    >>> results = el.load("outputs/demo")  # saved by `estlimits demo`
    >>> el.figures.cumulative_ifar(results, test=["let", "est"]).savefig("events.pdf")
    """
    data = PlotData.of(results, labels, energy)
    tests = data.named_tests(test)
    data.each(_require_ifars)
    panels = Panels(ax, data.mark(), len(data.runs))
    legends = []
    for axes, run, name in zip(panels.axes, data.runs, data.labels, strict=True):
        legends.append(_draw_by_ifar(axes, run, name, tests))
    return panels.with_legends(*legends)


@journal_style()
def cumulative_rate(
    results: Runs,
    *,
    test: Names = None,
    labels: Labels = None,
    energy: QuantityLike | None = None,
    ax: GivenAxes = None,
) -> Figure:
    """Draw the zero-lag's cumulative rate over the background's, with a detection's thresholds.

    A search of several parts has a panel for each period, with each class's background alone.

    Parameters
    ----------
    results : Results, path, or a list of these
        A run, its output folder, or limits from arrays.
    test : str or list of str, optional
        The tests whose thresholds to mark. By default it is the primary test.
    labels : list of str, optional
        A name for each run. By default it is the run's title, or its folder's name.
    energy : Quantity or str, optional
        Taken as in the other figures, but this one does not depend on it.
    ax : matplotlib.axes.Axes, or a list of them, optional
        Draw here, and not in a new figure. Each run, or each of its periods, needs its own.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import estlimits as el
    >>> results = el.load("outputs/demo")  # saved by `estlimits demo`
    >>> el.figures.cumulative_rate(results).savefig("background.pdf")
    """
    data = PlotData.of(results, labels, energy)
    tests = data.named_tests(test)
    data.each(_require_background)
    contents = []
    for run, name in zip(data.runs, data.labels, strict=True):
        contents += [(run, name, period) for period in _periods_with_background(run)]
    height = 150 if len(contents) == len(data.runs) else 75
    panels = Panels(ax, data.mark(), len(contents), height=height)
    legends = []
    for axes, (run, name, period) in zip(panels.axes, contents, strict=True):
        if len(run.parts) > 1:
            legends.append(_draw_classes(axes, run, name, period))
        else:
            legends.append(_draw_by_statistic(axes, run, name, tests))
    return panels.with_legends(*legends)


def background_legend(name: str = "Background") -> list[Entry]:
    """Make the legend's entries for the background's line and the bands of noise."""
    bands = tuple(Patch(color=grey, linewidth=0) for _, grey in BANDS[::-1])
    return [(name, handle(**_BACKGROUND_LINE)), ("Noise, 1𝜎 to 3𝜎", bands)]


def draw_background(axes: Axes, statistic: Floats, expected: Floats, years: float) -> None:
    """Draw a background's cumulative rate, with the bands of noise alone.

    `expected` is the mean number of noise events at or above each statistic in `years`. The bands
    are central intervals of that Poisson count, and end where even one event is rarer.
    """
    if len(statistic):
        fine = np.union1d(statistic, np.linspace(statistic[0], statistic[-1], 400))
        means = expected[statistic.searchsorted(fine)]
        _draw_bands(axes, fine, means, least=expected[-1] / 2, years=years)
        axes.margins(x=0.04, y=0.04)
    axes.plot(statistic, expected / years, drawstyle="steps-pre", zorder=3, **_BACKGROUND_LINE)


def _draw_noise_by_ifar(axes: Axes, shortest: float, longest: float, years: float) -> None:
    """Draw the line and bands of noise alone, which has `years` / IFAR events on average."""
    ifars = np.geomspace(shortest, longest, 1500)
    _draw_bands(axes, ifars, years / ifars, least=years / longest / 2, years=1)
    ends = ifars[[0, -1]]
    axes.plot(ends, years / ends, zorder=3, **_BACKGROUND_LINE)


def _draw_bands(axes: Axes, x: Floats, means: Floats, least: float, years: float) -> None:
    """Shade the Poisson intervals. A count of 0 is drawn as `least`, for the logarithmic axis."""
    for sigmas, grey in BANDS:
        quantiles = special.ndtr([[-sigmas], [sigmas]])
        counts = np.ceil(special.pdtrik(quantiles, means))
        low, high = np.maximum(counts, least) / years
        axes.fill_between(x, low, high, step="pre", color=grey, linewidth=0)


def draw_zerolag(axes: Axes, events: Sequence[float], years: float, **line: Any) -> None:
    """Draw the number of events at or above each value, divided by `years`."""
    falling = np.sort(events)[::-1]
    counts = np.arange(1, len(falling) + 1)
    axes.plot(falling, counts / years, drawstyle="steps-post", **line)


def set_scales(axes: Axes, statistic: Floats) -> None:
    """Make the rate's axis logarithmic, and the statistic's too if its range is wide."""
    low, high = axes.dataLim.intervalx
    is_wide = len(statistic) > 0 and low > 0 and high > 4 * low
    log_scale(axes, "xy" if is_wide else "y")


def _require_ifars(results: Results) -> None:
    if results.curves is None:
        raise NothingToDraw("the zero-lag's events are in results.h5, which was not loaded")
    if results.curves.zerolag is not None and results.curves.zerolag_ifars is None:
        raise NothingToDraw("these results have no false-alarm rates of a zero-lag's events")


def _require_background(results: Results) -> None:
    if is_by_rate(results.parts):
        raise NothingToDraw("this search has no background; draw cumulative_ifar instead")
    if results.curves is None:
        raise NothingToDraw("the background's curve is in results.h5, which was not loaded")
    if len(results.parts) > 1 and not results.curves.part_index:
        raise NothingToDraw(
            "these results hold no curves of their parts' backgrounds; run their resolved.toml "
            "again, or draw cumulative_ifar"
        )


def _periods_with_background(results: Results) -> list[str | None]:
    """List the periods that have a panel. A search of one part has one."""
    periods = [part.period for part in results.parts if not part.is_by_rate]
    return list(dict.fromkeys(periods)) or [None]


def _draw_classes(axes: Axes, results: Results, name: str, period: str | None) -> list[Entry]:
    """Draw the background of each class in one period, and return the legend."""
    curves = results.curves
    assert curves is not None
    indices, statistics, counts = np.array(
        [curves.part_index, curves.part_statistic, curves.part_count]
    )
    classes = list(dict.fromkeys(part.name for part in results.parts))
    legend: list[Entry] = []
    is_falling = False
    for index, part in enumerate(results.parts):
        if part.period != period or part.background_livetime is None:
            continue
        statistic = statistics[indices == index]
        rate = counts[indices == index] / part.background_livetime.to_value(u.yr)
        style = line_style(classes.index(part.name), marker="")
        axes.plot(statistic, rate, drawstyle="steps-pre", **style)
        legend.append((part.name or "Background", handle(**style)))
        is_falling |= bool(np.any(np.diff(statistic) < 0))
    set_scales(axes, statistics)
    # Louder is always to the right.
    axes.xaxis.set_inverted(is_falling)
    label(axes, STATISTIC_LABEL, RATE_LABEL, ", ".join(filter(None, (name, period))))
    return legend


def _draw_by_ifar(axes: Axes, results: Results, name: str, tests: list[str]) -> list[Entry]:
    """Draw one run's panel of events against IFAR, and return its legend."""
    curves = results.curves
    assert curves is not None
    years = results.settings.zerolag_livetime.to_value(u.yr)
    events = curves.zerolag_ifars or ()
    lower_bounds = [] if curves.lower_bounds is None else list(curves.lower_bounds)
    known = []
    for event in results.loudest_events:
        if event.known and event.ifar:
            known.append(event.ifar)
            if event.is_lower_bound:
                lower_bounds.append(event.ifar)
    all_events = np.array([*events, *known])

    corners = _corners(results.threshold_ifars, tests or [results.settings.primary])
    ifars_shown = [years, *all_events]
    counts_shown: list[float] = [5, len(all_events)]
    for threshold, count in chain.from_iterable(corners.values()):
        ifars_shown.append(threshold)
        counts_shown.append(count)
    shortest = min(ifars_shown) / _MARGIN
    longest = max(*ifars_shown, 10 * years) * _MARGIN
    most_events = max(*counts_shown, years / shortest) * _MARGIN

    _draw_noise_by_ifar(axes, shortest, longest, years)
    draw_zerolag(axes, events, years=1, **_ZEROLAG_LINE)
    if known:
        draw_zerolag(axes, [*events, *known], years=1, **_WITH_KNOWN_LINE)
    # Events that tie are one step of the curve, and the mark goes on its top.
    counts_at_bounds = [np.sum(all_events >= ifar) for ifar in lower_bounds]
    axes.plot(lower_bounds, counts_at_bounds, **_LOWER_BOUND)
    _draw_thresholds(axes, corners, years=1)
    axes.set(xlim=(shortest, longest), ylim=(_FEWEST_EVENTS, most_events))
    log_scale(axes, "xy")

    notes = []
    if curves.zerolag is None:
        notes.append("noise alone")
    elif not events:
        notes.append("no events")
    if results.settings.known_signals and not known:
        notes.append("known signals taken out")
    if name:
        title = "; ".join([name, *notes])
    else:
        title = "; ".join(notes).capitalize()
    label(axes, "Inverse false-alarm rate (yr)", "Cumulative number of events", title)

    legend = background_legend("Expected")
    if known:
        legend.append(("With known signals", handle(**_WITH_KNOWN_LINE)))
    if events:
        legend.append(("Without them" if known else "Zero-lag", handle(**_ZEROLAG_LINE)))
    if lower_bounds:
        legend.append(("Lower bound", handle(**_LOWER_BOUND)))
    return legend + _threshold_legend(corners)


def _draw_by_statistic(axes: Axes, results: Results, name: str, tests: list[str]) -> list[Entry]:
    """Draw one run's panel of rates against the statistic, and return its legend."""
    x_label = STATISTIC_LABEL
    if results.settings.louder == "lower":
        results, x_label = _with_rising_statistic(results)
    curves = results.curves
    settings = results.settings
    assert curves is not None
    years = settings.zerolag_livetime.to_value(u.yr)
    thresholds = {limit.test: limit.thresholds for limit in results.limits if limit.thresholds}
    corners = _corners(thresholds, tests or [settings.primary])
    statistic = np.array(curves.statistic)
    livetime_ratio = float(settings.zerolag_livetime / u.Quantity(settings.background_livetime))
    expected = np.array(curves.background_count) * livetime_ratio
    draw_background(axes, statistic, expected, years)
    if curves.zerolag:
        lowest = statistic.min(initial=np.inf)
        events = [event for event in curves.zerolag if event >= lowest]
        draw_zerolag(axes, events, years, **_ZEROLAG_LINE)
    _draw_thresholds(axes, corners, years)
    if not np.isfinite(axes.dataLim.extents).all():
        raise NothingToDraw("the background has no finite statistic")
    set_scales(axes, statistic)
    label(axes, x_label, RATE_LABEL, name)
    legend = background_legend()
    if curves.zerolag:
        legend.append(("Zero-lag", handle(**_ZEROLAG_LINE)))
    return legend + _threshold_legend(corners)


def _with_rising_statistic(results: Results) -> tuple[Results, str]:
    """Turn a falling statistic round. A positive one may span decades, so its log is taken."""
    assert results.curves is not None
    is_positive = min(results.curves.statistic, default=0) > 0

    def rising(values: Sequence[float | None] | None) -> Any:
        if values is None:
            return None
        numbers = np.array(values, float)
        if is_positive:
            with np.errstate(divide="ignore", invalid="ignore"):
                numbers = np.log10(numbers)
        return tuple((-numbers).tolist())

    curves = results.curves
    turned = replace(
        results,
        limits=[replace(limit, thresholds=rising(limit.thresholds)) for limit in results.limits],
        curves=Curves(rising(curves.statistic), curves.background_count, rising(curves.zerolag)),
    )
    if is_positive:
        return turned, Math("−log$_{10}$ of the statistic")
    return turned, "Minus the statistic"


def _corners(
    thresholds: Mapping[str, Sequence[float | None]], tests: Sequence[str | None]
) -> Corners:
    """Pair these tests' finite thresholds with the number of events that must reach each."""
    corners: Corners = {}
    for test, values in thresholds.items():
        if test not in tests:
            continue
        for count, threshold in enumerate(values, start=1):
            if threshold is not None and np.isfinite(threshold):
                corners.setdefault(test, []).append((threshold, count))
    return corners


def _threshold_style(index: int) -> dict[str, Any]:
    marker, size, series = _THRESHOLD_MARKERS[index % len(_THRESHOLD_MARKERS)]
    colour = line_style(series)["color"]
    return line_style(
        0,
        color=colour,
        linestyle="",
        marker=marker,
        markersize=size,
        markerfacecolor="none",
        zorder=5,
    )


def _threshold_legend(corners: Corners) -> list[Entry]:
    return [
        (f"{heading_of_test(test)} threshold", handle(**_threshold_style(index)))
        for index, test in enumerate(corners)
    ]


def _draw_thresholds(axes: Axes, corners: Corners, years: float) -> None:
    """Mark each test's thresholds, at their numbers of events divided by `years`."""
    for index, points in enumerate(corners.values()):
        thresholds, counts = np.transpose(points)
        axes.plot(thresholds, counts / years, **_threshold_style(index))
