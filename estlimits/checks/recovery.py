"""Are injections recovered as they should be: with the right statistic, and the loud ones found?"""

import math
from dataclasses import replace
from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.units import Quantity
from scipy import special

from estlimits._tools.arrays import Bools, Floats
from estlimits._tools.errors import InputError
from estlimits.doubts import Direction, Doubt
from estlimits.measurements import Background, Injections, Part
from estlimits.measurements.amplitudes import counts_by_amplitude

_FEWEST_FOUND = 20
# In a sound campaign, amplitude and statistic have a rank correlation of 0.5 or more.
_WEAKEST_SOUND_RISE = 0.3
_NOISE_EVENTS_THAT_MATTER = 0.5
# A rate in Hz that is taken for one a year is 3e7 times too small.
_FAR_FROM_USUAL = 1e4
_SHORTEST_IFAR = 1 * u.s
_FEWEST_RATES = 5
_BINS = 24
# A source's direction and tilt make it this much louder or fainter only rarely.
_FAR_FROM_HALF = math.log(5)
# The power of frequency at which a detector's sensitivity may change.
_STEEPEST_NOISE_CURVE = 2
_LOWEST_SOUND_PLATEAU = 0.8
_HARDLY_CHANCE = 1e-3
_NOTABLE_SHARE = 0.1


class Correlation(NamedTuple):
    """Spearman's coefficient, and how many standard deviations it lies from none."""

    coefficient: float
    sigmas: float


def statistic_that_matters(background: Background, livetime: Quantity) -> float:
    """Estimate a test's lowest threshold: half a noise event in the zero-lag is louder."""
    rank = int(_NOISE_EVENTS_THAT_MATTER / background.ratio(livetime))
    return float(background.statistic_past(rank))


def refuse_marker_for_missed(injections: Injections) -> None:
    """Refuse a large value that stands for a missed injection.

    Some files write 999 or 1e20 for a missed injection, which would then rank loudest.
    """
    statistic, loudness = _found(injections)
    if len(statistic) < _FEWEST_FOUND:
        return
    at_top = statistic == statistic.max()
    if min(at_top.sum(), (~at_top).sum()) < _FEWEST_FOUND / 2:
        return
    correlation, sigmas = rank_correlation(at_top.astype(float), loudness)
    others_rise = rank_correlation(statistic[~at_top], loudness[~at_top]).coefficient > 0
    if sigmas < -5 and correlation < 0 and others_rise:
        marker = f"{abs(statistic.max()):g}"
        raise InputError(
            f"{at_top.sum()} faint injections share the loudest statistic of all, ±{marker}, so it "
            "must be a mark for missed ones. Write NaN in its place, or make them missed with a "
            "`found_where` cut that this value fails"
        )


def check_rise(injections: Injections) -> list[Doubt]:
    """Check that the statistic rises with the injected amplitude. Refuse it if it falls."""
    statistic, loudness = _found(injections)
    # A value that most of the faint injections share marks them as missed, and is no measurement.
    measured = statistic > statistic.min(initial=np.inf)
    statistic = statistic[measured]
    loudness = loudness[measured]
    if len(statistic) < _FEWEST_FOUND or np.ptp(loudness) == 0:
        return []
    # Some statistics turn down again for enormous signals, which stand for no volume.
    for share in (0.5, 0.25):
        faint = loudness <= np.quantile(loudness, share)
        if rank_correlation(statistic[faint], loudness[faint]).sigmas > 4:
            return []
    correlation, sigmas = rank_correlation(statistic, loudness)
    if correlation < -_WEAKEST_SOUND_RISE and sigmas < -4:
        raise InputError(
            "the statistic runs backwards: louder injections rank as quieter events. Set "
            'louder = "lower" in [background] if, and only if, a smaller value is louder, as for '
            "a false-alarm rate (from arrays, pass minus the statistic). Otherwise `statistic` "
            "names the wrong column"
        )
    if sigmas < 3 and correlation + 2.5 / math.sqrt(len(statistic)) < _WEAKEST_SOUND_RISE:
        return [
            Doubt(
                "flat-statistic",
                "the statistic does not rise with the injected amplitude, so it may not be the "
                "search's ranking statistic, or its rows may belong to other injections: the limit "
                "may be far too tight or too loose",
                "either",
            )
        ]
    return []


