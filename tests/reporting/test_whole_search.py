"""The outputs of simulated searches in periods and classes, or ranked by false-alarm rate."""

import csv
import math
import re
from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table
from hepdata_validator.full_submission_validator import FullSubmissionValidator
from scipy import stats

import estlimits as el
from estlimits.reporting.methods import paragraph
from estlimits.results.storage import to_json
from helpers import HOSTILE_CLASSES, HOSTILE_PERIODS, ROOT, value

EVERYTHING = {"errors": True, "sensitivity": True, "periods": True, "classical": True}


def csv_row(results, **options):
    [row] = csv.DictReader(el.table(results, "csv", digits=10, **options).splitlines())
    return row


def period_alone(whole, index):
    config = whole.provenance["config"]
    limit = {"solver": "exact", "seed": 1, "fap_threshold": whole.settings.fap_threshold}
    return {"period": [config["period"][index]], "limit": limit}


def points(axes, marker):
    return [
        tuple(at) for line in axes.lines if line.get_marker() == marker for at in line.get_xydata()
    ]


@pytest.mark.parametrize("name", ["whole", "by_rate"])
def test_saved_results_load_whole(request, name, tmp_path):
    folder = request.getfixturevalue(f"{name}_folder")
    fresh = el.run(folder / "resolved.toml")
    options = EVERYTHING | {"periods": name == "whole", "energy": "1e-3 Msun"}
    (tmp_path / "limits.json").write_bytes((folder / "limits.json").read_bytes())
    for path in (folder / "results.h5", tmp_path / "limits.json"):
        loaded = el.load(path)
        assert to_json(loaded) == to_json(fresh)
        assert el.table(loaded, "ecsv", **options) == el.table(fresh, "ecsv", **options)
    assert el.load(folder).curves == fresh.curves


def test_a_periods_column_is_the_limit_of_that_period_alone(whole):
    row, alone = csv_row(whole, periods=True), el.run(period_alone(whole, 2))
    assert row["period3"] == HOSTILE_PERIODS[2]
    for test in ("let", "est"):
        assert float(row[f"{test}_period3"]) == pytest.approx(
            value(alone.limit("SG153Q9", test).rate_density)
        )


def test_volumes_add_up_and_give_the_classical_limit_at_any_energy(whole):
    row = csv_row(whole, energy="1e-2 Msun", unit="Mpc", **EVERYTHING)
    volumes = [float(cell) for key, cell in row.items() if key.startswith("volume_time_period")]
    assert len(volumes) == len(HOSTILE_PERIODS)
    assert sum(volumes) == pytest.approx(float(row["volume_time (Mpc3 yr)"]))
    assert float(row["classical"]) == pytest.approx(math.log(10) / sum(volumes))
    at_one_sun = csv_row(whole, periods=True)
    assert float(row["est_period2"]) / float(at_one_sun["est_period2"]) == pytest.approx(1e-6)


def test_a_period_without_a_limit_has_an_empty_cell(whole):
    limits = [
        replace(one, period_limits=one.period_limits * [np.nan, 1, 1, 1, 1, 1])
        for one in whole.limits
    ]
    lacking = replace(whole, limits=limits)
    assert csv_row(lacking, periods=True)["est_period1"] == ""
    assert "some periods alone set no limit" in el.table(lacking, periods=True)
    assert "set no limit" not in el.table(whole, periods=True)


def test_an_export_describes_the_search(whole, tmp_path):
    el.write_table(whole, tmp_path / "table", "ecsv")
    meta = Table.read(tmp_path / "table", format="ascii.ecsv").meta
    for words in (
        "0.189 (one false alarm in 100 yr)",
        "a livetime of 21 yr",
        "6000 yr of background",
        'periods "{}", "{}", "{}", "{}", "{}", and "{}",'.format(*HOSTILE_PERIODS),
        'classes "{}", "{}", and "{}".'.format(*HOSTILE_CLASSES),
        'weights of 1 for "a&b%#", 2 for "=1+1",',
        "Six known signals",
    ):
        assert words in meta["methods"]
    assert (meta["ifar_threshold_yr"], meta["known_signals"]) == (100, 6)
    lacking = replace(whole, parts=whole.parts[1:])
    assert "(not every period has each)" in paragraph(lacking).plain


def test_a_search_by_rate_claims_no_background(by_rate):
    text = el.table(by_rate, errors=True) + paragraph(by_rate).plain
    assert "ranked by the false-alarm rate that the search gave it" in text
    assert not re.search("background|prior|scatter", text)
    assert "background_livetime_yr" not in csv_row(by_rate)


