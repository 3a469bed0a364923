"""PycWB 1.x: a Parquet catalog, with the progress, job and simulation tables beside it."""

import glob
import json
import re
import zlib
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from estlimits._tools.arrays import Bools, Ints, Keys, row_keys
from estlimits._tools.errors import InputError
from estlimits._tools.segments import Segments, time_held_twice
from estlimits.doubts import Doubt
from estlimits.readers.columns import plain
from estlimits.readers.formats import parquet
from estlimits.readers.formats.parquet import ParquetTable
from estlimits.readers.matching import distinct, match_in_groups, sharing
from estlimits.readers.pipelines.cwb import SNR_REFUSAL
from estlimits.readers.pipelines.pycwb_run import (
    SUPER_LAG,
    Run,
    is_shifted,
    kinds,
    read_columns,
    slides_of,
)
from estlimits.readers.probe import Probe
from estlimits.readers.tables.array_table import ArrayTable, LazyColumn, in_memory, joined
from estlimits.readers.tables.table import INJECTION_ROW, Chunk, Request, Table, summed_by_slide

_CATALOG_COLUMNS = {"job_id", "lag_idx", "trial_idx", "rho"}
_UNFILLED_IFAR = "`ifar` is 0 in every row, which means that it was not filled; rank by `rho`"
_SHAPE = "shape_name"
_VETOES = ("vetoed_cat0", "vetoed_cat1", "vetoed_cat2")
_IDENTITY = ("gps_time", "trial_idx", "hrss", "ra", "dec", "pol", "iota")


def recognises(probe: Probe, request: Request) -> bool:
    """Say whether a file is a Parquet table with the columns of a PycWB catalog."""
    if not parquet.recognises(probe, request) or probe.compression:
        return False
    return set(ParquetTable.open(probe.path).columns) >= _CATALOG_COLUMNS


def catalog_beside(path: Path) -> Path | None:
    """Find the catalog that a table of jobs, progress or simulations belongs to, if any."""
    name = re.sub(r"^(jobs|progress|simulations)", "catalog", path.name)
    name = re.sub(r"_progress(?=\.)", "", name)
    if name == path.name:
        return None
    columns = ParquetTable.open(path).columns
    if "job_id" not in columns and "job_json" not in columns:
        return None
    stem = name.removesuffix(".parquet")
    catalogs = path.parent.glob(f"{glob.escape(stem)}*.parquet")
    return min(catalogs, key=lambda catalog: len(catalog.name), default=None)


def read(probes: Sequence[Probe], request: Request) -> list[Table]:
    """Open each catalog with the tables beside it, and refuse runs that overlap."""
    runs = [Run(probe.path, request.role) for probe in probes]
    if request.role == "injections":
        return _campaigns(runs)
    if request.role == "other":
        return [run.catalog for run in runs]
    tables = [_events(run, request) for run in runs]
    if len(runs) > 1:
        _check_no_repeats(runs, request)
    if request.role == "zerolag" and all(table.livetime == 0 for table in tables):
        raise InputError(
            f"{runs[0].path}: it has no zero lag, as all its lags are time slides; name the run "
            "that has one, or give [zerolag] a `livetime` and no `file`"
        )
    return tables