def check_scale(
    injections: Injections, in_class: Floats, background: Background, livetime: Quantity
) -> list[Doubt]:
    """Check that the injections' statistic is on the background's scale.

    Found injections fade into the noise, so a gap above the thresholds means another scale.

    `in_class` holds the statistics of those that `background` ranks, and NaN for the others.
    """
    floor = statistic_that_matters(background, livetime)
    marker = marker_for_missed(injections)
    found = np.sum(np.isfinite(injections.statistic) & (injections.statistic != marker))
    statistic = np.sort(in_class[np.isfinite(in_class) & (in_class != marker)])
    if len(statistic) <= _FEWEST_FOUND or found > 0.9 * injections.injected:
        return []
    # By chance, a gap is wider than the next 20 together about once in a million.
    if statistic[0] - floor <= statistic[_FEWEST_FOUND] - statistic[0]:
        return []
    # Where the amplitudes are few and far apart, the statistics may lie in clumps.
    if injections.distribution == "grid" and not _has_found_and_missed_at_one_point(injections):
        return []
    return [
        Doubt(
            "statistic-scale",
            "no found injection is as quiet as the background events that set the thresholds. If "
            "the injections' statistic is on a larger scale than the background's, the limit is "
            "too tight; if their file keeps only loud recoveries, it is too loose",
            "either",
        )
    ]


def check_rate_unit(ifars: Floats, part: Part, what: str) -> list[Doubt]:
    """Check that a list's false-alarm rates end where a search's can. `ifars` are in years."""
    ifars = ifars[ifars > 0]
    if len(ifars) < _FEWEST_RATES:
        return []
    listed = np.empty(0) if part.zerolag is None else part.zerolag.statistic
    usual = min(part._years, listed[listed > 0].min(initial=math.inf))
    if part._quietest:
        usual = min(usual, part._quietest)
    quietest = float(ifars.min())
    if quietest > _FAR_FROM_USUAL * usual:
        contrast = f"where the search reaches {1 / usual:.2g}"
    elif quietest * u.yr < _SHORTEST_IFAR:
        contrast = "which no search has"
    else:
        return []
    message = (
        f"the quietest {what} has a false-alarm rate of {1 / quietest:.2g} a year, {contrast}. The "
        "unit is the likely cause, and then every result is far off: give each section its own "
        "`far_unit` or `ifar_unit`"
    )
    return [Doubt("implausible-unit", message, "either")]


def marker_for_missed(injections: Injections) -> float:
    """Find a low value, such as 0 or −1, that marks missed injections; NaN if there is none."""
    statistic = injections.statistic
    if np.isnan(statistic).any():
        return math.nan
    lowest = statistic.min()
    others = statistic[statistic > lowest]
    at_lowest = len(statistic) - len(others)
    at_next_lowest = np.sum(others == others.min(initial=np.inf))
    # Rounding makes ties too, but then at every value.
    is_marker = at_lowest > 3 * at_next_lowest + 3 or lowest == -np.inf
    return float(lowest) if is_marker else math.nan


def rank_correlation(first: Floats, second: Floats) -> Correlation:
    """Find Spearman's rank correlation of two arrays, and its significance."""
    first_ranks = _centred_ranks(first)
    second_ranks = _centred_ranks(second)
    spread = math.sqrt(float(first_ranks @ first_ranks) * float(second_ranks @ second_ranks))
    coefficient = float(first_ranks @ second_ranks) / spread if spread else 0.0
    return Correlation(coefficient, coefficient * math.sqrt(max(len(first) - 1, 0)))


def _centred_ranks(values: Floats) -> Floats:
    """Rank the values about a mean of zero. Tied values share their mean rank."""
    _, group, tied = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(tied) - tied / 2)[group] - len(values) / 2


def _found(injections: Injections) -> tuple[Floats, Floats]:
    """Return the statistic and the log-loudness of each found injection."""
    found = np.flatnonzero(~np.isnan(injections.statistic))
    return injections.statistic[found], injections._log_loudness[found]


def _has_found_and_missed_at_one_point(injections: Injections) -> bool:
    missed = np.isnan(injections.statistic)
    amplitudes = injections.amplitude[~missed]
    shared = np.isin(amplitudes, injections.amplitude[missed])
    return bool(shared.sum() >= _FEWEST_FOUND)


def check_both_ends(
    injections: Injections, background: Background, livetime: Quantity
) -> list[Doubt]:
    """Check that the efficiency is near 1 for loud injections, and near 0 for faint ones."""
    statistic = injections.statistic
    found = ~np.isnan(statistic) & (statistic != marker_for_missed(injections))
    loud = statistic >= statistic_that_matters(background, livetime)
    # Lost triggers are a fault of the files, which plain counts show best.
    unweighted = replace(injections, weights=None)
    return _check_plateau(unweighted, found) + _check_faint_end(injections, found & loud)


