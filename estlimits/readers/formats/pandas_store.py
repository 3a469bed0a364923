"""The frames that pandas' `to_hdf` writes, in its fixed and table layouts.

Loading a pickle can run any code, so none is loaded. Names are read off their opcodes.
"""

import pickletools
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from estlimits._tools.errors import InputError
from estlimits.readers.tables.array_table import Sliceable
from estlimits.readers.tables.masks import masked

Reader: TypeAlias = Callable[[str], Callable[[slice], Any]]

# How PyTables stores a name of None.
_NONE = "N."
_KINDS = ("frame", "frame_table", "series", "series_table")
_LITERALS = ("UNICODE", "BINUNICODE", "SHORT_BINUNICODE", "STRING", "INT", "BININT", "BININT1")


def is_frame(node: Any) -> bool:
    return _text(node.attrs.get("pandas_type", "")) in _KINDS


def frame_columns(path: Path, group: Any, reader: Reader) -> dict[str, Sliceable]:
    """`reader` gives the function that reads rows of the dataset with this name."""
    if "table" in group:
        return _table(path, group, reader)
    return _series(path, group, reader) if "values" in group else _fixed(path, group, reader)


def _series(path: Path, group: Any, reader: Reader) -> dict[str, Sliceable]:
    values, name = group["values"], _text(group.attrs.get("name", _NONE))
    name = "values" if name == _NONE else name
    read = _pickled(path, name) if values.dtype == "O" else reader(values.name)
    return {name: Sliceable(0 if "shape" in values.attrs else len(values), read)}


def _fixed(path: Path, group: Any, reader: Reader) -> dict[str, Sliceable]:
    if "axis0" not in group:
        raise _nested_names(path, group)
    index = group["axis1" if "axis1" in group else "axis1_label0"]
    # An empty array is stored as one dummy element, with its true shape beside it.
    length = 0 if "shape" in index.attrs else len(index)
    columns = {}
    for block in range(int(group.attrs["nblocks"])):
        values = group[f"block{block}_values"]
        names = reader(group[f"block{block}_items"].name)(slice(None))
        for position, name in enumerate(map(_text, names)):
            read = _part(reader(values.name), None, position if values.ndim == 2 else None)
            columns[name] = Sliceable(length, _pickled(path, name) if values.dtype == "O" else read)
    if "axis1" in group and index.dtype != "O":
        name = _text(index.attrs.get("name", _NONE))
        columns.setdefault(
            "index" if name == _NONE else name, Sliceable(length, reader(index.name))
        )
    return columns


def _table(path: Path, group: Any, reader: Reader) -> dict[str, Sliceable]:
    table = group["table"]
    columns = {}
    for field in table.dtype.names:
        shape = table.dtype[field].shape
        names = _literals(table.attrs[f"{field}_kind"]) if shape else [field]
        if shape and len(names) != shape[0]:
            raise _nested_names(path, group)
        categories = group.get(f"meta/{field}/meta/table")
        for position, name in enumerate(names):
            read = _part(reader(table.name), field, position if shape else None)
            if categories is not None:
                read = _labelled(read, categories["values"])
            elif table.dtype[field].base.kind == "S":
                read = _without_nan(read)
            columns[name] = Sliceable(len(table), read)
    return columns


def _part(
    read: Callable[[slice], Any], field: str | None, position: int | None
) -> Callable[[slice], Any]:
    def read_part(rows: slice) -> Any:
        values = read(rows) if field is None else read(rows)[field]
        return values if position is None else values[:, position]

    return read_part


def _labelled(read: Callable[[slice], Any], labels: Any) -> Callable[[slice], Any]:
    return lambda rows: masked(labels[codes := read(rows)], codes < 0)


def _without_nan(read: Callable[[slice], Any]) -> Callable[[slice], Any]:
    return lambda rows: masked(cells := read(rows), cells == b"nan")


def _pickled(path: Path, name: str) -> Callable[[slice], Any]:
    def refuse(rows: slice) -> Any:
        raise InputError(
            f"{path}: pandas' fixed layout stores the column {name!r} as a pickle, which is not "
            'safe to load. Save the frame with to_hdf(..., format="table"), or with to_parquet'
        )

    return refuse


def _nested_names(path: Path, group: Any) -> InputError:
    return InputError(
        f"{path}: the pandas frame {group.name!r} has column names of several levels. Give each "
        "column one name, and save it again"
    )


def _literals(pickle: bytes) -> list[str]:
    return [
        str(arg) for code, arg, _ in pickletools.genops(bytes(pickle)) if code.name in _LITERALS
    ]


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes | np.bytes_) else str(value)
