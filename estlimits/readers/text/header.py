"""What stands above a text table's rows: which line is its header, and which gives its units."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from estlimits.readers.columns import bare_name, plain
from estlimits.readers.text import irregular, unit_lines
from estlimits.readers.text.cells import (
    SPACES,
    header_cells,
    holds_cells,
    is_comment,
    is_missing,
    is_number,
    row_cells,
    split_line,
    tidied,
    uncommented,
)


class Header(NamedTuple):
    """The columns' names, and the 0-based line on which they end."""

    line: int
    names: list[str]


class Heading(NamedTuple):
    """The lines that may hold a header, which are those before `end`, and the columns' units."""

    end: int
    units: tuple[str, ...] = ()


class _Rank(NamedTuple):
    """How like a header a line is. The first difference decides.

    A line "fits" if it has a name for each column, and is "bare" if it is no comment.
    """

    fits_with_anchor: bool
    is_bare_with_anchor: bool
    fits: bool
    is_bare: bool


def has_anchor(names: Sequence[str], anchor: str | None) -> bool:
    """Say whether a header names the anchor, which is a column that is known to be wanted."""
    if anchor is None:
        return False
    return plain(anchor) in (*map(plain, names), *map(bare_name, names))


def find_first_row(
    lines: list[str], delimiter: str, first_usual: int, numeric: Mapping[int, Sequence[str]]
) -> int:
    """Find the first row, which may stand above the first one of the usual width.

    A line that holds a row's numbers is no title, whatever else it holds. `numeric` has the cells
    of each column of numbers, by its place.
    """
    first = first_usual
    for number in reversed(range(first_usual)):
        line = lines[number]
        if not holds_cells(line):
            continue
        cells = row_cells(line, delimiter)
        if len(cells) <= max(numeric) or unit_lines.is_rule(line):
            break
        fitting = []
        others = []
        for place, column in numeric.items():
            if _could_be_in(cells[place], column):
                fitting.append(cells[place])
            else:
                others.append(cells[place])
        if others and not _is_spoilt_row(fitting, others):
            break
        first = number
    return first


def _is_spoilt_row(fitting: Sequence[str], others: Sequence[str]) -> bool:
    """Say whether a line is a row with one number spoilt, as in "about 8.2" or "#DIV/0!".

    `fitting` are its cells that are like their columns' numbers. A year may well be in a title.
    """
    if len(others) != 1:
        return False
    odd_cell = others[0]
    if is_number(odd_cell) or not re.search(r"\d|^#", odd_cell):
        return False
    return any(is_number(cell) and not re.fullmatch(r"\d{1,4}", cell) for cell in fitting)


def _could_be_in(cell: str, column: Sequence[str]) -> bool:
    """Say whether a cell is a word for a missing value, or a number like some in a column.

    So a title such as "1000 slides" is no row of statistics such as 8.1.
    """
    if not is_number(cell):
        return is_missing(cell) and bool(cell.strip())
    digits, is_whole = _spelling(cell)
    for other in filter(is_number, column):
        other_digits, other_is_whole = _spelling(other)
        if abs(digits - other_digits) <= 1 and is_whole == other_is_whole:
            return True
    return False


def _spelling(number: str) -> tuple[int, bool]:
    """Count the digits before a number's decimal mark, and say whether it has only those."""
    whole, *rest = re.split("[.,e]", tidied(number).lstrip("+-"))
    return len(whole), not rest


def find_heading(
    above: list[str], delimiter: str, *, width: int, numeric: Sequence[int], anchor: str | None
) -> Heading:
    """Set apart the lines of units and of dashes at the end of those above the rows."""
    filled = [number for number, line in enumerate(above) if uncommented(line).strip()]
    end = len(above)
    has_rule = bool(filled) and unit_lines.is_rule(above[filled[-1]])
    if has_rule:
        end = filled.pop()
    if not filled:
        return Heading(end)

    last_line = above[filled[-1]]
    cells = _under_columns(last_line, delimiter, width, numeric)
    if cells is None or has_anchor(cells, anchor):
        return Heading(end)

    previous_line = above[filled[-2]] if len(filled) > 1 else ""
    names = header_cells(previous_line, delimiter)
    if len(names) != width or names == cells or any(map(is_number, names)):
        # With no names above them, units are the columns' names too.
        if all(map(unit_lines.is_surely_unit, cells)):
            return Heading(end, tuple(map(unit_lines.unit_in, cells)))
        return Heading(end)

    may_be_header = delimiter == SPACES or is_comment(previous_line) or is_comment(last_line)
    is_vizier = has_rule and not may_be_header
    if is_vizier or unit_lines.are_units(cells, numeric, may_be_header):
        units = tuple(unit_lines.unit_in(cell, is_vizier) for cell in cells)
        return Heading(filled[-1], units)
    return Heading(end)


