"""Reads the list of targets, and shares out the rows of the other files among them."""

import glob
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np

from estlimits._tools.arrays import Floats, Ints
from estlimits._tools.errors import InputError, located, nearest_hint
from estlimits.config.periods import Period
from estlimits.config.targets import (
    OffSourceSection,
    TargetInjectionsSection,
    TargetsSection,
    WindowsSection,
    is_duration,
)
from estlimits.cosmology import luminosity_expansion
from estlimits.cut_flow import CutFlow
from estlimits.loading import sources
from estlimits.loading.campaigns import NamedCampaign, divide_by_waveform
from estlimits.loading.side_files import SideFiles, request_keys
from estlimits.readers.columns import Column, Kind
from estlimits.readers.cuts import Cut
from estlimits.readers.injections.reading import Campaign, read_campaign
from estlimits.readers.side_files.reader import (
    FINITE,
    ColumnKind,
    FileKind,
    Sensible,
    SideSource,
    read_rows,
)
from estlimits.readers.source import Source, column_for, cut_flow_of, expand
from estlimits.readers.tables.table import Chunk, Request, Table
from estlimits.readers.tables.units import DISTANCE, TIME
from estlimits.targeted.analysis import MAX_TARGETS

PLACEHOLDER = "{target}"
_POSITIVE = Sensible(lambda values: np.isfinite(values) & (values > 0), "a number above 0")
_COUNT = Sensible(lambda values: _POSITIVE.test(values) & (np.floor(values) == values), "a count")
_SHARE = Sensible(lambda values: (values > 0) & (values <= 1), "a share above 0 and at most 1")
_REDSHIFT = Sensible(lambda values: (values > 0) & (values < 100), "a redshift above 0")
_DURATION = TIME._replace(key="")

TARGETS = FileKind(
    name="targets",
    columns={
        "name": ColumnKind(names=("target", "name"), kind="text", is_required=True),
        "trials": ColumnKind(names=("trials",), sensible=_COUNT, may_be_blank=True),
        "window": ColumnKind(
            names=("window",), measure=_DURATION, sensible=_POSITIVE, may_be_blank=True
        ),
        "livetime": ColumnKind(
            names=("livetime",), measure=_DURATION, sensible=_POSITIVE, may_be_blank=True
        ),
        "distance": ColumnKind(
            names=("distance",), measure=DISTANCE, sensible=_POSITIVE, may_be_blank=True
        ),
        "redshift": ColumnKind(sensible=_REDSHIFT, may_be_blank=True),
        "time": ColumnKind(measure=_DURATION),
        "duty_cycle": ColumnKind(sensible=_SHARE),
        "weight": ColumnKind(sensible=_POSITIVE),
        "threshold": ColumnKind(sensible=FINITE, may_be_blank=True),
    },
    most_rows=MAX_TARGETS,
)


@dataclass(frozen=True)
class TargetList:
    """The targets of a list, each with those arguments of `Target` that its row gives.

    `places` has each one's file and row, and `cut_out` the names of those that `where` removed.
    """

    label: str
    arguments: dict[str, dict[str, Any]]
    places: dict[str, str]
    cut_out: set[str]

    def rows_by_target(
        self, names: Column, place_of: Callable[[int], str], cut_flow: CutFlow
    ) -> dict[str, Ints]:
        """Group rows by the targets that they name. A name that is not in the list is refused."""
        groups: dict[str, list[Ints]] = {}
        # A target's rows mostly lie together, and runs of equal names are quick to find.
        starts = np.flatnonzero(np.append(True, names[1:] != names[:-1]))[: len(names)]
        distinct, of_run = np.unique(names[starts], return_inverse=True)
        numbers = np.repeat(of_run, np.diff(starts, append=len(names)))
        order = np.argsort(numbers, kind="stable")
        by_name = np.split(order, np.cumsum(np.bincount(numbers))[:-1])
        for name, rows in zip(distinct.tolist(), by_name, strict=False):
            listed = self._listed_as(name)
            if listed is None:
                raise InputError(
                    f"{place_of(int(rows[0]))}: there is no target {name!r} in {self.label}; "
                    + nearest_hint(name, self.arguments)
                )
            if listed in self.arguments:
                groups.setdefault(listed, []).append(rows)
            else:
                cut_flow.remove("its target is cut from the list", len(rows))
        return {name: np.concatenate(rows) for name, rows in groups.items()}

    def _listed_as(self, name: str) -> str | None:
        """Find a name in the list, or else the only one there that differs just in its spelling."""
        if name in self.arguments or name in self.cut_out:
            return name
        every_name = (*self.arguments, *self.cut_out)
        alike = [listed for listed in every_name if _spelling(listed) == _spelling(name)]
        return alike[0] if len(alike) == 1 else None


