"""The tables of a targeted search: its targets, their median distances, and the sample's limits."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from decimal import Decimal

import astropy.units as u

from estlimits._tools.errors import InputError, nearest_hint, require_type
from estlimits._tools.printing import one_line, rounded, shortest
from estlimits._tools.units import in_solar_masses
from estlimits.reporting import clauses
from estlimits.reporting.tables import targeted_captions as captions
from estlimits.reporting.tables.building import picked_waveforms
from estlimits.reporting.tables.columns import ERROR_DIGITS, SOLAR_ENERGY, rounded_lower_end
from estlimits.reporting.tables.model import (
    UNKNOWN_FAMILY,
    Column,
    Row,
    Subject,
    TableModel,
    filled_columns,
    waveform_rows,
)
from estlimits.reporting.tables.options import TableOptions
from estlimits.reporting.text import Text, as_key
from estlimits.results.targeted import (
    NOT_INJECTED,
    EnergyLimit,
    ExclusionDistances,
    FractionLimit,
    TargetedResults,
    TargetSummary,
)

_TARGETS = Subject("Results for each target", "Targets", "target_", "target", "injections")
_MEDIANS = Subject("Median exclusion distances", "Median exclusion distances", "median_")
_ENERGIES = Subject(
    "Upper limits on the common energy", "Limits on the energy", error_source="injections"
)
_FRACTIONS = Subject(
    "Upper limits on the fraction of targets that emit",
    "Limits on fractions",
    "population_",
    "population",
    "injections",
)
_MPC = Text.of("Mpc")
_NO_UNIT = Text("", "")
_EMPTY = "empty"
_OF_ALL_SKY = ("energy", "distance", "periods", "classical", "labels")
_SUBJECTS = ("events", "sensitivity", "populations")
_P_VALUE = Column("p_value", "figure", 0, Text("p-value", "$p$"), "p-value of the on-source window")
_DISTANCE = Column("distance", "figure", 0, Text.of("Distance"), "Target's distance", u.Mpc, _MPC)
# These are in print only if there are no exclusions.
_COUNTS = (
    Column("statistic", "figure", 0, Text.of("Statistic"), "Statistic of the on-source event"),
    Column("trials", "time", 0, Text.of("Trials"), "Off-source trials"),
    Column("offsource_events", "time", 0, Text.of("Off-source events"), "Off-source events"),
)
_FOR_PROGRAMS = (
    Column("onsource", "text", 0, Text.of("On-source"), "What the window holds", in_print=False),
    Column("time", "time", 0, Text.of("Time"), "Target's time", u.s, Text.of("s"), in_print=False),
    Column("weight", "figure", 0, Text.of("Weight"), "Target's weight", in_print=False),
)


def targeted_table(results: TargetedResults, options: TableOptions) -> TableModel:
    """Make the model of the table that the options ask for. By default it is of the limits."""
    _refuse_unfit_options(options)
    if options.waveforms:
        results = _with_waveforms(results, options.waveforms)
    if options.events:
        return _targets(results, options)
    if not results.waveforms:
        raise InputError("these results have no injections, and so only the table of `events`")
    if options.sensitivity:
        return _medians(results, options)
    if options.populations:
        return _fractions(results, options)
    return _energy_limits(results, options)


def refuse_all_sky_options(options: TableOptions) -> None:
    """Refuse the options that mean nothing for a targeted search."""
    unfit = options.given(_OF_ALL_SKY)
    if options.unit != TableOptions.unit:
        unfit.append("unit")
    if unfit:
        raise InputError(f"`{unfit[0]}` does not go with a targeted search")


def _refuse_unfit_options(options: TableOptions) -> None:
    """Refuse the options that mean nothing for the table in question."""
    refuse_all_sky_options(options)
    subject, *unfit = options.given(_SUBJECTS) or ["limits"]
    if options.sensitivity:
        unfit += options.given(["errors"])
    if options.populations:
        unfit += options.given(["waveforms"])
    if unfit:
        raise InputError(f"`{unfit[0]}` does not go with `{subject}` in a targeted search")


def _with_waveforms(results: TargetedResults, patterns: str | Sequence[str]) -> TargetedResults:
    """Keep just the waveforms that these names or patterns pick out."""
    picked = picked_waveforms([summary.name for summary in results.waveforms], patterns)
    return replace(
        results,
        waveforms=[summary for summary in results.waveforms if summary.name in picked],
        exclusions=[exclusion for exclusion in results.exclusions if exclusion.waveform in picked],
        energy_limits=[limit for limit in results.energy_limits if limit.waveform in picked],
    )


def _chosen(columns: Sequence[Column], options: TableOptions) -> list[Column]:
    """Keep the columns that are asked for. A name such as distance_50 picks each waveform's."""
    if not options.columns:
        return [column for column in columns if options.errors or column.kind != "error"]
    require_type("names of columns", options.columns, str | Sequence)
    given = [options.columns] if isinstance(options.columns, str) else options.columns
    chosen: list[Column] = []
    for name in ",".join(map(str, given)).replace(",", " ").split():
        fitting = [column for column in columns if name in (column.key, _general_name(column))]
        if not fitting:
            known = list(dict.fromkeys(map(_general_name, columns)))
            raise InputError(f"there is no column {name!r}; {nearest_hint(name, known)}")
        chosen += fitting
    if options.errors:
        errors = {column.key: column for column in columns if column.kind == "error"}
        pairs = [(column, errors.get(f"{column.key}_error", column)) for column in chosen]
        chosen = [column for pair in pairs for column in pair]
    if not chosen:
        raise InputError("`columns` names no column")
    return [replace(column, in_print=True) for column in dict.fromkeys(chosen)]


