"""What a newcomer tries in Python, or types after --set, works or points the way."""

import astropy.units as u
import numpy as np
import pytest

import estlimits as el
from helpers import ROOT

RESPONSE = ROOT / "configs" / "response.json"
EXAMPLE = ROOT / "configs" / "example.toml"
BACKGROUND = el.Background(range(1000), "1000 yr")
ZEROLAG = el.ZeroLag([999, 990, 400], "1 yr")
SEARCH = el.Search(BACKGROUND, zerolag=ZEROLAG)


@pytest.mark.parametrize(
    "test", [el.EventStackingTest(), el.WeightedStackingTest(), el.KolmogorovSmirnovTest()], ids=str
)
def test_a_test_takes_a_search(test):
    assert test(SEARCH).fap == test(BACKGROUND, ZEROLAG).fap < 1
    with pytest.raises(el.InputError, match="needs the zero-lag's events"):
        test(el.Search(BACKGROUND, "1 yr"))
    with pytest.raises(el.InputError, match="has its own"):
        test(SEARCH, ZEROLAG)


def test_repeated_testing_takes_a_search():
    rounds = el.repeated_test(el.LoudestEventTest(), SEARCH)
    assert [result.events for result in rounds] == [(999,), (990,)]


def test_a_false_alarm_rate_counts_the_event_itself():
    rates = BACKGROUND.false_alarm_rate([2000, 990, -1]).to_value(1 / u.yr)
    assert rates[:2] == pytest.approx([1 / 1000, 11 / 1000])
    assert np.isnan(rates[2])


def test_a_limit_is_the_primary_tests_unless_another_is_named():
    results = el.run(EXAMPLE, overrides={"limit.solver": "exact", "limit.primary": "let"})
    name = results.waveforms[0].name
    assert [results.limit(name).test, results.limit(name, "est").test] == ["let", "est"]
    assert "primary test: let" in str(results)


def test_quantities_may_be_text():
    distance = el.hrss_to_distance(1e-22, "153 Hz").to_value(u.Mpc)
    assert el.distance_to_hrss(f"{distance} Mpc", "153 Hz") == pytest.approx(1e-22)
    injections = el.Injections.from_distance(
        ["500 kpc", "2 Mpc"], [20, 9], distribution="uniform-volume", range=("0 Mpc", "3000 kpc")
    )
    assert [*injections.amplitude, *injections.range] == pytest.approx([0.5, 2, 0, 3])
    injections = el.Injections.from_hrss(
        [1e-22, 1e-21], [9, 20], frequency=["100 Hz", "1 kHz"], distribution="log-uniform"
    )
    assert injections.frequencies == pytest.approx([100, 1000])


def test_a_recast_is_a_table_too():
    everywhere = {"name": "everywhere", "waveform": "SGC153Q9"}
    recast = el.recast(RESPONSE, [everywhere, everywhere | {"name": "near", "distance": "9 Mpc"}])
    table = recast.to_table()
    assert list(table["rate"]) == [limit.rate for limit in recast.populations]
    assert [tuple(row) for row in table[table["is_primary"]]["test", "unit"]] == [
        ("est", "Gpc-3 yr-1"),
        ("est", "yr-1"),
    ]
    assert list(np.isnan(table["coverage"])) == [True, True, False, False]


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        (lambda: el.recast(RESPONSE, {"waveform": "SGC153Q9"}), r"population\[0\].name is missing"),
        (lambda: el.run(EXAMPLE, overrides={"k": 3}), "did you mean 'limit.k'"),
        (lambda: el.run(EXAMPLE, overrides={"livetime": "1 yr"}), "or 'zerolag.livetime'"),
        (lambda: el.run(EXAMPLE, overrides={"limit.tolerance": 1}), "`robbins_monro` has such"),
        (lambda: el.load(RESPONSE), "this is a response"),
        (lambda: el.Search(BACKGROUND, ZEROLAG), "give it as `zerolag=`"),
        (lambda: el.upper_limit(SEARCH, None, test=el.LoudestEventTest), r"LoudestEventTest\(\)"),
        (lambda: el.distance_to_hrss(["1 Mpc", "2 yr"], "153 Hz"), "a unit of one kind"),
        (lambda: el.distance_to_hrss("162", "153 Hz"), "needs a unit of length"),
    ],
)
def test_a_slip_is_told_how_to_mend_it(slip, message):
    with pytest.raises(el.InputError, match=message):
        slip()


def test_injections_that_fail_a_cut_are_counted_as_missed(cli, tmp_path):
    path = ROOT / "configs/example/injections.csv"
    rows = np.genfromtxt(path, delimiter=",", names=True, skip_header=1)
    failing = np.sum(rows["cc"] <= 0.6)
    outcome = cli("run", EXAMPLE, "--no-report", "--output", tmp_path, limit__solver="exact")
    assert f"cc > 0.6: counted {failing} as missed" in outcome.out
