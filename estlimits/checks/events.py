"""Checks that a background and a zero-lag belong together, and that their lists go deep enough.

Those for one background come first, and then those for a whole search, part by part.
"""

import math

import numpy as np
from astropy.units import Quantity
from numpy.typing import ArrayLike
from scipy import special

from estlimits._tools.arrays import Floats, Ints
from estlimits._tools.errors import InputError, require_type
from estlimits.checks.recovery import check_rate_unit
from estlimits.doubts import Doubt
from estlimits.measurements import Background, Part, Search, ZeroLag
from estlimits.measurements.parts import UNRANKED, MergedBackground
from estlimits.population.weighted_injections import Contribution

_FEWEST_SWAPPED_EVENTS = 50
_HARDLY_CHANCE = 1e-6
_NOISE_EVENTS_COMPARED = 20
_LOUDEST_COMPARED = 30
_COUNT_TAIL_PROBABILITY = 1e-6
# With fewer rows behind it, a threshold's rate of noise is uncertain by over 20%.
_FEWEST_ROWS = 25
_LEAST_THINNING = 1.5
_ROWS_COMPARED = 12
_FLOAT32_STEP = 2.0**-23
# Noise leaves a stretch empty that should hold this many events about once in a million times.
_NOISE_THAT_MUST_SHOW = 14
_MOST_NAMED = 3
_NEGLIGIBLE_SHARE = 0.01

GUESSED_CUT = Doubt(
    "zerolag-cut",
    "this test depends on where the list of false-alarm rates ends, which had to be guessed: give "
    "the `far_cut` up to which the list is complete",
    "either",
)


def check_events(
    background: Background, livetime: Quantity, zerolag: ZeroLag | None
) -> list[Doubt]:
    """Look for a background and a zero-lag that are swapped, or are not of one search."""
    ratio = background.ratio(livetime)
    doubts = []
    if ratio > 2:
        doubts.append(
            Doubt(
                "short-background",
                f"the zero-lag's livetime is {ratio:.3g} times the background's, where it should "
                "be far shorter. If they are swapped, or a unit is wrong, the limit is far too "
                "tight",
                "tighter",
            )
        )
    if zerolag is None:
        return doubts
    ranked = zerolag.statistic[zerolag.statistic >= background.quietest]
    if ratio <= 0.5 and len(ranked) > max(2 * background.count, _FEWEST_SWAPPED_EVENTS):
        raise InputError(
            f"the zero-lag has {len(ranked):,} events, but the background has only "
            f"{background.count:,} in {1 / ratio:.4g} times its livetime; are their files swapped?"
        )
    return doubts + _check_shape(background, ratio, ranked)


def check_repeats(loudest: Floats, whose: str) -> list[Doubt]:
    """Look for events that are listed several times, among the `loudest` rows' statistics."""
    _, rows = np.unique(loudest, return_counts=True)
    top = rows[-_LOUDEST_COMPARED:]
    times = int(np.gcd.reduce(top, initial=0))
    all_are_pairs = np.all(top == 2)
    fewest_that_show_it = 3 if all_are_pairs else 15
    if times >= 2 and len(top) >= fewest_that_show_it:
        which = f"each of the {whose}'s loudest events is"
    else:
        times = _odd_multiple(rows)
        which = f"many of the {whose}'s loudest events are"
    if times < 2:
        return []
    message = (
        f"{which} listed {times} times, as if a merged file were read with its "
        "parts, or slides wrapped round. Then FAPs are wrong, and the limit may be too tight or "
        "too loose: list each event once, and count each slide once in the livetime"
    )
    return [Doubt("repeated-events", message, "either")]


def _odd_multiple(rows: Ints) -> int:
    """Find a number of tied rows that is far too common for chance, or else return 1.

    Rounding and recurring glitches make ties too. But their numbers are a mixture of Poisson ones,
    so where m rows often tie, m + 1 do as well.
    """
    # How many statistics stand in each number of rows, with a zero past the largest number.
    ties = [*np.bincount(rows, minlength=3).tolist(), 0]
    for times in range(2, len(ties) - 1):
        falloff = times / (times + 1) * ties[times] / (ties[times - 1] + 1)
        expected_next = ties[times] * min(falloff, 1)
        if special.pdtr(ties[times + 1], expected_next) < _HARDLY_CHANCE:
            return times
    return 1


