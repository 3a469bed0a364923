"""Astropy's enhanced CSV."""

from collections.abc import Sequence

from estlimits.readers.array_table import ArrayTable, in_memory
from estlimits.readers.probe import Probe
from estlimits.readers.table import Request, Table, reading
from estlimits.readers.text.decoding import decode


def recognises(probe: Probe, request: Request) -> bool:
    return decode(probe.head[:64]).startswith("# %ECSV")


def read(probes: Sequence[Probe], request: Request) -> list[Table]:
    return [_open(probe, request) for probe in probes]


def _open(probe: Probe, request: Request) -> ArrayTable:
    from astropy.io import ascii

    with reading(probe.path, "ECSV"), probe.open() as file:
        table = ascii.read(decode(file.read(), request.encoding).split("\n"), format="ecsv")
        return ArrayTable(
            path=probe.path,
            data=in_memory({name: table[name].data for name in table.colnames}),
            units={name: str(table[name].unit) for name in table.colnames if table[name].unit},
            attributes=dict(table.meta),
        )
