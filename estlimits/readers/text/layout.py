"""Guesses what separates a text table's cells, and so how the table is set out.

Guessing tries every delimiter on every row of a sample, which takes longer than reading a short
file. So where the rows are uniform, a few of them serve.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

from estlimits._tools.errors import InputError, KeyNeeded
from estlimits.readers.tables.table import Request
from estlimits.readers.text import irregular
from estlimits.readers.text.cells import (
    SPACES,
    decimal_marks,
    header_cells,
    holds_cells,
    is_comment,
    is_missing,
    is_number,
    is_numeric,
    row_cells,
    tidied,
)
from estlimits.readers.text.header import find_first_row, find_header, find_heading, has_anchor
from estlimits.readers.text.uniform import are_uniform, without_values

_DELIMITERS = ("\t", ";", "|", ",", SPACES)
_SAMPLE_ROWS = 120
_MOST_TITLE_LINES = 60
_FEW_LINES = 4
_STATED_DELIMITER = re.compile(r'"?sep=(.)"?', re.IGNORECASE)
# Two GPS times are no one number: that has at most nine decimals.
_ONE_NUMBER_OR_TWO = re.compile(r"(?!\d{9,},\d{10})-?\d+,\d+")
# Commas and points that cannot be the decimal mark and the groups of thousands of one number.
_SEVERAL_NUMBERS = re.compile(r".*(\..*,.*\.|\d{4}\..*,|\d{4},.*[.,]|\d{9},\d{10}).*")


@dataclass(frozen=True, kw_only=True)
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


class _Score(NamedTuple):
    """How well a delimiter fits. The first difference decides."""

    header_is_right: bool
    header_is_plausible: bool
    names_anchor: bool
    numeric_columns: int
    rows_are_even: bool
    no_column_is_stray: bool


class _Trial(NamedTuple):
    """The layout that one delimiter gives, and how well it fits."""

    layout: Layout
    score: _Score


def find_layout(lines: list[str], request: Request) -> Layout:
    """Guess a table's layout from its first lines."""
    layout = _layout_from_few(lines, request)
    if layout is not None:
        return layout
    return _layout_from_all(lines, request)


def _layout_from_few(lines: list[str], request: Request) -> Layout | None:
    """Guess the layout from the first few rows. Give None unless all the others are like them."""
    top = next((number for number, line in enumerate(lines) if holds_cells(line)), 0)
    few_lines = (*lines[:top], *map(without_values, lines[top : top + _FEW_LINES]))
    hashable_request = Request(
        role="other",
        anchor=request.anchor,
        columns=None if request.columns is None else tuple(request.columns),
        delimiter=request.delimiter,
        decimal=request.decimal,
    )
    layout = _remembered_layout(few_lines, hashable_request)
    if layout is None:
        return None

    delimiter = layout.delimiter
    start = layout.first_line
    if layout.notes and layout.header is None:
        return None
    if layout.skipped or layout.has_row_names or start > top + 1 or delimiter not in _DELIMITERS:
        return None
    above = lines[:start]
    if list(few_lines[:start]) != above:
        return None
    rows = "\n".join(lines[start:]).rstrip("\n") + "\n"
    names_anchor = _names_anchor(layout, request.anchor)
    if not are_uniform(above, rows, delimiter, width=layout.width, names_anchor=names_anchor):
        return None

    # The whole sample still tells what notes there are, and whether any number has a point.
    sample = lines[start : start + min(_SAMPLE_ROWS, rows.count("\n"))]
    if layout.header and layout.notes:
        cells = [row_cells(row, delimiter) for row in sample]
        layout = replace(layout, notes=irregular.Notes.of(layout.header, cells, delimiter))
    for row in sample:
        if "." in row and decimal_marks(map(tidied, row_cells(row, delimiter))):
            return replace(layout, marks=frozenset({"."}))
    return replace(layout, marks=frozenset())


@lru_cache(maxsize=8)
def _remembered_layout(lines: tuple[str, ...], request: Request) -> Layout | None:
    """Guess the layout of a few lines, or give None if they are refused.

    It is cached, because a search's job files begin alike, but for their values.
    """
    try:
        return _layout_from_all(list(lines), request)
    except (InputError, csv.Error):
        return None


