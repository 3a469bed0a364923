"""A limit, with its errors and how it was found."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Annotated, Any

import astropy.units as u
from pydantic import Field

from estlimits._tools.errors import InputError
from estlimits._tools.printing import Summarised, plain_number, rounded, rounded_down, rounded_up
from estlimits._tools.units import (
    RATE_DENSITY,
    RATE_DENSITY_NAME,
    Distance,
    Energy,
    Frequency,
    QuantityLike,
    RateDensity,
    as_energy,
    in_solar_masses,
)
from estlimits.checks.reach import check_euclidean, euclidean_excess
from estlimits.cosmology import EUCLIDEAN
from estlimits.doubts import DerivedWarnings, Doubt, as_facts, derive_warnings
from estlimits.population.energy_curves import EnergyCurves, at_new_energy, rescaled
from estlimits.population.geometry import energy_scaling

if TYPE_CHECKING:
    from astropy.table import QTable

_AS_THE_LIMIT = rescaled(is_rate=True)
_RATE = rescaled(is_rate=True, energy_power=-1.5)
_DISTANCE = rescaled(energy_power=0.5)
_NOTABLE_BEND = 0.1
_ROUGH = Doubt(
    "rough-rescaling",
    "with a cosmology, this limit at another energy may be off by a few per cent; to be "
    "sure of it, run again at that energy",
    "either",
)


class NoLimit(Exception):
    """Says that a solver found no limit. Users see it as a Limit's `status` and `reason`."""

    def __init__(self, status: str, reason: str) -> None:
        super().__init__(status, reason)
        self.status = status
        self.reason = reason


