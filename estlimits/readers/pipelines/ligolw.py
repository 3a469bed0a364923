"""LIGO_LW XML tables, such as `sim_burst` and `sngl_burst`, with old or new IDs."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

import waveforms
from estlimits._tools.arrays import Bools, Floats
from estlimits._tools.errors import InputError, KeyNeeded, import_extra
from estlimits._tools.files import reading
from estlimits._tools.segments import Segments
from estlimits.doubts import Doubt
from estlimits.readers.columns import Column
from estlimits.readers.probe import Probe
from estlimits.readers.tables.array_table import ArrayTable, in_memory
from estlimits.readers.tables.table import Request, Table

_INJECTION_TABLES = ("sim_burst", "sim_inspiral")
_TRIGGER_TABLES = ("multi_burst", "sngl_burst", "coinc_inspiral", "sngl_inspiral")
_TIME_COLUMNS = ("time_geocent_gps", "geocent_end_time", "peak_time", "end_time")
_COINCIDENCE_TABLES = ("multi_burst", "coinc_inspiral", "coinc_event")
# A few shapes always get a name each. More do only if they average two injections or more, and
# never more than `_MOST_NAMED_SHAPES` for each file.
_FEW_SHAPES = 5
_MOST_NAMED_SHAPES = 100
# How each parameter is written in the name of a waveform of an unknown kind.
_PARAMETER_LABELS = {
    "frequency": "_{:.10g}Hz",
    "q": "_Q{:.10g}",
    "bandwidth": "_B{:.10g}Hz",
    "duration": "_{:.10g}s",
}
# LAL takes these waveforms' amplitude from another column, and ignores `hrss`.
_WITHOUT_HRSS = ("BTLWNB", "StringCusp", "StringKink", "StringKinkKink", "Impulse", "Cherenkov")
_WITHOUT_CENTRE = {*_WITHOUT_HRSS, "Gaussian"} - {"BTLWNB"}
# ∫ (dh/dt)² dt for an E_GW / r² of one solar mass per square parsec.
_SQUARED_SLOPE_PER_FLUENCE = 1.8597e-21


class _Shape(NamedTuple):
    """The columns of `sim_burst` that set an injection's shape."""

    kind: str
    frequency: float
    q: float
    bandwidth: float
    duration: float


def recognises(probe: Probe, request: Request) -> bool:
    """Say whether a file is a LIGO_LW document."""
    return b"<LIGO_LW" in probe.head[:4096]


def read(probes: Sequence[Probe], request: Request) -> list[ArrayTable]:
    """Open each file's table for the role, and name the waveforms of any `sim_burst`."""
    tables = [_open(probe, request) for probe in probes]
    bursts = [table for table in tables if table.defaults.get("waveform")]
    if bursts:
        _name_bursts(bursts, request.frequency_per_row)
    return tables


def _open(probe: Probe, request: Request) -> ArrayTable:
    """Read the table that the request names, or the usual one for its role.

    The file's other tables say which of its rows count, and what time was searched.
    """
    tables = _tables(probe)
    usual = _INJECTION_TABLES if request.role == "injections" else _TRIGGER_TABLES
    if request.table:
        candidates = [request.table]
    else:
        candidates = [name for name in usual if name in tables]
    if len(candidates) != 1 or candidates[0] not in tables:
        raise KeyNeeded(f"{probe.path}: set `table` to one of {', '.join(tables)}")
    chosen = candidates[0]

    columns = _columns(tables[chosen])
    table = ArrayTable(path=probe.path, data={}, notes=[f"table {chosen}"])
    for name in _TIME_COLUMNS:
        if {name, f"{name}_ns"} <= set(columns):
            columns["time"] = _seconds(columns, name)
            table.times = ["time"]
    if chosen == "sim_burst" and {"waveform", "frequency", "hrss"} <= set(columns):
        table.defaults["waveform"] = "name"
        table.face_on_hrss = False
    if chosen in _COINCIDENCE_TABLES and "coinc_event" in tables and "coinc_event_id" in columns:
        keep = _coincidences(columns["coinc_event_id"], tables, request, table)
        table.keep = keep.__getitem__
    has_injections = any(len(tables.get(name, ())) for name in _INJECTION_TABLES)
    holds_events = chosen not in _INJECTION_TABLES
    if has_injections and holds_events and request.role in ("background", "zerolag"):
        message = (
            f"{probe.path.name} has a table of injections. If they were in the data, its events "
            "include them, and the limit is too loose"
        )
        table.doubts.append(Doubt("injections-in-data", message, "looser"))
    if chosen == "sim_inspiral":
        table.defaults["distance"] = "distance"
        table.units["distance"] = "Mpc"
    searched = _searched_time(tables) if holds_events else None
    if searched is not None:
        table.segments = searched
        if request.role == "zerolag":
            table.livetime = searched.duration
    table.data = in_memory(columns)
    table.columns = list(columns)
    return table


