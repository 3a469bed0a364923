"""Slides in files, the closed box, the primary test and the loudest events, as users meet them."""

import csv
import json
import re
from pathlib import Path

import numpy as np
import pytest
import yaml
from astropy.table import Table

import estlimits as el
from helpers import (
    DATA,
    HOSTILE_NAMES,
    HRSS_RANGE,
    codes,
    log_uniform_hrss,
    noise,
    recovered,
    require,
    write_csv,
)

pytestmark = pytest.mark.filterwarnings("ignore::estlimits.LimitWarning")
CWB_BACKGROUND = "wave_1096860612_1400_ADV_L1H1V1_BENCH2G_BKG_slag0_lag0_701_job25.root"
SLIDES, START = 1000, 1.3e9
CONFIG = f"""
[background]
file = "triggers.csv"
where = ["cc > 0.2", "lag != 0"]
livetime = "{SLIDES} yr"
[zerolag]
file = "triggers.csv"
where = ["cc > 0.2", "lag == 0"]
livetime = "1 yr"
[[injections]]
file = "injections.csv"
waveform = "SG153Q9"
distribution = "log-uniform"
range = {list(HRSS_RANGE)}
[limit]
solver = "exact"
seed = 1
"""


def triggers(zerolag, **changes):
    rng, slid = np.random.default_rng(1), 12_000
    columns = {
        "lag": np.append(np.zeros(len(zerolag), int), rng.integers(1, SLIDES + 1, slid)),
        "time": START
        + np.append(1000.0 * np.arange(1, len(zerolag) + 1), rng.uniform(0, 3e7, slid)),
        "cc": np.append(np.resize([0.9, 0.9, 0.9, 0.1], len(zerolag)), rng.random(slid)),
        "stat": np.append(zerolag, noise(slid)),
    }
    write_csv("triggers.csv", **(columns | changes))
    return columns


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    hrss = log_uniform_hrss(3000)
    write_csv("injections.csv", hrss=hrss, stat=recovered(hrss))
    Path("limits.toml").write_text(CONFIG)
    triggers([12.5, 30.0, 9.0, 11.0, 10.0])


def run(**overrides):
    return el.run("limits.toml", overrides={k.replace("__", "."): v for k, v in overrides.items()})


def all_outputs(cli, *arguments):
    """What a command prints and writes, without the hashes of files."""
    outcome = cli(*arguments, "--output", "out")
    assert outcome.status == 0, outcome.err
    files = {path: path.read_bytes() for path in Path("out").rglob("*.*") if path.suffix != ".h5"}
    if Path("out/results.h5").exists():
        files["curves"] = repr(el.load("out").curves).encode()
    texts = files | {"printed": (outcome.out + outcome.err).encode()}
    return {name: re.sub(rb"[0-9a-f]{64}", b"", text) for name, text in texts.items()}


@pytest.mark.parametrize(
    "arguments",
    [
        ("run", "limits.toml", "--details", "--set=limit.kind=observed"),
        (
            "run",
            "limits.toml",
            "--no-report",
            "--set=zerolag.stand_in=7",
            f"--set=zerolag.known=[{START + 2000}]",
        ),
        ("study", "calibration", "limits.toml", "--no-report"),
    ],
)
def test_nothing_of_a_closed_zerolag_reaches_any_output(cli, arguments):
    first = all_outputs(cli, *arguments, "--closed-box")
    triggers([55.0, 41.0, 40.0, 39.0, 38.0, 8.2, 8.1, 20.0, 21.0])
    assert all_outputs(cli, *arguments, "--closed-box") == first
    assert all_outputs(cli, *(one for one in arguments if "stand_in" not in one)) != first


def test_the_backgrounds_of_classes_are_drawn_without_a_closed_zerolag(cli):
    classes = '[[class]]\nname = "high"\nwhere = ["cc > 0.6"]\n[[class]]\nname = "low"\n'
    Path("limits.toml").write_text(CONFIG + classes)
    hrss = log_uniform_hrss(3000)
    write_csv("injections.csv", hrss=hrss, stat=recovered(hrss), cc=np.resize([0.4, 0.9], 3000))
    first = all_outputs(cli, "run", "limits.toml", "--closed-box")
    assert {Path(f"out/figures/cumulative-{name}.png") for name in ("rate", "ifar")} < set(first)
    triggers([55.0, 41.0, 40.0, 39.0, 38.0, 8.2, 8.1, 20.0, 21.0])
    assert all_outputs(cli, "run", "limits.toml", "--closed-box") == first


def test_every_output_of_a_closed_box_is_marked(cli):
    outputs = all_outputs(cli, "run", "limits.toml", "--closed-box")
    texts = {
        name: text for name, text in outputs.items() if Path(name).suffix not in (".png", ".pdf")
    }
    unmarked = {Path(name).name for name, text in texts.items() if b"closed" not in text.lower()}
    # The curves are no output.
    assert {name for name in unmarked if not name.startswith(".")} == {"curves"}
    figure = el.figures.limits_against_frequency("out")
    assert "CLOSED BOX" in [text.get_text() for text in figure.axes[0].texts]


