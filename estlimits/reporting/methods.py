"""A few paragraphs for a paper that state how a run's limits were found, and what it cites."""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from astropy.units import Quantity

from estlimits._tools.printing import rounded
from estlimits.cosmology import EUCLIDEAN
from estlimits.population.grids import CAUTIOUS, MIXED, QUANTILES
from estlimits.reporting import clauses
from estlimits.reporting.answer import chosen_test
from estlimits.reporting.at_distance import systematics_at_distance
from estlimits.reporting.references import cite, entry
from estlimits.reporting.text import (
    MOST_LISTED,
    Clause,
    Text,
    counted,
    distance_text,
    duration_text,
    energy_text,
    latex_warnings,
    listed,
    number_text,
    percent_text,
    phrase,
    quoted,
    sentences,
    with_symbols,
    wrapped,
)
from estlimits.response.recasting import PopulationLimit
from estlimits.results.records import (
    PartSummary,
    Results,
    WaveformSummary,
    is_by_rate,
    period_names,
)
from estlimits.results.targeted import FractionLimit
from estlimits.significance.registry import BUILT_IN, has_option

ESTLIMITS = Text("estlimits", r"\texttt{estlimits}")
_PRIORS = {
    "jeffreys": "the Jeffreys prior",
    "uniform": "a uniform prior",
    "ml": "the maximum-likelihood noise rate",
    "rank": "the exact law of ranks",
}
_GRID_METHODS = {
    QUANTILES: "are interpolated by the quantile method, which takes equal quantiles of the "
    "ranking statistic at neighboring amplitudes to be one source seen twice",
    CAUTIOUS: "are not interpolated, so each shell has the statistics of its fainter amplitude",
    MIXED: "are interpolated by the quantile method in only some periods or classes, and in the "
    "others each shell has the statistics of its fainter amplitude",
}


@dataclass(frozen=True, kw_only=True)
class Methods:
    """How one run, of any kind, was analysed, and the `outcome`, which a paper may leave out."""

    paragraphs: Sequence[Text]
    outcome: Text
    warnings: Sequence[str]
    is_simulated: bool
    is_closed: bool

    @property
    def text(self) -> Text:
        """The methods and the verdict as one text."""
        return Text.join([*self.paragraphs, self.outcome], " ")


def methods_of(results: Results, distance: Quantity | None = None) -> Methods:
    """Describe an all-sky run. With a `distance`, that covers the limits there too."""
    return Methods(
        paragraphs=_paragraphs(results, distance),
        outcome=sentences(_zerolag(results)),
        warnings=results.warnings,
        is_simulated=bool(results.simulated),
        is_closed=results.settings.closed_box,
    )


def methods_tex(runs: Sequence[Methods], labels: Sequence[Text]) -> str:
    """Write each run's methods in LaTeX."""
    lines = latex_warnings(labels, [run.warnings for run in runs])
    lines.append(r"\providecommand{\citep}{\cite}% for a class that does not load natbib")
    lines.append(
        r"\providecommand{\estoutcome}[1]{#1}% define it as empty to leave the verdict out"
    )
    paragraphs = []
    for run, label in zip(runs, labels, strict=True):
        first, *others = (text.latex for text in run.paragraphs)
        heading = rf"\emph{{{label.latex}.}} " if len(runs) > 1 else ""
        paragraphs += [heading + first, *others, rf"\estoutcome{{{run.outcome.latex}}}"]
    return "\n".join([*lines, "\n\n".join(map(wrapped, paragraphs)), ""])


def methods_bib(runs: Sequence[Methods]) -> str:
    """Write the BibTeX entries of just the works that `methods_tex` cites."""
    text = " ".join(run.text.latex for run in runs)
    keys = []
    for cited in re.findall(r"\\citep\{(.*?)\}", text):
        keys += cited.split(",")
    remark = "% The works that are cited in the methods paragraph"
    if any(run.is_simulated for run in runs):
        remark += " of a run on simulated input"
    if any(run.is_closed for run in runs):
        remark += ", with a closed box"
    return "\n".join([f"{remark}.\n", *map(entry, dict.fromkeys(keys))])


