"""Public lists of segments, gates, signals and galaxies go through `estlimits run` unedited."""

import csv
import json
import tomllib
from pathlib import Path

import numpy as np
import pytest

from helpers import require, write_csv

O4B = ["segments/segments.ARminusCat12_O4b.h1", "segments/segments.ARminusCat12_O4b.l1"]
GATES = "segments/H1-O3_GATES_1238166018-31197600.txt"
EVENTS = "catalogs/4OGC_top.txt"
GLADE = "galaxy/GLADE.txt"
DWARFS = "galaxy/dwarf_all.csv"


@pytest.fixture
def sample(samples):
    def path_of(name):
        require((samples / name).exists(), f"the sample {name} is absent")
        return str(samples / name)

    return path_of


def toml(**keys):
    return "{" + ", ".join(f"{key} = {json.dumps(value)}" for key, value in keys.items()) + "}"


def test_o4bs_two_lists_give_their_coincident_time(run, sample):
    printed = run(zerolag=toml(segments=list(map(sample, O4B)))).json
    assert printed["settings"]["zerolag_livetime"] == pytest.approx(9_619_553, abs=1e-3)


def test_o3s_gates_take_out_their_time_and_their_events(run, sample):
    centres, half_widths, _ = np.loadtxt(sample(GATES)).T
    start, end = 1238166018, 1238166018 + 31197600
    Path("o3.txt").write_text(f"{start} {end}\n")
    write_csv("zerolag.csv", time=[centres[7] - 0.9 * half_widths[7], start + 5], stat=[500, 8.5])
    keys = {
        "zerolag": toml(file="zerolag.csv", segments="o3.txt"),
        "zerolag__vetoes": sample(GATES),
    }
    run(**keys).assert_refused('format = "gates"')
    printed = run(**keys, zerolag__vetoes__format="gates").json
    vetoed = reach = 0.0
    for low, high in sorted(zip(centres - half_widths, centres + half_widths, strict=True)):
        vetoed += max(high - max(low, reach), 0)
        reach = max(reach, high)
    assert printed["settings"]["zerolag_livetime"] == pytest.approx(end - start - vetoed, abs=1e-2)
    assert [event["statistic"] for event in printed["loudest_events"]] == [8.5]


def test_4ogcs_events_are_known_signals(run, sample):
    write_csv("zerolag.csv", time=[1126259462.4, 1126300000], stat=[500, 8.5])
    printed = run(zerolag__known=sample(EVENTS)).json
    assert [event["known"] for event in printed["loudest_events"]] == ["GW150914_095045", None]
    assert printed["side_files"][0]["rows"] == 94


def rate_at(run, **distance):
    population = f'{{name = "galaxies", energy = "1e-5 Msun", distance = {toml(**distance)}}}'
    printed = run(population=population, limit__solver="exact").json
    return printed["populations"][0]["rate"], printed["side_files"][0]["events"]


def test_glade_with_keys_alone(run, sample):
    rows = [line.split() for line in Path(sample(GLADE)).read_text().splitlines()]
    whole = [row for row in rows if "null" not in (row[32], row[35])]
    write_csv("clean.csv", distance=[row[32] for row in whole], mass=[row[35] for row in whole])
    keys = {"file": sample(GLADE), "column": 33, "unit": "Mpc", "drop_missing": True}
    assert rate_at(run, **keys)[1] == 100
    assert rate_at(run, **keys, weight=36) == rate_at(
        run, file="clean.csv", unit="Mpc", weight="mass"
    )


def test_the_dwarf_galaxies_with_keys_alone(run, sample):
    with Path(sample(DWARFS)).open(encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file) if row["mass_stellar"]]
    masses = [10 ** float(row["mass_stellar"]) for row in rows]
    write_csv("clean.csv", distance=[row["distance"] for row in rows], mass=masses)
    keys = {"file": sample(DWARFS), "unit": "kpc", "drop_missing": True}
    rate, galaxies = rate_at(run, **keys, log10_weight="mass_stellar")
    assert galaxies == 906
    assert rate == pytest.approx(rate_at(run, file="clean.csv", unit="kpc", weight="mass")[0])


@pytest.mark.parametrize(
    ("name", "section", "key", "keys"),
    [
        (O4B[0], "zerolag", "segments", None),
        (GATES, "zerolag", "vetoes", {"format": "gates"}),
        (GLADE, "population", "distance", {"column": "col33", "unit": "Mpc", "drop_missing": True}),
        (DWARFS, "population", "distance", {"column": "distance", "unit": "?"}),
        (
            "galaxy/supernovae.csv",
            "population",
            "distance",
            {"column": "distance", "unit": "?", "cumulative": "cdf"},
        ),
        ("waveforms/11_strains_x.txt", "injections", "waveform_file", None),
        ("../data/noise-curves/O1_GW150914_H1.txt", "simulation", "asd", None),
    ],
)
def test_inspect_recognises_each_kind(cli, sample, name, section, key, keys):
    config = tomllib.loads(cli("inspect", sample(name)).out)[section]
    config = config[0] if isinstance(config, list) else config
    assert config[key] == (sample(name) if keys is None else {"file": sample(name)} | keys)


def test_inspect_recognises_known_signals_and_overlays(cli, sample, here):
    assert f'# known = "{sample(EVENTS)}"' in cli("inspect", sample(EVENTS)).out
    write_csv("a.csv", name=["GW150914"], gps=[1126259462.4])
    assert tomllib.loads(cli("inspect", "a.csv").out) == {"zerolag": {"known": "a.csv"}}
    write_csv("b.csv", waveform=["SG153Q9"], rate_density=[5], confidence=[0.9])
    assert "--overlay b.csv" in cli("inspect", "b.csv").out


def test_inspect_reads_rows_whose_last_cell_is_empty(cli, here):
    rows = "a-1 0.10 FP 1 NOTE_A\na-2 0.95 PC 0 \nb-1 0.30 FP 1 NOTE_C\n"
    for header in ("#1:ID  2:Score  3:Class  4:Some Flag  5:Remarks\n", ""):
        Path("list.txt").write_text(header + rows)
        assert "3 rows" in cli("inspect", "list.txt").out
    assert "`columns`" in cli("inspect", "list.txt").out


def test_inspects_advice_works(cli, here):
    Path("list.txt").write_text("8,5\n9,25\n")
    cli("inspect", "list.txt").assert_refused('decimal = ","', "--set KEY=VALUE")
    printed = cli("inspect", "list.txt", decimal=",").out
    assert "8.5 to 9.25" in printed
    assert tomllib.loads(printed)["background"]["decimal"] == ","
