"""Whatever works from a config works from arrays, and gives the same results."""

import json
import pickle
from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest

import estlimits as el
from estlimits.measurements.campaign import BoundInjections
from estlimits.results.combining import as_results
from estlimits.results.storage import to_json
from helpers import HRSS_RANGE, campaign, noise_background

pytestmark = pytest.mark.filterwarnings("ignore::estlimits.LimitWarning")
BACKGROUND, INJECTIONS = noise_background(), campaign()
ZEROLAG = el.ZeroLag([8.5, 12.0, 9.1], "1 yr")
TESTS = ("let", "est", "weighted")


@pytest.fixture(scope="module")
def from_config(tmp_path_factory):
    folder = tmp_path_factory.mktemp("search")
    np.savez(folder / "background.npz", stat=BACKGROUND.statistic)
    np.savez(folder / "zerolag.npz", stat=ZEROLAG.statistic)
    np.savez(folder / "injections.npz", hrss=INJECTIONS.amplitude, stat=INJECTIONS.statistic)
    drawn = {"waveform": "SG153Q9", "frequency": "153 Hz", "distribution": "log-uniform"}
    return el.run(
        {
            "background": {"file": str(folder / "background.npz"), "livetime": "1000 yr"},
            "zerolag": {"file": str(folder / "zerolag.npz"), "livetime": "1 yr"},
            "injections": [
                {"file": str(folder / "injections.npz"), "range": list(HRSS_RANGE), **drawn}
            ],
            "limit": {"tests": list(TESTS), "ifar_threshold": "100 yr", "solver": "exact"},
        }
    )


@pytest.fixture(scope="module")
def from_arrays():
    choices = {"waveform": "SG153Q9", "ifar_threshold": "100 yr", "solver": "exact"}
    return [
        el.upper_limit(BACKGROUND, INJECTIONS, zerolag=ZEROLAG, test=t, **choices) for t in TESTS
    ]


def test_both_give_the_same_results(from_config, from_arrays):
    expected, found = (json.loads(to_json(as_results(x))) for x in (from_config, from_arrays))
    expected["waveforms"][0]["frequency_from"] = "given"
    for key in ("settings", "limits", "waveforms", "tests", "parts", "threshold_ifars"):
        assert found[key] == expected[key], key
    assert as_results(from_arrays).curves == from_config.curves


def test_both_give_the_same_table_of_sensitivities(from_config, from_arrays):
    expected, found = (el.table(x, "csv", sensitivity=True) for x in (from_config, from_arrays))
    assert "hrss_50" in found
    assert found == expected


def test_an_ifar_threshold_is_the_fap_of_one_false_alarm_in_that_time():
    fap, given = -np.expm1(-1 / 50), {"livetime": "1 yr"}
    for function, field in ((el.sensitivity, "volume_time"), (el.exclusion, "rate")):
        by_ifar = function(BACKGROUND, INJECTIONS, ifar_threshold="50 yr", **given)
        by_fap = function(BACKGROUND, INJECTIONS, fap_threshold=fap, **given)
        np.testing.assert_array_equal(getattr(by_ifar, field), getattr(by_fap, field))
    with pytest.raises(el.InputError, match="not both"):
        el.upper_limit(BACKGROUND, INJECTIONS, fap_threshold=fap, ifar_threshold="50 yr", **given)


def test_an_unknown_name_of_a_test_gets_a_hint():
    with pytest.raises(el.InputError, match=r"unknown test 'weigted'.*weighted"):
        el.upper_limit(BACKGROUND, INJECTIONS, livetime="1 yr", test="weigted")


def test_injections_are_sorted_into_parts_once(monkeypatch):
    sortings, sort = [], BoundInjections.part.func
    monkeypatch.setattr(BoundInjections.part, "func", lambda one: sortings.append(1) or sort(one))
    el.upper_limit(BACKGROUND, INJECTIONS, livetime="1 yr", solver="exact")
    assert len(sortings) == 1


def test_a_limit_keeps_none_of_the_arrays(from_arrays):
    assert len(pickle.dumps(from_arrays[0])) < INJECTIONS.statistic.nbytes / 2


def test_warnings_follow_the_doubts(from_config):
    new = el.Doubt("other", "look again", "either")
    study = el.studies.trials_factor(BACKGROUND, livetime="1 yr", ks=[2])
    for result in (from_config.limits[0], from_config.tests[0], from_config, study):
        changed = replace(result, doubts=(new,))
        assert (changed.doubts, list(changed.warnings)) == ((new,), ["look again"])
        assert not replace(pickle.loads(pickle.dumps(changed)), doubts=()).warnings
        told = replace(changed, warnings=[*changed.warnings, "and again"])
        assert [doubt.message for doubt in told.doubts] == ["look again", "and again"]


def test_a_given_emission_reaches_the_sensitivity(from_arrays):
    linear = el.upper_limit(
        BACKGROUND, INJECTIONS, zerolag=ZEROLAG, ifar_threshold=100 * u.yr, emission="linear"
    )
    [usual], [summary] = (as_results(x).waveforms for x in (from_arrays[1], linear))
    ratio = summary.sensitivity.distance_50 / usual.sensitivity.distance_50
    expected = el.hrss_to_distance(1, "1 Hz", emission="linear") / el.hrss_to_distance(1, "1 Hz")
    assert (summary.emission, float(ratio)) == ("linear", pytest.approx(float(expected)))


@pytest.mark.parametrize("name", ["efficiency", "exclusion", "cumulative_rate", "cumulative_ifar"])
def test_both_give_the_same_figures(from_config, from_arrays, name):
    expected, found = (lines_of(getattr(el.figures, name)(x)) for x in (from_config, from_arrays))
    assert found
    np.testing.assert_equal(found, expected)


def test_a_sensitivity_and_an_exclusion_curve_can_be_drawn():
    curve = el.exclusion(BACKGROUND, INJECTIONS, livetime="1 yr", test="let")
    drawn = np.concatenate(lines_of(el.figures.exclusion(curve)))
    assert np.nanmin(drawn[:, 1]) == pytest.approx(np.nanmin(curve.rate.value))
    both = [el.sensitivity(BACKGROUND, INJECTIONS, livetime="1 yr", threshold=t) for t in (9, 30)]
    figure = el.figures.efficiency(both, labels=["low", "high"])
    low, high = (line[line[:, 1] > 0.5, 0].min() for line in lines_of(figure))
    assert high / low == pytest.approx(30 / 9, rel=0.2)
    with pytest.raises(el.InputError, match="there is no limit"):
        el.figures.limits_against_frequency(curve)


def lines_of(figure):
    return [line.get_xydata() for axes in figure.axes for line in axes.lines]
