"""Sets up a figure's panels, labels, axes and legends, for matplotlib's constrained layout."""

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.container import Container
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.legend import Legend
from matplotlib.legend_handler import HandlerTuple
from matplotlib.lines import Line2D
from matplotlib.ticker import FixedLocator, Formatter

from estlimits._tools.errors import InputError, require_type
from estlimits.reporting.figures.style import (
    FONT,
    FONT_SIZE,
    RULE,
    SMALL_FONT_SIZE,
    TICK_FONT_SIZE,
    JournalFigure,
    literal,
    scientific,
)

GivenAxes: TypeAlias = Axes | Sequence[Axes] | None
# A legend's text and its handle. Several handles stand side by side.
Entry: TypeAlias = tuple[str, Artist | tuple[Artist, ...]]
# A legend may lie on an artist that has this gid.
BACKDROP = "backdrop"
# In points: one and two columns of Physical Review, and a panel's title, tick labels and label.
_COLUMN = 245.0
_PAGE = 508.0
_AROUND_PANEL = 42.0
_FONT: dict[str, Any] = {"family": FONT, "math_fontfamily": "stix", "usetex": False}


class Panels:
    """The axes of a new figure of a journal's width, or the user's own if `ax` gives them.

    `mark`, such as "SIMULATED", stands beside the upper right corner. `height` is about that of one
    panel, in points. By default up to two panels stand in one column, and more fill a page's width.
    Plot in `axes`, and end with `with_legends` or `with_shared_legend`.
    """

    def __init__(
        self,
        ax: GivenAxes,
        mark: str,
        count: int = 1,
        columns: int | None = None,
        height: float = 150,
    ) -> None:
        self._is_new = ax is None
        # The inches that each row of panels has gained, for the legends under it.
        self._legend_room: dict[int, float] = {}
        if columns is None:
            columns = _default_columns(count)
        self._columns = columns
        if ax is None:
            rows = math.ceil(count / columns)
            width = _COLUMN if columns == 1 else _PAGE
            inches = (width / 72, rows * (height + _AROUND_PANEL) / 72)
            self.figure: Figure = JournalFigure(inches, layout="constrained")
            grid = self.figure.add_gridspec(rows, columns)
            self.axes = [self.figure.add_subplot(grid[index]) for index in range(count)]
        else:
            self.axes = _checked_axes(ax, count)
            self.figure = self.axes[0].figure.figure
        for axes in self.axes:
            _style_ticks(axes)
        upper_right = self.axes[min(columns, count) - 1]
        upper_right.annotate(
            mark,
            xy=(1, 1),
            xycoords="axes fraction",
            xytext=(3, 0),
            textcoords="offset points",
            rotation=-90,
            va="top",
        )

    def lay_out(self) -> None:
        """Give the panels their final sizes now, so that they can be measured."""
        if self._is_new:
            ConstrainedLayoutEngine().execute(self.figure)

    def with_legends(self, *legends: Sequence[Entry]) -> Figure:
        """Finish the figure with a legend in each panel, or under it if no corner is free."""
        self.lay_out()
        for axes, entries in zip(self.axes, legends, strict=False):
            _offer(axes, entries)
            if not entries:
                continue
            is_placed = _legend_in_free_corner(axes, entries)
            if not is_placed:
                self._legend_below(entries, axes if len(legends) > 1 else None)
        return self.figure

    def with_shared_legend(self, entries: Sequence[Entry]) -> Figure:
        """Finish the figure with one legend under all its panels."""
        _offer(self.axes[0], entries)
        if entries:
            self._legend_below(entries, None)
        return self.figure

    def _legend_below(self, entries: Sequence[Entry], axes: Axes | None) -> None:
        """Add a legend under `axes` or the whole figure, in as many columns as fit."""
        if axes is None and not self._is_new:
            axes = self.axes[-1]
        parent: Axes | Figure
        place: dict[str, Any]
        if axes is None:
            parent = self.figure
            place = {"loc": "outside lower center", "borderaxespad": 0.3}
        else:
            parent = axes
            # The pad, in font sizes, clears the tick labels and the axis's label.
            place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 4.4}
        for lines in range(1, len(entries) + 1):
            legend = _legend(parent, entries, ncols=math.ceil(len(entries) / lines), **place)
            fits = legend.get_window_extent().width < 0.98 * parent.bbox.width
            if fits or lines == len(entries):
                break
            legend.remove()
        if self._is_new:
            inches = legend.get_window_extent().height / self.figure.dpi
            row = -1 if axes is None else self.axes.index(axes) // self._columns
            room = self._legend_room.get(row, 0)
            if inches > room:
                self.figure.set_figheight(self.figure.get_figheight() + inches - room)
                self._legend_room[row] = inches


def _default_columns(panels: int) -> int:
    if panels <= 2:
        return 1
    if panels == 3 or panels > 8:
        return 3
    return 2


def label(axes: Axes, x: str = "", y: str = "", title: str = "") -> None:
    """Set a panel's labels and title. Text shows as it is typed, unless it is `style.Math`."""
    axes.set_xlabel(literal(x), size=FONT_SIZE, labelpad=2, **_FONT)
    axes.set_ylabel(literal(y), size=FONT_SIZE, labelpad=2, **_FONT)
    # With `y` given, matplotlib spares itself a slow search for the title's place.
    axes.set_title(literal(title), size=SMALL_FONT_SIZE, y=1, pad=3.5, **_FONT)


