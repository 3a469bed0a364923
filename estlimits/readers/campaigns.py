"""Injections: what was injected, and the statistic that each was recovered with."""

from collections.abc import Sequence
from dataclasses import dataclass

import astropy.units as u
import numpy as np

from estlimits.arrays import Bools, Floats, Ints
from estlimits.errors import InputError
from estlimits.measurements.injections import hrss_fault, plausible_hrss
from estlimits.readers.cuts import Cut
from estlimits.readers.injection_cuts import CutColumn, Subject, apply_cuts
from estlimits.readers.matching import inside_segments, match_times
from estlimits.readers.source import Account, Source, column_for
from estlimits.readers.table import INJECTION_ROW, Chunk, Column, Kind, Table
from estlimits.units import parse_unit


@dataclass(frozen=True, kw_only=True)
class TriggerSource(Source):
    """`window` is in seconds, or is the name of a column that holds each trigger's own."""

    time: str | None = None
    window: float | str


@dataclass(frozen=True, kw_only=True)
class CampaignSource(Source):
    hrss: str | None = None
    hrss_scale: float = 1.0
    distance: str | None = None
    distance_unit: str | None = None
    waveform_column: str | None = None
    time: str | None = None
    triggers: TriggerSource | None = None
    segments: tuple[Floats, Floats] | None = None
    keep_cuts: Sequence[Cut] = ()
    found_cuts: Sequence[Cut] = ()


@dataclass(frozen=True)
class Campaign:
    """`amplitude` is h_rss or, if there is a `distance_unit`, distance. A name may be empty.

    `left_out` holds the names of the injections that cuts and segments removed.
    """

    amplitude: Floats
    distance_unit: u.UnitBase | None
    statistic: Floats
    names: Column
    refusal: str | None
    left_out: Column


@dataclass
class _Rows:
    """One table's injections, before any are left out."""

    table: Table
    chunk: Chunk
    amplitude_column: str
    names: Column
    times: Floats
    statistic: Floats
    cuts: list[CutColumn]


def read_campaign(source: CampaignSource, section: str) -> tuple[Campaign, Account]:
    tables = source.open()
    account = Account.of(section, source, tables)
    unit = _distance_unit(source, tables[0])
    parts = [_rows_of(table, source, unit is not None, account) for table in tables]
    if source.triggers is not None:
        _match_triggers(parts, source.triggers, account)
    refusal = next((table.refusal for table in tables if table.refusal), None)

    account.rows = sum(len(rows.chunk) for rows in parts)
    keep, statistic = _cut(parts, source, account)
    amplitudes = [
        rows.chunk.columns[rows.amplitude_column].astype(np.float64)
        * (1.0 if unit else source.hrss_scale)
        for rows in parts
    ]
    if refusal is None:
        for rows, amplitude, kept in zip(parts, amplitudes, _split(keep, parts), strict=True):
            _check_amplitudes(amplitude, kept, rows, unit is not None, source.hrss_scale)
    names = np.concatenate([rows.names for rows in parts])
    campaign = Campaign(
        np.concatenate(amplitudes)[keep], unit, statistic[keep], names[keep], refusal, names[~keep]
    )
    account.events = len(campaign.amplitude)
    if not account.events:
        cause = "the cuts removed every row" if account.rows else "it has no rows"
        raise InputError(f"{source.label}: there are no injections: {cause}")
    return campaign, account


def _distance_unit(source: CampaignSource, table: Table) -> u.UnitBase | None:
    column = source.distance or (None if source.hrss else table.defaults.get("distance"))
    if column is None:
        return None
    stated, recorded = source.distance_unit, table.units.get(table.resolve(column))
    if stated is None and recorded is None:
        raise InputError(f'{table.path}: distances need a unit, as in distance_unit = "Mpc"')
    unit = parse_unit(stated or str(recorded))
    if not unit.is_equivalent(u.m):
        raise InputError(f"{table.path}: {unit} is not a unit of distance")
    if stated and recorded and parse_unit(recorded) != unit:
        raise InputError(
            f"{table.path}: its distances are in {recorded}, but distance_unit is {stated}"
        )
    return unit


