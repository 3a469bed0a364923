"""The tables of a targeted search, on paper and on the screen."""

import csv
import io
import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import pytest
import yaml
from astropy.table import Table

import estlimits as el
from helpers import HOSTILE_NAMES, ROOT, require
from targeted_files import write_search

SAMPLE = ROOT / "tests" / "formats" / "v4-targeted"
SUBJECTS = [{}, {"events": True}, {"sensitivity": True}, {"populations": True}]
DOCUMENTS = {
    "latex": r"\documentclass[reprint,aps,prd,floatfix]{revtex4-2}",
    "aastex": r"\documentclass[twocolumn]{aastex631}",
}


@pytest.fixture(scope="module")
def results():
    return el.load(SAMPLE)


def rows_of(results, **options):
    return list(csv.DictReader(io.StringIO(el.table(results, "csv", **options))))


def enlarged(results, names, waveforms):
    """Give the sample's numbers to these targets and waveforms, in turn."""
    targets = [replace(results.targets[i % 5], name=name) for i, name in enumerate(names)]
    return replace(
        results,
        targets=targets,
        waveforms=[replace(results.waveforms[0], name=name) for name in waveforms],
        exclusions=[
            replace(results.exclusions[2 * (i % 5) + j % 2], target=name, waveform=waveform)
            for i, name in enumerate(names)
            for j, waveform in enumerate(waveforms)
        ],
        energy_limits=[
            replace(limit, waveform=waveform)
            for waveform in waveforms
            for limit in results.energy_limits[:2]
        ],
    )


def test_each_target_has_its_row(results):
    rows = rows_of(results, events=True)
    # Of 999 trials, 4, 99 and 249 are louder than the three on-source events.
    assert [float(row["p_value"]) for row in rows] == [0.005, 0.1, 0.25, 1, 1]
    assert [row["onsource"] for row in rows] == ["an event"] * 3 + ["empty"] * 2
    assert rows[2]["distance (Mpc)"] == rows[2]["SG150Q9_energy_90 (Msun c^2)"] == ""
    assert "no injections" in rows[4]["SG300Q9_reason"]
    assert "| D | empty | 100 |" in el.table(results, events=True)
    assert "D & empty &" in el.table(results, "latex", events=True)


def test_rounding_never_excludes_more_than_the_search_does(results):
    def assert_rounded(text, exact, *, up):
        low, high = (exact, float(text)) if up else (float(text), exact)
        assert low <= high < 1.1 * low

    targets = {row["target"]: row for row in rows_of(results, events=True, digits=2)}
    for exclusion in results.exclusions[:-1]:
        row = targets[exclusion.target]
        waveform = exclusion.waveform
        assert_rounded(row[f"{waveform}_distance_50 (Mpc)"], exclusion.distance_50, up=False)
        assert_rounded(row[f"{waveform}_distance_90 (Mpc)"], exclusion.distance_90, up=False)
        if exclusion.energy_90:
            assert_rounded(row[f"{waveform}_energy_90 (Msun c^2)"], exclusion.energy_90, up=True)
    middle = sorted(exclusion.distance_90 for exclusion in results.exclusions[::2])[2]
    medians = rows_of(results, sensitivity=True, digits=2)
    assert_rounded(medians[0]["distance_90 (Mpc)"], middle, up=False)
    energies = {row["waveform"]: row for row in rows_of(results, digits=2)}
    for limit in results.energy_limits:
        assert_rounded(energies[limit.waveform][limit.test], limit.energy, up=True)
    fractions = {row["waveform"]: row for row in rows_of(results, populations=True, digits=2)}
    for limit in results.populations:
        assert_rounded(fractions[limit.waveform][limit.test], limit.fraction, up=True)


@pytest.mark.parametrize("offsource", [{"trials": 99}, {"window": "6 s", "livetime": "600 s"}])
def test_only_an_event_above_its_whole_offsource_has_a_star(offsource):
    targets = [
        el.Target(name, onsource=[loudest], offsource=[1, 2, 3], **offsource)
        for name, loudest in (("above", 3.1), ("level", 3))
    ]
    text = el.table(el.targeted_search(targets), events=True)
    assert r"| above\* |" in text
    assert "| level |" in text
    assert "A star marks" in text


