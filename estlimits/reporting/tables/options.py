"""The choices that shape a table."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral

from estlimits._tools.errors import InputError
from estlimits._tools.units import QuantityLike

PRINTED_DIGITS = 3


@dataclass(frozen=True, kw_only=True)
class TableOptions:
    """What a table is to hold. `estlimits.table` describes all but the last two fields.

    `ranges` adds the ranges to the sensitivities of every run, and not only of nearby sources.
    `for_programs` keeps the units in which programs know the columns.
    """

    digits: int | None = None
    energy: QuantityLike | None = None
    distance: QuantityLike | None = None
    unit: str = "Gpc"
    errors: bool = False
    sensitivity: bool = False
    periods: bool = False
    classical: bool = False
    columns: str | Sequence[str] | None = None
    labels: Sequence[str] | None = None
    latex_label: str | None = None
    waveforms: str | Sequence[str] | None = None
    events: bool = False
    populations: bool = False
    ranges: bool = False
    for_programs: bool = False

    def checked_digits(self) -> int:
        """Give the number of significant figures, or refuse one that makes no sense."""
        if self.digits is None:
            return PRINTED_DIGITS
        if not isinstance(self.digits, Integral) or not 1 <= self.digits <= 15:
            raise InputError(f"digits must be a whole number from 1 to 15, but is {self.digits!r}")
        return int(self.digits)

    def checked_label(self) -> str | None:
        """Give the LaTeX label that was asked for, or refuse one that LaTeX could not read."""
        label = self.latex_label
        if label is None:
            return None
        if not isinstance(label, str) or not re.fullmatch(r"[A-Za-z0-9:_.+/-]+", label):
            raise InputError(
                "a LaTeX label holds only letters, digits and : _ . + / -, as in tab:limits, but "
                f"this one is {label!r:.60}"
            )
        return label

    def given(self, names: Sequence[str]) -> list[str]:
        """List those of the named options that are set."""
        return [name for name in names if getattr(self, name) not in (None, False)]
