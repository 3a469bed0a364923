"""The table model that every writer is given, and its rows. All rounding is already done.

There is a row for each waveform of any run, and no two have the same label.
"""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cached_property
from itertools import groupby
from typing import TypeAlias

import astropy.units as u

import waveforms
from estlimits._tools.printing import need_powers, one_line, plain_number
from estlimits.reporting.text import Text, for_latex
from estlimits.results.records import Results, WaveformSummary

Facts: TypeAlias = dict[str, Decimal | str]
UNKNOWN_FAMILY = "Other"
EMISSION_MARKS = {
    "circular": Text("*", r"$^\dagger$", "†"),
    "linear": Text("**", r"$^\ddagger$", "‡"),
    "mixed": Text("***", r"$^\S$", "§"),
}
RANGES = ("distance_10", "distance_50", "distance_90")
AMPLITUDES = ("hrss_10", "hrss_50", "hrss_90")
_SYMBOLS = {"f0": "f₀", "df": "Δf", "tau": "τ", "sigma": "σ", "phase": "φ"}
_IN_A_HEADING = {"circular": "circularly polarized", "elliptical": "elliptically polarized"}


@dataclass(frozen=True)
class Column:
    """One column of the table. Its cells are in the rows, under its `key`.

    `kind` is "frequency", "energy", "limit", "lower", "estimate", "error", "scatter", "expected",
    "period", "classical", "ratio", "run-ratio", "sensitivity", "amplitude", "time", "figure" or
    "text". A "time" is any number that is written out in full.

    A head has up to four levels: whose the column is (`owner`), the `quantity` that it shares with
    its neighbours, its `name`, and the `detail` that sets it apart from others of that name.

    `measure` is the field of `Sensitivity` that a column of sensitivities shows or, with
    `is_error`, whose error it shows. `period` is set where a column is about only one period.

    A column that is `last_in_csv` is newer than the others, which so keep their places.
    """

    key: str
    kind: str
    run: int
    name: Text
    description: str
    unit: u.UnitBase | None = None
    unit_text: Text = field(default_factory=lambda: Text("", ""))
    in_print: bool = True
    owner: Text | None = None
    quantity: Text | None = None
    detail: Text | None = None
    test: str | None = None
    measure: str | None = None
    period: str | None = None
    is_error: bool = False
    last_in_csv: bool = False

    @property
    def of_period(self) -> bool:
        return self.period is not None

    @property
    def is_range(self) -> bool:
        return self.measure in RANGES

    @property
    def heading(self) -> Text:
        """The heading on one line, without its owner and unit."""
        heading = self.name
        if self.kind == "sensitivity" and self.quantity is not None:
            heading = Text.join([self.quantity, heading], " ")
        if self.detail is not None:
            heading = Text.join([heading, self.detail], ", ")
        return heading


@dataclass
class Row:
    """One waveform's row.

    `statuses` has an entry for each limit column; a cell with no value is absent. `texts` has
    the cells of the columns of text, and any words that stand in print for a number.

    `settings` holds those of a run's settings that this waveform has for itself. A waveform that is
    known only by its name has that as its one parameter. A `mark` follows them in brackets.
    The caption explains the `footnote`.
    """

    name: str
    family: str
    parameters: list[Text]
    mark: str = ""
    footnote: Text = field(default_factory=lambda: Text("", ""))
    cells: dict[str, Decimal] = field(default_factory=dict)
    texts: dict[str, str] = field(default_factory=dict)
    statuses: dict[str, str] = field(default_factory=dict)
    settings: dict[str, str] = field(default_factory=dict)

    @property
    def label(self) -> Text:
        """The row's name in print: its parameters, mark and footnote."""
        mark = f" ({self.mark})" if self.mark else ""
        return Text.join([Text.join(self.parameters, ", "), mark, self.footnote])


Rows: TypeAlias = dict[tuple[str, str], Row]


@dataclass(frozen=True)
class RunHeading:
    """One run of the table: its label, the prefix of its keys, its settings and its warnings.

    `caveats` are settings that few runs have, and `methods` is the run's methods paragraph.
    `findings` are for the macros alone.
    """

    label: Text
    prefix: str
    settings: Facts
    warnings: list[str]
    caveats: Facts = field(default_factory=dict)
    methods: str = ""
    findings: Facts = field(default_factory=dict)


