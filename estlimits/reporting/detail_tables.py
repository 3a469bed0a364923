"""A run's details as rows of text, for the terminal and the report alike."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import astropy.units as u
from astropy.units import Quantity

from estlimits._tools.printing import one_line, plain_number, rounded, shortest
from estlimits._tools.units import (
    RATE_DENSITY,
    RATE_DENSITY_NAME,
    in_solar_masses,
    in_suitable_unit,
)
from estlimits.cut_flow import CutFlow
from estlimits.limits.result import Limit
from estlimits.reporting.clauses import heading_of_test
from estlimits.reporting.text import duration_text
from estlimits.results.records import (
    LoudEvent,
    PartSummary,
    Recast,
    Results,
    TestResult,
    is_by_rate,
    is_on_common_scale,
    period_names,
)
from estlimits.sensitivities.levels import Sensitivity
from estlimits.significance.protocols import Significance
from estlimits.studies import Study

_NOTHING = "-"
_MOST_ROUNDS_SHOWN = 5
_MOST_VALUES_LISTED = 10
_HRSS_UNIT = 1e-22


class DetailTable(NamedTuple):
    """A table of text, with a title.

    The first `text_columns` name a row, and the rest hold numbers. `note` explains them.
    """

    title: str
    header: list[str]
    rows: list[list[str]]
    text_columns: int
    note: str


def _table(
    title: str, names: list[str], numbers: list[str], rows: list[list[str]], note: str = ""
) -> DetailTable:
    """Make a table, without the columns that hold nothing."""
    header = names + numbers
    kept = [j for j in range(len(header)) if any(row[j] != _NOTHING for row in rows)]
    text_columns = sum(j < len(names) for j in kept)
    shown = [[row[j] for j in kept] for row in rows] if len(kept) > text_columns else []
    return DetailTable(title, [header[j] for j in kept], shown, text_columns, note)


def _by_limit(
    title: str, numbers: list[str], cells: Iterable[tuple[Limit, list[str]]], note: str
) -> DetailTable:
    """Make a table with a row for each waveform and test."""
    rows = [[str(limit.waveform), heading_of_test(limit.test), *texts] for limit, texts in cells]
    return _table(title, ["waveform", "test"], numbers, rows, note)


def error_budget(results: Results) -> DetailTable:
    """Each limit, with its exact value and its errors."""

    def cells(limit: Limit) -> list[str]:
        is_exact = limit.solver == "exact"
        return [
            _rate(limit.rate_density, 4) if limit.status == "ok" else limit.status,
            _NOTHING if is_exact else _rate(limit.exact, 4),
            _NOTHING if is_exact else _share(limit.solver_error, limit),
            _share(limit.injection_error, limit),
            f"{limit.calibration_factor:.3f}" if results.settings.calibration_error else _NOTHING,
        ]

    return _by_limit(
        "Error budget",
        ["limit", "exact limit", "solver error", "injection error", "calibration factor"],
        ((limit, cells(limit)) for limit in results.limits),
        f"Limits are in {RATE_DENSITY_NAME}, and errors are one standard deviation. The injection "
        "error comes from the finite number of injections.",
    )


def background_scatter(results: Results) -> DetailTable:
    """How far each limit would move with another background."""

    def cells(limit: Limit) -> list[str]:
        if limit.background_range is None:
            return [_NOTHING] * 3
        low, high = (_rate(end, 4) for end in limit.background_range)
        span = f"{low} to {'no limit' if high == _NOTHING else high}"
        return [_rate(limit.rate_density, 4), _share(limit.background_error, limit), span]

    return _by_limit(
        "Background scatter",
        ["limit", "scatter", "95% range"],
        ((limit, cells(limit)) for limit in results.limits),
        "This is how far the limit would move with another background of this size. It is not an "
        "error on this limit.",
    )


def expected_limits(results: Results) -> DetailTable:
    """Each observed limit, beside the bands that noise alone would give."""
    return _by_limit(
        "Limits expected from noise alone",
        [
            "null limit" if results.settings.kind == "null" else "observed",
            "-2 sigma",
            "-1 sigma",
            "median",
            "+1 sigma",
            "+2 sigma",
        ],
        (
            (limit, [_rate(rate, 3) for rate in (limit.rate_density, *limit.expected)])
            for limit in results.limits
            if limit.expected is not None
        ),
        f"The limits are in {RATE_DENSITY_NAME}.",
    )


def detection_content(results: Results) -> DetailTable:
    """The numbers of injections, signals, noise events and trials behind each limit."""

    def cells(limit: Limit) -> list[str]:
        return [
            _figure(limit.effective_injections),
            _figure(limit.signal_events),
            _figure(limit.noise_events, 2),
            f"{limit.trials:,}" if limit.trials else _NOTHING,
        ]

    return _by_limit(
        "What each limit rests on",
        ["effective injections", "signals in a detection", "noise events in it", "solver trials"],
        ((limit, cells(limit)) for limit in results.limits if limit.status == "ok"),
        "The effective injections are how many of equal weight would give the same error.",
    )


def injection_counts(results: Results) -> DetailTable:
    """How many of each waveform's injections were made, found and left unranked."""
    rows = []
    for summary in results.waveforms:
        frequency = (
            _NOTHING if summary.frequency is None else f"{summary.frequency.to_value(u.Hz):.5g}"
        )
        frequency += {"spectrum": " (rms)", "column": " (median)"}.get(
            summary.frequency_from or "", ""
        )
        counts = (summary.injected, summary.found, summary.unranked)
        rows.append([summary.name, frequency, *(f"{count:,}" for count in counts)])
    note = (
        f"Unranked injections were recovered, but are {unranked_means(results.parts)}, and count "
        "as missed."
    )
    numbers = ["f (Hz)", "injected", "found", "unranked"]
    return _table("Injections", ["waveform"], numbers, rows, note)


