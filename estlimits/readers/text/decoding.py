"""From bytes to text."""

import codecs
import re

from estlimits._tools.errors import InputError

_NOT_UTF8 = re.compile("[\udc80-\udcff]+")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def encoding_of(head: bytes, stated: str | None = None) -> str:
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
    """Bytes that are not UTF-8 are carried along, for `repaired` to read as Latin-1."""
    return "surrogateescape" if encoding.startswith("utf-8") else "replace"


def repaired(text: str) -> str:
    if text.isascii():
        return text
    # Only the stray bytes, so that one of them does not spoil the UTF-8 around it.
    return _NOT_UTF8.sub(
        lambda run: run[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace"), text
    )


def decode(content: bytes, stated: str | None = None) -> str:
    """With every kind of line end as \\n."""
    encoding = encoding_of(content, stated)
    text = repaired(content.decode(encoding, error_handler(encoding)))
    return text.replace("\r\n", "\n").replace("\r", "\n")
