"""The keys of any file, and the tables that a config may give in place of a side file's path."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from estlimits._tools.errors import InputError
from estlimits.config import values as v
from estlimits.config.values import Section
from estlimits.readers.registry import ALIASES, FORMATS

GATES = "gates"


class TableKeys(Section):
    """The keys that say how to read any file."""

    file: v.Files | None = None
    format: Annotated[str, v.choice("format", FORMATS, ALIASES)] | None = None
    where: v.Cuts = Field(default_factory=list)
    table: str | None = None
    columns: list[str] | None = None
    delimiter: v.Delimiter | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None


class FileTable(TableKeys):
    """One side file, with the keys that read it."""

    file: str  # type: ignore[assignment]
    drop_missing: bool = False


class SegmentsTable(TableKeys):
    """Files of segments. `flag` says which to use, of files that hold several."""

    file: v.Files
    drop_missing: bool = False
    flag: v.OneOrMore[v.Name] | None = None


class VetoesTable(SegmentsTable):
    """Files of vetoes, which may be gates."""

    format: Annotated[str, v.choice("format", [*FORMATS, GATES], ALIASES)] | None = None

    @model_validator(mode="after")
    def _gates_have_no_flags(self) -> Self:
        if self.format == GATES and self.flag:
            raise InputError("gates have no `flag`; pick their rows with `where`")
        return self


_Path = Annotated[str, v.PLAIN]
SideFile = Annotated[_Path | Annotated[FileTable, v.TABLE], v.EITHER]
SegmentsFile = Annotated[_Path | Annotated[SegmentsTable, v.TABLE], v.EITHER]
VetoesFile = Annotated[_Path | Annotated[VetoesTable, v.TABLE], v.EITHER]


def path_of(side_file: str | FileTable) -> str:
    """Give a side file's path, whether the config gives it alone or in a table."""
    return side_file if isinstance(side_file, str) else side_file.file
