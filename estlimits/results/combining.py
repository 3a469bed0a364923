"""Whatever can be reported, as `Results`: a run, a saved run, or limits that come without one."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any, TypeAlias, cast

import astropy.units as u

from estlimits._tools.errors import InputError
from estlimits._tools.units import in_solar_masses
from estlimits.limits.result import Limit
from estlimits.measurements.campaign import parsed
from estlimits.response.building import response_fields
from estlimits.response.record import Detection, Response, WaveformResponse
from estlimits.results.assembly import OPTIONS, named_as
from estlimits.results.records import (
    PartSummary,
    Results,
    Settings,
    WaveformSummary,
    doubts_of,
    energy_of,
    verdict_of,
    with_verdict,
)
from estlimits.results.storage import load
from estlimits.significance.registry import by_priority, has_option

# One limit, a list of them, or a dictionary of either by waveform.
Limits: TypeAlias = Limit | Sequence[Limit] | Mapping[str, Limit | Sequence[Limit]]


def are_limits(given: object) -> bool:
    if isinstance(given, list | tuple):
        return bool(given) and all(isinstance(one, Limit) for one in given)
    return isinstance(given, Limit | Mapping)


def results_of(given: Limits) -> Results:
    """A row for each waveform, and a column for each test."""
    named = _named(given)
    contexts = [_at_own_energy(limit) for _, limit in named]
    by_cell: dict[tuple[str, str], Limit] = {}
    summaries: dict[str, WaveformSummary] = {}
    for (name, limit), context in zip(named, contexts, strict=True):
        if (name, limit.test) in by_cell:
            raise InputError(
                f"two limits are both for {name!r} and the test {limit.test!r}; name each "
                "waveform with `waveform=`, or set runs side by side as a list of lists"
            )
        by_cell[name, limit.test] = replace(limit, waveform=name)
        summary = next((s for s in context.waveforms if s.name == limit.waveform), None)
        if summary is None or summary.name != name:
            summary = replace(summary or context.waveforms[0], **named_as(name, parsed(name)))
        summaries[name] = _with_curves_of(summaries.get(name, summary), summary)
    tests = list(dict.fromkeys(test for _, test in by_cell))
    limits = [
        by_cell.get((name, test))
        or _absent(next(x for (n, _), x in by_cell.items() if n == name), test)
        for name in summaries
        for test in tests
    ]
    doubts = [d for context in contexts for d in context.doubts if d.test in (None, *tests)]
    significance = {one.test: one for context in contexts for one in context.tests}
    settings = _shared_settings([limit for _, limit in named], contexts, tests)
    tested = [
        replace(significance[test], is_primary=test == settings.primary)
        for test in tests
        if test in significance
    ]
    verdict = verdict_of(tested, settings.fap_threshold)
    response = _joined_response(named)
    if isinstance(response, Response):
        response = with_verdict(response, settings.primary, verdict)
    return replace(
        contexts[0],
        settings=settings,
        simulated=list(dict.fromkeys(part for context in contexts for part in context.simulated)),
        limits=limits,
        waveforms=list(summaries.values()),
        parts=[_with_thresholds_of(part, contexts) for part in contexts[0].parts],
        **response_fields(response),
        threshold_ifars={t: x for context in contexts for t, x in context.threshold_ifars.items()},
        tests=tested,
        verdict=verdict,
        doubts=(*dict.fromkeys(doubts), *doubts_of(limits)),
    )


def _with_curves_of(summary: WaveformSummary, other: WaveformSummary) -> WaveformSummary:
    """Add the exclusion curves of the same waveform by other tests."""
    curves, behind = summary.exclusion or other.exclusion, summary.exclusion_injections or {}
    if not curves or not other.exclusion or other.exclusion["hrss"] != curves["hrss"]:
        return summary
    return replace(
        summary,
        exclusion=curves | other.exclusion,
        exclusion_injections=behind | (other.exclusion_injections or {}),
    )


def _with_thresholds_of(part: PartSummary, contexts: list[Results]) -> PartSummary:
    """Gather the part's thresholds by every test."""
    twins = [p for c in contexts for p in c.parts if (p.period, p.name) == (part.period, part.name)]
    return replace(part, thresholds={t: x for twin in twins for t, x in twin.thresholds.items()})


def _named(given: Limits) -> list[tuple[str, Limit]]:
    groups = given.items() if isinstance(given, Mapping) else [(None, given)]
    named = []
    for name, group in groups:
        for limit in group if isinstance(group, list | tuple) else [group]:
            if not isinstance(limit, Limit) or limit.context is None:
                raise InputError(f"expected a Limit from upper_limit or a run, not {limit!r:.60}")
            unnamed = "sources" if limit.in_distance else f"{limit.frequency:.6g}"
            named.append((str(name or limit.waveform or unnamed), limit))
    if not named:
        raise InputError("there are no limits to report")
    return named


