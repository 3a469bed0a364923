"""A PycWB catalog, the tables that say what was analysed, and which of its slides are zero lag."""

import json
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from estlimits._tools.arrays import Bools, Floats, Ints
from estlimits._tools.errors import InputError
from estlimits._tools.files import reading
from estlimits.doubts import Direction, Doubt
from estlimits.readers.columns import Kind
from estlimits.readers.formats import parquet
from estlimits.readers.formats.parquet import ParquetTable
from estlimits.readers.tables.table import Chunk, Role, Table

_TEXT_COLUMNS = ("id", "name", "approximant", "error", "status")
_NO_SHIFT = 1e-12
# A slide's number is its job's times this, plus its lag's.
_JOB = 2**32
# A column that no catalog has: it comes from the jobs' settings.
SUPER_LAG = "(super-lag)"


@dataclass(kw_only=True, eq=False)
class Catalog(ParquetTable):
    """A table of triggers. With `unshifts`, each detector's time is that of its own data.

    The file has the time after the lag, which wraps round within the job's analysed span.
    """

    jobs: Sequence[dict[str, Any]] = ()
    unshifts: bool = False
    may_lack_columns = True

    def chunks(self, wanted: Mapping[str, Kind]) -> Iterator[Chunk]:
        """Read the wanted columns, working out super-lags and unshifted times on the way."""
        lag_columns = {}
        for name in wanted:
            lag_column = name.replace("time", "time_lag")
            if self.unshifts and name in self.times and lag_column in self.columns:
                lag_columns[name] = lag_column
        stored: dict[str, Kind] = {}
        if lag_columns or SUPER_LAG in wanted:
            stored = kinds(["job_id", *lag_columns.values()])
        stored |= wanted
        stored.pop(SUPER_LAG, None)

        for chunk in super().chunks(stored):
            columns = chunk.columns
            if SUPER_LAG in wanted:
                columns[SUPER_LAG] = self.super_lags(columns["job_id"])
            for name, lag_column in lag_columns.items():
                if wanted[name] == "number":
                    start, length = self._spans(columns["job_id"], name.removeprefix("time_"))
                    time = columns[name] + columns[lag_column]
                    wrapped = start + (time - start) % length
                    columns[name] = np.where(length > 0, wrapped, time)
            yield Chunk({name: columns[name] for name in wanted}, chunk.rows)

    def super_lags(self, job_ids: Floats) -> Floats:
        """Number the super-lag of each row's job. For two detectors it is their shift."""
        numbers = {}
        for job in self.jobs:
            shifts = np.array(job.get("shift") or [0.0], float)
            relative_shifts = shifts[1:] - shifts[0]
            # With powers of π as weights, different shifts cannot sum to the same number.
            weights = np.pi ** np.arange(len(relative_shifts))
            numbers[job["index"]] = relative_shifts @ weights
        jobs, job_of_row = np.unique(job_ids, return_inverse=True)
        return np.array([numbers.get(job, 0.0) for job in jobs])[job_of_row]

    def _spans(self, job_ids: Floats, detector: str) -> tuple[Floats, Floats]:
        """Give the start and length of each row's job in one detector, or NaN if not recorded."""
        start_by_job = {}
        length_by_job = {}
        for job in self.jobs:
            if detector in job.get("ifos", ()) and "analyze_end" in job:
                shifts = dict(zip(job["ifos"], job.get("shift") or (), strict=False))
                start_by_job[job["index"]] = job["analyze_start"] - shifts.get(detector, 0)
                length_by_job[job["index"]] = job["analyze_end"] - job["analyze_start"]
        jobs, job_of_row = np.unique(job_ids, return_inverse=True)
        starts = np.array([start_by_job.get(job, np.nan) for job in jobs])
        lengths = np.array([length_by_job.get(job, np.nan) for job in jobs])
        return starts[job_of_row], lengths[job_of_row]


