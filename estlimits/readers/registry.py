"""The file formats: which module reads each, and what the rest of the package may assume of it.

To add a format, write a module with `recognises` and `read`, and give it an entry in `FORMATS`.
`formats/ecsv.py` is a short example.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, TypeAlias

from estlimits._tools.errors import InputError, require_choice
from estlimits.readers.formats import (
    delimited,
    ecsv,
    fits,
    hdf5,
    json_tables,
    numpy_files,
    parquet,
    root,
    xlsx,
)
from estlimits.readers.pipelines import aframe, cumulative, cwb, cwb_events, ligolw, pycbc, pycwb
from estlimits.readers.probe import Probe
from estlimits.readers.tables.array_table import doubtful_masks
from estlimits.readers.tables.table import Request, Role, Table

Reader: TypeAlias = Callable[[Sequence[Probe], Request], Sequence[Table]]
_PICKLE_STARTS = (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")


@dataclass(frozen=True)
class Format:
    """A file format that any program may write. The defaults suit a file of one table.

    Attributes
    ----------
    recognises : whether a file is in this format.
    read : the tables in all of a section's files of this format.
    aliases : other names that a config may give as `format`.
    roles : the roles in which `estlimits inspect` opens a file.
    same_rows : every role gets the same rows of a file, so only cuts tell a zero-lag from slides.
    has_groups : a file may hold several tables, whose columns are named `group/column`.
    is_text : a byte takes longer to read than one of a binary file, so batches are smaller.
    workers : what workers may do with a background's files. "open": all, as each file stands
        alone. "read": only read rows, once the files have been checked together. None: nothing.
    reread : what a worker calls in place of `read`, if that needs files outside its batch.
    fixed_names : columns are named alike in every file, so two names are two quantities.
    one_role : a file is meant for only the first of the `roles` that it can serve.
    needs_window : the config must say how near an event must be to its injection.
    usual_cut : a cut that `estlimits inspect` gives as an example.
    """

    recognises: Callable[[Probe, Request], bool]
    read: Reader
    aliases: tuple[str, ...] = ()
    roles: tuple[Role, ...] = ("background",)
    same_rows: bool = True
    has_groups: bool = False
    is_text: bool = False
    workers: Literal["open", "read"] | None = "open"
    reread: Reader | None = None
    fixed_names: bool = False
    one_role: bool = False
    needs_window: bool = False
    usual_cut: str | None = None


@dataclass(frozen=True)
class Pipeline(Format):
    """A search pipeline's own format, whose reader picks the rows of each role.

    Opening such files is usually most of the work, which a worker would only repeat.
    """

    roles: tuple[Role, ...] = ("background", "zerolag", "injections")
    same_rows: bool = False
    workers: Literal["open", "read"] | None = None


def _each(read: Callable[[Probe, Request], Table]) -> Reader:
    """Make a `Reader` of a function that reads one file."""
    return lambda probes, request: [read(probe, request) for probe in probes]


# The first that recognises a file reads it, so a pipeline stands before its container.
FORMATS: dict[str, Format] = {
    "pycbc": Pipeline(pycbc.recognises, pycbc.read, workers="read", fixed_names=True),
    "aframe": Pipeline(
        aframe.recognises,
        aframe.read,
        roles=("injections", "background", "zerolag"),
        workers="open",
        needs_window=True,
    ),
    "hdf5": Format(
        hdf5.recognises, _each(hdf5.read), aliases=("h5",), same_rows=False, has_groups=True
    ),
    "cwb": Pipeline(
        cwb.recognises,
        cwb.read,
        workers="read",
        reread=_each(cwb.read_triggers),
        fixed_names=True,
        usual_cut="netcc[0] > 0.7",
    ),
    "root": Format(root.recognises, _each(root.read)),
    "pycwb": Pipeline(pycwb.recognises, pycwb.read, fixed_names=True, usual_cut="net_cc > 0.7"),
    "parquet": Format(parquet.recognises, _each(parquet.read)),
    "fits": Format(fits.recognises, _each(fits.read)),
    "numpy": Format(
        numpy_files.recognises, _each(numpy_files.read), aliases=("npy", "npz"), same_rows=False
    ),
    "xlsx": Format(xlsx.recognises, _each(xlsx.read)),
    "ligolw": Pipeline(
        ligolw.recognises,
        ligolw.read,
        roles=("injections", "background"),
        same_rows=True,
        one_role=True,
    ),
    "ecsv": Format(ecsv.recognises, _each(ecsv.read), is_text=True),
    "cwb-events": Pipeline(cwb_events.recognises, cwb_events.read, roles=("background", "zerolag")),
    "cumulative": Pipeline(cumulative.recognises, cumulative.read, roles=("background",)),
    "json": Format(json_tables.recognises, _each(json_tables.read), is_text=True),
    "text": Format(
        delimited.recognises, _each(delimited.read), aliases=("csv", "tsv", "txt"), is_text=True
    ),
}
ALIASES = {alias: name for name, format in FORMATS.items() for alias in format.aliases}


def format_of(probe: Probe, request: Request) -> str:
    """Name a file's format: the one that the user gave, or the first that recognises it."""
    if request.format is None:
        for name, format in FORMATS.items():
            if format.recognises(probe, request):
                return name
        if probe.head.startswith(_PICKLE_STARTS):
            raise InputError(
                f"{probe.path}: this is a pickle, which is not safe to load. Save it in another "
                "format, with NaN for missing values"
            )
        raise InputError(
            f"{probe.path}: this is not text, as it holds NUL bytes, or any other format that can "
            "be read"
        )
    name = ALIASES.get(request.format, request.format)
    require_choice("format", name, FORMATS)
    # Users call a cWB report's list of events "cwb" too.
    if name == "cwb" and cwb_events.recognises(probe, request):
        return "cwb-events"
    # A curve with a header looks like any other table, so the user's word is taken for it.
    if name != "cumulative" and not FORMATS[name].recognises(probe, request):
        raise InputError(f"{probe.path}: this is not in the format {name!r}; leave `format` out")
    return name


def open_tables(paths: Sequence[Path], request: Request, again: bool = False) -> list[Table]:
    """Open files as tables, format by format. No rows are read until they are asked for.

    With `again`, they are some of a list that has been opened and checked as a whole.
    """
    by_format: dict[str, list[Probe]] = {}
    for path in paths:
        probe = Probe.of(path)
        by_format.setdefault(format_of(probe, request), []).append(probe)
    tables = []
    for name, probes in by_format.items():
        format = FORMATS[name]
        read = format.read
        if again and format.reread:
            read = format.reread
        for table in read(probes, request):
            table.format = name
            table.doubts += [
                doubt._about(table.path.name) for doubt in doubtful_masks(table.related_columns)
            ]
            if table.triggers is not None:
                table.triggers.format = name
            tables.append(table)
    return tables
