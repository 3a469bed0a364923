"""Each waveform's injections, from a file or from the simulated search."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.units import Quantity
from numpy.random import SeedSequence

import waveforms
from estlimits._tools.arrays import Bools, Floats
from estlimits._tools.errors import InputError, located
from estlimits._tools.seeds import branch
from estlimits._tools.segments import Segments
from estlimits.checks import check_injections, check_periods_lacking
from estlimits.checks.draws import check_gaps, check_groups, check_sets
from estlimits.checks.recovery import check_stretches_of_time
from estlimits.config.file_sections import InjectionsSection
from estlimits.config.periods import Period
from estlimits.config.side_files import path_of
from estlimits.cosmology import luminosity_expansion
from estlimits.cut_flow import SIMULATED, CutFlow
from estlimits.doubts import Doubt
from estlimits.loading import sources
from estlimits.loading.side_files import SideFiles
from estlimits.loading.waveform_facts import (
    Portion,
    band_centres,
    check_injected_names,
    check_names_in_tables,
    check_number,
    check_per_waveform_keys,
    chosen_waveforms,
    emission_of,
    for_waveform,
    frequency_doubts,
    frequency_of,
    name_from_files,
    own_energy,
    portions_of,
    shape_of,
    unknown_waveform,
    weights_in,
)
from estlimits.measurements import Injections, Search
from estlimits.measurements.campaign import BoundCampaign, bind, parsed
from estlimits.measurements.injections import pooled
from estlimits.measurements.validation import grid_points
from estlimits.population.grids import check_grid
from estlimits.readers.columns import plain
from estlimits.readers.injections.reading import Campaign, CampaignSource, read_campaign

_MOST_GROUPS = 50
# A redshift is thousands of times smaller than its distance in Mpc.
_FAR_SHORT = 0.01
_FREQUENCY_SLACK = 1.01
# These mean the same, whichever distance a file lists.
_ANY_DISTANCE = ("uniform-comoving-volume", "uniform-source-frame", "given", "grid")
_UNLIKE_DATA = "Two observing runs, or two networks, each need a [[period]] of their own"


@dataclass(frozen=True, kw_only=True, eq=False)
class NamedCampaign:
    """One waveform's injections in one period, and the doubts on them.

    If they are those in one range of a column, `is_split` is true and `name` says which.
    `is_named` is false if `name` is only that of their file.
    """

    name: str
    shape: waveforms.Waveform | None
    frequency_from: str | None
    injections: Injections
    label: str = "the simulated search"
    doubts: list[Doubt] = field(default_factory=list)
    is_split: bool = False
    is_named: bool = True
    energy: Quantity | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class _BlockRead:
    """An [[injections]] block and what its files held, before it is divided by waveform.

    `has_elliptical` says whether any of its waveforms has an inclination.
    """

    period: Period
    keys: InjectionsSection
    campaign: Campaign
    cut_flow: CutFlow
    has_elliptical: bool


def load_campaigns(
    period: Period,
    seed: SeedSequence,
    side_files: SideFiles,
    *,
    analysed: Segments | None = None,
    period_time: Segments | None = None,
) -> tuple[list[NamedCampaign], list[CutFlow]]:
    """Read or simulate a period's blocks of injections, and give each waveform one campaign.

    `analysed` is the zero-lag's time, and `period_time` that in which an injection counts.
    """
    sets_by_name: dict[str, list[NamedCampaign]] = {}
    cut_flows = []
    for index, block in enumerate(period.injections):
        section = f"injections[{index}]"
        if block.file is None:
            campaigns, cut_flow = _simulate(period, block, section, seed, side_files)
        else:
            source = sources.campaign_source(
                period, block, side_files, analysed=analysed, period_time=period_time
            )
            campaigns, cut_flow = _read(period, block, section, source, side_files)
        cut_flows.append(cut_flow)
        for campaign in campaigns:
            sets_by_name.setdefault(campaign.name, []).append(campaign)
    return [pool(sets) for sets in sets_by_name.values()], cut_flows


def pool(sets: list[NamedCampaign]) -> NamedCampaign:
    """Join one waveform's sets, such as a near and a far one, into a draw from their mixture."""
    first = sets[0]
    if len(sets) == 1:
        return first
    draws = [campaign.injections for campaign in sets]
    with located(f"waveform {first.name!r} is in {len(sets)} [[injections]] blocks"):
        if not all(campaign.is_named for campaign in sets):
            raise InputError(
                "give each its own `waveform` if they are two waveforms, or the same one if they "
                f"are sets of one. {_UNLIKE_DATA}"
            )
        for other in draws[1:]:
            refuse_other_frequency(first.injections, other)
        injections = pooled(draws)
        energy = one_energy(sets)
    sizes = [len(draw) for draw in draws]
    set_numbers = np.repeat(np.arange(len(draws)), sizes)
    doubts = [doubt for campaign in sets for doubt in campaign.doubts]
    doubts += check_groups(injections._as_drawn, set_numbers, "blocks", _UNLIKE_DATA)
    doubts += check_gaps(draws)
    return replace(first, injections=injections, doubts=doubts, energy=energy)