def _events(run: Run, request: Request) -> Table:
    """Set a catalog up to give the role's triggers, with their livetime and segments."""
    catalog = run.catalog
    progress = run.progress
    if any(job.get("injections") for job in run.jobs):
        raise InputError(f"{run.path}: this is a simulation run, not a background or a zero-lag")
    catalog.detectors = run.detectors or None
    catalog.times = [name for name in catalog.columns if re.fullmatch(r"time_[A-Z]\d", name)]
    if not catalog.times and "gps_time" in catalog.columns:
        catalog.times = ["gps_time"]
    catalog.slide = ["lag_idx", SUPER_LAG]
    unique = _last_of_duplicates(run)
    if not unique.all():
        in_role = _in_role(run, read_columns(catalog, ["job_id", "lag_idx"]), request)
        catalog.removed["written twice"] = int(np.sum(in_role & ~unique))
    _check_lag_file(run, request)
    if run.is_scored and progress is None:
        catalog.why_no_livetime = "no progress table beside it is that of the lags that were scored"
    if progress is not None:
        slides = slides_of(progress)
        if not np.isin(run.lags.with_triggers, slides).all():
            raise InputError(
                f"{run.path}: some triggers have no completed progress row; was the run "
                "interrupted?"
            )
        if len(np.unique(slides)) < len(slides):
            raise InputError(
                f"{run.path}: a job's lag has two progress rows, so its livetime is unclear"
            )
        of_role = progress.select(_in_role(run, progress, request))
        seconds = of_role.columns["livetime"]
        catalog.livetime = float(seconds.sum())
        lags = of_role.columns["lag_idx"]
        super_lags = catalog.super_lags(of_role.columns["job_id"])
        catalog.slide_livetimes = summed_by_slide([lags, super_lags], seconds)
        if request.role == "zerolag":
            catalog.segments = _segments(run, of_role)
        if request.livetime is None:
            catalog.doubts += run.subset_doubts(
                "that livetime is too long, and the limit too tight", "tighter"
            )

    def keep(chunk: Chunk) -> Bools:
        first = chunk.row_number(0) - 1
        return _in_role(run, chunk, request) & unique[first : first + len(chunk)]

    catalog.unshifts = True
    catalog.keep = keep
    catalog.keep_by = ["job_id", "lag_idx"]
    if plain(request.anchor or "") == "ifar" and "ifar" in catalog.columns:
        _check_ifar(catalog, request)
    return catalog


def _in_role(run: Run, rows: Chunk, request: Request) -> Bools:
    """Mark the rows, of triggers or of progress, that are in the role's slides."""
    is_zero = run.lags.is_zero(rows)
    if rows is run.progress:
        is_zero &= ~is_shifted(rows)
    return is_zero if request.role == "zerolag" else ~is_zero


def _check_lag_file(run: Run, request: Request) -> None:
    """Refuse a zero-lag, or doubt a background, if only an absent lag file tells them apart."""
    slides = run.progress
    if slides is None:
        slides = read_columns(run.catalog, ["job_id", "lag_idx"])
    if name := run.lags.unread_lag_file(slides):
        problem = f"the triggers do not show whether a row of the lag file {name} is the zero lag"
        if request.role == "zerolag":
            raise InputError(f"{run.path}: {problem}; put that file beside the catalog")
        message = (
            f"{run.path.name}: {problem}. If one is, it counts as background, and the limit may be "
            "a little off either way; put that file beside the catalog"
        )
        run.catalog.doubts.append(Doubt("unread-lag-file", message, "either"))


def _check_ifar(catalog: Table, request: Request) -> None:
    """Refuse an `ifar` that was never filled, and doubt one that was only partly."""
    is_unfilled = catalog.column("ifar") == 0
    if is_unfilled.any() and is_unfilled.all():
        raise InputError(f"{catalog.path}: {_UNFILLED_IFAR}")
    if is_unfilled.any():
        message = (
            f"{catalog.path.name}: `ifar` is 0, which means not filled, for {is_unfilled.sum()} "
            f"{request.role} events. They rank as the quietest, so if any is loud and passes the "
            "cuts, the limit is too tight"
        )
        catalog.doubts.append(Doubt("unfilled-ifar", message, "tighter"))


def _segments(run: Run, zero_lag: Chunk) -> Segments | None:
    """Give the time of the zero-lag jobs, if all of them record it."""
    used = set(zero_lag.columns["job_id"].tolist())
    jobs = [job for job in run.jobs if job["index"] in used]
    if not jobs or not all("analyze_start" in job and "analyze_end" in job for job in jobs):
        return None
    spans = []
    for job in jobs:
        span = Segments.of([job["analyze_start"]], [job["analyze_end"]])
        # Despite their name, a job's `veto_windows` are the time that it keeps.
        if job.get("veto_windows"):
            starts, ends = np.transpose(job["veto_windows"])
            span &= Segments.of(starts, ends)
        spans.append(span)
    return Segments.union(spans)


def _check_no_repeats(runs: Sequence[Run], request: Request) -> None:
    """Refuse runs that share slides, triggers or zero-lag time."""
    advice = "list each run once, as a whole or as subsets with progress files of their own"
    for keys_of in (_slide_keys, _trigger_keys):
        if pair := sharing([keys_of(run, request) for run in runs]):
            first, second = (runs[index].path for index in pair)
            raise InputError(
                f"{second}: it has lags that {first} has too, and they would count twice; {advice}"
            )
    if twice := time_held_twice(run.catalog.segments for run in runs):
        raise InputError(f"{runs[0].path}: the zero-lags cover {twice:.6g} s twice; {advice}")


