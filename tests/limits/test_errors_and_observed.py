import astropy.units as u
import numpy as np
import pytest
from scipy import stats

import estlimits as el
import plugins
from estlimits.limits.criteria import observed_criterion
from estlimits.limits.exact import exact_limit
from estlimits.measurements.campaign import bind
from estlimits.population.sources import UniformSources
from helpers import (
    HRSS_RANGE,
    campaign,
    log_uniform_hrss,
    noise,
    noise_background,
    recovered,
    value,
)

BACKGROUND, INJECTIONS = noise_background(), campaign()
STACKING = [el.LoudestEventTest(), el.EventStackingTest()]


def exact(background=BACKGROUND, injections=INJECTIONS, **keys):
    return el.upper_limit(background, injections, livetime="1 yr", solver="exact", **keys)


def observed(events, **keys):
    return el.upper_limit(
        BACKGROUND,
        INJECTIONS,
        zerolag=el.ZeroLag(events, "1 yr"),
        kind="observed",
        **{"solver": "exact", "rng": 2} | keys,
    )


def exposure_above(statistic):
    return el.injection_volumes(INJECTIONS).value[INJECTIONS.statistic > statistic].sum()


def grid(seed):
    hrss = np.repeat(np.geomspace(*HRSS_RANGE, 15), 200)
    statistic = recovered(hrss * np.exp(np.random.default_rng(seed).normal(0, 0.2, len(hrss))))
    return el.Injections.from_hrss(hrss, statistic, frequency="153 Hz", distribution="grid")


@pytest.mark.parametrize(
    "make", [lambda seed: campaign(3000, seed), grid], ids=["log-uniform", "grid"]
)
def test_the_injection_error_is_the_real_scatter(make):
    limits = [exact(injections=make(seed)) for seed in range(120)]
    reported = np.mean([value(limit.injection_error) for limit in limits])
    assert reported == pytest.approx(
        np.std([value(limit.rate_density) for limit in limits]), rel=0.2
    )


def test_calibration_error_loosens_by_its_cube():
    assert float(exact(calibration_error=0.1).rate_density / exact().rate_density) == pytest.approx(
        1.331
    )


@pytest.mark.parametrize(
    ("ends", "count", "words"),
    [
        ((2e-22, 2e-20), 5000, "faintest injections"),
        ((2e-23, 4e-22), 5000, "inject louder"),
        (HRSS_RANGE, 150, "effective injections"),
    ],
)
def test_a_poor_campaign_is_flagged(ends, count, words):
    hrss = np.geomspace(*ends, count + 2)[1:-1]
    injections = el.Injections.from_hrss(
        hrss, recovered(hrss), frequency="153 Hz", distribution="log-uniform", range=ends
    )
    assert any(words in warning for warning in exact(injections=injections).warnings)
    assert not any(words in warning for warning in exact().warnings)


def test_injections_below_the_background_count_as_missed():
    hrss, background = log_uniform_hrss(5000), el.Background([30, 31], "1000 yr")
    all_found, cut = (
        exact(
            background,
            el.Injections.from_hrss(
                hrss, statistic, frequency="153 Hz", distribution="log-uniform"
            ),
        )
        for statistic in (hrss / 1e-23, np.where(hrss >= 3e-22, hrss / 1e-23, np.nan))
    )
    assert all_found.rate_density == cut.rate_density


@pytest.mark.parametrize("solver", ["exact", el.RobbinsMonro(tolerance=0.01)])
@pytest.mark.parametrize("prior", ["jeffreys", "ml"])
@pytest.mark.parametrize("loudest", [12, 2 * BACKGROUND.statistic.max()])
def test_the_observed_loudest_event_limit_has_its_closed_form(loudest, prior, solver):
    limit = observed([loudest, 9], test=el.LoudestEventTest(prior), solver=solver)
    assert value(limit.rate_density) == pytest.approx(
        np.log(10) / exposure_above(loudest), rel=1e-9, abs=3.5 * value(limit.solver_error)
    )
    assert limit.thresholds == (loudest,)
    assert value(limit.background_error) == 0
    assert not any("prior" in warning for warning in limit.warnings)


