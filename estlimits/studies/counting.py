"""How often each test reaches each FAP, over many backgrounds and the zero-lags against each."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeAlias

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

# Given a floor, it gives the noise events above that floor.
NoiseByFloor: TypeAlias = Callable[[float], Drawable]
_TOO_FEW = "the background has too few events to hold some of them out"
MAX_BACKGROUNDS = 100_000
MAX_ZEROLAGS = 10**11
_MAX_PARTS = 1_000_000
_ROUND_DIGITS = (1, 2, 3, 5)


class Realisation(NamedTuple):
    """One background, and the noise of the zero-lags that are tested against it."""

    background: Background
    noise_above: NoiseByFloor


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
        background = search.background
        if isinstance(background, MergedBackground):
            largest_ratio = max(background.ratios, default=0)
        else:
            largest_ratio = background.ratio(search.livetime)
        if held_out and largest_ratio > held_out:
            raise InputError("the held-out part of the background is shorter than one zero-lag")
        return cls(background, search.livetime, background.livetime, held_out)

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
            return Realisation(fresh, partial(NoiseAbove, self.noise, self.livetime))
        if not self.held_out:
            return Realisation(self.noise, partial(noise_sampler, self.noise, self.livetime))
        rng = np.random.default_rng(seed)
        if isinstance(self.noise, MergedBackground):
            return self._split_each_part(self.noise, rng)
        kept, values, held_counts = _split(self.noise, self.held_out, rng)
        if kept is None:
            raise InputError(_TOO_FEW)
        share = self.noise.ratio(self.livetime) / self.held_out
        return Realisation(kept, partial(_HeldOut, values, held_counts, share))

    def _split_each_part(self, merged: MergedBackground, rng: np.random.Generator) -> Realisation:
        """Hold out a share of each part's background, and merge what is kept."""
        kept_parts: list[Part] = []
        sources: list[NoiseByFloor] = []
        for part in merged.parts:
            if part.background is None:
                by_rate = Search.of_parts([part]).background
                kept_parts.append(part)
                sources.append(partial(noise_sampler, by_rate, part.livetime))
                continue
            kept, values, held_counts = _split(part.background, self.held_out, rng)
            if kept is None:  # a rare class may keep nothing, and then ranks nothing
                continue
            share = part.background.ratio(part.livetime) / self.held_out
            kept_part = part._changed(background=kept)
            kept_parts.append(kept_part)
            sources.append(
                partial(_HeldOut, kept_part._on_common_scale(values), held_counts, share)
            )
        if not kept_parts:
            raise InputError(_TOO_FEW)
        background = MergedBackground(kept_parts, merged.observed)
        return Realisation(background, partial(_Together, sources))


def _split(
    background: Background, held_out: float, rng: np.random.Generator
) -> tuple[Background | None, Floats, Ints]:
    """Hold out a random share of a background's events.

    It returns the background that is kept, each statistic, and how many of each are held out.
    """
    ladder = background.ladder_from()
    counts = -np.diff(ladder.rank_from)
    held_counts = rng.binomial(counts, held_out)
    kept_counts = counts - held_counts
    livetime = background.livetime * (1 - held_out)
    if not kept_counts.any():
        kept = None
    elif background.weights is None:
        kept = Background(np.repeat(ladder.values, kept_counts), livetime)
    else:
        is_kept = kept_counts > 0
        kept = Background(ladder.values[is_kept], livetime, kept_counts[is_kept])
    return kept, ladder.values, held_counts


class _Together:
    """The noise of several parts of a search, drawn as one."""

    def __init__(self, sources: Sequence[NoiseByFloor], floor: float) -> None:
        self._parts = [source(floor) for source in sources]
        self.mean = sum(part.mean for part in self._parts)

    def events(self, rng: np.random.Generator, trials: int) -> Events:
        """Draw every part's events: their statistics, and the trial that each falls in."""
        drawn = [part.events(rng, trials) for part in self._parts]
        statistics, trial_numbers = zip(*drawn, strict=True)
        return np.concatenate(statistics), np.concatenate(trial_numbers)


