"""`estlimits inspect`: what a file is and holds, and the config lines that would read it."""

import json
import re
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from estlimits._tools.errors import InputError, KeyNeeded
from estlimits.doubts import messages
from estlimits.readers import column_guesses as guesses
from estlimits.readers.column_guesses import RateColumn, Summary, rate_columns, summarise
from estlimits.readers.columns import distinct_names, group_of, plain
from estlimits.readers.events.rows import LIKELY_WEIGHTS
from estlimits.readers.pipelines import ligolw, pycbc, pycwb
from estlimits.readers.probe import Probe
from estlimits.readers.registry import FORMATS, Format, Pipeline, format_of, open_tables
from estlimits.readers.side_files.reader import Sample
from estlimits.readers.side_files.recognising import Suggestion, lists_signals, recognise
from estlimits.readers.side_files.segments import open_segments
from estlimits.readers.source import expand
from estlimits.readers.tables.table import INJECTION_ROW, Request, Role, Table
from estlimits.readers.tables.units import DISTANCE, declared_unit

_MOST_COLUMNS_DESCRIBED = 24
_MOST_GROUPS = 20
_DISTANCES = ("distance", "dist", "luminosity_distance", "redshift")
_MOST_GRID_POINTS = 50
_NOT_A_STATISTIC = re.compile(r"(.*_)?(time|gps|t|tc|index|idx|id|row|n)")


@dataclass
class Part:
    """One role that a file can serve: what it holds for it, and the config lines to read it."""

    role: str
    rows: int
    facts: list[str]
    columns: list[tuple[str, str]]
    config: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _View:
    """The files as one request opens them. `group` is the HDF5 group that holds `columns`."""

    patterns: Sequence[str]
    request: Request
    tables: list[Table]
    columns: list[str]
    group: str = ""
    is_only_group: bool = True

    @property
    def first(self) -> Table:
        return self.tables[0]

    @property
    def format(self) -> Format:
        return FORMATS[self.first.format]

    @property
    def is_plain(self) -> bool:
        """Whether any program may have written it, so that its role must be guessed."""
        return not isinstance(self.format, Pipeline)

    @property
    def rates(self) -> list[RateColumn]:
        if self.first.triggers is not None:
            return rate_columns(self.first.triggers, self.first.triggers.columns)
        return rate_columns(self.first, self.columns)

    @property
    def is_catalog(self) -> bool:
        """Whether a plain table has false-alarm rates, and no sign of a background of its own."""
        return (
            self.is_plain
            and bool(self.rates)
            and not guesses.names_its_statistic(self.columns)
            and not self.named("lag", *LIKELY_WEIGHTS)
        )

    def named(self, *names: str) -> str | None:
        return next(iter(guesses.named(self.columns, names)), None)

    def short(self, column: str) -> str:
        """A column's name in the config, where `table` may already give its group."""
        return column.removeprefix(f"{self.group}/") if self.request.table else column


def inspect_file(
    path: Path | list[str], keys: Mapping[str, Any] | None = None
) -> tuple[str, list[Part]]:
    """Give the format of a file, and each use of it. A list of paths or globs is read as one.

    `keys` are those of any file that the user gave, such as `table` or `decimal`.
    """
    patterns = path if isinstance(path, list) else [str(path)]
    keys = keys or {}
    paths = expand(patterns)
    formats = {_format_in_any_role(file): file for file in paths}
    if len(formats) > 1:
        listed = ", ".join(f"{file} is {format}" for format, file in formats.items())
        raise InputError(f"inspect one format at a time: {listed}")
    (format,) = formats
    if format == "parquet" and (home := pycwb.catalog_beside(paths[0])):
        raise InputError(f"{paths[0]}: PycWB's catalog brings this table with it; inspect {home}")
    heading = format + (f", {len(paths):,} files" if len(paths) > 1 else "")
    if part := _side_part(patterns, paths, format, keys):
        return heading, [part]
    parts: list[Part] = []
    errors = []
    for request in _requests(format, paths[0]):
        try:
            parts += map(_part, _views(patterns, paths, replace(request, **keys)))
        except InputError as error:
            errors.append(error)
    if not parts and isinstance(errors[0], KeyNeeded):
        raise InputError(f"{errors[0]}. Give such a key as --set KEY=VALUE, or as --table NAME")
    if not parts:
        raise errors[0]
    return heading, parts[:1] if FORMATS[format].one_role else parts


