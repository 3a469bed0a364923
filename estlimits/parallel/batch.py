"""For `--batch`: a Dask scheduler in this process, with workers in jobs of Slurm or HTCondor."""

import ipaddress
import logging
import os
import shlex
import shutil
import signal
import socket
import sys
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from estlimits._tools.errors import InputError, import_extra, require_choice
from estlimits.parallel.batch_systems import (
    SETUP_FAILED,
    SYSTEMS,
    BatchSystem,
    Settings,
    parse_settings,
)

if TYPE_CHECKING:
    from estlimits.parallel.job_monitor import JobFolder, JobMonitor

# Dask serves its status pages without a password, even with no dashboard.
_STATUS_PAGES = "127.0.0.1:0"


@contextmanager
def batch_client(
    kind: str, jobs: int, texts: Sequence[str], tell: Callable[[str], None]
) -> Iterator[Any]:
    """Start `jobs` batch jobs, and yield a Dask client whose workers they will become.

    It handles signals, so it needs the main thread.
    """
    require_choice("batch system", kind, SYSTEMS)
    for module in ("dask_jobqueue", "cryptography"):
        import_extra(module, "batch", "--batch")
    from distributed import Client, KilledWorker

    # Imported here, as it needs Dask, which is optional.
    from estlimits.parallel.job_monitor import JobFolder, JobMonitor, warn

    system = SYSTEMS[kind](f"estlimits-{uuid.uuid4().hex[:12]}")
    settings = parse_settings(texts, system.title, system.keys)
    for program in system.programs:
        if shutil.which(program) is None:
            raise InputError(
                f"--batch {kind} needs {system.title}'s program {program}, which is not on the "
                "PATH; run this on a machine from which jobs are submitted"
            )
    if settings.host == socket.gethostname():
        address = _loopback(settings.host)
        if address:
            warn(
                f"this machine's name, {settings.host}, resolves to {address}, which no other "
                "machine can reach; --batch-set host=ADDRESS gives the workers another"
            )

    with _Interrupts() as interrupts, ExitStack() as stack:
        folder = stack.enter_context(JobFolder(system.name))
        cluster = stack.enter_context(_scheduler(settings, folder.security))
        client = stack.enter_context(Client(cluster, set_as_default=False))

        def make_job(number: int) -> Any:
            return _job(system, settings, folder, cluster.scheduler_address, number)

        monitor = JobMonitor(
            system, folder, client, make_job=make_job, size=jobs, wait=settings.wait, tell=tell
        )
        cluster.scheduler.add_plugin(monitor)
        try:
            with _monitored(monitor, system, interrupts):
                tell(f"the workers are {system.title} jobs named {system.name}")
                yield client
        except (KilledWorker, CancelledError) as error:
            raise InputError(
                "workers were lost again and again on one task; the jobs may need more memory or "
                f"time (see --batch-set), and the same command resumes the run{folder.keep_logs()}"
            ) from error


@contextmanager
def _scheduler(settings: Settings, security: Any) -> Iterator[Any]:
    """Run a Dask scheduler in this process, which accepts only TLS connections."""
    from distributed import LocalCluster

    try:
        cluster = LocalCluster(
            n_workers=0,
            host=settings.host,
            scheduler_port=settings.port,
            protocol="tls://",
            security=security,
            dashboard_address=_STATUS_PAGES,
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
        )
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(
            f"cannot listen for workers on host {settings.host!r}, port {settings.port} "
            f"({error.__cause__ or error}); --batch-set host=NAME and port=N choose others"
        ) from error
    # Or Dask prints tracebacks of what was cut short when it closed.
    cluster.loop.asyncio_loop.set_exception_handler(lambda *_: None)
    logging.getLogger("distributed.batched").setLevel(logging.WARNING)
    with cluster:
        yield cluster


