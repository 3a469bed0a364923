"""Which of a PycWB run's slides, each a lag of a job, are its zero lag."""

from pathlib import Path
from typing import Any

import numpy as np

from estlimits._tools.arrays import Bools, Floats, Ints
from estlimits.readers.tables.table import Chunk, Table, reading

_NO_SHIFT = 1e-12
_JOB = 2**32


def slides_of(rows: Chunk, index: str = "lag_idx") -> Ints:
    """One number for each pair of a job and a lag, or of a job and a trial."""
    job, within = (
        np.nan_to_num(rows.columns[name], nan=-1).astype(np.int64) for name in ("job_id", index)
    )
    return job * _JOB + within


def shift_columns(table: Table, detectors: int) -> list[str]:
    """A column of lists shows only its first element, but every detector's shift matters."""
    names = [name for name in table.columns if name.startswith(("time_lag", "segment_lag"))]
    lists = [name.removesuffix("[0]") for name in names if name.endswith("[0]")]
    return names + [f"{name}[{j}]" for name in lists for j in range(1, detectors)]


def is_shifted(rows: Chunk, prefixes: tuple[str, ...] = ("time_lag", "segment_lag")) -> Bools:
    """By the rows' own shifts. To move all detectors alike is no shift."""
    shifted = np.zeros(len(rows), bool)
    for prefix in prefixes:
        shifts = [values for name, values in rows.columns.items() if name.startswith(prefix)]
        if shifts:
            least = np.fmin.reduce(shifts) if len(shifts) > 1 else 0.0
            shifted |= np.abs(np.fmax.reduce(shifts) - least) > _NO_SHIFT
    return shifted


class Lags:
    """The jobs' settings say which lag is zero, and the triggers' own shifts overrule them.

    Attributes
    ----------
    with_triggers : the slides that hold a trigger.
    lag_files : the files of lags that were read.
    """

    def __init__(self, catalog: Table, jobs: list[dict[str, Any]], shifts: list[str]) -> None:
        self.jobs, self.folder = jobs, catalog.path.parent
        self.lag_files: list[Path] = []
        # With a record of the jobs, their own `shift` gives the super-lags.
        prefixes = ("time_lag",) if jobs else ("time_lag", "segment_lag")
        shifted, seen = np.empty(0, np.int64), np.empty(0, np.int64)
        for rows in catalog.chunks(dict.fromkeys(["job_id", "lag_idx", *shifts], "number")):
            seen = np.union1d(seen, slides_of(rows))
            shifted = np.union1d(shifted, slides_of(rows)[is_shifted(rows, prefixes)])
        self.with_triggers, self._shifted = seen, shifted
        self._with_shifts = seen if any(n.startswith("time_lag") for n in shifts) else seen[:0]
        names = {job["lag_file"] for job in jobs if job.get("lag_file")}
        self._in_file = {name: self._zero_rows_of_file(name) for name in names}
        self._zero = [job["index"] * _JOB + lag for job in jobs for lag in self._zero_lags(job)]

    def is_zero(self, rows: Chunk) -> Bools:
        slides = slides_of(rows)
        is_listed = np.isin(rows.columns["job_id"], [job["index"] for job in self.jobs])
        is_zero = np.where(is_listed, np.isin(slides, self._zero), rows.columns["lag_idx"] == 0)
        return is_zero & ~np.isin(slides, self._shifted)

    def unread_lag_file(self, rows: Chunk) -> str | None:
        """The name of an absent lag file, if one of these slides might be its zero lag."""
        slides = slides_of(rows)
        for name, zero in self._in_file.items():
            lags = slides[self._uses(name, slides)] % _JOB
            if zero is None and not np.isin(lags, self._lags_in(name, self._with_shifts)).all():
                return name
        return None

    def _zero_lags(self, job: dict[str, Any]) -> list[int]:
        if np.any(np.abs(job.get("shift") or 0.0) > _NO_SHIFT):
            return []
        if job.get("lag_file"):
            return self._in_file[job["lag_file"]] or []
        if job.get("lag_array"):
            return _zero_rows(np.array(job["lag_array"], float))
        return [] if job.get("lag_off") else [0]

    def _zero_rows_of_file(self, name: str) -> list[int] | None:
        """The triggers come first, as the file may have changed since the run."""
        shifted = self._lags_in(name, self._shifted)
        if len(unshifted := np.setdiff1d(self._lags_in(name, self._with_shifts), shifted)):
            return unshifted.tolist()
        # A run's catalog lies one folder below the one that it was started in.
        for path in (self.folder / Path(name).name, self.folder / name, self.folder / ".." / name):
            if path.is_file():
                self.lag_files.append(path)
                with reading(path, "lag"):
                    return np.setdiff1d(_zero_rows(np.loadtxt(path, ndmin=2)), shifted).tolist()
        return None

    def _uses(self, name: str, slides: Ints) -> Bools:
        users = [job["index"] for job in self.jobs if job.get("lag_file") == name]
        return np.isin(slides // _JOB, users)

    def _lags_in(self, name: str, slides: Ints) -> Ints:
        return np.unique(slides[self._uses(name, slides)] % _JOB)


def _zero_rows(shifts: Floats) -> list[int]:
    return np.flatnonzero(np.ptp(shifts.reshape(len(shifts), -1), axis=1) <= _NO_SHIFT).tolist()
