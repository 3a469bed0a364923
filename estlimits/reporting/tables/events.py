"""The table of the zero-lag's loudest events."""

import math
from dataclasses import replace
from decimal import Decimal

import astropy.units as u

from estlimits._tools.errors import InputError
from estlimits._tools.printing import one_line, rounded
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
from estlimits.results.records import LoudEvent, PartSummary, Results, is_by_rate

EVENTS = Subject("The loudest events", "Loudest events", "event_", "event")
_P_VALUE = Text("p-value", "$p$")
_IS_BOUND = "Whether the IFAR is a lower bound"
_COLUMNS = (
    Column("time", "time", 0, Text.of("GPS time"), "GPS time", u.s, Text.of("s")),
    Column("period", "text", 0, Text.of("Period"), "Period"),
    Column("class", "text", 0, Text.of("Class"), "Class"),
    Column("statistic", "figure", 0, Text.of("Statistic"), "Ranking statistic"),
    Column("ifar", "figure", 0, Text.of("IFAR"), "Inverse false-alarm rate", u.yr, Text.of("yr")),
    Column("p_value", "figure", 0, _P_VALUE, "Chance that noise gives an event as loud"),
    Column("ifar_is", "text", 0, Text.of("IFAR is"), _IS_BOUND, in_print=False),
)
_BOUND_MARK = "*"


def events_table(run: Results, options: TableOptions) -> TableModel:
    """Make the model of one run's loudest events, with all that a paper must say of them."""
    digits = options.checked_digits()
    label = options.checked_label()
    if not run.loudest_events:
        raise InputError(
            "these results list no events: the zero-lag is empty, closed or was not given, or an "
            "earlier release saved them"
        )
    model = list_of_events(
        run.loudest_events, run.parts, digits=digits, statistic_digits=digits + 1
    )
    heading = RunHeading(
        label=Text.of(run.title),
        prefix="",
        settings=marks(run) | search_facts(run),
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
    events: list[LoudEvent], parts: list[PartSummary], *, digits: int, statistic_digits: int
) -> TableModel:
    """Make the model of a bare list of events. Those that are no known signal are numbered."""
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
    return TableModel(
        subject=EVENTS,
        title=EVENTS.title,
        caption=sentences([_meaning_of_star(events)]),
        unit=Text("", ""),
        runs=[],
        columns=columns,
        rows=rows,
        latex_label="tab:events",
    )


def _row(event: LoudEvent, name: str, digits: int, statistic_digits: int) -> Row:
    row = Row(one_line(name), UNKNOWN_FAMILY, [Text.of(name)])
    if event.is_lower_bound:
        row.footnote = Text.of(_BOUND_MARK)
    if event.time is not None:
        decimals = 2 if digits <= 3 else 4
        row.cells["time"] = Decimal(f"{event.time:.{decimals}f}")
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
    said.append(_meaning_of_star(run.loudest_events))
    return sentences([*said, clauses.closed_box(run), simulated(run)])


def _meaning_of_star(events: list[LoudEvent]) -> Clause:
    """Explain the mark on an event's name, if any event has it."""
    if not any(event.is_lower_bound for event in events):
        return ""
    return "a star marks an event above its whole background, whose IFAR may be larger"
