"""The records of a targeted search. Distances are in Mpc, energies in M☉c² and times in seconds."""

import statistics
from dataclasses import dataclass, field
from typing import Annotated, Any

from pydantic import Field

from estlimits._tools.errors import InputError, nearest_hint
from estlimits._tools.printing import Summarised, rounded_up
from estlimits.cut_flow import CutFlow
from estlimits.doubts import DerivedWarnings, Doubt, as_facts, derive_warnings
from estlimits.response.populations import SourceWords
from estlimits.results.records import TestResult, Verdict, WaveformSummary, merged
from estlimits.sensitivities.efficiency import EfficiencyCurve

NOT_INJECTED = "the target has no injections of this waveform"
OWN_DISTANCE = "at each target's own distance"


@dataclass(frozen=True, kw_only=True)
class TargetedSettings:
    """What a caption must state. `weights` is "equal", "given" or "volume"."""

    tests: list[str]
    primary: str
    k: int
    fap_threshold: float
    kind: str
    confidence: float
    calibration_error: float
    cosmology: str
    solver: str
    weights: str
    closed_box: bool


@dataclass(frozen=True, kw_only=True)
class TargetSummary:
    """One target, and the significance of its on-source window.

    `statistic` is None if the window is empty. With a closed box, so is `p_value`. A target has
    either `trials`, or a `window` and a `livetime`. `chance_of_event` is the largest p-value below
    1 that its off-source allows, which is about the chance that a window is not empty.
    """

    name: str
    statistic: float | None
    trials: int | None
    p_value: float | None
    distance: float | None
    window: float | None
    livetime: float | None
    time: float | None
    duty_cycle: float
    weight: float
    offsource_events: int
    chance_of_event: float


@dataclass(frozen=True, kw_only=True)
class ExclusionDistances:
    """The distances within which one waveform would have outdone one target's on-source event.

    `energy_90` puts the 90% distance at the target's own. Without a 90% distance, `reason` says
    why. `curve` is the efficiency against distance, which only `results.h5` keeps.
    """

    target: str
    waveform: str
    distance_50: float | None = None
    distance_50_error: float | None = None
    distance_90: float | None = None
    distance_90_error: float | None = None
    energy_90: float | None = None
    reason: str | None = None
    curve: Annotated[EfficiencyCurve | None, Field(exclude=True)] = field(default=None, repr=False)


@dataclass(frozen=True, kw_only=True)
class EnergyLimit:
    """The upper limit on an energy that every target emits. Without one, `reason` says why."""

    waveform: str
    test: str
    energy: float | None
    error: float | None
    reason: str | None
    is_converged: bool = field(default=True, repr=False)
    doubts: tuple[Doubt, ...] = ()


@dataclass(frozen=True, kw_only=True)
class FractionLimit:
    """The upper limit on the fraction of targets that emit as the population `name` does."""

    name: str
    waveform: str
    test: str
    fraction: float | None
    error: float | None
    reason: str | None
    is_converged: bool = field(default=True, repr=False)
    doubts: tuple[Doubt, ...] = ()
    words: SourceWords = field(default_factory=SourceWords, repr=False)


@dataclass(frozen=True, kw_only=True, eq=False)
class TargetedResults(Summarised):
    """What a targeted search found. docs/targeted.md describes the fields.

    A waveform's `energy` is that of the sources whose exclusion distances are given. It is None
    for injections in distance whose energy is not known. `estlimits test` leaves the `waveforms`,
    and all that needs them, empty.
    """

    title: str
    simulated: list[str]
    warnings: list[str] = field(default_factory=list)
    doubts: tuple[Doubt, ...] = ()
    settings: TargetedSettings
    targets: list[TargetSummary]
    tests: list[TestResult]
    verdict: Verdict | None
    waveforms: list[WaveformSummary] = field(default_factory=list)
    exclusions: list[ExclusionDistances] = field(default_factory=list)
    energy_limits: list[EnergyLimit] = field(default_factory=list)
    populations: list[FractionLimit] = field(default_factory=list)
    inputs: list[CutFlow]
    side_files: list[CutFlow] = field(default_factory=list)
    provenance: dict[str, Any]
    _derived: DerivedWarnings = field(default=None, repr=False, compare=False)

    def __post_init__(self) -> None:
        names = [summary.name for summary in self.waveforms]
        derive_warnings(self, lambda doubts: merged(doubts, names))

    def __repr__(self) -> str:
        return f"<TargetedResults: {len(self.targets)} targets, {len(self.warnings)} warnings>"

    @property
    def _shown_doubts(self) -> list[Doubt]:
        """The doubts as a person reads them, with each message once."""
        return merged(self.doubts, [summary.name for summary in self.waveforms])

    def median_distance(self, waveform: str, percent: int = 90) -> float | None:
        """Give the median exclusion distance in Mpc, at 50% or 90%.

        A target that has none counts as excluding nothing, so that leaving it out cannot flatter
        the median. One with no injections of the waveform is left out.
        """
        names = [summary.name for summary in self.waveforms]
        if waveform not in names:
            raise InputError(f"there is no waveform {waveform!r}; {nearest_hint(waveform, names)}")
        if percent not in (50, 90):
            raise InputError(f"`percent` must be 50 or 90, but is {percent!r}")
        distances = [
            getattr(exclusion, f"distance_{percent}") or 0.0
            for exclusion in self.exclusions
            if exclusion.waveform == waveform and exclusion.reason != NOT_INJECTED
        ]
        if statistics.median_low(distances) == 0:
            return None
        return float(statistics.median(distances))

    def _summary(self) -> tuple[str, list[tuple[str, object]]]:
        outcome = "the box is closed"
        if self.verdict is not None:
            outcome = "a detection" if self.verdict.is_detection else "no detection"
        facts: list[tuple[str, object]] = [
            (result.test, f"FAP {result.fap:.3g}") for result in self.tests
        ]
        for limit in self.energy_limits:
            if limit.test == self.settings.primary and limit.energy is not None:
                answer = f"below {rounded_up(limit.energy)} Msun c^2"
                facts.append((f"common energy, {limit.waveform}", answer))
        for fraction in self.populations:
            if fraction.test == self.settings.primary and fraction.fraction is not None:
                answer = f"below {rounded_up(fraction.fraction)}"
                facts.append((f"fraction of {fraction.name}, {fraction.waveform}", answer))
        facts += as_facts(self._shown_doubts)
        return f"{len(self.targets)} targets: {outcome}", facts