def holds_only_segments(probe: Probe) -> bool:
    """Say whether a file has a table of segments, and none of injections or triggers."""
    tables = _tables(probe)
    return "segment" in tables and set(tables).isdisjoint(_INJECTION_TABLES + _TRIGGER_TABLES)


def segment_lists(probe: Probe) -> dict[str, tuple[Floats, Floats]]:
    """Give each flag's starts and ends, by its name; or else the time that a search analysed.

    A merged file may define one flag several times. A flag may have no segments.
    """
    tables = _tables(probe)
    if "segment" not in tables:
        if searched := _searched_time(tables):
            return {"": (searched.starts, searched.ends)}
        raise InputError(f"{probe.path}: it has no table `segment` or `search_summary`")
    rows = _columns(tables["segment"])
    with reading(probe.path, "LIGO_LW"):
        starts = _seconds(rows, "start_time")
        ends = _seconds(rows, "end_time")
    numbers = np.nan_to_num(rows.get("segment_def_id", np.zeros(len(starts))))
    names = {number: f"flag {number:g}" for number in np.unique(numbers)}
    if "segment_definer" in tables:
        names |= _flag_names(_columns(tables["segment_definer"]))
    row_names = np.array([names[number] for number in numbers], str)
    segments = {}
    for name in names.values():
        is_in_flag = row_names == name
        segments[name] = (starts[is_in_flag], ends[is_in_flag])
    return segments


def _flag_names(definer: dict[str, Column]) -> dict[float, str]:
    """Give each flag's name by its number, as in "H1:CAT_2:1"."""
    if not {"segment_def_id", "ifos", "name"} <= set(definer):
        return {}
    names = {}
    for row, number in enumerate(definer["segment_def_id"]):
        names[number] = f"{definer['ifos'][row]}:{definer['name'][row]}"
        if "version" in definer and np.isfinite(definer["version"][row]):
            names[number] += f":{definer['version'][row]:g}"
    return names


def _tables(probe: Probe) -> dict[str, Any]:
    """Read a file's tables alone. Its other elements, such as GPS times, may need LAL."""
    purpose = f"{probe.path}: reading LIGO_LW"
    ligolw = import_extra("igwn_ligolw.ligolw", "ligolw", purpose)
    utils = import_extra("igwn_ligolw.utils", "ligolw", purpose)

    def only_tables(document: Any) -> Any:
        return ligolw.PartialLIGOLWContentHandler(document, lambda name, _: name == "Table")

    with reading(probe.path, "LIGO_LW"), probe.open() as file:
        document = utils.load_fileobj(file, contenthandler=only_tables)
    return {str(table.Name): table for table in document.getElementsByTagName("Table")}


def _searched_time(tables: dict[str, Any]) -> Segments | None:
    """Give the time that `search_summary` says was analysed.

    Where each row is of one detector, it is their coincident time.
    """
    if "search_summary" not in tables:
        return None
    rows = _columns(tables["search_summary"])
    if not {"out_start_time", "out_end_time"} <= set(rows):
        return None
    starts = _seconds(rows, "out_start_time")
    ends = _seconds(rows, "out_end_time")
    detectors = rows.get("ifos", np.full(len(starts), ""))
    searched = Segments.of(starts, ends)
    # One detector's name has two characters, as in "H1".
    if all(len(name) == 2 for name in detectors):
        for name in set(detectors):
            searched &= Segments.of(starts[detectors == name], ends[detectors == name])
    return searched if searched.duration else None


