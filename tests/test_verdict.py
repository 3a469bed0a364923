"""A run stores its verdict and the facts behind its words, and old files are given them."""

import dataclasses
import json

import numpy as np
import pytest

import estlimits as el
from estlimits.results.records import Recast, Verdict, merged
from helpers import ROOT

pytestmark = pytest.mark.filterwarnings("ignore::estlimits.LimitWarning")
FORMATS = ROOT / "tests" / "formats"
UNIFORM = {"name": "uniform"}


def limit_with(events, **options):
    background = el.Background(np.linspace(8, 10, 10_000), "1000 yr")
    hrss = np.geomspace(1e-23, 1e-20, 2000)
    statistic = np.where(hrss > 8e-23, hrss / 1e-23, np.nan)
    injections = el.Injections.from_hrss(
        hrss, statistic, frequency="2 kHz", distribution="log-uniform"
    )
    observed = {"livetime": "1 yr"} if events is None else {"zerolag": el.ZeroLag(events, "1 yr")}
    return el.upper_limit(background, injections, solver="exact", **observed, **options)


@pytest.mark.parametrize("kind", ["null", "observed", "interval"])
@pytest.mark.parametrize(("events", "is_detection"), [([30.0, 40.0], True), ([8.5], False)])
def test_the_verdict_reaches_the_files_and_a_recast(kind, events, is_detection, tmp_path):
    el.save(limit_with(events, kind=kind), tmp_path / "run", report=False)
    results = el.load(tmp_path / "run")
    assert results.verdict == Verdict("est", results.tests[0].fap, 0.003, is_detection)
    assert Recast.of(results).verdict == results.verdict
    recast = el.recast(tmp_path / "run" / "response.json", UNIFORM)
    assert recast.verdict == Verdict("est", None, 0.003, is_detection)
    assert ("The zero-lag is a detection by est" in str(recast)) == is_detection


def test_there_is_no_verdict_without_events():
    limit = limit_with(None)
    assert limit.context.verdict is None
    assert el.recast(limit, UNIFORM).verdict is None


def test_an_old_response_shows_a_detection_by_its_doubt(tmp_path):
    plain = json.loads(limit_with([30.0, 40.0]).context.response.to_json())
    del plain["primary"], plain["is_detection"]
    (tmp_path / "old.json").write_text(json.dumps(plain))
    assert el.recast(tmp_path / "old.json", UNIFORM).verdict == Verdict("est", None, 0.003, True)


@pytest.mark.parametrize("release", ["v1", "v2", "v3", "v4"])
def test_old_results_are_given_what_they_lack(release):
    results = el.load(FORMATS / release)
    if results.tests:
        assert results.verdict.test == results.settings.primary
    for limit in results.populations:
        assert str(limit.words) == limit.description
        assert "radiating" not in limit.words.place


def test_doubts_are_joined_by_their_places_whatever_the_names():
    doubt = el.Doubt("other", "it is odd")
    places = [f"period {name!r}" for name in ("O3", "O4's start")]
    [joined] = merged([doubt._at(place) for place in places], [])
    assert joined.message == f"{places[0]}, {places[1]}: it is odd"
    assert len(merged([doubt._about("a.root"), doubt._about("b.root")], [])) == 2


def test_a_subclass_may_have_its_own_post_init():
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Mine(el.Significance):
        def __post_init__(self):
            super().__post_init__()

    assert Mine(fap=0.5, warnings=("odd",)).doubts[0].message == "odd"
