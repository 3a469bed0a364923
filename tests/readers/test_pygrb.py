"""PyGRB's folders, as it wrote them of simulated strain, and spoilt in the ways that they can be.

The counts of fully searched trials are those of the samples' README.
"""

import shutil
import tomllib

import h5py
import numpy as np
import pytest

from estlimits._tools.errors import InputError
from estlimits._tools.segments import Segments
from estlimits.readers.pipelines import pygrb
from estlimits.readers.pipelines.pygrb import folders_matching, read_pygrb
from estlimits.readers.pipelines.pygrb_folders import files_of_target
from estlimits.readers.pipelines.pygrb_trials import Layout, lay_trials
from helpers import require

STATISTIC = "network/reweighted_snr"


@pytest.fixture
def runs(samples):
    folder = samples / "searches" / "pygrb"
    require(folder.is_dir(), "the samples of PyGRB (SIMA, SIMA-wrapped and SIMC) are absent")
    return folder


@pytest.fixture
def copy_of(runs, tmp_path):
    def copy(name):
        return shutil.copytree(runs / name, tmp_path / name, copy_function=shutil.copyfile)

    return copy


def file_in(folder, word):
    (path,) = [*folder.glob(f"post_processing/*{word}*"), *folder.glob(f"segments/*{word}*")]
    return path


def p_value(target):
    return (np.sum(target.offsource >= target.onsource.max()) + 1) / (target.trials + 1)


def all_trials(folder):
    """Give PyGRB's tiles, and the loudest trigger of each."""
    files = files_of_target(folder, closed_box=True)
    trials = lay_trials(pygrb._read_layout(files, pygrb._one_segment(files.window)))
    with h5py.File(files.offsource) as file:
        return trials, trials.loudest(*pygrb._triggers(file))


@pytest.mark.parametrize(("name", "louder"), [("SIMA", 126), ("SIMA-wrapped", 234)])
def test_pygrbs_own_conventions_give_its_own_p_value(runs, name, louder):
    trials, loudest = all_trials(runs / name)
    assert trials.is_counted.sum() == 1564
    assert np.sum(loudest[trials.is_counted] > read_pygrb(runs / name).onsource.max()) == louder
    (table,) = (runs / name).glob("results/*ONSOURCE_TRIG-*.h5")
    with h5py.File(table) as file:
        assert f"{louder / 1564:.3g}" == file["p-value"][0].decode()


def test_vetoes_leave_as_many_trials_as_pygrb_has(runs):
    trials, _ = all_trials(runs / "SIMC")
    assert trials.is_counted.sum() == 1144


@pytest.mark.parametrize(
    ("name", "trials", "louder"), [("SIMA", 658, 114), ("SIMA-wrapped", 1322, 230)]
)
def test_only_searched_trials_count(runs, name, trials, louder):
    target = read_pygrb(runs / name)
    assert (target.name, target.time, target.window) == ("SIMA", 1260000498, 6)
    assert target.onsource.max() == pytest.approx(5.00574, abs=5e-6)
    assert target.trials == trials
    assert np.sum(target.offsource >= target.onsource.max()) == louder
    assert f"{trials:,} of PyGRB's 1,564 trials" in target.accounts[0].notes[0]
    assert not target.doubts


def test_both_versions_agree_on_the_same_strain(runs):
    unwrapped = read_pygrb(runs / "SIMA")
    wrapped = read_pygrb(runs / "SIMA-wrapped")
    p = p_value(wrapped)
    # The unwrapped trials are among the wrapped ones, so only the others add scatter.
    error = np.sqrt(p * (1 - p) * (1 / unwrapped.trials - 1 / wrapped.trials))
    assert abs(p_value(unwrapped) - p) < error


