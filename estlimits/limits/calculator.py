"""What is to be solved: a method that is applied to a search, and one waveform's signals."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from estlimits._tools.errors import InputError
from estlimits._tools.printing import progress_bar
from estlimits._tools.seeds import branch
from estlimits.checks.events import (
    GUESSED_CUT,
    check_events_left_out,
    check_far_cuts,
    check_thinning,
    check_zerolag_cut,
    check_zerolags,
)
from estlimits.checks.slide_counts import check_slide_counts
from estlimits.doubts import Doubt
from estlimits.limits.bootstrap import Bootstrap, draw_backgrounds, recurring_parts
from estlimits.limits.criteria import (
    Criterion,
    Execution,
    Method,
    exact_quantiles,
    lower_criterion,
    null_criterion,
    observed_criterion,
    single_event_cut,
)
from estlimits.limits.exact import BinMeans, Means, exact_limit
from estlimits.limits.robbins_monro import Iterates
from estlimits.limits.systematics import AveragedExperiment, Spread, averaged_means
from estlimits.limits.trials import Experiment, TrialRunner
from estlimits.measurements import Search, ZeroLag
from estlimits.measurements.background import Background
from estlimits.measurements.search import NoSlides
from estlimits.measurements.slides import Recurrence
from estlimits.population.weighted_injections import WeightedInjections
from estlimits.significance.event_stacking import EventStackingTest
from estlimits.significance.interface import significance_of
from estlimits.significance.protocols import (
    Significance,
    Solvable,
    doubts_on_background,
    supporting,
)
from estlimits.significance.slide_trials import SlideTrials, levels_checked
from estlimits.significance.tail import TailTest


@dataclass(frozen=True, eq=False)
class LimitCalculator:
    """A method applied to a search. What it works out serves every waveform, and is kept.

    Only the test that `is_primary` gives the verdict on the zero-lag.
    """

    search: Search
    method: Method
    is_primary: bool = True
    guessed_cut: bool = field(default=False, init=False)

    def __post_init__(self) -> None:
        if self.method.kind != "null" and self.search.zerolag is None:
            raise InputError(f'kind = "{self.method.kind}" needs the zero-lag\'s events')
        # A test that is not solvable may look at every event, so it must know where the lists end.
        if self.solvable is None and self.search._open_ended:
            object.__setattr__(self, "guessed_cut", True)
            object.__setattr__(self, "search", self.search._ending_with_its_lists())
        if self.method.fap_from == "slides":
            no_slides = self._why_slides_cannot_decide
            if no_slides is not None:
                raise InputError(f'fap_from = "slides" cannot be used, as {no_slides.reason}')

    @property
    def observed(self) -> ZeroLag | None:
        """Return the zero-lag if the limit depends on it, and None for a null limit."""
        return None if self.method.kind == "null" else self.search.zerolag

    @cached_property
    def solvable(self) -> Solvable | None:
        """Return the test if the exact solver can serve it, or else None."""
        return supporting(self.method.test, Solvable)

    @property
    def rests_on_ranks(self) -> bool:
        """Say whether the limit depends on the background. The loudest-event limit does not."""
        if self.observed is None or self.solvable is None:
            return True
        return not self.solvable._uses_own_statistic(with_ties=not self.method.cautious_ties)

    @cached_property
    def criterion(self) -> Criterion:
        """Return what a trial must reach: the threshold, or the real zero-lag's significance."""
        if self.observed is None:
            return self.null_criterion
        method = self.method
        return observed_criterion(
            method.test, self.search.background, self.observed, method.cautious_ties
        )

    @cached_property
    def null_criterion(self) -> Criterion:
        """Define a detection: by the formula, or as the largest region that few slides reach."""
        search = self.search
        method = self.method
        trials = self.slide_trials
        if self.fap_from == "formula" or isinstance(trials, NoSlides):
            return null_criterion(
                method.test, search.background, search.livetime, method.fap_threshold
            )
        threshold, region = trials.detections(method.fap_threshold)
        return Criterion(method.test, search.livetime, threshold, region, relative=False)

    @cached_property
    def slide_trials(self) -> SlideTrials | NoSlides:
        """Apply the test to each slide, or else say why it cannot be applied."""
        threshold = self.method.fap_threshold
        largest_fap = max([threshold, *levels_checked(threshold)])
        return SlideTrials.of(self.method.test, self.search, largest_fap)

    @cached_property
    def excess(self) -> str | None:
        """Say how the slides contradict the formula, if they do."""
        trials = self.slide_trials
        if isinstance(trials, NoSlides):
            return None
        return trials.excess(self.method.fap_threshold)

    @property
    def _why_slides_cannot_decide(self) -> NoSlides | None:
        """Say why the slides cannot decide what is a detection. It is None if they can."""
        trials = self.slide_trials
        if isinstance(trials, NoSlides):
            return trials
        if trials.allowed(self.method.fap_threshold) >= 0:
            return None
        size = trials.slides.size
        return NoSlides(f"{size:,} slides cannot measure a FAP below {1 / (1 + size):.2g}")

    @cached_property
    def fap_from(self) -> str:
        """Name what decides on a detection: "formula" or "slides"."""
        if self.method.fap_from != "auto":
            return self.method.fap_from
        if self.excess is not None and self._why_slides_cannot_decide is None:
            return "slides"
        return "formula"

    def noise_for(self, criterion: Criterion) -> Background:
        """Choose the background that trials draw their noise from."""
        if criterion.relative:
            # Overstating the noise would make an observed limit too tight.
            return self.search._least_noise
        return self.search.background

    @cached_property
    def cautious_criterion(self) -> Criterion | None:
        """Build the criterion with cautious ties, for an observed limit that goes without them."""
        if self.observed is None or self.method.cautious_ties:
            return None
        return observed_criterion(
            self.method.test, self.search.background, self.observed, cautious_ties=True
        )

    @cached_property
    def lower_criterion(self) -> Criterion | None:
        """Build the criterion of an interval's lower end; None if it has none, or it is 0."""
        search = self.search
        significance = self.by_formula
        if self.method.kind != "interval" or significance is None or search.zerolag is None:
            return None
        fap = significance.fap
        if self.fap_from == "slides" and self.deciding_fap(fap) >= self.method.lower_chance:
            return None
        return lower_criterion(self.method.test, search.background, search.zerolag, fap)

    @cached_property
    def median_criteria(self) -> tuple[Criterion, Criterion] | None:
        """Build the criteria of an interval's estimate: with the zero-lag's ties, and without."""
        if self.lower_criterion is None:
            return None
        without_ties = replace(self.criterion, relative=False)
        if not self.rests_on_ranks:
            # Events are compared by their own statistic, so those of one rank are no ties.
            return without_ties, without_ties
        return self.lower_criterion, without_ties

    @cached_property
    def expected_criteria(self) -> list[Criterion] | None:
        """Build the criteria of the expected bands, if they are known without simulation."""
        if self.solvable is None:
            return None
        return exact_quantiles(self.solvable, self.search, self.method)

    @cached_property
    def by_formula(self) -> Significance | None:
        """Find the zero-lag's significance, taking noise events to be independent."""
        search = self.search
        if search.zerolag is None:
            return None
        result = significance_of(self.method.test, search.background, search.zerolag)
        return replace(result, doubts=(*result.doubts, *self.cut_doubts))

    def deciding_fap(self, formula: float) -> float:
        """Turn a FAP by the formula into the one that decides, which may be the slides'."""
        trials = self.slide_trials
        if self.fap_from == "formula" or isinstance(trials, NoSlides):
            return formula
        return trials.fap(formula, self.method.fap_threshold)

    @cached_property
    def is_detection(self) -> bool:
        """Say whether there is a zero-lag, and its deciding FAP is within the threshold."""
        if self.by_formula is None:
            return False
        return self.deciding_fap(self.by_formula.fap) <= self.method.fap_threshold

    @cached_property
    def slide_doubts(self) -> list[Doubt]:
        """Warn if the slides drift or contradict the formula, or a detection goes unchecked."""
        trials = self.slide_trials
        if isinstance(trials, NoSlides):
            if not self._rests_on_several_events:
                return []
            message = (
                "this detection rests on several events, which the formula takes to be "
                "independent, but a storm of glitches can give them too. No slides check that, as "
                f"{trials.reason}"
            )
            return [Doubt("unchecked-stacking", message)]
        return check_slide_counts(self.search) + self._cluster_doubts(trials)

    def _cluster_doubts(self, trials: SlideTrials) -> list[Doubt]:
        """Say how the slides contradict the formula, if they do, and what then decides."""
        if self.excess is None:
            return []
        found = f"noise comes in clusters: {self.excess}"
        if self.fap_from == "formula":
            no_slides = self._why_slides_cannot_decide
            cause = 'fap_from = "formula"' if no_slides is None else no_slides.reason
            message = (
                f"{found}. It is used all the same, as {cause}, so FAPs are too small "
                "and a null limit too tight"
            )
            return [Doubt("clustered-noise", message, "tighter")]

        message = f"{found}. So the slides decide what is a detection"
        period = trials.shortest_clustered
        if period is None or self.method.fap_threshold * (1 + period.size) >= 1:
            return [Doubt("clustered-noise", message)]
        message += (
            f". But the {period.size:,} slides of period {period.name!r} cannot measure its storms "
            f"below a FAP of {1 / (1 + period.size):.2g}, so a smaller FAP may be too small, and a "
            "null limit too tight"
        )
        return [Doubt("clustered-noise", message, "tighter")]

    @cached_property
    def slide_doubts_on_limit(self) -> list[Doubt]:
        """Gather the doubts that the slides cast on a limit, which depend on its kind."""
        if isinstance(self.slide_trials, NoSlides):
            return []
        if self.observed is None:
            return self.slide_doubts
        # Too little noise tightens a null limit, but can move an observed one either way.
        doubts = [replace(doubt, direction="either") for doubt in check_slide_counts(self.search)]
        if self.excess is None:
            return doubts
        if self.method.kind == "interval":
            effect = (
                "an interval ignores, so its upper end may be too low, and a lower end too high"
            )
        else:
            effect = "an observed limit ignores, so it may be too tight"
        message = f"noise comes in clusters, which {effect}"
        return [*doubts, Doubt("clustered-noise", message, "tighter")]

    @cached_property
    def prior_doubts(self) -> list[Doubt]:
        """Warn if the formula decides, and the exact law of ranks would give another verdict."""
        test = self.method.test
        zerolag = self.search.zerolag
        if zerolag is None or self.fap_from == "slides":
            return []
        if not isinstance(test, EventStackingTest | TailTest) or test.prior == "rank":
            return []
        exact = significance_of(replace(test, prior="rank"), self.search.background, zerolag).fap
        threshold = self.method.fap_threshold
        if (exact <= threshold) == self.is_detection:
            return []
        side = "above" if self.is_detection else "within"
        verdict = "passes" if self.is_detection else "fails"
        message = (
            f'the zero-lag {verdict} this test only under the {test.prior} prior: prior = "rank" '
            f"is exact, and gives a FAP of {exact:.3g}, {side} the threshold of {threshold:.3g}"
        )
        return [Doubt("prior-too-bold", message, "tighter" if self.is_detection else "either")]

    @property
    def _rests_on_several_events(self) -> bool:
        """Say whether the zero-lag is a detection, though its loudest event alone is not."""
        zerolag = self.search.zerolag
        if not self.is_detection or zerolag is None or len(zerolag) < 2:
            return False
        loudest = ZeroLag([zerolag.statistic.max()], zerolag.livetime)
        alone = significance_of(self.method.test, self.search.background, loudest)
        return alone.fap > self.method.fap_threshold

    @cached_property
    def single_event_cut(self) -> float:
        """Find the least statistic at which one event alone is a detection; NaN if none is."""
        prior = getattr(self.method.test, "prior", None)
        return single_event_cut(self.search, self.method.fap_threshold, prior)

    @cached_property
    def of_period(self) -> dict[str, "LimitCalculator"]:
        """Apply the method to each period as a search of its own."""
        return {
            period: replace(self, search=search) for period, search in self.search._alone.items()
        }

    @cached_property
    def recurring(self) -> dict[int, Recurrence]:
        """Find the parts, by number, whose events behind a threshold share their triggers."""
        region = self.criterion.region
        if region is not None:
            return recurring_parts(self.search, region.bounds)
        # A test with no region may look anywhere. The loudest events have the most say.
        cuts = np.array([self.single_event_cut])
        bounds = self.search.background._bounds_of(cuts[cuts > -np.inf])
        return recurring_parts(self.search, bounds)

    @cached_property
    def redrawn(self) -> Bootstrap:
        """Place a solvable test's thresholds in many other backgrounds."""
        region = self.criterion.region
        assert self.solvable is not None
        assert region is not None
        with_ties = None
        if self.observed is not None:
            with_ties = not self.method.cautious_ties
        return draw_backgrounds(
            self.search,
            self.solvable,
            region,
            with_ties=with_ties,
            in_trials=self.noise_for(self.criterion),
            recurring=self.recurring,
        )

    @cached_property
    def cut_doubts(self) -> list[Doubt]:
        """Warn if a list of zero-lag events, or a part's ranks, end before the thresholds do."""
        search = self.search
        if self.solvable is None or search.zerolag is None:
            return [GUESSED_CUT] if self.guessed_cut else []
        regions = [self.null_criterion.region, self.criterion.region]
        floors = [region.floor for region in regions if region is not None]
        return check_zerolag_cut(search, min(floors)) + check_events_left_out(search, floors[0])

    @cached_property
    def background_doubts(self) -> list[Doubt]:
        """Gather the doubts that the background casts on every waveform's limit."""
        search = self.search
        region = self.criterion.region
        if self.solvable is None or region is None:
            return doubts_on_background(self.method.test, search.background)
        if not self.rests_on_ranks:
            return []
        on_cuts = check_far_cuts(search, region.floor)
        on_cuts += check_thinning(search.background, region.cuts)
        is_null = self.observed is None
        if is_null and self.fap_from == "slides":
            return on_cuts
        threshold = self.method.fap_threshold if is_null else None
        on_region = self.solvable._region_doubts(
            search.background, search.livetime, region, threshold
        )
        return on_region + on_cuts

    @cached_property
    def zerolag_doubts(self) -> list[Doubt]:
        """Gather the doubts on the zero-lag, and say what a detection means for the limit."""
        if self.search.zerolag is None:
            return []
        doubts = check_zerolags(self.search) + self.prior_doubts
        if not self.is_detection or self.method.kind == "interval":
            return doubts

        if self.observed is not None:
            if not self.is_primary:
                return doubts
            message = (
                'the zero-lag is a detection, so kind = "interval" would say more than this limit'
            )
            return [*doubts, Doubt("detection", message)]
        if not self.is_primary:
            message = (
                "the zero-lag passes the threshold of this test, which is only a comparison; its "
                "limit presumes that it does not, and so does not hold"
            )
            return [*doubts, Doubt("comparison-passed", message, "tighter")]
        message = (
            "the zero-lag is a detection, but this limit presumes a null result and does not "
            'hold; set kind = "interval"'
        )
        return [*doubts, Doubt("detection", message, "tighter")]


