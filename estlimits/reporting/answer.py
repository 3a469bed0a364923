"""What a result comes to, in sentences, for the terminal and the report alike."""

import math
from statistics import geometric_mean

from astropy.units import Quantity

from estlimits._tools.units import RATE_DENSITY
from estlimits.limits.result import Limit
from estlimits.reporting.clauses import closed_box, detecting_test, heading_of_test, passed_tests
from estlimits.reporting.text import energy_text, percent_text, sentences
from estlimits.results.records import Recast, Results, Verdict
from estlimits.significance.registry import by_priority

# Less than this may be due to the thresholds' whole-number steps.
_NOTABLY_LOOSER = 1.02
_SOLVER_SIGMAS = 3
_MOST_NAMES = 4


def chosen_test(results: Results) -> str | None:
    """Choose the test whose limits are quoted; None if no test has one.

    That is the primary test, unless it has none. The limits have no say: quoting whichever is
    tightest would spoil their confidence.
    """
    with_limit = {limit.test for limit in results.limits if limit.status == "ok"}
    return next((test for test in _by_preference(results) if test in with_limit), None)


def _by_preference(results: Results) -> list[str]:
    """List the run's primary test, and then the others by their priority."""
    settings = results.settings
    return sorted(by_priority(settings.tests), key=lambda test: test != settings.primary)


def headline(results: Results) -> str:
    """State the chosen test's limits in one sentence; empty if it has none that holds."""
    settings = results.settings
    test = chosen_test(results)
    if test is None:
        return ""
    if settings.kind == "null" and test in passed_tests(results).names:
        return ""
    limits = [limit for limit in results.limits if limit.test == test and limit.status == "ok"]
    # Waveforms with energies of their own cannot be ranked among the others.
    with_own_energy = {summary.name for summary in results.waveforms if summary.energy is not None}
    comparable = [limit for limit in limits if limit.waveform not in with_own_energy]
    if comparable:
        limits = comparable
    limits.sort(key=lambda limit: _value(limit.rate_density))
    tightest = limits[0]
    loosest = limits[-1]

    low = f"{tightest._answer} for {tightest.waveform}"
    high = f"{loosest._answer} for {loosest.waveform}"
    if settings.kind == "interval":
        finding = f"puts the rate density at {low}"
        if len(limits) > 1:
            finding += f", and at {high}"
    elif len(limits) == 1:
        finding = f"limits the rate density to at most {low}"
    else:
        finding = f"sets upper limits on the rate density that range from {low} to {high}"
    if settings.energy is not None and not (tightest.in_distance and loosest.in_distance):
        energy = energy_text(settings.energy).plain if comparable else "its waveform's energy"
        finding += f", if each source radiates {energy}"
    simulated = " and on simulated input" if results.simulated else ""
    confidence = percent_text(settings.confidence).plain
    return f"At {confidence} confidence{simulated}, {_the(test)} {finding}."


def alarms(results: Results) -> list[str]:
    """Say what nobody may miss: that the box is closed, or limits are absent or do not hold."""
    said = []
    if results.settings.closed_box:
        said.append(sentences([closed_box(results)]).plain.replace("closed", "CLOSED"))
    missing = _missing_limits(results)
    if missing:
        said.append(missing)
    test = detecting_test(results.verdict)
    if test:
        kind = results.settings.kind
        alarm = _detection_alarm(test, kind)
        if kind != "interval":
            alarm += ' For the rate, set kind = "interval" in [limit].'
        said.append(alarm)
    if _is_too_loud_for_est(results):
        said.append(_weighted_test_advice(results))
    return said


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
    return [_detection_alarm(test, recast.kind)] if test else []


def _detection_alarm(test: str, limit_kind: str) -> str:
    """Say that the zero-lag is a detection, and whether that voids the limits."""
    alarm = f"The zero-lag is a DETECTION by {_the(test)}."
    if limit_kind == "null":
        alarm += " A limit that presumes no detection DOES NOT HOLD."
    return alarm


def _missing_limits(results: Results) -> str:
    """Say which limits could not be set; empty if all were."""
    missing = [limit for limit in results.limits if limit.status not in ("ok", "not-given")]
    if chosen_test(results) is not None:
        if not missing:
            return ""
        which = _listed([f"{limit.waveform} ({heading_of_test(limit.test)})" for limit in missing])
        return f"NO LIMIT could be set for {which}. The warnings say why."
    reasons = list(dict.fromkeys(str(limit.reason) for limit in missing))
    if not reasons:
        return "NO LIMIT could be set."
    more = " The warnings give the other reasons." if len(reasons) > 1 else ""
    return f"NO LIMIT could be set: {reasons[0]}.{more}"


def verdict_sentence(verdict: Verdict | None, test_count: int) -> str:
    """Say in one sentence whether the zero-lag is a detection; empty if it was not tested."""
    if verdict is None:
        return ""
    threshold = f"a false-alarm probability (FAP) of at most {verdict.fap_threshold:.3g}"
    if verdict.is_detection:
        return f"The zero-lag is a DETECTION by {_the(verdict.test)}: it has {threshold}."
    by_test = f" by {_the(verdict.test)}" if test_count > 1 else ""
    return f"The zero-lag is not a detection, which would need {threshold}{by_test}."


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
