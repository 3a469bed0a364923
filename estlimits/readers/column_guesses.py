"""Guesses at what a file's columns hold, from their names and values, for `estlimits inspect`."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import astropy.units as u
import numpy as np

from estlimits._tools.errors import InputError
from estlimits.readers.columns import Column, Kind, bare_name, group_of, plain, without_group
from estlimits.readers.injections.columns import is_waveform_name
from estlimits.readers.tables.table import Role, Table
from estlimits.readers.tables.units import FAR, IFAR, TIME, declared_unit, spelt
from estlimits.readers.text.cells import is_numeric

_MOST_WORDS_SHOWN = 6
_MOST_WORDS_KEPT = 1000
# From 1995 in GPS seconds to 2039 in Unix seconds.
_EARLIEST_TIME = 4.7e8
_LATEST_TIME = 2.2e9
_STATISTICS = ("stat", "statistic", "detection_statistic", "ranking_statistic", "ranking_stat")
_SNRS = ("snr", "snr_net", "net_snr", "network_snr")
_POSSIBLE_STATISTICS = (
    "rho[0]",
    "rho[1]",
    "rho",
    "rhor",
    "eta_c",
    *_SNRS,
    "newsnr",
    "new_snr",
    "ifar",
)
_LEAST_HRSS = 1e-26
_GREATEST_HRSS = 1e-16
_ROLES: dict[Role, str] = {
    "background": r"background|bkg|bg|(time_?)?slides?|tb|t_b",
    "zerolag": r"zero_?lag|foreground|fg|zl|t0|t_0",
    "injections": r"inj|injections?",
}
_LIVETIME = re.compile(
    r"(.*_)?live_?time(_.*)?|((background|bkg|foreground|zero_?lag)_time|t_?[b0])(_[a-z]+)?"
)
_RATE = re.compile(r"(?:.*_)?(ifar|far|false_alarm_rate)(?:_.*)?")


@dataclass
class Summary:
    """The range of a column's numbers, or its distinct words, gathered chunk by chunk.

    `problem` is why the column cannot be read, or not as the numbers that it seems to hold.
    """

    kind: Kind = "number"
    rows: int = 0
    missing: int = 0
    lowest: float = math.inf
    highest: float = -math.inf
    total: float = 0.0
    all_whole: bool = True
    words: dict[str, None] = field(default_factory=dict)
    problem: InputError | None = None
    _counts_up: bool = True
    _last: float | None = None

    def add(self, values: Column) -> None:
        """Take in the column's next chunk."""
        self.rows += len(values)
        if self.kind == "text":
            if len(self.words) <= _MOST_WORDS_KEPT:
                self.words |= dict.fromkeys(values.tolist())
            return
        present = values[~np.isnan(values)].astype(float)
        self.missing += len(values) - len(present)
        if not len(present):
            return
        self.lowest = min(self.lowest, float(present.min()))
        self.highest = max(self.highest, float(present.max()))
        self.all_whole &= bool(np.all(present == np.floor(present)))
        with np.errstate(invalid="ignore", over="ignore"):
            self.total += float(present.sum())
            run = present if self._last is None else np.r_[self._last, present]
            # Each file or job may begin its count again.
            starts_again = np.isin(run[1:], (0, 1))
            self._counts_up &= bool(np.all((np.diff(run) == 1) | starts_again))
        self._last = float(present[-1])

    @property
    def could_rank(self) -> bool:
        """Say whether these are numbers, and not a count of rows, GPS times or all 0."""
        if self.kind != "number" or self.problem:
            return False
        is_index = self.all_whole and self._counts_up and self.lowest < self.highest
        is_time = _EARLIEST_TIME < self.lowest <= self.highest < _LATEST_TIME
        is_unfilled = self.lowest == self.highest == 0
        return not (is_index or is_time or is_unfilled)

    def __str__(self) -> str:
        if self.problem:
            return f"cannot be read: {self.problem}"
        if self.kind == "text":
            return self._describe_words()
        return self._describe_numbers()

    def _describe_words(self) -> str:
        shown = ", ".join(word[:60] for word in list(self.words)[:_MOST_WORDS_SHOWN])
        if len(self.words) > _MOST_WORDS_KEPT:
            return f"text: {shown} and many more"
        if len(self.words) > _MOST_WORDS_SHOWN:
            return f"text: {shown} and {len(self.words) - _MOST_WORDS_SHOWN} more"
        return f"text: {shown}"

    def _describe_numbers(self) -> str:
        if self.missing == self.rows:
            span = "no values"
        else:
            digits = 13 if _EARLIEST_TIME < self.highest < _LATEST_TIME else 7
            span = f"{self.lowest:.{digits}g} to {self.highest:.{digits}g}"
        if self.missing:
            return f"{span}, {self.missing} of {self.rows} missing"
        return span


def summarise(tables: Sequence[Table], names: Sequence[str]) -> dict[str, Summary]:
    """Summarise columns, in one pass if all hold numbers, or else half of them at a time."""
    try:
        return _one_pass(tables, dict.fromkeys(names, "number"))
    except InputError as error:
        if len(names) == 1:
            return {names[0]: _not_numbers(tables, names[0], error)}
    half = len(names) // 2
    return summarise(tables, names[:half]) | summarise(tables, names[half:])


