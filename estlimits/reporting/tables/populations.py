"""The table of limits on populations."""

from collections.abc import Iterator
from dataclasses import replace
from decimal import Decimal

import astropy.units as u

from estlimits._tools.errors import InputError
from estlimits._tools.printing import one_line, rounded, shortest
from estlimits.doubts import has_closed_box
from estlimits.reporting import clauses, methods
from estlimits.reporting.tables import caption
from estlimits.reporting.tables.columns import ERROR_DIGITS, rounded_lower_end, upper_name
from estlimits.reporting.tables.model import (
    UNKNOWN_FAMILY,
    Column,
    Facts,
    Row,
    RunHeading,
    Subject,
    TableModel,
    filled_columns,
)
from estlimits.reporting.tables.options import TableOptions
from estlimits.reporting.text import Clause, Text, as_key, percent_text, phrase, sentences
from estlimits.response.recasting import PopulationLimit
from estlimits.results.records import Recast, Results

POPULATIONS = Subject(
    "Upper limits on populations", "Limits on populations", "population_", "population"
)


def populations_table(
    recast: Recast, options: TableOptions, run: Results | None = None
) -> TableModel:
    """Make the model of a table with a row for each population and waveform.

    If the limits are those of a `run`, the table states its threshold and its methods too.
    """
    digits = options.checked_digits()
    label = options.checked_label()
    if not recast.populations:
        raise InputError(
            "these results have no populations; add a [[population]], or use `estlimits recast`"
        )
    by_row: dict[tuple[str, str], list[PopulationLimit]] = {}
    for limit in recast.populations:
        by_row.setdefault((limit.name, limit.waveform), []).append(limit)
    names = [name for name, _ in by_row]
    rows = []
    for (name, waveform), limits in by_row.items():
        row_name = f"{name}/{waveform}" if names.count(name) > 1 else name
        rows.append(_row(row_name, limits, digits))

    columns = [Column("waveform", "text", 0, Text.of("Waveform"), "Waveform")]
    for test in dict.fromkeys(limit.test for limit in recast.populations):
        columns += _columns_of(test, recast.kind, options.errors)
    columns += [
        Column("rate_unit", "text", 0, Text.of("Unit"), "Unit of the limits"),
        Column("sources", "text", 0, Text.of("Sources"), "The population", in_print=False),
    ]
    columns = filled_columns(columns, rows)

    subject = POPULATIONS.of_intervals if recast.kind == "interval" else POPULATIONS
    return TableModel(
        subject=subject,
        title=one_line(recast.title or subject.title),
        caption=sentences(_caption(recast, run, columns)),
        unit=Text("", ""),
        runs=[_heading(recast, run)],
        columns=columns,
        rows=rows,
        latex_label=label or "tab:populations",
    )


def _heading(recast: Recast, run: Results | None) -> RunHeading:
    """Gather what an exported table states about the search."""
    settings: Facts = {
        "confidence_percent": shortest(100 * recast.confidence, 12),
        "kind": recast.kind,
        "systematics": recast.systematics,
        "calibration_error": shortest(recast.calibration_error),
        "simulated": " and ".join(recast.simulated) or "nothing",
    }
    if has_closed_box(recast.doubts):
        settings["box"] = "closed"
    return RunHeading(
        label=Text.of(recast.title),
        prefix="",
        settings=settings,
        warnings=[one_line(warning) for warning in recast.warnings],
        caveats=caption.caveats_of_passed(_passed_tests(recast)),
        methods=methods.paragraph(run).plain if run else "",
    )


