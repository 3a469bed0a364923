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
    calculator, method = task.calculator, task.calculator.method
    solution = plain = solve(task)
    plain_task, shift = task, (1 + method.calibration_error) ** 3
    if method.systematics == "marginalize":
        error = 0.0 if plain.contribution is None else plain.contribution.relative_error
        task, shift = replace(task, spread=Spread(method.calibration_error, error)), 1.0
        solution = plain if plain.failure else solve_averaged(task, plain)
    alone = period_limits(task)
    limit = replace(_limit_of(task, solution), period_limits=_with_unit(alone))
    doubts = [*campaign_doubts, *solution.doubts]
    if (contribution := solution.contribution) is not None:
        scatter = _scatter_of(plain_task, plain)
        limit = _with_uncertainty(limit, contribution, scatter, calculator.search)
        limit = replace(limit, expected=_with_unit(expected_limits(task)))
        doubts += scatter.doubts
        # Advice to inject more would mislead while the campaign itself is in doubt.
        doubts += [] if campaign_doubts else check_range(contribution)
        doubts += check_sampling(contribution) + check_euclidean(limit._euclidean_excess)
        if (region := calculator.null_criterion.region) is not None:
            doubts += check_signals_left_out(calculator.search, region.floor, contribution)
    doubts += check_weak_period(task, solution.exact or solution.rate, alone)
    doubts += calculator.zerolag_doubts
    if calculator.observed is None and calculator.excess:
        doubts += calculator.slide_doubts
    if calculator.observed is not None or calculator.guessed_cut:
        doubts += [doubt for doubt in calculator.cut_doubts if doubt not in doubts]
    lower, of_lower = solve_lower(task) if method.kind == "interval" else (None, [])
    if lower and calculator.excess:
        message = "noise comes in clusters, which the lower end ignores, so it may be too high"
        doubts.append(Doubt("clustered-noise", message, "tighter"))
    averaged, unaveraged = (one.exact or one.rate for one in (solution, plain))
    return replace(
        scaled(limit, shift),
        # The worst error for a lower end is in the other direction.
        lower=_with_unit(lower and lower / shift),
        calibration_factor=shift * (averaged / unaveraged if averaged and unaveraged else 1),
        doubts=on_both_ends([*doubts, *of_lower], lower),
    )


def _limit_of(task: LimitTask, solution: Solution) -> Limit:
    method, region = task.calculator.method, task.calculator.criterion.region
    failure, composition = solution.failure, solution.composition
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
        **(region.shown if region else {}),
    )


def _with_uncertainty(
    limit: Limit, contribution: Contribution, scatter: Scatter, search: Search
) -> Limit:
    rate: Quantity = limit.rate_density
    ends = np.array([scatter.low, scatter.high], float)
    return replace(
        limit,
        injection_error=rate * contribution.relative_error,
        effective_injections=contribution.effective_count,
        sensitive_distance=sphere_radius(contribution.total * u.Gpc**3 * u.yr / search.livetime),
        euclidean_reach=None
        if contribution.signals.expansion
        else contribution.reach * 1e3 * u.Mpc,
        volume_shares=tuple(contribution.part_shares(len(search.parts)).tolist()),
        background_error=None if scatter.deviation is None else rate * scatter.deviation,
        # NaN stands for an unbounded end, as it is what a saved result can hold.
        background_range=None
        if scatter.low is None
        else rate * np.where(np.isinf(ends), np.nan, ends),
    )


def _with_unit(rate: float | np.ndarray | None) -> Quantity | None:
    return None if rate is None else rate * RATE_DENSITY


def _scatter_of(task: LimitTask, solution: Solution) -> Scatter:
    """How far the limit would move with another background, where that can be known."""
    calculator = task.calculator
    if not _has_known_scatter(calculator):
        return UNKNOWN_SCATTER
    if not calculator.rests_on_ranks:
        return NO_SCATTER
    if doubt := check_recurrence(calculator):
        return replace(UNKNOWN_SCATTER, withheld=doubt)
    if solution.exact is not None:
        return exact_scatter(calculator, task.signals, solution.exact)
    assert solution.root is not None
    return simulated_scatter(task, solution.root, stream(task.work.seed, "background"))


