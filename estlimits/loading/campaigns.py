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
from estlimits.cut_flow import CutFlow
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
    weights_in,
    why_unknown,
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


@dataclass(frozen=True, eq=False)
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


def load_campaigns(
    period: Period,
    seed: SeedSequence,
    side_files: SideFiles,
    analysed: Segments | None = None,
    period_time: Segments | None = None,
) -> tuple[list[NamedCampaign], list[CutFlow]]:
    """Read or simulate a period's blocks of injections, and give each waveform one campaign.

    `analysed` is the zero-lag's time, and `period_time` that in which an injection counts.
    """
    sets: dict[str, list[NamedCampaign]] = {}
    cut_flows = []
    for index, block in enumerate(period.injections):
        section = f"injections[{index}]"
        if block.file is None:
            found, cut_flow = _simulate(period, block, section, seed, side_files)
        else:
            source = sources.campaign_source(period, block, side_files, analysed, period_time)
            found, cut_flow = _read(period, block, section, source, side_files)
        cut_flows.append(cut_flow)
        for campaign in found:
            sets.setdefault(campaign.name, []).append(campaign)
    return list(map(_pooled, sets.values())), cut_flows


def _pooled(sets: list[NamedCampaign]) -> NamedCampaign:
    """One waveform's sets, such as a near one and a far one, as one draw from their mixture."""
    if len(sets) == 1:
        return sets[0]
    first, each = sets[0], [campaign.injections for campaign in sets]
    with located(f"waveform {first.name!r} is in {len(sets)} [[injections]] blocks"):
        if not all(campaign.is_named for campaign in sets):
            raise InputError(
                "give each its own `waveform` if they are two waveforms, or the same one if they "
                f"are sets of one. {_UNLIKE_DATA}"
            )
        for other in each[1:]:
            refuse_other_frequency(first.injections, other)
        injections, energy = pooled(each), _one_energy(sets)
    number = np.repeat(np.arange(len(each)), list(map(len, each)))
    doubts = [doubt for campaign in sets for doubt in campaign.doubts]
    doubts += check_groups(injections._as_drawn, number, "blocks", _UNLIKE_DATA) + check_gaps(each)
    return replace(first, injections=injections, doubts=doubts, energy=energy)


def _one_energy(campaigns: Iterable[NamedCampaign]) -> Quantity | None:
    """The energy that any of one waveform's blocks gives it."""
    given = [campaign.energy for campaign in campaigns if campaign.energy is not None]
    if given and not u.allclose(u.Quantity(given), given[0], rtol=1e-6):
        raise InputError("its blocks give it different energies; give two models two names")
    return given[0] if given else None


def refuse_other_frequency(first: Injections, other: Injections) -> None:
    """Refuse two campaigns of one name whose frequencies show them to be two waveforms."""
    if first.frequency is None or other.frequency is None:
        return
    (low, high), (other_low, other_high) = map(_band, (first, other))
    if other_low > high * _FREQUENCY_SLACK or low > other_high * _FREQUENCY_SLACK:
        raise InputError(
            f"its frequency is {other.frequency:g} here and {first.frequency:g} in an earlier "
            "block or period; give two waveforms two names"
        )


def _band(injections: Injections) -> tuple[float, float]:
    """A campaign's lowest and highest frequency, in Hz.

    Medians of frequencies that were drawn at random differ, but their ranges meet.
    """
    each = injections.frequencies
    each = u.Quantity([injections.frequency], u.Hz).value if each is None else each
    return float(each.min()), float(each.max())


