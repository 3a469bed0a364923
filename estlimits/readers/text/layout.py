"""Where a text table's header and rows are, and what separates its cells.

Guessing a layout tries every delimiter on every row of a sample, which takes longer than reading a
short file. So where the rows are uniform, a few of them serve.
"""

import csv
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import islice, product
from typing import NamedTuple

from estlimits._tools.errors import InputError, KeyNeeded
from estlimits.readers.columns import bare_name, plain
from estlimits.readers.tables.table import Request
from estlimits.readers.text import irregular, unit_lines
from estlimits.readers.text.cells import (
    MISSING,
    SPACES,
    decimal_marks,
    header_cells,
    is_comment,
    is_missing,
    is_number,
    is_numeric,
    row_cells,
    split_line,
    tidied,
    uncommented,
)

_DELIMITERS = ("\t", ";", "|", ",", SPACES)
_SAMPLE_ROWS = 120
_MOST_TITLE_LINES = 60
_FEW_LINES = 4
_UNSIGNED = r"[0-9]++(?:\.[0-9]++)?+"
_NUMBER = rf"(?:[+-]?+{_UNSIGNED}(?:[eE][+-]?+[0-9]++)?+|nan|NaN)"
_NO_WORDS = "|".join(sorted({"inf", "infinity", "true", "false", *filter(str.isalpha, MISSING)}))
_WORD = rf"(?!(?i:{_NO_WORDS})\b)[A-Za-z][A-Za-z0-9_]*+"
# Two GPS times are no one number: that has at most nine decimals.
_ONE_NUMBER_OR_TWO = re.compile(r"(?!\d{9,},\d{10})-?\d+,\d+")
# Commas and points that cannot be the decimal mark and the groups of thousands of one number.
_SEVERAL_NUMBERS = re.compile(r".*(\..*,.*\.|\d{4}\..*,|\d{4},.*[.,]|\d{9},\d{10}).*")
_VALUE = re.compile(rf"(?<![^ \t;|,]){_NUMBER}(?![^ \t;|,])")


@dataclass(frozen=True)
class Layout:
    """How a text table is set out.

    `header` is None if there is none. Rows begin at the 0-based line `first_line`.

    `units` holds the cells of a line of units, if there is one. `skipped` numbers the lines that
    were taken for a title. `marks` are the decimal marks that the first rows show.
    """

    delimiter: str
    width: int
    header: list[str] | None
    first_line: int
    marks: frozenset[str] = frozenset()
    skipped: tuple[int, ...] = ()
    notes: irregular.Notes | None = None
    has_row_names: bool = False
    units: tuple[str, ...] = ()


def find_layout(lines: list[str], request: Request) -> Layout:
    """Guess a table's layout from its first lines."""
    return _layout_from_few(lines, request) or _layout_from_all(lines, request)


def _layout_from_few(lines: list[str], request: Request) -> Layout | None:
    """Guess the layout from the first few rows. None unless all the others are like them."""
    top = next((n for n, line in enumerate(lines) if line.strip() and not is_comment(line)), 0)
    few = (*lines[:top], *map(without_values, lines[top : top + _FEW_LINES]))
    said = Request(
        role="other",
        anchor=request.anchor,
        columns=None if request.columns is None else tuple(request.columns),
        delimiter=request.delimiter,
        decimal=request.decimal,
    )
    if (layout := _remembered_layout(few, said)) is None:
        return None
    delimiter, header, start = layout.delimiter, layout.header, layout.first_line
    if layout.notes and header is None:
        return None
    if layout.skipped or layout.has_row_names or start > top + 1 or delimiter not in _DELIMITERS:
        return None
    if list(few[:start]) != lines[:start]:
        return None
    rows = "\n".join(lines[start:]).rstrip("\n") + "\n"
    names_anchor = _has_anchor(header or [], request.anchor)
    if not are_uniform(lines[:start], rows, delimiter, layout.width, names_anchor):
        return None
    # The whole sample still tells what notes there are, and whether any number has a point.
    sample = lines[start : start + min(_SAMPLE_ROWS, rows.count("\n"))]
    if header and layout.notes:
        cells = [row_cells(row, delimiter) for row in sample]
        layout = replace(layout, notes=irregular.Notes.of(header, cells, delimiter))
    pointed = (cell for row in sample if "." in row for cell in row_cells(row, delimiter))
    has_point = any(decimal_marks([tidied(cell)]) for cell in pointed)
    return replace(layout, marks=frozenset("." if has_point else ""))


