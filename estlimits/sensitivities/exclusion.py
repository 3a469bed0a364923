"""Rate against amplitude: how many bursts a year are excluded, if all arrive with one h_rss."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import astropy.units as u
import numpy as np
from astropy.units import Quantity

from estlimits._tools.arrays import Floats
from estlimits.doubts import Doubt
from estlimits.limits.calculator import LimitCalculator
from estlimits.limits.exact import BinMeans
from estlimits.measurements import Injections
from estlimits.measurements.campaign import BoundCampaign
from estlimits.measurements.validation import grid_points
from estlimits.sensitivities.efficiency import LARGEST_ERROR, Efficiency, error_of_sum

_STEPS_IN_A_DECADE = 20


@dataclass(frozen=True, eq=False)
class Exclusion:
    """One test's limit on the rate of bursts, at each amplitude.

    Attributes
    ----------
    hrss : ndarray
        The amplitudes in Hz^-1/2, rising.
    rate : Quantity
        The limit at each, in events a year; NaN where the injections cannot tell.
    effective_injections : ndarray
        With n of them, a limit's relative error is 1 / √n.
    """

    hrss: Floats
    rate: Quantity
    effective_injections: Floats
    doubts: tuple[Doubt, ...] = ()
    # From `exclusion`, the Results that a figure of it needs.
    context: Any = field(default=None, repr=False)


def exclusions_of(
    calculators: Mapping[str, LimitCalculator],
    campaign: BoundCampaign,
    efficiencies: Sequence[Mapping[str, Efficiency]],
) -> dict[str, Exclusion]:
    """Find one waveform's curve by each test that has an exact solution.

    `efficiencies` are each period's, at each test's cuts. A campaign in distance has no curves.
    """
    if campaign.in_distance:
        return {}
    shifts = campaign.log_shifts
    amplitudes = [
        _amplitudes_of(bound.injections, shift)
        for bound, shift in zip(campaign.periods, shifts, strict=True)
    ]
    hrss, _ = grid_points(np.concatenate(amplitudes))
    # A fit ends a little short of the loudest injection.
    loud_ends = [
        curve.loud_end + shift
        for by_test, shift in zip(efficiencies, shifts, strict=True)
        for curve in by_test.values()
    ]
    is_within = np.log(hrss) <= max(loud_ends, default=math.inf) + 1e-6
    if is_within.any():
        hrss = hrss[is_within]
    years = [bound.years for bound in campaign.periods]
    exclusions = {}
    for test, calculator in calculators.items():
        if calculator.solvable is not None:
            periods = [
                by_test[test].at(np.log(hrss) - shift)
                for by_test, shift in zip(efficiencies, shifts, strict=True)
            ]
            exclusions[test] = _exclusion_by(calculator, hrss, periods, years)
    return exclusions


def _exclusion_by(
    calculator: LimitCalculator, hrss: Floats, periods: Sequence[Efficiency], years: Sequence[float]
) -> Exclusion:
    """Solve for one test's limit at each amplitude. A period with no estimate there sees nothing.

    A limit that rests on too few injections is NaN. The amplitudes that are given back are raised
    by the calibration error.
    """
    method = calculator.method
    criterion = calculator.criterion
    region = criterion.region
    rates = np.full(len(hrss), np.nan)
    effective = np.zeros(len(hrss))
    shares = [np.nan_to_num(period.shares) for period in periods]
    # In years, with a row for each cut and a column for each amplitude.
    exposure_above_cuts = np.tensordot(years, shares, axes=1)
    is_seen = exposure_above_cuts.any(axis=0)
    if region is not None and np.any(region.bounds >= 0) and is_seen.any():
        noise = region.noise_in_bins(calculator.noise_for(criterion), calculator.search.livetime)
        exposure_in_bins = np.diff(exposure_above_cuts, axis=0, prepend=0)
        # The solver takes a row for each amplitude.
        exposure = np.maximum(exposure_in_bins[:, is_seen].T, 0)
        bins = BinMeans(region.rule, noise, exposure)
        rates[is_seen] = bins.solve(method.upper_confidence, criterion.relative)
        worth = bins.signal_gradient(rates[is_seen])
        variance = np.zeros(len(exposure))
        for period, share, livetime in zip(periods, shares, years, strict=True):
            errors = np.where(share > 0, period.errors, 0)
            error = error_of_sum(share[:, is_seen], errors[:, is_seen], worth.T)
            variance += (livetime * error) ** 2
        total = np.sum(worth * exposure, axis=1)
        # With no variance to go by, no injections count.
        variance = np.where(variance > 0, variance, np.inf)
        effective[is_seen] = np.round(total**2 / variance, 3)
    fewest_injections = LARGEST_ERROR**-2
    is_told = (rates > 0) & (effective >= fewest_injections)
    shifted_hrss = hrss * (1 + method.calibration_error)
    return Exclusion(shifted_hrss, np.where(is_told, rates, np.nan) / u.yr, effective)


def _amplitudes_of(injections: Injections, shift: float) -> Floats:
    """Choose the h_rss at which to give limits, once `shift` is added to a campaign's ln h_rss."""
    if injections.distribution == "grid":
        points, _ = grid_points(injections.amplitude)
        return points * math.exp(shift)
    decades = np.log10(injections.amplitude) + shift / math.log(10)
    steps = _STEPS_IN_A_DECADE * decades
    first = math.floor(steps.min())
    last = math.ceil(steps.max())
    return 10 ** (np.arange(first, last + 1) / _STEPS_IN_A_DECADE)
