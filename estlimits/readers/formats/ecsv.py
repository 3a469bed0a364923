"""Astropy's enhanced CSV."""

from typing import Any

import numpy as np

from estlimits._tools.files import reading
from estlimits.readers.probe import Probe, decode
from estlimits.readers.tables.array_table import ArrayTable, conventions, in_memory, masked
from estlimits.readers.tables.table import Request


def recognises(probe: Probe, request: Request) -> bool:
    return decode(probe.head[:64]).startswith("# %ECSV")


def read(probe: Probe, request: Request) -> ArrayTable:
    """Read the whole table, with its units and its masks."""
    from astropy.io import ascii

    with reading(probe.path, "ECSV"), probe.open() as file:
        table = ascii.read(decode(file.read(), request.encoding).split("\n"), format="ecsv")
        data = {}
        units = {}
        for name, column in table.columns.items():
            declared = conventions(column.info.meta or {})
            for part, values in in_memory({name: _array(column)}).items():
                data[part] = values.decoded(declared)
            if unit := getattr(column, "unit", None):
                units[name] = str(unit)
        return ArrayTable(path=probe.path, data=data, units=units, attributes=dict(table.meta))


def _array(column: Any) -> Any:
    """Give a column's values and mask, whichever of astropy's classes holds them."""
    values = getattr(column, "gps", column)
    values = getattr(values, "value", values)
    unmasked = np.asarray(getattr(values, "unmasked", values))
    mask = getattr(values, "mask", False)
    return masked(unmasked, mask)
