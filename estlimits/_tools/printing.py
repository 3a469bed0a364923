"""How a result prints itself, in a terminal and in a notebook."""

import html
import textwrap
from collections.abc import Iterable, Sequence

from estlimits._tools.rounding import plain_number, rounded

_WIDTH = 88


class Summarised:
    """For a result that is a heading and a list of named facts. A fact of None is left out."""

    def _summary(self) -> tuple[str, list[tuple[str, object]]]:
        raise NotImplementedError

    def __str__(self) -> str:
        heading, facts = self._summary()
        return "\n".join([printable(heading), *fact_lines(facts)])

    def _repr_html_(self) -> str:
        heading, facts = self._summary()
        rows = [(name, str(fact)) for name, fact in facts if fact is not None]
        return f"<p><b>{html.escape(heading)}</b></p>{html_table((), rows)}"


def fact_lines(facts: Iterable[tuple[str, object]]) -> list[str]:
    return [
        textwrap.fill(
            printable(f"{name}: {fact}"), _WIDTH, initial_indent="  ", subsequent_indent="    "
        )
        for name, fact in facts
        if fact is not None
    ]


def text_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> list[str]:
    """The first column is set to the left, and the rest to the right."""
    lines = [[printable(cell) for cell in row] for row in (header, *rows)]
    first, *rest = (max(map(len, column)) for column in zip(*lines, strict=True))
    return [
        "  ".join(["", name.ljust(first), *map(str.rjust, cells, rest)]) for name, *cells in lines
    ]


def html_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        start = f'<{tag} style="text-align: left">'
        return "<tr>" + "".join(f"{start}{html.escape(c)}</{tag}>" for c in cells) + "</tr>"

    lines = [line("th", header)] * bool(header) + [line("td", row) for row in rows]
    # Notebooks would otherwise typeset what lies between dollar signs in a user's names.
    return f'<table class="tex2jax_ignore mathjax_ignore">{"".join(lines)}</table>'


def printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)


def rounded_up(limit: float) -> str:
    return plain_number(rounded(limit, 3, up=True))
