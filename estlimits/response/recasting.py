"""A population's limit from a response: its signals in each bin, and then the exact solver."""

import math
from collections.abc import Iterator, Mapping, Sequence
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
        """Give the chance of no detection at each rate, in `unit`: the likelihood for a fit.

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
        """The limit or the interval in words, rounded outwards."""
        if self.rate is None and not self.lower:
            return "none"
        if self.lower is None:
            assert self.rate is not None
            numbers = rounded_up(self.rate)
        elif self.rate is None:
            numbers = f"at least {rounded_down(self.lower)}"
        else:
            numbers = f"{rounded_down(self.lower)} to {rounded_up(self.rate)}"
        return f"{numbers} {self.unit}".strip()

    def _summary(self) -> tuple[str, list[tuple[str, object]]]:
        error = None
        if self.rate and self.error is not None:
            error = f"{self.error / self.rate:.1%}"
        return f"Limit on {self.name}: {self.answer}", [
            ("reason", self.reason),
            ("sources", self.description),
            ("waveform", self.waveform),
            ("test", self.test),
            ("error", error),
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
        """Give the variance and the sum of squares of the signals, weighted by `gradient`."""
        values = self.cells.by_column(self.cells.values, gradient)
        squares = self.cells.by_column(self.cells.squares, gradient**2)
        if np.ndim(self.samples) == 0:
            sum_of_squares = float(self.counts**2 @ squares)
            variance = sum_of_squares - float(self.counts @ values) ** 2 / float(self.samples)
            return max(variance, 0), sum_of_squares
        # Neighbouring distances share their injections, so their errors add up.
        errors = np.sqrt(np.maximum(squares - values**2 / self.samples, 0))
        variance = float(self.counts @ errors) ** 2
        sum_of_squares = float(self.counts @ np.sqrt(squares)) ** 2
        return variance, sum_of_squares


@dataclass(frozen=True, eq=False)
class _Member:
    """One waveform of a population in one period, with its share of the sources."""

    share: float
    period: PeriodResponse
    arrivals: Arrivals

    @property
    def is_at_points(self) -> bool:
        """Whether the sources lie at separate distances, so that efficiencies serve for them."""
        distances = self.arrivals.population.distances
        return distances is not None and not distances.are_continuous

    def seen(self, key: str, log_gains: Floats) -> _Seen:
        """Count the sources at each column of the table `key`, with a row for each ln gain.

        Several gains must be whole steps of the axis apart.
        """
        period = self.period
        tables = period.efficiency if self.is_at_points else period.exposure
        if key not in tables:
            raise InputError(f"the response has no table of {key!r} for this waveform")
        span = tables[key].span
        cells = tables[key].cells
        if self.is_at_points:
            logs, _ = self.arrivals.points
            counts = np.array([self._at_distances(key, logs - log_gain) for log_gain in log_gains])
            samples = np.array([number or math.inf for number in period.samples])
            return _Seen(cells, self.share * period.years * counts[:, span], samples[span])
        # With a gain g, an injection stands for the sources that are g times as far.
        offsets = np.rint((log_gains - log_gains[0]) / STEP).astype(np.int64)
        start = STEP * span.start + log_gains[0]
        density = self.arrivals.density(start, len(span) + offsets[-1] + 1)
        counts = self.share * density[offsets[:, None] + np.arange(len(span))]
        return _Seen(cells, counts, period.injected or math.inf)

    def signals(self, key: str) -> Floats:
        """Count the signals in each bin of the detection `key`, with no calibration error."""
        [signals] = self.seen(key, log_gains=np.zeros(1)).signals
        return np.asarray(signals)

    def _at_distances(self, key: str, logs: Floats) -> Floats:
        """Share the sources out between the tabulated distances on either side of them.

        The efficiency between two is their geometric mean. Across a wide gap it is the farther
        one's. A lower end always takes the nearer one's, as the table errs on the low side.
        """
        distances = np.log(self.period.distances)
        table = self.period.efficiency[key]
        is_inside = (logs > distances[0] - SAME_AMPLITUDE) & (logs < distances[-1] + SAME_AMPLITUDE)
        logs = logs[is_inside]
        shares = self.arrivals.points[1][is_inside]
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
        """Count the sources that arrive louder than every injection, and fainter, at unit rate.

        Fainter ones are counted only for sources at given distances, as others have no end. Those
        count as louder if a gain of up to `log_gain` makes them so.
        """
        period = self.period
        years = self.share * period.years
        if self.arrivals.population.distances is None:
            if not period.nearest:
                return 0.0, 0.0
            start = math.log(period.nearest) - STEP * (_INNER_POINTS - 0.5)
            density = self.arrivals.density(start, _INNER_POINTS)
            return years * STEP * float(density.sum()), 0.0
        nearest, farthest = self._injected_range
        nearest *= math.exp(log_gain)
        logs, shares = self.arrivals.points
        is_louder = np.exp(logs) < nearest * math.exp(-SAME_AMPLITUDE)
        is_fainter = np.exp(logs) > farthest * math.exp(SAME_AMPLITUDE)
        return years * shares[is_louder].sum(), years * shares[is_fainter].sum()

    @property
    def _injected_range(self) -> tuple[float, float]:
        """The nearest and the farthest distance that the injections speak for, in Mpc."""
        period = self.period
        if self.is_at_points:
            return period.distances[0], period.distances[-1]
        nearest = period.nearest
        # A range that starts at a distance of 0 has no injection there.
        if not nearest and period.distances:
            nearest = period.distances[0]
        return nearest, period.farthest or math.inf


def recast_population(
    response: Response, population: Population, choices: Defaults
) -> list[PopulationLimit]:
    """Find a population's limit by each test, and for each waveform if it names none."""
    by_name = {waveform.name: waveform for waveform in response.waveforms}
    limits = []
    with located(f"population {population.name!r}"), _within_floats():
        for mixture in _mixtures(population, response.waveforms):
            members: list[_Member] = []
            for name, share in mixture.items():
                if name not in by_name:
                    hint = nearest_hint(name, by_name)
                    raise InputError(f"there is no waveform {name!r}; {hint}")
                members += _members(by_name[name], share, population, choices)
            solver = _Solver(response, population, choices, members)
            limits += [solver.limit(_label_of(mixture), test) for test in response.tests]
    return limits


