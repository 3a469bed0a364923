"""From one run or several to the table model."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from numbers import Integral

import astropy.units as u
from astropy.units import Quantity

from estlimits._tools.errors import InputError
from estlimits._tools.units import QuantityLike, as_energy, parse_unit
from estlimits.analysis.results import Results, WaveformSummary
from estlimits.limits.result import Limit
from estlimits.reporting.rounding import rounded, shortest
from estlimits.reporting.tables.caption import caption, heading_of_test, settings_of
from estlimits.reporting.tables.model import UNKNOWN_FAMILY, Column, Row, RunHeading, TableModel
from estlimits.reporting.text import Text, as_key, one_line

_HRSS_SCALE = 1e-22
_ERROR_DIGITS = 2
_BAND_EDGES = (
    ("expected_low2", Text("exp. -2 sigma", r"exp.~$-2\sigma$"), "2 sigma below"),
    ("expected_low1", Text("exp. -1 sigma", r"exp.~$-1\sigma$"), "1 sigma below"),
    ("expected", Text("expected", "expected"), "median"),
    ("expected_high1", Text("exp. +1 sigma", r"exp.~$+1\sigma$"), "1 sigma above"),
    ("expected_high2", Text("exp. +2 sigma", r"exp.~$+2\sigma$"), "2 sigma above"),
)


def build_table(
    runs: Sequence[Results],
    *,
    digits: int = 3,
    energy: QuantityLike | None = None,
    unit: str = "Gpc",
    errors: bool = False,
    sensitivity: bool = False,
    labels: Sequence[str] | None = None,
) -> TableModel:
    if not runs:
        raise InputError("a table needs at least one run")
    if not isinstance(digits, Integral) or not 1 <= digits <= 15:
        raise InputError(f"digits must be a whole number from 1 to 15, but is {digits!r}")
    if energy is not None:
        energy = as_energy(energy)
        none_depends = all(run.settings.energy is None for run in runs)
        runs = [
            run.at_energy(energy) if none_depends or run.settings.energy is not None else run
            for run in runs
        ]
    length = _length_unit(unit)
    unit_text = Text(f"{length}-3 yr-1", rf"$\mathrm{{{length}}}^{{-3}}\,\mathrm{{yr}}^{{-1}}$")
    names = _labels(runs, labels)
    rows, columns, headings = _rows(runs), [], []
    for index, (run, name) in enumerate(zip(runs, names, strict=True)):
        prefix = f"run{index + 1}_" if len(runs) > 1 else ""
        headings.append(
            RunHeading(Text.of(name), prefix, settings_of(run), [one_line(w) for w in run.warnings])
        )
        if run.settings.emission == "mixed":
            for summary in run.waveforms:
                rows[_row_key(summary)].settings[f"{prefix}emission"] = summary.emission or "none"
        builder = _RunColumns(run, index, prefix, rows, int(digits), length, unit_text)
        columns += [*builder.frequency(), *builder.limits(errors), *builder.ratio()]
        columns += builder.sensitivity() if sensitivity else []
    return TableModel(
        title=one_line(
            "; ".join(dict.fromkeys(run.title for run in runs if run.title))
            or "Upper limits on the rate density"
        ),
        caption=caption(
            list(runs), [heading.label for heading in headings], unit_text, errors, sensitivity
        ),
        unit=unit_text,
        runs=headings,
        columns=columns,
        rows=list(rows.values()),
    )


def total_error(limit: Limit) -> Quantity | None:
    """The background's scatter is left out: it is no error on the limit that was set."""
    if limit.rate_density is None:
        return None
    parts = [limit.solver_error, limit.injection_error]
    return sum(part**2 for part in parts if part is not None) ** 0.5


def _length_unit(text: str) -> u.UnitBase:
    unit = parse_unit(text)
    for length in (u.Gpc, u.Mpc):
        if unit in (length, length**3, length**-3, length**-3 / u.yr):
            return length
    raise InputError(
        f'the unit must be "Gpc" or "Mpc", for limits per Gpc³ or Mpc³ and year, not {text!r}'
    )


