"""A table whose columns can be sliced, and the ways in which files mask or pack its values."""

import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from estlimits._tools.arrays import Bools
from estlimits._tools.errors import InputError, in_column
from estlimits._tools.files import reading
from estlimits.doubts import Doubt
from estlimits.readers.columns import Kind, bare_name, group_of, text_of, without_group
from estlimits.readers.tables.table import Chunk, Table, as_kind

ROWS_PER_CHUNK = 2**21
MOST_ELEMENTS = 32
_FILLS = ("fillvalue", "missingvalue", "fill", "null", "nullvalue", "tnull", "blank", "nodata")


class LazyColumn(NamedTuple):
    """A column whose rows are read only when they are asked for."""

    length: int
    read: Callable[[slice], Any]

    def whole(self) -> Any:
        """Read all the rows."""
        return self.read(slice(None))

    def map(self, function: Callable[[Any], Any]) -> "LazyColumn":
        """Make a column that applies `function` to whichever rows are read from this one."""
        return LazyColumn(self.length, lambda rows: function(self.read(rows)))

    def decoded(self, declared: Mapping[str, Any]) -> "LazyColumn":
        """Make a column that undoes the fill values and the packing that the file declares."""
        return self.map(lambda values: decoded(values, declared))


def columns_of(
    name: str, array: Any, read: Callable[[slice], Any] | None = None
) -> dict[str, LazyColumn]:
    """Split an array into columns: `name/field` for a record, and `name[i]` for a vector.

    Only `shape` and `dtype` are taken from `array` if `read` is given.
    """
    if not array.shape:
        return {}
    if read is None:
        read = array.__getitem__
    stored = LazyColumn(array.shape[0], read)
    return _columns(name, stored, array.shape[1:], array.dtype)


def _columns(name: str, stored: LazyColumn, shape: Any, dtype: Any) -> dict[str, LazyColumn]:
    """Split a column whose cells have this shape and type into columns of single values."""
    columns: dict[str, LazyColumn] = {}
    if dtype.names and not shape:
        for member in dtype.names:
            inner = dtype[member]
            path = f"{name}/{member}" if name else member
            columns |= _columns(path, stored.map(itemgetter(member)), inner.shape, inner.base)
    elif not shape:
        columns[name] = stored
    elif len(shape) == 1 and shape[0] <= MOST_ELEMENTS:
        for element in range(shape[0]):
            path = name if shape == (1,) else f"{name}[{element}]"
            columns |= _columns(path, stored.map(itemgetter(np.s_[:, element])), (), dtype)
    return columns


def row_slices(rows: int) -> Iterator[slice]:
    """Divide this many rows into chunks that fit in memory."""
    for start in range(0, rows, ROWS_PER_CHUNK):
        yield slice(start, min(start + ROWS_PER_CHUNK, rows))


def in_memory(arrays: Mapping[str, Any]) -> dict[str, LazyColumn]:
    """Make columns of arrays that are already in memory."""
    columns: dict[str, LazyColumn] = {}
    for name, array in arrays.items():
        columns |= columns_of(name, np.asanyarray(array))
    return columns


@dataclass(kw_only=True, eq=False)
class ArrayTable(Table):
    """A table of columns that can be sliced, as most binary formats give.

    `keep` picks the rows that belong to the role.

    `home` is the group of bare names: "" for the file's top, or None while it is not known.
    """

    data: dict[str, LazyColumn]
    columns: list[str] = field(default_factory=list)
    keep: Callable[[slice], Bools] | None = None
    home: str | None = None

    def __post_init__(self) -> None:
        self.columns = list(self.data)

    def settle_beside(self, anchor: str | None) -> None:
        """Make the group of this column the table's home, if there is such a column."""
        if anchor is None:
            return
        if column := self.find(anchor):
            self.home = group_of(column)

    @property
    def related_columns(self) -> list[str]:
        at_home = [column for column in self.columns if group_of(column) == self.home]
        if not at_home:
            return self.columns
        lengths = {self.data[column].length for column in at_home}
        others = [column for column in self._within_reach() if group_of(column) != self.home]
        return at_home + [column for column in others if self.data[column].length in lengths]

    def _within_reach(self) -> list[str]:
        """List the columns that a bare name may mean.

        A group that repeats a name of the home group's is another table.
        """
        at_home = {
            without_group(column) for column in self.columns if group_of(column) == self.home
        }
        repeating = {
            group_of(column) for column in self.columns if without_group(column) in at_home
        }
        other_tables = repeating - {self.home}
        return [column for column in self.columns if group_of(column) not in other_tables]

    def chunks(self, wanted: Mapping[str, Kind]) -> Iterator[Chunk]:
        lengths = {name: self.data[name].length for name in wanted}
        if len(set(lengths.values())) > 1:
            listed = ", ".join(f"{name!r} has {length}" for name, length in lengths.items())
            raise InputError(f"{self.path}: the columns have unequal lengths: {listed} rows")
        self.rows = max(lengths.values())
        for rows in row_slices(self.rows):
            with reading(self.path, self.format):
                columns = {
                    name: as_kind(self._values(name, rows), kind, self, name, rows.start + 1)
                    for name, kind in wanted.items()
                }
                chunk = Chunk(columns, rows.start + 1)
                if self.keep is not None:
                    chunk = chunk.select(self.keep(rows))
            yield chunk

    def _values(self, name: str, rows: slice) -> Any:
        """Read some rows of a column, with its missing values masked."""
        with in_column(name):
            stored = np.asanyarray(self.data[name].read(rows))
        values = without_numpy_fill(stored)
        mask = mask_column(name, self.data)
        if mask is None:
            return values
        return masked(values, self.data[mask].read(rows))

    def _matches(self, name: str) -> Iterator[list[str]]:
        if self.home:
            yield from super()._matches(f"{self.home}/{name}")
        # Only a path leads into another table.
        allowed = self.columns
        if self.home is not None and "/" not in name:
            allowed = self._within_reach()
        for matches in super()._matches(name):
            yield [column for column in matches if column in allowed]
        if not self.home:
            ending = "/" + name.strip().casefold()
            yield [column for column in allowed if column.casefold().endswith(ending)]
            yield [column for column in allowed if bare_name(column).endswith(ending)]

    def _hint(self, name: str) -> str:
        pattern = re.compile(rf"(.*/)?{re.escape(name)}\[\d+\]", re.IGNORECASE)
        elements = [column for column in self.columns if pattern.fullmatch(column)]
        if elements:
            return f"name one element: {', '.join(elements)}"
        return super()._hint(name)


