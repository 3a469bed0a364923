"""Draws a curve for each waveform: limits against energy or amplitude, efficiencies and traces."""

import math
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from estlimits._tools.arrays import Floats
from estlimits._tools.errors import InputError
from estlimits._tools.units import RATE_DENSITY, QuantityLike, in_solar_masses
from estlimits.limits.result import Limit
from estlimits.reporting.answer import chosen_test
from estlimits.reporting.at_distance import firm_curve, tests_with_curves
from estlimits.reporting.clauses import heading_of_test
from estlimits.reporting.figures.layout import BACKDROP, Entry, GivenAxes, Panels, label, log_scale
from estlimits.reporting.figures.overlays import Overlays, all_shapes, read_overlays, run_labels
from estlimits.reporting.figures.plot_data import (
    Labels,
    Names,
    NothingToDraw,
    PlotData,
    Runs,
    Shape,
    comparable_waveforms,
    limits_of,
    typeset_names,
    with_energy,
)
from estlimits.reporting.figures.style import (
    ENERGY,
    GUIDE,
    RATE_DENSITY_LABEL,
    SOLAR_ENERGY,
    Math,
    handle,
    journal_style,
    line_style,
)
from estlimits.results.records import Results, period_names
from estlimits.significance.registry import by_priority

_HRSS_LABEL = Math(r"$h_\mathrm{rss}$ (Hz$^{-1/2}$)")
_RATE_LABEL = Math("False-alarm rate (yr$^{-1}$)")
_VOLUME_LABEL = Math("Sensitive volume (Mpc$^3$)")
_ENERGIES = (1e-9, 10.0)
_MOST_IN_A_PANEL = 8
_MARKERS_ON_A_CURVE = 5
_EXCLUDED = "0.92"
# An efficiency is flat while it changes by less than this.
_FLAT = 0.01
# The factor in amplitude that is shown to each side of the rise.
_BESIDE_RISE = 1.6


@dataclass(frozen=True)
class Curve:
    """One waveform's curve from one run or publication. `interval` holds its band's edges."""

    waveform: str
    source: str
    x: Floats
    y: Floats
    interval: tuple[Floats, Floats] | None = None


@dataclass(frozen=True)
class Plot:
    """Curves that belong on one pair of axes. They are upper limits, volumes or efficiencies."""

    curves: list[Curve]
    x_label: str
    y_label: str
    title: str
    are_limits: bool = True
    is_logarithmic: bool = True
    has_free_corners: bool = True


class _Panel(NamedTuple):
    """One plot's curves for some of its waveforms. `names` says what each waveform is called."""

    plot: Plot
    names: dict[str, str]
    curves: list[Curve]


@journal_style()
def limits_against_energy(
    results: Runs,
    test: str | None = None,
    *,
    waveforms: Names = None,
    labels: Labels = None,
    energy: QuantityLike | None = None,
    overlay: Overlays = None,
    ax: GivenAxes = None,
) -> Figure:
    """Draw one test's limits against the energy that a source radiates.

    Parameters
    ----------
    results : Results, path, Limit, or a list of these
        A run, its output folder, or limits from arrays. A list of Limits is one run.
    test : str, optional
        By default it is the primary test.
    waveforms : str or list of str, optional
        Show only these waveforms, by their names or by patterns such as ``"SG*"``.
    labels : list of str, optional
        A name for each run. By default it is the run's title, or its folder's name.
    energy : Quantity or str, optional
        A radiated energy that the horizontal axis must reach.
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
    >>> el.figures.limits_against_energy(results, "let").savefig("energy.pdf")
    """
    data = PlotData.of(results, labels, energy, waveforms)
    named = data.named_tests(test)
    if len(named) > 1:
        raise InputError(f"the figure against energy shows one test, but {len(named)} were given")
    first_run = data.runs[0]
    with_upper_end = [limit.test for limit in first_run.limits if limit.status == "ok"]
    tests = named or _default_test(first_run, with_upper_end)
    if not tests:
        raise NothingToDraw("there is no limit")
    [test] = tests
    by_run = data.each(lambda run: limits_of(run, [test], need_frequency=True, need_upper_end=True))
    energies = _energies_to_draw(list(chain.from_iterable(by_run)))
    published = read_overlays(overlay, data, [test], need_frequency=True)

    curves = []
    for source, limits in zip(run_labels(data, published), by_run, strict=True):
        for limit in limits:
            curves.append(Curve(str(limit.waveform), source, energies, _rates_at(limit, energies)))
    for published_limit in published:
        first = published_limit.at_energy(energies[0])
        last = published_limit.at_energy(energies[-1])
        source = first.label(data)
        if published_limit.test not in ("", test):
            source += f", {heading_of_test(published_limit.test)}"
        rates = np.geomspace(first.rate_density, last.rate_density, len(energies))
        curves.append(Curve(published_limit.shape.name, source, energies, rates))

    x_label = Math(f"Radiated energy ${ENERGY}$ (${SOLAR_ENERGY}$)")
    plot = Plot(
        curves, x_label, RATE_DENSITY_LABEL, _title(data, test, has_published=bool(published))
    )
    mark = data.mark(has_published=bool(published))
    return _figure([plot], all_shapes(data, published), mark, ax, x_margin=0)


