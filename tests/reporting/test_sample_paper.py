"""What the sample paper says and draws for each kind of outcome. Every run here is simulated."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import estlimits as el
from estlimits.reporting.figures.registry import FIGURES
from helpers import ROOT, value

SATURATING = [99.0, 98.0, 97.0, 96.0, 95.0, 94.0]


def results_text(results):
    """Save a run, and give its paper's results with each macro replaced by its value."""
    el.save(results, "paper", report=False)
    definitions = Path("paper/macros.tex").read_text()
    macros = dict(re.findall(r"\\csname estlimits:(\S+)\\endcsname\{(.*)\}", definitions))
    text = Path("paper/sample-paper.tex").read_text().split(r"\section{Results}")[1]
    text = re.sub(r"\\estlimit\{(.*?)\}\{(.*?)\}", lambda m: macros[f"{m[1]}:{m[2]}"], text)
    text = re.sub(r"\\estsetting\{(.*?)\}", lambda m: macros[m[1]], text)
    assert all(f"{column}::unit" in macros for column in re.findall(r"estunit\{(.*?)\}", text))
    assert r"\ldots" not in text
    return " ".join(re.sub(r"\\ensuremath\{(\S*)\}", r"\1", text).split())


def number_after(words, text):
    mantissa, power = re.search(words + r" ([\d.]+)(?:\\times10\^\{(-?\d+)\})?", text).groups("0")
    return float(mantissa.rstrip(".")) * 10.0 ** int(power)


def lines(figure, gid):
    return figure.findobj(lambda artist: artist.get_gid() == gid)


@pytest.mark.parametrize("primary", ["est", "let"])
def test_a_null_result_opens_with_the_verdict_and_quotes_the_primary_test(run_with, primary):
    results = run_with(limit__primary=primary)
    text = results_text(results)
    assert text.startswith("We find no significant evidence")
    assert number_after("probability of", text) == pytest.approx(results.verdict.fap, rel=0.05)
    rates = [value(limit.rate_density) for limit in results.limits if limit.test == primary]
    quoted = number_after("rate density (?:is|ranges from)", text)
    assert min(rates) <= quoted < 1.01 * min(rates)
    assert re.search("LET|EST", Path("paper/limits.tex").read_text().split(r"\hline")[2])[0] == (
        primary.upper()
    )
    drawn = lines(el.figures.limits_against_frequency(results), "limit")
    assert sorted(np.concatenate([line.get_ydata() for line in drawn])) == sorted(rates)


def test_an_observed_limit_stands_beside_its_median(run_with):
    results = run_with(limit__kind="observed")
    text = results_text(results)
    median = value(results.limits[1].expected[2])
    assert "observed upper limit" in text
    assert number_after("median limit of", text) == pytest.approx(median, rel=0.01)


def test_void_limits_are_neither_quoted_nor_drawn_unmarked(run_with):
    results = run_with([99])
    text = results_text(results)
    assert text.startswith("We find a significant excess")
    assert "do not hold" in text
    assert "upper limit on the rate density" not in text
    assert "(void)" in el.figures.limits_against_frequency(results).axes[0].get_title()


def test_a_closed_box_has_no_verdict_and_says_what_its_expected_limit_is(run_with):
    results = run_with(zerolag__closed=True)
    text = results_text(results)
    assert text.startswith("The box is closed")
    assert "presumes that the search finds nothing" in text
    assert "We find" not in text
    assert "median, under noise alone, of the observed limits" in el.table(results)
    markers = {
        line.get_marker()
        for line in el.figures.cumulative_ifar(results).axes[0].lines
        if len(line.get_xdata())
    }
    assert markers == {"None", "D"}


def test_an_interval_is_quoted_and_drawn_with_both_ends_and_its_estimate(run_with):
    results = run_with(SATURATING, limit__kind="interval", limit__tests=["weighted"])
    limit = min(results.limits, key=lambda limit: limit.rate_density)
    expected = [value(rate) for rate in (limit.lower, limit.estimate, limit.rate_density)]
    text = results_text(results)
    quoted = [number_after(words, text) for words in ("between", "estimate of", r"between \S+ and")]
    assert quoted == pytest.approx(expected, rel=0.01)
    for draw, axis in (
        (el.figures.limits_by_waveform, 0),
        (el.figures.limits_against_frequency, 1),
    ):
        figure = draw(results, waveforms=limit.waveform)
        [bar] = lines(figure, "interval")
        [marker] = lines(figure, "limit")
        assert bar.get_xydata()[:, axis].tolist() == expected
        assert marker.get_xydata()[0, axis] == expected[1]
        assert not lines(figure, "arrow")
        assert figure.axes[0].get_title().startswith("90% central intervals")
    beside_limits = el.figures.limits_by_waveform(results, overlay="lynch2018")
    assert beside_limits.axes[0].get_title().startswith("90% limits and intervals")
    assert "upper ends" in el.figures.limits_against_energy(results).axes[0].get_title()


