"""Panels on a sheet of a journal's width, or in the user's own axes.

Margins are worked out from the widths of the texts, so no trial drawing is needed.
"""

import math
from collections.abc import Sequence
from typing import TypeAlias, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox, ScaledTranslation

from estlimits._tools.errors import InputError, require_type
from estlimits.reporting.figures.legends import Block, Entry, draw_in_free_corner
from estlimits.reporting.figures.lettering import Math, fitted, font, lettered, width_of
from estlimits.reporting.figures.style import FONT_SIZE, TICK_FONT_SIZE, TICKS, JournalFigure
from estlimits.reporting.figures.ticks import size_in_points

Panels: TypeAlias = Axes | Sequence[Axes] | None
SIMULATED = "SIMULATED"
# In points. The widths are those of one and two columns of Physical Review.
COLUMN, PAGE = 245.0, 508.0
_EDGE, _GUTTER, _TITLE, _TICK_LABELS, _AXIS_LABEL, _OVER_LEGEND = 2.0, 8.0, 12.0, 15.0, 13.5, 4.0


class Sheet:
    """Plot in `panels`, label them, add legends, and take `finished()`.

    `mark` stands over the upper right corner. `height` is that of one panel, in points.
    """

    def __init__(
        self, ax: Panels, mark: str, panels: int = 1, columns: int = 1, height: float = 150
    ) -> None:
        self._is_own, self._mark, self._columns, self.height = ax is None, mark, columns, height
        self._width = COLUMN if columns == 1 else PAGE
        self._left = 0.0
        # Legends that found no room inside: under which panel, and whether they may span its row.
        self._below: list[tuple[int, Block, bool]] = []
        self._titles: dict[Axes, str] = {}
        if ax is None:
            self.figure: Figure = JournalFigure((self._width / 72, height / 72))
            self.panels = [self.figure.add_axes((0, 0, 1, 1)) for _ in range(panels)]
        else:
            self.panels = _given_panels(ax, panels)
            self.figure = self.panels[0].figure.figure
        for axes in self.panels:
            axes.tick_params(top=True, right=True, labelsize=TICK_FONT_SIZE, **TICKS)
            # Lower, so that the two labels at the corner do not touch.
            axes.tick_params(axis="x", pad=TICKS["pad"] + 1.5)

    def label(self, axes: Axes, x: str = "", y: str = "", title: str = "") -> None:
        axes.set_xlabel(x, **lettered(x, FONT_SIZE))
        axes.set_ylabel(y, **lettered(y, FONT_SIZE))
        self._titles[axes] = title

    def legend(
        self, entries: Sequence[Entry], axes: Axes | None = None, taken: Sequence[Bbox] = ()
    ) -> None:
        """In a corner where it hides nothing, or else below. Without `axes` it serves them all."""
        self.arrange()
        if entries and not draw_in_free_corner(axes or self.panels[0], entries, taken):
            self.key(entries, axes)

    def key(self, entries: Sequence[Entry], axes: Axes | None = None, spans: bool = False) -> None:
        """A legend below `axes`, or below all panels. If it `spans`, it serves their whole row."""
        spans = spans or axes is None
        index = len(self.panels) - 1 if axes is None else self.panels.index(axes)
        if self._is_own:
            width = (self._width if spans else self._cell) - 2 * _EDGE
        else:
            width = size_in_points(self.panels[index])[0]
        self._below.append((index, Block.within(entries, width), spans))

    def arrange(self) -> None:
        """Give the panels their sizes. Call it once their ranges and labels are set."""
        if not self._is_own:
            return
        # The ticks depend on the size, and the margins on the ticks: start from a usual size.
        self._place(self._left or 36, 4)
        widest = max(_widest_tick_label(axes.yaxis) for axes in self.panels)
        has_label = any(axes.get_ylabel() for axes in self.panels)
        self._left = _EDGE + _AXIS_LABEL * has_label + widest + TICKS["pad"]
        self._place(self._left, _EDGE + max(1, *map(_overhang, self.panels)))
        for axes in self.panels:
            beside, under = widest + TICKS["pad"] + 2, _TICK_LABELS
            axes.yaxis.set_label_coords(0, 0.5, axes.transAxes + self._shift(-beside, 0))
            axes.xaxis.set_label_coords(0.5, 0, axes.transAxes + self._shift(0, -under))

    def finished(self) -> Figure:
        self.arrange()
        marked = self.panels[min(self._columns, len(self.panels)) - 1 if self._is_own else 0]
        for axes in self.panels:
            mark = self._mark if axes is marked else ""
            room = size_in_points(axes)[0] - width_of(mark) - _GUTTER * bool(mark)
            for text, side in ((fitted(self._titles.get(axes, ""), room), "left"), (mark, "right")):
                if text:
                    axes.set_title(text, loc=side, y=1, pad=3.5, **lettered(text))  # type: ignore[arg-type]
            # Ticks that are made later copy the first.
            for tick in (*axes.xaxis.majorTicks, *axes.yaxis.majorTicks):
                tick.label1.set(fontproperties=font(TICK_FONT_SIZE), usetex=False)
        depths = {row: self._under_axis(row) for row in range(self._rows)}
        for index, block, spans in sorted(self._below, key=lambda below: below[2]):
            self._draw_below(index, block, spans, depths)
        return self.figure

    @property
    def _rows(self) -> int:
        return math.ceil(len(self.panels) / self._columns)

    @property
    def _cell(self) -> float:
        return (self._width - _GUTTER * (self._columns - 1)) / self._columns

    def _row(self, row: int) -> list[Axes]:
        return self.panels[row * self._columns : (row + 1) * self._columns]

    def _under_axis(self, row: int) -> float:
        return _TICK_LABELS + _AXIS_LABEL * any(axes.get_xlabel() for axes in self._row(row))

    def _under_row(self, row: int) -> tuple[float, float]:
        """The heights of the panels' own legends, and of those that span the row."""
        own, spanning = [0.0] * self._columns, 0.0
        for index, block, spans in self._below:
            if index // self._columns == row and spans:
                spanning += _OVER_LEGEND + block.height
            elif index // self._columns == row:
                own[index % self._columns] += _OVER_LEGEND + block.height
        return max(own), spanning

    def _place(self, left: float, right: float) -> None:
        tops, depth = [], _EDGE
        for row in range(self._rows):
            has_title = any(map(self._titles.get, self._row(row))) or (self._mark and not row)
            tops.append(depth + (_TITLE if has_title else TICK_FONT_SIZE / 2))
            depth = tops[-1] + self.height + self._under_axis(row) + sum(self._under_row(row))
            depth += _EDGE
        self.figure.set_size_inches(self._width / 72, depth / 72)
        for index, axes in enumerate(self.panels):
            row, column = divmod(index, self._columns)
            x, y = column * (self._cell + _GUTTER) + left, depth - tops[row] - self.height
            size = (self._cell - left - right) / self._width, self.height / depth
            axes.set_position((x / self._width, y / depth, *size))
            axes.set_in_layout(True)

    def _draw_below(self, index: int, block: Block, spans: bool, depths: dict[int, float]) -> None:
        axes, (row, column) = self.panels[index], divmod(index, self._columns)
        width = size_in_points(axes)[0]
        left = (width - block.width) / 2
        if self._is_own and spans and self._columns > 1:
            left = (self._width - block.width) / 2 - column * (self._cell + _GUTTER) - self._left
        elif self._is_own:
            left = min(left, self._cell - self._left - _EDGE - block.width)
        own = self._under_axis(row) + (self._under_row(row)[0] if spans else 0)
        top = max(depths[row], own) if spans else own
        block.draw(axes, left, -top - _OVER_LEGEND)
        depths[row] = max(depths[row], top + _OVER_LEGEND + block.height)

    def _shift(self, right: float, up: float) -> ScaledTranslation:
        return ScaledTranslation(right / 72, up / 72, self.figure.dpi_scale_trans)