@lru_cache(maxsize=8)
def _remembered_layout(lines: tuple[str, ...], request: Request) -> Layout | None:
    """As `_layout_from_all`, but cached: a search's job files begin alike, but for their values."""
    try:
        return _layout_from_all(list(lines), request)
    except (InputError, csv.Error):
        return None


def _layout_from_all(lines: list[str], request: Request) -> Layout:
    """Guess the layout by trying every delimiter on a sample of the rows."""
    # A spreadsheet saves an empty row as its delimiters.
    lines = [line if line.strip(",; \t") else "" for line in lines]
    delimiters: tuple[str, ...] = _DELIMITERS
    if lines and (stated := re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" "), re.IGNORECASE)):
        delimiters, lines = (stated[1],), ["", *lines[1:]]
    if request.delimiter is not None:
        delimiters = (request.delimiter,)
    if request.decimal == "," and len(delimiters) > 1 and '"' not in "".join(lines):
        delimiters = tuple(d for d in delimiters if d != ",")

    scored = [found for d in delimiters if (found := _try_delimiter(lines, d, request.anchor))]
    if not scored:
        return _layout_without_rows(lines, delimiters, request.anchor)
    layout = max(scored, key=lambda found: found[0])[1]
    if request.columns is not None and layout.header is None:
        layout = _layout_under(list(request.columns), lines, layout)
    if not _is_regular(layout, lines):
        layout = _irregular_layout(lines, delimiters, request.anchor) or layout
        if layout.header is None and request.columns is None:
            layout = _with_unnamed_notes(lines, layout)
    elif layout.header is None and request.columns is None:
        # A commented header is one name too long if no row has a note.
        other = _irregular_layout(lines, delimiters, request.anchor)
        layout = other if other and _has_anchor(other.header or [], request.anchor) else layout
    rows = _rows_from(lines, layout.first_line)
    said = request.decimal or request.columns or len(delimiters) == 1
    is_open = layout.header is None and not said
    if is_open and all(_ONE_NUMBER_OR_TWO.fullmatch(row.strip()) for row in rows):
        raise KeyNeeded(
            f"with no header, {rows[0].strip()!r} could be one number or two; "
            'set decimal = "," or delimiter = ","'
        )
    sample = [row_cells(row, layout.delimiter) for row in rows[:_SAMPLE_ROWS]]
    marks = decimal_marks(tidied(cell) for row in sample for cell in row)
    if layout.header is None and layout.notes:
        return replace(layout, marks=frozenset(marks))
    names = layout.header or list(request.columns or ())
    are_named = len(names) == layout.width
    notes = irregular.Notes.of(names, sample, layout.delimiter) if are_named else None
    return replace(layout, marks=frozenset(marks), notes=notes)


def _rows_from(lines: list[str], first: int) -> list[str]:
    return [line for line in lines[first:] if line.strip() and not is_comment(line)]


def _is_regular(layout: Layout, lines: list[str]) -> bool:
    """Whether all rows have the layout's width, and no line was skipped without a header."""
    rows = _rows_from(lines, layout.first_line)[:_SAMPLE_ROWS]
    widths = {len(row_cells(row, layout.delimiter)) for row in rows}
    return widths == {layout.width} and (layout.header is not None or not layout.skipped)


