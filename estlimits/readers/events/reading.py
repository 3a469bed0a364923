"""Read backgrounds and zero-lags, one for each class. A background keeps only its loudest."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
from astropy.units import Quantity

from estlimits._tools.arrays import row_keys
from estlimits._tools.errors import ColumnError, InputError, located
from estlimits._tools.printing import progress_bar
from estlimits.checks.events import check_repeats
from estlimits.cut_flow import LIVETIME_ONLY, CutFlow
from estlimits.measurements import Background, ZeroLag
from estlimits.measurements.background import LoudestOfBackground
from estlimits.measurements.slides import Origins
from estlimits.measurements.zerolag import KnownEvent
from estlimits.readers.columns import Column
from estlimits.readers.events.collector import Collector
from estlimits.readers.events.job_files import JobFiles
from estlimits.readers.events.origins import OriginColumns
from estlimits.readers.events.rows import EventSource, add_cut_flow, events_of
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
    for zerolag in zerolags.values() if source.weight is None else ():
        cut_flow.warn(*check_repeats(zerolag.statistic, "zero-lag"))
    return zerolags, cut_flow


def read_stand_in(files: JobFiles, livetime: Quantity) -> dict[str, ZeroLag]:
    """Read the slide of a background that stands in for a closed zero-lag."""

    def read(source: EventSource) -> dict[str, ZeroLag]:
        cut_flow = CutFlow(section="zerolag", role="zerolag", format="")
        zerolags = _zerolags_in(replace(source, known=None, wants_times=True), livetime, cut_flow)
        if not cut_flow.events:
            raise InputError(
                f"zerolag.stand_in: no event of {source.label} is in that slide; choose another"
            )
        return zerolags

    return _with_origins(files, read)


def _zerolags_in(source: EventSource, livetime: Quantity, cut_flow: CutFlow) -> dict[str, ZeroLag]:
    """Gather each class's events with their times, and its known signals apart."""
    pieces: dict[str, list[tuple[Column, Column]]] = {
        name: [(np.empty(0, np.float32), np.empty(0))] for name in source.wanted
    }
    known: dict[str, dict[float, KnownEvent]] = {name: {} for name in source.wanted}
    all_times = []
    for name, statistic, weights, times, signals, _ in events_of(source, source.tables, cut_flow):
        if source.known is not None and signals is not None and times is not None:
            # Where several events match one signal, the loudest is that signal.
            for row, signal in enumerate(signals.tolist()):
                called = source.known.names[signal] or f"GPS {signal:.15g}"
                event = KnownEvent(float(statistic[row]), float(times[row]), called)
                known[name][signal] = max(event, known[name].get(signal, event))
            continue
        if weights is not None and np.any((weights != np.rint(weights)) | (weights > 1e6)):
            raise InputError(f"{source.label}: a zero-lag's weights must be small whole numbers")
        all_times += [times] if times is not None else []
        times = np.full(len(statistic), np.nan) if times is None else times
        repeats = 1 if weights is None else weights.astype(int)
        pieces[name].append((np.repeat(statistic, repeats), np.repeat(times, repeats)))
    zerolags = {}
    for name in source.wanted:
        statistic, times = map(np.concatenate, zip(*pieces[name], strict=True))
        zerolags[name] = ZeroLag(statistic, livetime, times=times)
        zerolags[name]._known = list(known[name].values())
    cut_flow.events = sum(map(len, zerolags.values()))
    cut_flow.state.times = np.concatenate(all_times) if all_times else None
    return zerolags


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
            for name, (ranks, origins) in loudest.items():
                ranks.settle()
                _require_events(ranks, name, cut_flow)
                backgrounds[name] = _background_of(ranks, livetime, cut_flow)
                backgrounds[name]._origins = _origins_of(origins, source, files.tables)
        kept = sum(ranks.rows for ranks, _ in loudest.values())
        if kept < sum(ranks.rows_seen for ranks, _ in loudest.values()):
            cut_flow.notes.append(f"only the loudest {kept} rows can matter, and are kept")
        cut_flow.events = sum(background.count for background in backgrounds.values())
        return backgrounds, cut_flow

    return _with_origins(files, read)


