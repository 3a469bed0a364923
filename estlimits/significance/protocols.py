"""What a consistency test can offer. The solvers and studies know a test only through these.

A test is any callable `(background, zerolag)` that returns a FAP. All that follows is optional.
`Batched` and `HasFloor` are public, for plug-ins.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from types import FunctionType
from typing import Any, Protocol, TypeAlias, TypeVar, cast

from astropy.units import Quantity

from estlimits._tools.arrays import Bools, Floats, Ints
from estlimits._tools.printing import Summarised
from estlimits.doubts import DerivedWarnings, Doubt, as_facts, derive_warnings, messages
from estlimits.measurements import Background, ZeroLag, ZeroLagBatch
from estlimits.measurements.background import Bounds
from estlimits.significance.region import Region, Rule

ConsistencyTest: TypeAlias = Callable[[Background, ZeroLag], Any]
Offer = TypeVar("Offer")


def supporting(test: object, protocol: Callable[..., Offer]) -> Offer | None:
    """Return the test if it has every member of the protocol, or else None.

    `isinstance` would not do: it cannot see through a wrapper that passes attributes on.
    """
    for name, member in vars(protocol).items():
        is_required = "__" not in name and isinstance(member, FunctionType | property)
        if is_required and not hasattr(test, name):
            return None
    return cast(Offer, test)


class Batched(Protocol):
    """A test that can find many zero-lags' FAPs in one call."""

    def batch(self, background: Background, zerolags: ZeroLagBatch) -> Floats:
        """Return the FAP of each zero-lag."""


class HasFloor(Protocol):
    """A test that ignores quiet events, so that trials need not draw them."""

    def floor(self, background: Background, livetime: Quantity, fap_threshold: float) -> float:
        """Return a statistic below which events cannot matter."""


class Deciding(Protocol):
    """A test that can tell a detection faster than it can find a FAP."""

    def decide(self, background: Background, zerolags: ZeroLagBatch, thresholds: Floats) -> Bools:
        """Say whether FAP ≤ threshold: a row for each threshold, a column for each zero-lag."""


class ChecksBackground(Protocol):
    """A test that can say when a background does not suit it."""

    def background_doubts(self, background: Background) -> list[Doubt]:
        """List the doubts that hold for any zero-lag, and so for a limit too."""


class WarnsOfBackground(Protocol):
    """A plug-in that says in plain words when a background does not suit it."""

    def background_warnings(self, background: Background) -> list[str]:
        """List the warnings that hold for any zero-lag, as messages with no codes."""


def doubts_on_background(test: object, background: Background) -> list[Doubt]:
    """Gather what a test says of a background, in either form. A message in both counts once."""
    doubts = []
    checking = supporting(test, ChecksBackground)
    if checking is not None:
        doubts = list(checking.background_doubts(background))
    warning = supporting(test, WarnsOfBackground)
    if warning is not None:
        coded = messages(doubts)
        for text in warning.background_warnings(background):
            if text not in coded:
                doubts.append(Doubt("other", text, "either"))
    return doubts


class CountsEvents(Protocol):
    """A test whose ties must always be counted cautiously in an observed limit."""

    @property
    def counts_events(self) -> bool:
        """Say whether the FAP depends on a count alone, so that zero-lags very often tie."""