def test_targets_without_a_distance_pull_the_median_down(results):
    def median_row(count):
        exclusions = list(results.exclusions)
        for index in range(0, 2 * count, 2):
            exclusions[index] = replace(exclusions[index], distance_90=None, reason="too few")
        return rows_of(replace(results, exclusions=exclusions), sensitivity=True)[0]

    least = min(exclusion.distance_90 for exclusion in results.exclusions[4::2])
    assert float(median_row(2)["distance_90 (Mpc)"]) == pytest.approx(least, rel=1e-4)
    assert median_row(3)["distance_90 (Mpc)"] == ""
    assert median_row(3)["targets_without"] == "3"
    assert "counts as 0 in the median" in el.table(results, sensitivity=True)


@pytest.mark.parametrize("subject", [{}, {"populations": True}])
def test_the_captions_of_limits_state_what_they_presume(results, subject):
    caption = el.table(results, **subject)
    for words in ("are independent", "unknown distance (1 of 5)", "presume no detection"):
        assert words in caption
    assert "do not hold" not in caption
    detected = replace(results, verdict=replace(results.verdict, is_detection=True))
    assert "do not hold" in el.table(detected, **subject)


def test_columns_and_waveforms_can_be_chosen(results):
    text = el.table(results, events=True, columns="distance_50", waveforms="SG3*", errors=True)
    assert text.startswith("| Target | SG300Q9: D50, value (Mpc) | SG300Q9: D50, error (Mpc) |\n")
    assert "D90" not in text
    assert "LET" not in el.table(results, columns=["est"])


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--energy", "1 Msun"], "`energy` does not go with a targeted search"),
        (["--unit", "Mpc"], "`unit`"),
        (["--periods"], "`periods`"),
        (["--events", "--sensitivity"], "`sensitivity` does not go with `events`"),
        (["--sensitivity", "--errors"], "`errors`"),
        (["--columns", "esst"], "no column 'esst'"),
        (["--waveform", "WNB*"], "no waveform"),
        ([ROOT / "tests" / "formats" / "v3"], "of one run"),
    ],
)
def test_what_does_not_fit_is_refused(cli, flags, words):
    cli("table", SAMPLE, *flags).assert_refused(words)


@pytest.mark.parametrize("subject", SUBJECTS)
def test_every_format_holds_the_same_numbers(results, tmp_path, subject):
    validator = pytest.importorskip("hepdata_validator.full_submission_validator")
    options = subject | {"errors": "sensitivity" not in subject, "digits": 3}
    key = {"events": "p_value", "sensitivity": "distance_90"}.get(next(iter(subject), ""), "est")
    rows = rows_of(results, **options)
    expected = [float(row.get(key) or row[f"{key} (Mpc)"]) for row in rows]
    for form in ("ecsv", "mrt"):
        el.write_table(SAMPLE, tmp_path / form, form, **options)
        assert list(Table.read(tmp_path / form, format=f"ascii.{form}")[key]) == expected
    assert "off-source" in Table.read(tmp_path / "ecsv", format="ascii.ecsv").meta["methods"]
    el.write_table(SAMPLE, tmp_path / "hepdata", "hepdata", **options)
    assert validator.FullSubmissionValidator().validate(directory=str(tmp_path / "hepdata"))
    stored = yaml.safe_load((tmp_path / "hepdata" / "limits.yaml").read_text())
    columns = [[cell["value"] for cell in x["values"]] for x in stored["dependent_variables"]]
    assert expected in columns


