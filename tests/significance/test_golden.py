"""Against an independent 80-digit calculation."""

import astropy.units as u
import pytest

import estlimits as el
from helpers import at_ranks, golden, ladder


@pytest.mark.parametrize("case", golden("significance"))
def test_significance(case):
    count = case["n_background"]
    result = el.EventStackingTest(case["k"], case["prior"])(
        ladder(count, case["ratio"]), at_ranks(case["ranks"], count)
    )
    assert result.fap == pytest.approx(case["fap"], rel=1e-8, abs=0)
    assert result.fap_min == pytest.approx(case["fap_min"], rel=1e-8, abs=0)
    assert list(result.critical_counts) == case["critical_counts"]
    assert result.etf == (pytest.approx(case["fap"] / case["fap_min"]) if case["fap_min"] else None)


@pytest.mark.parametrize("case", golden("detection_regions"))
def test_detection_region(case):
    test = el.EventStackingTest(case["k"], case["prior"])
    region = test.detection_region(ladder(100_000, case["ratio"]), 1 * u.yr, case["fap_threshold"])
    assert list(region.shown["critical_counts"]) == case["critical_counts"]
    assert region.fap == pytest.approx(case["fap"], rel=1e-8, abs=0)
