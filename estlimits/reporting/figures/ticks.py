"""Logarithmic axes whose labels have one style and room enough, and that are quick to draw."""

import math
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backend_bases import RendererBase
from matplotlib.lines import Line2D
from matplotlib.markers import TICKDOWN, TICKLEFT, TICKRIGHT, TICKUP
from matplotlib.ticker import Formatter, Locator, MaxNLocator, NullLocator

from estlimits._tools.arrays import Floats
from estlimits.reporting.figures.lettering import Math, scientific

# The least distance between two labels, in points.
_ROOM = {"x": 27.0, "y": 17.0}
_PLAIN_NUMBERS = (0.99e-3, 0.99e4)
_MOST_DECADES_WITH_MINOR_TICKS = 7


def logarithmic(axes: Axes, which: str) -> None:
    for letter in which:
        axis: Axis = getattr(axes, f"{letter}axis")
        getattr(axes, f"set_{letter}scale")("log")
        axis.set_major_locator(_RoomyLocator(axes, letter))
        axis.set_major_formatter(_OneStyle())
        axis.set_minor_locator(NullLocator())
        axes.add_artist(_MinorTicks(axes, letter))


def size_in_points(axes: Axes) -> tuple[float, float]:
    scale = 72 / axes.figure.dpi
    return axes.bbox.width * scale, axes.bbox.height * scale


def _multiples(low: float, high: float, steps: Sequence[int], stride: int = 1) -> Floats:
    powers = np.arange(math.floor(math.log10(low)), math.floor(math.log10(high) + 1e-9) + 1)
    values = np.outer(10.0 ** powers[powers % stride == 0], steps).ravel()
    return values[(values >= low * (1 - 1e-9)) & (values <= high * (1 + 1e-9))]


class _RoomyLocator(Locator):
    def __init__(self, axes: Axes, letter: str) -> None:
        self._axes, self._letter = axes, letter

    def __call__(self) -> Any:
        low, high = sorted(getattr(self._axes, f"get_{self._letter}lim")())
        length = size_in_points(self._axes)["xy".index(self._letter)]
        labels_per_decade = length / math.log10(high / low) / _ROOM[self._letter]
        decades = _multiples(low, high, [1], math.ceil(1 / labels_per_decade))
        are_plain = _PLAIN_NUMBERS[0] < low and high < _PLAIN_NUMBERS[1]
        if len(decades) >= (3 if are_plain else 2) or labels_per_decade < 2:
            return decades
        finer = _multiples(low, high, [1, 2, 5] if labels_per_decade > 3.3 else [1, 3])
        if len(finer) >= 2:
            return finer
        even = np.array(MaxNLocator(3, steps=[1, 2, 5]).tick_values(low, high))
        return even[(even >= low) & (even <= high)]

    def nonsingular(self, v0: float, v1: float) -> tuple[float, float]:
        if not (math.isfinite(v0) and math.isfinite(v1)) or max(v0, v1) <= 0:
            return 1, 10
        low, high = sorted((v0, v1))
        if low <= 0:
            low = min(high, getattr(self._axes, f"{self._letter}axis").get_minpos())
        return (low / 3, high * 3) if low == high else (low, high)


class _OneStyle(Formatter):
    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:g}"

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        low, high = min(values, default=1), max(values, default=1)
        if _PLAIN_NUMBERS[0] < low and high < min(_PLAIN_NUMBERS[1], 5000 * low):
            return [self(value) for value in values]
        return [Math(f"${scientific(value)}$") for value in values]


class _MinorTicks(Artist):
    """An axis's minor ticks as two rows of markers. matplotlib's own are five artists each."""

    zorder = 2.5

    def __init__(self, axes: Axes, letter: str) -> None:
        super().__init__()
        self._own_axes, self._letter = axes, letter
        self.set_in_layout(False)

    def draw(self, renderer: RendererBase) -> None:
        axes, is_x = self._own_axes, self._letter == "x"
        if (axes.get_xscale() if is_x else axes.get_yscale()) != "log":
            return
        low, high = sorted(axes.get_xlim() if is_x else axes.get_ylim())
        is_wide = math.log10(high / low) > _MOST_DECADES_WITH_MINOR_TICKS
        at = _multiples(low, high, [1] if is_wide else range(1, 10))
        for edge, marker in enumerate((TICKUP, TICKDOWN) if is_x else (TICKRIGHT, TICKLEFT)):
            across = np.full(len(at), edge)
            row = Line2D(
                *((at, across) if is_x else (across, at)),
                transform=axes.get_xaxis_transform() if is_x else axes.get_yaxis_transform(),
                linestyle="",
                marker=cast(Any, marker),
                markersize=1.8,
                markeredgewidth=0.45,
                markeredgecolor="black",
            )
            row.set_figure(axes.figure)
            row.draw(renderer)
