"""The worker's side: unpack large shared data once, and keep it for later tasks."""

import pickle
import threading
from collections import OrderedDict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

_KEPT = 32
# Tasks of one worker process can meet only in a global.
_cache: OrderedDict[str, Any] = OrderedDict()
_lock = threading.RLock()


@dataclass(frozen=True)
class OnDisk:
    """Stands for data that the driver left in a private file on this machine."""

    path: Path


class NotSent:
    """Stands for data that the worker is hoped to hold already, and is the reply if it does not."""


def run_task(
    function: Callable[..., Any],
    prepare: Callable[..., Any] | None,
    tokens: Sequence[str],
    item: Any,
    *parcels: Any,
) -> Any:
    with _lock:
        if any(p is NotSent and t not in _cache for t, p in zip(tokens, parcels, strict=True)):
            return NotSent
        for token in set(tokens) & set(_cache):
            _cache.move_to_end(token)
        shared = [_kept(t, _unpack, p) for t, p in zip(tokens, parcels, strict=True)]
        if prepare is not None:
            shared = [_kept(prepare.__qualname__ + "".join(tokens), prepare, *shared)]
    return function(*shared, item)


def forget(prefix: str) -> None:
    """Free what threads of this process kept."""
    with _lock:
        for token in [token for token in _cache if prefix in token]:
            del _cache[token]


def _unpack(parcel: Any) -> Any:
    if isinstance(parcel, OnDisk):
        with parcel.path.open("rb") as file:
            return pickle.load(file)
    return parcel.data


@dataclass(frozen=True)
class Enclosed:
    """Data sent along. Wrapped, so that Dask does not search through it for tasks."""

    data: Any


def _kept(token: str, make: Callable[..., Any], *arguments: Any) -> Any:
    if token not in _cache:
        _cache[token] = make(*arguments)
        if len(_cache) > _KEPT:
            _cache.popitem(last=False)
    _cache.move_to_end(token)
    return _cache[token]
