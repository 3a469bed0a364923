"""Limits on populations, from a response: against golden values, whole runs and simulation."""

import json
import math
from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import estlimits as el
from benchmarks.made_up_slides import NOISES, injections
from helpers import (
    HRSS_RANGE,
    ROOT,
    campaign,
    codes,
    golden,
    noise_background,
    recovered,
    value,
)
from recorded_runs import catalog, configs

pytestmark = pytest.mark.filterwarnings("ignore::estlimits.LimitWarning")
EXACT = {"limit.solver": "exact", "limit.seed": 1}
BACKGROUND, CAMPAIGN = noise_background(), campaign(40_000)
ONE_PART = ROOT / "configs" / "example.toml"


def limit_of(drawn=CAMPAIGN, **choices):
    choices = {"livetime": "1 yr", "waveform": "SG153Q9", "solver": "exact"} | choices
    return el.upper_limit(BACKGROUND, drawn, **choices)


@pytest.fixture(scope="module")
def response(tmp_path_factory):
    el.save(limit_of(), folder := tmp_path_factory.mktemp("run"), report=False)
    return el.load_response(folder)


def recast(source, overrides=None, **keys):
    [limit] = el.recast(source, {"name": "mine"} | keys, overrides=overrides).populations
    return limit


def distance_at(hrss, energy="1 Msun"):
    return el.hrss_to_distance(hrss, "153 Hz", energy=energy)


@pytest.fixture(scope="module")
def cwb(data):
    return el.run(data / "cwb-o1" / "limits.toml", overrides=EXACT)


@pytest.mark.parametrize("case", golden("populations"), ids=lambda case: case["population"]["name"])
def test_the_golden_values(case, cwb, samples, monkeypatch):
    monkeypatch.chdir(samples.parent)
    tolerance = 0.02 if "distance" in case["population"] else 0.003
    limits = el.recast(cwb, case["population"]).populations
    assert [limit.test for limit in limits] == ["let", "est"]
    for limit in limits:
        assert limit.rate == pytest.approx(case[limit.test], rel=tolerance)


@pytest.mark.parametrize("cosmology", ["euclidean", "Planck15"])
@pytest.mark.parametrize("energy", ["1e-6 Msun", "30 Msun"])
def test_one_energy_gives_what_a_new_run_gives(response, energy, cosmology):
    anew = limit_of(energy=energy, cosmology=cosmology)
    limit = recast(response, energy=energy, cosmology=cosmology)
    assert (limit.rate, limit.unit) == (pytest.approx(value(anew.exact), rel=2e-4), "Gpc-3 yr-1")
    assert limit.error == pytest.approx(value(anew.injection_error), rel=0.02)


@pytest.mark.parametrize(
    "name",
    ["observed", "calibration", "parts observed", "false-alarm rates", "grid", "lower", "distance"],
)
def test_every_kind_of_search_gives_its_own_limits_again(name, tmp_path):
    config, overrides = configs(tmp_path)[name]
    el.save(results := el.run(config, overrides=overrides | EXACT), tmp_path / "out", report=False)
    limits = el.recast(tmp_path / "out" / "response.json", {"name": "as in the run"}).populations
    assert len(limits) == len(results.limits)
    for limit in limits:
        assert limit.rate == pytest.approx(
            value(results.limit(limit.waveform, limit.test).exact), rel=2e-4
        )


def test_thresholds_that_slides_set_are_kept():
    search = replace(list(NOISES.values())[1], storm_snr=12).coincidences(1).search(zerolag=0)
    limits = [
        el.upper_limit(search, injections(4000), solver="exact", fap_from=x)
        for x in ("formula", "slides")
    ]
    exact = [value(limit.exact) for limit in limits]
    assert exact[1] > 1.02 * exact[0]
    assert [recast(limit).rate for limit in limits] == pytest.approx(exact, rel=2e-4)


@given(st.floats(1e-8, 10), st.floats(0.05, 2))
def test_a_spread_of_energies_divides_the_limit_by_their_mean_volume(response, median, width):
    energy = {"distribution": "log-normal", "median": f"{median!r} Msun", "width": width}
    volume = median**1.5 * math.exp((1.5 * width) ** 2 / 2)
    assert recast(response, energy=energy).rate * volume == pytest.approx(
        recast(response).rate, rel=2e-4
    )


def test_robbins_monro_agrees_when_it_draws_sources_from_the_population(response):
    """Each injection gets an energy of its own, and so a distance, with no use of a response."""
    rng, count = np.random.default_rng(5), 400_000
    hrss = np.exp(rng.uniform(*np.log(HRSS_RANGE), count))
    masses = 1 / rng.uniform(1, 100, count)  # A density of E^-2, from 0.01 to 1.
    # Distance goes as the root of the energy, over the frequency.
    drawn = el.Injections.from_hrss(
        hrss,
        recovered(hrss),
        frequency=153 / np.sqrt(masses) * u.Hz,
        distribution="log-uniform",
        range=HRSS_RANGE,
    )
    simulated = limit_of(
        drawn, solver=el.RobbinsMonro(tolerance=0.005), cosmology="Planck15", rng=1
    )
    energy = {"distribution": "power-law", "index": -2, "range": ["0.01 Msun", "1 Msun"]}
    limit = recast(response, energy=energy, cosmology="Planck15")
    error = math.hypot(limit.error, value(simulated.solver_error), value(simulated.injection_error))
    assert error < 0.04 * limit.rate
    assert abs(limit.rate - value(simulated.rate_density)) < 3 * error


