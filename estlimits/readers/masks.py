"""The ways in which a file marks a value as missing, or packs it."""

import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

_FILLS = ("fillvalue", "missingvalue", "fill", "null", "nullvalue", "tnull", "blank", "nodata")


def mask_column(name: str, columns: Collection[str]) -> str | None:
    """Astropy stores the mask of `stat` as `stat.mask`, and that of `rho[0]` as `rho.mask[0]`."""
    mask = re.sub(r"(\[\d+\])?$", r".mask\1", name, count=1)
    return mask if mask in columns else None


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