def _seconds(columns: dict[str, Column], name: str) -> Floats:
    """Add up times from a column of seconds and its column of nanoseconds."""
    return columns[name] + 1e-9 * np.nan_to_num(columns.get(f"{name}_ns", 0))


def _columns(table: Any) -> dict[str, Column]:
    """Turn a table's columns into arrays. An old ID, such as "sim_burst:id:3", becomes a number."""
    columns = {}
    for name, kind in zip(table.columnnames, table.columntypes, strict=True):
        cells = [getattr(row, name) for row in table]
        if kind == "ilwd:char":
            numbers = [str(cell).rpartition(":")[2] for cell in cells]
            cells = [int(text) if text.isdecimal() else None for text in numbers]
            columns[name] = np.array(cells, float)
        elif kind in ("real_4", "float"):
            columns[name] = np.array(cells, np.float32)
        elif kind.startswith(("int", "real", "float", "double")):
            columns[name] = np.array(cells, float)
        else:
            columns[name] = np.array(["" if cell is None else str(cell) for cell in cells], str)
    return columns


def _coincidences(ids: Column, tables: dict[str, Any], request: Request, table: Table) -> Bools:
    """Mark the rows that are events of the role: not matches with injections, nor of other slides.

    The counts of what is left out, and any doubts, are put on `table`.
    """
    events = _columns(tables["coinc_event"])
    keep = np.ones(len(ids), bool)
    if "coinc_event_map" in tables:
        members = _columns(tables["coinc_event_map"])
        is_injection = np.isin(members["table_name"], _INJECTION_TABLES)
        keep = ~np.isin(ids, members["coinc_event_id"][is_injection])
        if not keep.all():
            table.removed["matches with injections, not events"] = int(np.sum(~keep))
    if "time_slide_id" not in events or request.role == "injections":
        return keep
    if "time_slide" not in tables:
        if len(np.unique(events["time_slide_id"])) > 1 and request.role == "zerolag":
            message = (
                f"{table.path.name} has several time slides, but no `time_slide` table to tell the "
                "zero lag by. Unless `where` picks it, the observed limit is too loose"
            )
            table.doubts.append(Doubt("slides-in-zerolag", message, "looser"))
        return keep
    slides = _columns(tables["time_slide"])
    slide_ids = np.unique(slides["time_slide_id"])
    shifted = []
    for slide_id in slide_ids:
        offsets = slides["offset"][slides["time_slide_id"] == slide_id]
        if np.ptp(offsets) != 0:
            shifted.append(slide_id)
    slid_events = events["coinc_event_id"][np.isin(events["time_slide_id"], shifted)]
    is_slid = np.isin(ids, slid_events)
    if request.role == "zerolag" and shifted and len(shifted) == len(slide_ids):
        raise InputError(f"{table.path}: it has no zero lag, as all its slides have offsets")
    if request.role == "background" and not shifted:
        message = (
            f"{table.path.name} has no time slides, so its zero lag is taken as the background. If "
            "that holds signals, the limit is too loose"
        )
        table.doubts.append(Doubt("zerolag-in-background", message, "looser"))
        return keep
    if request.role == "background":
        is_wanted = is_slid
        reason = "in the zero lag"
    else:
        is_wanted = ~is_slid
        reason = "in a time slide"
    others = int(np.sum(keep & ~is_wanted))
    if others:
        table.removed[reason] = others
    return keep & is_wanted