def test_a_closed_box_gives_null_limits_and_the_bands_of_observed_ones():
    closed = run(zerolag__closed=True, limit__kind="observed")
    assert (closed.tests, closed.loudest_events, closed.settings.kind) == ([], [], "null")
    null, observed = run(), run(limit__kind="observed")
    for limit, of_null, of_observed in zip(
        closed.limits, null.limits, observed.limits, strict=True
    ):
        assert limit.rate_density == of_null.rate_density
        np.testing.assert_array_equal(limit.expected, of_observed.expected)
    assert closed.waveforms[0].sensitivity.hrss_50 == null.waveforms[0].sensitivity.hrss_50


@pytest.mark.parametrize(
    "cuts", [["cc > 0.2"], ["cc > 0.2", "lag >= 0"], ["cc > 0.2", "lag < 1e9"]]
)
def test_a_background_that_lets_the_closed_zerolag_in_is_read_without_it(cuts):
    slipped = run(zerolag__closed=True, background__where=cuts)
    sound = run(zerolag__closed=True)
    assert slipped.limits[1].rate_density == sound.limits[1].rate_density
    assert codes(slipped) - codes(sound) == {"zerolag-in-background"}


def test_slide_zero_is_left_out_unless_a_cut_says_that_it_is_a_slide():
    def events(*cuts):
        zerolag = {"livetime": "1 yr", "closed": True}
        results = run(zerolag=zerolag, background__where=list(cuts))
        return results.inputs[0].events, "zerolag-in-background" in codes(results)

    assert events() == (12_000, True)
    assert events("lag != 0") == (12_000, False)
    assert events("lag >= 0") == (12_005, False)


def test_a_background_that_is_all_the_closed_zerolags_is_refused():
    with pytest.raises(el.InputError, match="every row of this background is the zero-lag's"):
        run(zerolag__closed=True, zerolag__where=[], background__where=[])


def test_no_period_can_open_the_box(cli):
    period = '[{name = "O3", zerolag = {closed = false}}]'
    printed = cli("run", "limits.toml", "--closed-box", "--json", "--no-report", period=period).json
    assert (printed["settings"]["closed_box"], printed["tests"]) == (True, [])


def test_a_stand_in_needs_a_background_beside_it():
    with pytest.raises(el.InputError, match="no longer than the zero-lag"):
        run(zerolag__stand_in=7, background__livetime="1 yr")


def test_a_slide_stands_in_for_the_zerolag(cli):
    rehearsal = run(zerolag__stand_in=7, limit__kind="observed")
    moved = run(
        background__where=["cc > 0.2", "lag != 0", "lag != 7"],
        background__livetime=f"{SLIDES - 1} yr",
        zerolag__where=["cc > 0.2", "lag == 7"],
        limit__kind="observed",
    )
    assert [t.fap for t in rehearsal.tests] == pytest.approx([t.fap for t in moved.tests])
    assert rehearsal.tests[0].slides == SLIDES - 1
    assert rehearsal.limits[1].rate_density.value == pytest.approx(
        moved.limits[1].rate_density.value
    )
    assert "slide 7 stands in" in el.table(rehearsal)
    cli("test", "limits.toml", "--closed-box").assert_refused("stand_in")
    with pytest.raises(el.InputError, match=r"no event of .* is in that slide"):
        run(zerolag__stand_in=SLIDES + 1)


def test_a_named_slide_column_must_be_whole():
    with pytest.raises(el.InputError, match=r"triggers\.csv: there is no column 'shift'"):
        run(background__slide="shift")
    lags = triggers([])["lag"].astype(str)
    lags[41] = ""
    triggers([], shift=lags, cc=np.ones(len(lags)))
    with pytest.raises(el.InputError, match=r"triggers\.csv, column 'shift', line 43: .* missing"):
        run(background__slide="shift", background__drop_missing=True)


def test_a_guessed_column_is_never_a_reason_to_refuse():
    columns = triggers([9.0])
    spoilt = columns["lag"].astype(str)
    spoilt[1::100] = ""
    triggers([9.0], slide=spoilt, time_h1=spoilt, time_l1=np.full(len(spoilt), "soon"))
    results = run()
    assert results.tests[0].fap_slides is None
    assert "'slide' does not name every event's slide" in str(results.inputs[0].notes)


@pytest.mark.parametrize(
    ("column", "key"), [("job's slide", "job's slide"), ("Job Slide (best)", "job_slide")]
)
def test_slides_with_names_are_read_however_their_column_is_spelt(column, key):
    expected = run().tests[1].fap_slides
    zerolag = [12.5, 30.0, 9.0, 11.0, 10.0]
    names = np.strings.add("shift_", triggers(zerolag)["lag"].astype(str))
    triggers(zerolag, **{column: names})
    assert run(background__slide=key).tests[1].fap_slides == expected


def test_a_bad_cell_is_not_blamed_on_a_column_with_part_of_its_name():
    flags = np.ones(len(triggers([9.0])["lag"]))
    flags[5000] = -1
    triggers([9.0], flag=flags)
    with pytest.raises(el.InputError, match=r"column 'flag', .*a weight must be positive"):
        run(background__weight="flag", zerolag__closed=True, zerolag__stand_in=7)


