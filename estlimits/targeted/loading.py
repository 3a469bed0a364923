"""From a targeted search's config to its targets, and the analysis that is asked of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np

from estlimits._tools.errors import InputError, located, nearest_hint
from estlimits._tools.files import Hashes
from estlimits._tools.seeds import as_sequence
from estlimits.config.file_sections import BackgroundSection, ZeroLagSection
from estlimits.config.periods import Period
from estlimits.config.schema import SimulationSection, solver_of
from estlimits.config.targets import TargetedConfig
from estlimits.cosmology import expansions_of
from estlimits.cut_flow import CutFlow
from estlimits.doubts import Doubt
from estlimits.limits.criteria import Execution
from estlimits.loading.campaigns import NamedCampaign, one_energy, pool, refuse_other_frequency
from estlimits.loading.populations import load_populations
from estlimits.loading.provenance import (
    check_provenance,
    check_simulated,
    choose_seed,
    hash_files,
    provenance_of,
)
from estlimits.loading.side_files import SideFiles
from estlimits.measurements import Injections
from estlimits.measurements.validation import grid_points, unrounded
from estlimits.parallel import Workers
from estlimits.readers.pipelines.pygrb import PygrbTarget, folders_matching, read_pygrb
from estlimits.readers.source import expand
from estlimits.targeted.analysis import TargetedAnalysis
from estlimits.targeted.choices import settings_of, summaries_of, tests_named
from estlimits.targeted.reading import (
    PLACEHOLDER,
    TargetList,
    read_injections,
    read_target_list,
    read_windows,
    values_for_all,
)
from estlimits.targeted.target import Target

# A campaign with no stated distribution is a grid if its amplitudes are so few and so repeated.
_MOST_GRID_POINTS = 50
_FEWEST_AT_A_POINT = 10


@dataclass
class _Read:
    """What the files held: the targets, one campaign to describe each waveform, and accounts."""

    targets: list[Target] = field(default_factory=list)
    described: dict[str, NamedCampaign] = field(default_factory=dict)
    cut_flows: list[CutFlow] = field(default_factory=list)
    doubts: list[Doubt] = field(default_factory=list)
    side_files: SideFiles = field(default_factory=SideFiles)


def load_targeted(
    config: TargetedConfig, workers: Workers, *, with_limits: bool, progress: bool
) -> TargetedAnalysis:
    """Read and check all that a targeted search's config names."""
    limit = config.limit
    with located("limit"):
        tests = tests_named(limit.tests, limit.plugin_path or ())
        weights = "given" if config.targets.weight else "equal"
        settings = settings_of(
            limit, "volume" if limit.weights == "volume" else weights, closed_box=config.is_closed
        )
    with_injections = with_limits or limit.weights == "volume"
    read_inputs = _read_pygrb if config.targets.pygrb else _read_tables
    read = read_inputs(config, with_injections)
    populations = []
    if with_limits and config.population:
        populations = load_populations(config.population, limit.cosmology, read.side_files)

    accounts = read.cut_flows + read.side_files.cut_flows
    hashes = hash_files(accounts, tests, Hashes())
    simulated = _simulated(config, with_injections)
    doubts = check_simulated(simulated) + check_provenance(config.provenance, hashes)
    doubts += [doubt for cut_flow in accounts for doubt in cut_flow.doubts]
    doubts += read.doubts
    seed = choose_seed(limit.seed, folder=None)
    return TargetedAnalysis(
        targets=read.targets,
        settings=settings,
        tests=tests,
        waveforms=summaries_of(read.targets, limit.energy, read.described),
        expansions=expansions_of(limit.cosmology),
        solver=solver_of(limit, config.robbins_monro),
        execution=Execution(as_sequence(seed), workers, progress),
        populations=populations,
        sign=as_period(config).sign,
        title=config.title,
        simulated=simulated,
        doubts=doubts,
        inputs=read.cut_flows,
        side_files=read.side_files.cut_flows,
        provenance=provenance_of(config.plain(), seed, hashes),
    )


