"""PyGRB's folder of one target: its on-source events, off-source trials and injections."""

import operator
import re
from dataclasses import dataclass
from functools import reduce
from pathlib import Path

import h5py
import numpy as np

from estlimits._tools.arrays import Floats, Ints
from estlimits._tools.errors import InputError
from estlimits._tools.segments import Segments
from estlimits.cut_flow import CutFlow, SectionRole
from estlimits.doubts import Doubt
from estlimits.readers.formats import hdf5
from estlimits.readers.pipelines import ligolw
from estlimits.readers.pipelines.pygrb_folders import TargetFiles, files_of_target, folders_matching
from estlimits.readers.pipelines.pygrb_trials import Layout, Trials, lay_trials, trials_in_words
from estlimits.readers.probe import Probe
from estlimits.readers.side_files.reader import SideSource
from estlimits.readers.side_files.segments import read_segments
from estlimits.readers.tables.table import Request

__all__ = ["PygrbInjections", "PygrbTarget", "folders_matching", "read_pygrb"]

FORMAT = "pygrb"
_STATISTIC = "network/reweighted_snr"
_TIME = "network/end_time_gc"
_SLIDE = "network/slide_id"
_DETECTOR = re.compile(r"[A-Z]\d")
# A detector's time differs from the network's by its shift, and by far less than this in seconds.
_LONGEST_DELAY = 1.0


@dataclass(frozen=True)
class PygrbInjections:
    """One set of injections: each one's distance in Mpc, and its statistic or NaN if missed."""

    distance: Floats
    statistic: Floats


@dataclass(frozen=True, kw_only=True)
class PygrbTarget:
    """What PyGRB found round one target. No threshold has been applied to any statistic.

    Attributes
    ----------
    name : the target's name in the files' names, without "GRB".
    time, window : the GPS time of the middle of the on-source window, and its length in seconds.
    onsource : the statistics of the window's events, or None if the box is closed.
    trials : how many off-source trials were searched from end to end, with the empty ones.
    offsource : the loudest statistic of each of those that is not empty.
    injections : each set by its name, without the injections in vetoed or unsearched time.
    accounts : what the files held, and what was left out. Together they list all the `files`.
    doubts : all those of the `accounts`.
    """

    name: str
    time: float
    window: float
    onsource: Floats | None
    trials: int
    offsource: Floats
    injections: dict[str, PygrbInjections]
    accounts: list[CutFlow]
    doubts: list[Doubt]
    files: list[Path]


def read_pygrb(folder: Path, *, closed_box: bool = False) -> PygrbTarget:
    """Read one target's folder. With a closed box, its on-source file is not even looked for."""
    files = files_of_target(folder, closed_box=closed_box)
    window = _one_segment(files.window)
    layout = _read_layout(files, window)
    trials = lay_trials(layout)
    offsource, background = _read_offsource(files, layout, trials)
    background.warn(*_check_window(files, layout, window))
    accounts = [background]

    onsource = None
    if files.onsource is not None:
        onsource, zerolag = _read_onsource(files.onsource, files.name, layout)
        accounts.append(zerolag)

    injections = {}
    for name, path in files.injections.items():
        section = f"injections {name} of {files.name}"
        injections[name], account = _read_injections(path, section, layout)
        accounts.append(account)

    return PygrbTarget(
        name=files.name,
        time=float(window.starts[0] + window.duration / 2),
        window=window.duration,
        onsource=onsource,
        trials=int(trials.is_searched.sum()),
        offsource=offsource,
        injections=injections,
        accounts=accounts,
        doubts=[doubt for account in accounts for doubt in account.doubts],
        files=[Path(file) for account in accounts for file in account.files],
    )


def _read_layout(files: TargetFiles, window: Segments) -> Layout:
    """Read what was searched and how it was slid, from the off-source file and the segments."""
    with hdf5.opened(files.offsource) as file:
        starts, ends = _columns(
            file, "network/search/segments/start_times", "network/search/segments/end_times"
        )
        detectors = list(filter(_DETECTOR.fullmatch, file))
        if not detectors or not len(starts):
            raise InputError(f"{files.offsource}: it lists no detector, or no searched segment")
        searched = []
        for detector in detectors:
            edges = _columns(file, f"{detector}/search/start_time", f"{detector}/search/end_time")
            searched.append(Segments.of(*edges))
        columns = _columns(file, *(f"{detector}/search/time_slides" for detector in detectors))
        shifts = dict(zip(detectors, columns, strict=True))
        slides_wrap = _shows_a_wrap(file, shifts)

    filtered = Segments.of(starts, ends)
    steps = np.diff(np.unique(starts))
    layout = Layout(
        window=window.duration,
        buffer=_one_segment(files.buffer),
        filtered=filtered,
        searched=reduce(operator.and_, searched),
        chunk=float(steps[0]) if len(steps) else filtered.duration,
        shifts=shifts,
        vetoes=_read_vetoes(files, detectors),
        slides_wrap=slides_wrap,
    )
    if not layout.searched.covers(window.starts, window.ends).all():
        raise InputError(
            f"{files.window}: the window is not within the time that {files.offsource.name} "
            "searched, so they are of different runs"
        )
    if not layout.buffer.covers(window.starts, window.ends).all():
        raise InputError(f"{files.buffer}: the buffer does not hold the on-source window")
    return layout


