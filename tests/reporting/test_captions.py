"""What captions say, and what goes with an exported table. Every run here is simulated."""

import csv
import re
from dataclasses import replace

import numpy as np
import pytest
import yaml
from astropy.table import Table

import estlimits as el
from estlimits.reporting.methods import paragraph
from helpers import (
    HRSS_RANGE,
    ROOT,
    ideal_injections,
    log_uniform_hrss,
    noise,
    recovered,
    write_csv,
)


def meta(results, **options):
    return Table.read(el.table(results, "ecsv", **options), format="ascii.ecsv").meta


def caption(results, **options):
    return meta(results, **options)["caption"]


def csv_row(results, **options):
    return next(csv.DictReader(el.table(results, "csv", **options).splitlines()))


def submission(results, folder, **options):
    el.write_table(results, folder, "hepdata", **options)
    return list(yaml.safe_load_all((folder / "submission.yaml").read_text()))


def run_of_periods(folder, names):
    """Run a search of simulated periods that each last half a year."""
    periods = [
        {
            "name": name,
            "background": {"simulated": True, "livetime": "500 yr"},
            "zerolag": {"livetime": "0.5 yr"},
            "injections": [ideal_injections(folder)],
        }
        for name in names
    ]
    limit = {"solver": "exact", "seed": 1, "ifar_threshold": "100 yr"}
    return el.run({"period": periods, "limit": limit})


def test_the_usual_caption_is_short_and_leaves_the_method_out():
    results = el.run(ROOT / "configs/two-runs.toml", overrides={"limit.solver": "exact"})
    text = caption(results)
    assert len(text.split()) <= 60
    for words in (
        "Upper limits at 90% confidence",
        "Gpc-3 yr-1",
        "E_GW = 1 Msun c^2 isotropically",
        "Loudest Event Test (LET)",
        "inverse false-alarm rate of 100 yr",
        "simulated input",
    ):
        assert words in text
    assert not re.search("prior|background|class|period|weight", text)
    assert len(caption(results, events=True).split()) <= 60


def test_only_a_table_with_an_empty_cell_says_why(hostile):
    assert "no limit where no injection is loud enough" in caption(hostile)
    assert not re.search("no limit|simulated", caption(hostile, waveforms="SG153Q9"))


def test_sensitivities_alone_are_not_called_limits(run_with, tmp_path):
    results = run_with(limit__energy="1e-4 Msun")
    assert caption(results, columns="hrss_50") == (
        "Sensitivity to each waveform. Sensitivities count single events beyond a false-alarm "
        "probability of 0.003. Here hrss is the amplitude at the stated efficiency."
    )
    assert "E_GW = 1e-4" in caption(results, columns="volume_time")
    assert "Upper limits" not in el.table(results, "aastex", columns="hrss_50")
    assert "limit" not in submission(results, tmp_path, columns="hrss_50")[1]["name"]
    assert caption(results, columns="ratio").startswith("Ratios of upper limits")


def test_a_periods_limit_is_at_the_searchs_false_alarm_probability(tmp_path):
    results = run_of_periods(tmp_path, ["first", "second"])
    assert "whole search's false-alarm probability of 0.00995" in caption(results, periods=True)
    assert "period" not in caption(results)


def test_sensitivities_name_the_threshold_that_they_used(here):
    hrss = log_uniform_hrss(4000)
    band = np.arange(4000) % 2
    write_csv("background.csv", stat=noise(4000), band=band)
    write_csv("injections.csv", hrss=hrss, stat=recovered(hrss), band=band)
    injections = {
        "file": "injections.csv",
        "waveform": "SG153Q9",
        "distribution": "log-uniform",
        "range": list(HRSS_RANGE),
    }
    config = {
        "background": {"file": "background.csv", "livetime": "1000 yr"},
        "zerolag": {"livetime": "1 yr"},
        "injections": [injections],
        "class": [{"name": "low", "where": ["band == 0"]}, {"name": "high"}],
        "limit": {"solver": "exact", "seed": 1, "ifar_threshold": "100 yr"},
        "sensitivity": {"threshold": 30},
    }
    results = el.run(config)
    text = caption(results, columns="hrss_50")
    assert "a ranking statistic of 30 in their own class" in text
    assert "100 yr" not in text
    assert "of 30" not in caption(results)
    assert csv_row(results, sensitivity=True)["sensitivity_threshold"] == "30"


def test_sensitivities_say_if_no_event_can_be_a_detection(run_with):
    words = "beyond the whole background"
    assert words in caption(run_with(limit__fap_threshold=1e-5), columns="volume_time")
    assert words not in caption(run_with(), columns="volume_time")


