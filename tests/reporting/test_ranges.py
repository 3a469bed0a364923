"""Supernovae and other near sources: their own energies, ranges, and limits at a distance."""

import math
import re
import runpy
import shutil
import subprocess

import astropy.units as u
import numpy as np
import pytest
from astropy.constants import G, c
from astropy.table import Table

import estlimits as el
from helpers import ROOT, noise, quick_run, require, value, write_csv

pytestmark = pytest.mark.filterwarnings("ignore::estlimits.LimitWarning")
TIME = np.linspace(-0.05, 0.05, 2001)
STRAIN = 1e-21 * np.exp(-((TIME / 0.01) ** 2)) * np.sin(2 * np.pi * 500 * TIME)
HRSS = math.sqrt(np.sum(STRAIN**2) * (TIME[1] - TIME[0]))


def found(efficiency):
    """Statistics of which the share `efficiency` are loud, spread evenly and not at random."""
    even = np.arange(len(efficiency)) * (math.sqrt(5) - 1) / 2 % 1
    return np.where(even < efficiency, 100.0, np.nan)


@pytest.fixture
def supernova(here):
    """A table at 10 kpc, whose efficiency is 1 / (1 + (d / 10 kpc)^4)."""
    write_csv("model.csv", time=TIME, hplus=STRAIN)
    hrss = HRSS * np.geomspace(0.1, 100, 60_000)
    write_csv("found.csv", hrss=hrss, stat=found(1 / (1 + (HRSS / hrss) ** 4)))
    return {
        "file": "found.csv",
        "waveform_file": "model.csv",
        "distribution": "log-uniform",
        "waveform_distance": "10 kpc",
    }


def ranges(summary):
    return [getattr(summary.sensitivity, f"distance_{n}").to_value(u.kpc) for n in (10, 50, 90)]


def test_a_table_at_a_stated_distance_supplies_its_energy_and_so_its_ranges(supernova):
    [summary] = quick_run(injections=[supernova]).waveforms
    flux = np.sum(np.gradient(STRAIN, TIME) ** 2) * (TIME[1] - TIME[0]) / u.s
    # The finite differences lose 0.8% of the flux.
    assert float(summary.energy / (c**3 / (4 * G) * (10 * u.kpc) ** 2 * flux)) == pytest.approx(
        1.008, abs=0.002
    )
    assert ranges(summary) == pytest.approx([10 * 9**0.25, 10, 10 / 9**0.25], rel=0.03)
    [face_on] = quick_run(injections=[supernova | {"emission": "circular"}]).waveforms
    assert ranges(face_on) == pytest.approx(ranges(summary))
    assert float(face_on.energy / summary.energy) == pytest.approx(2 / 5)


def test_a_strain_in_centimetres_is_named(supernova):
    write_csv("model.csv", time=TIME, hplus=STRAIN * (10 * u.kpc).to_value(u.cm))
    with pytest.raises(el.InputError, match='"1 cm"'):
        quick_run(injections=[supernova])
    [summary] = quick_run(injections=[supernova | {"waveform_distance": "1 cm"}]).waveforms
    assert ranges(summary)[1] == pytest.approx(10, rel=0.03)


def test_a_table_at_a_distance_takes_no_other_frequency(supernova):
    with pytest.raises(el.InputError, match=r"`waveform_distance`.*give `energy`"):
        quick_run(injections=[supernova | {"frequency": "200 Hz"}])


def test_periods_that_mean_different_things_by_hrss_give_the_same_ranges(supernova):
    hrss = HRSS * np.geomspace(0.1, 100, 60_000)
    statistic = found(1 / (1 + (HRSS / hrss) ** 4))
    write_csv("face-on.csv", hrss=hrss / math.sqrt(0.4), stat=statistic)
    block = {"waveform": "SG554Q9", "distribution": "log-uniform"}
    periods = [
        {"name": "a", "injections": [block | {"file": "face-on.csv", "emission": "circular"}]},
        {"name": "b", "injections": [block | {"file": "found.csv"}]},
    ]
    [mixed] = quick_run(period=periods).waveforms
    [plain] = quick_run(injections=[block | {"file": "found.csv"}]).waveforms
    assert ranges(mixed) == pytest.approx(ranges(plain), rel=0.01)
    assert mixed.sensitivity.hrss_50 / HRSS == pytest.approx(1, rel=0.03)


def test_a_waveforms_own_energy_acts_as_the_runs_would():
    block = {"simulated": True, "waveform": ["SG153Q9", "SG554Q9"]}
    keys = {"simulation": {"injections": 3000}}
    mixed = quick_run(injections=[block | {"energy": {"SG554Q9": "1e-8 Msun"}}], **keys)
    for index, energy in enumerate(["1e-4 Msun", "1e-8 Msun"]):
        alike = quick_run(injections=[block], limit={"energy": energy}, **keys)
        assert value(mixed.limits[index].exact) == pytest.approx(value(alike.limits[index].exact))
        assert ranges(mixed.waveforms[index]) == pytest.approx(ranges(alike.waveforms[index]))
    as_in_the_run = [one.rate for one in el.recast(mixed, {"name": "a"}).populations]
    assert as_in_the_run == pytest.approx([value(one.exact) for one in mixed.limits], rel=2e-4)


