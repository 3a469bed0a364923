import numpy as np
import pytest

import estlimits as el
import plugins
from estlimits import testing
from estlimits.significance.registry import BUILT_IN, Options


class TestEveryBuiltInTest(testing.ConsistencyTestSuite):
    @pytest.fixture(autouse=True, params=list(BUILT_IN))
    def _choose(self, request):
        self.consistency_test = BUILT_IN[request.param](Options())


class TestAPlainFunction(testing.ConsistencyTestSuite):
    consistency_test = plugins.loudest_event


class FloorTooHigh(plugins.BatchedLoudestEvent):
    def floor(self, background, livetime, fap_threshold):
        return background.statistic.max()


class BatchDisagrees(plugins.BatchedLoudestEvent):
    def batch(self, background, zerolags):
        return np.sqrt(super().batch(background, zerolags))


def ignores_weights(background, zerolag):
    return plugins.loudest_event(el.Background(background.statistic, background.livetime), zerolag)


@pytest.mark.parametrize(
    ("test", "message"),
    [
        (plugins.blind, "were not significant"),
        (plugins.Overconfident(), "noise reached"),
        (FloorTooHigh(), "below the floor"),
        (BatchDisagrees(), "batched form"),
        (ignores_weights, "a weight of w"),
    ],
)
def test_the_suite_catches_faults(test, message):
    with pytest.raises(AssertionError, match=message):
        testing.check_test(test)
