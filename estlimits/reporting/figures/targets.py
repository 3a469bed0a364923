"""Draws a targeted search: its p-values, its exclusion distances, and one target's efficiency."""

import os
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from scipy import special

from estlimits._tools.arrays import Floats
from estlimits._tools.errors import InputError, nearest_hint, require_type
from estlimits.reporting.figures.curves import Curve, around_rise
from estlimits.reporting.figures.events import BANDS
from estlimits.reporting.figures.layout import Entry, GivenAxes, Panels, label, log_scale
from estlimits.reporting.figures.plot_data import (
    SIMULATED,
    NothingToDraw,
    Shape,
    joined_marks,
    typeset_names,
)
from estlimits.reporting.figures.style import GUIDE, Math, handle, journal_style, line_style
from estlimits.reporting.targeted.captions import featured_target
from estlimits.results import storage
from estlimits.results.targeted import NOT_INJECTED, TargetedResults, TargetSummary

Search: TypeAlias = TargetedResults | str | os.PathLike[str]
_POINTS = 300
# Up to so many targets are counted on a linear axis.
_FEW = 12
# A logarithmic axis ends at this count.
_LEAST_COUNT = 0.3
_MOST_MARKERS = 10
_MEAN: dict[str, Any] = {"color": "black", "linewidth": 1.0}
_EVENTS = line_style(1, linestyle="-", marker="o", markersize=2.5, zorder=4)
_EVENTS["markerfacecolor"] = _EVENTS["color"]
_EMPTY = line_style(2, linestyle=(0, (1, 1)), marker="s", markerfacecolor="white", zorder=4)
_OWN_DISTANCE: dict[str, Any] = {"color": "0.35", "linewidth": 0.7, "linestyle": (0, (6, 2))}


@journal_style()
def p_values(results: Search, *, ax: GivenAxes = None) -> Figure:
    """Draw the number of targets at or below each p-value, in the bands of noise alone.

    Noise leaves many windows empty, so its mean levels off. Empty windows stand apart, at p = 1.

    Parameters
    ----------
    results : TargetedResults or path
        A targeted search with an open box, or its output folder.
    ax : matplotlib.axes.Axes, optional
        Draw here, and not in a new figure.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import estlimits as el
    >>> targets = [el.Target(name, onsource=events, offsource=range(60), trials=99)
    ...            for name, events in [("A", [58.5]), ("B", [20.5]), ("C", [])]]
    >>> el.figures.p_values(el.targeted_search(targets)).savefig("p-values.pdf")
    """
    search = _loaded(results)
    if search.settings.closed_box:
        raise NothingToDraw("the box is closed, so there are no p-values")
    targets = search.targets
    observed = np.sort([target.p_value for target in targets if target.statistic is not None])
    left = observed.min(initial=0.1 / len(targets)) / 1.5
    levels = np.union1d(np.geomspace(left, 1, _POINTS), observed)

    panels = Panels(ax, _mark(search))
    [axes] = panels.axes
    entries = _draw_windows(axes, observed, len(targets))
    entries += _draw_noise(axes, levels, chances_of_noise(targets, levels))
    axes.set_xlim(left, 1.25)
    if len(targets) > _FEW:
        log_scale(axes, "xy")
        axes.set_ylim(_LEAST_COUNT, 1.4 * len(targets))
    else:
        log_scale(axes, "x")
        _count_linearly(axes, len(targets))
    label(axes, Math("$p$-value"), "Cumulative number of targets")
    return panels.with_legends(entries)


@journal_style()
def exclusion_distances(results: Search, *, ax: GivenAxes = None) -> Figure:
    """Draw the number of targets at or below each 90% exclusion distance, for each waveform.

    A target that has injections but no such distance counts from the left edge, as in the median.

    Parameters
    ----------
    results : TargetedResults or path
        A targeted search, or its output folder.
    ax : matplotlib.axes.Axes, optional
        Draw here, and not in a new figure.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import estlimits as el, numpy as np, astropy.units as u
    >>> mpc = np.geomspace(10, 1000, 500)
    >>> signals = el.Injections.from_distance(mpc * u.Mpc, 900 / mpc, distribution="log-uniform")
    >>> target = el.Target("A", onsource=[7], offsource=[6, 8], trials=9,
    ...                    injections={"BNS": signals})
    >>> el.figures.exclusion_distances(el.targeted_search([target])).savefig("distances.pdf")
    """
    search = _loaded(results)
    by_waveform: dict[str, list[float]] = {}
    for exclusion in search.exclusions:
        if exclusion.reason != NOT_INJECTED:
            by_waveform.setdefault(exclusion.waveform, []).append(exclusion.distance_90 or 0.0)
    known = [distance for distances in by_waveform.values() for distance in distances if distance]
    if not known:
        raise NothingToDraw("no target has a 90% exclusion distance")
    left = min(known) / 1.3
    right = max(known) * 1.3

    panels = Panels(ax, _mark(search))
    [axes] = panels.axes
    entries: list[Entry] = []
    for index, (waveform, name) in enumerate(_names(search).items()):
        rising = np.sort(by_waveform[waveform])
        if not rising.any():
            continue
        corners = np.concatenate([[left], rising[rising > 0], [right]])
        counts = rising.searchsorted(corners, "right")
        style = line_style(index, marker="", linewidth=1.1)
        axes.plot(corners, counts, drawstyle="steps-post", gid=waveform, **style)
        entries.append((name, handle(**style)))
    log_scale(axes, "x")
    axes.set_xlim(left, right)
    _count_linearly(axes, len(search.targets))
    label(axes, "90% exclusion distance (Mpc)", "Cumulative number of targets")
    return panels.with_legends(entries)