class Run:
    """A catalog, with its jobs and the record of which slides were completed.

    `progress` holds the completed rows of the progress table, if there is one.

    A catalog that post-production made lies elsewhere than its run's tables, which are in `home`.
    """

    def __init__(self, path: Path, role: Role) -> None:
        self.path = path
        self.catalog = Catalog.open(path)
        self.home = path.parent
        if "sim_sim_idx" in self.catalog.columns:
            raise InputError(
                f"{path}: a matched table may lack the missed injections; give the run's "
                "catalog.parquet, or the scored catalog that was made from this table"
            )
        self.sources = self.catalog.sources
        self.jobs = self._read_jobs()
        self.catalog.jobs = self.jobs
        self.is_scored = "rhor" in self.catalog.columns or path.stem.endswith("_scored")
        self.detectors: frozenset[str] = frozenset()
        for job in self.jobs:
            self.detectors |= frozenset(job.get("ifos") or ())
        self.shifts = self._shift_columns(self.catalog)
        self.lags = Lags(self.catalog, self.jobs, self.shifts)
        self.sources += self.lags.lag_files
        self.subset_progress = path.with_name(f"{path.stem}_progress.parquet")
        self.progress_path = self.sibling("progress")
        if self.progress_path is None:
            self.progress_path = self._progress_elsewhere(role)
        if self.progress_path is None and self.jobs and not self.catalog.rows:
            raise InputError(
                f"{path}: it has no triggers and no progress table, as before a batch run is "
                "merged. Run `pycwb merge`, and name the merged catalog, such as catalog.M1.parquet"
            )
        self.progress = self._completed()

    def sibling(self, kind: str) -> Path | None:
        """Find the run's table of "progress" or of "simulations"."""
        names = [f"{self.path.stem}_{kind}.parquet", self.path.name.replace("catalog", kind, 1)]
        # Another catalog's progress would give the wrong livetime, so only a twin will do.
        if "catalog" not in self.path.name or kind == "simulations":
            names.append(f"{kind}.parquet")
        paths = [self.path.with_name(name) for name in names if name != self.path.name]
        if kind == "simulations":
            paths.append(self.home / "simulations.parquet")
        return self._first_of(paths)

    def _first_of(self, paths: Iterable[Path]) -> Path | None:
        """Find the first of these files that exists, and record it among the run's sources."""
        for path in paths:
            if path.is_file():
                self.sources.append(path)
                return path
        return None

    def _shift_columns(self, table: Table) -> list[str]:
        """Name a table's columns of each detector's lag and super-lag.

        A column of lists shows only its first element, but every detector's shift matters.
        """
        detector_count = len(self.detectors) if self.detectors else 3
        names = [name for name in table.columns if name.startswith(("time_lag", "segment_lag"))]
        lists = [name.removesuffix("[0]") for name in names if name.endswith("[0]")]
        for name in lists:
            names += [f"{name}[{detector}]" for detector in range(1, detector_count)]
        return names

    def _progress_elsewhere(self, role: Role) -> Path | None:
        """Find the progress table of a catalog that post-production made.

        It is the run's or, for a background, that of the subset that holds all its triggers. Part
        of a background trains the classifier, so the whole run's livetime would be too long.
        """
        if self.home == self.path.parent:
            return None
        if role != "background":
            return self._first_of([self.home / "progress.parquet"])
        fitting = [
            path
            for path in sorted(self.path.parent.glob("*_progress.parquet"))
            if np.isin(self.lags.with_triggers, _slides_in(path)).all()
        ]
        ending = f"{self.path.stem.removesuffix('_scored')}_progress.parquet"
        namesakes = [path for path in fitting if path.name.endswith(ending)]
        if namesakes:
            fitting = namesakes
        if len(fitting) != 1 or not self.catalog.rows:
            return None
        self.subset_progress = fitting[0]
        self.catalog.notes.append(f"its livetime is that of {fitting[0].name}")
        return self._first_of(fitting)

    def subset_doubts(self, effect: str, direction: Direction) -> list[Doubt]:
        """Doubt a catalog that lacks whole slides of the run whose progress it is read with."""
        if self.progress is None or self.progress_path in (None, self.subset_progress):
            return []
        slides = slides_of(self.progress)
        whole = self.path.with_name("catalog.parquet")
        if "n_triggers" in self.progress.columns:
            expected = slides[self.progress.columns["n_triggers"] > 0]
        elif "catalog" not in self.path.name and whole.is_file():
            expected = _slides_in(whole)
        else:
            return []
        lacking = len(np.setdiff1d(expected, self.lags.with_triggers))
        if not lacking:
            return []
        message = (
            f"{self.path.name} has no triggers in {lacking} lags of jobs in which the run had "
            f"some, but is read with the whole run's progress. If it is a subset of the jobs or "
            f"lags, {effect}; put its own {self.subset_progress.name} beside it"
        )
        return [Doubt("partial-catalog", message, direction)]

    def _completed(self) -> Chunk | None:
        """Read the completed rows of the progress table."""
        if self.progress_path is None:
            return None
        table = ParquetTable.open(self.progress_path)
        optional = [name for name in ("trial_idx", "status", "n_triggers") if name in table.columns]
        shifts = self._shift_columns(table)
        rows = read_columns(table, ["job_id", "lag_idx", "livetime", *optional, *shifts])
        rows.columns.setdefault("trial_idx", np.zeros(len(rows)))
        super_lags = [name for name in self.shifts if name.startswith("segment_lag")]
        is_unrecorded = bool(super_lags) and not self.jobs and not shifts
        if is_unrecorded and is_shifted(read_columns(self.catalog, super_lags)).any():
            raise InputError(
                f"{self.path}: it has super-lags but no record of its jobs, so its livetime "
                "cannot be split"
            )
        status = rows.columns.get("status", np.full(len(rows), ""))
        return rows.select(np.isin(status, ["completed", ""]))

    def _read_jobs(self) -> list[dict[str, Any]]:
        """Read the jobs' settings, from the catalog's metadata or from the table of jobs."""
        metadata = self.catalog.attributes
        with reading(self.path, "PycWB"):
            embedded = metadata.get("jobs")
            if embedded is not None:
                if not embedded.lstrip().startswith(b"["):
                    embedded = zlib.decompress(embedded)
                return json.loads(embedded)
            manifest = json.loads(metadata.get("pycwb_jobs_manifest", b"{}"))
            path = self.path.parent / manifest.get("path", "jobs.parquet")
            if not path.is_file():
                if manifest:
                    raise InputError(f"{self.path}: its table of jobs, {path}, is missing")
                return []
            table = ParquetTable.open(path)
            identity = table.attributes.get("pycwb_job_manifest_id", b"")
            if manifest and identity.decode() != manifest.get("manifest_id"):
                raise InputError(f"{path}: these jobs belong to another run than {self.path.name}")
            self.sources.append(path)
            if not path.parent.samefile(self.home):
                self.home = path.parent.resolve()
            with parquet.parquet_file(path) as file:
                texts = file.read(["job_json"])["job_json"].to_pylist()
                return [json.loads(text) for text in texts]


