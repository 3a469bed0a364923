"""Tells whether a text table's rows are so alike that a few of them show its layout."""

import re
from collections.abc import Sequence
from functools import lru_cache

from estlimits.readers.text.cells import MISSING, SPACES, is_comment, is_number

_UNSIGNED = r"[0-9]++(?:\.[0-9]++)?+"
_NUMBER = rf"(?:[+-]?+{_UNSIGNED}(?:[eE][+-]?+[0-9]++)?+|nan|NaN)"
_NO_WORDS = "|".join(sorted({"inf", "infinity", "true", "false", *filter(str.isalpha, MISSING)}))
_WORD = rf"(?!(?i:{_NO_WORDS})\b)[A-Za-z][A-Za-z0-9_]*+"
_VALUE = re.compile(rf"(?<![^ \t;|,]){_NUMBER}(?![^ \t;|,])")


def without_values(line: str) -> str:
    """Write 1 for each plain number in a line. Among uniform rows, it is one more like them."""
    return _VALUE.sub("1", line)


def are_uniform(
    above: Sequence[str], rows: str, delimiter: str, *, width: int, names_anchor: bool
) -> bool:
    """Say whether each column of `rows` is all plain numbers or all words, under any delimiter.

    `above` are the lines before the rows. `names_anchor` says that the header has the wanted name.
    """
    # Such a table has a delimiter only because the user named one.
    if width == 1 and delimiter != SPACES:
        return False
    first_row = rows.partition("\n")[0]
    cells = first_row.split() if delimiter == SPACES else first_row.split(delimiter)
    header = "".join(line for line in above if not is_comment(line))
    header_words = re.split(r'[\s;|,"]+', header)
    if len(cells) != width or any(map(is_number, header_words)):
        return False
    are_numbers = tuple(re.fullmatch(_NUMBER, cell) is not None for cell in cells)
    # A whole row can pass for one number, as 1,5 and 1 234 do, while the next cannot. No reading
    # as one column beats a header that has the wanted name above two columns of numbers.
    is_settled = names_anchor and sum(are_numbers) > 1
    if not is_settled and delimiter == SPACES and re.search("[\t;|,]", header):
        return False
    is_narrow = not is_settled and delimiter == ","
    return _rows_like(are_numbers, delimiter, is_narrow).fullmatch(rows) is not None


@lru_cache(maxsize=8)
def _rows_like(are_numbers: tuple[bool, ...], delimiter: str, is_narrow: bool) -> re.Pattern[str]:
    """Make a pattern for rows that have numbers in these columns, and words in the others.

    With `is_narrow`, every row must pass for one number.
    """
    if is_narrow:
        cells = [_UNSIGNED] * len(are_numbers)
    else:
        cells = [_NUMBER if is_numeric else _WORD for is_numeric in are_numbers]
    if delimiter == SPACES:
        row = " *+" + " ++".join(cells) + " *+"
    else:
        row = re.escape(delimiter).join(cells)
    return re.compile(rf"(?:{row}\n)*+")
