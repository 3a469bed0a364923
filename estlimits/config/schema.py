"""Every key of a config. docs/config.md describes them."""

import re
from functools import partial
from typing import Annotated, Any, Literal, Self

import astropy.units as u
from pydantic import BeforeValidator, Discriminator, Field, Tag, field_validator, model_validator

from estlimits._tools.errors import InputError, require_choice
from estlimits._tools.units import parse_unit
from estlimits.config import values as v
from estlimits.config.section import Section, key_name
from estlimits.doubt_codes import CODES
from estlimits.limits.method import KINDS, SOLVERS, check_calibration_error
from estlimits.limits.robbins_monro.settings import SCHEDULES, RobbinsMonro
from estlimits.measurements.injections import DISTRIBUTIONS, EMISSION_FACTORS
from estlimits.readers.registry import ALIASES, FORMATS
from estlimits.significance.interface import check_probability
from estlimits.significance.priors import PRIORS
from estlimits.significance.registry import BUILT_IN
from estlimits.significance.stacking.event_stacking import check_k
from estlimits.simulation.detectors import SITES
from estlimits.simulation.simulated_search import MATCHES, MAX_INJECTIONS
from estlimits.studies.coverage import RATES
from waveforms.base import CONVENTIONS

MAX_TESTS = 50
MAX_WAVEFORMS = 1000
_LOUDER_WORDS = {"larger": "higher", "smaller": "lower"}


def _table_or_plain(value: Any) -> str:
    return "(table)" if isinstance(value, dict | Section) else "(plain)"


def _kind_of_livetime(value: Any) -> str:
    if isinstance(value, LivetimeSegments) or (
        isinstance(value, dict) and "segments" in map(key_name, value)
    ):
        return "(segments)"
    return _table_or_plain(value)


def _test_name(name: Any) -> Any:
    tidy = name.strip() if isinstance(name, str) else name
    return tidy.lower() if isinstance(tidy, str) and tidy.lower() in BUILT_IN else tidy


def _upper_case(name: Any) -> Any:
    return name.strip().upper() if isinstance(name, str) else name


_PLAIN, _TABLE, _EITHER = Tag("(plain)"), Tag("(table)"), Discriminator(_table_or_plain)
Probability = Annotated[v.Number, v.checked_by(partial(check_probability, "it"))]
K = Annotated[v.Whole, v.checked_by(check_k)]
Prior = Annotated[str, v.choice("prior", PRIORS)]
Emission = Annotated[str, v.choice("emission pattern", EMISSION_FACTORS)]
Detector = Annotated[
    str,
    BeforeValidator(_upper_case),
    v.checked_by(partial(require_choice, "detector", known=SITES)),
]


class LivetimeAttribute(Section):
    attribute: str
    unit: v.Unit

    @model_validator(mode="after")
    def _is_a_time(self) -> Self:
        if not parse_unit(self.unit).is_equivalent(u.s):
            raise InputError(f"{self.unit!r} is not a unit of time")
        return self


class LivetimeSegments(Section):
    segments: str


class FileKeys(Section):
    """The keys of every section that reads a file."""

    file: v.Files | None = None
    format: Annotated[str, v.choice("format", FORMATS, ALIASES)] | None = None
    statistic: v.ColumnName | None = None
    where: v.Cuts = Field(default_factory=list)
    table: str | None = None
    columns: list[str] | None = None
    delimiter: v.Delimiter | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    combination: str | None = None


class ZeroLagSection(FileKeys):
    weight: v.ColumnName | None = None
    livetime: (
        Annotated[
            Annotated[v.Livetime, _PLAIN]
            | Annotated[LivetimeAttribute, _TABLE]
            | Annotated[LivetimeSegments, Tag("(segments)")],
            Discriminator(_kind_of_livetime),
        ]
        | None
    ) = None
    drop_missing: bool = False
    simulated: bool = False

    @field_validator("livetime", mode="before")
    @classmethod
    def _file_name_means_segments(cls, value: Any) -> Any:
        is_file_name = isinstance(value, str) and re.search(
            r"\.(txt|dat|csv|seg\w*|xml|gz)$", value
        )
        return {"segments": value} if is_file_name else value

    @model_validator(mode="after")
    def _has_livetime(self) -> Self:
        if self.file is None and not isinstance(self.livetime, str | LivetimeSegments):
            raise InputError('needs a `file`, or else a livetime, as in livetime = "1 yr"')
        return self


class BackgroundSection(ZeroLagSection):
    louder: Annotated[str, v.choice("choice", ("higher", "lower"), _LOUDER_WORDS)] | None = None
    exclusive: bool = False
    rate: v.ColumnName | None = None
    rate_unit: str | None = None

    @model_validator(mode="after")
    def _has_events(self) -> Self:
        if self.file is None and not self.simulated:
            raise InputError("needs a `file`, or simulated = true")
        if self.louder == "lower" and (self.format == "cumulative" or self.rate is not None):
            raise InputError(
                'a cumulative curve counts larger values, so louder = "lower" cannot be'
            )
        if isinstance(self.livetime, LivetimeSegments):
            raise InputError(
                "segments give the zero-lag's livetime; a background's is the sum over its slides"
            )
        return self


