"""The table of limits: one model, and a writer for each format."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

from estlimits._tools.errors import InputError, as_path, require_choice
from estlimits._tools.files import write_atomically, writing
from estlimits._tools.units import QuantityLike, as_distance
from estlimits.reporting.methods import methods_bib, methods_of, methods_tex
from estlimits.reporting.tables import latex, plain_text
from estlimits.reporting.tables.building import at_energy, build_table, run_labels
from estlimits.reporting.tables.events import events_table
from estlimits.reporting.tables.model import TableModel
from estlimits.reporting.tables.options import TableOptions
from estlimits.reporting.tables.populations import populations_table
from estlimits.reporting.tables.targeted import refuse_all_sky_options, targeted_table
from estlimits.reporting.targeted.methods import targeted_methods
from estlimits.reporting.text import Text
from estlimits.results.combining import Run, as_runs
from estlimits.results.records import Recast
from estlimits.results.storage import load
from estlimits.results.targeted import TargetedResults

Source: TypeAlias = Run | Sequence[Run] | Recast | TargetedResults

WRITERS: dict[str, Callable[[TableModel], str]] = {
    "latex": latex.tabular,
    "aastex": latex.deluxetable,
    "macros": latex.macros,
    "mrt": plain_text.mrt,
    "markdown": plain_text.markdown,
    "csv": plain_text.comma_separated,
    "ecsv": plain_text.ecsv,
}
FORMATS = (*WRITERS, "hepdata", "methods", "bib")
_DATA_FORMATS = ("csv", "ecsv")
_DATA_DIGITS = 6
_OF_WAVEFORMS = (
    "energy",
    "distance",
    "sensitivity",
    "periods",
    "classical",
    "columns",
    "waveforms",
)
_NEVER_A_TABLE = (".toml", ".json", ".h5", ".hdf", ".hdf5")


def table(
    results: Run | Sequence[Run] | Recast | TargetedResults,
    format: str = "markdown",
    *,
    digits: int | None = None,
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
    events: bool = False,
    populations: bool = False,
) -> str:
    """Make the table of limits, as text. Limits and their errors are rounded up.

    Parameters
    ----------
    results : Results, path, Limit, or a list of these
        A run, its folder or `limits.json`, or limits from arrays. Several runs go side by side.
        For a targeted search, `events` gives a row for each target, and `sensitivity` the median
        exclusion distances.
    format : str
        "markdown", "latex", "aastex", "macros", "mrt", "csv" or "ecsv". "methods" gives a
        paragraph on how the limits were found, and "bib" the works that it cites.
    digits : int, optional
        Significant figures. The default is 3, or 6 for CSV and ECSV.
    energy : Quantity or str, optional
        Rescale the limits to this E_GW.
    distance : Quantity or str, optional
        Such as "10 kpc". The table is then of events a year, from sources at this distance.
    unit : str
        "Gpc", "Mpc", "kpc" or "pc". Limits are per this unit cubed, and per year.
    errors, sensitivity : bool
        Add those columns.
    periods : bool
        Add each period's own limit and, with `sensitivity`, its own sensitivities.
    classical : bool
        Add the classical limit, which at 90% confidence is 2.303 / VT.
    columns : list of str, optional
        Just these columns, in this order, by their names in the CSV format.
    labels : list of str, optional
        A heading for each run. The default is its title.
    latex_label : str, optional
        The table's LaTeX label. The default differs between runs, and between their tables.
    waveforms : list of str, optional
        Just these rows, by their names or by patterns such as "SG*".
    events : bool
        List the zero-lag's loudest events instead. That table takes `digits` and `latex_label`.
    populations : bool
        Give the limits on the run's populations instead, as for what `recast` returns. That table
        also takes `errors`.

    Returns
    -------
    str

    Raises
    ------
    InputError
        If a choice does not fit these results. An unknown column's message lists the known ones.

    Examples
    --------
    >>> import numpy as np
    >>> import estlimits as el
    >>> background = el.Background(np.linspace(5, 10, 1000), livetime="1000 yr")
    >>> hrss = np.geomspace(1e-22, 1e-19, 3000)
    >>> injections = el.Injections.from_hrss(
    ...     hrss, hrss / 1e-22, frequency="235 Hz", distribution="log-uniform", range=(1e-22, 1e-19)
    ... )
    >>> limit = el.upper_limit(
    ...     background, injections, waveform="SG235Q9", livetime="1 yr", solver="exact"
    ... )
    >>> print(el.table(limit, columns=["est"], digits=2).split("\\n\\n")[0])
    | Waveform | EST (Gpc⁻³ yr⁻¹) |
    | :-- | --: |
    | **Sine-Gaussian** |  |
    | f₀ = 235 Hz, Q = 9 | 15000 |
    """
    options = TableOptions(
        digits=digits,
        energy=energy,
        distance=distance,
        unit=unit,
        errors=errors,
        sensitivity=sensitivity,
        periods=periods,
        classical=classical,
        columns=columns,
        labels=labels,
        latex_label=latex_label,
        waveforms=waveforms,
        events=events,
        populations=populations,
    )
    return table_text(results, format, options)


def table_text(source: Source, format: str, options: TableOptions) -> str:
    """Write a table, or the methods that go with it, as text in the given format."""
    if format == "hepdata":
        raise InputError("the hepdata format is a folder: give --output, or use write_table")
    require_choice("format", format, FORMATS)
    source = _opened(source)
    if format not in WRITERS:
        return _methods_text(source, format, options)
    if format in _DATA_FORMATS and options.digits is None:
        options = replace(options, digits=_DATA_DIGITS)
    if format in (*_DATA_FORMATS, "macros"):
        options = replace(options, for_programs=True)
    return WRITERS[format](_model(source, options))


def _opened(source: Source) -> Source:
    """Load any saved runs, so that their kind is known. A targeted search must come alone."""
    if isinstance(source, str | os.PathLike):
        return load(source)
    if not isinstance(source, list | tuple):
        return source
    runs: list[Any] = [load(run) if isinstance(run, str | os.PathLike) else run for run in source]
    for run in runs:
        if isinstance(run, TargetedResults):
            if len(runs) > 1:
                raise InputError("the table of a targeted search is of one run")
            return run
    return runs


def _methods_text(source: Source, format: str, options: TableOptions) -> str:
    """Write the methods paragraph of each run or, for the format "bib", the works that it cites."""
    if isinstance(source, Recast):
        raise InputError(f"only a run has the format {format!r}, and a recast does not")
    if isinstance(source, TargetedResults):
        refuse_all_sky_options(options)
        labels = [Text.of(source.title)]
        described = [targeted_methods(source)]
    else:
        runs = as_runs(source)
        distance = None if options.distance is None else as_distance(options.distance)
        runs = at_energy(runs, options.energy)
        labels = run_labels(runs, options.labels)
        described = [methods_of(run, distance) for run in runs]
    return methods_bib(described) if format == "bib" else methods_tex(described, labels)


def _model(source: Source, options: TableOptions) -> TableModel:
    """Make the model of the table that the options ask for: of waveforms, events or populations."""
    if isinstance(source, TargetedResults):
        return targeted_table(source, options)
    if isinstance(source, Recast):
        options = replace(options, populations=True)
        _refuse_unfit_options(options)
        return populations_table(source, options)
    runs = as_runs(source)
    if not (options.events or options.populations):
        return build_table(runs, options)
    _refuse_unfit_options(options)
    if len(runs) > 1:
        raise InputError(f"the table of {_subject(options)} is of one run")
    if options.events:
        return events_table(runs[0], options)
    return populations_table(Recast.of(runs[0]), options, run=runs[0])


def _subject(options: TableOptions) -> str:
    """Name the option that asks for a table of something other than waveforms."""
    return "events" if options.events else "populations"


def _refuse_unfit_options(options: TableOptions) -> None:
    """Refuse the options that mean nothing in a table of events or of populations."""
    unfit = options.given(_OF_WAVEFORMS)
    if options.events:
        unfit += options.given(["populations", "errors"])
    if unfit:
        raise InputError(f"`{unfit[0]}` does not go with `{_subject(options)}`")


def write_table(
    results: Run | Sequence[Run] | Recast | TargetedResults,
    output: str | os.PathLike[str],
    format: str,
    **options: Any,
) -> None:
    """Write a table to a file, replacing any that is there.

    Parameters
    ----------
    results : Results, path, Limit, or a list of these
        As for `table`.
    output : path
        The file to write. For "hepdata" it is a folder.
    format : str
        Any format of `table`, or "hepdata" for a HEPData submission.
    **options
        The keywords of `table`.

    Examples
    --------
    >>> import tempfile
    >>> from pathlib import Path
    >>> import numpy as np
    >>> import estlimits as el
    >>> background = el.Background(np.linspace(5, 10, 1000), livetime="1000 yr")
    >>> hrss = np.geomspace(1e-22, 1e-19, 3000)
    >>> injections = el.Injections.from_hrss(
    ...     hrss, hrss / 1e-22, frequency="235 Hz", distribution="log-uniform", range=(1e-22, 1e-19)
    ... )
    >>> limit = el.upper_limit(background, injections, livetime="1 yr", solver="exact")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = Path(folder, "limits.tex")
    ...     el.write_table(limit, path, "latex", latex_label="tab:mine")
    ...     "label{tab:mine}" in path.read_text()
    True
    """
    path = as_path(output)
    chosen = {name: value for name, value in options.items() if value is not None}
    save_table(results, path, format, TableOptions(**chosen))


def save_table(source: Source, path: Path, format: str, options: TableOptions) -> None:
    """Write a table to a file or, in the format "hepdata", to a folder."""
    if format == "hepdata":
        source = _opened(source)
        model = _model(source, options)
        runs = [] if isinstance(source, Recast | TargetedResults) else as_runs(source)
        responses = [run.response.to_json() if run.response else None for run in runs]
        plain_text.write_hepdata(model, path, responses)
        return
    text = table_text(source, format, options)
    if path.suffix.lower() in _NEVER_A_TABLE and path.exists():
        raise InputError(f"{path}: a table will not be written over a config or a run's results")
    with writing(path):
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: this is not a file")
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, text.encode())
