"""What a file is and holds, and the config lines that would read it."""

import json
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from estlimits.errors import InputError
from estlimits.readers.events import LIKELY_WEIGHTS
from estlimits.readers.formats import format_of, open_tables, pycbc
from estlimits.readers.probe import Probe
from estlimits.readers.table import INJECTION_ROW, Column, Kind, Request, Role, Table, plain

_PIPELINES = ("pycbc", "cwb", "pycwb", "cwb-events")
_LIKELY_STATISTICS = (
    "stat",
    "statistic",
    "detection_statistic",
    "ranking_statistic",
    "rho[0]",
    "rho",
    "eta_c",
    "snr",
    "col1",
)
_LIKELY_LIVETIMES = ("livetime", "live_time", "tb", "background_time")
_MOST_COLUMNS_DESCRIBED = 24


@dataclass
class Part:
    """One use that a file can be put to."""

    role: Role
    rows: int
    facts: list[str]
    columns: list[tuple[str, str]]
    config: list[str] = field(default_factory=list)


def inspect_file(path: Path, table_name: str | None = None) -> tuple[str, list[Part]]:
    """The file's format, and each use of it."""
    probe = Probe.of(path)
    format = format_of(probe, Request(role="background"))
    roles: tuple[Role, ...] = ("background", "zerolag", "injections")
    if format == "ligolw":
        roles = ("injections", "background")
    elif format not in _PIPELINES:
        roles = ("background",)
    combinations = pycbc.combinations_in(path) if format == "pycbc" else []
    parts, errors = [], []
    for combination in [*combinations] if combinations else (None,):
        for role in roles[:2] if format == "cwb-events" else roles:
            request = Request(role=role, combination=combination, table=table_name)
            try:
                parts.append(_part(open_tables([path], request)[0], request, path))
            except InputError as error:
                errors.append(error)
    if not parts:
        raise errors[0]
    return format, parts[:1] if format == "ligolw" else parts


def _part(table: Table, request: Request, path: Path) -> Part:
    if not table.columns:
        raise InputError(f"{path}: it holds no columns")
    role = request.role
    amplitude = _first_of(table, ("hrss",)) or _first_of(table, ("distance",))
    if table.format not in _PIPELINES and amplitude and table.format != "ligolw":
        role = "injections"
    statistic = _statistic(table.triggers or table)
    weight = table.defaults.get("weight") or _first_of(table, LIKELY_WEIGHTS)
    counted = table.columns[0] if table.triggers else statistic or amplitude or table.columns[0]
    kind: Kind = "number" if counted == statistic and role != "injections" else "text"
    rows = sum(len(chunk) for chunk in table.chunks({counted: kind}))

    facts = [*table.notes, *table.warnings]
    if weight and role == "background":
        total = sum(np.nansum(chunk.columns[weight]) for chunk in table.chunks({weight: "number"}))
        facts.insert(0, f"{total:,.0f} events, by the column {weight!r}")
    if table.triggers is not None:
        linked = table.triggers.read({INJECTION_ROW: "number"}).columns[INJECTION_ROW]
        analysed = np.asarray(table.read({counted: "text"}).rows) - 1
        facts.insert(0, f"{np.isin(analysed, linked).sum()} found")
    facts += [] if table.livetime is None else [f"livetime {table.livetime:.10g} s"]
    facts += [] if table.refusal is None else [table.refusal]
    described = [(name, _contents(table, name)) for name in table.columns[:_MOST_COLUMNS_DESCRIBED]]
    if rest := table.columns[_MOST_COLUMNS_DESCRIBED:]:
        described.append((f"and {len(rest)} more:", ", ".join(rest[:200])))
    part = Part(role, rows, facts, described)
    if table.refusal is None:
        part.config = _config(table, request, role, path, statistic, weight, amplitude)
    return part


