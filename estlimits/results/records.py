"""Everything that a run found."""

import dataclasses
import html
import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Annotated, Any

import astropy.units as u
from pydantic import Field

from estlimits._tools.errors import InputError, nearest_hint
from estlimits._tools.printing import (
    Summarised,
    fact_lines,
    html_table,
    one_line,
    rounded_down,
    rounded_up,
    text_table,
)
from estlimits._tools.units import (
    RATE_DENSITY,
    RATE_DENSITY_NAME,
    Duration,
    Energy,
    Frequency,
    QuantityLike,
    as_energy,
    in_solar_masses,
    in_suitable_unit,
)
from estlimits.checks.reach import check_euclidean
from estlimits.cosmology import EUCLIDEAN
from estlimits.cut_flow import CutFlow
from estlimits.doubts import DerivedWarnings, Doubt, as_facts, derive_warnings
from estlimits.limits.result import Limit, limits_table
from estlimits.response.building import OF_THE_RUNS_SOURCES
from estlimits.response.recasting import PopulationLimit
from estlimits.response.record import Response
from estlimits.sensitivities.levels import Sensitivity
from estlimits.significance.protocols import Significance
from estlimits.significance.registry import by_priority

if TYPE_CHECKING:
    from astropy.table import QTable

# The fields of `Settings` that are options of the built-in tests.
TEST_OPTIONS = ("k", "prior", "pivot", "slope", "ceiling")
# Nearer sources lie in a few galaxies, and do not fill space evenly.
_EVEN_UNIVERSE_BEYOND = 10 * u.Mpc


