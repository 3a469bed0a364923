"""An interval's estimate."""

from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from scipy import optimize, stats

import estlimits as el
import plugins
from estlimits.limits.exact import BinMeans, median_rate
from estlimits.significance.event_stacking import StackingRule
from helpers import campaign, noise_background, value

pytestmark = pytest.mark.filterwarnings("ignore::estlimits.LimitWarning")
BACKGROUND = noise_background()
CAMPAIGN = campaign(50_000)
LOUD = el.ZeroLag([17.0, 14.5, 13.0, 9.0], "1 yr")


def interval_of(zerolag=LOUD, **choices):
    usual = {"solver": "exact", "waveform": "SG153Q9", "rng": 1, "kind": "interval"}
    return el.upper_limit(BACKGROUND, CAMPAIGN, zerolag=zerolag, **usual | choices)


def counting(needed, noise):
    return BinMeans(StackingRule(np.array([needed])), np.array([noise]), np.array([2.0]))


@pytest.mark.parametrize(("seen", "noise"), [(1, 0.0), (3, 0.0), (3, 2.9), (40, 7.0), (3, 3.5)])
def test_a_counting_experiment_has_the_mid_p_median_of_poisson(seen, noise):
    def excess(mean):
        return stats.poisson.sf(seen, mean) + stats.poisson.pmf(seen, mean) / 2 - 0.5

    signals = max(optimize.brentq(excess, 0.1, 100) - noise, 0)
    rate = median_rate(counting(seen, noise), counting(seen + 1, noise))
    assert rate == pytest.approx(signals / 2, rel=1e-7)


def test_the_loudest_events_estimate_gives_even_odds_of_a_louder_one():
    zerolag = el.ZeroLag([100.0], "1 yr")
    observed = interval_of(zerolag, test="let", kind="observed", confidence=0.5)
    assert observed.estimate is None
    assert value(interval_of(zerolag, test="let").estimate) == pytest.approx(
        value(observed.rate_density)
    )


@pytest.mark.parametrize("test", ["let", "est", "weighted"])
@pytest.mark.parametrize("events", [[], [float(BACKGROUND.quietest) + 0.01]])
def test_a_quiet_zerolag_has_an_estimate_of_zero(test, events):
    assert value(interval_of(el.ZeroLag(events, "1 yr"), test=test).estimate) == 0


def test_without_an_upper_end_there_is_no_estimate():
    assert interval_of(el.ZeroLag(np.arange(100.0, 106), "1 yr"), test="est").estimate is None


def test_a_test_with_no_exact_solution_has_an_estimate_whoever_runs_its_trials():
    choices = {"test": plugins.loudest_event, "solver": el.RobbinsMonro(tolerance=0.04)}
    estimate = value(interval_of(**choices).estimate)
    assert estimate == pytest.approx(value(interval_of(test="let").estimate), rel=0.15)
    with ProcessPoolExecutor(2) as pool:
        assert value(interval_of(**choices, executor=pool).estimate) == estimate


def test_a_calibration_error_widens_the_interval_around_the_estimate():
    plain = interval_of(test="weighted")
    assert interval_of(test="weighted", calibration_error=0.2).estimate == plain.estimate
    choices = {"test": "weighted", "calibration_error": 0.2, "systematics": "marginalize"}
    exact = interval_of(**choices)
    simulated = interval_of(**choices, solver=el.RobbinsMonro(tolerance=0.02))
    assert value(simulated.estimate) == pytest.approx(value(exact.estimate), rel=0.06)


@pytest.mark.parametrize("cosmology", ["euclidean", "Planck15"])
def test_a_rescaled_estimate_is_that_of_a_run_at_the_new_energy(cosmology):
    choices = {"test": "weighted", "cosmology": cosmology}
    moved = interval_of(**choices, energy="1 Msun").at_energy("30 Msun")
    direct = interval_of(**choices, energy="30 Msun")
    assert value(moved.estimate) == pytest.approx(value(direct.estimate), rel=1e-3)
