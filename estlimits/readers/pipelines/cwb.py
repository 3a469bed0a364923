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
from estlimits.doubts import Doubt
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
    return root.recognises(probe, request) and bool(set(root.tree_names(probe)) & set(_TREES))


def read(probes: Sequence[Probe], request: Request) -> list[Table]:
    """Gather the trees of all the files, and open them as events or as one campaign."""
    trees: dict[str, dict[Path, Tree]] = {name: {} for name in _TREES}
    for probe in probes:
        for name in set(root.tree_names(probe)) & set(_TREES):
            trees[name][probe.path] = root.branches(probe.path, name)
    for name in ("waveburst", "mdc") if request.role == "injections" else ("waveburst",):
        if not trees[name]:
            raise InputError(f"{probes[0].path}: there is no `{name}` tree; list its file too")
    if len(set(map(detector_count, trees["waveburst"].values()))) > 1:
        raise InputError(f"{probes[0].path}: the files are of networks of different sizes")
    if request.role == "injections":
        return [campaign(trees["mdc"], trees["waveburst"], request)]
    if request.role != "other" and any(tree["type"].length for tree in trees["mdc"].values()):
        raise InputError(
            f"{next(iter(trees['mdc']))}: this is a simulation run, whose triggers are injected "
            "signals; it is neither a background nor a zero-lag"
        )
    return _Run(trees["waveburst"], trees["liveTime"], request).tables()


def read_triggers(probe: Probe, request: Request) -> Table:
    """Read the triggers of one file, of a list that `read` has checked."""
    path, tree = probe.path, root.branches(probe.path, "waveburst")
    return trigger_table(path, tree, partial(_Run({path: tree}, {}, request).keep, tree))


