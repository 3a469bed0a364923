"""A config's sections, as the readers and the simulated search take them."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import astropy.units as u

from estlimits._tools.errors import InputError, located
from estlimits._tools.segments import Segments
from estlimits._tools.units import as_livetime, parse_unit
from estlimits.config.file_sections import (
    BackgroundSection,
    EventKeys,
    FileKeys,
    InjectionsSection,
    LivetimeAttribute,
    RankedKeys,
    TriggersSection,
)
from estlimits.config.loading import BUILT_IN_CURVE
from estlimits.config.periods import Period
from estlimits.config.schema import SimulationSection
from estlimits.config.side_files import FileTable, path_of
from estlimits.config.targets import WindowsSection
from estlimits.loading.analysed_time import chosen_time, known_signals
from estlimits.loading.side_files import SideFiles, request_keys
from estlimits.readers.columns import without_group
from estlimits.readers.cuts import Cut
from estlimits.readers.events.closed_box import ClosedBox, ClosedZeroLag
from estlimits.readers.events.rows import EventSource
from estlimits.readers.events.times import Attribute, ChosenTime
from estlimits.readers.injections.columns import AmplitudeKeys, ExtraColumns
from estlimits.readers.injections.reading import CampaignSource
from estlimits.readers.injections.triggers import TriggerSource
from estlimits.readers.source import Classes, EventClass, FarColumns, Source, expand
from estlimits.readers.tables.table import Request, Role
from estlimits.simulation import NoiseCurve, NoiseLaw, SimulatedSearch


def event_source(
    period: Period,
    section: EventKeys,
    side_files: SideFiles,
    *,
    wanted: Sequence[str] = ("",),
    owner: str | None = None,
) -> EventSource:
    """Describe a background or a zero-lag for the readers.

    It serves the classes in `wanted`. `owner` names the class whose own section it is.
    """
    chosen = chosen_time(period.zerolag, side_files)
    livetime = None
    if isinstance(section.livetime, LivetimeAttribute):
        livetime = Attribute(section.livetime.attribute, parse_unit(section.livetime.unit))
    elif isinstance(section.livetime, str):
        livetime = as_livetime(section.livetime)
    role: Role = "zerolag"
    slide_columns: Sequence[str] = ()
    request: dict[str, Any] = {}
    if isinstance(section, BackgroundSection):
        role = "background"
        slide_columns = section.slide or ()
        # Slides of more time than the period's still measure its noise, but vetoed noise does not.
        chosen = ChosenTime(vetoes=chosen.vetoes)
        request = section.model_dump(include={"exclusive", "rate", "rate_unit"})
        if isinstance(section.livetime, str):
            request["livetime"] = _seconds(section.livetime)
    return EventSource(
        **_common_fields(period, section, role, owner=owner, **request),
        wanted=wanted,
        slide=slide_columns,
        known=known_signals(period.zerolag, side_files),
        chosen=chosen,
        times=section.time or (),
        usual_times=period.zerolag.time or (),
        weight=section.weight,
        livetime=livetime,
        drop_missing=section.drop_missing,
    )


def windows_source(period: Period, section: WindowsSection, role: Role) -> Source:
    """Describe a targeted search's off-source or on-source for the readers."""
    return Source(**_common_fields(period, section, role), drop_missing=section.drop_missing)


def closed_box(periods: Sequence[Period]) -> ClosedBox:
    """Describe where the rows of every period's and every class's zero-lag lie."""
    zerolags = []
    for period in periods:
        for view in period.of_classes.values():
            section = view.zerolag
            paths = frozenset(path.resolve() for path in expand(section.file or []))
            zerolag = ClosedZeroLag(paths, _cuts(section.where), section.table, section.statistic)
            if zerolag not in zerolags:
                zerolags.append(zerolag)
    return ClosedBox(zerolags)


def campaign_source(
    period: Period,
    block: InjectionsSection,
    side_files: SideFiles,
    *,
    analysed: Segments | None = None,
    period_time: Segments | None = None,
) -> CampaignSource:
    """Describe an [[injections]] block for the readers.

    `analysed` is the zero-lag's time, and `period_time` that which the config chooses.
    """
    triggers = None if block.triggers is None else _trigger_source(period, block.triggers)
    segments = None if block.segments is None else side_files.segments(block.segments)
    common = _common_fields(
        period,
        block,
        "injections",
        window=None if block.window is None else _seconds(block.window),
        anchor=block.hrss or block.distance or block.redshift or block.statistic or "hrss",
        analysed=analysed,
        segments=segments,
        frequency_per_row=block.frequency_column is not None,
        states_injected=block.injected is not None,
    )
    amplitude = block.model_dump(
        include={"hrss", "hrss_scale", "distance", "distance_unit", "redshift"}
    )
    return CampaignSource(
        **common,
        amplitude=AmplitudeKeys(cosmology=period.limit.cosmology, **amplitude),
        waveforms=block.waveform or (),
        waveform_column=block.waveform_column,
        time=block.time,
        triggers=triggers,
        keep_cuts=_cuts(block.keep_where),
        found_cuts=_cuts(block.found_where),
        segments=segments,
        period_time=period_time,
        extra=ExtraColumns(block.extra_columns, block.drawn_in == "chirp-distance"),
    )


