"""What a config is built from: its sections, and values in the ways that people type them."""

import math
import re
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Annotated, Any, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    PlainSerializer,
    Tag,
    model_validator,
)

from estlimits._tools import units
from estlimits._tools.errors import InputError, nearest_hint, require_choice
from estlimits.cosmology import cosmology_named, flat_cosmology
from estlimits.limits.criteria import SYSTEMATICS, check_calibration_error
from estlimits.readers.cuts import Cut
from estlimits.significance.interface import check_probability

_T = TypeVar("_T")
_MOST_ITEMS = 10_000
_DELIMITER_WORDS = {
    "tab": "\t",
    "\\t": "\t",
    "space": " ",
    "whitespace": " ",
    "comma": ",",
    "semicolon": ";",
}
# JSON has no infinity, and the resolved config is saved in JSON too.
_FINITE_OR_TEXT = PlainSerializer(lambda value: value if math.isfinite(value) else str(value))
_OTHER_SPELLINGS = {
    "zero_lag": "zerolag",
    "live_time": "livetime",
    "periods": "period",
    "classes": "class",
}


def _number(value: Any) -> Any:
    """Read a number that may be typed as text or as a percentage. NaN and booleans are refused."""
    if isinstance(value, str):
        if value.strip().lower() in ("inf", "+inf", "-inf", "infinity"):
            return float(value)
        number, rest = units.split_number(value)
        if rest not in ("", "%"):
            raise InputError(f"must be a number, but is {value!r}")
        if rest == "%":
            return float(f"{number / 100:.15g}")
        return number
    if isinstance(value, bool) or (isinstance(value, float) and math.isnan(value)):
        raise InputError(f"must be a number, but is {str(value).lower()}")
    return value


def _whole(value: Any) -> Any:
    """Read a whole number. Digits skip the step through a float, which would round a long seed."""
    if isinstance(value, str) and value.strip().isdecimal():
        return int(value)
    return _number(value)


def listed(value: Any) -> list[Any]:
    """Make a list of a tuple's entries, or of a single value."""
    return list(value) if isinstance(value, list | tuple) else [value]


def _column(value: Any) -> Any:
    """Read a column's name. A number is its position, counted from 1."""
    if isinstance(value, int) and not isinstance(value, bool):
        return f"col{value}"
    return value


def _delimiter(value: str) -> str:
    """Read a delimiter, which is a character or the word for one."""
    value = _DELIMITER_WORDS.get(value.lower(), value)
    if len(value) != 1 or value in '"\r\n':
        raise InputError(f'must be one character, "tab" or "space", but is {value!r}')
    return value


def table_or_plain(value: Any) -> str:
    """Tag a value as a table or as a plain one, for a key that takes either."""
    return "(table)" if isinstance(value, dict | BaseModel) else "(plain)"


def checked_by(check: Callable[[Any], object]) -> AfterValidator:
    """Make a validator that calls `check`, and keeps the value as it is."""

    def validate(value: Any) -> Any:
        check(value)
        return value

    return AfterValidator(validate)


def quantity(check: Callable[[Any], object]) -> BeforeValidator:
    """Make a validator of a number with a unit.

    It is kept as text, so that the resolved config says what the user said.
    """

    def validate(value: Any) -> str:
        check(value)
        return str(value).strip()

    return BeforeValidator(validate)


def choice(
    what: str, known: Iterable[str], aliases: Mapping[str, str] | None = None
) -> AfterValidator:
    """Make a validator of a word that must be one of `known`, whatever its case and separators."""

    def validate(value: str) -> str:
        word = re.sub(r"[\s_]+", "-", value.strip().lower())
        if aliases and word in aliases:
            word = aliases[word]
        require_choice(what, word, known)
        return word

    return AfterValidator(validate)


Number = Annotated[float, BeforeValidator(_number), _FINITE_OR_TEXT]
Positive = Annotated[Number, Field(gt=0, allow_inf_nan=False)]
Whole = Annotated[int, BeforeValidator(_whole)]
ColumnName = Annotated[str, BeforeValidator(_column), Field(min_length=1)]
Delimiter = Annotated[str, AfterValidator(_delimiter)]

