import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import estlimits as el
from estlimits._tools.segments import Segments
from pipeline_files import write_hdf5
from reading import segments

LIGO_LW = """<?xml version='1.0' encoding='utf-8'?>
<LIGO_LW><Table Name="segment:table">
<Column Name="segment_definer:segment_def_id" Type="int_8s"/>
<Column Name="start_time" Type="int_4s"/><Column Name="end_time" Type="int_4s"/>
<Stream Name="segment:table" Delimiter="," Type="Local">
0,100,150,
0,200,230
</Stream></Table></LIGO_LW>
"""


def edges(time):
    return [time.starts.tolist(), time.ends.tolist()]


@pytest.mark.parametrize(
    "text",
    [
        "100 150\n200 230\n",
        "100 150 50\n200 230 30\n",
        "0 100 150\n1 200 230\n",
        "# seg start stop duration\n0 100 150 50\n1 200 230 30\n",
        "0 100 150 50\n1 200 230 30\n",
        "duration,GPS start\n50,100\n30,200\n",
        ",end,start,flag\n0,150,100,ok\n1,230,200,ok\n",
        '{"segments": [[100, 150], [200, 230]]}',
        '{"ifo": "H1", "known": [[0, 900]], "active": [[100, 150], [200, 230]]}',
        "start[ms] end[ms]\n100000 150000\n200000 230000\n",
        "ifo,start,end\nH1,100,150\nL1,50,230\nH1,200,300\n",
        "L1 100 230\nH1 0 150\nH1 200 230\n",
        "start,end,active\n100,150,1\n150,200,0\n200,230,1\n",
        "job,start,end\n7,100,150\n9,200,230\n",
        "start,end,chunk\n100,150,K1\n200,230,K2\n",
        "time,duration\n100,50\n200,30\n",
        "[[100, 150], [200, 230]]",
        '{"next": null, "results": [{"start": 100, "stop": 150}, {"start": 200, "stop": 230}]}',
        LIGO_LW,
    ],
)
def test_layouts(tmp_path, text):
    if text == LIGO_LW:
        pytest.importorskip("igwn_ligolw")
    (tmp_path / "list").write_text(text)
    time, account = segments(tmp_path / "list")
    assert (edges(time), account.doubts) == ([[100, 200], [150, 230]], [])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ifo,start,end\nH1,#DIV/0!,150\nL1,100,150\nH1,200,230\n", "line 2"),
        ("100 50\n200 30\n", '"start", "duration"'),
        ("100 150 7\n200 230 9\n", "cannot tell"),
    ],
)
def test_unclear_layouts(tmp_path, text, message):
    (tmp_path / "list").write_text(text)
    with pytest.raises(el.InputError, match=message):
        segments(tmp_path / "list")


SPANS = st.lists(st.tuples(st.integers(0, 30), st.integers(0, 9)), max_size=6)


@given(SPANS, SPANS)
def test_time_agrees_with_counting_seconds(a, b):
    one, other = (Segments.of([s for s, _ in own], [s + n for s, n in own]) for own in (a, b))
    first, second = ({t for start, n in own for t in range(start, start + n)} for own in (a, b))
    for time, seconds in (
        (one & other, first & second),
        (one - other, first - second),
        (Segments.union([one, other]), first | second),
    ):
        assert time.duration == len(seconds)
        assert set(np.flatnonzero(time.holds(np.arange(45.0)))) == seconds


@pytest.mark.parametrize(
    "text",
    [
        "start,end,state\n100,150,science\n200,230,injection\n",
        "start,end,live\n100,150,20\n200,230,10\n",
        "start,end,good\n100,150,0\n200,230,1\n",
        "100 200\n120 230\n",
    ],
)
def test_what_cannot_be_used_is_questioned(tmp_path, text):
    (tmp_path / "list").write_text(text)
    [doubt] = segments(tmp_path / "list")[1].doubts
    assert (doubt.code, doubt.direction) == ("unclear-segments", "tighter")


@pytest.mark.parametrize(
    ("lists", "expected"),
    [
        ({"segs": [(100, 0, 150, 5e8)]}, [[100], [150.5]]),
        ({"H1:X:1/active": [(100, 0, 150, 0)], "H1:X:1/known": [(0, 0, 900, 0)]}, [[100], [150]]),
        (
            {"H1:X:1/active": [(100, 0, 150, 0)], "L1:X:1/active": [(120, 0, 900, 0)]},
            [[120], [150]],
        ),
        ({"H1:X:1/active": [(100, 0, 150, 0)], "H1:Y:1/active": [(120, 0, 900, 0)]}, "2 flags"),
    ],
)
def test_gwpys_lists_and_flags(tmp_path, lists, expected):
    kind = [(name, "i4") for name in ("start_time", "start_time_ns", "end_time", "end_time_ns")]
    datasets = {name: np.array(rows, kind) for name, rows in lists.items()}
    file = write_hdf5(tmp_path / "gwpy.h5", datasets, {})
    if isinstance(expected, str):
        with pytest.raises(el.InputError, match=expected):
            segments(file)
    else:
        assert edges(segments(file)[0]) == expected
