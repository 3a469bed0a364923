"""`--batch`, against stand-ins for the batch systems' programs. The workers are real."""

import json
import os
import shlex
import shutil
import signal
import socket
import sys
import threading
import time
from pathlib import Path

import dask
import psutil
import pytest
from distributed import Client

from estlimits.parallel import open_workers
from estlimits.parallel.batch import fleet

MOCK = Path(__file__).with_name("mock_batch.py")
PROGRAMS = ["sbatch", "squeue", "scancel", "condor_submit", "condor_q", "condor_rm"]
LOOPBACK = "host=127.0.0.1"


class Queue:
    def __init__(self, folder):
        self.folder = folder

    def behave(self, mode):
        (self.folder / "mode").write_text(mode)

    @property
    def jobs(self):
        return [json.loads(path.read_text()) for path in sorted(self.folder.glob("*.job"))]

    @property
    def cancelled(self):
        return [job["cancelled"] for job in self.jobs]


@pytest.fixture
def queue(tmp_path_factory, monkeypatch):
    folder = tmp_path_factory.mktemp("queue")
    for program in PROGRAMS:
        call = shlex.join([sys.executable, "-IS", str(MOCK), program])
        (folder / program).write_text(f'#!/bin/sh\nexec {call} "$@"\n')
        (folder / program).chmod(0o755)
    monkeypatch.setenv("MOCK_QUEUE", str(folder))
    monkeypatch.setenv("PATH", str(folder), prepend=os.pathsep)
    monkeypatch.setattr(fleet, "_SHORTEST_PAUSE", 0.05)
    monkeypatch.setattr(fleet, "_LONGEST_PAUSE", 0.5)
    queue = Queue(folder)
    queue.behave("runs")
    return queue


def batch(system, *settings, jobs=1):
    flags = [f"--batch-set={setting}" for setting in (LOOPBACK, *settings)]
    return ["--batch", system, "--jobs", jobs, *flags]


def leftovers():
    return sorted(path.name for path in Path().glob("estlimits-*/*"))


def test_a_lost_job_is_replaced_and_the_numbers_are_the_serial_ones(search, queue, cli):
    parts = "out/.unfinished-*/*/*.json"
    tests = '--set=limit.tests=["est", "plugins:WaitsAtAGate"]'
    command = ["study", "calibration", "limits.toml", "--json", "--no-report", tests]
    command += ["--set=study.backgrounds=6", "--set=study.zerolags=200", "--output", "out"]
    Path("gate").write_text(parts)

    def kill_the_only_worker():
        deadline = time.monotonic() + 120
        while not any(Path().glob(parts)) and time.monotonic() < deadline:
            time.sleep(0.01)
        os.kill(queue.jobs[0]["pid"], signal.SIGKILL)
        Path("gate").unlink()

    threading.Thread(target=kill_the_only_worker, daemon=True).start()
    outcome = cli(*command, *batch("slurm"))
    assert outcome.json == cli(*command).json
    assert "a new job takes its place" in outcome.err
    assert queue.cancelled == [False, True]
    assert not list(Path().glob("estlimits-*"))


def test_htcondor_gives_the_serial_numbers_from_any_folder(search, queue, run, monkeypatch):
    odd = search / 'it\'s "$(a) %s" é'
    odd.mkdir()
    for file in [*search.glob("*.csv"), search / "limits.toml"]:
        shutil.copy(file, odd)
    monkeypatch.chdir(odd)
    assert run(*batch("htcondor")).json == run().json
    assert queue.cancelled == [True]


def test_the_test_command_takes_batch_too(search, queue, cli):
    queue.behave("refuses")
    cli("test", "limits.toml", *batch("slurm")).assert_refused("sbatch failed")


def test_workers_of_a_scheduler_on_loopback_listen_there_alone(search, queue):
    with (
        dask.config.set({"jobqueue.slurm.interface": "of-the-site"}),
        open_workers(batch="slurm", batch_settings=[LOOPBACK]) as workers,
    ):
        assert list(workers.stream([os.getpid])) == [queue.jobs[0]["pid"]]
        sockets = psutil.Process(queue.jobs[0]["pid"]).net_connections()
        assert {s.laddr.ip for s in sockets if s.status == psutil.CONN_LISTEN} == {"127.0.0.1"}


def test_only_holders_of_the_key_can_connect(search, queue):
    queue.behave("waits")
    with open_workers(batch="slurm", batch_settings=[LOOPBACK]):
        [folder] = Path().glob("estlimits-*")
        assert folder.stat().st_mode & 0o777 == 0o700
        [address] = [word for word in queue.jobs[0]["script"].split() if "127.0.0.1" in word][:1]
        assert address.startswith("tls://127.0.0.1:")
        with pytest.raises(OSError, match=r"(?i)ssl|tls|handshake|timed out"):
            Client(address, security=True, timeout=0.5, set_as_default=False)


