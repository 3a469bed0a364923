import json
import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import estlimits as el
from estlimits.reporting import folder
from estlimits.results.storage import FORMAT_VERSION, to_json
from helpers import ROOT, value

OUTPUT = Path("outputs/limits")


def snapshot(path=OUTPUT):
    return {
        file: file.read_bytes()
        for file in path.rglob("*")
        if file.is_file() and ".unfinished" not in str(file)
    }


def test_names_never_steer_a_path(hostile_folder):
    assert [path.name for path in hostile_folder.parent.iterdir()] == ["hostile"]
    assert all(path.suffix in (".pdf", ".png") for path in (hostile_folder / "figures").iterdir())


def test_the_resolved_config_repeats_a_run_with_a_drawn_seed(
    search, cli, monkeypatch, tmp_path_factory
):
    Path("limits.toml").write_text(
        Path("limits.toml")
        .read_text()
        .replace("seed = 1", "")
        .replace("2e-20]", "2e-20]\nhrss_scale = 1")
    )
    first = cli("run", "limits.toml", "--json", "--no-report", limit__k=3).json
    monkeypatch.chdir(tmp_path_factory.mktemp("elsewhere"))
    resolved = search / OUTPUT / "resolved.toml"
    assert cli("run", resolved, "--json", "--no-report").json == first

    with (search / "background.csv").open("a") as file:
        file.write("8.5\n")
    assert f"{search / 'background.csv'} has changed" in cli("run", resolved, "--no-report").err


def test_saved_results_load_whole(search):
    results = el.run("limits.toml", overrides={"limit.kind": "observed"})
    el.save(results, "saved", report=False)
    for path in ("saved", "saved/limits.json", "saved/results.h5"):
        loaded = el.load(path)
        assert to_json(loaded) == to_json(results)
        assert (loaded.curves, loaded.limits[1].trace.trials) == (
            results.curves,
            results.limits[1].trace.trials,
        )
    Path("saved/results.h5").unlink()
    assert to_json(el.load("saved")) == to_json(results)


@pytest.mark.parametrize("size", [5, 3000])
def test_a_truncated_hdf5_file_is_called_damaged(tmp_path, size):
    saved = shutil.copytree(ROOT / "tests" / "formats" / "v2", tmp_path / "saved")
    os.truncate(saved / "results.h5", size)
    for path in (saved, saved / "results.h5"):
        with pytest.raises(el.InputError, match=r"results\.h5: this HDF5 file is cut off or dam"):
            el.load(path)
    assert el.load(saved / "limits.json").limits


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_every_format_version_still_opens(version):
    sample = ROOT / "tests" / "formats" / f"v{version}"
    stored = json.loads((sample / "limits.json").read_text())

    def contains(whole, part):
        if isinstance(part, dict):
            return all(contains(whole[key], entry) for key, entry in part.items())
        return (
            all(map(contains, whole, part)) and len(whole) == len(part)
            if isinstance(part, list)
            else whole == part
        )

    for name in ("limits.json", "results.h5"):
        results = el.load(sample / name)
        assert contains(json.loads(to_json(results)) | {"format_version": version}, stored)
        assert results.limits[0].trace is not None
    again = el.run(sample / "resolved.toml")
    assert value(again.limits[1].exact) == pytest.approx(stored["limits"][1]["exact"], rel=0.2)


@pytest.mark.parametrize("name", ["response.json", "results.h5"])
def test_a_stored_response_still_gives_its_runs_limits(name):
    sample = ROOT / "tests" / "formats" / "v3"
    stored = el.load(sample / "limits.json")
    source = el.load(sample / name) if name.endswith(".h5") else sample / name
    blocks = [{"name": "as in the run"}, *stored.provenance["config"]["population"]]
    expected = [value(one.exact) for one in stored.limits] + [x.rate for x in stored.populations]
    assert len(expected) == 9
    again = [one.rate for one in el.recast(source, blocks).populations]
    assert again == pytest.approx(expected, rel=2e-4)


def test_a_users_file_is_never_overwritten(run):
    OUTPUT.mkdir(parents=True)
    (OUTPUT / "limits.tex").write_text("mine")
    run().assert_refused("limits.tex", "not written by estlimits")
    assert snapshot() == {OUTPUT / "limits.tex": b"mine"}


