"""The periods' weights from their sensitive volumes."""

from collections.abc import Sequence

import numpy as np

from estlimits._tools.errors import InputError
from estlimits.analysis.waveform_campaigns import WaveformCampaigns
from estlimits.measurements import Search
from estlimits.rate_density.population import Population
from estlimits.sensitivities.levels import least_within, single_event_threshold

# A period that finds nothing keeps this much of the best one's weight.
_LEAST_SHARE = 1e-6


def with_volume_weights(
    search: Search,
    campaigns: Sequence[WaveformCampaigns],
    population: Population,
    fap_threshold: float,
    prior: str,
) -> Search:
    """The weights are scaled so that their mean over the livetime is 1.

    `search` has only its classes' weights. Volumes are taken where one event alone is a detection,
    or as near to that as the shortest background reaches. Each waveform has an equal say.
    """
    if len(search.periods) == 1:
        return search
    reach = min(max(part.top for part in parts) for parts in search.periods.values())
    least = least_within(search, min(single_event_threshold(search, fap_threshold, prior), reach))
    years = np.array([parts[0].years for parts in search.periods.values()])
    shares = np.zeros(len(years))
    for campaign in campaigns:
        volumes = np.zeros(len(years))
        for index, period in enumerate(search.periods):
            if period in campaign.by_period:
                signals = population.weigh_period(search, period, campaign.by_period[period])
                volumes[index] = signals.exposure[signals.statistic >= least].sum() / years[index]
        shares += volumes / (volumes.sum() or 1)
    if not shares.any():
        raise InputError('limit.weights = "volume" needs injections, some of which are found')
    shares = np.maximum(shares, _LEAST_SHARE * shares.max())
    weights = dict(zip(search.periods, shares / np.average(shares, weights=years), strict=True))
    return Search.of_parts(p.changed(weight=p.weight * weights[p.period]) for p in search.parts)
