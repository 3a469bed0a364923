"""The details that only the terminal and the report show, as rows of text."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import astropy.units as u
from astropy.units import Quantity

from estlimits._tools.printing import one_line, plain_number, rounded, shortest
from estlimits._tools.units import RATE_DENSITY, RATE_DENSITY_NAME
from estlimits.cut_flow import CutFlow
from estlimits.limits.result import Limit
from estlimits.reporting.clauses import heading_of_test
from estlimits.reporting.text import duration_text
from estlimits.results.records import (
    PartSummary,
    Results,
    TestResult,
    Verdict,
    is_by_rate,
)
from estlimits.significance.protocols import Significance
from estlimits.studies import Study

NOTHING = "-"
_MOST_ROUNDS_SHOWN = 5
_MOST_VALUES_LISTED = 10
_MOST_FILES_NAMED = 3
_FREQUENCY_MARKS = {"spectrum": " (rms)", "column": " (median)"}


class DetailTable(NamedTuple):
    """A table of text, with a title.

    The first `text_columns` name a row, and the rest hold numbers. `note` explains them.
    """

    title: str
    header: list[str]
    rows: list[list[str]]
    text_columns: int
    note: str


def make_table(
    *, title: str, names: list[str], numbers: list[str], rows: list[list[str]], note: str = ""
) -> DetailTable:
    """Make a table with these headings of names and numbers, but no column that holds nothing.

    If no column of numbers is left, the table has no rows.
    """
    header = names + numbers
    kept = [column for column in range(len(header)) if any(row[column] != NOTHING for row in rows)]
    text_columns = sum(column < len(names) for column in kept)
    shown = []
    if len(kept) > text_columns:
        shown = [[row[column] for column in kept] for row in rows]
    return DetailTable(title, [header[column] for column in kept], shown, text_columns, note)


def _table_of_limits(
    limits: Sequence[Limit],
    cells_of: Callable[[Limit], list[str]],
    *,
    title: str,
    numbers: list[str],
    note: str,
) -> DetailTable:
    """Make a table with a row for each waveform and test."""
    rows = [
        [str(limit.waveform), heading_of_test(limit.test), *cells_of(limit)] for limit in limits
    ]
    return make_table(
        title=title, names=["waveform", "test"], numbers=numbers, rows=rows, note=note
    )


def error_budget(results: Results) -> DetailTable:
    """Tabulate each limit with its exact value and its errors."""

    def cells_of(limit: Limit) -> list[str]:
        is_exact = limit.solver == "exact"
        return [
            _rate(limit.rate_density) if limit.status == "ok" else limit.status,
            NOTHING if is_exact else _rate(limit.exact),
            NOTHING if is_exact else _share(limit.solver_error, limit),
            _share(limit.injection_error, limit),
            f"{limit.calibration_factor:.3f}" if results.settings.calibration_error else NOTHING,
        ]

    what = _name_of_limit(results)
    note = (
        f"Rates are in {RATE_DENSITY_NAME}, and errors are one standard deviation. The injection "
        "error comes from the finite number of injections."
    )
    if any(limit.solver != "exact" for limit in results.limits):
        note += " The solver error comes from random trials, which an exact value does without."
    if results.settings.calibration_error:
        note += " Allowing for the calibration error has raised the rate by the calibration factor."
    return _table_of_limits(
        results.limits,
        cells_of,
        title="Error budget",
        numbers=[what, f"exact {what}", "solver error", "injection error", "calibration factor"],
        note=note,
    )


def _name_of_limit(results: Results) -> str:
    """Name the number that a limit's errors are about."""
    return "upper end" if results.settings.kind == "interval" else "limit"


def background_scatter(results: Results) -> DetailTable:
    """Tabulate how far each limit would move with another background."""

    def cells_of(limit: Limit) -> list[str]:
        if limit.background_range is None:
            return [NOTHING] * 3
        low, high = map(_rate, limit.background_range)
        if high == NOTHING:
            high = "no limit"
        scatter = _share(limit.background_error, limit)
        return [_rate(limit.rate_density), scatter, f"{low} to {high}"]

    return _table_of_limits(
        results.limits,
        cells_of,
        title="Background scatter",
        numbers=[_name_of_limit(results), "scatter", "95% range"],
        note="This is how far the limit would move with another background of this size. It is "
        "not an error on this limit.",
    )


