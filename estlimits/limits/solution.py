"""Solving a task: exactly where the test allows it, and by Robbins-Monro where that is asked."""

import math
from dataclasses import dataclass, replace

import astropy.units as u
import numpy as np

from estlimits._tools.arrays import Floats
from estlimits._tools.seeds import stream
from estlimits.doubts import Doubt
from estlimits.limits.calculator import LimitCalculator, LimitTask
from estlimits.limits.criteria import NOTABLE_TIE_EFFECT, Criterion
from estlimits.limits.exact import BinMeans
from estlimits.limits.result import NoLimit, Trace
from estlimits.limits.robbins_monro import Iterates, Root, find_root, noise_dominated
from estlimits.limits.trials import Experiment
from estlimits.population.weighted_injections import Contribution
from estlimits.significance.interface import Decider, is_batched, name_of
from estlimits.significance.protocols import Repeatable, Solvable, supporting
from estlimits.significance.region import Region
from estlimits.significance.repeated import removed_by_repeating

_DISAGREEMENT_SIGMAS = 4
# The chance rises slowly with the rate there, so each digit of a lower end takes many trials.
_LOWER_TOLERANCE = 0.02


@dataclass(frozen=True)
class Composition:
    """The mean numbers of events in a detection, and what each injection does for one."""

    signal_events: float
    noise_events: float
    contribution: Contribution


@dataclass(frozen=True, kw_only=True, eq=False)
class Solution:
    """What a solver found: either a `rate` and a `contribution`, or a `failure`.

    Rates are in Gpc⁻³ yr⁻¹.
    """

    rate: float | None = None
    error: float | None = None
    exact: float | None = None
    contribution: Contribution | None = None
    failure: NoLimit | None = None
    doubts: tuple[Doubt, ...] = ()
    # The rest comes from Robbins-Monro alone.
    root: Root | None = None
    composition: Composition | None = None
    trials: int = 0
    trace: Trace | None = None

    @classmethod
    def failed(cls, failure: NoLimit, iterates: Iterates) -> "Solution":
        """Record a Robbins-Monro run that found no limit, with the steps that it took."""
        return cls(failure=failure, trials=iterates.runner.used, trace=iterates.trace)

    @property
    def best_rate(self) -> float | None:
        """Return the exact limit where it is known, or else the simulated one."""
        if self.exact:
            return self.exact
        return self.rate


def solve(task: LimitTask) -> Solution:
    """Solve a task by the solvers that its test allows and its method asks for."""
    method = task.calculator.method
    test = task.calculator.solvable
    region = task.calculator.criterion.region
    if test is None or region is None:
        return _for_any_test(task)
    exact = _exactly(task, test, region)
    # An averaged limit needs only the exact one first, for its injection error.
    if exact.failure or method.solver == "exact" or method.systematics == "marginalize":
        return exact
    return _compared(_by_robbins_monro(task), exact)


def solve_averaged(task: LimitTask, plain: Solution) -> Solution:
    """Solve a task that has a `spread`, given its solution without one."""
    method = task.calculator.method
    exact = None
    if plain.exact is not None:
        exact = task.exact_limit(task.calculator.criterion)
    solution = replace(plain, rate=exact, exact=exact)
    if method.solver == "exact":
        return solution
    iterates = task.start_iterates(task.experiment, "averaged")
    try:
        root = find_root(iterates, method.robbins_monro, method.upper_confidence)
    except NoLimit as failure:
        return Solution.failed(failure, iterates)
    doubts = [*plain.doubts, *root.doubts, *check_agreement(root, exact)]
    distinct_doubts = tuple(dict.fromkeys(doubts))
    return replace(
        solution,
        rate=root.rate,
        error=root.rate * root.relative_error,
        doubts=distinct_doubts,
        trials=plain.trials + iterates.runner.used,
        trace=iterates.trace,
    )


def solve_lower(task: LimitTask) -> tuple[float | None, list[Doubt]]:
    """Find an interval's lower end, where so significant an outcome has the chance (1 − α) / 2.

    It is 0 if noise alone gives one that often, and None if no rate of these signals would.
    """
    method = task.calculator.method
    criterion = task.calculator.lower_criterion
    if criterion is None:
        return 0.0, []

    exact = None
    if criterion.region is not None:
        exact = task.exact_limit(criterion, method.lower_chance)
    if exact == math.inf:
        return None, []
    if exact == 0 or method.solver == "exact":
        return exact, []
    experiment = task.experiment_for(criterion)
    if experiment.signal_sampler.mean == 0:
        return exact, []

    tolerance = max(method.robbins_monro.tolerance, _LOWER_TOLERANCE)
    settings = replace(method.robbins_monro, tolerance=tolerance, schedule="averaged", start=None)
    iterates = task.start_iterates(experiment, "lower")
    try:
        root = find_root(iterates, settings, method.lower_chance)
    except NoLimit as failure:
        if exact is not None:
            return exact, []
        if failure.status == "noise-dominated":
            return 0.0, []
        message = f"the interval's lower end is given as 0, as it was not found: {failure.reason}"
        return 0.0, [Doubt("no-limit", message, "looser")]
    return root.rate, check_agreement(root, exact)


