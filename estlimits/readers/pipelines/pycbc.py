"""PyCBC's offline search: statmap files, and HDFINJFIND files of found and missed injections."""

import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from estlimits._tools.arrays import Bools, row_keys
from estlimits._tools.errors import InputError
from estlimits._tools.segments import Segments, time_held_twice
from estlimits.doubts import Doubt
from estlimits.readers.columns import plain, text_of
from estlimits.readers.formats import hdf5
from estlimits.readers.matching import sharing
from estlimits.readers.probe import Probe
from estlimits.readers.tables.array_table import ArrayTable, LazyColumn, in_memory, row_slices
from estlimits.readers.tables.table import INJECTION_ROW, Request, Table

# Injections are ranked on the exclusive background alone, so this is what all the files share.
NETWORK_IFAR = "ifar_exc"
_DETECTOR = re.compile(r"[A-Z]\d")
_TIME = re.compile(r"[A-Z]\d/time")
_UNITS = {"ifar": "yr", "ifar_exc": "yr"}


def recognises(probe: Probe, request: Request) -> bool:
    """Say whether a file is a statmap or an HDFINJFIND file."""
    if not hdf5.recognises(probe, request) or probe.compression:
        return False
    with hdf5.opened(probe.path) as file:
        if "found_after_vetoes/injection_index" in file:
            return True
        if "foreground/stat" not in file:
            return False
        if "background/decimation_factor" in file:
            return True
        return any(mark in file.attrs for mark in ("timeslide_interval", "ifos", "foreground_time"))


def read(probes: Sequence[Probe], request: Request) -> list[Table]:
    """Open each file, and refuse files that would count time or injections twice."""
    tables = [_Output(probe.path, request).table() for probe in probes]
    if len(tables) > 1:
        if request.role == "injections":
            _check_injections_differ(tables)
        else:
            _check_times_add(tables)
    return tables


def combinations_in(path: Path) -> list[str]:
    """List the detector combinations of a combined file, such as "H1L1".

    A combined file keeps each combination's attributes in a group named for it.
    """
    with hdf5.opened(path) as file:
        return sorted(
            name for name in file if re.fullmatch(r"([A-Z]\d)+", name) and file[name].attrs
        )


class _Found(ArrayTable):
    """The triggers of injections, whose only IFAR may be the exclusive one."""

    def _matches(self, name: str) -> Iterator[list[str]]:
        yield from super()._matches(name)
        if plain(name) == "ifar":
            yield from super()._matches(NETWORK_IFAR)


