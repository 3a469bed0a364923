"""The tests and settings that `choose_test` tries, simplest first, and how it picks one."""

import itertools
import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from estlimits._tools.arrays import Floats
from estlimits.significance.stacking.event_stacking import EventStackingTest, check_k
from estlimits.significance.weighted.weighted_stacking import WeightedStackingTest
from estlimits.studies.comparing import first_near_best

_PRIOR = WeightedStackingTest.prior
_TUNED = "weighted, best"
# No setting here scores an event deeper than the bound looks.
_PIVOTS_BY_SLOPE = {
    0.7: (0.01, 0.03, 0.1, 0.3, 0.7, 1.4),
    1.0: (0.03, 0.1, 0.3, 0.5, 1.0, 2.0, 5.0),
    1.5: (0.1, 0.3, 0.5, 1.0, 2.0, 5.0),
    2.0: (0.3, 1.0, 3.0),
}
_CEILINGS = (None, 45, 30, 20, 15, 10)


@dataclass(frozen=True)
class Candidate:
    label: str
    test: EventStackingTest | WeightedStackingTest

    @property
    def settings(self) -> dict[str, Any]:
        """The keys of `[limit]` that select it."""
        test = self.test
        if isinstance(test, WeightedStackingTest):
            keys = {"tests": ["weighted"], "pivot": test.pivot, "slope": test.slope}
            return keys | ({"ceiling": test.ceiling} if test.ceiling else {})
        return {"tests": ["est" if test.k > 1 else "let"], "k": test.k, "prior": test.prior}

    @property
    def config_lines(self) -> list[str]:
        lines = ["[limit]", *(f"{key} = {json.dumps(own)}" for key, own in self.settings.items())]
        lacks_ceiling = isinstance(self.test, WeightedStackingTest) and not self.test.ceiling
        return lines + ["# and no ceiling"] * lacks_ceiling

    @property
    def description(self) -> str:
        test = self.test
        if isinstance(test, WeightedStackingTest):
            ceiling = f"a ceiling of {test.ceiling}" if test.ceiling else "no ceiling"
            return (
                f"the weighted test with a pivot of {test.pivot:g}, a slope of {test.slope:g} "
                f"and {ceiling}"
            )
        return f"the EST with k = {test.k}" if test.k > 1 else "the Loudest Event Test"


def candidates(max_k: int) -> list[Candidate]:
    check_k(max_k)
    pairs = [(pivot, slope) for slope, pivots in _PIVOTS_BY_SLOPE.items() for pivot in pivots]
    return [
        Candidate("LET", EventStackingTest(1, _PRIOR)),
        *(Candidate(f"EST, k = {k}", EventStackingTest(k, _PRIOR)) for k in range(2, max_k + 1)),
        Candidate("weighted, default", WeightedStackingTest()),
        *(
            Candidate(_TUNED, WeightedStackingTest(*pair, ceiling))
            for ceiling, pair in itertools.product(_CEILINGS, pairs)
        ),
    ]


def shortlist(tried: Sequence[Candidate], limits: Floats) -> tuple[list[int], int | None]:
    """The indices of the fixed tests and of the best tuned one; and which of those to recommend."""
    fixed = sum(candidate.label != _TUNED for candidate in tried)
    # A ceiling that changes nothing must not win by rounding error.
    tuned = limits[fixed:]
    listed = [*range(fixed), fixed + int(np.argmax(tuned <= tuned.min() * (1 + 1e-9)))]
    return listed, first_near_best(limits[listed])
