"""Made-up searches with nothing wrong in them, to count how often the checks warn all the same."""

from collections import Counter
from collections.abc import Iterator

import astropy.units as u
import numpy as np

import estlimits as el
from estlimits.checks import check_campaign
from estlimits.checks.draws import check_groups, check_sets
from estlimits.checks.events import check_events, check_repeats
from estlimits.checks.recovery import check_rate_unit, check_stretches_of_time
from estlimits.measurements.campaign import bind
from estlimits.simulation import NoiseLaw

# The checks were adjusted on lower seeds, so these are fresh.
SEEDS = range(100_000, 105_000)
# Ways to turn a signal-to-noise ratio into a statistic. Each rises, and none changes a rank.
SCALES = (lambda snr: snr, np.square, np.log, lambda snr: snr / (1 + snr / 40))


def sound_search(seed: int) -> tuple[el.Background, el.ZeroLag, el.Injections]:
    """Its noise law, sizes, statistic, rounding and campaign all change with the seed."""
    rng = np.random.default_rng(seed)
    law = (NoiseLaw.heavy_tail, NoiseLaw.steep)[rng.integers(2)]
    noise = law(rate=rng.choice([5, 30, 100]) / u.yr)
    scale, digits = SCALES[rng.integers(len(SCALES))], rng.choice([3, 6, 15])

    def as_saved(snr: np.ndarray) -> np.ndarray:
        return np.round(scale(snr), digits)

    slides = noise.background(rng.choice([400, 1000]) * u.yr, rng)
    background = el.Background(as_saved(slides.statistic), slides.livetime)
    zerolag = el.ZeroLag(as_saved(noise.zerolag("1 yr", rng).statistic), "1 yr")

    count = int(rng.choice([300, 1000, 5000]))
    low, high = 1e-23 * rng.uniform(2, 5), 1e-23 * rng.uniform(100, 3000)
    distribution = rng.choice(["log-uniform", "uniform-distance", "uniform-volume", "grid"])
    hrss = _amplitudes(distribution, low, high, count, rng)
    # Direction and tilt spread the response over a factor of several.
    snr = hrss / 1e-23 * rng.beta(2, 3, count) * 2 + rng.standard_normal(count)
    is_found = (snr >= 8) & (rng.random(count) < rng.uniform(0.92, 1))
    statistic = np.where(is_found, as_saved(np.maximum(snr, 8)), np.nan)
    lists_missed = distribution == "grid" or rng.random() < 0.7 or is_found.sum() < 2
    listed = np.ones(count, bool) if lists_missed else is_found
    injections = el.Injections.from_hrss(
        hrss[listed],
        statistic[listed],
        frequency="153 Hz",
        distribution=str(distribution),
        range=None if distribution == "grid" else (low, high),
        injected=None if lists_missed else count,
    )
    return background, zerolag, injections


def warnings_on(seed: int) -> list[str]:
    background, zerolag, injections = sound_search(seed)
    rng, count = np.random.default_rng([seed, 1]), len(injections)
    try:
        doubts = [
            *check_events(background, zerolag.livetime, zerolag),
            *check_campaign(bind(el.Search(background, zerolag.livetime), injections)),
            *check_stretches_of_time(injections, rng.uniform(0, 1e6, count)),
            *check_groups(injections, rng.integers(5, size=count), "files", ""),
            *check_sets(injections, rng.integers(5, size=count)),
            *check_repeats(np.sort(background.statistic)[-300:], "background"),
            *check_repeats(zerolag.statistic, "zero-lag"),
            *_rate_doubts(background, zerolag, injections),
        ]
    except el.InputError as refusal:
        return [f"refused: {refusal}"]
    return [doubt.message for doubt in doubts]


def false_warnings() -> Iterator[str]:
    """How often the checks on the inputs warn of a simulated search that is sound."""
    found = [warnings_on(seed) for seed in SEEDS]
    yield f"{sum(map(bool, found))} of {len(SEEDS)} sound searches get a warning or a refusal"
    for start, count in Counter(
        warning.lstrip("0123456789 ")[:50] for some in found for warning in some
    ).items():
        yield f"{count} of them: {start}"


def _rate_doubts(
    background: el.Background, zerolag: el.ZeroLag, injections: el.Injections
) -> list[el.Doubt]:
    """On the same search, as a pipeline would release it: with false-alarm rates alone."""
    own = el.Part(background, zerolag.livetime)
    events, found = (own._on_common_scale(one.statistic) for one in (zerolag, injections))
    part = el.Part(None, zerolag=el.ZeroLag(events, zerolag.livetime))
    return check_rate_unit(events, part, "event") + check_rate_unit(found, part, "injection")


def _amplitudes(
    distribution: str, low: float, high: float, count: int, rng: np.random.Generator
) -> np.ndarray:
    if distribution == "grid":
        return rng.choice(np.exp(np.arange(np.log(low), np.log(high), np.log(2) / 2)), count)
    if distribution == "log-uniform":
        return np.exp(rng.uniform(np.log(low), np.log(high), count))
    power = -1 if distribution == "uniform-distance" else -3
    return rng.uniform(high**power, low**power, count) ** (1 / power)