def paragraph(results: Results, distance: Quantity | None = None) -> Text:
    """Give the methods and the verdict as one text, to go with an exported table."""
    return methods_of(results, distance).text


def _paragraphs(results: Results, distance: Quantity | None) -> list[Text]:
    """Say what was done, in the order in which it was done, with a paragraph for each step."""
    other_sources = list(_populations(results))
    if distance is not None:
        other_sources.append(_at_distance(results, distance))
    steps = [
        [*_opening(results), *_search(results), *_ranking(results)],
        [*_tests(results), *_noise(results), *_slides(results)],
        [*_signals(results), *other_sources],
        [*_limit(results), *_solvers(results), *_errors(results)],
    ]
    return [sentences(step) for step in steps]


def _opening(results: Results) -> Iterator[Clause]:
    """Say what was found, with which program, and whether it is a measurement."""
    settings = results.settings
    if clauses.is_forecast(results):
        what = "forecast upper limits"
    elif settings.kind == "interval":
        what = "give central intervals"
    else:
        what = "set upper limits"
    sources = "sources" if settings.energy is None else "bursts"
    words: list[Clause] = [
        f"we {what} on the rate density of gravitational-wave {sources} with ",
        ESTLIMITS,
    ]
    version = results.provenance.get("version")
    if version:
        words.append(f" (version {version})")
    if "est" not in settings.tests:
        words += [", which follows the method of the Event Stacking Test", cite("Lynch2018")]
    yield Text.join(words)
    yield clauses.closed_box(results)
    yield simulated_inputs([name.replace("zerolag", "zero-lag") for name in results.simulated])


def simulated_inputs(inputs: list[str]) -> Clause:
    """Say that these inputs are simulated, if there are any."""
    if not inputs:
        return ""
    verb = "are" if len(inputs) > 1 or inputs == ["injections"] else "is"
    return phrase("the {} {} simulated, so this is not a measurement", listed(inputs), verb)


def _search(results: Results) -> Iterator[Clause]:
    """Describe the search's livetimes, periods, classes and known signals."""
    settings = results.settings
    periods = period_names(results.parts)
    subject = "the forecast is for" if clauses.is_forecast(results) else "the search has"
    words = [phrase("{} a livetime of {}", subject, duration_text(settings.zerolag_livetime))]
    if periods:
        words.append(phrase(" in {}", _named(periods, "period", "periods")))
    if settings.background_livetime is not None:
        words.append(phrase(", with {} of background", duration_text(settings.background_livetime)))
    yield Text.join(words)

    classes = clauses.class_names(results.parts)
    if classes:
        named_parts = sum(bool(part.name) for part in results.parts)
        are_everywhere = named_parts == len(classes) * max(len(periods), 1)
        caveat = "" if are_everywhere else " (not every period has each)"
        yield phrase("events are sorted into {}{}", _named(classes, "class", "classes"), caveat)
    if settings.known_signals:
        yield _known_signals(results)


def _known_signals(results: Results) -> Clause:
    """Say what was removed, with the known signals, from the zero-lag and the background."""
    known = counted(len(results.settings.known_signals), "known signal is", "known signals are")
    clause = f"{known} removed from the zero-lag"
    removals = []
    for cut_flow in results.inputs:
        if cut_flow.role == "background":
            removals += cut_flow.removed
    rows = sum(removal.rows for removal in removals if removal.is_known_signal)
    if rows:
        events = counted(rows, "event", "events")
        return f"{clause}, and {events} at the same times from the background"
    if is_by_rate(results.parts):
        return clause
    return f"{clause}, but nothing from the background"


