"""A config's side files, each read once, however many periods or waveforms name it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import waveforms
from estlimits._tools.arrays import Floats
from estlimits._tools.errors import InputError, KeyNeeded
from estlimits._tools.segments import Segments
from estlimits._tools.units import as_frequency
from estlimits.config.file_sections import InjectionsSection
from estlimits.config.populations import DistanceTable
from estlimits.config.side_files import GATES, FileTable, SegmentsTable, TableKeys, VetoesTable
from estlimits.cut_flow import CutFlow
from estlimits.readers.cuts import Cut
from estlimits.readers.side_files.curves import read_noise_curve, read_waveform
from estlimits.readers.side_files.distances import SHARE_KEYS, read_distances
from estlimits.readers.side_files.known import read_known
from estlimits.readers.side_files.reader import SideSource
from estlimits.readers.side_files.segments import read_gates, read_segments, read_vetoes
from estlimits.readers.source import expand
from estlimits.readers.tables.table import Request
from estlimits.response.populations import Distances

Content = TypeVar("Content")
Entry: TypeAlias = str | FileTable | SegmentsTable


def request_keys(keys: TableKeys) -> dict[str, Any]:
    """Give the fields of a `Request` that the keys of any file set."""
    names = ("format", "table", "columns", "delimiter", "decimal", "encoding")
    return {name: getattr(keys, name) for name in names}


def side_source(entry: Entry, *, may_be_several: bool = False) -> SideSource:
    """Describe, for the reader, the path or the table that a config gives for a side file."""
    if isinstance(entry, str):
        paths = expand([entry]) if may_be_several else [Path(entry)]
        return SideSource(paths=paths, request=Request(role="other"))
    paths = [Path(entry.file)] if isinstance(entry.file, str) else expand(entry.file)
    return SideSource(
        paths=paths,
        request=Request(role="other", **request_keys(entry)),
        cuts=[Cut.parse(text) for text in entry.where],
        drop_missing=entry.drop_missing,
    )


@dataclass
class SideFiles:
    """Reads side files, and keeps the account of each.

    `vetoes_read` pairs each list of vetoes with its account.
    """

    cut_flows: list[CutFlow] = field(default_factory=list)
    vetoes_read: list[tuple[Segments, CutFlow]] = field(default_factory=list)
    _read: dict[str, Any] = field(default_factory=dict)

    def segments(self, entry: str | SegmentsTable) -> Segments:
        """Give the time that lies in a list of segments."""

        def read() -> tuple[Segments, CutFlow]:
            source = side_source(entry, may_be_several=True)
            if isinstance(entry, str):
                return read_segments(source, ())
            return read_segments(source, entry.flag or ())

        return self._once("segments", entry, read)

    def vetoes(self, entries: list[str | VetoesTable]) -> Segments:
        """Give the time that lies in any of these lists of vetoes."""
        asked = repr(entries)
        if asked not in self._read:
            self._read[asked] = Segments.union(map(self._list_of_vetoes, entries))
        return self._read[asked]

    def known(self, entry: str | FileTable) -> Mapping[float, str]:
        """Give the name of each known signal in a file, by its GPS time."""
        return self._once("known", entry, lambda: read_known(side_source(entry)))

    def noise_curve(self, entry: str | FileTable) -> tuple[Floats, Floats]:
        """Give a noise curve's frequencies and its amplitude spectral density."""
        return self._once("asd", entry, lambda: read_noise_curve(side_source(entry)))

    def waveform(self, name: str, block: InjectionsSection) -> waveforms.Tabulated:
        """Give the waveform in a block's `waveform_file`, under this name."""
        entry = block.waveform_file
        assert entry is not None
        source = replace(side_source(entry), units={"time": block.time_unit})
        rate = None if block.sample_rate is None else as_frequency(block.sample_rate)
        read = partial(read_waveform, source, name, rate)
        return self._once("waveform_file", entry, read, choices=(name, rate, block.time_unit))

    def distances(self, keys: DistanceTable, cosmology: str) -> Distances:
        """Give a population's distances. The cosmology converts any redshifts."""
        columns = {"distance": keys.column, "redshift": keys.redshift}
        columns |= {key: getattr(keys, key) for key in SHARE_KEYS}
        source = replace(
            side_source(keys),
            named={key: column for key, column in columns.items() if column is not None},
            units={"distance": keys.unit, "comoving distance": keys.unit},
        )
        read = partial(read_distances, source, cosmology)
        return self._once("distance", keys, read, choices=(cosmology,))

    def _list_of_vetoes(self, entry: str | VetoesTable) -> Segments:
        """Give the time in one list of vetoes or gates."""

        def read() -> tuple[Segments, CutFlow]:
            source = side_source(entry, may_be_several=True)
            if isinstance(entry, str):
                vetoes, cut_flow = read_vetoes(source)
            elif entry.format == GATES:
                # "gates" says what the rows mean. The file's format is still to be detected.
                request = replace(source.request, format=None)
                vetoes, cut_flow = read_gates(replace(source, request=request))
            else:
                vetoes, cut_flow = read_vetoes(source, entry.flag or ())
            self.vetoes_read.append((vetoes, cut_flow))
            return vetoes, cut_flow

        return self._once("vetoes", entry, read)

    def _once(
        self,
        key: str,
        entry: Entry,
        read: Callable[[], tuple[Content, CutFlow]],
        *,
        choices: tuple[object, ...] = (),
    ) -> Content:
        """Read a key's entry and keep its account, unless that was done with these `choices`."""
        asked = repr((key, entry, choices))
        if asked in self._read:
            return self._read[asked]
        try:
            content, cut_flow = read()
        except KeyNeeded as error:
            if not isinstance(entry, str):
                raise
            table = f'{key} = {{ file = "{Path(entry).name}", … }}'
            raise InputError(f"{error}. Such keys go in a table: {table}") from error
        if cut_flow not in self.cut_flows:
            self.cut_flows.append(cut_flow)
        self._read[asked] = content
        return content