def test_without_cautious_ties_the_loudest_event_stands_for_its_whole_rank():
    next_quieter = BACKGROUND.statistic[BACKGROUND.statistic < 12].max()
    limit = observed([12, 9], test=el.LoudestEventTest(), cautious_ties=False)
    assert value(limit.rate_density) == pytest.approx(
        np.log(10) / exposure_above(next_quieter), rel=1e-9
    )


@pytest.mark.parametrize("loudest", [1e9, np.inf])
def test_an_event_above_every_injection_gives_no_limit(loudest):
    assert observed([loudest], test=el.LoudestEventTest()).status == "no-injections-found"


@pytest.mark.parametrize("solver", ["exact", el.RobbinsMonro(tolerance=0.01)])
@pytest.mark.parametrize("test", STACKING, ids=repr)
def test_an_empty_zerolag_does_not_exclude_zero(test, solver):
    limit = observed([], test=test, solver=solver)
    expected = np.log(10) / exposure_above(BACKGROUND.quietest)
    assert value(limit.rate_density) == pytest.approx(
        expected, rel=1e-9, abs=3.5 * value(limit.solver_error)
    )


def test_robbins_monro_observed_limits_have_honest_errors():
    limits = [
        observed([10.9, 10.5, 10.4], solver=el.RobbinsMonro(tolerance=0.02), rng=seed)
        for seed in range(40)
    ]
    pulls = [float((limit.rate_density - limit.exact) / limit.solver_error) for limit in limits]
    assert abs(np.mean(pulls)) < 0.55
    assert 0.65 < np.std(pulls) < 1.35


def test_a_plug_ins_observed_and_expected_limits():
    built_in = observed([12], test=el.LoudestEventTest())
    copy = observed(
        [12], test=plugins.BatchedLoudestEvent(), solver=el.RobbinsMonro(tolerance=0.01)
    )
    assert abs(copy.rate_density - built_in.rate_density) < 3.5 * copy.solver_error
    assert value(copy.expected) == pytest.approx(value(built_in.expected), rel=0.12)


@pytest.mark.parametrize("cautious", [False, True])
@pytest.mark.parametrize("test", STACKING, ids=repr)
def test_expected_bands_are_quantiles_of_observed_limits(test, cautious):
    rng, signals = (
        np.random.default_rng(3),
        UniformSources.of().reweight(bind(el.Search(BACKGROUND, "1 yr"), INJECTIONS)),
    )
    zerolags = (
        el.ZeroLag(rng.choice(BACKGROUND.statistic, rng.poisson(20)), 1 * u.yr) for _ in range(1000)
    )
    limits = [
        exact_limit(BACKGROUND, signals, observed_criterion(test, BACKGROUND, z, cautious), 0.9)
        for z in zerolags
    ]
    expected = value(observed([9], test=test, cautious_ties=cautious).expected)
    below = np.mean(np.array(limits)[:, None] <= expected, axis=0)
    share = stats.norm.cdf([-2, -1, 0, 1, 2])
    assert np.all(np.abs(below - share) < 4 * np.sqrt(share * (1 - share) / 1000))


def test_ties_with_the_zerolag_are_flagged():
    just_below_second = np.sort(BACKGROUND.statistic)[-2] - 1e-9
    limit, cautious = (
        observed([just_below_second], test=el.LoudestEventTest(), cautious_ties=c)
        for c in (False, True)
    )
    assert cautious.rate_density > limit.rate_density
    assert any("cautious_ties" in warning for warning in limit.warnings)


@pytest.mark.parametrize(
    "test", [el.EventStackingTest(prior="ml"), plugins.BatchedLoudestEvent()], ids=["ml", "plug-in"]
)
def test_a_zerolag_that_nothing_can_beat(test):
    limit, cautious = (
        observed([1e3], test=test, solver=el.RobbinsMonro(tolerance=0.05), cautious_ties=c)
        for c in (False, True)
    )
    assert any("cautious_ties" in warning for warning in limit.warnings)
    assert cautious.status == "threshold-unreachable"


