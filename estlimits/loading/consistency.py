"""Checks that a period's background, zero-lag and injections are of one search."""

import re
from collections.abc import Sequence

from estlimits._tools.errors import InputError
from estlimits.checks.events import some_of
from estlimits.config.periods import Period
from estlimits.cut_flow import OUTSIDE_PERIOD, CutFlow
from estlimits.doubts import Doubt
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
        for campaign in campaigns:
            _refuse_other_detectors(zerolag, campaign)
        doubts = _check_bins(others)
        for campaign in campaigns:
            doubts += _check_time(zerolag, campaign) + _check_exclusive(zerolag, campaign)
            doubts += _check_vetoes(zerolag, campaign)
        return doubts
    doubts = _check_direction(period, background) + _check_shared_file(period, background, zerolag)
    for other in others:
        _refuse_other_detectors(background, other)
        _refuse_other_unit(background, other)
        doubts += _check_statistic(background, other) + _check_vetoes(background, other)
    for campaign in campaigns:
        doubts += _check_time(zerolag, campaign)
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
    bins_by_class: dict[str, set[str]] = {}
    for cut_flow in cut_flows:
        for class_name, bin_name in cut_flow.state.bins:
            bins_by_class.setdefault(class_name, set()).add(bin_name)
    for class_name in sorted(bins_by_class):
        bins = sorted(bins_by_class[class_name])
        if len(bins) > 1:
            holder = f"class {class_name!r}" if class_name else "the search"
            message = (
                f"{holder} holds the bins {some_of(bins)}, "
                "whose false-alarm rates have no trials factor, so FAPs are too small and the "
                f"limit too tight; give each bin a [[class]], as in where = \"bin == '{bins[0]}'\""
            )
            return [Doubt("no-trials-factor", message, "tighter")]
    return []


def _check_exclusive(zerolag: CutFlow, campaign: CutFlow) -> list[Doubt]:
    """Doubt a zero-lag that is ranked by PyCBC's inclusive IFAR, as its injections cannot be."""
    if zerolag.statistic != "ifar" or campaign.statistic != "ifar_exc":
        return []
    message = (
        f"the zero-lag is ranked by 'ifar' and {campaign.section} by 'ifar_exc', which is larger "
        'for loud events, so an observed limit may be too tight; set ifar = "ifar_exc" in [zerolag]'
    )
    return [Doubt("different-statistics", message, "tighter")]


def _refuse_other_detectors(reference: CutFlow, other: CutFlow) -> None:
    """Refuse two sections whose files are of different detectors."""
    if reference.detectors and other.detectors and reference.detectors != other.detectors:
        raise InputError(
            f"{other.files[0]}: {other.section} is from the detectors {' '.join(other.detectors)}, "
            f"but the {reference.section} is from {' '.join(reference.detectors)}; give all "
            "sections the files of one combination"
        )


def _refuse_other_unit(background: CutFlow, other: CutFlow) -> None:
    """Refuse a section whose statistic is in another unit than the background's."""
    unit = background.state.statistic_unit
    other_unit = other.state.statistic_unit
    if unit is not None and other_unit is not None and unit != other_unit:
        raise InputError(
            f"{other.files[0]}: column {other.statistic!r} is in {other_unit}, but the "
            f"background's {background.statistic!r} is in {unit}; save both in one unit"
        )


