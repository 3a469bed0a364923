"""The checks that every consistency test must pass. A plug-in's author can run them too:

    from estlimits.testing import ConsistencyTestSuite

    class TestMine(ConsistencyTestSuite):
        consistency_test = my_test

pytest collects that class. `check_test(my_test)` does the same without pytest.
"""

import inspect
from functools import cached_property

import astropy.units as u
import numpy as np

from estlimits._tools.arrays import Floats
from estlimits.measurements import Background, ZeroLag, ZeroLagBatch
from estlimits.significance.interface import Decider, significance_of
from estlimits.significance.protocols import ConsistencyTest

__all__ = ["ConsistencyTestSuite", "check_test"]

_LIVETIME = 1 * u.yr
_BACKGROUND_LIVETIME = 1000 * u.yr
_NOISE_EVENTS = 20
_THRESHOLDS = (0.003, 0.05, 0.3)


class ConsistencyTestSuite:
    """The checks that every consistency test must pass, as a class that pytest can collect.

    All their data is simulated, from fixed seeds.

    Attributes
    ----------
    consistency_test : callable
        The test to check. Set it in a subclass whose name starts with "Test".

    Examples
    --------
    >>> class TestMine(el.testing.ConsistencyTestSuite):
    ...     consistency_test = el.LoudestEventTest()
    >>> TestMine().test_an_empty_zerolag_has_fap_one()
    """

    consistency_test: ConsistencyTest

    def test_an_empty_zerolag_has_fap_one(self) -> None:
        _require(self._fap(self._background, np.empty(0)) == 1, "an empty zero-lag must have FAP 1")

    def test_the_same_input_gives_the_same_fap(self) -> None:
        _require(
            np.array_equal(self._faps(self._background), self._faps(self._background)),
            "two calls gave different FAPs",
        )

    def test_row_order_changes_nothing(self) -> None:
        rng = np.random.default_rng(2)
        shuffled = Background(rng.permutation(self._background.statistic), _BACKGROUND_LIVETIME)
        faps = [self._fap(shuffled, rng.permutation(zerolag.statistic)) for zerolag in self._mixed]
        _require(
            np.allclose(faps, self._faps(self._background), rtol=1e-9, atol=0),
            "the order of rows changed a FAP",
        )

    def test_the_livetimes_unit_changes_nothing(self) -> None:
        in_seconds = Background(self._background.statistic, _BACKGROUND_LIVETIME.to(u.s))
        _require(
            np.allclose(self._faps(in_seconds), self._faps(self._background), rtol=1e-9, atol=0),
            "giving a livetime in seconds changed a FAP",
        )

    def test_a_weight_equals_that_many_rows(self) -> None:
        statistic = self._background.statistic[::3]
        weights = np.random.default_rng(3).integers(1, 6, len(statistic))
        weighted = Background(statistic, _BACKGROUND_LIVETIME, weights)
        repeated = Background(np.repeat(statistic, weights), _BACKGROUND_LIVETIME)
        _require(
            np.allclose(self._faps(weighted), self._faps(repeated), rtol=1e-9, atol=0),
            "a weight of w did not act as w rows; use background.rank, or background.weights",
        )

    def test_ties_are_not_significant(self) -> None:
        flat = Background(np.full(1000 * _NOISE_EVENTS, 8.0), _BACKGROUND_LIVETIME)
        _require(
            self._fap(flat, np.full(_NOISE_EVENTS, 8.0)) > 0.05,
            "events that tie with the whole background were significant",
        )

    def test_many_loud_events_are_significant(self) -> None:
        events = self._background.statistic.max() + np.arange(1.0, 31.0)
        _require(
            self._fap(self._background, events) < 0.003,
            "30 events above the whole background were not significant",
        )

    def test_noise_is_not_significant_too_often(self) -> None:
        noise = _zerolags(1000, signals=0)
        faps = np.array([self._fap(self._background, zerolag.statistic) for zerolag in noise])
        share = np.mean(faps <= 0.1)
        _require(share < 0.14, f"noise reached a FAP of 0.1 in {share:.0%} of zero-lags")

    def test_the_batched_form_agrees(self) -> None:
        faps = self._faps(self._background)
        decider = Decider(self._test, self._background, _LIVETIME, _THRESHOLDS)
        expected = faps <= np.array(_THRESHOLDS)[:, None]
        _require(
            np.array_equal(decider.detects(self._mixed), expected),
            "the batched form disagrees with the test",
        )

    def test_events_below_the_floor_do_not_matter(self) -> None:
        faps = self._faps(self._background)
        for threshold in _THRESHOLDS:
            floor = Decider(self._test, self._background, _LIVETIME, [threshold]).floor
            cut = self._mixed.from_floor(floor)
            above = np.array([self._fap(self._background, zerolag.statistic) for zerolag in cut])
            _require(
                np.array_equal(above <= threshold, faps <= threshold),
                "events below the floor changed a decision",
            )

    @property
    def _test(self) -> ConsistencyTest:
        # Looked up so that a plain function does not become a method.
        test = inspect.getattr_static(self, "consistency_test")
        return test.__func__ if isinstance(test, staticmethod) else test

    @cached_property
    def _background(self) -> Background:
        statistic = 8 + np.random.default_rng(0).exponential(size=1000 * _NOISE_EVENTS)
        return Background(statistic, _BACKGROUND_LIVETIME)

    @cached_property
    def _mixed(self) -> ZeroLagBatch:
        """Zero-lags that hold both noise and signals."""
        return _zerolags(80, signals=4).from_floor(self._background.quietest)

    def _fap(self, background: Background, events: Floats) -> float:
        return significance_of(self._test, background, ZeroLag(events, _LIVETIME)).fap

    def _faps(self, background: Background) -> Floats:
        """Find the FAP of each mixed zero-lag against this background."""
        return np.array([self._fap(background, zerolag.statistic) for zerolag in self._mixed])


def check_test(test: ConsistencyTest) -> None:
    """Run all the checks of `ConsistencyTestSuite` on a test, without pytest.

    Parameters
    ----------
    test : callable
        A function of a background and a zero-lag that returns a false-alarm probability.

    Raises
    ------
    AssertionError
        The message says what the first failed check found.

    Examples
    --------
    >>> el.testing.check_test(lambda background, zerolag: 0.5)
    Traceback (most recent call last):
    AssertionError: an empty zero-lag must have FAP 1
    """
    suite = ConsistencyTestSuite()
    suite.consistency_test = test
    for name in dir(suite):
        if name.startswith("test_"):
            getattr(suite, name)()


def _zerolags(size: int, signals: float) -> ZeroLagBatch:
    """Simulate zero-lags of noise, with this mean number of louder signals in each."""
    rng = np.random.default_rng(1)
    noise = rng.exponential(size=rng.poisson(_NOISE_EVENTS * size))
    louder = rng.exponential(3.5, rng.poisson(signals * size))
    statistic = 8 + np.append(noise, louder)
    trial = rng.integers(size, size=len(statistic))
    return ZeroLagBatch(statistic, trial, size, _LIVETIME)


def _require(holds: bool | np.bool_, message: str) -> None:
    if not holds:
        raise AssertionError(message)
