"""Each waveform's injections, from a file or from the simulated search."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from numpy.random import SeedSequence

import waveforms
from estlimits._tools.arrays import Bools, Floats
from estlimits._tools.errors import InputError, located
from estlimits._tools.seeds import branch
from estlimits.analysis import sources
from estlimits.analysis.splitting import Portion, portions_of, weights_in
from estlimits.analysis.waveform_choice import (
    check_injected_names,
    check_names_in_tables,
    check_number,
    check_per_waveform_keys,
    chosen_waveforms,
)
from estlimits.analysis.waveform_facts import (
    emission_of,
    frequency_doubts,
    frequency_of,
    shape_of,
)
from estlimits.checks.efficiency import check_stretches_of_time
from estlimits.checks.pooling import check_groups
from estlimits.config.file_sections import InjectionsSection
from estlimits.config.loading import BUILT_IN_CURVE
from estlimits.config.periods import Period
from estlimits.doubts import Doubt
from estlimits.measurements import Injections
from estlimits.measurements.amplitudes import grid_points
from estlimits.rate_density.grids.grid import check_grid
from estlimits.readers.injections.reading import Campaign, read_campaign
from estlimits.readers.segments import Segments
from estlimits.readers.source import Account
from estlimits.readers.tables.table import plain

_MOST_GROUPS = 50
_UNLIKE_DATA = "Two observing runs, or two networks, each need a [[period]] of their own"


@dataclass(frozen=True, eq=False)
class NamedCampaign:
    """One waveform's injections in one period, and the doubts on them.

    If they are those in one range of a column, `is_split` is true and `name` says which.
    """

    name: str
    shape: waveforms.Waveform | None
    frequency_from: str | None
    injections: Injections
    label: str = "the simulated search"
    doubts: list[Doubt] = field(default_factory=list)
    is_split: bool = False


def load_campaigns(
    period: Period, seed: SeedSequence, analysed: Segments | None = None
) -> tuple[list[NamedCampaign], list[Account]]:
    """`analysed` is the zero-lag's time, where its file gives it."""
    campaigns, accounts = [], []
    for index, block in enumerate(period.injections):
        section = f"injections[{index}]"
        found, account = (
            _simulate(period, block, section, seed)
            if block.file is None
            else _read(period, block, section, analysed)
        )
        account.files += filter(None, (block.segments, block.waveform_file))
        campaigns += found
        accounts.append(account)
    names = [campaign.name for campaign in campaigns]
    for name in names:
        if names.count(name) > 1:
            raise InputError(
                f"waveform {name!r} is in two [[injections]] blocks. If they are two waveforms, "
                "give each its own `waveform`. If they are jobs of one campaign, spread evenly "
                f"over the livetime, list their files in one block. {_UNLIKE_DATA}"
            )
    return campaigns, accounts


def _simulate(
    period: Period, block: InjectionsSection, section: str, seed: SeedSequence
) -> tuple[list[NamedCampaign], Account]:
    search, campaigns = sources.simulated_search(period.simulation), []
    names = block.waveform or [Path(str(block.waveform_file)).stem]
    check_number(len(names))
    count = len(names) * period.simulation.injections
    curves = sources.curve_names(period.simulation)
    network = ", ".join(f"{detector} ({Path(curve).name})" for detector, curve in curves.items())
    account = Account(
        section=section,
        format="simulated",
        files=[curve for curve in dict.fromkeys(curves.values()) if curve != BUILT_IN_CURVE],
        rows=count,
        events=count,
        notes=[f"{network}; {search.match} match"],
    )
    for name in names:
        with located(section):
            check_names_in_tables(block, names)
            shape = shape_of(name, block, required=True)
            frequency, origin = frequency_of(name, shape, block, period.limit)
            assert shape is not None
            injections = search.injections(
                shape,
                period.simulation.injections,
                frequency=frequency,
                rng=branch(seed, "injections", name),
            )
        emission, doubts = emission_of(name, shape, True, block, period.limit)
        account.warn(*frequency_doubts(name, shape, frequency, origin), *doubts)
        campaigns.append(NamedCampaign(name, shape, origin, replace(injections, emission=emission)))
    return campaigns, account


def _read(
    period: Period, block: InjectionsSection, section: str, analysed: Segments | None
) -> tuple[list[NamedCampaign], Account]:
    source = sources.campaign_source(period, block, analysed)
    campaign, account = read_campaign(source, section)
    if campaign.refusal is not None:
        raise InputError(f"{source.label}: {campaign.refusal}")
    in_file, first_row, group = np.unique(campaign.names, return_index=True, return_inverse=True)
    with located(source.label):
        check_number(len(in_file))
        chosen = chosen_waveforms(
            block,
            {str(in_file[j]): int(j) for j in np.argsort(first_row)},
            source.paths[0],
            account,
        )
        check_per_waveform_keys(block, list(chosen))
        portions = {
            portion: int(np.sum(campaign.left_out == in_file[number]))
            for name, number in chosen.items()
            for portion in portions_of(name, group == number, campaign, block, account)
        }
        check_number(len(portions))
        check_injected_names(block, [portion.name for portion in portions])

    campaigns = []
    for portion, left_out in portions.items():
        with located(label := f"{source.label}, waveform {portion.name!r}"):
            named = _campaign_of(portion, left_out, campaign, period, block, account)
        doubts = _check_rows(named.injections, campaign, portion.rows, block)
        doubts = [replace(doubt, waveform=portion.name) for doubt in doubts]
        campaigns.append(replace(named, label=label, doubts=doubts))
    account.events = sum(len(named.injections) for named in campaigns)
    return campaigns, account


