"""Calls any consistency test in the fastest form that it offers, and checks its answers."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from astropy.units import Quantity

from estlimits._tools.arrays import Bools, Floats
from estlimits._tools.errors import InputError
from estlimits.checks.events import check_zerolag, ranked_part
from estlimits.measurements import Background, ZeroLag, ZeroLagBatch
from estlimits.significance.protocols import (
    Batched,
    ConsistencyTest,
    Deciding,
    HasFloor,
    Significance,
    Solvable,
    supporting,
)
from estlimits.significance.region import Region

# Two FAPs of the same events, such as a batched one and a single one, may differ by rounding.
TIE_WIDTH = 1e-9


def check_probability(name: str, value: float) -> None:
    """Refuse a value that is not strictly between 0 and 1."""
    if isinstance(value, Real) and 0 < value < 1:
        return
    message = f"{name} must lie between 0 and 1, but is {value!r}"
    if isinstance(value, Real) and 1 < value < 100:
        message += f"; for {value:g}%, write {value / 100:g}"
    raise InputError(message)


def name_of(test: Callable[..., Any]) -> str:
    """Return a test's `name`, or else that of its function or its class."""
    name_in_code = getattr(test, "__name__", type(test).__name__)
    return str(getattr(test, "name", name_in_code))


def is_batched(test: ConsistencyTest) -> bool:
    """Say whether the test can judge many zero-lags in one call."""
    return any(supporting(test, form) is not None for form in (Solvable, Deciding, Batched))


def has_floor(test: ConsistencyTest) -> bool:
    """Say whether the test can name a statistic below which events do not matter."""
    return any(supporting(test, form) is not None for form in (Solvable, HasFloor))


def significance_of(
    test: ConsistencyTest, background: Background, zerolag: ZeroLag
) -> Significance:
    """Apply any test to a real zero-lag, and add the doubts that hold whatever the test."""
    ranked = ranked_part(background, zerolag)
    answer = _ask(test, test, background, ranked)
    fap = _checked_fap(test, answer)
    result = answer if isinstance(answer, Significance) else Significance(fap=fap)
    shared = check_zerolag(background, zerolag)
    shared_codes = {doubt.code for doubt in shared}
    from_test = [doubt for doubt in result.doubts if doubt.code not in shared_codes]
    return replace(result, unranked=len(zerolag) - len(ranked), doubts=(*shared, *from_test))


def faps_of(test: ConsistencyTest, background: Background, zerolags: ZeroLagBatch) -> Floats:
    """Find the FAP of each zero-lag, by the test's batched form if it has one."""
    batched = supporting(test, Batched)
    if batched is None:
        answers = (_ask(test, test, background, zerolag) for zerolag in zerolags)
        return np.array([_checked_fap(test, answer) for answer in answers])
    faps = np.asarray(_ask(test, batched.batch, background, zerolags), dtype=np.float64)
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
        self.test = test
        self.background = background
        # A FAP of 1 is never a detection, so that an empty zero-lag is never one.
        self._thresholds = np.minimum(fap_thresholds, np.nextafter(1, 0))
        self.regions: list[Region] = []

        solvable = supporting(test, Solvable)
        floored = supporting(test, HasFloor)
        if solvable is not None:
            self.regions = [
                solvable.detection_region(background, livetime, fap) for fap in fap_thresholds
            ]
            floors = [region.floor for region in self.regions]
        elif floored is not None:
            floors = [
                _ask(test, floored.floor, background, livetime, fap) for fap in fap_thresholds
            ]
            if not all(isinstance(floor, Real) and not np.isnan(floor) for floor in floors):
                raise InputError(f"test {name_of(test)}: `floor` must return a statistic")
        else:
            floors = [-np.inf]
        self.floor = max(float(min(floors)), background.quietest)

    def detects(self, zerolags: ZeroLagBatch) -> Bools:
        """Say whether FAP ≤ threshold: a row for each threshold, a column for each zero-lag."""
        if self.regions:
            return self._in_regions(zerolags)
        deciding = supporting(self.test, Deciding)
        if deciding is not None:
            return deciding.decide(self.background, zerolags, self._thresholds)
        return faps_of(self.test, self.background, zerolags) <= self._thresholds[:, None]

    def _in_regions(self, zerolags: ZeroLagBatch) -> Bools:
        """Say which zero-lags lie in each of a solvable test's regions."""
        if len(self.regions) == 1:
            return self.regions[0].detects(zerolags)[None]
        # From the largest region down: only a zero-lag that is inside one can be inside the next.
        detected = np.zeros((len(self.regions), zerolags.size), bool)
        loudest = zerolags.loudest_first
        inside = np.arange(zerolags.size)
        for row in np.argsort(-self._thresholds):
            reaches = self.regions[row].detects_sorted(loudest)
            loudest = loudest[reaches]
            inside = inside[reaches]
            detected[row, inside] = True
        return detected


def fap_from(test: Callable[..., Any], *arguments: Any) -> float:
    """Ask a user's test for a FAP, and check its answer."""
    return _checked_fap(test, _ask(test, test, *arguments))


def _ask(test: ConsistencyTest, form: Callable[..., Any], *arguments: Any) -> Any:
    """Call one `form` of a test, and turn a plug-in's exception into an InputError."""
    try:
        return form(*arguments)
    except InputError:
        raise
    except Exception as error:
        case = ""
        if any(isinstance(argument, ZeroLag) and not len(argument) for argument in arguments):
            case = " on a zero-lag with no events, whose FAP should be 1"
        raise InputError(
            f"test {name_of(test)} failed{case}: {type(error).__name__}: {error}"
        ) from error


def _checked_fap(test: ConsistencyTest, answer: Any) -> float:
    """Take the FAP from a test's answer, which is a number or has a `fap`, and check it."""
    fap = getattr(answer, "fap", answer)
    try:
        if not isinstance(fap, bool | np.bool_ | str) and 0 <= float(fap) <= 1:
            return float(fap)
    except (TypeError, ValueError):
        pass
    raise InputError(f"test {name_of(test)} must return a FAP from 0 to 1, but returned {fap!r}")
