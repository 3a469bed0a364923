"""Numbers for print. A limit is rounded up, never down."""

from collections.abc import Iterable
from decimal import ROUND_CEILING, ROUND_HALF_EVEN, Context, Decimal


def rounded(value: float, digits: int, up: bool = False) -> Decimal:
    """To `digits` significant figures, trailing zeros included."""
    # From the shortest text, or 0.1 would count as a hair above itself and go up.
    number = Context(digits, ROUND_CEILING if up else ROUND_HALF_EVEN).plus(
        Decimal(repr(float(value)))
    )
    return (
        number.quantize(Decimal(1).scaleb(number.adjusted() - digits + 1)) if number else Decimal(0)
    )


def plain_number(number: Decimal, scientific: bool | None = None) -> str:
    """Unless `scientific` is given, the number's own size decides on a power of ten."""
    mantissa, exponent = digits_and_power(number, scientific)
    return mantissa if exponent is None else f"{mantissa}e{exponent}"


def latex_number(number: Decimal) -> str:
    """For math mode."""
    mantissa, exponent = digits_and_power(number)
    if exponent is None:
        return mantissa
    return f"10^{{{exponent}}}" if mantissa == "1" else rf"{mantissa}\times10^{{{exponent}}}"


def shortest(value: float, digits: int = 6) -> Decimal:
    """Without trailing zeros, for settings."""
    return rounded(value, digits).normalize()


def need_powers(numbers: Iterable[Decimal]) -> bool:
    """Whether numbers that stand together must all be written with a power of ten."""
    return any(number and not -4 <= number.adjusted() < 6 for number in numbers)


def digits_and_power(number: Decimal, scientific: bool | None = None) -> tuple[str, int | None]:
    """The digits, and the power of ten if one is written."""
    if scientific is None:
        scientific = not -3 <= number.adjusted() < 5
    if not number or not scientific:
        return f"{number:f}", None
    return f"{number.scaleb(-number.adjusted()):f}", number.adjusted()
