"""From one run or several to the table model."""

import difflib
import fnmatch
import hashlib
import re
from collections.abc import Sequence
from dataclasses import replace

import astropy.units as u
from astropy.units import Quantity

from estlimits._tools.errors import InputError, nearest_hint, require_type
from estlimits._tools.printing import one_line
from estlimits._tools.units import QuantityLike, as_distance, as_energy, parse_unit
from estlimits.reporting.methods import paragraph
from estlimits.reporting.tables.caption import caption, caveats_of, findings_of, settings_of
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
    Row,
    Rows,
    RunHeading,
    Subject,
    TableModel,
    are_ranges,
    has_limits,
    rows_of,
)
from estlimits.reporting.tables.options import TableOptions
from estlimits.reporting.tables.yearly import PER_YEAR, YearlyColumns, for_yearly_table
from estlimits.reporting.text import Text
from estlimits.results.records import Results, only_waveforms, period_names

_LENGTHS = (u.Gpc, u.Mpc, u.kpc, u.pc)
_EXTRA_COLUMNS = ("errors", "sensitivity", "periods", "classical")
_WORDS_IN_LABEL = 2


def build_table(runs: Sequence[Results], options: TableOptions) -> TableModel:
    """Make the model of a table with a row for each waveform, and the runs side by side."""
    digits = options.checked_digits()
    length = _length_unit(options.unit)
    labels = run_labels(runs, options.labels)
    if options.waveforms is not None:
        runs = with_waveforms(runs, options.waveforms)
    _require_options(runs, options, length)
    prefixes = _prefixes(len(runs))
    rows_by_key = rows_of(runs, prefixes)

    sides: Sequence[RunColumns]
    if options.distance is None:
        distance = None
        subject = RATE_DENSITIES
        unit_text = _per_volume_and_year(length)
        sides = _rate_density_sides(runs, rows_by_key, options, length)
    else:
        distance = as_distance(options.distance)
        subject = YEARLY_RATES
        unit_text = PER_YEAR
        sides = _yearly_sides(runs, rows_by_key, options, distance)
    runs = [side.run for side in sides]

    available = [column for side in sides for column in side.all()]
    available += run_ratios(sides, labels, rows_by_key, digits)
    if options.columns is None:
        columns = _without_misleading_ratios(available, runs)
    else:
        columns = _named_columns(available, _column_names(options.columns), prefixes)
    rows = [_with_only(row, columns) for row in rows_by_key.values()]
    columns = [_with_detail(column, columns, runs[column.run].settings.kind) for column in columns]
    columns = with_owners(columns, labels, rows)

    headings = [_heading(side, labels[side.index], columns, distance) for side in sides]
    subject = _retitled(subject, runs, columns)
    # A table of intervals keeps the label that it had before they had estimates.
    labelled = [column for column in columns if column.kind != "estimate" or options.columns]
    title = "; ".join(dict.fromkeys(run.title for run in runs if run.title))
    model = TableModel(
        subject=subject,
        title=one_line(title or subject.title),
        caption=caption(runs, labels, subject, columns, rows, distance),
        unit=unit_text,
        runs=headings,
        columns=columns,
        rows=rows,
        latex_label=options.checked_label() or _default_label(runs, headings, labelled),
    )
    has_named_ranges = options.columns is not None and any(column.is_range for column in columns)
    if options.latex_label is not None or has_named_ranges:
        return model
    former_label = _default_label(runs, headings, _former_columns(labelled, length))
    if former_label == model.latex_label:
        return model
    return replace(model, former_label=former_label)


def _prefixes(run_count: int) -> list[str]:
    """Give the start of each run's keys. A run that stands alone needs none."""
    if run_count == 1:
        return [""]
    return [f"run{index + 1}_" for index in range(run_count)]


def _rate_density_sides(
    runs: Sequence[Results], rows: Rows, options: TableOptions, length: u.UnitBase
) -> list[RateDensityColumns]:
    """Prepare each run's columns of rate densities. Columns are picked by name from all of them."""
    if options.columns is not None:
        options = replace(
            options, errors=True, sensitivity=True, periods=True, classical=True, ranges=True
        )
    prefixes = _prefixes(len(runs))
    return [
        RateDensityColumns(
            run=run,
            index=index,
            prefix=prefixes[index],
            rows=rows,
            digits=options.checked_digits(),
            length=length,
            unit_text=_per_volume_and_year(length),
            options=options,
        )
        for index, run in enumerate(at_energy(runs, options.energy))
    ]


def _yearly_sides(
    runs: Sequence[Results], rows: Rows, options: TableOptions, distance: Quantity
) -> list[YearlyColumns]:
    """Prepare each run's columns of events a year, from sources at this distance."""
    prefixes = _prefixes(len(runs))
    return [
        YearlyColumns(
            run=for_yearly_table(run, options.energy, distance),
            index=index,
            prefix=prefixes[index],
            rows=rows,
            digits=options.checked_digits(),
            distance=distance,
        )
        for index, run in enumerate(runs)
    ]


