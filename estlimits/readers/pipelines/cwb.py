"""coherent WaveBurst's ROOT files: the trees `waveburst`, `liveTime` and `mdc`.

The trees may share a file, or lie in separate files of one list. Job numbers start again in each
chunk of a run, so a job is known by its number and its GPS time.
"""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from estlimits._tools.arrays import Bools, Floats, Ints, Keys, row_keys
from estlimits._tools.errors import InputError
from estlimits._tools.segments import Segments
from estlimits.doubts import Direction, Doubt
from estlimits.readers.columns import plain
from estlimits.readers.formats import root
from estlimits.readers.matching import distinct, match_in_groups, sharing
from estlimits.readers.probe import Probe
from estlimits.readers.tables.array_table import (
    ArrayTable,
    LazyColumn,
    in_memory,
    joined,
    row_slices,
)
from estlimits.readers.tables.table import INJECTION_ROW, Request, Table, summed_by_slide

_TREES = ("waveburst", "liveTime", "mdc")
# A file of livetimes that should have this many triggers, and has none, has lost them.
_TRIGGERS_SURELY_SEEN = 20
Tree = dict[str, LazyColumn]
VETOED = "flagged as vetoed"
_VETO = re.compile(r"veto_(cat2|cat3|hveto)_\w+")
SNR_REFUSAL = (
    "this campaign was scaled to a fixed SNR and not to an h_rss, so the volume that its "
    "injections stand for is unknown, and no limit can come from it"
)
_DEFAULT_WINDOW = 0.1
# A few triggers near an injection are noise, and the window is there to drop those.
_NOTABLE_SHARE = 0.03
_UNLIKELY = 1e-6


def recognises(probe: Probe, request: Request) -> bool:
    """Say whether a file is a ROOT file with any of cWB's trees."""
    if not root.recognises(probe, request):
        return False
    return any(name in _TREES for name in root.tree_names(probe))


def read(probes: Sequence[Probe], request: Request) -> list[Table]:
    """Gather the trees of all the files, and open them as events or as one campaign."""
    trees: dict[str, dict[Path, Tree]] = {name: {} for name in _TREES}
    for probe in probes:
        for name in set(root.tree_names(probe)) & set(_TREES):
            trees[name][probe.path] = root.branches(probe.path, name)
    needed = ["waveburst"]
    if request.role == "injections":
        needed.append("mdc")
    for name in needed:
        if not trees[name]:
            raise InputError(f"{probes[0].path}: there is no `{name}` tree; list its file too")
    network_sizes = {_detector_count(tree) for tree in trees["waveburst"].values()}
    if len(network_sizes) > 1:
        raise InputError(f"{probes[0].path}: the files are of networks of different sizes")
    if request.role == "injections":
        return [_campaign(trees["mdc"], trees["waveburst"], request)]
    if request.role != "other" and any(tree["type"].length for tree in trees["mdc"].values()):
        path = next(iter(trees["mdc"]))
        raise InputError(
            f"{path}: this is a simulation run, whose triggers are injected "
            "signals; it is neither a background nor a zero-lag"
        )
    return _Run(trees["waveburst"], trees["liveTime"], request).tables()


def read_triggers(probe: Probe, request: Request) -> Table:
    """Read the triggers of one file, of a list that `read` has checked."""
    tree = root.branches(probe.path, "waveburst")
    run = _Run({probe.path: tree}, live={}, request=request)
    return _trigger_table(probe.path, tree, partial(run.keep, tree))


