"""Matching rows: triggers to injections by their times, and rows that files hold twice."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from estlimits._tools.arrays import Bools, Floats, Ints, Keys


class Matches(NamedTuple):
    """The injection that each trigger is credited to."""

    injection: Ints  # for each trigger; −1 for none
    contested: Bools  # whether it had more than one injection within its window


def match_times(injected: Floats, triggered: Floats, window: Floats | float) -> Matches:
    """Credit each trigger to the nearest injection, if that is within `window`."""
    if not len(injected):
        return Matches(np.full(len(triggered), -1), np.zeros(len(triggered), bool))
    order = np.argsort(injected, kind="stable")
    times = injected[order]
    after = np.minimum(times.searchsorted(triggered), len(times) - 1)
    before = np.maximum(after - 1, 0)
    is_before = abs(triggered - times[before]) <= abs(times[after] - triggered)
    nearest = np.where(is_before, before, after)
    window_start = times.searchsorted(triggered - window)
    window_end = times.searchsorted(triggered + window, "right")
    in_window = window_end - window_start
    return Matches(np.where(in_window > 0, order[nearest], -1), contested=in_window > 1)


def match_in_groups(
    injected: Floats, group: Any, triggered: Floats, trigger_group: Any, window: Floats | float
) -> Matches:
    """Credit each trigger to the nearest injection of its own group, if within `window`."""
    injection = np.full(len(triggered), -1)
    contested = np.zeros(len(triggered), bool)
    windows = np.broadcast_to(window, len(triggered))
    for number in np.intersect1d(group, trigger_group):
        rows = np.flatnonzero(group == number)
        triggers = trigger_group == number
        matches = match_times(injected[rows], triggered[triggers], windows[triggers])
        # An index of −1, for no match, picks the −1 that is appended.
        injection[triggers] = np.append(rows, -1)[matches.injection]
        contested[triggers] = matches.contested
    return Matches(injection, contested)


def distinct(parts: Iterable[Keys]) -> Keys:
    """Give the distinct keys in all these parts."""
    return np.unique(np.concatenate([np.empty(0, np.uint64), *map(np.unique, parts)]))


def sharing(keys_of_files: Sequence[Keys]) -> tuple[int, int] | None:
    """Find two files that have a key in common, and give their places in the list."""
    unique = [np.unique(keys) for keys in keys_of_files]
    keys = np.concatenate(unique)
    owner = np.repeat(np.arange(len(unique)), [len(of_file) for of_file in unique])
    order = np.argsort(keys, kind="stable")
    sorted_keys = keys[order]
    twins = np.flatnonzero(sorted_keys[1:] == sorted_keys[:-1])
    if not len(twins):
        return None
    owner = owner[order]
    return int(owner[twins[0]]), int(owner[twins[0] + 1])
