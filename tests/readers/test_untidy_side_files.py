"""Side files with remarks, odd names and odd values give the right numbers, or the true cause."""

from pathlib import Path

import numpy as np
import pytest

import estlimits as el
import reading
import waveforms
from estlimits.config.populations import DistanceTable
from estlimits.config.side_files import FileTable, VetoesTable
from estlimits.loading.side_files import SideFiles

pytestmark = pytest.mark.usefixtures("here")
SEGMENTS = "1300000000,1300000100\n1300001000,1300001100\n1300002000,1300002100\n"
SPACED_SEGMENTS = SEGMENTS.replace(",", " ")
NOISE = "10.5,4e-46\n20.5,9e-46\n"


def saved(text):
    Path("file.txt").write_text(text, encoding="utf-8")
    return "file.txt"


@pytest.mark.parametrize(
    "text",
    [
        SEGMENTS,
        "# science\n" + SEGMENTS,
        "# science\n" + SEGMENTS.replace(",", ".5,").replace("\n", ".5\n"),
        ",\n" + SEGMENTS,
        "# (H1) (L1)\n" + SPACED_SEGMENTS,
        "start end\n# H1 (Hanford)\n" + SPACED_SEGMENTS,
        "start end\n# times (GPS)\n" + SPACED_SEGMENTS,
        "start end\n# units: s\n" + SPACED_SEGMENTS,
        "# science\n#\n# start[s];stop[s]\n" + SEGMENTS.replace(",", ";"),
        "start (inclusive),end (exclusive)\n" + SEGMENTS,
        "start (gpstime),end (s; GPS)\n" + SEGMENTS,
        "start,end,duration,length\n" + SEGMENTS.replace("\n", ",100,100\n"),
        "# Made for a test\n0 0 100 100\n1 200 300 100\n2 400 500 100\n",
    ],
)
def test_segments_are_read_without_a_doubt(text):
    time, account = reading.segments(saved(text))
    assert time.duration == 300
    assert not account.doubts


def test_a_delimiter_may_end_rows_that_the_user_names():
    keys = {"file": saved("5,100,\n200,100,\n"), "columns": ["start", "duration"]}
    assert reading.segments(keys)[0].duration == 200


def test_a_veto_or_a_segment_may_have_no_start():
    file = saved("-inf 1299999000\n" + SPACED_SEGMENTS)
    assert SideFiles().vetoes([VetoesTable(file=file)]).starts[0] == -np.inf
    assert reading.segments(file)[0].starts[0] == -np.inf


@pytest.mark.parametrize("heading", ["gps snr\n# (H1) (L1)", "gps snr\n# H1 (Hanford)"])
def test_a_detector_is_no_unit(heading):
    file = saved(f"{heading}\n1300000000.5 8.5\n1300001000.5 9.5\n")
    assert list(SideFiles().known(file)) == [1300000000.5, 1300001000.5]


@pytest.mark.parametrize("heading", ["", "name,gps,snr\n"])
@pytest.mark.parametrize("cell", ["about 1300000000.5", "#DIV/0!"])
def test_a_spoilt_first_row_is_no_header(heading, cell):
    rows = "".join(f"GW{n},130000{n}000.5,9.5\n" for n in range(1, 8))
    keys = FileTable(file=saved(f"{heading}GW0,{cell},8.5\n{rows}"), columns=["name", "gps", "snr"])
    with pytest.raises(el.InputError, match=f"line {1 + bool(heading)}: .* is not a number"):
        SideFiles().known(keys)


@pytest.mark.parametrize(
    "header",
    [
        "f,ASD(f)",
        "f,h(f)",
        "f,sqrt(PSD)",
        "f,sqrt(Sn) [1/sqrt(Hz)]",
        "f,ASD (O4 high)",
        "f,aLIGO (design)",
        "f,asd [1/Hz^0.5]",
        r"f,asd [1/\sqrt{Hz}]",
        "asd_freq,asd_value",
    ],
)
def test_an_asd_is_read_as_it_stands(header):
    frequencies, asd = SideFiles().noise_curve(saved(f"{header}\n{NOISE}"))
    assert frequencies.tolist() == [10.5, 20.5]
    assert asd == pytest.approx([4e-46, 9e-46], abs=0)


@pytest.mark.parametrize("header", ["f,PSD(f)", "f,S(f)", "f,S_n(f) [1/Hz]", "psd_freq,psd"])
def test_a_psd_gives_its_root(header):
    _, asd = SideFiles().noise_curve(saved(f"{header}\n{NOISE}"))
    assert asd == pytest.approx([2e-23, 3e-23], abs=0)


def test_noise_may_be_infinite():
    _, asd = SideFiles().noise_curve(saved("0 inf\n10 2e-23\n20 3e-23\n"))
    assert asd.tolist() == [np.inf, 2e-23, 3e-23]


@pytest.mark.parametrize(
    "header",
    ["t,h(t)", "t,h(t) [cm]", "time (post-bounce),h+ (equator)", "t (s after bounce),h [at 10kpc]"],
)
def test_a_waveforms_names_may_have_remarks(header):
    rows = "".join(f"{time},{np.sin(200 * np.pi * time)}\n" for time in np.arange(1001) / 1e4)
    waveform = reading.waveform(saved(f"{header}\n{rows}"))
    assert waveform.rms_frequency == pytest.approx(100, rel=1e-3)


def test_uneven_times_that_look_rounded_stay_as_they_are():
    rows = np.arange(200)
    times = (rows + rows // 20) / 1e3
    waveform = waveforms.Tabulated(times, np.sin(2 * np.pi * times * 10 / times[-1]))
    assert waveform.rms_frequency == pytest.approx(10 / times[-1], rel=1e-3)


def test_a_log_normal_weight_is_no_logarithm():
    file = saved("distance (adopted),lognormal_weight\n10.5,1\n20.5,3\n")
    keys = DistanceTable(file=file, unit="Mpc", weight="lognormal_weight")
    assert SideFiles().distances(keys, "euclidean").shares.tolist() == [0.25, 0.75]
