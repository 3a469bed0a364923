"""A simulated search of three unequal parts, whose backgrounds can be drawn again and again."""

from typing import NamedTuple

import astropy.units as u
import numpy as np

import estlimits as el
from estlimits._tools.arrays import Floats, Ints
from estlimits.limits.toys import Events, Sampler
from estlimits.simulation import NoiseLaw
from estlimits.simulation.noise_events import NoiseAbove


class Plan(NamedTuple):
    period: str
    name: str
    weight: float
    years: float
    background_years: float
    law: NoiseLaw


PLANS = (
    Plan("early", "all", 1.0, 0.3, 40, NoiseLaw(rate="40 / yr", tail_fraction=1.0)),
    Plan("late", "clean", 3.0, 0.7, 150, NoiseLaw.steep(rate="20 / yr")),
    Plan("late", "glitchy", 1.3, 0.7, 400, NoiseLaw(rate="10 / yr", tail_fraction=0.3)),
)
LIVETIME = 1 * u.yr
# The h_rss that gives a statistic of 1, in each period.
_NOISE_FLOORS = {"early": 2e-23, "late": 1e-23}
_HRSS_RANGE = (5e-23, 5e-21)


def search(seed: int) -> el.Search:
    rng = np.random.default_rng(seed)
    return el.Search.of_parts(
        el.Part(
            plan.law.background(plan.background_years * u.yr, rng),
            plan.years * u.yr,
            period=plan.period,
            name=plan.name,
            weight=plan.weight,
        )
        for plan in PLANS
    )


def injections(count: int, seed: int = 0) -> dict[str, el.Injections]:
    """Each period's. They fall evenly into its classes."""
    rng, campaigns = np.random.default_rng(seed), {}
    for period, floor in _NOISE_FLOORS.items():
        hrss = np.exp(rng.uniform(*np.log(_HRSS_RANGE), count))
        campaigns[period] = el.Injections.from_hrss(
            hrss,
            np.where(hrss >= 8 * floor, hrss / floor, np.nan),
            frequency="153 Hz",
            distribution="log-uniform",
            range=_HRSS_RANGE,
            classes=rng.choice([plan.name for plan in PLANS if plan.period == period], count),
        )
    return campaigns


class Nature:
    """Draws each part's events in its own statistic: noise from its law, and signals."""

    def __init__(self, campaigns: dict[str, el.Injections]) -> None:
        self._noise = [NoiseAbove(plan.law, plan.years * u.yr, -np.inf) for plan in PLANS]
        self._signals = []
        for plan in PLANS:
            own = campaigns[plan.period]
            found = (own.classes == plan.name) & ~np.isnan(own.statistic)
            exposure = el.injection_volumes(own).to_value("Gpc3") * plan.years
            self._signals.append(Sampler(own.statistic[found], exposure[found]))

    def events(self, rng: np.random.Generator, trials: int, rate: float = 0.0) -> list[Events]:
        return [
            _joined([noise.events(rng, trials), signals.events(rng, trials, rate)])
            for noise, signals in zip(self._noise, self._signals, strict=True)
        ]

    def zerolags(
        self, whole: el.Search, rng: np.random.Generator, trials: int, rate: float = 0.0
    ) -> el.ZeroLagBatch:
        """The ranked events, on the common scale of these backgrounds."""
        drawn = zip(whole.parts, self.events(rng, trials, rate), strict=True)
        statistic, trial = _joined([(part._on_common_scale(own), at) for part, (own, at) in drawn])
        batch = el.ZeroLagBatch(statistic, trial, trials, LIVETIME)
        return batch.from_floor(whole.background.quietest)

    def observed(self, whole: el.Search, rng: np.random.Generator, rate: float = 0.0) -> el.Search:
        """The search with one zero-lag."""
        drawn = zip(whole.parts, self.events(rng, 1, rate), strict=True)
        return el.Search.of_parts(
            part._changed(zerolag=el.ZeroLag(own, part.livetime)) for part, (own, _) in drawn
        )


def _joined(events: list[Events]) -> tuple[Floats, Ints]:
    statistics, trials = zip(*events, strict=True)
    return np.concatenate(statistics), np.concatenate(trials)
