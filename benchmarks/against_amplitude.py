"""Rate against amplitude from windows of injections, on a made-up search whose truth is known."""

from collections.abc import Iterator

import astropy.units as u
import numpy as np

import estlimits as el
from estlimits._tools.arrays import Floats
from estlimits.limits.exact import BinMeans

RANGE = (5e-23, 5e-20)
_CAMPAIGNS = 50


def accuracy() -> Iterator[str]:
    """the EST's limit a year over the true one, in 50 simulated log-uniform campaigns"""
    rng, test = np.random.default_rng(0), el.EventStackingTest()
    search = el.Search(el.Background(8 * rng.random(100_000) ** -0.1, 1000 * u.yr), 1 * u.yr)
    region = test.detection_region(search.background, search.livetime, 3e-3)
    noise = region.noise_in_bins(search.background, search.livetime)
    for count, only_found in ((2000, False), (20_000, False), (200_000, False), (20_000, True)):
        curves = [
            el.exclusion(search, _campaign(rng, count, only_found)) for _ in range(_CAMPAIGNS)
        ]
        hrss = np.concatenate([curve.hrss for curve in curves])
        shares = np.diff(_share_reaching(hrss[:, None], region.cuts), prepend=0.0)
        truth = BinMeans(region.rule, noise, shares).solve(0.9, relative=False)
        ratio = np.concatenate([curve.rate.value for curve in curves]) / truth
        figures = []
        for name, rows in (("steep part", truth > 2 * 2.303), ("rest", truth <= 2 * 2.303)):
            low, middle, high = np.nanquantile(ratio[rows], [0.025, 0.5, 0.975])
            figures.append(f"{name} {middle:.2f} ({low:.2f} to {high:.2f})")
        yield f"{count} injections{', only the found listed' * only_found}: {'; '.join(figures)}"


def _campaign(rng: np.random.Generator, count: int, only_found: bool) -> el.Injections:
    """The statistic is h_rss / 1e-23, times an antenna factor that is uniform from 0 to 1."""
    hrss = np.exp(rng.uniform(*np.log(RANGE), count))
    statistic = hrss / 1e-23 * rng.random(count)
    listed = statistic >= 8 if only_found else np.ones(count, bool)
    return el.Injections.from_hrss(
        hrss[listed],
        np.where(statistic >= 8, statistic, np.nan)[listed],
        frequency="153 Hz",
        distribution="log-uniform",
        range=RANGE,
        injected=count,
    )


def _share_reaching(hrss: Floats, statistic: Floats) -> Floats:
    return np.maximum(1 - statistic * 1e-23 / hrss, 0)
