"""Campaigns on a grid, against made-up searches whose true volume is known."""

import math

import astropy.units as u
import numpy as np
import pytest
from scipy import stats

import estlimits as el
from benchmarks.grids import trapezoid_volume
from estlimits.reporting.methods import paragraph

STEP, WIDTH, FLOOR, THRESHOLD = math.sqrt(10), 0.3, 7.0, 12.5
# The SNR is h_rss / 1e-23 times a log-normal factor g, so the volume is a sphere's times E[g³].
RADIUS = el.hrss_to_distance(THRESHOLD * 1e-23, "153 Hz").to_value(u.Gpc)
VOLUME = 4 / 3 * math.pi * RADIUS**3 * math.exp(9 * WIDTH**2 / 2)
BACKGROUND = el.Background([THRESHOLD] * 3 + [FLOOR], "1000 yr")
POINTS = 2e-23 * STEP ** np.arange(5)


def drawn(each=(1500, 2000, 2500, 1800, 1000), points=POINTS, seed=0):
    hrss = np.repeat(points, each)
    snr = hrss / 1e-23 * np.exp(np.random.default_rng(seed).normal(0, WIDTH, len(hrss)))
    return hrss, np.where(snr >= FLOOR, snr, np.nan)


def grid(hrss, statistic, **keys):
    keys = {"frequency": "153 Hz", "distribution": "grid"} | keys
    return el.Injections.from_hrss(hrss, statistic, **keys)


def limit_of(injections, search=BACKGROUND, **keys):
    keys = {"test": el.LoudestEventTest(), "solver": "exact"} | keys
    livetime = "1 yr" if isinstance(search, el.Background) else None
    return el.upper_limit(search, injections, livetime=livetime, **keys)


def assert_right(limit, volume=VOLUME):
    assert limit.grid_method == "quantiles"
    assert limit.injection_error < 0.08 * limit.rate_density
    error = 3 * limit.injection_error.value
    assert limit.rate_density.value == pytest.approx(math.log(10) / volume, abs=error)


def codes(limit):
    return {doubt.code for doubt in limit.doubts}


def test_the_limit_is_right_where_the_trapezoid_is_not():
    injections = grid(*drawn(points=1.8 * POINTS))
    assert abs(trapezoid_volume(injections, THRESHOLD) / VOLUME - 1) > 0.2
    limit = limit_of(injections)
    assert_right(limit)
    assert not codes(limit) & {"coarse-grid", "cautious-grid", "faint-end"}


@pytest.mark.parametrize(
    "statistic_of",
    [
        lambda snr: snr**2,
        lambda snr: np.log(snr) - 10,
        lambda snr: snr / (1 + snr / 30),
        lambda snr: -(snr**-8.0),
        lambda snr: np.round(snr),
        lambda snr: np.minimum(snr, 45) ** 6,
        lambda snr: np.where(snr > 45, np.inf, snr),
        lambda snr: np.where(snr < 8, 0, snr**5),
    ],
    ids=["square", "negative", "saturating", "FAR", "whole", "capped", "infinite", "zero"],
)
def test_any_rising_statistic(statistic_of):
    hrss, snr = drawn()
    background = el.Background(statistic_of(np.array([THRESHOLD] * 3)), "1000 yr")
    assert_right(limit_of(grid(hrss, statistic_of(snr)), background))


def test_a_plateau():
    hrss, snr = drawn()
    snr[np.random.default_rng(1).random(len(snr)) < 0.3] = np.nan
    assert_right(limit_of(grid(hrss, snr)), 0.7 * VOLUME)


def test_the_form_of_the_files_changes_nothing():
    hrss, snr = drawn()
    expected = limit_of(grid(hrss, snr))
    order, found = np.random.default_rng(0).permutation(len(hrss)), ~np.isnan(snr)
    shuffled = limit_of(grid(hrss[order], snr[order]))
    assert shuffled.rate_density == expected.rate_density
    assert shuffled.injection_error == expected.injection_error
    made = dict(zip(*np.unique(hrss, return_counts=True), strict=True))
    distance = el.hrss_to_distance(hrss, "153 Hz")
    for same in (
        grid(hrss[found], snr[found], injected=made),
        el.Injections.from_distance(distance, snr, distribution="grid"),
    ):
        assert u.isclose(limit_of(same).rate_density, expected.rate_density, rtol=1e-6)