@dataclass(frozen=True, eq=False)
class Trace:
    """Records, for each Robbins-Monro step, the trials so far, the rate and the estimate."""

    trials: tuple[int, ...]
    rate_density: RateDensity
    estimate: RateDensity

    def _scaled(self, factor: float) -> "Trace":
        return Trace(self.trials, self.rate_density * factor, self.estimate * factor)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Limit(Summarised):
    """One test's upper limit for one waveform, as `upper_limit` returns it.

    These are the main attributes. docs/saved-results.md describes them all.

    Attributes
    ----------
    rate_density : Quantity or None
        The limit, in sources per Gpc³ and year. It is None unless `status` is "ok".
    lower : Quantity or None
        The lower end of an interval, whose upper end is `rate_density`.
    estimate : Quantity or None
        An interval's best single value, which lies above the truth half of the time.
    status, reason : str
        The status is "ok" if there is a limit. Otherwise, the reason says why there is none.
    solver_error, injection_error : Quantity or None
        One standard deviation, from the finite numbers of trials and of injections.
    background_error : Quantity or None
        How much the limit would scatter between backgrounds. It is not an error on this limit.
    doubts : tuple of Doubt
        The reasons to distrust the limit.

    Examples
    --------
    >>> import numpy as np
    >>> background = el.Background(np.linspace(8, 10, 10_000), "1000 yr")
    >>> hrss = np.geomspace(1e-23, 1e-20, 5000)
    >>> injections = el.Injections.from_hrss(hrss, np.where(hrss > 8e-23, hrss / 1e-23, np.nan),
    ...                                      frequency="2 kHz", distribution="log-uniform")
    >>> limit = el.upper_limit(background, injections, livetime="1 yr", solver="exact")
    >>> print(limit.status, f"{limit.rate_density.to('Mpc-3 yr-1').value:.2g}")
    ok 1.4e-05
    """

    waveform: str | None = None
    frequency: Frequency | None = None
    test: str
    status: str = "ok"
    reason: str | None = None
    rate_density: RateDensity | None = field(default=None, metadata=_AS_THE_LIMIT)
    lower: RateDensity | None = field(default=None, metadata=_RATE)
    estimate: RateDensity | None = field(default=None, metadata=_RATE)
    solver: str
    solver_error: RateDensity | None = field(default=None, metadata=_AS_THE_LIMIT)
    exact: RateDensity | None = field(default=None, metadata=_AS_THE_LIMIT)
    injection_error: RateDensity | None = field(default=None, metadata=_RATE)
    background_error: RateDensity | None = field(default=None, metadata=_AS_THE_LIMIT)
    background_range: RateDensity | None = field(default=None, metadata=_AS_THE_LIMIT)
    calibration_factor: float = 1.0
    systematics: str = "shift"
    expected: RateDensity | None = field(default=None, metadata=_RATE)
    trials: int = 0
    critical_counts: tuple[int | None, ...] | None = None
    critical_levels: tuple[float | None, ...] | None = None
    thresholds: tuple[float | None, ...] | None = None
    score: int | None = None
    prior: str | None = None
    effective_injections: float | None = field(default=None, metadata=rescaled(energy_power=0))
    grid_method: str | None = None
    signal_events: float | None = None
    noise_events: float | None = None
    sensitive_distance: Distance | None = field(default=None, metadata=_DISTANCE)
    euclidean_reach: Distance | None = field(default=None, metadata=_DISTANCE)
    volume_shares: tuple[float, ...] | None = None
    period_limits: RateDensity | None = field(default=None, metadata=_RATE)
    classical_limit: RateDensity | None = field(default=None, metadata=_RATE)
    fap_from: str = "formula"
    kind: str
    confidence: float
    energy: Energy | None = None
    cosmology: str = EUCLIDEAN
    energy_curves: EnergyCurves | None = field(default=None, repr=False)
    warnings: tuple[str, ...] = ()
    trace: Trace | None = field(default=None, repr=False)
    doubts: tuple[Doubt, ...] = field(default=(), repr=False)
    # The Results that it belongs to, without their limits. A table's caption needs them.
    # Results are made of limits, so their type cannot be imported here.
    context: Annotated[Any, Field(exclude=True)] = field(default=None, repr=False)
    _derived: DerivedWarnings = field(default=None, kw_only=True, repr=False, compare=False)

    def __post_init__(self) -> None:
        derive_warnings(self)

    def __repr__(self) -> str:
        about = ", ".join(filter(None, (self.waveform, self.test)))
        text = f"Limit ({about}): {self._answer}"
        if len(self.doubts) == 1:
            text += ", 1 doubt"
        elif self.doubts:
            text += f", {len(self.doubts)} doubts"
        return f"<{text}>"

    @property
    def in_distance(self) -> bool:
        """Say whether the injections were drawn in distance, so that no energy was assumed."""
        return self.energy is None

    def to_table(self) -> "QTable":
        """Give the limit as an astropy table of one row.

        Returns
        -------
        astropy.table.QTable
            It has the same columns as `Results.to_table`.

        Examples
        --------
        >>> import numpy as np
        >>> background = el.Background(np.linspace(8, 10, 10_000), "1000 yr")
        >>> hrss = np.geomspace(1e-23, 1e-20, 5000)
        >>> injections = el.Injections.from_hrss(hrss, np.where(hrss > 8e-23, hrss / 1e-23, np.nan),
        ...                                      frequency="2 kHz", distribution="log-uniform")
        >>> limit = el.upper_limit(background, injections, livetime="1 yr", solver="exact")
        >>> limit.to_table().colnames[:4]
        ['waveform', 'test', 'frequency', 'rate_density']
        """
        return limits_table([self])

    @property
    def _answer(self) -> str:
        """Put the limit or the interval into a few words, rounded outwards."""
        if self.rate_density is None:
            if self.lower is None:
                return f"none, {self.status}"
            lower = rounded_down(self.lower.to_value(RATE_DENSITY))
            return f"at least {lower} {RATE_DENSITY_NAME}"
        upper = rounded_up(self.rate_density.to_value(RATE_DENSITY))
        if self.lower is None:
            return f"{upper} {RATE_DENSITY_NAME}"
        lower = rounded_down(self.lower.to_value(RATE_DENSITY))
        return f"{lower} to {upper} {RATE_DENSITY_NAME}"

    @property
    def _estimate(self) -> str | None:
        """Write an interval's estimate to three figures; None if it has none."""
        if self.estimate is None:
            return None
        number = plain_number(rounded(self.estimate.to_value(RATE_DENSITY), 3))
        return f"{number} {RATE_DENSITY_NAME}"

    def _summary(self) -> tuple[str, list[tuple[str, object]]]:
        error = None
        if self.rate_density is not None and self.injection_error is not None:
            error = f"{float(self.injection_error / self.rate_density):.1%} from the injections"
            if self.solver_error is not None and self.solver_error > 0:
                error += f", {float(self.solver_error / self.rate_density):.1%} from the solver"
        energy = None if self.energy is None else f"{in_solar_masses(self.energy):.4g} Msun c^2"
        frequency = None if self.frequency is None else f"{self.frequency:.4g}"
        if self.kind == "interval":
            title = "Interval"
            test = self.test
        else:
            title = "Upper limit"
            test = f"{self.test}, {self.kind} limit"
        return f"{title} at {100 * self.confidence:g}% confidence: {self._answer}", [
            ("estimate", self._estimate),
            ("reason", self.reason),
            ("waveform", self.waveform),
            ("frequency", frequency),
            ("test", test),
            ("E_GW", energy),
            ("space", self.cosmology),
            ("error", error),
            *as_facts(self.doubts),
        ]

    def at_energy(self, energy: QuantityLike) -> "Limit":
        """Rescale the limit to sources that radiate another energy.

        In Euclidean space the limit goes as E_GW^(-3/2). With a cosmology it follows the stored
        `energy_curves`. A limit from a campaign in distance cannot be rescaled.

        Parameters
        ----------
        energy : Quantity or str
            The new E_GW, such as "1e-2 Msun" or "1e47 erg".

        Returns
        -------
        Limit

        Examples
        --------
        >>> import numpy as np
        >>> background = el.Background(np.linspace(8, 10, 10_000), "1000 yr")
        >>> hrss = np.geomspace(1e-23, 1e-20, 5000)
        >>> injections = el.Injections.from_hrss(hrss, np.where(hrss > 8e-23, hrss / 1e-23, np.nan),
        ...                                      frequency="2 kHz", distribution="log-uniform")
        >>> limit = el.upper_limit(background, injections, livetime="1 yr", solver="exact")
        >>> round(float(limit.at_energy("1e-2 Msun").rate_density / limit.rate_density))
        1000
        """
        if self.energy is None:
            raise InputError("a limit from a campaign in distance does not depend on E_GW")
        old = self.energy
        new = as_energy(energy)
        curves = self.energy_curves
        factor = energy_scaling(old, new)
        doubts = [doubt for doubt in self.doubts if doubt.code != "euclidean"]
        if curves is not None and self.rate_density is not None:
            bend = float(curves.factor("rate_density", old, new))
            factor *= bend
            is_rough = self.exact is None or self.systematics == "marginalize"
            if is_rough and abs(bend - 1) > _NOTABLE_BEND and _ROUGH not in doubts:
                doubts.append(_ROUGH)
        fields = at_new_energy(self, old, new)
        if curves is None and self.euclidean_reach is None:  # as in format version 1
            fields["euclidean_reach"] = fields.get("sensitive_distance")
        moved = dataclasses.replace(scaled(self, factor), energy=new, **fields)
        doubts += check_euclidean(moved._euclidean_excess)
        return dataclasses.replace(moved, doubts=tuple(doubts))

    @property
    def _euclidean_excess(self) -> float:
        return euclidean_excess(self.euclidean_reach, self.in_distance)