@journal_style()
def exclusion(
    results: Runs,
    *,
    test: Names = None,
    waveforms: Names = None,
    labels: Labels = None,
    energy: QuantityLike | None = None,
    ax: GivenAxes = None,
) -> Figure:
    """Draw the limit in events a year against h_rss, in a panel for each test.

    Parameters
    ----------
    results : Results, path, or a list of these
        A run, its output folder, or limits from arrays.
    test : str or list of str, optional
        The tests to show. By default it is the primary test.
    waveforms : str or list of str, optional
        Show only these waveforms, by their names or by patterns such as ``"SG*"``.
    labels : list of str, optional
        A name for each run. By default it is the run's title, or its folder's name.
    energy : Quantity or str, optional
        Taken as in the other figures, but this one does not depend on it.
    ax : matplotlib.axes.Axes, or a list of them, optional
        Draw here, and not in a new figure. Each test needs one; several show all by default.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import estlimits as el
    >>> results = el.load("outputs/demo")  # saved by `estlimits demo`
    >>> el.figures.exclusion(results, test="est").savefig("exclusion.pdf")
    """
    data = PlotData.of(results, labels, energy, waveforms)
    tests = data.named_tests(test)
    if not tests and isinstance(ax, list | tuple | np.ndarray) and np.size(ax) > 1:
        tests = [name for run in data.runs for name in run.settings.tests]
    if not tests:
        tests = _default_test(data.runs[0], tests_with_curves(data.runs[0]))
    by_run = data.each(lambda run: _exclusion_curves(run, tests))
    by_test: dict[str, list[Curve]] = {}
    for source, curves in zip(data.labels_with_confidence, by_run, strict=True):
        for name, waveform, hrss, rate in curves:
            by_test.setdefault(name, []).append(Curve(waveform, source, hrss, rate))
    y_label = Math("Rate (yr$^{-1}$)")
    plots = [
        Plot(curves, _HRSS_LABEL, y_label, _title(data, name)) for name, curves in by_test.items()
    ]
    return _figure(plots, data.shapes, data.mark(), ax)


