"""The built-in tests and their traits, and how a config's name for any test is loaded.

To add a built-in test, write its module and give it an entry in `BUILT_IN`. A plug-in is named by
its entry point, or as "package.module:name".
"""

import importlib
import inspect
import sys
from collections.abc import Callable, Iterable, Sequence
from importlib.metadata import entry_points
from operator import attrgetter
from typing import Any, NamedTuple

from estlimits._tools.errors import InputError, nearest_hint
from estlimits.significance.anderson_darling import AndersonDarlingTest
from estlimits.significance.binomial import BinomialTest
from estlimits.significance.event_stacking import EventStackingTest, LoudestEventTest
from estlimits.significance.kolmogorov_smirnov import KolmogorovSmirnovTest
from estlimits.significance.protocols import ConsistencyTest
from estlimits.significance.tail import TailTest
from estlimits.significance.weighted_stacking import WeightedStackingTest

ENTRY_POINT_GROUP = "estlimits.tests"


class Options(NamedTuple):
    """The keys of `[limit]` that set up the built-in tests."""

    k: int = 5
    prior: str = "jeffreys"
    tail_threshold: float | None = None
    pivot: float = WeightedStackingTest.pivot
    slope: float = WeightedStackingTest.slope
    ceiling: int | None = None


class BuiltIn(NamedTuple):
    """A built-in test: how it is made, and what tables and text say of it.

    Attributes
    ----------
    make : the test's class, which is called with the values of `options`, in their order.
    options : the fields of `Options` that it takes.
    title : its long name, without "the".
    summary : what it does, to follow the title in a sentence. "{k}" stands for "k = 5".
    initials : its short name, for headings. Without them, its key serves.
    goes_by_initials : whether sentences use the initials too, once they have been introduced.
    reference : the work to cite for it, as a key of `reporting.references.WORKS`.
    priority : of the tests in a run, the one with the highest gives the headline.
    """

    make: Callable[..., ConsistencyTest]
    options: tuple[str, ...]
    title: str
    summary: str
    initials: str = ""
    goes_by_initials: bool = False
    reference: str = ""
    priority: int = 0


BUILT_IN = {
    "let": BuiltIn(
        LoudestEventTest,
        options=("prior",),
        title="Loudest Event Test",
        summary="judges the data by their loudest event alone",
        initials="LET",
        goes_by_initials=True,
        priority=-1,
    ),
    "est": BuiltIn(
        EventStackingTest,
        options=("k", "prior"),
        title="Event Stacking Test",
        summary="assesses the {k} loudest events jointly, and accounts exactly for the trials "
        "factor of its thresholds",
        initials="EST",
        goes_by_initials=True,
        reference="Lynch2018",
        priority=1,
    ),
    "weighted": BuiltIn(
        WeightedStackingTest,
        options=("pivot", "slope", "ceiling"),
        title="weighted stacking test",
        summary="sums the events' scores",
        priority=1,
    ),
    "ks": BuiltIn(
        KolmogorovSmirnovTest,
        options=(),
        title="Kolmogorov-Smirnov test",
        summary="compares the shapes of the zero-lag and background distributions",
        initials="KS",
    ),
    "ad": BuiltIn(
        AndersonDarlingTest,
        options=(),
        title="Anderson-Darling test",
        summary="compares the shapes of the two distributions of events",
        initials="AD",
        reference="Scholz1987",
    ),
    "binomial": BuiltIn(
        BinomialTest,
        options=("k",),
        title="binomial test",
        summary="asks whether the {k} loudest events rank too high, given their number",
    ),
    "tail": BuiltIn(
        TailTest,
        options=("tail_threshold", "prior"),
        title="tail test",
        summary="counts the events beyond a fixed ranking statistic",
    ),
}


def has_option(name: str, option: str) -> bool:
    """Say whether the test of this name takes a field of `Options`. A plug-in takes none."""
    return name in BUILT_IN and option in BUILT_IN[name].options


def load_test(name: str, options: Options, search_path: Sequence[str] = ()) -> ConsistencyTest:
    """Make the test that a config names. A plug-in's module may lie in `search_path`."""
    if name not in BUILT_IN:
        return PlugIn(name, tuple(search_path))
    entry = BUILT_IN[name]
    arguments = [getattr(options, option) for option in entry.options]
    return entry.make(*arguments)


def as_test(test: ConsistencyTest | str) -> ConsistencyTest:
    """Take a test as it is, or make the one of this name with the usual options."""
    if isinstance(test, type):
        raise InputError(f"{test.__name__} is a class; give a test, such as {test.__name__}()")
    return load_test(test, Options()) if isinstance(test, str) else test


class PlugIn:
    """A user's test, under its name in the config. Other processes load it again by that name."""

    def __init__(self, name: str, search_path: tuple[str, ...]) -> None:
        self.name = name
        self._search_path = search_path
        self._test = _load(name, search_path)

    def __call__(self, *arguments: Any) -> Any:
        return self._test(*arguments)

    def __getattr__(self, attribute: str) -> Any:
        return getattr(self._test, attribute)

    def __reduce__(self) -> tuple[Any, ...]:
        return PlugIn, (self.name, self._search_path)

    @property
    def source_file(self) -> str | None:
        """Return the path of the file that defines the test, if it has one."""
        module = sys.modules.get(self._test.__module__)
        return getattr(module, "__file__", None)


def _load(name: str, search_path: tuple[str, ...]) -> ConsistencyTest:
    """Import a plug-in. If it is a class, make an instance with no arguments."""
    registered = {point.name: point for point in entry_points(group=ENTRY_POINT_GROUP)}
    if name not in registered and ":" not in name:
        if "," in name:
            hint = 'list several as ["let", "est"]'
        else:
            hint = nearest_hint(name, [*BUILT_IN, *registered])
        raise InputError(f'unknown test {name!r}; {hint} (a plug-in is named "module:function")')
    # Last on the path, so that a file beside a config cannot shadow an installed package.
    added = [folder for folder in search_path if folder not in sys.path]
    sys.path += added
    try:
        importlib.invalidate_caches()
        test = registered[name].load() if name in registered else _attribute(name)
        if inspect.isclass(test):
            test = test()
    except Exception as error:
        raise InputError(
            f"test {name!r} cannot be loaded: {type(error).__name__}: {error}"
        ) from error
    finally:
        sys.path[:] = [folder for folder in sys.path if folder not in added]
    if not callable(test):
        raise InputError(f"test {name!r} is not callable")
    return test


def _attribute(name: str) -> Any:
    """Import the object that "package.module:name" stands for."""
    module, _, path = name.partition(":")
    return attrgetter(path)(importlib.import_module(module))


def by_priority(names: Iterable[str]) -> list[str]:
    """Sort tests as they head a report: stacking tests first, and the LET last."""

    def priority(name: str) -> int:
        return BUILT_IN[name].priority if name in BUILT_IN else 0

    return sorted(names, key=priority, reverse=True)
