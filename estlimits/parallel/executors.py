"""Starts the workers that `--jobs`, `--scheduler` or `--batch` asks for."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ProcessPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from estlimits._tools.errors import InputError, import_extra
from estlimits.parallel.batch import batch_client
from estlimits.parallel.workers import Workers, as_workers

MAX_JOBS = 1024
_CONNECT_SECONDS = 5


@contextmanager
def open_workers(
    jobs: int = 1,
    scheduler: str | None = None,
    batch: str | None = None,
    batch_settings: Sequence[str] = (),
    tell: Callable[[str], None] = lambda news: None,
) -> Iterator[Workers]:
    """Start the workers that these flags ask for, and stop them afterwards. `tell` shows news."""
    if not 1 <= jobs <= MAX_JOBS:
        raise InputError(f"--jobs must lie from 1 to {MAX_JOBS}, but is {jobs}")
    if scheduler is not None and jobs > 1:
        raise InputError("give --jobs or --scheduler, not both")
    if scheduler is not None and batch is not None:
        raise InputError("give --batch or --scheduler, not both")
    if batch_settings and batch is None:
        raise InputError("--batch-set needs --batch slurm or --batch htcondor")
    opened: AbstractContextManager[object]
    if batch is not None:
        opened = batch_client(batch, jobs, batch_settings, tell)
    elif scheduler is not None:
        opened = _dask_client(scheduler)
    elif jobs > 1:
        opened = processes(jobs)
    else:
        opened = nullcontext()
    with opened as executor, as_workers(executor) as workers:
        yield workers


@contextmanager
def processes(jobs: int) -> Iterator[ProcessPoolExecutor]:
    """Start a pool of local processes, which are stopped at once on an error or Ctrl-C."""
    others = set(multiprocessing.active_children())
    with ProcessPoolExecutor(jobs, initializer=_follow_parent) as pool:
        try:
            yield pool
        except BaseException:
            # Leaving the pool would wait for the tasks in hand, however long they are.
            for process in set(multiprocessing.active_children()) - others:
                process.terminate()
            raise


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent, and end with it even if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)

    def watch() -> None:
        parent = multiprocessing.parent_process()
        if parent is not None:
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _require_tls(address: str, security: Callable[[], Any]) -> None:
    """Refuse a tls:// address unless Dask's config gives readable TLS files."""
    try:
        connection = security().get_connection_args("client")
        if connection["ssl_context"] is not None:
            return
        fault = "are not set"
    except OSError as error:
        fault = f"cannot be read ({error.strerror})"
    raise InputError(
        f"--scheduler {address} needs TLS files, which {fault}; in Dask's config, "
        "distributed.comm.tls must give ca-file, client.cert and client.key"
    )


@contextmanager
def _dask_client(address: str) -> Iterator[object]:
    """Connect to a running Dask scheduler."""
    distributed = import_extra("distributed", "dask", "--scheduler")
    if address.startswith("tls://"):
        _require_tls(address, distributed.Security)
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from error
    with client:
        try:
            if not client.nthreads():
                print(f"waiting for a worker to join {address}", file=sys.stderr)
            yield client
        except (distributed.KilledWorker, CancelledError) as error:
            raise InputError(
                f"the Dask cluster at {address} failed ({error}); the same command resumes the run"
            ) from error