def test_simulated_experiments_miss_a_population_at_its_limit_one_time_in_ten(response, tmp_path):
    """Sources at distances that are uniform from 5 to 15 kpc, judged by the test itself."""
    (file := tmp_path / "disc.csv").write_text("distance,density\n5,1\n15,1\n")
    place = {"file": str(file), "unit": "kpc", "density": "density"}
    limit = recast(response, energy="1e-9 Msun", distance=place)
    rng, test, missed = np.random.default_rng(3), el.EventStackingTest(), []
    at_one_kpc = distance_at(1.0, "1e-9 Msun").to_value(u.kpc)
    for _ in range(3000):
        signals = recovered(at_one_kpc / rng.uniform(5, 15, rng.poisson(limit.rate)))
        events = np.append(signals[signals > 0], 8 * rng.random(rng.poisson(20)) ** -0.1)
        missed.append(test(BACKGROUND, el.ZeroLag(events, "1 yr")).fap > 3e-3)
    assert limit.unit == "yr-1"
    assert 0 < limit.coverage < 0.9
    assert np.mean(missed) == pytest.approx(0.1, abs=0.02)


def test_a_list_of_galaxies_counts_each_by_its_weight(tmp_path):
    near, far = (distance_at(hrss).to_value(u.Mpc) for hrss in (1e-20, 3e-23))
    (file := tmp_path / "galaxies.csv").write_text(f"name,d[Mpc],stars\nM1,{near},1\nM2,{far},3\n")
    limit = recast(limit_of(test="let"), distance={"file": str(file), "weight": "stars"})
    assert limit.coverage == pytest.approx(0.25, rel=1e-3)  # a fitted share is never quite 1
    assert limit.rate == pytest.approx(math.log(10) / 0.25, rel=2e-3)


def test_a_mixture_adds_up_its_members_signals():
    results = el.run(ONE_PART, overrides=EXACT | {"limit.tests": "let"})
    low, high = (recast(results, waveform=name).rate for name in ("SGC153Q9", "SGC554Q9"))
    mixed = recast(results, waveform={"SGC153Q9": 1, "SGC554Q9": 99})
    assert 1 / mixed.rate == pytest.approx(0.01 / low + 0.99 / high)


def test_a_law_of_amplitudes_is_limited_in_multiples_of_itself(response):
    def uniform(hrss):
        return 7 * 4 * math.pi * distance_at(hrss).to_value(u.Gpc) ** 3

    limit = recast(response, amplitudes=uniform)
    assert (7 * limit.rate, limit.unit) == (pytest.approx(recast(response).rate, rel=1e-5), "")


def test_the_likelihood_of_the_loudest_event_test_is_poisson():
    limit = recast(limit_of(test="let"))
    rates = limit.rate * np.array([0, 0.5, 1, 3])
    noise = -math.log(limit.no_detection(0.0))
    expected = stats.poisson.pmf(0, noise + (math.log(10) - noise) * rates / limit.rate)
    assert 0 < noise <= 3e-3
    assert limit.no_detection(rates) == pytest.approx(expected)


def test_sources_outside_the_injections_get_a_doubt_with_their_share(response, tmp_path):
    loud, seen, faint = (distance_at(hrss).to_value(u.Mpc) for hrss in (1e-18, 1e-21, 1e-25))
    for rows, code, share in (
        ([loud, seen, seen, seen], "loud-end", "25%"),
        ([seen, *[faint] * 4], "faint-end", "80%"),
    ):
        np.savetxt(file := tmp_path / "list.txt", rows, header="distance")
        [doubt] = recast(response, distance={"file": str(file), "unit": "Mpc"}).doubts
        assert (doubt.code, doubt.direction, doubt.message.split()[0]) == (code, "looser", share)
    assert recast(response, distance=f"{seen} Mpc").doubts == ()
    assert recast(response, distance=f"{loud} Mpc").rate is None


def test_few_injections_get_a_doubt():
    assert "few-injections" in codes(recast(limit_of(campaign(300)), energy="1e-4 Msun"))
    assert codes(recast(limit_of(), energy="1e-4 Msun")) == set()


def test_a_response_holds_no_event_time_path_or_config(tmp_path):
    config = catalog()
    el.save(results := el.run(config, overrides=EXACT), tmp_path, report=False)
    text = (tmp_path / "response.json").read_text()
    assert all(event.time > 1e9 for event in results.loudest_events)
    for secret in (
        "catalog",
        ".csv",
        str(ROOT),
        *(f"{e.time:.0f}"[:9] for e in results.loudest_events),
    ):
        assert secret not in text.replace("0.", "")
    # Nor do the zero-lag's events move a number of it.
    config["zerolag"]["where"] = ["far > 3"]
    del config["zerolag"]["known"]
    other = json.loads(el.run(config, overrides=EXACT).response.to_json())
    assert other | {"doubts": []} == json.loads(text) | {"doubts": []}


