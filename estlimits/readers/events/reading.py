"""Read backgrounds and zero-lags, one for each class. A background keeps only its loudest."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import NamedTuple, TypeVar

import numpy as np
from astropy.units import Quantity

from estlimits._tools.arrays import Floats, Ints, row_keys
from estlimits._tools.errors import ColumnError, InputError, located
from estlimits._tools.printing import progress_bar
from estlimits.checks.events import check_repeats
from estlimits.cut_flow import LIVETIME_ONLY, CutFlow
from estlimits.measurements import Background, ZeroLag
from estlimits.measurements.background import LoudestOfBackground
from estlimits.measurements.slides import Origins
from estlimits.measurements.zerolag import Event, cells_at
from estlimits.readers.columns import Column
from estlimits.readers.events.collector import Collector
from estlimits.readers.events.job_files import JobFiles
from estlimits.readers.events.origins import OriginColumns
from estlimits.readers.events.rows import Events, EventSource, add_cut_flow, events_of
from estlimits.readers.events.shown import units_to_show
from estlimits.readers.events.times import ChosenTime, livetime_of, refuse_rounded, time_columns
from estlimits.readers.source import cut_flow_of
from estlimits.readers.tables.table import Table

MAX_ROWS_IN_MEMORY = 100_000_000
T = TypeVar("T")
_LOUDEST_CHECKED = 300


def read_livetime(source: EventSource) -> tuple[Quantity, CutFlow]:
    """Read only the livetime, of files whose events must not be looked at or are not needed."""
    tables = source.visible(source.tables)
    cut_flow = cut_flow_of(source.request.role, source, tables)
    cut_flow.format = LIVETIME_ONLY
    chosen = source.chosen if cut_flow.role == "zerolag" else ChosenTime()
    return livetime_of(source.livetime, chosen, tables, cut_flow), cut_flow


def read_zerolags(source: EventSource) -> tuple[dict[str, ZeroLag], CutFlow]:
    """Read the zero-lag of each class that a section serves."""
    cut_flow = cut_flow_of("zerolag", source, source.tables)
    livetime = livetime_of(source.livetime, source.chosen, source.tables, cut_flow)
    zerolags = _zerolags_in(source, livetime, cut_flow)
    if source.known is not None and cut_flow.state.times is not None:
        first = source.tables[0]
        refuse_rounded(cut_flow.state.times, first, time_columns(first, source.times)[0])
    if source.weight is None:
        for zerolag in zerolags.values():
            cut_flow.warn(*check_repeats(zerolag.statistic, "zero-lag"))
    return zerolags, cut_flow


def read_stand_in(files: JobFiles, livetime: Quantity, show: Sequence[str]) -> dict[str, ZeroLag]:
    """Read the slide of a background that stands in for a closed zero-lag.

    Of the columns to `show`, it keeps those that the background has too.
    """
    show = [name for name in show if files.first_table.find(name)]

    def read(source: EventSource) -> dict[str, ZeroLag]:
        cut_flow = CutFlow(section="zerolag", role="zerolag", format="")
        source = replace(source, known=None, wants_times=True, show=show)
        zerolags = _zerolags_in(source, livetime, cut_flow)
        if not cut_flow.events:
            raise InputError(
                f"zerolag.stand_in: no event of {source.label} is in that slide; choose another"
            )
        return zerolags

    return _with_origins(files, read)


def _zerolags_in(source: EventSource, livetime: Quantity, cut_flow: CutFlow) -> dict[str, ZeroLag]:
    """Gather each class's events with their times, and its known signals apart."""
    pieces: dict[str, list[Events]] = {name: [] for name in source.wanted}
    times_read = []
    for events in events_of(source, source.tables, cut_flow):
        pieces[events.of_class].append(events)
        if events.known is None and events.times is not None:
            times_read.append(events.times)

    units = units_to_show(source.tables, source.show)
    zerolags = {}
    for name, of_class in pieces.items():
        zerolag = _joined([events for events in of_class if events.known is None], source, livetime)
        zerolag._known = _known_among(of_class, source)
        zerolag._shown_units = units
        zerolag._times_may_be_gps = cut_flow.state.times_may_be_gps
        zerolags[name] = zerolag
    cut_flow.events = sum(map(len, zerolags.values()))
    cut_flow.state.times = np.concatenate(times_read) if times_read else None
    return zerolags


def _joined(pieces: Sequence[Events], source: EventSource, livetime: Quantity) -> ZeroLag:
    """Join one class's events into its zero-lag, with their times and the columns to show."""
    statistics: list[Column] = [np.empty(0, np.float32)]
    event_times: list[Column] = [np.empty(0)]
    shown: dict[str, list[Column]] = {}
    for events in pieces:
        repeats = _repeats(events.weights, source)
        times = events.times
        if times is None:
            times = np.full(len(events.statistic), np.nan)
        statistics.append(np.repeat(events.statistic, repeats))
        event_times.append(np.repeat(times, repeats))
        for name, values in events.shown.items():
            shown.setdefault(name, []).append(np.repeat(values, repeats))
    zerolag = ZeroLag(np.concatenate(statistics), livetime, times=np.concatenate(event_times))
    zerolag._shown = {name: np.concatenate(values) for name, values in shown.items()}
    return zerolag


