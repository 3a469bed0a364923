"""Files that the pipelines themselves wrote. The figures are those of the samples' README."""

import math
import shutil
import tomllib

import h5py
import numpy as np
import pyarrow.parquet as pq
import pytest

import estlimits as el
import reading
from helpers import codes, value

EXACT = {"limit.solver": "exact", "limit.seed": 1}


@pytest.fixture(scope="module")
def searches(samples):
    return samples / "searches"


def counts(results):
    return [(account.events, account.livetime) for account in results.inputs]


@pytest.mark.parametrize(
    ("config", "expected"),
    [
        ("pycwb/limits.toml", [(33, 8934), (0, 380), (213, None)]),
        ("pycwb/limits-scored.toml", [(2, 6088), (0, 380), (213, None)]),
        ("pycbc/limits.toml", [(42_727, 74_498_000), (3, 3860), (77 + 198, None)]),
        ("aframe/limits.toml", [(5411, 40_000), (538, 4000), (3058, None)]),
        ("lalburst/limits.toml", [(50, 1000), (0, 10), (251, None)]),
    ],
)
def test_each_sample_gives_limits(searches, cli, tmp_path, config, expected):
    results = cli("run", searches / config, "--json", "--no-report", "--output", tmp_path).json
    assert [(own["events"], own["livetime"]) for own in results["inputs"]] == expected
    assert {limit["status"] for limit in results["limits"]} == {"ok"}


def test_aframes_limit_is_that_of_counting_its_draws(searches):
    folder = searches / "aframe"
    alone = el.run(folder / "limits.toml", overrides=EXACT | {"injections.file": "foreground.hdf5"})
    limit = alone.limit("BBH", "let")
    with h5py.File(folder / "foreground.hdf5") as file:
        rows = {name: values[:] for name, values in file["parameters"].items()}
    is_near = np.abs(rows["detection_time"] - rows["injection_time"]) <= 1
    found = np.sum(is_near & (rows["detection_statistic"] > limit.thresholds[0]))
    volume_time = 4 / 3 * math.pi * 0.47534**3 * found / 3058 * 4000 / 31_557_600
    noise = limit.critical_counts[0] * 4000 / 40_000
    assert is_near.sum() == 327
    assert value(limit.rate_density) == pytest.approx((math.log(10) - noise) / volume_time)
    assert "missed-not-listed" not in codes(alone)


@pytest.mark.parametrize("keys", [{}, {"frequency_column": "frequency"}])
def test_pycwbs_white_noise_burst_is_at_the_centre_of_its_band(searches, keys, monkeypatch):
    monkeypatch.chdir(searches / "pycwb")
    config = tomllib.loads((searches / "pycwb" / "limits.toml").read_text())
    stated = el.run(config, overrides=EXACT)
    del config["injections"][0]["frequency"]
    config["injections"][0] |= keys
    results = el.run(config, overrides=EXACT)
    assert results.to_table()["rate_density"].value == pytest.approx(
        stated.to_table()["rate_density"].value
    )
    assert [own.emission for own in results.waveforms] == ["isotropic", "circular", "circular"]


@pytest.mark.parametrize("time", [194.22, 201.31])
def test_a_transient_leaves_pycwbs_slides_by_its_true_time(searches, time):
    section = {"file": str(searches / "pycwb/bkg/catalog/catalog.parquet"), "statistic": "rho"}
    config = {
        "background": section,
        "zerolag": section | {"known": 1260000000 + time, "window": "0.1 s"},
    }
    assert el.run_tests(config).inputs[0].events == 46 - 3


def test_pycwbs_other_files(searches):
    folder = searches / "pycwb"
    section = {"file": str(folder / "bkg2/catalog/catalog.M1.parquet"), "statistic": "rho"}
    assert counts(el.run_tests({"background": section, "zerolag": section})) == [
        (66, 14_134),
        (1, 380),
    ]
    scored = {
        "background": {
            "file": str(folder / "post/tmp/bkg_far_scored.parquet"),
            "statistic": "rhor",
        },
        "zerolag": {"file": str(folder / "post/tmp/bkg_zero_lag_scored.parquet")},
    }
    assert counts(el.run_tests(scored)) == [(2, 6088), (0, 380)]
    _, account = reading.background(folder / "post/tmp/target_bkg_far.parquet", statistic="rho")
    assert (account.events, account.livetime) == (31, 6088)
    curve, account = reading.background(folder / "post/public/far_rho.json")
    events, _ = reading.background(folder / "bkg/catalog/catalog.parquet", statistic="rho")
    assert (account.events, account.livetime) == (46, 8934)
    assert np.all(curve.rank(events.statistic) >= events.rank(events.statistic))


