"""A background's files, read in batches: by workers where that pays and they see the same files.

Whatever a worker cannot do, for any reason, is done here. So a fault in a file is always met and
named by this process, as in a serial run.
"""

import hashlib
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple, NoReturn, TypeVar

from tqdm import tqdm

from estlimits._tools.errors import InputError
from estlimits._tools.files import Hashes, sha256_of
from estlimits.parallel import Workers
from estlimits.readers.columns import plain
from estlimits.readers.events.rows import EventSource
from estlimits.readers.events.times import Attribute
from estlimits.readers.probe import Probe
from estlimits.readers.registry import FORMATS, Format, format_of, open_tables
from estlimits.readers.tables.table import Table, facts_of

T = TypeVar("T")
_END_BYTES = 4096
# Work is measured in bytes of a binary table. A batch is worth sending, and quick to wait for.
BATCH_WORK = 2**24
_WORK_TO_OPEN = 2**18
_WORK_PER_BYTE_OF_TEXT = 8
_BATCHES_THAT_PAY = 4


@dataclass(kw_only=True, eq=False)
class TableMetadata(Table):
    """All that a worker learnt on opening a table. The rows stay in the file."""

    def chunks(self, wanted: object) -> NoReturn:
        raise TypeError("a table's metadata has no rows")


class Fingerprint(NamedTuple):
    """What tells a file from another at its path, without reading it all."""

    size: int
    modified: int
    changed: int
    ends: bytes


class Batch(NamedTuple):
    """Some files for one worker, which `source` names, and how they look to this process."""

    source: EventSource
    fingerprints: list[Fingerprint]


def fingerprint_of(path: Path) -> Fingerprint:
    """Take a file's size, its times of change, and a hash of its two ends."""
    with path.open("rb", buffering=0) as file:
        status = os.fstat(file.fileno())
        head = file.read(_END_BYTES)
        file.seek(max(0, status.st_size - _END_BYTES))
        ends = hashlib.sha256(head + file.read(_END_BYTES)).digest()
    return Fingerprint(status.st_size, status.st_mtime_ns, status.st_ctime_ns, ends)


def _metadata_of(source: EventSource) -> list[Table] | None:
    """Open files for their metadata. None if any must be opened with the rest of its list."""
    tables = source.tables
    if any(FORMATS[table.format].workers != "open" for table in tables):
        return None
    livetime_name = None
    if isinstance(source.livetime, Attribute):
        livetime_name = plain(source.livetime.path)
    metadata: list[Table] = []
    for table in tables:
        facts = facts_of(table)
        # The other attributes may be large. Their names serve as hints.
        facts["attributes"] = dict.fromkeys(table.attributes)
        for name, value in table.attributes.items():
            if plain(name) == livetime_name or "unit" in name.lower():
                facts["attributes"][name] = value
        metadata.append(TableMetadata(**facts))
    return metadata


def _if_same_files(batch: Batch, work: Callable[[], T]) -> T | None:
    """Do some work in a worker. None if it sees other files, or none, or fails in any way."""
    try:
        fingerprints = [fingerprint_of(path) for path in batch.source.paths]
        if fingerprints != batch.fingerprints:
            return None
        return work()
    except Exception:
        return None


def _metadata_in_worker(batch: Batch) -> list[Table] | None:
    return _if_same_files(batch, partial(_metadata_of, batch.source))


def _read_in_worker(batch: Batch, read: Callable[..., T]) -> tuple[T, dict[Path, str]] | None:
    """Read a batch, and hash its files while they are at hand."""

    def work() -> tuple[T, dict[Path, str]]:
        source = batch.source
        result = read(source, open_tables(source.paths, source.request, again=True))
        return result, {path: sha256_of(path) for path in source.paths}

    return _if_same_files(batch, work)


