"""From one run or several to the table model."""

import difflib
import fnmatch
import hashlib
import re
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import astropy.units as u
from astropy.units import Quantity

from estlimits._tools.errors import InputError, nearest_hint, require_type
from estlimits._tools.printing import one_line
from estlimits._tools.units import QuantityLike, as_distance, as_energy, parse_unit
from estlimits.reporting.methods import paragraph
from estlimits.reporting.tables.caption import caption, caveats_of, settings_of
from estlimits.reporting.tables.columns import (
    RateDensityColumns,
    RunColumns,
    are_comparable,
    run_ratios,
    with_owners,
)
from estlimits.reporting.tables.model import (
    RATE_DENSITIES,
    YEARLY_RATES,
    Column,
    Extras,
    Row,
    RunHeading,
    Subject,
    TableModel,
    are_ranges,
    has_limits,
    rows_of,
)
from estlimits.reporting.tables.yearly import PER_YEAR, YearlyColumns, for_yearly_table
from estlimits.reporting.text import Text
from estlimits.results.records import Results, only_waveforms, period_names

_LENGTHS = (u.Gpc, u.Mpc, u.kpc, u.pc)
_EVERYTHING = Extras(errors=True, sensitivity=True, periods=True, classical=True, ranges=True)
_WORDS_IN_LABEL = 2


def build_table(
    runs: Sequence[Results],
    *,
    digits: int = 3,
    energy: QuantityLike | None = None,
    distance: QuantityLike | None = None,
    unit: str = "Gpc",
    errors: bool = False,
    sensitivity: bool = False,
    periods: bool = False,
    classical: bool = False,
    columns: str | Sequence[str] | None = None,
    labels: Sequence[str] | None = None,
    latex_label: str | None = None,
    waveforms: str | Sequence[str] | None = None,
    for_programs: bool = False,
) -> TableModel:
    """Make the model of a table. `estlimits.table` describes the options."""
    digits, length, names = checked_digits(digits), _length_unit(unit), run_labels(runs, labels)
    runs = runs if waveforms is None else with_waveforms(runs, waveforms)
    extras = Extras(errors=errors, sensitivity=sensitivity, periods=periods, classical=classical)
    _require_options(runs, extras, length, distance is not None, columns is not None)
    prefixes = [f"run{index + 1}_" if len(runs) > 1 else "" for index in range(len(runs))]
    rows = rows_of(runs, prefixes)
    sides: list[RunColumns]
    at = None if distance is None else as_distance(distance)
    if at is None:
        subject, unit_text = RATE_DENSITIES, _per_volume_and_year(length)
        extras = extras if columns is None else _EVERYTHING
        sides = [
            RateDensityColumns(
                run, j, prefixes[j], rows, digits, length, unit_text, extras, for_programs
            )
            for j, run in enumerate(at_energy(runs, energy))
        ]
    else:
        subject, unit_text = YEARLY_RATES, PER_YEAR
        sides = [
            YearlyColumns(for_yearly_table(run, energy, at), j, prefixes[j], rows, digits, at)
            for j, run in enumerate(runs)
        ]
    runs = [side.run for side in sides]
    every = [column for side in sides for column in side.all()]
    every += run_ratios(sides, names, rows, digits)
    if columns is None:
        shown = [c for c in every if c.kind != "run-ratio" or are_comparable(runs[0], runs[c.run])]
    else:
        shown = chosen(every, column_names(columns), prefixes)
    listed = [_with_only(row, shown) for row in rows.values()]
    shown = with_owners(with_details(shown, [run.settings.kind for run in runs]), names, listed)
    headings = [_heading(side, names[side.index], shown, at) for side in sides]
    subject = _retitled(subject, runs, shown)
    text = caption(runs, names, subject, shown, listed, at)
    title = "; ".join(dict.fromkeys(run.title for run in runs if run.title))
    label = checked_label(latex_label) or _default_label(runs, headings, shown)
    model = TableModel(
        subject, one_line(title or subject.title), text, unit_text, headings, shown, listed, label
    )
    has_named_ranges = columns is not None and any(map(_is_range, shown))
    if latex_label is not None or has_named_ranges:
        return model
    former_label = _default_label(runs, headings, _former_columns(shown, length))
    if former_label == label:
        return model
    return replace(model, former_label=former_label)


def with_waveforms(runs: Sequence[Results], given: str | Sequence[str]) -> list[Results]:
    """Each run with just the waveforms that these names or patterns pick out."""
    require_type("names of waveforms", given, str | Sequence)
    every, names = [summary.name for run in runs for summary in run.waveforms], set()
    for pattern in map(str, [given] if isinstance(given, str) else given):
        if not (fitting := [pattern] if pattern in every else fnmatch.filter(every, pattern)):
            raise InputError(f"there is no waveform {pattern!r}; {nearest_hint(pattern, every)}")
        names.update(fitting)
    if not all(any(summary.name in names for summary in run.waveforms) for run in runs):
        raise InputError("each run must have one of the `waveforms`")
    return [only_waveforms(run, names) for run in runs]


