"""From a line to its cells, and from cells to numbers as people and their programs spell them."""

import csv
import re
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from estlimits._tools.arrays import Floats
from estlimits._tools.errors import InputError, KeyNeeded
from estlimits.readers.probe import repaired

SPACES = " "
# A spreadsheet's error in the first column starts with # too, and its row must not vanish.
_ERROR_CELL = r"N/A|NAME\?|(?:DIV/0|VALUE|REF|NUM|NULL|SPILL|CALC|ERROR)!"
_COMMENT = re.compile(rf"\s*(#(?!{_ERROR_CELL})|%|//)+")
MISSING = frozenset(
    {"", "nan", "-nan", "na", "n/a", "#n/a", "<na>", "null", "none", "missing", "missed"}
    | {"-", "--", "---", "–", "—", "?", "."}
)
_NUMBER = re.compile(r"[+-]?((\d[\d.,]*|[.,]\d+)(e[+-]?\d+)?|inf(inity)?|nan)")
# One group of three digits after a mark: a thousand and more, or three decimals?
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# Nobody groups thousands before an exponent, so 1.335e-22 has a decimal point in any file.
_WITH_DECIMAL = {
    ".": re.compile(r"[+-]?([1-9]\d{0,2}(,\d{3})+(\.\d*)?|\d*(\.\d*)?(e[+-]?\d+)?)"),
    ",": re.compile(r"[+-]?([1-9]\d{0,2}(\.\d{3})+(,\d*)?|\d*(,\d*)?(e[+-]?\d+)?)"),
}
_MAY_BE_UNTIDY = re.compile(r"[\d.][ '’\u00a0\u202fdq+-]")
_OTHER = {".": ",", ",": "."}
_WORDS = {"true": "1", "false": "0", "∞": "inf", "+∞": "inf", "-∞": "-inf"}


def is_comment(line: str) -> bool:
    return _COMMENT.match(line) is not None


def holds_cells(line: str) -> bool:
    """Say whether a line is neither blank nor a comment."""
    return bool(line.strip()) and not is_comment(line)


def uncommented(line: str) -> str:
    """Give a line without any mark of a comment at its start."""
    marker = _COMMENT.match(line)
    return line[marker.end() :] if marker else line


def split_line(line: str, delimiter: str) -> list[str]:
    """Split a line into cells, allowing for quotes."""
    if '"' not in line:
        return line.split() if delimiter == SPACES else line.rstrip("\n").split(delimiter)
    text = line.strip().replace("\t", " ") if delimiter == SPACES else line
    return next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))


def row_cells(line: str, delimiter: str) -> list[str]:
    """Split a row into cells, without any comment that follows them."""
    if "#" in line:
        line = _without_comment(line, delimiter)
    return split_line(line, delimiter)


def _without_comment(line: str, delimiter: str) -> str:
    """Cut a row at its comment. A # in a name or in quotes, as in "run #2", starts none."""
    for mark in re.finditer(rf"#(?!{_ERROR_CELL})", line):
        before = line[: mark.start()]
        if before.count('"') % 2:
            continue
        after = line[mark.end() : mark.end() + 1]
        if delimiter == SPACES:
            if before[-1:].isspace() and not after.isdecimal():
                return before
            continue
        cell = before.rpartition(delimiter)[2]
        follows_value = is_number(cell) or is_missing(cell) or cell.strip().endswith('"')
        has_space_before = bool(cell.strip()) and cell[-1].isspace()
        if follows_value and (has_space_before or after.isspace()):
            return before
    return line


def header_cells(line: str, delimiter: str) -> list[str]:
    """Split a line into columns' names, even if it is commented out."""
    line = uncommented(line)
    names = [cell.strip() for cell in split_line(line, delimiter)]
    if delimiter == SPACES:
        if numbered := _numbered_names(line):
            return numbered
        # In "t [ms]", the unit is part of the name before it.
        for place in reversed(range(1, len(names))):
            if re.fullmatch(r"\[.+\]|\(.+\)", names[place]):
                unit = names.pop(place)
                names[place - 1] += f" {unit}"
    while names and not names[-1]:
        names.pop()
    return names


def _numbered_names(line: str) -> list[str]:
    """Split a header such as "1:time 2:ranking statistic", whose names may hold spaces."""
    names = re.split(r"\s+(?=\d+:)", line.strip())
    are_numbered = all(name.startswith(f"{place}:") for place, name in enumerate(names, 1))
    return names if are_numbered and len(names) > 1 else []


