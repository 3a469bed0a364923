"""The list of the loudest events: its length, its UTC times, and the columns of `zerolag.show`."""

import csv
import io
import json
import socket

import h5py
import numpy as np
import pytest
import yaml
from astropy.table import Table
from astropy.time import Time
from astropy.utils import iers

import estlimits as el
from estlimits._tools.dates import utc_of
from helpers import ROOT
from pipeline_files import write_tree

pytestmark = pytest.mark.filterwarnings("ignore::estlimits.LimitWarning")
GW150914 = 1126259462.391
EVENTS = {
    "stat": [8.5, 30.0, 9.5],
    "time": [GW150914 + 100, GW150914, GW150914 + 200],
    "freq": [70.1, 153.2, np.nan],
    "label": ["a", "50% $odd_one", "c"],
    "id": [1, 2**60 + 1, 3],
    "pixels": [4, 1234567, 6],
}
SHOW = ["freq", "label", "id", "pixels"]


def search(tmp_path, events, name="zerolag.csv", **keys):
    """Write a zero-lag beside 1000 years of noise, whose loudest event is at 10."""
    noise = np.linspace(5, 10, 5000)
    columns = {"stat": noise, "lag": 1 + np.arange(5000) % 1000, "freq": 100 * noise}
    Table(columns).write(tmp_path / "background.csv", overwrite=True)
    if events is not None:
        Table(events).write(tmp_path / name, overwrite=True)
    return {
        "background": {"file": str(tmp_path / "background.csv"), "livetime": "1000 yr"},
        "zerolag": {"file": str(tmp_path / name), "livetime": "1 yr", **keys},
        "injections": [{"simulated": True, "waveform": "SG153Q9"}],
        "simulation": {"injections": 2000},
        "limit": {"solver": "exact", "tests": "est", "seed": 1},
    }


def rows_of(results):
    return list(csv.DictReader(io.StringIO(el.table(results, events=True, format="csv"))))


def test_utc_is_astropys_even_within_a_leap_second(monkeypatch):
    times = [*np.random.default_rng(1).uniform(6.1e8, 1.4e9, 200).round(3), 1167264017.5]
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        expected = Time(times, format="gps").utc.isot.tolist()
    monkeypatch.delattr(socket, "socket")
    assert [utc_of(time) for time in times] == expected
    assert expected[-1] == "2016-12-31T23:59:60.500"
    assert utc_of(GW150914) == "2015-09-14T09:50:45.391"


@pytest.mark.parametrize(
    ("column", "time"),
    [("time", 1234.5), ("time", 57279.41), ("time", GW150914 * 1e9), ("unix_time", 1242224245.4)],
)
def test_a_time_that_is_not_gps_gets_no_date(tmp_path, column, time):
    results = el.run(search(tmp_path, {"stat": [9.0], column: [time]}, time=column))
    [event] = results.loudest_events
    assert (event.time, event.utc) == (pytest.approx(time), None)
    table = el.table(results, events=True, format="markdown")
    assert "UTC" not in table
    assert "GPS" not in table


@pytest.mark.filterwarnings("ignore:table path was not set")
@pytest.mark.parametrize("suffix", ["csv", "ecsv", "fits", "parquet", "hdf5"])
def test_each_kind_of_file_shows_its_numbers_and_text(tmp_path, suffix):
    events = EVENTS
    if suffix == "parquet":
        pytest.importorskip("pyarrow")
    if suffix == "fits":
        events = EVENTS | {"freq": np.array(EVENTS["freq"], np.float32)}
    if suffix == "hdf5":
        with h5py.File(tmp_path / "zerolag.hdf5", "w") as file:
            for name, values in EVENTS.items():
                file[name] = values
        events = None
    config = search(tmp_path, events, f"zerolag.{suffix}", show=SHOW, known=[GW150914])
    known, second, _ = el.run(config).loudest_events
    assert known.utc == "2015-09-14T09:50:45.391"
    assert known.columns == {
        "freq": 153.2,
        "label": "50% $odd_one",
        "id": "1152921504606846977",
        "pixels": 1234567,
    }
    assert second.columns == {"freq": None, "label": "c", "id": "3", "pixels": 6}


