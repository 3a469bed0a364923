"""The cells of a block of lines. If every line is a plain row, they are found all at once."""

from collections import deque
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from itertools import chain, islice, repeat
from typing import Any, TypeAlias, TypeVar

import numpy as np

from estlimits._tools.arrays import Floats
from estlimits.readers.probe import repaired
from estlimits.readers.text.cells import SPACES, plain_numbers
from estlimits.readers.text.layout import Layout

# A shorter block does not repay importing pyarrow.
_FEWEST_CHARACTERS_FOR_ARROW = 2**21
_NEED_CARE = ('"', "#", "%", "//", "\x1a", "\ufeff")
_Block = TypeVar("_Block")
_Done = TypeVar("_Done")
_THREADS = 2


@dataclass(frozen=True)
class ListedCells:
    """Every cell, row after row. `numbers` holds the columns that are already read: none."""

    cells: list[str]
    width: int
    numbers: dict[int, Floats] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.cells) // self.width

    def row(self, index: int) -> list[str]:
        return self.cells[index * self.width : (index + 1) * self.width]

    def column(self, index: int) -> list[str]:
        return self.cells[index :: self.width]


@dataclass(frozen=True)
class UnsplitCells:
    """Plain rows whose `numbers` are already read. Other cells are found only on demand."""

    text: str
    layout: Layout
    numbers: dict[int, Floats]

    def __len__(self) -> int:
        return len(next(iter(self.numbers.values())))

    def row(self, index: int) -> list[str]:
        """Give one row's cells. It is quick for the first and the last few, which are checked."""
        start = 0
        if index:
            line_break = len(self.text) - 1
            for _ in range(len(self) - index):
                line_break = self.text.rindex("\n", 0, line_break)
            start = line_break + 1
        end = self.text.index("\n", start)
        return self.text[start:end].split(self._between)

    def column(self, index: int) -> list[str]:
        lines = self.text[:-1].split("\n")
        return [line.split(self._between, index + 1)[index] for line in lines]

    @property
    def _between(self) -> str | None:
        return None if self.layout.delimiter == SPACES else self.layout.delimiter


Cells: TypeAlias = ListedCells | UnsplitCells


def plain_cells(text: str, layout: Layout, numeric: Collection[int]) -> Cells | None:
    """Split a block whose lines are all plain rows; None if any needs care.

    In a long block, pyarrow or NumPy reads the `numeric` columns if they hold only plain numbers.
    """
    delimiter = layout.delimiter
    width = layout.width
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter in "?\n":
        return None
    first_name = next(filter(None, layout.header or ()), "")
    if any(_holds(text, mark) for mark in _NEED_CARE) or _holds(repaired(text), first_name):
        return None
    if not text.endswith("\n"):
        text += "\n"
    if numeric and delimiter != SPACES and len(text) >= _FEWEST_CHARACTERS_FOR_ARROW:
        numbers = _read_by_arrow(text, delimiter, width, numeric)
        if numbers:
            return UnsplitCells(text, layout, numbers)
    lines = text[:-1].split("\n")
    if delimiter == SPACES:
        widths = set(map(len, map(str.split, lines)))
    else:
        widths = {count + 1 for count in set(map(str.count, lines, repeat(delimiter)))}
    if widths != {width} or not text.strip():
        return None
    # A word in the last column of numbers shows that a blank cell has shifted the notes.
    guards = set()
    if layout.notes and layout.notes.spaced:
        guards.add(layout.notes.numeric[-1])
    if numeric:
        numbers = _read_by_numpy(lines, delimiter, sorted({*numeric, *guards}))
        if numbers:
            return UnsplitCells(text, layout, numbers)
    if any(not line.replace(delimiter, "").strip() for line in lines):
        return None
    split = text.split() if delimiter == SPACES else delimiter.join(lines).split(delimiter)
    cells = ListedCells(split, width)
    if any(plain_numbers(cells.column(index)) is None for index in guards):
        return None
    return cells


def _read_by_numpy(lines: list[str], delimiter: str, wanted: list[int]) -> dict[int, Floats] | None:
    """Parse columns with NumPy. None unless every line has a plain number in each."""
    between = None if delimiter == SPACES else delimiter
    try:
        rows = np.loadtxt(lines, delimiter=between, usecols=wanted, comments=None, ndmin=2)
    except ValueError:
        return None
    if len(rows) != len(lines):
        return None
    return dict(zip(wanted, rows.T, strict=True))


def _holds(text: str, mark: str) -> bool:
    # A single character is sought ten times faster than a word.
    return bool(mark) and all(letter in text for letter in mark) and mark in text


def _read_by_arrow(
    text: str, delimiter: str, width: int, wanted: Collection[int]
) -> dict[int, Floats] | None:
    """Parse columns with pyarrow, if it is installed.

    None unless every line has `width` cells, with a finite number in each wanted one.
    """
    try:
        import pyarrow as pa
        from pyarrow import csv
    except ImportError:
        return None
    lines = text.encode("ascii", "replace")
    names = [str(index) for index in range(width)]
    types = {names[index]: pa.float64() for index in wanted}
    try:
        table = csv.read_csv(
            pa.BufferReader(lines),
            csv.ReadOptions(column_names=names, use_threads=False, block_size=len(lines) + 1),
            csv.ParseOptions(delimiter=delimiter, quote_char=False, ignore_empty_lines=False),
            csv.ConvertOptions(column_types=types, include_columns=list(types), null_values=[]),
        )
    except ValueError:
        return None
    # `to_numpy` would import pandas, which takes longer than reading a million rows.
    columns: dict[int, Any] = {}
    for index in wanted:
        parts = table[names[index]].chunks
        columns[index] = np.concatenate([np.from_dlpack(part) for part in parts])
    # pyarrow has more spellings of NaN than Python has, such as nan(1).
    if not all(np.isfinite(values).all() for values in columns.values()):
        return None
    return columns


def map_ahead(work: Callable[[_Block], _Done], blocks: Iterator[_Block]) -> Iterator[_Done]:
    """Yield the work done on each block in order, with threads working a few blocks ahead.

    A fault is raised in its turn. A file of one block starts no thread.
    """
    yield from map(work, islice(blocks, 1))
    second = next(blocks, None)
    if second is None:
        return
    blocks = chain([second], blocks)
    pending: deque[Future[_Done]] = deque()
    fault = None
    with ThreadPoolExecutor(_THREADS) as threads:
        while True:
            try:
                pending.append(threads.submit(work, next(blocks)))
            except StopIteration:
                break
            except Exception as error:
                fault = error
                break
            if len(pending) > _THREADS:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    if fault is not None:
        raise fault
