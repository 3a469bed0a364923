"""A search of many parts, against one part with the same events in all."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

import estlimits as el
from benchmarks.measuring import fastest, result
from estlimits.simulation import NoiseLaw

PERIODS, CLASSES, WAVEFORMS = 20, 3, 30
# Of each period. The livetimes differ, so that no two periods share their levels.
_YEARS, _BACKGROUND_YEARS = np.linspace(0.03, 0.07, PERIODS), np.linspace(700, 1300, PERIODS)
_HRSS_RANGE = (2e-23, 2e-20)


def run() -> Iterator[str]:
    """20 periods of 3 classes and 30 waveforms, over one part: a whole run's processor time"""
    for injections in (5000, 1000):
        with tempfile.TemporaryDirectory() as folder:
            configs = write_configs(Path(folder), injections)
            works = (lambda config=config: el.run(config) for config in configs)
            many, one = fastest(*works, repeats=2, clock=time.process_time)
        label = f"{injections} injections for each waveform and period"
        yield result(label, many / one, f"{many:.1f} s against {one:.1f} s", most=3)


def write_configs(folder: Path, injections: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """The search in parts, and as one."""
    rng = np.random.default_rng(0)
    tables = [_tables(rng, *own, injections) for own in zip(_YEARS, _BACKGROUND_YEARS, strict=True)]
    periods = [
        {"name": f"chunk{j}"} | _sections(folder / str(j), own, _YEARS[j], _BACKGROUND_YEARS[j])
        for j, own in enumerate(tables)
    ]
    classes = [{"name": f"bin{j}", "where": [f"bin == {j}"]} for j in range(CLASSES)]
    joined = {
        key: {column: np.concatenate([own[key][column] for own in tables]) for column in table}
        for key, table in tables[0].items()
    }
    one = _sections(folder / "one", joined, _YEARS.sum(), _BACKGROUND_YEARS.sum())
    limit = {"limit": {"seed": 1}}
    return {"period": periods, "class": classes} | limit, one | limit


def _tables(
    rng: np.random.Generator, years: float, background_years: float, injections: int
) -> dict[str, dict[str, np.ndarray]]:
    hrss = np.exp(rng.uniform(*np.log(_HRSS_RANGE), WAVEFORMS * injections))
    statistic = hrss / 1e-23 + rng.normal(size=len(hrss))
    names = np.array([f"SG{100 + 20 * j}Q9" for j in range(WAVEFORMS)], "S")
    tables = {
        "background": {"stat": NoiseLaw().background(f"{background_years} yr", rng).statistic},
        "zerolag": {"stat": NoiseLaw().zerolag(f"{years} yr", rng).statistic},
        "injections": {
            "stat": np.where(statistic >= 8, statistic, np.nan),
            "hrss": hrss,
            "waveform": np.tile(names, injections),
        },
    }
    return {k: t | {"bin": rng.integers(CLASSES, size=len(t["stat"]))} for k, t in tables.items()}


def _sections(
    stem: Path, tables: dict[str, dict[str, np.ndarray]], years: float, background_years: float
) -> dict[str, Any]:
    files = {key: f"{stem}-{key}.h5" for key in tables}
    for key, table in tables.items():
        with h5py.File(files[key], "w") as file:
            file.update(table)
    campaign = {"file": files["injections"], "distribution": "log-uniform", "range": _HRSS_RANGE}
    return {
        "background": {"file": files["background"], "livetime": f"{background_years} yr"},
        "zerolag": {"file": files["zerolag"], "livetime": f"{years} yr"},
        "injections": [campaign],
    }
