"""Lists of time: analysed segments, vetoes and gates.

They may be plain tables, LIGO_LW, gwpy's lists and flags, or GWOSC's timelines.
"""

import operator
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from pathlib import Path

import astropy.units as u
import numpy as np

from estlimits._tools.arrays import Bools, Floats
from estlimits._tools.errors import InputError, KeyNeeded, nearest_hint
from estlimits._tools.segments import Segments
from estlimits.cut_flow import CutFlow
from estlimits.doubts import Doubt
from estlimits.readers.columns import Column
from estlimits.readers.pipelines import ligolw
from estlimits.readers.probe import Probe
from estlimits.readers.registry import format_of
from estlimits.readers.side_files.reader import (
    ANY_NUMBER,
    NOT_NEGATIVE,
    Chosen,
    ColumnKind,
    FileKind,
    Rows,
    Sample,
    SideSource,
    cannot_tell,
    open_table,
    read_rows,
    spelling,
)
from estlimits.readers.tables.array_table import ArrayTable, in_memory
from estlimits.readers.tables.table import Request, Table
from estlimits.readers.tables.units import TIME, unit_as_it_stands

_START = r"(gps|seg|segment|t)?(start|begin)(gps)?(time)?(gps|s)?"
_END = r"(gps|seg|segment|t)?(end|stop)(gps)?(time)?(gps|s)?"
_DURATION = r"(seg|segment)?(duration|dur|length)"
_CENTRE = r"(gps|gate)?(centre|center|central)(gps)?(time)?"
_HALF_WIDTH = r"half(width|window|duration)"
_COUNTER = re.compile(r"col1|unnamed:0|.*(id|idx|index)|n|no|.*number|seg|segment|job")
# These name a part of the time, whatever their values look like.
_LABELS = re.compile(r"chunk|run|period|epoch")
# A detector, alone or at the head of a flag's name, as in H1:DMT-ANALYSIS_READY:1.
_DETECTOR = re.compile(
    r"([HLVKGI]1?|H2|LHO|LLO|hanford|livingston|virgo|kagra)(:.*)?", re.IGNORECASE
)
# A listed duration may be rounded to whole seconds.
_ROUNDING = 1.0
# The edges of neighbouring jobs overlap less than this, and two detectors' lists more.
_NOTABLE_OVERLAP = 0.2
_GATES_ADVICE = 'If its rows are gates, with a centre and a half-width, set format = "gates"'


def open_segments(path: Path, request: Request) -> Table:
    """Open a list of segments. LIGO_LW and gwpy's HDF5 give a row's flag in a column `flag`."""
    probe = Probe.of(path)
    if format_of(probe, request) == "ligolw" and request.table in (None, "segment"):
        return _table_of_flags(path, ligolw.segment_lists(probe), "ligolw")
    table = open_table(path, request)
    datasets = [name for name in table.columns if name.endswith("/start_time_ns")]
    if not datasets:
        return table
    lists = {}
    for dataset in datasets:
        group = dataset.removesuffix("/start_time_ns")
        # A flag is a group with the lists `active` and `known`, of which the first is wanted.
        if not group.endswith("/known"):
            starts = _gwpy_seconds(table, f"{group}/start_time")
            ends = _gwpy_seconds(table, f"{group}/end_time")
            lists[group.removesuffix("/active")] = (starts, ends)
    return _table_of_flags(path, lists, table.format)


def _gwpy_seconds(table: Table, column: str) -> Floats:
    """Read times that gwpy stores as two columns, of seconds and of nanoseconds."""
    return table.column(column) + 1e-9 * table.column(f"{column}_ns")


def _table_of_flags(path: Path, lists: dict[str, tuple[Floats, Floats]], format: str) -> Table:
    """Make one table of each flag's starts and ends. Its attribute "flags" names empty ones too."""
    starts, ends = np.hstack([np.empty((2, 0)), *lists.values()])
    counts = [len(flag_starts) for flag_starts, _ in lists.values()]
    flags = np.repeat(np.array(list(lists), str), counts)
    columns = in_memory({"start": starts, "end": ends, "flag": flags})
    return ArrayTable(path=path, format=format, data=columns, attributes={"flags": list(lists)})


