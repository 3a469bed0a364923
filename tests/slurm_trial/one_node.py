"""A real Slurm of one node and two processors, in a temporary folder."""

import os
import subprocess
import time
from contextlib import ExitStack, contextmanager

CONFIG = """
ClusterName=trial
SlurmctldHost=localhost(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=open Nodes=localhost Default=YES State=UP
PartitionName=closed Nodes=localhost State=DOWN
"""


def output_of(*command):
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()


def wait_until(condition, what, seconds=300):
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting for {what}")
        time.sleep(0.2)


def jobs(states="PENDING,RUNNING,COMPLETING"):
    return output_of("squeue", "--noheader", f"--states={states}", "--format=%i").split()


@contextmanager
def running(*command, **options):
    with subprocess.Popen(command, text=True, start_new_session=True, **options) as process:
        try:
            yield process
        finally:
            process.terminate()
            try:
                process.wait(30)
            except subprocess.TimeoutExpired:
                process.kill()


@contextmanager
def one_node_slurm(folder):
    # munged insists that all can reach its socket.
    folder.chmod(0o711)
    key = folder / "munge.key"
    key.touch(mode=0o600)
    key.write_bytes(os.urandom(128))
    (folder / "slurm.conf").write_text(CONFIG.format(folder=folder))
    os.environ["SLURM_CONF"] = str(folder / "slurm.conf")
    munge_files = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "seed")]

    with ExitStack() as stack:
        log = stack.enter_context((folder / "daemons.log").open("w"))

        def start(*command):
            stack.enter_context(running(*command, stdout=log, stderr=log))

        try:
            start("munged", "--foreground", f"--socket={folder}/munge.socket", *munge_files)
            wait_until((folder / "munge.socket").exists, "munged", 20)
            start("slurmctld", "-D")
            start("slurmd", "-D", "-N", "localhost")
            state = ("sinfo", "--noheader", "--partition=open", "--format=%T")
            wait_until(lambda: output_of(*state) == "idle", "the node", 60)
        except (TimeoutError, subprocess.CalledProcessError):
            print((folder / "daemons.log").read_text())
            raise
        try:
            yield
        finally:
            output_of("scancel", "--me")
            wait_until(lambda: not jobs(), "the last jobs to end", 60)
