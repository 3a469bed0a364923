"""The captions of a targeted search's figures, for the report and the paper alike."""

import math
from collections.abc import Iterator

from estlimits.reporting.figures.captions import families
from estlimits.reporting.targeted.methods import P_VALUE, counts_if, sources
from estlimits.reporting.text import Clause, Text, phrase, quoted, sentences
from estlimits.results.targeted import NOT_INJECTED, TargetedResults, TargetSummary


def caption(name: str, results: TargetedResults) -> Text:
    """Caption one of the figures in a targeted search's folder. It explains each mark."""
    return sentences(_CAPTIONS[name](results))


def featured_target(results: TargetedResults) -> TargetSummary:
    """Choose the target whose efficiency is shown: of least p-value, and else the nearest.

    Only one that has injections will do, unless none has.
    """
    return min(_with_injections(results) or results.targets, key=_prominence)


def _with_injections(results: TargetedResults) -> list[TargetSummary]:
    names = {row.target for row in results.exclusions if row.reason != NOT_INJECTED}
    return [target for target in results.targets if target.name in names]


def _prominence(target: TargetSummary) -> tuple[float, float]:
    return target.p_value or 1.0, target.distance or math.inf


def _p_values(results: TargetedResults) -> Iterator[Clause]:
    unweighted = "" if results.settings.weights == "equal" else ", before any weighting"
    yield phrase("the number of targets at or below each {}{}", P_VALUE, unweighted)
    is_empty = [target.statistic is None for target in results.targets]
    if not all(is_empty):
        yield "the steps count the on-source events, with circles on the most significant"
    if any(is_empty):
        yield phrase(
            "the dotted line that ends in a square adds the empty windows, whose {} is 1", P_VALUE
        )
    yield (
        "the black line is the mean of noise alone, which levels off where noise would leave "
        "windows empty"
    )
    yield phrase(
        "the gray bands hold its count at any one {} to one, two, and three standard deviations",
        P_VALUE,
    )


def _exclusion_distances(results: TargetedResults) -> Iterator[Clause]:
    yield "the number of targets at or below each 90% exclusion distance, for each waveform"
    yield sources(results)
    if results.settings.closed_box:
        yield "the box is closed, so these are for a typical outcome of noise"
    reasons = {exclusion.reason for exclusion in results.exclusions}
    if reasons - {None, NOT_INJECTED}:
        yield "a target with no such distance counts from the left edge"
        excluding = {row.waveform for row in results.exclusions if row.distance_90}
        if len(excluding) < len(results.waveforms):
            yield "a waveform for which no target has one is left out"
    if NOT_INJECTED in reasons:
        yield "a line leaves out the targets that have no injections of its waveform"
    yield families(results.waveforms)


def _target_efficiency(results: TargetedResults) -> Iterator[Clause]:
    target = featured_target(results)
    which: Clause = ""
    if len(_with_injections(results)) == len(results.targets) > 1:
        if (target.p_value or 1) < 1:
            which = phrase(", which has the smallest {}", P_VALUE)
        elif target.distance is not None:
            which = ", the nearest of those with a known distance"
    yield phrase("the efficiency against distance for the target {}{}", quoted(target.name), which)
    yield counts_if(results, target)
    yield sources(results)
    yield "bands are one standard deviation to either side"
    yield "the gray line is at 90%, and any marker on it is at an exclusion distance"
    if target.distance is not None:
        yield "the vertical line is the target's own distance"
    yield families(results.waveforms)


_CAPTIONS = {
    "p-values": _p_values,
    "exclusion-distances": _exclusion_distances,
    "target-efficiency": _target_efficiency,
}
