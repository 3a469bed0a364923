"""Solving a problem: exactly where the test allows it, and by Robbins-Monro where that is asked."""

import math
from dataclasses import dataclass, replace

import astropy.units as u
import numpy as np

from estlimits._tools.seeds import stream
from estlimits.doubts import Doubt
from estlimits.limits.criteria import NOTABLE_TIE_EFFECT
from estlimits.limits.exact import BinMeans
from estlimits.limits.problem import Problem, Question
from estlimits.limits.result import NoLimit, Trace
from estlimits.limits.robbins_monro.at_limit import Content, content_at_limit, tie_effect
from estlimits.limits.robbins_monro.driver import find_root
from estlimits.limits.robbins_monro.walk import Root, noise_dominated
from estlimits.rate_density.signals import Influence
from estlimits.significance.protocols import Solvable
from estlimits.significance.region import Region

_DISAGREEMENT_SIGMAS = 4


@dataclass(frozen=True, kw_only=True, eq=False)
class Solution:
    """Rates are in Gpc⁻³ yr⁻¹. Either there is a `rate` and an `influence`, or a `failure`."""

    rate: float | None = None
    error: float | None = None
    exact: float | None = None
    influence: Influence | None = None
    failure: NoLimit | None = None
    doubts: tuple[Doubt, ...] = ()
    # The rest comes from Robbins-Monro alone.
    root: Root | None = None
    content: Content | None = None
    trials: int = 0
    trace: Trace | None = None


def solve(problem: Problem) -> Solution:
    test, region = problem.question.solvable, problem.question.criterion.region
    if test is None or region is None:
        return _for_any_test(problem)
    exact = _exactly(problem, test, region)
    if exact.failure or problem.question.method.solver == "exact":
        return exact
    return _compared(_by_robbins_monro(problem), exact)


def _exactly(problem: Problem, test: Solvable, region: Region) -> Solution:
    question, search = problem.question, problem.question.search
    if np.all(region.bounds < 0):
        return Solution(failure=_unreachable(question, test))
    rate = problem.exact_limit(question.criterion)
    if rate in (0, math.inf):
        return Solution(failure=_nothing_found(problem) if rate else noise_dominated())
    doubts = list(question.background_doubts)
    if question.cautious_criterion is not None:
        doubts += _tie_doubts(problem.exact_limit(question.cautious_criterion) / rate)
    signals = problem.signals
    bins = BinMeans.between(region.cuts, region.rule, search.background, search.livetime, signals)
    influence = Influence.from_bins(signals, region.cuts, bins.signal_worth(rate))
    return Solution(rate=rate, error=0.0, exact=rate, influence=influence, doubts=tuple(doubts))


def _by_robbins_monro(problem: Problem) -> Solution:
    method, walk = problem.question.method, problem.start_walk(problem.experiment, "limit")
    try:
        root = find_root(walk, method.robbins_monro, method.confidence)
    except NoLimit as failure:
        return Solution(failure=failure, trials=walk.runner.used, trace=walk.trace)
    content = content_at_limit(problem.experiment, root, stream(problem.work.seed, "probe"))
    return Solution(
        rate=root.rate,
        error=root.rate * root.relative_error,
        influence=content.influence,
        doubts=root.doubts,
        root=root,
        content=content,
        trials=walk.runner.used,
        trace=walk.trace,
    )


def _for_any_test(problem: Problem) -> Solution:
    question = problem.question
    if problem.experiment.signal_pool.mean == 0:
        return Solution(failure=_nothing_found(problem))
    solution = _by_robbins_monro(problem)
    if solution.root is None:
        return solution
    doubts = list(solution.doubts)
    if (cautious := question.cautious_criterion) is not None:
        rng = stream(problem.work.seed, "ties")
        doubts += _tie_doubts(tie_effect(problem.experiment, cautious, solution.root, rng))
    return replace(solution, doubts=(*doubts, *question.background_doubts))


def _compared(simulated: Solution, exact: Solution) -> Solution:
    """The simulated solution, with what the exact one knows better."""
    doubts, root = [*exact.doubts, *simulated.doubts], simulated.root
    if root is not None and exact.rate is not None:
        ratio = root.rate / exact.rate
        if abs(math.log(ratio)) > _DISAGREEMENT_SIGMAS * root.relative_error:
            message = (
                f"the Robbins-Monro limit is {ratio:.3f} times the exact one, which its "
                "error does not explain: trust the exact value"
            )
            doubts.append(Doubt("solvers-disagree", message, "tighter" if ratio < 1 else "looser"))
        simulated = replace(simulated, influence=exact.influence)
    return replace(simulated, exact=exact.rate, doubts=tuple(doubts))


def _tie_doubts(factor: float) -> list[Doubt]:
    """`factor` is how much looser the limit is if ties count as no detection."""
    if not factor > NOTABLE_TIE_EFFECT:
        return []
    effect = "there may be none" if factor == math.inf else f"it is about {factor - 1:.0%} looser"
    message = (
        "many signals would be exactly as significant as the zero-lag, so this limit may "
        f"hold less often than stated; with cautious_ties = true {effect}"
    )
    return [Doubt("ties", message, "tighter")]


def _unreachable(question: Question, test: Solvable) -> NoLimit:
    if question.observed is not None:
        return NoLimit(
            "threshold-unreachable", "no zero-lag could be more significant than this one"
        )
    search, threshold = question.search, question.method.fap_threshold
    if search.is_merged:
        return NoLimit(
            "threshold-unreachable",
            f"no zero-lag can reach a FAP of {threshold:g}: the parts' backgrounds are too short",
        )
    needed = (search.livetime * test.livetime_ratio_needed(threshold)).to(u.yr)
    return NoLimit(
        "threshold-unreachable",
        f"no zero-lag can reach a FAP of {threshold:g} against "
        f"{search.background.livetime.to(u.yr):.4g} of background; that takes "
        f"{needed * 1.001:.4g}",
    )


def _nothing_found(problem: Problem) -> NoLimit:
    found = problem.signals.found
    reason = f"none of the {found} found injections is loud enough to count towards a detection"
    return NoLimit("no-injections-found", reason if found else "every injection was missed")
