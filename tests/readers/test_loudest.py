import numpy as np
import pytest

from estlimits.readers.events.loudest import Collector

RANDOM = np.random.default_rng(0).random(200_000)


@pytest.mark.parametrize("depth", [7, 5000.5])
@pytest.mark.parametrize(
    "statistic",
    [
        RANDOM,
        np.sort(RANDOM),
        np.sort(RANDOM)[::-1],
        RANDOM.round(2).astype(np.float32),
        RANDOM + (np.arange(len(RANDOM)) % 10_000 % 101 == 0),
    ],
    ids=["random", "rising", "falling", "tied", "loud-just-where-sampled"],
)
def test_the_loudest_are_kept_and_the_rest_counted(statistic, depth):
    collector = Collector(depth)
    for chunk in np.split(statistic, 20):
        collector.add(chunk, None)
    kept = np.sort(collector.arrays()[0])
    assert depth < len(kept) < 2 * depth + 5000
    assert np.array_equal(kept, np.sort(statistic[statistic >= kept[0]]))
    assert (len(kept) + collector.rest_weight, collector.quietest) == (200_000, statistic.min())