@dataclass(frozen=True, kw_only=True, eq=False)
class Settings:
    """What a table's caption must state.

    `energy` is None if every campaign is in distance. `emission` is "mixed" if it differs between
    the waveforms. `background_livetime` is summed over the periods, each with its shortest class's;
    it is None if any is ranked by false-alarm rate. `weights` is "given" or "volume".
    `known_signals` are the times of those that were taken out of the zero-lag. The `primary` test
    gives the verdict. `slides` counts those that checked the FAPs, and `stand_in` names the one
    that took the zero-lag's place in a closed box.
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
    background_livetime: Duration | None
    zerolag_livetime: Duration
    louder: str = "higher"
    ifar_threshold: Duration | None = None
    weights: str = "given"
    cosmology: str = EUCLIDEAN
    pivot: float | None = None
    slope: float | None = None
    ceiling: int | None = None
    known_signals: tuple[float, ...] = ()
    primary: str | None = None
    closed_box: bool = False
    stand_in: str | None = None
    slides: int | None = None
    systematics: str = "shift"

    @property
    def what(self) -> str:
        """The kind of result in words, for a heading."""
        return "intervals" if self.kind == "interval" else "upper limits"

    @property
    def has_bands(self) -> bool:
        """Whether limits come with the observed limits that noise alone would give."""
        return self.kind != "null" or self.closed_box


@dataclass(frozen=True, kw_only=True, eq=False)
class PartSummary:
    """One class of one period. In the JSON, `name` is "class".

    `thresholds` and `loudest` are in the part's own statistic. Without a background, that is the
    inverse false-alarm rate in years. `distinct_triggers` counts the single-detector triggers in
    the background's events down to each threshold, in the detector that has the fewest.
    """

    period: str | None
    name: Annotated[str | None, Field(alias="class")]
    weight: float
    background_livetime: Duration | None
    zerolag_livetime: Duration
    background_events: int | None
    zerolag_events: int | None
    loudest: float | None
    thresholds: dict[str, tuple[float | None, ...]]
    distinct_triggers: dict[str, tuple[int | None, ...]] = field(default_factory=dict)
    pipelines: int = 1

    @property
    def is_by_rate(self) -> bool:
        """Whether false-alarm rates rank its events, in place of a background."""
        return self.background_livetime is None


@dataclass(frozen=True, kw_only=True, eq=False)
class WaveformSummary:
    """One waveform's names, counts of injections, sensitivity and exclusion curves.

    `frequency` turned h_rss into distance; `frequency_from` says where it is from. With
    `frequency_varies`, each injection had its own, and `frequency` is their median. `energy`
    is given only if it is not the run's.
    `exclusion` has the amplitudes under "hrss", and each test's limits there in events a year.
    `exclusion_injections` has the effective number of found injections behind each of those.
    """

    name: str
    family: str
    label: str
    latex_label: str | None
    frequency: Frequency | None
    frequency_from: str | None
    frequency_varies: bool = False
    emission: str | None = None
    energy: Energy | None = None
    injected: int
    found: int
    unranked: int
    grid_method: str | None = None
    sensitivity: Sensitivity | None = None
    exclusion: dict[str, tuple[float | None, ...]] | None = field(default=None, repr=False)
    exclusion_injections: dict[str, tuple[float, ...]] | None = field(default=None, repr=False)

    @property
    def in_distance(self) -> bool:
        """Whether the injections were drawn in distance, so that no energy was assumed."""
        return self.frequency is None

    @property
    def is_near(self) -> bool:
        """Whether its sources have a known energy, and are seen too near for a rate density."""
        if self.sensitivity is None or (self.energy is None and not self.in_distance):
            return False
        return bool(0 < self.sensitivity.sensitive_distance < _EVEN_UNIVERSE_BEYOND)


@dataclass(frozen=True, kw_only=True)
class TestResult(Significance):
    """One test of the zero-lag. `rounds` repeats it, each time without the last detection.

    `fap` is `fap_formula` or `fap_slides`, as `fap_from` says. Of the `slides`, so many are
    `slides_as_significant`; if none is, `fap_slides` is only an upper bound.
    """

    __test__ = False
    test: str
    rounds: tuple[Significance, ...] = ()
    fap_formula: float | None = None
    fap_slides: float | None = None
    fap_from: str = "formula"
    slides: int | None = None
    slides_as_significant: int | None = None
    is_primary: bool = True


@dataclass(frozen=True)
class Verdict:
    """Whether the zero-lag is a detection, by the primary `test`.

    A recast's `fap` is None, as a response holds nothing of the zero-lag's events.
    """

    test: str
    fap: float | None
    fap_threshold: float
    is_detection: bool


def verdict_of(tests: Iterable[TestResult], fap_threshold: float) -> Verdict | None:
    """Decide whether the zero-lag is a detection. Without its events, there is no verdict."""
    for result in tests:
        if result.is_primary:
            is_detection = bool(result.fap <= fap_threshold)
            return Verdict(result.test, result.fap, fap_threshold, is_detection)
    return None


def with_verdict(response: Response, primary: str | None, verdict: Verdict | None) -> Response:
    """Record in a response which test gives the verdict, and whether it was a detection."""
    is_detection = None if verdict is None else verdict.is_detection
    return response.model_copy(update={"primary": primary, "is_detection": is_detection})


def verdict_in(response: Response) -> Verdict | None:
    """Read back the verdict that a response records, if it has one."""
    if response.primary is None or response.is_detection is None:
        return None
    return Verdict(response.primary, None, response.fap_threshold, response.is_detection)


@dataclass(frozen=True, kw_only=True)
class LoudEvent:
    """One of the zero-lag's loudest events. In the JSON, `name` is "class".

    `ifar` is its inverse false-alarm rate in the whole search, in years, and `p_value` the chance
    that noise gives an event as loud. With `is_lower_bound` it is louder than its whole background,
    so its IFAR may be larger. `known` names the known signal that it is.

    `utc` is None unless `time` is a GPS time. `columns` has its cells in those that `zerolag.show`
    names, and `units` the units that the file declares for them.
    """

    time: float | None
    period: str | None
    name: Annotated[str | None, Field(alias="class")]
    statistic: float | None
    ifar: float | None
    p_value: float | None
    is_lower_bound: bool
    known: str | None
    utc: str | None = None
    columns: dict[str, float | str | None] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Curves:
    """The background's cumulative count, and the zero-lag's loudest events if it was given.

    A search on the common scale has no one background, so the first two are empty.
    `zerolag_ifars` holds the events' inverse false-alarm rates in the whole search, in years.
    Those in `lower_bounds` are of events above their whole background, so the truth may be larger.

    The last three hold the backgrounds of a search of several parts, end to end: each point's place
    in `Results.parts`, its statistic in the user's sign, and the count of events at least as loud.
    """

    statistic: tuple[float, ...]
    background_count: tuple[float, ...]
    zerolag: tuple[float, ...] | None
    zerolag_ifars: tuple[float, ...] | None = None
    lower_bounds: tuple[float, ...] | None = None
    part_index: tuple[float, ...] | None = None
    part_statistic: tuple[float, ...] | None = None
    part_count: tuple[float, ...] | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class Results:
    """A run's limits, and all that a reader needs to trace them. `run` and `load` return one.

    These are the main attributes. docs/saved-results.md describes them all.

    Attributes
    ----------
    limits : list of Limit
        One limit for each waveform and test.
    waveforms, tests : list
        Each waveform's counts and sensitivity, and each test's significance of the zero-lag.
    verdict : Verdict or None
        Whether the zero-lag is a detection. It is None if its events were not given.
    populations : list
        The limits on the config's populations, as `recast` gives them.
    response : Response or None
        What `recast` needs of the search. Only tests with an exact solution have one.
    no_response_reason : str or None
        Why the run has no response.
    loudest_events : list
        The zero-lag's ten loudest events, and its known signals.
    settings : Settings
        The choices that a table's caption states, such as the confidence.
    doubts : tuple of Doubt
        The reasons to distrust the run or any of its limits.

    Examples
    --------
    >>> config = {"background": {"simulated": True, "livetime": "1000 yr"},
    ...           "zerolag": {"livetime": "1 yr"}, "limit": {"solver": "exact", "seed": 1},
    ...           "injections": [{"simulated": True, "waveform": "SG849Q9"}],
    ...           "simulation": {"injections": 5000}}
    >>> [(limit.waveform, limit.test) for limit in el.run(config).limits]
    [('SG849Q9', 'let'), ('SG849Q9', 'est')]
    """

    title: str
    simulated: list[str]
    warnings: list[str] = field(default_factory=list)
    doubts: tuple[Doubt, ...] = ()
    settings: Settings
    limits: list[Limit]
    waveforms: list[WaveformSummary]
    tests: list[TestResult]
    verdict: Verdict | None = None
    inputs: list[CutFlow]
    provenance: dict[str, Any]
    curves: Curves | None = None
    parts: list[PartSummary] = field(default_factory=list)
    threshold_ifars: dict[str, tuple[float | None, ...]] = field(default_factory=dict)
    populations: list[PopulationLimit] = field(default_factory=list)
    response: Annotated[Any, Field(exclude=True)] = None
    no_response_reason: str | None = None
    loudest_events: list[LoudEvent] = field(default_factory=list)
    side_files: list[CutFlow] = field(default_factory=list)
    _derived: DerivedWarnings = field(default=None, kw_only=True, repr=False, compare=False)

    def __post_init__(self) -> None:
        names = [summary.name for summary in self.waveforms]
        derive_warnings(self, lambda doubts: merged(doubts, names))
        if self.limits:
            # Each limit keeps the rest of the results, so that it can be reported by itself.
            context = dataclasses.replace(self, limits=[], doubts=self._own_doubts)
            limits = [dataclasses.replace(limit, context=context) for limit in self.limits]
            object.__setattr__(self, "limits", limits)

    @property
    def _own_doubts(self) -> tuple[Doubt, ...]:
        """The doubts that do not come from a limit."""
        about_limits = set(doubts_of(self.limits))
        return tuple(doubt for doubt in self.doubts if doubt not in about_limits)

    def __repr__(self) -> str:
        return f"<Results {self.title!r}: {len(self.limits)} limits, {len(self.warnings)} warnings>"

    def __str__(self) -> str:
        table = text_table(["waveform", *self.settings.tests], self._rows())
        return "\n".join([one_line(self._heading()), *table, *fact_lines(self._facts())])

    def _repr_html_(self) -> str:
        table = html_table(["waveform", *self.settings.tests], self._rows())
        facts = html_table((), self._facts())
        return f"<p><b>{html.escape(self._heading())}</b></p>{table}{facts}"

    def _facts(self) -> list[tuple[str, str]]:
        """List what is printed under the limits: the verdict, near sources' reach, the doubts."""
        facts = []
        if self.verdict is not None and not self.settings.closed_box:
            outcome = "a detection" if self.verdict.is_detection else "no detection"
            facts.append(("verdict", outcome))
        if len(self.settings.tests) > 1:
            facts.append(("primary test", primary_test(self.settings)))
        for summary in self.waveforms:
            if summary.is_near and summary.sensitivity is not None:
                reach = in_suitable_unit(summary.sensitivity.sensitive_distance)
                facts.append((summary.name, f"seen only nearby; sensitive distance {reach:.3g}"))
        return facts + as_facts(merged_doubts(self))

    def _heading(self) -> str:
        """Say what the printed limits are."""
        settings = self.settings
        heading = f"{settings.what.capitalize()} at {100 * settings.confidence:g}% confidence"
        heading += f", in {RATE_DENSITY_NAME}"
        if settings.closed_box:
            heading = f"Closed box. {heading}"
        if settings.energy is not None:
            heading += f", for E_GW = {in_solar_masses(settings.energy):.4g} Msun c^2"
        if any(summary.energy is not None for summary in self.waveforms):
            heading += " or the waveform's own"
        return heading

    def _rows(self) -> list[list[str]]:
        """Give each waveform's name and its printed limits, test by test."""
        cells = {(limit.waveform, limit.test): _cell(limit) for limit in self.limits}
        rows = []
        for summary in self.waveforms:
            by_test = [cells[summary.name, test] for test in self.settings.tests]
            rows.append([summary.name, *by_test])
        return rows

    def to_table(self) -> "QTable":
        """Give the limits as an astropy table, with a row for each.

        Returns
        -------
        astropy.table.QTable
            Its values have units and are not rounded. A missing number is NaN.

        Examples
        --------
        >>> config = {"background": {"simulated": True, "livetime": "1000 yr"},
        ...           "zerolag": {"livetime": "1 yr"}, "limit": {"solver": "exact", "seed": 1},
        ...           "injections": [{"simulated": True, "waveform": "SG849Q9"}],
        ...           "simulation": {"injections": 5000}}
        >>> el.run(config).to_table()["test"].tolist()
        ['let', 'est']
        """
        return limits_table(self.limits)

    def limit(self, waveform: str, test: str | None = None) -> Limit:
        """Pick out the limit of one waveform and test.

        Parameters
        ----------
        waveform : str
            Its name, such as "SG849Q9".
        test : str, optional
            Its name, such as "let". By default it is the primary test, which is the one to quote.

        Returns
        -------
        Limit

        Examples
        --------
        >>> config = {"background": {"simulated": True, "livetime": "1000 yr"},
        ...           "zerolag": {"livetime": "1 yr"}, "limit": {"solver": "exact", "seed": 1},
        ...           "injections": [{"simulated": True, "waveform": "SG849Q9"}],
        ...           "simulation": {"injections": 5000}}
        >>> el.run(config).limit("SG849Q9").test
        'est'
        """
        if test is None:
            test = primary_test(self.settings)
        for limit in self.limits:
            if limit.waveform == waveform and limit.test == test:
                return limit
        if test not in self.settings.tests:
            raise InputError(
                f"there is no test {test!r}; {nearest_hint(test, self.settings.tests)}"
            )
        names = [summary.name for summary in self.waveforms]
        raise InputError(f"there is no waveform {waveform!r}; {nearest_hint(waveform, names)}")

    def at_energy(self, energy: QuantityLike) -> "Results":
        """Rescale the limits and sensitivities to sources that radiate another energy.

        Parameters
        ----------
        energy : Quantity or str
            The new E_GW, such as "1e-2 Msun".

        Returns
        -------
        Results
            Limits from campaigns in distance stay as they are. If there are no others, an
            `InputError` is raised. Limits on populations stay too, as each states its energy.

        Examples
        --------
        >>> config = {"background": {"simulated": True, "livetime": "1000 yr"},
        ...           "zerolag": {"livetime": "1 yr"}, "limit": {"solver": "exact", "seed": 1},
        ...           "injections": [{"simulated": True, "waveform": "SG849Q9"}],
        ...           "simulation": {"injections": 5000}}
        >>> print(f"{el.run(config).at_energy('1e47 erg').settings.energy:.0e}")
        1e+40 J
        """
        new_energy = as_energy(energy)
        if self.settings.energy is None:
            raise InputError(
                "these limits come from campaigns in distance, and do not depend on E_GW"
            )
        limits = [
            limit if limit.in_distance else limit.at_energy(new_energy) for limit in self.limits
        ]
        response = self.response
        if response is not None:
            response = response._at_energy(in_solar_masses(new_energy))
        return dataclasses.replace(
            self,
            settings=dataclasses.replace(self.settings, energy=new_energy),
            limits=limits,
            waveforms=[self._summary_at(summary, new_energy) for summary in self.waveforms],
            response=response,
            doubts=(*self._own_doubts, *doubts_of(limits)),
        )

    def _summary_at(self, summary: WaveformSummary, energy: Energy) -> WaveformSummary:
        """Rescale one waveform's sensitivity to the energy that all will now share."""
        if summary.in_distance or summary.sensitivity is None:
            return summary
        sensitivity = summary.sensitivity._at_energy(energy_of(self, summary), energy)
        return dataclasses.replace(summary, energy=None, sensitivity=sensitivity)


