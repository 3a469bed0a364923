"""The lines that may stand between a header and its rows: one of units, and one of dashes."""

import re
from collections.abc import Collection, Sequence

from estlimits.readers.text.cells import is_missing, is_number, uncommented

# Nobody gives a column one of these for a name.
_SURE_UNITS = re.compile(r"[mun]?s|secs?|yrs?|[kmg]?pc|k?hz|m_?sun|m☉|solmass|[ck]m|ergs?")
# These are as often a column's name.
_POSSIBLE_UNITS = re.compile(
    r"seconds?|min|minutes?|hrs?|hours?|days?|years?|m|deg|rad|mag|dex|gps|strain|sqrt|rt|per|e"
)
_BRACKETED = re.compile(r"\[(.*)\]|\((.*)\)")
_DETECTOR = re.compile(r"[\[(][HLVKG]1[\])]")
_POWER_OF_TEN = re.compile(r"1(\.0*)?(e[-+]?\d+)?", re.IGNORECASE)
_RULE = re.compile(r"[-=_+:|;, \t]*[-=_]{3}[-=_+:|;, \t]*")


def is_rule(line: str) -> bool:
    """Say whether a line is only dashes or the like, as below the header of VizieR's tables."""
    return _RULE.fullmatch(uncommented(line)) is not None


def are_units(cells: Sequence[str], numeric: Collection[int], may_be_header: bool) -> bool:
    """Say whether the cells below a line of names give the columns' units.

    `numeric` holds the places of the columns of numbers. With `may_be_header`, the line above may
    be only a title, so these cells must show that they are no names.
    """
    filled = {place: cell.strip() for place, cell in enumerate(cells) if not is_missing(cell)}
    unknown = {place for place, cell in filled.items() if not _could_be_unit(cell)}
    if not filled or not unknown <= set(numeric):
        return False
    if not all(filled[place][0].isalpha() for place in unknown):
        return False
    if _are_something_else(list(filled.values()), has_unknown=bool(unknown)):
        return False
    if any(map(is_surely_unit, filled.values())):
        return True
    if len(cells) == 1:
        return False
    has_blank = len(filled) < len(cells)
    are_all_alike = not has_blank and len(set(filled.values())) == 1
    are_known_or_blank = has_blank and not unknown
    return not may_be_header or are_all_alike or are_known_or_blank


def _are_something_else(cells: Sequence[str], has_unknown: bool) -> bool:
    """Say whether cells are a spoilt row, or a remark such as "times (GPS)" or "Note: GPS"."""
    if any(is_number(cell) and not _POWER_OF_TEN.fullmatch(cell) for cell in cells):
        return True
    if cells[0].endswith(":"):
        return True
    # Brackets alone do not show that the bare word beside them is a unit.
    words = _words_in(" ".join(cells))
    has_brackets = any(map(_BRACKETED.fullmatch, cells))
    return has_unknown and has_brackets and not any(map(_SURE_UNITS.fullmatch, words))


def is_surely_unit(cell: str) -> bool:
    """Say whether a cell is in brackets, or holds a unit that is no column's name."""
    if _BRACKETED.fullmatch(cell):
        return not _DETECTOR.fullmatch(cell)
    return _could_be_unit(cell) and any(map(_SURE_UNITS.fullmatch, _words_in(cell)))


def unit_in(cell: str, is_vizier: bool = False) -> str:
    """Give the unit that a cell of a line of units holds; "" if it holds none."""
    cell = cell.strip()
    if is_missing(cell):
        return ""
    if not _BRACKETED.fullmatch(cell):
        return cell
    inner = cell[1:-1]
    # VizieR puts the unit of a logarithm in square brackets.
    if is_vizier and inner and cell.startswith("["):
        return f"log({inner})"
    return inner


def _could_be_unit(cell: str) -> bool:
    if _BRACKETED.fullmatch(cell):
        return True
    words = _words_in(cell)
    return bool(words) and all(
        _SURE_UNITS.fullmatch(word) or _POSSIBLE_UNITS.fullmatch(word) for word in words
    )


def _words_in(cell: str) -> list[str]:
    return re.findall(r"[^\W\d][^\W\d]*☉?", cell.lower())
