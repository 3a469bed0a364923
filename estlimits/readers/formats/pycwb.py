"""PycWB 1.x: a Parquet catalog, with the progress, job and simulation tables beside it."""

import json
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from estlimits.arrays import Bools, Ints
from estlimits.errors import InputError
from estlimits.readers.array_table import ArrayTable, Sliceable, in_memory, joined
from estlimits.readers.formats import parquet
from estlimits.readers.formats.cwb import SNR_REFUSAL
from estlimits.readers.formats.parquet import ParquetTable
from estlimits.readers.matching import match_times
from estlimits.readers.probe import Probe
from estlimits.readers.table import INJECTION_ROW, Chunk, Column, Kind, Request, Table, reading

_CATALOG_COLUMNS = {"job_id", "lag_idx", "trial_idx", "rho"}
_TEXT_COLUMNS = ("id", "name", "approximant", "error", "status")
_NOT_ANALYSED = ("vetoed_cat0", "vetoed_cat1", "vetoed_cat2", "across_segments")


def recognises(probe: Probe, request: Request) -> bool:
    if not parquet.recognises(probe, request) or probe.compression:
        return False
    return set(ParquetTable.open(probe.path).columns) >= _CATALOG_COLUMNS


def read(probes: Sequence[Probe], request: Request) -> list[Table]:
    runs = [_Run(probe.path) for probe in probes]
    if request.role == "injections":
        return [run.injections() for run in runs]
    return [run.events(request) for run in runs]


