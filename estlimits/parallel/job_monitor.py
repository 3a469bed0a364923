"""Keeps a number of workers' jobs in the queue, and gives up when none can work.

dask-jobqueue's own clusters only log a refused submission, and wait for ever for a job that has
already failed. So its jobs are used, and watched from here.
"""

import re
import shutil
import socket
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from distributed import SchedulerPlugin, Security
from distributed.comm import get_address_host_port

from estlimits._tools.errors import InputError
from estlimits._tools.files import writing
from estlimits.parallel.batch_systems import SETUP_FAILED, BatchSystem, Queued

# The queue is looked at less and less often while nothing changes, to spare the batch system.
_SHORTEST_PAUSE = 0.5
_LONGEST_PAUSE = 30
_SECONDS_BEFORE_NEWS = 30
_CONNECT_SECONDS = 20


def warn(message: str) -> None:
    """Print a fault that the run may outlive. Unlike news, it is shown under --quiet."""
    print(f"warning: {message}", file=sys.stderr)


class JobFolder:
    """A temporary folder for the jobs' logs and TLS keys.

    It lies in the working folder, which the nodes can see, and goes when the run ends.

    Whoever can talk to a Dask scheduler can run code as its owner, and a cluster has many users.
    So the scheduler and the workers talk only to holders of a key that is made for this run.
    """

    def __init__(self, name: str) -> None:
        # Relative, as dask-jobqueue does not quote paths.
        self.path = Path(name)
        self.security = Security.temporary()
        self._key = self.path / "key.pem"
        self._certificate = self.path / "certificate.pem"
        self._kept = False

    def __enter__(self) -> "JobFolder":
        with writing(self.path):
            self.path.mkdir(mode=0o700)
            self._key.write_text(self.security.tls_worker_key)
            self._certificate.write_text(self.security.tls_worker_cert)
        return self

    def __exit__(self, *_: object) -> None:
        self._key.unlink(missing_ok=True)
        self._certificate.unlink(missing_ok=True)
        if not self._kept:
            shutil.rmtree(self.path, ignore_errors=True)

    @property
    def worker_flags(self) -> list[str]:
        """The flags that give a worker the run's TLS files."""
        certificate = str(self._certificate)
        return [
            "--tls-ca-file",
            certificate,
            "--tls-cert",
            certificate,
            "--tls-key",
            str(self._key),
        ]

    def keep_logs(self, of_failed_starts: bool = False) -> str:
        """Keep the logs, and give the end of a message that quotes the newest one.

        With `of_failed_starts`, the log of a job that gave no worker is preferred.
        """
        newest_first = sorted(self.path.glob("*.err"), key=lambda log: -log.stat().st_mtime_ns)
        logs = {}
        for path in newest_first:
            text = path.read_text(errors="replace").strip()
            if text:
                logs[path] = text
        if not logs:
            return "; no job has written a log in this folder, which the nodes must be able to see"
        self._kept = True
        quoted = next(iter(logs))
        if of_failed_starts:
            failed = [path for path, text in logs.items() if _failed_to_start(text)]
            if failed:
                quoted = failed[0]
        return f"; the log {quoted} says: {_cause(logs[quoted])}"


