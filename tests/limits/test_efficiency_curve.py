"""The efficiency curve, on simulated searches whose truth is counted directly."""

import math

import astropy.units as u
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import estlimits as el
from benchmarks.against_amplitude import FREQUENCY, THRESHOLD, MadeUp
from estlimits.sensitivities.efficiency import Efficiency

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
