"""Captions, which describe their own table, and the settings that go with an exported one.

How the numbers were found is for the methods paragraph.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal

import astropy.units as u
import numpy as np
from astropy.units import Quantity

from estlimits._tools.printing import one_line, plain_number, shortest
from estlimits._tools.units import in_solar_masses
from estlimits.cosmology import EUCLIDEAN
from estlimits.reporting import clauses
from estlimits.reporting.at_distance import REASONS, systematics_at_distance
from estlimits.reporting.clauses import E_GW, HRSS
from estlimits.reporting.tables.model import (
    AMPLITUDES,
    EMISSION_MARKS,
    RANGES,
    Column,
    Facts,
    Row,
    Subject,
    are_ranges,
    has_limits,
)
from estlimits.reporting.text import (
    Clause,
    Text,
    as_key,
    distance_text,
    duration_text,
    listed,
    number_text,
    percent_text,
    phrase,
    quoted,
    sentences,
)
from estlimits.results.records import Results, Settings, period_names
from estlimits.results.targeted import TargetedResults

SIMULATED = "these results use simulated input and are not measurements"
E_50 = Text("E 50%", r"$E^{50\%}$")
_NO_LIMIT = REASONS | {
    "no-injections-found": "no injection is loud enough to count",
    "threshold-unreachable": "no outcome can reach the threshold",
    "noise-dominated": "noise alone is too often a detection",
    "not-converged": "the solver did not converge",
    "not-given": "none was given",
}
MEANING_OF_ESTIMATE = (
    "an estimate is the rate at which the observed outcome is the median one, rounded to nearest"
)
# An observed limit's threshold is the zero-lag's own significance.
_SATURATED = "the test is saturated: more signals could not make the zero-lag more significant"
_RATES = {"limit", "lower", "estimate", "expected", "period", "classical"}


def caption(
    runs: list[Results],
    labels: list[Text],
    subject: Subject,
    columns: list[Column],
    rows: list[Row],
    distance: Quantity | None,
) -> Text:
    """Caption a table of waveforms. What differs between its runs follows under their labels."""
    ratios = [column for column in columns if column.kind == "run-ratio"]
    by_run = {}
    for index, (run, label) in enumerate(zip(runs, labels, strict=True)):
        # The first run has a share in every ratio.
        of_run = [
            column for column in columns if column.run == index or (index == 0 and column in ratios)
        ]
        if of_run:
            opening = _opening(run, of_run, distance) if has_limits(of_run) else ""
            by_run[label] = [opening, *_clauses(run, of_run, distance)]

    # Every run has its clauses in the same places, so they are compared place by place.
    places = list(zip(*by_run.values(), strict=True))
    is_shared = [len(set(versions)) == 1 for versions in places]
    said: list[Clause] = []
    for place, versions in enumerate(places):
        said.append(versions[0] if is_shared[place] else "")
    if not said[0]:
        said[0] = subject.title
    for label, run_clauses in by_run.items():
        differing = [
            clause for place, clause in enumerate(run_clauses) if clause and not is_shared[place]
        ]
        if differing:
            said.append(phrase("for {}, {}", quoted(label.plain), Text.join(differing, "; ")))
    if ratios:
        divisor = quoted(labels[1].plain) if len(labels) == 2 else "a later run"
        template = "the ratio of runs is the limit for {} divided by that for {}"
        said.append(phrase(template, quoted(labels[0].plain), divisor))
    failures = []
    for column in columns:
        kind = runs[column.run].settings.kind
        failures += [(kind, row.statuses.get(column.key, "ok")) for row in rows]
    return sentences([*said, *why_no_limit(failures)])


def why_no_limit(statuses: Iterable[tuple[str, str]]) -> list[Clause]:
    """Say why limits or upper ends are missing, given the kind and the status of each."""
    reasons: dict[str, list[str]] = {}
    for kind, status in statuses:
        if status == "ok":
            continue
        reason = _NO_LIMIT.get(status, status)
        if status == "threshold-unreachable" and kind != "null":
            reason = _SATURATED
        reasons.setdefault("upper end" if kind == "interval" else "limit", []).append(reason)
    return [
        f"there is no {what} where " + ", or where ".join(dict.fromkeys(of_kind))
        for what, of_kind in reasons.items()
    ]


def _opening(run: Results, columns: list[Column], distance: Quantity | None) -> Text:
    """Say what the columns of limits hold: of what, at which confidence, and in which unit."""
    kinds = {column.kind for column in columns}
    what = "upper limits"
    rounding = "up"
    if run.settings.kind == "interval" and _tests(run, columns):
        what = "central intervals, not upper limits,"
        if "lower" in kinds:
            rounding = "outward"
        elif kinds & _RATES == {"estimate"}:
            what = f"estimates within {what}"
            rounding = "to nearest"
        else:
            what = f"upper ends of {what}"
    units = [column.unit_text for column in columns if column.kind in (*_RATES, "error", "scatter")]
    if not kinds & _RATES:
        what = f"uncertainties of {what}" if units else f"ratios of {what}"
    rate: Clause = "rate density"
    if distance is not None:
        rate = phrase("rate of bursts at {}", distance_text(distance))
    in_unit = phrase(" ({}, rounded {})", units[0], rounding) if units else ""
    level = percent_text(run.settings.confidence)
    return phrase("{} at {} confidence on the {}{}", what, level, rate, in_unit)


def _clauses(run: Results, columns: list[Column], distance: Quantity | None) -> Iterator[Clause]:
    """Give what follows the opening. Every run gives as many clauses, though some are empty."""
    settings = run.settings
    tests = _tests(run, columns)
    kinds = {column.kind for column in columns}
    yield _sources(run, columns, distance)
    yield tests_used(tests, settings.kind, phrase(" at {}", threshold(settings)), "the zero-lag")
    for kind, meaning in _meanings(run, columns).items():
        yield meaning if kind in kinds else ""
    yield _sensitivities(run, columns)

    left_out = ""
    if "amplitude" in kinds:
        left_out = "the amplitudes do"
    elif "sensitivity" in kinds:
        left_out = "the sensitivities do"
    yield calibration(
        _systematics(run, distance),
        settings.calibration_error,
        included="all the limits" if has_limits(columns) else "",
        left_out=left_out,
    )
    passed = clauses.passed_tests(run).among(tests)
    yield clauses.detection(passed, settings.kind) if has_limits(columns) else ""
    yield clauses.closed_box(run)
    yield simulated(run)


def _systematics(run: Results, distance: Quantity | None) -> str:
    """Name the way that the table's limits allow for errors."""
    return run.settings.systematics if distance is None else systematics_at_distance(run)