def test_slides_may_have_names_or_several_columns():
    expected, lags = run().tests[1].fap_slides, triggers([12.5, 30.0, 9.0, 11.0, 10.0])["lag"]
    names = np.strings.add("shift_", lags.astype(str))
    triggers([12.5, 30.0, 9.0, 11.0, 10.0], name=names, inner=lags % 40, outer=lags // 40)
    for slide in ("name", ["inner", "outer"]):
        assert run(background__slide=slide).tests[1].fap_slides == expected
    assert "name every column" in str(run(background__slide="inner").inputs[0].notes)


@pytest.mark.parametrize(
    ("name", "other", "note"),
    [
        ("samples/searches/pycwb/bkg/catalog/catalog.parquet", None, "19 slides check"),
        ("samples/searches/pycbc/H1L1-STATMAP.hdf", None, "PyCBC's slides differ in length"),
        ("samples/searches/aframe/background.hdf5", "0lag.hdf5", "10 slides check"),
        (f"data/cwb-root/{CWB_BACKGROUND}", None, "700 slides check"),
    ],
)
def test_a_pipelines_own_slides(name, other, note):
    path = DATA.parent / name
    require(path.exists(), f"{path} is absent")
    statistic = {".root": {"statistic": "rho[0]"}, ".parquet": {"statistic": "rho"}}
    keys = statistic.get(path.suffix, {})
    zerolag = {"file": str(path.with_name(other or path.name)), **keys}
    results = el.run_tests({"background": {"file": str(path), **keys}, "zerolag": zerolag})
    assert note in str(results.inputs[0].notes)


def test_only_the_primary_test_gives_the_verdict(cli):
    # The LET's threshold is at rank 2, and the EST's for one event at rank 0.
    columns = triggers([])
    loudest = np.sort(columns["stat"][columns["cc"] > 0.2])[::-1]
    triggers([(loudest[1] + loudest[2]) / 2])
    usual = run()
    assert [(t.fap <= 0.003, t.is_primary) for t in usual.tests] == [(True, False), (False, True)]
    assert {"comparison-passed", "detection"} & {d.code for d in usual.doubts} == {
        "comparison-passed"
    }
    assert "DETECTION" not in cli("test", "limits.toml").out
    assert "DETECTION by the LET" in cli("test", "limits.toml", "--set=limit.primary=let").out
    with pytest.raises(el.InputError, match="`primary` must be one of `tests`"):
        run(limit__primary="weighted")


@pytest.fixture
def with_known():
    write_csv("known.csv", gps=[START + 2000.2, START + 9e6], name=[HOSTILE_NAMES[2], "unseen"])
    return run(zerolag__known="known.csv")


def test_the_loudest_events_have_their_ifars_and_names(with_known):
    columns = triggers([])
    background = columns["stat"][columns["cc"] > 0.2]
    events = with_known.loudest_events
    expected = [
        (30.0, 2000, HOSTILE_NAMES[2]),
        (12.5, 1000, None),
        (10.0, 5000, None),
        (9.0, 3000, None),
    ]
    assert [(e.statistic, e.time - START, e.known) for e in events] == expected
    for event in events:
        rank = np.sum(background >= event.statistic)
        assert event.ifar == pytest.approx(SLIDES / (rank + 1))
        assert event.p_value == pytest.approx(1 - np.exp(-(rank + 1) / SLIDES))
        assert event.is_lower_bound == (rank == 0)
    lines = {
        line.get_marker(): line for line in el.figures.cumulative_ifar(with_known).axes[0].lines
    }
    assert sorted(lines["^"].get_xdata()) == pytest.approx(sorted(e.ifar for e in events))
    assert len(lines["o"].get_xdata()) == len(events) - 1


def test_the_loudest_events_reach_every_format(cli, with_known):
    el.save(with_known, "out", report=False)
    stored = json.loads(Path("out/limits.json").read_text())["loudest_events"]
    assert set(stored[0]) >= {"time", "period", "class", "statistic", "ifar", "p_value", "known"}
    assert el.load("out").loudest_events == with_known.loudest_events
    times = [event.time for event in with_known.loudest_events]
    rows = list(csv.DictReader(Path("out/events.csv").read_text().splitlines()))
    assert [float(row["time (s)"]) for row in rows] == times
    for format in ("ecsv", "mrt"):
        table = Table.read(el.table("out", format, events=True), format=f"ascii.{format}")
        assert (table["time"].tolist(), table["event"][0]) == (times, HOSTILE_NAMES[2])
    for format in ("latex", "aastex", "macros", "markdown"):
        assert f"{times[1]:.2f}" in cli("table", "out", "--events", "--format", format).out
    el.write_table("out", "hepdata", "hepdata", events=True)
    [variable, *_] = yaml.safe_load(Path("hepdata/limits.yaml").read_text())["dependent_variables"]
    assert [cell["value"] for cell in variable["values"]] == times
    cli("table", "out", "--events", "--errors").assert_refused("does not go with `events`")
