"""A doubtful result says that it is doubtful."""

import dataclasses
import pickle

import numpy as np
import pytest
import yaml

import estlimits as el
from estlimits.results.storage import to_json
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


def test_the_scatter_stands_apart_from_the_error(search):
    results = el.run("limits.toml", overrides={"limit.solver": "exact"})
    limits = [dataclasses.replace(limit, background_error=None) for limit in results.limits]
    unbounded = dataclasses.replace(results, limits=limits)
    cells, unbounded_cells = (
        dict(zip(*(line.split(",") for line in text.splitlines()[:2]), strict=True))
        for text in (el.table(run, "csv", errors=True) for run in (results, unbounded))
    )
    let = next(limit for limit in results.limits if limit.test == "let")
    # Cells are rounded up to two figures.
    assert 1 <= float(cells["let_error"]) / let.injection_error.value <= 1.1
    assert 1 <= float(cells["let_scatter"]) / let.background_error.value <= 1.1
    assert unbounded_cells["let_error"] == cells["let_error"]
    assert unbounded_cells["let_scatter"] == ""


def thinning_is_flagged(background):
    limit = el.upper_limit(background, campaign(2000), livetime="1 yr", solver="exact")
    significance = el.EventStackingTest()(background, el.ZeroLag([100.0], "1 yr"))
    return [
        any("thinned" in warning and "too tight" in warning for warning in result.warnings)
        for result in (limit, significance)
    ]


@pytest.mark.parametrize("weight", [2, 3.7, 4, 100])
@pytest.mark.parametrize("decimals", [1, 9])
def test_a_background_thinned_to_its_top_is_flagged(weight, decimals):
    background = el.Background(noise(5000).round(decimals), "1000 yr", np.full(5000, weight))
    assert thinning_is_flagged(background) == [True, True]


@pytest.mark.parametrize("seed", range(4))
def test_a_whole_loud_end_and_a_histogram_are_not_flagged(seed):
    falling = np.sort(noise(100_000, seed))[::-1]
    rows = np.append(falling[:1000], falling[1000::100])
    weights = np.where(np.arange(len(rows)) < 1000, 1, 100)
    values, counts = np.unique(falling.round(seed), return_counts=True)
    assert not any(thinning_is_flagged(el.Background(rows, "1000 yr", weights)))
    assert not any(thinning_is_flagged(el.Background(values, "1000 yr", counts)))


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


def test_a_plug_ins_background_warnings_reach_its_limits(run):
    limits = run(limit__tests="plugins:Wary", robbins_monro__tolerance=0.1).json["limits"]
    assert [limit["warnings"].count("only 5000 events") for limit in limits] == [1, 1]


def test_a_subclass_adds_background_warnings_to_the_coded_doubts():
    class Wary(el.TailTest):
        def background_doubts(self, background):
            return [el.Doubt("rounded-statistic", "coded")]

        def background_warnings(self, background):
            return [*super().background_warnings(background), "plain"]

    result = Wary()(noise_background(), el.ZeroLag([9.0], "1 yr"))
    found = [(doubt.code, doubt.message) for doubt in result.doubts]
    assert found[-2:] == [("rounded-statistic", "coded"), ("other", "plain")]
    assert result.warnings.count("coded") == 1


def test_warnings_are_plain_and_follow_the_doubts(search):
    results = el.run("limits.toml", overrides={"limit.solver": "exact"})
    recast = el.recast(results, {"name": "mine"})
    study = el.studies.Study(name="mine", findings=[], summary={}, rows=[])
    for result in (results, results.limits[0], results.tests[0], recast, study):
        doubtful = dataclasses.replace(result, doubts=(el.Doubt("other", "first"),))
        assert type(doubtful.warnings) in (list, tuple)
        assert yaml.safe_dump(doubtful.warnings) == "- first\n"
        copy = pickle.loads(pickle.dumps(doubtful))
        assert not dataclasses.replace(copy, doubts=()).warnings
        added = dataclasses.replace(doubtful, warnings=["first", "second"])
        assert [doubt.message for doubt in added.doubts] == ["first", "second"]
    assert "_derived" not in to_json(results)
