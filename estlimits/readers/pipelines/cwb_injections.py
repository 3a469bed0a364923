"""A cWB simulation run: the injections of `mdc`, and their triggers in `waveburst`."""

import math
from pathlib import Path

import numpy as np

from estlimits._tools.arrays import Bools, Floats, Ints
from estlimits._tools.errors import InputError
from estlimits.doubts import Doubt
from estlimits.readers.injections.matching import match_times
from estlimits.readers.pipelines import cwb_trees
from estlimits.readers.pipelines.cwb_trees import Tree, whole
from estlimits.readers.pipelines.repeats import row_keys
from estlimits.readers.tables.array_table import ArrayTable, in_memory, joined
from estlimits.readers.tables.table import INJECTION_ROW, Request, Table, plain

SNR_REFUSAL = (
    "this campaign was scaled to a fixed SNR and not to an h_rss, so the volume that its "
    "injections stand for is unknown, and no limit can come from it"
)
_DEFAULT_WINDOW = 0.1
# A few triggers near an injection are noise, and the window is there to drop those.
_NOTABLE_SHARE = 0.03
_UNLIKELY = 1e-6


def campaign(injected: dict[Path, Tree], found: dict[Path, Tree], request: Request) -> Table:
    path, window = next(iter(injected)), request.window or _DEFAULT_WINDOW
    mdc, triggers = _joined(injected), _joined(found)
    if "chunk" not in mdc and any(plain(cut.column) == "chunk" for cut in request.cuts):
        raise InputError(
            f"{path}: `mdc` has no `chunk` branch, so the injections of other chunks would count "
            "as missed; list the `mdc` files that cwb_setchunk wrote"
        )
    detectors = cwb_trees.detector_count(triggers)
    identity = row_keys([whole(mdc, name) for name in ("time[0]", "factor", "type")])
    if len(np.unique(identity)) < len(identity):
        raise InputError(f"{path}: an injection has two `mdc` rows; is a job listed twice?")

    injected_at = whole(triggers, f"time[{detectors}]")
    link = _link(mdc, triggers, injected_at)
    offset = np.abs(whole(triggers, "time[0]") - injected_at)
    faults = {
        "in a time slide": _is_slid(triggers, detectors),
        cwb_trees.VETOED: ~np.concatenate(
            [cwb_trees.passes_vetoes(tree, slice(None)) for tree in found.values()]
        ),
        "of no injection in `mdc`": link < 0,
    }
    usable = ~np.any(list(faults.values()), axis=0)
    faults[f"outside the window of {window:g} s"] = offset > window
    keep, removed = np.ones(len(link), bool), {}
    for reason, fails in faults.items():
        if count := int(np.sum(keep & fails)):
            removed[f"{reason} (triggers)"] = count
        keep &= ~fails

    doubts = [
        *_narrow_window(link[usable], offset[usable], window),
        *_unlisted_injections(int(np.sum((link < 0) & (injected_at > 0)))),
        *_silent_jobs(injected, mdc, link),
    ]
    return ArrayTable(
        path=path,
        data=mdc,
        defaults={"hrss": "strain", "waveform": "name", "time": "time[0]"},
        triggers=cwb_trees.trigger_table(
            next(iter(found)), triggers | in_memory({INJECTION_ROW: link}), keep.__getitem__
        ),
        refusal=SNR_REFUSAL if _is_scaled_to_snr(mdc, detectors) else None,
        notes=cwb_trees.veto_notes(found),
        doubts=[doubt._at(path.name) for doubt in doubts]
        + cwb_trees.uneven_vetoes(
            found,
            "injections count as found that should not, and the limit is too tight",
            "tighter",
        ),
        removed=removed,
        face_on_hrss=True,
    )


def _joined(trees: dict[Path, Tree]) -> Tree:
    """An empty tree may lack branches that the others have."""
    filled = [tree for tree in trees.values() if cwb_trees.length(tree)]
    return joined(filled or list(trees.values()))


def _link(mdc: Tree, triggers: Tree, injected_at: Floats) -> Ints:
    """The same time is injected again for each factor, so match within a factor and a type."""
    times, kinds = whole(mdc, "time[0]"), _kinds(mdc, "type")
    trigger_kinds = _kinds(triggers, "type[1]")
    link = np.full(len(injected_at), -1)
    for kind in np.unique(trigger_kinds):
        rows, mine = np.flatnonzero(kinds == kind), trigger_kinds == kind
        link[mine] = np.append(rows, -1)[
            match_times(times[rows], injected_at[mine], 1e-3).injection
        ]
    return link


def _kinds(tree: Tree, type_branch: str) -> np.ndarray:
    return row_keys([whole(tree, "factor").astype(np.float32), whole(tree, type_branch)])


def _is_slid(triggers: Tree, detectors: int) -> Bools:
    if {f"lag[{detectors}]", f"slag[{detectors}]"} <= set(triggers):
        is_zero = cwb_trees.is_zero_lag(triggers, slice(None), detectors)
        # A simulation may be run wholly in one slide, with its signals shifted to suit.
        if is_zero.any():
            return ~is_zero
    return np.zeros(cwb_trees.length(triggers), bool)


def _narrow_window(link: Ints, offset: Floats, window: float) -> list[Doubt]:
    rows, of_trigger = np.unique(link, return_inverse=True)
    nearest = np.full(len(rows), np.inf)
    np.fmin.at(nearest, of_trigger, offset)
    lost = nearest[np.isfinite(nearest) & (nearest > window)]
    if len(lost) <= _NOTABLE_SHARE * len(rows) or len(lost) == 1 < len(rows):
        return []
    step = 10.0 ** (math.floor(math.log10(lost.max())) - 1)
    needed = (math.floor(lost.max() / step) + 1) * step
    return [
        Doubt(
            "narrow-window",
            f"{len(lost)} of the {len(rows)} injections that have a trigger count as missed, as "
            f"it lies outside the `window` of {window:g} s. Unless those triggers are noise, the "
            f'limit is too loose; window = "{needed:g} s" takes them in',
            "looser",
        )
    ]


def _unlisted_injections(triggers: int) -> list[Doubt]:
    doubt = Doubt(
        "unlisted-injections",
        f"{triggers} triggers are of injections that no `mdc` row lists, and are left out. The "
        "limit rests on the other injections, and may be off either way; is an `mdc` file missing?",
        "either",
    )
    return [doubt] if triggers else []


def _silent_jobs(injected: dict[Path, Tree], mdc: Tree, link: Ints) -> list[Doubt]:
    """Jobs with no trigger at all, though the other jobs find injections as loud as theirs."""
    file = np.repeat(np.arange(len(injected)), [cwb_trees.length(t) for t in injected.values()])
    job = row_keys([file, *(whole(mdc, name) for name in ("run", "gps") if name in mdc)])
    is_found = np.isin(np.arange(len(job)), link)
    is_silent = ~np.isin(job, job[is_found])
    if "strain" not in mdc or not is_silent.any():
        return []
    strain, types = whole(mdc, "strain"), whole(mdc, "type")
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
    """At a fixed h_rss the antenna patterns would scatter the SNR far more than this."""
    factors = whole(mdc, "factor")
    if "snr[0]" not in mdc or not len(factors):
        return False
    snr = np.sqrt(sum(whole(mdc, f"snr[{j}]") ** 2 for j in range(detectors)))
    return bool(np.mean(np.abs(snr - factors) < 0.1 * factors) > 0.8)
