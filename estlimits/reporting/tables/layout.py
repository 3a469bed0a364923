"""A table as it stands on a journal's page: its heads in levels, and its pieces.

Whether a table spans one column or two must be known before LaTeX sees it. So widths are estimated
here, from those of Computer Modern, rounded up by kind of letter; Times is narrower.
"""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import lru_cache
from itertools import chain, groupby
from operator import itemgetter
from typing import NamedTuple

from estlimits._tools.printing import digits_and_power
from estlimits.reporting.tables.model import Column, Row, TableModel, numbers_in, printed_groups
from estlimits.reporting.text import Text, with_symbols

# In points. AASTeX's column and REVTeX's page are the narrower ones.
_COLUMN_WIDTH = 242
_PAGE_WIDTH = 510
GAP = 7
_ROWS_PER_PAGE = 30
_EM = 9.25
_SCRIPT = 0.78
_EMS = {
    **dict.fromkeys("il.,:;!'`[]|", 0.28),
    **dict.fromkeys(" ~fjI-", 0.35),
    **dict.fromkeys("rst()", 0.4),
    **dict.fromkeys("cez", 0.45),
    **dict.fromkeys("0123456789ago/*", 0.5),
    **dict.fromkeys("mMW%#&@", 0.95),
    "w": 0.73,
    "=": 1.1,
    "+": 0.8,
}
_COMMANDS = {r"\,": 0.17, r"\times": 1.23, r"\quad": 1.0, r"\cdots": 1.2, r"\tau": 0.55, r"\_": 0.4}
_EMS_IN_MATH = {" ": 0.0, "-": 0.8, "=": 1.35, "f": 0.6}
_INVISIBLE = (r"\mathrm", r"\phantom", r"\emph")
# Digits are set in groups of three where any number has this many before its point.
_GROUPED_FROM = 5


class _Level(NamedTuple):
    """What one column has at one level of the head, and whether that gathers the levels below."""

    latex: str
    is_over: bool = False


class _Number(NamedTuple):
    """The parts of a number that line up in a column. The fraction has its point."""

    whole: str
    fraction: str
    power: str


@dataclass(frozen=True)
class Head:
    """A heading that spans `count` columns from `first`.

    `is_over` holds if it gathers the heads below it, and so has a rule under it.
    """

    latex: str
    first: int
    count: int
    is_over: bool


@dataclass(frozen=True)
class Line:
    """A waveform's label and cells, with None for a missing one; or a family's heading alone."""

    label: str
    cells: dict[str, str | None] | None = None


@dataclass(frozen=True)
class Piece:
    """The columns and lines that go into one LaTeX float."""

    columns: list[Column]
    lines: list[Line]

    @property
    def heads(self) -> list[list[Head]]:
        """The headings in each level, from the top down."""
        stacks = _stacks(self.columns)
        levels = []
        for depth in range(len(stacks[0])):
            heads = []
            first = 0
            # Neighbours share a head only if they also share all that is above it.
            for upper_levels, alike in groupby(stack[: depth + 1] for stack in stacks):
                latex, is_over = upper_levels[-1]
                count = len(list(alike))
                spans = [count] if is_over else [1] * count
                for span in spans:
                    heads.append(Head(latex, first, span, is_over))
                    first += span
            levels.append(heads)
        return levels

    @property
    def natural_widths(self) -> list[float]:
        """The width that each column's cells and its own heads need."""
        rows = [line.cells for line in self.lines if line.cells]
        widths = []
        for column in self.columns:
            widths.append(max(_width(cells[column.key] or r"\cdots") for cells in rows))
        for head in chain.from_iterable(self.heads):
            if head.count == 1:
                widths[head.first] = max(widths[head.first], _width(head.latex))
        return widths

    @property
    def widths(self) -> list[float]:
        """The columns' widths, widened evenly under a wide head, or TeX would widen the last."""
        widths = self.natural_widths
        for head in chain.from_iterable(reversed(self.heads)):
            span = range(head.first, head.first + head.count)
            spanned = sum(widths[index] for index in span)
            lacking = _width(head.latex) - spanned - GAP * (head.count - 1)
            for index in span:
                widths[index] += max(lacking, 0) / head.count
        return widths

    @property
    def width(self) -> float:
        """The width of the whole piece, which a family's heading may set."""
        labels = ["Waveform", *(line.label for line in self.lines if line.cells)]
        body = max(map(_width, labels)) + sum(self.widths) + GAP * len(self.columns)
        headings = [_width(line.label) for line in self.lines if not line.cells]
        return max([body, *headings])

    @property
    def fits_one_column(self) -> bool:
        return self.width <= _COLUMN_WIDTH