def typeset(folder, form, body):
    """Compile a paper, check that all fits its pages, and give its text."""
    require(shutil.which("pdflatex") and shutil.which("pdftotext"), "LaTeX is not installed")
    paper = rf"{DOCUMENTS[form]}\begin{{document}}{body}\clearpage\end{{document}}"
    (folder / "paper.tex").write_text(paper)

    def output(*command):
        done = subprocess.run(command, cwd=folder, capture_output=True, errors="replace")
        assert done.returncode == 0, done.stdout[-1500:]
        return done.stdout

    log = output("pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper")
    assert not re.search("Float too large|Overfull .hbox", log)
    boxes = output("pdftotext", "-bbox", "paper.pdf", "-")
    edges = [float(points) for points in re.findall(r'x(?:Min|Max)="([-\d.]+)"', boxes)]
    assert 36 < min(edges) < max(edges) < 612 - 36, "a table runs into the margin"
    return output("pdftotext", "-layout", "paper.pdf", "-")


@pytest.mark.parametrize("form", DOCUMENTS)
def test_a_long_and_wide_sample_loses_no_row(results, tmp_path, form):
    names = [*HOSTILE_NAMES, *(f"GRB{number:03}" for number in range(289))]
    large = enlarged(results, names, HOSTILE_NAMES[:10])
    body = "Some text."
    for number, subject in enumerate(SUBJECTS):
        errors = "sensitivity" not in subject
        el.write_table(large, tmp_path / f"{number}.tex", form, errors=errors, **subject)
        body += rf"\input{{{number}}}"
    text = typeset(tmp_path, form, body)
    [panels] = {text.count(name) for name in names[len(HOSTILE_NAMES) :]}
    assert panels > 1
    assert text.count("empty") >= 120
    assert "a&b%#" in text


def test_the_saved_macros_give_a_papers_sentences(results, tmp_path):
    el.save(results, tmp_path, report=False)
    settings = (
        "targets",
        "empty_windows",
        "most_significant_target",
        "smallest_p_value",
        "est_fap",
    )
    body = r"\input{macros}" + "; ".join(rf"\estsetting{{{name}}}" for name in settings)
    body += r"\par\estlimit{SG150Q9}{est}; \estlimit{brightU002FSG150Q9}{population_est}; "
    body += r"\estlimit{SG150Q9}{median_distance_90}~\estunit{median_distance_90}"
    text = typeset(tmp_path, "latex", body)
    assert "5; 2; A; 0.00500; 0.079" in text
    median = rows_of(results, sensitivity=True, digits=3)[0]["distance_90 (Mpc)"]
    assert f"0.0162; 0.673; {median} Mpc" in text


def test_the_terminal_ends_with_the_verdict_and_the_limits(here, cli):
    out = cli("run", write_search(here), "--no-report").out
    parts = [
        "What was read",
        "The most significant targets",
        "Significance of the sample",
        "Median exclusion distances",
        "Upper limits on the common energy, in Msun c^2, at 90% confidence",
        "The sample is not a detection",
        "Upper limits on the fraction",
    ]
    places = [out.index(part) for part in parts]
    assert places == sorted(places)
    assert re.search(r"\n  A +0\.00500 ", out)
    assert "DOES NOT HOLD" not in out
    assert cli("table", "outputs/limits", "--events", "--format", "latex").out == (
        Path("outputs/limits/targets.tex").read_text()
    )
    assert "DOES NOT HOLD" in cli("run", "limits.toml", "--no-report", limit__fap_threshold=0.1).out


def test_a_test_gives_only_the_verdict(here, cli):
    config = write_search(here)
    assert cli("test", config).out.splitlines()[-1].startswith("The sample is not a detection")
    cli("test", config, "--closed-box").assert_refused("closed")
    assert not Path("outputs").exists()


def test_pygrbs_folders_are_added_up(here, cli, samples):
    folders = [samples / "searches" / "pygrb" / name for name in ("SIMA", "SIMC")]
    require(all(folder.is_dir() for folder in folders), "PyGRB's sample folders are absent")
    Path("grbs.toml").write_text(f"targets.pygrb = {list(map(str, folders))}")
    each = cli("run", "grbs.toml", "--no-report", "--details").out
    assert "658 of PyGRB's 1,564 trials" in each
    assert "561 of PyGRB's 1,144 trials" in each
    out = cli("run", "grbs.toml", "--no-report").out
    assert "1,219 of PyGRB's 2,708 trials" in out
    assert "242 reach into the padding, and 1,247 are slid" in out
    assert "no limit on a common energy" in out
