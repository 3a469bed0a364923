"""How often each test reaches each FAP, over many backgrounds and zero-lags."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from estlimits._tools.arrays import Floats
from estlimits._tools.seeds import branch, stream
from estlimits.limits.pools import Pool, batch_of, chunk_sizes
from estlimits.parallel import ExecutorLike
from estlimits.significance.interface import Decider, check_probability, has_floor, is_batched
from estlimits.significance.protocols import ConsistencyTest
from estlimits.studies.origins import Origin
from estlimits.studies.work import check_count, run_parts

MAX_BACKGROUNDS = 100_000
MAX_ZEROLAGS = 10**11
_MAX_PARTS = 1_000_000


@dataclass(frozen=True, eq=False)
class Design:
    """Each population of signals, None for noise alone, is added to the same noise."""

    tests: Sequence[ConsistencyTest]
    faps: Sequence[float]
    populations: Sequence[Pool | None]
    seed: np.random.SeedSequence


@dataclass(frozen=True, eq=False)
class Counts:
    """`frequency[background, population, test, fap]`, and `reported[test, fap]`.

    A solvable test reports only certain FAPs; `reported` is the largest within each level.
    """

    frequency: Floats
    reported: Floats
    zerolags: int

    @property
    def mean(self) -> Floats:
        return self.frequency.mean(axis=0)

    def error(self, expected: Floats) -> Floats:
        """Of the mean. Zero-lags that share a background are not independent, so this is the
        scatter between backgrounds, but no less than the binomial error of `expected`."""
        backgrounds = len(self.frequency)
        binomial = expected * (1 - expected) / self.zerolags
        scatter = self.frequency.var(axis=0, ddof=1) if backgrounds > 1 else 0.0
        return np.sqrt(np.maximum(binomial, scatter) / backgrounds)


def fap_levels(
    faps: Sequence[float] | None, lowest: float, per_decade: Sequence[float]
) -> list[float]:
    if faps is None:
        decades = range(1, math.ceil(-math.log10(lowest)) + 2)
        faps = [float(f"{digit}e-{decade}") for decade in decades for digit in per_decade]
        faps = [fap for fap in faps if fap >= min(lowest, 0.1)]
    check_count("the number of FAP levels", len(faps), 1, 1000)
    for fap in faps:
        check_probability("a FAP level", fap)
    return sorted(set(faps))


def count_detections(
    label: str,
    origin: Origin,
    design: Design,
    backgrounds: int,
    zerolags: int,
    executor: ExecutorLike,
    progress: bool,
) -> Counts:
    check_count("backgrounds", backgrounds, 1, MAX_BACKGROUNDS)
    check_count("zerolags", zerolags, 1, MAX_ZEROLAGS // backgrounds)
    # A few seconds' work in each part. The sizes depend on the study alone, never on the workers.
    if all(map(has_floor, design.tests)):
        per_part = 1_000_000 if all(map(is_batched, design.tests)) else 20_000
    else:
        per_part = 20_000
    per_part = max(per_part, math.ceil(backgrounds * zerolags / _MAX_PARTS))
    items = [
        (index, start, min(per_part, zerolags - start))
        for index in range(backgrounds)
        for start in range(0, zerolags, per_part)
    ]
    parts = run_parts(label, _count_part, (origin, design), items, executor, progress)
    counts = np.zeros((backgrounds, len(design.populations), len(design.tests), len(design.faps)))
    for (index, _, _), part in zip(items, parts, strict=True):
        counts[index] += part["counts"]
    return Counts(
        counts / zerolags, np.mean([part["reported"] for part in parts], axis=0), zerolags
    )


def _count_part(origin: Origin, design: Design, item: tuple[int, int, int]) -> dict[str, Any]:
    index, start, trials = item
    background, noise_above = origin.realise(branch(design.seed, "background", index))
    deciders = [Decider(test, background, origin.livetime, design.faps) for test in design.tests]
    floors = _shared_floors(deciders)
    noise = noise_above(min(floors.values()))
    rng = stream(design.seed, "zerolags", index, start)
    counts = np.zeros((len(design.populations), len(deciders), len(design.faps)), np.int64)
    most_signals = max(0.0 if pool is None else pool.mean for pool in design.populations)
    for size in chunk_sizes(trials, noise.mean + most_signals):
        noise_events = noise.events(rng, size)
        for row, pool in enumerate(design.populations):
            signals = [] if pool is None else [pool.events(rng, size)]
            zerolags = batch_of([noise_events, *signals], size, origin.livetime)
            by_floor = {floor: zerolags.from_floor(floor) for floor in set(floors.values())}
            for column, (decider, floor) in enumerate(floors.items()):
                counts[row, column] += np.count_nonzero(decider.detects(by_floor[floor]), axis=1)
    reported = [[region.fap for region in d.regions] or list(design.faps) for d in deciders]
    return {"counts": counts.tolist(), "reported": reported}


def _shared_floors(deciders: Sequence[Decider]) -> dict[Decider, float]:
    """Solvable tests ignore what is below their floors, so they can share one sorted batch."""
    lowest = min((d.floor for d in deciders if d.regions), default=np.inf)
    return {decider: lowest if decider.regions else decider.floor for decider in deciders}