def _check_statistic(background: CutFlow, other: CutFlow) -> list[Doubt]:
    """Doubt, or refuse, two sections that are ranked by different columns.

    Two names may be one quantity, but not if one file has a column of each name.
    """
    quantity = _quantity(background.statistic or "")
    other_quantity = _quantity(other.statistic or "")
    if not quantity or not other_quantity or quantity == other_quantity:
        return []
    background_has_both = other_quantity in map(_quantity, background.state.columns)
    other_has_both = quantity in map(_quantity, other.state.columns)
    if not background_has_both and not other_has_both:
        return []
    other_name = "the zero-lag" if other.role == "zerolag" else other.section
    problem = (
        f"the background is ranked by {background.statistic!r} and "
        f"{other_name} by {other.statistic!r}"
    )
    has_fixed_names = background.format in FORMATS and FORMATS[background.format].fixed_names
    if has_fixed_names and background.format == other.format:
        raise InputError(
            f"{other.files[0]}: {problem}; set `statistic` to a column that every section has"
        )
    message = (
        f"{problem}, though one file has both columns. Ranks hold only if they are one quantity; "
        "if not, the limit may be far too tight or too loose"
    )
    return [Doubt("different-statistics", message, "either")]


def _check_vetoes(reference: CutFlow, other: CutFlow) -> list[Doubt]:
    """Doubt two sections whose cWB files have different veto flags.

    cWB adds its veto flags to each run's files in a separate step, which may be forgotten.
    """
    if reference.format != "cwb" or other.format != "cwb":
        return []
    flags = set(veto_branches(reference.state.columns))
    other_flags = set(veto_branches(other.state.columns))
    advice = "give every section files with the same flags"
    if flags - other_flags:
        lacking = ", ".join(sorted(flags - other_flags))
        problem = f"{other.section} lacks the {reference.section}'s vetoes {lacking}"
        # Extra zero-lag events loosen an observed limit, and extra found injections tighten any.
        if other.role == "zerolag":
            message = f"{problem}, so FAPs may be too small; {advice}"
            return [Doubt("uneven-vetoes", message, "looser")]
        message = f"{problem}, so the limit is too tight; {advice}"
        return [Doubt("uneven-vetoes", message, "tighter")]
    if other_flags - flags:
        lacking = ", ".join(sorted(other_flags - flags))
        problem = f"the {reference.section} lacks the vetoes {lacking} of {other.section}"
        effect = "the limit is too loose"
        if reference.role == "background":
            effect = f"FAPs are too large and {effect}"
        return [Doubt("uneven-vetoes", f"{problem}, so {effect}; {advice}", "looser")]
    return []


def _quantity(column: str) -> str:
    """Name the quantity that a column holds, without its group.

    PyCBC adds _exc to a quantity that it measured on the exclusive background.
    """
    return without_group(plain(column)).removesuffix("_exc")


def _check_time(zerolag: CutFlow, campaign: CutFlow) -> list[Doubt]:
    """Doubt injections that were made mostly outside the zero-lag's time."""
    searched = zerolag.state.segments
    injected = campaign.state.segments
    if searched is None or injected is None:
        return []
    # Injections outside the time that a config chooses were left out.
    if any(removal.reason == OUTSIDE_PERIOD for removal in campaign.removed):
        return []
    if (searched & injected).duration >= 0.5 * injected.duration:
        return []
    doubt = made_in_other_time(campaign.section)
    return [] if doubt in campaign.doubts else [doubt]


def _check_shared_file(period: Period, background: CutFlow, zerolag: CutFlow) -> list[Doubt]:
    """Doubt a background and a zero-lag that share a table, if no cut tells them apart."""
    if set(background.files).isdisjoint(zerolag.files):
        return []
    if zerolag.format not in FORMATS or not FORMATS[zerolag.format].same_rows:
        return []
    if period.background.table != period.zerolag.table:
        return []
    background_cuts = {Cut.parse(text).meaning for text in period.background.where}
    zerolag_cuts = {Cut.parse(text).meaning for text in period.zerolag.where}
    if background_cuts <= zerolag_cuts:
        message = (
            "every zero-lag event is in the background too, which makes it less significant; give "
            '[background] a cut such as "lag != 0"'
        )
        return [Doubt("zerolag-in-background", message, "either")]
    if zerolag_cuts <= background_cuts:
        message = (
            'every background event is in the zero-lag too; give [zerolag] a cut such as "lag == 0"'
        )
        return [Doubt("slides-in-zerolag", message, "looser")]
    return []
