"""Whatever a closed zero-lag holds, every output and message has the same bytes, hashes aside."""

import re
import shutil
from functools import cache
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import uproot

import estlimits as el
from helpers import DATA, HRSS_RANGE, log_uniform_hrss, noise, recovered, require, write_csv
from pipeline_files import write_hdf5, write_tree

pytestmark = pytest.mark.filterwarnings("ignore::estlimits.LimitWarning")
START, SPAN, SLIDES = 1.3e9, 1e6, 400
KNOWN, VETOED = START + 2000, START + 5000
COLUMNS = ("lag", "slag", "kind", "chunk", "time", "cc", "far", "stat")
SEARCHES = DATA.with_name("samples") / "searches"
CWB_JOB = "wave_1096860612_1400_ADV_L1H1V1_BENCH2G_{}_job25.root"
CWB_BACKGROUND = DATA / "cwb-root" / CWB_JOB.format("BKG_slag0_lag0_701")
INJECTIONS = f"""
[[injections]]
file = "injections.csv"
waveform = "SG153Q9"
distribution = "log-uniform"
range = {list(HRSS_RANGE)}
"""
LIMIT = """
[limit]
solver = "exact"
tests = "est"
fap_threshold = 0.2
seed = 1
"""


class ZeroLag(NamedTuple):
    """How to draw a zero-lag. `spoilt` is a column and what its first event has there."""

    count: int
    loudness: float = 1
    place: str = "first"
    spoilt: tuple[str, str | None] | None = None


QUIET = ZeroLag(4)
EMPTY = ZeroLag(0)
LOUD = ZeroLag(23, loudness=9, place="interleaved")
UNREADABLE = ZeroLag(5, 3, "first", ("stat", "oops"))
SPOILT = [
    UNREADABLE,
    ZeroLag(7, 3, "last", ("cc", None)),
    ZeroLag(3, 3, "interleaved", ("time", "soon")),
]


def events(count, seed, loudness=1):
    """Draw rows of slide 0. The first is a known signal, and the second is vetoed."""
    rng = np.random.default_rng(seed)
    times = np.append([KNOWN, VETOED], START + rng.uniform(0, SPAN, count))
    return [
        {
            "lag": 0,
            "slag": 0,
            "kind": "zerolag",
            "chunk": 1 + row % 2,
            "time": round(float(times[row]), 3),
            "cc": round(rng.uniform(0.1, 1), 3) if row else 0.9,
            "far": float(f"{(8 / statistic) ** 10:.6g}"),
            "stat": round(statistic, 6),
        }
        for row, statistic in enumerate((loudness * noise(count, seed)).tolist())
    ]


def background_rows():
    """Draw the slides. Some have a lag of 0, in another super-lag."""
    rows = events(SLIDES, seed=1)
    for number, row in enumerate(rows):
        row.update(lag=number % 20, slag=1 + number % 3, kind="slid")
    return rows


def zerolag_rows(zerolag):
    rows = events(zerolag.count, seed=100 + zerolag.count, loudness=zerolag.loudness)
    if zerolag.spoilt:
        column, cell = zerolag.spoilt
        rows[0][column] = cell
    return rows


def mixed(background, zerolag, place):
    """Put a zero-lag's rows among a background's, which keep their order."""
    if place == "first":
        return zerolag + background
    if place == "last":
        return background + zerolag
    rows = list(background)
    rng = np.random.default_rng(2)
    for row in zerolag:
        rows.insert(rng.integers(len(rows)), row)
    return rows


def typed(cells):
    """Give a column as a binary file holds it, where one word makes it all text."""
    if any(isinstance(cell, str) for cell in cells):
        return np.array(["" if cell is None else str(cell) for cell in cells])
    return np.array([np.nan if cell is None else cell for cell in cells])


