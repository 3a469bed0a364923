"""A targeted search's figures, methods, report and sample paper. Every search here is simulated."""

import re

import astropy.units as u
import numpy as np
import pytest
from scipy import stats

import estlimits as el
from estlimits.reporting.figures.targets import chances_of_noise
from estlimits.reporting.targeted.captions import caption
from estlimits.reporting.targeted.methods import targeted_methods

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
