"""Result classes to and from plain JSON values."""

import math
from functools import cache
from typing import Any, TypeVar, cast

from pydantic import TypeAdapter

Record = TypeVar("Record")


def to_plain(record: Any) -> Any:
    """Turn a record into dictionaries, lists and numbers."""
    return _adapter(cast(Any, type(record))).dump_python(record, by_alias=True, warnings=False)


def from_plain(kind: type[Record], plain: Any) -> Record:
    """Check plain values, and build a record of this kind from them."""
    return _adapter(cast(Any, kind)).validate_python(plain)


def strict(plain: Any) -> Any:
    """Replace NaN and infinities, which JSON does not have, by None."""
    if isinstance(plain, dict):
        return {key: strict(value) for key, value in plain.items()}
    if isinstance(plain, list | tuple):
        return [strict(value) for value in plain]
    if isinstance(plain, float) and not math.isfinite(plain):
        return None
    return plain


@cache
def _adapter(kind: Any) -> TypeAdapter[Any]:
    return TypeAdapter(kind)
