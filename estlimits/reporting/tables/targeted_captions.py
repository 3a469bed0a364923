"""What the tables of a targeted search say of their numbers: captions, and named values."""

from collections.abc import Iterator, Sequence
from decimal import Decimal

from estlimits._tools.printing import one_line, rounded, shortest
from estlimits.cosmology import EUCLIDEAN
from estlimits.reporting import clauses
from estlimits.reporting.tables import caption
from estlimits.reporting.tables.model import Column, Facts, Row, RunHeading
from estlimits.reporting.targeted.methods import CLOSED_BOX, sources, targeted_methods
from estlimits.reporting.text import (
    Clause,
    Text,
    as_key,
    counted,
    listed,
    number_text,
    percent_text,
    phrase,
    quoted,
    sentences,
    with_symbols,
)
from estlimits.results.targeted import (
    NOT_INJECTED,
    OWN_DISTANCE,
    EnergyLimit,
    FractionLimit,
    TargetedResults,
)

SYMBOLS = {
    "distance_50": Text("D50", r"$D^{50\%}$"),
    "distance_90": Text("D90", r"$D^{90\%}$"),
    "energy_90": Text("E90", r"$E^{90\%}$"),
}
LOUDEST_MARK = "*"
_P_VALUE = Text("the p-value", "$p$")
_WEIGHTS = {
    "given": "the targets have weights",
    "volume": "each target is weighted by its range over its distance, cubed",
}


def heading(results: TargetedResults, digits: int) -> RunHeading:
    """Gather what an exported table states about the search."""
    settings = results.settings
    facts: Facts = {
        "targets": Decimal(len(results.targets)),
        "confidence_percent": shortest(100 * settings.confidence, 12),
        "kind": settings.kind,
        "fap_threshold": shortest(settings.fap_threshold),
        "k": Decimal(settings.k),
        "weights": settings.weights,
        "cosmology": settings.cosmology,
        "calibration_error": shortest(settings.calibration_error),
        "simulated": " and ".join(results.simulated) or "nothing",
    }
    if settings.closed_box:
        facts["box"] = "closed"
    return RunHeading(
        label=Text.of(results.title),
        prefix="",
        settings=facts,
        warnings=[one_line(warning) for warning in results.warnings],
        caveats=caption.caveats_of_passed(clauses.passed_tests(results)),
        methods=targeted_methods(results).text.plain,
        findings=caption.findings_of(results) | _findings(results, digits),
    )


def _findings(results: TargetedResults, digits: int) -> Facts:
    """Gather what a paper's sentences say of the targets."""
    targets = results.targets
    with_distance = sum(target.distance is not None for target in targets)
    facts: Facts = {"targets_with_distance": Decimal(with_distance)}
    if results.settings.closed_box:
        return facts
    facts["empty_windows"] = Decimal(sum(target.statistic is None for target in targets))
    first = min(targets, key=lambda target: (target.p_value, target.statistic is None))
    assert first.p_value is not None
    facts["smallest_p_value"] = rounded(first.p_value, digits)
    if first.statistic is not None:
        facts["most_significant_target"] = one_line(first.name)
    for result in results.tests:
        if result.fap_min is not None:
            facts[f"{as_key(result.test)}_fap_min"] = shortest(result.fap_min, digits)
    return facts


