"""Makes the table's columns and fills in their cells: each run's, then the ratios between runs."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from operator import attrgetter
from typing import Any

import astropy.units as u
from astropy.units import Quantity

from estlimits._tools.printing import one_line, plain_number, rounded, shortest
from estlimits._tools.units import in_solar_masses, in_suitable_unit
from estlimits.limits.result import Limit
from estlimits.reporting.clauses import E_GW, HRSS, heading_of_test
from estlimits.reporting.tables.caption import E_50, classical_formula, energy_50_distance
from estlimits.reporting.tables.model import AMPLITUDES, RANGES, Column, Facts, Row, Rows, row_key
from estlimits.reporting.tables.options import TableOptions
from estlimits.reporting.text import Text, as_key
from estlimits.results.records import Results, WaveformSummary, energy_of, is_by_rate, period_names
from estlimits.sensitivities.levels import Sensitivity

_HRSS_SCALE = 1e-22
_HRSS_UNIT = Text("1e-22 Hz-1/2", r"$10^{-22}\,\mathrm{Hz}^{-1/2}$", "10⁻²² Hz^-½")
SOLAR_ENERGY = Text("Msun c^2", r"$M_\odot c^2$", "M☉c²")
ERROR_DIGITS = 2
_EFFICIENCIES = (10, 50, 90)
_BAND_EDGES = (
    ("expected_low2", Text("exp. -2 sigma", r"$-2\sigma$", "expected −2σ"), "2 sigma below"),
    ("expected_low1", Text("exp. -1 sigma", r"$-1\sigma$", "expected −1σ"), "1 sigma below"),
    ("expected", Text.of("expected"), "median"),
    ("expected_high1", Text("exp. +1 sigma", r"$+1\sigma$", "expected +1σ"), "1 sigma above"),
    ("expected_high2", Text("exp. +2 sigma", r"$+2\sigma$", "expected +2σ"), "2 sigma above"),
)


def upper_name(kind: str, test: str) -> str:
    """Name a test's main column, as an exported table calls it."""
    what = "Upper end of the interval" if kind == "interval" else "Upper limit"
    return f"{what}, {heading_of_test(test)}"


def _period_key(index: int) -> str:
    """Make a period's key. It has a number, as a name could make one key look like another."""
    return f"period{index + 1}"


def _sensitivity_in(summary: WaveformSummary, period: str | None) -> Sensitivity | None:
    """Find a waveform's sensitivity in one period, or in the whole search for None."""
    whole = summary.sensitivity
    if whole is None or period is None:
        return whole
    return whole.periods.get(period) if whole.periods else None


def _error_of(level: Column) -> Column:
    """Make the column for the error of an amplitude or a range."""
    return replace(
        level,
        key=f"{level.key}_error",
        description=f"{level.description}, one standard deviation",
        detail=Text.of("error"),
        is_error=True,
    )


def _total_error(limit: Limit) -> Quantity | None:
    """Add the solver's and the injections' errors in quadrature.

    The background's scatter is left out: it is no error on the limit that was set.
    """
    if limit.rate_density is None:
        return None
    parts = [limit.solver_error, limit.injection_error]
    return sum(part**2 for part in parts if part is not None) ** 0.5


