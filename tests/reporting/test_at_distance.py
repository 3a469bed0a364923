"""Rate against amplitude in a run's outputs, and the table of limits a year."""

import csv
import json
import math
import re
from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
import yaml
from astropy.constants import G, c
from astropy.cosmology import Planck15
from astropy.table import Table
from hepdata_validator.full_submission_validator import FullSubmissionValidator

import estlimits as el
from helpers import ROOT, noise, write_csv

FOUND_OF_200 = {1e-23: 0, 1e-22: 4, 1e-21: 100, 1e-20: 180}
ENERGY = 1e-6 * u.Msun * c**2


def grid_run(folder, sign=1, **limit):
    """Two simulated years. The elliptical waveform's h_rss is that of a face-on source."""
    found = np.tile(np.concatenate([np.arange(200) < n for n in FOUND_OF_200.values()]), 2)
    injections = write_csv(
        folder / "injections.csv",
        hrss=np.tile(np.repeat(list(FOUND_OF_200), 200), 2),
        stat=np.where(found, sign * 100.0, np.nan),
        waveform=np.repeat(["SG100Q9", "SGE200Q9"], 800),
    )
    return el.run(
        {
            "background": {
                "file": str(write_csv(folder / "background.csv", stat=sign * noise(5000))),
                "livetime": "10000 yr",
                "louder": "higher" if sign > 0 else "lower",
            },
            "zerolag": {"livetime": "2 yr"},
            "injections": {
                "file": str(injections),
                "distribution": "grid",
                "emission": {"SG100Q9": "isotropic", "SGE200Q9": "circular"},
            },
            "limit": {"solver": "exact", **limit},
        }
    )


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("grid")
    el.save(grid_run(folder), folder / "run", report=False)
    return folder / "run"


def distance_of(hrss, hertz=100, factor=1):
    squared = G * ENERGY / (factor * math.pi**2 * c**3 * (hertz * u.Hz) ** 2 * hrss**2 / u.Hz)
    return np.sqrt(squared).to(u.kpc)


def rows_at(results, distance, energy=ENERGY):
    text = el.table(results, "csv", distance=distance, energy=energy)
    return list(csv.DictReader(text.splitlines()))


def test_the_json_holds_the_curves(saved, tmp_path):
    curves = json.loads((saved / "limits.json").read_text())["waveforms"][0]["exclusion"]
    assert list(curves) == ["hrss", "let", "est"]
    assert curves["hrss"] == list(FOUND_OF_200)
    assert curves["let"][:2] == [None, None]
    assert curves["let"][2:] == pytest.approx([2.303, 2.303 / 1.8], rel=2e-3)
    lower = grid_run(tmp_path, sign=-1).waveforms[0].exclusion
    assert {key: list(values) for key, values in lower.items()} == curves


@pytest.mark.parametrize(
    ("hrss", "status", "rate"),
    [
        (1e-20, "ok", 2.303 / 1.8),
        (9e-21, "ok", 2.303 / 2 / (0.9 + 0.4 * math.log10(0.9))),
        (1e-21, "ok", 2.303),
        (1.2e-22, "too-few-found", math.nan),
        (1.1e-20, "louder-than-injected", math.nan),
        (9e-24, "fainter-than-injected", math.nan),
    ],
)
def test_the_table_joins_the_points_and_never_extrapolates(saved, hrss, status, rate):
    for index, distance in enumerate([distance_of(hrss), distance_of(hrss, 200, 2 / 5)]):
        row = rows_at(saved, distance)[index]
        assert float(row["hrss (Hz-1/2)"]) / hrss == pytest.approx(1, rel=1e-5)
        assert (row["let_status"], row["unit"]) == (status, "yr-1")
        assert float(row["let"] or "nan") == pytest.approx(rate, rel=2e-3, nan_ok=True)


def test_limits_json_alone_gives_the_looser_neighbour(saved):
    alone = replace(el.load(saved), response=None)
    assert float(rows_at(alone, distance_of(9e-21))[0]["let"]) == pytest.approx(2.303, rel=2e-3)


