"""Results as they are printed: first their context, then the doubts, and last the answer."""

import textwrap
from pathlib import Path

from estlimits.analysis.results import Results, ZeroLagResults, merged_doubts
from estlimits.doubt_codes import CODES
from estlimits.doubts import Doubt, accepted_codes
from estlimits.readers.inspection.parts import Part
from estlimits.reporting import answer, grids
from estlimits.reporting.screen import Screen
from estlimits.reporting.tables.building import build_table
from estlimits.reporting.text import one_line
from estlimits.studies import Study

Outcome = Results | ZeroLagResults | Study
_WIDTH = 100
_HEADING, _ALARM, _WARNING, _NOTE = "bold", "bold red", "bold yellow", "bold cyan"


def show_context(screen: Screen, result: Outcome, details: bool) -> None:
    if not isinstance(result, Study) and result.title:
        screen.item(result.title, _HEADING)
        screen.gap()
    screen.item("What was read", _HEADING)
    for line in grids.what_was_read(result.inputs):
        screen.item(line, indent=2)
    if isinstance(result, Results):
        _show_run_context(screen, result, details)
    elif isinstance(result, ZeroLagResults) and details:
        _show_grids(
            screen,
            grids.search_parts(result.parts),
            grids.test_details(result.tests, result.parts),
            grids.thresholds(result.parts),
        )


def _show_run_context(screen: Screen, results: Results, details: bool) -> None:
    if unranked := sum(summary.unranked for summary in results.waveforms):
        screen.item(
            f"{unranked:,} recovered injections are {grids.unranked_means(results.parts)}, and "
            "count as missed",
            indent=2,
        )
    _show_grids(screen, grids.significances(results.tests, results.settings.fap_threshold))
    if details:
        _show_grids(
            screen,
            grids.test_details(results.tests, results.parts),
            grids.search_parts(results.parts),
            grids.thresholds(results.parts),
            grids.sensitivities(results),
            grids.period_limits(results),
            grids.error_budget(results),
            grids.background_scatter(results),
        )
    _show_grids(screen, grids.expected_limits(results))
    screen.gap()
    screen.item("What the limits assume", _HEADING)
    screen.paragraph(build_table([results]).caption.plain)


def _show_grids(screen: Screen, *shown: grids.Grid) -> None:
    for grid in shown:
        if grid.rows:
            screen.gap()
            screen.item(grid.title, _HEADING)
            screen.table(grid.header, grid.rows, grid.text_columns)
            if grid.note:
                screen.paragraph(grid.note)


def show_doubts(screen: Screen, result: Outcome, details: bool = False, whose: str = "") -> None:
    """In a pipe, each is one line that ends in its code. `details` adds what to do."""
    accepted = accepted_codes(result)
    for doubt in _doubts(result):
        if screen.is_terminal:
            screen.gap()
        label, style = ("accepted: ", "dim") if doubt.code in accepted else ("warning: ", _WARNING)
        screen.item(f"{whose and whose + ': '}{doubt.message} [{doubt.code}]", style, label=label)
        if details and doubt.code in CODES:
            screen.item(CODES[doubt.code].remedy, _NOTE, label="what to do: ", indent=2)


def show_answer(screen: Screen, result: Outcome) -> None:
    screen.gap()
    if isinstance(result, Results):
        _show_limits(screen, result)
    elif isinstance(result, ZeroLagResults):
        grid = grids.significances(result.tests, result.fap_threshold)
        _show_heading(screen, grid.title, result)
        screen.table(grid.header, grid.rows, grid.text_columns)
        screen.gap()
        screen.item(answer.verdict(result.tests, result.fap_threshold), _HEADING)
    else:
        _show_heading(screen, f"Findings of the {result.name} study", result)
        for finding in result.findings:
            screen.item(finding, label="- ", indent=2)
        _show_grids(screen, grids.beside_the_bound(result))
        if config := result.summary.get("config"):
            screen.gap()
            screen.item("For your config", _HEADING)
            screen.code(config)


def _show_limits(screen: Screen, results: Results) -> None:
    if note := answer.better_test_note(results):
        screen.item(note, _NOTE, label="note: ")
        screen.gap()
    model = build_table([results])
    rows = [
        [
            row.name,
            *(model.number(row, c) or row.statuses.get(c.key, "-") for c in model.columns),
        ]
        for row in model.rows
    ]
    heading = f"Upper limits at {answer.confidence_text(results)} confidence, in {model.unit.plain}"
    energy = answer.energy_text(results)
    _show_heading(screen, heading, results, energy and f"Each source radiates {energy}.")
    screen.table(["waveform", *(model.heading(c).plain for c in model.columns)], rows, 1)
    for alarm in answer.alarms(results):
        screen.gap()
        screen.item(alarm, _ALARM)


def _show_heading(screen: Screen, heading: str, result: Outcome, about: str = "") -> None:
    """The doubts are counted here too, for a reader who has only standard output."""
    screen.item(heading + " (simulated input)" * bool(result.simulated), _HEADING)
    if about:
        screen.item(about, indent=2)
    accepted = accepted_codes(result)
    if count := sum(doubt.code not in accepted for doubt in _doubts(result)):
        warnings = f"{count} warnings" if count > 1 else "warning"
        screen.item(f"Read the {warnings} before you quote this.", "yellow", indent=2)
    screen.gap()


def _doubts(result: Outcome) -> list[Doubt]:
    return list(result.doubts) if isinstance(result, Study) else merged_doubts(result)


def inspection_text(path: Path, format: str, parts: list[Part]) -> str:
    """All but the config lines are TOML comments, so that the whole can go into a config."""
    lines = [f"# {path}: {format}"]
    described: list[tuple[str, str]] = []
    for part in parts:
        if part.columns != described:
            described, width = part.columns, max(len(name) for name, _ in part.columns)
            lines += ["#", f"# columns ({part.role}):"]
            for name, contents in described:
                lines += textwrap.wrap(
                    f"{name:{width}}  {contents}",
                    _WIDTH,
                    initial_indent="#   ",
                    subsequent_indent="#     ",
                )
        lines += [
            "",
            f"# as {part.role}: " + "; ".join([f"{part.rows:,} rows", *part.facts]),
            *part.config,
        ]
    return "\n".join(map(one_line, lines))