def _known_among(pieces: Sequence[Events], source: EventSource) -> list[Event]:
    """Find each known signal's event. Where several match one signal, the loudest is it."""
    by_signal: dict[float, Event] = {}
    for events in pieces:
        if source.known is None or events.known is None or events.times is None:
            continue
        for row, signal in enumerate(events.known.tolist()):
            event = Event(
                statistic=float(events.statistic[row]),
                time=float(events.times[row]),
                name=source.known.names[signal] or f"GPS {signal:.15g}",
                shown=cells_at(events.shown, row),
            )
            rival = by_signal.get(signal, event)
            by_signal[signal] = max(event, rival, key=attrgetter("statistic", "time"))
    return list(by_signal.values())


def _repeats(weights: Floats | None, source: EventSource) -> Ints | int:
    """Say how many events each of a zero-lag's rows stands for."""
    if weights is None:
        return 1
    if np.any((weights != np.rint(weights)) | (weights > 1e6)):
        raise InputError(f"{source.label}: a zero-lag's weights must be small whole numbers")
    return weights.astype(int)


def _with_origins(files: JobFiles, read: Callable[[EventSource], T]) -> T:
    """Read a background with its slides and times, or without those that prove unusable."""
    source = files.source
    origins = OriginColumns.of(files.first_table, source.slide, source.times, source.usual_times)
    while True:
        try:
            return read(replace(source, origins=origins))
        except ColumnError as error:
            origins = origins.after(error)


class Depths(NamedTuple):
    """How many of a background's loudest events are kept: for ranking, and with their origins."""

    ranks: float = math.inf
    origins: float = math.inf


class _Collectors(NamedTuple):
    """One class's loudest events, to each of the `Depths`."""

    ranks: Collector
    origins: Collector


class _Floors(NamedTuple):
    """The statistics below which one class's events need only be counted, for each collector."""

    ranks: float
    origins: float


def read_backgrounds(
    files: JobFiles,
    depths_for: Callable[[Quantity], Depths] = lambda livetime: Depths(),
    needs_whole: str = "this",
) -> tuple[dict[str, Background], CutFlow]:
    """Read the background of each class that a section serves.

    Only the loudest `depths_for(livetime)` events of each are kept. If even those are too many, the
    message says that `needs_whole` wants them.
    """

    def read(source: EventSource) -> tuple[dict[str, Background], CutFlow]:
        cut_flow = cut_flow_of("background", source, source.visible(files.tables))
        livetime = livetime_of(source.livetime, ChosenTime(), files.tables, cut_flow)
        memory = _MemoryLimit(depths_for(livetime), f"{source.label}: {needs_whole}")
        loudest = _collect(files, source.origins, memory, cut_flow)
        backgrounds = {}
        with located(source.label):
            for name, collectors in loudest.items():
                collectors.ranks.settle()
                _require_events(collectors.ranks, name, cut_flow)
                backgrounds[name] = _background_of(collectors.ranks, livetime, cut_flow)
                backgrounds[name]._origins = _origins_of(collectors.origins, source, files.tables)
        kept = sum(collectors.ranks.rows for collectors in loudest.values())
        seen = sum(collectors.ranks.rows_seen for collectors in loudest.values())
        if kept < seen:
            cut_flow.notes.append(f"only the loudest {kept} rows can matter, and are kept")
        cut_flow.events = sum(background.count for background in backgrounds.values())
        return backgrounds, cut_flow

    return _with_origins(files, read)


def _collect(
    files: JobFiles, origins: OriginColumns, memory: "_MemoryLimit", cut_flow: CutFlow
) -> dict[str, _Collectors]:
    """Read every batch of files into a collector for each class and each of the `Depths`."""
    source = files.source
    tables = files.tables
    loudest = {
        name: _Collectors(Collector(memory.depths.ranks), Collector(memory.depths.origins))
        for name in source.wanted
    }

    def reader() -> Callable[..., _Loudest]:
        """Make the function that reads the next batch, with the floors that are known by now."""
        floors = {
            name: _Floors(collectors.ranks.floor, collectors.origins.floor)
            for name, collectors in loudest.items()
        }
        return partial(_loudest_in, memory, floors, origins)

    with progress_bar("reading the background", None, "rows", files.progress) as bar:

        def on_rows(rows: int) -> None:
            bar.total = tables[0].rows if len(tables) == 1 else None
            bar.update(rows)

        for batch in files.read(reader, on_rows):
            add_cut_flow(cut_flow, batch.cut_flow)
            for name, collectors in loudest.items():
                collectors.ranks.absorb(batch.collectors[name].ranks)
                collectors.origins.absorb(batch.collectors[name].origins)
            memory.require(loudest.values(), _stated_rows(source, tables))
            bar.update(cut_flow.rows - bar.n)
    return loudest


