"""Each kind of result has one class, which says what it saves and what it prints.

A new kind needs a subclass of `Presentation`, and an entry in `KINDS`.
"""

import os
from typing import Any

from estlimits.reporting.kinds.base import Presentation
from estlimits.reporting.kinds.recast import RecastPresentation
from estlimits.reporting.kinds.run import RunPresentation
from estlimits.reporting.kinds.study import StudyPresentation
from estlimits.reporting.kinds.targeted import TargetedPresentation
from estlimits.reporting.kinds.zerolag import ZeroLagPresentation
from estlimits.results.combining import as_results
from estlimits.results.records import Recast, Results, ZeroLagResults
from estlimits.results.storage import load
from estlimits.results.targeted import TargetedResults
from estlimits.studies import Study

KINDS: dict[type, type[Presentation[Any]]] = {
    Results: RunPresentation,
    ZeroLagResults: ZeroLagPresentation,
    TargetedResults: TargetedPresentation,
    Study: StudyPresentation,
    Recast: RecastPresentation,
}


def presentation_of(result: Any) -> Presentation[Any]:
    """Find how a result is saved and printed. A path, or limits from arrays, stand for a run."""
    if isinstance(result, str | os.PathLike):
        result = load(result)
    for kind in type(result).__mro__:
        if kind in KINDS:
            return KINDS[kind](result)
    return RunPresentation(as_results(result))