def _without_misleading_ratios(columns: list[Column], runs: Sequence[Results]) -> list[Column]:
    """Leave out the ratios of runs that differ in energy or confidence."""
    return [
        column
        for column in columns
        if column.kind != "run-ratio" or are_comparable(runs[0], runs[column.run])
    ]


def picked_waveforms(known: list[str], patterns: str | Sequence[str]) -> set[str]:
    """Give those of the known waveforms that these names or patterns pick out."""
    require_type("names of waveforms", patterns, str | Sequence)
    if isinstance(patterns, str):
        patterns = [patterns]
    picked = set()
    for pattern in map(str, patterns):
        fitting = [pattern] if pattern in known else fnmatch.filter(known, pattern)
        if not fitting:
            raise InputError(f"there is no waveform {pattern!r}; {nearest_hint(pattern, known)}")
        picked.update(fitting)
    return picked


def with_waveforms(runs: Sequence[Results], patterns: str | Sequence[str]) -> list[Results]:
    """Keep, in each run, just the waveforms that these names or patterns pick out."""
    known = [summary.name for run in runs for summary in run.waveforms]
    picked = picked_waveforms(known, patterns)
    for run in runs:
        if not any(summary.name in picked for summary in run.waveforms):
            raise InputError("each run must have one of the `waveforms`")
    return [only_waveforms(run, picked) for run in runs]


def at_energy(runs: Sequence[Results], energy: QuantityLike | None) -> list[Results]:
    """Rescale the runs to this energy. One in distance is left alone, if another can be."""
    if energy is None:
        return list(runs)
    energy = as_energy(energy)
    if all(run.settings.energy is None for run in runs):
        return [run.at_energy(energy) for run in runs]  # which refuses, and says why
    return [run if run.settings.energy is None else run.at_energy(energy) for run in runs]


def run_labels(runs: Sequence[Results], labels: Sequence[str] | None) -> list[Text]:
    """Give each run a heading: its label or its title, numbered where those are alike."""
    if not runs:
        raise InputError("a table needs at least one run")
    if isinstance(labels, str):
        labels = [labels]
    if labels and len(labels) != len(runs):
        raise InputError(f"there are {len(runs)} runs but {len(labels)} labels")
    if not labels:
        labels = [run.title for run in runs]
    names = [str(label) for label in labels]
    headings = []
    for number, name in enumerate(names, start=1):
        if not name:
            headings.append(Text.of(f"Run {number}"))
        elif names.count(name) > 1:
            headings.append(Text.of(f"{name} {number}"))
        else:
            headings.append(Text.of(name))
    return headings


def has_periods(run: Results) -> bool:
    """Tell whether a run has several periods, each of which could have its own columns."""
    return len(period_names(run.parts)) > 1


def has_classical_limits(run: Results) -> bool:
    """Tell whether a run has classical limits. Those that the first release saved have none."""
    return bool(run.parts)


def _with_only(row: Row, columns: list[Column]) -> Row:
    """Copy a row with the cells of these columns alone."""
    keys = {column.key for column in columns}
    return replace(
        row,
        cells={key: cell for key, cell in row.cells.items() if key in keys},
        statuses={key: status for key, status in row.statuses.items() if key in keys},
    )


def _heading(
    side: RunColumns, label: Text, columns: list[Column], distance: Quantity | None
) -> RunHeading:
    """Gather what an exported table states about one run."""
    run = side.run
    return RunHeading(
        label=label,
        prefix=side.prefix,
        settings=settings_of(run) | side.facts(columns),
        warnings=[one_line(warning) for warning in run.warnings],
        caveats=caveats_of(run, distance),
        methods=paragraph(run, distance).plain,
        findings=findings_of(run),
    )


def _retitled(subject: Subject, runs: Sequence[Results], columns: list[Column]) -> Subject:
    """Give the subject another title, if the columns are not upper limits."""
    if has_limits(columns):
        has_intervals = any(run.settings.kind == "interval" for run in runs)
        return subject.of_intervals if has_intervals else subject
    if are_ranges(columns):
        title = "The range for each waveform"
    elif any(column.kind == "sensitivity" for column in columns):
        title = "Sensitivity to each waveform"
    else:
        title = "The waveforms"
    return replace(subject, title=title, name=title)


