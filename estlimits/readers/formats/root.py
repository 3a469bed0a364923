"""ROOT trees and RNTuples, through uproot. An array branch's element is the column `name[i]`."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from estlimits._tools.errors import KeyNeeded, import_extra
from estlimits._tools.files import reading
from estlimits.readers.probe import Probe
from estlimits.readers.tables.array_table import MOST_ELEMENTS, ArrayTable, LazyColumn, columns_of
from estlimits.readers.tables.table import Request

_SAMPLE_ROWS = 1000


def recognises(probe: Probe, request: Request) -> bool:
    return probe.head.startswith(b"root\0")


def read(probe: Probe, request: Request) -> ArrayTable:
    """Open the tree or RNTuple that the request names, or the only one."""
    trees = tree_names(probe)
    with opened(probe.path) as file:
        ntuples = file.keys(cycle=False, filter_classname="ROOT::*RNTuple")
    trees += ntuples
    name = request.table
    if name is None and len(trees) == 1:
        name = trees[0]
    if name not in trees:
        choices = f"set `table` to one of {', '.join(trees)}" if trees else "it has no tree"
        raise KeyNeeded(f"{probe.path}: {choices}")
    if name in ntuples:
        return ArrayTable(path=probe.path, data=_fields(probe.path, str(name)))
    return ArrayTable(path=probe.path, data=branches(probe.path, str(name)))


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """Open a ROOT file, and refuse one that is cut off."""
    uproot = import_extra("uproot", "root", f"{path}: reading ROOT")
    # From an open file, as uproot would read a path with a colon in it as a URL or an object.
    with reading(path, "ROOT"), path.open("rb") as raw, uproot.open(raw, array_cache=None) as file:
        if file.file.fEND > path.stat().st_size:
            raise OSError(f"it has {path.stat().st_size} of its {file.file.fEND} bytes")
        yield file


def tree_names(probe: Probe) -> list[str]:
    probe.require_uncompressed("ROOT")
    with opened(probe.path) as file:
        return file.keys(cycle=False, filter_classname=["TTree", "TNtuple*"])


def branches(path: Path, tree_name: str) -> dict[str, LazyColumn]:
    """Open a tree's columns. The first rows tell how many elements a jagged branch has."""
    import uproot

    def reader(branch: str, width: int) -> Callable[[slice], Any]:
        def read_rows(rows: slice) -> Any:
            with opened(path) as file:
                source = file[tree_name][branch]
                values = source.array(entry_start=rows.start, entry_stop=rows.stop, library="np")
            is_jagged = values.dtype == object and len(values) and not isinstance(values[0], str)
            return _padded(values, width) if is_jagged else values

        return read_rows

    columns: dict[str, LazyColumn] = {}
    with opened(path) as file:
        tree = file[tree_name]
        for branch in tree.branches:
            kind = branch.interpretation
            if isinstance(kind, uproot.AsStrings):
                cell = np.dtype(object)
            elif isinstance(kind, uproot.AsDtype):
                cell = kind.to_dtype
            elif isinstance(kind, uproot.AsJagged) and tree.num_entries:
                sample = branch.array(entry_stop=_SAMPLE_ROWS, library="np")
                elements = min(max(map(len, sample)), MOST_ELEMENTS)
                cell = np.dtype((float, (elements,)))
            else:
                continue
            like = np.broadcast_to(np.empty((), cell.base), (tree.num_entries, *cell.shape))
            width = math.prod(cell.shape)
            columns |= columns_of(branch.name, like, reader(branch.name, width))
    return columns


def _padded(rows: Any, width: int) -> Any:
    """Stack rows of varying length, and mask the elements that a row lacks."""
    lengths = np.fromiter(map(len, rows), int, len(rows))
    if np.all(lengths == width):
        return np.stack(rows)
    padded = np.ma.masked_all((len(rows), width), rows[0].dtype)
    is_present = np.arange(width) < lengths[:, None]
    padded[is_present] = np.concatenate([row[:width] for row in rows])
    return padded


def _fields(path: Path, ntuple_name: str) -> dict[str, LazyColumn]:
    """Open an RNTuple's columns. A record's member is `name.member`."""
    import awkward as ak

    def reader(members: tuple[str, ...], element: int | None) -> Callable[[slice], Any]:
        def read_rows(rows: slice) -> Any:
            with opened(path) as file:
                values = file[ntuple_name].arrays(
                    filter_name=[members[0], f"{members[0]}.*", *members[1:]],
                    entry_start=rows.start,
                    entry_stop=rows.stop,
                )[members]
            if element is not None:
                values = ak.pad_none(values, element + 1, axis=1)[:, element]
            return ak.to_numpy(values)

        return read_rows

    def columns_in(sample: Any, members: tuple[str, ...]) -> dict[str, LazyColumn]:
        name = ".".join(members)
        if sample.fields:
            columns: dict[str, LazyColumn] = {}
            for field in sample.fields:
                columns |= columns_in(sample[field], (*members, field))
            return columns
        if sample.ndim == 1:
            return {name: LazyColumn(length, reader(members, None))}
        if sample.ndim > 2:
            return {}
        longest = int(ak.max(ak.num(sample), initial=1, mask_identity=False))
        return {
            f"{name}[{element}]": LazyColumn(length, reader(members, element))
            for element in range(min(longest, MOST_ELEMENTS))
        }

    with opened(path) as file:
        length = file[ntuple_name].num_entries
        first_rows = file[ntuple_name].arrays(entry_stop=min(length, _SAMPLE_ROWS))
        return columns_in(first_rows, ())
