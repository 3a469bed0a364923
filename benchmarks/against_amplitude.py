"""The efficiency curve, on made-up searches whose truth is counted directly.

None of these searches, and none of these seeds, had a part in choosing the curve's constants.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import astropy.units as u
import numpy as np

import estlimits as el
from benchmarks.measuring import fastest, result
from estlimits._tools.arrays import Floats
from estlimits.sensitivities.efficiency import Efficiency

RANGE = (2e-23, 1e-19)
FREQUENCY = "153 Hz"
THRESHOLD = 12.0
_FAP_THRESHOLD = 3e-3
_CAMPAIGNS = 200
_FIRST_SEED = 10_000
_COUNTED = 200_000
_UNIT_HRSS = 1e-23
_DENSE = np.geomspace(*RANGE, 150)


@dataclass(frozen=True)
class MadeUp:
    """A search whose statistic is h_rss / 1e-23, times a random response, plus unit noise.

    It loses the `dead` share of all signals, and those louder than `veto`. If it is `weighted`,
    half of the injections are twice as easy to find, and stand for a fifth of the sources. A second
    period is three times less sensitive than the first.
    """

    name: str
    count: int = 2000
    response: str = "sky"
    dead: float = 0.03
    veto: float = math.inf
    law: str = "log-uniform"
    only_found: bool = False
    weighted: bool = False
    periods: int = 1
    test: str = "est"

    def search(self) -> el.Search:
        parts = []
        for period in range(self.periods):
            noise = 8 * np.random.default_rng(period).random(20_000) ** -0.05
            parts.append(el.Part(el.Background(noise, "2000 yr"), "1 yr", period=str(period)))
        return el.Search.of_parts(parts)

    def statistic(self, hrss: Floats, period: int, rng: np.random.Generator) -> Floats:
        if self.response == "sky":
            response = _antenna_response(len(hrss), rng)
        else:
            response = np.sqrt(rng.chisquare(8, len(hrss)) / 32)
        statistic = hrss / _UNIT_HRSS / 3**period * response + rng.standard_normal(len(hrss))
        is_found = (statistic > 8) & (statistic < self.veto) & (rng.random(len(hrss)) > self.dead)
        return np.where(is_found, statistic, np.nan)

    def of_population(self, hrss: Floats, period: int, rng: np.random.Generator) -> Floats:
        """Draw the statistics of sources as they really are, with no weights."""
        is_easy = self.weighted & (rng.random(len(hrss)) < 0.2)
        return self.statistic(np.where(is_easy, 2 * hrss, hrss), period, rng)

    def campaign(self, rng: np.random.Generator) -> dict[str, el.Injections]:
        return {str(period): self._injections(period, rng) for period in range(self.periods)}

    def counted(self, hrss: Floats) -> dict[str, el.Injections]:
        """Make so many injections at exactly these amplitudes that their shares are the truth."""
        rng = np.random.default_rng(0)
        hrss = np.repeat(hrss, _COUNTED)
        return {
            str(period): el.Injections.from_hrss(
                hrss,
                self.of_population(hrss, period, rng),
                frequency=FREQUENCY,
                distribution="grid",
            )
            for period in range(self.periods)
        }

    def true_curve(self, threshold: float = THRESHOLD) -> Floats:
        """Count the share above a threshold at each of many amplitudes."""
        shares = np.zeros(len(_DENSE))
        for index, hrss in enumerate(_DENSE):
            for period in range(self.periods):
                rng = np.random.default_rng(0)
                statistic = self.of_population(np.full(_COUNTED, hrss), period, rng)
                shares[index] += np.mean(statistic > threshold) / self.periods
        return shares

    def _injections(self, period: int, rng: np.random.Generator) -> el.Injections:
        if self.law == "log-uniform":
            hrss = np.exp(rng.uniform(*np.log(RANGE), self.count))
        else:
            hrss = 1 / rng.uniform(1 / RANGE[1], 1 / RANGE[0], self.count)
        is_easy = self.weighted & (rng.random(self.count) < 0.5)
        statistic = self.statistic(np.where(is_easy, 2 * hrss, hrss), period, rng)
        listed = ~np.isnan(statistic) if self.only_found else np.ones(self.count, bool)
        return el.Injections.from_hrss(
            hrss[listed],
            statistic[listed],
            frequency=FREQUENCY,
            distribution=self.law,
            range=RANGE,
            injected=self.count,
            weights=np.where(is_easy, 0.4, 1.6)[listed] if self.weighted else None,
        )


SEARCHES = (
    MadeUp("plain"),
    MadeUp("20,000 injections", count=20_000),
    MadeUp("a steeper rise, by the LET", response="steady", test="let"),
    MadeUp("uniform in distance", law="uniform-distance"),
    MadeUp("loud signals vetoed", veto=150),
    MadeUp("weights", weighted=True),
    MadeUp("only the found listed", only_found=True),
    MadeUp("two periods", periods=2),
    MadeUp("the weighted test", test="weighted"),
)


def accuracy() -> Iterator[str]:
    """limits at one distance: how often given, median over the truth, how often within the error"""
    for made_up in SEARCHES:
        names, hrss = zip(*_amplitudes_to_try(made_up), strict=True)
        search = made_up.search()
        exact = el.exclusion(search, made_up.counted(np.array(hrss)), test=made_up.test)
        truths = exact.rate.value
        limits = np.array([_limits(made_up, search, hrss, seed) for seed in _seeds()], dtype=float)
        yield made_up.name
        for name, truth, (rates, errors) in zip(
            names, truths, limits.transpose(1, 2, 0), strict=True
        ):
            yield f"  {name}: {_scores(rates, errors, truth)}"
        # Noise alone gives a detection a little help.
        floor = math.log(10 * (1 - _FAP_THRESHOLD)) / made_up.periods
        yield f"  least limit over a perfect detector's: {np.nanmin(limits[..., 0]) / floor:.3f}"


def ranges() -> Iterator[str]:
    """levels of h_rss: how often given, median over the truth, how often within the error"""
    for made_up in SEARCHES[:-1]:
        search = made_up.search()
        shares = made_up.true_curve()
        found = [
            el.sensitivity(
                search, made_up.campaign(np.random.default_rng(seed)), threshold=THRESHOLD
            )
            for seed in _seeds()
        ]
        yield made_up.name
        for level in (10, 50, 90):
            levels = np.array([getattr(one, f"hrss_{level}") for one in found], dtype=float)
            errors = np.array([getattr(one, f"hrss_{level}_error") for one in found], dtype=float)
            if shares.max() > level / 100:
                yield f"  {level}%: {_scores(levels, errors, _on_rise(shares, level / 100))}"
            else:
                yield f"  {level}%, never reached: given in {np.mean(~np.isnan(levels)):.0%}"


def cost() -> Iterator[str]:
    """efficiency curves of 2000 injections"""
    injections = SEARCHES[0].campaign(np.random.default_rng(0))["0"]
    cuts = np.linspace(20, 9, 20)
    one, twenty = fastest(
        lambda: Efficiency.fitted(injections, injections.statistic, cuts[:1]),
        lambda: Efficiency.fitted(injections, injections.statistic, cuts),
    )
    yield result("milliseconds for one", 1e3 * one)
    yield result("twenty thresholds together, over one alone", twenty / one)


def _seeds() -> range:
    return range(_FIRST_SEED, _FIRST_SEED + _CAMPAIGNS)


def _antenna_response(count: int, rng: np.random.Generator) -> Floats:
    """Draw one detector's response to a circularly polarized wave, from any direction."""
    cosine = rng.uniform(-1, 1, count)
    azimuth = rng.uniform(0, 2 * np.pi, count)
    plus = (1 + cosine**2) / 2 * np.cos(2 * azimuth)
    cross = cosine * np.sin(2 * azimuth)
    return np.sqrt((plus**2 + cross**2) / 2)


