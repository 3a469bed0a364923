"""The quantile method: how a source's statistic runs from one amplitude of a grid to the next.

Equal quantiles at neighbouring amplitudes are taken as one source that was seen twice. Such pairs
fix the map from the statistic to ln amplitude only up to a ripple with the period of the grid, so
it must come from a smooth family. Many of those fit about equally well: their mean is used, and
their spread is an error.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import boxcox

from estlimits._tools.arrays import Floats, Ints

MISSED = -1
# Quantiles that agree to this many decimals differ only by rounding.
_DECIMALS = 11
VARIANTS = 6
# The family is a Box-Cox map of each transform of the statistic, with these shifts and powers.
_SHIFTS = np.geomspace(0.02, 20, 22)
_POWERS = np.linspace(-1.5, 2, 36)
# A statistic that saturates may do so this far above its largest value, as a share of its span.
_HEADROOMS = (1e-3, 0.03, 0.3)
# A map whose misfit is larger than the best one's by this share has 1/e of its weight.
_TOLERANCE = 0.1
# Misfits below this are finer than the family's own spacing.
_LEAST_MISFIT = 0.003
# A pair whose step is off by more than this share is an outlier, and counts no further.
_OUTLIER = 0.3
_MAPS_AVERAGED = 48
# The free curve's knots, and the penalty on the square of its second derivative.
_KNOTS = 30
_STIFFNESS = 1e-4
_FEWEST_AMPLITUDES = 3
_FEWEST_PAIRS = 20
_PAIRS_FITTED = 120
# A pair's weight in the fit goes as its amplitude to this power: the volume is at the quiet end.
_FIT_POWER = -1.5
# No fit can see a source's line bend between its ends. This is allowed, per ln amplitude.
_BEND = 0.025
_NODES = 400
_FEWEST_TIED = 3
# Of the loudest amplitude's statistics, less than this share then reach the highest median.
_SHARE_AFTER_A_TURN = 0.2


@dataclass(frozen=True, eq=False)
class Pairs:
    """Injections at equal quantiles of neighbouring amplitudes, each pair taken as one source.

    Shell n lies between the grid's points n and n + 1, of which n is the fainter.

    `fainter` and `louder` number the pair's injections; one of them may be MISSED. `share` is the
    share of all sources that the pair stands for, which is 1/N if both points have N injections.
    """

    shell: Ints
    fainter: Ints
    louder: Ints
    share: Floats

    @classmethod
    def of(cls, rows: Ints, point: Ints, share: Floats, points: int) -> "Pairs":
        """Pair the injections in every shell.

        `rows` are the found injections, sorted by point and then from the loudest down.
        """
        at_point = np.split(rows, point[rows].searchsorted(np.arange(1, points)))
        # Each injection stands for the quantiles up to its end.
        ends = [np.cumsum(share[found]).round(_DECIMALS) for found in at_point]

        def injections_at(number: int, quantiles: Floats) -> Ints:
            return np.append(at_point[number], MISSED)[ends[number].searchsorted(quantiles)]

        shells = []
        fainter = []
        louder = []
        shares = []
        for shell in range(points - 1):
            edges = np.union1d(ends[shell], ends[shell + 1])
            shells.append(np.full(len(edges), shell))
            fainter.append(injections_at(shell, edges))
            louder.append(injections_at(shell + 1, edges))
            shares.append(np.diff(edges, prepend=0))
        return cls(
            shell=np.concatenate(shells),
            fainter=np.concatenate(fainter),
            louder=np.concatenate(louder),
            share=np.concatenate(shares),
        )


def values_of(rows: Ints, values: Floats) -> Floats:
    """Look up the values in these rows, with NaN for MISSED."""
    return np.where(rows == MISSED, np.nan, values[rows])


def _fit_maps(
    nodes: Floats, fainter: Floats, louder: Floats, step: Floats, weight: Floats
) -> tuple[Floats, Floats]:
    """Fit Box-Cox maps from the statistic to ln amplitude, and average the good ones.

    It returns the mean map at the rising `nodes`, and a row for each of its VARIANTS. Each is 0 at
    nodes[0].

    Each pair's statistic went from `fainter` to `louder` over a `step` in ln amplitude.
    """
    weight = weight / weight.sum()
    by_louder = np.argsort(louder)
    median_pair = by_louder[np.cumsum(weight[by_louder]).searchsorted(0.5)]
    statistics = np.concatenate([fainter, louder, nodes])
    first_node = 2 * len(step)

    at_nodes = []
    scales = []
    misfits = []
    for transformed in _transforms(statistics, nodes[0], nodes[-1]):
        # It is made 0 at the first node, and 1 at the louder end of the median pair.
        normalised = transformed - transformed[first_node]
        normalised /= normalised[len(step) + median_pair]
        logs = np.log(normalised[:first_node] + _SHIFTS[:, None])[:, None, :]
        scale, misfit = _scale_and_misfit(logs, step, weight)
        at_nodes.append(normalised[first_node:])
        scales.append(scale)
        misfits.append(misfit)

    # The maps are sampled evenly in their credit, so a good one may be chosen many times.
    misfit = np.ravel(misfits) + _LEAST_MISFIT
    best_first = np.argsort(misfit, kind="stable")
    credit = np.cumsum(np.exp((1 - misfit[best_first] / misfit.min()) / _TOLERANCE))
    chosen = best_first[credit.searchsorted(_centres(_MAPS_AVERAGED) * credit[-1])]
    transform, shift, power = np.unravel_index(chosen, np.shape(misfits))
    maps = boxcox(np.array(at_nodes)[transform] + _SHIFTS[shift, None], _POWERS[power, None])
    maps = (maps - maps[:, :1]) * np.ravel(scales)[chosen, None]

    # Sorted alike in every campaign, so that the errors of periods and classes add up.
    median_node = nodes.searchsorted(louder[median_pair]) - 1
    maps = maps[np.argsort(maps[:, median_node], kind="stable")]
    variants = maps[(_centres(VARIANTS) * _MAPS_AVERAGED).astype(np.int64)]
    return maps.mean(axis=0), variants


def _with_free_curve(
    loudness: Floats, fainter: Floats, louder: Floats, step: Floats, weight: Floats
) -> Floats:
    """Add a free smooth curve to a map, to take up what the family could not fit.

    Here `fainter` and `louder` are the pairs' loudnesses by the map.
    """
    knots = np.linspace(0, louder.max(), _KNOTS)
    hats = np.eye(_KNOTS)
    rises = np.transpose(
        [np.interp(louder, knots, hat) - np.interp(fainter, knots, hat) for hat in hats]
    )
    residual = step - (louder - fainter)
    outlier_penalty = (1 + (residual / step / (_OUTLIER / 3)) ** 2) ** 2
    weight = weight / weight.sum() / outlier_penalty

    # Penalised least squares, with the curve held at 0 at the first knot.
    bends = np.diff(hats, 2, axis=0)
    normal_matrix = rises.T * weight @ rises + _STIFFNESS / knots[1] ** 3 * bends.T @ bends
    right_side = rises.T * weight @ residual
    at_knots = np.linalg.lstsq(normal_matrix[1:, 1:], right_side[1:], rcond=None)[0]
    free_curve = np.interp(loudness, knots, np.append(0, at_knots))
    return np.maximum.accumulate(loudness + free_curve)


def _transforms(statistic: Floats, lowest: float, highest: float) -> Iterator[Floats]:
    """Yield the transforms of the statistic that a map may start from.

    The statistic is taken as it is, as an inverse false-alarm rate, as a negated false-alarm rate,
    and as one that saturates.
    """
    yield statistic
    if lowest > 0:
        yield np.log(statistic)
    if highest < 0:
        yield -np.log(-statistic)
    for headroom in _HEADROOMS:
        yield -np.log1p((lowest - statistic) / ((highest - lowest) * (1 + headroom)))


def _scale_and_misfit(logs: Floats, step: Floats, weight: Floats) -> tuple[Floats, Floats]:
    """Find the scale that best makes each map's rises match the steps, and the misfit that is left.

    Both have a row for each shift and a column for each power. The last axis of `logs` holds the
    pairs' fainter ends, and then their louder ends.
    """
    # Single precision is ample for comparing maps, and is faster.
    nonzero_powers = np.where(np.abs(_POWERS) < 1e-6, 1e-6, _POWERS)
    powers = nonzero_powers[:, None].astype(np.float32)
    steps = step.astype(np.float32)
    weights = weight.astype(np.float32)
    with np.errstate(all="ignore"):
        mapped = np.expm1(powers * logs.astype(np.float32)) / powers
        rise = mapped[..., len(step) :] - mapped[..., : len(step)]
        log_slope = np.clip(np.log(rise / steps), -50, 50)
        centre = log_slope @ weights
        for _ in range(3):
            trust = weights / (1 + ((log_slope - centre[..., None]) / (_OUTLIER / 3)) ** 2)
            centre = np.sum(trust * log_slope, axis=-1) / trust.sum(axis=-1)
        misfit = np.minimum(np.abs(log_slope - centre[..., None]), _OUTLIER) @ weights
    scale = np.exp(-centre.astype(np.float64))
    return scale, np.nan_to_num(misfit.astype(np.float64), nan=np.inf)


def _centres(count: int) -> Floats:
    """Return the midpoints of this many equal parts of [0, 1]."""
    return (np.arange(count) + 0.5) / count


@dataclass(frozen=True, eq=False)
class StatisticValues:
    """The values that a statistic takes.

    `measured` are those that say how loud an event was. A `cap` is shared by all that pass
    `ceiling`. A statistic that `is_discrete` takes no values but those seen.
    """

    measured: Floats
    ceiling: float
    cap: float | None
    is_discrete: bool

    @classmethod
    def of(cls, found: Floats, amplitudes: int) -> "StatisticValues":
        """Tell the measured values from a floor or a cap, at which many injections tie."""
        values, counts = np.unique(found, return_counts=True)
        is_measured = np.isfinite(values)
        is_discrete = False
        # A statistic with no scatter is tied too, but has one value for each amplitude.
        if len(values) > amplitudes:
            inner_counts = counts[1:-1]
            is_discrete = inner_counts.sum() > 2 * len(inner_counts)
            if counts[0] >= _FEWEST_TIED and (values[0] == 0 or not is_discrete):
                is_measured[0] = False
            if counts[-1] >= _FEWEST_TIED:
                is_measured[-1] = False
        measured = values[is_measured]
        if is_measured[-1] or not len(measured):
            return cls(measured, ceiling=values[-1], cap=None, is_discrete=is_discrete)
        # A cap may be a mere marker, far above the values that it stands for.
        tenth_highest = measured[-10:][0]
        ceiling = min(values[-1], 2 * measured[-1] - tenth_highest)
        return cls(measured, ceiling=ceiling, cap=values[-1], is_discrete=is_discrete)

    @cached_property
    def nodes(self) -> Floats:
        """Choose rising values, close enough together that a map is straight between them."""
        seen = np.union1d(self.measured, self.ceiling)
        if self.is_discrete and len(seen) <= _NODES:
            return seen
        from_ends = np.geomspace(1, len(seen), _NODES // 8).astype(np.int64) - 1
        evenly = np.linspace(0, len(seen) - 1, _NODES).astype(np.int64)
        from_both_ends = np.append(from_ends, len(seen) - 1 - from_ends)
        kept = seen[np.union1d(from_both_ends, evenly)]
        steps_between = max(4 * _NODES // len(kept), 2)
        between = np.linspace(kept[:-1], kept[1:], steps_between, endpoint=False)
        return np.union1d(between, kept)

    def nearest(self, statistic: Floats) -> Floats:
        """Round each statistic to the value that the search would have reported. NaN stays NaN."""
        reported = statistic
        if self.is_discrete:
            seen = np.union1d(self.measured, self.ceiling)
            midpoints = seen[1:] / 2 + seen[:-1] / 2
            reported = seen[midpoints.searchsorted(statistic)]
        if self.cap is not None:
            reported = np.where(reported >= self.ceiling, self.cap, reported)
        return np.where(np.isnan(statistic), np.nan, reported)


@dataclass(frozen=True, eq=False)
class AmplitudeFit:
    """One class's pairs, each a straight line of loudness against ln amplitude.

    Loudness is the statistic, mapped to ln amplitude; it is 0 at the quietest one found. `fainter`
    and `louder` are each pair's statistics, and `step` is its shell's width in ln amplitude.
    A source is missed below the loudness `floor`.
    """

    values: StatisticValues
    fainter: Floats
    louder: Floats
    step: Floats
    loudness: Floats
    bend: float = 0.0
    floor: float = 0.0

    @classmethod
    def fit(
        cls, pairs: Pairs, statistic: Floats, point: Ints, levels: Floats
    ) -> "list[AmplitudeFit]":
        """Fit one class: the best fit, then the variants that show its error.

        The list is empty if too little is known.

        `levels` is the ln amplitude of each point of the grid.
        """
        rows = np.setdiff1d(np.union1d(pairs.fainter, pairs.louder), MISSED)
        # Past a turn, loud signals have the statistics of faint ones, and would mislead the map.
        turn = _turning_point(statistic[rows], point[rows])
        rows = rows[point[rows] <= turn]
        amplitudes = len(np.unique(point[rows]))
        if amplitudes < _FEWEST_AMPLITUDES:
            return []
        values = StatisticValues.of(statistic[rows], amplitudes)
        if len(values.measured) < 2:
            return []

        above_floor = np.where(statistic >= values.measured[0], statistic, np.nan)
        fainter = values_of(pairs.fainter, above_floor)
        louder = values_of(pairs.louder, above_floor)
        rises = (fainter < louder) & (louder <= values.measured[-1])
        usable = np.flatnonzero(rises & (pairs.shell < turn))
        for end in (pairs.fainter, pairs.louder):
            if len(np.unique(end[usable])) < _FEWEST_PAIRS:
                return []

        step = np.diff(levels)[pairs.shell]
        sample, weight = _sample_to_fit(pairs, usable, levels)
        smooth, variants = _fit_maps(
            values.nodes, fainter[sample], louder[sample], step[sample], weight
        )
        free = _with_free_curve(
            smooth,
            fainter=np.interp(fainter[sample], values.nodes, smooth),
            louder=np.interp(louder[sample], values.nodes, smooth),
            step=step[sample],
            weight=weight,
        )
        # The free map follows noise as well as the truth, so half of its change is kept. The whole
        # of it is an error.
        best = cls(values, fainter, louder, step, loudness=(smooth + free) / 2)
        fits = [best]
        for variant in (*variants, free):
            loudness = np.maximum.accumulate(best.loudness + variant - smooth)
            fits.append(replace(best, loudness=loudness))
        fits.append(replace(best, bend=_BEND))
        fits.append(replace(best, floor=best._unseen_floor() / 2))
        return fits

    def _unseen_floor(self) -> float:
        """Find the loudness of the loudest missed source. The search's floor is above it."""
        fainter, _ = self._ends()
        missed = fainter[np.isnan(self.fainter) & ~np.isnan(self.louder)]
        return float(missed.max()) if len(missed) else 0.0

    def _ends(self) -> tuple[Floats, Floats]:
        """Find each pair's loudness at its fainter amplitude, and at its louder one."""
        fainter = np.interp(self.fainter, self.values.nodes, self.loudness)
        louder = np.interp(self.louder, self.values.nodes, self.loudness)
        if self.values.cap is not None:
            is_capped = self.louder == self.values.cap
            louder = np.where(is_capped, np.fmax(louder, fainter + self.step), louder)
        # Down with slope 1, but out of sight by the amplitude at which it was missed.
        fainter = np.where(np.isnan(fainter), np.minimum(louder - self.step, 0), fainter)
        louder = np.where(np.isnan(louder), 0, louder)
        return fainter, louder

    def _between(
        self, fainter: Floats, louder: Floats, step: Floats, way: Floats | float
    ) -> Floats:
        """Interpolate loudnesses to this share of the `way` through a shell, in ln amplitude."""
        rise = louder - fainter
        straight = fainter + way * rise
        return straight - self.bend * step * rise * way * (1 - way)

    def loudnesses_along(self, ways: Iterable[float]) -> Iterator[Floats]:
        """Yield every pair's loudness at each of these shares of the way through its shell."""
        fainter, louder = self._ends()
        for way in ways:
            yield self._between(fainter, louder, self.step, way)

    def statistic_at(self, pair: Ints, way: Floats) -> Floats:
        """Find each pair's statistic at its share of the `way`; NaN where it would be missed."""
        fainter, louder = self._ends()
        loudness = self._between(fainter[pair], louder[pair], self.step[pair], way)
        statistic = np.interp(loudness, self.loudness, self.values.nodes)
        return self.values.nearest(np.where(loudness >= self.floor, statistic, np.nan))

    def curve(self) -> tuple[Floats, Floats]:
        """Tabulate the map: closely spaced loudnesses, and the statistic at each."""
        evenly = np.linspace(0, self.loudness[-1], 20 * _NODES)
        loudness = np.union1d(evenly, self.loudness)
        statistic = np.interp(loudness, self.loudness, self.values.nodes)
        return loudness, self.values.nearest(statistic)


def _sample_to_fit(pairs: Pairs, usable: Ints, levels: Floats) -> tuple[Ints, Floats]:
    """Sample the usable pairs evenly in their weight, and count how often each was chosen."""
    level = levels[pairs.shell[usable]]
    weight = pairs.share[usable] * np.exp(_FIT_POWER * (level - level[0]))
    cumulative = np.cumsum(weight)
    chosen = usable[cumulative.searchsorted(_centres(_PAIRS_FITTED) * cumulative[-1])]
    sample, times = np.unique(chosen, return_counts=True)
    return sample, times.astype(np.float64)


def _turning_point(statistic: Floats, point: Ints) -> int:
    """Find the last point of the grid at which the found injections' statistic still rises."""
    counts = np.bincount(point)
    enough = max(counts.max(initial=0) / 2, _FEWEST_PAIRS)
    full = np.flatnonzero(counts >= enough)
    if len(full) < 2:
        return len(counts)
    medians = [np.quantile(statistic[point == number], 0.5, method="lower") for number in full]
    peak = int(np.argmax(medians))
    at_loudest = statistic[point == full[-1]]
    if np.mean(at_loudest >= medians[peak]) < _SHARE_AFTER_A_TURN:
        return int(full[peak])
    return len(counts)
