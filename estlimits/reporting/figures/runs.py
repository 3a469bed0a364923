"""The figures of a run."""

import contextlib
from collections.abc import Callable
from typing import Any

import astropy.units as u
import numpy as np
from matplotlib.figure import Figure

from estlimits._tools.units import RATE_DENSITY, in_solar_masses
from estlimits.analysis.results import Results, period_names
from estlimits.limits.result import Limit
from estlimits.reporting.at_distance import firm_curve, tests_with_curves
from estlimits.reporting.figures.events import cumulative_ifar, cumulative_rate
from estlimits.reporting.figures.style import (
    RATE_DENSITY_LABEL,
    NothingToDraw,
    canvas,
    label,
    logarithmic,
    look,
    sample,
)
from estlimits.reporting.tables.caption import heading_of_test

_ENERGIES = np.array([1e-9, 10.0])
_HRSS_LABEL = r"$h_\mathrm{rss}$ (Hz$^{-1/2}$)"


def limits_against_frequency(results: Results) -> Figure:
    """Each limit against the frequency that turned its h_rss into distance."""
    limits = _limits_in_amplitude(results)
    family_of = {summary.name: summary.family for summary in results.waveforms}
    families = list(dict.fromkeys(family_of[str(limit.waveform)] for limit in limits))
    series: dict[tuple[str, str], list[Limit]] = {}
    for limit in limits:
        series.setdefault((limit.test, family_of[str(limit.waveform)]), []).append(limit)
    tests = results.settings.tests

    def style(test: str, family: str) -> dict[str, Any]:
        marker = look(
            families.index(family) * (len(tests) + 1 if len(tests) > 2 else 1)
            + (tests.index(test) // 2)
        )["marker"]
        return look(tests.index(test), marker=marker, linestyle="", markersize=4.5)

    legend = [
        (
            heading_of_test(test) + (f", {family}" if len(families) > 1 else ""),
            sample(**style(test, family)),
        )
        for test, family in series
    ]
    figure, [axes] = canvas(results.simulated, legend)
    for key, own in series.items():
        axes.plot(
            [u.Quantity(limit.frequency).to_value(u.Hz) for limit in own],
            [_rate(limit) for limit in own],
            **style(*key),
        )
    axes.margins(0.1)
    logarithmic(axes, "xy")
    energy = in_solar_masses(results.settings.energy)
    label(
        axes,
        "Frequency (Hz)",
        RATE_DENSITY_LABEL,
        f"{_confidence(results)} upper limits, {energy:.3g} M☉c²",
    )
    return figure


def limits_against_energy(results: Results, test: str | None = None) -> Figure:
    """One test's limits against E_GW: by default the EST's, or else the first test's."""
    limits = _limits_in_amplitude(results)
    tests = [limit.test for limit in limits]
    test = test or ("est" if "est" in tests else tests[0])
    limits = [limit for limit in limits if limit.test == test]
    if not limits:
        raise NothingToDraw(f"there is no limit from the test {test!r}")
    styles = _styles(results)
    figure, [axes] = canvas(
        results.simulated,
        [(str(limit.waveform), sample(**styles[limit.waveform])) for limit in limits],
    )
    own_energy = in_solar_masses(results.settings.energy)
    ends = min(_ENERGIES[0], own_energy), max(_ENERGIES[1], own_energy)
    known = [limit.energy_curves.energies[-1] for limit in limits if limit.energy_curves]
    ends = ends[0], min([ends[1], *(0.99 * largest for largest in known)])
    energies = np.geomspace(*ends, 31)
    for index, limit in enumerate(limits):
        axes.plot(
            energies,
            [_rate(limit.at_energy(energy * u.Msun)) for energy in energies],
            markevery=(1 + index % 6, 6),
            **styles[limit.waveform],
        )
    axes.set_xlim(*ends)
    logarithmic(axes, "xy")
    label(
        axes,
        "Radiated energy (M☉c²)",
        RATE_DENSITY_LABEL,
        f"{_confidence(results)} upper limits, {heading_of_test(test)}",
    )
    return figure


def exclusion(results: Results) -> Figure:
    """The limit in events a year against h_rss, in a panel for each test that has one."""
    curves = {
        (test, summary.name): (hrss, rate)
        for test in tests_with_curves(results)
        for summary in results.waveforms
        for hrss, rate in [firm_curve(summary, test)]
        if np.isfinite(rate).any()
    }
    if not curves:
        raise NothingToDraw("these results have no limit against amplitude")
    tests, names = (list(dict.fromkeys(keys)) for keys in zip(*curves, strict=True))
    styles = _styles(results)
    legend = [(name, sample(**styles[name])) for name in names]
    figure, panels = canvas(results.simulated, legend, len(tests), gap=0.36)
    for axes in panels[1:]:
        axes.sharex(panels[0])
        axes.sharey(panels[0])
    for (test, name), (hrss, rate) in curves.items():
        drawn = np.flatnonzero(np.isfinite(rate))
        marked = drawn[:: max(1, len(drawn) // 8)].tolist()
        panels[tests.index(test)].plot(hrss, rate, markevery=marked, **styles[name])
    loudest = max(hrss[np.isfinite(rate)].max() for hrss, rate in curves.values())
    for test, axes in zip(tests, panels, strict=True):
        logarithmic(axes, "xy")
        # Halfway between two powers of ten, where no label can run off the figure's edge.
        axes.set_xlim(right=10 ** (np.ceil(np.log10(loudest) - 0.45) + 0.5))
        label(
            axes,
            _HRSS_LABEL if axes is panels[-1] else "",
            "Rate (yr⁻¹)",
            f"{_confidence(results)} upper limits, {heading_of_test(test)}",
        )
    return figure


def efficiency(results: Results) -> Figure:
    """The share of injections that would be a detection alone, against h_rss or distance.

    With several periods it is their mean, weighted by livetime.
    """
    summaries = [summary for summary in results.waveforms if summary.sensitivity is not None]
    if not summaries:
        raise NothingToDraw("these results have no efficiencies")
    styles = _styles(results)
    kinds = sorted({summary.frequency is None for summary in summaries})
    figure, panels = canvas(
        results.simulated,
        [(s.name, sample(**styles[s.name])) for s in summaries],
        len(kinds),
        gap=0.5,
    )
    for summary in summaries:
        assert summary.sensitivity is not None
        curve, axes = summary.sensitivity.curve, panels[kinds.index(summary.frequency is None)]
        style = styles[summary.name]
        axes.vlines(curve.amplitude, curve.low, curve.high, color=style["color"], linewidth=0.6)
        axes.plot(
            curve.amplitude, curve.efficiency, markevery=max(1, len(curve.amplitude) // 12), **style
        )
    for axes, in_distance in zip(panels, kinds, strict=True):
        axes.set_ylim(-0.03, 1.03)
        logarithmic(axes, "x")
        label(
            axes,
            "Distance (Mpc)" if in_distance else _HRSS_LABEL,
            "Efficiency",
            "Mean of the periods, by livetime" if len(period_names(results.parts)) > 1 else "",
        )
    return figure


def trace(results: Results) -> Figure:
    """Each Robbins-Monro estimate as trials accumulate, over the exact limit where there is one."""
    limits = [limit for limit in results.limits if limit.trace is not None]
    if not limits:
        raise NothingToDraw("there is no trace: the solver was exact, or results.h5 was not loaded")
    has_exact = {limit.test: limit.exact is not None for limit in limits}
    styles = {test: look(j, marker="", linewidth=0.8) for j, test in enumerate(has_exact)}
    legend = [
        (heading_of_test(t) + ("" if exact else ", over its last value"), sample(**styles[t]))
        for t, exact in has_exact.items()
    ]
    exact_line: dict[str, Any] = {"color": "0.65", "linewidth": 2.0, "zorder": 0}
    figure, [axes] = canvas(
        results.simulated,
        [*legend, ("exact" if any(has_exact.values()) else "last value", sample(**exact_line))],
    )
    axes.axhline(1, **exact_line)
    farthest = 0.15
    for limit in limits:
        assert limit.trace is not None
        reference = limit.trace.estimate[-1] if limit.exact is None else limit.exact
        ratio = (limit.trace.estimate / reference).to_value(u.one)
        axes.plot(limit.trace.trials, ratio, **styles[limit.test])
        farthest = max(farthest, 1.3 * abs(ratio[-1] - 1))
    axes.set_ylim(max(0, 1 - farthest), 1 + farthest)
    logarithmic(axes, "x")
    label(
        axes,
        "Trials",
        "Estimate / exact limit" if any(has_exact.values()) else "Estimate / last value",
        "Robbins-Monro, each waveform",
    )
    return figure


def run_figures(results: Results) -> dict[str, Figure]:
    """Every figure that these results can give, by its file's name."""
    makers: dict[str, Callable[[Results], Figure]] = {
        "limits-frequency": limits_against_frequency,
        "limits-energy": limits_against_energy,
        "exclusion": exclusion,
        "cumulative-rate": cumulative_rate,
        "cumulative-ifar": cumulative_ifar,
        "efficiency": efficiency,
        "trace": trace,
    }
    figures = {}
    for name, make in makers.items():
        with contextlib.suppress(NothingToDraw):
            figures[name] = make(results)
    return figures


def _limits_in_amplitude(results: Results) -> list[Limit]:
    limits = [
        limit for limit in results.limits if limit.status == "ok" and limit.frequency is not None
    ]
    if not limits:
        raise NothingToDraw("there is no limit from a campaign in h_rss")
    return limits


def _styles(results: Results) -> dict[str | None, dict[str, Any]]:
    return {summary.name: look(index) for index, summary in enumerate(results.waveforms)}


def _rate(limit: Limit) -> float:
    return float(u.Quantity(limit.rate_density).to_value(RATE_DENSITY))


def _confidence(results: Results) -> str:
    return f"{100 * results.settings.confidence:g}%"
