"""How often each test reaches each FAP, over many backgrounds and the zero-lags against each."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from astropy.units import Quantity

from estlimits._tools.arrays import Floats, Ints
from estlimits._tools.errors import InputError
from estlimits._tools.seeds import branch, stream
from estlimits._tools.units import QuantityLike, as_livetime
from estlimits.limits.toys import Drawable, Events, Sampler, batch_of, chunk_sizes, noise_sampler
from estlimits.measurements import Background, Part, Search
from estlimits.measurements.parts import MergedBackground
from estlimits.measurements.search import as_search
from estlimits.parallel import ExecutorLike
from estlimits.significance.interface import Decider, check_probability, has_floor, is_batched
from estlimits.significance.protocols import ConsistencyTest
from estlimits.simulation import NoiseLaw
from estlimits.simulation.noise_events import NoiseAbove
from estlimits.studies.result import check_count, run_parts

# A background, and for any floor the noise events above it.
Realisation = tuple[Background, Callable[[float], Drawable]]
_TOO_FEW = "the background has too few events to hold some of them out"
MAX_BACKGROUNDS = 100_000
MAX_ZEROLAGS = 10**11
_MAX_PARTS = 1_000_000


@dataclass(frozen=True, eq=False)
class NoiseSource:
    """Where a study gets its backgrounds, and the noise in its zero-lags.

    A noise law gives a fresh background each time.

    A real background is split at random if `held_out` is above 0: zero-lags come from that share
    of it, and are tested against the rest. Otherwise it serves as both. Each part of a search is
    split on its own.
    """

    noise: Background | NoiseLaw
    livetime: Quantity
    background_livetime: Quantity
    held_out: float

    @classmethod
    def of(
        cls,
        noise: Background | Search | NoiseLaw,
        livetime: QuantityLike | None,
        background_livetime: QuantityLike | None,
        held_out: float,
    ) -> "NoiseSource":
        """Check a study's arguments for its noise, and make the source."""
        if isinstance(noise, NoiseLaw):
            livetime = as_livetime(livetime)
            if background_livetime is None:
                raise InputError("a noise law needs a `background_livetime`")
            return cls(noise, livetime, as_livetime(background_livetime), 0.0)
        search = as_search(noise, livetime)._ending_with_its_lists()
        if background_livetime is not None:
            raise InputError(
                "`background_livetime` goes with a noise law; a background has its own"
            )
        noise, livetime = search.background, search.livetime
        ratios = noise.ratios if isinstance(noise, MergedBackground) else [noise.ratio(livetime)]
        if held_out and max(ratios, default=0) > held_out:
            raise InputError("the held-out part of the background is shorter than one zero-lag")
        return cls(noise, livetime, noise.livetime, held_out)

    @property
    def simulated(self) -> list[str]:
        """The inputs that are simulated, as a `Study` lists them."""
        return ["background"] if isinstance(self.noise, NoiseLaw) else []

    @property
    def trusts_rates(self) -> bool:
        """Whether some noise is drawn from false-alarm rates, which nothing here can check."""
        return isinstance(self.noise, MergedBackground) and len(self.noise.rates) > 0

    def realise(self, seed: np.random.SeedSequence) -> Realisation:
        """Make one background, and the noise that is tested against it."""
        if isinstance(self.noise, NoiseLaw):
            fresh = self.noise.background(self.background_livetime, seed)
            return fresh, partial(NoiseAbove, self.noise, self.livetime)
        if not self.held_out:
            return self.noise, partial(noise_sampler, self.noise, self.livetime)
        rng = np.random.default_rng(seed)
        if not isinstance(self.noise, MergedBackground):
            background, values, held = _split(self.noise, self.held_out, rng)
            if background is None:
                raise InputError(_TOO_FEW)
            share = self.noise.ratio(self.livetime) / self.held_out
            return background, partial(_HeldOut, values, held, share)
        parts: list[Part] = []
        sources: list[Callable[[float], Drawable]] = []
        for part in self.noise.parts:
            if part.background is None:
                by_rate = Search.of_parts([part]).background
                sources.append(partial(noise_sampler, by_rate, part.livetime))
            else:
                background, values, held = _split(part.background, self.held_out, rng)
                if background is None:  # a rare class may keep nothing, and then ranks nothing
                    continue
                share = part.background.ratio(part.livetime) / self.held_out
                part = part._changed(background=background)
                sources.append(partial(_HeldOut, part._on_common_scale(values), held, share))
            parts.append(part)
        if not parts:
            raise InputError(_TOO_FEW)
        return MergedBackground(parts, self.noise.observed), partial(_Together, sources)


def _split(
    background: Background, held_out: float, rng: np.random.Generator
) -> tuple[Background | None, Floats, Ints]:
    """Hold out a random share of a background's events.

    It returns the background that is kept, each statistic, and how many of each are held out.
    """
    ordered = background.ladder_from()
    counts = -np.diff(ordered.rank_from)
    held = rng.binomial(counts, held_out)
    kept, livetime = counts - held, background.livetime * (1 - held_out)
    if not kept.any():
        return None, ordered.values, held
    if background.weights is None:
        return Background(np.repeat(ordered.values, kept), livetime), ordered.values, held
    return Background(ordered.values[kept > 0], livetime, kept[kept > 0]), ordered.values, held


