"""The one interface through which drivers and studies use any consistency test.

A test is a callable `(background, zerolag)` that returns a FAP. It may also offer:

- `batch(background, zerolags)`: the FAPs of a whole `ZeroLagBatch`;
- `floor(background, livetime, fap_threshold)`: a statistic below which events cannot matter.

Built-in tests have two more forms, which are not public:

- `detection_region(background, livetime, fap_threshold)`, which also opens the exact solver;
- `decide(background, zerolags, fap_thresholds)`, where deciding is cheaper than the FAP itself.
"""

import dataclasses
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from astropy.units import Quantity

from estlimits._tools.arrays import Bools, Floats
from estlimits._tools.errors import InputError
from estlimits.checks.background import mismatch_warnings, ranked_part
from estlimits.measurements import Background, ZeroLag, ZeroLagBatch
from estlimits.significance.result import Significance
from estlimits.significance.stacking.region import DetectionRegion, detections_in_nested

ConsistencyTest: TypeAlias = Callable[[Background, ZeroLag], Any]


def check_probability(name: str, value: float) -> None:
    if isinstance(value, Real) and 0 < value < 1:
        return
    hint = (
        f"; for {value:g}%, write {value / 100:g}"
        if isinstance(value, Real) and 1 < value < 100
        else ""
    )
    raise InputError(f"{name} must lie between 0 and 1, but is {value!r}{hint}")


def name_of(test: ConsistencyTest) -> str:
    return str(getattr(test, "name", getattr(test, "__name__", type(test).__name__)))


def is_batched(test: ConsistencyTest) -> bool:
    return any(hasattr(test, form) for form in ("detection_region", "decide", "batch"))


def significance_of(
    test: ConsistencyTest, background: Background, zerolag: ZeroLag
) -> Significance:
    """Any test's result on a real zero-lag, with the warnings that hold whatever the test."""
    ranked = ranked_part(background, zerolag)
    answer = _ask(test, test, background, ranked)
    fap = _checked_fap(test, answer)
    result = answer if isinstance(answer, Significance) else Significance(fap=fap)
    about_ranked_part = set(mismatch_warnings(background, ranked))
    own = [warning for warning in result.warnings if warning not in about_ranked_part]
    return dataclasses.replace(
        result,
        unranked=len(zerolag) - len(ranked),
        warnings=(*mismatch_warnings(background, zerolag), *own),
    )


def faps_of(test: ConsistencyTest, background: Background, zerolags: ZeroLagBatch) -> Floats:
    """The FAP of each zero-lag, by the batched form if there is one."""
    if not hasattr(test, "batch"):
        return np.array([_checked_fap(test, _ask(test, test, background, one)) for one in zerolags])
    faps = np.asarray(_ask(test, test.batch, background, zerolags), dtype=np.float64)
    if faps.shape != (len(zerolags),) or not np.all((faps >= 0) & (faps <= 1)):
        raise InputError(
            f"test {name_of(test)}: `batch` must return a FAP from 0 to 1 for each zero-lag"
        )
    return faps


class Decider:
    """A test bound to a background, a livetime and FAP thresholds, ready for many zero-lags."""

    def __init__(
        self,
        test: ConsistencyTest,
        background: Background,
        livetime: Quantity,
        fap_thresholds: Sequence[float],
    ) -> None:
        if not callable(test):
            raise InputError(f"a test must be callable as test(background, zerolag), not {test!r}")
        self.test, self.background = test, background
        # A FAP of 1 is never a detection, so that an empty zero-lag is never one.
        self._thresholds = np.minimum(fap_thresholds, np.nextafter(1, 0))
        self.regions: list[DetectionRegion] = []
        floors = [-np.inf]
        if hasattr(test, "detection_region"):
            self.regions = [test.detection_region(background, livetime, t) for t in fap_thresholds]
            floors = [region.floor for region in self.regions]
        elif hasattr(test, "floor"):
            floors = [_ask(test, test.floor, background, livetime, t) for t in fap_thresholds]
            if not all(isinstance(floor, Real) and not np.isnan(floor) for floor in floors):
                raise InputError(f"test {name_of(test)}: `floor` must return a statistic")
        self.floor = max(float(min(floors)), background.quietest)

    def detects(self, zerolags: ZeroLagBatch) -> Bools:
        """FAP ≤ threshold: a row for each threshold, a column for each zero-lag."""
        if self.regions:
            return detections_in_nested(self.regions, zerolags)
        if hasattr(self.test, "decide"):
            return self.test.decide(self.background, zerolags, self._thresholds)
        return faps_of(self.test, self.background, zerolags) <= self._thresholds[:, None]


def _ask(test: ConsistencyTest, form: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return form(*arguments)
    except InputError:
        raise
    except Exception as error:
        empty = isinstance(arguments[1], ZeroLag) and not len(arguments[1])
        case = " on a zero-lag with no events, whose FAP should be 1" if empty else ""
        raise InputError(
            f"test {name_of(test)} failed{case}: {type(error).__name__}: {error}"
        ) from error


def _checked_fap(test: ConsistencyTest, answer: Any) -> float:
    fap = getattr(answer, "fap", answer)
    try:
        if not isinstance(fap, bool | np.bool_ | str) and 0 <= float(fap) <= 1:
            return float(fap)
    except (TypeError, ValueError):
        pass
    raise InputError(f"test {name_of(test)} must return a FAP from 0 to 1, but returned {fap!r}")