@dataclass(kw_only=True)
class RunColumns(ABC):
    """Makes one run's columns. A method that gives a column also fills its cells in `rows`."""

    run: Results
    index: int
    prefix: str
    rows: Rows
    digits: int

    @abstractmethod
    def all(self) -> Iterator[Column]:
        """Give every column of this run, in order."""

    @abstractmethod
    def unrounded(self, summary: WaveformSummary, test: str) -> float | None:
        """Give a waveform's limit in the table's unit, for ratios."""

    @abstractmethod
    def facts(self, shown: list[Column]) -> Facts:
        """Give the settings that the `shown` columns need, beside the run's own."""

    @property
    def limit_symbol(self) -> Text:
        percent = plain_number(shortest(100 * self.run.settings.confidence, 12))
        return Text(f"R {percent}%", rf"$R_{{{percent}\%}}$")

    def row_of(self, summary: WaveformSummary) -> Row:
        return self.rows[row_key(summary)]

    def frequency(self) -> Iterator[Column]:
        """Give the column of frequencies, unless the injections are all in distance."""
        summaries = [summary for summary in self.run.waveforms if not summary.in_distance]
        if not summaries:
            return
        key = f"{self.prefix}frequency"
        in_print = False
        for summary in summaries:
            row = self.row_of(summary)
            hertz = Quantity(summary.frequency).to_value(u.Hz)
            row.cells[key] = shortest(hertz, max(self.digits, 4))
            # Where the label gives it, print need not say it twice.
            is_in_label = row.parameters[0].plain in (f"f0 = {hertz:g} Hz", f"{hertz:g} Hz")
            if summary.frequency_from != "name" and not is_in_label:
                in_print = True
        yield Column(
            key=key,
            kind="frequency",
            run=self.index,
            name=Text("f", "$f$"),
            description="Frequency that turned h_rss into distance",
            unit=u.Hz,
            unit_text=Text.of("Hz"),
            in_print=in_print,
        )

    def energy(self) -> Iterator[Column]:
        """Give the column of energies, if any waveform has its own."""
        if all(summary.energy is None for summary in self.run.waveforms):
            return
        key = f"{self.prefix}energy"
        for summary in self.run.waveforms:
            energy = energy_of(self.run, summary)
            if energy is None:
                continue
            masses = in_solar_masses(energy)
            row = self.row_of(summary)
            row.cells[key] = rounded(masses, self.digits)
            row.settings[f"{self.prefix}energy_msun"] = plain_number(shortest(masses))
        yield Column(
            key=key,
            kind="energy",
            run=self.index,
            name=E_GW,
            description="Energy that each source radiates, over c^2",
            unit=u.solMass,
            unit_text=SOLAR_ENERGY,
        )


