"""Results as they are printed."""

import textwrap
from pathlib import Path

from estlimits._tools.rounding import plain_number
from estlimits.analysis.results import Results, ZeroLagResults
from estlimits.readers.inspection.parts import Part
from estlimits.reporting import grids
from estlimits.reporting.tables.building import build_table
from estlimits.reporting.text import one_line
from estlimits.studies import Study

_WIDTH = 100


def run_text(results: Results) -> str:
    model = build_table([results])
    rows = [
        [
            row.name,
            *(
                plain_number(row.cells[c.key])
                if c.key in row.cells
                else row.statuses.get(c.key, "-")
                for c in model.columns
            ),
        ]
        for row in model.rows
    ]
    limits = grids.Grid(
        ["waveform", *(model.heading(column).plain for column in model.columns)], rows, 1
    )
    tests = grids.significances(results.tests, results.settings.fap_threshold, results.parts)
    sections = [*_opening(results), _aligned(tests, "Zero-lag")]
    sections.append(
        _aligned(grids.error_budget(results), "Error budget, as one standard deviation")
    )
    sections.append(
        _aligned(
            grids.background_scatter(results),
            "Background scatter: how far the limit would move with another background",
        )
    )
    sections += [
        _aligned(grids.expected_limits(results), "Expected under noise alone"),
        _aligned(limits, f"Upper limits, in {model.unit.plain}"),
        textwrap.fill(model.caption.plain, _WIDTH),
    ]
    return "\n\n".join(filter(None, sections))


def zerolag_text(results: ZeroLagResults) -> str:
    heading = (
        f"Zero-lag{' (simulated input)' * bool(results.simulated)}, where a detection is FAP <= "
        f"{results.fap_threshold:g}"
    )
    tests = grids.significances(results.tests, results.fap_threshold, results.parts)
    return "\n\n".join(filter(None, [*_opening(results), _aligned(tests, heading)]))


def study_text(study: Study) -> str:
    heading = f"The {study.name} study" + (
        f", on simulated {' and '.join(study.simulated)}" if study.simulated else ""
    )
    read = (
        ["Read", *(f"  {line}" for line in grids.what_was_read(study.inputs)), ""]
        if study.inputs
        else []
    )
    lines = [*read, heading, *(f"  {one_line(finding)}" for finding in study.findings)]
    if "over_bound" in study.summary:
        lines += ["", _aligned(_beside_the_bound(study), "Each test's limits over the bound")]
    if config := study.summary.get("config"):
        lines += ["", "For your config", *(f"  {line}" for line in config)]
    return "\n".join(lines)


def _beside_the_bound(study: Study) -> grids.Grid:
    columns = study.summary["over_bound"], study.summary["worst_over_bound"]
    rows = [
        [test, *("-" if own[test] is None else f"{own[test]:.3f}" for own in columns)]
        for test in columns[0]
    ]
    return grids.Grid(["test", "geometric mean", "worst waveform"], rows, 1)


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


def _opening(results: Results | ZeroLagResults) -> list[str]:
    parts = _aligned(grids.search_parts(results.parts), "Parts of the search")
    return [one_line(results.title), _what_was_read(results), parts]


def _what_was_read(results: Results | ZeroLagResults) -> str:
    lines = grids.what_was_read(results.inputs)
    if isinstance(results, Results) and (
        unranked := sum(summary.unranked for summary in results.waveforms)
    ):
        lines.append(
            f"{unranked:,} recovered injections are {grids.unranked_means(results.parts)}, and "
            "count as missed"
        )
    return "\n".join(
        [
            "Read",
            *(
                textwrap.fill(line, _WIDTH, initial_indent="  ", subsequent_indent="      ")
                for line in lines
            ),
        ]
    )


def _aligned(grid: grids.Grid, heading: str) -> str:
    """Empty if the grid has no rows."""
    if not grid.rows:
        return ""
    lines = [[one_line(cell) for cell in row] for row in (grid.header, *grid.rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    padded = (
        "  ".join(
            cell.ljust(widths[j]) if j < grid.text_columns else cell.rjust(widths[j])
            for j, cell in enumerate(line)
        )
        for line in lines
    )
    return "\n".join([heading, *(f"  {line}".rstrip() for line in padded)])
