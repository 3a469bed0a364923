"""A column's unit: what its file declares, else what the config states. A conflict is refused.

So is a unit that is not understood, and a name that says that the column holds something else.
"""

import math
import re
import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Literal, NamedTuple, TypeAlias

import astropy.units as u
from astropy.constants import c as speed_of_light

from estlimits._tools.errors import ColumnError
from estlimits._tools.units import parse_unit
from estlimits.readers.columns import (
    bare_name,
    bracketed_unit,
    plain,
    split_unit,
    text_of,
    without_group,
    without_place,
)
from estlimits.readers.tables.table import Table


class Measure(NamedTuple):
    """A kind of quantity, and the unit that it is converted to.

    `key` is the config key that can state a column's unit. With `is_assumed`, a column whose unit
    nobody gives is taken to be in `unit`.
    """

    what: str
    unit: u.UnitBase
    key: str = ""
    is_assumed: bool = True


TIME = Measure("time", u.s, "time_unit")
FREQUENCY = Measure("frequency", u.Hz)
MASS = Measure("mass", u.Msun)
ENERGY = Measure("energy", u.Msun)
HRSS = Measure("h_rss", u.Hz**-0.5)
DISTANCE = Measure("distance", u.Mpc, "distance_unit", is_assumed=False)
COMOVING_DISTANCE = DISTANCE._replace(what="comoving distance")
FAR = Measure("false-alarm rate", u.yr**-1, "far_unit", is_assumed=False)
IFAR = Measure("inverse false-alarm rate", u.yr, "ifar_unit", is_assumed=False)

Meaning: TypeAlias = Literal[
    "logarithm",
    "modulus",
    "redshift",
    "comoving distance",
    "distance",
    "inverse false-alarm rate",
    "false-alarm rate",
    "Julian date",
]
# What a name says that its column holds. The first that fits counts.
_MEANINGS: dict[Meaning, str] = {
    "modulus": r".*modulus|dist_?mod|dm|mu|m_m|\(m_m\)_?0?",
    "logarithm": r"(.*_)?(log(?!ged|ic|in\b|_?normal)|ln|lg(?=[_(])).*",
    "redshift": r"(.*_)?redshift|redshift_(?!dist).*|z(_?(cmb|hel|helio|spec|phot|obs|best))?",
    "comoving distance": r"comov(ing)?_?(dist|distance)?|(d|dist|distance)_?(com|comov|comoving)",
    "distance": r"(lum(inosity)?_?)?dist(ance)?|d_?l",
    "inverse false-alarm rate": r"ifar(_.*)?|inverse_(far|false_alarm_rate)",
    "false-alarm rate": r"far(?!_inv)(_.*)?|false_alarm_rate",
    "Julian date": r"(.*_)?m?jd(_.*)?",
}
# Words in a name's brackets that describe the column, and are no unit.
_REMARKS = re.compile(
    r"-*|1|none|arb.*|a\.u\.|dimensionless|unitless|utc|geocent\w*|peak|central|inj\w*|rec\w*"
    r"|true|measured|median|mean|best|luminosity|comoving|effective|source|detector|network"
    r"|(?-i:[ft])|[+x×]|plus|cross|eq|equator(ial)?|pol(e|ar)|at [\d.]+ ?[km]pc|(post|after).bounce"
    r"|(in|ex)clusive|int|float|merger|coalescence|trigger|approx\w*\.?|adopted|heliocentric|lum"
    r"|d_?l|physical|trgb|design|o[1-5][abc]?( high| low)?"
    r"|[hlvkg]1([hlvkg]1)*|hanford|livingston|virgo|kagra|\w*(cwb|pycbc|gstlal|mbta|spiir|olib)\w*",
    re.IGNORECASE,
)


def meaning_of(table: Table, column: str) -> Meaning | None:
    """Say what a column's name or unit shows it to hold, if that is one of the `Meaning`s."""
    name = without_group(bare_name(without_place(column)))
    unit = _unit_text(table, column).lower()
    if unit == "mag":
        return "modulus"
    if re.match("dex|log", unit):
        return "logarithm"
    if unit == "comoving":
        return "comoving distance"
    for meaning, pattern in _MEANINGS.items():
        if re.fullmatch(pattern, name):
            return meaning
    return None


