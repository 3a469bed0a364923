"""The cut flow of a config's section: what its files held, and what was left out and why."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Annotated, Any, SupportsInt, TypeVar

from pydantic import Field

from estlimits.doubts import Doubt

OUTSIDE_PERIOD = "outside the period's analysed time"
_T = TypeVar("_T")
_Unsaved = Annotated[_T, Field(exclude=True)]


@dataclass
class Removal:
    """How many rows were left out for one reason."""

    reason: str
    rows: int


@dataclass(kw_only=True)
class CutFlow:
    """What one section of a config gave: its files, its rows, and those that were left out.

    `livetime` is in seconds. `period` names the section's period, and `of_class` the class whose
    own section it is. `units` has those that each column was read in.
    """

    section: str
    period: str | None = None
    of_class: str | None = None
    files: list[str] = field(default_factory=list)
    format: str
    statistic: str | None = None
    rows: int = 0
    removed: list[Removal] = field(default_factory=list)
    events: int = 0
    livetime: float | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    detectors: list[str] | None = None
    units: dict[str, list[str]] = field(default_factory=dict)
    # `warnings` holds the messages of these. The results save them with all their other doubts.
    doubts: _Unsaved[list[Doubt]] = field(default_factory=list, repr=False)
    # These serve the checks on the inputs, and are not saved. `filled` are the files with rows.
    filled: _Unsaved[list[str]] = field(default_factory=list, repr=False)
    columns: _Unsaved[list[str]] = field(default_factory=list, repr=False)
    segments: _Unsaved[Any] = field(default=None, repr=False)
    # The analysed time, before the config's vetoes are taken out of it.
    unvetoed: _Unsaved[Any] = field(default=None, repr=False)
    vetoed_share: _Unsaved[float] = field(default=0.0, repr=False)
    unanalysed_share: _Unsaved[float] = field(default=0.0, repr=False)
    time_columns: _Unsaved[int] = field(default=0, repr=False)
    statistic_unit: _Unsaved[Any] = field(default=None, repr=False)
    times: _Unsaved[Any] = field(default=None, repr=False)
    # Each class, paired with each of the pipeline's bins that it has events of.
    bins: _Unsaved[set[tuple[str, str]]] = field(default_factory=set, repr=False)
    known_taken: _Unsaved[set[float]] = field(default_factory=set, repr=False)

    @property
    def place(self) -> str:
        """Its period and class, in words. Empty if it has neither."""
        names = (("period", self.period), ("class", self.of_class))
        return ", ".join(f"{word} {name!r}" for word, name in names if name)

    def absorb(self, other: "CutFlow") -> None:
        """Take in the cut flow of the triggers that were matched to these injections."""
        self.files += other.files
        self.notes += other.notes
        self.warnings += other.warnings
        self.doubts += other.doubts
        self.detectors = self.detectors or other.detectors
        self.segments = self.segments or other.segments
        for removal in other.removed:
            self.remove(f"{removal.reason} (triggers)", removal.rows)

    def note(self, remark: str) -> None:
        if remark not in self.notes:
            self.notes.append(remark)

    def note_units(self, units: Iterable[tuple[str, str]]) -> None:
        """Take in pairs of a column and the unit that it was read in."""
        for column, unit in units:
            self.units[column] = list(dict.fromkeys([*self.units.get(column, ()), unit]))

    def warn(self, *doubts: Doubt) -> None:
        """Record each doubt once."""
        for doubt in doubts:
            if doubt not in self.doubts:
                self.doubts.append(doubt)
                self.warnings.append(doubt.message)

    def remove(self, reason: str, rows: SupportsInt) -> None:
        """Count rows as left out. Counts for one reason add up."""
        for removal in self.removed:
            if removal.reason == reason:
                removal.rows += int(rows)
                return
        self.removed.append(Removal(reason, int(rows)))

    def rows_removed(self, reason: str) -> int:
        return sum(removal.rows for removal in self.removed if removal.reason == reason)
