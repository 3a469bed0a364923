"""Whole searches from configs: what the keys mean, and what bad input gets."""

import copy
import math
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import estlimits as el
from helpers import HRSS_RANGE, log_uniform_hrss, noise, recovered, value, write_csv

START = 1.2e9


def period(name, seed, *, noise_level=1.0, start=START, waveforms=("SG153Q9", "SG554Q9")):
    rng = np.random.default_rng(seed)
    hrss = log_uniform_hrss(4000, seed)
    write_csv(f"{name}-b.csv", stat=noise(4000, seed), band=rng.integers(0, 2, 4000))
    write_csv(
        f"{name}-z.csv",
        stat=noise(12, seed + 100),
        band=rng.integers(0, 2, 12),
        time=start + np.linspace(0, 1e7, 12),
    )
    write_csv(
        f"{name}-i.csv",
        waveform=np.resize(waveforms, 4000),
        hrss=hrss,
        stat=recovered(hrss / noise_level),
        band=rng.integers(0, 2, 4000),
    )
    return {
        "name": name,
        "background": {"file": f"{name}-b.csv", "livetime": "200 yr"},
        "zerolag": {"file": f"{name}-z.csv", "livetime": "0.5 yr"},
        "injections": [{"file": f"{name}-i.csv"}],
    }


def config_of(*periods, **limit):
    return {
        "injections": [{"distribution": "log-uniform", "range": list(HRSS_RANGE)}],
        "period": list(periods),
        "limit": {"solver": "exact", "seed": 1, "fap_threshold": 0.02} | limit,
    }


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def config():
    classes = [{"name": "low", "where": ["band == 0"]}, {"name": "high"}]
    return config_of(period("a", 1), period("b", 2, start=START + 1e8)) | {"class": classes}


def rates(results):
    return [value(limit.rate_density) for limit in results.limits]


def codes(results):
    return {doubt.code for doubt in results.doubts}


def test_a_sound_search_has_no_doubt_about_its_parts(config):
    results = el.run(config)
    assert [(part.period, part.name) for part in results.parts] == [
        (period, name) for period in "ab" for name in ("low", "high")
    ]
    assert sum(part.background_events for part in results.parts) == 8000
    assert codes(results) <= {"euclidean", "background-scatter"}
    assert sum(results.limits[0].volume_shares) == pytest.approx(1)


def test_one_period_gives_the_numbers_of_a_plain_config():
    one = config_of(period("a", 1), solver="robbins-monro")
    one["robbins_monro"] = {"tolerance": 0.03}
    plain = copy.deepcopy(one)
    [own] = plain.pop("period")
    plain |= {"background": own["background"], "zerolag": own["zerolag"]}
    plain["injections"][0] |= own["injections"][0]
    assert rates(el.run(one)) == rates(el.run(plain))


def test_each_periods_limit_is_that_of_the_period_alone(config):
    together = el.run(config).limits[1]
    alone = [el.run(config | {"period": [own]}).limits[1] for own in config["period"]]
    assert value(together.period_limits) == pytest.approx([value(a.rate_density) for a in alone])


def test_an_ifar_threshold_is_a_fap_over_the_whole_livetime(config):
    config["limit"]["fap_threshold"] = -math.expm1(-1 / 40)
    by_fap = el.run(config)
    with pytest.raises(el.InputError, match="not both"):
        el.run(config, overrides={"limit.ifar_threshold": "40 yr"})
    del config["limit"]["fap_threshold"]
    assert rates(el.run(config, overrides={"limit.ifar_threshold": "40 yr"})) == rates(by_fap)


def test_a_weak_period_is_named_and_volume_weights_cure_it():
    config = config_of(period("good", 1), period("poor", 1, noise_level=6, start=START + 1e8))
    equal, weighed = el.run(config), el.run(config, overrides={"limit.weights": "volume"})
    assert any("'good'" in d.message and "volume" in d.message for d in equal.doubts)
    assert "weak-period" in codes(equal) - codes(weighed)
    assert np.all(np.array(rates(weighed)) < rates(equal))
    good, poor = (part.weight for part in weighed.parts)
    assert good / poor == pytest.approx(6**3, rel=0.25)