def _trigger_source(period: Period, section: TriggersSection) -> TriggerSource:
    """Describe an [injections.triggers] section for the readers."""
    window: str | float
    if section.window_column is not None:
        window = section.window_column
    else:
        window = _seconds(str(section.window))
    return TriggerSource(
        **_common_fields(period, section, "other"),
        times=section.time or (),
        window=window,
        match_on=section.match_on or (),
        match_files=section.match_files,
    )


def noise_law(section: SimulationSection) -> NoiseLaw:
    """Build the distribution of the simulated search's noise events."""
    changes = {
        "scale": section.noise_scale,
        "tail_fraction": section.tail_fraction,
        "tail_index": section.tail_index,
    }
    preset = NoiseLaw.steep if section.noise == "steep" else NoiseLaw.heavy_tail
    stated = {name: value for name, value in changes.items() if value is not None}
    return preset(rate=section.noise_rate, threshold=section.threshold, **stated)


def curves_of(section: SimulationSection) -> dict[str, str | FileTable]:
    """Give each detector's noise curve: a file, or the built-in one's name."""
    if isinstance(section.asd, dict):
        return section.asd
    return dict.fromkeys(section.detectors, section.asd)


def simulated_search(section: SimulationSection, side_files: SideFiles) -> SimulatedSearch:
    """Build the simulated search that [simulation] describes."""
    curves = curves_of(section)
    return SimulatedSearch(
        detectors={name: _noise_curve(curves[name], side_files) for name in section.detectors},
        match=section.match,
        threshold=section.threshold,
        statistic_scale=section.statistic_scale,
    )


def _noise_curve(entry: str | FileTable, side_files: SideFiles) -> NoiseCurve:
    """Read a noise curve's file, or give the built-in curve."""
    if entry == BUILT_IN_CURVE:
        return NoiseCurve.o1()
    path = path_of(entry)
    if not Path(path).exists():
        raise InputError(f'{path}: there is no such file, and only "{BUILT_IN_CURVE}" is built in')
    frequencies, asd = side_files.noise_curve(entry)
    with located(path):
        return NoiseCurve(frequencies, asd)


def rates_of(period: Period, section: FileKeys) -> FarColumns | None:
    """Describe the columns of false-alarm rates that rank a section, if any do.

    Injections that say nothing of their ranking have the zero-lag's.
    """
    if not period.is_by_rate or not isinstance(section, RankedKeys):
        return None
    keys: RankedKeys
    if section.is_by_rate:
        keys = section
        origin = None
    elif period.zerolag.is_by_rate:
        keys = period.zerolag
        origin = "[zerolag]"
    else:
        keys = next(block.ranked for block in period.injections if block.ranked.is_by_rate)
        origin = "[[injections]]"
    background_years = None
    if isinstance(period.background.livetime, str):
        background_years = float(as_livetime(period.background.livetime).to_value(u.yr))
    if keys.far is not None:
        return FarColumns("far", keys.far, keys.far_unit, background_years, origin)
    return FarColumns("ifar", keys.ifar or (), keys.ifar_unit, background_years, origin)


def _common_fields(
    period: Period, section: FileKeys, role: Role, *, owner: str | None = None, **request: Any
) -> dict[str, Any]:
    """Give the fields that every `Source` has. `request` holds further fields of its `Request`."""
    background = period.background
    rates = rates_of(period, section)
    usual_statistic = without_group(background.statistic or "stat")
    usual_statistics = []
    if background.statistic:
        if background.exclusive and role != "background":
            # PyCBC adds _exc to a quantity that it measured on the exclusive background.
            usual_statistics.append(f"{usual_statistic}_exc")
        usual_statistics.append(usual_statistic)
    if rates:
        request.setdefault("anchor", rates.columns[0])
    else:
        request.setdefault("anchor", section.statistic or usual_statistic)
    request |= request_keys(section)
    classes = [EventClass(keys.name, _cuts(keys.where)) for keys in period.classes]
    cuts = _cuts(section.where)
    return {
        "paths": expand(section.file or []),
        "request": Request(
            role=role,
            by_rate=period.is_by_rate,
            cuts=cuts,
            combination=section.combination or background.combination,
            **request,
        ),
        "statistic": section.statistic,
        "usual_statistics": usual_statistics,
        "sign": period.sign,
        "rates": rates,
        "classes": Classes(classes, owner) if classes else Classes(),
        "cuts": cuts,
        "background_cuts": _cuts(background.where),
    }


def _cuts(texts: Sequence[str]) -> list[Cut]:
    return [Cut.parse(text) for text in texts]


def _seconds(text: str) -> float:
    return float(as_livetime(text).to_value(u.s))
