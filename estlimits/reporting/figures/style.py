"""The look that every figure shares. matplotlib's own settings are put back after each use."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib.style
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from estlimits._tools.errors import InputError

# A Times that comes with matplotlib, and has the signs of mathematics.
FONT = "STIXGeneral"
# All lengths are in points.
FONT_SIZE, TICK_FONT_SIZE, SMALL_FONT_SIZE = 9, 8, 7.5
RULE = 0.6
TICKS: dict[str, Any] = {"direction": "in", "length": 3.5, "width": RULE, "pad": 3}
GUIDE: dict[str, Any] = {"color": "0.65", "linewidth": 1.6, "zorder": 0}
# Each series differs in marker and dashes as well as in colour.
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
    "figure.dpi": 150,
    "savefig.dpi": 300,
    # Journals refuse Type 3 fonts.
    "pdf.fonttype": 42,
    "ps.fonttype": 42,
    "svg.hashsalt": "estlimits",
}


class NothingToDraw(InputError):
    """These results lack what the figure shows."""


@contextmanager
def journal_style() -> Iterator[None]:
    with matplotlib.style.context(_SETTINGS, after_reset=True):
        yield


class JournalFigure(Figure):
    """Keeps its style when drawn or saved: hinting and font types can be set in no other way."""

    def draw(self, renderer: Any) -> None:
        with matplotlib.rc_context({"text.hinting": _SETTINGS["text.hinting"]}):
            super().draw(renderer)

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with journal_style():
            super().savefig(*arguments, **options)


def look(index: int, **changes: Any) -> dict[str, Any]:
    return {
        "color": _COLOURS[index % len(_COLOURS)],
        "linestyle": _DASHES[index % len(_DASHES)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "markerfacecolor": "white" if index % 2 else _COLOURS[index % len(_COLOURS)],
        "markersize": 3.2,
        "markeredgewidth": 0.7,
        "linewidth": 0.9,
        **changes,
    }


def sample(**properties: Any) -> Line2D:
    """A legend's sample of a line."""
    return Line2D([], [], **properties)