def _one_pass(tables: Sequence[Table], wanted: dict[str, Kind]) -> dict[str, Summary]:
    """Summarise columns of these kinds, reading each table once."""
    summaries = {name: Summary(kind) for name, kind in wanted.items()}
    for table in tables:
        for chunk in table.chunks(wanted):
            for name, summary in summaries.items():
                summary.add(chunk.columns[name])
    return summaries


def _not_numbers(tables: Sequence[Table], name: str, error: InputError) -> Summary:
    """Summarise a column as text. If it is mostly numbers, `error` is kept as its problem."""
    try:
        summary = _one_pass(tables, {name: "text"})[name]
    except InputError as worse:
        return Summary(problem=worse)
    if is_numeric(list(summary.words)[:_MOST_WORDS_KEPT]):
        summary.problem = error
    return summary


class RateColumn(NamedTuple):
    """A column of false-alarm rates, or of their inverses.

    `key` is "far" or "ifar". `unit` is None unless the file or the column's name gives it.
    """

    key: str
    name: str
    unit: str | None


def rate_columns(table: Table, columns: Sequence[str]) -> list[RateColumn]:
    """Find the columns that are named like false-alarm rates, or their inverses."""
    found = []
    for name in columns:
        bare = without_group(bare_name(name))
        match = _RATE.fullmatch(bare)
        if match is None:
            continue
        is_inverse = match[1] == "ifar" or "inverse" in bare
        key = "ifar" if is_inverse else "far"
        unit = declared_unit(table, name, IFAR if is_inverse else FAR)
        found.append(RateColumn(key, name, None if unit is None else spelt(unit)))
    return found


def role_named(name: str) -> Role | None:
    """Give the role that a name such as "bkg_triggers" suggests, if it suggests just one."""
    words = re.sub(r"[\W_]+", "_", name.casefold())
    roles = []
    for role, pattern in _ROLES.items():
        if re.search(rf"(^|_)({pattern})\d*(_|$)", words):
            roles.append(role)
    return roles[0] if len(roles) == 1 else None


def named(columns: Sequence[str], names: Sequence[str]) -> list[str]:
    """Find the columns with one of these names, in whichever group, in the order of the names."""
    found = []
    for name in names:
        found += [column for column in columns if without_group(bare_name(column)) == name]
    return found


def statistic_candidates(columns: Sequence[str]) -> list[str]:
    """Find the columns that are named as a ranking statistic, or else like a usual one."""
    if columns_named_so := named(columns, _STATISTICS):
        return columns_named_so
    return named(columns, _POSSIBLE_STATISTICS)


def statistic_of(summaries: Mapping[str, Summary], role: Role) -> str | None:
    """Find the column that has a statistic's name and could be one, if there is just one."""
    candidates = [
        name
        for name in statistic_candidates(list(summaries))
        if summaries[name].could_rank or summaries[name].problem
    ]
    if len(candidates) != 1:
        return None
    # An injection's SNR is as often the one put in as the one recovered.
    if role == "injections" and named(candidates, _SNRS):
        return None
    return candidates[0]


def names_waveforms(summary: Summary) -> bool:
    """Say whether all of a column's words are names of waveforms."""
    words = set(summary.words) - {""}
    return bool(words) and all(map(is_waveform_name, words))


def strain_candidates(summaries: Mapping[str, Summary]) -> list[str]:
    """Find the columns whose values are of the size of an h_rss."""
    return [
        name
        for name, summary in summaries.items()
        if _LEAST_HRSS < summary.lowest <= summary.highest < _GREATEST_HRSS
    ]


def livetime_attributes(table: Table) -> dict[str, float]:
    """Find the attributes that are one number and are named like a livetime."""
    livetimes = {}
    for name, value in table.attributes.items():
        if not _LIVETIME.fullmatch(without_group(plain(str(name)))):
            continue
        array = np.asarray(value)
        if array.size == 1 and array.dtype.kind in "fiu":
            livetimes[name] = float(array.item())
    return livetimes


def livetime_attribute(table: Table, role: Role, group: str, alone: bool) -> str | None:
    """Find the attribute that holds a group's livetime: its own, or one named for its role.

    `alone` says that the file has no other group.
    """
    names = [name for name in livetime_attributes(table) if role_named(name) in (role, None)]
    other_tables = {group_of(column) for column in table.columns} - {"", group}
    names = [name for name in names if group_of(name) not in other_tables]
    in_group = [name for name in names if group_of(name) == group]
    if in_group:
        names = in_group
    for_role = [name for name in names if role_named(name) == role]
    if for_role:
        names = for_role
    elif not in_group and not alone:
        return None
    return names[0] if len(names) == 1 else None


def attribute_unit(table: Table, attribute: str) -> str | None:
    """Find an attribute's unit of time, from one like `livetime_unit` or a name like `t_yr`."""
    unit = declared_unit(table, attribute, TIME)
    if unit is None or not unit.is_equivalent(u.s):
        return None
    return str(unit)


def names_its_statistic(columns: Sequence[str]) -> bool:
    """Say whether any column is named outright as the ranking statistic."""
    return bool(named(columns, _STATISTICS))
