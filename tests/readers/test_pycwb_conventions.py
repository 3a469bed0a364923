"""PycWB's lag files, subsets, duplicates and names, mostly in files that PycWB wrote."""

import json
import shutil

import numpy as np
import pytest

import estlimits as el
import reading
from pipeline_files import write_parquet


def summary(read, file, statistic="rho"):
    account = read(file, statistic=statistic)[1]
    return account.events, account.livetime, account.warnings


def test_a_lag_file_whose_first_row_is_the_zero_lag(samples):
    path = samples / "pycwb" / "lagfile_zero_first" / "catalog.parquet"
    assert summary(reading.background, path) == (108, 43_200, [])
    assert summary(reading.zerolag, path) == (12, 4800, [])


def test_a_lag_file_with_no_zero_lag(samples):
    path = samples / "pycwb" / "lagfile_no_zero" / "catalog.parquet"
    assert summary(reading.background, path) == (120, 48_000, [])
    with pytest.raises(el.InputError, match="no zero lag"):
        reading.zerolag(path, statistic="rho")


def test_a_zero_lag_without_triggers_is_known_from_the_lag_file_alone(tmp_path):
    slides = {"job_id": [1, 1, 1], "lag_idx": [0, 1, 2], "livetime": [90.0, 100, 80]}
    write_parquet(tmp_path / "progress.parquet", **slides)
    path = write_parquet(
        tmp_path / "catalog.parquet",
        {"jobs": json.dumps([{"index": 1, "lag_file": "my.lags"}])},
        job_id=[1, 1],
        lag_idx=[0, 2],
        trial_idx=[0, 0],
        rho=[6.0, 7],
        time_lag_H1=[0.0, 0],
        time_lag_L1=[5.0, 9],
    )
    with pytest.raises(el.InputError, match="put that file beside"):
        reading.zerolag(path, statistic="rho")
    (tmp_path / "my.lags").write_text("0 5\n0 0\n0 9\n")
    assert summary(reading.zerolag, path) == (0, 100, [])
    assert summary(reading.background, path) == (2, 170, [])


def test_a_subset_has_its_own_livetime(samples, tmp_path):
    plain = samples / "pycwb" / "plain"
    assert summary(reading.background, plain / "bkg_far.parquet") == (108, 43_200, [])
    with pytest.raises(el.InputError, match="count twice"):
        reading.background([plain / "bkg_far.parquet", plain / "catalog.parquet"], statistic="rho")
    for name in ("bkg_far", "catalog", "progress", "jobs"):
        shutil.copyfile(plain / f"{name}.parquet", tmp_path / f"{name}.parquet")
    [warning] = summary(reading.background, tmp_path / "bkg_far.parquet")[2]
    assert "too tight; put its own bkg_far_progress.parquet" in warning


def small_run(folder, **columns):
    write_parquet(folder / "progress.parquet", job_id=[1], lag_idx=[1], livetime=[100.0])
    rows = {"job_id": [1] * 3, "lag_idx": [1] * 3, "trial_idx": [0] * 3, "rho": [6.0, 7, 8]}
    return write_parquet(folder / "catalog.parquet", **rows, **columns)


@pytest.mark.parametrize(
    ("ids", "kept", "removed"),
    [(["a", "b", "a"], [7, 8], {"written twice": 1}), ([""] * 3, [6, 7, 8], {})],
)
def test_a_trigger_written_twice_counts_once(tmp_path, ids, kept, removed):
    background, account = reading.background(small_run(tmp_path, id=ids), statistic="rho")
    assert (sorted(background.statistic), reading.removed(account)) == (kept, removed)


def test_an_ifar_of_zero_was_not_filled(tmp_path):
    with pytest.raises(el.InputError, match="not filled"):
        reading.background(small_run(tmp_path, ifar=[0.0] * 3), statistic="ifar")
    [warning] = summary(reading.background, small_run(tmp_path, ifar=[0.0, 1, 2]), "ifar")[2]
    assert "not filled, for 1 background events" in warning
    assert summary(reading.background, small_run(tmp_path, ifar=[3.0, 1, 2]), "ifar")[2] == []


def test_a_campaign_with_pycwbs_own_names(samples):
    path = samples / "pycwb" / "sge_example_name" / "catalog.parquet"
    campaign, account = reading.campaign(path, statistic="rho")
    assert (np.unique(campaign.names).tolist(), account.warnings) == (["SGE_Q9_153Hz"], [])
