"""The files that a config section names, and the account of what was read from them."""

import glob
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import SupportsInt

from estlimits.errors import InputError
from estlimits.readers.cuts import Cut
from estlimits.readers.formats import open_tables
from estlimits.readers.table import Request, Table, plain


@dataclass(frozen=True, kw_only=True)
class Source:
    paths: Sequence[Path]
    request: Request
    statistic: str | None = None
    usual_statistic: str = "stat"
    cuts: Sequence[Cut] = ()
    background_cuts: Sequence[Cut] = ()

    def open(self) -> list[Table]:
        return open_tables(self.paths, self.request)

    def statistic_in(self, table: Table) -> str:
        usual = self.usual_statistic if table.find(self.usual_statistic) else "stat"
        return column_for(table, "statistic", self.statistic, usual)

    def note_statistic(self, table: Table, applied: Sequence[Cut], account: "Account") -> str:
        """The statistic's column. Warns of a cut that the background had and these events lack."""
        account.statistic = self.statistic_in(table)
        own = {cut.meaning for cut in applied}
        for cut in self.background_cuts:
            if cut.is_on_quality and cut.meaning not in own:
                column = next((c for c in table.columns if plain(c) == plain(cut.column)), None)
                if column not in (None, account.statistic):
                    account.warn(
                        f"the background's cut {cut.text!r} is not applied to {account.section}, "
                        "though its file has that column; ranks hold only under the same cuts"
                    )
        return account.statistic

    @property
    def label(self) -> str:
        more = f" (and {len(self.paths) - 1} more)" if len(self.paths) > 1 else ""
        return f"{self.paths[0]}{more}"


@dataclass
class Removal:
    reason: str
    rows: int


@dataclass(kw_only=True)
class Account:
    """What one part of a config gave. `livetime` is in seconds."""

    section: str
    files: list[str] = field(default_factory=list)
    format: str
    statistic: str | None = None
    rows: int = 0
    removed: list[Removal] = field(default_factory=list)
    events: int = 0
    livetime: float | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, section: str, source: Source, tables: Sequence[Table]) -> "Account":
        files = [*source.paths, *(path for table in tables for path in table.sources)]
        account = cls(
            section=section,
            files=list(dict.fromkeys(map(str, files))),
            format=", ".join(dict.fromkeys(table.format for table in tables)),
            notes=list(dict.fromkeys(note for table in tables for note in table.notes)),
            warnings=list(dict.fromkeys(warning for table in tables for warning in table.warnings)),
        )
        for table in tables:
            for reason, rows in table.removed.items():
                account.remove(reason, rows)
        return account

    def warn(self, warning: str) -> None:
        if warning not in self.warnings:
            self.warnings.append(warning)

    def remove(self, reason: str, rows: SupportsInt) -> None:
        for removal in self.removed:
            if removal.reason == reason:
                removal.rows += int(rows)
                return
        self.removed.append(Removal(reason, int(rows)))


def expand(patterns: Sequence[str]) -> list[Path]:
    """The files that these paths and globs name. A file read twice would count twice."""
    paths: dict[Path, Path] = {}
    for pattern in patterns:
        matches = [Path(pattern)]
        if glob.has_magic(pattern) and not matches[0].exists():
            matches = sorted(map(Path, glob.glob(pattern, recursive=True)))  # noqa: PTH207
            if not matches:
                raise InputError(f"{pattern}: no file matches this pattern")
        for path in matches:
            if path.resolve() in paths:
                raise InputError(f"{path}: the file is listed twice")
            paths[path.resolve()] = path
    return list(paths.values())


def column_for(table: Table, key: str, given: str | None, usual: str) -> str:
    """The column that the user gave for a config key, else the format's, else the usual one."""
    if given is None and key not in table.defaults and table.find(usual) is None:
        raise InputError(
            f"{table.path}: there is no column {usual!r}; set `{key}` to one of "
            + ", ".join(table.columns[:60])
        )
    return table.resolve(given or table.defaults.get(key, usual))
