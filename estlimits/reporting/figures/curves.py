"""Draws a curve for each waveform: limits against energy or amplitude, efficiencies and traces."""

import math
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from estlimits._tools.arrays import Floats
from estlimits._tools.units import QuantityLike, in_solar_masses
from estlimits.limits.result import Limit
from estlimits.reporting.at_distance import firm_curve, tests_with_curves
from estlimits.reporting.clauses import heading_of_test
from estlimits.reporting.figures.layout import BACKDROP, Entry, GivenAxes, Panels, label, log_scale
from estlimits.reporting.figures.overlays import Overlays, all_shapes, read_overlays, run_labels
from estlimits.reporting.figures.plot_data import (
    Labels,
    NothingToDraw,
    PlotData,
    Runs,
    Shape,
    comparable_waveforms,
    limits_of,
    rate_of,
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

_HRSS_LABEL = Math(r"$h_\mathrm{rss}$ (Hz$^{-1/2}$)")
_RATE_LABEL = Math("False-alarm rate (yr$^{-1}$)")
_VOLUME_LABEL = Math("Sensitive volume (Mpc$^3$)")
_ENERGIES = (1e-9, 10.0)
_MOST_IN_A_PANEL = 8
_MARKERS_ON_A_CURVE = 5
_EXCLUDED = "0.92"


@dataclass(frozen=True)
class Curve:
    """One waveform's curve from one run or publication. `interval` holds its error bars' ends."""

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


@journal_style()
def limits_against_energy(
    results: Runs,
    test: str | None = None,
    *,
    labels: Labels = None,
    energy: QuantityLike | None = None,
    overlay: Overlays = None,
    ax: GivenAxes = None,
) -> Figure:
    """One test's limits against the energy that a source radiates.

    Parameters
    ----------
    results : Results, path, Limit, or a list of these
        A run, its output folder, or limits from arrays. A list of Limits is one run.
    test : str, optional
        By default the EST, or else the first test.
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
    data = PlotData.of(results, labels, energy)
    data.require_test(test)
    tests = [limit.test for limit in data.each(lambda run: limits_of(run, test, True))[0]]
    test = test or _default_test(tests)
    by_run = data.each(lambda run: limits_of(run, test, True))
    energies = _energies_to_draw([limit for limits in by_run for limit in limits])
    published = read_overlays(overlay, data, test, need_frequency=True)
    curves = [
        Curve(str(limit.waveform), source, energies, _rates_at(limit, energies))
        for source, limits in zip(run_labels(data, published), by_run, strict=True)
        for limit in limits
    ]
    for one in published:
        first, last = one.at_energy(energies[0]), one.at_energy(energies[-1])
        source = first.label(data)
        if one.test not in ("", test):
            source += f", {heading_of_test(one.test)}"
        rates = np.geomspace(first.rate_density, last.rate_density, len(energies))
        curves.append(Curve(one.shape.name, source, energies, rates))
    x_label = Math(f"Radiated energy ${ENERGY}$ (${SOLAR_ENERGY}$)")
    plot = Plot(curves, x_label, RATE_DENSITY_LABEL, f"{data.heading}, {heading_of_test(test)}")
    return _figure([plot], all_shapes(data, published), data.mark(bool(published)), ax, x_margin=0)


@journal_style()
def exclusion(
    results: Runs,
    *,
    test: str | None = None,
    labels: Labels = None,
    energy: QuantityLike | None = None,
    ax: GivenAxes = None,
) -> Figure:
    """The limit in events a year against h_rss, in a panel for each test that has one.

    Parameters
    ----------
    results : Results, path, or a list of these
        A run, its output folder, or limits from arrays.
    test : str, optional
        Show only this test's limits.
    labels : list of str, optional
        A name for each run. By default it is the run's title, or its folder's name.
    energy : Quantity or str, optional
        Taken as in the other figures, but this one does not depend on it.
    ax : matplotlib.axes.Axes, or a list of them, optional
        Draw here, and not in a new figure. One Axes shows one test: by default the EST.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import estlimits as el
    >>> results = el.load("outputs/demo")  # saved by `estlimits demo`
    >>> el.figures.exclusion(results, test="est").savefig("exclusion.pdf")
    """
    data = PlotData.of(results, labels, energy)
    data.require_test(test)
    by_run = data.each(lambda run: _exclusion_curves(run, test))
    by_test: dict[str, list[Curve]] = {}
    for source, curves in zip(data.labels_with_confidence, by_run, strict=True):
        for name, waveform, hrss, rate in curves:
            by_test.setdefault(name, []).append(Curve(waveform, source, hrss, rate))
    tests = [_default_test(list(by_test))] if isinstance(ax, Axes) else list(by_test)
    y_label = Math("Rate (yr$^{-1}$)")
    plots = [
        Plot(by_test[name], _HRSS_LABEL, y_label, f"{data.heading}, {heading_of_test(name)}")
        for name in tests
    ]
    return _figure(plots, data.shapes, data.mark(), ax)


@journal_style()
def efficiency(
    results: Runs,
    *,
    labels: Labels = None,
    energy: QuantityLike | None = None,
    ax: GivenAxes = None,
) -> Figure:
    """The share of injections that would be a detection alone, against h_rss or distance.

    With several periods it is their mean, weighted by livetime.

    Parameters
    ----------
    results : Results, path, or a list of these
        A run, its output folder, or limits from arrays.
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
    data = PlotData.of(results, labels, energy)
    data.each(_require_efficiencies)
    unit = _distance_unit(data)
    distance_label = f"Distance ({unit})"
    by_axis: dict[str, list[Curve]] = {_HRSS_LABEL: [], distance_label: []}
    for source, run in zip(data.labels, data.runs, strict=True):
        for summary in run.waveforms:
            if summary.sensitivity is not None:
                curve = summary.sensitivity.curve
                x, y, low, high = np.array(
                    [curve.amplitude, curve.efficiency, curve.low, curve.high], float
                )
                axis: str = _HRSS_LABEL
                if summary.in_distance:
                    axis, x = distance_label, x * u.Mpc.to(unit)
                by_axis[axis].append(Curve(summary.name, source, x, y, (low, high)))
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
    labels: Labels = None,
    energy: QuantityLike | None = None,
    ax: GivenAxes = None,
) -> Figure:
    """Each waveform's sensitive volume against the false-alarm rate, to compare searches by.

    Parameters
    ----------
    results : Results, path, or a list of these
        A run, its output folder, or limits from arrays.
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
    data = PlotData.of(results, labels, energy)
    curves = []
    for source, run in zip(data.labels, data.runs, strict=True):
        for summary in comparable_waveforms(run):
            if (one := summary.sensitivity) is not None and one.volume_times is not None:
                volume = (one.volume_times / run.settings.zerolag_livetime).to_value(u.Mpc**3)
                rates = 1 / np.array(one.ifars)
                curves.append(
                    Curve(summary.name, source, rates, np.where(volume > 0, volume, np.nan))
                )
    if not curves:
        raise NothingToDraw("these results have no volumes against the false-alarm rate")
    title = with_energy("Single events", data)
    plot = Plot(curves, _RATE_LABEL, _VOLUME_LABEL, title, are_limits=False, has_free_corners=False)
    return _figure([plot], data.shapes, data.mark(), ax)


@journal_style()
def trace(
    results: Runs,
    *,
    labels: Labels = None,
    energy: QuantityLike | None = None,
    ax: GivenAxes = None,
) -> Figure:
    """Each Robbins-Monro estimate as trials accumulate, over the exact limit where there is one.

    Parameters
    ----------
    results : Results, path, Limit, or a list of these
        A run, its output folder, or limits from arrays. A list of Limits is one run.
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
    data = PlotData.of(results, labels, energy)
    traced = data.each(_traced_limits)
    panels = Panels(ax, data.mark(), len(data.runs))
    return panels.with_legends(*map(_draw_traces, panels.axes, traced, data.labels))


