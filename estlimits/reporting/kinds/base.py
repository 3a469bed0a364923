"""What every kind of result says of itself: its files, its context and its answer."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from estlimits._tools.errors import InputError
from estlimits.doubts import Doubt
from estlimits.reporting.detail_tables import DetailTable
from estlimits.reporting.folder import OutputFolder

_Result = TypeVar("_Result")
WHAT_WAS_READ = "What was read"


@dataclass(frozen=True, kw_only=True)
class Files:
    """What a result puts into its folder, by each file's name.

    `outdated` names the files of an earlier save that must not outlast this one. `kept` names the
    user's own files, which stay in the place of any of the `contents`.
    """

    contents: Mapping[str, bytes]
    outdated: Collection[str] = ()
    kept: Sequence[str] = ()


@dataclass(frozen=True, kw_only=True)
class Context:
    """What is printed before a result's doubts, in the order of these fields.

    The `lines` under the `heading` say what went in. `assumptions` is a paragraph on the limits.
    """

    title: str = ""
    heading: str = WHAT_WAS_READ
    lines: Sequence[str]
    tables: Sequence[DetailTable] = ()
    assumptions: str = ""


@dataclass(frozen=True, kw_only=True)
class Answer:
    """What is printed last, in the order of these fields.

    The `heading` stands in for the title of the main `table`. `verdict` says what was found and
    which test to quote, and `about` qualifies the numbers. `config` holds lines to paste into a
    config, and `alarms` what nobody may miss.
    """

    advice: str = ""
    heading: str
    verdict: str = ""
    about: str = ""
    findings: Sequence[str] = ()
    table: DetailTable | None = None
    more_tables: Sequence[DetailTable] = ()
    config: Sequence[str] = ()
    conclusion: str = ""
    alarms: Sequence[str] = ()


class Presentation(ABC, Generic[_Result]):
    """Says what one kind of result saves and prints. It writes and prints nothing itself.

    The `result` is a record with the fields `simulated` and `doubts`.
    """

    def __init__(self, result: _Result) -> None:
        self.result = result

    @abstractmethod
    def context(self, details: bool) -> Context:
        """Say what was read and assumed. `details` adds the tables behind the result."""

    @abstractmethod
    def doubts(self) -> list[Doubt]:
        """List the doubts as a person reads them, with each message once."""

    @abstractmethod
    def answer(self) -> Answer:
        """Say what the result comes to."""

    def files(self, output: OutputFolder, with_report: bool) -> Files:
        """Make the files for this folder, with the figures and any report if those are wanted."""
        raise InputError(
            "expected the Results of a run, the folder that they were saved in, or one or more "
            f"Limits; but got a {type(self.result).__name__}"
        )

    def updated_files(self, output: OutputFolder) -> dict[str, bytes]:
        """Make anew any other result's files that show this one, once it is saved."""
        return {}

    @property
    def is_converged(self) -> bool:
        """Whether every solver came to an end."""
        return True
