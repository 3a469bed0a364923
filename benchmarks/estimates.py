"""Whether an interval's estimate lies above the truth as often as below it."""

import math
from collections.abc import Iterator

import astropy.units as u
import numpy as np

import estlimits as el
import waveforms
from benchmarks import paper
from estlimits.limits.calculator import LimitCalculator, LimitTask
from estlimits.limits.criteria import Execution, Method
from estlimits.limits.estimate import solve_estimate
from estlimits.measurements.campaign import bind
from estlimits.population.sources import UniformSources
from estlimits.population.weighted_injections import WeightedInjections
from estlimits.simulation import NoiseLaw, SimulatedSearch

_SEARCHES = 400
_SIGNALS = (5, 10, 20, 50)
_TESTS = {
    "LET": el.LoudestEventTest(),
    "EST": el.EventStackingTest(paper.K),
    "weighted": el.WeightedStackingTest(),
}


def _estimates(
    background: el.Background, zerolag: el.ZeroLag, signals: WeightedInjections
) -> Iterator[float]:
    """Give each test's estimate, which is infinite where it has none."""
    search = el.Search(background, zerolag=zerolag)
    for test in _TESTS.values():
        calculator = LimitCalculator(search, Method(test, kind="interval", solver="exact"))
        task = LimitTask(calculator, signals, Execution())
        estimate = solve_estimate(task, has_upper_end=True)
        yield math.inf if estimate is None else estimate


def against_the_truth() -> Iterator[str]:
    """share of simulated searches whose estimate is above the truth; each has its own background"""
    rng = np.random.default_rng(1)
    law = NoiseLaw()
    searched = el.Search(paper.background(), paper.LIVETIME)
    signals = UniformSources.of().reweight(bind(searched, paper.injections()))
    # The real signals come from another campaign than the one that measures the search.
    sources = SimulatedSearch().injections(waveforms.parse("SGC153Q9"), 1_000_000, rng=2)
    is_found = ~np.isnan(sources.statistic)
    statistic = sources.statistic[is_found]
    exposure = (el.injection_volumes(sources)[is_found] * paper.LIVETIME).to_value("Gpc3 yr")
    cumulative = np.cumsum(exposure)
    # Signals are counted above the statistic that noise passes once in the livetime.
    level = searched.background.statistic_past(1000)
    for count in _SIGNALS:
        truth = count / exposure[statistic > level].sum()
        ratios = []
        for _ in range(_SEARCHES):
            spots = rng.uniform(0, cumulative[-1], rng.poisson(truth * cumulative[-1]))
            noise = law.zerolag(paper.LIVETIME, rng=rng).statistic
            events = np.append(statistic[cumulative.searchsorted(spots)], noise)
            background = law.background(1000 * u.yr, rng=rng)
            estimates = _estimates(background, el.ZeroLag(events, paper.LIVETIME), signals)
            ratios.append([estimate / truth for estimate in estimates])
        for name, of_test in zip(_TESTS, np.transpose(ratios), strict=True):
            low, high = np.quantile(of_test, [0.16, 0.84], method="nearest")
            yield (
                f"{count} signals, {name}: {np.mean(of_test > 1):.1%} ± "
                f"{0.5 / math.sqrt(_SEARCHES):.1%} above, counting the "
                f"{np.mean(np.isinf(of_test)):.1%} with none; 68% within {low:.2f} to {high:.2f} "
                "times the truth"
            )