def tidied(cell: str) -> str:
    """Spell a cell as Python would, but for its decimal and thousands marks."""
    cell = repaired(cell).strip().lower().replace("−", "-")
    if not _MAY_BE_UNTIDY.search(cell):
        return _WORDS.get(cell, cell)
    cell = re.sub(r"(?<=\d)[ '’\u00a0\u202f](?=\d{3}(?!\d))", "", cell)
    cell = re.sub(r"(?<=[\d.])[dq](?=[+-]?\d+$)", "e", cell)
    # Fortran drops the letter to make room for a three-digit exponent.
    cell = re.sub(r"^([+-]?\d*\.\d+)([+-]\d{3})$", r"\1e\2", cell)
    return _WORDS.get(cell, cell)


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(tidied(cell)) is not None


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in MISSING


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Find the marks that these cells show to be decimal ones."""
    marks: set[str] = set()
    for cell in cells:
        if ("." in cell or "," in cell) and any(map(str.isdigit, cell)):
            readings = [mark for mark, form in _WITH_DECIMAL.items() if form.fullmatch(cell)]
            if len(readings) == 1:
                marks.add(readings[0])
    return marks


def is_numeric(cells: Sequence[str]) -> bool:
    """Say whether at least half of the cells that are not missing are numbers."""
    present = [cell for cell in cells if not is_missing(cell) or is_number(cell)]
    return bool(present) and 2 * sum(map(is_number, present)) >= len(present)


@dataclass
class DecimalEvidence:
    """What a column's cells say about its decimal mark.

    `decimal` and `either` hold the place and text of the first cell in which a mark must be, or
    may be, a decimal one.
    """

    decimal: dict[str, str] = field(default_factory=dict)
    either: dict[str, str] = field(default_factory=dict)
    groups_thousands: bool = False
    has_whole_number: bool = False
    has_trailing_zero: bool = False

    def add(self, cells: Sequence[str], place: Callable[[int], str]) -> None:
        """Take in more of the column's cells."""
        for index, cell in enumerate(map(tidied, cells)):
            if _EITHER.fullmatch(cell):
                self.has_trailing_zero |= cell.endswith("0")
                mark = cell[-4]
                if mark not in self.either:
                    self.either[mark] = f"{place(index)}: {cell!r}"
            elif cell.isdecimal():
                self.has_whole_number |= 0 < len(cell.lstrip("0")) < 4
            else:
                for mark in decimal_marks([cell]):
                    self.groups_thousands |= _OTHER[mark] in cell
                    if mark not in self.decimal:
                        self.decimal[mark] = place(index)

    def mark(self, stated: str | None, in_file: Collection[str]) -> str:
        """Decide the column's decimal mark. The user's word settles only what is left open."""
        if len(self.decimal) > 1:
            raise mixed_marks(list(self.decimal.values())[1])
        if self.decimal:
            (mark,) = self.decimal
            doubt = self.either.get(_OTHER[mark])
            if doubt and stated == _OTHER[mark]:
                raise mixed_marks(doubt)
            if doubt and not (stated or self.groups_thousands):
                raise KeyNeeded(
                    f"{doubt} could have decimals or be over a thousand, as the column's other "
                    f'cells have the decimal mark "{mark}". Correct the cell or, if it is over a '
                    f'thousand, set decimal = "{mark}"'
                )
            return mark
        if stated:
            return stated
        if not self.either:
            return "."
        if set(self.either) == {"."} and "," not in in_file:
            return "."
        if set(self.either) == {","} and set(in_file) == {","}:
            return ","
        # A program that writes three decimals as 1,200 would not write 3 without them.
        are_counts = self.has_whole_number and self.has_trailing_zero
        if set(self.either) == {","} and set(in_file) == {"."} and are_counts:
            return "."
        doubt = next(iter(self.either.values()))
        raise KeyNeeded(
            f"{doubt} could have decimals or be over a thousand; set "
            'decimal = "," if a comma marks the decimals in this column, or else decimal = "."'
        )


def mixed_marks(place: str) -> InputError:
    """Make the error for a column that has both decimal marks."""
    return InputError(f"{place}: the column mixes decimal points and decimal commas")


def parse_numbers(cells: Sequence[str], stated: str | None, place: Callable[[int], str]) -> Floats:
    """Parse a whole column. Missing values become NaN. `stated` is the user's decimal mark."""
    if stated != ",":
        values = plain_numbers(cells)
        if values is not None:
            return values
    evidence = DecimalEvidence()
    evidence.add(cells, place)
    return numbers_with(evidence.mark(stated, ()), cells, place)


def plain_numbers(cells: Sequence[str]) -> Floats | None:
    """Parse cells quickly. None unless each is missing, or is one that Python itself can read."""
    # Python reads 1_5 as 15.
    if "_" in "".join(cells):
        return None
    try:
        return np.array(cells, dtype=np.float64)
    except ValueError:
        pass
    try:
        return np.array(["nan" if is_missing(cell) else cell for cell in cells], dtype=np.float64)
    except ValueError:
        return None


def numbers_with(decimal: str, cells: Sequence[str], place: Callable[[int], str]) -> Floats:
    """Parse cells one by one with this decimal mark, and name any that is not a number."""
    values = np.full(len(cells), np.nan)
    for index, cell in enumerate(map(tidied, cells)):
        if cell not in MISSING:
            try:
                values[index] = _number(cell, decimal)
            except ValueError:
                shown = repaired(cells[index]).strip()[:60]
                raise InputError(f"{place(index)}: {shown!r} is not a number") from None
    return values


def _number(cell: str, decimal: str) -> float:
    """Parse a tidied cell with this decimal mark, or raise `ValueError`."""
    if not any(mark in cell for mark in ".,_"):
        return float(cell)
    if not _WITH_DECIMAL[decimal].fullmatch(cell):
        raise ValueError(cell)
    ungrouped = cell.replace(_OTHER[decimal], "")
    return float(ungrouped.replace(",", "."))