def one_energy(campaigns: Iterable[NamedCampaign]) -> Quantity | None:
    """Give the energy that any of one waveform's blocks states, and refuse two different ones."""
    energies = [campaign.energy for campaign in campaigns if campaign.energy is not None]
    if not energies:
        return None
    if not u.allclose(u.Quantity(energies), energies[0], rtol=1e-6):
        raise InputError("its blocks give it different energies; give two models two names")
    return energies[0]


def refuse_other_frequency(first: Injections, other: Injections) -> None:
    """Refuse two campaigns of one name whose frequencies show them to be two waveforms."""
    if first.frequency is None or other.frequency is None:
        return
    low, high = _band(first)
    other_low, other_high = _band(other)
    if other_low > high * _FREQUENCY_SLACK or low > other_high * _FREQUENCY_SLACK:
        raise InputError(
            f"its frequency is {other.frequency:g} here and {first.frequency:g} in an earlier "
            "block or period; give two waveforms two names"
        )


def _band(injections: Injections) -> tuple[float, float]:
    """Give a campaign's lowest and highest frequency, in Hz.

    Medians of frequencies that were drawn at random differ, but their ranges meet.
    """
    frequencies = injections.frequencies
    if frequencies is None:
        frequencies = u.Quantity([injections.frequency], u.Hz).value
    return float(frequencies.min()), float(frequencies.max())


def _simulate(
    period: Period,
    block: InjectionsSection,
    section: str,
    seed: SeedSequence,
    side_files: SideFiles,
) -> tuple[list[NamedCampaign], CutFlow]:
    """Simulate a campaign for each of a block's waveforms."""
    search = sources.simulated_search(period.simulation, side_files)
    names = block.waveform or [name_from_files(block)]
    check_number(len(names))
    count = len(names) * period.simulation.injections
    curves = sources.curves_of(period.simulation)
    network = ", ".join(
        f"{detector} ({Path(path_of(curve)).name})" for detector, curve in curves.items()
    )
    cut_flow = CutFlow(
        section=section,
        role="injections",
        format=SIMULATED,
        rows=count,
        events=count,
        notes=[f"{network}; {search.match} match"],
    )
    with located(section):
        check_names_in_tables(block, names)

    campaigns = []
    for name in names:
        with located(section):
            shape = shape_of(name, block, side_files)
            if shape is None:
                raise unknown_waveform(name, block)
            frequency, origin = frequency_of(name, shape, block, period.limit)
            injections = search.injections(
                shape,
                period.simulation.injections,
                frequency=frequency,
                rng=branch(seed, "injections", name),
            )
        emission, doubts = emission_of(name, shape, block, period.limit, face_on_hrss=True)
        cut_flow.warn(*frequency_doubts(name, shape, frequency, origin), *doubts)
        campaign = NamedCampaign(
            name=name,
            shape=shape,
            frequency_from=origin,
            injections=replace(injections, emission=emission),
            energy=own_energy(name, shape, emission, block),
        )
        campaigns.append(campaign)
    return campaigns, cut_flow


def _read(
    period: Period,
    block: InjectionsSection,
    section: str,
    source: CampaignSource,
    side_files: SideFiles,
) -> tuple[list[NamedCampaign], CutFlow]:
    """Read a block's files, and make a campaign of each waveform, or of each range of one."""
    campaign, cut_flow = read_campaign(source, section)
    if campaign.refusal is not None:
        raise InputError(f"{source.label}: {campaign.refusal}")
    campaigns = []
    for named, rows in divide_by_waveform(period, block, campaign, source, cut_flow, side_files):
        if named.energy is not None and named.injections.in_distance:
            raise InputError(
                f"{named.label}: injections in distance already have their energy, so it cannot be "
                "given"
            )
        doubts = _check_rows(named.injections, campaign, rows, block)
        doubts = [replace(doubt, waveform=named.name) for doubt in doubts]
        campaigns.append(replace(named, doubts=doubts))
    cut_flow.events = sum(len(named.injections) for named in campaigns)
    return campaigns, cut_flow