def of_targets(results: TargetedResults, columns: Sequence[Column], rows: Sequence[Row]) -> Text:
    """Caption the table with a row for each target. Only these columns are in print."""
    keys = {column.key for column in columns}
    measures = {column.measure for column in columns}
    said: list[Clause] = [f"results for {_all_targets(results)}"]
    if "p_value" in keys:
        meaning = "the chance that noise gives the on-source window an event as loud as its loudest"
        said.append(phrase(f"for each, {{}} is {meaning}", _P_VALUE))
        if any("p_value" in row.texts for row in rows):
            said.append(phrase("an empty window has no event, and {} is then 1", _P_VALUE))
    if any(row.footnote.plain for row in rows):
        said.append("a star marks an event louder than its target's whole off-source")
    has_exclusions = bool(measures & SYMBOLS.keys())
    if has_exclusions:
        percents = [50] if "distance_50" in measures else []
        if measures & {"distance_90", "energy_90"}:
            percents.append(90)
        said += _exclusion_distances(results, percents)
    if "energy_90" in measures:
        meaning = "the excluded energy {}, rounded up, puts {} at the target's own distance"
        said.append(phrase(meaning, SYMBOLS["energy_90"], SYMBOLS["distance_90"]))
    said.append(_errors(columns))
    if any(column.key not in row.cells | row.texts for column in columns for row in rows):
        said.append("dots stand for what is not known, or what the injections do not give")
    return sentences([*said, *_circumstances(results, "the exclusions", has_exclusions)])


def of_medians(results: TargetedResults, columns: Sequence[Column], rows: Sequence[Row]) -> Text:
    """Caption the table of median exclusion distances."""
    medians = [column for column in columns if column.measure]
    percents = [percent for percent in (50, 90) if f"distance_{percent}" in _keys(medians)]
    said: list[Clause] = [f"median exclusion distances of {_all_targets(results)}"]
    if percents:
        said += _exclusion_distances(results, percents, has_energies="energy" in _keys(columns))
    said.append("a target with no such distance counts as 0 in the median")
    if "targets_without" in _keys(columns):
        said.append(
            phrase("the column No {} counts the targets without that one", SYMBOLS["distance_90"])
        )
    if any(exclusion.reason == NOT_INJECTED for exclusion in results.exclusions):
        rest = ", and the column Targets counts the rest"
        rest = rest if "targets_injected" in _keys(columns) else ""
        said.append(f"targets with no injections of a waveform are left out{rest}")
    if any(column.key not in row.cells for column in medians for row in rows):
        said.append("there is no median where at least half of the targets have no distance")
    return sentences([*said, *_circumstances(results, "the distances", bool(percents))])


def of_energy_limits(results: TargetedResults, columns: Sequence[Column]) -> Text:
    """Caption the table of limits on the energy that every target emits."""
    opening = phrase(
        "upper limits at {} confidence on the energy {} of each target, if all emit the same",
        percent_text(results.settings.confidence),
        clauses.E_GW,
    )
    return sentences([opening, *_of_limits(results, results.energy_limits, columns)])


def of_fractions(results: TargetedResults, columns: Sequence[Column]) -> Text:
    """Caption the table of limits on the fraction of targets that emit."""
    opening = phrase(
        "upper limits at {} confidence on the fraction of targets that emit, which is each one's "
        "chance to do so",
        percent_text(results.settings.confidence),
    )
    said: list[Clause] = [opening]
    described = {limit.name: sources_of(limit) for limit in results.populations}
    for name, words in described.items():
        said.append(phrase("the sources of {} are {}", quoted(name), with_symbols(words)))
    return sentences([*said, *_of_limits(results, results.populations, columns)])


def sources_of(limit: FractionLimit) -> str:
    """Describe the sources of a population."""
    if limit.words.energy:
        return str(limit.words)
    return f"{limit.words}, each radiating its waveform's energy"


def _keys(columns: Sequence[Column]) -> set[str]:
    return {column.key for column in columns}


def _all_targets(results: TargetedResults) -> str:
    if len(results.targets) == 1:
        return "the target"
    return f"the {counted(len(results.targets), 'target', 'targets')}"


def _exclusion_distances(
    results: TargetedResults, percents: Sequence[int], has_energies: bool = False
) -> Iterator[Clause]:
    """Say what exclusion distances are, and for which sources."""
    rival = "the on-source event or, if the window is empty, found at all"
    if results.settings.closed_box:
        rival = "an off-source event with a p-value near 0.5, which stands in for the on-source"
    symbols = [SYMBOLS[f"distance_{percent}"] for percent in percents]
    shares = [f"{percent}%" for percent in percents]
    if len(percents) > 1:
        symbols[1] = phrase("({})", symbols[1])
        shares[1] = f"({shares[1]})"
    yield phrase(
        "a target's exclusion distance {}, rounded down, is that at which {} of sources would be "
        f"louder than {rival}",
        Text.join(symbols, " "),
        " ".join(shares),
    )
    if not has_energies:
        yield sources(results)
    yield _emission(results)
    if any(target.duty_cycle < 1 for target in results.targets):
        yield "sources that come when no data were taken count as missed"


