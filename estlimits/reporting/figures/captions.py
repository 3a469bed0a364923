"""The captions of a run's figures, for the report and the paper alike. Each explains its marks."""

from collections.abc import Callable, Iterator

from estlimits.reporting import clauses
from estlimits.reporting.answer import chosen_test
from estlimits.reporting.clauses import E_GW, HRSS
from estlimits.reporting.tables.caption import (
    energy_50_distance,
    meaning_of_found,
    why_no_limit,
)
from estlimits.reporting.text import (
    Clause,
    Text,
    distance_text,
    listed,
    percent_text,
    phrase,
    sentences,
)
from estlimits.results.records import Results, WaveformSummary, period_names

_BANDS = (
    "the gray bands hold the counts of Poisson noise to one, two, and three standard deviations"
)
_NO_DATA_POINTS = "markers only tell the curves apart"
_FAMILIES = {
    "Sine-Gaussian": "sine-Gaussians (SG)",
    "White-noise burst": "white-noise bursts (WNB)",
    "Gaussian": "Gaussian pulses (GA)",
    "Ringdown": "ringdowns (RD)",
}


def caption(name: str, results: Results) -> Text:
    """Caption one of the figures in a run's folder."""
    return sentences(_CAPTIONS[name](results))


def _what(results: Results, *, both_ends: bool) -> Text:
    """Name the limits, the intervals or their upper ends, with their confidence."""
    what = "upper limits"
    if results.settings.kind == "interval":
        what = "central intervals" if both_ends else "upper ends of central intervals"
    return phrase("{} at {} confidence", what, percent_text(results.settings.confidence))


def _rate_densities(results: Results, arrangement: str) -> Iterator[Clause]:
    """Open the caption of a figure of points, and explain its bars and arrows."""
    test = chosen_test(results) or results.settings.tests[0]
    what = _what(results, both_ends=True)
    yield phrase("{} on the rate density, by {}, {}", what, clauses.introduced(test), arrangement)
    if results.settings.kind != "interval":
        yield "arrows point to the rates that are allowed"
        return
    limits = [limit for limit in results.limits if limit.test == test]
    with_estimate = [limit.estimate is not None and limit.estimate.value > 0 for limit in limits]
    with_lower_end = [limit.lower is not None and limit.lower.value > 0 for limit in limits]
    if all(with_estimate):
        yield "each marker is at the estimate, and its bar spans the interval"
    elif any(with_estimate):
        yield "a bar spans each interval, with a marker at its estimate or, without one, at an end"
    elif all(limit.status != "ok" for limit in limits):
        yield "each marker is at a lower end"
    else:
        yield "each marker is at an end of its interval, from which a bar runs to any other"
    if not all(with_lower_end):
        yield "an arrow to lower rates marks an interval that reaches zero"
    failures = [limit for limit in limits if limit.status != "ok"]
    if failures:
        yield "an arrow to higher rates marks an interval with no upper end"
        yield from why_no_limit((limit.kind, limit.status) for limit in failures)


def families(waveforms: list[WaveformSummary]) -> Clause:
    """Spell out the initials in a legend."""
    present = {summary.family for summary in waveforms}
    names = [words for family, words in _FAMILIES.items() if family in present]
    return phrase("the waveforms include {}", listed(names)) if names else ""


def _limits_frequency(results: Results) -> Iterator[Clause]:
    yield from _rate_densities(results, "against the frequency that relates amplitude to distance")
    yield "a marker's shape gives the waveform's family"
    frequencies = [summary.frequency for summary in results.waveforms if not summary.in_distance]
    if results.settings.kind != "interval" and len(set(map(str, frequencies))) < len(frequencies):
        yield "of several limits at one frequency, only the tightest has an arrow"
    yield families(results.waveforms)


def _limits_waveform(results: Results) -> Iterator[Clause]:
    yield from _rate_densities(results, "for each waveform")
    yield families(results.waveforms)


def _limits_energy(results: Results) -> Iterator[Clause]:
    what = _what(results, both_ends=False)
    yield phrase("{} on the rate density, against the energy that a source radiates", what)
    yield f"the shaded region is excluded for every waveform of its panel, and {_NO_DATA_POINTS}"


def _exclusion(results: Results) -> Iterator[Clause]:
    what = _what(results, both_ends=False)
    yield phrase("{} in events a year, if every burst arrived with one amplitude {}", what, HRSS)
    yield f"any shaded region is excluded for every waveform of its panel, and {_NO_DATA_POINTS}"
    yield "points that rest on few found injections are left out"


