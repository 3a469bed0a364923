"""The figures of a run that set the zero-lag's events against noise."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import astropy.units as u
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from estlimits.analysis.results import Curves, Results, is_on_common_scale
from estlimits.reporting.figures import cumulative
from estlimits.reporting.figures.style import (
    NothingToDraw,
    canvas,
    label,
    logarithmic,
    look,
    sample,
)
from estlimits.reporting.tables.caption import heading_of_test

# For each test, its thresholds, each with the number of events that must reach it.
Corners: TypeAlias = dict[str, list[tuple[float, int]]]
_ZEROLAG_LINE = look(1, linestyle="-", markevery=slice(0, 10), markersize=2.5, marker="o", zorder=4)
# The caret's base is on the event, so that it points on from there.
_LOWER_BOUND = look(
    1, linestyle="", marker=9, markersize=5, markerfacecolor=look(1)["color"], zorder=6
)
_MARGIN = 2.0
_FEWEST_EVENTS = 0.1


def cumulative_ifar(results: Results) -> Figure:
    """The number of events at or above each inverse false-alarm rate of the whole search.

    The bands are those of noise alone. A detection reaches any one of a test's thresholds.
    """
    curves = results.curves
    if curves is None:
        raise NothingToDraw("the zero-lag's events are in results.h5, which was not loaded")
    if curves.zerolag_ifars is None:
        raise NothingToDraw("these results have no false-alarm rates of a zero-lag's events")
    years = results.settings.zerolag_livetime.to_value(u.yr)
    events, bounds = curves.zerolag_ifars, curves.lower_bounds or ()
    corners = _corners(results.threshold_ifars)
    legend = cumulative.background_legend("expected")
    legend += [("zero-lag", sample(**_ZEROLAG_LINE))] if events else []
    legend += [("lower bound", sample(**_LOWER_BOUND))] if bounds else []
    figure, [axes] = canvas(results.simulated, legend + _threshold_legend(corners))

    shown = [years, *events, *(at for points in corners.values() for at, _ in points)]
    shortest, longest = min(shown) / _MARGIN, max(*shown, 10 * years) * _MARGIN
    cumulative.draw_noise_by_ifar(axes, shortest, longest, years)
    cumulative.draw_zerolag(axes, events, 1, **_ZEROLAG_LINE)
    # Events that tie are one step of the curve, and the mark goes on its top.
    axes.plot(bounds, [np.sum(np.array(events) >= at) for at in bounds], **_LOWER_BOUND)
    _draw_thresholds(axes, corners, 1)
    most = max(len(events), years / shortest, *(points[-1][1] for points in corners.values()))
    axes.set(xlim=(shortest, longest), ylim=(_FEWEST_EVENTS, _MARGIN * max(most, 5)))
    logarithmic(axes, "xy")
    notes = ["no events"] * (not events)
    notes += ["known signals taken out"] * bool(results.settings.known_signals)
    title = "; ".join(notes).capitalize()
    label(axes, "Inverse false-alarm rate (yr)", "Cumulative number of events", title)
    return figure


def cumulative_rate(results: Results) -> Figure:
    """The zero-lag's cumulative rate over the background's, with the thresholds of a detection."""
    if is_on_common_scale(results.parts):
        raise NothingToDraw("this search has no single background; draw cumulative_ifar instead")
    if results.curves is None:
        raise NothingToDraw("the background's curve is in results.h5, which was not loaded")
    if results.settings.louder == "lower":
        return _cumulative_rate_of_falling_statistic(results)
    curves, settings = results.curves, results.settings
    years = settings.zerolag_livetime.to_value(u.yr)
    corners = _corners({one.test: one.thresholds for one in results.limits if one.thresholds})
    legend = cumulative.background_legend()
    legend += [("zero-lag", sample(**_ZEROLAG_LINE))] if curves.zerolag else []
    figure, [axes] = canvas(results.simulated, legend + _threshold_legend(corners))

    statistic = np.array(curves.statistic)
    expected = np.array(curves.background_count) * float(
        settings.zerolag_livetime / u.Quantity(settings.background_livetime)
    )
    cumulative.draw_background(axes, statistic, expected, years)
    if curves.zerolag:
        lowest = statistic.min(initial=np.inf)
        cumulative.draw_zerolag(
            axes, [event for event in curves.zerolag if event >= lowest], years, **_ZEROLAG_LINE
        )
    _draw_thresholds(axes, corners, years)
    if not np.isfinite(axes.dataLim.extents).all():
        raise NothingToDraw("the background has no finite statistic")
    cumulative.finish(axes, statistic)
    return figure


def _cumulative_rate_of_falling_statistic(results: Results) -> Figure:
    """Such a statistic, as a false-alarm rate, spans decades: show minus its logarithm."""
    assert results.curves is not None
    is_positive = min(results.curves.statistic, default=0) > 0

    def rising(values: Sequence[float | None] | None) -> Any:
        if values is None:
            return None
        with np.errstate(divide="ignore", invalid="ignore"):
            numbers = np.array(values, float)
            return tuple((-np.log10(numbers) if is_positive else -numbers).tolist())

    curves = results.curves
    figure = cumulative_rate(
        replace(
            results,
            settings=replace(results.settings, louder="higher"),
            limits=[replace(one, thresholds=rising(one.thresholds)) for one in results.limits],
            curves=Curves(
                rising(curves.statistic), curves.background_count, rising(curves.zerolag)
            ),
        )
    )
    figure.axes[0].set_xlabel("−log₁₀ of the statistic" if is_positive else "Minus the statistic")
    return figure


def _corners(thresholds: Mapping[str, Sequence[float | None]]) -> Corners:
    corners = {
        test: [(at, j + 1) for j, at in enumerate(own) if at is not None and np.isfinite(at)]
        for test, own in thresholds.items()
    }
    return {test: points for test, points in corners.items() if points}


def _threshold_style(index: int) -> dict[str, Any]:
    return look(
        2 + index % 2,
        linestyle="",
        marker="Ds"[index % 2],
        markersize=7 - 3.5 * (index % 2),
        markerfacecolor="none" if index % 2 == 0 else look(3)["color"],
        zorder=5,
    )


def _threshold_legend(corners: Corners) -> list[tuple[str, Artist]]:
    return [
        (f"{heading_of_test(test)} threshold", sample(**_threshold_style(index)))
        for index, test in enumerate(corners)
    ]


def _draw_thresholds(axes: Axes, corners: Corners, years: float) -> None:
    for index, points in enumerate(corners.values()):
        at, counts = np.transpose(points)
        axes.plot(at, counts / years, **_threshold_style(index))
