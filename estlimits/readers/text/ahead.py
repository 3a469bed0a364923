"""Work on the next blocks of a file while this one is in use."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import chain, islice
from typing import TypeVar

_Block = TypeVar("_Block")
_Done = TypeVar("_Done")
_THREADS = 2


def map_ahead(work: Callable[[_Block], _Done], blocks: Iterator[_Block]) -> Iterator[_Done]:
    """As `map`, with a fault raised in its turn. A file of one block starts no thread."""
    yield from map(work, islice(blocks, 1))
    if (second := next(blocks, None)) is None:
        return
    blocks = chain([second], blocks)
    pending: deque[Future[_Done]] = deque()
    fault = None
    with ThreadPoolExecutor(_THREADS) as threads:
        while True:
            try:
                pending.append(threads.submit(work, next(blocks)))
            except StopIteration:
                break
            except Exception as error:
                fault = error
                break
            if len(pending) > _THREADS:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    if fault is not None:
        raise fault