def period_limits(results: Results) -> DetailTable:
    """The limits that each period would give alone."""
    periods = period_names(results.parts)
    alone = {(limit.waveform, limit.test): limit.period_limits for limit in results.limits}
    tests = results.settings.tests
    rows = [
        [
            summary.name,
            period,
            *(
                _NOTHING if (rates := alone[summary.name, test]) is None else _rate(rates[index], 3)
                for test in tests
            ),
        ]
        for summary in results.waveforms
        for index, period in enumerate(periods if len(periods) > 1 else [])
    ]
    note = (
        f"Each limit, in {RATE_DENSITY_NAME}, is that of the period alone, at the same false-alarm "
        "probability."
    )
    numbers = list(map(heading_of_test, tests))
    return _table("Each period alone", ["waveform", "period"], numbers, rows, note)


def sensitivities(results: Results) -> DetailTable:
    """Each waveform's amplitudes, distance and volume for single events, and each period's."""

    def cells(one: Sensitivity) -> list[str]:
        levels = (one.hrss_10, one.hrss_50, one.hrss_90)
        figures = (
            *(None if level is None else level / _HRSS_UNIT for level in levels),
            one.volume_time.to_value(u.Gpc**3 * u.yr),
            None if one.energy_50 is None else in_solar_masses(one.energy_50),
        )
        cells = list(map(_figure, figures))
        return [*cells[:3], *map(_distance, (one.distance_50, one.sensitive_distance)), *cells[3:]]

    known = {w.name: w.sensitivity for w in results.waveforms if w.sensitivity}
    rows = []
    for name, whole in known.items():
        periods = whole.periods or {}
        rows.append([name, "(all)" if periods else _NOTHING, *cells(whole)])
        rows += [[name, period, *cells(one)] for period, one in periods.items()]
    note = "These count an injection only if it passes the whole search's threshold by itself."
    if any(one.hrss_10 or one.hrss_50 or one.hrss_90 for one in known.values()):
        note += (
            " The amplitudes h_rss, in 1e-22 Hz-1/2, are those at which 10%, 50% and 90% of the "
            "injections do."
        )
    note += (
        " VT is the sensitive volume times the livetime, and the distance is that volume's radius."
    )
    if at := [one.energy_50_distance for one in known.values() if one.energy_50 is not None]:
        note += f" Half the sources at {at[0].to(u.kpc):g} are found if they radiate E_GW."  # type: ignore[union-attr]
    numbers = [
        *(f"h_rss {level}%" for level in (10, 50, 90)),
        "range 50%",
        "distance",
        "VT (Gpc3 yr)",
        "E_GW (Msun c^2)",
    ]
    return _table("Sensitivity to single events", ["waveform", "period"], numbers, rows, note)


