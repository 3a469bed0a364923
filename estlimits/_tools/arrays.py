"""Array types, and the checks that every array from a user goes through."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from estlimits._tools.errors import InputError

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Keys = NDArray[np.uint64]
_MIXER = np.uint64(0x9E3779B97F4A7C15)


def frozen_floats(values: ArrayLike, what: str) -> Floats:
    """Copy values into a read-only, one-dimensional float64 array. Masked ones become NaN."""
    try:
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        if isinstance(values, np.ma.MaskedArray):
            values = np.ma.filled(values.astype(np.float64), np.nan)
        array = np.array(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be real numbers: {error}") from error
    if array.ndim != 1:
        raise InputError(f"{what} must be one-dimensional, not of shape {array.shape}")
    array.flags.writeable = False
    return array


def refuse_where(faulty: Bools, values: NDArray[Any], problem: str) -> None:
    """Raise an InputError that names the first faulty value, if there is one."""
    if faulty.any():
        index = int(faulty.argmax())
        raise InputError(f"{problem}, but the value at index {index} is {values[index]:g}")


def is_single_precision(values: ArrayLike) -> bool:
    dtype = getattr(values, "dtype", None)
    return dtype is not None and dtype.kind == "f" and dtype.itemsize < 8


def first_reached(cuts: Floats, values: Floats) -> NDArray[np.integer]:
    """Find for each value the index of the first of the falling cuts that it reaches.

    That is `len(cuts)` for a value that reaches none, as NaN does.
    """
    if len(cuts) > 16:
        return np.searchsorted(-cuts, -values)
    # For a few cuts, comparing beats a binary search, whose branches cannot be predicted.
    index = np.full(values.shape, len(cuts), np.uint8)
    for cut in cuts:
        index -= (values >= cut).view(np.uint8)
    return index


def row_keys(columns: Sequence[Any]) -> Keys:
    """Hash each row of numbers to 64 bits, whatever types they were stored in."""
    keys = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        # Adding zero turns −0 into 0.
        keys = keys ^ (np.asarray(column, np.float64) + 0.0).view(np.uint64)
        for _ in range(2):
            keys = (keys ^ (keys >> np.uint64(32))) * _MIXER
    return keys
