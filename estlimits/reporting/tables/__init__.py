"""The table of limits: one model, and a writer for each format."""

import os
from collections.abc import Callable, Sequence
from typing import Any

from estlimits._tools.errors import InputError, as_path, require_choice
from estlimits._tools.files import write_atomically, writing
from estlimits._tools.units import QuantityLike
from estlimits.reporting.reportable import Run, as_runs
from estlimits.reporting.tables import hepdata, latex, machine_readable, markdown
from estlimits.reporting.tables.building import build_table
from estlimits.reporting.tables.model import TableModel

WRITERS: dict[str, Callable[[TableModel], str]] = {
    "latex": latex.tabular,
    "aastex": latex.deluxetable,
    "macros": latex.macros,
    "mrt": machine_readable.mrt,
    "markdown": markdown.markdown,
    "csv": machine_readable.comma_separated,
    "ecsv": machine_readable.ecsv,
}
FORMATS = (*WRITERS, "hepdata")
_FOR_PROGRAMS = ("csv", "ecsv")
_NEVER_A_TABLE = (".toml", ".json", ".h5", ".hdf", ".hdf5")


def table(
    results: Run | Sequence[Run],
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
    labels: Sequence[str] | None = None,
) -> str:
    """The table of limits, as text. Limits and their errors are rounded up.

    Parameters
    ----------
    results : a run, its `limits.json` or its folder; or several, to go side by side.
    format : "latex", "aastex", "macros", "mrt", "markdown", "csv" or "ecsv".
    digits : significant figures. Default: 3, or 6 for CSV and ECSV.
    energy : rescale to this E_GW.
    distance : such as "10 kpc". The table is then of events a year, from sources at this distance.
    unit : "Gpc" or "Mpc", for limits per Gpc³ or Mpc³ and year.
    errors, sensitivity : add those columns.
    periods : add each period's own limit, and with `sensitivity` its own sensitivities.
    classical : add the classical limit, which at 90% confidence is 2.303 / VT.
    labels : a heading for each run. Default: its title.
    """
    if format == "hepdata":
        raise InputError("the hepdata format is a folder: give --output, or use write_table")
    require_choice("format", format, FORMATS)
    digits = (6 if format in _FOR_PROGRAMS else 3) if digits is None else digits
    model = build_table(
        as_runs(results),
        digits=digits,
        energy=energy,
        distance=distance,
        unit=unit,
        errors=errors,
        sensitivity=sensitivity,
        periods=periods,
        classical=classical,
        labels=labels,
    )
    return WRITERS[format](model)


def write_table(
    results: Run | Sequence[Run], output: str | os.PathLike[str], format: str, **options: Any
) -> None:
    """Write `table(results, format, **options)` to a file; or, as "hepdata", to a folder."""
    path = as_path(output)
    if format == "hepdata":
        hepdata.write(
            build_table(as_runs(results), **{k: v for k, v in options.items() if v is not None}),
            path,
        )
        return
    text = table(results, format, **options)
    if path.suffix.lower() in _NEVER_A_TABLE and path.exists():
        raise InputError(f"{path}: a table will not be written over a config or a run's results")
    with writing(path):
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: this is not a file")
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, text.encode())
