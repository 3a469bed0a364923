"""Time in a background or a zero-lag: its livetime, its events' times, and known signals."""

import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.units import Quantity

from estlimits._tools.arrays import Bools, Floats
from estlimits._tools.errors import ColumnError, InputError, nearest_hint
from estlimits._tools.segments import FIRST_GPS, UNIX_TIME_OF_GPS_ZERO, Segments, time_held_twice
from estlimits.cut_flow import CutFlow
from estlimits.doubts import Doubt
from estlimits.readers.columns import bare_name, plain, without_group, without_place
from estlimits.readers.tables.table import Chunk, Table
from estlimits.readers.tables.units import TIME, declared_unit, factor_of

_SLACK = 0.01
USUAL_TIMES = (
    *("time", "gps", "gps_time", "gpstime", "tc", "peak_time", "end_time", "geocent_time"),
    *("injection_time", "inj_time", "trigger_time", "event_time", "geocent_end_time", "t_gps"),
)
MAX_KNOWN = 10_000
# So many times do not all fall on float32's coarse steps by chance.
_FEWEST_ROUNDED = 8


class Attribute(NamedTuple):
    """The attribute of a file that holds its livetime, and the unit that the config gives it."""

    path: str
    unit: u.UnitBase


@dataclass(frozen=True)
class ChosenTime:
    """The segments that a config gives a period, and the vetoes that it takes out of them.

    With `is_livetime`, they were given only as its livetime, so no event should lie outside.
    """

    segments: Segments | None = None
    vetoes: Segments | None = None
    is_livetime: bool = False

    def __bool__(self) -> bool:
        return self.segments is not None or self.vetoes is not None

    def within(self, recorded: Segments | None) -> Segments | None:
        """Give the analysed time before the vetoes, if the files record this much."""
        if self.segments is None:
            return recorded
        if recorded is None:
            return self.segments
        return self.segments & recorded

    def is_on_another_clock(self, times: Floats) -> bool:
        """Say whether events' times are Unix times, or are not GPS times as the vetoes' are."""
        if self.segments is None or not len(times):
            return False
        if self.segments.holds(times).any():
            return False
        if self.segments.holds(times - UNIX_TIME_OF_GPS_ZERO).all():
            return True
        return self.vetoes is not None and not is_on_clock_of(times, self.segments).any()

    def less_vetoes(self, segments: Segments) -> Segments:
        """Take the vetoes out of some segments."""
        if self.vetoes is None:
            return segments
        return segments - self.vetoes


def livetime_of(
    stated: Quantity | Attribute | None,
    chosen: ChosenTime,
    tables: Sequence[Table],
    cut_flow: CutFlow,
) -> Quantity:
    """Find a section's livetime, and put it in the cut flow. The files' own livetimes add up."""
    _refuse_shared_time(tables, cut_flow)
    label = cut_flow.files[0] if cut_flow.files else cut_flow.section
    in_files = [table.livetime for table in tables if table.livetime is not None]
    recorded = None
    if tables and len(in_files) == len(tables):
        recorded = sum(in_files) * u.s
    if isinstance(stated, Attribute):
        stated = sum(_attribute(table, stated) for table in tables) * stated.unit
    if chosen:
        livetime = _in_chosen_time(stated, recorded, chosen, cut_flow)
    elif stated is not None:
        livetime = stated
    elif recorded is not None:
        livetime = recorded
    else:
        cause = next(table.why_no_livetime for table in tables if table.livetime is None)
        raise InputError(f'{label}: {cause}, so set one, as in livetime = "1 yr"')
    if not 0 < livetime.value < math.inf:
        raise InputError(f"{label}: the file's {cut_flow.section} livetime is {livetime}")
    # Chosen segments may well be only a part of the file's time.
    if recorded is not None and (livetime > recorded or not chosen):
        cut_flow.warn(*_conflict(livetime, recorded, tables[0].path.name, cut_flow))
    cut_flow.livetime = float(livetime.to_value(u.s))
    return livetime


