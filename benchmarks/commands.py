"""Whole commands, each in a new interpreter."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.measuring import fastest, python, result

_CONFIG = Path(__file__).parent.parent / "configs" / "studies-heavy-tail.toml"


def two_jobs() -> Iterator[str]:
    """the calibration study of the paper's four tests, start-up and figure included"""
    yield _two_jobs("times faster with --jobs 2, at the paper's size", 10_000, None)
    yield _two_jobs("the same with ten times its zero-lags", 100_000, 1.6)


def _two_jobs(label: str, zerolags: int, least: float | None) -> str:
    printed = {}
    with tempfile.TemporaryDirectory() as folder:

        def study(jobs: int) -> None:
            flags = (
                f"--set=study.zerolags={zerolags}",
                "--json",
                "--jobs",
                jobs,
                "--output",
                folder,
            )
            printed[jobs] = python("-m", "estlimits", "study", "calibration", _CONFIG, *flags)

        one, two = fastest(lambda: study(1), lambda: study(2), repeats=2)
    if printed[1] != printed[2]:
        raise RuntimeError("the number of jobs changed the result")
    return result(label, one / two, f"{two:.1f} s against {one:.1f} s", least=least)


def help_text() -> Iterator[str]:
    """estlimits --help"""
    ours, imports = fastest(
        lambda: python("-m", "estlimits", "--help"),
        lambda: python("-c", "import astropy.units, scipy.stats"),
    )
    detail = f"{ours:.2f} s against {imports:.2f} s"
    yield result("over importing astropy.units and scipy.stats", ours / imports, detail, most=0.5)
