"""What a result comes to, in sentences, for the terminal and the report alike."""

import math
from collections.abc import Collection
from statistics import geometric_mean

from astropy.units import Quantity

from estlimits._tools.printing import plain_number, rounded
from estlimits._tools.units import RATE_DENSITY, in_suitable_unit
from estlimits.doubts import has_closed_box
from estlimits.limits.result import Limit
from estlimits.reporting.clauses import (
    closed_box,
    detecting_test,
    heading_of_test,
    introduced,
    passed_tests,
)
from estlimits.reporting.text import energy_text, percent_text, quoted, sentences
from estlimits.results.records import Recast, Results, Verdict, far_sources, primary_test
from estlimits.significance.registry import by_priority

# Less than this may be due to the thresholds' whole-number steps.
_NOTABLY_LOOSER = 1.02
_SOLVER_SIGMAS = 3
_MOST_NAMES = 4
_VOID = "A limit that presumes no detection DOES NOT HOLD."


def chosen_test(results: Results) -> str | None:
    """Choose the test whose limits are quoted; None if no test has one.

    That is the primary test, unless it has none, not even an interval's lower end. The weighted
    test stands in for an EST with no upper end. The limits' values have no say: quoting whichever
    is tightest would spoil their confidence.
    """
    with_limit = {limit.test for limit in results.limits if _is_quotable(limit)}
    if "weighted" in with_limit and _leaves_est_for_weighted(results):
        return "weighted"
    return next((test for test in _by_preference(results) if test in with_limit), None)


def _leaves_est_for_weighted(results: Results) -> bool:
    """Tell whether the EST is the primary test, but the events left it with no upper end."""
    settings = results.settings
    is_est = primary_test(settings) == "est"
    return is_est and settings.kind != "null" and _is_too_loud_for_est(results)


def _is_quotable(limit: Limit) -> bool:
    """Tell whether there is a number to quote: a limit, or one end of an interval."""
    return limit.status == "ok" or bool(_value(limit.lower) > 0)


def _by_preference(results: Results) -> list[str]:
    """List the run's primary test, and then the others by their priority."""
    settings = results.settings
    return sorted(by_priority(settings.tests), key=lambda test: test != settings.primary)


def quoted_tests(results: Results) -> set[str]:
    """Name the tests behind the verdict and the headline. Nearly always they are one."""
    primary = primary_test(results.settings)
    return {primary, chosen_test(results) or primary}


def headline(results: Results) -> list[str]:
    """State the numbers to quote: the rate densities, the ranges, and a few populations' rates."""
    test = chosen_test(results)
    is_void = results.settings.kind == "null" and test in passed_tests(results).names
    if test is None or is_void:
        return []
    said = [
        _rate_densities(far_sources(results), test),
        _ranges(results),
        _population_rates(results, test),
    ]
    if test != primary_test(results.settings):
        said.append(f"The primary test lacks an upper limit, so {_the(test)} stands in for it.")
    return [sentence for sentence in said if sentence]


def _rate_densities(results: Results, test: str) -> str:
    """State a test's tightest and loosest limits in one sentence; empty if it has none."""
    settings = results.settings
    limits = [limit for limit in results.limits if limit.test == test and _is_quotable(limit)]
    if not limits:
        return ""
    # Waveforms with energies of their own cannot be ranked among the others.
    with_own_energy = {summary.name for summary in results.waveforms if summary.energy is not None}
    comparable = [limit for limit in limits if limit.waveform not in with_own_energy]
    if comparable:
        limits = comparable
    limits.sort(
        key=lambda limit: _value(limit.rate_density if limit.status == "ok" else limit.lower)
    )
    tightest = limits[0]
    loosest = limits[-1]

    low = _stated(tightest)
    high = _stated(loosest)
    if settings.kind == "interval":
        finding = f"finds a rate density of {low}"
        if len(limits) > 1:
            finding += f", and of {high}"
    elif len(limits) == 1:
        finding = f"limits the rate density to at most {low}"
    else:
        finding = f"sets upper limits on the rate density that range from {low} to {high}"
    if settings.energy is not None and not (tightest.in_distance and loosest.in_distance):
        energy = energy_text(settings.energy).plain if comparable else "its waveform's energy"
        finding += f", if each source radiates {energy}"
    return f"{_at_confidence(results)}, {_the(test)} {finding}."