def test_ranges_are_columns_in_the_unit_that_suits_them(supernova, cli):
    el.save(results := quick_run(injections=[supernova]), "run", report=False)
    text = cli("table", "run", "--columns", "distance_10,distance_50", "--format", "ecsv").out
    table = Table.read(text, format="ascii.ecsv")
    assert table["distance_50"].unit == u.kpc
    assert table["distance_10"][0] == pytest.approx(ranges(results.waveforms[0])[0], rel=5e-3)
    assert "kpc" in str(el.load("run").waveforms[0].sensitivity)


def test_a_campaign_in_distance_has_a_limit_at_a_distance(here):
    distance = np.linspace(0.1, 40, 100_000)
    write_csv("found.csv", d=distance, stat=found(1 / (1 + (distance / 10) ** 4)))
    block = {
        "file": "found.csv",
        "waveform": "s15",
        "distance": "d",
        "distance_unit": "kpc",
        "distribution": "uniform-distance",
    }
    results = quick_run(injections=[block], limit={"tests": "let"})
    table = Table.read(el.table(results, "ecsv", distance="10 kpc"), format="ascii.ecsv")
    # The window lies just past the distance, so the limit errs on the loose side.
    assert 0.98 < table["let"][0] / (math.log(10) / 0.5) < 1.1
    assert "kpc" in el.figures.efficiency(results).axes[0].get_xlabel()


def test_a_distance_between_a_grids_points(here):
    """The efficiency is 60% at 1800 kpc, but 78% and 33% at the grid's points on either side."""
    background = noise(5000)
    write_csv("background.csv", stat=background)
    # With 1000 years of background for one of zero-lag, the LET allows two louder events.
    threshold = np.sort(background)[-3]
    kpc = np.repeat([111, 333, 1000, 3000, 9000], 2000)
    orientation = np.random.default_rng(1).random(len(kpc))
    statistic = threshold * orientation * 4500 / kpc
    hrss = el.distance_to_hrss(kpc * u.kpc, "153 Hz", energy="1e-4 Msun")
    write_csv("found.csv", hrss=hrss, stat=np.where(statistic >= 8, statistic, np.nan))
    results = quick_run(
        background={"file": "background.csv", "livetime": "1000 yr"},
        injections=[{"file": "found.csv", "waveform": "SG153Q9", "distribution": "grid"}],
        limit={"tests": "let"},
    )
    table = Table.read(el.table(results, "ecsv", distance="1800 kpc"), format="ascii.ecsv")
    assert table["let"][0] == pytest.approx(math.log(10) / 0.6, rel=0.1)


def test_rows_are_picked_by_name_or_pattern():
    block = {"simulated": True, "waveform": ["SG153Q9", "SG554Q9", "GA2d5"]}
    results = quick_run(injections=[block], simulation={"injections": 1000})
    table = Table.read(el.table(results, "ecsv", waveforms=["GA*", "SG554Q9"]), format="ascii.ecsv")
    assert sorted(table["waveform"]) == ["GA2d5", "SG554Q9"]
    with pytest.raises(el.InputError, match="no waveform 'WNB"):
        el.table(results, waveforms="WNB*")


def test_only_the_rows_of_a_table_are_warned_of(cli, here):
    block = {
        "simulated": True,
        "waveform": ["SG153Q9", "SG554Q9"],
        "energy": {"SG554Q9": "1e-8 Msun"},
    }
    el.save(quick_run(injections=[block], simulation={"injections": 5000}), "run", report=False)
    assert "SG153Q9" in cli("table", "run", "--distance", "5 kpc").err
    assert "SG153Q9" not in cli("table", "run", "--distance", "5 kpc", "--waveform", "SG554Q9").err


def test_the_volume_against_the_false_alarm_rate_is_that_at_each_threshold():
    keys = {
        "injections": [{"simulated": True, "waveform": "SG153Q9"}],
        "simulation": {"injections": 3000},
    }
    one = quick_run(**keys).waveforms[0].sensitivity
    assert np.all(np.diff(one.ifars) < 0)
    for index in (3, len(one.ifars) // 2):
        limit = {
            "ifar_threshold": f"{one.ifars[index] * 0.999} yr",
            "tests": "let",
            "prior": "rank",
        }
        there = quick_run(limit=limit, **keys).waveforms[0].sensitivity
        assert float(one.volume_times[index] / there.volume_time) == pytest.approx(1, abs=0.02)


def test_the_sample_paper_compiles_with_no_edit(tmp_path):
    require(all(map(shutil.which, ("pdflatex", "bibtex", "pdftotext"))), "LaTeX is not installed")
    source = shutil.copytree(
        ROOT / "docs/paper", tmp_path / "docs/paper", ignore=lambda *_: ["data"]
    )
    shutil.copytree(ROOT / "configs", tmp_path / "configs")
    runpy.run_path(str(source / "simulate.py"), run_name="__main__")
    results = el.run(source / "search.toml", overrides={"limit.solver": "exact"})
    assert [doubt.code for doubt in results.doubts] == ["simulated-input"]
    el.save(results, folder := tmp_path / "run")
    latex = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "sample-paper"]
    commands = (
        latex,
        ["bibtex", "sample-paper"],
        latex,
        latex,
        ["pdftotext", "sample-paper.pdf", "-"],
    )
    *_, log, text = (
        subprocess.run(
            one, cwd=folder, capture_output=True, text=True, errors="replace", check=True
        ).stdout
        for one in commands
    )
    assert not re.findall(r".*(?:Overfull|undefined|multiply).*", log)
    for words in ("TABLE V.", "FIG. 2.", "Merger C", "rotating", "kpc", "Galactic supernovae"):
        assert words in text
