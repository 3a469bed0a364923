"""How a study's parts are run: anywhere, and only once."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, TypeAlias

from estlimits._tools.errors import InputError, require_type
from estlimits._tools.progress import progress_bar
from estlimits.parallel import Checkpoints, ExecutorLike, Workers, as_workers
from estlimits.significance.interface import name_of
from estlimits.significance.protocols import ConsistencyTest

Tests: TypeAlias = Sequence[ConsistencyTest] | Mapping[str, ConsistencyTest]


@dataclass(frozen=True)
class Resumable:
    """Passed as a study's `executor` by the command line, to keep finished parts."""

    workers: Workers
    checkpoints: Checkpoints


def run_parts(
    label: str,
    function: Callable[..., Any],
    shared: Sequence[Any],
    items: Sequence[Any],
    executor: ExecutorLike,
    progress: bool,
) -> list[Any]:
    checkpoints = Checkpoints()
    if isinstance(executor, Resumable):
        checkpoints, executor = executor.checkpoints, executor.workers
    with as_workers(executor) as workers, progress_bar(label, len(items), "parts", progress) as bar:
        return checkpoints.map(workers, label, function, shared, items, bar)


def named(tests: Tests) -> dict[str, ConsistencyTest]:
    require_type("a list of tests", tests, Collection)
    by_name = dict(tests) if isinstance(tests, Mapping) else {name_of(test): test for test in tests}
    if not by_name or len(by_name) < len(tests):
        raise InputError(
            "give one or more tests with different names, or a dictionary that names them"
        )
    return by_name


def check_count(name: str, value: int, least: int, most: int) -> None:
    if not isinstance(value, Integral) or not least <= value <= most:
        raise InputError(
            f"{name} must be a whole number from {least} to {most:,}, but is {value!r}"
        )
