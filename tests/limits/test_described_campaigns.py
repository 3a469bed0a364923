"""Campaigns as they were drawn: in redshift, in comoving volume, in sets and on rounded grids."""

import astropy.units as u
import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM, Planck15
from scipy.integrate import cumulative_trapezoid

import estlimits as el
from helpers import (
    codes,
    first_limit,
    log_uniform_hrss,
    noise,
    noise_background,
    quick_run,
    recovered,
    value,
    write_csv,
)

pytestmark = pytest.mark.usefixtures("here")
LVK = FlatLambdaCDM(67.9, 0.3065)
REDSHIFTS = np.linspace(0, 1.5, 3001)


def volume_time_within(cosmology, redshift):
    """In Gpc³ yr, for one year at the detector."""
    z = np.linspace(0, redshift, 2001)
    shells = 4 * np.pi * cosmology.differential_comoving_volume(z).to_value("Gpc3 / sr") / (1 + z)
    return np.trapezoid(shells, z)


@pytest.mark.parametrize(
    ("distribution", "power", "name", "cosmology"),
    [
        ("uniform-source-frame", 1, "Planck15", Planck15),
        ("uniform-comoving-volume", 0, "Planck15_LAL", LVK),
        ("uniform-source-frame", 1, {"H0": 70, "Om0": 0.2}, FlatLambdaCDM(70, 0.2)),
    ],
)
def test_a_draw_in_comoving_volume_gives_the_volume_within_reach(
    distribution, power, name, cosmology
):
    density = cosmology.differential_comoving_volume(REDSHIFTS).value / (1 + REDSHIFTS) ** power
    within = cumulative_trapezoid(density, REDSHIFTS, initial=0)
    z = np.interp((np.arange(5000) + 0.5) / 5000, within / within[-1], REDSHIFTS)
    distance = np.interp(z, REDSHIFTS, cosmology.luminosity_distance(REDSHIFTS).value)
    pdf = np.interp(z, REDSHIFTS, density / within[-1])
    write_csv("in.csv", z=z, distance_mpc=distance, p=pdf, stat=np.where(z < 0.8, 100 / z, np.nan))
    far = cosmology.luminosity_distance(1.5).value
    for keys in (
        {"distribution": distribution, "redshift": "z", "range": [0, 1.5]},
        {"distribution": distribution, "redshift": "z", "range": [0, far]},
        {"distribution": distribution, "distance": "distance"},
        {"distribution": "given", "redshift": "z", "density": "p"},
    ):
        results = quick_run(injections=[{"file": "in.csv", **keys}], limit={"cosmology": name})
        found = results.waveforms[0].sensitivity.volume_time.value
        assert found == pytest.approx(volume_time_within(cosmology, 0.8), rel=2e-3)
        assert not codes(results) & {"wrong-distribution", "wrong-density"}


def test_a_flat_cosmology_survives_saving():
    hrss = log_uniform_hrss(500)
    write_csv("SG153Q9.csv", hrss=hrss, stat=recovered(hrss))
    block = [{"file": "SG153Q9.csv", "distribution": "log-uniform"}]
    results = quick_run(
        injections=block, limit={"cosmology": {"H0": 67.9, "Om0": 0.3065}, "energy": "1 Msun"}
    )
    named = quick_run(injections=block, limit={"cosmology": "Planck15_LAL", "energy": "1 Msun"})
    el.save(results, "out", report=False)
    assert first_limit(el.run("out/resolved.toml")) == first_limit(results) == first_limit(named)
    with pytest.raises(el.InputError, match="H0 is in km/s/Mpc"):
        quick_run(injections=block, limit={"cosmology": {"H0": 0.679, "Om0": 0.3}})


def sets(*ranges):
    blocks = []
    for number, (low, high, count) in enumerate(ranges):
        distance = low + (high - low) * (np.arange(count) + 0.5) / count
        write_csv(
            f"{number}.csv",
            distance_mpc=distance,
            stat=np.where(distance < 100, 1e4 / distance, np.nan),
        )
        keys = {"distribution": "uniform-distance", "distance": "distance", "range": [low, high]}
        blocks.append({"file": f"{number}.csv", "waveform": "BNS", **keys})
    return blocks


@pytest.mark.parametrize(
    "ranges", [[(1, 60, 900), (1, 300, 2000)], [(1, 60, 900), (60, 300, 3000)]]
)
def test_two_sets_are_one_campaign(ranges):
    blocks = sets(*ranges)
    results = quick_run(injections=blocks)
    [waveform] = results.waveforms
    assert waveform.injected == sum(count for *_, count in ranges)
    assert waveform.sensitivity.volume_time.value == pytest.approx(4 / 3 * np.pi * 1e-3, rel=5e-3)
    assert waveform.sensitivity.distance_50.value == pytest.approx(100, rel=0.03)
    assert not codes(results) & {"wrong-distribution", "loud-end", "pooled-injections"}
    in_one = quick_run(injections=[blocks[0] | {"file": ["0.csv", "1.csv"], "range": [1, 300]}])
    assert any("block of its own" in doubt.message for doubt in in_one.doubts)


def test_sets_that_leave_a_gap_or_repeat_are_named():
    blocks = sets((1, 40, 900), (60, 300, 900))
    assert "loud-end" in codes(quick_run(injections=blocks))
    with pytest.raises(el.InputError, match="count twice"):
        quick_run(injections=[blocks[1], blocks[1]])


