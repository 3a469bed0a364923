"""From a problem to its `Limit`."""

from collections.abc import Sequence
from dataclasses import replace

import astropy.units as u
import numpy as np
from astropy.units import Quantity

from estlimits._tools.units import RATE_DENSITY
from estlimits.checks.parts import check_signals_left_out
from estlimits.checks.reach import check_euclidean, check_range, check_sampling
from estlimits.doubts import Doubt, with_doubts
from estlimits.limits.against_energy import energy_curves
from estlimits.limits.companions import check_weak_period, classical_limit, period_limits
from estlimits.limits.problem import Problem
from estlimits.limits.result import Limit, scaled
from estlimits.limits.solution import Solution, solve
from estlimits.limits.uncertainty.budget import Uncertainty, find_uncertainty
from estlimits.limits.uncertainty.scatter import UNKNOWN_SCATTER
from estlimits.measurements import Search
from estlimits.rate_density.geometry import sphere_radius
from estlimits.significance.interface import name_of


def find_limit(problem: Problem, campaign_doubts: Sequence[Doubt] = ()) -> Limit:
    """Solve, find the uncertainties, and gather every doubt."""
    solution = solve(problem)
    uncertainty = find_uncertainty(problem, solution)
    alone = period_limits(problem)
    limit = replace(_limit_of(problem, solution), period_limits=_with_unit(alone))
    doubts = [*campaign_doubts, *solution.doubts]
    if uncertainty is not None:
        limit = _with_uncertainty(limit, uncertainty, problem.question.search)
        doubts += uncertainty.scatter.doubts
        # Advice to inject more would mislead while the campaign itself is in doubt.
        doubts += [] if campaign_doubts else check_range(uncertainty.influence)
        doubts += check_sampling(uncertainty.influence) + check_euclidean(limit._euclidean_excess)
        if (region := problem.question.null_criterion.region) is not None:
            doubts += check_signals_left_out(
                problem.question.search, region.floor, uncertainty.influence
            )
    doubts += check_weak_period(problem, solution.exact or solution.rate, alone)
    doubts += problem.question.zerolag_doubts
    if problem.question.observed is not None or problem.question.guessed_cut:
        doubts += [doubt for doubt in problem.question.cut_doubts if doubt not in doubts]
    return scaled(with_doubts(limit, doubts), limit.calibration_factor)


def _limit_of(problem: Problem, solution: Solution) -> Limit:
    method, region = problem.question.method, problem.question.criterion.region
    failure, content = solution.failure, solution.content
    return Limit(
        frequency=problem.signals.frequency,
        energy=problem.signals.energy,
        cosmology=problem.signals.cosmology,
        grid_method=problem.signals.grid_method,
        energy_curves=energy_curves(problem, solution.influence),
        test=name_of(method.test),
        kind=method.kind,
        confidence=method.confidence,
        calibration_factor=(1 + method.calibration_error) ** 3,
        status=failure.status if failure else "ok",
        reason=failure.reason if failure else None,
        solver="exact" if method.solver == "exact" else "robbins-monro",
        rate_density=_with_unit(solution.rate),
        solver_error=_with_unit(solution.error),
        exact=_with_unit(solution.exact),
        trials=solution.trials,
        trace=solution.trace,
        signal_events=content.signal_events if content else None,
        noise_events=content.noise_events if content else None,
        classical_limit=_with_unit(classical_limit(problem)),
        **(region.shown if region else {}),
    )


def _with_uncertainty(limit: Limit, uncertainty: Uncertainty, search: Search) -> Limit:
    influence, scatter = uncertainty.influence, uncertainty.scatter
    rate: Quantity = limit.rate_density
    ends = [scatter.low, scatter.high]
    return replace(
        limit,
        injection_error=rate * influence.relative_error,
        effective_injections=influence.effective_count,
        sensitive_distance=sphere_radius(influence.total * u.Gpc**3 * u.yr / search.livetime),
        euclidean_reach=None if influence.signals.expansion else influence.reach * 1e3 * u.Mpc,
        volume_shares=tuple(influence.part_shares(len(search.parts)).tolist()),
        background_error=None if scatter.deviation is None else rate * scatter.deviation,
        # NaN stands for an unbounded end, as it is what a saved result can hold.
        background_range=None
        if scatter is UNKNOWN_SCATTER
        else rate * np.where(np.isinf(ends), np.nan, ends),
        expected=_with_unit(uncertainty.expected),
    )


def _with_unit(rate: float | np.ndarray | None) -> Quantity | None:
    return None if rate is None else rate * RATE_DENSITY
