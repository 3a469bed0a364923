"""Files: one message for each fault in reading or writing, hashes, and atomic writes."""

import hashlib
import json
import os
import stat
import threading
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from estlimits._tools.errors import InputError

# Each file that estlimits wrote in an output folder, with the hashes that it may have.
RECORD_NAME = ".estlimits-files.json"


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn any fault in writing to this path into an InputError."""
    try:
        yield
    except OSError as error:
        cause = error.strerror if error.strerror else error
        raise InputError(f"{path}: cannot write here: {cause}") from error


def sha256_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def record_of(folder: Path) -> dict[str, list[str]]:
    """Return the hashes of the files that estlimits wrote in a folder, by their names."""
    try:
        record = json.loads((folder / RECORD_NAME).read_bytes())
        return {name: list(hashes) for name, hashes in record.items()}
    except (FileNotFoundError, NotADirectoryError, ValueError, AttributeError, TypeError):
        return {}


class Hashes:
    """Finds the SHA-256 of files, each only once."""

    def __init__(self) -> None:
        self._digests: dict[Path, str] = {}
        self._begun: set[Path] = set()
        self._threads: list[threading.Thread] = []

    def begin(self, paths: Sequence[Path]) -> None:
        """Start hashing these files in a thread, while they are being read."""
        new = [path for path in paths if path not in self._begun]
        if not new:
            return
        self._begun.update(new)
        thread = threading.Thread(target=self._hash_all, args=(new,), daemon=True)
        self._threads.append(thread)
        thread.start()

    def record(self, digests: Mapping[Path, str]) -> None:
        """Keep digests that were found elsewhere, such as in a worker."""
        self._digests.update(digests)

    def wait(self) -> None:
        """Wait until every file that was begun is hashed."""
        while self._threads:
            self._threads.pop().join()

    def of(self, path: Path) -> str:
        """Return a file's digest, and hash it now if that was not begun."""
        self.wait()
        if path in self._digests:
            return self._digests[path]
        return sha256_of(path)

    def _hash_all(self, paths: Sequence[Path]) -> None:
        # A fault is met again in `of`, or by the reader, which has the better message.
        with suppress(OSError, ValueError):
            for path in filter(Path.is_file, paths):
                self._digests[path] = sha256_of(path)


def write_atomically(path: Path, content: bytes) -> None:
    """Write a file so that it is either whole or as it was, even after a crash."""
    temporary = path.with_name(f".estlimits-{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn any library's exception on reading this file into one InputError.

    Libraries report a damaged file in every way there is; users get one.
    """
    try:
        yield
    except (InputError, MemoryError):
        raise
    except PermissionError as error:
        raise InputError(f"{path}: no permission to read it") from error
    except Exception as error:
        detail = " ".join(str(error).split())[:300]
        if not detail:
            detail = type(error).__name__
        raise InputError(f"{path}: this {kind} file is cut off or damaged ({detail})") from error


def require_file(path: Path) -> None:
    """Refuse a path that is missing, or is not an ordinary file."""
    try:
        mode = path.stat().st_mode
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{path}: there is no such file") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: {getattr(error, 'strerror', error)}") from error
    if not stat.S_ISREG(mode):
        kind = "a folder" if stat.S_ISDIR(mode) else "a stream"
        raise InputError(f"{path}: this is {kind}, not a file")
