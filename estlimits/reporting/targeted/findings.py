"""What a targeted search found, in sentences for the report and the paper alike.

Each number is a table's cell. The plain text has its value, and the LaTeX has its macro.
"""

from collections.abc import Iterator, Mapping
from decimal import Decimal

from estlimits._tools.printing import plain_number
from estlimits.reporting import clauses, manuscript
from estlimits.reporting.methods import short_names
from estlimits.reporting.tables.model import Row, TableModel
from estlimits.reporting.tables.options import TableOptions
from estlimits.reporting.tables.targeted import targeted_table
from estlimits.reporting.targeted.methods import CLOSED_BOX, P_VALUE, sources
from estlimits.reporting.text import (
    Clause,
    Text,
    as_key,
    counted,
    listed,
    number_text,
    phrase,
    quoted,
)
from estlimits.results.targeted import NOT_INJECTED, TargetedResults

# Of more waveforms or populations than this, only the extremes are quoted, or none.
_MOST_QUOTED = 3


def verdict(results: TargetedResults) -> Iterator[Clause]:
    """Say whether anything was found, and how significant the sample is."""
    outcome = results.verdict
    if outcome is None:
        yield f"{CLOSED_BOX}, so there is no verdict yet"
        return
    targets = counted(len(results.targets), "target", "targets")
    if len(results.targets) == 1:
        targets = "target"
    if outcome.is_detection:
        yield f"we find a significant excess over noise in the search of the {targets}"
    else:
        yield f"we find no significant evidence of gravitational waves from the {targets}"
    assert outcome.fap is not None
    fap = number_text(outcome.fap, clauses.fap_digits(outcome.fap, outcome.fap_threshold))
    yield phrase(
        "{} gives a false-alarm probability of {}, where a detection requires at most {}",
        clauses.introduced(outcome.test)._replace(latex=short_names([outcome.test]).latex),
        _as_setting(fap, f"{as_key(outcome.test)}_fap") if outcome.fap else "nearly zero",
        number_text(outcome.fap_threshold),
    )


def windows(results: TargetedResults) -> Iterator[Clause]:
    """Say which target is the most significant, and how many windows are empty."""
    if results.settings.closed_box:
        return
    [run] = targeted_table(results, TableOptions(events=True)).runs
    facts = run.findings
    if "most_significant_target" not in facts:
        yield "no on-source window has an event"
        return
    yield phrase(
        "the smallest {} is {}, for the target {}",
        P_VALUE,
        _as_setting(_number(facts["smallest_p_value"]), "smallest_p_value"),
        quoted(str(facts["most_significant_target"])),
    )
    if facts["empty_windows"]:
        yield phrase(
            "of the {} on-source windows, {} {} empty",
            _as_setting(Text.of(str(len(results.targets))), "targets"),
            _as_setting(_number(facts["empty_windows"]), "empty_windows"),
            "is" if facts["empty_windows"] == 1 else "are",
        )


def medians(results: TargetedResults) -> Iterator[Clause]:
    """Quote the median 90% exclusion distances."""
    if not results.waveforms:
        return
    model = targeted_table(results, TableOptions(sensitivity=True))
    span = _span(model, "distance_90", {row.name: row for row in model.rows})
    if span is None:
        yield "too few targets have a 90% exclusion distance to give a median"
        return
    expected = "expected " if results.settings.closed_box else ""
    yield phrase("the {}median 90% exclusion distance {}", expected, span)
    if any(exclusion.reason == NOT_INJECTED for exclusion in results.exclusions):
        yield "not every target has injections of every waveform, so a median is of those that do"
    if any(summary.energy is not None for summary in results.waveforms):
        yield sources(results)


def limits(results: TargetedResults) -> Iterator[Clause]:
    """Quote the primary test's limits on the sample, unless the sample voids them."""
    settings = results.settings
    is_void = settings.kind == "null" and clauses.detecting_test(results.verdict) is not None
    if is_void or not results.waveforms:
        return
    quotes = [*_energy(results), *_fractions(results)]
    if not quotes:
        return
    first, *others = quotes
    percent = _as_setting(number_text(100 * settings.confidence, 12), "confidence_percent")
    yield phrase("at {}% confidence by {}, {}", percent, short_names([settings.primary]), first)
    yield from others
    if settings.closed_box:
        yield "this presumes that the search finds nothing"


def _energy(results: TargetedResults) -> Iterator[Text]:
    model = targeted_table(results, TableOptions())
    span = _span(model, as_key(results.settings.primary), {row.name: row for row in model.rows})
    if span is not None:
        yield phrase("the upper limit on an energy that every target radiates {}", span)


def _fractions(results: TargetedResults) -> Iterator[Text]:
    names = list(dict.fromkeys(limit.name for limit in results.populations))
    if not 0 < len(names) <= _MOST_QUOTED:
        return
    model = targeted_table(results, TableOptions(populations=True))
    column = as_key(results.settings.primary)
    for name in names:
        own = {row.texts["waveform"]: row for row in model.rows if row.label == Text.of(name)}
        span = _span(model, column, own)
        if span is not None:
            what = phrase("the fraction of targets that emit as the population {}", quoted(name))
            yield phrase("the upper limit on {} {}", what, span)


def _span(model: TableModel, column: str, by_waveform: Mapping[str, Row]) -> Text | None:
    """Quote a column's cells or, of many, its extremes, to end a sentence whose subject it is."""
    rows = {waveform: row for waveform, row in by_waveform.items() if column in row.cells}
    if not rows:
        return None
    quotes = {
        waveform: phrase("{} for {}", _quantity(model, row, column), quoted(waveform, rows))
        for waveform, row in rows.items()
    }
    others = "; the other waveforms have none" if len(rows) < len(by_waveform) else ""
    if len(rows) <= _MOST_QUOTED:
        return phrase("is {}{}", listed(list(quotes.values())), others)
    least, *_, greatest = sorted(rows, key=lambda waveform: rows[waveform].cells[column])
    return phrase("ranges from {} to {}{}", quotes[least], quotes[greatest], others)


def _quantity(model: TableModel, row: Row, column: str) -> Text:
    """Quote one cell, with any unit."""
    key = model.subject.key + column
    number = Text(_number(row.cells[column]).plain, manuscript.cell(row.name, key).latex)
    [unit] = [other.unit_text for other in model.columns if other.key == column]
    if not unit.plain:
        return number
    return Text(f"{number.plain} {unit.plain}", manuscript.with_unit(number, key).latex)


def _number(value: object) -> Text:
    assert isinstance(value, Decimal)
    return Text.of(plain_number(value))


def _as_setting(value: Text, name: str) -> Text:
    """Quote a value that LaTeX has as a setting's macro."""
    return Text(value.plain, manuscript.setting(name).latex)
