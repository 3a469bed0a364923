import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import estlimits as el
from estlimits.readers import segments

LIGO_LW = """<?xml version='1.0' encoding='utf-8'?>
<LIGO_LW><Table Name="segment:table">
<Column Name="segment_definer:segment_def_id" Type="int_8s"/>
<Column Name="start_time" Type="int_4s"/><Column Name="end_time" Type="int_4s"/>
<Stream Name="segment:table" Delimiter="," Type="Local">
0,100,150,
0,200,230
</Stream></Table></LIGO_LW>
"""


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
        LIGO_LW,
    ],
)
def test_layouts(tmp_path, text):
    if text == LIGO_LW:
        pytest.importorskip("igwn_ligolw")
    (tmp_path / "list").write_text(text)
    assert np.array_equal(segments.read_segments(tmp_path / "list"), [[100, 200], [150, 230]])


@pytest.mark.parametrize(
    ("text", "message"),
    [("100 50\n200 30\n", "start duration"), ("100 150 7\n200 230 9\n", "cannot tell")],
)
def test_unclear_layouts(tmp_path, text, message):
    (tmp_path / "list").write_text(text)
    with pytest.raises(el.InputError, match=message):
        segments.read_segments(tmp_path / "list")


SPANS = st.lists(st.tuples(st.integers(0, 30), st.integers(0, 9)), max_size=6)


@given(SPANS, SPANS)
def test_time_agrees_with_counting_seconds(a, b):
    def arrays(spans):
        return np.array([s for s, _ in spans], float), np.array([s + n for s, n in spans], float)

    def seconds(spans):
        return {t for start, n in spans for t in range(start, start + n)}

    assert segments.duration(*arrays(a)) == len(seconds(a))
    assert segments.overlap(arrays(a), arrays(b)) == len(seconds(a) & seconds(b))