def _layout_under(names: list[str], lines: list[str], usual: Layout) -> Layout:
    """Fit the layout to the user's names, where rows end in a delimiter or may lack a note."""
    filled = _rows_from(lines, 0)[:_SAMPLE_ROWS]
    rows = [row_cells(line, usual.delimiter) for line in filled]
    beyond = [cell for row in rows for cell in row[len(names) :]]
    if usual.width > len(names) and not "".join(beyond).strip():
        return replace(usual, width=len(names))
    notes = irregular.Notes.of(names, rows, usual.delimiter)
    if notes is None or not all(map(notes.completed, rows)):
        return usual
    return Layout(usual.delimiter, len(names), None, lines.index(filled[0]))


def _with_unnamed_notes(lines: list[str], usual: Layout) -> Layout:
    """Give a table with no header a last column of notes, if only some rows end in words."""
    filled = _rows_from(lines, usual.first_line)[:_SAMPLE_ROWS]
    rows = [row_cells(line, usual.delimiter) for line in filled]
    width = min(map(len, rows)) + 1
    notes = irregular.Notes.of([""] * width, rows, usual.delimiter)
    if notes is None or not all(map(notes.completed, rows)):
        return usual
    return replace(usual, width=width, notes=notes)


def _irregular_layout(
    lines: list[str], delimiters: tuple[str, ...], anchor: str | None
) -> Layout | None:
    """A header that fits its rows once row names, or a last column of notes, are allowed for."""
    top = list(enumerate(lines[:_MOST_TITLE_LINES]))
    for delimiter, (number, line) in product(delimiters, reversed(top)):
        header = header_cells(line, delimiter)
        if not header or any(map(is_number, header)):
            continue
        if is_comment(line) and not (_has_anchor(header, anchor) or irregular.is_notes(header[-1])):
            continue
        below = _rows_from(lines, number + 1)[:_SAMPLE_ROWS]
        rows = [row_cells(row, delimiter) for row in below]
        if not rows or not any(map(is_number, rows[0])):
            continue
        above = [(n, text) for n, text in top[:number] if text.strip() and not is_comment(text)]
        if any(
            len(cells := row_cells(text, delimiter)) >= len(header) - 1 and is_number(cells[0])
            for _, text in above
        ):
            continue
        skipped = tuple(n + 1 for n, _ in above)
        layout = Layout(delimiter, len(header), header, number + 1, skipped=skipped)
        quoted = all(text.lstrip().startswith('"') for text in (line, *below))
        if not is_comment(line) and irregular.has_row_names(header, rows, quoted, delimiter):
            return replace(layout, width=len(header) + 1, header=["", *header], has_row_names=True)
        # A row that does not fit is refused when it is read, with its line number.
        notes = irregular.Notes.of(header, rows, delimiter)
        if notes and 2 * sum(notes.completed(row) is not None for row in rows) > len(rows):
            return layout
    return None


class _Score(NamedTuple):
    """How well a delimiter fits. The first difference decides."""

    header_is_right: bool
    header_is_plausible: bool
    names_anchor: bool
    numeric_columns: int
    rows_are_even: bool
    no_column_is_stray: bool


