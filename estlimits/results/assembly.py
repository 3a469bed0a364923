"""The one place where `Results` are put together, for a config and for arrays alike."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import astropy.units as u
import numpy as np

from estlimits._tools.arrays import Floats
from estlimits._tools.units import as_distance, as_livetime
from estlimits._tools.version import __version__
from estlimits.checks.events import check_zerolags
from estlimits.doubts import Doubt
from estlimits.limits.bootstrap import distinct_triggers
from estlimits.limits.calculator import LimitCalculator
from estlimits.limits.criteria import Method
from estlimits.limits.result import Limit
from estlimits.measurements import Part, Search
from estlimits.measurements.background import Bounds
from estlimits.measurements.campaign import BoundCampaign
from estlimits.measurements.parts import MergedBackground
from estlimits.measurements.search import NoSlides
from estlimits.population.grids import method_of
from estlimits.population.sources import UniformSources
from estlimits.population.weighted_injections import WeightedInjections
from estlimits.response.building import with_doubts
from estlimits.response.recasting import doubts_of_populations
from estlimits.response.record import NoResponseError, check_bounds
from estlimits.results.analysis import Analysis
from estlimits.results.events import curves_of, loudest_events
from estlimits.results.records import (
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
from estlimits.sensitivities.levels import Sensitivity, Threshold, sensitivity_of
from estlimits.significance.protocols import Repeatable, Significance, supporting
from estlimits.significance.registry import Options
from estlimits.significance.repeated import repeated_test
from waveforms import Waveform


def assemble(analysis: Analysis, limits: list[Limit]) -> Results:
    """Put an analysis's limits together with its significances, sensitivities and curves."""
    search = analysis.search
    tests = _test_results(analysis)
    verdict = verdict_of(tests, analysis.method.fap_threshold)
    populations = analysis.population_limits
    doubts = (*_input_doubts(analysis), *_test_doubts(analysis, tests, limits), *doubts_of(limits))
    no_response_reason = None
    try:
        response = with_doubts(analysis.response, doubts)
        response = with_verdict(response, analysis.primary, verdict)
        check_bounds(response)
    except NoResponseError as error:
        # The lack of a response must not cost a run its limits.
        response = None
        no_response_reason = error.reason
    bounds_by_test = _null_bounds(analysis)
    results = Results(
        title=analysis.title,
        simulated=analysis.simulated,
        doubts=(*doubts, *doubts_of_populations(populations)),
        populations=populations,
        response=response,
        no_response_reason=no_response_reason,
        parts=_part_summaries(search, analysis.signs, bounds_by_test),
        threshold_ifars={
            test: _storable(search.background._ifars_at(bounds))
            for test, bounds in bounds_by_test.items()
        },
        settings=_run_settings(analysis),
        limits=limits,
        waveforms=[_run_summary(analysis, campaign) for campaign in analysis.campaigns],
        tests=tests,
        verdict=verdict,
        inputs=analysis.cut_flows,
        side_files=analysis.side_files,
        provenance=analysis.provenance,
        loudest_events=loudest_events(search, analysis.signs),
        curves=curves_of(search, analysis.test_options.k, analysis.signs),
    )
    if analysis.sign < 0:
        return with_users_sign(results)
    return results


def assemble_tests(analysis: Analysis) -> ZeroLagResults:
    """Put together the part of the results that needs no injections: the zero-lag's tests."""
    search = analysis.search
    fap_threshold = analysis.method.fap_threshold
    tests = _test_results(analysis)
    doubts = (*_input_doubts(analysis), *check_zerolags(search), *_test_doubts(analysis, tests, []))
    if analysis.sign < 0:
        tests = [with_users_sign_in_test(test) for test in tests]
    return ZeroLagResults(
        title=analysis.title,
        simulated=analysis.simulated,
        doubts=doubts,
        fap_threshold=fap_threshold,
        tests=tests,
        verdict=verdict_of(tests, fap_threshold),
        inputs=analysis.cut_flows,
        side_files=analysis.side_files,
        provenance=analysis.provenance,
        parts=_part_summaries(search, analysis.signs, _null_bounds(analysis)),
        loudest_events=loudest_events(search, analysis.signs),
    )


