"""The rows of a background or a zero-lag that pass its cuts, in chunks and class by class."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from astropy.units import Quantity

from estlimits._tools.arrays import Floats
from estlimits._tools.errors import ColumnError, InputError
from estlimits.cut_flow import OUTSIDE_PERIOD, CutFlow
from estlimits.doubts import Doubt
from estlimits.readers.columns import Column, without_group
from estlimits.readers.events.closed_box import ClosedBox
from estlimits.readers.events.origins import OriginColumns
from estlimits.readers.events.shown import columns_to_show, kind_to_show
from estlimits.readers.events.times import (
    Attribute,
    ChosenTime,
    KnownSignals,
    holds_numbers,
    is_outside,
    names_another_clock,
    seconds_in,
    time_columns,
)
from estlimits.readers.registry import open_tables
from estlimits.readers.source import NO_CLASS, Source, unsure_class
from estlimits.readers.tables.table import Chunk, Table
from estlimits.readers.tables.units import require_linear, unit_as_it_stands

VETOED_BY_CONFIG = "in `vetoes`"
# Not names that a file's column can have.
_SECONDS = "\0time"
_KNOWN = "\0known"
LIKELY_WEIGHTS = ("weight", "weights", "count", "counts", "decimation_factor")


@dataclass(frozen=True, kw_only=True)
class EventSource(Source):
    """The files of a background or a zero-lag, and how to read their events.

    `wanted` names the classes that take their events from here.

    `times` are the columns of an event's time, and `usual_times` the zero-lag's names for them.
    With `wants_times`, they are read even if there are no `known` signals and no `chosen` time.

    `slide` is the config's key, and `origins` the columns that are read for it. The slide that is
    the `stand_in` is left out of a background, and is all of a zero-lag. `box` is given if it is
    closed. `show` names the columns that are kept beside a zero-lag's events.
    """

    wanted: Sequence[str] = ("",)
    weight: str | None = None
    livetime: Quantity | Attribute | None = None
    known: KnownSignals | None = None
    chosen: ChosenTime = field(default_factory=ChosenTime)
    times: Sequence[str] = ()
    usual_times: Sequence[str] = ()
    wants_times: bool = False
    slide: Sequence[str] = ()
    origins: OriginColumns = field(default_factory=OriginColumns)
    stand_in: Sequence[float | str] = ()
    box: ClosedBox | None = None
    show: Sequence[str] = ()

    @cached_property
    def tables(self) -> list[Table]:
        """Open the files, unless a closed box forbids it. No rows are read yet."""
        if self.box is not None:
            self.box.require_no_zerolag_file(self)
        return open_tables(self.paths, self.request)

    def visible(self, tables: Sequence[Table]) -> Sequence[Table]:
        """Give the tables as they may be seen, which in a closed box is without any zero-lag."""
        if self.box is None:
            return tables
        return [self.box.sealed(table, self, self.slide) for table in tables]


class Events(NamedTuple):
    """One class's events in one chunk.

    `known` has the time of the known signal that each is, or NaN. Only a zero-lag gives those too.
    `origins` has the columns of the slide, and then those of the detectors' times. `shown` has
    those that the source's `show` names.
    """

    of_class: str
    statistic: Column
    weights: Floats | None
    times: Column | None
    known: Floats | None
    origins: list[Floats]
    shown: dict[str, Column]


def events_of(
    source: EventSource,
    tables: Sequence[Table],
    cut_flow: CutFlow,
    on_rows: Callable[[int], object] = lambda rows: None,
) -> Iterator[Events]:
    """Read tables chunk by chunk, and give each class's events that pass every cut."""
    for cut in source.cuts:
        cut_flow.remove(cut.text, 0)
    for table in source.visible(tables):
        if table.rows == 0 and table.may_lack_columns and not source.has_statistic(table):
            continue
        statistic = source.note_statistic(table, source.cuts, cut_flow)
        weight = source.weight or table.defaults.get("weight")
        if weight:
            weight = table.resolve(weight)
            require_linear(table, weight)
        times = _times_to_read(table, source, statistic, cut_flow)
        wanted = source.origins.wanted(table) | source.columns_to_sort(table)
        wanted |= {table.resolve(cut.column): cut.kind for cut in source.cuts}
        wanted |= {column: "number" for column in (*statistic, weight, *times) if column}
        shown = columns_to_show(table, source.show)
        for column in shown.values():
            if column not in wanted:
                wanted[column] = kind_to_show(table, column)
        if any(map(names_another_clock, times)):
            cut_flow.state.times_may_be_gps = False
        _warn_of_unused_weights(table, weight, cut_flow)
        rows_before = cut_flow.rows
        for chunk in table.chunks(wanted):
            cut_flow.rows += len(chunk)
            on_rows(len(chunk))
            chunk = source.passing(chunk, table, cut_flow)
            if source.stand_in:
                is_in = source.origins.is_in(source.stand_in, table, chunk)
                chunk = chunk.select(is_in if cut_flow.role == "zerolag" else ~is_in)
            chunk = source.without_missing(chunk, statistic, table, cut_flow)
            if times:
                chunk = _in_analysed_time(chunk, times, table, source, cut_flow)
            yield from _sorted_events(chunk, weight, shown, table, source, cut_flow)
        cut_flow.note_units(table.units_used.items())
        cut_flow.state.time_columns = len(times)
        # Two jobs may each have found one event, of the same rounded statistic.
        if cut_flow.rows - rows_before > 1:
            cut_flow.state.filled.append(str(table.path))