class _Run:
    """The triggers and the livetimes of a run without injections, as one role sees them."""

    def __init__(
        self, triggers: dict[Path, Tree], live: dict[Path, Tree], request: Request
    ) -> None:
        self.triggers, self.live, self.role = triggers, live, request.role
        self.path = next(iter(triggers))
        self.detectors = detector_count(triggers[self.path])
        self.slide = ["run", f"slag[{self.detectors}]", f"lag[{self.detectors}]"]
        self.cuts_on_time = [c for c in request.cuts if plain(c.column) in (*self.slide, "chunk")]

    def tables(self) -> list[Table]:
        """A table for each file of triggers. The first carries the livetime and the doubts."""
        tables = [self._table(path, tree) for path, tree in self.triggers.items()]
        first = tables[0]
        first.notes += veto_notes(self.triggers)
        first.doubts += uneven_vetoes(self.triggers, of_injections=self.role == "other")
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
        first, used = tables[0], self._in_role(times, slice(None))
        for cut in self.cuts_on_time:
            if plain(cut.column) not in times:
                first.why_no_livetime = (
                    f"`liveTime` has no `{cut.column}` branch to give the livetime of {cut.text!r}"
                )
                return
            passes = cut.passes(times[plain(cut.column)].whole().astype(float))
            if used.any() and not (used & passes).any():
                raise InputError(f"{self.path}: the cut {cut.text!r} leaves no livetime")
            if (used & ~passes).any():
                first.notes.append(f"the livetime is cut by {cut.text} too")
            used &= passes
        for table in tables:
            table.livetime = 0.0
        first.livetime = float(times["live"].whole()[used].sum())
        if self.role == "zerolag":
            first.segments = self._segments(times, used)
        elif first.slide:
            *identifiers, live = (times[name].whole()[used] for name in (*first.slide, "live"))
            first.slide_livetimes = summed_by_slide(identifiers, live)

    def _table(self, path: Path, tree: Tree) -> Table:
        table = trigger_table(path, tree, partial(self.keep, tree))
        if veto_branches(tree):
            table.removed[VETOED] = sum(
                int(np.sum(self._in_role(tree, rows) & ~passes_vetoes(tree, rows)))
                for rows in row_slices(length(tree))
            )
        return table

    def keep(self, tree: Tree, rows: slice) -> Bools:
        """Which triggers belong to the role and pass the vetoes."""
        return self._in_role(tree, rows) & passes_vetoes(tree, rows)

    def _in_role(self, tree: Tree, rows: slice) -> Bools:
        if self.role == "other":
            return np.ones(len(range(length(tree))[rows]), bool)
        return is_zero_lag(tree, rows, self.detectors) == (self.role == "zerolag")

    def _check_no_slide_repeats(self, times: Tree) -> None:
        """Refuse a slide whose livetime is listed twice."""
        chunk = first_shared([times], ("gps", "start[0]", "chunk"))
        slides = _keys(times, [*self.slide, *chunk], slice(None))
        if len(np.unique(slides)) < len(slides):
            doubt = "" if chunk else " No `gps` or `chunk` branch tells one chunk from another."
            raise InputError(
                f"{self.path}: a run's lag has two `liveTime` rows; is a job listed twice, as in "
                f"a merged file and its own?{doubt}"
            )

    def _check_no_trigger_repeats(self) -> None:
        """Refuse two files that share a trigger."""
        trees = list(self.triggers.values())
        names = [*self.slide, "time[0]", "rho[0]"]
        if len(trees) == 1 or not all(name in tree for tree in trees for name in names):
            return

        def keys(names: list[str]) -> list[Keys]:
            return [
                distinct(_keys(tree, names, rows) for rows in row_slices(length(tree)))
                for tree in trees
            ]

        # Only files with a slide in common can share a trigger, and slides are far fewer.
        slide = [*self.slide, *first_shared(trees, ("gps[0]",))]
        if sharing(keys(slide)) and (pair := sharing(keys(names))):
            one, other = (list(self.triggers)[index] for index in pair)
            raise InputError(
                f"{other}: it has triggers that {one.name} has too; is a job listed twice, as in "
                "a merged file and its own?"
            )

    def _check_slides_match(self, times: Tree) -> list[Doubt]:
        """Refuse triggers that have no livetime, and doubt livetime that has no triggers."""
        trees = [tree for tree in self.triggers.values() if length(tree)]
        if "gps" in times and first_shared(trees, ("gps[0]",)):
            # A super-lag gives each detector its own segment, and `liveTime` has one of them.
            chunk, choices = ["gps"], [[f"gps[{j}]"] for j in range(self.detectors)]
        else:
            chunk = first_shared([times, *trees], ("chunk",))
            choices = [chunk]
        known = _keys(times, [*self.slide, *chunk], slice(None))
        has_triggers = np.zeros(len(known), bool)
        for path, tree in self.triggers.items():
            for rows in row_slices(length(tree)):
                keys = [_keys(tree, [*self.slide, *choice], rows) for choice in choices]
                if not np.isin(keys, known).any(axis=0).all():
                    raise InputError(
                        f"{path}: some triggers have no `liveTime` row; is a file missing?"
                    )
                has_triggers |= np.isin(known, keys)

        edges = np.cumsum([length(tree) for tree in self.live.values()])[:-1]
        seconds = np.array([part.sum() for part in np.split(times["live"].whole(), edges)])
        is_seen = np.array([part.any() for part in np.split(has_triggers, edges)])
        count = sum(map(length, trees))
        doubts = []
        for path, live, seen in zip(self.live, seconds, is_seen, strict=True):
            expects_triggers = count * live > _TRIGGERS_SURELY_SEEN * seconds[is_seen].sum()
            if expects_triggers and not seen and path not in self.triggers:
                message = (
                    f"{path.name} gives {live:.6g} s of livetime, but no listed file has a trigger "
                    "in it. If its `waveburst` file is missing, the limit is too tight; list that "
                    "file too"
                )
                doubts.append(Doubt("livetime-without-triggers", message, "tighter"))
        return doubts

    def _segments(self, times: Tree, is_zero_lag: Bools) -> Segments | None:
        """The time of the zero-lag jobs, if `liveTime` records it. They must not overlap."""
        if not {"start[0]", "stop[0]"} <= set(times):
            return None
        used = is_zero_lag & (times["live"].whole() > 0)
        starts, ends = (times[name].whole()[used].astype(float) for name in ("start[0]", "stop[0]"))
        segments, summed = Segments.of(starts, ends), np.sum(ends - starts)
        if (twice := summed - segments.duration) > 1e-3 * summed:
            raise InputError(
                f"{self.path}: the zero-lag jobs cover {twice:.6g} s twice; list chunks that do "
                "not overlap"
            )
        return segments


def _keys(tree: Tree, names: Sequence[str], rows: slice) -> Keys:
    return row_keys([tree[name].read(rows) for name in names])


def detector_count(triggers: Tree) -> int:
    """Count the detectors, from the length of `time`.

    An empty tree has that too, while `liveTime`'s arrays are padded.
    """
    return sum(name.startswith("time[") for name in triggers) // 2


def trigger_table(path: Path, triggers: Tree, keep: Callable[[slice], Bools]) -> ArrayTable:
    """A table of a `waveburst` tree.

    `cwb_setifar` adds `bin`, and an `ifar` in seconds. The later times are those injected.
    """
    slide = [f"{name}[{detector_count(triggers)}]" for name in ("lag", "slag")]
    return ArrayTable(
        path=path,
        data=triggers,
        keep=keep,
        slide=slide if set(slide) <= set(triggers) else [],
        units={"ifar": "s"},
        times=[f"time[{j}]" for j in range(detector_count(triggers))],
        bins="bin" if "bin" in triggers else None,
    )


