"""Runs tasks here, on any executor or on a Dask client, and keeps finished ones for a resumed run.

Large data that the tasks share is broadcast: it reaches each worker once, and is cached there.
"""

import json
import os
import pickle
import tempfile
import threading
import uuid
import warnings
from collections import OrderedDict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, ProcessPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias, TypeVar

from tqdm import tqdm

from estlimits._tools.errors import InputError
from estlimits._tools.files import write_atomically, writing

Results: TypeAlias = Iterator[tuple[int, Any]]
T = TypeVar("T")
_WORKER_DIED = "a worker process died; was it short of memory?"
# A stream asks how many workers there are after this many results, as they may come and go.
_RESULTS_BETWEEN_COUNTS = 16
_MOST_CACHED = 32
# Tasks of one worker process can meet only in a global.
_cache: OrderedDict[str, Any] = OrderedDict()
_lock = threading.RLock()


class Workers:
    """Runs tasks in this process, one at a time. Subclasses send them elsewhere."""

    is_parallel = False

    def map(
        self,
        function: Callable[..., Any],
        shared: Sequence[Any],
        items: Sequence[Any],
        prepare: Callable[..., Any] | None = None,
    ) -> Results:
        """Yield `(index, function(*shared, item))` for each item, as they finish.

        Each shared object reaches each worker once. With `prepare`, each worker calls
        `prepare(*shared)` once, and `function` gets its result in place of `shared`.
        """
        arguments = shared if prepare is None else [prepare(*shared)]
        return ((index, function(*arguments, item)) for index, item in enumerate(items))

    def stream(self, tasks: Iterable[Callable[[], T]]) -> Iterator[T]:
        """Yield each task's result, in order. A task is drawn only when it can soon be started.

        So few results wait to be taken: at most two for each worker, and at most two more than
        have been taken, which lets early results make later tasks lighter.
        """
        return (task() for task in tasks)

    def meanwhile(self, chore: Callable[[], object]) -> None:
        """Do this once, when `map` first waits for workers. Without workers, it is never done."""

    def close(self) -> None:
        """Release shared data. The executor is its owner's to shut down."""


class _Broadcast(NamedTuple):
    """Shared data, the token that names it in a worker's cache, and the handle that fetches it."""

    data: Any
    token: str
    handle: Any


class _Remote(Workers):
    """The base of the workers that run elsewhere. It keeps track of the broadcast data."""

    is_parallel = True

    def __init__(self, executor: Any) -> None:
        self._executor = executor
        self._name = uuid.uuid4().hex
        # The object is held too, so that its id cannot be reused.
        self._shared: dict[int, _Broadcast] = {}
        self._chores: list[Callable[[], object]] = []

    def meanwhile(self, chore: Callable[[], object]) -> None:
        self._chores.append(chore)

    def _do_chores(self) -> None:
        while self._chores:
            chore = self._chores.pop()
            chore()

    def stream(self, tasks: Iterable[Callable[[], T]]) -> Iterator[T]:
        unsent = iter(tasks)
        taken = 0
        most_in_flight = 2
        sent: deque[Any] = deque()
        try:
            while True:
                if taken % _RESULTS_BETWEEN_COUNTS == 1:
                    most_in_flight = 2 * max(1, self._count())
                allowed = min(most_in_flight, taken + 2)
                room = max(0, allowed - len(sent))
                for task in islice(unsent, room):
                    sent.append(self._submit(task))
                if not sent:
                    return
                yield sent.popleft().result()
                taken += 1
        except BrokenExecutor as error:
            raise InputError(_WORKER_DIED) from error
        finally:
            for future in sent:
                future.cancel()

    def _submit(self, task: Callable[[], Any]) -> Any:
        return self._executor.submit(task)

    def _count(self) -> int:
        """Count the workers.

        The standard executors know their size; any other is taken to fill this machine.
        """
        size = getattr(self._executor, "_max_workers", None)
        if size:
            return size
        return os.cpu_count() or 1

    def _share(self, shared: Sequence[Any]) -> tuple[list[str], list[Any]]:
        """Broadcast each object once. Give the tokens that name them, and handles to fetch them."""
        for data in shared:
            if id(data) not in self._shared:
                token = f"{self._name}-{len(self._shared)}."
                self._shared[id(data)] = _Broadcast(data, token, self._broadcast(token, data))
        entries = [self._shared[id(data)] for data in shared]
        tokens = [entry.token for entry in entries]
        handles = [entry.handle for entry in entries]
        return tokens, handles

    def _broadcast(self, token: str, data: Any) -> Any:
        """Put data where workers can fetch it, and give its handle."""
        return _NotSent

    def close(self) -> None:
        self._shared.clear()
        _forget(self._name)