def test_an_unmerged_batch_run_is_told_to_merge(searches, tmp_path):
    folder = searches / "pycwb/bkg2/catalog"
    shutil.copy(folder / "jobs.parquet", tmp_path)
    pq.write_table(pq.read_table(folder / "catalog.M1.parquet")[:0], tmp_path / "catalog.parquet")
    with pytest.raises(el.InputError, match="pycwb merge"):
        reading.background(tmp_path / "catalog.parquet", statistic="rho")


def test_pycbcs_signal_is_removed_as_pycbc_removes_it(searches):
    path = searches / "pycbc" / "limits.toml"
    results = el.run_tests(path, overrides={"zerolag.known": 1260000700.02})
    assert [account.events for account in results.inputs] == [42_374, 2]


def test_hierarchical_removal_adds_tables_that_are_not_events(samples, tmp_path):
    shutil.copyfile(samples / "pycbc" / "COMBINED-STATMAP.hdf", path := tmp_path / "statmap.hdf")
    before = reading.zerolag(path, combination="H1L1")[0].statistic
    with h5py.File(path, "a") as file:
        file["foreground/H1L1/H1/time"] = file["foreground/H1L1/stat"] = before
    assert np.array_equal(reading.zerolag(path, combination="H1L1")[0].statistic, before)


@pytest.mark.parametrize(
    ("files", "answers"),
    [
        (["pycwb/bkg/catalog/catalog.parquet", "pycwb/sim/catalog/catalog.parquet"], {}),
        (["pycwb/bkg2/catalog/catalog.M1.parquet", "pycwb/sim/catalog/catalog.parquet"], {}),
        (["pycwb/post/public/far_rho.json", "pycwb/sim/catalog/catalog.parquet"], {}),
        (
            [
                "pycwb/post/tmp/bkg_far_scored.parquet",
                "pycwb/post/tmp/bkg_zero_lag_scored.parquet",
                "pycwb/post/public/simulations/sim_stdinj_eval_scored.parquet",
            ],
            {"statistic": "rhor"},
        ),
        (
            ["pycbc/H1L1-STATMAP.hdf", "pycbc/H1L1-HDFINJFIND.hdf"],
            {"distribution": "uniform-distance"},
        ),
        (
            ["aframe/background.hdf5", "aframe/0lag.hdf5", "aframe/foreground.hdf5"],
            {"window": "1 s", "distribution": "uniform-volume"},
        ),
        (
            ["lalburst/H1-POWER.xml", "lalburst/binj.xml"],
            {
                "statistic": "snr",
                "livetime": "1000 s",
                "window": "0.1 s",
                "distribution": "log-uniform",
                "file": "lalburst/H1-POWER_INJ.xml",
            },
        ),
    ],
)
def test_what_inspect_prints_runs_once_its_gaps_are_filled(
    searches, cli, monkeypatch, files, answers
):
    def filled(section):
        if isinstance(section, list):
            return list(map(filled, section))
        return {
            key: filled(own) if isinstance(own, dict) else answers[key] if own == "?" else own
            for key, own in section.items()
        }

    monkeypatch.chdir(searches)
    answers = {"statistic": "rho"} | answers
    config = {"zerolag": {"livetime": "10 s"}}
    for file in files:
        config |= {key: filled(own) for key, own in tomllib.loads(cli("inspect", file).out).items()}
    results = el.run(config, overrides=EXACT | {"limit.fap_threshold": 0.2})
    assert {limit.status for limit in results.limits} == {"ok"}


@pytest.mark.parametrize("name", ["jobs", "progress", "simulations"])
def test_inspect_leads_from_pycwbs_other_tables_to_the_catalog(searches, cli, name):
    cli("inspect", searches / f"pycwb/sim/catalog/{name}.parquet").assert_refused("catalog.parquet")
