"""A few paragraphs for a paper that state how a targeted search was analysed."""

from collections.abc import Iterator

from estlimits.cosmology import EUCLIDEAN
from estlimits.reporting import clauses
from estlimits.reporting.methods import (
    ESTLIMITS,
    Methods,
    described,
    short_names,
    simulated_inputs,
)
from estlimits.reporting.references import cite
from estlimits.reporting.text import (
    MOST_LISTED,
    Clause,
    Text,
    counted,
    energy_text,
    listed,
    number_text,
    percent_text,
    phrase,
    quoted,
    sentences,
)
from estlimits.results.targeted import NOT_INJECTED, TargetedResults, TargetSummary
from estlimits.targeted.criteria import BUILT_IN_TESTS

P_VALUE = Text("p-value", "$p$-value")
_P_VALUES = Text("p-values", "$p$-values")
_N = Text("n", "$n$")
_M = Text("M", "$M$")
_J = Text("j", "$j$")
_RHO = Text("rho", r"$\rho$", "ρ")
_OF_TRIALS = Text("p = (n + 1)/(M + 1)", "$p = (n + 1)/(M + 1)$")
_OF_LIST = Text("p = 1 - (1 + rho)^-(n + 1)", r"$p = 1 - (1 + \rho)^{-(n + 1)}$")
CLOSED_BOX = "the box is closed: the on-source windows were not looked at"


def targeted_methods(results: TargetedResults) -> Methods:
    """Say what was done, with a paragraph for each step, and what came of it."""
    steps = [
        [*_opening(results), *_p_values(results)],
        list(_tests(results)),
        list(_exclusions(results)),
        list(_limits(results)),
    ]
    return Methods(
        paragraphs=[sentences(step) for step in steps if step],
        outcome=sentences(_outcome(results)),
        warnings=results.warnings,
        is_simulated=bool(results.simulated),
        is_closed=results.settings.closed_box,
    )


def simulated(results: TargetedResults) -> Clause:
    """Say which inputs are simulated, if any are."""
    words = {"background": "off-source", "zerolag": "on-source"}
    return simulated_inputs([words.get(role, role) for role in results.simulated])


def counts_if(results: TargetedResults, target: TargetSummary) -> Clause:
    """Say which of one target's injections count towards its exclusion distances."""
    if results.settings.closed_box:
        return _stand_in()
    if target.statistic is None:
        return "its window is empty, so an injection counts if it is found at all"
    return "an injection counts if it is louder than the on-source event"


def sources(results: TargetedResults) -> Clause:
    """State the energies of the sources whose exclusion distances are given."""
    by_energy: dict[Text | None, list[str]] = {}
    for summary in results.waveforms:
        energy = None if summary.energy is None else energy_text(summary.energy)
        by_energy.setdefault(energy, []).append(summary.name)
    known = {energy: names for energy, names in by_energy.items() if energy is not None}
    if not known:
        return "the sources are as injected"
    if len(by_energy) == 1:
        return phrase("the distances are for sources with {}", next(iter(known)))
    ways = [phrase("{} ({})", energy, Text.join(names, ", ")) for energy, names in known.items()]
    if len(ways) > MOST_LISTED:
        return "the distances are for each waveform's own energy"
    others = "; the others are as injected" if None in by_energy else ""
    return phrase("the distances are for sources with {}{}", listed(ways), others)


def _stand_in() -> Clause:
    return phrase(
        "with the box closed, an injection counts if it reaches the {} nearest to one half that "
        "the off-source allows",
        P_VALUE,
    )


def _opening(results: TargetedResults) -> Iterator[Clause]:
    """Say what was analysed, with which program, and whether it is a measurement."""
    count = len(results.targets)
    version = results.provenance.get("version")
    origin: Clause = ""
    if "est" not in results.settings.tests:
        origin = phrase(", which is built on the Event Stacking Test{}", cite("Lynch2018"))
    yield phrase(
        "we analyze a search for gravitational waves at the {} of {} with {}{}{}",
        "time" if count == 1 else "times",
        counted(count, "target", "targets"),
        ESTLIMITS,
        f" (version {version})" if version else "",
        origin,
    )
    if results.settings.closed_box:
        yield CLOSED_BOX
    yield simulated(results)
    yield "only the loudest event in a target's on-source window counts"
    threshold = clauses.configured(results, "targets", "threshold")
    if isinstance(threshold, str):
        yield "events and injections that do not reach their target's threshold are ignored"
    elif threshold is not None:
        template = "events and injections that do not reach a ranking statistic of {} are ignored"
        yield phrase(template, number_text(threshold))


