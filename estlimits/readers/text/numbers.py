"""Numbers as people and their programs spell them."""

import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from estlimits.arrays import Floats
from estlimits.errors import InputError
from estlimits.readers.text.decoding import repaired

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
_WORDS = {"true": "1", "false": "0", "∞": "inf", "+∞": "inf", "-∞": "-inf"}


def tidied(cell: str) -> str:
    cell = repaired(cell).strip().lower().replace("−", "-")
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
    """The marks that these cells show to be decimal ones."""
    marks: set[str] = set()
    for cell in cells:
        if ("." in cell or "," in cell) and any(map(str.isdigit, cell)):
            readings = [mark for mark, form in _WITH_DECIMAL.items() if form.fullmatch(cell)]
            marks.update(readings if len(readings) == 1 else ())
    return marks


def parse_numbers(
    cells: Sequence[str], decimal: str | None, place: Callable[[int], str], stated: bool = False
) -> Floats:
    """Missing values become NaN.

    `decimal` is the mark that the rest of the file uses or, with `stated`, that the user gave.
    """
    if decimal != ",":
        try:
            return np.array(cells, dtype=np.float64)
        except ValueError:
            pass
        try:
            return np.array(
                ["nan" if is_missing(cell) else cell for cell in cells], dtype=np.float64
            )
        except ValueError:
            pass
    tidy = [tidied(cell) for cell in cells]
    if not stated:
        decimal = _decimal_of_column(tidy, decimal, place)
    values = np.full(len(tidy), np.nan)
    for index, cell in enumerate(tidy):
        if cell not in MISSING:
            try:
                values[index] = _number(cell, decimal or ".")
            except ValueError:
                shown = repaired(cells[index]).strip()[:60]
                raise InputError(f"{place(index)}: {shown!r} is not a number") from None
    return values


def _decimal_of_column(cells: list[str], in_file: str | None, place: Callable[[int], str]) -> str:
    marks = decimal_marks(cells)
    if len(marks) == 1:
        return marks.pop()
    if marks:
        first = next(decimal_marks([cell]) for cell in cells if decimal_marks([cell]))
        index = next(i for i, cell in enumerate(cells) if decimal_marks([cell]) - first)
        raise InputError(f"{place(index)}: the column mixes decimal points and decimal commas")
    for index, cell in enumerate(cells):
        if _EITHER.fullmatch(cell) and (in_file is None if "," in cell else in_file == ","):
            raise InputError(
                f"{place(index)}: {cell!r} could have decimals or be over a thousand; "
                'set decimal = "," or decimal = "."'
            )
    return in_file or "."


def _number(cell: str, decimal: str) -> float:
    if "." not in cell and "," not in cell:
        return float(cell)
    if not _WITH_DECIMAL[decimal].fullmatch(cell):
        raise ValueError(cell)
    return float(cell.replace("." if decimal == "," else ",", "").replace(",", "."))