def detection_content(results: Results) -> DetailTable:
    """Tabulate the numbers of injections, signals, noise events and trials behind each limit."""

    def cells_of(limit: Limit) -> list[str]:
        return [
            _figure(limit.effective_injections),
            _figure(limit.signal_events),
            _figure(limit.noise_events, digits=2),
            f"{limit.trials:,}" if limit.trials else NOTHING,
        ]

    return _table_of_limits(
        [limit for limit in results.limits if limit.status == "ok"],
        cells_of,
        title="What each limit rests on",
        numbers=[
            "effective injections",
            "signals in a detection",
            "noise events in it",
            "solver trials",
        ],
        note="The effective injections are how many of equal weight would give the same error. "
        "The signals and noise events are mean numbers, if the true rate were at the limit.",
    )


def injection_counts(results: Results) -> DetailTable:
    """Tabulate how many of each waveform's injections were made, found and left unranked."""
    rows = []
    for summary in results.waveforms:
        frequency = NOTHING
        if summary.frequency is not None:
            frequency = f"{summary.frequency.to_value(u.Hz):.5g}"
        frequency += _FREQUENCY_MARKS.get(summary.frequency_from or "", "")
        counts = (summary.injected, summary.found, summary.unranked)
        rows.append([summary.name, frequency, *map(_count, counts)])
    note = (
        f"Unranked injections were recovered, but are {unranked_means(results.parts)}, and count "
        "as missed."
    )
    origins = {summary.frequency_from for summary in results.waveforms}
    if "spectrum" in origins:
        note += " A frequency marked rms is the root mean square of the waveform's spectrum."
    if "column" in origins:
        note += " One marked median is that of the injections' own frequencies."
    return make_table(
        title="Injections",
        names=["waveform"],
        numbers=["f (Hz)", "injected", "found", "unranked"],
        rows=rows,
        note=note,
    )


def search_parts(parts: list[PartSummary]) -> DetailTable:
    """Tabulate each part's weight, livetimes and events. One part with no name has no row."""
    rows = [
        [
            part.period or NOTHING,
            part.name or NOTHING,
            f"{part.weight:.3g}",
            duration_text(part.zerolag_livetime).plain,
            _count(part.zerolag_events),
            NOTHING if part.loudest is None else f"{part.loudest:.6g}",
            "by FAR" if part.is_by_rate else duration_text(part.background_livetime).plain,
            _count(part.background_events),
        ]
        for part in parts
        if part.period or part.name
    ]
    return make_table(
        title="Parts of the search",
        names=["period", "class"],
        numbers=[
            "weight",
            "livetime",
            "events",
            "loudest statistic",
            "background livetime",
            "background events",
        ],
        rows=rows,
        note=_by_rate_note(parts),
    )


def thresholds(parts: list[PartSummary]) -> DetailTable:
    """Tabulate the statistics that events must pass in each part, for each test."""
    rows = []
    for part in parts:
        for test, statistics in part.thresholds.items():
            names = [part.period or NOTHING, part.name or NOTHING, heading_of_test(test)]
            triggers = part.distinct_triggers.get(test)
            rows.append([*names, _listed(statistics, digits=6), _listed(triggers, digits=15)])
    note = (
        "A detection is one event louder than the first statistic, or two louder than the second, "
        "and so on."
    )
    if len(parts) > 1:
        note += " The events may lie in different parts."
    if any(None in statistics for part in parts for statistics in part.thresholds.values()):
        note += ' "None" means that so few events are never a detection there.'
    if any("weighted" in part.thresholds for part in parts):
        note += " The weighted test also has other ways to a detection."
    if any(part.distinct_triggers for part in parts):
        note += " The background's events down to each come from so many single-detector triggers."
    return make_table(
        title="Thresholds of a detection",
        names=["period", "class", "test"],
        numbers=["statistic to pass", "distinct triggers"],
        rows=rows,
        note=f"{note} {_by_rate_note(parts)}".strip(),
    )


