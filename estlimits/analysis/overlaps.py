"""Signs that a search counts some of its data twice, and the account of its known signals."""

from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np

from estlimits._tools.arrays import Floats
from estlimits._tools.errors import InputError
from estlimits.analysis.parts import LoadedPeriod
from estlimits.checks.parts import some_of
from estlimits.config.file_sections import FileKeys
from estlimits.doubts import Doubt
from estlimits.readers.cuts import Cut
from estlimits.readers.segments import duration, overlap
from estlimits.readers.source import Account

# Times below this are not GPS times of any detector, and may start anew in each period.
_FIRST_GPS = 6e8
_SAME_EVENT = 0.05
# So many events leave a stretch of observed time empty about once in a million times.
_EVENTS_THAT_MUST_SHOW = 14


def check_overlaps(loaded: Sequence[LoadedPeriod], digests: Mapping[str, str]) -> list[Doubt]:
    doubts = _check_shared_files(loaded, digests)
    zerolags = [a for own in loaded for a in own.accounts if a.section == "zerolag"]
    for one, other in combinations(zerolags, 2):
        if one.period != other.period:
            _refuse_shared_time(one, other)
            doubts += _check_span(one, other)
    by_rate = {own.period.name or None for own in loaded if own.period.is_by_rate}
    return doubts + _check_twins(zerolags, by_rate)


def check_known(loaded: Sequence[LoadedPeriod]) -> list[Doubt]:
    """One list may serve every period, so a time need only match in one of them."""
    listed = {
        time
        for own in loaded
        for seen in own.period.of_classes.values()
        for time in seen.zerolag.known or ()
    }
    zerolags = [a for own in loaded for a in own.accounts if a.section == "zerolag"]
    unmatched = sorted(listed.difference(*(account.known_taken for account in zerolags)))
    if not unmatched or all(account.format == "livetime only" for account in zerolags):
        return []
    message = (
        f"no zero-lag event lies within the `window` of the known signal at "
        f"{some_of([f'{time:.15g}' for time in unmatched])}. If the search did find it, it is "
        "still there, and makes the FAP too small and an observed limit too loose"
    )
    return [Doubt("known-unmatched", message, "looser")]


def _check_shared_files(loaded: Sequence[LoadedPeriod], digests: Mapping[str, str]) -> list[Doubt]:
    first_with: dict[object, Account] = {}
    doubts: dict[str, Doubt] = {}
    for own in loaded:
        of_campaigns = [a for a in own.accounts if a.section.startswith("injections")]
        for account, keys in [
            *own.sections,
            *zip(of_campaigns, own.period.injections, strict=False),
        ]:
            kind = account.section.partition("[")[0]
            for path in account.filled:
                first = first_with.setdefault((kind, digests[path], _rows(keys)), account)
                is_sorted = first.period == account.period and (
                    kind == "injections" or any(c.where for c in own.period.classes)
                )
                if first is account or is_sorted:
                    continue
                both = f"{first.place} and {account.place} read the same {kind} rows"
                if kind == "zerolag":
                    raise InputError(
                        f"{path}: {both}, so they would count twice; give each its own file, or a "
                        "`where` that picks its rows"
                    )
                message = (
                    f"{path}: {both}. That holds only if the detectors were alike in both; if not, "
                    "the limit may be too tight or too loose. Either way its errors are too small"
                )
                doubts.setdefault(kind, Doubt("shared-file", message, "either"))
    return list(doubts.values())


def _rows(keys: FileKeys) -> tuple[object, ...]:
    """Equal for two sections that take the same rows of a file."""
    cuts = [*keys.where, *getattr(keys, "keep_where", ())]
    picks = (keys.table, keys.combination, getattr(keys, "segments", None))
    return frozenset(Cut.parse(text).meaning for text in cuts), *picks


def _refuse_shared_time(one: Account, other: Account) -> None:
    if one.segments is None or other.segments is None:
        return
    shared = overlap(one.segments, other.segments)
    if shared > 1e-3 * min(duration(*one.segments), duration(*other.segments)):
        raise InputError(
            f"{other.files[0]}: periods {one.period!r} and {other.period!r} share {shared:.6g} s "
            "of data, which would count twice and make the limit too tight; give each stretch of "
            "time to one period"
        )


def _gps_times(account: Account) -> Floats:
    times = np.empty(0) if account.times is None else account.times
    return times[np.isfinite(times) & (times > _FIRST_GPS)]


def _check_span(one: Account, other: Account) -> list[Doubt]:
    """Periods may alternate, as networks do. But their livetimes must fit in the time they span."""
    ours, theirs = _gps_times(one), _gps_times(other)
    if min(len(ours), len(theirs)) < _EVENTS_THAT_MUST_SHOW or not (
        one.livetime and other.livetime
    ):
        return []
    if min(ours.max(), theirs.max()) <= max(ours.min(), theirs.min()):
        return []
    span = float(np.ptp(np.append(ours, theirs)))
    unseen = _EVENTS_THAT_MUST_SHOW * max(one.livetime / len(ours), other.livetime / len(theirs))
    if one.livetime + other.livetime <= span + unseen:
        return []
    message = (
        f"periods {one.period!r} and {other.period!r} have {one.livetime + other.livetime:.4g} s "
        f"of livetime, but their events span only {span:.4g} s. If they overlap, that time counts "
        "twice and the limit is too tight"
    )
    return [Doubt("overlapping-periods", message, "tighter")]


def _check_twins(zerolags: list[Account], by_rate: set[str | None]) -> list[Doubt]:
    """Events at one time: in two periods, or twice in a list that joins several pipelines."""
    each = [_gps_times(account) for account in zerolags]
    times = np.concatenate(each)
    order = np.argsort(times)
    whose = np.repeat(np.arange(len(each)), list(map(len, each)))[order]
    pairs = np.flatnonzero(np.diff(times[order]) < _SAME_EVENT)
    by_chance = len(times) ** 2 * _SAME_EVENT / sum(account.livetime or 0 for account in zerolags)
    twins = [(zerolags[whose[at]], zerolags[whose[at + 1]], times[order][at]) for at in pairs]
    across = [twin for twin in twins if twin[0].period != twin[1].period]
    if len(across) > (0 if by_chance < 0.01 else 5 + 3 * by_chance):
        one, other, time = across[0]
        raise InputError(
            f"{other.files[0]}: periods {one.period!r} and {other.period!r} both have an event at "
            f"{time:.13g}, so they overlap in time, and the limit would be too tight; give each "
            "stretch of time to one period"
        )
    within = [twin for twin in twins if twin[0] is not twin[1] or twin[0].period in by_rate]
    if len(within) <= (0 if by_chance < 0.01 else 5 + 3 * by_chance):
        return []
    message = (
        f"{len(within)} zero-lag events are listed twice, the first at {within[0][2]:.13g}. Then "
        "FAPs are too small and an observed limit too loose: list each event once, in one class, "
        "with a column for each pipeline"
    )
    return [Doubt("repeated-events", message, "looser")]
