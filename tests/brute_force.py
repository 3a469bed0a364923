"""The EST on time slides, worked out by enumeration and with none of the package's code."""

import bisect
import itertools
import math

import astropy.units as u
import numpy as np
from astropy.constants import G, M_sun, c
from scipy import optimize, stats

FAP_THRESHOLD = 0.003
CONFIDENCE = 0.9
FREQUENCY = 153 * u.Hz
# This keeps rounding from breaking an exact tie.
SLACK = 1e-12


def read_columns(section):
    """Read the file that a section of a config names."""
    return np.genfromtxt(section["file"], delimiter=",", names=True)


def chance_of_no_detection(laws, needed):
    """Add up every way to fill the bins in which no running count reaches what it needs."""
    ways = np.array(list(itertools.product(*(range(count) for count in needed))))
    is_quiet = np.all(ways.cumsum(axis=1) < needed, axis=1)
    chances = [law.pmf(counts) for law, counts in zip(laws, ways[is_quiet].T, strict=True)]
    return np.prod(chances, axis=0).sum()


def thresholds_of(region):
    """Return how many events each of a region's thresholds needs, and its critical count."""
    needed = [events for events, count in enumerate(region, 1) if count is not None]
    counts = [count for count in region if count is not None]
    return needed, counts


class BruteForce:
    """This stacks the k loudest events of a `config_of_slides`, with the Jeffreys prior.

    A level is the least FAP of any one threshold. A region is a list of k critical counts, with
    None for a threshold that no rank passes.
    """

    def __init__(self, config, k):
        self.k = k
        self.background = read_columns(config["background"])
        self.zerolag = read_columns(config["zerolag"])
        [self.campaign] = config["injections"]
        self.livetime = u.Quantity(config["zerolag"]["livetime"])
        self.ratio = float(self.livetime / u.Quantity(config["background"]["livetime"]))
        self.slides = round(1 / self.ratio)
        ranks = np.arange(len(self.background) + 1)
        # Row i holds the chance of more than i noise events, for each rank.
        self.single_faps = self.noise_law(ranks).sf(np.arange(k)[:, None])
        self.zerolag_level = self.level_of(self.zerolag["stat"], self.background["stat"])
        self.slide_levels = np.sort(self.levels_of_slides())

    def noise_law(self, background_events):
        """Return the law of the zero-lag's count where the background has so many events."""
        return stats.nbinom(background_events + 0.5, 1 / (1 + self.ratio))

    def level_of(self, events, background):
        """Rank the k loudest events against a background, and return their least FAP."""
        level = 1.0
        for index, statistic in enumerate(np.sort(events)[::-1][: self.k]):
            rank = np.count_nonzero(background >= statistic)
            level = min(level, self.single_faps[index, rank])
        return level

    def levels_of_slides(self):
        """Rank each slide that has events against all the other slides."""
        statistic = self.background["stat"]
        levels = []
        for slide in np.unique(self.background["slide"]):
            is_own = self.background["slide"] == slide
            levels.append(self.level_of(statistic[is_own], statistic[~is_own]))
        return levels

    def region_at(self, level):
        """Find each threshold's largest rank whose FAP is within this level."""
        region = []
        for faps in self.single_faps:
            passing = np.flatnonzero(faps <= level * (1 + SLACK))
            region.append(max(passing.tolist(), default=None))
        return region

    def fap_at(self, level):
        """Return the chance that noise reaches this level at any threshold."""
        needed, counts = thresholds_of(self.region_at(level))
        laws = [self.noise_law(events) for events in np.diff(counts, prepend=0)]
        return 1 - chance_of_no_detection(laws, needed)

    def fap_by_formula(self):
        """Return the zero-lag's FAP if noise is a Poisson process."""
        return self.fap_at(self.zerolag_level)

    def slides_reaching(self, level):
        """Count the slides that are at least as significant as this level."""
        return np.count_nonzero(self.slide_levels <= level * (1 + SLACK))

    def slides_as_significant(self):
        """Count the slides that are at least as significant as the zero-lag."""
        return self.slides_reaching(self.zerolag_level)

    def measured_fap_at(self, level):
        """Return the share of the slides, and one more, that reach this level."""
        return (1 + self.slides_reaching(level)) / (1 + self.slides)

    def fap_by_slides(self):
        """Return the zero-lag's FAP as the slides measure it."""
        return self.measured_fap_at(self.zerolag_level)

    def largest_region(self, fap_at):
        """Find the largest region to which this function gives a FAP within the threshold."""
        levels = np.unique(self.single_faps)
        passing = bisect.bisect_right(levels, FAP_THRESHOLD, key=fap_at)
        return self.region_at(levels[passing - 1])

    def region_by_formula(self):
        """Find what the formula calls a detection."""
        return self.largest_region(self.fap_at)

    def region_by_slides(self):
        """Find what the slides call a detection."""
        return self.largest_region(self.measured_fap_at)

    def volume_times_above(self, thresholds):
        """Return the volume-time above each statistic in Gpc^3 yr, for one solar mass of energy."""
        injections = read_columns(self.campaign)
        reach = np.sqrt(G * M_sun / c) / (math.pi * FREQUENCY)
        distances = reach.to_value(u.Gpc * u.s**0.5) / injections["hrss"]
        faintest, loudest = self.campaign["range"]
        volumes = 4 * math.pi * distances**3 * math.log(loudest / faintest) / len(injections)
        above = [volumes[injections["stat"] > threshold].sum() for threshold in thresholds]
        return np.array(above) * self.livetime.to_value(u.yr)

    def limit(self, region):
        """Solve for the rate density, in Gpc^-3 yr^-1, that this region excludes."""
        needed, counts = thresholds_of(region)
        loudest_first = np.sort(self.background["stat"])[::-1]
        volume_times = np.diff(self.volume_times_above(loudest_first[counts]), prepend=0)
        noise_means = self.ratio * np.diff(counts, prepend=0)

        def excess(rate):
            laws = [stats.poisson(mean) for mean in noise_means + rate * volume_times]
            return chance_of_no_detection(laws, needed) - (1 - CONFIDENCE)

        return optimize.brentq(excess, 0, 100 / volume_times.sum())