class _HeldOut:
    """Held-out events, dealt out to zero-lags that each take `share` of them.

    No event appears twice in one zero-lag: drawing with replacement would stack an event on
    itself, and so fake an excess of stacked detections.
    """

    def __init__(self, values: Floats, counts: Ints, share: float, floor: float) -> None:
        loud = values >= floor
        self._values = values[loud]
        self._ends = np.cumsum(counts[loud])
        self._share = share
        self._total = int(counts[loud].sum())
        self.mean = self._total * share

    def events(self, rng: np.random.Generator, trials: int) -> Events:
        """Deal events to the trials: their statistics, and the trial that each falls in."""
        per_deal = max(1, int(1 / self._share))
        chosen = []
        trial_numbers = []
        for start in range(0, trials, per_deal):
            size = min(per_deal, trials - start)
            count = rng.binomial(self._total, min(size * self._share, 1.0))
            chosen.append(rng.choice(self._total, count, replace=False, shuffle=False))
            trial_numbers.append(start + rng.integers(size, size=count))
        rows = self._ends.searchsorted(np.concatenate(chosen), "right")
        return self._values[rows], np.concatenate(trial_numbers)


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
        """The frequency, averaged over the backgrounds."""
        return self.frequency.mean(axis=0)

    def error(self, expected: Floats) -> Floats:
        """Estimate the standard error of `mean`.

        Zero-lags that share a background are not independent, so this is the scatter between
        backgrounds, but no less than the binomial error of `expected`.
        """
        backgrounds = len(self.frequency)
        binomial = expected * (1 - expected) / self.zerolags
        scatter = self.frequency.var(axis=0, ddof=1) if backgrounds > 1 else 0.0
        return np.sqrt(np.maximum(binomial, scatter) / backgrounds)


def fap_levels(faps: Sequence[float] | None, lowest: float) -> list[float]:
    """Check and sort the given FAPs. By default, take round ones down to `lowest`."""
    if faps is None:
        faps = []
        last_decade = math.ceil(-math.log10(lowest)) + 1
        for decade in range(1, last_decade + 1):
            faps += [float(f"{digit}e-{decade}") for digit in _ROUND_DIGITS]
        faps = [fap for fap in faps if fap >= min(lowest, 0.1)]
    check_count("the number of FAP levels", len(faps), 1, 1000)
    for fap in faps:
        check_probability("a FAP level", fap)
    return sorted(set(faps))


def count_detections(
    label: str,
    origin: NoiseSource,
    design: Design,
    *,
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
    per_part = 1_000_000 if is_fast else 20_000
    per_part = max(per_part, math.ceil(backgrounds * zerolags / _MAX_PARTS))
    runs = []
    for index in range(backgrounds):
        for start in range(0, zerolags, per_part):
            runs.append(_Run(index, start, trials=min(per_part, zerolags - start)))
    parts = run_parts(label, _count_part, (origin, design), runs, executor, progress)
    counts = np.zeros((backgrounds, len(design.populations), len(design.tests), len(design.faps)))
    for run, part in zip(runs, parts, strict=True):
        counts[run.background_index] += part["counts"]
    reported = np.mean([part["reported"] for part in parts], axis=0)
    return Counts(counts / zerolags, reported, zerolags)


class _Run(NamedTuple):
    """A run of `trials` zero-lags against one background, from the zero-lag numbered `start`."""

    background_index: int
    start: int
    trials: int


def _count_part(origin: NoiseSource, design: Design, run: _Run) -> dict[str, Any]:
    """Count the detections in one task, which is a run of zero-lags against one background."""
    background, noise_above = origin.realise(
        branch(design.seed, "background", run.background_index)
    )
    deciders = [Decider(test, background, origin.livetime, design.faps) for test in design.tests]
    floors = _shared_floors(deciders)
    noise = noise_above(min(floors.values()))
    rng = stream(design.seed, "zerolags", run.background_index, run.start)
    counts = np.zeros((len(design.populations), len(deciders), len(design.faps)), np.int64)
    signal_means = [sampler.mean for sampler in design.populations if sampler is not None]
    most_signals = max(signal_means, default=0.0)
    for size in chunk_sizes(run.trials, noise.mean + most_signals):
        noise_events = noise.events(rng, size)
        for row, sampler in enumerate(design.populations):
            events = [noise_events]
            if sampler is not None:
                events.append(sampler.events(rng, size))
            zerolags = batch_of(events, size, origin.livetime)
            by_floor = {floor: zerolags.from_floor(floor) for floor in set(floors.values())}
            for column, (decider, floor) in enumerate(floors.items()):
                detected = decider.detects(by_floor[floor])
                counts[row, column] += np.count_nonzero(detected, axis=1)
    reported = [reported_faps(decider, design.faps) for decider in deciders]
    return {"counts": counts.tolist(), "reported": reported}


def reported_faps(decider: Decider, levels: Sequence[float]) -> list[float]:
    """Give the largest FAP within each level that the decider's test can report."""
    if not decider.regions:
        return list(levels)
    return [region.fap for region in decider.regions]


def _shared_floors(deciders: Sequence[Decider]) -> dict[Decider, float]:
    """Choose the statistic from which each test is given events.

    Solvable tests ignore what is below their floors, so they can share one sorted batch.
    """
    floors = {decider: decider.floor for decider in deciders}
    solvable = [decider for decider in deciders if decider.regions]
    lowest = min((decider.floor for decider in solvable), default=np.inf)
    return floors | dict.fromkeys(solvable, lowest)