def _campaign_of(
    portion: Portion,
    left_out: int,
    campaign: Campaign,
    period: Period,
    block: InjectionsSection,
    account: Account,
) -> NamedCampaign:
    name, rows = portion.waveform, portion.rows
    own = {key: values[rows] for key, values in campaign.own.items()}
    unit = 1.0 if campaign.distance_unit is None else campaign.distance_unit
    keys: dict[str, Any] = {
        "distribution": block.distribution,
        "index": block.index,
        "injected": _injected(block, portion.name, campaign.amplitude[rows], left_out, account),
        "classes": campaign.classes[rows] if period.classes else None,
        "range": block.range and (block.range[0] * unit, block.range[1] * unit),
        "density": own.get("density"),
        "weights": weights_in(portion, campaign),
    }
    amplitude, statistic = campaign.amplitude[rows] * unit, campaign.statistic[rows]
    shape, origin = shape_of(name, block, required=False), None
    if campaign.distance_unit is None:
        frequency, origin = (
            (own["frequency_column"] * u.Hz, "column")
            if block.frequency_column
            else frequency_of(name, shape, block, period.limit, campaign.frequencies[rows])
        )
        emission, doubts = emission_of(name, shape, campaign.face_on_hrss, block, period.limit)
        injections = Injections.from_hrss(
            amplitude, statistic, frequency=frequency, emission=emission, **keys
        )
        doubts = frequency_doubts(name, shape, injections.frequency, origin) + doubts
        account.warn(*(replace(doubt, waveform=portion.name) for doubt in doubts))
    else:
        injections = Injections.from_distance(
            amplitude,
            statistic,
            drawn_in=block.drawn_in or "distance",
            chirp_distance=own["chirp_distance"] * unit if "chirp_distance" in own else None,
            chirp_mass=own.get("chirp_mass"),
            **keys,
        )
    check_grid(injections)  # so that a false grid is refused here, with its file
    return NamedCampaign(portion.name, shape, origin, injections, is_split=portion.name != name)


def _check_rows(
    injections: Injections, campaign: Campaign, rows: Bools, block: InjectionsSection
) -> list[Doubt]:
    """The checks that need more of the file than amplitudes and statistics."""
    listed, injections = int(rows.sum()), injections.as_drawn
    injections = replace(
        injections,
        amplitude=injections.amplitude[:listed],
        statistic=injections.statistic[:listed],
        classes=None,
    )
    doubts = check_stretches_of_time(injections, campaign.times[rows])
    doubts += check_groups(
        injections,
        campaign.files[rows],
        "files",
        "Give each waveform its own [[injections]] block. Files of one waveform can be pooled only "
        f"if its injections are spread evenly over the livetime. {_UNLIKE_DATA}",
    )
    missed = np.isnan(injections.statistic)
    for column, cells in campaign.traits.items():
        values, group = np.unique(cells[rows], return_inverse=True)
        # What was measured on recovery is the same, or blank, for every missed injection.
        was_injected = not missed.any() or len(np.unique(group[missed])) > 1
        is_split = plain(column) == plain(block.split_by or "")
        if was_injected and not is_split and 1 < len(values) <= _MOST_GROUPS:
            doubts += check_groups(
                injections,
                group,
                f"{len(values)} values of column {column!r}",
                f'If they are waveforms, set waveform_column = "{column}". {_UNLIKE_DATA}',
            )
    return doubts[:1]


def _injected(
    block: InjectionsSection, name: str, amplitude: Floats, left_out: int, account: Account
) -> int | dict[float, int] | None:
    stated: int | dict[float, int] | None
    stated = block.injected[name] if isinstance(block.injected, dict) else block.injected
    if block.injected_each is not None:
        points = block.amplitudes or grid_points(amplitude)[0].tolist()
        counts = np.broadcast_to(block.injected_each, len(points)).tolist()
        stated = dict(zip(points, counts, strict=True))
    total = sum(stated.values()) if isinstance(stated, dict) else stated
    if stated is None or (left_out and total == len(amplitude) + left_out):
        return None
    if left_out and total != len(amplitude):
        account.warn(
            Doubt(
                "injected-count",
                f"{name}: {left_out} listed injections are left out, but `injected` is used as it "
                "is given; unless it counts only those that pass the cuts and segments, the limit "
                "is too loose",
                "looser",
                waveform=name,
            )
        )
    return stated
