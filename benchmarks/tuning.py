"""What `choose_test` gains, and what tuning on one background costs in calibration."""

import itertools
import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import astropy.units as u
import numpy as np

import estlimits as el
from benchmarks import paper
from benchmarks.measuring import DATA, result
from benchmarks.redrawn import BACKGROUND_LIVETIME, LAWS
from estlimits import studies
from estlimits._tools.arrays import Floats
from estlimits.config import load_config
from estlimits.loading.inputs import load_inputs
from estlimits.measurements.campaign import Campaigns, bind
from estlimits.population.sources import UniformSources
from estlimits.significance.region import Region
from estlimits.simulation import NoiseLaw
from estlimits.simulation.noise_events import NoiseAbove
from estlimits.studies.choose_test import Candidate, candidates, shortlist
from estlimits.studies.comparing import Tuning

_NO_DATA = "the real backgrounds are skipped: set ESTLIMITS_DATA to their folder"
_O3B_LIVETIME = 32_066.95 * u.s
_BACKGROUNDS = 2000


def o3b_search(data: Path) -> tuple[el.Search, el.Injections]:
    """Real coincidences, with simulated injections whose statistic is an SNR."""
    rows = np.genfromtxt(data / "o3b-coincidences" / "triggers.csv", delimiter=",", names=True)
    background = el.Background(rows["stat"][rows["lag"] != 0], 1000 * _O3B_LIVETIME)
    rng, ends = np.random.default_rng(0), (1e-23, 1e-18)
    hrss = np.exp(rng.uniform(*np.log(ends), 200_000))
    snr = hrss / 1e-23 + rng.standard_normal(len(hrss))
    return el.Search(background, _O3B_LIVETIME), el.Injections.from_hrss(
        hrss,
        np.where(snr >= 5, snr, np.nan),
        frequency=153 * u.Hz,
        distribution="log-uniform",
        range=ends,
    )


def near_the_bound() -> Iterator[str]:
    """the tuned weighted test's limit over the bound; all injections are simulated"""
    injections = {"SGC153Q9": paper.injections()}
    with warnings.catch_warnings(action="ignore", category=el.LimitWarning):
        for name, law in LAWS.items():
            drawn = (law.background(BACKGROUND_LIVETIME, rng=seed) for seed in range(1, 11))
            found = [studies.choose_test(own, injections, livetime=paper.LIVETIME) for own in drawn]
            yield _ratios(f"simulated {name}, median of 10", found)
        if not DATA.is_dir():
            yield _NO_DATA
            return
        for name in ("constrained", "unmodelled"):
            keys = {"background.file": f"background_{name}.csv"}
            study = el.run_study("choose-test", DATA / "cwb-o1" / "limits.toml", overrides=keys)
            yield _ratios(f"cWB O1, {name}", [study])
        search, campaign = o3b_search(DATA)
        study = studies.choose_test(search, {"burst": campaign})
        yield _ratios("O3b coincidences", [study]) + f"; {study.findings[0]}"


def _ratios(label: str, found: list[studies.Study]) -> str:
    every = [study.summary["over_bound"] for study in found]
    tuned = [own["weighted, best"] for own in every]
    best_k = [min(ratio for test, ratio in own.items() if "weighted" not in test) for own in every]
    detail = ", ".join(
        f"{test} {np.median([own[test] for own in every]):.3f}"
        for test in ("LET", "EST, k = 5", "weighted, default")
    )
    detail += f", best k {np.median(best_k):.3f}; tuned {min(tuned):.3f} to {max(tuned):.3f}"
    detail += f"; the bound's error is {np.median([s.summary['bound_error'] for s in found]):.1%}"
    return result(f"{label}: % above", 100 * (float(np.median(tuned)) - 1), detail, most=3)