def _config(
    table: Table,
    request: Request,
    role: Role,
    path: Path,
    statistic: str | None,
    weight: str | None,
    amplitude: str | None,
) -> list[str]:
    lines = ["[[injections]]" if role == "injections" else f"[{role}]", _line("file", str(path))]
    lines += [
        _line(key, value) for key in ("table", "combination") if (value := getattr(request, key))
    ]
    needs_triggers = role == "injections" and statistic is None and table.triggers is None
    if "statistic" not in (table.triggers or table).defaults and not needs_triggers:
        lines.append(
            _line("statistic", statistic or "?", "the search's ranking statistic: check this")
        )
    if table.format in ("cwb", "pycwb"):
        cut = "netcc[0]" if table.format == "cwb" else "net_cc"
        key = "found_where" if role == "injections" else "where"
        lines.append(f'# {key} = ["{cut} > 0.7"]  # the search\'s cuts: the same in every section')
    if role == "injections":
        if table.triggers is None and amplitude and not table.defaults.get("distance"):
            key = "hrss" if _first_of(table, ("hrss",)) else "distance"
            lines.append(_line(key, amplitude))
            lines += (
                [_line("distance_unit", "?", "such as Mpc")]
                if key == "distance" and amplitude not in table.units
                else []
            )
        lines.append(
            _line(
                "distribution",
                "?",
                "as drawn: uniform-volume, uniform-distance, log-uniform, power-law or grid",
            )
        )
        if needs_triggers:
            time = table.defaults.get("time") or _first_of(table, ("time", "tc"))
            lines += [
                _line("time", time or "?"),
                "[injections.triggers]",
                _line("file", "?", "the search's triggers"),
                _line("statistic", "?"),
                _line("window", "0.1 s"),
            ]
        return lines
    lines += [_line("weight", weight)] if weight and "weight" not in table.defaults else []
    if table.format not in _PIPELINES and table.find("lag"):
        lines.append('where = ["lag != 0"]  # and "lag == 0" in [zerolag]')
    attribute = next(
        (name for name in table.attributes if plain(name).rpartition("/")[2] in _LIKELY_LIVETIMES),
        None,
    )
    if table.format == "cumulative" and table.livetime is not None:
        lines.append(
            _line("livetime", f"{table.livetime:.6g} s", "if its smallest rate is one event")
        )
    elif table.livetime is None and attribute:
        lines.append(
            f'livetime = {{ attribute = {json.dumps(attribute)}, unit = "s" }}  # check the unit'
        )
    elif table.livetime is None:
        lines.append(_line("livetime", "?", 'with its unit, as in "1000 yr"'))
    return lines


def _line(key: str, value: str, remark: str = "") -> str:
    return f"{key} = {json.dumps(value, ensure_ascii=False)}" + (f"  # {remark}" if remark else "")


def _statistic(table: Table) -> str | None:
    only = table.columns[0] if len(table.columns) == 1 else None
    return table.defaults.get("statistic") or _first_of(table, _LIKELY_STATISTICS) or only


def _first_of(table: Table, names: tuple[str, ...]) -> str | None:
    by_last_part = {plain(column).rpartition("/")[2]: column for column in reversed(table.columns)}
    return next((by_last_part[name] for name in names if name in by_last_part), None)


def _contents(table: Table, name: str) -> str:
    """From the first chunk alone, which for all but very large files is the whole."""
    values: Column
    try:
        values = next(
            (chunk.columns[name] for chunk in table.chunks({name: "number"})), np.empty(0)
        )
    except InputError:
        values = next(
            (chunk.columns[name] for chunk in table.chunks({name: "text"})), np.empty(0, str)
        )
        distinct = list(dict.fromkeys(values.tolist()))
        return (
            "text: "
            + ", ".join(distinct[:6])
            + (f" and {len(distinct) - 6} more" if len(distinct) > 6 else "")
        )
    present = values[~np.isnan(values)]
    span = f"{present.min():.7g} to {present.max():.7g}" if len(present) else "no values"
    return span + (
        f", {len(values) - len(present)} of {len(values)} missing"
        if len(present) < len(values)
        else ""
    )
