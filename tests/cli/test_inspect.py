import tomllib

import h5py
import numpy as np
import pytest

import reading
from estlimits.readers.formats import delimited


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("text", "statistic"),
    [
        ("0 8.5\n1 9.5\n2 7.5\n", "?"),
        ("1126259462.4 8.5\n1126259470.1 9.5\n", "?"),
        ("1126259462.4\n1126259470.1\n", "?"),
        ("1\n2\n3\n", "?"),
        ("# time\n12.5\n80.1\n", "?"),
        ("time\n12.5\n80.1\n", "?"),
        ("stat,x\n0,8.5\n1,9.5\n2,7.5\n", "?"),
        ("snr,newsnr\n8.5,8.1\n9.5,7.7\n", "?"),
        ("id,snr,stat\n0,8.5,8.1\n1,9.5,7.7\n", "stat"),
        ("id,rho\n0,8.5\n1,9.5\n", "rho"),
        ("8.5\n9.5\n", None),
    ],
)
def test_the_statistic_is_named_only_where_it_is_clear(cli, tmp_path, text, statistic):
    (tmp_path / "events").write_text(text)
    assert tomllib.loads(cli("inspect", "events").out)["background"].get("statistic") == statistic


def test_ranges_cover_every_chunk_of_every_file(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "_BLOCK_CHARACTERS", 100)
    (tmp_path / "a.csv").write_text("stat,ifo\n" + "8.5,H1\n" * 200 + "29.52,V1\n")
    (tmp_path / "b.csv").write_text("stat,ifo\n5.25,L1\n,L1\n")
    for files, written in ((["*.csv"], "*.csv"), (["a.csv", "b.csv"], ["a.csv", "b.csv"])):
        out = cli("inspect", *files).out
        assert "5.25 to 29.52, 1 of 203 missing" in out
        assert "text: H1, V1, L1" in out
        assert tomllib.loads(out)["background"]["file"] == written


def test_a_column_that_cannot_be_read_says_why(cli, tmp_path):
    (tmp_path / "events").write_text("cc;stat\n0.5;11,618\n0.7;9,125\n")
    assert "decimal" in cli("inspect", "events").out


def test_each_hdf5_group_gets_its_own_livetime(cli, tmp_path):
    with h5py.File("search.h5", "w") as file:
        file["slides/stat"], file["zero_lag/stat"] = np.linspace(5, 9, 50), [6.5, 7.25]
        file["slides"].attrs.update(livetime=100.0, livetime_unit="days")
        file.attrs["zerolag_livetime_s"] = 3600
    config = tomllib.loads(cli("inspect", "search.h5").out)
    background = reading.background(
        tmp_path / config["background"].pop("file"), **config["background"]
    )
    zerolag = reading.zerolag(tmp_path / config["zerolag"].pop("file"), **config["zerolag"])
    assert (background[0].count, background[1].livetime) == (50, 8_640_000)
    assert (zerolag[0].statistic.tolist(), zerolag[1].livetime) == ([6.5, 7.25], 3600)


def test_a_livetime_that_could_be_either_groups_is_left_open(cli):
    with h5py.File("search.h5", "w") as file:
        file["slides/stat"], file["zero_lag/stat"] = [5.5, 6.1], [6.5]
        file.attrs["livetime"] = 3600
    out = cli("inspect", "search.h5").out
    assert "'livetime' is 3600" in out
    config = tomllib.loads(out)
    assert [config[role]["livetime"] for role in ("background", "zerolag")] == ["?", "?"]


def test_the_exact_prior_is_suggested_with_a_background(cli, tmp_path):
    for role, limit in (("background", {"prior": "rank"}), ("zerolag", None)):
        (tmp_path / f"{role}.csv").write_text("stat\n8.5\n9.5\n")
        assert tomllib.loads(cli("inspect", f"{role}.csv").out).get("limit") == limit


def test_only_a_background_is_given_weights(cli, tmp_path):
    for role, weight in (("background", "weight"), ("zerolag", None)):
        (tmp_path / f"{role}.csv").write_text("stat,weight\n8.5,1\n9.5,1\n")
        assert tomllib.loads(cli("inspect", f"{role}.csv").out)[role].get("weight") == weight


def test_injections_are_known_by_their_waveforms(cli, tmp_path):
    (tmp_path / "a.csv").write_text("morph,h_inj,snr_net\nSG70Q9,2e-23,\nGA0d1,4e-22,9.5\n")
    printed = cli("inspect", "a.csv").out
    assert list(tomllib.loads(printed)) == ["injections"]
    assert 'hrss = "?"  # perhaps h_inj' in printed
    assert "perhaps snr_net" in printed


def test_a_table_is_not_given_the_livetime_of_another(cli):
    with h5py.File("both.h5", "w") as file:
        file.update({"slides/stat": [8.5, 9.5], "extra/stat": [8.1, 9.1]})
        file["slides"].attrs["livetime_s"] = 500.0
    config = tomllib.loads(cli("inspect", "both.h5", "--table", "extra").out)
    assert config["background"]["livetime"] == "?"