class JobFiles:
    """Opens and reads a background's files in batches, here or in workers.

    The batches depend on the files alone, and never on the workers.

    `hashes` learns the SHA-256 of each file, from whoever reads it.
    """

    def __init__(
        self,
        source: EventSource,
        workers: Workers | None = None,
        hashes: Hashes | None = None,
        progress: bool = False,
    ) -> None:
        self.source = source
        self.progress = progress
        self._workers = workers or Workers()
        self._hashes = hashes or Hashes()
        self._fingerprints: dict[Path, Fingerprint] = {}
        self._uses_workers = False
        self._has_told = False

    @cached_property
    def tables(self) -> list[Table]:
        """Open every table, in order. Those that workers opened are only their metadata."""
        self._uses_workers = self._workers.is_parallel and self._can_pay()
        if self._uses_workers and self._format.workers == "open":
            metadata = self._open_in_workers()
            if metadata:
                return metadata
        if self._uses_workers:
            self._uses_workers = all(FORMATS[table.format].workers for table in self.source.tables)
        if not self._uses_workers:
            self._hashes.begin(self.source.paths)
        return self.source.tables

    @property
    def first_table(self) -> Table:
        """Give the first table, opened in this process."""
        return self._opened(self.tables[:1])[0]

    def read(
        self, reader: Callable[[], Callable[..., T]], on_rows: Callable[[int], object]
    ) -> Iterator[T]:
        """Read the batches in order, and give `reader()(source, tables)` for each.

        `reader` is called as each batch is sent, so it can use what earlier ones gave. In this
        process, its function gets `on_rows` too.
        """

        def task(tables: list[Table]) -> Callable[[], tuple[T, dict[Path, str]] | None]:
            batch = self._batch([table.path for table in tables])
            return partial(_read_in_worker, batch, reader())

        paths = [table.path for table in self.tables]
        batches = [self.tables[span] for span in self._batched(paths)]
        replies: Iterable[tuple[T, dict[Path, str]] | None] = [None] * len(batches)
        if self._uses_workers:
            replies = self._sent(map(task, batches))
        for tables, reply in zip(batches, replies, strict=True):
            if reply is not None:
                result, digests = reply
                self._hashes.record(digests)
                yield result
                continue
            if self._uses_workers:
                self._hashes.wait()
                self._hashes.begin([table.path for table in tables])
            yield reader()(self.source, self._opened(tables), on_rows)
            if self._uses_workers:
                self._tell_once()

    def _sent(self, tasks: Iterator[Callable[[], T]]) -> Iterator[T]:
        """Send tasks to the workers, and give their replies in order."""
        # Workers may be forked now, which is not safe while another thread hashes.
        self._hashes.wait()
        return self._workers.stream(tasks)

    def _open_in_workers(self) -> list[Table] | None:
        """Have workers open the files. None if they must be opened here, all together."""
        paths = self.source.paths
        batches = [self._batch(paths[span]) for span in self._batched(paths)]
        replies = list(self._sent(partial(_metadata_in_worker, batch) for batch in batches))
        metadata: list[Table] = []
        for batch, reply in zip(batches, replies, strict=True):
            opened = reply
            if opened is None:
                with suppress(InputError):
                    opened = _metadata_of(batch.source)
            if opened is None:
                return None
            if not metadata and not any(replies):
                self._uses_workers = False
                self._tell_once()
                return None
            metadata += opened
        # As `open_tables` gives them: format by format.
        formats = list(dict.fromkeys(table.format for table in metadata))
        return sorted(metadata, key=lambda table: formats.index(table.format))

    def _opened(self, tables: list[Table]) -> list[Table]:
        """Give these tables with their rows, opening them here if only a worker has done so."""
        if not isinstance(tables[0], TableMetadata):
            return tables
        return open_tables([table.path for table in tables], self.source.request)

    def _batch(self, paths: Sequence[Path]) -> Batch:
        fingerprints = [self._fingerprints[path] for path in paths]
        return Batch(replace(self.source, paths=paths), fingerprints)

    def _batched(self, paths: Sequence[Path]) -> Iterator[slice]:
        """Divide the files into runs of about `BATCH_WORK`."""
        start = 0
        work = 0
        for end, path in enumerate(paths[:-1], 1):
            work += self._work(path)
            if work >= BATCH_WORK:
                yield slice(start, end)
                start = end
                work = 0
        if paths:
            yield slice(start, len(paths))

    @cached_property
    def _format(self) -> Format:
        """Tell the format of the first file, which is taken to be typical."""
        return FORMATS[format_of(Probe.of(self.source.paths[0]), self.source.request)]

    def _work(self, path: Path) -> int:
        """Estimate the work of reading a file, in bytes of a binary table."""
        fingerprint = self._fingerprints.get(path)
        size = path.stat().st_size if fingerprint is None else fingerprint.size
        work_per_byte = _WORK_PER_BYTE_OF_TEXT if self._format.is_text else 1
        return _WORK_TO_OPEN + size * work_per_byte

    def _can_pay(self) -> bool:
        """Say whether there is enough to read to repay workers. If so, take the fingerprints."""
        paths = self.source.paths
        try:
            # The reader has the better message for a file that is missing, or is a stream.
            if len(paths) < 2 or not all(map(Path.is_file, paths)) or not self._format.workers:
                return False
            if sum(map(self._work, paths)) < _BATCHES_THAT_PAY * BATCH_WORK:
                return False
            self._fingerprints = {path: fingerprint_of(path) for path in paths}
        except OSError:
            return False
        return len(list(self._batched(paths))) > 1

    def _tell_once(self) -> None:
        """Say, once, that the workers could not read some files."""
        if self.progress and not self._has_told:
            news = f"{self.source.label}: some files are read here, as workers cannot read them"
            tqdm.write(news, sys.stderr)
        self._has_told = True