def _simulate(
    period: Period,
    block: InjectionsSection,
    section: str,
    seed: SeedSequence,
    side_files: SideFiles,
) -> tuple[list[NamedCampaign], CutFlow]:
    """Simulate a campaign for each of a block's waveforms."""
    search = sources.simulated_search(period.simulation, side_files)
    campaigns = []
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
        format="simulated",
        rows=count,
        events=count,
        notes=[f"{network}; {search.match} match"],
    )
    for name in names:
        with located(section):
            check_names_in_tables(block, names)
            if (shape := shape_of(name, block, side_files)) is None:
                raise InputError(why_unknown(name, block))
            frequency, origin = frequency_of(name, shape, block, period.limit)
            injections = search.injections(
                shape,
                period.simulation.injections,
                frequency=frequency,
                rng=branch(seed, "injections", name),
            )
        emission, doubts = emission_of(name, shape, True, block, period.limit)
        cut_flow.warn(*frequency_doubts(name, shape, frequency, origin), *doubts)
        injections = replace(injections, emission=emission)
        energy = own_energy(name, shape, emission, block)
        campaigns.append(NamedCampaign(name, shape, origin, injections, energy=energy))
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
    in_file, first_row, group = np.unique(campaign.names, return_index=True, return_inverse=True)
    with located(source.label):
        check_number(len(in_file))
        numbers = {str(in_file[j]): int(j) for j in np.argsort(first_row)}
        chosen = chosen_waveforms(block, numbers, source.paths[0], cut_flow)
        check_per_waveform_keys(block, list(chosen))
        _refuse_unclear_unit(block, source)
        portions = {
            portion: int(np.sum(campaign.left_out == in_file[number]))
            for name, number in chosen.items()
            for portion in portions_of(name, group == number, campaign, block, cut_flow)
        }
        check_number(len(portions))
        check_injected_names(block, [portion.name for portion in portions])

    campaigns = []
    shapes = [parsed(name) for name in {*chosen, *np.unique(campaign.shapes).tolist()}]
    has_elliptical = any(shape is not None and shape.awaits_inclination for shape in shapes)
    for portion, left_out in portions.items():
        shape = shape_of(portion.waveform, block, side_files)
        with located(label := f"{source.label}, waveform {portion.name!r}"):
            named = _campaign_of(
                portion, shape, left_out, campaign, period, block, cut_flow, has_elliptical
            )
        doubts = _check_rows(named.injections, campaign, portion.rows, block)
        doubts = [replace(doubt, waveform=portion.name) for doubt in doubts]
        is_named = bool(block.waveform or named.shape or campaign.names[portion.rows][0])
        campaigns.append(replace(named, label=label, doubts=doubts, is_named=is_named))
    cut_flow.events = sum(len(named.injections) for named in campaigns)
    return campaigns, cut_flow