class _Run:
    """The triggers and the livetimes of a run without injections, as one role sees them."""

    def __init__(
        self, triggers: dict[Path, Tree], live: dict[Path, Tree], request: Request
    ) -> None:
        self.triggers = triggers
        self.live = live
        self.role = request.role
        self.path = next(iter(triggers))
        self.detectors = _detector_count(triggers[self.path])
        self.slide = ["run", f"slag[{self.detectors}]", f"lag[{self.detectors}]"]
        of_time = [*self.slide, "chunk"]
        self.cuts_on_time = [cut for cut in request.cuts if plain(cut.column) in of_time]

    def tables(self) -> list[Table]:
        """Make a table for each file of triggers. The first carries the livetime and the doubts."""
        tables = [self._table(path, tree) for path, tree in self.triggers.items()]
        first = tables[0]
        first.notes += _veto_notes(self.triggers)
        first.doubts += _uneven_vetoes(self.triggers, of_injections=self.role == "other")
        if self.role == "other":
            return tables
        self._check_no_trigger_repeats()
        if self.live:
            times = joined(list(self.live.values()))
            self._check_no_slide_repeats(times)
            first.doubts += self._check_slides_match(times)
            self._give_livetime(tables, times)
        return tables

    def _give_livetime(self, tables: list[Table], times: Tree) -> None:
        """Sum the livetime of the role's slides.

        A cut on chunks, jobs or lags leaves out their livetime with their triggers.
        """
        first = tables[0]
        used = self._in_role(times, slice(None))
        for cut in self.cuts_on_time:
            branch = plain(cut.column)
            if branch not in times:
                first.why_no_livetime = (
                    f"`liveTime` has no `{cut.column}` branch to give the livetime of {cut.text!r}"
                )
                return
            passes = cut.passes(times[branch].whole().astype(float))
            if used.any() and not (used & passes).any():
                raise InputError(f"{self.path}: the cut {cut.text!r} leaves no livetime")
            if (used & ~passes).any():
                first.notes.append(f"the livetime is cut by {cut.text} too")
            used &= passes
        for table in tables:
            table.livetime = 0.0
        seconds = times["live"].whole()[used]
        first.livetime = float(seconds.sum())
        if self.role == "zerolag":
            first.segments = self._segments(times, used)
        elif first.slide:
            identifiers = [times[name].whole()[used] for name in first.slide]
            first.slide_livetimes = summed_by_slide(identifiers, seconds)

    def _table(self, path: Path, tree: Tree) -> Table:
        """Make the table of one file's triggers, with a count of those that are vetoed."""
        table = _trigger_table(path, tree, partial(self.keep, tree))
        if veto_branches(tree):
            table.removed[VETOED] = 0
            for rows in row_slices(_length(tree)):
                is_vetoed = self._in_role(tree, rows) & ~_passes_vetoes(tree, rows)
                table.removed[VETOED] += int(is_vetoed.sum())
        return table

    def keep(self, tree: Tree, rows: slice) -> Bools:
        """Mark the triggers that belong to the role and pass the vetoes."""
        return self._in_role(tree, rows) & _passes_vetoes(tree, rows)

    def _in_role(self, tree: Tree, rows: slice) -> Bools:
        """Mark the rows, of triggers or of livetimes, that are in the role's slides."""
        if self.role == "other":
            return _all_true(tree, rows)
        is_zero = _is_zero_lag(tree, rows, self.detectors)
        return is_zero if self.role == "zerolag" else ~is_zero

    def _check_no_slide_repeats(self, times: Tree) -> None:
        """Refuse a slide whose livetime is listed twice."""
        chunk = _first_shared([times], ("gps", "start[0]", "chunk"))
        slides = _keys(times, [*self.slide, *chunk], slice(None))
        if len(np.unique(slides)) < len(slides):
            remark = ""
            if not chunk:
                remark = " No `gps` or `chunk` branch tells one chunk from another."
            raise InputError(
                f"{self.path}: a run's lag has two `liveTime` rows; is a job listed twice, as in "
                f"a merged file and its own?{remark}"
            )

    def _check_no_trigger_repeats(self) -> None:
        """Refuse two files that share a trigger."""
        trees = list(self.triggers.values())
        names = [*self.slide, "time[0]", "rho[0]"]
        if len(trees) == 1 or not all(set(names) <= set(tree) for tree in trees):
            return
        # Only files with a slide in common can share a trigger, and slides are far fewer.
        slide = [*self.slide, *_first_shared(trees, ("gps[0]",))]
        if not sharing([_distinct_keys(tree, slide) for tree in trees]):
            return
        if pair := sharing([_distinct_keys(tree, names) for tree in trees]):
            paths = list(self.triggers)
            first, second = (paths[index] for index in pair)
            raise InputError(
                f"{second}: it has triggers that {first.name} has too; is a job listed twice, as "
                "in a merged file and its own?"
            )

    def _check_slides_match(self, times: Tree) -> list[Doubt]:
        """Refuse triggers that have no livetime, and doubt livetime that has no triggers."""
        trees = [tree for tree in self.triggers.values() if _length(tree)]
        if "gps" in times and _first_shared(trees, ("gps[0]",)):
            # A super-lag gives each detector its own segment, and `liveTime` has one of them.
            chunk = ["gps"]
            choices = [[f"gps[{detector}]"] for detector in range(self.detectors)]
        else:
            chunk = _first_shared([times, *trees], ("chunk",))
            choices = [chunk]
        known = _keys(times, [*self.slide, *chunk], slice(None))
        has_triggers = np.zeros(len(known), bool)
        for path, tree in self.triggers.items():
            for rows in row_slices(_length(tree)):
                keys = [_keys(tree, [*self.slide, *choice], rows) for choice in choices]
                if not np.isin(keys, known).any(axis=0).all():
                    raise InputError(
                        f"{path}: some triggers have no `liveTime` row; is a file missing?"
                    )
                has_triggers |= np.isin(known, keys)
        return self._livetime_without_triggers(times, has_triggers)

    def _livetime_without_triggers(self, times: Tree, has_triggers: Bools) -> list[Doubt]:
        """Doubt each file of livetimes that should have triggers, and has none.

        `has_triggers` marks the rows of `times` whose slides hold a trigger.
        """
        file_ends = np.cumsum([_length(tree) for tree in self.live.values()])[:-1]
        seconds = np.array([part.sum() for part in np.split(times["live"].whole(), file_ends)])
        is_seen = np.array([part.any() for part in np.split(has_triggers, file_ends)])
        seconds_seen = seconds[is_seen].sum()
        trigger_count = sum(_length(tree) for tree in self.triggers.values())
        doubts = []
        for path, live, seen in zip(self.live, seconds, is_seen, strict=True):
            expects_triggers = trigger_count * live > _TRIGGERS_SURELY_SEEN * seconds_seen
            if expects_triggers and not seen and path not in self.triggers:
                message = (
                    f"{path.name} gives {live:.6g} s of livetime, but no listed file has a trigger "
                    "in it. If its `waveburst` file is missing, the limit is too tight; list that "
                    "file too"
                )
                doubts.append(Doubt("livetime-without-triggers", message, "tighter"))
        return doubts

    def _segments(self, times: Tree, is_zero_lag: Bools) -> Segments | None:
        """Give the time of the zero-lag jobs, if `liveTime` records it. They must not overlap."""
        if not {"start[0]", "stop[0]"} <= set(times):
            return None
        used = is_zero_lag & (times["live"].whole() > 0)
        starts = times["start[0]"].whole()[used].astype(float)
        ends = times["stop[0]"].whole()[used].astype(float)
        segments = Segments.of(starts, ends)
        summed = np.sum(ends - starts)
        twice = summed - segments.duration
        if twice > 1e-3 * summed:
            raise InputError(
                f"{self.path}: the zero-lag jobs cover {twice:.6g} s twice; list chunks that do "
                "not overlap"
            )
        return segments


