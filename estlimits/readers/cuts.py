"""`where` cuts: a column, a comparison and a value. They are parsed, never evaluated."""

import math
import operator
import re
from dataclasses import dataclass

import numpy as np

from estlimits._tools.arrays import Bools
from estlimits._tools.errors import InputError
from estlimits.readers.columns import Column, Kind, plain
from estlimits.readers.text.cells import is_number, parse_numbers

_COMPARISONS = {
    "<=": operator.le,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    ">": operator.gt,
    "=": operator.eq,
    "≤": operator.le,
    "≥": operator.ge,
    "≠": operator.ne,
}
_CUT = re.compile(
    r"""\s*(?P<column>[^<>=!≤≥≠]+?)\s*(?P<comparison><=|>=|==|!=|[<>=≤≥≠])\s*"""
    r"""(?:(?P<quote>["'])(?P<quoted>(?:(?!(?P=quote)).)*)(?P=quote)|(?P<bare>[^\s<>=!"'()]+))\s*"""
)


@dataclass(frozen=True)
class Cut:
    """One condition on a column, such as "lag != 0". `text` is as the user wrote it."""

    text: str
    column: str
    comparison: str
    value: float | str

    @classmethod
    def parse(cls, text: str) -> "Cut":
        """Parse a cut. Its value is a number if it reads as one and has no quotes."""
        match = _CUT.fullmatch(text)
        if match is None:
            raise InputError(
                f'cut {text!r} must be one column, one comparison and one value, as in "lag != 0"; '
                "list several cuts to apply them all"
            )
        comparison = match["comparison"]
        value: float | str = match["quoted"] if match["quote"] else match["bare"]
        if match["bare"] and is_number(match["bare"]):
            value = float(parse_numbers([match["bare"]], None, lambda _: f"cut {text!r}")[0])
            if math.isnan(value):
                raise InputError(
                    f"cut {text!r}: nothing compares with NaN; use drop_missing = true"
                )
        elif _COMPARISONS[comparison] not in (operator.eq, operator.ne):
            raise InputError(f"cut {text!r}: {value!r} is not a number, so only == and != apply")
        column = match["column"].strip("\"'`")
        return cls(text, column, comparison, value)

    @property
    def kind(self) -> Kind:
        """Say whether the cut compares numbers or text."""
        return "text" if isinstance(self.value, str) else "number"

    @property
    def meaning(self) -> tuple[str, object, float | str]:
        """Give a value that is equal for two spellings of one cut."""
        return plain(self.column), _COMPARISONS[self.comparison], self.value

    @property
    def is_on_quality(self) -> bool:
        """Say whether this is a bound that any event must meet, and does not pick time slides."""
        is_bound = _COMPARISONS[self.comparison] not in (operator.eq, operator.ne)
        return is_bound and not re.search("lag|slide|shift", self.column, re.IGNORECASE)

    def passes(self, values: Column) -> Bools:
        """Say which values pass. A missing one never does, and float32 is compared in float32."""
        compare = _COMPARISONS[self.comparison]
        if isinstance(self.value, str) != (values.dtype.kind == "U"):
            raise InputError(f"cut {self.text!r} compares text with a number; check its quotes")
        if isinstance(self.value, str):
            return compare(values, self.value)
        with np.errstate(over="ignore"):
            return compare(values, self.value) & ~np.isnan(values)
