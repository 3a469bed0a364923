"""Every kind of file, in every form that people save: the clean file's result, or the true cause.

A new kind of file joins with one entry in `KINDS`.
"""

import json
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from astropy.table import Table

import estlimits as el
import reading
from estlimits.config.file_sections import InjectionsSection
from estlimits.config.populations import DistanceTable
from estlimits.config.side_files import FileTable, SegmentsTable, VetoesTable
from estlimits.loading.side_files import SideFiles
from estlimits.reporting.figures import overlays

pytestmark = pytest.mark.usefixtures("here")
ROWS = 12
COUNT = np.arange(ROWS)
GPS = 1.3e9 + 1000.0 * COUNT + 0.5
STATISTICS = 8.25 + COUNT


class Kind(NamedTuple):
    """A kind of file: a clean table, and a function from its keys to the numbers that were read.

    The first column has a unit that is read. `units` has one for each column, and `scaled` a
    smaller one for the first, with the factor between them.
    """

    columns: dict
    units: list
    scaled: tuple
    read: Callable
    without_rows: str | None = "no rows"


def edges(time):
    return [time.starts, time.ends]


def events(read):
    def statistics(**keys):
        Path("vetoes.txt").write_text(f"{GPS[3] - 1} {GPS[3] + 1}\n")
        Path("run.txt").write_text("1299990000 1300020000\n")
        section = {"livetime": "20000 s"} | keys
        time = {"segments": "run.txt", "vetoes": "vetoes.txt"}
        return np.sort(read(section, time).statistic)

    return statistics


def background(section, time):
    return reading.background(**section, beside={"zerolag": time})[0]


def zerolag(section, time):
    return reading.zerolag(**section, **time)[0]


def injections(**keys):
    campaign, _ = reading.campaign(**keys, distance="distance", distance_unit=None)
    return [(campaign.amplitude * campaign.distance_unit).to_value("Mpc"), campaign.statistic]


def waveform(**keys):
    block = InjectionsSection(simulated=True, waveform_file=keys)
    return [SideFiles().waveform("model", block).rms_frequency]


def distances(**keys):
    read = SideFiles().distances(DistanceTable(**keys, weight="mass"), "euclidean")
    return [read.megaparsecs, read.shares]


def overlay(**keys):
    return [(limit.frequency, limit.rate_density) for limit in overlays._read(keys)]


SECONDS = ("ms", 1e3)
KINDS = {
    "background": Kind(
        {"time": GPS, "stat": STATISTICS}, ["s", "-"], SECONDS, events(background), "no events"
    ),
    "zerolag": Kind({"time": GPS, "stat": STATISTICS}, ["s", "-"], SECONDS, events(zerolag), None),
    "injections": Kind(
        {"distance [Mpc]": 10.5 + COUNT, "stat": STATISTICS}, ["Mpc", "-"], ("kpc", 1e3), injections
    ),
    "segments": Kind(
        {"start": GPS, "end": GPS + 100},
        ["s", "s"],
        SECONDS,
        lambda **keys: edges(SideFiles().segments(SegmentsTable(**keys))),
    ),
    "vetoes": Kind(
        {"start": GPS, "end": GPS + 100},
        ["s", "s"],
        SECONDS,
        lambda **keys: edges(SideFiles().vetoes([VetoesTable(**keys)])),
        without_rows=None,
    ),
    "gates": Kind(
        {"centre": GPS, "half_width": 0.5 + COUNT, "taper": np.full(ROWS, 0.25)},
        ["s", "s", "s"],
        SECONDS,
        lambda **keys: edges(SideFiles().vetoes([VetoesTable(**keys, format="gates")])),
        without_rows=None,
    ),
    "known": Kind(
        {"gps": GPS, "snr": STATISTICS},
        ["s", "-"],
        SECONDS,
        lambda **keys: list(SideFiles().known(FileTable(**keys))),
    ),
    "distances": Kind(
        {"distance [Mpc]": 10.5 + COUNT, "mass": 1e8 * (1.5 + COUNT)},
        ["Mpc", "Msun"],
        ("kpc", 1e3),
        distances,
    ),
    "waveform": Kind(
        {"time": 0.5 + COUNT / 64, "hplus": 1e-21 * np.sin(COUNT + 1)},
        ["s", "-"],
        SECONDS,
        waveform,
    ),
    "noise curve": Kind(
        {"frequency": 10.5 + COUNT, "asd": 1e-23 * (1.5 + COUNT)},
        ["Hz", "1/sqrt(Hz)"],
        ("kHz", 1e-3),
        lambda **keys: SideFiles().noise_curve(FileTable(**keys)),
    ),
    "overlay": Kind(
        {
            "frequency": 100.5 + COUNT,
            "rate_density": 5.5 + COUNT,
            "energy": np.ones(ROWS),
            "confidence": np.full(ROWS, 0.9),
        },
        ["Hz", "-", "Msun", "-"],
        ("kHz", 1e-3),
        overlay,
    ),
}


