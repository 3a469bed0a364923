"""Which columns hold false-alarm rates, and in what unit."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from estlimits.readers.inspection.guesses import time_unit
from estlimits.readers.tables.table import Table, plain, without_group

_RATE = re.compile(r"(?:.*_)?(ifar|far|false_alarm_rate)(?:[_ (\[](.*))?")
_PER = re.compile(r"(?:per_?|1_?/_?)([a-z]+)|([a-z]+)\^?_?[-_]1")


class RateColumn(NamedTuple):
    """`key` is "far" or "ifar". `unit` is None unless the file or the column's name gives it."""

    key: str
    name: str
    unit: str | None


def rate_columns(table: Table, columns: Sequence[str]) -> list[RateColumn]:
    found = []
    for name in columns:
        bare = plain(name if re.search(r"1 ?/", name) else without_group(name))
        if match := _RATE.fullmatch(bare):
            key = "ifar" if match[1] == "ifar" or "inverse" in bare else "far"
            unit = table.units.get(name) or _unit_in((match[2] or "").strip("()[]_"), key)
            found.append(RateColumn(key, name, unit))
    return found


def _unit_in(words: str, key: str) -> str | None:
    if key == "ifar":
        return time_unit(words)
    if words == "hz":
        return "Hz"
    per = _PER.fullmatch(words)
    unit = time_unit(per[1] or per[2]) if per else None
    return unit and f"1/{unit}"