def assemble_sensitivity(
    sensitivity: Sensitivity,
    campaign: BoundCampaign,
    signals: Sequence[WeightedInjections],
    settings: Settings,
) -> Results:
    """Put one waveform's sensitivity into results with no tests or limits, for a figure to draw."""
    search = campaign.search
    return Results(
        title="",
        simulated=[],
        settings=settings,
        limits=[],
        waveforms=[_waveform_summary(campaign, signals, sensitivity)],
        tests=[],
        inputs=[],
        provenance={"version": __version__},
        parts=_part_summaries(search, signs={}, bounds_by_test={}),
        loudest_events=loudest_events(search, signs={}),
        curves=curves_of(search, settings.k, signs={}),
        no_response_reason='no test has an exact solution; add "est" to limit.tests',
    )


def settings_of(
    search: Search,
    campaigns: Sequence[BoundCampaign],
    sources: UniformSources,
    method: Method,
    test_options: Options,
) -> Settings:
    """State a search, its sources and its options. A run adds its tests and its config's keys."""
    emissions = {campaign.emission for campaign in campaigns if campaign.emission}
    if len(emissions) > 1:
        emission = "mixed"
    else:
        emission = next(iter(emissions), "isotropic")
    ifar_threshold = None
    if method.ifar_threshold is not None:
        ifar_threshold = as_livetime(method.ifar_threshold)
    return Settings(
        tests=[],
        background_livetime=_background_livetime(search),
        zerolag_livetime=search.livetime,
        emission=emission,
        energy=sources.energy if emissions else None,
        cosmology=sources.cosmology,
        confidence=method.confidence,
        fap_threshold=method.fap_threshold,
        ifar_threshold=ifar_threshold,
        kind=method.kind,
        cautious_ties=method.cautious_ties,
        calibration_error=method.calibration_error,
        systematics=method.systematics,
        closed_box=method.closed_box,
        k=test_options.k,
        prior=test_options.prior,
        pivot=test_options.pivot,
        slope=test_options.slope,
        ceiling=test_options.ceiling,
    )


def _run_settings(analysis: Analysis) -> Settings:
    """State all that a run's captions need."""
    known_signals: set[float] = set()
    for cut_flow in analysis.cut_flows:
        if cut_flow.role == "zerolag":
            known_signals |= cut_flow.state.known_taken
    slide_counts = []
    for calculator in analysis.calculators.values():
        trials = calculator.slide_trials
        if not isinstance(trials, NoSlides):
            slide_counts.append(trials.slides.size)
    settings = settings_of(
        analysis.search,
        analysis.campaigns,
        analysis.sources,
        analysis.method,
        analysis.test_options,
    )
    return replace(
        settings,
        tests=list(analysis.methods),
        primary=analysis.primary,
        stand_in=analysis.stand_in,
        slides=max(slide_counts, default=None),
        known_signals=tuple(sorted(known_signals)),
        louder="higher" if analysis.sign > 0 else "lower",
        weights=analysis.weights,
    )


def _background_livetime(search: Search) -> u.Quantity | None:
    """Sum the livetime of each period's shortest background; None if any part has no background."""
    shortest = []
    for parts in search._periods.values():
        livetimes = [part.background.livetime for part in parts if part.background is not None]
        if len(livetimes) < len(parts):
            return None
        shortest.append(min(livetimes))
    return u.Quantity(shortest).sum()


def _run_summary(analysis: Analysis, campaign: BoundCampaign) -> WaveformSummary:
    """Summarise one waveform of a run, with its exclusion curves if it has any."""
    signals = analysis.signals[campaign.name]
    summary = _waveform_summary(campaign, signals, _sensitivity(analysis, campaign))
    curves = analysis.exclusions[campaign.name]
    if not curves:
        return summary
    first_curve = next(iter(curves.values()))
    exclusion = {"hrss": _storable(first_curve.hrss)}
    effective_injections = {}
    for test, curve in curves.items():
        exclusion[test] = _storable(curve.rate.to_value(u.yr**-1))
        effective_injections[test] = tuple(curve.effective_injections.tolist())
    return replace(summary, exclusion=exclusion, exclusion_injections=effective_injections)


