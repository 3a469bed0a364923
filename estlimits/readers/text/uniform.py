"""Rows so alike that a few of them give the layout that all of them would.

Guessing a layout tries every delimiter on every row of a sample, which takes longer than reading a
short file. It needs the whole sample only where one row could say what another does not.
"""

import re
from collections.abc import Sequence
from functools import lru_cache

from estlimits.readers.text.cells import SPACES, is_comment
from estlimits.readers.text.numbers import MISSING, is_number

_UNSIGNED = r"[0-9]++(?:\.[0-9]++)?+"
_NUMBER = rf"(?:[+-]?+{_UNSIGNED}(?:[eE][+-]?+[0-9]++)?+|nan|NaN)"
_NO_WORDS = "|".join(sorted({"inf", "infinity", "true", "false", *filter(str.isalpha, MISSING)}))
_WORD = rf"(?!(?i:{_NO_WORDS})\b)[A-Za-z][A-Za-z0-9_]*+"
_VALUE = re.compile(rf"(?<![^ \t;|,]){_NUMBER}(?![^ \t;|,])")


def without_values(line: str) -> str:
    """With 1 for each plain number. If the rows are uniform, it is one more like them."""
    return _VALUE.sub("1", line)


def are_uniform(
    above: Sequence[str], rows: str, delimiter: str, width: int, names_anchor: bool
) -> bool:
    """Whether each column of `rows` is all plain numbers or all words, under any delimiter alike.

    `above` are the lines before the rows. `names_anchor` says that the header has the wanted name.
    """
    first = rows.partition("\n")[0]
    cells = first.split() if delimiter == SPACES else first.split(delimiter)
    numeric = tuple(re.fullmatch(_NUMBER, cell) is not None for cell in cells)
    # Such a table has a delimiter only because the user named one.
    if width == 1 and delimiter != SPACES:
        return False
    header = "".join(line for line in above if not is_comment(line))
    if len(cells) != width or any(map(is_number, re.split(r'[\s;|,"]+', header))):
        return False
    # A whole row can pass for one number, as 1,5 and 1 234 do, while the next cannot. No reading
    # as one column beats a header that has the wanted name above two columns of numbers.
    is_settled = names_anchor and sum(numeric) > 1
    if not is_settled and delimiter == SPACES and re.search("[\t;|,]", header):
        return False
    is_narrow = not is_settled and delimiter == ","
    return _rows_like(numeric, delimiter, is_narrow).fullmatch(rows) is not None


@lru_cache(maxsize=8)
def _rows_like(numeric: tuple[bool, ...], delimiter: str, is_narrow: bool) -> re.Pattern[str]:
    """With `is_narrow`, only rows that pass for one number, all of them."""
    cells = [_UNSIGNED if is_narrow else _NUMBER if number else _WORD for number in numeric]
    row = f" *+{' ++'.join(cells)} *+" if delimiter == SPACES else re.escape(delimiter).join(cells)
    return re.compile(rf"(?:{row}\n)*+")
