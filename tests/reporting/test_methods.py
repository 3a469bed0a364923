"""The methods paragraph, its references, and the sample paper. Every run here is simulated."""

import re
import shutil
import subprocess
import unicodedata
from dataclasses import replace

import numpy as np
import pytest
from astropy.cosmology import realizations

import estlimits as el
from estlimits.reporting.methods import paragraph
from estlimits.reporting.references import WORKS, cite, entry
from estlimits.reporting.text import for_latex
from helpers import (
    HOSTILE_NAMES,
    HRSS_RANGE,
    ROOT,
    campaign,
    log_uniform_hrss,
    noise,
    noise_background,
    quick_run,
    recovered,
    require,
    write_csv,
)

AS_AASTEX = {
    "[reprint,aps,prd,floatfix,nobalancelastpage]{revtex4-2}": "[twocolumn]{aastex631}",
    r"\maketitle": "",
    r"\renewcommand{\bibsection}": "%",
    r"\bibliography{": r"\bibliographystyle{aasjournal}\bibliography{",
}


def methods(results, **options):
    lines = el.table(results, "methods", **options).splitlines()
    return " ".join(line for line in lines if not line.startswith("%"))


def cited(results):
    """The bibliography must hold just what the paragraph cites."""
    listed = re.findall(r"^@\w+\{estlimits:(\w+),", el.table(results, "bib"), re.MULTILINE)
    assert sorted(listed) == sorted(set(re.findall(r"estlimits:(\w+)", methods(results))))
    return set(listed)


def changed(results, **settings):
    return replace(results, settings=replace(results.settings, **settings))


def assert_only_in(true_of, false_of, *statements):
    """Each statement is made of the first run, and not of the second."""
    said, unsaid = (paragraph(results).plain for results in (true_of, false_of))
    for words in statements:
        assert words in said
        assert words not in unsaid


def test_a_run_leaves_its_paragraph_and_references(hostile_folder, hostile, cli):
    for name, form in (("methods.tex", "methods"), ("methods.bib", "bib")):
        assert (hostile_folder / name).read_text() == cli(
            "table", hostile_folder, "--format", form
        ).out
    text = methods(hostile)
    for words in (
        "livetime of 1~yr, with 1000~yr of background",
        "$k = 5$",
        "Jeffreys prior",
        "at most 0.003",
        "so there is no detection",
        "11,000 injections of 11 waveforms",
        r"$E_\mathrm{GW} = 1\,M_\odot c^2$ isotropically",
        r"90\% confidence",
        r"only 10\% of the time",
        "with averaged iterates",
        "Some limits could not be set",
    ):
        assert words in text
    assert not re.search("are simulated|period|class(es)? ``|grid|comoving|weighted stacking", text)
    assert cited(hostile) == {"Lynch2018", "Sutton2013", "Robbins1951", "Polyak1992"}


def test_the_sample_papers_search_is_said_to_be_simulated():
    results = el.run(ROOT / "configs" / "two-runs.toml", overrides={"limit.solver": "exact"})
    text = methods(results, energy="1e-7 Msun", distance="10 kpc")
    for words in (
        "background, zero-lag, and injections are simulated",
        "in its own period and class",
        "weighted by their sensitive volumes",
        "(one false alarm in 100~yr)",
        r"10^{-7}\,M_\odot",
        "distance of 10~kpc",
    ):
        assert words in text
    assert cited(results) == {"Lynch2018", "Sutton2013"}


def test_a_detection_is_stated(search):
    (search / "zerolag.csv").write_text("stat\n99\n")
    text = methods(el.run("limits.toml", overrides={"limit.solver": "exact"}))
    assert "presume a null result and do not hold" in text
    assert "no detection" not in text


def test_only_what_a_run_used_is_said_and_cited(whole, by_rate):
    assert not re.search("background|prior", methods(by_rate))
    observed = changed(whole, kind="observed", cosmology="Planck18", calibration_error=0.1)
    assert cited(observed) - cited(whole) == {"Read2002", "Brady2004", "Planck18"}
    assert "multiplied by 1.33" in methods(observed)
    assert "Euclidean" not in methods(observed)
    assert cited(changed(whole, cosmology="mine")) == cited(whole)


