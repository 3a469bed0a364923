"""What is to be solved: a method that is applied to a search, and one waveform's signals."""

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
from estlimits.limits.exact import exact_limit
from estlimits.limits.robbins_monro import Iterates
from estlimits.limits.systematics import AveragedExperiment, Spread, averaged_means
from estlimits.limits.trials import Experiment, TrialRunner
from estlimits.measurements import Search, ZeroLag
from estlimits.measurements.background import Background
from estlimits.measurements.search import NoSlides
from estlimits.measurements.slides import Recurrence
from estlimits.population.weighted_injections import WeightedInjections
from estlimits.significance.interface import significance_of
from estlimits.significance.protocols import (
    Significance,
    Solvable,
    doubts_on_background,
    supporting,
)
from estlimits.significance.slide_trials import Excess, SlideTrials, levels_checked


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
        # Any other test may look at every event, so it must know where the lists end.
        if self.solvable is None and self.search._open_ended:
            object.__setattr__(self, "guessed_cut", True)
            object.__setattr__(self, "search", self.search._ending_with_its_lists())
        if self.method.fap_from == "slides" and (cause := self._why_slides_cannot_decide):
            raise InputError(f'fap_from = "slides" cannot be used, as {cause}')

    @property
    def observed(self) -> ZeroLag | None:
        """The zero-lag, if the limit depends on it."""
        return None if self.method.kind == "null" else self.search.zerolag

    @cached_property
    def solvable(self) -> Solvable | None:
        return supporting(self.method.test, Solvable)

    @property
    def rests_on_ranks(self) -> bool:
        """False for the loudest-event limit, which no background can change."""
        if self.observed is None or self.solvable is None:
            return True
        return not self.solvable._uses_own_statistic(not self.method.cautious_ties)

    @cached_property
    def criterion(self) -> Criterion:
        method, background = self.method, self.search.background
        if self.observed is not None:
            return observed_criterion(method.test, background, self.observed, method.cautious_ties)
        return self.null_criterion

    @cached_property
    def null_criterion(self) -> Criterion:
        """What a detection is: by the formula, or the largest region that few slides reach."""
        search, method, trials = self.search, self.method, self.slide_trials
        if self.fap_from == "formula" or isinstance(trials, NoSlides):
            return null_criterion(
                method.test, search.background, search.livetime, method.fap_threshold
            )
        threshold, region = trials.detections(method.fap_threshold)
        return Criterion(method.test, search.livetime, threshold, region, relative=False)

    @cached_property
    def slide_trials(self) -> SlideTrials | NoSlides:
        """The test applied to each slide, or else why it cannot be."""
        largest = max([self.method.fap_threshold, *levels_checked(self.method.fap_threshold)])
        return SlideTrials.of(self.method.test, self.search, largest)

    @cached_property
    def excess(self) -> Excess | None:
        """Where the slides contradict the formula, if they do."""
        trials = self.slide_trials
        return None if isinstance(trials, NoSlides) else trials.excess(self.method.fap_threshold)

    @property
    def _why_slides_cannot_decide(self) -> str:
        trials = self.slide_trials
        if isinstance(trials, NoSlides):
            return trials.reason
        if trials.allowed(self.method.fap_threshold) >= 0:
            return ""
        size = trials.slides.size
        return f"{size:,} slides cannot measure a FAP below {1 / (1 + size):.2g}"

    @cached_property
    def fap_from(self) -> str:
        """What decides on a detection: "formula" or "slides"."""
        if self.method.fap_from != "auto":
            return self.method.fap_from
        return "slides" if self.excess and not self._why_slides_cannot_decide else "formula"

    def noise_for(self, criterion: Criterion) -> Background:
        """The noise in the trials. Overstating it would make an observed limit too tight."""
        return self.search._least_noise if criterion.relative else self.search.background

    @cached_property
    def cautious_criterion(self) -> Criterion | None:
        """What `cautious_ties` would ask, for an observed limit that goes without it."""
        if self.observed is None or self.method.cautious_ties:
            return None
        return observed_criterion(self.method.test, self.search.background, self.observed, True)

    @cached_property
    def lower_criterion(self) -> Criterion | None:
        """That of an interval's lower end; None if there is no such end, or it is surely 0."""
        search, result = self.search, self.by_formula
        if self.method.kind != "interval" or result is None or search.zerolag is None:
            return None
        if self.fap_from == "slides" and self.deciding_fap(result.fap) >= self.method.lower_chance:
            return None
        return lower_criterion(self.method.test, search.background, search.zerolag, result.fap)

    @cached_property
    def expected_criteria(self) -> list[Criterion] | None:
        """Those of the expected bands, where they are known without simulation."""
        if self.solvable is None:
            return None
        return exact_quantiles(self.solvable, self.search, self.method)

    @cached_property
    def by_formula(self) -> Significance | None:
        """The zero-lag's significance, if noise events are independent."""
        search = self.search
        if search.zerolag is None:
            return None
        result = significance_of(self.method.test, search.background, search.zerolag)
        return replace(result, doubts=(*result.doubts, *self.cut_doubts))

    def deciding_fap(self, formula: float) -> float:
        """The FAP that decides, for a zero-lag with this FAP by the formula."""
        trials = self.slide_trials
        return (
            formula
            if self.fap_from == "formula" or isinstance(trials, NoSlides)
            else trials.fap(formula)
        )

    @cached_property
    def is_detection(self) -> bool:
        result = self.by_formula
        return result is not None and self.deciding_fap(result.fap) <= self.method.fap_threshold

    @cached_property
    def slide_doubts(self) -> list[Doubt]:
        """Whether the slides contradict the formula, or a stacked detection goes unchecked."""
        trials, excess = self.slide_trials, self.excess
        if isinstance(trials, NoSlides):
            message = (
                "this detection rests on several events, which the formula takes to be "
                "independent, but a storm of glitches can give them too. No slides check that, as "
                f"{trials.reason}"
            )
            return [Doubt("unchecked-stacking", message)] if self._rests_on_several_events else []
        if excess is None:
            return []
        size, cause = trials.slides.size, self._why_slides_cannot_decide or 'fap_from = "formula"'
        found = (
            f"noise comes in clusters: {excess.slides:,} of {size:,} slides reach a FAP of "
            f"{excess.fap:.2g}, where the formula expects {excess.fap * size:.2g}"
        )
        if self.fap_from == "slides":
            return [Doubt("clustered-noise", f"{found}. So the slides decide what is a detection")]
        message = f"{found}. It is used all the same, as {cause}, so FAPs are too small"
        return [Doubt("clustered-noise", f"{message} and a null limit too tight", "tighter")]

    @property
    def _rests_on_several_events(self) -> bool:
        """Whether the zero-lag is a detection, and its loudest event alone is not."""
        if not self.is_detection or (zerolag := self.search.zerolag) is None or len(zerolag) < 2:
            return False
        loudest = ZeroLag([zerolag.statistic.max()], zerolag.livetime)
        alone = significance_of(self.method.test, self.search.background, loudest)
        return alone.fap > self.method.fap_threshold

    @cached_property
    def single_event_cut(self) -> float:
        search, method = self.search, self.method
        return single_event_cut(search, method.fap_threshold, getattr(method.test, "prior", None))

    @cached_property
    def of_period(self) -> dict[str, "LimitCalculator"]:
        """The same method, applied to each period alone."""
        return {name: replace(self, search=one) for name, one in self.search._alone.items()}

    @cached_property
    def recurring(self) -> dict[int, Recurrence]:
        """The parts, by number, in which the events behind a threshold share their triggers."""
        if (region := self.criterion.region) is not None:
            return recurring_parts(self.search, region.bounds)
        # Any other test may look anywhere. The loudest events have the most say.
        floor = np.array([self.single_event_cut])
        return recurring_parts(
            self.search, self.search.background._bounds_of(floor[floor > -np.inf])
        )

    @cached_property
    def redrawn(self) -> Bootstrap:
        """A solvable test's thresholds in other backgrounds."""
        test, region = self.solvable, self.criterion.region
        assert test is not None
        assert region is not None
        with_ties = None if self.observed is None else not self.method.cautious_ties
        return draw_backgrounds(
            self.search, test, region, with_ties, self.noise_for(self.criterion), self.recurring
        )

    @cached_property
    def cut_doubts(self) -> list[Doubt]:
        """Whether a list of zero-lag events, or a part's ranks, end before the thresholds do."""
        search = self.search
        if self.solvable is None or search.zerolag is None:
            return [GUESSED_CUT] if self.guessed_cut else []
        regions = [self.null_criterion.region, self.criterion.region]
        floors = [region.floor for region in regions if region is not None]
        return check_zerolag_cut(search, min(floors)) + check_events_left_out(search, floors[0])

    @cached_property
    def background_doubts(self) -> list[Doubt]:
        background, region = self.search.background, self.criterion.region
        if self.solvable is None or region is None:
            return doubts_on_background(self.method.test, background)
        if not self.rests_on_ranks:
            return []
        doubts = check_far_cuts(self.search, region.floor) + check_thinning(background, region.cuts)
        if self.observed is None and self.fap_from == "slides":
            return doubts
        threshold = self.method.fap_threshold if self.observed is None else None
        return (
            self.solvable._region_doubts(background, self.search.livetime, region, threshold)
            + doubts
        )

    @cached_property
    def zerolag_doubts(self) -> list[Doubt]:
        if self.search.zerolag is None:
            return []
        doubts = check_zerolags(self.search)
        if not self.is_detection or (self.observed is not None and not self.is_primary):
            return doubts
        if self.method.kind == "interval":
            return doubts
        if not self.is_primary:
            message = (
                "the zero-lag passes the threshold of this test, which is only a comparison; its "
                "limit presumes that it does not, and so does not hold"
            )
            return [*doubts, Doubt("comparison-passed", message, "tighter")]
        message = "the zero-lag is a detection, "
        if self.observed is not None:
            message += 'so kind = "interval" would say more than this limit'
            return [*doubts, Doubt("detection", message)]
        message += 'but this limit presumes a null result and does not hold; set kind = "interval"'
        return [*doubts, Doubt("detection", message, "tighter")]