def _tests(run: Results, columns: list[Column]) -> list[str]:
    """List the run's tests that these columns show."""
    shown = {column.test for column in columns}
    if any(column.kind == "ratio" for column in columns):
        shown |= {"let", "est"}
    return [test for test in run.settings.tests if test in shown]


def _sources(run: Results, columns: list[Column], distance: Quantity | None) -> Clause:
    """Say what space the sources are in and what they radiate, as far as the columns need it."""
    settings = run.settings
    if settings.cosmology == EUCLIDEAN:
        space = "space is Euclidean"
    elif are_ranges(columns):
        space = f"the cosmology is {settings.cosmology}"
    elif distance is None:
        space = f"volumes are comoving in the {settings.cosmology} cosmology"
    else:
        space = f"distance is luminosity distance in the {settings.cosmology} cosmology"
    if settings.energy is None:
        return space

    pattern = clauses.emission(run, lambda emission: EMISSION_MARKS[emission])
    if not any(map(_depends_on_energy, columns)):
        return "" if settings.emission == "isotropic" else phrase("sources radiate {}", pattern)
    sources = "sources"
    if any(summary.in_distance for summary in run.waveforms):
        sources += " injected in amplitude"
    energy = clauses.energy(run)
    if energy is None and any(column.kind == "energy" for column in columns):
        energy = phrase("the listed {}", E_GW)
    elif energy is None:
        energy = Text.of("their waveform's energy")
    return phrase("{}, and {} radiate {} {}", space, sources, energy, pattern)