def read_target_list(section: TargetsSection, cosmology: str) -> tuple[TargetList, CutFlow]:
    """Read the `file` of [targets]. Values that the section gives for all targets are filled in."""
    for_all = values_for_all(section)
    named = {key: getattr(section, key) for key in TARGETS.columns if key not in for_all}
    source = SideSource(
        paths=expand(section.file or []),
        request=Request(role="other", **request_keys(section)),
        cuts=[Cut.parse(text) for text in section.where],
        named={key: column for key, column in named.items() if column is not None},
        units={"distance": section.distance_unit},
    )
    unused = set(for_all) | ({"distance"} if section.redshift else set())
    if section.pygrb:
        unused |= {"trials", "window", "livetime"}
    columns = {key: column for key, column in TARGETS.columns.items() if key not in unused}
    files, cut_flow = read_rows(replace(TARGETS, columns=columns), source)

    targets = TargetList(source.label, arguments={}, places={}, cut_out=set())
    for rows in files:
        targets.cut_out.update(rows.table.column(rows.columns["name"], "text").tolist())
        for index, name in enumerate(rows.values["name"].tolist()):
            place = rows.place(index, "name")
            if not name:
                raise InputError(f"{place}: the target has no name")
            if name in targets.places:
                raise InputError(f"{place}: the target {name!r} is listed twice")
            cells = {key: float(rows.values[key][index]) for key in rows.values if key != "name"}
            targets.arguments[name] = for_all | _arguments(cells, cosmology)
            targets.places[name] = place
    targets.cut_out.difference_update(targets.arguments)
    return targets, cut_flow


def values_for_all(section: TargetsSection) -> dict[str, Any]:
    """Pick the keys of [targets] that give one value for all targets, and name no column."""
    values = {}
    for key in ("trials", "threshold"):
        if isinstance(getattr(section, key), float):
            values[key] = getattr(section, key)
    for key in ("window", "livetime"):
        text = getattr(section, key)
        if text is not None and is_duration(text):
            values[key] = text
    return values


def _arguments(cells: dict[str, float], cosmology: str) -> dict[str, Any]:
    """Turn the cells of a row that are not blank into arguments of `Target`."""
    arguments: dict[str, Any] = {key: cell for key, cell in cells.items() if not math.isnan(cell)}
    for key, unit in (("window", u.s), ("livetime", u.s), ("distance", u.Mpc)):
        if key in arguments:
            arguments[key] *= unit
    if "redshift" in arguments:
        redshift = np.array([arguments.pop("redshift")])
        gigaparsecs, _ = luminosity_expansion(cosmology).distance_at(redshift)
        arguments["distance"] = gigaparsecs[0] * u.Gpc
    return arguments


def read_windows(
    period: Period, section: WindowsSection, targets: TargetList
) -> tuple[dict[str, Floats], CutFlow]:
    """Read each target's off-source or on-source statistics. Larger ones are louder."""
    is_offsource = isinstance(section, OffSourceSection)
    name = "background" if is_offsource else "zerolag"
    trial_columns = section.trial or [] if isinstance(section, OffSourceSection) else []
    owners = _owners_of_files(section, targets)
    if owners:
        section = section.model_copy(update={"file": list(map(str, owners))})
    source = sources.windows_source(period, section, "background" if is_offsource else "zerolag")
    cut_flow = cut_flow_of(name, source, source.tables)

    statistics: dict[str, list[Floats]] = {name: [] for name in targets.arguments}
    trials: dict[str, list[Column]] = {name: [] for name in targets.arguments}
    for table in source.tables:
        if not table.columns and not is_offsource:
            continue
        owner = owners.get(table.path)
        name_column = None if owner else column_for(table, "target", section.target, "target")
        text_columns = [table.resolve(column) for column in trial_columns]
        chunk = _rows_of(table, source, [name_column, *text_columns], cut_flow)
        statistic = source.statistic_of(table, chunk).astype(np.float64)
        if name_column is None:
            groups = {str(owner): np.arange(len(chunk))}
        else:
            place_of = partial(table.place, chunk, column=name_column)
            groups = targets.rows_by_target(chunk.columns[name_column], place_of, cut_flow)
        for target, rows in groups.items():
            statistics[target].append(statistic[rows])
            if text_columns:
                trials[target].append(np.stack([chunk.columns[c][rows] for c in text_columns], 1))

    by_target = {}
    for target, parts in statistics.items():
        statistic = np.concatenate([np.empty(0), *parts])
        if trials[target]:
            statistic = _loudest_of_each(statistic, np.concatenate(trials[target]), cut_flow)
        by_target[target] = statistic
        cut_flow.events += len(statistic)
    return by_target, cut_flow


def _rows_of(
    table: Table, source: Source, text_columns: Sequence[str | None], cut_flow: CutFlow
) -> Chunk:
    """Read the rows of a table that pass the cuts, with their statistic and some names."""
    [statistic] = source.note_statistic(table, source.cuts, cut_flow)
    wanted: dict[str, Kind] = {table.resolve(cut.column): cut.kind for cut in source.cuts}
    wanted |= {column: "text" for column in text_columns if column}
    wanted[statistic] = "number"
    chunk = table.read(wanted)
    cut_flow.rows += len(chunk)
    chunk = source.passing(chunk, table, cut_flow)
    chunk = source.without_missing(chunk, [statistic], table, cut_flow)
    is_infinite = np.isinf(chunk.columns[statistic])
    if is_infinite.any():
        place = table.place(chunk, int(is_infinite.argmax()), statistic)
        raise InputError(f"{place}: a statistic must be finite")
    return chunk


