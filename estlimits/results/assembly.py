"""The one place where `Results` are put together, for a config and for arrays alike."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any

import astropy.units as u
import numpy as np

from estlimits._tools.arrays import Floats
from estlimits._tools.errors import InputError
from estlimits._tools.units import QuantityLike, as_distance, as_livetime
from estlimits._tools.version import __version__
from estlimits.checks.events import check_zerolags
from estlimits.cut_flow import CutFlow
from estlimits.doubts import Doubt
from estlimits.limits.bootstrap import distinct_triggers
from estlimits.limits.calculator import LimitCalculator
from estlimits.limits.criteria import Method
from estlimits.limits.result import Limit
from estlimits.measurements import Part, Search
from estlimits.measurements.background import Bounds, LoudestOfBackground, cumulative_counts
from estlimits.measurements.campaign import BoundCampaign
from estlimits.measurements.parts import MergedBackground
from estlimits.measurements.search import NoSlides
from estlimits.measurements.zerolag import KnownEvent
from estlimits.population.grids import method_of
from estlimits.population.sources import UniformSources
from estlimits.population.weighted_injections import WeightedInjections
from estlimits.response.building import build_response, response_fields, with_doubts
from estlimits.response.populations import Population
from estlimits.response.recasting import PopulationLimit, doubts_of_populations, recast_population
from estlimits.response.record import Response, TooLargeError
from estlimits.results.records import (
    Curves,
    LoudEvent,
    PartSummary,
    Results,
    Settings,
    TestResult,
    WaveformSummary,
    ZeroLagResults,
    doubts_of,
    verdict_of,
    with_verdict,
)
from estlimits.results.sign_convention import with_users_sign, with_users_sign_in_test
from estlimits.sensitivities.exclusion import Exclusion, exclusions_of
from estlimits.sensitivities.levels import (
    Sensitivity,
    Threshold,
    sensitivity_of,
)
from estlimits.significance.interface import name_of
from estlimits.significance.protocols import ConsistencyTest, Repeatable, Significance, supporting
from estlimits.significance.registry import Options, has_option
from estlimits.significance.repeated import repeated_test
from waveforms import Waveform

_ZEROLAG_EVENTS_KEPT, _EVENTS_LISTED = 1000, 10
# The tests' options that `Settings` holds.
OPTIONS = ("k", "prior", "pivot", "slope", "ceiling")
_LARGEST_BACKGROUND_DRAWN_WHOLE = 2_000_000


@dataclass(frozen=True, kw_only=True, eq=False)
class Analysis:
    """All that a run is asked to do, whether a config or a function's arguments said it.

    `method` holds the choices that all the `tests` share. `signs` turn each period's statistic
    into the user's own, and `sign` the search's. `doubts` are those on the input files.
    `reweighted` holds the `signals`, if they were already needed to weight the periods.
    """

    search: Search
    campaigns: list[BoundCampaign]
    sources: UniformSources
    method: Method
    tests: dict[str, ConsistencyTest]
    options: Options
    reweighted: dict[str, list[WeightedInjections]] | None = None
    populations: Sequence[Population] = ()
    primary: str | None = None
    stand_in: str | None = None
    ifar_threshold: QuantityLike | None = None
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
    def of_one(
        cls,
        method: Method,
        campaign: BoundCampaign,
        sources: UniformSources,
        ifar_threshold: QuantityLike | None,
    ) -> "Analysis":
        """That of one waveform and one test."""
        test, name = method.test, name_of(method.test)
        keys = [key for key in OPTIONS if has_option(name, key) and hasattr(test, key)]
        return cls(
            search=campaign.search,
            campaigns=[campaign],
            sources=sources,
            method=method,
            tests={name: test},
            primary=name,
            options=Options(**{key: getattr(test, key) for key in keys}),
            ifar_threshold=ifar_threshold,
        )

    @cached_property
    def calculators(self) -> dict[str, LimitCalculator]:
        return {
            name: LimitCalculator(
                self.search, replace(self.method, test=test), name == self.primary
            )
            for name, test in self.tests.items()
        }

    @cached_property
    def signals(self) -> dict[str, list[WeightedInjections]]:
        """Each waveform's reweighted injections, period by period."""
        if self.reweighted is not None:
            return self.reweighted
        return {c.name: self.sources.reweight_each(c) for c in self.campaigns}

    @cached_property
    def response(self) -> Response | str:
        """The response, or the reason that there is none."""
        if not self._has_exact_test:
            return 'no test has an exact solution; add "est" to limit.tests'
        if not self.campaigns:
            return "there are no injections"
        try:
            return build_response(
                self.calculators, self.campaigns, self.signals, self.sources, self.simulated
            )
        except TooLargeError as error:
            # Sizes that the format cannot hold must not cost a run its limits.
            return str(error)

    @property
    def _has_exact_test(self) -> bool:
        return any(calculator.solvable is not None for calculator in self.calculators.values())

    @cached_property
    def population_limits(self) -> list[PopulationLimit]:
        if not self.populations:
            return []
        if not self._has_exact_test:
            raise InputError(
                'a [[population]] needs a test with an exact solution; add "est" to limit.tests'
            )
        response = self.response
        if isinstance(response, str):
            raise InputError(f"a [[population]] needs a response, but {response}")
        return [
            limit
            for one in self.populations
            for limit in recast_population(response, one, response.defaults)
        ]

    @cached_property
    def exclusions(self) -> dict[str, dict[str, Exclusion]]:
        """By waveform, and then by test."""
        return {c.name: exclusions_of(self.calculators, c) for c in self.campaigns}


