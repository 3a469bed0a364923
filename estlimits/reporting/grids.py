"""A run's details as rows of text, for the terminal and the report alike."""

import math
from pathlib import Path
from typing import NamedTuple

import astropy.units as u
from astropy.units import Quantity

from estlimits._tools.rounding import plain_number, rounded
from estlimits._tools.units import RATE_DENSITY
from estlimits.analysis.results import (
    PartSummary,
    Results,
    TestResult,
    WaveformSummary,
    is_by_rate,
    is_on_common_scale,
    period_names,
)
from estlimits.limits.result import Limit
from estlimits.readers.source import Account
from estlimits.reporting.tables.caption import heading_of_test
from estlimits.reporting.tables.columns import sensitivity_in
from estlimits.reporting.tables.search_caption import duration_text
from estlimits.reporting.text import one_line
from estlimits.significance.result import Significance

_NOTHING = "-"
_MOST_ROUNDS_SHOWN = 5
_SENSITIVITIES = ["hrss 10%", "hrss 50%", "hrss 90%", "distance (Mpc)", "VT (Gpc3 yr)"]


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
        if not is_by_rate(results.parts)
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
    rows = []
    for summary in results.waveforms:
        frequency = (
            _NOTHING if summary.frequency is None else f"{summary.frequency.to_value(u.Hz):.5g}"
        )
        frequency += {"spectrum": " (rms)", "column": " (median)"}.get(
            summary.frequency_from or "", ""
        )
        counts = map(str, (summary.injected, summary.found, summary.unranked))
        rows.append([summary.name, frequency, *counts, *_sensitivities(summary, None)])
    return Grid(["waveform", "f (Hz)", "injected", "found", "unranked", *_SENSITIVITIES], rows, 1)


def period_details(results: Results) -> Grid:
    """Each period's own limits and sensitivities. There are no rows for a single period."""
    periods = period_names(results.parts)
    alone = {
        (limit.waveform, limit.test): limit.period_limits
        for limit in results.limits
        if limit.period_limits is not None
    }
    tests = list(dict.fromkeys(test for _, test in alone))
    rows = [
        [
            summary.name,
            period,
            *(
                _rate(alone[key][index], 3) if (key := (summary.name, test)) in alone else _NOTHING
                for test in tests
            ),
            *_sensitivities(summary, period),
        ]
        for summary in results.waveforms
        for index, period in enumerate(periods if len(periods) > 1 else [])
    ]
    return Grid(["waveform", "period", *map(heading_of_test, tests), *_SENSITIVITIES], rows, 2)


def _sensitivities(summary: WaveformSummary, period: str | None) -> list[str]:
    own = sensitivity_in(summary, period)
    if own is None:
        return [_NOTHING] * len(_SENSITIVITIES)
    reach = own.sensitive_distance.to_value(u.Mpc), own.volume_time.to_value(u.Gpc**3 * u.yr)
    return list(map(_figure, (own.hrss_10, own.hrss_50, own.hrss_90, *reach)))


def search_parts(parts: list[PartSummary]) -> Grid:
    """There are no rows for a search that is one part with no name."""
    rows = [
        [
            part.period or _NOTHING,
            part.name or _NOTHING,
            f"{part.weight:.3g}",
            duration_text(part.zerolag_livetime).plain,
            _NOTHING if part.zerolag_events is None else f"{part.zerolag_events:,}",
            _NOTHING if part.loudest is None else f"{part.loudest:.6g}",
            "by FAR"
            if part.background_livetime is None
            else duration_text(part.background_livetime).plain,
            _NOTHING if part.background_events is None else f"{part.background_events:,}",
        ]
        for part in parts
        if part.period or part.name
    ]
    header = [
        "period",
        "class",
        "weight",
        "livetime",
        "events",
        "loudest",
        "background",
        "its events",
    ]
    return Grid(header, rows, 2)


def significances(tests: list[TestResult], fap_threshold: float, parts: list[PartSummary]) -> Grid:
    by_level = is_on_common_scale(parts)

    def row(name: str, result: Significance) -> list[str]:
        bounds = (result.critical_levels if by_level else result.critical_counts) or ()
        counts = " ".join(
            _NOTHING if bound is None else f"{bound:.3g}" if by_level else str(bound)
            for bound in bounds
        )
        verdict = "detection" if result.fap <= fap_threshold else "not significant"
        events = " ".join(f"{event:.{3 if by_level else 6}g}" for event in result.events)
        if result.score is not None:
            events = f"{len(result.events)}, which score {result.score} ({result.prior} law)"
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
    last = ["events", "critical counts"]
    if by_level:
        last = ["events (weight x IFAR, yr)", "critical levels (1/yr)"]
    return Grid(["test", "verdict", "FAP", "FAP_min", "trials factor", *last], rows, 2)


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
        whose = account.section + (f" of {account.place}" if account.place else "")
        lines.append(one_line(f"{whose}: {'; '.join(parts + account.notes)}"))
    return lines


def unranked_means(parts: list[PartSummary]) -> str:
    """What is true of the injections that were recovered, but have no rank."""
    by_rate = [part.background_livetime is None for part in parts]
    reasons = ["quieter than the whole background"] * (not is_by_rate(parts))
    reasons += ["beyond the largest false-alarm rate that counts"] * any(by_rate)
    return " or ".join(reasons)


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
