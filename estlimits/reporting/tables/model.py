"""The table model that every writer is given, and its rows. All rounding is already done.

There is a row for each waveform of any run, and no two have the same label.
"""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from decimal import Decimal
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
_SYMBOLS = {"f0": "f₀", "df": "Δf", "tau": "τ", "sigma": "σ", "phase": "φ"}
_IN_A_HEADING = {"circular": "circularly polarized", "elliptical": "elliptically polarized"}


@dataclass(frozen=True, kw_only=True)
class Extras:
    """The columns that are wanted beside the limits."""

    errors: bool
    sensitivity: bool
    periods: bool
    classical: bool
    ranges: bool = False


@dataclass(frozen=True)
class Column:
    """One column of the table. Its cells are in the rows, under its `key`.

    `kind` is "frequency", "energy", "limit", "lower", "error", "scatter", "expected", "period",
    "classical", "ratio", "run-ratio", "sensitivity", "amplitude", "time", "figure" or "text".

    A head has up to four levels: whose the column is (`owner`), the `quantity` that it shares with
    its neighbours, its `name`, and the `detail` that sets it apart from others of that name.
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
    of_period: bool = False

    @property
    def heading(self) -> Text:
        """The heading on one line, without its owner and unit."""
        has_own = self.kind == "sensitivity" and self.quantity is not None
        name = Text.join([self.quantity or "", self.name], " ") if has_own else self.name
        return name if self.detail is None else Text.join([name, self.detail], ", ")


@dataclass
class Row:
    """One waveform's row.

    `statuses` has an entry for each limit column; a cell with no value is absent. `texts` has
    the cells of the columns of text.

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
        mark = f" ({self.mark})" if self.mark else ""
        return Text.join([Text.join(self.parameters, ", "), mark, self.footnote])


Rows: TypeAlias = dict[tuple[str, str], Row]


@dataclass(frozen=True)
class RunHeading:
    """One run of the table: its label, the prefix of its keys, its settings and its warnings.

    `caveats` are settings that few runs have, and `methods` is the run's methods paragraph.
    """

    label: Text
    prefix: str
    settings: Facts
    warnings: list[str]
    caveats: Facts = field(default_factory=dict)
    methods: str = ""


@dataclass(frozen=True)
class Subject:
    """What a table is of. `key` sets its macros apart from another subject's.

    `row` is what each row is. Only waveforms come in families.
    """

    title: str
    name: str
    key: str = ""
    row: str = "waveform"

    @property
    def has_families(self) -> bool:
        return self.row == "waveform"

    @property
    def of_intervals(self) -> "Subject":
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
        groups = [
            (family, list(rows)) for family, rows in groupby(self.rows, lambda row: row.family)
        ]
        return [
            (None if [family] == [UNKNOWN_FAMILY] * len(groups) else family, rows)
            for family, rows in groups
        ]

    def heading(self, column: Column, *, every_unit: bool = False) -> Text:
        """A column's heading with its owner. The limits' unit is left out, unless `every_unit`."""
        parts: list[Text | str] = [column.heading]
        if column.owner is not None:
            parts = [column.owner, ": ", *parts]
        if column.unit_text.plain and (every_unit or column.unit_text != self.unit):
            parts += [" (", column.unit_text, ")"]
        return Text.join(parts)

    def is_scientific(self, column: Column) -> bool:
        """Whether a column's numbers are written with powers of ten.

        Columns of one unit are read against each other, so they share one style of number.
        """
        if column.kind == "time":
            return False
        alike = [other for other in self.columns if other.unit_text == column.unit_text]
        keys = [other.key for other in alike] if column.unit_text.plain else [column.key]
        return need_powers(row.cells[key] for row in self.rows for key in keys if key in row.cells)

    def number(self, row: Row, column: Column) -> str | None:
        """A cell as plain text, in its column's style."""
        if column.key not in row.cells:
            return row.texts.get(column.key)
        return plain_number(row.cells[column.key], self.is_scientific(column))


