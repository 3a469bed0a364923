"""What a run's results hold beside the limits: settings, sensitivities and curves."""

import numpy as np

from estlimits._tools.units import as_energy
from estlimits.analysis.campaigns import NamedCampaign
from estlimits.analysis.inputs import Inputs
from estlimits.analysis.results import Curves, Settings, WaveformSummary
from estlimits.measurements.background import LoudestOfBackground
from estlimits.measurements.curves import cumulative_counts
from estlimits.sensitivities.levels import sensitivity

_ZEROLAG_EVENTS_KEPT = 1000
_LARGEST_BACKGROUND_DRAWN_WHOLE = 2_000_000


def summary_of(campaign: NamedCampaign, inputs: Inputs) -> WaveformSummary:
    config, injections, shape = inputs.config, campaign.injections, campaign.shape
    threshold = config.sensitivity.threshold
    return WaveformSummary(
        name=campaign.name,
        family="Other" if shape is None else shape.family,
        label=campaign.name if shape is None else shape.label,
        latex_label=None if shape is None else shape.latex_label,
        frequency=injections.frequency,
        frequency_from=campaign.frequency_from,
        emission=None if injections.in_distance else injections.emission,
        injected=injections.injected,
        found=int(np.sum(injections.statistic >= inputs.search.background.quietest)),
        unranked=int(np.sum(injections.statistic < inputs.search.background.quietest)),
        sensitivity=sensitivity(
            inputs.search,
            injections,
            fap_threshold=config.limit.fap_threshold,
            prior=config.limit.prior,
            threshold=None if threshold is None else config.sign * threshold,
            energy=config.limit.energy,
            distance=config.sensitivity.distance,
        ),
    )


def settings_of(inputs: Inputs) -> Settings:
    section = inputs.config.limit
    uses_energy = not all(campaign.injections.in_distance for campaign in inputs.campaigns)
    keys = (
        "tests",
        "confidence",
        "fap_threshold",
        "k",
        "prior",
        "kind",
        "cautious_ties",
        "calibration_error",
    )
    emissions = {c.injections.emission for c in inputs.campaigns if not c.injections.in_distance}
    return Settings(
        emission="mixed" if len(emissions) > 1 else next(iter(emissions), "isotropic"),
        louder=inputs.config.background.louder or "higher",
        energy=as_energy(section.energy) if uses_energy else None,
        background_livetime=inputs.search.background.livetime,
        zerolag_livetime=inputs.search.livetime,
        **{key: getattr(section, key) for key in keys},
    )


def curves_of(inputs: Inputs) -> Curves:
    background, zerolag = inputs.search.background, inputs.search.zerolag
    deepest = background.count
    if (
        isinstance(background, LoudestOfBackground)
        or background.rows > _LARGEST_BACKGROUND_DRAWN_WHOLE
    ):
        deepest = int((inputs.config.limit.k + 5) / background.ratio(inputs.search.livetime))
    statistic, counts = cumulative_counts(background, deepest)
    loudest = None if zerolag is None else np.sort(zerolag.statistic)[::-1][:_ZEROLAG_EVENTS_KEPT]
    return Curves(
        tuple(statistic.tolist()),
        tuple(counts.tolist()),
        None if loudest is None else tuple(loudest.tolist()),
    )
