"""One target: its on-source window, its off-source, and the p-values that they allow."""

import math
from collections.abc import Mapping
from numbers import Real

import astropy.units as u
import numpy as np
from numpy.typing import ArrayLike

from estlimits._tools.arrays import Floats, Ints, frozen_floats, refuse_where
from estlimits._tools.errors import InputError, located, require_type
from estlimits._tools.units import QuantityLike, as_distance, as_livetime
from estlimits.measurements import Injections

MAX_TRIALS = 10**12
_LARGEST_WEIGHT = 1e100


class Target:
    """What a search found round one outside event, such as a gamma-ray burst.

    Parameters
    ----------
    name : str
        The target's name.
    onsource : array or None
        The ranking statistics of the events in the on-source window. Larger is louder, and only the
        loudest counts. Give [] for an empty window, and None while the box is closed.
    offsource : array
        The statistic of the loudest event in each off-source trial that is not empty. For a
        background with a `livetime`, give every event's.
    trials : int, optional
        The number of off-source trials, with the empty ones.
    window, livetime : Quantity or str, optional
        In place of `trials`, the lengths of the on-source window and of the background.
    injections : dict of Injections, optional
        The simulated signals, by waveform.
    distance : Quantity or str, optional
        The luminosity distance. Without it, the target adds nothing to the limits on the sample.
    time : float, optional
        The GPS time of the window's middle. It serves to notice windows that overlap.
    duty_cycle : float, default 1
        The share of the window that was analysed.
    weight : float, default 1
        The stacking test divides the target's p-value by this.
    threshold : float, optional
        No event or injection below this statistic counts.

    Attributes
    ----------
    p_value : float or None
        The chance that noise gives an event as loud as the on-source one. It is 1 for an empty
        window, and None while the box is closed.

    Examples
    --------
    Two of 99 trials are at least as loud, so the p-value is (2 + 1) / (99 + 1).

    >>> el.Target("GRB 1", onsource=[7.5], offsource=[6.1, 7.5, 9.0], trials=99).p_value
    0.03
    """

    def __init__(
        self,
        name: str,
        *,
        onsource: ArrayLike | None,
        offsource: ArrayLike,
        trials: int | None = None,
        window: QuantityLike | None = None,
        livetime: QuantityLike | None = None,
        injections: Mapping[str, Injections] | None = None,
        distance: QuantityLike | None = None,
        time: float | None = None,
        duty_cycle: float = 1.0,
        weight: float = 1.0,
        threshold: float | None = None,
    ) -> None:
        self.name = str(name)
        with located(f"target {self.name!r}"):
            self.threshold = _number("threshold", threshold)
            self.time = _number("time", time)
            self.duty_cycle = _positive("duty_cycle", duty_cycle, most=1)
            self.weight = _positive("weight", weight, most=_LARGEST_WEIGHT)
            if self.weight < 1 / _LARGEST_WEIGHT:
                raise InputError(f"`weight` must be at least {1 / _LARGEST_WEIGHT:g}")
            self.distance = None if distance is None else as_distance(distance).to(u.Mpc)
            self.window = None if window is None else as_livetime(window).to(u.s)
            self.livetime = None if livetime is None else as_livetime(livetime).to(u.s)
            self.injections = _checked_injections(injections or {})
            self.offsource = self._loudest_first(offsource, "the off-source statistics")
            self.trials = self._checked_trials(trials)
            self.onsource = None
            if onsource is not None:
                self.onsource = self._loudest_first(onsource, "the on-source statistics")

    def __repr__(self) -> str:
        outcome = "closed" if self.p_value is None else f"p = {self.p_value:.3g}"
        return f"<Target {self.name!r}: {outcome}>"

    @property
    def p_value(self) -> float | None:
        if self.onsource is None:
            return None
        if self._statistic is None:
            return 1.0
        rank = np.count_nonzero(self.offsource >= self._statistic)
        return float(self._p_values(np.array(rank)))

    @property
    def _statistic(self) -> float | None:
        """The statistic of the on-source event; None if the window is empty or closed."""
        if self.onsource is None or not len(self.onsource):
            return None
        return float(self.onsource[0])

    @property
    def _least(self) -> float:
        """The least statistic that counts at all."""
        return -math.inf if self.threshold is None else self.threshold

    def _p_values(self, ranks: Ints) -> Floats:
        """Give the p-value of an event that so many off-source events are at least as loud as."""
        if self.trials is not None:
            return (ranks + 1) / (self.trials + 1)
        assert self.window is not None
        assert self.livetime is not None
        ratio = float(self.window.value / self.livetime.value)
        return -np.expm1(-(ranks + 1) * math.log1p(ratio))

    def _steps(self, *, as_empty: bool) -> Floats:
        """List 0, and the p-values below 1 that noise can give, in the order of their ranks.

        They depend only on how many windows have an event, and not on which is the on-source one.
        """
        filled = len(self.offsource)
        if self._statistic is not None and not as_empty:
            filled += 1
        p_values = self._p_values(np.arange(filled + 1))
        return np.append(0.0, p_values[p_values < 1])

    def _cuts(self, ranks: Ints) -> Floats:
        """Give the least statistic that has each rank or a better one. Nothing has the rank −1."""
        cuts = np.full(len(ranks), self._least)
        is_among_trials = (ranks >= 0) & (ranks < len(self.offsource))
        cuts[is_among_trials] = np.nextafter(self.offsource[ranks[is_among_trials]], np.inf)
        cuts[ranks < 0] = np.inf
        return cuts

    def _loudest_first(self, statistics: ArrayLike, what: str) -> Floats:
        """Check some statistics, and sort those that reach the threshold."""
        values = frozen_floats(np.atleast_1d(statistics), what)
        refuse_where(~np.isfinite(values), values, f"{what} must be finite")
        return np.sort(values[values >= self._least])[::-1]

    def _checked_trials(self, trials: int | None) -> int | None:
        """Check that the off-source has either a number of trials or a livetime."""
        if trials is not None and self.livetime is not None:
            raise InputError("give its `trials` or its `livetime`, not both")
        if trials is None:
            if self.window is None or self.livetime is None:
                raise InputError("give its number of `trials`, or else its `window` and `livetime`")
            return None
        if _positive("trials", trials, most=MAX_TRIALS) % 1:
            raise InputError(f"`trials` must be a whole number, but is {trials!r}")
        if len(self.offsource) > trials:
            raise InputError(
                f"{len(self.offsource):,} off-source trials are not empty, but there are only "
                f"{trials:,.0f} `trials`; give only the loudest event of each"
            )
        return int(trials)


def _number(name: str, value: float | None) -> float | None:
    """Check a number that may be left out."""
    if value is None:
        return None
    if not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"`{name}` must be a finite number, but is {value!r:.40}")
    return float(value)


def _positive(name: str, value: float, most: float) -> float:
    if not isinstance(value, Real) or not 0 < value <= most:
        raise InputError(f"`{name}` must be above 0 and at most {most:g}, but is {value!r:.40}")
    return float(value)


def _checked_injections(by_waveform: Mapping[str, Injections]) -> dict[str, Injections]:
    if not isinstance(by_waveform, Mapping):
        raise InputError('give `injections` by waveform, as in {"SG150Q9": injections}')
    for name, injections in by_waveform.items():
        require_type(f"the injections of {name!r}", injections, Injections)
        if injections.frequencies is not None:
            raise InputError(
                f"the injections of {name!r} differ in frequency, so they have no one distance"
            )
    return {str(name): injections for name, injections in by_waveform.items()}