def write_table(name, rows, names=COLUMNS):
    path = Path(name)
    columns = {column: typed([row[column] for row in rows]) for column in names}
    if path.suffix == ".csv":
        cells = {column: np.array([row[column] for row in rows], object) for column in names}
        write_csv(path, **cells)
    elif path.suffix == ".parquet":
        pq.write_table(pa.table(columns), path)
    elif path.suffix == ".h5":
        stored = {key: v.astype("S") if v.dtype.kind == "U" else v for key, v in columns.items()}
        write_hdf5(path, stored, {})
    elif path.suffix == ".xlsx":
        book = openpyxl.Workbook()
        book.active.append(names)
        for row in rows:
            book.active.append([row[column] for column in names])
        book.save(path)
    else:
        write_ligolw(path, columns)


def write_ligolw(path, columns):
    kinds = {"U": "lstring", "i": "int_8s", "f": "real_8"}
    header = "".join(
        f'<Column Name="{name}" Type="{kinds[cells.dtype.kind]}"/>'
        for name, cells in columns.items()
    )
    rows = zip(*(cells.tolist() for cells in columns.values()), strict=True)
    stream = ",".join(repr(cell).replace("'", '"') for row in rows for cell in row)
    path.write_text(
        f'<?xml version="1.0"?><LIGO_LW><Table Name="sngl_burst:table">{header}'
        f'<Stream Name="sngl_burst:table" Type="Local" Delimiter=",">{stream}</Stream>'
        "</Table></LIGO_LW>"
    )


class Layout(NamedTuple):
    """A search's keys, and its files' format and columns. `refusal` is part of its error."""

    background: str
    zerolag: str
    more: str = ""
    suffix: str = "csv"
    columns: tuple[str, ...] = COLUMNS
    refusal: str | None = None

    def write(self, zerolag, bad_cell=None):
        """Write the config, and the rows both in one file and in two."""
        background = background_rows()
        if bad_cell:
            column, cell = bad_cell
            background[202] |= {"cc": 0.9, column: cell}
        rows = zerolag_rows(zerolag)
        config = (
            f'[background]\nlivetime = "{SLIDES * SPAN} s"\n{self.background}\n'
            f'[zerolag]\nlivetime = "{SPAN} s"\n{self.zerolag}\n{INJECTIONS}{LIMIT}{self.more}'
        )
        Path("limits.toml").write_text(config.replace(".csv'", f".{self.suffix}'"))
        files = {"all": mixed(background, rows, zerolag.place), "job1": background, "job0": rows}
        for stem, held in files.items():
            if stem[:3] in config:
                write_table(f"{stem}.{self.suffix}", held, self.columns)


def shared(*cuts):
    return f"file = 'all.csv'\nwhere = {list(cuts)}"


