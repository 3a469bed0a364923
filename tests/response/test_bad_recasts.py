"""Bad populations and bad responses each get one message that names the cause."""

import json
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import estlimits as el
from estlimits.response.record import MAX_BYTES, parse_response
from helpers import ROOT
from recorded_runs import configs

pytestmark = pytest.mark.filterwarnings("ignore::estlimits.LimitWarning")
RESPONSE = ROOT / "configs" / "response.json"
TEXT = RESPONSE.read_text()


@pytest.fixture
def recast(cli, here):
    def call(keys="", source=RESPONSE):
        Path("mine.toml").write_text(f'[[population]]\nname = "mine"\n{keys}\n')
        return cli("recast", source, "mine.toml")

    return call


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ('waveform = "SGC153Q8"', ["'SGC153Q8'", "SGC153Q9"]),
        ("waveform = { SGC153Q9 = 2, SGC554Q9 = -1 }", ["'SGC554Q9'", "negative"]),
        ("waveform = { SGC153Q9 = 0 }", ["above 0"]),
        ('cosmology = "euclidean"\nevolution = 2.7', ["needs a cosmology"]),
        ('evolution = "stars"', ["madau-dickinson"]),
        ('evolution = 2\ndistance = "1 Mpc"', ["distance", "evolution"]),
        ('energy = { distribution = "log-normal", median = "1 Msun" }', ["`width`"]),
        (
            'energy = { distribution = "power-law", index = -2, range = ["2 Msun", "1 Msun"] }',
            ["rise"],
        ),
        ('distance = "10"', ["distance"]),
        ('distance = { file = "absent.csv", unit = "kpc" }', ["absent.csv"]),
        ('amplitudes = "__import__(1)"', ["amplitudes"]),
        ('[[population]]\nname = "mine"', ["both named 'mine'"]),
    ],
)
def test_a_bad_population(recast, keys, words):
    recast(keys).assert_refused(*words)


@pytest.mark.parametrize(
    ("rows", "keys", "words"),
    [
        ("1,0.2\n2,0.6\n3,0.5\n", 'unit = "kpc", cumulative = "share"', ["line 4", "cannot fall"]),
        ("1,0.2\n2,-0.6\n", 'unit = "kpc", weight = "share"', ["line 3", "not negative"]),
        ("1,0\n2,0\n", 'unit = "kpc", density = "share"', ["no source"]),
        ("1,0.2\n2,0.6\n", 'weight = "share"', ["unit"]),
        ("1,0.2\n2,1\n", 'unit = "kpc"', ["'share'", "`cumulative`"]),
    ],
)
def test_a_bad_table_of_distances(recast, rows, keys, words):
    Path("near.csv").write_text(f"distance,share\n{rows}")
    recast(f'distance = {{ file = "near.csv", {keys} }}').assert_refused("near.csv", *words)


def test_a_campaign_in_distance_takes_no_energy(recast, here):
    config, _ = configs(here)["distance"]
    el.save(el.run(config, overrides={"limit.solver": "exact"}), "run", report=False)
    recast('energy = "1 Msun"', "run").assert_refused("injected in distance", "`energy`")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (TEXT[:5000], "cut off"),
        ("[" * 100_000, "cut off"),
        ("{}", "not a response"),
        (TEXT.replace('"format_version":2', '"format_version":3'), "update estlimits"),
        (TEXT.replace('"needed":[1,2,3]', '"needed":[1,2]'), "detections.est"),
        (TEXT.replace('"values":[0.', '"values":[-0.', 1), "exposure.let.rows.0.values.0"),
        (TEXT.replace('"first":150', '"first":10000000000', 1), "first"),
        (TEXT.replace('"Planck15"', '"__import__(1)"'), "cosmology"),
    ],
    ids=range(8),
)
def test_a_damaged_or_newer_response(recast, text, words):
    Path("theirs.json").write_text(text)
    recast(source="theirs.json").assert_refused(words)


def test_a_huge_response_is_not_read(recast):
    with Path("huge.json").open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    recast(source="huge.json").assert_refused("huge.json", "128 MiB")


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_earlier_formats_are_told_that_they_have_none(recast, version):
    recast(source=ROOT / "tests" / "formats" / version).assert_refused("formats 1 and 2")


@given(st.randoms(), st.sampled_from([None, 0, -1, 1e99, 1e-99, 4999, "x", [], {}, True, [1]]))
def test_any_one_changed_field_gives_limits_or_a_message(random, new):
    holder = plain = json.loads(TEXT)
    plain["waveforms"] = plain["waveforms"][:1]
    while True:
        key = random.choice(list(holder) if isinstance(holder, dict) else range(len(holder)))
        if not holder[key] or not isinstance(holder[key], dict | list) or random.random() < 0.1:
            break
        holder = holder[key]
    holder[key] = new
    blocks = [{"name": "far"}, {"name": "near", "distance": "100 Mpc"}]
    try:
        response = parse_response(json.dumps(plain).encode(), Path("theirs.json"))
        limits = el.recast(response, blocks).populations
    except el.InputError as error:
        message = str(error)
    else:
        assert all(limit.rate is None or limit.rate > 0 for limit in limits)
        return
    assert "\n" not in message


def test_populations_in_the_wrong_place(cli):
    populations = ROOT / "configs" / "populations.toml"
    cli("run", populations).assert_refused("estlimits recast")
    cli("recast", populations, RESPONSE).assert_refused("response first")


def test_a_calibration_error_is_stated(recast):
    assert "calibration" not in recast().out
    assert "calibration error of 10%" in " ".join(
        recast("[limit]\ncalibration_error = 0.1").out.split()
    )
