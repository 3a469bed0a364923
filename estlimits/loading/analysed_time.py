"""A period's analysed time: its segments, less its vetoes and the windows of known signals."""

import operator
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import reduce
from pathlib import Path

import astropy.units as u
import numpy as np

from estlimits._tools.errors import InputError
from estlimits._tools.segments import UNIX_TIME_OF_GPS_ZERO, Segments
from estlimits._tools.units import as_livetime
from estlimits.config.file_sections import LivetimeSegments, ZeroLagSection
from estlimits.cut_flow import SIMULATED, CutFlow
from estlimits.doubts import Doubt
from estlimits.loading.side_files import SideFiles
from estlimits.readers.events.rows import VETOED_BY_CONFIG
from estlimits.readers.events.times import ChosenTime, KnownSignals

# Windows that take less of the livetime than this do not change a limit's three figures.
_NOTABLE_SHARE = 1e-3
_NOTABLY_VETOED = 0.01
_ALWAYS = Segments.of([-np.inf], [np.inf])


def chosen_time(section: ZeroLagSection, side_files: SideFiles) -> ChosenTime:
    """Give the time that a zero-lag's keys choose. Several lists of segments are intersected."""
    entries = list(section.segments or ())
    if isinstance(section.livetime, LivetimeSegments):
        entries.insert(0, section.livetime.segments)
    lists = [side_files.segments(entry) for entry in entries]
    return ChosenTime(
        segments=reduce(operator.and_, lists) if lists else None,
        vetoes=side_files.vetoes(section.vetoes) if section.vetoes else None,
        is_livetime=isinstance(section.livetime, LivetimeSegments) and not section.segments,
    )


def known_signals(section: ZeroLagSection, side_files: SideFiles) -> KnownSignals | None:
    """Give the known signals that a zero-lag's keys list, if any."""
    if not section.known:
        return None
    window = float(as_livetime(section.window or "1 s").to_value(u.s))
    if isinstance(section.known, list):
        return KnownSignals(dict.fromkeys(section.known, ""), window)
    return KnownSignals(side_files.known(section.known), window)


def check_vetoes(side_files: SideFiles, zerolags: Sequence[CutFlow]) -> None:
    """Doubt each list of vetoes that touches none of the time that any period analysed."""
    spans = [zerolag.state.unvetoed for zerolag in zerolags]
    analysed = Segments.union(span for span in spans if span is not None)
    for vetoes, cut_flow in side_files.vetoes_read:
        if (vetoes & analysed).duration:
            continue
        as_gps = Segments(
            vetoes.starts - UNIX_TIME_OF_GPS_ZERO, vetoes.ends - UNIX_TIME_OF_GPS_ZERO
        )
        if not cut_flow.events:
            cause = "No rows are listed, or left by its cuts"
        elif (as_gps & analysed).duration:
            cause = "They look like Unix times; give GPS times"
        else:
            cause = "Check that they are GPS times of this search"
        message = (
            f"{Path(cut_flow.files[0]).name}: these vetoes touch none of the analysed time, so "
            f"they veto nothing, and noise may pass for a detection. {cause}"
        )
        cut_flow.warn(Doubt("unclear-segments", message, "either"))


def check_uncut_injections(campaigns: Sequence[CutFlow], zerolag: CutFlow) -> None:
    """Doubt injections that could not be cut by time, if the vetoes take a notable share of it."""
    if zerolag.state.vetoed_share < _NOTABLY_VETOED:
        return
    for cut_flow in campaigns:
        if cut_flow.format == SIMULATED or cut_flow.state.time_columns:
            continue
        message = (
            f"{cut_flow.section} could not be cut by time, though `vetoes` take "
            f"{zerolag.state.vetoed_share:.0%} of it. If some were made in that time and count as "
            "missed, the limit is too loose: name a column that has every injection's GPS time as "
            "`time`"
        )
        cut_flow.warn(Doubt("injection-time", message, "either"))