def assemble(analysis: Analysis, limits: list[Limit]) -> Results:
    """Put an analysis's limits together with its significances, sensitivities and curves."""
    tests, populations = _test_results(analysis), analysis.population_limits
    doubts = (*_input_doubts(analysis), *_test_doubts(analysis, tests, limits), *doubts_of(limits))
    verdict = verdict_of(tests, analysis.method.fap_threshold)
    response = analysis.response
    if isinstance(response, Response):
        response = with_verdict(with_doubts(response, doubts), analysis.primary, verdict)
    results = Results(
        title=analysis.title,
        simulated=analysis.simulated,
        doubts=(*doubts, *doubts_of_populations(populations)),
        populations=populations,
        **response_fields(response),
        parts=_parts(analysis),
        threshold_ifars=_threshold_ifars(analysis.calculators),
        settings=_settings(analysis),
        limits=limits,
        waveforms=[_summary(analysis, campaign) for campaign in analysis.campaigns],
        tests=tests,
        verdict=verdict,
        inputs=analysis.cut_flows,
        side_files=analysis.side_files,
        provenance=analysis.provenance,
        loudest_events=_loudest_events(analysis),
        curves=_curves(analysis.search, analysis.options.k),
    )
    return results if analysis.sign > 0 else with_users_sign(results)


def assemble_tests(analysis: Analysis) -> ZeroLagResults:
    """The part of the results that needs no injections: the zero-lag's significance."""
    tests = _test_results(analysis)
    return ZeroLagResults(
        title=analysis.title,
        simulated=analysis.simulated,
        doubts=(
            *_input_doubts(analysis),
            *check_zerolags(analysis.search),
            *_test_doubts(analysis, tests, []),
        ),
        fap_threshold=analysis.method.fap_threshold,
        tests=tests if analysis.sign > 0 else list(map(with_users_sign_in_test, tests)),
        verdict=verdict_of(tests, analysis.method.fap_threshold),
        inputs=analysis.cut_flows,
        side_files=analysis.side_files,
        provenance=analysis.provenance,
        parts=_parts(analysis),
        loudest_events=_loudest_events(analysis),
    )


