"""Numbers, results and progress bars for print. A limit is never rounded down."""

import html
import sys
import textwrap
from collections.abc import Iterable, Sequence
from decimal import ROUND_CEILING, ROUND_HALF_EVEN, Context, Decimal

from tqdm import tqdm

_WIDTH = 88


def rounded(value: float, digits: int, up: bool = False) -> Decimal:
    """Round to `digits` significant figures, keeping trailing zeros."""
    # From the shortest text, or 0.1 would count as a hair above itself and go up.
    exact = Decimal(repr(float(value)))
    rounding = ROUND_CEILING if up else ROUND_HALF_EVEN
    number = Context(digits, rounding).plus(exact)
    if not number:
        return Decimal(0)
    last_place = Decimal(1).scaleb(number.adjusted() - digits + 1)
    return number.quantize(last_place)


def plain_number(number: Decimal, scientific: bool | None = None) -> str:
    """Write a number as text. Unless `scientific` is given, its size decides on a power."""
    mantissa, exponent = digits_and_power(number, scientific)
    return f"{mantissa}e{exponent}" if exponent else mantissa


def latex_number(number: Decimal) -> str:
    """Write a number for LaTeX's math mode."""
    mantissa, exponent = digits_and_power(number)
    if exponent is None:
        return mantissa
    power = f"10^{{{exponent}}}"
    if mantissa == "1":
        return power
    return rf"{mantissa}\times{power}"


def shortest(value: float, digits: int = 6) -> Decimal:
    """Round, and drop trailing zeros, as suits a setting."""
    return rounded(value, digits).normalize()


def need_powers(numbers: Iterable[Decimal]) -> bool:
    """Say whether numbers that stand together must all be written with a power of ten."""
    return any(number and not -4 <= number.adjusted() < 6 for number in numbers)


def digits_and_power(number: Decimal, scientific: bool | None = None) -> tuple[str, int | None]:
    """Split a number into its digits and its power of ten, which is None if not written."""
    if scientific is None:
        # A power would not shorten a large number that has decimals, such as a GPS time.
        is_large_and_whole = number.adjusted() >= 5 and "." not in f"{number:f}"
        scientific = number.adjusted() < -3 or is_large_and_whole
    if not number or not scientific:
        return f"{number:f}", None
    return f"{number.scaleb(-number.adjusted()):f}", number.adjusted()


class Summarised:
    """A base that prints a result, as text or in a notebook, from its `_summary`.

    That gives a heading and a list of named facts. A fact of None is left out.
    """

    def _summary(self) -> tuple[str, list[tuple[str, object]]]:
        raise NotImplementedError

    def __str__(self) -> str:
        heading, facts = self._summary()
        return "\n".join([one_line(heading), *fact_lines(facts)])

    def _repr_html_(self) -> str:
        heading, facts = self._summary()
        rows = [(name, str(fact)) for name, fact in facts if fact is not None]
        return f"<p><b>{html.escape(heading)}</b></p>{html_table((), rows)}"


def fact_lines(facts: Iterable[tuple[str, object]]) -> list[str]:
    """Write an indented "name: fact" for each fact that is not None."""
    return [
        textwrap.fill(
            one_line(f"{name}: {fact}"), _WIDTH, initial_indent="  ", subsequent_indent="    "
        )
        for name, fact in facts
        if fact is not None
    ]


def text_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> list[str]:
    """Lay out a table's lines, with the first column set to the left and the rest to the right."""
    table = [list(map(one_line, row)) for row in (header, *rows)]
    name_width, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
    lines = []
    for name, *cells in table:
        aligned = [cell.rjust(width) for cell, width in zip(cells, widths, strict=True)]
        lines.append("  " + "  ".join([name.ljust(name_width), *aligned]))
    return lines


def html_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Write a table in HTML. An empty header is left out."""

    def line(tag: str, cells: Sequence[str]) -> str:
        start = f'<{tag} style="text-align: left">'
        return "<tr>" + "".join(f"{start}{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    lines = [line("th", header)] if header else []
    lines += [line("td", row) for row in rows]
    # Notebooks would otherwise typeset what lies between dollar signs in a user's names.
    return f'<table class="tex2jax_ignore mathjax_ignore">{"".join(lines)}</table>'


def one_line(text: str) -> str:
    """Replace line breaks, terminal escapes and all else that does not print by spaces."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def rounded_up(limit: float) -> str:
    """Write an upper limit to three figures, rounded up."""
    return plain_number(rounded(limit, 3, up=True))


def rounded_down(lower_end: float) -> str:
    """Write an interval's lower end to three figures, rounded down."""
    return plain_number(-rounded(-lower_end, 3, up=True))


def progress_bar(label: str, total: int | None, unit: str, shown: bool) -> tqdm:
    """Make a progress bar on standard error, which shows only if `shown`."""
    # A log file gets a line now and then, and none from quick work.
    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    return tqdm(
        desc=label,
        total=total,
        unit=f" {unit}",
        unit_scale=total is None or total >= 10_000,
        disable=not shown,
        leave=False,
        delay=0 if on_terminal else 10,
        mininterval=0.1 if on_terminal else 10,
    )