def _ranking(results: Results) -> Iterator[Clause]:
    """Say how events are ranked within each part, and compared between the parts."""
    parts = results.parts
    periods = period_names(parts)
    has_both_kinds = len({part.is_by_rate for part in parts}) > 1
    if not is_by_rate(parts):
        clause = "each event is ranked by the number of background events that are at least as loud"
        divisions = []
        if len(periods) > 1:
            divisions.append("period")
        if len(clauses.class_names(parts)) > 1:
            divisions.append("class")
        if divisions:
            clause += f" in its own {' and '.join(divisions)}"
        yield f"where there is a background, {clause}" if has_both_kinds else clause
    pipeline_counts = {part.pipelines for part in parts if part.is_by_rate}
    if pipeline_counts:
        clause = f"each event is ranked by {_ranking_rate(pipeline_counts)}"
        yield f"elsewhere, {clause}" if has_both_kinds else clause
    if len(parts) > 1:
        are_weighted = len({part.weight for part in parts}) > 1
        yield phrase(
            "events from all parts of the search are compared by their false-alarm rates{}, and "
            "false-alarm probabilities include the resulting trials factor",
            phrase(", divided by weights of {}", _weights(parts)) if are_weighted else "",
        )
    if results.settings.weights == "volume" and len(periods) > 1:
        yield "the periods are weighted by their sensitive volumes"


def _ranking_rate(pipeline_counts: set[int]) -> str:
    """Describe the false-alarm rate that ranks an event, in parts with so many pipelines."""
    most = max(pipeline_counts)
    if most == 1:
        return "the false-alarm rate that the search gave it"
    pipelines = counted(most, "pipeline", "pipelines")
    if len(pipeline_counts) > 1:
        pipelines = f"up to {pipelines}"
    return (
        f"the smallest of the false-alarm rates that {pipelines} gave it, multiplied by their "
        "number as a trials factor"
    )


def _weights(parts: list[PartSummary]) -> Text:
    """List the parts' weights: by period or by class alone, if that tells the whole story."""
    groupings: list[Callable[[PartSummary], str]] = [
        lambda part: part.period or "",
        lambda part: part.name or "",
        lambda part: "/".join(filter(None, (part.period, part.name))),
    ]
    for name_of in groupings:
        pairs = dict.fromkeys((name_of(part), part.weight) for part in parts)
        names = {name for name, _ in pairs}
        has_one_weight_each = len(names) == len(pairs)
        if "" not in names and has_one_weight_each and len(names) <= MOST_LISTED:
            items = [
                phrase("{} for {}", number_text(weight, 3), quoted(name, names))
                for name, weight in pairs
            ]
            return listed(items)
    weights = [part.weight for part in parts]
    return phrase("{} to {}", number_text(min(weights), 3), number_text(max(weights), 3))


def _tests(results: Results) -> Iterator[Clause]:
    """Introduce each test, and say what counts as a detection."""
    settings = results.settings
    for test in settings.tests:
        yield Text.join([clauses.introduced(test), _what_it_does(results, test)])
    requires = "a detection requires a false-alarm probability of at most {}"
    if settings.ifar_threshold is None:
        yield phrase(requires, number_text(settings.fap_threshold))
    else:
        fap = number_text(settings.fap_threshold, 3)
        ifar = duration_text(settings.ifar_threshold)
        yield phrase(requires + " (one false alarm in {})", fap, ifar)
    comparisons = [test for test in settings.tests if test != settings.primary]
    if settings.primary and chosen_test(results) in comparisons:
        yield phrase("only {} gives the verdict", short_names([settings.primary]))
    elif settings.primary and comparisons:
        yield phrase(
            "only {} gives the verdict, and we show {} for comparison",
            short_names([settings.primary]),
            short_names(comparisons),
        )