def test_trials_match_a_count_second_by_second_with_three_detectors():
    shifts = {"H1": np.zeros(4), "L1": 7.0 * np.arange(4), "V1": 14.0 * np.arange(4)}
    vetoed = {"H1": range(0), "L1": range(130, 141), "V1": range(300, 302)}
    layout = Layout(
        window=5,
        buffer=Segments.of([200], [225]),
        filtered=Segments.of([0], [403]),
        searched=Segments.of([22], [390]),
        chunk=100,
        shifts=shifts,
        vetoes={name: Segments.of([time.start], [time.stop]) for name, time in vetoed.items()},
        slides_wrap=False,
    )

    def is_live(second, slide):
        for name, of_slides in shifts.items():
            own = second + int(of_slides[slide])
            is_in_chunk = 22 <= own < 390 and (own - 22) // 100 == (second - 22) // 100
            if not is_in_chunk or own in vetoed[name] or 200 <= own < 225:
                return False
        return True

    live = [[is_live(second, slide) for second in range(400)] for slide in range(4)]
    expected = np.reshape(live, (4, 80, 5)).all(axis=2)
    assert np.array_equal(lay_trials(layout).is_searched, expected)


def test_a_target_with_vetoes_and_an_empty_window(runs):
    target = read_pygrb(runs / "SIMC")
    assert target.trials == 561
    assert len(target.onsource) == 0
    assert len(target.injections["NSBH"].distance) == 240 - 18
    assert target.accounts[-1].rows_removed("in vetoed time") == 18
    assert len(target.files) == 7
    assert not target.doubts
    for account in target.accounts:
        assert account.rows == account.events + sum(removal.rows for removal in account.removed)


def test_each_injection_keeps_its_own_statistic(runs):
    sets = read_pygrb(runs / "SIMA").injections
    assert {name: len(of_set.distance) for name, of_set in sets.items()} == {
        "BBH": 120,
        "NSBH": 240,
    }
    with h5py.File(file_in(runs / "SIMA", "NSBH")) as file:
        found = dict(zip(file["found/distance"], file[STATISTIC], strict=True))
    expected = [found.get(distance) or np.nan for distance in sets["NSBH"].distance]
    np.testing.assert_array_equal(sets["NSBH"].statistic, expected)


def test_a_closed_box_needs_no_onsource_file(runs, copy_of):
    folder = copy_of("SIMA")
    onsource = file_in(folder, "ONSOURCE")
    onsource.write_text("not to be read")
    target = read_pygrb(folder, closed_box=True)
    assert target.onsource is None
    assert onsource not in target.files
    onsource.unlink()
    assert read_pygrb(folder, closed_box=True).trials == 658
    with pytest.raises(InputError, match=r"ONSOURCE.*--closed-box"):
        read_pygrb(folder)


@pytest.mark.parametrize("word", ["OFFSOURCE", "onSourceSeg", "bufferSeg", "offSourceSeg"])
def test_a_missing_file_is_named(copy_of, word):
    folder = copy_of("SIMC")
    file_in(folder, word).unlink()
    with pytest.raises(InputError, match=f"{word}.* is not in this folder"):
        read_pygrb(folder)


@pytest.mark.parametrize("word", ["OFFSOURCE", "ONSOURCE", "FOUNDMISSED", "VETOES", "bufferSeg"])
def test_a_file_that_is_cut_off_is_named(copy_of, word):
    folder = copy_of("SIMC")
    path = file_in(folder, word)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(InputError, match=path.name):
        read_pygrb(folder)


def test_a_copy_of_a_file_is_harmless_and_another_version_is_refused(runs, copy_of):
    folder = copy_of("SIMA")
    shutil.copytree(folder / "post_processing", folder / "scratch")
    (folder / "loop").symlink_to(folder)
    assert read_pygrb(folder).trials == 658
    other = file_in(runs / "SIMA-wrapped", "OFFSOURCE")
    shutil.copyfile(other, folder / "scratch" / other.name)
    with pytest.raises(InputError, match=r"it has both post_processing/.* and scratch/"):
        read_pygrb(folder)


@pytest.mark.parametrize(
    ("word", "cause"),
    [
        ("ONSOURCE", "far from the on-source window"),
        ("NSBH", "no injection in this target's"),
        ("onSourceSeg", "different runs"),
        ("bufferSeg", "does not hold the on-source window"),
    ],
)
def test_another_targets_file_is_refused(runs, copy_of, word, cause):
    folder = copy_of("SIMC")
    shutil.copyfile(file_in(runs / "SIMA", word), file_in(folder, word))
    with pytest.raises(InputError, match=cause):
        read_pygrb(folder)