class _Output:
    """One statmap or HDFINJFIND file, as one request sees it."""

    def __init__(self, path: Path, request: Request) -> None:
        self.path = path
        self.request = request
        self.columns, self.attributes = hdf5.contents(path)
        self.combinations = combinations_in(path)
        self.ifos = text_of(self.attributes.get("ifos", ""))
        self.is_network = request.by_rate and not request.combination and len(self.combinations) > 1

    def table(self) -> Table:
        """Open the file as injections or as events, and refuse it if it holds the other."""
        is_injfind = "found_after_vetoes/injection_index" in self.columns
        if self.request.role == "injections":
            if not is_injfind:
                raise InputError(f"{self.path}: this is a statmap, not HDFINJFIND")
            return self._injections()
        if is_injfind:
            raise InputError(f"{self.path}: this is an HDFINJFIND file, of injections")
        return self._events()

    def _events(self) -> Table:
        """Open a statmap's background or foreground, for one combination or the whole network."""
        if "background/stat" not in self.columns:
            if "foreground/ifar_exc" in self.columns:
                cause = "it is of an injection run"
            else:
                cause = "PyCBC stops part-way when it finds no background"
            raise InputError(f"{self.path}: the statmap has no `background` group; {cause}")
        combination = self._combination()
        is_single = len(_DETECTOR.findall(combination or "")) == 1
        if is_single or self.attributes.get("num_of_ifos") == 1:
            raise InputError(
                f"{self.path}: a single detector's background is its own foreground, so it cannot "
                "test it"
            )
        is_background = self.request.role == "background"
        suffix = "_exc" if is_background and self.request.exclusive else ""
        side = "background" if is_background else "foreground"
        data = self._group(side + suffix)
        livetime_name = f"{side}_time{suffix}"
        notes = [f"group {side}{suffix}"]
        if combination:
            livetime_name = f"{combination}/{livetime_name}"
            notes[0] += f", combination {combination}"
        livetime = self.attributes.get(livetime_name)
        if self.is_network:
            notes.append(f"the network of {', '.join(self.combinations)}, ranked by IFAR")
            if is_background:
                livetime = self._shortest_background(suffix)
        belongs = _in_combination(data, combination)
        removed = {}
        if belongs is not None:
            counts = [int(np.sum(~belongs(rows))) for rows in row_slices(data["stat"].length)]
            removed["of another combination"] = sum(counts)
        defaults = {"statistic": "stat"}
        if is_background:
            defaults["weight"] = "decimation_factor"
        return ArrayTable(
            path=self.path,
            data=data,
            keep=belongs,
            removed=removed,
            defaults=defaults,
            units=dict(_UNITS),
            times=list(filter(_TIME.fullmatch, data)),
            why_no_slides="PyCBC's slides differ in length, and their quieter events are thinned",
            attributes=self.attributes,
            livetime=None if livetime is None else float(livetime),
            notes=notes,
            doubts=[] if is_background else self._outranked(data, combination),
            detectors=self._network(combination),
            segments=self._segments(combination),
        )

    def _shortest_background(self, suffix: str) -> float | None:
        """Find the least background time of any combination, if one is recorded."""
        names = [f"{combination}/background_time{suffix}" for combination in self.combinations]
        livetimes = [self.attributes[name] for name in names if name in self.attributes]
        return min(livetimes, default=None)

    def _outranked(self, foreground: dict[str, LazyColumn], combination: str | None) -> list[Doubt]:
        """Doubt a combination's zero-lag if other combinations have events in its time.

        A combined zero-lag keeps only the best of the combinations' events at any one time.
        """
        belongs = _in_combination(foreground, combination)
        spans = self._spans(f"segments/{combination}/foreground_veto")
        if spans is None:
            spans = self._segments(combination)
        if belongs is None or spans is None:
            return []
        times = [foreground[name].whole() for name in filter(_TIME.fullmatch, foreground)]
        is_near = np.any([spans.holds(time) for time in times], axis=0)
        lost = int(np.sum(is_near & ~belongs(slice(None))))
        if not lost:
            return []
        message = (
            f"{self.path.name}: {lost} zero-lag events of other combinations may have displaced "
            f"those of {combination}. That suits the combined HDFINJFIND, but with any other "
            f"injections the observed limit may be too tight; {combination}'s own statmap has all "
            "its events"
        )
        return [Doubt("displaced-events", message, "tighter")]

    def _network(self, combination: str | None) -> frozenset[str] | None:
        """Give the detectors of a combination, or else of the file. None means unknown."""
        detectors = _detectors(combination or self.ifos)
        if not detectors:
            return None
        return frozenset(detectors)

    def _segments(self, combination: str | None) -> Segments | None:
        """Give the analysed time of a combination, or else of the file, if it is recorded."""
        groups = [name.split("/")[1] for name in self.columns if name.startswith("segments/")]
        network = self._network(combination)
        matching = [name for name in groups if _detectors(name) == network]
        if matching and not self.is_network:
            return self._spans(f"segments/{matching[0]}")
        if combination:
            return None
        return self._spans("segments/coinc")

    def _spans(self, group: str) -> Segments | None:
        """Read a group's starts and ends as segments, if the file has both."""
        starts = self.columns.get(f"{group}/start")
        ends = self.columns.get(f"{group}/end")
        if starts is None or ends is None:
            return None
        return Segments.of(starts.whole(), ends.whole())

    def _injections(self) -> Table:
        """Open the injections that were analysed, with the triggers of those that were found."""
        injected = self._group("injections")
        found = self._group("found_after_vetoes")
        found_rows = np.asarray(found["injection_index"].whole(), np.int64)
        missed_rows = np.asarray(self._group("missed")["after_vetoes"].whole(), np.int64)
        total = next(iter(injected.values())).length
        if np.any(np.append(found_rows, missed_rows) >= total):
            raise InputError(f"{self.path}: an injection index points past the `injections` group")
        analysed = np.zeros(total, bool)
        analysed[found_rows] = True
        analysed[missed_rows] = True
        combination = self._combination()
        time = "tc" if "tc" in injected else "end_time"
        removed = {"outside analysed time, or vetoed": int(np.sum(~analysed))}
        belongs = _in_combination(found, combination)
        segments = self._segments(combination)
        doubts = []
        if combination and len(self.combinations) > 1:
            # The file spans every combination's time, and the zero-lag is of one alone.
            if segments is None:
                segments = self.request.analysed
            if segments is not None:
                inside = segments.holds(injected[time].whole())
                removed[f"outside the time of {combination}"] = int(np.sum(analysed & ~inside))
                analysed &= inside
            lost = 0
            if belongs is not None:
                lost = int(np.sum(analysed[found_rows] & ~belongs(slice(None))))
            removed["of another combination (triggers)"] = lost
            doubts = self._combined_doubts(combination, segments, lost)
        orphans = int(np.sum(~analysed[found_rows]))
        if orphans:
            removed["of an injection left out (triggers)"] = orphans
        table_class = _Found if self.request.by_rate else ArrayTable
        triggers = table_class(
            path=self.path,
            data=found | in_memory({INJECTION_ROW: found_rows}),
            keep=belongs,
            defaults={"statistic": "stat"},
            units=dict(_UNITS),
        )
        return ArrayTable(
            path=self.path,
            data=injected,
            keep=analysed.__getitem__,
            defaults={"distance": "distance", "time": time},
            units={"distance": "Mpc"},
            triggers=triggers,
            removed=removed,
            detectors=self._network(combination),
            segments=segments,
            doubts=doubts,
        )

    def _combined_doubts(
        self, combination: str, segments: Segments | None, lost: int
    ) -> list[Doubt]:
        """Doubt the time and the triggers of one combination, out of a combined HDFINJFIND.

        A combination's time includes what it shares with larger ones, which is easily missed.
        """
        name = self.path.name
        advice = f"Name the statmap in [zerolag] and give no `segments`, or use {combination}'s own"
        share = self._share_of_time(combination, segments)
        if share < 0.99:
            message = (
                f"{name}: `segments` cover only {share:.0%} of the time of {combination}, which "
                "includes the time when other detectors observed too. Unless the livetime leaves "
                f"out the rest as well, the limit may be too tight. {advice} HDFINJFIND"
            )
            return [Doubt("combination-time", message, "tighter")]
        if share > 1.01:
            message = (
                f"{name} spans the time of several combinations, and injections outside that of "
                f"{combination} count as missed, so the limit is too loose. {advice} HDFINJFIND"
            )
            return [Doubt("combination-time", message, "looser")]
        if not lost:
            return []
        message = (
            f"{name}: {lost} injections were found in other combinations, and count as missed in "
            f"{combination}, so the limit is looser than it need be; {combination}'s own statmap "
            "and HDFINJFIND give a tighter one"
        )
        return [Doubt("found-elsewhere", message, "looser")]

    def _share_of_time(self, combination: str, segments: Segments | None) -> float:
        """Compare the time that injections are taken from with the combination's, as a ratio.

        It is infinite if nothing confines them to the combination's time.
        """
        requested = self.request.segments
        if requested is None:
            return np.inf if segments is None else 1.0
        if segments is not None:
            if not segments.duration:
                return 1.0
            return 1 - (segments - requested).duration / segments.duration
        foreground_time = self.attributes.get(f"{combination}/foreground_time")
        if not foreground_time:
            return np.inf
        return requested.duration / float(foreground_time)

    def _group(self, name: str) -> dict[str, LazyColumn]:
        """Give a group's own columns, by their names within it."""
        # Hierarchical removal adds a table inside it for each combination of several detectors.
        inner = tuple(
            f"{name}/{combination}/" for combination in self.combinations if len(combination) > 2
        )
        group = {
            path.removeprefix(f"{name}/"): column
            for path, column in self.columns.items()
            if path.startswith(f"{name}/") and not path.startswith(inner)
        }
        if not group:
            raise InputError(f"{self.path}: there is no `{name}` group")
        return group

    def _combination(self) -> str | None:
        """Find the chosen combination of a combined file, or None for a file taken whole."""
        if self.is_network:
            return None
        chosen = self.request.combination
        if not self.combinations:
            if chosen and self.ifos and _detectors(chosen) != _detectors(self.ifos):
                raise InputError(f"{self.path}: its detectors are {self.ifos}, not {chosen}")
            return None
        matching = self.combinations
        if chosen is not None:
            matching = [name for name in matching if _detectors(name) == _detectors(chosen)]
        if len(matching) != 1:
            raise InputError(
                f"{self.path}: each detector combination has its own background and livetime; set "
                f"`combination` to one of {', '.join(self.combinations)}. Or rank the whole "
                f'network by ifar = "{NETWORK_IFAR}" in [zerolag], with no `statistic`'
            )
        return matching[0]


