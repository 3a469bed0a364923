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
    """Settings of the default solver.

    Attributes
    ----------
    tolerance : the relative standard error at which it stops.
    schedule : "averaged", or "paper" for the step R₁/n of arXiv:1811.01297.
    start : a first guess. None is needed.
    max_trials : where it gives up, with the status "not-converged".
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
