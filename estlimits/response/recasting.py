"""A population's limit from a response: its signals in each bin, and then the exact solver."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Annotated, Any, NamedTuple

import astropy.units as u
import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field
from scipy.special import exprel

from estlimits._tools.arrays import Floats
from estlimits._tools.errors import InputError, located, nearest_hint
from estlimits._tools.printing import Summarised, rounded_down, rounded_up
from estlimits._tools.units import RATE_DENSITY_NAME
from estlimits.checks.reach import (
    FEWEST_EFFECTIVE_INJECTIONS,
    NEGLIGIBLE_SHARE,
    check_euclidean,
    euclidean_excess,
)
from estlimits.doubts import Doubt, as_facts, on_both_ends
from estlimits.limits.exact import BinMeans
from estlimits.limits.systematics import GAIN_SIGMAS, AveragedMeans
from estlimits.measurements.amplitudes import FAINT_END
from estlimits.response.populations import Arrivals, Population, SourceWords
from estlimits.response.record import (
    STEP,
    Cells,
    Defaults,
    PeriodResponse,
    Response,
    WaveformResponse,
)
from estlimits.sensitivities.exclusion import FEWEST_FOUND, SAME_AMPLITUDE

PER_YEAR_NAME = "yr-1"
# Sources that are louder than every injection are counted this far, in steps of the axis.
_INNER_POINTS = 1000
_MOSTLY = 0.5
# Between distances that are further apart than this in ln d, the efficiency may be a step.
_WIDEST_GAP = 0.3


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PopulationLimit(Summarised):
    """One test's limit on one population, as `recast` gives it.

    Attributes
    ----------
    name, waveform, test : str
        The population, its waveform or mixture of waveforms, and the test.
    rate, error : float or None
        The upper limit, and its standard deviation from the finite number of injections. If there
        is no limit, `reason` says why.
    lower : float or None
        The lower end, if the search gave intervals.
    unit : str
        "Gpc-3 yr-1" for sources that fill space, and "yr-1" for those at given distances. It is
        empty for a law of amplitudes, whose limit is a multiple of that law.
    coverage : float or None
        For sources at given distances, the share that would be a detection by themselves.
    description : str
        The sources, in words. `words` holds its clauses.
    doubts : tuple of Doubt
        The reasons to distrust this limit.
    """

    name: str
    waveform: str
    test: str
    rate: float | None = None
    unit: str
    error: float | None = None
    coverage: float | None = None
    lower: float | None = None
    reason: str | None = None
    description: str = ""
    words: SourceWords = field(default_factory=SourceWords)
    doubts: tuple[Doubt, ...] = ()
    means: Annotated[Any, Field(exclude=True)] = None

    def no_detection(self, rate: ArrayLike) -> Floats:
        """The chance of no detection at each rate, in `unit`: the likelihood for a fit.

        For an observed limit, it is the chance of a less significant outcome than the observed one.
        """
        rate = np.asarray(rate, dtype=np.float64)
        if self.means is None:
            raise InputError("saved limits do not keep their likelihood; call `recast` for it")
        if not np.all(rate >= 0):
            raise InputError("a rate cannot be negative or NaN")
        return np.exp(self.means.log_no_detection(rate))

    def __repr__(self) -> str:
        return f"<Limit ({self.name}, {self.waveform}, {self.test}): {self.answer}>"

    @property
    def answer(self) -> str:
        if self.rate is None:
            return (
                f"at least {rounded_down(self.lower)} {self.unit}".strip() if self.lower else "none"
            )
        lower = "" if self.lower is None else f"{rounded_down(self.lower)} to "
        return f"{lower}{rounded_up(self.rate)} {self.unit}".strip()

    def _summary(self) -> tuple[str, list[tuple[str, object]]]:
        return f"Limit on {self.name}: {self.answer}", [
            ("reason", self.reason),
            ("sources", self.description),
            ("waveform", self.waveform),
            ("test", self.test),
            (
                "error",
                (self.rate and self.error is not None and f"{self.error / self.rate:.1%}") or None,
            ),
            ("coverage", None if self.coverage is None else f"{self.coverage:.1%}"),
            *as_facts(self.doubts),
        ]


class _Seen(NamedTuple):
    """What one period sees of one waveform's sources, at unit rate.

    `counts` holds the sources at each column of the `cells` of a table. `samples` is the number of
    injections that were drawn, for a table as a whole or for each column; infinite if not fixed.
    """

    cells: Cells
    counts: Floats
    samples: Floats | float

    @property
    def signals(self) -> Floats:
        """The signals in each bin, for the counts or for each row of them."""
        return np.apply_along_axis(self.cells.by_bin, -1, self.counts)

    def errors(self, gradient: Floats) -> tuple[float, float]:
        """The variance of the signals, weighted by `gradient`; and their sum of squares."""
        values = self.cells.by_column(self.cells.values, gradient)
        squares = self.cells.by_column(self.cells.squares, gradient**2)
        if np.ndim(self.samples) == 0:
            whole = float(self.counts**2 @ squares)
            return max(whole - float(self.counts @ values) ** 2 / float(self.samples), 0), whole
        # Neighbouring distances share their injections, so their errors add up.
        errors = np.sqrt(np.maximum(squares - values**2 / self.samples, 0))
        return float(self.counts @ errors) ** 2, float(self.counts @ np.sqrt(squares)) ** 2


@dataclass(frozen=True, eq=False)
class _Member:
    """One waveform of a population in one period, with its share of the sources."""

    share: float
    period: PeriodResponse
    arrivals: Arrivals

    @property
    def is_at_points(self) -> bool:
        distances = self.arrivals.population.distances
        return distances is not None and not distances.are_continuous

    def seen(self, key: str, log_gains: Floats) -> _Seen:
        """With a row of counts for each ln gain. Several must be whole steps of the axis apart."""
        period = self.period
        tables = period.efficiency if self.is_at_points else period.exposure
        if key not in tables:
            raise InputError(f"the response has no table of {key!r} for this waveform")
        span, cells = tables[key].span, tables[key].cells
        if self.is_at_points:
            counts = np.array(
                [self._at_distances(key, self.arrivals.points[0] - g) for g in log_gains]
            )
            samples = np.array([n or math.inf for n in period.samples])[span]
            return _Seen(cells, self.share * period.years * counts[:, span], samples)
        # With a gain g, an injection stands for the sources that are g times as far.
        starts = np.rint((log_gains - log_gains[0]) / STEP).astype(np.int64)
        density = self.arrivals.density(
            STEP * span.start + log_gains[0], len(span) + starts[-1] + 1
        )
        counts = self.share * density[starts[:, None] + np.arange(len(span))]
        return _Seen(cells, counts, period.injected or math.inf)

    def _at_distances(self, key: str, logs: Floats) -> Floats:
        """Share the sources out between the tabulated distances on either side of them.

        The efficiency between two is their geometric mean. Across a wide gap it is the farther
        one's. A lower end always takes the nearer one's, as the table errs on the low side.
        """
        distances, table = np.log(self.period.distances), self.period.efficiency[key]
        is_inside = (logs > distances[0] - SAME_AMPLITUDE) & (logs < distances[-1] + SAME_AMPLITUDE)
        logs, shares = logs[is_inside], self.arrivals.points[1][is_inside]
        far = distances.searchsorted(logs - SAME_AMPLITUDE)
        near = distances.searchsorted(logs + SAME_AMPLITUDE) - 1
        gap = distances[far] - distances[near]
        to_near = np.ones(len(logs))
        if not key.endswith("/lower"):
            efficiency = np.full(len(distances), 1e-30)
            efficiency[table.span] += table.cells.by_column(
                table.cells.values, np.ones(len(table.rows))
            )
            rise = np.log(efficiency[near] / efficiency[far])
            way = (distances[far] - logs) / np.where((gap > 0) & (gap < _WIDEST_GAP), gap, np.inf)
            to_near = way * exprel(way * rise) / exprel(rise)
        weights = np.append(shares * to_near, shares * (1 - to_near))
        return np.bincount(np.append(near, far), weights, len(distances)).astype(float)

    def outside(self, log_gain: float) -> tuple[float, float]:
        """The sources that arrive louder than every injection, and fainter; at unit rate.

        Fainter ones are counted only for sources at given distances, as others have no end. Those
        count as louder if a gain of up to `log_gain` makes them so.
        """
        period, exposure = self.period, self.share * self.period.years
        nearest, farthest = period.nearest, period.farthest or math.inf
        if self.arrivals.population.distances is not None:
            logs, shares = self.arrivals.points
            # A range that starts at a distance of 0 has no injection there.
            nearest = nearest or next(iter(period.distances), 0.0)
            if self.is_at_points:
                nearest, farthest = period.distances[0], period.distances[-1]
            nearest *= math.exp(log_gain)
            ends = nearest * math.exp(-SAME_AMPLITUDE), farthest * math.exp(SAME_AMPLITUDE)
            return exposure * shares[np.exp(logs) < ends[0]].sum(), exposure * shares[
                np.exp(logs) > ends[1]
            ].sum()
        if not nearest:
            return 0.0, 0.0
        start = math.log(nearest) - STEP * (_INNER_POINTS - 0.5)
        return exposure * STEP * float(self.arrivals.density(start, _INNER_POINTS).sum()), 0.0


def recast_population(
    response: Response, population: Population, choices: Defaults
) -> list[PopulationLimit]:
    """A population's limit by each test, for each waveform if it names none."""
    by_name = {waveform.name: waveform for waveform in response.waveforms}
    needs_hrss = population.energies is not None or population.amplitudes is not None
    fitting = [
        name for name in by_name if not (needs_hrss and by_name[name].in_distance)
    ] or by_name
    mixtures = [population.waveforms] if population.waveforms else [{name: 1.0} for name in fitting]
    limits = []
    with located(f"population {population.name!r}"), _within_floats():
        for mixture in mixtures:
            members = [
                one
                for name in mixture
                for one in _members(by_name, name, mixture[name], population, choices)
            ]
            label = " + ".join(
                f"{share:.3g} {name}" if len(mixture) > 1 else name
                for name, share in mixture.items()
            )
            solver = _Solver(response, population, choices, members)
            limits += [solver.limit(label, test) for test in response.tests]
    return limits