def _in_combination(
    group: dict[str, LazyColumn], combination: str | None
) -> Callable[[slice], Bools] | None:
    """Make a function that marks the rows of just these detectors. Give None if all count.

    A detector that took no part in an event has the time −1.
    """
    times = {name[:2]: column for name, column in group.items() if _TIME.fullmatch(name)}
    if combination is None or not times:
        return None
    wanted = _detectors(combination)

    def belongs(rows: slice) -> Bools:
        agreements = []
        for detector, time in times.items():
            took_part = time.read(rows) > 0
            agreements.append(took_part if detector in wanted else ~took_part)
        return np.all(agreements, axis=0)

    return belongs


def _detectors(text: str) -> set[str]:
    """Pick the detectors' names out of a text such as "H1L1"."""
    return set(_DETECTOR.findall(text.upper()))


def _check_times_add(statmaps: Sequence[Table]) -> None:
    """Refuse statmaps whose livetimes cannot be added.

    A combination's time includes that of every larger one, so only chunks of a run add up.
    """
    twice = time_held_twice(table.segments for table in statmaps)
    names = {"".join(sorted(table.detectors)) for table in statmaps if table.detectors}
    networks = sorted(names)
    if len(networks) > 1:
        raise InputError(
            f"{statmaps[0].path}: the statmaps are of the combinations {', '.join(networks)}, "
            "each with its own noise, and with times that may overlap, so their livetimes do not "
            "add. List one combination's statmap in [background] and [zerolag], and that "
            "combination's HDFINJFIND in [[injections]]"
        )
    if twice:
        raise InputError(
            f"{statmaps[0].path}: the statmaps cover {twice:.6g} s twice; list chunks that do not "
            "overlap"
        )


def _check_injections_differ(tables: Sequence[Table]) -> None:
    """Refuse two HDFINJFIND files that analyse the same injection.

    Chunks may share one set of injections, but each injection must be analysed only once.
    """
    shared = ["tc", "end_time", "distance", "mass1", "mass2", "ra", "dec"]
    for table in tables:
        shared = [name for name in shared if name in table.columns]
    if "tc" not in shared and "end_time" not in shared:
        return
    keys = []
    for table in tables:
        rows = table.read(dict.fromkeys(shared, "number"))
        keys.append(row_keys(list(rows.columns.values())))
    if pair := sharing(keys):
        first, second = (tables[index].path for index in pair)
        raise InputError(
            f"{second}: it analyses injections that {first.name} does too, and they would count "
            "twice; list only the HDFINJFIND of the statmap's combination, once for each chunk"
        )