def require_meaning(table: Table, column: str, what: str) -> None:
    """Refuse a column whose name says that it holds something other than `what`."""
    meaning = meaning_of(table, column)
    if meaning in (None, what):
        return
    if meaning == "distance" and what.endswith("distance"):
        return
    # A time may well be that of a log, and a date in days is converted like any other time.
    if what == "time" and (meaning != "Julian date" or unit_as_it_stands(table, column)):
        return
    raise ColumnError(
        f"{table.path}: by its name or unit, column {column!r} holds the {meaning}, but the "
        f"{what} itself is wanted here",
        column,
    )


def require_linear(table: Table, column: str, advice: str = "") -> None:
    """Refuse a column whose name or unit says that it holds logarithms."""
    if meaning_of(table, column) == "logarithm" or _unit_text(table, column) == "mag":
        raise ColumnError(
            f"{table.path}: by its name or unit, column {column!r} holds a logarithm, but the "
            f"numbers themselves are wanted here{advice}",
            column,
        )


def unit_of(
    table: Table,
    column: str,
    measure: Measure,
    stated: str | None = None,
    inherited_from: str | None = None,
) -> u.UnitBase:
    """Find the unit of a column's numbers, and note it in `table.units_used` for the cut flow.

    A `stated` unit that is `inherited_from` another section gives way to the file's own.
    """
    require_meaning(table, column, measure.what)
    written = written_unit(table, column, measure)
    unit = declared_unit(table, column, measure)
    if unit is None:
        # A written unit of another kind is refused below.
        unit = written
    origin = ""
    if unit is not None:
        if stated is not None and not inherited_from and not _are_same(unit, parse_unit(stated)):
            message = f"{table.path}: column {column!r} is in {unit}, but {measure.key} is {stated}"
            raise ColumnError(message, column)
    elif stated is not None:
        unit = parse_unit(stated)
        if inherited_from:
            origin = f" (inherited from {inherited_from})"
    elif measure.is_assumed:
        unit = measure.unit
        origin = " (assumed)"
    else:
        example = f'{measure.key} = "{spelt(measure.unit)}"'
        raise ColumnError(f"{table.path}: column {column!r} needs a unit, as in {example}", column)
    if not unit.is_equivalent(measure.unit):
        raise ColumnError(
            f"{table.path}: column {column!r} is in {unit}, so it is no {measure.what}", column
        )
    table.units_used[column] = spelt(unit) + origin
    return unit


def factor_of(table: Table, column: str, measure: Measure, stated: str | None = None) -> float:
    """Find the factor that turns a column's numbers into the measure's unit."""
    return float(unit_of(table, column, measure, stated).to(measure.unit))


def declared_unit(table: Table, column: str, measure: Measure) -> u.UnitBase | None:
    """Give the unit in the file's metadata, or else one of the right kind in the column's name."""
    named = _parsed(split_unit(column)[1], measure)
    if named is not None and not named.is_equivalent(measure.unit):
        named = None
    recorded = _parsed(_recorded(table, column), measure)
    if recorded is not None and named is not None and not _are_same(recorded, named):
        raise ColumnError(
            f"{table.path}: the name of column {column!r} says {named}, but the file declares "
            f"{recorded}",
            column,
        )
    return named if recorded is None else recorded


def written_unit(table: Table, column: str, measure: Measure | None = None) -> u.UnitBase | None:
    """Give the unit in the file's metadata or in the name's brackets, which must be understood."""
    texts = [_recorded(table, column), bracketed_unit(column)]
    units = []
    for text in filter(None, texts):
        if _REMARKS.fullmatch(text.strip()):
            continue
        if _unit_in(text) is None:
            example = f", such as {spelt(measure.unit)}" if measure else ""
            raise ColumnError(
                f"{table.path}: column {column!r} is in {text!r}, which is no unit that is known "
                f"here; write its unit in a usual way{example}",
                column,
            )
        units.append(_parsed(text, measure))
    return next((unit for unit in units if unit is not None), None)