@pytest.fixture(params=KINDS)
def kind(request):
    return KINDS[request.param]


def bare(kind):
    return [name.partition(" ")[0] for name in kind.columns]


def cells(kind, factor=1):
    """The rows as text, with the first column multiplied by `factor`."""
    columns = [values.tolist() for values in kind.columns.values()]
    columns[0] = [value * factor for value in columns[0]]
    return [list(map(repr, row)) for row in zip(*columns, strict=True)]


def read(kind, lines, delimiter=",", encoding="utf-8", **keys):
    text = "".join(
        (line if isinstance(line, str) else delimiter.join(line)) + "\n" for line in lines
    )
    Path("file.txt").write_text(text, encoding=encoding)
    return np.array(kind.read(file="file.txt", **keys), float)


def clean(kind, leaving_out=None):
    rows = [row for number, row in enumerate(cells(kind)) if number != leaving_out]
    return pytest.approx(read(kind, [kind.columns, *rows]), rel=1e-12, abs=0)


def refusal(kind, lines, delimiter=",", **keys):
    with pytest.raises(el.InputError, match=r"file\.txt") as raised:
        read(kind, lines, delimiter, **keys)
    return str(raised.value)


DELIMITERS = pytest.mark.parametrize(
    "delimiter", [",", " ", "\t"], ids=["commas", "spaces", "tabs"]
)


@DELIMITERS
@pytest.mark.parametrize("marker", ["", "# "])
@pytest.mark.parametrize("brackets", ["{}", "[{}]"])
def test_a_line_of_units_is_read(kind, delimiter, marker, brackets):
    unit, factor = kind.scaled
    units = [brackets.format(text) for text in (unit, *kind.units[1:])]
    heading = [marker + delimiter.join(bare(kind)), marker + delimiter.join(units)]
    assert read(kind, [*heading, *cells(kind, factor)], delimiter) == clean(kind)


@pytest.mark.parametrize("delimiter", ["\t", ";", "|"])
def test_viziers_layout_is_read(kind, delimiter):
    unit, factor = kind.scaled
    units = [text.strip("-") or " " for text in (unit, *kind.units[1:])]
    dashes = ["------"] * len(units)
    heading = ["#", "#   VizieR Astronomical Server", "#", "", bare(kind), units, dashes]
    assert read(kind, [*heading, *cells(kind, factor), ""], delimiter) == clean(kind)


@DELIMITERS
@pytest.mark.parametrize("row", [0, 5, -1])
def test_a_comment_after_a_row_is_left_out(kind, delimiter, row):
    rows = cells(kind)
    rows[row][-1] += " # wind, 12 m/s"
    assert read(kind, [kind.columns, *rows], delimiter) == clean(kind)


@DELIMITERS
@pytest.mark.parametrize("has_header", [True, False])
def test_a_first_row_with_an_extra_word_is_no_title(kind, delimiter, has_header):
    rows = cells(kind)
    heading = [kind.columns] if has_header else []
    keys = {} if has_header else {"columns": list(kind.columns)}
    message = refusal(kind, [*heading, [*rows[0], "wind"], *rows[1:]], delimiter, **keys)
    assert f"line {1 + has_header}" in message
    assert 'start a remark with " # "' in message
    rows[0][-1] += " # wind"
    assert read(kind, [*heading, *rows], delimiter, **keys) == clean(kind)


