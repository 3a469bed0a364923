"""The steps from a checked problem to the fields of its Limit."""

import dataclasses
import math
from dataclasses import dataclass, field
from typing import Any

import astropy.units as u
import numpy as np
from astropy.units import Quantity

from estlimits._tools.progress import progress_bar
from estlimits._tools.seeds import branch, stream
from estlimits._tools.units import RATE_DENSITY
from estlimits.checks.background import thinning_warnings
from estlimits.limits.criteria import NOTABLE_TIE_EFFECT, observed_criterion, stacking_test
from estlimits.limits.exact import BinMeans, exact_limit
from estlimits.limits.pools import Signals
from estlimits.limits.result import NoLimit, distance_warnings
from estlimits.limits.robbins_monro import driver as robbins_monro
from estlimits.limits.robbins_monro.at_limit import probe_at_limit, tie_effect
from estlimits.limits.robbins_monro.driver import RobbinsMonro
from estlimits.limits.robbins_monro.trials import Criterion, Experiment, TrialRunner
from estlimits.limits.robbins_monro.walk import Search, Solution, noise_dominated
from estlimits.limits.uncertainty import reach as campaign_checks
from estlimits.limits.uncertainty.expected import bands, expected_criteria
from estlimits.limits.uncertainty.scatter import NO_SCATTER, Scatter, exact_scatter
from estlimits.limits.uncertainty.simulated_scatter import simulated_scatter
from estlimits.measurements import Background, Injections, ZeroLag
from estlimits.parallel import Workers
from estlimits.rate_density.geometry import sphere_radius
from estlimits.rate_density.influence import Influence
from estlimits.significance.priors import PRIORS
from estlimits.significance.stacking.event_stacking import EventStackingTest
from estlimits.significance.stacking.recursion import stacked_fap
from estlimits.significance.stacking.region import DetectionRegion

_DISAGREEMENT_SIGMAS = 4
_LARGE_SPANS = (1.5, 10)
_LARGE_FAP_EXCESS = 1.5
_BAND_TOLERANCE = 0.02