def _side_part(
    patterns: Sequence[str], paths: list[Path], format: str, keys: Mapping[str, Any]
) -> Part | None:
    """Describe a side file; None if these are files of events or injections, or cannot be read."""
    if isinstance(FORMATS[format], Pipeline) and format != "ligolw":
        return None
    request = Request(role="other", **keys)
    try:
        if format == "ligolw" and not ligolw.holds_only_segments(Probe.of(paths[0])):
            return None
        table = open_segments(paths[0], request)
        sample = Sample(table)
        if _has_search_columns(sample) or (suggestion := recognise(sample)) is None:
            return None
        if len(paths) > 1 and suggestion.key not in ("segments", "vetoes"):
            return None
        shown = table.columns[:_MOST_COLUMNS_DESCRIBED]
        tables = [table, *(open_segments(path, request) for path in paths[1:])]
        summaries = summarise(tables, list(dict.fromkeys(shown + suggestion.columns)))
    except InputError:
        return None
    described = [(name, str(summary)) for name, summary in summaries.items()]
    if rest := [name for name in table.columns if name not in summaries]:
        described.append((f"and {len(rest)} more:", ", ".join(rest[:200])))
    file_keys = dict(keys) | suggestion.keys
    if any(summaries[name].missing for name in suggestion.columns):
        file_keys["drop_missing"] = True
    return Part(
        role=suggestion.what,
        rows=max(summary.rows for summary in summaries.values()),
        facts=[*table.notes, *messages(table.doubts)],
        columns=described,
        config=_side_config(patterns, suggestion, file_keys),
    )


def _has_search_columns(sample: Sample) -> bool:
    """Say whether a table has columns that only events and injections have."""
    columns = sample.table.columns
    if guesses.named(columns, ("rate_density",)):
        return False
    if guesses.named(columns, ("hrss", "waveform", "lag")) or rate_columns(sample.table, columns):
        return True
    if guesses.statistic_candidates(columns):
        return True
    is_named_so = guesses.role_named(sample.table.path.name) is not None
    return is_named_so and not re.search("seg|veto|gate|known", sample.table.path.name.lower())


def _side_config(
    patterns: Sequence[str], suggestion: Suggestion, keys: dict[str, Any]
) -> list[str]:
    """Suggest the lines that read a side file, as a table if it needs any `keys`."""
    files = patterns[0] if len(patterns) == 1 else list(patterns)
    value = json.dumps(files, ensure_ascii=False)
    if keys:
        pairs = ", ".join(_line(key, setting) for key, setting in ({"file": files} | keys).items())
        value = f"{{ {pairs} }}"
    if suggestion.key == "overlay":
        typed = shlex.quote(value if keys else patterns[0])
        return [
            f"# estlimits figure limits-frequency RESULTS --overlay {typed} --output limits.pdf"
        ]
    return [suggestion.section, *suggestion.lines, f"{suggestion.key} = {value}"]


def _format_in_any_role(path: Path) -> str:
    """Tell a file's format when its role is not known.

    A pipeline's file may look like a plain table in one role, as aframe's rejected draws do.
    """
    probe = Probe.of(path)
    usual = format_of(probe, Request(role="background"))
    return (
        usual
        if isinstance(FORMATS[usual], Pipeline)
        else format_of(probe, Request(role="injections"))
    )


def _requests(format: str, path: Path) -> list[Request]:
    """List the ways to try opening a file: by role and, for PyCBC, by detector combination."""
    roles = FORMATS[format].roles
    if FORMATS[format].needs_window:
        # Any window will do to describe the file, and the config asks for the real one.
        return [Request(role=role, format=format, window=1.0) for role in roles]
    combinations = pycbc.combinations_in(path) if format == "pycbc" else []
    of_network = roles[1:] if len(combinations) > 1 else ()
    return [Request(role=role, by_rate=True) for role in of_network] + [
        Request(role=role, combination=combination)
        for combination in ([*combinations] if combinations else (None,))
        for role in roles
    ]


