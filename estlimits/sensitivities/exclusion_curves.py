"""Rate against amplitude: how many bursts a year are excluded, if all arrive with one h_rss."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import astropy.units as u
import numpy as np
from astropy.units import Quantity

from estlimits._tools.arrays import Floats
from estlimits._tools.errors import InputError
from estlimits._tools.units import QuantityLike
from estlimits.checks import check_campaigns
from estlimits.doubts import Doubt, raising_warnings
from estlimits.limits.exact import BinMeans
from estlimits.limits.method import Method
from estlimits.limits.problem import Question
from estlimits.measurements import Background, Injections, Search, ZeroLag
from estlimits.measurements.amplitudes import grid_points
from estlimits.measurements.injections import EMISSION_FACTORS
from estlimits.measurements.search import Campaigns, as_search
from estlimits.sensitivities.windows import Windows, amplitudes_of
from estlimits.significance.interface import name_of
from estlimits.significance.protocols import ConsistencyTest
from estlimits.significance.stacking.event_stacking import EventStackingTest

# A limit that rests on fewer effective found injections may be off by over 20%, by chance alone.
FEWEST_FOUND = 25


@dataclass(frozen=True, eq=False)
class Exclusion:
    """One test's limit on the rate of bursts, at each amplitude.

    Attributes
    ----------
    hrss : the amplitudes in Hz^-1/2, rising.
    rate : the limit at each, in events a year; NaN where there is none.
    effective_injections : how many equal found injections each rests on. With n of them, its
        relative error is at most about 1 / √n.
    """

    hrss: Floats
    rate: Quantity
    effective_injections: Floats
    doubts: tuple[Doubt, ...] = ()


@raising_warnings
def exclusion(
    background: Background | Search,
    injections: Campaigns,
    *,
    livetime: QuantityLike | None = None,
    zerolag: ZeroLag | None = None,
    test: ConsistencyTest | None = None,
    fap_threshold: float = 3e-3,
    confidence: float = 0.9,
    kind: str = "null",
    cautious_ties: bool = True,
    calibration_error: float = 0.0,
) -> Exclusion:
    """Find the limit on the number of bursts a year, if they all arrive with one amplitude.

    It needs no model of where the sources are. For the Loudest Event Test at 90% confidence, it is
    close to 2.303 / (livetime × efficiency).

    Parameters
    ----------
    background, livetime, zerolag, fap_threshold, confidence, kind, cautious_ties
        These are as for `upper_limit`.
    injections : Injections or dict
        The simulated signals, which must have been drawn in h_rss.
    test : callable, default EventStackingTest()
        The loudest-event, event-stacking or weighted test.
    calibration_error : float, default 0
        A fractional uncertainty ε moves each limit to an amplitude that is 1 + ε times as large.

    Returns
    -------
    Exclusion
        Its `rate` holds the limit at each amplitude in `hrss`, or NaN where there is none. It also
        has `effective_injections` and `doubts`.

    Examples
    --------
    >>> import numpy as np
    >>> background = el.Background(np.linspace(8, 10, 10_000), "1000 yr")
    >>> hrss = np.geomspace(1e-23, 1e-20, 5000)
    >>> injections = el.Injections.from_hrss(hrss, np.where(hrss > 8e-23, hrss / 1e-23, np.nan),
    ...                                      frequency="2 kHz", distribution="log-uniform")
    >>> print(f"{el.exclusion(background, injections, livetime='1 yr').rate[-1].value:.1f} a year")
    2.3 a year
    """
    test = EventStackingTest() if test is None else test
    search = as_search(background, livetime, zerolag)
    method = Method(test, fap_threshold, confidence, kind, cautious_ties, calibration_error)
    question, by_period = Question(search, method), search.by_period(injections)
    if question.solvable is None:
        raise InputError(
            f"rate against amplitude needs a test with an exact solution, not {name_of(test)}"
        )
    if any(own.in_distance for own in by_period.values()):
        raise InputError("rate against amplitude needs injections in h_rss, not in distance")
    doubts = check_campaigns(search, injections) + question.background_doubts
    doubts += question.zerolag_doubts + ([] if question.observed is None else question.cut_doubts)
    return replace(exclusions_of({"": question}, by_period)[""], doubts=tuple(doubts))


def exclusions_of(
    questions: Mapping[str, Question], by_period: Mapping[str, Injections]
) -> dict[str, Exclusion]:
    """One waveform's, by each of the tests that can give one."""
    solvable = {name: own for name, own in questions.items() if own.solvable is not None}
    if not solvable or any(own.in_distance for own in by_period.values()):
        return {}
    bursts = _Bursts.of(next(iter(solvable.values())).search, by_period)
    return {name: _solved(question, bursts) for name, question in solvable.items()}


