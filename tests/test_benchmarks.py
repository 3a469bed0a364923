"""A benchmark's baseline must do the same job as the code that it is timed against."""

import numpy as np
import pytest

import estlimits as el
from benchmarks import paper, pygrb
from helpers import noise


def test_the_algorithm_as_written_gives_our_fap():
    rising = np.sort(noise(2000))
    background = el.Background(rising, "100 yr")
    for seed in range(5):
        events = noise(20, seed + 1) + 0.2 * seed
        ours = el.EventStackingTest(paper.K)(background, el.ZeroLag(events, "1 yr")).fap
        assert paper.fap_as_written(rising, events, 0.01) == pytest.approx(ours, rel=1e-8)


def test_the_binned_rule_gives_a_distance_worked_by_hand():
    distances = np.repeat([50, 150], 99)
    edges = np.array([0.0, 100.0, 200.0])
    # With all 99 found, the lower Wilson error is 1/100. With none found, it is 0.
    cautious = 1 - 1.2815516 / 100
    expected = 50 + 100 * (cautious - 0.9) / cautious
    assert pygrb.binned_distance(distances, distances < 100, edges) == pytest.approx(expected)
    assert np.isnan(pygrb.binned_distance(distances, distances > 100, edges))
