"""What a built-in consistency test returns."""

from dataclasses import dataclass

from estlimits._tools.printing import Summarised
from estlimits.doubts import Doubt, align


@dataclass(frozen=True, kw_only=True)
class Significance(Summarised):
    """A zero-lag's false-alarm probability, and how the test came to it.

    Attributes
    ----------
    fap : the chance that noise alone is at least this significant.
    fap_min : the smallest FAP of any single threshold, before the trials factor.
    etf : the effective trials factor, `fap / fap_min`.
    critical_counts : for i = 1…k, the largest rank at which i events would be as significant;
        None where there is none.
    critical_levels : in a search of several parts, the same as weighted false-alarm rates a year.
    thresholds : the statistic that events must exceed to be within each critical count.
    score, prior : the weighted test's summed score, and the law of noise that it always takes.
    events : the statistics of the events that gave `fap_min` or `score`, loudest first.
    unranked : how many events were left out for being quieter than the whole background.
    doubts : the reasons to distrust the FAP. `warnings` holds their messages.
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
