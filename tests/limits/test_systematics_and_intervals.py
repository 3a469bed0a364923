"""Errors that are averaged inside the limit, and intervals."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import estlimits as el
import plugins
from estlimits.limits.exact import BinMeans
from estlimits.significance.event_stacking import StackingRule
from helpers import campaign, golden, noise_background, recovered, value, write_csv

pytestmark = pytest.mark.filterwarnings("ignore::estlimits.LimitWarning")
BACKGROUND, CAMPAIGN = noise_background(), campaign(200_000)
CWB = {"limit.solver": "exact", "injections.waveform": "SG153Q9"}
LOUD = el.ZeroLag([17.0, 14.5, 13.0, 9.0], "1 yr")


def limit_of(**choices):
    usual = {"solver": "exact", "waveform": "SG153Q9", "rng": 1}
    usual |= {} if "zerolag" in choices else {"livetime": "1 yr"}
    return el.upper_limit(BACKGROUND, CAMPAIGN, **usual | choices)


@pytest.mark.parametrize("case", golden("marginalized"), ids=str)
def test_the_golden_marginalized_limits(case, data):
    keys = {f"limit.{key}": case[key] for key in ("calibration_error", "cosmology")}
    config = data / "cwb-o1" / "limits.toml"
    results = el.run(config, overrides=CWB | keys | {"limit.systematics": "marginalise"})
    plain = el.run(config, overrides=CWB)
    again = el.recast(plain, {"name": "a"}, overrides=keys | {"limit.systematics": "marginalize"})
    for limit, recast in zip(results.limits, again.populations, strict=True):
        assert value(limit.rate_density) == pytest.approx(case[limit.test], rel=0.003)
        assert recast.rate == pytest.approx(case[limit.test], rel=0.003)


@pytest.mark.parametrize("error", [0.03, 0.1, 0.3])
def test_the_loudest_event_tests_average_is_an_integral(error):
    plain = limit_of(test="let", fap_threshold=1e-3)
    width = math.hypot(3 * error, float(plain.injection_error / plain.exact))
    noise = -math.log(el.recast(plain, {"name": "a"}).populations[0].no_detection(0.0))

    def none(factor):
        signals = (math.log(10) - noise) * factor
        return integrate.quad(
            lambda x: stats.norm.pdf(x) * math.exp(-noise - signals * math.exp(width * x)), -9, 9
        )[0]

    averaged = limit_of(
        test="let", fap_threshold=1e-3, calibration_error=error, systematics="marginalize"
    )
    assert float(averaged.exact / plain.exact) == pytest.approx(
        optimize.brentq(lambda x: none(x) - 0.1, 1, 9), rel=1e-4
    )
    assert averaged.calibration_factor == pytest.approx(float(averaged.exact / plain.exact))


@pytest.mark.parametrize("cosmology", ["euclidean", "Planck15"])
@pytest.mark.parametrize("test", ["est", "weighted"])
def test_robbins_monro_averages_alike(test, cosmology):
    limit = limit_of(
        test=test,
        cosmology=cosmology,
        energy="10 Msun",
        calibration_error=0.2,
        systematics="marginalize",
        solver=el.RobbinsMonro(tolerance=0.01),
    )
    assert abs(limit.rate_density - limit.exact) < 3 * limit.solver_error
    assert limit.exact > 1.08 * limit_of(test=test, cosmology=cosmology, energy="10 Msun").exact


@pytest.mark.parametrize("case", golden("intervals"), ids=lambda case: str(case["zerolag"]))
def test_the_golden_intervals(case, data, tmp_path):
    file = write_csv(tmp_path / "zerolag.csv", eta_c=case["zerolag"])
    keys = {
        "limit.kind": "interval",
        "limit.tests": "est",
        "zerolag.file": str(file),
        "zerolag.statistic": "eta_c",
    }
    results = el.run(data / "cwb-o1" / "limits.toml", overrides=CWB | keys)
    [limit], [recast] = results.limits, el.recast(results, {"name": "a"}).populations
    ends = case["lower"], case["upper"]
    assert (value(limit.lower), value(limit.rate_density)) == pytest.approx(ends, rel=1e-4)
    assert (recast.lower, recast.rate) == pytest.approx(ends, rel=2e-4)


def test_counted_signals_with_no_noise_give_garwoods_interval():
    def end(needed, confidence):
        return float(
            BinMeans(StackingRule(np.array([needed])), np.zeros(1), np.ones(1)).solve(
                confidence, False
            )
        )

    assert (end(3, 0.05), end(4, 0.95)) == pytest.approx(stats.chi2.ppf([0.05, 0.95], [6, 8]) / 2)


@pytest.mark.parametrize("test", ["let", "est", "weighted"])
def test_both_solvers_give_the_same_interval(test):
    exact = limit_of(test=test, zerolag=LOUD, kind="interval")
    simulated = limit_of(
        test=test, zerolag=LOUD, kind="interval", solver=el.RobbinsMonro(tolerance=0.01)
    )
    assert 0 < value(exact.lower) < value(exact.rate_density) / 3
    assert value(simulated.rate_density) == pytest.approx(value(exact.rate_density), rel=0.035)
    assert value(simulated.lower) == pytest.approx(value(exact.lower), rel=0.07)
    assert value(exact.lower) < value(exact.estimate) < value(exact.rate_density)
    assert value(simulated.estimate) == pytest.approx(value(exact.estimate), rel=0.035)
    assert value(simulated.estimate) != value(exact.estimate)
    observed = limit_of(test=test, zerolag=LOUD, kind="observed", confidence=0.95)
    assert value(exact.rate_density) == pytest.approx(value(observed.rate_density))


def test_a_test_with_no_exact_solution_has_an_interval():
    solver = el.RobbinsMonro(tolerance=0.04)
    limit = limit_of(test=plugins.loudest_event, zerolag=LOUD, kind="interval", solver=solver)
    exact = limit_of(test="let", zerolag=LOUD, kind="interval")
    assert value(limit.lower) == pytest.approx(value(exact.lower), rel=0.15)
    assert value(limit.rate_density) == pytest.approx(value(exact.rate_density), rel=0.15)


def test_events_above_the_whole_background_leave_the_est_no_upper_end():
    zerolag = el.ZeroLag(np.arange(100.0, 106), "1 yr")
    est, weighted = (
        limit_of(test=x, zerolag=zerolag, kind="interval") for x in ("est", "weighted")
    )
    assert (est.rate_density, bool(est.reason), value(est.lower) > 0) == (None, True, True)
    assert 0 < value(weighted.lower) < value(weighted.rate_density)


def test_a_detection_points_to_the_interval():
    limit = limit_of(zerolag=el.ZeroLag([100.0], "1 yr"))
    assert any('kind = "interval"' in doubt.message for doubt in limit.doubts)


@pytest.mark.parametrize("test", ["let", "est", "weighted"])
def test_intervals_cover_from_no_signals_to_twenty(test):
    study = el.studies.coverage(
        BACKGROUND, campaign(), [test], livetime="1 yr", kind="interval", experiments=500, rng=1
    )
    assert (study.rows[0]["multiple"], study.rows[-1]["multiple"] * math.log(10)) == pytest.approx(
        (0, 20)
    )
    assert all(row["wrong"] < 0.1 + 3 * row["error_if_exact"] for row in study.rows)
    assert max(row["wrong"] for row in study.rows) > 0.03


def test_what_loosens_a_limit_puts_a_lower_end_in_doubt():
    hrss = np.geomspace(3e-23, 3e-22, 5000)
    short = el.Injections.from_hrss(
        hrss, recovered(hrss), frequency="153 Hz", distribution="log-uniform"
    )
    limit = el.upper_limit(BACKGROUND, short, zerolag=LOUD, kind="interval", solver="exact")
    [doubt] = [doubt for doubt in limit.doubts if doubt.code == "loud-end"]
    assert value(limit.lower) > 0
    assert doubt.direction == "either"
    assert doubt.message.endswith("The lower end may be too high")


def test_a_lower_end_in_clustered_noise_says_so(storms):
    keys = {"limit.kind": "interval", "limit.tests": "est", "limit.solver": "exact"}
    [limit] = el.run(storms, overrides=keys).limits
    assert value(limit.lower) > 0
    assert ("clustered-noise", "tighter") in [(d.code, d.direction) for d in limit.doubts]
    # Slides are as significant about 5 times in 1000, which is more than this interval's tail.
    [limit] = el.run(storms, overrides=keys | {"limit.confidence": 0.995}).limits
    assert value(limit.lower) == 0


def test_workers_marginalize_as_one_process_does():
    def limit(executor):
        return el.upper_limit(
            noise_background(),
            campaign(),
            livetime="1 yr",
            systematics="marginalize",
            calibration_error=0.3,
            solver=el.RobbinsMonro(tolerance=0.01),
            rng=1,
            executor=executor,
        )

    with ThreadPoolExecutor(2) as threads:
        shared_out = limit(threads)
    assert shared_out.status == "ok"
    assert shared_out.rate_density == limit(None).rate_density
