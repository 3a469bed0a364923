"""Rate against amplitude: how many bursts a year are excluded, if all arrive with one h_rss."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import astropy.units as u
import numpy as np
from astropy.units import Quantity

from estlimits._tools.arrays import Floats, Ints
from estlimits.doubts import Doubt
from estlimits.limits.calculator import LimitCalculator
from estlimits.limits.exact import BinMeans
from estlimits.measurements import Injections
from estlimits.measurements.campaign import BoundCampaign
from estlimits.measurements.validation import GRID_RESOLUTION, grid_points

# A limit that rests on fewer effective found injections may be off by over 20%, by chance alone.
FEWEST_FOUND = 25
# Within this share of an amplitude, the limit is that amplitude's own.
SAME_AMPLITUDE = 1e-3
_STEPS_IN_A_DECADE = 20
_STEP = math.log(10) / _STEPS_IN_A_DECADE
# A window is wider than this only if it must be, to hold its fewest injections.
_WIDEST = 2 * _STEP
_FEWEST_IN_ALL_PERIODS, _FEWEST_IN_A_PERIOD = 50, 10


@dataclass(frozen=True, eq=False)
class Exclusion:
    """One test's limit on the rate of bursts, at each amplitude.

    Attributes
    ----------
    hrss : the amplitudes in Hz^-1/2, rising.
    rate : the limit at each, in events a year; NaN where there is none.
    effective_injections : how many equal found injections each rests on. With n of them, its
        relative error is at most about 1 / √n.
    """

    hrss: Floats
    rate: Quantity
    effective_injections: Floats
    doubts: tuple[Doubt, ...] = ()
    # From `exclusion`, the Results that a figure of it needs.
    context: Any = field(default=None, repr=False)


def exclusions_of(
    calculators: Mapping[str, LimitCalculator], campaign: BoundCampaign
) -> dict[str, Exclusion]:
    """One waveform's curve by each of the tests that can give one."""
    solvable = {name: one for name, one in calculators.items() if one.solvable is not None}
    if not solvable or campaign.in_distance:
        return {}
    bursts = _Bursts.of(campaign)
    return {name: _solved(calculator, bursts) for name, calculator in solvable.items()}


@dataclass(frozen=True, eq=False)
class Windows:
    """Stretches of a campaign's injections, once `order` has sorted them by amplitude.

    Window i runs from `starts[i]` to before `ends[i]`. An injection in it stands for its `weight`
    over `totals[i]` of the bursts. An amplitude lies between the windows `below` and `above`, which
    may be one and the same. Window 0 is empty.
    """

    order: Ints
    weight: Floats
    starts: Ints
    ends: Ints
    totals: Floats
    below: Ints
    above: Ints

    @classmethod
    def of(cls, injections: Injections, at: Floats, share: float, listed: int) -> "Windows":
        """For the values of ln h_rss in `at`. In distance, 1 / distance stands for h_rss.

        The period has this `share` of the livetime, and all the periods have `listed` injections.
        """
        loudness = loudness_of(injections)
        order = np.argsort(loudness, kind="stable")
        rising = np.log(loudness[order])
        weight = np.ones(len(order)) if injections.weights is None else injections.weights[order]
        if injections.chirp_distance is not None and injections.injected == len(injections):
            # At one distance, such a draw does not have the population's mix of masses.
            widths = np.broadcast_to(injections._log_widths, len(order))[order]
            weight = weight * widths / widths.mean()
        if injections.distribution == "grid":
            starts, ends, below, above = _on_grid(loudness[order], at)
        else:
            unevenness = len(weight) * np.sum((weight / weight.sum()) ** 2)
            fewest = round(unevenness * max(_FEWEST_IN_ALL_PERIODS * share, _FEWEST_IN_A_PERIOD))
            most = max(fewest, round(unevenness * 2 * math.sqrt(listed) * share))
            starts, ends = _just_fainter(rising, at, fewest, most)
            below = above = np.where(at <= _loud_end(injections), np.arange(1, len(at) + 1), 0)
        if injections.injected == len(injections):
            summed = np.append(0, np.cumsum(weight))
            # Weights with a mean below 1 leave some of the population out, and that is not seen.
            totals = (summed[ends] - summed[starts]) / min(float(weight.mean()), 1.0)
        else:
            # The missed ones are not listed, so the found ones are set against the window's width.
            # That ends at the next injection, which is itself left out, or it would be too narrow.
            starts = np.minimum(np.maximum(starts, 1), ends)
            weight = weight * np.broadcast_to(injections._log_widths, len(order))[order]
            summed = np.append(0, np.cumsum(weight))
            totals = np.maximum(at - rising[starts - 1], summed[ends] - summed[starts])
        totals = np.append(np.inf, np.where(totals > 0, totals, np.inf))
        return cls(order, weight, np.append(0, starts), np.append(0, ends), totals, below, above)

    def shares(self, bin_index: Ints, bins: int) -> tuple[Floats, Floats]:
        """At each amplitude and in each bin: the sum of the injections' shares, and of squares.

        An injection with the index `bins` is in none.
        """
        edges = np.unique(np.concatenate([self.starts, self.ends, [len(self.order)]]))
        stretch = np.repeat(np.arange(1, len(edges)), np.diff(edges))
        cells = stretch * (bins + 1) + bin_index[self.order]
        first, last = edges.searchsorted(self.starts), edges.searchsorted(self.ends)

        def summed(power: int) -> Floats:
            sums = np.bincount(cells, self.weight**power, len(edges) * (bins + 1))
            sums = sums.reshape(len(edges), -1)[:, :-1].cumsum(axis=0)
            return (sums[last] - sums[first]) / self.totals[:, None] ** power

        shares, squares = summed(1), summed(2)
        # Between two points of a grid, each cut is reached as seldom as at the worse of them.
        reaching = shares.cumsum(axis=1)
        least = np.minimum(reaching[self.below], reaching[self.above])
        is_below_worse = reaching[self.below, -1] <= reaching[self.above, -1]
        worse = np.where(is_below_worse, self.below, self.above)
        return np.diff(least, axis=1, prepend=0.0), squares[worse]


