"""A benchmark's baseline must do the same job as the code that it is timed against."""

import numpy as np
import pytest

import estlimits as el
from benchmarks import paper
from helpers import noise


def test_the_algorithm_as_written_gives_our_fap():
    rising = np.sort(noise(2000))
    background = el.Background(rising, "100 yr")
    for seed in range(5):
        events = noise(20, seed + 1) + 0.2 * seed
        ours = el.EventStackingTest(paper.K)(background, el.ZeroLag(events, "1 yr")).fap
        assert paper.fap_as_written(rising, events, 0.01) == pytest.approx(ours, rel=1e-8)