def test_a_cwb_file_shows_the_zerolags_rows_and_not_the_slides(tmp_path):
    lags = np.array([1, 0, 0])
    write_tree(
        tmp_path / "wave.root",
        "waveburst",
        run=np.ones(3, int),
        lag=np.repeat(lags[:, None], 3, axis=1),
        slag=np.zeros((3, 3)),
        rho=np.array([[20.0, 20.0], [8.0, 8.0], [9.0, 9.0]]),
        time=np.full((3, 4), GW150914),
        frequency=np.array([[50.0, 0], [60.1, 0], [70.1, 0]], np.float32),
    )
    config = search(tmp_path, None, "wave.root", statistic="rho[0]", show="frequency[0]")
    events = el.run(config).loudest_events
    assert [event.columns for event in events] == [{"frequency[0]": 70.1}, {"frequency[0]": 60.1}]
    assert events[0].utc == "2015-09-14T09:50:45.391"


def test_every_format_has_them_and_so_do_the_saved_results(tmp_path):
    results = el.run(search(tmp_path, EVENTS, show=SHOW))
    el.save(results, tmp_path / "out", report=False)
    loaded = el.load(tmp_path / "out")
    assert loaded.loudest_events == results.loudest_events
    for format in ("latex", "aastex", "macros", "markdown", "csv", "ecsv", "mrt"):
        text = el.table(loaded, events=True, format=format)
        for cell in ("2015-09-14 09:50:45", "1152921504606846977", "odd"):
            assert cell in text, format
    first = rows_of(loaded)[0]
    assert (float(first["freq"]), float(first["pixels"])) == (153.2, 1234567)
    assert r"50\% \$odd\_one" in el.table(loaded, events=True, format="latex")
    el.write_table(loaded, tmp_path / "hepdata", "hepdata", events=True)
    submitted = yaml.safe_load((tmp_path / "hepdata" / "limits.yaml").read_text("utf-8"))
    assert submitted["dependent_variables"][-1]["values"][0] == {"value": 1234567}


def test_a_column_keeps_its_unit_and_never_takes_the_place_of_ours(tmp_path):
    events = Table({"stat": [9.0], "ifar": [0.123], "f": [80.5]}, units={"f": "kHz"})
    [row] = rows_of(el.run(search(tmp_path, events, "zerolag.ecsv", show=["ifar", "f"])))
    assert (float(row["file_ifar"]), float(row["f (kHz)"])) == (0.123, 80.5)
    assert float(row["ifar (yr)"]) == pytest.approx(1000 / 1001)


def test_a_row_of_several_events_shows_its_cells_for_each(tmp_path):
    events = {"stat": [8.0, 9.0], "count": [1, 2], "label": ["a", "b"]}
    results = el.run(search(tmp_path, events, show="label", weight="count"))
    assert [row["label"] for row in rows_of(results)] == ["b", "b", "a"]


def test_a_misspelt_column_is_named_with_its_key(tmp_path):
    with pytest.raises(el.InputError, match=r"zerolag\.show: .*zerolag\.csv.*'frq'.*'freq'"):
        el.run(search(tmp_path, EVENTS, show="frq"))


@pytest.mark.parametrize("keys", [{"closed": True}, {"stand_in": 17}])
def test_a_closed_box_shows_nothing_of_the_zerolag(tmp_path, keys):
    results = el.run(search(tmp_path, EVENTS, show=SHOW, **keys))
    assert len(results.loudest_events) == (5 if "stand_in" in keys else 0)
    for event in results.loudest_events:
        assert event.columns == {"freq": pytest.approx(100 * event.statistic)}


@pytest.mark.parametrize(
    ("loud", "listed", "said"),
    [(3, 10, None), (25, 25, "every event with a p-value under 0.01"), (130, 100, "stops at 100")],
)
def test_the_list_grows_with_the_significant_events(tmp_path, loud, listed, said):
    # Noise passes 9.98 with a chance of 0.02.
    results = el.run(search(tmp_path, {"stat": [*(11.0 + np.arange(loud)), *[9.98] * 20]}))
    assert len(results.loudest_events) == listed
    table = el.table(results, events=True, format="markdown")
    assert said in table.lower() if said else "listed" not in table


def test_events_that_an_earlier_release_saved_still_make_a_table(tmp_path):
    released = ROOT / "tests" / "formats" / "v3" / "limits.json"
    stored = json.loads(released.read_text("utf-8"))["loudest_events"]
    assert len(rows_of(el.load(released))) == len(stored) > 0
