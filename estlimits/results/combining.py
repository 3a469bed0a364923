"""Whatever can be reported, as `Results`: a run, a saved run, or limits that come without one."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any, NamedTuple, TypeAlias, cast

import astropy.units as u

from estlimits._tools.errors import InputError
from estlimits._tools.units import in_solar_masses
from estlimits.limits.result import Limit
from estlimits.measurements.campaign import parsed
from estlimits.response.record import (
    Detection,
    NoResponseError,
    Response,
    WaveformResponse,
    check_bounds,
)
from estlimits.results.assembly import named_as
from estlimits.results.records import (
    TEST_OPTIONS,
    PartSummary,
    Results,
    Settings,
    TestResult,
    WaveformSummary,
    doubts_of,
    energy_of,
    verdict_of,
    with_verdict,
)
from estlimits.results.storage import all_sky_only, load
from estlimits.results.targeted import TargetedResults
from estlimits.significance.registry import by_priority, has_option

# One limit, a list of them, or a dictionary of either by waveform.
Limits: TypeAlias = Limit | Sequence[Limit] | Mapping[str, Limit | Sequence[Limit]]
Run: TypeAlias = Results | str | os.PathLike[str] | Limits


def as_results(run: Run | TargetedResults) -> Results:
    """Take results as they are, load them from a path, or make them of limits."""
    if isinstance(run, Results | TargetedResults):
        return all_sky_only(run)
    if isinstance(run, str | os.PathLike):
        return all_sky_only(load(run), run)
    if _are_limits(run):
        return _results_of(run)
    raise InputError(
        "expected the Results of a run, the folder that they were saved in, or one or more Limits; "
        f"but got a {type(run).__name__}"
    )


def as_runs(runs: Run | Sequence[Run]) -> list[Results]:
    """Give the results of one run or of several. A list of Limits is one run."""
    is_one_run = _are_limits(runs) or isinstance(runs, Results | str | os.PathLike)
    if is_one_run or not hasattr(runs, "__iter__"):
        return [as_results(cast(Run, runs))]
    listed: list[Any] = list(cast(Any, runs))
    if _are_limits(listed):
        return [as_results(listed)]
    return [as_results(run) for run in listed]


def _are_limits(value: object) -> bool:
    """Say whether this has one of the forms of `Limits`."""
    if isinstance(value, list | tuple):
        return bool(value) and all(isinstance(item, Limit) for item in value)
    return isinstance(value, Limit | Mapping)


class _Entry(NamedTuple):
    """A limit, the name of its row, and the results that it came with, at its own energy."""

    name: str
    limit: Limit
    context: Results


def _results_of(limits: Limits) -> Results:
    """Make one run's results of separate limits, with a row for each waveform."""
    entries = [_Entry(name, limit, _context_at_energy(limit)) for name, limit in _named(limits)]
    contexts = [entry.context for entry in entries]
    tests = list(dict.fromkeys(entry.limit.test for entry in entries))
    all_limits = _every_cell(entries, tests)
    settings = _shared_settings(entries, tests)
    test_results = _test_results(contexts, settings)
    verdict = verdict_of(test_results, settings.fap_threshold)
    no_response_reason = None
    try:
        response = with_verdict(_joined_response(entries), settings.primary, verdict)
        check_bounds(response)
    except NoResponseError as error:
        response = None
        no_response_reason = error.reason
    doubts = []
    simulated = []
    threshold_ifars = {}
    for context in contexts:
        doubts += [doubt for doubt in context.doubts if doubt.test in (None, *tests)]
        simulated += context.simulated
        threshold_ifars.update(context.threshold_ifars)
    return replace(
        contexts[0],
        settings=settings,
        simulated=list(dict.fromkeys(simulated)),
        limits=all_limits,
        waveforms=_summaries(entries),
        parts=[_with_all_thresholds(part, contexts) for part in contexts[0].parts],
        response=response,
        no_response_reason=no_response_reason,
        threshold_ifars=threshold_ifars,
        tests=test_results,
        verdict=verdict,
        doubts=(*dict.fromkeys(doubts), *doubts_of(all_limits)),
    )


