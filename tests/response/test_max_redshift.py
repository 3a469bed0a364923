"""Sources that fill comoving volume end at a redshift, and no population overflows."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.cosmology import Planck15
from scipy.integrate import quad

import estlimits as el
from estlimits.cosmology import expansions_of
from estlimits.response.populations import Arrivals, Energies, Population
from estlimits.response.recasting import recast_population
from estlimits.response.record import STEP
from helpers import ROOT

RESPONSE = el.load_response(ROOT / "configs" / "response.json")
COMOVING = Population(name="p", waveforms={"SGC153Q9": 1.0}, expansions=expansions_of("Planck15"))


def limit_of(**changes):
    return recast_population(RESPONSE, replace(COMOVING, **changes), RESPONSE.defaults)[-1]


def on_the_redshift(result):
    return [doubt for doubt in result.doubts if "`max_redshift`" in doubt.message]


@pytest.mark.parametrize("in_distance", [False, True])
@pytest.mark.parametrize("max_redshift", [0.01, 2, 20])
def test_the_sources_add_up_to_those_within_the_redshift(in_distance, max_redshift):
    population = replace(COMOVING, evolution=3.0, max_redshift=max_redshift)
    density = Arrivals(population, in_distance, None, 1.0).density(-5, 3000)

    def per_redshift(z):
        return 4e-9 * np.pi * Planck15.differential_comoving_volume(z).value * (1 + z) ** 2

    assert STEP * density.sum() == pytest.approx(quad(per_redshift, 0, max_redshift)[0], rel=1e-3)


def test_a_doubt_says_when_the_redshift_matters():
    wide = {"energies": Energies.log_normal(1e-2, 3), "evolution": 3.0}
    limit, endless = limit_of(**wide), limit_of(**wide, max_redshift=1e5)
    [doubt] = on_the_redshift(limit)
    assert doubt.direction == "looser"
    assert endless.rate / limit.rate == pytest.approx(0.55, abs=0.03)
    assert not on_the_redshift(endless)


def test_near_sources_are_left_alone():
    limit = limit_of()
    assert limit.rate == pytest.approx(limit_of(max_redshift=1e5).rate, rel=1e-12)
    assert not on_the_redshift(limit)


def test_a_wide_and_steep_population_has_a_limit():
    energy = {"distribution": "log-normal", "median": "1 Msun", "width": 8}
    recast = el.recast(RESPONSE, {"name": "p", "energy": energy, "evolution": 6})
    assert all(limit.rate > 0 for limit in recast.populations)
    assert on_the_redshift(recast)


@pytest.mark.parametrize("median", ["1e-300 J", "1e-60 Msun", "1 Msun", "1e59 Msun", "1e308 J"])
@pytest.mark.parametrize(
    "place",
    [
        {"cosmology": "euclidean"},
        {"evolution": 10},
        {"evolution": -10},
        {"evolution": "madau-dickinson"},
        {"distance": "1e-300 Mpc"},
        {"distance": "1e280 Mpc"},
    ],
)
def test_extremes_give_a_limit_or_a_message(median, place):
    energy = {"distribution": "log-normal", "median": median, "width": 10}
    block = {"name": "p", "waveform": "SGC153Q9", "energy": energy} | place
    try:
        limits = el.recast(RESPONSE, block).populations
    except el.InputError as error:
        message = str(error)
    else:
        assert all(limit.rate is None or 0 < limit.rate < np.inf for limit in limits)
        return
    assert "energy" in message
