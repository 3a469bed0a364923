"""What `--batch-set` can ask for, and how Slurm and HTCondor run, list and cancel jobs.

All the jobs of one run share a name. So one command cancels them all, even one whose submission
was cut short before it gave an id.
"""

import math
import os
import shlex
import socket
import subprocess
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from estlimits._tools.errors import InputError, located, require_choice
from estlimits._tools.units import as_duration

# Starts the line that a job logs when one of its setup commands fails.
SETUP_FAILED = "setup failed: "
_LARGEST_PORT = 65535
# A smaller size is a number whose unit was forgotten.
_FEWEST_BYTES = 10**6
_ANSWER_SECONDS = 120
_DEFAULT_MEMORY = "2 GiB"
_DEFAULT_DISK = "1 GiB"
# HTCondor's values of JobStatus.
_IDLE = "1"
_REMOVED = "3"
_COMPLETED = "4"
_HELD = "5"


@dataclass
class Settings:
    """What `--batch-set` asks for.

    Sizes are in bytes and times in seconds. None leaves the choice to dask-jobqueue's config.
    """

    memory: int | None = None
    disk: int | None = None
    walltime: float | None = None
    queue: str | None = None
    account: str | None = None
    directive: list[str] = field(default_factory=list)
    requirements: list[str] = field(default_factory=list)
    setup: list[str] = field(default_factory=list)
    host: str = field(default_factory=socket.gethostname)
    port: int = 0
    worker_ports: str | None = None
    wait: float = 3600


def parse_settings(texts: Sequence[str], system: str, keys: Sequence[str]) -> Settings:
    """Read the values of `--batch-set`.

    Each is a "key=value" text. `keys` are this system's own, beyond those that all systems take.
    """
    settings = Settings()
    known = ["memory", *keys, "directive", "setup", "host", "port", "worker_ports", "wait"]
    for text in texts:
        with located(f"--batch-set {text!r}"):
            key, _, value = text.partition("=")
            key = key.strip()
            value = value.strip()
            if not value or not value.isprintable():
                raise InputError("it must look like key=value, on one line")
            require_choice(f"{system} setting", key, known)
            if key in ("directive", "requirements", "setup"):
                getattr(settings, key).append(value)
            else:
                parse = _PARSERS.get(key, _parse_word)
                setattr(settings, key, parse(value))
    return settings


def _parse_word(text: str) -> str:
    if len(text.split()) > 1:
        raise InputError("the value must be one word")
    return text


def _parse_size(text: str) -> int:
    """Read a size such as "4GB", in bytes."""
    from dask.utils import parse_bytes

    with suppress(ValueError, OverflowError):
        size = parse_bytes(text)
        if size >= _FEWEST_BYTES:
            return size
    raise InputError('a size must be 1 MB or more, with its unit, as in "4GB"')


def _parse_seconds(text: str) -> float:
    return float(as_duration(text).to_value("s"))


def _parse_port(text: str) -> int:
    if not text.isdecimal() or int(text) > _LARGEST_PORT:
        raise InputError(f"a port is a whole number up to {_LARGEST_PORT}")
    return int(text)


def _parse_ports(text: str) -> str:
    """Check one port, or a range such as "9000:9100", and keep it as text."""
    first, colon, last = text.partition(":")
    is_valid = first.isdecimal() and _parse_port(first) > 0
    if is_valid and colon:
        is_valid = _parse_port(first) < _parse_port(last)
    if not is_valid:
        raise InputError("give one port, or a rising range such as 9000:9100")
    return text


_PARSERS = {
    "memory": _parse_size,
    "disk": _parse_size,
    "walltime": _parse_seconds,
    "wait": _parse_seconds,
    "port": _parse_port,
    "worker_ports": _parse_ports,
}


@dataclass(frozen=True)
class Queued:
    """A job that the system still lists. One that is held will not run without help."""

    state: str
    held: bool = False


class BatchSystem(ABC):
    """Submits, lists and cancels the jobs of one run, which all have this `name`."""

    title: str
    programs: tuple[str, ...]
    keys: tuple[str, ...]

    def __init__(self, name: str) -> None:
        self.name = name

    @abstractmethod
    def job(self, settings: Settings, prologue: list[str], **options: Any) -> Any:
        """Build one worker's dask-jobqueue job, which runs the shell lines `prologue` first."""

    @abstractmethod
    def queued(self) -> list[Queued]:
        """List the run's jobs that are waiting, running or held."""

    @property
    @abstractmethod
    def cancel_command(self) -> list[str]:
        """The command that cancels all of the run's jobs."""

    @property
    @abstractmethod
    def _name_flags(self) -> list[str]:
        """The flags that name a job. On the command line, no directive can overrule them."""

    def submit(self, job: Any) -> None:
        """Put a job in the queue, under the run's name."""
        with job.job_file() as script:
            _call([*shlex.split(job.submit_command), *self._name_flags, script])

    def cancel(self) -> None:
        """Cancel all of the run's jobs."""
        try:
            _call(self.cancel_command)
        except InputError:
            # The command may fail just because no job is left, which is no error.
            if self.queued():
                raise