def _one_segment(path: Path) -> Segments:
    """Read a file that holds a single segment."""
    segments, _ = read_segments(SideSource(paths=[path], request=Request(role="other")))
    if len(segments.starts) != 1 or not np.isfinite(segments.duration):
        raise InputError(f"{path}: it must hold one segment, with a start and an end")
    return segments


def _read_vetoes(files: TargetFiles, detectors: list[str]) -> dict[str, Segments]:
    """Give each detector's vetoed time. Despite its name, the file lists the good time."""
    vetoes = dict.fromkeys(detectors, Segments.of([], []))
    stretch = _one_segment(files.stretch)
    if files.vetoes is None:
        return vetoes
    by_flag = ligolw.segment_lists(Probe.of(files.vetoes))
    for detector in detectors:
        flags = [flag for flag in by_flag if flag.startswith(f"{detector}:")]
        good = Segments.union(Segments.of(*by_flag[flag]) for flag in flags)
        # PyGRB vetoes nothing in a detector that has no list.
        if good.duration:
            vetoes[detector] = stretch - good
    return vetoes


def _check_window(files: TargetFiles, layout: Layout, window: Segments) -> list[Doubt]:
    """Doubt an on-source window in vetoed time, as no trial or injection is."""
    vetoed = Segments.union(layout.vetoes.values()) & window
    if files.vetoes is None or not vetoed.duration:
        return []
    message = (
        f"{files.vetoes.name}: {vetoed.duration:g} s of the on-source window of {files.name} lie "
        "outside the good time that it lists. The window's events all count, but the trials and "
        "the injections are from good time alone, so its p-value may be too small"
    )
    return [Doubt("unclear-segments", message, "either")]


def _shows_a_wrap(file: h5py.File, shifts: dict[str, Floats]) -> bool:
    """Say whether a detector's time is ever far earlier than its shift implies.

    Nothing else in a file tells slides that wrap from those that do not.
    """
    slides, times, _ = _triggers(file)
    if not len(slides):
        return False
    for detector, of_slides in shifts.items():
        if not np.isin(slides, np.arange(len(of_slides))).all():
            raise InputError(f"{file.filename}: {_SLIDE!r} has a slide with no listed shift")
        _, wanted = _columns(file, _TIME, f"network/{detector}_event_id")
        ids, own_times = _columns(file, f"{detector}/event_id", f"{detector}/end_time")
        if not np.isin(wanted, ids).all():
            raise InputError(f"{file.filename}: {detector!r} lacks some of the network's events")
        order = np.argsort(ids)
        rows = order[ids.searchsorted(wanted, sorter=order)]
        if np.any(own_times[rows] - times - of_slides[slides] < -_LONGEST_DELAY):
            return True
    return False


def _read_offsource(files: TargetFiles, layout: Layout, trials: Trials) -> tuple[Floats, CutFlow]:
    """Give the loudest statistic of each searched trial that has one, and the account of them."""
    searched = int(trials.is_searched.sum())
    if not searched:
        raise InputError(f"{files.offsource}: no whole off-source trial was searched and unvetoed")
    with hdf5.opened(files.offsource) as file:
        slides, times, statistics = _triggers(file)
    loudest = trials.loudest(slides, times, statistics)[trials.is_searched]
    loudest = loudest[~np.isnan(loudest)]

    account = _account(f"off-source of {files.name}", "background", files.offsource, layout)
    side_files = [files.window, files.buffer, files.stretch, files.vetoes]
    account.files += [str(path) for path in side_files if path is not None]
    account.rows = len(statistics)
    account.events = len(loudest)
    account.livetime = searched * layout.window
    if account.rows > account.events:
        account.remove("not the loudest of a searched trial", account.rows - account.events)
    account.unsearched_trials = trials.unsearched
    account.note(trials_in_words(searched, trials.unsearched))
    if files.vetoes is None:
        account.note("there is no VETOES file, so nothing is vetoed")
    return loudest, account