@dataclass(frozen=True, eq=False)
class _Bursts:
    """For each period that has the waveform: its years, injections' statistics, and windows."""

    hrss: Floats
    periods: list[tuple[float, Floats, Windows]]
    on_grid: bool

    @classmethod
    def of(cls, campaign: BoundCampaign) -> "_Bursts":
        campaigns, shifts = [bound.injections for bound in campaign.periods], campaign.log_shifts
        hrss = grid_points(np.concatenate(list(map(amplitudes_of, campaigns, shifts))))[0]
        whole, listed = sum(bound.years for bound in campaign.periods), sum(map(len, campaigns))
        periods = [
            (
                b.years,
                b.statistic,
                Windows.of(b.injections, np.log(hrss) - shift, b.years / whole, listed),
            )
            for b, shift in zip(campaign.periods, shifts, strict=True)
        ]
        return cls(hrss, periods, all(one.distribution == "grid" for one in campaigns))

    def exposure_between(self, cuts: Floats) -> tuple[Floats, Floats]:
        """At each amplitude and in each bin: the sum of the injections' years, and of squares."""
        exposure, squares = np.zeros((2, len(self.hrss), len(cuts)))
        for years, statistic, windows in self.periods:
            # A missed injection's NaN sorts past the last bin.
            shares, squared = windows.shares(np.searchsorted(-cuts, -statistic), len(cuts))
            exposure += years * shares
            squares += years**2 * squared
        return exposure, squares


def _solved(calculator: LimitCalculator, bursts: _Bursts) -> Exclusion:
    search, method, criterion = calculator.search, calculator.method, calculator.criterion
    region = criterion.region
    rate, found = np.full(len(bursts.hrss), np.nan), np.zeros(len(bursts.hrss))
    if region is not None and len(region.cuts) and np.any(region.bounds >= 0):
        noise = region.noise_in_bins(calculator.noise_for(criterion), search.livetime)
        exposure, squares = bursts.exposure_between(region.cuts)
        # What a signal in each bin is worth varies little with the amplitude, so one set serves.
        even = BinMeans(region.rule, noise, np.ones(len(noise)))
        gradient = even.signal_gradient(
            float(even.solve(method.upper_confidence, criterion.relative))
        )
        spread = squares @ gradient**2
        found = np.round((exposure @ gradient) ** 2 / np.where(spread > 0, spread, np.inf), 3)
        rows = found > 0 if bursts.on_grid else found >= FEWEST_FOUND
        if rows.any():
            bins = BinMeans(region.rule, noise, exposure[rows])
            rate[rows] = bins.solve(method.upper_confidence, criterion.relative)
    hrss = bursts.hrss * (1 + method.calibration_error)
    return Exclusion(hrss, np.where(rate > 0, rate, np.nan) / u.yr, found)


def loudness_of(injections: Injections) -> Floats:
    """Each injection's h_rss or, in a campaign in distance, its inverse distance."""
    return 1 / injections.amplitude if injections.in_distance else injections.amplitude


def amplitudes_of(injections: Injections, shift: float) -> Floats:
    """The h_rss at which a campaign can give a limit, once `shift` is added to its ln h_rss."""
    if injections.distribution == "grid":
        return grid_points(loudness_of(injections))[0] * math.exp(shift)
    faintest, loudest = math.log(loudness_of(injections).min()), _loud_end(injections)
    first, last = math.ceil((faintest + shift) / _STEP), math.floor((loudest + shift) / _STEP)
    return 10 ** (np.arange(first, last + 1) / _STEPS_IN_A_DECADE)


def _on_grid(rising: Floats, at: Floats) -> tuple[Ints, Ints, Ints, Ints]:
    points, point = grid_points(rising)
    edges = point.searchsorted(np.arange(len(points) + 1))
    below = np.log(points).searchsorted(at + GRID_RESOLUTION, side="right")
    above = np.log(points).searchsorted(at - GRID_RESOLUTION) + 1
    return edges[:-1], edges[1:], below, np.where(above > len(points), 0, above)


def _just_fainter(rising: Floats, at: Floats, fewest: int, most: int) -> tuple[Ints, Ints]:
    """A window ends at its amplitude. So widening it, for want of injections, loosens the limit."""
    ends = rising.searchsorted(at, side="right")
    held = np.clip(ends - rising.searchsorted(at - _WIDEST), fewest, most)
    # Rounded amplitudes tie. A window takes all of a tie, or the file's order would matter.
    return rising.searchsorted(rising[np.maximum(ends - held, 0)]), ends


def _loud_end(injections: Injections) -> float:
    low, high = injections.range
    loudest, end = math.log(loudness_of(injections).max()), math.log(high)
    if injections.in_distance:
        end = -math.log(low) if low and injections.chirp_distance is None else math.inf
    return min(end + GRID_RESOLUTION, loudest + _STEP)
