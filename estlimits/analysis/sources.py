"""A config's sections, as the readers and the simulated search take them."""

from pathlib import Path
from typing import Any

import astropy.units as u
from astropy.units import Quantity

from estlimits._tools.errors import InputError, located
from estlimits._tools.units import as_livetime, parse_unit
from estlimits.config.loading import BUILT_IN_CURVE
from estlimits.config.schema import (
    BackgroundSection,
    Config,
    FileKeys,
    InjectionsSection,
    LivetimeAttribute,
    LivetimeSegments,
    SimulationSection,
    ZeroLagSection,
)
from estlimits.readers.columns import read_columns
from estlimits.readers.cuts import Cut
from estlimits.readers.events.livetime import Attribute
from estlimits.readers.events.reading import EventSource
from estlimits.readers.injections.reading import CampaignSource
from estlimits.readers.injections.triggers import TriggerSource
from estlimits.readers.segments import Segments, duration, read_segments
from estlimits.readers.source import expand
from estlimits.readers.tables.table import Request, Role
from estlimits.simulation import NoiseCurve, NoiseLaw, SimulatedSearch


def event_source(config: Config, section: ZeroLagSection) -> EventSource:
    livetime: Any = section.livetime
    if isinstance(livetime, LivetimeAttribute):
        livetime = Attribute(livetime.attribute, parse_unit(livetime.unit))
    elif livetime is not None:
        livetime = stated_livetime(section)
    role: Role = "zerolag"
    extra: dict[str, Any] = {}
    if isinstance(section, BackgroundSection):
        role = "background"
        extra = {
            "exclusive": section.exclusive,
            "rate": section.rate,
            "rate_unit": section.rate_unit,
        }
        extra["livetime"] = (
            _seconds(section.livetime) if isinstance(section.livetime, str) else None
        )
    return EventSource(
        **_common(config, section, role, **extra),
        weight=section.weight,
        livetime=livetime,
        drop_missing=section.drop_missing,
    )


def stated_livetime(section: ZeroLagSection) -> Quantity:
    """Of a section that gives it as a time, or as a file of segments."""
    if not isinstance(section.livetime, LivetimeSegments):
        return as_livetime(section.livetime)
    segments = read_segments(Path(section.livetime.segments))
    with located(section.livetime.segments):
        return as_livetime(duration(*segments) * u.s)


def campaign_source(
    config: Config, block: InjectionsSection, analysed: Segments | None = None
) -> CampaignSource:
    triggers = None
    if block.triggers is not None:
        triggers = TriggerSource(
            **_common(config, block.triggers, "other"),
            time=block.triggers.time,
            window=block.triggers.window_column or _seconds(str(block.triggers.window)),
            match_on=block.triggers.match_on or (),
            match_files=block.triggers.match_files,
        )
    window = None if block.window is None else _seconds(block.window)
    anchor = block.hrss or block.distance or block.statistic or "hrss"
    segments = None if block.segments is None else read_segments(Path(block.segments))
    request = {"window": window, "anchor": anchor, "analysed": analysed, "segments": segments}
    return CampaignSource(
        **_common(config, block, "injections", **request),
        hrss=block.hrss,
        hrss_scale=block.hrss_scale,
        distance=block.distance or (block.distance_unit and "distance"),
        distance_unit=block.distance_unit,
        waveforms=block.waveform or (),
        waveform_column=block.waveform_column,
        time=block.time,
        triggers=triggers,
        keep_cuts=[Cut.parse(text) for text in block.keep_where],
        found_cuts=[Cut.parse(text) for text in block.found_where],
        segments=segments,
    )


def noise_law(section: SimulationSection) -> NoiseLaw:
    changes = {
        "scale": section.noise_scale,
        "tail_fraction": section.tail_fraction,
        "tail_index": section.tail_index,
    }
    preset = NoiseLaw.steep if section.noise == "steep" else NoiseLaw.heavy_tail
    given = {name: value for name, value in changes.items() if value is not None}
    return preset(rate=section.noise_rate, threshold=section.threshold, **given)


def curve_names(section: SimulationSection) -> dict[str, str]:
    return (
        section.asd
        if isinstance(section.asd, dict)
        else dict.fromkeys(section.detectors, section.asd)
    )


def simulated_search(section: SimulationSection) -> SimulatedSearch:
    names = curve_names(section)
    return SimulatedSearch(
        detectors={detector: _noise_curve(names[detector]) for detector in section.detectors},
        match=section.match,
        threshold=section.threshold,
        statistic_scale=section.statistic_scale,
    )


def _noise_curve(name: str) -> NoiseCurve:
    if name == BUILT_IN_CURVE:
        return NoiseCurve.o1()
    if not Path(name).exists():
        raise InputError(f'{name}: there is no such file, and only "{BUILT_IN_CURVE}" is built in')
    columns = read_columns(Path(name), "frequency and ASD", (2,))
    with located(name):
        return NoiseCurve(*columns)


def _common(config: Config, section: FileKeys, role: Role, **request: Any) -> dict[str, Any]:
    usual = (config.background.statistic or "stat").rpartition("/")[2]
    usual_names = [usual] if config.background.statistic else []
    if config.background.exclusive and role != "background":
        # PyCBC adds _exc to a quantity that it measured on the exclusive background.
        usual_names[:0] = [f"{name}_exc" for name in usual_names]
    request.setdefault("anchor", section.statistic or usual)
    keys = ("format", "table", "columns", "delimiter", "decimal", "encoding")
    request |= {key: getattr(section, key) for key in keys}
    return {
        "paths": expand(section.file or []),
        "request": Request(
            role=role, combination=section.combination or config.background.combination, **request
        ),
        "statistic": section.statistic,
        "usual_statistics": usual_names,
        "sign": config.sign,
        "cuts": [Cut.parse(text) for text in section.where],
        "background_cuts": [Cut.parse(text) for text in config.background.where],
    }


def _seconds(text: str) -> float:
    return float(as_livetime(text).to_value(u.s))