def log_scale(axes: Axes, which: str) -> None:
    """Make the axes that `which` names logarithmic: "x", "y" or "xy"."""
    for letter in which:
        axes.set(**{f"{letter}scale": "log"})
        axis = axes.xaxis if letter == "x" else axes.yaxis
        axis.set_major_formatter(_LogLabels())
        axis.set_minor_formatter(_LogLabels())


class _LogLabels(Formatter):
    """Labels a logarithmic axis: 200 and not 2×10², and at 2 and 5 too if it has few decades."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        assert isinstance(self.axis, Axis)
        low, high = sorted(self.axis.get_view_interval())
        is_plain = low > 0.99e-3 and high < 0.99e4
        is_in_view = low / 1.001 <= x <= high * 1.001
        first_digit = f"{x:e}"[0]
        if not is_in_view or first_digit not in self._labelled_digits(low, high, is_plain):
            return ""
        if is_plain:
            return f"{x:g}"
        return f"${scientific(x)}$"

    def _labelled_digits(self, low: float, high: float, is_plain: bool) -> str:
        """Choose the first digits of the ticks that get a label. Plain labels take less room."""
        assert isinstance(self.axis, Axis)
        if isinstance(self.axis.get_major_locator(), FixedLocator):  # the user chose the ticks
            is_major = self is self.axis.get_major_formatter()
            return "123456789" if is_major else ""
        widest_with_minor_labels = 120 if is_plain else 15
        if high > widest_with_minor_labels * low:
            powers_of_ten = math.floor(math.log10(high)) - math.ceil(math.log10(low)) + 1
            return "1" if powers_of_ten > 1 else "13"
        if high > 4 * low:
            has_room_for_3 = is_plain and high < 10 * low
            return "1235" if has_room_for_3 else "125"
        if high > 2 * low:
            return "12346"
        return "123456789"


def _checked_axes(ax: GivenAxes, needed: int) -> list[Axes]:
    """List the user's axes, and refuse them unless there is one for each panel."""
    users_axes: list[Any] = [ax]
    if isinstance(ax, list | tuple | np.ndarray):
        users_axes = list(np.ravel(ax))
    for axes in users_axes:
        require_type("matplotlib Axes for `ax`", axes, Axes)
    if len(users_axes) != needed:
        panels = "1 panel" if needed == 1 else f"{needed} panels"
        raise InputError(
            f"this figure has {panels}, so `ax` must hold as many Axes, "
            f"but it holds {len(users_axes)}"
        )
    return users_axes


def _style_ticks(axes: Axes) -> None:
    """Style the ticks on the axes, as they are made when drawn, under the user's settings."""
    axes.tick_params(which="both", direction="in", top=True, right=True, pad=3)
    axes.tick_params(which="both", labelsize=TICK_FONT_SIZE, labelfontfamily=FONT)
    axes.tick_params(which="major", length=3.5, width=RULE)
    axes.tick_params(which="minor", length=1.8, width=0.45)
    # Lower, so that the two labels at the corner do not touch.
    axes.tick_params(axis="x", which="both", pad=4.5)
    # Later ticks copy the first.
    for axis in (axes.xaxis, axes.yaxis):
        for tick in (*axis.majorTicks, *axis.minorTicks):
            tick.label1.set(**_FONT)


def _offer(axes: Axes, entries: Sequence[Entry]) -> None:
    """Let a user's own call of `legend()` find these entries."""
    for words, handle in entries:
        artists = handle if isinstance(handle, tuple) else [handle]
        axes.add_container(Container(artists, label=literal(words)))


def _legend(parent: Axes | Figure, entries: Sequence[Entry], **place: Any) -> Legend:
    """Add a legend of these entries to a panel or a figure."""
    handles: list[Any] = [handle for _, handle in entries]
    only_markers = all(
        isinstance(handle, Line2D) and handle.get_linestyle() == "None" for handle in handles
    )
    legend = parent.legend(
        handles,
        [""] * len(handles),  # matplotlib 3.9 drops a label that starts with an underscore
        handlelength=1 if only_markers else 2.5,
        handler_map={tuple: HandlerTuple(ndivide=None, pad=0)},
        **place,
    )
    for text, (words, _) in zip(legend.get_texts(), entries, strict=True):
        text.set_text(literal(words))
    return legend


def _legend_in_free_corner(axes: Axes, entries: Sequence[Entry]) -> bool:
    """Add a legend if a corner has room, and say whether one had.

    matplotlib's "best" would hide data if none has.
    """
    legend = _legend(axes, entries)
    for corner in ("upper right", "upper left", "lower right", "lower left"):
        legend.set_loc(corner)
        if not _hides_data(legend, axes):
            return True
    legend.remove()
    return False


def _hides_data(legend: Legend, axes: Axes) -> bool:
    """Tell whether a legend is within a marker's reach of the data, or leaves the frame."""
    point = axes.figure.dpi / 72
    box = legend.get_window_extent().padded(3 * point)
    if axes.bbox.count_contains(box.get_points()) < 2:
        return True
    for line in axes.lines:
        path = line.get_transform().transform_path(line.get_path())
        # A marker right beside a legend would read as one of its entries.
        has_markers = line.get_marker() not in (None, "", "None")
        reach = box.padded((line.get_markersize() / 2 + 5) * point if has_markers else 0)
        if reach.count_contains(path.vertices):
            return True
        is_joined = line.get_linestyle() != "None"
        if is_joined and path.intersects_bbox(box, filled=False):
            return True
    for collection in axes.collections:
        if collection.get_gid() == BACKDROP:
            continue
        for outline in collection.get_paths():
            if collection.get_transform().transform_path(outline).intersects_bbox(box):
                return True
    return False