def search_parts(parts: list[PartSummary]) -> DetailTable:
    """Each part's weight, livetimes and events. One part with no name has no row."""
    rows = [
        [
            part.period or _NOTHING,
            part.name or _NOTHING,
            f"{part.weight:.3g}",
            duration_text(part.zerolag_livetime).plain,
            _NOTHING if part.zerolag_events is None else f"{part.zerolag_events:,}",
            _NOTHING if part.loudest is None else f"{part.loudest:.6g}",
            "by FAR" if part.is_by_rate else duration_text(part.background_livetime).plain,
            _NOTHING if part.background_events is None else f"{part.background_events:,}",
        ]
        for part in parts
        if part.period or part.name
    ]
    numbers = ["weight", "livetime", "events", "loudest statistic", "background", "its events"]
    return _table("Parts of the search", ["period", "class"], numbers, rows, _by_rate_note(parts))


def thresholds(parts: list[PartSummary]) -> DetailTable:
    """The statistics that events must pass in each part, for each test."""
    rows = [
        [
            part.period or _NOTHING,
            part.name or _NOTHING,
            heading_of_test(test),
            _listed(cuts, 6),
            _listed(part.distinct_triggers.get(test), 15),
        ]
        for part in parts
        for test, cuts in part.thresholds.items()
    ]
    note = (
        "A detection is one event louder than the first statistic, or two louder than the second, "
        "and so on."
    )
    if len(parts) > 1:
        note += " The events may lie in different parts."
    if any("weighted" in part.thresholds for part in parts):
        note += " The weighted test also has other ways to a detection."
    if any(part.distinct_triggers for part in parts):
        note += " The background's events down to each come from so many single-detector triggers."
    names = ["period", "class", "test"]
    note = f"{note} {_by_rate_note(parts)}".strip()
    return _table(
        "Thresholds of a detection", names, ["statistic to pass", "distinct triggers"], rows, note
    )


def _by_rate_note(parts: list[PartSummary]) -> str:
    note = "Where false-alarm rates rank the events, the statistic is the inverse rate in years."
    return note if any(part.is_by_rate for part in parts) else ""


def significances(tests: list[TestResult], fap_threshold: float) -> DetailTable:
    """Each test's FAP and verdict, followed by those of its repeated rounds."""

    def row(name: str, result: Significance, is_primary: bool) -> list[str]:
        verdict = "not significant" if result.fap > fap_threshold else "detection"
        if not is_primary:
            verdict = "comparison" if result.fap > fap_threshold else "comparison, passes"
        faps = [_NOTHING] * 2
        if isinstance(result, TestResult) and result.fap_slides is not None:
            bound = "" if result.slides_as_significant else "<= "
            faps = [f"{result.fap_formula:.3g}", f"{bound}{result.fap_slides:.3g}"]
        return [name, verdict, f"{result.fap:.3g}", *faps, str(len(result.events) or _NOTHING)]

    rows = []
    for test in tests:
        later = [row("  without those events", one, test.is_primary) for one in test.rounds]
        if len(later) > _MOST_ROUNDS_SHOWN + 1:
            hidden = f"  {len(later) - _MOST_ROUNDS_SHOWN} more rounds"
            later[_MOST_ROUNDS_SHOWN - 1 : -1] = [[hidden, later[0][1], "", _NOTHING, _NOTHING, ""]]
        rows += [row(heading_of_test(test.test), test, test.is_primary), *later]
    note = ""
    if slides := next((test.slides for test in tests if test.slides), None):
        note = f"Each of {slides:,} slides took its turn as the zero-lag."
    if any(test.slides_as_significant == 0 for test in tests):
        note += " Where none was as significant, they give only an upper bound."
    numbers = ["FAP", "by the formula", "from slides", "events that count"]
    return _table("Significance of the zero-lag", ["test", "verdict"], numbers, rows, note)