def _in_chosen_time(
    stated: Quantity | None, recorded: Quantity | None, chosen: ChosenTime, cut_flow: CutFlow
) -> Quantity:
    """Find the livetime in the config's segments, less its vetoes. Put those in the cut flow."""
    whole = cut_flow.state.segments
    unvetoed = chosen.within(whole)
    if unvetoed is None:
        raise InputError(
            "zerolag.vetoes: nothing says which time they are taken out of; give `segments` too"
        )
    if math.isinf(unvetoed.duration):
        unvetoed = _bounded_by_vetoes(unvetoed, chosen)
    cut_flow.state.unvetoed = unvetoed
    cut_flow.state.segments = chosen.less_vetoes(unvetoed)
    analysed = cut_flow.state.segments.duration * u.s
    if not analysed.value:
        raise InputError(
            "zerolag.segments: no time is left, as it must lie in every list of segments, the "
            "zero-lag file's own too, and in no veto"
        )
    vetoed = unvetoed.duration - analysed.value
    if vetoed:
        cut_flow.note(f"vetoes take {vetoed:.10g} s")
        cut_flow.state.vetoed_share = vetoed / unvetoed.duration
    if stated is None and whole is not None and recorded is not None:
        # A pipeline's livetime leaves out dead time that its segments do not show.
        live_share = min(recorded.to_value(u.s) / whole.duration, 1)
        return analysed * live_share
    if stated is None:
        return analysed
    if not u.isclose(stated, unvetoed.duration * u.s, rtol=_SLACK):
        used, other = sorted([stated, analysed])
        source = "`livetime`" if other is stated else "the list of segments"
        cut_flow.warn(*_conflict(used, other, source, cut_flow))
    return min(stated, analysed)


def _bounded_by_vetoes(endless: Segments, chosen: ChosenTime) -> Segments:
    """Cut off the endless edges of analysed time where the vetoes do, or else refuse it."""
    left = chosen.less_vetoes(endless)
    if math.isinf(left.duration):
        edge = "a start" if math.isinf(left.starts[0]) else "an end"
        raise InputError(
            f"zerolag.segments: analysed time must have {edge}, but a segment's is infinite and "
            "no other list bounds it; write a GPS time in its place"
        )
    return endless & Segments.of(left.starts[:1], left.ends[-1:])


def _conflict(used: Quantity, other: Quantity, source: str, cut_flow: CutFlow) -> list[Doubt]:
    """Doubt a livetime that differs from the one that `source` gives."""
    if u.isclose(used, other, rtol=_SLACK):
        return []
    message = (
        f"the {cut_flow.section} livetime in the config, {used.to(u.s):.6g}, is used, but {source} "
        f"gives {other.to(u.s):.6g}. If that is right, the limit is too "
    )
    # A longer zero-lag holds more signals, and a longer background makes noise rarer.
    if used > other:
        return [Doubt("livetime-conflict", message + "tight", "tighter")]
    return [Doubt("livetime-conflict", message + "loose", "looser")]


def _refuse_shared_time(tables: Sequence[Table], cut_flow: CutFlow) -> None:
    """Refuse a zero-lag whose files cover some time twice."""
    if cut_flow.state.segments is None or cut_flow.role != "zerolag":
        return
    twice = time_held_twice(table.segments for table in tables)
    if twice > 1e-3 * cut_flow.state.segments.duration:
        raise InputError(
            f"{tables[0].path}: {twice:.6g} s of data are in more than one of the zero-lag's "
            "files, and would count twice; list each stretch of time once"
        )


def _attribute(table: Table, attribute: Attribute) -> float:
    """Read a livetime from a table's attribute."""
    path = attribute.path
    declared = declared_unit(table, path, TIME)
    if declared not in (None, attribute.unit):
        raise InputError(
            f"{table.path}: attribute {path!r} is in {declared}, but its `unit` is {attribute.unit}"
        )
    values = [value for name, value in table.attributes.items() if plain(name) == plain(path)]
    if not values:
        hint = nearest_hint(path, table.attributes) if table.attributes else "it has none"
        raise InputError(f"{table.path}: there is no attribute {path!r}; {hint}")
    try:
        return float(np.asarray(values[0]).item())
    except (TypeError, ValueError):
        raise InputError(f"{table.path}: attribute {path!r} is not one number") from None


