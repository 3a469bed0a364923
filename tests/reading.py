"""Reads a config's sections as a run would, without computing anything."""

from estlimits.config import load_config
from estlimits.config.file_sections import InjectionsSection
from estlimits.config.side_files import SegmentsTable
from estlimits.loading import sources
from estlimits.loading.side_files import SideFiles
from estlimits.readers.events.job_files import JobFiles
from estlimits.readers.events.reading import read_backgrounds, read_zerolags
from estlimits.readers.injections.reading import read_campaign

_FILLER = {"background": {"simulated": True, "livetime": "1 yr"}, "zerolag": {"livetime": "1 yr"}}


def _period(section, file, keys, beside=None):
    files = [str(path) for path in file] if isinstance(file, list) else str(file)
    return load_config(_FILLER | (beside or {}) | {section: {"file": files, **keys}}).periods[0]


def background(file, beside=None, **keys):
    period = _period("background", file, keys, beside)
    by_class, account = read_backgrounds(
        JobFiles(sources.event_source(period, period.background, SideFiles()))
    )
    return by_class[""], account


def zerolag(file, **keys):
    period = _period("zerolag", file, keys)
    by_class, account = read_zerolags(sources.event_source(period, period.zerolag, SideFiles()))
    return by_class[""], account


def campaign(file, **keys):
    period = _period("injections", file, {"distribution": "log-uniform"} | keys)
    return read_campaign(
        sources.campaign_source(period, period.injections[0], SideFiles()), "injections"
    )


def removed(account):
    return {removal.reason: removal.rows for removal in account.removed if removal.rows}


def segments(file):
    """Read a list of analysed time, from a path or a table of keys."""
    side_files = SideFiles()
    entry = SegmentsTable(**file) if isinstance(file, dict) else str(file)
    return side_files.segments(entry), side_files.cut_flows[0]


def waveform(file, name="wave", **keys):
    block = InjectionsSection(simulated=True, waveform_file=str(file), **keys)
    return SideFiles().waveform(name, block)
