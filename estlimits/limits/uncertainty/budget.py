"""All the uncertainties of one solution."""

from dataclasses import dataclass

from estlimits._tools.arrays import Floats
from estlimits._tools.seeds import stream
from estlimits.limits.problem import Problem, Question
from estlimits.limits.solution import Solution
from estlimits.limits.uncertainty.expected import expected_limits
from estlimits.limits.uncertainty.scatter import NO_SCATTER, UNKNOWN_SCATTER, Scatter, exact_scatter
from estlimits.limits.uncertainty.simulated_scatter import simulated_scatter
from estlimits.rate_density.signals import Influence


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """`influence` gives the error of a finite campaign. Only an observed limit has `expected`."""

    influence: Influence
    scatter: Scatter
    expected: Floats | None


def find_uncertainty(problem: Problem, solution: Solution) -> Uncertainty | None:
    """None where there is no limit."""
    question = problem.question
    if solution.influence is None:
        return None
    scatter = NO_SCATTER
    if not _has_known_scatter(question):
        scatter = UNKNOWN_SCATTER
    elif solution.exact is not None and question.rests_on_ranks:
        scatter = exact_scatter(question, problem.signals, solution.exact)
    elif solution.exact is None and solution.root is not None:
        scatter = simulated_scatter(problem, solution.root, stream(problem.work.seed, "background"))
    expected = None if question.observed is None else expected_limits(problem)
    return Uncertainty(solution.influence, scatter, expected)


def _has_known_scatter(question: Question) -> bool:
    search = question.search
    # False-alarm rates do not say how well they were measured. And the loudest-event limit of
    # several parts compares events above their backgrounds, where a drawn one says nothing.
    is_ranked = any(part.background is not None for part in search.parts)
    return is_ranked and (question.rests_on_ranks or not search.is_merged)