def _under_columns(
    line: str, delimiter: str, width: int, numeric: Sequence[int]
) -> list[str] | None:
    """Split a line that may hold units into one cell for each column; None if it does not fit.

    Between spaces, only the columns of numbers need have a unit.
    """
    cells = [cell.strip() for cell in split_line(uncommented(line), delimiter)]
    if len(cells) == width:
        return cells
    if delimiter != SPACES or len(cells) != len(numeric):
        return None
    if not all(map(unit_lines.is_surely_unit, cells)):
        return None
    by_place = dict(zip(numeric, cells, strict=True))
    return [by_place.get(place, "") for place in range(width)]


def find_header(
    lines: list[str], delimiter: str, first_cells: Sequence[str], anchor: str | None
) -> Header | None:
    """Find the header among the lines above the rows, however it sets its names apart.

    `first_cells` are those of the first row that has the usual width.
    """
    width = len(first_cells)
    header = _likeliest_header(lines, delimiter, width, anchor)
    # Commas at the ends of cells show that this delimiter is not the rows' own.
    if any(cell.endswith(",") for cell in first_cells):
        return header
    if header is None:
        return _listed_names(lines, width)

    line = lines[header.line]
    if names := irregular.names_set_apart(line, width):
        header = Header(header.line, names)
    # Names that the rows' own delimiter sets apart outrank a list of comments.
    is_delimited = delimiter != SPACES and len(header.names) == width
    if is_delimited or not is_comment(line):
        return header
    listed = _listed_names(lines, width)
    return header if listed is None else listed


def _likeliest_header(
    lines: list[str], delimiter: str, width: int, anchor: str | None
) -> Header | None:
    """Find the line that is most like a header by its `_Rank`; of equals, the last.

    It may have too few names or too many, if it is no comment.
    """
    best: Header | None = None
    best_rank = _Rank(fits_with_anchor=False, is_bare_with_anchor=False, fits=False, is_bare=False)
    for number, line in enumerate(lines):
        names = header_cells(line, delimiter)
        if not names or _are_mostly_numbers(names):
            continue
        # A row that is not split by this delimiter is no header of one column.
        if len(names) == 1 and _are_mostly_numbers(re.split("[,;|]", names[0])):
            continue
        names_anchor = has_anchor(names, anchor)
        fits = len(names) == width
        is_bare = not is_comment(line)
        rank = _Rank(
            fits_with_anchor=fits and names_anchor,
            is_bare_with_anchor=is_bare and names_anchor,
            fits=fits,
            is_bare=is_bare,
        )
        # A row whose number is spoilt must not pass for the header, with the real one as its title.
        follows_header = best is not None and number == best.line + 1 and rank == best_rank
        could_be_row = is_bare and fits and (delimiter != SPACES or any(map(is_number, names)))
        if follows_header and could_be_row:
            continue
        is_bare_list = is_bare and delimiter != SPACES and len(names) > 1
        could_be_header = fits or rank.is_bare_with_anchor or is_bare_list
        if could_be_header and rank >= best_rank:
            best = Header(number, names)
            best_rank = rank
    return best


def _are_mostly_numbers(cells: Sequence[str]) -> bool:
    return 2 * sum(map(is_number, cells)) >= len(cells)


def _listed_names(lines: list[str], width: int) -> Header | None:
    """Find names just above the rows that are not set out like a row."""
    filled = [number for number, line in enumerate(lines) if line.strip()]
    if not filled:
        return None
    line = lines[filled[-1]]
    names = irregular.names_set_apart(line, width)
    if names is None and is_comment(line) and len(header_cells(line, SPACES)) != width:
        names = irregular.names_by_line(lines, width)
    if not names:
        return None
    return Header(filled[-1], names)
