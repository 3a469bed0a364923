"""A sheet of an Excel workbook, through openpyxl."""

import warnings
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from estlimits._tools.errors import ColumnError, InputError, KeyNeeded, import_extra, in_column
from estlimits._tools.files import reading
from estlimits.readers.columns import Column, Kind, distinct_names, plain
from estlimits.readers.probe import Probe
from estlimits.readers.tables.table import Chunk, Request, Table
from estlimits.readers.text.cells import is_missing, is_number, parse_numbers
from estlimits.readers.text.irregular import LAST_ROWS, refuse_summary
from estlimits.readers.text.unit_lines import are_units, unit_in

Rows: TypeAlias = dict[int, list[Any]]

MAX_UNPACKED_BYTES = 2**28
_MOST_TITLE_ROWS = 100
_NOT_COMPUTED = object()


class _Rank(NamedTuple):
    """How like a header a row is. The first difference decides."""

    names_anchor: bool
    filled_cells: int


def recognises(probe: Probe, request: Request) -> bool:
    return _other_kind(probe) is not None or "xl/workbook.xml" in _members(probe)


def read(probe: Probe, request: Request) -> "SheetTable":
    """Read the sheet that the request names, or the only filled one, and find its header."""
    path = probe.path
    if kind := _other_kind(probe):
        raise InputError(f"{path}: {kind} cannot be read; save it as .xlsx or as CSV")
    if sum(_members(probe).values()) > MAX_UNPACKED_BYTES:
        raise InputError(f"{path}: a workbook may unpack to 256 MiB at most; save the sheet as CSV")
    sheet, rows = _sheet(path, request.table)
    if not rows:
        raise InputError(f"{path}: the sheet {sheet!r} is empty; a table needs its header")
    rows = _without_empty_columns(rows)
    width = len(next(iter(rows.values())))
    top = _header_row(rows, request.anchor)
    header = rows.get(top, [None] * width)
    names = distinct_names(request.columns if request.columns else _texts(header))
    if len(names) != width:
        raise InputError(f"{path}: `columns` has {len(names)} names for {width} columns")
    body = {number: row for number, row in rows.items() if number > top and row != header}
    units = {}
    if top and body and _are_units(body[min(body)]):
        unit_cells = _texts(body.pop(min(body)))
        units = dict(zip(names, map(unit_in, unit_cells), strict=True))
    if body:
        last_numbers = list(body)[-LAST_ROWS:]
        last_rows = {f"{path}, row {number}": _texts(body[number]) for number in last_numbers}
        refuse_summary(_texts(body[min(body)]), last_rows)
    table = SheetTable(
        path=path,
        columns=list(names),
        rows=len(body),
        body=body,
        decimal=request.decimal,
        units=units,
    )
    note = f"sheet {sheet!r}"
    if top > 1:
        note += f", below row {top}"
    table.notes.append(note)
    if not top and len(names) == 1:
        table.defaults["statistic"] = names[0]
    return table


def _without_empty_columns(rows: Rows) -> Rows:
    """Keep the columns in which some row has a cell, and make every row that wide."""
    filled: set[int] = set()
    for row in rows.values():
        filled.update(place for place, cell in enumerate(row) if cell is not None)
    places = sorted(filled)
    kept = {}
    for number, row in rows.items():
        kept[number] = [row[place] if place < len(row) else None for place in places]
    return kept


def _members(probe: Probe) -> dict[str, int]:
    """Give the unpacked size of each member of a zip file; empty for any other file."""
    if not probe.head.startswith(b"PK\x03\x04") or probe.compression:
        return {}
    with reading(probe.path, "zip or .xlsx"), zipfile.ZipFile(probe.path) as archive:
        return {member.filename: member.file_size for member in archive.infolist()}


def _other_kind(probe: Probe) -> str | None:
    """Say what a workbook is, if it is of a kind that cannot be read."""
    if probe.head.startswith(b"\xd0\xcf\x11\xe0"):
        return "an old .xls workbook, or one with a password,"
    if probe.head.startswith(b"PK") and b"opendocument.spreadsheet" in probe.head[:200]:
        return "an .ods workbook"
    if "xl/workbook.bin" in _members(probe):
        return "an .xlsb workbook"
    return None