class _Together:
    """The noise of several parts."""

    def __init__(self, sources: Sequence[Callable[[float], Drawable]], floor: float) -> None:
        self._parts = [source(floor) for source in sources]
        self.mean = sum(part.mean for part in self._parts)

    def events(self, rng: np.random.Generator, trials: int) -> Events:
        statistics, numbers = zip(*(part.events(rng, trials) for part in self._parts), strict=True)
        return np.concatenate(statistics), np.concatenate(numbers)


class _HeldOut:
    """Held-out events, dealt out to zero-lags that each take `share` of them.

    No event appears twice in one zero-lag: drawing with replacement would stack an event on
    itself, and so fake an excess of stacked detections.
    """

    def __init__(self, values: Floats, counts: Ints, share: float, floor: float) -> None:
        loud = values >= floor
        self._values, self._ends, self._share = values[loud], np.cumsum(counts[loud]), share
        self._total = int(counts[loud].sum())
        self.mean = self._total * share

    def events(self, rng: np.random.Generator, trials: int) -> Events:
        per_deal = max(1, int(1 / self._share))
        chosen, trial = [], []
        for start in range(0, trials, per_deal):
            size = min(per_deal, trials - start)
            count = rng.binomial(self._total, min(size * self._share, 1.0))
            chosen.append(rng.choice(self._total, count, replace=False, shuffle=False))
            trial.append(start + rng.integers(size, size=count))
        rows = self._ends.searchsorted(np.concatenate(chosen), "right")
        return self._values[rows], np.concatenate(trial)


@dataclass(frozen=True, eq=False)
class Design:
    """What a study counts: its tests, FAP levels and populations of signals.

    Each population of signals, None for noise alone, is added to the same noise.
    """

    tests: Sequence[ConsistencyTest]
    faps: Sequence[float]
    populations: Sequence[Sampler | None]
    seed: np.random.SeedSequence


@dataclass(frozen=True, eq=False)
class Counts:
    """How often each test reached each FAP.

    The axes are `frequency[background, population, test, fap]` and `reported[test, fap]`.

    A solvable test reports only certain FAPs; `reported` is the largest within each level.
    """

    frequency: Floats
    reported: Floats
    zerolags: int

    @property
    def mean(self) -> Floats:
        return self.frequency.mean(axis=0)

    def error(self, expected: Floats) -> Floats:
        """The standard error of `mean`.

        Zero-lags that share a background are not independent, so this is the scatter between
        backgrounds, but no less than the binomial error of `expected`.
        """
        backgrounds = len(self.frequency)
        binomial = expected * (1 - expected) / self.zerolags
        scatter = self.frequency.var(axis=0, ddof=1) if backgrounds > 1 else 0.0
        return np.sqrt(np.maximum(binomial, scatter) / backgrounds)


def fap_levels(
    faps: Sequence[float] | None, lowest: float, per_decade: Sequence[float]
) -> list[float]:
    """Check and sort the given FAPs. By default, take round ones down to `lowest`."""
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
    origin: NoiseSource,
    design: Design,
    backgrounds: int,
    zerolags: int,
    executor: ExecutorLike,
    progress: bool,
) -> Counts:
    """Test `zerolags` toys against each of the backgrounds, and count the detections."""
    check_count("backgrounds", backgrounds, 1, MAX_BACKGROUNDS)
    check_count("zerolags", zerolags, 1, MAX_ZEROLAGS // backgrounds)
    # A few seconds' work in each part. The sizes depend on the study alone, never on the workers.
    is_fast = all(has_floor(test) and is_batched(test) for test in design.tests)
    per_part = max(1_000_000 if is_fast else 20_000, math.ceil(backgrounds * zerolags / _MAX_PARTS))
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


def _count_part(origin: NoiseSource, design: Design, item: tuple[int, int, int]) -> dict[str, Any]:
    """Count the detections in one task, which is a run of zero-lags against one background."""
    index, start, trials = item
    background, noise_above = origin.realise(branch(design.seed, "background", index))
    deciders = [Decider(test, background, origin.livetime, design.faps) for test in design.tests]
    floors = _shared_floors(deciders)
    noise = noise_above(min(floors.values()))
    rng = stream(design.seed, "zerolags", index, start)
    counts = np.zeros((len(design.populations), len(deciders), len(design.faps)), np.int64)
    most_signals = max(0.0 if sampler is None else sampler.mean for sampler in design.populations)
    for size in chunk_sizes(trials, noise.mean + most_signals):
        noise_events = noise.events(rng, size)
        for row, sampler in enumerate(design.populations):
            signals = [] if sampler is None else [sampler.events(rng, size)]
            zerolags = batch_of([noise_events, *signals], size, origin.livetime)
            by_floor = {floor: zerolags.from_floor(floor) for floor in set(floors.values())}
            for column, (decider, floor) in enumerate(floors.items()):
                counts[row, column] += np.count_nonzero(decider.detects(by_floor[floor]), axis=1)
    reported = [[region.fap for region in d.regions] or list(design.faps) for d in deciders]
    return {"counts": counts.tolist(), "reported": reported}


def _shared_floors(deciders: Sequence[Decider]) -> dict[Decider, float]:
    """The statistic from which each test is given events.

    Solvable tests ignore what is below their floors, so they can share one sorted batch.
    """
    lowest = min((d.floor for d in deciders if d.regions), default=np.inf)
    return {decider: lowest if decider.regions else decider.floor for decider in deciders}
