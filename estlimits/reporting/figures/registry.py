"""The list of a run's figures, which the report, the output folder and the command line all read.

Each function is named and not imported, so that a command that draws nothing needs no matplotlib.
"""

import importlib
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from estlimits.reporting.text import Text
    from estlimits.results.records import Results


@dataclass(frozen=True, kw_only=True)
class FigureEntry:
    """One figure of a run.

    `name` is that of its files, and the one that `estlimits figure` takes. `function` draws it, and
    is given as "module.function" in this package. The report shows it in `section`.
    A run's folder holds it if `is_wanted`, unless the function raises `NothingToDraw`.
    """

    name: str
    function: str
    section: str
    is_wanted: Callable[[Any], bool] = lambda results: True

    @property
    def draw(self) -> Callable[..., "Figure"]:
        """The drawing function, imported now."""
        module_name, function_name = self.function.split(".")
        module = importlib.import_module(f"{__package__}.{module_name}")
        return getattr(module, function_name)

    def caption(self, results: "Results") -> "Text":
        """Say what an all-sky run's figure shows, and what each of its marks means."""
        from estlimits.reporting.figures.captions import caption

        return caption(self.name, results)

    @property
    def options(self) -> set[str]:
        """The options of `estlimits figure` that apply: those that the function has."""
        return set(inspect.signature(self.draw).parameters) - {"results", "ax"}


def _needs_rows(results: "Results") -> bool:
    """Tell whether any limit has no frequency, or intervals at one might hide each other."""
    if results.settings.kind == "interval":
        return True
    return any(limit.status == "ok" and limit.in_distance for limit in results.limits)


def _has_or_awaits_events(results: "Results") -> bool:
    """Tell whether there is a zero-lag to compare with noise, now or once the box is opened."""
    return bool(results.tests) or results.settings.closed_box


# In the order of the report.
_ENTRIES = (
    FigureEntry(
        name="limits-frequency",
        function="points.limits_against_frequency",
        section="limits",
    ),
    FigureEntry(
        name="limits-waveform",
        function="points.limits_by_waveform",
        section="limits",
        is_wanted=_needs_rows,
    ),
    FigureEntry(
        name="limits-energy",
        function="curves.limits_against_energy",
        section="limits",
        # In Euclidean space, every limit goes as the energy to the power -3/2.
        is_wanted=lambda results: any(limit.energy_curves for limit in results.limits),
    ),
    FigureEntry(
        name="exclusion",
        function="curves.exclusion",
        section="sensitivities",
    ),
    FigureEntry(
        name="cumulative-rate",
        function="events.cumulative_rate",
        section="zerolag",
    ),
    FigureEntry(
        name="cumulative-ifar",
        function="events.cumulative_ifar",
        section="zerolag",
        is_wanted=_has_or_awaits_events,
    ),
    FigureEntry(
        name="efficiency",
        function="curves.efficiency",
        section="sensitivities",
    ),
    FigureEntry(
        name="energy-frequency",
        function="points.energy_against_frequency",
        section="sensitivities",
    ),
    FigureEntry(
        name="sensitive-volume",
        function="curves.sensitive_volume",
        section="sensitivities",
    ),
    FigureEntry(
        name="trace",
        function="curves.trace",
        section="errors",
    ),
)
FIGURES = {entry.name: entry for entry in _ENTRIES}

_TARGETED_ENTRIES = (
    FigureEntry(name="p-values", function="targets.p_values", section="significance"),
    FigureEntry(
        name="exclusion-distances", function="targets.exclusion_distances", section="distances"
    ),
    FigureEntry(
        name="target-efficiency", function="targets.target_efficiency", section="distances"
    ),
)
TARGETED_FIGURES = {entry.name: entry for entry in _TARGETED_ENTRIES}
ALL_FIGURES = FIGURES | TARGETED_FIGURES
