"""Each waveform's injections, from a file or from the simulated search."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.units import Quantity

import waveforms
from estlimits.analysis import sources
from estlimits.config.loading import BUILT_IN_CURVE
from estlimits.config.schema import MAX_WAVEFORMS, Config, InjectionsSection
from estlimits.errors import InputError, located, nearest_hint
from estlimits.measurements import Injections
from estlimits.rate_density import injection_volumes
from estlimits.readers.campaigns import read_campaign
from estlimits.readers.columns import read_columns
from estlimits.readers.source import Account
from estlimits.seeds import branch
from estlimits.units import as_frequency

# Past this, the paper's one-frequency distance is over 15% off in volume.
_BROAD_SPECTRUM = 1.05


@dataclass(frozen=True, eq=False)
class NamedCampaign:
    name: str
    shape: waveforms.Waveform | None
    frequency_from: str | None
    injections: Injections


def load_campaigns(config: Config, seed: int) -> tuple[list[NamedCampaign], list[Account]]:
    campaigns, accounts = [], []
    for index, block in enumerate(config.injections):
        section = f"injections[{index}]"
        found, account = (
            _simulate(config, block, section, seed)
            if block.file is None
            else _read(config, block, section)
        )
        account.files += filter(None, (block.segments, block.waveform_file))
        account.warnings += [
            warning for campaign in found for warning in _breadth_warnings(campaign)
        ]
        campaigns += found
        accounts.append(account)
    names = [campaign.name for campaign in campaigns]
    for name in names:
        if names.count(name) > 1:
            raise InputError(
                f"waveform {name!r} is in two [[injections]] blocks; list its files in one block, "
                "or give each its own `waveform`"
            )
    return campaigns, accounts


def _simulate(
    config: Config, block: InjectionsSection, section: str, seed: int
) -> tuple[list[NamedCampaign], Account]:
    search, campaigns = sources.simulated_search(config.simulation), []
    names = block.waveform or [Path(str(block.waveform_file)).stem]
    _check_number(len(names))
    for name in names:
        with located(section):
            shape = _shape(name, block, required=True)
            frequency, origin = _frequency(name, shape, block, config)
            assert shape is not None
            injections = search.injections(
                shape,
                config.simulation.injections,
                frequency=frequency,
                rng=branch(seed, "injections", name),
            )
        campaigns.append(NamedCampaign(name, shape, origin, injections))
    count = len(names) * config.simulation.injections
    curves = sources.curve_names(config.simulation)
    network = ", ".join(f"{detector} ({Path(curve).name})" for detector, curve in curves.items())
    return campaigns, Account(
        section=section,
        format="simulated",
        files=[curve for curve in dict.fromkeys(curves.values()) if curve != BUILT_IN_CURVE],
        rows=count,
        events=count,
        notes=[f"{network}; {search.match} match"],
    )


def _read(
    config: Config, block: InjectionsSection, section: str
) -> tuple[list[NamedCampaign], Account]:
    source = sources.campaign_source(config, block)
    campaign, account = read_campaign(source, section)
    if campaign.refusal is not None:
        raise InputError(f"{source.label}: {campaign.refusal}")
    in_file, first_row, group = np.unique(campaign.names, return_index=True, return_inverse=True)
    with located(source.label):
        _check_number(len(in_file))
        chosen = _chosen(
            block,
            {str(in_file[j]): int(j) for j in np.argsort(first_row)},
            source.paths[0],
            account,
        )
        _check_per_waveform_keys(block, list(chosen))

    campaigns = []
    for name, number in chosen.items():
        rows = group == number
        keys: dict[str, Any] = {"distribution": block.distribution, "index": block.index}
        left_out = int(np.sum(campaign.left_out == in_file[number]))
        keys["injected"] = _injected(block, name, int(rows.sum()), left_out, account)
        unit = 1.0 if campaign.distance_unit is None else campaign.distance_unit
        keys["range"] = block.range and (block.range[0] * unit, block.range[1] * unit)
        amplitude, statistic = campaign.amplitude[rows] * unit, campaign.statistic[rows]
        with located(f"{source.label}, waveform {name!r}"):
            shape, origin = _shape(name, block, required=False), None
            if campaign.distance_unit is None:
                frequency, origin = _frequency(name, shape, block, config)
                injections = Injections.from_hrss(amplitude, statistic, frequency=frequency, **keys)
            else:
                injections = Injections.from_distance(amplitude, statistic, **keys)
            injection_volumes(injections)  # so that a false grid is refused here, with its file
        campaigns.append(NamedCampaign(name, shape, origin, injections))
    account.events = sum(len(named.injections) for named in campaigns)
    return campaigns, account


def _injected(
    block: InjectionsSection, name: str, kept: int, left_out: int, account: Account
) -> int | None:
    stated = block.injected[name] if isinstance(block.injected, dict) else block.injected
    if stated is None or stated in (kept, kept + left_out):
        return None
    if left_out:
        account.warnings.append(
            f"{name}: {left_out} listed injections are left out, but `injected` is used as it is "
            "given; unless it counts only those that pass the cuts and segments, the limit is "
            "too loose"
        )
    return stated


def _chosen(
    block: InjectionsSection, in_file: dict[str, int], path: Path, account: Account
) -> dict[str, int]:
    """The name to report, and the number in the file, of each waveform that is wanted."""
    if block.waveform is None:
        return {
            name or Path(block.waveform_file or path).name.partition(".")[0] or path.name: j
            for name, j in in_file.items()
        }
    if len(in_file) == 1 and len(block.waveform) == 1:
        [(own, number)] = in_file.items()
        if own not in ("", block.waveform[0]):
            account.warnings.append(
                f"{path.name} calls its waveform {own!r}, but the config's "
                f"{block.waveform[0]!r} is used"
            )
        return {block.waveform[0]: number}
    for name in block.waveform:
        if name not in in_file:
            hint = "it has no waveform column" if "" in in_file else nearest_hint(name, in_file)
            raise InputError(f"there is no waveform {name!r}; {hint}")
    if others := len(in_file) - len(block.waveform):
        account.notes.append(f"left out {others} other waveforms")
    return {name: in_file[name] for name in block.waveform}


def _check_number(count: int) -> None:
    if count > MAX_WAVEFORMS:
        raise InputError(f"{count} waveforms are past the limit of {MAX_WAVEFORMS}")


def _check_per_waveform_keys(block: InjectionsSection, names: list[str]) -> None:
    if isinstance(block.injected, int) and len(names) > 1:
        raise InputError(
            "one `injected` could be for each waveform or for all; write it as "
            f'injected = {{ "{names[0]}" = {block.injected}, ... }}'
        )
    if isinstance(block.injected, dict) and set(block.injected) != set(names):
        raise InputError(f"`injected` must name just these waveforms: {', '.join(names)}")
    if block.waveform_file is not None and len(names) > 1:
        raise InputError(
            "`waveform_file` is one waveform, but the file has several; set `waveform`"
        )
    for name in block.frequency if isinstance(block.frequency, dict) else ():
        if name not in names:
            raise InputError(
                f"`frequency` names no waveform here: {name!r}; {nearest_hint(name, names)}"
            )


def _shape(name: str, block: InjectionsSection, required: bool) -> waveforms.Waveform | None:
    try:
        if block.waveform_file is None:
            return waveforms.parse(name, convention=block.convention)
        columns = read_columns(Path(block.waveform_file), "time, h+ and h×", (2, 3))
        return waveforms.Tabulated(*columns, name=name)
    except waveforms.WaveformError as error:
        if required or block.waveform_file is not None:
            raise InputError(
                f"{block.waveform_file}: {error}" if block.waveform_file else str(error)
            ) from error
        return None


def _frequency(
    name: str, shape: waveforms.Waveform | None, block: InjectionsSection, config: Config
) -> tuple[Quantity, str]:
    given = block.frequency.get(name) if isinstance(block.frequency, dict) else block.frequency
    if given is not None:
        return as_frequency(given).to(u.Hz), "config"
    if shape is None:
        try:
            _shape(name, block, required=True)
        except InputError as error:
            raise InputError(f'{error}; set its frequency, as in frequency = "153 Hz"') from error
    assert shape is not None
    if shape.central_frequency is None or config.limit.distance_from == "spectrum":
        return shape.rms_frequency * u.Hz, "spectrum"
    return shape.central_frequency * u.Hz, "name"


def _breadth_warnings(campaign: NamedCampaign) -> list[str]:
    shape, used = campaign.shape, campaign.injections.frequency
    if shape is None or used is None or shape.central_frequency is None:
        return []
    if (
        campaign.frequency_from == "config"
        and not 0.6 < used.to_value(u.Hz) / shape.central_frequency < 1.6
    ):
        return [
            f"{campaign.name}: the config's frequency, {used:g}, is used, but its name says "
            f"{shape.central_frequency:g} Hz"
        ]
    ratio = shape.rms_frequency / shape.central_frequency
    if campaign.frequency_from == "name" and ratio > _BROAD_SPECTRUM:
        return [
            f"{campaign.name} is too broad for one frequency: its whole spectrum gives a limit "
            f'{ratio**3 - 1:.0%} looser; see distance_from = "spectrum"'
        ]
    return []
