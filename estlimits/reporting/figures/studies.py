"""The figure of each study."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from estlimits._tools.arrays import Floats
from estlimits.reporting.figures import cumulative
from estlimits.reporting.figures.style import (
    canvas,
    label,
    logarithmic,
    look,
    sample,
)
from estlimits.reporting.tables.caption import heading_of_test
from estlimits.studies import Study
from estlimits.studies.choose_test import BOUND
from estlimits.studies.coverage import KIND_LABELS

Rows = list[dict[str, Any]]

_GUIDE: dict[str, Any] = {"color": "0.65", "linewidth": 1.6, "zorder": 0}
_MOST_OVER_BOUND = 1.6


def study_figure(study: Study) -> Figure:
    """The figure of any study."""
    return _FIGURES[study.name](study)


def _calibration(study: Study) -> Figure:
    series = _grouped(study.rows, "test")
    priors = [name.partition(" (")[2].rstrip(")") for name in series]
    # One panel for each test that was tried under several priors, and one for all the others.
    panel_of = {
        name: name.partition(" (")[0] if prior else ""
        for name, prior in zip(series, priors, strict=True)
    }
    entry_of = {
        name: f"{prior} prior" if prior else heading_of_test(name)
        for name, prior in zip(series, priors, strict=True)
    }
    titles, entries = (list(dict.fromkeys(names.values())) for names in (panel_of, entry_of))
    legend = [(entry, sample(**look(j, linestyle=""))) for j, entry in enumerate(entries)]
    columns = 2 if len(titles) > 2 else 1
    figure, panels = canvas(
        study.simulated,
        [*legend, ("calibrated", sample(**_GUIDE))],
        len(titles),
        columns,
        1.7,
        0.55,
    )
    lowest = min(row["level"] for row in study.rows) / 2
    for name, rows in series.items():
        fap, seen, error = _columns(
            [row for row in rows if row["frequency"] > 0], "fap", "frequency", "error"
        )
        # A reported FAP of 0 has no place on the axis, so it is drawn at the edge.
        style = look(entries.index(entry_of[name]), linestyle="")
        panels[titles.index(panel_of[name])].errorbar(
            np.maximum(fap, lowest), seen, error, elinewidth=0.6, **style
        )
    for axes, title in zip(panels, titles, strict=True):
        axes.plot([lowest, 1], [lowest, 1], **_GUIDE)
        axes.set(xlim=(lowest * 0.8, 1), ylim=(lowest * 0.8, 1))
        logarithmic(axes, "xy")
        heading = heading_of_test(title) or ("Other tests" if len(titles) > 1 else "")
        label(axes, "Reported FAP", "How often noise reaches it", heading)
    return figure


def _trials_factor(study: Study) -> Figure:
    series = _grouped(study.rows, "k")
    legend = [(f"k = {k}", sample(**look(j, marker=""))) for j, k in enumerate(series)]
    figure, [axes] = canvas(study.simulated, [*legend, ("Bonferroni", sample(**_GUIDE))])
    for index, (k, rows) in enumerate(series.items()):
        axes.axhline(k, **_GUIDE)
        axes.plot(*_columns(rows, "fap_min", "etf"), **look(index, marker=""))
    axes.set(xlim=(1e-8, 1), ylim=(0, 1.06 * max(series, default=1)))
    logarithmic(axes, "x")
    label(axes, r"FAP$_\mathrm{min}$", "Effective trials factor")
    return figure


def _efficiency(study: Study) -> Figure:
    populations, tests = (
        _grouped(study.rows, "population", "signals"),
        list(_grouped(study.rows, "test")),
    )
    zerolag_line: dict[str, Any] = {"color": "#0072B2", "linewidth": 0.4, "alpha": 0.5}
    legend: list[tuple[str, Artist]] = [
        (heading_of_test(test), sample(**look(j))) for j, test in enumerate(tests)
    ]
    legend += [*cumulative.background_legend(), ("zero-lags", sample(**zerolag_line))]
    figure, panels = canvas(study.simulated, legend, len(populations) + 1, 2, 1.6, 0.58)
    for axes, ((kind, signals), rows) in zip(panels, populations.items(), strict=False):
        for index, own in enumerate(_grouped(rows, "test").values()):
            fap, found, error = _columns(own, "fap", "efficiency", "error")
            axes.fill_between(
                fap,
                found - error,
                found + error,
                color=look(index)["color"],
                alpha=0.2,
                linewidth=0,
            )
            axes.plot(fap, found, markevery=(index % 4, 4), **look(index))
        axes.set_ylim(-0.03, 1.03)
        logarithmic(axes, "x")
        place = (
            f"at a statistic of {study.summary['point_statistic']:.4g}"
            if kind == "point"
            else "uniform in volume"
        )
        label(axes, "FAP threshold", "Detection probability", f"Mean of {signals:g}, {place}")

    curves, axes = study.curves, panels[-1]
    statistic = np.array(curves["statistic"])
    cumulative.draw_background(
        axes, statistic, np.array(curves["expected_count"]), curves["livetime_yr"]
    )
    for events in curves["zerolags"]:
        cumulative.draw_zerolag(axes, events, curves["livetime_yr"], **zerolag_line)
    cumulative.finish(
        axes,
        statistic,
        f"{len(curves['zerolags'])} simulated zero-lags, with {curves['signals']:g} signals",
    )
    return figure


def _choose_k(study: Study) -> Figure:
    series = _grouped([row for row in study.rows if row["rate_density"]], "waveform")
    legend = [(name, sample(**look(j))) for j, name in enumerate(series)]
    figure, [axes] = canvas(study.simulated, [*legend, ("recommended", sample(**_GUIDE))])
    for index, rows in enumerate(series.values()):
        k, limit = _columns(rows, "k", "rate_density")
        axes.plot(k, limit / limit.min(), **look(index))
    if study.summary["recommended_k"] is not None:
        axes.axvline(study.summary["recommended_k"], **_GUIDE)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    label(axes, "k (1 is the Loudest Event Test)", "Limit / tightest limit")
    return figure


def _choose_test(study: Study) -> Figure:
    tests = list(study.summary["over_bound"])
    rows = [row for row in study.rows if row["over_bound"] and row["test"] != BOUND]
    series = _grouped(rows, "waveform")
    band: dict[str, Any] = {"color": "0.85", "linewidth": 0, "zorder": 0}
    legend: list[tuple[str, Artist]] = [("bound, ± its error", Patch(**band))]
    legend += [("recommended", sample(**_GUIDE))]
    legend += [(name, sample(**look(j, linestyle=""))) for j, name in enumerate(series)]
    figure, [axes] = canvas(study.simulated, legend)

    error = study.summary["bound_error"] or 0.0
    ratios = [row["over_bound"] for row in rows]
    # One hopeless test must not hide the differences between the others.
    top = max(min(max(ratios, default=1), _MOST_OVER_BOUND * min(ratios, default=1)), 1 + error)
    bottom = min([*ratios, 1 - error])
    margin = 0.06 * max(top - bottom, 0.1)
    # The weighted tests stand apart, with room for their names.
    last_k, step = len(tests) - 2, max(1.0, len(tests) / 5)
    places = [*range(1, last_k + 1), last_k + step, last_k + 2 * step]
    place_of = dict(zip(tests, places, strict=True))
    for index, own in enumerate(series.values()):
        x, [ratio] = np.array([place_of[row["test"]] for row in own]), _columns(own, "over_bound")
        axes.plot(x[x <= last_k], ratio[x <= last_k], **look(index))
        axes.plot(x[x > last_k], ratio[x > last_k], **look(index, linestyle=""))
        beyond = x[ratio > top + margin]
        arrow = look(index, linestyle="", marker="$↑$", markersize=6, markeredgewidth=0.2)
        axes.plot(beyond, np.full(len(beyond), top + margin / 3), **arrow)
    axes.axhspan(1 - error, 1 + error, **band)
    axes.axhline(1, color="0.4", linewidth=0.5, zorder=0)
    if study.summary["recommended"] is not None:
        axes.axvline(place_of[study.summary["recommended"]], **_GUIDE)
    ks = range(1, last_k + 1, math.ceil(last_k / 10))
    axes.set_xticks([*ks, *places[-2:]], [*map(str, ks), "default", "best"])
    axes.set(xlim=(1 - 0.45 * step, places[-1] + step / 2), ylim=(bottom - margin, top + margin))
    label(axes, "The EST's k (1 is the LET), and the weighted test", "Limit / bound")
    return figure


def _coverage(study: Study) -> Figure:
    kinds, tests = _grouped(study.rows, "kind"), list(_grouped(study.rows, "test"))
    legend = [(heading_of_test(test), sample(**look(j))) for j, test in enumerate(tests)]
    figure, panels = canvas(
        study.simulated, [*legend, ("allowed", sample(**_GUIDE))], max(1, len(kinds)), 1, 1.15, 0.36
    )
    for axes, (kind, rows) in zip(panels, kinds.items(), strict=False):
        axes.axhline(1 - study.summary["confidence"], **_GUIDE)
        for index, own in enumerate(_grouped(rows, "test").values()):
            multiple, wrong = _columns(own, "multiple", "wrong")
            error = np.sqrt(wrong * (1 - wrong) / study.summary["experiments"])
            axes.errorbar(multiple, wrong, error, elinewidth=0.6, **look(index))
        axes.set_ylim(bottom=0)
        logarithmic(axes, "x")
        label(
            axes,
            "True rate / null limit" if axes is panels[-1] else "",
            "Share wrong",
            f"Limit: {KIND_LABELS[kind]}",
        )
    return figure


def _grouped(rows: Rows, *keys: str) -> dict[Any, Rows]:
    groups: dict[Any, Rows] = {}
    for row in rows:
        groups.setdefault(
            row[keys[0]] if len(keys) == 1 else tuple(row[key] for key in keys), []
        ).append(row)
    return groups


def _columns(rows: Rows, *names: str) -> list[Floats]:
    return [np.array([row[name] for row in rows], float) for name in names]


_FIGURES: dict[str, Callable[[Study], Figure]] = {
    "calibration": _calibration,
    "trials-factor": _trials_factor,
    "efficiency": _efficiency,
    "choose-k": _choose_k,
    "choose-test": _choose_test,
    "coverage": _coverage,
}
