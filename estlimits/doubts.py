"""A doubt is a warning on a result, in a form that a program can act on."""

import functools
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, Literal, ParamSpec, TypeAlias, TypeVar

from pydantic import Field

Direction: TypeAlias = Literal["tighter", "looser", "either"] | None
# The type of a result's `_derived`, which is not saved. `derive_warnings` explains it.
DerivedWarnings: TypeAlias = Annotated[Any, Field(exclude=True)]
Record = TypeVar("Record", bound=Any)
Arguments = ParamSpec("Arguments")


@dataclass(frozen=True)
class Doubt:
    """A reason to distrust a result. docs/doubts.md explains every code.

    Parameters
    ----------
    code : str
        The kind of doubt. It is the same in every release, so a program can act on it.
    message : str
        What was seen, in words.
    direction : {"tighter", "looser", "either"} or None
        A "tighter" limit may claim too much, and a "looser" one too little. None means that the
        limit is not affected.
    waveform, test : str, optional
        The waveform and the test that it concerns. None means all of them.
    places : tuple of str, optional
        Where it was found, as its message starts: a period, a class or a waveform. Doubts that
        differ only in these are shown as one.
    key : str, optional
        The config's key that causes it, where its code has other causes too.

    Examples
    --------
    >>> background = el.Background(range(1000), "100 yr")
    >>> result = el.LoudestEventTest()(background, el.ZeroLag([2000], "1 yr"))
    >>> [doubt.code for doubt in result.doubts]
    ['rank-zero']
    """

    code: str
    message: str
    direction: Direction = None
    waveform: str | None = None
    test: str | None = None
    places: tuple[str, ...] = field(default=(), kw_only=True, repr=False, compare=False)
    key: str | None = field(default=None, kw_only=True, repr=False, compare=False)

    def __str__(self) -> str:
        return self.message

    def _at(self, place: str) -> "Doubt":
        """Add the period, class or waveform that it was found in, ahead of its message."""
        return replace(self, message=f"{place}: {self.message}", places=(place, *self.places))

    def _about(self, subject: str) -> "Doubt":
        """Put a file, a test or a population ahead of its message, as part of what was seen."""
        return replace(self, message=f"{subject}: {self.message}", places=())

    @property
    def _finding(self) -> str:
        """Its message without its `places`."""
        return self.message.removeprefix("".join(f"{place}: " for place in self.places))


class LimitWarning(UserWarning):
    """The Python warning that is issued for each doubt on a result.

    Parameters
    ----------
    doubt : Doubt
        The doubt to report. The warning keeps it in its `doubt` attribute.

    Examples
    --------
    This hides the warnings inside the block. Results still list their `doubts`.

    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=el.LimitWarning):
    ...     warnings.warn(el.LimitWarning(el.Doubt("other", "this is not shown")))
    """

    def __init__(self, doubt: Doubt) -> None:
        super().__init__(doubt)
        self.doubt = doubt

    def __str__(self) -> str:
        doubt = self.doubt
        about = ", ".join(name for name in (doubt.waveform, doubt.test) if name)
        if about:
            return f"[{doubt.code}] {about}: {doubt.message}"
        return f"[{doubt.code}] {doubt.message}"


def on_both_ends(doubts: Iterable[Doubt], lower: float | None) -> tuple[Doubt, ...]:
    """Extend an upper limit's doubts to an interval's `lower` end, if that is above 0.

    What loosens an upper limit also raises the lower end, which then claims too much.
    """
    extended = []
    for doubt in doubts:
        if lower and doubt.direction == "looser":
            message = f"{doubt.message}. The lower end may be too high"
            extended.append(replace(doubt, message=message, direction="either"))
        else:
            extended.append(doubt)
    return tuple(extended)


def messages(doubts: Iterable[Doubt]) -> tuple[str, ...]:
    return tuple(doubt.message for doubt in doubts)


def as_facts(doubts: Iterable[Doubt]) -> list[tuple[str, str]]:
    """Turn doubts into the named facts of a printed result."""
    return [(f"doubt [{doubt.code}]", doubt.message) for doubt in doubts]


def has_closed_box(doubts: Iterable[Doubt]) -> bool:
    """Say whether one of the doubts marks a closed box."""
    return any(doubt.code == "closed-box" for doubt in doubts)


def derive_warnings(
    record: Any, as_shown: Callable[[Iterable[Doubt]], Iterable[Doubt]] = tuple
) -> None:
    """Set a new result's `warnings` to the messages of its `doubts`, as a person is shown them.

    A plug-in or an old file gives warnings alone. Each of those becomes a doubt of no known kind.

    The result keeps the same object in its field `_derived`. `dataclasses.replace` passes both on,
    so a copy can tell inherited warnings from new ones.
    """
    doubts = tuple(record.doubts)
    if record.warnings and record.warnings is not record._derived:
        known = messages(as_shown(doubts))
        unknown = [warning for warning in record.warnings if warning not in known]
        doubts += tuple(Doubt("other", warning, "either") for warning in unknown)
    texts: Sequence[str] = messages(as_shown(doubts))
    if isinstance(record.warnings, list):
        texts = list(texts)
    object.__setattr__(record, "doubts", doubts)
    object.__setattr__(record, "warnings", texts)
    object.__setattr__(record, "_derived", texts)


def raising_warnings(function: Callable[Arguments, Record]) -> Callable[Arguments, Record]:
    """Make a public function issue a `LimitWarning` for each unaccepted doubt on its result."""

    @functools.wraps(function)
    def public(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Record:
        result = function(*args, **kwargs)
        for doubt in unaccepted(result):
            warnings.warn(LimitWarning(doubt), stacklevel=2)
        return result

    return public


def accepted_codes(result: Any) -> list[str]:
    """List the codes that the result's config accepts, by `limit.accept`."""
    config = getattr(result, "provenance", {}).get("config", {})
    accepted = list(config.get("limit", {}).get("accept", []))
    # Configs that are older than this code know the same doubt as "detection".
    if "detection" in accepted:
        accepted.append("comparison-passed")
    return accepted


def unaccepted(result: Any) -> list[Doubt]:
    """List the result's doubts that its config does not accept."""
    accepted = accepted_codes(result)
    return [doubt for doubt in result.doubts if doubt.code not in accepted]