def run_of_two_pipelines(folder):
    """Run a simulated year in which two pipelines each give every event a false-alarm rate."""
    rates = np.array([0.2, 3, 20])
    zerolag_file = write_csv(folder / "zerolag.csv", first=rates, second=2 * rates)
    hrss = log_uniform_hrss(1500)
    injected_rates = 4 * (8 / recovered(hrss)) ** 10
    injections_file = write_csv(
        folder / "injections.csv", hrss=hrss, first=injected_rates, second=2 * injected_rates
    )
    ranking = {"far": ["first", "second"], "far_unit": "1/yr"}
    zerolag = {"file": str(zerolag_file), "livetime": "1 yr", **ranking}
    injections = {
        "file": str(injections_file),
        "waveform": "SG153Q9",
        "distribution": "log-uniform",
        "range": list(HRSS_RANGE),
        **ranking,
    }
    limit = {"solver": "exact", "seed": 1}
    return el.run({"zerolag": zerolag, "injections": [injections], "limit": limit})


def test_several_pipelines_have_their_trials_factor(by_rate, tmp_path):
    both = run_of_two_pipelines(tmp_path)
    trials = "rates that two pipelines gave it, multiplied by their number as a trials factor"
    assert_only_in(both, by_rate, trials)
    assert_only_in(by_rate, both, "the false-alarm rate that the search gave it")
    assert_only_in(changed(both, kind="observed"), both, "share all their noise")
    assert "with its trials factor" in el.table(both, events=True)
    assert "trials factor" not in el.table(by_rate, events=True)


def test_known_signals_are_said_to_leave_only_what_they_left(run_with):
    plain = run_with()
    write_csv("zerolag.csv", stat=[8.2, 99], time=[1e9, 1e9 + 500])
    untimed = run_with(zerolag__known=[1e9 + 500])
    times = np.append([1e9 + 500] * 3, 1e9 + 1000 + 10 * np.arange(4997))
    write_csv("background.csv", stat=noise(5000), time=times)
    timed = run_with(zerolag__known=[1e9 + 500])
    assert_only_in(timed, plain, "One known signal is removed from the zero-lag")
    assert_only_in(timed, untimed, "and three events at the same times from the background")
    assert_only_in(untimed, timed, "but nothing from the background")


def test_slides_are_said_to_check_or_decide_only_where_they_did(hostile, storms):
    def stormy(**limit):
        overrides = {f"limit.{key}": value for key, value in limit.items()}
        return el.run(storms, overrides=overrides)

    auto, steady = stormy(tests=["let", "est"]), stormy(tests=["let"])
    forced = stormy(tests=["est"], fap_from="formula")
    assert_only_in(
        hostile,
        steady,
        "a Poisson process, whose rate is inferred from the "
        "background with the Jeffreys prior. This was not checked on time slides",
    )
    assert_only_in(steady, hostile, "2002 time slides")
    assert_only_in(steady, auto, "does not contradict this", "are from the Poisson formula")
    decide = "The slides, and not the Poisson formula, decide what is a detection by the EST."
    assert_only_in(auto, steady, "contradicts this for the EST.", decide)
    assert_only_in(auto, steady, "or loud events share a slide too often")
    assert_only_in(stormy(tests=["let"], fap_from="slides"), auto, "By choice, the slides")
    assert_only_in(forced, auto, "still from the Poisson formula")
    assert_only_in(replace(auto, tests=[]), forced, decide)
    assert_only_in(stormy(tests=["est"], kind="observed"), auto, "limits keep the formula")


def test_only_the_primary_test_gives_the_verdict(run_with):
    stacked = [18.0] * 4
    by_est, by_let = run_with(stacked), run_with(stacked, limit__primary="let")
    assert_only_in(by_est, by_let, "Only the EST gives the verdict", "is a detection by the Event")
    assert_only_in(
        by_let,
        by_est,
        "Only the LET gives the verdict",
        "so there is no detection",
        "passes the threshold of the Event Stacking Test, whose limits presume a null result",
    )
    assert_only_in(by_est, run_with(limit__tests=["est"]), "verdict")


def test_a_closed_box_and_its_stand_in_are_stated():
    def run(**zerolag):
        overrides = {f"zerolag.{key}": value for key, value in zerolag.items()}
        return el.run(
            ROOT / "configs/two-runs.toml", overrides=overrides | {"limit.solver": "exact"}
        )

    opened, closed, rehearsal = run(), run(closed=True), run(closed=True, stand_in=17)
    assert_only_in(closed, opened, "The box is closed", "No events were tested")
    assert_only_in(rehearsal, closed, "slide 17 stands in", "The stand-in has a false-alarm")
    assert_only_in(opened, rehearsal, "The zero-lag has a false-alarm")
    assert_only_in(closed, changed(closed, closed_box=False), "We set upper limits")


