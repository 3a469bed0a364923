import json
import subprocess
import sys
import tomllib
from pathlib import Path

import astropy.units as u
import pytest

import estlimits as el
from estlimits._tools import units
from estlimits.cli.commands import DEMO_CONFIG
from helpers import ROOT

FIXED_FIELDS = {
    "waveform",
    "frequency",
    "test",
    "status",
    "rate_density",
    "unit",
    "solver",
    "solver_error",
    "exact",
    "injection_error",
    "trials",
    "critical_counts",
}


def test_run_prints_a_table_and_writes_its_folder(search, cli):
    outcome = cli("run", "limits.toml")
    assert outcome.status == 0
    assert all(
        words in outcome.out for words in ("SG554Q9", "LET/EST", "5,000 events from 5,000 rows")
    )
    names = {
        path.name for path in Path("outputs/limits").iterdir() if not path.name.startswith(".")
    }
    assert names == {
        "limits.json",
        "limits.csv",
        "limits.tex",
        "sensitivity.tex",
        "macros.tex",
        "methods.tex",
        "methods.bib",
        "sample-paper.tex",
        "response.json",
        "results.h5",
        "resolved.toml",
        "report.html",
        "events.csv",
        "events.tex",
        "figures",
    }
    assert not list(Path("outputs/limits").glob(".unfinished*"))


def test_the_json_is_the_saved_file_and_has_the_fixed_fields(run):
    outcome = run()
    assert outcome.out == Path("outputs/limits/limits.json").read_text()
    result = outcome.json
    assert result["format_version"] == 4
    assert all(
        set(limit) >= FIXED_FIELDS and limit["unit"] == "Gpc-3 yr-1" for limit in result["limits"]
    )
    assert set(result["provenance"]) >= {"version", "seed", "config", "sha256"}


def test_not_converging_is_status_three_and_is_saved(run):
    outcome = run(robbins_monro__max_trials=500)
    assert outcome.status == 3
    assert {
        limit["status"]
        for limit in json.loads(Path("outputs/limits/limits.json").read_text())["limits"]
    } == {"not-converged"}


def test_a_plug_in_beside_the_config(search, cli, monkeypatch, tmp_path_factory):
    Path("beside_the_config.py").write_text(
        "import estlimits\n\ndef mine(b, z):\n    return estlimits.LoudestEventTest()(b, z)\n"
    )
    monkeypatch.chdir(tmp_path_factory.mktemp("elsewhere"))
    let, mine = cli(
        "test", search / "limits.toml", "--json", limit__tests='["let", "beside_the_config:mine"]'
    ).json["tests"]
    assert mine["fap"] == let["fap"]


def test_a_plug_in_by_its_entry_point(search, run, monkeypatch):
    Path("mine-1.dist-info").mkdir()
    Path("mine-1.dist-info/METADATA").write_text("Name: mine\nVersion: 1\n")
    Path("mine-1.dist-info/entry_points.txt").write_text(
        "[estlimits.tests]\nmine = plugins:BatchedLoudestEvent\n"
    )
    monkeypatch.syspath_prepend(search)
    let, mine = run(limit__tests='["let", "mine"]').json["limits"][:2]
    assert mine["rate_density"] == pytest.approx(let["exact"], abs=3.5 * mine["solver_error"])


def test_a_plug_in_that_prints_does_not_spoil_the_json(search, cli):
    Path("chatty.py").write_text("def mine(b, z):\n    print('hello')\n    return 0.5\n")
    assert (
        cli("test", "limits.toml", "--json", limit__tests="chatty:mine").json["tests"][0]["fap"]
        == 0.5
    )


def test_a_waveforms_limit_does_not_depend_on_the_others(run):
    assert (
        run(injections__waveform="SG554Q9", limit__tests="est").json["limits"]
        == run().json["limits"][3:]
    )


