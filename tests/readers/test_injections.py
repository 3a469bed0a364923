import gzip

import numpy as np
import pytest

import estlimits as el
import reading
from helpers import log_uniform_hrss, recovered, write_csv

NAN = np.nan


def matched(tmp_path, injected, times, statistics, **keys):
    write_csv(tmp_path / "injected.csv", time=injected, hrss=np.full(len(injected), 1e-22))
    write_csv(tmp_path / "triggers.csv", time=times, stat=statistics)
    return reading.campaign(
        tmp_path / "injected.csv",
        triggers={"file": str(tmp_path / "triggers.csv"), "window": "0.1 s"},
        **keys,
    )


def test_injections_outside_analysed_time_are_left_out_and_reported(tmp_path):
    (tmp_path / "segments.txt").write_text("0 45\n75 200\n")
    campaign, account = matched(
        tmp_path,
        np.arange(10, 101, 10),
        [10.01, 20, 29.95, 80, 60, 33],
        [9, 9, 9, 9, 9, 9],
        segments=str(tmp_path / "segments.txt"),
    )
    assert (np.isfinite(campaign.statistic).sum(), len(campaign.statistic)) == (4, 7)
    assert [(removal.reason, removal.rows) for removal in account.removed] == [
        ("triggers with no injection within the window", 1),
        ("outside the analysed segments", 3),
    ]


def test_one_trigger_is_credited_once(tmp_path):
    campaign, account = matched(tmp_path, [10.0, 10.08, 20], [10.05, 20.01, 19.95], [12, 8, 9])
    assert np.array_equal(campaign.statistic, [NAN, 12, 9], equal_nan=True)
    assert "1 triggers have more than one injection" in account.warnings[0]


def test_a_cut_on_the_recovery_makes_an_injection_missed(tmp_path):
    path = write_csv(
        tmp_path / "injections.csv",
        hrss=[1e-22] * 4,
        stat=[9, 10, NAN, 11],
        cc=[0.9, 0.2, NAN, 0.9],
        run=[1, 1, 1, 2],
    )
    campaign, _ = reading.campaign(path, where="cc > 0.5", keep_where="run == 1")
    assert np.array_equal(campaign.statistic, [9, NAN, NAN], equal_nan=True)


FOUND = {"hrss": [1e-22] * 3, "stat": [9, 10, 11], "cc": [0.9, 0.2, 0.9]}


@pytest.mark.parametrize("one_file", [True, False])
@pytest.mark.parametrize(
    ("stat", "cc"), [(NAN, NAN), (NAN, 0), (NAN, 1), (0, NAN), (0, 0), (-1, 1)]
)
def test_a_failed_recovery_stays_however_missed_ones_are_written(tmp_path, stat, cc, one_file):
    missed = {"hrss": [1e-22] * 2, "stat": [stat] * 2, "cc": [cc] * 2}
    tables = [{key: FOUND[key] + missed[key] for key in FOUND}] if one_file else [FOUND, missed]
    paths = [write_csv(tmp_path / f"{j}.csv", **table) for j, table in enumerate(tables)]
    campaign, account = reading.campaign(paths, where="cc > 0.5")
    assert (campaign.statistic > 8).tolist() == [True, False, True, False, False]
    assert bool(account.warnings) == (not np.isnan(cc))


def test_a_few_missed_injections_with_values_do_not_drop_the_rest(tmp_path):
    path = write_csv(
        tmp_path / "injections.csv",
        hrss=[1e-22] * 6,
        stat=[9] + [NAN] * 5,
        cc=[0.9, 0.8, 0.7, NAN, NAN, NAN],
    )
    assert len(reading.campaign(path, where="cc > 0.5")[0].statistic) == 6


def test_a_cut_that_could_mean_either_is_flagged_and_can_be_spelt_out(tmp_path):
    path = write_csv(
        tmp_path / "injections.csv", hrss=[1e-22] * 4, stat=[9, 10, NAN, NAN], ok=[1, 0, 1, 0]
    )
    for key, rows, warnings in (("where", 2, 1), ("keep_where", 2, 0), ("found_where", 4, 0)):
        campaign, account = reading.campaign(path, **{key: "ok == 1"})
        assert (len(campaign.statistic), len(account.warnings)) == (rows, warnings)
        assert np.nansum(campaign.statistic) == 9


def test_injected_follows_the_injections_that_are_left_out(run):
    hrss = log_uniform_hrss(2000)
    write_csv("injections.csv", hrss=hrss, stat=recovered(hrss), ok=np.arange(2000) % 2)
    keys = {"injections__waveform": "SG153Q9", "injections__keep_where": "ok == 1"}
    plain, whole, more = (
        run(limit__solver="exact", **keys, **extra).json
        for extra in ({}, {"injections__injected": 2000}, {"injections__injected": 3000})
    )
    assert whole["limits"] == plain["limits"]
    assert any("`injected` is used as it is" in warning for warning in more["warnings"])


def sim_burst(rows, old):
    prefix, id_type = ("sim_burst:", "ilwd:char") if old else ("", "int_8s")
    kinds = {
        "simulation_id": id_type,
        "waveform": "lstring",
        "time_geocent_gps": "int_4s",
        "time_geocent_gps_ns": "int_4s",
    }
    kinds |= dict.fromkeys(
        ["frequency", "q", "bandwidth", "duration", "hrss", "egw_over_rsquared"], "real_8"
    )
    columns = "".join(
        f'<Column Name="{prefix}{name}" Type="{kind}"/>' for name, kind in kinds.items()
    )
    ids = [f'"sim_burst:simulation_id:{j}"' if old else str(j) for j in range(len(rows))]
    stream = ",\n".join(f"{identity},{row}" for identity, row in zip(ids, rows, strict=True))
    return (
        f'<?xml version="1.0"?><LIGO_LW><Table Name="sim_burst:table">{columns}<Stream '
        f'Name="sim_burst:table" Type="Local" Delimiter=",">{stream}</Stream></Table></LIGO_LW>'
    ).encode()


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("old", [True, False])
def test_sim_burst_tables(tmp_path, old, pack):
    rows = [
        f'"SineGaussian",{1000000000 + 10 * j},500000000,153,8.9,,,{j + 1}e-22,0' for j in range(4)
    ]
    rows += ['"BTLWNB",1000000100,0,1000,,10,0.1,7,1e-15'] * 1
    (tmp_path / "injected").write_bytes(pack(sim_burst(rows, old)))
    write_csv(tmp_path / "triggers.csv", time=[1000000010.52, 1000000020.0], stat=[11, 12])
    triggers = {"file": str(tmp_path / "triggers.csv"), "window": "50 ms"}
    campaign, _ = reading.campaign(
        tmp_path / "injected", triggers=triggers, where="simulation_id != 3"
    )
    assert campaign.names.tolist() == ["SGE153Q8d9"] * 3 + ["WNB1000_10_0d100_LAL"]
    assert np.array_equal(campaign.statistic, [NAN, 11, NAN, NAN], equal_nan=True)
    assert campaign.amplitude / 1e-22 == pytest.approx(
        [1, 2, 3, (1.8597e-36) ** 0.5 / (2000 * np.pi) / 1e-22], rel=1e-4
    )


def test_gps_times_in_single_precision_are_refused(tmp_path):
    np.savez(tmp_path / "injected.npz", time=np.float32([1e9]), hrss=[1e-22], stat=[1])
    with pytest.raises(el.InputError, match="too coarse"):
        reading.campaign(
            tmp_path / "injected.npz",
            triggers={"file": str(tmp_path / "injected.npz"), "window": "1 s"},
        )