def _keys(tree: Tree, names: Sequence[str], rows: slice) -> Keys:
    """Make a key for each of the rows, from its values in the named branches."""
    return row_keys([tree[name].read(rows) for name in names])


def _distinct_keys(tree: Tree, names: Sequence[str]) -> Keys:
    """Collect the different keys of a whole tree, reading a slice of it at a time."""
    return distinct(_keys(tree, names, rows) for rows in row_slices(_length(tree)))


def _all_true(tree: Tree, rows: slice) -> Bools:
    """Mark every row of a slice of the tree."""
    row_numbers = range(_length(tree))[rows]
    return np.ones(len(row_numbers), bool)


def _detector_count(triggers: Tree) -> int:
    """Count the detectors, from the length of `time`.

    An empty tree has that too, while `liveTime`'s arrays are padded.
    """
    return sum(name.startswith("time[") for name in triggers) // 2


def _trigger_table(path: Path, triggers: Tree, keep: Callable[[slice], Bools]) -> ArrayTable:
    """Make a table of a `waveburst` tree.

    `cwb_setifar` adds `bin`, and an `ifar` in seconds. The later times are those injected.
    """
    detectors = _detector_count(triggers)
    slide = [f"lag[{detectors}]", f"slag[{detectors}]"]
    return ArrayTable(
        path=path,
        data=triggers,
        keep=keep,
        slide=slide if set(slide) <= set(triggers) else [],
        units={"ifar": "s"},
        times=[f"time[{detector}]" for detector in range(detectors)],
        bins="bin" if "bin" in triggers else None,
    )


def _length(tree: Tree) -> int:
    """Count a tree's rows."""
    return next(iter(tree.values())).length


def _first_shared(trees: Sequence[Tree], names: Sequence[str]) -> list[str]:
    """Find the first of these branches that every tree has, as a list of one or none."""
    for name in names:
        if all(name in tree for tree in trees):
            return [name]
    return []


def _is_zero_lag(tree: Tree, rows: slice, detectors: int) -> Bools:
    """Mark the rows that have neither a lag nor a super-lag.

    Element N is the index of the lag. Lag 0 of another super-lag is background.
    """
    lag = tree[f"lag[{detectors}]"].read(rows)
    slag = tree[f"slag[{detectors}]"].read(rows)
    return (lag == 0) & (slag == 0)


