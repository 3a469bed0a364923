"""The paper's set-up, and its algorithm as written: the baseline for the solver."""

import astropy.units as u
import numpy as np
from scipy import stats

import estlimits as el
import waveforms
from estlimits._tools.arrays import Floats
from estlimits.simulation import NoiseLaw, SimulatedSearch

LIVETIME = 1 * u.yr
FAP_THRESHOLD = 3e-3
CONFIDENCE = 0.9
K = 5


def background() -> el.Background:
    return NoiseLaw().background(1000 * u.yr, rng=1)


def injections(count: int = 100_000) -> el.Injections:
    return SimulatedSearch().injections(waveforms.parse("SGC153Q9"), count, rng=1)


def fap_as_written(rising_background: Floats, events: Floats, ratio: float) -> float:
    """The EST under Jeffreys's prior, with each critical count found by walking n upwards."""
    chance = 1 / (1 + ratio)
    loudest = np.sort(events)[::-1][:K]
    ranks = len(rising_background) - rising_background.searchsorted(loudest)
    fap_min = min(stats.nbinom.sf(i, n + 0.5, chance) for i, n in enumerate(ranks))

    # Each walk starts where the last one ended, which is generous to this baseline.
    staying, count, previous = np.ones(1), -1, 0
    for i in range(1, K + 1):
        while stats.nbinom.sf(i - 1, count + 1.5, chance) <= fap_min:
            count += 1
        if count >= 0:
            in_bin = stats.nbinom.pmf(np.arange(i), count - previous + 0.5, chance)
            staying, previous = np.convolve(staying, in_bin)[:i], count
    return 1 - staying.sum()


def robbins_monro_as_written(
    noise: el.Background, campaign: el.Injections, start: float, trials: int
) -> float:
    """The rate density in Gpc⁻³ yr⁻¹ after that many steps of one trial each."""
    rng = np.random.default_rng(0)
    rising, ratio = np.sort(noise.statistic), float(LIVETIME / noise.livetime)
    found = campaign.statistic >= rising[0]
    statistic = campaign.statistic[found]
    exposure = np.cumsum((el.injection_volumes(campaign)[found] * LIVETIME).to_value("Gpc3 yr"))
    rate = start
    for step in range(1, trials + 1):
        spots = rng.uniform(0, exposure[-1], rng.poisson(rate * exposure[-1]))
        events = np.append(
            statistic[exposure.searchsorted(spots)],
            rng.choice(rising, rng.poisson(len(rising) * ratio)),
        )
        undetected = fap_as_written(rising, events, ratio) > FAP_THRESHOLD
        rate += start / step * (undetected - (1 - CONFIDENCE))
    return rate
