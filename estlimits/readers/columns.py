"""The kinds of column that a table gives, and how their names are compared."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, Literal, TypeAlias

from numpy.typing import NDArray

Kind: TypeAlias = Literal["number", "text"]
Column: TypeAlias = NDArray[Any]
# Between brackets, anything but an index or a detector may be a unit. After an underscore, only
# words that can mean nothing else: time_h is Hanford's time, and time_min is the least.
# Nor is a function's argument a unit, as in "sqrt(PSD)" and "h(t) [cm]".
_IN_BRACKETS = re.compile(
    r"(.+?)[\s_]*(?<![Ss]qrt)[\[(](?!\d+[\])]|[A-Z]\d?[\])]|[ft]\)\s*[\[(])(.+)[\])]"
)
_TIME_WORD = r"s|secs?|seconds?|minutes?|hrs?|hours?|days?|yrs?|years?"
_AS_SUFFIX = re.compile(
    rf"(.+?)[\s_]+((?:per_?|1/)(?:{_TIME_WORD}|[hdy])|(?:{_TIME_WORD})(?:\^?-1)?|[mun]s|k?hz"
    r"|[kmg]?pc|msun)",
    re.IGNORECASE,
)


def group_of(path: str) -> str:
    """Give the group of a column or an attribute: "a" for "a/b", and "" at the file's top."""
    return path.rpartition("/")[0]


def without_group(path: str) -> str:
    """Give the name of a column or an attribute within its group: "b" for "a/b"."""
    return path.rpartition("/")[2]


def plain(name: str) -> str:
    """Put a name in lower case and with underscores, so that its spellings compare equal."""
    return re.sub(r"[\s_-]+", "_", name.strip().strip("/")).casefold()


def split_unit(name: str) -> tuple[str, str | None]:
    """Split a name such as "t [ms]" or "far_hz" into the name proper and what may be its unit."""
    if match := _IN_BRACKETS.fullmatch(name.strip()):
        return match[1], match[2].strip()
    if match := _AS_SUFFIX.fullmatch(name.strip()):
        return match[1], re.sub("per_?", "1/", match[2].lower())
    return name, None


def bracketed_unit(name: str) -> str | None:
    """Give what a name such as "t [ms]" holds in its brackets."""
    match = _IN_BRACKETS.fullmatch(name.strip())
    return match[2].strip() if match else None


@lru_cache(maxsize=4096)
def bare_name(name: str) -> str:
    """Give a column's plain name, without its unit."""
    return plain(split_unit(name)[0])


def text_of(value: object) -> str:
    """Turn a cell or an attribute into text. Binary files often store text as bytes."""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def distinct_names(names: Sequence[str]) -> list[str]:
    """Give each column a name of its own.

    One with no name is called by its place, as in "col2". Equal names get that as their group, as
    in "col2/time".
    """
    uses = Counter(names)
    distinct = []
    for place, name in enumerate(names, 1):
        if not name:
            distinct.append(f"col{place}")
        elif uses[name] > 1:
            distinct.append(f"col{place}/{name}")
        else:
            distinct.append(name)
    return distinct


def without_place(name: str) -> str:
    """Give a name without the number of its column, as in "col2/time" or "2:time"."""
    return re.sub(r"^(col\d+/|\d+:)", "", name)


def could_mean(name: str, column: str) -> bool:
    """Say whether a name, which may leave out a group or a unit, could stand for this column."""
    if re.fullmatch(r"col\d+", name) and name == group_of(column):
        return True
    spellings = (plain(column), bare_name(column), bare_name(without_place(column)))
    return any(f"/{spelling}".endswith(f"/{plain(name)}") for spelling in spellings)