def pieces(model: TableModel) -> list[Piece]:
    """Cut a wide table into panels of like width, and a long one into pages."""
    pages = list(_pages(model))
    lines = list(chain.from_iterable(pages))
    blocks = list(_blocks(model.printed_columns, lines))
    panel_count = len(_panels(blocks, lines, _PAGE_WIDTH))
    # The narrowest width that needs no more panels makes them most alike.
    max_width = _PAGE_WIDTH
    while panel_count > 1 and max_width > _COLUMN_WIDTH:
        if len(_panels(blocks, lines, max_width - 10)) != panel_count:
            break
        max_width -= 10
    return [Piece(panel, page) for panel in _panels(blocks, lines, max_width) for page in pages]


def _panels(blocks: list[list[Column]], lines: list[Line], max_width: float) -> list[list[Column]]:
    """Pack blocks of columns into panels that are no wider than `max_width`."""
    panels: list[list[Column]] = [[]]
    for block in blocks:
        if panels[-1] and Piece(panels[-1] + block, lines).width > max_width:
            panels.append([])
        panels[-1] += block
    return panels


def _blocks(columns: list[Column], lines: list[Line]) -> Iterator[list[Column]]:
    """Group the columns of one name, so that they stay together if a page can hold them."""

    def shared_head(column: Column) -> tuple[Text | None, Text]:
        if column.test or column.quantity is None:
            return column.owner, column.name
        return column.owner, column.quantity

    for _, alike in groupby(columns, shared_head):
        block = list(alike)
        if Piece(block, lines).width <= _PAGE_WIDTH:
            yield block
        else:
            yield from ([column] for column in block)


def _pages(model: TableModel) -> Iterator[list[Line]]:
    """Split the rows into pages. A family that goes on to the next has its heading again."""
    members = [(family, row) for family, rows in printed_groups(model) for row in rows]
    rows = [row for _, row in members]
    cells_by_key = {column.key: _cells(model, column, rows) for column in model.printed_columns}
    entries = []
    for index, (family, row) in enumerate(members):
        indent = r"\quad " if family else ""
        cells = {key: column_cells[index] for key, column_cells in cells_by_key.items()}
        entries.append((family, Line(indent + row.label.latex, cells)))

    page_count = math.ceil(len(entries) / _ROWS_PER_PAGE)
    page_length = math.ceil(len(entries) / page_count)
    for start in range(0, len(entries), page_length):
        page = []
        for family, of_family in groupby(entries[start : start + page_length], itemgetter(0)):
            if family:
                page.append(Line(family.latex))
            page += [line for _, line in of_family]
        yield page


def _cells(model: TableModel, column: Column, rows: list[Row]) -> list[str | None]:
    """Set a column's cells in LaTeX, with None for each row that has none."""
    if column.kind in ("text", "time"):
        texts = [model.number(row, column) for row in rows]
        return [with_symbols(text).latex if text else None for text in texts]
    grouped = _needs_groups(numbers_in(rows, model.of_same_unit(column)))
    numeric = [row for row in rows if column.key not in row.texts]
    numbers = iter(_aligned(numbers_in(numeric, [column]), model.is_scientific(column), grouped))
    cells: list[str | None] = []
    for row in rows:
        if column.key in row.texts:
            cells.append(with_symbols(row.texts[column.key]).latex)
        else:
            cells.append(next(numbers) if column.key in row.cells else None)
    return cells


def _stacks(columns: list[Column]) -> list[list[_Level]]:
    """Give each column's heads from the top, padded to one height."""
    of_runs = [column for column in columns if column.owner and column.kind != "run-ratio"]
    # A quantity that every run's columns share is named once, above the runs.
    quantities = {column.quantity for column in of_runs}
    is_shared = len(quantities) == 1 and None not in quantities
    tops_and_rests = []
    for column in columns:
        top = []
        rest = _stack(column, columns)
        if column.owner is not None:
            owner = _Level(column.owner.latex, is_over=True)
            if not is_shared:
                top.append(owner)
            elif column.kind == "run-ratio":
                rest.insert(len(rest) - 1, owner)
            else:
                rest.insert(1, owner)
        tops_and_rests.append((top, rest))
    height = max(len(top) + len(rest) for top, rest in tops_and_rests)
    stacks = []
    for top, rest in tops_and_rests:
        padding = [_Level("")] * (height - len(top) - len(rest))
        stacks.append(top + padding + rest)
    return stacks