@journal_style()
def efficiency(
    results: Runs,
    *,
    waveforms: Names = None,
    labels: Labels = None,
    energy: QuantityLike | None = None,
    ax: GivenAxes = None,
) -> Figure:
    """Draw the share of injections that would be a detection alone, against h_rss or distance.

    Its band is one standard deviation to either side. With several periods it is their mean,
    weighted by livetime.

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
    ax : matplotlib.axes.Axes, or a list of them, optional
        Draw here, and not in a new figure. Campaigns in h_rss and in distance need one each.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import estlimits as el
    >>> results = el.load("outputs/demo")  # saved by `estlimits demo`
    >>> from matplotlib.figure import Figure
    >>> left, right = Figure(figsize=(7, 2.6), layout="constrained").subplots(1, 2)
    >>> el.figures.efficiency(results, ax=left) is el.figures.exclusion(results, ax=right)
    True
    """
    data = PlotData.of(results, labels, energy, waveforms)
    data.each(_require_efficiencies)
    unit = _distance_unit(data)
    distance_label = f"Distance ({unit})"
    by_axis: dict[str, list[Curve]] = {_HRSS_LABEL: [], distance_label: []}
    for source, run in zip(data.labels, data.runs, strict=True):
        for summary in run.waveforms:
            if summary.sensitivity is None:
                continue
            curve = summary.sensitivity.curve
            amplitude, found, low, high = np.array(
                [curve.amplitude, curve.efficiency, curve.low, curve.high], float
            )
            axis: str = _HRSS_LABEL
            if summary.in_distance:
                axis = distance_label
                amplitude = amplitude * u.Mpc.to(unit)
            by_axis[axis].append(Curve(summary.name, source, amplitude, found, (low, high)))
    has_periods = any(len(period_names(run.parts)) > 1 for run in data.runs)
    title = "Mean of the periods, by livetime" if has_periods else ""
    plots = [
        Plot(curves, axis, "Efficiency", title, are_limits=False, is_logarithmic=False)
        for axis, curves in by_axis.items()
        if curves
    ]
    return _figure(plots, data.shapes, data.mark(), ax)


@journal_style()
def sensitive_volume(
    results: Runs,
    *,
    waveforms: Names = None,
    labels: Labels = None,
    energy: QuantityLike | None = None,
    ax: GivenAxes = None,
) -> Figure:
    """Draw each waveform's sensitive volume against the false-alarm rate, to compare searches.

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
    ax : matplotlib.axes.Axes, or a list of them, optional
        Draw here, and not in a new figure. Campaigns in h_rss and in distance need one each.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import estlimits as el
    >>> results = el.load("outputs/demo")  # saved by `estlimits demo`
    >>> from matplotlib.figure import Figure
    >>> left, right = Figure(figsize=(7, 2.6), layout="constrained").subplots(1, 2)
    >>> el.figures.sensitive_volume(results, ax=left) is el.figures.exclusion(results, ax=right)
    True
    """
    data = PlotData.of(results, labels, energy, waveforms)
    curves = []
    for source, run in zip(data.labels, data.runs, strict=True):
        for summary in comparable_waveforms(run):
            sensitivity = summary.sensitivity
            if sensitivity is None or sensitivity.volume_times is None:
                continue
            volume = (sensitivity.volume_times / run.settings.zerolag_livetime).to_value(u.Mpc**3)
            volume = np.where(volume > 0, volume, np.nan)
            false_alarm_rates = 1 / np.array(sensitivity.ifars)
            curves.append(Curve(summary.name, source, false_alarm_rates, volume))
    if not curves:
        raise NothingToDraw("these results have no volumes against the false-alarm rate")
    title = with_energy("Single events", data)
    plot = Plot(curves, _RATE_LABEL, _VOLUME_LABEL, title, are_limits=False, has_free_corners=False)
    return _figure([plot], data.shapes, data.mark(), ax)


@journal_style()
def trace(
    results: Runs,
    *,
    waveforms: Names = None,
    labels: Labels = None,
    energy: QuantityLike | None = None,
    ax: GivenAxes = None,
) -> Figure:
    """Draw each Robbins-Monro estimate as trials accumulate, over the exact limit if it is known.

    Parameters
    ----------
    results : Results, path, Limit, or a list of these
        A run, its output folder, or limits from arrays. A list of Limits is one run.
    waveforms : str or list of str, optional
        Show only these waveforms, by their names or by patterns such as ``"SG*"``.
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
    >>> el.figures.trace(results).savefig("trace.pdf")
    """
    data = PlotData.of(results, labels, energy, waveforms)
    traced = data.each(_traced_limits)
    panels = Panels(ax, data.mark(), len(data.runs))
    legends = []
    for axes, limits, name in zip(panels.axes, traced, data.labels, strict=True):
        legends.append(_draw_traces(axes, limits, name))
    return panels.with_legends(*legends)