def _layout_from_all(lines: list[str], request: Request) -> Layout:
    """Guess the layout by trying every delimiter on a sample of the rows."""
    # A spreadsheet saves an empty row as its delimiters.
    lines = [line if line.strip(",; \t") else "" for line in lines]
    stated = _STATED_DELIMITER.fullmatch(lines[0].strip(" ")) if lines else None
    delimiters: tuple[str, ...] = _DELIMITERS
    if stated:
        delimiters = (stated[1],)
        lines[0] = ""
    if request.delimiter is not None:
        delimiters = (request.delimiter,)
    if request.decimal == "," and len(delimiters) > 1 and '"' not in "".join(lines):
        delimiters = tuple(delimiter for delimiter in delimiters if delimiter != ",")

    trials = [_try_delimiter(lines, delimiter, request.anchor) for delimiter in delimiters]
    best = max(filter(None, trials), key=lambda trial: trial.score, default=None)
    if best is None:
        return _layout_without_rows(lines, delimiters, request.anchor)
    layout = _allowing_for_irregular_rows(best.layout, lines, delimiters, request)
    is_settled = request.decimal or request.columns or len(delimiters) == 1
    if layout.header is None and not is_settled:
        _refuse_one_number_or_two(lines[layout.first_line :])

    rows = _sample_rows(lines[layout.first_line :], layout.delimiter)
    marks: set[str] = set()
    for row in rows:
        marks |= decimal_marks(map(tidied, row))
    layout = replace(layout, marks=frozenset(marks))
    if layout.header is None and layout.notes:
        return layout
    names = layout.header if layout.header else list(request.columns or ())
    if len(names) != layout.width:
        return replace(layout, notes=None)
    return replace(layout, notes=irregular.Notes.of(names, rows, layout.delimiter))


def _refuse_one_number_or_two(lines: list[str]) -> None:
    """Refuse rows such as 1,5, if the comma in every one may be a delimiter or a decimal mark."""
    rows = [line.strip() for line in lines if holds_cells(line)]
    if all(map(_ONE_NUMBER_OR_TWO.fullmatch, rows)):
        raise KeyNeeded(
            f"with no header, {rows[0]!r} could be one number or two; "
            'set decimal = "," or delimiter = ","'
        )


def _try_delimiter(lines: list[str], delimiter: str, anchor: str | None) -> _Trial | None:
    """Find and score the layout that a delimiter would give; None if it gives no numbers."""
    rows = _rows_with_numbers(lines, delimiter)
    if not rows:
        return None
    if delimiter == SPACES and all(_SEVERAL_NUMBERS.fullmatch(cells[0]) for cells in rows.values()):
        return None

    # From the end, so that in a very short file a row outvotes a title.
    widths = Counter(len(cells) for cells in reversed(rows.values()))
    [(width, _)] = widths.most_common(1)
    usual_rows = {number: cells for number, cells in rows.items() if len(cells) == width}
    columns = list(zip(*usual_rows.values(), strict=True))
    numeric = {place: column for place, column in enumerate(columns) if is_numeric(column)}
    sound_lines = [number for number, cells in usual_rows.items() if _has_values(cells, numeric)]
    if not sound_lines or not numeric:
        return None

    first_usual = sound_lines[0]
    first_row = find_first_row(lines, delimiter, first_usual, numeric)
    heading = find_heading(
        lines[:first_row], delimiter, width=width, numeric=list(numeric), anchor=anchor
    )
    header = find_header(lines[: heading.end], delimiter, usual_rows[first_usual], anchor)
    if header is None:
        layout = Layout(
            delimiter=delimiter,
            width=width,
            header=None,
            first_line=first_row,
            skipped=_title_lines(lines[: heading.end]),
            units=heading.units,
        )
    else:
        has_units_or_rule = heading.end != first_row
        layout = Layout(
            delimiter=delimiter,
            width=len(header.names),
            header=header.names,
            first_line=first_row if has_units_or_rule else header.line + 1,
            skipped=_title_lines(lines[: header.line]),
            units=heading.units,
        )
    if delimiter != SPACES and max(width, layout.width) == 1:
        return None

    rows_are_even = len(usual_rows) == sum(number >= first_usual for number in rows)
    is_empty = [not "".join(column).strip() for column in columns]
    header_fits = _header_fits(layout, is_empty, rows_are_even)
    names_anchor = _names_anchor(layout, anchor)
    score = _Score(
        header_is_right=names_anchor and header_fits,
        header_is_plausible=names_anchor or header_fits,
        names_anchor=names_anchor,
        numeric_columns=len(numeric),
        rows_are_even=rows_are_even,
        no_column_is_stray=header is not None or not any(is_empty),
    )
    return _Trial(layout, score)