def _collect(
    files: JobFiles, origins: OriginColumns, memory: "_MemoryLimit", cut_flow: CutFlow
) -> dict[str, list[Collector]]:
    """Read every batch of files into a collector for each class and each of the `Depths`."""
    source, tables = files.source, files.tables
    loudest = {name: list(map(Collector, memory.depths)) for name in source.wanted}

    def reader() -> Callable[..., _Loudest]:
        floors = {name: [each.floor for each in pair] for name, pair in loudest.items()}
        return partial(_loudest_in, memory, floors, origins)

    with progress_bar("reading the background", None, "rows", files.progress) as bar:

        def on_rows(rows: int) -> None:
            bar.total = tables[0].rows if len(tables) == 1 else None
            bar.update(rows)

        for batch in files.read(reader, on_rows):
            add_cut_flow(cut_flow, batch.cut_flow)
            for name, pair in loudest.items():
                for collector, later in zip(pair, batch.collectors[name], strict=True):
                    collector.absorb(later)
            memory.require(loudest.values(), _stated_rows(source, tables))
            bar.update(cut_flow.rows - bar.n)
    return loudest


def _origins_of(collector: Collector, source: EventSource, tables: Sequence[Table]) -> Origins:
    collector.settle()
    columns, details = source.origins, collector.details()
    livetimes: Counter[int] = Counter()
    for table in tables if list(columns.slide) == tables[0].slide else ():
        livetimes.update(table.slide_livetimes)
    if source.stand_in:
        del livetimes[int(row_keys([[x] for x in columns.numbers_of(source.stand_in)])[0])]
    identifiers, times = details[: len(columns.slide)], details[len(columns.slide) :]
    return Origins.of(
        *collector.arrays(),
        identifiers,
        times,
        livetimes=dict(livetimes),
        why_no_slides=columns.why_no_slides,
    )


class _MemoryLimit(NamedTuple):
    """How many events of each class are kept, and who wants them."""

    depths: Depths
    user: str

    def require(self, collectors: Iterable[list[Collector]], stated_rows: int) -> None:
        """Refuse a background that would not fit, as soon as that is known."""
        held = sum(
            min(self.depths.ranks, max(ranks.rows_seen, stated_rows)) for ranks, _ in collectors
        )
        if held > MAX_ROWS_IN_MEMORY:
            raise InputError(
                f"{self.user} needs the whole background in memory, but it has over "
                f"{MAX_ROWS_IN_MEMORY:,} rows, which is the limit; cut its quiet part with `where`"
            )


class _Loudest(NamedTuple):
    """All that is kept of a batch of files."""

    collectors: dict[str, list[Collector]]
    cut_flow: CutFlow


def _loudest_in(
    memory: _MemoryLimit,
    floors: Mapping[str, list[float]],
    origins: OriginColumns,
    source: EventSource,
    tables: Sequence[Table],
    on_rows: Callable[[int], object] = lambda rows: None,
) -> _Loudest:
    """Read a batch of files, here or in a worker. Events below their floor are only counted."""
    cut_flow = CutFlow(section="background", role="background", format="")
    collectors = {name: list(map(Collector, memory.depths, floors[name])) for name in floors}
    for events in events_of(replace(source, origins=origins), tables, cut_flow, on_rows):
        for_ranks, for_origins = collectors[events.of_class]
        for_ranks.add(events.statistic, events.weights)
        if events.origins:
            for_origins.add(events.statistic, events.weights, events.origins)
        memory.require(collectors.values(), _stated_rows(source, tables))
    return _Loudest(collectors, cut_flow)


def _stated_rows(source: EventSource, tables: Sequence[Table]) -> int:
    """How many events there are at least, as far as the files tell before they are read."""
    is_cut = bool(source.cuts) or not source.classes.take_everything
    return 0 if is_cut else sum(table.rows or 0 for table in tables)


def _require_events(collector: Collector, name: str, cut_flow: CutFlow) -> None:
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