def _general_name(column: Column) -> str:
    """Name a column without its waveform."""
    if column.measure is None:
        return column.key
    return f"{column.measure}_error" if column.kind == "error" else column.measure


def _beside_errors(columns: list[Column], detail: str) -> list[Column]:
    """Give each column whose error is shown too a `detail`, so that the two share a head."""
    keys = {column.key for column in columns}
    return [
        replace(column, detail=Text.of(detail)) if f"{column.key}_error" in keys else column
        for column in columns
    ]


def _error_of(column: Column) -> Column:
    return replace(
        column,
        key=f"{column.key}_error",
        kind="error",
        description=f"{column.description}: its error",
        detail=Text.of("error"),
    )


def _error(error: float, digits: int) -> Decimal:
    return rounded(error, min(digits, ERROR_DIGITS), up=True)


def _model(
    results: TargetedResults,
    options: TableOptions,
    subject: Subject,
    *,
    caption: Text,
    columns: list[Column],
    rows: list[Row],
    label: str,
) -> TableModel:
    return TableModel(
        subject=subject,
        title=one_line(results.title or subject.title),
        caption=caption,
        unit=SOLAR_ENERGY if subject is _ENERGIES else _NO_UNIT,
        runs=[captions.heading(results, options.checked_digits())],
        columns=columns,
        rows=rows,
        latex_label=options.checked_label() or label,
    )


def _targets(results: TargetedResults, options: TableOptions) -> TableModel:
    """Make the table with a row for each target, in the order of their list."""
    digits = options.checked_digits()
    by_name = {target.name: _row_of_target(target, digits) for target in results.targets}
    for exclusion in results.exclusions:
        _add_exclusion(by_name[exclusion.target], exclusion, digits)
    rows = list(by_name.values())

    counts = [replace(column, in_print=not results.waveforms) for column in _COUNTS]
    columns = filled_columns([_P_VALUE, _DISTANCE, *counts, *_FOR_PROGRAMS], rows)
    for summary in results.waveforms:
        of_waveform = list(_exclusion_columns(summary.name))
        filled = filled_columns(of_waveform, rows)
        # A waveform with no 90% distance at all is still seen to have been tried.
        columns += [
            column
            for column in of_waveform
            if column in filled or _general_name(column) == "distance_90"
        ]
    columns = _beside_errors(_chosen(columns, options), "value")
    printed = [column for column in columns if column.in_print]
    caption = captions.of_targets(results, printed, rows)
    return _model(
        results, options, _TARGETS, caption=caption, columns=columns, rows=rows, label="tab:targets"
    )


