"""A doubt is a warning on a result, in a form that a program can act on."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

Direction: TypeAlias = Literal["tighter", "looser", "either"] | None


@dataclass(frozen=True)
class Doubt:
    """A reason to distrust a result. docs/doubts.md lists every code.

    Attributes
    ----------
    code : names the kind of doubt, and is the same in every release.
    message : says what was seen, for a person.
    direction : "tighter" if the limit may claim too much, "looser" if it may claim too little,
        "either" if it may do both, and None if the limit is not affected.
    waveform, test : what it concerns; None if it concerns them all.
    """

    code: str
    message: str
    direction: Direction = None
    waveform: str | None = None
    test: str | None = None

    def __str__(self) -> str:
        return self.message

    def _at(self, place: object) -> "Doubt":
        """With the file or the part that it was found in, ahead of its message."""
        return replace(self, message=f"{place}: {self.message}")


class LimitWarning(UserWarning):
    """Raised for each doubt on a result. Its `doubt` attribute holds the `Doubt`."""

    def __init__(self, doubt: Doubt) -> None:
        super().__init__(doubt)
        self.doubt = doubt

    def __str__(self) -> str:
        about = ", ".join(filter(None, (self.doubt.waveform, self.doubt.test)))
        return f"[{self.doubt.code}] {about + ': ' if about else ''}{self.doubt.message}"


def messages(doubts: Iterable[Doubt]) -> tuple[str, ...]:
    return tuple(doubt.message for doubt in doubts)


def raise_warnings(doubts: Iterable[Doubt]) -> None:
    """For a public function to call, so that each warning points at the user's own line."""
    for doubt in doubts:
        warnings.warn(LimitWarning(doubt), stacklevel=3)
