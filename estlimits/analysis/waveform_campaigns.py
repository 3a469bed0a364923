"""Each waveform's injections over all the periods, checked against the search."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import astropy.units as u

import waveforms
from estlimits._tools.errors import InputError, located
from estlimits.analysis.campaigns import NamedCampaign
from estlimits.checks import check_campaign, check_periods_lacking
from estlimits.doubts import Doubt
from estlimits.measurements import Injections, Search

_FREQUENCY_SLACK = 1.01


@dataclass(frozen=True, eq=False)
class WaveformCampaigns:
    """`doubts` are those on this waveform's injections, which each of its limits carries."""

    name: str
    shape: waveforms.Waveform | None
    frequency_from: str | None
    by_period: dict[str, Injections]
    doubts: list[Doubt] = field(default_factory=list)
    is_split: bool = False

    @property
    def first(self) -> Injections:
        return next(iter(self.by_period.values()))


def by_waveform(
    campaigns: Mapping[str, Sequence[NamedCampaign]], search: Search
) -> list[WaveformCampaigns]:
    """`campaigns` are by period. Two periods may spell one waveform in different letter cases."""
    groups: dict[str, dict[str, NamedCampaign]] = {}
    for period, own in campaigns.items():
        earlier = {name.casefold(): name for name in groups}
        spelt = {campaign.name for campaign in own}
        for campaign in own:
            name = earlier.get(campaign.name.casefold(), campaign.name)
            groups.setdefault(campaign.name if name in spelt else name, {})[period] = campaign
    return [_joined(name, group, search) for name, group in groups.items()]


def _joined(name: str, group: dict[str, NamedCampaign], search: Search) -> WaveformCampaigns:
    by_period = {period: campaign.injections for period, campaign in group.items()}
    first = next(iter(group.values()))
    with located(f"waveform {name!r}"):
        doubts = check_periods_lacking(search, by_period)
    for period, campaign in group.items():
        with located(campaign.label):
            _refuse_other_frequency(first.injections, campaign.injections)
            own = check_campaign(search, period, campaign.injections) + campaign.doubts
        doubts += [doubt._at(f"period {period!r}") if period else doubt for doubt in own]
    doubts = [replace(doubt, waveform=name) for doubt in doubts]
    return WaveformCampaigns(
        name, first.shape, first.frequency_from, by_period, doubts, first.is_split
    )


def _refuse_other_frequency(first: Injections, other: Injections) -> None:
    if first.frequency is None or other.frequency is None:
        return
    (low, high), (other_low, other_high) = map(_band, (first, other))
    if other_low > high * _FREQUENCY_SLACK or low > other_high * _FREQUENCY_SLACK:
        raise InputError(
            f"its frequency is {other.frequency:g} here and {first.frequency:g} in an earlier "
            "period; give two waveforms two names"
        )


def _band(injections: Injections) -> tuple[float, float]:
    """In Hz. Medians of frequencies that were drawn at random differ, but their ranges meet."""
    each = injections.frequencies
    each = u.Quantity([injections.frequency], u.Hz).value if each is None else each
    return float(each.min()), float(each.max())
