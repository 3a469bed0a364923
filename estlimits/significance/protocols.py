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
    members = {name: member for name, member in vars(protocol).items() if "__" not in name}
    names = [name for name in members if isinstance(members[name], FunctionType | property)]
    return cast(Offer, test) if all(hasattr(test, name) for name in names) else None


class Batched(Protocol):
    """For a test that can find many zero-lags' FAPs in one call."""

    def batch(self, background: Background, zerolags: ZeroLagBatch) -> Floats:
        """The FAP of each zero-lag."""


class HasFloor(Protocol):
    """For a test that ignores quiet events, so that trials need not draw them."""

    def floor(self, background: Background, livetime: Quantity, fap_threshold: float) -> float:
        """A statistic below which events cannot matter."""


class Deciding(Protocol):
    """For a test that can tell a detection faster than it can find a FAP."""

    def decide(self, background: Background, zerolags: ZeroLagBatch, thresholds: Floats) -> Bools:
        """FAP ≤ threshold: a row for each threshold, a column for each zero-lag."""


class ChecksBackground(Protocol):
    """For a test that some backgrounds do not suit."""

    def background_doubts(self, background: Background) -> list[Doubt]:
        """The doubts that hold for any zero-lag, and so for a limit too."""


class WarnsOfBackground(Protocol):
    """The simpler form of `ChecksBackground`, for plug-ins."""

    def background_warnings(self, background: Background) -> list[str]:
        """The same in plain words, with no codes."""


def doubts_on_background(test: object, background: Background) -> list[Doubt]:
    """What a test says of a background, in either form. A message in both counts once."""
    checking, warning = supporting(test, ChecksBackground), supporting(test, WarnsOfBackground)
    doubts = [] if checking is None else checking.background_doubts(background)
    texts = [] if warning is None else warning.background_warnings(background)
    coded = messages(doubts)
    return [*doubts, *(Doubt("other", text, "either") for text in texts if text not in coded)]


class CountsEvents(Protocol):
    """For a test whose ties must always be counted cautiously in an observed limit."""

    @property
    def counts_events(self) -> bool:
        """Whether the FAP depends on a count alone, so that zero-lags very often tie."""


class Solvable(Protocol):
    """A test whose detections are a `Region`. This opens the exact solver.

    In an observed limit, a zero-lag is inside the region if it is more significant than the real
    one. `with_ties` takes in those that are exactly as significant.
    """

    def detection_region(
        self, background: Background, livetime: Quantity, fap_threshold: float
    ) -> Region:
        """The zero-lags whose FAP is at most `fap_threshold`."""

    def observed_region(self, background: Background, zerolag: ZeroLag, with_ties: bool) -> Region:
        """The region of an observed limit."""

    def _bounds_that_matter(self, background: Background, statistic: Floats) -> Bounds:
        """The rising ranks or levels of those events of a zero-lag that its FAP depends on."""

    def _observed_bounds(
        self, background: Background, livetime: Quantity, events: Sequence[Bounds], with_ties: bool
    ) -> tuple[Rule, Bounds]:
        """The observed regions of many zero-lags at once: a row of bounds for each."""

    def _uses_own_statistic(self, with_ties: bool) -> bool:
        """Whether the observed region is simply "any event louder than the loudest one seen"."""

    def regions_around(
        self, background: Background, livetime: Quantity, suffices: Callable[[Region], bool]
    ) -> tuple[Region, Region]:
        """The largest region that falls short of `suffices`, and the next larger one."""

    def depth(self, ratio: float, tail: float = 1e-17) -> float:
        """How many background events decide all FAPs up to 1 − `tail`, at this T_0 / T_b."""

    def _region_doubts(
        self,
        background: Background,
        livetime: Quantity,
        region: Region,
        fap_threshold: float | None,
    ) -> list[Doubt]:
        """The doubts on any limit from this region. An observed limit has no threshold."""

    def livetime_ratio_needed(self, fap_threshold: float) -> float:
        """The least T_b / T_0 at which any zero-lag can reach `fap_threshold`."""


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
            ("trials factor", self.etf and f"{self.etf:.3g}"),
            ("score", self.score),
            ("events that count", len(self.events) or None),
            *as_facts(self.doubts),
        ]


class Repeatable(Protocol):
    """A test that says which of the k loudest events made a detection, so they can be taken out."""

    @property
    def k(self) -> int: ...

    def _of_loudest(
        self, background: Background, livetime: Quantity, loudest: Floats
    ) -> Significance:
        """The result for a zero-lag's k loudest ranked events, loudest first."""

    def _single_faps(
        self, background: Background, livetime: Quantity, statistic: Floats, events: Ints
    ) -> Floats:
        """The chance that noise has this many `events` at least as loud as each `statistic`."""


def underflow_doubt() -> Doubt:
    return Doubt("fap-underflow", "the FAP is below 1e-300, too small to be computed")
