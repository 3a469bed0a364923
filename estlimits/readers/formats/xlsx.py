"""A sheet of an Excel workbook, through openpyxl."""

import warnings
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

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
    used = sorted({j for row in rows.values() for j, cell in enumerate(row) if cell is not None})
    rows = {n: [row[j] if j < len(row) else None for j in used] for n, row in rows.items()}
    top = _header_row(rows, request.anchor)
    header = rows.get(top, [None] * len(used))
    names = distinct_names(request.columns or list(map(_text, header)))
    if len(names) != len(used):
        raise InputError(f"{path}: `columns` has {len(names)} names for {len(used)} columns")
    body = {n: row for n, row in rows.items() if n > top and row != header}
    units = {}
    if top and body and _are_units(body[min(body)]):
        units = dict(
            zip(names, (unit_in(_text(cell)) for cell in body.pop(min(body))), strict=True)
        )
    refuse_summary(
        list(map(_text, next(iter(body.values()), []))),
        {f"{path}, row {n}": list(map(_text, body[n])) for n in list(body)[-LAST_ROWS:]},
    )
    table = SheetTable(
        path=path,
        columns=list(names),
        rows=len(body),
        body=body,
        decimal=request.decimal,
        units=units,
    )
    table.notes.append(f"sheet {sheet!r}" + (f", below row {top}" if top > 1 else ""))
    if not top and len(names) == 1:
        table.defaults["statistic"] = names[0]
    return table


def _members(probe: Probe) -> dict[str, int]:
    """The unpacked size of each member of a zip file; empty for any other file."""
    if not probe.head.startswith(b"PK\x03\x04") or probe.compression:
        return {}
    with reading(probe.path, "zip or .xlsx"), zipfile.ZipFile(probe.path) as archive:
        return {member.filename: member.file_size for member in archive.infolist()}


def _other_kind(probe: Probe) -> str | None:
    """What a workbook is, if it is of a kind that cannot be read."""
    if probe.head.startswith(b"\xd0\xcf\x11\xe0"):
        return "an old .xls workbook, or one with a password,"
    if probe.head.startswith(b"PK") and b"opendocument.spreadsheet" in probe.head[:200]:
        return "an .ods workbook"
    return "an .xlsb workbook" if "xl/workbook.bin" in _members(probe) else None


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
        filled = [s.title for s in formulas.worksheets if any(map(any, s.values))]
        titles = filled or results.sheetnames[:1]
        chosen = [title for title in titles if name is None or plain(title) == plain(name)]
        if len(chosen) != 1:
            raise KeyNeeded(f"{path}: set `table` to one of {', '.join(titles)}")
        pairs = zip(results[chosen[0]].rows, formulas[chosen[0]].rows, strict=True)
        rows = ((n, list(map(_value, *pair))) for n, pair in enumerate(pairs, 1))
        return chosen[0], {n: row for n, row in rows if any(cell is not None for cell in row)}


def _value(result: Any, formula: Any) -> Any:
    """A cell's stored value; None if it is blank, and a mark if its formula has no result."""
    if result.value is None and formula.data_type == "f" and result.data_type == "n":
        return _NOT_COMPUTED
    return None if isinstance(result.value, str) and not result.value.strip() else result.value


def _text(cell: Any) -> str:
    return "" if cell is None else str(cell).strip()


def _are_units(row: list[Any]) -> bool:
    """Say whether a row below a header gives the columns' units."""
    cells = list(map(_text, row))
    if any(map(is_number, cells)):
        return False
    return are_units(cells, range(len(cells)), may_be_header=True)


def _header_row(rows: Rows, anchor: str | None) -> int:
    """The fullest row of names near the top, or 0 if there is none."""
    best, top = (False, 0), 0
    for number, row in list(rows.items())[:_MOST_TITLE_ROWS]:
        cells = [cell for cell in row if cell is not None]
        if any(cell is _NOT_COMPUTED or is_number(_text(cell)) for cell in cells):
            # A title may hold a number too, so only a whole header or row ends the search.
            if best[0] or best[1] == len(row) or len(cells) == len(row) > 2:
                break
            continue
        if all(is_missing(_text(cell)) for cell in cells) or (top and _are_units(row)):
            continue
        rank = (anchor is not None and plain(anchor) in map(plain, map(_text, cells)), len(cells))
        follows_data = any(is_number(_text(cell)) for cell in rows.get(number - 1, ()))
        if (rank > best and rank[0]) or (rank >= best and not follows_data):
            best, top = rank, number
    return top


@dataclass(kw_only=True, eq=False)
class SheetTable(Table):
    """A sheet's rows below its header, held in memory."""

    body: Rows
    decimal: str | None

    def chunks(self, wanted: Mapping[str, Kind]) -> Iterator[Chunk]:
        if self.body:
            chunk = Chunk({}, np.array(list(self.body), np.int64))
            yield Chunk({n: self._column(chunk, n, kind) for n, kind in wanted.items()}, chunk.rows)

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
            return np.array(list(map(_text, cells)), dtype=str)
        # Only numbers that were stored as text have a decimal mark to interpret.
        typed = ["" if isinstance(cell, int | float) else _text(cell) for cell in cells]
        with in_column(name):
            values = parse_numbers(typed, self.decimal, place)
        stored = [j for j, cell in enumerate(cells) if isinstance(cell, int | float)]
        values[stored] = [cells[j] for j in stored]
        return values