def _exactly(task: LimitTask, test: Solvable, region: Region) -> Solution:
    """Solve without simulation, for a test whose detections are this region."""
    calculator = task.calculator
    if np.all(region.bounds < 0):
        return Solution(failure=_unreachable(calculator, test))
    rate = task.exact_limit(calculator.criterion)
    if rate == 0:
        return Solution(failure=noise_dominated())
    if rate == math.inf:
        return Solution(failure=_nothing_found(task))

    doubts = list(calculator.background_doubts)
    if calculator.cautious_criterion is not None:
        cautious_rate = task.exact_limit(calculator.cautious_criterion)
        doubts += _tie_doubts(cautious_rate / rate)
    noise = calculator.noise_for(calculator.criterion)
    livetime = calculator.search.livetime
    bins = BinMeans.between(region.cuts, region.rule, noise, livetime, task.signals)
    contribution = Contribution.from_bins(task.signals, region.cuts, bins.signal_gradient(rate))
    return Solution(
        rate=rate, error=0.0, exact=rate, contribution=contribution, doubts=tuple(doubts)
    )


def _by_robbins_monro(task: LimitTask) -> Solution:
    """Solve by simulation, and then see what the detections at the limit are made of."""
    method = task.calculator.method
    iterates = task.start_iterates(task.experiment, "limit")
    try:
        root = find_root(iterates, method.robbins_monro, method.upper_confidence)
    except NoLimit as failure:
        return Solution.failed(failure, iterates)
    composition = composition_at_limit(task.experiment, root, stream(task.work.seed, "probe"))
    return Solution(
        rate=root.rate,
        error=root.rate * root.relative_error,
        contribution=composition.contribution,
        doubts=root.doubts,
        root=root,
        composition=composition,
        trials=iterates.runner.used,
        trace=iterates.trace,
    )


def _for_any_test(task: LimitTask) -> Solution:
    """Solve for a test that has no region, and so can only be simulated."""
    calculator = task.calculator
    if calculator.observed is None and calculator.criterion.fap_threshold < 0:
        return Solution(failure=_beyond_the_slides(calculator.method.fap_threshold))
    if task.experiment.signal_sampler.mean == 0:
        return Solution(failure=_nothing_found(task))
    solution = _by_robbins_monro(task)
    if solution.root is None:
        return solution
    doubts = list(solution.doubts)
    cautious = calculator.cautious_criterion
    if cautious is not None:
        rng = stream(task.work.seed, "ties")
        doubts += _tie_doubts(tie_effect(task.experiment, cautious, solution.root, rng))
    return replace(solution, doubts=(*doubts, *calculator.background_doubts))


def _compared(simulated: Solution, exact: Solution) -> Solution:
    """Check a simulated solution against the exact one, and take what that knows better."""
    doubts = [*exact.doubts, *simulated.doubts]
    if simulated.root is not None:
        doubts += check_agreement(simulated.root, exact.rate)
        simulated = replace(simulated, contribution=exact.contribution)
    return replace(simulated, exact=exact.rate, doubts=tuple(doubts))


def check_agreement(root: Root, exact: float | None) -> list[Doubt]:
    """Warn if Robbins-Monro is farther from the exact limit than its error explains."""
    if not exact:
        return []
    ratio = root.rate / exact
    if abs(math.log(ratio)) <= _DISAGREEMENT_SIGMAS * root.relative_error:
        return []
    message = (
        f"the Robbins-Monro limit is {ratio:.3f} times the exact one, which its error does not "
        "explain: trust the exact value"
    )
    return [Doubt("solvers-disagree", message, "tighter" if ratio < 1 else "looser")]


def _tie_doubts(factor: float) -> list[Doubt]:
    """Warn if the limit is notably looser, by `factor`, when ties count as no detection."""
    if not factor > NOTABLE_TIE_EFFECT:
        return []
    effect = "there may be none" if factor == math.inf else f"it is about {factor - 1:.0%} looser"
    message = (
        "many signals would be exactly as significant as the zero-lag, so this limit may "
        f"hold less often than stated; with cautious_ties = true {effect}"
    )
    return [Doubt("ties", message, "tighter")]


