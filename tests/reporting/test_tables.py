import csv
import json
import re
import shutil
import subprocess
from dataclasses import replace
from decimal import Decimal

import astropy.units as u
import numpy as np
import pytest
import yaml
from astropy.table import Table
from hepdata_validator.full_submission_validator import FullSubmissionValidator
from hypothesis import given
from hypothesis import strategies as st

import estlimits as el
from estlimits._tools.printing import plain_number, rounded
from helpers import HOSTILE_NAMES, PER_GPC3_YR, require, value
from recorded_runs import configs

WIDE = {"errors": True, "sensitivity": True}


def csv_rows(results, **options):
    return list(csv.DictReader(el.table(results, "csv", **options).splitlines()))


@given(st.floats(1e-30, 1e30), st.integers(1, 15))
def test_a_limit_is_rounded_up_by_less_than_its_last_digit(number, digits):
    shown = rounded(number, digits, up=True)
    assert number <= float(plain_number(shown)) <= number * (1 + 10.0 ** (1 - digits)) * (1 + 1e-15)
    assert len(shown.as_tuple().digits) == digits


@pytest.mark.parametrize(
    ("number", "text"),
    [
        (146.01, "147"),
        (0.1, "0.100"),
        (999.2, "1000"),
        (21491.6, "21500"),
        (1.5342e5, "1.54e5"),
        (3e-7, "3.00e-7"),
    ],
)
def test_rounding_examples(number, text):
    assert plain_number(rounded(number, 3, up=True)) == text


def test_energy_unit_and_digits_change_without_a_new_run(hostile):
    row = csv_rows(hostile, energy="1e-8 Msun", unit="Mpc", digits=12)[0]
    assert float(row["est"]) == pytest.approx(
        value(hostile.limits[1].rate_density) * 1e12 * 1e-9, rel=1e-10
    )
    assert (row["unit"], float(row["energy_msun"])) == ("Mpc-3 yr-1", 1e-8)


def test_runs_go_side_by_side(search, hostile):
    other = el.run(
        "limits.toml",
        overrides={"limit.confidence": 0.95, "limit.kind": "observed", "limit.solver": "exact"},
    )
    rows = {row["waveform"]: row for row in csv_rows([hostile, other], labels=["O1", "O2"])}
    assert (rows["SG554Q9"]["run1_est"], rows["SG153Q9"]["run2_label"]) == ("", "O2")
    assert float(rows["SG153Q9"]["run2_est_expected"]) == pytest.approx(
        value(other.limits[1].expected[2]), rel=1e-5
    )
    assert "For O2, upper limits at 95% confidence" in el.table(
        [hostile, other], labels=["O1", "O2"]
    )


def with_rates(results, rates):
    """The first waveforms alone, with these EST limits."""
    limits = [one for one in results.limits if one.test == "est"]
    return [
        replace(one, rate_density=rate * PER_GPC3_YR)
        for one, rate in zip(limits, rates, strict=False)
    ]


@pytest.mark.parametrize(
    ("rates", "plain", "latex"),
    [
        (
            [7.881, 64650, 722001],
            ["7.89", "64700", "723000"],
            [
                r"$\phantom{000\,00}7.89$",
                r"$\phantom{0}64\,700\phantom{.00}$",
                r"$723\,000\phantom{.00}$",
            ],
        ),
        (
            [0.5, 64650, 7.22001e10],
            ["5.00e-1", "6.47e4", "7.23e10"],
            [
                r"$5.00\times10^{-1}$",
                r"$6.47\times10^{4\phantom{-}}$",
                r"$7.23\times10^{10}$",
            ],
        ),
    ],
)
def test_a_column_has_one_style_of_number(hostile, rates, plain, latex):
    limits = with_rates(hostile, rates)
    assert re.findall(r"\| ([\d.e-]+) \|$", el.table(limits, columns="est"), re.M) == plain
    assert (
        re.findall(r"& (\$\S+\$) \\\\$", el.table(limits, "latex", columns="est"), re.M)[-3:]
        == latex
    )


def test_columns_are_chosen_by_name(hostile, hostile_folder, cli):
    whole = csv_rows(hostile, **WIDE)[0]
    done = cli("table", hostile_folder, "--format", "csv", "--columns", "hrss_50, EST,let_error")
    row = next(csv.DictReader(done.out.splitlines()))
    names = ["hrss_50 (1e-22 Hz-1/2)", "est", "let_error", "est_status"]
    assert list(row)[2:7] == [*names, "unit"]
    assert [row[name] for name in names] == [whole[name] for name in names]

    text = el.table(hostile, columns=["est", "est_error"])
    assert "| EST, limit (Gpc⁻³ yr⁻¹) | EST, error (Gpc⁻³ yr⁻¹) |" in text
    assert "one standard deviation" in text
    assert not re.search("LET|scatter|single events", text)
    cli("table", hostile_folder, "--columns", "est_eror").assert_refused(
        "did you mean 'est_error'", "let, let_error", "volume_time"
    )
    cli("table", hostile_folder, "--columns", "est", "--errors").assert_refused("every column")
    cli("table", hostile_folder, "--columns", ",").assert_refused("no column is named")


