"""What the studies that choose a test share: exact limits without a zero-lag, and the choice."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from estlimits._tools.arrays import Floats
from estlimits._tools.errors import InputError
from estlimits._tools.units import RATE_DENSITY, QuantityLike
from estlimits.checks import check_campaigns
from estlimits.doubts import Doubt
from estlimits.limits.result import Limit
from estlimits.measurements import Background, Search
from estlimits.measurements.search import Campaigns, as_search
from estlimits.rate_density.population import Population
from estlimits.rate_density.signals import Signals

# A less simple test must gain more than this to be worth recommending.
_WORTHWHILE_GAIN = 0.01


def blind_search(background: Background | Search, livetime: QuantityLike | None) -> Search:
    """The search without its zero-lag's events, so that no choice can depend on them."""
    search = as_search(background, livetime)
    if search.zerolag is None:
        return search
    return Search.of_parts(part.changed(zerolag=None) for part in search.parts)


def weigh_each(
    search: Search, injections: Mapping[str, Campaigns], population: Population
) -> dict[str, Signals]:
    if not isinstance(injections, Mapping) or not injections:
        raise InputError("give the injections as a dictionary, with each waveform's by its name")
    signals = {name: population.weigh(search, own) for name, own in injections.items()}
    for campaign in injections.values():
        check_campaigns(search, campaign)
    return signals


def limit_columns(limit: Limit) -> dict[str, Any]:
    row: dict[str, Any] = {"status": limit.status}
    for field in ("rate_density", "injection_error", "background_error"):
        value = getattr(limit, field)
        row[field] = None if value is None else float(value.to_value(RATE_DENSITY))
    return row


def typical_limits(limits: Floats) -> Floats:
    """Each column's geometric mean, over the rows (waveforms) that have any limit."""
    kept = limits[np.isfinite(limits).any(axis=1)]
    return np.exp(np.log(kept).mean(axis=0)) if len(kept) else np.full(limits.shape[1], math.inf)


def left_out(names: Iterable[str], limits: Floats, tried: str) -> list[Doubt]:
    return [
        Doubt("no-limit", f"{name} has no limit {tried}, and is left out", waveform=name)
        for name, own in zip(names, limits, strict=True)
        if not np.isfinite(own).any()
    ]


def first_near_best(limits: Floats) -> int | None:
    if not np.isfinite(limits).any():
        return None
    return int(np.argmax(limits <= limits.min() * (1 + _WORTHWHILE_GAIN)))


def how_much_tighter(gain: float) -> str:
    return f"{1 - 1 / gain:.1%}" if gain < 2 else f"{gain:.1f} times"