def _choose(sample: Sample, chosen: Chosen) -> Chosen:
    """Find the segments' edges by their values if need be, and any column of detectors."""
    if "end" in chosen:
        chosen.pop("duration", None)
    if "start" not in chosen and "duration" in chosen:
        others = [name for name in sample.numeric_columns if name not in chosen.values()]
        if len(others) == 1 and not re.fullmatch(_CENTRE, spelling(others[0])):
            chosen["start"] = others[0]
    has_end = "end" in chosen or "duration" in chosen
    if "start" not in chosen or not has_end:
        chosen.pop("duration", None)
        chosen["start"], chosen["end"] = _edges_by_position(sample, chosen)
    for edge in ("start", "end", "duration"):
        if edge in chosen and f"{chosen[edge]}_ns" in sample.table.columns:
            chosen[f"{edge}_ns"] = f"{chosen[edge]}_ns"
    for column in sample.text_columns:
        if column not in chosen.values() and not _LABELS.fullmatch(spelling(column)):
            if all(map(_DETECTOR.fullmatch, sample.words(column))):
                chosen.setdefault("detector", column)
    return chosen


def _edges_by_position(sample: Sample, chosen: Chosen) -> tuple[str, str]:
    """Find the columns of the start and the end, as their values show them."""
    taken = [chosen.get(key) for key in ("flag", "active")]
    names = [name for name in sample.numeric_columns if name not in taken]
    problem = "cannot tell which columns hold the segments' start and end"
    if any(re.fullmatch(f"{_CENTRE}|{_HALF_WIDTH}", spelling(name)) for name in names):
        raise KeyNeeded(f"{sample.table.path}: {problem}. {_GATES_ADVICE}")
    if len(names) == 2:
        return names[0], names[1]
    if 2 < len(names) <= 5:
        columns = np.array([sample.numbers(name) for name in names[:4]])
        columns = columns[:, np.isfinite(columns).all(axis=0)]
        for first in range(len(columns) - 2):
            starts, ends, lengths = columns[first : first + 3]
            if np.all(np.abs(ends - starts - lengths) < _ROUNDING):
                return names[first], names[first + 1]
        if _is_index(columns[0], columns[1]):
            return names[1], names[2]
        if np.all(columns[1] < columns[0]):
            problem += f". {_GATES_ADVICE}"
    raise cannot_tell(sample.table, problem, ["start", "end"])


def _is_index(first: Floats, second: Floats) -> bool:
    """Say whether `first` numbers the rows: it counts from 0 or 1, or is too small for GPS."""
    if np.all(np.diff(first) == 1) and first[0] in (0, 1):
        return True
    return bool(np.all(first % 1 == 0) and first.max() < 1e7 and second.min() > 1e8)


SEGMENTS = FileKind(
    name="segments",
    columns={
        "start": ColumnKind(names=(_START,), measure=TIME, sensible=ANY_NUMBER),
        "end": ColumnKind(names=(_END,), measure=TIME, sensible=ANY_NUMBER),
        "duration": ColumnKind(names=("duration", _DURATION), measure=TIME),
        "start_ns": ColumnKind(),
        "end_ns": ColumnKind(),
        "duration_ns": ColumnKind(),
        "active": ColumnKind(names=("active",)),
        "detector": ColumnKind(kind="text"),
        "flag": ColumnKind(names=("flag", "flagname", "category", "cat"), kind="text"),
    },
    choose=_choose,
    open=open_segments,
    fewest_rows=0,
)
VETOES = replace(SEGMENTS, name="vetoes")


def _choose_for_gates(sample: Sample, chosen: Chosen) -> Chosen:
    """Take the first two columns of numbers for the centre and the half-width, unless named."""
    others = [name for name in sample.numeric_columns if name not in chosen.values()]
    for key in ("centre", "half_width"):
        if key not in chosen and others:
            chosen[key] = others.pop(0)
    for column in chosen.values():
        if re.fullmatch(f"{_START}|{_END}|{_DURATION}|(full)?width", spelling(column)):
            problem = f"gates have a centre and a half-width, but it has a column {column!r}"
            raise cannot_tell(sample.table, problem, ["centre", "half_width"])
    return chosen


