"""What the trees of a cWB run have in common: detectors, jobs and veto flags."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from estlimits._tools.arrays import Bools
from estlimits.doubts import Direction, Doubt
from estlimits.readers.tables.array_table import ArrayTable, Sliceable
from estlimits.readers.tables.table import ROWS_PER_CHUNK

Tree = dict[str, Sliceable]
VETOED = "flagged as vetoed"
_VETO = re.compile(r"veto_(cat2|cat3|hveto)_\w+")


def detector_count(triggers: Tree) -> int:
    """From the length of `time`, which an empty tree has too; `liveTime`'s arrays are padded."""
    return sum(name.startswith("time[") for name in triggers) // 2


def trigger_table(path: Path, triggers: Tree, keep: Callable[[slice], Bools]) -> ArrayTable:
    """`cwb_setifar` adds `bin`, and an `ifar` in seconds. The later times are those injected."""
    return ArrayTable(
        path=path,
        data=triggers,
        keep=keep,
        units={"ifar": "s"},
        times=[f"time[{j}]" for j in range(detector_count(triggers))],
        bins="bin" if "bin" in triggers else None,
    )


def length(tree: Tree) -> int:
    return next(iter(tree.values())).length


def whole(tree: Tree, name: str) -> Any:
    return tree[name].read(slice(None))


def pieces(tree: Tree) -> Iterator[slice]:
    rows = length(tree)
    return (slice(at, min(at + ROWS_PER_CHUNK, rows)) for at in range(0, rows, ROWS_PER_CHUNK))


def first_shared(trees: Iterable[Tree], names: Sequence[str]) -> list[str]:
    """The first of these branches that every tree has, as a list of one or none."""
    trees = list(trees)
    return [name for name in names if all(name in tree for tree in trees)][:1]


def is_zero_lag(tree: Tree, rows: slice, detectors: int) -> Bools:
    """Element N is the index of the lag. Lag 0 of another super-lag is background."""
    lag, slag = (tree[f"{name}[{detectors}]"].read(rows) for name in ("lag", "slag"))
    return (lag == 0) & (slag == 0)


def veto_branches(branches: Iterable[str]) -> list[str]:
    return sorted(name for name in branches if _VETO.fullmatch(name))


def passes_vetoes(tree: Tree, rows: slice) -> Bools:
    """A set flag means "keep" in category 2, and "vetoed" in the others."""
    passes = np.ones(len(range(length(tree))[rows]), bool)
    for name in veto_branches(tree):
        passes &= (tree[name].read(rows) != 0) == name.startswith("veto_cat2")
    return passes


def veto_notes(triggers: dict[Path, Tree]) -> list[str]:
    names = sorted({name for tree in triggers.values() for name in veto_branches(tree)})
    return [f"vetoes applied: {', '.join(names)}"] if names else []


def uneven_vetoes(triggers: dict[Path, Tree], effect: str, direction: Direction) -> list[Doubt]:
    """A doubt, if some files lack the veto flags that others have."""
    names = {name for tree in triggers.values() for name in veto_branches(tree)}
    for path, tree in triggers.items():
        if length(tree) and (lacking := sorted(names - set(tree))):
            return [
                Doubt(
                    "uneven-vetoes",
                    f"{path.name} lacks {', '.join(lacking)}, which other files have. If those "
                    f"vetoes cover its time too, {effect}; list the files that have the flags set",
                    direction,
                )
            ]
    return []
