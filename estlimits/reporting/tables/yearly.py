"""The table of limits a year, for sources of one energy at one distance."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import astropy.units as u
from astropy.units import Quantity

from estlimits._tools.errors import InputError
from estlimits._tools.printing import rounded, shortest
from estlimits._tools.units import QuantityLike, as_distance, as_energy
from estlimits.doubts import Doubt
from estlimits.reporting.at_distance import REASONS, hrss_at, limit_at, tests_with_curves
from estlimits.reporting.clauses import HRSS, heading_of_test
from estlimits.reporting.tables.columns import RunColumns, upper_name
from estlimits.reporting.tables.model import Column, Facts
from estlimits.reporting.text import Text, as_key
from estlimits.results.records import Results, WaveformSummary

PER_YEAR = Text("yr-1", r"$\mathrm{yr}^{-1}$", "yr⁻¹")
_HRSS_UNIT = Text("Hz-1/2", r"$\mathrm{Hz}^{-1/2}$", "Hz^-½")


def for_yearly_table(run: Results, energy: QuantityLike | None, distance: QuantityLike) -> Results:
    """Give a run the table's energy, tests and doubts. Its rate densities are not rescaled."""
    if run.settings.energy is None and run.response is None:
        raise InputError(
            "for injections in distance, this needs the run's response, in its results.h5"
        )
    if run.settings.energy is None and energy is not None:
        raise InputError("these limits come from campaigns in distance, and do not depend on E_GW")
    tests = tests_with_curves(run)
    if not tests:
        raise InputError(
            "these results have no rate against amplitude; run their resolved.toml again, with "
            '"let" or "est" in limit.tests'
        )
    run = replace(run, settings=replace(run.settings, tests=tests))
    if energy is not None:
        waveforms = [replace(summary, energy=None) for summary in run.waveforms]
        settings = replace(run.settings, energy=as_energy(energy))
        run = replace(run, settings=settings, waveforms=waveforms)
    doubts = [doubt for doubt in run.doubts if doubt.test in (None, *tests)]
    # The volume of space plays no part here.
    doubts = [doubt for doubt in doubts if doubt.code != "euclidean"]
    for summary in run.waveforms:
        for test in tests:
            reading = limit_at(run, summary, test, as_distance(distance))
            of_reading = list(reading.doubts)
            if reading.status in REASONS:
                message = f"no limit at this energy and distance: {REASONS[reading.status]}"
                of_reading.append(Doubt("no-limit", message))
            doubts += [replace(doubt, waveform=summary.name, test=test) for doubt in of_reading]
    return replace(run, doubts=tuple(doubts))


@dataclass(kw_only=True)
class YearlyColumns(RunColumns):
    """A run's limits a year, on sources at this `distance`."""

    distance: Quantity

    def __post_init__(self) -> None:
        waveforms = self.run.waveforms
        self._hrss = {summary: hrss_at(self.run, summary, self.distance) for summary in waveforms}
        self._readings = {}
        for summary in waveforms:
            for test in self.run.settings.tests:
                self._readings[summary, test] = limit_at(self.run, summary, test, self.distance)

    def all(self) -> Iterator[Column]:
        yield from self.frequency()
        yield from self.energy()
        if any(self._hrss.values()):
            yield self._amplitude()
        yield from map(self._limit, self.run.settings.tests)

    def unrounded(self, summary: WaveformSummary, test: str) -> float | None:
        return self._readings[summary, test].rate

    def facts(self, shown: list[Column]) -> Facts:
        return {"distance_kpc": shortest(self.distance.to_value(u.kpc))}

    def _amplitude(self) -> Column:
        """Give the column of the amplitudes with which the sources arrive."""
        key = f"{self.prefix}hrss"
        for summary, hrss in self._hrss.items():
            if hrss is not None:
                self.row_of(summary).cells[key] = rounded(hrss, self.digits)
        return Column(
            key=key,
            kind="amplitude",
            run=self.index,
            name=HRSS,
            description="h_rss of a source of this energy at this distance",
            unit=u.Hz**-0.5,
            unit_text=_HRSS_UNIT,
        )

    def _limit(self, test: str) -> Column:
        """Give the column of a test's limits, with the status of each."""
        key = self.prefix + as_key(test)
        for summary in self.run.waveforms:
            row = self.row_of(summary)
            reading = self._readings[summary, test]
            row.statuses[key] = reading.status
            if reading.rate is not None:
                row.cells[key] = rounded(reading.rate, self.digits, up=True)
        return Column(
            key=key,
            kind="limit",
            run=self.index,
            name=Text.of(heading_of_test(test)),
            description=upper_name(self.run.settings.kind, test),
            unit=u.yr**-1,
            unit_text=PER_YEAR,
            quantity=self.limit_symbol,
            test=test,
        )