class TriggersSection(FileKeys):
    file: v.Files
    time: v.ColumnName | None = None
    window: v.Livetime | None = None
    window_column: v.ColumnName | None = None
    match_on: Annotated[list[v.ColumnName], *v.ONE_OR_MORE] | None = None
    match_files: bool = False

    @model_validator(mode="after")
    def _has_one_window(self) -> Self:
        if (self.window is None) == (self.window_column is None):
            raise InputError('needs either a window, as in window = "0.1 s", or a window_column')
        return self


class InjectionsSection(FileKeys):
    keep_where: v.Cuts = Field(default_factory=list)
    found_where: v.Cuts = Field(default_factory=list)
    hrss: v.ColumnName | None = None
    hrss_scale: v.Positive = 1.0
    distance: v.ColumnName | None = None
    distance_unit: v.Unit | None = None
    distribution: Annotated[str, v.choice("distribution", DISTRIBUTIONS)] | None = None
    index: v.Number | None = None
    range: Annotated[list[v.Number], Field(min_length=2, max_length=2)] | None = None
    injected: (
        Annotated[Annotated[v.Whole, _PLAIN] | Annotated[dict[str, v.Whole], _TABLE], _EITHER]
        | None
    ) = None
    amplitudes: Annotated[list[v.Positive], *v.ONE_OR_MORE] | None = None
    injected_each: Annotated[list[v.Whole], *v.ONE_OR_MORE] | None = None
    emission: (
        Annotated[Annotated[Emission, _PLAIN] | Annotated[dict[str, Emission], _TABLE], _EITHER]
        | None
    ) = None
    waveform: Annotated[list[Annotated[str, Field(min_length=1)]], *v.ONE_OR_MORE] | None = None
    waveform_column: v.ColumnName | None = None
    waveform_file: str | None = None
    convention: Annotated[str, v.choice("convention", CONVENTIONS)] = "cwb"
    frequency: (
        Annotated[
            Annotated[v.Frequency, _PLAIN] | Annotated[dict[str, v.Frequency], _TABLE], _EITHER
        ]
        | None
    ) = None
    time: v.ColumnName | None = None
    window: v.Livetime | None = None
    segments: str | None = None
    triggers: TriggersSection | None = None
    simulated: bool = False

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if self.hrss is not None and self.distance is not None:
            raise InputError("give `hrss` or `distance`, not both")
        if self.waveform_file is not None and len(self.waveform or ()) > 1:
            raise InputError("a `waveform_file` holds one waveform, so `waveform` is one name")
        if self.file is not None:
            if self.distribution is None:
                raise InputError(f"`distribution` is required: one of {', '.join(DISTRIBUTIONS)}")
            if self.triggers is not None and (self.window or self.statistic or self.found_where):
                raise InputError(
                    "with [injections.triggers], `statistic`, `window` and cuts on triggers belong "
                    "there"
                )
        elif not self.simulated:
            raise InputError("needs a `file`, or simulated = true")
        elif self.waveform is None and self.waveform_file is None:
            raise InputError("simulated injections need a `waveform` or a `waveform_file`")
        elif unused := [
            key
            for key in ("distribution", "range", "index", "injected", "distance", "triggers")
            if getattr(self, key) is not None
        ]:
            raise InputError(f"`{unused[0]}` describes a file; a simulated campaign sets its own")
        return self

    @model_validator(mode="after")
    def _counts_fit_the_grid(self) -> Self:
        if self.amplitudes is None and self.injected_each is None:
            return self
        if self.distribution != "grid" or self.injected is not None:
            raise InputError('`injected_each` goes with distribution = "grid", without `injected`')
        if self.injected_each is None:
            raise InputError("`amplitudes` needs `injected_each`, the number made at each")
        if len(self.injected_each) not in (1, len(self.amplitudes or ())):
            raise InputError("`injected_each` is one number, or one for each of the `amplitudes`")
        if len(set(self.amplitudes or ())) < len(self.amplitudes or ()):
            raise InputError("an amplitude is listed twice in `amplitudes`")
        return self


class LimitSection(Section):
    tests: Annotated[list[Annotated[str, BeforeValidator(_test_name)]], *v.ONE_OR_MORE] = [
        "let",
        "est",
    ]
    k: K = 5
    prior: Prior = "jeffreys"
    fap_threshold: Probability = 3e-3
    confidence: Probability = 0.9
    energy: v.Energy = "1 Msun"
    emission: Emission | None = None
    distance_from: Annotated[str, v.choice("choice", ("central-frequency", "spectrum"))] = (
        "central-frequency"
    )
    kind: Annotated[str, v.choice("kind", KINDS)] = "null"
    cautious_ties: bool = True
    calibration_error: Annotated[v.Number, v.checked_by(check_calibration_error)] = 0.0
    solver: Annotated[str, v.choice("solver", SOLVERS)] = "robbins-monro"
    tail_threshold: v.Number | None = None
    plugin_path: v.Files | None = None
    accept: Annotated[list[Annotated[str, v.choice("code", CODES)]], v.ONE_OR_MORE[0]] | None = None
    seed: Annotated[v.Whole, Field(ge=0, lt=2**63)] | None = None

    @model_validator(mode="after")
    def _tests_differ(self) -> Self:
        if len(set(self.tests)) < len(self.tests) or len(self.tests) > MAX_TESTS:
            raise InputError(f"`tests` must name up to {MAX_TESTS} different tests")
        return self


