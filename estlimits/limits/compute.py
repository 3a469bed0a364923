"""From a task to its `Limit`: the solution, its uncertainties, reference limits and doubts."""

import math
from collections.abc import Sequence
from dataclasses import replace

import astropy.units as u
import numpy as np
from astropy.units import Quantity

from estlimits._tools.arrays import Floats
from estlimits._tools.seeds import stream
from estlimits._tools.units import RATE_DENSITY
from estlimits.checks.events import check_signals_left_out
from estlimits.checks.reach import check_euclidean, check_range, check_sampling
from estlimits.doubts import Doubt, on_both_ends
from estlimits.limits.against_energy import energy_curves
from estlimits.limits.calculator import LimitCalculator, LimitTask
from estlimits.limits.criteria import Criterion, simulated_quantiles
from estlimits.limits.estimate import solve_estimate
from estlimits.limits.exact import BinMeans
from estlimits.limits.result import Limit, NoLimit, scaled
from estlimits.limits.robbins_monro import find_root
from estlimits.limits.scatter import (
    NO_SCATTER,
    UNKNOWN_SCATTER,
    Scatter,
    check_recurrence,
    exact_scatter,
    simulated_scatter,
)
from estlimits.limits.solution import Solution, solve, solve_averaged, solve_lower
from estlimits.limits.systematics import Spread, averaged_means
from estlimits.measurements import Search
from estlimits.population.geometry import sphere_radius
from estlimits.population.weighted_injections import Contribution
from estlimits.significance.event_stacking import StackingRule
from estlimits.significance.interface import name_of
from estlimits.significance.region import Rule

_BAND_TOLERANCE = 0.02
# Less than this is the play of the thresholds' steps.
_NOTABLE_LOOSENING = 1.02


def compute_limit(task: LimitTask, campaign_doubts: Sequence[Doubt] = ()) -> Limit:
    """Solve, allow for the systematic errors, find the uncertainties, and gather every doubt."""
    calculator = task.calculator
    method = calculator.method

    # The plain task and its solution know nothing of systematic errors.
    plain_task = task
    plain = solve(plain_task)
    solution = plain
    if method.systematics == "marginalize":
        shift = 1.0
        injection_error = 0.0 if plain.contribution is None else plain.contribution.relative_error
        task = replace(task, spread=Spread(method.calibration_error, injection_error))
        if plain.failure is None:
            solution = solve_averaged(task, plain)
    else:
        shift = (1 + method.calibration_error) ** 3

    of_periods = period_limits(task)
    limit = replace(_limit_of(task, solution), period_limits=_with_unit(of_periods))
    doubts = [*campaign_doubts, *solution.doubts]

    contribution = solution.contribution
    if contribution is not None:
        scatter = _scatter_of(plain_task, plain)
        limit = _with_uncertainty(limit, contribution, scatter, calculator.search)
        limit = replace(limit, expected=_with_unit(expected_limits(task)))
        doubts += scatter.doubts
        # Advice to inject more would mislead while the campaign itself is in doubt.
        if not campaign_doubts:
            doubts += check_range(contribution)
        doubts += check_sampling(contribution)
        doubts += check_euclidean(limit._euclidean_excess)
        region = calculator.null_criterion.region
        if region is not None:
            doubts += check_signals_left_out(calculator.search, region.floor, contribution)

    doubts += check_weak_period(task, solution.best_rate, of_periods)
    doubts += calculator.zerolag_doubts
    doubts += calculator.slide_doubts_on_limit
    if calculator.observed is not None or calculator.guessed_cut:
        doubts += [doubt for doubt in calculator.cut_doubts if doubt not in doubts]

    lower = None
    estimate = None
    if method.kind == "interval":
        lower, lower_doubts = solve_lower(task)
        doubts += lower_doubts
        estimate = solve_estimate(task, has_upper_end=solution.best_rate is not None)
    # The worst error for a lower end is in the other direction. The estimate takes neither.
    shifted_lower = None if lower is None else lower / shift

    calibration_factor = shift
    if solution.best_rate and plain.best_rate:
        calibration_factor *= solution.best_rate / plain.best_rate
    return replace(
        scaled(limit, shift),
        lower=_with_unit(shifted_lower),
        estimate=_with_unit(estimate),
        calibration_factor=calibration_factor,
        doubts=on_both_ends(doubts, lower),
    )


