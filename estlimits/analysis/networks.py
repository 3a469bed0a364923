"""PyCBC's combined files, whose detector combinations share no scale but the IFAR."""

from dataclasses import replace

from estlimits.config.file_sections import EventKeys, InjectionsSection
from estlimits.config.periods import Period
from estlimits.readers.pipelines import pycbc
from estlimits.readers.source import expand
from estlimits.readers.tables.probe import Probe
from estlimits.readers.tables.table import Request


def ranked_as_network(period: Period) -> Period:
    """A config that only names such files is given the `ifar` key that it would need."""
    background = period.background
    sections: list[EventKeys | InjectionsSection] = [background, period.zerolag, *period.injections]
    is_plain = not (
        period.is_by_rate
        or period.classes
        or background.where
        or any(section.statistic or section.combination for section in sections)
        or any(section.simulated and section.file is None for section in sections)
        or any(block.triggers for block in period.injections)
    )
    if not is_plain or not background.file or background.format not in (None, "pycbc"):
        return period
    probe = Probe.of(expand(background.file)[0])
    if not pycbc.recognises(probe, Request(role="background")):
        return period
    if len(pycbc.combinations_in(probe.path)) <= 1:
        return period
    return replace(period, zerolag=period.zerolag.model_copy(update={"ifar": [pycbc.NETWORK_IFAR]}))
