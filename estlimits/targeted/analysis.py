"""From targets to their results: the tests, each target's exclusions, and the sample's limits."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from estlimits._tools.errors import InputError, located, nearest_hint
from estlimits._tools.printing import progress_bar
from estlimits._tools.seeds import branch
from estlimits._tools.units import in_solar_masses
from estlimits.cosmology import Expansion
from estlimits.cut_flow import CutFlow
from estlimits.doubts import Doubt
from estlimits.limits.criteria import Execution, RobbinsMonro
from estlimits.limits.result import NoLimit
from estlimits.limits.robbins_monro import Iterates, find_root
from estlimits.limits.solution import check_agreement
from estlimits.limits.trials import TrialRunner
from estlimits.response.populations import Population
from estlimits.response.recasting import label_of_mixture
from estlimits.results.records import TestResult, Verdict, WaveformSummary, verdict_of
from estlimits.results.targeted import (
    NOT_INJECTED,
    OWN_DISTANCE,
    EnergyLimit,
    ExclusionDistances,
    FractionLimit,
    TargetedResults,
    TargetedSettings,
    TargetSummary,
)
from estlimits.targeted.checks import check_reaches, check_targets, named
from estlimits.targeted.criteria import Criterion, PValueTest, Sample
from estlimits.targeted.emitters import CommonEnergy, Emitters, EmittingFraction, Reaches
from estlimits.targeted.reach import Reach, Waveform, exclusion_cut, volume_weights
from estlimits.targeted.solving import DrawnPValues, exact_limit, injection_error
from estlimits.targeted.target import Target

MAX_TARGETS = 5000
_NO_ENERGY = "the injections are in distance, and their `energy` is not given"
_NO_DISTANCES = "no target with these injections has a distance"


class _Found(NamedTuple):
    """A limit with its error, or else the reason that there is none."""

    limit: float | None = None
    error: float | None = None
    reason: str | None = None
    is_converged: bool = True
    doubts: tuple[Doubt, ...] = ()


@dataclass(frozen=True, kw_only=True, eq=False)
class TargetedAnalysis:
    """A targeted search and all that is asked of it. `results` does the work.

    `tests` holds a built-in test's name, or a plug-in, under the name to report. `waveforms`
    describes the targets' injections. `sign` turns a statistic back into the user's. The fields
    from `title` on are only passed to the results.
    """

    targets: Sequence[Target]
    settings: TargetedSettings
    tests: Mapping[str, str | PValueTest]
    waveforms: Sequence[WaveformSummary]
    expansions: tuple[Expansion, Expansion] | None
    solver: str | RobbinsMonro
    execution: Execution
    populations: Sequence[Population] = ()
    sign: int = 1
    title: str = ""
    simulated: list[str] = field(default_factory=list)
    doubts: Sequence[Doubt] = ()
    inputs: list[CutFlow] = field(default_factory=list)
    side_files: list[CutFlow] = field(default_factory=list)
    provenance: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not 1 <= len(self.targets) <= MAX_TARGETS:
            raise InputError(f"give 1 to {MAX_TARGETS:,} targets, not {len(self.targets):,}")
        [(name, count)] = Counter(target.name for target in self.targets).most_common(1)
        if count > 1:
            raise InputError(f"{count} targets are named {name!r}")
        plug_ins = [name for name, test in self.tests.items() if not isinstance(test, str)]
        if plug_ins and self.solver == "exact":
            raise InputError(f'the test {plug_ins[0]!r} has no exact solution; use "robbins-monro"')
        if plug_ins and self.settings.weights != "equal":
            raise InputError(f"the test {plug_ins[0]!r} is given only p-values, and no weights")
        for population in self.populations:
            for waveform in population.waveforms:
                if self.waveforms and waveform not in self._waveforms:
                    raise InputError(
                        f"population {population.name!r}: there is no waveform {waveform!r}; "
                        + nearest_hint(waveform, self._waveforms)
                    )

    def significance(self) -> TargetedResults:
        """Find the targets' p-values, the tests' FAPs and the verdict, but no limits."""
        tests = [] if self.settings.closed_box else list(self._tested())
        verdict = verdict_of(tests, self.settings.fap_threshold)
        doubts = [*self.doubts, *check_targets(self.targets)]
        if self.settings.closed_box:
            message = "the box is closed: the on-source windows were not looked at"
            doubts.append(Doubt("closed-box", message))
        weights = self._sample.weights.tolist()
        return TargetedResults(
            title=self.title,
            simulated=self.simulated,
            doubts=tuple(doubts),
            settings=replace(self.settings, k=min(self.settings.k, len(self.targets))),
            targets=list(map(self._summary, self.targets, weights)),
            tests=tests,
            verdict=verdict,
            inputs=self.inputs,
            side_files=self.side_files,
            provenance=self.provenance,
        )

    def results(self) -> TargetedResults:
        """Find the significance, each target's exclusion distances, and the sample's limits."""
        results = self.significance()
        doubts = [*results.doubts, *self._check_detection(results.tests, results.verdict)]
        exclusions = []
        for name, reaches in self._reaches.items():
            of_waveform = list(self._exclusions(name))
            exclusions += of_waveform
            doubts += check_reaches([reach for reach in reaches if reach is not None])
            doubts += _check_exclusions(of_waveform)
        energy_limits = [
            self._energy_limit(waveform, test)
            for waveform in self._waveforms.values()
            for test in self.tests
        ]
        fractions = [
            self._fraction_limit(population, mixture, test)
            for population in self.populations
            for mixture in population.mixtures(self._waveforms)
            for test in self.tests
        ]
        for limit in energy_limits:
            for doubt in limit.doubts:
                doubts.append(replace(doubt, waveform=limit.waveform, test=limit.test))
        for fraction in fractions:
            for doubt in fraction.doubts:
                doubt = doubt._about(f"population {fraction.name!r}")
                doubts.append(replace(doubt, waveform=fraction.waveform, test=fraction.test))
        order = {target.name: index for index, target in enumerate(self.targets)}
        return replace(
            results,
            doubts=tuple(doubts),
            waveforms=list(self.waveforms),
            exclusions=sorted(exclusions, key=lambda exclusion: order[exclusion.target]),
            energy_limits=energy_limits,
            populations=fractions,
        )

    @cached_property
    def _waveforms(self) -> dict[str, Waveform]:
        waveforms = {}
        for summary in self.waveforms:
            waveforms[summary.name] = Waveform(
                name=summary.name,
                in_distance=summary.in_distance,
                energy=None if summary.energy is None else in_solar_masses(summary.energy),
                expansions=self.expansions,
                calibration_error=self.settings.calibration_error,
            )
        return waveforms

    @cached_property
    def _sample(self) -> Sample:
        if self.settings.weights == "volume":
            weights = volume_weights(self.targets, list(self._waveforms.values()))
        else:
            weights = np.array([target.weight for target in self.targets])
        return Sample(self.targets, weights, self.settings)

    @cached_property
    def _criteria(self) -> dict[str, Criterion]:
        return {name: self._sample.criterion(test) for name, test in self.tests.items()}

    @cached_property
    def _reaches(self) -> dict[str, Reaches]:
        """Each waveform's efficiencies, fitted for each target at every cut that is needed."""
        reaches: dict[str, list[Reach | None]] = {name: [] for name in self._waveforms}
        bar = progress_bar("efficiencies", len(self.targets), "targets", self.execution.progress)
        with bar:
            for index, target in enumerate(self.targets):
                of_tests = [criterion.cuts[index] for criterion in self._criteria.values()]
                cuts = np.concatenate([[exclusion_cut(target)], *of_tests])
                for name, waveform in self._waveforms.items():
                    reach = None
                    if name in target.injections:
                        with located(f"target {target.name!r}, waveform {name!r}"):
                            reach = Reach.fitted(target, waveform, cuts)
                    reaches[name].append(reach)
                bar.update()
        return dict(reaches)

    def _tested(self) -> Iterator[TestResult]:
        for name, test in self.tests.items():
            found = self._sample.significance(test)
            is_primary = name == self.settings.primary
            yield TestResult(test=name, fap=found.fap, fap_min=found.fap_min, is_primary=is_primary)

    def _summary(self, target: Target, weight: float) -> TargetSummary:
        return TargetSummary(
            name=target.name,
            statistic=None if target._statistic is None else self.sign * target._statistic,
            trials=target.trials,
            p_value=target.p_value,
            distance=None if target.distance is None else float(target.distance.value),
            window=None if target.window is None else float(target.window.value),
            livetime=None if target.livetime is None else float(target.livetime.value),
            time=target.time,
            duty_cycle=target.duty_cycle,
            weight=weight,
            offsource_events=len(target.offsource),
            chance_of_event=float(target._steps(as_empty=True)[-1]),
        )

    def _exclusions(self, waveform: str) -> Iterator[ExclusionDistances]:
        for target, reach in zip(self.targets, self._reaches[waveform], strict=True):
            if reach is not None:
                yield reach.exclusion()
            else:
                yield ExclusionDistances(target=target.name, waveform=waveform, reason=NOT_INJECTED)

    def _energy_limit(self, waveform: Waveform, test: str) -> EnergyLimit:
        """Limit the energy that every target emits."""
        emitters = CommonEnergy.of(self._reaches[waveform.name], self._criteria[test].cuts)
        # A search may well have no energies or distances. That is a reason, but no doubt.
        if waveform.energy is None:
            found = _Found(reason=_NO_ENERGY)
        elif not emitters.curves:
            found = _Found(reason=_NO_DISTANCES)
        else:
            found = self._solve(emitters, test, waveform.name)
        return EnergyLimit(
            waveform=waveform.name,
            test=test,
            energy=found.limit,
            error=found.error,
            reason=found.reason,
            is_converged=found.is_converged,
            doubts=found.doubts,
        )

    def _fraction_limit(
        self, population: Population, mixture: Mapping[str, float], test: str
    ) -> FractionLimit:
        """Limit the fraction of the targets that emit as a population's sources do."""
        label = label_of_mixture(mixture)
        lacks_energy = any(self._waveforms[name].energy is None for name in mixture)
        has_distances = any(target.distance is not None for target in self.targets)
        if population.energies is not None and lacks_energy:
            found = _without_limit(_NO_ENERGY)
        elif population.distances is None and not has_distances:
            found = _without_limit("neither the population nor any target has a distance")
        else:
            members = [(share, self._reaches[name]) for name, share in mixture.items()]
            emitters = EmittingFraction.of(members, population, self._criteria[test].cuts)
            found = self._solve(emitters, test, f"{population.name}, {label}")
        words = population.words
        if population.distances is None:
            words = replace(words, place=OWN_DISTANCE)
        return FractionLimit(
            name=population.name,
            waveform=label,
            test=test,
            fraction=found.limit,
            error=found.error,
            reason=found.reason,
            is_converged=found.is_converged,
            doubts=found.doubts,
            words=words,
        )

    def _solve(self, emitters: Emitters, test: str, label: str) -> _Found:
        """Find one limit by the chosen solver, and check it."""
        region = self._criteria[test].region
        if region is not None and not region.chances.any():
            if self.settings.kind == "null":
                return _without_limit("the off-source is too short for any event to be a detection")
            return _without_limit("no outcome could be more significant than the observed one")
        try:
            limit, doubts = self._root(emitters, test, label)
        except NoLimit as failure:
            found = _without_limit(failure.reason, _check_loud_end(emitters, emitters.span[0]))
            return found._replace(is_converged=failure.status != "not-converged")
        error = injection_error(emitters, limit)
        if error > emitters.doubtful_error:
            message = "it rests on few injections, so the limit is rough"
            doubts.append(Doubt("few-injections", message, "either"))
        doubts += _check_loud_end(emitters, limit)
        return _Found(limit, limit * error if math.isfinite(error) else None, doubts=tuple(doubts))

    def _root(self, emitters: Emitters, test: str, label: str) -> tuple[float, list[Doubt]]:
        """Solve for a limit. Where there is an exact one, it starts and checks Robbins-Monro."""
        criterion = self._criteria[test]
        confidence = self.settings.confidence
        is_relative = self.settings.kind == "observed"
        exact = None
        if criterion.region is not None:
            exact = exact_limit(emitters, criterion.region.chances, confidence, is_relative)
        if not isinstance(self.solver, RobbinsMonro):
            assert exact is not None
            return exact, []
        least, greatest = emitters.span
        experiment = DrawnPValues(
            emitters=emitters,
            steps=criterion.steps,
            rungs=criterion.rungs,
            detects=criterion.detects,
            measures_noise=is_relative,
            first_guess=exact or least,  # from below, to find the first crossing
        )
        bar = progress_bar(f"{label}, {test}", None, "trials", self.execution.progress)
        seed = branch(self.execution.seed, label, test)
        runner = TrialRunner(experiment, seed, self.solver.max_trials, self.execution.workers, bar)
        root = find_root(Iterates(runner), self.solver, confidence)
        if exact is not None:
            return min(root.rate, greatest), check_agreement(root, exact)
        if root.rate > greatest:
            raise NoLimit("threshold-unreachable", emitters.too_weak)
        return root.rate, []

    def _check_detection(self, tests: Sequence[TestResult], verdict: Verdict | None) -> list[Doubt]:
        """Doubt the limits of any test whose threshold is passed."""
        doubts = []
        for result in tests:
            if verdict is None or result.fap > verdict.fap_threshold:
                continue
            if self.settings.kind == "observed":
                if result.is_primary:
                    message = "the sample is a detection, though these upper limits still hold"
                    doubts.append(Doubt("detection", message, test=result.test))
                continue
            message = (
                "the sample passes the threshold, but these limits presume a null result and do "
                'not hold; set kind = "observed"'
            )
            if result.is_primary:
                doubts.append(Doubt("detection", message, "tighter", test=result.test))
            else:
                doubts.append(Doubt("comparison-passed", message, "tighter", test=result.test))
        return doubts


def _without_limit(reason: str, doubts: Sequence[Doubt] = ()) -> _Found:
    return _Found(reason=reason, doubts=(Doubt("no-limit", f"no limit: {reason}"), *doubts))


def _check_loud_end(emitters: Emitters, limit: float) -> list[Doubt]:
    """Check for targets whose signals would be louder than their injections."""
    count = round(emitters.too_loud(limit))
    if not count:
        return []
    message = (
        f"at {count} of the targets, signals would be louder than all or nearly all injections. "
        "They are taken to be unseen, so the limit is looser than it need be"
    )
    return [Doubt("loud-end", message, "looser")]


def _check_exclusions(exclusions: Sequence[ExclusionDistances]) -> list[Doubt]:
    """Say which targets have no exclusion distance for one waveform, once for each reason."""
    by_reason: dict[str, list[str]] = {}
    for exclusion in exclusions:
        if exclusion.reason is not None:
            by_reason.setdefault(exclusion.reason, []).append(exclusion.target)
    waveform = exclusions[0].waveform
    doubts = []
    for reason, names in by_reason.items():
        message = f"no 90% exclusion distance for {named(names)}, as {reason}"
        doubts.append(Doubt("no-limit", message)._at(waveform))
    return doubts
