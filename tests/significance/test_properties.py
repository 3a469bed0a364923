import astropy.units as u
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import estlimits as el
from estlimits.significance.interface import Decider
from estlimits.significance.repeated import removed_by_repeating

# Whole numbers, so that ties are common.
backgrounds = st.lists(st.integers(0, 40), min_size=1, max_size=80)
zerolags = st.lists(st.integers(-3, 45), max_size=9)
slides = st.sampled_from([1, 3, 10, 100, 1000, 1e6])
priors = st.sampled_from(["ml", "jeffreys", "uniform", "rank"])
stacking_tests = st.builds(el.EventStackingTest, st.integers(1, 7), priors)
thresholds = st.sampled_from([1e-6, 3e-3, 0.04, 0.3, 0.8])


def fap(test, background, zerolag, years, weights=None):
    return test(el.Background(background, years * u.yr, weights), el.ZeroLag(zerolag, 1 * u.yr)).fap


def batch_of(lists):
    trial = np.repeat(np.arange(len(lists)), [len(events) for events in lists])
    return el.ZeroLagBatch(np.concatenate([[], *lists]), trial, len(lists), 1 * u.yr)


@given(backgrounds, zerolags, slides, priors)
def test_k_one_is_the_loudest_event_test(background, zerolag, years, prior):
    expected, loudest = 1.0, max(zerolag, default=-99)
    if loudest >= min(background):
        rank = sum(event >= loudest for event in background)
        offset = 0.5 if prior == "jeffreys" else 1
        expected = (
            stats.poisson.sf(0, rank / years)
            if prior == "ml"
            else stats.nbinom.sf(0, rank + offset, years / (1 + years))
        )
    for test in (el.EventStackingTest(1, prior), el.LoudestEventTest(prior)):
        assert fap(test, background, zerolag, years) == pytest.approx(expected, rel=1e-8, abs=0)


@given(stacking_tests, backgrounds, zerolags, slides, st.integers(0, 45), st.integers(0, 20))
def test_a_louder_or_further_event_never_raises_the_fap(
    test, background, zerolag, years, event, gain
):
    faps = [
        fap(test, background, zerolag + extra, years) for extra in ([], [event], [event + gain])
    ]
    assert faps[1] <= faps[0] * (1 + 1e-12)
    assert faps[2] <= faps[1] * (1 + 1e-12)


@given(stacking_tests, backgrounds, zerolags, slides, st.randoms())
def test_row_order_and_increasing_transforms_change_nothing(
    test, background, zerolag, years, random
):
    def changed(events):
        return np.exp(np.array(random.sample(events, len(events))) / 7) - 100

    assert fap(test, changed(background), changed(zerolag), years) == fap(
        test, background, zerolag, years
    )


@given(
    stacking_tests,
    st.lists(st.tuples(st.integers(0, 40), st.integers(1, 30)), min_size=1),
    zerolags,
    slides,
)
def test_a_weight_equals_that_many_rows(test, rows, zerolag, years):
    statistic, weights = np.array(rows).T
    assert fap(test, statistic, zerolag, years, weights) == fap(
        test, np.repeat(statistic, weights), zerolag, years
    )


@given(
    stacking_tests,
    backgrounds,
    st.lists(zerolags, min_size=1, max_size=12),
    slides,
    st.lists(thresholds, min_size=1, max_size=3),
)
def test_the_batched_decision_is_fap_within_threshold(test, background, lists, years, levels):
    decider = Decider(test, el.Background(background, years * u.yr), 1 * u.yr, levels)
    faps = np.array([fap(test, background, zerolag, years) for zerolag in lists])
    assert np.array_equal(decider.detects(batch_of(lists)), faps <= np.array(levels)[:, None])


@given(stacking_tests, backgrounds, zerolags, slides, thresholds)
def test_batched_removal_is_repeated_testing(test, statistics, zerolag, years, threshold):
    background = el.Background(statistics, years * u.yr)
    rounds = el.repeated_test(
        test, background, el.ZeroLag(zerolag, 1 * u.yr), fap_threshold=threshold
    )
    batch = batch_of([zerolag]).from_floor(background.quietest)
    removed = removed_by_repeating(
        test, background, test.detection_region(background, 1 * u.yr, threshold), batch
    )
    assert sorted(batch.statistic[removed]) == sorted(
        event for result in rounds[:-1] for event in result.events
    )


@given(
    st.integers(0, 99),
    st.booleans(),
    st.lists(st.floats(0, 12), min_size=1, max_size=6),
    st.lists(st.integers(0, 9000), min_size=1, max_size=4),
)
def test_sorting_only_the_top_gives_true_ranks(seed, weighted, events, ranks):
    rng = np.random.default_rng(seed)
    statistic = rng.exponential(size=5000).round(3)
    weights = rng.integers(1, 4, 5000) if weighted else None
    rows = np.sort(np.repeat(statistic, 1 if weights is None else weights))[::-1]
    background = el.Background(statistic, "1 yr", weights)
    for event, rank in zip(events, ranks * 6, strict=False):
        assert background.statistic_past(rank) == rows[min(rank, len(rows) - 1)]
        assert background.rank(event) == np.sum(rows >= event)
