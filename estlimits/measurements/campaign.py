"""One waveform's injections, bound to a search: sorted into its parts and put on its scale."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
from astropy.units import Quantity

from estlimits._tools.arrays import Floats, Ints
from estlimits._tools.errors import InputError, nearest_hint, require_choice
from estlimits.doubts import Doubt
from estlimits.measurements.injections import EMISSION_FACTORS, Injections
from estlimits.measurements.search import Search
from waveforms import Waveform, WaveformError, parse

# One waveform's injections: for a search of several periods, each period's by its name.
Campaigns: TypeAlias = Injections | Mapping[str, Injections]


@dataclass(frozen=True, eq=False)
class BoundInjections:
    """The injections of one period. They are sorted when first asked for, and only then."""

    search: Search
    period: str
    injections: Injections

    @property
    def years(self) -> float:
        return self.search._periods[self.period][0]._years

    @cached_property
    def statistic(self) -> Floats:
        """Each injection's statistic on the search's scale; NaN if it was missed."""
        return self.search._on_its_scale(self.injections.statistic, self.part)

    @cached_property
    def part(self) -> Ints:
        """The number of the part that each injection was found in; −1 if it was missed."""
        classes = self.injections.classes
        numbers = {
            part.name: number
            for number, part in enumerate(self.search.parts)
            if part.period == self.period
        }
        found = ~np.isnan(self.injections.statistic)
        if len(numbers) == 1 and (classes is None or "" in numbers):
            [only_part] = numbers.values()
            return np.where(found, only_part, -1)
        if classes is None:
            raise InputError("the search has several classes, so the injections need `classes`")
        part = np.full(len(found), -1)
        for name, number in numbers.items():
            part[found & (classes == name)] = number
        strays = found & (part < 0)
        if strays.any():
            name = str(classes[strays.argmax()])
            raise InputError(
                f"a found injection is in the class {name!r}, which its period does not have; "
                + nearest_hint(name, numbers)
            )
        return part


@dataclass(frozen=True, eq=False)
class BoundCampaign:
    """One waveform's injections in a search. `periods` are in its order; one may be missing.

    `doubts` are those on the injections, which each of the waveform's limits carries. With
    `is_split`, these are the injections in one range of a column, and `name` says which. `energy`
    is given if the waveform has its own.
    """

    search: Search
    periods: list[BoundInjections]
    name: str = ""
    shape: Waveform | None = None
    frequency_from: str | None = "given"
    doubts: list[Doubt] = field(default_factory=list)
    is_split: bool = False
    energy: Quantity | None = None

    @property
    def first(self) -> Injections:
        """The injections of the first period that has any."""
        return self.periods[0].injections

    @property
    def in_distance(self) -> bool:
        return self.first.in_distance

    @property
    def emission(self) -> str | None:
        """What h_rss means: "mixed" if the periods differ, and None for a campaign in distance."""
        if self.in_distance:
            return None
        emissions = {bound.injections.emission for bound in self.periods}
        return emissions.pop() if len(emissions) == 1 else "mixed"

    @property
    def log_shifts(self) -> list[float]:
        """For each period, what makes its ln h_rss the isotropic one, if they differ in that."""
        if self.emission != "mixed":
            return [0.0] * len(self.periods)
        factors = [EMISSION_FACTORS[bound.injections.emission] for bound in self.periods]
        return [math.log(factor) / 2 for factor in factors]

    @property
    def by_period(self) -> dict[str, Injections]:
        return {bound.period: bound.injections for bound in self.periods}

    def bound_to(self, search: Search) -> "BoundCampaign":
        """Bind the same injections to a search that has all or some of these periods."""
        kept = [bound for bound in self.periods if bound.period in search._periods]
        periods = [replace(bound, search=search) for bound in kept]
        return replace(self, search=search, periods=periods)


def bind(search: Search, campaigns: Campaigns, emission: str | None = None) -> BoundCampaign:
    """Bind a user's injections to a search. `emission` takes the place of their own."""
    periods = search._periods
    if isinstance(campaigns, Injections):
        if len(periods) > 1:
            raise InputError(
                "each period needs its own injections: pass a dictionary with the keys "
                + ", ".join(map(repr, periods))
            )
        campaigns = dict.fromkeys(periods, campaigns)
    if not isinstance(campaigns, Mapping) or not campaigns:
        raise InputError(f"expected Injections, but got {campaigns!r:.60}")
    for name, injections in campaigns.items():
        if name not in periods:
            raise InputError(f"there is no period {name!r}; {nearest_hint(str(name), periods)}")
        if not isinstance(injections, Injections):
            raise InputError(f"expected Injections, but got {injections!r:.60}")
    if len({injections.in_distance for injections in campaigns.values()}) > 1:
        raise InputError("one period's injections are in h_rss, and another's in distance")
    if emission:
        require_choice("emission pattern", emission, EMISSION_FACTORS)
        campaigns = {
            name: replace(injections, emission=emission) for name, injections in campaigns.items()
        }
    bound = [
        BoundInjections(search, name, campaigns[name]) for name in periods if name in campaigns
    ]
    return BoundCampaign(search, bound)


def parsed(name: str, convention: str = "cwb") -> Waveform | None:
    """Return the waveform that a name stands for, if it stands for one."""
    try:
        return parse(name, convention=convention)
    except WaveformError:
        return None