def _rows_with_numbers(lines: list[str], delimiter: str) -> dict[int, list[str]]:
    """Give the cells of the first lines that hold a number, by the lines' places."""
    rows = {}
    for number, line in enumerate(lines):
        if is_comment(line):
            continue
        cells = row_cells(line, delimiter)
        if any(map(is_number, cells)):
            rows[number] = cells
        if len(rows) == _SAMPLE_ROWS:
            break
    return rows


def _has_values(cells: Sequence[str], places: Iterable[int]) -> bool:
    """Say whether a row has a number, or a missing value, in each of these places."""
    return all(is_number(cells[place]) or is_missing(cells[place]) for place in places)


def _header_fits(layout: Layout, is_empty: Sequence[bool], rows_are_even: bool) -> bool:
    """Say whether a header names every column that is not empty, and no more than there are."""
    header = layout.header
    if header is None or len(header) > len(is_empty) or not all(is_empty[len(header) :]):
        return False
    if layout.delimiter == "\t":
        # Tabs that only line up columns are spaces.
        return rows_are_even and all(header[1:])
    return True


def _names_anchor(layout: Layout, anchor: str | None) -> bool:
    return layout.header is not None and has_anchor(layout.header, anchor)


def _title_lines(above: list[str]) -> tuple[int, ...]:
    """Number, from 1, the lines above a table that are neither blank nor comments."""
    return tuple(number for number, line in enumerate(above, 1) if holds_cells(line))


def _sample_rows(lines: list[str], delimiter: str) -> list[list[str]]:
    """Split the first rows among these lines into cells."""
    return [row_cells(line, delimiter) for line in _sample_lines(lines)]


def _sample_lines(lines: list[str]) -> list[str]:
    return list(filter(holds_cells, lines))[:_SAMPLE_ROWS]


def _allowing_for_irregular_rows(
    layout: Layout, lines: list[str], delimiters: tuple[str, ...], request: Request
) -> Layout:
    """Correct the best delimiter's layout for rows that begin with a name or end in a note."""
    if request.columns is not None and layout.header is None:
        layout = _layout_under(list(request.columns), lines, layout)
    is_unnamed = layout.header is None and request.columns is None
    is_regular = _is_regular(layout, lines)
    if is_regular and not is_unnamed:
        return layout

    irregular_layout = _irregular_layout(lines, delimiters, request.anchor)
    if is_regular:
        # A commented header is one name too long if no row has a note.
        if irregular_layout is not None and _names_anchor(irregular_layout, request.anchor):
            return irregular_layout
        return layout
    if irregular_layout is not None:
        return irregular_layout
    if is_unnamed:
        return _with_unnamed_notes(lines, layout)
    return layout


def _is_regular(layout: Layout, lines: list[str]) -> bool:
    """Say whether all rows have the layout's width, and no line was skipped without a header."""
    rows = _sample_rows(lines[layout.first_line :], layout.delimiter)
    if {len(row) for row in rows} != {layout.width}:
        return False
    return layout.header is not None or not layout.skipped


def _layout_under(names: list[str], lines: list[str], usual: Layout) -> Layout:
    """Fit the layout to the user's names, where rows end in a delimiter or may lack a note."""
    rows = _sample_rows(lines, usual.delimiter)
    beyond_names = "".join("".join(row[len(names) :]) for row in rows)
    if usual.width > len(names) and not beyond_names.strip():
        return replace(usual, width=len(names))
    notes = irregular.Notes.of(names, rows, usual.delimiter)
    if notes is None or not all(map(notes.completed, rows)):
        return usual
    first_line = next(number for number, line in enumerate(lines) if holds_cells(line))
    return Layout(delimiter=usual.delimiter, width=len(names), header=None, first_line=first_line)