def _depends_on_energy(column: Column) -> bool:
    """Tell whether a column's numbers would change if the sources radiated another energy."""
    return column.kind != "frequency" and column.measure not in (*AMPLITUDES, "energy_50")


def _meanings(run: Results, columns: list[Column]) -> dict[str, Clause]:
    """Say what each kind of column holds, where its head does not say enough."""
    settings = run.settings
    tests = _tests(run, columns)
    printed_kinds = [column.kind for column in columns if column.in_print]
    limit = "upper end" if settings.kind == "interval" else "limit"

    frequency: Clause = ""
    if "frequency" in printed_kinds:
        frequency = phrase("the frequency {} relates amplitude to distance", Text("f", "$f$"))
        if any(summary.frequency_varies for summary in run.waveforms):
            frequency = phrase("{}, and is a median where injections differ in it", frequency)

    expected = f"an expected {limit} is the median of those that noise alone would give"
    if settings.kind == "null":
        expected = (
            "an expected limit is of another kind: it is the median, under noise alone, of the "
            "observed limits that would use the opened zero-lag's significance"
        )
    if printed_kinds.count("expected") > len(tests):
        expected += ", with its bands"

    # A caption that has named the threshold already need only point to it.
    level: Clause = _single_event_threshold(run)
    if tests and settings.kind == "null" and settings.ifar_threshold is None:
        level = "the detection threshold"
    classical = "the upper limit {} takes the volume-time beyond {}, and presumes no event there"
    return {
        "frequency": frequency,
        "amplitude": phrase("bursts arrive with the amplitude {}", HRSS),
        "estimate": MEANING_OF_ESTIMATE,
        "expected": expected,
        "period": _meaning_of_periods(run, limit),
        "error": _meaning_of_errors(run),
        "scatter": "the scatter is between backgrounds of this size, and is no error on the limit",
        "classical": phrase(classical, classical_formula(run), level),
        "sensitivity": meaning_of_found(run, level),
    }


def _meaning_of_periods(run: Results, limit_name: str) -> Clause:
    """Say what a period's own limit is."""
    meaning = f"a period's {limit_name} is that of the period alone"
    if run.settings.kind == "null":
        fap = plain_number(shortest(run.settings.fap_threshold, 3))
        meaning += f", at the whole search's false-alarm probability of {fap}"
    of_periods = [limit.period_limits for limit in run.limits if limit.period_limits is not None]
    if any(np.isnan(rates).any() for rates in of_periods):
        meaning += "; some periods alone set no limit"
    return meaning


def _meaning_of_errors(run: Results) -> Clause:
    """Say where the errors come from."""
    origins = []
    if any(limit.solver != "exact" for limit in run.limits):
        origins.append("the solver")
    origins.append("the finite number of injections")
    if clauses.is_interpolated(run):
        origins.append("their interpolation")
    return phrase("errors are one standard deviation, from {}", listed(origins))


def _single_event_threshold(run: Results) -> Text:
    """State how significant one event must be, to be a detection by itself.

    A prior moves that from an `ifar_threshold`, so an IFAR is given only if the LET found it.
    """
    settings = run.settings
    ifar = next(iter(run.threshold_ifars.get("let", ())), None)
    by_formula = all(limit.fap_from == "formula" for limit in run.limits if limit.test == "let")
    by_formula &= all(test.fap_from == "formula" for test in run.tests if test.test == "let")
    if settings.ifar_threshold is None:
        return threshold(settings)
    if ifar is None or not by_formula:
        return phrase("a false-alarm probability of {}", number_text(settings.fap_threshold, 3))
    return phrase("an inverse false-alarm rate of {} yr", number_text(ifar, 3))


