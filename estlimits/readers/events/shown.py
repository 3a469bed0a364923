"""The columns of a zero-lag that are shown beside its loudest events, as they stand."""

from collections.abc import Sequence

import numpy as np

from estlimits._tools.errors import ColumnError, InputError
from estlimits.readers.columns import Kind, split_unit
from estlimits.readers.tables.table import Table
from estlimits.readers.tables.units import require_one_unit, unit_as_it_stands

# Whole numbers in this range, such as events' identifiers, would lose digits as floats.
_LONG_INTEGERS = (2.0**53, 2.0**64)


def columns_to_show(table: Table, names: Sequence[str]) -> dict[str, str]:
    """Find the column that each name means. A file with no rows need not have it."""
    if table.rows == 0:
        return {}
    try:
        return {name: table.resolve(name) for name in names}
    except ColumnError as error:
        raise InputError(f"zerolag.show: {error}") from None


def kind_to_show(table: Table, column: str) -> Kind:
    """Take a column for numbers if all its cells are, and otherwise for text."""
    least, most = _LONG_INTEGERS
    try:
        for chunk in table.chunks({column: "number"}):
            size = np.abs(chunk.columns[column])
            if np.any((size >= least) & (size < most)):
                return "text"
    except InputError:
        return "text"
    return "number"


def units_to_show(tables: Sequence[Table], names: Sequence[str]) -> dict[str, str]:
    """Give the unit that the files declare for each column, unless its name here has it already."""
    require_one_unit(tables, list(names), "`show`")
    units = {}
    for name in names:
        _, unit_in_name = split_unit(name)
        for table in tables:
            unit = unit_as_it_stands(table, table.find(name))
            if unit is not None and str(unit) and not unit_in_name:
                units[name] = str(unit)
    return units