def kinds(names: Sequence[str]) -> dict[str, Kind]:
    """Say whether each of these columns holds text or numbers."""
    return {name: "text" if name in _TEXT_COLUMNS else "number" for name in names}


def read_columns(table: Table, names: Sequence[str]) -> Chunk:
    """Read these columns whole, each as text or as numbers."""
    return table.read(kinds([table.resolve(name) for name in names]))


def slides_of(rows: Chunk, index: str = "lag_idx") -> Ints:
    """Give one number to each pair of a job and a lag, or of a job and a trial."""
    job = np.nan_to_num(rows.columns["job_id"], nan=-1).astype(np.int64)
    within_job = np.nan_to_num(rows.columns[index], nan=-1).astype(np.int64)
    return job * _JOB + within_job


def _slides_in(path: Path) -> Ints:
    """Read the slide of each row of a catalog or a progress table."""
    table = ParquetTable.open(path)
    return slides_of(read_columns(table, ["job_id", "lag_idx"]))


def is_shifted(rows: Chunk, prefixes: tuple[str, ...] = ("time_lag", "segment_lag")) -> Bools:
    """Mark the rows whose own shifts make them a time slide. To move all alike is no shift."""
    shifted = np.zeros(len(rows), bool)
    for prefix in prefixes:
        shifts = [values for name, values in rows.columns.items() if name.startswith(prefix)]
        if shifts:
            least = np.fmin.reduce(shifts) if len(shifts) > 1 else 0.0
            shifted |= np.abs(np.fmax.reduce(shifts) - least) > _NO_SHIFT
    return shifted


