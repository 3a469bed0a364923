"""Cumulative rates of a background and of zero-lags."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from scipy import special

from estlimits._tools.arrays import Floats
from estlimits.reporting.figures.legends import Entry
from estlimits.reporting.figures.lettering import Math
from estlimits.reporting.figures.style import sample
from estlimits.reporting.figures.ticks import logarithmic

STATISTIC_LABEL, RATE_LABEL = "Ranking statistic", Math("Cumulative rate (yr$^{-1}$)")
_BANDS = ((3, "0.92"), (2, "0.83"), (1, "0.72"))
_BACKGROUND_LINE: dict[str, Any] = {"color": "black", "linewidth": 1.0}


def background_legend(name: str = "Background") -> list[Entry]:
    bands = tuple(Patch(color=grey, linewidth=0) for _, grey in _BANDS[::-1])
    return [(name, sample(**_BACKGROUND_LINE)), ("Noise, 1𝜎 to 3𝜎", bands)]


def draw_background(axes: Axes, statistic: Floats, expected: Floats, years: float) -> None:
    """`expected` is the mean number of noise events at or above each statistic in `years`.

    The bands are central intervals of that Poisson count, and end where even one event is rarer.
    """
    if len(statistic):
        fine = np.union1d(statistic, np.linspace(statistic[0], statistic[-1], 400))
        _draw_bands(axes, fine, expected[statistic.searchsorted(fine)], expected[-1] / 2, years)
        axes.margins(x=0.04, y=0.04)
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


def set_scales(axes: Axes, statistic: Floats) -> None:
    low, high = axes.dataLim.intervalx
    logarithmic(axes, "xy" if len(statistic) and low > 0 and high > 4 * low else "y")
