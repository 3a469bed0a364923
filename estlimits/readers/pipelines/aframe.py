"""aframe's HDF5 files: time slides, the zero lag, recovered injections and rejected draws.

Its "foreground" holds injections, each paired with the nearest event, however far away that is.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from estlimits._tools.errors import InputError
from estlimits.doubts import Doubt
from estlimits.readers.formats import hdf5
from estlimits.readers.probe import Probe
from estlimits.readers.tables.array_table import ArrayTable, LazyColumn, in_memory, joined
from estlimits.readers.tables.table import INJECTION_ROW, Request, Table

_GROUP = "parameters"
_STATISTIC = f"{_GROUP}/detection_statistic"
_DETECTED_AT = f"{_GROUP}/detection_time"
_INJECTED_AT = f"{_GROUP}/injection_time"
_DISTANCE = f"{_GROUP}/luminosity_distance"
_REDSHIFT = f"{_GROUP}/redshift"
_SHIFT = f"{_GROUP}/shift"
_REJECTED_FILE = "rejected-parameters.hdf5"


def recognises(probe: Probe, request: Request) -> bool:
    """Say whether a file holds aframe's events, or for a campaign its injections or draws."""
    if not hdf5.recognises(probe, request) or probe.compression:
        return False
    with hdf5.opened(probe.path) as file:
        has_events = _STATISTIC in file and _DETECTED_AT in file
        if request.role != "injections":
            return has_events
        if has_events:
            return _INJECTED_AT in file
        return _GROUP in file and "reject" in probe.path.name.lower()


def read(probes: Sequence[Probe], request: Request) -> list[Table]:
    """Open the files as events, or join them into one campaign."""
    files = [_open(probe.path) for probe in probes]
    if request.role == "injections":
        return [_campaign(files, request)]
    return [_events(file, request) for file in files]


def _open(path: Path) -> ArrayTable:
    """Open a file's group of parameters as a table."""
    columns, attributes = hdf5.contents(path)
    data = {name: column for name, column in columns.items() if name.startswith(f"{_GROUP}/")}
    if not data:
        raise InputError(f"{path}: its group `{_GROUP}` holds no columns")
    rows = next(iter(data.values())).length
    return ArrayTable(path=path, data=data, attributes=attributes, home=_GROUP, rows=rows)


def _events(table: ArrayTable, request: Request) -> Table:
    """Check that a file's events suit the role, and give it its livetime and times."""
    table.defaults = {"statistic": _STATISTIC, "time": _DETECTED_AT}
    livetime = float(table.attributes.get("Tb", 0))
    if livetime:
        table.livetime = livetime
    if _INJECTED_AT in table.data and request.role != "other":
        raise InputError(
            f"{table.path}: aframe's foreground holds recovered injections; the time slides are "
            "in background.hdf5, and the zero-lag is in 0lag.hdf5"
        )
    table.slide = [name for name in table.data if name.startswith(_SHIFT)]
    shifts = [table.data[name] for name in table.slide]
    if shifts and table.rows:
        is_slid = np.any([column.whole() != 0 for column in shifts], axis=0)
        if request.role == "background" and not is_slid.any():
            raise InputError(
                f"{table.path}: none of its events is of a time slide; those are in background.hdf5"
            )
        if request.role == "zerolag" and is_slid.all():
            raise InputError(
                f"{table.path}: all its events are of time slides; the zero-lag is in 0lag.hdf5"
            )
    # In a slide, each detector's data are those of the detection time plus its shift.
    detector_times = {
        f"{_GROUP}/detector_time[{detector}]": _shifted(table, shift)
        for detector, shift in enumerate(shifts)
    }
    table.data |= detector_times
    table.times = list(detector_times) if shifts else [_DETECTED_AT]
    return table


def _shifted(table: ArrayTable, shift: LazyColumn) -> LazyColumn:
    """Make a column of the detection times plus one detector's shift."""
    times = table.data[_DETECTED_AT]
    return LazyColumn(times.length, lambda rows: times.read(rows) + shift.read(rows))


def _campaign(files: list[ArrayTable], request: Request) -> Table:
    """Join the recovered injections and the rejected draws, which count as missed."""
    window = request.window
    recovered = [file for file in files if _STATISTIC in file.data]
    rejected = [file for file in files if _STATISTIC not in file.data]
    if not recovered:
        raise InputError(f"{files[0].path}: these are rejected draws; list foreground.hdf5 too")
    path = recovered[0].path
    if not rejected:
        beside = dict.fromkeys(file.path.with_name(_REJECTED_FILE) for file in recovered)
        rejected = [_open(neighbour) for neighbour in beside if neighbour.is_file()]
    events = joined([file.data for file in recovered])
    injected = [name for name in events if name not in (_STATISTIC, _DETECTED_AT)]
    triggers = ArrayTable(
        path=path,
        data=events | _link(events, window, path),
        home=_GROUP,
        defaults={"statistic": _STATISTIC},
    )
    table = ArrayTable(
        path=path,
        data=joined([_with_blanks(file, injected) for file in recovered + rejected]),
        home=_GROUP,
        defaults={"time": _INJECTED_AT},
        triggers=triggers,
        sources=[file.path for file in rejected],
        doubts=[] if request.states_injected else _miscount(recovered, rejected),
    )
    if _DISTANCE in events:
        table.defaults["distance"] = _DISTANCE
        table.units[_DISTANCE] = "Mpc"
    elif _REDSHIFT in events:
        table.defaults["redshift"] = _REDSHIFT
    if rejected:
        draws = sum(file.rows or 0 for file in rejected)
        table.notes.append(f"{draws} rejected draws count as missed")
    if window is not None:
        is_near = _offsets(events) <= window
        table.removed[f"outside the window of {window:g} s (triggers)"] = int(np.sum(~is_near))
    return table


def _with_blanks(file: ArrayTable, names: Sequence[str]) -> dict[str, LazyColumn]:
    """Take these columns of a file, with NaN for those that it lacks."""
    blanks = in_memory(dict.fromkeys(names, np.full(file.rows or 0, np.nan)))
    return {name: file.data.get(name, blanks[name]) for name in names}


def _link(events: dict[str, LazyColumn], window: float | None, path: Path) -> dict[str, LazyColumn]:
    """Make the column that links each event to its injection, if it lies within the window."""

    # Refused only when it is read, as [injections.triggers] brings a window of its own.
    def read_rows(rows: slice) -> Any:
        if window is None:
            raise InputError(
                f"{path}: aframe pairs every injection with its nearest event, however far away; "
                'say how near it must be to count as found, as in window = "1 s"'
            )
        offsets = _offsets(events)
        injection_rows = np.where(offsets <= window, np.arange(len(offsets)), -1)
        return injection_rows[rows]

    return {INJECTION_ROW: LazyColumn(events[_STATISTIC].length, read_rows)}


def _offsets(events: dict[str, LazyColumn]) -> Any:
    """Find how far each event lies from its injection, in seconds."""
    return np.abs(events[_DETECTED_AT].whole() - events[_INJECTED_AT].whole())


def _miscount(recovered: list[ArrayTable], rejected: list[ArrayTable]) -> list[Doubt]:
    """Doubt a campaign that lacks its rejected draws.

    `num_injections` is a file's own row count, so the rejected draws must be read too.
    """
    folders = {file.path.parent for file in recovered}
    if len(rejected) >= len(folders):
        return []
    message = (
        f"{recovered[0].path.name} holds only the draws that were injected. Unless aframe rejected "
        f"none as too faint, the limit is too tight; list {_REJECTED_FILE} in `file` too"
    )
    return [Doubt("missed-not-listed", message, "tighter")]
