"""`estlimits test`: the significance of the zero-lag."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from estlimits._tools.errors import InputError
from estlimits.analysis.inputs import load_inputs
from estlimits.analysis.negation import negated_test
from estlimits.analysis.results import TestResult, ZeroLagResults, merged
from estlimits.analysis.summaries import parts_of
from estlimits.checks.parts import check_zerolags
from estlimits.config import Config, ConfigLike, load_config
from estlimits.config.periods import periods_of
from estlimits.doubts import Doubt, messages, raising_warnings
from estlimits.limits.method import Method
from estlimits.limits.problem import Question
from estlimits.parallel import ExecutorLike, Workers, as_workers
from estlimits.significance.protocols import Repeatable, offered
from estlimits.significance.repeated import repeated_test


@raising_warnings
def run_tests(
    config: ConfigLike,
    *,
    overrides: Mapping[str, Any] | None = None,
    executor: ExecutorLike = None,
    progress: bool = False,
) -> ZeroLagResults:
    """Run a config's tests on its zero-lag, as `estlimits test` does. No injections are read.

    Parameters
    ----------
    config, overrides, executor, progress
        These are as for `run`. The config must give the zero-lag's events.

    Returns
    -------
    ZeroLagResults
        Its `tests` hold a `Significance` for each test, with the test's name in `test`.

    Examples
    --------
    >>> config = {"background": {"simulated": True, "livetime": "100 yr"},
    ...           "zerolag": {"simulated": True, "livetime": "30 d"}, "limit": {"seed": 1}}
    >>> [(result.test, result.fap > 0.003) for result in el.run_tests(config).tests]
    [('let', True), ('est', True)]
    """
    with as_workers(executor) as workers:
        return zerolag_results(load_config(config, overrides), workers, progress)


def zerolag_results(config: Config, workers: Workers, progress: bool) -> ZeroLagResults:
    if not all(period.has_events for period in periods_of(config)):
        raise InputError("zerolag: a test needs the zero-lag's events; give its `file`")
    inputs = load_inputs(config, with_injections=False, workers=workers, progress=progress)
    search, threshold = inputs.search, inputs.fap_threshold
    questions = {name: Question(search, Method(t, threshold)) for name, t in inputs.tests.items()}
    tests, shared = significances(questions), check_zerolags(search)
    doubts = (*inputs.doubts, *shared, *own_doubts(tests, shared))
    return ZeroLagResults(
        title=config.title,
        simulated=inputs.simulated,
        warnings=list(messages(merged(doubts, []))),
        doubts=doubts,
        fap_threshold=threshold,
        tests=tests if inputs.sign > 0 else [negated_test(test) for test in tests],
        inputs=inputs.accounts,
        provenance=inputs.provenance,
        parts=parts_of(inputs.search, questions, inputs.periods),
    )


def significances(questions: Mapping[str, Question]) -> list[TestResult]:
    """Each test's result. There are none if the zero-lag's events were not given."""
    results = []
    for name, question in questions.items():
        search, method, result = question.search, question.method, question.significance
        if result is None or search.zerolag is None:
            continue
        rounds = []
        if result.fap <= method.fap_threshold and offered(method.test, Repeatable) is not None:
            rounds = repeated_test(
                method.test, search.background, search.zerolag, fap_threshold=method.fap_threshold
            )[1:]
        results.append(TestResult(test=name, rounds=tuple(rounds), **vars(result)))
    return results


def own_doubts(tests: list[TestResult], shared: list[Doubt]) -> list[Doubt]:
    """The doubts on each test's result, apart from those that every test has."""
    return [
        replace(doubt, test=result.test)
        for result in tests
        for doubt in result.doubts
        if doubt not in shared
    ]
