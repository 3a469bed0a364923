"""One run's columns of the table, and their cells."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import astropy.units as u
from astropy.units import Quantity

from estlimits._tools.rounding import rounded, shortest
from estlimits.analysis.results import Results, WaveformSummary, is_by_rate, period_names
from estlimits.limits.result import Limit
from estlimits.reporting.tables.caption import classical_formula, heading_of_test
from estlimits.reporting.tables.model import Column, Extras, Row
from estlimits.reporting.text import Text, as_key, one_line
from estlimits.sensitivities.levels import Sensitivity

_HRSS_SCALE = 1e-22
_ERROR_DIGITS = 2
_BAND_EDGES = (
    ("expected_low2", Text("exp. -2 sigma", r"exp.~$-2\sigma$"), "2 sigma below"),
    ("expected_low1", Text("exp. -1 sigma", r"exp.~$-1\sigma$"), "1 sigma below"),
    ("expected", Text("expected", "expected"), "median"),
    ("expected_high1", Text("exp. +1 sigma", r"exp.~$+1\sigma$"), "1 sigma above"),
    ("expected_high2", Text("exp. +2 sigma", r"exp.~$+2\sigma$"), "2 sigma above"),
)


def row_key(summary: WaveformSummary) -> tuple[str, str]:
    # One name is two waveforms if one run read it by cWB's convention and another by LAL's.
    return summary.name, summary.label


def period_key(index: int) -> str:
    """By number, as a name could make one column's key look like another's."""
    return f"period{index + 1}"


def sensitivity_in(summary: WaveformSummary, period: str | None) -> Sensitivity | None:
    """None stands for the whole search."""
    whole = summary.sensitivity
    return whole if whole is None or period is None else (whole.periods or {}).get(period)


def frequency_column(
    run: Results, index: int, prefix: str, rows: dict[tuple[str, str], Row], digits: int
) -> Iterator[Column]:
    summaries = [summary for summary in run.waveforms if summary.frequency is not None]
    if summaries:
        # Where it is the f0 of every label, print need not say it twice.
        in_print = any(summary.frequency_from != "name" for summary in summaries)
        column = Column(
            f"{prefix}frequency",
            "frequency",
            index,
            Text("f", "$f$"),
            "Frequency that turned h_rss into distance",
            u.Hz,
            Text("Hz", "Hz"),
            in_print,
        )
        for summary in summaries:
            rows[row_key(summary)].cells[column.key] = shortest(
                Quantity(summary.frequency).to_value(u.Hz), max(digits, 4)
            )
        yield column


def _total_error(limit: Limit) -> Quantity | None:
    """The background's scatter is left out: it is no error on the limit that was set."""
    if limit.rate_density is None:
        return None
    parts = [limit.solver_error, limit.injection_error]
    return sum(part**2 for part in parts if part is not None) ** 0.5


@dataclass
class RunColumns:
    """Each method yields some of one run's columns, and fills in their cells."""

    run: Results
    index: int
    prefix: str
    rows: dict[tuple[str, str], Row]
    digits: int
    length: u.UnitBase
    unit_text: Text
    extras: Extras

    def __post_init__(self) -> None:
        self._limits = {(limit.waveform, limit.test): limit for limit in self.run.limits}
        names = period_names(self.run.parts)
        self.periods = names if self.extras.periods and len(names) > 1 else []

    def all(self) -> Iterator[Column]:
        yield from frequency_column(self.run, self.index, self.prefix, self.rows, self.digits)
        yield from self.limits()
        yield from self.classical() if self.extras.classical else ()
        yield from self.ratio()
        yield from self.sensitivity() if self.extras.sensitivity else ()

    def limits(self) -> Iterator[Column]:
        errors = self.extras.errors
        for test in self.run.settings.tests:
            heading, key = heading_of_test(test), as_key(test)
            yield from self._period_limits(test)
            yield self._rate_column(
                test,
                key,
                "limit",
                self._heading(Text.of(heading), None),
                f"Upper limit, {heading}",
                lambda limit: limit.rate_density,
            )
            for summary in self.run.waveforms:
                self.rows[row_key(summary)].statuses[self.prefix + key] = self._limits[
                    summary.name, test
                ].status
            if errors:
                yield self._rate_column(
                    test,
                    f"{key}_error",
                    "error",
                    Text("error", r"$\sigma$"),
                    f"Error of the {heading} limit",
                    _total_error,
                )
            if errors and not is_by_rate(self.run.parts):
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

    def _period_limits(self, test: str) -> Iterator[Column]:
        if all(self._limits[one.name, test].period_limits is None for one in self.run.waveforms):
            return
        heading = heading_of_test(test)
        for index, period in enumerate(self.periods):
            yield self._rate_column(
                test,
                f"{as_key(test)}_{period_key(index)}",
                "extra",
                self._heading(Text.of(heading), period),
                f"Upper limit, {heading}, from period {one_line(period)} alone",
                _of_period(index),
            )

    def classical(self) -> Iterator[Column]:
        # The tests that have a prior agree on the threshold, and so do those that have none.
        tests = self.run.settings.tests
        test = next((test for test in tests if test in ("let", "est")), tests[0])
        formula = classical_formula(self.run)
        yield self._rate_column(
            test,
            "classical",
            "extra",
            formula,
            f"Classical upper limit, {formula.plain}",
            lambda limit: limit.classical_limit,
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
                    self.rows[row_key(summary)].cells[column.key] = rounded(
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
            for index, period in enumerate([*self.periods, None]):
                column = Column(
                    self.prefix + key + ("" if period is None else f"_{period_key(index)}"),
                    "extra",
                    self.index,
                    self._heading(heading, period),
                    description + ("" if period is None else f", in period {one_line(period)}"),
                    unit,
                    unit_text,
                )
                self._fill_sensitivity(column, key, period)
                if any(column.key in row.cells for row in self.rows.values()):
                    yield column

    def _fill_sensitivity(self, column: Column, field: str, period: str | None) -> None:
        for summary in self.run.waveforms:
            cells = self.rows[row_key(summary)].cells
            value = getattr(sensitivity_in(summary, period), field, None)
            if isinstance(value, Quantity):
                value = value.to_value(column.unit, u.mass_energy())
                cells[column.key] = rounded(value, self.digits)
            elif value is not None:
                cells[column.key] = rounded(value / _HRSS_SCALE, self.digits)

    def _heading(self, heading: Text, period: str | None) -> Text:
        """Where periods have their columns, each heading says whose it is."""
        return Text.join([heading, period or "combined"], ", ") if self.periods else heading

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
                self.rows[row_key(summary)].cells[column.key] = rounded(
                    value.to_value(unit), digits, up=True
                )
        return column


def _of_period(index: int) -> Callable[[Limit], Quantity | None]:
    return lambda limit: None if limit.period_limits is None else limit.period_limits[index]


def _band_edge(edge: int) -> Callable[[Limit], Quantity | None]:
    return lambda limit: None if limit.expected is None else limit.expected[edge]
