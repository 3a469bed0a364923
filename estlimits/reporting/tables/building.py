"""From one run or several to the table model."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import astropy.units as u

from estlimits._tools.errors import InputError
from estlimits._tools.units import QuantityLike, as_distance, as_energy, parse_unit
from estlimits.analysis.results import Results, period_names
from estlimits.reporting.tables.caption import caption, settings_of
from estlimits.reporting.tables.columns import RunColumns, period_key, row_key
from estlimits.reporting.tables.model import (
    RATE_DENSITIES,
    UNKNOWN_FAMILY,
    YEARLY_RATES,
    Column,
    Extras,
    Row,
    RunHeading,
    Subject,
    TableModel,
)
from estlimits.reporting.tables.yearly import (
    PER_YEAR,
    YearlyColumns,
    for_yearly_table,
    yearly_caption,
)
from estlimits.reporting.text import Text, one_line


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
    labels: Sequence[str] | None = None,
) -> TableModel:
    if not runs:
        raise InputError("a table needs at least one run")
    if not isinstance(digits, Integral) or not 1 <= digits <= 15:
        raise InputError(f"digits must be a whole number from 1 to 15, but is {digits!r}")
    extras = Extras(errors=errors, sensitivity=sensitivity, periods=periods, classical=classical)
    length, names = _length_unit(unit), _labels(runs, labels)
    energy = None if energy is None else as_energy(energy)
    if distance is None:
        _require_extras(runs, extras)
        return _of_densities(_at_energy(runs, energy), names, int(digits), length, extras)
    unfit = [name for name, wanted in vars(extras).items() if wanted] + ["unit"] * (length != u.Gpc)
    if unfit:
        raise InputError(f"`{unfit[0]}` is for rate densities, and does not go with a distance")
    yearly = [for_yearly_table(run, energy, distance) for run in runs]
    return _of_yearly_rates(yearly, names, int(digits), as_distance(distance))


def _at_energy(runs: Sequence[Results], energy: u.Quantity | None) -> list[Results]:
    if energy is None:
        return list(runs)
    none_depends = all(run.settings.energy is None for run in runs)
    return [
        run.at_energy(energy) if none_depends or run.settings.energy is not None else run
        for run in runs
    ]


def _of_densities(
    runs: list[Results], names: list[str], digits: int, length: u.UnitBase, extras: Extras
) -> TableModel:
    unit = Text(f"{length}-3 yr-1", rf"$\mathrm{{{length}}}^{{-3}}\,\mathrm{{yr}}^{{-1}}$")
    rows, headings = _rows(runs), []
    columns: list[Column] = []
    for index, (run, name, prefix) in enumerate(zip(runs, names, _prefixes(runs), strict=True)):
        own = RunColumns(run, index, prefix, rows, digits, length, unit, extras)
        columns += own.all()
        settings = settings_of(run) | {
            period_key(j): one_line(p) for j, p in enumerate(own.periods)
        }
        headings.append(
            RunHeading(Text.of(name), prefix, settings, [one_line(w) for w in run.warnings])
        )
    text = caption(runs, [heading.label for heading in headings], unit, extras)
    title = _title(runs, RATE_DENSITIES)
    return TableModel(RATE_DENSITIES, title, text, unit, headings, columns, list(rows.values()))


def _of_yearly_rates(
    runs: list[Results], names: list[str], digits: int, distance: u.Quantity
) -> TableModel:
    rows, headings = _rows(runs), []
    columns: list[Column] = []
    for index, (run, name, prefix) in enumerate(zip(runs, names, _prefixes(runs), strict=True)):
        own = YearlyColumns(run, index, prefix, rows, digits, distance)
        columns += own.all()
        warnings = [one_line(warning) for warning in run.warnings]
        headings.append(RunHeading(Text.of(name), prefix, settings_of(run) | own.facts, warnings))
    listed = list(rows.values())
    text = yearly_caption(runs, [heading.label for heading in headings], distance, listed)
    title = _title(runs, YEARLY_RATES)
    return TableModel(YEARLY_RATES, title, text, PER_YEAR, headings, columns, listed)


def _prefixes(runs: Sequence[Results]) -> list[str]:
    return [f"run{index + 1}_" if len(runs) > 1 else "" for index in range(len(runs))]


def _title(runs: Sequence[Results], subject: Subject) -> str:
    titles = dict.fromkeys(run.title for run in runs if run.title)
    return one_line("; ".join(titles) or subject.title)


def possible_extras(run: Results) -> dict[str, Any]:
    """The options for periods and the classical limit, each set if this run has the numbers."""
    return {"periods": len(period_names(run.parts)) > 1, "classical": bool(run.parts)}


def _require_extras(runs: Sequence[Results], extras: Extras) -> None:
    possible = [possible_extras(run) for run in runs]
    if extras.classical and not all(own["classical"] for own in possible):
        raise InputError(
            "results that an earlier release saved have no classical limit; run their "
            "resolved.toml again"
        )
    if not extras.periods:
        return
    if not any(own["periods"] for own in possible):
        raise InputError("a column for each period needs a run with several [[period]] blocks")
    limits = [limit for run in runs for limit in run.limits]
    if not extras.sensitivity and all(limit.period_limits is None for limit in limits):
        raise InputError(
            'only a test with an exact solution has a limit for each period; add "let" or '
            '"est" to limit.tests'
        )


def _length_unit(text: str) -> u.UnitBase:
    unit = parse_unit(text)
    for length in (u.Gpc, u.Mpc):
        if unit in (length, length**3, length**-3, length**-3 / u.yr):
            return length
    raise InputError(
        f'the unit must be "Gpc" or "Mpc", for limits per Gpc³ or Mpc³ and year, not {text!r}'
    )


def _labels(runs: Sequence[Results], labels: Sequence[str] | None) -> list[str]:
    if labels and len(labels) != len(runs):
        raise InputError(f"there are {len(runs)} runs but {len(labels)} labels")
    names = list(labels or [run.title for run in runs])
    return [
        name if name and names.count(name) == 1 else f"{name or 'Run'} {j + 1}"
        for j, name in enumerate(names)
    ]


def _rows(runs: Sequence[Results]) -> dict[tuple[str, str], Row]:
    summaries = {row_key(summary): summary for run in runs for summary in run.waveforms}
    families = list(dict.fromkeys(summary.family for summary in summaries.values()))
    labels = [(summary.family, summary.label) for summary in summaries.values()]
    rows = {}
    for key, summary in sorted(
        summaries.items(),
        key=lambda item: (item[1].family == UNKNOWN_FAMILY, families.index(item[1].family)),
    ):
        is_own_label = summary.label == summary.name or summary.latex_label is None
        label = (
            Text.of(summary.label)
            if is_own_label
            else Text(summary.label, str(summary.latex_label))
        )
        if labels.count((summary.family, summary.label)) > 1:
            label = Text.join([label, f" ({summary.name})"])
        if marks := _marks_of_emission(runs, key):
            label = Text.join([label, f" ({marks})"])
        rows[key] = Row(one_line(summary.name), summary.family, label)
    for run, prefix in zip(runs, _prefixes(runs), strict=True):
        for summary in run.waveforms if run.settings.emission == "mixed" else ():
            rows[row_key(summary)].settings[f"{prefix}emission"] = summary.emission or "none"
    return rows


def _marks_of_emission(runs: Sequence[Results], key: tuple[str, str]) -> str:
    """The row's emission pattern, where it is not isotropic and the caption cannot state it."""
    patterns = {
        summary.emission
        for run in runs
        for summary in run.waveforms
        if run.settings.emission == "mixed" and row_key(summary) == key
    }
    return ", ".join(sorted(filter(None, patterns - {"isotropic"})))