def test_classes_and_periods_have_their_own_statistics():
    def part(period, name, scale):
        background = el.Background(scale * np.array([THRESHOLD, FLOOR]), "2000 yr")
        return el.Part(background, "0.5 yr", period=period, name=name)

    search = el.Search.of_parts([part("a", "low", 1), part("a", "high", 50), part("b", "", 1)])
    hrss, snr = drawn()
    is_high = np.random.default_rng(1).random(len(hrss)) < 0.25
    classed = grid(hrss, snr * np.where(is_high, 50, 1), classes=np.where(is_high, "high", "low"))
    limit = limit_of({"a": classed, "b": grid(*drawn(seed=2))}, search, fap_threshold=6e-4)
    assert_right(limit)
    assert limit.volume_shares == pytest.approx([0.375, 0.125, 0.5], abs=0.04)


def test_weights_and_frequencies():
    hrss, snr = drawn(each=4000)
    is_other = np.arange(len(hrss)) % 2 == 0
    # The other half would be seen 1.5 times as far.
    snr = np.where(is_other, drawn(each=4000, points=1.5 * POINTS, seed=1)[1], snr)
    weighted = grid(hrss, snr, weights=np.where(is_other, 0.4, 1.6))
    assert_right(limit_of(weighted), VOLUME * (0.2 * 1.5**3 + 0.8))
    own = grid(hrss, snr, frequency=np.where(is_other, 1.5 * 153, 153) * u.Hz)
    assert_right(limit_of(own), VOLUME)


def test_the_error_and_the_effective_count_are_those_of_injections_not_pieces():
    each = 150
    limits = [limit_of(grid(*drawn(each, seed=seed))) for seed in range(30)]
    rates = np.array([limit.rate_density.value for limit in limits])
    errors = np.array([limit.injection_error.value for limit in limits])
    assert np.std((rates - math.log(10) / VOLUME) / errors) == pytest.approx(1, abs=0.3)
    assert max(limit.effective_injections for limit in limits) < 2 * each


def test_the_solvers_agree():
    limit = limit_of(grid(*drawn(300)), solver="robbins-monro", rng=1)
    assert abs(limit.rate_density - limit.exact) < 4 * limit.solver_error


def test_a_cosmology_and_another_energy():
    injections = grid(*drawn())
    near, far = (
        limit_of(injections, cosmology="Planck15", energy=e) for e in ("1 Msun", "90 Msun")
    )
    hrss = np.geomspace(POINTS[0], POINTS[-1], 30_000)
    drawn_finely = grid(*drawn(1, hrss), distribution="log-uniform")
    smooth = limit_of(drawn_finely, cosmology="Planck15", energy="90 Msun")
    assert abs(far.rate_density - smooth.rate_density) < 3 * far.injection_error
    moved = near.at_energy("90 Msun")
    for name in ("rate_density", "injection_error", "effective_injections"):
        assert u.isclose(getattr(moved, name), getattr(far, name), rtol=0.01)


def test_sensitivities():
    found = el.sensitivity(BACKGROUND, grid(*drawn()), livetime="1 yr")
    levels = THRESHOLD * 1e-23 * np.exp(WIDTH * stats.norm.ppf([0.1, 0.5, 0.9]))
    assert [found.hrss_10, found.hrss_50, found.hrss_90] == pytest.approx(levels, rel=0.03, abs=0)
    assert found.volume_time.value == pytest.approx(VOLUME, abs=3 * found.volume_time_error.value)
    true = stats.norm.cdf(np.log(np.array(found.curve.amplitude) / 1e-23 / THRESHOLD) / WIDTH)
    assert found.curve.efficiency == pytest.approx(true, abs=0.03)


