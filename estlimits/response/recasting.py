"""A population's limit from a response: its signals in each bin, and then the exact solver."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, NamedTuple

import astropy.units as u
import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from estlimits._tools.arrays import Floats
from estlimits._tools.errors import InputError, located, nearest_hint
from estlimits._tools.printing import Summarised, plain_number, rounded, rounded_down, rounded_up
from estlimits._tools.units import RATE_DENSITY_NAME
from estlimits.checks.reach import (
    FEWEST_EFFECTIVE_INJECTIONS,
    NEGLIGIBLE_SHARE,
    check_euclidean,
    euclidean_excess,
)
from estlimits.doubts import Doubt, as_facts, on_both_ends
from estlimits.limits.exact import BinMeans, median_rate
from estlimits.limits.systematics import GAIN_SIGMAS, AveragedMeans
from estlimits.measurements.amplitudes import FAINT_END
from estlimits.response.populations import Arrivals, Population, SourceWords
from estlimits.response.record import (
    STEP,
    Defaults,
    Response,
    WaveformResponse,
)
from estlimits.response.signals import Member, Seen, Unseen
from estlimits.sensitivities.efficiency import DOUBTFUL_ERROR, LARGEST_ERROR

PER_YEAR_NAME = "yr-1"
# Why a population may have no limit.
NO_SEARCH_LIMIT = "the search itself sets no limit by this test"
NONE_FOUND = "no injection like these sources counts towards a detection"
TOO_FEW_FOUND = "too few injections like these sources are found to tell"
_MOSTLY = 0.5
BEFORE_THE_CURVE = Doubt(
    "other-version",
    "this file is from release 0.3 or before, whose limits on sources at given distances may be "
    "twice too tight, or far too loose; make the file again with this release",
    "either",
)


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
    lower, estimate : float or None
        The lower end and the estimate, if the search gave intervals.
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
    estimate: float | None = None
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
        estimate = None
        if self.estimate is not None:
            estimate = f"{plain_number(rounded(self.estimate, 3))} {self.unit}".strip()
        return f"Limit on {self.name}: {self.answer}", [
            ("estimate", estimate),
            ("reason", self.reason),
            ("sources", self.description),
            ("waveform", self.waveform),
            ("test", self.test),
            ("error", error),
            ("coverage", None if self.coverage is None else f"{self.coverage:.1%}"),
            *as_facts(self.doubts),
        ]


def recast_population(
    response: Response, population: Population, choices: Defaults
) -> list[PopulationLimit]:
    """Find a population's limit by each test, and for each waveform if it names none."""
    by_name = {waveform.name: waveform for waveform in response.waveforms}
    limits = []
    with located(f"population {population.name!r}"), _within_floats():
        for mixture in population.mixtures(_serving(population, response.waveforms)):
            members: list[Member] = []
            for name, share in mixture.items():
                if name not in by_name:
                    hint = nearest_hint(name, by_name)
                    raise InputError(f"there is no waveform {name!r}; {hint}")
                members += _members(by_name[name], share, population, choices)
            solver = _Solver(response, population, choices, members)
            limits += [solver.limit(label_of_mixture(mixture), test) for test in response.tests]
    return limits


def _serving(population: Population, waveforms: Sequence[WaveformResponse]) -> list[str]:
    """Name the waveforms whose injections can stand for a population's sources."""
    needs_hrss = population.energies is not None or population.amplitudes is not None
    in_hrss = [waveform for waveform in waveforms if not waveform.in_distance]
    # If none is in h_rss, all stay, so that the first is refused with the reason.
    if needs_hrss and in_hrss:
        waveforms = in_hrss
    return [waveform.name for waveform in waveforms]


