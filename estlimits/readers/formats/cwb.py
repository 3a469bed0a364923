"""coherent WaveBurst's ROOT files: the trees `waveburst`, `liveTime` and `mdc`.

The trees may share a file, or lie in separate files of one list.
"""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from estlimits.arrays import Bools, Floats
from estlimits.errors import InputError
from estlimits.readers.array_table import ArrayTable, Sliceable, in_memory, joined
from estlimits.readers.formats import root
from estlimits.readers.matching import match_times
from estlimits.readers.probe import Probe
from estlimits.readers.table import INJECTION_ROW, ROWS_PER_CHUNK, Request, Table

_TREES = ("waveburst", "liveTime", "mdc")
_DEFAULT_WINDOW = 0.1
SNR_REFUSAL = (
    "this campaign was scaled to a fixed SNR and not to an h_rss, so the volume that its "
    "injections stand for is unknown, and no limit can come from it"
)
Tree = dict[str, Sliceable]


def recognises(probe: Probe, request: Request) -> bool:
    return root.recognises(probe, request) and bool(set(root.tree_names(probe)) & set(_TREES))


def read(probes: Sequence[Probe], request: Request) -> list[Table]:
    trees: dict[str, dict[Path, Tree]] = {name: {} for name in _TREES}
    for probe in probes:
        for name in set(root.tree_names(probe)) & set(_TREES):
            trees[name][probe.path] = root.branches(probe.path, name)
    for name in ("waveburst", "mdc") if request.role == "injections" else ("waveburst",):
        if not trees[name]:
            raise InputError(f"{probes[0].path}: there is no `{name}` tree; list its file too")
    if request.role == "injections":
        return [_campaign(trees["mdc"], trees["waveburst"], request.window or _DEFAULT_WINDOW)]
    if request.role != "other" and any(tree["type"].length for tree in trees["mdc"].values()):
        raise InputError(
            f"{next(iter(trees['mdc']))}: this is a simulation run, whose triggers are injected "
            "signals; it is neither a background nor a zero-lag"
        )
    return _events(trees["waveburst"], trees["liveTime"], request)


def _events(triggers: dict[Path, Tree], live: dict[Path, Tree], request: Request) -> list[Table]:
    first_path, first = next(iter(triggers.items()))
    detectors = _detector_count(first)
    if any(_detector_count(tree) != detectors for tree in triggers.values()):
        raise InputError(f"{first_path}: the files are of networks of different sizes")

    def in_role(tree: Tree) -> Callable[[slice], Bools]:
        # Element N is the index of the lag. Lag 0 of another super-lag is background.
        def keep(rows: slice) -> Bools:
            lag, slag = (tree[f"{name}[{detectors}]"].read(rows) for name in ("lag", "slag"))
            return ((lag == 0) & (slag == 0)) == (request.role == "zerolag")

        return keep

    tables: list[Table] = [
        ArrayTable(path=path, data=tree, keep=None if request.role == "other" else in_role(tree))
        for path, tree in triggers.items()
    ]
    if live:
        times = joined(list(live.values()))
        _check_slides(times, list(triggers.values()), detectors, first_path)
        for table in tables:
            table.livetime = 0.0
        tables[0].livetime = float(_whole(times, "live")[in_role(times)(slice(None))].sum())
    return tables


def _check_slides(times: Tree, triggers: list[Tree], detectors: int, path: Path) -> None:
    """A slide counted twice, or triggers with no livetime, would make every rate wrong."""

    def slides(tree: Tree, rows: slice) -> Any:
        run, slag, lag = (
            tree[name].read(rows).astype(np.int64)
            for name in ("run", f"slag[{detectors}]", f"lag[{detectors}]")
        )
        return (run << 40) + (slag << 20) + lag

    known = slides(times, slice(None))
    if len(np.unique(known)) < len(known):
        raise InputError(f"{path}: a run's lag has two `liveTime` rows; is a job listed twice?")
    for tree in triggers:
        for start in range(0, tree["run"].length, ROWS_PER_CHUNK):
            if not np.isin(slides(tree, slice(start, start + ROWS_PER_CHUNK)), known).all():
                raise InputError(
                    f"{path}: some triggers have no `liveTime` row; is a file missing?"
                )


def _campaign(injected: dict[Path, Tree], found: dict[Path, Tree], window: float) -> Table:
    path = next(iter(injected))
    mdc, triggers = joined(list(injected.values())), joined(list(found.values()))
    detectors = _detector_count(triggers)
    injected_at, recovered_at = (_whole(triggers, f"time[{j}]") for j in (detectors, 0))
    times, factors, types = (_whole(mdc, name) for name in ("time[0]", "factor", "type"))
    trigger_factors, trigger_types = _whole(triggers, "factor"), _whole(triggers, "type[1]")

    # The same time is injected again for each factor, so match within a factor and a type.
    link = np.full(len(injected_at), -1)
    for factor, kind in set(zip(trigger_factors.tolist(), trigger_types.tolist(), strict=True)):
        rows = np.flatnonzero((factors == factor) & (types == kind))
        mine = (trigger_factors == factor) & (trigger_types == kind)
        link[mine] = np.append(rows, -1)[
            match_times(times[rows], injected_at[mine], 1e-3).injection
        ]
    link[np.abs(recovered_at - injected_at) > window] = -1
    if len(np.unique(np.column_stack([times, factors, types]), axis=0)) < len(times):
        raise InputError(f"{path}: an injection has two `mdc` rows; is a job listed twice?")
    return ArrayTable(
        path=path,
        data=mdc,
        defaults={"hrss": "strain", "waveform": "name", "time": "time[0]"},
        triggers=ArrayTable(
            path=next(iter(found)), data=triggers | in_memory({INJECTION_ROW: link})
        ),
        refusal=SNR_REFUSAL if _is_scaled_to_snr(mdc, factors, detectors) else None,
    )


def _is_scaled_to_snr(mdc: Tree, factors: Floats, detectors: int) -> bool:
    """At a fixed h_rss the antenna patterns would scatter the SNR far more than this."""
    if "snr[0]" not in mdc or not len(factors):
        return False
    snr = np.sqrt(sum(_whole(mdc, f"snr[{j}]") ** 2 for j in range(detectors)))
    return bool(np.mean(np.abs(snr - factors) < 0.1 * factors) > 0.8)


def _detector_count(triggers: Tree) -> int:
    """From the length of `time`, which an empty tree has too; `liveTime`'s arrays are padded."""
    return sum(name.startswith("time[") for name in triggers) // 2


def _whole(tree: Tree, name: str) -> Any:
    return tree[name].read(slice(None))
