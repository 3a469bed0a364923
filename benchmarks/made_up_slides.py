"""Simulated time slides, made from two detectors' triggers, with storms of glitches or without."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import astropy.units as u
import numpy as np

import estlimits as el

DAY = 86_400.0
_START = 1.3e9


class Coincidences(NamedTuple):
    """Every slide's events. Any one slide may be taken for the zero-lag."""

    statistic: np.ndarray
    slide: np.ndarray
    times: np.ndarray
    slides: int
    seconds: float

    def search(self, zerolag=0):
        """The search in which this slide is the zero-lag, and all the others the background."""
        slid, livetime = self.slide != zerolag, self.seconds * u.s
        background = el.Background(
            self.statistic[slid],
            livetime * (self.slides - 1),
            slide=self.slide[slid],
            times=self.times[slid],
        )
        return el.Search(background, zerolag=el.ZeroLag(self.statistic[~slid], livetime))


@dataclass(frozen=True)
class Noise:
    """Each detector has steady triggers, and a storm `every` so many seconds.

    A storm lasts `storm` seconds, and its glitches come `apart` seconds apart on average. SNRs
    fall as a power from 5, or from `storm_snr`. Slides are circular within each `segment`.
    """

    storm: float = 0
    apart: float = 5
    every: float = DAY
    storm_snr: float = 6.5
    segment: float = 5 * DAY
    segments: int = 1
    slides: int = 2003
    steady_triggers: int = 8000
    window: float = 0.025
    power: float = 3
    in_quadrature: bool = False

    def coincidences(self, seed):
        rng = np.random.default_rng(seed)
        (first, first_snr), (second, second_snr) = self._triggers(rng), self._triggers(rng)
        # Two triggers meet in some slide if their times agree, but for whole steps.
        step = self.segment / self.slides
        keys = [2 * step * (times // self.segment) + times % step for times in (first, second)]
        order = np.argsort(keys[1])
        low, high = (keys[1][order].searchsorted(keys[0] + w) for w in (-self.window, self.window))
        one = np.repeat(np.arange(len(first)), high - low)
        other = order[np.arange(len(one)) + np.repeat(high - np.cumsum(high - low), high - low)]
        snrs = first_snr[one], second_snr[other]
        return Coincidences(
            np.hypot(*snrs) / np.sqrt(2) if self.in_quadrature else np.minimum(*snrs),
            np.rint((first[one] - second[other]) / step).astype(int) % self.slides,
            _START + np.column_stack([first[one], second[other]]),
            self.slides,
            self.segment * self.segments,
        )

    def _triggers(self, rng):
        seconds = self.segment * self.segments
        steady = rng.uniform(0, seconds, rng.poisson(self.steady_triggers))
        starts = rng.uniform(0, seconds, round(seconds / self.every))
        starts = np.repeat(starts, rng.poisson(self.storm / self.apart, len(starts)))
        stormy = (starts + rng.uniform(0, self.storm, len(starts))) % seconds
        least = np.repeat([5, self.storm_snr], [len(steady), len(stormy)])
        return np.append(steady, stormy), least * rng.random(len(least)) ** (-1 / self.power)


_IN_SEGMENTS = {"segment": 2003, "segments": 216}
NOISES = {
    "steady glitches": Noise(),
    "half an hour of glitches once a day": Noise(storm=1800, apart=5, storm_snr=9),
    "two minutes of glitches every two hours": Noise(
        storm=120, apart=3, every=7200, storm_snr=20, **_IN_SEGMENTS
    ),
    "a few loud glitches, with SNRs added in quadrature": Noise(in_quadrature=True, power=6),
    "few triggers, which each recur": Noise(steady_triggers=1200, window=1.2),
}


def with_lags_held_out(
    periods: Sequence[Noise], seed: int, held_out: int
) -> tuple[el.Search, el.ZeroLagBatch]:
    """Make a search from each period's `slides`, and zero-lags from other lags at random."""
    parts = []
    unseen = []
    for number, noise in enumerate(periods):
        lags = noise.slides + held_out
        made = replace(noise, slides=lags).coincidences([seed, number])
        place = np.random.default_rng([seed, number, 1]).permutation(lags)
        is_kept = place >= held_out
        # The slides keep their order, so that neighbours still share their storms.
        slide = np.cumsum(is_kept)[made.slide]
        is_slid = is_kept[made.slide]
        livetime = made.seconds * u.s
        background = el.Background(
            made.statistic[is_slid], noise.slides * livetime, slide=slide[is_slid]
        )
        parts.append(el.Part(background, livetime, period=str(number) if len(periods) > 1 else ""))
        unseen.append((made.statistic[~is_slid], place[made.slide[~is_slid]]))
    search = el.Search.of_parts(parts)
    statistics, zerolags = zip(*unseen, strict=True)
    part = np.repeat(np.arange(len(parts)), [len(statistic) for statistic in statistics])
    statistic = search._on_its_scale(np.concatenate(statistics), part)
    return search, el.ZeroLagBatch(statistic, np.concatenate(zerolags), held_out, search.livetime)


def injections(count=20_000):
    """A source at 1 Mpc has a statistic of 1000, and is missed below 5."""
    distance = np.geomspace(0.05, 400, count)
    statistic = np.where(distance < 200, 1000 / distance, np.nan)
    return el.Injections.from_distance(distance * u.Mpc, statistic, distribution="log-uniform")
