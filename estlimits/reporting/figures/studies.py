"""Draws the figure of each study."""

import math
import os
from collections.abc import Callable, Iterable
from operator import itemgetter
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from estlimits._tools.arrays import Floats
from estlimits._tools.errors import require_choice, require_type
from estlimits.reporting.clauses import heading_of_test
from estlimits.reporting.figures import events
from estlimits.reporting.figures.layout import Entry, GivenAxes, Panels, label, log_scale
from estlimits.reporting.figures.plot_data import SIMULATED, Shape, joined_marks, typeset_names
from estlimits.reporting.figures.style import GUIDE, Math, handle, journal_style, line_style
from estlimits.results.storage import load_study
from estlimits.studies import Study
from estlimits.studies.choose_test import BOUND
from estlimits.studies.coverage import KIND_LABELS

Rows = list[dict[str, Any]]

_MOST_OVER_BOUND = 1.6
_PRIOR_NAMES = {"ml": "Maximum-likelihood"}


@journal_style()
def study_figure(study: Study | str | os.PathLike[str], *, ax: GivenAxes = None) -> Figure:
    """Draw the figure of any study.

    Parameters
    ----------
    study : Study or path
        A study, or the JSON file that it was saved in.
    ax : matplotlib.axes.Axes, or a list of them, optional
        Draw here, and not in a new figure. Each of the study's panels needs its own.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import numpy as np
    >>> import estlimits as el
    >>> background = el.Background(np.random.default_rng(1).exponential(size=10_000), "100 yr")
    >>> study = el.studies.trials_factor(background, livetime="1 yr", ks=[3, 5])
    >>> el.figures.study(study).savefig("trials-factor.pdf")
    """
    require_type("a Study, or the JSON file that it was saved in", study, Study | str | os.PathLike)
    if not isinstance(study, Study):
        study = load_study(study)
    require_choice("study", study.name, _FIGURES)
    draw = _FIGURES[study.name]
    return draw(study, ax)


def _mark(study: Study) -> str:
    """Word the mark that says that a study is simulated, or that its box is closed."""
    return joined_marks(SIMULATED if study.simulated else "", study.doubts)


def _hollow(index: int, *, is_joined: bool = False) -> dict[str, Any]:
    """Style a series with open markers, which show through one another where series coincide."""
    size = 4.6 if index % 2 else 2.6
    style = line_style(index, markerfacecolor="none", markersize=size, markeredgewidth=0.6)
    if not is_joined:
        style["linestyle"] = ""
    return style


def _waveform_legend(names: Iterable[str]) -> list[Entry]:
    typeset = typeset_names([Shape.named(name) for name in names])
    return [
        (text, handle(**_hollow(index, is_joined=True)))
        for index, text in enumerate(typeset.values())
    ]


def _test_legend(tests: Iterable[str]) -> list[Entry]:
    return [
        (heading_of_test(test), handle(**line_style(index))) for index, test in enumerate(tests)
    ]


def _calibration(study: Study, ax: GivenAxes) -> Figure:
    """Draw how often noise reaches each reported FAP."""
    series = _grouped(study.rows, "test")
    # One panel for each test that was tried under several priors, and one for all the others.
    panel_of = {}
    entry_of = {}
    for name in series:
        # A saved study names such a series as "est (jeffreys)".
        test, _, prior = name.partition(" (")
        prior = prior.rstrip(")")
        if prior:
            panel_of[name] = test
            entry_of[name] = f"{_PRIOR_NAMES.get(prior, prior.capitalize())} prior"
        else:
            panel_of[name] = ""
            entry_of[name] = heading_of_test(name)
    panel_tests = list(dict.fromkeys(panel_of.values()))
    entries = list(dict.fromkeys(entry_of.values()))
    legend = [(entry, handle(**_hollow(index))) for index, entry in enumerate(entries)]

    panels = Panels(ax, _mark(study), len(panel_tests), height=125)
    lowest = min(row["level"] for row in study.rows) / 2
    for name, rows in series.items():
        reached = [row for row in rows if row["frequency"] > 0]
        fap, frequency, error = _columns(reached, "fap", "frequency", "error")
        axes = panels.axes[panel_tests.index(panel_of[name])]
        style = _hollow(entries.index(entry_of[name]))
        # A reported FAP of 0 has no place on the axis, so it is drawn at the edge.
        axes.errorbar(np.maximum(fap, lowest), frequency, error, elinewidth=0.6, **style)
    what = "a slide" if study.summary.get("slides") else "noise"
    for axes, test in zip(panels.axes, panel_tests, strict=True):
        axes.plot([lowest, 1], [lowest, 1], **GUIDE)
        axes.set(xlim=(lowest * 0.8, 1), ylim=(lowest * 0.8, 1))
        log_scale(axes, "xy")
        title = heading_of_test(test)
        if not title and len(panel_tests) > 1:
            title = "Other tests"
        label(axes, "Reported FAP", f"How often {what} reaches it", title)
    return panels.with_shared_legend([*legend, ("Calibrated", handle(**GUIDE))])


