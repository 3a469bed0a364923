"""Lists of time segments: reading them, and how much time they hold."""

import json
import re
from pathlib import Path
from typing import TypeAlias

import numpy as np

from estlimits._tools.arrays import Bools, Floats
from estlimits._tools.errors import InputError
from estlimits.readers.columns import complete_columns
from estlimits.readers.registry import format_of, open_tables
from estlimits.readers.tables.probe import Probe
from estlimits.readers.tables.table import Request, Table, reading

Segments: TypeAlias = tuple[Floats, Floats]

_START = re.compile(r"(gps|seg|segment|t)?(start|begin)(gps)?(time)?(gps|s)?")
_END = re.compile(r"(gps|seg|segment|t)?(end|stop)(gps)?(time)?(gps|s)?")
_DURATION = re.compile(r"(seg|segment)?(duration|dur|length)(s|sec|seconds)?")
# A listed duration may be rounded to whole seconds.
_ROUNDING = 1.0
_MOST_JSON_BYTES = 2**26


def read_segments(path: Path) -> Segments:
    """The starts and ends in seconds, in the file's order."""
    probe, request = Probe.of(path), Request(role="other")
    if probe.head.lstrip().startswith(b"{"):
        starts, ends = _from_json(probe)
    elif format_of(probe, request) == "ligolw":
        starts, ends = _from_ligolw(path)
    else:
        table = open_tables([path], request)[0]
        starts, ends = _by_name(table) or _by_position(table)
    if np.any(ends < starts):
        raise InputError(
            f"{path}: segment {np.argmax(ends < starts) + 1} ends before it starts. If the columns "
            "are a start and a duration, say so in a header: start duration"
        )
    return starts, ends


def merged(starts: Floats, ends: Floats) -> Segments:
    """The same time, as sorted segments that neither overlap nor touch."""
    order = np.argsort(starts)
    starts, ends = np.asarray(starts, float)[order], np.asarray(ends, float)[order]
    if not len(starts):
        return starts, ends
    reach = np.maximum.accumulate(ends)
    gap = starts[1:] > reach[:-1]
    return starts[np.r_[True, gap]], reach[np.r_[gap, True]]


def duration(starts: Floats, ends: Floats) -> float:
    """The seconds that lie in at least one segment."""
    starts, ends = merged(starts, ends)
    return float(np.sum(ends - starts))


def overlap(a: Segments, b: Segments) -> float:
    """The seconds that lie in both lists."""
    (a_starts, a_ends), (b_starts, b_ends) = merged(*a), merged(*b)
    edges = np.unique(np.concatenate([a_starts, a_ends, b_starts, b_ends]))

    def inside(starts: Floats, ends: Floats) -> Bools:
        begun = np.searchsorted(starts, edges[:-1], "right")
        return begun > np.searchsorted(ends, edges[:-1], "right")

    return float(np.diff(edges) @ (inside(a_starts, a_ends) & inside(b_starts, b_ends)))


def _by_name(table: Table) -> Segments | None:
    def named(pattern: re.Pattern[str]) -> list[str]:
        return [c for c in table.columns if pattern.fullmatch(re.sub(r"[\W_]", "", c.casefold()))]

    start, end, length = named(_START), named(_END), named(_DURATION)
    if len(start) != 1 or len(end or length) != 1:
        return None
    starts, other = complete_columns(table, [*start, *(end or length)])
    return starts, other if end else starts + other


def _by_position(table: Table) -> Segments:
    if 2 <= len(table.columns) <= 5:
        columns = complete_columns(table, table.columns[:4])
        if len(columns) == 2:
            return columns[0], columns[1]
        for starts, ends, lengths in zip(columns, columns[1:], columns[2:], strict=False):
            if np.all(np.abs(ends - starts - lengths) < _ROUNDING):
                return starts, ends
        if _is_index(columns[0], columns[1]):
            return columns[1], columns[2]
    raise InputError(
        f"{table.path}: cannot tell which of its {len(table.columns)} columns are the segments' "
        "start and end, as none is the difference of the two before it. Name them in a header: "
        "start end"
    )


def _is_index(first: Floats, second: Floats) -> bool:
    """Whole numbers that count from 0 or 1, or that are far too small to be GPS times."""
    counts = np.all(np.diff(first) == 1) and first[0] in (0, 1)
    return bool(counts or (np.all(first % 1 == 0) and first.max() < 1e7 and second.min() > 1e8))


def _from_ligolw(path: Path) -> Segments:
    table = open_tables([path], Request(role="other", table="segment"))[0]
    if flag := table.find("segment_def_id"):
        flags = set(table.read({flag: "text"}).columns[flag].tolist())
        if len(flags) > 1:
            raise InputError(
                f"{path}: it holds the segments of {len(flags)} flags or detectors. Give a file "
                "with one list: the time that was analysed"
            )

    def times(name: str) -> Floats:
        seconds = complete_columns(table, [table.resolve(name)])[0]
        if fine := table.find(f"{name}_ns"):
            return seconds + 1e-9 * np.nan_to_num(table.read({fine: "number"}).columns[fine])
        return seconds

    return times("start_time"), times("end_time")


def _from_json(probe: Probe) -> Segments:
    """GWOSC's timelines hold pairs under the key "segments"."""
    with reading(probe.path, "JSON"), probe.open_binary() as file:
        content = file.read(_MOST_JSON_BYTES + 1)
        if len(content) > _MOST_JSON_BYTES:
            raise InputError(f"{probe.path}: a JSON list of segments may have 64 MiB at most")
        listed = json.loads(content).get("segments")
        if not isinstance(listed, list) or any(np.shape(pair) != (2,) for pair in listed):
            raise InputError(f'{probe.path}: expected pairs of start and end under "segments"')
        pairs = np.array(listed, float).reshape(-1, 2)
    if np.isnan(pairs).any():
        raise InputError(f"{probe.path}: a segment's start or end is missing")
    return pairs[:, 0], pairs[:, 1]