def divide_by_waveform(
    period: Period,
    block: InjectionsSection,
    campaign: Campaign,
    source: CampaignSource,
    cut_flow: CutFlow,
    side_files: SideFiles,
) -> list[tuple[NamedCampaign, Bools]]:
    """Make a campaign of each waveform that was read, and pair it with its rows."""
    names, first_rows, name_numbers = np.unique(
        campaign.names, return_index=True, return_inverse=True
    )
    # For each portion, the number of its waveform's rows that cuts and segments removed.
    left_out_of: dict[Portion, int] = {}
    with located(source.label):
        check_number(len(names))
        in_file = {str(names[number]): int(number) for number in np.argsort(first_rows)}
        chosen = chosen_waveforms(block, in_file, source.paths[0], cut_flow)
        check_per_waveform_keys(block, list(chosen))
        _refuse_unclear_unit(block, source)
        for name, number in chosen.items():
            left_out = int(np.sum(campaign.left_out == names[number]))
            for portion in portions_of(name, name_numbers == number, campaign, block, cut_flow):
                left_out_of[portion] = left_out
        check_number(len(left_out_of))
        check_injected_names(block, [portion.name for portion in left_out_of])

    shape_names = {*chosen, *np.unique(campaign.shapes).tolist()}
    shapes = [parsed(name) for name in shape_names]
    has_elliptical = any(shape is not None and shape.awaits_inclination for shape in shapes)
    read = _BlockRead(
        period=period,
        keys=block,
        campaign=campaign,
        cut_flow=cut_flow,
        has_elliptical=has_elliptical,
    )
    campaigns = []
    for portion, left_out in left_out_of.items():
        shape = shape_of(portion.waveform, block, side_files)
        label = f"{source.label}, waveform {portion.name!r}"
        with located(label):
            named = _campaign_of(read, portion, shape, left_out)
        name_in_file = campaign.names[portion.rows][0]
        is_named = bool(block.waveform or shape or name_in_file)
        campaigns.append((replace(named, label=label, is_named=is_named), portion.rows))
    return campaigns


def _campaign_of(
    read: _BlockRead, portion: Portion, named_shape: waveforms.Waveform | None, left_out: int
) -> NamedCampaign:
    """Make the campaign of one portion of a block's rows.

    `named_shape` is the shape that the waveform's name or table gives, if either does. `left_out`
    counts the waveform's rows that cuts and segments removed.
    """
    draw = _describe_draw(read, portion, left_out)
    if read.campaign.distance_unit is None:
        injections, frequency_from = _injections_in_hrss(read, portion, named_shape, draw)
    else:
        injections = _injections_in_distance(read, portion, draw)
        frequency_from = None
    check_grid(injections)  # A false grid is refused here, where its file can be named.
    energy = own_energy(portion.waveform, named_shape, injections.emission, read.keys)
    return NamedCampaign(
        name=portion.name,
        shape=named_shape,
        frequency_from=frequency_from,
        injections=injections,
        is_split=portion.is_split,
        energy=energy,
    )


def _describe_draw(read: _BlockRead, portion: Portion, left_out: int) -> dict[str, Any]:
    """Give the arguments of `Injections` that say how a portion was drawn, and its classes."""
    block = read.keys
    campaign = read.campaign
    rows = portion.rows
    draw: dict[str, Any] = {
        "distribution": _distribution_of(block, campaign),
        "index": block.index,
        "injected": _injected(
            block, portion.name, campaign.amplitude[rows], left_out, read.cut_flow
        ),
        "classes": campaign.classes[rows] if read.period.classes else None,
        "range": None,
        "density": _extra_column(campaign, "density", rows),
        "weights": weights_in(portion, campaign),
    }
    if block.range is not None:
        ends = _range_of(block, campaign, read.period)
        if campaign.distance_unit is not None:
            ends = ends * campaign.distance_unit
        draw["range"] = tuple(ends)
    return draw