def _cell(limit: Limit) -> str:
    """Print a limit or an interval, rounded outwards. Without a limit, its status stands."""
    if limit.rate_density is None:
        upper = limit.status
    else:
        upper = rounded_up(limit.rate_density.to_value(RATE_DENSITY))
    if limit.lower is None:
        return upper
    lower = rounded_down(limit.lower.to_value(RATE_DENSITY))
    if limit.rate_density is None:
        return f"at least {lower}"
    return f"{lower} to {upper}"


@dataclass(frozen=True, kw_only=True, eq=False)
class ZeroLagResults(Summarised):
    """What `estlimits test` found."""

    title: str
    simulated: list[str]
    warnings: list[str] = field(default_factory=list)
    doubts: tuple[Doubt, ...] = ()
    fap_threshold: float
    tests: list[TestResult]
    verdict: Verdict | None = None
    inputs: list[CutFlow]
    provenance: dict[str, Any] = field(repr=False)
    parts: list[PartSummary] = field(default_factory=list)
    loudest_events: list[LoudEvent] = field(default_factory=list)
    side_files: list[CutFlow] = field(default_factory=list)
    _derived: DerivedWarnings = field(default=None, kw_only=True, repr=False, compare=False)

    def __post_init__(self) -> None:
        derive_warnings(self, lambda doubts: merged(doubts, []))

    def __repr__(self) -> str:
        return f"<ZeroLagResults: {len(self.tests)} tests, {len(self.warnings)} warnings>"

    def _summary(self) -> tuple[str, list[tuple[str, object]]]:
        is_detection = self.verdict is not None and self.verdict.is_detection
        outcome = "a detection" if is_detection else "no detection"
        facts: list[tuple[str, object]] = []
        for result in self.tests:
            role = "" if result.is_primary else ", a comparison"
            facts.append((result.test, f"FAP {result.fap:.3g}{role}"))
        facts += as_facts(merged_doubts(self))
        return f"The zero-lag is {outcome}, at a FAP of {self.fap_threshold:.3g}", facts


