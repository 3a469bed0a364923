"""The tables that a paper can have, laid out from their models for the terminal and the report."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from estlimits._tools.printing import plain_number
from estlimits.reporting.detail_tables import NOTHING, DetailTable, make_table
from estlimits.reporting.tables.building import build_table, has_periods
from estlimits.reporting.tables.columns import is_quoted_by_range
from estlimits.reporting.tables.events import list_of_events
from estlimits.reporting.tables.model import AMPLITUDES, Column, Row, TableModel
from estlimits.reporting.tables.options import PRINTED_DIGITS, TableOptions
from estlimits.reporting.tables.populations import populations_table
from estlimits.reporting.text import Text, percent_text
from estlimits.results.events import FEWEST_EVENTS, NOTABLE_P_VALUE, is_notable
from estlimits.results.records import (
    LoudEvent,
    PartSummary,
    Recast,
    Results,
    only_waveforms,
    period_names,
)

_UNKNOWN_EVENTS_SHOWN = 3
_STATISTIC_DIGITS = 5
_WHOLE_SEARCH = "(all)"
_MEASURES_SHOWN = (
    *AMPLITUDES,
    "distance_50",
    "sensitive_distance",
    "volume_time",
    "energy_50",
)


def detailed_model(results: Results) -> TableModel:
    """Make the model that holds a run's bands, periods and sensitivities, beside its limits."""
    options = TableOptions(errors=True, sensitivity=True, ranges=True, periods=has_periods(results))
    return build_table([results], options)


def limits(model: TableModel) -> DetailTable:
    """Lay out the limits of each waveform. Where there is none, its status says why."""
    header = ["waveform", *(model.heading(column).plain for column in model.columns)]
    rows = []
    for row in model.rows:
        cells = [cell_text(row, column) for column in model.columns]
        rows.append([row.name + row.footnote.plain, *cells])
    return DetailTable(title=model.subject.title, header=header, rows=rows, text_columns=1, note="")


def ranges(results: Results) -> DetailTable:
    """Lay out how far the sources of a known energy are found."""
    title = "How far sources of a known energy are found"
    names = [summary.name for summary in results.waveforms if is_quoted_by_range(summary)]
    if not names:
        return make_table(title=title, names=[], numbers=[], rows=[])
    model = build_table([results], TableOptions(waveforms=names, sensitivity=True))
    columns = [
        column
        for column in model.columns
        if column.kind == "energy" or column.is_range or column.measure == "sensitive_distance"
    ]
    note = (
        "A range is the distance at which that share of the sources is found as a single event. "
        "The sensitive distance is the radius of the sensitive volume."
    )
    if any(summary.is_near for summary in results.waveforms):
        note += (
            " A rate density means little for sources within a few Mpc, so theirs is only in the "
            "saved results. For events a year, use `estlimits table --distance`."
        )
    return make_table(
        title=title,
        names=["waveform"],
        numbers=[_heading_of_sensitivity(model, column) for column in columns],
        rows=[[row.name, *(cell_text(row, column) for column in columns)] for row in model.rows],
        note=note,
    )


def _heading_of_sensitivity(model: TableModel, column: Column) -> str:
    """Head a column without its period. A bare "distance" could be taken for a range."""
    heading = model.heading(replace(column, detail=None)).plain
    if column.measure == "sensitive_distance":
        return f"sensitive {heading}"
    return heading


def expected_limits(model: TableModel, limit_kind: str) -> DetailTable:
    """Lay out each limit beside the bands that noise alone would give, from a detailed model."""
    bands = [column for column in model.columns if column.kind == "expected"]
    filled = [column for column in bands if any(column.key in row.cells for row in model.rows)]
    tests = {column.test for column in filled}
    columns = [
        column
        for column in model.columns
        if column.kind in ("limit", "expected") and column.test in tests
    ]

    def heading_of(column: Column) -> str:
        if column.kind == "expected" and column.detail is not None:
            return column.detail.plain
        return "null limit" if limit_kind == "null" else "observed"

    what = "upper ends" if limit_kind == "interval" else "observed limits"
    note = (
        f"All are in {model.unit.plain}. Of the {what} that noise alone would give, the expected "
        "one is the median; about 68% lie within 1 sigma, and 95% within 2."
    )
    if limit_kind == "null":
        note += " A null limit uses only the lack of a detection, so it is usually looser."
    return _folded(
        model.rows,
        columns,
        title="Limits expected from noise alone",
        group_heading="test",
        group_of=lambda column: column.name.plain,
        heading_of=heading_of,
        note=note,
    )


def period_limits(model: TableModel) -> DetailTable:
    """Lay out the limits that each period would give alone, from a detailed model."""
    return _folded(
        model.rows,
        [column for column in model.columns if column.kind == "period"],
        title="Each period alone",
        group_heading="period",
        group_of=lambda column: str(column.period),
        heading_of=lambda column: column.name.plain,
        note=f"Each limit, in {model.unit.plain}, is that of the period alone, at the same "
        "false-alarm probability.",
    )


def near_sensitivities(results: Results) -> DetailTable:
    """Lay out the sensitivity to near sources, in a unit of distance that suits them."""
    names = [summary.name for summary in results.waveforms if summary.is_near]
    model = detailed_model(only_waveforms(results, names))
    columns = [column for column in model.columns if column.measure != "volume_time"]
    table = sensitivities(replace(model, columns=columns), period_names(results.parts))
    return table._replace(title="Sensitivity to near sources")


