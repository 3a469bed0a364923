"""A targeted search's figures, methods, report and sample paper. Every search here is simulated."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from scipy import stats

import estlimits as el
from estlimits.reporting.figures.targets import chances_of_noise
from estlimits.reporting.targeted.captions import caption
from estlimits.reporting.targeted.methods import targeted_methods
from helpers import DATA, HOSTILE_NAMES, ROOT, require
from targeted_files import write_search

pytestmark = pytest.mark.usefixtures("here")
MPC = np.geomspace(5, 1000, 600)


def target(name, onsource, *, reach=900, **changes):
    """Make a target with 40 events from 6 to 10. An injection's statistic is reach / distance."""
    signals = el.Injections.from_distance(MPC * u.Mpc, reach / MPC, distribution="log-uniform")
    arguments = {"trials": 99, "threshold": 6, "injections": {"BNS": signals}, **changes}
    return el.Target(name, onsource=onsource, offsource=np.linspace(6, 10, 40), **arguments)


def search(*, closed=False, events=([9.0], [7.5], []), **choices):
    distances = ["80 Mpc", "40 Mpc", None]
    targets = [
        target(name, None if closed else onsource, distance=distance)
        for name, onsource, distance in zip("ABC", events, distances, strict=True)
    ]
    choices = {"energy": "0.01 Msun", "fap_threshold": 0.05, "solver": "exact", **choices}
    return el.targeted_search(targets, **choices)


def drawn(figure, gid):
    [artist] = figure.findobj(lambda artist: artist.get_gid() == gid)
    return artist


def band_at(figure, sigmas, level):
    """List the counts that a band covers at one p-value."""
    [outline] = drawn(figure, f"band {sigmas}").get_paths()
    halves = [count for count in range(200) if outline.contains_point((level, count + 0.5))]
    return halves[0], halves[-1] + 1


def test_noise_is_drawn_as_binomial_and_levels_off_where_windows_are_empty():
    targets = [target(f"T{n}", [7.0] if n < 25 else [], injections=None) for n in range(60)]
    figure = el.figures.p_values(el.targeted_search(targets))
    # An event can have p = 0.01, 0.02, ... 0.41, and nothing between that and 1.
    for level, chance in [(0.205, 0.2), (0.9, 0.41)]:
        assert np.interp(level, *drawn(figure, "mean").get_data()) == pytest.approx(60 * chance)
        for sigmas in (1, 2, 3):
            edges = stats.binom.ppf(stats.norm.cdf([-sigmas, sigmas]), 60, chance)
            assert band_at(figure, sigmas, level) == tuple(edges)
    assert drawn(figure, "events").get_ydata()[-1] == 25
    assert list(drawn(figure, "empty").get_ydata()) == [25, 60]


@pytest.mark.parametrize("offsource", [{}, {"trials": None, "window": "6 s", "livetime": "300 s"}])
def test_the_chances_of_noise_are_the_p_values_that_an_event_can_have(offsource):
    possible = [
        target("A", [statistic], injections=None, **offsource).p_value
        for statistic in np.linspace(6, 10.5, 200)
    ]
    results = el.targeted_search([target("A", [], injections=None, **offsource)])
    levels = np.append(np.geomspace(1e-3, 1, 50), possible)
    expected = [max([0, *(p for p in possible if p <= level)]) for level in levels]
    assert chances_of_noise(results.targets, levels)[0] == pytest.approx(expected)


def test_a_target_without_a_distance_counts_from_the_left_edge():
    targets = [target("A", [9.0]), target("B", []), target("C", [], duty_cycle=0.5)]
    results = el.targeted_search(targets)
    distances, counts = drawn(el.figures.exclusion_distances(results), "BNS").get_data()
    assert list(counts) == [1, 2, 3, 3]
    assert list(distances[1:3]) == [exclusion.distance_90 for exclusion in results.exclusions[:2]]
    assert "left edge" in caption("exclusion-distances", results).plain


def test_the_efficiency_is_of_the_most_significant_target_or_else_the_nearest():
    def shown(*arguments):
        return el.figures.target_efficiency(*arguments).axes[0].get_title()

    assert shown(search()) == "A"
    assert shown(search(closed=True)) == "B"
    assert shown(search(), "C") == "C"
    with pytest.raises(el.InputError, match="there is no target 'D'"):
        shown(search(), "D")


def test_figures_refuse_what_they_cannot_show(run_with):
    with pytest.raises(el.InputError, match="the box is closed"):
        el.figures.p_values(search(closed=True))
    with pytest.raises(el.InputError, match="of one targeted search"):
        el.figures.p_values(run_with())


def least(p_values):
    return min(1.0, len(p_values) * p_values.min())


@pytest.mark.parametrize(
    ("choices", "said", "unsaid"),
    [
        ({}, "find nothing only 10%.*exactly.*no detection", "weight|CLs|closed|Poisson|PyGRB"),
        ({"kind": "observed", "confidence": 0.95}, "95% confidence.* is 5% of .*CLs", "nothing"),
        ({"closed": True}, "box is closed.*nearest to one half.*no verdict", "no detection"),
        ({"weights": "volume"}, "cube of the ratio.*weighted binomial", "supplied"),
        ({"calibration_error": 0.1}, "error of 10%.*divided by 1.1", "no allowance"),
        ({"k": 2, "tests": ["est"]}, "up to k = 2", "LET"),
        ({"events": ([20], [20], [20])}, "is a detection.*do not hold", "no detection"),
        ({"events": ([20], [20], [20]), "kind": "observed"}, "is a detection", "do not hold"),
        (
            {"tests": [least], "solver": el.RobbinsMonro(tolerance=0.05)},
            "supplied by the authors.*Robbins-Monro",
            "trials factor|binomial",
        ),
    ],
)
def test_the_methods_follow_the_settings(choices, said, unsaid):
    text = targeted_methods(search(**choices)).text.plain
    assert re.search(said, text)
    assert not re.search(unsaid, text)
    assert "targets are independent" in text