WITHOUT_LAGS = COLUMNS[2:]
ZERO = shared("lag == 0", "slag == 0")
BY_LAG = Layout(shared("cc > 0.2", "lag != 0"), shared("cc > 0.2", "lag == 0"))
BY_TEXT = Layout(shared("kind != zerolag"), shared("kind == zerolag"), columns=WITHOUT_LAGS)
FORGOTTEN = Layout(shared("cc > 0.2"), shared("cc > 0.2", "lag == 0", "slag == 0"))
ONLY_LIVETIME = Layout(shared(), "")
SIDE_FILES = f"\nknown = [{KNOWN}]\nsegments = 'segments.txt'\nvetoes = 'vetoes.txt'"
EVERY_ROW = "every row of this background is the zero-lag's"
PERIODS = """
[[period]]
name = "first"
background = {file = 'all.csv', where = "chunk == 1"}
zerolag = {closed = false}
[[period]]
name = "second"
background = {file = 'job1.csv', where = "chunk == 2"}
zerolag = {file = 'all.csv', where = "kind == zerolag"}
"""
CLASSES = """
[[class]]
name = "clean"
where = "cc > 0.6"
zerolag = {closed = false}
[[class]]
name = "rest"
"""
LAYOUTS = {
    "by lag": BY_LAG,
    "by text": BY_TEXT,
    "by lag and super-lag": Layout(shared("slag != 0"), ZERO),
    "a forgotten cut": FORGOTTEN,
    "a forgotten cut on text": BY_TEXT._replace(background=shared()),
    "a misspelt cut": Layout(
        shared(), shared("knd == zerolag"), columns=WITHOUT_LAGS, refusal="no column 'knd'"
    ),
    "only a livetime": ONLY_LIVETIME,
    "separate files": Layout("file = 'job1.csv'", "file = 'job0.csv'"),
    "a glob": Layout("file = 'job*.csv'", "file = 'job0.csv'", refusal=EVERY_ROW),
    "a glob and a cut on quality": Layout(
        "file = 'job*.csv'\nwhere = 'cc > 0.2'",
        "file = 'job0.csv'\nwhere = 'cc > 0.7'",
        columns=WITHOUT_LAGS,
        refusal=EVERY_ROW,
    ),
    "a glob and only a livetime": Layout("file = 'job*.csv'", ""),
    "by a bound": Layout(shared("slag > 0.5"), shared("slag < 0.5")),
    "periods": Layout("", "", PERIODS, columns=WITHOUT_LAGS),
    "classes": FORGOTTEN._replace(more=CLASSES),
    "known signals and vetoes": Layout(shared(), ZERO + SIDE_FILES),
    "a stand-in": Layout(shared(), ZERO + "\nstand_in = [7, 1]"),
    "slide 0 as a stand-in": Layout(shared(), ZERO + "\nstand_in = 0", refusal="in that slide"),
    "ranked by FAR": Layout(shared(), ZERO + "\nfar = 'far'\nfar_unit = '1/yr'"),
    "HDF5": FORGOTTEN._replace(suffix="h5"),
    "Parquet": FORGOTTEN._replace(suffix="parquet"),
    "xlsx": FORGOTTEN._replace(suffix="xlsx"),
    "LIGO_LW": FORGOTTEN._replace(suffix="xml"),
}


@pytest.fixture(autouse=True)
def side_files(here):
    hrss = log_uniform_hrss(500)
    statistic = recovered(hrss)
    rng = np.random.default_rng(3)
    write_csv(
        "injections.csv",
        hrss=hrss,
        stat=statistic,
        far=(8 / statistic) ** 10,
        cc=rng.uniform(0.3, 1, len(hrss)),
    )
    Path("segments.txt").write_text(f"{START:.0f} {START + SPAN:.0f}\n")
    Path("vetoes.txt").write_text(f"{VETOED - 10:.0f} {VETOED + 10:.0f}\n")


@pytest.fixture
def outputs(cli):
    """Give a function that runs the config, and gives all that it prints and writes."""

    def run(flags=("--closed-box", "--no-report")):
        shutil.rmtree("out", ignore_errors=True)
        outcome = cli("run", "limits.toml", "--details", "--output", "out", *flags)
        seen = {"status": str(outcome.status), "stdout": outcome.out, "stderr": outcome.err}
        for path in filter(Path.is_file, Path("out").rglob("*")):
            is_hdf5 = path.suffix == ".h5"
            seen[str(path)] = hdf5_as_text(path) if is_hdf5 else path.read_text("latin-1")
        return {name: re.sub("[0-9a-f]{64}", "", text) for name, text in seen.items()}

    return run


def hdf5_as_text(path):
    """Give every attribute and value, as hashes cannot be cut out of compressed bytes."""
    lines = []

    def add(name, node):
        attributes = {key: np.asarray(value).tolist() for key, value in node.attrs.items()}
        lines.append(f"{name} {attributes}")
        if isinstance(node, h5py.Dataset):
            values = np.asarray(node[()])
            lines.append(str(values.tolist() if node.dtype.hasobject else values.tobytes()))

    with h5py.File(path) as file:
        add("/", file)
        file.visititems(add)
    return "\n".join(lines)


def assert_alike(write, outputs, zerolags, refusal=None):
    """Assert that each zero-lag gives what the first does: a result, or else this refusal."""
    write(zerolags[0])
    first = outputs()
    assert first["status"] == ("2" if refusal else "0"), first["stderr"]
    assert (refusal or "") in first["stderr"]
    for zerolag in zerolags[1:]:
        write(zerolag)
        seen = outputs()
        assert seen["stderr"] == first["stderr"], zerolag
        assert [name for name in first | seen if seen.get(name) != first.get(name)] == [], zerolag