def test_a_set_with_none_found_is_all_missed(copy_of):
    folder = copy_of("SIMA")
    with h5py.File(file_in(folder, "BBH"), "r+") as file:
        for name in ("distance", "tc"):
            everything = np.append(file[f"found/{name}"], file[f"missed/{name}"])
            del file[f"found/{name}"], file[f"missed/{name}"]
            file[f"found/{name}"] = np.empty(0)
            file[f"missed/{name}"] = everything
        del file["network"], file["H1"], file["L1"]
    assert np.isnan(read_pygrb(folder).injections["BBH"].statistic).sum() == 120


def test_a_statistic_of_zero_is_no_event_and_nan_is_refused(copy_of):
    folder = copy_of("SIMA")
    with h5py.File(file_in(folder, "ONSOURCE"), "r+") as file:
        file[STATISTIC][:] = 0
    assert len(read_pygrb(folder).onsource) == 0
    with h5py.File(file_in(folder, "ONSOURCE"), "r+") as file:
        file[STATISTIC][1] = np.nan
    with pytest.raises(InputError, match="reweighted_snr', row 2: it is nan"):
        read_pygrb(folder)


def test_a_window_in_vetoed_time_is_doubted(copy_of):
    folder = copy_of("SIMC")
    vetoes = file_in(folder, "VETOES")
    vetoes.write_text(vetoes.read_text().replace("1262000700", "1262000499"))
    (doubt,) = read_pygrb(folder).doubts
    assert doubt.code == "unclear-segments"
    assert "2 s of the on-source window" in doubt.message


def test_a_sets_name_may_have_underscores(copy_of):
    folder = copy_of("SIMC")
    path = file_in(folder, "NSBH")
    path.rename(path.with_name("H1L1-INJECTIONS_SPLIT_INSPINJ_NSBH_ALIGNED_FOUNDMISSED-1-2.h5"))
    assert list(read_pygrb(folder).injections) == ["NSBH_ALIGNED"]


def test_a_glob_gives_folders_alone(tmp_path):
    for name in ("GRB2", "GRB1"):
        (tmp_path / name).mkdir()
    (tmp_path / "GRB.log").touch()
    assert folders_matching(tmp_path / "GRB*") == [tmp_path / "GRB1", tmp_path / "GRB2"]
    assert folders_matching(tmp_path / "GRB1") == [tmp_path / "GRB1"]
    with pytest.raises(InputError, match="no folder matches"):
        folders_matching(tmp_path / "FRB*")


@pytest.mark.parametrize(
    "place",
    ["SIMA", "SIMA/post_processing", "SIMA/*/*ONSOURCE_CL*", "SIMA/segments/bufferSeg.txt", "."],
)
def test_inspect_finds_the_folder_and_leaves_the_box_closed(copy_of, here, cli, place):
    file_in(copy_of("SIMA"), "ONSOURCE").write_text("not to be read")
    printed = cli("inspect", place).out
    assert tomllib.loads(printed)["targets"] == {"pygrb": "SIMA"}
    assert "658 of PyGRB's 1,564 trials" in printed
    assert "120 BBH, 240 NSBH" in printed


def test_inspect_offers_a_glob_and_says_where_it_will_not_do(copy_of, here, cli):
    copy_of("SIMA")
    copy_of("SIMC")
    (here / "logs").mkdir()
    printed = cli("inspect", ".").out
    assert tomllib.loads(printed)["targets"] == {"pygrb": "SIM*"}
    assert "glob" not in printed
    copy_of("SIMA-wrapped")
    assert "2 folders are of SIMA" in cli("inspect", ".").out
    assert "also matches SIMA-wrapped" in cli("inspect", "SIMA", "SIMC").out
    assert tomllib.loads(cli("inspect", "SIM?").out)["targets"] == {"pygrb": "SIM?"}


def test_inspect_names_what_a_folder_lacks(copy_of, here, cli):
    file_in(copy_of("SIMC"), "onSourceSeg").unlink()
    assert "SIMC: PyGRB's file onSourceSeg.txt is not in" in cli("inspect", "SIMC").err


def test_the_config_from_inspect_runs_as_it_is(runs, here, cli):
    (here / "limits.toml").write_text(cli("inspect", runs / "SIM[AC]").out)
    targets = cli("run", "limits.toml", "--json", "--no-report", "--quiet").json["targets"]
    p_values = {target["name"]: target["p_value"] for target in targets}
    assert p_values == pytest.approx({"SIMA": 115 / 659, "SIMC": 1})