def _extra_column(campaign: Campaign, key: str, rows: Bools) -> Floats | None:
    """Give these rows of the column that a config's key names, if it names one."""
    return campaign.extra[key][rows] if key in campaign.extra else None


def _injections_in_hrss(
    read: _BlockRead,
    portion: Portion,
    named_shape: waveforms.Waveform | None,
    draw: dict[str, Any],
) -> tuple[Injections, str]:
    """Make injections whose amplitudes are h_rss, and say where their frequency is from."""
    block = read.keys
    campaign = read.campaign
    limit = read.period.limit
    name = portion.waveform
    rows = portion.rows

    # A name that says nothing of the shape leaves it to the file's own parameters.
    shape_names, shape_numbers = np.unique(campaign.shapes[rows], return_inverse=True)
    shapes = [named_shape or parsed(shape_name) for shape_name in shape_names.tolist()]
    only_shape = shapes[0] if len(set(shapes)) == 1 else None

    if block.frequency_column:
        listed = campaign.extra["frequency_column"][rows]
        frequency = band_centres(listed, shapes, shape_numbers) * u.Hz
        origin = "column"
    else:
        frequency, origin = frequency_of(name, only_shape, block, limit, campaign.frequencies[rows])
    emission, emission_doubts = emission_of(
        name,
        shapes[0],
        block,
        limit,
        face_on_hrss=campaign.face_on_hrss,
        beside_elliptical=read.has_elliptical,
    )
    injections = Injections.from_hrss(
        campaign.amplitude[rows],
        campaign.statistic[rows],
        frequency=frequency,
        emission=emission,
        **draw,
    )

    for doubt in frequency_doubts(name, only_shape, injections.frequency, origin) + emission_doubts:
        read.cut_flow.warn(replace(doubt, waveform=portion.name))
    if origin == "name" and named_shape is None:
        # That name was made from the file's parameters.
        origin = "file"
    return injections, origin


def _injections_in_distance(read: _BlockRead, portion: Portion, draw: dict[str, Any]) -> Injections:
    """Make injections whose amplitudes are distances."""
    campaign = read.campaign
    rows = portion.rows
    assert campaign.distance_unit is not None
    chirp_distance = _extra_column(campaign, "chirp_distance", rows)
    if chirp_distance is not None:
        chirp_distance = chirp_distance * campaign.distance_unit
    return Injections.from_distance(
        campaign.amplitude[rows] * campaign.distance_unit,
        campaign.statistic[rows],
        drawn_in=read.keys.drawn_in or "distance",
        chirp_distance=chirp_distance,
        chirp_mass=_extra_column(campaign, "chirp_mass", rows),
        cosmology=read.period.limit.cosmology,
        **draw,
    )


def _distribution_of(block: InjectionsSection, campaign: Campaign) -> str | None:
    """Give the block's `distribution`, as one of luminosity distances if its own are comoving."""
    if not campaign.was_comoving or block.distribution in _ANY_DISTANCE:
        return block.distribution
    if block.distribution == "uniform-volume":
        return "uniform-comoving-volume"
    raise InputError(
        f'distribution = "{block.distribution}" is one of luminosity distances, but its column '
        'holds comoving ones; give "given", with a column of their `density`'
    )


def _range_of(block: InjectionsSection, campaign: Campaign, period: Period) -> Floats:
    """Give the block's `range` in the campaign's unit. With `redshift`, it may be in redshift."""
    ends = np.array(block.range)
    is_positive = ends > 0
    if campaign.was_comoving:
        unit_in_gpc = u.Quantity(1, campaign.distance_unit).to_value(u.Gpc)
        expansion = luminosity_expansion(period.limit.cosmology)
        gigaparsecs = expansion.distance_at_comoving(ends[is_positive] * unit_in_gpc)[0]
        ends[is_positive] = gigaparsecs / unit_in_gpc
    low, high = ends
    may_be_redshifts = block.redshift is not None and block.distance_unit is None
    is_too_near = high < _FAR_SHORT * campaign.amplitude.max()
    if may_be_redshifts and is_too_near and 0 <= low < high:
        expansion = luminosity_expansion(period.limit.cosmology)
        gigaparsecs = expansion.distance_at(ends[is_positive])[0]
        ends[is_positive] = 1e3 * gigaparsecs
    return ends


