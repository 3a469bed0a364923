"""Small simulated files, in the layouts that cWB, PyCBC and PycWB write."""

import json
import tomllib
import zlib

import numpy as np
import pytest

import estlimits as el
import reading
from pipeline_files import write_hdf5, write_parquet, write_tree

NAN = np.nan


@pytest.fixture
def cwb_run(tmp_path):
    """Two detectors. The rows are zero lag, lag 1, and lag 0 of super-lag 1."""
    lag, slag = (
        np.array([[0, 0, 0], [0, 5, 1], [0, 0, 0.0]]),
        np.array([[0, 0, 0], [0, 0, 0], [0, 600, 1.0]]),
    )
    wave = write_tree(
        tmp_path / "wave.root",
        "waveburst",
        run=[1, 1, 1],
        lag=lag,
        slag=slag,
        time=np.ones((3, 4)),
        rho=[[5.0, 1], [6, 1], [7, 1]],
    )
    padded = {
        name: np.pad(array, [(0, 0), (0, 6)], constant_values=-1)
        for name, array in (("lag", lag), ("slag", slag))
    }
    return wave, write_tree(
        tmp_path / "live.root", "liveTime", run=[1, 1, 1], live=[100.0, 90, 80], **padded
    )


def test_cwb_splits_by_lag_and_super_lag(cwb_run):
    background, zerolag = (
        read(list(cwb_run), statistic="rho[0]")[0] for read in (reading.background, reading.zerolag)
    )
    assert (background.statistic.tolist(), background.livetime.value) == ([6, 7], 170)
    assert (zerolag.statistic.tolist(), zerolag.livetime.value) == ([5], 100)


def test_cwb_faults(cwb_run, tmp_path):
    wave, live = cwb_run
    (tmp_path / "again.root").write_bytes(live.read_bytes())
    other_job = write_tree(
        tmp_path / "other.root",
        "liveTime",
        run=[2],
        live=[1.0],
        lag=np.zeros((1, 9)),
        slag=np.zeros((1, 9)),
    )
    for files, message in (
        ([wave], "gives no livetime"),
        ([wave, live, tmp_path / "again.root"], "listed twice"),
        ([wave, other_job], "no `liveTime` row"),
    ):
        with pytest.raises(el.InputError, match=message):
            reading.background(files, statistic="rho[0]")
    with pytest.raises(el.InputError, match="set `statistic`"):
        reading.background([wave, live])


def test_cwb_injections_are_matched_within_their_factor(tmp_path):
    path = write_tree(
        tmp_path / "run.root",
        "mdc",
        time=[[10.0, 10], [10, 10], [20, 20]],
        factor=[1.0, 2, 1],
        type=[1, 1, 1],
        strain=[1e-22, 2e-22, 1e-22],
        snr=np.full((3, 2), 9.0),
    )
    write_tree(
        path,
        "waveburst",
        time=[[10.01, 0, 10, 10], [10.02, 0, 10, 10], [10.0, 0, 10, 10], [20.5, 0, 20, 20]],
        factor=[2.0, 2, 2, 1],
        type=[[1, 1]] * 4,
        rho=[[8.0, 0], [9, 0], [30, 0], [12, 0]],
        netcc=[[0.9, 0], [0.9, 0], [0.1, 0], [0.9, 0]],
    )
    campaign, _ = reading.campaign(
        path, statistic="rho[0]", where="netcc[0] > 0.5", waveform_column="type"
    )
    assert np.array_equal(campaign.statistic, [NAN, 9, NAN], equal_nan=True)
    assert (campaign.amplitude.tolist(), campaign.refusal) == ([1e-22, 2e-22, 1e-22], None)


def test_cwb_events_text(tmp_path):
    names = [
        "time super shift",
        "effective correlated amplitude rho",
        "time shift",
        "time for L1 detector",
    ]
    header = "# -/+ - flags\n" + "".join(f"# {j:2} - {name}\n" for j, name in enumerate(names, 1))
    (tmp_path / "EVENTS.txt").write_text(
        header
        + "+ - 0 9.5 0 100\n+ - 1 8.5 0 101\n+ - 0 7.5 3 102\n+H - 0 20 4 103\n+ -L 0 21 4 104\n"
    )
    background, account = reading.background(
        tmp_path / "EVENTS.txt", livetime="1 yr", where="time_L1 > 0"
    )
    assert background.statistic.tolist() == [8.5, 7.5]
    assert reading.removed(account)["flagged as vetoed"] == 2
    assert reading.zerolag(tmp_path / "EVENTS.txt", livetime="1 d")[0].statistic.tolist() == [9.5]


