"""Quantities at the public edge: as astropy holds them, and as people type them."""

import math
import re
import unicodedata
import warnings
from dataclasses import dataclass
from typing import Annotated, Any, TypeAlias

import astropy.units as u
import numpy as np
from astropy.constants import c as speed_of_light
from astropy.units import Quantity

from estlimits._tools.errors import InputError

QuantityLike: TypeAlias = Quantity | str

RATE_DENSITY_NAME = "Gpc-3 yr-1"
RATE_DENSITY = u.Gpc**-3 / u.yr

_SPELLINGS = {
    "yr": ("y", "yr", "yrs", "year", "years"),
    "kyr": ("kyr",),
    "d": ("d", "day", "days"),
    "wk": ("week", "weeks"),
    "h": ("h", "hr", "hrs", "hour", "hours"),
    "min": ("min", "mins", "minute", "minutes"),
    "s": ("s", "sec", "secs", "second", "seconds"),
    "Hz": ("hz", "hertz"),
    "kHz": ("khz",),
    "solMass": ("msun", "m_sun", "msol", "m_sol", "solmass"),
    "erg": ("erg", "ergs"),
    "J": ("j", "joule", "joules"),
    "pc": ("pc",),
    "kpc": ("kpc",),
    # Nobody measures a source's distance in milliparsecs.
    "Mpc": ("mpc",),
    "Gpc": ("gpc",),
}
_UNIT_OF_SPELLING = {word: unit for unit, words in _SPELLINGS.items() for word in words}
_NUMBER_THEN_UNIT = re.compile(
    r"(?P<digits>[+-]?(?:\d[\d_,.]*|\.\d+))(?:[ed](?P<exponent>[+-]?\d+))?\s*(?P<unit>.*)",
    re.IGNORECASE | re.DOTALL,
)