@dataclass(frozen=True, eq=False)
class LimitTask:
    """One limit to find.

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
        return self.experiment_for(self.calculator.criterion)

    def experiment_for(self, criterion: Criterion) -> Experiment:
        background, noise = self.calculator.search.background, self.calculator.noise_for(criterion)
        if self.spread is not None:
            return AveragedExperiment(background, self.signals, criterion, noise, self.spread)
        return Experiment(background, self.signals, criterion, noise)

    def exact_limit(self, criterion: Criterion, confidence: float | None = None) -> float:
        """Solve exactly, by default at the confidence of the upper limit."""
        noise, region = self.calculator.noise_for(criterion), criterion.region
        confidence = confidence or self.calculator.method.upper_confidence
        if self.spread is None or region is None or not len(region.cuts):
            return exact_limit(noise, self.signals, criterion, confidence)
        in_bins = region.noise_in_bins(noise, criterion.livetime)
        means = averaged_means(region.cuts, region.rule, in_bins, self.signals, self.spread)
        return means.solve(confidence, criterion.relative)

    def start_iterates(self, experiment: Experiment, label: str) -> Iterates:
        """`label` names their own stream of random numbers."""
        work, most = self.work, self.calculator.method.robbins_monro.max_trials
        bar = progress_bar("Robbins-Monro", None, "trials", work.progress)
        return Iterates(TrialRunner(experiment, branch(work.seed, label), most, work.workers, bar))