def _loudest_of_each(statistic: Floats, trials: Column, cut_flow: CutFlow) -> Floats:
    """Keep the loudest event of each trial. `trials` has a row of names for each event."""
    order = np.argsort(-statistic)
    _, first = np.unique(trials[order], axis=0, return_index=True)
    cut_flow.remove("not the loudest of its trial", len(statistic) - len(first))
    return statistic[order[first]]


def read_injections(
    period: Period,
    block: TargetInjectionsSection,
    section: str,
    targets: TargetList,
    side_files: SideFiles,
) -> tuple[list[tuple[str, NamedCampaign]], CutFlow]:
    """Read a block of injections, and pair each campaign with the name of its target."""
    if block.distribution is None:
        # With every injection listed, an efficiency does not depend on how they were drawn.
        block = block.model_copy(update={"distribution": "log-uniform"})
    owners = _owners_of_files(block, targets, may_lack=True)
    if owners:
        block = block.model_copy(update={"file": list(map(str, owners))})
    source = sources.campaign_source(period, block, side_files)
    campaign, cut_flow = read_campaign(source, section)
    if campaign.refusal is not None:
        raise InputError(f"{source.label}: {campaign.refusal}")
    if owners:
        names = np.array([owners[table.path] for table in source.tables])[campaign.files]
    else:
        columns = [
            table.column(column_for(table, "target", block.target, "target"), "text")
            for table in source.tables
        ]
        names = np.concatenate(columns)[campaign.is_kept]

    def place_of(row: int) -> str:
        """Give the file and the line of one of the injections that were kept."""
        in_files = int(np.flatnonzero(campaign.is_kept)[row])
        for table in source.tables:
            column = column_for(table, "target", block.target, "target")
            chunk = table.read({column: "text"})
            if in_files < len(chunk):
                break
            in_files -= len(chunk)
        return table.place(chunk, in_files, column)

    campaigns = []
    for target, rows in targets.rows_by_target(names, place_of, cut_flow).items():
        own = _only(campaign, rows)
        with located(f"target {target!r}"):
            divided = divide_by_waveform(
                period, _for(block, own), own, source, cut_flow, side_files
            )
        campaigns += [(target, named) for named, _ in divided]
    cut_flow.events = sum(len(named.injections) for _, named in campaigns)
    return campaigns, cut_flow


def _for(block: TargetInjectionsSection, campaign: Campaign) -> TargetInjectionsSection:
    """Leave out of a block's list of waveforms those that one target lacks, unless that is all."""
    present = [name for name in block.waveform or () if name in campaign.names]
    return block.model_copy(update={"waveform": present}) if present else block


def _only(campaign: Campaign, rows: Ints) -> Campaign:
    """Keep some of a campaign's rows."""
    by_row = (
        "amplitude",
        "statistic",
        "classes",
        "names",
        "shapes",
        "times",
        "frequencies",
        "files",
    )
    kept: dict[str, Any] = {name: getattr(campaign, name)[rows] for name in by_row}
    extra = {key: values[rows] for key, values in campaign.extra.items()}
    return replace(campaign, **kept, extra=extra, groupings={})


def _owners_of_files(
    section: WindowsSection | TargetInjectionsSection, targets: TargetList, may_lack: bool = False
) -> dict[Path, str]:
    """Find each target's own files, if the section's `file` has "{target}" in it."""
    patterns = section.file or []
    if not any(PLACEHOLDER in pattern for pattern in patterns):
        return {}
    if not all(PLACEHOLDER in pattern for pattern in patterns):
        raise InputError(f"either all of {patterns} must have {PLACEHOLDER}, or none")
    owners: dict[Path, str] = {}
    for name in targets.arguments:
        paths = [path for pattern in patterns for path in _matches(pattern, name)]
        if not paths and not may_lack:
            raise InputError(
                f"{patterns[0].replace(PLACEHOLDER, name)}: there is no such file. If target "
                f"{name!r} has no events there, give it a file with only a header"
            )
        for path in paths:
            if owners.setdefault(path, name) != name:
                raise InputError(f"{path}: it fits both the targets {owners[path]!r} and {name!r}")
    if not owners:
        raise InputError(f"{patterns[0]}: no target has such a file")
    return owners


def _matches(pattern: str, name: str) -> list[Path]:
    """List the files that a pattern gives for one target, whose name is only text."""
    if "/" in name or "\0" in name or name == "..":
        raise InputError(f"the target {name!r} cannot be part of a file's name")
    path = Path(pattern.replace(PLACEHOLDER, name))
    if path.exists():
        return [path]
    filled = pattern.replace(PLACEHOLDER, glob.escape(name))
    return sorted(map(Path, glob.glob(filled, recursive=True)))  # noqa: PTH207


def _spelling(name: str) -> str:
    """Reduce a name to what counts, so that "GRB 170817A" is "grb170817a"."""
    # A binary file may hold a number of a name as a float.
    return "".join(name.casefold().split()).removesuffix(".0")