GATES = FileKind(
    name="vetoes",
    columns={
        "centre": ColumnKind(names=(_CENTRE, "gps|time|gpstime"), measure=TIME, is_required=True),
        "half_width": ColumnKind(
            names=(_HALF_WIDTH, "window|zerotime"),
            measure=TIME,
            sensible=NOT_NEGATIVE,
            is_required=True,
        ),
    },
    choose=_choose_for_gates,
    fewest_rows=0,
)


def read_segments(source: SideSource, flags: Sequence[str] = ()) -> tuple[Segments, CutFlow]:
    """Read the time that lies in every file, and in every detector's list there.

    `flags` says which to use, of files that hold several. An edge may be infinite, as another list
    may bound it.
    """
    files, cut_flow = read_rows(SEGMENTS, source)
    lists = [_coincident_time(rows, flags, cut_flow) for rows in files]
    return reduce(operator.and_, lists), cut_flow


def read_vetoes(source: SideSource, flags: Sequence[str] = ()) -> tuple[Segments, CutFlow]:
    """Read the time that lies in any of these `flags`, or in any flag at all."""
    files, cut_flow = read_rows(VETOES, source)
    lists: list[Segments] = []
    for rows in files:
        starts, ends = _edges(rows)
        # The collaborations' lists of vetoes mark one that has not ended in this way.
        is_open = (ends == 0) & (starts > 0)
        if is_open.any():
            cut_flow.note("an end of 0 is taken for no end")
            ends = np.where(is_open, np.inf, ends)
        by_flag = _lists_by_flag(
            rows, starts, ends, row_flags=_flags_of(rows), wanted=flags, cut_flow=cut_flow
        )
        if not flags:
            cut_flow.warn(*_check_flags(rows.table.path, list(by_flag)))
        lists += by_flag.values()
    return Segments.union(lists), cut_flow


def read_gates(source: SideSource) -> tuple[Segments, CutFlow]:
    """Read the time within each gate's half-width of its centre. The taper is not vetoed."""
    files, cut_flow = read_rows(GATES, source)
    lists = []
    for rows in filter(len, files):
        centres = rows.values["centre"]
        half_widths = rows.values["half_width"]
        is_an_end = half_widths >= centres
        if is_an_end.any():
            place = rows.place(int(is_an_end.argmax()), "half_width")
            raise InputError(
                f'{place}: this is an end and no half-width; leave out format = "gates"'
            )
        lists.append(Segments.of(centres - half_widths, centres + half_widths))
    cut_flow.note("each is a gate's centre ± its half-width")
    return Segments.union(lists), cut_flow


def _edges(rows: Rows) -> tuple[Floats, Floats]:
    """Give each row's start and end, in seconds."""
    if not rows.columns:
        return np.empty(0), np.empty(0)

    def seconds(key: str) -> Floats:
        return rows.values[key] + 1e-9 * rows.values.get(f"{key}_ns", 0)

    starts = seconds("start")
    if "end" in rows.values:
        return starts, seconds("end")
    return starts, starts + seconds("duration")


def _flags_of(rows: Rows, *, has_flags: bool = True) -> Column:
    """Give each row's flag, as in "H1:CAT_2". It may be only a detector, only a name, or empty."""
    detectors = np.full(len(rows), "")
    if len(rows) and "detector" in rows.values:
        detectors = np.strings.upper(rows.values["detector"])
    if not has_flags or "flag" not in rows.values:
        return detectors
    flags = []
    for detector, name in zip(detectors.tolist(), rows.values["flag"].tolist(), strict=True):
        if detector and ":" not in name:
            flags.append(f"{detector}:{name}")
        else:
            flags.append(name)
    return np.array(flags, str)


def _split_flag(flag: str) -> tuple[str, str]:
    """Give a flag's detector and its name, without any version. Either may be empty."""
    detector, colon, rest = flag.partition(":")
    if not colon and not _DETECTOR.fullmatch(flag):
        return "", flag
    return detector.upper(), rest.partition(":")[0]


def _is_meant(flag: str, wanted: str) -> bool:
    """Say whether a user's word fits a flag, with or without its detector and its version."""
    return f":{wanted.strip()}:".casefold() in f":{flag}:".casefold()


