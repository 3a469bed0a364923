"""Exclusion distances and the sample's limits, against known truths."""

import math

import astropy.units as u
import numpy as np
import pytest
from astropy.cosmology import Planck15
from scipy import optimize, stats

import estlimits as el
from benchmarks.targeted import MadeUp
from helpers import DATA, codes, golden, require

pytestmark = pytest.mark.filterwarnings("ignore::estlimits.LimitWarning")
SAMPLE = DATA.parent / "samples" / "targets" / "limits.toml"
GOLDEN = golden("targets")
WIDTH = 0.3
BRIGHT = {"name": "bright", "energy": "0.1 Msun"}


def sample(**overrides):
    require(SAMPLE.exists(), "the sample of targets is absent")
    return el.run(SAMPLE, overrides={"limit.solver": "exact"} | overrides)


def statistic_at(distance):
    """About 800 Mpc over the distance, with evenly spread quantiles of a log-normal response."""
    quantiles = (np.arange(1, len(distance) + 1) * 0.6180339887) % 1
    return 800 / distance * np.exp(WIDTH * stats.norm.ppf(quantiles))


def efficiency(distance, cut):
    return stats.norm.cdf(np.log(800 / distance / cut) / WIDTH)


def campaign(kind="distance"):
    distance = np.geomspace(5, 600, 6000)
    if kind == "grid":
        distance = np.repeat(np.geomspace(5, 600, 15), 400)
    statistic = statistic_at(distance)
    statistic[statistic < 6] = np.nan
    law = "grid" if kind == "grid" else "log-uniform"
    if kind != "hrss":
        return el.Injections.from_distance(distance * u.Mpc, statistic, distribution=law)
    hrss = el.distance_to_hrss(distance * u.Mpc, "150 Hz", energy="0.01 Msun", emission="circular")
    return el.Injections.from_hrss(
        hrss, statistic, frequency="150 Hz", distribution=law, emission="circular"
    )


def target(name="a", kind="distance", **keys):
    usual = {"onsource": [8.0], "offsource": np.linspace(6, 10, 799), "trials": 999}
    usual |= {"threshold": 6, "distance": "200 Mpc", "injections": {"w": campaign(kind)}}
    return el.Target(name, **usual | keys)


def analysed(targets, **keys):
    return el.targeted_search(targets, **{"energy": "0.01 Msun", "solver": "exact"} | keys)


def reach(cut, share=0.9):
    return 800 / cut * math.exp(-WIDTH * stats.norm.ppf(share))


@pytest.mark.parametrize("kind", ["null", "observed"])
@pytest.mark.parametrize("weighted", [False, True])
def test_the_sample_has_its_golden_answers(kind, weighted):
    weights = {"targets.weight": "nearness"} if weighted else {}
    results = sample(**{"limit.kind": kind}, **weights)
    assert [found.p_value for found in results.targets] == pytest.approx(
        [right["p_value"] for right in GOLDEN["targets"]], rel=1e-12
    )
    for right in GOLDEN["tests"]:
        if right["weighted"] != weighted:
            continue
        [found] = [result for result in results.tests if result.test == right["test"]]
        assert (found.fap, found.fap_min) == pytest.approx((right["fap"], right["fap_min"]), 1e-10)
        for limit in results.energy_limits:
            truth = right["true_limits"][limit.waveform][f"energy_{kind}"]
            assert limit.test != found.test or abs(limit.energy - truth) < 3 * limit.error
        for limit in results.populations if kind == "observed" else ():
            truth = right["true_limits"][limit.waveform]["fraction_observed"]
            assert limit.test != found.test or abs(limit.fraction - truth) < 3 * limit.error


def test_the_sample_has_its_true_distances():
    truths = {right["name"]: right["true_distance_90"] for right in GOLDEN["targets"]}
    pulls = [
        (found.distance_90 - truths[found.target][found.waveform]) / found.distance_90_error
        for found in sample().exclusions
    ]
    assert abs(np.mean(pulls)) < 0.4
    assert 0.7 < np.std(pulls) < 1.3


