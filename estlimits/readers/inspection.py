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
_DISTANCES = ("distance", "dist", "luminosity_distance")
_AMPLITUDES = ("hrss", *_DISTANCES, "redshift")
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
        """Say whether any program may have written the files, so that their role is a guess."""
        return not isinstance(self.format, Pipeline)

    @property
    def rates(self) -> list[RateColumn]:
        """Find the columns of false-alarm rates, among the triggers if there are any."""
        if self.first.triggers is not None:
            return rate_columns(self.first.triggers, self.first.triggers.columns)
        return rate_columns(self.first, self.columns)

    @property
    def is_catalog(self) -> bool:
        """Say whether a plain table has false-alarm rates, and no sign of its own background."""
        return (
            self.is_plain
            and bool(self.rates)
            and not guesses.names_its_statistic(self.columns)
            and not self.named("lag", *LIKELY_WEIGHTS)
        )

    def named(self, *names: str) -> str | None:
        """Find the column of the first of these names that any has."""
        columns = guesses.named(self.columns, names)
        return columns[0] if columns else None

    def short(self, column: str) -> str:
        """Give a column's name for the config, where `table` may already give its group."""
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
    catalog = pycwb.catalog_beside(paths[0]) if format == "parquet" else None
    if catalog:
        raise InputError(
            f"{paths[0]}: PycWB's catalog brings this table with it; inspect {catalog}"
        )
    heading = format
    if len(paths) > 1:
        heading += f", {len(paths):,} files"
    if side_part := _side_part(patterns, paths, format, keys):
        return heading, [side_part]
    parts: list[Part] = []
    errors = []
    for request in _requests(format, paths[0]):
        try:
            for view in _views(patterns, paths, replace(request, **keys)):
                parts.append(_part(view))
        except InputError as error:
            errors.append(error)
    if not parts and isinstance(errors[0], KeyNeeded):
        raise InputError(f"{errors[0]}. Give such a key as --set KEY=VALUE, or as --table NAME")
    if not parts:
        raise errors[0]
    if FORMATS[format].one_role:
        return heading, parts[:1]
    return heading, parts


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
        if _has_search_columns(sample):
            return None
        suggestion = recognise(sample)
        if suggestion is None:
            return None
        if len(paths) > 1 and suggestion.key not in ("segments", "vetoes"):
            return None
        shown = table.columns[:_MOST_COLUMNS_DESCRIBED]
        tables = [table, *(open_segments(path, request) for path in paths[1:])]
        summaries = summarise(tables, list(dict.fromkeys(shown + suggestion.columns)))
    except InputError:
        return None
    file_keys = dict(keys) | suggestion.keys
    if any(summaries[name].missing for name in suggestion.columns):
        file_keys["drop_missing"] = True
    return Part(
        role=suggestion.what,
        rows=max(summary.rows for summary in summaries.values()),
        facts=[*table.notes, *messages(table.doubts)],
        columns=_described(table.columns, summaries),
        config=_side_config(patterns, suggestion, file_keys),
    )


def _described(columns: Sequence[str], summaries: dict[str, Summary]) -> list[tuple[str, str]]:
    """Describe each column that has a summary, and then list the others' names."""
    described = [(name, str(summary)) for name, summary in summaries.items()]
    others = [name for name in columns if name not in summaries]
    if others:
        described.append((f"and {len(others)} more:", ", ".join(others[:200])))
    return described


def _has_search_columns(sample: Sample) -> bool:
    """Say whether a table has columns that only events and injections have."""
    columns = sample.table.columns
    if guesses.named(columns, ("rate_density",)):
        return False
    if guesses.named(columns, ("hrss", "waveform", "lag")) or rate_columns(sample.table, columns):
        return True
    if guesses.statistic_candidates(columns):
        return True
    file_name = sample.table.path.name
    if guesses.role_named(file_name) is None:
        return False
    return not re.search("seg|veto|gate|known", file_name.lower())


def _side_config(
    patterns: Sequence[str], suggestion: Suggestion, keys: dict[str, Any]
) -> list[str]:
    """Suggest the lines that read a side file, as a table if it needs any `keys`."""
    files = patterns[0] if len(patterns) == 1 else list(patterns)
    value = json.dumps(files, ensure_ascii=False)
    if keys:
        settings = {"file": files} | keys
        pairs = ", ".join(_line(key, setting) for key, setting in settings.items())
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
    if isinstance(FORMATS[usual], Pipeline):
        return usual
    return format_of(probe, Request(role="injections"))