def _summary(analysis: Analysis, campaign: BoundCampaign) -> WaveformSummary:
    quietest, signals = analysis.search.background.quietest, analysis.signals[campaign.name]
    statistic = np.concatenate([bound.statistic for bound in campaign.periods])
    curves = analysis.exclusions[campaign.name]
    rates = {test: _shown(curve.rate.to_value(u.yr**-1)) for test, curve in curves.items()}
    behind = {test: tuple(curve.effective_injections.tolist()) for test, curve in curves.items()}
    return WaveformSummary(
        **named_as(campaign.name, campaign.shape, campaign.is_split),
        frequency=campaign.first.frequency,
        frequency_from=None if campaign.in_distance else campaign.frequency_from,
        frequency_varies=any(one.frequencies is not None for one in campaign.by_period.values()),
        emission=campaign.emission,
        energy=campaign.energy,
        injected=sum(one.injected for one in campaign.by_period.values()),
        found=int(np.sum(statistic >= quietest)),
        unranked=int(np.sum(statistic < quietest)),
        grid_method=method_of(one.grid_method for one in signals),
        sensitivity=_sensitivity(analysis, campaign),
        exclusion={"hrss": _shown(next(iter(curves.values())).hrss), **rates} if curves else None,
        exclusion_injections=behind or None,
    )


def _sensitivity(analysis: Analysis, campaign: BoundCampaign) -> Sensitivity:
    search, given = analysis.search, analysis.sensitivity_threshold
    signed = given and given * next(iter(analysis.signs.values()), 1)
    threshold = Threshold.of(search, signed, analysis.method.fap_threshold, analysis.options.prior)
    distance = as_distance(analysis.sensitivity_distance)
    sensitivity = sensitivity_of(campaign, analysis.signals[campaign.name], threshold, distance)
    return (
        _shown_at(sensitivity, given) if threshold.is_given and search._is_merged else sensitivity
    )


def _shown_at(sensitivity: Sensitivity, threshold: float | None) -> Sensitivity:
    """With the threshold as the user gave it, whichever way their statistic runs."""
    periods = sensitivity.periods
    periods = periods and {name: _shown_at(one, threshold) for name, one in periods.items()}
    return replace(sensitivity, threshold=threshold, periods=periods)


def named_as(name: str, shape: Waveform | None, is_split: bool = False) -> dict[str, Any]:
    """The fields of a WaveformSummary that say what it is called."""
    return {
        "name": name,
        "family": "Other" if shape is None else shape.family,
        "label": name if shape is None or is_split else shape.label,
        "latex_label": None if shape is None or is_split else shape.latex_label,
    }


def _parts(analysis: Analysis) -> list[PartSummary]:
    search, signs, by_test = analysis.search, analysis.signs, _null_bounds(analysis.calculators)
    triggers = {test: distinct_triggers(search, bounds) for test, bounds in by_test.items()}
    summaries = []
    for j, part in enumerate(search.parts):
        background, zerolag, sign = part.background, part.zerolag, signs.get(part.period, 1)
        summaries.append(
            PartSummary(
                period=part.period or None,
                name=part.name or None,
                weight=part.weight,
                pipelines=part.pipelines,
                distinct_triggers={
                    test: by_part[j] for test, by_part in triggers.items() if j in by_part
                },
                background_livetime=None if background is None else background.livetime,
                zerolag_livetime=part.livetime,
                background_events=None if background is None else background.count,
                zerolag_events=None if zerolag is None else len(zerolag),
                loudest=sign * float(zerolag.statistic.max()) if zerolag else None,
                thresholds={
                    test: _shown(sign * _own_thresholds(search, part, bounds))
                    for test, bounds in by_test.items()
                },
            )
        )
    return summaries


def _threshold_ifars(
    calculators: Mapping[str, LimitCalculator],
) -> dict[str, tuple[float | None, ...]]:
    return {
        test: _shown(calculators[test].search.background._ifars_at(bounds))
        for test, bounds in _null_bounds(calculators).items()
    }


def _null_bounds(calculators: Mapping[str, LimitCalculator]) -> dict[str, Bounds]:
    regions = {test: calculator.null_criterion.region for test, calculator in calculators.items()}
    return {test: region.stack_bounds for test, region in regions.items() if region is not None}


def _own_thresholds(search: Search, part: Part, bounds: Bounds) -> Floats:
    merged = search.background
    if not isinstance(merged, MergedBackground):
        return merged._thresholds_at(bounds)
    if part.background is None:
        return np.maximum(merged._thresholds_at(bounds) / part.weight, part._quietest)
    ranked = [other for other, _ in merged.ranked]
    return part.background._thresholds_at(merged.counts_at(bounds)[:, ranked.index(part)])


