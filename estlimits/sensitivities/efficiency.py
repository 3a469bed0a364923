"""The share of injections that are found, against their amplitude."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from estlimits._tools.arrays import Bools, Floats
from estlimits.measurements import Injections
from estlimits.measurements.amplitudes import (
    amplitude_range,
    counts_by_amplitude,
    injected_louder_than,
)

_BINS_FOR_LEVELS = 120
# A level is not interpolated between amplitudes further apart than this factor.
_WIDEST_GAP = 3
# Nor is it given if it cannot be told from full efficiency by this many standard deviations.
_LEVEL_SIGMAS = 3
_MOST_POINTS = 50


@dataclass(frozen=True)
class EfficiencyCurve:
    """The share of injections above the threshold, in bins, with 68% Wilson intervals.

    `amplitude` is h_rss in Hz^-1/2 or, for a campaign in distance, distance in Mpc.
    """

    amplitude: tuple[float, ...]
    efficiency: tuple[float, ...]
    low: tuple[float, ...]
    high: tuple[float, ...]


class Efficiency:
    """Of one period's injections, of which `found` are above the threshold.

    On a grid, levels come from `filled`: log-loudnesses between its points, and their efficiencies.
    """

    def __init__(
        self, injections: Injections, found: Bools, filled: tuple[Floats, Floats] | None = None
    ) -> None:
        self.injections = injections
        self.curve = _binned(injections, found)
        points = (
            _in_fine_bins(injections, found)
            if filled is None
            else (*filled, np.ones(len(filled[0])))
        )
        self.log_loudness, self.rising = _closest_rising(*points)

    def crossing(self, level: float) -> float | None:
        """The amplitude at this efficiency, interpolated in the logarithm."""
        injections = self.injections
        widest = math.inf if injections.distribution == "grid" else math.log(_WIDEST_GAP)
        amplitude = _crossing(self.log_loudness, self.rising, level, injections, widest)
        if amplitude is not None and injections.injected > len(injections):
            # Found over expected scatters as a Poisson count, however sure each detection is.
            louder = injected_louder_than(injections, amplitude, _BINS_FOR_LEVELS)
            if (1 - level) * math.sqrt(max(louder, 0)) < _LEVEL_SIGMAS:
                return None
        return amplitude


class MeanEfficiency:
    """Of several periods, each weighted by its livetime, over the amplitudes that all have."""

    def __init__(self, periods: Sequence[Efficiency], livetimes: Sequence[float]) -> None:
        self._periods, self._shares = periods, np.array(livetimes) / sum(livetimes)
        self.injections = periods[0].injections
        curves = [period.curve for period in periods]
        x = _shared_points([np.log(curve.amplitude) for curve in curves])
        x = x[:: max(1, len(x) // min(_MOST_POINTS, max(len(c.amplitude) for c in curves)))]
        middle, low, high = (
            np.array([np.interp(x, np.log(c.amplitude), getattr(c, name)) for c in curves])
            for name in ("efficiency", "low", "high")
        )
        mean = self._shares @ middle
        below, above = (np.sqrt(self._shares**2 @ (end - middle) ** 2) for end in (low, high))
        columns = (np.exp(x), mean, mean - below, mean + above)
        self.curve = EfficiencyCurve(*(tuple(column.tolist()) for column in columns))

    def crossing(self, level: float) -> float | None:
        periods, first = self._periods, self.injections
        x = np.unique(np.concatenate([period.log_loudness for period in periods]))
        mean = self._shares @ [np.interp(x, p.log_loudness, p.rising) for p in periods]
        amplitude = _crossing(x, mean, level, first, math.inf)
        ranges = np.array([amplitude_range(period.injections) for period in periods])
        is_inside = amplitude is not None and ranges[:, 0].max() <= amplitude <= ranges[:, 1].min()
        return amplitude if is_inside and any(p.crossing(level) for p in periods) else None


def wilson_interval(successes: Floats, trials: Floats) -> tuple[Floats, Floats]:
    centre = (successes + 0.5) / (trials + 1)
    half_width = np.sqrt(successes * (1 - successes / trials) + 0.25) / (trials + 1)
    return np.maximum(centre - half_width, 0), np.minimum(centre + half_width, 1)


def _binned(injections: Injections, found: Bools) -> EfficiencyCurve:
    bins = int(np.clip(math.sqrt(len(injections)) / 3, 6, _MOST_POINTS))
    amplitude, successes, trials = counts_by_amplitude(injections, found, bins)
    trials = np.maximum(trials, successes)
    columns = (amplitude, successes / trials, *wilson_interval(successes, trials))
    return EfficiencyCurve(*(tuple(column.tolist()) for column in columns))


def _in_fine_bins(injections: Injections, found: Bools) -> tuple[Floats, Floats, Floats]:
    """Rising log-loudness, and the efficiency and number of injections at each."""
    amplitude, successes, trials = counts_by_amplitude(injections, found, _BINS_FOR_LEVELS)
    sign = -1 if injections.in_distance else 1
    return sign * np.log(amplitude[::sign]), (successes / trials)[::sign], trials[::sign]


def _closest_rising(loudness: Floats, measured: Floats, trials: Floats) -> tuple[Floats, Floats]:
    """Points on the closest curve that rises with loudness: log-loudness, and efficiency."""
    from scipy.optimize import isotonic_regression  # slow to import

    fit = isotonic_regression(measured, weights=trials)
    efficiency = fit.x[fit.blocks[:-1]]
    # Each flat stretch stands at its centre; but those at 0 and at 1 end where the rise begins.
    places = np.add.reduceat(loudness * trials, fit.blocks[:-1]) / fit.weights
    places = np.where(efficiency == 0, loudness[fit.blocks[1:] - 1], places)
    return np.where(efficiency >= 1, loudness[fit.blocks[:-1]], places), efficiency


def _crossing(
    log_loudness: Floats, rising: Floats, level: float, like: Injections, widest_gap: float
) -> float | None:
    after = int(np.searchsorted(rising, level))
    if after == len(rising) or rising[0] > level:
        return None
    pair = slice(max(after - 1, 0), after + 1)
    if np.ptp(log_loudness[pair]) > widest_gap:
        return None
    crossing = float(np.interp(level, rising[pair], log_loudness[pair]))
    return math.exp(-crossing if like.in_distance else crossing)


def _shared_points(rising: Sequence[Floats]) -> Floats:
    points = np.unique(np.concatenate(rising))
    return points[(points >= max(x[0] for x in rising)) & (points <= min(x[-1] for x in rising))]
