"""How a limit is to be found, and what counts as a detection for each kind of limit."""

import math
from dataclasses import dataclass, field
from numbers import Integral, Real

import numpy as np
from astropy.units import Quantity
from scipy import special

from estlimits._tools.errors import InputError, require_choice
from estlimits._tools.units import QuantityLike, as_livetime, as_rate_density
from estlimits.limits.toys import batch_of, chunk_sizes, noise_sampler
from estlimits.measurements import Background, Search, ZeroLag
from estlimits.parallel import Workers
from estlimits.significance.count_distributions import PRIORS
from estlimits.significance.event_stacking import LoudestEventTest
from estlimits.significance.interface import (
    TIE_WIDTH,
    check_probability,
    faps_of,
    name_of,
    significance_of,
)
from estlimits.significance.protocols import ConsistencyTest, CountsEvents, Solvable, supporting
from estlimits.significance.region import Region

USUAL_FAP_THRESHOLD = 3e-3
KINDS = ("null", "observed", "interval")
SYSTEMATICS = ("shift", "marginalize")
FAP_ORIGINS = ("auto", "formula", "slides")
SOLVERS = ("robbins-monro", "exact")
# An observed limit is in doubt if cautious ties would loosen it by more than this.
NOTABLE_TIE_EFFECT = 1.02
# How often noise is at least as significant as at −2σ, −1σ, the median, +1σ and +2σ.
_CHANCES = special.ndtr([2.0, 1.0, 0.0, -1.0, -2.0])
_NOISE_TRIALS = 4000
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


@dataclass(frozen=True, eq=False)
class Method:
    """A test, with all the options that make a limit of it. `upper_limit` describes each.

    `fap_threshold` decides. `ifar_threshold` is kept for captions, if the user gave it that way.
    """

    test: ConsistencyTest
    fap_threshold: float = USUAL_FAP_THRESHOLD
    confidence: float = 0.9
    kind: str = "null"
    cautious_ties: bool = True
    calibration_error: float = 0.0
    solver: str | RobbinsMonro = "robbins-monro"
    fap_from: str = "auto"
    closed_box: bool = False
    systematics: str = "shift"
    ifar_threshold: QuantityLike | None = None

    def __post_init__(self) -> None:
        check_probability("fap_threshold", self.fap_threshold)
        check_probability("confidence", self.confidence)
        check_calibration_error(self.calibration_error)
        require_choice("kind", self.kind, KINDS)
        require_choice("choice of `fap_from`", self.fap_from, FAP_ORIGINS)
        object.__setattr__(self, "systematics", systematics_named(self.systematics))
        if self.kind == "interval":
            # A tie counts against each end of an interval.
            object.__setattr__(self, "cautious_ties", True)
        if not isinstance(self.solver, RobbinsMonro):
            require_choice("solver", self.solver, SOLVERS)
        if self.solver == "exact" and supporting(self.test, Solvable) is None:
            raise InputError(
                'solver = "exact" serves only the EST and LET and the weighted test, not '
                f"{name_of(self.test)}"
            )

    @property
    def upper_confidence(self) -> float:
        """The confidence of the upper limit. An interval leaves half of the rest at each end."""
        return (1 + self.confidence) / 2 if self.kind == "interval" else self.confidence

    @property
    def lower_chance(self) -> float:
        """At an interval's lower end, the chance of an outcome as significant as the one seen."""
        return (1 - self.confidence) / 2

    @property
    def has_bands(self) -> bool:
        """Whether a limit comes with the observed limits that noise alone would give."""
        return self.kind != "null" or self.closed_box

    @property
    def robbins_monro(self) -> RobbinsMonro:
        """The settings of the Robbins-Monro solver: the user's, or else the usual ones."""
        return self.solver if isinstance(self.solver, RobbinsMonro) else RobbinsMonro()


@dataclass(frozen=True, eq=False)
class Execution:
    """Where random numbers come from, who runs the trials, and whether a bar shows them."""

    seed: np.random.SeedSequence = field(default_factory=np.random.SeedSequence)
    workers: Workers = field(default_factory=Workers)
    progress: bool = False


def systematics_named(name: str) -> str:
    """Check the name of a rule for systematic errors, and give it in the spelling that is kept."""
    if name == "marginalise":
        return "marginalize"
    require_choice("rule for `systematics`", name, SYSTEMATICS)
    return name


def check_calibration_error(value: float) -> None:
    """Refuse a calibration error that is not a fraction."""
    if not isinstance(value, Real) or not 0 <= value < 1:
        raise InputError(
            f"calibration_error is a fraction from 0 to 1, such as 0.1, but is {value!r}"
        )


def fap_threshold_of(fap: float | None, ifar: QuantityLike | None, livetime: Quantity) -> float:
    """Find the FAP of a detection, however it is given. An IFAR gives 1 − exp(−T_0 / IFAR)."""
    if ifar is None:
        fap = USUAL_FAP_THRESHOLD if fap is None else fap
        check_probability("fap_threshold", fap)
        return fap
    if fap is not None:
        raise InputError("give `fap_threshold` or `ifar_threshold`, not both")
    noise = float(livetime / as_livetime(ifar))
    threshold = -math.expm1(-noise)
    if not 0 < threshold < 1 - 1e-9:
        raise InputError(
            f"one false alarm in {ifar} means {noise:.3g} of them in the livetime, which is no "
            "threshold; check its unit"
        )
    return threshold


