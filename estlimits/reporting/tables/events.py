"""The table of the zero-lag's loudest events."""

import math
import re
from collections.abc import Iterable
from dataclasses import replace
from decimal import Decimal
from typing import TypeAlias

import astropy.units as u

from estlimits._tools.errors import InputError
from estlimits._tools.printing import one_line, rounded
from estlimits._tools.segments import FIRST_GPS
from estlimits.reporting import clauses
from estlimits.reporting.methods import paragraph
from estlimits.reporting.tables.caption import marks, search_facts, simulated
from estlimits.reporting.tables.model import (
    UNKNOWN_FAMILY,
    Column,
    Row,
    RunHeading,
    Subject,
    TableModel,
    filled_columns,
)
from estlimits.reporting.tables.options import TableOptions
from estlimits.reporting.text import Clause, Text, duration_text, phrase, sentences
from estlimits.results.events import FEWEST_EVENTS, MOST_EVENTS, NOTABLE_P_VALUE
from estlimits.results.records import LoudEvent, PartSummary, Results, is_by_rate

# A column's cells that are not empty, by their event's place in the list.
_Values: TypeAlias = dict[int, float | str]
EVENTS = Subject("The loudest events", "Loudest events", "event_", "event")
_P_VALUE = Text("p-value", "$p$")
_IS_BOUND = "Whether the IFAR is a lower bound"
_COLUMNS = (
    Column("time", "time", 0, Text.of("GPS time"), "GPS time", u.s, Text.of("s")),
    Column("utc", "text", 0, Text.of("UTC"), "UTC date and time", last_in_csv=True),
    Column("period", "text", 0, Text.of("Period"), "Period"),
    Column("class", "text", 0, Text.of("Class"), "Class"),
    Column("statistic", "figure", 0, Text.of("Statistic"), "Ranking statistic"),
    Column("ifar", "figure", 0, Text.of("IFAR"), "Inverse false-alarm rate", u.yr, Text.of("yr")),
    Column("p_value", "figure", 0, _P_VALUE, "Chance that noise gives an event as loud"),
    Column("ifar_is", "text", 0, Text.of("IFAR is"), _IS_BOUND, in_print=False),
)
_BOUND_MARK = "*"
_TO_THE_SECOND = len("2015-09-14T09:50:45")
# What the writers call their own columns.
_WRITERS_KEYS = ("event", "row", "warnings")
_GPS_RANGE = (FIRST_GPS, 1e10)
_LARGEST_WHOLE = 1e15


def events_table(run: Results, options: TableOptions) -> TableModel:
    """Make the model of one run's loudest events, with all that a paper must say of them."""
    digits = options.checked_digits()
    label = options.checked_label()
    if not run.loudest_events:
        raise InputError(
            "these results list no events: the zero-lag is empty, closed or was not given, or an "
            "earlier release saved them"
        )
    settings = marks(run) | search_facts(run)
    model = list_of_events(
        run.loudest_events, run.parts, digits=digits, statistic_digits=digits + 1, taken=settings
    )
    heading = RunHeading(
        label=Text.of(run.title),
        prefix="",
        settings=settings,
        warnings=[one_line(warning) for warning in run.warnings],
        methods=paragraph(run).plain,
    )
    return replace(
        model,
        title=one_line(run.title or model.title),
        caption=_caption(run),
        runs=[heading],
        latex_label=label or model.latex_label,
    )


def list_of_events(
    events: list[LoudEvent],
    parts: list[PartSummary],
    *,
    digits: int,
    statistic_digits: int,
    taken: Iterable[str] = (),
) -> TableModel:
    """Make the model of a bare list of events. Those that are no known signal are numbered.

    A column of the user's gets none of the keys that are `taken`.
    """
    rows = []
    unknown_count = 0
    for event in events:
        name = event.known
        if not name:
            unknown_count += 1
            name = str(unknown_count)
        rows.append(_row(event, name, digits, statistic_digits))
    columns = filled_columns(_COLUMNS, rows)
    if is_by_rate(parts):
        columns = [column for column in columns if column.key != "statistic"]
    if not any(event.utc for event in events):
        columns = [_without_gps(column) for column in columns]

    keys = {*taken, *_WRITERS_KEYS, *(column.key for column in _COLUMNS)}
    for (name, unit), values in _shown_values(events).items():
        key = _new_key(name, keys)
        keys.add(key)
        column = Column(key, _kind_of(values), 0, Text.of(one_line(name)), one_line(name))
        if unit:
            column = replace(column, unit=u.Unit(unit, parse_strict="silent"))
            column = replace(column, unit_text=Text.of(unit))
        _fill(column, rows, values, statistic_digits)
        columns.append(column)
    return TableModel(
        subject=EVENTS,
        title=EVENTS.title,
        caption=sentences([_extent(events), _meaning_of_star(events)]),
        unit=Text("", ""),
        runs=[],
        columns=columns,
        rows=rows,
        latex_label="tab:events",
    )