def _limit_of(task: LimitTask, solution: Solution) -> Limit:
    """Record a solution as a `Limit`, which as yet has no uncertainties or doubts."""
    method = task.calculator.method
    region = task.calculator.criterion.region
    region_fields = {} if region is None else region.shown
    failure = solution.failure
    composition = solution.composition
    return Limit(
        frequency=task.signals.frequency,
        energy=task.signals.energy,
        cosmology=task.signals.cosmology,
        grid_method=task.signals.grid_method,
        energy_curves=energy_curves(task, solution.contribution),
        test=name_of(method.test),
        kind=method.kind,
        fap_from=task.calculator.fap_from if task.calculator.observed is None else "formula",
        confidence=method.confidence,
        systematics=method.systematics,
        status=failure.status if failure else "ok",
        reason=failure.reason if failure else None,
        solver="exact" if method.solver == "exact" else "robbins-monro",
        rate_density=_with_unit(solution.rate),
        solver_error=_with_unit(solution.error),
        exact=_with_unit(solution.exact),
        trials=solution.trials,
        trace=solution.trace,
        signal_events=composition.signal_events if composition else None,
        noise_events=composition.noise_events if composition else None,
        classical_limit=_with_unit(classical_limit(task)),
        **region_fields,
    )


def _with_uncertainty(
    limit: Limit, contribution: Contribution, scatter: Scatter, search: Search
) -> Limit:
    """Add the errors from the injections and the background, and how far the search sees."""
    rate: Quantity = limit.rate_density
    volume_time = contribution.total * u.Gpc**3 * u.yr
    euclidean_reach = None
    if contribution.signals.expansion is None:
        euclidean_reach = contribution.reach * 1e3 * u.Mpc

    background_error = None
    if scatter.deviation is not None:
        background_error = rate * scatter.deviation
    background_range = None
    if scatter.low is not None:
        ends = np.array([scatter.low, scatter.high], float)
        # NaN stands for an unbounded end, as it is what a saved result can hold.
        background_range = rate * np.where(np.isinf(ends), np.nan, ends)

    return replace(
        limit,
        injection_error=rate * contribution.relative_error,
        effective_injections=contribution.effective_count,
        sensitive_distance=sphere_radius(volume_time / search.livetime),
        euclidean_reach=euclidean_reach,
        volume_shares=tuple(contribution.part_shares(len(search.parts)).tolist()),
        background_error=background_error,
        background_range=background_range,
    )


def _with_unit(rate: float | np.ndarray | None) -> Quantity | None:
    return None if rate is None else rate * RATE_DENSITY


def _scatter_of(task: LimitTask, solution: Solution) -> Scatter:
    """Find how far the limit would move with another background, where that can be known."""
    calculator = task.calculator
    if not _has_known_scatter(calculator):
        return UNKNOWN_SCATTER
    if not calculator.rests_on_ranks:
        return NO_SCATTER
    doubt = check_recurrence(calculator)
    if doubt is not None:
        return replace(UNKNOWN_SCATTER, withheld=doubt)
    if solution.exact is not None:
        return exact_scatter(calculator, task.signals, solution.exact)
    assert solution.root is not None
    return simulated_scatter(task, solution.root, stream(task.work.seed, "background"))


def _has_known_scatter(calculator: LimitCalculator) -> bool:
    """Say whether drawing other backgrounds can show the limit's scatter."""
    search = calculator.search
    # The few slides that set the thresholds would scatter far more than ranks do.
    if calculator.observed is None and (calculator.fap_from == "slides" or calculator.excess):
        return False
    # False-alarm rates do not say how well they were measured. And the loudest-event limit of
    # several parts compares events above their backgrounds, where a drawn one says nothing.
    is_ranked = any(part.background is not None for part in search.parts)
    return is_ranked and (calculator.rests_on_ranks or not search._is_merged)