def _lists_by_flag(
    rows: Rows,
    starts: Floats,
    ends: Floats,
    *,
    row_flags: Column,
    wanted: Sequence[str],
    cut_flow: CutFlow,
) -> dict[str, Segments]:
    """Sort a file's rows by their flags, and leave out the inactive and the unwanted."""
    if np.any(ends < starts):
        _refuse_backwards(rows, int(np.argmax(ends < starts)), ends)
    is_active = _is_active(rows)
    defined = rows.table.attributes.get("flags", ())
    flags = list(dict.fromkeys([*defined, *row_flags.tolist()]))
    for word in wanted:
        if not any(_is_meant(flag, word) for flag in flags):
            hint = nearest_hint(word, flags) if any(flags) else "it names none"
            raise InputError(f"{rows.table.path}: there is no flag {word!r}; {hint}")
    if wanted:
        flags = [flag for flag in flags if any(_is_meant(flag, word) for word in wanted)]
    is_wanted = np.isin(row_flags, flags)
    left_out = {"of another flag": ~is_wanted, "not active": is_wanted & ~is_active}
    for reason, is_left_out in left_out.items():
        if is_left_out.any():
            cut_flow.remove(reason, is_left_out.sum())
            cut_flow.events -= int(is_left_out.sum())
    lists = {}
    for flag in flags:
        belongs = is_active & (row_flags == flag)
        lists[flag] = Segments.of(starts[belongs], ends[belongs])
    return lists


def _is_active(rows: Rows) -> Bools:
    return rows.values.get("active", np.ones(len(rows))) != 0


def _refuse_backwards(rows: Rows, index: int, ends: Floats) -> None:
    """Refuse a segment that ends before it starts, with the likeliest cause."""
    if "end" not in rows.columns:
        raise InputError(f"{rows.place(index, 'duration')}: a duration cannot be negative")
    place = rows.place(index, "end")
    if ends[index] == 0:
        raise InputError(f"{place}: an end of 0 means no end, but analysed time must have one")
    is_named_as_end = re.fullmatch(_END, spelling(rows.columns["end"]))
    is_too_large_for_duration = ends[index] > 1e-2 * rows.values["start"][index] > 1e6
    if is_named_as_end or is_too_large_for_duration:
        raise InputError(f"{place}: the segment ends before it starts")
    raise KeyNeeded(
        f"{place}: the segment ends before it starts. If the columns are a start and a duration, "
        f'set columns = ["start", "duration"]. {_GATES_ADVICE}'
    )


def _check_flags(path: Path, flags: list[str]) -> list[Doubt]:
    """Doubt vetoes that are more than one flag's versions or detectors."""
    names = list(dict.fromkeys(_split_flag(flag)[1] for flag in flags))
    if len(names) <= 1:
        return []
    more = f" and {len(names) - 10} more" if len(names) > 10 else ""
    message = (
        f"{path.name}: all its flags are applied as vetoes: {', '.join(names[:10])}{more}. If the "
        "search did not apply them all, a signal may be vetoed and the limit is too loose: name "
        f'those that it did, as in vetoes = {{ file = "{path.name}", flag = "{names[0]}" }}'
    )
    return [Doubt("unclear-segments", message, "either")]


def _coincident_time(rows: Rows, wanted: Sequence[str], cut_flow: CutFlow) -> Segments:
    """Give the time that is in the list of every detector in one file."""
    path = rows.table.path
    if not len(rows):
        raise InputError(f"{path}: no rows give any segments, so no time was analysed")
    starts, ends = _edges(rows)
    has_flags = _has_flags(rows, wanted)
    row_flags = _flags_of(rows, has_flags=has_flags)
    by_flag = _lists_by_flag(
        rows, starts, ends, row_flags=row_flags, wanted=wanted, cut_flow=cut_flow
    )
    by_detector = _lists_by_detector(path, by_flag)
    if len(by_detector) > 1:
        cut_flow.note(f"{path.name} gives the coincident time of {', '.join(by_detector)}")
    # A row whose edges are the same infinity has no duration.
    with np.errstate(invalid="ignore"):
        doubts = _check_other_columns(rows, ends - starts, has_flags)
        if not doubts:
            active_ends = np.where(_is_active(rows), ends, starts)
            doubts = _check_overlaps(path, by_flag, row_flags, starts, active_ends)
    cut_flow.warn(*doubts)
    return reduce(operator.and_, by_detector.values())