def _what_it_does(results: Results, test: str) -> Text:
    """Finish the sentence that starts with a test's name."""
    if test not in BUILT_IN:
        return phrase(" is supplied by the authors, and is not part of {}", ESTLIMITS)
    if test == "weighted":
        return _weighted(results)
    before_k, has_k, after_k = BUILT_IN[test].summary.partition("{k}")
    words: list[Clause] = [cite(BUILT_IN[test].reference), " ", before_k]
    if has_k:
        k = results.settings.k
        words += [Text(f"k = {k}", f"$k = {k}$"), after_k]
    threshold = clauses.configured(results, "limit", "tail_threshold")
    if has_option(test, "tail_threshold") and threshold is not None:
        words += [" of ", number_text(threshold)]
    return Text.join(words)


def _weighted(results: Results) -> Text:
    """Finish the sentence that starts with the weighted test's name, with its formula."""
    settings = results.settings
    pivot = number_text(settings.pivot or 0)
    slope = number_text(settings.slope or 0)
    term = pivot.latex.strip("$") + r"/\mu"
    if settings.slope != 1:
        term = f"({term})^{{{slope.latex.strip('$')}}}"
    return phrase(
        ", which is original to {} and not part of the published method, {} {}, each rounded to an "
        "integer{}, where {} is the expected number of noise events at least as loud{}",
        ESTLIMITS,
        BUILT_IN["weighted"].summary,
        Text(f"10 ln[1 + ({pivot.plain}/mu)^{slope.plain}]", rf"$10\ln[1 + {term}]$"),
        "" if settings.ceiling is None else f" and capped at {settings.ceiling}",
        Text("mu", r"$\mu$"),
        "" if is_by_rate(results.parts) else "; it uses the exact law of ranks, and needs no prior",
    )


def _noise(results: Results) -> Iterator[Clause]:
    """Say what is assumed of the noise, and how its rate is inferred."""
    settings = results.settings
    with_prior = [test for test in settings.tests if has_option(test, "prior")]
    words: list[Clause] = ["noise events are taken to be a Poisson process"]
    if with_prior and not is_by_rate(results.parts):
        prior = _PRIORS.get(settings.prior, settings.prior)
        words.append(f", whose rate is inferred from the background with {prior}")
        if with_prior != settings.tests:
            words += [" for ", short_names(with_prior)]
    yield Text.join(words)


def _slides(results: Results) -> Iterator[Clause]:
    """Say whether time slides checked the Poisson formula, and which of the two decided."""
    settings = results.settings
    if not settings.slides:
        yield "this was not checked on time slides"
        return
    failed = [
        doubt.test for doubt in results.doubts if doubt.code == "clustered-noise" and doubt.test
    ]
    outcome: Clause = "does not contradict this"
    if failed:
        outcome = phrase("contradicts this for {}", short_names(failed))
    elif any(doubt.code == "looks-targeted" for doubt in results.doubts):
        outcome = "contradicts this, as none has more than one event"
    slides = counted(settings.slides, "time slide", "time slides")
    yield phrase("a check on {}, each taken in turn as the zero-lag, {}", slides, outcome)
    if failed:
        yield "either too many slides are significant, or loud events share a slide too often"
    if len({part.period for part in results.parts}) > 1:
        yield "if a period has fewer slides than another, they are used again in turn"

    decided = [result.test for result in results.tests if result.fap_from == "slides"]
    decided += [limit.test for limit in results.limits if limit.fap_from == "slides"]
    if not decided:
        still = "still " if failed else ""
        yield f"false-alarm probabilities are {still}from the Poisson formula"
        return
    is_chosen = clauses.configured(results, "limit", "fap_from") == "slides"
    yield phrase(
        "{}the slides, and not the Poisson formula, decide what is a detection by {}{}",
        "by choice, " if is_chosen or not set(decided) <= set(failed) else "",
        short_names(decided),
        "" if settings.kind == "null" else f", but the {settings.what} keep the formula",
    )