def _trials_factor(study: Study, ax: GivenAxes) -> Figure:
    """Draw the effective trials factor against FAP_min, for each k."""
    series = _grouped(study.rows, "k")
    legend = [
        (f"𝑘 = {k}", handle(**line_style(index, marker=""))) for index, k in enumerate(series)
    ]
    panels = Panels(ax, _mark(study))
    [axes] = panels.axes
    for index, (k, rows) in enumerate(series.items()):
        axes.axhline(k, **GUIDE)
        fap_min, trials_factor = _columns(rows, "fap_min", "etf")
        axes.plot(fap_min, trials_factor, **line_style(index, marker=""))
    axes.set(xlim=(1e-8, 1), ylim=(0, 1.06 * max(series, default=1)))
    log_scale(axes, "x")
    label(axes, Math(r"FAP$_\mathrm{min}$"), "Effective trials factor")
    return panels.with_legends([*legend, ("Bonferroni", handle(**GUIDE))])


def _efficiency(study: Study, ax: GivenAxes) -> Figure:
    """Draw each test's chance of a detection against its threshold, and some of the zero-lags."""
    populations = _grouped(study.rows, "population", "signals")
    zerolag_line: dict[str, Any] = {"color": "#0072B2", "linewidth": 0.4, "alpha": 0.5}
    legend = _test_legend(_grouped(study.rows, "test"))
    legend += events.background_legend()
    legend.append(("Zero-lags", handle(**zerolag_line)))
    panels = Panels(ax, _mark(study), len(populations) + 1, columns=2, height=115)
    for axes, (population, rows) in zip(panels.axes, populations.items(), strict=False):
        for index, rows_of_test in enumerate(_grouped(rows, "test").values()):
            fap, found, error = _columns(rows_of_test, "fap", "efficiency", "error")
            style = line_style(index)
            axes.fill_between(
                fap, found - error, found + error, color=style["color"], alpha=0.2, linewidth=0
            )
            axes.plot(fap, found, markevery=(index % 4, 4), **style)
        axes.set_ylim(-0.03, 1.03)
        log_scale(axes, "x")
        kind, signals = population
        if kind == "point":
            place = f"at a statistic of {study.summary['point_statistic']:.4g}"
        else:
            place = "uniform in volume"
        label(axes, "FAP threshold", "Detection probability", f"Mean of {signals:g}, {place}")

    axes = panels.axes[-1]
    curves = study.curves
    statistic = np.array(curves["statistic"])
    years = curves["livetime_yr"]
    events.draw_background(axes, statistic, np.array(curves["expected_count"]), years)
    for zerolag in curves["zerolags"]:
        events.draw_zerolag(axes, zerolag, years, **zerolag_line)
    events.set_scales(axes, statistic)
    title = f"{len(curves['zerolags'])} simulated zero-lags, with {curves['signals']:g} signals"
    label(axes, events.STATISTIC_LABEL, events.RATE_LABEL, title)
    return panels.with_shared_legend(legend)


def _choose_k(study: Study, ax: GivenAxes) -> Figure:
    """Draw each waveform's limit against k."""
    series = _grouped([row for row in study.rows if row["rate_density"]], "waveform")
    panels = Panels(ax, _mark(study))
    [axes] = panels.axes
    for index, rows in enumerate(series.values()):
        k, limit = _columns(rows, "k", "rate_density")
        axes.plot(k, limit / limit.min(), **_hollow(index, is_joined=True))
    if study.summary["recommended_k"] is not None:
        axes.axvline(study.summary["recommended_k"], **GUIDE)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    label(axes, "𝑘 (1 is the Loudest Event Test)", "Limit / tightest limit")
    return panels.with_legends([*_waveform_legend(series), ("Recommended", handle(**GUIDE))])