def _on_rise(shares: Floats, share: float) -> float:
    """Find the h_rss at which a true curve first reaches a share."""
    rising = np.maximum.accumulate(shares)
    return math.exp(np.interp(share, rising, np.log(_DENSE)))


def _amplitudes_to_try(made_up: MadeUp) -> Iterator[tuple[str, float]]:
    """Name some rising amplitudes: on the rise, on the plateau and past a veto."""
    shares = made_up.true_curve()
    for share in (0.1, 0.25, 0.5, 0.8):
        yield f"{share:.0%} on the rise", _on_rise(shares, share)
    if made_up.veto == math.inf:
        yield "plateau", _on_rise(shares, 0.95)
        return
    falling = slice(None, shares.argmax(), -1)
    for share in (0.6, 0.25):
        hrss = math.exp(np.interp(share, shares[falling], np.log(_DENSE[falling])))
        yield f"{share:.0%} past the veto", hrss


def _limits(
    made_up: MadeUp, search: el.Search, hrss: Sequence[float], seed: int
) -> list[tuple[float | None, float | None]]:
    """Recast one campaign's response to each amplitude, and give the limits with their errors."""
    campaign = made_up.campaign(np.random.default_rng(seed))
    limit = el.upper_limit(search, campaign, waveform="made-up", test=made_up.test, solver="exact")
    distances = el.hrss_to_distance(np.array(hrss), FREQUENCY).to_value(u.Mpc)
    populations = [{"name": str(far), "distance": f"{far} Mpc"} for far in distances]
    return [(found.rate, found.error) for found in el.recast(limit, populations).populations]


def _scores(values: Floats, errors: Floats, truth: float) -> str:
    is_given = ~np.isnan(values)
    if is_given.sum() < 10:
        return f"given in {is_given.mean():.0%}"
    ratios = values[is_given] / truth
    held = np.mean(np.abs(values - truth)[is_given] <= errors[is_given])
    return (
        f"given in {is_given.mean():.0%}, median {np.median(ratios):.3f}, "
        f"scatter {ratios.std():.1%}, within the error in {held:.0%}"
    )