def joined(parts: Sequence[dict[str, LazyColumn]]) -> dict[str, LazyColumn]:
    """Join the columns that all parts have, end to end. Each is read whole when first used."""

    def column(name: str) -> LazyColumn:
        whole = cache(lambda: np.concatenate([part[name].whole() for part in parts]))
        return LazyColumn(sum(part[name].length for part in parts), lambda rows: whole()[rows])

    shared = [name for name in parts[0] if all(name in part for part in parts)]
    return {name: column(name) for name in shared}


def mask_column(name: str, columns: Collection[str]) -> str | None:
    """Find the column that marks this one's missing values.

    Astropy stores the mask of `stat` as `stat.mask`, and that of `rho[0]` as `rho.mask[0]`.

    A masked array's own parts are `data` and `mask`, or `_data` and `_mask`.
    """
    beside = re.sub(r"(\[\d+\])?$", r".mask\1", name, count=1)
    part = re.sub(r"(^|/)(_?)data(\[\d+\])?$", r"\1\2mask\3", name)
    for mask in (beside, part):
        if mask != name and mask in columns:
            return mask
    return None


def doubtful_masks(columns: Collection[str]) -> list[Doubt]:
    """Doubt each column that is named like a mask, but by no known convention."""
    applied = {mask_column(name, columns) for name in columns}
    doubts = []
    for name in columns:
        if name in applied:
            continue
        is_named_after_column = name.endswith("_mask") and name.removesuffix("_mask") in columns
        if without_group(name) == "mask" or is_named_after_column:
            message = (
                f"{name!r} is not applied, as true could mean either kept or missing. If it marks "
                "missing values, name it after its column, as in 'stat.mask'; missed injections "
                "that count as found make a limit too tight"
            )
            doubts.append(Doubt("unapplied-mask", message, "tighter"))
    return doubts


def fills(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    """Pick out the fill values that a file or a group declares for all its columns."""
    declared = conventions(attributes)
    return {name: declared[name] for name in ("fillvalue", "missingvalue") if name in declared}


def without_numpy_fill(values: Any) -> Any:
    """Mask the fill value of NumPy's masked arrays.

    NumPy saves no mask. `filled()` leaves 1e20 in its place, which no search measures.
    """
    if values.dtype.kind != "f" or values.dtype.itemsize < 4:
        return values
    hidden = np.ma.getdata(values) == values.dtype.type(1e20)
    return masked(values, hidden) if hidden.any() else values


def masked(values: Any, mask: Any) -> Any:
    """Mask these values, as well as any that are masked already."""
    return np.ma.masked_array(values, np.ma.getmaskarray(values) | np.asarray(mask, bool))


def conventions(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    """Pick out the attributes that bear on a column's values, under plain names."""
    known = (*_FILLS, "scalefactor", "addoffset", "validmin", "validmax", "validrange")
    plain = {re.sub(r"[\W_]", "", text_of(key)).lower(): key for key in attributes}
    return {name: attributes[key] for name, key in plain.items() if name in known}


def decoded(values: Any, declared: Mapping[str, Any]) -> Any:
    """Mask fill values and then unpack the rest, in the order of the CF conventions."""
    if not declared:
        return values
    stored = np.ma.getdata(values)
    fill_values: list[Any] = []
    for name in _FILLS:
        if name in declared:
            fill_values.extend(np.ravel(declared[name]))
    if stored.dtype.kind in "SUO":
        words = set(map(text_of, fill_values))
        missing = [text_of(cell) in words for cell in stored.ravel()]
        return masked(values, np.reshape(missing, stored.shape))
    if stored.dtype.kind not in "fiu":
        return values

    marks = _numbers(fill_values)
    if stored.dtype.kind == "f":
        # A fill of 1e20 is another number in single precision.
        with np.errstate(over="ignore"):
            marks = marks.astype(stored.dtype)
    mask = np.isin(stored, marks)
    numbers = {name: _numbers(value) for name, value in declared.items()}
    valid_range = numbers.get("validrange", ())
    for lowest in [*numbers.get("validmin", ()), *valid_range[:1]]:
        mask |= stored < lowest
    for highest in [*numbers.get("validmax", ()), *valid_range[1:]]:
        mask |= stored > highest
    values = masked(values, mask)

    scales = numbers.get("scalefactor", [])
    if len(scales):
        values = values.astype(float) * scales[0]
    offsets = numbers.get("addoffset", [])
    if len(offsets):
        values = values.astype(float) + offsets[0]
    return values


def _numbers(values: Any) -> Any:
    """Pick out those of an attribute's values that are numbers."""
    numbers = []
    for value in np.ravel(np.asarray(values, object)):
        with suppress(TypeError, ValueError):
            numbers.append(float(value))
    return np.array(numbers, float)
