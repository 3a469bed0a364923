"""Timing, and the wording of a result."""

import importlib.util
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

# Public files, which are not in the repository. The pipelines' samples lie beside them.
DATA = Path(os.environ.get("ESTLIMITS_DATA", Path(__file__).parents[2] / "shared" / "data"))
# What no command can do without. Whole commands are timed against it.
IMPORTS = "import astropy.units, scipy.stats, h5py, matplotlib.pyplot"


def fastest(
    *works: Callable[[], object], repeats: int = 5, clock: Callable[[], float] = time.perf_counter
) -> list[float]:
    """Each one's least time in seconds. They take turns, so a busy spell slows all alike."""
    best = [float("inf")] * len(works)
    for _ in range(repeats):
        for index, work in enumerate(works):
            start = clock()
            work()
            best[index] = min(best[index], clock() - start)
    return best


def result(
    label: str,
    value: float,
    detail: str = "",
    *,
    least: float | None = None,
    most: float | None = None,
) -> str:
    verdict = ""
    if least is not None:
        verdict = f" [target: at least {least:,g}, {'met' if value >= least else 'MISSED'}]"
    elif most is not None:
        verdict = f" [target: at most {most:,g}, {'met' if value <= most else 'MISSED'}]"
    detail = f" ({detail})" if detail else ""
    return f"{label}: {float(f'{value:.3g}'):,g}{detail}{verdict}"


def is_installed(peer: str) -> bool:
    return importlib.util.find_spec(peer) is not None


def python(*arguments: object) -> str:
    """Runs a new interpreter, and returns what it printed."""
    done = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return done.stdout


def python_from_small_parent(*arguments: object) -> str:
    """As `python`, for measuring memory: a child starts with its parent's peak as its own."""
    relay = "import subprocess, sys; sys.exit(subprocess.call([sys.executable, *sys.argv[1:]]))"
    return python("-c", relay, *arguments)
