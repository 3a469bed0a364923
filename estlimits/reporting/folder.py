"""An output folder: nothing in it is lost, and nothing of the user's is overwritten."""

import hashlib
import json
import os
import signal
import tempfile
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from estlimits._tools.errors import InputError, as_path
from estlimits._tools.files import sha256_of, write_atomically, writing

# Each file that estlimits wrote here, with the hashes that it may have.
_RECORD = ".estlimits-files.json"


class OutputFolder:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = as_path(path)

    def check(self, names: Iterable[str]) -> None:
        """Refuse now what `write` would refuse after the work is done."""
        with writing(self.path):
            record = self._record()
            for name in names:
                path = self.path / name
                nearest = next(parent for parent in path.absolute().parents if parent.exists())
                if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
                    raise InputError(f"{nearest}: this is not a folder that can be written to")
                if os.path.lexists(path) and not self._is_ours(name, record):
                    cause = (
                        "has been changed since estlimits wrote it"
                        if name in record
                        else "was not written by estlimits"
                    )
                    raise InputError(
                        f"{path} {cause}, and will not be replaced; move it, or choose another "
                        "output folder"
                    )

    def write(self, files: Mapping[str, bytes], outdated: Iterable[str] = ()) -> None:
        """All files are written aside, then moved in together. `outdated` files of ours go."""
        self.check(files)
        with writing(self.path):
            self.path.mkdir(parents=True, exist_ok=True)
            record = self._record()
            stale = [name for name in outdated if name not in files and self._is_ours(name, record)]
            hashes = {
                name: [hashlib.sha256(content).hexdigest()] for name, content in files.items()
            }
            with tempfile.TemporaryDirectory(prefix=".estlimits-", dir=self.path) as staging:
                for number, (name, content) in enumerate(files.items()):
                    write_atomically(Path(staging, str(number)), content)
                    (self.path / name).parent.mkdir(exist_ok=True)
                with _uninterrupted():
                    # Old and new hashes both, so that after a kill either version is known as ours.
                    self._keep(
                        record | {name: record.get(name, []) + own for name, own in hashes.items()}
                    )
                    for number, name in enumerate(files):
                        Path(staging, str(number)).replace(self.path / name)
                    for name in stale:
                        (self.path / name).unlink()
                    self._keep(
                        {name: own for name, own in (record | hashes).items() if name not in stale}
                    )

    def written(self) -> list[str]:
        """The names of the files that estlimits wrote here."""
        return sorted(self._record())

    def read(self, name: str) -> bytes | None:
        """None unless the file is still as estlimits wrote it."""
        with writing(self.path):
            return (self.path / name).read_bytes() if self._is_ours(name, self._record()) else None

    def _is_ours(self, name: str, record: dict[str, list[str]]) -> bool:
        path = self.path / name
        return name in record and path.is_file() and sha256_of(path) in record[name]

    def _record(self) -> dict[str, list[str]]:
        try:
            return {
                name: list(hashes)
                for name, hashes in json.loads((self.path / _RECORD).read_bytes()).items()
            }
        except (FileNotFoundError, NotADirectoryError, ValueError, AttributeError, TypeError):
            return {}

    def _keep(self, record: dict[str, list[str]]) -> None:
        write_atomically(self.path / _RECORD, json.dumps(record, indent=1).encode())


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C and a polite kill until the end."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    held: list[int] = []
    handlers = {
        number: signal.signal(number, lambda number, _: held.append(number))
        for number in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for received in held:
            signal.raise_signal(received)