def test_a_forecast_claims_no_search(varied):
    forecast = quick_run(
        injections={"simulated": True, "waveform": "SG849Q9"}, simulation={"injections": 2000}
    )
    assert_only_in(
        forecast, varied, "We forecast upper limits", "forecast is for a livetime of 1 yr"
    )
    assert_only_in(varied, forecast, "The search has a livetime", "The zero-lag has")
    assert "This is a forecast" in el.table(forecast)
    assert "forecast" not in el.table(varied)


def test_populations_are_described_and_an_evolution_is_cited(varied):
    near = replace(varied, populations=[x for x in varied.populations if x.name == "near"])
    none = replace(varied, populations=[])
    assert_only_in(near, none, '"near" has sources at 10 kpc, each radiating 1e-08 Msun c^2.')
    assert_only_in(varied, near, "Madau and Dickinson, each with its waveform's energy")
    assert cited(varied) - cited(near) == {"Madau2014"}


def test_each_rule_for_systematic_errors_is_told_from_the_other(run_with):
    shifted = run_with(limit__calibration_error=0.1)
    averaged = run_with(limit__calibration_error=0.1, limit__systematics="marginalize")
    assert_only_in(shifted, averaged, "multiplied by 1.33", "not included in the limits")
    assert_only_in(averaged, shifted, "averaged over the injection error and a calibration error")
    assert_only_in(run_with(), shifted, "We make no allowance for calibration error")
    assert cited(averaged) - cited(shifted) == {"Cousins1992"}
    assert "calibration error at its worst" in methods(shifted, distance="1 Mpc")
    assert "calibration error at its worst" not in methods(averaged, distance="1 Mpc")


def test_an_interval_has_two_ends(run_with):
    interval, observed = (
        run_with(limit__kind=kind, limit__calibration_error=0.1)
        for kind in ("interval", "observed")
    )
    ends = ("is 5% of that under noise", "has a chance of 5%", "each lower end divided")
    assert_only_in(interval, observed, "We give central intervals", *ends)
    assert_only_in(observed, interval, "We set upper limits", "is 10% of that under noise")


def test_each_waveforms_energy_and_emission_are_given(varied):
    own = "E_GW = 1e-8 Msun c^2 for SG849Q9 and E_GW = 1e-4 Msun c^2 otherwise"
    assert_only_in(varied, varied.at_energy("1 Msun"), "radiates its waveform's energy", own)
    pattern = "isotropically or as a rotating system (the waveforms SGE153Q9 and SGE554Q9)"
    assert_only_in(varied, changed(varied, emission="isotropic"), pattern)


def test_a_given_threshold_for_the_sensitivities_is_stated(run_with):
    given = replace(run_with(sensitivity__threshold=30), provenance={})
    assert_only_in(given, run_with(), "single events beyond a ranking statistic of 30.")


@pytest.mark.parametrize("name", realizations.available)
def test_a_cosmology_is_cited_as_astropy_cites_it(name):
    work, source = WORKS[name], getattr(realizations, name).meta["reference"]
    assert re.search(rf"{work['year']}, \S+, {work['volume']}, {work['pages']}\b", source)
    assert work["author"].strip("{").split()[0] in source
    assert work.get("doi", "") in source


def test_a_grid_is_described_only_for_the_waveforms_on_one(hostile):
    def on_grids(*kinds):
        first = [replace(hostile.waveforms[j], grid_method=kind) for j, kind in enumerate(kinds)]
        return replace(hostile, waveforms=first + hostile.waveforms[len(kinds) :])

    both = on_grids("quantiles", "cautious")
    text = methods(both)
    assert "waveform SG153Q9 lie on a grid of amplitudes and are interpolated by" in text
    assert "0d100'' lie on a grid of amplitudes and are not interpolated" in text
    assert "and their interpolation" in text
    assert "and their interpolation" in el.table(both, errors=True)
    assert not re.search("quantile|their interpolation", methods(on_grids("cautious")))


def test_a_fap_is_not_rounded_across_the_threshold(hostile):
    close = replace(hostile, tests=[replace(hostile.tests[0], fap=0.0030021)])
    assert "of 0.003002 under the LET, so there is no detection" in methods(close)


def test_the_sample_paper_takes_in_only_what_the_folder_holds(hostile, hostile_folder, tmp_path):
    el.save(hostile, tmp_path, report=False)
    for folder, figures in ((hostile_folder, 4), (tmp_path, 0)):
        source = (folder / "sample-paper.tex").read_text()
        files = re.findall(r"\\includegraphics.*\{(.*)\}", source)
        assert [(folder / file).is_file() for file in files] == [True] * figures
        inputs = re.findall(r"\\input\{(.*?)\}", source)
        tables = "".join((folder / f"{name}.tex").read_text() for name in inputs)
        labels = re.findall(r"\\label\{(.*?)\}", source + tables)
        assert set(re.findall(r"\\ref\{(.*?)\}", source)) == set(labels) - {"tab:limits"}
        assert r"\& 100\% \$x\_1\$" in source