def test_the_methods_cover_lists_amplitudes_and_cosmology():
    hrss = np.geomspace(1e-22, 1e-20, 600)
    signals = el.Injections.from_hrss(
        hrss, hrss / 1e-22, frequency="150 Hz", distribution="log-uniform", range=(1e-22, 1e-20)
    )
    listed = {"trials": None, "window": "6 s", "livetime": "600 s", "injections": {"SG": signals}}
    results = el.targeted_search([target("A", [7.0], **listed)], cosmology="Planck18")
    text = targeted_methods(results).text
    assert re.search("Poisson process.*isotropically.*Planck18 cosmology", text.plain)
    assert "estlimits:Sutton2013" in text.latex
    assert "off-source trials" not in text.plain


def compiled(folder):
    """Compile a folder's paper as its first lines say, and give its text."""
    require(all(map(shutil.which, ("pdflatex", "bibtex", "pdftotext"))), "LaTeX is not installed")
    latex = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "sample-paper"]
    for step in (latex, ["bibtex", "sample-paper"], latex, latex):
        subprocess.run(step, cwd=folder, capture_output=True, check=True)
    log = Path(folder, "sample-paper.log").read_text(errors="replace")
    assert not re.search("undefined|Overfull|multiply defined", log)
    to_text = ["pdftotext", "-raw", "sample-paper.pdf", "-"]
    text = subprocess.run(to_text, cwd=folder, capture_output=True, text=True, check=True).stdout
    return " ".join(text.replace("-\n", "").split())


def quoted_after(words, text):
    return float(re.search(words + r" (\d+(?:\.\d+)?)", text)[1])


@pytest.mark.parametrize("is_closed", [False, True])
def test_the_shipped_bursts_go_to_a_compiled_paper(cli, is_closed):
    subprocess.run([sys.executable, ROOT / "configs/simulate_grbs.py", "grbs"], check=True)
    shutil.copy(ROOT / "configs/grbs.toml", ".")
    flags = ["--closed-box"] if is_closed else []
    run = cli("run", "grbs.toml", "--set", "limit.solver=exact", "--output", "out", *flags)
    assert run.status == 0, run.err
    results = el.load("out")
    text = compiled("out").split("RESULTS ")[1]
    report = Path("out/report.html").read_text().split("</header>")[0]

    median = np.median([row.distance_90 for row in results.exclusions[::2]])
    [limit] = [row.energy for row in results.energy_limits[:2] if row.test == "est"]
    for words in (text, report):
        assert 0.99 * median < quoted_after("exclusion distance is", words) <= median
        assert limit <= quoted_after("every target radiates is", words) < 1.01 * limit
    assert all(summary.name in text for summary in results.targets)
    assert Path("out/figures/p-values.pdf").exists() != is_closed
    if is_closed:
        assert text.startswith("The box is closed")
        assert "evidence" not in text + report
    else:
        assert text.startswith("We find no significant evidence")
        assert quoted_after("probability of", text) == round(results.verdict.fap, 2)


def test_pygrb_folders_go_to_a_compiled_paper(cli):
    samples = DATA.parent / "samples/searches/pygrb"
    if not all((samples / name).is_dir() for name in ("SIMA", "SIMC")):
        pytest.skip("PyGRB's sample folders are absent")
    Path("pygrb.toml").write_text(f"targets.pygrb = '{samples}/SIM[AC]'")
    run = cli("run", "pygrb.toml", "--output", "out")
    assert run.status == 0, run.err
    text = compiled("out")
    assert "wholly searched" in text
    assert "for the target SIMA" in text
    assert "upper limit" not in text.lower()


def test_a_detection_withholds_the_limits_that_presume_none():
    el.save(search(events=([20], [20], [20])), "out", report=False)
    text = Path("out/sample-paper.tex").read_text().split("{Results}")[1]
    assert text.split()[:5] == ["We", "find", "a", "significant", "excess"]
    assert "do not hold" in " ".join(text.split())
    assert "upper limit on" not in " ".join(text.split())


@pytest.mark.parametrize("has_injections", [True, False])
def test_any_names_compile_and_stay_text(has_injections):
    signals = target("A", []).injections["BNS"]
    injections = dict.fromkeys(HOSTILE_NAMES, signals) if has_injections else None
    targets = [target(name, [7.0], injections=injections) for name in HOSTILE_NAMES]
    el.save(el.targeted_search(targets, tests=["let"]), "out")
    assert "We find no significant evidence" in compiled("out")
    assert "<script" not in Path("out/report.html").read_text()


def test_the_commands_draw_and_describe_a_saved_search(cli):
    el.save(el.run(write_search(".")), "out", report=False)
    chosen = cli("figure", "target-efficiency", "out", "--target", "B", "--output", "b.svg")
    assert chosen.status == 0, chosen.err
    assert "<!-- B -->" in Path("b.svg").read_text()
    unfit = cli("figure", "p-values", "out", "--target", "B", "--output", "p.svg")
    assert "--target does not apply" in unfit.err
    assert el.table("out", "methods") == Path("out/methods.tex").read_text()
    assert "estlimits:Lynch2018" in el.table("out", "bib")
    with pytest.raises(el.InputError, match="does not go with a targeted search"):
        el.table("out", "methods", energy="1 Msun")
