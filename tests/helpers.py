"""Small simulated inputs that many tests share."""

import csv
import json
import os
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest

import estlimits as el

ROOT = Path(__file__).parent.parent
DATA = Path(os.environ.get("ESTLIMITS_DATA", ROOT.parent / "shared" / "data"))
PER_GPC3_YR = u.Gpc**-3 / u.yr
HRSS_RANGE = (2e-23, 2e-20)
HOSTILE_NAMES = [
    "SG153Q9",
    "WNB150_100_0d100",
    "a&b%#",
    "=1+1",
    "<script>",
    "../x",
    "#1 [a]|*b*",
    "\\input{x}$^{~",
    "100-200",
    "_é α 波",
    "$\\bad$",
]
HOSTILE_PERIODS, HOSTILE_CLASSES = HOSTILE_NAMES[2:8], HOSTILE_NAMES[8:]


def golden(name):
    return json.loads((ROOT / "tests" / "golden" / f"{name}.json").read_text())["cases"]


def require(available, reason):
    """Skip where something from outside is absent; in CI that is a failure."""
    if not available:
        if os.environ.get("CI"):
            pytest.fail(reason)
        pytest.skip(reason)


def ladder(count, ratio):
    """Statistics 1…count, against a zero-lag of one year."""
    return el.Background(np.arange(1.0, count + 1), u.yr / ratio)


def at_ranks(ranks, count):
    return el.ZeroLag([count - rank + 0.5 for rank in ranks], 1 * u.yr)


def noise(count, seed=0):
    """P(Λ > x) = (8 / x)^10."""
    return 8 * np.random.default_rng(seed).random(count) ** -0.1


def noise_background(count=20_000, years=1000, seed=0):
    return el.Background(noise(count, seed), years * u.yr)


def recovered(hrss):
    """An ideal search: the statistic is h_rss / 1e-23, and below 8 is missed."""
    statistic = np.asarray(hrss) / 1e-23
    return np.where(statistic >= 8, statistic, np.nan)


def log_uniform_hrss(count, seed=0):
    return np.exp(np.random.default_rng(seed).uniform(*np.log(HRSS_RANGE), count))


def campaign(count=20_000, seed=0):
    hrss = log_uniform_hrss(count, seed)
    return el.Injections.from_hrss(
        hrss, recovered(hrss), frequency=153 * u.Hz, distribution="log-uniform", range=HRSS_RANGE
    )


def value(quantity):
    return quantity.to_value(PER_GPC3_YR)


def write_csv(path, **columns):
    with Path(path).open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(columns)
        writer.writerows(
            zip(*(np.asarray(column).tolist() for column in columns.values()), strict=True)
        )
    return Path(path)


def quick_run(**sections):
    """The exact EST limits of a config, with a simulated background unless it has its own."""
    config = {
        "background": {"simulated": True, "livetime": "1000 yr"},
        "zerolag": {"livetime": "1 yr"},
        **sections,
    }
    limit = {"solver": "exact", "seed": 1, "tests": "est", "energy": "1e-4 Msun"}
    return el.run(config | {"limit": limit | sections.get("limit", {})})


def ideal_injections(folder, count=4000):
    """Write a campaign that the ideal search recovers, and return its section of a config."""
    hrss = log_uniform_hrss(count)
    path = write_csv(folder / "ideal-injections.csv", hrss=hrss, stat=recovered(hrss))
    return {
        "file": str(path),
        "waveform": "SG153Q9",
        "distribution": "log-uniform",
        "range": list(HRSS_RANGE),
    }


def config_of_slides(folder, coincidences, zerolag):
    """Write the files of a search whose zero-lag is this slide, and return its config."""
    is_slid = coincidences.slide != zerolag
    background_file = write_csv(
        folder / "background.csv",
        stat=coincidences.statistic[is_slid],
        slide=coincidences.slide[is_slid],
        first_time=coincidences.times[is_slid, 0],
        second_time=coincidences.times[is_slid, 1],
    )
    zerolag_file = write_csv(folder / "zerolag.csv", stat=coincidences.statistic[~is_slid])
    background_seconds = coincidences.seconds * (coincidences.slides - 1)
    return {
        "background": {
            "file": str(background_file),
            "livetime": f"{background_seconds} s",
            "slide": "slide",
            "time": ["first_time", "second_time"],
        },
        "zerolag": {"file": str(zerolag_file), "livetime": f"{coincidences.seconds} s"},
        "injections": [ideal_injections(folder)],
        "limit": {"tests": ["let", "est", "weighted"], "solver": "exact", "seed": 1},
    }


def first_limit(results):
    return value(results.limits[0].rate_density)


def codes(results):
    return {doubt.code for doubt in results.doubts}