class ExecutorWorkers(_Remote):
    """Runs tasks on any `concurrent.futures` executor.

    A worker that lacks the shared data says so, and its task is sent with it.
    """

    def map(
        self,
        function: Callable[..., Any],
        shared: Sequence[Any],
        items: Sequence[Any],
        prepare: Callable[..., Any] | None = None,
    ) -> Results:
        tokens, handles = self._share(shared)
        pending: dict[Any, int] = {}
        turned_back: list[int] = []
        carrying = None

        def submit(index: int, contents: list[Any]) -> Any:
            task = (_run_task, function, prepare, tokens, items[index], *contents)
            future = self._executor.submit(*task)
            pending[future] = index
            return future

        try:
            for index in range(len(items)):
                submit(index, handles)
            self._do_chores()
            while pending:
                finished = wait(pending, return_when=FIRST_COMPLETED).done
                for future in finished:
                    index = pending.pop(future)
                    result = future.result()
                    if result is _NotSent:
                        turned_back.append(index)
                    else:
                        yield index, result
                # One copy of the data travels at a time; the other tasks try again without it.
                if turned_back and carrying not in pending:
                    carrying = submit(turned_back.pop(), [_Inline(data) for data in shared])
                    while turned_back:
                        submit(turned_back.pop(), handles)
        except BrokenExecutor as error:
            raise InputError(_WORKER_DIED) from error
        finally:
            for future in pending:
                future.cancel()


@dataclass(frozen=True)
class _OnDisk:
    """Stands for data that the driver left in a private file on this machine."""

    path: Path


class ProcessWorkers(ExecutorWorkers):
    """Processes on this machine, which read shared data from a temporary file."""

    def __init__(self, executor: Executor) -> None:
        super().__init__(executor)
        self._folder = tempfile.TemporaryDirectory(prefix="estlimits-")

    def _broadcast(self, token: str, data: Any) -> _OnDisk:
        path = Path(self._folder.name, f"{token}pickle")
        try:
            with path.open("wb") as file:
                pickle.dump(data, file, pickle.HIGHEST_PROTOCOL)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise InputError(
                f"to run in other processes, a test must be defined at the top of a module: {error}"
            ) from error
        return _OnDisk(path)

    def close(self) -> None:
        super().close()
        self._folder.cleanup()


class DaskWorkers(_Remote):
    """Runs tasks on a Dask client."""

    def _submit(self, task: Callable[[], Any]) -> Any:
        return self._executor.submit(_Opaque(task), key=f"stream-{uuid.uuid4().hex}")

    def _count(self) -> int:
        return sum(self._executor.nthreads().values())

    def _broadcast(self, token: str, data: Any) -> Any:
        # As a task's result, and not scattered, so that the scheduler can remake it when the
        # workers that held it are lost.
        return self._executor.submit(_Opaque(_Inline, data), key=f"shared-{token}")

    def map(
        self,
        function: Callable[..., Any],
        shared: Sequence[Any],
        items: Sequence[Any],
        prepare: Callable[..., Any] | None = None,
    ) -> Results:
        from distributed import as_completed

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            tokens, handles = self._share(shared)
        futures = {}
        for index, item in enumerate(items):
            task = _Opaque(_run_task, function, prepare, tokens, item)
            future = self._executor.submit(task, *handles, pure=False)
            futures[future] = index
        try:
            self._do_chores()
            for future in as_completed(list(futures), loop=self._executor.loop):
                yield futures[future], future.result()
                del futures[future]
        finally:
            for future in futures:
                future.release()


@dataclass(frozen=True)
class _Inline:
    """Broadcast data itself, wrapped so that Dask does not search through it for tasks."""

    data: Any


