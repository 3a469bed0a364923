"""How the time of one limit grows with each of its inputs."""

from collections.abc import Callable, Iterator

import astropy.units as u

import estlimits as el
from benchmarks import paper
from benchmarks.measuring import fastest, result
from estlimits.simulation import NoiseLaw


def tenfold() -> Iterator[str]:
    """the time of one limit, from arrays, for ten times the input"""
    for name, sizes, prepare in (
        ("background events", (2e6, 2e7), _with_background),
        ("injections", (2e5, 2e6), _with_injections),
        ("trials", (2e6, 2e7), _with_trials),
    ):
        small, large = fastest(*(prepare(int(size)) for size in sizes), repeats=3)
        detail = f"{sizes[0]:.0e} in {small:.2f} s, {sizes[1]:.0e} in {large:.2f} s"
        yield result(name, large / small, detail, most=12)


def _limit(
    background: el.Background, injections: el.Injections, solver: el.RobbinsMonro | str = "exact"
) -> el.Limit:
    return el.upper_limit(background, injections, livetime=paper.LIVETIME, solver=solver, rng=1)


def _with_background(events: int) -> Callable[[], object]:
    livetime, injections = events / 100 * u.yr, paper.injections(10_000)
    statistic = NoiseLaw().background(livetime, rng=1).statistic
    return lambda: _limit(el.Background(statistic, livetime), injections)


def _with_injections(count: int) -> Callable[[], object]:
    background, injections = paper.background(), paper.injections(count)
    return lambda: _limit(background, injections)


def _with_trials(trials: int) -> Callable[[], object]:
    background, injections = paper.background(), paper.injections(10_000)
    # No run reaches this tolerance, so each makes just that many trials.
    solver = el.RobbinsMonro(tolerance=1e-5, max_trials=trials)
    return lambda: _limit(background, injections, solver)