@dataclass(frozen=True, kw_only=True, eq=False)
class Recast:
    """What `recast` found: a limit for each population, waveform and test.

    The `primary` test is the one to quote. It is None if the response is too old to name it.
    """

    title: str
    simulated: list[str]
    warnings: list[str] = field(default_factory=list)
    doubts: tuple[Doubt, ...] = ()
    kind: str
    confidence: float
    systematics: str
    calibration_error: float
    populations: list[PopulationLimit]
    primary: str | None = None
    verdict: Verdict | None = None
    side_files: list[CutFlow] = field(default_factory=list)
    _derived: DerivedWarnings = field(default=None, kw_only=True, repr=False, compare=False)

    def __post_init__(self) -> None:
        derive_warnings(self, lambda doubts: merged(doubts, []))

    def __repr__(self) -> str:
        return f"<Recast: {len(self.populations)} limits, {len(self.warnings)} warnings>"

    def __str__(self) -> str:
        rows = [
            [limit.name, limit.waveform, limit.test, limit.answer] for limit in self.populations
        ]
        lines = [f"Limits at {100 * self.confidence:g}% confidence"]
        if self.verdict is not None and self.verdict.is_detection:
            lines.append(f"The zero-lag is a detection by {one_line(self.verdict.test)}")
        lines += text_table(["population", "waveform", "test", "limit"], rows)
        lines += fact_lines([("test to quote", self.primary), *as_facts(merged_doubts(self))])
        return "\n".join(lines)

    def to_table(self) -> "QTable":
        """Give the limits as an astropy table, with a row for each.

        Returns
        -------
        astropy.table.QTable
            Its values are not rounded, and a missing number is NaN. Rates are plain numbers, as
            each row has its own `unit`. `is_primary` marks the rows to quote.
        """
        from astropy.table import QTable  # slow to import

        limits = self.populations

        def numbers(name: str) -> list[float]:
            values = (getattr(limit, name) for limit in limits)
            return [math.nan if value is None else value for value in values]

        rates = ["rate", "error"]
        if self.kind == "interval":
            rates.append("lower")
        return QTable(
            {
                "population": [limit.name for limit in limits],
                "waveform": [limit.waveform for limit in limits],
                "test": [limit.test for limit in limits],
                "is_primary": [limit.test == self.primary for limit in limits],
                **{name: numbers(name) for name in rates},
                "unit": [limit.unit for limit in limits],
                "coverage": numbers("coverage"),
                "confidence": [self.confidence] * len(limits),
                "doubts": [" ".join(doubt.code for doubt in limit.doubts) for limit in limits],
            }
        )

    @classmethod
    def of(cls, results: Results) -> "Recast":
        """Take the part of a run's results that is about its populations."""
        settings = results.settings
        of_uniform_sources = {
            doubt for doubt in doubts_of(results.limits) if doubt.code in OF_THE_RUNS_SOURCES
        }
        return cls(
            title=results.title,
            simulated=results.simulated,
            doubts=tuple(doubt for doubt in results.doubts if doubt not in of_uniform_sources),
            kind=settings.kind,
            confidence=settings.confidence,
            systematics=settings.systematics,
            calibration_error=settings.calibration_error,
            populations=results.populations,
            primary=primary_test(settings),
            verdict=results.verdict,
        )