def _has_known_scatter(calculator: LimitCalculator) -> bool:
    search = calculator.search
    # The few slides that set the thresholds would scatter far more than ranks do.
    if calculator.observed is None and (calculator.fap_from == "slides" or calculator.excess):
        return False
    # False-alarm rates do not say how well they were measured. And the loudest-event limit of
    # several parts compares events above their backgrounds, where a drawn one says nothing.
    is_ranked = any(part.background is not None for part in search.parts)
    return is_ranked and (calculator.rests_on_ranks or not search._is_merged)


def expected_limits(task: LimitTask) -> Floats | None:
    """The five observed limits that noise alone would give, rising; NaN where there is none."""
    calculator = task.calculator
    if not calculator.method.has_bands:
        return None
    criteria = calculator.expected_criteria or simulated_quantiles(
        calculator.search, calculator.method, stream(task.work.seed, "expected")
    )
    limits = np.array([_limit(task, criterion) for criterion in criteria])
    known = np.isfinite(limits)
    # A threshold that drops out can make neighbouring limits change places by a little.
    limits[known] = np.sort(limits[known])
    return np.where(known, limits, np.nan)


def _limit(task: LimitTask, criterion: Criterion) -> float:
    if criterion.region is not None:
        return task.exact_limit(criterion)
    experiment, method = task.experiment_for(criterion), task.calculator.method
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
    """−ln(1 − confidence) / VT, with the volume in which one event alone is a detection."""
    calculator = task.calculator
    volume_time = float(task.signals.exposure_from(np.array(calculator.single_event_cut)))
    if task.spread is not None and volume_time:
        cuts, rule = np.array([calculator.single_event_cut]), StackingRule.up_to(1)
        means = averaged_means(cuts, rule, np.zeros(1), task.signals, task.spread)
        return means.solve(calculator.method.confidence, relative=False)
    return -math.log1p(-calculator.method.confidence) / volume_time if volume_time else None


def period_limits(task: LimitTask) -> Floats | None:
    """The exact limit of each period as a search of its own; NaN where there is none."""
    if not task.alone or task.calculator.solvable is None:
        return None
    calculator = task.calculator
    by_rule: dict[Rule, dict[int, BinMeans]] = {}
    limits = np.full(len(calculator.of_period), np.nan)
    for index, (period, one) in enumerate(calculator.of_period.items()):
        if period in task.alone and task.spread is not None:
            alone = replace(task, calculator=one, signals=task.alone[period])
            limits[index] = alone.exact_limit(one.criterion)
        elif period in task.alone and (region := one.criterion.region) is not None:
            rule, noise = region.whole_rule, one.noise_for(one.criterion)
            by_rule.setdefault(rule, {})[index] = BinMeans.between(
                region.whole_cuts, rule, noise, one.search.livetime, task.alone[period]
            )
    # Periods that share a rule are solved at once, which costs little more than one.
    for rule, bins in by_rule.items():
        means, exposure = np.stack([(one.noise, one.exposure) for one in bins.values()], axis=1)
        limits[list(bins)] = BinMeans(rule, means, exposure).solve(
            calculator.method.upper_confidence, calculator.criterion.relative
        )
    return np.where((limits > 0) & np.isfinite(limits), limits, np.nan)


def check_weak_period(task: LimitTask, limit: float | None, alone: Floats | None) -> list[Doubt]:
    """An observed limit may be looser than a period's by chance, so only null limits are asked."""
    if limit is None or alone is None or task.calculator.observed is not None:
        return []
    best = int(np.argmin(np.where(np.isnan(alone), np.inf, alone)))
    if not limit > _NOTABLE_LOOSENING * alone[best]:
        return []
    weights = {parts[0].weight for parts in task.calculator.search._periods.values()}
    cure = 'With weights = "volume" in [limit], they spend fewer'
    if len(weights) > 1:
        cure = "The limit holds as it is; to pick a period after seeing the zero-lag would bias it"
    message = (
        f"period {list(task.calculator.search._periods)[best]!r} alone gives a tighter limit than "
        "the whole search, as weaker periods spend false alarms and add little volume. "
        f"{cure}"
    )
    return [Doubt("weak-period", message, "looser")]