def _refuse_unclear_unit(block: InjectionsSection, source: CampaignSource) -> None:
    """Refuse a `range` or `amplitudes` for files whose distances are in different units."""
    if block.amplitudes and any(map(source.amplitude.is_comoving, source.tables)):
        raise InputError("`amplitudes` cannot go with comoving distances; list the missed ones too")
    units = {source.amplitude.unit(table) for table in source.tables}
    if len(units) > 1 and (block.range or block.amplitudes):
        names = " and ".join(sorted(map(str, units)))
        raise InputError(
            f"its files' distances are in {names}, so the unit of "
            "`range` or `amplitudes` is unclear; give each file an [[injections]] block of its own"
        )


def _check_rows(
    injections: Injections, campaign: Campaign, rows: Bools, block: InjectionsSection
) -> list[Doubt]:
    """Look for signs that one waveform's rows mix unlike times, files or waveforms.

    Only the first sign is told.
    """
    listed = int(rows.sum())
    injections = injections._as_drawn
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
    doubts += check_sets(injections, campaign.files[rows])
    missed = np.isnan(injections.statistic)
    for column, cells in campaign.groupings.items():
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
    block: InjectionsSection, name: str, amplitude: Floats, left_out: int, cut_flow: CutFlow
) -> int | dict[float, int] | None:
    """Give how many injections the config says were made, in all or at each amplitude.

    It is None if the config does not say, or if it only counts the file's rows before the cuts.
    """
    stated: int | dict[float, int] | None = for_waveform(block.injected, name)
    if block.injected_each is not None:
        points = block.amplitudes
        if not points:
            distinct, _ = grid_points(amplitude)
            points = distinct.tolist()
        counts = np.broadcast_to(block.injected_each, len(points)).tolist()
        stated = dict(zip(points, counts, strict=True))
    if stated is None:
        return None
    if not left_out:
        return stated
    total = sum(stated.values()) if isinstance(stated, dict) else stated
    if total == len(amplitude) + left_out:
        return None
    if total != len(amplitude):
        message = (
            f"{name}: {left_out} listed injections are left out, but `injected` is used as it is "
            "given; unless it counts only those that pass the cuts and segments, the limit is too "
            "loose"
        )
        cut_flow.warn(Doubt("injected-count", message, "looser", waveform=name))
    return stated


def by_waveform(
    campaigns: Mapping[str, Sequence[NamedCampaign]], search: Search
) -> list[BoundCampaign]:
    """Regroup each period's campaigns by waveform.

    Two periods may spell one waveform in different letter cases.
    """
    groups: dict[str, dict[str, NamedCampaign]] = {}
    for period, of_period in campaigns.items():
        earlier_spellings = {name.casefold(): name for name in groups}
        names_here = {campaign.name for campaign in of_period}
        for campaign in of_period:
            name = earlier_spellings.get(campaign.name.casefold(), campaign.name)
            if name in names_here:
                # A period that has both spellings means two waveforms by them.
                name = campaign.name
            groups.setdefault(name, {})[period] = campaign
    return [_bind_and_check(name, by_period, search) for name, by_period in groups.items()]


def _bind_and_check(
    name: str, by_period: dict[str, NamedCampaign], search: Search
) -> BoundCampaign:
    """Bind one waveform's campaigns to the search, and check each against it."""
    first = next(iter(by_period.values()))
    injections = {period: campaign.injections for period, campaign in by_period.items()}
    with located(f"waveform {name!r}"):
        whole = bind(search, injections)
        whole = replace(whole, energy=one_energy(by_period.values()))
    doubts = check_periods_lacking(whole)
    for bound in whole.periods:
        campaign = by_period[bound.period]
        with located(campaign.label):
            refuse_other_frequency(first.injections, campaign.injections)
            from_numbers = check_injections(bound)
        # What the files show of a fault says more than what the numbers alone do.
        codes = {doubt.code for doubt in campaign.doubts}
        of_period = [doubt for doubt in from_numbers if doubt.code not in codes]
        of_period += campaign.doubts
        if bound.period:
            of_period = [doubt._at(f"period {bound.period!r}") for doubt in of_period]
        doubts += of_period
    return replace(
        whole,
        name=name,
        shape=first.shape,
        frequency_from=first.frequency_from,
        doubts=[replace(doubt, waveform=name) for doubt in doubts],
        is_split=first.is_split,
    )