def _shown(values: Floats) -> tuple[float | None, ...]:
    return tuple(None if np.isnan(value) else float(value) for value in values)


def _settings(analysis: Analysis) -> Settings:
    method, options, ifar = analysis.method, analysis.options, analysis.ifar_threshold
    emissions = {campaign.emission for campaign in analysis.campaigns if campaign.emission}
    known = [flow.state.known_taken for flow in analysis.cut_flows if flow.role == "zerolag"]
    trials = [calculator.slide_trials for calculator in analysis.calculators.values()]
    of_method = (
        "confidence",
        "fap_threshold",
        "kind",
        "cautious_ties",
        "calibration_error",
        "systematics",
    )
    return Settings(
        tests=list(analysis.tests),
        primary=analysis.primary,
        closed_box=method.closed_box,
        stand_in=analysis.stand_in,
        slides=max((t.slides.size for t in trials if not isinstance(t, NoSlides)), default=None),
        known_signals=tuple(sorted(set().union(*known))),
        emission="mixed" if len(emissions) > 1 else next(iter(emissions), "isotropic"),
        louder="higher" if analysis.sign > 0 else "lower",
        ifar_threshold=None if ifar is None else as_livetime(ifar),
        weights=analysis.weights,
        energy=analysis.sources.energy if emissions else None,
        cosmology=analysis.sources.cosmology,
        background_livetime=_background_livetime(analysis.search),
        zerolag_livetime=analysis.search.livetime,
        **{key: getattr(method, key) for key in of_method},
        **{key: getattr(options, key) for key in OPTIONS},
    )


def _background_livetime(search: Search) -> u.Quantity | None:
    """Summed over the periods, each with its shortest class's; None if any has no background."""
    shortest = []
    for parts in search._periods.values():
        livetimes = [part.background.livetime for part in parts if part.background is not None]
        if len(livetimes) < len(parts):
            return None
        shortest.append(min(livetimes))
    return u.Quantity(shortest).sum()


def _curves(search: Search, k: int) -> Curves:
    curve = ((), ()) if search._is_merged else _background_curve(search, k)
    if search.zerolag is None:
        return Curves(*curve, None)
    loudest = np.sort(search.zerolag.statistic)[::-1][:_ZEROLAG_EVENTS_KEPT]
    unbounded = np.concatenate([_above_background(search, part) for part in search.parts])
    unbounded = np.sort(unbounded[unbounded >= loudest.min(initial=np.inf)])[::-1]
    return Curves(
        *curve, tuple(loudest.tolist()), _ifars(search, loudest), _ifars(search, unbounded)
    )


def _background_curve(search: Search, k: int) -> tuple[tuple[float, ...], tuple[float, ...]]:
    background = search.background
    deepest = background.count
    if (
        isinstance(background, LoudestOfBackground)
        or background.rows > _LARGEST_BACKGROUND_DRAWN_WHOLE
    ):
        deepest = int((k + 5) / background.ratio(search.livetime))
    statistic, counts = cumulative_counts(background, deepest)
    return tuple(statistic.tolist()), tuple(counts.tolist())


def _above_background(search: Search, part: Part) -> Floats:
    """The part's events that are louder than its whole background, on the search's scale."""
    if part.background is None or part.zerolag is None:
        return np.empty(0)
    events = part.zerolag.statistic[part.zerolag.statistic > part.background.statistic_past(0)]
    return part._on_common_scale(events) if search._is_merged else events


def _ifars(search: Search, events: Floats) -> tuple[float, ...]:
    background = search.background
    ranked = events[events >= background.quietest]
    return tuple(background._ifars_at(background._bounds_of(ranked)).tolist())


def _test_results(analysis: Analysis) -> list[TestResult]:
    """Each test's result. There are none if the zero-lag's events were not given."""
    return [
        _test_result(name, calculator, calculator.by_formula)
        for name, calculator in analysis.calculators.items()
        if calculator.by_formula is not None
    ]