@dataclass(frozen=True, eq=False)
class LimitTask:
    """One limit to find: a calculator, and one waveform's signals.

    `alone` holds each period's signals in a search of that period alone, if they are wanted. With a
    `spread`, the chance of no detection is averaged over the systematic errors.
    """

    calculator: LimitCalculator
    signals: WeightedInjections
    work: Execution
    alone: Mapping[str, WeightedInjections] = field(default_factory=dict)
    spread: Spread | None = None

    @cached_property
    def experiment(self) -> Experiment:
        """Set up the simulation of the limit's own criterion."""
        return self.experiment_for(self.calculator.criterion)

    def experiment_for(self, criterion: Criterion) -> Experiment:
        """Set up the simulation of these signals, to be judged by `criterion`."""
        background = self.calculator.search.background
        noise = self.calculator.noise_for(criterion)
        if self.spread is not None:
            return AveragedExperiment(background, self.signals, criterion, noise, self.spread)
        return Experiment(background, self.signals, criterion, noise)

    def exact_limit(self, criterion: Criterion, confidence: float | None = None) -> float:
        """Solve exactly, by default at the confidence of the upper limit."""
        if confidence is None:
            confidence = self.calculator.method.upper_confidence
        if self.spread is None:
            noise = self.calculator.noise_for(criterion)
            return exact_limit(noise, self.signals, criterion, confidence)
        means = self.means_for(criterion)
        if means is None:
            return math.inf
        return float(means.solve(confidence, criterion.relative))

    def means_for(self, criterion: Criterion) -> Means | None:
        """Add up the noise and the signals in a criterion's bins; None if it has no bins."""
        region = criterion.region
        if region is None or not len(region.cuts):
            return None
        noise = self.calculator.noise_for(criterion)
        livetime = criterion.livetime
        if self.spread is None:
            return BinMeans.between(region.cuts, region.rule, noise, livetime, self.signals)
        noise_in_bins = region.noise_in_bins(noise, livetime)
        return averaged_means(region.cuts, region.rule, noise_in_bins, self.signals, self.spread)

    def start_iterates(self, experiment: Experiment, label: str) -> Iterates:
        """Begin a Robbins-Monro run, on the stream of random numbers that `label` names."""
        runner = TrialRunner(
            experiment,
            seed=branch(self.work.seed, label),
            max_trials=self.calculator.method.robbins_monro.max_trials,
            workers=self.work.workers,
            bar=progress_bar("Robbins-Monro", None, "trials", self.work.progress),
        )
        return Iterates(runner)
