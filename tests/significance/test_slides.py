"""Time slides, each in its turn as the zero-lag."""

import json
from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import estlimits as el
from benchmarks.made_up_slides import NOISES, injections
from benchmarks.slides import true_faps
from brute_force import BruteForce
from estlimits.results.storage import to_json
from estlimits.significance.registry import as_test
from estlimits.significance.slide_trials import SlideTrials
from helpers import DATA, codes, config_of_slides, require, value

pytestmark = pytest.mark.filterwarnings("ignore::estlimits.LimitWarning")
STEADY, LONG_STORMS, _, LOUD_GLITCHES, _ = NOISES.values()
CAMPAIGN = injections(4000)
STORMY = replace(LONG_STORMS, storm_snr=12).coincidences(1)


def limit_of(search, **choices):
    return el.upper_limit(search, CAMPAIGN, **{"solver": "exact"} | choices)


@pytest.mark.parametrize(("name", "k"), [("let", 1), ("est", 5)])
@pytest.mark.parametrize("origin", ["formula", "slides"])
def test_faps_and_limits_agree_with_brute_force(storms, name, k, origin):
    expected = BruteForce(storms, k)
    results = el.run(storms, overrides={"limit.fap_from": origin, "limit.tests": [name]})
    [test] = results.tests
    [limit] = results.limits
    assert (test.fap_from, limit.fap_from, test.slides) == (origin, origin, 2002)
    assert test.slides_as_significant == expected.slides_as_significant()
    faps = {"formula": expected.fap_by_formula(), "slides": expected.fap_by_slides()}
    assert test.fap_formula == pytest.approx(faps["formula"], rel=1e-6)
    assert test.fap_slides == pytest.approx(faps["slides"], rel=1e-6)
    assert test.fap == pytest.approx(faps[origin], rel=1e-6)
    regions = {"formula": expected.region_by_formula(), "slides": expected.region_by_slides()}
    assert list(limit.critical_counts) == regions[origin]
    assert value(limit.rate_density) == pytest.approx(expected.limit(regions[origin]), rel=1e-6)


def test_storms_are_no_detection_by_default(storms):
    results = el.run(storms)
    assert [test.fap_from for test in results.tests] == ["formula", "slides", "slides"]
    assert "clustered-noise" in codes(results)
    assert "detection" not in codes(results)
    forced = el.run(storms, overrides={"limit.fap_from": "formula"})
    directions = {d.direction for d in forced.doubts if d.code == "clustered-noise"}
    assert ("detection" in codes(forced), directions) == (True, {"tighter"})


def test_the_calibration_study_sees_the_storms(storms):
    overrides = {"study.priors": ["jeffreys"]}
    study = el.run_study("calibration", storms, overrides=overrides)
    verdicts = study.summary["verdicts"]
    assert (verdicts["est (jeffreys)"], study.summary["slides"]) == ("overconfident", 2002)
    assert verdicts["let (jeffreys)"] != "overconfident"
    assert "slide" in el.figures.study(study).axes[0].get_ylabel()


def test_real_coincidences_show_no_storms():
    path = DATA / "o3b-coincidences" / "triggers.csv"
    require(path.exists(), f"{path} is absent")
    config = {
        "background": {"file": str(path), "where": ["lag != 0"], "livetime": "32066950 s"},
        "zerolag": {"file": str(path), "where": ["lag == 0"], "livetime": "32066.95 s"},
        "limit": {"tests": ["let", "est", "weighted"]},
    }
    results = el.run_tests(config)
    assert "clustered-noise" not in codes(results)
    for test in results.tests:
        assert (test.slides, test.fap) == (1000, test.fap_formula)
        assert test.fap_slides == pytest.approx(test.fap, abs=0.05)


def by_hand(test, statistic, slide, slides, livetime):
    """Each slide's FAP, against a background that is made of all the others."""
    return np.array(
        [
            test(
                el.Background(statistic[slide != j], slides * livetime),
                el.ZeroLag(statistic[slide == j], livetime),
            ).fap
            for j in range(slides)
        ]
    )


@pytest.mark.parametrize("name", ["let", "est", "weighted"])
@given(seed=st.integers(0, 10**6), digits=st.integers(1, 3))
def test_each_slide_is_ranked_against_the_others(name, seed, digits):
    rng, slides, test = np.random.default_rng(seed), 30, as_test(name)
    # Rounded, for ties; and over a floor of quiet events, which no slide's absence can move.
    statistic = np.append(np.round(8 + rng.exponential(size=100), digits), np.full(900, 5.0))
    slide = np.append(rng.integers(slides - 3, size=100), np.arange(900) % slides)
    search = el.Search(el.Background(statistic, slides * u.yr, slide=slide), "1 yr")
    trials = SlideTrials.of(test, search, 0.3)
    faps = by_hand(test, statistic, slide, slides, 1 * u.yr)
    for fap in np.unique(faps[faps < 0.5])[:6]:
        assert trials.reaching(fap) == np.sum(faps <= fap * (1 + 1e-9))