def _waveform_summary(
    campaign: BoundCampaign, signals: Sequence[WeightedInjections], sensitivity: Sensitivity
) -> WaveformSummary:
    """Name a campaign's waveform, and count its injections."""
    quietest = campaign.search.background.quietest
    statistic = np.concatenate([period.statistic for period in campaign.periods])
    of_periods = campaign.by_period.values()
    return WaveformSummary(
        **named_as(campaign.name, campaign.shape, campaign.is_split),
        frequency=campaign.first.frequency,
        frequency_from=None if campaign.in_distance else campaign.frequency_from,
        frequency_varies=any(injections.frequencies is not None for injections in of_periods),
        emission=campaign.emission,
        energy=campaign.energy,
        injected=sum(injections.injected for injections in of_periods),
        found=int(np.sum(statistic >= quietest)),
        unranked=int(np.sum(statistic < quietest)),
        grid_method=method_of(weighted.grid_method for weighted in signals),
        sensitivity=sensitivity,
    )


def named_as(name: str, shape: Waveform | None, is_split: bool = False) -> dict[str, Any]:
    """Give the fields of a WaveformSummary that say what it is called."""
    family = "Other" if shape is None else shape.family
    if shape is None or is_split:
        return {"name": name, "family": family, "label": name, "latex_label": None}
    return {"name": name, "family": family, "label": shape.label, "latex_label": shape.latex_label}


def _sensitivity(analysis: Analysis, campaign: BoundCampaign) -> Sensitivity:
    """Measure one waveform's sensitivity, at the user's threshold or else at a detection's."""
    search = analysis.search
    users_threshold = analysis.sensitivity_threshold
    signed_threshold = users_threshold
    if users_threshold:
        # With such a threshold, all the periods have one sign.
        sign = next(iter(analysis.signs.values()), 1)
        signed_threshold = users_threshold * sign
    threshold = Threshold.of(
        search, signed_threshold, analysis.method.fap_threshold, analysis.test_options.prior
    )
    distance = as_distance(analysis.sensitivity_distance)
    sensitivity = sensitivity_of(campaign, analysis.signals[campaign.name], threshold, distance)
    if threshold.is_given and search._is_merged:
        return _with_threshold(sensitivity, users_threshold)
    return sensitivity


def _with_threshold(sensitivity: Sensitivity, threshold: float | None) -> Sensitivity:
    """Show the threshold as the user gave it, whichever way their statistic runs."""
    periods = sensitivity.periods
    if periods:
        periods = {name: _with_threshold(period, threshold) for name, period in periods.items()}
    return replace(sensitivity, threshold=threshold, periods=periods)


def _null_bounds(analysis: Analysis) -> dict[str, Bounds]:
    """Find the thresholds of a detection, as bounds in the background, for tests that have them."""
    bounds_by_test = {}
    for test, calculator in analysis.calculators.items():
        region = calculator.null_criterion.region
        if region is not None:
            bounds_by_test[test] = region.stack_bounds
    return bounds_by_test


def _part_summaries(
    search: Search, signs: Mapping[str, int], bounds_by_test: Mapping[str, Bounds]
) -> list[PartSummary]:
    """Summarise each class of each period, with every test's thresholds in its own statistic."""
    triggers = {test: distinct_triggers(search, bounds) for test, bounds in bounds_by_test.items()}
    summaries = []
    for number, part in enumerate(search.parts):
        background = part.background
        zerolag = part.zerolag
        sign = signs.get(part.period, 1)
        loudest = None
        if zerolag is not None and len(zerolag) > 0:
            loudest = sign * float(zerolag.statistic.max())
        thresholds = {}
        triggers_of_part = {}
        for test, bounds in bounds_by_test.items():
            thresholds[test] = _storable(sign * _own_thresholds(search, part, bounds))
            if number in triggers[test]:
                triggers_of_part[test] = triggers[test][number]
        summary = PartSummary(
            period=part.period or None,
            name=part.name or None,
            weight=part.weight,
            pipelines=part.pipelines,
            distinct_triggers=triggers_of_part,
            background_livetime=None if background is None else background.livetime,
            zerolag_livetime=part.livetime,
            background_events=None if background is None else background.count,
            zerolag_events=None if zerolag is None else len(zerolag),
            loudest=loudest,
            thresholds=thresholds,
        )
        summaries.append(summary)
    return summaries


