"""The share of injections that are found, against their amplitude."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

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
_SIGMAS_OF_A_FALL = 4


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
        self.injections, self.emission = injections, injections.emission
        self.curve = _binned(injections, found)
        loudness, efficiency, trials = _in_fine_bins(injections, found)
        falls = loudness[_falls(efficiency, trials, injections.injected == len(injections))]
        if filled is not None:
            loudness, efficiency, trials = *filled, np.ones(len(filled[0]))
        # Each stretch between falls is fitted alone, so that a fall cannot drag down the rise.
        points = np.array([loudness, efficiency, trials])
        stretches = np.split(points, loudness.searchsorted(falls + 1e-9), axis=1)
        fits = [_closest_rising(*stretch) for stretch in stretches if stretch.size]
        self._log_loudness, self.fitted = np.hstack(fits)

    def crossing(self, level: float) -> float | None:
        """The amplitude at which it first reaches this efficiency."""
        injections = self.injections
        widest = math.inf if injections.distribution == "grid" else math.log(_WIDEST_GAP)
        amplitude = _crossing(self._log_loudness, self.fitted, level, injections, widest)
        if amplitude is not None and injections.injected > len(injections):
            # Found over expected scatters as a Poisson count, however sure each detection is.
            louder = injected_louder_than(injections, amplitude, _BINS_FOR_LEVELS)
            if (1 - level) * math.sqrt(max(louder, 0)) < _LEVEL_SIGMAS:
                return None
        return amplitude


class MeanEfficiency:
    """Of several periods, each weighted by its livetime, over the amplitudes that all have.

    `shifts` are added to each period's ln h_rss. If there are any, the result is the isotropic one.
    """

    def __init__(
        self, periods: Sequence[Efficiency], livetimes: Sequence[float], shifts: Sequence[float]
    ) -> None:
        self._periods, self._shares = periods, np.array(livetimes) / sum(livetimes)
        self._shifts, self.injections = np.array(shifts), periods[0].injections
        self.emission = "isotropic" if any(shifts) else self.injections.emission
        curves = [period.curve for period in periods]
        logs = [np.log(c.amplitude) + shift for c, shift in zip(curves, shifts, strict=True)]
        x = _shared_points(logs)
        x = x[:: max(1, len(x) // min(_MOST_POINTS, max(len(c.amplitude) for c in curves)))]
        middle, low, high = (
            np.array(
                [np.interp(x, at, getattr(c, name)) for at, c in zip(logs, curves, strict=True)]
            )
            for name in ("efficiency", "low", "high")
        )
        mean = self._shares @ middle
        below, above = (np.sqrt(self._shares**2 @ (end - middle) ** 2) for end in (low, high))
        columns = (np.exp(x), mean, mean - below, mean + above)
        self.curve = EfficiencyCurve(*(tuple(column.tolist()) for column in columns))

    def crossing(self, level: float) -> float | None:
        periods, first = self._periods, self.injections
        logs = [p._log_loudness + shift for p, shift in zip(periods, self._shifts, strict=True)]
        x = np.unique(np.concatenate(logs))
        mean = self._shares @ [
            np.interp(x, at, p.fitted) for at, p in zip(logs, periods, strict=True)
        ]
        amplitude = _crossing(x, mean, level, first, math.inf)
        ranges = np.array([amplitude_range(period.injections) for period in periods])
        ranges = ranges * np.exp(self._shifts)[:, None]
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


def _falls(efficiency: Floats, trials: Floats, lists_missed: bool) -> list[int]:
    """The bins after which the efficiency surely falls, as where a veto takes loud signals."""
    from scipy.optimize import isotonic_regression  # slow to import

    fit = isotonic_regression(efficiency, weights=trials)
    for start, end in pairwise(fit.blocks):
        mean, before = fit.x[start], np.cumsum(trials[start:end])[:-1]
        variance = mean * (1 - mean if lists_missed else 1)
        if end - start < 2 or variance <= 0:
            continue
        # How far the efficiency before each bin's end lies above that after it.
        excess = np.cumsum((efficiency[start:end] - mean) * trials[start:end])[:-1]
        sigmas = excess / np.sqrt(variance * before * (1 - before / trials[start:end].sum()))
        if sigmas.max() > _SIGMAS_OF_A_FALL:
            cut = start + int(sigmas.argmax()) + 1
            fainter = _falls(efficiency[:cut], trials[:cut], lists_missed)
            louder = _falls(efficiency[cut:], trials[cut:], lists_missed)
            return [*fainter, cut - 1, *(cut + at for at in louder)]
    return []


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
    log_loudness: Floats, efficiency: Floats, level: float, like: Injections, widest_gap: float
) -> float | None:
    """The amplitude at which a curve first reaches a level, coming from the faint end."""
    after = int(np.argmax(efficiency >= level))
    if efficiency[after] < level or efficiency[0] > level:
        return None
    pair = slice(max(after - 1, 0), after + 1)
    if np.ptp(log_loudness[pair]) > widest_gap:
        return None
    crossing = float(np.interp(level, efficiency[pair], log_loudness[pair]))
    return math.exp(-crossing if like.in_distance else crossing)


def _shared_points(rising: Sequence[Floats]) -> Floats:
    points = np.unique(np.concatenate(rising))
    return points[(points >= max(x[0] for x in rising)) & (points <= min(x[-1] for x in rising))]
