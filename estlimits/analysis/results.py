"""Everything that a run found."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

from estlimits._tools.errors import InputError, nearest_hint
from estlimits._tools.units import Duration, Energy, Frequency, QuantityLike, as_energy
from estlimits.limits.result import Limit
from estlimits.readers.source import Account
from estlimits.sensitivities.levels import Sensitivity
from estlimits.significance.result import Significance


@dataclass(frozen=True, kw_only=True, eq=False)
class Settings:
    """What a table's caption must state.

    `energy` is None if every campaign is in distance. `emission` is "mixed" if it differs between
    the waveforms.
    """

    tests: list[str]
    confidence: float
    energy: Energy | None
    emission: str
    fap_threshold: float
    k: int
    prior: str
    kind: str
    cautious_ties: bool
    calibration_error: float
    background_livetime: Duration
    zerolag_livetime: Duration
    louder: str = "higher"


@dataclass(frozen=True, kw_only=True, eq=False)
class WaveformSummary:
    """`frequency` turned h_rss into distance; `frequency_from` says where it is from."""

    name: str
    family: str
    label: str
    latex_label: str | None
    frequency: Frequency | None
    frequency_from: str | None
    emission: str | None = None
    injected: int
    found: int
    unranked: int
    sensitivity: Sensitivity | None = None


@dataclass(frozen=True, kw_only=True)
class TestResult(Significance):
    """One test of the zero-lag. `rounds` repeats it, each time without the last detection."""

    __test__ = False
    test: str
    rounds: tuple[Significance, ...] = ()


@dataclass(frozen=True)
class Curves:
    """The background's cumulative count, and the zero-lag's loudest events if it was given."""

    statistic: tuple[float, ...]
    background_count: tuple[float, ...]
    zerolag: tuple[float, ...] | None


@dataclass(frozen=True, kw_only=True, eq=False)
class Results:
    """A run's limits, and all that a reader needs to trace them. See docs/outputs.md."""

    title: str
    simulated: list[str]
    warnings: list[str]
    settings: Settings
    limits: list[Limit]
    waveforms: list[WaveformSummary]
    tests: list[TestResult]
    inputs: list[Account]
    provenance: dict[str, Any]
    curves: Curves | None = None

    def __repr__(self) -> str:
        return f"<Results {self.title!r}: {len(self.limits)} limits, {len(self.warnings)} warnings>"

    def limit(self, waveform: str, test: str) -> Limit:
        for limit in self.limits:
            if (limit.waveform, limit.test) == (waveform, test):
                return limit
        if test not in self.settings.tests:
            raise InputError(
                f"there is no test {test!r}; {nearest_hint(test, self.settings.tests)}"
            )
        names = [summary.name for summary in self.waveforms]
        raise InputError(f"there is no waveform {waveform!r}; {nearest_hint(waveform, names)}")

    def at_energy(self, energy: QuantityLike) -> "Results":
        """For sources of another E_GW. Limits from campaigns in distance stay as they are."""
        old, new = self.settings.energy, as_energy(energy)
        if old is None:
            raise InputError(
                "these limits come from campaigns in distance, and do not depend on E_GW"
            )
        limits = [limit if limit.energy is None else limit.at_energy(new) for limit in self.limits]
        waveforms = [
            summary
            if summary.frequency is None or summary.sensitivity is None
            else dataclasses.replace(summary, sensitivity=summary.sensitivity._at_energy(old, new))
            for summary in self.waveforms
        ]
        about_limits = set(merged_warnings(self.limits))
        return dataclasses.replace(
            self,
            settings=dataclasses.replace(self.settings, energy=new),
            limits=limits,
            waveforms=waveforms,
            warnings=[w for w in self.warnings if w not in about_limits] + merged_warnings(limits),
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class ZeroLagResults:
    """What `estlimits test` found."""

    title: str
    simulated: list[str]
    warnings: list[str]
    fap_threshold: float
    tests: list[TestResult]
    inputs: list[Account]
    provenance: dict[str, Any] = field(repr=False)


def merged_warnings(limits: list[Limit]) -> list[str]:
    """Each different warning once, after the names of the limits that carry it."""
    carriers: dict[str, dict[str, list[str]]] = {}
    for limit in limits:
        reason = [] if limit.status == "ok" else [f"no limit ({limit.status}): {limit.reason}"]
        for warning in (*reason, *limit.warnings):
            carriers.setdefault(warning, {}).setdefault(limit.test, []).append(str(limit.waveform))
    everything = list(dict.fromkeys(str(limit.waveform) for limit in limits))
    merged = []
    for warning, by_test in carriers.items():
        tests_of: dict[str, list[str]] = {}
        for test, names in by_test.items():
            who = "every waveform" if names == everything and len(names) > 1 else ", ".join(names)
            tests_of.setdefault(who, []).append(test)
        merged.append(
            "; ".join(f"{who} ({', '.join(tests)})" for who, tests in tests_of.items())
            + f": {warning}"
        )
    return merged
