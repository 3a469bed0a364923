"""Whole commands, each in a new interpreter."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.measuring import fastest, python, result

_CONFIG = Path(__file__).parent.parent / "configs" / "studies-heavy-tail.toml"


def two_jobs() -> Iterator[str]:
    """the calibration study at the paper's full size, start-up and figure included"""
    printed = {}
    with tempfile.TemporaryDirectory() as folder:

        def study(jobs: int) -> None:
            flags = ("--json", "--jobs", jobs, "--output", folder)
            printed[jobs] = python("-m", "estlimits", "study", "calibration", _CONFIG, *flags)

        one, two = fastest(lambda: study(1), lambda: study(2), repeats=2)
    if printed[1] != printed[2]:
        raise RuntimeError("the number of jobs changed the result")
    detail = f"{two:.1f} s against {one:.1f} s"
    yield result("times faster with --jobs 2", one / two, detail, least=1.6)


def help_text() -> Iterator[str]:
    """estlimits --help"""
    ours, imports = fastest(
        lambda: python("-m", "estlimits", "--help"),
        lambda: python("-c", "import astropy.units, scipy.stats"),
    )
    detail = f"{ours:.2f} s against {imports:.2f} s"
    yield result("over importing astropy.units and scipy.stats", ours / imports, detail, most=0.5)