@dataclass(frozen=True)
class Subject:
    """What a table is of. `key` sets its macros apart from another subject's.

    `row` is what each row is. Only waveforms come in families. `error_source` says where the
    errors come from.
    """

    title: str
    name: str
    key: str = ""
    row: str = "waveform"
    error_source: str = "solver and injections"

    @property
    def has_families(self) -> bool:
        return self.row == "waveform"

    @property
    def of_intervals(self) -> "Subject":
        """This subject, under a title that suits intervals."""
        title = self.title.replace("Upper limits", "Confidence limits")
        return replace(self, title=title, name=title)


RATE_DENSITIES = Subject("Upper limits on the rate density", "Rate-density upper limits")
YEARLY_RATES = Subject("Upper limits on the rate of bursts", "Rate upper limits", "yearly_")


@dataclass(frozen=True)
class TableModel:
    """A finished table, ready for any writer.

    `former_label` is the LaTeX label that an earlier release gave it, if that was another.
    """

    subject: Subject
    title: str
    caption: Text
    unit: Text
    runs: list[RunHeading]
    columns: list[Column]
    rows: list[Row]
    latex_label: str
    former_label: str | None = None

    @property
    def printed_columns(self) -> list[Column]:
        return [column for column in self.columns if column.in_print]

    @property
    def families(self) -> list[tuple[str | None, list[Row]]]:
        """The rows in groups, each with its heading. One group of unknown shapes has none."""
        if {row.family for row in self.rows} == {UNKNOWN_FAMILY}:
            return [(None, list(self.rows))]
        return [(family, list(rows)) for family, rows in groupby(self.rows, lambda row: row.family)]

    def heading(self, column: Column, *, every_unit: bool = False) -> Text:
        """Head a column, with its owner. The limits' unit is left out, unless `every_unit`."""
        parts: list[Text | str] = [column.heading]
        if column.owner is not None:
            parts = [column.owner, ": ", *parts]
        if column.unit_text.plain and (every_unit or column.unit_text != self.unit):
            parts += [" (", column.unit_text, ")"]
        return Text.join(parts)

    def is_scientific(self, column: Column) -> bool:
        """Tell whether a column's numbers are written with powers of ten.

        Columns of one unit are read against each other, so they share one style of number.
        """
        if column.kind == "time":
            return False
        if column.key not in self._known_styles:
            alike = self.of_same_unit(column) if column.unit_text.plain else [column]
            self._known_styles[column.key] = need_powers(numbers_in(self.rows, alike))
        return self._known_styles[column.key]

    @cached_property
    def _known_styles(self) -> dict[str, bool]:
        """What `is_scientific` has found, as each cell of a long table asks."""
        return {}

    def of_same_unit(self, column: Column) -> list[Column]:
        """List the columns that have this column's unit, but for those written out in full."""
        alike = [other for other in self.columns if other.unit_text == column.unit_text]
        return [other for other in alike if other.kind != "time"]

    def number(self, row: Row, column: Column) -> str | None:
        """Write a cell as plain text, in its column's style."""
        if column.key in row.texts or column.key not in row.cells:
            return row.texts.get(column.key)
        return plain_number(row.cells[column.key], self.is_scientific(column))


def numbers_in(rows: Sequence[Row], columns: Sequence[Column]) -> list[Decimal]:
    """List the numbers that these rows hold in these columns, row by row."""
    numbers = []
    for row in rows:
        numbers += [row.cells[column.key] for column in columns if column.key in row.cells]
    return numbers


def filled_columns(columns: Sequence[Column], rows: Sequence[Row]) -> list[Column]:
    """Keep the columns in which some row has a number, a text or a status."""
    keys: set[str] = set()
    for row in rows:
        keys.update(row.cells, row.texts, row.statuses)
    return [column for column in columns if column.key in keys]


def has_limits(columns: Sequence[Column]) -> bool:
    """Tell whether any column holds limits, their errors or their ratios."""
    return any(column.test or column.kind in ("classical", "ratio") for column in columns)


def are_ranges(columns: Sequence[Column]) -> bool:
    """Tell whether the only results in these columns are ranges."""
    results = [column for column in columns if column.kind not in ("frequency", "energy")]
    return bool(results) and all(column.is_range for column in results)


