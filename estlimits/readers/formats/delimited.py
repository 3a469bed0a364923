"""Delimited text, with or without a header."""

import csv
import io
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from operator import methodcaller

import numpy as np

from estlimits._tools.arrays import Floats, Ints
from estlimits._tools.errors import InputError, located
from estlimits.doubts import Doubt
from estlimits.readers.tables.masks import mask_column
from estlimits.readers.tables.probe import Probe
from estlimits.readers.tables.table import Chunk, Column, Kind, Request, Table, reading
from estlimits.readers.text.cells import SPACES, is_comment, split_line
from estlimits.readers.text.decoding import decode, encoding_of, error_handler, repaired
from estlimits.readers.text.irregular import LAST_ROWS, refuse_summary
from estlimits.readers.text.layout import Layout, find_layout
from estlimits.readers.text.lines import MAX_LINE_BYTES
from estlimits.readers.text.numbers import Evidence, mixed_marks, numbers_with, plain_numbers

_BLOCK_CHARACTERS = 2**22
_MOST_LINES_IN_A_CELL = 100
_FEWEST_HEAD_LINES = 4


def recognises(probe: Probe, request: Request) -> bool:
    with located(probe.path):
        return "\0" not in decode(probe.head[:4096], request.encoding)


def read(probes: Sequence[Probe], request: Request) -> list[Table]:
    return [open_text(probe, request) for probe in probes]


def head_lines(probe: Probe, request: Request) -> list[str]:
    lines = decode(probe.head, request.encoding).split("\n")
    if probe.is_whole or len(lines) > _FEWEST_HEAD_LINES:
        return lines if probe.is_whole else lines[:-1]
    with reading(probe.path, probe.compression or "text"), probe.open() as file:
        lines = decode(file.read(3 * MAX_LINE_BYTES), request.encoding).split("\n")
        return lines[:-1] if file.read(1) else lines


def open_text(probe: Probe, request: Request) -> "TextTable":
    lines = head_lines(probe, request)
    with located(probe.path), reading(probe.path, "text"):
        layout = find_layout(lines, request)
        if request.columns is not None and len(request.columns) != layout.width:
            raise InputError(
                f"`columns` has {len(request.columns)} names for {layout.width} columns"
            )
    by_position = [f"col{j + 1}" for j in range(layout.width)]
    named = request.columns or layout.header or by_position
    table = TextTable(
        path=probe.path,
        columns=[name or position for name, position in zip(named, by_position, strict=True)],
        probe=probe,
        request=request,
        layout=layout,
    )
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


