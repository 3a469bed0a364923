"""HDF5 files: plain or compound datasets, and the frames that pandas' `to_hdf` writes.

Loading a pickle can run any code, so none is loaded. pandas' names are read off their opcodes.
"""

import pickletools
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from operator import itemgetter
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from estlimits._tools.errors import InputError, nearest_hint
from estlimits._tools.files import reading
from estlimits.readers.columns import group_of, text_of
from estlimits.readers.probe import Probe
from estlimits.readers.tables.array_table import (
    ArrayTable,
    LazyColumn,
    columns_of,
    conventions,
    fills,
    masked,
)
from estlimits.readers.tables.table import Request
from estlimits.readers.tables.units import units_in_astropy_header

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# A user block, such as MATLAB writes, moves the signature to one of these offsets.
_SIGNATURE_OFFSETS = (0, 512, 1024, 2048, 4096)
_ASTROPY_HEADER = ".__table_column_meta__"
# How PyTables stores a name of None.
_NONE = "N."
_PANDAS_TYPES = ("frame", "frame_table", "series", "series_table")
_LITERALS = ("UNICODE", "BINUNICODE", "SHORT_BINUNICODE", "STRING", "INT", "BININT", "BININT1")


def recognises(probe: Probe, request: Request) -> bool:
    return any(probe.head.startswith(_SIGNATURE, offset) for offset in _SIGNATURE_OFFSETS)


def read(probe: Probe, request: Request) -> ArrayTable:
    """Open every dataset as a column. Bare names mean the group that the request points to."""
    probe.require_uncompressed("HDF5")
    columns, attributes = contents(probe.path)
    table = ArrayTable(path=probe.path, data=columns, attributes=attributes)
    if request.table is not None:
        table.home = request.table.strip("/")
        groups = {group_of(column) for column in columns}
        if table.home not in groups:
            hint = nearest_hint(table.home, sorted(groups))
            raise InputError(f"{probe.path}: there is no table {request.table!r}; {hint}")
    else:
        table.settle_beside(request.anchor)
    return table


@contextmanager
def opened(path: Path) -> Iterator[h5py.File]:
    """Open an HDF5 file, with a plain message if it is damaged or locked."""
    with reading(path, "HDF5"):
        try:
            file = h5py.File(path, "r")
        except OSError as error:
            if "unable to lock" not in str(error).lower() and "open for write" not in str(error):
                raise
            raise InputError(
                f"{path}: the file is locked, so another program may still be writing it. Wait for "
                "that to end, or set HDF5_USE_FILE_LOCKING=FALSE to read it all the same"
            ) from error
        with file:
            yield file


def contents(path: Path) -> tuple[dict[str, LazyColumn], dict[str, Any]]:
    """Find the columns and the attributes of a file, by their paths. Links are followed."""
    columns: dict[str, LazyColumn] = {}
    attributes: dict[str, Any] = {}

    def visit(name: str, node: Any, above: list[Any]) -> None:
        attributes.update({f"{name}/{key}".lstrip("/"): node.attrs[key] for key in node.attrs})
        if text_of(node.attrs.get("pandas_type", "")) in _PANDAS_TYPES:
            for column, values in _pandas_columns(path, node).items():
                columns[f"{name}/{column}".lstrip("/")] = values
        elif isinstance(node, h5py.Group):
            # A link may lead nowhere, or back to a group above.
            for key in sorted(node):
                inner = node.get(key)
                if inner is not None and inner not in (*above, node):
                    visit(f"{name}/{key}".lstrip("/"), inner, [*above, node])
        elif name.endswith(_ASTROPY_HEADER):
            dataset = name.removesuffix(_ASTROPY_HEADER)
            units = units_in_astropy_header(map(bytes.decode, node[()]))
            for column, unit in units.items():
                attributes[f"{dataset}/{column}/unit"] = unit
        elif isinstance(node, h5py.Dataset):
            read_rows = partial(_read_rows, path, name)
            for column, values in columns_of(name, node, read_rows).items():
                member = column[len(name) + 1 :]
                columns[column] = values.decoded(_declared(node, member))
            if node.shape == ():
                attributes[name] = node[()]

    with opened(path) as file:
        visit("", file, [])
    return columns, attributes


def _read_rows(path: Path, dataset: str, rows: slice) -> Any:
    # Opened anew for each chunk, so that a glob of thousands of files holds none open.
    with opened(path) as file:
        try:
            return file[dataset][rows]
        except OSError:
            _require_filters(path, file[dataset])
            raise


def _require_filters(path: Path, dataset: h5py.Dataset) -> None:
    """Refuse a dataset whose compression needs a plugin that is not installed."""
    properties = dataset.id.get_create_plist()
    for index in range(properties.get_nfilters()):
        code, _, _, name = properties.get_filter(index)
        if not h5py.h5z.filter_avail(code):
            raise InputError(
                f"{path}: {dataset.name!r} is compressed with {name.decode(errors='replace')!r}, "
                "for which HDF5 has no plugin here. Set HDF5_PLUGIN_PATH to a folder with one, or "
                'save the file with gzip (in pandas, complib="zlib")'
            )


