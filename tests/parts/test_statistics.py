"""The statistics of a search in parts, against closed forms and against its symmetries."""

import math

import astropy.units as u
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import estlimits as el
from benchmarks import unequal_parts
from helpers import campaign, noise_background, value

INJECTIONS = unequal_parts.injections(3000)
NATURE = unequal_parts.Nature(INJECTIONS)
WHOLE = NATURE.observed(unequal_parts.search(0), np.random.default_rng(1))
PRIORS = ("ml", "jeffreys", "uniform", "rank")


def ladder_part(count, years, ranks, **keys):
    """A background of statistics 1…count, and a zero-lag of one year with events at these ranks."""
    zerolag = el.ZeroLag([count - rank + 0.5 for rank in ranks], "1 yr")
    return el.Part(el.Background(np.arange(1.0, count + 1), years * u.yr), zerolag=zerolag, **keys)


def fap(test, parts):
    search = el.Search.of_parts(parts)
    return test(search.background, search.zerolag).fap


@st.composite
def some_parts(draw):
    """The backgrounds are as shallow as 3 events, and some zero-lag events lie below them."""
    return [
        ladder_part(
            draw(st.sampled_from([3, 20, 400])),
            draw(st.sampled_from([7, 30, 100, 250.5])),
            draw(st.lists(st.integers(0, 30), max_size=3)),
            name=str(index),
            weight=draw(st.sampled_from([0.3, 1, 2])),
        )
        for index in range(draw(st.integers(2, 4)))
    ]


@settings(max_examples=20)
@given(some_parts(), st.sampled_from(PRIORS), st.floats(1e-3, 1e3))
def test_neither_the_order_of_parts_nor_the_scale_of_weights_matters(parts, prior, factor):
    test = el.EventStackingTest(3, prior)
    others = [part.changed(weight=part.weight * factor) for part in parts[::-1]]
    assert fap(test, others) == pytest.approx(fap(test, parts), rel=1e-9)


def fap_by_walking(parts, k):
    """The EST under `rank`, from the definition: walk down every level at which a rank ends."""
    tops = [part.background.livetime.value * part.weight for part in parts]
    steps, events = {}, []
    for part, top in zip(parts, tops, strict=True):
        law = stats.geom.pmf(np.arange(1, k + 1), 1 / (1 + 1 / part.background.livetime.value))
        for rank in range(part.background.count + 1):
            steps.setdefault(round((rank + 1) / top, 12), []).append(law)
        ranked = part.zerolag.statistic[part.zerolag.statistic >= 1]
        events += [round((part.background.count - int(x) + 1) / top, 12) for x in ranked]
    levels, chances, below = sorted(steps), np.eye(k)[0], {}
    for level in levels:
        for law in steps[level]:
            chances = np.convolve(chances, law)[:k]
        below[level] = np.cumsum(chances)
    if not events:
        return 1.0
    fap_min = min(1 - below[level][i] for i, level in enumerate(sorted(events)[:k]))
    staying = np.eye(k)[0]
    for level in levels:
        is_detection = 1 - below[level] <= fap_min * (1 + 1e-9)
        if not is_detection.any():
            break
        for law in steps[level]:
            staying = np.convolve(staying, law)[:k]
        staying[is_detection.argmax() + 1 :] = 0
    return 1 - staying.sum()


@settings(max_examples=30)
@given(some_parts(), st.integers(1, 4))
def test_the_fap_is_that_of_the_definition_however_shallow_a_part_is(parts, k):
    ours = fap(el.EventStackingTest(k, "rank"), parts)
    assert ours == pytest.approx(fap_by_walking(parts, k), rel=1e-5)


@pytest.mark.parametrize("classes", [2, 3, 7])
@pytest.mark.parametrize("prior", PRIORS)
def test_equal_classes_give_the_trials_factor(classes, prior):
    test = el.LoudestEventTest(prior=prior)
    parts = [ladder_part(500, 1000, [] if j else [4], name=str(j)) for j in range(classes)]
    assert fap(test, parts) == pytest.approx(1 - (1 - fap(test, parts[:1])) ** classes, rel=1e-9)


@pytest.mark.parametrize("kind", ["null", "observed"])
def test_one_part_gives_the_numbers_of_a_plain_search(kind):
    background, zerolag = noise_background(2000), el.ZeroLag([14.0, 11.0, 9.0], "1 yr")
    part = el.Part(background, zerolag=zerolag, period="only", weight=3)
    keys = {"kind": kind, "solver": el.RobbinsMonro(tolerance=0.05), "rng": 1}
    ours = el.upper_limit(el.Search.of_parts([part]), {"only": campaign(2000)}, **keys)
    plain = el.upper_limit(background, campaign(2000), zerolag=zerolag, **keys)
    for field in ("rate_density", "exact", "injection_error", "background_error"):
        assert getattr(ours, field) == getattr(plain, field)


@pytest.mark.parametrize("kind", ["null", "observed"])
@pytest.mark.parametrize("k", [1, 4])
def test_the_solvers_agree(kind, k):
    test, solver = el.EventStackingTest(k), el.RobbinsMonro(tolerance=0.015)
    limit = el.upper_limit(
        WHOLE, INJECTIONS, test=test, fap_threshold=0.05, kind=kind, solver=solver, rng=1
    )
    assert limit.trials > 1000
    assert abs(value(limit.rate_density - limit.exact)) < 3.5 * value(limit.solver_error)


def test_gw150914_in_the_constrained_of_two_real_classes(data):
    """Reads cwb-o1/background_constrained.csv, background_unmodelled.csv, zerolag_gw150914.csv."""
    observed, shifted = 1357298 * u.s, 2125740583574 * u.s
    event = np.loadtxt(data / "cwb-o1/zerolag_gw150914.csv", delimiter=",", skiprows=1, usecols=2)
    parts, louder = [], {}
    for name, events in (("constrained", [event]), ("unmodelled", [])):
        table = np.loadtxt(data / f"cwb-o1/background_{name}.csv", delimiter=",", skiprows=1)
        louder[name] = table[table[:, 0] >= event, 1].sum()
        background = el.Background(table[:, 0], shifted, table[:, 1])
        parts.append(el.Part(background, zerolag=el.ZeroLag(events, observed), name=name))

    # Each class has the event's rank as its critical count, and Jeffreys's prior adds a half.
    ratio = float(observed / shifted)
    expected = -math.expm1(-2 * (louder["constrained"] + 0.5) * math.log1p(ratio))
    assert fap(el.LoudestEventTest(), parts) == pytest.approx(expected, rel=1e-9)
    # With a million backgrounds to a zero-lag, the noise is Poisson within each threshold.
    means = stats.gamma.ppf(expected, np.arange(1, 6))
    staying = np.ones(1)
    for events, mean in enumerate(np.diff(means, prepend=0), 1):
        staying = np.convolve(staying, stats.poisson.pmf(np.arange(events), mean))[:events]
    assert fap(el.EventStackingTest(5), parts) == pytest.approx(1 - staying.sum(), rel=1e-3)