def test_a_thinned_background_is_flagged_but_a_histogram_is_not():
    values, counts = np.unique(noise(200_000).round(1), return_counts=True)
    assert "thinned" in " ".join(
        exact(el.Background(noise(2000), "1e4 yr", np.full(2000, 100))).warnings
    )
    assert "thinned" not in " ".join(exact(el.Background(values, "1e4 yr", counts)).warnings)


def test_efficiency_levels_of_small_campaigns_are_not_biased():
    levels = []
    for seed in range(40):
        hrss = log_uniform_hrss(400, seed)
        statistic = recovered(hrss * np.exp(np.random.default_rng([seed, 1]).normal(0, 0.3, 400)))
        injections = el.Injections.from_hrss(
            hrss, statistic, frequency="153 Hz", distribution="log-uniform"
        )
        found = el.sensitivity(BACKGROUND, injections, livetime="1 yr", threshold=20)
        levels.append(np.array([found.hrss_10, found.hrss_50, found.hrss_90]) / 2e-22)
    assert np.mean(levels, axis=0) == pytest.approx(
        np.exp(0.3 * stats.norm.ppf([0.1, 0.5, 0.9])), rel=0.08
    )


def test_a_null_limit_says_when_the_zerolag_is_a_detection():
    loud, quiet = (exact(zerolag=el.ZeroLag([*noise(20, 7), top], "1 yr")) for top in (100, 9))
    assert any("is a detection" in warning for warning in loud.warnings)
    assert not any("is a detection" in warning for warning in quiet.warnings)


@pytest.mark.parametrize("listed", ["all", "found"])
def test_sensitivity_of_a_known_efficiency_curve(listed):
    """The efficiency is a log-normal step of width 0.3 at h_rss = 2e-22."""
    hrss = log_uniform_hrss(300_000)
    statistic = recovered(hrss * np.exp(np.random.default_rng(1).normal(0, 0.3, len(hrss))))
    rows = ~np.isnan(statistic) | (listed == "all")
    injections = el.Injections.from_hrss(
        hrss[rows],
        statistic[rows],
        frequency="153 Hz",
        distribution="log-uniform",
        range=HRSS_RANGE,
        injected=len(hrss),
    )
    found = el.sensitivity(BACKGROUND, injections, livetime="2 yr", threshold=20)
    levels = np.array([found.hrss_10, found.hrss_50, found.hrss_90]) / 2e-22
    assert levels == pytest.approx(np.exp(0.3 * stats.norm.ppf([0.1, 0.5, 0.9])), rel=0.03)
    reach = 448.594 / 2
    assert found.sensitive_distance.to_value(u.Mpc) == pytest.approx(
        reach * np.exp(1.5 * 0.09), rel=0.01
    )
    assert found.volume_time.to_value(u.Mpc**3 * u.yr) == pytest.approx(
        2 * 4 / 3 * np.pi * reach**3 * np.exp(4.5 * 0.09), rel=0.03
    )
    assert found.energy_50.to_value(u.Msun, u.mass_energy()) == pytest.approx(
        (0.01 / reach) ** 2, rel=0.04, abs=0
    )


def test_sensitivity_is_never_extrapolated_and_has_binomial_errors():
    statistic = np.where(np.tile(np.arange(10), 3) < np.repeat([2, 4, 8], 10), 50, np.nan)
    injections = el.Injections.from_hrss(
        np.repeat([1e-22, 2e-22, 4e-22], 10), statistic, frequency="153 Hz", distribution="grid"
    )
    found = el.sensitivity(BACKGROUND, injections, livetime="1 yr")
    assert (found.hrss_10, found.hrss_90) == (None, None)
    assert found.hrss_50 == pytest.approx(2e-22 * 2**0.25, rel=1e-9, abs=0)
    curve = found.curve
    low, high = (np.interp(2e-22, curve.amplitude, ends) for ends in (curve.low, curve.high))
    assert (high - low) / 2 == pytest.approx(stats.binom(10, 0.4).std() / 10, rel=0.1)
