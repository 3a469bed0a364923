"""cWB's vetoes, chunks, matching window and report files."""

import numpy as np
import pytest

import estlimits as el
import reading
from estlimits.config import load_config
from estlimits.loading.consistency import check_sections
from pipeline_files import write_tree

RHO = {"statistic": "rho[0]"}


def chunk(path, gps, **branches):
    """Job 1, with a zero lag of 600 s that has two triggers, and a slide that has three."""
    lags = np.array([0, 0, 1, 1, 1.0])

    def slides(lags):
        return {
            "run": np.ones(len(lags), int),
            "lag": np.column_stack([0 * lags, lags, lags]),
            "slag": np.zeros((len(lags), 3)),
        }

    write_tree(
        path,
        "waveburst",
        **slides(lags),
        gps=np.full((5, 2), float(gps)),
        time=gps + np.arange(20.0).reshape(5, 4),
        rho=np.tile(np.arange(5.0, 10)[:, None], 2) + gps % 1e9 / 1e4,
        **branches,
    )
    start = np.full((2, 2), float(gps))
    return write_tree(
        path,
        "liveTime",
        **slides(np.array([0, 1.0])),
        gps=start[:, 0],
        start=start,
        stop=start + 600,
        live=[600.0, 590],
    )


def simulation(path, offsets, **branches):
    """An injection for each offset, with a trigger that far from it."""
    count = len(offsets)
    times = 1e9 + 100 * np.arange(count)
    ones = np.ones(count, int)
    write_tree(
        path,
        "mdc",
        time=np.column_stack([times, times]),
        factor=1.0 * ones,
        type=ones,
        strain=1e-22 * ones,
        name=["SGE153Q9"] * count,
    )
    return write_tree(
        path,
        "waveburst",
        time=np.column_stack([times + offsets, times + offsets, times, times]),
        factor=1.0 * ones,
        type=np.column_stack([ones, ones]),
        rho=np.full((count, 2), 9.0),
        **branches,
    )


@pytest.mark.parametrize(
    ("branch", "flags"),
    [
        ("veto_hveto_H1", [0, 1, 0, 0, 1]),
        ("veto_cat3_L1", [0, 1, 0, 0, 1]),
        ("veto_cat2_H1", [1, 0, 1, 1, 0]),
    ],
)
def test_vetoed_triggers_are_left_out_and_counted(tmp_path, branch, flags):
    vetoes = {branch: np.uint8(flags)}
    path = chunk(tmp_path / "run.root", 1e9, **vetoes)
    for read, kept in ((reading.background, [7, 8]), (reading.zerolag, [5])):
        events, account = read(path, **RHO)
        assert sorted(events.statistic) == kept
        assert (reading.removed(account), account.warnings) == ({"flagged as vetoed": 1}, [])
    campaign, account = reading.campaign(
        simulation(tmp_path / "sim.root", np.zeros(5), **vetoes), **RHO
    )
    assert campaign.face_on_hrss
    assert np.isfinite(campaign.statistic).tolist() == [True, False, True, True, False]
    assert reading.removed(account) == {"flagged as vetoed (triggers)": 2}


def test_a_chunk_without_the_others_veto_flags_gets_a_warning(tmp_path):
    flagged = chunk(tmp_path / "K1.root", 1e9, veto_hveto_H1=np.zeros(5, np.uint8))
    _, account = reading.background([flagged, chunk(tmp_path / "K2.root", 2e9)], **RHO)
    assert "K2.root lacks veto_hveto_H1" in account.warnings[0]


def test_chunks_add_up_though_their_job_numbers_repeat(tmp_path):
    files = [chunk(tmp_path / f"K{j}.root", 1e9 + 600 * j) for j in (1, 2)]
    for read, expected in ((reading.background, (6, 1180)), (reading.zerolag, (4, 1200))):
        account = read(files, **RHO)[1]
        assert ((account.events, account.livetime), account.warnings) == (expected, [])


@pytest.mark.parametrize(("later", "message"), [(0, "listed twice"), (200, "400 s twice")])
def test_a_job_or_its_time_listed_twice_is_refused(tmp_path, later, message):
    files = [chunk(tmp_path / "K1.root", 1e9), chunk(tmp_path / "K2.root", 1e9 + later)]
    with pytest.raises(el.InputError, match=message):
        reading.zerolag(files, **RHO)


