import json
import warnings

import pytest

import estlimits as el

CONFIG = """
[background]
simulated = true
livetime = "1000 yr"
[zerolag]
livetime = "1 yr"
[[injections]]
simulated = true
waveform = "SG153Q9"
[simulation]
injections = 500
[limit]
solver = "exact"
seed = 1
"""


@pytest.fixture
def config(tmp_path):
    path = tmp_path / "limits.toml"
    path.write_text(CONFIG)
    return path


def test_each_doubt_is_a_warning_at_the_callers_line(config):
    with pytest.warns(el.LimitWarning) as raised:
        results = el.run(config)
    assert [warning.message.doubt for warning in raised] == list(results.doubts)
    assert {warning.filename for warning in raised} == {__file__}
    few = [doubt for doubt in results.doubts if doubt.code == "few-injections"]
    assert {(d.waveform, d.test, d.direction) for d in few} == {
        ("SG153Q9", "let", "either"),
        ("SG153Q9", "est", "either"),
    }


def test_accepted_doubts_stay_in_the_results_but_raise_nothing(config):
    doubts = el.run(config).doubts
    with warnings.catch_warnings():
        warnings.simplefilter("error", el.LimitWarning)
        again = el.run(config, overrides={"limit.accept": [doubt.code for doubt in doubts]})
    assert again.doubts == doubts


def test_an_unknown_code_is_refused(config):
    with pytest.raises(el.InputError, match="did you mean 'coarse-grid'"):
        el.run(config, overrides={"limit.accept": ["course-grid"]})


def test_strict_fails_until_every_doubt_is_accepted(config, cli):
    command = ("run", config, "--strict", "--json", "--no-report", "--output", config.parent / "o")
    first = cli(*command)
    assert first.status == 4
    assert (config.parent / "o" / "limits.json").exists()
    codes = sorted({doubt["code"] for doubt in json.loads(first.out)["doubts"]})
    assert cli(*command, "--set", f"limit.accept={json.dumps(codes[1:])}").status == 4
    assert cli(*command, "--set", f"limit.accept={json.dumps(codes)}").status == 0


def test_accepting_a_detection_accepts_a_comparison_that_passed(run, search):
    (search / "zerolag.csv").write_text("stat\n500\n")
    codes = {doubt["code"] for doubt in run(limit__solver="exact").json["doubts"]}
    assert {"detection", "comparison-passed"} <= codes

    def strictly_without(code):
        accepted = json.dumps(sorted(codes - {code}))
        return run("--strict", limit__solver="exact", limit__accept=accepted)

    outcome = strictly_without("comparison-passed")
    assert outcome.status == 0
    assert "warning: " not in outcome.err
    assert strictly_without("detection").status == 4
