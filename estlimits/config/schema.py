"""A whole config, and its sections of settings. docs/config.md describes every key."""

from functools import cached_property, partial
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from estlimits._tools.errors import InputError, require_choice
from estlimits.config import values as v
from estlimits.config.file_sections import (
    BackgroundSection,
    Emission,
    InjectionsSection,
    ZeroLagSection,
)
from estlimits.config.periods import Period, build_periods
from estlimits.config.populations import MAX_POPULATIONS, PopulationSection
from estlimits.config.sharing import share_keys
from estlimits.config.side_files import SegmentsFile, SideFile, VetoesFile
from estlimits.config.values import Section, key_name
from estlimits.cosmology import EUCLIDEAN
from estlimits.doubt_codes import CODES
from estlimits.limits.criteria import (
    FAP_ORIGINS,
    KINDS,
    SCHEDULES,
    SOLVERS,
    USUAL_FAP_THRESHOLD,
    RobbinsMonro,
)
from estlimits.measurements.parts import check_weight
from estlimits.measurements.search import MAX_PARTS
from estlimits.significance.count_distributions import PRIORS
from estlimits.significance.event_stacking import check_k
from estlimits.significance.registry import BUILT_IN
from estlimits.significance.weighted_stacking import WeightedStackingTest
from estlimits.simulation.detectors import SITES
from estlimits.simulation.simulated_search import MATCHES, MAX_INJECTIONS
from estlimits.studies.coverage import RATES

MAX_TESTS = 50
MAX_WAVEFORMS = 1000


def _test_name(name: Any) -> Any:
    """Put a built-in test's name in lower case. A plug-in's keeps its case."""
    if not isinstance(name, str):
        return name
    name = name.strip()
    return name.lower() if name.lower() in BUILT_IN else name


def _upper_case(name: Any) -> Any:
    return name.strip().upper() if isinstance(name, str) else name


def _kind_of_asd(value: Any) -> str:
    """Say whether `asd` gives one curve, or one for each detector."""
    if isinstance(value, dict) and "file" not in map(key_name, value):
        return "(each)"
    return "(file)"


K = Annotated[v.Whole, v.checked_by(check_k)]
Prior = Annotated[str, v.choice("prior", PRIORS)]
Detector = Annotated[
    str,
    BeforeValidator(_upper_case),
    v.checked_by(partial(require_choice, "detector", known=SITES)),
]
_TestName = Annotated[str, BeforeValidator(_test_name)]
_DoubtCodes = Annotated[list[Annotated[str, v.choice("code", CODES)]], v.AS_LIST]
_DistanceFrom = Annotated[str, v.choice("choice", ("central-frequency", "spectrum"))]
_NoiseLaw = Annotated[
    str, v.choice("noise law", ("heavy-tail", "steep"), {"heavy-tailed": "heavy-tail"})
]
_NoiseCurves = Annotated[
    Annotated[SideFile, Tag("(file)")] | Annotated[dict[Detector, SideFile], Tag("(each)")],
    Discriminator(_kind_of_asd),
]


class LimitSection(Section):
    """[limit]: the tests, the kind of limit and the population of sources."""

    tests: v.OneOrMore[_TestName] = ["let", "est"]
    primary: _TestName | None = None
    k: K = 5
    prior: Prior = "jeffreys"
    pivot: v.Number = WeightedStackingTest.pivot
    slope: v.Number = WeightedStackingTest.slope
    ceiling: v.Whole | None = None
    fap_threshold: v.Probability | None = None
    ifar_threshold: v.Livetime | None = None
    fap_from: Annotated[str, v.choice("choice", FAP_ORIGINS)] = "auto"
    weights: Annotated[str, v.choice("choice", ("given", "volume"))] | None = None
    confidence: v.Probability = 0.9
    energy: v.Energy = "1 Msun"
    emission: Emission | None = None
    cosmology: v.CosmologyName = EUCLIDEAN
    distance_from: _DistanceFrom = "central-frequency"
    kind: Annotated[str, v.choice("kind", KINDS)] = "null"
    cautious_ties: bool = True
    calibration_error: v.CalibrationError = 0.0
    systematics: v.Systematics = "shift"
    solver: Annotated[str, v.choice("solver", SOLVERS)] = "robbins-monro"
    tail_threshold: v.Number | None = None
    plugin_path: v.Files | None = None
    accept: _DoubtCodes | None = None
    seed: Annotated[v.Whole, Field(ge=0, lt=2**63)] | None = None

    @model_validator(mode="after")
    def _has_one_threshold(self) -> Self:
        self._refuse_both("fap_threshold", "ifar_threshold")
        if self.fap_threshold is None and self.ifar_threshold is None:
            object.__setattr__(self, "fap_threshold", USUAL_FAP_THRESHOLD)
        return self

    @model_validator(mode="after")
    def _tests_are_usable(self) -> Self:
        WeightedStackingTest(self.pivot, self.slope, self.ceiling)  # It refuses bad values.
        if len(set(self.tests)) < len(self.tests) or len(self.tests) > MAX_TESTS:
            raise InputError(f"`tests` must name up to {MAX_TESTS} different tests")
        if self.primary not in (None, *self.tests):
            raise InputError(f"`primary` must be one of `tests`, but is {self.primary!r}")
        return self


