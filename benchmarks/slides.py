"""What time slides do for the FAP and the scatter, on simulated slides; and what they cost."""

import os
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

import estlimits as el
from benchmarks.large_background import peak_memory
from benchmarks.made_up_slides import DAY, NOISES, Noise, injections, with_lags_held_out
from benchmarks.measuring import fastest, python, result
from estlimits.checks.slide_counts import check_slide_counts
from estlimits.cli.commands import DEMO_CONFIG
from estlimits.limits.calculator import LimitCalculator
from estlimits.limits.criteria import Method
from estlimits.significance.registry import as_test

THRESHOLD = 3e-3
# The settings were chosen on seeds below this one.
FIRST_SEED = int(os.environ.get("FIRST_SEED", 10_000))
_HELD_OUT = 2000
_STEADY, _DAILY, _TWO_HOURLY, _LOUD_GLITCHES, _RECURRING = (
    replace(noise, slides=2000) for noise in NOISES.values()
)
_TWO_STORMS = Noise(storm=300, apart=1, every=2.5 * DAY, storm_snr=9, slides=1000)
_THIN_STORMS = replace(_TWO_STORMS, apart=2)
_SHORT = replace(_STEADY, slides=100)
# Each search is a list of its periods' noise. Its name ends with their numbers of slides.
STEADY_SEARCHES = {
    "steady; 2000": [_STEADY],
    "a few loud glitches; 400": [replace(_LOUD_GLITCHES, slides=400)],
    "few triggers, which each recur; 2000": [_RECURRING],
    "two steady periods; 2000 and 100": [_STEADY, _SHORT],
}
STORMY_SEARCHES = {
    "daily storms; 2000": [_DAILY],
    "two-hourly storms; 2000": [_TWO_HOURLY],
    "two storms of 300 s; 1000": [_TWO_STORMS],
    "two storms of 200 s; 2000": [replace(_TWO_STORMS, storm=200, slides=2000)],
    "daily storms, 2000; steady, 100": [_DAILY, _SHORT],
    "daily storms, 300; steady, 2000": [replace(_DAILY, slides=300), _STEADY],
    # These were made to get past the check.
    "two-hourly storms at 70% of the SNR; 2000": [replace(_TWO_HOURLY, storm_snr=14)],
    "two sparse, loud storms of 600 s; 2000": [
        replace(_TWO_STORMS, storm=600, apart=5, storm_snr=30, slides=2000)
    ],
    "one storm of 300 s; 1000": [replace(_TWO_STORMS, every=5 * DAY)],
    "two thin storms of 300 s; 1000": [_THIN_STORMS],
    "two thin storms of 300 s; 400": [replace(_THIN_STORMS, slides=400)],
    "daily storms, 100; steady, 2000": [replace(_DAILY, slides=100), _STEADY],
    "two storms of 300 s, 100; steady, 2000": [replace(_TWO_STORMS, slides=100), _STEADY],
}


def true_faps(periods, seeds, tests=("est", "weighted"), origins=("formula", "auto", "slides")):
    """How often held-out lags are detections, over the threshold: the mean and its error."""
    ratios = defaultdict(list)
    for seed in seeds:
        search, zerolags = with_lags_held_out(periods, seed, _HELD_OUT)
        for name in tests:
            by_decider = {}
            for origin in origins:
                method = Method(as_test(name), THRESHOLD, fap_from=origin)
                calculator = LimitCalculator(search, method)
                if calculator.fap_from not in by_decider:
                    detected = calculator.null_criterion.region.detects(zerolags)
                    by_decider[calculator.fap_from] = detected.mean() / THRESHOLD
                ratios[name, origin].append(by_decider[calculator.fap_from])
    # The lags of one search share its triggers, so only whole searches are independent.
    return {
        key: (np.mean(values), np.std(values, ddof=1) / np.sqrt(len(values)))
        for key, values in ratios.items()
    }


def false_alarms(searches: int = 150) -> Iterator[str]:
    """the true FAP over the threshold of 0.003, on simulated lags that were held out"""
    seeds = range(FIRST_SEED, FIRST_SEED + searches)
    for name, periods in (STEADY_SEARCHES | STORMY_SEARCHES).items():
        for (test, origin), (ratio, error) in true_faps(periods, seeds).items():
            most = None if origin == "formula" else 1.25
            label = f"{name}: {test}, fap_from = {origin}"
            yield result(label, ratio, f"± {error:.2f}", most=most)


def false_doubts(searches: int = 1000) -> Iterator[str]:
    """how often steady noise is said to cluster, by any of three tests; and any noise to drift"""
    methods = [Method(as_test(name)) for name in ("let", "est", "weighted")]
    for name, periods in (STEADY_SEARCHES | STORMY_SEARCHES).items():
        is_steady = name in STEADY_SEARCHES
        count = searches if is_steady else searches // 10
        clustered = 0
        drifting = 0
        for seed in range(FIRST_SEED, FIRST_SEED + count):
            search, _ = with_lags_held_out(periods, seed, held_out=1)
            drifting += bool(check_slide_counts(search))
            if is_steady:
                clustered += any(LimitCalculator(search, method).excess for method in methods)
        if is_steady:
            yield result(f"{name}: clustered, in per cent", 100 * clustered / count, most=2)
        yield f"{name}: drifting in {drifting} of {count} searches"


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