def _read_tables(config: TargetedConfig, with_injections: bool) -> _Read:
    """Read the list of targets, and then each one's rows of the other sections."""
    assert config.background is not None
    read = _Read()
    period = as_period(config)
    listed, account = read_target_list(config.targets, config.limit.cosmology)
    read.side_files.cut_flows.append(account)
    _refuse_shared_file(config)
    offsource, account = read_windows(period, config.background, listed)
    read.cut_flows.append(account)
    onsource: Mapping[str, Any] = {}
    if config.zerolag is not None and not config.is_closed:
        onsource, account = read_windows(period, config.zerolag, listed)
        read.cut_flows.append(account)
    injections = _read_campaigns(config, listed, read) if with_injections else {}

    for name, arguments in listed.arguments.items():
        if "threshold" in arguments:
            arguments = arguments | {"threshold": period.sign * arguments["threshold"]}
        with located(listed.places[name]):
            target = Target(
                name,
                onsource=onsource.get(name),
                offsource=offsource[name],
                injections=injections.get(name),
                **arguments,
            )
        read.targets.append(target)
    _count_below_threshold(read.targets, read.cut_flows)
    return read


def _count_below_threshold(targets: Sequence[Target], accounts: Sequence[CutFlow]) -> None:
    """Enter in the accounts of these targets' events those that their thresholds left out."""
    kept = {
        "background": sum(len(target.offsource) for target in targets),
        "zerolag": sum(len(target.onsource) for target in targets if target.onsource is not None),
    }
    for account in accounts:
        if account.role in kept and account.events > kept[account.role]:
            account.remove("below `threshold`", account.events - kept[account.role])
            account.events = kept[account.role]


def _read_campaigns(
    config: TargetedConfig, listed: TargetList, read: _Read
) -> dict[str, dict[str, Injections]]:
    """Give each target its injections by waveform, from all the blocks."""
    if not config.injections:
        raise InputError("the config has no [[injections]]; without them, use `estlimits test`")
    period = as_period(config)
    sets: dict[str, dict[str, list[NamedCampaign]]] = {name: {} for name in listed.arguments}
    for index, block in enumerate(config.injections):
        section = f"injections[{index}]"
        campaigns, account = read_injections(period, block, section, listed, read.side_files)
        read.cut_flows.append(account)
        for target, campaign in campaigns:
            if block.distribution is None:
                campaign = replace(campaign, injections=_as_grid_if_one(campaign.injections))
            sets[target].setdefault(campaign.name, []).append(campaign)

    injections: dict[str, dict[str, Injections]] = {}
    for target, by_waveform in sets.items():
        if not by_waveform:
            raise InputError(
                f"{listed.places[target]}: the target {target!r} has no injections; add them, or "
                "leave it out with `where`"
            )
        injections[target] = {}
        for name, campaigns_of_waveform in by_waveform.items():
            with located(f"target {target!r}, waveform {name!r}"):
                campaign = pool(campaigns_of_waveform)
                first = read.described.setdefault(name, campaign)
                refuse_other_frequency(first.injections, campaign.injections)
                if (first.energy is None) != (campaign.energy is None):
                    raise InputError("give its `energy` in all of its blocks, or in none")
                one_energy([first, campaign])
            # A gap between two sets costs a volume, but an efficiency is fitted across it.
            pooling = [doubt for doubt in campaign.doubts if doubt.code == "pooled-injections"]
            read.doubts += [doubt._at(f"target {target!r}") for doubt in pooling]
            injections[target][name] = campaign.injections
    return injections


def _as_grid_if_one(injections: Injections) -> Injections:
    """Recognise a campaign that repeats a few amplitudes."""
    count = len(np.unique(injections.amplitude))
    if count > min(_MOST_GRID_POINTS, len(injections) / _FEWEST_AT_A_POINT):
        return injections
    amplitude = unrounded(injections.amplitude)
    points, _ = grid_points(amplitude)
    if len(points) < 2:
        return injections
    return replace(injections, amplitude=amplitude, distribution="grid")