def test_the_weighted_test_is_said_to_be_ours():
    test = el.WeightedStackingTest(pivot=0.1, slope=0.5, ceiling=40)
    limit = el.upper_limit(
        noise_background(), campaign(4000, 0), livetime="1 yr", test=test, solver="exact"
    )
    text = methods(limit)
    for words in (
        r"original to \texttt{estlimits}",
        r"(0.1/\mu)^{0.5}",
        "capped at 40",
        "No events were tested",
    ):
        assert words in text
    assert "Jeffreys" not in text


@pytest.mark.parametrize("form", ["latex", "aastex"])
def test_the_sample_paper_compiles_with_no_edit(whole_folder, whole, hostile, tmp_path, form):
    """Hostile names are in the periods, classes, runs' labels and cosmology."""
    require(all(map(shutil.which, ("pdflatex", "bibtex", "pdftotext"))), "LaTeX is not installed")
    folder = shutil.copytree(whole_folder, tmp_path / "run")
    if form == "aastex":
        el.write_table(folder, folder / "limits.tex", form)
    runs = [changed(hostile, cosmology=HOSTILE_NAMES[7], kind="observed"), whole]
    el.write_table(runs, folder / "more.tex", "methods", labels=HOSTILE_NAMES[-2:])
    (folder / "methods.bib").write_text("".join(entry(f"estlimits:{key}") for key in WORKS))
    source = (folder / "sample-paper.tex").read_text()
    edits = {r"\section{Results}": rf"\input{{more}} All{cite(*WORKS).latex}. \section{{Results}}"}
    for old, new in (edits | (AS_AASTEX if form == "aastex" else {})).items():
        assert old in source
        source = source.replace(old, new)
    (folder / "paper.tex").write_text(source)

    latex = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-no-shell-escape", "paper"]
    printed = []
    for command in (latex, ["bibtex", "paper"], latex, latex, ["pdftotext", "paper.pdf", "-"]):
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
        assert done.returncode == 0, done.stdout[-1500:]
        printed.append(done.stdout)
    assert not re.findall(r".*(?:Overfull|undefined|multiply).*", printed[3])
    text = " ".join(printed[4].split())
    for words in ("a&b%#", "=1+1", "<script>", "../x", "input{x}", "Katsavounidis", "1811.01297"):
        assert words in text


def test_accented_letters_and_signs_are_printed(tmp_path):
    require(shutil.which("pdflatex") and shutil.which("pdftotext"), "LaTeX is not installed")
    names = "Łódź Erdős Erdo\u030bs Wałęsa Brașov 20° ≥8 ±1 α≤2 M☉ yr⁻¹ Nguyễn"
    assert "U+" not in for_latex(names)
    assert for_latex("波") == "{[U+6CE2]}"
    every = "".join(f"{chr(code)} " for code in range(0x20, 0x2300))
    start = r"\documentclass{revtex4-2}\begin{document}"
    (tmp_path / "paper.tex").write_text(
        rf"{start}{for_latex(names)}\par {for_latex(every)}\end{{document}}"
    )
    for command in ("pdflatex -interaction=batchmode -halt-on-error paper", "pdftotext paper.pdf"):
        subprocess.run(command.split(), cwd=tmp_path, capture_output=True, check=True)
    printed = unicodedata.normalize("NFC", (tmp_path / "paper.txt").read_text())
    assert printed.count("Erdős") == 2
    assert "≥8 ±1 α≤2" in printed


def test_the_first_of_two_runs_tables_answers_to_tab_limits(whole_folder, hostile_folder, tmp_path):
    require(shutil.which("pdflatex"), "LaTeX is not installed")
    tables = "".join((one / "limits.tex").read_text() for one in (whole_folder, hostile_folder))
    start = r"\documentclass{revtex4-2}\begin{document}Text."
    (tmp_path / "paper.tex").write_text(f"{start}\n{tables}" + r"\end{document}")
    command = ["pdflatex", "-interaction=batchmode", "paper"]
    subprocess.run(command, cwd=tmp_path, capture_output=True, check=True)
    labels = re.findall(r"\\newlabel\{(tab:.*?)\}\{\{(\w+)", (tmp_path / "paper.aux").read_text())
    assert [number for _, number in labels] == ["I", "I", "II"]
    assert labels[1][0] == "tab:limits"
