"""Whole searches, against answers from an independent calculation."""

import astropy.units as u
import numpy as np
import pytest

import estlimits as el
from helpers import campaign, golden, value

FAR_RANKED = golden("far_ranked")


def by_rate(fars, years):
    zerolag = el.ZeroLag(1 / np.array(fars, float), years * u.yr)
    return el.Search.of_parts([el.Part(None, zerolag=zerolag)])


@pytest.mark.parametrize("case", golden("two_periods"), ids=lambda c: f"{c['prior']}-{c['test']}")
def test_two_periods_in_two_classes(samples, case):
    overrides = {"prior": case["prior"], "tests": [case["test"]], "solver": "exact"}
    results = el.run(
        samples / "two-periods" / "limits.toml",
        overrides={f"limit.{key}": choice for key, choice in overrides.items()},
    )
    [limit], [test] = results.limits, results.tests
    assert test.fap == pytest.approx(case["fap"], rel=1e-8)
    assert test.fap_min == pytest.approx(case["fap_min"], rel=1e-8)
    assert limit.critical_levels == pytest.approx(case["critical_levels"], rel=1e-9)
    assert value(limit.rate_density) == pytest.approx(case["rate_density"], rel=1e-4)


@pytest.mark.parametrize("case", [case for case in FAR_RANKED if "fars" in case])
def test_the_fap_of_false_alarm_rates(case):
    search = by_rate(case["fars"], case["years"])
    result = el.EventStackingTest(k=case["k"])(search.background, search.zerolag)
    assert result.fap == pytest.approx(case["fap"], rel=1e-8)
    assert result.fap_min == pytest.approx(case["fap_min"], rel=1e-8)


@pytest.mark.parametrize("case", [case for case in FAR_RANKED if "means" in case])
def test_the_thresholds_in_false_alarm_rate(case):
    years = 0.8
    limit = el.upper_limit(
        el.Search.of_parts([el.Part(None, years * u.yr)]),
        campaign(),
        test=el.EventStackingTest(k=case["k"]),
        fap_threshold=case["fap_threshold"],
        solver="exact",
    )
    assert np.array(limit.critical_levels) * years == pytest.approx(case["means"], rel=1e-8)