def primary_test(settings: Settings) -> str:
    """Name the test that gives the verdict, and whose limits are to be quoted."""
    return settings.primary or by_priority(settings.tests)[0]


def energy_of(results: Results, summary: WaveformSummary) -> Any:
    """Give the E_GW of a waveform's sources, or None for a campaign in distance."""
    if summary.in_distance:
        return None
    return results.settings.energy if summary.energy is None else summary.energy


def only_waveforms(results: Results, names: Collection[str]) -> Results:
    """Narrow the results to some waveforms, with the doubts and settings that hold for those."""
    limits = [limit for limit in results.limits if limit.waveform in names]
    doubts = [doubt for doubt in results._own_doubts if doubt.waveform in (None, *names)]
    waveforms = [summary for summary in results.waveforms if summary.name in names]
    emissions = {summary.emission for summary in waveforms if not summary.in_distance}
    settings = results.settings
    if not emissions:
        settings = dataclasses.replace(settings, energy=None)
    elif len(emissions) == 1:
        settings = dataclasses.replace(settings, emission=str(emissions.pop()))
    return dataclasses.replace(
        results,
        settings=settings,
        limits=limits,
        waveforms=waveforms,
        doubts=(*doubts, *doubts_of(limits)),
    )


def far_sources(results: Results) -> Results:
    """Narrow the results to the waveforms whose rate densities are worth showing, if any."""
    names = [summary.name for summary in results.waveforms if not summary.is_near]
    if len(names) == len(results.waveforms):
        return results
    return only_waveforms(results, names)