def _zerolag(results: Results) -> Iterator[Clause]:
    """Give the zero-lag's false-alarm probabilities, and the verdict."""
    if not results.tests:
        yield "no events were tested, and the limits presume a null result"
        return
    threshold = results.settings.fap_threshold
    faps = [
        phrase("{} under {}", _fap_text(result.fap, threshold), short_names([result.test]))
        for result in results.tests
    ]
    passed = clauses.passed_tests(results)
    whose = "the stand-in" if results.settings.stand_in else "the zero-lag"
    verdict = "" if passed.detection else ", so there is no detection"
    yield phrase("{} has a false-alarm probability of {}{}", whose, listed(faps), verdict)
    yield clauses.detection(passed, results.settings.kind)


def _fap_text(fap: float, threshold: float) -> Text:
    """Write a FAP with enough digits to show on which side of the threshold it lies."""
    return number_text(fap, clauses.fap_digits(fap, threshold))


def _signals(results: Results) -> Iterator[Clause]:
    """Describe the injections, and the sources that they stand for."""
    cosmology = results.settings.cosmology
    waveforms = results.waveforms
    yield phrase(
        "the response to signals is measured with {} of {}, weighted to represent sources that are "
        "uniform in {} volume",
        counted(sum(summary.injected for summary in waveforms), "injection", "injections"),
        counted(len(waveforms), "waveform", "waveforms"),
        "Euclidean" if cosmology == EUCLIDEAN else "comoving",
    )
    for method, words in _GRID_METHODS.items():
        names = [summary.name for summary in waveforms if summary.grid_method == method]
        if names:
            whose = "" if len(names) == len(waveforms) else phrase(" of {}", _named(names))
            yield phrase("the injections{} lie on a grid of amplitudes and {}", whose, words)
    if results.settings.energy is not None:
        yield from _energies(results)
    if cosmology != EUCLIDEAN:
        observed = {"masses" if summary.in_distance else "frequencies" for summary in waveforms}
        yield phrase(
            "rates are per comoving volume and source-frame time in the {} cosmology{}, with {} as "
            "observed at the detector",
            cosmology,
            cite(cosmology),
            listed(sorted(observed)),
        )
    yield clauses.found_at_given_threshold(results)


def _energies(results: Results) -> Iterator[Clause]:
    """Say how amplitudes became distances."""
    waveforms = [summary for summary in results.waveforms if not summary.in_distance]

    def waveforms_with(emission: str) -> Text:
        return _named([summary.name for summary in waveforms if summary.emission == emission])

    common_energy = clauses.energy(results)
    yield phrase(
        "an amplitude {} is converted to a distance for a source that radiates {} {}, at {}{}",
        clauses.HRSS,
        common_energy or "its waveform's energy",
        clauses.emission(results, waveforms_with),
        _frequencies(waveforms),
        cite("Sutton2013"),
    )
    if common_energy is None:
        with_energy = [summary for summary in waveforms if summary.energy is not None]
        names = [summary.name for summary in with_energy]
        energies = [
            phrase("{} for {}", energy_text(summary.energy), quoted(summary.name, names))
            for summary in with_energy
        ]
        if len(with_energy) < len(waveforms):
            energies.append(phrase("{} otherwise", energy_text(results.settings.energy)))
        yield phrase("the energy is {}", listed(energies))
    in_distance = [summary.name for summary in results.waveforms if summary.in_distance]
    if in_distance:
        yield phrase(
            "no energy is assumed for {}, which we inject in distance", _named(in_distance)
        )


def _frequencies(waveforms: list[WaveformSummary]) -> Clause:
    """Name the frequencies that turn these waveforms' amplitudes into distances."""
    central = "its central frequency"
    rms = "its root-mean-square frequency"
    frequencies = []
    for summary in waveforms:
        if summary.frequency_varies:
            frequencies.append("each injection's own frequency")
        elif summary.frequency_from == "name":
            frequencies.append(central)
        elif summary.frequency_from == "spectrum":
            frequencies.append(rms)
        else:
            frequencies.append("the frequency given for its waveform")
    if set(frequencies) == {central, rms}:
        return f"{central} or, if it has none, {rms}"
    return listed(list(dict.fromkeys(frequencies)), "or")