def _row_of_target(target: TargetSummary, digits: int) -> Row:
    row = Row(one_line(target.name), UNKNOWN_FAMILY, [Text.of(target.name)])
    row.cells["offsource_events"] = Decimal(target.offsource_events)
    row.cells["weight"] = rounded(target.weight, digits)
    if target.trials is not None:
        row.cells["trials"] = Decimal(target.trials)
    if target.time is not None:
        row.cells["time"] = Decimal(f"{target.time:.15g}")
    if target.distance is not None:
        row.cells["distance"] = rounded(target.distance, digits)
    if target.p_value is None:
        row.texts["onsource"] = "not looked at"
    elif target.statistic is None:
        row.cells["p_value"] = Decimal(1)
        row.texts["p_value"] = _EMPTY
        row.texts["onsource"] = _EMPTY
    else:
        row.cells["p_value"] = rounded(target.p_value, digits)
        row.cells["statistic"] = rounded(target.statistic, digits + 1)
        row.texts["onsource"] = "an event"
        if math.isclose(target.p_value, _least_p_value(target)):
            row.footnote = Text.of(captions.LOUDEST_MARK)
            row.texts["onsource"] = "an event above the whole off-source"
    return row


def _least_p_value(target: TargetSummary) -> float:
    """Give the p-value of an event that is louder than the whole off-source."""
    if target.trials is not None:
        return 1 / (target.trials + 1)
    assert target.window is not None
    assert target.livetime is not None
    return target.window / (target.window + target.livetime)


def _add_exclusion(row: Row, exclusion: ExclusionDistances, digits: int) -> None:
    """Fill in one waveform's cells. Rounding never excludes more than the search does."""
    waveform = as_key(exclusion.waveform)
    for measure in ("distance_50", "distance_90"):
        distance = getattr(exclusion, measure)
        error = getattr(exclusion, f"{measure}_error")
        if distance is not None:
            row.cells[f"{waveform}_{measure}"] = rounded_lower_end(distance, digits)
        if error is not None and math.isfinite(error):
            row.cells[f"{waveform}_{measure}_error"] = _error(error, digits)
    if exclusion.energy_90 is not None:
        row.cells[f"{waveform}_energy_90"] = rounded(exclusion.energy_90, digits, up=True)
    if exclusion.reason is not None:
        row.texts[f"{waveform}_reason"] = one_line(exclusion.reason)


def _exclusion_columns(waveform: str) -> Iterator[Column]:
    """Give every column that one waveform could fill."""
    key = as_key(waveform)
    owner = Text.of(waveform)
    for percent in (50, 90):
        distance = _distance_column(percent, f"{percent}% exclusion distance, {owner.plain}")
        distance = replace(
            distance, key=f"{key}_{distance.key}", owner=owner, in_print=percent == 90
        )
        yield distance
        yield _error_of(distance)
    yield Column(
        f"{key}_energy_90",
        "figure",
        0,
        captions.SYMBOLS["energy_90"],
        f"Energy excluded at the target's distance, over c^2, {owner.plain}",
        u.Msun,
        SOLAR_ENERGY,
        owner=owner,
        measure="energy_90",
    )
    description = f"Why there is no 90% distance, {owner.plain}"
    name = Text.of("Reason")
    yield Column(f"{key}_reason", "text", 0, name, description, owner=owner, in_print=False)


def _distance_column(percent: int, description: str) -> Column:
    key = f"distance_{percent}"
    return Column(key, "figure", 0, captions.SYMBOLS[key], description, u.Mpc, _MPC, measure=key)


def _rows_by_waveform(results: TargetedResults) -> dict[str, Row]:
    return {name: row for (name, _), row in waveform_rows(results.waveforms).items()}