def require_one_unit(tables: Sequence[Table], names: Iterable[str], use: str) -> None:
    """Refuse columns that are compared as they stand, if their files give them different units."""
    for name in names:
        first_table = None
        first_unit = None
        for table in tables:
            unit = unit_as_it_stands(table, table.find(name))
            if unit is None:
                continue
            if first_table is None:
                first_table = table
                first_unit = unit
            elif not _are_same(first_unit, unit):
                message = (
                    f"{table.path}: column {name!r} is in {unit}, but in {first_table.path.name} "
                    f"it is in {first_unit}, so {use} would mean two things; save both in one unit"
                )
                raise ColumnError(message, name)


def unit_as_it_stands(table: Table, column: str | None) -> u.UnitBase | None:
    """Give the declared unit of a column that may be of any kind."""
    if not column:
        return None
    text = _recorded(table, column)
    if not text:
        _, text = split_unit(column)
    return _parsed(text)


def units_in_astropy_header(lines: Iterable[str]) -> dict[str, str]:
    """Read the columns' units from the YAML that astropy saves with a table in HDF5 or Parquet."""
    from astropy.table import meta  # slow to import

    columns = meta.get_header_from_yaml(lines)["datatype"]
    return {column["name"]: column["unit"] for column in columns if "unit" in column}


def spelt(unit: u.UnitBase) -> str:
    """Spell a unit as a config would."""
    return str(unit).replace(" / ", "/").replace("Hz(1/2)", "sqrt(Hz)")


def _unit_text(table: Table, column: str) -> str:
    """Give a column's unit as its file's metadata or its name's brackets write it, or else ""."""
    return _recorded(table, column) or bracketed_unit(column) or ""


def _recorded(table: Table, column: str) -> str | None:
    """Find a column's unit in the format's own metadata, or in an attribute like `time_unit`."""
    name = re.sub(r"\[\d+\]$", "", column)
    for spelling in (column, name):
        if unit := table.units.get(spelling):
            return unit
    keys = {plain(name + ending) for ending in ("/unit", "/units", "_unit", "_units")}
    for key, value in table.attributes.items():
        if "unit" in str(key).lower() and plain(str(key)) in keys and value is not None:
            return text_of(value)
    return None


def _parsed(text: str | None, measure: Measure | None = None) -> u.UnitBase | None:
    """Give the unit that a text means for a measure.

    None for a word that is no unit, or that says nothing of the scale, such as "GPS".
    """
    # To the parser of units, "H1" is an hour and "t" is a tonne.
    if text is None or _REMARKS.fullmatch(text.strip()):
        return None
    unit = _unit_in(text)
    if unit is None or unit == u.dimensionless_unscaled:
        return None
    # A bare power of ten is how papers head a column of h_rss.
    if measure is HRSS and not unit.bases:
        return unit * HRSS.unit
    if measure is ENERGY and unit.is_equivalent(u.J):
        return u.Unit(unit / speed_of_light**2)
    return unit


@lru_cache(maxsize=1024)
def _unit_in(text: str) -> u.UnitBase | None:
    """Parse a unit as people write it; None if it is not understood."""
    text = re.sub(r"(?i)(?:√|\\?(?:sq)?rt|root ?)[({]?Hz[)}]?|Hz(\^|\*\*)0\.5", "sqrt(Hz)", text)
    text = re.sub(r"(?i)\bstrain\b(\^2|²)?|\bgps( ?time)?\b|\b(since|after) .*", "", text)
    text = re.sub(r"(?i)Hz(\^|\*\*)?[({]?-(1/2|0\.5|½)[)}]?", "Hz(-1/2)", text.strip(" ,;"))
    text = re.sub(r"10(?:\^|\*\*)[({]?(-\d+)[)}]?", r"1e\1", text)
    for parse in (parse_unit, u.Unit):
        with suppress(ValueError, TypeError), warnings.catch_warnings(action="ignore"):
            return parse(text)
    return None


def _are_same(unit: u.UnitBase, other: u.UnitBase) -> bool:
    return unit.is_equivalent(other) and math.isclose(unit.to(other), 1, rel_tol=1e-9)