def time_for_injections(
    chosen: ChosenTime, known: KnownSignals | None, zerolag: CutFlow
) -> Segments | None:
    """Give the time in which an injection counts, or None if the config says nothing of it."""
    time = None
    if chosen:
        time = chosen.less_vetoes(_or_always(chosen.segments))
    if known is not None and _share_in_windows(known, None, zerolag):
        time = _or_always(time) - known.windows()
    return time


def _or_always(segments: Segments | None) -> Segments:
    """Give the segments, or all time if there are none to go by."""
    return _ALWAYS if segments is None else segments


def narrowed_by_injections(
    chosen: ChosenTime, zerolag: CutFlow, campaigns: Sequence[CutFlow]
) -> tuple[ChosenTime, list[Doubt]]:
    """Take out the time that the injections show was never analysed.

    Injections may well be made in only a part of the time. But if they were made in all of it, and
    are missed outside their own segments, then the search did not look there.
    """
    assert zerolag.livetime is not None
    analysed = zerolag.state.segments
    whole = zerolag.livetime if analysed is None else analysed.duration
    for campaign in campaigns:
        own_segments = campaign.state.segments
        missed_outside = campaign.state.unanalysed_share
        if own_segments is None or not missed_outside:
            continue
        searched = own_segments & _or_always(analysed)
        lacking = 1 - searched.duration / whole
        if lacking < 0.01:
            continue
        # If they were made in all the time, about the share that is lacking fell outside.
        if not 0.6 < missed_outside / lacking < 1.5:
            continue
        finding = (
            f"the segments of {campaign.section} cover only {1 - lacking:.0%} of the livetime, and "
            "its injections are missed in the rest"
        )
        if analysed is None:
            message = (
                f"{finding}. If the search did not analyse that time, the limit is too tight: give "
                "them as `segments` in [zerolag] too, in place of its `livetime`"
            )
            return chosen, [Doubt("livetime-conflict", message, "tighter")]
        message = (
            f"{finding}, so that time is taken out of the livetime. If the search did analyse it, "
            "the limit is too loose: pick the injections with `keep_where`, in place of `segments`"
        )
        segments = _or_always(chosen.segments) & own_segments
        narrowed = replace(chosen, segments=segments, is_livetime=False)
        return narrowed, [Doubt("livetime-conflict", message, "looser")]
    return chosen, []


def share_left(known: KnownSignals | None, zerolag: CutFlow, others: Sequence[CutFlow]) -> float:
    """Give the share of the period's time that lies outside the windows of its known signals."""
    if known is None:
        return 1.0
    taken: set[float] = set()
    for cut_flow in (zerolag, *others):
        taken |= cut_flow.state.known_taken
    share = _share_in_windows(known, taken, zerolag)
    if share >= 1:
        raise InputError("zerolag.window: the windows round the known signals leave no livetime")
    return 1 - share


def share_left_in_slides(left: float, zerolag: CutFlow, background: CutFlow) -> float:
    """Give the share of a background's livetime that is left by known signals and vetoes.

    A slide loses its time if any one detector's is taken out. A background that had no event in
    the vetoes is taken to be without their time already.
    """
    if background.rows_removed(VETOED_BY_CONFIG):
        left *= 1 - zerolag.state.vetoed_share
    return left**background.state.time_columns


def _share_in_windows(
    known: KnownSignals, taken: Collection[float] | None, zerolag: CutFlow
) -> float:
    """Give the share of the livetime in the known signals' windows, or 0 if it is negligible.

    Without segments, only a signal that took out some event is known to lie in the period.
    """
    assert zerolag.livetime is not None
    analysed = zerolag.state.segments
    if analysed is None:
        share = known.windows(taken).duration / zerolag.livetime
    else:
        share = (known.windows() & analysed).duration / analysed.duration
    return share if share > _NOTABLE_SHARE else 0.0
