"""One class of events in one period, and the scale on which it is compared with other parts."""

import math
from numbers import Real
from typing import Any

import astropy.units as u
import numpy as np
from astropy.units import Quantity
from numpy.typing import ArrayLike

from estlimits._tools.arrays import Floats
from estlimits._tools.errors import InputError, require_type
from estlimits._tools.units import QuantityLike, as_event_rate, as_livetime
from estlimits.measurements.background import Background
from estlimits.measurements.zerolag import ZeroLag

# Events above the whole background all have rank 0. So that the loudest-event limit can still tell
# them apart, they are spread over this fraction of the scale, too little to change any FAP.
TIE_BREAK = 1e-10
# An event too quiet to have a rank.
UNRANKED = 0.0
_WEIGHT_RANGE = (1e-12, 1e12)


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
    ) -> None:
        require_type("a Background", background, Background | None)
        require_type("a ZeroLag", zerolag, ZeroLag | None)
        check_weight(weight)
        if background is not None and far_cut is not None:
            raise InputError("`far_cut` is for a part without a background")
        if background is None and zerolag is not None:
            _check_ifars(zerolag.statistic)
        self.background, self.zerolag = background, zerolag
        self.livetime = _livetime_of(livetime, zerolag)
        self.period, self.name, self.weight = str(period), str(name), float(weight)
        self.far_cut = None if far_cut is None else as_event_rate(far_cut)

    def __repr__(self) -> str:
        against = self.background or "false-alarm rates"
        return f"<Part {self.label}: {self.livetime:g} against {against}>"

    # What follows serves the rest of the package, and is not public.

    @property
    def label(self) -> str:
        names = (("period", self.period), ("class", self.name))
        return ", ".join(f"{word} {name!r}" for word, name in names if name) or "the search"

    @property
    def years(self) -> float:
        return float(self.livetime.to_value(u.yr))

    @property
    def top(self) -> float:
        """Where an event above the whole background lies on the common scale."""
        if self.background is None:
            return math.inf
        return float(self.background.livetime.to_value(u.yr)) * self.weight

    @property
    def quietest(self) -> float:
        """In the part's own statistic. Quieter events have no rank."""
        if self.background is not None:
            return self.background.quietest
        return 0.0 if self.far_cut is None else float((1 / self.far_cut).to_value(u.yr))

    def changed(self, **changes: Any) -> "Part":
        return Part(**(vars(self) | changes))

    def on_common_scale(self, statistic: ArrayLike) -> Floats:
        """The inverse false-alarm rate in years, times the weight. NaN stays NaN."""
        statistic = np.asarray(statistic, dtype=np.float64)
        scaled = np.where(np.isnan(statistic), np.nan, UNRANKED)
        if self.background is None:
            ranked = statistic >= self.quietest * (1 - TIE_BREAK)
            scaled[ranked] = np.maximum(statistic[ranked], self.quietest) * self.weight
            return scaled
        ranked = statistic >= self.quietest
        rank = self.background.rank(statistic[ranked])
        lead = np.zeros(len(rank))
        lead[rank == 0] = _lead(self.background, statistic[ranked][rank == 0])
        scaled[ranked] = self.top / (rank + 1) * (1 + TIE_BREAK * lead)
        return scaled


def check_weight(weight: float) -> None:
    least, most = _WEIGHT_RANGE
    if isinstance(weight, bool) or not isinstance(weight, Real) or not least <= weight <= most:
        raise InputError(f"a weight must lie between {least:g} and {most:g}, but is {weight!r}")


def _lead(background: Background, statistic: Floats) -> Floats:
    """From 0 just above the loudest background event, rising to 1."""
    loudest, tenth = background.statistic_past(np.array([0, 9])).tolist()
    if not math.isfinite(loudest):
        return np.zeros(len(statistic))
    width = loudest - tenth if math.isfinite(tenth) and tenth < loudest else abs(loudest) or 1.0
    return 1 - 1 / (1 + np.log1p((statistic - loudest) / width))


def _check_ifars(ifars: Floats) -> None:
    if np.any(ifars == np.inf):
        raise InputError(
            "a zero-lag event has a false-alarm rate of 0; give it the inverse false-alarm rate "
            "that the background could measure, which is the background's livetime"
        )
    if np.any(ifars < 0):
        raise InputError("without a background, statistics are IFARs in years, so none is negative")


def _livetime_of(livetime: QuantityLike | None, zerolag: ZeroLag | None) -> Quantity:
    if zerolag is None:
        if livetime is None:
            raise InputError("a limit needs the zero-lag's `livetime`")
        return as_livetime(livetime)
    if livetime is not None and not u.isclose(as_livetime(livetime), zerolag.livetime, rtol=1e-9):
        raise InputError(f"`livetime` is {livetime}, but the zero-lag's is {zerolag.livetime}")
    return zerolag.livetime
