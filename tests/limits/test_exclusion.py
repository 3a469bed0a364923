"""Rate against amplitude, on simulated searches whose efficiency is known."""

import math

import astropy.units as u
import numpy as np
import pytest

import estlimits as el
from helpers import campaign, noise_background

pytestmark = pytest.mark.filterwarnings("ignore::estlimits.LimitWarning")
LET, EVENTS = el.LoudestEventTest(), math.log(10)
BACKGROUND = noise_background()
SEARCH = el.Search(BACKGROUND, 2 * u.yr)

REGION = LET.detection_region(BACKGROUND, 2 * u.yr, 3e-3)
THRESHOLD, LOUD, RANGE = REGION.thresholds[0], 1e3, (5e-23, 5e-20)


def grid(efficiencies, each=200, loud=LOUD, **options):
    hrss = np.repeat(list(efficiencies), each)
    found = np.concatenate([np.arange(each) < round(e * each) for e in efficiencies.values()])
    return el.Injections.from_hrss(
        hrss, np.where(found, loud, np.nan), frequency="153 Hz", distribution="grid", **options
    )


def drawn(count, power=0, only_found=False, weight_of=None, seed=1):
    """The statistic is h_rss / 1e-23, times an antenna factor that is uniform from 0 to 1."""
    rng = np.random.default_rng(seed)
    low, high = np.array(RANGE) ** power if power else np.log(RANGE)
    uniform, antenna = rng.uniform(*sorted([low, high]), count), rng.random(count)
    hrss = uniform ** (1 / power) if power else np.exp(uniform)
    statistic = np.where(hrss / 1e-23 * antenna >= 8, hrss / 1e-23 * antenna, np.nan)
    listed = ~np.isnan(statistic) if only_found else np.ones(count, bool)
    return el.Injections.from_hrss(
        hrss[listed],
        statistic[listed],
        frequency="153 Hz",
        range=RANGE,
        injected=count,
        weights=weight_of and weight_of(antenna[listed]),
        **(
            {"distribution": "power-law", "index": power - 1}
            if power
            else {"distribution": "log-uniform"}
        ),
    )


def rates(search, injections, test=LET, **options):
    return el.exclusion(search, injections, test=test, **options).rate.to_value("yr-1")


def expect(exposures):
    """Noise takes up to the FAP threshold from 2.303."""
    limits = [EVENTS / years if years else np.nan for years in exposures]
    return pytest.approx(limits, rel=1.5e-3, nan_ok=True)


def test_on_a_grid_the_let_gives_the_classical_limit():
    injections = grid({1e-22: 0, 3e-22: 0.005, 1e-21: 0.5, 3e-21: 0.9})
    curve = el.exclusion(SEARCH, injections, test=LET)
    assert curve.hrss.tolist() == [1e-22, 3e-22, 1e-21, 3e-21]
    assert curve.rate.to_value("yr-1") == expect([0, 0, 1, 1.8])
    # One found injection cannot tell. The errors are binomial.
    assert curve.effective_injections[2:] == pytest.approx([200, 200 * 0.9 / 0.1], rel=0.02)


def test_a_calibration_error_moves_the_amplitudes_and_not_the_rates():
    curve = el.exclusion(SEARCH, grid({1e-22: 0.5, 1e-21: 1}), test=LET, calibration_error=0.1)
    assert curve.hrss / [1.1e-22, 1.1e-21] == pytest.approx(1)
    assert curve.rate.value == expect([1, 2])


@pytest.mark.parametrize(
    ("loudest", "exposures"), [(10, [1, 2]), (LOUD / 2, [1, 2]), (2 * LOUD, [0, 0])]
)
def test_an_observed_limit_counts_what_is_louder_than_the_loudest_event(loudest, exposures):
    search = el.Search(BACKGROUND, zerolag=el.ZeroLag([9, loudest], 2 * u.yr))
    assert rates(search, grid({1e-22: 0.5, 1e-21: 1}), kind="observed") == expect(exposures)


@pytest.mark.parametrize("test", [el.EventStackingTest(), el.WeightedStackingTest()])
def test_at_the_limit_simulated_experiments_detect_nine_times_in_ten(test):
    rng, trials = np.random.default_rng(2), 1000
    statistic = np.tile([9, 11, 13, 15, 17, 25, np.nan, np.nan], 100) + rng.random(800)
    injections = el.Injections.from_hrss(
        np.repeat([1e-22, 1e-21], 400), statistic, frequency="153 Hz", distribution="grid"
    )
    rate = rates(SEARCH, injections, test)[0]

    def detects():
        signals = rng.choice(statistic[:400], rng.poisson(2 * rate))
        events = np.append(rng.choice(BACKGROUND.statistic, rng.poisson(40)), signals)
        return test(BACKGROUND, el.ZeroLag(events[~np.isnan(events)], 2 * u.yr)).fap <= 3e-3

    assert np.mean([detects() for _ in range(trials)]) == pytest.approx(0.9, abs=0.03)