def _title(data: PlotData, test: str, *, has_published: bool = False) -> str:
    """Say what one test's curves are."""
    return f"{data.heading([test], has_published=has_published)}, {heading_of_test(test)}"


def _default_test(run: Results, drawable: list[str]) -> list[str]:
    """List the test to quote if it is among those that can be drawn, or else the best of them."""
    chosen = chosen_test(run)
    if chosen in drawable:
        return [chosen]
    return by_priority(drawable)[:1]


def _exclusion_curves(run: Results, tests: list[str]) -> list[tuple[str, str, Floats, Floats]]:
    """List the test, waveform, amplitudes and rates of each curve that has a point."""
    curves = []
    for name in tests_with_curves(run):
        if name not in tests:
            continue
        for summary in run.waveforms:
            hrss, rate = firm_curve(summary, name)
            if np.isfinite(rate).any():
                curves.append((name, summary.name, hrss, rate))
    if not curves:
        raise NothingToDraw("these results have no limit against amplitude")
    return curves


def _require_efficiencies(run: Results) -> None:
    if all(summary.sensitivity is None for summary in run.waveforms):
        raise NothingToDraw("these results have no efficiencies")


def _distance_unit(data: PlotData) -> u.Unit:
    """Choose the largest unit in which the median of the campaigns' distances is at least 1."""
    megaparsecs: list[float] = []
    for run in data.runs:
        for summary in run.waveforms:
            if summary.in_distance and summary.sensitivity is not None:
                megaparsecs += summary.sensitivity.curve.amplitude
    if not megaparsecs:
        return u.Mpc
    median = np.median(megaparsecs) * u.Mpc
    for unit in (u.Gpc, u.Mpc, u.kpc):
        if median >= 1 * unit:
            return unit
    return u.pc


def _energies_to_draw(limits: list[Limit]) -> Floats:
    """Choose energies in M☉c²: the usual range, widened to hold those of the limits.

    With a cosmology, they go no further than its curves do.
    """
    energies = [*_ENERGIES, *(in_solar_masses(limit.energy) for limit in limits)]
    highest = max(energies)
    for limit in limits:
        if limit.energy_curves is not None:
            highest = min(highest, 0.99 * limit.energy_curves.energies[-1])
    return np.geomspace(min(energies), highest, 41)


def _rates_at(limit: Limit, energies: Floats) -> Floats:
    """Rescale a limit to each of these energies, which are in M☉c²."""
    own_energy = in_solar_masses(limit.energy)
    rates = u.Quantity(limit.rate_density).to_value(RATE_DENSITY) * (own_energy / energies) ** 1.5
    if limit.energy_curves is not None:
        rates *= limit.energy_curves.factors("rate_density", own_energy, energies)[0]
    return rates