def _views(patterns: Sequence[str], paths: list[Path], request: Request) -> list[_View]:
    """Open files for one request, with a view for each group if their format has groups."""
    tables = open_tables(paths, request)
    others = [set(table.columns) for table in tables[1:]]
    columns = [name for name in tables[0].columns if all(name in other for other in others)]
    if not columns:
        lack = "the files have no column in common" if others else "it holds no columns"
        raise InputError(f"{paths[0]}: {lack}")
    view = _View(patterns, request, tables, columns)
    if not view.format.has_groups:
        return [view]
    groups: dict[str, list[str]] = {}
    for column in columns:
        groups.setdefault(group_of(column), []).append(column)
    chosen = [g for g in groups if request.table is None or g == request.table.strip("/")]
    if not 0 < len(chosen) <= _MOST_GROUPS:
        raise KeyNeeded(f"{paths[0]}: set `table` to one of {', '.join(list(groups)[:200])}")
    return [
        _View(patterns, replace(request, table=g or None), tables, groups[g], g, len(groups) == 1)
        for g in chosen
    ]


def _role(view: _View, summaries: dict[str, Summary]) -> Role:
    """The role that was asked of a pipeline's file, or that a plain table's names suggest."""
    if not view.is_plain:
        return view.request.role
    said = guesses.role_named(view.request.table or "")
    if said is None and view.is_only_group:
        stems = {guesses.role_named(table.path.name) for table in view.tables}
        said = stems.pop() if len(stems) == 1 else None
    names_waveforms = any(map(guesses.names_waveforms, summaries.values()))
    if said is None and (names_waveforms or view.named("hrss", *_DISTANCES)):
        return "injections"
    return said or ("zerolag" if view.is_catalog else "background")


def _part(view: _View) -> Part:
    """Summarise a view's columns, and suggest its config."""
    first = view.first
    weight = first.defaults.get("weight") or view.named(*LIKELY_WEIGHTS)
    shown, rest = view.columns[:_MOST_COLUMNS_DESCRIBED], view.columns[_MOST_COLUMNS_DESCRIBED:]
    telling = {*guesses.statistic_candidates(view.columns), weight}
    summaries = summarise(view.tables, shown + [name for name in rest if name in telling])
    if not any(summary.rows for summary in summaries.values()):
        for summary in summaries.values():
            if summary.problem:
                raise summary.problem
    described = [(name, str(summary)) for name, summary in summaries.items()]
    if rest := [name for name in rest if name not in summaries]:
        described.append((f"and {len(rest)} more:", ", ".join(rest[:200])))

    role, rows = _role(view, summaries), max(summary.rows for summary in summaries.values())
    part = Part(role, rows, _facts(view, summaries), described)
    if weight in summaries and role == "background" and summaries[weight].kind == "number":
        part.facts.insert(0, f"{summaries[weight].total:,.0f} events, by the column {weight!r}")
    if first.refusal is None:
        part.config = _config(view, role, summaries, weight)
    return part


def _facts(view: _View, summaries: dict[str, Summary]) -> list[str]:
    """Remarks on the files: their notes, their doubts and their livetime."""
    tables, facts = view.tables, []
    if view.first.triggers is not None:
        within = f" within {view.request.window:g} s" if view.request.window else ""
        facts.append(f"{sum(map(_found, tables))} found{within}")
    facts += dict.fromkeys(remark for t in tables for remark in (*t.notes, *messages(t.doubts)))
    if len({summary.rows for summary in summaries.values() if not summary.problem}) > 1:
        facts.append("the columns have unequal lengths")
    if len({frozenset(table.columns) for table in tables}) > 1:
        facts.append("the files' columns differ, and only those in all of them are shown")
    livetimes = [table.livetime for table in tables if table.livetime is not None]
    if len(livetimes) == len(tables):
        facts.append(f"livetime {sum(livetimes):.10g} s")
    elif view.is_plain:
        where = " in the first file" if len(tables) > 1 else ""
        facts += [
            f"attribute {name!r} is {value:.10g}{where}"
            for name, value in guesses.livetime_attributes(view.first).items()
            if group_of(name) in ("", view.group, group_of(view.group))
        ]
    return facts + ([] if view.first.refusal is None else [view.first.refusal])