def test_a_runs_populations_reach_every_output(tmp_path, cli):
    block = {
        "name": "near & far",
        "waveform": "SGC153Q9",
        "energy": "1e-8 Msun",
        "distance": "10 kpc",
    }
    results = el.run(ONE_PART, overrides=EXACT | {"population": [block]})
    el.save(results, folder := tmp_path / "run")
    rates = [limit.rate for limit in el.recast(folder / "response.json", block).populations]
    assert [limit.rate for limit in el.load(folder).populations] == rates
    for file in ("populations.csv", "populations.tex", "macros.tex", "report.html"):
        assert "far" in (folder / file).read_text(), file
    assert r"\input{populations}" in (folder / "sample-paper.tex").read_text()
    assert "near & far" in cli("table", folder, "--populations", "--format", "csv").out
    el.write_table(folder, tmp_path / "hepdata", "hepdata")
    assert el.load_response(tmp_path / "hepdata" / "response.json").tests == ["let", "est"]
    assert "response.json" in (tmp_path / "hepdata" / "submission.yaml").read_text()


def test_the_shipped_response_is_that_of_the_example(cli, here):
    file = ROOT / "configs" / "populations.toml"
    shipped = cli("recast", ROOT / "configs" / "response.json", file, "--json").json["populations"]
    anew = el.recast(el.run(ONE_PART, overrides=EXACT | {"limit.k": 3}), file).populations
    assert [one["rate"] for one in shipped] == pytest.approx([one.rate for one in anew], rel=1e-5)
    assert {"name", "waveform", "test", "rate", "unit", "error", "coverage"} <= set(shipped[0])
    cli("table", "outputs/populations").assert_refused("holds a recast")


@pytest.mark.parametrize("hrss", [4.1e-23, 5.3e-23, 6.6e-23, 9.4e-23])
def test_a_distance_between_two_of_the_table_is_interpolated(hrss):
    def efficiency(hrss):
        return 1 / (1 + (1e-22 / hrss) ** 4)

    drawn = np.geomspace(*HRSS_RANGE, 400_000)
    evenly = np.arange(len(drawn)) * (math.sqrt(5) - 1) / 2 % 1
    statistic = np.where(evenly < efficiency(drawn), 100.0, np.nan)
    smooth = el.Injections.from_hrss(
        drawn, statistic, frequency="153 Hz", distribution="log-uniform", range=HRSS_RANGE
    )
    limit = recast(limit_of(smooth, test="let"), distance=str(distance_at(hrss)))
    # The windows of injections lie just on the faint side, which loosens it by about 4%.
    assert limit.rate * efficiency(hrss) / math.log(10) == pytest.approx(1.04, abs=0.06)


def test_a_range_from_zero_does_not_reach_the_nearest_sources(tmp_path):
    distance = 100 * np.linspace(1e-3, 1, 5000) ** (1 / 3)
    drawn = el.Injections.from_distance(
        distance * u.Mpc, 400 / distance, distribution="uniform-volume", range=[0, 100] * u.Mpc
    )
    (file := tmp_path / "near.csv").write_text("distance,density\n1,1\n20,1\n")
    place = {"file": str(file), "unit": "Mpc", "density": "density"}
    assert "loud-end" in codes(recast(limit_of(drawn), distance=place))


def test_a_calibration_error_can_carry_sources_past_the_loudest_injection(response):
    near = str(distance_at(0.85 * HRSS_RANGE[1]))
    keys = {"limit.systematics": "marginalize", "limit.calibration_error": 0.1}
    assert "loud-end" not in codes(recast(response, distance=near))
    assert "loud-end" in codes(recast(response, keys, distance=near))


def test_results_that_moved_to_another_energy_take_their_response_along():
    limit = limit_of().at_energy("1e-2 Msun")
    assert recast(limit).rate == pytest.approx(value(limit.exact), rel=2e-4)
    run = el.run(ONE_PART, overrides=EXACT | {"limit.tests": "let"}).at_energy("1e-2 Msun")
    assert recast(run, waveform="SGC153Q9").rate == pytest.approx(
        value(run.limit("SGC153Q9", "let").exact), rel=2e-4
    )


def test_unseen_sources_put_the_lower_end_in_doubt(tmp_path):
    rows = [distance_at(hrss).to_value(u.Mpc) for hrss in (1e-18, 1e-21)]
    np.savetxt(file := tmp_path / "list.txt", rows, header="distance")
    for events, direction in (([9.0], "looser"), ([100.0], "either")):
        run = limit_of(zerolag=el.ZeroLag(events, "1 yr"), livetime=None, kind="interval")
        limit = recast(run, distance={"file": str(file), "unit": "Mpc"})
        [doubt] = limit.doubts
        assert (doubt.code, doubt.direction) == ("loud-end", direction)
        assert ("lower end" in doubt.message) == (limit.lower > 0)