def period_names(parts: Iterable[PartSummary]) -> list[str]:
    """List the names of the parts' periods, in the order of `Limit.period_limits`."""
    return list(dict.fromkeys(part.period for part in parts if part.period))


def is_by_rate(parts: list[PartSummary]) -> bool:
    """Say whether false-alarm rates rank every event, so that there is no background at all."""
    return bool(parts) and all(part.is_by_rate for part in parts)


def doubts_of(limits: list[Limit]) -> list[Doubt]:
    """List each limit's doubts, with its waveform and test. That there is no limit is a doubt too.

    The doubt on Euclidean space stands once, for the limit that it moves most.
    """
    if not limits:
        return []
    doubts = []
    for limit in limits:
        kept = list(limit.doubts)
        if limit.euclidean_reach is not None:
            kept = [doubt for doubt in kept if doubt.code != "euclidean"]
        if limit.status != "ok":
            kept.insert(0, Doubt("no-limit", f"no limit ({limit.status}): {limit.reason}"))
        for doubt in kept:
            doubts.append(dataclasses.replace(doubt, waveform=limit.waveform, test=limit.test))
    worst = max(limits, key=lambda limit: limit._euclidean_excess)
    whose = f"the most affected limit, that of {worst.waveform} ({worst.test}),"
    return doubts + check_euclidean(worst._euclidean_excess, whose)