def _own_thresholds(search: Search, part: Part, bounds: Bounds) -> Floats:
    """Turn bounds in the whole search's background into thresholds on one part's statistic."""
    background = search.background
    if not isinstance(background, MergedBackground):
        return background._thresholds_at(bounds)
    if part.background is None:
        return np.maximum(background._thresholds_at(bounds) / part.weight, part._quietest)
    ranked_parts = [ranked_part for ranked_part, _ in background.ranked]
    counts = background.counts_at(bounds)[:, ranked_parts.index(part)]
    return part.background._thresholds_at(counts)


def _storable(values: Floats) -> tuple[float | None, ...]:
    """Turn an array into plain numbers, with None for NaN."""
    return tuple(None if np.isnan(value) else float(value) for value in values)


def _test_results(analysis: Analysis) -> list[TestResult]:
    """Give each test's result. There are none if the zero-lag's events were not given."""
    return [
        _test_result(name, calculator, calculator.by_formula)
        for name, calculator in analysis.calculators.items()
        if calculator.by_formula is not None
    ]


def _test_result(name: str, calculator: LimitCalculator, formula: Significance) -> TestResult:
    """Add to the formula's significance what the slides say, and the test's later rounds."""
    rounds = _later_rounds(calculator, formula)
    deciding_fap = cache(calculator.deciding_fap)
    doubts = (*formula.doubts, *calculator.slide_doubts, *calculator.prior_doubts)
    decided = replace(formula, fap=deciding_fap(formula.fap), doubts=doubts)
    result = TestResult(
        **vars(decided),
        test=name,
        rounds=tuple(replace(later, fap=deciding_fap(later.fap)) for later in rounds),
        fap_formula=formula.fap,
        fap_from=calculator.fap_from,
        is_primary=calculator.is_primary,
    )
    trials = calculator.slide_trials
    if isinstance(trials, NoSlides):
        return result
    return replace(
        result,
        fap_slides=trials.fap(formula.fap, calculator.method.fap_threshold),
        slides=trials.slides.size,
        slides_as_significant=trials.reaching(formula.fap),
    )


def _later_rounds(calculator: LimitCalculator, formula: Significance) -> list[Significance]:
    """Repeat a test that detects something, each time without the last detection's events."""
    search = calculator.search
    test = calculator.method.test
    if not calculator.is_detection or not search.zerolag or supporting(test, Repeatable) is None:
        return []
    threshold = max(calculator.null_criterion.fap_threshold, formula.fap, np.finfo(float).tiny)
    rounds = repeated_test(test, search.background, search.zerolag, fap_threshold=threshold)
    return rounds[1:]


def _input_doubts(analysis: Analysis) -> list[Doubt]:
    """List the doubts on the input files, after the mark of a closed box."""
    if not analysis.method.closed_box:
        return list(analysis.doubts)
    return [closed_box_doubt(analysis.stand_in), *analysis.doubts]


def closed_box_doubt(stand_in: str | None) -> Doubt:
    """Make the doubt that marks every result of a closed box."""
    message = "the box is closed: the zero-lag's events were not looked at"
    if stand_in:
        message += f", and slide {stand_in} stands in for them"
    return Doubt("closed-box", message)


def _test_doubts(analysis: Analysis, tests: list[TestResult], limits: list[Limit]) -> list[Doubt]:
    """List the doubts on each test's result, but not those that the zero-lag or its limits have."""
    if not tests:
        return []
    of_zerolag = check_zerolags(analysis.search)
    doubts = []
    for result in tests:
        calculator = analysis.calculators[result.test]
        told = list(of_zerolag)
        if any(limit.test == result.test for limit in limits):
            told += calculator.slide_doubts_on_limit + calculator.prior_doubts
        doubts += [replace(doubt, test=result.test) for doubt in result.doubts if doubt not in told]
    return doubts