@pytest.mark.parametrize("systematics", ["shift", "marginalize"])
@pytest.mark.parametrize("megaparsecs", [30, 100, 160])
def test_the_table_and_a_recast_agree(search, systematics, megaparsecs):
    limit = {"limit.solver": "exact", "limit.systematics": systematics}
    run = el.run("limits.toml", overrides=limit | {"limit.calibration_error": 0.1})
    distance = f"{megaparsecs} Mpc"
    row = rows_at(run, distance, energy=None)[0]
    recast = el.recast(run, {"name": "mine", "waveform": "SG153Q9", "distance": distance})
    for found in recast.populations:
        assert float(row[found.test]) == pytest.approx(found.rate, rel=2e-5)


def test_a_released_file_keeps_its_answer_with_a_doubt(cli):
    done = cli("table", ROOT / "tests/formats/v3", "--distance", "30 Mpc", "--format", "csv")
    assert "make the file again" in done.err
    assert next(csv.DictReader(done.out.splitlines()))["est"] == "1.54665"


def test_in_a_cosmology_the_distance_is_the_luminosity_distance(saved):
    flat, distance = el.load(saved), Planck15.luminosity_distance(1)
    curved = replace(flat, settings=replace(flat.settings, cosmology="Planck15"))
    first, second = (float(rows_at(run, distance)[0]["hrss (Hz-1/2)"]) for run in (flat, curved))
    assert second / first == pytest.approx(math.sqrt(2), rel=1e-4)
    caption = el.table(curved, distance=distance)
    assert "luminosity distance in the Planck15" in caption
    assert "comoving" not in caption


def test_sources_of_several_frequencies_have_no_one_amplitude(saved):
    run = el.load(saved)
    run = replace(run, waveforms=[replace(one, frequency_varies=True) for one in run.waveforms])
    assert rows_at(run, distance_of(1e-20))[0]["let_status"] == "several-frequencies"


@pytest.mark.parametrize("form", ["markdown", "latex", "aastex", "macros", "mrt", "ecsv"])
def test_each_format_says_what_it_holds(saved, form):
    text = el.table(saved, form, distance="10 kpc", energy=ENERGY, digits=5)
    efficiency = 0.5 + 0.4 * math.log10(distance_of(1e-21).value / 10)
    assert f"{2.2996 / 2 / efficiency:.4f}"[:5] in text  # ln 10, less a FAP of nearly 0.003
    # An export's methods describe the whole run.
    table_alone = re.sub(r"(?s)(methods:|Notes:).*", "", text)
    assert not re.search("density|Gpc", table_alone)
    if form == "macros":
        assert "estlimits:SG100Q9:yearly_let" in text
        assert "estlimits:energy_msun" not in text
    else:
        assert "rate of bursts at 10" in text
    if form in ("mrt", "ecsv"):
        table = Table.read(text, format=f"ascii.{form}")
        assert table["let"].unit == u.yr**-1
        assert table["hrss"][0] / 1e-21 == pytest.approx(distance_of(1e-21).value / 10, rel=2e-3)


def test_hepdata_passes_its_validator(saved, tmp_path):
    el.write_table([saved, saved], tmp_path, "hepdata", distance="10 kpc", energy=ENERGY)
    assert FullSubmissionValidator().validate(directory=str(tmp_path))
    _, table = yaml.safe_load_all((tmp_path / "submission.yaml").read_text())
    assert "density" not in table["name"] + table["description"]


def test_the_command_warns_of_an_empty_cell(saved, cli):
    done = cli("table", saved, "--distance", "10 kpc")
    assert "louder than all or nearly all injections" in done.out
    assert "louder than all or nearly all injections [no-limit]" in done.err


def test_bad_requests(saved):
    run = el.load(saved)
    without_curves = [replace(one, exclusion=None) for one in run.waveforms]
    earlier = replace(run, waveforms=without_curves, response=None)
    for results, options, message in [
        (run, {"distance": "10"}, "distance"),
        (run, {"distance": "-1 kpc"}, "distance"),
        (run, {"distance": "10 kpc", "errors": True}, "`errors` is for rate densities"),
        (earlier, {"distance": "10 kpc"}, "resolved.toml again"),
    ]:
        with pytest.raises(el.InputError, match=message):
            el.table(results, **options)


def test_the_figure_leaves_out_points_that_rest_on_few_injections(saved):
    let, _est = el.figures.exclusion(el.load(saved), test=["let", "est"]).axes
    drawn = let.lines[0].get_ydata()
    assert drawn == pytest.approx([np.nan, np.nan, 2.303, 2.303 / 1.8], rel=2e-3, nan_ok=True)