def test_the_warning_of_a_narrow_window_gives_one_that_is_wide_enough(tmp_path):
    path = simulation(tmp_path / "sim.root", np.array([0.01, -0.05, 0.15, -0.243]))
    campaign, account = reading.campaign(path, **RHO)
    assert np.isfinite(campaign.statistic).sum() == 2
    assert reading.removed(account) == {"outside the window of 0.1 s (triggers)": 2}
    assert 'too loose; window = "0.25 s"' in account.warnings[0]
    campaign, account = reading.campaign(path, window="0.25 s", **RHO)
    assert (np.isfinite(campaign.statistic).sum(), account.warnings) == (4, [])


def test_one_stray_trigger_is_counted_without_a_warning(tmp_path):
    _, account = reading.campaign(simulation(tmp_path / "sim.root", np.r_[np.zeros(9), 3]), **RHO)
    assert (sum(reading.removed(account).values()), account.warnings) == (1, [])


def test_real_triggers_seconds_from_their_injections(samples):
    """The file has four triggers: none of its first injection, and two of its last."""
    path = samples / "cwb-root" / "wave_1096860612_1400_ADV_L1H1V1_BENCH2G_BNS_30_job25.root"
    [warning] = reading.campaign(path, **RHO)[1].warnings
    assert "3 of the 3 injections" in warning
    campaign, account = reading.campaign(path, window=warning.split('"')[1], **RHO)
    assert (np.isfinite(campaign.statistic).tolist(), account.warnings) == (
        [False, True, True, True],
        [],
    )


def test_event_lists_of_chunks_add_up_unless_they_share_an_event(tmp_path):
    names = ["effective correlated amplitude rho", "time shift", "time super shift"]
    names += ["cwb run number", "time for L1 detector"]
    header = "# -/+ - flags\n" + "".join(f"# {j} - {name}\n" for j, name in enumerate(names, 1))
    for name, times in {"K1": [100], "K2": [900], "merged": [100, 900]}.items():
        (tmp_path / name).write_text(header + "".join(f"+ - 7.5 0 0 1 {t}\n" for t in times))
    assert len(reading.zerolag([tmp_path / "K1", tmp_path / "K2"], livetime="1 d")[0]) == 2
    with pytest.raises(el.InputError, match="count twice"):
        reading.zerolag([tmp_path / "K1", tmp_path / "merged"], livetime="1 d")


@pytest.mark.parametrize(
    ("step", "counts", "end"),
    [(0.01, [9, 4, 1, 1], 6.04), (0.01, [90, 70, 60, 50], np.inf), (0.5, [9, 4, 1, 1], np.inf)],
    ids=["cWB's", "cut short", "another grid"],
)
def test_where_a_curves_last_bin_ends(tmp_path, step, counts, end):
    curve = np.column_stack([6 + step * np.arange(4), np.array(counts) / 1e6])
    np.savetxt(tmp_path / "far_rho.txt", curve, "%.6g")
    background, _ = reading.background(tmp_path / "far_rho.txt", livetime="1e6 s")
    assert (background.statistic.max(), background.count) == (end, counts[0])


@pytest.mark.parametrize("row", ["{},{}", "{};{}", '"{}"\t"{}"'])
def test_a_curve_that_a_spreadsheet_saved_is_still_a_curve(tmp_path, row):
    points = [(6, 9e-6), (6.01, 4e-6), (6.02, 1e-6)]
    text = "\n".join(row.format(*point) for point in points)
    (tmp_path / "far_rho.csv").write_text(text.replace(".", ",") if ";" in row else text)
    background, _ = reading.background(tmp_path / "far_rho.csv", livetime="1e6 s")
    assert background.rank([6.01, 6.02, 6.03]).tolist() == [9, 4, 1]


@pytest.mark.parametrize(
    ("in_background", "in_injections", "effect"),
    [(True, False, "too tight"), (False, True, "too loose"), (True, True, None)],
)
def test_sections_need_the_same_veto_flags(tmp_path, in_background, in_injections, effect):
    flags = {True: {"veto_hveto_H1": np.zeros(5, np.uint8)}, False: {}}
    run = chunk(tmp_path / "run.root", 1e9, **flags[in_background])
    sim = simulation(tmp_path / "sim.root", np.zeros(5), **flags[in_injections])
    section = {"file": str(run), **RHO}
    accounts = [reading.zerolag(run, **RHO)[1], reading.campaign(sim, **RHO)[1]]
    doubts = check_sections(
        load_config({"background": section, "zerolag": section}).periods[0],
        reading.background(run, **RHO)[1],
        accounts,
    )
    assert [effect in doubt.message for doubt in doubts] == ([True] if effect else [])