def _slide_keys(run: Run, request: Request) -> Keys:
    """Make a key for each of a run's slides in the role.

    A job is known by its settings or, where they give no times, by its progress file.
    """
    if run.progress is None or run.progress_path is None:
        return distinct([])
    rows = run.progress.select(_in_role(run, run.progress, request))
    hash_by_job = {}
    for job in run.jobs:
        if "analyze_start" in job:
            settings = json.dumps(job, sort_keys=True)
            hash_by_job[job["index"]] = zlib.crc32(settings.encode())
    hash_of_file = zlib.crc32(bytes(run.progress_path.resolve()))
    job_ids = rows.columns["job_id"]
    hashes = [hash_by_job.get(job_id, hash_of_file) for job_id in job_ids.tolist()]
    return row_keys([hashes, job_ids, rows.columns["lag_idx"]])


def _trigger_keys(run: Run, request: Request) -> Keys:
    """Make a key for each trigger, as runs with other settings may still have slides in common."""
    if "gps_time" not in run.catalog.columns:
        return distinct([])
    names = ["gps_time", "rho", *sorted(run.shifts)]

    def keys_of(chunk: Chunk) -> Keys:
        return row_keys([chunk.columns[name] for name in names])

    return distinct(map(keys_of, run.catalog.chunks(kinds(names))))


def _last_of_duplicates(run: Run) -> Bools:
    """Mark the rows to keep: of a trigger that was written more than once, only the last."""
    if "id" not in run.catalog.columns:
        return np.ones(run.catalog.rows or 0, bool)
    hashes = [np.empty(0, np.int64)]
    blanks = [np.empty(0, bool)]
    # Hashes, a chunk at a time, as the ids themselves may not fit in memory.
    for chunk in run.catalog.chunks(kinds(["id", "job_id", "trial_idx", "lag_idx"])):
        columns = [values.tolist() for values in chunk.columns.values()]
        rows = zip(*columns, strict=True)
        hashes.append(np.fromiter(map(hash, rows), np.int64))
        blanks.append(chunk.columns["id"] == "")
    # Rows with no id cannot be told to be duplicates.
    keep = np.concatenate(blanks)
    backwards = np.concatenate(hashes)[::-1]
    _, first_from_end = np.unique(backwards, return_index=True)
    keep[len(keep) - 1 - first_from_end] = True
    return keep


def _campaigns(runs: Sequence[Run]) -> list[Table]:
    """Make a table of injections for each run. No injection may be in two of them."""
    tables = [_campaign(run) for run in runs]
    if len(runs) == 1:
        return tables
    if pair := sharing([_identities(table) for table in tables]):
        first, second = (runs[index].path for index in pair)
        raise InputError(
            f"{second}: it has injections that {first} has too, and they would count twice; list "
            "each run once, as a whole or as subsets with progress files of their own"
        )
    return tables


def _campaign(run: Run) -> Table:
    """Make a table of a run's analysed injections, with the triggers that recovered them."""
    path = run.sibling("simulations")
    if path is None:
        raise InputError(
            f"{run.path}: its table of injections, simulations.parquet, is not beside it or its "
            "jobs"
        )
    table = ParquetTable.open(path)
    flags = [name for name in (*_VETOES, "across_segments") if name in table.columns]
    targets = [name for name in ("target_snr", "targeted_snr") if name in table.columns]
    needed = ["job_id", "trial_idx", "gps_time", "real_start", "real_end", "error"]
    sims = read_columns(table, [*needed, *flags, *targets])
    faults = {"failed to generate": sims.columns["error"] != ""}
    faults |= {f"flagged {flag}": sims.columns[flag] == 1 for flag in flags}
    if run.progress is not None:
        completed = slides_of(run.progress, "trial_idx")
        faults["in no completed job"] = ~np.isin(slides_of(sims, "trial_idx"), completed)
    analysed = np.ones(len(sims), bool)
    removed = {}
    for reason, fails in faults.items():
        removed[reason] = int(np.sum(analysed & fails))
        analysed &= ~fails
    link = _link(run, sims)
    removed["of no injection (triggers)"] = int(np.sum(link < 0))
    linked_injections = link[link >= 0]
    removed["of an injection left out (triggers)"] = int(np.sum(~analysed[linked_injections]))
    is_scaled_to_snr = any(np.any(sims.columns[name] > 0) for name in targets)
    is_named = "name" in table.columns and np.any(table.column("name", "text") != "")
    return ArrayTable(
        path=path,
        data=_lazy(table) | in_memory({_SHAPE: _shapes(table)}),
        keep=analysed.__getitem__,
        defaults={
            "waveform": "name" if is_named else "approximant",
            "time": "gps_time",
            "shape": _SHAPE,
        },
        triggers=ArrayTable(
            path=run.path, data=_lazy(run.catalog) | in_memory({INJECTION_ROW: link})
        ),
        refusal=SNR_REFUSAL if is_scaled_to_snr else None,
        doubts=run.subset_doubts(
            "their injections count as missed, and the limit is too loose", "looser"
        ),
        sources=run.sources,
        removed={reason: rows for reason, rows in removed.items() if rows},
        detectors=run.detectors or None,
        face_on_hrss=True,
    )


