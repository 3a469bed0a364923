"""Whole commands, each in a new interpreter."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.measuring import IMPORTS, fastest, python, result

_CONFIG = Path(__file__).parent.parent / "configs" / "studies-heavy-tail.toml"
_PAPER = Path(__file__).parent.parent / "docs" / "paper"


def two_jobs() -> Iterator[str]:
    """the calibration study of the paper's four tests, start-up and figure included"""
    yield _two_jobs(10_000)


def two_jobs_for_longer() -> Iterator[str]:
    """the calibration study of the paper's four tests, with ten times its zero-lags"""
    yield _two_jobs(100_000)


def _two_jobs(zerolags: int) -> str:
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
    detail = f"{two:.1f} s against {one:.1f} s"
    return result("times faster with --jobs 2", one / two, detail, least=1.6)


def demo() -> Iterator[str]:
    """estlimits demo, with its report"""
    yield _over_imports("over imports", 4.5, "demo")


def many_thresholds() -> Iterator[str]:
    """the demo's config with k = 200 and the exact solver"""
    run = ("run", _CONFIG.with_name("paper.toml"), "--set=limit.k=200", "--set=limit.solver=exact")
    yield _over_imports("with --no-report, over imports", 2.5, *run, "--no-report")


def sample_paper() -> Iterator[str]:
    """the sample paper's run: 34 grids in two periods, with a cosmology and the report"""
    python(_PAPER / "simulate.py")
    yield _over_imports("over imports", None, "run", _PAPER / "search.toml", "--quiet")


def _over_imports(label: str, most: float | None, *arguments: object) -> str:
    with tempfile.TemporaryDirectory() as folder:
        # A new folder each time, so that nothing is resumed.
        ours, imports = fastest(
            lambda: python("-m", "estlimits", *arguments, "--output", tempfile.mkdtemp(dir=folder)),
            lambda: python("-c", IMPORTS),
            repeats=2,
        )
    return result(label, ours / imports, f"{ours:.2f} s against {imports:.2f} s", most=most)


def help_text() -> Iterator[str]:
    """estlimits --help"""
    ours, imports = fastest(
        lambda: python("-m", "estlimits", "--help"),
        lambda: python("-c", "import astropy.units, scipy.stats"),
    )
    detail = f"{ours:.2f} s against {imports:.2f} s"
    yield result("over importing astropy.units and scipy.stats", ours / imports, detail, most=0.5)
