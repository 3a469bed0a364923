"""The efficiency study: how often does each test detect a population of signals, at each FAP?"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from estlimits._tools.arrays import Floats
from estlimits._tools.errors import InputError
from estlimits._tools.seeds import Seed, as_sequence, branch, stream
from estlimits._tools.units import QuantityLike
from estlimits.cosmology import EUCLIDEAN, CosmologyLike
from estlimits.limits.toys import Sampler, batch_of
from estlimits.measurements import Background, Search
from estlimits.measurements.background import cumulative_counts
from estlimits.measurements.campaign import Campaigns, bind
from estlimits.parallel import ExecutorLike
from estlimits.population.sources import UniformSources
from estlimits.simulation import NoiseLaw
from estlimits.studies.counting import (
    Design,
    NoiseSource,
    Realisation,
    count_detections,
    fap_levels,
)
from estlimits.studies.result import Study, Tests, named

_LOWEST_FAP = 1e-7
_QUOTED_FAP = 3e-3
_ZEROLAGS_SHOWN = 50
_MOST_EVENTS_SHOWN = 300
_NOISE_ABOVE_POINT_SOURCE = 0.01
_MOST_SIGNALS = 10_000


def efficiency(
    noise: Background | Search | NoiseLaw,
    tests: Tests,
    *,
    livetime: QuantityLike | None = None,
    background_livetime: QuantityLike | None = None,
    injections: Campaigns | None = None,
    energy: QuantityLike = "1 Msun",
    cosmology: CosmologyLike = EUCLIDEAN,
    signals: Sequence[float] = (1, 3, 5),
    point_signals: float = 3,
    point_statistic: float | None = None,
    backgrounds: int = 10,
    zerolags: int = 10_000,
    faps: Sequence[float] | None = None,
    rng: Seed = None,
    executor: ExecutorLike = None,
    progress: bool = False,
) -> Study:
    """Measure how often each test detects signals, at each false-alarm probability.

    It tries point sources, which all have one statistic, and sources that are uniform in volume.

    Parameters
    ----------
    noise, tests, livetime, background_livetime, backgrounds, zerolags, faps
        These are as for `calibration`, except that a real background is used whole.
    injections : Injections or dict, optional
        They give the statistics of sources that are uniform in volume. Without them, the density of
        the statistic Λ falls as Λ⁻⁴ from the quietest background event.
    signals : sequence of float, default (1, 3, 5)
        The mean numbers of such signals to try in a zero-lag. Only signals that are at least as
        loud as the quietest background event count.
    point_signals : float, default 3
        The mean number of point sources in a zero-lag.
    point_statistic : float, optional
        Their statistic. By default, 0.01 noise events in a zero-lag are louder.
    energy, cosmology, rng, executor, progress
        These are as for `estlimits.upper_limit`.

    Returns
    -------
    Study
        Each row has the `efficiency` of one test, population and false-alarm probability.

    Examples
    --------
    >>> noise = el.simulation.NoiseLaw().background("1000 yr", rng=1)
    >>> study = el.studies.efficiency(
    ...     noise, [el.EventStackingTest()], livetime="1 yr", faps=[0.1], zerolags=1000, rng=1)
    >>> study.rows[0]["population"], study.rows[0]["efficiency"] > 0.9
    ('point', True)
    """
    by_name = named(tests)
    seed = as_sequence(rng)
    origin = NoiseSource.of(noise, livetime, background_livetime, held_out=0.0)
    if not all(0 < mean <= _MOST_SIGNALS for mean in (point_signals, *signals)):
        raise InputError(f"a mean number of signals must lie above 0 and within {_MOST_SIGNALS}")
    example = origin.realise(branch(seed, "background", 0))
    background = example.background
    if point_statistic is None:
        rank = int(_NOISE_ABOVE_POINT_SOURCE / background.ratio(origin.livetime))
        point_statistic = float(background.statistic_past(rank))
    populations = [("point", point_signals)]
    samplers = [Sampler(np.array([point_statistic]), np.array([float(point_signals)]))]

    search = noise if isinstance(noise, Search) else Search(background, origin.livetime)
    sources = UniformSources.of(energy, cosmology=cosmology)
    statistic, weight = _uniform_in_volume(search, background.quietest, injections, sources)
    for mean_signals in signals:
        populations.append(("volume", mean_signals))
        samplers.append(Sampler(statistic, weight * (mean_signals / weight.sum())))

    levels = fap_levels(faps, _LOWEST_FAP)
    design = Design(tests=list(by_name.values()), faps=levels, populations=samplers, seed=seed)
    counts = count_detections(
        "efficiency",
        origin,
        design,
        backgrounds=backgrounds,
        zerolags=zerolags,
        executor=executor,
        progress=progress,
    )
    efficiencies = counts.mean
    errors = counts.error(efficiencies)
    test_names = list(by_name)
    rows = []
    for cell in np.ndindex(efficiencies.shape):
        population_index, test_index, level_index = cell
        kind, mean_signals = populations[population_index]
        rows.append(
            {
                "population": kind,
                "signals": mean_signals,
                "test": test_names[test_index],
                "fap": levels[level_index],
                "efficiency": float(efficiencies[cell]),
                "error": float(errors[cell]),
            }
        )

    distance_from_quoted = np.abs(np.log(np.array(levels) / _QUOTED_FAP))
    quoted = int(np.argmin(distance_from_quoted))
    descriptions = {
        "point": f"point sources at {point_statistic:.4g}",
        "volume": "sources uniform in volume",
    }
    findings = []
    for (kind, mean_signals), by_test in zip(populations, efficiencies[:, :, quoted], strict=True):
        shares = [f"{name} {share:.1%}" for name, share in zip(test_names, by_test, strict=True)]
        findings.append(
            f"{mean_signals:g} {descriptions[kind]}, FAP {levels[quoted]:g}: {', '.join(shares)}"
        )

    shown_signals = samplers[len(samplers) // 2]
    return Study(
        name="efficiency",
        findings=findings,
        summary={
            "point_statistic": point_statistic,
            "backgrounds": backgrounds,
            "zerolags": zerolags,
        },
        rows=rows,
        curves=_cumulative_rates(origin, example, shown_signals, stream(seed, "shown")),
        simulated=origin.simulated,
    )


def _uniform_in_volume(
    search: Search, quietest: float, injections: Campaigns | None, population: UniformSources
) -> tuple[Floats, Floats]:
    """Give the statistics of sources uniform in volume, and the relative frequency of each."""
    if injections is None:
        if search._is_merged or not 0 < quietest < np.inf:
            raise InputError("this statistic is not like an SNR, so the study needs injections")
        share_louder = (np.arange(100_000) + 0.5) / 100_000
        return quietest * share_louder ** (-1 / 3), np.ones(len(share_louder))
    signals = population.reweight(bind(search, injections))
    ranked = signals.statistic >= quietest
    if not ranked.any():
        raise InputError("no injection is as loud as the quietest background event")
    return signals.statistic[ranked], signals.exposure[ranked]


def _cumulative_rates(
    origin: NoiseSource, example: Realisation, signals: Sampler, rng: np.random.Generator
) -> dict[str, Any]:
    """Gather for the figure the background's cumulative counts, and some zero-lags with signals."""
    background, noise_above = example
    ratio = background.ratio(origin.livetime)
    statistic, counts = cumulative_counts(background, int(_MOST_EVENTS_SHOWN / ratio))
    floor = float(statistic.min(initial=np.inf))
    noise_events = noise_above(floor).events(rng, _ZEROLAGS_SHOWN)
    signal_events = signals.events(rng, _ZEROLAGS_SHOWN)
    batch = batch_of([noise_events, signal_events], _ZEROLAGS_SHOWN, origin.livetime)
    zerolags = batch.from_floor(floor)
    return {
        "statistic": statistic.tolist(),
        "expected_count": (ratio * counts).tolist(),
        "signals": signals.mean,
        "zerolags": [zerolag.statistic.tolist() for zerolag in zerolags],
        "livetime_yr": float(origin.livetime.to_value("yr")),
    }