def meaning_of_found(run: Results, level: Clause = "") -> Clause:
    """Say which events the sensitivities count: by the user's threshold, or else a detection's.

    `level` words the second.
    """
    at_given_threshold = clauses.found_at_given_threshold(run)
    if at_given_threshold:
        return at_given_threshold
    found = phrase("{} {}", clauses.FOUND_BEYOND, level or _single_event_threshold(run))
    if run.parts and run.limits and all(limit.classical_limit is None for limit in run.limits):
        return phrase("{} or, if none can reach that, beyond the whole background", found)
    return found


def _sensitivities(run: Results, columns: list[Column]) -> Clause:
    """Say what the symbols of the sensitivities stand for."""
    columns = [column for column in columns if column.kind == "sensitivity"]
    measures = {column.measure for column in columns}
    symbols: list[tuple[Text, Clause]] = []
    if measures.intersection(AMPLITUDES):
        symbols.append((HRSS, "the amplitude at the stated efficiency"))
    if measures.intersection(RANGES):
        reach = "distance" if run.settings.cosmology == EUCLIDEAN else "luminosity distance"
        symbols.append((Text("the range", "$r$"), f"the {reach} at the stated efficiency"))
    if "sensitive_distance" in measures:
        symbols.append((Text("the distance", "$D$"), "the sensitive volume's radius"))
    if "volume_time" in measures:
        symbols.append((Text("VT", "$VT$"), "the sensitive volume-time"))
    if "energy_50" in measures:
        where = distance_text(energy_50_distance(run))
        symbols.append((E_50, phrase("the energy found half the time at {}", where)))
    if not symbols:
        return ""
    definitions = [phrase("{} is {}", *symbols[0])]
    definitions += [phrase("{} {}", symbol, meaning) for symbol, meaning in symbols[1:]]
    clause = phrase("here {}", listed(definitions))
    if any(column.is_error for column in columns):
        clause = phrase("{}; their errors are one standard deviation", clause)
    if any(column.of_period for column in columns):
        return phrase("{}; a period's are at the threshold of the whole search", clause)
    return clause


def threshold(settings: Settings) -> Text:
    """State the threshold of a detection, in the form in which the user gave it."""
    if settings.ifar_threshold is None:
        return phrase("a false-alarm probability of {}", number_text(settings.fap_threshold))
    return phrase("an inverse false-alarm rate of {}", duration_text(settings.ifar_threshold))


def tests_used(tests: Sequence[str], kind: str, at_threshold: Clause, whose: str) -> Clause:
    """Name the tests, and what their limits take from the zero-lag."""
    if not tests:
        return ""
    names = [clauses.introduced(test) for test in tests]
    if kind == "null":
        return phrase("the limits presume no detection by {}{}", listed(names, "or"), at_threshold)
    what = "intervals" if kind == "interval" else "limits"
    return phrase("the {} use {}'s observed significance under {}", what, whose, listed(names))


def calibration(systematics: str, error: float, *, included: str, left_out: str) -> Clause:
    """Say which columns allow for the systematic errors, and which of them do not.

    `included` names the first, and `left_out` the second, with its verb. Either may be empty.
    """
    calibration_error = phrase("a calibration error of {}", percent_text(error))
    if not included:
        if error and left_out:
            return phrase("{} not allow for {}", left_out, calibration_error)
        return ""
    exception = f", but {left_out} not" if left_out else ""
    if systematics == "marginalize":
        errors: list[Clause] = ["the injection error"]
        if error:
            errors.append(calibration_error)
        return phrase("{} allow for {} by averaging{}", included, listed(errors), exception)
    if not error:
        return ""
    return phrase("{} allow for {} at its worst{}", included, calibration_error, exception)


def simulated(run: Results) -> Clause:
    """Say that the results are no measurement, if any input was simulated."""
    if clauses.is_forecast(run):
        return "this is a forecast from simulated noise, not a measurement"
    return SIMULATED if run.simulated else ""