def _name_bursts(tables: Sequence[ArrayTable], frequency_per_row: bool) -> None:
    """Give `sim_burst` tables a waveform's name, an h_rss and a frequency for each row.

    All files are named together, as each may hold one frequency of a kind. Too many shapes
    are named by kind and frequency alone. If those are still too many, each kind is pooled.
    """
    shapes_by_file = [_shapes(table) for table in tables]
    known = {shape: _waveform(shape) for shape in set().union(*shapes_by_file)}
    names = _names(known)
    name_count = len(set(names.values()))
    injection_count = sum(len(shapes) for shapes in shapes_by_file)
    most_names = max(_FEW_SHAPES, injection_count / 2)
    most_names = min(most_names, _MOST_NAMED_SHAPES * len(tables))
    is_pooled = False
    if name_count > most_names:
        names = {shape: f"{shape.kind}_{shape.frequency:.10g}Hz" for shape in known}
        all_have_frequencies = all(shape.frequency > 0 for shape in known)
        is_pooled = len(set(names.values())) > most_names or not all_have_frequencies
        if is_pooled:
            names = {shape: shape.kind for shape in known}
            effect = (
                "one `frequency` for all of them gives only a rough distance, and the limit may be "
                'off either way; frequency_column = "frequency" gives each its own'
            )
        else:
            effect = "each limit is for a mixture of the shapes at one frequency"
        message = (
            f"{tables[0].path.name}: the injections have {name_count} different shapes, so {effect}"
        )
        if not (is_pooled and frequency_per_row):
            tables[0].doubts.append(Doubt("mixed-shapes", message, "either"))
    for table, in_file in zip(tables, shapes_by_file, strict=True):
        columns = {
            "name": np.array([names[shape] for shape in in_file], str),
            "hrss": _injected_hrss(table, in_file, known),
        }
        if not is_pooled:
            columns["central_frequency"] = np.array([_centre(shape) for shape in in_file], float)
            table.defaults["frequency"] = "central_frequency"
        table.data |= in_memory(columns)
        table.columns = list(table.data)


def _shapes(table: ArrayTable) -> list[_Shape]:
    """Read each injection's shape. A parameter that is missing is 0."""
    kinds = table.data["waveform"].whole().tolist()
    parameters = []
    for name in ("frequency", "q", "bandwidth", "duration"):
        if name in table.data:
            parameters.append(np.nan_to_num(table.data[name].whole()).tolist())
        else:
            parameters.append([0.0] * len(kinds))
    return [_Shape(*row) for row in zip(kinds, *parameters, strict=True)]


def _injected_hrss(
    table: ArrayTable, shapes: list[_Shape], known: dict[_Shape, waveforms.Waveform | None]
) -> Floats:
    """Find the h_rss that LAL really injects, or NaN where the table does not tell it."""
    kinds = table.data["waveform"].whole()
    hrss = table.data["hrss"].whole().astype(float)
    hrss[np.isin(kinds, _WITHOUT_HRSS)] = np.nan
    if "BTLWNB" in kinds and "egw_over_rsquared" in table.data:
        table.notes.append("the h_rss of BTLWNB injections comes from egw_over_rsquared")
        fluence = table.data["egw_over_rsquared"].whole()
        for row in np.flatnonzero(kinds == "BTLWNB"):
            if burst := known[shapes[row]]:
                squared_slope = _SQUARED_SLOPE_PER_FLUENCE * fluence[row]
                hrss[row] = np.sqrt(squared_slope) / (2 * np.pi * burst.rms_frequency)
    return hrss


def _centre(shape: _Shape) -> float:
    """Give a shape's central frequency, or NaN if its kind has none, whatever the column holds."""
    if shape.kind not in _WITHOUT_CENTRE and shape.frequency > 0:
        return shape.frequency
    return np.nan


def _names(known: dict[_Shape, waveforms.Waveform | None]) -> dict[_Shape, str]:
    """Name each shape. An unknown kind gets the parameters that tell its shapes apart."""
    names = {shape: waveform.name for shape, waveform in known.items() if waveform is not None}
    unknown = [shape for shape in known if shape not in names]
    values_seen = defaultdict(set)
    for shape in unknown:
        for parameter in _PARAMETER_LABELS:
            values_seen[shape.kind, parameter].add(getattr(shape, parameter))
    for shape in unknown:
        names[shape] = shape.kind
        for parameter, label in _PARAMETER_LABELS.items():
            if len(values_seen[shape.kind, parameter]) > 1:
                names[shape] += label.format(getattr(shape, parameter))
    return names


def _waveform(shape: _Shape) -> waveforms.Waveform | None:
    """Build the waveform that LAL makes of a shape, if it is one that is known here."""
    with suppress(waveforms.WaveformError):
        if shape.kind == "SineGaussian":
            return waveforms.SineGaussian(shape.frequency, shape.q, polarisation="elliptical")
        if shape.kind == "BTLWNB":
            return waveforms.WhiteNoiseBurst(
                shape.frequency, shape.bandwidth, shape.duration, convention="lal"
            )
        if shape.kind == "Gaussian":
            return waveforms.Gaussian(shape.duration, convention="lal")
    return None
