"""The choices of a targeted search, checked alike for a config and for Python."""

from collections.abc import Mapping, Sequence

import numpy as np
from astropy.units import Quantity

from estlimits._tools.errors import InputError
from estlimits._tools.units import QuantityLike, as_energy
from estlimits.config.schema import LimitSection
from estlimits.loading.campaigns import NamedCampaign
from estlimits.measurements.campaign import parsed
from estlimits.results.assembly import named_as
from estlimits.results.records import WaveformSummary
from estlimits.results.targeted import TargetedSettings
from estlimits.significance.registry import BUILT_IN, PlugIn, by_priority
from estlimits.targeted.criteria import BUILT_IN_TESTS, PValueTest
from estlimits.targeted.stacking import MAX_K
from estlimits.targeted.target import Target


def settings_of(limit: LimitSection, weights: str, *, closed_box: bool) -> TargetedSettings:
    """Take a targeted search's settings from [limit]. A closed box has only null limits."""
    if limit.kind == "interval":
        raise InputError('a targeted search\'s `kind` is "null" or "observed"')
    if limit.k > MAX_K:
        raise InputError(f"in a targeted search, `k` may be up to {MAX_K}, but is {limit.k}")
    assert limit.fap_threshold is not None
    return TargetedSettings(
        tests=limit.tests,
        primary=limit.primary or by_priority(limit.tests)[0],
        k=limit.k,
        fap_threshold=limit.fap_threshold,
        kind="null" if closed_box else limit.kind,
        confidence=limit.confidence,
        calibration_error=limit.calibration_error,
        cosmology=limit.cosmology,
        solver=limit.solver,
        weights=weights,
        closed_box=closed_box,
    )


def tests_named(names: Sequence[str], plugin_path: Sequence[str]) -> dict[str, str | PValueTest]:
    """Load the plug-ins among some tests. A built-in test stays a name."""
    tests: dict[str, str | PValueTest] = {}
    for name in names:
        if name in BUILT_IN_TESTS:
            tests[name] = name
        elif name in BUILT_IN:
            raise InputError(
                f'a targeted search has the tests "let" and "est", and plug-ins, but not {name!r}. '
                '"est" is the binomial test, with an exact trials factor'
            )
        else:
            tests[name] = PlugIn(name, tuple(plugin_path))
    return tests


def summaries_of(
    targets: Sequence[Target],
    usual_energy: QuantityLike,
    described: Mapping[str, NamedCampaign],
    energies: Mapping[str, Quantity] | None = None,
) -> list[WaveformSummary]:
    """Describe each waveform that any target has injections of.

    One in h_rss has the `usual_energy`, unless its campaign in `described`, or `energies`, has one.
    """
    summaries = []
    for name in dict.fromkeys(name for target in targets for name in target.injections):
        having = [target for target in targets if name in target.injections]
        first = having[0].injections[name]
        found = 0
        for target in having:
            injections = target.injections[name]
            found += int(np.count_nonzero(injections.statistic >= target._least))
            if injections.in_distance != first.in_distance:
                raise InputError(
                    f"of the targets {having[0].name!r} and {target.name!r}, one has {name!r} in "
                    "distance and the other in h_rss; give them two names"
                )
        campaign = described.get(name)
        energy = campaign.energy if campaign else (energies or {}).get(name)
        if energy is None and not first.in_distance:
            energy = as_energy(usual_energy)
        summary = WaveformSummary(
            **named_as(name, campaign.shape if campaign else parsed(name)),
            frequency=first.frequency,
            frequency_from=campaign.frequency_from if campaign else None,
            emission=None if first.in_distance else first.emission,
            energy=energy,
            injected=sum(target.injections[name].injected for target in having),
            found=found,
            unranked=0,
        )
        summaries.append(summary)
    return summaries
