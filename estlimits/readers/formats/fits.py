"""FITS tables."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from estlimits._tools.errors import KeyNeeded
from estlimits._tools.files import reading
from estlimits.readers.probe import Probe
from estlimits.readers.tables.array_table import ArrayTable, LazyColumn, columns_of, masked
from estlimits.readers.tables.table import Request


def recognises(probe: Probe, request: Request) -> bool:
    return probe.head.startswith(b"SIMPLE  =")


def read(probe: Probe, request: Request) -> ArrayTable:
    """Read the extension that the request names, or the only one with a table."""
    from astropy.io import fits

    with reading(probe.path, "FITS"), warnings.catch_warnings():
        warnings.filterwarnings("error", "File may have been truncated")
        with fits.open(probe.path) as file:
            tables = {}
            for number, hdu in enumerate(file):
                if isinstance(hdu, fits.BinTableHDU | fits.TableHDU):
                    title = hdu.name.upper() if hdu.name else str(number)
                    tables[title] = hdu
            name = request.table
            if not name and len(tables) == 1:
                [name] = tables
            if name is None or name.upper() not in tables:
                choices = (
                    f"set `table` to one of {', '.join(tables)}" if tables else "it has no table"
                )
                raise KeyNeeded(f"{probe.path}: {choices}")
            hdu = tables[name.upper()]
            data: dict[str, LazyColumn] = {}
            for column in hdu.columns:
                data |= columns_of(column.name, hdu.data[column.name], _reader(hdu.data, column))
            units = {column.name: column.unit for column in hdu.columns if column.unit}
            attributes = {**file[0].header, **hdu.header}
    return ArrayTable(path=probe.path, data=data, units=units, attributes=attributes)


def _reader(records: Any, column: Any) -> Callable[[slice], Any]:
    """Make a function that reads a column's rows, with its null values masked."""
    values = records[column.name]
    # TNULL is the stored value, before any scaling. In an ASCII table a blank is missing too.
    stored = records.view(np.ndarray)[column.name]
    if column.ascii and values.dtype.kind in "fiu":
        nulls = [b"", str(column.null or "").strip().encode()]
        is_null = np.isin(np.strings.strip(stored), nulls)
        return masked(values, is_null).__getitem__
    if column.null in (None, "") or stored.dtype.kind not in "iu":
        return values.__getitem__
    return lambda rows: masked(values[rows], stored[rows] == int(column.null))
