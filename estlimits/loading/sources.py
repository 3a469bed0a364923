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
)
from estlimits.config.loading import BUILT_IN_CURVE
from estlimits.config.periods import Period
from estlimits.config.schema import SimulationSection
from estlimits.config.side_files import FileTable, path_of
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
from estlimits.readers.source import Classes, EventClass, FarColumns, expand
from estlimits.readers.tables.table import Request, Role
from estlimits.simulation import NoiseCurve, NoiseLaw, SimulatedSearch


def event_source(
    period: Period,
    section: EventKeys,
    side_files: SideFiles,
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
    extra: dict[str, Any] = {}
    if isinstance(section, BackgroundSection):
        # Slides of more time than the period's still measure its noise, but vetoed noise does not.
        role, chosen = "background", ChosenTime(vetoes=chosen.vetoes)
        extra = section.model_dump(include={"exclusive", "rate", "rate_unit"})
        if isinstance(section.livetime, str):
            extra["livetime"] = _seconds(section.livetime)
    return EventSource(
        **_common(period, section, role, owner, **extra),
        wanted=wanted,
        slide=getattr(section, "slide", None) or (),
        known=known_signals(period.zerolag, side_files),
        chosen=chosen,
        times=section.time or (),
        usual_times=period.zerolag.time or (),
        weight=section.weight,
        livetime=livetime,
        drop_missing=section.drop_missing,
    )


def closed_box(periods: Sequence[Period]) -> ClosedBox:
    """Describe where the rows of every period's and every class's zero-lag lie."""
    zerolags = []
    for period in periods:
        for seen in period.of_classes.values():
            section = seen.zerolag
            paths = frozenset(path.resolve() for path in expand(section.file or []))
            cuts = [Cut.parse(text) for text in section.where]
            zerolag = ClosedZeroLag(paths, cuts, section.table, section.statistic)
            if zerolag not in zerolags:
                zerolags.append(zerolag)
    return ClosedBox(zerolags)


def campaign_source(
    period: Period,
    block: InjectionsSection,
    side_files: SideFiles,
    analysed: Segments | None = None,
    period_time: Segments | None = None,
) -> CampaignSource:
    """Describe an [[injections]] block for the readers.

    `analysed` is the zero-lag's time, and `period_time` that which the config chooses.
    """
    triggers = None
    if block.triggers is not None:
        triggers = TriggerSource(
            **_common(period, block.triggers, "other"),
            times=block.triggers.time or (),
            window=block.triggers.window_column or _seconds(str(block.triggers.window)),
            match_on=block.triggers.match_on or (),
            match_files=block.triggers.match_files,
        )
    window = None if block.window is None else _seconds(block.window)
    anchor = block.hrss or block.distance or block.redshift or block.statistic or "hrss"
    segments = None if block.segments is None else side_files.segments(block.segments)
    request = {"window": window, "anchor": anchor, "analysed": analysed, "segments": segments}
    request["frequency_per_row"] = block.frequency_column is not None
    request["states_injected"] = block.injected is not None
    amplitude = block.model_dump(
        include={"hrss", "hrss_scale", "distance", "distance_unit", "redshift"}
    )
    return CampaignSource(
        **_common(period, block, "injections", None, **request),
        amplitude=AmplitudeKeys(cosmology=period.limit.cosmology, **amplitude),
        waveforms=block.waveform or (),
        waveform_column=block.waveform_column,
        time=block.time,
        triggers=triggers,
        keep_cuts=[Cut.parse(text) for text in block.keep_where],
        found_cuts=[Cut.parse(text) for text in block.found_where],
        segments=segments,
        period_time=period_time,
        extra=ExtraColumns(block.extra_columns, block.drawn_in == "chirp-distance"),
    )


def noise_law(section: SimulationSection) -> NoiseLaw:
    """The distribution of the simulated search's noise events."""
    changes = {
        "scale": section.noise_scale,
        "tail_fraction": section.tail_fraction,
        "tail_index": section.tail_index,
    }
    preset = NoiseLaw.steep if section.noise == "steep" else NoiseLaw.heavy_tail
    given = {name: value for name, value in changes.items() if value is not None}
    return preset(rate=section.noise_rate, threshold=section.threshold, **given)


def curves_of(section: SimulationSection) -> dict[str, str | FileTable]:
    """Give each detector's noise curve: a file, or the built-in one's name."""
    if isinstance(section.asd, dict):
        return section.asd
    return dict.fromkeys(section.detectors, section.asd)


def simulated_search(section: SimulationSection, side_files: SideFiles) -> SimulatedSearch:
    curves = curves_of(section)
    return SimulatedSearch(
        detectors={name: _noise_curve(curves[name], side_files) for name in section.detectors},
        match=section.match,
        threshold=section.threshold,
        statistic_scale=section.statistic_scale,
    )


def _noise_curve(entry: str | FileTable, side_files: SideFiles) -> NoiseCurve:
    if entry == BUILT_IN_CURVE:
        return NoiseCurve.o1()
    path = path_of(entry)
    if not Path(path).exists():
        raise InputError(f'{path}: there is no such file, and only "{BUILT_IN_CURVE}" is built in')
    frequencies, asd = side_files.noise_curve(entry)
    with located(path):
        return NoiseCurve(frequencies, asd)


def rates_of(period: Period, section: FileKeys) -> FarColumns | None:
    """The columns of false-alarm rates that rank a section, or None if a statistic does.

    Injections that say nothing of their ranking have the zero-lag's.
    """
    if not period.is_by_rate or not isinstance(section, RankedKeys):
        return None
    ranked = [section, period.zerolag, *(block.ranked for block in period.injections)]
    keys = next(candidate for candidate in ranked if candidate.is_by_rate)
    livetime = period.background.livetime
    longest = float(as_livetime(livetime).to_value(u.yr)) if isinstance(livetime, str) else None
    origin = (
        None if keys is section else "[zerolag]" if keys is period.zerolag else "[[injections]]"
    )
    if keys.far is not None:
        return FarColumns("far", keys.far, keys.far_unit, longest, origin)
    return FarColumns("ifar", keys.ifar or (), keys.ifar_unit, longest, origin)


def _common(
    period: Period, section: FileKeys, role: Role, owner: str | None = None, **request: Any
) -> dict[str, Any]:
    """The fields that every `Source` has. `request` holds further fields of its `Request`."""
    background, rates = period.background, rates_of(period, section)
    usual = without_group(background.statistic or "stat")
    usual_names = [usual] if background.statistic else []
    if background.exclusive and role != "background":
        # PyCBC adds _exc to a quantity that it measured on the exclusive background.
        usual_names[:0] = [f"{name}_exc" for name in usual_names]
    request.setdefault("anchor", rates.columns[0] if rates else section.statistic or usual)
    classes = [EventClass(c.name, [Cut.parse(text) for text in c.where]) for c in period.classes]
    request |= request_keys(section)
    cuts = [Cut.parse(text) for text in section.where]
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
        "usual_statistics": usual_names,
        "sign": period.sign,
        "rates": rates,
        "classes": Classes(classes, owner) if classes else Classes(),
        "cuts": cuts,
        "background_cuts": [Cut.parse(text) for text in background.where],
    }


def _seconds(text: str) -> float:
    return float(as_livetime(text).to_value(u.s))
