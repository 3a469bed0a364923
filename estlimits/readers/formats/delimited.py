"""Delimited text, with or without a header."""

import csv
import io
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from estlimits._tools.arrays import Floats, Ints
from estlimits._tools.errors import InputError, RowError, in_column, located
from estlimits._tools.files import reading
from estlimits.doubts import Doubt
from estlimits.readers.columns import Column, Kind, distinct_names
from estlimits.readers.probe import (
    MAX_LINE_BYTES,
    Probe,
    decode,
    encoding_of,
    error_handler,
    repaired,
)
from estlimits.readers.tables.array_table import mask_column
from estlimits.readers.tables.table import Chunk, Request, Table
from estlimits.readers.text.blocks import Cells, ListedCells, map_ahead, plain_cells
from estlimits.readers.text.cells import (
    DecimalEvidence,
    is_comment,
    mixed_marks,
    numbers_with,
    plain_numbers,
    row_cells,
)
from estlimits.readers.text.irregular import LAST_ROWS, refuse_summary
from estlimits.readers.text.layout import Layout, find_layout

_BLOCK_CHARACTERS = 2**22
_MOST_LINES_IN_A_CELL = 100
_FEWEST_HEAD_LINES = 4


def recognises(probe: Probe, request: Request) -> bool:
    with located(probe.path):
        return "\0" not in decode(probe.head[:4096], request.encoding)


def read(probe: Probe, request: Request) -> "TextTable":
    """Find a text table's layout and its columns' names. Its rows are read later."""
    lines = head_lines(probe, request)
    with located(probe.path), reading(probe.path, "text"):
        layout = find_layout(lines, request)
        if request.columns is not None and len(request.columns) != layout.width:
            raise InputError(
                f"`columns` has {len(request.columns)} names for {layout.width} columns"
            )
    if request.columns:
        columns = distinct_names(request.columns)
    elif layout.header:
        columns = distinct_names(layout.header)
    else:
        columns = distinct_names([""] * layout.width)
    units = {name: unit for name, unit in zip(columns, layout.units, strict=False) if unit}
    table = TextTable(
        path=probe.path, columns=columns, units=units, probe=probe, request=request, layout=layout
    )
    if units:
        table.notes.append(f"{probe.path.name} has a line of units")
    if layout.width == 1 and (layout.header is None or is_comment(lines[layout.first_line - 1])):
        table.defaults["statistic"] = table.columns[0]
    if layout.has_row_names:
        table.notes.append(f"{probe.path.name}: took the first cell of each row for its name")
    if layout.skipped:
        lines_skipped = ", ".join(map(str, layout.skipped))
        remark = f"{probe.path.name}: took line {lines_skipped} for a title, and skipped it"
        if layout.header is None:
            table.doubts.append(Doubt("skipped-line", remark, "either"))
        else:
            table.notes.append(remark)
    return table


def head_lines(probe: Probe, request: Request) -> list[str]:
    """Read the first whole lines of a file: enough to find its layout."""
    lines = decode(probe.head, request.encoding).split("\n")
    if probe.is_whole:
        return lines
    if len(lines) > _FEWEST_HEAD_LINES:
        return lines[:-1]
    with reading(probe.path, probe.compression or "text"), probe.open() as file:
        lines = decode(file.read(3 * MAX_LINE_BYTES), request.encoding).split("\n")
        is_cut_short = bool(file.read(1))
    return lines[:-1] if is_cut_short else lines


