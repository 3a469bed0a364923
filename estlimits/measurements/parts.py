"""The parts of a search (one class in one period each), and their backgrounds on a common scale.

The common scale is the inverse false-alarm rate in years, times the part's weight. Its inverse is
the level: an event of rank n has the level (n + 1) / (T_b × weight).
"""

import copy
import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import astropy.units as u
import numpy as np
from astropy.units import Quantity
from numpy.typing import ArrayLike

from estlimits._tools.arrays import Bools, Floats, Ints
from estlimits._tools.errors import InputError, require_type
from estlimits._tools.units import QuantityLike, as_event_rate, as_livetime
from estlimits.measurements.background import Background, Bounds, whole_count
from estlimits.measurements.zerolag import ZeroLag

# Events above the whole background all have rank 0. So that the loudest-event limit can still tell
# them apart, they are spread over this fraction of the scale, too little to change any FAP.
TIE_BREAK = 1e-10
# An event too quiet to have a rank.
UNRANKED = 0.0
_MOST_PIPELINES = 1000
_WEIGHT_RANGE = (1e-12, 1e12)
# Levels this close are one level, whatever rounding and the tie-break did to them.
LEVEL_SLACK = 2 * TIE_BREAK
_MOST_LEAD = 1 + TIE_BREAK
# A list of false-alarm rates with no stated cut is followed until it holds this much noise.
_NOISE_WITHOUT_A_CUT = 1000.0
# Noise that is known only by its rate is drawn from a grid with this step in ln FAR.
_GRID_STEP = 0.002
_LEAST_NOISE_ON_GRID = 1e-9
# Such noise is shown to a test as if from a background this many times longer than the zero-lag.
_NOMINAL_RATIO = 1e-5
_MOST_ROWS_ADDED = 2_000_000


class Part:
    """One class of events in one period of a search. `Search.of_parts` joins several.

    Parameters
    ----------
    background : Background or None
        The part's own background. Give None if the search reports false-alarm rates instead. Every
        statistic of the zero-lag and the injections is then an inverse false-alarm rate in years.
    livetime, zerolag : optional
        These are as for `Search`.
    period, name : str, optional
        The names of the period and of the class.
    weight : float, default 1
        The part's share of the false alarms is proportional to its weight times its livetime.
    far_cut : Quantity or str, optional
        The false-alarm rate up to which the zero-lag lists every event, such as "2 / d". It is only
        for a part without a background.
    pipelines : int, default 1
        How many pipelines' false-alarm rates were combined, by multiplying the smallest by this
        number. They may share their noise, which an observed limit must allow for.

    Examples
    --------
    >>> el.Part(el.Background([8.1, 9.4], "10 yr"), "30 d", period="O3a")
    <Part period 'O3a': 30 d against <Background: 2 events in 10 yr>>
    """

    def __init__(
        self,
        background: Background | None,
        livetime: QuantityLike | None = None,
        zerolag: ZeroLag | None = None,
        *,
        period: str = "",
        name: str = "",
        weight: float = 1.0,
        far_cut: QuantityLike | None = None,
        pipelines: int = 1,
    ) -> None:
        require_type("a Background", background, Background | None)
        require_type("a ZeroLag", zerolag, ZeroLag | None)
        check_weight(weight)
        if background is not None and far_cut is not None:
            raise InputError("`far_cut` is for a part without a background")
        most_pipelines = _MOST_PIPELINES if background is None else 1
        if pipelines not in range(1, most_pipelines + 1):
            raise InputError(
                "`pipelines` is a whole number above 0, for a part without a background"
            )
        if background is None and zerolag is not None:
            _check_ifars(zerolag.statistic)
        self.background = background
        self.zerolag = zerolag
        self.livetime = _livetime_of(livetime, zerolag)
        self.period = str(period)
        self.name = str(name)
        self.weight = float(weight)
        self.far_cut = None if far_cut is None else as_event_rate(far_cut)
        self.pipelines = int(pipelines)

    def __repr__(self) -> str:
        against = "false-alarm rates" if self.background is None else self.background
        return f"<Part {self._label}: {self.livetime:g} against {against}>"

    @property
    def _label(self) -> str:
        """The part's name in a message, such as "period 'O3a', class 'low'"."""
        names = []
        if self.period:
            names.append(f"period {self.period!r}")
        if self.name:
            names.append(f"class {self.name!r}")
        return ", ".join(names) if names else "the search"

    @property
    def _years(self) -> float:
        return float(self.livetime.to_value(u.yr))

    @property
    def _top(self) -> float:
        """Where an event above the whole background lies on the common scale."""
        if self.background is None:
            return math.inf
        return float(self.background.livetime.to_value(u.yr)) * self.weight

    @property
    def _quietest(self) -> float:
        """The least statistic that has a rank, on the part's own scale."""
        if self.background is not None:
            return self.background.quietest
        if self.far_cut is None:
            return 0.0
        return float((1 / self.far_cut).to_value(u.yr))

    def _changed(self, **changes: Any) -> "Part":
        """Copy the part, with some of its arguments changed."""
        return Part(**(vars(self) | changes))

    def _on_common_scale(self, statistic: ArrayLike) -> Floats:
        """Turn statistics into weighted inverse false-alarm rates in years. NaN stays NaN."""
        statistic = np.asarray(statistic, dtype=np.float64)
        scaled = np.where(np.isnan(statistic), np.nan, UNRANKED)
        if self.background is None:
            ranked = statistic >= self._quietest * (1 - TIE_BREAK)
            scaled[ranked] = np.maximum(statistic[ranked], self._quietest) * self.weight
            return scaled
        ranked = statistic >= self._quietest
        rank = self.background.rank(statistic[ranked])
        lead = np.zeros(len(rank))
        lead[rank == 0] = _lead(self.background, statistic[ranked][rank == 0])
        scaled[ranked] = self._top / (rank + 1) * (1 + TIE_BREAK * lead)
        return scaled


