"""The cells of a block of lines. If every line is a plain row, they are found all at once."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from estlimits._tools.arrays import Floats, Ints
from estlimits.readers.text import arrow, digits
from estlimits.readers.text.cells import SPACES
from estlimits.readers.text.decoding import repaired
from estlimits.readers.text.digits import LONGEST_CELL, Bytes
from estlimits.readers.text.layout import Layout
from estlimits.readers.text.numbers import plain_numbers

# With fewer rows, Python reads the numbers sooner. With more, the arrays outgrow the cache.
_FEWEST_ROWS = 500
_ROWS_AT_ONCE = 2**15
# A shorter block does not repay importing pyarrow.
_FEWEST_CHARACTERS_FOR_ARROW = 2**21
_NEED_CARE = ('"', "#", "%", "//", "\x1a", "\ufeff")
_ODD_SPACE = re.compile(r"[^\S \t\n]")
_NEWLINE, _TAB, _SPACE, _NOT_ASCII = b"\n\t ?"


@dataclass(frozen=True)
class ListedCells:
    """Every cell, row after row. `numbers` holds the columns that are already read: none."""

    cells: list[str]
    width: int
    numbers: dict[int, Floats] = field(default_factory=dict)

    def row(self, index: int) -> list[str]:
        return self.cells[index * self.width : (index + 1) * self.width]

    def column(self, index: int) -> list[str]:
        return self.cells[index :: self.width]


@dataclass(frozen=True)
class PlainCells:
    """A cell is `text[before + 1 : end]`. Both arrays have a row for each line.

    `numbers` holds the columns that are already read, as `plain_numbers` reads them.
    """

    text: str
    before: Ints
    ends: Ints
    numbers: dict[int, Floats] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.ends)

    def row(self, index: int) -> list[str]:
        return self.between(self.before[index], self.ends[index])

    def column(self, index: int) -> list[str]:
        return self.between(self.before[:, index], self.ends[:, index])

    def between(self, before: Ints, ends: Ints) -> list[str]:
        text = self.text
        return [text[a:b] for a, b in zip((before + 1).tolist(), ends.tolist(), strict=True)]


@dataclass(frozen=True)
class UnsplitCells:
    """Plain rows whose `numbers` pyarrow has read. Other cells are found only on demand."""

    text: str
    layout: Layout
    numbers: dict[int, Floats]

    def __len__(self) -> int:
        return len(next(iter(self.numbers.values())))

    def row(self, index: int) -> list[str]:
        """Quick for the first row and the last few, which are those that are checked."""
        text, start = self.text, 0
        if index:
            start = len(text) - 1
            for _ in range(len(self) - index):
                start = text.rindex("\n", 0, start)
            start += 1
        return text[start : text.index("\n", start)].split(self.layout.delimiter)

    def column(self, index: int) -> list[str]:
        delimiter = self.layout.delimiter
        return [line.split(delimiter, index + 1)[index] for line in self.text[:-1].split("\n")]


def plain_cells(
    text: str, layout: Layout, numeric: Collection[int]
) -> PlainCells | UnsplitCells | None:
    """None if any line needs care. Those of the `numeric` columns that need none are read."""
    delimiter = layout.delimiter
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter in "?\n":
        return None
    first_name = next(filter(None, layout.header or ()), "")
    if any(_holds(text, mark) for mark in _NEED_CARE) or _holds(repaired(text), first_name):
        return None
    text = text if text.endswith("\n") else text + "\n"
    # A byte for each character, so that a place in one is a place in the other.
    lines = text.encode("ascii", "replace")
    suits_arrow = numeric and delimiter != SPACES and len(text) >= _FEWEST_CHARACTERS_FOR_ARROW
    if suits_arrow and (read := arrow.finite_columns(lines, delimiter, layout.width, numeric)):
        return UnsplitCells(text, layout, read)
    data = np.frombuffer(b"\n" * LONGEST_CELL + lines, np.uint8)
    split = _split_at_spaces if delimiter == SPACES else _split_at_delimiter
    cells = split(text, data[LONGEST_CELL - 1 :], layout)
    if cells is None:
        return None
    # A word in the last column of numbers shows that a blank cell has shifted the notes.
    guard = {layout.notes.numeric[-1]} if layout.notes and layout.notes.spaced else set()
    for index in {*numeric, *guard}:
        if (numbers := _numbers(cells, data, index)) is not None:
            cells.numbers[index] = numbers
    return cells if guard <= set(cells.numbers) else None


def _holds(text: str, mark: str) -> bool:
    # A single character is sought ten times faster than a word.
    return bool(mark) and all(letter in text for letter in mark) and mark in text


def _split_at_delimiter(text: str, data: Bytes, layout: Layout) -> PlainCells | None:
    """`data` has a line end before the text, and one after it."""
    delimiter, width = ord(layout.delimiter), layout.width
    is_edge = data == _NEWLINE
    lines = np.count_nonzero(is_edge) - 1
    is_edge |= data == delimiter
    edges = np.flatnonzero(is_edge)
    if len(edges) != lines * width + 1 or np.any(data[edges[::width]] != _NEWLINE):
        return None
    first = data[edges[:-1:width] + 1]
    edges -= 1
    cells = PlainCells(text, edges[:-1].reshape(lines, width), edges[1:].reshape(lines, width))
    may_be_blank = np.flatnonzero((first <= _SPACE) | (first == delimiter) | (first == _NOT_ASCII))
    for line in cells.between(cells.before[may_be_blank, 0], cells.ends[may_be_blank, -1]):
        if not line.replace(layout.delimiter, "").strip():
            return None
    return cells


def _split_at_spaces(text: str, data: Bytes, layout: Layout) -> PlainCells | None:
    """`data` has a line end before the text, and one after it."""
    line_ends = np.flatnonzero(data == _NEWLINE) - 1
    lines, width = len(line_ends) - 1, layout.width
    controls = np.count_nonzero(data < _SPACE) - np.count_nonzero(data == _TAB)
    if controls != len(line_ends) or (not text.isascii() and _ODD_SPACE.search(text)):
        return None
    is_blank = data <= _SPACE
    edges = np.flatnonzero(is_blank[1:] != is_blank[:-1])
    if len(edges) != 2 * lines * width:
        return None
    before, ends = edges[::2].reshape(lines, width) - 1, edges[1::2].reshape(lines, width)
    if np.any(before[:, 0] < line_ends[:-1]) or np.any(ends[:, -1] > line_ends[1:]):
        return None
    return PlainCells(text, before, ends)


def _numbers(cells: PlainCells, data: Bytes, index: int) -> Floats | None:
    before, ends = cells.before[:, index], cells.ends[:, index]
    values, is_read = np.empty(len(cells)), np.zeros(len(cells), bool)
    for first in range(0, len(cells) if len(cells) >= _FEWEST_ROWS else 0, _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        bounds = _trimmed(data, before[rows] + (LONGEST_CELL + 1), ends[rows] + LONGEST_CELL)
        values[rows], is_read[rows] = digits.parse(data, *bounds)
    left = np.flatnonzero(~is_read)
    if (read := plain_numbers(cells.between(before[left], ends[left]))) is None:
        return None
    values[left] = read
    return values


def _trimmed(data: Bytes, starts: Ints, ends: Ints) -> tuple[Ints, Ints]:
    """Without the spaces that many programs put after a delimiter."""
    for _ in range(LONGEST_CELL):
        if not (is_space := data[starts] == _SPACE).any():
            break
        starts = starts + is_space
    return starts, ends
