"""What the slides must notice: rare storms, storms beside a short period, and counts that drift."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from scipy import stats

import estlimits as el
from benchmarks.made_up_slides import NOISES, injections, with_lags_held_out
from estlimits.checks.slide_counts import check_slide_counts
from estlimits.limits.calculator import LimitCalculator
from estlimits.limits.criteria import Method
from estlimits.significance.registry import as_test
from helpers import codes, write_csv

pytestmark = pytest.mark.filterwarnings("ignore::estlimits.LimitWarning")
CAMPAIGN = injections(4000)


def part(slides, storms=(), zerolag=(), period="", seed=0):
    """Each slide has four events on average. A storm puts those of some ranks into one slide."""
    statistic = -np.arange(4.0 * slides)
    slide = np.random.default_rng(seed).integers(slides, size=len(statistic))
    for number, ranks in enumerate(storms):
        slide[ranks] = number * 7
    background = el.Background(statistic, slides * u.yr, slide=slide)
    return el.Part(background, zerolag=el.ZeroLag(zerolag, "1 yr"), period=period)


def storms_of(count, events=6):
    """Share out the loudest events among this many storms."""
    return np.arange(count * events).reshape(events, count).T


def calculator(*parts, test="est", **choices):
    return LimitCalculator(el.Search.of_parts(parts), Method(as_test(test), **choices))


def directions(doubts, code):
    return [doubt.direction for doubt in doubts if doubt.code == code]


def test_storms_in_too_few_slides_to_stand_out_are_caught_by_their_pairs():
    stormy = part(1000, storms_of(6), zerolag=[-40.5, -50.5, -60.5])
    checked = calculator(stormy)
    passing = checked.slide_trials.reaching(0.003)
    assert stats.binom.sf(passing - 1, 1000, 0.003) > 0.01
    assert checked.by_formula.fap < 0.003
    assert (checked.fap_from, checked.is_detection) == ("slides", False)
    assert checked.deciding_fap(checked.by_formula.fap) == pytest.approx(7 / 1001)
    assert calculator(stormy, test="let").fap_from == "formula"


def test_pairs_are_counted_across_a_periods_classes():
    slide = np.random.default_rng(1).integers(400, size=1600)
    slide[:20] = 3
    classes = [
        el.Part(el.Background(-np.arange(800.0), "400 yr", slide=slide[j::2]), "1 yr", name=str(j))
        for j in range(2)
    ]
    [period] = el.Search.of_parts(classes)._slides.periods
    loud = slide[: period.pairs.events]
    assert period.pairs.events in (100, 400)
    assert period.pairs.found == np.triu(loud[:, None] == loud, 1).sum()
    assert period.pairs.expected == len(loud) * (len(loud) - 1) / 800


def test_tied_events_that_are_listed_slide_by_slide_make_no_pairs():
    slide = np.sort(np.random.default_rng(2).integers(1000, size=20_000))
    statistic = np.random.default_rng(3).integers(4, size=len(slide))
    search = el.Search(el.Background(statistic, "1000 yr", slide=slide), "1 yr")
    assert search._slides.periods[0].pairs.chance > 0.005


def test_a_short_period_does_not_hide_anothers_storms():
    stormy = part(2000, storms_of(16), zerolag=[-40.5, -50.5, -60.5], period="long")
    checked = calculator(stormy, part(100, period="short"))
    assert checked.by_formula.fap < 0.003
    assert (checked.fap_from, checked.is_detection) == ("slides", False)
    assert directions(checked.slide_doubts, "clustered-noise") == [None]


def test_one_slide_that_repeats_is_no_storm():
    checked = calculator(part(2000, period="long"), part(100, [[0, 1, 2]], period="short"))
    assert checked.slide_trials.reaching(0.003) >= 20
    assert (checked.fap_from, checked.slide_doubts) == ("formula", [])


def test_slides_that_repeat_never_lower_a_fap():
    parts = part(2000, period="long"), part(100, period="short")
    by_slides = calculator(*parts, fap_from="slides")
    assert all(by_slides.deciding_fap(fap) >= fap for fap in (1e-3, 3e-3, 0.01, 0.1))
    assert by_slides.null_criterion.region.fap <= 0.003


def test_a_stormy_period_measures_no_fap_beyond_its_own_slides():
    steady = part(2000, period="steady")
    enough = calculator(part(500, storms_of(6), period="stormy"), steady)
    assert enough.deciding_fap(1e-30) == pytest.approx(1 / 501)
    assert directions(enough.slide_doubts, "clustered-noise") == [None]
    too_few = calculator(part(100, storms_of(2, 10), period="stormy"), steady)
    assert (too_few.fap_from, too_few.slide_trials.allowed(0.003)) == ("slides", 0)
    assert directions(too_few.slide_doubts, "clustered-noise") == ["tighter"]


@pytest.mark.parametrize("kind", ["observed", "interval"])
@pytest.mark.parametrize(("storms", "expected"), [(6, ["tighter"]), (0, [])])
def test_an_observed_limit_in_storms_carries_the_doubt(kind, storms, expected):
    made = part(1000, storms_of(storms))
    _, slide = np.unique(made.background._origins.slide, return_inverse=True)
    background = el.Background(np.linspace(20, 6, 4000), "1000 yr", slide=slide)
    search = el.Search(background, zerolag=el.ZeroLag([15, 9], "1 yr"))
    choices = {"test": "weighted", "kind": kind}
    limit = el.upper_limit(search, CAMPAIGN, solver="exact", **choices)
    assert directions(limit.doubts, "clustered-noise") == expected


def drifting(share_left, numbers, events=10, credited=None):
    counts = np.random.default_rng(4).poisson(events * share_left)
    slide = np.repeat(numbers, counts)
    statistic = 8 + np.random.default_rng(5).exponential(size=len(slide))
    background = el.Background(statistic, (credited or len(numbers)) * u.yr, slide=slide)
    return el.Search(background, zerolag=el.ZeroLag([13.5], "1 yr"))


ONE_WAY = np.arange(1, 501)
BOTH_WAYS = np.delete(np.arange(-250, 251), 250)


@pytest.mark.parametrize("numbers", [ONE_WAY, BOTH_WAYS, 2.5 * ONE_WAY, ONE_WAY**1.01])
def test_slides_that_lose_time_are_noticed(numbers):
    share_left = 1 - 0.9 * np.abs(numbers) / numbers.max()
    limit = el.upper_limit(drifting(share_left, numbers), CAMPAIGN, test="let", solver="exact")
    assert directions(limit.doubts, "livetime-conflict") == ["tighter"]
    assert directions(limit.context.tests[0].doubts, "livetime-conflict") == ["tighter"]
    truly = drifting(share_left, numbers, credited=share_left.sum())
    assert "livetime-conflict" not in codes(el.upper_limit(truly, CAMPAIGN, solver="exact"))


def test_empty_slides_show_a_drift_too():
    assert check_slide_counts(drifting(np.linspace(1, 0, 5000), np.arange(5000), events=0.5))


def test_a_drift_is_noticed_in_a_file(tmp_path):
    slide = np.repeat(ONE_WAY, np.linspace(10, 1, 500).round().astype(int))
    statistic = 8 + np.random.default_rng(6).exponential(size=len(slide))
    background = write_csv(tmp_path / "slid.csv", stat=statistic, slide=slide)
    zerolag = write_csv(tmp_path / "seen.csv", stat=statistic[:10] + 0.01)
    config = {
        "background": {"file": str(background), "livetime": "500 d"},
        "zerolag": {"file": str(zerolag), "livetime": "1 d"},
        "limit": {"tests": ["let"]},
    }
    assert "livetime-conflict" in codes(el.run_tests(config))


@pytest.mark.parametrize("noise", NOISES.values(), ids=NOISES)
def test_slides_that_wrap_round_do_not_drift(noise):
    for seed in range(5):
        search, _ = with_lags_held_out([replace(noise, slides=500)], seed, held_out=1)
        assert check_slide_counts(search) == []


@pytest.mark.parametrize(
    ("prior", "rank", "expected"),
    [("jeffreys", 1, ["tighter"]), ("jeffreys", 0, []), ("jeffreys", 2, []), ("rank", 1, [])],
)
def test_a_verdict_that_rests_on_the_prior_is_in_doubt(prior, rank, expected):
    # An event of rank 1 has an IFAR of 80 years, which Jeffreys's prior takes for 107.
    background = el.Background(np.linspace(8, 20, 121), "160 yr")
    search = el.Search(background, zerolag=el.ZeroLag([20.05 - 0.1 * rank], "1 yr"))
    test = el.LoudestEventTest(prior=prior)
    limit = el.upper_limit(search, CAMPAIGN, test=test, ifar_threshold="100 yr", solver="exact")
    for result in (limit, limit.context.tests[0]):
        assert directions(result.doubts, "prior-too-bold") == expected


def test_a_prior_that_hides_a_detection_is_in_doubt_too():
    made = part(1000, zerolag=[-30.5, -60.5])
    uniform, exact = (
        el.EventStackingTest(prior=prior)(made.background, made.zerolag).fap
        for prior in ("uniform", "rank")
    )
    assert exact < uniform
    method = Method(el.EventStackingTest(prior="uniform"), (exact + uniform) / 2)
    doubts = LimitCalculator(el.Search.of_parts([made]), method).prior_doubts
    assert directions(doubts, "prior-too-bold") == ["either"]