@dataclass
class Problem:
    """`observed` holds the zero-lag and `cautious_ties`; no `settings` means the exact solver."""

    background: Background
    signals: Signals
    criterion: Criterion
    confidence: float
    observed: tuple[ZeroLag, bool] | None
    settings: RobbinsMonro | None
    seed: np.random.SeedSequence
    workers: Workers
    progress: bool
    _fields: dict[str, Any] = field(default_factory=dict)
    _warnings: list[str] = field(default_factory=list)

    def solve(self, injections: Injections, energy: Quantity, emission: str) -> dict[str, Any]:
        try:
            stacking, region = stacking_test(self.criterion.test), self.criterion.region
            if stacking is None or region is None:
                rate, influence, scatter = self._solve_any_test()
            else:
                rate, influence, scatter = self._solve_stacking_test(stacking, region)
        except NoLimit as failure:
            self._fields |= {"status": failure.status, "reason": failure.reason}
            return self._fields | {"warnings": self._warnings}

        livetime, limit = self.criterion.livetime, rate * RATE_DENSITY
        distance = sphere_radius(influence.total * u.Gpc**3 * u.yr / livetime)
        self._fields |= {
            "rate_density": limit,
            "injection_error": limit * influence.relative_error(injections),
            "effective_injections": influence.effective_count,
            "sensitive_distance": distance,
        }
        self._add_scatter(self._fields.get("exact", limit), scatter)
        if self.observed is not None:
            self._add_expected(cautious_ties=self.observed[1])
        self._warnings += campaign_checks.range_warnings(
            injections, influence, livetime, energy, emission
        )
        self._warnings += distance_warnings(distance)
        return self._fields | {"warnings": self._warnings}

    def _solve_stacking_test(
        self, test: EventStackingTest, region: DetectionRegion
    ) -> tuple[float, Influence, Scatter]:
        by_rank = self.observed is None or not test.uses_own_statistic(not self.observed[1])
        if all(count is None for count in region.critical_counts):
            raise self._unreachable(test)
        rate = exact = self._exact(self.criterion)
        if exact == math.inf:
            raise self._nothing_found()
        if exact == 0:
            raise noise_dominated()
        self._fields |= {"exact": exact * RATE_DENSITY, "solver_error": 0 * RATE_DENSITY}
        if by_rank:
            self._warn_of_prior(test, region)
            self._warnings += thinning_warnings(self.background, region.cuts)
        if (cautious := self._cautious_criterion()) is not None:
            self._warn_of_ties(self._exact(cautious) / exact)
        if self.settings is not None:
            self._fields["solver_error"] = None
            solution, _ = self._simulate(Experiment(self.background, self.signals, self.criterion))
            rate = solution.rate
            if abs(math.log(rate / exact)) > _DISAGREEMENT_SIGMAS * solution.relative_error:
                self._warnings.append(
                    f"the Robbins-Monro limit is {rate / exact:.3f} times the exact one, which its "
                    "error does not explain: trust the exact value"
                )
        ratio = self.background.ratio(self.criterion.livetime)
        bins = BinMeans.between(region.cuts, region.needed, self.background, ratio, self.signals)
        influence = Influence.exact(self.signals, region, bins, exact)
        if not by_rank:
            return rate, influence, NO_SCATTER
        scatter = exact_scatter(
            test,
            self.background,
            self.signals,
            self.criterion,
            region,
            self.confidence,
            exact,
            self.observed,
        )
        return rate, influence, scatter

    def _solve_any_test(self) -> tuple[float, Influence, Scatter]:
        experiment = Experiment(self.background, self.signals, self.criterion)
        if experiment.signal_pool.mean == 0:
            raise self._nothing_found()
        solution, influence = self._simulate(experiment)
        if (cautious := self._cautious_criterion()) is not None:
            self._warn_of_ties(
                tie_effect(experiment, cautious, solution, stream(self.seed, "ties"))
            )
        if hasattr(self.criterion.test, "background_warnings"):
            self._warnings += self.criterion.test.background_warnings(self.background)
        rng = stream(self.seed, "background")
        return solution.rate, influence, simulated_scatter(experiment, solution, self.observed, rng)

    def _simulate(self, experiment: Experiment) -> tuple[Solution, Influence]:
        settings = self.settings or RobbinsMonro()
        search = self._search(experiment, settings, "limit")
        try:
            with search.runner.bar:
                solution = robbins_monro.solve(search, settings, self.confidence)
        finally:
            self._fields |= {"trials": search.runner.used, "trace": search.trace}
        probe = probe_at_limit(experiment, solution, stream(self.seed, "probe"))
        self._fields |= {
            "solver_error": solution.rate * solution.relative_error * RATE_DENSITY,
            "signal_events": probe.signal_events,
            "noise_events": probe.noise_events,
        }
        self._warnings += solution.warnings
        return solution, probe.influence

    def _search(self, experiment: Experiment, settings: RobbinsMonro, label: str) -> Search:
        bar = progress_bar("Robbins-Monro", None, "trials", self.progress)
        seed = branch(self.seed, label)
        return Search(TrialRunner(experiment, seed, settings.max_trials, self.workers, bar))

    def _exact(self, criterion: Criterion) -> float:
        return exact_limit(self.background, self.signals, criterion, self.confidence)

    def _add_scatter(self, limit: Quantity, scatter: Scatter) -> None:
        if scatter.deviation is not None:
            self._fields["background_error"] = limit * scatter.deviation
        # NaN stands for an unbounded end, as it is what a saved result can hold.
        ends = [scatter.low, scatter.high]
        self._fields["background_range"] = limit * np.where(np.isinf(ends), np.nan, ends)
        span = scatter.high / max(scatter.low, 1e-300)
        if exceeded := [factor for factor in _LARGE_SPANS if span > factor]:
            self._warnings.append(
                "the limit rests on the background's few loudest events: with another background "
                f"of this size it could differ by a factor over {max(exceeded):g}"
            )

    def _add_expected(self, cautious_ties: bool) -> None:
        test, livetime = self.criterion.test, self.criterion.livetime
        rng = stream(self.seed, "expected")
        criteria = expected_criteria(test, self.background, livetime, cautious_ties, rng)
        self._fields["expected"] = bands(criteria, self._band_edge) * RATE_DENSITY

    def _band_edge(self, criterion: Criterion) -> float:
        if criterion.region is not None:
            return self._exact(criterion)
        settings = self.settings or RobbinsMonro()
        tolerance = max(settings.tolerance, _BAND_TOLERANCE)
        settings = dataclasses.replace(settings, tolerance=tolerance, schedule="averaged")
        experiment = Experiment(self.background, self.signals, criterion)
        if experiment.signal_pool.mean == 0:
            return math.inf
        search = self._search(experiment, settings, f"band at {criterion.fap_threshold!r}")
        try:
            with search.runner.bar:
                return robbins_monro.solve(search, settings, self.confidence).rate
        except NoLimit:
            return math.inf

    def _cautious_criterion(self) -> Criterion | None:
        if self.observed is None or self.observed[1]:
            return None
        return observed_criterion(self.criterion.test, self.background, self.observed[0], True)

    def _warn_of_ties(self, factor: float) -> None:
        """`factor` is how much looser the limit is if ties count as no detection."""
        if factor > NOTABLE_TIE_EFFECT:
            effect = (
                "there may be none"
                if factor == math.inf
                else f"it is about {factor - 1:.0%} looser"
            )
            self._warnings.append(
                "many signals would be exactly as significant as the zero-lag, so this limit may "
                f"hold less often than stated; with cautious_ties = true {effect}"
            )

    def _warn_of_prior(self, test: EventStackingTest, region: DetectionRegion) -> None:
        ratio = self.background.ratio(self.criterion.livetime)
        real_fap = stacked_fap(region.counts, PRIORS["rank"], ratio)
        # Where the loosest threshold is the loudest background event, so is every other.
        if region.critical_counts[-1] == 0 and test.prior in ("ml", "jeffreys"):
            self._warnings.append(
                "every detection would rest on events louder than the whole background, where the "
                f'{test.prior} prior gives too small a FAP; prior = "rank" is exact'
            )
        elif self.observed is None and real_fap > _LARGE_FAP_EXCESS * self.criterion.fap_threshold:
            self._warnings.append(
                f"noise alone would be a detection with a chance of {real_fap:.2g}, well above the "
                f"threshold, as the {test.prior} prior gives too small a FAP near the top of the "
                'background; prior = "rank" is exact'
            )

    def _unreachable(self, test: EventStackingTest) -> NoLimit:
        if self.observed is not None:
            return NoLimit(
                "threshold-unreachable", "no zero-lag could be more significant than this one"
            )
        threshold = self.criterion.fap_threshold
        needed = (self.criterion.livetime * test.livetime_ratio_needed(threshold)).to(u.yr)
        return NoLimit(
            "threshold-unreachable",
            f"no zero-lag can reach a FAP of {threshold:g} against "
            f"{self.background.livetime.to(u.yr):.4g} of background; that takes "
            f"{needed * 1.001:.4g}",
        )

    def _nothing_found(self) -> NoLimit:
        found = int(np.sum(~np.isnan(self.signals.statistic)))
        reason = f"none of the {found} found injections is loud enough to count towards a detection"
        return NoLimit("no-injections-found", reason if found else "every injection was missed")
