"""The columns that say where a background's events come from: their slide, and their triggers."""

import hashlib
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from estlimits._tools.arrays import Bools, Floats
from estlimits._tools.errors import ColumnError, InputError
from estlimits.readers.columns import Kind, bare_name, could_mean, without_group
from estlimits.readers.events.times import seconds_in, time_columns
from estlimits.readers.tables.table import Chunk, Table

_USUAL_LAGS = ("slide", "slide_id", "time_slide", "time_slide_id", "timeslide_id", "lag", "shift")
_USUAL_SUPER_LAGS = ("slag", "super_lag", "superlag")
_DETECTOR_TIME = re.compile(r"(gps|time|gps_time)_?[hlvkg]1|[hlvkg]1_?(gps|time)")
_NO_NAME = ("", "nan", "na", "n/a", "none", "null", "-", "--")


class _Unnamed(ColumnError):
    """A row does not name its slide."""


@dataclass(frozen=True)
class OriginColumns:
    """The columns of the slide and of each detector's time.

    Unless the slide's `are_named` by the user, they are never a reason to refuse a file, and the
    times never are. If there are none of the slide, `why_no_slides` says why.
    """

    slide: Sequence[str] = ()
    times: Sequence[str] = ()
    are_named: bool = False
    kind: Kind = "number"
    why_no_slides: str = ""

    @classmethod
    def of(
        cls, table: Table, slide: Sequence[str], times: Sequence[str], usual_times: Sequence[str]
    ) -> "OriginColumns":
        """Choose the columns that the user named, else the format's, else those of usual names."""
        # Of two columns with one name, the likelier comes last and wins.
        by_name = {}
        for column in reversed(table.related_columns):
            by_name[without_group(bare_name(column))] = column
        are_named = bool(slide)
        if not slide:
            slide = table.slide
        if not slide and not table.why_no_slides:
            slide = _guess_slide(by_name)
        if not times:
            times = _guess_times(table, by_name, usual_times)
        why = table.why_no_slides or "no column is named as its `slide`"
        return cls(slide=slide, times=times, are_named=are_named, why_no_slides=why)

    def after(self, error: ColumnError) -> "OriginColumns":
        """Choose what to try next if one of these columns is at fault, or else raise the error."""
        at_fault = [name for name in self.slide if could_mean(name, error.column)]
        if at_fault:
            if self.kind == "number" and not isinstance(error, _Unnamed):
                return replace(self, kind="text")
            if not self.are_named:
                why = f"column {at_fault[0]!r} does not name every event's slide"
                return replace(self, slide=(), why_no_slides=why)
        if any(could_mean(name, error.column) for name in self.times):
            return replace(self, times=())
        raise error

    def wanted(self, table: Table) -> dict[str, Kind]:
        """Say which of a table's columns must be read, and as what kind."""
        slide: dict[str, Kind] = {_resolved(table, name): self.kind for name in self.slide}
        return slide | {_resolved(table, name): "number" for name in self.times}

    def identifiers(self, table: Table, chunk: Chunk) -> list[Floats]:
        """Give the slide's columns as numbers."""
        return [_identifiers(table, chunk, _resolved(table, name)) for name in self.slide]

    def seconds(self, table: Table, chunk: Chunk) -> list[Floats]:
        """Give each detector's times, in seconds."""
        return [seconds_in(table, chunk, _resolved(table, name)) for name in self.times]

    def numbers_of(self, slide: Sequence[float | str]) -> list[float]:
        """Turn a slide's identifiers in a config into numbers. Any that are left out are 0."""
        if not self.slide:
            raise InputError(
                f"zerolag.stand_in: the background has no slides, as {self.why_no_slides}"
            )
        if len(slide) > len(self.slide):
            raise InputError(f"zerolag.stand_in: a slide is named by just {', '.join(self.slide)}")
        numbers = [_as_number(identifier) for identifier in slide]
        left_out = len(self.slide) - len(slide)
        return numbers + [0.0] * left_out

    def is_in(self, slide: Sequence[float | str], table: Table, chunk: Chunk) -> Bools:
        """Say which rows are of this slide."""
        pairs = zip(self.identifiers(table, chunk), self.numbers_of(slide), strict=True)
        return np.all([column == number for column, number in pairs], axis=0)


def _guess_slide(by_name: Mapping[str, str]) -> list[str]:
    """Find a column that is named as a lag, and with it any that is named as a super-lag."""
    lags = [by_name[name] for name in _USUAL_LAGS if name in by_name]
    if not lags:
        return []
    super_lags = [by_name[name] for name in _USUAL_SUPER_LAGS if name in by_name]
    return lags[:1] + super_lags[:1]


def _guess_times(table: Table, by_name: Mapping[str, str], usual: Sequence[str]) -> Sequence[str]:
    """Find a column of times for each detector. A single one is of no use here."""
    columns = time_columns(table, (), usual)
    if len(columns) > 1:
        return columns
    columns = sorted(column for name, column in by_name.items() if _DETECTOR_TIME.fullmatch(name))
    if len(columns) > 1:
        return columns
    return ()


def _resolved(table: Table, name: str) -> str:
    """Find the column of a name. The format's own need not be among the file's columns."""
    if name in table.slide or name in table.times:
        return name
    return table.resolve(name)


def _identifiers(table: Table, chunk: Chunk, column: str) -> Floats:
    """Turn one of a slide's columns into numbers, and refuse a row that has none."""
    values = chunk.columns[column]
    if values.dtype.kind == "U":
        names, row = np.unique(values, return_inverse=True)
        values = np.array([_as_number(name) for name in names.tolist()])[row]
    missing = ~np.isfinite(values)
    if missing.any():
        place = table.place(chunk, int(missing.argmax()), column)
        raise _Unnamed(f"{place}: the event's slide is missing", column)
    return values.astype(np.float64, copy=False)


def _as_number(name: float | str) -> float:
    """Turn a slide's name into a number that is the same in every file and process."""
    if isinstance(name, str) and name.lower() in _NO_NAME:
        return np.nan
    with suppress(ValueError):
        return float(name)
    digest = hashlib.blake2b(str(name).encode(), digest_size=6).digest()
    return float(int.from_bytes(digest))