def _figure(
    plots: list[Plot], shapes: list[Shape], mark: str, ax: GivenAxes, x_margin: float = 0.04
) -> Figure:
    """Draw plots. One that has many waveforms is spread over panels, unless `ax` is given."""
    all_curves = list(chain.from_iterable(plot.curves for plot in plots))
    sources = list(dict.fromkeys(curve.source for curve in all_curves))
    drawn = {curve.waveform for curve in all_curves}
    names = {name: text for name, text in typeset_names(shapes).items() if name in drawn}
    most_waveforms = len(names)
    if ax is None:
        most_waveforms = max(1, _MOST_IN_A_PANEL // len(sources))
    contents = _share_out(plots, names, most_waveforms)

    panels = Panels(ax, mark, len(contents), height=150 if len(contents) == 1 else 120)
    legends: list[list[Entry]] = []
    for axes, panel in zip(panels.axes, contents, strict=True):
        plot = panel.plot
        alike = [other.curves for other in plots if other.x_label == plot.x_label]
        _set_ranges(axes, plot, list(chain.from_iterable(alike)), x_margin)
        label(axes, plot.x_label, plot.y_label, plot.title)
        entries = _draw_curves(axes, panel.curves, panel.names, sources)
        if plot.are_limits:
            entries += _shade_excluded(axes, panel.curves)
        if legends and _texts(entries) == _texts(legends[-1]):
            entries = []
        legends.append(entries)
    if len(legends) == 1 and not plots[0].has_free_corners:
        return panels.with_shared_legend(legends[0])
    return panels.with_legends(*legends)


def _share_out(plots: list[Plot], names: dict[str, str], most_waveforms: int) -> list[_Panel]:
    """Split the waveforms into even groups, and make a panel for each group in each plot."""
    panels = []
    for group in np.array_split(list(names), math.ceil(len(names) / most_waveforms)):
        names_in_group = {name: names[name] for name in group.tolist()}
        for plot in plots:
            curves = [curve for curve in plot.curves if curve.waveform in names_in_group]
            if curves:
                panels.append(_Panel(plot, names_in_group, curves))
    return panels


def _texts(legend: list[Entry]) -> list[str]:
    return [text for text, _ in legend]


def _draw_curves(
    axes: Axes, curves: list[Curve], names: dict[str, str], sources: list[str]
) -> list[Entry]:
    """Draw one panel's curves, styled in the order of `names`, and return their legend."""
    for curve in curves:
        waveform = list(names).index(curve.waveform)
        source = sources.index(curve.source)
        stagger = (waveform + source / len(sources) + 0.5) / (len(names) + 0.5)
        _draw_curve(axes, curve, _style(waveform, source, len(sources)), stagger)

    drawn = {curve.waveform for curve in curves}
    entries: list[Entry] = []
    for waveform, (name, text) in enumerate(names.items()):
        if name in drawn:
            entries.append((text, handle(**_style(waveform, 0, len(sources)))))
    if any(sources):
        for source, name in enumerate(sources):
            style = _style(0, source, len(sources))
            style["color"] = "0.5"
            style["markerfacecolor"] = "white" if source % 2 else "0.5"
            entries.append((name, handle(**style)))
    return entries


def _style(waveform: int, source: int, sources: int) -> dict[str, Any]:
    """Style a curve. Among several sources, the dashes and the markers' filling tell which."""
    if sources == 1:
        return line_style(waveform)
    filling = "white" if source % 2 else line_style(waveform)["color"]
    return line_style(waveform, linestyle=line_style(source)["linestyle"], markerfacecolor=filling)


def _set_ranges(axes: Axes, plot: Plot, curves: list[Curve], x_margin: float) -> None:
    """Set the scales and ranges that hold `curves`, so that panels of one kind are alike."""

    def span(values: Floats, margin: float) -> tuple[float, float]:
        low = values.min()
        high = values.max()
        if high <= 1.5 * low:
            return low / 2, high * 2
        spare = (high / low) ** margin
        return low / spare, high * spare

    x = np.concatenate([curve.x for curve in curves])
    y = np.concatenate([curve.y for curve in curves])
    is_drawn = np.isfinite(x) & np.isfinite(y) & (x > 0)
    if not is_drawn.any():
        raise NothingToDraw("these results have no point to draw")
    log_scale(axes, "xy" if plot.is_logarithmic else "x")
    left, right = span(x[is_drawn], x_margin)
    if not plot.is_logarithmic:
        left, right = around_rise(curves, left, right)
    # What is excluded is shaded up to the frame.
    if plot.are_limits and np.ptp(x[is_drawn]) > 0:
        right = x[is_drawn].max()
    axes.set_xlim(left, right)
    if plot.is_logarithmic:
        axes.set_ylim(span(y[is_drawn], 0.06))
    else:
        axes.set_ylim(-0.04, 1.04)


def around_rise(curves: list[Curve], left: float, right: float) -> tuple[float, float]:
    """Narrow the range of efficiencies, to leave out the ends at which none of them changes."""
    changing: list[float] = []
    for curve in curves:
        has_begun = abs(curve.y - curve.y[:1]) > _FLAT
        has_not_ended = abs(curve.y - curve.y[-1:]) > _FLAT
        if not has_begun.any():
            return left, right
        changing += [*curve.x[has_begun][:1], *curve.x[has_not_ended][-1:]]
    return max(left, min(changing) / _BESIDE_RISE), min(right, max(changing) * _BESIDE_RISE)


def _draw_curve(axes: Axes, curve: Curve, style: dict[str, Any], stagger: float) -> None:
    """Draw a curve with a few markers. `stagger`, from 0 to 1, keeps them off other curves'."""
    left, right = axes.get_xlim()
    drawn = np.flatnonzero(np.isfinite(curve.y) & (curve.x >= left) & (curve.x <= right))
    if not len(drawn):
        return
    to_panel = axes.transScale + axes.transLimits
    points = to_panel.transform(np.transpose([curve.x, curve.y])[drawn])
    steps = np.diff(points, axis=0)
    length_to = np.append(0, np.hypot(steps[:, 0], steps[:, 1]).cumsum())
    wanted = (np.arange(_MARKERS_ON_A_CURVE) + stagger) / _MARKERS_ON_A_CURVE * length_to[-1]
    nearest = abs(length_to - wanted[:, None]).argmin(axis=1)
    marked = np.unique(drawn[nearest])
    if curve.interval is not None:
        axes.fill_between(curve.x, *curve.interval, color=style["color"], alpha=0.2, linewidth=0)
    axes.plot(curve.x, curve.y, markevery=marked.tolist(), **style)


def _shade_excluded(axes: Axes, curves: list[Curve]) -> list[Entry]:
    """Shade what lies over all the curves, and return its legend if there is any."""
    x = np.unique(np.concatenate([curve.x for curve in curves]))
    log_limits = [
        np.interp(np.log(x), np.log(curve.x), np.log(curve.y), left=np.nan, right=-np.inf)
        for curve in curves
    ]
    loosest = np.exp(np.max(log_limits, axis=0))
    if np.isfinite(loosest).sum() < 2:
        return []
    top = axes.get_ylim()[1]
    axes.fill_between(x, loosest, top, color=_EXCLUDED, linewidth=0, zorder=0, gid=BACKDROP)
    shade = Patch(facecolor=_EXCLUDED, edgecolor="0.5", linewidth=0.4)
    return [("Excluded for all" if len(curves) > 1 else "Excluded", shade)]


def _traced_limits(results: Results) -> list[Limit]:
    """List a run's limits that have a Robbins-Monro trace, of which there must be one."""
    limits = [limit for limit in results.limits if limit.trace is not None]
    if not limits:
        raise NothingToDraw("there is no trace: the solver was exact, or results.h5 was not loaded")
    return limits


def _draw_traces(axes: Axes, limits: list[Limit], name: str) -> list[Entry]:
    """Draw how one run's Robbins-Monro estimates settled, and return the legend."""
    has_exact = {limit.test: limit.exact is not None for limit in limits}
    styles = {
        test: line_style(index, marker="", linewidth=0.6) for index, test in enumerate(has_exact)
    }
    axes.axhline(1, **GUIDE)
    farthest = 0.15
    for limit in limits:
        assert limit.trace is not None
        reference = limit.trace.estimate[-1] if limit.exact is None else limit.exact
        ratio = (limit.trace.estimate / reference).to_value(u.one)
        axes.plot(limit.trace.trials, ratio, **styles[limit.test])
        farthest = max(farthest, 1.3 * abs(ratio[-1] - 1))
    axes.set_ylim(max(0, 1 - farthest), 1 + farthest)
    log_scale(axes, "x")
    reference_name = "exact limit" if any(has_exact.values()) else "last value"
    title = name if name else "Robbins–Monro, each waveform"
    label(axes, "Trials", f"Estimate / {reference_name}", title)
    entries: list[Entry] = []
    for test, style in styles.items():
        text = heading_of_test(test)
        if not has_exact[test]:
            text += ", over its last value"
        entries.append((text, handle(**style)))
    entries.append((reference_name.capitalize(), handle(**GUIDE)))
    return entries
