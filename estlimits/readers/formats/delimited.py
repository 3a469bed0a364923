"""Delimited text, with or without a header."""

import csv
import io
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from operator import methodcaller

import numpy as np

from estlimits.arrays import Ints
from estlimits.errors import InputError, located
from estlimits.readers.probe import Probe
from estlimits.readers.table import Chunk, Column, Kind, Request, Table, reading
from estlimits.readers.text.decoding import decode, encoding_of, error_handler, repaired
from estlimits.readers.text.layout import SPACES, Layout, find_layout, is_comment, split_line
from estlimits.readers.text.numbers import parse_numbers

_BLOCK_CHARACTERS = 2**22
_MOST_LINES_IN_A_CELL = 100


def recognises(probe: Probe, request: Request) -> bool:
    with located(probe.path):
        return "\0" not in decode(probe.head[:4096], request.encoding)


def read(probes: Sequence[Probe], request: Request) -> list[Table]:
    return [open_text(probe, request) for probe in probes]


def head_lines(probe: Probe, request: Request) -> list[str]:
    lines = decode(probe.head, request.encoding).split("\n")
    return lines if probe.is_whole else lines[:-1]


def open_text(probe: Probe, request: Request) -> "TextTable":
    with located(probe.path), reading(probe.path, "text"):
        lines = head_lines(probe, request)
        if not lines:
            raise InputError("its first line is far too long for a table")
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
    if layout.skipped:
        lines_skipped = ", ".join(map(str, layout.skipped))
        remarks = table.warnings if layout.header is None else table.notes
        remarks.append(f"{probe.path.name}: took line {lines_skipped} for a title, and skipped it")
    return table


@dataclass(kw_only=True, eq=False)
class TextTable(Table):
    probe: Probe
    request: Request
    layout: Layout
    row_word = "line"

    def chunks(self, wanted: Mapping[str, Kind]) -> Iterator[Chunk]:
        line_number = self.layout.first_line + 1
        for lines in self._blocks():
            cells, rows = self._split_evenly(lines), np.arange(len(lines)) + line_number
            if cells is None:
                cells, rows = self._split_with_care(lines, line_number)
            line_number += len(lines)
            if len(rows):
                yield Chunk(
                    {n: self._column(cells, n, kind, rows) for n, kind in wanted.items()}, rows
                )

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
        first_name = (self.layout.header or [""])[0]
        if any(
            mark and mark in text for mark in ('"', "#", "%", "//", "\x1a", "\ufeff", first_name)
        ):
            return None
        if delimiter == SPACES:
            even = set(map(len, map(str.split, lines))) == {width}
            return text.split() if even else None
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
            if len(row) != width:
                raise InputError(
                    f"{self.path}, line {number}: the columns have unequal lengths: this row has "
                    f"{len(row)} cells where the table has {width}; write NaN for a missing value"
                )
            cells += row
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
        place = partial(self.place, Chunk({}, rows), column=name)
        return parse_numbers(column, self.layout.decimal, place, self.request.decimal is not None)


def _ends_inside_quotes(line: str, delimiter: str) -> bool:
    if line.count('"') % 2 == 0:
        return False
    return any(cell.lstrip().startswith('"') for cell in line.split(delimiter))