class RobbinsMonroSection(Section):
    """[robbins_monro]: the settings of that solver."""

    tolerance: v.Number = 0.003
    schedule: Annotated[str, v.choice("schedule", SCHEDULES)] = "averaged"
    start: v.RateDensity | None = None
    max_trials: v.Whole = 10_000_000

    @model_validator(mode="after")
    def _is_usable(self) -> Self:
        self.settings()  # It refuses bad values.
        return self

    def settings(self) -> RobbinsMonro:
        """Build the solver's settings from these keys."""
        return RobbinsMonro(**self.model_dump())


def solver_of(limit: LimitSection, robbins_monro: RobbinsMonroSection) -> str | RobbinsMonro:
    """Give a config's solver, as `upper_limit` takes it."""
    if limit.solver == "exact":
        return "exact"
    return robbins_monro.settings()


class SensitivitySection(Section):
    """[sensitivity]: the threshold and the distance at which sensitivities are given."""

    threshold: v.Number | None = None
    distance: v.Distance = "10 kpc"


class SimulationSection(Section):
    """[simulation]: the detectors and the noise of the simulated search."""

    detectors: v.OneOrMore[Detector] = ["H1", "L1"]
    asd: _NoiseCurves = "O1"
    match: Annotated[str, v.choice("match", MATCHES)] = "sine-gaussian"
    threshold: v.Positive = 8.0
    statistic_scale: v.Positive = 1.0
    injections: Annotated[v.Whole, Field(ge=100, le=MAX_INJECTIONS)] = 100_000
    noise: _NoiseLaw = "heavy-tail"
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
    """[study]: the settings of `estlimits study`."""

    backgrounds: v.Whole = 10
    zerolags: v.Whole = 10_000
    priors: v.OneOrMore[Prior] = list(PRIORS)
    held_out: v.Probability = 0.5
    faps: v.OneOrMore[v.Probability] | None = None
    ks: v.OneOrMore[K] = [3, 5, 10]
    max_k: K = 10
    signals: v.OneOrMore[v.Positive] = [1, 3, 5]
    point_signals: v.Positive = 3
    point_statistic: v.Number | None = None
    waveform: str | None = None
    rates: v.OneOrMore[v.Positive] = list(RATES)
    experiments: v.Whole = 4000


class ProvenanceSection(Section):
    """What a resolved config records of the run that wrote it."""

    version: str | None = None
    sha256: dict[str, str] = Field(default_factory=dict)


Weight = Annotated[v.Number, v.checked_by(check_weight)]
Blocks = Annotated[list[InjectionsSection], v.AS_LIST, Field(max_length=MAX_WAVEFORMS)]
_LIST_OF_PARTS = (v.AS_LIST, Field(min_length=1, max_length=MAX_PARTS))


class ClassSection(Section):
    """One [[class]]: the events that pass some cuts, and are ranked among themselves."""

    name: v.Name
    weight: Weight = 1.0
    where: v.Cuts = Field(default_factory=list)
    background: BackgroundSection | None = None
    zerolag: ZeroLagSection | None = None


class SearchKeys(Section):
    """The sections of one period. A config without [[period]] has them at its top."""

    background: BackgroundSection | None = None
    zerolag: ZeroLagSection | None = None
    injections: Blocks = Field(default_factory=list)
    classes: Annotated[list[ClassSection], *_LIST_OF_PARTS] | None = Field(
        default=None, alias="class"
    )
    simulation: SimulationSection = Field(default_factory=SimulationSection)


class PeriodSection(SearchKeys):
    """One [[period]]: a stretch of data with its own background, zero-lag and injections."""

    name: v.Name
    weight: Weight | None = None
    # `share_keys` hands these to the period's zero-lag.
    segments: v.OneOrMore[SegmentsFile] | None = None
    vetoes: v.OneOrMore[VetoesFile] | None = None


class Config(SearchKeys):
    """A whole config, validated."""

    title: str = ""
    period: Annotated[list[PeriodSection], *_LIST_OF_PARTS] | None = None
    limit: LimitSection = Field(default_factory=LimitSection)
    robbins_monro: RobbinsMonroSection = Field(default_factory=RobbinsMonroSection)
    sensitivity: SensitivitySection = Field(default_factory=SensitivitySection)
    study: StudySection = Field(default_factory=StudySection)
    population: (
        Annotated[list[PopulationSection], v.AS_LIST, Field(max_length=MAX_POPULATIONS)] | None
    ) = None
    provenance: ProvenanceSection | None = None

    @model_validator(mode="before")
    @classmethod
    def _with_shared_keys(cls, table: Any) -> Any:
        return share_keys(table) if isinstance(table, dict) else table

    @cached_property
    def periods(self) -> list[Period]:
        """The search's periods. A config without [[period]] has one, whose name is empty."""
        return build_periods(self)

    def plain(self) -> dict[str, Any]:
        """Give the config as a dictionary of every key that has a value, defaults included."""
        unused = {"injections", "simulation"} if self.period else None
        plain = self.model_dump(exclude_none=True, by_alias=True, exclude=unused)
        return {"title": self.title} | plain
