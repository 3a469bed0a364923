"""What a run or a study leaves in its output folder."""

import os
import warnings
from collections.abc import Collection, Mapping

from estlimits._tools.errors import InputError
from estlimits.config import to_toml
from estlimits.doubts import has_closed_box
from estlimits.reporting.figures.registry import FIGURES
from estlimits.reporting.folder import OutputFolder, kept_note
from estlimits.reporting.report import report_html, studies_beside
from estlimits.reporting.sample_paper import TABLES, sample_paper, waveform_tables
from estlimits.reporting.tables import table
from estlimits.reporting.tables.building import possible_extras
from estlimits.reporting.text import csv_text
from estlimits.response.record import RESPONSE_NAME
from estlimits.results import storage
from estlimits.results.combining import Run, as_results
from estlimits.results.records import Recast, Results
from estlimits.studies import Study

_NUMBER_FILES = (
    "resolved.toml",
    "limits.csv",
    "events.csv",
    "populations.csv",
    *TABLES,
    RESPONSE_NAME,
    "macros.tex",
    "methods.tex",
    "methods.bib",
    storage.HDF5_NAME,
    storage.JSON_NAME,
)
_REPORT = "report.html"
_REPORT_FILES = (
    _REPORT,
    *(f"figures/{name}.{kind}" for name in FIGURES for kind in ("pdf", "png")),
)
_PAPER = "sample-paper.tex"
_RUN_FILES = (*_NUMBER_FILES, *_REPORT_FILES, _PAPER)
_EARLIER_FILES = tuple(f"earlier/{name}" for name in _NUMBER_FILES)
_RECAST_FILES = ("populations.csv", "populations.tex", "populations.json")
_RESERVED_FIGURES = (
    "limits-frequency",
    "limits-waveform",
    "limits-energy",
    "exclusion",
    "cumulative-rate",
    "cumulative-ifar",
    "efficiency",
    "trace",
)
# A user's file under one of these names stops a run. Never add to them: a folder that works with
# one release must work with the next.
_RESERVED_FILES = (
    "resolved.toml",
    "limits.csv",
    "limits.tex",
    "macros.tex",
    "methods.tex",
    "methods.bib",
    storage.HDF5_NAME,
    storage.JSON_NAME,
    _REPORT,
    _PAPER,
    *(f"figures/{name}.{kind}" for name in _RESERVED_FIGURES for kind in ("pdf", "png")),
)


def study_files(name: str) -> list[str]:
    return [f"{name}.{kind}" for kind in ("resolved.toml", "csv", "pdf", "png", "json")]


def save(
    results: Run | Study | Recast, folder: str | os.PathLike[str], *, report: bool = True
) -> None:
    """Write results into an output folder, with their tables, figures and report.

    A file that estlimits did not write, or that was changed since, is never replaced. If the
    folder can do without it, as without `sensitivity.tex`, a `UserWarning` says that it was kept.

    Parameters
    ----------
    results : Results, Limit, list, dict, path, Study or Recast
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
    output = OutputFolder(folder)
    notes = []
    if isinstance(results, Study):
        output.write(_study_contents(results, report), study_files(results.name))
        _refresh_report(output)
    elif isinstance(results, Recast):
        notes = save_recast(results, output)
    else:
        notes = save_run(as_results(results), output, report)
    for note in notes:
        warnings.warn(note, stacklevel=2)


def check_run_folder(output: OutputFolder) -> None:
    """Refuse a folder that a run cannot be saved in."""
    output.check(_RESERVED_FILES)
    written = output.written()
    has_recast = any(name in written and (output.path / name).exists() for name in _RECAST_FILES)
    if has_recast and storage.JSON_NAME not in written:
        raise InputError(f"{output.path}: this folder holds a recast; save the run in another")


def save_recast(recast: Recast, output: OutputFolder) -> list[str]:
    """Save a recast, and give a note on each file of the user's that was kept."""
    if storage.JSON_NAME in output.written():
        raise InputError(f"{output.path}: this folder holds a run; save the recast in another")
    texts = _population_files(recast) | {"populations.json": storage.to_json(recast)}
    files = {name: text.encode() for name, text in texts.items()}
    kept = output.users_files(files)
    output.write(_without(files, kept), kept=kept)
    return [kept_note(output.path / name) for name in kept]


