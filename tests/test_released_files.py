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