def check_stretches_of_time(injections: Injections, times: Floats) -> list[Doubt]:
    """Look for a stretch of time in which every loud injection is missed.

    The triggers of a job that is missing show as a run of loud injections, all missed.
    """
    found = ~np.isnan(injections.statistic)
    if found.sum() < _FEWEST_FOUND or not np.isfinite(times).all():
        return []
    loudness = injections._log_loudness
    loud = np.flatnonzero(loudness >= np.median(loudness[found]))
    loud = loud[np.argsort(times[loud], kind="stable")]
    # A run of missed injections ends at a found one, or at either end of the list.
    ends = np.flatnonzero(np.concatenate([[True], found[loud], [True]]))
    longest = int(np.argmax(np.diff(ends)))
    run = loud[ends[longest] : ends[longest + 1] - 1]
    missed_elsewhere = 1 - found[loud].sum() / (len(loud) - len(run))
    # A detector's sensitivity wanders, so allow that half of them could be missed for a while.
    chance = len(loud) * max(missed_elsewhere, 0.5) ** len(run)
    if chance > 1e-6 or len(run) < 0.02 * len(loud):
        return []
    return [
        Doubt(
            "missed-stretch",
            f"all {len(run)} loud injections from time {times[run[0]]:.0f} to "
            f"{times[run[-1]]:.0f} are missed. If a file of triggers is missing, or that time was "
            "not analysed, the limit is too loose: list the file, or give the analysed time as "
            "`segments` in [zerolag], so that the livetime leaves it out too",
            "looser",
        )
    ]


def _check_plateau(injections: Injections, found: Bools) -> list[Doubt]:
    """Check that the injections far above the efficiency's half-way point are mostly found."""
    # With given densities, the loudest amplitudes may be drawn for only part of the population.
    is_unknown = injections.density is not None and injections.injected > len(injections)
    if found.sum() < _FEWEST_FOUND or is_unknown:
        return []
    loudness, successes, trials = _rising_counts(injections, found)
    sure = loudness >= _half_way(loudness, successes, trials) + _far_from_half(injections)
    hits = successes[sure].sum()
    made = trials[sure].sum()
    if hits >= _LOWEST_SOUND_PLATEAU * made:
        return []
    if injections.injected > len(injections):
        direction: Direction = "either"
        chance = special.pdtr(hits, _LOWEST_SOUND_PLATEAU * made)
        advice = (
            "If `injected` is too large, the limit is too loose; if `distribution` or `range` is "
            "wrong, it may be too tight"
        )
    else:
        direction = "looser"
        chance = special.bdtr(int(hits), int(made), _LOWEST_SOUND_PLATEAU)
        advice = (
            "If triggers are missing, the matching `window` is too narrow, or injections lie in "
            "time that the livetime leaves out, the limit is too loose"
        )
    if chance > _HARDLY_CHANCE:
        return []
    return [
        Doubt(
            "low-plateau",
            f"the efficiency levels off far below 1: only {hits / made:.0%} of the loudest "
            f"injections are found. {advice}",
            direction,
        )
    ]


def _check_faint_end(injections: Injections, loud: Bools) -> list[Doubt]:
    """Look for injections that are found although they are far too faint.

    A faint injection stands for a huge volume, so a few chance matches can rule a limit.
    """
    # In distance, a heavy source is rightly found far beyond a light one.
    if injections.in_distance or loud.sum() < _FEWEST_FOUND:
        return []
    loudness, successes, trials = _rising_counts(injections, loud)
    too_faint = loudness <= _half_way(loudness, successes, trials) - _far_from_half(injections)
    volume = successes / trials * np.exp(-3 * (loudness - loudness[0]))
    if volume[too_faint].sum() <= _NOTABLE_SHARE * volume.sum():
        return []
    return [
        Doubt(
            "chance-matches",
            f"{successes[too_faint].sum():.0f} injections far too faint to be seen are listed as "
            f"found, and give {volume[too_faint].sum() / volume.sum():.0%} of the sensitive "
            "volume. If they are noise events that fell near an injection, or another waveform, "
            "the limit is too tight: narrow the matching `window`, or count the faintest "
            "amplitudes as missed with `found_where`",
            "tighter",
        )
    ]


def _far_from_half(injections: Injections) -> float:
    """Say how far from its half-way point, in ln amplitude, the efficiency should be level.

    Unlike sources, of many frequencies or each drawn in its own way, spread the rise wider.
    """
    if injections.density is not None:
        return 2 * _FAR_FROM_HALF
    if injections.frequencies is None:
        return _FAR_FROM_HALF
    band = np.ptp(np.log(injections.frequencies))
    return _FAR_FROM_HALF + min(_STEEPEST_NOISE_CURVE * float(band), 2 * _FAR_FROM_HALF)


def _rising_counts(injections: Injections, found: Bools) -> tuple[Floats, Floats, Floats]:
    """Return each bin's log-loudness, rising, and how many were found and injected in it."""
    amplitude, successes, trials = counts_by_amplitude(injections, found, _BINS)
    if injections.in_distance:
        return -np.log(amplitude[::-1]), successes[::-1], trials[::-1]
    return np.log(amplitude), successes, trials


def _half_way(loudness: Floats, successes: Floats, trials: Floats) -> float:
    """Return the log-loudness at which the efficiency first reaches half of its highest value."""
    # Two more misses in each bin keep a nearly empty one from passing for the highest.
    # Where the missed ones are not listed, chance can put more in a bin than are expected.
    efficiency = np.minimum(successes, trials) / (trials + 2)
    return float(loudness[np.argmax(efficiency >= efficiency.max() / 2)])