class JobMonitor(SchedulerPlugin):
    """Submits the jobs, replaces lost workers, and gives up when none can work.

    The scheduler tells it who comes and goes, and `keep_up` does the rest in its own thread.
    """

    def __init__(
        self,
        system: BatchSystem,
        folder: JobFolder,
        client: Any,
        *,
        make_job: Callable[[int], Any],
        size: int,
        wait: float,
        tell: Callable[[str], None],
    ) -> None:
        self._system = system
        self._folder = folder
        self._client = client
        self._make_job = make_job
        self._size = size
        self._wait = wait
        self._tell = tell
        self._submitted = 0
        self._joined = 0
        self._lost = 0
        self._reached: list[str] = []
        self._unreachable: dict[str, str] = {}
        self._alone_since = time.monotonic()
        self._told: set[str] = set()
        self._warned = False
        self._changed = threading.Event()
        self._stopped = False
        self.accepted = threading.Event()

    def add_worker(self, scheduler: Any, worker: str) -> None:
        """Count a worker that has joined the scheduler, and try its connections out."""
        self._joined += 1
        threading.Thread(target=self._try_out, args=(scheduler, worker), daemon=True).start()

    def remove_worker(self, scheduler: Any, worker: str, **_: Any) -> None:
        """Count a worker that has left the scheduler, and wake `keep_up`."""
        if worker in self._unreachable:
            # As if it had never joined: it is not replaced, and `wait` does not start anew.
            self._joined -= 1
        else:
            self._alone_since = time.monotonic()
            self._lost += 1
        self._changed.set()

    def _try_out(self, scheduler: Any, worker: str) -> None:
        """Drop a worker that results or shared data cannot travel to or from.

        Dask connects to workers for both, and would try again for ever.
        """
        who = "this machine"
        peer = worker
        fault = _connection_fault(worker)
        if not fault:
            self._reached.append(worker)
            still_there = (address for address in self._reached if address in scheduler.workers)
            who = f"the worker at {worker}"
            peer = next(still_there, worker)
            with suppress(Exception):  # the worker or the run may have ended meanwhile
                replies = self._client.run(_connection_fault, peer, workers=[worker])
                fault = replies[worker]
        if fault and worker in scheduler.workers and peer in scheduler.workers:
            self._unreachable[worker] = (
                f"; {who} cannot reach the worker at {peer} ({fault}), and "
                "--batch-set worker_ports=FIRST:LAST chooses ports that the nodes leave open"
            )
            if self._reached:
                self._warn_once()
            scheduler.loop.add_callback(
                scheduler.remove_worker, worker, expected=True, stimulus_id=f"unreachable-{worker}"
            )

    def stop(self) -> None:
        """Make `keep_up` return, from another thread."""
        self._stopped = True
        self._changed.set()

    def keep_up(self) -> None:
        """Keep the jobs going until `stop`. Raise InputError when there is no hope of a worker."""
        self._submit(self._size, alive=0)
        pause = _SHORTEST_PAUSE
        while not self._stopped:
            if self._changed.wait(min(pause, self._wait)):
                self._changed.clear()
                pause = _SHORTEST_PAUSE
            else:
                pause = min(2 * pause, _LONGEST_PAUSE)
                if self._joined - self._lost < self._size:
                    self._look_at_queue()

    def _look_at_queue(self) -> None:
        """Replace the jobs whose workers were lost, and give up if no job is left."""
        try:
            queued = self._system.queued()
        except InputError as error:
            # A busy batch system often fails to answer, and the jobs run on.
            self._check_patience(str(error))
            return
        alive = sum(not job.held for job in queued)
        # Only a job that gave a worker is replaced, or a broken one would be submitted for ever.
        due = min(self._size - alive, self._size + self._lost - self._submitted)
        if due > 0:
            alive = self._submit(due, alive)
        if not alive and self._joined == self._lost:
            fate = f"are {_summary(queued)}" if queued else "have ended"
            raise InputError(f"{self._lack}: all the {self._system.title} jobs {fate}{self._why()}")
        states = _summary(queued) or "being submitted"
        self._check_patience(f"the jobs are {states}")
        if alive + self._lost < self._submitted:
            held = [job for job in queued if job.held]
            self._warn_once(held)

    def _warn_once(self, held: Sequence[Queued] = ()) -> None:
        """Warn, at most once in a run, that some job is `held` or gave no worker."""
        if self._warned:
            return
        self._warned = True
        if held:
            warn(f"going on with fewer jobs, as one is {_summary(held)}")
        else:
            warn(f"going on with fewer jobs, as one could not work{self._why()}")

    def _why(self) -> str:
        """Write the end of a message, which says why some jobs gave no worker."""
        faults = list(self._unreachable.values())
        if faults:
            return faults[0]
        return self._folder.keep_logs(of_failed_starts=True)

    def _submit(self, count: int, alive: int) -> int:
        """Submit jobs, and say how many are then alive. A refusal is an error only if none is."""
        for _ in range(count):
            if self._stopped:
                break
            try:
                self._system.submit(self._make_job(self._submitted))
            except InputError as error:
                if not alive:
                    raise
                self._tell_once(f"going on with fewer jobs, as {error}")
                break
            self._submitted += 1
            alive += 1
            self.accepted.set()
            if self._submitted > self._size:
                self._tell("a worker was lost; a new job takes its place")
        return alive

    def _check_patience(self, state: str) -> None:
        """Give up if there has been no worker for longer than `wait`."""
        if self._joined > self._lost:
            return
        waited = time.monotonic() - self._alone_since
        if waited > self._wait:
            raise InputError(
                f"{self._lack} after {self._wait:g} s (--batch-set wait=TIME sets this): {state}"
                f"{self._why()}"
            )
        if waited > _SECONDS_BEFORE_NEWS:
            self._tell_once(f"waiting for a worker: {state}")

    @property
    def _lack(self) -> str:
        """The start of a message that there is no worker."""
        return "no worker is left" if self._joined else "no worker started"

    def _tell_once(self, news: str) -> None:
        if news not in self._told:
            self._told.add(news)
            self._tell(news)


def _connection_fault(address: str) -> str | None:
    """Say why no connection to a worker can be opened, if none can."""
    # A bare connection, which is accepted however busy the worker is.
    try:
        socket.create_connection(get_address_host_port(address), _CONNECT_SECONDS).close()
    except OSError as error:
        return error.strerror or str(error)
    return None


def _summary(queued: Sequence[Queued]) -> str:
    """Name the jobs' three commonest states, as in "idle or running"."""
    counts = Counter(job.state for job in queued)
    return " or ".join(state for state, _ in counts.most_common(3))


def _failed_to_start(log: str) -> bool:
    """Say whether a job's log shows that it ended without joining the scheduler."""
    # A worker that is still on its way has written only INFO lines.
    on_its_way = "End worker" not in log and " - INFO - " in log.splitlines()[-1]
    return "Registered to:" not in log and not on_its_way


def _cause(log: str) -> str:
    """Find the line of a job's log that best says why it failed."""
    awaited = re.search(r"Waiting to connect to: +(\S+)", log)
    if awaited and "Timed out starting worker" in log:
        return f"the job cannot reach this machine at {awaited[1]} (see --batch-set host and port)"
    lines = [line.strip() for line in log.splitlines() if line.strip()]
    # Dask goes on logging as it closes, after the line that tells why. It also complains of the
    # bare connections that try each worker out.
    telling = [line for line in lines if not re.search(" - INFO - |TLS handshake", line)]
    if not telling:
        telling = lines
    if telling[-1].startswith(SETUP_FAILED):
        return "; ".join(telling[-2:])
    return telling[-1]
