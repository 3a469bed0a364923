"""Where a text table's header and rows are, and what separates its cells."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

from estlimits.errors import InputError
from estlimits.readers.table import Request, plain
from estlimits.readers.text.numbers import decimal_marks, is_missing, is_number, tidied

SPACES = " "
_DELIMITERS = ("\t", ";", "|", ",", SPACES)
_SAMPLE_ROWS = 120
_COMMENT = re.compile(r"\s*(#(?!N/A)|%|//)+")


@dataclass(frozen=True)
class Layout:
    """`header` is None if there is none. Rows begin at the 0-based line `first_line`."""

    delimiter: str
    width: int
    header: list[str] | None
    first_line: int
    decimal: str | None = None
    skipped: tuple[int, ...] = ()


def is_comment(line: str) -> bool:
    return _COMMENT.match(line) is not None


def split_line(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        return line.split() if delimiter == SPACES else line.rstrip("\n").split(delimiter)
    text = line.strip().replace("\t", " ") if delimiter == SPACES else line
    return next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))


def find_layout(lines: list[str], request: Request) -> Layout:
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
    rows = [line for line in lines[layout.first_line :] if line.strip() and not is_comment(line)]
    said = request.decimal or request.columns or len(delimiters) == 1
    if (
        layout.header is None
        and not said
        and all(re.fullmatch(r"-?\d+,\d+", r.strip()) for r in rows)
    ):
        raise InputError(
            f"with no header, {rows[0].strip()!r} could be one number or two; "
            'set decimal = "," or delimiter = ","'
        )
    cells = (tidied(c) for row in rows[:_SAMPLE_ROWS] for c in split_line(row, layout.delimiter))
    marks = decimal_marks(cells)
    decimal = request.decimal or (marks.pop() if len(marks) == 1 else None)
    return replace(layout, decimal=decimal)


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
    rows = _rows_with_numbers(lines, delimiter)
    if not rows:
        return None
    # From the end, so that in a very short file a row outvotes a title.
    width = Counter(map(len, reversed(rows.values()))).most_common(1)[0][0]
    usual = {number: cells for number, cells in rows.items() if len(cells) == width}
    columns = list(zip(*usual.values(), strict=True))
    numeric = [j for j, column in enumerate(columns) if _is_numeric(column)]
    data = [
        n
        for n, cells in usual.items()
        if all(is_number(cells[j]) or is_missing(cells[j]) for j in numeric)
    ]
    if not data or not numeric:
        return None
    header_line, header = _find_header(lines[: data[0]], delimiter, width, anchor)
    if delimiter != SPACES and max(width, len(header or ())) == 1:
        return None

    is_empty = [not "".join(column).strip() for column in columns]
    is_even = len(usual) == sum(number >= data[0] for number in rows)
    fits = header is not None and len(header) <= width and all(is_empty[len(header) :])
    if delimiter == "\t" and header is not None:
        # Tabs that only line up columns are spaces.
        fits = fits and is_even and all(header[1:])
    names_anchor = header is not None and _names(header, anchor)
    score = _Score(
        names_anchor and fits,
        names_anchor or fits,
        names_anchor,
        len(numeric),
        is_even,
        header is not None or not any(is_empty),
    )
    above = lines[: data[0] if header is None else header_line]
    skipped = tuple(n + 1 for n, line in enumerate(above) if line.strip() and not is_comment(line))
    if header is None:
        return score, Layout(delimiter, width, None, data[0], skipped=skipped)
    return score, Layout(delimiter, len(header), header, header_line + 1, skipped=skipped)


def _rows_with_numbers(lines: list[str], delimiter: str) -> dict[int, list[str]]:
    rows = (
        (n, split_line(line, delimiter)) for n, line in enumerate(lines) if not is_comment(line)
    )
    return dict(
        islice(((n, cells) for n, cells in rows if any(map(is_number, cells))), _SAMPLE_ROWS)
    )


def _is_numeric(cells: Sequence[str]) -> bool:
    present = [cell for cell in cells if not is_missing(cell) or is_number(cell)]
    return bool(present) and 2 * sum(map(is_number, present)) >= len(present)


def _find_header(
    lines: list[str], delimiter: str, width: int, anchor: str | None
) -> tuple[int, list[str] | None]:
    """The line above the data that names the wanted column, else the last that fits."""
    best: tuple[tuple[bool, ...], int, list[str] | None] = ((False,), 0, None)
    for number, line in enumerate(lines):
        names = _header_cells(line, delimiter)
        if not names or sum(map(is_number, names)) * 2 >= len(names):
            continue
        has_anchor, fits = _names(names, anchor), len(names) == width
        rank = (
            True,
            has_anchor and fits,
            has_anchor and not is_comment(line),
            fits,
            not is_comment(line),
        )
        is_bare_list = not is_comment(line) and delimiter != SPACES and len(names) > 1
        if (fits or (has_anchor and not is_comment(line)) or is_bare_list) and rank >= best[0]:
            best = (rank, number, names)
    return best[1], best[2]


def _header_cells(line: str, delimiter: str) -> list[str]:
    marker = _COMMENT.match(line)
    names = [
        cell.strip() for cell in split_line(line[marker.end() :] if marker else line, delimiter)
    ]
    while names and not names[-1]:
        names.pop()
    return names


def _names(header: list[str], anchor: str | None) -> bool:
    return anchor is not None and plain(anchor) in map(plain, header)


def _layout_without_rows(
    lines: list[str], delimiters: tuple[str, ...], anchor: str | None
) -> Layout:
    filled = [number for number, line in enumerate(lines) if line.strip()]
    if not filled:
        raise InputError("the file is empty; a table with no rows still needs its header")
    bare = [number for number in filled if not is_comment(lines[number])]
    options = [
        (number, delimiter, _header_cells(lines[number], delimiter))
        for number in bare + filled[::-1]
        for delimiter in delimiters
    ]
    named = [option for option in options if _names(option[2], anchor)] or options[
        : len(delimiters)
    ]
    split = [option for option in named if len(option[2]) > 1 and option[0] == named[0][0]]
    number, delimiter, header = (split or named)[0]
    return Layout(delimiter, len(header), header, number + 1)
