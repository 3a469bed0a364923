"""The limit on the length of a line, which keeps memory bounded whatever a file holds."""

import io
from pathlib import Path
from typing import IO, Any

from estlimits._tools.errors import InputError

MAX_LINE_BYTES = 2**20


class LimitedLines(io.RawIOBase):
    """A file's bytes, up to the first line that is too long."""

    def __init__(self, file: IO[bytes], path: Path) -> None:
        self._file, self._path = file, path
        self._length = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        # No piece is longer than the limit, so only its first line can pass it.
        piece = self._file.read(min(len(buffer), MAX_LINE_BYTES))
        ends = [at for at in (piece.find(b"\n"), piece.find(b"\r")) if at >= 0]
        self._length += min(ends, default=len(piece))
        if self._length > MAX_LINE_BYTES:
            line = self._line_at(self._file.tell() - len(piece))
            raise InputError(
                f"{self._path}, line {line}: the line is too long for a table; the limit "
                f"is 1 MiB ({MAX_LINE_BYTES:,} bytes)"
            )
        if ends:
            self._length = len(piece) - 1 - max(piece.rfind(b"\n"), piece.rfind(b"\r"))
        buffer[: len(piece)] = piece
        return len(piece)

    def _line_at(self, position: int) -> int:
        """Lines are counted only for the message, as counting takes longer than reading."""
        self._file.seek(0)
        line = 1
        while piece := self._file.read(min(position - self._file.tell(), MAX_LINE_BYTES)):
            line += piece.count(b"\n") or piece.count(b"\r")
        return line

    def close(self) -> None:
        self._file.close()
        super().close()