def _choose_test(study: Study, ax: GivenAxes) -> Figure:
    """Draw each test's limit over the bound, which estimates the best possible one."""
    tests = list(study.summary["over_bound"])
    rows = [row for row in study.rows if row["over_bound"] and row["test"] != BOUND]
    series = _grouped(rows, "waveform")
    band: dict[str, Any] = {"color": "0.85", "linewidth": 0, "zorder": 0}
    legend: list[Entry] = [("Bound, ± its error", Patch(**band))]
    legend += [("Recommended", handle(**GUIDE))]
    legend += _waveform_legend(series)
    panels = Panels(ax, _mark(study))
    [axes] = panels.axes

    error = study.summary["bound_error"]
    if error is None:
        error = 0.0
    ratios = [row["over_bound"] for row in rows]
    best = min(ratios, default=1)
    worst = max(ratios, default=1)
    # One hopeless test must not hide the differences between the others.
    worst_shown = min(worst, _MOST_OVER_BOUND * best)
    top = max(worst_shown, 1 + error)
    bottom = min(best, 1 - error)
    margin = 0.06 * max(top - bottom, 0.1)
    # The weighted tests stand apart, with room for their names.
    last_k = len(tests) - 2
    step = max(1.0, len(tests) / 5)
    places = [*range(1, last_k + 1), last_k + step, last_k + 2 * step]
    place_of = dict(zip(tests, places, strict=True))
    for index, rows_of_waveform in enumerate(series.values()):
        place = np.array([place_of[row["test"]] for row in rows_of_waveform])
        [ratio] = _columns(rows_of_waveform, "over_bound")
        is_weighted = place > last_k
        axes.plot(place[~is_weighted], ratio[~is_weighted], **_hollow(index, is_joined=True))
        axes.plot(place[is_weighted], ratio[is_weighted], **_hollow(index))
        beyond = place[ratio > top + margin]
        arrow = line_style(index, linestyle="", marker="$↑$", markersize=6, markeredgewidth=0.2)
        axes.plot(beyond, np.full(len(beyond), top + margin / 3), **arrow)
    axes.axhspan(1 - error, 1 + error, **band)
    axes.axhline(1, color="0.4", linewidth=0.5, zorder=0)
    if study.summary["recommended"] is not None:
        axes.axvline(place_of[study.summary["recommended"]], **GUIDE)
    ks = range(1, last_k + 1, math.ceil(last_k / 10))
    axes.set_xticks([*ks, *places[-2:]], [*map(str, ks), "default", "best"])
    axes.set(xlim=(1 - 0.45 * step, places[-1] + step / 2), ylim=(bottom - margin, top + margin))
    label(axes, "The EST’s 𝑘 (1 is the LET), and the weighted test", "Limit / bound")
    return panels.with_shared_legend(legend)


def _coverage(study: Study, ax: GivenAxes) -> Figure:
    """Draw how often each kind of limit lies under the true rate."""
    kinds = _grouped(study.rows, "kind")
    legend = _test_legend(_grouped(study.rows, "test"))
    panels = Panels(ax, _mark(study), max(1, len(kinds)), columns=1, height=80)
    for axes, (kind, rows) in zip(panels.axes, kinds.items(), strict=False):
        axes.axhline(1 - study.summary["confidence"], **GUIDE)
        for index, rows_of_test in enumerate(_grouped(rows, "test").values()):
            multiple, wrong = _columns(rows_of_test, "multiple", "wrong")
            error = np.sqrt(wrong * (1 - wrong) / study.summary["experiments"])
            axes.errorbar(multiple, wrong, error, elinewidth=0.6, **line_style(index))
        axes.set_ylim(bottom=0)
        if kind != "interval":  # which starts at a rate of 0
            log_scale(axes, "x")
        x_label = "True rate / null limit" if axes is panels.axes[-1] else ""
        label(axes, x_label, "Share wrong", f"Limit: {KIND_LABELS[kind]}")
    return panels.with_shared_legend([*legend, ("Allowed", handle(**GUIDE))])


def _grouped(rows: Rows, *keys: str) -> dict[Any, Rows]:
    """Group rows by their value in one column, or by the tuple of their values in several."""
    group_of = itemgetter(*keys)
    groups: dict[Any, Rows] = {}
    for row in rows:
        groups.setdefault(group_of(row), []).append(row)
    return groups


def _columns(rows: Rows, *names: str) -> list[Floats]:
    """Take an array of numbers from each of these columns."""
    columns = []
    for name in names:
        columns.append(np.array([row[name] for row in rows], float))
    return columns


_FIGURES: dict[str, Callable[[Study, GivenAxes], Figure]] = {
    "calibration": _calibration,
    "trials-factor": _trials_factor,
    "efficiency": _efficiency,
    "choose-k": _choose_k,
    "choose-test": _choose_test,
    "coverage": _coverage,
}
