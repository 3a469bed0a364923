import astropy.units as u
import numpy as np
import pytest

import estlimits as el
from helpers import (
    HRSS_RANGE,
    campaign,
    golden,
    log_uniform_hrss,
    noise_background,
    recovered,
    value,
)

LOW, HIGH = 4e-23, 4e-21
SIZE = 200_000


@pytest.mark.parametrize("case", golden("distances"))
def test_distances(case):
    source = {"frequency": case["frequency"] * u.Hz, "energy": case["energy"] * u.Msun}
    distance = el.hrss_to_distance(case["hrss"], **source)
    assert distance.to_value(u.Mpc) == pytest.approx(case["distance_mpc"], rel=1e-6)
    assert el.distance_to_hrss(distance.to(u.pc), **source) == pytest.approx(
        case["hrss"], rel=1e-12, abs=0
    )


@pytest.mark.parametrize(("emission", "factor"), [("linear", 8 / 15), ("circular", 2 / 5)])
def test_emission_patterns(emission, factor):
    ratio = el.hrss_to_distance(1e-22, "153 Hz", emission=emission) / el.hrss_to_distance(
        1e-22, "153 Hz"
    )
    assert float(ratio) == pytest.approx(factor**-0.5)


def test_expected_count():
    count = el.expected_count("5 Gpc-3 yr-1", 1e-22, "153 Hz", livetime="2 yr")
    assert count == pytest.approx(5 * 2 * 4 / 3 * np.pi * 0.44859416**3, rel=1e-6)


def drawn(density_index):
    """h_rss with density ∝ h^index, by inverting its cumulative distribution."""
    power, share = density_index + 1, np.random.default_rng(5).random(SIZE)
    return (LOW**power + share * (HIGH**power - LOW**power)) ** (1 / power)


CAMPAIGNS = {
    "uniform-volume": (drawn(-4), {}),
    "uniform-distance": (drawn(-2), {}),
    "power-law": (drawn(-1.5), {"index": -1.5}),
    "log-uniform": (np.exp(np.random.default_rng(5).uniform(np.log(LOW), np.log(HIGH), SIZE)), {}),
    "grid": (np.repeat(np.geomspace(LOW, HIGH, 40), SIZE // 40), {}),
}


@pytest.mark.parametrize("in_distance", [False, True])
@pytest.mark.parametrize("distribution", CAMPAIGNS)
def test_one_population_gives_one_limit(distribution, in_distance):
    """The statistic is h_rss / 1e-23 times a random factor g, so V = V(threshold) × E[g³]."""
    hrss, keys = CAMPAIGNS[distribution]
    statistic = recovered(hrss * np.exp(np.random.default_rng(6).normal(0, 0.3, SIZE)))
    if in_distance:
        far, near = el.hrss_to_distance([LOW, HIGH], "153 Hz")
        keys = {"index": -keys["index"] - 2} if keys else {}
        injections = el.Injections.from_distance(
            el.hrss_to_distance(hrss, "153 Hz").to(u.kpc),
            statistic,
            distribution=distribution,
            range=(near, far),
            **keys,
        )
    else:
        injections = el.Injections.from_hrss(
            hrss,
            statistic,
            frequency="153 Hz",
            distribution=distribution,
            range=(LOW, HIGH),
            **keys,
        )
    background = el.Background([30, 25, 20, 8], 1000 * u.yr)
    limit = el.upper_limit(
        background, injections, livetime="1 yr", test=el.LoudestEventTest(), solver="exact"
    )
    volume = 4 / 3 * np.pi * (0.44859416 / 2) ** 3 * np.exp(9 * 0.3**2 / 2)
    assert value(limit.rate_density) == pytest.approx(
        (np.log(10) - 0.002) / volume, abs=3.5 * value(limit.injection_error)
    )
    assert limit.injection_error < 0.03 * limit.rate_density
    assert not any("do not look" in warning for warning in limit.warnings)


def test_uniform_volume_out_to_infinite_amplitude():
    hrss = 1e-22 * np.random.default_rng(0).random(1000) ** (-1 / 3)
    injections = el.Injections.from_hrss(
        hrss, hrss, frequency="153 Hz", distribution="uniform-volume", range=(1e-22, np.inf)
    )
    assert el.injection_volumes(injections).to_value(u.Gpc**3) == pytest.approx(
        4 / 3 * np.pi * 0.44859416**3 / 1000, rel=1e-6
    )


def test_listing_only_the_found_ones():
    hrss = log_uniform_hrss(20_000)
    found = hrss[hrss >= 8e-23]
    injections = el.Injections.from_hrss(
        found,
        recovered(found),
        frequency="153 Hz",
        distribution="log-uniform",
        range=HRSS_RANGE,
        injected=20_000,
    )
    short, whole = (
        el.upper_limit(noise_background(), i, livetime="1 yr", solver="exact")
        for i in (injections, campaign())
    )
    assert value(short.rate_density) == pytest.approx(value(whole.rate_density), rel=1e-12)
    assert value(short.injection_error) == pytest.approx(value(whole.injection_error), rel=1e-6)
    assert short.warnings == whole.warnings


def test_rescaling_equals_a_new_run():
    def at(energy):
        return el.upper_limit(
            noise_background(), campaign(), livetime="1 yr", energy=energy, solver="exact"
        )

    for energy in (1e-8 * u.Msun, "1e47 erg", "100 Msun"):
        rescaled, fresh = at("1 Msun").at_energy(energy), at(energy)
        for field in ("rate_density", "injection_error", "background_range", "sensitive_distance"):
            assert u.allclose(getattr(rescaled, field), getattr(fresh, field), rtol=1e-6)
        assert rescaled.warnings == fresh.warnings
    assert any("Euclidean" in warning for warning in fresh.warnings)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"distribution": "power-law"}, "index"),
        ({"distribution": "log-uniform", "range": (2e-23, np.inf)}, "cannot span"),
        ({"distribution": "log-uniform", "range": (1e-22, 1e-20)}, "outside `range`"),
        ({"distribution": "log-uniform", "injected": 500}, "needs `range`"),
        ({"distribution": "log-uniform", "range": HRSS_RANGE, "injected": 5}, "at least the 200"),
        ({"distribution": "grid"}, "fixed amplitudes"),
    ],
)
def test_bad_campaigns(keys, message):
    hrss = log_uniform_hrss(200)
    with pytest.raises(el.InputError, match=message):
        el.injection_volumes(el.Injections.from_hrss(hrss, hrss, frequency="153 Hz", **keys))