def _stated(limit: Limit) -> str:
    """State a limit, or an interval with its estimate, and name its waveform."""
    stated = f"{limit._answer} for {limit.waveform}"
    if limit.estimate is None:
        return stated
    return f"{stated} (best estimate {plain_number(rounded(_value(limit.estimate), 3))})"


def _at_confidence(results: Results) -> str:
    """Start a sentence that states a limit."""
    simulated = " and on simulated input" if results.simulated else ""
    level = f"{percent_text(results.settings.confidence).plain} confidence{simulated}"
    if results.settings.closed_box and results.settings.kind == "null":
        return f"If the box holds no detection, then at {level}"
    return f"At {level}"


def _ranges(results: Results) -> str:
    """State the least and greatest 50% range of the near sources; empty if none has one."""
    ranges = {}
    for summary in results.waveforms:
        if summary.is_near and summary.sensitivity and summary.sensitivity.distance_50 is not None:
            ranges[summary.name] = in_suitable_unit(summary.sensitivity.distance_50)
    if not ranges:
        return ""
    names = sorted(ranges, key=lambda name: ranges[name])
    ends = [
        f"{plain_number(rounded(ranges[name].value, 3))} {ranges[name].unit} for {name}"
        for name in dict.fromkeys([names[0], names[-1]])
    ]
    distances = ends[0] if len(ends) == 1 else f"from {ends[0]} to {ends[1]}"
    return f"The distance at which half of the sources would be found is {distances}."


def _population_rates(results: Results, test: str) -> str:
    """State a test's limits on the populations, if they are few enough for one sentence."""
    limits = [limit for limit in results.populations if limit.test == test]
    names = [limit.name for limit in limits]
    rates = [
        f"{limit.answer} for {quoted(limit.name).plain}"
        for limit in limits
        if limit.rate is not None and names.count(limit.name) == 1
    ]
    if not 0 < len(rates) <= _MOST_NAMES:
        return ""
    finding = "finds a rate of" if results.settings.kind == "interval" else "limits the rate to"
    return f"{_at_confidence(results)}, {_the(test)} {finding} {_listed(rates)}."


def run_verdict(results: Results) -> str:
    """Say briefly that a run found nothing, and which test to quote. A detection is an alarm."""
    said = []
    if results.verdict and not results.verdict.is_detection and not results.settings.closed_box:
        said.append("Nothing was detected.")
    if far_sources(results).limits or results.populations:
        said.append(which_to_quote(results))
    return " ".join(said).strip()


def which_to_quote(results: Results) -> str:
    """Say which of a run's tests to quote; empty if there is no choice, or nothing to quote."""
    primary = primary_test(results.settings)
    if len(results.settings.tests) == 1 or chosen_test(results) != primary:
        return ""
    if results.settings.kind == "null" and detecting_test(results.verdict):
        return ""
    return "" if _leaves_est_for_weighted(results) else _quote(primary)


def recast_verdict(recast: Recast) -> str:
    """Say that the search behind a recast found nothing, and which test to quote."""
    said = []
    if recast.verdict and not recast.verdict.is_detection and not has_closed_box(recast.doubts):
        said.append("The search detected nothing.")
    tests = {limit.test for limit in recast.populations}
    is_void = recast.kind == "null" and detecting_test(recast.verdict)
    if recast.primary is None:
        if len(tests) > 1:
            said.append("Its response names no primary test, so quote the one that its paper does.")
    elif recast.primary not in tests:
        said.append(f"Its primary test, {recast.primary}, cannot be recast; these are comparisons.")
    elif len(tests) > 1 and not is_void:
        said.append(_quote(recast.primary))
    return " ".join(said)


def _quote(primary: str) -> str:
    return f"Quote {_the(primary)}, which is the primary test."


