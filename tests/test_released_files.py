"""The files of a released run agree with each other when they are opened today."""

import json
import tomllib

import pytest

import estlimits as el
from helpers import ROOT

RELEASED = ROOT / "tests" / "formats" / "v3"


def test_the_hdf5_file_holds_the_same_response_as_the_json_file():
    assert el.load(RELEASED / "results.h5").response == el.load_response(RELEASED / "response.json")


def test_the_stored_response_gives_every_number_of_the_stored_populations():
    config = tomllib.loads((RELEASED / "resolved.toml").read_text("utf-8"))
    stored = json.loads((RELEASED / "limits.json").read_text("utf-8"))["populations"]
    recast = el.recast(RELEASED / "response.json", config["population"]).populations
    assert len(stored) == 6
    for limit, expected in zip(recast, stored, strict=True):
        for key in ("name", "waveform", "test", "unit", "lower"):
            assert getattr(limit, key) == expected[key]
        for key in ("rate", "error"):
            assert getattr(limit, key) == pytest.approx(expected[key], rel=2e-4)
        assert limit.coverage == pytest.approx(expected["coverage"], abs=2e-4)


def test_old_cut_flows_get_their_roles_and_known_signals(tmp_path):
    stored = json.loads((RELEASED / "limits.json").read_text("utf-8"))
    stored["inputs"][0]["removed"] = [
        {"reason": "known signal GW150914 at 1126259462.4", "rows": 2},
        {"reason": "stat > 8", "rows": 3},
    ]
    (tmp_path / "limits.json").write_text(json.dumps(stored), "utf-8")
    inputs = el.load(tmp_path / "limits.json").inputs
    assert {cut_flow.role for cut_flow in inputs} == {"background", "zerolag", "injections"}
    assert all(cut_flow.section.startswith(cut_flow.role) for cut_flow in inputs)
    assert [removal.is_known_signal for removal in inputs[0].removed] == [True, False]
