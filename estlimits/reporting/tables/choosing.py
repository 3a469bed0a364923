"""Choosing columns by name, and heading those that are left."""

import difflib
from collections.abc import Sequence
from dataclasses import replace

from estlimits._tools.errors import InputError
from estlimits.reporting.tables.model import Column
from estlimits.reporting.text import Text


def column_names(columns: str | Sequence[str]) -> list[str]:
    """From a list, or from names with commas between them. The waveform is always there."""
    given = [columns] if isinstance(columns, str) else columns
    if not isinstance(given, Sequence) or not all(isinstance(one, str) for one in given):
        raise InputError(f'columns must be names, such as ["let", "est"], but is {columns!r:.60}')
    names = (name.strip() for text in given for name in text.split(","))
    return [name for name in names if name and name.lower() != "waveform"]


def chosen(columns: list[Column], names: list[str], prefixes: Sequence[str]) -> list[Column]:
    """In the order of the names, run by run. A name without a run's prefix is that of every run."""
    bare = {column.key: column.key.removeprefix(prefixes[column.run]) for column in columns}
    known = list(dict.fromkeys(bare.values()))
    choices = f"choose from: {', '.join(known)}"
    if len(prefixes) > 1:
        choices += f"; put {' or '.join(prefixes)} in front for one run's alone"
    if not names:
        raise InputError(f"no column is named; {choices}")
    picked: dict[str, Column] = {}
    for name in names:
        spelling = name if name in (*bare, *known) else name.lower()
        matches = [column for column in columns if spelling in (column.key, bare[column.key])]
        if not matches:
            close = difflib.get_close_matches(spelling, known, n=1)
            hint = f" (did you mean {close[0]!r}?)" if close else ""
            raise InputError(f"this table has no column {name!r}{hint}; {choices}")
        picked |= {column.key: replace(column, in_print=True) for column in matches}
    return sorted(picked.values(), key=lambda column: (column.kind == "run-ratio", column.run))


def with_details(columns: list[Column]) -> list[Column]:
    """Where a name heads several columns, the main one says what it is too."""

    def detail(column: Column) -> Text | None:
        siblings = [
            other
            for other in columns
            if other.detail and (other.run, other.name) == (column.run, column.name)
        ]
        if column.detail or not siblings or column.kind == "run-ratio":
            return column.detail
        if any(other.of_period for other in siblings):
            return Text.of("combined")
        return Text.of("observed" if any(o.kind == "expected" for o in siblings) else "limit")

    return [replace(column, detail=detail(column)) for column in columns]