def _p_values(results: TargetedResults) -> Iterator[Clause]:
    """Define a target's p-value, from trials, from a list, or from either."""
    trials = [target.trials for target in results.targets if target.trials is not None]
    has_lists = len(trials) < len(results.targets)
    if trials:
        number = f"{min(trials):,}"
        if max(trials) > min(trials):
            number = f"between {number} and {max(trials):,}"
        yield phrase(
            "{} has {}, where {} of the {} off-source trials have an event at least as loud",
            "where there are trials, an event" if has_lists else "an on-source event",
            _OF_TRIALS,
            _N,
            _M,
        )
        yield phrase("here {} includes the empty trials, and is {}", _M, number)
    if any(cut_flow.format == "pygrb" for cut_flow in results.inputs):
        yield phrase(
            "of PyGRB's trials we count only those that were wholly searched, and leave out any "
            "that reach into the padding or are slid past the end of an analysis segment, so "
            "our {} can be larger than PyGRB's own",
            _P_VALUES,
        )
    if has_lists:
        yield phrase(
            "{} take noise to be a Poisson process, so that an on-source event has {}, where {} "
            "off-source events are at least as loud and {} is the window's length divided by the "
            "off-source livetime",
            "elsewhere we" if trials else "we",
            _OF_LIST,
            _N,
            _RHO,
        )
    yield phrase("an empty window has {}", Text("p = 1", "$p = 1$"))


def _tests(results: TargetedResults) -> Iterator[Clause]:
    """Introduce each test of the sample, and say what counts as a detection."""
    settings = results.settings
    is_weighted = settings.weights != "equal"
    if is_weighted:
        yield phrase("the tests rank the targets by their {} divided by weights", _P_VALUES)
        yield from _weights(results)
    for test in settings.tests:
        yield Text.join([clauses.introduced(test), _what_it_does(test, settings.k, is_weighted)])
    built_in = [test for test in settings.tests if test in BUILT_IN_TESTS]
    if built_in:
        yield phrase(
            "for {}, the false-alarm probability is calculated, with its trials factor, from the "
            "{} that each off-source allows; ties and empty trials make it cautious",
            short_names(built_in),
            _P_VALUES,
        )
    yield phrase(
        "a detection requires a false-alarm probability of at most {}{}",
        number_text(settings.fap_threshold),
        phrase(" by {}", short_names([settings.primary])) if len(settings.tests) > 1 else "",
    )
    if len(results.targets) > 1:
        presumed = "we presume that the targets are independent"
        if any(doubt.code == "overlapping-periods" for doubt in results.doubts):
            presumed += ", although some of their windows overlap"
        yield presumed


def _weights(results: TargetedResults) -> Iterator[Clause]:
    """Say where unequal weights come from."""
    if results.settings.weights == "given":
        yield "these weights are supplied by the authors"
        return
    mean = ", as a geometric mean over the waveforms" if len(results.waveforms) > 1 else ""
    yield phrase(
        "a target's weight is the cube of the ratio of its range to its distance, where the range "
        "is that at which half of the injections reach {}{}",
        Text("p <= 1/2", r"$p \le 1/2$"),
        mean,
    )
    yield "the other targets' median stands in for any range or distance that is not known"


def _what_it_does(test: str, k: int, is_weighted: bool) -> Text:
    """Finish the sentence that starts with a test's name."""
    if test == "let":
        return Text.of(" judges the sample by its most significant target alone")
    if test != "est":
        template = " of the targets' {} is supplied by the authors, and is not part of {}"
        return phrase(template, _P_VALUES, ESTLIMITS)
    return phrase(
        "{}, applied across targets, is a {}binomial test: for each {} up to {} it finds the "
        "chance that noise makes at least {} targets as significant as the {}th most significant, "
        "and it takes the least of these chances",
        cite("Lynch2018"),
        "weighted " if is_weighted else "",
        _J,
        Text(f"k = {k}", f"$k = {k}$"),
        _J,
        _J,
    )


def _exclusions(results: TargetedResults) -> Iterator[Clause]:
    """Define the exclusion distances, and describe the injections behind them."""
    settings = results.settings
    waveforms = results.waveforms
    if not waveforms:
        return
    yield phrase(
        "we measure each target's efficiency against distance with its own injections, of which "
        "there are {} in all, of {}",
        f"{sum(summary.injected for summary in waveforms):,}",
        counted(len(waveforms), "waveform", "waveforms"),
    )
    yield _shapes(results)
    if settings.closed_box:
        yield _stand_in()
    else:
        yield (
            "an injection counts if it is louder than the on-source event or, if the window is "
            "empty, if it is found at all"
        )
    if any(target.duty_cycle < 1 for target in results.targets):
        yield "the efficiency is multiplied by the share of the window that was analyzed"
    yield "the 50% and 90% exclusion distances are where the efficiency falls to those levels"
    yield sources(results)
    yield from _geometry(results)
    if any(exclusion.energy_90 is not None for exclusion in results.exclusions):
        yield "a target's excluded energy is that which would put its 90% distance at its own"
    if any(exclusion.reason not in (None, NOT_INJECTED) for exclusion in results.exclusions):
        yield "in a median, a target that has injections but no exclusion distance counts as zero"
    if not settings.calibration_error:
        yield "we make no allowance for calibration error"
        return
    yield phrase(
        "to allow for a calibration error of {}, every signal's amplitude is divided by {} in all "
        "distances and limits",
        percent_text(settings.calibration_error),
        number_text(1 + settings.calibration_error),
    )