def test_a_cumulative_curve_with_a_header_and_another_unit(tmp_path):
    (tmp_path / "curve.csv").write_text("far,snr\n0.01,9\n0.05,8\n0,10\n")
    background, _ = reading.background(
        tmp_path / "curve.csv", statistic="snr", rate="far", rate_unit="1/yr", livetime="200 yr"
    )
    assert (background.statistic.tolist(), background.weights.tolist()) == ([9, 10], [8, 2])


STATMAP = {
    "foreground/stat": [2.5, 4.0],
    "background/stat": [1.0, 2, 2, 3],
    "background/decimation_factor": [10, 5, 5, 1],
    "background_exc/stat": [1.0, 2],
    "background_exc/decimation_factor": [10, 5],
}
TIMES = {"foreground_time": 10, "background_time": 100, "background_time_exc": 90, "num_of_ifos": 2}


def test_a_statmap_gives_pycbcs_counts_above_its_quietest_row(tmp_path):
    """The expected counts are those of PyCBC 2.11's get_n_louder."""
    path = write_hdf5(tmp_path / "statmap.hdf", STATMAP, TIMES)
    background, account = reading.background(path)
    assert (background.rank([1.5, 2, 2.5, 3, 4, np.inf]).tolist(), account.livetime) == (
        [11, 11, 1, 1, 0, 0],
        100,
    )
    background, account = reading.background(path, exclusive=True)
    assert (background.count, account.livetime) == (15, 90)
    zerolag, account = reading.zerolag(path)
    assert (len(zerolag), account.livetime) == (2, 10)


def test_ranks_equal_pycbcs_own():
    significance = pytest.importorskip("pycbc.events.significance", reason="PyCBC is not installed")
    rng = np.random.default_rng(0)
    statistic, weights, events = (
        rng.normal(size=5000).round(2),
        rng.integers(1, 99, 5000),
        rng.normal(size=300).round(2),
    )
    events = events[events > statistic.min()]
    assert np.array_equal(
        el.Background(statistic, "1 yr", weights).rank(events),
        significance.get_n_louder(statistic, events, weights)[1],
    )


def test_a_combined_statmap_needs_a_combination(tmp_path, cli):
    detectors = {
        "background/H1/time": [5, 5, -1, 5],
        "background/L1/time": [5, 5, 5, 5],
        "background/V1/time": [-1, 5, 5, -1],
    }
    times = {"foreground_time": 30} | {
        f"{c}/{side}_time": t
        for c, t in (("H1L1", 100), ("H1L1V1", 70), ("L1V1", 50))
        for side in ("background", "foreground")
    }
    path = write_hdf5(tmp_path / "statmap.hdf", STATMAP | detectors, times)
    with pytest.raises(el.InputError, match="one of H1L1, H1L1V1, L1V1"):
        reading.background(path)
    background, account = reading.background(path, combination="L1 H1")
    assert (background.statistic.tolist(), background.count, account.livetime) == ([1, 3], 11, 100)
    assert 'combination = "L1V1"' in cli("inspect", path).out


@pytest.mark.parametrize(
    ("datasets", "attributes", "message"),
    [
        ({"foreground/stat": [1.0]}, {"timeslide_interval": 0.1}, "no `background` group"),
        (STATMAP, TIMES | {"num_of_ifos": 1}, "single detector"),
    ],
)
def test_statmaps_with_no_usable_background(tmp_path, datasets, attributes, message):
    with pytest.raises(el.InputError, match=message):
        reading.background(write_hdf5(tmp_path / "statmap.hdf", datasets, attributes))


