"""What can be reported: a run, a saved run, or limits from arrays. And several of those."""

import os
from collections.abc import Sequence
from typing import Any, TypeAlias, cast

from estlimits._tools.errors import InputError
from estlimits.analysis.loose_limits import Limits, are_limits, results_of
from estlimits.analysis.results import Results
from estlimits.reporting.stored import load

Run: TypeAlias = Results | str | os.PathLike[str] | Limits


def as_results(run: Run) -> Results:
    if isinstance(run, Results):
        return run
    if isinstance(run, str | os.PathLike):
        return load(run)
    if are_limits(run):
        return results_of(run)
    raise InputError(
        "expected the Results of a run, the folder that they were saved in, or one or more Limits; "
        f"but got a {type(run).__name__}"
    )


def as_runs(runs: Run | Sequence[Run]) -> list[Results]:
    """A list of Limits is one run. Any other list holds several."""
    if (
        are_limits(runs)
        or isinstance(runs, Results | str | os.PathLike)
        or not hasattr(runs, "__iter__")
    ):
        return [as_results(cast(Run, runs))]
    listed: list[Any] = list(runs)
    return [as_results(listed)] if are_limits(listed) else [as_results(run) for run in listed]