@pytest.mark.parametrize("form", ["latex", "aastex", "macros", "mrt", "markdown", "csv", "ecsv"])
def test_any_column_can_stand_alone(whole, form):
    for name in ("frequency", "est_error", "ratio", "let_period2", "hrss_50_period1", "classical"):
        assert "SG153Q9" in (text := el.table(whole, form, columns=name)) or "153" in text


def test_runs_have_a_ratio_where_they_are_alike(hostile):
    tighter = [replace(one, rate_density=one.rate_density / 4) for one in hostile.limits[:2]]
    rows = csv_rows([hostile, tighter], labels=["O1", "O2"])
    assert [float(rows[0][f"run2_{test}_gain"]) for test in ("let", "est")] == [4, 4]
    assert rows[1]["run2_est_gain"] == ""
    text = el.table([hostile, tighter], labels=["O1", "O2"], columns="est_gain,run1_est")
    assert "| Waveform | O1: EST (Gpc⁻³ yr⁻¹) | Ratio: EST |" in text
    assert "the limit for O1 divided by that for O2" in text

    unlike = [hostile, hostile.at_energy("4 Msun")]
    assert "run2_est_gain" not in csv_rows(unlike)[0]
    assert float(csv_rows(unlike, columns="est_gain")[0]["run2_est_gain"]) == pytest.approx(8)


def test_each_table_has_a_label_of_its_own(hostile, whole, by_rate):
    def label(results, **options):
        [found] = re.findall(r"\\label\{(.*)\}", el.table(results, "latex", **options))
        return found

    options = [{"errors": True}, {"energy": "2 Msun"}, {"unit": "kpc"}, {"distance": "1 Mpc"}]
    labels = [label(run) for run in (hostile, whole, by_rate, [whole, by_rate])]
    labels += [label(hostile, **own) for own in options]
    assert len(set(labels)) == len(labels)
    assert all(re.fullmatch("tab:[a-z0-9-]+", one) for one in labels)
    reseeded = [replace(one, rate_density=one.rate_density * 1.01) for one in whole.limits]
    assert label(replace(whole, limits=reseeded)) == label(whole)
    assert label(hostile, latex_label="tab:o3_est") == "tab:o3_est"
    with pytest.raises(el.InputError, match="LaTeX label"):
        label(hostile, latex_label=r"x}\input{y")


def test_a_small_table_is_one_column_wide_and_heads_have_units(whole):
    assert r"\begin{table}" in el.table(whole, "latex")
    assert r"\begin{table*}" in el.table(whole, "latex", errors=True, sensitivity=True)
    text = el.table(whole, "latex", unit="kpc")
    assert r"$R_{90\%}$ ($\mathrm{kpc}^{-3}\,\mathrm{yr}^{-1}$)" in text
    assert float(csv_rows(whole, unit="kpc")[0]["est"]) * 1e18 == pytest.approx(
        value(whole.limit("SG153Q9", "est").rate_density), rel=1e-5
    )


def test_a_lone_waveform_with_a_long_label_keeps_to_one_column(hostile):
    two = dict.fromkeys(("SGC153Q9", "WNB100_100_0d1"), hostile.limits[:2])
    text = el.table(two, "latex")
    assert r"\begin{table}" in text
    assert r"\emph{White-noise burst}, $\Delta f = 100$~Hz, $\tau = 0.1$~s" in text


def test_warnings_say_whose_they_are(hostile, whole):
    lines = el.table([hostile, whole], "latex", labels=["O1", "O\n2"]).splitlines()
    for label, run in (("O1", hostile), ("O 2", whole)):
        assert sum(line.startswith(f"% Warning ({label}): ") for line in lines) == len(run.warnings)
        assert run.warnings


def test_no_row_names_a_pipeline_and_no_two_are_alike(hostile):
    names = ["WNB150_100_0d100", "WNB150_100_0d100_LAL", "GA2d5", "GA2d5_LAL", "SG70Q3", "SG70d0Q3"]
    text = el.table(dict.fromkeys(names, hostile.limits[0]), columns="let")
    labels = [line.split(" | ")[0] for line in text.splitlines()[2:] if line.startswith("|")]
    assert len(set(labels)) == len(labels) == len(names) + 3
    assert not re.search("cWB|LAL", text)