def _limit(results: Results) -> Iterator[Clause]:
    """Define the limit, or each end of the interval."""
    settings = results.settings
    is_interval = settings.kind == "interval"
    what = "upper end of the interval" if is_interval else "limit"
    level = percent_text(settings.confidence)
    start = phrase("the {} at {} confidence is the rate density at which", what, level)
    tails = 2 if is_interval else 1
    tail = percent_text(round((1 - settings.confidence) / tails, 14))
    if settings.kind == "null":
        yield phrase("{} a test would find nothing only {} of the time", start, tail)
        return
    yield phrase(
        "{} the chance of a less significant outcome than the observed one is {} of that under "
        "noise alone, as in the {} method{}; a tie counts as {}",
        start,
        tail,
        Text("CLs", r"$\mathrm{CL}_s$"),
        cite("Read2002"),
        _ties(results),
    )
    if "let" in settings.tests and settings.cautious_ties:
        yield phrase("for the LET this is the loudest-event limit{}", cite("Brady2004"))
    if clauses.pipelines(results) > 1:
        yield "here the pipelines are taken to share all their noise, which is the cautious choice"
    if is_interval:
        yield phrase(
            "the lower end is where an outcome at least as significant has a chance of {}, or zero "
            "if noise alone gives one that often",
            tail,
        )
    if any(limit.estimate is not None for limit in results.limits):
        yield "the estimate is where the observed outcome is the median one, with ties counted half"


def _ties(results: Results) -> Clause:
    """Say what an outcome counts as, if it ties with the observed one."""
    if results.settings.cautious_ties:
        return "less significant"
    # A test that only counts events is always cautious.
    built_in = [test for test in results.settings.tests if test in BUILT_IN]
    counting = [test for test in built_in if getattr(BUILT_IN[test].make, "counts_events", False)]
    if counting:
        return phrase("more significant (but for {})", short_names(counting))
    return "more significant"


def _solvers(results: Results) -> Iterator[Clause]:
    """Say how the limits were solved for, and how precisely."""
    solved = [limit for limit in results.limits if limit.rate_density is not None]
    if not solved:
        return
    simulated = [limit for limit in solved if limit.solver != "exact"]
    if not simulated:
        yield "we solve for the limits exactly, without simulating experiments"
        return
    schedules = {
        "averaged": phrase(", with averaged iterates{}", cite("Polyak1992")),
        "paper": phrase(", with the original step sizes{}", cite("Lynch2018")),
    }
    errors = [Quantity(limit.solver_error) / limit.rate_density for limit in simulated]
    yield phrase(
        "we solve for {} by Robbins-Monro stochastic approximation{} on simulated experiments{}, "
        "to a standard error of at most {}",
        "the limits" if len(simulated) == len(solved) else "some of the limits",
        cite("Robbins1951"),
        schedules.get(clauses.configured(results, "robbins_monro", "schedule"), ""),
        _at_most(errors, digits=1),
    )
    checked = [limit for limit in simulated if limit.exact is not None]
    if checked:
        gaps = [abs(Quantity(limit.rate_density) / limit.exact - 1) for limit in checked]
        which = "them" if len(checked) == len(simulated) else "the limits that allow one"
        largest = _at_most(gaps, digits=1)
        yield phrase("an exact calculation differs from {} by at most {}", which, largest)


