"""A targeted search's config and files."""

import json
import re
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pytest
from astropy.cosmology import Planck15

import estlimits as el
from estlimits.results.storage import to_json
from helpers import DATA, codes, require, write_csv

pytestmark = pytest.mark.filterwarnings("ignore::estlimits.LimitWarning")
NAMES = ["GRB 1", "GRB 2", "007"]
PYGRB = DATA.parent / "samples" / "searches" / "pygrb"


@pytest.fixture
def config(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    Path("targets.csv").write_text(
        "target,trials,distance_mpc,z,w\nGRB 1,999,50,0.01,1\nGRB 2,999,,,0\n007,499,80,0.02,2\n"
    )
    write_csv("off.csv", target=np.repeat(NAMES, 300), stat=np.tile(np.linspace(6, 9, 300), 3))
    write_csv("on.csv", target=["GRB 1", "GRB 1", "007"], stat=[6.5, 8.995, 7.5])
    distance = np.exp(rng.uniform(1.5, 6, 1500))
    statistic = 800 / distance * np.exp(0.3 * rng.standard_normal(1500))
    write_csv(
        "inj.csv",
        target=np.repeat(NAMES, 500),
        distance_mpc=distance,
        stat=np.where(statistic > 6, statistic, np.nan),
    )
    return {
        "targets": {"file": "targets.csv"},
        "background": {"file": "off.csv"},
        "zerolag": {"file": "on.csv"},
        "injections": {"file": "inj.csv", "distance": "distance_mpc", "energy": "0.01 Msun"},
        "limit": {"solver": "exact", "fap_threshold": 0.005, "seed": 1},
    }


def run(config, **overrides):
    return el.run(config, overrides={key.replace("__", "."): overrides[key] for key in overrides})


def numbers(results):
    distances = [exclusion.distance_50 for exclusion in results.exclusions]
    p_values = [target.p_value for target in results.targets]
    return p_values + distances + [limit.energy for limit in results.energy_limits]


def edit(name, old, new):
    Path(name).write_text(Path(name).read_text().replace(old, new))


def test_the_loudest_row_counts_and_no_row_is_an_empty_window(config):
    results = run(config)
    assert [target.name for target in results.targets] == NAMES
    assert [target.p_value for target in results.targets] == [2 / 1000, 1, 151 / 500]
    assert not results.doubts
    assert el.run_tests(config).verdict == results.verdict


def test_a_file_for_each_target_gives_the_same(config):
    clean = numbers(run(config))
    for section, stem in (("background", "off"), ("zerolag", "on"), ("injections", "inj")):
        header, *rows = Path(f"{stem}.csv").read_text().splitlines()
        for name in NAMES:
            own = [row.partition(",")[2] for row in (header, *rows) if row.startswith((name, "t"))]
            Path(f"{stem}-{name}.csv").write_text("\n".join(own) + "\n")
        config[section]["file"] = stem + "-{target}.csv"
    assert numbers(run(config)) == clean
    Path("on-007.csv").unlink()
    with pytest.raises(el.InputError, match=r"on-007\.csv: there is no such file"):
        run(config)


def test_untidy_files_give_the_same(config):
    clean = numbers(run(config))
    text = Path("targets.csv").read_text().replace(",", ";").replace("trials", "Trials")
    Path("targets.csv").write_text("My bursts\n\n" + text + "\n\n", encoding="utf-16")
    edit("on.csv", "GRB 1", "grb1")
    assert numbers(run(config)) == clean


def test_smaller_may_be_louder(config):
    clean = numbers(run(config, targets__threshold=6.5))
    for name in ("off.csv", "on.csv", "inj.csv"):
        Path(name).write_text(re.sub(r",([\d.e+]+)\n", r",-\1\n", Path(name).read_text()))
    results = run(config, background__louder="lower", targets__threshold=-6.5)
    assert numbers(results) == clean
    assert results.targets[0].statistic == -8.995


def test_trials_may_have_several_rows(config):
    clean = numbers(run(config))
    loudest = np.tile(np.linspace(6, 9, 300), 3)
    write_csv(
        "off.csv",
        target=np.tile(np.repeat(NAMES, 300), 2),
        number=np.tile(np.arange(300), 6),
        stat=np.append(loudest - 0.1, loudest),
    )
    assert numbers(run(config, background__trial="number")) == clean


def test_values_for_all_redshifts_and_cuts(config):
    results = run(config, targets__trials=1999, targets__redshift="z", targets__where="w > 0")
    assert [target.p_value for target in results.targets] == [2 / 2000, 151 / 2000]
    assert results.targets[1].distance == pytest.approx(Planck15.luminosity_distance(0.02).value)
    edit("targets.csv", "trials", "other")
    listed = run(config, targets__window="1 s", targets__livetime="1000 s")
    assert listed.targets[0].p_value == pytest.approx(1 - 1.001**-2)


def test_a_grid_in_amplitude_is_recognised(config):
    hrss = np.tile(np.repeat(1e-22 * 2.0 ** np.arange(8), 200), 3)
    statistic = hrss / 1e-22 * np.exp(0.3 * np.random.default_rng(0).standard_normal(len(hrss)))
    statistic[statistic < 6] = np.nan
    write_csv("inj.csv", target=np.repeat(NAMES, 1600), hrss=hrss, stat=statistic)
    config["injections"] = {"file": "inj.csv", "waveform": "SG150Q9"}
    results = run(config, limit__energy="0.01 Msun")
    assert numbers(results) == numbers(
        run(config, limit__energy="0.01 Msun", injections__distribution="grid")
    )
    truth = el.hrss_to_distance(8.995e-22, "150 Hz", energy="0.01 Msun").to_value("Mpc")
    assert results.exclusions[0].distance_50 == pytest.approx(truth, rel=0.05)


def test_a_closed_box_does_not_depend_on_the_on_source(config):
    first = to_json(run(config, zerolag__closed=True, limit__kind="observed"))
    Path("on.csv").write_bytes(b"\0 spoilt")
    assert to_json(run(config, zerolag__closed=True, limit__kind="observed")) == first
    saved = json.loads(first)
    assert (saved["tests"], saved["verdict"], saved["settings"]["kind"]) == ([], None, "null")
    assert {target["p_value"] for target in saved["targets"]} == {None}
    with pytest.raises(el.InputError, match="cannot stay closed"):
        run(config, zerolag__closed=True, zerolag__file="off.csv")


@pytest.mark.parametrize(
    ("change", "overrides", "words"),
    [
        (("targets.csv", "007,499", "007,299"), {}, r"targets\.csv.*4.*300 off-source trials.*299"),
        (("on.csv", "007", "008"), {}, r"on\.csv.*no target '008' in .*targets\.csv.*007"),
        (("inj.csv", "GRB 2", "GRB 1"), {}, r"targets\.csv.*'GRB 2' has no injections"),
        (("targets.csv", "GRB 2", "GRB 1"), {}, r"targets\.csv.*3.*listed twice"),
        (("targets.csv", "007,499", "007,"), {}, r"targets\.csv.*give its number of `trials`"),
        (("targets.csv", "007,499", "007,499.5"), {}, r"targets\.csv.*expected a count"),
        (("inj.csv", "007,", "008,"), {}, r"inj\.csv.*1002.*no target '008'"),
        (("on.csv", "7.5", "inf"), {}, r"on\.csv.*finite"),
        (None, {"targets__weight": "w"}, r"targets\.csv.*'w'.*above 0, but it is 0"),
        (None, {"limit__k": 17}, "up to 16"),
        (None, {"limit__prior": "rank"}, r"limit\.prior has no meaning"),
        (None, {"limit__kind": "interval"}, '"null" or "observed"'),
        (None, {"limit__tests": "binomial"}, '"est" is the binomial test'),
        (None, {"population": {"name": "p", "waveform": "x"}}, "no waveform 'x'"),
    ],
)
def test_bad_input_is_named(config, change, overrides, words):
    if change:
        edit(*change)
    with pytest.raises(el.InputError, match=words):
        run(config, **overrides)


def test_too_many_targets_are_refused(config):
    write_csv("targets.csv", target=np.arange(5001), trials=np.full(5001, 10))
    with pytest.raises(el.InputError, match="up to 5,000"):
        run(config)


def test_pygrb_folders_take_distances_from_a_list(config):
    require((PYGRB / "SIMA").exists() and (PYGRB / "SIMC").exists(), "PyGRB's folders are absent")
    Path("targets.csv").write_text("target,distance_mpc,cut\nGRBSIMA,300,5.1\nSIMC,,\n")
    keys = {"pygrb": str(PYGRB / "SIM[AC]"), "file": "targets.csv"}
    first, second = el.run({"targets": keys}).targets
    assert (first.distance, first.trials, second.p_value) == (300, 658, 1)
    assert first.p_value == 115 / 659
    cut = el.run({"targets": keys | {"threshold": "cut"}})
    assert cut.targets[0].p_value == 1
    onsource = next(account for account in cut.inputs if account.role == "zerolag")
    assert (onsource.events, onsource.removed[-1].reason) == (0, "below `threshold`")


@pytest.mark.parametrize(("keeps_loudest", "is_told"), [(True, True), (False, False)])
def test_an_all_sky_run_of_loudest_events_is_told(tmp_path, keeps_loudest, is_told):
    rng = np.random.default_rng(0)
    trial = rng.choice(np.arange(1, 1001), 300, replace=not keeps_loudest)
    file = write_csv(tmp_path / "off.csv", stat=6 + rng.exponential(size=300), trial=trial)
    on = write_csv(tmp_path / "on.csv", stat=[7.0, 6.2])
    config = {
        "background": {"file": str(file), "slide": "trial", "livetime": "6000 s"},
        "zerolag": {"file": str(on), "livetime": "6 s"},
    }
    assert ("looks-targeted" in codes(el.run_tests(config))) == is_told
    config["injections"] = {"simulated": True, "waveform": "SG153Q9"}
    config |= {"limit": {"solver": "exact"}, "simulation": {"injections": 1000}}
    methods = " ".join(el.table(el.run(config), "methods").split())
    assert ("none has more than one event" in methods) == is_told


def test_a_plug_in_takes_the_p_values_in_workers_too(config):
    Path("mine.py").write_text("def smallest(p):\n    return 1 - (1 - p.min()) ** len(p)\n")
    config["limit"] = {"tests": "mine:smallest", "fap_threshold": 0.02, "seed": 1}
    config["robbins_monro"] = {"tolerance": 0.02}
    alone = run(config)
    assert alone.verdict.fap == pytest.approx(1 - 0.998**3)
    with ProcessPoolExecutor(2, get_context("spawn")) as executor:
        assert numbers(el.run(config, executor=executor)) == numbers(alone)
    assert alone.energy_limits[0].energy > 0


def test_one_waveform_has_one_energy(config):
    block = config["injections"] | {"waveform": "w"}
    config["injections"] = [
        block | {"keep_where": "target == 'GRB 1'"},
        block | {"keep_where": "target != 'GRB 1'", "energy": "1 Msun"},
    ]
    with pytest.raises(el.InputError, match="different energies"):
        run(config)


def test_a_target_that_the_off_source_lacks_is_doubted(config):
    results = run(config, targets__threshold=6, background__where="target != 'GRB 2'")
    assert "zerolag-count" in codes(results)


def test_a_target_that_is_cut_out_keeps_its_rows_from_its_namesake(config):
    for name in ("targets.csv", "off.csv", "on.csv", "inj.csv"):
        edit(name, "GRB 2", "grb 1")
    results = run(config, targets__where="w != 1")
    assert (results.targets[0].name, results.targets[0].p_value) == ("grb 1", 1)