def _has_flags(rows: Rows, wanted: Sequence[str]) -> bool:
    """Say whether a column `flag` names flags. In a plain table it may as well be a remark."""
    if "flag" not in rows.values:
        return False
    if wanted or "flags" in rows.table.attributes:
        return True
    return all(map(_DETECTOR.fullmatch, rows.values["flag"].tolist()))


def _lists_by_detector(path: Path, by_flag: dict[str, Segments]) -> dict[str, Segments]:
    """Give each detector the segments of its one flag. A detector that was never on is refused."""
    # A query's result defines the flags that were asked for too, with no segments of their own.
    filled = [flag for flag, time in by_flag.items() if time.duration]
    names = list(dict.fromkeys(map(_split_flag, filled)))
    detectors = [detector for detector, _ in names if _DETECTOR.fullmatch(detector)]
    if len(names) > max(len(set(detectors)), 1):
        raise KeyNeeded(
            f"{path}: it holds the segments of {len(names)} flags, {', '.join(filled[:60])}. Name "
            "each detector's flag of analysed time in `flag`, and put the others in `vetoes`"
        )
    for flag in by_flag:
        detector = _split_flag(flag)[0]
        is_off = _DETECTOR.fullmatch(detector) and detector not in detectors
        if is_off and len(detectors) == len(names):
            raise KeyNeeded(
                f"{path}: the flag {flag} has no segments, so no time is coincident. If the search "
                "did not use that detector, name the others' flags in `flag`"
            )
    if not filled:
        raise InputError(f"{path}: no rows give any segments, so no time was analysed")
    by_detector = {}
    for detector, name in names:
        versions = [by_flag[flag] for flag in filled if _split_flag(flag) == (detector, name)]
        by_detector[detector] = Segments.union(versions)
    return by_detector


def _check_other_columns(rows: Rows, durations: Floats, has_flags: bool) -> list[Doubt]:
    """Doubt each further column that may say that some rows were not analysed."""
    used = [column for key, column in rows.columns.items() if key != "flag" or has_flags]
    sample = Sample(rows.table)
    doubts = []
    for column in rows.table.related_columns:
        if column in used or spelling(column) == "unused" or not sample.words(column):
            continue
        values = np.unique(rows.other(column, "text")).tolist()
        if len(values) > 1 and not _is_harmless(rows, column, durations):
            name = rows.table.path.name
            message = (
                f"{name}: every row counts as a segment, whatever its column "
                f"{column!r} says ({', '.join(values[:3])}). If some rows were not analysed, the "
                "limit is too tight: keep the others with `where`, as in "
                f'segments = {{ file = "{name}", where = "{column} == \'{values[0]}\'" }}'
            )
            doubts.append(Doubt("unclear-segments", message, "tighter"))
    return doubts


def _is_harmless(rows: Rows, column: str, durations: Floats) -> bool:
    """Say whether a column only numbers or labels the rows, or repeats their durations."""
    if _LABELS.fullmatch(spelling(column)):
        return True
    try:
        values = rows.other(column, "number")
    except InputError:
        return False
    counts_rows = (
        column == rows.table.columns[0] and len(values) > 2 and np.all(np.diff(values) == 1)
    )
    if counts_rows or _COUNTER.fullmatch(spelling(column)):
        return bool(np.all(values % 1 == 0))
    unit = unit_as_it_stands(rows.table, column)
    if unit is None:
        unit = u.s
    if not unit.is_equivalent(u.s):
        return False
    return bool(np.allclose(values * unit.to(u.s), durations, rtol=1e-3, atol=_ROUNDING))


def _check_overlaps(
    path: Path, by_flag: dict[str, Segments], row_flags: Column, starts: Floats, ends: Floats
) -> list[Doubt]:
    """Doubt a list whose segments overlap as much as two detectors' would."""
    for flag, time in by_flag.items():
        belongs = row_flags == flag
        distinct = np.unique([starts[belongs], ends[belongs]], axis=1)
        summed_duration = np.diff(distinct, axis=0).sum()
        if time.duration < (1 - _NOTABLE_OVERLAP) * summed_duration:
            message = (
                f"{path.name}: its segments overlap, and their union is used. If they are of "
                "several detectors, the limit is too tight: name each row's in a column `ifo`"
            )
            return [Doubt("unclear-segments", message, "tighter")]
    return []