@pytest.mark.parametrize(
    ("system", "settings", "lines"),
    [
        (
            "slurm",
            ["memory=3GiB", "walltime=1.5 h", "account=burst", "directive=--qos=low"],
            ["#SBATCH --mem=3G", "#SBATCH -t 90", "#SBATCH -A burst", "#SBATCH --qos=low"],
        ),
        ("slurm", ["setup=module load x"], ["#SBATCH -p of-the-site", "module load x"]),
        (
            "htcondor",
            ["disk=5MB", "directive=accounting_group = a.b"],
            ["MY.DaskWorkerDisk = 5000000", "accounting_group = a.b"],
        ),
    ],
)
def test_settings_reach_the_job(search, queue, system, settings, lines):
    queue.behave("waits")
    with (
        dask.config.set({"jobqueue.slurm.queue": "of-the-site"}),
        open_workers(batch=system, batch_settings=[LOOPBACK, *settings]),
    ):
        assert set(lines) <= set(queue.jobs[0]["script"].splitlines())


@pytest.mark.parametrize("ending", ["SIGINT", "SIGTERM", "SIGHUP"])
def test_an_interrupt_cancels_the_jobs(queue, run, interruptible, ending):
    queue.behave(ending)
    before = signal.signal(signal.SIGHUP, signal.SIG_DFL)
    outcome = run(*batch("slurm", jobs=2))
    assert signal.signal(signal.SIGHUP, before) == signal.SIG_DFL
    assert (outcome.status, outcome.err[:11]) == (130, "interrupted")
    assert queue.cancelled == [True, True]
    assert not leftovers()


@pytest.mark.parametrize(
    ("mode", "system", "wait", "words", "cancelled"),
    [
        ("refuses", "slurm", 60, ["sbatch failed", "the account may submit no more"], []),
        ("refuses", "htcondor", 60, ["condor_submit failed", "may submit no more"], []),
        ("waits", "slurm", 0.2, ["no worker started after 0.2 s", "(Priority)"], [True, True]),
        ("takes one", "htcondor", 0.2, ["no worker started after", "idle"], [True]),
        ("holds", "htcondor", 60, ["no worker started", "held (Over the quota)"], [True, True]),
    ],
)
def test_a_queue_that_gives_no_worker(queue, run, mode, system, wait, words, cancelled):
    queue.behave(mode)
    run(*batch(system, f"wait={wait} s", jobs=2)).assert_refused(*words)
    assert queue.cancelled == cancelled
    assert not leftovers()


def test_jobs_that_fail_at_once_are_not_replaced_and_their_log_is_shown(queue, run):
    outcome = run(*batch("slurm", "setup=echo no such module >&2; exit 1"))
    outcome.assert_refused("no worker started", "jobs have ended", "says: no such module")
    assert len(queue.jobs) == 1
    [log] = leftovers()
    assert log in outcome.err


def test_jobs_that_cannot_be_cancelled_are_named(queue, run):
    queue.behave("down")
    outcome = run(*batch("slurm", "wait=0.2 s"))
    assert outcome.status == 2
    assert f"run: scancel --name={queue.jobs[0]['name']}" in outcome.err
    assert "squeue failed with status 1: the controller does not answer" in outcome.err


def test_bad_input_cancels_the_jobs(queue, run):
    queue.behave("waits")
    run(*batch("slurm"), background__file="absent.csv").assert_refused("absent.csv")
    assert all(queue.cancelled)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (batch("slrum"), ["did you mean 'slurm'"]),
        (batch("slurm", "memroy=2GB"), ["memroy=2GB", "did you mean 'memory'"]),
        (batch("htcondor", "walltime=1 h"), ["unknown HTCondor setting 'walltime'"]),
        (batch("slurm", "memory=4"), ["with its unit"]),
        (batch("slurm", "memory=plenty"), ["with its unit"]),
        (batch("slurm", "walltime=30"), ["needs a unit"]),
        (batch("slurm", "port=70000"), ["up to 65535"]),
        (batch("slurm", "queue"), ["key=value"]),
        (batch("slurm", "queue=a b"), ["one word"]),
        (batch("htcondor", "directive=nice"), ["name=value"]),
        (["--batch-set", "memory=2GB"], ["needs --batch"]),
        ([*batch("slurm"), "--scheduler", "tcp://127.0.0.1:1"], ["not both"]),
    ],
)
def test_bad_flags_submit_nothing(queue, run, flags, words):
    run(*flags).assert_refused(*words)
    assert not queue.jobs


def test_a_port_that_is_taken(queue, run):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        run(*batch("slurm", f"port={port}")).assert_refused("cannot listen", f"port {port}")
    assert not leftovers()


@pytest.mark.parametrize(("system", "program"), [("slurm", "sbatch"), ("htcondor", "condor_q")])
def test_a_missing_program(queue, run, monkeypatch, system, program):
    (queue.folder / program).unlink()
    monkeypatch.setenv("PATH", str(queue.folder))
    run(*batch(system)).assert_refused(program, "not on the PATH")


@pytest.mark.parametrize("module", ["dask_jobqueue", "cryptography"])
def test_a_missing_package(queue, run, monkeypatch, module):
    monkeypatch.setitem(sys.modules, module, None)
    run(*batch("slurm")).assert_refused('pip install ".[batch]"')
