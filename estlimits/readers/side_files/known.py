"""Lists of known signals, such as GWOSC's."""

import numpy as np

from estlimits._tools.arrays import Floats
from estlimits._tools.segments import FIRST_GPS
from estlimits.cut_flow import CutFlow
from estlimits.readers.events.times import MAX_KNOWN, USUAL_TIMES, refuse_rounded
from estlimits.readers.side_files.reader import (
    POSITIVE,
    Chosen,
    ColumnKind,
    FileKind,
    Sample,
    SideSource,
    cannot_tell,
    read_rows,
)
from estlimits.readers.tables.units import TIME


def are_gps_times(values: Floats) -> bool:
    """Say whether the values that are not missing could all be GPS times."""
    present = values[~np.isnan(values)]
    is_gps = (present > FIRST_GPS) & (present < 10 * FIRST_GPS)
    return len(present) > 0 and bool(is_gps.all())


def _choose(sample: Sample, chosen: Chosen) -> Chosen:
    """Take the only column that could be times, and the first column of words for the names."""
    if "gps" not in chosen or not sample.is_numeric(chosen["gps"]):
        numeric = sample.numeric_columns
        candidates = [name for name in numeric if are_gps_times(sample.numbers(name))]
        if not candidates:
            candidates = numeric
        if len(candidates) == 1:
            chosen["gps"] = candidates[0]
    if "gps" not in chosen:
        problem = "cannot tell which column holds the signals' GPS times"
        raise cannot_tell(sample.table, problem, ["gps"])
    if "name" not in chosen:
        words = [name for name in sample.text_columns if name != chosen["gps"]]
        if words:
            chosen["name"] = words[0]
    return chosen


KNOWN_SIGNALS = FileKind(
    name="known",
    columns={
        "gps": ColumnKind(
            names=("gps", *(name.replace("_", "") for name in USUAL_TIMES)),
            measure=TIME,
            sensible=POSITIVE,
            is_typical=are_gps_times,
        ),
        "name": ColumnKind(
            names=("commonname", "name", "event", "eventname", "shortname"), kind="text"
        ),
    },
    choose=_choose,
    most_rows=MAX_KNOWN,
)


def read_known(source: SideSource) -> tuple[dict[float, str], CutFlow]:
    """Read each known signal's name, by its GPS time. A name may be empty."""
    [rows], cut_flow = read_rows(KNOWN_SIGNALS, source)
    times = rows.values["gps"]
    refuse_rounded(times, rows.table, rows.columns["gps"])
    names = rows.values.get("name", np.full(len(times), ""))
    return dict(zip(times.tolist(), names.tolist(), strict=True)), cut_flow