def _sorted_events(
    chunk: Chunk,
    weight: str | None,
    shown: dict[str, str],
    table: Table,
    source: EventSource,
    cut_flow: CutFlow,
) -> Iterator[Events]:
    """Rank rows and sort them into classes. Known signals go apart, as they are counted already."""
    groups = [(chunk, cut_flow)]
    if _KNOWN in chunk.columns:
        is_known = ~np.isnan(chunk.columns[_KNOWN])
        uncounted = CutFlow(section=cut_flow.section, role=cut_flow.role, format="")
        groups = [(chunk.select(~is_known), cut_flow), (chunk.select(is_known), uncounted)]
    for rows, tally in groups:
        are_known = tally is not cut_flow
        ranked = _with_rates(rows, table, source, tally)
        for name, events in _by_class(ranked, table, source, tally):
            source.note_bins(table, events, name, tally)
            statistic = source.statistic_of(table, events)
            weights = _weights(events, weight, table) if weight else None
            identifiers = source.origins.identifiers(table, events)
            detector_times = source.origins.seconds(table, events)
            yield Events(
                of_class=name,
                statistic=statistic,
                weights=weights,
                times=events.columns.get(_SECONDS),
                known=events.columns[_KNOWN] if are_known else None,
                origins=identifiers + detector_times,
                shown={key: events.columns[column] for key, column in shown.items()},
            )


def add_cut_flow(cut_flow: CutFlow, later: CutFlow) -> None:
    """Add to a cut flow all that `events_of` recorded for some later tables."""
    cut_flow.rows += later.rows
    cut_flow.statistic = later.statistic
    cut_flow.notes += [note for note in later.notes if note not in cut_flow.notes]
    for column, units in later.units.items():
        cut_flow.note_units((column, unit) for unit in units)
    cut_flow.state.columns = later.state.columns
    cut_flow.state.statistic_unit = later.state.statistic_unit
    cut_flow.state.time_columns = later.state.time_columns
    cut_flow.state.filled += later.state.filled
    cut_flow.state.bins |= later.state.bins
    cut_flow.state.known_taken |= later.state.known_taken
    cut_flow.warn(*later.doubts)
    for removal in later.removed:
        cut_flow.remove(removal.reason, removal.rows, is_known_signal=removal.is_known_signal)


def _times_to_read(
    table: Table, source: EventSource, statistic: list[str], cut_flow: CutFlow
) -> list[str]:
    """Find the columns of the events' times, if anything needs them."""
    is_asked = source.known is not None or source.chosen.vetoes is not None
    if not (is_asked or source.chosen or source.wants_times):
        return []
    columns = time_columns(table, source.times, source.usual_times)
    # Times that nobody asked for must not stop the run.
    is_optional = not is_asked and not source.times
    if columns and is_optional and not _are_usable_times(columns, table, source, statistic):
        columns = []
    if columns:
        return columns

    if source.known is not None and cut_flow.role == "zerolag":
        raise InputError(
            f"{table.path}: `known` needs each event's time; set `time` to one of "
            + ", ".join(table.columns[:60])
        )
    if source.known is not None:
        cut_flow.note("it has no times, so known signals stay in")
    if source.chosen.vetoes is not None and cut_flow.role == "zerolag":
        message = (
            f"{table.path.name} gives no times, so `vetoes` take out livetime and no events. "
            "Unless the search has taken those out, FAPs are too small: name their column as `time`"
        )
        cut_flow.warn(Doubt("uneven-vetoes", message, "either"))
    elif source.chosen:
        cut_flow.note("it has no times, so its events are not compared with the segments or vetoes")
    return []


def _are_usable_times(
    columns: list[str], table: Table, source: EventSource, statistic: list[str]
) -> bool:
    """Say whether columns hold numbers in a unit of time, and no cut takes them for text."""
    as_text = {table.find(cut.column) for cut in source.cuts if cut.kind == "text"}
    for column, kind in source.classes.columns_in(table).items():
        if kind == "text":
            as_text.add(column)
    if as_text.intersection(columns):
        return False
    for column in columns:
        unit = unit_as_it_stands(table, column)
        if unit is not None and not unit.is_equivalent("s"):
            return False
    return holds_numbers(table, [*columns, *statistic])