def test_workers_change_no_number(config):
    config["limit"]["solver"] = "robbins-monro"
    config["robbins_monro"] = {"tolerance": 0.03}
    with ThreadPoolExecutor(2) as executor:
        assert rates(el.run(config, executor=executor)) == rates(el.run(config))


def test_the_resolved_config_repeats_the_run(config):
    config["limit"]["weights"] = "volume"
    results = el.run(config)
    el.save(results, "out", report=False)
    assert rates(el.run("out/resolved.toml")) == rates(results)


def test_a_known_signal_is_taken_out(config):
    quiet = el.run(config).tests[0].fap
    with Path("a-z.csv").open("a") as file:
        file.write(f"500,0,{START + 5.25}\n")
    assert el.run(config).tests[0].fap < 0.02 < quiet
    results = el.run(config | {"zerolag": {"known": [START + 5]}})
    assert results.tests[0].fap == quiet
    assert "known-unmatched" not in codes(results)
    assert "known-unmatched" in codes(el.run(config | {"zerolag": {"known": [START + 5, 1e9]}}))


def test_periods_that_overlap_in_time_are_refused():
    with pytest.raises(el.InputError, match=r"'a' and 'b'.*overlap in time"):
        el.run(config_of(period("a", 1), period("b", 2)))


def test_a_period_that_lacks_a_waveform_adds_only_its_noise():
    first, second = period("a", 1), period("b", 2, start=START + 1e8, waveforms=["SG153Q9"])
    results = el.run(config_of(first, second))
    limit = results.limit("SG554Q9", "let")
    assert limit.volume_shares == pytest.approx((1, 0))
    assert [d.direction for d in limit.doubts if d.code == "period-lacks-waveform"] == ["looser"]
    assert limit.rate_density > el.run(config_of(first)).limit("SG554Q9", "let").rate_density


def test_a_class_with_no_background_is_refused(config):
    config["class"].insert(0, {"name": "empty", "where": ["band == 7"]})
    with pytest.raises(el.InputError, match="empty"):
        el.run(config)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda c: c["period"][1].update(name="a"), "both named 'a'"),
        (lambda c: c["period"][1].pop("background"), "period 'b'.*background"),
        (lambda c: c["class"].reverse(), "without cuts last"),
        (lambda c: c["class"][0].update(where=["bnad == 0"]), "bnad.*class 'low'.*band"),
        (lambda c: c["class"][0].update(weight=0), "weight"),
    ],
)
def test_bad_parts_are_refused(config, change, words):
    change(config)
    with pytest.raises(el.InputError, match=words):
        el.run(config)


def rate_config(fars, **zerolag):
    hrss = log_uniform_hrss(4000)
    far = 50 * (8 / recovered(hrss)) ** 10
    write_csv("i.csv", hrss=hrss, one=far, two=far * 3)
    write_csv("z.csv", one=fars, two=np.array(fars) * 3)
    ranked = {"far": "one", "far_unit": "1/yr"}
    drawn = {"waveform": "SG153Q9", "distribution": "log-uniform", "range": list(HRSS_RANGE)}
    return {
        "zerolag": {"file": "z.csv", "livetime": "1 yr"} | ranked | zerolag,
        "injections": [{"file": "i.csv"} | ranked | drawn],
        "limit": {"solver": "exact", "seed": 1},
    }


def test_two_pipelines_pay_a_trials_factor_of_two():
    config = rate_config([0.2, 3, 20])
    assert el.run(config).tests[0].fap == pytest.approx(-math.expm1(-0.2))
    config["zerolag"]["far"] = config["injections"][0]["far"] = ["one", "two"]
    assert el.run(config).tests[0].fap == pytest.approx(-math.expm1(-0.4))


@pytest.mark.parametrize(
    ("keys", "directions"),
    [({}, {"tighter"}), ({"far_cut": "0.1 / yr"}, {"looser"}), ({"far_cut": "50 / yr"}, set())],
)
def test_a_list_cut_above_the_thresholds_is_doubted(keys, directions):
    doubts = el.run(rate_config([0.05], **keys)).doubts
    assert {doubt.direction for doubt in doubts if doubt.code == "zerolag-cut"} == directions
