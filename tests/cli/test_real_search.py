"""coherent WaveBurst's real background for GW150914, with simulated injections."""

import pytest

from helpers import golden

OBSERVED = {"zerolag__file": "zerolag_gw150914.csv", "limit__kind": "observed"}
RULES = {
    "rate_density": {},
    "rate_density_observed": OBSERVED,
    "rate_density_observed_with_ties": OBSERVED | {"limit__cautious_ties": "false"},
}


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("background", ["constrained", "unmodelled"])
def test_twelve_limits(cli, data, tmp_path, background, rule):
    keys = RULES[rule]
    config = data / "cwb-o1" / "limits.toml"
    limits = cli(
        "run",
        config,
        "--json",
        "--no-report",
        "--output",
        tmp_path,
        background__file=f"background_{background}.csv",
        **keys,
    ).json["limits"]
    cases = {case["test"]: case for case in golden("cwb_o1") if case["background"] == background}
    assert len(limits) == 12
    for limit in limits:
        case = cases[limit["test"]]
        expected = case[rule][limit["waveform"]]
        assert limit["exact"] == pytest.approx(expected, rel=1e-4)
        assert limit["rate_density"] == pytest.approx(expected, abs=3.5 * limit["solver_error"])
        assert keys or limit["critical_counts"] == case["critical_counts"]


@pytest.mark.parametrize("case", golden("cwb_o1"))
def test_gw150914(cli, data, case):
    config, background = data / "cwb-o1" / "limits.toml", f"background_{case['background']}.csv"
    tests = cli(
        "test", config, "--json", zerolag__file="zerolag_gw150914.csv", background__file=background
    ).json["tests"]
    [result] = [test for test in tests if test["test"] == case["test"]]
    assert result["fap"] == pytest.approx(case["gw150914_fap"], rel=1e-8, abs=0)