@dataclass(frozen=True, eq=False)
class Criterion:
    """What counts as a detection: a FAP within `fap_threshold`.

    For a solvable test, `region` says the same.
    With `relative`, the chance of no detection is divided by its value under noise alone (CLs).
    """

    test: ConsistencyTest
    livetime: Quantity
    fap_threshold: float
    region: Region | None
    relative: bool


def null_criterion(
    test: ConsistencyTest, background: Background, livetime: Quantity, fap_threshold: float
) -> Criterion:
    """Count as a detection any zero-lag whose FAP is within the threshold."""
    solvable = supporting(test, Solvable)
    region = None
    if solvable is not None:
        region = solvable.detection_region(background, livetime, fap_threshold)
    return Criterion(test, livetime, fap_threshold, region, relative=False)


def observed_criterion(
    test: ConsistencyTest, background: Background, zerolag: ZeroLag, cautious_ties: bool
) -> Criterion:
    """Count as a detection any zero-lag that is more significant than the observed one.

    One that is exactly as significant counts too, unless `cautious_ties`. For a test that is not
    solvable, `threshold_at_fap` has the last word on ties.
    """
    solvable = supporting(test, Solvable)
    if solvable is not None:
        region = solvable.observed_region(background, zerolag, with_ties=not cautious_ties)
        return Criterion(test, zerolag.livetime, region.fap, region, relative=True)
    fap = significance_of(test, background, zerolag).fap
    return criterion_at_fap(test, zerolag.livetime, fap, cautious_ties)


def lower_criterion(
    test: ConsistencyTest, background: Background, zerolag: ZeroLag, fap: float
) -> Criterion | None:
    """Count as a detection any zero-lag at least as significant as this one; None if all are."""
    if fap >= 1 - TIE_WIDTH:
        return None
    solvable = supporting(test, Solvable)
    region = None
    if solvable is not None:
        region = solvable.observed_region(background, zerolag, with_ties=True)
    return Criterion(test, zerolag.livetime, fap * (1 + TIE_WIDTH), region, relative=False)


def criterion_at_fap(
    test: ConsistencyTest, livetime: Quantity, fap: float, cautious_ties: bool
) -> Criterion:
    """Count as a detection any zero-lag that beats this FAP, for a test that has no region."""
    threshold = float(threshold_at_fap(test, fap, cautious_ties))
    return Criterion(test, livetime, threshold, region=None, relative=True)


def threshold_at_fap(test: ConsistencyTest, fap: float, cautious_ties: bool) -> float:
    """Move a FAP just down to leave out its ties, or just up to take them in.

    Ties are left out with `cautious_ties`, and always for a test that only counts events.
    """
    # A test that only counts events ties so often that the other rule would claim far too much.
    counting = supporting(test, CountsEvents)
    is_cautious = cautious_ties or (counting is not None and counting.counts_events)
    if is_cautious and fap == 0:
        # Nothing beats a FAP of 0.
        return -1.0
    factor = 1 - TIE_WIDTH if is_cautious else 1 + TIE_WIDTH
    return min(fap * factor, 1 - TIE_WIDTH)


def single_event_cut(search: Search, fap_threshold: float, prior: object) -> float:
    """Find the least statistic at which one event alone is a detection; NaN if there is none."""
    # A plug-in's `prior` may be anything.
    if not isinstance(prior, str) or prior not in PRIORS:
        prior = "rank"
    test = LoudestEventTest(prior=prior)
    region = test.detection_region(search.background, search.livetime, fap_threshold)
    return float(region.whole_cuts[0])


def exact_quantiles(test: Solvable, search: Search, method: Method) -> list[Criterion]:
    """Work out the observed criteria that noise alone gives, from −2σ to +2σ."""
    criteria = []
    for chance in _CHANCES:
        region = _region_at(test, search, chance, method.cautious_ties)
        criteria.append(Criterion(method.test, search.livetime, region.fap, region, relative=True))
    return criteria


def simulated_quantiles(
    search: Search, method: Method, rng: np.random.Generator
) -> list[Criterion]:
    """Simulate noise alone, to find the observed criteria that it gives from −2σ to +2σ."""
    background = search.background
    livetime = search.livetime
    noise = noise_sampler(background, livetime, background.quietest)
    faps = []
    for size in chunk_sizes(_NOISE_TRIALS, noise.mean):
        zerolags = batch_of([noise.events(rng, size)], size, livetime)
        faps.append(faps_of(method.test, background, zerolags))
    quantiles = np.quantile(np.concatenate(faps), _CHANCES, method="inverted_cdf")
    return [criterion_at_fap(method.test, livetime, fap, method.cautious_ties) for fap in quantiles]


def _region_at(test: Solvable, search: Search, chance: float, cautious_ties: bool) -> Region:
    """Find the region that beats a zero-lag which noise alone reaches with this chance."""

    def holds_enough_noise(region: Region) -> bool:
        means = region.noise_in_bins(search.background, search.livetime)
        return bool(region.rule.log_no_detection(means) <= math.log1p(-chance))

    short, enough = test.regions_around(search.background, search.livetime, holds_enough_noise)
    # A zero-lag at the quantile lies in `enough` and not in `short`, so `short` is what beats it.
    return short if cautious_ties else enough
