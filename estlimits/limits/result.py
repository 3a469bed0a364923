"""A limit, with its errors and how it was found."""

import dataclasses
from dataclasses import dataclass, field

from estlimits._tools.errors import InputError
from estlimits._tools.units import Distance, Energy, Frequency, QuantityLike, RateDensity, as_energy
from estlimits.checks.reach import check_distance
from estlimits.doubts import Doubt, align, with_doubts
from estlimits.rate_density.geometry import energy_scaling

_RATE_DENSITY_FIELDS = (
    "rate_density",
    "solver_error",
    "exact",
    "injection_error",
    "background_error",
    "background_range",
    "expected",
    "period_limits",
    "classical_limit",
)


class NoLimit(Exception):
    """Raised inside the solvers; users see it as a Limit's `status` and `reason`."""

    def __init__(self, status: str, reason: str) -> None:
        super().__init__(status, reason)
        self.status, self.reason = status, reason


@dataclass(frozen=True, eq=False)
class Trace:
    """After each Robbins-Monro step: the trials so far, the rate tried, and the best estimate."""

    trials: tuple[int, ...]
    rate_density: RateDensity
    estimate: RateDensity

    def _scaled(self, factor: float) -> "Trace":
        return Trace(self.trials, self.rate_density * factor, self.estimate * factor)


@dataclass(frozen=True, kw_only=True, eq=False)
class Limit:
    """One test's upper limit for one waveform. docs/outputs.md describes every field.

    Errors are one standard deviation. `background_error` is no error on this limit, but its scatter
    between backgrounds. Unless `status` is "ok", `rate_density` is None and `reason` says why.
    """

    waveform: str | None = None
    frequency: Frequency | None = None
    test: str
    status: str = "ok"
    reason: str | None = None
    rate_density: RateDensity | None = None
    solver: str
    solver_error: RateDensity | None = None
    exact: RateDensity | None = None
    injection_error: RateDensity | None = None
    background_error: RateDensity | None = None
    background_range: RateDensity | None = None
    calibration_factor: float = 1.0
    expected: RateDensity | None = None
    trials: int = 0
    critical_counts: tuple[int | None, ...] | None = None
    critical_levels: tuple[float | None, ...] | None = None
    thresholds: tuple[float | None, ...] | None = None
    effective_injections: float | None = None
    signal_events: float | None = None
    noise_events: float | None = None
    sensitive_distance: Distance | None = None
    volume_shares: tuple[float, ...] | None = None
    period_limits: RateDensity | None = None
    classical_limit: RateDensity | None = None
    kind: str
    confidence: float
    energy: Energy | None = None
    warnings: tuple[str, ...] = ()
    trace: Trace | None = field(default=None, repr=False)
    doubts: tuple[Doubt, ...] = field(default=(), repr=False)

    def __post_init__(self) -> None:
        align(self)

    def at_energy(self, energy: QuantityLike) -> "Limit":
        """The same limit for sources of another E_GW. It scales as E_GW^(-3/2)."""
        if self.energy is None:
            raise InputError("a limit from a campaign in distance does not depend on E_GW")
        factor = energy_scaling(self.energy, energy)
        distance = (
            None if self.sensitive_distance is None else self.sensitive_distance / factor ** (1 / 3)
        )
        moved = dataclasses.replace(
            scaled(self, factor), energy=as_energy(energy), sensitive_distance=distance
        )
        others = [doubt for doubt in self.doubts if doubt.code != "euclidean"]
        return with_doubts(moved, others + check_distance(distance))


def scaled(limit: Limit, factor: float) -> Limit:
    """With every rate density multiplied by `factor`."""
    present = [name for name in _RATE_DENSITY_FIELDS if getattr(limit, name) is not None]
    return dataclasses.replace(
        limit,
        trace=limit.trace and limit.trace._scaled(factor),
        **{name: getattr(limit, name) * factor for name in present},
    )
