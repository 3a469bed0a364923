"""The ways in which a file marks a value as missing, or packs it."""

import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from estlimits.doubts import Doubt
from estlimits.readers.tables.table import without_group

_FILLS = ("fillvalue", "missingvalue", "fill", "null", "nullvalue", "tnull", "blank", "nodata")


def mask_column(name: str, columns: Collection[str]) -> str | None:
    """Astropy stores the mask of `stat` as `stat.mask`, and that of `rho[0]` as `rho.mask[0]`.

    A masked array's own parts are `data` and `mask`, or `_data` and `_mask`.
    """
    beside = re.sub(r"(\[\d+\])?$", r".mask\1", name, count=1)
    part = re.sub(r"(^|/)(_?)data(\[\d+\])?$", r"\1\2mask\3", name)
    return next((mask for mask in (beside, part) if mask != name and mask in columns), None)


def doubtful_masks(columns: Collection[str]) -> list[Doubt]:
    """A doubt for each column that is named like a mask, but by no known convention."""
    applied = {mask_column(name, columns) for name in columns}
    return [
        Doubt(
            "unapplied-mask",
            f"{name!r} is not applied, as true could mean either kept or missing. If it marks "
            "missing values, name it after its column, as in 'stat.mask'; missed injections that "
            "count as found make a limit too tight",
            "tighter",
        )
        for name in columns
        if name not in applied
        and (without_group(name) == "mask" or (name.endswith("_mask") and name[:-5] in columns))
    ]


def fills(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    """The fill values that a file or a group declares for all its columns."""
    declared = conventions(attributes)
    return {name: declared[name] for name in ("fillvalue", "missingvalue") if name in declared}


def without_numpy_fill(values: Any) -> Any:
    """NumPy saves no mask. `filled()` leaves 1e20 in its place, which no search measures."""
    if values.dtype.kind != "f" or values.dtype.itemsize < 4:
        return values
    hidden = np.ma.getdata(values) == values.dtype.type(1e20)
    return masked(values, hidden) if hidden.any() else values


def masked(values: Any, mask: Any) -> Any:
    return np.ma.masked_array(values, np.ma.getmaskarray(values) | np.asarray(mask, bool))


def conventions(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    """Those of a column's attributes that bear on its values, under plain names."""
    known = (*_FILLS, "scalefactor", "addoffset", "validmin", "validmax", "validrange")
    plain = {re.sub(r"[\W_]", "", _text(key)).lower(): key for key in attributes}
    return {name: attributes[key] for name, key in plain.items() if name in known}


def decoded(values: Any, declared: Mapping[str, Any]) -> Any:
    """Masks fill values and then unpacks the rest, in the order of the CF conventions."""
    if not declared:
        return values
    stored = np.ma.getdata(values)
    fills = [fill for name in _FILLS if name in declared for fill in np.ravel(declared[name])]
    if stored.dtype.kind in "SUO":
        words = set(map(_text, fills))
        missing = [_text(cell) in words for cell in stored.ravel()]
        return masked(values, np.reshape(missing, stored.shape))
    if stored.dtype.kind not in "fiu":
        return values
    numbers = {name: _numbers(value) for name, value in declared.items()}
    marks = _numbers(fills)
    with np.errstate(over="ignore"):
        # A fill of 1e20 is another number in single precision.
        mask = np.isin(stored, marks.astype(stored.dtype) if stored.dtype.kind == "f" else marks)
    for lowest in [*numbers.get("validmin", ()), *numbers.get("validrange", ())[:1]]:
        mask |= stored < lowest
    for highest in [*numbers.get("validmax", ()), *numbers.get("validrange", ())[1:]]:
        mask |= stored > highest
    values = masked(values, mask)
    for scale in numbers.get("scalefactor", ())[:1]:
        values = values.astype(float) * scale
    for offset in numbers.get("addoffset", ())[:1]:
        values = values.astype(float) + offset
    return values


def _numbers(values: Any) -> Any:
    numbers = []
    for value in np.ravel(np.asarray(values, object)):
        try:
            numbers.append(float(value))
        except (TypeError, ValueError):
            continue
    return np.array(numbers, float)


def _text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