def loudest_events(events: list[LoudEvent], parts: list[PartSummary]) -> DetailTable:
    """The zero-lag's loudest events, with the known signals among them."""
    rows = [
        [
            _NOTHING if event.time is None else f"{event.time:.2f}",
            *(text or _NOTHING for text in (event.known, event.period, event.name)),
            _NOTHING if is_by_rate(parts) else _figure(event.statistic, 5),
            (">= " if event.is_lower_bound else "") + _figure(event.ifar),
            ("<= " if event.is_lower_bound else "") + _figure(event.p_value),
        ]
        for event in events
    ]
    names = ["GPS time", "known signal", "period", "class"]
    return _table("The loudest events", names, ["statistic", "IFAR (yr)", "p-value"], rows)


def test_details(tests: list[TestResult], parts: list[PartSummary]) -> DetailTable:
    """The steps to each test's FAP: FAP_min, the trials factor, the score and the ranks."""
    by_level = is_on_common_scale(parts)
    rows = [
        [
            heading_of_test(test.test),
            _figure(test.fap_min),
            _figure(test.etf),
            _NOTHING if test.score is None else str(test.score),
            _listed(test.events, 3 if by_level else 6),
            _listed(test.critical_levels, 3) if by_level else _listed(test.critical_counts, 15),
        ]
        for test in tests
    ]
    bound = "level" if by_level else "rank"
    note = (
        "The FAP is that of the best single threshold, FAP_min, times the trials factor. One event "
        f"within the first {bound}, or two within the second, and so on, would be as significant "
        "as this zero-lag. "
    ) + (
        "A level is a false-alarm rate a year, divided by the weight of the event's part."
        if by_level
        else "An event's rank counts the background events that are at least as loud."
    )
    if any(test.score is not None for test in tests):
        note += " The weighted test's FAP is the chance that noise reaches its score."
    if any("none" in row[-1] for row in rows):
        note += f' A {bound} of "none" means that so few events could never be as significant.'
    events = "inverse levels" if by_level else "statistics"
    numbers = ["FAP_min", "trials factor", "score", f"{events} of the events", f"{bound}s"]
    return _table("How each test came to its FAP", ["test"], numbers, rows, note)


def population_limits(recast: Recast) -> DetailTable:
    """Each population's limit by each test."""
    rows = [
        [
            x.name,
            x.waveform,
            heading_of_test(x.test),
            x.answer,
            f"{x.error / x.rate:.1%}" if x.rate and x.error is not None else _NOTHING,
            _NOTHING if x.coverage is None else f"{x.coverage:.1%}",
        ]
        for x in recast.populations
    ]
    note = "The error is from the finite number of injections."
    if any(x.coverage is not None for x in recast.populations):
        note += " Coverage is the share of sources that would be a detection by themselves."
    if recast.calibration_error:
        note += f" The limits allow for a calibration error of {100 * recast.calibration_error:g}%."
    title = f"Limits on populations, at {100 * recast.confidence:g}% confidence"
    return _table(
        title, ["population", "waveform", "test"], ["limit", "error", "coverage"], rows, note
    )