def _exclusion_curves(run: Results, test: str | None) -> list[tuple[str, str, Floats, Floats]]:
    """The test, waveform, amplitudes and rates of each curve that has a point."""
    curves = [
        (name, summary.name, *firm_curve(summary, name))
        for name in tests_with_curves(run)
        for summary in run.waveforms
        if test in (None, name)
    ]
    curves = [curve for curve in curves if np.isfinite(curve[-1]).any()]
    if not curves:
        raise NothingToDraw("these results have no limit against amplitude")
    return curves


def _require_efficiencies(run: Results) -> None:
    if all(summary.sensitivity is None for summary in run.waveforms):
        raise NothingToDraw("these results have no efficiencies")


def _distance_unit(data: PlotData) -> u.Unit:
    """The largest unit in which the middle of the campaigns' distances is at least 1."""
    megaparsecs = [
        distance
        for run in data.runs
        for summary in run.waveforms
        if summary.in_distance and summary.sensitivity is not None
        for distance in summary.sensitivity.curve.amplitude
    ]
    middle = np.median(megaparsecs or [1]) * u.Mpc
    return next((unit for unit in (u.Gpc, u.Mpc, u.kpc) if middle >= 1 * unit), u.pc)


def _energies_to_draw(limits: list[Limit]) -> Floats:
    """The usual range in M☉c², out to the limits' energies, as far as a cosmology's curves go."""
    energies = [*_ENERGIES, *(in_solar_masses(limit.energy) for limit in limits)]
    ends = [0.99 * limit.energy_curves.energies[-1] for limit in limits if limit.energy_curves]
    return np.geomspace(min(energies), min([max(energies), *ends]), 41)