def has_limits(columns: Sequence[Column]) -> bool:
    """Whether any column holds limits, their errors or their ratios."""
    return any(column.test or column.kind in ("classical", "ratio") for column in columns)


def are_ranges(columns: Sequence[Column]) -> bool:
    """Whether the only results in these columns are ranges."""
    results = [column for column in columns if column.kind not in ("frequency", "energy")]
    return bool(results) and all(re.search(r"distance_\d", column.key) for column in results)


def row_key(summary: WaveformSummary) -> tuple[str, str]:
    # One name is two waveforms if one run read it by cWB's convention and another by LAL's.
    return summary.name, _label(summary).plain


def rows_of(runs: Sequence[Results], prefixes: Sequence[str]) -> Rows:
    """Make an empty row for each waveform of any run, grouped by family."""
    summaries = {row_key(summary): summary for run in runs for summary in run.waveforms}
    families = list(dict.fromkeys(summary.family for summary in summaries.values()))
    uses = Counter((summary.family, label) for (_, label), summary in summaries.items())
    rows = {}
    for key, summary in sorted(
        summaries.items(),
        key=lambda item: (item[1].family == UNKNOWN_FAMILY, families.index(item[1].family)),
    ):
        mark = summary.name if uses[summary.family, key[1]] > 1 else ""
        name, parameters = one_line(summary.name), parameters_of(summary)
        rows[key] = Row(name, summary.family, parameters, mark)
    for run, prefix in zip(runs, prefixes, strict=True):
        for summary in run.waveforms if run.settings.emission == "mixed" else ():
            row = rows[row_key(summary)]
            row.settings[f"{prefix}emission"] = summary.emission or "none"
            row.footnote = EMISSION_MARKS.get(str(summary.emission), row.footnote)
    return rows


def printed_groups(model: TableModel) -> list[tuple[Text | None, list[Row]]]:
    """Each family's heading and rows. What all its rows share is said once, in the heading."""
    groups: list[tuple[Text | None, list[Row]]] = []
    for family, rows in model.families:
        # A lone row keeps a short label whole. A long one would widen the table to two columns.
        has_heading = len(rows) > 1 or len(rows[0].parameters) > 2
        shared = [
            parameter
            for parameter in rows[0].parameters[1:]
            if has_heading and all(parameter in row.parameters[1:] for row in rows)
        ]
        words = [_IN_A_HEADING.get(parameter.plain, parameter) for parameter in shared]
        rest = [
            replace(row, parameters=[one for one in row.parameters if one not in shared])
            for row in rows
        ]
        name = Text(one_line(family or ""), rf"\emph{{{for_latex(family or '')}}}")
        groups.append((Text.join([name, *words], ", ") if family else None, rest))
    return groups


def _has_parameters(summary: WaveformSummary) -> bool:
    return summary.label != summary.name and summary.latex_label is not None


def _label(summary: WaveformSummary) -> Text:
    """A waveform's label. Its LaTeX is empty if it is known only by its name."""
    if not _has_parameters(summary):
        return Text(summary.label, "")
    # Results that an earlier release saved have the convention as a last word.
    if (convention := summary.label.rpartition(", ")[2]) in ("cWB", "LAL"):
        with suppress(waveforms.WaveformError):
            shape = waveforms.parse(summary.name, convention=convention.lower())
            return Text(shape.label, shape.latex_label)
    return Text(summary.label, str(summary.latex_label))


def parameters_of(summary: WaveformSummary) -> list[Text]:
    """Split a waveform's label into its parameters."""
    label = _label(summary)
    plains, latexes = label.plain.split(", "), label.latex.split(", ")
    if not _has_parameters(summary) or len(plains) != len(latexes):
        return [Text.of(label.plain)]
    parameters = []
    for plain, latex in zip(plains, latexes, strict=True):
        symbol, equals, value = plain.partition(" = ")
        parameters.append(Text(plain, latex, _SYMBOLS.get(symbol, symbol) + equals + value))
    return parameters