def opening(results: Results) -> str:
    """Give the verdict with which a report opens. A closed box has none, and an alarm says so."""
    if results.settings.closed_box:
        return ""
    verdict = results.verdict
    if verdict is None:
        return "The zero-lag's events were not given, so the limits presume that none was detected."
    outcome = "There is a DETECTION." if verdict.is_detection else "Nothing was detected."
    assert verdict.fap is not None
    # More figures, where three could not tell the FAP from its threshold.
    digits = 3 if f"{verdict.fap:.3g}" != f"{verdict.fap_threshold:.3g}" else 8
    return (
        f"{outcome} By {introduced(verdict.test).plain}, the zero-lag has a false-alarm "
        f"probability of {verdict.fap:.{digits}g}, and a detection needs "
        f"{verdict.fap_threshold:.{digits}g} or less."
    )


def alarms(results: Results) -> list[str]:
    """Say what nobody may miss: that the box is closed, or limits are absent or do not hold."""
    said = [_closed_box_alarm(results), _missing_limits(results, results.settings.tests)]
    test = detecting_test(results.verdict)
    if test:
        said.append(f"{_detection(test)} {_after_detection(results)}".strip())
    if _is_too_loud_for_est(results):
        said.append(_weighted_test_advice(results))
    return [alarm for alarm in said if alarm]


def report_alarms(results: Results) -> list[str]:
    """Give the alarms that follow a report's `opening`. Comparison tests raise none."""
    said = [_closed_box_alarm(results)]
    test = detecting_test(results.verdict)
    if test and results.settings.closed_box:
        said.append(_detection(test))
    if test:
        said.append(_after_detection(results))
    said.append(_missing_limits(results, quoted_tests(results)))
    if _is_too_loud_for_est(results) and primary_test(results.settings) == "est":
        said.append(_weighted_test_advice(results))
    return [alarm for alarm in said if alarm]


def _closed_box_alarm(results: Results) -> str:
    return sentences([closed_box(results)]).plain.replace("closed", "CLOSED")


def _after_detection(results: Results) -> str:
    """Say what a detection means for a run's limits, and what to do."""
    kind = results.settings.kind
    if kind == "interval":
        return ""
    advice = 'For the rate, set kind = "interval" in [limit].'
    return f"{_VOID} {advice}" if kind == "null" else advice


def _is_too_loud_for_est(results: Results) -> bool:
    """Tell whether the events leave the EST's interval with no upper end, or are likely to."""
    settings = results.settings
    if "est" not in settings.tests:
        return False
    if settings.kind != "null":
        limits = [limit for limit in results.limits if limit.test == "est"]
        return any(limit.status == "threshold-unreachable" for limit in limits)
    if not detecting_test(results.verdict) or settings.k == 1:
        return False
    unknown = [event for event in results.loudest_events if not event.known]
    return sum(event.is_lower_bound for event in unknown) >= settings.k


def _weighted_test_advice(results: Results) -> str:
    """Point to the weighted test, with a caution on choosing a test after the fact."""
    step = 'Add "weighted" to the tests in [limit], and quote that test'
    if "weighted" in results.settings.tests:
        step = "Quote the weighted test"
    return (
        f"Events this loud can leave the EST with no upper end on the rate. {step}, which has one. "
        "If you chose it after seeing the events, say so in your paper, and leave the verdict to "
        "the test that you chose before."
    )


def recast_alarms(recast: Recast) -> list[str]:
    """Say that the search behind a recast had a detection, if it had."""
    test = detecting_test(recast.verdict)
    if not test:
        return []
    return [f"{_detection(test)} {_VOID}" if recast.kind == "null" else _detection(test)]


def _detection(test: str) -> str:
    return f"The zero-lag is a DETECTION by {_the(test)}."


def _missing_limits(results: Results, tests: Collection[str]) -> str:
    """Say which limits of these tests could not be set; empty if all were."""
    missing = [
        limit
        for limit in results.limits
        if limit.test in tests and limit.status not in ("ok", "not-given")
    ]
    if chosen_test(results) is not None:
        if not missing:
            return ""
        which = _listed([f"{limit.waveform} ({heading_of_test(limit.test)})" for limit in missing])
        what = "UPPER END" if all(map(_is_quotable, missing)) else "LIMIT"
        return f"NO {what} could be set for {which}. The warnings say why."
    reasons = list(dict.fromkeys(str(limit.reason) for limit in missing))
    if not reasons:
        return "NO LIMIT could be set."
    more = " The warnings give the other reasons." if len(reasons) > 1 else ""
    return f"NO LIMIT could be set: {reasons[0]}.{more}"