def row_key(summary: WaveformSummary) -> tuple[str, str]:
    """Identify a waveform's row by its name and its label.

    One name is two waveforms if one run read it by cWB's convention and another by LAL's.
    """
    return summary.name, _label(summary).plain


def waveform_rows(waveforms: Sequence[WaveformSummary]) -> Rows:
    """Make an empty row for each different waveform, grouped by family."""
    summaries = {row_key(summary): summary for summary in waveforms}
    families = list(dict.fromkeys(summary.family for summary in summaries.values()))
    families.sort(key=lambda family: family == UNKNOWN_FAMILY)
    label_uses = Counter((summary.family, label) for (_, label), summary in summaries.items())

    rows = {}
    for key in sorted(summaries, key=lambda key: families.index(summaries[key].family)):
        summary = summaries[key]
        name, label = key
        is_ambiguous = label_uses[summary.family, label] > 1
        rows[key] = Row(
            name=one_line(name),
            family=summary.family,
            parameters=parameters_of(summary),
            mark=name if is_ambiguous else "",
        )
    return rows


def rows_of(runs: Sequence[Results], prefixes: Sequence[str]) -> Rows:
    """Make an empty row for each waveform of any run, with the marks of its emission."""
    rows = waveform_rows([summary for run in runs for summary in run.waveforms])
    for run, prefix in zip(runs, prefixes, strict=True):
        if run.settings.emission != "mixed":
            continue
        for summary in run.waveforms:
            row = rows[row_key(summary)]
            row.settings[f"{prefix}emission"] = summary.emission or "none"
            row.footnote = EMISSION_MARKS.get(str(summary.emission), row.footnote)
    return rows


def printed_groups(model: TableModel) -> list[tuple[Text | None, list[Row]]]:
    """Give each family's heading and rows. What all its rows share is said once, in the heading."""
    groups: list[tuple[Text | None, list[Row]]] = []
    for family, rows in model.families:
        shared = _shared_parameters(rows)
        shortened = []
        for row in rows:
            unshared = [parameter for parameter in row.parameters if parameter not in shared]
            shortened.append(replace(row, parameters=unshared))
        heading = None
        if family:
            name = Text(one_line(family), rf"\emph{{{for_latex(family)}}}")
            words = [_IN_A_HEADING.get(parameter.plain, parameter) for parameter in shared]
            heading = Text.join([name, *words], ", ")
        groups.append((heading, shortened))
    return groups


def _shared_parameters(rows: list[Row]) -> list[Text]:
    """List the parameters, after the first, that all the rows of a family have in common."""
    # A lone row keeps a short label whole. A long one would widen the table to two columns.
    if len(rows) == 1 and len(rows[0].parameters) <= 2:
        return []
    shared = rows[0].parameters[1:]
    for row in rows[1:]:
        shared = [parameter for parameter in shared if parameter in row.parameters[1:]]
    return shared


def _has_parameters(summary: WaveformSummary) -> bool:
    return summary.label != summary.name and summary.latex_label is not None


def _label(summary: WaveformSummary) -> Text:
    """Give a waveform's label. Its LaTeX is empty if it is known only by its name."""
    if not _has_parameters(summary):
        return Text(summary.label, "")
    # Results that an earlier release saved have the convention as a last word.
    convention = summary.label.rpartition(", ")[2]
    if convention in ("cWB", "LAL"):
        with suppress(waveforms.WaveformError):
            shape = waveforms.parse(summary.name, convention=convention.lower())
            return Text(shape.label, shape.latex_label)
    return Text(summary.label, str(summary.latex_label))


def parameters_of(summary: WaveformSummary) -> list[Text]:
    """Split a waveform's label into its parameters."""
    label = _label(summary)
    plains = label.plain.split(", ")
    latexes = label.latex.split(", ")
    if not _has_parameters(summary) or len(plains) != len(latexes):
        return [Text.of(label.plain)]
    parameters = []
    for plain, latex in zip(plains, latexes, strict=True):
        symbol, equals, value = plain.partition(" = ")
        parameters.append(Text(plain, latex, _SYMBOLS.get(symbol, symbol) + equals + value))
    return parameters