def _without_gps(column: Column) -> Column:
    """Head the column of times so that it does not claim that they are GPS times."""
    if column.key != "time":
        return column
    return replace(column, name=Text.of("Time"), description="Time")


def _shown_values(events: list[LoudEvent]) -> dict[tuple[str, str], _Values]:
    """Gather the user's columns by name and unit, as periods may differ in either."""
    by_heading: dict[tuple[str, str], _Values] = {}
    for index, event in enumerate(events):
        for name, value in event.columns.items():
            values = by_heading.setdefault((name, event.units.get(name, "")), {})
            if value is not None:
                values[index] = value
    return by_heading


def _new_key(name: str, taken: set[str]) -> str:
    """Make a key of a column's name that any format can hold, and that no other column has."""
    key = re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_") or "column"
    # A key with this ending would be taken for the error of a limit.
    key = re.sub("_error$", "_err", key)
    while key in taken:
        key = f"file_{key}"
    return key


def _kind_of(values: _Values) -> str:
    """Choose a column's kind. Whole numbers and GPS times must not lose their last digits."""
    numbers = [value for value in values.values() if not isinstance(value, str)]
    if len(numbers) < len(values) or not numbers:
        return "text"
    earliest, latest = _GPS_RANGE
    has_gps_times = earliest < max(numbers) < latest
    are_whole = all(number % 1 == 0 and abs(number) < _LARGEST_WHOLE for number in numbers)
    return "time" if has_gps_times or are_whole else "figure"


def _fill(column: Column, rows: list[Row], values: _Values, digits: int) -> None:
    """Fill in one of the user's columns."""
    for index, value in values.items():
        row = rows[index]
        if isinstance(value, str):
            row.texts[column.key] = one_line(value)
        elif column.kind == "text":
            row.texts[column.key] = f"{value:.15g}"
        elif column.kind == "time":
            row.cells[column.key] = Decimal(f"{value:.15g}")
        else:
            row.cells[column.key] = rounded(value, digits)


def _row(event: LoudEvent, name: str, digits: int, statistic_digits: int) -> Row:
    row = Row(one_line(name), UNKNOWN_FAMILY, [Text.of(name)])
    if event.is_lower_bound:
        row.footnote = Text.of(_BOUND_MARK)
    if event.time is not None:
        decimals = 2 if digits <= 3 else 4
        row.cells["time"] = Decimal(f"{event.time:.{decimals}f}")
    if event.utc:
        row.texts["utc"] = event.utc[:_TO_THE_SECOND].replace("T", " ")
    figures = (
        ("statistic", event.statistic, statistic_digits),
        ("ifar", event.ifar, digits),
        ("p_value", event.p_value, digits),
    )
    for key, value, figure_digits in figures:
        if value is not None and math.isfinite(value):
            row.cells[key] = rounded(value, figure_digits)
    if event.period:
        row.texts["period"] = one_line(event.period)
    if event.name:
        row.texts["class"] = one_line(event.name)
    row.texts["ifar_is"] = "a lower bound" if event.is_lower_bound else "measured"
    return row


def _caption(run: Results) -> Text:
    stand_in = run.settings.stand_in
    origin = f"slide {stand_in}" if stand_in else "the search"
    has_trials = len(run.parts) > 1 or clauses.pipelines(run) > 1
    said: list[Clause] = [
        f"the loudest events of {origin}",
        phrase(
            "the inverse false-alarm rate (IFAR) is that of the whole search{}, and {} is the "
            "chance that noise gives an event as loud in {}",
            ", with its trials factor" if has_trials else "",
            Text("the p-value", "$p$"),
            duration_text(run.settings.zerolag_livetime),
        ),
    ]
    if any(event.known for event in run.loudest_events):
        said.append("named events are known signals, which the limits leave out")
    said.append(_extent(run.loudest_events))
    said.append(_meaning_of_star(run.loudest_events))
    return sentences([*said, clauses.closed_box(run), simulated(run)])


def _extent(events: list[LoudEvent]) -> Clause:
    """Say where a list ends that is longer than usual."""
    count = sum(not event.known for event in events)
    if count >= MOST_EVENTS:
        return f"the list stops at {MOST_EVENTS} events"
    if count > FEWEST_EVENTS:
        return f"every event with a p-value under {NOTABLE_P_VALUE:g} is listed"
    return ""


def _meaning_of_star(events: list[LoudEvent]) -> Clause:
    """Explain the mark on an event's name, if any event has it."""
    if not any(event.is_lower_bound for event in events):
        return ""
    return "a star marks an event above its whole background, whose IFAR may be larger"