def assert_open_box_differs(write, outputs):
    write(QUIET)
    quiet = outputs(["--no-report"])
    write(LOUD)
    loud = outputs(["--no-report"])
    assert "2" not in (quiet["status"], loud["status"]), quiet["stderr"] + loud["stderr"]
    assert quiet["out/limits.json"] != loud["out/limits.json"]


@pytest.mark.parametrize("name", LAYOUTS)
def test_every_zerolag_gives_the_same_bytes(outputs, name):
    layout = LAYOUTS[name]
    # The layouts take turns, to keep this quick.
    spoilt = SPOILT[list(LAYOUTS).index(name) % len(SPOILT)]
    assert_alike(layout.write, outputs, [EMPTY, LOUD, spoilt], layout.refusal)


@pytest.mark.parametrize("name", ["by lag", "ranked by FAR"])
def test_an_open_box_differs(outputs, name):
    assert_open_box_differs(LAYOUTS[name].write, outputs)


def test_the_report_has_the_same_bytes(outputs):
    layout = LAYOUTS["known signals and vetoes"]
    assert_alike(layout.write, lambda: outputs(["--closed-box"]), [EMPTY, LOUD])


def test_a_box_that_the_config_closes_stays_closed_below(outputs):
    closed = FORGOTTEN._replace(zerolag=FORGOTTEN.zerolag + "\nclosed = true", more=CLASSES)
    assert_alike(closed.write, lambda: outputs(["--no-report"]), [EMPTY, LOUD])


@pytest.mark.parametrize(
    ("layout", "column", "cell"),
    [
        (BY_LAG, "lag", None),
        (BY_LAG, "lag", "oops"),
        (FORGOTTEN, "slag", None),
        (ONLY_LIVETIME, "lag", None),
    ],
)
def test_a_row_that_does_not_say_whose_it_is_stays_unseen(outputs, layout, column, cell):
    assert_alike(layout.write, outputs, [QUIET, ZeroLag(5, 9, "last", (column, cell))])


@pytest.mark.parametrize("suffix", ["csv", "h5", "parquet", "xlsx", "xml"])
@pytest.mark.parametrize("cell", ["bad", None])
def test_a_bad_background_row_is_refused_in_the_same_words(outputs, suffix, cell):
    def write(zerolag):
        FORGOTTEN._replace(suffix=suffix).write(zerolag, bad_cell=("stat", cell))

    assert_alike(write, outputs, [EMPTY, LOUD, UNREADABLE], refusal="background row")


def test_events_that_a_bound_on_time_sets_apart_are_not_refused():
    middle = START + SPAN / 2
    layout = Layout(shared(f"time < {middle}"), shared(f"time >= {middle}"), columns=WITHOUT_LAGS)
    layout.write(EMPTY)
    results = el.run("limits.toml", overrides={"zerolag.closed": True})
    assert results.inputs[0].events == sum(row["time"] < middle for row in background_rows())


def copy_search(name, *files):
    """Copy a real search's config and files into the working folder."""
    for file in ("limits.toml", *files):
        path = SEARCHES / name / file
        require(path.exists(), f"{path} is absent")
        Path(file).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(path, file)
    config = Path("limits.toml").read_text().partition("[limit]")[0]
    Path("limits.toml").write_text(config + LIMIT)


def redraw_group(group, statistic, zerolag):
    """Give an HDF5 group of events another count of them, with other statistics."""
    names = []
    group.visit(names.append)
    for name in names:
        if isinstance(group[name], h5py.Dataset):
            values = group[name][()]
            del group[name]
            group[name] = values[np.arange(zerolag.count) % len(values)]
    group[statistic][:] = statistics_of(zerolag)


def statistics_of(zerolag):
    statistic = zerolag.loudness * noise(zerolag.count, seed=zerolag.count)
    if zerolag.spoilt:
        statistic[0] = np.nan
    return statistic