def _columns_of(test: str, limit_kind: str, with_errors: bool) -> Iterator[Column]:
    """Give every column that one test could fill."""
    key = as_key(test)
    heading = clauses.heading_of_test(test)

    def column(suffix: str, *, kind: str, description: str, detail: str) -> Column:
        return Column(key + suffix, kind, 0, Text.of(heading), description, detail=Text.of(detail))

    yield column("_lower", kind="figure", description=f"Lower end, {heading}", detail="lower")
    description = f"Median estimate, {heading}"
    estimate = column("_estimate", kind="estimate", description=description, detail="estimate")
    yield replace(estimate, last_in_csv=True)
    detail = "upper" if limit_kind == "interval" else "limit"
    upper = column("", kind="limit", description=upper_name(limit_kind, test), detail=detail)
    yield replace(upper, test=test)
    if with_errors:
        description = f"Error of the {heading} limit"
        yield column("_error", kind="error", description=description, detail="error")
    description = f"Share of sources that are a detection by themselves, {heading}"
    coverage = column("_coverage", kind="figure", description=description, detail="coverage, %")
    yield replace(coverage, unit=u.percent)


def _row(name: str, limits: list[PopulationLimit], digits: int) -> Row:
    """Make the row of one population and waveform, from its limit by each test.

    Each error is also there as a percentage of its limit, which is how a screen shows it.
    """
    first = limits[0]
    row = Row(one_line(name), UNKNOWN_FAMILY, [Text.of(first.name)])
    row.texts = {
        "waveform": one_line(first.waveform),
        "rate_unit": one_line(first.unit or "multiples"),
        "sources": one_line(first.description),
    }
    for limit in limits:
        key = as_key(limit.test)
        row.statuses[key] = "ok" if limit.rate is not None else "no-limit"
        if limit.rate is not None and limit.error is not None:
            row.cells[key] = rounded(limit.rate, digits, up=True)
            row.cells[f"{key}_error"] = rounded(limit.error, min(digits, ERROR_DIGITS), up=True)
            if limit.rate > 0:
                row.cells[f"{key}_error_percent"] = Decimal(f"{100 * limit.error / limit.rate:.1f}")
        if limit.lower is not None:
            row.cells[f"{key}_lower"] = rounded_lower_end(limit.lower, digits)
        if limit.estimate is not None:
            row.cells[f"{key}_estimate"] = rounded(limit.estimate, digits)
        if limit.coverage is not None:
            row.cells[f"{key}_coverage"] = rounded(100 * limit.coverage, digits)
    return row


def _passed_tests(recast: Recast) -> clauses.PassedTests:
    """Find the tests whose threshold the zero-lag passes. A comparison shows that by a doubt."""
    detection = clauses.detecting_test(recast.verdict)
    names = [detection] if detection else []
    for doubt in recast.doubts:
        if doubt.code == "comparison-passed" and doubt.test:
            names.append(doubt.test)
    # In the order of the table's columns, and then any test that has none.
    ordered = [limit.test for limit in recast.populations if limit.test in names]
    return clauses.PassedTests(list(dict.fromkeys(ordered + names)), detection)


def _caption(recast: Recast, run: Results | None, columns: list[Column]) -> Iterator[Clause]:
    """Give the caption's clauses. With no run to have methods, they describe the sources too."""
    what = "central intervals, not upper limits," if recast.kind == "interval" else "upper limits"
    level = percent_text(recast.confidence)
    yield phrase("{} at {} confidence on the rate of each population", what, level)
    if run is None:
        yield from methods.described(recast.populations, with_citation=False)
    tests = [column.test for column in columns if column.test]
    at_threshold = phrase(" at {}", caption.threshold(run.settings)) if run else ""
    yield caption.tests_used(tests, recast.kind, at_threshold, "the zero-lag")
    if any(column.kind == "estimate" for column in columns):
        yield caption.MEANING_OF_ESTIMATE
    has_coverage = any(limit.coverage is not None for limit in recast.populations)
    if has_coverage:
        yield "coverage is the share of sources that would be a detection by themselves"
    if any(column.kind == "error" for column in columns):
        yield "errors are one standard deviation, from the injections"
    yield caption.calibration(
        recast.systematics,
        recast.calibration_error,
        included="the limits",
        left_out="the coverage does" if has_coverage else "",
    )
    yield clauses.detection(_passed_tests(recast), recast.kind)
    if run is not None:
        yield clauses.closed_box(run)
        yield caption.simulated(run)
        return
    if has_closed_box(recast.doubts):
        yield "the box is closed"
    if recast.simulated:
        yield caption.SIMULATED