class _Run:
    def __init__(self, path: Path) -> None:
        self.path, self.catalog = path, ParquetTable.open(path)
        if "sim_sim_idx" in self.catalog.columns:
            raise InputError(
                f"{path}: a matched table may lack the missed injections; give the run's "
                "catalog.parquet, with simulations.parquet beside it"
            )
        self.sources: list[Path] = []
        self.jobs = self._jobs()
        self.progress = self._completed()

    def events(self, request: Request) -> Table:
        catalog = self.catalog
        catalog.sources = self.sources
        if request.role == "other":
            return catalog
        if any(job.get("injections") for job in self.jobs):
            raise InputError(
                f"{self.path}: this is a simulation run, not a background or a zero-lag"
            )
        wants_zerolag = request.role == "zerolag"
        catalog.keep_by = ["job_id", "lag_idx", *self._shift_columns(catalog)]
        unique = self._last_of_duplicates()
        if not unique.all():
            catalog.notes.append(f"left out {np.sum(~unique)} triggers that were written twice")

        def keep(chunk: Chunk) -> Bools:
            if (
                self.progress
                and not np.isin(_slides(chunk, "lag_idx"), _slides(self.progress, "lag_idx")).all()
            ):
                raise InputError(
                    f"{self.path}: some triggers have no completed progress row; was the run "
                    "interrupted?"
                )
            first = chunk.row_number(0) - 1
            return (self._is_zerolag(chunk) == wants_zerolag) & unique[first : first + len(chunk)]

        catalog.keep = keep
        if self.progress is not None:
            if len(np.unique(_slides(self.progress, "lag_idx"))) < len(self.progress):
                raise InputError(
                    f"{self.path}: a job's lag has two progress rows, so its livetime is unclear"
                )
            in_role = self._is_zerolag(self.progress) == wants_zerolag
            catalog.livetime = float(self.progress.columns["livetime"][in_role].sum())
        return catalog

    def injections(self) -> Table:
        path = self._sibling("simulations")
        if path is None:
            raise InputError(
                f"{self.path}: its table of injections, simulations.parquet, is not beside it"
            )
        table = ParquetTable.open(path)
        flags = [name for name in _NOT_ANALYSED if name in table.columns]
        targets = [name for name in ("target_snr", "targeted_snr") if name in table.columns]
        sims = _read(
            table,
            [
                "job_id",
                "trial_idx",
                "gps_time",
                "real_start",
                "real_end",
                "error",
                *flags,
                *targets,
            ],
        )
        analysed = sims.columns["error"] == ""
        for flag in flags:
            analysed &= sims.columns[flag] != 1
        if self.progress is not None:
            analysed &= np.isin(_slides(sims, "trial_idx"), _slides(self.progress, "trial_idx"))
        names = (
            "name"
            if "name" in table.columns and np.any(_read(table, ["name"]).columns["name"] != "")
            else "approximant"
        )
        return ArrayTable(
            path=path,
            data=_lazy(table),
            keep=analysed.__getitem__,
            defaults={"waveform": names, "time": "gps_time"},
            triggers=ArrayTable(
                path=self.path,
                data=_lazy(self.catalog) | in_memory({INJECTION_ROW: self._link(sims)}),
            ),
            refusal=SNR_REFUSAL
            if any(np.any(sims.columns[name] > 0) for name in targets)
            else None,
            notes=[
                f"left out {np.sum(~analysed)} injections that were vetoed, failed, or not analysed"
            ],
            sources=self.sources,
        )

    def _link(self, sims: Chunk) -> Ints:
        """Each trigger's nearest injection of the same job and trial, if their spans overlap."""
        spans = [c for c in self.catalog.columns if c.startswith(("event_start_", "event_stop_"))]
        shifts = self._shift_columns(self.catalog) + [
            c for c in self.catalog.columns if c.startswith("segment_lag_")
        ]
        triggers = _read(
            self.catalog, ["job_id", "trial_idx", "lag_idx", "gps_time", *spans, *shifts]
        )
        time = triggers.columns["gps_time"]
        offsets = [
            triggers.columns.get(f"segment_lag_{name.rpartition('_')[2]}", 0.0) for name in spans
        ]
        edges = [
            np.where(triggers.columns[n] > 0, triggers.columns[n] + o, time)
            for n, o in zip(spans, offsets, strict=True)
        ]
        start, end = np.min([time, *edges], axis=0), np.max([time, *edges], axis=0)

        link = np.full(len(time), -1)
        sim_trials, trigger_trials = _slides(sims, "trial_idx"), _slides(triggers, "trial_idx")
        was_made = np.isfinite(sims.columns["real_start"])
        for trial in np.unique(trigger_trials):
            rows, mine = np.flatnonzero((sim_trials == trial) & was_made), trigger_trials == trial
            link[mine] = np.append(rows, -1)[
                match_times(sims.columns["gps_time"][rows], time[mine], np.inf).injection
            ]
        real_start, real_end = (
            np.append(sims.columns[n], np.nan)[link] for n in ("real_start", "real_end")
        )
        return np.where((start < real_end) & (end > real_start), link, -1)

    def _is_zerolag(self, rows: Chunk) -> Bools:
        """Lag index 0 is a slide in a super-lag, and in a job whose lags start at an offset."""
        shifted = [job["index"] for job in self.jobs if _starts_shifted(job)]
        is_zero = (rows.columns["lag_idx"] == 0) & ~np.isin(rows.columns["job_id"], shifted)
        for name, values in rows.columns.items():
            if name.startswith(("time_lag", "segment_lag")):
                is_zero &= ~(np.abs(values) > 1e-12)
        return is_zero

    def _shift_columns(self, table: Table) -> list[str]:
        starts = ("time_lag",) if self.jobs else ("time_lag", "segment_lag")
        return [column for column in table.columns if column.startswith(starts)]

    def _last_of_duplicates(self) -> Bools:
        keep = np.ones(self.catalog.rows or 0, bool)
        if "id" in self.catalog.columns:
            # Hashes, a chunk at a time, as the ids themselves may not fit in memory.
            wanted = _kinds(["id", "job_id", "trial_idx", "lag_idx"])
            hashes = [
                np.fromiter(
                    map(hash, zip(*(c.tolist() for c in chunk.columns.values()), strict=True)),
                    np.int64,
                )
                for chunk in self.catalog.chunks(wanted)
            ]
            backwards = np.concatenate([np.empty(0, np.int64), *hashes])[::-1]
            keep[:] = False
            keep[len(keep) - 1 - np.unique(backwards, return_index=True)[1]] = True
        return keep

    def _completed(self) -> Chunk | None:
        path = self._sibling("progress")
        if path is None:
            return None
        table = ParquetTable.open(path)
        optional = [name for name in ("trial_idx", "status") if name in table.columns]
        rows = _read(
            table, ["job_id", "lag_idx", "livetime", *optional, *self._shift_columns(table)]
        )
        rows.columns.setdefault("trial_idx", np.zeros(len(rows)))
        rows = rows.select(
            np.isin(rows.columns.get("status", np.full(len(rows), "")), ["completed", ""])
        )
        has_shifts = self.jobs or self._shift_columns(table)
        if not has_shifts and any(np.any(c != 0) for c in self._segment_lags()):
            raise InputError(
                f"{self.path}: it has super-lags but no record of its jobs, so its livetime "
                "cannot be split"
            )
        return rows

    def _segment_lags(self) -> list[Column]:
        names = [name for name in self.catalog.columns if name.startswith("segment_lag")]
        return list(_read(self.catalog, names).columns.values()) if names else []

    def _jobs(self) -> list[dict[str, Any]]:
        metadata = self.catalog.attributes
        with reading(self.path, "PycWB"):
            if "jobs" in metadata:
                is_packed = not metadata["jobs"].lstrip().startswith(b"[")
                return json.loads(
                    zlib.decompress(metadata["jobs"]) if is_packed else metadata["jobs"]
                )
            manifest = json.loads(metadata.get("pycwb_jobs_manifest", b"{}"))
            path = self.path.parent / manifest.get("path", "jobs.parquet")
            if not path.is_file():
                if manifest:
                    raise InputError(f"{self.path}: its table of jobs, {path}, is missing")
                return []
            table = ParquetTable.open(path)
            if manifest and table.attributes.get(
                "pycwb_job_manifest_id", b""
            ).decode() != manifest.get("manifest_id"):
                raise InputError(f"{path}: these jobs belong to another run than {self.path.name}")
            self.sources.append(path)
            with parquet.parquet_file(path) as file:
                return [json.loads(job) for job in file.read(["job_json"])["job_json"].to_pylist()]

    def _sibling(self, kind: str) -> Path | None:
        names = [self.path.name.replace("catalog", kind, 1), f"{kind}.parquet"]
        # Another catalog's progress would give the wrong livetime, so only an exact twin will do.
        for name in (
            names if "catalog" not in self.path.name or kind == "simulations" else names[:1]
        ):
            if name != self.path.name and (path := self.path.with_name(name)).is_file():
                self.sources.append(path)
                return path
        return None


def _starts_shifted(job: dict[str, Any]) -> bool:
    lags = job.get("lag_array")
    first_lag_is_shifted = np.ptp(lags[0]) > 1e-12 if lags else bool(job.get("lag_off"))
    return bool(first_lag_is_shifted or np.any(np.abs(job.get("shift") or 0.0) > 1e-12))


def _slides(rows: Chunk, index: str) -> Ints:
    """One number for each pair of a job and a lag, or of a job and a trial."""
    job, within = (
        np.nan_to_num(rows.columns[name], nan=-1).astype(np.int64) for name in ("job_id", index)
    )
    return (job << 32) + within


def _kinds(names: Sequence[str]) -> dict[str, Kind]:
    return {name: "text" if name in _TEXT_COLUMNS else "number" for name in names}


def _read(table: Table, names: Sequence[str]) -> Chunk:
    return table.read(_kinds([table.resolve(name) for name in names]))


def _lazy(table: ParquetTable) -> dict[str, Sliceable]:
    def column(name: str) -> Sliceable:
        return Sliceable(table.rows or 0, lambda rows: table.raw(name)[rows])

    return joined([{name: column(name) for name in table.columns}])