@pytest.mark.parametrize("name", ["example", "forecast", "paper-steep"])
def test_the_shipped_configs_run(name):
    results = el.run(ROOT / "configs" / f"{name}.toml", overrides={"robbins_monro.tolerance": 0.02})
    assert {limit.status for limit in results.limits} == {"ok"}
    assert "background" in results.simulated


def test_the_papers_config_is_the_demos():
    assert (ROOT / "configs" / "paper.toml").read_text() == DEMO_CONFIG.read_text()


def test_the_committed_demo_table_is_up_to_date(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    outcome = cli("demo")
    assert "(simulated input)" in outcome.out
    for name, form in (("demo.md", "markdown"), ("demo.tex", "latex")):
        assert (
            cli("table", "outputs/demo", "--format", form).out
            == (ROOT / "outputs" / name).read_text()
        ), "run: make outputs"
    assert (ROOT / "outputs" / "demo.md").read_text() in (ROOT / "README.md").read_text(
        encoding="utf-8"
    )
    for path in Path("outputs/demo").iterdir():
        if path.is_file() and not path.name.startswith("."):
            assert b"simulated" in path.read_bytes().lower(), path


def test_init_writes_a_config_that_runs_and_never_overwrites(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cli("init").status == 0
    assert cli("run", "limits.toml", "--no-report", limit__solver="exact").status == 0
    cli("init").assert_refused("already there")


def test_inspect_prints_lines_that_read_the_file(search, cli):
    config = tomllib.loads(
        cli("inspect", "background.csv").out + cli("inspect", "injections.csv").out
    )
    config["background"]["livetime"], config["injections"][0]["distribution"] = (
        "1000 yr",
        "log-uniform",
    )
    assert (
        len(el.run(config | {"zerolag": {"livetime": "1 yr"}, "limit": {"solver": "exact"}}).limits)
        == 4
    )


def test_help_imports_nothing_heavy():
    script = (
        "import sys; from estlimits.cli import app; app(['--help'], standalone_mode=False); "
        "print(*sys.modules)"
    )
    modules = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "demo" in modules
    assert not {"numpy", "astropy", "pydantic", "matplotlib"} & set(modules)


@pytest.mark.parametrize(
    ("check", "text", "expected"),
    [
        *[
            (units.as_livetime, text, 1 * u.yr)
            for text in (
                "1 year",
                "1yr",
                "365.25 d",
                "365,25 Days",
                "31 557 600 s",
                "3.15576D7 sec",
                "8766 hours",
            )
        ],
        *[
            (units.as_energy, text, 1.78709367e39 * u.J)
            for text in (
                "1e-8 Msun",
                "1e-8 M_sun c^2",
                "1e-8 M☉c²",
                "1e-8 solar masses",
                "1e-8 solMass*c**2",
                "1.78709367e46 erg",
            )
        ],
        *[
            (units.as_rate_density, text, 5 * u.Gpc**-3 / u.yr)
            for text in ("5 Gpc-3 yr-1", "5 Gpc⁻³ yr⁻¹", "5e-9 /Mpc^3/yr", "5 per Gpc3 per year")
        ],
        (units.as_event_rate, "100/yr", 100 / u.yr),
    ],
)
def test_quantities_as_people_type_them(check, text, expected):
    assert u.isclose(check(text), expected, rtol=1e-7)


@pytest.mark.parametrize("text", ["1e300 Msun", "1e300 kg", "1e308 kJ"])
def test_an_energy_that_overflows_is_refused_without_a_warning(text):
    with pytest.raises(el.InputError, match="too large to compute with"):
        units.as_energy(text)


def test_a_table_takes_its_format_from_its_file_and_spares_configs(run, cli):
    run(limit__solver="exact")
    assert cli("table", "outputs/limits", "--output", "table.tex").status == 0
    assert r"\begin{tabular*}" in Path("table.tex").read_text()
    cli("table", "outputs/limits", "--output", "limits.toml").assert_refused("config")
    cli("table", "outputs/limits/limits.csv").assert_refused("limits.json")