def _labels(runs: Sequence[Results], labels: Sequence[str] | None) -> list[str]:
    if labels and len(labels) != len(runs):
        raise InputError(f"there are {len(runs)} runs but {len(labels)} labels")
    names = list(labels or [run.title for run in runs])
    return [
        name if name and names.count(name) == 1 else f"{name or 'Run'} {j + 1}"
        for j, name in enumerate(names)
    ]


def _row_key(summary: WaveformSummary) -> tuple[str, str]:
    # One name is two waveforms if one run read it by cWB's convention and another by LAL's.
    return summary.name, summary.label


def _rows(runs: Sequence[Results]) -> dict[tuple[str, str], Row]:
    summaries = {_row_key(summary): summary for run in runs for summary in run.waveforms}
    families = list(dict.fromkeys(summary.family for summary in summaries.values()))
    labels = [(summary.family, summary.label) for summary in summaries.values()]
    rows = {}
    for key, summary in sorted(
        summaries.items(),
        key=lambda item: (item[1].family == UNKNOWN_FAMILY, families.index(item[1].family)),
    ):
        is_own_label = summary.label == summary.name or summary.latex_label is None
        label = (
            Text.of(summary.label)
            if is_own_label
            else Text(summary.label, str(summary.latex_label))
        )
        if labels.count((summary.family, summary.label)) > 1:
            label = Text.join([label, f" ({summary.name})"])
        if marks := _marks_of_emission(runs, key):
            label = Text.join([label, f" ({marks})"])
        rows[key] = Row(one_line(summary.name), summary.family, label)
    return rows


def _marks_of_emission(runs: Sequence[Results], key: tuple[str, str]) -> str:
    """The row's emission pattern, where it is not isotropic and the caption cannot state it."""
    patterns = {
        summary.emission
        for run in runs
        for summary in run.waveforms
        if run.settings.emission == "mixed" and _row_key(summary) == key
    }
    return ", ".join(sorted(filter(None, patterns - {"isotropic"})))


