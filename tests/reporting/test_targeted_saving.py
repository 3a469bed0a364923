"""A targeted search's folder: what is saved, what comes back, and who refuses it."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import estlimits as el
from estlimits.results.storage import to_json
from helpers import ROOT, quick_run
from targeted_files import write_search

SAMPLE = ROOT / "tests" / "formats" / "v4-targeted"
OUTPUT = Path("outputs", "limits")


@pytest.fixture
def run(here, cli):
    write_search(here)
    return lambda *flags, **keys: cli("run", "limits.toml", "--no-report", *flags, **keys)


def names_in(folder):
    return {str(path.relative_to(folder)) for path in Path(folder).rglob("*") if path.is_file()}


@pytest.mark.parametrize("find", [el.run, el.run_tests])
def test_a_saved_search_comes_back_whole(here, find):
    results = find(write_search(here))
    el.save(results, "saved", report=False)
    for path in ("saved", "saved/limits.json", "saved/results.h5"):
        loaded = el.load(path)
        assert to_json(loaded) == to_json(results)
        assert repr([x.curve for x in loaded.exclusions]) == repr(
            [x.curve for x in results.exclusions]
        )


def test_the_resolved_config_gives_the_same_numbers(run, cli):
    first = run("--json").json
    assert first == json.loads((OUTPUT / "limits.json").read_text())
    again = cli("run", OUTPUT / "resolved.toml", "--json", "--no-report").json
    for key in ("targets", "tests", "exclusions", "energy_limits", "populations"):
        assert again[key] == first[key]


@pytest.mark.parametrize("name", ["limits.json", "results.h5"])
def test_the_stored_sample_opens_whole(name):
    results = el.load(SAMPLE / name)
    stored = json.loads((SAMPLE / "limits.json").read_text())
    opened = json.loads(to_json(results))

    def contains(whole, part):
        if isinstance(part, dict):
            return all(contains(whole[key], entry) for key, entry in part.items())
        if isinstance(part, list):
            return len(whole) == len(part) and all(map(contains, whole, part))
        return whole == part

    assert contains(opened | {"format_version": 4}, stored)
    assert [target.p_value for target in results.targets] == [0.005, 0.1, 0.25, 1, 1]
    *injected, not_injected = results.exclusions
    assert not_injected.curve is None
    for exclusion in injected:
        points = sorted(zip(exclusion.curve.amplitude, exclusion.curve.efficiency, strict=True))
        share = np.interp(exclusion.distance_50, *np.transpose(points))
        assert share == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("key", ["targets", "exclusions", "energy_limits"])
def test_a_file_whose_lists_do_not_fit_is_refused(here, key):
    stored = json.loads((SAMPLE / "limits.json").read_text())
    Path("limits.json").write_text(json.dumps(stored | {key: []}))
    with pytest.raises(el.InputError, match=f"limits.json: `{key}`"):
        el.load("limits.json")


def test_a_recast_refuses_a_targeted_search():
    for source in (SAMPLE, el.load(SAMPLE)):
        with pytest.raises(el.InputError, match="needs an all-sky search"):
            el.recast(source, [{"name": "mine"}])


def test_one_kind_of_run_leaves_nothing_of_the_other(here):
    all_sky = quick_run(injections={"simulated": True, "waveform": "SG849Q9"})
    runs = {"all-sky": all_sky, "targeted": el.load(SAMPLE)}
    for name, results in runs.items():
        el.save(results, name, report=False)
    for name in ("all-sky", "targeted", "all-sky"):
        el.save(runs[name], "shared", report=False)
        assert names_in("shared") == names_in(name)


def test_a_run_that_does_not_converge_says_so_and_keeps_the_last_numbers(run):
    assert run().status == 0
    good = (OUTPUT / "limits.json").read_bytes()
    outcome = run(limit__solver="robbins-monro", robbins_monro__max_trials=2000)
    assert outcome.status == 3
    assert (OUTPUT / "earlier" / "limits.json").read_bytes() == good


def test_a_fraction_that_did_not_converge_counts_too(here):
    results = el.load(SAMPLE)
    el.save(results, "saved", report=False)
    failed = replace(results.populations[0], fraction=None, reason="none", is_converged=False)
    el.save(replace(results, populations=[failed, *results.populations[1:]]), "saved", report=False)
    assert "earlier/limits.json" in names_in("saved")


def test_strict_stops_at_a_doubt_that_is_not_accepted(run):
    assert run("--strict").status == 4
    codes = sorted({doubt["code"] for doubt in run("--json").json["doubts"]})
    assert run("--strict", limit__accept=json.dumps(codes)).status == 0


def test_a_closed_box_saves_and_prints_the_same_whatever_is_in_it(run):
    def everything():
        outcome = run("--closed-box", "--details")
        assert outcome.status == 0
        return outcome, {name: (OUTPUT / name).read_bytes() for name in names_in(OUTPUT)}

    before = everything()
    Path("onsource.csv").write_text("target,stat\nD,50\n")
    assert everything() == before
