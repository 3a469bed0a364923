"""LIGO_LW XML tables, such as `sim_burst` and `sngl_burst`, with old or new IDs."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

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
# Between these numbers of shapes, they are named only if they recur.
_FEW_SHAPES, _MOST_NAMED_SHAPES = 5, 100
_Shape = tuple[str, float, float, float, float]
# LAL takes these waveforms' amplitude from another column, and ignores `hrss`.
_WITHOUT_HRSS = ("BTLWNB", "StringCusp", "StringKink", "StringKinkKink", "Impulse", "Cherenkov")
# ∫ (dh/dt)² dt for an E_GW / r² of one solar mass per square parsec.
_SQUARED_SLOPE_PER_FLUENCE = 1.8597e-21


def recognises(probe: Probe, request: Request) -> bool:
    return b"<LIGO_LW" in probe.head[:4096]


def read(probes: Sequence[Probe], request: Request) -> list[ArrayTable]:
    """Open each file's table for the role, and name the waveforms of any `sim_burst`."""
    tables = [_open(probe, request) for probe in probes]
    if bursts := [table for table in tables if table.defaults.get("waveform")]:
        _name_bursts(bursts, request.frequency_per_row)
    return tables


def _open(probe: Probe, request: Request) -> ArrayTable:
    """Read the table that the request names, or the usual one for its role."""
    tables = _tables(probe)
    usual = _INJECTION_TABLES if request.role == "injections" else _TRIGGER_TABLES
    names = [request.table] if request.table else [name for name in usual if name in tables]
    if len(names) != 1 or names[0] not in tables:
        raise KeyNeeded(f"{probe.path}: set `table` to one of {', '.join(tables)}")

    columns = _columns(tables[names[0]])
    table = ArrayTable(path=probe.path, data={}, notes=[f"table {names[0]}"])
    for name in _TIME_COLUMNS:
        if {name, f"{name}_ns"} <= set(columns):
            columns["time"] = _seconds(columns, name)
            table.times = ["time"]
    if names[0] == "sim_burst" and {"waveform", "frequency", "hrss"} <= set(columns):
        table.defaults["waveform"], table.face_on_hrss = "name", False
    if names[0] in _COINCIDENCE_TABLES and "coinc_event" in tables and "coinc_event_id" in columns:
        table.keep = _coincidences(columns["coinc_event_id"], tables, request, table).__getitem__
    has_injections = any(len(tables.get(name, ())) for name in _INJECTION_TABLES)
    is_of_events = names[0] not in _INJECTION_TABLES
    if has_injections and is_of_events and request.role in ("background", "zerolag"):
        message = (
            f"{probe.path.name} has a table of injections. If they were in the data, its events "
            "include them, and the limit is too loose"
        )
        table.doubts.append(Doubt("injections-in-data", message, "looser"))
    if names[0] == "sim_inspiral":
        table.defaults["distance"], table.units["distance"] = "distance", "Mpc"
    if is_of_events and (searched := _searched_time(tables)):
        table.segments = searched
        table.livetime = searched.duration if request.role == "zerolag" else None
    table.data, table.columns = in_memory(columns), list(columns)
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
    of_rows = np.array([names[number] for number in numbers], str)
    return {name: (starts[of_rows == name], ends[of_rows == name]) for name in names.values()}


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
    """The file's tables alone. Its other elements, such as GPS times, may need LAL to be read."""
    ligolw, utils = (
        import_extra(f"igwn_ligolw.{module}", "ligolw", f"{probe.path}: reading LIGO_LW")
        for module in ("ligolw", "utils")
    )

    def only_tables(document: Any) -> Any:
        return ligolw.PartialLIGOLWContentHandler(document, lambda name, _: name == "Table")

    with reading(probe.path, "LIGO_LW"), probe.open() as file:
        document = utils.load_fileobj(file, contenthandler=only_tables)
    return {str(table.Name): table for table in document.getElementsByTagName("Table")}


def _searched_time(tables: dict[str, Any]) -> Segments | None:
    """The time that `search_summary` says was analysed.

    Where each row is of one detector, it is their coincident time.
    """
    rows = _columns(tables["search_summary"]) if "search_summary" in tables else {}
    if not {"out_start_time", "out_end_time"} <= set(rows):
        return None
    starts, ends = _seconds(rows, "out_start_time"), _seconds(rows, "out_end_time")
    detectors = rows.get("ifos", np.full(len(starts), ""))
    searched = Segments.of(starts, ends)
    if all(len(name) == 2 for name in detectors):
        for name in set(detectors):
            searched &= Segments.of(starts[detectors == name], ends[detectors == name])
    return searched if searched.duration else None


def _seconds(columns: dict[str, Column], name: str) -> Floats:
    """Times from a column of seconds and its column of nanoseconds."""
    return columns[name] + 1e-9 * np.nan_to_num(columns.get(f"{name}_ns", 0))


def _columns(table: Any) -> dict[str, Column]:
    """A table's columns as arrays. An old ID, such as "sim_burst:id:3", becomes its number."""
    columns = {}
    for name, kind in zip(table.columnnames, table.columntypes, strict=True):
        cells = [getattr(row, name) for row in table]
        if kind == "ilwd:char":
            numbers = [str(cell).rpartition(":")[2] for cell in cells]
            cells, kind = [int(text) if text.isdecimal() else None for text in numbers], "int_8s"
        if kind.startswith(("int", "real", "float", "double")):
            columns[name] = np.array(cells, np.float32 if kind in ("real_4", "float") else float)
        else:
            columns[name] = np.array(["" if cell is None else str(cell) for cell in cells], str)
    return columns