def _given_panels(ax: Panels, needed: int) -> list[Axes]:
    given = list(np.ravel(ax)) if isinstance(ax, list | tuple | np.ndarray) else [ax]
    for axes in given:
        require_type("matplotlib Axes for `ax`", axes, Axes)
    if len(given) != needed:
        raise InputError(
            f"this figure has {needed} panel{'s' * (needed > 1)}, so `ax` must hold as many Axes, "
            f"but it holds {len(given)}"
        )
    return cast(list[Axes], given)


def _tick_labels(axis: Axis) -> list[tuple[float, str]]:
    low, high = sorted(axis.get_view_interval())
    at = list(axis.get_majorticklocs())
    labels = zip(at, axis.get_major_formatter().format_ticks(at), strict=True)
    slack = 1e-9 * min(high - low, abs(low) or high)
    return [(value, text) for value, text in labels if low - slack <= value <= high + slack]


def _widest_tick_label(axis: Axis) -> float:
    texts = [text for _, text in _tick_labels(axis)]
    if texts and isinstance(texts[0], Math):  # slow to measure, and the longest is the widest
        texts = [max(texts, key=len)]
    else:
        texts = [line for text in texts for line in text.split("\n")]
    return max((width_of(text, TICK_FONT_SIZE) for text in texts), default=0)


def _overhang(axes: Axes) -> float:
    """How far the last label of the horizontal axis reaches past the frame."""
    for value, text in _tick_labels(axes.xaxis)[-1:]:
        x = axes.get_xaxis_transform().transform((value, 0))[0]
        return width_of(text, TICK_FONT_SIZE) / 2 - (axes.bbox.x1 - x) * 72 / axes.figure.dpi
    return 0