@pytest.mark.parametrize("only_found", [False, True])
@pytest.mark.parametrize(("weight_of", "exponent"), [(None, 1), (lambda antenna: 2 * antenna, 2)])
def test_the_curve_follows_the_true_efficiency(only_found, weight_of, exponent):
    curve = el.exclusion(SEARCH, drawn(200_000, 0, only_found, weight_of), test=LET)
    efficiency = 1 - (THRESHOLD * 1e-23 / curve.hrss) ** exponent
    assert np.isnan(curve.rate[efficiency <= 0]).all()
    ratio = (curve.rate.value * 2 * efficiency / EVENTS)[efficiency > 0.4]
    assert len(ratio) > 30
    assert ratio == pytest.approx(1, abs=0.06)
    assert ratio.mean() == pytest.approx(1, abs=0.01)
    assert np.nanmin(curve.rate.value) > 0.998 * EVENTS / 2


@pytest.mark.parametrize(("count", "power"), [(300, 0), (20_000, -3)])
def test_few_injections_give_no_bias(count, power):
    ratios = []
    for seed in range(40):
        curve = el.exclusion(SEARCH, drawn(count, power, seed=seed), test=LET)
        efficiency = 1 - THRESHOLD * 1e-23 / curve.hrss
        assert np.isnan(curve.rate[curve.effective_injections < 4]).all()
        ratios += list(curve.rate.value * 2 * efficiency / EVENTS)
    assert np.isfinite(ratios).sum() > 20
    assert np.nanmedian(ratios) == pytest.approx(1, abs=0.07)


def test_weights_that_leave_out_half_the_population_double_the_limit():
    injections = grid({1e-22: 0.5, 1e-21: 1}, weights=np.full(400, 0.5))
    assert rates(SEARCH, injections) == expect([0.5, 1])


def test_the_order_of_rounded_injections_does_not_matter():
    whole = drawn(5000)
    hrss = 10 ** np.round(np.log10(whole.amplitude), 1)
    orders = np.argsort(whole.statistic), np.argsort(whole.statistic)[::-1]
    first, second = (
        rates(
            SEARCH,
            el.Injections.from_hrss(
                hrss[order], whole.statistic[order], frequency="153 Hz", distribution="log-uniform"
            ),
        )
        for order in orders
    )
    assert np.isfinite(first).any()
    assert first == pytest.approx(second, nan_ok=True)


def by_rate(**years):
    return el.Search.of_parts(el.Part(None, t * u.yr, period=name) for name, t in years.items())


def test_periods_add_only_what_their_injections_show():
    campaigns = {
        "a": grid({1e-22: 0.2, 1e-21: 0.8, 1e-20: 0.6}, loud=1e6),
        "b": grid({3e-22: 0.5, 3e-21: 1}, loud=1e6),
    }
    # Every statistic is the same, so a grid's points are joined up straight in ln h_rss.
    way = math.log10(3)
    of_a = np.array([0.2, 0.2 + 0.6 * way, 0.8, 0.8 - 0.2 * way, 0.6])
    of_b = np.array([0, 0.5, 1 - 0.5 * way, 1, 0])
    exposures = of_a + 2 * of_b
    assert rates(by_rate(a=1, b=2, lacking=4), campaigns) == expect(exposures)


def test_a_grid_and_a_drawn_campaign_combine():
    search = el.Search.of_parts(el.Part(BACKGROUND, 0.5 * u.yr, period=name) for name in "ab")
    curve = el.exclusion(search, {"a": grid({1e-21: 1, 4e-21: 1}), "b": campaign()}, test=LET)
    loud = (curve.hrss > 5e-22) & (curve.hrss < 1e-20)
    inside = (curve.hrss[loud] > 0.999e-21) & (curve.hrss[loud] < 4.001e-21)
    assert curve.rate.value[loud] == expect(0.5 + 0.5 * inside)


def test_periods_that_differ_in_emission_meet_at_the_isotropic_amplitude():
    campaigns = {
        "a": grid({1e-22: 0.5, 1e-21: 1}, loud=1e6),
        "b": grid({1e-22 * 2.5**0.5: 0.5, 1e-21 * 2.5**0.5: 1}, loud=1e6, emission="circular"),
    }
    assert rates(by_rate(a=1, b=1), campaigns) == expect([1, 2])


def test_each_class_has_its_own_threshold():
    noisy = el.Background(BACKGROUND.statistic + 2 * LOUD, BACKGROUND.livetime)
    search = el.Search.of_parts(
        [el.Part(BACKGROUND, 1 * u.yr, name="clean"), el.Part(noisy, 1 * u.yr, name="noisy")]
    )
    injections = grid({1e-22: 0.5, 1e-21: 1}, classes=["clean", "noisy"] * 200)
    assert rates(search, injections) == expect([0.25, 0.5])


def test_an_unreachable_threshold_gives_no_limit():
    assert rates(SEARCH, grid({1e-22: 0.5, 1e-21: 1}), fap_threshold=1e-9) == expect([0, 0])


def test_what_has_no_curve_is_refused():
    with pytest.raises(el.InputError, match="exact solution"):
        el.exclusion(SEARCH, campaign(100), test=el.KolmogorovSmirnovTest())
    in_distance = el.Injections.from_distance([1, 2] * u.Mpc, [20, 9], distribution="log-uniform")
    with pytest.raises(el.InputError, match="not in distance"):
        el.exclusion(SEARCH, in_distance)
