"""What time slides do for the FAP and the scatter, on simulated slides; and what they cost."""

import os
import tempfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

import estlimits as el
from benchmarks.large_background import peak_memory
from benchmarks.made_up_slides import NOISES, injections
from benchmarks.measuring import fastest, python, result
from estlimits.cli.commands import DEMO_CONFIG
from estlimits.limits.calculator import LimitCalculator
from estlimits.limits.criteria import Method
from estlimits.significance.interface import Decider
from estlimits.significance.registry import as_test

THRESHOLD = 3e-3
# The settings were chosen on seeds below this one.
FIRST_SEED = int(os.environ.get("FIRST_SEED", 10_000))
_STORMS = list(NOISES)[1:3]
# A slide that is less significant than this, among them all, is no detection by any rule here.
_CANDIDATE_FAP = 0.02


def true_faps(noise, seeds, tests=("est", "weighted"), origins=("formula", "auto", "slides")):
    """How often noise is a detection, over the threshold. Each slide is the zero-lag in turn."""
    detections = Counter()
    for seed in seeds:
        made = noise.coincidences(seed)
        whole = made.search(zerolag=-1)
        batch = el.ZeroLagBatch(made.statistic, made.slide, made.slides, whole.livetime)
        deciders = [
            Decider(as_test(name), whole.background, whole.livetime, [_CANDIDATE_FAP])
            for name in tests
        ]
        for slide in np.flatnonzero(np.any([one.detects(batch)[0] for one in deciders], axis=0)):
            search = made.search(zerolag=slide)
            for name in tests:
                for origin in origins:
                    method = Method(as_test(name), THRESHOLD, fap_from=origin)
                    detections[name, origin] += LimitCalculator(search, method).is_detection
    expected = len(seeds) * noise.slides * THRESHOLD
    return {(n, origin): detections[n, origin] / expected for n in tests for origin in origins}


def false_alarms(searches: int = 60) -> Iterator[str]:
    """the true FAP over the threshold of 0.003, on simulated slides"""
    seeds = range(FIRST_SEED, FIRST_SEED + searches)
    for name in list(NOISES)[:3]:
        for (test, origin), ratio in true_faps(NOISES[name], seeds).items():
            most = {"auto": 1.25, "slides": 1}.get(origin)
            yield result(f"{name}: {test}, fap_from = {origin}", ratio, most=most)
    for name in _STORMS:
        for share in (0.6, 0.7, 0.8, 0.9):
            milder = replace(NOISES[name], storm_snr=share * NOISES[name].storm_snr)
            for (test, _), ratio in true_faps(milder, seeds, origins=["auto"]).items():
                yield result(f"{name}, at {share:.0%} of its SNRs: {test}, by default", ratio)


def false_doubts(searches: int = 2000) -> Iterator[str]:
    """how often steady noise gets the doubt clustered-noise, from any of three tests"""
    methods = [Method(as_test(name)) for name in ("let", "est", "weighted")]
    for name in (name for name, noise in NOISES.items() if not noise.storm):
        doubted = 0
        for seed in range(FIRST_SEED, FIRST_SEED + searches):
            search = NOISES[name].coincidences(seed).search()
            doubted += any(LimitCalculator(search, method).excess for method in methods)
        yield result(f"{name}, in per cent", 100 * doubted / searches, most=2)


def scatter(searches: int = 300) -> Iterator[str]:
    """how often a stated 95% range of scatter holds the median limit of all the searches"""
    campaign = injections()
    for name, noise in NOISES.items():
        made = [
            noise.coincidences(FIRST_SEED + j).search()._without_events() for j in range(searches)
        ]
        for test in ("let", "est", "weighted"):
            limits = [el.upper_limit(one, campaign, test=test, solver="exact") for one in made]
            by_formula = [
                el.upper_limit(one, campaign, test=test, solver="exact", fap_from="formula")
                if limit.fap_from == "slides"
                else limit
                for one, limit in zip(made, limits, strict=True)
            ]
            truth = np.median([x.rate_density.value for x in by_formula if x.status == "ok"])
            ranges = [x.background_range.value for x in limits if x.background_range is not None]
            if not ranges:
                yield f"{name}: {test}: withheld in all {searches} searches"
                continue
            held = sum(low <= truth and not high < truth for low, high in ranges)
            detail = f"stated in {len(ranges)} of {searches} searches"
            share = 100 * held / len(ranges)
            yield result(f"{name}: {test}, in per cent", share, detail, least=85)


def cost(slides: int = 100_000) -> Iterator[str]:
    """estlimits run --no-report on an HDF5 background of 10⁵ slides, with them and without"""
    with tempfile.TemporaryDirectory() as folder:

        def command(events, *columns):
            path = Path(folder, f"{events}-{len(columns)}.h5")
            _write(path, events, slides, columns)
            keys = [f"background.file={path}", f"background.livetime={slides} yr"]
            flags = [f"--set={key}" for key in (*keys, "injections.waveform=SGC153Q9")]
            output = ["--no-report", "--output", Path(folder, "out")]
            return ["-m", "estlimits", "run", DEMO_CONFIG, *flags, *output]

        every = ("slide", "time_h1", "time_l1")
        commands = [command(10**7, *every[:count]) for count in (0, 1, 3)]
        plain, *others = fastest(*(lambda one=one: python(*one) for one in commands), repeats=3)
        for label, seconds in zip(("slides", "slides and two times"), others, strict=True):
            detail = f"{seconds:.1f} s against {plain:.1f} s"
            yield result(f"10⁷ events with {label}, over none", seconds / plain, detail, most=1.5)
        megabytes = peak_memory(command(10**8, *every)) / 1e6
        yield result("peak memory in MB, for 10⁸ events with both", megabytes, most=600)


def _write(path, events, slides, columns):
    rng, block = np.random.default_rng(1), 10**6
    draws = {"stat": lambda: 8 + rng.exponential(0.35, block)}
    draws |= {name: lambda: 1.3e9 + rng.uniform(0, 3e7, block) for name in columns[1:]}
    draws |= {name: lambda: rng.integers(slides, size=block, dtype="i4") for name in columns[:1]}
    with h5py.File(path, "w") as file:
        for name, draw in draws.items():
            column = file.create_dataset(name, (events,), draw().dtype)
            for start in range(0, events, block):
                column[start : start + block] = draw()