def _default_label(
    runs: Sequence[Results], headings: list[RunHeading], columns: list[Column]
) -> str:
    """Make a LaTeX label from a hash of the search, its settings and the columns.

    The limits are left out, so that a paper's reference outlives a new seed.
    """
    summaries = [summary for run in runs for summary in run.waveforms]
    parts = [part for run in runs for part in run.parts]
    settings_of_runs = [run.settings for run in runs]
    weighted = [settings for settings in settings_of_runs if "weighted" in settings.tests]
    identity = (
        [(run.title, heading.settings) for run, heading in zip(runs, headings, strict=True)],
        [(summary.name, summary.injected, summary.found) for summary in summaries],
        [(part.background_events, part.zerolag_events) for part in parts],
        [(settings.calibration_error, settings.cautious_ties) for settings in settings_of_runs],
        [(settings.pivot, settings.slope) for settings in weighted],
        # A paper's label also outlives the arrival of errors on its sensitivities.
        [(column.key, column.unit_text.plain) for column in columns if not column.is_error],
    )
    words = re.findall(r"[a-z0-9]+", runs[0].title.lower().replace("'", ""))
    words = [word for word in words if word not in ("a", "an", "the")][:_WORDS_IN_LABEL]
    digest = hashlib.sha256(repr(identity).encode()).hexdigest()[:5]
    return f"tab:{'-'.join(words) or 'limits'}-{digest}"


def _former_columns(columns: list[Column], length: u.UnitBase) -> list[Column]:
    """Give the columns as they were before release 0.3, whose label papers may refer to.

    There were no ranges, and the sensitive distance had no unit of its own choosing.
    """
    if length == u.Gpc:
        length = u.Mpc
    former = []
    for column in columns:
        if column.is_range:
            continue
        if column.measure == "sensitive_distance":
            column = replace(column, unit_text=Text.of(str(length)))
        former.append(column)
    return former


def _require_options(runs: Sequence[Results], options: TableOptions, length: u.UnitBase) -> None:
    """Refuse options that do not go together, or that these runs have no numbers for."""
    extras = options.given(_EXTRA_COLUMNS)
    if options.distance is not None:
        unfit = extras if length == u.Gpc else [*extras, "unit"]
        if unfit:
            raise InputError(f"`{unfit[0]}` is for rate densities, and does not go with a distance")
    if options.columns is not None and extras:
        raise InputError(f"`columns` names every column, so `{extras[0]}` does not go with it")
    if options.classical and not all(map(has_classical_limits, runs)):
        raise InputError(
            "results that an earlier release saved have no classical limit; run their "
            "resolved.toml again"
        )
    if not options.periods:
        return
    if not any(map(has_periods, runs)):
        raise InputError("a column for each period needs a run with several [[period]] blocks")
    limits = [limit for run in runs for limit in run.limits]
    if not options.sensitivity and all(limit.period_limits is None for limit in limits):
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


def _column_names(columns: str | Sequence[str]) -> list[str]:
    """Read column names from a list, or with commas between. The waveform needs no naming."""
    texts = [columns] if isinstance(columns, str) else columns
    if not isinstance(texts, Sequence) or not all(isinstance(text, str) for text in texts):
        raise InputError(f'columns must be names, such as ["let", "est"], but is {columns!r:.60}')
    names = [name.strip() for name in ",".join(texts).split(",")]
    return [name for name in names if name and name.lower() != "waveform"]


def _named_columns(
    columns: list[Column], names: list[str], prefixes: Sequence[str]
) -> list[Column]:
    """Pick the named columns, in the order of the names, run by run.

    A name without a run's prefix picks that column of every run.
    """
    bare_keys = {column.key: column.key.removeprefix(prefixes[column.run]) for column in columns}
    known = list(dict.fromkeys(bare_keys.values()))
    choices = f"choose from: {', '.join(known)}"
    if len(prefixes) > 1:
        choices += f"; put {' or '.join(prefixes)} in front for one run's alone"
    if not names:
        raise InputError(f"no column is named; {choices}")
    picked: dict[str, Column] = {}
    for name in names:
        is_exact = name in bare_keys or name in known
        spelling = name if is_exact else name.lower()
        matches = [column for column in columns if spelling in (column.key, bare_keys[column.key])]
        if not matches:
            close = difflib.get_close_matches(spelling, known, n=1)
            hint = f" (did you mean {close[0]!r}?)" if close else ""
            raise InputError(f"this table has no column {name!r}{hint}; {choices}")
        for column in matches:
            picked[column.key] = replace(column, in_print=True)
    return sorted(picked.values(), key=lambda column: (column.kind == "run-ratio", column.run))


def _with_detail(column: Column, columns: list[Column], limit_kind: str) -> Column:
    """Give a main column a `detail` too, if its name heads other columns that have one."""
    if column.detail or column.kind == "run-ratio":
        return column
    siblings = [
        other
        for other in columns
        if other.detail and other.run == column.run and other.name == column.name
    ]
    if not siblings:
        return column
    if column.kind == "sensitivity":
        detail = "combined" if any(sibling.of_period for sibling in siblings) else "value"
    elif limit_kind == "interval":
        detail = "upper"
    elif any(sibling.of_period for sibling in siblings):
        detail = "combined"
    elif limit_kind != "null" and any(sibling.kind == "expected" for sibling in siblings):
        detail = "observed"
    else:
        detail = "limit"
    return replace(column, detail=Text.of(detail))
