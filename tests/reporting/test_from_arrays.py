"""Limits from arrays go into every output, and results print well."""

import dataclasses
import pickle

import astropy.units as u
import numpy as np
import pytest

import estlimits as el
from helpers import HOSTILE_NAMES, campaign, noise, noise_background, value

SEARCH = el.Search(noise_background(), zerolag=el.ZeroLag(noise(20, 3), "1 yr"))
TESTS = [el.LoudestEventTest(), el.EventStackingTest(k=3)]


def limit_of(name=None, test=TESTS[1], seed=0, **choices):
    injections = campaign(4000, seed)
    return el.upper_limit(SEARCH, injections, waveform=name, test=test, solver="exact", **choices)


@pytest.fixture(scope="module")
def limits():
    names = ["SG153Q9", "SG153Q100"]
    return [limit_of(name, test, seed) for seed, name in enumerate(names) for test in TESTS]


def test_a_list_of_limits_is_saved_as_a_run(limits, tmp_path):
    el.save(limits, tmp_path)
    saved = el.load(tmp_path)
    assert (saved.settings.k, saved.settings.tests) == (3, ["let", "est"])
    assert [value(x.rate_density) for x in saved.limits] == [value(x.rate_density) for x in limits]
    assert el.table(saved, "latex") == el.table(limits, "latex")
    assert (tmp_path / "figures" / "limits-frequency.pdf").exists()
    assert "SG153Q100" in (tmp_path / "report.html").read_text()


def test_limits_of_a_run_keep_its_caption(search):
    results = el.run("limits.toml", overrides={"limit.solver": "exact"})
    for format in ("latex", "csv"):
        whole = el.table(results, format, sensitivity=True, energy="1e-3 Msun")
        moved = [limit.at_energy("1e-3 Msun") for limit in results.limits]
        assert el.table(moved, format, sensitivity=True) == whole


def test_a_limit_survives_pickling_and_renaming():
    limit = dataclasses.replace(pickle.loads(pickle.dumps(limit_of())), waveform="mine")
    assert "mine" in el.table(limit)
    assert "153 Hz" in el.table(limit_of())
    assert "yours" in el.table({"yours": limit})
    # It holds its response, and none of the injections.
    assert len(pickle.dumps(limit)) < 80_000


def test_a_missing_cell_is_shown_as_missing(limits):
    assert "not-given" in el.table(limits[:3], "csv")


@pytest.mark.parametrize(
    ("choices", "key"),
    [
        ({"confidence": 0.95}, "confidence"),
        ({"energy": "2 Msun"}, "energy"),
        ({"test": el.EventStackingTest(k=4)}, "k"),
    ],
)
def test_limits_that_cannot_share_a_caption_go_side_by_side(limits, choices, key):
    other = limit_of("SG235Q9", **choices)
    with pytest.raises(el.InputError, match=f"differ in `{key}`"):
        el.table([*limits, other])
    assert "second" in el.table([limits, [other]], labels=["first", "second"])


def test_a_limit_prints_in_a_few_short_lines(limits):
    limit = limits[1]
    assert len(repr(limit)) < 80
    assert max(map(len, str(limit).splitlines())) <= 88
    assert "1 Msun" in str(limit)
    shown = float(str(limit).split(": ")[1].split()[0])
    assert 1 <= shown / value(limit.rate_density) < 1.01


def test_results_give_an_astropy_table(search):
    results = el.run("limits.toml", overrides={"limit.solver": "exact"})
    table = results.to_table()
    assert list(table["test"]) == ["let", "est"] * 2
    assert u.allclose(table["rate_density"], u.Quantity([x.rate_density for x in results.limits]))
    assert "SG554Q9" in str(results)


@pytest.mark.parametrize("name", HOSTILE_NAMES[2:5])
def test_names_stay_text_in_a_notebook(name, tmp_path):
    el.save(limit := limit_of(name), tmp_path, report=False)
    for result in (limit, el.load(tmp_path)):
        assert "<script" not in result._repr_html_()
        assert name in str(result)


WRONG = [3, np.arange(3.0), None, object(), [1, 2], {"a": 1}]
BACKGROUND, ZEROLAG, INJECTIONS = SEARCH.background, SEARCH.zerolag, campaign(500)
CALLS = {
    "table": el.table,
    "save": lambda wrong: el.save(wrong, "out"),
    "save to": lambda wrong: el.save(limit_of(), wrong),
    "write_table to": lambda wrong: el.write_table(limit_of(), wrong, "csv"),
    "load": el.load,
    "run": el.run,
    "run_tests": el.run_tests,
    "search": lambda wrong: el.upper_limit(wrong, INJECTIONS, livetime="1 yr"),
    "injections": lambda wrong: el.upper_limit(SEARCH, wrong),
    "test": lambda wrong: el.upper_limit(SEARCH, INJECTIONS, test=[wrong]),
    "sensitivity": lambda wrong: el.sensitivity(SEARCH, wrong),
    "exclusion": lambda wrong: el.exclusion(SEARCH, wrong),
    "volumes": el.injection_volumes,
    "parts": el.Search.of_parts,
    "repeated": lambda wrong: el.repeated_test(TESTS[1], wrong, ZEROLAG),
    "choose_k": lambda wrong: el.studies.choose_k(SEARCH, wrong),
    "coverage": lambda wrong: el.studies.coverage(SEARCH, INJECTIONS, wrong),
    "calibration": lambda wrong: el.studies.calibration(wrong, TESTS, livetime="1 yr"),
    "trials_factor": lambda wrong: el.studies.trials_factor(wrong, livetime="1 yr"),
}
for kind in (
    "EventStacking",
    "WeightedStacking",
    "KolmogorovSmirnov",
    "AndersonDarling",
    "Binomial",
    "Tail",
):
    one = getattr(el, f"{kind}Test")()
    CALLS[f"{kind} background"] = lambda wrong, test=one: test(wrong, ZEROLAG)
    CALLS[f"{kind} zero-lag"] = lambda wrong, test=one: test(BACKGROUND, wrong)


@pytest.mark.parametrize("name", CALLS)
def test_a_wrong_type_gets_an_input_error(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for wrong in WRONG:
        with pytest.raises(el.InputError):
            CALLS[name](wrong)