def _by_rate_note(parts: list[PartSummary]) -> str:
    """Explain the statistic of any part that has no background."""
    if not any(part.is_by_rate for part in parts):
        return ""
    return "Where false-alarm rates rank the events, the statistic is the inverse rate in years."


def significances(tests: list[TestResult], verdict: Verdict | None) -> DetailTable:
    """Tabulate each test's FAP and verdict, followed by those of its repeated rounds."""
    rows = []
    if verdict is not None:
        for test in tests:
            rows += _significance_rows(test, verdict)
    note = ""
    if any(test.events for test in tests):
        note = "The events that count are the loudest ones, on which the FAP rests."
    slides = next((test.slides for test in tests if test.slides), None)
    if slides:
        note += f" Each of {slides:,} slides took its turn as the zero-lag."
    if any(test.slides_as_significant == 0 for test in tests):
        note += " Where none was as significant, they give only an upper bound."
    return make_table(
        title="Significance of the zero-lag",
        names=["test", "verdict"],
        numbers=["FAP", "by the formula", "from slides", "events that count"],
        rows=rows,
        note=note.strip(),
    )


def _significance_rows(test: TestResult, verdict: Verdict) -> list[list[str]]:
    """Make one test's row, and those of its rounds. Many rounds are cut short in the middle."""
    gives_verdict = test.test == verdict.test

    def outcome(passes: bool) -> str:
        if gives_verdict:
            return "detection" if passes else "not significant"
        return "comparison, passes" if passes else "comparison"

    def row(name: str, result: Significance, passes: bool, checks: list[str]) -> list[str]:
        events = str(len(result.events)) if result.events else NOTHING
        return [name, outcome(passes), f"{result.fap:.3g}", *checks, events]

    no_checks = [NOTHING, NOTHING]
    checks = no_checks
    if test.fap_slides is not None:
        bound = "" if test.slides_as_significant else "<= "
        checks = [f"{test.fap_formula:.3g}", f"{bound}{test.fap_slides:.3g}"]
    passes = verdict.is_detection if gives_verdict else test.fap <= verdict.fap_threshold
    first = row(heading_of_test(test.test), test, passes, checks)

    rounds = [
        row("  without those events", result, result.fap <= verdict.fap_threshold, no_checks)
        for result in test.rounds
    ]
    if len(rounds) > _MOST_ROUNDS_SHOWN + 1:
        hidden = len(rounds) - _MOST_ROUNDS_SHOWN
        # Only the last round can have failed.
        stand_in = [f"  {hidden} more rounds", outcome(True), "", *no_checks, ""]
        rounds = [*rounds[: _MOST_ROUNDS_SHOWN - 1], stand_in, rounds[-1]]
    return [first, *rounds]


def test_details(tests: list[TestResult]) -> DetailTable:
    """Tabulate the steps to each test's FAP: FAP_min and the trials factor, or the score."""
    rows = []
    for test in tests:
        score = NOTHING if test.score is None else str(test.score)
        rows.append([heading_of_test(test.test), _figure(test.fap_min), _figure(test.etf), score])
    notes = []
    if any(test.fap_min is not None for test in tests):
        notes.append(
            "The formula's FAP is that of the best single threshold, FAP_min, times the trials "
            "factor."
        )
    if any(test.score is not None for test in tests):
        notes.append("The weighted test's FAP is the chance that noise reaches its score.")
    return make_table(
        title="How each test came to its FAP",
        names=["test"],
        numbers=["FAP_min", "trials factor", "score"],
        rows=rows,
        note=" ".join(notes),
    )


def beside_the_bound(study: Study) -> DetailTable:
    """Tabulate each test's limits over the bound. Only the choose-test study has rows."""
    rows = []
    for test, mean in study.summary.get("over_bound", {}).items():
        worst = study.summary["worst_over_bound"][test]
        ratios = [NOTHING if ratio is None else f"{ratio:.3f}" for ratio in (mean, worst)]
        rows.append([test, *ratios])
    return make_table(
        title="Each test's limits over the bound",
        names=["test"],
        numbers=["geometric mean", "worst waveform"],
        rows=rows,
    )


def _listed(values: Sequence[float | None] | None, digits: int) -> str:
    """Write the first few values in one cell, and count the rest."""
    if not values:
        return NOTHING
    shown = [_short(value, digits) for value in values[:_MOST_VALUES_LISTED]]
    if len(values) > len(shown):
        shown.append(f"and {len(values) - len(shown)} more")
    return "; ".join(shown)