def _stack(column: Column, columns: list[Column]) -> list[_Level]:
    """Give one column's heads from the top, without its owner."""
    name = column.name.latex
    unit = Text.join(["(", column.unit_text, ")"]).latex if column.unit_text.plain else ""
    if column.quantity is None:
        if column.detail:
            return [_Level(f"{name} {unit}".strip(), is_over=True), _Level(column.detail.latex)]
        return [_Level(text) for text in (name, unit) if text]

    alike = [other for other in columns if other.quantity == column.quantity]
    have_details = any(other.detail for other in alike)
    have_one_name = len({other.name for other in alike}) == 1
    if column.kind == "sensitivity" and have_one_name and not have_details:
        # The only level of efficiency goes into the symbol, as a superscript.
        symbol = column.quantity.latex.removesuffix("$")
        return [_Level(f"{symbol}^{{{name}}}$"), _Level(unit)]
    quantity = _Level(f"{column.quantity.latex} {unit}", is_over=True)
    if column.detail:
        return [quantity, _Level(name, is_over=True), _Level(column.detail.latex)]
    if have_details:
        # A name keeps to one level, whether or not it has details under it.
        return [quantity, _Level(name), _Level("")]
    return [quantity, _Level(name)]


@lru_cache(maxsize=2**16)  # a long table's cells are measured for each way to cut it
def _width(latex: str) -> float:
    """Estimate the width of some LaTeX, in points."""
    total = 0.0
    sizes = [1.0]  # of the letters within each open brace
    next_size = 1.0
    in_math = False
    for token in re.findall(r"\\[A-Za-z]+|\\.|.", latex):
        if token == "$":
            in_math = not in_math
        elif token in ("^", "_"):
            next_size = _SCRIPT
        elif token == "{":
            sizes.append(min(sizes[-1], next_size))
            next_size = 1.0
        elif token == "}":
            if len(sizes) > 1:
                sizes.pop()
        elif token not in _INVISIBLE:
            total += _ems(token, in_math) * min(sizes[-1], next_size)
            next_size = 1.0
    return _EM * total


def _ems(token: str, in_math: bool) -> float:
    """Estimate the width of one character or command, in ems."""
    if in_math and token in _EMS_IN_MATH:
        return _EMS_IN_MATH[token]
    if token.startswith("\\"):
        return _COMMANDS.get(token, 0.85)
    return _EMS.get(token, 0.76 if token.isupper() else 0.56)


def _needs_groups(numbers: Sequence[Decimal]) -> bool:
    """Tell whether any number is so long that digits are set in groups of three."""
    return any(number.adjusted() + 1 >= _GROUPED_FROM for number in numbers)


def _aligned(numbers: Sequence[Decimal], scientific: bool, grouped: bool) -> list[str]:
    """Set a column's numbers in LaTeX, padded so that their points and powers line up."""
    split = [_split(number, scientific, grouped) for number in numbers]
    if not split:
        return []
    widest_whole = max((number.whole for number in split), key=len)
    widest_fraction = max((number.fraction for number in split), key=len)
    widest_power = max((number.power for number in split), key=len)
    cells = []
    for whole, fraction, power in split:
        before = _blank(widest_whole[: len(widest_whole) - len(whole)])
        after = _blank(widest_fraction[len(fraction) :])
        digits = (before + whole).replace(",", r"\,") + fraction + after
        cells.append(f"${digits}{_power(power, widest_power)}$")
    return cells


def _split(number: Decimal, scientific: bool, grouped: bool) -> _Number:
    """Split a number at its point and its power of ten. Commas part any groups of digits."""
    digits, power = digits_and_power(number, scientific)
    whole, point, fraction = digits.partition(".")
    if grouped:
        whole = f"{Decimal(whole):,}"
    return _Number(whole, point + fraction, "" if power is None else str(power))


def _power(power: str, widest: str) -> str:
    """Set a power of ten, padded to the width of the widest in its column."""
    if not widest:
        return ""
    if not power:  # zero, in a column of powers
        return rf"\phantom{{{{}}\times10^{{{widest}}}}}"
    lacks_sign = widest.startswith("-") and not power.startswith("-")
    padding = "0" * len(widest)
    if lacks_sign:
        padding = "-" + padding
    padding = padding[: len(widest) - len(power)]
    return rf"\times10^{{{power}{_blank(padding)}}}"


def _blank(like: str) -> str:
    """Leave a space as wide as the given text."""
    if not like:
        return ""
    zeros = re.sub(r"\d", "0", like)
    return rf"\phantom{{{zeros}}}"