@journal_style()
def target_efficiency(
    results: Search, target: str | None = None, *, ax: GivenAxes = None
) -> Figure:
    """Draw the share of one target's injections that outdo its on-source event, against distance.

    Each band is one standard deviation to either side. A marker is at the 90% exclusion distance.

    Parameters
    ----------
    results : TargetedResults or path
        A targeted search, or its output folder.
    target : str, optional
        The target's name. By default it has the least p-value or, with a closed box, is nearest.
    ax : matplotlib.axes.Axes, optional
        Draw here, and not in a new figure.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import estlimits as el, numpy as np, astropy.units as u
    >>> mpc = np.geomspace(10, 1000, 500)
    >>> signals = el.Injections.from_distance(mpc * u.Mpc, 900 / mpc, distribution="log-uniform")
    >>> target = el.Target("A", onsource=[7], offsource=[6, 8], trials=9,
    ...                    injections={"BNS": signals})
    >>> el.figures.target_efficiency(el.targeted_search([target]), "A").savefig("A.pdf")
    """
    search = _loaded(results)
    chosen = featured_target(search) if target is None else _named(search, target)
    curves = _efficiencies(search, chosen.name)
    distances_90 = {
        exclusion.waveform: exclusion.distance_90
        for exclusion in search.exclusions
        if exclusion.target == chosen.name
    }

    panels = Panels(ax, _mark(search))
    [axes] = panels.axes
    entries: list[Entry] = []
    for index, (waveform, name) in enumerate(_names(search).items()):
        if waveform not in curves:
            continue
        curve = curves[waveform]
        assert curve.interval is not None
        style = line_style(index, markersize=4)
        axes.fill_between(curve.x, *curve.interval, color=style["color"], alpha=0.2, linewidth=0)
        axes.plot(curve.x, curve.y, gid=waveform, **line_style(index, marker=""))
        distance_90 = distances_90[waveform]
        if distance_90 is not None:
            axes.plot([distance_90], [0.9], **style)
        entries.append((name, handle(**style)))
    axes.axhline(0.9, **GUIDE)
    nearest = min(curve.x[0] for curve in curves.values())
    farthest = max(curve.x[-1] for curve in curves.values())
    left, right = around_rise(list(curves.values()), nearest, farthest)
    if chosen.distance is not None:
        axes.axvline(chosen.distance, **_OWN_DISTANCE)
        entries.append(("Target's distance", handle(**_OWN_DISTANCE)))
        left = min(left, chosen.distance / 1.3)
        right = max(right, chosen.distance * 1.3)
    log_scale(axes, "x")
    axes.set_xlim(left, right)
    axes.set_ylim(-0.04, 1.04)
    label(axes, "Distance (Mpc)", "Efficiency", chosen.name)
    return panels.with_legends(entries)


def chances_of_noise(targets: Sequence[TargetSummary], levels: Floats) -> Floats:
    """Give the chance that noise gives an event of at most each p-value, by target and level.

    It is the largest p-value within the level that the target's off-source allows.
    """
    # So that a level that is one of the target's own p-values is not rounded past it.
    levels = levels * (1 + 1e-9)
    chances = []
    for target in targets:
        within = np.minimum(levels, target.chance_of_event * (1 + 1e-9))
        if target.trials is not None:
            chances.append(np.floor(within * (target.trials + 1)) / (target.trials + 1))
        else:
            assert target.window is not None
            assert target.livetime is not None
            step = np.log1p(target.window / target.livetime)
            steps = np.floor(-np.log1p(-np.minimum(within, 1 - 1e-16)) / step)
            chances.append(-np.expm1(-steps * step))
    return np.array(chances)