def _origins_of(collector: Collector, source: EventSource, tables: Sequence[Table]) -> Origins:
    """Gather the slides and the times of the loudest events, and each slide's livetime."""
    collector.settle()
    columns = source.origins
    livetimes: Counter[int] = Counter()
    # The files' livetimes are of the slides as the format itself names them.
    if list(columns.slide) == tables[0].slide:
        for table in tables:
            livetimes.update(table.slide_livetimes)
    if source.stand_in:
        as_one_row = [[number] for number in columns.numbers_of(source.stand_in)]
        del livetimes[int(row_keys(as_one_row)[0])]
    statistic, weights = collector.arrays()
    details = collector.details()
    identifiers = details[: len(columns.slide)]
    times = details[len(columns.slide) :]
    return Origins.of(
        statistic,
        weights,
        identifiers,
        times,
        livetimes=dict(livetimes),
        why_no_slides=columns.why_no_slides,
    )


class _MemoryLimit(NamedTuple):
    """How many events of each class are kept, and who wants them."""

    depths: Depths
    user: str

    def require(self, classes: Iterable[_Collectors], stated_rows: int) -> None:
        """Refuse a background that would not fit, as soon as that is known."""
        held = 0.0
        for collectors in classes:
            rows = max(collectors.ranks.rows_seen, stated_rows)
            held += min(self.depths.ranks, rows)
        if held > MAX_ROWS_IN_MEMORY:
            raise InputError(
                f"{self.user} needs the whole background in memory, but it has over "
                f"{MAX_ROWS_IN_MEMORY:,} rows, which is the limit; cut its quiet part with `where`"
            )


class _Loudest(NamedTuple):
    """All that is kept of a batch of files."""

    collectors: dict[str, _Collectors]
    cut_flow: CutFlow


def _loudest_in(
    memory: _MemoryLimit,
    floors: Mapping[str, _Floors],
    origins: OriginColumns,
    source: EventSource,
    tables: Sequence[Table],
    on_rows: Callable[[int], object] = lambda rows: None,
) -> _Loudest:
    """Read a batch of files, here or in a worker. Events below their floor are only counted."""
    cut_flow = CutFlow(section="background", role="background", format="")
    collectors = {}
    for name, floor in floors.items():
        collectors[name] = _Collectors(
            ranks=Collector(memory.depths.ranks, floor.ranks),
            origins=Collector(memory.depths.origins, floor.origins),
        )
    for events in events_of(replace(source, origins=origins), tables, cut_flow, on_rows):
        for_ranks, for_origins = collectors[events.of_class]
        for_ranks.add(events.statistic, events.weights)
        if events.origins:
            for_origins.add(events.statistic, events.weights, events.origins)
        memory.require(collectors.values(), _stated_rows(source, tables))
    return _Loudest(collectors, cut_flow)


def _stated_rows(source: EventSource, tables: Sequence[Table]) -> int:
    """Say how many events there are at least, as far as the files tell before they are read."""
    if source.cuts or not source.classes.take_everything:
        return 0
    return sum(table.rows for table in tables if table.rows is not None)


def _require_events(collector: Collector, name: str, cut_flow: CutFlow) -> None:
    """Refuse a class, or a whole background, that has no events."""
    if collector.rows:
        return
    if name and cut_flow.rows:
        raise InputError(
            f"class {name!r} has no background: no row passes its cuts and is left by the classes "
            "before it, so its events cannot be ranked. Join it to another class, or leave it out"
        )
    cause = "the cuts removed every row" if cut_flow.rows else "it has no background rows"
    raise InputError(f"the background has no events: {cause}")


def _background_of(collector: Collector, livetime: Quantity, cut_flow: CutFlow) -> Background:
    """Make a background of the collected events, and check the loudest for repeats."""
    statistic, weights = collector.arrays()
    background: Background
    if collector.rows < collector.rows_seen:
        background = LoudestOfBackground(
            statistic,
            weights,
            livetime,
            rest_weight=collector.rest_weight,
            quietest=collector.quietest,
            single_precision=collector.single_precision,
        )
    else:
        is_narrow = collector.single_precision and np.all(statistic.astype(np.float32) == statistic)
        narrowed = statistic.astype(np.float32) if is_narrow else statistic
        background = Background(narrowed, livetime, weights)
    if weights is None:
        loud = statistic >= background.statistic_past(_LOUDEST_CHECKED)
        cut_flow.warn(*check_repeats(statistic[loud], "background"))
    return background
