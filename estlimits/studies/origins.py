"""Where a study's backgrounds come from, and the noise of the zero-lags tested against each."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from astropy.units import Quantity

from estlimits._tools.arrays import Floats, Ints
from estlimits._tools.errors import InputError
from estlimits._tools.units import QuantityLike, as_livetime
from estlimits.limits.pools import Drawable, Events, noise_pool
from estlimits.measurements import Background, Part, Search
from estlimits.measurements.merged import MergedBackground
from estlimits.measurements.search import as_search
from estlimits.simulation import NoiseLaw
from estlimits.simulation.noise_events import NoiseAbove

# A background, and for any floor the noise events above it.
Realisation = tuple[Background, Callable[[float], Drawable]]
_TOO_FEW = "the background has too few events to hold some of them out"


@dataclass(frozen=True, eq=False)
class Origin:
    """A noise law gives a fresh background each time.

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
    ) -> "Origin":
        if not isinstance(noise, NoiseLaw):
            search = as_search(noise, livetime).ending_with_its_lists()
            noise, livetime = search.background, search.livetime
        livetime = as_livetime(livetime)
        if isinstance(noise, NoiseLaw):
            if background_livetime is None:
                raise InputError("a noise law needs a `background_livetime`")
            return cls(noise, livetime, as_livetime(background_livetime), 0.0)
        if background_livetime is not None:
            raise InputError(
                "`background_livetime` goes with a noise law; a background has its own"
            )
        if held_out and max(_ratios(noise, livetime), default=0) > held_out:
            raise InputError("the held-out part of the background is shorter than one zero-lag")
        return cls(noise, livetime, noise.livetime, held_out)

    @property
    def is_simulated(self) -> bool:
        return isinstance(self.noise, NoiseLaw)

    @property
    def trusts_rates(self) -> bool:
        """Whether some noise is drawn from false-alarm rates, which nothing here can check."""
        return isinstance(self.noise, MergedBackground) and len(self.noise.rates) > 0

    def realise(self, seed: np.random.SeedSequence) -> Realisation:
        if isinstance(self.noise, NoiseLaw):
            fresh = self.noise.background(self.background_livetime, seed)
            return fresh, partial(NoiseAbove, self.noise, self.livetime)
        if not self.held_out:
            return self.noise, partial(noise_pool, self.noise, self.livetime)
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
                own = Search.of_parts([part]).background
                sources.append(partial(noise_pool, own, part.livetime))
            else:
                background, values, held = _split(part.background, self.held_out, rng)
                if background is None:  # a rare class may keep nothing, and then ranks nothing
                    continue
                share = part.background.ratio(part.livetime) / self.held_out
                part = part.changed(background=background)
                sources.append(partial(_HeldOut, part.on_common_scale(values), held, share))
            parts.append(part)
        if not parts:
            raise InputError(_TOO_FEW)
        return MergedBackground(parts, self.noise.observed), partial(_Together, sources)


def _ratios(background: Background, livetime: Quantity) -> list[float]:
    if isinstance(background, MergedBackground):
        return background.ratios.tolist()
    return [background.ratio(livetime)]


def _split(
    background: Background, held_out: float, rng: np.random.Generator
) -> tuple[Background | None, Floats, Ints]:
    """The background that is kept; then each statistic, and how many of it are held out."""
    ladder = background.ladder_from()
    counts = -np.diff(ladder.rank_from)
    held = rng.binomial(counts, held_out)
    kept, livetime = counts - held, background.livetime * (1 - held_out)
    if not kept.any():
        return None, ladder.values, held
    if background.weights is None:
        return Background(np.repeat(ladder.values, kept), livetime), ladder.values, held
    return Background(ladder.values[kept > 0], livetime, kept[kept > 0]), ladder.values, held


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
        return self._values[
            self._ends.searchsorted(np.concatenate(chosen), "right")
        ], np.concatenate(trial)
