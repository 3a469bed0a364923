"""An output folder: nothing in it is lost, and nothing of the user's is overwritten."""

import hashlib
import json
import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from estlimits._tools.errors import InputError, as_path
from estlimits._tools.files import RECORD_NAME, record_of, sha256_of, write_atomically, writing

_STAGING = ".estlimits-"


class OutputFolder:
    """A folder that keeps the hash of each file that estlimits wrote, to tell it from a user's."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = as_path(path)

    def check(self, names: Iterable[str]) -> None:
        """Refuse now what `write` would refuse after the work is done."""
        with writing(self.path):
            record = record_of(self.path)
            for name in names:
                path = self.path / name
                nearest = next(parent for parent in path.absolute().parents if parent.exists())
                if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
                    raise InputError(f"{nearest}: this is not a folder that can be written to")
                if os.path.lexists(path) and not self._is_ours(name, record):
                    cause = "was not written by estlimits"
                    if name in record:
                        cause = "has been changed since estlimits wrote it"
                    raise InputError(
                        f"{path} {cause}, and will not be replaced; move it, or choose another "
                        "output folder"
                    )

    def users_files(self, names: Iterable[str]) -> list[str]:
        """List those of the names under which the user has made a file, or changed one."""
        with writing(self.path):
            record = record_of(self.path)
            present = [name for name in names if os.path.lexists(self.path / name)]
            return [name for name in present if not self._is_ours(name, record)]

    def write(
        self, files: Mapping[str, bytes], outdated: Iterable[str] = (), kept: Iterable[str] = ()
    ) -> None:
        """Write all the files aside, then move them in together. `outdated` files of ours go.

        The `kept` files are the user's from now on.
        """
        self.check(files)
        with writing(self.path), self._staging() as staging:
            record = record_of(self.path)
            stale = [name for name in outdated if name not in files and self._is_ours(name, record)]
            hashes = {
                name: [hashlib.sha256(content).hexdigest()] for name, content in files.items()
            }
            for number, (name, content) in enumerate(files.items()):
                write_atomically(staging / str(number), content)
                (self.path / name).parent.mkdir(exist_ok=True)
            with _uninterrupted():
                # Old and new hashes both, so that after a kill either version is known as ours.
                both = {name: record.get(name, []) + new for name, new in hashes.items()}
                self._write_record(record | both, staging)
                for number, name in enumerate(files):
                    (staging / str(number)).replace(self.path / name)
                for name in stale:
                    (self.path / name).unlink()
                    with suppress(OSError):  # only an empty folder goes
                        (self.path / name).parent.rmdir()
                record |= hashes
                for name in (*stale, *kept):
                    record.pop(name, None)
                self._write_record(record, staging)

    @contextmanager
    def _staging(self) -> Iterator[Path]:
        """Give a temporary folder for one save, and remove any that a killed save has left."""
        self.path.mkdir(parents=True, exist_ok=True)
        with ExitStack() as stack:
            # Saves take turns, where the system and the disk have locks. A kill frees the lock.
            with suppress(ImportError, OSError):
                import fcntl

                descriptor = os.open(self.path, os.O_RDONLY)
                stack.callback(os.close, descriptor)
                fcntl.flock(descriptor, fcntl.LOCK_EX)
            for left in self.path.glob(f"{_STAGING}????????"):
                shutil.rmtree(left, ignore_errors=True)
            with tempfile.TemporaryDirectory(prefix=_STAGING, dir=self.path) as staging:
                yield Path(staging)

    def written(self) -> list[str]:
        """List the names of the files that estlimits wrote here."""
        return sorted(record_of(self.path))

    def read(self, name: str) -> bytes | None:
        """Read a file, or give None if it is no longer as estlimits wrote it."""
        with writing(self.path):
            if not self._is_ours(name, record_of(self.path)):
                return None
            return (self.path / name).read_bytes()

    def _is_ours(self, name: str, record: dict[str, list[str]]) -> bool:
        """Tell whether a file has one of the hashes that the record holds for it."""
        path = self.path / name
        return name in record and path.is_file() and sha256_of(path) in record[name]

    def _write_record(self, record: dict[str, list[str]], staging: Path) -> None:
        write_atomically(staging / RECORD_NAME, json.dumps(record, indent=1).encode())
        (staging / RECORD_NAME).replace(self.path / RECORD_NAME)


def kept_note(path: Path) -> str:
    """Tell the user that a file of theirs stands in the place of an output."""
    return (
        f"{path} is your own file, so it was kept, and the output of that name was not written; "
        "move it to get that output"
    )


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
