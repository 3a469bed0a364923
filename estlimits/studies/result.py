"""What every study returns."""

from dataclasses import dataclass, field
from typing import Any

from estlimits._tools.printing import Summarised
from estlimits.doubts import Doubt, align
from estlimits.readers.source import Account


@dataclass(frozen=True, kw_only=True)
class Study(Summarised):
    """A study's numbers. docs/studies.md describes each study's `rows` and `summary`.

    Attributes
    ----------
    findings : its conclusions, a sentence each.
    summary : the same for a program.
    rows : a table, as one dictionary for each row.
    curves : what its figure needs beside the rows.
    simulated : the inputs that were simulated.
    doubts : the reasons to distrust it. `warnings` holds their messages.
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