def _errors(results: Results) -> Iterator[Clause]:
    """Give the injection and calibration errors, and say whether the limits include them."""
    settings = results.settings
    is_averaged = settings.systematics == "marginalize"
    limits = [limit for limit in results.limits if limit.rate_density is not None]
    errors = [
        limit.injection_error / limit.rate_density
        for limit in limits
        if limit.injection_error is not None
    ]
    if errors and 0 < max(errors) < math.inf:
        yield phrase(
            "the finite number of injections {} a standard error of at most {}{}",
            "and their interpolation give" if clauses.is_interpolated(results) else "gives",
            _at_most(errors, digits=2),
            "" if is_averaged else ", which is not included in the limits",
        )
    error = settings.calibration_error
    calibration = phrase("a calibration error of {} in amplitude", percent_text(error))
    if is_averaged:
        yield phrase(
            "the chance of each outcome is averaged over the injection error{}, taken to be "
            "log-normal{}",
            phrase(" and {}", calibration) if error else "",
            cite("Cousins1992"),
        )
    elif error:
        yield phrase(
            "to allow for {}, each upper limit on a rate density is multiplied by {}{}",
            calibration,
            number_text((1 + error) ** 3, 3),
            ", and each lower end divided by that" if settings.kind == "interval" else "",
        )
    if error:
        yield "the sensitivities make no allowance for calibration error"
    else:
        yield "we make no allowance for calibration error"
    if any(limit.status not in ("ok", "not-given") for limit in results.limits):
        what = "upper end" if settings.kind == "interval" else "limit"
        yield f"some {what}s could not be set" if limits else f"no {what} could be set"


def _populations(results: Results) -> Iterator[Clause]:
    """Describe the run's populations, if it has any."""
    if results.populations:
        yield "we reweight the same injections to limit the rates of other populations"
    yield from described(results.populations, with_citation=True)


def described(
    limits: Sequence[PopulationLimit | FractionLimit], *, with_citation: bool
) -> Iterator[Text]:
    """Give a clause on each population's sources. It may cite the history of star formation."""
    for name in dict.fromkeys(limit.name for limit in limits):
        words, *others = dict.fromkeys(limit.words for limit in limits if limit.name == name)
        # Only the energy can differ between a population's waveforms.
        if others:
            words = replace(words, energy="each with its waveform's energy")
        evolution = with_symbols(words.evolution)
        if with_citation and words.follows_star_formation:
            evolution = Text.join([evolution, cite("Madau2014")])
        texts = [
            with_symbols(words.place),
            evolution,
            with_symbols(words.horizon),
            with_symbols(words.energy),
        ]
        sources = Text.join([text for text in texts if text.plain], ", ")
        yield phrase("the population {} has sources {}", quoted(name), sources)


def _at_distance(results: Results, distance: Quantity) -> Text:
    """Say how the limits a year on sources at one distance are found."""
    is_shifted = systematics_at_distance(results) == "shift" and results.settings.calibration_error
    return phrase(
        "for sources at a distance of {}, we limit the number of bursts per year with the exact "
        "calculation, from the injections that are about as loud{}",
        distance_text(distance),
        ", with the calibration error at its worst" if is_shifted else "",
    )


def _at_most(shares: Iterable[Quantity], digits: int) -> Text:
    """Write the largest of some shares as a percentage, rounded up."""
    largest = max(map(float, shares))
    return percent_text(float(rounded(largest, digits, up=True)))


def short_names(tests: Iterable[str]) -> Text:
    """Name tests in a sentence, once they have been introduced."""
    names: list[Clause] = []
    for test in dict.fromkeys(tests):
        if test in BUILT_IN and BUILT_IN[test].goes_by_initials:
            names.append(f"the {BUILT_IN[test].initials}")
        else:
            names.append(clauses.name_of_test(test))
    return listed(names)


def _named(names: list[str], singular: str = "waveform", plural: str = "waveforms") -> Text:
    """Name some waveforms, periods or classes in a sentence or, if they are many, count them."""
    if len(names) > MOST_LISTED:
        return Text.of(counted(len(names), singular, plural))
    noun = singular if len(names) == 1 else plural
    return phrase("the {} {}", noun, listed([quoted(name, names) for name in names]))