def test_an_earlier_releases_label_shares_its_row(hostile):
    burst = hostile.waveforms[1]
    old = replace(burst, label="f0 = 200 Hz, df = 100 Hz, tau = 0.1 s, cWB")
    earlier = replace(hostile, waveforms=[old if w is burst else w for w in hostile.waveforms])
    assert len(csv_rows([earlier, hostile])) == len(HOSTILE_NAMES)
    assert "cWB" not in el.table(earlier)


def test_names_stay_text_in_csv_and_markdown(hostile):
    assert [row["waveform"] for row in csv_rows(hostile)] == [
        f"'{name}" if name == "=1+1" else name for name in HOSTILE_NAMES
    ]
    lines = el.table(hostile, "markdown").split("\n\n")[0].splitlines()
    assert {line.replace("\\\\", "").replace("\\|", "").count("|") for line in lines} == {6}
    assert "<script>" not in "".join(lines)


def renamed(results, copies):
    waveforms = [
        replace(one, name=f"{one.name}{j}", label=f"{one.label}{j}", latex_label=None)
        for j in range(copies)
        for one in results.waveforms
    ]
    limits = [
        replace(one, waveform=f"{one.waveform}{j}") for j in range(copies) for one in results.limits
    ]
    return replace(results, waveforms=waveforms, limits=limits)


DOCUMENTS = {
    "latex": r"\documentclass[reprint,aps,prd]{revtex4-2}",
    "aastex": r"\documentclass[twocolumn]{aastex631}",
}


@pytest.mark.parametrize("form", ["latex", "aastex"])
def test_a_table_leaves_the_paragraph_before_it_alone(whole, tmp_path, form):
    require(shutil.which("pdflatex") and shutil.which("pdftotext"), "LaTeX is not installed")
    el.write_table(whole, tmp_path / "table.tex", form, periods=True)

    def height(between):
        body = (
            r"\begin{document}\title{T}\author{A}\section{M}"
            rf"Top {'word ' * 100} Bottom{between}\input{{table}}\end{{document}}"
        )
        (tmp_path / "paper.tex").write_text(DOCUMENTS[form] + body)
        for command in ("pdflatex -interaction=batchmode paper", "pdftotext -bbox paper.pdf"):
            subprocess.run(command.split(), cwd=tmp_path, capture_output=True, check=True)
        page = (tmp_path / "paper.html").read_text()
        top, bottom = (re.search(rf'yMax="([\d.]+)">{w}<', page)[1] for w in ("Top", "Bottom"))
        return float(bottom) - float(top)

    assert height("\n") == pytest.approx(height("\n\n"), abs=1)


@pytest.mark.parametrize("layout", ["plain", "wide", "side by side", "long", "periods"])
@pytest.mark.parametrize(
    ("form", "document"), [("latex", "latex"), ("aastex", "aastex"), ("latex", "aastex")]
)
def test_latex_compiles_and_keeps_names_as_text(hostile, whole, tmp_path, form, document, layout):
    require(shutil.which("pdflatex") and shutil.which("pdftotext"), "LaTeX is not installed")
    options = {"wide": WIDE, "periods": {"periods": True, "classical": True}}.get(layout, {})
    runs = {"side by side": [hostile] * 2, "long": [renamed(hostile, copies=8)], "periods": whole}
    el.write_table(runs.get(layout, hostile), tmp_path / "table.tex", form, **options)
    el.write_table(hostile, tmp_path / "macros.tex", "macros")
    body = (
        r"\input{macros.tex}\begin{document}The limit is \estlimit{WNB150_100_0d100}{est} at "
        r"\estsetting{confidence_percent}\%, in \estunit{est}."
        r"\input{table.tex}\clearpage\end{document}"
    )
    (tmp_path / "paper.tex").write_text(DOCUMENTS[document] + body)
    done = subprocess.run(
        ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-no-shell-escape", "paper"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        errors="replace",
    )
    assert done.returncode == 0, done.stdout[-1500:]
    text = subprocess.run(
        ["pdftotext", "-layout", "paper.pdf", "-"], cwd=tmp_path, capture_output=True, text=True
    ).stdout
    assert f"The limit is {csv_rows(hostile, digits=3)[1]['est']} at 90%, in Gpc" in text
    for name in ("a&b%#", "=1+1", "<script>", "../x", "input{x}"):
        assert name in text
    assert not re.search("Float too large|Overfull .hbox", done.stdout)
    assert set(re.findall(r"table (\w+)\.", text, re.IGNORECASE)) in ({"1"}, {"I"})
    boxes = subprocess.run(
        ["pdftotext", "-bbox", "paper.pdf", "-"], cwd=tmp_path, capture_output=True, text=True
    ).stdout
    edges = [float(points) for points in re.findall(r'x(?:Min|Max)="([-\d.]+)"', boxes)]
    assert 36 < min(edges) < max(edges) < 612 - 36, "the table runs into the margin"