def _coincidences(ids: Column, tables: dict[str, Any], request: Request, table: Table) -> Bools:
    """The rows that are events of the role: not matches with injections, nor of other slides."""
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
    slide_ids, offsets = slides["time_slide_id"], slides["offset"]
    shifted = [slide for slide in np.unique(slide_ids) if np.ptp(offsets[slide_ids == slide])]
    is_slid = np.isin(ids, events["coinc_event_id"][np.isin(events["time_slide_id"], shifted)])
    if request.role == "zerolag" and len(shifted) == len(np.unique(slide_ids)) > 0:
        raise InputError(f"{table.path}: it has no zero lag, as all its slides have offsets")
    if request.role == "background" and not shifted:
        message = (
            f"{table.path.name} has no time slides, so its zero lag is taken as the background. If "
            "that holds signals, the limit is too loose"
        )
        table.doubts.append(Doubt("zerolag-in-background", message, "looser"))
        return keep
    is_wanted = is_slid == (request.role == "background")
    if others := int(np.sum(keep & ~is_wanted)):
        reason = "in the zero lag" if request.role == "background" else "in a time slide"
        table.removed[reason] = others
    return keep & is_wanted


def _name_bursts(tables: Sequence[ArrayTable], frequency_per_row: bool) -> None:
    """Give `sim_burst` tables a waveform's name, an h_rss and a frequency for each row.

    All files are named together, as each may hold one frequency of a kind.
    """
    shapes = [_shapes(table) for table in tables]
    known = {shape: _waveform(*shape) for shape in set().union(*shapes)}
    names, is_pooled = _names(known), False
    most = min(_MOST_NAMED_SHAPES * len(tables), max(_FEW_SHAPES, sum(map(len, shapes)) / 2))
    if (count := len(set(names.values()))) > most:
        names = {shape: f"{shape[0]}_{shape[1]:.10g}Hz" for shape in known}
        is_pooled = len(set(names.values())) > most or not all(shape[1] > 0 for shape in known)
        effect = (
            "one `frequency` for all of them gives only a rough distance, and the limit may be off "
            'either way; frequency_column = "frequency" gives each its own'
            if is_pooled
            else "each limit is for a mixture of the shapes at one frequency"
        )
        message = (
            f"{tables[0].path.name}: the injections have {count} different shapes, so {effect}"
        )
        if not (is_pooled and frequency_per_row):
            tables[0].doubts.append(Doubt("mixed-shapes", message, "either"))
    for table, in_file in zip(tables, shapes, strict=True):
        columns = {
            "name": np.array([shape[0] if is_pooled else names[shape] for shape in in_file], str),
            "hrss": _injected_hrss(table, in_file, known),
        }
        if not is_pooled:
            columns["central_frequency"] = np.array([_centre(shape) for shape in in_file], float)
            table.defaults["frequency"] = "central_frequency"
        table.data |= in_memory(columns)
        table.columns = list(table.data)


def _shapes(table: ArrayTable) -> list[_Shape]:
    """Each injection's kind, frequency, Q, bandwidth and duration."""
    kinds = table.data["waveform"].whole()
    parameters = [
        np.nan_to_num(table.data[name].whole()) if name in table.data else np.zeros(len(kinds))
        for name in ("frequency", "q", "bandwidth", "duration")
    ]
    return list(zip(kinds.tolist(), *(values.tolist() for values in parameters), strict=True))


def _injected_hrss(
    table: ArrayTable, shapes: list[_Shape], known: dict[_Shape, waveforms.Waveform | None]
) -> Floats:
    """The h_rss that LAL really injects; NaN where the table does not tell it."""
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
    """A shape's central frequency; NaN for kinds that have none, whatever their column holds."""
    kind, frequency = shape[:2]
    has_centre = kind == "BTLWNB" or kind not in (*_WITHOUT_HRSS, "Gaussian")
    return frequency if has_centre and frequency > 0 else np.nan


def _names(known: dict[_Shape, waveforms.Waveform | None]) -> dict[_Shape, str]:
    """Name each shape. An unknown kind gets the parameters that tell its shapes apart."""
    unknown = [shape for shape, waveform in known.items() if waveform is None]
    labels = {1: "_{:.10g}Hz", 2: "_Q{:.10g}", 3: "_B{:.10g}Hz", 4: "_{:.10g}s"}
    values = {(shape[0], j, shape[j]) for shape in unknown for j in labels}
    variety = Counter((kind, j) for kind, j, _ in values)
    return {
        shape: waveform.name
        if waveform
        else shape[0]
        + "".join(label.format(shape[j]) for j, label in labels.items() if variety[shape[0], j] > 1)
        for shape, waveform in known.items()
    }


def _waveform(
    kind: str, frequency: float, q: float, bandwidth: float, duration: float
) -> waveforms.Waveform | None:
    """The waveform that LAL makes of these parameters, if it is one that is known here."""
    try:
        if kind == "SineGaussian":
            return waveforms.SineGaussian(frequency, q, polarisation="elliptical")
        if kind == "BTLWNB":
            return waveforms.WhiteNoiseBurst(frequency, bandwidth, duration, convention="lal")
        return waveforms.Gaussian(duration, convention="lal") if kind == "Gaussian" else None
    except waveforms.WaveformError:
        return None
