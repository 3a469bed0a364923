"""Checks that the slides' numbers of events do not drift, and are not held to one each.

Slides that do not wrap round lose more of their time, the further they are shifted. If each is
credited with the zero-lag's livetime all the same, the rate of noise comes out too low.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from estlimits._tools.arrays import Ints
from estlimits.doubts import Doubt
from estlimits.measurements import Search
from estlimits.measurements.slides import LIVETIME_SLACK, Origins

# Neighbouring slides share their storms. So the trend is judged against the scatter of long runs of
# slides, and not against that of Poisson counts.
_RUNS = 10
_UNLIKELY = 1e-4
_UNLIKELY_TO_BE_APART = 1e-3
# The zero-lag, and a slide that stands in for it, leave gaps among the slides' numbers.
_MOST_GAPS = 2


class _Trend(NamedTuple):
    """A straight line through the slides' counts: its ends, and the chance of one so steep."""

    first: float
    last: float
    chance: float


def check_slide_counts(search: Search) -> list[Doubt]:
    """Check the number of events in each slide. The slides must be fit to check the FAP."""
    return _check_one_each(search) + _check_drift(search)


def _check_one_each(search: Search) -> list[Doubt]:
    """Look for a background that keeps only the loudest event of each trial."""
    for part in search.parts:
        background = part.background
        if background is None or background._origins.slide is None:
            continue
        origins = background._origins
        assert origins.slide is not None
        slides = round(1 / background.ratio(part.livetime))
        events = len(origins.slide)
        is_whole = all(tally.rows.sum() == events for tally in origins.tallies)
        if not is_whole or events > slides or len(np.unique(origins.slide)) < events:
            continue
        # In Poisson noise, each event falls in any slide with the same chance.
        if np.log1p(-np.arange(events) / slides).sum() < np.log(_UNLIKELY_TO_BE_APART):
            message = (
                f"no two of the background's {events:,} events share one of its {slides:,} slides, "
                "so this looks like a targeted search, which keeps each trial's loudest event. The "
                "FAPs here are then too small; describe it with [targets]"
            )
            return [Doubt("looks-targeted", message, "tighter")]
    return []


def _check_drift(search: Search) -> list[Doubt]:
    """Look for a part whose slides' counts drift."""
    for part in search.parts:
        background = part.background
        # Where the files give each slide's livetime, none is credited with time that it lacks.
        if background is None or background._origins.livetimes:
            continue
        slides = round(1 / background.ratio(part.livetime))
        for counts in _counts_in_order(background._origins, slides):
            doubt = _drift_doubt(counts, _UNLIKELY / len(search.parts))
            if doubt is not None:
                return [doubt._at(part._label) if len(search.parts) > 1 else doubt]
    return []


def _counts_in_order(origins: Origins, slides: int) -> list[Ints]:
    """Count the events at each value of each column of identifiers, where they should be equal."""
    if origins.most_slides <= slides + _MOST_GAPS:
        return [tally.rows_on_grid() for tally in origins.tallies]
    # Off a full grid, a number that is not seen need not be a slide at all. And a value of one
    # column may then stand for any number of slides.
    return [origins.tallies[0].rows] if len(origins.tallies) == 1 else []


def _drift_doubt(counts: Ints, unlikely: float) -> Doubt | None:
    """Word the doubt on these counts, if they drift from one end or from the middle."""
    if len(counts) < _RUNS:
        return None
    # Shifts in both directions lose time towards both ends.
    from_middle = np.abs(np.arange(len(counts)) - (len(counts) - 1) / 2)
    orders = {
        ("the first slides", "the last"): counts,
        ("the middle slides", "those at the ends"): counts[np.argsort(from_middle, kind="stable")],
    }
    mean = counts.mean()
    for (start, end), ordered in orders.items():
        trend = _trend_of(ordered)
        is_large = abs(trend.first - trend.last) > 2 * LIVETIME_SLACK * mean
        if not is_large or trend.chance >= unlikely:
            continue
        message = (
            f"the number of events drifts with the slide's number, from {trend.first / mean:.2f} "
            f"times the mean in {start} to {trend.last / mean:.2f} in {end}, though each is "
            "credited with the same livetime. If slides lose time, as when they do not wrap round, "
            "FAPs are too small: give the background's true livetime"
        )
        return Doubt("livetime-conflict", message, "tighter")
    return None


def _trend_of(counts: Ints) -> _Trend:
    """Fit a line to the mean counts of runs of slides, and judge its slope by Student's t."""
    means = np.array([run.mean() for run in np.array_split(counts, _RUNS)])
    middle = float(means.mean())
    places = (np.arange(_RUNS) + 0.5) / _RUNS - 0.5
    slope = float(places @ means / (places @ places))
    residuals = means - middle - slope * places
    degrees = _RUNS - 2
    # A few whole numbers can lie on a line by luck, so the scatter is at least that of counting.
    variance = max(residuals @ residuals / degrees, middle * _RUNS / len(counts))
    error = np.sqrt(variance / (places @ places))
    chance = 2 * float(special.stdtr(degrees, -abs(slope) / error))
    return _Trend(max(middle - slope / 2, 0), max(middle + slope / 2, 0), chance)