def _mixtures(
    population: Population, waveforms: Sequence[WaveformResponse]
) -> list[Mapping[str, float]]:
    """List the shares of waveforms to find limits for: the population's, or each waveform alone."""
    if population.waveforms:
        return [population.waveforms]
    needs_hrss = population.energies is not None or population.amplitudes is not None
    in_hrss = [waveform for waveform in waveforms if not waveform.in_distance]
    # If none is in h_rss, all stay, so that the first is refused with the reason.
    if needs_hrss and in_hrss:
        waveforms = in_hrss
    return [{waveform.name: 1.0} for waveform in waveforms]


def _label_of(mixture: Mapping[str, float]) -> str:
    """Name a waveform, or a mixture as in "0.3 SG153Q9 + 0.7 SG235Q9"."""
    if len(mixture) == 1:
        return next(iter(mixture))
    return " + ".join(f"{share:.3g} {name}" for name, share in mixture.items())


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
    waveform: WaveformResponse, share: float, population: Population, choices: Defaults
) -> Iterator[_Member]:
    """Give a member for each period of a waveform, and refuse one that cannot serve the sources."""
    name = waveform.name
    if waveform.in_distance and population.energies is not None:
        raise InputError(
            f"{name!r} was injected in distance with an energy of its own, so it takes no `energy`"
        )
    energy = waveform.energy_msun or choices.energy_msun
    # The periods share this where they can, as its points may be many.
    arrivals = Arrivals(population, waveform.in_distance, hrss_at_1_mpc=None, usual_energy=energy)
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


class _End(NamedTuple):
    """An upper limit or a lower end. `error` is relative, and comes from the injections."""

    rate: float
    error: float
    means: BinMeans | AveragedMeans
    doubts: list[Doubt]


