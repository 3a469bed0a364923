"""A run's LaTeX tables of waveforms, and the macros that quote them."""

from dataclasses import replace

from estlimits.reporting.tables import latex, table
from estlimits.reporting.tables.building import build_table, has_classical_limits, has_periods
from estlimits.reporting.tables.columns import is_quoted_by_range
from estlimits.reporting.tables.model import Column, TableModel
from estlimits.reporting.tables.options import TableOptions
from estlimits.results.records import Results, WaveformSummary

TABLES = ("events.tex", "sensitivity.tex", "ranges.tex", "limits.tex", "populations.tex")
# The ranges have macros of their own, as the distances of all waveforms together share one unit.
RANGE_KEY = "range_"
_SENSITIVITIES = ("hrss_50", "hrss_90", "sensitive_distance")
_RANGES = ("energy", "distance_10", "distance_50", "distance_90")


def with_limits(results: Results) -> list[WaveformSummary]:
    """List the rows of limits.tex. Waveforms with their own energy are there only if all have."""
    at_run_energy = [summary for summary in results.waveforms if summary.energy is None]
    return at_run_energy or results.waveforms


def with_amplitudes(results: Results) -> list[WaveformSummary]:
    """List the rows of sensitivity.tex."""
    return [summary for summary in results.waveforms if not is_quoted_by_range(summary)]


def with_ranges(results: Results) -> list[WaveformSummary]:
    """List the rows of ranges.tex, such as supernovae."""
    return [summary for summary in results.waveforms if is_quoted_by_range(summary)]


def waveform_tables(results: Results) -> dict[str, str]:
    """Make the tables of limits, sensitivities and ranges, by the names of their files."""
    tables = {"limits.tex": latex.tabular(_limits(results), common_label=True)}
    for file, model in (
        ("sensitivity.tex", _amplitudes(results)),
        ("ranges.tex", _ranges(results)),
    ):
        if model is not None:
            tables[file] = latex.tabular(model)
    return tables


def population_table(results: Results) -> str:
    """Make the table of populations, with the primary test's columns first."""
    limits = sorted(results.populations, key=lambda limit: limit.test != results.settings.primary)
    return table(replace(results, populations=limits), "latex", populations=True)


def macros(results: Results) -> str:
    """Write the macros of all a run's tables."""
    text = table(
        results,
        "macros",
        errors=True,
        sensitivity=True,
        periods=has_periods(results),
        classical=has_classical_limits(results),
    )
    ranges = _ranges(results)
    if ranges is not None:
        text += latex.macros(
            replace(ranges, subject=replace(ranges.subject, key=RANGE_KEY), runs=[])
        )
    if results.loudest_events:
        text += table(results, "macros", events=True)
    if results.populations:
        text += table(results, "macros", errors=True, populations=True)
    return text


def _limits(results: Results) -> TableModel:
    """Make the table of limits, with the primary test's columns ahead of the comparisons'."""

    def is_comparison(column: Column) -> bool:
        return column.kind == "ratio" or column.test not in (None, results.settings.primary)

    names = [summary.name for summary in with_limits(results)]
    model = build_table([results], TableOptions(waveforms=names))
    return replace(model, columns=sorted(model.columns, key=is_comparison))


def _amplitudes(results: Results) -> TableModel | None:
    """Make the table of sensitivities, with each period's h_rss at 50% efficiency."""
    waveforms = with_amplitudes(results)
    whole = _with_columns(results, waveforms, _SENSITIVITIES)
    if whole is None or not has_periods(results):
        return whole
    by_period = _with_columns(results, waveforms, _SENSITIVITIES, by_period="hrss_50")
    assert by_period is not None
    # Papers refer to the labels that this table had without the periods.
    return replace(by_period, latex_label=whole.latex_label, former_label=whole.former_label)


def _ranges(results: Results) -> TableModel | None:
    return _with_columns(results, with_ranges(results), _RANGES)


def _with_columns(
    results: Results, waveforms: list[WaveformSummary], wanted: tuple[str, ...], by_period: str = ""
) -> TableModel | None:
    """Make a table of those wanted columns that have any cell, and each period's of one measure."""
    if not waveforms:
        return None
    names = [summary.name for summary in waveforms]
    options = TableOptions(waveforms=names, sensitivity=True, periods=bool(by_period))
    keys = [
        column.key
        for column in build_table([results], options).columns
        if column.key in wanted or (column.of_period and column.measure == by_period)
    ]
    if not keys:
        return None
    return build_table([results], TableOptions(waveforms=names, columns=keys))