def test_hdfinjfind_counts_analysed_time_alone_and_needs_no_energy(tmp_path, cli):
    statmap = write_hdf5(tmp_path / "statmap.hdf", STATMAP, TIMES | {"background_time": 1e5})
    datasets = {
        "injections/distance": np.float32([10, 20, 30, 40, 50, 60, 70, 80, 90, 100]),
        "injections/tc": np.arange(10.0),
        "found/injection_index": [0, 1, 2, 3, 8],
        "found_after_vetoes/injection_index": [8, 1, 2, 3],
        "found_after_vetoes/stat": [5.0, 6, 7, 8],
        "missed/after_vetoes": [9, 4, 5],
    }
    path = write_hdf5(tmp_path / "injfind.hdf", datasets, {})
    campaign, account = reading.campaign(path)
    assert np.array_equal(campaign.statistic, [6, 7, 8, NAN, NAN, 5, NAN], equal_nan=True)
    assert reading.removed(account) == {"outside analysed time, or vetoed": 3}

    config = tomllib.loads(cli("inspect", statmap).out + cli("inspect", path).out)
    results = el.run(
        config,
        overrides={
            "injections.distribution": "uniform-distance",
            "injections.range": [0, 100],
            "limit.solver": "exact",
        },
    )
    volume = 4 * np.pi * (20**2 + 30**2 + 40**2 + 90**2) * 100 / 7
    assert (results.limits[0].rate_density.to_value("Mpc-3 s-1"), results.settings.energy) == (
        pytest.approx((np.log(10) - 0.0021) / volume / 10),
        None,
    )


@pytest.mark.parametrize("stored", ["inline", "compressed", "manifest"])
def test_a_pycwb_background(tmp_path, stored):
    jobs = [
        {"index": 1, "shift": None},
        {"index": 2, "shift": [0, -600]},
        {"index": 3, "shift": [0, 0], "lag_off": 1},
    ]
    metadata = {
        "jobs": json.dumps(jobs) if stored == "inline" else zlib.compress(json.dumps(jobs).encode())
    }
    if stored == "manifest":
        metadata = {"pycwb_jobs_manifest": json.dumps({"path": "jobs.parquet", "manifest_id": "x"})}
        write_parquet(
            tmp_path / "jobs.parquet",
            {"pycwb_job_manifest_id": "x"},
            job_json=list(map(json.dumps, jobs)),
        )
    path = write_parquet(
        tmp_path / "catalog.parquet",
        metadata,
        id=list("abcdd"),
        job_id=[1, 1, 2, 3, 3],
        lag_idx=[0, 1, 0, 0, 0],
        trial_idx=[0] * 5,
        rho=[5.0, 6, 7, 8, 8],
    )
    progress = {
        "job_id": [1, 1, 2, 3, 3],
        "lag_idx": [0, 1, 0, 0, 1],
        "livetime": [100.0, 90, 80, 70, 60],
    }
    write_parquet(
        tmp_path / "progress.parquet", status=["completed"] * 4 + ["skipped_segTHR"], **progress
    )
    background, zerolag = (
        read(path, statistic="rho")[0] for read in (reading.background, reading.zerolag)
    )
    assert (background.statistic.tolist(), background.livetime.value) == ([6, 7, 8], 240)
    assert (zerolag.statistic.tolist(), zerolag.livetime.value) == ([5], 100)
    write_parquet(
        tmp_path / "progress.parquet", status=["completed"] * 3 + ["failed"] * 2, **progress
    )
    with pytest.raises(el.InputError, match="no completed progress row"):
        reading.background(path, statistic="rho")


@pytest.mark.parametrize("target_snr", [NAN, 20.0])
def test_a_pycwb_campaign(tmp_path, target_snr):
    times = np.array([10.0, 20, 30, 40, 10])
    write_parquet(
        tmp_path / "simulations.parquet",
        name=["SG235Q9"] * 5,
        hrss=[1e-22] * 5,
        target_snr=[target_snr] * 5,
        job_id=[1] * 5,
        trial_idx=[0, 0, 0, 0, 1],
        gps_time=times,
        real_start=times - 0.5,
        real_end=times + 0.5,
        vetoed_cat2=[None, False, True, False, False],
        error=[None, None, None, "failed", None],
    )
    path = write_parquet(
        tmp_path / "catalog.parquet",
        job_id=[1] * 4,
        lag_idx=[0] * 4,
        trial_idx=[0, 0, 0, 1],
        gps_time=[10.1, 9.9, 22, 10.0],
        rho=[7.0, 8, 9, 11],
    )
    campaign, _ = reading.campaign(path, statistic="rho")
    assert np.array_equal(campaign.statistic, [8, NAN, 11], equal_nan=True)
    assert (campaign.refusal is None) == np.isnan(target_snr)
