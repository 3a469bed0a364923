"""Cumulative rates of a background and of zero-lags."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from scipy import special

from estlimits._tools.arrays import Floats
from estlimits.reporting.figures.style import label, logarithmic, sample

_BANDS = ((3, "0.92"), (2, "0.83"), (1, "0.72"))
_BACKGROUND_LINE: dict[str, Any] = {"color": "black", "linewidth": 1.0}


def background_legend(name: str = "background") -> list[tuple[str, Artist]]:
    return [
        (name, sample(**_BACKGROUND_LINE)),
        *((f"noise, {sigmas}σ", Patch(color=grey)) for sigmas, grey in _BANDS[::-1]),
    ]


def draw_background(axes: Axes, statistic: Floats, expected: Floats, years: float) -> None:
    """`expected` is the mean number of noise events at or above each statistic in `years`.

    The bands are central intervals of that Poisson count, and end where even one event is rarer.
    """
    if len(statistic):
        fine = np.union1d(statistic, np.linspace(statistic[0], statistic[-1], 400))
        _draw_bands(axes, fine, expected[statistic.searchsorted(fine)], expected[-1] / 2, years)
        axes.margins(x=0.03, y=0.02)
    axes.plot(statistic, expected / years, drawstyle="steps-pre", zorder=3, **_BACKGROUND_LINE)


def draw_noise_by_ifar(axes: Axes, shortest: float, longest: float, years: float) -> None:
    """By its definition, an IFAR is reached by `years` / IFAR noise events on average."""
    ifars = np.geomspace(shortest, longest, 1500)
    _draw_bands(axes, ifars, years / ifars, years / longest / 2, 1)
    axes.plot(ifars[[0, -1]], years / ifars[[0, -1]], zorder=3, **_BACKGROUND_LINE)


def _draw_bands(axes: Axes, at: Floats, means: Floats, least: float, years: float) -> None:
    """A count of 0 is drawn as `least`, for the logarithmic axis."""
    for sigmas, grey in _BANDS:
        counts = np.ceil(special.pdtrik(special.ndtr([[-sigmas], [sigmas]]), means))
        low, high = np.maximum(counts, least) / years
        axes.fill_between(at, low, high, step="pre", color=grey, linewidth=0)


def draw_zerolag(axes: Axes, events: Sequence[float], years: float, **line: Any) -> None:
    falling = np.sort(events)[::-1]
    axes.plot(falling, np.arange(1, len(falling) + 1) / years, drawstyle="steps-post", **line)


def finish(axes: Axes, statistic: Floats, title: str = "") -> None:
    low, high = axes.dataLim.intervalx
    logarithmic(axes, "xy" if len(statistic) and low > 0 and high > 4 * low else "y")
    label(axes, "Ranking statistic", "Rate at or above it (yr⁻¹)", title)
