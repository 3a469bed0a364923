"""Input that has hurt other tools, each with its right result."""

import gzip
from pathlib import Path

import numpy as np
import pytest

from estlimits.readers.events import reading
from helpers import log_uniform_hrss, noise, recovered, write_csv


def has_warning(result, words):
    return any(words in warning for warning in result["warnings"])


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"background__file": "absent.csv"}, ["absent.csv", "no such file"]),
        ({"background__file": "absent*.csv"}, ["no file matches"]),
        ({"background__file": "."}, ["a folder"]),
        (
            {"background__statistic": "stats"},
            ["background.csv", "no column 'stats'", "did you mean 'stat'"],
        ),
        ({"background__livetime": 1000}, ["limits.toml", "background.livetime", "needs a unit"]),
        ({"zerolag__livetime": '"1"'}, ["zerolag.livetime", "needs a unit"]),
        ({"zerolag__livetime": "1 Mpc"}, ["unit like"]),
        ({"zerolag__livetime": "-1 yr"}, ["positive"]),
        ({"background__livetime": "1,000 yr"}, ["ambiguous"]),
        ({"limit__confidense": 0.9}, ["unknown key 'confidense'", "did you mean 'confidence'"]),
        ({"limits__k": 1}, ["did you mean 'limit'"]),
        ({"limit__k": 0}, ["limit.k", "from 1 to"]),
        ({"limit__k": 10**9}, ["limit.k", "from 1 to 200"]),
        ({"limit__k": 2.5}, ["limit.k"]),
        ({"limit__k": "true"}, ["limit.k", "must be a number"]),
        ({"limit__confidence": 90}, ["limit.confidence", "write 0.9"]),
        ({"limit__fap_threshold": "nan"}, ["limit.fap_threshold"]),
        ({"limit__tests": "estt"}, ["did you mean 'est'"]),
        ({"limit__tests": "absent:test"}, ["cannot be loaded", "absent"]),
        ({"limit__tests": "plugins:broken"}, ["plugins:broken", "FAP from 0 to 1"]),
        ({"limit__tests": "ks", "limit__solver": "exact"}, ["only the EST and LET"]),
        ({"limit__seed": -1}, ["limit.seed"]),
        ({"robbins_monro__max_trials": 1e15}, ["max_trials"]),
        ({"robbins_monro__tolerance": 0}, ["tolerance"]),
        ({"injections__range": "[1e-22, 1e-20]"}, ["injections.csv", "outside `range`"]),
        ({"injections__injected": 9000}, ["for each waveform or for all"]),
        ({"injections__waveform": "SG153Q8"}, ["did you mean 'SG153Q9'"]),
        (
            {"injections": "[{file = 'injections.csv'}]"},
            ["injections[0]", "`distribution` is required"],
        ),
        ({"injections": "[]"}, ["[[injections]]"]),
        ({"background__where": "stat > 1e9"}, ["the cuts removed every row"]),
    ],
)
def test_one_message_and_status_two(run, keys, words):
    run(**keys).assert_refused(*words)
    assert not Path("outputs").exists()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[limit]\nenergy = 1 Msun", ["line 2", "need quotes"]),
        ("title = “a”", ["straight quotes"]),
        ("", ["[background] is missing"]),
        ("#" * 2**21, ["limit for a config"]),
    ],
    ids=["unquoted", "curly", "empty", "huge"],
)
def test_broken_configs(run, text, words):
    Path("limits.toml").write_text(text, encoding="utf-8")
    run().assert_refused("limits.toml", *words)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "latin-1"])