class _Opaque:
    """A partial call that Dask neither searches for tasks nor names by its contents."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._function = function
        self._arguments = arguments

    def __call__(self, *more: Any) -> Any:
        return self._function(*self._arguments, *more)


ExecutorLike: TypeAlias = Executor | Workers | Any


@contextmanager
def as_workers(executor: ExecutorLike) -> Iterator[Workers]:
    """Give the `Workers` for None, a `concurrent.futures` executor or a Dask client."""
    if isinstance(executor, Workers):
        yield executor
        return
    client = getattr(executor, "_client", executor)
    if executor is None:
        workers = Workers()
    elif type(client).__module__.startswith("distributed."):
        workers = DaskWorkers(client)
    elif isinstance(executor, ProcessPoolExecutor):
        workers = ProcessWorkers(executor)
    elif hasattr(executor, "submit"):
        workers = ExecutorWorkers(executor)
    else:
        raise InputError(f"`executor` must be a concurrent.futures executor, not {executor!r}")
    try:
        yield workers
    finally:
        workers.close()


class _NotSent:
    """Stands for data that the worker is hoped to hold already, and is the reply if it does not."""


def _run_task(
    function: Callable[..., Any],
    prepare: Callable[..., Any] | None,
    tokens: Sequence[str],
    item: Any,
    *handles: Any,
) -> Any:
    """Call the function on one item in a worker, first fetching any shared data that it lacks."""
    sources = list(zip(tokens, handles, strict=True))
    with _lock:
        for token, handle in sources:
            if handle is _NotSent and token not in _cache:
                return _NotSent
        # Or fetching one object could push another of this task's out of the cache.
        for token in set(tokens) & set(_cache):
            _cache.move_to_end(token)
        shared = [_cached(token, _fetch, handle) for token, handle in sources]
        if prepare is not None:
            prepared_token = prepare.__qualname__ + "".join(tokens)
            shared = [_cached(prepared_token, prepare, *shared)]
    return function(*shared, item)


def _forget(prefix: str) -> None:
    """Drop a run's data from this process's cache, where workers that are threads left it."""
    with _lock:
        for token in list(_cache):
            if prefix in token:
                del _cache[token]


def _fetch(handle: Any) -> Any:
    """Get the shared data that a handle stands for."""
    if isinstance(handle, _OnDisk):
        with handle.path.open("rb") as file:
            return pickle.load(file)
    return handle.data


def _cached(token: str, make: Callable[..., Any], *arguments: Any) -> Any:
    """Give what is cached under a token, making it if need be. The least lately used is dropped."""
    if token not in _cache:
        _cache[token] = make(*arguments)
        if len(_cache) > _MOST_CACHED:
            _cache.popitem(last=False)
    _cache.move_to_end(token)
    return _cache[token]


class Checkpoints:
    """Keeps the finished parts of a long job on disk, until the whole job is saved.

    Parts are JSON values. Without a folder, nothing is kept.

    The folder must belong to one job: its name should be a hash of all that sets the numbers.
    """

    def __init__(self, folder: Path | None = None) -> None:
        self._folder = folder

    def map(
        self,
        workers: Workers,
        label: str,
        function: Callable[..., Any],
        shared: Sequence[Any],
        items: Sequence[Any],
        bar: tqdm,
    ) -> list[Any]:
        """List `function(*shared, item)` for each item, doing only what is not yet done."""
        parts = [self.peek(f"{label}-{index}") for index in range(len(items))]
        missing = [index for index, part in enumerate(parts) if part is None]
        bar.update(len(items) - len(missing))
        to_do = [items[index] for index in missing]
        for position, part in workers.map(function, shared, to_do):
            index = missing[position]
            parts[index] = self.keep(f"{label}-{index}", part)
            bar.update()
        return parts

    def peek(self, name: str) -> Any:
        """Read the part that was kept under this name. Give None if it is missing or damaged."""
        if self._folder is None:
            return None
        try:
            return json.loads((self._folder / f"{name}.json").read_bytes())
        except (OSError, ValueError):
            return None

    def keep(self, name: str, part: Any) -> Any:
        """Save a part, and return it."""
        text = json.dumps(part)
        if self._folder is not None:
            with writing(self._folder):
                self._folder.mkdir(parents=True, exist_ok=True)
                write_atomically(self._folder / f"{name}.json", text.encode())
        # As it would be read back, so that a resumed job cannot differ from an unbroken one.
        return json.loads(text)
