"""JSON that holds one table: a list of rows, a list of records, or a list for each column.

GWOSC and gwpy put such a table under a key of their own.
"""

from itertools import chain
from typing import Any

from estlimits._tools.errors import InputError, KeyNeeded
from estlimits.doubts import Doubt
from estlimits.readers.columns import distinct_names
from estlimits.readers.probe import Probe
from estlimits.readers.tables.array_table import ArrayTable, in_memory
from estlimits.readers.tables.table import Request

# GWOSC's timelines, gwpy's flags, and versions 1 and 2 of GWOSC's interface.
_USUAL_KEYS = ("segments", "active", "events", "results")
_MOST_COLUMNS = 1000


def recognises(probe: Probe, request: Request) -> bool:
    return probe.is_json


def read(probe: Probe, request: Request) -> ArrayTable:
    """Read the whole table. Its cells are kept as text until a kind of value is asked for."""
    content = probe.json()
    cells = _columns_in(_table_in(content, probe, request), probe)
    names = list(request.columns) if request.columns else list(cells)
    if cells and len(names) != len(cells):
        raise InputError(f"{probe.path}: `columns` has {len(names)} names for {len(cells)} columns")
    texts = [list(map(_as_text, column)) for column in cells.values()]
    columns = dict(zip(distinct_names(names), texts, strict=False))
    table = ArrayTable(path=probe.path, data=in_memory(columns))
    if isinstance(content, dict) and "results" in content and content.get("next"):
        message = (
            f"{probe.path.name} is one page of a longer list, and the rows of the other pages are "
            "left out; save them all in one file"
        )
        table.doubts.append(Doubt("skipped-line", message, "either"))
    return table


def _table_in(content: Any, probe: Probe, request: Request) -> Any:
    """Find the part of a file's content that holds the rows."""
    if not isinstance(content, dict):
        return content
    if request.table is None:
        for key in _USUAL_KEYS:
            if isinstance(content.get(key), list | dict):
                return content[key]
        if all(map(_is_column, content.values())):
            return content
    tables = [key for key, value in content.items() if isinstance(value, list | dict)]
    if request.table in tables:
        return content[request.table]
    if not tables:
        raise InputError(f"{probe.path}: this JSON holds no list of rows")
    raise KeyNeeded(f"{probe.path}: set `table` to one of {', '.join(tables[:60])}")


def _columns_in(table: Any, probe: Probe) -> dict[str, list[Any]]:
    """Give the cells of each column, by its name."""
    if isinstance(table, dict) and all(map(_is_column, table.values())):
        return table
    if isinstance(table, dict) and all(isinstance(row, dict) for row in table.values()):
        table = [{"name": name} | record for name, record in table.items()]
    if not isinstance(table, list):
        raise InputError(f"{probe.path}: this JSON holds no list of rows")
    records = [_as_record(row) for row in table]
    names = dict.fromkeys(chain.from_iterable(records))
    if len(names) > _MOST_COLUMNS:
        raise InputError(f"{probe.path}: a table in JSON may have up to {_MOST_COLUMNS:,} columns")
    columns = {}
    for name in names:
        columns[name] = [record.get(name) for record in records]
    return columns


def _is_column(value: Any) -> bool:
    return isinstance(value, list) and not any(isinstance(cell, list | dict) for cell in value)


def _as_record(row: Any) -> dict[str, Any]:
    """Give a row's cells by their names. Cells with no names are called col1, col2 and so on."""
    if isinstance(row, dict):
        return row
    cells = row if isinstance(row, list) else [row]
    return {f"col{place}": cell for place, cell in enumerate(cells, 1)}


def _as_text(cell: Any) -> str:
    if cell is None:
        return ""
    # What is nested in a cell is never wanted, and may be long.
    return "…" if isinstance(cell, list | dict) else str(cell)[:200]