def _rows_of(table: Table, source: CampaignSource, in_distance: bool, account: Account) -> _Rows:
    key, given = ("distance", source.distance) if in_distance else ("hrss", source.hrss)
    amplitude = column_for(table, key, given, key)
    name = source.waveform_column or table.defaults.get("waveform")
    name = table.resolve(name) if name else table.find("waveform")
    needs_time = source.triggers is not None or source.segments is not None
    time = column_for(table, "time", source.time, "time") if needs_time else None
    has_triggers = source.triggers is not None or table.triggers is not None
    applied = [*source.cuts, *source.keep_cuts, *source.found_cuts]
    statistic = None if has_triggers else source.note_statistic(table, applied, account)

    def subject_of(cut: Cut) -> Subject:
        column = table.find(cut.column)
        if has_triggers:
            # With a pipeline's own triggers, a cut on one of their columns is a cut on them.
            return "injection" if column or table.triggers is None else "recovery"
        if column == statistic:
            return "recovery"
        return "injection" if column in (amplitude, name, time) else "unknown"

    cuts: list[tuple[Cut, Subject]] = [(cut, "injection") for cut in source.keep_cuts]
    cuts += [(cut, subject_of(cut)) for cut in source.cuts]
    cuts += [(cut, "recovery") for cut in source.found_cuts]
    on_triggers = [c for c, subject in cuts if table.triggers and subject == "recovery"]
    own = [
        (cut, subject) for cut, subject in cuts if not (table.triggers and subject == "recovery")
    ]
    wanted: dict[str, Kind] = {table.resolve(cut.column): cut.kind for cut, _ in own}
    wanted |= {name: "text"} if name else {}
    wanted |= dict.fromkeys(filter(None, (amplitude, time, statistic)), "number")
    chunk = table.read(wanted)
    nothing = np.full(len(chunk), np.nan)
    rows = _Rows(
        table,
        chunk,
        amplitude,
        chunk.columns[name] if name else np.full(len(chunk), ""),
        _checked_times(chunk, time, table) if time else nothing,
        chunk.columns[statistic].astype(np.float64) if statistic else nothing,
        [CutColumn(cut, chunk.columns[table.resolve(cut.column)], subject) for cut, subject in own],
    )
    if name and (rows.names == "").any() and (rows.names != "").any():
        place = table.place(chunk, int(np.argmax(rows.names == "")), name)
        raise InputError(f"{place}: the waveform's name is missing; missed injections need it too")
    if table.triggers is not None and source.triggers is None:
        loud, columns = _passing_triggers(
            table.triggers, source, on_triggers, [INJECTION_ROW], account
        )
        every_row = _loudest_for_each(table.rows or 0, columns[0].astype(np.int64), loud)
        rows.statistic = every_row[np.asarray(chunk.rows) - 1]
    return rows


def _passing_triggers(
    table: Table, source: Source, cuts: Sequence[Cut], also: Sequence[str], account: Account
) -> tuple[Floats, list[Column]]:
    """The statistics of the triggers that pass `cuts`, and their columns named in `also`."""
    statistic = source.note_statistic(table, cuts, account)
    wanted: dict[str, Kind] = {table.resolve(cut.column): cut.kind for cut in cuts}
    chunk = table.read(wanted | dict.fromkeys([statistic, *also], "number"))
    for cut in cuts:
        passes = cut.passes(chunk.columns[table.resolve(cut.column)])
        account.remove(f"{cut.text} (triggers)", np.sum(~passes))
        chunk = chunk.select(passes)
    others = [
        chunk.columns[c] if c == INJECTION_ROW else _checked_times(chunk, c, table) for c in also
    ]
    return chunk.columns[statistic].astype(np.float64), others


