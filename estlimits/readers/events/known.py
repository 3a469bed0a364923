"""Known signals, which are taken out of a zero-lag and its background by their times."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from estlimits._tools.arrays import Floats, Ints
from estlimits._tools.errors import InputError
from estlimits.readers.tables.table import Chunk, Table, without_group

_USUAL_TIMES = ("time", "gps", "gps_time", "gpstime", "tc", "peak_time", "end_time")


@dataclass(frozen=True)
class Known:
    """`times` and `window` are in seconds."""

    times: Sequence[float]
    window: float

    def nearest(self, table: Table, chunk: Chunk, columns: Sequence[str]) -> Ints:
        """For each row, the index of the signal that any of its times matches; −1 for none."""
        order = np.argsort(self.times)
        known: Floats = np.asarray(self.times, np.float64)[order]
        matched = np.full(len(chunk), -1)
        for column in columns:
            times = chunk.columns[column]
            if times.dtype == np.float32 and np.any(times > 1e6):
                raise InputError(
                    f"{table.path}: column {column!r} is float32, too coarse for a GPS time"
                )
            near = np.searchsorted((known[1:] + known[:-1]) / 2, times)
            matched = np.where(np.abs(times - known[near]) <= self.window, order[near], matched)
        return matched


def time_columns(table: Table, given: Sequence[str], usual: Sequence[str] = ()) -> list[str]:
    """Those that the user gave, else the format's or the zero-lag's, else one of a usual name."""
    if given:
        return [table.resolve(name) for name in given]
    # In a slide each detector has its own time, and a signal may be in any of them.
    found = [*table.times, *filter(None, map(table.find, usual))]
    columns = table.related_columns
    of_usual_name = [c for n in _USUAL_TIMES for c in columns if without_group(c).casefold() == n]
    return list(dict.fromkeys(found)) or of_usual_name[:1]