def check_weight(weight: float) -> None:
    least, most = _WEIGHT_RANGE
    if isinstance(weight, bool) or not isinstance(weight, Real) or not least <= weight <= most:
        raise InputError(f"a weight must lie between {least:g} and {most:g}, but is {weight!r}")


def _lead(background: Background, statistic: Floats) -> Floats:
    """Order the events that are above the whole background.

    The lead is 0 just above the loudest background event, and rises to 1.
    """
    loudest, tenth = background.statistic_past(np.array([0, 9])).tolist()
    if not math.isfinite(loudest):
        return np.zeros(len(statistic))
    if math.isfinite(tenth) and tenth < loudest:
        width = loudest - tenth
    elif loudest != 0:
        width = abs(loudest)
    else:
        width = 1.0
    return 1 - 1 / (1 + np.log1p((statistic - loudest) / width))


def _check_ifars(ifars: Floats) -> None:
    """Refuse inverse false-alarm rates that are infinite or negative."""
    if np.any(ifars == np.inf):
        raise InputError(
            "a zero-lag event has a false-alarm rate of 0; give it the inverse false-alarm rate "
            "that the background could measure, which is the background's livetime"
        )
    if np.any(ifars < 0):
        raise InputError("without a background, statistics are IFARs in years, so none is negative")


def _livetime_of(livetime: QuantityLike | None, zerolag: ZeroLag | None) -> Quantity:
    """Take the livetime that was given, or else the zero-lag's. Refuse two that differ."""
    if zerolag is None:
        if livetime is None:
            raise InputError("a limit needs the zero-lag's `livetime`")
        if isinstance(livetime, ZeroLag):
            raise InputError("a ZeroLag stands in the place of `livetime`; give it as `zerolag=`")
        return as_livetime(livetime)
    if livetime is not None and not u.isclose(as_livetime(livetime), zerolag.livetime, rtol=1e-9):
        raise InputError(f"`livetime` is {livetime}, but the zero-lag's is {zerolag.livetime}")
    return zerolag.livetime