def _requests(format: str, path: Path) -> list[Request]:
    """List the ways to try opening a file: by role and, for PyCBC, by detector combination."""
    roles = FORMATS[format].roles
    if FORMATS[format].needs_window:
        # Any window will do to describe the file, and the config asks for the real one.
        return [Request(role=role, format=format, window=1.0) for role in roles]
    combinations = pycbc.combinations_in(path) if format == "pycbc" else []
    if not combinations:
        return [Request(role=role) for role in roles]
    requests = []
    if len(combinations) > 1:
        # The whole network is ranked by its own rates, and so has no background.
        requests += [Request(role=role, by_rate=True) for role in roles if role != "background"]
    for combination in combinations:
        requests += [Request(role=role, combination=combination) for role in roles]
    return requests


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
    chosen = list(groups)
    if request.table is not None:
        chosen = [group for group in groups if group == request.table.strip("/")]
    if not 0 < len(chosen) <= _MOST_GROUPS:
        raise KeyNeeded(f"{paths[0]}: set `table` to one of {', '.join(list(groups)[:200])}")
    return [
        replace(
            view,
            request=replace(request, table=group or None),
            columns=groups[group],
            group=group,
            is_only_group=len(groups) == 1,
        )
        for group in chosen
    ]


def _role(view: _View, summaries: dict[str, Summary]) -> Role:
    """Give the role that was asked of a pipeline's file, or that a plain table's names suggest."""
    if not view.is_plain:
        return view.request.role
    role = guesses.role_named(view.request.table or "")
    if role is None and view.is_only_group:
        in_file_names = {guesses.role_named(table.path.name) for table in view.tables}
        if len(in_file_names) == 1:
            role = in_file_names.pop()
    if role is not None:
        return role
    names_waveforms = any(map(guesses.names_waveforms, summaries.values()))
    if names_waveforms or view.named(*_AMPLITUDES):
        return "injections"
    return "zerolag" if view.is_catalog else "background"


def _part(view: _View) -> Part:
    """Summarise a view's columns, and suggest its config."""
    first = view.first
    weight = first.defaults.get("weight") or view.named(*LIKELY_WEIGHTS)
    shown = view.columns[:_MOST_COLUMNS_DESCRIBED]
    telling = {*guesses.statistic_candidates(view.columns), weight}
    shown += [name for name in view.columns[_MOST_COLUMNS_DESCRIBED:] if name in telling]
    summaries = summarise(view.tables, shown)
    rows = max(summary.rows for summary in summaries.values())
    if not rows:
        for summary in summaries.values():
            if summary.problem:
                raise summary.problem

    role = _role(view, summaries)
    part = Part(
        role=role,
        rows=rows,
        facts=_facts(view, summaries),
        columns=_described(view.columns, summaries),
    )
    if weight in summaries and role == "background" and summaries[weight].kind == "number":
        part.facts.insert(0, f"{summaries[weight].total:,.0f} events, by the column {weight!r}")
    if first.refusal is None:
        part.config = _config(view, role, summaries, weight)
    return part


def _facts(view: _View, summaries: dict[str, Summary]) -> list[str]:
    """List remarks on the files: their notes, their doubts and their livetime."""
    tables = view.tables
    facts = []
    if view.first.triggers is not None:
        within = f" within {view.request.window:g} s" if view.request.window else ""
        facts.append(f"{sum(map(_found, tables))} found{within}")
    remarks = []
    for table in tables:
        remarks += [*table.notes, *messages(table.doubts)]
    facts += dict.fromkeys(remarks)
    lengths = {summary.rows for summary in summaries.values() if not summary.problem}
    if len(lengths) > 1:
        facts.append("the columns have unequal lengths")
    if len({frozenset(table.columns) for table in tables}) > 1:
        facts.append("the files' columns differ, and only those in all of them are shown")
    livetimes = [table.livetime for table in tables if table.livetime is not None]
    if len(livetimes) == len(tables):
        facts.append(f"livetime {sum(livetimes):.10g} s")
    elif view.is_plain:
        where = " in the first file" if len(tables) > 1 else ""
        for name, value in guesses.livetime_attributes(view.first).items():
            if group_of(name) in ("", view.group, group_of(view.group)):
                facts.append(f"attribute {name!r} is {value:.10g}{where}")
    if view.first.refusal is not None:
        facts.append(view.first.refusal)
    return facts


def _found(table: Table) -> int:
    """Count the injections that have a trigger."""
    if table.triggers is None:
        return 0
    linked = table.triggers.column(INJECTION_ROW)
    injections = table.read({table.columns[0]: "text"})
    return int(np.isin(injections.row_numbers - 1, linked).sum())