def _sheet(path: Path, name: str | None) -> tuple[str, Rows]:
    """Read a sheet: its title, and its filled rows by their numbers."""
    openpyxl = import_extra("openpyxl", "xlsx", f"{path}: reading a workbook")
    load = partial(openpyxl.load_workbook, read_only=True)
    with (
        reading(path, "Excel"),
        warnings.catch_warnings(action="ignore"),
        path.open("rb") as file,
        closing(load(file, data_only=True)) as results,
        closing(load(file)) as formulas,
    ):
        for sheet in (*results.worksheets, *formulas.worksheets):
            # Some programs record a wrong size, which would cut the rows short.
            sheet.reset_dimensions()
        titles = [sheet.title for sheet in formulas.worksheets if any(map(any, sheet.values))]
        if not titles:
            titles = results.sheetnames[:1]
        chosen = [title for title in titles if name is None or plain(title) == plain(name)]
        if len(chosen) != 1:
            raise KeyNeeded(f"{path}: set `table` to one of {', '.join(titles)}")
        [title] = chosen
        pairs = zip(results[title].rows, formulas[title].rows, strict=True)
        rows = {}
        for number, (result_row, formula_row) in enumerate(pairs, 1):
            row = list(map(_value, result_row, formula_row))
            if any(cell is not None for cell in row):
                rows[number] = row
        return title, rows


def _value(result: Any, formula: Any) -> Any:
    """Give a cell's stored value; None if it is blank, and a mark if its formula has no result."""
    if result.value is None and formula.data_type == "f" and result.data_type == "n":
        return _NOT_COMPUTED
    if isinstance(result.value, str) and not result.value.strip():
        return None
    return result.value


def _text(cell: Any) -> str:
    return "" if cell is None else str(cell).strip()


def _texts(row: list[Any]) -> list[str]:
    return [_text(cell) for cell in row]


def _are_units(row: list[Any]) -> bool:
    """Say whether a row below a header gives the columns' units."""
    cells = _texts(row)
    if any(map(is_number, cells)):
        return False
    return are_units(cells, range(len(cells)), may_be_header=True)


def _header_row(rows: Rows, anchor: str | None) -> int:
    """Find the number of the fullest row of names near the top, or 0 if there is none."""
    top = 0
    best = _Rank(names_anchor=False, filled_cells=0)
    for number, row in list(rows.items())[:_MOST_TITLE_ROWS]:
        cells = [cell for cell in row if cell is not None]
        texts = _texts(cells)
        if _NOT_COMPUTED in cells or any(map(is_number, texts)):
            # A title may hold a number too, so only a whole header or row ends the search.
            has_whole_header = best.names_anchor or best.filled_cells == len(row)
            is_whole_row = len(cells) == len(row) and len(row) > 2
            if has_whole_header or is_whole_row:
                break
            continue
        if all(map(is_missing, texts)) or (top and _are_units(row)):
            continue
        names_anchor = anchor is not None and plain(anchor) in map(plain, texts)
        rank = _Rank(names_anchor=names_anchor, filled_cells=len(cells))
        follows_data = any(map(is_number, _texts(rows.get(number - 1, []))))
        if (rank > best and names_anchor) or (rank >= best and not follows_data):
            best = rank
            top = number
    return top


@dataclass(kw_only=True, eq=False)
class SheetTable(Table):
    """A sheet's rows below its header, held in memory."""

    body: Rows
    decimal: str | None

    def chunks(self, wanted: Mapping[str, Kind]) -> Iterator[Chunk]:
        if self.body:
            chunk = Chunk({}, np.array(list(self.body), np.int64))
            columns = {name: self._column(chunk, name, kind) for name, kind in wanted.items()}
            yield Chunk(columns, chunk.rows)

    def _column(self, chunk: Chunk, name: str, kind: Kind) -> Column:
        position = self.columns.index(name)
        cells = [row[position] for row in self.body.values()]
        place = partial(self.place, chunk, column=name)
        if _NOT_COMPUTED in cells:
            raise ColumnError(
                f"{place(cells.index(_NOT_COMPUTED))}: the formula has no stored result; open the "
                "workbook in a spreadsheet program and save it again",
                name,
            )
        if kind == "text":
            return np.array(_texts(cells), dtype=str)
        # Only numbers that were stored as text have a decimal mark to interpret.
        typed = ["" if isinstance(cell, int | float) else _text(cell) for cell in cells]
        with in_column(name):
            values = parse_numbers(typed, self.decimal, place)
        stored = [index for index, cell in enumerate(cells) if isinstance(cell, int | float)]
        values[stored] = [cells[index] for index in stored]
        return values
