"""Puts a result's files into its output folder."""

import os
import warnings

from estlimits.reporting.folder import OutputFolder, kept_note
from estlimits.reporting.kinds import presentation_of
from estlimits.results.combining import Run
from estlimits.results.records import Recast
from estlimits.results.targeted import TargetedResults
from estlimits.studies import Study


def save(
    results: Run | TargetedResults | Study | Recast,
    folder: str | os.PathLike[str],
    *,
    report: bool = True,
) -> None:
    """Write results into an output folder, with their tables, figures and report.

    A file that estlimits did not write, or that was changed since, is never replaced. If the
    folder can do without it, as without `sensitivity.tex`, a `UserWarning` says that it was kept.

    Parameters
    ----------
    results : Results, TargetedResults, Limit, list, dict, path, Study or Recast
        A run, a saved run, a study or a recast. Limits from `upper_limit` may come singly, in a
        list, or in a dictionary by waveform.
    folder : path
        The folder to write into. It is made if it does not exist.
    report : bool, default True
        With False, the figures and the report are left out, which is much faster.

    Examples
    --------
    >>> config = {"background": {"simulated": True, "livetime": "1000 yr"},
    ...           "zerolag": {"livetime": "1 yr"}, "limit": {"solver": "exact", "seed": 1},
    ...           "injections": [{"simulated": True, "waveform": "SG849Q9"}],
    ...           "simulation": {"injections": 5000}}
    >>> el.save(el.run(config), "simulated-run", report=False)
    """
    for note in save_result(results, OutputFolder(folder), with_report=report):
        warnings.warn(note, stacklevel=2)


def save_result(result: object, output: OutputFolder, *, with_report: bool) -> list[str]:
    """Save a result of any kind, and give a note on each file of the user's that was kept."""
    presentation = presentation_of(result)
    files = presentation.files(output, with_report)
    contents = {name: content for name, content in files.contents.items() if name not in files.kept}
    output.write(contents, files.outdated, files.kept)
    updated = presentation.updated_files(output)
    if updated:
        output.write(updated)
    return [kept_note(output.path / name) for name in files.kept if name in files.contents]