class Lags:
    """Tells which of a run's slides are zero lag.

    The jobs' settings say which lag is zero, and the triggers' own shifts overrule them.

    Attributes
    ----------
    with_triggers : the slides that hold a trigger.
    lag_files : the files of lags that were read.
    """

    def __init__(self, catalog: Table, jobs: list[dict[str, Any]], shifts: list[str]) -> None:
        self.jobs = jobs
        self.folder = catalog.path.parent
        self.lag_files: list[Path] = []
        # With a record of the jobs, their own `shift` gives the super-lags.
        prefixes = ("time_lag",) if jobs else ("time_lag", "segment_lag")
        self.with_triggers = np.empty(0, np.int64)
        self._shifted = np.empty(0, np.int64)
        for rows in catalog.chunks(dict.fromkeys(["job_id", "lag_idx", *shifts], "number")):
            slides = slides_of(rows)
            self.with_triggers = np.union1d(self.with_triggers, slides)
            self._shifted = np.union1d(self._shifted, slides[is_shifted(rows, prefixes)])
        # These are the slides whose triggers record their shifts, be they zero or not.
        self._with_shifts = np.empty(0, np.int64)
        if any(name.startswith("time_lag") for name in shifts):
            self._with_shifts = self.with_triggers
        names = {job["lag_file"] for job in jobs if job.get("lag_file")}
        self._zero_lags_by_file = {name: self._zero_rows_of_file(name) for name in names}
        self._zero_slides: list[int] = []
        for job in jobs:
            self._zero_slides += [job["index"] * _JOB + lag for lag in self._zero_lags(job)]

    def is_zero(self, rows: Chunk) -> Bools:
        """Mark the rows that are in a zero lag. For a job with no settings, that is lag 0."""
        slides = slides_of(rows)
        is_listed = np.isin(rows.columns["job_id"], [job["index"] for job in self.jobs])
        is_zero_by_settings = np.isin(slides, self._zero_slides)
        is_zero = np.where(is_listed, is_zero_by_settings, rows.columns["lag_idx"] == 0)
        return is_zero & ~np.isin(slides, self._shifted)

    def unread_lag_file(self, rows: Chunk) -> str | None:
        """Name an absent lag file, if one of these slides might be its zero lag."""
        slides = slides_of(rows)
        for name, zero_lags in self._zero_lags_by_file.items():
            if zero_lags is not None:
                continue
            lags = self._lags_in(name, slides)
            known_lags = self._lags_in(name, self._with_shifts)
            if not np.isin(lags, known_lags).all():
                return name
        return None

    def _zero_lags(self, job: dict[str, Any]) -> list[int]:
        """List the numbers of a job's lags that shift nothing."""
        if np.any(np.abs(job.get("shift") or 0.0) > _NO_SHIFT):
            return []
        if job.get("lag_file"):
            return self._zero_lags_by_file[job["lag_file"]] or []
        if job.get("lag_array"):
            return _zero_rows(np.array(job["lag_array"], float))
        if job.get("lag_off"):
            return []
        return [0]

    def _zero_rows_of_file(self, name: str) -> list[int] | None:
        """List the rows of a lag file that shift nothing, or give None if nothing tells them.

        The triggers come first, as the file may have changed since the run.
        """
        shifted = self._lags_in(name, self._shifted)
        unshifted = np.setdiff1d(self._lags_in(name, self._with_shifts), shifted)
        if len(unshifted):
            return unshifted.tolist()
        # A run's catalog lies one folder below the one that it was started in.
        for path in (self.folder / Path(name).name, self.folder / name, self.folder / ".." / name):
            if path.is_file():
                self.lag_files.append(path)
                with reading(path, "lag"):
                    zero_rows = _zero_rows(np.loadtxt(path, ndmin=2))
                return np.setdiff1d(zero_rows, shifted).tolist()
        return None

    def _lags_in(self, name: str, slides: Ints) -> Ints:
        """Collect the lags of those slides whose jobs use this lag file."""
        users = [job["index"] for job in self.jobs if job.get("lag_file") == name]
        uses_file = np.isin(slides // _JOB, users)
        return np.unique(slides[uses_file] % _JOB)


def _zero_rows(shifts: Floats) -> list[int]:
    """List the rows of a table of lags that shift every detector alike."""
    spread = np.ptp(shifts.reshape(len(shifts), -1), axis=1)
    return np.flatnonzero(spread <= _NO_SHIFT).tolist()
