"""A file's bytes: the first ones, which tell its format; its compression; and its encoding."""

import bz2
import codecs
import gzip
import io
import json
import lzma
import re
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from estlimits._tools.errors import InputError, RowError
from estlimits._tools.files import reading, require_file

_HEAD_BYTES = 2**17
_MOST_JSON_BYTES = 2**26
_MAGIC = {"gzip": b"\x1f\x8b", "bzip2": b"BZh[1-9]", "xz": b"\xfd7zXZ\x00"}
_OPENERS: dict[str | None, Any] = {
    "gzip": gzip.open,
    "bzip2": bz2.open,
    "xz": lzma.open,
    None: open,
}
# A header may start with a bracket too, as in "[s] [s]".
_JSON_START = re.compile(r"""\s*(\{\s*["}]|\[\s*([\[\]{]|-?\d[\d.eE+-]*\s*(,|\]\s*$)))""")
_NOT_UTF8 = re.compile("[\udc80-\udcff]+")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
MAX_LINE_BYTES = 2**20


@dataclass(frozen=True)
class Probe:
    """A file whose first bytes have been read, so that its format can be told.

    `head` is the start of the content, after any decompression.
    """

    path: Path
    head: bytes
    compression: str | None

    @classmethod
    def of(cls, path: Path) -> "Probe":
        """Read a file's first bytes, through any compression."""
        require_file(path)
        with reading(path, "input"), path.open("rb") as file:
            magic = file.read(8)
        compression = next((name for name, mark in _MAGIC.items() if re.match(mark, magic)), None)
        with reading(path, compression or "input"), _OPENERS[compression](path, "rb") as file:
            return cls(path, file.read(_HEAD_BYTES), compression)

    @property
    def is_whole(self) -> bool:
        """Say whether `head` is all of the content."""
        return len(self.head) < _HEAD_BYTES

    def open(self) -> IO[bytes]:
        """Open a text-based file, decompressed. A line past the limit on length is refused."""
        return io.BufferedReader(LimitedLines(self.open_binary(), self.path), _HEAD_BYTES)

    def open_binary(self) -> IO[bytes]:
        """Open the file, decompressed, with no limit on the length of a line."""
        return _OPENERS[self.compression](self.path, "rb")

    def json(self) -> Any:
        """Parse the content of a JSON file of up to 64 MiB."""
        with reading(self.path, "JSON"), self.open_binary() as file:
            content = file.read(_MOST_JSON_BYTES + 1)
            if len(content) > _MOST_JSON_BYTES:
                raise InputError(f"{self.path}: a JSON file may have 64 MiB at most")
            return json.loads(decode(content))

    @property
    def is_json(self) -> bool:
        """Say whether the content starts as JSON does."""
        return _JSON_START.match(decode(self.head[:4096])) is not None

    def require_uncompressed(self, kind: str) -> None:
        """Refuse a compressed file, for a `kind` of format that cannot be read as a stream."""
        if self.compression:
            raise InputError(
                f"{self.path}: unpack this {self.compression}-compressed {kind} file first"
            )


def encoding_of(head: bytes, stated: str | None = None) -> str:
    """Tell a text's encoding: by its byte-order mark, else as `stated`, else UTF-16 or UTF-8."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if stated is not None:
        try:
            b"abcd".decode(stated, "ignore")
        except LookupError:
            raise InputError(f"unknown encoding {stated!r}") from None
        return stated
    sample = head[:400]
    for encoding, high_bytes in (("utf-16-le", sample[1::2]), ("utf-16-be", sample[::2])):
        if high_bytes.count(0) > 0.4 * len(sample):
            return encoding
    return "utf-8"


def error_handler(encoding: str) -> str:
    """Choose how to decode bytes that do not fit an encoding.

    Bytes that are not UTF-8 are carried along, for `repaired` to read as Latin-1.
    """
    return "surrogateescape" if encoding.startswith("utf-8") else "replace"


def repaired(text: str) -> str:
    """Read the bytes that were not UTF-8 as Windows' Latin-1."""
    if text.isascii():
        return text
    # Only the stray bytes, so that one of them does not spoil the UTF-8 around it.
    return _NOT_UTF8.sub(
        lambda run: run[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace"), text
    )


def decode(content: bytes, stated: str | None = None) -> str:
    """Turn bytes into text, with every kind of line end as a newline."""
    encoding = encoding_of(content, stated)
    text = repaired(content.decode(encoding, error_handler(encoding)))
    return text.replace("\r\n", "\n").replace("\r", "\n")


class LimitedLines(io.RawIOBase):
    """A stream of a file's bytes that refuses an overlong line, to keep memory bounded."""

    def __init__(self, file: IO[bytes], path: Path) -> None:
        self._file = file
        self._path = path
        self._length = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        # No piece is longer than the limit, so only its first line can pass it.
        piece = self._file.read(min(len(buffer), MAX_LINE_BYTES))
        line_ends = [at for at in (piece.find(b"\n"), piece.find(b"\r")) if at >= 0]
        self._length += min(line_ends, default=len(piece))
        if self._length > MAX_LINE_BYTES:
            line = self._line_at(self._file.tell() - len(piece))
            raise RowError(
                f"{self._path}, line {line}",
                f"the line is too long for a table; the limit is 1 MiB ({MAX_LINE_BYTES:,} bytes)",
            )
        if line_ends:
            last_end = max(piece.rfind(b"\n"), piece.rfind(b"\r"))
            self._length = len(piece) - 1 - last_end
        buffer[: len(piece)] = piece
        return len(piece)

    def _line_at(self, position: int) -> int:
        """Find the number of the line at a position in the file.

        Lines are counted only for the message, as counting takes longer than reading.
        """
        self._file.seek(0)
        line = 1
        while piece := self._file.read(min(position - self._file.tell(), MAX_LINE_BYTES)):
            line += piece.count(b"\n") or piece.count(b"\r")
        return line

    def close(self) -> None:
        self._file.close()
        super().close()