@dataclass(kw_only=True, eq=False)
class TextTable(Table):
    """A table in delimited text, which is read in blocks of lines."""

    probe: Probe
    request: Request
    layout: Layout
    row_word = "line"
    _decimals: dict[str, str] = field(default_factory=dict)

    def chunks(self, wanted: Mapping[str, Kind]) -> Iterator[Chunk]:
        numeric = []
        if not self._expects_commas:
            numeric = [self.columns.index(name) for name in wanted if wanted[name] == "number"]
        for cells, rows in self._cells(numeric):
            columns = {name: self._column(cells, name, kind, rows) for name, kind in wanted.items()}
            yield Chunk(columns, rows)

    @property
    def _expects_commas(self) -> bool:
        return "," in self.layout.marks or self.request.decimal == ","

    def _cells(self, numeric: Collection[int] = ()) -> Iterator[tuple[Cells, Ints]]:
        """Split the file into cells, block by block, with the rows' line numbers.

        A block of plain rows, as most are, is split at once. Any other is split line by line.
        """

        def split(text: str) -> Cells | str:
            cells = plain_cells(text, self.layout, numeric)
            return cells if cells else text

        line_number = self.layout.first_line + 1
        first_row: list[str] = []
        cells: Cells
        for block in map_ahead(split, self._blocks()):
            if isinstance(block, str):
                lines = io.StringIO(block).readlines()
                cells, rows = self._split_with_care(lines, line_number)
                line_number += len(lines)
            else:
                cells = block
                rows = np.arange(line_number, line_number + len(block))
                line_number += len(block)
            if not len(rows):
                continue
            if not first_row:
                first_row = cells.row(0)
            last_rows = {}
            for index in range(len(rows))[-LAST_ROWS:]:
                last_rows[f"{self.path}, line {rows[index]}"] = cells.row(index)
            refuse_summary(first_row, last_rows)
            yield cells, rows

    def _matches(self, name: str) -> Iterator[list[str]]:
        yield from super()._matches(name)
        yield [column for place, column in enumerate(self.columns, 1) if name == f"col{place}"]

    def _hint(self, name: str) -> str:
        if self.layout.header is None and self.request.columns is None:
            return f"the file has no header, so its columns are {', '.join(self.columns[:25])}"
        return super()._hint(name)

    def _blocks(self) -> Iterator[str]:
        """Read the text below the header, in blocks that end at a line's end outside quotes."""
        encoding = encoding_of(self.probe.head, self.request.encoding)
        with (
            reading(self.path, self.probe.compression or "text"),
            io.TextIOWrapper(self.probe.open(), encoding, error_handler(encoding)) as file,
        ):
            for _ in range(self.layout.first_line):
                file.readline()
            while text := file.read(_BLOCK_CHARACTERS):
                text += file.readline()
                quotes = text.count('"') if '"' in text else 0
                for _ in range(_MOST_LINES_IN_A_CELL):
                    if quotes % 2 == 0:
                        break
                    line = file.readline()
                    if not line:
                        break
                    text += line
                    quotes += line.count('"')
                yield text

    def _split_with_care(self, lines: list[str], first_number: int) -> tuple[ListedCells, Ints]:
        """Split lines one by one, allowing for comments, quotes, blanks and repeated headers."""
        delimiter = self.layout.delimiter
        width = self.layout.width
        cells: list[str] = []
        rows = []
        numbered = enumerate(lines, first_number)
        for number, line in numbered:
            line = line.lstrip("\ufeff")
            if not line.strip(f"{delimiter} \t\n\x1a") or self._is_remark(line):
                continue
            while _ends_inside_quotes(line, delimiter):
                following = next(numbered, None)
                if following is None or following[0] > number + _MOST_LINES_IN_A_CELL:
                    raise RowError(
                        f"{self.path}, line {number}", "a quotation mark is never closed"
                    )
                line += following[1]
            row = self._cells_of(line, number)
            while len(row) > width and not row[-1].strip():
                row.pop()
            if [repaired(cell).strip() for cell in row] == self.layout.header:
                continue
            if width > 1 and not any(map(str.strip, row)):
                continue
            whole = self.layout.notes.completed(row) if self.layout.notes else row
            if whole is None or len(whole) != width:
                raise RowError(f"{self.path}, line {number}", _unequal_lengths(row, width))
            cells += whole
            rows.append(number)
        return ListedCells(cells, width), np.array(rows, dtype=np.int64)

    def _is_remark(self, line: str) -> bool:
        """Say whether a line among the rows is a comment. A row's name may well start with %."""
        if not is_comment(line):
            return False
        if line.lstrip().startswith("#"):
            return True
        return len(line.split(self.layout.delimiter)) != self.layout.width

    def _cells_of(self, line: str, number: int) -> list[str]:
        try:
            return row_cells(line, self.layout.delimiter)
        except csv.Error as error:
            raise RowError(f"{self.path}, line {number}", str(error)) from error

    def _column(self, cells: Cells, name: str, kind: Kind, rows: Ints) -> Column:
        """Read one column of a block, as text or as numbers."""
        index = self.columns.index(name)
        mask = mask_column(name, self.columns)
        is_plain = not (mask or self._expects_commas or name in self._decimals)
        if kind == "number" and is_plain and index in cells.numbers:
            return cells.numbers[index]
        column = cells.column(index)
        if kind == "text":
            tidy = {cell: repaired(cell).strip() for cell in set(column)}
            return np.array([tidy[cell] for cell in column], dtype=str)
        with in_column(name):
            if mask:
                hidden = self._column(cells, mask, "number", rows) == 1
                column = ["" if hide else cell for cell, hide in zip(column, hidden, strict=True)]
            return self._numbers(column, name, rows)

    def _numbers(self, column: list[str], name: str, rows: Ints) -> Floats:
        """Parse a block's cells of one column.

        A column has one decimal mark, so a block that raises doubt calls on all the others.
        """
        place = partial(self.place, Chunk({}, rows), column=name)
        text = "".join(column)
        raises_doubt = "," in text or ("." in text and self._expects_commas)
        if raises_doubt and name not in self._decimals:
            decimal, has_read_points = self._decimal_of(name, rows[0])
            self._decimals[name] = decimal
            if decimal == "," and has_read_points:
                first_comma = next(index for index, cell in enumerate(column) if "," in cell)
                raise mixed_marks(place(first_comma))
        decimal = self._decimals.get(name, ".")
        if decimal == "." or "." not in text:
            values = plain_numbers(column)
            if values is not None:
                return values
        return numbers_with(decimal, column, place)

    def _decimal_of(self, name: str, line: int) -> tuple[str, bool]:
        """Find a column's decimal mark, and whether blocks before `line` were read with points."""
        evidence = DecimalEvidence()
        has_points = False
        for cells, rows in self._cells():
            column = cells.column(self.columns.index(name))
            evidence.add(column, partial(self.place, Chunk({}, rows), column=name))
            has_points |= rows[0] < line and "." in "".join(column)
        mark = evidence.mark(self.request.decimal, self.layout.marks)
        return mark, has_points and not self._expects_commas


def _unequal_lengths(row: list[str], width: int) -> str:
    """Say why a row does not fit its table, and what to do."""
    found = "a word among its numbers" if len(row) == width else f"{len(row)} cells"
    advice = "write NaN for a missing value"
    if len(row) > width:
        advice = 'start a remark with " # ", and put a cell that holds the delimiter in quotes'
    return (
        f"the columns have unequal lengths: this row has {found} where the table has {width} "
        f"columns; {advice}"
    )


def _ends_inside_quotes(line: str, delimiter: str) -> bool:
    if line.count('"') % 2 == 0:
        return False
    return any(cell.lstrip().startswith('"') for cell in line.split(delimiter))
