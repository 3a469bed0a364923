"""What every table writer is given. All rounding is already done."""

from dataclasses import dataclass, field
from decimal import Decimal
from itertools import groupby

import astropy.units as u

from estlimits.reporting.text import Text

UNKNOWN_FAMILY = "Other"


@dataclass(frozen=True, kw_only=True)
class Extras:
    """The columns that are wanted beside the limits."""

    errors: bool
    sensitivity: bool
    periods: bool
    classical: bool


@dataclass(frozen=True)
class Column:
    """`kind` is "frequency", "limit", "error", "scatter", "ratio" or "extra".

    An error and a scatter follow their limit.
    """

    key: str
    kind: str
    run: int
    heading: Text
    description: str
    unit: u.UnitBase | None = None
    unit_text: Text = field(default_factory=lambda: Text("", ""))
    in_print: bool = True


@dataclass
class Row:
    """`statuses` has an entry for each limit column; a cell with no value is absent.

    `settings` holds those of a run's settings that this waveform has for itself.
    """

    name: str
    family: str
    label: Text
    cells: dict[str, Decimal] = field(default_factory=dict)
    statuses: dict[str, str] = field(default_factory=dict)
    settings: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class RunHeading:
    label: Text
    prefix: str
    settings: dict[str, Decimal | str]
    warnings: list[str]


@dataclass(frozen=True)
class Subject:
    """What a table is of. `key` sets its LaTeX label and macros apart from another subject's."""

    title: str
    name: str
    key: str = ""


RATE_DENSITIES = Subject("Upper limits on the rate density", "Rate-density upper limits")
YEARLY_RATES = Subject("Upper limits on the rate of bursts", "Rate upper limits", "yearly_")


@dataclass(frozen=True)
class TableModel:
    subject: Subject
    title: str
    caption: Text
    unit: Text
    runs: list[RunHeading]
    columns: list[Column]
    rows: list[Row]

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

    def heading(self, column: Column) -> Text:
        """On one line, with the run's label and any unit but that of the limits."""
        parts: list[Text | str] = [column.heading]
        if len(self.runs) > 1:
            parts = [self.runs[column.run].label, ": ", *parts]
        if column.unit_text.plain and column.unit_text != self.unit:
            parts += [" (", column.unit_text, ")"]
        return Text.join(parts)