def split_number(text: str) -> tuple[float, str]:
    """Split text into the number that starts it, and the rest."""
    tidy = unicodedata.normalize("NFKC", text).replace("−", "-").strip()
    tidy = re.sub(r"(?<=\d)[ '](?=\d{3}(?!\d))", "", tidy)
    match = _NUMBER_THEN_UNIT.fullmatch(tidy)
    if match is None:
        raise InputError(f"{text!r} does not start with a number")
    digits = match["digits"]
    if re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", digits):
        raise InputError(
            f"{text!r} is ambiguous: write {digits.replace(',', '')} or {digits.replace(',', '.')}"
        )
    grouped = re.fullmatch(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?", digits)
    digits = digits.replace(",", "" if grouped else ".")
    exponent = match.groupdict(default="0")["exponent"]
    try:
        return float(f"{digits}e{exponent}"), match["unit"].strip()
    except ValueError:
        raise InputError(f"{text!r} does not start with a number") from None


def parse_unit(text: str) -> u.UnitBase:
    """Read a unit as people type it, such as "per year" or "Msun c^2"."""
    tidy = unicodedata.normalize("NFKC", text).replace("−", "-").strip()
    tidy = re.sub(r"M_?[☉⊙]|solar mass(es)?", "Msun ", tidy, flags=re.IGNORECASE)
    tidy = re.sub(r"(?<=.)[\s*]*(?<![a-mo-z])c(\^|\*\*)?2$", "", tidy)  # a mass already means mc²
    tidy = re.sub(r"\bper\b", "/", tidy).strip()
    tidy = re.sub(r"[A-Za-z_]+", lambda word: _UNIT_OF_SPELLING.get(word[0].lower(), word[0]), tidy)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", u.UnitsWarning)
            divisors = re.fullmatch(r"1?\s*/(.*)", tidy)
            if divisors:
                return u.Unit(divisors[1].replace("/", " ").strip()) ** -1
            return u.Unit(tidy)
    except (ValueError, TypeError):
        raise InputError(f"{text!r} is not a unit that is known here") from None


def _as_quantity(value: object, what: str, example: str) -> Quantity:
    """Take a Quantity, or read text as one. `what` and `example` are for the message."""
    if isinstance(value, str):
        number, unit = split_number(value)
        if unit:
            return number * parse_unit(unit)
    elif isinstance(value, Quantity) and value.unit != u.dimensionless_unscaled:
        return value
    raise InputError(f'{what} needs a unit, as in "{example}", but is {value!r}')


def from_text(value: Any) -> Any:
    """Read text such as "10 kpc", or a list of such, as a Quantity. All else is left as it is."""
    if isinstance(value, str):
        number, unit = split_number(value)
        return number * parse_unit(unit) if unit else number
    is_list = isinstance(value, list | tuple) and len(value) > 0
    if not is_list or not isinstance(value[0], str):
        return value
    entries = [from_text(entry) for entry in value]
    if not any(isinstance(entry, Quantity) for entry in entries):
        return entries
    try:
        return Quantity(entries)
    except (TypeError, u.UnitsError):
        raise InputError(f"every entry needs a unit of one kind, in {value!r:.80}") from None


def _checked(value: object, unit: u.UnitBase, what: str, example: str) -> Quantity:
    """Check for one positive, finite value in a unit like `unit`, and copy it read-only."""
    quantity = _as_quantity(value, what, example)
    if not quantity.unit.is_equivalent(unit):
        raise InputError(f'{what} needs a unit like that of "{example}", but is {quantity}')
    if not quantity.isscalar:
        raise InputError(f"{what} must be a single value")
    if not 0 < quantity.value < math.inf:
        raise InputError(f"{what} must be positive and finite, but is {quantity}")
    checked = Quantity(quantity, dtype=np.float64, copy=True)
    checked.flags.writeable = False
    return checked


def as_livetime(value: object) -> Quantity:
    return _checked(value, u.s, "a livetime", "1 yr")


def as_duration(value: object) -> Quantity:
    return _checked(value, u.s, "a duration", "30 min")


def as_frequency(value: object) -> Quantity:
    return _checked(value, u.Hz, "a frequency", "153 Hz")


def as_distance(value: object) -> Quantity:
    return _checked(value, u.m, "a distance", "10 kpc")


def as_event_rate(value: object) -> Quantity:
    return _checked(value, u.Hz, "an event rate", "100 / yr")


def as_rate_density(value: object) -> Quantity:
    return _checked(value, RATE_DENSITY, "a rate density", "5 Gpc-3 yr-1")


def as_energy(value: object) -> Quantity:
    """Read an energy, and return it in joules. A mass means that mass times c²."""
    quantity = _as_quantity(value, "an energy", "1 Msun")
    energy = quantity
    with np.errstate(over="ignore"):
        if quantity.unit.is_equivalent(u.kg):
            energy = quantity.astype(np.float64) * speed_of_light**2
        if energy.unit.is_equivalent(u.J) and np.all(np.isfinite(quantity)):
            if np.any(energy.astype(np.float64).to_value(u.J) == math.inf):
                raise InputError(f"an energy of {quantity} is too large to compute with")
    return _checked(energy, u.J, "an energy", "1e47 erg").to(u.J)


def in_solar_masses(energy: Quantity) -> float:
    """Return E / c² in solar masses, to 12 digits so that "1e-8 Msun" comes back as typed."""
    return float(f"{(energy / speed_of_light**2).to_value(u.solMass):.12g}")


@dataclass(frozen=True)
class StoredIn:
    """Marks a Quantity field as saved as plain numbers in `unit`."""

    unit: u.UnitBase

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> Any:
        from pydantic_core import core_schema

        def with_unit(value: Any) -> Quantity:
            try:
                return Quantity(np.array(value, dtype=np.float64), self.unit)
            except TypeError as error:
                raise ValueError("must be a number") from error

        return core_schema.no_info_plain_validator_function(
            with_unit,
            serialization=core_schema.plain_serializer_function_ser_schema(
                lambda quantity: np.asarray(quantity.to_value(self.unit)).tolist()
            ),
        )


RateDensity: TypeAlias = Annotated[Quantity, StoredIn(RATE_DENSITY)]
Frequency: TypeAlias = Annotated[Quantity, StoredIn(u.Hz)]
Energy: TypeAlias = Annotated[Quantity, StoredIn(u.J)]
Distance: TypeAlias = Annotated[Quantity, StoredIn(u.Mpc)]
Duration: TypeAlias = Annotated[Quantity, StoredIn(u.s)]
VolumeTime: TypeAlias = Annotated[Quantity, StoredIn(u.Gpc**3 * u.yr)]


def in_suitable_unit(distance: Quantity) -> Quantity:
    """Convert a distance to the largest of pc, kpc and Mpc that it is at least half of."""
    for unit in (u.Mpc, u.kpc):
        if distance >= 0.5 * unit:
            return distance.to(unit)
    return distance.to(u.pc)
