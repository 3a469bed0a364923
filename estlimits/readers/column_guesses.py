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
_TIMES = (4.7e8, 2.2e9)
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
_STRAINS = (1e-26, 1e-16)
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
            self._counts_up &= bool(np.all((np.diff(run) == 1) | np.isin(run[1:], (0, 1))))
        self._last = float(present[-1])

    @property
    def could_rank(self) -> bool:
        """Whether these are numbers, and not a count of rows, GPS times or all 0."""
        is_index = self.all_whole and self._counts_up and self.lowest < self.highest
        is_time = _TIMES[0] < self.lowest <= self.highest < _TIMES[1]
        is_unfilled = self.lowest == self.highest == 0
        return self.kind == "number" and not (self.problem or is_index or is_time or is_unfilled)

    def __str__(self) -> str:
        if self.problem:
            return f"cannot be read: {self.problem}"
        if self.kind == "text":
            more = len(self.words) - _MOST_WORDS_SHOWN
            rest = "many" if len(self.words) > _MOST_WORDS_KEPT else more
            shown = ", ".join(word[:60] for word in list(self.words)[:_MOST_WORDS_SHOWN])
            return f"text: {shown}" + (f" and {rest} more" if more > 0 else "")
        if self.missing == self.rows:
            span = "no values"
        else:
            digits = 13 if _TIMES[0] < self.highest < _TIMES[1] else 7
            span = f"{self.lowest:.{digits}g} to {self.highest:.{digits}g}"
        return span + (f", {self.missing} of {self.rows} missing" if self.missing else "")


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
        if match := _RATE.fullmatch(bare := without_group(bare_name(name))):
            key = "ifar" if match[1] == "ifar" or "inverse" in bare else "far"
            unit = declared_unit(table, name, IFAR if key == "ifar" else FAR)
            found.append(RateColumn(key, name, None if unit is None else spelt(unit)))
    return found


def role_named(name: str) -> Role | None:
    """The role that a name such as "bkg_triggers" suggests, if it suggests just one."""
    words = re.sub(r"[\W_]+", "_", name.casefold())
    roles = [r for r, word in _ROLES.items() if re.search(rf"(^|_)({word})\d*(_|$)", words)]
    return roles[0] if len(roles) == 1 else None


def named(columns: Sequence[str], names: Sequence[str]) -> list[str]:
    """The columns with one of these names, in whichever group."""
    return [c for name in names for c in columns if without_group(bare_name(c)) == name]


def statistic_candidates(columns: Sequence[str]) -> list[str]:
    """The columns that are named as a ranking statistic, or else like a usual one."""
    return named(columns, _STATISTICS) or named(columns, _POSSIBLE_STATISTICS)


def statistic_of(summaries: Mapping[str, Summary], role: Role) -> str | None:
    """The one column that has a statistic's name and could be one."""
    candidates = [
        name
        for name in statistic_candidates(list(summaries))
        if summaries[name].could_rank or summaries[name].problem
    ]
    # An injection's SNR is as often the one put in as the one recovered.
    if len(candidates) != 1 or (role == "injections" and named(candidates, _SNRS)):
        return None
    return candidates[0]


def names_waveforms(summary: Summary) -> bool:
    """Whether all of a column's words are names of waveforms."""
    words = set(summary.words) - {""}
    return bool(words) and all(map(is_waveform_name, words))


def strain_candidates(summaries: Mapping[str, Summary]) -> list[str]:
    """The columns whose values are of the size of an h_rss."""
    low, high = _STRAINS
    return [name for name, seen in summaries.items() if low < seen.lowest <= seen.highest < high]


def livetime_attributes(table: Table) -> dict[str, float]:
    """The attributes that are one number and are named like a livetime."""
    values = {
        name: np.asarray(value)
        for name, value in table.attributes.items()
        if _LIVETIME.fullmatch(without_group(plain(str(name))))
    }
    return {n: float(v.item()) for n, v in values.items() if v.size == 1 and v.dtype.kind in "fiu"}


def livetime_attribute(table: Table, role: Role, group: str, alone: bool) -> str | None:
    """The attribute that holds a group's livetime: its own, or the one named for its role.

    `alone` says that the file has no other group.
    """
    names = [n for n in livetime_attributes(table) if role_named(n) in (role, None)]
    other_tables = {group_of(column) for column in table.columns} - {"", group}
    names = [name for name in names if group_of(name) not in other_tables]
    in_group = [name for name in names if group_of(name) == group]
    for_role = [name for name in in_group or names if role_named(name) == role]
    choices = for_role or in_group or (names if alone else [])
    return choices[0] if len(choices) == 1 else None


def attribute_unit(table: Table, attribute: str) -> str | None:
    """An attribute's unit of time, from one such as `livetime_unit` or a name such as `t_yr`."""
    unit = declared_unit(table, attribute, TIME)
    return None if unit is None or not unit.is_equivalent(u.s) else str(unit)


def names_its_statistic(columns: Sequence[str]) -> bool:
    return bool(named(columns, _STATISTICS))
