"""Legends whose size is known before they are drawn, so that they can be kept off the data."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.legend import Legend
from matplotlib.legend_handler import HandlerTuple
from matplotlib.lines import Line2D
from matplotlib.path import Path
from matplotlib.transforms import Bbox, ScaledTranslation

from estlimits.reporting.figures.lettering import fitted, font, lettered, width_of
from estlimits.reporting.figures.style import SMALL_FONT_SIZE, sample
from estlimits.reporting.figures.ticks import size_in_points

# A text and its sample. Several samples stand side by side.
Entry: TypeAlias = tuple[str, Artist | tuple[Artist, ...] | None]
# Artists with this gid are a backdrop, on which a legend may lie.
BACKDROP = "backdrop"
# In points.
_LINE, _BETWEEN_LINES, _BETWEEN_COLUMNS, _AFTER_SAMPLE = 9.7, 2.0, 9.0, 3.5
_FROM_FRAME, _FROM_DATA = 6.0, 3.0


@dataclass(frozen=True)
class Block:
    """Entries, set in columns."""

    entries: list[Entry]
    columns: int = 1

    @classmethod
    def within(cls, entries: Sequence[Entry], width: float, most_columns: int = 6) -> "Block":
        """In the fewest lines that fit."""
        room = width - cls(list(entries))._sample_width - _AFTER_SAMPLE
        shown = [(fitted(text, room), handle) for text, handle in entries]
        blocks = [cls(shown, n) for n in range(1, min(len(shown), most_columns) + 1)]
        return min(blocks, key=lambda block: (block.width > width, block.height))

    @property
    def width(self) -> float:
        columns = np.array_split([width_of(text) for text, _ in self.entries], self.columns)
        beside = self._sample_width + _AFTER_SAMPLE + _BETWEEN_COLUMNS
        return sum(column.max() + beside for column in columns) - _BETWEEN_COLUMNS

    @property
    def height(self) -> float:
        return _LINE * math.ceil(len(self.entries) / self.columns)

    @property
    def _sample_width(self) -> float:
        def needed(handle: object) -> float:
            if isinstance(handle, Line2D) and handle.get_linestyle() == "None":
                return 7
            return 0 if handle is None else 19

        return max(needed(handle) for _, handle in self.entries)

    def draw(self, axes: Axes, left: float, top: float, corner: tuple[int, int] = (0, 0)) -> None:
        """`left` and `top` are in points from a corner of the axes."""
        shift = ScaledTranslation(left / 72, top / 72, axes.figure.dpi_scale_trans)
        handles: list[Any] = [handle or sample(linestyle="") for _, handle in self.entries]
        legend = Legend(
            axes,
            handles,
            [""] * len(handles),  # matplotlib drops a label that starts with an underscore
            loc="upper left",
            bbox_to_anchor=corner,
            bbox_transform=axes.transAxes + shift,
            ncols=self.columns,
            prop=font(SMALL_FONT_SIZE),
            frameon=False,
            borderpad=0,
            borderaxespad=0,
            columnspacing=_BETWEEN_COLUMNS / SMALL_FONT_SIZE,
            handlelength=self._sample_width / SMALL_FONT_SIZE,
            handletextpad=_AFTER_SAMPLE / SMALL_FONT_SIZE,
            labelspacing=_BETWEEN_LINES / SMALL_FONT_SIZE,
            handler_map={tuple: HandlerTuple(ndivide=None, pad=0)},
        )
        for shown, (text, _) in zip(legend.get_texts(), self.entries, strict=True):
            shown.set(text=text, **lettered(text))
        axes.add_artist(legend).set_clip_on(False)


def draw_in_free_corner(axes: Axes, entries: Sequence[Entry], taken: Sequence[Bbox] = ()) -> bool:
    """Whether there was one. `taken` is in points from the lower left corner."""
    width, height = size_in_points(axes)
    block = Block.within(entries, math.inf, 1)
    if block.width > width - 2 * _FROM_FRAME or block.height > height - 2 * _FROM_FRAME:
        return False
    for right, upper in ((1, 1), (0, 1), (1, 0), (0, 0)):
        left = -_FROM_FRAME - block.width if right else _FROM_FRAME
        top = -_FROM_FRAME if upper else _FROM_FRAME + block.height
        box = Bbox.from_bounds(
            right * width + left, upper * height + top - block.height, block.width, block.height
        ).padded(_FROM_DATA)
        if not any(box.overlaps(other) for other in taken) and not _covers_data(axes, box):
            block.draw(axes, left, top, (right, upper))
            return True
    return False


def _covers_data(axes: Axes, in_points: Bbox) -> bool:
    box = Bbox(in_points.get_points() * axes.figure.dpi / 72 + axes.bbox.p0)
    for line in axes.lines:
        at = line.get_transform().transform(line.get_path().vertices)
        at = at[np.isfinite(at).all(axis=1)]
        is_joined = line.get_linestyle() != "None" and len(at) > 1
        if box.count_contains(at) or (is_joined and Path(at).intersects_bbox(box, filled=False)):
            return True
    return any(
        drawn.get_transform().transform_path(path).intersects_bbox(box)
        for drawn in axes.collections
        if drawn.get_gid() != BACKDROP
        for path in drawn.get_paths()
    )