@dataclass(kw_only=True)
class RateDensityColumns(RunColumns):
    """A run's limits on the rate density, per `length` cubed, and what `options` adds to them."""

    length: u.UnitBase
    unit_text: Text
    options: TableOptions

    def __post_init__(self) -> None:
        self._limits = {(limit.waveform, limit.test): limit for limit in self.run.limits}
        names = period_names(self.run.parts)
        self.periods = names if self.options.periods and len(names) > 1 else []

    def all(self) -> Iterator[Column]:
        yield from self.frequency()
        yield from self.energy()
        settings = self.run.settings
        for test in settings.tests:
            yield from self._period_limits(test)
            if settings.kind == "interval":
                yield self._lower(test)
                yield from self._estimate(test)
            yield self._limit(test)
            if self.options.errors:
                yield from self._errors(test)
            if settings.has_bands:
                yield from self._expected(test)
        if self.options.classical and self.run.parts:
            yield self._classical()
        if "let" in settings.tests and "est" in settings.tests:
            yield self._ratio()
        if self.options.sensitivity:
            yield from self._sensitivities()

    def unrounded(self, summary: WaveformSummary, test: str) -> float | None:
        limit = self._limits[summary.name, test].rate_density
        return None if limit is None else limit.to_value(self.length**-3 / u.yr)

    def facts(self, shown: list[Column]) -> Facts:
        if not any(column.of_period and column.run == self.index for column in shown):
            return {}
        return {_period_key(index): one_line(name) for index, name in enumerate(self.periods)}

    def _limit(self, test: str) -> Column:
        """Give the column of a test's limits, with the status of each."""
        column = self._of_test(test, "limit", upper_name(self.run.settings.kind, test))
        self._fill(column, test, attrgetter("rate_density"))
        for summary in self.run.waveforms:
            self.row_of(summary).statuses[column.key] = self._limits[summary.name, test].status
        return column

    def _lower(self, test: str) -> Column:
        """Give the column of the lower ends of a test's intervals."""
        description = f"Lower end of the interval, {heading_of_test(test)}"
        column = self._of_test(test, "lower", description, suffix="_lower", detail=Text.of("lower"))
        self._fill(column, test, attrgetter("lower"))
        return column

    def _estimate(self, test: str) -> Iterator[Column]:
        """Give the column of a test's estimates, if it has any."""
        description = f"Median estimate, {heading_of_test(test)}"
        column = self._of_test(
            test, "estimate", description, suffix="_estimate", detail=Text.of("estimate")
        )
        self._fill(column, test, attrgetter("estimate"))
        if any(column.key in row.cells for row in self.rows.values()):
            yield replace(column, last_in_csv=True)

    def _errors(self, test: str) -> Iterator[Column]:
        """Give the columns of the limits' errors and, if there is a background, their scatter."""
        limit = f"the {heading_of_test(test)} limit"
        description = f"Error of {limit}"
        error = self._of_test(test, "error", description, suffix="_error", detail=Text.of("error"))
        self._fill(error, test, _total_error)
        yield error
        if is_by_rate(self.run.parts):
            return
        description = f"Scatter of {limit} between backgrounds"
        scatter = self._of_test(
            test, "scatter", description, suffix="_scatter", detail=Text.of("scatter")
        )
        self._fill(scatter, test, attrgetter("background_error"))
        yield scatter

    def _expected(self, test: str) -> Iterator[Column]:
        """Give the median limit under noise alone and, with the errors, the edges of its bands."""
        for edge, (name, detail, meaning) in enumerate(_BAND_EDGES):
            if not self.options.errors and name != "expected":
                continue
            description = f"Expected {heading_of_test(test)} limit under noise alone, {meaning}"
            column = self._of_test(test, "expected", description, suffix=f"_{name}", detail=detail)
            self._fill(column, test, attrgetter("expected"), entry=edge)
            yield column

    def _period_limits(self, test: str) -> Iterator[Column]:
        """Give a column for each period alone, if the test has such limits."""
        limits = [self._limits[summary.name, test] for summary in self.run.waveforms]
        if all(limit.period_limits is None for limit in limits):
            return
        upper = upper_name(self.run.settings.kind, test)
        for index, period in enumerate(self.periods):
            description = f"{upper}, from period {one_line(period)} alone"
            column = self._of_test(
                test, "period", description, suffix=f"_{_period_key(index)}", detail=Text.of(period)
            )
            self._fill(column, test, attrgetter("period_limits"), entry=index)
            yield replace(column, period=period)

    def _classical(self) -> Column:
        """Give the column of classical limits, which belongs to no test."""
        # The tests that have a prior agree on the threshold, and so do those that have none.
        tests = self.run.settings.tests
        test = next((test for test in tests if test in ("let", "est")), tests[0])
        formula = classical_formula(self.run)
        column = self._of_test(test, "classical", f"Classical upper limit, {formula.plain}")
        column = replace(column, key=f"{self.prefix}classical", name=formula, test=None)
        self._fill(column, test, attrgetter("classical_limit"))
        return column

    def _ratio(self) -> Column:
        """Give the column of the LET's limits over the EST's."""
        key = f"{self.prefix}ratio"
        for summary in self.run.waveforms:
            let = self.unrounded(summary, "let")
            est = self.unrounded(summary, "est")
            if let is not None and est is not None:
                self.row_of(summary).cells[key] = rounded(let / est, self.digits)
        return Column(key, "ratio", self.index, Text.of("LET/EST"), "LET limit over EST limit")

    def _sensitivities(self) -> Iterator[Column]:
        """Give the sensitivity columns that have any cell, for each period and the whole search."""
        for whole in self._empty_sensitivities():
            of_periods = [
                replace(
                    whole,
                    key=f"{whole.key}_{_period_key(index)}",
                    description=f"{whole.description}, in period {one_line(period)}",
                    detail=Text.of(period),
                    period=period,
                )
                for index, period in enumerate(self.periods)
            ]
            columns = [*of_periods, whole]
            if self.options.errors and whole.measure in (*AMPLITUDES, *RANGES):
                columns.append(_error_of(whole))
            for column in columns:
                self._fill_sensitivity(column)
                if any(column.key in row.cells for row in self.rows.values()):
                    yield column

    def _empty_sensitivities(self) -> Iterator[Column]:
        """Give an empty column for each measure of the whole search's sensitivity."""

        def column(measure: str, **fields: Any) -> Column:
            return Column(
                self.prefix + measure, "sensitivity", self.index, measure=measure, **fields
            )

        for level in _EFFICIENCIES:
            yield column(
                f"hrss_{level}",
                quantity=HRSS,
                name=Text.of(f"{level}%"),
                description=f"h_rss at {level}% efficiency",
                unit=u.Unit(_HRSS_SCALE * u.Hz**-0.5),
                unit_text=_HRSS_UNIT,
            )
        distance_unit = self._distance_unit()
        if self.options.ranges or any(map(is_quoted_by_range, self.run.waveforms)):
            for level in _EFFICIENCIES:
                yield column(
                    f"distance_{level}",
                    quantity=Text("range", "$r$"),
                    name=Text.of(f"{level}%"),
                    description=f"Distance at {level}% efficiency",
                    unit=distance_unit,
                    unit_text=Text.of(str(distance_unit)),
                )
        length = self.length
        radius_unit = distance_unit
        if self.options.for_programs and length == u.Gpc:
            radius_unit = u.Mpc  # in which programs know this column
        yield column(
            "sensitive_distance",
            name=Text("distance", "$D$"),
            description="Radius of the sensitive volume",
            unit=radius_unit,
            unit_text=Text.of(str(radius_unit)),
        )
        yield column(
            "volume_time",
            name=Text("VT", "$VT$"),
            description="Sensitive volume-time",
            unit=length**3 * u.yr,
            unit_text=Text(
                f"{length}3 yr", rf"$\mathrm{{{length}}}^3\,\mathrm{{yr}}$", f"{length}³ yr"
            ),
        )
        distance = energy_50_distance(self.run)
        if distance is not None:
            where = f"{distance.to_value(u.kpc):.6g} kpc"
            yield column(
                "energy_50",
                name=Text(f"{E_50.plain} at {where}", E_50.latex),
                description=f"Energy seen with 50% efficiency at {where}, over c^2",
                unit=u.solMass,
                unit_text=SOLAR_ENERGY,
            )

    def _distance_unit(self) -> u.UnitBase:
        """Choose the unit of distances: the user's, or else one that suits the largest of them."""
        if self.length != u.Gpc:
            return self.length
        radii = [
            summary.sensitivity.sensitive_distance
            for summary in self.run.waveforms
            if summary.sensitivity
        ]
        largest = max((radius for radius in radii if radius > 0), default=1 * u.Mpc)
        return in_suitable_unit(largest).unit

    def _fill_sensitivity(self, column: Column) -> None:
        """Fill in a column from each waveform's sensitivity. Amplitudes come as bare numbers."""
        name = str(column.measure)
        digits = self.digits
        if column.is_error:
            name += "_error"
            digits = min(digits, ERROR_DIGITS)
        for summary in self.run.waveforms:
            value = getattr(_sensitivity_in(summary, column.period), name, None)
            if value is None:
                continue
            if isinstance(value, Quantity):
                number = value.to_value(column.unit, u.mass_energy())
            else:
                number = value / _HRSS_SCALE
            self.row_of(summary).cells[column.key] = rounded(number, digits)

    def _of_test(
        self,
        test: str,
        kind: str,
        description: str,
        *,
        suffix: str = "",
        detail: Text | None = None,
    ) -> Column:
        """Make an empty column of rate densities, under a test's heading."""
        return Column(
            key=self.prefix + as_key(test) + suffix,
            kind=kind,
            run=self.index,
            name=Text.of(heading_of_test(test)),
            description=description,
            unit=self.length**-3 / u.yr,
            unit_text=self.unit_text,
            quantity=self.limit_symbol,
            detail=detail,
            test=test,
        )

    def _fill(
        self, column: Column, test: str, value_of: Callable[[Limit], Any], entry: int | None = None
    ) -> None:
        """Fill in a column from each waveform's limit. Of an array, it takes one `entry`."""
        is_error = column.kind in ("error", "scatter")
        digits = min(self.digits, ERROR_DIGITS) if is_error else self.digits
        for summary in self.run.waveforms:
            value = value_of(self._limits[summary.name, test])
            if value is None:
                continue
            if entry is not None:
                value = value[entry]
            number = value.to_value(column.unit)
            if not math.isfinite(number):
                continue
            cells = self.row_of(summary).cells
            if column.kind == "lower":
                cells[column.key] = rounded_lower_end(number, digits)
            elif column.kind == "estimate":
                cells[column.key] = rounded(number, digits)
            else:
                cells[column.key] = rounded(number, digits, up=True)


