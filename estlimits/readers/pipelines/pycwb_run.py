"""A PycWB catalog, and the tables beside it that say what was analysed."""

import json
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from estlimits._tools.errors import InputError
from estlimits.doubts import Direction, Doubt
from estlimits.readers.formats import parquet
from estlimits.readers.formats.parquet import ParquetTable
from estlimits.readers.pipelines.pycwb_lags import Lags, is_shifted, shift_columns, slides_of
from estlimits.readers.tables.table import Chunk, Kind, Table, reading

_TEXT_COLUMNS = ("id", "name", "approximant", "error", "status")


class Run:
    """`progress` holds the completed rows of the progress table, if there is one."""

    def __init__(self, path: Path) -> None:
        self.path, self.catalog = path, ParquetTable.open(path)
        if "sim_sim_idx" in self.catalog.columns:
            raise InputError(
                f"{path}: a matched table may lack the missed injections; give the run's "
                "catalog.parquet, with simulations.parquet beside it"
            )
        self.sources: list[Path] = []
        self.jobs = self._jobs()
        self.detectors = frozenset(name for job in self.jobs for name in job.get("ifos") or ())
        self.shifts = shift_columns(self.catalog, len(self.detectors) or 3)
        self.lags = Lags(self.catalog, self.jobs, self.shifts)
        self.sources += self.lags.lag_files
        self.own_progress = path.with_name(f"{path.stem}_progress.parquet")
        self.progress_path = self.sibling("progress")
        self.progress = self._completed()

    def sibling(self, kind: str) -> Path | None:
        names = [f"{self.path.stem}_{kind}.parquet", self.path.name.replace("catalog", kind, 1)]
        # Another catalog's progress would give the wrong livetime, so only a twin will do.
        if "catalog" not in self.path.name or kind == "simulations":
            names.append(f"{kind}.parquet")
        for name in names:
            if name != self.path.name and (path := self.path.with_name(name)).is_file():
                self.sources.append(path)
                return path
        return None

    def subset_doubts(self, effect: str, direction: Direction) -> list[Doubt]:
        """Of a catalog that lacks whole slides of the run whose progress it is read with."""
        if self.progress is None or self.progress_path in (None, self.own_progress):
            return []
        slides, whole = slides_of(self.progress), self.path.with_name("catalog.parquet")
        if "n_triggers" in self.progress.columns:
            expected = slides[self.progress.columns["n_triggers"] > 0]
        elif "catalog" not in self.path.name and whole.is_file():
            expected = slides_of(read_columns(ParquetTable.open(whole), ["job_id", "lag_idx"]))
        else:
            return []
        lacking = len(np.setdiff1d(expected, self.lags.with_triggers))
        doubt = Doubt(
            "partial-catalog",
            f"{self.path.name} has no triggers in {lacking} lags of jobs in which the run had "
            f"some, but is read with the whole run's progress. If it is a subset of the jobs or "
            f"lags, {effect}; put its own {self.own_progress.name} beside it",
            direction,
        )
        return [doubt] if lacking else []

    def _completed(self) -> Chunk | None:
        if self.progress_path is None:
            return None
        table = ParquetTable.open(self.progress_path)
        optional = [name for name in ("trial_idx", "status", "n_triggers") if name in table.columns]
        shifts = shift_columns(table, len(self.detectors) or 3)
        rows = read_columns(table, ["job_id", "lag_idx", "livetime", *optional, *shifts])
        rows.columns.setdefault("trial_idx", np.zeros(len(rows)))
        super_lags = [name for name in self.shifts if name.startswith("segment_lag")]
        is_unrecorded = super_lags and not (self.jobs or shifts)
        if is_unrecorded and is_shifted(read_columns(self.catalog, super_lags)).any():
            raise InputError(
                f"{self.path}: it has super-lags but no record of its jobs, so its livetime "
                "cannot be split"
            )
        return rows.select(
            np.isin(rows.columns.get("status", np.full(len(rows), "")), ["completed", ""])
        )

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


def kinds(names: Sequence[str]) -> dict[str, Kind]:
    return {name: "text" if name in _TEXT_COLUMNS else "number" for name in names}


def read_columns(table: Table, names: Sequence[str]) -> Chunk:
    return table.read(kinds([table.resolve(name) for name in names]))