def energy_50_distance(run: Results) -> Quantity | None:
    """Find the distance at which the run gives the energy that is found half the time."""
    for summary in run.waveforms:
        if summary.sensitivity and summary.sensitivity.energy_50_distance is not None:
            return summary.sensitivity.energy_50_distance
    return None


def classical_formula(results: Results) -> Text:
    """Write the classical limit at the run's confidence, which at 90% is 2.303/VT."""
    events = plain_number(shortest(-math.log1p(-results.settings.confidence), 4))
    return Text(f"{events}/VT", f"${events}/VT$")


def settings_of(results: Results) -> Facts:
    """Gather the settings of a run's limits, for formats that take them one by one."""
    settings = results.settings
    facts: Facts = {"confidence_percent": shortest(100 * settings.confidence, 12)}
    if settings.energy is not None:
        facts["energy_msun"] = shortest(in_solar_masses(settings.energy))
        facts["emission"] = settings.emission
    return facts | {
        "cosmology": settings.cosmology,
        "kind": settings.kind,
        "fap_threshold": shortest(settings.fap_threshold),
        "k": Decimal(settings.k),
        "prior": settings.prior,
        **search_facts(results),
        **marks(results),
    }


def findings_of(results: Results | TargetedResults) -> Facts:
    """Gather the primary test's name and each test's false-alarm probability, for the macros."""
    facts: Facts = {}
    if results.settings.primary:
        facts["primary"] = one_line(clauses.heading_of_test(results.settings.primary))
    for result in results.tests:
        digits = clauses.fap_digits(result.fap, results.settings.fap_threshold)
        facts[f"{as_key(result.test)}_fap"] = shortest(result.fap, digits)
    return facts


def search_facts(results: Results) -> Facts:
    """Gather the search's livetimes, periods and classes as named values, where it has them."""
    settings = results.settings
    facts: Facts = {}
    for name in ("ifar_threshold", "zerolag_livetime", "background_livetime"):
        time = getattr(settings, name)
        if time is not None:
            facts[f"{name}_yr"] = shortest(time.to_value(u.yr))
    periods = period_names(results.parts)
    if periods:
        facts["periods"] = one_line("; ".join(periods))
    classes = clauses.class_names(results.parts)
    if classes:
        facts["classes"] = one_line("; ".join(classes))
    if len(results.parts) > 1:
        facts["weights"] = settings.weights
    if settings.known_signals:
        facts["known_signals"] = Decimal(len(settings.known_signals))
    return facts


def marks(results: Results) -> Facts:
    """Say whether the results are simulated, or of a closed box, as named values."""
    facts: Facts = {"simulated": " and ".join(results.simulated) or "nothing"}
    if results.settings.closed_box:
        facts["box"] = "closed, with a stand-in" if results.settings.stand_in else "closed"
    return facts


def caveats_of(results: Results, distance: Quantity | None) -> Facts:
    """Gather what else changes the meaning of a run's numbers, as named values. Few have any."""
    settings = results.settings
    facts: Facts = {}
    systematics = _systematics(results, distance)
    if settings.calibration_error or systematics != "shift":
        facts["systematics"] = systematics
        facts["calibration_error"] = shortest(settings.calibration_error)
    sensitivity_threshold = clauses.sensitivity_threshold(results)
    if sensitivity_threshold is not None:
        facts["sensitivity_threshold"] = shortest(sensitivity_threshold)
    passed = clauses.passed_tests(results)
    if passed.names:
        facts["threshold_passed_by"] = one_line("; ".join(passed.names))
    return facts


def caveats_of_passed(passed: clauses.PassedTests) -> Facts:
    """Name the tests whose threshold is passed, and the one by which there is a detection."""
    caveats: Facts = {}
    if passed.names:
        caveats["threshold_passed_by"] = one_line("; ".join(passed.names))
    if passed.detection:
        caveats["detection_by"] = one_line(passed.detection)
    return caveats