def verdict_sentence(verdict: Verdict | None, test_count: int, whose: str = "The zero-lag") -> str:
    """Say in one sentence whether the zero-lag is a detection; empty if it was not tested."""
    if verdict is None:
        return ""
    threshold = f"a false-alarm probability (FAP) of at most {verdict.fap_threshold:.3g}"
    if verdict.is_detection:
        return f"{whose} is a DETECTION by {_the(verdict.test)}: it has {threshold}."
    by_test = f" by {_the(verdict.test)}" if test_count > 1 else ""
    return f"{whose} is not a detection, which would need {threshold}{by_test}."


def better_test_note(results: Results) -> str:
    """Say that another test would be more sensitive, if this run shows that; else nothing."""
    settings = results.settings
    chosen = _by_preference(results)[0]
    limits = [limit for limit in results.limits if limit.test == chosen]
    factors = {}
    for rival, rival_limits in _rivals(results, chosen).items():
        ratios = [_blind_limit(limit) / rival_limits[limit.waveform] for limit in limits]
        ratios = [ratio for ratio in ratios if 0 < ratio < math.inf]
        if ratios:
            factors[rival] = geometric_mean(ratios)
    if not factors:
        return ""
    best = max(factors, key=lambda rival: factors[rival])
    if factors[best] <= _NOTABLY_LOOSER + _SOLVER_SIGMAS * _largest_solver_error(results.limits):
        return ""
    k = f" with k = {settings.k}" if chosen == "est" else ""
    expected = "expected " if settings.kind != "null" else ""
    average = " on average" if len(limits) > 1 else ""
    return (
        f"Another test would be more sensitive here than {_the(chosen)}{k}, whose {expected}limits "
        f"are {factors[best]:.2f} times {best}{average}. `estlimits study choose-test CONFIG` "
        "compares the tests without reading the zero-lag's events. Choose before you look at those."
    )


def _rivals(results: Results, chosen: str) -> dict[str, dict[str | None, float]]:
    """Gather each waveform's limit by the other tests, under the words that name those limits.

    In a run without the LET, the classical limits stand in for it.
    """
    settings = results.settings
    rivals = {}
    for test in settings.tests:
        if test != chosen:
            limits = [limit for limit in results.limits if limit.test == test]
            rivals[f"{_the(test)}'s"] = {limit.waveform: _blind_limit(limit) for limit in limits}
    if "let" not in settings.tests and settings.kind == "null":
        limits = [limit for limit in results.limits if limit.test == chosen]
        rivals["the classical limits for a single loud event"] = {
            limit.waveform: _value(limit.classical_limit) for limit in limits
        }
    return rivals


def _blind_limit(limit: Limit) -> float:
    """Give a limit that does not depend on the zero-lag, so that it may choose a test."""
    if limit.kind != "null":
        return math.nan if limit.expected is None else _value(limit.expected[2])
    return _value(limit.rate_density if limit.exact is None else limit.exact)


def _largest_solver_error(limits: list[Limit]) -> float:
    """Find the largest relative error of a limit that has no exact value."""
    inexact = [limit for limit in limits if limit.status == "ok" and limit.exact is None]
    errors = [_value(limit.solver_error) / _value(limit.rate_density) for limit in inexact]
    return max(errors, default=0.0)


def _value(rate: Quantity | None) -> float:
    return math.nan if rate is None else float(rate.to_value(RATE_DENSITY))


def _the(test: str) -> str:
    """Name a test briefly in a sentence, with its article."""
    heading = heading_of_test(test)
    return f"the {test} test" if heading == test else f"the {heading}"


def _listed(names: list[str]) -> str:
    """Join the first few names with commas and "and", and count the rest."""
    if len(names) > _MOST_NAMES:
        names = [*names[: _MOST_NAMES - 1], f"{len(names) - _MOST_NAMES + 1} more"]
    if len(names) == 1:
        return names[0]
    return f"{', '.join(names[:-1])} and {names[-1]}"