def _in_analysed_time(
    chunk: Chunk, columns: list[str], table: Table, source: EventSource, cut_flow: CutFlow
) -> Chunk:
    """Keep the rows in the period's time, less its vetoes, and add their times.

    A background's known signals are taken out here, and a zero-lag's are marked.
    """
    chosen = source.chosen
    known = source.known
    if known is None and not chosen and chunk.columns[columns[0]].dtype == np.float32:
        return chunk
    times = [seconds_in(table, chunk, column) for column in columns]
    # A detector that took no part has a time of −1, or none.
    latest = np.fmax.reduce(times)
    columns_added = {_SECONDS: np.where(times[0] > 0, times[0], latest)}
    keep = np.ones(len(chunk), bool)
    if chosen.segments is not None:
        keep = ~is_outside(latest, chosen.segments)
        cut_flow.remove(OUTSIDE_PERIOD, np.sum(~keep))
        if chosen.is_livetime and not keep.all():
            message = (
                f"{table.path.name} has events outside the segments that give the livetime, the "
                f"first at {latest[~keep][0]:.13g}, and they are left out. If that time was "
                "searched too, a detection may be missed and the limit is too loose: give its "
                "segments too. If it is meant to be left out, name the file as `segments`"
            )
            cut_flow.warn(Doubt("livetime-conflict", message, "either"))
    if cut_flow.role == "zerolag" and chosen.is_on_another_clock(latest):
        message = (
            f"{table.path.name}: the times in column {columns[0]!r} are not on the clock of the "
            "segments and vetoes, which therefore take out the wrong events or none; give GPS times"
        )
        cut_flow.warn(Doubt("uneven-vetoes", message, "either"))
    if chosen.vetoes is not None:
        is_vetoed = keep & np.any([chosen.vetoes.holds(seconds) for seconds in times], axis=0)
        cut_flow.remove(VETOED_BY_CONFIG, is_vetoed.sum())
        keep &= ~is_vetoed
    if known is not None:
        signal = np.where(keep, known.nearest(times), np.nan)
        matched, counts = np.unique_counts(signal[~np.isnan(signal)])
        for time, rows in zip(matched, counts, strict=True):
            words = ("known signal", known.names[time], f"at {time:.15g}")
            cut_flow.remove(" ".join(filter(None, words)), rows, is_known_signal=True)
            cut_flow.state.known_taken.add(float(time))
        if cut_flow.role == "zerolag":
            columns_added[_KNOWN] = signal
        else:
            keep &= np.isnan(signal)
    return Chunk(chunk.columns | columns_added, chunk.rows).select(keep)


def _with_rates(chunk: Chunk, table: Table, source: EventSource, cut_flow: CutFlow) -> Chunk:
    """Keep the rows that have a false-alarm rate, if that is what ranks them."""
    if source.rates is None:
        return chunk
    lacks = np.isnan(source.statistic_of(table, chunk))
    if lacks.any():
        cut_flow.remove("no false-alarm rate", lacks.sum())
        message = (
            f"{table.path.name} gives some events −1 for a false-alarm rate, and they are left "
            "out. Unless injections like them count as missed, an observed limit may be too tight"
        )
        cut_flow.warn(Doubt("events-without-rate", message, "tighter"))
    return chunk.select(~lacks)


def _by_class(
    chunk: Chunk, table: Table, source: EventSource, cut_flow: CutFlow
) -> Iterator[tuple[str, Chunk]]:
    """Divide rows among the wanted classes, and count those in none of them."""
    if source.classes.take_everything:
        yield source.wanted[0], chunk
        return
    number, is_unsure = source.classes.sort(table, chunk)
    if is_unsure.any():
        cut_flow.warn(unsure_class(f"the {cut_flow.section}"))
    strays = np.sum(number == NO_CLASS)
    if strays:
        cut_flow.remove("in no class", strays)
    for index, name in enumerate(source.classes.names):
        belongs = number == index
        if name in source.wanted:
            yield name, chunk.select(belongs)
        elif belongs.any():
            cut_flow.remove(f"in class {name!r}, which is read elsewhere", belongs.sum())


def _weights(chunk: Chunk, column: str, table: Table) -> Floats:
    """Give the events' weights, and refuse any that is not positive and finite."""
    weights = chunk.columns[column].astype(np.float64)
    faulty = ~(np.isfinite(weights) & (weights > 0))
    if faulty.any():
        index = int(faulty.argmax())
        place = table.place(chunk, index, column)
        raise ColumnError(
            f"{place}: a weight must be positive and finite, but is {weights[index]:g}", column
        )
    return weights


def _warn_of_unused_weights(table: Table, weight: str | None, cut_flow: CutFlow) -> None:
    """Doubt a background's unused column of weights: without it, every rank is far too small."""
    if weight or cut_flow.role != "background":
        return
    for name in table.related_columns:
        if without_group(name).lower() in LIKELY_WEIGHTS:
            message = (
                f'the background has a column {name!r} that is not used; is weight = "{name}" '
                "meant? Without it, FAPs are too small and the limit too tight"
            )
            cut_flow.warn(Doubt("unused-weights", message, "tighter"))