def test_injection_volumes_add_up_to_the_volume_above_a_threshold():
    injections = grid(*drawn())
    volumes = el.injection_volumes(injections).to_value(u.Gpc**3)
    limit = limit_of(injections).rate_density.value
    assert volumes[injections.statistic > THRESHOLD].sum() * limit == pytest.approx(2.303, rel=0.01)
    spheres = 4 / 3 * np.pi * el.hrss_to_distance(POINTS, "153 Hz").to_value(u.Gpc) ** 3
    assert volumes.sum() == pytest.approx(spheres[0] - spheres[-1])


@pytest.mark.parametrize("fault", ["two amplitudes", "one value"])
def test_the_cautious_rule_gives_each_shell_its_fainter_amplitude(fault):
    hrss, snr = drawn(500, POINTS[:3] if fault == "two amplitudes" else POINTS)
    statistic = np.where(snr > THRESHOLD, 50, np.nan) if fault == "one value" else snr
    limit = limit_of(grid(hrss, statistic))
    assert limit.grid_method == "cautious"
    assert "cautious-grid" in codes(limit)
    points = np.unique(hrss)
    spheres = 4 / 3 * np.pi * el.hrss_to_distance(points, "153 Hz").to_value(u.Gpc) ** 3
    efficiency = [np.mean(snr[hrss == point] > THRESHOLD) for point in points]
    volume = -np.diff(spheres, append=0) @ efficiency
    assert limit.rate_density.value == pytest.approx(math.log(10) / volume, rel=1e-3)
    assert volume < VOLUME


def test_a_grid_that_finds_nothing_sets_no_limit():
    hrss, snr = drawn(50)
    limit = limit_of(grid(hrss, snr), el.Background([1e9] * 3 + [FLOOR], "1000 yr"))
    assert limit.reason.startswith(f"none of the {np.sum(snr > 0)} found")
    assert limit_of(grid(hrss, snr * np.nan)).reason == "every injection was missed"


def test_a_very_coarse_grid_is_doubted():
    limit = limit_of(grid(*drawn(500, 1e-23 * 30.0 ** np.arange(4))))
    assert "coarse-grid" in codes(limit)
    assert abs(limit.rate_density.value - math.log(10) / VOLUME) < 3 * limit.injection_error.value


def test_a_threshold_below_every_found_statistic_is_doubted():
    """Sources of SNR 6.3 were missed and those of 20 were found. Nothing is known of 13."""
    hrss = np.repeat(POINTS, 100)
    limit = limit_of(grid(hrss, np.where(hrss > 1e-22, hrss / 1e-23, np.nan)))
    assert "coarse-grid" in codes(limit)


def test_a_run_counts_real_injections_and_names_the_method(tmp_path):
    hrss, snr = drawn(300)
    np.savetxt(tmp_path / "b.csv", 1 / np.linspace(FLOOR, THRESHOLD, 4000), header="p", comments="")
    table = np.column_stack([hrss, 1 / snr])
    np.savetxt(tmp_path / "SG153Q9.csv", table, delimiter=",", header="hrss,p", comments="")
    ranking = {"statistic": "p"}
    results = el.run(
        {
            "background": {
                "file": str(tmp_path / "b.csv"),
                "livetime": "1000 yr",
                "louder": "lower",
            }
            | ranking,
            "zerolag": {"livetime": "1 yr"},
            "injections": [
                {"file": str(tmp_path / "SG153Q9.csv"), "distribution": "grid"} | ranking
            ],
            "limit": {"solver": "exact", "tests": ["let"]},
        }
    )
    (summary,), (limit,) = results.waveforms, results.limits
    assert (summary.injected, summary.found) == (len(hrss), np.sum(snr > 0))
    assert summary.grid_method == limit.grid_method == "quantiles"
    assert abs(limit.rate_density.value - math.log(10) / VOLUME) < 3 * limit.injection_error.value
    assert "by the quantile method" in paragraph(results).plain