@pytest.mark.parametrize("kind", ["distance", "hrss", "grid"])
def test_exclusion_distances_and_the_excluded_energy(kind):
    [found] = analysed([target(kind=kind)], calibration_error=0.1).exclusions
    assert found.distance_50 == pytest.approx(reach(8, 0.5) / 1.1, rel=0.02)
    assert found.distance_90 == pytest.approx(reach(8) / 1.1, rel=0.02)
    assert found.energy_90 == pytest.approx(0.01 * (200 / found.distance_90) ** 2)


@pytest.mark.parametrize(("onsource", "cut"), [([], 6), (None, 10 - 4 * 499 / 798)])
def test_an_empty_or_closed_window_has_its_own_cut(onsource, cut):
    [found] = analysed([target(onsource=onsource)]).exclusions
    assert found.distance_90 == pytest.approx(reach(cut), rel=0.02)


def test_a_duty_cycle_multiplies_the_efficiency_and_costs_no_other_target():
    results = analysed([target("a", duty_cycle=0.8), target("b", duty_cycle=0.95), target("c")])
    low, high, whole = results.exclusions
    assert (low.distance_90, low.reason) == (None, "the duty cycle is not above 90%")
    assert low.distance_50 == pytest.approx(reach(8, 0.5 / 0.8), rel=0.02)
    assert high.distance_90 == pytest.approx(reach(8, 0.9 / 0.95), rel=0.02)
    assert results.median_distance("w") == high.distance_90 < whole.distance_90


def test_in_a_cosmology_an_amplitude_falls_more_slowly():
    flat, curved = (
        analysed([target(kind="hrss")], energy="1 Msun", cosmology=name).exclusions[0]
        for name in ("euclidean", "Planck15")
    )
    redshift = optimize.brentq(
        lambda z: Planck15.luminosity_distance(z).value - curved.distance_90, 0, 2
    )
    assert curved.distance_90 == pytest.approx(flat.distance_90 * math.sqrt(1 + redshift), 1e-4)


def test_the_loudest_event_limits_have_a_closed_form():
    distances = np.array([150, 200, 300])
    targets = [target(str(far), distance=far * u.Mpc, onsource=[9.0]) for far in distances]
    results = analysed(targets, tests="let", kind="observed", populations=BRIGHT)
    # To outdo the search, a signal must beat the next trial above the on-source events.
    cut = min(statistic for statistic in targets[0].offsource if statistic >= 9)

    def unseen(energy, fraction):
        return np.prod(1 - fraction * efficiency(distances * math.sqrt(0.01 / energy), cut)) - 0.1

    energy = optimize.brentq(unseen, 1e-3, 1, args=(1,))
    fraction = optimize.brentq(lambda share: unseen(0.1, share), 0, 1)
    assert results.energy_limits[0].energy == pytest.approx(energy, rel=0.02)
    assert results.populations[0].fraction == pytest.approx(fraction, rel=0.01)


def test_a_population_brings_its_own_distance_and_spread_of_energies():
    targets = [target(str(index), distance=None, onsource=[9.0]) for index in range(10)]
    energy = {"distribution": "log-normal", "median": "0.04 Msun", "width": 1}
    population = {"name": "p", "distance": "200 Mpc", "energy": energy}
    results = analysed(targets, tests="let", kind="observed", populations=population)
    seen = stats.norm.cdf(math.log(8 / 9) / math.hypot(WIDTH, 0.5))
    assert results.populations[0].fraction == pytest.approx((1 - 0.1**0.1) / seen, rel=0.01)
    assert results.energy_limits[0].reason == "no target with these injections has a distance"