@pytest.mark.parametrize("name", ["sensitivity.tex", "events.csv", "response.json"])
@pytest.mark.parametrize("was_ours", [False, True])
def test_a_users_file_under_a_newer_name_is_kept(run, name, was_ours):
    if was_ours:
        run(limit__solver="exact")
    OUTPUT.mkdir(parents=True, exist_ok=True)
    (OUTPUT / name).write_text("mine")
    outcome = run(limit__solver="exact")
    assert outcome.status == 0
    assert f"note: {OUTPUT / name} is your own file" in outcome.err
    assert (OUTPUT / name).read_text() == "mine"
    assert el.load_response(OUTPUT).tests == ["let", "est"]
    paper = (OUTPUT / "sample-paper.tex").read_text()
    assert (r"\input{sensitivity}" in paper) == (name != "sensitivity.tex")


def test_python_warns_of_a_file_that_was_kept(search):
    results = el.run("limits.toml", overrides={"limit.solver": "exact"})
    figure = Path("saved/figures/sensitive-volume.pdf")
    response = Path("submission/response.json")
    for path in (figure, response):
        path.parent.mkdir(parents=True)
        path.write_text("mine")
    with pytest.warns(UserWarning, match="sensitive-volume.pdf is your own file"):
        el.save(results, "saved")
    with pytest.warns(UserWarning, match="response.json is your own file"):
        el.write_table(results, "submission", "hepdata")
    assert figure.read_text() == response.read_text() == "mine"
    assert "response.json" not in Path("submission/submission.yaml").read_text()


def test_a_run_is_not_saved_over_a_recast(run):
    results = el.run("limits.toml", overrides={"limit.solver": "exact"})
    el.save(el.recast(results, {"name": "mine"}), OUTPUT)
    before = snapshot()
    Path("background.csv").unlink()  # The refusal comes before any input is read.
    run().assert_refused("holds a recast")
    with pytest.raises(el.InputError, match="holds a recast"):
        el.save(results, OUTPUT)
    assert snapshot() == before


def test_a_rerun_replaces_its_own_files_unless_they_were_edited(run):
    run()
    (OUTPUT / "notes.txt").write_text("mine")
    assert run(limit__k=2).status == 0
    assert (el.load(OUTPUT).settings.k, (OUTPUT / "notes.txt").read_text()) == (2, "mine")
    (OUTPUT / "limits.tex").write_text("edited")
    run().assert_refused("has been changed since")


def test_a_rerun_with_no_report_leaves_no_outdated_one(search, cli, run):
    cli("run", "limits.toml")
    run(limit__k=2)
    assert not [path for path in snapshot() if path.suffix in (".html", ".png", ".pdf")]


def test_a_full_disk_damages_nothing(run, monkeypatch):
    run()
    before, write = snapshot(), folder.write_atomically

    def fail_late(path, content):
        if path.name == "4":
            raise OSError(28, "No space left on device")
        write(path, content)

    monkeypatch.setattr(folder, "write_atomically", fail_late)
    run(limit__k=2).assert_refused("No space left")
    assert snapshot() == before


def test_ctrl_c_while_files_move_in_leaves_one_whole_run(run, monkeypatch, interruptible):
    run()
    replace = Path.replace

    def interrupted(self, target):
        if Path(target).name == "limits.tex":
            os.kill(os.getpid(), signal.SIGINT)
        return replace(self, target)

    monkeypatch.setattr(Path, "replace", interrupted)
    assert run(limit__k=2).status == 130
    assert el.load(OUTPUT).settings.k == 2
    assert "k = 2" in (OUTPUT / "resolved.toml").read_text()


def test_a_run_that_does_not_converge_keeps_the_earlier_one(run):
    good = run().out
    for _ in range(2):
        assert run(robbins_monro__max_trials=500).status == 3
        assert (OUTPUT / "earlier" / "limits.json").read_text() == good
    run(injections__waveform="SG153Q9")
    assert not (OUTPUT / "earlier").exists()


def test_the_next_save_clears_up_after_a_killed_one(tmp_path):
    killed = (
        "import os, sys; from estlimits.reporting.folder import OutputFolder;"
        "os.fsync = lambda _: os._exit(9); OutputFolder(sys.argv[1]).write({'a': b'1'})"
    )
    assert subprocess.run([sys.executable, "-c", killed, tmp_path], cwd=ROOT).returncode == 9
    assert any(tmp_path.iterdir())
    folder.OutputFolder(tmp_path).write({"b": b"2"})
    assert {path.name for path in tmp_path.iterdir()} == {".estlimits-files.json", "b"}


def test_saves_into_one_folder_take_turns(tmp_path):
    output, names = folder.OutputFolder(tmp_path), list("abcdefgh")
    with ThreadPoolExecutor(len(names)) as pool:
        list(pool.map(lambda name: output.write({name: b"1"}), names))
    assert output.written() == names


def test_an_output_folder_that_is_a_file(run):
    run("--output", "zerolag.csv").assert_refused("zerolag.csv", "not a folder")