def at_energy(runs: Sequence[Results], energy: QuantityLike | None) -> list[Results]:
    """Rescale the runs to this energy. One in distance is left alone, if another can be."""
    if energy is None:
        return list(runs)
    energy = as_energy(energy)
    none_depends = all(run.settings.energy is None for run in runs)
    return [
        run.at_energy(energy) if none_depends or run.settings.energy is not None else run
        for run in runs
    ]


def run_labels(runs: Sequence[Results], labels: Sequence[str] | None) -> list[Text]:
    """A heading for each run: its label or its title, numbered where those are alike."""
    if not runs:
        raise InputError("a table needs at least one run")
    labels = [labels] if isinstance(labels, str) else labels
    if labels and len(labels) != len(runs):
        raise InputError(f"there are {len(runs)} runs but {len(labels)} labels")
    names = [str(name) for name in labels or [run.title for run in runs]]
    return [
        Text.of(name if name and names.count(name) == 1 else f"{name or 'Run'} {j + 1}")
        for j, name in enumerate(names)
    ]


def possible_extras(run: Results) -> dict[str, Any]:
    """The options for periods and the classical limit, each set if this run has the numbers."""
    return {"periods": len(period_names(run.parts)) > 1, "classical": bool(run.parts)}


def _with_only(row: Row, columns: list[Column]) -> Row:
    """The row without the cells of any other columns."""
    keys = {column.key for column in columns}
    return replace(
        row,
        cells={key: cell for key, cell in row.cells.items() if key in keys},
        statuses={key: status for key, status in row.statuses.items() if key in keys},
    )


def _heading(
    side: RunColumns, label: Text, columns: list[Column], at: Quantity | None
) -> RunHeading:
    run, settings = side.run, settings_of(side.run) | side.facts(columns)
    warnings, methods = [one_line(w) for w in run.warnings], paragraph(run, at).plain
    return RunHeading(label, side.prefix, settings, warnings, caveats_of(run, at), methods)


def _retitled(subject: Subject, runs: Sequence[Results], columns: list[Column]) -> Subject:
    """The subject under another title, if the columns are not upper limits."""
    if not has_limits(columns):
        is_sensitivity = any(column.kind == "sensitivity" for column in columns)
        title = "Sensitivity to each waveform" if is_sensitivity else "The waveforms"
        title = "The range for each waveform" if are_ranges(columns) else title
        return replace(subject, title=title, name=title)
    return subject.of_intervals if any(r.settings.kind == "interval" for r in runs) else subject


def _default_label(
    runs: Sequence[Results], headings: list[RunHeading], columns: list[Column]
) -> str:
    """A LaTeX label from a hash of the search, its settings and the columns.

    The limits are left out, so that a paper's reference outlives a new seed.
    """
    identity = (
        [(run.title, heading.settings) for run, heading in zip(runs, headings, strict=True)],
        [(one.name, one.injected, one.found) for run in runs for one in run.waveforms],
        [(part.background_events, part.zerolag_events) for run in runs for part in run.parts],
        [(s.calibration_error, s.cautious_ties) for s in (run.settings for run in runs)],
        [(r.settings.pivot, r.settings.slope) for r in runs if "weighted" in r.settings.tests],
        [(column.key, column.unit_text.plain) for column in columns],
    )
    words = re.findall(r"[a-z0-9]+", runs[0].title.lower().replace("'", ""))
    words = [word for word in words if word not in ("a", "an", "the")][:_WORDS_IN_LABEL]
    digest = hashlib.sha256(repr(identity).encode()).hexdigest()[:5]
    return f"tab:{'-'.join(words) or 'limits'}-{digest}"


def _former_columns(columns: list[Column], length: u.UnitBase) -> list[Column]:
    """The columns as they were before release 0.3, as papers refer to the label that they gave.

    There were no ranges, and the sensitive distance had no unit of its own choosing.
    """
    if length == u.Gpc:
        length = u.Mpc
    former = []
    for column in columns:
        if _is_range(column):
            continue
        if column.kind == "sensitivity" and "sensitive_distance" in column.key:
            column = replace(column, unit_text=Text.of(str(length)))
        former.append(column)
    return former


def _is_range(column: Column) -> bool:
    return column.kind == "sensitivity" and re.search(r"distance_\d", column.key) is not None


def checked_digits(digits: int) -> int:
    if not isinstance(digits, Integral) or not 1 <= digits <= 15:
        raise InputError(f"digits must be a whole number from 1 to 15, but is {digits!r}")
    return int(digits)