def _try_delimiter(
    lines: list[str], delimiter: str, anchor: str | None
) -> tuple[_Score, Layout] | None:
    """The layout that a delimiter would give, and its score. None if it gives no numbers."""
    rows = _rows_with_numbers(lines, delimiter)
    if not rows:
        return None
    if delimiter == SPACES and all(_SEVERAL_NUMBERS.fullmatch(cells[0]) for cells in rows.values()):
        return None
    # From the end, so that in a very short file a row outvotes a title.
    width = Counter(map(len, reversed(rows.values()))).most_common(1)[0][0]
    usual = {number: cells for number, cells in rows.items() if len(cells) == width}
    columns = list(zip(*usual.values(), strict=True))
    numeric = [j for j, column in enumerate(columns) if is_numeric(column)]
    data = [
        n
        for n, cells in usual.items()
        if all(is_number(cells[j]) or is_missing(cells[j]) for j in numeric)
    ]
    if not data or not numeric:
        return None
    first_row = _first_row(lines, delimiter, data[0], {j: columns[j] for j in numeric})
    heading = _heading(lines[:first_row], delimiter, width, numeric, anchor)
    header_line, header = _find_header(lines[: heading.end], delimiter, width, anchor)
    if not any(cell.endswith(",") for cell in usual[data[0]]):
        header = (header and irregular.names_set_apart(lines[header_line], width)) or header
        # Names that the rows' own delimiter sets apart outrank a list of comments.
        is_delimited = header is not None and delimiter != SPACES and len(header) == width
        if header is None or (is_comment(lines[header_line]) and not is_delimited):
            header_line, header = _listed_names(lines[: heading.end], width) or (
                header_line,
                header,
            )
    if delimiter != SPACES and max(width, len(header or ())) == 1:
        return None

    is_empty = [not "".join(column).strip() for column in columns]
    is_even = len(usual) == sum(number >= data[0] for number in rows)
    fits = header is not None and len(header) <= width and all(is_empty[len(header) :])
    if delimiter == "\t" and header is not None:
        # Tabs that only line up columns are spaces.
        fits = fits and is_even and all(header[1:])
    names_anchor = header is not None and _has_anchor(header, anchor)
    score = _Score(
        names_anchor and fits,
        names_anchor or fits,
        names_anchor,
        len(numeric),
        is_even,
        header is not None or not any(is_empty),
    )
    above = lines[: heading.end if header is None else header_line]
    skipped = tuple(n + 1 for n, line in enumerate(above) if line.strip() and not is_comment(line))
    if header is None:
        layout = Layout(delimiter, width, None, first_row, skipped=skipped)
    else:
        first_line = header_line + 1 if heading.end == first_row else first_row
        layout = Layout(delimiter, len(header), header, first_line, skipped=skipped)
    return score, replace(layout, units=heading.units)


def _first_row(
    lines: list[str], delimiter: str, first_usual: int, numeric: Mapping[int, Sequence[str]]
) -> int:
    """Find the first row, which may stand above the first one of the usual width.

    A line that holds a row's numbers is no title, whatever else it holds. `numeric` has the cells
    of each column of numbers, by its place.
    """
    first = first_usual
    for number in reversed(range(first_usual)):
        if not lines[number].strip() or is_comment(lines[number]):
            continue
        cells = row_cells(lines[number], delimiter)
        if len(cells) <= max(numeric) or unit_lines.is_rule(lines[number]):
            break
        fitting = [place for place, column in numeric.items() if _could_be_in(cells[place], column)]
        others = [cells[place] for place in numeric if place not in fitting]
        if others and not _is_spoilt_row([cells[place] for place in fitting], others):
            break
        first = number
    return first


def _is_spoilt_row(fitting: Sequence[str], others: Sequence[str]) -> bool:
    """Say whether a line is a row with one number spoilt, as in "about 8.2" or "#DIV/0!".

    `fitting` are its cells that are like their columns' numbers. A year may well be in a title.
    """
    if len(others) != 1 or is_number(others[0]) or not re.search(r"\d|^#", others[0]):
        return False
    return any(is_number(cell) and not re.fullmatch(r"\d{1,4}", cell) for cell in fitting)


def _could_be_in(cell: str, column: Sequence[str]) -> bool:
    """Say whether a cell is a word for a missing value, or a number like some in a column.

    So a title such as "1000 slides" is no row of statistics such as 8.1.
    """
    if not is_number(cell):
        return is_missing(cell) and bool(cell.strip())
    digits, is_whole = _spelling(cell)
    spellings = map(_spelling, filter(is_number, column))
    return any(abs(digits - theirs) <= 1 and is_whole == whole for theirs, whole in spellings)


