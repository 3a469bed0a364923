"""Parquet files. A struct's field is the column `name.field`, and a list's element `name[i]`."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from estlimits._tools.arrays import Bools
from estlimits._tools.errors import import_extra
from estlimits._tools.files import reading
from estlimits.readers.columns import Kind
from estlimits.readers.probe import Probe
from estlimits.readers.tables.array_table import conventions, decoded, mask_column, masked
from estlimits.readers.tables.table import Chunk, Request, Table, as_kind
from estlimits.readers.tables.units import units_in_astropy_header

_ROWS_PER_BATCH = 2**19


def recognises(probe: Probe, request: Request) -> bool:
    return probe.head.startswith(b"PAR1")


def read(probe: Probe, request: Request) -> Table:
    probe.require_uncompressed("Parquet")
    return ParquetTable.open(probe.path)


def parquet_file(path: Path) -> Any:
    """Open a file with pyarrow, with a plain message if that is missing or the file is damaged."""
    parquet = import_extra("pyarrow.parquet", "parquet", f"{path}: reading Parquet")
    with reading(path, "Parquet"):
        return parquet.ParquetFile(path, pre_buffer=False, buffer_size=2**20)


@dataclass(kw_only=True, eq=False)
class ParquetTable(Table):
    """A Parquet file, which is read in batches of rows.

    `keep` picks the rows that belong to the role, from the number columns in `keep_by`.
    """

    keep: Callable[[Chunk], Bools] | None = None
    keep_by: Sequence[str] = ()

    @classmethod
    def open(cls, path: Path) -> Self:
        with parquet_file(path) as file:
            schema = file.schema_arrow
            attributes = {key.decode(): value for key, value in (schema.metadata or {}).items()}
            columns = []
            for field in schema:
                columns += _names(field.name, field.type)
            rows = file.metadata.num_rows
            units = _units(path, schema)
            return cls(path=path, columns=columns, rows=rows, attributes=attributes, units=units)

    def chunks(self, wanted: Mapping[str, Kind]) -> Iterator[Chunk]:
        needed: dict[str, Kind] = {**dict.fromkeys(self.keep_by, "number"), **wanted}
        with parquet_file(self.path) as file, reading(self.path, "Parquet"):
            masks = {}
            for name in needed:
                if mask := mask_column(name, self.columns):
                    masks[name] = mask
            roots = {name: _root(name, file) for name in (*needed, *masks.values())}
            row = 1
            for batch in file.iter_batches(_ROWS_PER_BATCH, columns=sorted(set(roots.values()))):
                stored = {}
                for name, root in roots.items():
                    values = _values(batch[root], name.removeprefix(root))
                    declared = conventions(batch.schema.field(root).metadata or {})
                    stored[name] = decoded(values, declared)
                stored |= {name: masked(stored[name], stored[mask]) for name, mask in masks.items()}
                columns = {
                    name: as_kind(stored[name], kind, self, name, row)
                    for name, kind in needed.items()
                }
                chunk = Chunk(columns, row)
                row += batch.num_rows
                yield chunk if self.keep is None else chunk.select(self.keep(chunk))

    def raw(self, name: str) -> Any:
        """Read a whole column, in the type that it was stored with."""
        with parquet_file(self.path) as file, reading(self.path, "Parquet"):
            root = _root(name, file)
            array = file.read([root])[root].combine_chunks()
            return _values(array, name.removeprefix(root))

    def _matches(self, name: str) -> Iterator[list[str]]:
        yield from super()._matches(name)
        first_element = re.sub(r"\[\d+\]$", "[0]", name)
        yield [name] if first_element in self.columns else []


def _root(name: str, file: Any) -> str:
    """Find the top-level field that holds a column such as "a.b" or "a[0]"."""
    without_element = name.rpartition("[")[0]
    for candidate in (name, without_element):
        if candidate in file.schema_arrow.names:
            return candidate
    return re.split(r"[.\[]", name)[0]


def _units(path: Path, schema: Any) -> dict[str, str]:
    """Read the columns' units from each field's metadata, or from the header that astropy saves."""
    with reading(path, "Parquet"):
        header = (schema.metadata or {}).get(b"table_meta_yaml")
        units = units_in_astropy_header(header.decode().split("\n")) if header else {}
        for field in schema:
            for key, unit in (field.metadata or {}).items():
                if key.lower() in (b"unit", b"units"):
                    units[field.name] = unit.decode()
    return units


def _names(name: str, kind: Any) -> list[str]:
    """Name the columns that a field gives. A list shows only its first element."""
    import pyarrow as pa

    if pa.types.is_struct(kind):
        members = []
        for field in kind:
            members += _names(f"{name}.{field.name}", field.type)
        return members
    is_list = (
        pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind)
    )
    return [f"{name}[0]" if is_list else name]


def _values(array: Any, rest_of_name: str) -> Any:
    """Follow the rest of a column's name, such as ".b[0]", into a field's array."""
    import pyarrow as pa
    import pyarrow.compute as pc

    for member, element in re.findall(r"\.([^.\[]+)|\[(\d+)\]", rest_of_name):
        if member:
            array = pc.struct_field(array, member)
        else:
            too_short = pc.less_equal(pc.list_value_length(array), int(element))
            array = pc.list_element(pc.if_else(too_short, None, array), int(element))
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    if pa.types.is_boolean(array.type):
        array = array.cast(pa.int8())
    return np.asarray(array.to_numpy(zero_copy_only=False))
