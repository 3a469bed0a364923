"""Reads a config's sections as a run would, without computing anything."""

from estlimits.analysis import sources
from estlimits.config import load_config
from estlimits.readers.events.reading import read_background, read_zerolag
from estlimits.readers.injections.reading import read_campaign

_FILLER = {"background": {"simulated": True, "livetime": "1 yr"}, "zerolag": {"livetime": "1 yr"}}


def _config(section, file, keys):
    files = [str(path) for path in file] if isinstance(file, list) else str(file)
    return load_config(_FILLER | {section: {"file": files, **keys}})


def background(file, **keys):
    config = _config("background", file, keys)
    return read_background(sources.event_source(config, config.background))


def zerolag(file, **keys):
    config = _config("zerolag", file, keys)
    return read_zerolag(sources.event_source(config, config.zerolag))


def campaign(file, **keys):
    config = _config("injections", file, {"distribution": "log-uniform"} | keys)
    return read_campaign(sources.campaign_source(config, config.injections[0]), "injections")


def removed(account):
    return {removal.reason: removal.rows for removal in account.removed if removal.rows}