def _read_pygrb(config: TargetedConfig, with_injections: bool) -> _Read:
    """Read PyGRB's folders. A list of targets may add distances and the like."""
    section = config.targets
    read = _Read()
    found = []
    for pattern in section.pygrb or ():
        for folder in folders_matching(Path(pattern)):
            found.append(read_pygrb(folder, closed_box=config.is_closed))
    listed = None
    if section.file:
        listed, account = read_target_list(section, config.limit.cosmology)
        read.side_files.cut_flows.append(account)
    rows = _rows_for(found, listed)
    for target in found:
        if target.name not in rows:
            continue
        if with_injections and not target.injections:
            raise InputError(
                f"{target.files[0].parent}: the target {target.name!r} has no injections, as there "
                "is no FOUNDMISSED file; add it, or leave the folder out"
            )
        read.cut_flows += target.accounts
        arguments = values_for_all(section) | rows[target.name]
        read.targets.append(_target_of(target, arguments))
        _count_below_threshold(read.targets[-1:], target.accounts)
    return read


def _rows_for(found: Sequence[PygrbTarget], listed: TargetList | None) -> dict[str, dict[str, Any]]:
    """Match each folder to its row of the list, which may put "GRB" before the name."""
    names = [target.name for target in found]
    if listed is None:
        return {name: {} for name in names}

    def bare(name: str) -> str:
        return name if name in names else name.removeprefix("GRB").strip()

    rows = {bare(name): arguments for name, arguments in listed.arguments.items()}
    for name, place in listed.places.items():
        if bare(name) not in names:
            hint = nearest_hint(bare(name), names)
            raise InputError(f"{place}: no folder of targets.pygrb is of {name!r}; {hint}")
    for name in names:
        if name not in rows and name not in map(bare, listed.cut_out):
            raise InputError(f"{listed.label}: there is no row for PyGRB's target {name!r}")
    return rows


def _target_of(found: PygrbTarget, arguments: Mapping[str, Any]) -> Target:
    injections = {}
    for name, of_set in found.injections.items():
        with located(f"target {found.name!r}, injections {name!r}"):
            injections[name] = Injections.from_distance(
                of_set.distance * u.Mpc, of_set.statistic, distribution="log-uniform"
            )
    return Target(
        found.name,
        onsource=found.onsource,
        offsource=found.offsource,
        trials=found.trials,
        window=found.window * u.s,
        time=found.time,
        injections=injections,
        **arguments,
    )


def as_period(config: TargetedConfig) -> Period:
    """Gather what the readers need to know of the whole search: its statistic and its cuts."""
    shared: dict[str, Any] = {}
    if config.background is not None:
        shared = config.background.model_dump(
            include={"statistic", "louder", "where", "combination"}
        )
    return Period(
        name="",
        weight=1.0,
        background=BackgroundSection.model_construct(**shared),
        zerolag=ZeroLagSection.model_construct(),
        injections=list(config.injections),
        classes=[],
        simulation=SimulationSection(),
        limit=config.limit,
    )


def _refuse_shared_file(config: TargetedConfig) -> None:
    """Refuse a closed box whose on-source rows would be read, or counted, with the off-source's."""
    if not config.is_closed or config.zerolag is None or config.background is None:
        return
    closed = config.zerolag.file or []
    patterns = [name.replace(PLACEHOLDER, "*") for name in config.background.file]
    opened = {path.resolve() for path in expand(patterns)}
    for name in closed:
        for path in _files_if_any(name.replace(PLACEHOLDER, "*")):
            if path.resolve() in opened:
                raise InputError(
                    f"{path}: it holds the on-source too, so the box cannot stay closed; save the "
                    "off-source in a file of its own"
                )


def _files_if_any(pattern: str) -> list[Path]:
    """List a pattern's files. A closed box's need not exist yet."""
    try:
        return expand([pattern])
    except InputError:
        return []


def _simulated(config: TargetedConfig, with_injections: bool) -> list[str]:
    """Name the inputs that are used and are said to be simulated."""
    is_all = config.targets.simulated
    roles = []
    if is_all or (config.background and config.background.simulated):
        roles.append("background")
    if not config.is_closed and (is_all or (config.zerolag and config.zerolag.simulated)):
        roles.append("zerolag")
    if with_injections and (is_all or any(block.simulated for block in config.injections)):
        roles.append("injections")
    return roles