def _medians(results: TargetedResults, options: TableOptions) -> TableModel:
    """Make the table of each waveform's median exclusion distances."""
    digits = options.checked_digits()
    by_name = _rows_by_waveform(results)
    injected = [exclusion for exclusion in results.exclusions if exclusion.reason != NOT_INJECTED]
    counts = Counter(exclusion.waveform for exclusion in injected)
    without = Counter(exclusion.waveform for exclusion in injected if not exclusion.distance_90)
    for summary in results.waveforms:
        row = by_name[summary.name]
        row.cells["targets_injected"] = Decimal(counts[summary.name])
        row.cells["targets_without"] = Decimal(without[summary.name])
        if summary.energy is not None:
            row.cells["energy"] = shortest(in_solar_masses(summary.energy), max(digits, 4))
        for percent in (50, 90):
            median = results.median_distance(summary.name, percent)
            if median is not None:
                row.cells[f"distance_{percent}"] = rounded_lower_end(median, digits)
    rows = list(by_name.values())

    energy = Column(
        "energy", "energy", 0, clauses.E_GW, "Energy of a source, over c^2", u.Msun, SOLAR_ENERGY
    )
    injected_count = Column("targets_injected", "time", 0, Text.of("Targets"), "Targets injected")
    without_name = Text.join(["No ", captions.SYMBOLS["distance_90"]])
    without_count = Column("targets_without", "time", 0, without_name, "Those with no 90% distance")
    columns = [
        *filled_columns([energy], rows),
        replace(injected_count, in_print=len(injected) < len(results.exclusions)),
        replace(without_count, in_print=bool(without)),
        _distance_column(50, "Median 50% exclusion distance"),
        _distance_column(90, "Median 90% exclusion distance"),
    ]
    columns = _chosen(columns, options)
    caption = captions.of_medians(results, [column for column in columns if column.in_print], rows)
    label = "tab:distances"
    return _model(
        results, options, _MEDIANS, caption=caption, columns=columns, rows=rows, label=label
    )


def _energy_limits(results: TargetedResults, options: TableOptions) -> TableModel:
    """Make the table of limits on the energy that every target emits."""
    by_name = _rows_by_waveform(results)
    for limit in results.energy_limits:
        _add_limit(by_name[limit.waveform], limit, limit.energy, options.checked_digits())
    columns = [
        replace(column, unit=u.Msun, unit_text=SOLAR_ENERGY, quantity=clauses.E_GW)
        for column in _limit_columns(results, "the common energy, over c^2")
    ]
    columns = _beside_errors(_chosen(columns, options), "limit")
    caption = captions.of_energy_limits(results, columns)
    rows = list(by_name.values())
    return _model(
        results, options, _ENERGIES, caption=caption, columns=columns, rows=rows, label="tab:limits"
    )


def _fractions(results: TargetedResults, options: TableOptions) -> TableModel:
    """Make the table of limits on fractions, with a row for each population and waveform."""
    if not results.populations:
        raise InputError("these results have no populations; add a [[population]], and run again")
    pairs = dict.fromkeys((limit.name, limit.waveform) for limit in results.populations)
    uses = Counter(name for name, _ in pairs)
    by_pair = {}
    for name, waveform in pairs:
        row_name = f"{name}/{waveform}" if uses[name] > 1 else name
        by_pair[name, waveform] = Row(one_line(row_name), UNKNOWN_FAMILY, [Text.of(name)])
    for limit in results.populations:
        row = by_pair[limit.name, limit.waveform]
        row.texts["waveform"] = one_line(limit.waveform)
        row.texts["sources"] = one_line(captions.sources_of(limit))
        _add_limit(row, limit, limit.fraction, options.checked_digits())
    columns = [
        Column("waveform", "text", 0, Text.of("Waveform"), "Waveform"),
        *_limit_columns(results, "the fraction"),
        Column("sources", "text", 0, Text.of("Sources"), "The population", in_print=False),
    ]
    columns = _beside_errors(_chosen(columns, options), "limit")
    caption = captions.of_fractions(results, columns)
    rows = list(by_pair.values())
    label = "tab:populations"
    return _model(
        results, options, _FRACTIONS, caption=caption, columns=columns, rows=rows, label=label
    )


def _limit_columns(results: TargetedResults, what: str) -> Iterator[Column]:
    """Give each test's limit and its error, with the primary test first."""
    settings = results.settings
    for test in sorted(settings.tests, key=lambda test: test != settings.primary):
        name = Text.of(clauses.heading_of_test(test))
        description = f"Upper limit on {what}, {name.plain}"
        column = Column(as_key(test), "limit", 0, name, description, test=test)
        yield column
        yield _error_of(column)


def _add_limit(
    row: Row, limit: EnergyLimit | FractionLimit, value: float | None, digits: int
) -> None:
    """Fill in one test's limit and its error, or else its status."""
    key = as_key(limit.test)
    if value is None:
        row.statuses[key] = "no-limit" if limit.is_converged else "not-converged"
        return
    row.statuses[key] = "ok"
    row.cells[key] = rounded(value, digits, up=True)
    if limit.error is not None:
        row.cells[f"{key}_error"] = _error(limit.error, digits)