def _with_unnamed_notes(lines: list[str], usual: Layout) -> Layout:
    """Give a table with no header a last column of notes, if only some rows end in words."""
    rows = _sample_rows(lines[usual.first_line :], usual.delimiter)
    width = min(map(len, rows)) + 1
    notes = irregular.Notes.of([""] * width, rows, usual.delimiter)
    if notes is None or not all(map(notes.completed, rows)):
        return usual
    return replace(usual, width=width, notes=notes)


def _irregular_layout(
    lines: list[str], delimiters: tuple[str, ...], anchor: str | None
) -> Layout | None:
    """Find a header that fits its rows once row names or a column of notes are allowed for."""
    for delimiter in delimiters:
        for header_line in reversed(range(min(len(lines), _MOST_TITLE_LINES))):
            layout = _irregular_layout_from(header_line, lines, delimiter, anchor)
            if layout is not None:
                return layout
    return None


def _irregular_layout_from(
    header_line: int, lines: list[str], delimiter: str, anchor: str | None
) -> Layout | None:
    """Take one line for the header of rows with names or notes; None if it cannot be that."""
    line = lines[header_line]
    header = header_cells(line, delimiter)
    if not header or any(map(is_number, header)):
        return None
    if is_comment(line) and not (has_anchor(header, anchor) or irregular.is_notes(header[-1])):
        return None
    below = _sample_lines(lines[header_line + 1 :])
    rows = [row_cells(row, delimiter) for row in below]
    if not rows or not any(map(is_number, rows[0])):
        return None
    above = lines[:header_line]
    for title in filter(holds_cells, above):
        cells = row_cells(title, delimiter)
        is_row = len(cells) >= len(header) - 1 and is_number(cells[0])
        if is_row:
            return None

    layout = Layout(
        delimiter=delimiter,
        width=len(header),
        header=header,
        first_line=header_line + 1,
        skipped=_title_lines(above),
    )
    quoted = all(text.lstrip().startswith('"') for text in (line, *below))
    if not is_comment(line) and irregular.has_row_names(header, rows, delimiter, quoted=quoted):
        return replace(layout, width=len(header) + 1, header=["", *header], has_row_names=True)
    notes = irregular.Notes.of(header, rows, delimiter)
    if notes is None:
        return None
    # A row that does not fit is refused when it is read, with its line number.
    rows_that_fit = sum(notes.completed(row) is not None for row in rows)
    return layout if 2 * rows_that_fit > len(rows) else None


def _layout_without_rows(
    lines: list[str], delimiters: tuple[str, ...], anchor: str | None
) -> Layout:
    """Guess the layout of a table that has only a header."""
    filled = [number for number, line in enumerate(lines) if line.strip()]
    if not filled:
        raise InputError("the file is empty; a table with no rows still needs its header")
    bare = [number for number in filled if not is_comment(lines[number])]

    # For each line that may be the header, the likeliest first: its names under each delimiter.
    readings = {}
    for number in bare + filled[::-1]:
        readings[number] = {mark: header_cells(lines[number], mark) for mark in delimiters}
    header_line = next(iter(readings))
    headers = readings[header_line]
    for number, reading in readings.items():
        with_anchor = {mark: names for mark, names in reading.items() if has_anchor(names, anchor)}
        if with_anchor:
            header_line = number
            headers = with_anchor
            break

    splitting = [mark for mark, names in headers.items() if len(names) > 1]
    delimiter = splitting[0] if splitting else next(iter(headers))
    header = headers[delimiter]
    width = len(header)
    heading = find_heading(lines, delimiter, width=width, numeric=range(width), anchor=anchor)
    first_line = len(lines) if heading.end == header_line + 1 else header_line + 1
    return Layout(delimiter=delimiter, width=width, header=header, first_line=first_line)