def _identities(table: Table) -> Keys:
    """Make a key for each injection, from its parameters."""
    waveform = table.defaults["waveform"]
    names = [name for name in (*_IDENTITY, waveform) if name in table.columns]
    columns = read_columns(table, names).columns
    if waveform in columns:
        columns[waveform] = np.array([zlib.crc32(text.encode()) for text in columns[waveform]])
    return row_keys(list(columns.values()))


def _shapes(table: Table) -> list[str]:
    """Name each injection's shape as `waveforms` would. The run's own names may be counters."""
    needed = ("approximant", "frequency", "Q", "bandwidth", "duration")
    present = [name for name in needed if name in table.columns]
    if not present:
        present = ["job_id"]  # any column gives the number of rows
    rows = read_columns(table, present)
    blank = np.full(len(rows), np.nan)
    columns = [rows.columns.get(name, blank).tolist() for name in needed]
    shapes = []
    for kind, frequency, q, bandwidth, duration in zip(*columns, strict=True):
        if kind == "WNB":
            shapes.append(f"WNB{frequency:f}_{bandwidth:f}_{duration:f}_CWB")
        else:
            shapes.append(f"{kind}{frequency:f}Q{q:f}")
    return shapes


def _link(run: Run, sims: Chunk) -> Ints:
    """Find the row of each trigger's injection, or −1 if it has none.

    It is the nearest injection of the same job and trial, if their spans overlap.
    """
    prefixes = ("event_start_", "event_stop_")
    edge_columns = [name for name in run.catalog.columns if name.startswith(prefixes)]
    triggers = read_columns(
        run.catalog, ["job_id", "trial_idx", "lag_idx", "gps_time", *edge_columns, *run.shifts]
    )
    time = triggers.columns["gps_time"]
    edges = [time]
    for name in edge_columns:
        detector = name.rpartition("_")[2]
        super_lag = triggers.columns.get(f"segment_lag_{detector}", 0.0)
        edge = triggers.columns[name]
        edges.append(np.where(edge > 0, edge + super_lag, time))
    start = np.min(edges, axis=0)
    end = np.max(edges, axis=0)

    made = np.flatnonzero(np.isfinite(sims.columns["real_start"]))
    injected_at = sims.columns["gps_time"][made]
    trials = slides_of(sims, "trial_idx")[made]
    matches = match_in_groups(injected_at, trials, time, slides_of(triggers, "trial_idx"), np.inf)
    # A trigger with no match has the index −1, and so takes the value that is appended.
    link = np.append(made, -1)[matches.injection]
    real_start = np.append(sims.columns["real_start"], np.nan)[link]
    real_end = np.append(sims.columns["real_end"], np.nan)[link]
    overlaps = (start < real_end) & (end > real_start)
    # A run of time slides as well has its injections in the zero lag alone.
    is_slid = is_shifted(triggers, ("time_lag",))
    is_candidate = ~is_slid | is_slid.all()
    return np.where(overlaps & is_candidate, link, -1)


def _lazy(table: ParquetTable) -> dict[str, LazyColumn]:
    """Wrap a table's columns, so that each is read whole when it is first used."""

    def read_rows(name: str, rows: slice) -> Any:
        values = table.raw(name)
        if name == "ifar" and len(values) and not values.any():
            raise InputError(f"{table.path}: {_UNFILLED_IFAR}")
        return values[rows]

    row_count = table.rows or 0
    columns = {name: LazyColumn(row_count, partial(read_rows, name)) for name in table.columns}
    return joined([columns])