@pytest.mark.parametrize("form", ["ecsv", "mrt"])
def test_astropy_reads_back_values_units_and_masks(hostile, tmp_path, form):
    el.write_table(hostile, tmp_path / "table", form, digits=4, **WIDE)
    table = Table.read(tmp_path / "table", format=f"ascii.{form}")
    assert list(table["waveform"])[:-2] == HOSTILE_NAMES[:-2]
    assert (table["est"].unit, table["frequency"].unit) == (PER_GPC3_YR, u.Hz)
    assert np.flatnonzero(table["est"].mask).tolist() == [len(HOSTILE_NAMES) - 1]
    assert table["est_status"][-1] == "no-injections-found"
    assert 1 <= table["est"][0] / value(hostile.limits[1].rate_density) < 1.001
    column = table["hrss_50"]
    if form == "ecsv":
        hrss = column.quantity[0].to_value(u.Hz**-0.5)
    else:
        hrss = column[0] * float(re.search(r", in (\S+) Hz-1/2", column.description)[1])
    assert hrss / hostile.waveforms[0].sensitivity.hrss_50 == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize("runs", [1, 2])
def test_hepdata_passes_its_validator(hostile_folder, hostile, tmp_path, cli, runs):
    assert (
        cli(
            "table",
            *[hostile_folder] * runs,
            "--format",
            "hepdata",
            "--errors",
            "--sensitivity",
            "--output",
            tmp_path,
        ).status
        == 0
    )
    validator = FullSubmissionValidator(autoload_remote_schemas=False)
    assert validator.validate(directory=str(tmp_path)), [
        str(m) for ms in validator.get_messages().values() for m in ms
    ]
    values = yaml.safe_load((tmp_path / "limits.yaml").read_text())["dependent_variables"][1][
        "values"
    ]
    assert (Decimal(str(values[0]["value"])), values[-1]) == (
        rounded(value(hostile.limits[0].rate_density), 3, up=True),
        {"value": "-"},
    )


def test_every_writer_copes_with_no_limit_at_all(search, cli):
    assert cli("run", "limits.toml", limit__fap_threshold=1e-30).status == 0
    for form in ("latex", "aastex", "macros", "mrt", "markdown", "csv", "ecsv", "hepdata"):
        outcome = cli("table", "outputs/limits", "--format", form, "--errors", "--output", form)
        assert (outcome.status, "threshold-unreachable" in outcome.err) == (0, True)
    assert Table.read("mrt", format="ascii.mrt")["let"].mask.all()


def test_bad_requests_for_a_table(hostile_folder, cli, tmp_path):
    cli("table", hostile_folder, "--format", "latx").assert_refused("did you mean 'latex'")
    cli("table", hostile_folder, "--format", "hepdata").assert_refused("--output")
    cli("table", hostile_folder, "--energy", "1").assert_refused("needs a unit")
    cli("table", hostile_folder, "--unit", "s").assert_refused("Gpc")
    cli("table", hostile_folder, "--digits", "0").assert_refused("digits")
    cli("table", hostile_folder, "--output", hostile_folder / "limits.json").assert_refused(
        "will not be written over"
    )
    cli("table", tmp_path).assert_refused("limits.json", "no such file")
    saved = json.loads((hostile_folder / "limits.json").read_text())
    for content, words in (
        (json.dumps(saved)[:900], "cut off"),
        (json.dumps(saved | {"format_version": 999}), "update estlimits"),
        ("[]", "does not hold"),
    ):
        (tmp_path / "limits.json").write_text(content)
        cli("table", tmp_path).assert_refused(words)


@pytest.mark.parametrize("format", ["latex", "aastex"])
@pytest.mark.parametrize(
    ("search_name", "options", "digests"),
    [
        ("distance", {}, ["70443"]),
        ("distance", {"sensitivity": True}, ["391bd", "b2b56"]),
        ("distance", {"sensitivity": True, "unit": "Mpc"}, ["d28be", "15fa6"]),
        ("grid", {"sensitivity": True}, ["080e8"]),
        ("grid", {"sensitivity": True, "energy": "1e-9 Msun"}, ["f2f58", "6c1f7"]),
    ],
)
def test_a_table_answers_to_the_labels_of_every_release(
    tmp_path, format, search_name, options, digests
):
    config, overrides = configs(tmp_path)[search_name]
    results = el.run(config, overrides=overrides | {"limit.solver": "exact", "limit.seed": 1})
    labels = re.findall(r"\\label\{(.*?)\}", el.table(results, format, **options))
    assert labels == [f"tab:limits-{digest}" for digest in digests]