def beside_the_bound(study: Study) -> DetailTable:
    """Each test's limits over the bound. Only the choose-test study has rows."""
    columns = [study.summary.get(key, {}) for key in ("over_bound", "worst_over_bound")]
    rows = [
        [
            test,
            *(_NOTHING if by_test[test] is None else f"{by_test[test]:.3f}" for by_test in columns),
        ]
        for test in columns[0]
    ]
    numbers = ["geometric mean", "worst waveform"]
    return _table("Each test's limits over the bound", ["test"], numbers, rows)


def _short(value: float, digits: int) -> str:
    is_plain = isinstance(value, int) or not math.isfinite(value)
    return str(value) if is_plain else plain_number(shortest(value, digits))


def _listed(values: Sequence[float | None] | None, digits: int) -> str:
    shown = ["none" if value is None else _short(value, digits) for value in values or ()]
    if len(shown) > _MOST_VALUES_LISTED:
        shown[_MOST_VALUES_LISTED:] = [f"and {len(shown) - _MOST_VALUES_LISTED} more"]
    return "; ".join(shown) or _NOTHING


def what_was_read(inputs: Sequence[CutFlow], side_files: Sequence[CutFlow]) -> list[str]:
    """A line for each input: its files, its rows, and what each cut removed."""
    lines = []
    for number, cut_flow in enumerate([*inputs, *side_files]):
        names = [Path(file).name for file in cut_flow.files]
        files = ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")
        parts = []
        if number >= len(inputs):
            kept = "" if cut_flow.events == cut_flow.rows else f"{cut_flow.events:,} of "
            parts.append(f"{kept}{_counted(cut_flow.rows, 'row')} of {files} ({cut_flow.format})")
        elif cut_flow.format != "livetime only":
            noun = "injection" if cut_flow.section.startswith("injections") else "event"
            origin = (
                "simulated"
                if cut_flow.format == "simulated"
                else f"from {_counted(cut_flow.rows, 'row')} of {files} ({cut_flow.format})"
            )
            parts.append(f"{_counted(cut_flow.events, noun)} {origin}")
        if cut_flow.statistic is not None:
            parts.append(f"ranked by {cut_flow.statistic!r}")
        parts += [f"{name!r} in {' and '.join(units)}" for name, units in cut_flow.units.items()]
        if cut_flow.livetime is not None:
            parts.append(
                f"livetime {(cut_flow.livetime * u.s).to(u.yr):.4g} ({cut_flow.livetime:,.12g} s)"
            )
        parts += [f"{removal.reason}: removed {removal.rows:,}" for removal in cut_flow.removed]
        whose = cut_flow.section + (f" of {cut_flow.place}" if cut_flow.place else "")
        lines.append(one_line(f"{whose}: {'; '.join(parts + cut_flow.notes)}"))
    return lines


def unranked_means(parts: list[PartSummary]) -> str:
    """What is true of the injections that were recovered, but have no rank."""
    reasons = [] if is_by_rate(parts) else ["quieter than the whole background"]
    if any(part.is_by_rate for part in parts):
        reasons.append("beyond the largest false-alarm rate that counts")
    return " or ".join(reasons)


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def _rate(rate: Quantity | None, digits: int) -> str:
    value = math.nan if rate is None else rate.to_value(RATE_DENSITY)
    return plain_number(rounded(value, digits, up=True)) if math.isfinite(value) else _NOTHING


def _share(error: Quantity | None, limit: Limit) -> str:
    """An error as a percentage of its limit."""
    return (
        _NOTHING
        if error is None or limit.rate_density is None
        else f"{float(error / limit.rate_density):.1%}"
    )


def _distance(distance: Quantity | None) -> str:
    if distance is None:
        return _NOTHING
    suitable = in_suitable_unit(distance)
    return f"{_figure(suitable.value)} {suitable.unit}"


def _figure(value: float | None, digits: int = 3) -> str:
    if value is None or not math.isfinite(value):
        return _NOTHING
    return plain_number(rounded(value, digits))