def length(tree: Tree) -> int:
    return next(iter(tree.values())).length


def first_shared(trees: Sequence[Tree], names: Sequence[str]) -> list[str]:
    """The first of these branches that every tree has, as a list of one or none."""
    return [name for name in names if all(name in tree for tree in trees)][:1]


def is_zero_lag(tree: Tree, rows: slice, detectors: int) -> Bools:
    """Which rows have neither a lag nor a super-lag.

    Element N is the index of the lag. Lag 0 of another super-lag is background.
    """
    lag, slag = (tree[f"{name}[{detectors}]"].read(rows) for name in ("lag", "slag"))
    return (lag == 0) & (slag == 0)


def veto_branches(branches: Iterable[str]) -> list[str]:
    """The names among these that are cWB's veto flags."""
    return sorted(name for name in branches if _VETO.fullmatch(name))


def passes_vetoes(tree: Tree, rows: slice) -> Bools:
    """Which triggers no flag vetoes. A set flag means "keep" in category 2, and else "vetoed"."""
    passes = np.ones(len(range(length(tree))[rows]), bool)
    for name in veto_branches(tree):
        passes &= (tree[name].read(rows) != 0) == name.startswith("veto_cat2")
    return passes


def veto_notes(triggers: dict[Path, Tree]) -> list[str]:
    names = sorted({name for tree in triggers.values() for name in veto_branches(tree)})
    return [f"vetoes applied: {', '.join(names)}"] if names else []


def uneven_vetoes(triggers: dict[Path, Tree], of_injections: bool) -> list[Doubt]:
    """A doubt, if some files lack the veto flags that others have."""
    names = {name for tree in triggers.values() for name in veto_branches(tree)}
    effect = "it keeps events that should go, and the limit may be too loose"
    if of_injections:
        effect = "injections count as found that should not, and the limit is too tight"
    for path, tree in triggers.items():
        if length(tree) and (lacking := sorted(names - set(tree))):
            message = (
                f"{path.name} lacks {', '.join(lacking)}, which other files have. If those "
                f"vetoes cover its time too, {effect}; list the files that have the flags set"
            )
            return [Doubt("uneven-vetoes", message, "tighter" if of_injections else "looser")]
    return []


def campaign(injected: dict[Path, Tree], found: dict[Path, Tree], request: Request) -> Table:
    """A table of the injections in `mdc`, with the triggers that recovered them."""
    path, window = next(iter(injected)), request.window or _DEFAULT_WINDOW
    mdc, triggers = _joined(injected), _joined(found)
    if "chunk" not in mdc and any(plain(cut.column) == "chunk" for cut in request.cuts):
        raise InputError(
            f"{path}: `mdc` has no `chunk` branch, so the injections of other chunks would count "
            "as missed; list the `mdc` files that cwb_setchunk wrote"
        )
    detectors = detector_count(triggers)
    identity = row_keys([mdc[name].whole() for name in ("time[0]", "factor", "type")])
    if len(np.unique(identity)) < len(identity):
        raise InputError(f"{path}: an injection has two `mdc` rows; is a job listed twice?")

    injected_at = triggers[f"time[{detectors}]"].whole()
    # The same time is injected again for each factor, so match within a factor and a type.
    kinds, trigger_kinds = (
        row_keys([tree["factor"].whole().astype(np.float32), tree[branch].whole()])
        for tree, branch in ((mdc, "type"), (triggers, "type[1]"))
    )
    link = match_in_groups(
        mdc["time[0]"].whole(), kinds, injected_at, trigger_kinds, 1e-3
    ).injection
    offset = np.abs(triggers["time[0]"].whole() - injected_at)
    faults = {
        "in a time slide": _is_slid(triggers, detectors),
        VETOED: ~np.concatenate([passes_vetoes(tree, slice(None)) for tree in found.values()]),
        "of no injection in `mdc`": link < 0,
    }
    usable = ~np.any(list(faults.values()), axis=0)
    faults[f"outside the window of {window:g} s"] = offset > window
    keep, removed = np.ones(len(link), bool), {}
    for reason, fails in faults.items():
        if count := int(np.sum(keep & fails)):
            removed[f"{reason} (triggers)"] = count
        keep &= ~fails

    doubts = _narrow_window(link[usable], offset[usable], window)
    if unlisted := int(np.sum((link < 0) & (injected_at > 0))):
        message = (
            f"{unlisted} triggers are of injections that no `mdc` row lists, and are left out. The "
            "limit rests on the other injections, and may be off either way; is an `mdc` file "
            "missing?"
        )
        doubts.append(Doubt("unlisted-injections", message, "either"))
    doubts += _silent_jobs(injected, mdc, link)
    return ArrayTable(
        path=path,
        data=mdc,
        defaults={"hrss": "strain", "waveform": "name", "time": "time[0]"},
        triggers=trigger_table(
            next(iter(found)), triggers | in_memory({INJECTION_ROW: link}), keep.__getitem__
        ),
        refusal=SNR_REFUSAL if _is_scaled_to_snr(mdc, detectors) else None,
        notes=veto_notes(found),
        doubts=[doubt._about(path.name) for doubt in doubts]
        + uneven_vetoes(found, of_injections=True),
        removed=removed,
        face_on_hrss=True,
    )


