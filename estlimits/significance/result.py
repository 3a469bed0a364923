"""What a built-in consistency test returns."""

from dataclasses import dataclass

from estlimits._tools.printing import Summarised
from estlimits.doubts import Doubt, align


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

    def __post_init__(self) -> None:
        align(self)

    def _summary(self) -> tuple[str, list[tuple[str, object]]]:
        return f"False-alarm probability: {self.fap:.3g}", [
            ("trials factor", self.etf and f"{self.etf:.3g}"),
            ("score", self.score),
            ("events that count", len(self.events) or None),
            *((f"doubt [{doubt.code}]", doubt.message) for doubt in self.doubts),
        ]


def underflow_doubt() -> Doubt:
    return Doubt("fap-underflow", "the FAP is below 1e-300, too small to be computed")
