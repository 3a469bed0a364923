"""The cut flow of a config's section: what its files held, and what was left out and why."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Annotated, Literal, SupportsInt, TypeAlias

from astropy.units import UnitBase
from pydantic import Field, InstanceOf

from estlimits._tools.arrays import Floats
from estlimits._tools.segments import Segments
from estlimits.doubts import Doubt

SectionRole: TypeAlias = Literal["background", "zerolag", "injections", "side file"]

# The `format` of a section that was simulated here, and of one whose events were not read.
SIMULATED = "simulated"
LIVETIME_ONLY = "livetime only"
# The `reason` for rows that belong to another period.
OUTSIDE_PERIOD = "outside the period's analysed time"


@dataclass
class Removal:
    """How many rows were left out for one reason, which may be that they are a known signal's.

    With `is_now_missed`, they are injections that stay in their campaign, but count as missed.
    """

    reason: str
    rows: int
    is_known_signal: bool = False
    is_now_missed: bool = False


@dataclass(kw_only=True, slots=True)
class ReadingState:
    """What the reading of a section leaves for the checks on the inputs. None of it is saved.

    Attributes
    ----------
    filled
        The files to check for copies: those with several rows or, of injections, several found.
    columns
        The columns that stand beside the statistic's.
    statistic_unit
        The unit that the files give for the statistic.
    segments, unvetoed
        The analysed time, after and before the config's vetoes are taken out of it.
    vetoed_share
        The share of the analysed time that the config's vetoes take out.
    unanalysed_share
        The share of the injections that were missed, and made outside `segments`.
    time_columns
        How many columns of times the rows were cut on.
    times
        The GPS times of a zero-lag's events.
    times_may_be_gps
        False if the name of their column says that they are on another clock.
    bins
        Each class, paired with each of the pipeline's bins that it has events of.
    known_taken
        The GPS times of the known signals that had rows here.
    """

    filled: list[str] = field(default_factory=list)
    columns: list[str] = field(default_factory=list)
    statistic_unit: UnitBase | None = None
    segments: Segments | None = None
    unvetoed: Segments | None = None
    vetoed_share: float = 0.0
    unanalysed_share: float = 0.0
    time_columns: int = 0
    times: Floats | None = None
    times_may_be_gps: bool = True
    bins: set[tuple[str, str]] = field(default_factory=set)
    known_taken: set[float] = field(default_factory=set)


@dataclass(kw_only=True, slots=True)
class CutFlow:
    """What one section of a config gave: its files, its rows, and those that were left out.

    `section` is its name in messages, such as "injections[2]", and `role` says what it holds.
    `livetime` is in seconds. `period` names the section's period, and `of_class` the class whose
    own section it is. `units` has those that each column was read in. `unsearched_trials` counts
    a target's off-source trials that were left out, by their cause.
    """

    section: str
    role: SectionRole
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
    unsearched_trials: dict[str, int] = field(default_factory=dict)
    # `warnings` holds the messages of these. The results save them with all their other doubts.
    doubts: Annotated[list[Doubt], Field(exclude=True)] = field(default_factory=list, repr=False)
    state: Annotated[InstanceOf[ReadingState], Field(exclude=True)] = field(
        default_factory=ReadingState, repr=False, compare=False
    )

    @property
    def place(self) -> str:
        """The section's period and class, in words. It is empty if there is neither."""
        names = []
        if self.period:
            names.append(f"period {self.period!r}")
        if self.of_class:
            names.append(f"class {self.of_class!r}")
        return ", ".join(names)

    def absorb(self, triggers: "CutFlow") -> None:
        """Take in the cut flow of the triggers that were matched to these injections."""
        self.files += triggers.files
        self.notes += triggers.notes
        self.warnings += triggers.warnings
        self.doubts += triggers.doubts
        if not self.detectors:
            self.detectors = triggers.detectors
        if self.state.segments is None:
            self.state.segments = triggers.state.segments
        for removal in triggers.removed:
            self.remove(f"{removal.reason} (triggers)", removal.rows)

    def note(self, remark: str) -> None:
        """Record a remark once."""
        if remark not in self.notes:
            self.notes.append(remark)

    def note_units(self, units: Iterable[tuple[str, str]]) -> None:
        """Take in pairs of a column and the unit that it was read in."""
        for column, unit in units:
            of_column = self.units.setdefault(column, [])
            if unit not in of_column:
                of_column.append(unit)

    def warn(self, *doubts: Doubt) -> None:
        """Record each doubt once."""
        for doubt in doubts:
            if doubt not in self.doubts:
                self.doubts.append(doubt)
                self.warnings.append(doubt.message)

    def remove(self, reason: str, rows: SupportsInt, *, is_known_signal: bool = False) -> None:
        """Count rows as left out. Counts for one reason add up."""
        for removal in self.removed:
            if removal.reason == reason and not removal.is_now_missed:
                removal.rows += int(rows)
                return
        self.removed.append(Removal(reason, int(rows), is_known_signal))

    def count_as_missed(self, reason: str, rows: SupportsInt) -> None:
        """Count recovered injections that become missed ones. Counts for one reason add up."""
        for removal in self.removed:
            if removal.reason == reason and removal.is_now_missed:
                removal.rows += int(rows)
                return
        self.removed.append(Removal(reason, int(rows), is_now_missed=True))

    def rows_removed(self, reason: str) -> int:
        """Count the rows that were left out for a reason."""
        return sum(removal.rows for removal in self.removed if removal.reason == reason)