def checked_label(latex_label: str | None) -> str | None:
    is_sound = isinstance(latex_label, str) and re.fullmatch(r"[A-Za-z0-9:_.+/-]+", latex_label)
    if latex_label is not None and not is_sound:
        raise InputError(
            "a LaTeX label holds only letters, digits and : _ . + / -, as in tab:limits, but this "
            f"one is {latex_label!r:.60}"
        )
    return latex_label


def _require_options(
    runs: Sequence[Results], extras: Extras, length: u.UnitBase, yearly: bool, by_name: bool
) -> None:
    """Refuse options that do not go together, or that these runs have no numbers for."""
    wanted = [name for name, is_wanted in vars(extras).items() if is_wanted]
    if yearly and (unfit := wanted if length == u.Gpc else [*wanted, "unit"]):
        raise InputError(f"`{unfit[0]}` is for rate densities, and does not go with a distance")
    if by_name and wanted:
        raise InputError(f"`columns` names every column, so `{wanted[0]}` does not go with it")
    possible = [possible_extras(run) for run in runs]
    if extras.classical and not all(can["classical"] for can in possible):
        raise InputError(
            "results that an earlier release saved have no classical limit; run their "
            "resolved.toml again"
        )
    if not extras.periods:
        return
    if not any(can["periods"] for can in possible):
        raise InputError("a column for each period needs a run with several [[period]] blocks")
    limits = [limit for run in runs for limit in run.limits]
    if not extras.sensitivity and all(limit.period_limits is None for limit in limits):
        raise InputError(
            'only a test with an exact solution has a limit for each period; add "let" or '
            '"est" to limit.tests'
        )


def _per_volume_and_year(length: u.UnitBase) -> Text:
    latex = rf"$\mathrm{{{length}}}^{{-3}}\,\mathrm{{yr}}^{{-1}}$"
    return Text(f"{length}-3 yr-1", latex, f"{length}⁻³ yr⁻¹")


def _length_unit(text: str) -> u.UnitBase:
    """Read the unit of length from text such as "Mpc" or "Mpc-3 yr-1"."""
    require_type('a unit such as "Mpc"', text, str)
    unit = parse_unit(text)
    for length in _LENGTHS:
        if unit in (length, length**3, length**-3, length**-3 / u.yr):
            return length
    raise InputError(
        'the unit must be "Gpc", "Mpc", "kpc" or "pc", for limits per that unit cubed and per '
        f"year, not {text!r}"
    )


def column_names(columns: str | Sequence[str]) -> list[str]:
    """Read column names from a list, or with commas between. The waveform needs no naming."""
    given = [columns] if isinstance(columns, str) else columns
    if not isinstance(given, Sequence) or not all(isinstance(one, str) for one in given):
        raise InputError(f'columns must be names, such as ["let", "est"], but is {columns!r:.60}')
    names = (name.strip() for text in given for name in text.split(","))
    return [name for name in names if name and name.lower() != "waveform"]


def chosen(columns: list[Column], names: list[str], prefixes: Sequence[str]) -> list[Column]:
    """Pick the named columns.

    In the order of the names, run by run. A name without a run's prefix is that of every run.
    """
    bare = {column.key: column.key.removeprefix(prefixes[column.run]) for column in columns}
    known = list(dict.fromkeys(bare.values()))
    choices = f"choose from: {', '.join(known)}"
    if len(prefixes) > 1:
        choices += f"; put {' or '.join(prefixes)} in front for one run's alone"
    if not names:
        raise InputError(f"no column is named; {choices}")
    picked: dict[str, Column] = {}
    for name in names:
        spelling = name if name in (*bare, *known) else name.lower()
        matches = [column for column in columns if spelling in (column.key, bare[column.key])]
        if not matches:
            close = difflib.get_close_matches(spelling, known, n=1)
            hint = f" (did you mean {close[0]!r}?)" if close else ""
            raise InputError(f"this table has no column {name!r}{hint}; {choices}")
        picked |= {column.key: replace(column, in_print=True) for column in matches}
    return sorted(picked.values(), key=lambda column: (column.kind == "run-ratio", column.run))


def with_details(columns: list[Column], kinds: list[str]) -> list[Column]:
    """Give the main column a `detail` too, where its name heads several columns."""

    def detail(column: Column) -> Text | None:
        siblings = [
            other
            for other in columns
            if other.detail and (other.run, other.name) == (column.run, column.name)
        ]
        if column.detail or not siblings or column.kind == "run-ratio":
            return column.detail
        if kinds[column.run] == "interval":
            return Text.of("upper")
        has_bands = any(other.kind == "expected" for other in siblings)
        if any(other.of_period for other in siblings):
            return Text.of("combined")
        return Text.of("observed" if has_bands and kinds[column.run] != "null" else "limit")

    return [replace(column, detail=detail(column)) for column in columns]
