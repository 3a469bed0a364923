"""What both captions and the methods paragraph say of a run: its tests, sources and outcome."""

from collections.abc import Callable
from typing import Any, NamedTuple

from estlimits._tools.printing import shortest
from estlimits.population.grids import MIXED, QUANTILES
from estlimits.reporting.text import Clause, Text, energy_text, listed, number_text, phrase, quoted
from estlimits.results.records import PartSummary, Results, Verdict, energy_of, is_by_rate
from estlimits.results.targeted import TargetedResults
from estlimits.significance.registry import BUILT_IN

HRSS = Text("hrss", r"$h_\mathrm{rss}$", "h_rss")
E_GW = Text("E_GW", r"$E_\mathrm{GW}$")
FOUND_BEYOND = "sensitivities count single events beyond"
_MOST_DIGITS = 15
FAMILY_NOUNS = {
    "Sine-Gaussian": "sine-Gaussian",
    "White-noise burst": "white-noise burst",
    "Gaussian": "Gaussian pulse",
    "Ringdown": "ringdown",
}
EMISSION = {
    "isotropic": "isotropically",
    "circular": "as a rotating system",
    "linear": "as a linearly polarized system",
    "mixed": "in a pattern that differs between periods",
}


def heading_of_test(name: str) -> str:
    """Name a test at the head of a column: by its initials, or else as the config does."""
    if name not in BUILT_IN:
        return name
    return BUILT_IN[name].initials or name


def name_of_test(name: str) -> Text:
    """Give a test's full name, as it stands in a sentence."""
    if name in BUILT_IN:
        return Text.of(f"the {BUILT_IN[name].title}")
    return phrase("the test {}", quoted(name))


def introduced(name: str) -> Text:
    """Give a test's full name, with the initials that head its column."""
    heading = heading_of_test(name)
    if heading == name:
        return name_of_test(name)
    return phrase("{} ({})", name_of_test(name), heading)


def class_names(parts: list[PartSummary]) -> list[str]:
    return list(dict.fromkeys(part.name for part in parts if part.name))


def pipelines(results: Results) -> int:
    """Count the most pipelines whose false-alarm rates were combined in any part of the search."""
    return max((part.pipelines for part in results.parts), default=1)


def configured(results: Results | TargetedResults, section: str, key: str) -> Any:
    """Look up a choice that only the run's config records. Limits from arrays give None."""
    return results.provenance.get("config", {}).get(section, {}).get(key)


def is_forecast(results: Results) -> bool:
    """Tell whether the noise is simulated, and there are no events, not even in a closed box."""
    has_events = bool(results.tests) or results.settings.closed_box
    return "background" in results.simulated and not has_events


def is_interpolated(results: Results) -> bool:
    """Tell whether any grid was interpolated, so that the injection error includes that."""
    return any(summary.grid_method in (QUANTILES, MIXED) for summary in results.waveforms)


def closed_box(results: Results) -> Clause:
    """Say that the box is closed, if it is."""
    if not results.settings.closed_box:
        return ""
    slide = results.settings.stand_in
    if slide:
        return f"this is a rehearsal with a closed box: slide {slide} stands in for the zero-lag"
    return "the box is closed: the zero-lag's events were not looked at"


def fap_digits(fap: float, threshold: float) -> int:
    """Count the digits that a FAP needs, to show on which side of the threshold it lies."""
    passes = fap <= threshold
    for digits in range(2, _MOST_DIGITS):
        seems_to_pass = float(shortest(fap, digits)) <= threshold
        if seems_to_pass == passes:
            return digits
    return _MOST_DIGITS


class PassedTests(NamedTuple):
    """The tests whose threshold the zero-lag passes, and the one by which it is a `detection`."""

    names: list[str]
    detection: str | None

    def among(self, tests: list[str]) -> "PassedTests":
        """Leave out the comparisons that are not among these tests."""
        names = [name for name in self.names if name == self.detection or name in tests]
        return PassedTests(names, self.detection)


def detecting_test(verdict: Verdict | None) -> str | None:
    """Name the test by which the zero-lag is a detection, if it is one."""
    if verdict is None or not verdict.is_detection:
        return None
    return verdict.test


def passed_tests(results: Results | TargetedResults) -> PassedTests:
    """Find the tests whose threshold a run's zero-lag passes."""
    detection = detecting_test(results.verdict)
    names = []
    for result in results.tests:
        passes_as_comparison = (
            not result.is_primary and result.fap <= results.settings.fap_threshold
        )
        if result.test == detection or passes_as_comparison:
            names.append(result.test)
    return PassedTests(names, detection)


def detection(passed: PassedTests, kind: str, whose: str = "the zero-lag") -> Clause:
    """Say that the zero-lag is a detection, or that it voids a comparison's null limits."""
    outcomes = []
    if passed.detection:
        outcomes.append(phrase("is a detection by {}", name_of_test(passed.detection)))
    comparisons = [name_of_test(name) for name in passed.names if name != passed.detection]
    if kind == "null" and comparisons:
        outcomes.append(phrase("passes the threshold of {}", listed(comparisons)))
    if not outcomes:
        return ""
    clause = phrase("{} {}", whose, listed(outcomes))
    if kind != "null":
        return clause
    limits = ", whose limits" if len(passed.names) == 1 else "; the limits of these tests"
    return phrase("{}{} presume a null result and do not hold", clause, limits)


def energy(results: Results) -> Text | None:
    """State the energy that the sources of every waveform radiate; None if it is not one."""
    in_amplitude = [summary for summary in results.waveforms if not summary.in_distance]
    energies = {energy_text(energy_of(results, summary)) for summary in in_amplitude}
    return energies.pop() if len(energies) == 1 else None


def emission(results: Results, whose: Callable[[str], Text]) -> Text:
    """Say how the sources radiate. If that differs, `whose` points to each pattern's waveforms."""
    if results.settings.emission != "mixed":
        return Text.of(EMISSION[results.settings.emission])
    present = {summary.emission for summary in results.waveforms}
    ways: list[Clause] = []
    for pattern, words in EMISSION.items():
        if pattern not in present:
            continue
        if pattern == "isotropic":
            ways.append(words)
        else:
            ways.append(phrase("{} ({})", words, whose(pattern)))
    return listed(ways, "or")


def sensitivity_threshold(results: Results) -> float | None:
    """Find the threshold that the user gave for the sensitivities, if any."""
    for summary in results.waveforms:
        if summary.sensitivity and summary.sensitivity.threshold_is_given:
            return summary.sensitivity.threshold
    # An earlier release's results do not mark it.
    return configured(results, "sensitivity", "threshold")


def found_at_given_threshold(results: Results) -> Clause:
    """Say which events the sensitivities count, if the user gave them a threshold."""
    threshold = sensitivity_threshold(results)
    if threshold is None:
        return ""
    level = "a ranking statistic of {}"
    if is_by_rate(results.parts):
        level = "an inverse false-alarm rate of {} yr"
    where = " in their own class" if len(class_names(results.parts)) > 1 else ""
    return phrase(f"{FOUND_BEYOND} {level}{where}", number_text(threshold))