def _spelling(number: str) -> tuple[int, bool]:
    """Count the digits before a number's decimal mark, and say whether it has only those."""
    whole, *rest = re.split("[.,e]", tidied(number).lstrip("+-"))
    return len(whole), not rest


class _Heading(NamedTuple):
    """The place of the line after the last that can be a header, and the units below that."""

    end: int
    units: tuple[str, ...] = ()


def _heading(
    above: list[str], delimiter: str, width: int, numeric: Sequence[int], anchor: str | None
) -> _Heading:
    """Set apart the lines of units and of dashes at the end of those above the rows."""
    filled = [number for number, line in enumerate(above) if uncommented(line).strip()]
    end = len(above)
    has_rule = bool(filled) and unit_lines.is_rule(above[filled[-1]])
    if has_rule:
        end = filled.pop()
    if not filled:
        return _Heading(end)
    last = above[filled[-1]]
    cells = _under_columns(split_line(uncommented(last), delimiter), delimiter, width, numeric)
    if cells is None or _has_anchor(cells, anchor):
        return _Heading(end)
    previous = above[filled[-2]] if len(filled) > 1 else ""
    names = header_cells(previous, delimiter)
    if len(names) != width or names == cells or any(map(is_number, names)):
        # With no names above them, units are the columns' names too.
        are_units = all(map(unit_lines.is_surely_unit, cells))
        return _Heading(end, tuple(map(unit_lines.unit_in, cells)) if are_units else ())
    may_be_header = delimiter == SPACES or is_comment(previous) or is_comment(last)
    is_vizier = has_rule and not may_be_header
    if is_vizier or unit_lines.are_units(cells, numeric, may_be_header):
        return _Heading(filled[-1], tuple(unit_lines.unit_in(cell, is_vizier) for cell in cells))
    return _Heading(end)


def _under_columns(
    cells: list[str], delimiter: str, width: int, numeric: Sequence[int]
) -> list[str] | None:
    """Give one cell for each column, or None. Between spaces, only numbers need have a unit."""
    cells = [cell.strip() for cell in cells]
    if len(cells) == width:
        return cells
    if delimiter != SPACES or len(cells) != len(numeric):
        return None
    if not all(map(unit_lines.is_surely_unit, cells)):
        return None
    by_place = dict(zip(numeric, cells, strict=True))
    return [by_place.get(place, "") for place in range(width)]


def _rows_with_numbers(lines: list[str], delimiter: str) -> dict[int, list[str]]:
    """The cells of the first lines that hold a number, by the lines' places."""
    rows = ((n, row_cells(line, delimiter)) for n, line in enumerate(lines) if not is_comment(line))
    with_numbers = ((n, cells) for n, cells in rows if any(map(is_number, cells)))
    return dict(islice(with_numbers, _SAMPLE_ROWS))


def _find_header(
    lines: list[str], delimiter: str, width: int, anchor: str | None
) -> tuple[int, list[str] | None]:
    """The line above the data that names the wanted column, else the last that fits."""
    best: tuple[tuple[bool, ...], int, list[str] | None] = ((False,), 0, None)
    for number, line in enumerate(lines):
        names = header_cells(line, delimiter)
        if not names or _are_mostly_numbers(names):
            continue
        # A row that is not split by this delimiter is no header of one column.
        if len(names) == 1 and _are_mostly_numbers(re.split("[,;|]", names[0])):
            continue
        has_anchor, fits, is_bare = (
            _has_anchor(names, anchor),
            len(names) == width,
            not is_comment(line),
        )
        rank = (True, has_anchor and fits, has_anchor and is_bare, fits, is_bare)
        is_bare_list = is_bare and delimiter != SPACES and len(names) > 1
        # A row whose number is spoilt must not pass for the header, with the real one as its title.
        follows_header = rank == best[0] and number == best[1] + 1 and is_bare
        if follows_header and fits and (delimiter != SPACES or any(map(is_number, names))):
            continue
        if (fits or (has_anchor and is_bare) or is_bare_list) and rank >= best[0]:
            best = (rank, number, names)
    return best[1], best[2]