def _thresholds(results: Results, amount: str) -> Clause:
    """Explain the marks of the primary test's thresholds, if it has any."""
    test = results.settings.primary or ""
    count = sum(ifar is not None for ifar in results.threshold_ifars.get(test, ()))
    if not count:
        return ""
    name = clauses.introduced(test)
    if count == 1:
        return phrase("a zero-lag whose {} reaches the diamond is a detection by {}", amount, name)
    template = "diamonds are the thresholds of {}: a zero-lag whose {} reaches any is a detection"
    return phrase(template, name, amount)


def _whose_events(results: Results) -> str:
    stand_in = results.settings.stand_in
    return f"slide {stand_in}, which stands in for the zero-lag" if stand_in else "the zero-lag"


def _cumulative_rate(results: Results) -> Iterator[Clause]:
    yield "the rate of background events that are at least as loud as each ranking statistic"
    if len(results.parts) > 1:
        if len(period_names(results.parts)) > 1:
            yield "each period has a panel"
        if len(clauses.class_names(results.parts)) > 1:
            yield "each line is one class of events"
        return
    yield f"the black line is the background, and {_BANDS}, over the zero-lag's livetime"
    if results.curves is not None and results.curves.zerolag:
        yield f"the line with circles is {_whose_events(results)}"
    yield _thresholds(results, "rate")


def _cumulative_ifar(results: Results) -> Iterator[Clause]:
    yield "the number of events at or above each inverse false-alarm rate of the whole search"
    yield f"the black line is the mean of noise alone, and {_BANDS}"
    curves = results.curves
    known = [event for event in results.loudest_events if event.known and event.ifar]
    if curves is not None and curves.zerolag_ifars:
        yield f"the line with circles is {_whose_events(results)}"
    if known:
        yield "the dashed line with open triangles includes the known signals"
    has_bounds = curves is not None and bool(curves.lower_bounds)
    if has_bounds or any(event.is_lower_bound for event in known):
        yield "an arrowhead marks an event above its whole background, which may lie further right"
    yield _thresholds(results, "count")


def _efficiency(results: Results) -> Iterator[Clause]:
    axes: list[Clause] = []
    if not all(summary.in_distance for summary in results.waveforms):
        axes.append(phrase("the amplitude {}", HRSS))
    if any(summary.in_distance for summary in results.waveforms):
        axes.append("distance")
    has_periods = len(period_names(results.parts)) > 1
    mean = ", as a mean of the periods by livetime" if has_periods else ""
    yield phrase("the share of injections that are found, against {}{}", listed(axes, "or"), mean)
    yield meaning_of_found(results)
    yield f"bands are one standard deviation to either side, and {_NO_DATA_POINTS}"
    yield families(results.waveforms)


def _energy_frequency(results: Results) -> Iterator[Clause]:
    yield phrase(
        "the radiated energy {} at which half of the sources at {} are found, against frequency",
        E_GW,
        distance_text(energy_50_distance(results)),
    )
    yield meaning_of_found(results)
    has_periods = len(period_names(results.parts)) > 1
    period = ", and its color and filling the period" if has_periods else ""
    yield f"a marker's shape gives the waveform's family{period}"
    sensitivities = [summary.sensitivity for summary in results.waveforms if summary.sensitivity]
    for whole in sensitivities:
        if any(part.energy_50 is None for part in (whole.periods or {"": whole}).values()):
            yield "there is no marker where that efficiency is not measured"
            break
    yield families(results.waveforms)


def _sensitive_volume(results: Results) -> Iterator[Clause]:
    yield "the volume in which one event is found, at each false-alarm rate"
    yield _NO_DATA_POINTS


def _trace(results: Results) -> Iterator[Clause]:
    yield "each Robbins-Monro estimate as trials accumulate, with a line for each waveform and test"
    yield "it is divided by the exact limit or, where there is none, by its last value"


_CAPTIONS: dict[str, Callable[[Results], Iterator[Clause]]] = {
    "limits-frequency": _limits_frequency,
    "limits-waveform": _limits_waveform,
    "limits-energy": _limits_energy,
    "exclusion": _exclusion,
    "cumulative-rate": _cumulative_rate,
    "cumulative-ifar": _cumulative_ifar,
    "efficiency": _efficiency,
    "energy-frequency": _energy_frequency,
    "sensitive-volume": _sensitive_volume,
    "trace": _trace,
}