def veto_branches(branches: Iterable[str]) -> list[str]:
    """Pick out the branches that are cWB's veto flags."""
    return sorted(name for name in branches if _VETO.fullmatch(name))


def _passes_vetoes(tree: Tree, rows: slice) -> Bools:
    """Mark the triggers that no flag vetoes.

    A set flag means "keep" in category 2, and otherwise "vetoed".
    """
    passes = _all_true(tree, rows)
    for name in veto_branches(tree):
        is_set = tree[name].read(rows) != 0
        if name.startswith("veto_cat2"):
            passes &= is_set
        else:
            passes &= ~is_set
    return passes


def _veto_flags(triggers: dict[Path, Tree]) -> list[str]:
    """List the veto flags that any of the files has."""
    return veto_branches(set().union(*triggers.values()))


def _veto_notes(triggers: dict[Path, Tree]) -> list[str]:
    """Write a note that names the vetoes, if there are any."""
    flags = _veto_flags(triggers)
    if not flags:
        return []
    return [f"vetoes applied: {', '.join(flags)}"]


def _uneven_vetoes(triggers: dict[Path, Tree], *, of_injections: bool) -> list[Doubt]:
    """Doubt the first file that lacks veto flags which others have."""
    flags = _veto_flags(triggers)
    direction: Direction
    if of_injections:
        effect = "injections count as found that should not, and the limit is too tight"
        direction = "tighter"
    else:
        effect = "it keeps events that should go, and the limit may be too loose"
        direction = "looser"
    for path, tree in triggers.items():
        lacking = [flag for flag in flags if flag not in tree]
        if lacking and _length(tree):
            message = (
                f"{path.name} lacks {', '.join(lacking)}, which other files have. If those "
                f"vetoes cover its time too, {effect}; list the files that have the flags set"
            )
            return [Doubt("uneven-vetoes", message, direction)]
    return []


def _campaign(injected: dict[Path, Tree], found: dict[Path, Tree], request: Request) -> Table:
    """Make a table of the injections in `mdc`, with the triggers that recovered them."""
    path = next(iter(injected))
    window = request.window or _DEFAULT_WINDOW
    mdc = _joined(injected)
    triggers = _joined(found)
    if "chunk" not in mdc and any(plain(cut.column) == "chunk" for cut in request.cuts):
        raise InputError(
            f"{path}: `mdc` has no `chunk` branch, so the injections of other chunks would count "
            "as missed; list the `mdc` files that cwb_setchunk wrote"
        )
    detectors = _detector_count(triggers)
    identity = row_keys([mdc[name].whole() for name in ("time[0]", "factor", "type")])
    if len(np.unique(identity)) < len(identity):
        raise InputError(f"{path}: an injection has two `mdc` rows; is a job listed twice?")

    injected_at = triggers[f"time[{detectors}]"].whole()
    # The same time is injected again for each factor, so match within a factor and a type.
    kinds = row_keys([mdc["factor"].whole().astype(np.float32), mdc["type"].whole()])
    trigger_kinds = row_keys(
        [triggers["factor"].whole().astype(np.float32), triggers["type[1]"].whole()]
    )
    matches = match_in_groups(mdc["time[0]"].whole(), kinds, injected_at, trigger_kinds, 1e-3)
    link = matches.injection
    passes = np.concatenate([_passes_vetoes(tree, slice(None)) for tree in found.values()])
    offset = np.abs(triggers["time[0]"].whole() - injected_at)
    faults = {
        "in a time slide": _is_slid(triggers, detectors),
        VETOED: ~passes,
        "of no injection in `mdc`": link < 0,
    }
    usable = ~np.any(list(faults.values()), axis=0)
    faults[f"outside the window of {window:g} s"] = offset > window
    keep = np.ones(len(link), bool)
    removed = {}
    for reason, fails in faults.items():
        count = int(np.sum(keep & fails))
        if count:
            removed[f"{reason} (triggers)"] = count
        keep &= ~fails

    doubts = _narrow_window(link[usable], offset[usable], window)
    unlisted = int(np.sum((link < 0) & (injected_at > 0)))
    if unlisted:
        message = (
            f"{unlisted} triggers are of injections that no `mdc` row lists, and are left out. The "
            "limit rests on the other injections, and may be off either way; is an `mdc` file "
            "missing?"
        )
        doubts.append(Doubt("unlisted-injections", message, "either"))
    doubts += _silent_jobs(injected, mdc, link)
    doubts = [doubt._about(path.name) for doubt in doubts]
    doubts += _uneven_vetoes(found, of_injections=True)
    linked_triggers = triggers | in_memory({INJECTION_ROW: link})
    return ArrayTable(
        path=path,
        data=mdc,
        defaults={"hrss": "strain", "waveform": "name", "time": "time[0]"},
        triggers=_trigger_table(next(iter(found)), linked_triggers, keep.__getitem__),
        refusal=SNR_REFUSAL if _is_scaled_to_snr(mdc, detectors) else None,
        notes=_veto_notes(found),
        doubts=doubts,
        removed=removed,
        face_on_hrss=True,
    )