@contextmanager
def _within_floats() -> Iterator[None]:
    """Refuse numbers that overflow, as no limit that came of them could be trusted."""
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            yield
    except (FloatingPointError, OverflowError) as error:
        raise InputError(
            "the number of its sources is too large or too small to compute; check its `energy` "
            "and `distance` against the reach of the response"
        ) from error


def _members(
    by_name: dict[str, WaveformResponse],
    name: str,
    share: float,
    population: Population,
    choices: Defaults,
) -> Iterator[_Member]:
    if name not in by_name:
        raise InputError(f"there is no waveform {name!r}; {nearest_hint(name, by_name)}")
    waveform = by_name[name]
    if waveform.in_distance and population.energies is not None:
        raise InputError(
            f"{name!r} was injected in distance with an energy of its own, so it takes no `energy`"
        )
    energy = waveform.energy_msun or choices.energy_msun
    # The periods share this where they can, as its points may be many.
    arrivals = Arrivals(population, waveform.in_distance, None, energy)
    for period in waveform.periods:
        if population.amplitudes is not None:
            arrivals = replace(arrivals, hrss_at_1_mpc=period.hrss_at_1_mpc)
        member = _Member(share, period, arrivals)
        if population.amplitudes is not None and period.hrss_at_1_mpc is None:
            raise InputError(
                f"a law of amplitudes needs injections in h_rss at one frequency, unlike {name!r}"
            )
        if member.is_at_points and not period.distances:
            raise InputError(
                f"the injections of {name!r} differ in frequency, so `distance` must be a "
                "distribution"
            )
        yield member


