"""Tables whose header is not simply one cell above each cell of a row."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from estlimits._tools.errors import RowError
from estlimits.readers.text.cells import (
    SPACES,
    is_comment,
    is_missing,
    is_number,
    is_numeric,
    uncommented,
)

_NOTES = re.compile(r"(\d+:)?(note|comment|remark|annotation|description)s?", re.IGNORECASE)
_COUNTER = re.compile(r"(.*[\W_])?(id|idx|index|i|n|no|nr|num|number|row|event|job|run|rank|lag)")
_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|mean|average|median)\s*:?", re.IGNORECASE)
LAST_ROWS = 5
_NAME = r"[^\W\d][^\s,]*"
_NUMBERED = re.compile(rf"(?:col(?:umn)?\.?\s*)?(\d+)\s*[:.)=-]?\s+({_NAME}).*", re.IGNORECASE)


@dataclass(frozen=True)
class Notes:
    """A last column of free text, which a row may leave out or spread over several cells.

    `numeric` lists the columns of numbers before it, and `seen` the notes of the first rows.
    """

    width: int
    numeric: tuple[int, ...]
    seen: frozenset[str]
    spaced: bool

    @classmethod
    def of(cls, header: list[str], rows: Sequence[list[str]], delimiter: str) -> "Notes | None":
        """Describe the last column if it holds notes, or else give None."""
        last = len(header) - 1
        seen = frozenset(row[last].strip() for row in rows if len(row) > last) - {""}
        has_words = not all(map(is_missing, seen))
        if any(map(is_number, seen)) or not (has_words or is_notes(header[-1])):
            return None
        full_rows = [row for row in rows if len(row) >= last]
        numeric = []
        for place in range(last):
            if is_numeric([row[place] for row in full_rows]):
                numeric.append(place)
        if not numeric:
            return None
        return cls(width=len(header), numeric=tuple(numeric), seen=seen, spaced=delimiter == SPACES)

    def completed(self, row: list[str]) -> list[str] | None:
        """Bring a row to full width, or give None if a blank cell may have shifted the others."""
        last = self.width - 1
        if len(row) == self.width:
            is_shifted = self.spaced and _is_word(row[self.numeric[-1]])
            return None if is_shifted else row
        if len(row) < last or (len(row) > last and not self.spaced):
            return None
        if not all(is_number(row[place]) or is_missing(row[place]) for place in self.numeric):
            return None
        if len(row) > last:
            if is_number(row[last]):
                return None
            note = " ".join(row[last:])
            return [*row[:last], note]
        ending = row[-1].strip()
        could_be_note = ending in self.seen or ending.lower() in ("missed", "missing")
        return None if could_be_note else [*row, ""]


def refuse_summary(first: Sequence[str], last: Mapping[str, Sequence[str]]) -> None:
    """Refuse a total below the rows, which would be read as the loudest event.

    `last` holds the last rows, by their place in the file.
    """

    def label(row: Sequence[str]) -> str:
        return next(filter(None, map(str.strip, row)), "")

    # Where the first row has such a word too, it is just a column's value.
    if not _SUMMARY.fullmatch(label(first)):
        for place, row in last.items():
            if _SUMMARY.fullmatch(label(row)):
                raise RowError(place, f"{label(row)!r} marks a summary; delete that row")


def is_notes(name: str) -> bool:
    """Say whether a column's name is one for free text, such as "comment"."""
    return _NOTES.fullmatch(name) is not None


def _is_word(cell: str) -> bool:
    return cell[:1].isalpha() and not is_number(cell) and not is_missing(cell)


def has_row_names(
    header: list[str], rows: Sequence[list[str]], delimiter: str, *, quoted: bool
) -> bool:
    """Say whether each row starts with a name that the header does not list, as R writes them."""
    if {len(row) for row in rows} != {len(header) + 1}:
        return False
    names = [row[0].strip() for row in rows]
    last_is_filled = any(row[-1].strip() for row in rows)
    if quoted and last_is_filled:
        return len(set(names)) == len(names)
    # Otherwise the first column could be the header's own, and the last one unnamed.
    if _COUNTER.fullmatch(header[0].lower()) or not all(map(str.isdecimal, names)):
        return False
    counts_rows = names == [str(number) for number in range(1, len(names) + 1)]
    if quoted:
        return counts_rows
    if delimiter == ",":
        return counts_rows and last_is_filled and len(names) > 2
    numbers = list(map(int, names))
    rises = numbers == sorted(set(numbers)) and numbers[0] <= 1000
    return last_is_filled and (counts_rows or (rises and len(names) > 9))


def names_set_apart(line: str, width: int) -> list[str] | None:
    """Read a header whose names are separated by commas or tabs, above rows that are not."""
    text = uncommented(line).strip(" ,\t")
    names = [name.strip() for name in re.split(r"\s*[,\t]\s*", text)]
    are_names = all(re.fullmatch(rf"{_NAME}( [(\[].*[)\]])?", name) for name in names)
    return names if are_names and len(names) == width > 1 else None


def names_by_line(lines: list[str], width: int) -> list[str] | None:
    """Read a header that has a comment for each column: its name alone, or after its number."""
    comments = [uncommented(line).strip() for line in lines if is_comment(line)]
    comments = [comment for comment in comments if comment]
    matches = [_NUMBERED.fullmatch(comment) for comment in comments]
    numbered = [match for match in matches if match]
    if width > 1 and [int(match[1]) for match in numbered] == list(range(1, width + 1)):
        return [match[2].rstrip(":") for match in numbered]
    names: list[str] = []
    while comments and re.fullmatch(rf"{_NAME}(?<!:)( [(\[].*[)\]])?", comments[-1]):
        names.insert(0, comments.pop())
    return names if len(names) == width > 1 else None
