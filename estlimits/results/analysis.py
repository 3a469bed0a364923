"""What a run is asked to do, and the working state that its limits and results share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from estlimits._tools.errors import InputError
from estlimits._tools.units import QuantityLike
from estlimits._tools.version import __version__
from estlimits.cut_flow import CutFlow
from estlimits.doubts import Doubt
from estlimits.limits.calculator import LimitCalculator
from estlimits.limits.criteria import Method
from estlimits.measurements import Search
from estlimits.measurements.campaign import BoundCampaign
from estlimits.population.sources import UniformSources
from estlimits.population.weighted_injections import WeightedInjections
from estlimits.response.building import build_response, criteria_of
from estlimits.response.populations import Population
from estlimits.response.recasting import PopulationLimit, recast_population
from estlimits.response.record import NoResponseError, Response
from estlimits.results.records import TEST_OPTIONS
from estlimits.sensitivities.efficiency import Efficiency
from estlimits.sensitivities.exclusion import Exclusion, exclusions_of
from estlimits.sensitivities.periods import efficiencies_for_limits
from estlimits.significance.interface import name_of
from estlimits.significance.registry import Options, has_option


@dataclass(frozen=True, kw_only=True, eq=False)
class Analysis:
    """All that a run is asked to do, whether a config or a function's arguments said it.

    `methods` are by the names of their tests, and differ in nothing else. `signs` turn each
    period's statistic into the user's own, and `sign` the search's. `doubts` are those on the input
    files. `reweighted` holds the `signals`, if they were already needed to weight the periods.
    """

    search: Search
    campaigns: list[BoundCampaign]
    sources: UniformSources
    methods: dict[str, Method]
    primary: str
    test_options: Options
    reweighted: dict[str, list[WeightedInjections]] | None = None
    populations: Sequence[Population] = ()
    stand_in: str | None = None
    weights: str = "given"
    sensitivity_threshold: float | None = None
    sensitivity_distance: QuantityLike = "10 kpc"
    sign: int = 1
    signs: Mapping[str, int] = field(default_factory=dict)
    title: str = ""
    simulated: list[str] = field(default_factory=list)
    doubts: Sequence[Doubt] = ()
    cut_flows: list[CutFlow] = field(default_factory=list)
    side_files: list[CutFlow] = field(default_factory=list)
    provenance: dict[str, Any] = field(default_factory=lambda: {"version": __version__})

    @classmethod
    def of_one(cls, method: Method, campaign: BoundCampaign, sources: UniformSources) -> "Analysis":
        """Build the analysis of one waveform and one test."""
        test = method.test
        name = name_of(test)
        keys = [key for key in TEST_OPTIONS if has_option(name, key) and hasattr(test, key)]
        return cls(
            search=campaign.search,
            campaigns=[campaign],
            sources=sources,
            methods={name: method},
            primary=name,
            test_options=Options(**{key: getattr(test, key) for key in keys}),
        )

    @property
    def method(self) -> Method:
        """The first test's method, whose options all the tests share."""
        return next(iter(self.methods.values()))

    @cached_property
    def calculators(self) -> dict[str, LimitCalculator]:
        """Each test's calculator, by its name."""
        return {
            name: LimitCalculator(self.search, method, is_primary=name == self.primary)
            for name, method in self.methods.items()
        }

    @cached_property
    def signals(self) -> dict[str, list[WeightedInjections]]:
        """Each waveform's reweighted injections, period by period."""
        if self.reweighted is not None:
            return self.reweighted
        return {campaign.name: self.sources.reweight_each(campaign) for campaign in self.campaigns}

    @cached_property
    def efficiencies(self) -> dict[str, list[dict[str, Efficiency]]]:
        """Each waveform's efficiencies, for each period and each of the response's detections."""
        cuts = {}
        for key, (_, criterion) in criteria_of(self.calculators).items():
            assert criterion.region is not None
            cuts[key] = criterion.region.cuts
        efficiencies = {}
        for campaign in self.campaigns:
            periods = zip(campaign.periods, self.signals[campaign.name], strict=True)
            efficiencies[campaign.name] = [
                efficiencies_for_limits(bound, signals, cuts) for bound, signals in periods
            ]
        return efficiencies

    @cached_property
    def exclusions(self) -> dict[str, dict[str, Exclusion]]:
        """The exclusion curves, by waveform and then by test."""
        return {
            campaign.name: exclusions_of(
                self.calculators, campaign, self.efficiencies[campaign.name]
            )
            for campaign in self.campaigns
        }

    @cached_property
    def response(self) -> Response:
        """The search's response. If there can be none, a `NoResponseError` says why."""
        if not self._has_exact_test:
            raise NoResponseError('no test has an exact solution; add "est" to limit.tests')
        if not self.campaigns:
            raise NoResponseError("there are no injections")
        return build_response(
            self.calculators,
            self.campaigns,
            self.signals,
            self.efficiencies,
            self.sources,
            self.simulated,
        )

    @cached_property
    def population_limits(self) -> list[PopulationLimit]:
        """The limits on the `populations`, recast from the response."""
        if not self.populations:
            return []
        if not self._has_exact_test:
            raise InputError(
                'a [[population]] needs a test with an exact solution; add "est" to limit.tests'
            )
        try:
            response = self.response
        except NoResponseError as error:
            raise InputError(f"a [[population]] needs a response, but {error}") from None
        limits = []
        for population in self.populations:
            limits += recast_population(response, population, response.defaults)
        return limits

    @property
    def _has_exact_test(self) -> bool:
        return any(calculator.solvable is not None for calculator in self.calculators.values())