def _test_result(name: str, calculator: LimitCalculator, formula: Significance) -> TestResult:
    search, test, trials = calculator.search, calculator.method.test, calculator.slide_trials
    rounds: list[Significance] = []
    if calculator.is_detection and search.zerolag and supporting(test, Repeatable) is not None:
        threshold = max(calculator.null_criterion.fap_threshold, formula.fap, np.finfo(float).tiny)
        rounds = repeated_test(test, search.background, search.zerolag, fap_threshold=threshold)[1:]
    deciding_fap, doubts = (
        cache(calculator.deciding_fap),
        (*formula.doubts, *calculator.slide_doubts),
    )
    result = TestResult(
        **vars(replace(formula, fap=deciding_fap(formula.fap), doubts=doubts)),
        test=name,
        rounds=tuple(replace(one, fap=deciding_fap(one.fap)) for one in rounds),
        fap_formula=formula.fap,
        fap_from=calculator.fap_from,
        is_primary=calculator.is_primary,
    )
    if isinstance(trials, NoSlides):
        return result
    return replace(
        result,
        fap_slides=trials.fap(formula.fap),
        slides=trials.slides.size,
        slides_as_significant=trials.reaching(formula.fap),
    )


def _loudest_events(analysis: Analysis) -> list[LoudEvent]:
    """The zero-lag's few loudest events and all its known signals, loudest first."""
    search, candidates = analysis.search, []
    for part in search.parts:
        if (zerolag := part.zerolag) is None:
            continue
        rows = np.argsort(-zerolag.statistic, kind="stable")[:_EVENTS_LISTED]
        times = np.full(len(zerolag), np.nan) if zerolag._times is None else zerolag._times
        loudest = [KnownEvent(zerolag.statistic[row], times[row], "") for row in rows]
        for event in (*loudest, *zerolag._known):
            scaled = (
                part._on_common_scale([event.statistic])[0]
                if search._is_merged
                else event.statistic
            )
            candidates.append((scaled, event, part))
    candidates.sort(key=lambda candidate: (-candidate[0], -candidate[1].statistic))
    others = [index for index, (_, event, _) in enumerate(candidates) if not event.name]
    left_out = set(others[_EVENTS_LISTED:])
    return [_loud_event(analysis, *one) for j, one in enumerate(candidates) if j not in left_out]


def _loud_event(analysis: Analysis, scaled: float, event: KnownEvent, part: Part) -> LoudEvent:
    search, background = analysis.search, part.background
    is_ranked = background is None or background._has_rank(event.statistic)
    ifar = next(iter(_ifars(search, np.array([scaled]))), None) if is_ranked else None
    return LoudEvent(
        time=None if np.isnan(event.time) else float(event.time),
        period=part.period or None,
        name=part.name or None,
        statistic=analysis.signs.get(part.period, 1) * float(event.statistic),
        ifar=ifar,
        p_value=ifar and -math.expm1(-search.livetime.to_value(u.yr) / ifar),
        is_lower_bound=background is not None and background._is_above_all(event.statistic),
        known=event.name or None,
    )


def _input_doubts(analysis: Analysis) -> list[Doubt]:
    if not analysis.method.closed_box:
        return list(analysis.doubts)
    return [closed_box_doubt(analysis.stand_in), *analysis.doubts]


def closed_box_doubt(stand_in: str | None) -> Doubt:
    """The mark on every result of a closed box."""
    rehearsal = f", and slide {stand_in} stands in for them" if stand_in else ""
    message = f"the box is closed: the zero-lag's events were not looked at{rehearsal}"
    return Doubt("closed-box", message)


def _test_doubts(analysis: Analysis, tests: list[TestResult], limits: list[Limit]) -> list[Doubt]:
    """The doubts on each test's result, apart from those that the zero-lag or its limits have."""
    shared = check_zerolags(analysis.search) if tests else []
    said = {(x.test, d.code) for x in limits for d in x.doubts if d.code == "clustered-noise"}
    return [
        replace(doubt, test=result.test)
        for result in tests
        for doubt in result.doubts
        if doubt not in shared and (result.test, doubt.code) not in said
    ]
