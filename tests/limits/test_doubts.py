"""A doubtful result says that it is doubtful."""

import dataclasses

import numpy as np
import pytest

import estlimits as el
from helpers import HRSS_RANGE, campaign, noise, noise_background


def test_a_limit_carries_the_zerolags_mismatch():
    zerolag = el.ZeroLag(noise(20, seed=1) / 3, "1 yr")
    limit = el.upper_limit(
        noise_background(), campaign(), zerolag=zerolag, kind="observed", solver="exact"
    )
    assert any("20 of 20 zero-lag events" in warning for warning in limit.warnings)


@pytest.mark.parametrize(("prior", "flagged"), [("ml", True), ("rank", False)])
def test_a_prior_that_understates_the_threshold_is_flagged(prior, flagged):
    test = el.EventStackingTest(prior=prior)
    limit = el.upper_limit(
        noise_background(years=100), campaign(), livetime="1 yr", test=test, solver="exact"
    )
    assert any("well above the threshold" in warning for warning in limit.warnings) == flagged


def test_an_unbounded_background_error_leaves_the_error_cell_empty(search):
    results = el.run("limits.toml", overrides={"limit.solver": "exact"})
    limits = [dataclasses.replace(limit, background_error=None) for limit in results.limits]
    unbounded = dataclasses.replace(results, limits=limits)
    bounded_cells, cells = (
        dict(zip(*(line.split(",") for line in text.splitlines()[:2]), strict=True))
        for text in (el.table(run, "csv", errors=True) for run in (results, unbounded))
    )
    assert float(bounded_cells["est_error"]) > 0
    assert cells["est_error"] == ""


def test_found_only_campaigns_give_no_level_that_they_cannot_resolve():
    """The true efficiency reaches 50% at 5e-23, and 90% at 1.67 times that."""
    background, (low, high) = noise_background(), HRSS_RANGE
    for seed in range(30):
        rng = np.random.default_rng(seed)
        hrss = (high**-3 + rng.random(20_000) * (low**-3 - high**-3)) ** (-1 / 3)
        statistic = 20 * hrss / 5e-23 * np.exp(0.4 * rng.normal(size=len(hrss)))
        injections = el.Injections.from_hrss(
            hrss[statistic > 8],
            statistic[statistic > 8],
            frequency="153 Hz",
            distribution="uniform-volume",
            range=HRSS_RANGE,
            injected=len(hrss),
        )
        found = el.sensitivity(background, injections, livetime="1 yr", threshold=20.0)
        assert found.hrss_50 / 5e-23 == pytest.approx(1, abs=0.15)
        assert found.hrss_90 is None or found.hrss_90 / 5e-23 == pytest.approx(1.67, rel=0.25)
