"""LIGO_LW XML tables, such as `sim_burst` and `sngl_burst`, with old or new IDs."""

from collections.abc import Sequence
from typing import Any

import numpy as np

import waveforms
from estlimits.errors import InputError
from estlimits.extras import import_extra
from estlimits.readers.array_table import ArrayTable, in_memory
from estlimits.readers.probe import Probe
from estlimits.readers.table import Column, Request, Table, reading

_INJECTION_TABLES = ("sim_burst", "sim_inspiral")
_TRIGGER_TABLES = ("multi_burst", "sngl_burst", "coinc_inspiral", "sngl_inspiral")
_TIME_COLUMNS = ("time_geocent_gps", "geocent_end_time", "peak_time", "end_time")
_MOST_NAMED_SHAPES = 100
# LAL takes these waveforms' amplitude from another column, and ignores `hrss`.
_WITHOUT_HRSS = ("BTLWNB", "StringCusp", "StringKink", "StringKinkKink", "Impulse", "Cherenkov")
# ∫ (dh/dt)² dt for an E_GW / r² of one solar mass per square parsec.
_SQUARED_SLOPE_PER_FLUENCE = 1.8597e-21


def recognises(probe: Probe, request: Request) -> bool:
    return b"<LIGO_LW" in probe.head[:4096]


def read(probes: Sequence[Probe], request: Request) -> list[Table]:
    return [_open(probe, request) for probe in probes]


def _open(probe: Probe, request: Request) -> ArrayTable:
    utils = import_extra("igwn_ligolw.utils", "ligolw", f"{probe.path}: reading LIGO_LW")
    with reading(probe.path, "LIGO_LW"), probe.open() as file:
        document = utils.load_fileobj(file)
    tables = {str(table.Name): table for table in document.getElementsByTagName("Table")}
    usual = _INJECTION_TABLES if request.role == "injections" else _TRIGGER_TABLES
    names = [request.table] if request.table else [name for name in usual if name in tables]
    if len(names) != 1 or names[0] not in tables:
        raise InputError(f"{probe.path}: set `table` to one of {', '.join(tables)}")

    columns = _columns(tables[names[0]])
    table = ArrayTable(path=probe.path, data={}, notes=[f"table {names[0]}"])
    for name in _TIME_COLUMNS:
        if {name, f"{name}_ns"} <= set(columns):
            columns["time"] = columns[name] + 1e-9 * columns[f"{name}_ns"]
    if names[0] == "sim_burst" and {"waveform", "frequency", "hrss"} <= set(columns):
        columns |= _burst_columns(columns, table)
        table.defaults["waveform"] = "name"
    if names[0] == "sim_inspiral":
        table.defaults["distance"], table.units["distance"] = "distance", "Mpc"
    table.data, table.columns = in_memory(columns), list(columns)
    return table


def _columns(table: Any) -> dict[str, Column]:
    columns = {}
    for name, kind in zip(table.columnnames, table.columntypes, strict=True):
        cells = [getattr(row, name) for row in table]
        if kind == "ilwd:char":
            cells, kind = [cell and int(str(cell).rpartition(":")[2]) for cell in cells], "int_8s"
        if kind.startswith(("int", "real", "float", "double")):
            columns[name] = np.array(cells, np.float32 if kind in ("real_4", "float") else float)
        else:
            columns[name] = np.array(["" if cell is None else str(cell) for cell in cells], str)
    return columns


def _burst_columns(columns: dict[str, Column], table: Table) -> dict[str, Column]:
    """`name`, from each injection's parameters, and the `hrss` that LAL really injects."""
    kinds, hrss = columns["waveform"], columns["hrss"].astype(float)
    blank = np.zeros(len(kinds))
    parameters = [
        np.nan_to_num(columns.get(n, blank)) for n in ("frequency", "q", "bandwidth", "duration")
    ]
    shapes = list(zip(kinds.tolist(), *(p.tolist() for p in parameters), strict=True))
    known = {shape: _waveform(*shape) for shape in set(shapes)}
    hrss[np.isin(kinds, _WITHOUT_HRSS)] = np.nan
    for row in np.flatnonzero(kinds == "BTLWNB"):
        if (burst := known[shapes[row]]) and "egw_over_rsquared" in columns:
            squared_slope = _SQUARED_SLOPE_PER_FLUENCE * columns["egw_over_rsquared"][row]
            hrss[row] = np.sqrt(squared_slope) / (2 * np.pi * burst.rms_frequency)
    if "BTLWNB" in kinds:
        table.notes.append("the h_rss of BTLWNB injections comes from egw_over_rsquared")
    if len(known) > min(_MOST_NAMED_SHAPES, max(1, len(shapes) / 2)):
        table.warnings.append(
            f"{table.path.name}: the injections have {len(known)} different shapes, so one "
            "`frequency` for all of them gives only a rough distance"
        )
        return {"name": kinds, "hrss": hrss}
    names = {shape: waveform.name if waveform else shape[0] for shape, waveform in known.items()}
    return {"name": np.array([names[shape] for shape in shapes], str), "hrss": hrss}


def _waveform(
    kind: str, frequency: float, q: float, bandwidth: float, duration: float
) -> waveforms.Waveform | None:
    try:
        if kind == "SineGaussian":
            return waveforms.SineGaussian(frequency, q, polarisation="elliptical")
        if kind == "BTLWNB":
            return waveforms.WhiteNoiseBurst(frequency, bandwidth, duration, convention="lal")
        return waveforms.Gaussian(duration, convention="lal") if kind == "Gaussian" else None
    except waveforms.WaveformError:
        return None