def test_configs_as_people_save_and_type_them(run, encoding):
    clean = run().json["limits"]
    text = (
        Path("limits.toml")
        .read_text()
        .replace("A small", "Été")
        .replace('"1 yr"', '"365,25 days"')
        .replace("[zerolag]", "[Zero-Lag]")
    )
    text = text.replace('"log-uniform"', '" Log Uniform"').replace(
        "seed", 'confidence = "90%"\nenergy = "1 msun c^2"\nTests = ["LET", "Est"]\nSEED'
    )
    Path("limits.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    result = run().json
    assert [limit["exact"] for limit in result["limits"]] == pytest.approx(
        [limit["exact"] for limit in clean], rel=1e-12
    )
    assert result["title"] == "Été search"


def test_a_zerolag_with_no_rows(run, cli):
    normal = run().json["limits"]
    Path("zerolag.csv").write_text("stat\n")
    assert [test["fap"] for test in cli("test", "limits.toml", "--json").json["tests"]] == [1, 1]
    assert run().json["limits"] == normal


@pytest.mark.parametrize("section", ["background", "zerolag"])
def test_nan_is_refused_or_dropped_on_request(run, section):
    Path(f"{section}.csv").write_text("stat\n5\nNaN\n7\ninf\n-inf\n")
    run().assert_refused(f"{section}.csv", "column 'stat'", "line 3", "drop_missing")
    [account] = [
        a
        for a in run(**{f"{section}__drop_missing": "true"}).json["inputs"]
        if a["section"] == section
    ]
    assert (account["events"], account["removed"]) == (
        4,
        [
            {
                "reason": "stat is missing",
                "rows": 1,
                "is_known_signal": False,
                "is_now_missed": False,
            }
        ],
    )


def test_a_cut_off_gzip(run):
    packed = gzip.compress(Path("injections.csv").read_bytes())
    Path("injections.csv").write_bytes(packed[:-300])
    run().assert_refused("injections.csv", "gzip", "cut off")


def test_a_waveform_with_nothing_found_does_not_stop_the_others(run):
    normal = run().json["limits"]
    with Path("injections.csv").open("a") as file:
        file.writelines(f"SG849Q3,{hrss},\n" for hrss in log_uniform_hrss(50))
    outcome = run()
    limits = outcome.json["limits"]
    assert (outcome.status, limits[:4]) == (0, normal)
    assert [(limit["status"], limit["rate_density"]) for limit in limits[4:]] == [
        ("no-injections-found", None)
    ] * 2


@pytest.mark.parametrize("weight", [0, -1, "NaN"])
def test_bad_weights(run, weight):
    Path("background.csv").write_text(f"stat,w\n5,1\n6,{weight}\n")
    run(background__weight="w").assert_refused("column 'w', line 3", "positive")


def test_an_event_above_the_whole_background(search, cli):
    write_csv("background.csv", stat=[5, 6, 7])
    write_csv("zerolag.csv", stat=[100])
    result = cli("test", "limits.toml", "--json").json
    assert all(test["fap"] > 0 for test in result["tests"])
    assert has_warning(result, "limited by the background's livetime")
    assert has_warning(result, 'prior = "rank" is exact')


def test_an_unreachable_threshold_names_the_livetime_that_reaches_it(run):
    let, est = run(limit__fap_threshold=1e-4).json["limits"][:2]
    assert (let["status"], let["rate_density"], est["status"]) == (
        "threshold-unreachable",
        None,
        "ok",
    )
    needed = let["reason"].rpartition("takes ")[2]
    assert needed == "5004 yr"
    assert (
        run(limit__fap_threshold=1e-4, background__livetime=needed).json["limits"][0]["status"]
        == "ok"
    )


def test_ties_count_as_louder(search, cli):
    write_csv("background.csv", stat=np.full(5000, 8.0))
    write_csv("zerolag.csv", stat=np.full(5, 8.0))
    tests = cli(
        "test",
        "limits.toml",
        "--json",
        limit__tests='["let", "est", "ks", "ad", "binomial", "tail"]',
    ).json["tests"]
    assert min(test["fap"] for test in tests) > 0.5


@pytest.mark.parametrize("statistic", [8.1, 8.7])
@pytest.mark.parametrize("narrow", ["background", "zerolag"])
def test_mixed_precision_is_a_tie_or_a_warning(search, cli, statistic, narrow):
    for name, values in (("background", [5, statistic]), ("zerolag", [statistic])):
        np.save(f"{name}.npy", np.array(values, np.float32 if name == narrow else np.float64))
    result = cli(
        "test",
        "limits.toml",
        "--json",
        background__file="background.npy",
        zerolag__file="zerolag.npy",
    ).json
    assert (result["tests"][0]["critical_counts"] == [1]) != has_warning(result, "mixed precision")


def test_hrss_in_single_precision(run):
    hrss, limits = log_uniform_hrss(2000), []
    for dtype in (np.float32, np.float64):
        np.savez("injections.npz", hrss=hrss.astype(dtype), stat=recovered(hrss))
        limits.append(
            run(injections__file="injections.npz", injections__waveform="SG153Q9").json["limits"][
                0
            ]["exact"]
        )
    assert limits[0] == pytest.approx(limits[1], rel=1e-6)


def test_a_zerolag_cut_lower_than_the_background(search, cli):
    write_csv("zerolag.csv", stat=np.linspace(5, 7.9, 500))
    result = cli(
        "test",
        "limits.toml",
        "--json",
        limit__tests='["est", "ks", "tail", "plugins:loudest_event"]',
    ).json
    assert [test["fap"] for test in result["tests"]] == [1] * 4
    assert has_warning(result, "500 of 500 zero-lag events are quieter")


@pytest.mark.parametrize(
    "keys", [{"background__livetime": "3.2e10 yr"}, {"zerolag__livetime": "3.2e7 yr"}]
)
def test_seconds_given_as_years(search, cli, keys):
    assert has_warning(cli("test", "limits.toml", "--json", **keys).json, "far from the")
    assert not cli("test", "limits.toml", "--json").json["warnings"]


@pytest.mark.parametrize(
    ("hrss", "cause"),
    [
        (1.5, "units of 1e-22"),
        (-22, "logarithm"),
        (0, "is zero"),
        (1e-44, "squared"),
        ("", "missing"),
    ],
)
def test_implausible_hrss(run, hrss, cause):
    Path("injections.csv").write_text(f"waveform,hrss,stat\nSG153Q9,1e-22,9\nSG153Q9,{hrss},9\n")
    run().assert_refused("injections.csv", "column 'hrss', line 3", cause)


def test_amplitudes_that_are_not_as_claimed(run):
    assert not has_warning(run().json, "do not look")
    assert has_warning(
        run(injections__distribution="uniform-volume").json, "do not look uniform-volume"
    )


def test_an_unknown_name_needs_a_frequency(run):
    hrss = log_uniform_hrss(500)
    write_csv("injections.csv", waveform=["mine"] * 500, hrss=hrss, stat=recovered(hrss))
    run().assert_refused("'mine'", "set its frequency")
    assert run(injections__frequency="0.2 kHz").json["limits"][0]["frequency"] == 200


def test_a_test_that_needs_a_background_too_large_to_hold_says_so(run, monkeypatch):
    monkeypatch.setattr(reading, "MAX_ROWS_IN_MEMORY", 3000)
    write_csv("background.csv", stat=noise(5000))
    keys = {"background__livetime": "20 yr", "limit__fap_threshold": 0.1}
    assert run(**keys).status == 0
    run(limit__tests='["est", "ks"]', **keys).assert_refused("ks needs the whole background")