def rounded_lower_end(value: float, digits: int) -> Decimal:
    """Round the lower end of an interval down, so that the interval never shrinks."""
    return -rounded(-value, digits, up=True)


def is_quoted_by_range(summary: WaveformSummary) -> bool:
    """Tell whether a waveform stands for a source of known energy, which has a range."""
    return summary.in_distance or summary.energy is not None


def are_comparable(first: Results, other: Results) -> bool:
    """Tell whether two runs have the same energy and confidence.

    Otherwise a ratio would show a choice of units as a gain in sensitivity.
    """
    energies = [run.settings.energy for run in (first, other) if run.settings.energy is not None]
    same_energy = len(energies) < 2 or bool(u.isclose(*energies, rtol=1e-9))
    return same_energy and first.settings.confidence == other.settings.confidence


def run_ratios(
    sides: Sequence[RunColumns], labels: Sequence[Text], rows: Rows, digits: int
) -> Iterator[Column]:
    """Give the first run's limits over each later run's, for each test that both have."""
    first, *others = sides
    baseline = {row_key(summary): summary for summary in first.run.waveforms}
    for side in others:
        owner = Text.of("Ratio")
        if len(others) > 1:
            owner = Text.join([labels[0], labels[side.index]], "/")
        in_both = [summary for summary in side.run.waveforms if row_key(summary) in baseline]
        for test in side.run.settings.tests:
            if test not in first.run.settings.tests:
                continue
            key = f"{side.prefix}{as_key(test)}_gain"
            for summary in in_both:
                before = first.unrounded(baseline[row_key(summary)], test)
                after = side.unrounded(summary, test)
                if before and after:
                    rows[row_key(summary)].cells[key] = rounded(before / after, digits)
            if any(key in row.cells for row in rows.values()):
                name = heading_of_test(test)
                yield Column(
                    key=key,
                    kind="run-ratio",
                    run=side.index,
                    name=Text.of(name),
                    description=f"{name} limit of the first run over that of this run",
                    owner=owner,
                    test=test,
                )


def with_owners(columns: list[Column], labels: Sequence[Text], rows: list[Row]) -> list[Column]:
    """Mark each column with the run that it belongs to.

    A frequency that is the same in every run is printed once, and belongs to none.
    """
    if len(labels) == 1:
        return columns
    frequencies = [column for column in columns if column.kind == "frequency"]
    are_alike = all(_agrees_with(frequencies[0], column, rows) for column in frequencies)
    owned = []
    for column in columns:
        if column.kind == "frequency" and are_alike:
            in_print = column is frequencies[0] and any(other.in_print for other in frequencies)
            owned.append(replace(column, in_print=in_print))
        else:
            owned.append(replace(column, owner=column.owner or labels[column.run]))
    return owned


def _agrees_with(first: Column, column: Column, rows: list[Row]) -> bool:
    """Tell whether every number of a column is also in the same row of the first column."""
    filled = [row for row in rows if column.key in row.cells]
    return all(row.cells.get(first.key) == row.cells[column.key] for row in filled)