def test_at_the_null_limit_searches_detect_nine_times_in_ten():
    made_up, rng = MadeUp(count=6, injections=3000), np.random.default_rng(5)
    targets = made_up.targets(rng)
    [limit] = analysed(targets, tests="est", fap_threshold=0.02).energy_limits
    detections = []
    for _ in range(400):
        signals = made_up.signal(made_up.distances, limit.energy, rng)
        again = [
            el.Target(
                old.name,
                onsource=[signal, *made_up.noise(1, rng)],
                offsource=old.offsource,
                trials=old.trials,
                threshold=old.threshold,
            )
            for old, signal in zip(targets, signals, strict=True)
        ]
        detections.append(analysed(again, tests="est", fap_threshold=0.02).verdict.is_detection)
    assert np.mean(detections) == pytest.approx(0.9, abs=0.05)


def smallest_of_all(p_values):
    return 1 - (1 - p_values.min()) ** len(p_values)


@pytest.mark.parametrize("kind", ["null", "observed"])
def test_robbins_monro_agrees_with_the_exact_solver_and_serves_a_plug_in(kind):
    targets = MadeUp(trials=2000).targets(np.random.default_rng(1))
    keys = {"kind": kind, "populations": BRIGHT, "fap_threshold": 0.02}
    exact = analysed(targets, **keys)
    solver = el.RobbinsMonro(tolerance=0.01)
    drawn = analysed(targets, tests=["let", "est", smallest_of_all], solver=solver, rng=1, **keys)
    assert "solvers-disagree" not in codes(drawn)
    for field, name in (("energy_limits", "energy"), ("populations", "fraction")):
        let, est = (getattr(limit, name) for limit in getattr(exact, field))
        *built_in, plug_in = (getattr(limit, name) for limit in getattr(drawn, field))
        assert built_in == pytest.approx([let, est], rel=0.04)
        # It is the LET again, but for signals' p-values that are rounded up.
        assert 0.96 < plug_in / let < 1.1


def test_volume_weights_do_not_look_at_the_on_source():
    def weights(onsource):
        distances = ["100 Mpc", "400 Mpc", None]
        targets = [target(str(far), distance=far, onsource=onsource) for far in distances]
        return np.array([found.weight for found in analysed(targets, weights="volume").targets])

    assert np.array_equal(weights([9.5]), weights([]))
    assert weights([]) / weights([])[1] == pytest.approx([64, 1, 8])


def test_too_few_trials_or_too_little_energy_give_a_reason():
    [short] = analysed([target()], tests="est", fap_threshold=1e-4).energy_limits
    assert (short.energy, "too short" in short.reason) == (None, True)
    faint = {"name": "faint", "energy": "1e-4 Msun"}
    results = analysed([target()], tests="est", populations=faint)
    assert "even if every target emits" in results.populations[0].reason
    assert "no-limit" in codes(results)


def test_doubts():
    assert not analysed([target()]).doubts
    overlapping = [target("a", time=100, window="6 s"), target("b", time=104, window="6 s")]
    assert "overlapping-periods" in codes(analysed(overlapping))
    apart = [target("a", time=100, window="6 s"), target("b", time=106, window="6 s")]
    assert not analysed(apart).doubts
    saved_higher = target(offsource=np.linspace(9, 10, 20), onsource=[7], threshold=None)
    assert "uneven-cuts" in codes(analysed([saved_higher]))
    assert "detection" in codes(analysed([target(onsource=[50])]))
    near = np.geomspace(5, 100, 500)
    found = el.Injections.from_distance(near * u.Mpc, 900 / near, distribution="log-uniform")
    assert "missed-not-listed" in codes(analysed([target(injections={"w": found})]))


def test_robbins_monro_keeps_a_fraction_near_one():
    targets = [target(onsource=[9.0])]
    energy = 0.01 * (200 / reach(9.005, 0.91)) ** 2
    keys = {"tests": "let", "kind": "observed"}
    keys["populations"] = {"name": "p", "energy": f"{energy} Msun"}
    [exact] = analysed(targets, **keys).populations
    assert 0.97 < exact.fraction < 1
    for seed in range(5):
        [drawn] = analysed(
            targets, solver=el.RobbinsMonro(tolerance=0.01), rng=seed, **keys
        ).populations
        assert drawn.fraction == pytest.approx(exact.fraction, rel=0.04)