def test_a_saturated_test_gives_its_lower_end_and_the_true_reason(run_with):
    results = run_with(SATURATING, limit__kind="interval")
    stacked = [limit for limit in results.limits if limit.test == "est"]
    limit = min(stacked, key=lambda limit: limit.lower)
    assert limit.rate_density is None
    text = results_text(results)
    assert number_after("is above", text) == pytest.approx(value(limit.lower), rel=0.01)
    [arrow] = lines(el.figures.limits_by_waveform(results, waveforms=limit.waveform), "arrow")
    assert arrow.get_xdata() == [value(limit.lower)]
    assert arrow.get_marker().vertices[:, 0].min() > 0
    for words in (text, el.table(results), FIGURES["limits-waveform"].caption(results).plain):
        assert "no upper end where the test is saturated" in words
        assert "no outcome" not in words


def test_the_sensitivities_state_the_ifar_at_which_one_event_is_a_detection(run_with):
    # Under Jeffreys' prior, rank 10 passes, as 1000 / 10.5 > 95. It is listed at 1000 / 11 yr.
    both = run_with(limit__ifar_threshold="95 yr")
    assert "beyond an inverse false-alarm rate of 90.9 yr" in el.table(both, sensitivity=True)
    alone = run_with(limit__ifar_threshold="95 yr", limit__tests=["est"])
    assert "beyond a false-alarm probability of 0.0105" in el.table(alone, columns="hrss_50")


def test_each_class_has_its_background_drawn(whole, whole_folder):
    figure = el.figures.cumulative_rate(whole)
    assert len(figure.axes) == len({part.period for part in whole.parts})
    for period, axes in enumerate(figure.axes):
        file = whole_folder.parent.parent / f"background{period}.csv"
        statistic, kind = np.loadtxt(file, delimiter=",", skiprows=1, unpack=True)
        assert len(axes.lines) == kind.max() + 1
        for number, line in enumerate(axes.lines):
            counts = [
                np.sum(statistic[kind == number] >= x * (1 - 1e-12)) for x in line.get_xdata()
            ]
            assert 1000 * line.get_ydata() == pytest.approx(counts)


def test_each_period_has_its_detectable_energy(whole):
    [summary] = whole.waveforms
    drawn = [
        line.get_ydata()[0] for line in lines(el.figures.energy_against_frequency(whole), "limit")
    ]
    # E = pi^2 c^3 r^2 f^2 h^2 / G, over the Sun's rest energy, in SI units.
    factor = np.pi**2 * 299792458**3 / 6.6743e-11 * (3.0857e20 * 153) ** 2 / 1.7871e47
    expected = [factor * period.hrss_50**2 for period in summary.sensitivity.periods.values()]
    assert drawn == pytest.approx(expected, rel=1e-3)


def test_a_table_with_periods_keeps_the_label_that_it_had_without(whole, whole_folder):
    without = el.table(whole, "latex", columns="hrss_50,hrss_90,sensitive_distance")
    saved = (whole_folder / "sensitivity.tex").read_text()
    assert re.findall(r"\\label\{.*", saved) == re.findall(r"\\label\{.*", without)
    assert "combined" in saved


def test_the_efficiency_has_a_band_and_shows_a_fall_at_loud_amplitudes(whole):
    [summary] = whole.waveforms
    amplitude = np.geomspace(1e-24, 1e-18, 61)
    share = 0.8 * ((amplitude > 1.1e-22) & (amplitude < 1.1e-20))
    fields = {"amplitude": amplitude, "efficiency": share, "low": share / 2, "high": share + 0.1}
    curve = replace(summary.sensitivity.curve, **{k: tuple(v) for k, v in fields.items()})
    summary = replace(summary, sensitivity=replace(summary.sensitivity, curve=curve))
    [axes] = el.figures.efficiency(replace(whole, waveforms=[summary])).axes
    left, right = axes.get_xlim()
    assert 1e-23 < left < 1e-22 < 1.3e-20 < right < 1e-19
    [band] = axes.collections[0].get_paths()
    inside = [band.contains_point((1e-21, y)) for y in (0.35, 0.45, 0.85, 0.95)]
    assert inside == [False, True, True, False]


@pytest.mark.parametrize("release", ["v1", "v2", "v3"])
def test_a_released_run_still_gives_a_paper_with_figures(release, tmp_path):
    el.save(ROOT / "tests/formats" / release, tmp_path)
    assert "figures/efficiency.pdf" in (tmp_path / "sample-paper.tex").read_text()


def test_the_command_selects_waveforms_and_tests(cli, hostile_folder, tmp_path):
    output = tmp_path / "some.svg"
    options = ["--waveform", "SG*", "--test", "let", "--test", "est", "--output", output]
    assert cli("figure", "limits-waveform", hostile_folder, *options).status == 0
    drawing = output.read_text(encoding="utf-8")
    assert [word in drawing for word in ("SG 153", "LET", "EST", "WNB")] == [True] * 3 + [False]
    refused = cli("figure", "efficiency", hostile_folder, "--waveform", "RD*", "--output", output)
    refused.assert_refused("no waveform 'RD*'")


def test_the_paper_says_that_the_weighted_test_stands_in_for_a_saturated_est(run_with):
    tests = {"limit__tests": ["est", "weighted"], "limit__primary": "est"}
    text = results_text(run_with(SATURATING, limit__kind="interval", **tests))
    assert "The EST gives a false-alarm probability" in text
    assert "does not bound the rate from above, so we quote the weighted stacking test" in text
    assert "lies between" in text
    assert "for comparison" not in Path("paper/methods.tex").read_text().replace("\n", " ")