def scaled(limit: Limit, factor: float) -> Limit:
    """Return the limit with every rate density multiplied by `factor`."""
    rates = {}
    for limit_field in dataclasses.fields(limit):
        value = getattr(limit, limit_field.name)
        if limit_field.metadata.get("is_rate") and value is not None:
            rates[limit_field.name] = value * factor
    trace = None if limit.trace is None else limit.trace._scaled(factor)
    return dataclasses.replace(limit, trace=trace, **rates)


def limits_table(limits: Sequence[Limit]) -> "QTable":
    """Make an astropy table with a row for each limit, and NaN for a missing number."""
    from astropy.table import QTable  # slow to import

    def column(name: str, unit: u.UnitBase) -> u.Quantity:
        values = (getattr(limit, name) for limit in limits)
        return [math.nan if value is None else value.to_value(unit) for value in values] * unit

    rates = ["rate_density", "solver_error", "injection_error", "background_error"]
    if any(limit.kind == "interval" for limit in limits):
        rates += ["lower", "estimate"]
    energies = [
        math.nan if limit.energy is None else in_solar_masses(limit.energy) for limit in limits
    ]
    return QTable(
        {
            "waveform": [limit.waveform or "" for limit in limits],
            "test": [limit.test for limit in limits],
            "frequency": column("frequency", u.Hz),
            **{name: column(name, RATE_DENSITY) for name in rates},
            "sensitive_distance": column("sensitive_distance", u.Mpc),
            "confidence": [limit.confidence for limit in limits],
            "energy": energies * u.Msun,
            "status": [limit.status for limit in limits],
            "doubts": [" ".join(doubt.code for doubt in limit.doubts) for limit in limits],
        }
    )
