"""The look that every figure shares, set on the figure and never globally."""

import io
import math
import warnings
from collections.abc import Sequence
from typing import Any

import matplotlib
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from estlimits._tools.errors import InputError
from estlimits.reporting.text import one_line

COLUMN_INCHES = 3.4
FONT_SIZE = 8
SMALL_FONT_SIZE = 7
RATE_DENSITY_LABEL = "Rate density (Gpc⁻³ yr⁻¹)"
# Each series differs in marker and dashes as well as in colour.
_COLOURS = ("#000000", "#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#777777")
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
_MOST_IN_A_LEGEND = 16
_LONGEST_NAME = 40
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_LEFT, _RIGHT, _BOTTOM, _TOP, _GAP = 0.6, 0.1, 0.42, 0.2, 0.24
_LEGEND_LINE = 0.14


class NothingToDraw(InputError):
    """These results lack what the figure shows."""


def look(index: int, **changes: Any) -> dict[str, Any]:
    return {
        "color": _COLOURS[index % len(_COLOURS)],
        "linestyle": _DASHES[index % len(_DASHES)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "markerfacecolor": "white" if index % 2 else _COLOURS[index % len(_COLOURS)],
        "markersize": 3.2,
        "markeredgewidth": 0.7,
        "linewidth": 1.0,
        **changes,
    }


def sample(**properties: Any) -> Line2D:
    """A legend's sample of a line."""
    return Line2D([], [], **properties)


def canvas(
    simulated: Sequence[str],
    legend: Sequence[tuple[str, Artist]] = (),
    panels: int = 1,
    columns: int = 1,
    panel_height: float = 1.95,
    gap: float = _GAP,
) -> tuple[Figure, list[Axes]]:
    """Panels over a legend, which lies outside them so that it can hide no data."""
    names = [_shortened(name) for name, _ in legend[:_MOST_IN_A_LEGEND]]
    handles = [handle for _, handle in legend[:_MOST_IN_A_LEGEND]]
    if len(legend) > _MOST_IN_A_LEGEND:
        names[-1], handles[-1] = f"and {len(legend) - len(names) + 1} more", sample(linestyle="")
    width = COLUMN_INCHES if columns == 1 else 7.0
    per_line = max(
        1, min(len(names), int(width / (0.45 + 0.061 * max(map(len, names), default=1))))
    )
    below = _BOTTOM + (0.06 + _LEGEND_LINE * math.ceil(len(names) / per_line) if names else 0)
    rows = math.ceil(panels / columns)
    height = below + rows * panel_height + (rows - 1) * gap + _TOP

    figure = Figure((width, height), facecolor="white")
    grid = figure.add_gridspec(
        rows,
        columns,
        left=_LEFT / width,
        right=1 - _RIGHT / width,
        bottom=below / height,
        top=1 - _TOP / height,
        hspace=gap / panel_height,
        wspace=0.24,
    )
    all_axes = [figure.add_subplot(grid[index]) for index in range(panels)]
    for axes in all_axes:
        axes.tick_params(
            which="both", labelsize=SMALL_FONT_SIZE, direction="in", top=True, right=True
        )
    if names:
        box = figure.legend(
            handles,
            [""] * len(names),
            loc="lower center",
            ncols=per_line,
            fontsize=SMALL_FONT_SIZE,
            frameon=False,
            borderaxespad=0.1,
            columnspacing=1.0,
            handlelength=2.6,
            handletextpad=0.5,
            labelspacing=0.35,
        )
        for text, name in zip(box.get_texts(), names, strict=True):
            text.set(text=name, parse_math=False, usetex=False)
    if simulated:
        figure.text(
            1 - _RIGHT / width,
            1 - 0.04 / height,
            "SIMULATED",
            ha="right",
            va="top",
            fontsize=SMALL_FONT_SIZE,
        )
    return figure, all_axes


def label(axes: Axes, x: str = "", y: str = "", title: str = "") -> None:
    axes.set_xlabel(x, fontsize=FONT_SIZE, labelpad=2, usetex=False)
    axes.set_ylabel(y, fontsize=FONT_SIZE, labelpad=2, usetex=False)
    axes.set_title(
        _shortened(title, 48),
        fontsize=SMALL_FONT_SIZE,
        loc="left",
        pad=3,
        y=1.0,
        parse_math=False,
        usetex=False,
    )


def logarithmic(axes: Axes, which: str) -> None:
    """Call after plotting. Ticks are plain text, which draws far faster than mathematics."""
    for letter in which:
        axis: Axis = getattr(axes, f"{letter}axis")
        getattr(axes, f"set_{letter}scale")("log")
        low, high = sorted(axis.get_view_interval())
        decades = math.log10(high / low)
        steps = (1,) if decades > 2.2 else (1, 2, 5) if decades > 0.8 else (1, 1.5, 2, 3, 4, 5, 7)
        axis.set_major_locator(
            LogLocator(
                subs=steps if (high < 1e5 and low > 1e-3) or decades < 1.2 else (1,), numticks=7
            )
        )
        axis.set_major_formatter(
            FuncFormatter(
                _power_of_ten
                if decades > 2.2 or high >= 1e5 or low <= 1e-3
                else lambda v, _: f"{v:g}"
            )
        )
        axis.set_minor_locator(LogLocator(subs=range(2, 10) if decades < 5 else (1,), numticks=99))
        axis.set_minor_formatter(NullFormatter())


def rendered(figure: Figure) -> dict[str, bytes]:
    """As PDF and as PNG, with no date in either, so that a rerun gives the same bytes."""
    images = {}
    # Journals refuse Type 3 fonts, and the font type can be given in no other way.
    with (
        warnings.catch_warnings(),
        matplotlib.rc_context({"pdf.fonttype": 42, "savefig.bbox": None}),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        for kind, metadata in (("pdf", {"CreationDate": None}), ("png", {})):
            content = io.BytesIO()
            figure.savefig(content, format=kind, dpi=300, metadata=metadata)
            images[kind] = content.getvalue()
    return images


def _power_of_ten(value: float, position: int) -> str:
    mantissa, exponent = f"{value:.1e}".split("e")
    factor = "" if mantissa == "1.0" else f"{float(mantissa):g}×"
    return f"{factor}10{str(int(exponent)).translate(_SUPERSCRIPTS)}"


def _shortened(text: str, most: int = _LONGEST_NAME) -> str:
    text = one_line(text)
    return text if len(text) <= most else text[: most - 1] + "…"
