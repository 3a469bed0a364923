"""Limits from grids of amplitudes, against the true ones of made-up searches."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

import estlimits as el
from benchmarks.grid_searches import DEVELOPMENT, FREQUENCY, HELD_OUT, MadeUpSearch
from benchmarks.measuring import result

PLACINGS = 8
# Each step, and the largest rms error that is wanted with 5000 injections at each amplitude.
STEPS = {"√10": (math.sqrt(10), 6.0), "2": (2.0, 2.5), "√2": (math.sqrt(2), None)}


def accuracy() -> Iterator[str]:
    """The limit from a grid over the true limit, and how often twice its error covers the truth"""
    for group, searches in (("development", DEVELOPMENT), ("held-out", HELD_OUT)):
        truths = {name: search.true_volume() for name, search in searches.items()}
        for each in (5000, 300):
            for label, (step, target) in STEPS.items():
                ratio, error, old, is_cautious = _trials(searches, truths, step, each)
                yield f"{len(searches)} {group} searches, {each} at each amplitude, step {label}"
                used = is_cautious == 0
                yield _spread("quantiles", ratio[used], target if each == 5000 else None)
                yield _spread("trapezoid", old, None)
                covered = np.abs(ratio - 1)[used] <= 2 * error[used]
                detail = f"{covered.sum()} of {used.sum()}; mean error {error[used].mean():.1%}"
                yield "  " + result("within twice the error, %", 100 * covered.mean(), detail)
                if not used.all():
                    yield _spread(f"cautious, {np.sum(~used)} times", ratio[~used], None)


def _trials(
    searches: Mapping[str, MadeUpSearch], truths: Mapping[str, float], step: float, each: int
) -> np.ndarray:
    rows = []
    for number, (name, search) in enumerate(searches.items()):
        # The Loudest Event Test's threshold is then the search's, with no noise above it.
        background = el.Background([search.threshold] * 3, "1000 yr")
        true_limit = math.log(10) / truths[name]
        for placing in range(PLACINGS):
            rng = np.random.default_rng([number, placing, each, round(100 * step)])
            injections = search.grid(step, placing / PLACINGS, each, rng)
            limit = el.upper_limit(
                background,
                injections,
                livetime="1 yr",
                test=el.LoudestEventTest(),
                solver="exact",
            )
            rate, error = limit.rate_density.value, limit.injection_error.value
            old = truths[name] / trapezoid_volume(injections, search.threshold)
            rows.append(
                (rate / true_limit, error / true_limit, old, limit.grid_method != "quantiles")
            )
    return np.transpose(rows)


def trapezoid_volume(injections: el.Injections, threshold: float) -> float:
    """The usual rule, in Gpc³: the trapezoid in ln h_rss through the measured efficiencies."""
    hrss, point = np.unique(injections.amplitude, return_inverse=True)
    efficiency = np.bincount(point, injections.statistic > threshold) / np.bincount(point)
    per_log = 4 * np.pi * el.hrss_to_distance(hrss, FREQUENCY).to_value("Gpc") ** 3 * efficiency
    return float(np.diff(np.log(hrss)) @ (per_log[1:] + per_log[:-1]) / 2)


def _spread(method: str, ratio: np.ndarray, target: float | None) -> str:
    rms, ends = 100 * np.sqrt(np.mean((ratio - 1) ** 2)), f"{ratio.min():.2f} to {ratio.max():.2f}"
    return "  " + result(f"{method}, rms in %", rms, ends, most=target)