def test_equal_names_stay_different_columns(kind):
    names = [*kind.columns, "unused", "unused"]
    assert read(kind, [names, *([*row, "1", "2"] for row in cells(kind))]) == clean(kind)


def test_a_wanted_name_that_stands_twice_is_asked_about(kind):
    last = list(kind.columns)[0 if "gps" in kind.columns else 1]
    lines = [[*kind.columns, last], *([*row, repr(1.3e9 + 7)] for row in cells(kind))]
    assert any(word in refusal(kind, lines) for word in ("ambiguous", "both"))
    assert read(kind, lines, columns=[*kind.columns, "unused"]) == clean(kind)


@pytest.mark.parametrize("has_units", [False, True])
def test_a_file_with_no_rows_is_told(kind, has_units):
    lines = [kind.columns, *([kind.units] if has_units else [])]
    if kind.without_rows is None:
        assert read(kind, lines).size == 0
    else:
        assert kind.without_rows in refusal(kind, lines)


@pytest.mark.parametrize("row", [0, 5])
@pytest.mark.parametrize("blank", ["", "null"])
def test_a_missing_cell_is_named_and_the_advice_works(kind, row, blank):
    rows = cells(kind)
    column = 1 if "stat" in kind.columns and "time" in kind.columns else 0
    column = 1 if "rate_density" in kind.columns else column
    rows[row][column] = blank
    message = refusal(kind, [kind.columns, *rows])
    assert f"line {row + 2}" in message
    if kind is KINDS["injections"]:
        assert "nan" in message
        return
    assert "set drop_missing = true" in message
    assert read(kind, [kind.columns, *rows], drop_missing=True) == clean(kind, leaving_out=row)


@pytest.mark.parametrize("place", ["square", "round", "line"])
def test_an_unknown_unit_is_refused(kind, place):
    names = bare(kind)
    heading = [names, ["furlongs", *kind.units[1:]]]
    if place != "line":
        names[0] += " [furlongs]" if place == "square" else " (furlongs)"
        heading = [names]
    assert "'furlongs', which is no unit" in refusal(kind, [*heading, *cells(kind)])


def test_a_unit_of_another_kind_is_refused(kind):
    names = bare(kind)
    names[0] += " [kg]"
    assert "is in kg, so it is no" in refusal(kind, [names, *cells(kind)])


def test_a_spreadsheets_way_of_saving_is_read(kind):
    rows = [[cell.replace(".", ",") for cell in row] for row in cells(kind)]
    names = [name.upper().replace("MPC", "Mpc") for name in kind.columns]
    lines = ["Saved by a spreadsheet", "", names, *rows[:4], "", *rows[4:]]
    assert read(kind, lines, ";", encoding="utf-16", decimal=",") == clean(kind)


def test_a_cut_picks_rows(kind):
    lines = [[*kind.columns, "index"], *([*row, str(n)] for n, row in enumerate(cells(kind)))]
    cut = "keep_where" if kind is KINDS["injections"] else "where"
    assert read(kind, lines, **{cut: "index != 0"}) == clean(kind, leaving_out=0)


@pytest.mark.parametrize("suffix", ["ecsv", "fits", "hdf5", "parquet", "json", "xlsx"])
def test_every_format_is_read_with_its_units(kind, suffix):
    unit, factor = kind.scaled
    names = bare(kind)
    rows = [list(map(float, row)) for row in cells(kind, factor)]
    path = Path(f"file.{suffix}")
    if suffix == "json":
        names[0] += f" [{unit}]"
        path.write_text(json.dumps([dict(zip(names, row, strict=True)) for row in rows]))
    elif suffix == "xlsx":
        workbook = pytest.importorskip("openpyxl").Workbook()
        for row in (names, [unit, *kind.units[1:]], *rows):
            workbook.active.append(row)
        workbook.save(path)
    else:
        keys = {"path": "table", "serialize_meta": True} if suffix == "hdf5" else {}
        Table(rows=rows, names=names, units={names[0]: unit}).write(path, **keys)
    assert np.array(kind.read(file=str(path)), float) == clean(kind)