def _unreachable(calculator: LimitCalculator, test: Solvable) -> NoLimit:
    """Explain why no zero-lag at all lies in a solvable test's region."""
    if calculator.observed is not None:
        reason = "no zero-lag could be more significant than this one"
        if name_of(calculator.method.test) == "est":
            reason += " by the EST, though it could by the weighted test"
        return NoLimit("threshold-unreachable", reason)
    search = calculator.search
    threshold = calculator.method.fap_threshold
    if calculator.fap_from == "slides":
        return _beyond_the_slides(threshold)
    if search._is_merged:
        return NoLimit(
            "threshold-unreachable",
            f"no zero-lag can reach a FAP of {threshold:g}: the parts' backgrounds are too short",
        )
    needed = (search.livetime * test.livetime_ratio_needed(threshold)).to(u.yr)
    return NoLimit(
        "threshold-unreachable",
        f"no zero-lag can reach a FAP of {threshold:g} against "
        f"{search.background.livetime.to(u.yr):.4g} of background; that takes "
        f"{needed * 1.001:.4g}",
    )


def _beyond_the_slides(threshold: float) -> NoLimit:
    """Explain that the slides leave no zero-lag significant enough for a detection."""
    return NoLimit(
        "threshold-unreachable",
        f"no zero-lag can reach a FAP of {threshold:g}: too many slides are as significant as any",
    )


def _nothing_found(task: LimitTask) -> NoLimit:
    """Explain that no injection counts towards a detection."""
    found = task.signals.found
    if not found:
        return NoLimit("no-injections-found", "every injection was missed")
    reason = f"none of the {found} found injections is loud enough to count towards a detection"
    return NoLimit("no-injections-found", reason)


def composition_at_limit(
    experiment: Experiment, root: Root, rng: np.random.Generator
) -> Composition:
    """Simulate trials at the limit, to count a detection's events and see which signals help."""
    rate = root.rate
    target = root.target.probability
    test = experiment.criterion.test
    region = experiment.criterion.region
    repeatable = supporting(test, Repeatable)
    # With a region the contribution is known exactly, so these trials need only count events.
    trials = 5_000
    if region is None:
        if is_batched(test):
            trials = 20_000
        trials = int(trials * np.clip(0.1 / target, 1, 10))

    cuts = _doubling_cuts(experiment, rate)
    detections = 0
    signal_events = 0
    noise_events = 0
    score = np.zeros(len(cuts))
    centred_sum = 0.0
    for size in experiment.chunks(rate, trials):
        zerolags, signal_count = experiment.draw(rng, rate, size)
        detected = experiment.detects(zerolags)
        if repeatable is None or region is None:
            in_a_detection = detected[zerolags.trial]
        else:
            in_a_detection = removed_by_repeating(
                repeatable, experiment.background, region, zerolags
            )
        detections += int(detected.sum())
        signal_events += int(in_a_detection[:signal_count].sum())
        noise_events += int(in_a_detection[signal_count:].sum())

        # A bin's signals help as far as their number goes together with a detection.
        undetected = ~detected
        centred = target - undetected
        signal_bin = np.searchsorted(-cuts, -zerolags.statistic[:signal_count])
        signal_trial = zerolags.trial[:signal_count]
        score += np.bincount(signal_bin, weights=centred[signal_trial], minlength=len(cuts))
        centred_sum += centred.sum()

    signal_means = rate * np.diff(experiment.signals.exposure_from(cuts), prepend=0.0)
    gradient = score / signal_means - centred_sum
    return Composition(
        signal_events=signal_events / max(detections, 1),
        noise_events=noise_events / max(detections, 1),
        contribution=Contribution.from_bins(experiment.signals, cuts, gradient),
    )


def tie_effect(
    experiment: Experiment, cautious: Criterion, root: Root, rng: np.random.Generator
) -> float:
    """Estimate the factor by which the `cautious` criterion loosens an observed limit."""
    criterion = experiment.criterion
    thresholds = [criterion.fap_threshold, cautious.fap_threshold]
    decider = Decider(criterion.test, experiment.background, criterion.livetime, thresholds)
    target = root.target.probability
    trials = int(2000 * np.clip(0.1 / target, 1, 10))
    detections = np.zeros(len(thresholds), np.int64)
    for size in experiment.chunks(root.rate, trials):
        zerolags, _ = experiment.draw(rng, root.rate, size)
        detections += decider.detects(zerolags).sum(axis=1)
    share, cautious_share = detections / trials
    if cautious_share == 0:
        return math.inf
    undetected = min(target + share - cautious_share, 1 - 1 / trials)
    # −ln P goes nearly as a power of R, and the solver measured that power.
    inverse_power = root.target.gentlest_slope / root.slope
    return (math.log(target) / math.log(undetected)) ** inverse_power


def _doubling_cuts(experiment: Experiment, rate: float) -> Floats:
    """Choose falling cuts with about ½, 1, 2, 4… signals above them, and lastly all."""
    signals = experiment.signals
    values = np.unique(signals.statistic[signals.statistic >= experiment.floor])[::-1]
    means = rate * signals.exposure_from(values)
    wanted = 0.5 * 2.0 ** np.arange(40)
    positions = np.searchsorted(means, wanted[wanted < means[-1] / 1.5])
    return values[np.unique(np.append(positions, len(values) - 1))]