def _emission(results: TargetedResults) -> Clause:
    """Say how the sources radiate, where that turned an amplitude into a distance."""
    by_pattern: dict[str, list[str]] = {}
    for summary in results.waveforms:
        if summary.emission is not None:
            by_pattern.setdefault(summary.emission, []).append(summary.name)
    ways: list[Clause] = []
    for pattern, names in by_pattern.items():
        if len(names) == len(results.waveforms):
            ways.append(clauses.EMISSION[pattern])
        else:
            ways.append(phrase("{} ({})", clauses.EMISSION[pattern], Text.join(names, ", ")))
    return phrase("sources radiate {}", listed(ways, "or")) if ways else ""


def _errors(columns: Sequence[Column]) -> Clause:
    if not any(column.kind == "error" for column in columns):
        return ""
    return "errors are one standard deviation, from the injections"


def _of_limits(
    results: TargetedResults,
    limits: Sequence[EnergyLimit | FractionLimit],
    columns: Sequence[Column],
) -> Iterator[Clause]:
    """Say what any limits on the sample presume, and why some are missing."""
    settings = results.settings
    tests = list(dict.fromkeys(column.test for column in columns if column.test))
    yield "the limits are rounded up, and presume that the targets are independent"
    at_threshold = phrase(
        " at a false-alarm probability of {}", number_text(settings.fap_threshold)
    )
    yield caption.tests_used(tests, settings.kind, at_threshold, whose="the sample")
    if "est" in tests:
        yield f"the EST stacks up to {counted(settings.k, 'target', 'targets')}"
    if len(tests) > 1 and settings.primary in tests:
        yield phrase("the primary test is {}", clauses.name_of_test(settings.primary))
    yield _WEIGHTS.get(settings.weights, "")
    yield _emission(results)
    yield from _unseen(results, limits)
    yield _errors(columns)
    reasons = dict.fromkeys(
        limit.reason for limit in limits if limit.reason and limit.test in tests
    )
    if reasons:
        yield phrase("a missing limit means that {}", Text.join(map(str, reasons), "; or that "))
    passed = clauses.passed_tests(results).among(tests)
    yield clauses.detection(passed, settings.kind, whose="the sample")
    yield from _circumstances(results, "the limits", are_shown=True)


def _unseen(
    results: TargetedResults, limits: Sequence[EnergyLimit | FractionLimit]
) -> Iterator[Clause]:
    """Say which targets add no signal to these limits."""
    at_own_distance = [
        isinstance(limit, EnergyLimit) or limit.words.place == OWN_DISTANCE for limit in limits
    ]
    unknown = sum(target.distance is None for target in results.targets)
    if unknown and any(at_own_distance):
        where = "" if all(at_own_distance) else f"for sources {OWN_DISTANCE}, "
        share = f"{unknown} of {len(results.targets)}"
        yield f"{where}targets of unknown distance ({share}) are taken to give no signal"
    if any(exclusion.reason == NOT_INJECTED for exclusion in results.exclusions):
        yield "a target with no injections of a waveform is taken not to see it"


def _circumstances(results: TargetedResults, what: str, are_shown: bool) -> Iterator[Clause]:
    """Give a caption's last clauses. `what` names its results, if any `are_shown`."""
    settings = results.settings
    if are_shown:
        yield caption.calibration("", settings.calibration_error, included=what, left_out="")
    if settings.cosmology != EUCLIDEAN:
        yield phrase("distance is luminosity distance in the {} cosmology", settings.cosmology)
    yield CLOSED_BOX if settings.closed_box else ""
    yield caption.SIMULATED if results.simulated else ""