def _declared(dataset: h5py.Dataset, member: str) -> dict[str, Any]:
    """Give the fill values and the packing of a dataset or, if it is compound, of one member."""

    def of_member(value: Any) -> Any:
        names = np.asarray(value).dtype.names
        if not names:
            return value
        return value[member] if member in names else []

    inherited = fills(dataset.file.attrs) | fills(dataset.parent.attrs)
    attributes = inherited | conventions(dataset.attrs)
    declared = {name: of_member(value) for name, value in attributes.items()}
    if dataset.dtype.kind in "fiV" and not dataset.dtype.hasobject:
        fill = np.ravel(of_member(dataset.fillvalue))
        # HDF5's own fill is what unwritten rows hold. One such as 0 or 1 is a true value too.
        is_number = fill.dtype.kind in "fi" and fill.size == 1
        if is_number and (fill[0] < 0 or 999 <= fill[0] < np.inf):
            declared.setdefault("fillvalue", fill)
    return declared


def _pandas_columns(path: Path, group: Any) -> dict[str, LazyColumn]:
    """Open the columns of a frame or a series, in either of pandas' layouts."""
    if "table" in group:
        return _table(path, group)
    if "values" not in group:
        return _fixed(path, group)
    values = group["values"]
    name = _pandas_name(group, "values")
    return {name: _stored(path, values, _length(values), name)}


def _fixed(path: Path, group: Any) -> dict[str, LazyColumn]:
    """Open the columns of a frame in the fixed layout, which has a block for each type."""
    if "axis0" not in group:
        raise _nested_names(path, group)
    index = group["axis1" if "axis1" in group else "axis1_label0"]
    length = _length(index)
    columns = {}
    for block in range(int(group.attrs["nblocks"])):
        values = group[f"block{block}_values"]
        names = _read_rows(path, group[f"block{block}_items"].name, slice(None))
        for place, name in enumerate(map(text_of, names)):
            column = _stored(path, values, length, name)
            if values.ndim == 2:
                column = column.map(itemgetter(np.s_[:, place]))
            columns[name] = column
    if "axis1" in group and index.dtype != "O":
        name = _pandas_name(index, "index")
        columns.setdefault(name, _stored(path, index, length, name))
    return columns


def _table(path: Path, group: Any) -> dict[str, LazyColumn]:
    """Open the columns of a frame in the table layout, which is one compound dataset."""
    table = group["table"]
    columns = {}
    for field in table.dtype.names:
        shape = table.dtype[field].shape
        names = _literals(table.attrs[f"{field}_kind"]) if shape else [field]
        if shape and len(names) != shape[0]:
            raise _nested_names(path, group)
        categories = group.get(f"meta/{field}/meta/table")
        block = _stored(path, table, len(table), field).map(itemgetter(field))
        for place, name in enumerate(names):
            column = block.map(itemgetter(np.s_[:, place])) if shape else block
            if categories is not None:
                column = column.map(partial(_labelled, categories["values"]))
            elif table.dtype[field].base.kind == "S":
                column = column.map(lambda cells: masked(cells, cells == b"nan"))
            columns[name] = column
    return columns


def _stored(path: Path, dataset: Any, length: int, name: str) -> LazyColumn:
    """Open the dataset of the column `name`. A pickled one is refused only if it is read."""

    def refuse(rows: slice) -> Any:
        raise InputError(
            f"{path}: pandas' fixed layout stores the column {name!r} as a pickle, which is not "
            'safe to load. Save the frame with to_hdf(..., format="table"), or with to_parquet'
        )

    if dataset.dtype == "O":
        return LazyColumn(length, refuse)
    return LazyColumn(length, partial(_read_rows, path, dataset.name))


def _length(dataset: Any) -> int:
    # An empty array is stored as one dummy element, with its true shape beside it.
    return 0 if "shape" in dataset.attrs else len(dataset)


def _pandas_name(node: Any, default: str) -> str:
    name = text_of(node.attrs.get("name", _NONE))
    return default if name == _NONE else name


def _labelled(labels: Any, codes: Any) -> Any:
    """Turn a categorical column's codes into its labels. A negative code is a missing value."""
    return masked(labels[codes], codes < 0)


def _nested_names(path: Path, group: Any) -> InputError:
    """Make the error for a frame whose columns' names have several levels."""
    return InputError(
        f"{path}: the pandas frame {group.name!r} has column names of several levels. Give each "
        "column one name, and save it again"
    )


def _literals(pickle: bytes) -> list[str]:
    """Find the strings and integers in a pickle, without loading it."""
    operations = pickletools.genops(bytes(pickle))
    return [str(argument) for opcode, argument, _ in operations if opcode.name in _LITERALS]