# Where a list is wanted, a single value may stand for it.
AS_LIST = BeforeValidator(listed)
OneOrMore = Annotated[list[_T], AS_LIST, Field(min_length=1, max_length=_MOST_ITEMS)]
Files = OneOrMore[str]
Cuts = Annotated[list[Annotated[str, checked_by(Cut.parse)]], AS_LIST, Field(max_length=100)]

Livetime = Annotated[str, quantity(units.as_livetime)]
Frequency = Annotated[str, quantity(units.as_frequency)]
Energy = Annotated[str, quantity(units.as_energy)]
Distance = Annotated[str, quantity(units.as_distance)]
EventRate = Annotated[str, quantity(units.as_event_rate)]
RateDensity = Annotated[str, quantity(units.as_rate_density)]
Unit = Annotated[str, checked_by(units.parse_unit)]

# Tags are in brackets, so that they can be left out of the place that a message names.
PLAIN = Tag("(plain)")
TABLE = Tag("(table)")
EITHER = Discriminator(table_or_plain)
ByWaveform = Annotated[Annotated[_T, PLAIN] | Annotated[dict[str, _T], TABLE], EITHER]


def key_name(key: str) -> str:
    """Give a key its usual spelling."""
    name = re.sub(r"[\s-]+", "_", key.strip().lower())
    return _OTHER_SPELLINGS.get(name, name)


class UnknownKey(InputError):
    """The error for a key that its section does not have."""

    def __init__(self, key: str, hint: str) -> None:
        super().__init__(key, hint)
        self.key = key
        self.hint = hint

    def __str__(self) -> str:
        return f"unknown key {self.key!r}; {self.hint}"


class Section(BaseModel):
    """A section of a config. It takes keys in any usual spelling, and refuses unknown ones."""

    model_config = ConfigDict(frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        known = [field.alias or name for name, field in cls.model_fields.items()]
        tidy = {}
        for key, value in table.items():
            name = key_name(str(key))
            if name not in known:
                raise UnknownKey(str(key), nearest_hint(name, known, most=50))
            if name in tidy:
                raise InputError(f"key {name!r} is given twice")
            tidy[name] = value
        return tidy

    def _refuse_both(self, *keys: str) -> None:
        """Refuse a section that gives more than one of these keys."""
        stated = [key for key in keys if getattr(self, key) is not None]
        if len(stated) > 1:
            raise InputError(f"give `{stated[0]}` or `{stated[1]}`, not both")

    def _require_unit_like(self, key: str, example: str) -> None:
        """Refuse a key whose unit cannot be converted to the example."""
        unit = getattr(self, key)
        if not units.parse_unit(unit).is_equivalent(example):
            raise InputError(f'`{key}` must be a unit such as "{example}", not {unit!r}')


def _name(name: Any) -> Any:
    """Read a name as text, as chunks and bins are often just numbered."""
    return str(name).strip() if type(name) in (str, int) else name


class _FlatCosmology(Section):
    """A cosmology that is given by its two parameters."""

    h0: Number
    om0: Number


def _cosmology_name(value: Any) -> Any:
    """Turn a flat cosmology's two numbers into its name, which is all that results keep."""
    if not isinstance(value, dict):
        return value
    if set(map(key_name, value)) != {"h0", "om0"}:
        raise InputError("give a name, or a flat cosmology as in { H0 = 67.9, Om0 = 0.3065 }")
    flat = _FlatCosmology.model_validate(value)
    return flat_cosmology(flat.h0, flat.om0)


CosmologyName = Annotated[str, BeforeValidator(_cosmology_name), AfterValidator(cosmology_named)]
Probability = Annotated[Number, checked_by(partial(check_probability, "it"))]
Name = Annotated[str, BeforeValidator(_name), Field(min_length=1, max_length=200)]
CalibrationError = Annotated[Number, checked_by(check_calibration_error)]
Systematics = Annotated[str, choice("rule", SYSTEMATICS, {"marginalise": "marginalize"})]
