"""A run's details as rows of text, for the terminal and the report alike."""

import math
from pathlib import Path
from typing import NamedTuple

import astropy.units as u
from astropy.units import Quantity

from estlimits._tools.units import RATE_DENSITY
from estlimits.analysis.results import Results, TestResult
from estlimits.limits.result import Limit
from estlimits.readers.source import Account
from estlimits.reporting.rounding import plain_number, rounded
from estlimits.reporting.text import one_line
from estlimits.significance.result import Significance

_NOTHING = "-"
_MOST_ROUNDS_SHOWN = 5


class Grid(NamedTuple):
    """The first `text_columns` hold words, and the rest numbers."""

    header: list[str]
    rows: list[list[str]]
    text_columns: int


def error_budget(results: Results) -> Grid:
    header = ["waveform", "test", "limit", "exact", "solver", "injections"]
    has_calibration = bool(results.settings.calibration_error)
    rows = [
        [
            str(limit.waveform),
            limit.test,
            _rate(limit.rate_density, 4) if limit.status == "ok" else limit.status,
            _rate(limit.exact, 4),
            _share(limit.solver_error, limit),
            _share(limit.injection_error, limit),
            *[f"x{limit.calibration_factor:.3f}"] * has_calibration,
        ]
        for limit in results.limits
    ]
    return Grid(header + ["calibration"] * has_calibration, rows, 2)


def background_scatter(results: Results) -> Grid:
    rows = [
        [
            str(limit.waveform),
            limit.test,
            _share(limit.background_error, limit),
            _NOTHING
            if limit.background_range is None
            else " to ".join(_rate(end, 4) for end in limit.background_range),
        ]
        for limit in results.limits
    ]
    return Grid(["waveform", "test", "scatter", "95% range"], rows, 2)


def expected_limits(results: Results) -> Grid:
    rows = [
        [
            str(limit.waveform),
            limit.test,
            _rate(limit.rate_density, 3),
            *(_rate(edge, 3) for edge in limit.expected),
        ]
        for limit in results.limits
        if limit.expected is not None
    ]
    return Grid(
        ["waveform", "test", "observed", "-2 sigma", "-1 sigma", "median", "+1 sigma", "+2 sigma"],
        rows,
        2,
    )


def detection_content(results: Results) -> Grid:
    rows = [
        [
            str(limit.waveform),
            limit.test,
            _figure(limit.signal_events),
            _figure(limit.noise_events, 2),
            str(limit.trials),
            _figure(limit.effective_injections),
        ]
        for limit in results.limits
        if limit.status == "ok"
    ]
    return Grid(
        [
            "waveform",
            "test",
            "signals in a detection",
            "noise events in it",
            "trials",
            "effective injections",
        ],
        rows,
        2,
    )


def waveform_details(results: Results) -> Grid:
    header = [
        "waveform",
        "f (Hz)",
        "injected",
        "found",
        "unranked",
        "hrss 10%",
        "hrss 50%",
        "hrss 90%",
        "distance (Mpc)",
        "VT (Gpc3 yr)",
    ]
    rows = []
    for summary in results.waveforms:
        figures = [
            getattr(summary.sensitivity, name, None) for name in ("hrss_10", "hrss_50", "hrss_90")
        ]
        if summary.sensitivity is not None:
            figures += [
                summary.sensitivity.sensitive_distance.to_value(u.Mpc),
                summary.sensitivity.volume_time.to_value(u.Gpc**3 * u.yr),
            ]
        frequency = (
            _NOTHING if summary.frequency is None else f"{summary.frequency.to_value(u.Hz):.5g}"
        )
        frequency += " (rms)" if summary.frequency_from == "spectrum" else ""
        cells = [
            summary.name,
            frequency,
            *map(str, (summary.injected, summary.found, summary.unranked)),
            *map(_figure, figures),
        ]
        rows.append(cells + [_NOTHING] * (len(header) - len(cells)))
    return Grid(header, rows, 1)


def significances(tests: list[TestResult], fap_threshold: float) -> Grid:
    def row(name: str, result: Significance) -> list[str]:
        counts = " ".join(
            _NOTHING if count is None else str(count) for count in result.critical_counts or ()
        )
        verdict = "detection" if result.fap <= fap_threshold else "not significant"
        events = " ".join(f"{event:.6g}" for event in result.events)
        return [
            name,
            verdict,
            f"{result.fap:.3g}",
            _figure(result.fap_min),
            _figure(result.etf),
            events or _NOTHING,
            counts or _NOTHING,
        ]

    rows = []
    for test in tests:
        later = [row("  without those", result) for result in test.rounds]
        if len(later) > _MOST_ROUNDS_SHOWN + 1:
            hidden = len(later) - _MOST_ROUNDS_SHOWN
            later[_MOST_ROUNDS_SHOWN - 1 : -1] = [
                [f"  {hidden} more rounds", "detection", *[""] * 5]
            ]
        rows += [row(test.test, test), *later]
    return Grid(
        ["test", "verdict", "FAP", "FAP_min", "trials factor", "events", "critical counts"], rows, 2
    )


def what_was_read(accounts: list[Account]) -> list[str]:
    lines = []
    for account in accounts:
        names = [Path(file).name for file in account.files]
        files = ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")
        parts = []
        if account.format != "livetime only":
            noun = "injection" if account.section.startswith("injections") else "event"
            origin = (
                "simulated"
                if account.format == "simulated"
                else f"from {_counted(account.rows, 'row')} of {files} ({account.format})"
            )
            parts.append(f"{_counted(account.events, noun)} {origin}")
        if account.statistic is not None:
            parts.append(f"statistic {account.statistic!r}")
        if account.livetime is not None:
            parts.append(
                f"livetime {account.livetime:.10g} s = {(account.livetime * u.s).to(u.yr):.4g}"
            )
        parts += [f"{removal.reason}: removed {removal.rows:,}" for removal in account.removed]
        lines.append(one_line(f"{account.section}: {'; '.join(parts + account.notes)}"))
    return lines


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def _rate(rate: Quantity | None, digits: int) -> str:
    value = math.nan if rate is None else rate.to_value(RATE_DENSITY)
    return plain_number(rounded(value, digits, up=True)) if math.isfinite(value) else _NOTHING


def _share(error: Quantity | None, limit: Limit) -> str:
    return (
        _NOTHING
        if error is None or limit.rate_density is None
        else f"{float(error / limit.rate_density):.1%}"
    )


def _figure(value: float | None, digits: int = 3) -> str:
    return _NOTHING if value is None else plain_number(rounded(value, digits))