class Solvable(Protocol):
    """A test whose detections are a `Region`. This opens the exact solver.

    In an observed limit, a zero-lag is inside the region if it is more significant than the real
    one. `with_ties` takes in those that are exactly as significant.
    """

    def detection_region(
        self, background: Background, livetime: Quantity, fap_threshold: float
    ) -> Region:
        """Build the region of the zero-lags whose FAP is at most `fap_threshold`."""

    def observed_region(self, background: Background, zerolag: ZeroLag, with_ties: bool) -> Region:
        """Build the region of the zero-lags that are more significant than this one."""

    def _bounds_that_matter(self, background: Background, statistic: Floats) -> Bounds:
        """Give the rising ranks or levels of the events that a zero-lag's FAP depends on."""

    def _observed_bounds(
        self, background: Background, livetime: Quantity, events: Sequence[Bounds], with_ties: bool
    ) -> tuple[Rule, Bounds]:
        """Build the observed regions of many zero-lags: one rule, and a row of bounds each."""

    def _uses_own_statistic(self, with_ties: bool) -> bool:
        """Say whether the observed region is any event louder than the loudest one seen."""

    def regions_around(
        self, background: Background, livetime: Quantity, suffices: Callable[[Region], bool]
    ) -> tuple[Region, Region]:
        """Find the largest region that falls short of `suffices`, and the next larger one."""

    def depth(self, ratio: float, tail: float = 1e-17) -> float:
        """Count the background events that decide all FAPs up to 1 − `tail`, at this T_0 / T_b."""

    def _region_doubts(
        self,
        background: Background,
        livetime: Quantity,
        region: Region,
        fap_threshold: float | None,
    ) -> list[Doubt]:
        """List the doubts on any limit from this region. An observed one has no threshold."""

    def livetime_ratio_needed(self, fap_threshold: float) -> float:
        """Find the least T_b / T_0 at which any zero-lag can reach `fap_threshold`."""


@dataclass(frozen=True, kw_only=True)
class Significance(Summarised):
    """What a test returns: a zero-lag's false-alarm probability (FAP), and how it was found.

    A figure that a test does not have is None.

    Attributes
    ----------
    fap : float
        The chance that noise alone is at least this significant.
    fap_min, etf : float or None
        The smallest FAP of any single threshold, and the effective trials factor `fap / fap_min`.
    critical_counts, critical_levels : tuple or None
        For 1 to k events, the largest rank at which that many would be as significant. A search of
        several parts has levels instead, which are weighted false-alarm rates a year.
    thresholds : tuple or None
        The statistic that events must exceed to be within each critical count.
    score : int or None
        The weighted test's summed score.
    prior : str or None
        The prior that the weighted test always takes.
    events : tuple of float
        The statistics of the events that gave `fap_min` or `score`, loudest first.
    unranked : int
        How many events were left out for being quieter than the whole background.
    doubts, warnings : tuple
        Each `Doubt` on the FAP, and the message of each.

    Examples
    --------
    >>> background = el.Background(range(1000), "100 yr")
    >>> result = el.EventStackingTest(k=3)(background, el.ZeroLag([997, 995], "1 yr"))
    >>> print(f"{result.fap:.2g} = {result.fap_min:.2g} x {result.etf:.2g}")
    0.0031 = 0.0017 x 1.8
    """

    fap: float
    fap_min: float | None = None
    etf: float | None = None
    critical_counts: tuple[int | None, ...] | None = None
    critical_levels: tuple[float | None, ...] | None = None
    thresholds: tuple[float | None, ...] | None = None
    score: int | None = None
    prior: str | None = None
    events: tuple[float, ...] = ()
    unranked: int = 0
    warnings: tuple[str, ...] = ()
    doubts: tuple[Doubt, ...] = ()
    _derived: DerivedWarnings = field(default=None, kw_only=True, repr=False, compare=False)

    def __post_init__(self) -> None:
        derive_warnings(self)

    def _summary(self) -> tuple[str, list[tuple[str, object]]]:
        return f"False-alarm probability: {self.fap:.3g}", [
            ("trials factor", f"{self.etf:.3g}" if self.etf else self.etf),
            ("score", self.score),
            ("events that count", len(self.events) if self.events else None),
            *as_facts(self.doubts),
        ]


class Repeatable(Protocol):
    """A test that says which of the k loudest events made a detection, so they can be taken out."""

    @property
    def k(self) -> int: ...

    def _of_loudest(
        self, background: Background, livetime: Quantity, loudest: Floats
    ) -> Significance:
        """Test a zero-lag's k loudest ranked events, which come loudest first."""

    def _single_faps(
        self, background: Background, livetime: Quantity, statistic: Floats, events: Ints
    ) -> Floats:
        """Return the chance that noise has this many `events` as loud as each `statistic`."""


def underflow_doubt() -> Doubt:
    """Warn that a FAP is too small for a float."""
    return Doubt("fap-underflow", "the FAP is below 1e-300, too small to be computed")