def _campaign_of(
    portion: Portion,
    named_shape: waveforms.Waveform | None,
    left_out: int,
    campaign: Campaign,
    period: Period,
    block: InjectionsSection,
    cut_flow: CutFlow,
    beside_elliptical: bool,
) -> NamedCampaign:
    """Make the `Injections` of one portion of a block's rows.

    `left_out` counts the waveform's rows that cuts and segments removed.
    """
    name, rows = portion.waveform, portion.rows
    extra = {key: values[rows] for key, values in campaign.extra.items()}
    unit = 1.0 if campaign.distance_unit is None else campaign.distance_unit
    keys: dict[str, Any] = {
        "distribution": _distribution_of(block, campaign),
        "index": block.index,
        "injected": _injected(block, portion.name, campaign.amplitude[rows], left_out, cut_flow),
        "classes": campaign.classes[rows] if period.classes else None,
        "range": block.range and tuple(_range_of(block, campaign, period) * unit),
        "density": extra.get("density"),
        "weights": weights_in(portion, campaign),
    }
    amplitude, statistic = campaign.amplitude[rows] * unit, campaign.statistic[rows]
    origin = None
    if campaign.distance_unit is None:
        # A name that says nothing of the shape leaves it to the file's own parameters.
        in_file, number = np.unique(campaign.shapes[rows], return_inverse=True)
        shapes = [named_shape or parsed(text) for text in in_file.tolist()]
        shape = shapes[0] if len(set(shapes)) == 1 else None
        if block.frequency_column:
            frequency = band_centres(extra["frequency_column"], shapes, number) * u.Hz
            origin = "column"
        else:
            frequency, origin = frequency_of(
                name, shape, block, period.limit, campaign.frequencies[rows]
            )
        kind = shape or shapes[0]
        emission, doubts = emission_of(
            name, kind, campaign.face_on_hrss, block, period.limit, beside_elliptical
        )
        injections = Injections.from_hrss(
            amplitude, statistic, frequency=frequency, emission=emission, **keys
        )
        doubts = frequency_doubts(name, shape, injections.frequency, origin) + doubts
        cut_flow.warn(*(replace(doubt, waveform=portion.name) for doubt in doubts))
        origin = "file" if origin == "name" and named_shape is None else origin
    else:
        injections = Injections.from_distance(
            amplitude,
            statistic,
            drawn_in=block.drawn_in or "distance",
            chirp_distance=extra["chirp_distance"] * unit if "chirp_distance" in extra else None,
            chirp_mass=extra.get("chirp_mass"),
            cosmology=period.limit.cosmology,
            **keys,
        )
    check_grid(injections)  # so that a false grid is refused here, with its file
    energy = own_energy(name, named_shape, injections.emission, block)
    if energy is not None and injections.in_distance:
        raise InputError("injections in distance already have their energy, so it cannot be given")
    return NamedCampaign(
        portion.name, named_shape, origin, injections, is_split=portion.name != name, energy=energy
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
    """The block's `range`, in the campaign's unit. With `redshift`, it may be in redshift."""
    ends = np.array(block.range)
    if campaign.was_comoving:
        in_gpc = u.Quantity(1, campaign.distance_unit).to_value(u.Gpc)
        expansion = luminosity_expansion(period.limit.cosmology)
        ends[ends > 0] = expansion.distance_at_comoving(ends[ends > 0] * in_gpc)[0] / in_gpc
    is_too_near = ends[1] < _FAR_SHORT * campaign.amplitude.max()
    if block.redshift and is_too_near and block.distance_unit is None and 0 <= ends[0] < ends[1]:
        cosmology = luminosity_expansion(period.limit.cosmology)
        ends[ends > 0] = 1e3 * cosmology.distance_at(ends[ends > 0])[0]
    return ends


def _refuse_unclear_unit(block: InjectionsSection, source: CampaignSource) -> None:
    """Refuse a `range` or `amplitudes` for files whose distances are in different units."""
    if block.amplitudes and any(map(source.amplitude.is_comoving, source.tables)):
        raise InputError("`amplitudes` cannot go with comoving distances; list the missed ones too")
    units = {source.amplitude.unit(table) for table in source.tables}
    if len(units) > 1 and (block.range or block.amplitudes):
        raise InputError(
            f"its files' distances are in {' and '.join(sorted(map(str, units)))}, so the unit of "
            "`range` or `amplitudes` is unclear; give each file an [[injections]] block of its own"
        )


def _check_rows(
    injections: Injections, campaign: Campaign, rows: Bools, block: InjectionsSection
) -> list[Doubt]:
    """Look for signs that one waveform's rows mix unlike times, files or waveforms."""
    listed, injections = int(rows.sum()), injections._as_drawn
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
    """How many injections the config says were made, in all or at each amplitude.

    None if it does not say, or if its number only counts the file's rows before the cuts.
    """
    stated: int | dict[float, int] | None = for_waveform(block.injected, name)
    if block.injected_each is not None:
        points = block.amplitudes or grid_points(amplitude)[0].tolist()
        counts = np.broadcast_to(block.injected_each, len(points)).tolist()
        stated = dict(zip(points, counts, strict=True))
    total = sum(stated.values()) if isinstance(stated, dict) else stated
    if stated is None or (left_out and total == len(amplitude) + left_out):
        return None
    if left_out and total != len(amplitude):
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
        earlier = {name.casefold(): name for name in groups}
        spelt = {campaign.name for campaign in of_period}
        for campaign in of_period:
            name = earlier.get(campaign.name.casefold(), campaign.name)
            groups.setdefault(campaign.name if name in spelt else name, {})[period] = campaign
    return [_joined(name, group, search) for name, group in groups.items()]


def _joined(name: str, group: dict[str, NamedCampaign], search: Search) -> BoundCampaign:
    """Bind one waveform's campaigns to the search, and check each against it."""
    first = next(iter(group.values()))
    with located(f"waveform {name!r}"):
        whole = bind(search, {period: one.injections for period, one in group.items()})
        whole = replace(whole, energy=_one_energy(group.values()))
    doubts = check_periods_lacking(whole)
    for bound in whole.periods:
        campaign = group[bound.period]
        with located(campaign.label):
            refuse_other_frequency(first.injections, campaign.injections)
            found = check_injections(bound)
        # What the files show of a fault says more than what the numbers alone do.
        codes = {doubt.code for doubt in campaign.doubts}
        found = [doubt for doubt in found if doubt.code not in codes] + campaign.doubts
        doubts += [d._at(f"period {bound.period!r}") if bound.period else d for d in found]
    return replace(
        whole,
        name=name,
        shape=first.shape,
        frequency_from=first.frequency_from,
        doubts=[replace(doubt, waveform=name) for doubt in doubts],
        is_split=first.is_split,
    )
