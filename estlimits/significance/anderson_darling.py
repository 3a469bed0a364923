"""The two-sample Anderson-Darling test, in the midrank form of Scholz and Stephens (1987).

A FAP between 0.001 and 0.25 is interpolated in their table, as in SciPy. Outside, where SciPy
clips, it comes from the statistic's limiting distribution, scaled to join on.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from estlimits._tools.arrays import Bools, Floats, Ints
from estlimits.doubts import Doubt
from estlimits.measurements import Background, ZeroLag, ZeroLagBatch
from estlimits.measurements.background import SortedBackground
from estlimits.significance.simple import SimpleTest

# In a batch, only this many tied background values are summed one by one.
_MOST_TIES_IN_A_BATCH = 200
_CELLS_PER_PASS = 2**17
_FEWEST_EVENTS = 5
_LARGEST_TIED_SHARE = 0.1
_LEVELS = np.array([0.25, 0.1, 0.05, 0.025, 0.01, 0.005, 0.001])
# Their table 2, for two samples: the standardised statistic at each level.
_CRITICAL = np.array([0.325, 1.226, 1.961, 2.718, 3.752, 4.592, 6.546])
_LIMITING_SIGMA = math.sqrt(2 * (math.pi**2 - 9) / 3)


@dataclass(eq=False)
class AndersonDarlingTest(SimpleTest):
    """Test whether the zero-lag's statistics are distributed like the background's.

    It sums the squared gap between the two cumulative distributions, with most weight on the tails.
    Call it with a `Background` and a `ZeroLag` to get a `Significance`.

    Examples
    --------
    >>> background = el.Background(range(1000), "100 yr")
    >>> zerolag = el.ZeroLag([990, 950, 900, 700, 400], "1 yr")
    >>> print(f"{el.AndersonDarlingTest()(background, zerolag).fap:.2f}")
    0.02
    """

    name = "ad"

    def decide(self, background: Background, zerolags: ZeroLagBatch, thresholds: Floats) -> Bools:
        """Decide from the most important ties, and use them all only near a threshold."""
        ordered = background.ladder_from()
        ties = _ties_by_importance(ordered)
        events = zerolags.loudest_first
        faps = _faps(ordered, events, zerolags.counts, ties[:_MOST_TIES_IN_A_BATCH])
        if len(ties) > _MOST_TIES_IN_A_BATCH:
            from_thresholds = np.abs(faps / thresholds[:, None] - 1)
            is_close = np.any(from_thresholds < _margin(ordered, ties, faps), axis=0)
            faps[is_close] = _faps(ordered, events[is_close], zerolags.counts[is_close], ties)
        return faps <= thresholds[:, None]

    def background_doubts(self, background: Background) -> list[Doubt]:
        """Warn if much of the background is tied at one value."""
        weights = background.ladder_from().weight_at
        if weights.max() > max(1, _LARGEST_TIED_SHARE * weights.sum()):
            message = (
                "the statistic is coarsely rounded, which makes Anderson-Darling FAPs too small"
            )
            return [Doubt("rounded-statistic", message, "tighter")]
        return []

    def _fap(self, background: Background, zerolag: ZeroLag) -> float:
        ordered = background.ladder_from()
        counts = np.array([len(zerolag)])
        [fap] = _faps(ordered, zerolag.statistic[None], counts, _ties_by_importance(ordered))
        return float(fap)

    def _doubts(self, background: Background, zerolag: ZeroLag) -> list[Doubt]:
        if 0 < len(zerolag) < _FEWEST_EVENTS:
            message = f"with fewer than {_FEWEST_EVENTS} events the Anderson-Darling FAP is rough"
            return [Doubt("few-events", message, "either")]
        return []


def _importance(ordered: SortedBackground) -> Floats:
    """Estimate, for each background value, the relative error of taking its ties as separate.

    That is its weight over its distance from the nearer end, and 0 for a value with no ties.
    """
    weight = ordered.weight_at
    from_the_top = ordered.weight_from[1:] + weight / 2
    from_nearer_end = np.minimum(from_the_top, ordered.weight_from[0] - from_the_top)
    return np.where(weight == 1, 0, np.maximum(weight, 1) / from_nearer_end)


def _ties_by_importance(ordered: SortedBackground) -> Ints:
    """List the positions of the background's tied values, with those that matter most first."""
    importance = _importance(ordered)
    tied = np.flatnonzero(importance)
    return tied[np.argsort(-importance[tied], kind="stable")]