def _joined(trees: dict[Path, Tree]) -> Tree:
    """Join trees end to end, but for empty ones, which may lack branches that the others have."""
    filled = [tree for tree in trees.values() if length(tree)]
    return joined(filled or list(trees.values()))


def _is_slid(triggers: Tree, detectors: int) -> Bools:
    """Which triggers of a simulation are in a time slide, and so recover no injection."""
    if {f"lag[{detectors}]", f"slag[{detectors}]"} <= set(triggers):
        is_zero = is_zero_lag(triggers, slice(None), detectors)
        # A simulation may be run wholly in one slide, with its signals shifted to suit.
        if is_zero.any():
            return ~is_zero
    return np.zeros(length(triggers), bool)


def _narrow_window(link: Ints, offset: Floats, window: float) -> list[Doubt]:
    """Doubt a window that makes a notable share of the injections with a trigger missed."""
    rows, of_trigger = np.unique(link, return_inverse=True)
    nearest = np.full(len(rows), np.inf)
    np.fmin.at(nearest, of_trigger, offset)
    lost = nearest[np.isfinite(nearest) & (nearest > window)]
    if len(lost) <= _NOTABLE_SHARE * len(rows) or len(lost) == 1 < len(rows):
        return []
    step = 10.0 ** (math.floor(math.log10(lost.max())) - 1)
    needed = (math.floor(lost.max() / step) + 1) * step
    message = (
        f"{len(lost)} of the {len(rows)} injections that have a trigger count as missed, as it "
        f"lies outside the `window` of {window:g} s. Unless those triggers are noise, the limit is "
        f'too loose; window = "{needed:g} s" takes them in'
    )
    return [Doubt("narrow-window", message, "looser")]


def _silent_jobs(injected: dict[Path, Tree], mdc: Tree, link: Ints) -> list[Doubt]:
    """Doubt jobs with no trigger at all, though the others find injections as loud as theirs."""
    file = np.repeat(np.arange(len(injected)), [length(t) for t in injected.values()])
    job = row_keys([file, *(mdc[name].whole() for name in ("run", "gps") if name in mdc)])
    is_found = np.isin(np.arange(len(job)), link)
    is_silent = ~np.isin(job, job[is_found])
    if "strain" not in mdc or not is_silent.any():
        return []
    strain, types = mdc["strain"].whole(), mdc["type"].whole()
    log_chance_to_miss = np.zeros(len(job))
    for kind in np.unique(types[is_found]):
        loud = (types == kind) & (strain >= np.median(strain[is_found & (types == kind)]))
        log_chance_to_miss[loud] = np.log1p(-min(is_found[loud & ~is_silent].mean(), 0.9))
    _, of_row, sizes = np.unique(job[is_silent], return_inverse=True, return_counts=True)
    lost = np.bincount(of_row, log_chance_to_miss[is_silent]) < np.log(_UNLIKELY)
    doubt = Doubt(
        "missed-stretch",
        f"{lost.sum()} of its jobs, with {sizes[lost].sum()} injections, have no trigger at all, "
        "though the others find signals as loud. If their `waveburst` file is missing, the limit "
        "is too loose; list that file too",
        "looser",
    )
    return [doubt] if lost.any() else []


def _is_scaled_to_snr(mdc: Tree, detectors: int) -> bool:
    """Whether each injection's `factor` is its network SNR.

    At a fixed h_rss the antenna patterns would scatter the SNR far more than this.
    """
    factors = mdc["factor"].whole()
    if "snr[0]" not in mdc or not len(factors):
        return False
    snr = np.sqrt(sum(mdc[f"snr[{j}]"].whole() ** 2 for j in range(detectors)))
    return bool(np.mean(np.abs(snr - factors) < 0.1 * factors) > 0.8)