class MergedBackground(Background):
    """The backgrounds of all a search's parts, as one on their common scale.

    To a test that knows nothing of parts, it is an ordinary background. `ranked` lists the parts
    that have a background, and `tops`, `ratios` and `caps` have an entry for each of those. `rates`
    and `ends` have one for each of the others.

    Its `statistic` is thinned from the parts' events, so that rank + 1, times T_0 / `livetime`, is
    the noise that the parts together expect. The solvers and the stacking tests do not use that
    picture: they ask for each part's own counts.
    """

    def __init__(self, parts: Sequence[Part], observed: Quantity) -> None:
        self.parts = tuple(parts)
        self.observed = observed
        ranked = [(part, part.background) for part in parts if part.background is not None]
        self.ranked = ranked
        self.tops = np.array([part._top for part, _ in ranked])
        self.ratios = np.array([background.ratio(part.livetime) for part, background in ranked])
        self.caps = np.array([background.count for _, background in ranked], np.int64)
        by_rate = [part for part in parts if part.background is None]
        # For these parts, the noise within a level is its rate times the level, up to its end.
        self.rates = np.array([part._years * part.weight for part in by_rate])
        ends = []
        for part in by_rate:
            if part._quietest:
                ends.append(1 / (part._quietest * part.weight))
            else:
                ends.append(_NOISE_WITHOUT_A_CUT / self.rates.sum())
        self.ends = np.array(ends)
        self.deepest_level = float(np.append((self.caps + 1) / self.tops, self.ends).max())

        events = [_events_of(part, background) for part, background in ranked]
        self._values, self._means = _rising([*events, (np.empty(0), np.empty(0))])
        self._mean_from = np.append(np.cumsum(self._means[::-1])[::-1], 0.0)
        ratio = self._typical_ratio()
        statistic, weights = self._as_one_search(ratio)
        super().__init__(statistic, observed / ratio, weights)
        self._quietest = 1 / (self.deepest_level * (1 + LEVEL_SLACK))

    def __repr__(self) -> str:
        return f"<Background: {len(self.parts)} parts on their common scale>"

    def with_least_noise(self) -> "MergedBackground":
        """Copy the background as if each part's pipelines shared all their noise.

        The common scale stays as it is.
        """
        least = copy.copy(self)
        pipelines = [part.pipelines for part in self.parts if part.background is None]
        least.rates = self.rates / pipelines
        return least

    def share_of(self, livetime: Quantity) -> float:
        """Return the factor on each part's livetime, for a zero-lag of this livetime in all."""
        return float(livetime.to_value(u.s) / self.observed.to_value(u.s))

    def counts_at(self, levels: ArrayLike) -> Ints:
        """Find each ranked part's critical count, along a new last axis; −1 if out of reach."""
        steps = np.asarray(levels)[..., None] * self.tops * (1 + LEVEL_SLACK)
        return np.floor(np.clip(steps, 0, self.caps + 1)).astype(np.int64) - 1

    def noise_by_rate(self, levels: ArrayLike) -> Floats:
        """Return the mean noise within each level, of the parts that have no background."""
        return np.clip(np.asarray(levels)[..., None], 0, self.ends) @ self.rates

    def _bounds_of(self, statistic: ArrayLike) -> Floats:
        with np.errstate(divide="ignore"):
            return np.minimum(1 / np.asarray(statistic, dtype=np.float64), self.deepest_level)

    def _cuts_at(self, bounds: Bounds) -> Floats:
        return 1 / np.where(bounds > 0, bounds * (1 + LEVEL_SLACK), np.nan)

    def _thresholds_at(self, bounds: Bounds) -> Floats:
        return 1 / np.where(bounds > 0, bounds, np.nan)

    def _ifars_at(self, bounds: Bounds) -> Floats:
        noise = (self.counts_at(bounds) + 1) @ self.ratios + self.noise_by_rate(bounds)
        return float(self.observed.to_value(u.yr)) / np.where(noise > 0, noise, np.nan)

    def _louder_than(self, statistic: ArrayLike) -> Floats:
        # Equal levels of two parts may differ in their last digit.
        return np.asarray(statistic) * (1 + 4e-15)

    def _is_above_all(self, statistic: float) -> bool:
        """Say whether a statistic beats every part's background, or led its own part's."""
        counts = self.counts_at(self._bounds_of(statistic))
        leads = (statistic > self._louder_than(self.tops)) & (statistic <= self.tops * _MOST_LEAD)
        return bool(leads.any() or (len(counts) and counts.max() == 0))

    def _noise_from(self, cuts: Floats, livetime: Quantity) -> Floats:
        reachable = np.where(np.isnan(cuts), np.inf, cuts)
        noise = self._mean_from[self._values.searchsorted(reachable)]
        return (noise + self.noise_by_rate(self._bounds_of(reachable))) * self.share_of(livetime)

    def _noise_events(self, floor: float, livetime: Quantity) -> tuple[Floats, Floats]:
        start = self._values.searchsorted(floor)
        ranked = self._values[start:], self._means[start:]
        deepest = float(self._bounds_of(max(floor, 0.0)))
        values, means = _rising([ranked, self._grid(deepest)])
        return values, means * self.share_of(livetime)

    def _grid(self, deepest: float) -> tuple[Floats, Floats]:
        """Make events that stand for the noise of the parts with no background."""
        if not len(self.rates):
            return np.empty(0), np.empty(0)
        deepest = min(deepest, float(self.ends.max()))
        span = math.log(max(deepest * self.rates.sum() / _LEAST_NOISE_ON_GRID, 2))
        edges = deepest * np.exp(-np.arange(0, span, _GRID_STEP))
        means = -np.diff(self.noise_by_rate(edges), append=0.0)
        return math.exp(_GRID_STEP / 2) / np.maximum(edges, 1e-300), means

    def _typical_ratio(self) -> float:
        """Find the T_0 / T_b of one search whose estimate of the noise is as uncertain as ours."""
        noise_per_level = self.ratios * self.tops
        ratio = self.ratios @ noise_per_level / (noise_per_level.sum() + self.rates.sum())
        least = _NOMINAL_RATIO if len(self.rates) else 0.0
        return max(float(ratio), least)

    def _as_one_search(self, ratio: float) -> tuple[Floats, Floats | None]:
        """Return the statistics and weights of a single background that predicts the same noise."""
        # The 1 in each part's rank + 1 stands as one more event, at the part's top.
        ones = self.tops * _MOST_LEAD, self.ratios
        values, means = _rising([(self._values, self._means), ones, self._grid(math.inf)])
        running = np.cumsum(means[::-1], dtype=np.longdouble).astype(np.float64) / ratio
        rank = np.maximum(whole_count(running) - 1, 0)
        rank[-1] = max(rank[-1], 1)
        counts = np.diff(rank, prepend=0)[::-1]
        kept: Bools = counts > 0
        if rank[-1] <= len(values) + _MOST_ROWS_ADDED:
            return np.repeat(values, counts), None
        return values[kept], counts[kept].astype(np.float64)


def _events_of(part: Part, background: Background) -> tuple[Floats, Floats]:
    """Put a background's events on the common scale, with their mean counts in a zero-lag."""
    ordered = background.ladder_from()
    means = ordered.weight_at * background.ratio(part.livetime)
    return part._top / (ordered.rank_from[:-1] + 1), means


def _rising(events: Sequence[tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
    """Join lists of statistics with their mean counts, and sort them by statistic."""
    values, means = (np.concatenate(column) for column in zip(*events, strict=True))
    order = np.argsort(values, kind="stable")
    return values[order], means[order]
