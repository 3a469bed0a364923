"""Checks that a period's background, zero-lag and injections are of one search."""

import re
from collections.abc import Sequence

from estlimits._tools.errors import InputError
from estlimits.checks.events import some_of
from estlimits.config.periods import Period
from estlimits.cut_flow import OUTSIDE_PERIOD, CutFlow
from estlimits.doubts import Direction, Doubt
from estlimits.readers.columns import plain, without_group
from estlimits.readers.cuts import Cut
from estlimits.readers.injections.reading import made_in_other_time
from estlimits.readers.pipelines.cwb import veto_branches
from estlimits.readers.registry import FORMATS

_SMALLER_IS_LOUDER = re.compile(
    r"(\w+_)?(far|fap|false_alarm_(rate|prob\w*)|p_?val(ue)?)(_exc|_hz|_per_\w+|_yr)?"
)


def check_sections(period: Period, background: CutFlow, others: Sequence[CutFlow]) -> list[Doubt]:
    """Check one class's sections against each other.

    `others` holds the zero-lag's cut flow, and then each campaign's.
    """
    zerolag, *campaigns = others
    if period.is_by_rate:
        for cut_flow in campaigns:
            _refuse_other_detectors(zerolag, cut_flow)
        doubts = _check_bins(others)
        for cut_flow in campaigns:
            doubts += _check_time(zerolag, cut_flow) + _check_exclusive(zerolag, cut_flow)
            doubts += _check_vetoes(zerolag, cut_flow)
        return doubts
    doubts = _check_direction(period, background) + _check_shared_file(period, background, zerolag)
    for cut_flow in others:
        _refuse_other_detectors(background, cut_flow)
        _refuse_other_unit(background, cut_flow)
        doubts += _check_statistic(background, cut_flow) + _check_vetoes(background, cut_flow)
    for cut_flow in campaigns:
        doubts += _check_time(zerolag, cut_flow)
    return doubts


def _check_direction(period: Period, background: CutFlow) -> list[Doubt]:
    """Doubt a statistic whose name, such as "far", suggests that smaller is louder."""
    name = _quantity(background.statistic or "")
    if period.background.louder is None and _SMALLER_IS_LOUDER.fullmatch(name):
        message = (
            f"events are ranked by {background.statistic!r} with larger values as louder, but its "
            "name suggests that smaller is louder. If so, FAPs and limits are meaningless: set "
            'louder = "lower" in [background], or else louder = "higher". A false-alarm rate can '
            "also stand alone: see `far`"
        )
        return [Doubt("statistic-direction", message, "either")]
    return []


def _check_bins(cut_flows: Sequence[CutFlow]) -> list[Doubt]:
    """Doubt a class that holds several of the pipeline's bins.

    A rate that was measured in one bin lacks the trials factor, which only classes give it.
    """
    seen = {pair for cut_flow in cut_flows for pair in cut_flow.state.bins}
    for name in sorted({name for name, _ in seen}):
        bins = sorted(bin_name for of_class, bin_name in seen if of_class == name)
        if len(bins) > 1:
            message = (
                f"{f'class {name!r}' if name else 'the search'} holds the bins {some_of(bins)}, "
                "whose false-alarm rates have no trials factor, so FAPs are too small and the "
                f"limit too tight; give each bin a [[class]], as in where = \"bin == '{bins[0]}'\""
            )
            return [Doubt("no-trials-factor", message, "tighter")]
    return []


def _check_exclusive(zerolag: CutFlow, campaign: CutFlow) -> list[Doubt]:
    """Doubt a zero-lag that is ranked by PyCBC's inclusive IFAR, as its injections cannot be."""
    if (zerolag.statistic, campaign.statistic) != ("ifar", "ifar_exc"):
        return []
    message = (
        f"the zero-lag is ranked by 'ifar' and {campaign.section} by 'ifar_exc', which is larger "
        'for loud events, so an observed limit may be too tight; set ifar = "ifar_exc" in [zerolag]'
    )
    return [Doubt("different-statistics", message, "tighter")]


def _refuse_other_detectors(background: CutFlow, other: CutFlow) -> None:
    if background.detectors and other.detectors and background.detectors != other.detectors:
        raise InputError(
            f"{other.files[0]}: {other.section} is from the detectors {' '.join(other.detectors)}, "
            f"but the {background.section} is from {' '.join(background.detectors)}; give all "
            "sections the files of one combination"
        )