@pytest.mark.parametrize("figures", [2, 3])
def test_a_grid_whose_missed_injections_are_rounded(figures):
    hrss = np.repeat(2.5307e-23 * 2.0 ** np.arange(8), 200)
    statistic = recovered(hrss * np.random.default_rng(0).uniform(0.3, 1, len(hrss)))
    rounded = np.where(np.isnan(statistic), [float(f"{h:.{figures - 1}e}") for h in hrss], hrss)
    limits = [
        el.upper_limit(
            noise_background(),
            el.Injections.from_hrss(own, statistic, frequency="153 Hz", distribution="grid"),
            livetime="1 yr",
            solver="exact",
        )
        for own in (hrss, rounded)
    ]
    assert value(limits[1].rate_density) == pytest.approx(value(limits[0].rate_density), rel=0.01)


def test_a_grid_whose_statistic_turns_over():
    rng = np.random.default_rng(3)

    def limit(hrss, distribution):
        snr = hrss / 1e-23 * rng.uniform(0.5, 1, len(hrss)) + rng.standard_normal(len(hrss))
        statistic = np.where(snr >= 8, snr / (1 + (snr / 80) ** 2), np.nan)
        injections = el.Injections.from_hrss(
            hrss, statistic, frequency="153 Hz", distribution=distribution
        )
        return el.upper_limit(noise_background(), injections, livetime="1 yr", solver="exact")

    on_grid = limit(np.repeat(2.4e-23 * 2.0 ** np.arange(12), 2000), "grid")
    true = limit(log_uniform_hrss(300_000), "log-uniform")
    assert abs(on_grid.rate_density - true.rate_density) < 2 * on_grid.injection_error


@pytest.mark.parametrize("distribution", ["log-uniform", "grid"])
@pytest.mark.parametrize("recovers", [False, True])
def test_levels_are_at_the_first_crossing_of_an_efficiency_that_falls(distribution, recovers):
    # With the amplitudes' own seed, the response would rise with the amplitude.
    rng = np.random.default_rng(1)
    hrss = (
        log_uniform_hrss(20_000)
        if distribution != "grid"
        else np.repeat(2e-23 * 2 ** np.arange(0, 10, 0.5), 1000)
    )
    snr = hrss / 1e-23 * rng.uniform(0.5, 1, len(hrss))
    is_vetoed = (hrss > 6e-22) & (hrss < (5e-21 if recovers else 1)) & (rng.random(len(hrss)) < 0.2)
    statistic = np.where((snr > 8) & ~is_vetoed, snr, np.nan)
    injections = el.Injections.from_hrss(
        hrss, statistic, frequency="153 Hz", distribution=distribution
    )
    found = el.sensitivity(noise_background(), injections, livetime="1 yr", threshold=15)
    assert found.hrss_90 == pytest.approx(15e-23 / 0.55, rel=0.05)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_sensitivitys_threshold_is_the_users_statistic_with_classes_too(sign):
    hrss = log_uniform_hrss(4000)
    write_csv("bg.csv", stat=sign * noise(4000), q=np.arange(4000) % 2)
    write_csv("SG153Q9.csv", hrss=hrss, stat=sign * recovered(hrss), q=np.arange(4000) % 2)
    results = quick_run(
        background={
            "file": "bg.csv",
            "livetime": "1000 yr",
            "louder": "higher" if sign > 0 else "lower",
        },
        injections=[{"file": "SG153Q9.csv", "distribution": "log-uniform"}],
        sensitivity={"threshold": sign * 30},
        **{"class": [{"name": "a", "where": "q < 0.5"}, {"name": "b"}]},
    )
    found = results.waveforms[0].sensitivity
    assert (found.threshold, found.hrss_50 / 3e-22) == (sign * 30, pytest.approx(1, rel=0.03))


def test_advice_on_emission_reaches_only_the_waveforms_that_it_is_about():
    hrss = log_uniform_hrss(1500)
    names = np.repeat(["SGE153Q9", "SGE235Q9", "WNB100_100_0d1"], 500)
    write_csv("in.csv", waveform=names, hrss=hrss, stat=recovered(hrss))

    def run(**keys):
        return quick_run(injections=[{"file": "in.csv", "distribution": "log-uniform", **keys}])

    [advice] = [warning for warning in run().warnings if "face-on" in warning]
    assert advice.startswith("SGE153Q9, SGE235Q9: ")
    assert 'emission = { "SGE*" = "circular" }' in advice
    for emission in ({"SGE*": "circular"}, "circular"):
        assert [own.emission for own in run(emission=emission).waveforms] == [
            "circular",
            "circular",
            "isotropic",
        ]


def test_weights_of_an_evolving_rate_are_not_told_to_average_one():
    distance = np.random.default_rng(0).uniform(10, 6000, 3000)

    def doubts(scale):
        injections = el.Injections.from_distance(
            distance * u.Mpc,
            np.where(distance < 3000, 24_000 / distance, np.nan),
            distribution="uniform-distance",
            weights=scale * (1 + distance / 6000) ** 2.7,
        )
        limit = el.upper_limit(noise_background(), injections, livetime="1 yr", solver="exact")
        return [doubt.message for doubt in limit.doubts if doubt.code == "weights-mean"]

    assert doubts(1) == []
    assert "to be 1 at zero distance" in doubts(5)[0]
