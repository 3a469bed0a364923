"""The fonts, markers and text that every figure shares. matplotlib's settings are left as found."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib.style
from matplotlib.figure import Figure
from matplotlib.font_manager import findfont, get_font
from matplotlib.lines import Line2D

from estlimits._tools.printing import one_line

# A Times that comes with matplotlib, and has the signs of mathematics.
FONT = "STIXGeneral"
# All lengths are in points.
FONT_SIZE = 9
TICK_FONT_SIZE = 8
SMALL_FONT_SIZE = 7.5
RULE = 0.6
GUIDE: dict[str, Any] = {"color": "0.65", "linewidth": 1.6, "zorder": 0}
_COLOURS = ("#000000", "#D55E00", "#0072B2", "#009E73", "#AA4499", "#B8860B", "#56B4E9", "#777777")
_MARKERS = "os^vDP<>X*"
_DASHES = (
    "-",
    (0, (4, 1.5)),
    (0, (1, 1)),
    (0, (5, 1.2, 1, 1.2)),
    (0, (2, 2)),
    (0, (7, 1.5)),
    (0, (3, 1, 1, 1, 1, 1)),
)
_SETTINGS = {
    "font.family": FONT,
    "font.size": SMALL_FONT_SIZE,
    "mathtext.fontset": "stix",
    # Hinting would make a text wider in the PNG than in the PDF.
    "text.hinting": "no_hinting",
    "axes.linewidth": RULE,
    "legend.frameon": False,
    "legend.borderpad": 0,
    "legend.borderaxespad": 0.8,
    "legend.labelspacing": 0.27,
    "legend.handletextpad": 0.5,
    "legend.columnspacing": 1.2,
    "figure.constrained_layout.h_pad": 2 / 72,
    "figure.constrained_layout.w_pad": 2 / 72,
    "figure.constrained_layout.hspace": 0.04,
    "figure.dpi": 150,
    "savefig.dpi": 300,
    # Journals refuse Type 3 fonts.
    "pdf.fonttype": 42,
    "ps.fonttype": 42,
    "svg.hashsalt": "estlimits",
}


class Math(str):
    """Our own text, with mathematics between dollar signs. Never make one of a user's text."""


RATE_DENSITY_LABEL = Math("Rate density (Gpc$^{-3}$ yr$^{-1}$)")
ENERGY = r"E_\mathrm{GW}"
SOLAR_ENERGY = r"M_{\odot}c^2"


@contextmanager
def journal_style() -> Iterator[None]:
    """Put the figures' settings in place of the user's, for a block or a function."""
    with matplotlib.style.context(_SETTINGS, after_reset=True):
        yield


class JournalFigure(Figure):
    """A figure that is saved in our style: hinting and font types can be set in no other way."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with journal_style():
            super().savefig(*arguments, **options)


def line_style(index: int, **changes: Any) -> dict[str, Any]:
    """Choose the properties of a series' line. Series differ in marker, dashes and colour."""
    colour = _COLOURS[index % len(_COLOURS)]
    return {
        "color": colour,
        "linestyle": _DASHES[index % len(_DASHES)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "markerfacecolor": "white" if index % 2 else colour,
        "markersize": 3.2,
        "markeredgewidth": 0.7,
        "linewidth": 0.9,
        **changes,
    }


def handle(**properties: Any) -> Line2D:
    """Make a line that stands only in a legend."""
    return Line2D([], [], **properties)


def literal(text: str, longest: int = 52) -> str:
    """Escape any text but a `Math`, so that matplotlib shows it as typed, on one line.

    What the font lacks is written as its code point. A text of over `longest` characters loses its
    middle, since names that are alike mostly differ at one end.
    """
    if isinstance(text, Math):
        return text
    font = get_font(findfont(FONT))
    characters = []
    for character in one_line(text):
        if font.get_char_index(ord(character)):
            characters.append(character)
        else:
            characters.append(f"[U+{ord(character):04X}]")
    text = "".join(characters)
    if len(text) > longest:
        start = text[: longest // 2]
        end = text[1 - longest // 2 :]
        text = f"{start}…{end}"
    return text.replace("$", r"\$")


def scientific(value: float) -> str:
    """Write a number as mathematics, with three figures and a power of ten."""
    mantissa, exponent = f"{value:.2e}".split("e")
    power = f"10^{{{int(exponent)}}}"
    if float(mantissa) == 1:
        return power
    return rf"{float(mantissa):g}{{\times}}{power}"