class RobbinsMonroSection(Section):
    tolerance: v.Number = 0.003
    schedule: Annotated[str, v.choice("schedule", SCHEDULES)] = "averaged"
    start: v.RateDensity | None = None
    max_trials: v.Whole = 10_000_000

    @model_validator(mode="after")
    def _is_usable(self) -> Self:
        self.settings()
        return self

    def settings(self) -> RobbinsMonro:
        return RobbinsMonro(**self.model_dump())


class SensitivitySection(Section):
    threshold: v.Number | None = None
    distance: v.Distance = "10 kpc"


class SimulationSection(Section):
    detectors: Annotated[list[Detector], *v.ONE_OR_MORE] = ["H1", "L1"]
    asd: Annotated[Annotated[str, _PLAIN] | Annotated[dict[Detector, str], _TABLE], _EITHER] = "O1"
    match: Annotated[str, v.choice("match", MATCHES)] = "sine-gaussian"
    threshold: v.Positive = 8.0
    statistic_scale: v.Positive = 1.0
    injections: Annotated[v.Whole, Field(ge=100, le=MAX_INJECTIONS)] = 100_000
    noise: Annotated[
        str, v.choice("noise law", ("heavy-tail", "steep"), {"heavy-tailed": "heavy-tail"})
    ] = "heavy-tail"
    noise_rate: v.EventRate = "100 / yr"
    noise_scale: v.Positive | None = None
    tail_fraction: Annotated[v.Number, Field(ge=0, le=1)] | None = None
    tail_index: v.Positive | None = None

    @model_validator(mode="after")
    def _has_a_curve_for_each(self) -> Self:
        if len(set(self.detectors)) < len(self.detectors):
            raise InputError("a detector is listed twice")
        if isinstance(self.asd, dict) and set(self.asd) != set(self.detectors):
            raise InputError(
                "`asd` must give a curve for each of the `detectors`, "
                f"{', '.join(self.detectors)}, and no other"
            )
        return self


class StudySection(Section):
    backgrounds: v.Whole = 10
    zerolags: v.Whole = 10_000
    priors: Annotated[list[Prior], *v.ONE_OR_MORE] = list(PRIORS)
    held_out: Probability = 0.5
    faps: Annotated[list[Probability], *v.ONE_OR_MORE] | None = None
    ks: Annotated[list[K], *v.ONE_OR_MORE] = [3, 5, 10]
    max_k: K = 10
    signals: Annotated[list[v.Positive], *v.ONE_OR_MORE] = [1, 3, 5]
    point_signals: v.Positive = 3
    point_statistic: v.Number | None = None
    waveform: str | None = None
    rates: Annotated[list[v.Positive], *v.ONE_OR_MORE] = list(RATES)
    experiments: v.Whole = 4000


class ProvenanceSection(Section):
    """What a resolved config records of the run that wrote it."""

    version: str | None = None
    sha256: dict[str, str] = Field(default_factory=dict)


class Config(Section):
    title: str = ""
    background: BackgroundSection
    zerolag: ZeroLagSection
    injections: Annotated[
        list[InjectionsSection], v.ONE_OR_MORE[0], Field(max_length=MAX_WAVEFORMS)
    ] = Field(default_factory=list)
    limit: LimitSection = Field(default_factory=LimitSection)
    robbins_monro: RobbinsMonroSection = Field(default_factory=RobbinsMonroSection)
    sensitivity: SensitivitySection = Field(default_factory=SensitivitySection)
    simulation: SimulationSection = Field(default_factory=SimulationSection)
    study: StudySection = Field(default_factory=StudySection)
    provenance: ProvenanceSection | None = None

    @model_validator(mode="after")
    def _simulated_events_are_louder_higher(self) -> Self:
        is_made_here = self.background.file is None or any(b.file is None for b in self.injections)
        is_made_here |= self.zerolag.simulated and self.zerolag.file is None
        if self.background.louder == "lower" and is_made_here:
            raise InputError('louder = "lower" cannot go with the simulated search, an SNR')
        return self

    @property
    def sign(self) -> int:
        """Times the files' statistic, this gives one for which larger is louder."""
        return -1 if self.background.louder == "lower" else 1

    def plain(self) -> dict[str, Any]:
        """Every key that has a value, defaults included."""
        return self.model_dump(exclude_none=True)