def _job(
    system: BatchSystem, settings: Settings, folder: "JobFolder", address: str, number: int
) -> Any:
    """Build the batch job of one worker, which connects to the scheduler at `address`."""
    # The same Python, modules and working folder as here, so that the numbers are the same.
    modules = os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)
    prologue = [
        "export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1",
        *map(_or_end_the_job, settings.setup),
        f"cd {shlex.quote(str(Path.cwd()))} || exit",
        f"export PYTHONPATH={shlex.quote(modules)}",
        f"python={shlex.quote(sys.executable)}",
    ]
    loopback = _loopback(settings.host)
    worker_flags = list(folder.worker_flags)
    if loopback:
        # A worker listens on every interface, which is needless if all is on one machine.
        worker_flags += ["--host", loopback]
    if settings.worker_ports:
        worker_flags += ["--worker-port", settings.worker_ports]
    # Near its own limit a worker would pause for ever. The batch system keeps the limit.
    worker_flags += ["--memory-limit", "0"]
    worker_flags += ["--no-dashboard", "--dashboard-address", _STATUS_PAGES]
    return system.job(
        settings,
        prologue,
        scheduler=address,
        name=f"{system.name}-{number}",
        job_name=system.name,
        python='exec "$python" -P',
        cores=1,
        processes=1,
        # A worker that dies ends its job, and the job is replaced.
        nanny=False,
        # Only if it is spelt so does a worker give its address on the network that leads here.
        protocol="tls",
        # Dask refuses a site's choice of interface together with --host.
        interface="" if loopback else None,
        log_directory=str(folder.path),
        worker_extra_args=worker_flags,
    )


def _or_end_the_job(command: str) -> str:
    """Wrap a shell command so that its failure ends the job, and is named in the log."""
    complaint = f"printf '%s\\n' {shlex.quote(SETUP_FAILED + command)} >&2"
    return f"eval {shlex.quote(command)} || {{ {complaint}; exit 1; }}"


def _loopback(host: str) -> str | None:
    """Give the host's address if only this machine can reach it, and otherwise None."""
    try:
        address = socket.gethostbyname(host)
    except OSError:
        return None
    return address if ipaddress.ip_address(address).is_loopback else None


class _Interrupts:
    """Makes a kill or a closed terminal act as Ctrl-C does, so that the jobs are cancelled."""

    def __enter__(self) -> "_Interrupts":
        self.armed = True
        heeded = [signal.SIGTERM]
        for number in (signal.SIGINT, signal.SIGHUP):
            # What nohup or the shell has chosen to ignore stays ignored.
            if signal.getsignal(number) != signal.SIG_IGN:
                heeded.append(number)
        self._former_handlers = {}
        for number in heeded:
            self._former_handlers[number] = signal.signal(number, self._interrupt)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._former_handlers.items():
            signal.signal(number, handler)

    def _interrupt(self, *_: object) -> None:
        if self.armed:
            raise KeyboardInterrupt


@contextmanager
def _monitored(
    monitor: "JobMonitor", system: BatchSystem, interrupts: _Interrupts
) -> Iterator[None]:
    """Run the monitor in a thread, raise its failure here, and cancel all jobs at the end."""
    failures: list[Exception] = []
    main_thread = threading.get_ident()
    over = threading.Event()

    def keep_up() -> None:
        try:
            monitor.keep_up()
        except Exception as error:
            failures.append(error)
            # Only a signal wakes the main thread from waiting for a result. It is repeated, as
            # Python drops an exception that is raised inside a finalizer.
            while not over.is_set():
                signal.pthread_kill(main_thread, signal.SIGTERM)
                over.wait(1)

    thread = threading.Thread(target=keep_up, daemon=True)
    try:
        try:
            thread.start()
            monitor.accepted.wait()
            yield
        finally:
            # A second Ctrl-C must not cut the cancelling short.
            interrupts.armed = False
    except KeyboardInterrupt:
        if failures:
            raise failures[0] from None
        raise
    finally:
        over.set()
        monitor.stop()
        thread.join()
        try:
            system.cancel()
        except InputError as error:
            command = shlex.join(system.cancel_command)
            print(f"jobs may be left, as {error}; to cancel them, run: {command}", file=sys.stderr)
