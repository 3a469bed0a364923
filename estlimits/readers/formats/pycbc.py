"""PyCBC's offline search: statmap files, and HDFINJFIND files of found and missed injections."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from estlimits.arrays import Bools
from estlimits.errors import InputError
from estlimits.readers.array_table import ArrayTable, Sliceable, in_memory
from estlimits.readers.formats import hdf5
from estlimits.readers.probe import Probe
from estlimits.readers.table import INJECTION_ROW, Request, Table

_DETECTOR = re.compile(r"[A-Z]\d")


def recognises(probe: Probe, request: Request) -> bool:
    if not hdf5.recognises(probe, request) or probe.compression:
        return False
    with hdf5.opened(probe.path) as file:
        is_statmap = "foreground/stat" in file and (
            "background/decimation_factor" in file
            or any(mark in file.attrs for mark in ("timeslide_interval", "ifos", "foreground_time"))
        )
        return is_statmap or "found_after_vetoes/injection_index" in file


def read(probes: Sequence[Probe], request: Request) -> list[Table]:
    return [_Output(probe.path, request).table() for probe in probes]


def combinations_in(path: Path) -> list[str]:
    """A combined file keeps each combination's attributes in a group named for it."""
    with hdf5.opened(path) as file:
        return sorted(
            name for name in file if re.fullmatch(r"([A-Z]\d)+", name) and file[name].attrs
        )


class _Output:
    def __init__(self, path: Path, request: Request) -> None:
        self.path, self.request = path, request
        self.columns, self.attributes = hdf5.contents(path)
        self.combinations = combinations_in(path)

    def table(self) -> Table:
        is_injfind = "found_after_vetoes/injection_index" in self.columns
        if is_injfind != (self.request.role == "injections"):
            kind = (
                "an HDFINJFIND file, of injections" if is_injfind else "a statmap, not HDFINJFIND"
            )
            raise InputError(f"{self.path}: this is {kind}")
        return self._injections() if is_injfind else self._events()

    def _events(self) -> Table:
        if "background/stat" not in self.columns:
            cause = (
                "it is of an injection run"
                if "foreground/ifar_exc" in self.columns
                else "PyCBC stops part-way when it finds no background"
            )
            raise InputError(f"{self.path}: the statmap has no `background` group; {cause}")
        combination = self._combination()
        if (
            len(_DETECTOR.findall(combination or "")) == 1
            or self.attributes.get("num_of_ifos") == 1
        ):
            raise InputError(
                f"{self.path}: a single detector's background is its own foreground, so it cannot "
                "test it"
            )
        is_background = self.request.role == "background"
        suffix = "_exc" if is_background and self.request.exclusive else ""
        side = "background" if is_background else "foreground"
        data = self._group(side + suffix)
        livetime = self.attributes.get(
            f"{combination}/{side}_time{suffix}" if combination else f"{side}_time{suffix}"
        )
        notes = [f"group {side}{suffix}" + (f", combination {combination}" if combination else "")]
        return ArrayTable(
            path=self.path,
            data=data,
            keep=_in_combination(data, combination),
            defaults={"statistic": "stat"}
            | ({"weight": "decimation_factor"} if is_background else {}),
            attributes=self.attributes,
            livetime=None if livetime is None else float(livetime),
            notes=notes,
        )

    def _injections(self) -> Table:
        injected, found = self._group("injections"), self._group("found_after_vetoes")
        found_rows, missed_rows = (
            np.asarray(self._group(group)[name].read(slice(None)), np.int64)
            for group, name in (
                ("found_after_vetoes", "injection_index"),
                ("missed", "after_vetoes"),
            )
        )
        total = next(iter(injected.values())).length
        if np.any(np.append(found_rows, missed_rows) >= total):
            raise InputError(f"{self.path}: an injection index points past the `injections` group")
        analysed = np.zeros(total, bool)
        analysed[found_rows] = analysed[missed_rows] = True
        combination = self._combination()
        warnings = []
        if len(self.combinations) > 1:
            warnings.append(
                f"{self.path.name} spans the time of several combinations, and only injections "
                f"found in {combination} count as found, which loosens the limit; give its "
                "`segments`"
            )
        return ArrayTable(
            path=self.path,
            data=injected,
            keep=analysed.__getitem__,
            defaults={"distance": "distance", "time": "tc" if "tc" in injected else "end_time"},
            units={"distance": "Mpc"},
            triggers=ArrayTable(
                path=self.path,
                data=found | in_memory({INJECTION_ROW: found_rows}),
                keep=_in_combination(found, combination),
                defaults={"statistic": "stat"},
            ),
            notes=[f"left out {np.sum(~analysed)} injections outside analysed time, or vetoed"],
            warnings=warnings,
        )

    def _group(self, name: str) -> dict[str, Sliceable]:
        group = {c[len(name) + 1 :]: s for c, s in self.columns.items() if c.startswith(f"{name}/")}
        if not group:
            raise InputError(f"{self.path}: there is no `{name}` group")
        return group

    def _combination(self) -> str | None:
        """The chosen one in a combined file; None in a file of one combination."""
        chosen = self.request.combination
        own = _text(self.attributes.get("ifos", ""))
        if not self.combinations:
            if chosen and own and _detectors(chosen) != _detectors(own):
                raise InputError(f"{self.path}: its detectors are {own}, not {chosen}")
            return None
        matching = [
            c for c in self.combinations if chosen is None or _detectors(c) == _detectors(chosen)
        ]
        if len(matching) != 1:
            raise InputError(
                f"{self.path}: each detector combination has its own background and livetime; set "
                f"`combination` to one of {', '.join(self.combinations)}"
            )
        return matching[0]


def _in_combination(
    group: dict[str, Sliceable], combination: str | None
) -> Callable[[slice], Bools] | None:
    """A detector that took no part in an event has the time −1."""
    times = {
        name[:2]: column for name, column in group.items() if re.fullmatch(r"[A-Z]\d/time", name)
    }
    if combination is None or not times:
        return None
    wanted = _detectors(combination)
    return lambda rows: np.all(
        [(t.read(rows) > 0) == (d in wanted) for d, t in times.items()], axis=0
    )


def _detectors(text: str) -> set[str]:
    return set(_DETECTOR.findall(text.upper()))


def _text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)