@dataclass(frozen=True)
class KnownSignals:
    """Known signals: their `names` by their GPS times, and the `window` round each, in seconds."""

    names: Mapping[float, str]
    window: float

    @cached_property
    def times(self) -> Floats:
        """Give the signals' GPS times, in order."""
        return np.sort(list(self.names))

    def windows(self, times: Collection[float] | None = None) -> Segments:
        """Give the time that is taken out for the signals at these times, or for all."""
        centres = self.times if times is None else np.array(list(times), float)
        return Segments.of(centres - self.window, centres + self.window)

    def nearest(self, times: Iterable[Floats]) -> Floats:
        """Find the signal that each event's time in any detector matches; NaN for none."""
        matched: Any = np.nan
        midpoints = (self.times[1:] + self.times[:-1]) / 2
        for seconds in times:
            near = self.times[np.searchsorted(midpoints, seconds)]
            matched = np.where(np.abs(seconds - near) <= self.window, near, matched)
        return matched


def time_columns(table: Table, named: Sequence[str], usual: Sequence[str] = ()) -> list[str]:
    """Find the columns of an event's time.

    They are the user's, else the format's or the zero-lag's, else one of a usual name.
    """
    if named:
        return [table.resolve(name) for name in named]
    # In a slide each detector has its own time, and a signal may be in any of them.
    found = table.times
    if not found:
        found = list(filter(None, map(table.find, usual)))
    if found:
        return list(dict.fromkeys(found))
    related = table.related_columns
    for name in USUAL_TIMES:
        for spelling in (plain, bare_name):
            columns = [column for column in related if without_group(spelling(column)) == name]
            if columns:
                # Equal names in a header are each detector's time.
                first = without_place(columns[0])
                return [column for column in columns if without_place(column) == first]
    return []


def names_another_clock(column: str) -> bool:
    """Say whether a column's name tells that its times are not GPS times."""
    name = column.lower()
    return "gps" not in name and re.search("unix|posix|epoch|utc|timestamp", name) is not None


def seconds_in(table: Table, chunk: Chunk, column: str) -> Floats:
    """Give a column of times in seconds. One that is too coarse for GPS times is refused."""
    times = chunk.columns[column]
    if times.dtype == np.float32 and np.any(times > 1e6):
        raise ColumnError(
            f"{table.path}: column {column!r} is float32, too coarse for a GPS time", column
        )
    return times.astype(np.float64) * factor_of(table, column, TIME)


def is_on_clock_of(times: Floats, segments: Segments) -> Bools:
    """Say which times are there, and are GPS times if the segments' are."""
    is_gps = bool(np.any(segments.ends[:1] > FIRST_GPS))
    return np.isfinite(times) & ((times > FIRST_GPS) == is_gps)


def is_outside(times: Floats, segments: Segments) -> Bools:
    """Say which times lie in no segment. One that is missing, or on another clock, does not."""
    return is_on_clock_of(times, segments) & ~segments.holds(times)


def went_through_float32(times: Floats) -> bool:
    """Say whether GPS times all lie on float32's steps, which are 64 or 128 s apart."""
    gps = times[times > FIRST_GPS]
    return len(gps) >= _FEWEST_ROUNDED and bool(np.all(gps.astype(np.float32) == gps))


def refuse_rounded(times: Floats, table: Table, column: str) -> None:
    """Refuse GPS times that were once rounded to float32."""
    if went_through_float32(times):
        raise ColumnError(
            f"{table.path}: the times in column {column!r} were rounded to float32, which is too "
            "coarse for a GPS time; save them again in full",
            column,
        )


def holds_numbers(table: Table, columns: list[str]) -> bool:
    """Say whether columns that nobody asked for can be read, and so will not stop the run."""
    try:
        for _ in table.chunks(dict.fromkeys(columns, "number")):
            pass
    except InputError:
        return False
    return True
