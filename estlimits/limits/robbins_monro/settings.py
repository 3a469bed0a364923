"""The settings of the Robbins-Monro solver."""

from dataclasses import dataclass
from numbers import Integral, Real

from estlimits._tools.errors import InputError, require_choice
from estlimits._tools.units import QuantityLike, as_rate_density

SCHEDULES = ("averaged", "paper")
MAX_TRIALS = 10**11
TOLERANCE_RANGE = (1e-5, 0.5)


@dataclass(frozen=True, kw_only=True)
class RobbinsMonro:
    """The settings of the default solver, to pass to `upper_limit` as its `solver`.

    The solver simulates zero-lags, called trials, and steps the rate density towards the limit.

    Parameters
    ----------
    tolerance : float, default 0.003
        The relative standard error at which it stops, from 1e-5 to 0.5.
    schedule : {"averaged", "paper"}, default "averaged"
        How it steps. "paper" takes the step R₁/n of arXiv:1811.01297.
    start : Quantity or str, optional
        A first guess at the rate density. The solver does not need one.
    max_trials : int, default 10,000,000
        After this many trials it gives up, with the status "not-converged".

    Examples
    --------
    >>> import numpy as np
    >>> background = el.Background(np.linspace(8, 10, 10_000), "1000 yr")
    >>> hrss = np.geomspace(1e-23, 1e-20, 5000)
    >>> injections = el.Injections.from_hrss(hrss, np.where(hrss > 8e-23, hrss / 1e-23, np.nan),
    ...                                      frequency="2 kHz", distribution="log-uniform")
    >>> solver = el.RobbinsMonro(tolerance=0.02)
    >>> el.upper_limit(background, injections, livetime="1 yr", solver=solver, rng=1).status
    'ok'
    """

    tolerance: float = 0.003
    schedule: str = "averaged"
    start: QuantityLike | None = None
    max_trials: int = 10_000_000

    def __post_init__(self) -> None:
        require_choice("schedule", self.schedule, SCHEDULES)
        low, high = TOLERANCE_RANGE
        if not isinstance(self.tolerance, Real) or not low <= self.tolerance <= high:
            raise InputError(
                f"tolerance must lie between {low:g} and {high:g}, but is {self.tolerance!r}"
            )
        if not isinstance(self.max_trials, Integral) or not 1 <= self.max_trials <= MAX_TRIALS:
            raise InputError(
                f"max_trials must be a whole number from 1 to {MAX_TRIALS:.0e}, "
                f"but is {self.max_trials!r}"
            )
        if self.start is not None:
            as_rate_density(self.start)