def _check_shape(background: Background, ratio: float, ranked: Floats) -> list[Doubt]:
    """Compare the share of loud events in the zero-lag with that in the background.

    Nearly all of a zero-lag is noise, so its events are spread like the background's.
    """
    rank = min(background.count // 2, int(_NOISE_EVENTS_COMPARED / ratio))
    cut = background.statistic_past(rank)
    share = float(background.weight_from(cut)) / background.total_weight
    above = int(np.sum(ranked >= cut))
    # A short list of only the loudest events has its own warning, about their number.
    if share >= 1 or len(ranked) < background.count * ratio / 2:
        return []
    too_many = special.bdtrc(above - 1, len(ranked), share) if above else 1.0
    too_few = special.bdtr(above, len(ranked), share)
    if min(too_many, too_few) > _HARDLY_CHANCE or 0.5 < above / len(ranked) / share < 1.5:
        return []
    is_louder = too_many < too_few
    loudness = "louder" if is_louder else "quieter"
    size = "small" if is_louder else "large"
    message = (
        f"the zero-lag's events are far {loudness} than the background's: {above} of {len(ranked)} "
        f"lie where {share:.2%} of the background does. Unless that is real, the two statistics "
        f"are not one quantity on one scale, and FAPs are too {size}"
    )
    return [Doubt("zerolag-shape", message, "looser" if is_louder else "tighter")]


def ranked_part(background: Background, zerolag: ZeroLag) -> ZeroLag:
    """Return the zero-lag's events that have a rank.

    Those below the whole background are left out, as giving them rank N_b invents detections.
    """
    require_type("a Background", background, Background)
    require_type("a ZeroLag", zerolag, ZeroLag)
    ranked = zerolag.statistic >= background.quietest
    return zerolag if ranked.all() else zerolag.select(ranked)


def check_zerolag(background: Background, zerolag: ZeroLag) -> list[Doubt]:
    """Return the doubts on a zero-lag that hold whatever the test."""
    ranked = ranked_part(background, zerolag)
    doubts = []
    if len(ranked) < len(zerolag):
        message = (
            f"{len(zerolag) - len(ranked)} of {len(zerolag)} zero-lag events are quieter than the "
            "quietest background event, have no rank, and are left out"
        )
        doubts.append(Doubt("unranked-events", message))
    if isinstance(background, MergedBackground):
        return doubts
    return doubts + _check_against_background(background, ranked)


def _check_against_background(background: Background, ranked: ZeroLag) -> list[Doubt]:
    """Check the number and the precision of one part's ranked events against its background."""
    ratio = background.ratio(ranked.livetime)
    doubts = []
    if _count_is_implausible(len(ranked), background.count, ratio):
        message = (
            f"the zero-lag has {len(ranked)} events, far from the {background.count * ratio:.3g} "
            "that the background predicts: check both livetimes and their units, and that both "
            "had the same cuts"
        )
        doubts.append(Doubt("zerolag-count", message, "either"))
    if background.single_precision != ranked.single_precision and _nearly_tied(background, ranked):
        message = (
            "mixed precision: one of the background and the zero-lag is float32 and the other is "
            "not, and a loud event is within rounding of a background event, so a tie may be missed"
        )
        doubts.append(Doubt("mixed-precision", message, "either"))
    return doubts


def check_thinning(background: Background, cuts: ArrayLike) -> list[Doubt]:
    """Check whether the background is thinned near any of these cuts.

    A weight of w counts as w events. That is right for a histogram. But a thinned background has
    far fewer independent events than that, and its thresholds lie too low on average.
    """
    if isinstance(background, MergedBackground):
        return _check_thinning_of_parts(background, np.asarray(cuts))
    if background.weights is None:
        return []
    for cut in np.unique(cuts)[::-1]:
        behind = _weights_down_to(background, _next_below(background, cut))
        typical = float(np.sum(behind**2) / behind.sum())
        is_sparse = typical >= _LEAST_THINNING and behind.sum() < _FEWEST_ROWS * typical
        if is_sparse and _is_thinned(_weights_below(background, cut)):
            rows = np.count_nonzero(background.ladder_from(cut).values >= cut)
            message = (
                "the background is thinned where this result is decided, with a threshold that "
                f"has {rows} of its rows above it: FAPs may be too small, limits too tight, and "
                "the background's scatter understated; keep its loudest events unthinned"
            )
            return [Doubt("thinned-background", message, "tighter")]
    return []


def _check_thinning_of_parts(merged: MergedBackground, cuts: Floats) -> list[Doubt]:
    """Return the doubt on the first part that is thinned near these cuts on the common scale."""
    counts_by_part = merged.counts_at(merged._bounds_of(cuts)).T
    for (part, background), counts in zip(merged.ranked, counts_by_part, strict=True):
        if background.weights is None:
            continue
        in_part = background._cuts_at(counts)
        if doubts := check_thinning(background, in_part[~np.isnan(in_part)]):
            return [doubts[0]._at(part._label)]
    return []


def _next_below(background: Background, cut: float) -> float:
    """Find the loudest background statistic below the cut."""
    return float(background.statistic_past(background.rank(cut)))


def _weights_down_to(background: Background, cut: float) -> Floats:
    """List the weight of each distinct statistic from the cut upwards."""
    ordered = background.ladder_from(cut)
    start = ordered.values.searchsorted(cut)
    return -np.diff(ordered.weight_from[start:])


def _weights_below(background: Background, cut: float) -> Floats:
    """Return the weights of the first few distinct statistics below the cut."""
    for _ in range(_ROWS_COMPARED):
        cut = _next_below(background, cut)
    return _weights_down_to(background, cut)[:_ROWS_COMPARED]


def _is_thinned(weights: Floats) -> bool:
    """Say whether these weights look like those of a thinned background.

    A histogram's counts vary. Thinning gives equal weights, or multiples where rows tie.
    """
    usual = np.median(weights)
    least = weights.min()
    mostly_equal = usual >= _LEAST_THINNING and np.mean(np.isclose(weights, usual)) >= 0.75
    steps = weights / max(least, _LEAST_THINNING)
    multiples = least >= _LEAST_THINNING and np.allclose(steps, np.rint(steps), rtol=0, atol=1e-6)
    return len(weights) >= 3 and bool(mostly_equal or multiples)


def _count_is_implausible(observed: int, background_count: int, ratio: float) -> bool:
    """Say whether the zero-lag has far too many or too few events for its livetime."""
    share = ratio / (1 + ratio)
    at_least = special.betainc(observed, background_count + 1, share) if observed else 1.0
    at_most = special.betaincc(observed + 1, background_count, share)
    return bool(min(at_least, at_most) < _COUNT_TAIL_PROBABILITY)


def _nearly_tied(background: Background, zerolag: ZeroLag) -> bool:
    """Say whether rounding to float32 could change the rank of one of the ten loudest events."""
    loudest = np.sort(zerolag.statistic[np.isfinite(zerolag.statistic)])[-10:]
    step = np.abs(loudest) * _FLOAT32_STEP
    return bool(np.any(background.rank(loudest - step) != background.rank(loudest)))


def check_zerolags(search: Search) -> list[Doubt]:
    """Find the doubts on a search's zero-lag, part by part, that hold whatever the test."""
    if search.zerolag is None:
        return []
    doubts = check_zerolag(search.background, search.zerolag)
    if not search._is_merged:
        return doubts
    for part in search.parts:
        if part.zerolag is None:
            continue
        if part.background is not None:
            ranked = ranked_part(part.background, part.zerolag)
            on_part = _check_against_background(part.background, ranked)
        else:
            on_part = check_rate_unit(part.zerolag.statistic, part, "zero-lag event")
        if len(search.parts) > 1:
            on_part = [doubt._at(part._label) for doubt in on_part]
        doubts += on_part
    return doubts


def check_zerolag_cut(search: Search, floor: float) -> list[Doubt]:
    """Look for lists of events that end above `floor`, the search's lowest threshold."""
    cut = [part for part in search.parts if _ends_above(search, part, floor)]
    if not cut:
        return []
    whose = ""
    if len(search.parts) > 1:
        whose = f" of {some_of([part._label for part in cut])}"
    if cut[0].background is None:
        cure = "List quieter events too, or give the `far_cut` up to which the list is complete"
    else:
        cure = "List quieter events too, or cut the background and the injections in the same way"
    message = (
        f"the zero-lag{whose} lists no event as quiet as the lowest threshold. If the list was cut "
        f"there, its FAP is too large and an observed limit too tight. {cure}"
    )
    return [Doubt("zerolag-cut", message, "tighter")]


def check_far_cuts(search: Search, floor: float) -> list[Doubt]:
    """Look for a stated `far_cut` that holds back `floor`, the search's lowest threshold."""
    cut = [
        part._label
        for part in search.parts
        if part.far_cut is not None and part._quietest * part.weight >= floor * (1 - 1e-6)
    ]
    if not cut:
        return []
    message = (
        f"the test would use events past the `far_cut` of {some_of(cut)}. It does without them, so "
        "the limit holds, but a longer list may make it tighter"
    )
    return [Doubt("zerolag-cut", message, "looser")]


def check_events_left_out(search: Search, floor: float) -> list[Doubt]:
    """Look for zero-lag events that might reach `floor`, had their part's ranks gone so deep."""
    losing = []
    for part in _shallow_parts(search, floor).values():
        if part.zerolag is not None and np.any(part.zerolag.statistic < part._quietest):
            losing.append(part)
    return _shallow_doubts(losing)


def check_signals_left_out(search: Search, floor: float, contribution: Contribution) -> list[Doubt]:
    """Look for many injections that might reach `floor`, had their part's ranks gone so deep."""
    shallow = _shallow_parts(search, floor)
    if not shallow:
        return []
    signals = contribution.signals
    unranked = signals.statistic == UNRANKED
    lost = np.bincount(signals.part[unranked], signals.exposure[unranked], len(search.parts))
    if lost[list(shallow)].sum() <= _NEGLIGIBLE_SHARE * contribution.total:
        return []
    return _shallow_doubts([part for number, part in shallow.items() if lost[number]])


def _shallow_parts(search: Search, floor: float) -> dict[int, Part]:
    """Return the parts whose backgrounds end above `floor`, by their numbers."""
    if not search._is_merged:
        return {}
    return {
        number: part
        for number, part in enumerate(search.parts)
        if part.background is not None and part._top / (part.background.count + 1) > floor
    }


def _shallow_doubts(parts: list[Part]) -> list[Doubt]:
    """Word the doubt on these parts, whose backgrounds end above the lowest threshold."""
    if not parts:
        return []
    message = (
        f"the background of {some_of([part._label for part in parts])} ends above the lowest "
        "threshold, so quieter events and injections there are left out. The FAP and the limit "
        "hold for what is left; a deeper background would let them count"
    )
    return [Doubt("shallow-part", message, "looser")]


def some_of(names: list[str]) -> str:
    """List the first few names, and count the rest."""
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return "; ".join(names[:_MOST_NAMED]) + more


def _ends_above(search: Search, part: Part, floor: float) -> bool:
    """Say whether a part's zero-lag seems to have been cut above `floor`."""
    if part.zerolag is None or part.far_cut is not None or floor == math.inf:
        return False
    last = float(part.zerolag.statistic.min(initial=np.inf))
    on_search_scale = part._on_common_scale([last])[0] if search._is_merged else last
    if on_search_scale <= floor:
        return False
    if part.background is None:
        return True
    background = part.background
    below = background.total_weight - float(background.weight_from(last))
    # An empty list has its own doubt, on the number of events.
    return last < math.inf and below * background.ratio(part.livetime) > _NOISE_THAT_MUST_SHOW
