"""One waveform and one test in, a limit with its errors and warnings out."""

from numbers import Real

import astropy.units as u
from astropy.units import Quantity

from estlimits._tools.errors import InputError, require_choice
from estlimits._tools.seeds import Seed, as_sequence
from estlimits._tools.units import QuantityLike, as_energy, as_livetime
from estlimits.checks import check_campaign
from estlimits.checks.background import mismatch_warnings
from estlimits.doubts import messages
from estlimits.limits.criteria import null_criterion, observed_criterion, stacking_test
from estlimits.limits.pools import Signals
from estlimits.limits.problem import Problem
from estlimits.limits.result import Limit, scaled
from estlimits.limits.robbins_monro.driver import RobbinsMonro
from estlimits.measurements import Background, Injections, ZeroLag
from estlimits.parallel import ExecutorLike, as_workers
from estlimits.rate_density.geometry import injection_volumes
from estlimits.significance.interface import (
    ConsistencyTest,
    check_probability,
    name_of,
    significance_of,
)
from estlimits.significance.stacking.event_stacking import EventStackingTest

KINDS = ("null", "observed")
SOLVERS = ("robbins-monro", "exact")


def upper_limit(
    background: Background,
    injections: Injections,
    *,
    livetime: QuantityLike | None = None,
    zerolag: ZeroLag | None = None,
    test: ConsistencyTest | None = None,
    fap_threshold: float = 3e-3,
    confidence: float = 0.9,
    energy: QuantityLike = "1 Msun",
    emission: str | None = None,
    kind: str = "null",
    cautious_ties: bool = True,
    calibration_error: float = 0.0,
    solver: str | RobbinsMonro = "robbins-monro",
    rng: Seed = None,
    executor: ExecutorLike = None,
    progress: bool = False,
) -> Limit:
    """The rate density at which `test` would detect something with probability `confidence`.

    Parameters
    ----------
    livetime : T_0. May be left out if `zerolag` is given.
    zerolag : needed for `kind="observed"`; otherwise only checked for a detection.
    test : any callable `(background, zerolag)` that returns a FAP. Default: the EST with k = 5.
    emission : what the injections' h_rss means. By default, what they say themselves.
    kind : "null" presumes that nothing reached `fap_threshold`; "observed" uses the zero-lag's
        own significance (CLs), and gives the expected limit beside it.
    cautious_ties : in an observed limit, count a trial that is exactly as significant as the
        zero-lag as less significant. With False the limit may be too tight.
    calibration_error : a fractional amplitude uncertainty ε; loosens the limit by (1 + ε)³.
    solver : "robbins-monro", a `RobbinsMonro` with its settings, or "exact" (EST and LET only).
    rng : a seed or a NumPy generator.
    executor : a `concurrent.futures` executor or a Dask client, for batches of trials. It pays
        for slow tests, and does not change the result.

    Where there is no limit, the result has a `status` and a `reason`; nothing is raised.
    """
    test = EventStackingTest() if test is None else test
    check_probability("fap_threshold", fap_threshold)
    check_probability("confidence", confidence)
    check_calibration_error(calibration_error)
    require_choice("kind", kind, KINDS)
    if not isinstance(solver, RobbinsMonro):
        require_choice("solver", solver, SOLVERS)
        check_solver_fits(solver, test)
    if kind == "observed" and zerolag is None:
        raise InputError('kind = "observed" needs the zero-lag\'s events')
    livetime, energy = _livetime_of(livetime, zerolag), as_energy(energy)
    emission = emission or injections.emission
    volumes = injection_volumes(injections, energy=energy, emission=emission)
    faults = list(messages(check_campaign(injections, background, livetime)))

    observed = (zerolag, cautious_ties) if zerolag is not None and kind == "observed" else None
    if observed is None:
        criterion = null_criterion(test, background, livetime, fap_threshold)
    else:
        criterion = observed_criterion(test, background, *observed)
    with as_workers(executor) as workers:
        problem = Problem(
            background,
            Signals.of(injections, volumes, livetime),
            criterion,
            confidence,
            observed,
            None if solver == "exact" else RobbinsMonro() if isinstance(solver, str) else solver,
            as_sequence(rng),
            workers,
            progress,
        )
        findings = problem.solve(injections, energy, emission)

    # Advice to inject more would mislead while the campaign itself is in doubt.
    warnings = faults + [
        w for w in findings.pop("warnings") if not (faults and "looser than it need be" in w)
    ]
    if zerolag is not None:
        warnings += mismatch_warnings(background, zerolag)
        if significance_of(test, background, zerolag).fap <= fap_threshold:
            warnings.append(_detection_warning(kind))
    limit = Limit(
        frequency=injections.frequency,
        test=name_of(test),
        solver="exact" if solver == "exact" else "robbins-monro",
        calibration_factor=(1 + calibration_error) ** 3,
        critical_counts=criterion.region.critical_counts if criterion.region else None,
        thresholds=criterion.region.thresholds if criterion.region else None,
        kind=kind,
        confidence=confidence,
        energy=None if injections.in_distance else energy,
        warnings=tuple(warnings),
        **findings,
    )
    return scaled(limit, limit.calibration_factor)


def check_calibration_error(value: float) -> None:
    if not isinstance(value, Real) or not 0 <= value < 1:
        raise InputError(
            f"calibration_error is a fraction from 0 to 1, such as 0.1, but is {value!r}"
        )


def check_solver_fits(solver: str, test: ConsistencyTest) -> None:
    if solver == "exact" and stacking_test(test) is None:
        raise InputError(f'solver = "exact" serves only the EST and LET, not {name_of(test)}')


def _livetime_of(livetime: QuantityLike | None, zerolag: ZeroLag | None) -> Quantity:
    if zerolag is None:
        if livetime is None:
            raise InputError("a limit needs the zero-lag's `livetime`")
        return as_livetime(livetime)
    if livetime is not None and not u.isclose(as_livetime(livetime), zerolag.livetime, rtol=1e-9):
        raise InputError(f"`livetime` is {livetime}, but the zero-lag's is {zerolag.livetime}")
    return zerolag.livetime


def _detection_warning(kind: str) -> str:
    if kind == "observed":
        return "the zero-lag is a detection, so a rate estimate would say more than this limit"
    return "the zero-lag is a detection, but this limit presumes a null result and does not hold"