@pytest.mark.parametrize(
    ("rule", "errors"),
    [
        ("shift", "a calibration error of 10% at its worst"),
        ("marginalize", "the injection error and a calibration error of 10% by averaging"),
    ],
)
def test_a_caption_says_which_columns_include_the_calibration_error(run_with, rule, errors):
    plain, results = run_with(), run_with(limit__calibration_error=0.1, limit__systematics=rule)
    columns = ["classical", "volume_time"]
    before, after = (csv_row(run, columns=columns) for run in (plain, results))
    assert float(after["classical"]) > float(before["classical"])
    assert after["volume_time (Gpc3 yr)"] == before["volume_time (Gpc3 yr)"]
    assert list(after) == [*before, "systematics", "calibration_error"]

    included = f"All the limits allow for {errors}"
    assert f"{included}." in caption(results)
    assert f"{included}, but the sensitivities do not." in caption(results, columns=columns)
    assert "sensitivities do not allow for a calibration" in caption(results, columns="hrss_50")
    assert f"{errors}, but the amplitudes do not" in caption(results, distance="100 Mpc")
    assert csv_row(results, distance="100 Mpc")["systematics"] == rule
    assert "calibration" not in caption(plain, columns=columns)


def test_intervals_are_not_called_upper_limits(run_with):
    results = run_with(limit__kind="interval")
    assert caption(results).startswith("Central intervals, not upper limits, at 90% confidence")
    for options in ({"columns": "est"}, {"distance": "100 Mpc"}):
        assert caption(results, **options).startswith("Upper ends of central intervals")
    assert caption(results, columns="classical").startswith("Upper limits at 90%")
    assert "Upper limit" not in el.table(results, "aastex") + el.table(results, "mrt")


def test_a_detection_voids_the_null_limits_in_every_table(run_with):
    results = run_with([99], limit__tests=["est"], population=[{"name": "all"}])
    void = "a detection by the Event Stacking Test, whose limits presume a null result and do not"
    recast = el.recast(results, {"name": "all"})
    for source, options in (
        (results, {}),
        (results, {"distance": "100 Mpc"}),
        (results, {"populations": True}),
        (recast, {}),
    ):
        assert void in caption(source, **options)
        assert csv_row(source, **options)["threshold_passed_by"] == "est"
    assert "detection" not in caption(results, columns="hrss_50")
    observed = caption(run_with([99], limit__kind="observed"))
    assert "is a detection" in observed
    assert "do not hold" not in observed


def test_a_comparison_that_is_passed_is_void_only_where_it_is_shown(run_with):
    results = run_with([18.0] * 4, limit__primary="let")
    assert "threshold of the Event Stacking Test, whose limits presume" in caption(results)
    assert "do not hold" not in caption(results, columns="let")


def test_mixed_emission_is_marked_in_the_rows(varied):
    text = el.table(varied)
    assert "| f₀ = 153 Hz, elliptical† |" in text
    assert "| f₀ = 849 Hz |" in text
    assert "isotropically or as a rotating system (†)." in text
    alike = el.table(varied, waveforms="SGE*")
    assert "c² as a rotating system." in alike
    assert not re.search("†|isotropically", alike)


def test_the_energy_is_that_of_the_rows_shown(varied):
    for options, words in (
        ({}, "the listed E_GW"),
        ({"columns": "est"}, "their waveform's energy"),
        ({"waveforms": "SG849Q9"}, "E_GW = 1e-8 Msun c^2"),
        ({"waveforms": "SGE*"}, "E_GW = 1e-4 Msun c^2"),
        ({"energy": "2 Msun"}, "E_GW = 2 Msun c^2"),
        ({"distance": "10 kpc"}, "the listed E_GW"),
    ):
        assert f"sources radiate {words} " in caption(varied, **options)


def test_ranges_are_explained(varied):
    text = caption(varied, columns="energy,distance_50")
    assert "the range is the distance at the stated efficiency." in text
    assert not re.search("limit|radius", text)
    assert "range" not in caption(varied, columns="sensitive_distance")


def test_populations_are_described_once(varied):
    of_run = meta(varied, populations=True)
    assert "at a false-alarm probability of 0.003" in of_run["caption"]
    assert "10 kpc" not in of_run["caption"]
    assert "10 kpc" in of_run["methods"]
    of_recast = meta(el.recast(varied, {"name": "near", "distance": "10 kpc"}))
    assert '"near" has sources at 10 kpc' in of_recast["caption"]
    assert "simulated input" in of_recast["caption"]
    assert "methods" not in of_recast


def test_runs_side_by_side_share_what_they_can(run_with):
    opened = run_with()
    closed = replace(opened, settings=replace(opened.settings, closed_box=True), tests=[])
    text = caption([opened, closed], labels=["O3", "O4"], columns="est")
    assert text.count("Upper limits") == text.count("0.003") == 1
    assert text.endswith("For O4, the box is closed: the zero-lag's events were not looked at.")


def test_an_export_carries_the_methods_and_warnings(hostile, tmp_path):
    assert meta(hostile)["methods"] == paragraph(hostile).plain
    mrt = " ".join(el.table(hostile, "mrt").split())
    for text in (mrt, submission(hostile, tmp_path)[0]["comment"]):
        for words in ("k = 5", "Jeffreys prior", "1000 yr of background", hostile.warnings[0]):
            assert words in text


def test_hepdata_has_names_as_they_were_typed(tmp_path):
    results = run_of_periods(tmp_path, ["O3a_HL"])
    other = results.at_energy("2 Msun")
    whole, table = submission([results, other], tmp_path, labels=["Łódź_1 & 2", "≥ 50%"])
    assert 'the period "O3a_HL"' in whole["comment"]
    assert 'For "Łódź_1 & 2", ' in table["description"]
    assert "\\" not in whole["comment"] + table["description"]