def _short(value: float | None, digits: int) -> str:
    """Write a value of a list without trailing zeros. Whole numbers are not rounded."""
    if value is None:
        return "none"
    if isinstance(value, int) or not math.isfinite(value):
        return str(value)
    return plain_number(shortest(value, digits))


def what_was_read(inputs: Sequence[CutFlow], side_files: Sequence[CutFlow]) -> list[str]:
    """Give a line for each input: its files, its rows, and what each cut removed."""
    lines = [_account(cut_flow, _contents_of_input(cut_flow)) for cut_flow in inputs]
    lines += [_account(cut_flow, _contents_of_side_file(cut_flow)) for cut_flow in side_files]
    return lines


def _contents_of_input(cut_flow: CutFlow) -> str:
    """Say how many events or injections an input gave, and from where."""
    if cut_flow.format == "livetime only":
        return ""
    noun = "injection" if cut_flow.role == "injections" else "event"
    events = _counted(cut_flow.events, noun)
    if cut_flow.format == "simulated":
        return f"{events} simulated"
    return f"{events} from {_rows_of_files(cut_flow)}"


def _contents_of_side_file(cut_flow: CutFlow) -> str:
    """Say how many rows of a side file were used."""
    if cut_flow.events == cut_flow.rows:
        return _rows_of_files(cut_flow)
    return f"{cut_flow.events:,} of {_rows_of_files(cut_flow)}"


def _rows_of_files(cut_flow: CutFlow) -> str:
    """Count the rows that were read, and name the first few of their files."""
    files = ", ".join(Path(file).name for file in cut_flow.files[:_MOST_FILES_NAMED])
    if len(cut_flow.files) > _MOST_FILES_NAMED:
        files += f" and {len(cut_flow.files) - _MOST_FILES_NAMED} more"
    return f"{_counted(cut_flow.rows, 'row')} of {files} ({cut_flow.format})"


def _account(cut_flow: CutFlow, contents: str) -> str:
    """Write one section's line: its `contents`, how they were read, and what was left out."""
    facts = [contents] if contents else []
    if cut_flow.statistic is not None:
        facts.append(f"ranked by {cut_flow.statistic!r}")
    facts += [f"{name!r} in {' and '.join(units)}" for name, units in cut_flow.units.items()]
    if cut_flow.livetime is not None:
        years = (cut_flow.livetime * u.s).to(u.yr)
        facts.append(f"livetime {years:.4g} ({cut_flow.livetime:,.12g} s)")
    for removal in cut_flow.removed:
        if removal.is_now_missed:
            facts.append(f"{removal.reason}: counted {removal.rows:,} as missed")
        else:
            facts.append(f"{removal.reason}: removed {removal.rows:,}")
    facts += cut_flow.notes
    whose = cut_flow.section
    if cut_flow.place:
        whose += f" of {cut_flow.place}"
    return one_line(f"{whose}: {'; '.join(facts)}")


def unranked_means(parts: list[PartSummary]) -> str:
    """Say what is true of the injections that were recovered, but have no rank."""
    reasons = [] if is_by_rate(parts) else ["quieter than the whole background"]
    if any(part.is_by_rate for part in parts):
        reasons.append("beyond the largest false-alarm rate that counts")
    return " or ".join(reasons)


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def _count(count: int | None) -> str:
    return NOTHING if count is None else f"{count:,}"


def _rate(rate: Quantity | None) -> str:
    """Write a rate density, rounded up to four figures."""
    if rate is None or not math.isfinite(rate.value):
        return NOTHING
    return plain_number(rounded(rate.to_value(RATE_DENSITY), 4, up=True))


def _share(error: Quantity | None, limit: Limit) -> str:
    """Write an error as a percentage of its limit."""
    if error is None or limit.rate_density is None:
        return NOTHING
    return f"{float(error / limit.rate_density):.1%}"


def _figure(value: float | None, digits: int = 3) -> str:
    """Write a number to so many significant figures."""
    if value is None or not math.isfinite(value):
        return NOTHING
    return plain_number(rounded(value, digits))