def save_run(results: Results, output: OutputFolder, report: bool) -> list[str]:
    """Save a run, and give a note on each file of the user's that was kept."""
    check_run_folder(output)
    kept = output.users_files(
        name
        for name in (*_RUN_FILES, *_EARLIER_FILES)
        if name.removeprefix("earlier/") not in _RESERVED_FILES
    )
    files = _report_contents(results, output) if report else {}
    converged = all(limit.status != "not-converged" for limit in results.limits)
    earlier = {} if converged else _earlier_results(output, kept)
    texts = {
        "limits.csv": table(results, "csv", errors=True),
        **waveform_tables(results),
        "methods.tex": table(results, "methods"),
        "methods.bib": table(results, "bib"),
        "macros.tex": table(
            results, "macros", errors=True, sensitivity=True, **possible_extras(results)
        ),
    }
    if results.loudest_events:
        texts["events.csv"] = table(results, "csv", events=True)
        texts["events.tex"] = table(results, "latex", events=True)
    if results.populations:
        texts |= _population_files(results)
        texts["macros.tex"] += table(results, "macros", errors=True, populations=True)
    if results.response is not None:
        texts[RESPONSE_NAME] = results.response.to_json()
    if "config" in results.provenance:
        texts["resolved.toml"] = to_toml(results.provenance["config"])
    files |= {name: text.encode() for name, text in texts.items()}
    files |= {
        _PAPER: sample_paper(results, _without(files, kept)).encode(),
        storage.HDF5_NAME: storage.to_hdf5(results),
        storage.JSON_NAME: storage.to_json(results).encode(),
    }
    # `earlier/` stays only while it holds the last good numbers.
    superseded = _EARLIER_FILES if converged or earlier else ()
    files = earlier | files
    output.write(_without(files, kept), [*_RUN_FILES, *superseded], kept)
    return [kept_note(output.path / name) for name in kept if name in files]


def _without(files: Mapping[str, bytes], names: Collection[str]) -> dict[str, bytes]:
    return {name: content for name, content in files.items() if name not in names}


def _population_files(source: Recast | Results) -> dict[str, str]:
    return {
        "populations.csv": table(source, "csv", errors=True, populations=True),
        "populations.tex": table(source, "latex", populations=True),
    }


def _earlier_results(output: OutputFolder, kept: Collection[str]) -> dict[str, bytes]:
    """A run that did not converge must not cost the user one that did."""
    folder = output.path
    numbers = folder / storage.JSON_NAME
    try:
        earlier = storage.load(numbers if numbers.exists() else folder)
    except InputError:
        return {}
    if any(limit.status == "not-converged" for limit in earlier.limits):
        return {}
    names = [name for name in _NUMBER_FILES if name not in kept and (folder / name).is_file()]
    return {f"earlier/{name}": (folder / name).read_bytes() for name in names}


def _refresh_report(output: OutputFolder) -> None:
    """A report or results that the user has changed are left alone."""
    if all(map(output.read, (_REPORT, storage.JSON_NAME, storage.HDF5_NAME))):
        output.write({_REPORT: _report_contents(storage.load(output.path), output)[_REPORT]})


def _report_contents(results: Results, output: OutputFolder) -> dict[str, bytes]:
    from estlimits.reporting.figures.files import run_images  # matplotlib is slow to import

    images = run_images(results)
    files = {
        f"figures/{name}.{kind}": image
        for name, kinds in images.items()
        for kind, image in kinds.items()
    }
    pngs = {name: kinds["png"] for name, kinds in images.items()}
    page = report_html(results, pngs, studies_beside(results, output))
    return files | {_REPORT: page.encode()}


def _study_contents(study: Study, with_figure: bool) -> dict[str, bytes]:
    marks = {"simulated": " and ".join(study.simulated) or "nothing"}
    marks |= {"box": "closed"} if has_closed_box(study.doubts) else {}
    rows = [row | marks for row in study.rows]
    lines = [rows[0].keys() if rows else (), *(row.values() for row in rows)]
    contents = {"csv": csv_text(lines, lambda number: number).encode()}
    if study.provenance:
        contents["resolved.toml"] = to_toml(study.provenance["config"]).encode()
    if with_figure:
        from estlimits.reporting.figures.files import rendered
        from estlimits.reporting.figures.studies import study_figure

        contents |= rendered(study_figure(study))
    contents["json"] = storage.to_json(study).encode()
    return {f"{study.name}.{kind}": content for kind, content in contents.items()}
