"""NumPy's .npy and .npz files. Pickled objects in them are never loaded."""

import io
from typing import Any

import numpy as np

from estlimits._tools.errors import InputError
from estlimits._tools.files import reading
from estlimits.readers.columns import distinct_names
from estlimits.readers.probe import Probe
from estlimits.readers.tables.array_table import ArrayTable, conventions, fills, in_memory
from estlimits.readers.tables.table import Request


def recognises(probe: Probe, request: Request) -> bool:
    is_archive = probe.head.startswith(b"PK") and b".npy" in probe.head[:300]
    return is_archive or probe.head.startswith(b"\x93NUMPY")


def read(probe: Probe, request: Request) -> ArrayTable:
    """Open an archive of arrays, an array of records, or an array with a row for each event."""
    with reading(probe.path, "NumPy"):
        if probe.compression:
            with probe.open_binary() as file:
                loaded = np.load(io.BytesIO(file.read()), allow_pickle=False)
        else:
            loaded = np.load(probe.path, mmap_mode="r", allow_pickle=False)
        if not isinstance(loaded, np.ndarray):
            with loaded:
                return _archive(probe, dict(loaded), request.anchor)
    if loaded.dtype.names:
        return ArrayTable(path=probe.path, data=in_memory({"": loaded}))
    if loaded.ndim not in (1, 2) or (loaded.ndim == 2 and loaded.shape[1] > 1000):
        raise InputError(
            f"{probe.path}: an array of shape {loaded.shape} is not a row for each event"
        )
    columns = [loaded] if loaded.ndim == 1 else list(loaded.T)
    names = distinct_names(request.columns or [""] * len(columns))
    if len(names) != len(columns):
        raise InputError(
            f"{probe.path}: `columns` has {len(names)} names for {len(columns)} columns"
        )
    return ArrayTable(
        path=probe.path,
        data=in_memory(dict(zip(names, columns, strict=True))),
        defaults={"statistic": names[0]} if len(names) == 1 else {},
    )


def _archive(probe: Probe, arrays: dict[str, Any], anchor: str | None) -> ArrayTable:
    """Make a table of an .npz file's arrays. Its scalars are the attributes."""
    scalars = {name: array[()] for name, array in arrays.items() if array.shape == ()}
    if "data" in arrays and "mask" in arrays and arrays["mask"].shape == arrays["data"].shape:
        arrays["data"] = np.ma.masked_array(arrays["data"], arrays.pop("mask"))
    table = ArrayTable(path=probe.path, data=in_memory(arrays), attributes=scalars)
    for name, values in table.data.items():
        attributes = {
            key.removeprefix(name): value for key, value in scalars.items() if key.startswith(name)
        }
        table.data[name] = values.decoded(fills(scalars) | conventions(attributes))
    table.settle_beside(anchor)
    return table
