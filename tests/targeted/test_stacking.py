"""The stacking test across targets, against the enumeration of every outcome."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import estlimits as el
from estlimits.targeted.stacking import Stack, chance_of_detection, chance_of_none

# For each target: its trials, how many of them are not empty, and its weight.
TARGETS = st.lists(
    st.tuples(st.integers(3, 30), st.integers(0, 2), st.sampled_from([0.5, 1, 1, 3])),
    min_size=1,
    max_size=4,
)


def steps_of(targets):
    return [np.arange(filled + 2) / (trials + 1) for trials, filled, _ in targets]


def outcomes(steps):
    """Every set of p-values that noise can give, with its chance."""
    choices = [zip([*own[1:], 1], np.diff([*own, 1]), strict=True) for own in steps]
    for outcome in itertools.product(*map(list, choices)):
        p_values, chances = np.transpose(outcome)
        yield p_values, chances.prod()


def least_tail(p_values, steps, weights, k):
    levels = sorted(p / w for p, w in zip(p_values, weights, strict=True) if p < 1)[:k]
    tails = [1.0]
    for count, level in enumerate(levels, 1):
        within = [own[own / w <= level].max() for own, w in zip(steps, weights, strict=True)]
        law = [1.0]
        for chance in within:
            law = np.convolve(law, [1 - chance, chance])
        tails.append(law[count:].sum())
    return min(tails)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(TARGETS, st.integers(1, 5), st.integers(0, 1000), st.floats(0.01, 0.5))
def test_faps_and_regions_equal_full_enumeration(targets, k, choice, threshold):
    steps, weights = steps_of(targets), np.array([weight for *_, weight in targets], float)
    p_values, chances = map(np.array, zip(*outcomes(steps), strict=True))
    tails = np.array([least_tail(row, steps, weights, k) for row in p_values])
    faps = np.array([chances[tails <= tail * (1 + 1e-9)].sum() for tail in tails])
    stack, index = Stack(steps, weights), choice % len(tails)

    found = stack.significance(p_values[index], k)
    assert (found.fap, found.fap_min) == pytest.approx((faps[index], tails[index]), rel=1e-10)
    better = stack.more_significant_than(p_values[index], k)
    assert np.array_equal(better.detects(p_values), tails < tails[index] * (1 - 1e-9))
    region = stack.at_threshold(threshold, k)
    assert np.array_equal(region.detects(p_values), faps <= threshold)
    assert chance_of_detection(region.chances) == pytest.approx(
        chances[faps <= threshold].sum(), abs=1e-14
    )
    assert chance_of_none(region.chances[..., None]) == pytest.approx(
        chances[faps > threshold].sum()
    )


def test_equal_targets_give_the_binomial_test():
    loudest = [998.5, 995.5, 990.5, *[100.5] * 47]
    targets = [
        el.Target(str(index), onsource=[statistic], offsource=range(999), trials=999)
        for index, statistic in enumerate(loudest)
    ]
    let, est = el.targeted_search(targets, k=3).tests
    assert let.fap == pytest.approx(1 - 0.999**50)
    assert est.fap_min == pytest.approx(stats.binom.sf(2, 50, 0.009))
    assert est.fap_min < est.fap < 3 * est.fap_min


def test_p_values():
    offsource = [6.0, 7.0, 7.0, 9.0]

    def p_value(onsource, **keys):
        return el.Target("a", onsource=onsource, offsource=offsource, **keys).p_value

    assert p_value([7.0, 6.5], trials=9) == 0.4
    assert p_value([20], trials=9) == 0.1
    assert p_value([], trials=9) == 1
    assert p_value([6.5], trials=9, threshold=7) == 1
    assert p_value(None, trials=9) is None
    assert p_value([8], window="1 s", livetime="100 s") == pytest.approx(1 - math.pow(1.01, -2))