def label_of_mixture(mixture: Mapping[str, float]) -> str:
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
) -> Iterator[Member]:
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
        member = Member(share, period, arrivals)
        if population.amplitudes is not None and period.hrss_at_1_mpc is None:
            raise InputError(
                f"a law of amplitudes needs injections in h_rss at one frequency, unlike {name!r}"
            )
        if member.is_at_points and not (period.curves or period.distances):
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
    members: Sequence[Member]

    def limit(self, waveform: str, test: str) -> PopulationLimit:
        """Find one test's limit or interval. `waveform` is the label that it carries."""
        confidence = self.choices.confidence
        lower = None
        if self.response.kind == "interval":
            upper = self._solve(test, (1 + confidence) / 2, calibration_sign=-1)
            lower = self._lower_end(test)
        else:
            upper = self._solve(test, confidence, calibration_sign=-1)
        reason = self._why_no_limit(test, upper)
        estimate = None
        if self.response.kind == "interval" and not reason:
            estimate = self._estimate(test, upper.error)
        doubts = upper.doubts
        if self.response.format_version == 1 and self.population.distances is not None:
            doubts = [*doubts, BEFORE_THE_CURVE]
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
            estimate=estimate,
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
        lower = self._solve(key, (1 - self.choices.confidence) / 2, calibration_sign=1)
        return lower.rate if self._can_tell(lower) else math.inf

    def _estimate(self, test: str, injection_error: float) -> float | None:
        """Find an interval's estimate, as a run does; None if the response cannot give it."""
        without_ties = self._central_means(test, injection_error)
        key = f"{test}/lower"
        if key not in self.response.detections:
            # The zero-lag's ties were not stored, so only an estimate of 0 can be told.
            return 0.0 if without_ties.log_no_detection(0.0) <= math.log(0.5) else None
        # The loudest event alone is compared by its own statistic, and so has no ties.
        if list(self.response.detections[test].needed or ()) == [1]:
            with_ties = without_ties
        else:
            with_ties = self._central_means(key, injection_error)
        rate = float(median_rate(with_ties, without_ties))
        return None if rate == math.inf else rate

    def _central_means(self, key: str, injection_error: float) -> BinMeans | AveragedMeans:
        """Give the mean counts with no shift for the calibration, but any average over it."""
        if self.choices.systematics == "marginalize":
            return self._averaged_means(key, injection_error)
        detection = self.response.detections[key]
        signals = sum(by_member.signals[0] for by_member in self._seen(key, np.zeros(1)))
        return BinMeans(detection.rule, np.array(detection.noise), np.asarray(signals))

    def _why_no_limit(self, test: str, upper: _End) -> str | None:
        """Say why an upper end is no limit; None if it is one."""
        if upper.rate == 0 or not self.response.detections[test].noise:
            return NO_SEARCH_LIMIT
        if upper.rate == math.inf:
            return NONE_FOUND
        return None if self._can_tell(upper) else TOO_FEW_FOUND

    def _can_tell(self, end: _End) -> bool:
        """Say whether the injections are enough. Only an efficiency curve withholds a number."""
        is_on_curve = any(member.is_on_curve for member in self.members)
        return not is_on_curve or end.error <= LARGEST_ERROR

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
        end = _End(rate, error, means, doubts)
        if not self._can_tell(end):
            return end
        fewest: float = FEWEST_EFFECTIVE_INJECTIONS
        if self.members[0].is_on_curve or self.members[0].is_at_points:
            fewest = DOUBTFUL_ERROR**-2
        if total**2 < fewest * squares:
            message = (
                f"it rests on only {total**2 / squares:.0f} effective injections, so the limit may "
                f"be off by {error:.0%} or more"
            )
            doubts.append(Doubt("few-injections", message, "either"))

        if self.choices.systematics != "marginalize":
            return end
        averaged = self._averaged_means(key, error)
        return _End(averaged.solve(confidence, detection.relative), error, averaged, doubts)

    def _seen_after_shift(self, key: str, calibration_sign: int) -> list[Seen]:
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
        seen = self._seen(key, np.array([log_gain]))
        return [by_member._replace(counts=factor * by_member.counts[0]) for by_member in seen]

    def _seen(self, key: str, log_gains: Floats) -> list[Seen]:
        """Count what each member sees, with a row for each ln gain."""
        seen = [member.seen(key, log_gains) for member in self.members]
        if self.population.distances is None or self.response.format_version == 1:
            return seen
        # A sum of exposures can count more signals than there are sources.
        for index, member in enumerate(self.members):
            signals = seen[index].signals.sum(axis=1, keepdims=True)
            excess = np.maximum(signals / max(member.years, 1e-300), 1)
            seen[index] = seen[index]._replace(counts=seen[index].counts / excess)
        return seen

    def _averaged_means(self, key: str, injection_error: float) -> AveragedMeans:
        """Give the mean counts to average over the calibration and injection errors."""
        detection = self.response.detections[key]
        calibration_error = self.choices.calibration_error
        log_gains = _log_gains(calibration_error)
        sigmas = log_gains / calibration_error if calibration_error else log_gains
        signals = np.sum([by_member.signals for by_member in self._seen(key, log_gains)], axis=0)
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
        signals = sum(by_member.signals[0] for by_member in self._seen(key, np.zeros(1)))
        is_enough = self.response.detections[key].rule.enough == 1
        return min(float(np.sum(signals * is_enough)) / self.response.years, 1.0)

    def _unseen(self, key: str) -> Unseen:
        """Count the sources of all the members that no injections speak for."""
        log_gain = 0.0
        if self.choices.systematics == "marginalize":
            log_gain = 2 * self.choices.calibration_error
        return Unseen(*np.sum([member.unseen(key, log_gain) for member in self.members], axis=0))

    def _range_doubts(self, key: str, seen: Sequence[Seen], gradient: Floats) -> list[Doubt]:
        """Check that the injections reach the sources that matter, and that space is as assumed."""
        # Each source counts by what it does for a detection.
        total = 0.0
        at_faint_end = 0.0
        summed_reach = 0.0
        for member, by_member in zip(self.members, seen, strict=True):
            useful = by_member.useful(gradient)
            total += useful.sum()
            if member.is_on_curve or member.is_at_points:
                continue
            megaparsecs = np.exp(STEP * np.array(member.period.exposure[key].span))
            farthest = member.period.farthest or math.inf
            at_faint_end += useful[megaparsecs > FAINT_END * farthest].sum()
            energies = member.arrivals.energies
            volumes = energies.shares * np.exp(3 * energies.logs)
            mean_factor = np.average(np.exp(energies.logs), weights=volumes)
            summed_reach += (4 / 3 * useful) @ megaparsecs * mean_factor
        doubts = self._end_doubts(key, total, at_faint_end)
        if not self.population.is_uniform:
            return doubts
        if self.population.expansions is not None:
            doubts += self._redshift_doubts(key, gradient)
        elif total:
            reach = summed_reach / total * u.Mpc
            excess = euclidean_excess(reach, self.members[0].arrivals.in_distance)
            doubts += check_euclidean(excess, key="its cosmology")
        return doubts

    def _end_doubts(self, key: str, total: float, at_faint_end: float) -> list[Doubt]:
        """Check for sources past the loudest or the faintest injections.

        Of the `total` of sources that count, `at_faint_end` are about as faint as any injection.
        """
        louder, fainter, between, cut_short = self._unseen(key)
        if self.population.distances is None:
            whole = louder + total
            sources = "of the sources that count"
        else:
            whole = sum(member.years for member in self.members)
            sources = "of the sources"
        # A curve ends where too few injections are left on one side.
        is_on_curve = any(member.is_on_curve for member in self.members)
        bound = "all or nearly all injections" if is_on_curve else "every injection"
        doubts = []
        if louder > NEGLIGIBLE_SHARE * (louder + total):
            message = (
                f"{_percent(louder / whole)} {sources} are louder than {bound}, and are "
                "taken to be unseen, so the limit is looser than it need be"
            )
            doubts.append(Doubt("loud-end", message, "looser"))
        if between > NEGLIGIBLE_SHARE * (between + total):
            message = (
                f"{_percent(between / whole)} {sources} lie in a gap between the injections, and "
                "are taken to be unseen, so the limit is looser than it need be"
            )
            doubts.append(Doubt("loud-end", message, "looser", key="range"))
        if fainter > _MOSTLY * whole or cut_short > NEGLIGIBLE_SHARE * total:
            message = (
                f"{_percent(fainter / whole)} {sources} are fainter than {bound}, and are "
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
            within += float(member.seen(key, np.zeros(1)).signals[0] @ gradient)
            endless += float(unbounded.seen(key, np.zeros(1)).signals[0] @ gradient)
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
