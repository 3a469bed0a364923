"""A column's numbers in LaTeX, padded to one width so that their decimal points line up."""

from collections.abc import Sequence
from decimal import Decimal

from estlimits._tools.rounding import digits_and_power

# Digits are set in groups of three where any number has this many before its point.
_GROUPED_FROM = 5


def needs_groups(numbers: Sequence[Decimal]) -> bool:
    return any(number.adjusted() + 1 >= _GROUPED_FROM for number in numbers)


def aligned(numbers: Sequence[Decimal], scientific: bool, grouped: bool) -> list[str]:
    parts = [_parts(number, scientific, grouped) for number in numbers]
    if not parts:
        return []
    whole, fraction, power = (max(own, key=len) for own in zip(*parts, strict=True))
    cells = []
    for own_whole, own_fraction, own_power in parts:
        before = _blank(whole[: len(whole) - len(own_whole)]).replace(",", r"\,")
        digits = (
            own_whole.replace(",", r"\,") + own_fraction + _blank(fraction[len(own_fraction) :])
        )
        cells.append(f"${before}{digits}{_power(own_power, power)}$")
    return cells


def _parts(number: Decimal, scientific: bool, grouped: bool) -> tuple[str, str, str]:
    digits, power = digits_and_power(number, scientific)
    whole, point, fraction = digits.partition(".")
    return (
        f"{int(whole):,}" if grouped else whole,
        point + fraction,
        f"{power}" * (power is not None),
    )


def _power(own: str, widest: str) -> str:
    if not own:  # zero, in a column of powers
        return rf"\phantom{{{{}}\times10^{{{widest}}}}}" if widest else ""
    sign = "-" if widest.startswith("-") and not own.startswith("-") else ""
    padding = (sign + "0" * len(widest))[: len(widest) - len(own)]
    return rf"\times10^{{{own}{_blank(padding)}}}"


def _blank(like: str) -> str:
    digits = "".join("0" if character.isdigit() else character for character in like)
    return rf"\phantom{{{digits}}}" if like else ""