def merged_doubts(results: Results | ZeroLagResults | Recast) -> list[Doubt]:
    """List a result's doubts as a person reads them. Its `warnings` hold these messages."""
    waveforms = results.waveforms if isinstance(results, Results) else []
    return merged(results.doubts, [summary.name for summary in waveforms])


def merged(doubts: Iterable[Doubt], all_waveforms: list[str]) -> list[Doubt]:
    """Give each different message once, after the names of the waveforms and tests that have it."""
    general = []
    # For each doubt on a limit: the waveforms that have it, by test.
    carriers: dict[Doubt, dict[str, list[str]]] = {}
    for doubt in doubts:
        if doubt.test is None:
            general.append(doubt)
        elif doubt.waveform is None:
            general.append(doubt._about(doubt.test))
        else:
            shared = dataclasses.replace(doubt, waveform=None, test=None)
            waveforms_by_test = carriers.setdefault(shared, {})
            waveforms_by_test.setdefault(doubt.test, []).append(doubt.waveform)
    on_limits = [
        doubt._about(_carriers_in_words(waveforms_by_test, all_waveforms))
        for doubt, waveforms_by_test in carriers.items()
    ]
    return _said_once(general) + on_limits


def _said_once(doubts: list[Doubt]) -> list[Doubt]:
    """Join the doubts that differ only in their period, class or waveform."""
    alike: dict[tuple[str, str], list[Doubt]] = {}
    for doubt in map(_with_waveform_as_place, doubts):
        alike.setdefault((doubt.code, doubt._finding), []).append(doubt)
    return [_joined(group) for group in alike.values()]


def _with_waveform_as_place(doubt: Doubt) -> Doubt:
    """Count the waveform among a doubt's places, if its message was written to start with it."""
    if doubt.waveform and doubt._finding.startswith(f"{doubt.waveform}: "):
        return dataclasses.replace(doubt, places=(*doubt.places, doubt.waveform))
    return doubt


def _joined(group: list[Doubt]) -> Doubt:
    """Make one doubt of several with one finding. It names periods and classes, then waveforms."""
    first = group[0]
    if len(group) == 1:
        return first
    parts = []
    waveforms = []
    for doubt in group:
        for place in doubt.places:
            if place == doubt.waveform:
                waveforms.append(place)
            else:
                parts.append(place)
    joined = dataclasses.replace(first, message=first._finding, waveform=None, places=())
    places = dict.fromkeys(parts + waveforms)
    if not places:
        return joined
    return joined._at(", ".join(places))


def _carriers_in_words(waveforms_by_test: dict[str, list[str]], all_waveforms: list[str]) -> str:
    """Name the limits that share a doubt, as in "every waveform (let, est); SG153Q9 (tail)"."""
    tests_of: dict[str, list[str]] = {}
    for test, names in waveforms_by_test.items():
        if names == all_waveforms and len(names) > 1:
            waveforms = "every waveform"
        else:
            waveforms = ", ".join(names)
        tests_of.setdefault(waveforms, []).append(test)
    return "; ".join(f"{waveforms} ({', '.join(tests)})" for waveforms, tests in tests_of.items())