def _named(limits: Limits) -> list[tuple[str, Limit]]:
    """List the limits, each with the name of its row."""
    groups = limits.items() if isinstance(limits, Mapping) else [(None, limits)]
    named = []
    for key, group in groups:
        members = group if isinstance(group, list | tuple) else [group]
        for limit in members:
            if not isinstance(limit, Limit) or limit.context is None:
                raise InputError(f"expected a Limit from upper_limit or a run, not {limit!r:.60}")
            named.append((_row_name(key, limit), limit))
    if not named:
        raise InputError("there are no limits to report")
    return named


def _row_name(key: str | None, limit: Limit) -> str:
    """Name a limit's row by its key in a dictionary, or else by its waveform or its frequency."""
    if key:
        return str(key)
    if limit.waveform:
        return str(limit.waveform)
    if limit.in_distance:
        return "sources"
    return f"{limit.frequency:.6g}"


def _summary_of(limit: Limit, context: Results) -> WaveformSummary:
    """Find the summary of a limit's waveform. One from arrays has a single, nameless summary."""
    for summary in context.waveforms:
        if summary.name == limit.waveform:
            return summary
    return context.waveforms[0]


def _context_at_energy(limit: Limit) -> Results:
    """Give the results that a limit came with, rescaled if it has moved to another energy."""
    context: Results = limit.context
    if limit.in_distance:
        return context
    first_energy = energy_of(context, _summary_of(limit, context))
    if _are_equal(limit.energy, first_energy):
        return context
    return context.at_energy(limit.energy)


def _every_cell(entries: list[_Entry], tests: list[str]) -> list[Limit]:
    """List a limit for each waveform and test, with a placeholder for any that was not given."""
    rows: dict[str, dict[str, Limit]] = {}
    for name, limit, _ in entries:
        row = rows.setdefault(name, {})
        if limit.test in row:
            raise InputError(
                f"two limits are both for {name!r} and the test {limit.test!r}; name each "
                "waveform with `waveform=`, or set runs side by side as a list of lists"
            )
        row[limit.test] = replace(limit, waveform=name)
    limits = []
    for row in rows.values():
        first = next(iter(row.values()))
        for test in tests:
            limits.append(row[test] if test in row else _absent(first, test))
    return limits


def _absent(like: Limit, test: str) -> Limit:
    """Make the placeholder of a test that has no limit, in the row of another limit."""
    return Limit(
        test=test,
        status="not-given",
        reason="no limit of this waveform and test was given",
        waveform=like.waveform,
        frequency=like.frequency,
        solver=like.solver,
        kind=like.kind,
        confidence=like.confidence,
        energy=like.energy,
        cosmology=like.cosmology,
    )


def _summaries(entries: list[_Entry]) -> list[WaveformSummary]:
    """Give each row's summary, under the row's name and with the curves of all its tests."""
    summaries: dict[str, WaveformSummary] = {}
    for name, limit, context in entries:
        summary = _summary_of(limit, context)
        if summary.name != limit.waveform or summary.name != name:
            summary = replace(summary, **named_as(name, parsed(name)))
        summaries[name] = _with_curves_of(summaries.get(name, summary), summary)
    return list(summaries.values())


def _with_curves_of(summary: WaveformSummary, other: WaveformSummary) -> WaveformSummary:
    """Add the exclusion curves of the same waveform by other tests, if their amplitudes agree."""
    if not other.exclusion:
        return summary
    curves = summary.exclusion or other.exclusion
    if other.exclusion["hrss"] != curves["hrss"]:
        return summary
    injections = dict(summary.exclusion_injections or {})
    injections.update(other.exclusion_injections or {})
    return replace(summary, exclusion=curves | other.exclusion, exclusion_injections=injections)


def _with_all_thresholds(part: PartSummary, contexts: list[Results]) -> PartSummary:
    """Gather the part's thresholds by every test."""
    thresholds = {}
    for context in contexts:
        for twin in context.parts:
            if twin.period == part.period and twin.name == part.name:
                thresholds.update(twin.thresholds)
    return replace(part, thresholds=thresholds)


def _test_results(contexts: list[Results], settings: Settings) -> list[TestResult]:
    """Gather each test's significance of the zero-lag. Only one of them stays the primary."""
    by_test = {}
    for context in contexts:
        for result in context.tests:
            by_test[result.test] = replace(result, is_primary=result.test == settings.primary)
    return [by_test[test] for test in settings.tests if test in by_test]


