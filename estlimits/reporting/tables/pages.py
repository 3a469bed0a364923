"""Cutting a table into pieces that fit a journal's page."""

import dataclasses
from itertools import groupby

from estlimits._tools.rounding import plain_number
from estlimits.reporting.tables.model import Column, TableModel

# About how many digits fit across one column of a journal and across its page, under AASTeX,
# whose tables are the wider.
_COLUMN_WIDTH = 56
_PAGE_WIDTH = 122
_PADDING = 3
_ROWS_PER_PAGE = 30


def pieces(model: TableModel) -> list[TableModel]:
    """Each has only printed columns, and each repeats the waveforms' labels."""
    panels: list[list[Column]] = [[]]
    for block in _inseparable(model.printed_columns):
        if panels[-1] and _width(model, panels[-1] + block) > _PAGE_WIDTH:
            panels.append([])
        panels[-1] += block
    return [
        dataclasses.replace(model, columns=panel, rows=model.rows[start : start + _ROWS_PER_PAGE])
        for panel in panels
        for start in range(0, len(model.rows), _ROWS_PER_PAGE)
    ]


def fits_one_column(piece: TableModel) -> bool:
    return _width(piece, piece.columns) <= _COLUMN_WIDTH


def _inseparable(columns: list[Column]) -> list[list[Column]]:
    """An error's heading does not say whose it is, so it stays beside its limit."""
    blocks: list[list[Column]] = []
    limit_key = None
    for column in columns:
        if limit_key and column.key.startswith(
            (f"{limit_key}_error", f"{limit_key}_scatter", f"{limit_key}_expected")
        ):
            blocks[-1].append(column)
        else:
            blocks.append([column])
            limit_key = column.key if column.kind == "limit" else None
    return blocks


def _width(model: TableModel, columns: list[Column]) -> int:
    def of_column(column: Column) -> int:
        numbers = [
            plain_number(row.cells[column.key]) for row in model.rows if column.key in row.cells
        ]
        unit = "" if column.unit_text == model.unit else column.unit_text.plain
        widths = [len(text) + 3 * ("e" in text) for text in numbers]
        return _PADDING + max(len(column.heading.plain), len(unit), *widths)

    width = _PADDING + max(len(row.label.plain) for row in model.rows)
    for run, own in groupby(columns, lambda column: column.run):
        heading = _PADDING + len(model.runs[run].label.plain) if len(model.runs) > 1 else 0
        width += max(heading, sum(map(of_column, own)))
    return width