def test_names_stay_text(whole_folder, whole, tmp_path, cli):
    table = el.table(whole, **EVERYTHING)
    lines = table.split("\n\n")[0].splitlines()
    assert len({line.replace("\\\\", "").replace("\\|", "").count("|") for line in lines}) == 1
    assert "<script>" not in table
    assert csv_row(whole, periods=True)["period2"] == "'=1+1"
    assert [path.name for path in whole_folder.parent.iterdir()] == ["whole"]

    flags = [f"--{name}" for name in EVERYTHING]
    for form in ("mrt", "hepdata"):
        done = cli("table", whole_folder, *flags, "--format", form, "--output", tmp_path / form)
        assert done.status == 0
    last = Table.read(tmp_path / "mrt", format="ascii.mrt")["est_period6"][0]
    assert 1 <= last / value(whole.limit("SG153Q9", "est").period_limits[5]) < 1.01
    validator = FullSubmissionValidator(autoload_remote_schemas=False)
    assert validator.validate(directory=str(tmp_path / "hepdata"))


def test_columns_that_a_run_cannot_give_are_refused(by_rate_folder, whole, cli):
    cli("table", by_rate_folder, "--periods").assert_refused("several [[period]]")
    cli("table", ROOT / "tests/formats/v1", "--classical").assert_refused("earlier release")
    inexact = replace(whole, limits=[replace(one, period_limits=None) for one in whole.limits])
    with pytest.raises(el.InputError, match="exact solution"):
        el.table(inexact, periods=True)


@pytest.mark.parametrize("command", [["test"], ["run", "--no-report"]])
def test_the_terminal_lists_parts_and_known_signals(
    whole_folder, cli, command, monkeypatch, tmp_path
):
    monkeypatch.chdir(tmp_path)
    text = " ".join(cli(*command, "--details", whole_folder / "resolved.toml").out.split())
    assert re.search(
        r"zerolag of period '=1\+1': 5 events[^:]* signal at 1100005000: removed 1", text
    )
    assert re.search(r"=1\+1 100-200 2 2 yr \d+ \S+ 1000 yr 1,\d\d\d", text)


def test_the_ifar_figure_shows_events_thresholds_and_poisson_bands(by_rate):
    [axes] = el.figures.cumulative_ifar(by_rate, test=["let", "est"]).axes
    ifars = (np.array([10.5, 9.2, 8.6, 8.3, 8.1]) / 8) ** 10 / 4
    assert points(axes, "o") == pytest.approx(np.transpose([ifars, range(1, 6)]))
    assert points(axes, "D") == [pytest.approx((100, 1))]
    assert [count for _, count in points(axes, "s")] == [1, 2, 3, 4, 5]
    for band, sigmas in zip(axes.collections, (3, 2, 1), strict=True):
        for ifar in (0.17, 0.45, 7):
            low, high = stats.poisson.interval(math.erf(sigmas / 2**0.5), 1 / ifar)
            inside = [
                band.get_paths()[0].contains_point((ifar, count))
                for count in (low - 0.5, low + 0.5, high - 0.5, high + 0.5)
            ]
            assert inside == [False, high > low, high > low, False]


def test_the_ifar_figure_counts_the_trials_of_classes_and_marks_lower_bounds(whole):
    config = period_alone(whole, 0)
    zerolag = {k: v for k, v in config["period"][0]["zerolag"].items() if k != "known"}
    config["period"] = [config["period"][0] | {"zerolag": zerolag}]
    [axes] = el.figures.cumulative_ifar(el.run(config)).axes
    loudest = pytest.approx((1000 / len(HOSTILE_CLASSES), 1))
    assert (points(axes, "o")[0], points(axes, 9)) == (loudest, [loudest])


def test_one_background_gives_ifars_by_rank(hostile, hostile_folder):
    background = np.loadtxt(hostile_folder.parent.parent / "background.csv", skiprows=1)
    [axes] = el.figures.cumulative_ifar(hostile).axes
    assert [ifar for ifar, _ in points(axes, "o")] == pytest.approx(
        [1000 / (1 + np.sum(background >= event)) for event in (11, 9.1, 8.5, 8.2)]
    )


def test_a_search_without_a_background_has_no_figure_of_one(by_rate_folder):
    folder = by_rate_folder
    assert [path.name for path in folder.glob("figures/cumulative*.pdf")] == ["cumulative-ifar.pdf"]
    with pytest.raises(el.InputError, match="cumulative_ifar"):
        el.figures.cumulative_rate(el.load(folder))
