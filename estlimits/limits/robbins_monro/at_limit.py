"""Trials at the limit itself: what a detection is made of, and which signals make it."""

import math
from dataclasses import dataclass

import numpy as np

from estlimits._tools.arrays import Floats
from estlimits.limits.criteria import Criterion
from estlimits.limits.robbins_monro.trials import Experiment
from estlimits.limits.robbins_monro.walk import Root
from estlimits.rate_density.signals import Influence
from estlimits.significance.interface import Decider, is_batched
from estlimits.significance.protocols import Repeatable, offered
from estlimits.significance.repeated import removed_by_repeating


@dataclass(frozen=True)
class Content:
    """The mean numbers of events in a detection, and what each injection does for one."""

    signal_events: float
    noise_events: float
    influence: Influence


def content_at_limit(experiment: Experiment, root: Root, rng: np.random.Generator) -> Content:
    rate, target = root.rate, root.target.probability
    test, region = experiment.criterion.test, experiment.criterion.region
    repeatable = offered(test, Repeatable)
    # With a region the influence is known exactly, so these trials need only count events.
    trials = 20_000 if region is None and is_batched(test) else 5_000
    trials = int(trials * np.clip(0.1 / target, 1, 10 if region is None else 1))
    cuts = _doubling_cuts(experiment, rate)
    detections = signal_events = noise_events = 0
    score, centred_sum = np.zeros(len(cuts)), 0.0
    for size in experiment.chunks(rate, trials):
        zerolags, signal_count = experiment.draw(rng, rate, size)
        detected = experiment.detects(zerolags)
        if repeatable is None or region is None:
            members = detected[zerolags.trial]
        else:
            members = removed_by_repeating(repeatable, experiment.background, region, zerolags)
        detections += int(detected.sum())
        signal_events += int(members[:signal_count].sum())
        noise_events += int(members[signal_count:].sum())
        centred = target - ~detected
        bin_index = np.searchsorted(-cuts, -zerolags.statistic[:signal_count])
        score += np.bincount(bin_index, centred[zerolags.trial[:signal_count]], len(cuts))
        centred_sum += centred.sum()
    means = rate * np.diff(experiment.signals.exposure_from(cuts), prepend=0.0)
    worth = score / means - centred_sum
    return Content(
        signal_events / max(detections, 1),
        noise_events / max(detections, 1),
        Influence.from_bins(experiment.signals, cuts, worth),
    )


def tie_effect(
    experiment: Experiment, cautious: Criterion, root: Root, rng: np.random.Generator
) -> float:
    """About how much looser an observed limit is under the `cautious` criterion."""
    criterion = experiment.criterion
    thresholds = [criterion.fap_threshold, cautious.fap_threshold]
    decider = Decider(criterion.test, experiment.background, criterion.livetime, thresholds)
    target = root.target.probability
    trials = int(2000 * np.clip(0.1 / target, 1, 10))
    detected, when_cautious = sum(
        decider.detects(experiment.draw(rng, root.rate, size)[0]).sum(axis=1)
        for size in experiment.chunks(root.rate, trials)
    ) / np.full(2, trials)
    if when_cautious == 0:
        return math.inf
    # −ln P goes nearly as a power of R, and the solver measured that power.
    undetected = min(target + detected - when_cautious, 1 - 1 / trials)
    return (math.log(target) / math.log(undetected)) ** (root.target.gentlest_slope / root.slope)


def _doubling_cuts(experiment: Experiment, rate: float) -> Floats:
    """Falling cuts with about ½, 1, 2, 4… signals above them, and lastly all."""
    signals = experiment.signals
    values = np.unique(signals.statistic[signals.statistic >= experiment.floor])[::-1]
    means = rate * signals.exposure_from(values)
    wanted = 0.5 * 2.0 ** np.arange(40)
    positions = np.searchsorted(means, wanted[wanted < means[-1] / 1.5])
    return values[np.unique(np.append(positions, len(values) - 1))]