@dataclass(frozen=True, eq=False)
class _Bursts:
    """For each period that has the waveform: its years, injections' statistics, and windows."""

    hrss: Floats
    periods: list[tuple[float, Floats, Windows]]
    on_grid: bool

    @classmethod
    def of(cls, search: Search, by_period: Mapping[str, Injections]) -> "_Bursts":
        # If the periods mean different things by h_rss, each is turned into the isotropic one.
        is_mixed = len({own.emission for own in by_period.values()}) > 1
        shifts = {
            name: math.log(EMISSION_FACTORS[own.emission]) / 2 if is_mixed else 0.0
            for name, own in by_period.items()
        }
        every = [amplitudes_of(own, shifts[name]) for name, own in by_period.items()]
        hrss = grid_points(np.concatenate(every))[0]
        years = {name: search.periods[name][0].years for name in by_period}
        whole, listed = sum(years.values()), sum(map(len, by_period.values()))
        periods = [
            (
                years[name],
                search.sorted_into_parts(name, own)[0],
                Windows.of(own, np.log(hrss) - shifts[name], years[name] / whole, listed),
            )
            for name, own in by_period.items()
        ]
        return cls(hrss, periods, all(own.distribution == "grid" for own in by_period.values()))

    def exposure_between(self, cuts: Floats) -> tuple[Floats, Floats]:
        """At each amplitude and in each bin: the sum of the injections' years, and of squares."""
        exposure, squares = np.zeros((2, len(self.hrss), len(cuts)))
        for years, statistic, windows in self.periods:
            # A missed injection's NaN sorts past the last bin.
            shares, squared = windows.shares(np.searchsorted(-cuts, -statistic), len(cuts))
            exposure += years * shares
            squares += years**2 * squared
        return exposure, squares


def _solved(question: Question, bursts: _Bursts) -> Exclusion:
    search, method, criterion = question.search, question.method, question.criterion
    region = criterion.region
    rate, found = np.full(len(bursts.hrss), np.nan), np.zeros(len(bursts.hrss))
    if region is not None and len(region.cuts) and np.any(region.bounds >= 0):
        noise = region.noise_in_bins(search.background, search.livetime)
        exposure, squares = bursts.exposure_between(region.cuts)
        # What a signal in each bin is worth varies little with the amplitude, so one set serves.
        even = BinMeans(region.rule, noise, np.ones(len(noise)))
        worth = even.signal_worth(float(even.solve(method.confidence, criterion.relative)))
        spread = squares @ worth**2
        found = np.round((exposure @ worth) ** 2 / np.where(spread > 0, spread, np.inf), 3)
        rows = found > 0 if bursts.on_grid else found >= FEWEST_FOUND
        if rows.any():
            bins = BinMeans(region.rule, noise, exposure[rows])
            rate[rows] = bins.solve(method.confidence, criterion.relative)
    hrss = bursts.hrss * (1 + method.calibration_error)
    return Exclusion(hrss, np.where(rate > 0, rate, np.nan) / u.yr, found)
