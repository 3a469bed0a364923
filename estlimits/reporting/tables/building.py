"""From one run or several to the table model."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import astropy.units as u

from estlimits._tools.errors import InputError
from estlimits._tools.units import QuantityLike, as_energy, parse_unit
from estlimits.analysis.results import Results, period_names
from estlimits.reporting.tables.caption import caption, settings_of
from estlimits.reporting.tables.columns import RunColumns, period_key, row_key
from estlimits.reporting.tables.model import (
    UNKNOWN_FAMILY,
    Column,
    Extras,
    Row,
    RunHeading,
    TableModel,
)
from estlimits.reporting.text import Text, one_line


def build_table(
    runs: Sequence[Results],
    *,
    digits: int = 3,
    energy: QuantityLike | None = None,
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
    _require_extras(runs, extras)
    if energy is not None:
        energy = as_energy(energy)
        none_depends = all(run.settings.energy is None for run in runs)
        runs = [
            run.at_energy(energy) if none_depends or run.settings.energy is not None else run
            for run in runs
        ]
    length = _length_unit(unit)
    unit_text = Text(f"{length}-3 yr-1", rf"$\mathrm{{{length}}}^{{-3}}\,\mathrm{{yr}}^{{-1}}$")
    names = _labels(runs, labels)
    rows, headings = _rows(runs), []
    columns: list[Column] = []
    for index, (run, name) in enumerate(zip(runs, names, strict=True)):
        prefix = f"run{index + 1}_" if len(runs) > 1 else ""
        own = RunColumns(run, index, prefix, rows, int(digits), length, unit_text, extras)
        columns += own.all()
        settings = settings_of(run) | {
            period_key(j): one_line(p) for j, p in enumerate(own.periods)
        }
        headings.append(
            RunHeading(Text.of(name), prefix, settings, [one_line(w) for w in run.warnings])
        )
        if run.settings.emission == "mixed":
            for summary in run.waveforms:
                rows[row_key(summary)].settings[f"{prefix}emission"] = summary.emission or "none"
    return TableModel(
        title=one_line(
            "; ".join(dict.fromkeys(run.title for run in runs if run.title))
            or "Upper limits on the rate density"
        ),
        caption=caption(list(runs), [heading.label for heading in headings], unit_text, extras),
        unit=unit_text,
        runs=headings,
        columns=columns,
        rows=list(rows.values()),
    )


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