class Opaque:
    """The EST, with nothing that shows how it works."""

    name = "opaque"

    def __call__(self, background, zerolag):
        return el.EventStackingTest()(background, zerolag).fap


def test_any_test_is_calibrated_as_the_est_is():
    small = replace(LONG_STORMS, storm_snr=12, slides=401, window=0.1).coincidences(2).search()
    exact, opaque = (SlideTrials.of(test, small, 0.1) for test in (as_test("est"), Opaque()))
    assert [opaque.reaching(f) for f in (1e-6, 0.01, 0.1)] == [
        exact.reaching(f) for f in (1e-6, 0.01, 0.1)
    ]
    threshold, _ = opaque.detections(0.02)
    assert exact.reaching(threshold) <= exact.allowed(0.02) < exact.reaching(threshold * 1.001)
    assert threshold >= exact.detections(0.02)[0]


def test_slides_decide_for_a_test_without_an_exact_solution():
    search, solver = STORMY.search(), el.RobbinsMonro(tolerance=0.05)
    by_slides, by_formula = (
        limit_of(search, test="ks", fap_from=origin, solver=solver, rng=1)
        for origin in ("slides", "formula")
    )
    assert by_slides.rate_density > 1.1 * by_formula.rate_density
    assert "clustered-noise" in codes(by_slides)


def test_both_solvers_take_the_slides_region():
    limit = limit_of(STORMY.search(), solver=el.RobbinsMonro(tolerance=0.01), rng=1)
    assert limit.fap_from == "slides"
    assert limit.exact > 1.2 * limit_of(STORMY.search(), fap_from="formula").rate_density
    assert abs(limit.rate_density - limit.exact) < 4 * limit.solver_error


def test_an_observed_limit_keeps_the_formula():
    by_default, by_formula = (
        limit_of(STORMY.search(), kind="observed", fap_from=origin)
        for origin in ("auto", "formula")
    )
    assert (by_default.rate_density, by_default.fap_from) == (by_formula.rate_density, "formula")


def test_steady_slides_move_no_number():
    search = STEADY.coincidences(3).search()
    without_times = el.Background(search.background.statistic, search.background.livetime)
    plain = limit_of(el.Search(without_times, zerolag=search.zerolag))
    checked = limit_of(search)
    assert (checked.rate_density, checked.thresholds) == (plain.rate_density, plain.thresholds)
    assert checked.context.tests[0].fap == plain.context.tests[0].fap
    assert "clustered-noise" not in codes(checked)


def test_noise_is_a_detection_no_more_often_than_the_threshold():
    stormy = replace(LONG_STORMS, storm_snr=12)
    ratios = true_faps([stormy], range(8), tests=["est"])
    assert ratios["est", "formula"][0] > 3
    assert ratios["est", "slides"] == ratios["est", "auto"]
    ratio, error = ratios["est", "auto"]
    assert ratio - 2 * error <= 1
    # Of the slides themselves, no more pass than the threshold allows.
    trials = SlideTrials.of(as_test("est"), STORMY.search(), 0.03)
    _, region = trials.detections(0.003)
    assert 1 + trials.within(region) <= 0.003 * STORMY.slides


def parts_of(made, period, classes=1):
    search, livetime = made.search(), made.seconds * u.s
    slid = made.slide != 0
    of_class = np.arange(len(made.slide)) % classes
    return [
        el.Part(
            el.Background(
                made.statistic[slid & (of_class == j)],
                search.background.livetime,
                slide=made.slide[slid & (of_class == j)],
            ),
            livetime,
            period=period,
            name=f"class {j}",
        )
        for j in range(classes)
    ]


def test_a_storm_counts_once_whatever_classes_it_falls_in():
    whole, split = (el.Search.of_parts(parts_of(STORMY, "", classes)) for classes in (1, 3))
    counts = [SlideTrials.of(as_test("est"), one, 0.03).reaching(0.003) for one in (whole, split)]
    assert counts[0] > 30
    assert counts[1] == pytest.approx(counts[0], rel=0.25)


def test_several_periods_have_the_most_slides_of_any():
    shorter = replace(STEADY, slides=1001, window=0.02)
    parts = [*parts_of(STEADY.coincidences(1), "A"), *parts_of(shorter.coincidences(2), "B", 2)]
    trials, turned = (
        SlideTrials.of(as_test("est"), el.Search.of_parts(order), 0.1)
        for order in (parts, [*parts[1:], parts[0]])
    )
    assert trials.slides.size == 2002
    assert trials.reaching(0.1) == turned.reaching(0.1) == pytest.approx(200, abs=45)