def order_of(background_count, zerolag):
    """Give the order of a table's rows, whose zero-lag is numbered after its background."""
    rows = list(range(background_count + zerolag.count))
    return np.array(mixed(rows[:background_count], rows[background_count:], zerolag.place))


def write_pycbc(zerolag):
    copy_search("pycbc", "H1L1-STATMAP.hdf", "H1L1-HDFINJFIND.hdf")
    with h5py.File("H1L1-STATMAP.hdf", "r+") as file:
        for name in ("foreground", "foreground_h0", "foreground_h1"):
            redraw_group(file[name], "stat", zerolag)
        # PyCBC vetoes the time around each of the zero-lag's events.
        times = file["foreground/H1/time"][()]
        del file["segments/foreground_veto"]
        file["segments/foreground_veto/start"] = times - 0.1
        file["segments/foreground_veto/end"] = times + 0.1


def write_aframe(zerolag):
    names = ("background", "0lag", "foreground", "rejected-parameters")
    copy_search("aframe", *(f"{name}.hdf5" for name in names))
    with h5py.File("0lag.hdf5", "r+") as file:
        redraw_group(file["parameters"], "detection_statistic", zerolag)
        file.attrs["length"] = zerolag.count


def write_pycwb(zerolag):
    names = ("catalog", "progress", "jobs")
    files = [f"{run}/catalog/{name}.parquet" for run in ("bkg", "sim") for name in names]
    copy_search("pycwb", *files, "sim/catalog/simulations.parquet")
    catalog = pq.read_table(files[0])
    slid = [row for row in catalog.to_pylist() if row["lag_idx"]]
    rows = []
    for number, rho in enumerate(statistics_of(zerolag).tolist()):
        unshifted = {"lag_idx": 0, "time_lag_L1": 0.0, "time_lag_H1": 0.0}
        own = {"id": f"zero-{number}", "cluster_id": 1000 + number, "rho": rho, "net_cc": 0.9}
        rows.append(slid[number] | unshifted | own)
    rows = mixed(slid, rows, zerolag.place)
    pq.write_table(pa.Table.from_pylist(rows, catalog.schema), files[0])


@cache
def cwb_trees():
    """Read the real job's trees once, as that is slow."""
    require(CWB_BACKGROUND.exists(), f"{CWB_BACKGROUND} is absent")
    with uproot.open(CWB_BACKGROUND) as file:
        names = ["run", "lag", "slag", "time", "gps", "rho", "netcc"]
        triggers = file["waveburst"].arrays(names, library="np")
        return triggers, file["liveTime"].arrays(library="np")


def write_cwb(zerolag):
    triggers, livetimes = cwb_trees()
    slid = len(triggers["run"])
    rows = np.arange(slid + zerolag.count) % slid
    triggers = {name: values[rows] for name, values in triggers.items()}
    triggers["lag"][slid:] = 0
    triggers["rho"][slid:, 0] = statistics_of(zerolag)
    order = order_of(slid, zerolag)
    Path("wave.root").unlink(missing_ok=True)
    write_tree("wave.root", "waveburst", **{name: v[order] for name, v in triggers.items()})
    write_tree("wave.root", "liveTime", **livetimes)
    keys = 'file = "wave.root"\nstatistic = "rho[0]"'
    config = f'[background]\n{keys}\n[zerolag]\n{keys}\n{INJECTIONS}statistic = "stat"\n{LIMIT}'
    Path("limits.toml").write_text(config)


@pytest.mark.parametrize("write", [write_cwb, write_pycwb, write_pycbc, write_aframe])
def test_a_real_search_gives_the_same_bytes(outputs, write):
    assert_alike(write, outputs, [EMPTY, LOUD, UNREADABLE])
    assert_open_box_differs(write, outputs)


def test_a_glob_that_catches_aframes_zerolag_is_refused_even_if_that_is_empty(outputs):
    def run():
        return outputs(["--closed-box", "--no-report", "--set=background.file=*[ac][gk]*.hdf5"])

    assert_alike(write_aframe, run, [QUIET, EMPTY], refusal="0lag.hdf5")
