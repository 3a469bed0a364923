"""Many plain numbers at once, from their bytes to the very floats that `float` gives.

A cell that is anything else, or whose rounding is not certain, is left for the caller to read.
"""

from fractions import Fraction
from functools import cache
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from estlimits._tools.arrays import Bools, Floats, Ints

Bytes: TypeAlias = NDArray[np.uint8]
Wholes: TypeAlias = NDArray[np.uint64]

# The bytes must have as many before the first cell.
LONGEST_CELL = 32
_MOST_DIGITS = 19
_LARGEST_EXACT_POWER = 22
# Within this, no term of a product overflows or loses bits to underflow.
_LARGEST_POWER = 250
_PLACES = np.arange(LONGEST_CELL, dtype=np.uint8)[::-1, None]


class Parsed(NamedTuple):
    """`values` mean something only where `is_read`."""

    values: Floats
    is_read: Bools


class _Decimal(NamedTuple):
    """A number with no exponent: its digits as a whole number, and how many follow the point."""

    is_valid: Bools
    is_negative: Bools
    digits: Wholes
    decimals: Bytes
    has_point: Bools


def parse(data: Bytes, starts: Ints, ends: Ints) -> Parsed:
    """The cells `data[start:end]`."""
    letters = _right_aligned(data, starts, ends)
    is_e = letters | np.uint8(32) == ord("e")
    powers: NDArray[np.int16]
    if is_e.any():
        tail = (is_e * (_PLACES[-len(letters) :] + np.uint8(1))).max(axis=0)
        split = ends - tail
        after = np.minimum(split + 1, ends)
        number = _decimal(_right_aligned(data, starts, split), data[starts], split - starts)
        exponent = _decimal(_right_aligned(data, after, ends), data[after], ends - after)
        is_valid = exponent.is_valid & ~exponent.has_point & (exponent.digits < 1000)
        is_valid = number.is_valid & (is_valid | (tail == 0))
        size = exponent.digits.astype(np.int16)
        powers = np.where(exponent.is_negative, -size, size) - number.decimals.astype(np.int16)
    else:
        number = _decimal(letters, data[starts], ends - starts)
        is_valid, powers = number.is_valid, -number.decimals.astype(np.int16)
    is_valid &= (powers >= -_LARGEST_POWER) & (powers <= _LARGEST_POWER)
    values, is_certain = _scaled(number.digits * is_valid, powers * is_valid)
    if number.is_negative.any():
        values *= 1 - 2 * number.is_negative.view(np.int8)
    return Parsed(values, is_valid & is_certain)


def _right_aligned(data: Bytes, starts: Ints, ends: Ints) -> Bytes:
    """A row for each place and a column for each cell, with zeros before a short cell."""
    lengths = np.minimum(ends - starts, LONGEST_CELL).astype(np.uint8)
    # Whole words are fetched, as that is many times faster than single bytes.
    words = max(1, -(-int(lengths.max()) // 8))
    at_each_byte = np.ndarray(len(data) - 7, np.uint64, data, strides=(1,))
    fetched = np.stack([at_each_byte[ends - 8 * word] for word in range(words, 0, -1)])
    by_word = fetched.view(np.uint8).reshape(words, -1, 8)
    letters = by_word.transpose(0, 2, 1).copy().reshape(8 * words, -1)
    letters *= _PLACES[-8 * words :] < lengths
    return letters


def _decimal(letters: Bytes, first: Bytes, lengths: Ints) -> _Decimal:
    places = _PLACES[-len(letters) :]
    digits = letters - np.uint8(ord("0"))
    is_digit, is_point = digits < 10, letters == ord(".")
    digits *= is_digit
    count, points = _total(is_digit), _total(is_point)
    is_negative = first == ord("-")
    is_signed = is_negative | (first == ord("+"))
    is_valid = (count + points + is_signed == lengths) & (count > 0) & (points < 2)
    if len(letters) > _MOST_DIGITS:
        # Leading zeros do not count. The point takes a place, if it stands among the digits.
        filled = ((digits > 0) * (places + np.uint8(1))).max(axis=0)
        is_valid &= filled - _total(is_point & (places < filled)) <= _MOST_DIGITS
    # Neighbours are joined in pairs, in ever wider types. The point shifts nothing.
    whole: NDArray[np.unsignedinteger] = digits
    shift: NDArray[np.unsignedinteger] = np.uint8(10) - np.uint8(9) * is_point
    for wider in (np.uint8, np.uint16, np.uint32):
        whole = np.multiply(whole[::2], shift[1::2], dtype=wider) + whole[1::2]
        shift = np.multiply(shift[::2], shift[1::2], dtype=wider)
    joined = whole[0].astype(np.uint64)
    for word in range(1, len(whole)):
        joined = joined * shift[word] + whole[word]
    return _Decimal(is_valid, is_negative, joined, _total(is_point * places), points > 0)


def _total(rows: Bytes | Bools) -> Bytes:
    return np.add.reduce(rows.view(np.uint8), axis=0, dtype=np.uint8)


def _scaled(digits: Wholes, powers: NDArray[np.int16]) -> tuple[Floats, Bools | bool]:
    """digits × 10^powers, and where that is certainly the nearest float."""
    high = digits.astype(np.float64)
    tens, tens_low = _powers_of_ten()
    if digits.max() <= 2**53 and powers.min() >= -_LARGEST_EXACT_POWER and powers.max() <= 0:
        # Both are exact, so the division rounds once, and rightly.
        return high / tens.take(_LARGEST_POWER - powers), True
    # Each factor is held as the sum of two floats, which gives the product to about 2⁻¹⁰³.
    low = (digits - high.astype(np.uint64)).view(np.int64).astype(np.float64)
    index = (_LARGEST_POWER + powers).astype(np.intp)
    ten = tens.take(index)
    product = high * ten
    (a, b), (c, d) = _halves(high), _halves(ten)
    rest = (a * c - product + a * d + b * c + b * d) + (high * tens_low.take(index) + low * ten)
    margin = product * 2.0**-90
    values = product + (rest - margin)
    return values, values == product + (rest + margin)


def _halves(values: Floats) -> tuple[Floats, Floats]:
    """Veltkamp's split into two floats of 26 bits, whose products are exact."""
    spread = values * (2.0**27 + 1)
    high = spread - (spread - values)
    return high, values - high


@cache
def _powers_of_ten() -> tuple[Floats, Floats]:
    """The nearest floats, and what each lacks."""
    exact = [Fraction(10) ** power for power in range(-_LARGEST_POWER, _LARGEST_POWER + 1)]
    return (
        np.array([float(power) for power in exact]),
        np.array([float(power - Fraction(float(power))) for power in exact]),
    )
