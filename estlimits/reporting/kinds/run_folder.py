"""The files in a run's folder. A run of either kind replaces all that an earlier one left."""

from collections.abc import Collection, Mapping, Sequence

from estlimits._tools.errors import InputError
from estlimits.reporting.figures.registry import ALL_FIGURES
from estlimits.reporting.folder import OutputFolder
from estlimits.reporting.kinds.base import Files
from estlimits.reporting.kinds.recast import RECAST_FILES
from estlimits.reporting.paper_tables import TABLES
from estlimits.response.record import RESPONSE_NAME
from estlimits.results import storage
from estlimits.results.records import Results
from estlimits.results.targeted import TargetedResults

_NUMBER_FILES = (
    "resolved.toml",
    "limits.csv",
    "events.csv",
    "populations.csv",
    *TABLES,
    "targets.csv",
    "targets.tex",
    "distances.tex",
    RESPONSE_NAME,
    "macros.tex",
    "methods.tex",
    "methods.bib",
    storage.HDF5_NAME,
    storage.JSON_NAME,
)
REPORT = "report.html"
_REPORT_FILES = (
    REPORT,
    *(f"figures/{name}.{suffix}" for name in ALL_FIGURES for suffix in ("pdf", "png")),
)
PAPER = "sample-paper.tex"
_RUN_FILES = (*_NUMBER_FILES, *_REPORT_FILES, PAPER)
_EARLIER_FILES = tuple(f"earlier/{name}" for name in _NUMBER_FILES)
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
    REPORT,
    PAPER,
    *(f"figures/{name}.{suffix}" for name in _RESERVED_FIGURES for suffix in ("pdf", "png")),
)


def check_run_folder(output: OutputFolder) -> None:
    """Refuse a folder that a run cannot be saved in."""
    output.check(_RESERVED_FILES)
    written = output.written()
    has_recast = any(name in written and (output.path / name).exists() for name in RECAST_FILES)
    if has_recast and storage.JSON_NAME not in written:
        raise InputError(f"{output.path}: this folder holds a recast; save the run in another")


def kept_files(output: OutputFolder) -> list[str]:
    """Check the folder, and list the user's files there that stand in the place of outputs."""
    check_run_folder(output)
    dispensable = [
        name
        for name in (*_RUN_FILES, *_EARLIER_FILES)
        if name.removeprefix("earlier/") not in _RESERVED_FILES
    ]
    return output.users_files(dispensable)


def run_files(
    results: Results | TargetedResults,
    contents: Mapping[str, bytes],
    output: OutputFolder,
    kept: Sequence[str],
) -> Files:
    """Add the results themselves to a run's other `contents`, and say which old files must go."""
    is_converged = has_converged(results)
    earlier = {} if is_converged else _earlier_results(output, kept)
    stored = {
        storage.HDF5_NAME: storage.to_hdf5(results),
        storage.JSON_NAME: storage.to_json(results).encode(),
    }
    outdated = list(_RUN_FILES)
    # `earlier/` stays only while it holds the last good numbers.
    if is_converged or earlier:
        outdated += _EARLIER_FILES
    return Files(contents={**earlier, **contents, **stored}, outdated=outdated, kept=kept)


def has_converged(results: Results | TargetedResults) -> bool:
    """Tell whether every solver of a run came to an end."""
    if isinstance(results, Results):
        return all(limit.status != "not-converged" for limit in results.limits)
    energies_converged = all(limit.is_converged for limit in results.energy_limits)
    return energies_converged and all(limit.is_converged for limit in results.populations)


def _earlier_results(output: OutputFolder, kept: Collection[str]) -> dict[str, bytes]:
    """Copy the numbers of the folder's converged run, so that one that failed costs nothing."""
    folder = output.path
    numbers = folder / storage.JSON_NAME
    try:
        earlier = storage.load(numbers if numbers.exists() else folder)
    except InputError:
        return {}
    if not has_converged(earlier):
        return {}
    names = [name for name in _NUMBER_FILES if name not in kept and (folder / name).is_file()]
    return {f"earlier/{name}": (folder / name).read_bytes() for name in names}