def expected_limits(task: LimitTask) -> Floats | None:
    """Find the five observed limits that noise alone would give, rising; NaN where one fails."""
    calculator = task.calculator
    if not calculator.method.has_bands:
        return None
    criteria = calculator.expected_criteria
    if criteria is None:
        rng = stream(task.work.seed, "expected")
        criteria = simulated_quantiles(calculator.search, calculator.method, rng)
    limits = np.array([_band_limit(task, criterion) for criterion in criteria])
    known = np.isfinite(limits)
    # A threshold that drops out can make neighbouring limits change places by a little.
    limits[known] = np.sort(limits[known])
    return np.where(known, limits, np.nan)


def _band_limit(task: LimitTask, criterion: Criterion) -> float:
    """Solve for one edge of the expected bands, which is infinite if it has no limit."""
    if criterion.region is not None:
        return task.exact_limit(criterion)
    method = task.calculator.method
    experiment = task.experiment_for(criterion)
    if experiment.signal_sampler.mean == 0:
        return math.inf
    tolerance = max(method.robbins_monro.tolerance, _BAND_TOLERANCE)
    settings = replace(method.robbins_monro, tolerance=tolerance, schedule="averaged")
    iterates = task.start_iterates(experiment, f"band at {criterion.fap_threshold!r}")
    try:
        return find_root(iterates, settings, method.upper_confidence).rate
    except NoLimit:
        return math.inf


def classical_limit(task: LimitTask) -> float | None:
    """Find −ln(1 − confidence) / VT, with the volume in which one event is a detection."""
    cut = task.calculator.single_event_cut
    confidence = task.calculator.method.confidence
    volume_time = float(task.signals.exposure_from(np.array(cut)))
    if not volume_time:
        return None
    if task.spread is None:
        return -math.log1p(-confidence) / volume_time
    no_noise = np.zeros(1)
    means = averaged_means(
        np.array([cut]), StackingRule.up_to(1), no_noise, task.signals, task.spread
    )
    return means.solve(confidence, relative=False)


def period_limits(task: LimitTask) -> Floats | None:
    """Find the exact limit of each period as a search of its own; NaN where there is none."""
    calculator = task.calculator
    if not task.alone or calculator.solvable is None:
        return None
    limits = np.full(len(calculator.of_period), np.nan)
    bins_by_rule: dict[Rule, dict[int, BinMeans]] = {}
    for index, (period, period_calculator) in enumerate(calculator.of_period.items()):
        if period not in task.alone:
            continue
        signals = task.alone[period]
        criterion = period_calculator.criterion
        region = criterion.region
        if task.spread is not None:
            period_task = replace(task, calculator=period_calculator, signals=signals)
            limits[index] = period_task.exact_limit(criterion)
        elif region is not None:
            noise = period_calculator.noise_for(criterion)
            livetime = period_calculator.search.livetime
            bins = BinMeans.between(region.whole_cuts, region.whole_rule, noise, livetime, signals)
            bins_by_rule.setdefault(region.whole_rule, {})[index] = bins

    # Periods that share a rule are solved at once, which costs little more than one.
    for rule, by_index in bins_by_rule.items():
        together = BinMeans(
            rule,
            noise=np.stack([bins.noise for bins in by_index.values()]),
            exposure=np.stack([bins.exposure for bins in by_index.values()]),
        )
        limits[list(by_index)] = together.solve(
            calculator.method.upper_confidence, calculator.criterion.relative
        )
    return np.where((limits > 0) & np.isfinite(limits), limits, np.nan)


def check_weak_period(task: LimitTask, limit: float | None, alone: Floats | None) -> list[Doubt]:
    """Warn if one of the periods' limits, which are in `alone`, beats the whole search's.

    An observed limit may be looser than a period's by chance, so only null limits are checked.
    """
    if limit is None or alone is None or task.calculator.observed is not None:
        return []
    best = int(np.argmin(np.where(np.isnan(alone), np.inf, alone)))
    is_looser = limit > _NOTABLE_LOOSENING * alone[best]
    if not is_looser:
        return []
    periods = task.calculator.search._periods
    weights = {parts[0].weight for parts in periods.values()}
    if len(weights) > 1:
        cure = "The limit holds as it is; to pick a period after seeing the zero-lag would bias it"
    else:
        cure = 'With weights = "volume" in [limit], they spend fewer'
    message = (
        f"period {list(periods)[best]!r} alone gives a tighter limit than the whole search, as "
        f"weaker periods spend false alarms and add little volume. {cure}"
    )
    return [Doubt("weak-period", message, "looser")]