def _at_own_energy(limit: Limit) -> Results:
    context: Results = limit.context
    summary = next((s for s in context.waveforms if s.name == limit.waveform), context.waveforms[0])
    if limit.in_distance or _are_equal(limit.energy, energy_of(context, summary)):
        return context
    return context.at_energy(limit.energy)


def _absent(like: Limit, test: str) -> Limit:
    shared = ("waveform", "frequency", "solver", "kind", "confidence", "energy", "cosmology")
    return Limit(
        test=test,
        status="not-given",
        reason="no limit of this waveform and test was given",
        **{name: getattr(like, name) for name in shared},
    )


def _shared_settings(limits: list[Limit], contexts: list[Results], tests: list[str]) -> Settings:
    """One caption serves the whole table, so the limits must agree on what it says."""
    primaries = {context.settings.primary for context in contexts}
    shared: dict[str, Any] = {
        "tests": tests,
        "primary": by_priority([test for test in tests if test in primaries] or tests)[0],
        "slides": max(filter(None, (one.settings.slides for one in contexts)), default=None),
    }
    for key in (field.name for field in fields(Settings) if field.name not in shared):
        values = [
            getattr(context.settings, key)
            for limit, context in zip(limits, contexts, strict=True)
            if (key not in OPTIONS or has_option(limit.test, key))
            and not (key in ("energy", "emission") and limit.in_distance)
        ]
        if (other := _first_unlike(values)) and key != "emission":
            raise InputError(
                f"these limits differ in `{key}` ({values[0]} and {other[0]}), so they cannot "
                "share a caption; set runs side by side as a list of lists"
            )
        if values:
            shared[key] = "mixed" if other else values[0]
    return replace(contexts[0].settings, **shared)


def _first_unlike(values: list[Any]) -> list[Any]:
    first, *rest = values or [None]
    return [value for value in rest if not _are_equal(first, value)][:1]


def _are_equal(one: Any, other: Any) -> bool:
    if isinstance(one, u.Quantity) and isinstance(other, u.Quantity):
        return bool(u.isclose(one, other, rtol=1e-9))
    return (one is None) == (other is None) and bool(one == other)


Run: TypeAlias = Results | str | os.PathLike[str] | Limits


def as_results(run: Run) -> Results:
    if isinstance(run, Results):
        return run
    if isinstance(run, str | os.PathLike):
        return load(run)
    if are_limits(run):
        return results_of(run)
    raise InputError(
        "expected the Results of a run, the folder that they were saved in, or one or more Limits; "
        f"but got a {type(run).__name__}"
    )


def as_runs(runs: Run | Sequence[Run]) -> list[Results]:
    """A list of Limits is one run. Any other list holds several."""
    if (
        are_limits(runs)
        or isinstance(runs, Results | str | os.PathLike)
        or not hasattr(runs, "__iter__")
    ):
        return [as_results(cast(Run, runs))]
    listed: list[Any] = list(runs)
    return [as_results(listed)] if are_limits(listed) else [as_results(run) for run in listed]


def _joined_response(named: list[tuple[str, Limit]]) -> Response | str:
    """One response from those of the limits, or the reason that there is none."""
    pieces = []
    for name, limit in named:
        response = limit.context.response
        if response is not None and limit.test in response.tests:
            found = [one for one in response.waveforms if one.name in (limit.waveform, "")]
            # The limit may have been moved to another energy since.
            masses = None if limit.energy is None else in_solar_masses(limit.energy)
            is_usual = masses is None or math.isclose(masses, response.defaults.energy_msun)
            changes = {"name": name, "energy_msun": None if is_usual else masses}
            pieces.append((response, found[0].model_copy(update=changes)))
    waveforms: dict[str, WaveformResponse] = {}
    detections: dict[str, Detection] = {}
    for response, waveform in pieces:
        if any(
            detections.setdefault(key, one).model_dump() != one.model_dump()
            for key, one in response.detections.items()
        ):
            return "the limits are not of one search"
        earlier = waveforms.get(waveform.name, waveform).periods
        periods = [
            one.model_copy(
                update={
                    key: getattr(one, key) | getattr(other, key)
                    for key in ("exposure", "efficiency")
                }
            )
            for one, other in zip(earlier, waveform.periods, strict=False)
        ]
        waveforms[waveform.name] = waveform.model_copy(update={"periods": periods})
    if not pieces:
        reasons = (limit.context.no_response_reason for _, limit in named)
        return next(filter(None, reasons), "none of these limits came with one")
    joined: dict[str, Any] = {"waveforms": list(waveforms.values()), "detections": detections}
    for key in ("tests", "doubts"):
        joined[key] = list(
            dict.fromkeys(x for response, _ in pieces for x in getattr(response, key))
        )
    return pieces[0][0].model_copy(update=joined)