def sensitivities(model: TableModel, periods: list[str]) -> DetailTable:
    """Lay out each waveform's sensitivity to single events, from a detailed model."""
    columns = [column for column in model.columns if column.measure in _MEASURES_SHOWN]
    columns = [column for column in columns if not column.is_error]
    whole_search = _WHOLE_SEARCH if any(column.of_period for column in columns) else NOTHING
    measures = {column.measure for column in columns}
    note = "These count an injection only if it passes the whole search's threshold by itself."
    if measures.intersection(AMPLITUDES):
        note += " The amplitudes are those at which 10%, 50% and 90% of the injections do."
    if "distance_50" in measures:
        note += " The range is the distance at which half do."
    note += " The sensitive distance is the radius of the sensitive volume."
    if "volume_time" in measures:
        note += " VT is that volume times the livetime."
    if "energy_50" in measures:
        note += " Half the sources at the stated distance are found if they radiate E 50%."
    return _folded(
        model.rows,
        columns,
        title="Sensitivity to single events",
        group_heading="period",
        group_of=lambda column: column.period or whole_search,
        group_order=[whole_search, *periods],
        heading_of=lambda column: _heading_of_sensitivity(model, column),
        note=note,
    )


def loudest_events(events: list[LoudEvent], parts: list[PartSummary], every: bool) -> DetailTable:
    """Lay out the known signals and the few loudest other events or, with `every`, all of them."""
    shown = events if every else _without_quiet_events(events)
    model = list_of_events(shown, parts, digits=PRINTED_DIGITS, statistic_digits=_STATISTIC_DIGITS)
    note = model.caption.plain
    notable_left_out = sum(map(is_notable, events)) - sum(map(is_notable, shown))
    if notable_left_out:
        note += f" --details lists {notable_left_out} more with a p-value under {NOTABLE_P_VALUE}."

    names = [column for column in model.printed_columns if column.kind in ("time", "text")]
    numbers = [column for column in model.printed_columns if column not in names]
    headings = [
        column.name.plain if column.key == "time" else model.heading(column).plain
        for column in names
    ]
    rows = []
    for row in model.rows:
        in_full = [model.number(row, column) or NOTHING for column in names]
        rows.append([row.label.plain, *in_full, *(cell_text(row, column) for column in numbers)])
    return make_table(
        title=model.title,
        names=["event", *headings],
        numbers=[model.heading(column).plain for column in numbers],
        rows=rows,
        note=note.strip(),
    )


def _without_quiet_events(events: list[LoudEvent]) -> list[LoudEvent]:
    """Keep every known signal, and the few loudest other events; more if they are notable."""
    kept = []
    unknown_count = 0
    for event in events:
        if not event.known:
            unknown_count += 1
        most = FEWEST_EVENTS if is_notable(event) else _UNKNOWN_EVENTS_SHOWN
        if event.known or unknown_count <= most:
            kept.append(event)
    return kept


def population_limits(recast: Recast) -> DetailTable:
    """Lay out each population's limit by each test."""
    title = f"Limits on populations, at {percent_text(recast.confidence).plain} confidence"
    if not recast.populations:
        return make_table(title=title, names=[], numbers=[], rows=[])
    model = populations_table(recast, TableOptions(errors=True))
    columns = []
    for column in model.columns:
        if column.kind == "error":
            columns.append(replace(column, key=f"{column.key}_percent", detail=Text.of("error, %")))
        elif column.kind != "text":
            columns.append(column)
    note = "The error is from the finite number of injections."
    if any(limit.coverage is not None for limit in recast.populations):
        note += " Coverage is the share of sources that would be a detection by themselves."
    if recast.calibration_error:
        note += f" The limits allow for a calibration error of {100 * recast.calibration_error:g}%."
    return _folded(
        model.rows,
        columns,
        title=title,
        name_headings=["population", "waveform", "unit"],
        names_of=lambda row: [row.label.plain, row.texts["waveform"], row.texts["rate_unit"]],
        group_heading="test",
        group_of=lambda column: column.name.plain,
        heading_of=lambda column: (column.detail or column.name).plain,
        note=note,
    )


def _folded(
    rows: Sequence[Row],
    columns: Sequence[Column],
    *,
    title: str,
    name_headings: Sequence[str] = ("waveform",),
    names_of: Callable[[Row], list[str]] = lambda row: [row.name],
    group_heading: str,
    group_of: Callable[[Column], str],
    group_order: Sequence[str] = (),
    heading_of: Callable[[Column], str],
    note: str,
) -> DetailTable:
    """Fold a model's wide rows to fit a screen: each group of columns gets a line of its own.

    A line starts with its row's names and its group, such as a test or a period. Columns with one
    heading then stand above each other. A line that would be empty is left out. Groups come in
    the `group_order`, or else in that of their columns.
    """
    headings = list(dict.fromkeys(heading_of(column) for column in columns))
    lines = []
    for row in rows:
        cells_by_group: dict[str, dict[str, str]] = {group: {} for group in group_order}
        for column in columns:
            cells_by_group.setdefault(group_of(column), {})[heading_of(column)] = cell_text(
                row, column
            )
        for group, cells in cells_by_group.items():
            numbers = [cells.get(heading, NOTHING) for heading in headings]
            if any(number != NOTHING for number in numbers):
                lines.append([*names_of(row), group, *numbers])
    names = [*name_headings, group_heading]
    return make_table(title=title, names=names, numbers=headings, rows=lines, note=note)


def cell_text(row: Row, column: Column) -> str:
    """Write a cell's number or text or, if it has neither, the status that says why."""
    if column.key in row.texts:
        return row.texts[column.key]
    if column.key in row.cells:
        return plain_number(row.cells[column.key])
    return row.statuses.get(column.key, NOTHING)
