"""A livetime from the config, from an attribute of the file, or from the pipeline's records."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.units import Quantity

from estlimits._tools.errors import InputError, nearest_hint
from estlimits.doubts import Doubt
from estlimits.readers.segments import duration
from estlimits.readers.source import Account, Source
from estlimits.readers.tables.table import Table, plain


class Attribute(NamedTuple):
    path: str
    unit: u.UnitBase


def livetime_of(
    given: Quantity | Attribute | None, source: Source, tables: Sequence[Table], account: Account
) -> Quantity:
    """Where the files give it, it is the sum over them."""
    _refuse_shared_time(tables, account)
    known = [table.livetime for table in tables if table.livetime is not None]
    recorded = sum(known) * u.s if len(known) == len(tables) else None
    if isinstance(given, Attribute):
        livetime = sum(_attribute(table, given.path) for table in tables) * given.unit
    elif given is not None:
        livetime = given
    elif recorded is None:
        cause = next(table.why_no_livetime for table in tables if table.livetime is None)
        raise InputError(f'{source.label}: {cause}, so set one, as in livetime = "1 yr"')
    else:
        livetime = recorded
    if not 0 < livetime.value < math.inf:
        raise InputError(f"{source.label}: the file's {account.section} livetime is {livetime}")
    if recorded is not None and not u.isclose(livetime, recorded, rtol=0.01):
        account.warn(
            Doubt(
                "livetime-conflict",
                f"the {account.section} livetime in the config, {livetime.to(u.s):.6g}, is used, "
                f"but {source.paths[0].name} gives {recorded:.6g}. If the file is right, the "
                "limit is too " + ("tight" if livetime > recorded else "loose"),
                "tighter" if livetime > recorded else "looser",
            )
        )
    account.livetime = float(livetime.to_value(u.s))
    return livetime


def _refuse_shared_time(tables: Sequence[Table], account: Account) -> None:
    if account.segments is None or account.section != "zerolag":
        return
    summed = sum(duration(*table.segments) for table in tables if table.segments is not None)
    if (twice := summed - duration(*account.segments)) > 1e-3 * summed:
        raise InputError(
            f"{tables[0].path}: {twice:.6g} s of data are in more than one of the zero-lag's "
            "files, and would count twice; list each stretch of time once"
        )


def _attribute(table: Table, path: str) -> float:
    values = [value for name, value in table.attributes.items() if plain(name) == plain(path)]
    if not values:
        hint = nearest_hint(path, table.attributes) if table.attributes else "it has none"
        raise InputError(f"{table.path}: there is no attribute {path!r}; {hint}")
    try:
        return float(np.asarray(values[0]).item())
    except (TypeError, ValueError):
        raise InputError(f"{table.path}: attribute {path!r} is not one number") from None
