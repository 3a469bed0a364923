"""The work of `estlimits table`: a table from saved results, and their doubts."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import cast

from estlimits.reporting.tables import Source, save_table, table_text
from estlimits.reporting.tables.building import with_waveforms
from estlimits.reporting.tables.options import TableOptions
from estlimits.reporting.tables.yearly import for_yearly_table
from estlimits.reporting.terminal import Screen, show_doubts
from estlimits.results import storage
from estlimits.results.records import Results

_LONGEST_TITLE_AS_LABEL = 24
_FORMAT_OF_SUFFIX = {".tex": "latex", ".csv": "csv", ".ecsv": "ecsv", ".mrt": "mrt", ".bib": "bib"}


def make_table(
    paths: list[Path], options: TableOptions, *, format: str | None, output: Path | None
) -> None:
    """Print a table of the saved runs, or write it to `output`. Their doubts are printed too."""
    runs = [storage.load(path) for path in paths]
    all_sky = [run for run in runs if isinstance(run, Results)]
    if len(all_sky) == len(runs):
        options = replace(options, labels=options.labels or _default_labels(all_sky, paths))
    source = cast(Source, runs)
    format = _chosen_format(format, output)
    text = ""
    if output:
        save_table(source, output, format, options)
    else:
        text = table_text(source, format, options)

    err = Screen(sys.stderr)
    if all_sky:
        _show_doubts_of_runs(err, all_sky, options)
    else:
        show_doubts(err, runs[0])
    if text and err.is_terminal:
        err.gap()
    sys.stdout.write(text)


def _show_doubts_of_runs(screen: Screen, runs: list[Results], options: TableOptions) -> None:
    """Print the doubts on what the table holds of each all-sky run."""
    if options.waveforms:
        runs = with_waveforms(runs, options.waveforms)
    for run, label in zip(runs, options.labels or (), strict=True):
        show_doubts(screen, _as_in_table(run, options), whose=label if len(runs) > 1 else "")


def _default_labels(runs: list[Results], paths: list[Path]) -> list[str]:
    """Label the runs by their titles if those are short and distinct, or else by their folders."""
    titles = [run.title for run in runs]
    are_distinct = len(set(titles)) == len(titles)
    if are_distinct and all(0 < len(title) <= _LONGEST_TITLE_AS_LABEL for title in titles):
        return titles
    folders = [path if path.is_dir() else path.parent for path in paths]
    return [folder.resolve().name for folder in folders]


def _chosen_format(format: str | None, output: Path | None) -> str:
    """Take the format that was asked for, or else the one that the output's suffix names."""
    if format:
        return format.lower()
    if output is None:
        return "markdown"
    return _FORMAT_OF_SUFFIX.get(output.suffix.lower(), "markdown")


def _as_in_table(run: Results, options: TableOptions) -> Results:
    """Give the run at the table's energy and distance, on which its doubts depend."""
    if options.distance is not None:
        return for_yearly_table(run, options.energy, options.distance)
    if options.energy is not None and run.settings.energy is not None:
        return run.at_energy(options.energy)
    return run