def _default_test(tests: list[str]) -> str:
    return "est" if "est" in tests else tests[0]


def _rates_at(limit: Limit, energies: Floats) -> Floats:
    """Rescale a limit to each of these energies, which are in M☉c²."""
    own_energy = in_solar_masses(limit.energy)
    rates = rate_of(limit) * (own_energy / energies) ** 1.5
    if limit.energy_curves is not None:
        rates *= limit.energy_curves.factors("rate_density", own_energy, energies)[0]
    return rates


def _figure(
    plots: list[Plot], shapes: list[Shape], mark: str, ax: GivenAxes, x_margin: float = 0.04
) -> Figure:
    """Draw plots. One of many waveforms is spread over several panels, unless `ax` is given."""
    every = [curve for plot in plots for curve in plot.curves]
    sources = list(dict.fromkeys(curve.source for curve in every))
    drawn = {curve.waveform for curve in every}
    names = {name: text for name, text in typeset_names(shapes).items() if name in drawn}
    most = len(names) if ax is not None else max(1, _MOST_IN_A_PANEL // len(sources))
    groups = [group.tolist() for group in np.array_split(list(names), math.ceil(len(names) / most))]
    contents = [
        (plot, group, curves)
        for group in groups
        for plot in plots
        if (curves := [curve for curve in plot.curves if curve.waveform in group])
    ]
    panels = Panels(ax, mark, len(contents), height=150 if len(contents) == 1 else 120)
    legends: list[list[Entry]] = []
    for axes, (plot, group, curves) in zip(panels.axes, contents, strict=True):
        alike = [curve for one in plots if one.x_label == plot.x_label for curve in one.curves]
        _set_ranges(axes, plot, alike, x_margin)
        label(axes, plot.x_label, plot.y_label, plot.title)
        entries = _draw_curves(axes, curves, {name: names[name] for name in group}, sources)
        if plot.are_limits:
            entries += _shade_excluded(axes, curves)
        is_repeat = legends and [text for text, _ in entries] == [text for text, _ in legends[-1]]
        legends.append([] if is_repeat else entries)
    if len(legends) == 1 and not plots[0].has_free_corners:
        return panels.with_shared_legend(legends[0])
    return panels.with_legends(*legends)


def _draw_curves(
    axes: Axes, curves: list[Curve], names: dict[str, str], sources: list[str]
) -> list[Entry]:
    """Draw one panel's curves, styled in the order of `names`, and return their legend."""
    for curve in curves:
        waveform, source = list(names).index(curve.waveform), sources.index(curve.source)
        stagger = (waveform + source / len(sources) + 0.5) / (len(names) + 0.5)
        _draw_curve(axes, curve, _style(waveform, source, len(sources)), stagger)
    entries: list[Entry] = [
        (text, handle(**_style(index, 0, len(sources))))
        for index, (name, text) in enumerate(names.items())
        if any(curve.waveform == name for curve in curves)
    ]
    for index, name in enumerate(sources if any(sources) else ()):
        grey = {"color": "0.5", "markerfacecolor": "white" if index % 2 else "0.5"}
        entries.append((name, handle(**_style(0, index, len(sources)) | grey)))
    return entries


def _style(waveform: int, source: int, sources: int) -> dict[str, Any]:
    """A curve's style. Among several sources, the dashes and the markers' filling tell which."""
    if sources == 1:
        return line_style(waveform)
    filling = "white" if source % 2 else line_style(waveform)["color"]
    return line_style(waveform, linestyle=line_style(source)["linestyle"], markerfacecolor=filling)


def _set_ranges(axes: Axes, plot: Plot, curves: list[Curve], x_margin: float) -> None:
    """Set the scales and ranges that hold `curves`, so that panels of one kind are alike."""

    def span(values: Floats, margin: float) -> tuple[float, float]:
        low, high = values.min(), values.max()
        spare = (high / low) ** margin if high > 1.5 * low else 2
        return low / spare, high * spare

    x, y = (np.concatenate([getattr(curve, name) for curve in curves]) for name in "xy")
    is_drawn = np.isfinite(x) & np.isfinite(y) & (x > 0)
    if not is_drawn.any():
        raise NothingToDraw("these results have no point to draw")
    log_scale(axes, "xy" if plot.is_logarithmic else "x")
    left, right = span(x[is_drawn], x_margin)
    # What is excluded is shaded up to the frame.
    ends_at_frame = plot.are_limits and np.ptp(x[is_drawn]) > 0
    axes.set_xlim(left, x[is_drawn].max() if ends_at_frame else right)
    axes.set_ylim(span(y[is_drawn], 0.06) if plot.is_logarithmic else (-0.04, 1.04))


def _draw_curve(axes: Axes, curve: Curve, style: dict[str, Any], stagger: float) -> None:
    """Draw a curve with a few markers. `stagger`, from 0 to 1, keeps them off other curves'."""
    drawn = np.flatnonzero(np.isfinite(curve.y) & (curve.x > 0))
    if not len(drawn):
        return
    at = (axes.transScale + axes.transLimits).transform(np.transpose([curve.x, curve.y])[drawn])
    along = np.concatenate([[0], np.hypot(*np.diff(at, axis=0).T).cumsum()])
    wanted = (np.arange(_MARKERS_ON_A_CURVE) + stagger) / _MARKERS_ON_A_CURVE * along[-1]
    marked = np.unique(drawn[abs(along - wanted[:, None]).argmin(axis=1)])
    if curve.interval is not None:
        axes.vlines(curve.x, *curve.interval, color=style["color"], linewidth=0.5)
    axes.plot(curve.x, curve.y, markevery=marked.tolist(), **style)


def _shade_excluded(axes: Axes, curves: list[Curve]) -> list[Entry]:
    """Shade what lies over all the curves, and return its legend if there is any."""
    x = np.unique(np.concatenate([curve.x for curve in curves]))
    heights = [np.interp(np.log(x), np.log(c.x), np.log(c.y), np.nan, -np.inf) for c in curves]
    loosest = np.exp(np.max(heights, axis=0))
    if np.isfinite(loosest).sum() < 2:
        return []
    top = axes.get_ylim()[1]
    axes.fill_between(x, loosest, top, color=_EXCLUDED, linewidth=0, zorder=0, gid=BACKDROP)
    shade = Patch(facecolor=_EXCLUDED, edgecolor="0.5", linewidth=0.4)
    return [("Excluded for all" if len(curves) > 1 else "Excluded", shade)]


def _traced_limits(results: Results) -> list[Limit]:
    limits = [limit for limit in results.limits if limit.trace is not None]
    if not limits:
        raise NothingToDraw("there is no trace: the solver was exact, or results.h5 was not loaded")
    return limits


def _draw_traces(axes: Axes, limits: list[Limit], name: str) -> list[Entry]:
    """Draw how one run's Robbins-Monro estimates settled, and return the legend."""
    has_exact = {limit.test: limit.exact is not None for limit in limits}
    styles = {test: line_style(j, marker="", linewidth=0.6) for j, test in enumerate(has_exact)}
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
    title = name or "Robbins–Monro, each waveform"
    label(axes, "Trials", f"Estimate / {reference_name}", title)
    entries: list[Entry] = [
        (heading_of_test(t) + ("" if exact else ", over its last value"), handle(**styles[t]))
        for t, exact in has_exact.items()
    ]
    return [*entries, (reference_name.capitalize(), handle(**GUIDE))]
