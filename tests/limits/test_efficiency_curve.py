"""The efficiency curve, on simulated searches whose truth is counted directly."""

import math

import astropy.units as u
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import estlimits as el
from benchmarks.against_amplitude import FREQUENCY, THRESHOLD, MadeUp
from estlimits.sensitivities.efficiency import Efficiency, grid_of_shares

pytestmark = pytest.mark.filterwarnings("ignore::estlimits.LimitWarning")


def true_share(made_up, hrss):
    statistic = made_up.of_population(np.full(100_000, hrss), 0, np.random.default_rng(0))
    return np.mean(statistic > THRESHOLD)


def fitted(made_up, seed, cuts=(THRESHOLD,)):
    injections = made_up.campaign(np.random.default_rng(seed))["0"]
    return Efficiency.fitted(injections, injections.statistic, np.array(cuts))


def limit_at(made_up, hrss, seed=1, **options):
    campaign = made_up.campaign(np.random.default_rng(seed))
    limit = el.upper_limit(made_up.search(), campaign, waveform="w", solver="exact", **options)
    distance = el.hrss_to_distance(hrss, FREQUENCY).to_value(u.Mpc)
    return el.recast(limit, {"name": "p", "distance": f"{distance} Mpc"}).populations[0]


@pytest.mark.parametrize(
    ("keys", "hrss"),
    [
        ({}, 2.5e-22),
        ({"weighted": True}, 2.5e-22),
        ({"only_found": True}, 2.5e-22),
        ({"law": "uniform-distance"}, 2.5e-22),
        ({"veto": 150}, 4e-21),
    ],
)
def test_a_share_has_no_bias_and_an_honest_error(keys, hrss):
    made_up = MadeUp("", **keys)
    curves = [fitted(made_up, seed).at(np.log([hrss])) for seed in range(150)]
    shares = np.ravel([curve.shares for curve in curves])
    errors = np.ravel([curve.errors for curve in curves])
    truth = true_share(made_up, hrss)
    assert np.median(shares) == pytest.approx(truth, rel=0.07)
    assert 0.6 <= np.mean(np.abs(shares - truth) < errors) <= 0.8


def test_a_range_is_withheld_where_few_injections_are_louder():
    hrss = 1e-22 / np.cbrt(np.random.default_rng(1).random(1000))
    statistic = np.where(hrss > 3.6e-22, 100, np.nan)
    injections = el.Injections.from_hrss(
        hrss, statistic, frequency=FREQUENCY, distribution="uniform-volume"
    )
    assert 10 < np.sum(hrss > 3.6e-22) < 30
    assert el.sensitivity(MadeUp("").search(), injections).hrss_90 is None


def test_a_plateau_below_the_share_has_no_range():
    curves = [fitted(MadeUp("", dead=0.25), seed) for seed in range(20)]
    assert all(curve.level(0.5) for curve in curves)
    assert not any(curve.level(0.9) for curve in curves)


def test_sources_out_of_reach_get_a_reason_and_no_number():
    limit = limit_at(MadeUp(""), 1.2e-22, calibration_error=0.1)
    assert limit.rate is None
    assert "injection" in limit.reason


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.floats(-21, -19.5), st.booleans())
def test_no_limit_beats_a_perfect_detector(seed, log_hrss, only_found):
    limit = limit_at(MadeUp("", dead=0, only_found=only_found), 10**log_hrss, seed)
    assert limit.rate >= math.log(10 * (1 - 3e-3))


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.integers(30, 3000))
def test_a_looser_threshold_is_passed_no_less_often(seed, count):
    shares = fitted(MadeUp("", count=count), seed, cuts=(40, 20, 19, 9)).shares
    shares = shares[:, ~np.isnan(shares[0])]
    assert np.all(np.diff(shares, axis=0, prepend=0, append=1) >= 0)


def lognormal_statistic(distance, rng, width=0.4):
    """The statistic is about 1000 Mpc over the distance."""
    return 1000 / distance * np.exp(width * rng.standard_normal(len(distance)))


def true_at(distance, cut=10, width=0.4):
    return stats.norm.cdf(np.log(1000 / distance / cut) / width)


def share_at(distance, make):
    """The median share above 10 at a distance, over 30 campaigns."""
    shares = []
    for seed in range(30):
        injections = make(np.random.default_rng(seed))
        curve = Efficiency.fitted(injections, injections.statistic, np.array([10.0]))
        shares.append(curve.shares_at(-np.log([distance]))[0, 0])
    return np.median(shares)


def test_given_densities_need_not_be_a_power_law():
    def make(rng):
        distance = 100 * np.exp(0.7 * rng.standard_normal(3000))
        density = stats.lognorm(0.7, scale=100).pdf(distance)
        statistic = lognormal_statistic(distance, rng)
        return el.Injections.from_distance(
            distance * u.Mpc, statistic, distribution="given", density=density
        )

    assert share_at(150, make) == pytest.approx(true_at(150), rel=0.07)


def test_amplitudes_may_come_in_clumps():
    def make(rng):
        distance = np.exp(rng.integers(3, 14, 3000) / 2 + 0.003 * rng.standard_normal(3000))
        statistic = lognormal_statistic(distance, rng)
        return el.Injections.from_distance(distance * u.Mpc, statistic, distribution="log-uniform")

    assert share_at(190, make) == pytest.approx(true_at(190), rel=0.15)


def test_sources_beyond_a_draw_in_chirp_distance_count_as_missed():
    stretches = np.geomspace(1, 15, 400)

    def make(rng):
        chirp_distance = rng.uniform(5, 120, 4000)
        return el.Injections.from_distance(
            chirp_distance * rng.choice(stretches, 4000) * u.Mpc,
            lognormal_statistic(chirp_distance, rng),
            distribution="uniform-distance",
            range=[5, 120] * u.Mpc,
            drawn_in="chirp-distance",
            chirp_distance=chirp_distance * u.Mpc,
        )

    truth = np.mean(true_at(150 / stretches) * (150 / stretches < 120))
    assert share_at(150, make) == pytest.approx(truth, rel=0.02)


def test_a_grid_does_not_overlook_a_veto_between_its_points():
    distance = np.repeat(3 * 2.0 ** np.arange(9), 300)
    statistic = lognormal_statistic(distance, np.random.default_rng(1), width=0.2)
    statistic[(statistic > 60) | (statistic < 8)] = np.nan
    injections = el.Injections.from_distance(distance * u.Mpc, statistic, distribution="grid")
    grid = grid_of_shares(injections, np.zeros(len(distance), int))
    curve = Efficiency.of_grid(grid, lambda values, _: values, np.array([10.0]))
    between = np.array([20.0, 17, 15, 13])
    found = curve.at(-np.log(between))
    truth = 1 - true_at(between, cut=60, width=0.2)
    assert np.all(np.abs(found.shares - truth) < found.errors)


def test_a_period_whose_injections_end_too_soon_is_doubted():
    made_up = MadeUp("", periods=2)
    campaigns = made_up.campaign(np.random.default_rng(1))
    loud = campaigns["0"].amplitude > 3e-21
    campaigns["0"] = el.Injections.from_hrss(
        campaigns["0"].amplitude[loud],
        campaigns["0"].statistic[loud],
        frequency=FREQUENCY,
        distribution="log-uniform",
    )
    limit = el.upper_limit(made_up.search(), campaigns, waveform="w", solver="exact")
    distance = el.hrss_to_distance(2e-21, FREQUENCY)
    [found] = el.recast(limit, {"name": "p", "distance": distance}).populations
    assert "faint-end" in [doubt.code for doubt in found.doubts]
