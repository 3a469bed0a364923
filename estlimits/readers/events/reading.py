"""Backgrounds and zero-lags, read in chunks."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from astropy.units import Quantity

from estlimits._tools.arrays import Floats
from estlimits._tools.errors import InputError, located
from estlimits._tools.progress import progress_bar
from estlimits.checks.events import check_repeats
from estlimits.doubts import Doubt
from estlimits.measurements import Background, ZeroLag
from estlimits.measurements.background import LoudestOfBackground
from estlimits.readers.events.livetime import Attribute, livetime_of
from estlimits.readers.events.loudest import Collector
from estlimits.readers.source import Account, Source
from estlimits.readers.tables.table import Chunk, Column, Kind, Table

MAX_ROWS_IN_MEMORY = 100_000_000
_LOUDEST_CHECKED = 300
LIKELY_WEIGHTS = ("weight", "weights", "count", "counts", "decimation_factor")


@dataclass(frozen=True, kw_only=True)
class EventSource(Source):
    weight: str | None = None
    livetime: Quantity | Attribute | None = None
    drop_missing: bool = False


def read_livetime(source: EventSource) -> tuple[Quantity, Account]:
    """Of a zero-lag whose events must not be looked at."""
    tables = source.tables
    account = Account.of("zerolag", source, tables)
    account.format = "livetime only"
    return livetime_of(source.livetime, source, tables, account), account


def read_zerolag(source: EventSource) -> tuple[ZeroLag, Account]:
    tables = source.tables
    account = Account.of("zerolag", source, tables)
    livetime = livetime_of(source.livetime, source, tables, account)
    parts = []
    for statistic, weights in _events(source, tables, account, progress=False):
        if weights is not None and np.any((weights != np.rint(weights)) | (weights > 1e6)):
            raise InputError(f"{source.label}: a zero-lag's weights must be small whole numbers")
        parts.append(statistic if weights is None else np.repeat(statistic, weights.astype(int)))
    zerolag = ZeroLag(np.concatenate(parts) if parts else [], livetime)
    account.events = len(zerolag)
    if source.weight is None:
        account.warn(*check_repeats(zerolag.statistic, "zero-lag"))
    return zerolag, account


def read_background(
    source: EventSource,
    depth_for: Callable[[Quantity], float] = lambda livetime: math.inf,
    needs_whole: str = "this",
    progress: bool = False,
) -> tuple[Background, Account]:
    """Only the loudest `depth_for(livetime)` events are kept; `needs_whole` wants all."""
    tables = source.tables
    account = Account.of("background", source, tables)
    livetime = livetime_of(source.livetime, source, tables, account)
    depth = depth_for(livetime)
    collector = Collector(depth)
    for statistic, weights in _events(source, tables, account, progress):
        collector.add(statistic, weights)
        stated_rows = 0 if source.cuts else sum(table.rows or 0 for table in tables)
        if min(depth, max(collector.rows, stated_rows)) > MAX_ROWS_IN_MEMORY:
            raise InputError(
                f"{source.label}: {needs_whole} needs the whole background in memory, but it has "
                f"over {MAX_ROWS_IN_MEMORY:,} rows, which is the limit; cut its quiet part "
                "with `where`"
            )
    if not collector.rows:
        cause = "the cuts removed every row" if account.rows else "it has no background rows"
        raise InputError(f"{source.label}: the background has no events: {cause}")

    statistic, weights = collector.arrays()
    background: Background
    with located(source.label):
        if collector.rest_weight:
            background = LoudestOfBackground(
                statistic,
                weights,
                livetime,
                rest_weight=collector.rest_weight,
                quietest=collector.quietest,
                single_precision=collector.single_precision,
            )
            account.notes.append(f"only the loudest {collector.rows} rows can matter, and are kept")
        else:
            is_narrow = collector.single_precision and np.all(
                statistic.astype(np.float32) == statistic
            )
            background = Background(
                statistic.astype(np.float32) if is_narrow else statistic, livetime, weights
            )
    account.events = background.count
    if weights is None:
        loud = statistic >= background.statistic_past(_LOUDEST_CHECKED)
        account.warn(*check_repeats(statistic[loud], "background"))
    return background, account


def _events(
    source: EventSource, tables: Sequence[Table], account: Account, progress: bool
) -> Iterator[tuple[Column, Floats | None]]:
    for cut in source.cuts:
        account.remove(cut.text, 0)
    with progress_bar(f"reading the {account.section}", None, "rows", progress) as bar:
        for table in tables:
            statistic = source.note_statistic(table, source.cuts, account)
            weight = source.weight or table.defaults.get("weight")
            weight = weight and table.resolve(weight)
            cut_columns = [table.resolve(cut.column) for cut in source.cuts]
            wanted: dict[str, Kind] = {
                c: cut.kind for c, cut in zip(cut_columns, source.cuts, strict=True)
            }
            wanted |= dict.fromkeys(filter(None, (statistic, weight)), "number")
            _warn_of_unused_weights(table, weight, account)
            rows_before = account.rows
            for chunk in table.chunks(wanted):
                account.rows += len(chunk)
                bar.total = table.rows if len(tables) == 1 else None
                bar.update(len(chunk))
                for cut, column in zip(source.cuts, cut_columns, strict=True):
                    if cut.kind == "number":
                        chunk = _without_missing(chunk, column, table, source, account)
                    passes = cut.passes(chunk.columns[column])
                    account.remove(cut.text, len(passes) - np.count_nonzero(passes))
                    chunk = chunk.select(passes)
                chunk = _without_missing(chunk, statistic, table, source, account)
                louder_higher = chunk.columns[statistic]
                louder_higher = louder_higher if source.sign > 0 else -louder_higher
                yield louder_higher, _weights(chunk, weight, table) if weight else None
            # Two jobs may each have found one event, of the same rounded statistic.
            if account.rows - rows_before > 1:
                account.filled.append(str(table.path))


def _without_missing(
    chunk: Chunk, column: str, table: Table, source: EventSource, account: Account
) -> Chunk:
    missing = np.isnan(chunk.columns[column])
    if not missing.any():
        return chunk
    if not source.drop_missing:
        raise InputError(
            f"{table.place(chunk, int(missing.argmax()), column)}: the value is NaN or missing; "
            "set drop_missing = true to leave such rows out"
        )
    account.remove(f"{column} is missing", missing.sum())
    return chunk.select(~missing)


def _weights(chunk: Chunk, column: str, table: Table) -> Floats:
    weights = chunk.columns[column].astype(np.float64)
    faulty = ~(np.isfinite(weights) & (weights > 0))
    if faulty.any():
        index = int(faulty.argmax())
        place = table.place(chunk, index, column)
        raise InputError(
            f"{place}: a weight must be positive and finite, but is {weights[index]:g}"
        )
    return weights


def _warn_of_unused_weights(table: Table, weight: str | None, account: Account) -> None:
    """Forgetting them makes every rank far too small."""
    if weight or account.section != "background":
        return
    for name in table.columns:
        if name.rpartition("/")[2].lower() in LIKELY_WEIGHTS:
            account.warn(
                Doubt(
                    "unused-weights",
                    f'the background has a column {name!r} that is not used; is weight = "{name}" '
                    "meant? Without it, FAPs are too small and the limit too tight",
                    "tighter",
                )
            )