def _refuse_other_unit(background: CutFlow, other: CutFlow) -> None:
    ours, theirs = background.state.statistic_unit, other.state.statistic_unit
    if ours is not None and theirs is not None and ours != theirs:
        raise InputError(
            f"{other.files[0]}: column {other.statistic!r} is in {theirs}, but the background's "
            f"{background.statistic!r} is in {ours}; save both in one unit"
        )


def _check_statistic(background: CutFlow, other: CutFlow) -> list[Doubt]:
    """Doubt, or refuse, two sections that are ranked by different columns.

    Two names may be one quantity, but not if one file has a column of each name.
    """
    ours, theirs = _quantity(background.statistic or ""), _quantity(other.statistic or "")
    has_both = theirs in map(_quantity, background.state.columns) or ours in map(
        _quantity, other.state.columns
    )
    if not ours or not theirs or ours == theirs or not has_both:
        return []
    problem = (
        f"the background is ranked by {background.statistic!r} and "
        f"{'the zero-lag' if other.role == 'zerolag' else other.section} by {other.statistic!r}"
    )
    format = FORMATS.get(background.format)
    if background.format == other.format and format and format.fixed_names:
        raise InputError(
            f"{other.files[0]}: {problem}; set `statistic` to a column that every section has"
        )
    message = (
        f"{problem}, though one file has both columns. Ranks hold only if they are one quantity; "
        "if not, the limit may be far too tight or too loose"
    )
    return [Doubt("different-statistics", message, "either")]


def _check_vetoes(background: CutFlow, other: CutFlow) -> list[Doubt]:
    """Doubt two sections whose cWB files have different veto flags.

    cWB adds its veto flags to each run's files in a separate step, which may be forgotten.
    """
    if not background.format == other.format == "cwb":
        return []
    ours, theirs = (set(veto_branches(cut_flow.state.columns)) for cut_flow in (background, other))
    advice = "give every section files with the same flags"
    if lacking := ", ".join(sorted(ours - theirs)):
        effect = "FAPs may be too small" if other.role == "zerolag" else "the limit is too tight"
        # Extra zero-lag events loosen an observed limit, and extra found injections tighten any.
        direction: Direction = "looser" if other.role == "zerolag" else "tighter"
        lack = f"{other.section} lacks the {background.section}'s vetoes {lacking}"
        message = f"{lack}, so {effect}; {advice}"
        return [Doubt("uneven-vetoes", message, direction)]
    if lacking := ", ".join(sorted(theirs - ours)):
        faps = "FAPs are too large and " if background.role == "background" else ""
        message = (
            f"the {background.section} lacks the vetoes {lacking} of {other.section}, so "
            f"{faps}the limit is too loose; {advice}"
        )
        return [Doubt("uneven-vetoes", message, "looser")]
    return []


def _quantity(column: str) -> str:
    """The quantity that a column holds, without its group.

    PyCBC adds _exc to a quantity that it measured on the exclusive background.
    """
    return without_group(plain(column)).removesuffix("_exc")


def _check_time(zerolag: CutFlow, campaign: CutFlow) -> list[Doubt]:
    """Doubt injections that were made mostly outside the zero-lag's time."""
    if zerolag.state.segments is None or campaign.state.segments is None:
        return []
    # Injections outside the time that a config chooses were left out.
    was_cut = any(removal.reason == OUTSIDE_PERIOD for removal in campaign.removed)
    shared = (zerolag.state.segments & campaign.state.segments).duration
    doubt = made_in_other_time(campaign.section)
    is_sound = was_cut or shared >= 0.5 * campaign.state.segments.duration
    return [] if is_sound or doubt in campaign.doubts else [doubt]


def _check_shared_file(period: Period, background: CutFlow, zerolag: CutFlow) -> list[Doubt]:
    """Doubt a background and a zero-lag that share a table, if no cut tells them apart."""
    is_one_table = (
        set(background.files) & set(zerolag.files)
        and zerolag.format in FORMATS
        and FORMATS[zerolag.format].same_rows
        and period.background.table == period.zerolag.table
    )
    if not is_one_table:
        return []
    of_background, of_zerolag = (
        {Cut.parse(text).meaning for text in section.where}
        for section in (period.background, period.zerolag)
    )
    if of_background <= of_zerolag:
        message = (
            "every zero-lag event is in the background too, which makes it less significant; give "
            '[background] a cut such as "lag != 0"'
        )
        return [Doubt("zerolag-in-background", message, "either")]
    if of_zerolag <= of_background:
        message = (
            'every background event is in the zero-lag too; give [zerolag] a cut such as "lag == 0"'
        )
        return [Doubt("slides-in-zerolag", message, "looser")]
    return []