def _found(table: Table) -> int:
    """Count the injections that have a trigger."""
    if table.triggers is None:
        return 0
    linked = table.triggers.column(INJECTION_ROW)
    return int(np.isin(np.asarray(table.read({table.columns[0]: "text"}).rows) - 1, linked).sum())


def _config(
    view: _View, role: Role, summaries: dict[str, Summary], weight: str | None
) -> list[str]:
    """Suggest a section of a config. A "?" stands for what only the user can know."""
    table = view.first
    files = view.patterns[0] if len(view.patterns) == 1 else list(view.patterns)
    lines = ["[[injections]]" if role == "injections" else f"[{role}]", _line("file", files)]
    for key in ("table", "combination", "columns", "delimiter", "decimal", "encoding"):
        lines += [_line(key, value)] if (value := getattr(view.request, key)) else []
    if view.columns == distinct_names([""] * len(view.columns)) and len(view.columns) > 1:
        lines.append("# It has no header. To name its columns, list the names in `columns`.")
    if view.is_catalog and lists_signals(Sample(table)):
        lines.append("# To take these signals out of another search, name this file as `known`:")
        lines.append(f"# {_line('known', files)}")
    needs_triggers = False
    if view.request.by_rate:
        lines.append(_line("ifar", pycbc.NETWORK_IFAR, "the whole network; needs no [background]"))
    elif view.is_catalog and role != "background":
        lines += _rate_lines(view, "needs no [background]")
    elif table.triggers is not None:
        lines += _statistic_of_triggers(table.triggers)
    else:
        statistic = _statistic_lines(view, role, summaries)
        candidates = guesses.statistic_candidates(view.columns)
        needs_triggers = role == "injections" and bool(statistic) and not candidates
        lines += [] if needs_triggers else statistic
    if view.rates and role != "background" and table.format != "pycbc" and not view.is_catalog:
        remark = "in place of `statistic` and [background]"
        lines += [f"# {line}" for line in _rate_lines(view, remark)]
    if table.format == "cwb" and view.named("chunk"):
        lines.append('# For a [[period]] of one chunk, add "chunk == 1" to `where`.')
    if (table.triggers or table).bins:
        lines.append("# Give each bin a [[class]], as in where = \"bin == 'name'\".")
    if cut := view.format.usual_cut:
        key = "found_where" if role == "injections" else "where"
        lines.append(f'# {key} = ["{cut}"]  # the search\'s cuts: the same in every section')
    if role == "injections":
        return lines + _injection_lines(view, summaries, needs_triggers)
    if weight and role == "background" and "weight" not in table.defaults:
        lines.append(_line("weight", view.short(weight)))
    if role == "background" and view.is_plain and view.named("lag"):
        lines.append('where = ["lag != 0"]  # and "lag == 0" in [zerolag]')
    return lines + _livetime_lines(view, role)


def _statistic_lines(view: _View, role: Role, summaries: dict[str, Summary]) -> list[str]:
    """Suggest the `statistic` line, unless the format itself fixes the statistic."""
    default = view.first.defaults.get("statistic")
    if default and len(view.columns) == 1 and view.is_plain:
        if summaries[view.columns[0]].could_rank and not _NOT_A_STATISTIC.fullmatch(plain(default)):
            return []
    elif default:
        return []
    if name := guesses.statistic_of(summaries, role):
        return [_line("statistic", view.short(name), "the search's ranking statistic: check this")]
    candidates = [c for c in guesses.statistic_candidates(view.columns) if summaries[c].could_rank]
    hint = f", perhaps {' or '.join(map(view.short, candidates))}" if candidates else ""
    return [_line("statistic", "?", f"the search's ranking statistic{hint}")]


def _statistic_of_triggers(triggers: Table) -> list[str]:
    """Suggest the `statistic` line for injections that bring their own triggers."""
    if "statistic" in triggers.defaults:
        return []
    candidates = [name for name in guesses.statistic_candidates(triggers.columns) if name != "ifar"]
    if len(candidates) == 1:
        return [_line("statistic", candidates[0], "as in [background]: check this")]
    return [_line("statistic", "?", f"as in [background], perhaps {' or '.join(candidates)}")]