@dataclass
class _RunColumns:
    """Each method yields some of one run's columns, and fills in their cells."""

    run: Results
    index: int
    prefix: str
    rows: dict[tuple[str, str], Row]
    digits: int
    length: u.UnitBase
    unit_text: Text

    def __post_init__(self) -> None:
        self._limits = {(limit.waveform, limit.test): limit for limit in self.run.limits}

    def frequency(self) -> Iterator[Column]:
        summaries = [summary for summary in self.run.waveforms if summary.frequency is not None]
        if summaries:
            # Where it is the f0 of every label, print need not say it twice.
            in_print = any(summary.frequency_from != "name" for summary in summaries)
            column = Column(
                f"{self.prefix}frequency",
                "frequency",
                self.index,
                Text("f", "$f$"),
                "Frequency that turned h_rss into distance",
                u.Hz,
                Text("Hz", "Hz"),
                in_print,
            )
            for summary in summaries:
                self.rows[_row_key(summary)].cells[column.key] = shortest(
                    Quantity(summary.frequency).to_value(u.Hz), max(self.digits, 4)
                )
            yield column

    def limits(self, errors: bool) -> Iterator[Column]:
        for test in self.run.settings.tests:
            heading, key = heading_of_test(test), as_key(test)
            yield self._rate_column(
                test,
                key,
                "limit",
                Text.of(heading),
                f"Upper limit, {heading}",
                lambda limit: limit.rate_density,
            )
            for summary in self.run.waveforms:
                self.rows[_row_key(summary)].statuses[self.prefix + key] = self._limits[
                    summary.name, test
                ].status
            if errors:
                yield self._rate_column(
                    test,
                    f"{key}_error",
                    "error",
                    Text("error", r"$\sigma$"),
                    f"Error of the {heading} limit",
                    total_error,
                )
                yield self._rate_column(
                    test,
                    f"{key}_scatter",
                    "scatter",
                    Text.of("scatter"),
                    f"Scatter of the {heading} limit between backgrounds",
                    lambda limit: limit.background_error,
                )
            for edge, (suffix, title, meaning) in enumerate(_BAND_EDGES):
                if self.run.settings.kind == "observed" and (errors or suffix == "expected"):
                    description = f"Expected {heading} limit under noise alone, {meaning}"
                    yield self._rate_column(
                        test, f"{key}_{suffix}", "extra", title, description, _band_edge(edge)
                    )

    def ratio(self) -> Iterator[Column]:
        if {"let", "est"} <= set(self.run.settings.tests):
            column = Column(
                f"{self.prefix}ratio",
                "ratio",
                self.index,
                Text.of("LET/EST"),
                "LET limit over EST limit",
            )
            for summary in self.run.waveforms:
                let, est = (
                    self._limits[summary.name, test].rate_density for test in ("let", "est")
                )
                if let is not None and est is not None:
                    self.rows[_row_key(summary)].cells[column.key] = rounded(
                        float(let / est), self.digits
                    )
            yield column

    def sensitivity(self) -> Iterator[Column]:
        scaled = _HRSS_SCALE * u.Hz**-0.5
        hrss_unit = Text("1e-22 Hz-1/2", r"$10^{-22}\,\mathrm{Hz}^{-1/2}$")
        volume_unit = Text(f"{self.length}3 yr", rf"$\mathrm{{{self.length}}}^3\,\mathrm{{yr}}$")
        for key, heading, description, unit, unit_text in (
            *(
                (
                    f"hrss_{n}",
                    Text(f"hrss {n}%", rf"$h_\mathrm{{rss}}^{{{n}\%}}$"),
                    f"h_rss at {n}% efficiency",
                    u.Unit(scaled),
                    hrss_unit,
                )
                for n in (10, 50, 90)
            ),
            (
                "sensitive_distance",
                Text("distance", "$D$"),
                "Radius of the sensitive volume",
                u.Mpc,
                Text("Mpc", "Mpc"),
            ),
            (
                "volume_time",
                Text("VT", "$VT$"),
                "Sensitive volume-time",
                self.length**3 * u.yr,
                volume_unit,
            ),
            ("energy_50", *self._energy_heading(), u.solMass, Text("Msun c^2", r"$M_\odot c^2$")),
        ):
            column = Column(
                self.prefix + key, "extra", self.index, heading, description, unit, unit_text
            )
            for summary in self.run.waveforms:
                cells = self.rows[_row_key(summary)].cells
                value = getattr(summary.sensitivity, key, None)
                if isinstance(value, Quantity):
                    cells[column.key] = rounded(value.to_value(unit, u.mass_energy()), self.digits)
                elif value is not None:
                    cells[column.key] = rounded(value / _HRSS_SCALE, self.digits)
            if any(column.key in row.cells for row in self.rows.values()):
                yield column

    def _energy_heading(self) -> tuple[Text, str]:
        distances = [
            getattr(summary.sensitivity, "energy_50_distance", None)
            for summary in self.run.waveforms
        ]
        at = next((f"{d.to_value(u.kpc):.6g} kpc" for d in distances if d is not None), "")
        heading = Text(f"E 50% at {at}", rf"$E^{{50\%}}$ at {at}")
        return heading, f"Energy seen with 50% efficiency at {at}, over c^2"

    def _rate_column(
        self,
        test: str,
        key: str,
        kind: str,
        heading: Text,
        description: str,
        value_of: Callable[[Limit], Quantity | None],
    ) -> Column:
        unit = self.length**-3 / u.yr
        column = Column(
            self.prefix + key, kind, self.index, heading, description, unit, self.unit_text
        )
        digits = min(self.digits, _ERROR_DIGITS) if kind in ("error", "scatter") else self.digits
        for summary in self.run.waveforms:
            value = value_of(self._limits[summary.name, test])
            if value is not None and math.isfinite(value.value):
                self.rows[_row_key(summary)].cells[column.key] = rounded(
                    value.to_value(unit), digits, up=True
                )
        return column


def _band_edge(edge: int) -> Callable[[Limit], Quantity | None]:
    return lambda limit: None if limit.expected is None else limit.expected[edge]