class Slurm(BatchSystem):
    """Jobs that are run with sbatch."""

    title = "Slurm"
    programs = ("sbatch", "squeue", "scancel")
    keys = ("walltime", "queue", "account")

    def job(self, settings: Settings, prologue: list[str], **options: Any) -> Any:
        from dask_jobqueue.slurm import SLURMJob

        minutes = None
        if settings.walltime:
            minutes = str(math.ceil(settings.walltime / 60))
        return SLURMJob(
            memory=settings.memory or _configured("slurm.memory", _DEFAULT_MEMORY),
            walltime=minutes,
            queue=settings.queue,
            account=settings.account,
            job_extra_directives=[
                *_configured("slurm.job-extra-directives", []),
                *settings.directive,
            ],
            job_script_prologue=[*_configured("slurm.job-script-prologue", []), *prologue],
            **options,
        )

    def queued(self) -> list[Queued]:
        listing = _call(["squeue", "--all", "--noheader", f"--name={self.name}", "--format=%T %r"])
        jobs = []
        for line in listing.splitlines():
            state, _, reason = line.strip().partition(" ")
            if state == "COMPLETING":
                continue
            if reason == "None":
                jobs.append(Queued(state.lower()))
            else:
                jobs.append(Queued(f"{state.lower()} ({reason})"))
        return jobs

    @property
    def cancel_command(self) -> list[str]:
        return ["scancel", f"--name={self.name}"]

    @property
    def _name_flags(self) -> list[str]:
        return [f"--job-name={self.name}"]


class HTCondor(BatchSystem):
    """Jobs that are run with condor_submit."""

    title = "HTCondor"
    programs = ("condor_submit", "condor_q", "condor_rm")
    keys = ("disk", "requirements")

    def job(self, settings: Settings, prologue: list[str], **options: Any) -> Any:
        from dask_jobqueue.htcondor import HTCondorJob

        # With no transfer, HTCondor matches only nodes that share this machine's disks.
        directives = {"transfer_executable": "False", "should_transfer_files": "NO"}
        directives |= _configured("htcondor.job-extra-directives", {})
        for directive in settings.directive:
            key, equals, value = directive.partition("=")
            if not equals:
                raise InputError(f"an HTCondor directive looks like name=value, not {directive!r}")
            directives[key.strip()] = value.strip()
        requirements = []
        for key in list(directives):
            if key.lower() == "requirements":
                requirements.append(directives.pop(key))
        requirements += settings.requirements
        if requirements:
            directives["requirements"] = " && ".join(f"({clause})" for clause in requirements)
        # condor_submit would take the shell's $(...) for one of its own macros.
        prologue = [line.replace("$", "$(DOLLAR)") for line in prologue]
        return HTCondorJob(
            memory=settings.memory or _configured("htcondor.memory", _DEFAULT_MEMORY),
            disk=settings.disk or _configured("htcondor.disk", _DEFAULT_DISK),
            job_extra_directives=directives,
            job_script_prologue=[*_configured("htcondor.job-script-prologue", []), *prologue],
            **options,
        )

    def queued(self) -> list[Queued]:
        listing = _call(["condor_q", *self._constraint, "-autoformat", "JobStatus", "HoldReason"])
        jobs = []
        for line in listing.splitlines():
            status, _, reason = line.strip().partition(" ")
            if status == _HELD:
                jobs.append(Queued(f"held ({reason})", held=True))
            elif status == _IDLE:
                jobs.append(Queued("idle"))
            elif status not in (_REMOVED, _COMPLETED):
                jobs.append(Queued("running"))
        return jobs

    @property
    def cancel_command(self) -> list[str]:
        return ["condor_rm", *self._constraint]

    @property
    def _constraint(self) -> list[str]:
        """The flags that select the run's jobs."""
        return ["-constraint", f'JobBatchName == "{self.name}"']

    @property
    def _name_flags(self) -> list[str]:
        return ["-batch-name", self.name]


SYSTEMS: dict[str, type[BatchSystem]] = {"slurm": Slurm, "htcondor": HTCondor}


def _configured(key: str, default: Any) -> Any:
    """Look a key up in the user's or the site's dask-jobqueue config. An empty value is unset."""
    import dask

    return dask.config.get(f"jobqueue.{key}", None) or default


def _call(command: Sequence[str]) -> str:
    """Run one of the batch system's programs, and give its output. A failure is an InputError."""
    # A user's filters for these two programs would hide jobs from them.
    environment = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("SQUEUE_", "SCANCEL_"))
    }
    try:
        done = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            env=environment,
            timeout=_ANSWER_SECONDS,
            start_new_session=True,  # out of the reach of Ctrl-C
        )
    except subprocess.TimeoutExpired:
        raise InputError(f"{command[0]} gave no answer in {_ANSWER_SECONDS} seconds") from None
    except OSError as error:
        raise InputError(f"{command[0]} cannot be run: {error.strerror}") from error
    if done.returncode:
        output = done.stderr.strip() or done.stdout
        said = " ".join(output.split())
        raise InputError(f"{command[0]} failed with status {done.returncode}: {said}")
    return done.stdout