def _margin(ordered: SortedBackground, ties: Ints, faps: Floats) -> Floats:
    """Bound generously a FAP's relative error from the ties that were not summed one by one."""
    worst = _importance(ordered)[ties[_MOST_TIES_IN_A_BATCH]]
    return worst * (2 - np.log(np.maximum(faps, 1e-300)))


def _faps(ordered: SortedBackground, events: Floats, counts: Ints, ties: Ints) -> Floats:
    """Find the FAP of each row of events, with the background's `ties` summed exactly."""
    rows_per_pass = max(1, _CELLS_PER_PASS // (events.shape[1] + len(ties)))
    background_size = float(ordered.weight_from[0])
    usable = (counts > 0) & (counts + background_size > 3)
    events = events[usable]
    sizes = counts[usable].astype(float)
    statistics = np.empty(len(sizes))
    for start in range(0, len(sizes), rows_per_pass):
        rows = slice(start, start + rows_per_pass)
        statistics[rows] = _statistics(ordered, events[rows], sizes[rows], ties)
    faps = np.ones(len(counts))
    faps[usable] = _fap_of_statistic(statistics, sizes, background_size)
    return faps


def _statistics(ordered: SortedBackground, events: Floats, sizes: Floats, ties: Ints) -> Floats:
    """Find A² for each row of events, padded with NaN, at a cost that the background does not set.

    A² sums a term over the distinct values of both samples. The zero-lag's values and the
    background's `ties` are marks, whose terms are summed one by one. Between two marks lie only
    single background events, whose terms have a sum in closed form.

    The background's size is n, and a zero-lag's is m.
    """
    n = ordered.weight_from[0]
    tied = np.broadcast_to(ordered.values[ties], (len(events), len(ties)))
    both = np.hstack([np.sort(events, axis=1), np.sort(tied, axis=1)])
    order = np.argsort(both, axis=1, kind="stable")
    marks = np.take_along_axis(both, order, axis=1)
    is_event = (order < events.shape[1]) & ~np.isnan(marks)
    running_events = np.cumsum(is_event, axis=1)

    # One entry for each distinct mark: the last of its kind in its row.
    is_last = ~np.isnan(marks)
    is_last[:, :-1] &= marks[:, :-1] != marks[:, 1:]
    row = np.nonzero(is_last)[0]
    value = marks[is_last]
    starts_row = np.diff(row, prepend=-1) > 0
    ends_row = np.roll(starts_row, -1)

    # How much of each sample lies below each mark, and how much up to and at it.
    events_through = running_events[is_last]
    events_below = np.where(starts_row, 0, np.roll(events_through, 1))
    position = ordered.values.searchsorted(value)
    is_in_background = ordered.values.take(position, mode="clip") == value
    background_below = n - ordered.weight_from[position]
    background_through = n - ordered.weight_from[position + is_in_background]

    m = sizes[row]
    total = n + m
    multiplicity = background_through - background_below + events_through - events_below
    midrank = background_below + events_below + multiplicity / 2
    gap = total * (events_below + events_through) / 2 - m * midrank
    spread = midrank * (total - midrank) - total * multiplicity / 4
    at_marks = multiplicity * gap**2 / np.where(spread > 1e-9, spread, np.inf)

    through_previous_mark = np.where(starts_row, 0, np.roll(background_through, 1))
    before_marks = _run_sum(
        start=through_previous_mark + events_below,
        end=background_below + events_below,
        events=events_below,
        m=m,
        total=total,
    )
    after_last_mark = _run_sum(
        start=background_through[ends_row] + sizes,
        end=n + sizes,
        events=sizes,
        m=sizes,
        total=n + sizes,
    )
    sums = np.bincount(row, weights=at_marks + before_marks) + after_last_mark
    return (n + sizes - 1) / (n + sizes) ** 2 * (1 / sizes + 1 / n) * sums


def _run_sum(start: Floats, end: Floats, events: Floats | Ints, m: Floats, total: Floats) -> Floats:
    """Sum (N·events − m·B)² / (B(N − B) − N/4) over B = start + ½, …, end − ½, with N = total.

    The denominator is (B − α)(β − B), so partial fractions turn the sum into digammas.
    """
    sums = np.zeros(len(start))
    run = end > start
    start = start[run]
    end = end[run]
    events = events[run]
    m = m[run]
    total = total[run]
    root = np.sqrt(total * (total - 1))
    alpha = total / (2 * (total + root))
    beta = total - alpha
    from_start = special.psi(end + 0.5 - alpha) - special.psi(start + 0.5 - alpha)
    from_end = special.psi(beta - start + 0.5) - special.psi(beta - end + 0.5)
    pole_at_alpha = (total * events - m * alpha) ** 2 * from_start
    pole_at_beta = (total * events - m * beta) ** 2 * from_end
    sums[run] = (pole_at_alpha + pole_at_beta) / root - m**2 * (end - start)
    return sums


def _fap_of_statistic(statistic: Floats, sizes: Floats, background_size: float) -> Floats:
    """Turn A² into a FAP: by the table within its range, and by the limiting tail outside."""
    standardised = (statistic - 1) / _sigma(sizes, background_size)
    edge = np.clip(standardised, _CRITICAL[0], _CRITICAL[-1])
    parabola = np.polyfit(_CRITICAL, np.log(_LEVELS), 2)
    at_edge = np.exp(np.polyval(parabola, edge))
    log_tail = limiting_log_tail(1 + _LIMITING_SIGMA * standardised)
    log_tail_at_edge = limiting_log_tail(1 + _LIMITING_SIGMA * edge)
    smaller = at_edge * np.exp(log_tail - log_tail_at_edge)
    larger = 1 - (1 - at_edge) * np.expm1(log_tail) / np.expm1(log_tail_at_edge)
    return np.where(standardised < edge, larger, smaller)


def limiting_log_tail(statistic: Floats) -> Floats:
    """Return ln P(A² > statistic) for large samples."""
    log_grid, log_scaled_tail = _limiting_table()
    statistic = np.maximum(statistic, math.exp(log_grid[0]))
    return np.minimum(np.interp(np.log(statistic), log_grid, log_scaled_tail) - statistic, 0)


@cache
def _limiting_table() -> tuple[Floats, Floats]:
    """Tabulate ln z and ln(e^z P(A² > z)), by Smirnov's alternating integrals.

    A² is Σ χ²₁ / j(j+1). With y = j(j+1) for a real j, the k-th integral runs over j from 2k − 1
    to 2k, and j = 2k − 1 + sin²θ takes away the singularity at each end.
    """
    z = np.geomspace(0.02, 800, 2000)
    theta = (np.arange(200) + 0.5) * math.pi / 400
    tail = np.zeros_like(z)
    for k in range(1, 30):
        j = 2 * k - 1 + np.sin(theta) ** 2
        y = j * (j + 1)
        jacobian = (2 * j + 1) * np.sin(2 * theta)
        weight = jacobian / np.sqrt(y * np.sin(math.pi * np.sin(theta) ** 2) / math.pi)
        # Elsewhere the term is lost in rounding.
        matters = z * (1 - y[0] / 2) > -60
        tail[matters] += (-1) ** (k + 1) * np.exp(np.outer(z[matters], 1 - y / 2)) @ weight / 400
    return np.log(z), np.log(tail)


def _sigma(m: Floats, n: float) -> Floats:
    """Return the standard deviation of A² under noise, by Scholz and Stephens's equation 4."""
    total = m + n
    inverse_sizes = 1 / m + 1 / n
    h = special.psi(total) + np.euler_gamma
    # Their double sum g, in closed form.
    g = math.pi**2 / 6 - special.polygamma(1, total) - 2 * h / total
    a = (4 * g - 6) + (10 - 6 * g) * inverse_sizes
    b = 4 * (2 * g - 4) + 16 * h + (2 * g - 14 * h - 4) * inverse_sizes - 8 * h + 4 * g - 6
    c = 4 * (6 * h + 2 * g - 2) + 2 * (4 * h - 4 * g + 6) + (2 * h - 6) * inverse_sizes + 4 * h
    d = 4 * (2 * h + 6) - 8 * h
    cubic = ((a * total + b) * total + c) * total + d
    return np.sqrt(cubic / ((total - 1) * (total - 2) * (total - 3)))
