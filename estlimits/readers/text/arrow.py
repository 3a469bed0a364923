"""Columns of plain numbers, read by pyarrow if it is installed."""

from collections.abc import Collection
from typing import Any

import numpy as np

from estlimits._tools.arrays import Floats


def finite_columns(
    lines: bytes, delimiter: str, width: int, wanted: Collection[int]
) -> dict[int, Floats] | None:
    """None unless every line has `width` cells, with a finite number in each wanted one."""
    try:
        import pyarrow as pa
        from pyarrow import csv
    except ImportError:
        return None
    names = list(map(str, range(width)))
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
    columns: dict[int, Any] = {
        index: np.concatenate([np.from_dlpack(part) for part in table[names[index]].chunks])
        for index in wanted
    }
    # pyarrow has more spellings of NaN than Python has, such as nan(1).
    return columns if all(np.isfinite(values).all() for values in columns.values()) else None