@dataclass(frozen=True, eq=False)
class _Solver:
    """Finds the limits of one waveform or mixture of a population."""

    response: Response
    population: Population
    choices: Defaults
    members: Sequence[_Member]

    def limit(self, waveform: str, test: str) -> PopulationLimit:
        """Find one test's limit or interval. `waveform` is the label that it carries."""
        confidence = self.choices.confidence
        lower = None
        if self.response.kind == "interval":
            upper = self._solve(test, (1 + confidence) / 2, calibration_sign=-1)
            lower = self._lower_end(test)
        else:
            upper = self._solve(test, confidence, calibration_sign=-1)
        reason = self._why_no_limit(test, upper.rate)
        doubts = upper.doubts
        if reason:
            doubts = [Doubt("no-limit", f"no limit: {reason}"), *doubts]
        words = self._words
        return PopulationLimit(
            name=self.population.name,
            waveform=waveform,
            test=test,
            rate=None if reason else upper.rate,
            unit=self._unit,
            error=None if reason else upper.rate * upper.error,
            coverage=self._coverage(test),
            lower=None if lower == math.inf else lower,
            reason=reason,
            description=str(words),
            words=words,
            doubts=on_both_ends(doubts, lower),
            means=upper.means,
        )

    def _lower_end(self, test: str) -> float:
        """Find an interval's lower end. It is 0 if any zero-lag would be as significant."""
        key = f"{test}/lower"
        if key not in self.response.detections:
            return 0.0
        return self._solve(key, (1 - self.choices.confidence) / 2, calibration_sign=1).rate

    def _why_no_limit(self, test: str, rate: float) -> str | None:
        """Explain a rate that is 0 or infinite. Any other is a limit, and needs no reason."""
        if 0 < rate < math.inf:
            return None
        if rate == 0 or not self.response.detections[test].noise:
            return "the search itself sets no limit by this test"
        return "no injection like these sources counts towards a detection"

    def _solve(self, key: str, confidence: float, calibration_sign: int) -> _End:
        """Find the rate at which the detection `key` has the chance `confidence`.

        `calibration_sign` is the direction in which the rule "shift" moves the amplitudes.
        """
        detection = self.response.detections[key]
        noise = np.array(detection.noise)
        seen = self._seen_after_shift(key, calibration_sign)
        signals = np.sum([by_member.signals for by_member in seen], axis=0)
        means = BinMeans(detection.rule, noise, signals)
        rate = math.inf
        if signals.any():
            rate = float(means.solve(confidence, detection.relative))
        if not 0 < rate < math.inf:
            return _End(rate, 0.0, means, self._range_doubts(key, seen, np.ones(len(noise))))

        gradient = means.signal_gradient(rate)
        gradient = gradient / gradient.max()
        total = float(gradient @ signals)
        variance, squares = np.sum([by_member.errors(gradient) for by_member in seen], axis=0)
        error = math.sqrt(variance) / total
        doubts = self._range_doubts(key, seen, gradient)
        fewest = FEWEST_FOUND if self.members[0].is_at_points else FEWEST_EFFECTIVE_INJECTIONS
        if total**2 < fewest * squares:
            message = (
                f"it rests on only {total**2 / squares:.0f} effective injections, so the limit may "
                f"be off by {error:.0%} or more"
            )
            doubts.append(Doubt("few-injections", message, "either"))

        if self.choices.systematics != "marginalize":
            return _End(rate, error, means, doubts)
        averaged = self._averaged_means(key, error)
        return _End(averaged.solve(confidence, detection.relative), error, averaged, doubts)

    def _seen_after_shift(self, key: str, calibration_sign: int) -> list[_Seen]:
        """Count what each member sees, with the calibration error at its worst if that is asked."""
        shift = 0.0
        if self.choices.systematics == "shift":
            shift = calibration_sign * math.log1p(self.choices.calibration_error)
        if self.population.is_uniform:
            # As in a run, uniform sources take (1 + ε)³ whatever the cosmology.
            log_gain = 0.0
            factor = math.exp(3 * shift)
        else:
            log_gain = shift
            factor = 1.0
        seen = [member.seen(key, np.array([log_gain])) for member in self.members]
        return [by_member._replace(counts=factor * by_member.counts[0]) for by_member in seen]

    def _averaged_means(self, key: str, injection_error: float) -> AveragedMeans:
        """Give the mean counts to average over the calibration and injection errors."""
        detection = self.response.detections[key]
        calibration_error = self.choices.calibration_error
        log_gains = _log_gains(calibration_error)
        sigmas = log_gains / calibration_error if calibration_error else log_gains
        signals = np.sum([member.seen(key, log_gains).signals for member in self.members], axis=0)
        noise = np.array(detection.noise)
        return AveragedMeans.of(detection.rule, noise, signals, sigmas, injection_error)

    @property
    def _unit(self) -> str:
        """The unit of the limit. A multiple of a law of amplitudes has none."""
        if self.population.is_uniform:
            return RATE_DENSITY_NAME
        if self.population.amplitudes is not None:
            return ""
        return PER_YEAR_NAME

    @property
    def _words(self) -> SourceWords:
        """The population's words, with the run's energy if it has none of its own."""
        population = self.population
        if population.energies is not None or population.amplitudes is not None:
            return population.words
        all_arrivals = [member.arrivals for member in self.members]
        energies = {arrivals.usual_energy for arrivals in all_arrivals if not arrivals.in_distance}
        if not energies:
            return population.words
        if len(energies) == 1:
            energy = f"{energies.pop():.4g} Msun c^2"
        else:
            energy = "its waveform's own energy"
        return replace(population.words, energy=f"each radiating {energy}")

    def _coverage(self, test: str) -> float | None:
        """Find the share of sources at given distances that would be a detection by themselves."""
        if self.population.distances is None:
            return None
        key = test if self.response.kind == "null" else f"{test}/null"
        signals = sum(member.signals(key) for member in self.members)
        is_enough = self.response.detections[key].rule.enough == 1
        return min(float(np.sum(signals * is_enough)) / self.response.years, 1.0)

    @cached_property
    def _outside(self) -> Floats:
        """The numbers of sources that are louder than every injection, and fainter."""
        log_gain = 0.0
        if self.choices.systematics == "marginalize":
            log_gain = 2 * self.choices.calibration_error
        return np.sum([member.outside(log_gain) for member in self.members], axis=0)

    def _range_doubts(self, key: str, seen: Sequence[_Seen], gradient: Floats) -> list[Doubt]:
        """Check that the injections reach the sources that matter, and that space is as assumed."""
        # Each source counts by what it does for a detection.
        total = 0.0
        at_faint_end = 0.0
        summed_reach = 0.0
        for member, by_member in zip(self.members, seen, strict=True):
            cells = by_member.cells
            useful = by_member.counts * cells.by_column(cells.values, gradient)
            total += useful.sum()
            if member.is_at_points:
                continue
            megaparsecs = np.exp(STEP * np.array(member.period.exposure[key].span))
            farthest = member.period.farthest or math.inf
            at_faint_end += useful[megaparsecs > FAINT_END * farthest].sum()
            energies = member.arrivals.energies
            volumes = energies.shares * np.exp(3 * energies.logs)
            mean_factor = np.average(np.exp(energies.logs), weights=volumes)
            summed_reach += (4 / 3 * useful) @ megaparsecs * mean_factor
        doubts = self._end_doubts(total, at_faint_end)
        if not self.population.is_uniform:
            return doubts
        if self.population.expansions is not None:
            doubts += self._redshift_doubts(key, gradient)
        elif total:
            reach = summed_reach / total * u.Mpc
            excess = euclidean_excess(reach, self.members[0].arrivals.in_distance)
            doubts += check_euclidean(excess, key="its cosmology")
        return doubts

    def _end_doubts(self, total: float, at_faint_end: float) -> list[Doubt]:
        """Check for sources past the loudest or the faintest injections.

        Of the `total` of sources that count, `at_faint_end` are about as faint as any injection.
        """
        louder, fainter = self._outside
        if self.population.distances is None:
            whole = louder + total
            sources = "of the sources that count"
        else:
            whole = sum(member.share * member.period.years for member in self.members)
            sources = "of the sources"
        doubts = []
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
        return doubts

    def _redshift_doubts(self, key: str, gradient: Floats) -> list[Doubt]:
        """Check whether sources beyond `max_redshift` would have counted."""
        within = 0.0
        endless = 0.0
        for member in self.members:
            unbounded = replace(member, arrivals=member.arrivals.endless)
            within += float(member.signals(key) @ gradient)
            endless += float(unbounded.signals(key) @ gradient)
        if endless - within <= NEGLIGIBLE_SHARE * endless:
            return []
        message = (
            f"{_percent(1 - within / endless)} of the sources that would count lie beyond "
            f"`max_redshift` = {self.population.max_redshift:g}, and are left out, so the limit is "
            "looser than if they went on"
        )
        return [Doubt("faint-end", message, "looser", key="max_redshift")]


def _log_gains(calibration_error: float) -> Floats:
    """Choose values of ln gain, whole steps of the axis apart and about as many as a run takes."""
    spacing = calibration_error * (GAIN_SIGMAS[1] - GAIN_SIGMAS[0])
    step = STEP * max(1, round(spacing / STEP))
    reach = math.ceil(calibration_error * GAIN_SIGMAS[-1] / step)
    return step * np.arange(-reach, reach + 1)


def _percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.1 else f"{share:.0%}"


def doubts_of_populations(limits: Sequence[PopulationLimit]) -> list[Doubt]:
    """List each kind of doubt on a population once, for the first limit that has it."""
    carriers: dict[tuple[str, str, str | None], list[tuple[PopulationLimit, Doubt]]] = {}
    for limit in limits:
        for doubt in limit.doubts:
            kind = (limit.name, doubt.code, doubt.key)
            carriers.setdefault(kind, []).append((limit, doubt))
    doubts = []
    for alike in carriers.values():
        limit, doubt = alike[0]
        whose = f"{limit.waveform}, {limit.test}"
        if len(alike) > 1:
            whose += f", and likewise {len(alike) - 1} more"
        doubts.append(doubt._about(f"population {limit.name!r} ({whose})"))
    return doubts