def _joined(trees: dict[Path, Tree]) -> Tree:
    """Join trees end to end, but for empty ones, which may lack branches that the others have."""
    filled = [tree for tree in trees.values() if _length(tree)]
    if not filled:
        return joined(list(trees.values()))
    return joined(filled)


def _is_slid(triggers: Tree, detectors: int) -> Bools:
    """Mark the triggers of a simulation that are in a time slide, and so recover no injection."""
    if {f"lag[{detectors}]", f"slag[{detectors}]"} <= set(triggers):
        is_zero = _is_zero_lag(triggers, slice(None), detectors)
        # A simulation may be run wholly in one slide, with its signals shifted to suit.
        if is_zero.any():
            return ~is_zero
    return np.zeros(_length(triggers), bool)


def _narrow_window(link: Ints, offset: Floats, window: float) -> list[Doubt]:
    """Doubt a window that makes a notable share of the injections with a trigger missed."""
    injections, of_trigger = np.unique(link, return_inverse=True)
    nearest = np.full(len(injections), np.inf)
    np.fmin.at(nearest, of_trigger, offset)
    lost = nearest[np.isfinite(nearest) & (nearest > window)]
    is_one_of_several = len(lost) == 1 and len(injections) > 1
    if is_one_of_several or len(lost) <= _NOTABLE_SHARE * len(injections):
        return []
    # The largest offset, rounded up to two figures.
    step = 10.0 ** (math.floor(math.log10(lost.max())) - 1)
    needed = (math.floor(lost.max() / step) + 1) * step
    message = (
        f"{len(lost)} of the {len(injections)} injections that have a trigger count as missed, as "
        f"it lies outside the `window` of {window:g} s. Unless those triggers are noise, the limit "
        f'is too loose; window = "{needed:g} s" takes them in'
    )
    return [Doubt("narrow-window", message, "looser")]


def _silent_jobs(injected: dict[Path, Tree], mdc: Tree, link: Ints) -> list[Doubt]:
    """Doubt jobs with no trigger at all, though the others find injections as loud as theirs."""
    file = np.repeat(np.arange(len(injected)), [_length(tree) for tree in injected.values()])
    job_in_file = [mdc[name].whole() for name in ("run", "gps") if name in mdc]
    job = row_keys([file, *job_in_file])
    is_found = np.isin(np.arange(len(job)), link)
    is_silent = ~np.isin(job, job[is_found])
    if "strain" not in mdc or not is_silent.any():
        return []
    strain = mdc["strain"].whole()
    types = mdc["type"].whole()
    log_chance_to_miss = np.zeros(len(job))
    for kind in np.unique(types[is_found]):
        of_kind = types == kind
        loud = of_kind & (strain >= np.median(strain[is_found & of_kind]))
        chance_to_find = min(is_found[loud & ~is_silent].mean(), 0.9)
        log_chance_to_miss[loud] = np.log1p(-chance_to_find)
    _, silent_job, sizes = np.unique(job[is_silent], return_inverse=True, return_counts=True)
    log_chance_of_silence = np.bincount(silent_job, log_chance_to_miss[is_silent])
    lost = log_chance_of_silence < np.log(_UNLIKELY)
    if not lost.any():
        return []
    message = (
        f"{lost.sum()} of its jobs, with {sizes[lost].sum()} injections, have no trigger at all, "
        "though the others find signals as loud. If their `waveburst` file is missing, the limit "
        "is too loose; list that file too"
    )
    return [Doubt("missed-stretch", message, "looser")]


def _is_scaled_to_snr(mdc: Tree, detectors: int) -> bool:
    """Say whether each injection's `factor` is its network SNR.

    At a fixed h_rss the antenna patterns would scatter the SNR far more than this.
    """
    factors = mdc["factor"].whole()
    if "snr[0]" not in mdc or not len(factors):
        return False
    squares = [mdc[f"snr[{detector}]"].whole() ** 2 for detector in range(detectors)]
    network_snr = np.sqrt(sum(squares))
    is_near_factor = np.abs(network_snr - factors) < 0.1 * factors
    return bool(is_near_factor.mean() > 0.8)