def _shared_settings(entries: list[_Entry], tests: list[str]) -> Settings:
    """Find the settings for the one caption of a table, and refuse limits that differ in them."""
    all_settings = [entry.context.settings for entry in entries]
    primaries = {settings.primary for settings in all_settings}
    candidates = [test for test in tests if test in primaries]
    slide_counts = [settings.slides for settings in all_settings if settings.slides]
    shared: dict[str, Any] = {
        "tests": tests,
        "primary": by_priority(candidates or tests)[0],
        "slides": max(slide_counts, default=None),
    }
    keys = [field.name for field in fields(Settings) if field.name not in shared]
    for key in keys:
        bound_by_it = [entry for entry in entries if _depends_on(entry.limit, key)]
        values = [getattr(entry.context.settings, key) for entry in bound_by_it]
        if values:
            shared[key] = _shared_value(key, values)
    return replace(all_settings[0], **shared)


def _depends_on(limit: Limit, setting: str) -> bool:
    """Say whether a field of `Settings` bears on a limit."""
    if setting in TEST_OPTIONS:
        return has_option(limit.test, setting)
    if setting in ("energy", "emission"):
        return not limit.in_distance
    return True


def _shared_value(key: str, values: list[Any]) -> Any:
    """Give the value that several limits have for one setting. Only their emission may differ."""
    first, *others = values
    for other in others:
        if _are_equal(first, other):
            continue
        if key == "emission":
            return "mixed"
        raise InputError(
            f"these limits differ in `{key}` ({first} and {other}), so they cannot "
            "share a caption; set runs side by side as a list of lists"
        )
    return first


def _are_equal(first: Any, second: Any) -> bool:
    """Compare two settings, allowing quantities their rounding errors."""
    if first is None or second is None:
        return first is second
    if isinstance(first, u.Quantity) and isinstance(second, u.Quantity):
        return bool(u.isclose(first, second, rtol=1e-9))
    return bool(first == second)


def _joined_response(entries: list[_Entry]) -> Response:
    """Make one response from those of the limits, or raise a `NoResponseError`."""
    responses = []
    waveforms: dict[str, WaveformResponse] = {}
    detections: dict[str, Detection] = {}
    tests = []
    doubts = []
    for name, limit, _ in entries:
        response = limit.context.response
        if response is None or limit.test not in response.tests:
            continue
        for key, detection in response.detections.items():
            earlier = detections.setdefault(key, detection)
            if earlier.model_dump() != detection.model_dump():
                raise NoResponseError("the limits are not of one search")
        waveform = _waveform_response(response, limit, name)
        waveforms[name] = _with_tables_of(waveforms.get(name, waveform), waveform)
        responses.append(response)
        tests += response.tests
        doubts += response.doubts
    if not responses:
        raise NoResponseError(_why_no_response(entries))
    joined = {
        "waveforms": list(waveforms.values()),
        "detections": detections,
        "tests": list(dict.fromkeys(tests)),
        "doubts": list(dict.fromkeys(doubts)),
    }
    return cast(Response, responses[0].model_copy(update=joined))


def _why_no_response(entries: list[_Entry]) -> str:
    """Give the first reason that any of the limits has for lacking a response."""
    for entry in entries:
        reason: str | None = entry.limit.context.no_response_reason
        if reason:
            return reason
    return "none of these limits came with one"


def _waveform_response(response: Response, limit: Limit, name: str) -> WaveformResponse:
    """Pick out a limit's waveform, under its row's name and at the energy that it has now."""
    # A limit from arrays has a nameless waveform.
    names = (limit.waveform, "")
    waveform = next(waveform for waveform in response.waveforms if waveform.name in names)
    energy_msun = None
    if limit.energy is not None:
        masses = in_solar_masses(limit.energy)
        if not math.isclose(masses, response.defaults.energy_msun):
            energy_msun = masses
    return waveform.model_copy(update={"name": name, "energy_msun": energy_msun})


def _with_tables_of(earlier: WaveformResponse, later: WaveformResponse) -> WaveformResponse:
    """Gather the tables that two tests have of one waveform."""
    periods = []
    for period, twin in zip(earlier.periods, later.periods, strict=False):
        tables = {
            "exposure": period.exposure | twin.exposure,
            "efficiency": period.efficiency | twin.efficiency,
        }
        periods.append(period.model_copy(update=tables))
    return later.model_copy(update={"periods": periods})
