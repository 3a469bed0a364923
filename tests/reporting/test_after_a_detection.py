"""A search with many signals is led to an interval and its estimate."""

import csv
import io

import numpy as np
import pytest

import estlimits as el
from estlimits.reporting.answer import alarms
from helpers import value, write_csv

pytestmark = pytest.mark.filterwarnings("ignore::estlimits.LimitWarning")


def run(tmp_path, loud, **limit):
    """Run on a zero-lag with this many events above the whole background."""
    file = write_csv(tmp_path / "zerolag.csv", stat=200.0 + np.arange(loud))
    config = {
        "background": {"simulated": True, "livetime": "1000 yr"},
        "zerolag": {"file": str(file), "livetime": "1 yr"},
        "injections": [{"simulated": True, "waveform": "SG153Q9"}],
        "simulation": {"injections": 5000},
        "limit": {"solver": "exact", "seed": 1, **limit},
    }
    return el.run(config)


@pytest.mark.parametrize("kind", ["null", "interval"])
def test_the_weighted_test_is_advised_just_where_the_est_has_no_upper_end(tmp_path, kind):
    assert "weighted" not in " ".join(alarms(run(tmp_path, 4, kind=kind)))
    advice = alarms(run(tmp_path, 5, kind=kind))[-1]
    assert 'Add "weighted"' in advice
    assert "after seeing the events" in advice


def test_following_the_advice_gives_an_estimate_in_every_table(tmp_path):
    results = run(tmp_path, 8, kind="interval", tests=["let", "est", "weighted"])
    assert results.verdict.test == "est"
    assert "Quote the weighted test" in alarms(results)[-1]
    limit = results.limit("SG153Q9", "weighted")
    estimate = value(limit.estimate)
    assert f"estimate: {estimate:#.3g} Gpc" in str(limit)

    [row] = csv.DictReader(io.StringIO(el.table(results, format="csv")))
    assert float(row["weighted_estimate"]) == pytest.approx(estimate, rel=1e-5)
    assert list(row)[-2:] == ["let_estimate", "weighted_estimate"]
    macro = rf"SG153Q9:weighted_estimate\endcsname{{\ensuremath{{{estimate:#.3g}}}}}"
    assert macro in el.table(results, format="macros")
    assert "estimate is the rate at which" in el.table(results, format="latex")

    el.save(results, tmp_path / "out", report=False)
    assert el.load(tmp_path / "out").limit("SG153Q9", "weighted").estimate == limit.estimate


@pytest.mark.parametrize("systematics", ["shift", "marginalize"])
@pytest.mark.parametrize("loud", [0, 3, 8])
def test_a_recast_of_the_runs_own_sources_has_the_runs_estimate(tmp_path, loud, systematics):
    keys = {"tests": ["let", "est", "weighted"], "calibration_error": 0.1}
    results = run(tmp_path, loud, kind="interval", systematics=systematics, **keys)
    recast = el.recast(results, {"name": "same"})
    [row] = csv.DictReader(io.StringIO(el.table(recast, format="csv")))
    for population in recast.populations:
        of_run = results.limit("SG153Q9", population.test).estimate
        if loud == 8 and population.test == "est":
            assert (of_run, population.estimate) == (None, None)
            continue
        assert (value(of_run) > 0) == (loud > 0)
        assert population.estimate == pytest.approx(value(of_run), rel=1e-3)
        cell = float(row[f"{population.test}_estimate"])
        assert cell == pytest.approx(population.estimate, rel=1e-5)
