"""The EVENTS.txt of a cWB report. Its columns differ between versions, so its header is read."""

import re
from collections.abc import Sequence

import numpy as np

from estlimits._tools.arrays import row_keys
from estlimits._tools.errors import InputError
from estlimits._tools.files import reading
from estlimits.readers.matching import sharing
from estlimits.readers.pipelines.cwb import VETOED
from estlimits.readers.probe import Probe, decode
from estlimits.readers.tables.array_table import ArrayTable, in_memory
from estlimits.readers.tables.table import Request
from estlimits.readers.text.cells import parse_numbers

_COLUMN_LINE = re.compile(r"^#\s*(\d+) - (.+?)\s*$", re.MULTILINE)
_SHORT_NAMES = {
    "effective correlated amplitude rho": "rho",
    "time shift": "lag",
    "time super shift": "slag",
    "central frequency": "frequency",
    "cwb run number": "run",
}


def recognises(probe: Probe, request: Request) -> bool:
    """Say whether a file has the header of a cWB report: its flags, and its numbered columns."""
    head = decode(probe.head[:4096])
    explains_flags = head.startswith("# -/+") or "\n# -/+" in head
    return explains_flags and _COLUMN_LINE.search(head) is not None


def read(probes: Sequence[Probe], request: Request) -> list[ArrayTable]:
    """Open each report, and refuse reports that share an event."""
    tables = [_open(probe, request) for probe in probes]
    if len(tables) > 1:
        _check_no_event_repeats(tables)
    return tables


def _check_no_event_repeats(tables: Sequence[ArrayTable]) -> None:
    """Refuse two reports that share an event.

    Job numbers start again in each chunk, so an event is known by its times and its slide.
    """
    shared = tables[0].columns
    for table in tables[1:]:
        shared = [name for name in shared if name in table.columns]
    if not any(name.startswith("time_") for name in shared):
        return
    names = [name for name in shared if name.startswith("time_") or name in ("rho", "lag", "slag")]
    keys = []
    for table in tables:
        rows = table.read(dict.fromkeys(names, "number"))
        keys.append(row_keys(list(rows.columns.values())))
    if pair := sharing(keys):
        first, second = (tables[index].path for index in pair)
        raise InputError(
            f"{second}: it has events that {first} has too, and they would count twice; list the "
            "report of each chunk once"
        )


def _open(probe: Probe, request: Request) -> ArrayTable:
    """Read one report, and keep the role's events that are not vetoed."""
    with reading(probe.path, "cWB events"), probe.open() as file:
        text = decode(file.read(), request.encoding)
    descriptions = dict(_COLUMN_LINE.findall(text))
    names = [_short_name(description) for description in descriptions.values()]
    rows = []
    line_numbers = []
    for number, line in enumerate(text.split("\n"), start=1):
        cells = line.split()
        if not cells or line.startswith("#"):
            continue
        if len(cells) != len(names) + 2:
            raise InputError(
                f"{probe.path}, line {number}: {len(cells)} cells, where the header names "
                f"{len(names)} columns after two flags"
            )
        rows.append(cells)
        line_numbers.append(number)

    def place_of(row: int) -> str:
        return f"{probe.path}, line {line_numbers[row]}"

    columns = {}
    for position, name in enumerate(names, start=2):
        columns[name] = parse_numbers([cells[position] for cells in rows], ".", place_of)
    # Initials after either flag are those of detectors that vetoed the event.
    is_vetoed = np.array([cells[:2] != ["+", "-"] for cells in rows], dtype=bool)
    keep = np.ones(len(rows), bool)
    if request.role in ("background", "zerolag"):
        if not {"lag", "slag"} <= set(columns):
            raise InputError(
                f"{probe.path}: the header names no time shift, or no time super shift"
            )
        is_zero_lag = (columns["lag"] == 0) & (columns["slag"] == 0)
        keep = is_zero_lag if request.role == "zerolag" else ~is_zero_lag
    removed = {}
    if is_vetoed.any():
        removed[VETOED] = int(np.sum(keep & is_vetoed))
    return ArrayTable(
        path=probe.path,
        data=in_memory(columns),
        keep=(keep & ~is_vetoed).__getitem__,
        defaults={"statistic": "rho"},
        times=[name for name in columns if re.fullmatch(r"time_[A-Za-z]\d", name)],
        removed=removed,
    )


def _short_name(description: str) -> str:
    """Make a column's name from its description in the header."""
    per_detector = re.fullmatch(r"(\w+) for (\w+) detector", description)
    if per_detector:
        quantity, detector = per_detector.groups()
        return f"{quantity}_{detector}"
    if description in _SHORT_NAMES:
        return _SHORT_NAMES[description]
    return re.sub(r"\W+", "_", description).strip("_")
