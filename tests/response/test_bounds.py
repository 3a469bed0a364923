"""What a response can cost is bounded by what it lists, and a run that has none says why."""

import json
import tracemalloc
from pathlib import Path

import pytest

import estlimits as el
from estlimits.response import building, record
from estlimits.response.record import parse_response
from helpers import ROOT

TEXT = (ROOT / "configs" / "response.json").read_text()
DEAREST_RULE = {"noise": [0.1], "scores": [3000], "score": 20_000}


def made_up(rule, rows, waveforms=1, periods=1):
    """A response of one test, whose every period has these rows."""
    plain = json.loads(TEXT)
    waveform = plain["waveforms"][0]
    tables = {"exposure": {"est": {"rows": rows}}, "curves": {}}
    waveform["periods"] = [waveform["periods"][0] | tables] * periods
    plain["waveforms"] = [waveform | {"name": f"w{number}"} for number in range(waveforms)]
    return plain | {"tests": ["est"], "detections": {"est": rule}}


def row_at(point):
    return {"first": point, "values": [0.01], "squares": [1e-8]}


def parsed(plain):
    return parse_response(json.dumps(plain).encode(), Path("theirs.json"))


def test_sparse_tables_take_little_memory():
    rule = {"noise": [1e-3] * 200, "needed": list(range(1, 201))}
    rows = [row_at(point) for point in range(-5000, 5000, 50)]
    response = parsed(made_up(rule, rows, periods=80))
    tracemalloc.start()
    try:
        el.recast(response, {"name": "mine", "cosmology": "euclidean"})
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 50e6


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"doubts": [{}] * 10**6}, "lists and objects"),
        ({"unknown": [[]] * 10**6}, "lists and objects"),
        ({"tests": ["est"] * 20_000}, "tests: List should have at most 50"),
        ({"tests": ["est", "est"]}, "'est' is listed 2 times"),
        ({"detections": dict.fromkeys(map(str, range(200)), 0)}, "up to 150 rules"),
        ({"waveforms": json.loads(TEXT)["waveforms"][:1] * 2}, "is listed 2 times"),
    ],
)
def test_long_lists_and_repeats_are_refused(changes, words):
    with pytest.raises(el.InputError, match=f"^theirs.json: .*{words}"):
        parsed(json.loads(TEXT) | changes)


def test_a_list_of_faults_is_left_at_the_first():
    rows = [{"first": 0, "values": [-1] * 100, "squares": []}] * 100
    plain = made_up(DEAREST_RULE, rows, waveforms=10, periods=10)
    with pytest.raises(ValueError, match=r"^1 validation error"):
        record.Response.model_validate(plain)


def test_dear_rules_need_tables_to_match():
    assert parsed(made_up(DEAREST_RULE, [row_at(0)]))
    with pytest.raises(el.InputError, match="times the work"):
        parsed(made_up(DEAREST_RULE, [row_at(0)], waveforms=100))


def test_wide_tables_need_values_to_match():
    rule = {"noise": [0.1, 0.1], "needed": [1, 2]}
    with pytest.raises(el.InputError, match="times the work"):
        parsed(made_up(rule, [row_at(-5000), row_at(5000)], periods=1000))


def test_a_dear_rule_is_not_marginalized():
    response = parsed(made_up({"noise": [0.1], "scores": [3000], "score": 3000}, [row_at(0)]))
    with pytest.raises(el.InputError, match='set systematics = "shift"'):
        el.recast(response, {"name": "mine"}, overrides={"limit.systematics": "marginalize"})
    shifted = el.recast(response, {"name": "mine"}, overrides={"limit.systematics": "shift"})
    assert shifted.populations[0].rate > 0


@pytest.mark.parametrize(("waveforms", "periods"), [(300, 1), (1, 300)])
def test_a_large_search_opens(search, waveforms, periods):
    overrides = {"limit.solver": "exact", "limit.tests": ["let", "est", "weighted"]}
    plain = json.loads(el.run("limits.toml", overrides=overrides).response.to_json())
    waveform = plain["waveforms"][0]
    waveform["periods"] *= periods
    plain["waveforms"] = [waveform | {"name": f"w{number}"} for number in range(waveforms)]
    record.check_marginalizing(parsed(plain), waveforms)


def assert_told(outcome, reason):
    assert outcome.status == 0
    [note] = [line for line in outcome.err.splitlines() if line.startswith("note: ")]
    assert "no response.json was written" in note
    assert reason in note
    assert not Path("outputs/limits/response.json").exists()
    assert not [doubt for doubt in outcome.json["doubts"] if reason in doubt["message"]]
    with pytest.raises(el.InputError, match=reason):
        el.load_response("outputs/limits")
    with pytest.raises(el.InputError, match=reason):
        el.recast(el.load("outputs/limits").limits, {"name": "mine"})


def test_a_run_without_an_exact_test_says_so(run):
    assert_told(run(limit__tests="binomial"), "no test has an exact solution")


def test_a_run_writes_no_response_that_it_could_not_read(run, monkeypatch):
    monkeypatch.setattr(record, "MAX_BYTES", 1000)
    assert_told(run(limit__solver="exact"), "the response is too large")


def test_a_run_with_a_row_that_is_too_long_says_so(run, monkeypatch):
    def long_row(*_):
        return record.Row(first=0, values=[0] * 20_000, squares=[])

    monkeypatch.setattr(building, "_table", long_row)
    assert_told(run(limit__solver="exact"), "too large: values")


@pytest.mark.parametrize("bug", [lambda *_: int("x"), lambda *_: record.Table(rows=[0])])
def test_a_bug_is_not_swallowed(search, monkeypatch, bug):
    monkeypatch.setattr(building, "_table", bug)
    with pytest.raises(ValueError, match=r"invalid literal|validation error"):
        el.run("limits.toml", overrides={"limit.solver": "exact"})


def test_saved_limits_open_without_a_response_that_is_too_large(monkeypatch):
    monkeypatch.setattr(record, "MAX_BYTES", 1000)
    results = el.load(ROOT / "tests" / "formats" / "v3")
    assert results.response is None
    assert "too large" in results.no_response_reason