def _shapes(results: TargetedResults) -> Clause:
    """Say what the waveforms' names stand for, as the text and some tables use only those."""
    names = [summary.name for summary in results.waveforms]
    meanings = []
    for summary in results.waveforms:
        noun = clauses.FAMILY_NOUNS.get(summary.family)
        if noun and summary.latex_label and summary.label != summary.name:
            parameters = Text(summary.label, summary.latex_label)
            meanings.append(
                phrase("{} for a {} ({})", quoted(summary.name, names), noun, parameters)
            )
    if not 0 < len(meanings) <= MOST_LISTED:
        return ""
    return phrase("we write {}", listed(meanings))


def _geometry(results: TargetedResults) -> Iterator[Clause]:
    """Say how amplitudes, energies and redshifts became distances."""
    cosmology = results.settings.cosmology
    in_hrss = [summary for summary in results.waveforms if not summary.in_distance]
    if in_hrss:
        patterns = dict.fromkeys(clauses.EMISSION[str(summary.emission)] for summary in in_hrss)
        yield phrase(
            "an amplitude {} is converted to a distance for a source that radiates {}, at {}{}{}",
            clauses.HRSS,
            listed(list(patterns), "or"),
            "its waveform's frequency",
            cite("Sutton2013"),
            ", with redshift neglected" if cosmology == EUCLIDEAN else " as observed",
        )
    has_redshifts = clauses.configured(results, "targets", "redshift") is not None
    if cosmology != EUCLIDEAN and (in_hrss or has_redshifts):
        template = "distances are luminosity distances in the {} cosmology{}"
        yield phrase(template, cosmology, cite(cosmology))
    elif has_redshifts:
        template = "the targets' redshifts give luminosity distances in the Planck15 cosmology{}"
        yield phrase(template, cite("Planck15"))
    if any(summary.in_distance and summary.energy is not None for summary in results.waveforms):
        yield "to rescale injections in distance, we take amplitude to go as the root of the energy"


def _limits(results: TargetedResults) -> Iterator[Clause]:
    """Define the limits on the sample, if there are any, and say how they were found."""
    settings = results.settings
    quantities = []
    if any(limit.energy is not None for limit in results.energy_limits):
        quantities.append("the energy that the targets radiate, if all radiate the same")
    has_fractions = any(limit.fraction is not None for limit in results.populations)
    if has_fractions:
        quantities.append("the fraction of targets that emit, if each does so independently")
    if not quantities:
        return
    yield f"we limit {', and '.join(quantities)}"
    if has_fractions:
        yield from described(results.populations, with_citation=True)

    start = phrase(
        "a limit at {} confidence is the least value at which", percent_text(settings.confidence)
    )
    tail = percent_text(round(1 - settings.confidence, 14))
    if settings.kind == "null":
        yield phrase("{} a test would find nothing only {} of the time", start, tail)
    else:
        yield phrase(
            "{} the chance of an outcome no more significant than the observed one is {} of that "
            "under noise alone, as in the {} method{}",
            start,
            tail,
            Text("CLs", r"$\mathrm{CL}_s$"),
            cite("Read2002"),
        )
    yield "signals outside the range of their target's injections count as unseen"
    unknown = sum(target.distance is None for target in results.targets)
    if 0 < unknown < len(results.targets):
        yield phrase(
            "where a limit rests on the targets' own distances, we take no signal to come from the "
            "{} whose distance is unknown",
            "target" if unknown == 1 else counted(unknown, "target", "targets"),
        )
    if settings.solver == "exact":
        yield "we solve for the limits exactly, without simulating experiments"
    else:
        yield phrase(
            "we solve for the limits by Robbins-Monro stochastic approximation{} on simulated {}",
            cite("Robbins1951"),
            _P_VALUES,
        )
    if set(settings.tests) - set(BUILT_IN_TESTS):
        yield phrase("for the authors' test, the signals' {} are rounded up, in steps", _P_VALUES)
    yield "the limits do not include the error from the finite number of injections"


def _outcome(results: TargetedResults) -> Iterator[Clause]:
    """Give the sample's false-alarm probabilities, and the verdict."""
    if results.verdict is None:
        yield "there is no verdict yet, and any limits presume a null result"
        return
    threshold = results.verdict.fap_threshold
    faps = []
    for result in results.tests:
        fap = number_text(result.fap, clauses.fap_digits(result.fap, threshold))
        faps.append(phrase("{} under {}", fap, short_names([result.test])))
    verdict = "this is a detection" if results.verdict.is_detection else "there is no detection"
    yield phrase("the sample has a false-alarm probability of {}, so {}", listed(faps), verdict)
    yield void_limits(results)


def void_limits(results: TargetedResults) -> Clause:
    """Say which tests' limits on the sample do not hold, if there are such."""
    with_limits = {limit.test for limit in results.energy_limits if limit.energy is not None}
    with_limits |= {limit.test for limit in results.populations if limit.fraction is not None}
    tests = [test for test in clauses.passed_tests(results).names if test in with_limits]
    if not tests or results.settings.kind != "null":
        return ""
    template = "the limits on the sample by {} presume a null result, and do not hold"
    return phrase(template, short_names(tests))