@dataclass(kw_only=True, eq=False)
class TextTable(Table):
    probe: Probe
    request: Request
    layout: Layout
    row_word = "line"
    _decimals: dict[str, str] = field(default_factory=dict)
    _read_with_points: set[str] = field(default_factory=set)

    def chunks(self, wanted: Mapping[str, Kind]) -> Iterator[Chunk]:
        for cells, rows in self._cells():
            yield Chunk({n: self._column(cells, n, kind, rows) for n, kind in wanted.items()}, rows)

    def _cells(self) -> Iterator[tuple[list[str], Ints]]:
        line_number, width = self.layout.first_line + 1, self.layout.width
        first: list[str] = []
        for lines in self._blocks():
            cells, rows = self._split_evenly(lines), np.arange(len(lines)) + line_number
            if cells is None:
                cells, rows = self._split_with_care(lines, line_number)
            line_number += len(lines)
            if len(rows):
                first = first or cells[:width]
                last = {
                    f"{self.path}, line {rows[n]}": cells[n * width : (n + 1) * width]
                    for n in range(len(rows))[-LAST_ROWS:]
                }
                refuse_summary(first, last)
                yield cells, rows

    def _matches(self, name: str) -> Iterator[list[str]]:
        yield from super()._matches(name)
        yield [column for j, column in enumerate(self.columns) if name == f"col{j + 1}"]

    def _hint(self, name: str) -> str:
        if self.layout.header is None and self.request.columns is None:
            return f"the file has no header, so its columns are {', '.join(self.columns[:25])}"
        return super()._hint(name)

    def _blocks(self) -> Iterator[list[str]]:
        encoding = encoding_of(self.probe.head, self.request.encoding)
        with (
            reading(self.path, self.probe.compression or "text"),
            io.TextIOWrapper(self.probe.open(), encoding, error_handler(encoding)) as file,
        ):
            for _ in range(self.layout.first_line):
                file.readline()
            while lines := file.readlines(_BLOCK_CHARACTERS):
                quotes = sum(map(methodcaller("count", '"'), lines))
                for _ in range(_MOST_LINES_IN_A_CELL):
                    if quotes % 2 == 0 or not (line := file.readline()):
                        break
                    lines.append(line)
                    quotes += line.count('"')
                yield lines

    def _split_evenly(self, lines: list[str]) -> list[str] | None:
        """Every cell, row after row, if the lines are all plain rows. Most blocks are."""
        delimiter, width = self.layout.delimiter, self.layout.width
        text = "".join(lines).rstrip("\n")
        first_name = next(filter(None, self.layout.header or ()), "")
        if any(
            mark and mark in text for mark in ('"', "#", "%", "//", "\x1a", "\ufeff", first_name)
        ):
            return None
        if delimiter == SPACES:
            even = set(map(len, map(str.split, lines))) == {width}
            cells, notes = text.split(), self.layout.notes
            if even and notes and plain_numbers(cells[notes.numeric[-1] :: width]) is None:
                return None
            return cells if even else None
        if set(map(methodcaller("count", delimiter), lines)) != {width - 1}:
            return None
        if not all(map(methodcaller("strip", f"{delimiter} \t\n"), lines)):
            return None
        return text.replace("\n", delimiter).split(delimiter)

    def _split_with_care(self, lines: list[str], first_number: int) -> tuple[list[str], Ints]:
        delimiter, width = self.layout.delimiter, self.layout.width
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
                    raise InputError(
                        f"{self.path}, line {number}: a quotation mark is never closed"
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
                found = "a word among its numbers" if len(row) == width else f"{len(row)} cells"
                raise InputError(
                    f"{self.path}, line {number}: the columns have unequal lengths: this row has "
                    f"{found} where the table has {width} columns; write NaN for a missing value"
                )
            cells += whole
            rows.append(number)
        return cells, np.array(rows, dtype=np.int64)

    def _is_remark(self, line: str) -> bool:
        # Among the rows, only # starts a comment: a name may well start with %.
        marked = is_comment(line) and line.lstrip().startswith("#")
        return marked or (
            is_comment(line) and len(line.split(self.layout.delimiter)) != self.layout.width
        )

    def _cells_of(self, line: str, number: int) -> list[str]:
        if self.layout.delimiter == SPACES and '"' not in line:
            line = line.partition(" # ")[0]
        try:
            return split_line(line, self.layout.delimiter)
        except csv.Error as error:
            raise InputError(f"{self.path}, line {number}: {error}") from error

    def _column(self, cells: list[str], name: str, kind: Kind, rows: Ints) -> Column:
        column = cells[self.columns.index(name) :: self.layout.width]
        if kind == "text":
            tidy = {cell: repaired(cell).strip() for cell in set(column)}
            return np.array([tidy[cell] for cell in column], dtype=str)
        if mask := mask_column(name, self.columns):
            hidden = self._column(cells, mask, "number", rows) == 1
            column = ["" if hide else cell for cell, hide in zip(column, hidden, strict=True)]
        return self._numbers(column, name, rows)

    def _numbers(self, column: list[str], name: str, rows: Ints) -> Floats:
        """A column has one decimal mark, so a block that raises doubt calls on all the others."""
        place = partial(self.place, Chunk({}, rows), column=name)
        text = "".join(column)
        if name not in self._decimals:
            expects_commas = "," in self.layout.marks or self.request.decimal == ","
            if "," in text or ("." in text and expects_commas):
                self._decimals[name] = self._decimal_of(name)
                if self._decimals[name] == "," and name in self._read_with_points:
                    raise mixed_marks(place(next(i for i, c in enumerate(column) if "," in c)))
            elif "." in text:
                self._read_with_points.add(name)
        decimal = self._decimals.get(name, ".")
        values = plain_numbers(column) if decimal == "." or "." not in text else None
        return numbers_with(decimal, column, place) if values is None else values

    def _decimal_of(self, name: str) -> str:
        evidence = Evidence()
        for cells, rows in self._cells():
            column = cells[self.columns.index(name) :: self.layout.width]
            evidence.add(column, partial(self.place, Chunk({}, rows), column=name))
        return evidence.mark(self.request.decimal, self.layout.marks)


def _ends_inside_quotes(line: str, delimiter: str) -> bool:
    if line.count('"') % 2 == 0:
        return False
    return any(cell.lstrip().startswith('"') for cell in line.split(delimiter))
