"""Keeps a number of workers' jobs in the queue, and gives up when none can work.

dask-jobqueue's own clusters only log a refused submission, and wait for ever for a job that has
already failed. So its jobs are used, and watched from here.
"""

import threading
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

from distributed import SchedulerPlugin

from estlimits._tools.errors import InputError
from estlimits.parallel.batch.systems import BatchSystem, Queued

# The queue is looked at less and less often while nothing changes, to spare the batch system.
_SHORTEST_PAUSE = 0.5
_LONGEST_PAUSE = 30
_SECONDS_BEFORE_NEWS = 30


class NoWorkers(InputError):
    """The jobs were accepted, but there is no worker."""


class Fleet(SchedulerPlugin):
    """The scheduler tells it who comes and goes, and `keep_up` does the rest in its own thread."""

    def __init__(
        self,
        system: BatchSystem,
        make_job: Callable[[int], Any],
        size: int,
        wait: float,
        tell: Callable[[str], None],
    ) -> None:
        self._system, self._make_job, self._tell = system, make_job, tell
        self._size, self._wait = size, wait
        self._submitted = self._joined = self._lost = 0
        self._alone_since = time.monotonic()
        self._told: set[str] = set()
        self._changed = threading.Event()
        self._stopped = False
        self.accepted = threading.Event()

    def add_worker(self, scheduler: Any, worker: str) -> None:
        self._joined += 1

    def remove_worker(self, scheduler: Any, worker: str, **_: Any) -> None:
        self._alone_since = time.monotonic()
        self._lost += 1
        self._changed.set()

    def stop(self) -> None:
        self._stopped = True
        self._changed.set()

    def keep_up(self) -> None:
        """Returns after `stop`. Raises InputError when there is no hope of a worker."""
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
            raise NoWorkers(f"{self._lack}: all the {self._system.title} jobs {fate}")
        self._check_patience(f"the jobs are {_summary(queued) or 'being submitted'}")

    def _submit(self, count: int, alive: int) -> int:
        """How many jobs are alive after it. A refusal is an error only if there are none."""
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
        if self._joined > self._lost:
            return
        waited = time.monotonic() - self._alone_since
        if waited > self._wait:
            raise NoWorkers(
                f"{self._lack} after {self._wait:g} s (--batch-set wait=TIME sets this): {state}"
            )
        if waited > _SECONDS_BEFORE_NEWS:
            self._tell_once(f"waiting for a worker: {state}")

    @property
    def _lack(self) -> str:
        return "no worker is left" if self._joined else "no worker started"

    def _tell_once(self, news: str) -> None:
        if news not in self._told:
            self._told.add(news)
            self._tell(news)


def _summary(queued: list[Queued]) -> str:
    return " or ".join(state for state, _ in Counter(job.state for job in queued).most_common(3))