def _match_triggers(parts: list[_Rows], source: TriggerSource, account: Account) -> None:
    tables = source.open()
    account.files += Account.of("", source, tables).files
    injected = np.concatenate([rows.times for rows in parts])
    statistic = np.full(len(injected), np.nan)
    contested = 0
    for table in tables:
        also = [column_for(table, "time", source.time, "time")]
        also += [table.resolve(source.window)] if isinstance(source.window, str) else []
        loud, columns = _passing_triggers(table, source, source.cuts, also, account)
        window = columns[1] if isinstance(source.window, str) else source.window
        matches = match_times(injected, columns[0], window)
        statistic = np.fmax(statistic, _loudest_for_each(len(injected), matches.injection, loud))
        contested += len(np.unique(columns[0][matches.contested]))
    if len(injected) and np.isnan(statistic).all():
        account.warnings.append(
            f"no trigger is within the window of any injection, whose times run from "
            f"{injected.min():.10g} to {injected.max():.10g}; check both `time` columns"
        )
    if contested:
        account.warnings.append(
            f"{contested} triggers have more than one injection within the window; each is "
            "credited once, to the nearest"
        )
    for rows, own in zip(parts, _split(statistic, parts), strict=True):
        rows.statistic = own


def _split(values: Column, parts: list[_Rows]) -> list[Column]:
    return np.split(values, np.cumsum([len(rows.chunk) for rows in parts])[:-1])


def _loudest_for_each(injections: int, injection_of_trigger: Ints, statistic: Floats) -> Floats:
    loudest = np.full(injections, np.nan)
    matched = injection_of_trigger >= 0
    np.fmax.at(loudest, injection_of_trigger[matched], statistic[matched])
    return loudest


def _cut(parts: list[_Rows], source: CampaignSource, account: Account) -> tuple[Bools, Floats]:
    """All files together, as the found and the missed injections may lie in different ones."""
    times = np.concatenate([rows.times for rows in parts])
    keep = np.ones(len(times), bool)
    if source.segments is not None:
        keep = inside_segments(times, *source.segments)
        account.remove("outside the analysed segments", np.sum(~keep))
    if len({tuple((own.cut, own.subject) for own in rows.cuts) for rows in parts}) > 1:
        raise InputError(f"{source.label}: the files differ in the columns that the cuts name")
    columns = [
        CutColumn(same[0].cut, np.concatenate([own.values for own in same]), same[0].subject)
        for same in zip(*(rows.cuts for rows in parts), strict=True)
    ]
    return apply_cuts(columns, keep, np.concatenate([rows.statistic for rows in parts]), account)


def _checked_times(chunk: Chunk, column: str, table: Table) -> Floats:
    times = chunk.columns[column]
    if not np.isfinite(times).all():
        place = table.place(chunk, int(np.argmin(np.isfinite(times))), column)
        raise InputError(f"{place}: the value is missing")
    if times.dtype == np.float32 and np.any(times > 1e6):
        raise InputError(f"{table.path}: column {column!r} is float32, too coarse for a GPS time")
    return times.astype(np.float64)


def _check_amplitudes(
    amplitude: Floats, keep: Bools, rows: _Rows, in_distance: bool, scale: float
) -> None:
    usable = np.isfinite(amplitude) & (amplitude > 0) if in_distance else plausible_hrss(amplitude)
    if np.any(keep & ~usable):
        index = int(np.argmax(keep & ~usable))
        value, place = amplitude[index], rows.table.place(rows.chunk, index, rows.amplitude_column)
        if in_distance:
            raise InputError(f"{place}: a distance must be positive and finite, but is {value:g}")
        remedy = " If it is in other units, set hrss_scale." if value > 1e-10 else ""
        remedy = remedy if scale == 1 else f" That is after hrss_scale = {scale:g}."
        raise InputError(f"{place}: h_rss {value:g} {hrss_fault(value)}{remedy}")