def _read_onsource(path: Path, name: str, layout: Layout) -> tuple[Floats, CutFlow]:
    """Give the statistics of the window's unshifted events, and the account of them."""
    with hdf5.opened(path) as file:
        if "network" not in file:
            raise InputError(f"{path}: there is no group 'network', which PyGRB writes")
        slides, times, statistics = _triggers(file)
    is_unshifted = slides == 0
    if not layout.buffer.holds(times[is_unshifted]).all():
        raise InputError(f"{path}: it has events far from the on-source window")
    is_event = is_unshifted & ~np.isnan(statistics)

    account = _account(f"on-source of {name}", "zerolag", path, layout)
    account.rows = len(statistics)
    account.events = int(is_event.sum())
    account.livetime = layout.window
    if account.rows > account.events:
        account.remove("in a time slide, or cut by PyGRB", account.rows - account.events)
    return statistics[is_event], account


def _read_injections(path: Path, section: str, layout: Layout) -> tuple[PygrbInjections, CutFlow]:
    """Give the injections of one set that were made in good time, and the account of them."""
    with hdf5.opened(path) as file:
        found_distances, found_times = _columns(file, "found/distance", "found/tc")
        missed_distances, missed_times = _columns(file, "missed/distance", "missed/tc")
        slides, _, recovered = _triggers(file)
    if len(recovered) != len(found_distances):
        raise InputError(
            f"{path}: it has {len(found_distances):,} found injections, but {len(recovered):,} "
            f"values of {_STATISTIC!r}"
        )
    recovered[slides != 0] = np.nan
    statistics = np.append(recovered, np.full(len(missed_distances), np.nan))
    distances = np.append(found_distances, missed_distances)
    times = np.append(found_times, missed_times)
    if np.any(distances <= 0):
        raise InputError(f"{path}: an injection's distance is not above 0")

    # The on-source window is searched and unvetoed, so only such time says what it could show.
    is_searched = layout.searched.holds(times)
    is_vetoed = is_searched & Segments.union(layout.vetoes.values()).holds(times)
    is_kept = is_searched & ~is_vetoed
    if not is_kept.any():
        raise InputError(f"{path}: it has no injection in this target's searched, unvetoed time")

    account = _account(section, "injections", path, layout)
    account.rows = len(times)
    account.events = int(is_kept.sum())
    left_out = {"outside the searched time": ~is_searched, "in vetoed time": is_vetoed}
    for reason, is_left_out in left_out.items():
        if is_left_out.any():
            account.remove(reason, is_left_out.sum())
    return PygrbInjections(distances[is_kept], statistics[is_kept]), account


def _account(section: str, role: SectionRole, path: Path, layout: Layout) -> CutFlow:
    """Begin the account of one file of triggers."""
    return CutFlow(
        section=section,
        role=role,
        files=[str(path)],
        format=FORMAT,
        statistic=_STATISTIC,
        detectors=list(layout.shifts),
    )


def _triggers(file: h5py.File) -> tuple[Ints, Floats, Floats]:
    """Give each trigger's slide, time and statistic, which is NaN if PyGRB has cut it."""
    # With no trigger at all, PyGRB may write no columns.
    if not any(name in file for name in (_SLIDE, _TIME, _STATISTIC)):
        return np.empty(0, int), np.empty(0), np.empty(0)
    slides, times, statistics = _columns(file, _SLIDE, _TIME, _STATISTIC)
    # PyGRB marks a trigger that fails a cut with a statistic of 0.
    return slides.astype(int), times, np.where(statistics > 0, statistics, np.nan)


def _columns(file: h5py.File, *names: str) -> list[Floats]:
    """Read datasets of finite numbers that belong together, row for row."""
    columns: list[Floats] = []
    for name in names:
        if name not in file:
            raise InputError(f"{file.filename}: there is no dataset {name!r}, which PyGRB writes")
        values = np.asarray(file[name][()], float).ravel()
        is_finite = np.isfinite(values)
        if not is_finite.all():
            row = int(is_finite.argmin())
            raise InputError(f"{file.filename}: {name!r}, row {row + 1}: it is {values[row]}")
        if columns and len(values) != len(columns[0]):
            raise InputError(f"{file.filename}: {name!r} and {names[0]!r} have unequal lengths")
        columns.append(values)
    return columns