@dataclass(frozen=True)
class TrueNoise:
    """The number of noise events that a zero-lag expects above each of some falling statistics."""

    statistic: Floats
    expected: Floats

    @classmethod
    def of_law(cls, law: NoiseLaw) -> "TrueNoise":
        statistic = law.threshold * np.geomspace(10, 1, 4000)
        return cls(
            statistic, np.array([NoiseAbove(law, paper.LIVETIME, x).mean for x in statistic])
        )

    @classmethod
    def like(cls, search: el.Search) -> "TrueNoise":
        """A smooth curve through a real background."""
        background = search.background
        ranks = np.unique(np.geomspace(1, background.count, 25).astype(int)) - 1
        ratio = background.ratio(search.livetime)
        return cls(background.statistic_past(ranks), (ranks + 1) * ratio)

    def statistic_at(self, expected: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return np.exp(
                np.interp(np.log(expected), np.log(self.expected), np.log(self.statistic))
            )

    def draw(self, ratio: float, seed: int) -> Floats:
        """The expected count above each event of a new background, loudest first."""
        rng, total = np.random.default_rng(seed), self.expected[-1]
        expected = ratio * np.cumsum(rng.exponential(size=int(1.2 * total / ratio)))
        return expected[expected < total]

    def search(self, ratio: float, seed: int) -> el.Search:
        statistic = self.statistic_at(self.draw(ratio, seed))
        return el.Search(el.Background(statistic, paper.LIVETIME / ratio), paper.LIVETIME)


def tune_on_each(
    noise: TrueNoise, injections: el.Injections, ratio: float, backgrounds: int
) -> tuple[list[Candidate], Floats, Floats]:
    """For each background: the recommended test, the FAP that it claims, and the exact chance that
    fresh noise passes it. This is the tuning of `choose_test`, on all the backgrounds at once."""
    tried, first = candidates(10), noise.search(ratio, 0)
    signals = UniformSources.of().reweight(bind(first, injections))
    regions = [
        own.test.detection_region(first.background, paper.LIVETIME, paper.FAP_THRESHOLD)
        for own in tried
    ]
    tuning, seeds = Tuning.of(first, regions, paper.CONFIDENCE), range(backgrounds)
    exposure = [replace(tuning, search=noise.search(ratio, s)).exposure(signals) for s in seeds]
    lists = [shortlist(tried, own) for own in tuning.limits(np.array(exposure))]
    chosen = [listed[place or 0] for listed, place in lists]

    def passing(region: Region, seed: int) -> float:
        # Each threshold lies just above the event that is one past its rank.
        true = noise.draw(ratio, seed).take(region.bounds[region.bounds >= 0], mode="clip")
        return -math.expm1(region.rule.log_no_detection(np.diff(true, prepend=0.0)))

    return (
        [tried[j] for j in chosen],
        np.array([regions[j].fap for j in chosen]),
        np.array([passing(regions[j], seed) for seed, j in enumerate(chosen)]),
    )


def calibration() -> Iterator[str]:
    """how often fresh noise passes the recommended test, over 2000 simulated backgrounds"""
    injections = paper.injections()
    cases = {name: (TrueNoise.of_law(law), injections) for name, law in LAWS.items()}
    if DATA.is_dir():
        search, campaign = o3b_search(DATA)
        cases["shaped like O3b"] = TrueNoise.like(search), campaign
    else:
        yield _NO_DATA
    for (name, case), slides in itertools.product(cases.items(), (1000, 400, 100)):
        _, claimed, passing = tune_on_each(*case, 1 / slides, _BACKGROUNDS)
        excess = 100 * (passing / paper.FAP_THRESHOLD - 1)
        low, high = np.quantile(passing, [0.05, 0.95])
        detail = (
            f"± {excess.std() / math.sqrt(_BACKGROUNDS):.1f}; it passes {passing.mean():.5f} of "
            f"the time, and claims {claimed.mean():.5f}; 90% lie from {low:.4f} to {high:.4f}"
        )
        yield result(
            f"{name}, T_b / T_0 = {slides}: % above the threshold", excess.mean(), detail, most=10
        )


def weighted_on_real_noise() -> Iterator[str]:
    """the default weighted test's calibration and coverage on real backgrounds"""
    if not DATA.is_dir():
        yield _NO_DATA
        return
    cases: dict[str, tuple[el.Search, Campaigns]] = {}
    for name in ("constrained", "unmodelled"):
        keys = {"background.file": f"background_{name}.csv"}
        inputs = load_inputs(load_config(DATA / "cwb-o1" / "limits.toml", keys))
        cases[f"cWB O1, {name}"] = inputs.search, inputs.campaigns[0].by_period
    cases["O3b coincidences"] = o3b_search(DATA)
    tests, level = [el.WeightedStackingTest()], paper.FAP_THRESHOLD
    with warnings.catch_warnings(action="ignore", category=el.LimitWarning):
        for name, (search, injections) in cases.items():
            sizes = {"backgrounds": 40, "zerolags": 20_000}
            [row] = studies.calibration(search, tests, faps=[level], rng=1, **sizes).rows
            rows = studies.coverage(search, injections, tests, solver="exact", rng=1).rows
            null, observed = (
                max(own["wrong"] for own in rows if own["kind"] == kind)
                for kind in ("null", "observed, cautious ties")
            )
            yield (
                f"{name}: a FAP of {row['fap']:.5f} comes {row['frequency']:.5f} ± "
                f"{row['error']:.5f} of the time; at worst {null:.1%} of null limits are wrong, "
                f"and {observed:.1%} of observed ones"
            )