def _law_of_count(chances: Floats) -> Floats:
    """Give the chance of each number of successes, by level and number. A row is one trial."""
    if len(chances) == 1:
        return np.column_stack([1 - chances[0], chances[0]])
    size = len(chances) + 1
    first, second = (np.fft.rfft(_law_of_count(half), size) for half in np.array_split(chances, 2))
    return np.fft.irfft(first * second, size)


def _draw_noise(axes: Axes, levels: Floats, chances: Floats) -> list[Entry]:
    """Draw the mean count of noise alone in its bands, and return their legend."""
    at_most = _law_of_count(chances).cumsum(axis=1)
    least = _LEAST_COUNT / 2 if len(chances) > _FEW else 0
    for sigmas, grey in BANDS:
        low = np.sum(at_most < special.ndtr(-sigmas), axis=1)
        high = np.sum(at_most < special.ndtr(sigmas), axis=1)
        low, high = np.maximum([low, high], least)
        gid = f"band {sigmas}"
        axes.fill_between(levels, low, high, step="post", color=grey, linewidth=0, gid=gid)
    mean = np.maximum(chances.sum(axis=0), least)
    axes.plot(levels, mean, gid="mean", **_MEAN)
    bands = tuple(Patch(color=grey, linewidth=0) for _, grey in reversed(BANDS))
    return [("Mean of noise", handle(**_MEAN)), (Math(r"1, 2, 3$\sigma$"), bands)]


def _draw_windows(axes: Axes, rising: Floats, total: int) -> list[Entry]:
    """Draw the count of on-source events and, on top of it at p = 1, the empty windows."""
    entries: list[Entry] = []
    events = len(rising)
    if events:
        corners = np.append(rising, 1)
        counts = np.append(np.arange(1, events + 1), events)
        marked = slice(0, min(events, _MOST_MARKERS))
        axes.plot(
            corners, counts, drawstyle="steps-post", markevery=marked, gid="events", **_EVENTS
        )
        entries.append((_tally(events, "on-source event"), handle(**_EVENTS)))
    if events < total:
        start = max(events, _LEAST_COUNT / 2) if total > _FEW else events
        axes.plot([1, 1], [start, total], markevery=[1], gid="empty", **_EMPTY)
        entries.append((_tally(total - events, "empty window"), handle(**_EMPTY)))
    return entries


def _tally(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count} {noun}s"


def _count_linearly(axes: Axes, total: int) -> None:
    """Set the vertical axis to count from none to all of the targets."""
    axes.set_ylim(-0.04 * total, 1.06 * total)
    axes.yaxis.set_major_locator(MaxNLocator(nbins=6, steps=[1, 2, 5, 10], integer=True))


def _efficiencies(search: TargetedResults, target: str) -> dict[str, Curve]:
    """Gather one target's curves by waveform. There must be one."""
    own = [exclusion for exclusion in search.exclusions if exclusion.target == target]
    if all(exclusion.reason == NOT_INJECTED for exclusion in own):
        raise NothingToDraw(f"the target {target!r} has no injections")
    if all(exclusion.curve is None for exclusion in own):
        raise NothingToDraw("the efficiencies are in results.h5, which was not loaded")
    curves = {}
    for exclusion in own:
        curve = exclusion.curve
        if curve is not None and len(curve.amplitude) > 1:
            curves[exclusion.waveform] = Curve(
                waveform=exclusion.waveform,
                source="",
                x=np.array(curve.amplitude),
                y=np.array(curve.efficiency),
                interval=(np.array(curve.low), np.array(curve.high)),
            )
    if not curves:
        raise NothingToDraw(f"the target {target!r} has too few injections for an efficiency")
    return curves


def _named(search: TargetedResults, name: str) -> TargetSummary:
    """Find the target of this name."""
    require_type("the name of a target", name, str)
    by_name = {target.name: target for target in search.targets}
    if name not in by_name:
        raise InputError(f"there is no target {name!r}; {nearest_hint(name, by_name)}")
    return by_name[name]


def _names(search: TargetedResults) -> dict[str, str]:
    """Choose what the legend calls each waveform."""
    return typeset_names([Shape.of(summary) for summary in search.waveforms])


def _mark(search: TargetedResults) -> str:
    return joined_marks(SIMULATED if search.simulated else "", search.doubts)


def _loaded(results: Search) -> TargetedResults:
    """Load a saved search, and refuse any other kind of result."""
    where = ""
    search: object = results
    if isinstance(results, str | os.PathLike):
        where = f"{os.fspath(results)}: "
        search = storage.load(results)
    if not isinstance(search, TargetedResults):
        raise InputError(f"{where}this figure is of one targeted search, a run with [targets]")
    return search
