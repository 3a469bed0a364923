"""What every study returns, and how its parts are run: anywhere, and only once."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, TypeAlias

from estlimits._tools.errors import InputError, require_type
from estlimits._tools.printing import Summarised, progress_bar
from estlimits.cut_flow import CutFlow
from estlimits.doubts import DerivedWarnings, Doubt, as_facts, derive_warnings
from estlimits.parallel import Checkpoints, ExecutorLike, Workers, as_workers
from estlimits.significance.interface import name_of
from estlimits.significance.protocols import ConsistencyTest
from estlimits.significance.registry import as_test

Tests: TypeAlias = Sequence[ConsistencyTest | str] | Mapping[str, ConsistencyTest | str]


@dataclass(frozen=True, kw_only=True)
class Study(Summarised):
    """The result of a study. docs/studies.md describes each study's `rows` and `summary`.

    Attributes
    ----------
    name : str
        The kind of study, such as "calibration".
    findings : list of str
        Its conclusions, a sentence each.
    summary : dict
        The same conclusions, for a program to read.
    rows : list of dict
        Its table of numbers, with a dictionary for each row.
    curves : dict
        What its figure needs beside the rows.
    simulated : list of str
        The inputs that were simulated.
    doubts, warnings : sequence
        Each `Doubt` on the study, and the message of each.

    Examples
    --------
    >>> study = el.studies.trials_factor(el.Background(range(1000), "100 yr"), livetime="1 yr")
    >>> study.name, list(study.rows[0])
    ('trials-factor', ['k', 'fap_min', 'etf'])
    """

    name: str
    findings: list[str]
    summary: dict[str, Any]
    rows: list[dict[str, Any]] = field(repr=False)
    curves: dict[str, Any] = field(default_factory=dict, repr=False)
    simulated: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    inputs: list[CutFlow] = field(default_factory=list, repr=False)
    provenance: dict[str, Any] = field(default_factory=dict, repr=False)
    doubts: tuple[Doubt, ...] = field(default=(), repr=False)
    side_files: list[CutFlow] = field(default_factory=list, repr=False)
    _derived: DerivedWarnings = field(default=None, kw_only=True, repr=False, compare=False)

    def __post_init__(self) -> None:
        derive_warnings(self)

    def _summary(self) -> tuple[str, list[tuple[str, object]]]:
        findings = [("finding", finding) for finding in self.findings]
        return f"The {self.name} study", [*findings, *as_facts(self.doubts)]


@dataclass(frozen=True)
class Resumable:
    """An `executor` for a study that also keeps the finished parts, so that it can be resumed."""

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
    """Run `function(*shared, item)` for each item, with a progress bar and any checkpoints."""
    checkpoints = Checkpoints()
    if isinstance(executor, Resumable):
        checkpoints = executor.checkpoints
        executor = executor.workers
    with as_workers(executor) as workers, progress_bar(label, len(items), "parts", progress) as bar:
        return checkpoints.map(workers, label, function, shared, items, bar)


def named(tests: Tests) -> dict[str, ConsistencyTest]:
    """Give the tests by their names, which must differ."""
    require_type("a list of tests", tests, Collection)
    if isinstance(tests, Mapping):
        by_name = {name: as_test(test) for name, test in tests.items()}
    else:
        by_name = {name_of(test): test for test in map(as_test, tests)}
    if not by_name or len(by_name) < len(tests):
        raise InputError(
            "give one or more tests with different names, or a dictionary that names them"
        )
    return by_name


def check_count(name: str, value: int, least: int, most: int) -> None:
    """Refuse a value unless it is a whole number from `least` to `most`."""
    if not isinstance(value, Integral) or not least <= value <= most:
        raise InputError(
            f"{name} must be a whole number from {least} to {most:,}, but is {value!r}"
        )