def _is_grid(view: _View) -> bool:
    """Whether the injections were made at a few amplitudes or distances, many at each."""
    table = view.first
    column = table.defaults.get("hrss") or view.named("hrss", *_DISTANCES)
    if column is None:
        return False
    try:
        values = np.concatenate([each.column(column) for each in view.tables])
    except InputError:
        return False
    return 1 < len(np.unique(values)) <= min(_MOST_GRID_POINTS, len(values) / 5)


def _rate_lines(view: _View, remark: str) -> list[str]:
    """Suggest the lines that rank events by `far` or `ifar`."""
    first, *others = view.rates
    name = view.short(first.name)
    if others:
        names = " or ".join(view.short(rate.name) for rate in view.rates)
        name, remark = "?", f"perhaps {names}; a list means several pipelines"
    lines = [_line(first.key, name, remark)]
    unit = first.unit if all(rate.unit == first.unit for rate in others) else None
    if unit is None:
        example = '"yr" or "s"' if first.key == "ifar" else '"1/yr" or "Hz"'
        return [*lines, _line(f"{first.key}_unit", "?", f"such as {example}")]
    return [*lines, _line(f"{first.key}_unit", unit)]


def _injection_lines(view: _View, summaries: dict[str, Summary], needs_triggers: bool) -> list[str]:
    """Suggest the lines that say what was injected, and how it was drawn."""
    table, lines = view.first, []
    if table.triggers is None and not table.defaults.get("distance"):
        if hrss := view.named("hrss"):
            lines.append(_line("hrss", view.short(hrss)))
        elif distance := view.named(*_DISTANCES[:-1]):
            lines.append(_line("distance", view.short(distance)))
            if declared_unit(table, distance, DISTANCE) is None:
                lines.append(_line("distance_unit", "?", "such as Mpc"))
        elif redshift := view.named("redshift"):
            lines.append(_line("redshift", view.short(redshift)))
        else:
            strains = " or ".join(map(view.short, guesses.strain_candidates(summaries)))
            hint = f"perhaps {strains}" if strains else "or `distance` and `distance_unit`"
            lines.append(_line("hrss", "?", hint))
    if view.format.needs_window:
        lines.append(_line("window", "?", 'how far an event may lie from its injection, as "1 s"'))
    if _is_grid(view):
        lines.append(_line("distribution", "grid", "it has a few fixed amplitudes"))
    else:
        choices = "uniform-volume, uniform-distance, log-uniform, power-law or grid"
        lines.append(_line("distribution", "?", f"as drawn: {choices}"))
    if table.format == "pycbc":
        lines.append('# drawn_in = "chirp-distance"  # if so, as is usual')
    if needs_triggers:
        time = table.defaults.get("time") or view.named("time", "tc")
        lines += [
            "# If a column above is the search's statistic, name it in place of the lines below.",
            _line("time", view.short(time or "?")),
            "[injections.triggers]",
            _line("file", "?", "the search's triggers"),
            _line("statistic", "?", "as in [background]"),
            _line("window", "?", 'how far a trigger may lie from its injection, as in "0.1 s"'),
        ]
    return lines


def _livetime_lines(view: _View, role: Role) -> list[str]:
    """Suggest the `livetime` line, unless the files state their livetime."""
    table = view.first
    if table.livetime is not None:
        if not any(doubt.code == "implied-livetime" for doubt in table.doubts):
            return []
        total = sum(each.livetime or 0 for each in view.tables)
        return [_line("livetime", f"{total:.6g} s", "if its smallest rate is one event")]
    attribute = guesses.livetime_attribute(table, role, view.group, view.is_only_group)
    if attribute is None:
        return [_line("livetime", "?", 'with its unit, as in "1000 yr"')]
    unit = guesses.attribute_unit(table, attribute)
    line = f'livetime = {{ attribute = {json.dumps(attribute)}, unit = "{unit or "?"}" }}'
    return [line if unit else f'{line}  # such as "s" or "yr"']


def _line(key: str, value: object, remark: str = "") -> str:
    """One line of TOML."""
    return f"{key} = {json.dumps(value, ensure_ascii=False)}" + (f"  # {remark}" if remark else "")
