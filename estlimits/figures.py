"""Offers each figure as a function that returns a matplotlib Figure."""

from typing import TYPE_CHECKING

from estlimits.reporting.figures.registry import ALL_FIGURES
from estlimits.reporting.figures.studies import study_figure

if TYPE_CHECKING:  # editors and type checkers cannot read the registry
    from estlimits.reporting.figures.curves import *  # noqa: F403
    from estlimits.reporting.figures.events import *  # noqa: F403
    from estlimits.reporting.figures.points import *  # noqa: F403
    from estlimits.reporting.figures.targets import *  # noqa: F403

study = study_figure
_FUNCTIONS = {entry.draw.__name__: entry.draw for entry in ALL_FIGURES.values()}
globals().update(_FUNCTIONS)
__all__ = sorted([*_FUNCTIONS, "study"])
