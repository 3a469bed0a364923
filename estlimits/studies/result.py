"""What every study returns."""

from dataclasses import dataclass, field
from typing import Any

from estlimits._tools.printing import Summarised
from estlimits.doubts import Doubt, align
from estlimits.readers.source import Account


@dataclass(frozen=True, kw_only=True)
class Study(Summarised):
    """What every study returns. docs/studies.md describes each study's `rows` and `summary`.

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
    inputs: list[Account] = field(default_factory=list, repr=False)
    provenance: dict[str, Any] = field(default_factory=dict, repr=False)
    doubts: tuple[Doubt, ...] = field(default=(), repr=False)

    def __post_init__(self) -> None:
        align(self)

    def _summary(self) -> tuple[str, list[tuple[str, object]]]:
        doubts = [(f"doubt [{doubt.code}]", doubt.message) for doubt in self.doubts]
        return f"The {self.name} study", [*(("finding", one) for one in self.findings), *doubts]