def test_a_threshold_out_of_the_slides_reach():
    search = STORMY.search()
    with pytest.raises(el.InputError, match=r"2,002 slides cannot measure a FAP below 0\.0005"):
        limit_of(search, fap_threshold=2e-4, fap_from="slides")
    limit = limit_of(search, fap_threshold=2e-4)
    [doubt] = [doubt for doubt in limit.doubts if doubt.code == "clustered-noise"]
    assert (limit.fap_from, doubt.direction) == ("formula", "tighter")


@pytest.mark.parametrize(
    ("slide", "weights", "words"),
    [
        (np.arange(6000) % 100, None, "names 100 slides; name every column"),
        (np.arange(6000) % 100 * np.pi ** (np.arange(6000) % 2), None, "names 100 slides"),
        (np.arange(6000), None, "shorter than the zero-lag"),
        (np.arange(6000) % 1000, np.where(np.arange(6000) < 5900, 2, 1), "thinned"),
        (None, None, "does not say which slide"),
    ],
)
def test_identifiers_that_make_no_slides_keep_the_formula(slide, weights, words):
    background = el.Background(np.linspace(8, 20, 6000), "1000 yr", weights, slide=slide)
    search = el.Search(background, zerolag=el.ZeroLag([19.97, 19.96, 19.95], "1 yr"))
    [test] = limit_of(search).context.tests
    assert (test.fap_from, test.fap_slides) == ("formula", None)
    assert [words in d.message for d in test.doubts if d.code == "unchecked-stacking"] == [True]
    with pytest.raises(el.InputError, match=words):
        limit_of(search, fap_from="slides")


def test_one_loud_event_needs_no_slides():
    background = el.Background(np.linspace(8, 20, 6000), "10000 yr")
    [test] = limit_of(el.Search(background, zerolag=el.ZeroLag([30, 9], "1 yr"))).context.tests
    assert test.fap < 0.003
    assert "unchecked-stacking" not in codes(test)


def test_empty_slides_count_and_the_floor_is_said():
    background = el.Background(np.linspace(8, 20, 50), "999 yr", slide=np.arange(50) ** 2 % 997)
    limit = limit_of(el.Search(background, zerolag=el.ZeroLag([30], "1 yr")), test="let")
    [test] = json.loads(to_json(limit.context))["tests"]
    # The loudest background event is above all the others too.
    assert (test["slides"], test["slides_as_significant"], test["fap_slides"]) == (999, 1, 0.002)


def test_a_recurring_glitch_withholds_the_scatter(tmp_path):
    steady = STEADY.coincidences(3)
    # One trigger of the first detector is in each of the 40 loudest events.
    loudest = np.argsort(steady.statistic)[-40:]
    times = steady.times.copy()
    times[loudest, 0] = times[loudest[0], 0]
    config = config_of_slides(tmp_path, steady._replace(times=times), zerolag=0)
    results = el.run(config, overrides={"limit.tests": ["let", "est"]})
    assert len(results.limits) == 2
    assert results.parts[0].distinct_triggers["let"] == (1,)
    for limit in results.limits:
        assert (limit.background_error, limit.background_range) == (None, None)
        assert any("one glitch recurs" in doubt.message for doubt in limit.doubts)


def test_triggers_that_each_recur_widen_the_scatter():
    recurring = list(NOISES.values())[-1]
    searches = [recurring.coincidences(seed).search()._without_events() for seed in range(30)]
    limits = [limit_of(search, fap_from="formula") for search in searches]
    true = np.std([np.log(value(limit.rate_density)) for limit in limits])
    stated = [
        float(x.background_error / x.rate_density) for x in limits if x.background_error is not None
    ]
    assert np.median(stated) == pytest.approx(true, rel=0.35)
    background = searches[0].background
    blind = limit_of(
        el.Search(el.Background(background.statistic, background.livetime), searches[0].livetime)
    )
    assert blind.background_error / blind.rate_density < 0.6 * true


def test_pipelines_that_share_their_noise_are_covered():
    """Three pipelines that always agree: each rate is tripled, and noise is a third of it."""
    ifars = 1 / np.linspace(1e-3, 30, 3000)
    campaign = replace(CAMPAIGN, statistic=(CAMPAIGN.statistic / 20) ** 6)

    def limit(factor, pipelines, kind):
        zerolag = el.ZeroLag(np.array([2.0, 1.1, 0.9, 0.5, 0.4, *ifars[-3:]]) / factor, "1 yr")
        search = el.Search.of_parts([el.Part(None, zerolag=zerolag, pipelines=pipelines)])
        scaled = replace(campaign, statistic=campaign.statistic / factor)
        solver = el.RobbinsMonro(tolerance=0.02)
        return el.upper_limit(search, scaled, kind=kind, solver=solver, rng=1)

    overstated, least = limit(3, 1, "observed"), limit(3, 3, "observed")
    assert least.exact > 1.05 * overstated.exact
    assert abs(least.rate_density - least.exact) < 4 * least.solver_error
    assert limit(3, 3, "null").exact == limit(3, 1, "null").exact
