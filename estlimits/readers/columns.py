"""Small files whose columns are known by position: noise curves and waveforms."""

from pathlib import Path

import numpy as np

from estlimits._tools.arrays import Floats
from estlimits._tools.errors import InputError
from estlimits.readers.registry import open_tables
from estlimits.readers.tables.table import Request, Table


def read_columns(path: Path, meaning: str, widths: tuple[int, ...]) -> list[Floats]:
    table = open_tables([path], Request(role="other"))[0]
    if len(table.columns) not in widths:
        raise InputError(
            f"{path}: expected the columns {meaning}, but there are {len(table.columns)}"
        )
    return complete_columns(table, table.columns)


def complete_columns(table: Table, names: list[str]) -> list[Floats]:
    """Whole columns of numbers, of which none may be missing."""
    chunk = table.read(dict.fromkeys(names, "number"))
    for name, values in chunk.columns.items():
        if np.isnan(values).any():
            raise InputError(
                f"{table.place(chunk, int(np.isnan(values).argmax()), name)}: the value is missing"
            )
    return [chunk.columns[name].astype(np.float64) for name in names]