def _config(
    view: _View, role: Role, summaries: dict[str, Summary], weight: str | None
) -> list[str]:
    """Suggest a section of a config. A "?" stands for what only the user can know."""
    table = view.first
    files = view.patterns[0] if len(view.patterns) == 1 else list(view.patterns)
    heading = "[[injections]]" if role == "injections" else f"[{role}]"
    lines = [heading, _line("file", files)]
    for key in ("table", "combination", "columns", "delimiter", "decimal", "encoding"):
        if value := getattr(view.request, key):
            lines.append(_line(key, value))
    are_unnamed = view.columns == distinct_names([""] * len(view.columns))
    if are_unnamed and len(view.columns) > 1:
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
        if not needs_triggers:
            lines += statistic
    if view.rates and role != "background" and table.format != "pycbc" and not view.is_catalog:
        remark = "in place of `statistic` and [background]"
        lines += [f"# {line}" for line in _rate_lines(view, remark)]
    if table.format == "cwb" and view.named("chunk"):
        lines.append('# For a [[period]] of one chunk, add "chunk == 1" to `where`.')
    ranked = table if table.triggers is None else table.triggers
    if ranked.bins:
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
    named_so = guesses.statistic_candidates(view.columns)
    candidates = [view.short(column) for column in named_so if summaries[column].could_rank]
    remark = "the search's ranking statistic"
    if candidates:
        remark += f", perhaps {' or '.join(candidates)}"
    return [_line("statistic", "?", remark)]


def _statistic_of_triggers(triggers: Table) -> list[str]:
    """Suggest the `statistic` line for injections that bring their own triggers."""
    if "statistic" in triggers.defaults:
        return []
    candidates = [name for name in guesses.statistic_candidates(triggers.columns) if name != "ifar"]
    if len(candidates) == 1:
        return [_line("statistic", candidates[0], "as in [background]: check this")]
    return [_line("statistic", "?", f"as in [background], perhaps {' or '.join(candidates)}")]


def _is_grid(view: _View) -> bool:
    """Say whether the injections were made at a few amplitudes or distances, many at each."""
    column = view.first.defaults.get("hrss") or view.named(*_AMPLITUDES)
    if column is None:
        return False
    try:
        values = np.concatenate([table.column(column) for table in view.tables])
    except InputError:
        return False
    return 1 < len(np.unique(values)) <= min(_MOST_GRID_POINTS, len(values) / 5)


def _rate_lines(view: _View, remark: str) -> list[str]:
    """Suggest the lines that rank events by `far` or `ifar`."""
    first, *others = view.rates
    name = view.short(first.name)
    if others:
        names = " or ".join(view.short(rate.name) for rate in view.rates)
        name = "?"
        remark = f"perhaps {names}; a list means several pipelines"
    lines = [_line(first.key, name, remark)]
    if first.unit is None or any(rate.unit != first.unit for rate in others):
        example = '"yr" or "s"' if first.key == "ifar" else '"1/yr" or "Hz"'
        return [*lines, _line(f"{first.key}_unit", "?", f"such as {example}")]
    return [*lines, _line(f"{first.key}_unit", first.unit)]


def _injection_lines(view: _View, summaries: dict[str, Summary], needs_triggers: bool) -> list[str]:
    """Suggest the lines that say what was injected, and how it was drawn."""
    table = view.first
    lines = []
    if table.triggers is None and not table.defaults.get("distance"):
        if hrss := view.named("hrss"):
            lines.append(_line("hrss", view.short(hrss)))
        elif distance := view.named(*_DISTANCES):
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
        total = sum(opened.livetime for opened in view.tables if opened.livetime is not None)
        return [_line("livetime", f"{total:.6g} s", "if its smallest rate is one event")]
    attribute = guesses.livetime_attribute(table, role, view.group, view.is_only_group)
    if attribute is None:
        return [_line("livetime", "?", 'with its unit, as in "1000 yr"')]
    unit = guesses.attribute_unit(table, attribute)
    line = f'livetime = {{ attribute = {json.dumps(attribute)}, unit = "{unit or "?"}" }}'
    if not unit:
        line += '  # such as "s" or "yr"'
    return [line]


def _line(key: str, value: object, remark: str = "") -> str:
    """Write one line of TOML, with any remark as its comment."""
    line = f"{key} = {json.dumps(value, ensure_ascii=False)}"
    if remark:
        line += f"  # {remark}"
    return line