def _are_mostly_numbers(cells: Sequence[str]) -> bool:
    return 2 * sum(map(is_number, cells)) >= len(cells)


def _listed_names(lines: list[str], width: int) -> tuple[int, list[str]] | None:
    """Names just above the rows that are not set out like a row."""
    last = max((number for number, line in enumerate(lines) if line.strip()), default=None)
    if last is None:
        return None
    line = lines[last]
    names = irregular.names_set_apart(line, width)
    if names is None and is_comment(line) and len(header_cells(line, SPACES)) != width:
        names = irregular.names_by_line(lines, width)
    return (last, names) if names else None


def _has_anchor(header: list[str], anchor: str | None) -> bool:
    """Whether a header names the column that is known to be wanted."""
    return anchor is not None and plain(anchor) in (*map(plain, header), *map(bare_name, header))


def _layout_without_rows(
    lines: list[str], delimiters: tuple[str, ...], anchor: str | None
) -> Layout:
    """The layout of a table that has only a header."""
    filled = [number for number, line in enumerate(lines) if line.strip()]
    if not filled:
        raise InputError("the file is empty; a table with no rows still needs its header")
    bare = [number for number in filled if not is_comment(lines[number])]
    options = [
        (number, delimiter, header_cells(lines[number], delimiter))
        for number in bare + filled[::-1]
        for delimiter in delimiters
    ]
    named = [option for option in options if _has_anchor(option[2], anchor)]
    named = named or options[: len(delimiters)]
    split = [option for option in named if len(option[2]) > 1 and option[0] == named[0][0]]
    number, delimiter, header = (split or named)[0]
    heading = _heading(lines, delimiter, len(header), range(len(header)), anchor)
    first_line = len(lines) if heading.end == number + 1 else number + 1
    return Layout(delimiter, len(header), header, first_line)


def without_values(line: str) -> str:
    """A line with 1 for each plain number. If the rows are uniform, it is one more like them."""
    return _VALUE.sub("1", line)


def are_uniform(
    above: Sequence[str], rows: str, delimiter: str, width: int, names_anchor: bool
) -> bool:
    """Whether each column of `rows` is all plain numbers or all words, under any delimiter alike.

    `above` are the lines before the rows. `names_anchor` says that the header has the wanted name.
    """
    first = rows.partition("\n")[0]
    cells = first.split() if delimiter == SPACES else first.split(delimiter)
    numeric = tuple(re.fullmatch(_NUMBER, cell) is not None for cell in cells)
    # Such a table has a delimiter only because the user named one.
    if width == 1 and delimiter != SPACES:
        return False
    header = "".join(line for line in above if not is_comment(line))
    if len(cells) != width or any(map(is_number, re.split(r'[\s;|,"]+', header))):
        return False
    # A whole row can pass for one number, as 1,5 and 1 234 do, while the next cannot. No reading
    # as one column beats a header that has the wanted name above two columns of numbers.
    is_settled = names_anchor and sum(numeric) > 1
    if not is_settled and delimiter == SPACES and re.search("[\t;|,]", header):
        return False
    is_narrow = not is_settled and delimiter == ","
    return _rows_like(numeric, delimiter, is_narrow).fullmatch(rows) is not None


@lru_cache(maxsize=8)
def _rows_like(numeric: tuple[bool, ...], delimiter: str, is_narrow: bool) -> re.Pattern[str]:
    """A pattern for rows that have numbers and words in these columns.

    With `is_narrow`, only rows that pass for one number, all of them.
    """
    cells = [_UNSIGNED if is_narrow else _NUMBER if number else _WORD for number in numeric]
    row = f" *+{' ++'.join(cells)} *+" if delimiter == SPACES else re.escape(delimiter).join(cells)
    return re.compile(rf"(?:{row}\n)*+")
