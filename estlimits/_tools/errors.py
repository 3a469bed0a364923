"""The one exception that users need to catch, and help with wording it."""

import difflib
import importlib
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType, UnionType


class InputError(ValueError):
    """The error for input that cannot be used. It is a kind of ValueError.

    The message gives the cause and, for input from a file, the file and the place.

    Examples
    --------
    >>> try:
    ...     el.Background([8.1, 9.4], livetime=10)
    ... except el.InputError as error:
    ...     print(error)
    a livetime needs a unit, as in "1 yr", but is 10
    """


class KeyNeeded(InputError):
    """The error for a file that can be read once the user gives the key that it advises."""


class RowError(InputError):
    """The error for a row that cannot be split into its cells."""

    def __init__(self, place: str, cause: str) -> None:
        super().__init__(place, cause)
        self.place = place
        self.cause = cause

    def __str__(self) -> str:
        return f"{self.place}: {self.cause}"


class ColumnError(InputError):
    """The error for one column: it is not there, or one of its cells or its unit is refused."""

    def __init__(self, message: str, column: str) -> None:
        super().__init__(message, column)
        self.message = message
        self.column = column

    def __str__(self) -> str:
        return self.message


class ColumnNeedsKey(ColumnError, KeyNeeded):
    """The error for a column that can be read once the user gives the key that it advises."""


def nearest_hint(word: str, known: Iterable[str], most: int = 25) -> str:
    """End a message about an unknown word with the nearest known one, or else with all."""
    by_lower_case = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower(), by_lower_case, n=1)
    if close:
        return f"did you mean {by_lower_case[close[0]]!r}?"
    names = list(by_lower_case.values())
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return f"choose from: {', '.join(names[:most])}{more}"


def require_choice(what: str, word: str, known: Iterable[str]) -> None:
    """Refuse a word that is not known, and suggest the nearest."""
    known = list(known)
    if word not in known:
        raise InputError(f"unknown {what} {word!r}; {nearest_hint(str(word), known)}")


def require_type(what: str, value: object, kind: type | UnionType) -> None:
    """Refuse a value of the wrong type. `what` names the right one, as in "a Background"."""
    if not isinstance(value, kind):
        raise InputError(f"expected {what}, but got {type(value).__name__} {value!r:.40}")


def as_path(path: str | os.PathLike[str]) -> Path:
    """Turn a user's path into a Path, and refuse a value of any other type."""
    require_type("a path", path, str | os.PathLike)
    return Path(path)


@contextmanager
def located(place: object) -> Iterator[None]:
    """Say where the input came from, for errors raised by code that cannot know."""
    try:
        yield
    except ColumnError as error:
        raise type(error)(f"{place}: {error}", error.column) from error
    except KeyNeeded as error:
        raise KeyNeeded(f"{place}: {error}") from error
    except InputError as error:
        raise InputError(f"{place}: {error}") from error


@contextmanager
def in_column(column: str) -> Iterator[None]:
    """Record which column is being read, in errors raised by code that sees only its cells."""
    try:
        yield
    except RowError:
        raise
    except KeyNeeded as error:
        raise ColumnNeedsKey(str(error), column) from error
    except InputError as error:
        raise ColumnError(str(error), column) from error


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra to install for this `purpose`."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the optional extra {extra!r} ({error}). In a clone of estlimits, "
            f'run: pip install ".[{extra}]"'
        ) from error
