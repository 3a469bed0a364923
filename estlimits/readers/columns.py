"""Small files whose columns are known by position: noise curves, waveforms and segments."""

from pathlib import Path

import numpy as np

from estlimits.arrays import Floats
from estlimits.errors import InputError
from estlimits.readers.formats import open_tables
from estlimits.readers.table import Request


def read_columns(path: Path, meaning: str, widths: tuple[int, ...]) -> list[Floats]:
    table = open_tables([path], Request(role="other"))[0]
    if len(table.columns) not in widths:
        raise InputError(
            f"{path}: expected the columns {meaning}, but there are {len(table.columns)}"
        )
    chunk = table.read(dict.fromkeys(table.columns, "number"))
    for name, values in chunk.columns.items():
        if np.isnan(values).any():
            raise InputError(
                f"{table.place(chunk, int(np.isnan(values).argmax()), name)}: the value is missing"
            )
    return [chunk.columns[name].astype(np.float64) for name in table.columns]


def read_segments(path: Path) -> tuple[Floats, Floats]:
    """Start and end, or segwizard's index, start, end and duration."""
    columns = read_columns(path, "start and end", (2, 4))
    starts, ends = columns if len(columns) == 2 else columns[1:3]
    if np.any(ends < starts):
        raise InputError(f"{path}: segment {np.argmax(ends < starts) + 1} ends before it starts")
    return starts, ends