@dataclass(frozen=True, eq=False)
class _Solver:
    """Finds the limits of one waveform or mixture of a population."""

    response: Response
    population: Population
    choices: Defaults
    members: Sequence[_Member]

    def limit(self, waveform: str, test: str) -> PopulationLimit:
        population, confidence = self.population, self.choices.confidence
        is_interval = self.response.kind == "interval"
        upper = (1 + confidence) / 2 if is_interval else confidence
        rate, error, means, doubts = self._solved(test, upper, worst=-1)
        lower = None
        if is_interval:
            has_end = f"{test}/lower" in self.response.detections
            lower = (
                self._solved(f"{test}/lower", (1 - confidence) / 2, worst=1)[0] if has_end else 0.0
            )
        reason = None
        if not 0 < rate < math.inf:
            reason = "no injection like these sources counts towards a detection"
            if not rate or not self.response.detections[test].noise:
                reason = "the search itself sets no limit by this test"
            doubts.insert(0, Doubt("no-limit", f"no limit: {reason}"))
        return PopulationLimit(
            name=population.name,
            waveform=waveform,
            test=test,
            rate=None if reason else rate,
            unit=RATE_DENSITY_NAME
            if population.is_uniform
            else ""
            if population.amplitudes
            else PER_YEAR_NAME,
            error=None if reason else rate * error,
            coverage=self._coverage(test),
            lower=None if lower == math.inf else lower,
            reason=reason,
            description=str(self._words),
            words=self._words,
            doubts=on_both_ends(doubts, lower),
            means=means,
        )

    def _solved(
        self, key: str, confidence: float, worst: int
    ) -> tuple[float, float, Any, list[Doubt]]:
        """A limit, its relative injection error, its means and its doubts.

        `worst` is the sign of the calibration error that the rule "shift" takes.
        """
        detection, calibration = self.response.detections[key], self.choices.calibration_error
        rule, noise = detection.rule, np.array(detection.noise)
        shift = worst * math.log1p(calibration) if self.choices.systematics == "shift" else 0.0
        # As in a run, uniform sources take (1 + ε)³ whatever the cosmology.
        log_gain, factor = (
            (0.0, math.exp(3 * shift)) if self.population.is_uniform else (shift, 1.0)
        )
        seen = [member.seen(key, np.array([log_gain])) for member in self.members]
        seen = [one._replace(counts=factor * one.counts[0]) for one in seen]
        means: Any = BinMeans(rule, noise, np.sum([one.signals for one in seen], axis=0))
        rate = (
            float(means.solve(confidence, detection.relative)) if means.exposure.any() else math.inf
        )
        if not 0 < rate < math.inf:
            return rate, 0.0, means, self._range_doubts(key, seen, np.ones(len(noise)))
        gradient = means.signal_gradient(rate)
        gradient = gradient / gradient.max()
        total = float(gradient @ means.exposure)
        variance, squares = np.sum([one.errors(gradient) for one in seen], axis=0)
        error, doubts = math.sqrt(variance) / total, self._range_doubts(key, seen, gradient)
        fewest = FEWEST_FOUND if self.members[0].is_at_points else FEWEST_EFFECTIVE_INJECTIONS
        if total**2 < fewest * squares:
            message = (
                f"it rests on only {total**2 / squares:.0f} effective injections, so the limit may "
                f"be off by {error:.0%} or more"
            )
            doubts.append(Doubt("few-injections", message, "either"))
        if self.choices.systematics == "marginalize":
            log_gains = _log_gains(calibration)
            at_gains = np.sum([one.seen(key, log_gains).signals for one in self.members], axis=0)
            means = AveragedMeans.of(rule, noise, at_gains, log_gains / (calibration or 1), error)
            rate = means.solve(confidence, detection.relative)
        return rate, error, means, doubts

    @property
    def _words(self) -> SourceWords:
        population = self.population
        usual = {m.arrivals.usual_energy for m in self.members if not m.arrivals.in_distance}
        if population.energies or population.amplitudes or not usual:
            return population.words
        energy = f"{usual.pop():.4g} Msun c^2" if len(usual) == 1 else "its waveform's own energy"
        return replace(population.words, energy=f"each radiating {energy}")

    def _coverage(self, test: str) -> float | None:
        if self.population.distances is None:
            return None
        key = test if self.response.kind == "null" else f"{test}/null"
        signals = sum(member.seen(key, np.zeros(1)).signals[0] for member in self.members)
        is_enough = self.response.detections[key].rule.enough == 1
        return min(float(np.sum(signals * is_enough)) / self.response.years, 1.0)

    @cached_property
    def _outside(self) -> Floats:
        is_averaged = self.choices.systematics == "marginalize"
        log_gain = 2 * self.choices.calibration_error if is_averaged else 0.0
        return np.sum([member.outside(log_gain) for member in self.members], axis=0)

    def _range_doubts(self, key: str, seen: Sequence[_Seen], gradient: Floats) -> list[Doubt]:
        """Do the injections reach all the sources that matter, and is space Euclidean that far?"""
        (louder, fainter), population = self._outside, self.population
        total = at_faint_end = reach = 0.0
        for member, one in zip(self.members, seen, strict=True):
            useful = one.counts * one.cells.by_column(one.cells.values, gradient)
            total += useful.sum()
            if not member.is_at_points:
                megaparsecs = np.exp(STEP * np.array(member.period.exposure[key].span))
                at_faint_end += useful[
                    megaparsecs > FAINT_END * (member.period.farthest or math.inf)
                ].sum()
                logs, shares = member.arrivals.energies.logs, member.arrivals.energies.shares
                reach += (
                    4
                    / 3
                    * useful
                    @ megaparsecs
                    * np.average(np.exp(logs), weights=shares * np.exp(3 * logs))
                )
        of_all = population.distances is not None
        whole = sum(m.share * m.period.years for m in self.members) if of_all else louder + total
        sources, doubts = "of the sources" if of_all else "of the sources that count", []
        if louder > NEGLIGIBLE_SHARE * (louder + total):
            message = (
                f"{_percent(louder / whole)} {sources} are louder than every injection, and are "
                "taken to be unseen, so the limit is looser than it need be"
            )
            doubts.append(Doubt("loud-end", message, "looser"))
        if fainter > _MOSTLY * whole:
            message = (
                f"{_percent(fainter / whole)} {sources} are fainter than every injection, and are "
                "taken to be unseen"
            )
            doubts.append(Doubt("faint-end", message, "looser"))
        elif at_faint_end > NEGLIGIBLE_SHARE * total:
            message = (
                f"{_percent(at_faint_end / total)} of the sources that count are as faint as the "
                "faintest injections, so the limit is looser than it need be"
            )
            doubts.append(Doubt("faint-end", message, "looser"))
        if population.is_uniform and population.expansions is None and total:
            excess = euclidean_excess(reach / total * u.Mpc, self.members[0].arrivals.in_distance)
            doubts += check_euclidean(excess, key="its cosmology")
        if population.is_uniform and population.expansions is not None:
            doubts += self._redshift_doubts(key, gradient)
        return doubts

    def _redshift_doubts(self, key: str, gradient: Floats) -> list[Doubt]:
        """Would sources beyond `max_redshift` have counted?"""
        within = endless = 0.0
        for member in self.members:
            unbounded = replace(member, arrivals=member.arrivals.endless)
            within += member.seen(key, np.zeros(1)).signals[0] @ gradient
            endless += unbounded.seen(key, np.zeros(1)).signals[0] @ gradient
        if endless - within <= NEGLIGIBLE_SHARE * endless:
            return []
        message = (
            f"{_percent(1 - within / endless)} of the sources that would count lie beyond "
            f"`max_redshift` = {self.population.max_redshift:g}, and are left out, so the limit is "
            "looser than if they went on"
        )
        return [Doubt("faint-end", message, "looser", key="max_redshift")]


def _log_gains(calibration: float) -> Floats:
    """Values of ln gain that are whole steps of the axis apart, about as many as a run takes."""
    step = STEP * max(1, round(calibration * (GAIN_SIGMAS[1] - GAIN_SIGMAS[0]) / STEP))
    reach = math.ceil(calibration * GAIN_SIGMAS[-1] / step)
    return step * np.arange(-reach, reach + 1)


def _percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.1 else f"{share:.0%}"


def doubts_of_populations(limits: Sequence[PopulationLimit]) -> list[Doubt]:
    """Each kind of doubt on each population once, for the first waveform and test that has it."""
    carriers: dict[tuple[str, str, str | None], list[tuple[PopulationLimit, Doubt]]] = {}
    for limit in limits:
        for doubt in limit.doubts:
            kind = (limit.name, doubt.code, doubt.key)
            carriers.setdefault(kind, []).append((limit, doubt))
    doubts = []
    for (name, *_), ((limit, doubt), *others) in carriers.items():
        more = f", and likewise {len(others)} more" if others else ""
        doubts.append(doubt._about(f"population {name!r} ({limit.waveform}, {limit.test}{more})"))
    return doubts
